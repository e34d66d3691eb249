"""BRASIL-SR's clear and overcast transmittances, from a two-stream calculation tabulated at first use.

Three uniform layers (above the cloud, the cloud's, below it) are solved by the delta-Eddington method in each
of 15 parts of the spectrum. The atmosphere and the cloud deck are ours. In the solution, arrays are float64
and broadcast, and fluxes are shares of what falls on a horizontal surface at the top.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from heliobeam.science import bird
from heliobeam.science.clear_sky import ANGSTROM_EXPONENT, GROUND_ALBEDO, pressure_ratio, relative_airmass
from heliobeam.science.kernels import compiled, inline
from heliobeam.science.sky import Air

# The delta-Eddington solution

_MOST_SCATTERING = 1 - 1e-10  # the solution is 0/0 for a layer that absorbs nothing
_RESONANCE = 1e-7  # and where the beam fades at just the rate of diffuse light


class Layer(NamedTuple):
    """Optical properties at one wavelength."""

    depth: Any
    scattering: Any  # the single-scattering albedo, ω
    asymmetry: Any  # g


class Response(NamedTuple):
    """What one layer, with nothing around it, does to the light that falls on it."""

    beam: Any  # what stays in the beam, with the forward peak
    beam_up: Any  # the beam, scattered out of the top
    beam_down: Any  # and out of the bottom
    reflectance: Any  # for diffuse light
    transmittance: Any


class Fluxes(NamedTuple):
    """The light that leaves a stack of layers over the ground."""

    reflected: Any  # to space
    total: Any  # down at the ground
    direct: Any  # the part of `total` that was never scattered


def mixed(*parts: Layer) -> Layer:
    """Several constituents in one layer."""
    depth = sum(part.depth for part in parts)
    scattered = sum(part.depth * part.scattering for part in parts)
    forward = sum(part.depth * part.scattering * part.asymmetry for part in parts)
    return Layer(depth, scattered / np.maximum(depth, 1e-300), forward / np.maximum(scattered, 1e-300))


def delta_scaled(layer: Layer) -> Layer:
    """The forward peak, g² of all scattering, is counted as not scattered."""
    depth, omega, g = layer
    kept = 1 - omega * g**2
    return Layer(depth * kept, omega * (1 - g**2) / kept, g / (1 + g))


def respond(layer: Layer, mu: Any) -> Response:
    """Solve the two-stream equations for one layer, with Eddington's coefficients.

    Parameters
    ----------
    layer
        Its optical properties, before delta scaling.
    mu
        Cosine of the beam's zenith angle.

    References
    ----------
    Joseph, Wiscombe and Weinman (1976).
    """
    depth, omega, g = delta_scaled(layer)
    omega = np.minimum(omega, _MOST_SCATTERING)
    loss, exchange = (7 - omega * (4 + 3 * g)) / 4, (omega * (4 - 3 * g) - 1) / 4
    rate = np.sqrt(3 * (1 - omega) * (1 - omega * g))
    fading = np.exp(-rate * depth)
    scale = rate + loss + (rate - loss) * fading**2
    reflectance, transmittance = exchange * (1 - fading**2) / scale, 2 * rate * fading / scale

    mu = np.where(np.abs(rate * mu - 1) < _RESONANCE, mu * (1 - 2 * _RESONANCE), mu)
    back, beam, gain = (2 - 3 * g * mu) / 4, np.exp(-depth / mu), omega / ((rate * mu) ** 2 - 1)
    # Streams that fade with the beam solve the equations; diffuse light then cancels what they bring in.
    up = gain * (back * (loss * mu - 1) + (1 - back) * exchange * mu)
    down = gain * ((1 - back) * (loss * mu + 1) + back * exchange * mu)
    beam_up = up - reflectance * down - transmittance * up * beam
    beam_down = down * beam - transmittance * down - reflectance * up * beam
    return Response(beam, beam_up, beam_down, reflectance, transmittance)


def fluxes(layers: Sequence[Layer], mu: Any, ground_albedo: Any) -> Fluxes:
    """Add layers, given from the top down, one by one onto a Lambertian ground."""
    beam_albedo = diffuse_albedo = ground_albedo  # of all that lies below
    beam_transmission = diffuse_transmission = 1.0  # to the ground, through all that lies below
    for layer in reversed(layers):
        own = respond(layer, mu)
        bounces = 1 / (1 - own.reflectance * diffuse_albedo)
        from_beam = (own.beam_down + own.beam * beam_albedo * own.reflectance) * bounces
        from_diffuse = own.transmittance * bounces
        beam_albedo = own.beam_up + own.transmittance * (own.beam * beam_albedo + from_beam * diffuse_albedo)
        beam_transmission = own.beam * beam_transmission + from_beam * diffuse_transmission
        diffuse_albedo = own.reflectance + own.transmittance * from_diffuse * diffuse_albedo
        diffuse_transmission = from_diffuse * diffuse_transmission
    return Fluxes(beam_albedo, beam_transmission, np.exp(-sum(layer.depth for layer in layers) / mu))


# The atmosphere and the cloud deck

OVERCAST_DEPTH = 50.0  # optical depth of the deck

# Below 0.92 µm: each band's middle (µm) and its share of sunlight (ASTM G173, extraterrestrial).
# The edges are 0.28, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.8 and 0.925 µm.
VISIBLE_BANDS = (
    (0.33, 0.0356),
    (0.375, 0.0397),
    (0.425, 0.0636),
    (0.475, 0.0729),
    (0.55, 0.1352),
    (0.65, 0.1162),
    (0.75, 0.0933),
    (0.86, 0.0905),
)
# The rest, by how strongly water vapour absorbs it: k (per cm) and share (Lacis and Hansen, 1974).
VAPOUR_TERMS = (
    (0.002, 0.0698),
    (0.035, 0.1443),
    (0.377, 0.0584),
    (1.95, 0.0335),
    (9.40, 0.0225),
    (44.6, 0.0158),
    (190.0, 0.0087),
)
_INFRARED_WAVELENGTH = 1.35  # µm; it halves the sunlight past 0.925 µm
_BOUNDARIES = np.array([np.inf, 3.0, 1.0, 0.0])  # of the layers, km above the ground
_AIR_HEIGHT, _VAPOUR_HEIGHT, _AEROSOL_HEIGHT = 8.0, 2.0, 1.5  # scale heights, km
_AEROSOL_SCATTERING, _AEROSOL_ASYMMETRY = 0.92, 0.68  # rural haze
_DROPLET_ASYMMETRY, _INFRARED_DROPLET_SCATTERING = 0.85, 0.99


def rayleigh_depth(wavelength: float) -> float:
    """At sea level, for a wavelength in µm (Hansen and Travis, 1974)."""
    return 0.008569 * wavelength**-4 * (1 + 0.0113 * wavelength**-2 + 0.00013 * wavelength**-4)


def column(wavelength: float, pressure: Any, aerosol: Any, vapour_depth: Any, cloud: float) -> list[Layer]:
    """The layers from the top down. `pressure` is over sea level's; the others are optical depths."""
    air, haze = pressure * rayleigh_depth(wavelength), aerosol * (wavelength / 0.5) ** -ANGSTROM_EXPONENT
    droplets = _INFRARED_DROPLET_SCATTERING if wavelength > 1 else 1.0
    shares = (np.diff(np.exp(-_BOUNDARIES / h)) for h in (_AIR_HEIGHT, _AEROSOL_HEIGHT, _VAPOUR_HEIGHT))
    return [
        mixed(
            Layer(air * of_air, 1.0, 0.0),
            Layer(haze * of_haze, _AEROSOL_SCATTERING, _AEROSOL_ASYMMETRY),
            Layer(vapour_depth * of_vapour, 0.0, 0.0),
            Layer(cloud * of_cloud, droplets, _DROPLET_ASYMMETRY),
        )
        for of_air, of_haze, of_vapour, of_cloud in zip(*shares, (0, 1, 0), strict=True)
    ]


