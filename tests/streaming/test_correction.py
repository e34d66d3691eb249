"""`stream --correct`: months are corrected as they close, and the rows do not wait for that."""

import logging
import threading

import pandas as pd
import pytest

import heliobeam
from heliobeam.io.output.folder import read_manifest
from heliobeam.schemas.time import parse_hour
from heliobeam.transforms import live_correct
from tests.support.archive import BBOX, SITE, rows
from tests.support.live import AREA, deliver, hour_of, streaming, write_month_end, written_until

pytestmark = pytest.mark.usefixtures("no_settling")
APRIL, MAY = parse_hour("2024-04-01T07:00"), parse_hour("2024-05-01T07:00")  # in Utah


def monthly(folder, month):
    table = pd.read_parquet(folder / "monthly").query("month == @month")
    return table.sort_values(["latitude", "longitude"], ignore_index=True)


def test_a_month_is_corrected_when_it_closes_in_local_time(archive, inbox, tmp_path):
    output = tmp_path / "out"
    march = [file for file in archive.files if hour_of(file) < APRIL]
    with streaming(inbox, output, site=SITE[1], lateness=0, correct=True) as stream:
        for file in march:
            deliver(file, inbox)
        stream.wait_for_hour(hour_of(march[-1]))
        assert not (output / "corrected" / "manifest.json").exists()
        deliver(archive.files[len(march)], inbox)
        stream.wait_for(lambda: written_until(output / "corrected") >= APRIL)
    heliobeam.correct(output, tmp_path / "afterwards")
    pd.testing.assert_frame_equal(rows(output / "corrected"), rows(tmp_path / "afterwards"), check_exact=True)


@pytest.mark.slow
def test_rows_go_on_while_a_month_is_corrected_and_the_next_waits_for_it(inbox, tmp_path, monkeypatch):
    files = write_month_end(tmp_path / "all", BBOX, parse_hour("2024-03-14T12"), 19, thin=4)
    may = write_month_end(tmp_path / "all", BBOX, MAY + 24, 1, thin=4)
    output, began, held, rounds = tmp_path / "out", threading.Event(), threading.Event(), []
    write_tile = live_correct.write_tile

    def slowly(folder, span, *others):
        began.set()
        assert held.wait(120)
        rounds.append(span[1])
        return write_tile(folder, span, *others)

    monkeypatch.setattr(live_correct, "write_tile", slowly)
    heliobeam.run(tmp_path / "all", output, end="2024-03-31T18", **AREA)
    with streaming(inbox, output, lateness=0, correct=True) as stream:
        try:
            for file in (file for file in files if hour_of(file) >= APRIL - 13):
                deliver(file, inbox)
            stream.wait_for(began.is_set)
            for file in may[:3]:
                deliver(file, inbox)
            stream.wait_for_hour(hour_of(may[2]))
            assert written_until(output / "corrected") < APRIL
        finally:
            held.set()
        stream.wait_for(lambda: (output / "state" / "correction-round.avro").exists())
        assert APRIL <= written_until(output / "corrected") < MAY
        march, counts = monthly(output / "corrected", "2024-03"), read_manifest(f"{output}/corrected").counts
        deliver(may[3], inbox)
        stream.wait_for(lambda: written_until(output / "corrected") >= MAY)
    assert rounds == sorted(rounds) and len(rounds) == 8
    assert counts["calibrated"] and counts["regenerated"]
    heliobeam.correct(output, tmp_path / "afterwards")
    pd.testing.assert_frame_equal(march, monthly(tmp_path / "afterwards", "2024-03"), check_exact=True)
    pd.testing.assert_frame_equal(rows(output / "corrected"), rows(tmp_path / "afterwards"), check_exact=True)
    assert read_manifest(f"{output}/corrected").counts == read_manifest(f"{tmp_path}/afterwards").counts


@pytest.mark.slow
def test_a_damaged_file_fails_the_correction_and_not_the_stream(archive, inbox, tmp_path, caplog):
    output = tmp_path / "out"
    heliobeam.run(archive.images, output, end="2024-04-01", resolution=0.04, bbox=BBOX)
    damaged = min(output.glob("hourly/*/*.parquet"))
    sound = damaged.read_bytes()
    damaged.write_bytes(sound[:100])
    april = [file for file in archive.files if hour_of(file) >= APRIL - 7]
    with caplog.at_level(logging.WARNING), streaming(inbox, output, lateness=0, correct=True) as stream:
        for file in april[:-4]:
            deliver(file, inbox)
        stream.wait_for(lambda: f"when the next month closes: {damaged}: damaged" in caplog.text)
        for file in april[-4:]:
            deliver(file, inbox)
        stream.wait_for_hour(hour_of(april[-1]))
        damaged.write_bytes(sound)
    assert written_until(output / "corrected") == written_until(output)
