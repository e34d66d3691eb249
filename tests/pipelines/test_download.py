"""A long download by `run`: what it tells, what an interruption loses, and an outage."""

import logging
import re
import threading
from collections import Counter

import pytest

from heliobeam import HeliobeamError, run
from heliobeam.io import progress
from heliobeam.io.imagery import download
from heliobeam.io.output.folder import read_manifest
from heliobeam.io.store.base import ATTEMPTS
from heliobeam.pipelines.job import Workspace
from tests.support.archive import BBOX, BUCKET, assert_same_rows, publish, rows, write_archive

SOURCE = f"{BUCKET}/ABI-L1b-RadC"
JOB = {"bbox": BBOX, "tile_size": 4, "start": "2024-03-20T12", "end": "2024-03-22"}  # one segment


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("images"), "2024-03-20", per_hour=2)


@pytest.fixture(scope="module")
def expected(images, tmp_path_factory):
    run(images, output := tmp_path_factory.mktemp("expected"), **JOB)
    return rows(output)


@pytest.fixture
def names(gcs, images):
    """Of the files in the bucket, in time order."""
    return [uri.rpartition("/")[2] for uri in publish(gcs, images)]


def reads(server):
    return [exchange for exchange in server.proxy.log if "alt=media" in exchange.path]


def hold(server, name, until):
    """Keep a file's requests waiting until an event."""
    forward = server.proxy.forward

    def held(method, path, *rest):
        if name in path and not until.wait(30):
            server.proxy.fail(1, ["denied"])
        return forward(method, path, *rest)

    server.proxy.forward = held


def test_it_tells_its_size_and_then_its_rate_and_the_time_left(gcs, names, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    with caplog.at_level(logging.INFO, "heliobeam"):
        images = run(SOURCE, tmp_path, **JOB).counts["images"]
    size, unit, files = re.search(r"Fetching about ([\d.]+) ([kM])B from (\d+) files", caplog.text).groups()
    moved = sum(exchange.size for exchange in reads(gcs))
    assert 0.4 * moved < float(size) * {"k": 1e3, "M": 1e6}[unit] <= moved  # which includes headers
    assert images - 2 <= int(files) <= images  # the last hour is drafted apart
    assert re.search(r"(?s)Fetching.* %, [\d.]+ [kM]B at [\d.]+ [kM]B/s, \d+ s left", caplog.text)


def test_a_file_that_is_slow_holds_up_no_later_one_and_none_needs_a_stat(gcs, names, tmp_path):
    forward, last_has_come = gcs.proxy.forward, threading.Event()

    def noting(method, path, *rest):
        if names[-6] in path:  # of the next day, and so of another task
            last_has_come.set()
        return forward(method, path, *rest)

    gcs.proxy.forward = noting
    hold(gcs, names[5], last_has_come)
    run(SOURCE, tmp_path, **JOB)
    assert all("alt=media" in exchange.path for exchange in gcs.proxy.log if ".nc" in exchange.path)


@pytest.mark.parametrize("is_recorded", [True, False], ids=["after the manifest", "before it"])
def test_an_interruption_keeps_what_came_before_a_slow_file(
    gcs, names, expected, tmp_path, monkeypatch, is_recorded
):
    """The second run cuts its segments elsewhere, and its tiles may be ahead of the manifest."""
    record, interrupted = Workspace.record, threading.Event()

    def interrupting(self, **changes):
        is_late = changes.get("next_hour", 0) > self.manifest.start + 8
        if is_recorded or not is_late:
            record(self, **changes)
        if is_late:
            raise KeyboardInterrupt

    hold(gcs, names[30], interrupted)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(download, "CHECKPOINT_SECONDS", 0.5)
        patch.setattr(Workspace, "record", interrupting)
        run(SOURCE, tmp_path, **JOB)
    interrupted.set()
    kept = read_manifest(str(tmp_path))
    assert (kept.start + 8 < kept.end < kept.start + 36) == is_recorded

    gcs.proxy.log.clear()
    run(SOURCE, tmp_path, **JOB)
    assert_same_rows(tmp_path, expected)
    assert not is_recorded or not [e for e in reads(gcs) if any(name in e.path for name in names[1:10])]


def test_an_outage_that_outlasts_the_usual_attempts_is_waited_out(gcs, names, expected, tmp_path, caplog):
    attempts = Counter()

    def outage(line):
        if len(reads(gcs)) > 20 and max(attempts.values(), default=0) < 2 * ATTEMPTS:
            attempts[line] += 1
            return "hang up"

    gcs.proxy.choose_fault = outage
    run(SOURCE, tmp_path, **JOB)
    assert max(attempts.values()) == 2 * ATTEMPTS and caplog.text.count("trying for up to") == 1
    assert_same_rows(tmp_path, expected)
    assert not (tmp_path / "rejected").exists()


def test_a_bucket_that_has_never_answered_is_not_waited_for(gcs, tmp_path):
    gcs.proxy.fail(1, ["hang up"])
    with pytest.raises(HeliobeamError, match=f"{ATTEMPTS} times in a row"):
        run(SOURCE, tmp_path, **JOB)
