"""Splitting GHI into DNI and DHI: hours by DIRINT or Skartveit's diffuse fraction, and minutes by a fit.

A DNI step is a function `(ghi, sky) -> dni`. Arrays are (hour, cell) over consecutive hours, and irradiance
is in W/m². NaN stays NaN; `close` makes night 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from heliobeam.science.dirint import dirint, hourly_path
from heliobeam.science.kernels import (
    HALF,
    NAN,
    ONE,
    ZERO,
    Constants,
    F,
    at_least,
    at_most,
    clip,
    constants,
    exp,
    flat,
    kernel,
    log,
)
from heliobeam.science.sky import Sky

# An hour under a lower sun is often borrowed from its neighbour, so it says nothing of stability.
NEIGHBOURLY_SUN = 0.2  # mean cos z
_LEAST_CLEAR_DNI = 20.0  # W/m²; keeps the ratio finite where DIRINT finds no beam in a clear sky
_LEAST_DIFFUSE_FRACTION = 0.04
_DIRINT_SHARE, _BEAM_SHARE = 0.69, 0.30  # fitted, as is the fourth power, to three stations' 2023

DniStep = Callable[[np.ndarray, Sky], np.ndarray]


def plain_dirint(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """The DNI step of the old SUNY model: DIRINT alone."""
    return dirint(ghi, hourly_path(sky), NEIGHBOURLY_SUN)


def dirint_ratio(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """The DNI step of the operational SUNY model: clear-sky DNI × DIRINT(GHI) / DIRINT(clear-sky GHI).

    References
    ----------
    Perez et al. (2002), Solar Energy 73(5), 307-317, section 3.
    """
    clear = _clear_dirint(ghi, sky)
    lacking = np.maximum(_LEAST_CLEAR_DNI * sky.lit - clear, 0)
    return sky.dni_clear * _mixed(1, plain_dirint(ghi, sky), 1, lacking, ghi, sky) / (clear + lacking)


def blended(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """The first release's default DNI step: a weighted sum of DIRINT and the clear-sky beam."""
    return _mixed(_DIRINT_SHARE, plain_dirint(ghi, sky), _BEAM_SHARE, sky.dni_clear, ghi, sky)


