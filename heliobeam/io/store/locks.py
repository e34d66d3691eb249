"""One writer to an output folder: a file lock on a disk, or a lease in a bucket.

A lease is an object that its holder keeps rewriting. Every write names the version that it replaces, so
only one contender can win. A contender that sees one version stay for a whole term knows that the holder
is gone, without trusting anybody's clock.

A job on a cluster holds the lock itself. Its DoFns carry a `LockShare`, and each worker that unpickles one
joins the holders for as long as it keeps that DoFn. So the lock stays when the submitter is killed, and
workers stop writing when it is released or taken over.
"""

import fcntl
import json
import logging
import os
import socket
import threading
import time
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from heliobeam.io.store import buckets, disk
from heliobeam.io.store.base import ABSENT, LOCK_NAME, RequestFailed, is_remote, with_retries
from heliobeam.schemas.errors import HeliobeamError, InputError, StoreError

LEASE_VERSION = 1
TERM = 60.0  # seconds
RENEWALS_PER_TERM = 12
CUT_OFF = 20.0  # seconds without sight of the lease, after which a runner may have replaced a worker
_LONG_DEAD = 3600.0  # seconds; more than a working clock is wrong by
_LOG = logging.getLogger("heliobeam")


_owners: dict[str, int] = {}  # the thread that holds, or is getting, each folder's lock
_held: dict[str, "DiskLock | Lease"] = {}
_joined: "weakref.WeakValueDictionary[str, DiskLock | Lease]" = weakref.WeakValueDictionary()  # as a worker
_joining = threading.Lock()


@contextmanager
def holding(folder: str) -> Iterator[None]:
    """Hold a folder's lock. The thread that has it may take it again."""
    name, thread = _canonical(folder), threading.get_ident()
    if _owners.get(name) == thread:
        yield
        return
    if _owners.setdefault(name, thread) != thread:
        raise _busy(folder, "another thread of this process")
    try:
        lock = Lease(name) if is_remote(name) else DiskLock(name)
        lock.acquire()
        _held[name] = lock
        try:
            yield
        finally:
            del _held[name]
            lock.release()
    finally:
        del _owners[name]


def own_locks() -> "list[DiskLock | Lease]":
    return [lock for folder, lock in _held.copy().items() if _owners.get(folder) == threading.get_ident()]


def covering(uri: str) -> "DiskLock | Lease | None":
    """The lock that this process holds on the innermost folder around a file."""
    name, every = _canonical(uri), [*_held.copy().values(), *_joined.copy().values()]
    around = [lock for lock in every if name.startswith(lock.folder + "/")]
    return max(around, key=lambda lock: len(lock.folder), default=None)


@dataclass(frozen=True)
class LockShare:
    """A lock, as it travels to a job's workers. Unpickling it joins the holders, or is a StoreError."""

    folder: str
    record: dict[str, Any]  # a lease's, or just the token of a lock on a disk
    joined: "DiskLock | Lease | None" = None  # this reference is what keeps a worker's hold

    def __reduce__(self) -> tuple[Any, ...]:
        return _join, (self.folder, self.record)


def _join(folder: str, record: dict[str, Any]) -> LockShare:
    if (own := _held.get(folder)) and own.token == record["token"]:
        return LockShare(folder, record)
    with _joining:
        lock = _joined.get(folder)
        if lock is None or lock.token != record["token"]:
            lock = Lease(folder, record) if is_remote(folder) else DiskLock(folder, record["token"])
        lock.join()
        _joined[folder] = lock
    return LockShare(folder, record, lock)


def _canonical(uri: str) -> str:
    if is_remote(uri):
        return uri.rstrip("/")
    disk.refuse_url(uri)
    return os.path.abspath(uri)


def _busy(folder: str, holder: str) -> HeliobeamError:
    who = f" ({holder})" if holder else ""
    return HeliobeamError(f"{folder}: another job is writing here{who}; wait for it, or use another --output")


