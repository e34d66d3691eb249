"""`run` and `stream` on a Flink cluster of three hosts that fail, against the embedded runner.

Run by `make test-cluster`. The figures that the tests print are only reported: nothing is held to a time.
"""

import json
import os
import time

import pandas as pd
import pytest

from heliobeam.schemas.time import label, parse_hour
from tests.support.archive import GRID, heliobeam, rows
from tests.support.cluster import BUCKET, running_cluster, wait_for
from tests.support.live import hour_of, write_month_end

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif("HELIOBEAM_TEST_HOSTS" not in os.environ, reason="run by `make test-cluster`"),
]
BBOX = (-116.0, 36.0, -108.0, 44.0)
AREA = ["--bbox", ",".join(map(str, BBOX)), "--resolution", "0.04"]  # 40,000 cells in 16 tiles
START, LIVE, APRIL, END = map(parse_hour, ("2024-03-16", "2024-03-31T18", "2024-04-01T08", "2024-04-03"))
PERIOD = ["--start", label(START), "--end", label(END)]
CUT_OFF = 30  # seconds
MODEL = "{EstimateIrradianceInto, GatherProgress}"  # in the name that Flink gives the stateful stage


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_month_end(tmp_path_factory.mktemp("images"), BBOX, START, (END - START) // 24 + 1, thin=4)


@pytest.fixture(scope="module")
def expected(images, tmp_path_factory):
    output = tmp_path_factory.mktemp("expected")
    assert heliobeam("run", "--input", images[0].parent, "--output", output, *AREA, *PERIOD, "--correct") == 0
    counts = json.loads((output / "corrected" / "manifest.json").read_text())["counts"]
    assert counts["cell_months"] >= 80_000 and counts["calibrated"] and counts["regenerated"]
    return output


@pytest.fixture(scope="module")
def started(images, expected, tmp_path_factory):
    """After the embedded run, so that the hosts get its compiled kernels."""
    with running_cluster(tmp_path_factory.mktemp("hosts")) as cluster:
        send(cluster, images, "images")
        yield cluster


@pytest.fixture
def cluster(started):
    print(f"Hosts: {os.environ['HELIOBEAM_TEST_HOSTS']}")
    started.make_whole()
    yield started
    for job in started.jobs():
        if job["end-time"] < 0:
            started.ask(f"jobs/{job['jid']}", "PATCH")


def send(cluster, files, folder):
    for file in files:
        cluster.store.put(f"{folder}/{file.name}", file.read_bytes())


class Command:
    """heliobeam on the master host, writing to the bucket's folder `name`."""

    def __init__(self, cluster, name, *words):
        self.cluster, self.name, self._earlier = cluster, name, len(cluster.jobs())
        self.process = cluster.python(name, "-m", "heliobeam", *words, "--output", f"s3://{BUCKET}/{name}")

    def jobs(self):
        return [job["jid"] for job in self.cluster.jobs()[self._earlier :]]

    def wait_for(self, condition, what):
        try:
            return wait_for(condition, what, self.process)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.output()}") from None

    def finish(self):
        self.wait_for(lambda: self.process.poll() is not None, "the end")
        assert self.process.returncode == 0, self.output()

    def output(self):
        return self.cluster.master.log(self.name).read_text()[-3000:]

    def written_until(self, folder=""):
        manifest = self.cluster.store.get(f"{self.name}/{folder}manifest.json")
        return parse_hour(json.loads(manifest)["end"]) if manifest else 0

    def hosts_of(self, stage, job=0):
        """Those whose part of a stage has been given elements."""
        tasks = self.cluster.subtasks(self.jobs()[job], stage)
        return {task["taskmanager-id"] for task in tasks if task["metrics"]["read-records"]}

    def restarts(self):
        return len(self.cluster.ask(f"jobs/{self.jobs()[0]}/exceptions")["exceptionHistory"]["entries"])


def assert_same(folder, expected, *tables):
    """File by file, since there are 17 million rows."""
    for table in tables:
        names = sorted(path.relative_to(expected) for path in (expected / table).rglob("*.parquet"))
        assert names and names == sorted(p.relative_to(folder) for p in (folder / table).rglob("*.parquet"))
        for name in names:
            if (folder / name).read_bytes() != (expected / name).read_bytes():
                found, wanted = pd.read_parquet(folder / name), pd.read_parquet(expected / name)
                pd.testing.assert_frame_equal(found, wanted, check_exact=True, obj=str(name))


def cut_off(cluster, host):
    cluster.workers[host].disconnect()
    time.sleep(CUT_OFF)
    cluster.workers[host].reconnect()


FAULTS = {
    "kill -9 of a task manager": lambda cluster, host: cluster.kill_task_manager(host),
    "kill -9 of a worker": lambda cluster, host: cluster.kill_workers(host),
    f"a host cut off for {CUT_OFF} s": cut_off,
}


