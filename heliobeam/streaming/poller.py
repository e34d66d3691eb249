"""One step of a stream: poll the feed, and make tasks of the hours that have closed.

`FeedScheduler` takes the step. `FeedPoller` finds until which hour the images are complete, and
`SnowFeed` takes snow maps as they arrive.
"""

import logging
import math
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heliobeam.io.imagery import decoding
from heliobeam.io.imagery.catalog import MOST_FILES, plan_tasks, survey
from heliobeam.io.imagery.formats import reader_of
from heliobeam.io.model_inputs import LATE_SNOW
from heliobeam.io.output.folder import is_output, read_manifest
from heliobeam.io.snow import snow_entries
from heliobeam.schemas.elements import FINISHED, Ending, Entry, Rejection, Step, Task
from heliobeam.schemas.errors import InputError, StoreError
from heliobeam.schemas.region import Region
from heliobeam.schemas.time import parse_hour
from heliobeam.science.gridding.scans import is_night
from heliobeam.streaming.closing import HOUR, Cursor, HourCloser, StopSwitch
from heliobeam.streaming.input_log import InputLog
from heliobeam.streaming.pending import PATIENCE, PendingFiles
from heliobeam.streaming.watch import Feeds, Watch

_SILENCE = 1800.0  # seconds of daylight with no scan that draw a warning, unless the feed is slower by habit
_LOG = logging.getLogger("heliobeam")


@dataclass(frozen=True)
class Poll:
    """What one look at the feed found."""

    closed_until: int
    has_scans: bool = False  # new ones
    is_idle: bool = False
    is_behind: bool = False  # an archive has more than was listed
    is_complete: bool = False  # the feed is known to hold nothing more from before its last file came


