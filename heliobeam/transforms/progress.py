"""The last stage of `stream`, for what can be done only when every tile has written an hour."""

from typing import Any, Protocol

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec

from heliobeam.schemas.coders import ArrayRecordCoder
from heliobeam.schemas.elements import Ending
from heliobeam.schemas.records import ArrayRecord


class Listener(Protocol):
    def written(self, start: int, end: int, ending: Ending) -> None:
        """Every tile has finished these hours. A retried bundle says so again."""


class GatherProgress(beam.PTransform):
    """(tile, end hour, Ending), in any order -> calls of the listener, one at a time."""

    def __init__(self, tiles: int, first_hour: int, listener: Listener) -> None:
        super().__init__()
        self._gather = _Gather(tiles, first_hour, listener)

    def expand(self, reports: beam.PCollection) -> beam.PCollection:
        keyed = reports | beam.Map(_to_one_key).with_output_types(tuple[int, tuple[int, int, int]])
        return keyed | beam.ParDo(self._gather)


def _to_one_key(report: tuple[int, int, int]) -> tuple[int, tuple[int, int, int]]:
    return 0, report


class _Gather(beam.DoFn):
    """Previews repeat an hour, so they are counted. Other work is known by the hour that it reaches."""

    TILES = ReadModifyWriteStateSpec("tiles", ArrayRecordCoder())

    def __init__(self, tiles: int, first_hour: int, listener: Listener) -> None:
        self._tiles, self._first_hour, self._listener = tiles, first_hour, listener

    def process(
        self, element: tuple[int, tuple[int, int, int]], state: Any = beam.DoFn.StateParam(TILES)
    ) -> None:
        tile, end, ending = element[1][0], element[1][1], Ending(element[1][2])
        before = (state.read() or self._nothing_yet()).arrays
        marks = before[ending.name].copy()
        marks[tile] = marks[tile] + 1 if ending == Ending.PREVIEW else max(marks[tile], end)
        if marks.min() > before[ending.name].min():
            reached = end if ending == Ending.PREVIEW else int(marks.min())
            self._listener.written(int(before[Ending.COMMIT.name].min()), reached, ending)
        state.write(ArrayRecord({}, {**before, ending.name: marks}))

    def _nothing_yet(self) -> ArrayRecord:
        return ArrayRecord(
            {}, {ending.name: np.full(self._tiles, self._first_hour, np.int64) for ending in Ending}
        )
