"""Files by URI, wherever they are kept: a disk, gs:// or s3://.

Every function may be called from any thread. A file that isn't there is an InputError, and a disk or
bucket that fails is a StoreError.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, BinaryIO, TypeVar, cast

from heliobeam.io.store import buckets, disk, locks
from heliobeam.io.store.base import FileInfo, Threads, is_remote, waiting_out_outages
from heliobeam.io.store.locks import LockShare
from heliobeam.io.store.ranged import RangedFile

__all__ = [
    "FileInfo",
    "LockShare",
    "Threads",
    "delete",
    "exists",
    "expand",
    "is_remote",
    "join",
    "leave_locks",
    "list_files",
    "locked",
    "locked_folders",
    "metered",
    "open_file",
    "parse",
    "read_bytes",
    "read_ranges",
    "share_locks",
    "staged",
    "waiting_out_outages",
    "write_bytes",
    "zarr_store",
]

T = TypeVar("T")
_meter: ContextVar[list[RangedFile] | None] = ContextVar("meter", default=None)


def join(folder: str, *parts: str) -> str:
    return "/".join([folder.rstrip("/"), *parts])


def exists(uri: str) -> bool:
    """Whether a file (not a folder) is there."""
    return buckets.stat(uri) is not None if is_remote(uri) else os.path.isfile(uri)


def open_file(uri: str, start: int = 0) -> BinaryIO:
    """A seekable binary file. In a bucket, only the ranges that are read are fetched.

    `start` is how many of its first bytes `read_ranges` is likely to be asked for.
    """
    meter = _meter.get()
    if meter is None and not is_remote(uri):
        return disk.open_file(uri)
    file = buckets.open_file(uri, start) if is_remote(uri) else disk.open_ranged(uri)
    if meter is not None:
        meter.append(file)
    return cast(BinaryIO, file)


@contextmanager
def metered() -> Iterator[list[RangedFile]]:
    """The files that this thread opens meanwhile. Each knows what it has `fetched`, even from a disk."""
    files: list[RangedFile] = []
    token = _meter.set(files)
    try:
        yield files
    finally:
        _meter.reset(token)


def read_bytes(uri: str) -> bytes:
    return buckets.read_bytes(uri) if is_remote(uri) else disk.read_bytes(uri)


def read_ranges(file: BinaryIO, ranges: list[tuple[int, int]]) -> list[bytes]:
    """The (offset, length) pieces of a file from `open_file`, in as few requests as is sensible."""
    return file.read_ranges(ranges) if isinstance(file, RangedFile) else disk.read_ranges(file, ranges)


def parse(file: BinaryIO, parser: Callable[[], T]) -> T:
    """`parser()`, which reads a little of `file` and never waits for the network.

    h5py lets one thread in at a time, so a fetch inside it would hold up every other file. Here a read that
    needs a fetch ends the parser, which starts again once the bytes have come: it must have no side effects.
    """
    return file.parse(parser) if isinstance(file, RangedFile) else parser()


def write_bytes(uri: str, data: bytes | memoryview, *, bulk: bool = False) -> None:
    """Create or replace a file, whole or not at all.

    It then survives a power cut, and so does all that was written before it. A new `bulk` file in a locked
    folder is quicker: it is only sure to survive after the next ordinary write, such as a checkpoint.
    """
    lock = locks.covering(uri)
    if is_remote(uri):
        buckets.write_bytes(uri, data, lock.confirm if lock else None)
        return
    if lock:
        lock.confirm(True)
    disk.write_bytes(uri, data, lock.folder if lock and lock.is_own else None, bulk)


@contextmanager
def staged(uri: str) -> Iterator[str]:
    """A local path at which to build a file too large for memory. On success it becomes `uri`, whole."""
    with (buckets if is_remote(uri) else disk).staged(uri) as path:
        yield path


def delete(uri: str) -> None:
    lock = locks.covering(uri)
    if is_remote(uri):
        buckets.delete(uri, lock.confirm if lock else None)
        return
    if lock:
        lock.confirm(True)
    disk.delete(uri)


def list_files(folder: str) -> list[FileInfo]:
    """Every file below a folder but the hidden ones, in name order; none if there is no such folder."""
    return buckets.list_files(folder) if is_remote(folder) else disk.list_files(folder)


def expand(source: str) -> list[FileInfo]:
    """The files that a file name, folder or glob stands for."""
    return buckets.expand(source) if is_remote(source) else disk.expand(source)


def zarr_store(uri: str, *, write: bool = False) -> Any:
    """What `xarray.open_zarr` and `to_zarr` take for a Zarr folder."""
    if not is_remote(uri):
        return uri
    from heliobeam.io.store.zarr_bucket import ZarrBucket

    return ZarrBucket(uri, read_only=not write)


@contextmanager
def locked(folder: str) -> Iterator[None]:
    """Be the only writer of an output folder. A thread may nest these, and a subfolder has its own lock."""
    with locks.holding(folder):
        yield


def share_locks(outlives: bool, term: float | None = None) -> list[LockShare]:
    """This thread's locks, for a job's workers: a process that unpickles them holds them too.

    Say whether the job `outlives` this process, should it be killed. A `term`, in seconds, is for a job
    that may be without a worker for that long.
    """
    return [lock.share(outlives, term) for lock in locks.own_locks()]


def leave_locks() -> None:
    """Leave this thread's locks in buckets to the job that they were shared with."""
    for lock in locks.own_locks():
        if isinstance(lock, locks.Lease):
            lock.leave()


def locked_folders() -> list[str]:
    """The output folders that this thread is writing."""
    return [lock.folder for lock in locks.own_locks()]
