import gc

import apache_beam as beam
import pytest

from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.elements import FINISHED, Ending, Step, Task
from heliobeam.transforms.counters import count
from heliobeam.transforms.live import FollowFeed, _CursorTracker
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


def test_a_runner_may_checkpoint_before_or_after_a_claim_but_never_share_the_feed():
    before, after = _CursorTracker("a"), _CursorTracker("a")
    assert before.try_split(0.5) is None
    assert (before.try_split(0), before.try_claim("b")) == ((FINISHED, "a"), False)
    assert (after.try_claim("b"), after.try_split(0), after.try_split(0)) == (True, (FINISHED, "b"), None)


def count_objects(task):
    if task.start in (100, 1100):
        gc.collect()
        count(f"objects at {task.start}", len(gc.get_objects()))


@pytest.mark.slow
def test_the_embedded_runner_keeps_nothing_of_past_polls():
    counts = run_pipeline(lambda p: p | FollowFeed(Counting(1101), "0") | beam.Map(count_objects))
    assert counts["objects at 1100"] - counts["objects at 100"] < 1000
