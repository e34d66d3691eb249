"""What the monthly stages work on: a series as one element for each tile and local month.

An element is ((tile, month), ArrayRecord). The record holds what the stages have worked out for that month,
and its hours too, unless they are stored. The collection's attribute `reader` opens an element on a worker.
A stage changes no hours itself: it adds a step to the reader, which applies the steps whenever hours are
read. So stored hours never cross a shuffle, where the embedded runner would hold them all in memory.

    a command:          ReadMonths ─ stages ─ WriteMonths
    anyone's pipeline:  (tile, Hours) ─ GatherMonths ─ stages ─ ToHours ─ (tile, Hours)
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, TaggedOutput
from apache_beam.transforms.window import GlobalWindows, TimestampedValue

from heliobeam.io import progress
from heliobeam.io.output.parquet import (
    MonthPart,
    TileWriter,
    blank_block,
    join_parts,
    monthly_table,
    rounded,
)
from heliobeam.io.providers.irradiance import MemorySource, Source, StripMonth, components_of, digest
from heliobeam.schemas.coders import ArrayRecordCoder
from heliobeam.schemas.elements import HOURLY_COLUMNS, Block, Hours
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import SiteProperties
from heliobeam.schemas.time import Period, first_hour, local_months, merged_periods, utc_offset, window
from heliobeam.transforms.counters import count
from heliobeam.transforms.hours import GatherHours, Group, KeyedHours, hour_by_hour, missing_hour

MonthRecord = tuple[Group, ArrayRecord]  # keyed by tile and month
Keyed = tuple[int, ArrayRecord]
Done = tuple[list[Keyed], Mapping[str, int]]  # elements to pass on, and counts
Step = Callable[["TileMonth", StripMonth], None]  # changes the strip's columns and its monthly row

HOURS, SITE = "hours.", "site."  # before the names of a record's hourly columns and site properties
WRITE_EFFORT = 3  # the progress that writing a tile's month reports; measuring one reports 1


class TileMonth(NamedTuple):
    """An element, opened. No hours are read until its strips are."""

    source: Source
    tile: int
    month: int
    site: SiteProperties  # of the tile's cells
    arrays: Mapping[str, np.ndarray]  # what the steps need
    steps: Sequence[Step]

    def strips(self, names: Sequence[str]) -> Iterator[StripMonth]:
        """The named columns, a few cells at a time, after all the steps."""
        for strip in self.source.month(self.tile, self.month, self.site, names):
            for step in self.steps:
                step(self, strip)
            yield strip

    def output(self) -> Iterator[MonthPart]:
        """The rows of `hourly/` and `monthly/`."""
        for part in self.strips(self.source.columns):
            hourly = {name: part.calendar.unfold(values) for name, values in part.columns.items()}
            yield MonthPart(part.strip, hourly, part.row)


@dataclass(frozen=True, eq=False)
class MonthReader:
    """Opens the elements of one collection."""

    stored: Source | None = None  # None if each element holds its own hours, manifest and site properties
    threads: int = 1  # how many elements a worker takes at once
    steps: tuple[Step, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)  # what the steps add to the manifest's

    def then(self, step: Step, **settings: Any) -> Self:
        return replace(self, steps=(*self.steps, step), settings=self.settings | settings)

    def source(self, record: ArrayRecord) -> Source:
        """The series of an element, or of any record that has an element's facts."""
        if self.stored:
            return self.stored
        manifest = Manifest.from_json(record.facts["manifest"])
        period, settings = (manifest.start, manifest.end), manifest.settings
        hours = Block(0, record.facts.get("start", 0), named(record, HOURS))
        return MemorySource("the input", manifest.tiling, period, components_of(manifest), settings, hours)

    @cached_property
    def site(self) -> SiteProperties | None:
        """Of a stored series' whole region. Each worker loads it, since it is too big for a job's graph."""
        return self.stored.site() if self.stored else None

    def open(self, element: MonthRecord) -> TileMonth:
        (tile, month), record = element
        source = self.source(record)
        cells = source.tiling.tile(tile).cells
        site = self.site.take(cells) if self.site else SiteProperties(**named(record, SITE))
        return TileMonth(source, tile, month, site, record.arrays, self.steps)


def with_reader(months: beam.PCollection, reader: MonthReader) -> beam.PCollection:
    months.reader = reader
    return months