class DiskLock:
    """An advisory lock on a file in the folder. The kernel lets go of it however the process ends."""

    def __init__(self, folder: str, token: str | None = None) -> None:
        """A worker gives the `token` of the lock that it is to join."""
        self.folder, self.token, self.is_own = folder, token or uuid.uuid4().hex, token is None
        self._path = os.path.join(folder, LOCK_NAME)
        self._made: list[str] = []
        self._descriptor = -1

    def acquire(self) -> None:
        with disk.explained(self.folder):
            while not self._try():
                os.close(self._descriptor)
            with suppress(OSError):  # only a courtesy, and the disk may be full
                self._describe(_this_process())
        with suppress(Exception):  # scratch that stays harms nothing
            disk.sweep(self.folder)

    def share(self, outlives: bool, term: float | None) -> LockShare:
        """Holders then have a shared lock, which still keeps out a command, since that wants the only one."""
        with disk.explained(self.folder):
            self._describe(f"a job of {_this_process()}\n{self.token}")
        self._flock(fcntl.LOCK_SH)
        return LockShare(self.folder, {"token": self.token})

    def join(self) -> None:
        if self._descriptor < 0:
            if not os.path.isdir(self.folder):
                raise StoreError(f"{self.folder}: a worker can't see it; use a bucket or a shared disk")
            with disk.explained(self.folder):
                try:
                    self._descriptor = os.open(self._path, os.O_RDONLY)
                except FileNotFoundError:
                    raise _lost(self.folder) from None
            weakref.finalize(self, os.close, self._descriptor)
            self._flock(fcntl.LOCK_SH)
        if self._description()[-1] != self.token:
            raise _lost(self.folder)

    def confirm(self, replacing: bool) -> None:
        """A lock on a disk can't lapse, but the submitter may have released it."""
        if not self.is_own and not self._is_in_place():
            raise _lost(self.folder)

    def release(self) -> None:
        try:
            with disk.explained(self.folder):
                disk.sync()
        finally:
            with suppress(OSError):
                os.unlink(self._path)
            os.close(self._descriptor)
            with suppress(OSError):  # a job that wrote nothing leaves no folder
                for folder in self._made:
                    os.rmdir(folder)

    def _try(self) -> bool:
        """False if the file that was locked is one that its last holder has since deleted."""
        self._made = self._made or [self.folder, *disk.make_folders(self.folder)][:-1]
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        self._flock(fcntl.LOCK_EX, close_if_busy=True)
        return self._is_in_place()

    def _flock(self, kind: int, close_if_busy: bool = False) -> None:
        try:
            fcntl.flock(self._descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = self._description()[0]
            if close_if_busy:
                os.close(self._descriptor)
            raise _busy(self.folder, holder) from None
        except OSError as error:  # some network disks have no locks
            if kind == fcntl.LOCK_EX:
                _LOG.warning(
                    "%s: can't be locked (%s): let no other job write here", self.folder, error.strerror
                )

    def _is_in_place(self) -> bool:
        with suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self._path))
        return False

    def _describe(self, text: str) -> None:
        os.ftruncate(self._descriptor, os.pwrite(self._descriptor, text.encode(), 0))

    def _description(self) -> list[str]:
        """The holder in words, and then the token if the lock is shared."""
        return os.pread(self._descriptor, 400, 0).decode(errors="replace").split("\n")


