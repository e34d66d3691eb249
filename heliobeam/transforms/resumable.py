"""The folder of `run` and `stream` as a pipeline's sink: a tile's rows first, and then its checkpoint.

WriteHourly waits for a file's hours and writes it once. These commands can be killed and continued at any
moment, so they take EstimateIrradiance's outputs in the order in which each tile makes them.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from heliobeam.io.output.folder import read_manifest, write_rejections
from heliobeam.io.output.forecast import write_maps
from heliobeam.io.output.parquet import write_block, write_images
from heliobeam.io.output.state import Tally, has_tally, read_tally, write_checkpoint, write_tally
from heliobeam.models import bounds
from heliobeam.schemas.elements import Rejection, TileOutput
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Tiling
from heliobeam.schemas.settings import Settings
from heliobeam.schemas.time import month_start, parse_hour
from heliobeam.transforms.counters import count
from heliobeam.transforms.estimate import EstimateIrradiance, TallySpecular
from heliobeam.transforms.tiles import ModelInputs

DAYLIGHT, GAPS = "daylight_rows", "null_rows"  # counters
_THREADS = 4  # more than the cores, since some wait for the disk
_MOST_IN_HAND = 8  # outputs waiting for a thread


class EstimateIrradianceInto(EstimateIrradiance):
    """EstimateIrradiance with a folder as both its first state and its sink.

    It gives (tile, end hour, Ending, newest scan's time) once all that a task made is written.
    Rows before `new_from` are being written again, and are not counted.
    """

    def __init__(self, folder: str, new_from: int, keep_images: bool, **atmosphere: Any) -> None:
        super().__init__(state=folder, keep_images=keep_images, **atmosphere)
        self._folder, self._new_from = folder, new_from

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        scans.rejected | "WriteRejected" >> _write_rejected(self._folder)
        _, tagged = self._expand(scans, gives_hours=False)
        outputs, tiling = tagged.main, read_manifest(self._folder).tiling
        # No shuffle may follow the stateful stage, so that runners fuse the two and keep each tile's order.
        if scans.is_bounded:
            outputs = outputs | "CountGaps" >> beam.Map(_count_gaps, self._new_from)
        writer = _WriteBehind if scans.is_bounded else _WriteAtOnce
        return outputs | "Write" >> beam.ParDo(writer(self._folder, tiling)).with_output_types(
            tuple[int, int, int, int]
        )


class LearnSpecularInto(beam.PTransform):
    """Add (tile, TileScans) of a period to the folder's specular tallies."""

    def __init__(self, folder: str, start: int, end: int) -> None:
        super().__init__()
        self._folder, self._period = folder, (start, end)

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        manifest = read_manifest(self._folder)
        inputs = ModelInputs(Settings.of(**manifest.settings), self._folder, manifest)
        scans.rejected | "WriteRejected" >> _write_rejected(self._folder)
        return scans | TallySpecular(inputs) | "Save" >> beam.Map(_add_tally, self._folder, *self._period)


def _add_tally(element: tuple[int, ArrayRecord], folder: str, start: int, end: int) -> None:
    """Hours that the saved tally already holds, after a retry or a crash, are not added twice."""
    tile, month = element[0], element[1].facts["month"]
    first = parse_hour(month)
    earlier = [read_tally(folder, month, tile)] if has_tally(folder, month, tile) else []
    if not earlier or earlier[0].until <= max(start, first):
        minima = bounds.merged([element[1].arrays["minima"], *(saved.minima for saved in earlier)])
        write_tally(folder, month, tile, Tally(minima, min(end, month_start(first, 1))))


def _count_gaps(output: TileOutput, start: int) -> TileOutput:
    if (block := output.tables.get("hourly")) is not None:
        flags = block.columns["flags"][max(start - block.start, 0) :]
        count(DAYLIGHT, flags.size - int(np.count_nonzero(flags & np.uint16(Flag.NIGHT))))
        count(GAPS, int(np.count_nonzero(flags & np.uint16(Flag.NO_IMAGE))))
    return output


def _write_rejected(folder: str) -> beam.PTransform:
    """Writes at once, so that no checkpoint is ahead of the reasons for what its hours lack."""
    return beam.Map(_write_rejection, folder).with_output_types(str)


def _write_rejection(rejection: Rejection, folder: str) -> str:
    write_rejections(folder, [rejection])
    return rejection.source


class _WriteAtOnce(beam.DoFn):
    def __init__(self, folder: str, tiling: Tiling) -> None:
        self._folder, self._tiling = folder, tiling

    def process(self, output: TileOutput) -> Any:
        self._write(output)
        return self._progress(output)

    def _progress(self, output: TileOutput) -> Iterator[tuple[int, int, int, int]]:
        if output.progress:
            yield output.tile, output.progress.end, int(output.progress.ending), output.progress.newest

    def _write(self, output: TileOutput) -> None:
        for table, block in output.tables.items():
            write_block(self._folder, self._tiling, block, table)
        for images in output.images:
            write_images(self._folder, self._tiling, int(images.time[0]) // 3600, images)
        if output.maps:
            write_maps(self._folder, output.tile, output.maps)
        if output.checkpoint:
            write_checkpoint(self._folder, output.tile, output.checkpoint)


class _WriteBehind(_WriteAtOnce):
    """Writes on threads while the model goes on. The bundle ends only when all is written."""

    def start_bundle(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS)
        self._in_hand: deque[Future[None]] = deque()
        self._latest: dict[int, Future[None]] = {}
        self._reports: list[tuple[int, int, int, int]] = []

    def process(self, output: TileOutput) -> Any:
        before = self._latest.get(output.tile)
        self._latest[output.tile] = self._threads.submit(self._write_after, before, output)
        self._in_hand.append(self._latest[output.tile])
        self._wait(_MOST_IN_HAND)
        self._reports += self._progress(output)
        return ()

    def finish_bundle(self) -> Iterator[Any]:
        self._wait(0)
        self._threads.shutdown()
        yield from map(GlobalWindows.windowed_value, self._reports)

    def _write_after(self, before: Future[None] | None, output: TileOutput) -> None:
        """A failure passes down the tile's chain, so no checkpoint follows rows that were not written."""
        if before:
            before.result()
        self._write(output)

    def _wait(self, most: int) -> None:
        try:
            while len(self._in_hand) > most:
                self._in_hand.popleft().result()
        except BaseException:
            self._threads.shutdown(cancel_futures=True)
            raise