def anchored(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """A DNI step that gives a cloudless hour exactly the sky's `dni_clear`.

    It is 0.69 × DIRINT, plus a beam that fades with the fourth power of the clear-sky index.

    Parameters
    ----------
    ghi : (hour, cell)
        W/m², for consecutive hours.
    sky
        The sun and the clear sky of the same hours.
    """
    rest = sky.dni_clear - _DIRINT_SHARE * _clear_dirint(ghi, sky)
    return _mixed(_DIRINT_SHARE, plain_dirint(ghi, sky), 1, rest, ghi, sky)


def close(ghi: np.ndarray, dni: np.ndarray, sky: Sky) -> tuple[np.ndarray, np.ndarray]:
    """DNI held to what GHI and the sun allow, and the DHI that closes the sum."""
    arrays = (flat(values, ghi.shape) for values in (ghi, dni, sky.cos_beam, sky.dni_extra, sky.lit))
    dni, dhi = _close(*arrays)
    return dni.reshape(ghi.shape), dhi.reshape(ghi.shape)


def split_ghi(ghi: np.ndarray, sky: Sky, step: DniStep = anchored) -> tuple[np.ndarray, np.ndarray]:
    """DNI and DHI from GHI, by a DNI step and `close`."""
    return close(ghi, step(ghi, sky), sky)


def _clear_dirint(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """The clear sky has the same gaps as GHI, or a cloudless hour beside one would not match it."""
    return plain_dirint(sky.ghi_clear + 0 * ghi, sky)


def _mixed(
    share: float, dni: np.ndarray, beam_share: float, beam: np.ndarray, ghi: np.ndarray, sky: Sky
) -> Any:
    """A share of `dni`, and a share of a `beam` that fades with the fourth power of the clear-sky index."""
    arrays = (flat(values, ghi.shape) for values in (dni, beam, ghi, sky.ghi_clear))
    return _mix(F(share), F(beam_share), *arrays).reshape(ghi.shape)


@kernel
def _mix(
    share: Any, beam_share: Any, dni: np.ndarray, beam: np.ndarray, ghi: np.ndarray, clear: np.ndarray
) -> Any:
    mixed = np.empty_like(dni)
    for at in range(dni.size):
        index = at_most(ghi[at] / at_least(clear[at], F(1e-20)), ONE)
        mixed[at] = share * dni[at] + beam_share * beam[at] * (index * index) * (index * index)
    return mixed


@kernel
def _close(
    ghi: np.ndarray, beam: np.ndarray, cos_beam: np.ndarray, dni_extra: np.ndarray, lit: np.ndarray
) -> Any:
    dni, dhi = np.empty_like(ghi), np.empty_like(ghi)
    for at in range(ghi.size):
        most = at_most(ghi[at] * F(1 - _LEAST_DIFFUSE_FRACTION) / cos_beam[at], dni_extra[at] * lit[at])
        direct = at_least(at_most(beam[at], most), ZERO) + ZERO * ghi[at]
        diffuse = at_least(ghi[at] - direct * cos_beam[at], ZERO)
        dni[at], dhi[at] = (direct, diffuse) if lit[at] > 0 else (ZERO, ZERO)
    return dni, dhi


# Intervals shorter than an hour

_COMPARABLE_SUN = F(0.1)  # cos z; under a lower sun, the clear-sky index says nothing of variability
_MOST_INDEX = F(1.3)


class SubhourlyFit(NamedTuple):
    """The constants of `subhourly_dni`, fitted to three stations' 2023; `make accuracy` fits them again."""

    steepness: float = 14.6  # of a steady sky's logistic curve,
    midpoint: float = 0.702  # the clear-sky index at its middle,
    high_sun: float = 0.147  # and how that rises with cos z
    broken: float = 0.593  # DNI over clear-sky DNI under broken cloud, at an index of 1,
    power: float = 1.68  # and the power of the index that it follows
    half_broken: float = 0.154  # the variability at which both skies count the same


_SUBHOURLY_FIT = SubhourlyFit()


def subhourly_dni(ghi: np.ndarray, sky: Sky, fit: SubhourlyFit = _SUBHOURLY_FIT) -> np.ndarray:
    """A DNI step for means of 5 to 30 minutes. It is our own, and gives a cloudless sky its `dni_clear`.

    Under a steady sky, the beam fades along a logistic curve of the clear-sky index, and under broken cloud
    along a power of it. The index's mean change to the intervals before and after weighs the two. Unlike
    DIRINT it has no bins, which would put false ramps into a smooth series.

    Parameters
    ----------
    ghi : (interval, cell)
        W/m², for consecutive intervals, with NaN for a missing one.
    sky
        The sun and the clear sky of the same intervals, from `intervals.interval_sky`.
    """
    arrays = (flat(values, ghi.shape) for values in (ghi, sky.ghi_clear, sky.dni_clear, sky.cos_zenith))
    return _subhourly_dni(*arrays, ghi.shape[1], constants(*fit)).reshape(ghi.shape)


@kernel
def _subhourly_dni(
    ghi: np.ndarray, ghi_clear: np.ndarray, dni_clear: np.ndarray, sun: np.ndarray, cells: int, fit: Constants
) -> np.ndarray:
    steepness, midpoint, high_sun, broken, power, half_broken = fit
    others, index, dni = np.full(ghi.size + 2 * cells, NAN), np.empty_like(ghi), np.empty_like(ghi)
    earlier, now, later = others, others[cells:], others[2 * cells :]
    for at in range(ghi.size):
        index[at] = value = ghi[at] / at_least(ghi_clear[at], F(1e-20))
        now[at] = value if sun[at] > _COMPARABLE_SUN else NAN
    for at in range(ghi.size):
        before, after = abs(index[at] - earlier[at]), abs(index[at] - later[at])
        change = before if np.isnan(after) else after if np.isnan(before) else (before + after) * HALF
        dni[at] = ZERO if np.isnan(change) else change / (change + half_broken)
    for at in range(ghi.size):
        k, middle, weight = clip(index[at], F(1e-6), _MOST_INDEX), midpoint + high_sun * sun[at], dni[at]
        curve = (ONE + exp(steepness * (middle - ONE))) / (ONE + exp(steepness * (middle - k)))
        steady = at_most(k, ONE) * curve
        dni[at] = dni_clear[at] * (steady + weight * (broken * exp(power * log(k)) - steady))
    return dni


# Skartveit, Olseth and Tuft (1998). `k` is the clearness index, and `elevation` the sun's, in degrees.

_OVERCAST = 0.22  # the clearness index up to which all light is diffuse
_LEAST_CLEAR_BEAM = 0.02  # of GHI; keeps the ratio finite where the model finds no beam in a clear sky


def cloudless_clearness(elevation: np.ndarray) -> np.ndarray:
    """k1, the clearness index of a cloudless sky."""
    return 0.83 - 0.56 * np.exp(-0.06 * elevation)


def steady_fraction(k: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """The diffuse fraction of an hour that is like its neighbours."""
    k1 = cloudless_clearness(elevation)
    k2 = 0.95 * k1
    d1 = np.where(elevation > 1.4, np.minimum(0.07 + 0.046 * (90 - elevation) / (elevation + 3), 1), 1)
    q = _under_cloud(k2, k1, d1) * k2 / (1 - k2)
    most_beam = np.exp(np.float32(np.log(0.81)) * np.sin(np.radians(elevation)) ** -0.6)
    kmax = (most_beam + q) / (1 + q)
    # Past kmax the beam stays at its most, kmax (1 - dmax), and all further light is diffuse.
    bright = np.maximum(k, k2)
    diffuse = np.where(k <= kmax, q * (1 - bright), bright - most_beam)
    return np.where(k <= k2, _under_cloud(k, k1, d1), diffuse / bright)


def _under_cloud(k: np.ndarray, k1: np.ndarray, d1: np.ndarray) -> np.ndarray:
    """F(k). `root` is √K, since (1 + sin(πx - π/2)) / 2 is sin²(πx/2)."""
    root = np.sin(np.pi / 2 * np.clip((k - _OVERCAST) / (k1 - _OVERCAST), 0, 1))
    square = root * root
    return 1 - (1 - d1) * (0.11 * root + 0.15 * square + 0.74 * square * square)


def variability_term(k: np.ndarray, elevation: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The change in the diffuse fraction for a `variability` of `sigma`.

    Broken cloud lets more beam into a dull hour, and adds diffuse light to a bright one.
    """
    kx = 0.56 - 0.32 * np.exp(-0.06 * elevation)
    left, right = np.clip((k - 0.14) / (kx - 0.14), 0, 1), np.clip((k - kx) / 0.71, 0, 1)
    return 3 * (right * (1 - right) ** 2 * sigma**0.6 - left**2 * (1 - left) * sigma**1.3)


def variability(index: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """σ: the RMS step in k/k1 to the hours before and after (first axis); 0 if neither is known."""
    known = np.where(usable, index, np.float32(np.nan))
    steps = np.full((2, *index.shape), np.nan, index.dtype)
    steps[0, 1:], steps[1, :-1] = index[1:] - known[:-1], index[:-1] - known[1:]
    count = np.isfinite(steps).sum(axis=0, dtype=index.dtype)
    before, after = np.fmax(steps**2, 0)
    return np.sqrt((before + after) / np.maximum(count, 1))


def diffuse_fraction(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """Diffuse share of hourly GHI, with the variability term and without the albedo term; 1 at night.

    Parameters
    ----------
    ghi : (hour, cell)
        W/m², for consecutive hours.
    sky
        The sun in the same hours.

    References
    ----------
    Skartveit, Olseth and Tuft (1998), Solar Energy 63(3), 173-183.
    """
    elevation = np.degrees(np.arcsin(np.minimum(sky.cos_zenith, 1)))
    k = ghi / np.maximum(sky.ghi_extra, 1e-6)
    sigma = variability(k / cloudless_clearness(elevation), sky.cos_zenith >= NEIGHBOURLY_SUN)
    return np.clip(steady_fraction(k, elevation) + variability_term(k, elevation, sigma), 0, 1)


def skartveit(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """A DNI step: the beam that `diffuse_fraction` leaves, as published."""
    return ghi * (1 - diffuse_fraction(ghi, sky)) / sky.cos_beam


def skartveit_ratio(ghi: np.ndarray, sky: Sky) -> np.ndarray:
    """Heliosat's DNI step. Departure: `skartveit` is scaled so that a cloudless hour has clear-sky DNI."""
    index = ghi / np.maximum(sky.ghi_clear, 1e-6)
    # The clear sky has the same gaps, or a cloudless hour beside one would not give clear-sky DNI.
    actual, clear = (1 - diffuse_fraction(values, sky) for values in (ghi, sky.ghi_clear + 0 * ghi))
    lacking = np.maximum(_LEAST_CLEAR_BEAM - clear, 0)
    return sky.dni_clear * index * (actual + lacking * np.minimum(index, 1)) / (clear + lacking)
