"""The command, as a user meets it."""

import os
import random
import signal
import threading
import time

import pandas as pd
import pytest

import heliobeam
from heliobeam import Flag
from heliobeam.io.output.folder import read_manifest
from heliobeam.io.output.state import LATE
from heliobeam.schemas.time import label, to_datetime
from heliobeam.simulation.scene_files import write_sensors
from tests.support.archive import GRID, SITE, assert_same_rows, publish, rows
from tests.support.archive import heliobeam as command
from tests.support.live import AREA, deliver, hour_of, reasons, scan_time, streaming, written_until

pytestmark = pytest.mark.usefixtures("no_settling")


def flags_at(output, hour):
    table = rows(output)
    return table[table.time == to_datetime(hour)]["flags"]


def test_an_hour_is_provisional_until_the_next_and_an_outage_is_flagged(archive, inbox, tmp_path):
    output, hour = tmp_path / "out", hour_of(archive.files[0]) + 3
    by_hour = [[file for file in archive.files if hour_of(file) == hour + h] for h in range(6)]
    with streaming(inbox, output, lateness=0, **AREA) as stream:
        for file in (*by_hour[0], *by_hour[1]):
            deliver(file, inbox)
        stream.wait_for_hour(hour + 1)
        assert (flags_at(output, hour) & Flag.PROVISIONAL).all()
        assert heliobeam.open_dataset(output).sizes["time"] == 1
        deliver(by_hour[5][0], inbox)
        stream.wait_for_hour(hour + 5)
        late = deliver(by_hour[3][0], inbox)
        stream.wait_for(lambda: reasons(output))
    assert not (flags_at(output, hour) & (Flag.PROVISIONAL | Flag.NO_IMAGE)).any()
    gap = rows(output).set_index("time").loc[to_datetime(hour + 3)]
    assert len(gap) == 48 and gap.ghi.isna().all() and (gap["flags"] & Flag.NO_IMAGE).all()
    assert reasons(output) == {late.name: LATE}


def test_sigterm_ends_with_status_0_and_the_rows_of_run(archive, expected, tmp_path):
    def terminate():
        while written_until(tmp_path) < hour_of(archive.files[-1]) - 1 and not over.is_set():
            time.sleep(0.02)
        if not over.is_set():
            os.kill(os.getpid(), signal.SIGTERM)

    over, before = threading.Event(), signal.getsignal(signal.SIGTERM)
    threading.Thread(target=terminate, daemon=True).start()
    try:
        arguments = ["--watch", archive.images, "--snow", archive.snow, "--poll", 3600, *GRID]
        assert command("stream", "--output", tmp_path, *arguments) == 0
    finally:
        over.set()
    assert_same_rows(tmp_path, expected)
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.slow
def test_a_bucket_is_followed_into_a_bucket_that_fails_one_request_in_five(gcs, archive, inbox, tmp_path):
    for file in archive.files[2:12]:
        deliver(file, inbox)
    publish(gcs, inbox, "gs://mirror")
    output = f"{gcs.bucket('results')}/live"
    gcs.proxy.fail(0.2)
    assert command("stream", "--watch", "gs://mirror", "--output", output, "--idle-exit", 0, *SITE) == 0
    assert command("run", "--input", inbox, "--output", tmp_path / "run", *SITE) == 0
    assert_same_rows(gcs.get_folder(output, tmp_path / "stream"), rows(tmp_path / "run"))


def test_sensors_correct_each_image_while_its_hour_is_open(archive, inbox, tmp_path):
    output, sensors = tmp_path / "out", tmp_path / "sensors.csv"
    write_sensors(str(sensors), archive.scene, range(6))
    noon = [file for file in archive.files if hour_of(file) % 24 in (18, 19)][:4]

    def analysis():
        return pd.read_parquet(output / "analysis") if list(output.glob("analysis/*/*")) else pd.DataFrame()

    with streaming(inbox, output, sensors=sensors, lateness=10, **AREA) as stream:
        for count, file in enumerate(noon, 1):
            deliver(file, inbox)
            stream.wait_for(lambda count=count: len(analysis()) == 48 * count)
            assert written_until(output) <= hour_of(file)
    times = analysis().time.drop_duplicates().sort_values()
    assert [time.timestamp() for time in times] == pytest.approx(list(map(scan_time, noon)), abs=1)
    assert (analysis()["flags"] & Flag.ASSIMILATED).any()
    heliobeam.run(inbox, tmp_path / "run", **AREA)
    assert_same_rows(output, rows(tmp_path / "run"))


