"""`heliobeam export`: an output folder's or a provider's hours in the formats that other tools read.

A format is a module of `io/export/`, and a line in `_SITE_FORMATS` or `_GRID_FORMATS`.
"""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from heliobeam.io import store
from heliobeam.io.export.epw import epw_text
from heliobeam.io.export.gridded import Selection, write_netcdf, write_zarr
from heliobeam.io.export.sam import sam_text
from heliobeam.io.export.site_csv import csv_text
from heliobeam.io.export.site_series import SiteSeries, Weather, site_series
from heliobeam.io.export.typical import TypicalYear, typical_year
from heliobeam.io.output.adaptation import FITS_FILE, HOURS_FILE
from heliobeam.io.output.cf import interval_name
from heliobeam.io.output.hourly import Hourly, count_gaps
from heliobeam.io.output.subhourly import open_rows
from heliobeam.io.providers.any_hourly import is_provider_file, open_hourly, read_record
from heliobeam.io.tables.writing import file_stems, inert
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Sites
from heliobeam.schemas.settings import Path
from heliobeam.schemas.station import position_name
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period, TimeLike, label, to_datetime, to_hour, utc_offset
from heliobeam.science.resource import FEWEST_YEARS


@dataclass(frozen=True)
class _SiteFormat:
    """A text format that holds one site's hours."""

    text: Callable[[SiteSeries], str]
    suffix: str
    time_label: str = "start"  # the part of its hour that a row's time names
    whole_year: bool = False  # for simulators, which take one year from 1 January in local standard time
    leap_day: str = "keep"  # the default of --leap-day
    gaps: str = ""  # what SAM makes of the missing hours in such a file


_SITE_FORMATS = {
    "csv": _SiteFormat(csv_text, ".csv"),
    "sam": _SiteFormat(
        sam_text, ".csv", "middle", whole_year=True, leap_day="drop", gaps="takes them for dark"
    ),
    "epw": _SiteFormat(
        epw_text,
        ".epw",
        "end",
        whole_year=True,
        gaps="draws a straight line across each gap, so a whole missing day is dark",
    ),
}
_GRID_FORMATS = {"netcdf": write_netcdf, "zarr": write_zarr}
_FOLDER_CONTENTS = (
    "hourly",
    "subhourly",
    "forecast",
    "maps",
    "monthly",
    "state",
    "rejected",
    "analysis",
    "images",
    "pixels",
    "manifest.json",
    FITS_FILE,
    HOURS_FILE,
)
_LOG = logging.getLogger("heliobeam")


def export(
    input: Path,
    output: Path,
    *,
    format: str,
    site: str | Sequence[float] | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    year: int | str | None = None,
    step: int | None = None,
    local_time: bool = False,
    utc_offset: float | None = None,
    leap_day: str | None = None,
    fill: bool = False,
    weather: Path | None = None,
    table_format: TableFormat | None = None,
) -> Summary:
    """Write a site as "csv", "sam" or "epw", or a whole region as "netcdf" or "zarr".

    A folder of several sites, with no `site`, gives one CSV table or a folder with a file for each.
    `year="typical"` joins the most typical months between `start` and `end`. For the first three formats,
    `input` may also be another provider's file. `step` is as in `open_dataset`.
    """
    folder, uri, typical = os.fspath(input), os.fspath(output), str(year).strip().lower() == "typical"
    year = None if typical else _parse_year(year)
    _check_format(format, start is not None or end is not None, year, utc_offset, leap_day)
    if typical and (format in _GRID_FORMATS or leap_day == "keep"):
        raise InputError("a typical year is one site's csv, sam or epw, and has no 29 February")
    if (is_subhourly := step not in (None, 60)) and (typical or format == "epw" or is_provider_file(folder)):
        raise InputError(
            "--step is for an output folder, and not for epw or a typical year, which are hourly"
        )
    _check_output(folder, uri, weather)
    if table_format and table_format.timezone and weather is None and not is_provider_file(folder):
        _LOG.warning("--timezone is for the --weather table; --local-time or --utc-offset sets the output's")
    if format in _GRID_FORMATS:
        hourly = open_rows(folder, step)
        if weather is not None or local_time or utc_offset or leap_day == "drop":
            raise InputError(f"--weather, --local-time, --utc-offset and --leap-day are not for {format}")
        period = hourly.period(*((start, end) if year is None else map(to_datetime, _year_period(year))))
        selection = Selection(hourly, period, None if site is None else hourly.cell(site), fill)
        return _summary(uri, _GRID_FORMATS[format](uri, selection), "UTC", "start", fill, hourly.step)
    hourly = open_rows(folder, step) if is_subhourly else open_hourly(folder, site, table_format)
    region = hourly.manifest.region
    cells = range(region.size) if site is None and isinstance(region, Sites) else [hourly.cell(site)]
    air = None if weather is None else Weather(os.fspath(weather), table_format, hourly.position_of(cells[0]))
    keep = (leap_day or _SITE_FORMATS[format].leap_day) == "keep"
    job = _SiteExport(
        hourly, format, hourly.period(start, end), year, local_time, utc_offset, keep, fill, air, typical
    )
    return _export_sites(job, cells, uri)


