"""What cloudless ground looks like at each cell and time of day, learned from the History.

A slot is an hour of the UTC day, and keeps one value a day: the mean of that hour's scans.

- `ground_albedo` is the adaptive model's lower bound. Ground repeats from day to day, while clouds and
  shadows don't, so it is the mean of the cluster around one of the lowest values, weighted to recent days.
  Where few days fall in that cluster, it is thin cloud and not ground, and the lowest value takes over.
- `ground_reflectance` is the lower bound of Heliosat and BRASIL-SR, over the trailing month.
- `coldest_ground` is the lowest temperature of a cloudless pixel. This design is ours. A temperature counts
  only while its hour's reflectance is in the History, so the window and the snow reset serve both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from heliobeam.models import bounds
from heliobeam.models.base import EMPTY, STEPS, ModelState, first_days_limit, pack
from heliobeam.models.bounds import between_hours
from heliobeam.models.scan_geometry import ScanGeometry
from heliobeam.models.screening import Evidence, valid_temperature
from heliobeam.science.kernels import ONE, ZERO, F, at_least, at_most, clip, kernel

# The albedo of bare ground, in the adaptive model

WINDOW = 30  # days
HALF_LIFE = 4.0  # days, of a value's weight
BELOW, ABOVE = 0.10, 0.12  # the cluster's width, as shares of the value that anchors it
NOISE = 0.004  # added to the width, for dark ground
SECOND_FROM, THIRD_FROM = 4, 12  # days: with this many, the anchor is the second or third lowest
_SELDOM, _OFTEN = F(0.1), F(0.27)  # shares of the days in the cluster: it has no weight, and all
_DEEPEST = F(0.6)  # of the cluster's mean; a value below that is a shadow or a bad line
_FIRST_CEILING, _CEILING_RISE = F(0.1), F(0.01)  # before the brightening; it rises with each hour seen
_FIRST_SIGHT = F(8)  # hours that the first one which may show the ground counts as,
_CLOUDY_HOUR = F(0.1)  # and one that is cloudy,
_LOW_SUN = F(0.15)  # or has a cos z below this
_BRIGHTEST_DESERT, _HEADROOM = F(0.35), F(1.15)
_HOURLY_RISE = F(1.3)  # the most that ground outshines itself an hour before or after,
_HAZE = F(0.015)  # plus this much for each air mass
_DAYS_A_PASS = 6  # divides WINDOW; the running figures stay in registers for this many rows
_WEIGHTS = (0.5 ** (((np.arange(WINDOW)[:, None] - np.arange(WINDOW)) % WINDOW) / HALF_LIFE)).astype(F)


class Ground(NamedTuple):
    """Bare ground, in the adaptive model."""

    albedo: np.ndarray  # (scan, cell)
    days: np.ndarray  # (cell,), with a value at this time of day
    confidence: np.ndarray  # (cell,), from 0 where the ground is seldom seen clear to 1


def last_ground_albedo(state: ModelState, hour: int) -> np.ndarray:
    """What `ground_albedo` last found for an hour's time of day, (cell,); NaN if nothing."""
    return state.array("ground", np.nan, 24)[hour % 24] * F(state.history.gain)


