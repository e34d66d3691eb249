"""The folder of `run` and `stream` as a pipeline's sink: a tile's rows first, and then its checkpoint.

WriteHourly waits for a file's hours and writes it once. These commands can be killed and continued at any
moment, so they take EstimateIrradiance's outputs in the order in which each tile makes them.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from heliobeam.io.model_inputs import ModelInputs
from heliobeam.io.output.folder import read_manifest, write_rejections
from heliobeam.io.output.state import Tally, has_tally, read_tally, write_tally
from heliobeam.io.output.tiles import gap_counts, write_output
from heliobeam.io.progress import advance
from heliobeam.models import bounds
from heliobeam.schemas.elements import Rejection, TileOutput, TileReport
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Tiling
from heliobeam.schemas.settings import Settings
from heliobeam.schemas.time import month_start, parse_hour
from heliobeam.transforms.counters import count
from heliobeam.transforms.estimate import EstimateIrradiance, TallySpecular
from heliobeam.transforms.processes import TileProcesses
from heliobeam.transforms.tiles import EstimateOutputs, KeyedScans

_THREADS = 4  # more than the cores, since some wait for the disk
_MOST_IN_HAND = 24  # outputs waiting for a thread


class EstimateIrradianceInto(EstimateIrradiance):
    """EstimateIrradiance with a folder as both its first state and its sink.

    It gives a TileReport once all that a task made is written. Rows before `new_from` are being written
    again, and are not counted. `processes` take the place of the stateful stage, for a batch that the
    embedded runner gives in order.
    """

    def __init__(
        self,
        folder: str,
        new_from: int,
        keep_images: bool,
        processes: TileProcesses | None = None,
        **atmosphere: Any,
    ) -> None:
        super().__init__(state=folder, keep_images=keep_images, **atmosphere)
        self._folder, self._new_from, self._processes = folder, new_from, processes

    def expand(self, scans: beam.PCollection) -> beam.PCollection:
        scans.rejected | "WriteRejected" >> _write_rejected(self._folder)
        inputs = self._inputs()
        inputs = replace(inputs, keep_maps=bool(inputs.settings.forecast))
        prepared, _ = self._prepared(scans, inputs)
        if self._processes:
            handing = _InProcesses(self._processes, inputs, self._new_from)
            return prepared | "Estimate" >> beam.ParDo(handing).with_output_types(TileReport)
        estimate = beam.ParDo(EstimateOutputs(inputs)).with_input_types(KeyedScans)
        outputs = prepared | "Estimate" >> estimate.with_output_types(TileOutput)
        # No shuffle may follow the stateful stage, so that runners fuse the two and keep each tile's order.
        if scans.is_bounded:
            outputs = outputs | "CountGaps" >> beam.Map(_count_gaps, self._new_from)
        writer = _WriteBehind if scans.is_bounded else _WriteAtOnce
        tiling = read_manifest(self._folder).tiling
        return outputs | "Write" >> beam.ParDo(writer(self._folder, tiling)).with_output_types(TileReport)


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
    for name, number in gap_counts(output, start).items():
        count(name, number)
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
        write_output(self._folder, self._tiling, output)
        return output.reports


class _WriteBehind(_WriteAtOnce):
    """Writes on threads while the model goes on. The bundle ends only when all is written."""

    def start_bundle(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS)
        self._in_hand: deque[Future[None]] = deque()
        self._latest: dict[int, Future[None]] = {}
        self._reports: list[TileReport] = []

    def process(self, output: TileOutput) -> Any:
        before = self._latest.get(output.tile)
        self._latest[output.tile] = self._threads.submit(self._write_after, before, output)
        self._in_hand.append(self._latest[output.tile])
        self._wait(_MOST_IN_HAND)
        self._reports += output.reports
        return ()

    def finish_bundle(self) -> Iterator[Any]:
        self._wait(0)
        self._threads.shutdown()
        yield from map(GlobalWindows.windowed_value, self._reports)

    def _write_after(self, before: Future[None] | None, output: TileOutput) -> None:
        """A failure passes down the tile's chain, so no checkpoint follows rows that were not written."""
        if before:
            before.result()
        write_output(self._folder, self._tiling, output)

    def _wait(self, most: int) -> None:
        try:
            while len(self._in_hand) > most:
                self._in_hand.popleft().result()
        except BaseException:
            self._threads.shutdown(cancel_futures=True)
            raise


class _InProcesses(beam.DoFn):
    def __init__(self, processes: TileProcesses, inputs: ModelInputs, new_from: int) -> None:
        self._processes, self._arguments = processes, (inputs, new_from)

    def process(self, element: KeyedScans) -> None:
        key, scans = element
        self._processes.work(*self._arguments, key, scans)
        advance(len(scans.hours) / len(scans.coverage.tiling))

    def finish_bundle(self) -> Iterator[Any]:
        done = self._processes.finish()
        for name, number in done.counts.items():
            count(name, number)
        yield from map(GlobalWindows.windowed_value, done.reports)