def broadband(airmass: Any, pressure: Any, aerosol: Any, water_vapour: Any, cloud: float) -> Fluxes:
    """All sunlight, but for ozone and the mixed gases. The relative air mass stands for 1 / cos z."""
    parts = [(wavelength, 0.0, share) for wavelength, share in VISIBLE_BANDS]
    parts += [(_INFRARED_WAVELENGTH, k * water_vapour, share) for k, share in VAPOUR_TERMS]
    sums: list[Any] = [0, 0, 0]
    for wavelength, vapour_depth, share in parts:
        found = fluxes(column(wavelength, pressure, aerosol, vapour_depth, cloud), 1 / airmass, GROUND_ALBEDO)
        sums = [total + share * flux for total, flux in zip(sums, found, strict=True)]
    return Fluxes(*sums)


# The table of transmittances

# The table's axes. They span all that `load_place` accepts.
_AIRMASS = np.geomspace(0.999, 38.0, 28)
_PRESSURE = np.linspace(0.3, 1.06, 4)
_AEROSOL = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.6, 1, 1.5, 2.2, 3.2, 5])
_WATER_VAPOUR = np.array([0, 0.01, 0.04, 0.12, 0.3, 0.7, 1.42, 2.5, 4.5, 8])


class Transmittances(NamedTuple):
    """Shares of the extraterrestrial irradiance."""

    clear: np.ndarray  # GHI under no cloud
    cloud: np.ndarray  # GHI under the deck
    beam: np.ndarray  # DNI under no cloud


