"""The wait for a small job: help, and one site's real pixels, from an empty cache of compiled code."""

import statistics
from pathlib import Path

from benchmarks.commands import cost
from benchmarks.data import DATA
from benchmarks.result import Result


def measure(scratch: Path, quick: bool) -> list[Result]:
    wait = statistics.median(cost("--help").wall for _ in range(5))
    results = [Result("`heliobeam --help`", f"{wait:.2f} s", "≤ 0.3 s", wait <= 0.3)]
    pixels = DATA / "desert-rock" / "pixels.csv"
    if not pixels.exists():
        return [*results, Result("the Desert Rock run", "not measured: set HELIOBEAM_TEST_DATA")]
    for model in ("adaptive", "suny-2002"):
        words, cache = ("run", "--input", pixels, "--model", model, "--output"), str(scratch / model)
        first, later = (cost(*words, scratch / f"{model}-{n}", NUMBA_CACHE_DIR=cache).wall for n in range(2))
        measured = f"{later:.1f} s; {first:.1f} s the first time"
        results.append(
            Result(f"the Desert Rock run, `{model}`", measured, "≤ 8 s, both", max(first, later) <= 8)
        )
    return results
