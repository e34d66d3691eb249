"""What the kinds of store share: how a file is described, what a bucket offers, and retries of requests."""

import logging
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from heliobeam.schemas.errors import StoreError

LOCK_NAME = ".lock"
ABSENT = "0"  # the version of an object that is not there
ATTEMPTS = 10
FIRST_PAUSE = 0.1  # seconds; it doubles, so a request is given up after 25 to 50 s of pauses
_WARN_AT = 6
_TRANSIENT = (0, 408, 429, 500, 502, 503, 504)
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


def with_retries(uri: str, request: Callable[[], T], expected: tuple[int, ...] = ()) -> T:
    """Make a request, and repeat it with doubling pauses while it fails in a way that may pass.

    A failure with an `expected` status is the caller's to handle. Any other becomes a StoreError.
    """
    attempt = 0
    while True:
        attempt += 1
        try:
            return request()
        except RequestFailed as failure:
            if failure.status in expected:
                raise
            if failure.status not in _TRANSIENT:
                raise StoreError(f"{uri}: {failure.reason}") from failure
            if attempt == ATTEMPTS:
                raise StoreError(f"{uri}: {failure.reason}, {ATTEMPTS} times in a row") from failure
            if attempt == _WARN_AT:
                _LOG.warning("%s: %s; still trying", uri, failure.reason)
        time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) * _JITTER.uniform(0.5, 1))
