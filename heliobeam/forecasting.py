"""`heliobeam.forecast`: a forecast from cloud motion on maps in memory, with no Beam and no files."""

from typing import Any

import numpy as np
import xarray as xr

from heliobeam.io.atmosphere import Values, load_place
from heliobeam.io.output import cf
from heliobeam.io.output.parquet import rounded
from heliobeam.models import model_named
from heliobeam.models.base import Model
from heliobeam.models.forecaster import Forecaster, motion
from heliobeam.schemas.elements import FORECAST_COLUMNS, Maps
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Grid, wrap_longitude
from heliobeam.schemas.settings import DEFAULT_MODEL, FORECAST_STEP, check_forecast
from heliobeam.science.forecast import Usual
from heliobeam.science.sun import sun_vector

_AXES = ("time", "latitude", "longitude")
_PLAUSIBLE = -0.5, 5.0  # of an index
_UNEVEN = 0.02  # of a cell, by which a coordinate may be off


def forecast(
    clearsky_index: xr.DataArray,
    minutes: int = 180,
    *,
    step: int = FORECAST_STEP,
    model: str | Model = DEFAULT_MODEL,
    elevation: Values = None,
    linke_turbidity: Values = None,
    aerosol: Values = None,
    water_vapour: Values = None,
    ozone: Values = None,
) -> xr.Dataset:
    """The forecast from the last of some maps of the clear-sky index, by the method of `run --forecast`.

    Parameters
    ----------
    clearsky_index : (time, latitude, longitude)
        GHI over clear-sky GHI, with NaN where it is not known, on square cells, at times in UTC. The last
        hour shows the motion. All of the maps tell what is usual, which long leads tend towards.
    minutes, step
        How far ahead, up to 360, and the length of an interval.
    model, elevation, linke_turbidity, aerosol, water_vapour, ozone
        As in `estimate`, but for a dated atmosphere. They give the clear sky.

    Returns
    -------
    xarray.Dataset
        The columns of `forecast/` on (time, latitude, longitude), with the coordinate `issued`, and the
        clouds' `eastward_motion` and `northward_motion` in m/s. Latitudes and longitudes ascend.
    """
    check_forecast(minutes, step)
    ordered = _ordered(clearsky_index)
    grid, time = _grid(ordered), ordered["time"].values.astype("M8[s]").astype(np.int64)
    index = _index(ordered).reshape(time.size, -1)
    air = {"aerosol": aerosol, "water_vapour": water_vapour, "ozone": ozone}
    site = load_place(grid, elevation=elevation, linke_turbidity=linke_turbidity, **air)
    flags = np.zeros(index.shape, np.uint8)
    maps = Maps(time[-1] // 3600, time.size, time, time, index, flags, _usual(grid, time, index))
    parts = list(
        Forecaster(grid, site, model_named(model).clear_sky, minutes, step).issue(maps, time.size - 1)
    )
    moving, shape = motion(grid, maps, time.size - 1), (-1, grid.rows, grid.columns)
    variables: dict[str, Any] = {
        name: (
            _AXES,
            rounded(name, np.concatenate([p.columns[name] for p in parts])).reshape(shape),
            cf.ATTRIBUTES[name],
        )
        for name in FORECAST_COLUMNS
    }
    for name, values in (("eastward_motion", moving.east), ("northward_motion", moving.north)):
        variables[name] = _AXES[1:], values, {"units": "m s-1"}
    starts = np.concatenate([part.time for part in parts]).astype("M8[s]").astype("M8[ns]")
    coordinates = {"time": starts, "issued": time[-1].astype("M8[s]").astype("M8[ns]")}
    return xr.Dataset(variables, coordinates | {name: ordered[name].variable for name in _AXES[1:]})


def _ordered(maps: Any) -> xr.DataArray:
    if not isinstance(maps, xr.DataArray) or not set(maps.dims) == set(_AXES) <= set(maps.coords):
        raise InputError(
            "clearsky_index must be a DataArray with the coordinates time, latitude and longitude"
        )
    if getattr(maps.indexes["time"], "tz", None):
        maps = maps.assign_coords(time=maps.indexes["time"].tz_convert(None))
    time = maps["time"].values
    if time.dtype.kind != "M" or not maps.size or np.isnat(time).any():
        raise InputError("clearsky_index needs at least one map, and dates as its times")
    if np.unique(time.astype("M8[s]")).size < time.size:
        raise InputError("clearsky_index has two maps at the same time")
    east = (maps["longitude"] - maps["longitude"][0] + 180) % 360  # in order across the antimeridian too
    return maps.transpose(*_AXES).sortby(["time", "latitude"]).isel(longitude=east.values.argsort())


def _grid(maps: xr.DataArray) -> Grid:
    latitude, longitude = maps["latitude"].values, np.unwrap(maps["longitude"].values, period=360)
    steps = np.concatenate([np.diff(latitude), np.diff(longitude)]).astype(float)
    width = round(float(steps.mean()), 6) if steps.size else 0.1
    if width <= 0 or not (np.abs(steps - width) <= _UNEVEN * width).all() or np.abs(latitude).max() > 90:
        raise InputError(
            "clearsky_index needs latitudes and longitudes that have one even spacing, in degrees"
        )
    south, west = float(latitude[0]) - width / 2, wrap_longitude(float(longitude[0])) - width / 2
    return Grid(round(south, 9), round(west, 9), width, latitude.size, longitude.size)


def _index(maps: xr.DataArray) -> np.ndarray:
    values = maps.values.astype(np.float32)
    known = np.isfinite(values)
    if (wrong := known & ((values < _PLAUSIBLE[0]) | (values > _PLAUSIBLE[1]))).any():
        raise InputError(
            f"clearsky_index holds {values[wrong][0]:g}: give a fraction, with NaN where there is none"
        )
    return np.where(known, values, np.nan).astype(np.float16)


def _usual(grid: Grid, time: np.ndarray, index: np.ndarray) -> np.ndarray:
    """From the hours before the last, as a run learns it."""
    usual, hours = Usual(grid.size), time // 3600
    for hour in np.unique(hours)[:-1]:
        values = index[hours == hour].astype(np.float32)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0, dtype=np.float32)
        cos_zenith = sun_vector(hour * 3600.0 + 1800, grid.latitude, grid.longitude)[2]
        usual.add(mean, np.maximum(cos_zenith, 0).astype(np.float32))
    return usual.moments()
