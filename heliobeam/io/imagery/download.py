"""A long download: reading a bucket's scans ahead of the pipelines that use them, and what that will cost.

A task has too few files to keep a link busy, and the model would leave it idle between tasks. So a command
that does its own work starts one `Download` for its whole period. That also sets the pace of checkpoints.
"""

import logging
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

from heliobeam.io import progress, store
from heliobeam.io.imagery import formats
from heliobeam.io.imagery.base import Decoded, Period, Reading
from heliobeam.io.imagery.decoding import TaskReader, most_at_once, supplying
from heliobeam.io.imagery.formats import ABI_KINDS, ONE_SCAN_KINDS
from heliobeam.io.store.plain_http import CONNECTIONS
from heliobeam.schemas.elements import BANDS, Entry, Task
from heliobeam.schemas.region import Region

SAMPLES = 5  # scans of each product and set of bands, which are read to see what the others will take
CHECKPOINT_SECONDS = 25.0
_MOST_SECONDS_AHEAD = 45.0  # of the last checkpoint, which bounds what an interruption loses
_SLOW_SCAN = 12.0  # seconds; if scans take longer, too many share the link
_FEWEST_AT_ONCE, _FIRST_AT_ONCE = 2, 16  # scans
_GROWTH = 7  # more of them for each that comes quickly
_BYTES_IN_FLIGHT = 128e6
_MOST_VALUES = 48_000_000  # held in memory: cells × bands × scans
_LOOK_EVERY = 0.25  # seconds
_RATE_SECONDS = 30  # over which the rate is averaged
_LOG = logging.getLogger("heliobeam")


@dataclass(eq=False)
class Scan:
    """A visible image that a job will read if all files are sound."""

    entry: Entry
    companions: list[Entry]  # the other bands' files of its hour
    files: list[Entry]  # those that will be opened
    fetched: int = 0  # bytes
    cost: int | None = None  # bytes that it takes among many like it; None if unread or unusable

    def read(self, region: Region, reading: Reading) -> Decoded:
        entry = self.entry
        with store.metered() as opened:
            decoded = formats.read_file(entry, region, reading, (entry.start, entry.end), self.companions)
        self.fetched = sum(file.fetched for file in opened)
        self.cost = sum(file.cost for file in opened) if decoded.scans else None
        return decoded


def chosen_scans(entries: Sequence[Entry], region: Region, reading: Reading, period: Period) -> list[Scan]:
    """The scans that are kept of files with one scan each, in time order."""
    start, end = period
    single = tuple(e for e in entries if e.kind in ONE_SCAN_KINDS and e.start < end and e.end > start)
    reader, scans = TaskReader(Task(start, end, single), region, reading), []
    for entry in reader.first_choices():
        companions = reader.companions_of(entry)
        scans.append(Scan(entry, companions, [entry, *formats.partners(entry, companions)]))
    return sorted(scans, key=lambda scan: scan.entry.start)


class Estimate:
    """The bytes that some scans will take, once the `samples` have been read."""

    def __init__(self, scans: Sequence[Scan]) -> None:
        groups = defaultdict(list)
        for scan in scans:
            groups[tuple((file.kind, file.satellite, file.band) for file in scan.files)].append(scan)
        self._groups = [(alike, _spread_over_sizes(alike)) for alike in groups.values()]
        self.samples = [scan for _, samples in self._groups for scan in samples]
        self.files = {file for scan in scans for file in scan.files}

    def total(self) -> int:
        total = 0.0
        for alike, samples in self._groups:
            costs = [scan.cost for scan in samples if scan.cost is not None]
            total += sum(costs) / len(costs) * len(alike) if costs else sum(map(_stored, alike))
        return round(total)


def _spread_over_sizes(alike: list[Scan]) -> list[Scan]:
    """Dim scans pack smaller. Only ABI files are known to be read in part, so the others count whole."""
    by_size = sorted(alike, key=_stored) if alike[0].entry.kind in ABI_KINDS else []
    ranks = {int((number + 0.5) / SAMPLES * len(by_size)) for number in range(SAMPLES)}
    return [scan for rank, scan in enumerate(by_size) if rank in ranks]


def _stored(scan: Scan) -> int:
    return sum(file.size for file in scan.files)