def transmittances(cos_zenith: np.ndarray, air: Air) -> Transmittances:
    """The broadband transmittances, from the table. Ozone and the mixed gases are Bird and Hulstrom's.

    Parameters
    ----------
    cos_zenith : (..., cell)
        Above 0.
    air : (cell,)
        Its elevation, aerosol, water vapour and ozone are used.
    """
    airmass, pressure = relative_airmass(cos_zenith), pressure_ratio(air.elevation)
    gases = bird.ozone(air.ozone * airmass) * bird.mixed_gases(airmass * pressure)
    return Transmittances(*(gases * values for values in _look_up(airmass, pressure, air)))


def overcast_ratio(cos_zenith: np.ndarray, air: Air) -> np.ndarray:
    """t_cloud / t_clear, with the parameters of `transmittances`."""
    clear, cloud, _ = _look_up(relative_airmass(cos_zenith), pressure_ratio(air.elevation), air)
    return cloud / clear


def _look_up(airmass: np.ndarray, pressure: np.ndarray, air: Air) -> np.ndarray:
    """The air's own axes are the last of `airmass`."""
    state = _position(pressure, _PRESSURE), _position(air.aerosol, _AEROSOL)
    airs = np.stack(np.broadcast_arrays(*state, _position(air.water_vapour, _WATER_VAPOUR)))
    step = float(np.log(_AIRMASS[1] / _AIRMASS[0]))
    suns = np.clip(np.log(airmass / float(_AIRMASS[0])) / step, 0, _AIRMASS.size - 1)
    suns = np.broadcast_to(suns, np.broadcast_shapes(suns.shape, airs.shape[1:]))
    airs = airs.reshape(3, -1)
    by_cell = suns.size // max(airs.shape[1], 1), airs.shape[1]
    logs = _interpolate(_table(), np.array(suns, np.float32, order="C").reshape(by_cell), airs)
    return np.exp(logs).reshape(3, *suns.shape)


def _position(values: Any, nodes: np.ndarray) -> np.ndarray:
    return np.interp(values, nodes, np.arange(nodes.size)).astype(np.float32)


@cache
def _table() -> np.ndarray:
    """Logarithms, which are nearly linear in every axis: (pressure, aerosol, vapour, air mass, quantity)."""
    pressure, aerosol, vapour, airmass = np.ix_(_PRESSURE, _AEROSOL, _WATER_VAPOUR, _AIRMASS)
    clear, cloud = (broadband(airmass, pressure, aerosol, vapour, depth) for depth in (0.0, OVERCAST_DEPTH))
    return np.log(np.stack([clear.total, cloud.total, clear.direct], axis=-1)).astype(np.float32)


@compiled
def _interpolate(table: np.ndarray, suns: np.ndarray, airs: np.ndarray) -> np.ndarray:
    """Linear in four axes. `suns` is (time, cell) and `airs` (3, cell), both as positions on the axes."""
    found = np.empty((3, suns.shape[0], suns.shape[1]), np.float32)
    rows = table.reshape(table.shape[0], table.shape[1], table.shape[2], -1)
    profile = np.empty(rows.shape[3], np.float32)
    for cell in range(suns.shape[1]):
        _blend(rows, airs[0, cell], airs[1, cell], airs[2, cell], profile)
        for time in range(suns.shape[0]):
            node, past = _split(suns[time, cell], table.shape[3])
            for quantity in range(3):
                low, high = profile[3 * node + quantity], profile[3 * node + 3 + quantity]
                found[quantity, time, cell] = low + past * (high - low)
    return found


@inline
def _blend(rows: np.ndarray, pressure: float, aerosol: float, vapour: float, profile: np.ndarray) -> None:
    """One cell's values at every air mass."""
    (i, x), (j, y) = _split(pressure, rows.shape[0]), _split(aerosol, rows.shape[1])
    k, z = _split(vapour, rows.shape[2])
    profile[:] = 0
    for corner in range(8):
        a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
        weight = np.float32((x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z))
        for entry in range(profile.size):
            profile[entry] += weight * rows[i + a, j + b, k + c, entry]


@inline
def _split(position: float, nodes: int) -> tuple[int, float]:
    """The node below, and the way from it to the next. NaN stays within the table."""
    node = max(min(int(position), nodes - 2), 0)
    return node, position - node
