"""A site's typical year, as a series that the site formats write."""

import calendar
import logging
from typing import NamedTuple

import numpy as np

from heliobeam.io.export.site_series import SiteSeries, Weather
from heliobeam.io.output.hourly import Hourly
from heliobeam.io.output.parquet import rounded
from heliobeam.schemas.errors import InputError
from heliobeam.science.resource import Record
from heliobeam.science.typical_year import (
    TOLERANCE,
    balance,
    candidate_years,
    daily_values,
    smooth_joins,
    whole_months,
)

_LONGEST_BRIDGE = 24  # hours of missing weather that are interpolated
_LOG = logging.getLogger("heliobeam")


class TypicalYear(NamedTuple):
    series: SiteSeries
    choices: int  # the fewest years that any month was chosen from
    departures: dict[str, float]  # of its GHI and DNI totals from the long-term mean, as fractions


def typical_year(hourly: Hourly, cell: int, record: Record, weather: Weather | None) -> TypicalYear:
    """8,760 hours, which keep their own times. InputError if no year has some month whole."""
    position, hours = hourly.position_of(cell), record.hours
    whole = [whole_months(record, month) for month in range(12)]
    if lacking := [calendar.month_name[month + 1] for month, years in enumerate(whole) if not years]:
        which = "month" if len(lacking) == 12 else ", ".join(lacking)
        raise InputError(f"{hourly.folder}: has no whole {which}, and a typical year needs all twelve")
    air = weather.at(*position, (int(hours[0]), int(hours[-1]) + 1)) if weather else {}
    air = {name: _bridged(values, name == "wind_direction") for name, values in air.items()}
    daily = daily_values(record, air)
    eligible = [_with_weather(years, daily) for years in whole]
    if weather and any(len(some) < len(years) for some, years in zip(eligible, whole, strict=True)):
        _LOG.warning(
            "%s: does not cover the whole record, and only months that it covers are chosen", weather.uri
        )
    candidates = [
        candidate_years({y: {key: v[days] for key, v in daily.items()} for y, days in years.items()}, some)
        for years, some in zip(whole, eligible, strict=True)
    ]
    chosen, departures = _balanced(record, whole, candidates)
    parts = [
        np.arange(24 * years[y].start, 24 * years[y].stop) for years, y in zip(whole, chosen, strict=True)
    ]
    rows = np.concatenate(parts)
    columns = {n: rounded(n, v[rows]) for n, v in record.columns.items()} | {
        n: v[rows] for n, v in air.items()
    }
    columns = smooth_joins(columns, (np.flatnonzero(np.diff(rows) != 1) + 1).tolist())
    elevation = float(hourly.site_properties.elevation[cell])
    series = SiteSeries(
        hourly.name_of(cell), *position, elevation, hours[rows], columns, record.utc_offset, tuple(chosen)
    )
    return TypicalYear(series, min(map(len, eligible)), departures)


def _balanced(
    record: Record, whole: list[dict[int, slice]], candidates: list[list[int]]
) -> tuple[list[int], dict[str, float]]:
    """The year of each month, and how far the totals are from the long-term means."""
    daily = np.array([record.daily_totals(name) for name in record.gaps])
    totals = [{year: daily[:, days].sum(axis=1) for year, days in years.items()} for years in whole]
    means = np.array([np.mean(list(month.values()), axis=0) for month in totals])
    excess = [np.array([totals[m][year] for year in years]) - means[m] for m, years in enumerate(candidates)]
    annual = np.maximum(means.sum(axis=0), 1e-9)
    choice = list(enumerate(balance(excess, annual * [TOLERANCE[name] for name in record.gaps])))
    departures = sum(excess[m][at] for m, at in choice) / annual
    return [candidates[m][at] for m, at in choice], dict(zip(record.gaps, departures.tolist(), strict=True))


def _with_weather(years: dict[int, slice], daily: dict[tuple[str, str], np.ndarray]) -> list[int]:
    """The years whose month has temperature and wind throughout; all of them if none has."""
    needed = [values for (name, _), values in daily.items() if name in ("temp_air", "wind_speed")]
    needed = [values for values in needed if not np.isnan(values).all()]
    return [y for y, days in years.items() if not any(np.isnan(v[days]).any() for v in needed)] or list(years)


def _bridged(values: np.ndarray, is_angle: bool) -> np.ndarray:
    """With straight lines across short gaps."""
    known = np.flatnonzero(~np.isnan(values))
    if not known.size:
        return values
    rows, edges = np.arange(values.size), np.concatenate([[-1], known, [values.size]])
    gap = np.diff(edges)[np.searchsorted(known, rows)] - 1
    line = np.interp(rows, known, np.unwrap(values[known], period=360) if is_angle else values[known])
    return np.where(np.isnan(values) & (gap <= _LONGEST_BRIDGE), line % 360 if is_angle else line, values)
