"""Tests that tell ground from cloud within one hour, with no history. They are part of the adaptive model.

Ground changes only as the sun moves, so its scans lie on a line in time, while clouds drift past and flicker.
And no ground is as cold as a high cloud, nor any cloud as warm as a desert at noon.
"""

from typing import Any, NamedTuple

import numpy as np

from heliobeam.models.scan_geometry import ScanGeometry
from heliobeam.schemas.region import SiteProperties
from heliobeam.science.kernels import NAN, ONE, ZERO, F, at_least, kernel

_STEADY, _UNSTEADY = F(0.004), F(0.01)  # the scatter of albedo: ground has less, and more is cloud
_FEWEST_SCANS = 4
_LEAST_SPREAD = F(0.03)  # the variance of their times, h²: about that of scans over 35 minutes
_LOWEST_SUN = F(0.12)  # cos z; lower, even ground's albedo bends too fast
_HOT = F(300)  # K
_VALID_KELVIN = (150.0, 360.0)  # anything else is a fault of the instrument
_COLDEST_TROPICS, _POLEWARD_FALL, _LAPSE_RATE = 285.0, 90.0, 0.0065  # K, K, and K per m


class Evidence(NamedTuple):
    """What one hour shows of each cell, as (cell,) arrays. The tests are False where they can't be made."""

    albedo: np.ndarray  # the mean of the scans
    cos_zenith: np.ndarray
    brightening: np.ndarray  # of ordinary ground in this geometry, over a high sun far from the hot spot
    steady: np.ndarray  # the scans lie on a line, and are not too cold for ground
    cloudy: np.ndarray  # they flicker, or are too cold for ground
    hot: np.ndarray  # too warm for cloud
    kelvin: np.ndarray | None  # the mean brightness temperature
    too_soon: np.ndarray  # the hour is unfinished, and has too few scans yet to show a flicker


def screen(scans: ScanGeometry) -> Evidence:
    """Apply the tests to one hour's scans."""
    albedo = scans.mean(scans.albedo)
    geometry = scans.cos_zenith, _brightening(scans.cos_zenith, scans.cos_phase)
    cos_zenith, brightening = (values[0] if len(values) == 1 else scans.mean(values) for values in geometry)
    steady = cloudy = hot = np.zeros(albedo.size, bool)
    too_soon = np.full(albedo.size, scans.unfinished)
    if len(scans.albedo) >= _FEWEST_SCANS:
        flicker = scatter(scans, scans.albedo)
        steady, cloudy = flicker < _STEADY, flicker > _UNSTEADY
        too_soon &= np.isnan(flicker)
    kelvin = valid_temperature(scans)
    if kelvin is not None:
        kelvin = scans.mean(kelvin)
        cold, hot = kelvin < coldest_climate(scans.site), kelvin > _HOT
        steady, cloudy = steady & ~cold, (cloudy | cold) & ~hot
    return Evidence(albedo, cos_zenith, brightening, steady, cloudy, hot, kelvin, too_soon)


def scatter(scans: ScanGeometry, values: np.ndarray) -> np.ndarray:
    """The standard deviation of (scan, cell) values about their line in time; NaN with too few scans."""
    return _scatter(scans.broadcast(values), scans.broadcast(scans.offset), scans.cos_zenith)


def valid_temperature(scans: ScanGeometry) -> np.ndarray | None:
    """The scans' temperatures, with NaN for faults."""
    if scans.temperature is None:
        return None
    low, high = _VALID_KELVIN
    return np.where((scans.temperature > low) & (scans.temperature < high), scans.temperature, NAN)


def coldest_climate(site: SiteProperties) -> np.ndarray:
    """K: about the coldest that ground gets on a winter's day, from latitude and elevation alone."""
    fall = _POLEWARD_FALL * np.sin(np.radians(site.latitude)) ** 2
    return (_COLDEST_TROPICS - fall - _LAPSE_RATE * site.elevation).astype(np.float32)


@kernel
def _brightening(cos_zenith: np.ndarray, cos_phase: np.ndarray) -> np.ndarray:
    """A quick likeness of `bounds.generic_term`: air mass, and the hot spot."""
    factor = np.empty_like(cos_zenith)
    for scan in range(len(factor)):
        for cell in range(factor.shape[1]):
            behind = at_least(cos_phase[scan, cell], ZERO)
            hot_spot = ONE + F(0.35) * (behind * behind) * (behind * behind)
            factor[scan, cell] = (F(0.95) + F(0.055) / cos_zenith[scan, cell]) * hot_spot
    return factor


@kernel
def _scatter(values: np.ndarray, time: np.ndarray, cos_zenith: np.ndarray) -> Any:
    cells = values.shape[1]
    count, mean_t, mean_y = np.zeros(cells, F), np.zeros(cells, F), np.zeros(cells, F)
    tt, ty, yy = np.zeros(cells, F), np.zeros(cells, F), np.zeros(cells, F)
    for scan in range(len(values)):
        for cell in range(cells):
            y, t = values[scan, cell], time[scan, cell]
            used = (cos_zenith[scan, cell] > _LOWEST_SUN) & ~np.isnan(y + t)
            count[cell] += ONE if used else ZERO
            mean_t[cell] += t if used else ZERO
            mean_y[cell] += y if used else ZERO
    for cell in range(cells):
        mean_t[cell], mean_y[cell] = mean_t[cell] / count[cell], mean_y[cell] / count[cell]
    for scan in range(len(values)):
        for cell in range(cells):
            y, t = values[scan, cell] - mean_y[cell], time[scan, cell] - mean_t[cell]
            used = (cos_zenith[scan, cell] > _LOWEST_SUN) & ~np.isnan(y + t)
            tt[cell] += t * t if used else ZERO
            ty[cell] += t * y if used else ZERO
            yy[cell] += y * y if used else ZERO
    for cell in range(cells):
        left = at_least(yy[cell] - ty[cell] * ty[cell] / tt[cell], ZERO) / (count[cell] - F(2))
        enough = (count[cell] >= _FEWEST_SCANS) & (tt[cell] >= _LEAST_SPREAD * count[cell])
        yy[cell] = np.sqrt(left) if enough else NAN
    return yy
