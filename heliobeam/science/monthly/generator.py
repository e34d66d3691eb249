"""A time series generator of our own design, to the contract of Perez's (2000), which was never published.

A month of hours and a change of its total go in. Out comes a randomised month with that total, the same order
of sunny and dull days, and no hour above its ceiling, because it is the amount of cloud that changes:

1. If even the best day falls short of the ceiling, a rise first scales the whole month, until it doesn't.
2. The rest moves each day's odds of sun against cloud by one common factor, so no day overtakes another.
3. Each day's hours have their odds multiplied by red noise, and by the factor that gives the day its total.

Arrays are one local month as (day, hour of the day, cell). NaN stays NaN, and night stays 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from heliobeam.science.kernels import F, compiled, exp
from heliobeam.science.series import DailySums, ratio
from heliobeam.science.sky import Sky

TOLERANCE = 0.002  # of kt'; a change that is missed by more was not feasible
OVERCAST = {"ghi": 0.05, "dni": 0.0}  # the least share of the ceiling; Heliosat's for GHI
_NORMAL_QUANTILES = ndtri((np.arange(1024) + 0.5) / 1024)
_NOISE = 0.5  # standard deviation of the log odds
_FULL_NOISE_CHANGE = 0.05  # of the ceiling; a smaller change gets less noise, and no change none
_PERSISTENCE = 0.5  # correlation of the noise from one hour to the next
_CLOSE = 2e-5  # of the room: a total this near its target has reached it
_MARGIN = 0.002  # keeps odds off 0 and infinity, where no factor would move them
_CLOUDLESS_DAY_ODDS = 0.95  # as a share of sun; so that cloud can also reach a day that had none


class Generated(NamedTuple):
    """The result of `generate`."""

    values: np.ndarray
    delta_kt_prime: np.ndarray  # the change that was reached in each cell
    feasible: np.ndarray  # whether that is the change that was asked for


def generate(
    values: np.ndarray,
    ceiling: np.ndarray,
    reference: np.ndarray,
    delta_kt_prime: np.ndarray,
    seeds: np.ndarray,
    *,
    overcast: float = OVERCAST["ghi"],
    least_noise: float | np.ndarray = 0.0,
) -> Generated:
    """Move each cell's monthly mean of `values / reference` by its delta, or as far as it can go.

    Parameters
    ----------
    values : (day, 24, cell)
        GHI or DNI in W/m², with NaN for a gap.
    ceiling : (day, 24, cell)
        W/m²: the most that an hour may have, usually its clear-sky value.
    reference : (day, 24, cell)
        W/m²: the value at which the index is 1, such as `kt_prime_reference`.
    delta_kt_prime : (cell,)
        The wanted change of the month's index.
    seeds : (cell,)
        From `cell_seeds`.
    overcast
        The share of the ceiling below which no hour is pushed.
    least_noise : number or (cell,)
        A standard deviation of the log odds, which gives variability back to a series that was smoothed.
    """
    before = DailySums.of(values, reference)
    change = np.ascontiguousarray(delta_kt_prime * before.seen.sum(axis=0), np.float64)
    series, ceilings = (np.ascontiguousarray(a.transpose(2, 0, 1), np.float32) for a in (values, ceiling))
    made = np.empty_like(series)
    noise = np.full(seeds.size, least_noise, np.float64)
    _generate_cells(series, ceilings, change, seeds, float(overcast), noise, _NORMAL_QUANTILES, made)
    made = np.ascontiguousarray(made.transpose(1, 2, 0))
    reached = ratio(
        DailySums.of(made, reference).values.sum(axis=0) - before.values.sum(axis=0), before.seen.sum(axis=0)
    )
    return Generated(made, reached, ~(np.abs(reached - delta_kt_prime) > TOLERANCE))


def kt_prime_reference(sky: Sky) -> np.ndarray:
    """The (hour, cell) GHI, in W/m², at which the zenith-independent clearness index kt' is 1.

    A month's kt' is its GHI sum over the sum of this.

    References
    ----------
    Perez, Ineichen, Seals and Zelenka (1990), Solar Energy 45(2), 111-114.
    """
    cosine = sky.cos_zenith
    inverse_airmass = cosine + 0.025 * np.exp(-11 * cosine)  # Rozenberg (1966)
    return sky.ghi_extra * (1.031 * np.exp(-1.4 / (0.9 + 9.4 * inverse_airmass)) + 0.1)


def cell_seeds(seed: int, month: int, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """A random stream for each position and month, whatever region or tile the position is in."""
    north, east = (np.rint((degrees + 180) * 1e5).astype(np.uint64) for degrees in (latitude, longitude))
    common = np.random.SeedSequence([seed, month % 2**32]).generate_state(1, np.uint64)
    return (north << np.uint64(32) | east) * np.uint64(0xD1342543DE82EF95) ^ common


@compiled
def _generate_cells(
    series: np.ndarray,
    ceiling: np.ndarray,
    change: np.ndarray,
    seeds: np.ndarray,
    overcast: float,
    least_noise: np.ndarray,
    quantiles: np.ndarray,
    made: np.ndarray,
) -> None:
    """Fill in `made`. Arrays are (cell, day, hour).

    A day's `light` is its sum above the floor, and `room` the most it can be.
    """
    cells, days, _ = series.shape
    floor, work, noise = np.empty((days, 24)), np.empty((3, 24)), np.empty((days, 24))
    light, room = np.empty(days), np.empty(days)
    for cell in range(cells):
        excess = _daily_light(series[cell], ceiling[cell], overcast, floor, light, room)
        if room.sum() <= 0 or (least_noise[cell] == 0 and abs(change[cell]) + excess < _CLOSE * room.sum()):
            _copy(series[cell], made[cell])
            continue
        size = min(abs(change[cell]) / room.sum() / _FULL_NOISE_CHANGE, 1.0)
        strength = max(least_noise[cell], _NOISE * size)
        gain = _move_days(light, room, light.sum() + excess + change[cell])
        _red_noise(seeds[cell], quantiles, strength, noise)
        for day in range(days):
            hours, out = series[cell, day], made[cell, day]
            _move_hours(hours, ceiling[cell, day], floor[day], noise[day], gain, light[day], work, out)


@compiled
def _copy(series: np.ndarray, made: np.ndarray) -> None:
    for day in range(len(series)):
        for hour in range(24):
            made[day, hour] = series[day, hour]


@compiled
def _daily_light(
    series: np.ndarray,
    ceiling: np.ndarray,
    overcast: float,
    floor: np.ndarray,
    light: np.ndarray,
    room: np.ndarray,
) -> float:
    """Fill in the floors and each day's light and room. Returns the light that no day has room for."""
    excess = 0.0
    for day in range(len(series)):
        total = space = 0.0
        for hour in range(24):
            value = series[day, hour]
            if value >= 0 and ceiling[day, hour] > 0:
                floor[day, hour] = min(value, overcast * ceiling[day, hour])
                total += value - floor[day, hour]
                space += ceiling[day, hour] - floor[day, hour]
        light[day], room[day] = min(total, space), space
        excess += total - light[day]
    return excess


