"""Reading a task's files into one Scans for each of its hours.

Files are read on threads, and the scans of an hour are chosen the same way every time. On a live feed,
`read_ahead` decodes images as they arrive, so that the close of their hour does not wait for a dozen of them.
"""

import math
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from heliobeam.io import store
from heliobeam.io.imagery import formats
from heliobeam.io.imagery.base import Decoded, Period, Reading, own_cells, with_brightest
from heliobeam.io.imagery.formats import ABI_KINDS, ONE_SCAN_KINDS
from heliobeam.satellites import is_blue, is_companion, known_gain, satellite_longitude
from heliobeam.schemas.elements import Entry, Rejection, Scans, Task
from heliobeam.schemas.region import Neighbourhoods, Region, wrap_longitude
from heliobeam.science.gridding.scans import joined, repacked, spread_evenly, thinned
from heliobeam.science.kernels import usable_cores

_MOST_SCANS = 32  # that are read ahead
_MOST_VALUES = 48_000_000  # cells × scans
_SCANS_AT_ONCE = 3  # between two polls
READ_ALREADY = "duplicate scan: another file has values for the same time and place"
_MOST_THREADS, _REMOTE_THREADS = 8, 32
_CELLS_IN_FLIGHT = 16_000_000  # each thread holds some 30 bytes for every cell of the region
_SAME_SCAN = 2.0  # seconds between the products and bands of one scan, at most


class _Channel(NamedTuple):
    satellite: str
    band: int
    calibrated: bool


class _Part(NamedTuple):
    uri: str
    kind: str
    scans: Scans
    continued: bool = False  # the rest of an image that began in the hour before


@dataclass
class _Candidate:
    """What one instrument has for one hour: copies of each scan still to be read, and parts of series."""

    longitude: float
    scans: list[list[Entry]] = field(default_factory=list)
    parts: list[_Part] = field(default_factory=list)


