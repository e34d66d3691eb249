"""What the kinds of store share: how a file is described, what a bucket offers, and retries of requests."""

import logging
import math
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from heliobeam.schemas.errors import StoreError

LOCK_NAME = ".lock"
ABSENT = "0"  # the version of an object that is not there
ATTEMPTS = 10
FIRST_PAUSE = 0.1  # seconds; it doubles, so a request is given up after 25 to 50 s of pauses
# In an outage, and in units of the first pause: the longest pause, and the time until giving up (15 minutes)
_LONGEST_PAUSE, _LONGEST_OUTAGE = 128, 9000
_WARN_AT = 6
_SECONDS_BETWEEN_WARNINGS = 60  # in an outage
TRANSIENT = (0, 408, 429, 500, 502, 503, 504)
_JITTER = random.Random()  # its own, to leave a caller's seeded sequence alone
_LOG = logging.getLogger("heliobeam")

T = TypeVar("T")


@dataclass(frozen=True)
class FileInfo:
    uri: str
    size: int
    modified: float  # seconds since 1970


@dataclass(frozen=True)
class Page:
    """One answer to a listing."""

    files: list[FileInfo]
    folders: list[str]  # URIs, each ending in "/"
    token: str | None  # asks for the next page


@dataclass(frozen=True)
class Opening:
    """An object's first bytes, and what the answer that brought them tells."""

    data: bytes
    size: int
    version: str


class RequestFailed(Exception):
    """A request that failed, in terms that don't depend on the client library."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(status, reason)
        self.status = status  # HTTP; 0 if no whole answer came
        self.reason = reason


class Bucket(Protocol):
    """Each method is one attempt, and raises RequestFailed."""

    def stat(self, key: str) -> tuple[FileInfo, str]:
        """An object, and the version that it has now."""

    def read(self, key: str, span: tuple[int, int] | None, version: str | None) -> bytes:
        """Bytes from span[0] up to span[1], or all. Status 412 if the object is no longer that version."""

    def open(self, key: str, length: int) -> Opening | None:
        """Up to `length` bytes. None if this store needs a `stat` to tell the size and the version."""

    def page(self, prefix: str, token: str | None, shallow: bool, hint: str | None) -> Page:
        """`hint` is a glob that every wanted key matches. A store may ignore it."""

    def write(self, key: str, data: bytes, version: str | None = None) -> str:
        """The new version. With a `version`, which may be ABSENT, status 412 if the object has another."""

    def upload(self, key: str, path: str) -> None:
        """In parts, so that a fault doesn't cost the whole."""

    def delete(self, key: str, version: str | None = None) -> None:
        """With a `version`, status 412 if the object has another."""


def is_remote(uri: str) -> bool:
    return uri.startswith(("gs://", "s3://"))


class _Patience:
    """What the threads of one download share."""

    def __init__(self) -> None:
        self.answered: set[str] = set()  # buckets
        self.ended = threading.Event()
        self.quiet_until = 0.0


_patience: ContextVar[_Patience | None] = ContextVar("patience", default=None)


@contextmanager
def waiting_out_outages() -> Iterator[None]:
    """Meanwhile, this thread's listings and ranged reads outlast an outage of a bucket that has answered.

    So do those of the `Threads` that it starts. Locks, writes and other threads give up as soon as ever.
    """
    token = _patience.set(patience := _Patience())
    try:
        yield
    finally:
        patience.ended.set()
        _patience.reset(token)


class Threads(ThreadPoolExecutor):
    """A pool that is as patient as the thread that makes it. Leaving it cancels what has not begun."""

    def __init__(self, count: int) -> None:
        self._patience = _patience.get()
        super().__init__(count, initializer=_patience.set, initargs=(self._patience,))

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if self._patience and isinstance(error, KeyboardInterrupt | SystemExit):
            self._patience.ended.set()
        self.shutdown(cancel_futures=True)


def with_retries(
    uri: str, request: Callable[[], T], expected: tuple[int, ...] = (), may_wait: bool = False
) -> T:
    """Make a request, and repeat it with doubling pauses while it fails in a way that may pass.

    A failure with an `expected` status is the caller's to handle. Any other becomes a StoreError.
    `may_wait` marks the requests that `waiting_out_outages` is for.
    """
    patience, bucket = _patience.get() if may_wait else None, uri[: uri.find("/", len("gs://"))]
    attempt, since = 0, None
    while True:
        attempt += 1
        try:
            if patience and patience.ended.is_set():
                raise StoreError(f"{uri}: the download was stopped")
            answer = request()
        except RequestFailed as failure:
            if failure.status in expected:
                raise
            if failure.status not in TRANSIENT:
                raise StoreError(f"{uri}: {failure.reason}") from failure
            if patience and bucket in patience.answered:
                since = since or time.monotonic()
                _bear_with(uri, failure, patience, attempt, since)
            elif attempt == ATTEMPTS:
                raise StoreError(f"{uri}: {failure.reason}, {ATTEMPTS} times in a row") from failure
            elif attempt == _WARN_AT:
                _LOG.warning("%s: %s; still trying", uri, failure.reason)
        else:
            if patience:
                patience.answered.add(bucket)
            return answer
        if patience:
            patience.ended.wait(
                FIRST_PAUSE * min(2 ** (attempt - 1), _LONGEST_PAUSE) * _JITTER.uniform(0.5, 1)
            )
        else:
            time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) * _JITTER.uniform(0.5, 1))


def _bear_with(uri: str, failure: RequestFailed, patience: _Patience, attempt: int, since: float) -> None:
    """Give up if the outage has lasted too long. Of all the threads that wait, one says so now and then."""
    now, longest = time.monotonic(), FIRST_PAUSE * _LONGEST_OUTAGE
    if attempt >= ATTEMPTS and now - since >= longest:
        raise StoreError(f"{uri}: {failure.reason}, for {longest / 60:.0f} minutes") from failure
    if attempt >= _WARN_AT and now >= patience.quiet_until:
        patience.quiet_until = now + _SECONDS_BETWEEN_WARNINGS
        minutes = math.ceil((since + longest - now) / 60)
        _LOG.warning("%s: %s; trying for up to %d more minutes", uri, failure.reason, minutes)
