"""kill -9 at seeded random moments, each followed by a restart.

A moment is counted in files written, plus some milliseconds. Drawn from the wall clock, most would fall
in the start-up, where nothing can be lost.
"""

import multiprocessing
import random
import signal
import time

import pandas as pd
import pytest

import heliobeam
from heliobeam import Flag
from heliobeam.schemas.time import label
from tests.support.archive import assert_same_rows, rows
from tests.support.live import AREA, LATENESS, deliver, hour_of, reasons, scan_time, shuffled, written_until
from tests.support.victim import work

pytestmark = pytest.mark.slow
KILLS = 20
KEYS = ["time", "latitude", "longitude"]


@pytest.fixture(scope="module")
def start():
    context, started = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["tests.support.victim"])

    def start(moment, command, *arguments, **keywords):
        writes = context.RawValue("i")
        started.append(context.Process(target=work, args=(command, arguments, keywords, writes, moment)))
        started[-1].start()
        return started[-1], writes

    yield start
    for process in started:
        process.kill()


def draw(chance, most_writes):
    return chance.randint(1, most_writes), chance.choice([0, chance.uniform(0, 0.02)])


def final_rows(output, expected, at_least):
    """How many final rows the folder has, once they have proved to be the right ones, once each."""
    if not list(output.glob("hourly/*/*")):
        assert not at_least
        return 0
    found = rows(output)
    assert not found.duplicated(KEYS).any()
    final = found[found["flags"] & Flag.PROVISIONAL == 0].reset_index(drop=True)
    pd.testing.assert_frame_equal(final, final[KEYS].merge(expected, how="left"), check_exact=True)
    assert len(final) >= at_least
    return len(final)


def test_run_loses_doubles_and_changes_no_row(start, archive, expected, tmp_path):
    chance, settings, written = random.Random(1), {"snow": archive.snow, **AREA}, []
    process, all_writes = start((0, 0), "run", archive.images, tmp_path / "whole", **settings)
    process.join()
    for trial in range(KILLS):
        output = tmp_path / f"trial-{trial}"
        process, _ = start(draw(chance, all_writes.value), "run", archive.images, output, **settings)
        process.join()
        assert process.exitcode == -signal.SIGKILL
        written.append(final_rows(output, expected, 0))
        heliobeam.run(archive.images, output, **settings)
        assert_same_rows(output, expected)
        assert reasons(output) == {}
    print("final rows at each kill:", written)
    assert len(set(written)) > 3


def test_stream_loses_doubles_and_changes_no_row(start, archive, expected, inbox, tmp_path):
    chance, output, written = random.Random(2), tmp_path / "out", [0]
    settings = {"snow": archive.snow, "lateness": LATENESS, "poll": 0.05, **AREA}
    arrivals, first, closed = shuffled(archive.files, seed=2), hour_of(archive.files[0]), 0
    for _ in range(KILLS):
        process, _ = start(draw(chance, 40), "stream", inbox, output, **settings)
        deadline = time.monotonic() + 120
        while process.is_alive():
            assert time.monotonic() < deadline, "the stream stalled, or the feed ran out"
            if arrivals and (closed <= first or written_until(output) >= closed):
                file, name = arrivals.pop(0)
                closed = max(closed, int(scan_time(deliver(file, inbox, name)) - LATENESS * 60) // 3600)
            process.join(0.02)
        assert process.exitcode == -signal.SIGKILL
        written.append(final_rows(output, expected, written[-1]))
    for file, name in arrivals:
        deliver(file, inbox, name)
    heliobeam.stream(inbox, output, idle_exit=0, **settings)
    print("final rows at each kill:", written[1:])
    assert_same_rows(output, expected)
    assert not [reason for reason in reasons(output).values() if "late" in reason]
    assert len(set(written)) > 3


@pytest.mark.parametrize("command", ["run", "stream"])
def test_no_forecast_or_subhourly_row_is_lost_or_changed(start, archive, tmp_path, command):
    chance, output, killed = random.Random(3), tmp_path / "out", 0
    settings = {"step": 15, "forecast": 60, "end": label(archive.scene.start + 36), **AREA}
    heliobeam.run(archive.images, tmp_path / "whole", **settings)
    for trial in range(KILLS):  # `run` starts its segment again, so it needs ever more writes to get further
        moment = draw(chance, 60) if command == "stream" else (15 * (trial + 1), 0)
        process, _ = start(moment, command, archive.images, output, **settings)
        process.join()
        if process.exitcode != -signal.SIGKILL:
            break
        killed += 1
    getattr(heliobeam, command)(archive.images, output, **settings)
    assert killed > 3
    for table in ("forecast", "subhourly"):
        pd.testing.assert_frame_equal(rows(output, table), rows(tmp_path / "whole", table), check_exact=True)