def ground_albedo(
    scans: ScanGeometry, state: ModelState, evidence: Evidence, snow: np.ndarray | None
) -> Ground:
    """Record an hour's mean albedo, except where there is `snow`, and find the lower bound."""
    history, slot = state.history, scans.hour % 24
    value = evidence.albedo if snow is None else np.where(snow, np.float32(np.nan), evidence.albedo)
    history.record(scans.hour, value)
    level, days, confidence = lowest_cluster(history.ring(scans.hour), _WEIGHTS[scans.hour // 24 % WINDOW])
    levels = state.array("ground", np.nan, 24)  # without the history's gain
    before, now, after = levels[slot - 1], levels[slot], levels[(slot + 1) % 24]
    sun, tests = evidence.cos_zenith, (evidence.steady, evidence.cloudy | evidence.too_soon, evidence.hot)
    ceiling, sure = _ceiling(state.array("hours_seen", 0), value, evidence.brightening, sun, *tests)
    _update_level(now, level, value, before, after, sun, ceiling, sure, F(1 / history.gain))
    return Ground(between_hours(scans, before, now, after) * F(history.gain), days, confidence)


@kernel
def _ceiling(
    hours: np.ndarray,
    value: np.ndarray,
    brightening: np.ndarray,
    cos_zenith: np.ndarray,
    steady: np.ndarray,
    cloudy: np.ndarray,
    hot: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The brightest that ground is taken to be, and the value of an hour that is surely ground, or else 0.

    A cell's first days may show nothing but cloud. So the ceiling starts at ordinary ground, and lifts with
    the `hours` that may have shown something brighter, or at once if one surely does. Steady fog would pass
    for a salt flat, so ground that bright is sure only if it is hot.
    """
    ceiling, ground = np.empty_like(hours), np.empty_like(hours)
    for cell in range(hours.size):
        albedo, plain = value[cell], value[cell] / brightening[cell]
        sure = hot[cell] | steady[cell] & (plain < _BRIGHTEST_DESERT)
        hidden, unread = cloudy[cell] | (cos_zenith[cell] < _LOW_SUN), np.isnan(plain)
        needed = (plain * _HEADROOM - _FIRST_CEILING) / _CEILING_RISE
        so_far = at_least(hours[cell], ZERO if hidden | unread else _FIRST_SIGHT)
        so_far = at_least(so_far, needed if sure else ZERO)
        ceiling[cell] = (_FIRST_CEILING + _CEILING_RISE * so_far) * brightening[cell]
        ground[cell] = albedo if sure else ZERO
        hours[cell] = so_far + (ZERO if unread else _CLOUDY_HOUR if hidden else ONE)
    return ceiling, ground


@kernel
def lowest_cluster(ring: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell of a (day, cell) ring: its ground's albedo, its count of days, and the confidence.

    The albedo is the low cluster's weighted mean at a confidence of 1, and the lowest value at 0.
    """
    cells = ring.shape[1]
    lower_limit, upper_limit, lowest, days = _cluster_limits(ring)
    total, weight, members = np.zeros(cells, F), np.zeros(cells, F), np.zeros(cells, F)
    for first in range(0, WINDOW, _DAYS_A_PASS):
        rows, shares = ring[first : first + _DAYS_A_PASS], weights[first : first + _DAYS_A_PASS]
        for cell in range(cells):
            low, high = lower_limit[cell], upper_limit[cell]
            running, running_weight, count = total[cell], weight[cell], members[cell]
            for day in range(_DAYS_A_PASS):
                stored = F(rows[day, cell])
                inside = ONE if (stored >= low) & (stored <= high) else ZERO
                share = shares[day] * inside
                running, running_weight, count = (
                    running + share * stored,
                    running_weight + share,
                    count + inside,
                )
            total[cell], weight[cell], members[cell] = running, running_weight, count
    for cell in range(cells):
        mean = total[cell] / weight[cell]
        confidence = clip(
            (members[cell] / at_least(F(days[cell]), ONE) - _SELDOM) / (_OFTEN - _SELDOM), ZERO, ONE
        )
        darkest = at_least(F(lowest[cell]), _DEEPEST * mean)
        total[cell], members[cell] = (mean + (ONE - confidence) * (darkest - mean)) * F(1 / STEPS), confidence
    return total, days, members


@kernel
def _cluster_limits(ring: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each cell's cluster and its lowest value, in stored steps, and its count of days."""
    cells = ring.shape[1]
    first, second, third = np.full(cells, EMPTY), np.full(cells, EMPTY), np.full(cells, EMPTY)
    days, lower_limit, upper_limit = np.zeros(cells, np.uint16), np.empty(cells, F), np.empty(cells, F)
    for start in range(0, WINDOW, _DAYS_A_PASS):
        rows = ring[start : start + _DAYS_A_PASS]
        for cell in range(cells):
            a, b, c, count = first[cell], second[cell], third[cell], days[cell]
            for day in range(_DAYS_A_PASS):
                stored = rows[day, cell]
                a, b, c = min(a, stored), min(b, max(a, stored)), min(c, max(b, stored))
                count = np.uint16(count + np.uint16(stored != EMPTY))
            first[cell], second[cell], third[cell], days[cell] = a, b, c, count
    for cell in range(cells):
        a, b, c = first[cell], second[cell], third[cell]
        anchor = F(c if days[cell] >= THIRD_FROM else b if days[cell] >= SECOND_FROM else a)
        lower_limit[cell] = anchor * F(1 - BELOW) - F(NOISE * STEPS)
        upper_limit[cell] = at_most(anchor * F(1 + ABOVE) + F(NOISE * STEPS), F(EMPTY - 1))
    return lower_limit, upper_limit, first, days


@kernel
def _update_level(
    now: np.ndarray,
    level: np.ndarray,
    value: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    cos_zenith: np.ndarray,
    ceiling: np.ndarray,
    sure: np.ndarray,
    scale: Any,
) -> None:
    """Take the new level where the hour had a value, unless the hours beside it show it to be cloud.

    Ground that is `sure` needs no such check, and lifts the next hour if the ceiling has held that down.
    """
    for cell in range(now.size):
        haze = scale * _HAZE / cos_zenith[cell]
        held = at_most(level[cell], ceiling[cell] * scale)
        held = at_most(at_most(held, before[cell] * _HOURLY_RISE + haze), after[cell] * _HOURLY_RISE + haze)
        held, kept = at_least(held, at_most(level[cell], sure[cell] * scale)), now[cell]
        now[cell] = kept if np.isnan(value[cell]) else held
        after[cell] = at_least(after[cell], at_most(held, sure[cell] * scale) * (ONE / _HOURLY_RISE))


# The ground reflectance of Heliosat and BRASIL-SR

MONTH = 30  # days
SPREAD = 0.035  # σ, the width of the peak that cloudless values make
_WARM_UP_DAYS = 10
_LOWEST, _ONE_IN = 20, 6  # of all the slots' values, for the ceiling
_MARGIN, _DAILY_MARGIN = 0.05, 0.02  # of a slot above those, and its growth with each day in the slot

Screen = Callable[[int, np.ndarray], np.ndarray]  # an hour and its slot's ring -> the ring, less some values


class LowerBound(NamedTuple):
    reflectance: np.ndarray  # (scan, cell)
    warming_up: np.ndarray  # (cell,)


@kernel
def clipped_mean(ring: np.ndarray, spread: int) -> np.ndarray:
    """Drop values above mean + spread until none is left to drop; return each column's mean, or NaN.

    Departure: σ is fixed. The values' own would shrink each round, leaving the darkest few, often shadows.
    """
    cells = ring.shape[1]
    limit, kept = np.full(cells, EMPTY - 1, np.int32), np.full(cells, -1, np.int32)
    mean, settled = np.full(cells, np.nan, np.float32), False
    while not settled:
        total, count = np.zeros(cells, np.int32), np.zeros(cells, np.int32)
        for row in range(ring.shape[0]):
            for cell in range(cells):
                within = np.int32(np.int32(ring[row, cell]) <= limit[cell])
                total[cell] += np.int32(ring[row, cell]) * within
                count[cell] += within
        settled = True
        for cell in range(cells):
            if count[cell] and count[cell] != kept[cell]:
                mean[cell], kept[cell], settled = total[cell] / count[cell], count[cell], False
                limit[cell] = min(limit[cell], total[cell] // count[cell] + spread)
    return mean


def slot_level(state: ModelState, ring: np.ndarray) -> np.ndarray:
    """The cloudless reflectance of one slot, (cell,)."""
    unit = state.history.unit
    return clipped_mean(ring, round(SPREAD / unit)) * unit


def at_scans(scans: ScanGeometry, of_hour: Callable[[int], np.ndarray]) -> np.ndarray:
    """Something known for each slot, at each scan's time. A lone scan needs no other slot."""
    now = of_hour(scans.hour)
    if len(scans.albedo) == 1:
        return now[None]
    return between_hours(scans, of_hour(scans.hour - 1), now, of_hour(scans.hour + 1))


def ground_reflectance(
    scans: ScanGeometry, state: ModelState, reflectance: np.ndarray, screen: Screen | None = None
) -> LowerBound:
    """Record an hour's reflectances, and find that of cloudless ground. Call it once an hour.

    Ours: a slot with few days may have seen only cloud, so it is held near the darkest values of all slots.

    Parameters
    ----------
    reflectance : (scan, cell)
        Albedo, in the model's own normalisation.
    screen : optional
        Removes values from a slot before it is averaged.

    References
    ----------
    Beyer et al., "Assessing satellite derived irradiance information for South America" (SWERA).
    """
    history = state.history
    darkest, _ = bounds.mean_of_lowest(state, scans.hour, scans.mean(reflectance), _LOWEST, _ONE_IN)
    ceiling, nothing = first_days_limit(scans, state), np.full((1, history.cells), EMPTY)
    rings = {hour: history.rings.get(hour % 24, nothing) for hour in range(scans.hour - 1, scans.hour + 2)}
    days = {hour: (ring != EMPTY).sum(axis=0, dtype=np.uint16) for hour, ring in rings.items()}

    def level(hour: int) -> np.ndarray:
        ring = rings[hour] if screen is None or rings[hour] is nothing else screen(hour, rings[hour])
        near_darkest = darkest + _MARGIN + np.float32(_DAILY_MARGIN) * days[hour]
        return np.minimum(slot_level(state, ring), np.minimum(near_darkest, ceiling))

    warming_up = np.maximum.reduce(list(days.values())) < min(_WARM_UP_DAYS, history.days)
    return LowerBound(at_scans(scans, level), warming_up)


def lower_bound(scans: ScanGeometry, state: ModelState) -> LowerBound:
    """The albedo of cloudless ground, learned as Heliosat learns it. Call it once in each `observe`.

    Returns
    -------
    lower : (scan, cell)
        For each time of day, the mean of the window's values that are left when the bright ones are dropped.
    warming_up : (cell,)
        True until this hour of the day, or one beside it, has 10 days of values, or a full window.
    """
    return ground_reflectance(scans, state, scans.albedo)


# The temperature of cloudless ground

_KELVIN_STEPS = 128  # stored steps to 1 K
_DEVIATIONS = 2.0
_USUAL_DEVIATION, _USUAL_DAYS = 5.0, 2  # K from day to day; it counts as this many days of evidence


def record_temperature(scans: ScanGeometry, state: ModelState) -> None:
    """Record an hour's mean temperature. Call it once an hour; a run without infrared stores nothing."""
    kelvin, row = valid_temperature(scans), scans.hour // 24 % state.history.days
    if kelvin is not None:
        ring = state.array(_temperature_name(scans.hour), EMPTY, state.history.days, np.uint16)
        ring[row] = pack(scans.mean(kelvin) / _KELVIN_STEPS)
    elif (stale := _temperature_ring(state, scans.hour)) is not None:
        stale[row] = EMPTY


def coldest_ground(state: ModelState, hour: int, today: int) -> np.ndarray:
    """K: two deviations below the mean of the slot's hours that look cloudless; NaN if there are none.

    Weather moves the ground's temperature from day to day, and the deviation learns by how much. The
    hour `today` is left out, since it is the one to be judged.
    """
    history, temperatures = state.history, _temperature_ring(state, hour)
    if temperatures is None or hour % 24 not in history.rings:
        return np.full(history.cells, np.nan, np.float32)
    ring = history.ring(hour)
    brightest = (slot_level(state, ring) + np.float32(SPREAD)) / history.unit
    skip = today // 24 % history.days if hour == today else -1
    count, total, squares = _moments(temperatures, ring, brightest, skip)
    mean = total / np.where(count > 0, count, np.nan)
    usual = _USUAL_DAYS * (_USUAL_DEVIATION * _KELVIN_STEPS) ** 2
    deviation = np.sqrt((squares - total * mean + usual) / (count - 1 + _USUAL_DAYS))
    return ((mean - _DEVIATIONS * deviation) / _KELVIN_STEPS).astype(np.float32)


def without_cold_hours(state: ModelState, hour: int, ring: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """A slot's reflectances, less those of hours colder than `limit`."""
    temperatures = _temperature_ring(state, hour)
    return ring if temperatures is None else np.where(temperatures < limit * _KELVIN_STEPS, EMPTY, ring)


@kernel
def _moments(temperatures: np.ndarray, ring: np.ndarray, brightest: np.ndarray, skip: int) -> np.ndarray:
    """The count, sum and sum of squares of the cloudless hours' temperatures: whole numbers, so exact."""
    sums = np.zeros((3, ring.shape[1]))
    for row in range(ring.shape[0]):
        for cell in range(ring.shape[1] if row != skip else 0):
            steps, value = np.float64(temperatures[row, cell]), ring[row, cell]
            clear = np.float64((steps != EMPTY) & (value != EMPTY) & (value <= brightest[cell]))
            sums[0, cell] += clear
            sums[1, cell] += clear * steps
            sums[2, cell] += clear * steps * steps
    return sums


def _temperature_ring(state: ModelState, hour: int) -> np.ndarray | None:
    return state.arrays().get(_temperature_name(hour))


def _temperature_name(hour: int) -> str:
    return f"temperature.{hour % 24}"