def test_run_is_one_job_on_both_hosts(cluster, expected, tmp_path):
    began = time.monotonic()
    run = Command(cluster, "whole", "run", "--input", f"s3://{BUCKET}/images", *AREA, *PERIOD)
    run.finish()
    print(f"run took {time.monotonic() - began:.0f} s")
    assert len(run.jobs()) == 1 and not run.restarts()
    assert run.hosts_of(MODEL) == set(cluster.workers)
    assert_same(cluster.store.download("whole", tmp_path), expected, "hourly")


def test_run_heals_itself(cluster, expected, tmp_path):
    """Each fault comes when that attempt has begun to write rows, some of which the next one replaces."""
    run = Command(cluster, "healed", "run", "--input", f"s3://{BUCKET}/images", *AREA, *PERIOD)
    run.wait_for(run.jobs, "the job")

    def writing_host():
        tasks = cluster.subtasks(run.jobs()[0], MODEL)
        hosts = [t["taskmanager-id"] for t in tasks if t["status"] == "RUNNING" and t["attempt"] >= attempt]
        return cluster.store.versions("healed/hourly") - seen and hosts and hosts[0]

    attempt, seen = 0, set()
    host = run.wait_for(writing_host, "the first rows")
    for attempt, (name, fault) in enumerate(FAULTS.items(), 1):
        began = time.time()
        fault(cluster, host)
        run.wait_for(lambda: run.restarts() >= attempt, "a restart")  # noqa: B023
        cluster.make_whole()
        seen = cluster.store.versions("healed/hourly")
        host = run.wait_for(writing_host, f"rows after {name}")
        print(f"run, {name}: writing again after {time.time() - began:.0f} s")
    run.finish()
    assert len(run.jobs()) == 1
    assert_same(cluster.store.download("healed", tmp_path), expected, "hourly")


def test_stream_corrects_a_month_and_heals_itself(cluster, images, expected, tmp_path):
    send(cluster, [file for file in images if hour_of(file) <= LIVE], "feed")
    coming = [file for file in images if hour_of(file) > LIVE]
    flags = ["--watch", f"s3://{BUCKET}/feed", "--poll", "0.5", "--lateness", "0", "--correct"]
    stream = Command(cluster, "live", "stream", *flags, *AREA, *PERIOD)
    stream.wait_for(lambda: stream.written_until() >= LIVE, "the backlog")

    def next_hour(began=None):
        """Seconds until the hours before the next scan can be read."""
        file, began = coming.pop(0), began or time.monotonic()
        send(cluster, [file], "feed")
        stream.wait_for(lambda: stream.written_until() >= hour_of(file), f"the rows before {file.name}")
        return time.monotonic() - began

    before = [next_hour() for _ in range(3)]
    while hour_of(coming[0]) < APRIL:
        next_hour()
    next_hour()
    during = []
    while stream.written_until("corrected/") < APRIL and len(during) < 8:
        during.append(next_hour())
    stream.wait_for(lambda: stream.written_until("corrected/") >= APRIL, "the correction")
    for name, delays in {"before": before, "during": during}.items():
        print(f"stream, seconds for an hour {name} the correction:", *(f"{delay:.1f}" for delay in delays))
    assert during, "the rows waited for the correction"
    stages = MODEL, "Map(measure)", "Map(write)"  # Flink takes a while to collect their counts
    stream.wait_for(
        lambda: all(stream.hosts_of(s) == set(cluster.workers) for s in stages), "both hosts' work"
    )
    assert not stream.restarts()

    for name, fault in FAULTS.items():
        restarts, began = stream.restarts(), time.monotonic()
        fault(cluster, cluster.subtasks(stream.jobs()[0], MODEL)[0]["taskmanager-id"])
        print(f"stream, {name}: the next hour came after {next_hour(began):.0f} s")
        assert stream.restarts() > restarts
        cluster.make_whole()
    send(cluster, coming, "feed")
    stream.finish()
    folder = cluster.store.download("live", tmp_path)
    assert_same(folder, expected, "hourly", "corrected/hourly", "corrected/monthly")
    assert not list(folder.glob("rejected/*"))


def test_a_job_keeps_its_lock_and_goes_on_when_its_submitter_is_killed(cluster, images, tmp_path):
    early, late, end = images[2:5], images[5:9], label(hour_of(images[8]))
    send(cluster, early, "few")
    flags = ["--watch", f"s3://{BUCKET}/few", "--poll", "0.5", "--lateness", "0", "--end", end, *GRID]
    stream = Command(cluster, "orphan", "stream", *flags)
    stream.wait_for(lambda: stream.written_until() >= hour_of(early[-1]), "the first rows")
    stream.process.kill()

    second = Command(cluster, "orphan", "stream", *flags)
    assert second.process.wait() == 1 and "another job is writing here" in second.output()
    send(cluster, late, "few")
    wait_for(lambda: cluster.jobs()[-1]["state"] == "FINISHED", "the job's end")

    period = ["--start", label(hour_of(early[0])), "--end", end]
    assert heliobeam("run", "--input", *early, *late, "--output", tmp_path / "run", *GRID, *period) == 0
    found = rows(cluster.store.download("orphan", tmp_path))
    pd.testing.assert_frame_equal(found, rows(tmp_path / "run"), check_exact=True)