class TaskReader:
    """Reads one task. After `hours()`, `rejections` and `images` tell what was set aside and used."""

    def __init__(self, task: Task, region: Region, reading: Reading) -> None:
        self._task, self._region, self._reading = task, region, reading
        self._entries = sorted(set(task.images), key=lambda e: (posixpath.basename(e.uri), e.uri))
        self._companions: dict[Period, list[Entry]] = defaultdict(list)
        for entry in reading.companions(self._entries):
            self._companions[entry.start, entry.end].append(entry)
        self._pool = store.Threads(_threads(task, region))
        self._reads = _supplied(self._entries, region, reading)
        self._own = own = region.sites if isinstance(region, Neighbourhoods) else region  # choices go by it
        self._middle = float(own.centres(np.array([_middle_cell(own)]))[1][0])
        self.rejections: dict[Rejection, None] = {}
        self.images = 0

    def hours(self) -> Iterator[Scans]:
        with self._pool:
            candidates = self._ranked_candidates()
            self._start(self._first_choices(candidates))
            for hour in range(self._task.start, self._task.end):
                yield self._finished(self._best(hour, candidates.pop(hour, [])))

    def first_choices(self) -> list[Entry]:
        """The files of single scans that are read if all are sound. A task of such files alone opens none."""
        chosen = self._first_choices(self._ranked_candidates())
        used = (copies[:1] if copies[0].kind in ABI_KINDS else copies for copies in chosen)
        return list(dict.fromkeys(entry for copies in used for entry in copies))

    def companions_of(self, entry: Entry) -> list[Entry]:
        """The files of other bands that a scan may be read with."""
        return self._companions.get((entry.start, entry.end), [])

    def _ranked_candidates(self) -> dict[int, list[_Candidate]]:
        return {hour: self._ranked(found) for hour, found in sorted(self._candidates().items())}

    def _first_choices(self, candidates: dict[int, list[_Candidate]]) -> list[list[Entry]]:
        return [
            copies for hour, (best, *_) in candidates.items() for copies in self._chosen(hour, best.scans)
        ]

    def _candidates(self) -> dict[int, dict[_Channel, _Candidate]]:
        candidates: dict[int, dict[_Channel, _Candidate]] = defaultdict(dict)
        visible = [entry for entry in self._entries if not is_companion(entry)]
        series = [entry for entry in visible if entry.kind not in ONE_SCAN_KINDS]
        self._start([[entry] for entry in series])
        for entry in series:
            for scans in self._result(entry).scans:
                key = _Channel(scans.satellite, scans.band, scans.calibrated)
                candidate = candidates[scans.hour].setdefault(key, _Candidate(scans.satellite_longitude))
                candidate.parts.append(_Part(entry.uri, entry.kind, scans))
        for copies in copies_of_each_scan([entry for entry in visible if entry.kind in ONE_SCAN_KINDS]):
            entry = copies[0]
            key = _Channel(entry.satellite, entry.band, entry.kind != "class")
            for hour in range(max(entry.start, self._task.start), min(entry.end, self._task.end)):
                candidates[hour].setdefault(
                    key, _Candidate(satellite_longitude(entry.satellite, hour))
                ).scans.append(copies)
        return candidates

    def _ranked(self, candidates: dict[_Channel, _Candidate]) -> list[_Candidate]:
        """Red before blue, then the nearer satellite, then calibrated values before counts."""

        def rank(key: _Channel) -> tuple[object, ...]:
            apart = abs(wrap_longitude(candidates[key].longitude - self._middle))
            return is_blue(key), 180 if math.isnan(apart) else round(apart), not key.calibrated, key

        return [candidates[key] for key in sorted(candidates, key=rank)]

    def _best(self, hour: int, candidates: list[_Candidate]) -> Scans:
        """The first candidate that covers half of the region, or else the one that covers most."""
        best, most, images = Scans.empty(hour, self._region.size), 0, 0
        for candidate in candidates:
            parts = [*candidate.parts, *self._parts(hour, list(candidate.scans))]
            if not parts:
                continue
            scans = self._joined(parts)
            own = own_cells(scans, self._region) if len(candidates) > 1 else None
            covered = 1 if own is None else np.isfinite(own.reflectance).any(axis=0).sum()
            if covered > most:
                best, most, images = scans, covered, len(scans.seconds) - sum(p.continued for p in parts)
            if 2 * covered >= self._own.size:
                break
        self.images += max(images, 0)
        return best

    def _parts(self, hour: int, available: list[list[Entry]]) -> list[_Part]:
        """Read the chosen scans. One that gives nothing makes way for the next best."""
        while True:
            chosen = self._chosen(hour, available)
            self._start(chosen)
            found = [self._scan(hour, copies) for copies in chosen]
            failed = [copies for copies, parts in zip(chosen, found, strict=True) if not parts]
            if not failed or len(chosen) == len(available):
                return [part for parts in found for part in parts]
            available = [copies for copies in available if copies not in failed]

    def _scan(self, hour: int, copies: list[Entry]) -> list[_Part]:
        """ABI's copies of a scan are alike, so the first sound one serves. Others may be of other areas."""
        parts = []
        for index, entry in enumerate(copies):
            found = self._result(entry).scans
            parts += [
                _Part(entry.uri, entry.kind, scans, at > 0)
                for at, scans in enumerate(found)
                if scans.hour == hour
            ]
            if found and entry.kind in ABI_KINDS:
                reason = f"duplicate scan: {posixpath.basename(entry.uri)} is used"
                self._reject([Rejection(other.uri, reason) for other in copies[index + 1 :]])
                break
        return parts

    def _chosen(self, hour: int, available: list[list[Entry]]) -> list[list[Entry]]:
        seconds = [round(copies[0].time) - hour * 3600 for copies in available]
        return [available[index] for index in spread_evenly(seconds, self._reading.images_per_hour)]

    def _joined(self, parts: list[_Part]) -> Scans:
        scans, repeated = joined(on_one_scale([part.scans for part in parts]))
        for uri in (parts[index].uri for index in repeated):
            self._reject([Rejection(uri, READ_ALREADY)])
        if len(parts) > 1 and all(part.kind == "table" for part in parts):
            scans = repacked(scans)
        return thinned(scans, self._reading.images_per_hour)

    def _finished(self, scans: Scans) -> Scans:
        scans = scans.only(self._reading.infrared, self._reading.snow_band)
        if scans.satellite and math.isnan(scans.satellite_longitude):  # frames made before it had a record
            scans = replace(scans, satellite_longitude=satellite_longitude(scans.satellite, scans.hour))
        if not scans.calibrated and math.isnan(scans.brightest):
            scans = with_brightest(scans, self._region)
        return scans

    def _start(self, scans: Sequence[list[Entry]]) -> None:
        for entry, *_ in scans:
            if entry not in self._reads:
                arguments = self._region, self._reading, (self._task.start, self._task.end)
                self._reads[entry] = self._pool.submit(
                    read_file, entry, *arguments, self.companions_of(entry)
                )

    def _result(self, entry: Entry) -> Decoded:
        self._start([[entry]])
        decoded = self._reads[entry].result()
        self._reject(decoded.rejections)
        return decoded

    def _reject(self, rejections: Sequence[Rejection]) -> None:
        self.rejections.update(dict.fromkeys(rejections))


