"""The unbounded source of a live pipeline: a splittable DoFn that polls a feed, one step at a time."""

import time
from collections.abc import Iterator
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from heliobeam.schemas.elements import FINISHED, Step, Task
from heliobeam.transforms.counters import gauge


class Source(Protocol):
    """A feed whose whole position is a cursor, so that any worker can take its next step."""

    def step(self, cursor: str) -> Step:
        """Wait until the cursor is due, then poll."""


class FollowFeed(beam.PTransform):
    """Tasks with no gaps, in order, from `cursor` until the source says that it is finished."""

    def __init__(self, source: Source, cursor: str) -> None:
        super().__init__()
        self.source = source
        self.cursor = cursor

    def expand(self, pipeline: Any) -> Any:
        cursors = pipeline | beam.Impulse() | "Cursor" >> beam.Map(_first_cursor, self.cursor)
        return cursors | "Poll" >> beam.ParDo(_Poll(self.source)).with_output_types(Task)


def _first_cursor(_impulse: bytes, cursor: str) -> str:
    return cursor


class _CursorTracker(RestrictionTracker):
    """The restriction is all that follows a cursor. It can be put off, but never shared out.

    A step is claimed before it is taken, and the cursor that it led to is claimed after. Only then can the
    runner split: sooner, the rest would begin where this step did, and a slow step would repeat for ever.
    """

    def __init__(self, cursor: str) -> None:
        self._cursor, self._claims = cursor, 0

    def current_restriction(self) -> str:
        return self._cursor

    def try_claim(self, position: str) -> bool:
        if self._cursor == FINISHED:
            return False
        self._cursor, self._claims = position, self._claims + 1
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder > 0 or self._claims < 2 or self._cursor == FINISHED:
            return None
        rest, self._cursor = self._cursor, FINISHED
        return FINISHED, rest

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def check_done(self) -> None:
        if self._cursor != FINISHED:
            raise ValueError("the rest of the feed was neither read nor deferred")

    def is_bounded(self) -> bool:
        return False


class _Cursors(beam.RestrictionProvider):
    def initial_restriction(self, element: str) -> str:
        return element

    def create_tracker(self, restriction: str) -> _CursorTracker:
        return _CursorTracker(restriction)

    def restriction_coder(self) -> beam.coders.Coder:
        return beam.coders.StrUtf8Coder()

    def restriction_size(self, element: str, restriction: str) -> int:
        return 1

    def truncate(self, element: str, restriction: str) -> None:
        """A drained job reads no further."""


_CURSOR = beam.DoFn.RestrictionParam(_Cursors())
_WATERMARK = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider())


class _Poll(beam.DoFn):
    def __init__(self, source: Source) -> None:
        self.source = source

    @beam.DoFn.unbounded_per_element()
    def process(self, _first: str, tracker: Any = _CURSOR, watermark: Any = _WATERMARK) -> Iterator[Any]:
        if not tracker.try_claim(cursor := tracker.current_restriction()):
            return
        step = self.source.step(cursor)
        gauge("last_closed_hour", (step.open_hour - 1) * 3600)
        if step.newest is not None:
            gauge("feed_lag_seconds", time.time() - step.newest)
        for task in step.tasks:
            yield TimestampedValue(task, task.start * 3600)
        # The last closed hour is still to come out of EstimateIrradiance, since its DNI needs the next.
        watermark.set_watermark(Timestamp((step.open_hour - 1) * 3600))
        if tracker.try_claim(step.cursor) and step.cursor != FINISHED:
            tracker.defer_remainder(Duration(max(step.due - time.time(), 0)))
