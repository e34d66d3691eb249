"""The source alone, stepped by hand on a clock of its own."""

import os
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from heliobeam.io.imagery import decoding, formats
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.decoding import TaskReader
from heliobeam.io.output.folder import write_manifest
from heliobeam.io.output.state import LATE
from heliobeam.io.snow import EFFECTIVE_HOUR
from heliobeam.schemas.elements import FINISHED, Ending
from heliobeam.schemas.errors import HeliobeamError, StoreError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import Grid
from heliobeam.schemas.time import label
from heliobeam.simulation.scene_files import write_images, write_snow
from heliobeam.streaming.closing import HOUR, Cursor, HourCloser, StopSwitch
from heliobeam.streaming.pending import PATIENCE
from heliobeam.streaming.poller import FeedScheduler
from heliobeam.streaming.watch import Watch
from tests.support.archive import BBOX, publish
from tests.support.live import deliver, hour_of, reasons, scan_time

pytestmark = pytest.mark.usefixtures("no_settling")
REPLAY = 1e7  # seconds after the scans


class Hand:
    """`files` are those of the first day, two in each hour from `first`."""

    def __init__(self, archive, inbox, output):
        self.inbox, self.output = inbox, output
        self.first = hour_of(archive.files[0]) + 2
        self.files = [file for file in archive.files if 0 <= hour_of(file) - self.first < 10]
        self.now = self.first * HOUR + REPLAY

    def start(self, hour=None, previews=False, **given):
        hour = hour or self.first
        defaults = {
            "sources": (str(self.inbox),),
            "snow": (),
            "reading": Reading(),
            "lateness": 0,
            "poll": 10,
        }
        unset = dict.fromkeys(("subscription", "idle_exit", "start", "end"))
        watch = Watch(output=str(self.output), **defaults | unset | given)
        self.new_worker = lambda: FeedScheduler(
            watch, Grid.covering(BBOX, 0.1), self.first, previews=previews
        )
        self.follower = self.new_worker()
        self.cursor = Cursor(hour, HourCloser.starting(hour, watch.lateness, self.now)).encode()

    def put(self, *indices, name=None, size=None):
        for index in indices:
            path = deliver(self.files[index], self.inbox, name)
            if size is not None:
                os.truncate(path, size)
            os.utime(path, (self.now, self.now))

    def step(self, seconds=1):
        """Each task's start and end (in hours after `first`), its files by number, and its ending."""
        self.now += seconds
        step = self.follower.step(self.cursor)
        self.cursor, self.tasks, names = step.cursor, step.tasks, [file.name for file in self.files]
        return [
            (
                t.start - self.first,
                t.end - self.first,
                [names.index(Path(e.uri).name) for e in t.images],
                t.ending,
            )
            for t in step.tasks
        ]

    def stop(self):
        (self.output / "state").mkdir(parents=True, exist_ok=True)
        (self.output / "state" / "stop").touch()
        return self.step()


@pytest.fixture
def hand(archive, inbox, tmp_path, monkeypatch):
    hand = Hand(archive, inbox, tmp_path / "out")
    for module in ("heliobeam.streaming.poller", "heliobeam.streaming.feeds"):
        monkeypatch.setattr(f"{module}.time", SimpleNamespace(time=lambda: hand.now))
    monkeypatch.setattr(StopSwitch, "sleep_until", lambda *_: None)
    hand.start()
    return hand


def test_a_file_within_the_lateness_is_used_and_a_later_one_is_set_aside(hand):
    hand.start(lateness=30 * 60)
    hand.put(0, 2)
    assert hand.step() == []
    hand.put(1, 3)
    assert hand.step() == [(0, 1, [0, 1], Ending.COMMIT)]
    hand.put(7)
    assert hand.step() == [(1, 3, [2, 3], Ending.COMMIT)]
    hand.put(4)
    assert hand.step() == []
    assert reasons(hand.output) == {hand.files[4].name: LATE}


