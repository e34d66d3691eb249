"""The input of `run`: which files are still to be read, and their cutting into segments.

Each segment is one pipeline that ends in a checkpoint.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np

from heliobeam.io import store
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.catalog import survey
from heliobeam.io.imagery.download import Download
from heliobeam.io.imagery.scope import Scope, batch_tasks, new_scope
from heliobeam.io.model_inputs import snow_maps_for
from heliobeam.models import model_named
from heliobeam.pipelines.job import Workspace
from heliobeam.satellites import archives, is_snow_band, sectors
from heliobeam.schemas.elements import Ending, Entry
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.settings import Settings
from heliobeam.schemas.time import Period, label, month_start, parse_hour
from heliobeam.transforms.read import DecodeTasks

# The embedded runner holds a segment's gridded pixels in memory, some three times over.
EMBEDDED_BYTES = 96e6
_LONGER_UNHELD = 8  # for TileProcesses, where a segment only bounds what a crash costs
_BYTES_PER_VALUE = 4
_MOST_SCANS = 12  # an hour, in a file of many hours
_PACKING = 2  # how much smaller such a file may be than its values
_RELISTED_HOURS = 72  # of a bucket, before the checkpoint, when a run goes on
_TABLE_FLAGS = "table_flags"  # in the manifest's progress, by source
_FLAGS_THAT_CHANGE_VALUES = ("timezone", "time_label", "reflectance_unit", "longitude_sign", "column")
_LOG = logging.getLogger("heliobeam")


@dataclass(frozen=True)
class Request:
    """What a run was asked to read."""

    sources: list[str]
    start: int | None
    end: int | None
    area: dict[str, Any]  # bbox, resolution, site and sites
    settings: Settings
    reading: Reading

    def scope(self, earlier: Manifest | None) -> Scope:
        """The cells and hours to do, given what the input holds and what the folder has done."""
        if earlier is None:
            days = model_named(self.settings.model).days
            return new_scope(self.sources, self.reading, self.start, self.end, days, **self.area)
        if self.start is not None and self.start < earlier.start:
            raise InputError(
                f"the output starts at {label(earlier.start)}, and can only grow forward; "
                "choose another --output"
            )
        begin, done = (parse_hour(earlier.progress[name]) for name in ("begin", "next_hour"))
        end = None if self.end is None else max(self.end, earlier.end)
        first = None if self.start is None else begin
        if any(store.is_remote(s) or s in archives() for s in self.sources):  # listing is slow there
            first = max(begin, done - _RELISTED_HOURS)
        found = survey(self.sources, self.reading, (first, end), **self._area_in(earlier))
        if self.start is None and found.first_hour < begin:
            _LOG.warning("input from before %s is left out: an output can only grow forward", label(begin))
        return Scope(found, done, earlier.start, max(found.end_hour, earlier.end) if end is None else end)

    def check_table_flags(self, folder: str, earlier: Manifest | None) -> None:
        """A table that is read another way is other input, and must not be mixed into earlier work."""
        noted, now = earlier.progress.get(_TABLE_FLAGS, {}) if earlier else {}, self._table_flags()
        for source in self.sources:
            if (before := noted.get(source, now)) != now:
                raise InputError(
                    f"{folder}: was made from {source} with {before or 'no table flags'}, "
                    f"not {now or 'with none'}; choose another --output"
                )

    def note_table_flags(self, workspace: Workspace, scope: Scope) -> None:
        if any(entry.kind == "table" for entry in scope.catalog.entries):
            flags = dict.fromkeys(self.sources, self._table_flags())
            workspace.record(table_flags=workspace.manifest.progress.get(_TABLE_FLAGS, {}) | flags)

    def _area_in(self, earlier: Manifest) -> dict[str, Any]:
        """With no region given, the folder's own is meant, whatever the new input's extent."""
        given = {name for name, value in self.area.items() if value is not None}
        same = given <= {"resolution"} and self.area["resolution"] in (None, earlier.region.resolution)
        return {**self.area, "region": earlier.region} if same else self.area

    def _table_flags(self) -> str:
        values = {name: getattr(self.reading.table_format, name) for name in _FLAGS_THAT_CHANGE_VALUES}
        return " ".join(
            f"--{name.replace('_', '-')} {item}"
            for name, value in values.items()
            for item in sorted([value] if isinstance(value, str) else value or ())
        )


@dataclass(frozen=True)
class Archive:
    """The files of a batch run, or of one segment."""

    images: Sequence[Entry]
    snow: Sequence[Entry]
    reading: Reading
    embedded: bool  # whether the runner is

    def within(self, start: int, end: int, catch_up: bool = False) -> "Archive":
        """To `catch_up` is to take the last snow map before the period too, which may be new."""
        images = [entry for entry in self.images if entry.start < end and entry.end > start]
        return replace(self, images=images, snow=snow_maps_for(self.snow, start, end, catch_up))

    def segments(self, start: int, end: int, cells: int = 0, is_held: bool = True) -> list[Period]:
        """Months, or less if the runner would have too many pixels of so many `cells`.

        A segment that `is_held` is in memory whole. A cluster takes a whole period as one job, and repeats
        by itself what fails.
        """
        if not self.embedded and start < end:
            return [(start, end)]
        load = hourly_load(self.images, start, end, cells, self.reading.images_per_hour) if cells else None
        return segments(start, end, load if is_held or load is None else load / _LONGER_UNHELD)

    @contextmanager
    def fetched(self, workspace: Workspace, periods: list[Period]) -> Iterator[Iterable[Period]]:
        """Segments, as their files come from a bucket: the embedded runner cuts those that take long."""
        if not self.embedded or not periods:
            yield periods
            return
        whole = periods[0][0], periods[-1][1]
        with Download(
            self.images, workspace.coverage(*whole).tiling.padded_region, self.reading, whole
        ) as download:
            yield download.paced(periods)

    def scans(
        self, pipeline: beam.Pipeline, workspace: Workspace, period: Period, ending: Ending
    ) -> beam.PCollection:
        """(tile, TileScans) for a period. A cluster spreads the tasks; one process keeps their order."""
        region, scans = workspace.manifest.region, self.reading.images_per_hour
        tasks = batch_tasks(self.images, self.snow, period, region, ending, scans)
        created = pipeline | "Tasks" >> beam.Create(tasks, reshuffle=not self.embedded)
        return created | DecodeTasks(workspace.coverage(*period), self.reading)


def segments(start: int, end: int, load: np.ndarray | None) -> list[tuple[int, int]]:
    """UTC months; or less, in whole days if possible, where the hourly `load` of bytes would be too much."""
    spans, first = [], start
    total = None if load is None else np.concatenate([[0], np.cumsum(load)])
    while start < end:
        stop = min(month_start(start, 1), end)
        if total is not None:
            fits = first + int(np.searchsorted(total, total[start - first] + EMBEDDED_BYTES, "right")) - 1
            if fits < stop:
                stop = fits - fits % 24 if fits - fits % 24 > start else max(fits, start + 1)
        spans.append((start, stop))
        start = stop
    return spans


def hourly_load(entries: Sequence[Entry], start: int, end: int, cells: int, scans: int | None) -> np.ndarray:
    """About how many bytes of gridded pixels each hour brings, with at most `scans` an hour."""
    one_scan_kinds = sectors()
    image, load = cells * _BYTES_PER_VALUE, np.zeros(end - start)
    for entry in entries:
        hours = entry.end - entry.start
        packed = entry.size * _PACKING / hours
        one_scan = entry.kind in one_scan_kinds
        hourly = image if one_scan else min(max(packed, image), image * _MOST_SCANS)
        load[max(entry.start - start, 0) : max(entry.end - start, 0)] += hourly
    bands = 2 + any(map(is_snow_band, entries))  # the visible and the infrared are the others
    return load if scans is None else np.minimum(load, bands * scans * image)
