"""The interface of a reader of pixels, and what the readers share.

Readers of images share the navigation, which is done once for each geometry and region, their footprints and
the reports of bad scan lines. Readers of values that are on cells or sites already (frames and pixel tables)
share the move to a job's region.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from heliobeam.io.store import FileInfo
from heliobeam.satellites import BandChoice, is_infrared, is_snow_band, visible_bands
from heliobeam.schemas.elements import Entry, Rejection, Scans
from heliobeam.schemas.errors import BadFile, InputError
from heliobeam.schemas.region import Neighbourhoods, Region
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period
from heliobeam.science.gridding.averaging import Layout, boxes, is_empty, lay_out
from heliobeam.science.gridding.lattice import regridding, unwrapped
from heliobeam.science.gridding.scans import (
    brightest,
    masked,
    times_for_all,
    with_shared_times,
    without_blank_scans,
)

Bbox = tuple[float, float, float, float]  # W, S, E, N; E goes on past 180 across the antimeridian

SNOW_BAND = "reflectance_160"  # Scans.snow_reflectance, as a table's column or a grid's variable

# Room for CONUS, disk and both mesoscale sectors, in three bands; the bytes bound it at fine resolutions.
_MOST_LAYOUTS, _MOST_BYTES = 16, 1 << 30
_layouts: OrderedDict[Any, Layout] = OrderedDict()
_navigating = threading.Lock()


@dataclass(frozen=True)
class Reading:
    """The settings that shape how pixels are read."""

    band: int | None = None  # None: the red band if the input has it, else the blue
    images_per_hour: int | None = None  # None: every scan
    infrared: bool = False  # whether to read brightness temperatures too
    table_format: TableFormat = field(default_factory=TableFormat)
    snow_band: bool = False  # whether to read the reflectance near 1.6 µm too

    def __post_init__(self) -> None:
        if self.band not in (None, *visible_bands()):
            known = " or ".join(f"{band} ({colour})" for band, colour in visible_bands().items())
            raise InputError(f"--band is {known}, not {self.band!r}")
        limit = self.images_per_hour
        if limit is not None and (not hasattr(limit, "__index__") or limit < 1):
            raise InputError(f"--images-per-hour needs a whole number from 1 up, not {limit!r}")

    def bands(self, or_blue: bool = False) -> BandChoice:
        """The bands to list. A public archive holds them all; with `or_blue`, a source may lack the red."""
        return BandChoice(self.band, self.infrared, or_blue, self.snow_band)

    def companions(self, entries: Iterable[Entry]) -> list[Entry]:
        """The files that are read beside visible scans: those of the other bands that are wanted."""
        return [
            e for e in entries if (self.infrared and is_infrared(e)) or (self.snow_band and is_snow_band(e))
        ]


class Reader(Protocol):
    """The module of one format. Each function raises BadFile if the file is unusable."""

    def describe(self, file: FileInfo, reading: Reading) -> Entry:
        """Its kind, hours, satellite and band."""

    def inspect(self, entry: Entry, reading: Reading) -> "Contents":
        """What its header tells, such as the area that it shows."""

    def read(self, entry: Entry, region: Region, reading: Reading, period: Period) -> "Decoded":
        """The scans of a period. Others may come too."""


@dataclass(frozen=True, eq=False)
class Contents:
    """What a file tells of itself before any image in it is decoded."""

    extent: Region | Bbox  # a region, if its pixels are cells or sites already
    covers: Callable[[Region], bool]
    times: Sequence[float] = ()  # of its scans, in seconds since 1970, if it has several
    whole_until: int | None = None  # the hour before which it will gain no scans, if it knows
    elevation: Callable[[Region], np.ndarray] | None = None  # m, by cell; NaN where unknown
    rejections: Sequence[Rejection] = ()
    served: Callable[[Region], dict[str, np.ndarray]] | None = None  # a table's cells, by satellite
    surroundings: bool = False  # whether a file of sites holds the cells around them too


@dataclass(frozen=True, eq=False)
class Decoded:
    """A file's pixels over a region. An hour may come in several parts, and has none if it has no value."""

    scans: list[Scans] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)


