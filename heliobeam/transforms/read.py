"""From image files to the scans of each tile, or to an archive of frames."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import TimestampedValue

import heliobeam.schemas.coders  # noqa: F401  (registers the elements' coders)
from heliobeam.io import progress
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.decoding import READ_ALREADY, TaskReader
from heliobeam.io.imagery.frames import Frames, frames_uri, write_frame_file
from heliobeam.io.imagery.scope import Scope, batch_tasks, new_scope
from heliobeam.io.in_memory import InMemoryEntry
from heliobeam.io.model_inputs import add_snow
from heliobeam.io.output.folder import write_rejections
from heliobeam.models import MODEL_NAMES, model_named
from heliobeam.models.estimator import widest_border
from heliobeam.schemas.elements import Coverage, Ending, Entry, Rejection, Scans, Task, TileScans
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Region, Tiling, checked_tile_size
from heliobeam.schemas.settings import STEPS, Path, check_forecast, listed
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import TimeLike, parse_period
from heliobeam.transforms.counters import count

if TYPE_CHECKING:
    from heliobeam.io.imagery.catalog import InputCatalog
    from heliobeam.streaming.opening import Beginning

REJECTED = "rejected"  # the tag of that output
NO_POSITION = "images_without_position"  # a counter
_IN_PROCESS = ("FnApiRunner", "SwitchingDirectRunner", "BundleBasedDirectRunner")
_LOG = logging.getLogger("heliobeam")


class ReadScans(beam.PTransform):
    """Read satellite images, and give (tile, TileScans): their pixels, averaged over the region's cells.

    Every tile gets every hour of the period, with or without scans. An element holds at most one UTC day,
    and its event time is the start of its first hour. What can't be used is logged, counted, and given as
    `Rejection`s in the result's attribute `rejected`.

    Parameters
    ----------
    input, bbox, resolution, site, sites, start, end, images_per_hour, band, tile_size, table_format
        As in `heliobeam.run`. `input` may also be a DataFrame or a Dataset, as in `heliobeam.estimate`.
    warm_up_days
        Days before `start` that are read too. By default, as many as the longest history of heliobeam's
        own models; a model of yours may need more.
    infrared, snow_band
        False saves reading the infrared band, or the one near 1.6 µm. A model that uses it then does without.
    forecast
        The minutes of a Forecast that follows. Sites then get the surroundings that it needs, and a live
        feed gives each image as it comes, and again when its hour closes.
    watch, poll, lateness, idle_exit
        With `watch=True` the input is a live feed, followed as `heliobeam.stream` does, and the result is
        unbounded. Unless the region and `start` are given, building the pipeline waits for the first image.
        `lateness` is in minutes, and the other two are in seconds.
    """

    def __init__(
        self,
        input: Any,
        *,
        bbox: str | Sequence[float] | None = None,
        resolution: float | None = None,
        site: str | Sequence[float] | None = None,
        sites: Path | None = None,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        images_per_hour: int | None = None,
        band: int | None = None,
        tile_size: int | None = None,
        table_format: TableFormat | None = None,
        warm_up_days: int | None = None,
        infrared: bool = True,
        snow_band: bool = True,
        forecast: int | None = None,
        watch: bool = False,
        poll: float | None = None,
        lateness: float | None = None,
        idle_exit: float | None = None,
    ) -> None:
        super().__init__()
        self._input, self._period, self._tile_size = (
            input,
            parse_period(start, end),
            checked_tile_size(tile_size),
        )
        self._area: dict[str, Any] = {"bbox": bbox, "resolution": resolution, "site": site, "sites": sites}
        self._reading = Reading(band, images_per_hour, infrared, table_format or TableFormat(), snow_band)
        longest = max(model_named(name).days for name in MODEL_NAMES)
        self._warm_up = longest if warm_up_days is None else warm_up_days
        timing: dict[str, Any] = {
            "poll": poll,
            "lateness": lateness and lateness * 60,
            "idle_exit": idle_exit,
        }
        self._watch, self._timing = watch, {name: v for name, v in timing.items() if v is not None}
        if self._timing and not watch:
            raise InputError(f"{next(iter(self._timing))} is for a live feed: give watch=True too")
        self._forecast = forecast
        if forecast is not None:
            check_forecast(forecast, STEPS[0])
        if self._warm_up < 0:
            raise InputError(f"warm_up_days needs a number from 0 up, not {warm_up_days}")

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        if self._watch:
            return self._follow(begin)
        scope = new_scope(
            self._input, self._reading, self._period[0], self._period[1], self._warm_up, **self._area
        )
        found = scope.catalog
        coverage = self._coverage(found, scope.begin, scope.start, scope.end)
        in_process = any(kind.__name__ in _IN_PROCESS for kind in type(begin.pipeline.runner).__mro__)
        tasks = begin | "Tasks" >> beam.Create(_daily_tasks(scope, self._reading), reshuffle=not in_process)
        if in_memory := {entry.uri: entry for entry in found.entries if isinstance(entry, InMemoryEntry)}:
            tasks = tasks | "AddData" >> beam.Map(_with_data, in_memory).with_output_types(Task)
        return tasks | DecodeTasks(coverage, self._reading, found.elevation, warn=True)

    def _follow(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        from heliobeam.streaming.opening import Opening
        from heliobeam.streaming.poller import FeedScheduler
        from heliobeam.streaming.watch import Watch
        from heliobeam.transforms.live import FollowFeed

        start, end = self._period
        sources = tuple(listed(self._input))
        watch = Watch(sources=sources, reading=self._reading, start=start, end=end, **self._timing)
        watch.check_folders()
        if (first := Opening(watch, self._area, self._warm_up, launching=True).find()) is None:
            raise InputError(f"{', '.join(sources)}: no usable image came before idle_exit")
        source = FeedScheduler(watch, first.region, first.begin, previews=bool(self._forecast))
        tasks = begin | FollowFeed(source, first.cursor.encode())
        coverage = self._coverage(first, first.begin, first.start, None)
        return tasks | DecodeTasks(coverage, self._reading, first.elevation, warn=True)

    def _coverage(
        self, found: "InputCatalog | Beginning", begin: int, start: int, end: int | None
    ) -> Coverage:
        """Tiles get the border that a model needs if it moves clouds to their shadows, or a forecast does."""
        region, reading = found.region, self._reading
        tiling = Tiling(region, self._tile_size, widest_border(region, found.surroundings, self._forecast))
        return Coverage(tiling, begin, start, end, reading.band, reading.images_per_hour)


def _daily_tasks(scope: Scope, reading: Reading) -> list[Task]:
    """A scope's tasks, cut at UTC midnights. The first carries what the catalog has set aside.

    Input in memory is only named, or each task would carry a copy of it.
    """
    entries = [
        Entry(**{f.name: getattr(entry, f.name) for f in fields(Entry)}) for entry in scope.catalog.entries
    ]
    found, tasks = replace(scope.catalog, entries=entries), []
    whole, scans = (scope.begin, scope.whole_until), reading.images_per_hour
    for task in batch_tasks(found.entries, (), whole, found.region, Ending.COMMIT, scans):
        midnights = range(task.start - task.start % 24 + 24, task.end, 24)
        for day in pairwise([task.start, *midnights, task.end]):
            ending = task.ending if day[1] == task.end else Ending.CONTINUE
            tasks += batch_tasks(task.images, (), day, found.region, ending, scans)
    tasks += batch_tasks(found.entries, (), (scope.whole_until, scope.end), found.region, Ending.DRAFT)
    return [replace(tasks[0], rejections=tuple(found.rejections)), *tasks[1:]]


def _with_data(task: Any, in_memory: Any) -> Task:
    return replace(task, images=tuple(in_memory.get(entry.uri, entry) for entry in task.images))


class DecodeTasks(beam.PTransform):
    """Task to (tile, TileScans), with the attribute `rejected`. It has no shuffle, so it serves a live feed.

    This is ReadScans after its choice of files. `run` and `stream` choose theirs by what their folder holds.
    """

    def __init__(
        self, coverage: Coverage, reading: Reading, elevation: np.ndarray | None = None, warn: bool = False
    ) -> None:
        super().__init__()
        self._arguments, self._warn = (coverage, reading, elevation), warn

    def expand(self, tasks: beam.PCollection) -> beam.PCollection:
        decode = beam.FlatMap(_decode, *self._arguments, self._warn).with_output_types(tuple[int, TileScans])
        outputs = tasks | "Decode" >> decode.with_outputs(REJECTED, main="scans")
        return with_attributes(outputs.scans, rejected=outputs[REJECTED])


def with_attributes(main: beam.PCollection, **others: beam.PCollection | None) -> beam.PCollection:
    """A transform's main output, with its tagged ones as attributes, so that `|` can follow it directly."""
    vars(main).update(others)
    return main