def test_a_restart_reports_only_the_files_that_were_never_used(hand):
    hand.put(0, 2, 3, 4)
    hand.step()
    hand.put(1)
    hand.put(0, name=f"copy/{hand.files[0].name}")
    hand.start(hand.first + 2)
    assert hand.step() == []
    assert reasons(hand.output) == {hand.files[1].name: LATE}


@pytest.mark.parametrize("size", [0, 5000])
def test_a_half_written_file_holds_its_hour_until_it_is_whole(hand, size):
    hand.put(0, 1, 2, 4)
    hand.put(3, size=size)
    assert hand.step() == [(0, 1, [0, 1], Ending.COMMIT)]
    assert hand.step(PATIENCE - 5) == []
    hand.put(3, size=9000)
    assert hand.step(PATIENCE - 5) == []
    hand.put(3)
    assert hand.step() == [(1, 2, [2, 3], Ending.COMMIT)]
    assert reasons(hand.output) == {}


def test_a_file_that_stays_bad_is_set_aside_once_and_its_hour_closes(hand):
    hand.put(0, 2)
    hand.put(1, size=5000)
    (hand.inbox / "notes.txt").write_text("not an image\n")
    assert (hand.step(), reasons(hand.output)) == ([], {})
    assert hand.step(PATIENCE) == [(0, 1, [0], Ending.COMMIT)]
    found = reasons(hand.output)
    assert found.keys() == {hand.files[1].name, "notes.txt"}
    hand.start(hand.first + 1)
    hand.step(), hand.step(PATIENCE)
    assert reasons(hand.output) == found


def test_downloads_in_progress_removed_files_and_the_output_itself_are_passed_over(hand):
    hand.output = hand.inbox / "out"
    hand.start()
    hand.put(0, 1)
    hand.put(3, name="image.nc.part", size=100)
    hand.step()
    (hand.inbox / hand.files[1].name).unlink()
    hand.put(2)
    assert hand.step() == [(0, 1, [0], Ending.COMMIT)]
    assert (hand.step(), hand.step(PATIENCE), reasons(hand.output)) == ([], [], {})


def test_a_live_feed_that_falls_silent_gives_empty_hours_through_the_night(hand):
    hand.now = scan_time(hand.files[0])
    hand.start(lateness=900)
    hand.put(0)
    assert hand.step(0) == []
    assert hand.step(HOUR + 1) == [(0, 1, [0], Ending.COMMIT)]
    assert [hand.step(HOUR) for _ in range(24)] == [[(h, h + 1, [], Ending.COMMIT)] for h in range(1, 25)]


def test_a_replay_that_pauses_loses_nothing(hand):
    hand.put(0)
    assert (hand.step(), hand.step(100 * HOUR)) == ([], [])
    hand.put(1, 2)
    assert hand.step() == [(0, 1, [0, 1], Ending.COMMIT)]


def test_no_hour_closes_while_the_feed_cannot_be_listed(hand, monkeypatch, caplog):
    def fail(*_):
        raise StoreError("gs://feed: 503")

    hand.now = scan_time(hand.files[0])
    hand.start()
    with monkeypatch.context() as patch:
        patch.setattr("heliobeam.streaming.feeds.expand_source", fail)
        hand.put(0, 1, 2)
        assert (hand.step(HOUR), hand.step(HOUR)) == ([], [])
    assert caplog.text.count("gs://feed: 503") == 1
    assert hand.step() == [(0, 1, [0, 1], Ending.COMMIT)]


@pytest.mark.parametrize("pattern", ["", "/*.nc"])
def test_no_hour_closes_while_the_watched_folder_has_gone(hand, pattern, caplog):
    hand.now = scan_time(hand.files[0])
    hand.start(sources=(f"{hand.inbox}{pattern}",))
    hand.put(0)
    hand.step()
    away = hand.inbox.rename(hand.inbox.with_name("unmounted"))
    assert (hand.step(HOUR), hand.step(HOUR)) == ([], [])
    assert "inbox: No such file or directory; hours stay open" in caplog.text
    away.rename(hand.inbox)
    hand.put(1, 2)
    assert hand.step() == [(0, 1, [0, 1], Ending.COMMIT)]


