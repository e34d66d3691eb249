"""Objects in a bucket, as files and folders."""

import fnmatch
import os
import re
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from heliobeam.io.store import disk
from heliobeam.io.store.base import ABSENT, ATTEMPTS, Bucket, FileInfo, RequestFailed, with_retries
from heliobeam.io.store.ranged import RangedFile
from heliobeam.schemas.errors import InputError, StoreError

MISSING, CHANGED = 404, 412
_WILDCARD = re.compile(r"[*?\[]")
_ENDPOINTS = ("STORAGE_EMULATOR_HOST", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
_clients: dict[tuple[Any, ...], Bucket] = {}
_connecting = threading.Lock()

T = TypeVar("T")
Confirm = Callable[[bool], None]  # raises unless a lock is held; it is told whether a file is at stake


def locate(uri: str) -> tuple[Any, str]:
    """The bucket that holds a URI, and the key in it."""
    scheme, name, key = uri[:2], *uri[5:].partition("/")[::2]
    if not re.fullmatch(r"[A-Za-z0-9]([\w.-]*[A-Za-z0-9])?", name):
        raise InputError(f"{uri}: {name!r} is not the name of a bucket")
    identity = (scheme, name, os.getpid(), *map(os.environ.get, _ENDPOINTS))
    if known := _clients.get(identity):
        return known, key
    with _connecting:
        if identity not in _clients:
            _clients[identity] = with_retries(uri, partial(_connect, scheme, name))
        return _clients[identity], key


def stat(uri: str, may_wait: bool = False) -> tuple[FileInfo, str] | None:
    """An object and its version, or None."""
    bucket, key = locate(uri)
    if key and not key.endswith("/"):
        with suppress(RequestFailed):
            return with_retries(uri, lambda: bucket.stat(key), (MISSING,), may_wait)
    return None


def open_file(uri: str, start: int = 0) -> RangedFile:
    """Fetching the first `start` bytes at once spares a request for the size and the version."""
    bucket, key = locate(uri)
    if start and (first := _required(uri, "file", lambda: bucket.open(key, start), may_wait=True)):
        return RangedFile(uri, first.size, partial(_read_span, uri, bucket, key, first.version), first.data)
    if (found := stat(uri, may_wait=True)) is None:
        raise InputError(f"{uri}: no such file")
    return RangedFile(uri, found[0].size, partial(_read_span, uri, bucket, key, found[1]))


def read_bytes(uri: str) -> bytes:
    bucket, key = locate(uri)
    if not key or key.endswith("/"):
        raise InputError(f"{uri}: is a folder, not a file")
    return _required(uri, "file", lambda: bucket.read(key, None, None))


def _read_span(uri: str, bucket: Bucket, key: str, version: str, start: int, end: int) -> bytes:
    """Bytes that lie within one version of an object."""

    def request() -> bytes:
        if len(data := bucket.read(key, (start, end), version)) != end - start:
            raise RequestFailed(0, f"{len(data)} bytes came instead of {end - start}")
        return data

    try:
        return with_retries(uri, request, (MISSING, CHANGED), may_wait=True)
    except RequestFailed:
        raise StoreError(f"{uri}: was replaced or deleted while it was read; repeat the command") from None


def write_bytes(uri: str, data: bytes | memoryview, confirm: Confirm | None = None) -> None:
    bucket, key = locate(uri)
    write = partial(bucket.write, key, bytes(data))
    if confirm:
        _fenced(uri, write, confirm)
    else:
        _required(uri, "bucket", write)


@contextmanager
def staged(uri: str) -> Iterator[str]:
    bucket, key = locate(uri)
    with tempfile.TemporaryDirectory(prefix="heliobeam-") as folder, disk.explained(folder):
        yield (path := os.path.join(folder, "staged"))
        _required(uri, "bucket", partial(bucket.upload, key, path))


def delete(uri: str, confirm: Confirm | None = None) -> None:
    bucket, key = locate(uri)

    if confirm:
        _fenced(uri, lambda version: version == ABSENT or bucket.delete(key, version), confirm)
        return
    with suppress(RequestFailed):
        with_retries(uri, lambda: bucket.delete(key), (MISSING,))


def _fenced(uri: str, change: Callable[[str], object], confirm: Confirm) -> None:
    """Note an object's version, confirm the lock, and change only that version.

    However long the writer sleeps between these, it can't undo the work of the lock's next holder: either
    that came before the confirmation, which then fails, or it gave the object another version.
    """
    for _ in range(ATTEMPTS):
        version = found[1] if (found := stat(uri)) else ABSENT
        confirm(version != ABSENT)
        with suppress(RequestFailed):  # an answer was lost, or another worker of this job came between
            with_retries(uri, partial(change, version), (MISSING, CHANGED))
            return
    raise StoreError(f"{uri}: changed {ATTEMPTS} times while it was written; is another program at it?")


def listing(prefix: str, shallow: bool = False, hint: str | None = None) -> tuple[list[FileInfo], list[str]]:
    """The files whose URIs start with a prefix. If `shallow`, the folders instead of what they hold."""
    bucket, key = locate(prefix)
    files: list[FileInfo] = []
    folders: list[str] = []
    token = None
    while True:
        page = _required(prefix, "bucket", partial(bucket.page, key, token, shallow, hint), may_wait=True)
        files += [file for file in page.files if not file.uri.endswith("/")]  # a console's folder marks
        folders += page.folders
        if not (token := page.token):
            return sorted(files, key=lambda file: file.uri), sorted(set(folders))


def list_files(folder: str) -> list[FileInfo]:
    prefix = folder.rstrip("/") + "/"
    return [file for file in listing(prefix)[0] if is_visible(file.uri, prefix)]


def is_visible(uri: str, folder: str) -> bool:
    return "/." not in uri[len(folder.rstrip("/")) :]


def is_glob(source: str) -> bool:
    return _WILDCARD.search(source) is not None


def expand(source: str) -> list[FileInfo]:
    if found := stat(source):
        return [found[0]]
    if (files := list_files(source)) or not is_glob(source):
        return files
    bucket, *parts = source[5:].rstrip("/").split("/")
    return sorted(_glob(f"{source[:5]}{bucket}/", parts), key=lambda file: file.uri)


def _glob(folder: str, parts: Sequence[str]) -> list[FileInfo]:
    """Goes down level by level, so that a wildcard near the top doesn't list the whole bucket."""
    if not parts:
        return list_files(folder)
    part, rest = parts[0], parts[1:]
    if part == "**":
        return [f for f in list_files(folder) if _matches(f.uri[len(folder) :].split("/"), parts)]
    if rest and not is_glob(part):
        return _glob(f"{folder}{part}/", rest)
    files, folders = listing(folder + _WILDCARD.split(part)[0], shallow=True)
    here = [] if rest else [file for file in files if _fits(file.uri[len(folder) :], part)]
    return here + [f for sub in folders if _fits(sub[len(folder) : -1], part) for f in _glob(sub, rest)]


def _matches(names: Sequence[str], parts: Sequence[str]) -> bool:
    """Whether a path, or a folder that it is in, matches a pattern."""
    if not parts or not names:
        return not parts
    if parts[0] == "**":
        return _matches(names, parts[1:]) or _matches(names[1:], parts)
    return _fits(names[0], parts[0]) and _matches(names[1:], parts[1:])


def _fits(name: str, part: str) -> bool:
    return fnmatch.fnmatchcase(name, part) and (part.startswith(".") or not name.startswith("."))


def _required(uri: str, what: str, request: Callable[[], T], may_wait: bool = False) -> T:
    try:
        return with_retries(uri, request, (MISSING,), may_wait)
    except RequestFailed:
        raise InputError(f"{uri}: no such {what}") from None


def _connect(scheme: str, name: str) -> Bucket:
    if scheme == "gs":
        from heliobeam.io.store.gcs import GcsBucket

        return GcsBucket(name)
    from heliobeam.io.store.s3 import S3Bucket

    return S3Bucket(name)