def _decode(task: Any, coverage: Any, reading: Any, elevation: Any, warn: bool) -> Iterator[Any]:
    shares, rejections = decode_task(task, coverage, reading, elevation)
    yield from set_aside([*task.rejections, *rejections], task.start, warn)
    yield from (TimestampedValue(share, task.start * 3600) for share in shares)


def decode_task(
    task: Task, coverage: Coverage, reading: Reading, elevation: np.ndarray | None = None
) -> tuple[Iterator[tuple[int, TileScans]], list[Rejection]]:
    """Each tile's share of a task's scans and snow maps, and what was set aside."""
    tiling, region = coverage.tiling, coverage.tiling.padded_region
    hours, rejections = read_task(task, region, reading)
    if task.snow:
        from heliobeam.io.snow import read_snow

        rejections += add_snow(
            hours, task.snow, partial(read_snow, region=region), tiling.pad(tiling.region.longitude)
        )
    heights = None if elevation is None else tiling.pad(elevation)
    whole = TileScans(coverage, task.start, tuple(hours), task.ending, heights)
    cells = ((key, tiling.tile(key).padded) for key in range(len(tiling)))
    return ((key, whole if own.size == region.size else whole.take(own)) for key, own in cells), rejections


def read_task(task: Task, region: Region, reading: Reading) -> tuple[list[Scans], list[Rejection]]:
    """Every hour of a task over the whole region, counted and reported as progress."""
    reader, hours, pixels = TaskReader(task, region, reading), [], 0
    for scans in reader.hours():
        hours.append(scans)
        pixels += int(np.count_nonzero(np.isfinite(scans.reflectance)))
        progress.advance(1)
    count("images", reader.images)
    count("pixels", pixels)
    if unplaced := sum(len(scans.seconds) for scans in hours if np.isnan(scans.satellite_longitude)):
        count(NO_POSITION, unplaced)
    return hours, list(reader.rejections)


