"""A forecast of the clear-sky index from the motion of clouds, with a band that should hold 80 % of outcomes.

The newest image is carried along the motion, and smoothed more with each minute ahead. Where it can say no
more, the mean of a wide area takes its place, and then what is usual for the cell. The same weights give the
variance of the outcome, and a beta distribution with that mean and variance gives the band. The design is our
own; docs/models.md has its constants. Maps are float32 (row, column), with rows from south to north.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from heliobeam.science.geometry import KM_PER_DEGREE
from heliobeam.science.kernels import ONE, ZERO, F, whole
from heliobeam.science.motion import CellSize, cloud_motion, sample, smooth

RECENT = 3600  # seconds; older images have no part in a forecast
_MOTION_LAGS = 300, 600, 1200  # seconds; the images nearest to these ages show the motion
_SHORTEST_LAG = 25  # seconds
_SAMPLE_SECONDS = 300  # between the points of a path that an interval's mean is taken over
_HIGHEST_INDEX = F(1.1)
_WITHOUT_MOTION = 30.0, 0.7  # `blur_growth` and `near_hours` for a lone image or a lone cell
_NEAR_COVER, _WIDE_COVER = (
    0.3,
    0.02,
)  # the share of a smoothed area that must be known for it to count in full
_USUAL_WIND, _UPWIND_MARGIN, _MOST_HALO = 60.0, 30.0, 64  # km/h, km, and cells


class Fitted(NamedTuple):
    """The constants of `forecast_index`, chosen on Meteosat images east and west of those that score it."""

    blur: float = 0.5  # km: σ of the smoothing at the image's own time,
    blur_growth: float = 11.0  # and what it gains in an hour
    wide: float = 55.0  # km: σ of the wide area
    near_hours: float = 8.0  # in which the weight of the carried image falls to 1/e,
    wide_hours: float = 8.0  # and that of the wide area
    spread: float = 0.82  # the outcome's standard deviation, over that of the mixture
    noise: float = 0.02  # and its least value after an hour


FITTED = Fitted()


class IndexForecast(NamedTuple):
    """The clear-sky index of one interval, for each cell."""

    mean: np.ndarray
    low: np.ndarray  # the 10th percentile
    high: np.ndarray  # the 90th
    seen: np.ndarray  # the weight of the images in it, from 0 to 1; the rest is what is usual


class Usual:
    """Each cell's clear-sky index on the last days, as running sums in which old hours fade."""

    _FADING = F(1 / 60)  # for each hour with the sun overhead, which is about ten days
    _PRIOR = 0.5 * np.array([[1], [0.7], [0.7**2 + 0.25**2]], F)  # half such an hour of an average sky

    def __init__(self, cells: int, sums: np.ndarray | None = None) -> None:
        self.sums = np.zeros((3, cells), F) if sums is None else sums  # of the index to the powers 0, 1 and 2

    def add(self, index: np.ndarray, cos_zenith: np.ndarray) -> None:
        """Take in an hour's (cell,) index, with NaN where it has none."""
        weight, index = np.where(np.isnan(index), ZERO, cos_zenith), np.nan_to_num(index)
        powers = np.stack([weight, weight * index, weight * index * index])
        self.sums = self.sums * (ONE - self._FADING * weight) + powers

    def moments(self) -> np.ndarray:
        """The mean and the mean square, (2, cell)."""
        sums = self.sums + self._PRIOR
        return sums[1:] / sums[0]


def forecast_halo(resolution: float, minutes: int) -> int:
    """How many cells on each side of a site hold the clouds that a usual wind brings within `minutes`."""
    km = _USUAL_WIND * minutes / 60 + _UPWIND_MARGIN
    return min(math.ceil(km / (KM_PER_DEGREE * resolution)), _MOST_HALO)


def cell_size(latitude: float, degrees: float) -> CellSize:
    """In km, of cells that are so many degrees wide."""
    return degrees * KM_PER_DEGREE, degrees * KM_PER_DEGREE * max(math.cos(math.radians(latitude)), 0.1)


def recent_motion(images: np.ndarray, ages: np.ndarray, cell_km: CellSize) -> np.ndarray:
    """`cloud_motion` from a few of the recent images. The arguments are `forecast_index`'s."""
    earlier = ages[ages >= _SHORTEST_LAG]
    rows = sorted({int(np.abs(earlier - lag).argmin()) for lag in _MOTION_LAGS if earlier.size})
    return cloud_motion(images[[*rows, -1]], ages[[*rows, -1]], cell_km)