def as_months(given: beam.PCollection, stage: str, *, rounding: bool = True) -> beam.PCollection:
    """A public transform's input, which is (tile, Hours) or a command's months."""
    return given if hasattr(given, "reader") else given | GatherMonths(stage, rounding)


def as_given(months: beam.PCollection, *, rounding: bool = True) -> beam.PCollection:
    """A public transform's output, in the form that `as_months` was given."""
    return months if months.reader.stored else months | ToHours(rounding)


def check_tile_size(tile_size: int | None) -> None:
    if tile_size is not None and tile_size < 1:
        raise InputError(f"--tile-size must be at least 1, not {tile_size}")


def named(record: ArrayRecord, prefix: str) -> dict[str, np.ndarray]:
    """The arrays whose names have a prefix, without it."""
    return {name.removeprefix(prefix): v for name, v in record.arrays.items() if name.startswith(prefix)}


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {prefix + name: values for name, values in arrays.items()}


class ReadMonths(beam.PTransform):
    """The source of a command: some months of every tile of a stored series."""

    def __init__(self, reader: MonthReader, months: range) -> None:
        super().__init__()
        assert reader.stored
        self._reader, self._keys = reader, list(product(range(len(reader.stored.tiling)), months))

    def expand(self, begin: Any) -> beam.PCollection:
        return with_reader(begin | beam.Create(self._keys) | beam.Map(_empty_record), self._reader)


def _empty_record(key: Group) -> MonthRecord:
    return key, ArrayRecord()


class WriteMonths(beam.PTransform):
    """The sink of a command: the files of `hourly/` within a span, and those of `monthly/`.

    Each month's cells are counted, in all and by the flags in `counted`, under names like "588/short".
    """

    def __init__(self, folder: str, span: Period, counted: Mapping[str, Flag]) -> None:
        super().__init__()
        self._write = partial(write_tile, folder, span, counted)

    def expand(self, months: beam.PCollection) -> beam.PCollection:
        tiles = months | beam.Map(_by_tile) | beam.GroupByKey() | beam.Map(_in_order)
        return tiles | beam.ParDo(InThreads(months.reader, self._write))


def _by_tile(element: MonthRecord) -> tuple[int, MonthRecord]:
    return element[0][0], element


def _in_order(tile: tuple[int, Iterable[MonthRecord]]) -> list[MonthRecord]:
    return sorted(tile[1], key=lambda element: element[0])


def write_tile(
    folder: str, span: Period, counted: Mapping[str, Flag], reader: MonthReader, elements: list[MonthRecord]
) -> Done:
    """Write one tile's months, given in order, and count their cells."""
    (tile, _), record = elements[0]
    writer = TileWriter(folder, reader.source(record).tiling, tile, span)
    counts: Counter[str] = Counter()
    for element in elements:
        month = element[0][1]
        if month in writer.months and (rows := writer.write(month, reader.open(element).output())):
            found = {name: int(np.count_nonzero(rows["flags"] & flag)) for name, flag in counted.items()}
            found |= {"cell_months": rows["flags"].size, "infeasible": int((~rows["feasible"]).sum())}
            counts += Counter({f"{month}/{name}": amount for name, amount in found.items()})
        progress.advance(WRITE_EFFORT)
    return [], counts


class GatherMonths(beam.PTransform):
    """Bounded (tile, Hours) to months that hold their hours, rounded as stored if `rounding`.

    The series' period is that of the hours that came, whatever their manifest says. InputError unless
    every tile has all of it. `stage` is the transform that errors name.
    """

    def __init__(self, stage: str, rounding: bool) -> None:
        super().__init__()
        self._stage, self._rounding = stage, rounding

    def expand(self, hours: beam.PCollection) -> beam.PCollection:
        if not hours.is_bounded:
            raise InputError(
                f"{self._stage} works on whole months, so it needs a bounded input, and this one is a live "
                "feed: write the feed with WriteHourly, and give that folder to the command"
            )
        groups = hours | GatherHours(partial(_by_month, self._stage))
        extents = groups | beam.Map(_extent) | "Series" >> beam.CombineGlobally(AddRecords())
        series = extents | beam.Map(_whole_series, self._stage)
        return with_reader(groups | beam.Map(_to_record, AsSingleton(series), self._rounding), MonthReader())


