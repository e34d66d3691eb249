"""Reading `hourly/` by cell or by tile, with gaps filled if that is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from heliobeam.io.output.folder import read_manifest, read_place
from heliobeam.io.output.parquet import read_block, rounded
from heliobeam.schemas.elements import HOURLY_COLUMNS, IRRADIANCE
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import SiteProperties, Sites, parse_site
from heliobeam.schemas.time import Period, TimeLike, label, parse_period
from heliobeam.science.gaps import REACH, fill_gaps
from heliobeam.science.sky import Sky, hourly_sky

Columns = dict[str, np.ndarray]
SiteLike = str | Sequence[float] | None
_CELLS_AT_ONCE = 128
_MAX_UTC_OFFSET = 14  # hours by which a local year may overhang the UTC one


@dataclass(frozen=True, eq=False)
class Hourly:
    """A reader of an output folder's `hourly/`, as its manifest was when it was opened.

    Arrays are (hour, cell). Methods that take `fill` fill gaps through the clear-sky index.
    """

    folder: str
    manifest: Manifest
    step: int = field(default=60, kw_only=True)  # minutes; only a Subhourly has fewer

    @classmethod
    def open(cls, folder: str) -> "Hourly":
        manifest = read_manifest(folder)
        if manifest.end <= manifest.start:
            raise InputError(f"{folder}: holds no hours yet")
        return cls(folder, manifest)

    @cached_property
    def site_properties(self) -> SiteProperties:
        return read_place(self.folder)

    def period(self, start: TimeLike | None, end: TimeLike | None) -> Period:
        """The folder's hours between --start and --end."""
        first, last = parse_period(start, end)
        period = self._clip(
            (self.manifest.start if first is None else first, self.manifest.end if last is None else last)
        )
        if period[1] <= period[0]:
            held = f"{label(self.manifest.start)} to {label(self.manifest.end)}"
            raise InputError(f"{self.folder}: has no hours in the period asked for; it holds {held}")
        return period

    def cell(self, site: SiteLike) -> int:
        """The cell of a site's name or position, or the only cell."""
        region = self.manifest.region
        if site is None:
            if region.size > 1:
                raise InputError(
                    f"{self.folder}: holds {region.size:,} places: choose one with --site LAT,LON"
                )
            return 0
        names = region.names if isinstance(region, Sites) else ()
        if isinstance(site, str) and site in names:
            if names.count(site) > 1:
                raise InputError(f"{self.folder}: has several sites named {site!r}: give --site LAT,LON")
            return names.index(site)
        if isinstance(site, str) and names and "," not in site:
            raise InputError(f"{self.folder}: has no site named {site!r}; its first are {list(names[:5])}")
        latitude, longitude = parse_site(site)
        if (cell := int(region.locate(latitude, longitude))) < 0:
            raise InputError(f"{self.folder}: --site {latitude:g},{longitude:g} is outside its region")
        return cell

    def position_of(self, cell: int) -> tuple[float, float]:
        """The latitude and longitude of a cell's centre."""
        latitude, longitude = self.manifest.region.centres(np.array([cell]))
        return float(latitude[0]), float(longitude[0])

    def name_of(self, cell: int) -> str:
        """The name of a cell's site, or "" if it has none."""
        region = self.manifest.region
        return region.names[cell] if isinstance(region, Sites) and region.names else ""

    def tile(self, key: int, period: Period, fill: bool = False, cell: int | None = None) -> Columns:
        """A tile's columns, or those of one `cell` in it, for a period within the folder's."""
        padded = self._clip((period[0] - REACH - 2, period[1] + REACH + 2)) if fill else period
        columns = self.read(key, padded, cell)
        if fill:
            self._fill(
                columns, padded, self.manifest.tiling.tile(key).cells if cell is None else np.array([cell])
            )
        return _slice_hours(columns, padded, period)

    def series(self, cell: int, period: Period, fill: bool = False) -> Columns:
        """One cell's columns as flat arrays. Beyond the folder's hours, night is 0 and daylight missing."""
        key, held = self.manifest.tiling.key_of(cell), self._clip(period)
        if held == period:
            return {name: values[:, 0] for name, values in self.tile(key, period, fill, cell).items()}
        padded = period[0] - REACH - 2, period[1] + REACH + 2
        columns, held = self._blank_columns(padded, cell), self._clip(padded)
        for name, values in self.tile(key, held, cell=cell).items():
            _slice_hours(columns, padded, held)[name][:] = values
        if fill:
            near = max(held[0] - _MAX_UTC_OFFSET, padded[0]), min(held[1] + _MAX_UTC_OFFSET, padded[1])
            self._fill(_slice_hours(columns, padded, near), near, np.array([cell]))
        return {name: values[:, 0] for name, values in _slice_hours(columns, padded, period).items()}

    def _clip(self, period: Period) -> Period:
        return max(period[0], self.manifest.start), min(period[1], self.manifest.end)

    def read(
        self, key: int, period: Period, cell: int | None, names: Sequence[str] = HOURLY_COLUMNS
    ) -> Columns:
        """A tile's columns as they are stored, or those of one `cell` in it."""
        return read_block(self.folder, self.manifest.tiling, key, period, names, cell=cell).columns

    def read_cell(self, cell: int, period: Period, names: Sequence[str] = HOURLY_COLUMNS) -> Columns:
        """One cell's stored columns as flat arrays, for a period within the folder's."""
        columns = self.read(self.manifest.tiling.key_of(cell), period, cell, names)
        return {name: values[:, 0] for name, values in columns.items()}

    def sky(self, period: Period, cells: np.ndarray) -> Sky:
        """The sun, and the clear sky of the folder's model under its monthly atmosphere."""
        from heliobeam.models import clear_sky_of

        clear_sky = clear_sky_of(self.manifest.settings.get("model"))
        return hourly_sky(np.arange(*period), self.site_properties.take(cells), clear_sky)

    def _blank_columns(self, period: Period, cell: int) -> Columns:
        """Columns for hours without any image: 0 by night, and missing by day."""
        night = self.sky(period, np.array([cell])).lit == 0
        columns = {name: np.where(night, 0, np.nan).astype(np.float32) for name in IRRADIANCE}
        flags = np.where(night, Flag.NIGHT, Flag.NO_IMAGE).astype(np.uint16)
        return columns | {"cloud_index": np.full(night.shape, np.nan, np.float32), "flags": flags}

    def _fill(self, columns: Columns, period: Period, cells: np.ndarray) -> None:
        with_gaps = np.flatnonzero(np.isnan(columns["ghi"] + columns["dni"] + columns["dhi"]).any(axis=0))
        for first in range(0, with_gaps.size, _CELLS_AT_ONCE):
            some = with_gaps[first : first + _CELLS_AT_ONCE]
            filled = fill_gaps({n: v[:, some] for n, v in columns.items()}, self.sky(period, cells[some]))
            for name, values in filled.items():
                columns[name][:, some] = rounded(name, values)


def count_gaps(columns: Columns) -> dict[str, int]:
    """Cell-hours in all, those with neither GHI nor DNI, and those that were filled."""
    missing = np.isnan(columns["ghi"]) & np.isnan(columns["dni"])
    filled = np.count_nonzero(columns["flags"] & np.uint16(Flag.FILLED))
    return {"rows": missing.size, "missing": int(missing.sum()), "filled": int(filled)}


def _slice_hours(columns: Columns, held: Period, period: Period) -> Columns:
    return {name: values[period[0] - held[0] : period[1] - held[0]] for name, values in columns.items()}
