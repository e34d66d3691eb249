"""A simulated scene as the files that a user would have: ABI images, daily snow, and tables."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from heliobeam.io import progress, store
from heliobeam.schemas.region import Grid
from heliobeam.simulation.abi_writer import Sector, write_abi
from heliobeam.simulation.long_record import simulate_years
from heliobeam.simulation.scene import Scene

_SCAN_SECONDS = 5.8  # of a mesoscale sector
_SNOW_VALID_HOUR = 6  # UTC, like SNODAS
_SNOW_RESOLUTION = 0.02
_COARSE_POINTS = 4  # a side of a 1° cell


def write_images(
    folder: str, scene: Scene, times: Iterable[float], band: int = 2, thin: int = 1
) -> list[str]:
    """A mesoscale file of band 1, 2, 5 or 13 centred on each time, with pixels `thin` times as wide."""
    sector = Sector.covering(scene.bbox, band, scene.satellite, thin)
    places, uris = sector.locations(), []
    for time in times:
        start = time - _SCAN_SECONDS / 2
        if band == 13:
            uris.append(write_abi(folder, start, sector, temperature=scene.temperature(time, *places)))
        else:
            reflectance = scene.snow_reflectance if band == 5 else scene.reflectance
            uris.append(write_abi(folder, start, sector, reflectance=reflectance(time, *places)))
        progress.advance()
    return uris


def write_snow(uri: str, scene: Scene) -> None:
    """One netCDF file with a map for each day: 1 for snow, and 0 for none."""
    import xarray as xr

    grid = Grid.covering(scene.bbox, _SNOW_RESOLUTION)
    hours = np.arange(scene.start // 24, -(-scene.end // 24)) * 24 + _SNOW_VALID_HOUR
    cover = scene.snow_cover(hours[:, None] * 3600.0, grid.latitude, grid.longitude)
    coordinates = {
        "time": hours.astype("M8[h]").astype("M8[s]"),
        "latitude": grid.row_latitudes,
        "longitude": grid.column_longitudes,
    }
    snow = (cover >= 0.5).astype(np.int8).reshape(hours.size, grid.rows, grid.columns)
    dataset = xr.Dataset(
        {"snow": (list(coordinates), snow)}, coordinates, {"source": "simulated by heliobeam"}
    )
    store.write_bytes(uri, dataset.to_netcdf(engine="scipy"))


def write_sensors(
    uri: str, scene: Scene, sensors: Sequence[int], minutes: int = 5, dni: bool = False
) -> None:
    """A sensor table of the scene's sensors with these numbers, as means over so many minutes."""
    count, chosen = max(sensors) + 1, list(sensors)
    times = np.arange(scene.start * 3600, scene.end * 3600, minutes * 60)
    measured, (latitude, longitude) = scene.measure(times, minutes * 60, count), scene.sensor_places(count)
    names = np.array([f"simulated-{number + 1}" for number in range(count)])
    columns = {"sensor": names, "latitude": latitude, "longitude": longitude, "ghi": measured.ghi.round(1)}
    columns |= {"dni": measured.dni.round(1)} if dni else {}
    _write_table(uri, times, {name: values[..., chosen] for name, values in columns.items()})


def write_coarse(uri: str, scene: Scene) -> None:
    """Hourly true GHI averaged over each 1° cell that the scene touches, as NASA POWER would give it."""
    grid, hours = Grid.covering(scene.bbox, 1.0), np.arange(scene.start, scene.end)
    offsets = (np.arange(_COARSE_POINTS) + 0.5) / _COARSE_POINTS - 0.5
    latitude = grid.latitude[:, None] + np.repeat(offsets, _COARSE_POINTS)
    longitude = grid.longitude[:, None] + np.tile(offsets, _COARSE_POINTS)
    ghi = scene.hourly(hours, latitude.ravel(), longitude.ravel()).ghi.reshape(hours.size, grid.size, -1)
    columns = {"latitude": grid.latitude, "longitude": grid.longitude, "ghi": ghi.mean(axis=-1).round(1)}
    _write_table(uri, hours * 3600, columns)


def write_long_record(series: str, ground: str, scene: Scene, years: range) -> None:
    """A provider's hours and weather at the scene's middle, and a pyranometer's in the last of the years."""
    west, south, east, north = scene.bbox
    place = {"latitude": np.round((south + north) / 2, 1), "longitude": np.round((west + east) / 2)}
    record = simulate_years(float(place["latitude"]), float(place["longitude"]), years)
    for uri, columns, rows in (
        (series, record.estimate | record.weather, slice(None)),
        (ground, {"ghi": record.truth["ghi"]}, slice(-365 * 24, None)),
    ):
        values = {name: column[rows, None].astype(float).round(1) for name, column in columns.items()}
        _write_table(uri, record.hours[rows] * 3600, {**place, **values})


def _write_table(uri: str, times: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
    """Columns broadcast to (time, place)."""
    labels = np.datetime_as_string(times.astype("M8[s]"), "m", "UTC")[:, None]
    flat = map(np.ravel, np.broadcast_arrays(labels, *columns.values()))
    names, sink = ["time", *columns], pa.BufferOutputStream()
    sink.write(",".join(names).encode() + b"\n")
    csv.write_csv(
        pa.table(list(flat), names), sink, csv.WriteOptions(include_header=False, quoting_style="none")
    )
    store.write_bytes(uri, memoryview(sink.getvalue()))