def _by_month(stage: str, hours: Hours) -> Iterator[tuple[int, Hours]]:
    if set(hours.columns) != set(HOURLY_COLUMNS):
        raise InputError(f"{stage} needs the columns {list(HOURLY_COLUMNS)}, not {list(hours.columns)}")
    period = hours.start, hours.end
    for month in local_months(hours.site.longitude, period):
        yield month, hours.between(*window(hours.site.longitude, month, period))


def _extent(element: tuple[Group, Hours]) -> ArrayRecord:
    (tile, month), hours = element
    manifest = hours.manifest
    series = digest([], manifest.tiling, sorted(manifest.settings.items()))
    extent = [tile, int(hours.start), int(hours.end)]
    return ArrayRecord({f"series {series}": manifest.to_json(), f"hours {tile} {month}": extent})


def _whole_series(extents: ArrayRecord, stage: str) -> ArrayRecord:
    """The manifest of the hours that came, once they are known to be one series with no holes."""
    manifests = [value for name, value in extents.facts.items() if name.startswith("series")]
    if len(manifests) != 1:
        raise InputError(f"{stage} was given {'hours of several series' if manifests else 'no hours'}")
    manifest, periods = Manifest.from_json(manifests[0]), defaultdict(list)
    for tile, *period in (value for name, value in extents.facts.items() if name.startswith("hours")):
        periods[tile].append(period)
    start = min(first for own in periods.values() for first, _ in own)
    end = max(last for own in periods.values() for _, last in own)
    for tile in range(len(manifest.tiling)):
        if (reached := merged_periods([(start, start), *periods[tile]])[0][1]) < end:
            raise missing_hour(tile, reached)
    return ArrayRecord(
        {"manifest": replace(manifest, start=start, end=end, counts={}, progress={}).to_json()}
    )


def _to_record(element: tuple[Group, Hours], series: ArrayRecord, rounding: bool) -> MonthRecord:
    key, hours = element
    columns = {
        name: rounded(name, values) if rounding or name == "flags" else values.astype(np.float32, copy=False)
        for name, values in hours.columns.items()
    }
    arrays = prefixed(HOURS, columns) | prefixed(SITE, hours.site.arrays())
    return key, ArrayRecord(series.facts | {"start": int(hours.start)}, arrays)


class ToHours(beam.PTransform):
    """Months that hold their hours to (tile, Hours), with the tables of `monthly/` as `.monthly`.

    In a tile that spans several clocks, the hours at the turn of a month belong to the old month at some
    cells and to the new one at the others. Only those hours are shuffled, to join their two parts.
    """

    def __init__(self, rounding: bool) -> None:
        super().__init__()
        self._rounding = rounding

    def expand(self, months: beam.PCollection) -> beam.PCollection:
        apply = beam.FlatMap(_apply_steps, months.reader, self._rounding)
        whole, turns, monthly = months | apply.with_outputs("turns", "monthly", main="whole")
        whole.element_type, monthly.element_type = Hours, pa.Table
        turns.element_type = beam.typehints.KV[beam.typehints.Tuple[int, int], Hours]
        joined = turns | beam.GroupByKey() | beam.Map(_join_turn)
        hours = (whole, joined) | beam.Flatten() | beam.FlatMap(hour_by_hour).with_output_types(KeyedHours)
        hours.monthly = monthly
        return hours


def _apply_steps(element: MonthRecord, reader: MonthReader, rounding: bool) -> Iterator[Any]:
    opened = reader.open(element)
    tile, month, site = opened.tile, opened.month, opened.site
    block = blank_block(tile, window(site.longitude, month, opened.source.period), site.longitude.size)
    table = monthly_table(opened.source.tiling, tile, month, join_parts(opened.output(), block))
    yield TaggedOutput("monthly", TimestampedValue(table, block.start * 3600))

    manifest = Manifest.from_json(element[1].facts["manifest"])
    manifest = replace(manifest, settings=manifest.settings | reader.settings)
    columns = {name: rounded(name, values) if rounding else values for name, values in block.columns.items()}
    hours, offset = Hours(tile, block.start, columns, manifest, site), utc_offset(site.longitude)
    start, end = first_hour(month) - int(offset.min()), first_hour(month + 1) - int(offset.max())
    for turn, part in (
        (month, hours.between(hours.start, start)),
        (month + 1, hours.between(end, hours.end)),
    ):
        if part.start < part.end:
            yield TaggedOutput("turns", ((tile, turn), part))
    yield hours.between(start, end)


