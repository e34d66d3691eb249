"""Where a new stream begins: its region and first hour, as they were given or as the feed shows them."""

import logging
import math
import time
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heliobeam.io.imagery.catalog import choose_region, survey
from heliobeam.satellites import archive_start, fixed_sectors
from heliobeam.schemas.elements import Entry
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Region
from heliobeam.schemas.time import label
from heliobeam.streaming.closing import HOUR, Cursor, HourCloser, StopSwitch
from heliobeam.streaming.input_log import InputLog
from heliobeam.streaming.poller import FeedPoller, Poll
from heliobeam.streaming.watch import Feeds, Watch

_SAMPLE = 16  # of their files at either end of a backlog, which show the region of all
_HOURS_TO_SAMPLE = 6  # of a public archive
_LOG = logging.getLogger("heliobeam")


@dataclass(frozen=True, eq=False)
class Beginning:
    region: Region
    begin: int  # the first hour that is read
    start: int  # the first that has rows
    cursor: Cursor
    elevation: np.ndarray | None = None  # by cell, if the feed's files have it
    surroundings: bool = True  # as in InputCatalog


@dataclass(frozen=True)
class Opening:
    """Waits for the first images, unless the region and the start are known without them."""

    watch: Watch
    area: dict[str, Any]  # bbox, resolution, site and sites
    warm_up_days: int
    launching: bool = False  # whether the job starts later or elsewhere, so that the caller should not wait
    in_haste: bool = False  # whether the first image is wanted before it is known to be the earliest

    def find(self) -> Beginning | None:
        """None if the stream was stopped, or went idle, before its first hour was known."""
        watch = self.watch
        region = choose_region(**self.area, table_format=watch.reading.table_format)
        if watch.public_archive:
            return self._on_archive(watch.public_archive, region)
        with closing(Feeds(watch, region)) as feeds:
            return self._on_feed(
                FeedPoller(watch, None, self._earliest, feeds, InputLog(watch.output)), region
            )

    def _on_feed(self, poller: FeedPoller, region: Region | None) -> Beginning | None:
        watch = self.watch
        switch = StopSwitch(watch.output)
        cursor, began = Cursor(self._earliest, HourCloser.starting(0, watch.lateness, 0)), time.time()
        while True:
            now, stopping = time.time(), switch.is_set()
            poll, scans = poller.poll(cursor, now), poller.pending.scans
            overdue = region is not None and self._can_wait_no_longer(began, now)
            if overdue and region and watch.start is not None and not poll.is_complete:
                return self._at(region, self._earliest, watch.start)  # it may yet give the days of warm-up
            if scans and (overdue or self._shows_first_hour(scans, poll, cursor.closer)):
                return self._on_scans(scans, poll, cursor)
            if overdue and region and watch.start is not None:
                return self._at(region, watch.start, watch.start)
            if stopping or poll.is_idle:
                return None
            if not cursor.due and not scans:
                _LOG.info("Waiting for the first image")
            cursor.due = watch.next_poll(cursor.active_at, now, cursor.closer.held_until)
            switch.sleep_until(cursor.due)

    @property
    def _earliest(self) -> int:
        """With a start, the days of warm-up before it are read too, as in `run`. Without one, 0."""
        return 0 if self.watch.start is None else self.watch.start - 24 * self.warm_up_days

    def _can_wait_no_longer(self, began: float, now: float) -> bool:
        """A launcher has to return, and a live feed that is down must not hold up the rows from --start."""
        if (start := self.watch.start) is None:
            return False
        return (
            self.launching or HourCloser.starting(start, self.watch.lateness, began).closed_until(now) > start
        )

    def _shows_first_hour(self, scans: list[Entry], poll: Poll, closer: HourCloser) -> bool:
        """Whether no earlier hour can still gain a scan, or that can't be waited for."""
        is_certain = poll.closed_until >= min(scan.start for scan in scans)
        return poll.is_idle or (not closer.is_settling and (is_certain or self.in_haste))

    def _on_scans(self, scans: list[Entry], poll: Poll, cursor: Cursor) -> Beginning:
        watch, first = self.watch, min(scan.start for scan in scans)
        fixed = fixed_sectors()
        alike = [scan for scan in scans if scan.kind in fixed][_SAMPLE:-_SAMPLE]
        uris = sorted({scan.uri for scan in scans} - {scan.uri for scan in alike})
        found = survey(uris, watch.reading, (self._earliest or None, watch.end), **self.area)
        if self.in_haste and not poll.is_idle and not cursor.closer.is_settling:
            first = min(first, max(poll.closed_until, first - math.ceil(watch.lateness / HOUR)))
        start = first if watch.start is None else watch.start
        begin = min(max(first, self._earliest), start)
        due = 0.0 if self.launching else time.time()  # a job's time to start is not idleness
        cursor = replace(cursor, open_hour=begin, due=due)
        return replace(
            self._at(found.region, begin, start),
            cursor=cursor,
            elevation=found.elevation,
            surroundings=found.surroundings,
        )

    def _on_archive(self, archive: str, region: Region | None) -> Beginning:
        now = int(time.time() // HOUR)
        start = now if self.watch.start is None else self.watch.start
        if region is None:
            first = min(start, now - _HOURS_TO_SAMPLE)
            region = survey(
                archive, self.watch.reading, (first, first + _HOURS_TO_SAMPLE), **self.area
            ).region
        earliest = max(self._earliest or start, archive_start(archive))
        return self._at(region, min(earliest, start), start)

    def _at(self, region: Region, begin: int, start: int) -> Beginning:
        if self.watch.end is not None and self.watch.end <= start:
            raise InputError(f"--end is not after the feed's first hour, {label(start)}; give --start too")
        return Beginning(region, begin, start, Cursor.starting(begin, self.watch.lateness))
