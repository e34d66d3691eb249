"""A typical meteorological year by Sandia's method: twelve real months, each the most typical of its kind.

References
----------
Marion and Urban (1995), User's Manual for TMY2s, NREL, appendix A.
Wilcox and Marion (2008), Users Manual for TMY3 Data Sets, NREL/TP-581-43156.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from heliobeam.science.resource import Record, by_day
from heliobeam.science.series import Columns

# NREL's weights, in twentieths, for a statistic of each day's hours. A mean ranks days as a total does.
WEIGHTS = {
    ("ghi", "mean"): 5,
    ("dni", "mean"): 5,
    ("temp_air", "max"): 1,
    ("temp_air", "min"): 1,
    ("temp_air", "mean"): 2,
    ("temp_dew", "max"): 1,
    ("temp_dew", "min"): 1,
    ("temp_dew", "mean"): 2,
    ("wind_speed", "max"): 1,
    ("wind_speed", "mean"): 1,
}
TOLERANCE = {"ghi": 0.01, "dni": 0.02}  # of the year's total, from the long-term mean
_CANDIDATES = 5
_SMOOTHED_HOURS = 6  # on each side of a join
_SMOOTHED = {
    "temp_air": (-np.inf, np.inf),
    "temp_dew": (-np.inf, np.inf),
    "relative_humidity": (0, 100),
    "pressure": (0, np.inf),
    "wind_speed": (0, np.inf),
}

Days = Mapping[tuple[str, str], np.ndarray]  # one month's daily values, by the keys of `WEIGHTS`


def whole_months(record: Record, month: int) -> dict[int, slice]:
    """The days of a calendar month (from 0) in each year that has it whole, without 29 February."""
    found = {year: record.days(year, month) for year in record.years}
    return {
        year: slice(days.start, days.start + 28) if month == 1 else days
        for year, days in found.items()
        if all(record.is_whole(name, days) for name in record.gaps)
    }


def daily_values(record: Record, weather: Columns) -> dict[tuple[str, str], np.ndarray]:
    """The record's daily statistics, of the quantities that it has. NaN for a day with a gap."""
    hourly = {name: record.columns[name] for name in record.gaps} | weather
    return {
        (name, statistic): getattr(by_day(hourly[name]).astype(float), statistic)(axis=1)
        for name, statistic in WEIGHTS
        if name in hourly
    }


def finkelstein_schafer(sample: np.ndarray, long_term: np.ndarray) -> float:
    """The mean distance, at a sample's values, between its cumulative distribution and the long-term one."""
    own, other = (np.searchsorted(np.sort(each), sample, "right") / each.size for each in (sample, long_term))
    return float(np.abs(own - other).mean())


def candidate_years(months: Mapping[int, Days], eligible: Sequence[int]) -> list[int]:
    """The five most typical of the `eligible` years for one calendar month, with Sandia's choice first.

    All of `months`, which is by year, makes the long term.
    """
    keys = [key for key in months[eligible[0]] if not any(np.isnan(months[y][key]).any() for y in eligible)]
    pooled = {key: np.concatenate([days[key] for days in months.values()]) for key in keys}
    long_term = {key: values[~np.isnan(values)] for key, values in pooled.items()}
    light = keys[0]  # GHI, or else DNI

    def distance(year: int) -> float:
        return sum(WEIGHTS[key] * finkelstein_schafer(months[year][key], long_term[key]) for key in keys)

    def offset(year: int) -> float:
        return sum(
            abs(centre(months[year][light]) - centre(long_term[light])) for centre in (np.mean, np.median)
        )

    candidates = sorted(sorted(eligible, key=distance)[:_CANDIDATES], key=offset)
    runs = np.array([_runs(months[year], long_term, light) for year in candidates])
    usual = (runs < runs.max(axis=0)).all(axis=1) & (runs[:, 0] > 0)
    return [candidates[at] for at in np.argsort(~usual, kind="stable")]


def _runs(days: Days, long_term: Days, light: tuple[str, str]) -> tuple[int, int]:
    """How many runs of dull, cool or warm days a month has, and the length of the longest."""
    spells = [days[light] < np.percentile(long_term[light], 33)]
    if (key := ("temp_air", "mean")) in long_term:
        cool, warm = np.percentile(long_term[key], [33, 67])
        spells += [days[key] < cool, days[key] > warm]
    edges = np.concatenate([np.flatnonzero(np.diff(spell, prepend=False, append=False)) for spell in spells])
    lengths = edges[1::2] - edges[::2]
    return lengths.size, int(lengths.max(initial=0))


def balance(excess: Sequence[np.ndarray], tolerance: np.ndarray) -> list[int]:
    """Which candidate to take for each month, so that the year's totals are near their long-term means.

    This step is ours. Sandia's choice shuns dull spells, and so tends to be too sunny. It stands in every
    month unless a total is out of tolerance; then months give way to other candidates, one at a time.

    Parameters
    ----------
    excess : for each month, (candidate, component)
        The month's total less its long-term mean.
    tolerance : (component,)
        In the same unit.
    """
    chosen = [0] * len(excess)

    def error(choice: list[int]) -> float:
        return float(
            np.abs(sum(month[at] for month, at in zip(excess, choice, strict=True)) / tolerance).max()
        )

    def monthly_error(choice: list[int]) -> float:
        return sum(
            float(np.abs(month[at] / tolerance).max()) for month, at in zip(excess, choice, strict=True)
        )

    while (now := error(chosen)) > 1:
        swaps = (
            [*chosen[:m], at, *chosen[m + 1 :]] for m, month in enumerate(excess) for at in range(len(month))
        )
        if not (better := [swap for swap in swaps if error(swap) < now]):
            break
        chosen = min(better, key=lambda swap: max(error(swap), 1) + monthly_error(swap) / 2)
    return chosen


def smooth_joins(columns: Columns, joins: Sequence[int]) -> Columns:
    """Spread the step in the weather before each of the rows `joins` over six hours on each side.

    Irradiance is left as it is, since months join at midnight.
    """
    smoothed = {name: columns[name].copy() for name in _SMOOTHED if name in columns}
    ramp = (np.arange(_SMOOTHED_HOURS) + 0.5) / (2 * _SMOOTHED_HOURS)
    for name, values in smoothed.items():
        for join in joins:
            near = values[join - _SMOOTHED_HOURS : join + _SMOOTHED_HOURS]
            step = np.nan_to_num(values[join] - values[join - 1])
            near[:] = np.clip(near + step * np.concatenate([ramp, -ramp[::-1]]), *_SMOOTHED[name])
            if name == "temp_dew" and "temp_air" in smoothed:
                air = smoothed["temp_air"][join - _SMOOTHED_HOURS : join + _SMOOTHED_HOURS]
                np.copyto(near, air, where=near > air)
    return columns | smoothed
