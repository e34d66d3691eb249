"""Processes that share the tiles of a large batch, so that the embedded runner uses every core.

Threads can't do this: a tile's hour is hundreds of short calls, and handing the GIL over takes longer than
each. A process keeps its tiles' histories and writes their files, so only scans go to it and only reports
come back. Nothing here imports Beam, which would double a process's start. Nor does it use `multiprocessing`,
which would run the caller's script again.
"""

import logging
import os
import pickle
import subprocess
import sys
import weakref
from collections import Counter, deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import IO, Any, cast

from heliobeam.io import store
from heliobeam.io.model_inputs import ModelInputs, missing_scans
from heliobeam.io.output.tiles import gap_counts, write_output
from heliobeam.models.estimator import Estimator
from heliobeam.schemas.elements import Coverage, TileReport, TileScans
from heliobeam.schemas.errors import HeliobeamError
from heliobeam.schemas.region import Tiling
from heliobeam.science.kernels import Kernel, usable_cores

CELL_HOURS_EACH = 10_000_000  # less work would not pay for a process's start
_MOST = 16  # one reader can't feed more
_MOST_QUEUED = 16  # messages to each process
# Ctrl-C is for the command, which then ends its processes. They import what it would.
_PROGRAM = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import serve; serve()"
)
# Each has one core, and is spared giving its arrays' memory back to the system hour after hour.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": "32000000",
    "MALLOC_TRIM_THRESHOLD_": "256000000",
}
_LOG = logging.getLogger("heliobeam")


def process_count(tiling: Tiling, hours: int) -> int:
    """How many processes some work is worth. With fewer than two, it is better done without."""
    return min(usable_cores(), len(tiling), tiling.padded_region.size * hours // CELL_HOURS_EACH, _MOST)


@dataclass
class Done:
    """What has been written since it was last asked for."""

    reports: list[TileReport] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)


class TileProcesses:
    """A context in which some processes stand by. They share the locks of the thread that makes it.

    It may be pickled into a DoFn that runs in this process.
    """

    def __init__(self, count: int) -> None:
        self._locks = store.share_locks(outlives=False)
        self._processes = [_Process() for _ in range(count)]
        self._owners: dict[int, _Process] = {}  # by tile
        self._coverage: Coverage | None = None
        _standing_by[id(self)] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (id(self),)

    def __enter__(self) -> "TileProcesses":
        return self

    def __exit__(self, *error: Any) -> None:
        for process in self._processes:
            process.end()

    def work(self, inputs: ModelInputs, new_from: int, key: int, scans: TileScans) -> None:
        """Queue a tile's next scans. Rows before the hour `new_from` are not counted."""
        if scans.coverage != self._coverage:
            self._coverage = scans.coverage
            for process in self._processes:
                process.send("begin", inputs, scans.coverage, new_from, self._locks)
        if key not in self._owners:
            self._owners[key] = idlest = min(self._processes, key=lambda process: process.cells)
            idlest.cells += scans.coverage.tiling.tile(key).padded.size
        self._owners[key].send("work", key, scans.start, scans.hours, scans.ending)

    def finish(self) -> Done:
        """Wait until all that was queued is written."""
        done = Done()
        for process in self._processes:
            process.send("finish")
        for process in self._processes:
            part, records = process.answer()
            done.reports += part.reports
            done.counts.update(part.counts)
            for record in records:
                _LOG.log(record.levelno, "%s", record.getMessage())
        return done


_standing_by: "weakref.WeakValueDictionary[int, TileProcesses]" = weakref.WeakValueDictionary()


def _find(identity: int) -> TileProcesses:
    return _standing_by[identity]


class _Process:
    """The command's end of one process. A thread feeds its pipe, so that a full one holds up no other."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", _PROGRAM, *map(os.path.abspath, sys.path)]
        self._child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_ENVIRONMENT | os.environ
        )
        self._to, self._from = cast(IO[bytes], self._child.stdin), cast(IO[bytes], self._child.stdout)
        self._feeder, self._queued = ThreadPoolExecutor(1), deque[Future[None]]()
        self.cells = 0

    def send(self, *message: Any) -> None:
        self._queued.append(self._feeder.submit(self._write, pickle.dumps(message, pickle.HIGHEST_PROTOCOL)))
        while len(self._queued) > _MOST_QUEUED:
            if self._queued.popleft().exception():
                self.answer()  # it has ended, and this raises the reason

    def answer(self) -> Any:
        try:
            answer = pickle.load(self._from)
        except (EOFError, pickle.UnpicklingError):
            status = self._child.wait()
            raise HeliobeamError(
                f"one of the model's processes ended with status {status}; repeat the command to continue"
            ) from None
        if isinstance(answer, HeliobeamError):
            raise answer
        return answer

    def end(self) -> None:
        """Whatever it has not finished is as after a crash, which loses nothing."""
        self._child.kill()
        self._child.wait()
        self._feeder.shutdown(cancel_futures=True)
        self._from.close()
        with suppress(BrokenPipeError):
            self._to.close()

    def _write(self, message: bytes) -> None:
        self._to.write(message)
        self._to.flush()


class _Tiles:
    """A process's own tiles, in one pipeline."""

    def __init__(self, inputs: ModelInputs, coverage: Coverage, new_from: int, locks: object) -> None:
        """The `locks` are held for as long as they are kept."""
        self._inputs, self._coverage, self._new_from, self._locks = inputs, coverage, new_from, locks
        self._job, self._atmosphere = inputs.job(coverage), inputs.dated_atmosphere(coverage)
        self._estimators: dict[int, Estimator] = {}

    def work(self, key: int, scans: TileScans, done: Done) -> None:
        inputs, coverage = self._inputs, self._coverage
        if (estimator := self._estimators.pop(key, None)) is None:
            site = inputs.site(key, scans)
            dated = self._atmosphere.over(site, coverage.tiling.region.resolution)
            estimator = Estimator(self._job, key, site, inputs.specular_tables(key, coverage.tiling), dated)
            estimator.restore(inputs.checkpoint(key))
        if scans.start > max(estimator.next_hour, coverage.begin):
            raise missing_scans(key, estimator.next_hour)
        for output in estimator.work(scans.hours, scans.ending):
            write_output(str(inputs.folder), coverage.tiling, output)
            done.counts.update(gap_counts(output, self._new_from))
            done.reports += output.reports
        if scans.end != coverage.end:
            self._estimators[key] = estimator


def serve() -> None:
    """The program of a process. It ends with its input, and so with the command, however that ends."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    _LOG.addHandler(QueueHandler(records))
    Kernel.seconds_left, done = 0, Done()
    with suppress(EOFError, pickle.UnpicklingError, BrokenPipeError), answers:
        try:
            while True:
                match pickle.load(sys.stdin.buffer):
                    case "begin", inputs, coverage, new_from, locks:
                        tiles = _Tiles(inputs, coverage, new_from, locks)
                    case "work", key, start, hours, ending:
                        tiles.work(key, TileScans(coverage, start, hours, ending), done)
                    case ("finish",):
                        pickle.dump((done, [records.get() for _ in range(records.qsize())]), answers)
                        answers.flush()
                        done = Done()
        except HeliobeamError as error:
            pickle.dump(error, answers)