class Download:
    """While this context lasts, threads read the scans in buckets, and every `TaskReader` takes theirs.

    With no such scans it does nothing, and `paced` changes no period.
    """

    def __init__(self, entries: Sequence[Entry], region: Region, reading: Reading, period: Period) -> None:
        self._region, self._reading = region, reading
        is_remote = any(store.is_remote(entry.uri) for entry in entries)
        scans = chosen_scans(entries, region, reading, period) if is_remote else []
        scans = [scan for scan in scans if store.is_remote(scan.entry.uri)]
        self._report = _Report(scans)
        self._samples, self._waiting = deque(self._report.estimate.samples), deque(scans)
        self._held: deque[tuple[Entry, float]] = deque()  # since the last checkpoint, and when each began
        self._results: dict[Entry, Future[Decoded]] = {}  # of those, and of the samples
        self._used_until = self._needed_until = period[0]  # hours
        self._most_at_once = min(most_at_once(region), CONNECTIONS)
        self._at_once, self._threads = min(_FIRST_AT_ONCE, self._most_at_once), 0
        self._failure: BaseException | None = None
        self._changed, self._undo = threading.Condition(), ExitStack()
        self._context = copy_context()  # which says whether to wait out an outage

    def __enter__(self) -> "Download":
        self._undo.enter_context(supplying(self._region, self._reading, self._results))
        return self

    def __exit__(self, *error: Any) -> None:
        """The threads end with their scans, and are not waited for: that could take a request's timeout."""
        with self._changed:
            self._samples.clear()
            self._waiting.clear()
        self._undo.close()

    def paced(self, periods: Iterable[Period], cuts: Sequence[int] | None = None) -> Iterator[Period]:
        """The periods, each once its scans have come, and cut into several if those take long.

        The caller saves each one's work before it asks for the next. `cuts` are the hours at which a period
        may be cut, in order; by default, any.
        """
        for start, end in periods:
            while start < end:
                stops = range(start + 1, end) if cuts is None else [h for h in cuts if start < h < end]
                self._used_until = self._wait([*stops, end]) if self._report.scans else end
                yield start, self._used_until
                start = self._used_until

    def _wait(self, stops: list[int]) -> int:
        """The last of some hours if the scans before it come in time, or else the latest that has them."""
        with self._changed:
            while self._held and self._held[0][0].end <= self._used_until:
                del self._results[self._held.popleft()[0]]
            self._needed_until = stops[0]
            self._add_threads()
            while True:
                self._report.show()
                ready = self._ready_until()
                is_due = ready >= stops[-1] or self._age() >= CHECKPOINT_SECONDS or not self._threads
                if is_due and ready >= stops[0]:
                    return max(stop for stop in stops if stop <= ready)
                if self._failure and not self._threads:
                    raise self._failure
                self._changed.wait(_LOOK_EVERY)

    def _ready_until(self) -> float:
        """The first hour with a scan that has not come."""
        for entry, _ in self._held:
            if not (result := self._results[entry]).done() or result.exception():
                return entry.start
        return self._waiting[0].entry.start if self._waiting else math.inf

    def _age(self) -> float:
        """The seconds of work that an interruption would lose."""
        return time.monotonic() - self._held[0][1] if self._held else 0

    def _add_threads(self) -> None:
        while self._threads < self._at_once and (scan := self._next()):
            self._threads += 1
            threading.Thread(target=self._context.copy().run, args=(self._work, scan), daemon=True).start()

    def _next(self) -> Scan | None:
        """The scan to begin now, if any."""
        while not self._failure and (self._samples or (self._waiting and self._has_room())):
            if self._samples:
                scan = self._samples.popleft()
            else:
                scan = self._waiting.popleft()
                self._held.append((scan.entry, time.monotonic()))
            if scan.entry not in self._results:
                self._results[scan.entry] = Future()
                return scan
        return None

    def _has_room(self) -> bool:
        values = len(self._held) * len(BANDS) * self._region.size
        is_needed = self._waiting[0].entry.start < self._needed_until
        return is_needed or (values < _MOST_VALUES and self._age() < _MOST_SECONDS_AHEAD)

    def _work(self, scan: Scan | None) -> None:
        while scan:
            result, began = self._results[scan.entry], time.monotonic()
            try:
                result.set_result(scan.read(self._region, self._reading))
            except BaseException as error:
                result.set_exception(error)
            with self._changed:
                self._failure = self._failure or result.exception()
                self._report.add(scan)
                self._adapt(time.monotonic() - began, scan.fetched)
                scan = self._next() if self._threads <= self._at_once else None
                self._threads -= scan is None
                self._add_threads()
                if not self._threads:
                    self._changed.notify()

    def _adapt(self, seconds: float, size: int) -> None:
        """Read more scans at once while they come quickly, and fewer if they only share a full link."""
        most = min(self._most_at_once, max(int(_BYTES_IN_FLIGHT / (size + 1)), _FIRST_AT_ONCE // 2))
        wanted = self._at_once + (_GROWTH if seconds < _SLOW_SCAN else -1)
        self._at_once = min(max(wanted, _FEWEST_AT_ONCE), most)


class _Report:
    """Tells a download's size when the samples are in, and from then on its rate and the time left."""

    def __init__(self, scans: Sequence[Scan]) -> None:
        self.scans, self.estimate = len(scans), Estimate(scans)
        self._unread_samples = set(self.estimate.samples)
        self._done = self._fetched = 0
        self._history = deque([(time.monotonic(), 0, 0)])  # times, with the scans done and bytes fetched
        self._is_announced = False

    def add(self, scan: Scan) -> None:
        self._unread_samples.discard(scan)
        self._done, self._fetched = self._done + 1, self._fetched + scan.fetched

    def show(self) -> None:
        if self._unread_samples:
            return
        if not self._is_announced:
            self._is_announced, files = True, len(self.estimate.files)
            size = progress.size_text(self.estimate.total())
            _LOG.info("Fetching about %s from %s file%s", size, f"{files:,}", "s" * (files != 1))
        self._history.append((now := time.monotonic(), self._done, self._fetched))
        while len(self._history) > 2 and now - self._history[1][0] > _RATE_SECONDS:
            self._history.popleft()
        then, done, fetched = self._history[0]
        note = "waiting for the bucket"
        if self._done > done and now > then:
            rate = (self._fetched - fetched) / (now - then)
            left = (self.scans - self._done) * (now - then) / (self._done - done)
            note = f"{progress.size_text(self._fetched)} at {progress.size_text(rate)}/s, "
            note += f"{progress.duration_text(left)} left"
        progress.report(self._done / self.scans, note)
