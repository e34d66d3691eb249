"""Intervals shorter than an hour: their sun and clear sky, their means from scans, and their hour's mean."""

import numpy as np

from heliobeam.schemas.flags import Flag
from heliobeam.schemas.region import SiteProperties
from heliobeam.science.clear_sky import pressure_ratio
from heliobeam.science.kernels import NAN, ONE, ZERO, F, at_least, at_most, clip, kernel, whole
from heliobeam.science.sky import LOWEST_COS_ZENITH, ClearSky, Sky, air_on, default_clear_sky
from heliobeam.science.sun import SOLAR_CONSTANT, ephemeris

LOW_SUN_COSINE = F(np.cos(np.radians(85)))
_NEAR = 300  # seconds from an interval's middle; a scan within the interval is always near


def interval_sky(
    starts: np.ndarray,
    minutes: int,
    site: SiteProperties,
    clear_sky: ClearSky = default_clear_sky,
    dated: np.ndarray | None = None,
) -> Sky:
    """The Sky of (interval, cell), with the sun at the middle of each interval's sunlit part.

    Parameters
    ----------
    starts : (interval,)
        Seconds since 1970, ascending.
    minutes
        The length of each interval, up to 30.
    site, clear_sky
        The cells, and the clear-sky model.
    dated : (3, interval, cell)
        A dated atmosphere, as `air_on` takes it.
    """
    starts = np.asarray(starts, np.int64)
    first, middle, last = (_cos_zenith(starts + 60 * minutes * part, site) for part in (0, 0.5, 1))
    high, low = np.maximum(first, last), np.minimum(first, last)
    crosses = (low <= 0) & (high > 0)  # the sun's height is taken to change evenly there
    lit = np.where(crosses, high / np.maximum(high - low, F(1e-9)), high > 0).astype(F)
    cos_zenith = np.clip(np.where(crosses, high / 2, middle), LOWEST_COS_ZENITH, 1)
    dni_extra = (SOLAR_CONSTANT / ephemeris(starts + 30 * minutes).distance ** 2).astype(F)[:, None]
    ghi, dni, days = np.empty_like(lit), np.empty_like(lit), starts // 86400
    for day in np.unique(days):
        rows = slice(*np.searchsorted(days, [day, day + 1]))
        air = air_on(day, site, None if dated is None else dated[:, rows])
        ghi[rows], dni[rows] = clear_sky(cos_zenith[rows], dni_extra[rows], air)
    pressure = np.broadcast_to(pressure_ratio(site.elevation), lit.shape)
    return Sky(lit, cos_zenith, cos_zenith, whole(dni_extra, lit.shape), ghi * lit, dni * lit, pressure)


def _cos_zenith(time: np.ndarray, site: SiteProperties) -> np.ndarray:
    """As float32 (time, cell), by sums and products alone, so that a cell's is the same in any tile."""
    declination, greenwich, _ = ephemeris(time[:, None])
    phi, longitude, level = np.radians(site.latitude), np.radians(site.longitude), np.cos(declination)
    sun = np.sin(declination), level * np.cos(greenwich), -level * np.sin(greenwich)
    up = np.sin(phi), np.cos(phi) * np.cos(longitude), np.cos(phi) * np.sin(longitude)
    polar, x, y = (a.astype(F) * b.astype(F) for a, b in zip(sun, up, strict=True))
    return polar + x + y


def sun_flags(day: np.ndarray, cos_zenith: np.ndarray) -> np.ndarray:
    """NIGHT where it is not `day`, and LOW_SUN where the zenith is above 85°."""
    return ~day * np.uint16(Flag.NIGHT) | (day & (cos_zenith < LOW_SUN_COSINE)) * np.uint16(Flag.LOW_SUN)