class FeedPoller:
    def __init__(self, watch: Watch, region: Region | None, begin: int, feeds: Feeds, log: InputLog) -> None:
        self._watch, self._feeds, self._log = watch, feeds, log
        self.pending = PendingFiles(watch, region, begin, log)
        self._region, self._is_unreachable, self._warned_after = region, False, 0.0
        self._closable: deque[tuple[int, float]] = deque()  # hours, and when the feed's time passed them
        self._closed = 0

    def poll(self, cursor: Cursor, now: float) -> Poll:
        """Poll, and bring the cursor's clocks up to date. No hour closes while the feed can't be seen."""
        if not cursor.due:
            cursor.active_at = now
        try:
            poll = self._poll(cursor, now)
        except StoreError as error:
            if self._watch.is_idle(cursor.active_at, now):
                raise
            if not self._is_unreachable:
                _LOG.warning("%s; hours stay open until the feed answers again", error)
            self._is_unreachable = True
            return Poll(cursor.open_hour)
        self._is_unreachable = False
        return poll

    def _poll(self, cursor: Cursor, now: float) -> Poll:
        listing, closer, is_first = (
            self._feeds.listing(cursor.open_hour or None),
            cursor.closer,
            self.pending.is_new,
        )
        changes = self.pending.update(listing.files, cursor.open_hour, now)
        times = [time for time in changes.times if time > closer.newest or not is_first]
        closer.observe(times, now, listing.backlog or changes.rewriting)
        is_behind = -math.inf < listing.vouched_until < now - HOUR
        if times or is_behind or listing.backlog or (changes.any_file and not is_first):
            cursor.active_at = now
        is_complete = not is_behind and listing.complete_at >= cursor.active_at
        is_idle = is_complete and self._watch.is_idle(cursor.active_at, now)
        self._log.set_aside(changes.rejections + self.pending.give_up(math.inf if is_idle else now))
        vouched = int(max(listing.vouched_until - self._watch.lateness, 0) // HOUR)
        closed = vouched if is_behind else max(closer.closed_until(now), vouched)
        closed = int(min(self._proven(closed, listing.complete_at), self.pending.held_from(now)))
        self._warn_of_silence(closer, now)
        return Poll(closed, bool(changes.times), is_idle, is_behind, is_complete)

    def _proven(self, closed: int, complete_at: float) -> int:
        """An hour closes once the feed has delivered all that it held when the hour's time was up."""
        if closed > (self._closable[-1][0] if self._closable else self._closed):
            self._closable.append((closed, time.time()))
        while self._closable and self._closable[0][1] <= complete_at:
            self._closed = self._closable.popleft()[0]
        return min(closed, self._closed)

    def _warn_of_silence(self, closer: HourCloser, now: float) -> None:
        """Once for each silence. A feed may have no scans by night, so only daylight counts."""
        silent_for = now - closer.newest_at
        if self._region is None or silent_for < _SILENCE or self._warned_after == closer.newest_at:
            return
        gaps = np.diff(np.unique([entry.time for entry in self.pending.recent]))
        habit = min(float(np.median(gaps)), HOUR) if gaps.size else 0  # a longer gap is a night
        patience = max(_SILENCE, self._watch.lateness, 2 * habit)
        times = np.linspace(now - patience - HOUR / 2, now, 8)  # a feed's first scan waits for some sun
        if silent_for >= patience and not is_night(self._region, times, 0).any():
            self._warned_after = closer.newest_at
            names = ", ".join(self._watch.names)
            _LOG.warning("%s: no new scan for %.0f min, in daylight; is it down?", names, silent_for / 60)


class SnowFeed:
    def __init__(self, watch: Watch, region: Region, begin: int, log: InputLog) -> None:
        self._watch, self._region, self._begin, self._log = watch, region, begin, log
        self._bad_since: dict[Rejection, float] = {}

    def maps(self, start: int, end: int, last_sent: str, now: float) -> list[Entry]:
        """Those of these hours, after the one before them if it came too late for its own."""
        period = max(self._begin, start - LATE_SNOW), end
        entries, bad = snow_entries(self._watch.snow, period, required=False, region=self._region)
        self._bad_since = {rejection: self._bad_since.get(rejection, now) for rejection in bad}
        before = [entry for entry in entries if entry.end <= start][-1:]
        missed = [
            entry
            for entry in before
            if mark(entry) != last_sent and (entry.start + 24 > start or self._log.unused(before))
        ]
        return missed + [entry for entry in entries if entry.end > start]

    def give_up(self, now: float) -> list[Rejection]:
        """The files that have stayed bad, once each."""
        bad = [rejection for rejection, since in self._bad_since.items() if now - since >= PATIENCE]
        self._bad_since |= dict.fromkeys(bad, float("inf"))
        return bad


def mark(entry: Entry) -> str:
    """What tells a map from the next, and from a half-written copy of itself."""
    return f"{entry.start} {entry.size}"


_MOST_HOURS = 31 * 24  # between checkpoints, when catching up
_MOST_TASKS_IN_A_DRAFT = 3  # it is read all at once
_SCANS_FOR_CADENCE = 16


@dataclass
class FeedScheduler:
    """The Source of FollowFeed. It goes to the workers as settings, and gathers its caches there."""

    watch: Watch
    region: Region
    begin: int  # the first hour that the output is made from
    drafted_until: int = 0  # by the job before this one
    previews: bool = False  # whether each new image is wanted at once
    read_ahead: Region | None = None  # cells to decode as files come, if DecodeTasks runs in this process
    _reached: int | None = None  # the open hour after this copy's last step
    _last_cursor: str = ""  # from which that step began
    _closed: int = 0

    @cached_property
    def _feeds(self) -> Feeds:
        return Feeds(self.watch, self.region)

    @cached_property
    def _log(self) -> InputLog:
        return InputLog(self.watch.output)

    @cached_property
    def _snow(self) -> SnowFeed:
        return SnowFeed(self.watch, self.region, self.begin, self._log)

    def step(self, text: str) -> Step:
        cursor, switch = self._resumed(Cursor.decode(text)), StopSwitch(self.watch.output)
        is_retry, self._last_cursor = text == self._last_cursor, text
        if is_retry or cursor.open_hour != self._reached:  # or another worker took the last step
            self._poller, self._closed = (
                FeedPoller(self.watch, self.region, self.begin, self._feeds, self._log),
                0,
            )
        switch.sleep_until(cursor.due)
        now, stopping, catching_up = time.time(), switch.is_set(), self._closed > cursor.open_hour
        if stopping and catching_up:
            return self._step_to(cursor, [], finished=True)
        poll = Poll(self._closed) if catching_up else self._poller.poll(cursor, now)
        more_to_read = self._read_ahead(cursor, poll) if self.read_ahead and not catching_up else False
        tasks, finished = self._tasks(cursor, poll, stopping, now)
        if self.watch.output is None:
            tasks = self._without_folder(tasks, finished, cursor.open_hour)
        self._reached = cursor.open_hour
        hurry = more_to_read or catching_up or poll.is_behind or self._closed > cursor.open_hour
        cursor.due = now if hurry else self.watch.next_poll(cursor.active_at, now, cursor.closer.held_until)
        return self._step_to(cursor, tasks, finished)

    def _resumed(self, cursor: Cursor) -> Cursor:
        """A runner may restart a job from its first cursor. It then goes on where the folder has got to."""
        folder = self.watch.output
        if cursor.due or folder is None or not is_output(folder):
            return cursor
        reached = parse_hour(read_manifest(folder).progress["next_hour"])
        return Cursor.starting(reached, self.watch.lateness) if reached > cursor.open_hour else cursor

    def _step_to(self, cursor: Cursor, tasks: list[Task], finished: bool) -> Step:
        if finished:
            self._feeds.close()
        text = FINISHED if finished else cursor.encode()
        return Step(text, cursor.open_hour, cursor.due, tuple(tasks), cursor.closer.newest)

    def _without_folder(self, tasks: list[Task], finished: bool, open_hour: int) -> list[Task]:
        """Each task gives its hours at once, the last says that it is the last, and rejections ride along."""
        tasks = [replace(t, ending=Ending.COMMIT) if t.ending == Ending.CONTINUE else t for t in tasks]
        if finished and not (tasks and tasks[-1].ending == Ending.DRAFT):
            tasks.append(Task(open_hour, open_hour, ending=Ending.DRAFT))
        return [replace(task, rejections=self._log.take_rejections()) for task in tasks]

    def _read_ahead(self, cursor: Cursor, poll: Poll) -> bool:
        """Use the time between closes. With --images-per-hour, which scans count is not known yet."""
        versions = self._poller.pending.versions()
        decoding.keep_only(versions)
        if poll.closed_until > cursor.open_hour or self.watch.reading.images_per_hour:
            return False
        with suppress(StoreError):  # the hour's own reading tries again
            return decoding.read_ahead(versions, self.read_ahead or self.region, self.watch.reading)
        return False

    def _tasks(self, cursor: Cursor, poll: Poll, stopping: bool, now: float) -> tuple[list[Task], bool]:
        """A step's work, and whether it is the last."""
        is_last = stopping or poll.is_idle
        whole, data_end = self._last_hours(cursor.open_hour, poll, now) if is_last else (0, 0)
        self._closed = self._within_period(max(poll.closed_until, whole))
        tasks = self._commit(cursor, self._closed, now)
        if cursor.open_hour < self._closed:
            return tasks, stopping
        if is_last:
            tasks += self._tentative(cursor, max(data_end, self.drafted_until), Ending.DRAFT, now)
            self._log.set_aside(self._snow.give_up(math.inf if poll.is_idle else now))
        elif self.previews and (poll.has_scans or tasks) and (scans := self._poller.pending.scans):
            tasks += self._tentative(cursor, scans[-1].end, Ending.PREVIEW, now)
        return tasks, is_last or (self.watch.end is not None and cursor.open_hour >= self.watch.end)

    def _commit(self, cursor: Cursor, closed: int, now: float) -> list[Task]:
        """The next closed hours, no more than a stop should have to wait for. The cursor moves past them."""
        planned = self._plan(cursor, min(closed, cursor.open_hour + _MOST_HOURS), now)
        if not planned:
            return []
        files = np.cumsum([len(task.images) for task in planned])
        tasks = planned[: np.searchsorted(files, MOST_FILES) + 1]
        maps, pending = [entry for task in tasks for entry in task.snow], self._poller.pending
        self._note_used({entry for task in tasks for entry in task.images}, maps)
        cursor.open_hour, cursor.snow = tasks[-1].end, mark(maps[-1]) if maps else cursor.snow
        self._log.set_aside(pending.close(cursor.open_hour) + self._snow.give_up(now))
        self._feeds.release(pending.wanted, cursor.open_hour)
        return [*tasks[:-1], replace(tasks[-1], ending=Ending.COMMIT)]

    def _tentative(self, cursor: Cursor, end: int, ending: Ending, now: float) -> list[Task]:
        """The open hours as one task, since it leaves no state for a second to start from."""
        planned = self._plan(cursor, self._within_period(end), now)
        if not 0 < len(planned) <= _MOST_TASKS_IN_A_DRAFT:
            return []
        images = tuple(dict.fromkeys(entry for task in planned for entry in task.images))
        maps = tuple(dict.fromkeys(entry for task in planned for entry in task.snow))
        if ending == Ending.DRAFT:
            self._note_bad_rows(images)
        return [Task(cursor.open_hour, planned[-1].end, images, maps, ending)]

    def _plan(self, cursor: Cursor, end: int, now: float) -> list[Task]:
        start = cursor.open_hour
        if end <= start:
            return []
        maps = self._snow.maps(start, end, cursor.snow, now)
        return plan_tasks(self._poller.pending.to_read(start, end), maps, start, end, self.region)

    def _last_hours(self, open_hour: int, poll: Poll, now: float) -> tuple[int, int]:
        """The hour until which `run` would take the feed as whole, and the end of its data.

        Hours in which a scan may yet be awaited stay open for the next start: those within the lateness by
        the clock, and, unless the feed has run dry, all of them if the last scans have a gap or the feed
        may hold more.
        """
        recent = self._poller.pending.recent
        try:
            uris = [entry.uri for entry in recent[-_SCANS_FOR_CADENCE:]]
            found = survey(uris, self.watch.reading, region=self.region) if uris else None
        except InputError:  # the files have gone, or don't show the region
            found = None
        if found is None:
            return 0, max((entry.end for entry in recent), default=0)
        since = max(open_hour, poll.closed_until)
        if not poll.is_idle and (not poll.is_complete or self._poller.pending.misses_scans(since)):
            return 0, found.end_hour
        by_clock = int((now - self.watch.lateness) // HOUR)
        return int(min(found.whole_until, by_clock, self._poller.pending.held_from(now))), found.end_hour

    def _within_period(self, hour: int) -> int:
        return hour if self.watch.end is None else min(hour, self.watch.end)

    def _note_used(self, images: set[Entry], maps: list[Entry]) -> None:
        self._log.note_used([*images, *maps])
        self._note_bad_rows(tuple(images))

    def _note_bad_rows(self, images: tuple[Entry, ...]) -> None:
        for entry in images:
            if entry.kind == "table":
                with suppress(InputError):  # DecodeTasks sets the whole file aside
                    rows = reader_of(entry.kind).inspect(entry, self.watch.reading).rejections
                    self._log.set_aside(rows, warn=False)
