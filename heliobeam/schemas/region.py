"""The places that a job covers (a latitude-longitude grid, or a list of sites), their tiles and properties.

Either way the cells have one flat order, and every array of cells follows it. A tile is a block of cells, and
the key of every pipeline.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from heliobeam.schemas.errors import InputError

DEFAULT_RESOLUTION = 0.1
RESOLUTION_RANGE = (0.01, 1.0)
MAX_CELLS = 50_000_000  # CONUS at 0.01° has 15 million
_EDGE_SLACK = 1e-7  # cells; lets 36.6 / 0.1 count as a whole number


def wrap_longitude(longitude: Any) -> Any:
    """Longitudes in [-180, 180)."""
    return (longitude + 180.0) % 360.0 - 180.0


@dataclass(frozen=True)
class Grid:
    """Square cells in rows from south to north, each row from west to east. `south` and `west` are edges."""

    south: float
    west: float
    resolution: float
    rows: int
    columns: int

    def __post_init__(self) -> None:
        if self.size > MAX_CELLS:
            raise InputError(
                f"the grid would have {self.size:,} cells, and the limit is {MAX_CELLS:,}: "
                "give a smaller --bbox or a coarser --resolution"
            )

    @classmethod
    def covering(cls, bbox: Sequence[float], resolution: float) -> "Grid":
        """The smallest grid over W,S,E,N whose edges lie on multiples of the resolution."""
        west, south, east, north = bbox
        if not (-90 <= south < north <= 90 and abs(west) <= 360 and abs(east) <= 360 and west != east):
            raise InputError(f"--bbox {west:g},{south:g},{east:g},{north:g} is not W,S,E,N with S below N")
        width = (east - west) % 360 or 360
        west = west if -180 <= west < 180 else wrap_longitude(west)
        row, column = (math.floor(edge / resolution + _EDGE_SLACK) for edge in (south, west))
        top, right = (math.ceil(edge / resolution - _EDGE_SLACK) for edge in (north, west + width))
        columns = min(right - column, math.floor(360 / resolution + _EDGE_SLACK))
        edges = round(row * resolution, 9), round(column * resolution, 9)
        return cls(*edges, resolution, max(top - row, 1), max(columns, 1))

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @cached_property
    def row_latitudes(self) -> np.ndarray:
        return np.round(self.south + (np.arange(self.rows) + 0.5) * self.resolution, 6)

    @cached_property
    def column_longitudes(self) -> np.ndarray:
        return np.round(wrap_longitude(self.west + (np.arange(self.columns) + 0.5) * self.resolution), 6)

    @property
    def latitude(self) -> np.ndarray:
        return np.repeat(self.row_latitudes, self.columns)

    @property
    def longitude(self) -> np.ndarray:
        return np.tile(self.column_longitudes, self.rows)

    def centres(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude of some cells."""
        return self.row_latitudes[cells // self.columns], self.column_longitudes[cells % self.columns]

    def locate(self, latitude: Any, longitude: Any) -> np.ndarray:
        """The cell that holds each point, or -1."""
        with np.errstate(invalid="ignore"):
            row = np.floor((np.asarray(latitude, float) - self.south) / self.resolution + _EDGE_SLACK)
            east = np.asarray(longitude, float) - self.west + _EDGE_SLACK * self.resolution
            column = np.floor(east % 360 / self.resolution)
            inside = (row >= 0) & (row < self.rows) & (column < self.columns)
            return np.where(inside, row * self.columns + column, -1).astype(np.int64)


@dataclass(frozen=True)
class Sites:
    """Separate places. Each is the centre of its own cell, `resolution` degrees wide."""

    latitudes: tuple[float, ...]
    longitudes: tuple[float, ...]
    resolution: float = DEFAULT_RESOLUTION
    names: tuple[str, ...] = ()  # one per site, or none

    @property
    def size(self) -> int:
        return len(self.latitudes)

    @cached_property
    def latitude(self) -> np.ndarray:
        return np.array(self.latitudes, float)

    @cached_property
    def longitude(self) -> np.ndarray:
        return np.array(self.longitudes, float)

    def centres(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude of some cells."""
        return self.latitude[cells], self.longitude[cells]

    def locate(self, latitude: Any, longitude: Any) -> np.ndarray:
        """The nearest site whose cell holds each point, or -1."""
        north = np.abs(np.asarray(latitude, float)[..., None] - self.latitude)
        east = np.abs(wrap_longitude(np.asarray(longitude, float)[..., None] - self.longitude))
        inside = np.maximum(north, east) <= self.resolution * (0.5 + _EDGE_SLACK)
        nearest = np.where(inside, np.hypot(north, east), np.inf).argmin(axis=-1)
        return np.where(inside.any(axis=-1), nearest, -1)


@dataclass(frozen=True, kw_only=True)
class Neighbourhoods(Sites):
    """The cells around some sites: for each in turn, a square grid with the site's own cell in the middle.

    A job reads these, so that a model can see the cloud that shades a site. Its rows are those of `sites`.
    """

    sites: Sites
    halo: int  # cells on each side of a site's own

    @classmethod
    def around(cls, sites: Sites, halo: int) -> "Neighbourhoods":
        offsets = np.arange(-halo, halo + 1) * sites.resolution
        north, east = np.repeat(offsets, offsets.size), np.tile(offsets, offsets.size)
        latitude = np.clip(sites.latitude[:, None] + north, -90, 90).ravel()
        longitude = (sites.longitude[:, None] + east).ravel()
        longitude = np.where((longitude >= -180) & (longitude < 180), longitude, wrap_longitude(longitude))
        return cls(
            tuple(latitude.tolist()), tuple(longitude.tolist()), sites.resolution, sites=sites, halo=halo
        )

    @property
    def side(self) -> int:
        return 2 * self.halo + 1

    @property
    def middles(self) -> np.ndarray:
        """The index of each site's own cell."""
        return np.arange(self.side**2 // 2, self.size, self.side**2)

    def cells_of(self, other: "Neighbourhoods") -> np.ndarray:
        """For each cell of wider or narrower squares around the same sites: its index here, or -1."""
        offsets = np.arange(other.side) - other.halo + self.halo
        inside = (offsets >= 0) & (offsets < self.side)
        cells = np.arange(0, self.size, self.side**2)[:, None, None] + offsets[:, None] * self.side + offsets
        return np.where(inside[:, None] & inside, cells, -1).ravel()

    def grids(self) -> Iterator[tuple[int, Grid]]:
        """Each site's square, with the index of its first cell."""
        width = self.resolution * self.side / 2
        for index, (north, east) in enumerate(zip(self.sites.latitudes, self.sites.longitudes, strict=True)):
            yield (
                index * self.side**2,
                Grid(north - width, east - width, self.resolution, self.side, self.side),
            )


Region = Grid | Sites


def region_to_json(region: Region) -> dict[str, Any]:
    fields = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(region).items()}
    return {"kind": "grid" if isinstance(region, Grid) else "sites", **fields}


def region_from_json(record: dict[str, Any]) -> Region:
    fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in record.items() if k != "kind"}
    return Grid(**fields) if record["kind"] == "grid" else Sites(**fields)


def parse_numbers(value: str | Sequence[float], form: str, flag: str) -> tuple[float, ...]:
    """The numbers of an argument such as --site, whose `form` is "LAT,LON"."""
    try:
        numbers = tuple(float(part) for part in (value.split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != form.count(",") + 1 or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag} needs {form} in degrees, not {value!r}")
    return numbers


def parse_site(value: str | Sequence[float]) -> tuple[float, float]:
    """Latitude and longitude of --site."""
    latitude, longitude = parse_numbers(value, "LAT,LON", "--site")
    if abs(latitude) > 90 or abs(longitude) > 360:
        raise InputError(f"--site {latitude:g},{longitude:g} is not on the Earth: the order is LAT,LON")
    return latitude, longitude if -180 <= longitude < 180 else round(wrap_longitude(longitude), 9)


DEFAULT_TILE_SIZE = 64


def checked_tile_size(size: int | None) -> int:
    """The value of --tile-size, or its default."""
    if size is not None and size < 1:
        raise InputError(f"--tile-size needs a whole number from 1 up, not {size}")
    return DEFAULT_TILE_SIZE if size is None else size


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of cells, with the border of neighbours that a model may look at."""

    cells: np.ndarray  # the region's indices of the block's own cells
    padded: np.ndarray  # those of block and border, row by row, in the tiling's `padded_region`
    shape: tuple[int, int]  # rows and columns of `padded`
    window: tuple[slice, slice]  # those among them of the block's own cells

    @cached_property
    def core(self) -> np.ndarray:
        """Where in `padded` the block's own cells are."""
        return np.arange(self.padded.size).reshape(self.shape)[self.window].ravel()


@dataclass(frozen=True)
class Tiling:
    """Cuts a grid into squares of `size` cells a side, and a list of sites into runs of size²."""

    region: Region
    size: int = DEFAULT_TILE_SIZE
    halo: int = 0  # width of the border, in cells. A grid's stops at its edge; each site has one of its own

    @cached_property
    def padded_region(self) -> Region:
        """The cells whose pixels are read."""
        if isinstance(self.region, Grid) or not self.halo:
            return self.region
        return Neighbourhoods.around(self.region, self.halo)

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Values by cell of the region, for each cell of `padded_region`. Neighbours take their site's."""
        return values.repeat(self.padded_region.size // self.region.size, axis=-1)

    def padded_properties(self, whole: "SiteProperties", key: int) -> "SiteProperties":
        """The region's site properties, for a tile and its border."""
        padded, cells = self.tile(key).padded, self.padded_region
        if cells is self.region:
            return whole.take(padded)
        latitude, longitude = cells.centres(padded)
        return replace(
            whole.take(padded // (cells.size // self.region.size)), latitude=latitude, longitude=longitude
        )

    def __len__(self) -> int:
        if isinstance(self.region, Grid):
            return -(-self.region.rows // self.size) * -(-self.region.columns // self.size)
        return -(-self.region.size // self.size**2)

    def tile(self, key: int) -> Tile:
        region = self.region
        if not isinstance(region, Grid):
            cells = np.arange(key * self.size**2, min((key + 1) * self.size**2, region.size))
            side = 2 * self.halo + 1  # the sites' squares are stacked, each on the rows after the last
            padded = np.arange(cells[0] * side**2, (cells[-1] + 1) * side**2)
            middle = slice(self.halo, None, side)
            return Tile(cells, padded, (cells.size * side, side), (middle, middle))
        row, column = divmod(key, -(-region.columns // self.size))
        rows, own_rows = self._span(row, region.rows)
        columns, own_columns = self._span(column, region.columns)
        padded = rows[:, None] * region.columns + columns
        return Tile(
            padded[own_rows, own_columns].ravel(), padded.ravel(), padded.shape, (own_rows, own_columns)
        )

    def narrowed(self, key: int, halo: int) -> np.ndarray:
        """Where in a tile's `padded` those cells are that it has with a narrower border."""
        tile = self.tile(key)
        if isinstance(self.region, Grid):
            return np.searchsorted(tile.padded, replace(self, halo=halo).tile(key).padded)
        side, kept = 2 * self.halo + 1, slice(self.halo - halo, self.halo + halo + 1)
        return np.arange(tile.padded.size).reshape(-1, side, side)[:, kept, kept].ravel()

    def key_of(self, cell: int) -> int:
        """The tile that owns a cell."""
        if not isinstance(self.region, Grid):
            return cell // self.size**2
        row, column = divmod(cell, self.region.columns)
        return row // self.size * -(-self.region.columns // self.size) + column // self.size

    def _span(self, index: int, length: int) -> tuple[np.ndarray, slice]:
        first, start, end = max(index * self.size - self.halo, 0), index * self.size, (index + 1) * self.size
        return np.arange(first, min(end + self.halo, length)), slice(start - first, min(end, length) - first)


@dataclass(frozen=True, eq=False)
class SiteProperties:
    """Arrays whose last axis is the cell.

    Monthly fields are float32 with 12 rows from January, or one row that serves all year.
    """

    latitude: np.ndarray  # degrees north, float64
    longitude: np.ndarray  # degrees east, float64
    elevation: np.ndarray  # m, float32
    linke_turbidity: np.ndarray  # monthly
    aerosol: np.ndarray  # monthly optical depth at 500 nm
    water_vapour: np.ndarray  # monthly precipitable water, cm
    ozone: np.ndarray  # monthly, atm-cm
    # bool (4, cell): where each of the four monthly fields is the user's own, and not a default. None, as in
    # version 1 of the stored form, means that each model takes its own fields as they are.
    given: np.ndarray | None = None

    @cached_property
    def bearings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sine and cosine of the latitude, and the longitude in radians, as float32."""
        phi = np.radians(self.latitude)
        sin, cos, longitude = np.array([np.sin(phi), np.cos(phi), np.radians(self.longitude)], np.float32)
        return sin, cos, longitude

    @cached_property
    def spread(self) -> float:
        """How far the farthest cell is from the one in the middle of the arrays, in degrees of arc."""
        phi, middle = np.radians(self.latitude), self.latitude.size // 2
        apart = np.cos(np.radians(self.longitude - self.longitude[middle]))
        cosine = np.sin(phi) * np.sin(phi[middle]) + np.cos(phi) * np.cos(phi[middle]) * apart
        return float(np.degrees(np.arccos(np.clip(cosine.min(), -1, 1))))

    def arrays(self) -> dict[str, np.ndarray]:
        return {f.name: values for f in fields(self) if (values := getattr(self, f.name)) is not None}

    def take(self, cells: np.ndarray) -> "SiteProperties":
        return SiteProperties(**{name: values.take(cells, axis=-1) for name, values in self.arrays().items()})
