"""`stream` on simulated feeds: how soon an hour or a forecast can be read, and what 180 days leave."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

import heliobeam
from benchmarks.result import Result
from benchmarks.weather import START, hourly_scans
from heliobeam.io.imagery.frames import write_frames
from heliobeam.io.output.folder import is_output, read_manifest
from heliobeam.io.output.forecast import list_forecasts
from heliobeam.schemas.region import Grid
from heliobeam.schemas.time import label, parse_hour, to_datetime
from heliobeam.simulation.abi_writer import Sector, write_abi

POLL = 0.5  # seconds
MOST_DELAY = 5.0  # seconds, beyond the poll interval
MOST_FORECAST_DELAY = 10.0  # seconds, with it
MOST_GROWTH = 0.05
CONUS, CONUS_CELLS = "-125,25,-65,50", 150_000
SMALL = (-113.0, 39.0, -111.0, 41.0)  # 400 cells
_MIDNIGHT = parse_hour("2024-03-01")
_SCAN_INTERVAL = 0.7  # seconds; the real feed leaves 300
_PATIENCE = 600  # seconds
# Days go by in a fraction of a second here, and the pause for bulk copies would run them together.
_WITHOUT_SETTLING = (
    "import sys, heliobeam.streaming.closing as closing, heliobeam.cli.main as cli;"
    "closing.SETTLE_SECONDS = 0; sys.exit(cli.main())"
)


def measure(scratch: Path, quick: bool) -> list[Result]:
    return [
        *_delays(scratch / "delay", quick),
        _forecast_delay(scratch / "forecast", quick),
        _correction_delay(scratch / "correction", quick),
        *_growth(scratch / "growth", 8 if quick else 180),
    ]


class _Stream:
    """The command in a process of its own."""

    def __init__(self, folder: Path, program: list[str], flags: list[str]) -> None:
        self.feed, self.output = folder / "feed", folder / "out"
        self.feed.mkdir(parents=True, exist_ok=True)
        places = ["--watch", str(self.feed), "--output", str(self.output), "--lateness", "0", "--quiet"]
        self.process = subprocess.Popen(
            [sys.executable, *program, "stream", *places, *flags], stdout=subprocess.DEVNULL
        )

    def wait_for(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError("the stream has ended or stalled")
            time.sleep(0.01)

    def wait_for_hour(self, hour: int) -> None:
        folder = str(self.output)
        self.wait_for(lambda: is_output(folder) and read_manifest(folder).end >= hour)

    def megabytes(self) -> float:
        pages = int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


@contextmanager
def _streaming(folder: Path, program: list[str], *flags: str) -> Iterator[_Stream]:
    stream = _Stream(folder, program, list(flags))
    try:
        yield stream
    finally:
        stream.process.terminate()
        stream.process.wait()


def _delays(folder: Path, quick: bool) -> list[Result]:
    """The day's last hour is the slowest, since the whole of the day's file is written again."""
    sector, hour = Sector.conus(thin=8 if quick else 1), _MIDNIGHT + 23
    counts = _clouds(sector.shape)
    times = [
        (hour - 2) * 3600 + 60,
        (hour - 1) * 3600 + 60,
        *range(hour * 3600 + 60, hour * 3600 + 3700, 300),
    ]
    files = [Path(write_abi(folder / "scans", moment, sector, counts=counts)) for moment in times]
    what = f"12 scans of {files[0].stat().st_size / 1e6:.0f} MB"
    cases = {"one site": (["--site", "36.62,-116.02"], 1), "CONUS at 0.1°": (["--bbox", CONUS], CONUS_CELLS)}
    results = []
    for name, (region, cells) in cases.items():
        flags = [*region, "--start", label(_MIDNIGHT), "--poll", str(POLL)]
        with _streaming(folder / str(cells), ["-m", "heliobeam"], *flags) as stream:
            delay = _delay(stream, files, hour, cells)
        work = f"stream, {name}: from the scan that closes an hour ({what}) until its rows are read"
        limit = MOST_DELAY + POLL
        results.append(
            Result(work, f"{delay:.1f} s", f"≤ {limit:g} s, polling at {POLL:g} s", delay <= limit)
        )
    return results


def _delay(stream: _Stream, files: list[Path], hour: int, cells: int) -> float:
    for file in files[:3]:
        os.link(file, stream.feed / file.name)
    stream.wait_for_hour(hour)
    for file in files[3:-1]:
        os.link(file, stream.feed / file.name)
        time.sleep(_SCAN_INTERVAL)
    began = time.perf_counter()
    os.link(files[-1], stream.feed / files[-1].name)
    stream.wait_for_hour(hour + 1)
    table = ds.dataset(stream.output / "hourly").to_table(["ghi"], pc.field("time") == to_datetime(hour))
    delay = time.perf_counter() - began
    if table.num_rows != cells or not pc.max(table["ghi"]).as_py():
        raise RuntimeError("the closed hour lacks rows or values")
    return delay


def _forecast_delay(folder: Path, quick: bool) -> Result:
    """At noon. An hour's first scans are the slowest, since the hour before is still open."""
    sector, hour = Sector.conus(thin=8 if quick else 1), _MIDNIGHT + 18
    counts, times = _clouds(sector.shape), range(hour * 3600 + 60, (hour + 1) * 3600 + 1300, 300)
    shifted = (np.roll(counts, at * counts.shape[1] // 1000, axis=1) for at in range(len(times)))
    files = [
        Path(write_abi(folder / "scans", when, sector, counts=one))
        for when, one in zip(times, shifted, strict=True)
    ]
    small = Sector.conus(thin=16)
    for earlier in range(hour - 24, hour):  # each hour of the day that has seen the sun adds to the state
        write_abi(folder / "history", earlier * 3600 + 1800, small, counts=_clouds(small.shape))
    heliobeam.run(folder / "history", folder / "out", bbox=CONUS, end=label(hour))
    delays, flags = [], ["--forecast", "180", "--poll", str(POLL), "--lateness", "15"]
    with _streaming(folder, ["-m", "heliobeam"], *flags) as stream:
        for count, file in enumerate(files, 1):
            began = time.perf_counter()
            os.link(file, stream.feed / file.name)
            stream.wait_for(lambda count=count: len(list_forecasts(str(stream.output))) == count)
            table = pq.read_table(max(stream.output.glob("forecast/*/*.parquet")))
            delays.append(time.perf_counter() - began)
            if table.num_rows != 12 * CONUS_CELLS or not pc.max(table["ghi"]).as_py():
                raise RuntimeError("the forecast lacks rows or values")
            time.sleep(_SCAN_INTERVAL)
    delays = delays[2:]  # the first two wait for the process to start, and to load or compile its loops
    return Result(
        f"stream, CONUS at 0.1°: from each of {len(delays)} scans until its 3-hour forecast is read",
        f"median {np.median(delays):.1f} s, most {max(delays):.1f} s",
        f"≤ {MOST_FORECAST_DELAY:g} s",
        max(delays) <= MOST_FORECAST_DELAY,
    )


def _correction_delay(folder: Path, quick: bool) -> Result:
    """A month ends, and hours close seconds apart while it is corrected. In real time few would meet it."""
    bbox, first = ",".join(map(str, SMALL)) if quick else CONUS, START + 24 * 30
    grid, sector = Grid.covering(tuple(map(float, bbox.split(","))), 0.1), Sector.conus(thin=8)
    write_frames(folder / "frames", grid, hourly_scans(grid, 30))
    heliobeam.run(folder / "frames", folder / "plain" / "out", start=label(START), end=label(first))
    shutil.copytree(folder / "plain", folder / "correcting")
    counts, hours = _clouds(sector.shape), range(first, first + 24)
    files = [Path(write_abi(folder / "scans", hour * 3600 + 1800, sector, counts=counts)) for hour in hours]

    def delays(name: str, *flags: str) -> Iterator[tuple[float, bool]]:
        """Each hour's, and whether a month had been corrected before it."""
        with _streaming(folder / name, ["-m", "heliobeam"], "--poll", str(POLL), *flags) as stream:
            ended = stream.output / "state" / "correction-round.avro"
            for hour, file in zip(hours, files, strict=True):
                is_corrected, began = ended.exists(), time.perf_counter()
                os.link(file, stream.feed / file.name)
                stream.wait_for_hour(hour)
                yield time.perf_counter() - began, is_corrected
                time.sleep(_SCAN_INTERVAL)
            if flags:
                stream.wait_for(ended.exists)

    plain, _ = np.transpose(list(delays("plain")))
    correcting, was_done = np.transpose(list(delays("correcting", "--correct")))
    during = (was_done == 0) & (np.array(hours) > first + 2)  # the month ends two hours later in the west
    added = (correcting - plain)[during]
    return Result(
        f"stream, {grid.size:,} cells: what a month's correction adds to each of {added.size} hours' delays",
        f"median {np.median(added):.1f} s, most {added.max():.1f} s, to {np.median(plain[during]):.1f} s",
        f"≤ {MOST_DELAY:g} s",
        added.max() <= MOST_DELAY,
    )


def _clouds(shape: tuple[int, int]) -> np.ndarray:
    """Counts that are as hard to compress as a real scan's."""
    chance = np.random.default_rng(0)
    patches = np.kron(chance.integers(300, 1500, (20, 20)), np.ones((50, 50), int))
    patch = (patches + chance.integers(0, 32, patches.shape)).astype(np.int16)
    return np.tile(patch, (6, 10))[: shape[0], : shape[1]]


def _growth(folder: Path, days: int) -> list[Result]:
    """A scan every four hours and a checkpoint every day. No file is ever taken from the feed."""
    sector, chance = Sector.covering(SMALL, thin=8), np.random.default_rng(0)
    memory, state = [], []
    flags = ["--bbox", ",".join(map(str, SMALL)), "--poll", "0.02"]
    with _streaming(folder, ["-c", _WITHOUT_SETTLING], *flags) as stream:
        for first in range(_MIDNIGHT, _MIDNIGHT + 24 * days, 24):
            for hour in range(first, first + 24, 4):
                reflectance = chance.uniform(0.05, 0.4, sector.shape)
                write_abi(stream.feed, hour * 3600 + 1800, sector, reflectance=reflectance)
            stream.wait_for_hour(hour)
            memory.append(stream.megabytes())
            state.append(sum(file.stat().st_size for file in stream.output.glob("state/tile*")) / 1e3)
    return [_trend("memory", memory, "MB", days), _trend("checkpointed state", state, "kB", days)]


def _trend(name: str, samples: list[float], unit: str, days: int) -> Result:
    """The second third of the days against the last: the first fills the model's 60-day window."""
    _, middle, last = (part.max() for part in np.array_split(np.array(samples), 3))
    return Result(
        f"stream, 400 cells: most {name} in the middle and the last third of {days} simulated days",
        f"{middle:.0f} {unit}, {last:.0f} {unit}",
        f"flat, within {MOST_GROWTH:.0%}",
        bool(last <= middle * (1 + MOST_GROWTH)),
    )