def _join_turn(element: tuple[Group, Iterable[Hours]]) -> Hours:
    """Each part has all bits zero where the other has the values."""
    one, other = element[1]
    columns = {
        name: (values.view(np.uint8) | other.columns[name].view(np.uint8)).view(values.dtype)
        for name, values in one.columns.items()
    }
    return replace(one, columns=columns)


def join_months(*collections: beam.PCollection) -> beam.PCollection:
    """Collections of ((tile, month), ArrayRecord) as one, with each key's records joined."""
    return collections | beam.Flatten() | beam.GroupByKey() | beam.Map(_joined)


def _joined(element: tuple[Group, Iterable[ArrayRecord]]) -> MonthRecord:
    return element[0], AddRecords().merge_accumulators(element[1])


class MeasureMonths(beam.PTransform):
    """Months to (month, the sum of what `measure` gives for each tile, with the elements' facts)."""

    def __init__(self, measure: Callable[[TileMonth], dict[str, np.ndarray]]) -> None:
        super().__init__()
        self._measure = partial(_measured, measure)

    def expand(self, months: beam.PCollection) -> beam.PCollection:
        return months | beam.ParDo(InThreads(months.reader, self._measure)) | add_per_key()


def _measured(measure: Callable[[TileMonth], Any], reader: MonthReader, element: MonthRecord) -> Done:
    (_, month), record = element
    found = ArrayRecord(record.facts, measure(reader.open(element)))
    progress.advance()
    return [(month, found)], {}


class InThreads(beam.DoFn):
    """Runs `work` on a few elements at once. The embedded runner has one thread, and NumPy frees the GIL."""

    def __init__(self, reader: MonthReader, work: Callable[[MonthReader, Any], Done]) -> None:
        self._reader, self._work = reader, work

    def setup(self) -> None:
        _ = self._reader.site  # loaded here, so that the threads don't each load it

    def start_bundle(self) -> None:
        self._pool = ThreadPoolExecutor(self._reader.threads)
        self._running: deque[Future[Done]] = deque()

    def process(self, element: Any) -> Iterator[Keyed]:
        self._running.append(self._pool.submit(self._work, self._reader, element))
        yield from self._collect(leave=2 * self._reader.threads)

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(GlobalWindows.windowed_value, self._collect(leave=0))
        self._pool.shutdown()

    def _collect(self, leave: int) -> Iterator[Keyed]:
        while len(self._running) > leave:
            try:
                results, counts = self._running.popleft().result()
            except BaseException:
                self._pool.shutdown(cancel_futures=True)  # nothing may write once the job has failed
                raise
            for name, amount in counts.items():
                count(name, amount)
            yield from results


class AddRecords(beam.CombineFn):
    """The union of records' facts and arrays, in which arrays of one name are added.

    What is added must be integers, so that the result does not depend on the order of merging.
    """

    def create_accumulator(self) -> ArrayRecord:
        return ArrayRecord()

    def add_input(self, accumulator: ArrayRecord, element: ArrayRecord) -> ArrayRecord:
        accumulator.facts.update(element.facts)
        held = accumulator.arrays
        for name, values in element.arrays.items():
            held[name] = held[name] + values if name in held else values
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[ArrayRecord]) -> ArrayRecord:
        merged = ArrayRecord()
        for accumulator in accumulators:
            self.add_input(merged, accumulator)
        return merged

    def extract_output(self, accumulator: ArrayRecord) -> ArrayRecord:
        return accumulator

    def get_accumulator_coder(self) -> ArrayRecordCoder:
        return ArrayRecordCoder()


def add_per_key() -> beam.PTransform:
    return beam.CombinePerKey(AddRecords()).with_output_types(Keyed)


def whole_map(record: ArrayRecord, source: Source, rows: int) -> np.ndarray:
    """(row, cell) over the region, from arrays named by tile. NaN for a tile with no hour in the month."""
    values = np.full((rows, source.tiling.region.size), np.nan, np.float32)
    for tile in filter(str.isdigit, record.arrays):
        values[:, source.tiling.tile(int(tile)).cells] = record.arrays[tile]
    return values
