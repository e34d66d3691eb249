"""What a stream follows, and how patiently."""

import math
import os
import re
from dataclasses import dataclass

from heliobeam.io import store
from heliobeam.io.imagery import frames
from heliobeam.io.imagery.base import Reading
from heliobeam.io.output.folder import read_manifest
from heliobeam.io.store import buckets
from heliobeam.satellites import archives
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Region
from heliobeam.streaming.feeds import Feed, Listing, WatchedSource
from heliobeam.streaming.notifications import NotifiedObjects

DEFAULT_POLL = 10.0  # seconds
DEFAULT_LATENESS = 15.0  # minutes; a disk scan takes ten
_NOTE = re.compile(r"(?P<folder>.*)[/\\](manifest\.json|rejected[/\\]\w+\.jsonl)")


@dataclass(frozen=True, kw_only=True)
class Watch:
    output: str | None = None  # the folder of `stream`
    sources: tuple[str, ...]
    subscription: str | None = None  # it needs an output, for its journal
    snow: tuple[str, ...] = ()
    reading: Reading
    poll: float = DEFAULT_POLL  # seconds, as are the next two
    lateness: float = DEFAULT_LATENESS * 60
    idle_exit: float | None = None
    start: int | None = None
    end: int | None = None

    def __post_init__(self) -> None:
        if not self.sources and not self.subscription:
            raise InputError("give the feed: --watch SRC or --subscription NAME")
        if not 0 < self.poll < math.inf:
            raise InputError(f"--poll needs a number of seconds above 0, not {self.poll:g}")
        if not 0 <= self.lateness < math.inf:
            raise InputError(f"--lateness needs a number of minutes from 0 up, not {self.lateness / 60:g}")
        if self.idle_exit is not None and not self.idle_exit >= 0:
            raise InputError(f"--idle-exit needs a number of seconds from 0 up, not {self.idle_exit:g}")

    @property
    def names(self) -> list[str]:
        return [*self.sources, *filter(None, [self.subscription])]

    @property
    def public_archive(self) -> str | None:
        return next((source for source in self.sources if source in archives()), None)

    def check_folders(self) -> None:
        """A mistyped folder would be watched for ever."""
        for source in self.sources:
            if source not in archives() and "://" not in source and not buckets.is_glob(source):
                if not os.path.exists(source):
                    raise InputError(f"--watch {source}: no such folder")
                if self.output and os.path.abspath(source) == os.path.abspath(self.output):
                    raise InputError(f"--watch {source} is the --output too; give another folder")

    def is_ours(self, uri: str) -> bool:
        """Whether heliobeam wrote a file, and not as input: the output, or the notes beside frames."""
        if self.output and _absolute(uri).startswith(store.join(_absolute(self.output), "")):
            return True
        note = _NOTE.fullmatch(uri)
        return note is not None and _holds_frames(note["folder"])

    def is_idle(self, active_at: float, now: float) -> bool:
        return self.idle_exit is not None and now - active_at >= self.idle_exit

    def next_poll(self, active_at: float, now: float, *sooner: float) -> float:
        idle_at = math.inf if self.idle_exit is None else active_at + self.idle_exit
        return min(moment for moment in (now + self.poll, idle_at, *sooner) if moment > now)


class Feeds:
    """All the feeds of a watch, as one."""

    def __init__(self, watch: Watch, region: Region | None) -> None:
        reading = watch.reading
        self._feeds: list[Feed] = [
            WatchedSource(s, region, reading.bands(or_blue=s not in archives()), watch.lateness)
            for s in watch.sources
        ]
        if watch.subscription and watch.output:
            self._feeds.append(NotifiedObjects(watch.subscription, watch.output, region, reading.bands()))

    def listing(self, open_hour: int | None) -> Listing:
        parts = [feed.listing(open_hour) for feed in self._feeds]
        files = {file.uri: file for part in parts for file in part.files}
        vouched = [part.vouched_until for part in parts if part.vouched_until > -math.inf]
        return Listing(
            list(files.values()),
            min(vouched, default=-math.inf),
            any(part.backlog for part in parts),
            min(part.complete_at for part in parts),
        )

    def release(self, wanted: frozenset[str], open_hour: int) -> None:
        for feed in self._feeds:
            feed.release(wanted, open_hour)

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()


def _holds_frames(folder: str) -> bool:
    try:
        return read_manifest(folder).command == frames.COMMAND
    except InputError:  # someone else's manifest
        return False


def _absolute(uri: str) -> str:
    return uri if store.is_remote(uri) else os.path.abspath(uri)
