"""`correct` as stages of a stream, for each month as the hours pass its end.

    Reached ─ plan ─ measure, by tile and month ─ scan, by month ─ write, by tile ─ record

One pass through them is a round, which brings the corrected folder up to the hour at which it was planned.
Elements only refer to stored hours. The stream's own rows wait for none of these stages.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Protocol

import apache_beam as beam
import numpy as np
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec

from heliobeam.io import store
from heliobeam.io.output.folder import read_manifest, read_records, write_records
from heliobeam.io.providers.irradiance import open_source
from heliobeam.schemas.coders import ArrayRecordCoder
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.time import local_months, month_of, utc_offset
from heliobeam.transforms.correct import MONTHLY_FLAGS, calibrate, monthly_means_of, repair, scan
from heliobeam.transforms.hours import Group
from heliobeam.transforms.months import MonthReader, MonthRecord, write_tile
from heliobeam.transforms.progress import Aside, GatherParts, Reached, as_part, on_one_key

ROUND_VERSION = 1
_LOG = logging.getLogger("heliobeam")

Round = dict[str, Any]  # JSON, with the input's `period` and the `span` of the files to write


class CorrectedFolder(Protocol):
    @property
    def output(self) -> str: ...

    def plan(self, open_month: int) -> Round | None:
        """None if the months before this one are up to date."""

    def record(self, round: Round, counts: Counter[str]) -> None:
        """All of a round's files are written."""


class CorrectClosedMonths(beam.PTransform):
    """Takes the `Reached` of the live folder `input`, and keeps `corrected` up to its last closed month.

    A round that fails on its input draws a warning, and the next month's takes its work up again.
    `threads` is as for `Aside`.
    """

    def __init__(self, input: str, corrected: CorrectedFolder, threads: int | None) -> None:
        super().__init__()
        self._input, self._corrected, self._threads = input, corrected, threads

    def expand(self, reached: beam.PCollection) -> beam.PCollection:
        tiles = _Tiles(self._input, self._corrected.output, len(read_manifest(self._input).tiling))
        return (
            on_one_key(reached)
            | "Plan" >> beam.ParDo(_Plan(self._input, self._corrected)).with_output_types(MonthRecord)
            | "Measure" >> Aside(tiles.measure, self._threads)
            | "ByMonth" >> GatherParts()
            | "Scan" >> beam.FlatMap(_scan, tiles).with_output_types(MonthRecord)
            | "ByTile" >> GatherParts()
            | "Write" >> Aside(tiles.write, self._threads)
            | "ByRound" >> GatherParts()
            | "Record" >> beam.Map(_record, self._input, self._corrected)
        )


class _Plan(beam.DoFn):
    """A month is closed when it is over in the westernmost cell, and its last hour is final.

    Two rounds share files, so one starts only when the one before it has ended.
    """

    LAST = ReadModifyWriteStateSpec("last", ArrayRecordCoder())

    def __init__(self, input: str, corrected: CorrectedFolder) -> None:
        self._input, self._corrected = input, corrected
        manifest = read_manifest(input)
        self._west = int(utc_offset(manifest.region.longitude).min())
        self._first_month, self._tiles = month_of(manifest.start + self._west), len(manifest.tiling)

    def process(
        self, element: tuple[int, Reached], state: Any = beam.DoFn.StateParam(LAST)
    ) -> Iterator[MonthRecord]:
        last = (state.read() or ArrayRecord({"open_month": self._first_month, "end": None})).facts
        open_month = month_of(element[1][0] - 1 + self._west)
        if open_month <= last["open_month"] or last["end"] not in (None, _ended_round(self._input)):
            return
        try:
            round = self._corrected.plan(open_month)
        except InputError as error:
            round = None
            _warn(str(error))
        state.write(ArrayRecord({"open_month": int(open_month), "end": round and round["period"][1]}))
        if round:
            months = local_months(read_manifest(self._input).region.longitude, round["span"])
            facts = {"round": round, "months": [months.start, months.stop]}
            yield from ((key, ArrayRecord(facts)) for key in product(range(self._tiles), months))


