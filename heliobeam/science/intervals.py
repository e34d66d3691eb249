"""Intervals shorter than an hour: their sun and clear sky."""

import numpy as np

from heliobeam.schemas.region import SiteProperties
from heliobeam.science.clear_sky import pressure_ratio
from heliobeam.science.kernels import F, whole
from heliobeam.science.sky import LOWEST_COS_ZENITH, ClearSky, Sky, air_on, default_clear_sky
from heliobeam.science.sun import SOLAR_CONSTANT, ephemeris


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
