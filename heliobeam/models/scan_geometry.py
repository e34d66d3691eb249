"""One hour's scans as the models take them: albedo, with the directions of the sun and the satellite."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from heliobeam.schemas.elements import Scans
from heliobeam.schemas.region import SiteProperties
from heliobeam.science.geometry import view_vector
from heliobeam.science.kernels import (
    NAN,
    ONE,
    ZERO,
    Constants,
    F,
    at_least,
    at_most,
    constants,
    kernel,
    polynomial,
    whole,
)
from heliobeam.science.sky import Air, air_on
from heliobeam.science.sun import HOUR_ANGLE_RATE, SOLAR_CONSTANT, ephemeris

LOWEST_SUN = 0.035  # cos z, 2° up; below it, dividing by cos z gives noise
_UNKNOWN_PHASE, _UNKNOWN_VIEW = 0.5, 0.7  # cosines that stand in when no satellite is named
_SMALL_COSINE = constants(1, -1 / 2, 1 / 24)

Vector = tuple[np.ndarray, np.ndarray, np.ndarray]  # east, north, up


@dataclass(frozen=True, eq=False)
class ScanGeometry:
    """One hour's scans of some cells, and their geometry: float32 arrays that broadcast to (scan, cell)."""

    hour: int  # since 1970, UTC
    site: SiteProperties  # latitude, longitude and elevation, each (cell,)
    offset: np.ndarray  # of each scan from the middle of the hour, in hours
    albedo: np.ndarray  # reflectance factor / cos z; NaN where there is none, or the sun is too low
    temperature: np.ndarray | None  # infrared brightness temperature, K
    sun: Vector  # the unit vector to it; up is at least LOWEST_SUN
    satellite: Vector | None  # the same, (cell,); None if its position is unknown
    specular: np.ndarray | None = None  # the month's table, for a model that uses one
    snow_albedo: np.ndarray | None = None  # as `albedo`, near 1.6 µm; any scan or cell may lack it (NaN)
    dated_air: np.ndarray | None = None  # (3, cell), as `air_on` takes it
    unfinished: bool = False  # the hour so far, for a forecast; the state is then a copy that is not kept

    @property
    def cos_zenith(self) -> np.ndarray:
        """Cosine of the sun's zenith angle."""
        return self.sun[2]

    @property
    def cos_view(self) -> Any:
        """Cosine of the satellite's zenith angle."""
        return np.float32(_UNKNOWN_VIEW) if self.satellite is None else self.satellite[2]

    @cached_property
    def cos_phase(self) -> np.ndarray:
        """Cosine of the angle between sun and satellite: 1 at the hot spot."""
        if self.satellite is None:
            return np.full(self.albedo.shape, _UNKNOWN_PHASE, F)
        return _dot(*self.sun, *self.satellite)

    @cached_property
    def air(self) -> Air:
        """The atmosphere in this hour."""
        return air_on(self.hour // 24, self.site, self.dated_air)

    @property
    def dni_extra(self) -> np.float32:
        """Extraterrestrial normal irradiance, W/m²."""
        return _mid_hour(self.hour)[1]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each cell's mean over its usable scans, weighted by cos z as irradiance is; NaN if it has none."""
        return _mean(self.broadcast(values), self.albedo, self.cos_zenith)

    def broadcast(self, values: Any) -> np.ndarray:
        """Values as a whole (scan, cell) array."""
        return whole(values, self.albedo.shape)


class Viewer:
    """Makes the ScanGeometry of each hour for some cells, and caches what does not change between hours."""

    def __init__(self, site: SiteProperties) -> None:
        self._site = site
        self._sin_lat, self._cos_lat, longitude = site.bearings
        self._sin_lon, self._cos_lon = np.sin(longitude), np.cos(longitude)
        self._satellites: dict[float, Vector] = {}

    def view(
        self, scans: Scans, gain: float = 1.0, specular: np.ndarray | None = None
    ) -> ScanGeometry | None:
        """The geometry of scans whose reflectance is multiplied by `gain`; None if none is in daylight."""
        if not len(scans.reflectance):
            return None
        offset, sun = self._sun(scans)
        albedo, snow_albedo = np.multiply(scans.reflectance, gain, dtype=F, order="C"), None
        if scans.snow_reflectance is not None:  # the gain is the visible band's alone
            snow_albedo = np.add(scans.snow_reflectance, 0 * albedo, dtype=F, order="C")
            _normalise(snow_albedo.reshape(-1), sun[2].flatten())
        if not _normalise(albedo.reshape(-1), sun[2].reshape(-1)):
            return None
        satellite = self._satellite(scans.satellite_longitude)
        return ScanGeometry(
            scans.hour,
            self._site,
            offset,
            albedo,
            scans.temperature,
            (sun[0], sun[1], sun[2]),
            satellite,
            specular,
            snow_albedo,
        )

    def twilight(self, scans: Scans) -> np.ndarray:
        """Which cells have a scan in which the sun is up, but too low for it to be read."""
        up = self._sun(scans)[1][2]
        return ((up > 0) & (up < F(LOWEST_SUN)) & np.isfinite(scans.reflectance)).any(axis=0)

    def _sun(self, scans: Scans) -> tuple[np.ndarray, np.ndarray]:
        """Each scan's offset, and the sun as (component, scan, cell)."""
        offset, sun = (scans.seconds / 3600 - 0.5).astype(F), np.empty((3, *scans.reflectance.shape), F)
        sun[0] = offset
        _sun(sun, _mid_hour(scans.hour)[0], self._sin_lat, self._cos_lat, self._sin_lon, self._cos_lon)
        return offset, sun

    def _satellite(self, longitude: float) -> Vector | None:
        if math.isnan(longitude):
            return None
        if longitude not in self._satellites:
            east, north, up = view_vector(self._site.latitude, self._site.longitude, longitude)
            self._satellites[longitude] = (
                east.astype(F),
                north.astype(F),
                np.maximum(up, LOWEST_SUN).astype(F),
            )
        return self._satellites[longitude]


@lru_cache(maxsize=2048)
def _mid_hour(hour: int) -> tuple[Constants, np.float32]:
    """The sun's direction in the Earth's frame (to the pole, Greenwich, and 90° W), and its irradiance."""
    declination, greenwich, distance = ephemeris(hour * 3600.0 + 1800)
    level = math.cos(declination)
    direction = constants(math.sin(declination), level * math.cos(greenwich), level * math.sin(greenwich))
    return direction, F(SOLAR_CONSTANT / distance**2)


@kernel
def _sun(
    sun: np.ndarray,
    mid_hour: Constants,
    sin_lat: np.ndarray,
    cos_lat: np.ndarray,
    sin_lon: np.ndarray,
    cos_lon: np.ndarray,
) -> None:
    """Fill in (component, scan, cell), whose first component holds each scan's offset to begin with."""
    pole, greenwich, west = mid_hour
    for scan in range(sun.shape[1]):
        east, north, up = sun[0, scan], sun[1, scan], sun[2, scan]
        for cell in range(east.size):
            turn = east[cell] * F(HOUR_ANGLE_RATE * 3600)
            sine, cosine = turn - turn * turn * turn * F(1 / 6), polynomial(turn * turn, _SMALL_COSINE)
            x, y = greenwich * cosine - west * sine, west * cosine + greenwich * sine
            east[cell], up[cell] = (
                -y * cos_lon[cell] - x * sin_lon[cell],
                x * cos_lon[cell] - y * sin_lon[cell],
            )
        for cell in range(east.size):
            meridian = up[cell]
            north[cell] = cos_lat[cell] * pole - sin_lat[cell] * meridian
            up[cell] = at_most(sin_lat[cell] * pole + cos_lat[cell] * meridian, ONE)


@kernel
def _normalise(albedo: np.ndarray, up: np.ndarray) -> int:
    """Divide reflectance by cos z in place, and count the values that are left."""
    usable = 0
    for at in range(albedo.size):
        value = at_least(albedo[at] / up[at], ZERO)
        albedo[at] = value = value if up[at] >= F(LOWEST_SUN) else NAN
        up[at] = at_least(up[at], F(LOWEST_SUN))
        usable += not np.isnan(value)
    return usable


@kernel
def _dot(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> np.ndarray:
    product = np.empty_like(a)
    for scan in range(len(a)):
        for cell in range(x.size):
            total = a[scan, cell] * x[cell] + b[scan, cell] * y[cell] + c[scan, cell] * z[cell]
            product[scan, cell] = at_most(total, ONE)
    return product


@kernel
def _mean(values: np.ndarray, albedo: np.ndarray, cos_zenith: np.ndarray) -> np.ndarray:
    cells = values.shape[1]
    total = np.zeros(cells, F)
    if len(values) == 1:
        for cell in range(cells):
            total[cell] = values[0, cell] + ZERO * albedo[0, cell]
        return total
    weight = np.zeros(cells, F)
    for scan in range(len(values)):
        for cell in range(cells):
            value, sun = values[scan, cell] + ZERO * albedo[scan, cell], cos_zenith[scan, cell]
            total[cell] += ZERO if np.isnan(value) else value * sun
            weight[cell] += ZERO if np.isnan(value) else sun
    return total / weight
