"""One site's hourly irradiance and weather: the input of the site formats, and of `read_site`."""

import calendar
import logging
from dataclasses import dataclass, replace

import numpy as np

from heliobeam.io.output.hourly import Hourly
from heliobeam.io.stations.ground import nearest, read_series
from heliobeam.io.tables.notes import warn_once
from heliobeam.schemas.errors import BadFile
from heliobeam.schemas.station import Station
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period
from heliobeam.science.series import station_hours, station_period

# The plausible range of each weather quantity, in °C, m/s, degrees, % and Pa.
_WEATHER_RANGES = {
    "temp_air": (-90, 60),
    "wind_speed": (0, 75),
    "wind_direction": (0, 360),
    "temp_dew": (-90, 40),
    "relative_humidity": (0, 110),
    "pressure": (30_000, 110_000),
}
_LEAST_MINUTES = 30  # of readings in an hour, for it to have a mean
_NEAR_KM = 100
_HOURS_IN_A_YEAR = 8760
_LOG = logging.getLogger("heliobeam")


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """One site's hourly columns: those of `hourly/`, and any weather."""

    name: str  # "" if the site has none
    latitude: float  # of the cell's centre
    longitude: float
    elevation: float
    hours: np.ndarray
    columns: dict[str, np.ndarray]
    utc_offset: float = 0  # hours by which the clock of an export is ahead of UTC
    typical_years: tuple[int, ...] = ()  # of a typical year: the year of each month
    step: int = 60  # minutes; each of `hours` has a row for each of its intervals

    @property
    def clock(self) -> np.ndarray:
        """The start of each row, in the time zone of `utc_offset`."""
        minutes = (self.hours[:, None] * 60 + np.arange(0, 60, self.step)).ravel()
        return (minutes + round(self.utc_offset * 60)).astype("M8[m]")

    @property
    def typical_months(self) -> str:
        """Such as "Jan 2019 Feb 2017 ..."; "" unless the series is a typical year."""
        return " ".join(f"{calendar.month_abbr[at]} {year}" for at, year in enumerate(self.typical_years, 1))


class Weather:
    """Air temperature, wind and the like from a provider's file or a table, read once for all sites."""

    def __init__(self, uri: str, table_format: TableFormat | None, site: tuple[float, float]) -> None:
        self.uri = uri
        self._stations = read_series(uri, "weather table", tuple(_WEATHER_RANGES), table_format, site)
        if not {"temp_air", "wind_speed"} & self._stations[0].values.keys():
            raise BadFile(uri, "it has neither temp_air nor wind_speed (POWER's T2M and WS10M)")

    def at(self, latitude: float, longitude: float, period: Period, step: int = 60) -> dict[str, np.ndarray]:
        """Means over `step` minutes at the nearest of the file's places; NaN where it has none."""
        station, distance = nearest(self._stations, latitude, longitude)
        if distance > _NEAR_KM:
            _LOG.warning(
                "%s: its weather is from %.0f km away from %g,%g", self.uri, distance, latitude, longitude
            )
        if station.interval >= 86400:
            raise BadFile(self.uri, "it holds daily or monthly values, and hourly weather is needed")
        names = [name for name in _WEATHER_RANGES if name in station.values]
        if (source := _typical_hours(station, period)) is None:
            columns = {name: _weather_means(station, name, period, step) for name in names}
        else:
            warn_once(
                f"{self.uri}: it holds a typical year, so each hour takes the weather of its date in that"
            )
            own = station_period(station)
            year = {name: _weather_means(station, name, own, step).reshape(-1, 60 // step) for name in names}
            columns = {name: values[source - own[0]].ravel() for name, values in year.items()}
        if all(np.isnan(values).all() for values in columns.values()):
            raise BadFile(self.uri, "it has no weather in the hours that were asked for")
        return columns


def site_series(hourly: Hourly, cell: int, period: Period, fill: bool, weather: Weather | None) -> SiteSeries:
    """A cell's series in UTC, with gaps filled if `fill`, and with the weather nearest to it."""
    position = hourly.position_of(cell)
    columns = hourly.series(cell, period, fill) | (
        weather.at(*position, period, hourly.step) if weather else {}
    )
    return SiteSeries(
        hourly.name_of(cell),
        *position,
        float(hourly.site_properties.elevation[cell]),
        np.arange(*period),
        columns,
        step=hourly.step,
    )


def _typical_hours(station: Station, period: Period) -> np.ndarray | None:
    """For each hour of a period, the hour of a typical year that has its date; None for any other series.

    A typical year has each date once, and its months come from several years. 29 February takes the 28th.
    """
    hours = np.unique((station.time + station.interval / 2) // 3600).astype(np.int64)
    held, first = np.unique(_hour_of_year(hours), return_index=True)
    if held.size < _HOURS_IN_A_YEAR - 24 or hours.size > _HOURS_IN_A_YEAR + 48 or np.ptp(hours) < 400 * 24:
        return None
    return hours[first][np.minimum(np.searchsorted(held, _hour_of_year(np.arange(*period))), held.size - 1)]


def _hour_of_year(hours: np.ndarray) -> np.ndarray:
    """Counted as in a year with no 29 February."""
    years = hours.astype("M8[h]").astype("M8[Y]")
    start, end = (edge.astype("M8[h]").astype(np.int64) for edge in (years, years + np.timedelta64(1, "Y")))
    return hours - start - (end - start - _HOURS_IN_A_YEAR) * (hours - start >= 59 * 24)


def _weather_means(station: Station, name: str, period: Period, step: int) -> np.ndarray:
    def means(values: np.ndarray) -> np.ndarray:
        return station_hours(replace(station, values={"": values}), "", period, _LEAST_MINUTES, step)

    values = _plausible(station, name)
    if name != "wind_direction":
        return means(values)
    east, north = (means(part(np.radians(values))) for part in (np.sin, np.cos))
    return np.degrees(np.arctan2(east, north)).round(6) % 360


def _plausible(station: Station, name: str) -> np.ndarray:
    """NaN for a stray value. If many are impossible, the unit is wrong."""
    values, (low, high) = station.values[name], _WEATHER_RANGES[name]
    if name == "pressure":  # kPa, hPa and Pa can't be mistaken for each other
        values = values * np.where(values < 200, 1000, np.where(values < 2000, 100, 1))
    wrong = (values < low) | (values > high)
    if wrong.sum() > 1 + 0.05 * np.isfinite(values).sum():
        advice = 'put its unit in the heading, as in "temp_air (F)"'
        raise BadFile(
            station.source, f"{name} {values[wrong][0]:g} is not between {low} and {high}: {advice}"
        )
    if wrong.any():
        _LOG.warning("%s: %d impossible values of %s are left out", station.source, wrong.sum(), name)
    return np.where(wrong, np.nan, values)
