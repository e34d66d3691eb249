"""A feed is whatever can list the files that are there now. Listing one twice does no harm."""

import math
import os
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Protocol

from heliobeam.io import store
from heliobeam.io.imagery.inventory import expand_source
from heliobeam.io.store import FileInfo, buckets
from heliobeam.satellites import BandChoice, archives
from heliobeam.schemas.errors import StoreError
from heliobeam.schemas.region import Region

LOOK_BACK = 3  # closed hours whose folders in a bucket are still searched for late files
_CATCH_UP = 48  # hours of a public archive that are listed at once
_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".gstmp", ".filepart")


@dataclass(frozen=True)
class Listing:
    files: list[FileInfo]
    vouched_until: float = -math.inf  # seconds since 1970: the feed holds no other scan before this time
    backlog: bool = False  # older files are still to be announced
    complete_at: float = math.inf  # the files that came before this moment are all here


class Feed(Protocol):
    def listing(self, open_hour: int | None) -> Listing:
        """Every file of `open_hour` and after, and perhaps older ones."""

    def release(self, wanted: Collection[str], open_hour: int) -> None:
        """Be told that of the files listed, only `wanted` have a part in `open_hour` or after."""

    def close(self) -> None:
        """Leave no request open."""


@dataclass(frozen=True)
class WatchedSource:
    """A folder, glob, bucket URI or public archive."""

    source: str
    region: Region | None
    bands: BandChoice
    lateness: float = 0.0
    _seen: set[str] = field(default_factory=set)

    def listing(self, open_hour: int | None) -> Listing:
        since = None if open_hour is None else open_hour - LOOK_BACK
        if self.source not in archives() or open_hour is None:
            files = expand_source(self.source, (since, None), self.region, self.bands)
            self._check_is_there()
            return Listing([file for file in files if not file.uri.endswith(_UNFINISHED)])
        now, until = time.time(), open_hour + _CATCH_UP + math.ceil(self.lateness / 3600)
        files = expand_source(self.source, (since, until), self.region, self.bands)
        return Listing(files, vouched_until=min(now, until * 3600))

    def release(self, wanted: Collection[str], open_hour: int) -> None:
        """The files are someone else's to delete."""

    def close(self) -> None:
        """A listing leaves nothing open."""

    def _check_is_there(self) -> None:
        """A folder that has gone, or can't be read, lists as empty. A glob's may be still to come."""
        if self.source in archives() or store.is_remote(self.source) or os.path.isfile(self.source):
            return
        folder = self.source
        while buckets.is_glob(folder) and not os.path.exists(folder):
            folder = os.path.dirname(folder)
        try:
            os.scandir(folder or ".").close()
            self._seen.add(folder)
        except OSError as error:
            if folder == self.source or folder in self._seen:
                raise StoreError(f"{folder}: {error.strerror}") from error