def test_a_feed_that_is_silent_in_daylight_draws_one_warning_and_by_night_none(hand, archive, caplog):
    last = max(file for file in archive.files if hour_of(file) < hand.first + 16)
    for path, quiet_steps in ((hand.files[4], 2), (last, 10 * 6)):
        hand.now = scan_time(path)
        hand.start(hour_of(path))
        deliver(path, hand.inbox)
        caplog.clear()
        for number in range(18 * 6):
            hand.cursor = hand.follower.step(hand.cursor).cursor
            hand.now += 600
            assert number > quiet_steps or "in daylight" not in caplog.text
        assert caplog.text.count("in daylight; is it down?") == 1


def test_a_job_that_is_restarted_from_its_first_cursor_goes_on_from_the_manifest(hand):
    hand.put(0, 1, 2, 3, 4)
    progress = {"next_hour": label(hand.first + 1)}
    write_manifest(str(hand.output), Manifest("run", hand.follower.region, 0, 0, progress=progress))
    assert hand.step() == [(1, 2, [2, 3], Ending.COMMIT)]


def test_a_repeated_step_previews_its_image_again(hand):
    hand.start(previews=True)
    hand.step()
    hand.put(0)
    before = hand.cursor
    first = hand.step()
    hand.cursor = before
    assert hand.step() == first == [(0, 1, [0], Ending.PREVIEW)]


@pytest.mark.parametrize(("days_ahead", "reason"), [(30, None), (3000, "its scan time lies in the future")])
def test_one_misdated_file_does_not_close_the_hours_before_it(hand, archive, days_ahead, reason):
    hand.put(0)
    (stray,) = write_images(str(hand.inbox), archive.scene, [(hand.first + 24 * days_ahead) * HOUR], thin=8)
    assert (hand.step(), hand.step(PATIENCE)) == ([], [])
    assert reasons(hand.output).get(Path(stray).name) == reason


def test_blue_is_set_aside_where_there_is_red(hand, archive):
    (blue,) = write_images(str(hand.inbox), archive.scene, [scan_time(hand.files[1])], band=1, thin=4)
    hand.put(0, 2)
    assert hand.step() == [(0, 1, [0], Ending.COMMIT)]
    assert "--band 1 chooses it" in reasons(hand.output)[Path(blue).name]


def test_any_worker_can_take_the_next_step_or_repeat_the_last(hand):
    hand.put(0, 1, 2)
    before = hand.cursor
    first = hand.step()
    hand.cursor = before
    assert hand.step() == first == [(0, 1, [0, 1], Ending.COMMIT)]
    hand.follower = hand.new_worker()
    hand.put(3, 4)
    assert hand.step() == [(1, 2, [2, 3], Ending.COMMIT)]
    assert reasons(hand.output) == {}


def test_an_idle_replay_ends_as_run_does(hand):
    hand.start(lateness=2 * HOUR, idle_exit=30)
    hand.put(0, 1, 2, 4)
    assert (hand.step(), hand.step(29)) == ([], [])
    assert hand.step(1) == [(0, 2, [0, 1, 2], Ending.COMMIT), (2, 3, [4], Ending.DRAFT)]
    assert hand.cursor == FINISHED


def test_an_idle_live_feed_keeps_the_hours_within_the_lateness_open(hand):
    hand.now = scan_time(hand.files[2])
    hand.start(lateness=1800, idle_exit=0)
    hand.put(0, 2)
    assert hand.step() == [(0, 2, [0, 2], Ending.DRAFT)]