class Lease:
    """The lock on a folder in a bucket. In each process that holds it, a thread renews it."""

    def __init__(self, folder: str, record: dict[str, Any] | None = None) -> None:
        """A worker gives the `record` of the lease that it is to join."""
        self.folder, self.is_own = folder, record is None
        self._uri = f"{folder}/{LOCK_NAME}"
        self._bucket, self._key = buckets.locate(self._uri)
        self._record = record or {
            "format_version": LEASE_VERSION,
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "pid_space": _pid_space(),
        }
        self.token: str = self._record["token"]
        self._version: str | None = None  # the last that was seen; None unless the lease is ours
        self._seen_at = 0.0
        self._was_cut_off = self._is_left = False
        self._renewing = threading.Lock()
        self._released = threading.Event()

    def acquire(self) -> None:
        version = ABSENT
        while not self._write(version):
            version = self._wait_for_holder()
        self._start_renewing()

    def share(self, outlives: bool, term: float | None) -> LockShare:
        """If the job outlives this process, a contender must no longer take that one's end for the job's."""
        with self._renewing:
            if outlives:
                self._record |= {"pid_space": None, "job": True} | ({"term": term} if term else {})
            while self._version and not self._renew():
                pass  # a worker of an earlier job renewed it instead, with the earlier record
        self.confirm(False)
        return LockShare(self.folder, dict(self._record))

    def join(self) -> None:
        """New work from the runner shows that a worker which was cut off has not been replaced."""
        if self._version and not self._was_cut_off and time.time() - self._seen_at < CUT_OFF:
            return
        with self._renewing:
            is_new, self._seen_at, self._was_cut_off = self._version is None, 0.0, False
            self._note(self._look())
        self.confirm(False)
        if is_new:
            self._start_renewing()

    def confirm(self, replacing: bool) -> None:
        """StoreError unless the lease is still ours. Before `replacing` a file, the bucket is asked."""
        if self._version and not 0 <= time.time() - self._seen_at < min(TERM / 2, CUT_OFF):
            with self._renewing:  # a process that slept may have lost it
                self._renew()
        elif self._version and replacing and not self._holds(_read_record(self._uri)):
            self._version = None
        if not self._version:
            raise _lost(self.folder)
        if self._was_cut_off:
            raise StoreError(f"{self.folder}: this worker was cut off and may be replaced, so it stops")

    def leave(self) -> None:
        """Let `release` delete nothing."""
        self._is_left = True

    def release(self) -> None:
        self._released.set()
        with self._renewing, suppress(StoreError):  # a lease that stays behind lapses
            version, self._version = self._version, None
            while version and not self._is_left:
                try:
                    delete = partial(self._bucket.delete, self._key, version)
                    return with_retries(self._uri, delete, (buckets.MISSING, buckets.CHANGED))
                except RequestFailed:  # a worker may have renewed it
                    version = self._look()

    def _start_renewing(self) -> None:
        arguments = weakref.ref(self), self._released
        threading.Thread(target=_keep_renewing, args=arguments, name="heliobeam-lease", daemon=True).start()

    def keep(self) -> bool:
        """Renew the lease, and say whether it is still ours."""
        with self._renewing, suppress(HeliobeamError):  # the next write hears of it from `confirm`
            self._renew()
        return self._version is not None

    def _renew(self) -> str | None:
        """The version that this wrote, or None if it found another, which may be a fellow worker's."""
        written = self._version and self._put(self._version)
        if self._version:
            self._note(written or self._look())
        return written

    def _write(self, version: str) -> bool:
        """Whether our record replaced that version, if only by an attempt whose answer was lost."""
        self._note(self._put(version) or self._look())
        return self._version is not None

    def _put(self, version: str) -> str | None:
        # S3's version is a digest of the content, which must therefore differ each time.
        data = json.dumps(self._record | {"renewal": uuid.uuid4().hex}).encode()
        try:
            write = partial(self._bucket.write, self._key, data, version)
            return with_retries(self._uri, write, (buckets.MISSING, buckets.CHANGED))
        except RequestFailed as failure:
            if failure.status == buckets.MISSING:
                raise InputError(f"{self.folder}: no such bucket") from None
            return None

    def _look(self) -> str | None:
        """The lease's version, if it is ours."""
        version, record, _ = _read(self._uri)
        return version if self._holds(record) else None

    def _holds(self, record: dict[str, Any]) -> bool:
        return record.get("token") == self.token

    def _note(self, version: str | None) -> None:
        now = time.time()
        self._was_cut_off |= not self.is_own and 0 < self._seen_at < now - CUT_OFF
        self._version, self._seen_at = version, now

    def _wait_for_holder(self) -> str:
        """The version to replace, once its writer is known to be gone."""
        version, record, written = _read(self._uri)
        if (left := written + record.get("term", _LONG_DEAD) - time.time()) < 0 or _has_exited(record):
            return version
        if "term" in record:
            lapse = f"if it has been cancelled, its lock lapses in {left / 60:.0f} min, or delete {self._uri}"
            raise _busy(self.folder, f"a stream from a template; {lapse}")
        holder = f"{'a job of ' * ('job' in record)}process {record.get('pid')} on {record.get('host')}"
        _LOG.info("%s: locked by %s; waiting up to %.0f s to see if it is alive", self.folder, holder, TERM)
        deadline = time.monotonic() + TERM
        while time.monotonic() < deadline:
            time.sleep(TERM / 60)
            if (now := _read(self._uri)[0]) == ABSENT:
                return now
            if now != version:
                raise _busy(self.folder, holder)
        return version


def _keep_renewing(reference: "weakref.ref[Lease]", released: threading.Event) -> None:
    """It must not keep a worker's lease alive itself: that ends with the last DoFn that carried it."""
    while not released.wait(TERM / RENEWALS_PER_TERM):
        if (lease := reference()) is None or not lease.keep():
            return
        del lease


def _this_process() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


def _lost(folder: str) -> StoreError:
    return StoreError(f"{folder}: another job took over its lock, or it was released, so this one stops")


def _read(uri: str) -> tuple[str, dict[str, Any], float]:
    """A lock's version, record and time of writing."""
    if found := buckets.stat(uri):
        return found[1], _read_record(uri), found[0].modified
    return ABSENT, {}, 0.0


def _read_record(uri: str) -> dict[str, Any]:
    """A record that we don't understand is empty: its lease is honoured for as long as it is renewed."""
    with suppress(InputError, ValueError, KeyError, TypeError):
        if (record := json.loads(buckets.read_bytes(uri)))["format_version"] == LEASE_VERSION:
            return record
    return {}


def _pid_space() -> str | None:
    """What two processes share if each can look the other up by its number. None where we can't tell."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return f"{socket.gethostname()} {boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return None


def _has_exited(record: dict[str, Any]) -> bool:
    if not record.get("pid_space") or record["pid_space"] != _pid_space():
        return False
    try:
        os.kill(record["pid"], 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
