"""The atmosphere where nothing is measured, and conversion between Linke turbidity and what causes it.

Water vapour and ozone follow latitude, season and height between the AFGL reference atmospheres. Aerosol is
what the Linke turbidity leaves after the water vapour. Arrays are float32, and broadcast.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from heliobeam.science.clear_sky import ANGSTROM_EXPONENT, pressure_ratio

# The tropical, mid-latitude and subarctic atmospheres, in winter and in summer
_LATITUDES = (15, 45, 60)
_WATER_VAPOUR = (4.12, 0.85, 0.42), (4.12, 2.92, 2.08)  # cm
_OZONE = (0.28, 0.38, 0.38), (0.28, 0.33, 0.35)  # atm-cm
_MOISTEST_DAY = 204  # of the northern year: a month after the solstice
_WATER_HEIGHT = 2100.0  # m in which the column falls to 1/e
# Outside the tropics a cloudless sky comes with sinking air, which is drier and cleaner than the mean.
_CLOUDLESS_SHARE = (20, 35), (1, 0.7)  # by latitude
_LEAST_AEROSOL = 0.02  # that of the cleanest sites
_LEAST_WATER_VAPOUR = 0.2  # cm; the conversion's lower limit
_TO_550 = (550 / 500) ** -ANGSTROM_EXPONENT
# Ours: a column of ozone takes 5.4 % of the beam for each atm-cm at air mass 2, and a unit of turbidity 18 %.
TURBIDITY_PER_OZONE = 0.3


class Composition(NamedTuple):
    """What dims a cloudless sky."""

    aerosol: np.ndarray  # optical depth at 500 nm
    water_vapour: np.ndarray  # precipitable water, cm
    ozone: np.ndarray  # atm-cm


def cloudless_air(days: Any, latitude: np.ndarray, elevation: np.ndarray, turbidity: Any) -> Composition:
    """The usual atmosphere of a cloudless sky.

    Parameters
    ----------
    days
        Since 1970: one, or (day, 1).
    latitude, elevation : (cell,)
        Degrees north, and metres.
    turbidity
        The Linke turbidity of the climatology on those days.

    References
    ----------
    Anderson et al. (1986), report AFGL-TR-86-0110.
    """
    swing = np.cos((np.asarray(days) - _MOISTEST_DAY) * (2 * np.pi / 365.2422))
    summer = (0.5 + 0.5 * swing * np.sign(latitude)).astype(np.float32)
    away = np.abs(latitude).astype(float)
    *logs, share = _by_latitude(away.tobytes()).reshape(5, *away.shape)
    water, ozone = (np.exp(cold + summer * (warm - cold)) for cold, warm in (logs[:2], logs[2:]))
    water = water * np.exp(elevation / np.float32(-_WATER_HEIGHT))
    clean, slope = _turbidity_terms(water, elevation)
    aerosol = np.maximum(share * (turbidity - clean) / slope, _LEAST_AEROSOL)
    return Composition(aerosol, share * water, ozone)


@lru_cache(maxsize=32)  # a row of tiles asks for the same each day
def _by_latitude(latitudes: bytes) -> np.ndarray:
    """The logarithms of water vapour and ozone in winter and summer, and then the cloudless share."""
    away = np.frombuffer(latitudes)
    logs = [np.interp(away, _LATITUDES, np.log(column)) for column in (*_WATER_VAPOUR, *_OZONE)]
    return np.array([*logs, np.interp(away, *_CLOUDLESS_SHARE)], np.float32)


def linke_turbidity(aerosol: Any, water_vapour: Any, elevation: Any) -> Any:
    """Linke turbidity at air mass 2, as Ineichen and Perez's clear sky takes it.

    Parameters
    ----------
    aerosol
        Optical depth at 500 nm. The formula was fitted up to 0.7, and is linear in it.
    water_vapour
        Precipitable water, cm. Less than 0.2 counts as 0.2.
    elevation
        Metres.

    References
    ----------
    Ineichen (2008), Solar Energy 82(11), 1095-1097.
    """
    clean, slope = _turbidity_terms(water_vapour, elevation)
    return clean + slope * aerosol


def _turbidity_terms(water_vapour: Any, elevation: Any) -> tuple[Any, Any]:
    """The turbidity with no aerosol, and its rise with the optical depth at 500 nm."""
    q = 1 / pressure_ratio(elevation)
    dry = 2 + q * (0.54 + q * (-0.5 + 0.16 * q))
    water = 0.376 * np.log(np.maximum(water_vapour, _LEAST_WATER_VAPOUR))
    return dry + water, 3.91 * _TO_550 * np.exp(0.689 * q)