@pytest.mark.parametrize(
    ("present", "tasks"),
    [
        ((0, 1, 2, 3, 4), [(0, 2, [0, 1, 2, 3], Ending.COMMIT), (2, 3, [4], Ending.DRAFT)]),
        ((0, 1, 2, 4), [(0, 3, [0, 1, 2, 4], Ending.DRAFT)]),
    ],
)
def test_a_stop_keeps_hours_open_only_for_a_missing_scan(hand, present, tasks):
    hand.start(lateness=2 * HOUR)
    hand.put(*present)
    assert hand.stop() == tasks
    assert hand.cursor == FINISHED


def test_each_new_image_is_previewed_with_its_hour_so_far(hand):
    hand.start(previews=True)
    hand.put(0)
    assert (hand.step(), hand.step()) == ([(0, 1, [0], Ending.PREVIEW)], [])
    hand.put(1, 2)
    assert hand.step() == [(0, 1, [0, 1], Ending.COMMIT), (1, 2, [2], Ending.PREVIEW)]


def test_a_snow_map_is_sent_once_when_it_has_arrived_whole(hand, archive, tmp_path):
    snow = tmp_path / "snow" / "maps.nc"
    hand.start(snow=(str(snow.parent),))

    def maps_sent_after(index):
        hand.put(index)
        hand.step()
        return [entry.start for task in hand.tasks for entry in task.snow]

    assert maps_sent_after(2) == []
    write_snow(str(snow), archive.scene)
    os.truncate(snow, 300)
    assert maps_sent_after(4) == []
    write_snow(str(snow), archive.scene)
    assert maps_sent_after(6) == [hand.first // 24 * 24 + EFFECTIVE_HOUR]
    assert maps_sent_after(8) == []
    assert reasons(hand.output) == {}


def test_the_public_archive_is_listed_for_recent_hours_and_closes_them_by_the_clock(hand, gcs, monkeypatch):
    from heliobeam.io.store import buckets

    hand.put(0, 1)
    publish(gcs, hand.inbox)
    listed, listing = [], buckets.listing
    monkeypatch.setattr(buckets, "listing", lambda uri, **k: listed.append(uri[-3:-1]) or listing(uri, **k))
    hand.now = (hand.first + 2) * HOUR + 600
    hand.start(sources=("goes-west",), lateness=900)
    monkeypatch.setattr("heliobeam.streaming.feeds._CATCH_UP", 2)
    assert hand.step() == [(0, 1, [0, 1], Ending.COMMIT)]
    assert {int(hour) for hour in listed} <= {(hand.first + h) % 24 for h in range(-3, 3)}
    assert hand.step(300) == [(1, 2, [], Ending.COMMIT)]


def test_a_cursor_from_a_newer_format_is_refused(hand):
    with pytest.raises(HeliobeamError, match="newer"):
        Cursor.decode(hand.cursor.replace('"format_version": 1', '"format_version": 2'))


def test_an_image_is_decoded_on_arrival_and_again_if_it_or_its_partner_changes(hand, archive, monkeypatch):
    region, reading, reads, read = Grid.covering(BBOX, 0.1), Reading(infrared=True), [], formats.read_file
    monkeypatch.setattr(formats, "read_file", lambda entry, *rest: reads.append(entry) or read(entry, *rest))
    hand.start(reading=reading)
    hand.follower.read_ahead = hand.follower.region
    with ExitStack() as stack:
        stack.callback(decoding.keep_only, {})
        hand.put(0)
        hand.step(), hand.step()
        assert len(reads) == 1
        hand.put(0)
        hand.step()
        write_images(str(hand.inbox), archive.scene, [scan_time(hand.files[0])], band=13)
        hand.step()
        hand.put(2)
        hand.now += 1
        (task,) = hand.follower.step(hand.cursor).tasks
        (ahead,) = TaskReader(task, region, reading).hours()
        assert len(reads) == 3
    (afresh,) = TaskReader(task, region, reading).hours()
    assert np.isfinite(ahead.temperature).all()
    np.testing.assert_array_equal(*([scans.reflectance, scans.temperature] for scans in (ahead, afresh)))
