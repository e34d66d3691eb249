"""From a tile's hourly indices to the columns of `hourly/`: irradiance and flags."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from heliobeam.models.base import Model
from heliobeam.models.indices import Layer
from heliobeam.schemas.elements import IRRADIANCE
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.region import SiteProperties
from heliobeam.science.intervals import LOW_SUN_COSINE
from heliobeam.science.kernels import NAN, ZERO, F, at_most, flat, kernel
from heliobeam.science.separation import NEIGHBOURLY_SUN, close
from heliobeam.science.sky import Sky, hourly_sky, may_be_lit

_TWILIGHT_SUN = F(0.06)  # mean cos z, under which a clear sky gives some 30 W/m² at most
_TWILIGHT_INDEX = F(0.7)  # that of an average sky
_NIGHT, _NO_IMAGE, _LOW, _WARMING_UP_BIT = map(
    int, (Flag.NIGHT, Flag.NO_IMAGE, Flag.LOW_SUN, Flag.WARMING_UP)
)


def hourly_columns(
    model: Model,
    site: SiteProperties,
    start: int,
    indices: Sequence[np.ndarray],
    dated_air: np.ndarray | None = None,
) -> dict[str, Any]:
    """The (hour, cell) columns of consecutive hours, from each one's (layer, cell) indices.

    Each hour depends on the one before and the one after, and on no others.
    """
    hours = np.arange(start, start + len(indices))
    worked = may_be_lit(hours, site)
    worked[1:] |= worked[:-1]  # one dark hour keeps an evening from the next morning
    rows = np.flatnonzero(worked)
    sky = hourly_sky(hours[rows], site, model.clear_sky, None if dated_air is None else dated_air[:, rows])
    daylight = _daylight(model, sky, list(compress(indices, worked)))
    columns = {
        name: np.empty((hours.size, site.latitude.size), values.dtype) for name, values in daylight.items()
    }
    night_flags = [hour[Layer.FLAGS] + _NIGHT for hour in compress(indices, ~worked)]
    for name, values in columns.items():
        values[rows] = daylight[name]
        values[~worked] = 0 if name in IRRADIANCE else np.nan if name != "flags" else night_flags or 0
    return columns


def _daylight(model: Model, sky: Sky, indices: list[np.ndarray]) -> dict[str, np.ndarray]:
    shape = sky.lit.shape
    lit, cos_zenith = flat(sky.lit, shape), flat(sky.cos_zenith, shape)

    def layer(which: Layer) -> np.ndarray:
        """Flat, with an hour of NaN at either end."""
        edge = np.full(shape[1], NAN)
        return np.concatenate([edge, *(hour[which] for hour in indices), edge])

    given, index = layer(Layer.FLAGS), layer(Layer.CLEARSKY_INDEX)
    given[: shape[1]] = given[given.size - shape[1] :] = 0

    def filled(values: np.ndarray, at_night: Any, in_twilight: Any) -> np.ndarray:
        return _filled(values, given, lit, cos_zenith, at_night, in_twilight).reshape(shape)

    clear, dni_extra = flat(sky.ghi_clear, shape), flat(sky.dni_extra, shape)
    ghi = _ghi(filled(index, ZERO, _TWILIGHT_INDEX).ravel(), clear, dni_extra, cos_zenith, lit)
    flags = _flags(given, index, ghi, lit, cos_zenith).reshape(shape)
    ghi = ghi.reshape(shape)
    beam = model.dni(ghi, sky) if model.dni else filled(layer(Layer.BEAM_INDEX), ZERO, ZERO) * sky.dni_clear
    if model.dni and model.blends_hours:
        ghi, beam = _blended(ghi, beam, index, layer(Layer.NEIGHBOUR_WEIGHT), sky)
    dni, dhi = close(ghi, beam, sky)
    return {
        "ghi": ghi,
        "dni": dni,
        "dhi": dhi,
        "ghi_clear": sky.ghi_clear,
        "dni_clear": _clear_dni(model, sky),
        "cloud_index": filled(layer(Layer.CLOUD_INDEX), NAN, NAN),
        "flags": flags,
    }


def _blended(
    ghi: np.ndarray, beam: np.ndarray, index: np.ndarray, weight: np.ndarray, sky: Sky
) -> tuple[np.ndarray, np.ndarray]:
    """GHI and DNI, with some weight given to the clear-sky index of the hours before and after.

    The DNI step looks at those hours too. It has run on the unblended ones, lest a row depend on hours that
    are two away, and its beam is moved here along the cube of the index.
    """
    edge = np.zeros(ghi.shape[1], F)
    sun = np.concatenate([edge, sky.cos_zenith.ravel(), edge])
    arrays = (flat(values, ghi.shape) for values in (ghi, beam, sky.ghi_clear, sky.dni_clear, sky.ghi_extra))
    blended, moved = _blend(index, weight, sun, *arrays)
    return blended.reshape(ghi.shape), moved.reshape(ghi.shape)


@kernel
def _blend(
    index: np.ndarray,
    weights: np.ndarray,
    sun: np.ndarray,
    ghi: np.ndarray,
    beam: np.ndarray,
    ghi_clear: np.ndarray,
    dni_clear: np.ndarray,
    ghi_extra: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The first three have an extra hour at either end. An hour under a lower sun counts for less."""
    cells, blended, moved = (index.size - ghi.size) // 2, np.empty_like(ghi), np.empty_like(beam)
    earlier, now, later, weight = index, index[cells:], index[2 * cells :], weights[cells:]
    sun_before, sun_now, sun_after = sun, sun[cells:], sun[2 * cells :]
    for at in range(ghi.size):
        before = (earlier[at] - now[at]) * at_most(sun_before[at], sun_now[at])
        after = (later[at] - now[at]) * at_most(sun_after[at], sun_now[at])
        pull = (ZERO if np.isnan(before) else before) + (ZERO if np.isnan(after) else after)
        change = weight[at] * pull / sun_now[at]
        blended[at] = ZERO if np.isnan(change) else change
    for at in range(ghi.size):
        old, new = now[at], now[at] + blended[at]
        cubes = new * new * new - old * old * old
        moved[at] = beam[at] + (ZERO if np.isnan(cubes) else cubes) * dni_clear[at]
    for at in range(ghi.size):
        blended[at] = at_most(ghi[at] + blended[at] * ghi_clear[at], ghi_extra[at])
    return blended, moved