def on_one_scale(parts: list[Scans]) -> list[Scans]:
    """An hour's parts, all with the latest calibration if any of them has it."""
    if len({part.recalibrated for part in parts}) < 2:
        return parts
    return [
        replace(p, reflectance=p.reflectance * np.float32(known_gain(p)), recalibrated=True) for p in parts
    ]


def copies_of_each_scan(entries: list[Entry]) -> list[list[Entry]]:
    """The scans in time order, each with its files in the order in which they were given."""
    rank, scans = {entry: index for index, entry in enumerate(entries)}, list[list[Entry]]()
    for entry in sorted(entries, key=lambda e: (e.kind, e.satellite, e.band, e.time)):
        last = scans[-1][0] if scans else None
        alike = last and (last.kind, last.satellite, last.band) == (entry.kind, entry.satellite, entry.band)
        if last and alike and entry.time - last.time <= _SAME_SCAN:
            scans[-1].append(entry)
        else:
            scans.append([entry])
    return sorted((sorted(copies, key=rank.__getitem__) for copies in scans), key=lambda c: c[0].time)


def _middle_cell(region: Region) -> int:
    columns = getattr(region, "columns", None)
    return columns // 2 if columns else int(region.longitude.argsort()[region.size // 2])


def _threads(task: Task, region: Region) -> int:
    remote = any(store.is_remote(entry.uri) for entry in task.images)
    wanted = _REMOTE_THREADS if remote else min(usable_cores(), _MOST_THREADS)
    return min(wanted, most_at_once(region))


def most_at_once(region: Region) -> int:
    """How many scans of a region there is memory to decode at the same time."""
    return max(_CELLS_IN_FLIGHT // region.size, 2)


_suppliers: dict[object, tuple[Region, Reading, Mapping[Entry, Future[Decoded]]]] = {}


@contextmanager
def supplying(region: Region, reading: Reading, reads: Mapping[Entry, Future[Decoded]]) -> Iterator[None]:
    """Meanwhile, this process's TaskReaders take the files that are in `reads` from there."""
    _suppliers[key := object()] = region, reading, reads
    try:
        yield
    finally:
        del _suppliers[key]


def _supplied(entries: list[Entry], region: Region, reading: Reading) -> dict[Entry, Future[Decoded]]:
    """Only what has been read: the rest may be another command's, which could stop."""
    sources = [reads for *settings, reads in list(_suppliers.values()) if settings == [region, reading]]
    found = ((entry, reads.get(entry)) for reads in sources for entry in entries)
    return {entry: read for entry, read in found if read and read.done() and not read.exception()}


class _Prefetched(NamedTuple):
    partners: list[Entry]  # the files of other bands that it was read with
    versions: list[float]  # of all these files
    settings: tuple[Region, Reading]
    decoded: Decoded | None  # None if there was any trouble, which the hour's own reading then reports


_prefetched: dict[Entry, _Prefetched] = {}


def read_ahead(versions: Mapping[Entry, float], region: Region, reading: Reading) -> bool:
    """Decode a few of the files that wait, each given with its time of change. True if more remain."""
    companions = reading.companions(versions)
    scans = [entry for entry in versions if entry.kind in ABI_KINDS and not is_companion(entry)]
    if len(scans) > _MOST_SCANS or len(scans) * region.size > _MOST_VALUES:
        return False
    unread = [entry for entry in scans if not _find(entry, region, reading, companions)]
    for entry in unread[:_SCANS_AT_ONCE]:
        partners = formats.partners(entry, companions)
        decoded = formats.read_file(entry, region, reading, (entry.start, entry.end), partners)
        is_whole = not decoded.rejections and not any(
            formats.lacks_partner(s, partners) for s in decoded.scans
        )
        marks = [versions[file] for file in (entry, *partners)]
        _prefetched[entry] = _Prefetched(partners, marks, (region, reading), decoded if is_whole else None)
    return len(unread) > _SCANS_AT_ONCE


def keep_only(versions: Mapping[Entry, float]) -> None:
    """Forget the files that have been used, removed or written again."""
    for entry, held in list(_prefetched.items()):
        if [versions.get(file) for file in (entry, *held.partners)] != held.versions:
            _prefetched.pop(entry, None)


def read_file(
    entry: Entry, region: Region, reading: Reading, period: Period, companions: Sequence[Entry]
) -> Decoded:
    """What `formats.read_file` gives, at once if the file was read ahead."""
    if (held := _find(entry, region, reading, companions)) and held.decoded:
        return deepcopy(held.decoded)
    return formats.read_file(entry, region, reading, period, companions)


def _find(entry: Entry, region: Region, reading: Reading, companions: Sequence[Entry]) -> _Prefetched | None:
    held = _prefetched.get(entry)
    return (
        held
        if held and (held.settings, held.partners) == ((region, reading), formats.partners(entry, companions))
        else None
    )
