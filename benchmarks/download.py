"""A site-year, and a state, through the simulated link of `benchmarks.link`.

The year is scaled from a month, by the files that `--dry-run` counts in each. With HELIOBEAM_BENCH_YEAR set,
it is run whole as well.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import requests
import urllib3

import heliobeam
from benchmarks.archive import FOLDER, write_archive
from benchmarks.commands import cost
from benchmarks.data import DATA
from benchmarks.link import Link, serving
from benchmarks.result import Result
from heliobeam.io.store import buckets, plain_http

BUCKET = f"gs://gcp-public-data-goes-16/{FOLDER}"
# The README's site lies where four chunks of band 2 meet, which is the worst case. The other is in two.
SITES = {"Penn State": "40.72,-77.93", "Bondville": "40.05,-88.37"}
COLORADO = (-109, 37, -102, 41)
YEAR, MONTH = ("2023", "2024"), ("2023-04-09", "2023-04-10")  # each has 30 days of warm-up before it
_MOST_SECONDS, _MOST_BYTES, _MOST_CPU = 7 * 60, 3.5e9, 0.010


class Run(NamedTuple):
    wall: float
    cpu: float
    bytes: float
    requests: float
    files: float


def measure(scratch: Path, quick: bool) -> list[Result]:
    if not (DATA / "abi").is_dir():
        return [Result("a site-year", "not measured: it needs the real data; set HELIOBEAM_TEST_DATA")]
    with serving(write_archive(DATA, scratch / "archive")) as link:
        sites = list(SITES.items())[: 1 if quick else None]
        years = [result for site in sites for result in _site_year(link, scratch, *site)]
        return [*years, _state(link, scratch, 1 if quick else 3), _clients(link)]


def _run(link: Link, output: Path, *input_and_flags: object) -> Run:
    link.traffic()
    words = "run", "--output", output, "--images-per-hour", 2, "--input", *input_and_flags
    wall, cpu, _ = cost(*words, **link.environment)
    return Run(wall, cpu, **link.traffic())


def _site_year(link: Link, scratch: Path, name: str, site: str) -> list[Result]:
    def run(output: str, source: str, *period: str) -> Run:
        flags = ["--start", period[0], "--end", period[1]] if period else []
        return _run(link, scratch / name / output, source, "--site", site, *flags)

    # One hour shows what a run costs however short it is. The first may have to compile.
    fixed = [run(output, f"{BUCKET}/2023/090/18") for output in ("compiling", "hour")][1]
    month = run("month", "goes-east", *MONTH)
    with mock.patch.dict(os.environ, link.environment):
        options = {"site": site, "start": YEAR[0], "end": YEAR[1], "images_per_hour": 2, "dry_run": True}
        files = heliobeam.run("goes-east", scratch / "none", **options).counts["files"]
    times = (files - fixed.files) / (month.files - fixed.files)
    year = Run(*(once + (more - once) * times for once, more in zip(fixed, month, strict=True)))
    results = _verdicts(f"a year at {name}, scaled from 31 days ({month.wall:.0f} s)", year)
    if os.environ.get("HELIOBEAM_BENCH_YEAR"):
        results += _verdicts(f"a year at {name}, run whole", run("year", "goes-east", *YEAR))
    return results


def _verdicts(work: str, year: Run) -> list[Result]:
    moved = f"{year.bytes / 1e9:.2f} GB in {year.requests:,.0f} requests"
    cpu = year.cpu / year.files
    return [
        Result(
            f"{work}, at 80 ms and 100 Mbit/s",
            f"{year.wall / 60:.1f} min",
            "≤ 7 min",
            year.wall <= _MOST_SECONDS,
        ),
        Result("the same, fetched", moved, "≤ 3.5 GB", year.bytes <= _MOST_BYTES),
        Result(
            f"the same, CPU for each of {year.files:,.0f} files",
            f"{cpu * 1e3:.1f} ms",
            "≤ 10 ms",
            cpu <= _MOST_CPU,
        ),
    ]


def _state(link: Link, scratch: Path, days: int) -> Result:
    places = np.random.default_rng(0).uniform(COLORADO[:2], COLORADO[2:], (50, 2))
    table = scratch / "sites.csv"
    table.write_text("longitude,latitude\n" + "".join(f"{east:.3f},{north:.3f}\n" for east, north in places))
    sources = [f"{BUCKET}/2023/{91 + day:03}/*" for day in range(days)]
    grid = _run(link, scratch / "grid", *sources, "--bbox", ",".join(map(str, COLORADO)))
    sites = _run(link, scratch / "sites", *sources, "--sites", table)
    texts = [
        f"{r.wall:.1f} s, {r.cpu:.1f} CPU-s, {r.bytes / 1e6:.0f} MB, {r.requests:,} requests"
        for r in (sites, grid)
    ]
    return Result(
        f"50 sites in Colorado for {days} days, beside its grid",
        "; the grid ".join(texts),
        "no more time or bytes",
        sites.wall <= grid.wall and sites.bytes <= grid.bytes,
    )


def _clients(link: Link) -> Result:
    """The reason for `plain_http`."""
    with mock.patch.dict(os.environ, link.environment):
        uri = buckets.listing(f"{BUCKET}/2023/090/18/", hint="**C02_G*")[0][0].uri
        (gcs, key), (s3, _) = buckets.locate(uri), buckets.locate("s3://noaa-goes16")
    url, headers, session = f"{link.url}/b/{key}", {"Range": "bytes=0-4095"}, requests.Session()
    session.mount("http://", requests.adapters.HTTPAdapter(pool_maxsize=64))
    pool = urllib3.PoolManager(maxsize=64)
    times = {
        "heliobeam": _cpu(lambda: gcs.read(key, (0, 4096), "1")),
        "urllib3": _cpu(lambda: pool.request("GET", url, headers=headers)),
        "requests": _cpu(lambda: session.get(url, headers=headers)),
    }
    with mock.patch.object(plain_http.PlainHttp, "get", lambda *_, **__: None):
        times["google-cloud-storage"] = _cpu(lambda: gcs.read(key, (0, 4096), "1"))
        times["boto3"] = _cpu(lambda: s3.read(key, (0, 4096), '"1"'))
    measured = ", ".join(f"{name} {seconds * 1e3:.2f} ms" for name, seconds in times.items())
    return Result("CPU for a request of 4 kB, 64 at once", measured)


def _cpu(request: Callable[[], object], count: int = 1500) -> float:
    with ThreadPoolExecutor(64) as pool:
        list(pool.map(lambda _: request(), range(64)))  # connects
        began = time.process_time()
        list(pool.map(lambda _: request(), range(count)))
        return (time.process_time() - began) / count
