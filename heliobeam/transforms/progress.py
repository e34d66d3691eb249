"""What the stages after a stream's rows are built from: waiting for every tile, and working out of its way.

They go by what the tiles report, and use no timers or groupings: the embedded runner would hold those back
until a live feed ends. A report may come out of order, and more than once.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from heliobeam.schemas.coders import ArrayRecordCoder
from heliobeam.schemas.elements import Ending
from heliobeam.schemas.records import ArrayRecord

KeyedRecord = tuple[tuple[int, int], ArrayRecord]
# What all tiles have written: the end of the closed hours, the end of those and the open ones, and the time
# of the newest scan in the open ones, in seconds since 1970, or 0 if it is not known.
Reached = tuple[int, int, int]


class Listener(Protocol):
    def written(self, start: int, end: int, ending: Ending) -> None:
        """Every tile has finished these hours. A retried bundle says so again."""


class GatherProgress(beam.PTransform):
    """(tile, end hour, Ending, newest scan's time) to `Reached`, each after a call of any listener."""

    def __init__(self, tiles: int, first_hour: int, listener: Listener | None) -> None:
        super().__init__()
        self._gather = _Gather(tiles, first_hour, listener)

    def expand(self, reports: beam.PCollection) -> beam.PCollection:
        return on_one_key(reports) | beam.ParDo(self._gather).with_output_types(Reached)


def on_one_key(elements: beam.PCollection, name: str = "OneKey") -> beam.PCollection:
    """The input of a stateful DoFn that sees every element, one at a time."""
    keyed = beam.typehints.KV[int, elements.element_type or beam.typehints.Any]
    return elements | name >> beam.Map(_with_key).with_output_types(keyed)


def _with_key(element: Any) -> Any:
    return 0, element


class _Gather(beam.DoFn):
    """Keeps an array over the tiles for each kind of report.

    Commits and drafts are known by the hour that they reach. Previews repeat an hour, so they are known by
    their newest scan, and counted only among those that share it: one that is counted twice can't stand in
    for a later image.
    """

    TILES = ReadModifyWriteStateSpec("tiles", ArrayRecordCoder())

    def __init__(self, tiles: int, first_hour: int, listener: Listener | None) -> None:
        self._tiles, self._first_hour, self._listener = tiles, first_hour, listener

    def process(self, element: Any, state: Any = beam.DoFn.StateParam(TILES)) -> Iterator[Reached]:
        tile, end, ending, newest = (*element[1], 0)[:4]
        ending, held = Ending(ending), (state.read() or ArrayRecord()).arrays
        initial, is_preview = np.full(self._tiles, self._first_hour, np.int64), ending == Ending.PREVIEW
        name = f"{end} {newest}" if is_preview else ending.name
        before, closed = held.get(name, initial), int(held.get(Ending.COMMIT.name, initial).min())
        marks = before.copy()
        marks[tile] = marks[tile] + 1 if is_preview else max(marks[tile], end)
        end = end if is_preview else int(marks.min())
        if is_news := marks.min() > before.min() and end > closed:
            if self._listener:
                self._listener.written(closed, end, ending)
            closed = end if ending == Ending.COMMIT else closed
        wanted = {
            n: v for n, v in (held | {name: marks}).items() if n.isalpha() or int(n.split()[0]) > closed
        }
        state.write(ArrayRecord({}, wanted))
        if is_news:
            yield closed, end, newest if is_preview else 0


def as_part(record: ArrayRecord, index: int, parts: int) -> ArrayRecord:
    """A record marked for `GatherParts`."""
    return ArrayRecord(record.facts | {"part": [int(index), int(parts)]}, record.arrays)


class GatherParts(beam.PTransform):
    """Keyed records of `as_part` to one for each key, with all their facts and arrays, once all are in."""

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        return parts | beam.ParDo(_GatherParts()).with_input_types(KeyedRecord).with_output_types(KeyedRecord)


class _GatherParts(beam.DoFn):
    PARTS = BagStateSpec("parts", ArrayRecordCoder())
    SEEN = BagStateSpec("seen", beam.coders.VarIntCoder())

    def process(
        self,
        element: KeyedRecord,
        parts: Any = beam.DoFn.StateParam(PARTS),
        seen: Any = beam.DoFn.StateParam(SEEN),
    ) -> Iterator[KeyedRecord]:
        key, record = element
        index, count = record.facts["part"]
        parts.add(record)
        seen.add(index)
        if len(set(seen.read())) == count:
            whole = ArrayRecord()
            for part in parts.read():
                whole.facts.update(part.facts)
                whole.arrays.update(part.arrays)
            parts.clear()
            seen.clear()
            yield key, whole


class Aside(beam.PTransform):
    """Maps keyed records by slow `work`, for which the stages before it do not wait.

    A cluster spreads the work after a shuffle, and `threads` is None. The embedded runner would run all
    stages in turn at each poll, so there that many threads do it, and each poll takes what is done. What is
    not done when the feed ends is dropped.
    """

    def __init__(self, work: Callable[[KeyedRecord], KeyedRecord], threads: int | None) -> None:
        super().__init__()
        self._work, self._threads = work, threads

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        if self._threads is None:
            return records | beam.Reshuffle() | beam.Map(self._work).with_output_types(KeyedRecord)
        return records | beam.ParDo(_OnThreads(self._work, self._threads)).with_output_types(KeyedRecord)


class _OnThreads(beam.DoFn):
    def __init__(self, work: Callable[[KeyedRecord], KeyedRecord], threads: int) -> None:
        self._work, self._threads = work, threads

    def setup(self) -> None:
        self._pool = ThreadPoolExecutor(self._threads, "heliobeam-aside")
        self._running: list[Future[KeyedRecord]] = []

    def process(self, element: KeyedRecord) -> None:
        self._running.append(self._pool.submit(self._work, element))

    def finish_bundle(self) -> Iterator[Any]:
        for future in [future for future in self._running if future.done()]:
            self._running.remove(future)
            yield GlobalWindows.windowed_value(future.result())

    def teardown(self) -> None:
        self._pool.shutdown(cancel_futures=True)  # nothing may write once the job has ended
