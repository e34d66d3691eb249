"""Fetching an HDF5 file's metadata in a few small requests, by guessing from the last file of its product.

Metadata lies in groups, which the compressed chunks between them push to other addresses in each file. When a
look-up first enters a group, the parts of it that the last file needed are fetched too, shifted by as much.
A guess only decides which bytes are at hand: every address still comes from the file itself, so a wrong
guess costs a request and can't change a value.
"""

import os
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

from heliobeam.io import store
from heliobeam.io.imagery.hdf_metadata import Source, expect
from heliobeam.io.store.ranged import NEAR, RangedFile, Span, coalesce

_GROUP_GAP = 1 << 15  # bytes; metadata that is further apart may have a chunk between
_SLACK = 64  # by which a part may have moved within its group
_BLOCK = 1 << 15  # what is fetched around an address when there is no guess
_MOST_GUESSES = 16  # for one file, which is then not like the last
_MOST_PRODUCTS = 64

_Step = tuple[str, int]  # a structure, and how many of its kind were read before


class _Place(NamedTuple):
    address: int
    group: list[Span]


_layouts: dict[Hashable, dict[_Step, _Place]] = {}


@contextmanager
def open_source(uri: str, likeness: Hashable) -> Iterator[tuple[BinaryIO, Source]]:
    """A file, and a reader of its metadata that learns from the last file of the same `likeness`."""
    layout = _layouts.get(likeness, {})
    first = next(iter(layout.values())).group[0][1] if layout else _BLOCK
    with store.open_file(uri, first) as file:
        if not isinstance(file, RangedFile):
            yield file, _OnDisk(file)
            return
        source = _Guessing(file, layout)
        yield file, source
        if source.was_surprised:
            if len(_layouts) >= _MOST_PRODUCTS:
                _layouts.clear()
            _layouts[likeness] = source.layout()


class _OnDisk:
    is_local = True

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, os.fstat(file.fileno()).st_size

    def read(self, address: int, length: int, structure: str) -> bytes:
        return self.read_all([(address, length)])[0]

    def read_all(self, ranges: list[tuple[int, int]]) -> list[bytes]:
        expect(all(address + length <= self.size for address, length in ranges))
        return store.read_ranges(self._file, ranges)


class _Guessing:
    is_local = False

    def __init__(self, file: RangedFile, expected: dict[_Step, _Place]) -> None:
        self._file, self._expected, self.size = file, expected, file.size
        self._held = [(0, len(file.first), file.first)]
        self._reads: dict[_Step, tuple[int, int]] = {}
        self._counts: Counter[str] = Counter()
        self._guesses = 0

    def read(self, address: int, length: int, structure: str) -> bytes:
        expect(address + length <= self.size)
        step = structure, self._counts[structure]
        self._counts[structure] += 1
        self._reads[step] = address, length
        self._file.needed.append((address, length))
        if (data := self._at_hand(address, address + length)) is not None:
            return data
        self._fetch([(address, length), *self._guess(step, address)])
        return self._at_hand(address, address + length) or b""

    def read_all(self, ranges: list[tuple[int, int]]) -> list[bytes]:
        expect(all(address + length <= self.size for address, length in ranges))
        self._file.needed += ranges
        self._fetch([(at, length) for at, length in ranges if self._at_hand(at, at + length) is None])
        return [self._at_hand(at, at + length) or b"" for at, length in ranges]

    @property
    def was_surprised(self) -> bool:
        """Whether the file was read otherwise than the last, or took more guesses than that had groups."""
        groups = {id(place.group) for place in self._expected.values()}
        return self._reads.keys() != self._expected.keys() or self._guesses > len(groups)

    def layout(self) -> dict[_Step, _Place]:
        """Where each step's structure was in this file, with the requests that would bring its group."""
        layout, group, end = dict.fromkeys(self._reads), list[Span](), 0
        for step, (address, length) in sorted(self._reads.items(), key=lambda read: read[1]):
            if address - end > _GROUP_GAP:
                group = []
            first = group.pop()[0] if group and address - end <= NEAR else max(address - _SLACK, 0)
            end = max(end, address + length)
            group.append((first, end + _SLACK))
            layout[step] = _Place(address, group)
        return layout  # type: ignore[return-value]

    def _guess(self, step: _Step, address: int) -> list[tuple[int, int]]:
        place, self._guesses = self._expected.get(step), self._guesses + 1
        if not self._expected or self._guesses > _MOST_GUESSES:
            start = address - address % _BLOCK
            return [(start, min(_BLOCK, self.size - start))]
        if place is None:
            return [(address, min(NEAR, self.size - address))]
        shift = address - place.address
        spans = [(max(start + shift, 0), min(end + shift, self.size)) for start, end in place.group]
        return [(at, end - at) for at, end in spans if self._at_hand(at + _SLACK, end - _SLACK) is None]

    def _fetch(self, ranges: list[tuple[int, int]]) -> None:
        spans = coalesce(ranges, NEAR)
        pieces = self._file.prefetch(spans)
        self._held += [(*span, piece) for span, piece in zip(spans, pieces, strict=True)]

    def _at_hand(self, start: int, end: int) -> bytes | None:
        for first, last, data in self._held:
            if first <= start and end <= last:
                return data[start - first : end - first]
        return None