def hours_of(first: float, last: float) -> Period:
    """The hours that hold two times, each rounded to a second, and those between."""
    return round(first) // 3600, round(last) // 3600 + 1


def overlaps(source: Region, target: Region) -> bool:
    return source == target or regridding(source, target).targets.size > 0


def values_on(values: np.ndarray, source: Region, target: Region) -> np.ndarray:
    return values if source == target else regridding(source, target).mean(values)


def own_cells(scans: Scans, region: Region) -> Scans:
    """Scans of a region, without the neighbours that it may hold around its sites."""
    if not isinstance(region, Neighbourhoods):
        return scans
    return with_shared_times(without_blank_scans(replace(scans.take(region.middles), region_seconds=None)))


def with_brightest(scans: Scans, region: Region) -> Scans:
    """Uncalibrated scans with their brightest cloud, which is sought in the sites' own cells alone."""
    own = region.sites if isinstance(region, Neighbourhoods) else region
    return replace(scans, brightest=brightest(own_cells(scans, region), own.latitude, own.longitude))


def scans_on(scans: Scans, source: Region, target: Region) -> Scans:
    if source == target:
        return scans
    if (
        isinstance(source, Neighbourhoods)
        and isinstance(target, Neighbourhoods)
        and source.sites == target.sites
    ):
        cells = source.cells_of(target)
        return scans.take(np.maximum(cells, 0)).map_bands(partial(masked, kept=cells >= 0))
    if isinstance(source, Neighbourhoods):  # neighbourhoods may overlap, so only their sites can be moved
        return scans_on(own_cells(scans, source), source.sites, target)
    mean, seconds = regridding(source, target).mean, scans.seconds
    if seconds.shape[1] > 1:
        known = np.where(np.isfinite(scans.reflectance), seconds, np.float32(np.nan))
        seconds = times_for_all(mean(known))
    return with_shared_times(without_blank_scans(scans.map_bands(mean, seconds=seconds)))


def layout_for(geometry: Any, region: Region, chunk: tuple[int, int]) -> Layout:
    """The layout of a Geometry that has a `key`. Threads that want the same one wait for the first."""
    key = geometry.key, region, chunk
    with _navigating:
        if key not in _layouts:
            _layouts[key] = lay_out(geometry, region, chunk)
            while len(_layouts) > _MOST_LAYOUTS or (len(_layouts) > 2 and _bytes_held() > _MOST_BYTES):
                _layouts.popitem(last=False)
        _layouts.move_to_end(key)
        return _layouts[key]


def shows(geometry: Any, region: Region) -> bool:
    """Whether an image has a pixel for any cell."""
    for _, grid in boxes(region):
        if not is_empty(window := geometry.window(grid)):
            label, (rows, columns) = geometry.labels(grid), window
            strips = (slice(row, min(row + 64, rows.stop)) for row in range(rows.start, rows.stop, 64))
            if any(label((strip, columns)).max() >= 0 for strip in strips):
                return True
            if geometry.nearest(grid.latitude, grid.longitude)[0].max() >= 0:
                return True
    return False


def footprint(uri: str, geometry: Any) -> Bbox:
    latitude, longitude = geometry.outline()
    if not latitude.size:
        raise BadFile(uri, "none of its pixels is on the Earth")
    east = unwrapped(longitude)
    return float(east[0]), float(latitude.min()), float(east[-1]), float(latitude.max())


def bad_lines(uri: str, rows: Mapping[int, int], scan: str = "") -> list[Rejection]:
    """One report of an image's bad pixels, from their number in each row."""
    if not rows:
        return []
    numbers = np.array(sorted(rows))
    groups = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{g[0]}" if g.size == 1 else f"{g[0]}-{g[-1]}" for g in groups]
    listed = ", ".join(spans if len(spans) <= 8 else [*spans[:7], f"... {spans[-1]}"])
    reason = f"bad scan line: {sum(rows.values()):,} pixels are flagged as bad, or have impossible values"
    return [Rejection(uri, reason, f"{scan} image {'row' if numbers.size == 1 else 'rows'} {listed}".strip())]


def _bytes_held() -> int:
    return sum(part.nbytes for layout in _layouts.values() for runs in layout.runs.values() for part in runs)
