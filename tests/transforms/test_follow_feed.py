import gc
import itertools
import time
from dataclasses import replace
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.runners.sdf_utils import RestrictionTrackerView, ThreadsafeRestrictionTracker

from heliobeam.pipelines.runners.runner import EmbeddedRunner, run_pipeline
from heliobeam.schemas.elements import FINISHED, Ending, Step, Task
from heliobeam.transforms.counters import count
from heliobeam.transforms.live import FollowFeed, _CursorTracker, _Poll
from heliobeam.transforms.progress import GatherProgress


class Counting:
    """An hour at each step. It notes its steps in a file, beside the sink's notes."""

    def __init__(self, steps, log=None):
        self.steps, self.log = steps, log

    def step(self, cursor):
        hour = int(cursor)
        if self.log:
            note(self.log, f"polled {hour}")
        return Step(
            str(hour + 1) if hour + 1 < self.steps else FINISHED, hour + 1, 0, (Task(hour, hour + 1),)
        )

    def written(self, start, end, ending):
        note(self.log, f"{ending.name} {start} {end}")


def note(log, line):
    with open(log, "a") as file:
        print(line, file=file)


def test_each_task_reaches_a_stateful_sink_before_the_next_poll(tmp_path):
    source = Counting(2, tmp_path / "log")
    reports = beam.Map(lambda task: (0, task.end, int(Ending.COMMIT)))
    run_pipeline(lambda p: p | FollowFeed(source, "0") | reports | GatherProgress(1, 0, source))
    assert source.log.read_text().splitlines() == ["polled 0", "COMMIT 0 1", "polled 1", "COMMIT 1 2"]


def test_the_listener_hears_of_an_hour_when_the_last_tile_has_written_it(tmp_path):
    listener, commit, preview = Counting(0, tmp_path / "log"), int(Ending.COMMIT), int(Ending.PREVIEW)
    reports = [(0, 13, commit), (0, 11, commit), (1, 11, commit), (1, 13, commit)]
    reports += [(0, 14, preview), (0, 14, preview), (1, 14, preview), (1, 14, preview), (0, 15, preview)]
    run_pipeline(lambda p: p | beam.Create(reports, reshuffle=False) | GatherProgress(2, 10, listener))
    assert listener.log.read_text().splitlines() == ["COMMIT 10 11", "COMMIT 11 13", *["PREVIEW 13 14"] * 2]


class Interrupted(Counting):
    def step(self, cursor):
        self.interrupt()
        step = super().step(cursor)
        self.interrupt()
        return step


@pytest.mark.parametrize("moment", range(7))
def test_each_step_is_taken_once_whenever_the_runner_splits(moment):
    """Beam's own tracker is split at the same moment of every call: before it, within it, or after it."""
    source, cursor, hours = Interrupted(3), "0", []
    for _ in range(3):
        tracker, moments, rests = ThreadsafeRestrictionTracker(_CursorTracker(cursor)), itertools.count(), []

        def interrupt(*_, tracker=tracker, moments=moments, rests=rests):
            assert tracker.try_split(0.5) is None
            if next(moments) == moment and (split := tracker.try_split(0)):
                rests.append(split[1])

        def defer(delay, tracker=tracker, interrupt=interrupt):
            interrupt()
            tracker.defer_remainder(delay)

        source.interrupt, view = interrupt, RestrictionTrackerView(tracker)
        view.defer_remainder = defer
        interrupt()
        for output in _Poll(source).process(cursor, view, SimpleNamespace(set_watermark=interrupt)):
            hours.append(output.value.start)
            interrupt()
        interrupt()
        tracker.check_done()
        rests += [deferred[0]] if (deferred := tracker.deferred_status()) else []
        (cursor,) = rests or [FINISHED]
    assert (hours, cursor) == ([0, 1, 2], FINISHED)


class Behind(Counting):
    def step(self, cursor):
        return replace(super().step(cursor), newest=time.time() - 7200)


def test_the_lag_and_the_last_closed_hour_are_gauges():
    pipeline = beam.Pipeline(EmbeddedRunner())
    pipeline | FollowFeed(Behind(3), "0")
    gauges = {g.key.metric.name: g.result.value for g in pipeline.run().metrics().query()["gauges"]}
    assert gauges["last_closed_hour"] == 2 * 3600 and 7200 <= gauges["feed_lag_seconds"] < 7300


def count_objects(task):
    if task.start in (100, 1100):
        gc.collect()
        count(f"objects at {task.start}", len(gc.get_objects()))


@pytest.mark.slow
def test_the_embedded_runner_keeps_nothing_of_past_polls():
    counts = run_pipeline(lambda p: p | FollowFeed(Counting(1101), "0") | beam.Map(count_objects))
    assert counts["objects at 1100"] - counts["objects at 100"] < 1000
