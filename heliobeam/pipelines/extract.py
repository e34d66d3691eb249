"""`extract`: satellite images to an archive of gridded pixels, which `run` reads in their place."""

import hashlib
import os
import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import apache_beam as beam

from heliobeam.io import store
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.catalog import InputCatalog, plan_tasks, survey
from heliobeam.io.imagery.download import Download
from heliobeam.io.imagery.formats import ONE_SCAN_KINDS
from heliobeam.io.imagery.frames import COMMAND, describe_folder, discard_frames, frames_manifest, frames_uri
from heliobeam.io.imagery.pixel_table_writer import SUFFIXES, pixel_table
from heliobeam.io.output.folder import claim, read_rejections, write_manifest, write_rejections
from heliobeam.io.progress import progress
from heliobeam.models.parallax import halo
from heliobeam.pipelines.runners.runner import beam_options, is_embedded, run_pipeline
from heliobeam.satellites import is_companion
from heliobeam.schemas.elements import Entry, Task
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import Region, Sites, Tiling
from heliobeam.schemas.settings import Path
from heliobeam.schemas.summary import Summary
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import TimeLike, label, parse_period
from heliobeam.transforms.read import WriteFrames

MOST_ROWS = 50_000_000  # a table is put together in memory, and `run` reads it whole
_TASKS_PER_SEGMENT = 32  # on the embedded runner, between manifests; a cluster takes all tasks at once


def extract(
    input: Path | Sequence[Path],
    output: Path,
    *,
    bbox: str | Sequence[float] | None = None,
    resolution: float | None = None,
    site: str | Sequence[float] | None = None,
    sites: Path | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    images_per_hour: int | None = None,
    band: int | None = None,
    table_format: TableFormat | None = None,
    beam_args: Sequence[str] = (),
) -> Summary:
    """Archive gridded pixels in `output`: a pixel table (.csv, .parquet), or else a folder of Avro frames.

    The keywords are the flags of `heliobeam extract`. A folder is continued, and takes in new images.
    """
    sources = [os.fspath(source) for source in ([input] if isinstance(input, str | os.PathLike) else input)]
    reading = Reading(
        band, images_per_hour, infrared=True, table_format=table_format or TableFormat(), snow_band=True
    )
    target = os.fspath(output)
    beam_options(beam_args)  # a mistyped flag is refused before any listing
    with store.waiting_out_outages():
        period = parse_period(start, end)
        catalog = survey(sources, reading, period, bbox=bbox, resolution=resolution, site=site, sites=sites)
    suffix = posixpath.splitext(target)[1].lower()
    folder = f"{target}.extract" if suffix in SUFFIXES else target
    with store.locked(folder), store.waiting_out_outages():
        if suffix in SUFFIXES:
            counts = _to_table(catalog, reading, folder, target, suffix, beam_args)
        else:
            counts = _to_frames(catalog, reading, folder, sources, beam_args)
        return _summary(catalog, target, folder, counts)


def _to_frames(
    catalog: InputCatalog, reading: Reading, folder: str, sources: list[str], beam_args: Sequence[str]
) -> Counter[str]:
    settings = {"band": reading.band, "images_per_hour": reading.images_per_hour}
    earlier = claim(
        folder, Manifest(COMMAND, catalog.region, catalog.first_hour, catalog.end_hour, settings=settings)
    )
    archived = describe_folder(folder, {}) if earlier else []
    digests = {(start, end): digest for start, end, digest in earlier.progress["files"]} if earlier else {}
    inputs = tuple(dict.fromkeys([*(earlier.inputs if earlier else ()), *sources]))
    tasks = [
        task for task in _tasks(catalog, archived) if digests.get((task.start, task.end)) != _digest(task)
    ]
    around = isinstance(catalog.region, Sites) and catalog.surroundings
    border = earlier.progress.get("halo", 0) if earlier else halo(catalog.region.resolution) * around
    write_rejections(folder, catalog.rejections)
    counts = Counter[str]()
    with _segments(tasks, Tiling(catalog.region, halo=border).padded_region, reading, beam_args) as segments:
        for segment in segments:
            counts += _write(
                catalog, reading, folder, [_merging(task, archived) for task in segment], beam_args, border
            )
            digests |= {(task.start, task.end): _digest(task) for task in segment}
            if earlier or counts["pixels"]:
                write_manifest(
                    folder, frames_manifest(catalog.region, digests, border, settings=settings, inputs=inputs)
                )
    if not earlier and not counts["pixels"]:
        discard_frames(folder, digests)
        raise _nothing_usable(catalog, folder)
    return counts