def _clear_dni(model: Model, sky: Sky) -> np.ndarray:
    if model.dni and model.own_clear_dni:
        return close(sky.ghi_clear, model.dni(sky.ghi_clear, sky), sky)[0]
    return sky.dni_clear


@kernel
def _filled(
    values: np.ndarray,
    flags: np.ndarray,
    lit: np.ndarray,
    cos_zenith: np.ndarray,
    at_night: Any,
    in_twilight: Any,
) -> np.ndarray:
    """A sunrise or sunset hour with no usable scan takes the value of the hour beside it.

    Failing that, it takes `in_twilight` if there was no outage, and the sun was merely too low.
    """
    cells = (values.size - lit.size) // 2
    earlier, now, later, filled = values, values[cells:], values[2 * cells :], np.empty_like(lit)
    for at in range(lit.size):
        before, own, after = earlier[at], now[at], later[at]
        beside = before if np.isnan(after) else after
        value = beside if np.isnan(own) & (cos_zenith[at] < F(NEIGHBOURLY_SUN)) else own
        filled[at] = value if lit[at] > 0 else at_night
    earlier, now, later = flags, flags[cells:], flags[2 * cells :]
    for at in range(lit.size):
        value, seen = filled[at], (np.int32(earlier[at]) | np.int32(now[at]) | np.int32(later[at])) & _LOW
        filled[at] = (
            in_twilight if np.isnan(value) & (seen != 0) & (cos_zenith[at] < _TWILIGHT_SUN) else value
        )
    return filled


@kernel
def _ghi(
    index: np.ndarray, clear: np.ndarray, dni_extra: np.ndarray, cos_zenith: np.ndarray, lit: np.ndarray
) -> Any:
    for at in range(index.size):
        index[at] = at_most(index[at] * clear[at], dni_extra[at] * cos_zenith[at] * lit[at])
    return index


@kernel
def _flags(
    given: np.ndarray, index: np.ndarray, ghi: np.ndarray, lit: np.ndarray, cos_zenith: np.ndarray
) -> Any:
    cells = (given.size - lit.size) // 2
    earlier, now, later, own = given, given[cells:], given[2 * cells :], index[cells:]
    flags = np.empty(lit.size, np.uint16)
    for at in range(lit.size):
        day, missing = lit[at] > 0, np.isnan(ghi[at])
        borrows = day & np.isnan(own[at]) & (cos_zenith[at] < F(NEIGHBOURLY_SUN))
        lent = (np.int32(earlier[at]) | np.int32(later[at])) & _WARMING_UP_BIT
        low = borrows | day & (cos_zenith[at] < LOW_SUN_COSINE)
        bits = np.int32(now[at]) & ~_LOW | lent * (borrows & ~missing) | _LOW * low
        flags[at] = bits | _NIGHT * ~day | _NO_IMAGE * missing
    return flags
