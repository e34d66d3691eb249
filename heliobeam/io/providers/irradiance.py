"""Hourly irradiance for the monthly stages, read one tile's local month at a time.

It comes from an output folder, a gridded file, or memory. Ground stations are a source too, so that a few
years of measurements can be the template of `downscale`.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from heliobeam.io import store
from heliobeam.io.atmosphere import load_place
from heliobeam.io.gridded import CLASSIC_MAGIC, HDF5_MAGIC, is_zarr
from heliobeam.io.output.folder import is_output, read_manifest, read_place
from heliobeam.io.output.parquet import read_block
from heliobeam.io.providers.gridded_series import open_series, plausible
from heliobeam.io.stations.ground import Site, read_ground
from heliobeam.io.tables.table import log_rejections
from heliobeam.models import clear_sky_of
from heliobeam.schemas.elements import HOURLY_COLUMNS, Block
from heliobeam.schemas.errors import BadFile, InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import DEFAULT_TILE_SIZE, SiteProperties, Sites, Tiling
from heliobeam.schemas.station import Station
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period, Strip, month_label, strips, window
from heliobeam.science.gaps import complete, night_share
from heliobeam.science.series import Calendar, Columns, hourly_means, overlaps
from heliobeam.science.sky import Sky, hourly_sky

MOST_AT_NIGHT = 0.1  # of a series' energy; an hour's error in its clock puts about 0.01 there
_MEASURED = ("ghi", "dni", "ghi_clear", "dni_clear")


class StripMonth(NamedTuple):
    """A strip's month, with columns as (day, hour of the day, cell)."""

    strip: Strip
    calendar: Calendar
    site: SiteProperties
    columns: Columns
    row: Columns  # each cell's row of `monthly/`, which the stages fill in


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """What is known of an input before its values are read. It travels to the workers."""

    uri: str
    tiling: Tiling
    period: Period
    components: tuple[str, ...] = ("ghi", "dni")  # those that have values
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> Sequence[str]:
        """The columns of `hourly/` that `month` can give."""
        return HOURLY_COLUMNS

    def site(self) -> SiteProperties:
        """The site properties of the whole region."""
        return load_place(self.tiling.region)

    def sky(self, strip: Strip, site: SiteProperties) -> Sky:
        return hourly_sky(np.arange(strip.start, strip.end), site, clear_sky_of(self.settings.get("model")))

    def fingerprints(self, months: Sequence[int]) -> list[str]:
        """For each month, a text that changes when its values do."""
        return [digest(store.expand(self.uri))] * len(months)

    def month(
        self, tile: int, month: int, site: SiteProperties, names: Sequence[str]
    ) -> Iterator[StripMonth]:
        """A tile's local month, a few cells at a time, with the named columns. `site` is the tile's own."""
        start, end = window(site.longitude, month, self.period)
        block = self._read(tile, (start, end), names) if names and start < end else None
        for strip in strips(site.longitude, month, self.period):
            own, given = (
                site.take(strip.cells),
                block.between(strip.start, strip.end).columns if block else {},
            )
            columns = {name: _take(values, strip.columns) for name, values in given.items()}
            if not set(names) <= set(columns):
                sky = self.sky(strip, own)
                check_clock(self.uri, columns[self.components[0]], sky.lit == 0, month)
                columns = complete(columns, sky)
            calendar = Calendar.of(month, own.longitude[0], strip.start, strip.end)
            yield StripMonth(strip, calendar, own, {name: calendar.fold(columns[name]) for name in names}, {})

    @abstractmethod
    def _read(self, tile: int, period: Period, names: Sequence[str]) -> Block:
        """The hours of a tile, with the columns that the input has."""


@dataclass(frozen=True, eq=False)
class FolderSource(Source):
    """An output folder of any command, or of `WriteHourly`."""

    def site(self) -> SiteProperties:
        return read_place(self.uri)

    def fingerprints(self, months: Sequence[int]) -> list[str]:
        """From the files of the UTC month, so that the next month's growth does not look like a change."""
        longitude = self.tiling.region.longitude
        folders = (store.join(self.uri, "hourly", month_label(month)) for month in months)
        return [
            digest(store.list_files(folder), window(longitude, month, self.period))
            for month, folder in zip(months, folders, strict=True)
        ]

    def _read(self, tile: int, period: Period, names: Sequence[str]) -> Block:
        return read_block(self.uri, self.tiling, tile, period, names)


@dataclass(frozen=True, eq=False)
class GriddedSource(Source):
    """A netCDF or Zarr grid, hourly or finer."""

    time_label: str | None = None

    def site(self) -> SiteProperties:
        with open_series(self.uri, self.time_label) as series:
            return load_place(series.grid, elevation=series.elevation())

    def _read(self, tile: int, period: Period, names: Sequence[str]) -> Block:
        cells = self.tiling.tile(tile).cells
        with open_series(self.uri, self.time_label) as series:
            samples = series.during(period)
            weights = overlaps(series.starts[samples], series.ends[samples], period)
            held = [name for name in _MEASURED if name in series.dataset.data_vars]
            return Block(
                tile, period[0], {n: hourly_means(series.read(n, samples, cells), weights) for n in held}
            )


@dataclass(frozen=True, eq=False)
class StationSource(Source):
    """The GHI of ground stations."""

    ghi: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (hour, site)

    def fingerprints(self, months: Sequence[int]) -> list[str]:
        """From the values, which depend on how the table was read."""
        return [hashlib.sha256(self.ghi.tobytes()).hexdigest()] * len(months)

    def _read(self, tile: int, period: Period, names: Sequence[str]) -> Block:
        hours = slice(period[0] - self.period[0], period[1] - self.period[0])
        return Block(tile, period[0], {"ghi": self.ghi[hours].take(self.tiling.tile(tile).cells, axis=1)})