def set_aside(rejections: Sequence[Rejection], hour: int, warn: bool) -> Iterator[Any]:
    """Rejections as a DoFn's tagged output, counted, and logged unless the caller sums them up itself."""
    count(REJECTED, len(rejections))
    if warn and rejections:
        _LOG.warning("%s", Rejection.summary(rejections))
    for rejection in rejections:
        yield beam.pvalue.TaggedOutput(REJECTED, TimestampedValue(rejection, hour * 3600))


class WriteFrames(beam.PTransform):
    """Grid each Task's pixels and write them as one file of a folder. The manifest is the caller's."""

    def __init__(
        self,
        tiling: Tiling,
        reading: Reading,
        folder: str,
        whole_until: int,
        elevation: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self._arguments = tiling, reading, folder, whole_until, elevation

    def expand(self, tasks: Any) -> Any:
        return tasks | beam.Map(_write_frames, *self._arguments)


def _write_frames(
    task: Any, tiling: Any, reading: Reading, folder: str, whole_until: int, elevation: Any
) -> str:
    uri = frames_uri(folder, task.start, task.end)
    hours, rejections = read_task(task, tiling.padded_region, reading)
    if any(entry.uri == uri for entry in task.images):  # scans that it holds already are no fault
        rejections = [rejection for rejection in rejections if rejection.reason != READ_ALREADY]
    write_rejections(folder, rejections)
    count(REJECTED, len(rejections))
    whole = task.end <= whole_until
    write_frame_file(
        folder, Frames(tiling.region, task.start, task.end, hours, whole, elevation, halo=tiling.halo)
    )
    return uri
