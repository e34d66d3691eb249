"""One site's year and one hour's map, out of a simulated year of the United States."""

import statistics
import time
from collections.abc import Callable, Sized
from pathlib import Path

import duckdb

import heliobeam
from benchmarks.commands import cost
from benchmarks.month import CONUS, TENTH
from benchmarks.result import Result
from benchmarks.weather import hourly_scans
from heliobeam.io.imagery.frames import write_frames
from heliobeam.schemas.region import Grid

DAYS = 365
_SITE, _HOUR = "latitude = 37.05 and longitude = -97.05", "time = '2023-04-15 18:00:00+00'"


def measure(scratch: Path, quick: bool) -> list[Result]:
    grid, out = Grid.covering(TENTH if quick else CONUS, 0.1), scratch / "out"
    write_frames(scratch / "frames", grid, hourly_scans(grid, DAYS))
    cost("run", "--input", scratch / "frames", "--output", out)
    day, everything = f"{out}/hourly/2023-04/20230415T*", f"{out}/hourly/*/*.parquet"

    def query(files: str, where: str) -> Sized:
        return duckdb.connect().execute(f"from read_parquet(?) where {where}", [files]).df()

    def in_its_tile() -> Sized:
        names = duckdb.connect().execute(f"select filename[-17:] from read_parquet(?) where {_SITE}", [day])
        return query(f"{out}/hourly/*/*{names.fetchall()[0][0]}", _SITE)

    def lazy_map() -> Sized:
        return heliobeam.open_dataset(out).ghi.sel(time="2023-04-15T18:00").values.ravel()

    cases: dict[str, tuple[Callable[[], Sized], int]] = {
        "a site's year by `read_site`": (lambda: heliobeam.read_site(out, site=(37.05, -97.05)), 24 * DAYS),
        "a site's year by DuckDB, from its tile's files": (in_its_tile, 24 * DAYS),
        "a site's year by DuckDB, from all files": (lambda: query(everything, _SITE), 24 * DAYS),
        "an hour's GHI map by `open_dataset`": (lazy_map, grid.size),
        "an hour's map by DuckDB, from its day's files": (lambda: query(day, _HOUR), grid.size),
        "an hour's map by DuckDB, from all files": (lambda: query(everything, _HOUR), grid.size),
    }
    files = [file.stat().st_size for file in out.glob("hourly/*/*.parquet")]
    results = [Result(f"a year of {grid.size:,} cells", f"{sum(files) / 1e9:.1f} GB in {len(files):,} files")]
    for name, (read, rows) in cases.items():
        seconds = statistics.median(_seconds(read, rows) for _ in range(3))
        results.append(Result(name, f"{seconds:.2f} s", "≤ 1 s", seconds <= 1))
    return results


def _seconds(read: Callable[[], Sized], rows: int) -> float:
    start = time.perf_counter()
    if len(read()) != rows:
        raise RuntimeError("the query gave the wrong number of rows")
    return time.perf_counter() - start