@compiled
def _move_days(light: np.ndarray, room: np.ndarray, target: float) -> float:
    """Steps 1 and 2, in place. Returns the gain of step 1."""
    days, best, total = len(light), 1e-9, light.sum()
    for day in range(days):
        best = max(best, light[day] / max(room[day], 1e-9))
    gain = max(1.0, min(target / max(total, 1e-9), 1 / best))
    reach = _CLOUDLESS_DAY_ODDS if target < total else 1.0
    sun, cloud, span = np.empty(days), np.empty(days), np.empty(days)
    for day in range(days):
        span[day] = room[day] / reach
        sun[day] = min(max(gain * light[day] / max(span[day], 1e-9), _MARGIN), 1 - _MARGIN)
        cloud[day] = 1 - sun[day]
    factor = _common_factor(sun, cloud, span, days, target)
    for day in range(days):
        light[day] = span[day] * sun[day] * factor / (cloud[day] + sun[day] * factor)
    return gain


@compiled
def _move_hours(
    values: np.ndarray,
    ceiling: np.ndarray,
    floor: np.ndarray,
    noise: np.ndarray,
    gain: float,
    target: float,
    work: np.ndarray,
    made: np.ndarray,
) -> None:
    """Step 3 for one day."""
    sun, cloud, span, count = work[0], work[1], work[2], 0
    for hour in range(24):
        if values[hour] >= 0 and ceiling[hour] > 0:
            span[count] = ceiling[hour] - floor[hour]
            share = min(max(gain * (values[hour] - floor[hour]) / span[count], _MARGIN), 1 - _MARGIN)
            sun[count], cloud[count] = share * exp(F(noise[hour])), 1 - share
            count += 1
    factor, count = _common_factor(sun, cloud, span, count, target), 0
    for hour in range(24):
        if values[hour] >= 0 and ceiling[hour] > 0:
            share = sun[count] * factor / (cloud[count] + sun[count] * factor)
            made[hour] = min(floor[hour] + span[count] * share, ceiling[hour])
            count += 1
        else:
            made[hour] = values[hour] * 0


@compiled
def _common_factor(sun: np.ndarray, cloud: np.ndarray, span: np.ndarray, count: int, target: float) -> float:
    """The factor on all odds `sun : cloud` at which the sunny shares of the spans add up to `target`.

    The sum is concave in the factor, so Newton's method closes in from below.
    """
    whole, factor = span[:count].sum(), 1.0
    if target <= 0 or target >= whole:
        return 0.0 if target <= 0 else 1e12
    for _ in range(100):
        total = slope = 0.0
        for index in range(count):
            inverse = 1 / (cloud[index] + sun[index] * factor)
            total += span[index] * sun[index] * inverse * factor
            slope += span[index] * sun[index] * inverse * cloud[index] * inverse
        if abs(target - total) <= _CLOSE * whole:
            break
        factor = max(factor + (target - total) / slope, factor / 4)
    return factor


@compiled
def _red_noise(seed: np.uint64, quantiles: np.ndarray, strength: float, noise: np.ndarray) -> None:
    """A first-order autoregression on SplitMix64 (Steele et al., 2014)."""
    state, level, fresh = np.uint64(seed), 0.0, strength * (1 - _PERSISTENCE**2) ** 0.5
    for day in range(len(noise)):
        for hour in range(24):
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            level = _PERSISTENCE * level + fresh * quantiles[bits >> np.uint64(54)]
            noise[day, hour] = level