def _parse_year(year: int | str | None) -> int | None:
    try:
        return None if year is None else int(year)
    except ValueError:
        raise InputError(f"--year is a year like 2019, or typical, not {year!r}") from None


def _check_format(
    format: str, period: bool, year: int | None, offset: float | None, leap_day: str | None
) -> None:
    *others, last = names = (*_SITE_FORMATS, *_GRID_FORMATS)
    if format not in names:
        raise InputError(f"--format is {', '.join(others)} or {last}, not {format!r}")
    if period and year is not None:
        raise InputError("give --year, or --start and --end, not both")
    whole_year = format in _SITE_FORMATS and _SITE_FORMATS[format].whole_year
    if offset is not None and not (-12 <= offset <= 14 and offset % (1 if whole_year else 0.25) == 0):
        steps = "whole hours, as the means are over UTC hours" if whole_year else "quarters of an hour"
        raise InputError(f"--utc-offset {offset:g} must be from -12 to 14, in {steps}")
    if leap_day not in (None, "keep", "drop"):
        raise InputError(f"--leap-day is keep or drop, not {leap_day!r}")


def _check_output(folder: str, uri: str, weather: Path | None) -> None:
    def resolved(path: str) -> str:
        return (path if store.is_remote(path) else os.path.realpath(path)).rstrip("/") + "/"

    inputs = [folder] if is_provider_file(folder) else [store.join(folder, part) for part in _FOLDER_CONTENTS]
    inputs += [os.fspath(weather)] if weather else []
    if any(resolved(uri).startswith(resolved(path)) for path in inputs):
        raise InputError(f"{uri}: would overwrite the input, or mix with it; choose another --output")


@dataclass(frozen=True)
class _SiteExport:
    """The settings of an export in a site format, which decide each site's time zone and hours."""

    hourly: Hourly
    format_name: str
    period: Period
    year: int | None
    local_time: bool
    utc_offset: float | None
    keep_leap_day: bool
    fill: bool
    weather: Weather | None
    typical: bool

    @property
    def format(self) -> _SiteFormat:
        return _SITE_FORMATS[self.format_name]

    def series(self, cell: int) -> SiteSeries:
        offset = self._offset(cell)
        series = site_series(self.hourly, cell, self._hours(offset), self.fill, self.weather)
        series = replace(series, utc_offset=offset)
        return series if self.keep_leap_day else _without_leap_day(series)

    def typical_year(self, cell: int) -> TypicalYear:
        offset = self._offset(cell)
        record = read_record(self.hourly, cell, self.period, int(np.floor(offset)))
        found = typical_year(self.hourly, cell, record, self.weather)
        return found._replace(series=replace(found.series, utc_offset=offset))

    def _offset(self, cell: int) -> float:
        if self.utc_offset is not None:
            return self.utc_offset
        local = self.local_time or self.typical or self.format.whole_year
        return float(utc_offset(self.hourly.position_of(cell)[1])) if local else 0.0

    def _hours(self, offset: float) -> Period:
        if self.year is None and not self.format.whole_year:
            return self.period
        year = self._fullest_year(offset) if self.year is None else self.year
        start, end = _year_period(year, offset)
        if max(start, self.period[0]) >= min(end, self.period[1]):
            held = f"{label(self.period[0])} to {label(self.period[1])}"
            raise InputError(f"{self.hourly.folder}: has no hours in --year {year}; it holds {held}")
        if self.format.whole_year:
            return start, end
        return max(start, self.period[0]), min(end, self.period[1])

    def _fullest_year(self, offset: float) -> int:
        clock = (np.arange(*self.period) + int(offset)).astype("M8[h]")
        years, hours = np.unique(clock.astype("M8[Y]").astype(int) + 1970, return_counts=True)
        year = int(years[hours.argmax()])
        if hours.sum() - hours.max() >= 24:
            others = ", ".join(str(other) for other in years if other != year)
            message = "%s holds one year, so %d is written; --year chooses among %s"
            _LOG.warning(message, self.format_name.upper(), year, others)
        return year


def _year_period(year: int, offset: float = 0) -> Period:
    """The hours that start in a calendar year on a clock `offset` hours ahead of UTC."""
    if not 1970 < year < 2100:
        raise InputError(f"--year {year} is not a year like 2019")
    start, end = (to_hour(datetime(y, 1, 1)) - int(np.floor(offset)) for y in (year, year + 1))
    return start, end


def _without_leap_day(series: SiteSeries) -> SiteSeries:
    each = 60 // series.step
    kept = np.array([(time.month, time.day) != (2, 29) for time in series.clock[::each].tolist()], bool)
    return replace(
        series, hours=series.hours[kept], columns={n: v[kept.repeat(each)] for n, v in series.columns.items()}
    )


