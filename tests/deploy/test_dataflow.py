"""The graphs translate for Dataflow, and the template's scripts fit together. Dataflow is not reached."""

import json
import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import google.auth
import pytest
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2
from google.cloud.dataflow import JobType

from tests.support.archive import BUCKET, GRID, assert_same_rows, heliobeam, publish, rows, write_archive
from tests.support.dataflow import IMAGE, Dataflow

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "deploy" / "dataflow"
SOURCE, OUTPUT, TEMPLATE = f"{BUCKET}/ABI-L1b-RadC", "gs://scratch/utah", "gs://scratch/template"
PERIOD = ["--start", "2024-03-31T12", "--end", "2024-04-01"]
WITH_IMAGE = [f"--sdk_container_image={IMAGE}", "--sdk_location=container"]


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("images"), days=1)


@pytest.fixture(scope="module")
def expected(images, tmp_path_factory):
    output = tmp_path_factory.mktemp("expected")
    assert heliobeam("run", "--input", images, "--output", output, *GRID, *PERIOD) == 0
    return rows(output)


@pytest.fixture
def dataflow(gcs, images, monkeypatch):
    look_ups = []
    monkeypatch.setattr(google.auth, "default", lambda *args, **kwargs: look_ups.append(args))
    publish(gcs, images)
    server = Dataflow(gcs)
    yield server
    server.proxy.close()
    assert not look_ups


def launch(dataflow, gcs, *command):
    """The job that the Flex Template's launcher saves."""
    options = [f"--command={shlex.join(command)}", f"--template_location={TEMPLATE}", "--job_name=utah"]
    assert runpy.run_path(SCRIPTS / "launch.py")["launch"]([*options, *dataflow.arguments, *WITH_IMAGE]) == 0
    assert not dataflow.jobs
    return json.loads(gcs.get(TEMPLATE))


def state_names(graph):
    steps = [
        t.spec
        for t in graph.components.transforms.values()
        if t.spec.urn == common_urns.primitives.PAR_DO.urn
    ]
    return {
        name
        for step in steps
        for name in beam_runner_api_pb2.ParDoPayload.FromString(step.payload).state_specs
    }


def test_run_submits_a_graph_that_makes_the_same_rows_and_ships_the_package(
    dataflow, gcs, expected, tmp_path
):
    assert heliobeam("run", "--input", SOURCE, "--output", OUTPUT, *GRID, *PERIOD, *dataflow.arguments) == 0

    assert [JobType(job["type"]) for job in dataflow.jobs] == [JobType.JOB_TYPE_BATCH]
    assert {"state", "waiting"} <= state_names(dataflow.graphs[0])
    assert any(re.search(r"/heliobeam-.*\.whl$", uri) for uri in gcs.uris("gs://scratch/staging/"))
    assert_same_rows(gcs.get_folder(OUTPUT, tmp_path), expected)


def test_the_streaming_template_does_all_the_work_after_its_launcher_has_gone(
    dataflow, gcs, expected, tmp_path
):
    job = launch(
        dataflow, gcs, "stream", "--watch", SOURCE, "--output", OUTPUT, *GRID, *PERIOD, "--poll", "0.1"
    )
    graph = dataflow.graph_of(job)

    assert job["type"] == "JOB_TYPE_STREAMING" and not gcs.uris(f"{OUTPUT}/hourly")
    assert beam_runner_api_pb2.IsBounded.UNBOUNDED in {
        p.is_bounded for p in graph.components.pcollections.values()
    }
    assert all(
        IMAGE.encode() in environment.payload for environment in graph.components.environments.values()
    )
    assert not any(uri.endswith(".whl") for uri in gcs.uris("gs://scratch/"))
    assert (
        heliobeam("run", "--input", SOURCE, "--output", OUTPUT, *GRID, *PERIOD) == 1
    )  # the job has the lock
    dataflow.execute(job)
    assert_same_rows(gcs.get_folder(OUTPUT, tmp_path), expected)
    assert json.loads(gcs.get(f"{OUTPUT}/manifest.json"))["end"].startswith("2024-04-01T00")


def test_the_batch_template_is_a_driver_that_submits_the_work(dataflow, gcs, expected, tmp_path):
    dataflow.execute(launch(dataflow, gcs, "run", "--input", SOURCE, "--output", OUTPUT, *GRID, *PERIOD))

    assert [job["name"] for job in dataflow.jobs] == ["utah-work"]
    assert_same_rows(gcs.get_folder(OUTPUT, tmp_path), expected)


def test_what_dataflow_could_not_do_is_refused_before_it_is_submitted(dataflow, gcs, tmp_path, capsys):
    command = ["run", "--input", SOURCE, *GRID, *PERIOD, *dataflow.arguments, *WITH_IMAGE]
    assert heliobeam(*command, "--output", tmp_path / "out") == 2
    assert "out: Dataflow's workers can't see this machine's disk" in capsys.readouterr().err
    assert heliobeam(*command, "--output", OUTPUT, "--template_location", TEMPLATE) == 2
    assert "use deploy/dataflow/batch.sh" in capsys.readouterr().err
    assert not dataflow.jobs and not gcs.uris(TEMPLATE)


def test_a_job_that_fails_leaves_the_manifest_where_it_was(dataflow, gcs, capsys):
    dataflow.execute = lambda job: 1 / 0
    command = ["run", "--input", SOURCE, "--output", OUTPUT, *GRID, *PERIOD, *dataflow.arguments, *WITH_IMAGE]
    assert heliobeam(*command) == 1
    assert "the job failed on DataflowRunner" in capsys.readouterr().err
    manifest = json.loads(gcs.get(f"{OUTPUT}/manifest.json"))
    assert manifest["end"] == manifest["start"]


def calls_of(script, tmp_path, *words):
    """What a script asks of gcloud and docker, which are replaced by programs that only print."""
    for name in ("gcloud", "docker"):
        (tmp_path / name).write_text(f"#!/bin/sh\nprintf '%s\\n' {name} \"$@\" ''\n")
        (tmp_path / name).chmod(0o755)
    settings = {"PROJECT": "p", "BUCKET": "b", "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output([SCRIPTS / script, *words], env=settings, text=True)
    return [call.split("\n") for call in printed.strip().split("\n\n")]


@pytest.mark.parametrize(("script", "command"), [("batch.sh", "run"), ("streaming.sh", "stream")])
def test_a_launch_script_passes_every_word_to_the_template_that_was_built(tmp_path, script, command):
    words = ["--bbox", "-109,37,-102,41", "--output", "gs://b/it's $HOME & *"]
    (call,) = calls_of(script, tmp_path, "job", *words)
    _, separator, text = call[call.index("--parameters") + 1].split("^", 2)
    parameters = dict(item.split("=", 1) for item in text.split(separator))
    (declared,) = json.loads((SCRIPTS / "metadata.json").read_text())["parameters"]

    assert shlex.split(parameters[declared["name"]]) == [command, *words]
    assert re.fullmatch(declared["regexes"][0], parameters["command"])
    assert ("--enable-streaming-engine" in call) == (command == "stream")
    built = calls_of("build.sh", tmp_path)
    assert ["docker", "push", parameters["sdk_container_image"]] in built
    assert call[call.index("--template-file-gcs-location") + 1] in built[-1]
