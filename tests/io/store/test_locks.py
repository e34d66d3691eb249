import errno
import json
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from heliobeam.io import store
from heliobeam.io.store import locks
from heliobeam.schemas.errors import HeliobeamError, InputError, StoreError

HOLD = """
import sys
from heliobeam.io import store
store.locks.TERM = 0.6
with store.locked(sys.argv[1]):
    print(flush=True)
    sys.stdin.read()
"""
ELSEWHERE = json.dumps(
    {"format_version": 1, "token": "t", "host": "far", "pid": 7, "pid_space": "far"}
).encode()


SUBMIT = """
import pickle, sys
from heliobeam.io import store
store.locks.TERM = 0.6
with store.locked(sys.argv[1]):
    print(pickle.dumps(store.share_locks(outlives=True)).hex(), flush=True)
    sys.stdin.read()
"""
WORK = """
import pickle, sys
from heliobeam.io import store
store.locks.TERM = 0.6
locks = pickle.loads(bytes.fromhex(sys.argv[2]))
print(flush=True)
for line in sys.stdin:
    try:
        store.write_bytes(sys.argv[1] + "/x", line.strip().encode())
        print("written", flush=True)
    except store.locks.StoreError as error:
        print(error, flush=True)
"""


@pytest.fixture(params=["disk", "gcs", "writable_s3"])
def folder(request, tmp_path):
    if request.param == "disk":
        return f"{tmp_path}/a/out"
    return request.getfixturevalue(request.param).bucket("bkt") + "/out"


@pytest.fixture(params=["gcs", "writable_s3"])
def server(request):
    return request.getfixturevalue(request.param)


@contextmanager
def other_process(*arguments, script=HOLD):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, *arguments], **pipes) as process:
        process.first_line = process.stdout.readline()
        assert process.first_line
        yield process


def ask_to_write(worker, text):
    print(text, file=worker.stdin, flush=True)
    return worker.stdout.readline().strip()


@contextmanager
def as_worker(folder):
    """This process, as a worker of a job whose submitter has gone."""
    with store.locked(folder):
        shares = pickle.dumps(store.share_locks(outlives=True, term=900))
        store.leave_locks()
    held = pickle.loads(shares)
    yield held[0].joined, shares
    held[0].joined.leave()
    held[0].joined.release()
    locks._joined.clear()


def take(folder):
    with store.locked(folder):
        store.write_bytes(f"{folder}/x", b"mine")


def test_a_second_process_is_refused_until_the_first_is_killed(folder, monkeypatch):
    monkeypatch.setattr(locks, "TERM", 20)
    with other_process(folder) as process:
        with pytest.raises(
            HeliobeamError, match=rf"out: another job is writing here \(process {process.pid} on"
        ):
            take(folder)
        process.kill()
    monkeypatch.setattr(locks, "time", type("Clock", (), {"time": time.time}))  # any wait would fail
    take(folder)
    assert not store.exists(f"{folder}/.lock")


def test_a_thread_may_nest_locks_and_other_threads_get_only_subfolders(folder):
    with store.locked(folder), ThreadPoolExecutor(1) as pool:
        take(f"{folder}/")
        take(f"{folder}/corrected")
        pool.submit(take, f"{folder}/corrected").result()
        assert store.exists(f"{folder}/.lock")
        with pytest.raises(HeliobeamError, match="another job is writing here"):
            pool.submit(take, folder).result()


def test_a_job_that_fails_at_once_leaves_nothing(tmp_path):
    with pytest.raises(InputError), store.locked(f"{tmp_path}/a/b"):
        raise InputError("no input")
    assert list(tmp_path.iterdir()) == []