def _to_table(
    catalog: InputCatalog, reading: Reading, folder: str, target: str, suffix: str, beam_args: Sequence[str]
) -> Counter[str]:
    """The workers write frames beside the table, which is then put together here."""
    _check_rows(target, _rows_expected(catalog, reading))
    tasks = _tasks(catalog, [])
    spans = [(task.start, task.end) for task in tasks]
    write_rejections(folder, catalog.rejections)
    try:
        with _segments(tasks, catalog.region, reading, beam_args) as segments:
            counts = sum(
                (_write(catalog, reading, folder, part, beam_args) for part in segments), Counter[str]()
            )
        _check_rows(target, counts["pixels"])
        data, counts["rows"] = pixel_table([frames_uri(folder, *span) for span in spans], suffix)
    finally:
        discard_frames(folder, spans)
    if not counts["rows"]:
        raise _nothing_usable(catalog, folder)
    if not store.exists(target):
        store.write_bytes(target, data)
    elif store.read_bytes(target) != data.tobytes():
        raise InputError(f"{target}: exists, with other content; remove it, or choose another --output")
    return counts


def _rows_expected(catalog: InputCatalog, reading: Reading) -> int:
    """At most, from the files of single scans."""
    scans = Counter(e.start for e in catalog.entries if e.kind in ONE_SCAN_KINDS and not is_companion(e))
    return catalog.region.size * sum(min(count, reading.images_per_hour or count) for count in scans.values())


def _check_rows(target: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"{target}: it could have {rows:,} rows, and a table's limit is {MOST_ROWS:,}; "
            "give a folder as --output, for Avro frames"
        )


def _write(
    catalog: InputCatalog,
    reading: Reading,
    folder: str,
    tasks: list[Task],
    beam_args: Sequence[str],
    border: int = 0,
) -> Counter[str]:
    """`border` is the number of cells that are kept on each side of a site."""

    def build(pipeline: beam.Pipeline) -> None:
        (
            pipeline
            | beam.Create(tasks)
            | WriteFrames(
                Tiling(catalog.region, halo=border), reading, folder, catalog.whole_until, catalog.elevation
            )
        )

    return run_pipeline(build, beam_args)


def _tasks(catalog: InputCatalog, archived: list[Entry]) -> list[Task]:
    """One for each file of frames. Hours that have a file keep it, and are done again only for images."""
    first, end = catalog.first_hour, catalog.end_hour
    kept = {(entry.start, entry.end) for entry in archived if entry.start < end and entry.end > first}
    edges = [edge for span in sorted(kept) for edge in span]
    tasks = []
    for start, stop in pairwise([min([first, *edges]), *edges, max([end, *edges])]):
        if (start, stop) not in kept:
            tasks += plan_tasks(catalog.entries, (), start, stop, catalog.region)
        elif images := sorted(
            (e for e in catalog.entries if e.start < stop and e.end > start), key=lambda e: e.uri
        ):
            tasks.append(Task(start, stop, tuple(images)))
    return tasks


def _merging(task: Task, archived: list[Entry]) -> Task:
    """The task, with the file that it replaces among its inputs."""
    return replace(task, images=(*task.images, *(entry for entry in archived if entry.start == task.start)))


def _digest(task: Task) -> str:
    files = sorted((posixpath.basename(entry.uri), entry.size, entry.time) for entry in task.images)
    return hashlib.sha256(repr(files).encode()).hexdigest()[:12]


@contextmanager
def _segments(
    tasks: list[Task], cells: Region, reading: Reading, beam_args: Sequence[str]
) -> Iterator[Iterable[list[Task]]]:
    """The tasks of each pipeline, with a display of progress. Their files are fetched ahead."""
    with progress("Extracting pixels", sum(task.end - task.start for task in tasks)):
        if not tasks or not is_embedded(beam_args):
            yield [tasks] if tasks else []
            return
        ends = [task.end for task in tasks]
        edges = [tasks[0].start, *ends[_TASKS_PER_SEGMENT - 1 : -1 : _TASKS_PER_SEGMENT], ends[-1]]
        images = [entry for task in tasks for entry in task.images]
        with Download(images, cells, reading, (edges[0], edges[-1])) as download:
            periods = download.paced(pairwise(edges), cuts=ends)
            yield ([task for task in tasks if start < task.end <= end] for start, end in periods)


def _nothing_usable(catalog: InputCatalog, folder: str) -> InputError:
    if rejections := read_rejections(folder):
        return InputError(f"no usable input: {rejections[0].source}: {rejections[0].reason}")
    return InputError(f"no usable input: {catalog.entries[0].uri} has no valid pixel in the region")


def _summary(catalog: InputCatalog, target: str, folder: str, counts: Counter[str]) -> Summary:
    hours, cells, rejected = (
        catalog.end_hour - catalog.first_hour,
        catalog.region.size,
        len(read_rejections(folder)),
    )
    rows = {"rows": counts["rows"]} if counts["rows"] else {}
    form = f"{counts['rows']:,} rows" if rows else "Avro frames"
    lines = (
        f"{target}: {hours:,} hours × {cells:,} cells from {label(catalog.first_hour)} until "
        f"{label(catalog.end_hour)}, as {form}",
        f"Images read now: {counts['images']:,}. Rejected: {rejected:,}"
        + (f" (the reasons are in {store.join(folder, 'rejected')})" if rejected else ""),
    )
    totals = {"hours": hours, "cells": cells, "images": counts["images"], "rejected": rejected}
    return Summary(target, totals | rows, lines)
