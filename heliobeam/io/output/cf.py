"""An output folder's variables and attributes under the CF conventions, for xarray, netCDF and Zarr."""

import json
from typing import Any, NamedTuple

import numpy as np

import heliobeam
from heliobeam.schemas.elements import HOURLY_COLUMNS
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.manifest import OUTPUT_VERSION, Manifest
from heliobeam.schemas.region import Grid, Region
from heliobeam.schemas.time import Period

_MEAN = {"units": "W m-2", "cell_methods": "time: mean"}
ATTRIBUTES: dict[str, dict[str, Any]] = {
    "ghi": {
        "long_name": "global horizontal irradiance",
        "standard_name": "surface_downwelling_shortwave_flux_in_air",
        **_MEAN,
    },
    "dni": {
        "long_name": "direct normal irradiance",
        "standard_name": "surface_direct_along_beam_shortwave_flux_in_air",
        **_MEAN,
    },
    "dhi": {
        "long_name": "diffuse horizontal irradiance",
        "standard_name": "surface_diffuse_downwelling_shortwave_flux_in_air",
        **_MEAN,
    },
    "ghi_clear": {"long_name": "clear-sky global horizontal irradiance"} | _MEAN,
    "dni_clear": {"long_name": "clear-sky direct normal irradiance"} | _MEAN,
    "ghi_p10": {"long_name": "10th percentile of global horizontal irradiance"} | _MEAN,
    "ghi_p90": {"long_name": "90th percentile of global horizontal irradiance"} | _MEAN,
    "cloud_index": _MEAN | {"long_name": "cloud index", "units": "1"},
    "flags": {
        "long_name": "what is special about the value",
        "flag_masks": np.array([flag.value for flag in Flag], np.uint16),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
    },
}
_TIME = {"standard_name": "time", "calendar": "standard", "bounds": "time_bounds"}


class Variable(NamedTuple):
    dims: tuple[str, ...]
    attributes: dict[str, Any]
    values: np.ndarray | None = None  # None for a column of `hourly/`, which is read piece by piece


def interval_name(step: int) -> str:
    """What a row of so many minutes covers."""
    return "hour" if step == 60 else f"{step}-minute interval"


def time_label(step: int) -> str:
    return f"start of the {interval_name(step)}; values are means over the {interval_name(step)}"


def variables(region: Region, period: Period, step: int = 60) -> dict[str, Variable]:
    """Every variable of the dataset, coordinates included. Time is in whole hours or minutes since 1970."""
    unit, each, length = ("hours", 1, 1) if step == 60 else ("minutes", 60, step)
    times = np.arange(period[0] * each, period[1] * each, length, dtype=np.int32)
    clock = {
        "long_name": f"start of the {interval_name(step)}, UTC",
        "units": f"{unit} since 1970-01-01 00:00:00",
    }
    coordinates, dims = _spatial_coordinates(region), ("time", *spatial_dimensions(region))
    auxiliary = (
        {} if isinstance(region, Grid) else {"coordinates": " ".join(n for n in coordinates if n != "site")}
    )
    return {
        "time": Variable(("time",), _TIME | clock, times),
        "time_bounds": Variable(("time", "bounds"), {}, np.stack([times, times + length], axis=1)),
        **coordinates,
        **{name: Variable(dims, ATTRIBUTES[name] | auxiliary) for name in HOURLY_COLUMNS},
    }


def global_attributes(manifest: Manifest, region: Region, step: int = 60) -> dict[str, Any]:
    means = "Hourly" if step == 60 else f"{step}-minute"
    return {
        "Conventions": "CF-1.9",
        "title": f"{means} solar irradiance from geostationary satellite images",
        "source": f"heliobeam {heliobeam.__version__} {manifest.command}",
        "time_label": f"UTC, {time_label(step)}",
        "heliobeam_format_version": OUTPUT_VERSION,
        "heliobeam_settings": json.dumps(manifest.settings),
    } | ({} if isinstance(region, Grid) else {"featureType": "timeSeries"})


def spatial_dimensions(region: Region) -> dict[str, int]:
    """The name and size of each dimension after time."""
    if isinstance(region, Grid):
        return {"latitude": region.rows, "longitude": region.columns}
    return {"site": region.size}


def column_type(name: str) -> np.dtype:
    return np.dtype(np.uint16 if name == "flags" else np.float32)


def _spatial_coordinates(region: Region) -> dict[str, Variable]:
    north = {"standard_name": "latitude", "units": "degrees_north"}
    east = {"standard_name": "longitude", "units": "degrees_east"}
    if isinstance(region, Grid):  # CF wants longitudes to ascend, so they go on past 180
        longitudes = np.unwrap(region.column_longitudes, period=360).round(6)
        return {
            "latitude": Variable(("latitude",), north, region.row_latitudes),
            "longitude": Variable(("longitude",), east, longitudes),
        }
    names = np.array(region.names, object) if region.names else np.arange(region.size, dtype=np.int32)
    return {
        "site": Variable(("site",), {"long_name": "site", "cf_role": "timeseries_id"}, names),
        "latitude": Variable(("site",), north, region.latitude),
        "longitude": Variable(("site",), east, region.longitude),
    }