def test_a_disk_without_locks_is_used_with_a_warning(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    take(str(tmp_path))
    assert "can't be locked (No locks available)" in caplog.text and (tmp_path / "x").exists()


def test_a_link_to_a_locked_folder_is_locked_too(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "out")
    with store.locked(f"{tmp_path}/out"), pytest.raises(HeliobeamError, match="another job"):
        take(f"{tmp_path}/link")


def test_of_many_that_find_a_dead_lease_one_gets_it(gcs, monkeypatch):
    monkeypatch.setattr(locks, "TERM", 1.5)
    gcs.put("gs://b/out/.lock", ELSEWHERE)
    leases, together = [locks.Lease("gs://b/out") for _ in range(4)], threading.Barrier(4)

    def contend(contender):
        together.wait()
        contender.acquire()

    with ThreadPoolExecutor(4) as pool:
        errors = [future.exception() for future in [pool.submit(contend, one) for one in leases]]
    assert errors.count(None) == 1
    assert all("another job is writing here" in str(error) for error in errors if error)
    leases[errors.index(None)].release()
    assert gcs.uris("gs://b/") == []


def test_a_holder_that_lost_its_lease_writes_no_more_and_leaves_the_new_lock(gcs, monkeypatch):
    with store.locked(gcs.bucket("b") + "/out"):
        gcs.put("gs://b/out/.lock", ELSEWHERE)
        monkeypatch.setattr(locks, "TERM", 0)  # as if it had slept
        with pytest.raises(StoreError, match="another job took over its lock"):
            store.write_bytes("gs://b/out/hourly/x", b"late")
    assert gcs.uris("gs://b/") == ["gs://b/out/.lock"]
    assert gcs.get("gs://b/out/.lock") == ELSEWHERE


def test_a_lease_survives_writes_whose_answers_are_lost(gcs, monkeypatch):
    monkeypatch.setattr(locks, "TERM", 20)
    monkeypatch.setattr(locks.Lease, "confirm", lambda self, _: self.keep())
    gcs.proxy.fail(0.3, ["answer lost"])
    for _ in range(8):
        take(gcs.bucket("b") + "/out")
    assert sum("ifGenerationMatch" in e.path and e.method == "POST" for e in gcs.proxy.log if e.fault) > 2
    assert gcs.uris("gs://b/") == ["gs://b/out/x"]


def test_output_to_a_bucket_that_is_not_there_fails_before_any_work(gcs):
    with pytest.raises(InputError, match="gs://nowhere/out: no such bucket"):
        take("gs://nowhere/out")


@pytest.mark.slow
def test_a_job_keeps_the_lock_when_its_submitter_is_killed(folder, monkeypatch):
    monkeypatch.setattr(locks, "TERM", 20)
    with (
        other_process(folder, script=SUBMIT) as submitter,
        other_process(folder, submitter.first_line, script=WORK) as worker,
    ):
        submitter.kill()
        submitter.wait()
        with pytest.raises(HeliobeamError, match=rf"writing here \(a job of process {submitter.pid} on"):
            take(folder)
        assert ask_to_write(worker, "the job's") == "written"
    monkeypatch.setattr(locks, "TERM", 0.3)
    take(folder)
    assert store.read_bytes(f"{folder}/x") == b"mine"


@pytest.mark.slow
def test_a_worker_writes_nothing_once_its_job_has_given_up_the_lock(folder):
    with store.locked(folder), ExitStack() as stack:
        shares = pickle.dumps(store.share_locks(outlives=True))
        worker = stack.enter_context(other_process(folder, shares.hex(), script=WORK))
        assert ask_to_write(worker, "early") == "written"
        stack = stack.pop_all()
    with stack:
        take(folder)
        assert "so this one stops" in ask_to_write(worker, "late")
    assert store.read_bytes(f"{folder}/x") == b"mine"
    with pytest.raises(StoreError, match="so this one stops"):
        pickle.loads(shares)


@pytest.mark.parametrize("before", [None, b"old"])
def test_a_writer_that_sleeps_after_confirming_its_lease_overwrites_nothing(server, before, monkeypatch):
    folder, confirm = server.bucket("bkt") + "/out", locks.Lease.confirm

    def overtaken(lease, replacing):
        confirm(lease, replacing)
        server.put(f"{folder}/.lock", ELSEWHERE)
        server.put(f"{folder}/x", b"newer")

    if before:
        server.put(f"{folder}/x", before)
    with store.locked(folder):
        monkeypatch.setattr(locks.Lease, "confirm", overtaken)
        with pytest.raises(StoreError, match="another job took over its lock"):
            store.write_bytes(f"{folder}/x", b"stale")
        with pytest.raises(StoreError, match="another job took over its lock"):
            store.delete(f"{folder}/x")
    assert store.read_bytes(f"{folder}/x") == b"newer"


def test_a_worker_that_was_cut_off_stops_until_the_runner_gives_it_new_work(gcs):
    with as_worker(folder := gcs.bucket("b") + "/out") as (lease, shares):
        store.write_bytes(f"{folder}/x", b"first")
        lease._seen_at -= locks.CUT_OFF + 1
        for _ in range(2):
            with pytest.raises(StoreError, match="was cut off"):
                store.write_bytes(f"{folder}/x", b"stale")
        assert gcs.get(f"{folder}/x") == b"first"
        pickle.loads(shares)
        store.write_bytes(f"{folder}/x", b"second")
    assert gcs.get(f"{folder}/x") == b"second"


def test_a_template_s_job_has_the_lock_before_any_worker_starts_and_no_longer_than_its_dofns_live(gcs):
    with store.locked(folder := gcs.bucket("b") + "/out"):
        shares = pickle.dumps(store.share_locks(outlives=True, term=900))
        store.leave_locks()
    with pytest.raises(HeliobeamError, match=r"a stream from a template; .* lapses in 15 min"):
        take(folder)
    dofn = pickle.loads(shares)
    assert locks.covering(f"{folder}/x") is dofn[0].joined is not None
    del dofn
    assert locks.covering(f"{folder}/x") is None
