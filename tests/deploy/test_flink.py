"""`run` and `stream` on a real Flink mini-cluster with parallelism 2, against the embedded runner."""

import json
import os
import random
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import TimestampedValue

from heliobeam.io import store
from heliobeam.pipelines.runners import cluster
from heliobeam.pipelines.runners.runner import beam_options, run_pipeline
from heliobeam.schemas.errors import InputError, StoreError
from tests.support.archive import GRID, assert_same_rows, heliobeam, publish, rows, write_archive
from tests.support.flink import job_server

pytestmark = pytest.mark.flink
START, MIDDLE, END = "2024-03-31T12", "2024-04-01T17", "2024-04-02"
NO_RESTART = "--number_of_execution_retries=0"


@pytest.fixture(scope="module")
def flink(tmp_path_factory):
    with job_server(tmp_path_factory.mktemp("flink")) as server:
        yield server


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("images"), per_hour=2)


@pytest.fixture(scope="module")
def expected(images, tmp_path_factory):
    output = tmp_path_factory.mktemp("expected")
    assert heliobeam("run", "--input", images, "--output", output, *GRID, "--start", START, "--end", END) == 0
    return output


def manifest(folder):
    return json.loads(store.read_bytes(f"{folder}/manifest.json"))


def subtasks(flink, since):
    """Which halves of the stateful stage Flink has started."""
    return set(re.findall(r"EstimateIrradiance.*?\((\d/\d)\).* to RUNNING", flink.log.read_text()[since:]))


def test_run_gives_the_same_rows_from_bucket_to_bucket(flink, gcs, images, expected, tmp_path, monkeypatch):
    """The workers are processes of their own, and all that they share is the bucket."""
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # Beam starts `python`
    publish(gcs, images)
    output, since = gcs.bucket("mine") + "/utah", len(flink.log.read_text())
    command = ["run", "--input", "gs://gcp-public-data-goes-18/ABI-L1b-RadC", "--output", output, *GRID]
    apart = "--experiments=use_loopback_process_worker"
    assert heliobeam(*command, "--start", START, "--end", END, *flink.arguments, apart) == 0

    assert_same_rows(gcs.get_folder(output, tmp_path), rows(expected))
    assert manifest(output)["counts"] == manifest(expected)["counts"]
    assert subtasks(flink, since) == {"1/2", "2/2"}


def test_stream_continues_a_run_with_files_that_come_while_it_runs(flink, images, expected, tmp_path):
    output, feed, since = tmp_path / "out", tmp_path / "feed", len(flink.log.read_text())
    assert (
        heliobeam(
            "run", "--input", images, "--output", output, *GRID, "--start", START, "--end", "2024-03-31T20"
        )
        == 0
    )
    files = sorted(images.iterdir())
    early = [path for path in files if path.name.split("_s")[1] < "202409217"]  # before MIDDLE
    feed.mkdir()
    deliver(early, feed)
    command = [
        "stream",
        "--watch",
        feed,
        "--output",
        output,
        "--poll",
        "0.2",
        "--lateness",
        "90",
        "--end",
        END,
    ]

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(heliobeam, *command, "--idle-exit", "120", *flink.arguments)
        while manifest(output)["end"] < "2024-04-01T14" and not job.done():
            time.sleep(0.2)
        assert not job.done(), "rows must come while the job is still waiting for files"
        listeners = listening(flink.pid) | listening(os.getpid())
        deliver(files[len(early) :], feed)
        assert job.result() == 0

    assert_same_rows(output, rows(expected))
    assert subtasks(flink, since) == {"1/2", "2/2"}
    assert listeners <= {"127.0.0.1"}


def test_a_workers_error_comes_back_as_it_was_raised(flink):
    def fail(_):
        raise StoreError("gs://b/x: no answer\nTry again")

    with pytest.raises(StoreError) as caught:
        run_pipeline(
            lambda pipeline: pipeline | beam.Impulse() | beam.Map(fail), [*flink.arguments, NO_RESTART]
        )
    assert str(caught.value) == "gs://b/x: no answer\nTry again"


def test_a_stateful_stage_gets_a_batch_in_time_order(flink):
    class InOrder(beam.DoFn):
        LAST = ReadModifyWriteStateSpec("last", beam.coders.VarIntCoder())

        def process(self, element, last=beam.DoFn.StateParam(LAST)):
            assert element[1] == (last.read() or 0) + 1
            last.write(element[1])

    def build(pipeline):
        days = pipeline | beam.Create(random.Random(0).sample(range(1, 366), 365))
        keyed = days | beam.Map(lambda day: TimestampedValue((0, day), day)).with_output_types(
            tuple[int, int]
        )
        keyed | beam.ParDo(InOrder())

    run_pipeline(build, [*flink.arguments, NO_RESTART])


def test_with_flinks_checkpoints_not_even_the_smallest_job_ends(flink, tmp_path):
    """Why --checkpointing_interval is refused. The pipeline has nothing of heliobeam's in it."""

    def completed():
        return flink.log.read_text().count("Completed checkpoint")

    options = PipelineOptions([*flink.arguments, "--streaming", "--checkpointing_interval=100"])
    with cluster._loopback_workers(options):
        pipeline = beam.Pipeline(options=options)
        pipeline | beam.Impulse() | beam.Map(lambda _, done: done.touch(), tmp_path / "done")
        job, limit = pipeline.run(), float("inf")
        while completed() < limit:
            assert job.state in ("STOPPED", "STARTING", "RUNNING")
            limit = min(limit, completed() + 30) if (tmp_path / "done").exists() else limit
            time.sleep(0.1)
        job.cancel()


def test_flinks_own_options_pass_and_others_do_not(flink):
    beam_options([*flink.arguments, "--auto_watermark_interval", "500", "--max_bundle_size=10"])
    with pytest.raises(InputError, match="unknown argument --bundle_size"):
        beam_options([*flink.arguments, "--bundle_size", "10"])


def deliver(files, feed):
    """Each hour's files in any order, and some twice."""
    dice = random.Random(0)
    for path in sorted(files, key=lambda path: (path.name.split("_s")[1][:9], dice.random())):
        for folder in [feed, feed / "again"][: dice.choice([1, 1, 2])]:
            store.write_bytes(str(folder / path.name), path.read_bytes())


def listening(pid):
    """The addresses on which a process accepts connections. Only Linux tells."""
    if sys.platform != "linux":
        return set()
    sockets = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            sockets.add(link.readlink().name)
    tables = [path.read_text().splitlines()[1:] for path in Path("/proc/net").glob("tcp*")]
    fields = [line.split() for table in tables for line in table]
    found = {f[1][-13:-5] for f in fields if f[3] == "0A" and f"socket:[{f[9]}]" in sockets}
    assert found
    return {".".join(map(str, reversed(bytes.fromhex(address)))) for address in found}
