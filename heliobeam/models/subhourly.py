"""From a tile's scans and its hourly columns to the columns of `subhourly/`.

The scans give the course of each hour, and the hourly columns its means. So the hours are the same with and
without a step, and whatever a model does to an hour holds for its intervals too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from heliobeam.models.base import Model
from heliobeam.models.indices import ScanLayer
from heliobeam.schemas.elements import HOURLY_COLUMNS, IRRADIANCE
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.region import SiteProperties
from heliobeam.science.intervals import interval_means, interval_sky, is_near, sun_flags, with_mean
from heliobeam.science.kernels import NAN, ZERO, F
from heliobeam.science.separation import close, subhourly_dni
from heliobeam.science.sky import Sky

Columns = dict[str, np.ndarray]

_OF_THE_HOUR = np.uint16(Flag.WARMING_UP | Flag.SNOW)
_BY_DAY = np.uint16(Flag.NO_IMAGE | Flag.PROVISIONAL)


def subhourly_columns(
    model: Model,
    site: SiteProperties,
    hour: int,
    minutes: int,
    hourly: Mapping[str, np.ndarray],
    scans: Sequence[np.ndarray],
    dated_air: np.ndarray | None = None,
) -> Columns:
    """One hour's (interval, cell) columns.

    Parameters
    ----------
    hourly
        The hour's own columns, each (cell,).
    scans
        The (ScanLayer, scan, cell) indices of the hour before, this hour, and the hour after.
    dated_air : (3, cell)
        This hour's dated atmosphere.
    """
    count = 60 // minutes
    if (hourly["flags"] & np.uint16(Flag.NIGHT)).all():
        return {name: np.repeat(hourly[name][None], count, axis=0) for name in HOURLY_COLUMNS}
    # The DNI step looks at the intervals before and after, so there is an extra one at either end.
    starts, own = np.arange(-1, count + 1) * minutes * 60, slice(1, -1)
    air = None if dated_air is None else np.repeat(dated_air[:, None], starts.size, axis=1)
    sky = interval_sky(hour * 3600 + starts, minutes, site, model.clear_sky, air)
    indices, distance = _interval_indices(scans, starts, minutes)
    index = np.where(np.isnan(indices[ScanLayer.CLEARSKY_INDEX]), F(1), indices[ScanLayer.CLEARSKY_INDEX])
    ghi = np.minimum(index * sky.ghi_clear, sky.ghi_extra)
    beam = subhourly_dni(ghi, sky) if model.dni else indices[ScanLayer.BEAM_INDEX] * sky.dni_clear
    sky = Sky(**{name: values[own] for name, values in vars(sky).items()})
    columns = with_hourly_means(ghi[own], np.nan_to_num(beam[own]), sky, hourly)

    day = (sky.lit > 0) & (hourly["flags"] & np.uint16(Flag.NIGHT) == 0)
    known = day & ~np.isnan(hourly["ghi"])
    is_far = ~is_near(distance[own], minutes)
    flags = sun_flags(day, sky.cos_zenith) | (known & is_far) * np.uint16(Flag.FILLED)
    return {name: np.where(day, columns[name], ZERO) for name in IRRADIANCE} | {
        "cloud_index": np.where(known, indices[ScanLayer.CLOUD_INDEX][own], NAN),
        "flags": flags | hourly["flags"] & (_OF_THE_HOUR | day * _BY_DAY),
    }


def with_hourly_means(
    ghi: np.ndarray, dni: np.ndarray, sky: Sky, hourly: Mapping[str, np.ndarray]
) -> Columns:
    """Each irradiance of one hour's (interval, cell), moved so that its mean is the (cell,) one of `hourly`.

    `ghi` and `dni` are first guesses under `sky`.
    """
    ghi_clear, dni_clear = (_scaled(getattr(sky, name), hourly[name]) for name in ("ghi_clear", "dni_clear"))
    ghi, dni = ghi * _ratio(ghi_clear, sky.ghi_clear), dni * _ratio(dni_clear, sky.dni_clear)
    sky = replace(sky, ghi_clear=ghi_clear, dni_clear=dni_clear)
    ghi = with_mean(ghi, hourly["ghi"], ghi_clear, sky.ghi_extra)
    most = close(ghi, np.full_like(ghi, np.inf), sky)[0]
    dni = with_mean(np.minimum(dni, most), hourly["dni"], np.minimum(dni_clear, most), most)
    # An hour's DHI takes its beam to be spread as under a clear sky, so the intervals' is a little off.
    dhi = np.maximum(ghi - dni * sky.cos_beam, ZERO)
    dhi = with_mean(dhi, hourly["dhi"], ghi, ghi)
    return {"ghi": ghi, "dni": dni, "dhi": dhi, "ghi_clear": ghi_clear, "dni_clear": dni_clear}


def _interval_indices(
    scans: Sequence[np.ndarray], starts: np.ndarray, minutes: int
) -> tuple[dict[ScanLayer, np.ndarray], np.ndarray]:
    """Each index as (interval, cell), and the seconds from each interval's middle to the nearest scan."""
    joined = np.concatenate(scans, axis=1)
    shifts = np.repeat(np.array([-3600, 0, 3600], F), [hour.shape[1] for hour in scans])
    seconds = joined[ScanLayer.SECONDS] + shifts[:, None]
    found = {
        layer: interval_means(seconds, joined[layer], starts, minutes)
        for layer in list(ScanLayer)[1 : len(joined)]
    }
    return {layer: means for layer, (means, _) in found.items()}, found[ScanLayer.CLEARSKY_INDEX][1]


def _scaled(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return values * _ratio(mean * F(len(values)), np.asarray(sum(values)))  # summed in order, in any tile


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.maximum(below, F(1e-12))
