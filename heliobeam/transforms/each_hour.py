"""Taking a folder's hours through the stages that follow its rows: the nowcast and the forecasts.

    Reached ─ EachHour ─ records ─ the stages ─ RecordHours

The manifest does not wait for those stages, so a restart takes them up from a note of their own.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec

from heliobeam.io import store
from heliobeam.io.output.folder import read_manifest, read_records, write_records
from heliobeam.schemas.coders import ArrayRecordCoder
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.time import merged_periods
from heliobeam.transforms.progress import Reached, on_one_key

PROGRESS_VERSION = 1
_KIND = "nowcast progress"


class HourRecords(beam.DoFn):
    """Goes through the hours in order, on one key. A subclass may make more of each."""

    NEXT_HOUR = ReadModifyWriteStateSpec("next_hour", beam.coders.VarIntCoder())

    def __init__(self, folder: str) -> None:
        self.folder = folder

    def process(
        self, element: tuple[int, Reached], state: Any = beam.DoFn.StateParam(NEXT_HOUR)
    ) -> Iterator[ArrayRecord]:
        closed, end, newest = element[1]
        first = state.read() or first_undone(self.folder)
        for hour in range(first, end):
            # Some tiles may have written a later image than the `newest` that all have.
            facts = {"hour": hour, "is_closed": hour < closed, "newest": 0 if hour < closed else newest}
            yield from self.records(facts)
        state.write(max(first, closed))

    def records(self, facts: dict[str, Any]) -> Iterator[ArrayRecord]:
        yield ArrayRecord(facts)


class EachHour(beam.PTransform):
    """`Reached` to a record of an hour, each time that it gains an image or closes.

    Its facts are `hour`, `is_closed`, and `newest`: the time of the last image to use, or 0 for all. On a
    cluster, records may come out of order or twice. `first_hour` is where the job starts.
    """

    def __init__(self, records: HourRecords, first_hour: int) -> None:
        super().__init__()
        self._records, self._first_hour = records, first_hour

    def expand(self, reached: beam.PCollection) -> beam.PCollection:
        if not has_note(self._records.folder):  # before the manifest can move past it
            _write_note(self._records.folder, self._first_hour)
        return on_one_key(reached) | "InOrder" >> beam.ParDo(self._records).with_output_types(ArrayRecord)


class RecordHours(beam.PTransform):
    """Notes in the folder until which hour the records of `EachHour` have all come this far."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        return on_one_key(records | beam.FlatMap(_closed_hour)) | beam.ParDo(_Record(self._folder))


def has_note(folder: str) -> bool:
    return store.exists(_note_uri(folder))


def first_undone(folder: str) -> int:
    """The first hour that may not have been through the stages."""
    (record,) = read_records(_note_uri(folder), _KIND, PROGRESS_VERSION)
    return max(record.facts["next_hour"], read_manifest(folder).start)


def _note_uri(folder: str) -> str:
    return store.join(folder, "state", "nowcast-progress.avro")


def _write_note(folder: str, hour: int) -> None:
    write_records(_note_uri(folder), _KIND, PROGRESS_VERSION, [ArrayRecord({"next_hour": int(hour)})])


def _closed_hour(record: ArrayRecord) -> Iterator[int]:
    if record.facts["is_closed"]:
        yield record.facts["hour"]


class _Record(beam.DoFn):
    DONE = ReadModifyWriteStateSpec("done", ArrayRecordCoder())

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def process(self, element: tuple[int, int], state: Any = beam.DoFn.StateParam(DONE)) -> None:
        held, hour = state.read(), element[1]
        done = held.facts["periods"] if held else [(0, first_undone(self._folder))]
        periods = merged_periods([*done, (hour, hour + 1)])
        if periods[0][1] > done[0][1]:
            _write_note(self._folder, periods[0][1])
        state.write(ArrayRecord({"periods": periods}))