def forecast_index(
    images: np.ndarray,
    ages: np.ndarray,
    cell_km: CellSize,
    starts: np.ndarray,
    minutes: int,
    usual: np.ndarray,
    *,
    cells: np.ndarray | None = None,
    velocity: np.ndarray | None = None,
    correction: np.ndarray | None = None,
    fitted: Fitted = FITTED,
) -> Iterator[IndexForecast]:
    """The forecast of each interval in turn.

    Parameters
    ----------
    images : (image, row, column)
        The clear-sky index within the last hour, oldest first, with NaN where it is not known.
    ages : (image,)
        Seconds before the last image, which has 0.
    cell_km
        The distance between rows, and between columns.
    starts : (interval,)
        Seconds after the last image, ascending.
    minutes
        The length of each interval.
    usual : (2, cell)
        The mean and the mean square of the index where nothing else is known.
    cells
        The flat indices of the cells to forecast; all by default.
    velocity : (2, row, column)
        Rows and columns a second; by default that of `recent_motion`.
    correction : (row, column)
        What to add to the images once their motion is known, such as what sensors say of them.
    """
    shape = images.shape[1:]
    velocity = recent_motion(images, ages, cell_km) if velocity is None else velocity
    newest = _completed(images, ages, velocity)
    if correction is not None:
        newest, images = newest + correction, images + correction
    powers = _powers(newest)
    lately = (powers + sum(map(_powers, images))) / F(len(images) + 1)
    wide = smooth(lately, _in_cells(fitted.wide, cell_km))
    wide /= max(wide[0].max(), F(1e-12))  # a region may be far smaller than that area
    has_motion = ages[0] >= _SHORTEST_LAG and min(shape) > 2
    growth, near_hours = (fitted.blur_growth, fitted.near_hours) if has_motion else _WITHOUT_MOTION
    place = np.array(np.unravel_index(np.arange(newest.size) if cells is None else cells, shape), F)
    elapsed, parts = 0.0, max(60 * minutes // _SAMPLE_SECONDS, 1)
    for start in starts:
        hours = (start + 30 * minutes) / 3600
        blur = fitted.blur + growth * hours
        maps = np.concatenate([smooth(powers, _in_cells(blur, cell_km)), wide])
        mixed = np.zeros((3, place.shape[1]), F)
        for time in start + (np.arange(parts) + 0.5) * 60 * minutes / parts:
            place, elapsed = _upwind(place, velocity, time - elapsed), time
            found, outside = sample(maps, *place), _km_outside(place, shape, cell_km)
            near = _weighted(found[:3], _NEAR_COVER, hours / near_hours + outside / F(blur))
            far = _weighted(found[3:], _WIDE_COVER, hours / fitted.wide_hours + outside / F(4 * fitted.wide))
            mixed += (near + (ONE - near[0]) * far) / F(parts)
        mean, square = mixed[1:] + (ONE - mixed[0]) * usual
        variance = F(fitted.spread**2) * np.maximum(square - mean * mean, ZERO) + F(fitted.noise**2 * hours)
        yield IndexForecast(mean, *_band(mean, variance), mixed[0])


def _completed(images: np.ndarray, ages: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The last image, with its gaps filled from earlier ones, carried to its time."""
    newest = images[-1].copy()
    for image, age in zip(images[-2::-1], ages[-2::-1], strict=True):
        if not (gaps := np.isnan(newest)).any():
            break
        place = _upwind(np.array(np.nonzero(gaps), F), velocity, age)
        newest[gaps] = sample(whole(image[None], (1, *image.shape)), *place)[0]
    return newest


def _powers(index: np.ndarray) -> np.ndarray:
    """The index to the powers 0, 1 and 2, which are all 0 where it is not known."""
    known = np.isfinite(index)
    index = np.where(known, np.maximum(index, ZERO), ZERO)
    return np.stack([known, index, index * index], dtype=F)


def _in_cells(km: float, cell_km: CellSize) -> CellSize:
    return km / cell_km[0], km / cell_km[1]


def _upwind(place: np.ndarray, velocity: np.ndarray, seconds: float) -> np.ndarray:
    """Where the air at some (2, point) places was so long before."""
    return place - F(seconds) * sample(velocity, *place)


def _km_outside(place: np.ndarray, shape: tuple[int, ...], cell_km: CellSize) -> np.ndarray:
    beyond = (np.abs(at - F((size - 1) / 2)) - F(size / 2) for at, size in zip(place, shape, strict=True))
    north, east = (np.maximum(cells, ZERO) * F(km) for cells, km in zip(beyond, cell_km, strict=True))
    return np.sqrt(north * north + east * east)


def _weighted(sums: np.ndarray, enough: float, fading: np.ndarray) -> np.ndarray:
    """Smoothed `_powers` as a weight, and the moments times it. It is less where under `enough` is known."""
    return sums * (np.exp(-fading, dtype=F) / np.maximum(sums[0], F(enough)))


def _band(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 10th and 90th percentiles of a beta distribution, widened where need be to hold the mean."""
    table, top = _beta_percentiles(), np.maximum(_HIGHEST_INDEX, mean + F(0.05))
    share, deviation = mean / top, np.sqrt(variance)
    of_most = deviation / np.maximum(top * np.sqrt(share * (ONE - share)), F(1e-6))
    low, high = mean + deviation * sample(
        table, share * F(table.shape[1] - 1), of_most * F(table.shape[2] - 1)
    )
    return np.clip(low, ZERO, mean), np.clip(high, mean, top)


@cache
def _beta_percentiles() -> np.ndarray:
    """In standard deviations from the mean, by the mean and by the deviation over the most it can be."""
    from scipy.special import betaincinv

    mean, of_most = np.linspace(0, 1, 41).clip(0.01, 0.99)[:, None], np.linspace(0, 1, 21).clip(0.02, 0.95)
    size = of_most**-2 - 1
    found = betaincinv(mean * size, (1 - mean) * size, np.array([0.1, 0.9])[:, None, None])
    return ((found - mean) / (of_most * np.sqrt(mean * (1 - mean)))).astype(F)