@dataclass
class _Tiles:
    """The work on one tile's hours. Its results are keyed by the round's end and what they are to join."""

    input: str
    output: str
    count: int
    _readers: dict[int, MonthReader] = field(default_factory=dict)  # the latest round's

    def measure(self, element: MonthRecord) -> MonthRecord:
        (tile, month), record = element

        def means() -> ArrayRecord:
            reader = self.reader(record).then(calibrate)
            return ArrayRecord({}, monthly_means_of(reader.open(_by_climate(reader, tile, month))))

        return _key(record, month), as_part(_attempt(record, means), tile, self.count)

    def write(self, element: MonthRecord) -> MonthRecord:
        (_, tile), record = element

        def counts() -> ArrayRecord:
            reader = self.reader(record).then(calibrate).then(repair)
            months = [_by_climate(reader, tile, month) for month in range(*record.facts["months"])]
            for (_, month), own in months:
                own.arrays["targets"] = record.arrays[str(month)]
            span = record.facts["round"]["span"]
            _, found = write_tile(self.output, span, MONTHLY_FLAGS, reader, months)
            return ArrayRecord({f"counts {tile}": dict(found)})

        return _key(record, 0), as_part(_attempt(record, counts), tile, self.count)

    def reader(self, record: ArrayRecord) -> MonthReader:
        """It reads no hour that came after the round was planned."""
        start, end = record.facts["round"]["period"]
        if (reader := self._readers.get(end)) is None:
            reader = MonthReader(replace(open_source(self.input), period=(start, end)))
            self._readers = {end: reader}
        return reader


def _by_climate(reader: MonthReader, tile: int, month: int) -> MonthRecord:
    """An element whose n follows each cell's climate."""
    cells = reader.source(ArrayRecord()).tiling.tile(tile).cells
    return (tile, month), ArrayRecord({}, {"nth": np.full(cells.size, np.nan, np.float32)})


def _attempt(record: ArrayRecord, work: Callable[[], ArrayRecord]) -> ArrayRecord:
    """What `work` gives, with the record's facts. Bad input becomes a fact too, and ends the round's work."""
    try:
        found = ArrayRecord() if "error" in record.facts else work()
    except InputError as error:
        found = ArrayRecord({"error": str(error)})
    return ArrayRecord(record.facts | found.facts, found.arrays)


def _key(record: ArrayRecord, number: int) -> Group:
    return record.facts["round"]["period"][1], number


def _scan(element: MonthRecord, tiles: Any) -> Iterator[MonthRecord]:
    (_, month), means = element
    first, last = means.facts["months"]
    found = () if "error" in means.facts else scan((month, means), tiles.reader(means))
    targets = {tile: {str(month): record.arrays["targets"]} for (tile, _), record in found}
    for tile in range(tiles.count):
        record = ArrayRecord(means.facts, targets.get(tile, {}))
        yield _key(means, tile), as_part(record, month - first, last - first)


def _record(element: MonthRecord, input: str, corrected: Any) -> None:
    (end, _), facts = element[0], element[1].facts
    if "error" in facts:
        _warn(facts["error"])
    else:
        counts = (Counter(own) for name, own in facts.items() if name.startswith("counts"))
        corrected.record(facts["round"], sum(counts, Counter[str]()))
    write_records(_round_uri(input), "correction round", ROUND_VERSION, [ArrayRecord({"end": end})])


def _ended_round(input: str) -> int | None:
    """The end of the last round that is over, however it went."""
    if not store.exists(uri := _round_uri(input)):
        return None
    return read_records(uri, "correction round", ROUND_VERSION)[0].facts["end"]


def _round_uri(input: str) -> str:
    return store.join(input, "state", "correction-round.avro")


def _warn(cause: str) -> None:
    _LOG.warning("--correct failed, and is tried again when the next month closes: %s", cause)
