"""Time series as means over whole UTC hours, and a month of hours as days with their sums.

Values are (sample, cell) or (hour, cell), with NaN for none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from heliobeam.schemas.station import Station
from heliobeam.schemas.time import Period, first_hour, utc_offset

Columns = dict[str, np.ndarray]

# Samples of any interval

_LEAST_COVER = 0.74  # of an hour, for it to have a mean; one of four quarters may be missing
_MOST_CLEARNESS = 1.0


def overlaps(starts: np.ndarray, ends: np.ndarray, period: tuple[int, int]) -> sparse.csr_array:
    """The share of each hour that each sample covers, (hour, sample). Samples are in seconds since 1970."""
    begin, end = starts / 3600 - period[0], ends / 3600 - period[0]
    hour = np.floor(begin)[:, None] + np.arange(int(np.ceil((end - begin).max(initial=0))) + 1)
    share = np.minimum(end[:, None], hour + 1) - np.maximum(begin[:, None], hour)
    kept = (share > 1e-6) & (hour >= 0) & (hour < period[1] - period[0])
    places = (hour[kept].astype(int), np.nonzero(kept)[0])
    return sparse.csr_array((share[kept].astype(np.float32), places), (period[1] - period[0], len(starts)))


def hourly_means(values: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
    """(hour, cell) means of (sample, cell) values, weighted by `overlaps`; NaN if too few are known."""
    known = ~np.isnan(values)
    cover = weights @ known.astype(np.float32)
    return (weights @ np.where(known, values, 0)) / np.where(cover >= _LEAST_COVER, cover, np.float32(np.nan))


def at_constant_clearness(values: np.ndarray, weights: sparse.csr_array, ghi_extra: np.ndarray) -> np.ndarray:
    """Hourly GHI from longer means: each sample's hours share its clearness index, and keep its energy.

    Parameters
    ----------
    values : (sample, cell)
        Mean GHI, W/m².
    weights : (hour, sample)
        From `overlaps`. Its hours must hold the whole of each sample that matters.
    ghi_extra : (hour, cell)
        Extraterrestrial horizontal irradiance, W/m².

    References
    ----------
    Perez, Kmiecik, Wilcox and Stackhouse, "Enhancing the geographical and time resolution of NASA SSE time
    series using microstructure patterning", step 1.
    """
    extra = ratio(weights.T @ ghi_extra, weights.sum(axis=0)[:, None])
    clearness = np.minimum(np.where(extra > 0, ratio(values, extra), 0), _MOST_CLEARNESS)
    return np.where(ghi_extra > 0, hourly_means(clearness, weights) * ghi_extra, 0).astype(np.float32)


# A station's readings

DEFAULT_MIN_MINUTES = 48.0


def station_period(station: Station) -> Period:
    """The hours that a station's readings touch."""
    return int(station.time[0] // 3600), int(-(-(station.time[-1] + station.interval) // 3600))


def station_hours(
    station: Station, name: str, period: Period, min_minutes: float = DEFAULT_MIN_MINUTES, step: int = 60
) -> np.ndarray:
    """Hourly means of a station's column `name`; NaN for an hour with under `min_minutes` of readings.

    With a `step`, they are means over so many minutes, of which the same share must have readings.
    """
    integral, known = sums_by_part(station, name, period, parts := 60 // step)
    return covered_mean(integral * parts, known * parts, min_minutes)


def sums_by_part(station: Station, name: str, period: Period, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of the `parts` of each hour: the integral of the values in hours, and the hours known."""
    # Readings that come sooner than the usual interval must not count twice.
    ends = np.minimum(station.time + station.interval, np.append(station.time[1:], np.inf))
    values = station.values[name]
    rows = ~np.isnan(values) & (ends > period[0] * 3600) & (station.time < period[1] * 3600)
    shares = overlaps(station.time[rows] * parts, ends[rows] * parts, (period[0] * parts, period[1] * parts))
    return shares @ values[rows] / parts, shares @ np.ones(rows.sum()) / parts


def covered_mean(integral: np.ndarray, known: np.ndarray, min_minutes: float) -> np.ndarray:
    """Hourly means from the sums of `sums_by_part`; NaN where under `min_minutes` are known."""
    enough = (known * 60 >= min_minutes - 1e-3) & (known > 0)
    return integral / np.where(enough, known, np.nan)


# A month of hours


FEWEST_DAYS = 15  # with fewer, a month says too little of its climate


class Calendar(NamedTuple):
    """Where a run of hours lies in its local month."""

    month: int
    skipped: int  # hours of the month before the first
    hours: int

    @classmethod
    def of(cls, month: int, longitude: float, start: int, end: int) -> "Calendar":
        return cls(month, start + int(utc_offset(longitude)) - first_hour(month), end - start)

    @property
    def days(self) -> slice:
        """The days of the month that the run has a part in."""
        return slice(self.skipped // 24, -(-(self.skipped + self.hours) // 24))

    def fold(self, values: np.ndarray) -> np.ndarray:
        """(hour, cell) as (day, 24, cell), with zeros to fill the first and last day."""
        before, after = self.skipped % 24, -(self.skipped + self.hours) % 24
        whole = np.pad(values, ((before, after), (0, 0))) if before or after else values
        return whole.reshape(-1, 24, values.shape[1])

    def unfold(self, days: np.ndarray) -> np.ndarray:
        return days.reshape(-1, days.shape[2])[self.skipped % 24 :][: self.hours]


@dataclass(frozen=True, eq=False)
class DailySums:
    """Float64 (day, cell) sums of a series and of a smooth reference, such as its clear sky."""

    values: np.ndarray
    seen: np.ndarray  # the reference, over the hours that have a value
    whole: np.ndarray  # the reference, over all hours

    @classmethod
    def of(cls, values: np.ndarray, reference: np.ndarray) -> "DailySums":
        whole = reference.sum(axis=1, dtype=np.float64)
        sums = values.sum(axis=1, dtype=np.float64)
        if not np.isnan(sums).any():
            return cls(sums, whole, whole)
        known = ~np.isnan(values)
        sums, seen = (np.where(known, a, 0).sum(axis=1, dtype=np.float64) for a in (values, reference))
        return cls(sums, seen, whole)

    def covered(self, share: float = 0.5) -> np.ndarray:
        """Which days have values for more than a share of their light."""
        return self.seen > share * self.whole

    @property
    def days(self) -> np.ndarray:
        return self.covered().sum(axis=0)

    @property
    def index(self) -> np.ndarray:
        """The month's values over its reference; NaN if it has no daylight value."""
        return ratio(self.values.sum(axis=0), self.seen.sum(axis=0))

    def mean(self, hours: int) -> np.ndarray:
        """The month's mean, in which missing hours count at the index of the others."""
        whole = self.whole.sum(axis=0)
        return np.where(whole > 0, self.index * whole / hours, 0)


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A quotient that is NaN where `below` is not positive."""
    return above / np.where(below > 0, below, np.nan)