@dataclass(frozen=True, eq=False)
class MemorySource(Source):
    """One tile's hours that are at hand, or none, for a series that is yet to be generated."""

    hours: Block | None = None

    @property
    def columns(self) -> Sequence[str]:
        return tuple(self.hours.columns) if self.hours else ()

    def _read(self, tile: int, period: Period, names: Sequence[str]) -> Block:
        assert self.hours
        columns = self.hours.between(*period).columns
        return Block(tile, period[0], {name: columns[name].copy() for name in names})  # stages write in them


def open_source(uri: str, tile_size: int | None = None, time_label: str | None = None) -> Source:
    """An output folder, which keeps its own tiles, or a gridded file."""
    if is_output(uri):
        return _open_folder(uri)
    if not store.exists(uri) and not is_zarr(uri):
        found = (
            "not a heliobeam output folder (it has no manifest.json)" if store.expand(uri) else "no such file"
        )
        raise InputError(f"{uri}: {found}")
    with open_series(uri, time_label) as series:
        if series.interval > 3600:
            raise BadFile(
                uri, f"its values are {series.interval / 3600:g} h apart, and must be at least hourly"
            )
        components = ("ghi", "dni") if "ghi" in series.dataset.data_vars else ("dni",)
        tiling = Tiling(series.grid, tile_size or DEFAULT_TILE_SIZE)
        return GriddedSource(uri, tiling, series.period, components, {"time_label": time_label}, time_label)


def open_stations(uri: str, table_format: TableFormat, site: Site) -> Source:
    """A file of ground stations, as a list of sites."""
    stations = read_ghi(uri, table_format, site)
    if (longest := max(station.interval for station in stations)) > 3600:
        raise BadFile(uri, f"its values are {longest / 3600:g} h apart, and must be at least hourly")
    period = min(period_of(s)[0] for s in stations), max(period_of(s)[1] for s in stations)
    positions = {(s.latitude, s.longitude): s.name for s in stations}
    ghi = np.full((period[1] - period[0], len(positions)), np.nan, np.float32)
    for station in stations:
        column = ghi[:, list(positions).index((station.latitude, station.longitude))]
        weights = overlaps(station.time, station.time + station.interval, period)
        np.copyto(column, hourly_means(plausible(station.values["ghi"]), weights), where=np.isnan(column))
    latitudes, longitudes = zip(*positions, strict=True)
    region = Sites(latitudes, longitudes, names=tuple(positions.values()))
    return StationSource(uri, Tiling(region, DEFAULT_TILE_SIZE), period, ("ghi",), {}, ghi)


def components_of(manifest: Manifest) -> tuple[str, ...]:
    """Which of GHI and DNI a series has."""
    return tuple(manifest.settings.get("components", ("ghi", "dni")))


def is_gridded(uri: str) -> bool:
    """Whether a file is netCDF or Zarr."""
    if not store.exists(uri):
        return is_zarr(uri)
    with store.open_file(uri) as file:
        return file.read(4).startswith((HDF5_MAGIC, CLASSIC_MAGIC))


def check_clock(uri: str, values: np.ndarray, night: np.ndarray, month: int, hours: float = 1) -> None:
    """BadFile for a series that shines at night. Each value lasts `hours`."""
    if (share := night_share(values * hours, night)) > MOST_AT_NIGHT:
        raise BadFile(
            uri,
            f"{share:.0%} of its irradiance in {month_label(month)} falls at night: "
            "check that its times are UTC, and that its longitudes are positive to the east",
        )


def digest(files: Sequence[store.FileInfo], *more: object) -> str:
    """A short text that changes when a file does."""
    facts = [(file.uri.rsplit("/", 1)[-1], file.size, file.modified) for file in files]
    return hashlib.sha256(repr((facts, more)).encode()).hexdigest()[:16]


def _open_folder(uri: str) -> Source:
    manifest = read_manifest(uri)
    if manifest.end <= manifest.start:
        raise InputError(f"{uri}: holds no hours yet")
    period = manifest.start, manifest.end
    # A run may take up forecasts later, and its hours stay what they were.
    settings = {name: value for name, value in manifest.settings.items() if name != "forecast"}
    return FolderSource(uri, manifest.tiling, period, components_of(manifest), settings)


def _take(values: np.ndarray, columns: slice | np.ndarray) -> np.ndarray:
    return (
        np.ascontiguousarray(values[:, columns])
        if isinstance(columns, slice)
        else values.take(columns, axis=1)
    )


def read_ghi(uri: str, table_format: TableFormat, site: Site) -> list[Station]:
    """The stations that have GHI. BadFile if none does."""
    stations, rejections = read_ground(uri, table_format, site)
    log_rejections(rejections)
    return with_ghi(uri, stations)


def with_ghi(uri: str, stations: list[Station]) -> list[Station]:
    found = [s for s in stations if "ghi" in s.values and not np.isnan(s.values["ghi"]).all()]
    if not found:
        raise BadFile(uri, "it has no values of GHI")
    return found


def period_of(station: Station) -> Period:
    """The whole hours that hold a station's samples."""
    return int(np.floor(station.time[0] / 3600)), int(np.ceil((station.time[-1] + station.interval) / 3600))
