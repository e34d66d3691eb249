"""The models at work without Beam or files."""

from dataclasses import replace

import numpy as np

from heliobeam.io.atmosphere import load_place
from heliobeam.models import model_named
from heliobeam.models.estimator import Estimator, model_tiling
from heliobeam.schemas.elements import Ending, Job, Scans
from heliobeam.science.sun import sun_vector


def estimate(
    name, region, hours, *, place=None, tile_size=64, cloud_height=3.0, model=None, step=None, table=None
):
    """The columns of `hourly/` and `pixels/`, or of one `table`, each (time, cell), for consecutive Scans."""
    place, start = place or load_place(region), hours[0].hour
    model = model_named(model or name)
    tiling = model_tiling(region, tile_size, model, cloud_height, surroundings=False)
    job = Job(tiling, model, start, start, cloud_height=cloud_height, keep_pixels=True, step=step)
    columns = {}
    for key in range(len(tiling)):
        tile = tiling.tile(key)
        run = Estimator(job, key, place.take(tile.padded), lambda month: None)
        work = [scans.take(tile.padded) for scans in hours]
        tables = (item for output in run.work(work, Ending.COMMIT) for item in output.tables.items())
        for block in (block for folder, block in tables if table in (None, folder)):
            each = 60 // block.step
            for column, values in block.columns.items():
                whole = columns.setdefault(column, np.zeros((len(hours) * each, region.size), values.dtype))
                whole[(block.start - start) * each : (block.end - start) * each, tile.cells] = values
    return columns


def painted(region, start, albedo, *, seconds=(1800,), **facts):
    """Scans whose reflectance / cos z is `albedo`, which broadcasts to (hour, scan, cell)."""
    albedo = np.asarray(albedo, float)
    albedo = np.broadcast_to(
        albedo.reshape(len(albedo), -1, albedo.shape[-1] if albedo.ndim > 1 else 1),
        (len(albedo), len(seconds), region.size),
    )
    seconds = np.array(seconds, np.uint16)[:, None]
    facts = {"satellite": "G18", "satellite_longitude": -137.2, "band": 2} | facts
    hours = []
    for hour, values in enumerate(albedo, start):
        sun = sun_vector(hour * 3600.0 + seconds, region.latitude, region.longitude)[2]
        hours.append(Scans(hour, seconds, (values * np.maximum(sun, 0)).astype(np.float32), **facts))
    return hours


def with_snow(hours, maps):
    """`maps` gives the state, for all cells or each, at some indices of `hours`."""
    cells = hours[0].reflectance.shape[1]
    return [
        replace(scans, snow=np.full(cells, maps[at], np.int8)) if at in maps else scans
        for at, scans in enumerate(hours)
    ]
