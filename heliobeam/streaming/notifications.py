"""A feed of the objects that Cloud Storage has announced on a Pub/Sub subscription.

A message is acknowledged once the journal in `state/` holds it, and stays in the journal until its hour
is checkpointed. For objects in NOAA's layout of hour folders the journal holds only the product's folder,
which is then listed: that also finds what came before the subscription, or whose message was lost.
"""

import time
from collections.abc import Collection
from dataclasses import asdict, dataclass, field

from heliobeam.io import store
from heliobeam.io.output.folder import read_manifest, read_records, write_records
from heliobeam.io.store import FileInfo, buckets
from heliobeam.satellites import BandChoice, parse_bucket_key, rank_of_folder
from heliobeam.schemas.errors import HeliobeamError
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Region
from heliobeam.schemas.time import parse_hour
from heliobeam.streaming.feeds import Listing, WatchedSource
from heliobeam.streaming.subscription import Notice, Subscription

JOURNAL_VERSION = 1
_BACKLOG_AGE = 300.0  # seconds; an older message shows a backlog, which Pub/Sub delivers in any order
POLL_SECONDS = 2.0  # for which a poll waits for messages
_MOST_SECONDS = 20.0  # for which it goes on while they keep coming
_LULL = 0.1  # of POLL_SECONDS: the wait for more messages once some have come, and after an empty answer


@dataclass
class _Journal:
    folders: dict[str, int] = field(default_factory=dict)  # of NOAA's products, with the satellite's number
    first_hour: int | None = None  # the earliest that was announced in them
    files: dict[str, list[float]] = field(default_factory=dict)  # size and time of change
    done_before: dict[str, int] = field(default_factory=dict)  # the checkpoint that makes a file needless


class NotifiedObjects:
    def __init__(self, subscription: str, output: str, region: Region | None, bands: BandChoice) -> None:
        self._subscription = Subscription(subscription)
        self._output, self._region, self._bands = output, region, bands
        self._uri = store.join(output, "state", "notified.avro")
        self._listed: dict[str, tuple[float, list[FileInfo]]] = {}  # when each folder held what
        self._journal = _Journal()

    def listing(self, open_hour: int | None) -> Listing:
        if (stored := self._read()) != self._journal:  # another worker has pulled since this one
            self._subscription.start_over()
            self._journal, self._listed = stored, {}
        backlog, journal = self._drain(), self._journal
        drained = self._subscription.drained_until()
        files = [FileInfo(uri, int(size), changed) for uri, (size, changed) in journal.files.items()]
        for folder in self._best_folders():
            if folder not in self._listed or self._listed[folder][0] < drained:  # a message may be lost
                since = journal.first_hour if open_hour is None else open_hour
                source = WatchedSource(folder, self._region, self._bands)
                self._listed[folder] = time.time(), source.listing(since).files
            files += self._listed[folder][1]
        return Listing(files, backlog=backlog, complete_at=drained)

    def close(self) -> None:
        self._subscription.start_over()

    def release(self, wanted: Collection[str], open_hour: int) -> None:
        journal = self._journal
        if not journal.files:
            return
        checkpointed = parse_hour(read_manifest(self._output).progress["next_hour"])
        marks = {uri: journal.done_before.get(uri, open_hour) for uri in journal.files if uri not in wanted}
        journal.files = {u: f for u, f in journal.files.items() if u in wanted or marks[u] > checkpointed}
        journal.done_before = {uri: hour for uri, hour in marks.items() if uri in journal.files}
        self._write()

    def _drain(self) -> bool:
        """Move waiting messages to the journal, and say whether older ones may follow."""
        backlog, began = False, time.monotonic()
        until = began + POLL_SECONDS
        while (notices := self._subscription.pull(max(until - time.monotonic(), 0))) is not None:
            if notices:
                self._take(notices)
                backlog |= any(notice.published < time.time() - _BACKLOG_AGE for notice in notices)
                until = min(time.monotonic() + _LULL * POLL_SECONDS, began + _MOST_SECONDS)
            else:
                time.sleep(_LULL * POLL_SECONDS)
            if time.monotonic() >= until:
                break
        return backlog

    def _take(self, notices: list[Notice]) -> None:
        own = store.join(self._output, "")  # the output may be in the announced bucket
        try:
            if uris := {notice.uri for notice in notices if notice.uri and not notice.uri.startswith(own)}:
                for uri in uris:
                    self._note(uri)
                self._write()
        except HeliobeamError:  # they come again only after their deadline
            self._subscription.start_over()
            raise
        self._subscription.acknowledge(notices)

    def _note(self, uri: str) -> None:
        """Events come in any order, so the bucket is asked what became of the object."""
        journal = self._journal
        if key := parse_bucket_key(uri):
            folder, hour, satellite = key
            if folder:
                journal.first_hour = min(hour, journal.first_hour or hour)
                journal.folders[folder] = satellite
                self._listed.pop(folder, None)
        elif found := buckets.stat(uri):
            journal.files[uri] = [found[0].size, found[0].modified]
        else:
            journal.files.pop(uri, None)

    def _best_folders(self) -> list[str]:
        """A bucket's topic announces every product. One is read for each satellite."""
        best: dict[int, str] = {}
        for folder in sorted(self._journal.folders, key=self._rank):
            best.setdefault(self._journal.folders[folder], folder)
        return list(best.values())

    def _rank(self, folder: str) -> tuple[int, str]:
        return rank_of_folder(folder, self._journal.folders[folder], self._region)

    def _read(self) -> _Journal:
        if not store.exists(self._uri):
            return _Journal()
        return _Journal(**read_records(self._uri, "notification journal", JOURNAL_VERSION)[0].facts)

    def _write(self) -> None:
        write_records(
            self._uri, "notification journal", JOURNAL_VERSION, [ArrayRecord(asdict(self._journal))]
        )