def _export_sites(job: _SiteExport, cells: Sequence[int], uri: str) -> Summary:
    """Write one site's file, one CSV table of all the sites, or a folder with a file for each."""
    counts: Counter[str] = Counter()
    offsets = set()
    notes: list[str] = []

    def series_of(cell: int) -> SiteSeries:
        if job.typical:
            typical = job.typical_year(cell)
            series = typical.series
            notes.extend(_typical_notes(typical, len(cells) > 1))
        else:
            series = job.series(cell)
        counts.update(count_gaps(series.columns), no_weather=_hours_without_weather(series))
        offsets.add(series.utc_offset)
        return series

    if len(cells) == 1 and not uri.endswith("/"):
        store.write_bytes(uri, job.format.text(series_of(cells[0])).encode())
    elif job.format_name == "csv" and uri.lower().endswith(".csv"):
        with store.staged(uri) as path, open(path, "w", encoding="utf-8", newline="") as file:
            file.writelines(csv_text(series_of(cell), header=cell == cells[0]) for cell in cells)
    else:
        for cell, name in zip(cells, _file_names(job, cells, uri), strict=True):
            store.write_bytes(store.join(uri, name), job.format.text(series_of(cell)).encode())
    _warn_of_gaps(job, counts)
    zone = "local standard time" if len(offsets) > 1 else f"UTC{offsets.pop():+g}".removesuffix("+0")
    summary = _summary(uri, counts, zone, job.format.time_label, job.fill, job.hourly.step)
    return replace(summary, lines=(*summary.lines, *notes))


def _typical_notes(typical: TypicalYear, name_the_site: bool) -> list[str]:
    """Warn if the record is too short, and say which months were chosen."""
    series = typical.series
    where = f"{inert(series.name) or position_name(series.latitude, series.longitude)}: " * name_the_site
    if typical.choices < FEWEST_YEARS:
        message = (
            "%sthe record is too short for a sound typical year: some months had %d to choose from, not %d"
        )
        _LOG.warning(message, where, typical.choices, FEWEST_YEARS)
    departures = " and ".join(f"{name.upper()} {100 * d:+z.1f} %" for name, d in typical.departures.items())
    return [f"{where}Typical months: {series.typical_months}.", f"Against the long-term mean: {departures}."]


def _file_names(job: _SiteExport, cells: Sequence[int], uri: str) -> list[str]:
    if uri.lower().endswith(tuple(format.suffix for format in _SITE_FORMATS.values())):
        raise InputError(
            f"{job.hourly.folder}: holds {len(cells)} sites: give --site, or a folder as --output"
        )
    names = [job.hourly.name_of(cell) or _position_stem(*job.hourly.position_of(cell)) for cell in cells]
    return [stem + job.format.suffix for stem in file_stems(names)]


def _position_stem(latitude: float, longitude: float) -> str:
    return f"{abs(latitude)}{'S' if latitude < 0 else 'N'}_{abs(longitude)}{'W' if longitude < 0 else 'E'}"


def _hours_without_weather(series: SiteSeries) -> int:
    nothing = np.full(series.clock.size, np.nan)
    lacking = np.isnan(series.columns.get("temp_air", nothing) + series.columns.get("wind_speed", nothing))
    return int(lacking.reshape(series.hours.size, -1).any(axis=1).sum())


def _warn_of_gaps(job: _SiteExport, counts: Counter[str]) -> None:
    if job.format.whole_year and job.weather is None:
        _LOG.warning("temperature and wind are marked missing, and a simulation needs them: give --weather")
    elif job.weather and counts["no_weather"]:
        message = "%s: lacks temperature or wind for %d hours, which are marked missing"
        _LOG.warning(message, job.weather.uri, counts["no_weather"])
    if job.format.whole_year and counts["missing"]:
        message = "%d daylight hours of the year are marked missing, and SAM %s"
        _LOG.warning(message, -(-counts["missing"] * job.hourly.step // 60), job.format.gaps)


def _summary(uri: str, counts: Counter[str], zone: str, label: str, fill: bool, step: int) -> Summary:
    means, interval = "hourly" if step == 60 else f"{step}-minute", interval_name(step).split()[-1]
    lines = [
        f"Wrote {counts['rows']:,} {means} means in W/m² to {uri}, in {zone} at the {interval}'s {label}."
    ]
    if counts["filled"]:
        lines.append(f"{counts['filled']:,} were filled through the clear-sky index, and flagged.")
    if counts["missing"]:
        advice = (
            ", too far from any estimate to fill" if fill else "; --fill fills gaps in the input's period"
        )
        lines.append(f"{counts['missing']:,} in daylight are missing{advice}.")
    return Summary(uri, {name: counts[name] for name in ("rows", "missing", "filled")}, tuple(lines))
