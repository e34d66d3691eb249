"""Google's Pub/Sub and Cloud Storage clients, against servers on loopback."""

import random
import time
from contextlib import closing
from dataclasses import replace

import grpc
import pytest

import heliobeam
from heliobeam.io.imagery.base import Reading
from heliobeam.io.output.folder import write_manifest
from heliobeam.satellites import BandChoice
from heliobeam.schemas.errors import InputError, StoreError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import Sites
from heliobeam.schemas.time import label
from heliobeam.streaming.closing import Cursor, HourCloser
from heliobeam.streaming.input_log import InputLog
from heliobeam.streaming.notifications import NotifiedObjects
from heliobeam.streaming.poller import FeedPoller
from heliobeam.streaming.watch import Feeds, Watch
from tests.support.archive import BUCKET, assert_same_rows, publish
from tests.support.live import AREA, LATENESS, deliver, hour_of, reasons, shuffled, streaming

UTAH, PERU = Sites((40.5,), (-112.0,)), Sites((-12.0,), (-77.0,))


@pytest.fixture
def server(pubsub, gcs):
    return pubsub


@pytest.fixture
def new_feed(server, tmp_path):
    return lambda region=UTAH: NotifiedObjects(server.name, str(tmp_path), region, BandChoice())


def uris(feed, hour=None):
    """What the feed holds, once it says that it has delivered all that was published by now."""
    asked, deadline = time.time(), time.monotonic() + 60
    with closing(feed):
        while (listing := feed.listing(hour)).complete_at < asked:
            assert time.monotonic() < deadline
    return sorted(file.uri for file in listing.files)


@pytest.mark.usefixtures("no_settling")
@pytest.mark.slow
def test_notifications_across_a_restart_give_the_rows_of_run(server, gcs, archive, expected, tmp_path):
    arrivals = [gcs.put(f"gs://feed/{name}", file.read_bytes()) for file, name in shuffled(archive.files, 3)]
    options = {"subscription": server.name, "lateness": LATENESS, "snow": archive.snow, **AREA}
    with streaming(None, tmp_path, **options) as stream:
        for uri in arrivals[:20]:
            server.announce(uri)
        stream.wait_for_hour(hour_of(archive.files[6]))
        stream.wait_for(lambda: not server.unacknowledged)
    server.page = 20
    for uri in [*arrivals[:19:-1], arrivals[0]]:  # a backlog, newest first
        server.announce(uri, age=7200)
    heliobeam.stream(output=tmp_path, idle_exit=0.2, **options)
    assert_same_rows(tmp_path, expected)
    assert not server.unacknowledged
    assert not [reason for reason in reasons(tmp_path).values() if "late" in reason]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
@pytest.mark.usefixtures("no_settling")
def test_slow_short_empty_repeated_and_failing_pulls_lose_no_file(
    server, gcs, archive, expected, tmp_path, seed
):
    server.dice, server.page = random.Random(seed), 6
    for file in archive.files:
        server.announce(gcs.put(f"gs://feed/{file.name}", file.read_bytes()))
    heliobeam.stream(
        output=tmp_path, subscription=server.name, idle_exit=0, poll=0.05, snow=archive.snow, **AREA
    )
    assert_same_rows(tmp_path, expected)
    assert not [reason for reason in reasons(tmp_path).values() if "late" in reason]
    assert {"slow", "short", "empty", "refused", "answer lost", "repeated"} <= server.mishaps.keys()


def test_the_clock_closes_no_hour_whose_messages_a_slow_pull_has_yet_to_bring(server, gcs, archive, tmp_path):
    """The hours were up long ago, and each pull takes several polls."""
    files = [file for file in archive.files if hour_of(file) == hour_of(archive.files[4])]
    hour, server.delay = hour_of(files[0]), 0.35
    for file in files:
        server.announce(gcs.put(f"gs://feed/{file.name}", file.read_bytes()))
    watch = Watch(output=str(tmp_path), sources=(), subscription=server.name, reading=Reading(), lateness=0)
    cursor = Cursor(hour, HourCloser.starting(hour, 0, hour * 3600))
    with closing(Feeds(watch, UTAH)) as feeds:
        poller, polls = FeedPoller(watch, UTAH, hour, feeds, InputLog(None)), 0
        while poller.poll(cursor, (hour + 2 + polls) * 3600).closed_until <= hour:
            polls += 1
    assert len(poller.pending.to_read(hour, hour + 1)) == len(files) == 2


