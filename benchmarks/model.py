"""The default model alone on one core, beside pvlib's chain from time to DNI."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

from benchmarks.result import Result
from benchmarks.weather import START, hourly_scans
from heliobeam.io.atmosphere import load_place
from heliobeam.models.estimator import Estimator
from heliobeam.models.parallax import halo
from heliobeam.schemas.elements import Ending, Job
from heliobeam.schemas.region import DEFAULT_TILE_SIZE, Grid, Tiling
from heliobeam.schemas.settings import DEFAULT_CLOUD_HEIGHT, DEFAULT_MODEL

_MIDDLE_TILE = 4  # of nine, so that it has a border all round


def measure(scratch: Path, quick: bool) -> list[Result]:
    before, ours, after = pvlib_rate(), _rate(_one_tile(10 if quick else 40)), pvlib_rate()
    peer = max(before, after)
    measured = f"{ours / 1e6:.1f} M; pvlib {peer / 1e6:.3f} M: {ours / peer:.0f}×"
    return [Result("model alone, daylight cell-hours a second on one core", measured)]


def pvlib_rate() -> float:
    """Daylight hours a second through solar position, Ineichen and DIRINDEX, a site's year at a time.

    pvlib gets the daylight hours alone, picked out beforehand at no cost. A shared machine's speed drifts, so
    callers time it on both sides of their own work, and give it its best.
    """
    location = pvlib.location.Location(37.0, -100.0, altitude=800)
    year = pd.date_range("2023-01-01 00:30", periods=8760, freq="h", tz="UTC")
    times = year[location.get_solarposition(year).apparent_zenith < 90]
    index = np.random.default_rng(0).uniform(0.2, 1, times.size)

    def one_site() -> int:
        sun = location.get_solarposition(times)
        clear = location.get_clearsky(times, solar_position=sun, linke_turbidity=3.0)
        pvlib.irradiance.dirindex(clear.ghi * index, clear.ghi, clear.dni, sun.zenith, times)
        return int((clear.ghi > 0).sum())

    return _rate(one_site)


def _one_tile(days: int) -> Callable[[], int]:
    """From gridded pixels to all the columns of `hourly/`: history, bounds, shadows, clear sky and DNI."""
    grid = Grid(28, -110, 0.1, 3 * DEFAULT_TILE_SIZE, 3 * DEFAULT_TILE_SIZE)
    tiling = Tiling(grid, halo=halo(grid.resolution))
    cells = tiling.tile(_MIDDLE_TILE).padded
    work = [scans.take(cells) for scans in hourly_scans(grid, days)]
    job = Job(tiling, DEFAULT_MODEL, START, START, cloud_height=DEFAULT_CLOUD_HEIGHT)
    place = load_place(grid).take(cells)

    def estimate() -> int:
        outputs = Estimator(job, _MIDDLE_TILE, place, lambda month: None).work(work, Ending.CONTINUE)
        return sum(np.count_nonzero(output.tables["hourly"].columns["ghi_clear"] > 0) for output in outputs)

    return estimate


def _rate(work: Callable[[], int]) -> float:
    """The median of several rounds, after one that loads and compiles."""

    def once() -> float:
        start = time.process_time()
        return work() / (time.process_time() - start)

    work()
    return statistics.median(once() for _ in range(9))