def test_an_empty_feed_ends_quietly_and_one_of_junk_does_not(inbox, tmp_path, capsys):
    arguments = ["stream", "--watch", inbox, "--output", tmp_path / "out", "--idle-exit", 0.1, *SITE]
    assert command(*arguments) == 0
    assert not (tmp_path / "out").exists()
    (inbox / "notes.txt").write_text("not an image\n")
    assert command(*arguments) == 2
    assert "error: no usable input; " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--watch SRC or --subscription NAME"),
        (["--watch", "nowhere"], "--watch nowhere: no such folder"),
        (["--watch", "inbox", "--poll", "0"], "--poll needs"),
        (["--watch", "inbox", "--lateness", "-1"], "--lateness needs"),
        (["--watch", "inbox", "--idle-exit", "nan"], "--idle-exit needs"),
        (["--watch", "inbox", "--parameters", "tuned.json"], "are for --sensors"),
        (["--watch", "inbox", "--latenes", "5"], "unknown argument --latenes"),
        (["--subscription", "images"], "projects/PROJECT/subscriptions/NAME"),
    ],
)
def test_bad_arguments_are_refused_before_any_waiting(flags, message, inbox, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command("stream", "--output", "out", *flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_folder_is_not_continued_with_other_settings(archive, inbox, tmp_path, capsys):
    heliobeam.run(archive.files[4:6], tmp_path / "out", **AREA)
    before, arguments = read_manifest(str(tmp_path / "out")), ["--watch", inbox, "--output", tmp_path / "out"]
    for flags in (["--model", "suny-2002", "--snow", archive.snow], SITE, ["--start", "2020"]):
        assert command("stream", *arguments, *flags) == 2
        assert "choose another --output" in capsys.readouterr().err
    assert read_manifest(str(tmp_path / "out")) == before


def test_a_run_is_continued_from_the_public_archive_until_the_end(gcs, archive, inbox, tmp_path, monkeypatch):
    monkeypatch.setattr("heliobeam.streaming.feeds._CATCH_UP", 2)
    for file in archive.files[2:16]:
        deliver(file, inbox)
    publish(gcs, inbox)
    end = ["--end", label(hour_of(archive.files[14]))]
    assert command("run", "--input", inbox, "--output", tmp_path / "run", *SITE, *end) == 0
    assert command("run", "--input", *archive.files[2:5], "--output", tmp_path / "out", *SITE) == 0
    assert command("stream", "--watch", "goes-west", "--output", tmp_path / "out", *end) == 0
    assert_same_rows(tmp_path / "out", rows(tmp_path / "run"))
    assert reasons(tmp_path / "out") == {}


def test_a_stream_on_the_public_archive_starts_at_the_present_hour(gcs, tmp_path):
    gcs.bucket("gcp-public-data-goes-19")
    before = int(time.time() // 3600)
    assert command("stream", "--watch", "goes-east", "--output", tmp_path, "--idle-exit", 0, *SITE) == 0
    assert before <= read_manifest(str(tmp_path)).start <= time.time() // 3600


@pytest.mark.slow
def test_an_archive_copied_in_any_order_is_not_late(archive, expected, inbox, tmp_path, monkeypatch):
    monkeypatch.setattr("heliobeam.streaming.closing.SETTLE_SECONDS", 2.0)
    with streaming(inbox, tmp_path / "out", snow=archive.snow, poll=0.1, **AREA) as stream:
        for file in random.Random(4).sample(archive.files, len(archive.files)):
            deliver(file, inbox)
            time.sleep(0.04)
        stream.wait_for_hour(hour_of(archive.files[-1]))
    assert_same_rows(tmp_path / "out", expected)
    assert reasons(tmp_path / "out") == {}


def test_a_folder_of_frames_is_a_feed_and_its_own_notes_are_no_input(archive, tmp_path, no_settling):
    (tmp_path / "notes.txt").write_text("no image")
    heliobeam.extract([archive.images, tmp_path / "notes.txt"], tmp_path / "frames", bbox=AREA["bbox"])
    heliobeam.run(tmp_path / "frames", tmp_path / "run")
    summary = heliobeam.stream(tmp_path / "frames", tmp_path / "out", poll=0.05, idle_exit=0.1)
    assert summary.counts["rejected"] == 0
    assert_same_rows(tmp_path / "out", rows(tmp_path / "run"))