def test_a_pull_that_times_out_shows_nothing_unless_the_service_answers_another_call(server, new_feed):
    feed, asked = new_feed(), time.time()
    feed.listing(None)
    server.refusals["GetSubscription"] = [grpc.StatusCode.DEADLINE_EXCEEDED] * 3
    while server.refusals["GetSubscription"]:
        assert feed.listing(None).complete_at < asked
    assert uris(feed) == []


def test_a_message_is_acknowledged_only_once_it_is_in_the_journal(server, gcs, new_feed, tmp_path):
    server.announce(uri := gcs.put("gs://feed/a.csv", b"1"))
    (tmp_path / "state").write_text("in the way")
    with pytest.raises(InputError):
        uris(new_feed())
    assert server.unacknowledged
    (tmp_path / "state").unlink()
    server.refusals["Acknowledge"] = [grpc.StatusCode.FAILED_PRECONDITION]
    with pytest.raises(StoreError, match=server.name):
        uris(new_feed())
    assert (uris(new_feed()), server.unacknowledged, uris(new_feed())) == ([uri], {}, [uri])


def test_the_journal_forgets_a_file_only_when_its_hour_is_checkpointed(server, gcs, new_feed, tmp_path):
    manifest, feed = Manifest("run", UTAH, 100, 100), new_feed()
    used, waiting = gcs.put("gs://feed/a.csv", b"1"), gcs.put("gs://feed/b.csv", b"1")
    server.announce(used), server.announce(waiting)
    uris(feed, 100)
    for checkpoint, kept in ((100, [used, waiting]), (101, [waiting])):
        write_manifest(str(tmp_path), replace(manifest, progress={"next_hour": label(checkpoint)}))
        feed.release({waiting}, checkpoint + 1)
        assert uris(new_feed()) == kept


def test_deleted_objects_and_foreign_messages_are_dropped(server, gcs, new_feed, caplog):
    server.announce(f"{gcs.bucket('feed')}/gone.nc", "OBJECT_DELETE")
    server.publish({"greeting": "hello"})
    assert (uris(new_feed()), server.unacknowledged) == ([], {})
    assert "has no bucketId and objectId" in caplog.text


def test_one_notification_from_noaas_layout_finds_the_files_whose_own_were_lost(
    server, gcs, new_feed, archive, inbox
):
    for file in archive.files[2:8]:
        deliver(file, inbox)
    sector = publish(gcs, inbox)
    disk = gcs.put(sector[-1].replace("RadC", "RadF"), b"1")
    lightning = f"{BUCKET}/GLM-L2-LCFA/2024/090/15/OR_GLM-L2-LCFA_G18_s20240901500000_e1_c1.nc"
    for uri in (lightning, disk, sector[-1]):
        server.announce(uri)
    assert uris(new_feed(), hour_of(archive.files[2])) == sector
    assert uris(new_feed(PERU), hour_of(archive.files[2])) == [disk]


def test_the_product_with_all_bands_in_a_file_is_read_if_there_is_no_other(
    server, gcs, new_feed, archive, inbox
):
    deliver(archive.files[4], inbox)
    (radiances,), hour = publish(gcs, inbox), hour_of(archive.files[4])
    all_bands = gcs.put(radiances.replace("L1b-RadC", "L2-MCMIPC").replace("C02_", "_"), b"1")
    server.announce(all_bands)
    assert uris(new_feed(), hour) == [all_bands]
    server.announce(radiances)
    assert uris(new_feed(), hour) == [radiances]


def test_a_folder_in_noaas_layout_is_listed_again_before_it_is_vouched_for(
    server, gcs, new_feed, archive, inbox
):
    deliver(archive.files[4], inbox)
    feed, hour = new_feed(), hour_of(archive.files[4])
    server.announce(publish(gcs, inbox)[0])
    uris(feed, hour)
    deliver(archive.files[5], inbox)
    unannounced = publish(gcs, inbox)
    assert uris(feed, hour) == unannounced and len(unannounced) == 2


def test_a_wrong_subscription_is_named(server, tmp_path):
    with pytest.raises(InputError, match="projects/test/subscriptions/typo: no such subscription"):
        heliobeam.stream(output=tmp_path, subscription="projects/test/subscriptions/typo")
    server.refusals["Pull"] = [grpc.StatusCode.PERMISSION_DENIED]
    with pytest.raises(InputError, match="no permission"):
        heliobeam.stream(output=tmp_path, subscription=server.name)
