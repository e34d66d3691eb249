"""A simulated month of the United States, from Avro frames through `run`, `correct` and `downscale`."""

import shutil
from pathlib import Path

import duckdb
import numpy as np
import xarray as xr

from benchmarks.commands import Cost, cost
from benchmarks.model import pvlib_rate
from benchmarks.result import Result
from benchmarks.weather import START, hourly_scans
from heliobeam.io.atmosphere import load_place
from heliobeam.io.imagery.frames import write_frames
from heliobeam.schemas.region import Grid
from heliobeam.schemas.time import label
from heliobeam.science.sky import hourly_sky

CONUS, TENTH = (-125, 25, -65, 50), (-105, 33, -90, 43)
DAYS = 30
_MOST_BYTES = 3e9


def measure(scratch: Path, quick: bool) -> list[Result]:
    whole, tenth = (TENTH, (-100, 35, -95, 38)) if quick else (CONUS, TENTH)
    _run(scratch / "warm", (-100, 35, -99, 36), 2)  # fills the compiler's cache
    few_cells, few_days = _run(scratch / "cells", tenth, DAYS), _run(scratch / "days", whole, DAYS // 10)
    before, month, after = pvlib_rate(), _run(scratch, whole, DAYS), pvlib_rate()
    out, cells = scratch / "out", Grid.covering(whole, 0.1).size
    return [
        _beside_pvlib(month, max(before, after), out, cells),
        *_scaling(month, few_cells, few_days),
        Result(
            "peak memory of that month", f"{month.peak / 1e9:.2f} GB", "≤ 3 GB", month.peak <= _MOST_BYTES
        ),
        _bytes_a_row(out, cells),
        *_monthly_stages(month, scratch, whole),
    ]


def _run(folder: Path, bbox: tuple[int, ...], days: int) -> Cost:
    grid = Grid.covering(bbox, 0.1)
    write_frames(folder / "frames", grid, hourly_scans(grid, days))
    period = "--start", label(START), "--end", label(START + 24 * days)
    return cost("run", "--input", folder / "frames", "--output", folder / "out", *period)


def _beside_pvlib(month: Cost, peer: float, out: Path, cells: int) -> Result:
    ((daylight,),) = duckdb.execute(
        "select count(*) from read_parquet(?) where ghi_clear > 0", [_glob(out)]
    ).fetchall()
    rate = daylight / month.wall
    measured = f"{month.wall:.1f} s, {month.cpu / month.wall:.2f} cores busy, {rate / 1e6:.1f} M a second"
    return Result(
        f"Avro frames to Parquet, {cells:,} cells for {DAYS} days, start-up included",
        f"{measured}; pvlib {peer / 1e6:.3f} M: {rate / peer:.0f}×",
        "≥ 35×",
        rate >= 35 * peer,
    )


def _scaling(month: Cost, few_cells: Cost, few_days: Cost) -> list[Result]:
    by_cells, by_days, memory = (
        month.wall / few_cells.wall,
        month.wall / few_days.wall,
        month.peak / few_days.peak,
    )
    return [
        Result("ten times the cells: time", f"{by_cells:.1f}×", "≤ 11×", by_cells <= 11),
        Result("ten times the days: time", f"{by_days:.1f}×", "≤ 11×", by_days <= 11),
        Result("ten times the days: peak memory", f"{memory:.2f}×", "≤ 1.3×", memory <= 1.3),
    ]


def _bytes_a_row(out: Path, cells: int) -> Result:
    size = sum(file.stat().st_size for file in (out / "hourly").rglob("*.parquet"))
    return Result("its Parquet", f"{size / (cells * 24 * DAYS):.1f} bytes a row")


def _monthly_stages(month: Cost, scratch: Path, bbox: tuple[int, ...]) -> list[Result]:
    coarse = _write_coarse(scratch / "coarse.nc", Grid.covering(bbox, 1))
    stages = {
        "correct": ("--input", scratch / "out"),
        "downscale": ("--template", scratch / "out", "--coarse", coarse),
    }
    results = []
    for name, arguments in stages.items():
        stage = cost(name, *arguments, "--output", scratch / name)
        shutil.rmtree(scratch / name)
        measured = f"{stage.wall:.1f} s, {stage.wall / month.wall:.2f}× `run`; peak {stage.peak / 1e9:.2f} GB"
        results.append(Result(f"`{name}` on that month", measured, "≤ 2×", stage.wall <= 2 * month.wall))
    return results


def _write_coarse(path: Path, grid: Grid) -> Path:
    """Hourly GHI on 1° cells, with a clear-sky index that changes from day to day."""
    hours = np.arange(START, START + 24 * DAYS)
    index = np.random.default_rng(1).uniform(0.4, 1, (DAYS, grid.size)).repeat(24, axis=0)
    ghi = (hourly_sky(hours, load_place(grid)).ghi_clear * index).reshape(-1, grid.rows, grid.columns)
    axes = {
        "time": hours.astype("M8[h]").astype("M8[ns]"),
        "lat": grid.row_latitudes,
        "lon": grid.column_longitudes,
    }
    xr.Dataset({"ghi": (tuple(axes), ghi, {"units": "W m-2"})}, axes).to_netcdf(path, engine="h5netcdf")
    return path


def _glob(out: Path) -> str:
    return str(out / "hourly" / "**" / "*.parquet")
