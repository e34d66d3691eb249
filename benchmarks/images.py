"""`run` on full-size band 2 images, beside Satpy and beside inflating the same chunks.

The peers run in the interpreter that HELIOBEAM_PEER_PYTHON names, or else in this one.
"""

import importlib.util
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import h5py
from isal import isal_zlib

import heliobeam
from benchmarks.commands import cost
from benchmarks.data import DATA
from benchmarks.result import Result
from heliobeam.io.imagery.abi import fixed_grid
from heliobeam.schemas.region import Grid
from heliobeam.science.gridding.averaging import lay_out
from heliobeam.simulation.abi_writer import Sector
from tests.support.tiled import SOURCE, write_tiled_series

CONUS = (-125, 25, -65, 50)
START = datetime(2019, 7, 28, 14, tzinfo=UTC).timestamp()  # the whole region is lit for ten hours
PEER = os.environ.get("HELIOBEAM_PEER_PYTHON", sys.executable)
WALL, CPU = "`run`, hourly CONUS images to 0.1° Parquet, wall time for each further one", "the same, CPU time"
_MOST_BYTES = 3e9


def measure(scratch: Path, quick: bool) -> list[Result]:
    if not (DATA / "abi" / SOURCE).exists():
        return [Result(WALL, f"not measured: it needs {SOURCE}; set HELIOBEAM_TEST_DATA")]
    folder = scratch / "full-size"
    try:
        return _conus(folder, quick) + _full_disk(folder, quick)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _conus(folder: Path, quick: bool) -> list[Result]:
    """At one image an hour, each bears a whole hour of the model and of Parquet."""
    times = [START + 60 + 3600 * scan for scan in range(10)]
    paths = write_tiled_series(DATA, folder / "conus", times, Sector.conus())
    chunks = _chunks_touched(paths[0])
    _run(paths[:1], folder)  # imports, compiles and navigates
    samples = [(*_each_further(paths, folder), _inflate(chunks)) for _ in range(1 if quick else 9)]
    wall, cpu, isal = map(statistics.median, zip(*samples, strict=True))
    inflating = f"{cpu:.3f} s; isal on the same {len(chunks)} chunks {isal:.3f} s: {cpu / isal:.2f}×"
    return [
        _beside_satpy(paths, wall, "bucket_avg", 45, folder),
        _beside_satpy(paths, wall, "nearest", 4, folder),
        Result(CPU, inflating, "≤ 1.4×", cpu <= 1.4 * isal),
    ]


def _each_further(paths: list[str], folder: Path) -> tuple[float, float]:
    """Wall and CPU seconds for each image after the first two."""
    short, long = _run(paths[:2], folder), _run(paths, folder)
    return (long[0] - short[0]) / (len(paths) - 2), (long[1] - short[1]) / (len(paths) - 2)


def _run(paths: list[str], folder: Path) -> tuple[float, float]:
    shutil.rmtree(folder / "out", ignore_errors=True)
    wall, cpu = time.perf_counter(), time.process_time()
    summary = heliobeam.run(paths, folder / "out", bbox=CONUS)
    taken = time.perf_counter() - wall, time.process_time() - cpu
    if (summary.counts["images"], summary.counts["rejected"]) != (len(paths), 0):
        raise RuntimeError(f"not every image was used: {summary}")
    return taken


def _chunks_touched(path: str) -> list[bytes]:
    """The stored chunks of radiance that the grid needs. Those of the quality flags are not counted."""
    with h5py.File(path) as file:
        layout = lay_out(fixed_grid(path, file), Grid.covering(CONUS, 0.1), file["Rad"].chunks)
        return [file["Rad"].id.read_direct_chunk(corner)[1] for corner in layout.runs]


def _inflate(chunks: list[bytes]) -> float:
    def once() -> float:
        start = time.process_time()
        for chunk in chunks:
            isal_zlib.decompress(chunk, bufsize=2 * 250 * 250 + 1)
        return time.process_time() - start

    return statistics.median(once() for _ in range(5))


def _beside_satpy(paths: list[str], wall: float, resampler: str, times: int, folder: Path) -> Result:
    work, target = f"{WALL}, beside Satpy's `{resampler}`", f"≥ {times}× faster"
    if sys.executable == PEER and not importlib.util.find_spec("satpy"):
        return Result(work, f"{wall:.3f} s; Satpy is not installed (set HELIOBEAM_PEER_PYTHON)", target)
    script = Path(__file__).parent / "peers" / "satpy_resample.py"
    command = [PEER, script, resampler, json.dumps(CONUS), folder / "satpy", *paths[:3]]
    peer = float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
    return Result(
        work, f"{wall:.3f} s; Satpy {peer:.2f} s: {peer / wall:.1f}× faster", target, peer >= times * wall
    )


def _full_disk(folder: Path, quick: bool) -> list[Result]:
    shutil.rmtree(folder / "conus")
    times = [START + 20 + 600 * scan for scan in range(2 if quick else 6)]
    write_tiled_series(DATA, folder / "disk", times, Sector.full_disk())
    seconds, _, peak = cost("run", "--input", str(folder / "disk"), "--output", str(folder / "whole"))
    work = f"peak memory, `run` of {len(times)} full-disk images onto the whole disk at 0.1°"
    return [Result(work, f"{peak / 1e9:.2f} GB, in {seconds:.0f} s", "≤ 3 GB", peak <= _MOST_BYTES)]
