"""What `validate` scores: an output folder, a gridded file, or another provider's table."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from heliobeam.io import store
from heliobeam.io.gridded import open_gridded
from heliobeam.io.output.folder import is_output, read_manifest
from heliobeam.io.output.hourly import Hourly
from heliobeam.io.output.subhourly import open_rows
from heliobeam.io.providers.gridded_series import open_series
from heliobeam.io.providers.irradiance import is_gridded
from heliobeam.io.stations.ground import Site, nearest, placed, read_series
from heliobeam.io.stations.netcdf import is_site_list
from heliobeam.schemas.errors import BadFile
from heliobeam.schemas.station import Station
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period
from heliobeam.science.series import station_hours, station_period

COMPONENTS = ("ghi", "dni", "dhi")
_FURTHEST_KM = 80  # from the centre of one of POWER's 1° cells to its corner
_NEAR_KM = 15
_LOG = logging.getLogger("heliobeam")

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Estimates:
    """Hourly irradiance from any source, read one cell at a time."""

    uri: str
    model: str  # "" if it is not ours
    period: Period
    locate: Callable[[float, float], int]  # the cell that serves a position, or -1
    read: Callable[[int, Period], Columns]  # a cell's means, for a period within `period`
    series: Sequence[Station] = ()  # a table's, by cell


def open_estimates(
    uri: str, table_format: TableFormat, site: Site, stations: Sequence[Station], step: int = 60
) -> Estimates:
    """Open any source, to be read as means over `step` minutes.

    A table with no position takes that of `site`, or else of a lone station.
    """
    if is_output(uri) or not (store.exists(uri) or is_gridded(uri)):
        return _from_folder(uri, step)
    if is_gridded(uri) and _is_irradiance_grid(uri):
        return _from_gridded(uri, table_format.time_label, step)
    only = (stations[0].latitude, stations[0].longitude) if len(stations) == 1 else None
    series = read_series(uri, "table of estimates", COMPONENTS, table_format, only)
    return _from_series(uri, [placed(one, site or only) for one in series], step)


def _from_folder(uri: str, step: int) -> Estimates:
    rows = Hourly(uri, read_manifest(uri)) if step == 60 else open_rows(uri, step)
    manifest = rows.manifest
    components = manifest.settings.get("components", COMPONENTS)
    names = [name for name in COMPONENTS if name in components or (name == "dhi" and "ghi" in components)]
    model = " ".join(filter(None, [manifest.settings.get("model"), manifest.command.removeprefix("run")]))
    return Estimates(
        uri,
        model,
        (manifest.start, manifest.end),
        lambda latitude, longitude: int(manifest.region.locate(latitude, longitude)),
        cache(lambda cell, period: rows.read_cell(cell, period, names)),
    )


def _is_irradiance_grid(uri: str) -> bool:
    with open_gridded(uri) as dataset:
        return ("ghi" in dataset or "dni" in dataset) and not is_site_list(dataset)


def _from_gridded(uri: str, time_label: str | None, step: int) -> Estimates:
    def read(cell: int, period: Period) -> Columns:
        with open_series(uri, time_label) as series:
            samples = series.during(period)
            names = [name for name in COMPONENTS if name in series.dataset]
            values = {
                name: series.read(name, samples, np.array([cell]))[:, 0].astype(float) for name in names
            }
            return _means(
                Station("", math.nan, math.nan, series.starts[samples], series.interval, values, uri),
                period,
                step,
            )

    with open_series(uri, time_label) as series:
        check_interval(uri, series.interval, step)
        grid = series.grid
        return Estimates(uri, "", series.period, lambda *position: int(grid.locate(*position)), read)


def _from_series(uri: str, series: list[Station], step: int) -> Estimates:
    @cache
    def locate(latitude: float, longitude: float) -> int:
        found, distance = nearest(series, latitude, longitude)
        if _NEAR_KM < distance <= _FURTHEST_KM:
            _LOG.warning("%s: its nearest point to %g,%g is %.0f km away", uri, latitude, longitude, distance)
        return series.index(found) if distance <= _FURTHEST_KM else -1

    check_interval(uri, max(one.interval for one in series), step)
    starts, ends = zip(*map(station_period, series), strict=True)
    return Estimates(
        uri,
        "",
        (min(starts), max(ends)),
        locate,
        lambda at, period: _means(series[at], period, step),
        series,
    )


def check_interval(uri: str, interval: float, step: int = 60) -> None:
    """BadFile if values are more than `step` minutes apart. `interval` is in seconds."""
    if 60 * step < interval <= 3600:
        raise BadFile(
            uri, f"its values are {interval / 60:g} minutes apart, which is too long for --step {step}"
        )
    if interval > 3600:
        raise BadFile(
            uri,
            f"its values are {interval / 3600:g} h apart, and must be at least hourly; "
            "if they are short means with gaps between them, give --interval MINUTES",
        )


def _means(series: Station, period: Period, step: int) -> Columns:
    return {
        name: station_hours(series, name, period, step=step) for name in COMPONENTS if name in series.values
    }
