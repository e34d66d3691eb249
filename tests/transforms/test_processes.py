"""A large `run` shares its tiles among processes. Here a small one is made to."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from heliobeam import HeliobeamError, InputError, run
from heliobeam.pipelines import archive
from heliobeam.schemas.region import Grid, Tiling
from heliobeam.transforms import processes
from tests.support.archive import BBOX, assert_same_rows, rows, write_archive

JOB = {"bbox": BBOX, "tile_size": 4}  # four tiles


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("images"), per_hour=2)


@pytest.fixture(scope="module")
def expected(images, tmp_path_factory):
    run(images, output := tmp_path_factory.mktemp("expected"), **JOB)
    return rows(output)


@pytest.fixture
def started(monkeypatch):
    """Every run gets two processes, which are listed here."""
    found, start = [], subprocess.Popen
    monkeypatch.setattr(processes, "CELL_HOURS_EACH", 1)
    monkeypatch.setattr(processes, "usable_cores", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: found.append(start(*a, **k)) or found[-1])
    yield found
    assert all(process.poll() is not None for process in found)


def test_their_number_follows_the_cores_the_tiles_and_the_work(monkeypatch):
    monkeypatch.setattr(processes, "usable_cores", lambda: 8)
    conus = Grid.covering((-125, 25, -65, 50), 0.1)
    assert [processes.process_count(Tiling(conus), hours) for hours in (24, 240, 720)] == [0, 3, 8]
    assert processes.process_count(Tiling(conus, 300), 720) == 2


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (2, {}),
        pytest.param(3, {"step": 15, "forecast": 30, "keep_images": True}, marks=pytest.mark.slow),
        pytest.param(2, {"model": "suny-2002"}, marks=pytest.mark.slow),
    ],
)
def test_they_write_the_same_files_and_counts(images, tmp_path, started, monkeypatch, count, options):
    times = pd.date_range("2024-03-31", periods=72, freq="h", tz="UTC")
    aerosol = pd.Series(np.linspace(0.05, 1, times.size), times) if "step" in options else None

    def result(cores):
        monkeypatch.setattr(processes, "usable_cores", lambda: cores)
        counts = run(images, out := tmp_path / str(cores), **JOB, **options, aerosol=aerosol).counts
        return counts, {path.relative_to(out): path.read_bytes() for path in out.rglob("*.parquet")}

    alone = result(1)
    assert not started and len(alone[1]) >= 8
    assert result(count) == alone and len(started) == count


def test_their_warnings_and_errors_are_the_commands(tmp_path, started, caplog):
    times = pd.date_range("2024-03-01 15:30", periods=30, freq="h", tz="UTC")
    places = pd.DataFrame({"latitude": [40.05, 40.15], "longitude": -112.05, "reflectance": 0.1})
    places.merge(pd.DataFrame({"time": times}), how="cross").to_csv(table := tmp_path / "in.csv", index=False)
    run(table, out := tmp_path / "out", tile_size=1, end="2024-03-02")
    assert len(started) == 2 and caplog.text.count("the position of the satellite is unknown") == 1

    (file := max(out.glob("hourly/*/*"))).unlink()
    file.mkdir()
    with pytest.raises(InputError, match=f"{file.name}: is a folder"):
        run(table, out)


@pytest.mark.slow
def test_one_that_is_killed_stops_the_run_which_then_continues(
    images, expected, tmp_path, started, monkeypatch
):
    within = archive.Archive.within

    def killing(self, start, end, catch_up=False):
        if not catch_up:  # in the second month
            started[1].kill()
        return within(self, start, end, catch_up)

    with monkeypatch.context() as patch, pytest.raises(HeliobeamError, match="ended with status -9; repeat"):
        patch.setattr(archive.Archive, "within", killing)
        run(images, tmp_path, **JOB)
    run(images, tmp_path, **JOB)
    assert_same_rows(tmp_path, expected)


@pytest.mark.slow
def test_they_write_to_a_bucket_under_the_commands_lock(gcs, images, expected, tmp_path, started):
    run(images, output := gcs.bucket("mine") + "/utah", **JOB)
    assert_same_rows(gcs.get_folder(output, tmp_path), expected)
    assert len(started) == 2 and not gcs.uris(f"{output}/.")


@pytest.mark.slow
def test_a_script_needs_no_guard_and_when_it_is_killed_they_end(images, expected, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import heliobeam, heliobeam.transforms.processes as p, heliobeam.pipelines.job as job, time\n"
        "p.CELL_HOURS_EACH, p.usable_cores = 1, lambda: 2\n"
        "record = job.Workspace.record\n"
        "def stall(self, **new):\n"
        "    record(self, **new)\n"
        "    'end' in new and 'next_hour' in new and (print(flush=True), time.sleep(60))\n"
        "job.Workspace.record = stall\n"
        f"heliobeam.run({str(images)!r}, {str(tmp_path / 'out')!r}, **{JOB!r})\n"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE) as command:
        assert command.stdout.readline() == b"\n"
        children = Path(f"/proc/{command.pid}/task/{command.pid}/children").read_text().split()
        assert len(children) == 2 and "apache_beam" not in Path(f"/proc/{children[0]}/maps").read_text()
        os.kill(command.pid, signal.SIGKILL)
    for _ in range(600):
        try:
            run(images, tmp_path / "out", **JOB)
            break
        except HeliobeamError:  # they have the lock until they end
            time.sleep(0.1)
    assert_same_rows(tmp_path / "out", expected)