def interval_means(
    seconds: np.ndarray, values: np.ndarray, starts: np.ndarray, minutes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Means over intervals of a series that runs straight from scan to scan, and is level beyond them.

    Parameters
    ----------
    seconds, values : (scan, cell)
        Each cell's scans in time order, with NaN for a missing value. The times count from a moment nearby,
        since they are float32, and may be one column for all cells.
    starts : (interval,)
        Seconds from that moment.
    minutes
        The length of each interval.

    Returns
    -------
    means, distance : (interval, cell)
        The distance is the seconds from the interval's middle to the nearest scan. A cell with no scan has
        NaN in both.
    """
    arrays = (whole(array, values.shape) for array in (seconds, values))
    return _interval_means(*arrays, starts.astype(F), F(60 * minutes))


@kernel
def _interval_means(
    seconds: np.ndarray, values: np.ndarray, starts: np.ndarray, length: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    means = np.full((starts.size, values.shape[1]), NAN)
    distance, time, value = means.copy(), np.empty(len(values), F), np.empty(len(values), F)
    for cell in range(values.shape[1]):
        known = 0
        for scan in range(len(values)):
            time[known], value[known] = seconds[scan, cell], values[scan, cell]
            known += not np.isnan(values[scan, cell])
        first = 0  # the last scan that is no later than the interval's start, or else the first
        for at in range(starts.size if known else 0):
            start, end, middle = starts[at], starts[at] + length, starts[at] + length / F(2)
            while first + 1 < known and time[first + 1] <= start:
                first += 1
            total = value[0] * clip(time[0] - start, ZERO, length)
            total += value[known - 1] * clip(end - time[known - 1], ZERO, length)
            scan, nearest = first, abs(time[first] - middle)
            while scan + 1 < known and time[scan] < end:
                left, right = at_least(time[scan], start), at_most(time[scan + 1], end)
                if right > left:
                    share = ((left + right) / F(2) - time[scan]) / (time[scan + 1] - time[scan])
                    total += (right - left) * (value[scan] + share * (value[scan + 1] - value[scan]))
                scan += 1
                nearest = at_most(nearest, abs(time[scan] - middle))
            means[at, cell], distance[at, cell] = total / length, nearest
    return means, distance


def is_near(distance: np.ndarray, minutes: int) -> np.ndarray:
    """Whether the scans at the distances of `interval_means` say what their intervals were like."""
    return distance <= max(_NEAR, 30 * minutes)


def with_mean(values: np.ndarray, mean: np.ndarray, clear: np.ndarray, most: np.ndarray) -> np.ndarray:
    """(interval, cell) values that are not negative, moved so that each cell has a given mean.

    The change goes first to the intervals midway between 0 and `clear`, which are the least certain, so that
    a cloudless or a dark one stays as it is. The rest of a fall is shared in proportion. The rest of a rise
    fills the intervals up to `clear`, then up to `most`, and only then beyond it. A NaN mean gives NaN.
    """
    arrays = (whole(array, values.shape) for array in (values, clear, most))
    return _with_mean(*arrays, whole(mean, values.shape[1:]))


@kernel
def _with_mean(values: np.ndarray, clear: np.ndarray, most: np.ndarray, mean: np.ndarray) -> np.ndarray:
    moved, room = values + ZERO * mean, np.empty_like(values)
    for stage in range(4):
        lacking, total = mean * F(len(values)), np.zeros_like(mean)
        for at in range(len(values)):
            lacking -= moved[at]
        for at in range(len(values)):
            for cell in range(mean.size):
                value, top = moved[at, cell], clear[at, cell] if stage < 2 else most[at, cell]
                free = at_least(top - value, ZERO) if stage < 3 else top
                if stage == 0:
                    free *= value / at_least(top, F(1e-12))
                elif lacking[cell] < 0:
                    free = value
                room[at, cell] = free
                total[cell] += free
        for cell in range(mean.size):
            share = lacking[cell] / total[cell] if total[cell] > F(1e-12) else ZERO
            lacking[cell] = clip(share, -ONE, ONE if stage < 3 else NAN)
        for at in range(len(values)):
            for cell in range(mean.size):
                moved[at, cell] = at_least(moved[at, cell] + lacking[cell] * room[at, cell], ZERO)
    return moved
