"""A site's solar resource: the totals of its whole years, and the values that a year will exceed.

Totals are in kWh/m², and uncertainties are standard deviations as fractions of the mean.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from heliobeam.schemas.time import first_hour
from heliobeam.science.gaps import fill_gaps
from heliobeam.science.series import Columns
from heliobeam.science.sky import Sky

# Assumptions, for where nothing better is known.
MODEL_UNCERTAINTY = {"ghi": 0.04, "dni": 0.08}  # of a satellite model's long-term mean
USUAL_VARIABILITY = {"ghi": 0.04, "dni": 0.08}  # between years

FEWEST_YEARS, ADVISED_YEARS = 5, 10
LEVELS = (50, 75, 90, 99)  # per cent of years
_MOST_MISSING_DAYS = 5  # in any 31
_MOST_MISSING_SHARE = 0.05  # of a year


@dataclass(frozen=True, eq=False)
class Record:
    """One site's hours in whole calendar years of its own clock, with the gaps filled that can be."""

    years: range
    utc_offset: int
    columns: Columns  # those of `hourly/`, flat
    gaps: Columns  # of GHI, DNI or both: which daylight hours had no value
    ghi_clear: np.ndarray

    @classmethod
    def of(cls, years: range, utc_offset: int, columns: Columns, sky: Sky, names: list[str]) -> "Record":
        """From (hour, 1) columns with gaps."""
        gaps = {name: np.isnan(columns[name][:, 0]) for name in names}
        filled = {name: values[:, 0] for name, values in fill_gaps(columns, sky).items()}
        return cls(years, utc_offset, filled, gaps, sky.ghi_clear[:, 0])

    @property
    def hours(self) -> np.ndarray:
        """Since 1970, in UTC."""
        return np.arange(self.ghi_clear.size) + year_start(self.years[0]) - self.utc_offset

    def days(self, year: int, month: int | None = None) -> slice:
        """The days of a year, or of one of its months (from 0), counted from the record's first."""
        first, last = (0, 12) if month is None else (month, month + 1)
        start = year_start(self.years[0])
        return slice(*((first_hour((year - 1970) * 12 + m) - start) // 24 for m in (first, last)))

    def daily_totals(self, name: str) -> np.ndarray:
        return by_day(self.columns[name]).sum(axis=1, dtype=np.float64) / 1000

    @cached_property
    def missing(self) -> Columns:
        """The share of each day's clear-sky energy that fell in gaps."""
        whole = np.maximum(by_day(self.ghi_clear).sum(axis=1), 1e-3)
        return {name: by_day(self.ghi_clear * gaps).sum(axis=1) / whole for name, gaps in self.gaps.items()}

    def is_whole(self, name: str, days: slice) -> bool:
        """Whether a month or a year has so few gaps that it may be summed once they are filled."""
        missing = self.missing[name][days]
        return bool(
            np.convolve(missing, np.ones(31)).max() <= _MOST_MISSING_DAYS + 1e-3
            and missing.sum() <= _MOST_MISSING_SHARE * 365
            and not np.isnan(by_day(self.columns[name])[days]).any()
        )


def year_start(year: int) -> int:
    """The first hour of a year in UTC."""
    return first_hour((year - 1970) * 12)


def by_day(hourly: np.ndarray) -> np.ndarray:
    return hourly.reshape(-1, 24)


class Totals(NamedTuple):
    """One component's totals."""

    monthly: dict[int, np.ndarray]  # the twelve of each whole year
    filled: dict[int, int]  # hours, in each whole year
    left_out: dict[int, float]  # the other years, and how many days' worth each lacks

    @property
    def annual(self) -> dict[int, float]:
        return {year: float(months.sum()) for year, months in self.monthly.items()}

    @property
    def monthly_means(self) -> np.ndarray:
        return np.mean(list(self.monthly.values()), axis=0)


def totals(record: Record, name: str) -> Totals:
    """The totals of "ghi" or "dni"."""
    daily, found = record.daily_totals(name), Totals({}, {}, {})
    for year in record.years:
        if record.is_whole(name, days := record.days(year)):
            found.monthly[year] = np.array([daily[record.days(year, month)].sum() for month in range(12)])
            found.filled[year] = int(by_day(record.gaps[name])[days].sum())
        else:
            found.left_out[year] = float(record.missing[name][days].sum())
    return found


@dataclass(frozen=True)
class Exceedance:
    """What some annual totals say of a further year, and of the long-term mean.

    Years are taken as independent and normal, with no trend. The variability is itself estimated from few
    years, so the distribution is Student's, with Welch and Satterthwaite's degrees of freedom for the sum.
    """

    mean: float
    years: int
    variability: float  # between years
    model: float

    @classmethod
    def of(cls, annual: list[float], model: float, usual_variability: float) -> "Exceedance":
        """Each year that the record lacks of `FEWEST_YEARS` counts as one of the usual variability."""
        mean, lacking = float(np.mean(annual)), max(FEWEST_YEARS - len(annual), 0)
        squares = np.sum((np.array(annual) / mean - 1) ** 2) + lacking * usual_variability**2
        return cls(mean, len(annual), math.sqrt(squares / (len(annual) + lacking - 1)), model)

    def parts(self, long_term: bool = False) -> dict[str, float]:
        """The independent parts of the uncertainty."""
        weather = 0 if long_term else self.variability
        return {"weather": weather, "record": self.variability / math.sqrt(self.years), "model": self.model}

    def uncertainty(self, long_term: bool = False) -> float:
        return math.hypot(*self.parts(long_term).values())

    def value(self, level: Any, long_term: bool = False) -> Any:
        """The total that is exceeded with a probability of `level` per cent."""
        whole = self.uncertainty(long_term)
        estimated = whole**2 - self.model**2
        if estimated > 1e-12:
            freedom = (max(self.years, FEWEST_YEARS) - 1) * (whole**2 / estimated) ** 2
            deviations = stdtrit(freedom, np.divide(level, 100))
        else:
            deviations = ndtri(np.divide(level, 100))
        return self.mean * np.maximum(1 - deviations * whole, 0)
