"""A seekable file that fetches only the byte ranges that are read."""

import io
import os
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from heliobeam.io.store.base import Threads
from heliobeam.schemas.errors import StoreError

BLOCK = 1 << 16  # small reads, such as HDF5's of its own structure, are fetched and kept in these
GAP = 1 << 16  # ranges this close share a request: skipping the gap would save less than asking costs
NEAR = 2560  # the gap for each range when there are few, which GAP would outweigh
LONGEST_REQUEST = 1 << 23
_TAIL = 2 * BLOCK  # NOAA's files describe themselves in their first block and about this much at the end
_BLOCKS_KEPT = 512
_REQUESTS_AT_ONCE = 8
_BUSY = 32  # requests of all files; with so many under way, threads for more would only cost CPU time
_MOST_RESTARTS = 32  # of `parse`, which then lets the parser wait
_under_way: list[None] = []  # an item for each request, as appending needs no lock

T = TypeVar("T")
Span = tuple[int, int]  # the first byte, and the one after the last


class _NotFetched(OSError):
    """Ends a parser that would have to wait."""


def coalesce(ranges: Iterable[tuple[int, int]], gap: int = GAP) -> list[Span]:
    """The requests for some (offset, length) ranges, in order. Each range lies within one."""
    spans: list[Span] = []
    for start, length in sorted(piece for piece in ranges if piece[1] > 0):
        first, last = spans[-1] if spans else (0, -gap - 1)
        if start < last or (start - last <= gap and start + length - first <= LONGEST_REQUEST):
            spans[-1] = first, max(last, start + length)
        else:
            spans.append((start, start + length))
    return spans


class RangedFile(io.BufferedIOBase):
    """A read-only file of `size` bytes, of which `fetch(start, end)` gets a part. The `first` are at hand."""

    def __init__(self, name: str, size: int, fetch: Callable[[int, int], bytes], first: bytes = b"") -> None:
        self.name, self.size, self.first = name, size, first
        self.fetched = len(first)  # bytes
        self.needed: list[tuple[int, int]] = []  # the (offset, length) ranges that were no mere guess
        self._request = fetch
        self._position = 0
        self._blocks: dict[int, bytes] = {}
        self._next_block = -1  # where a front-to-back reader will miss next
        self._run = 0  # how many blocks it has read in sequence
        self._parser: int | None = None  # the thread that is in `parse`
        self._wanted: range | None = None
        self._failure: StoreError | None = None
        self._lock = threading.RLock()

    @property
    def cost(self) -> int:
        """The bytes that reading it would have taken if every guess had been right."""
        return sum(end - start for start, end in coalesce(self.needed, NEAR))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError(f"{self.name}: seek before the start")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        with self._lock:
            start = self._position
            end = self.size if size is None or size < 0 else min(start + size, self.size)
            if end <= start:
                return b""
            data = self._fetch(start, end) if end - start > LONGEST_REQUEST else self._cached(start, end)
            self._position = end
            return data

    def read1(self, size: int = -1) -> bytes:
        return self.read(BLOCK if size < 0 else size)

    def peek(self, size: int = 0) -> bytes:
        """The next few bytes, which makes `readline` quick."""
        with self._lock:
            start = self._position
            return self._cached(start, min(start + 256, self.size)) if start < self.size else b""

    def prefetch(self, spans: list[Span]) -> list[bytes]:
        """A request for each span. The caller notes which parts were `needed`."""
        if len(spans) < 2 or len(_under_way) >= _BUSY:
            return [self._span(span) for span in spans]
        with Threads(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(self._span, spans))

    def read_ranges(self, ranges: list[tuple[int, int]]) -> list[bytes]:
        pieces = [(start, max(min(length, self.size - start), 0)) for start, length in ranges]
        spans = coalesce(pieces, min(NEAR * len(pieces), GAP))
        self.needed += [(start, end - start) for start, end in spans]
        answers = self.prefetch(spans)
        starts = [start for start, _ in spans]

        def cut(start: int, length: int) -> bytes:
            index = bisect_right(starts, start) - 1
            return answers[index][start - starts[index] : start - starts[index] + length]

        return [cut(start, length) if length else b"" for start, length in pieces]

    def parse(self, parser: Callable[[], T]) -> T:
        """See `store.parse`."""
        if self.size and not self._blocks:
            self._load_ends()
        for _ in range(_MOST_RESTARTS):
            self._parser, self._wanted = threading.get_ident(), None
            try:
                result = parser()
                if self._wanted is None:
                    return result
            except Exception:  # whatever the parser made of _NotFetched
                if self._wanted is None:
                    raise
            finally:
                self._parser = None
            with self._lock:
                self._load(self._wanted)
            self.seek(0)
        return parser()

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self.close()
        # A format's library may report a failed fetch as damage, and a good file would be set aside.
        if self._failure and isinstance(error, Exception) and error is not self._failure:
            raise self._failure

    def close(self) -> None:
        self._blocks.clear()
        self.first = b""
        super().close()

    def _span(self, span: Span) -> bytes:
        if span[1] <= len(self.first):
            return self.first[span[0] : span[1]]
        with self._lock:
            if all(index in self._blocks for index in _blocks_of(*span)):
                return self._cached(*span)
        return self._fetch(*span)

    def _cached(self, start: int, end: int) -> bytes:
        blocks = _blocks_of(start, end)
        if any(index not in self._blocks for index in blocks):
            if self._parser == threading.get_ident():
                self._wanted = self._wanted or blocks
                raise _NotFetched(self.name)
            self._load(blocks)
        skip = start - blocks.start * BLOCK
        return b"".join([self._blocks[index] for index in blocks])[skip : skip + end - start]

    def _load_ends(self) -> None:
        tail = _blocks_of(max(self.size - _TAIL, 0), self.size)
        with self._lock:
            for blocks in [range(tail.stop)] if tail.start <= 1 else [range(1), tail]:
                self._load(blocks)

    def _load(self, blocks: range) -> None:
        if len(self._blocks) > _BLOCKS_KEPT:
            self._blocks.clear()
        missing = [index for index in blocks if index not in self._blocks]
        first, last = missing[0], missing[-1] + 1
        self._run = self._run + last - first if first == self._next_block else 0
        self._next_block = last = last + min(self._run**2 // 8, LONGEST_REQUEST // BLOCK)
        data = self._fetch(first * BLOCK, min(last * BLOCK, self.size))
        self.needed.append((first * BLOCK, len(data)))
        self._blocks |= {first + at // BLOCK: data[at : at + BLOCK] for at in range(0, len(data), BLOCK)}

    def _fetch(self, start: int, end: int) -> bytes:
        _under_way.append(None)
        try:
            data = self._request(start, end)
        except StoreError as error:
            self._failure = error
            raise
        finally:
            _under_way.pop()
        with self._lock:
            self.fetched += len(data)
        return data


def _blocks_of(start: int, end: int) -> range:
    return range(start // BLOCK, (end - 1) // BLOCK + 1)
