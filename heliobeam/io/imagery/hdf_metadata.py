"""A reader of the metadata of HDF5 files, as far as netCDF-4 uses it, with the interface of h5py.

h5py holds one lock and the GIL for some 10 ms a file, and reads much that is not asked for. This reads only
what a look-up needs, and checks each structure's checksum. It raises on whatever it does not know, and on
damage. The caller then turns to h5py, so that this module never gives a verdict on a file.

References
----------
The HDF Group, HDF5 File Format Specification, version 3.0.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from struct import Struct, unpack_from
from typing import Any, Generic, Protocol, TypeVar

import numba
import numpy as np
from isal import isal_zlib

T = TypeVar("T")
DEFLATE, SHUFFLE = 1, 2  # filters
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_UNDEFINED = 2**64 - 1  # an address
# The types of an object header's messages
_DATASPACE, _LINK_INFO, _DATATYPE, _LINK, _LAYOUT, _FILTERS = 1, 2, 3, 6, 8, 11
_ATTRIBUTE, _CONTINUATION, _SYMBOL_TABLE, _ATTRIBUTE_INFO = 12, 16, 17, 21
_FLOATS: dict[bytes, np.dtype] = {  # IEEE 754, little-endian
    bytes.fromhex("201f00 04000000 0000 2000 17080017 7f000000"): np.dtype("<f4"),
    bytes.fromhex("203f00 08000000 0000 4000 340b0034 ff030000"): np.dtype("<f8"),
}
_NODE_HEAD, _CHILDREN = 24, 64  # of a node in the index of chunks: bytes before its entries, and most entries
_MOST_BLOCKS = 1000  # of one header; a damaged one may go round in a circle


class Unsupported(Exception):
    """The file is damaged, or uses a part of HDF5 that only the library reads."""


class Source(Protocol):
    """A file's bytes. Each method raises if a range goes beyond the end."""

    size: int
    is_local: bool  # whether bytes cost next to nothing

    def read(self, address: int, length: int, structure: str) -> bytes:
        """`structure` names what is expected there."""

    def read_all(self, ranges: list[tuple[int, int]]) -> list[bytes]:
        """Several (address, length) ranges at once."""


class cached_property(Generic[T]):
    """As that of functools, which before Python 3.12 makes all threads wait while one of them fetches."""

    def __init__(self, method: Callable[[Any], T]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type) -> T:
        return vars(instance).setdefault(self._method.__name__, self._method(instance))


def expect(condition: object) -> None:
    if not condition:
        raise Unsupported


class _Object:
    """A group or a dataset: the messages of its header, whose blocks are read as they are needed."""

    def __init__(self, source: Source, address: int) -> None:
        self._source = source
        self._messages: list[tuple[int, int, bytes]] = []  # type, flags and body
        self._unread: list[tuple[int, int]] = []
        self._indexes: dict[int, _NameIndex] = {}  # by the type of message
        start = source.read(address, min(34, source.size - address), "header")
        self._is_old = start[0] == 1
        if self._is_old:
            self._prefix = "<HHB", 8
            self._unread.append((address + 16, unpack_from("<I", start, 8)[0]))
            return
        flags = start[5]
        self._prefix = "<BHB", 6 if flags & 4 else 4
        at, width = 6 + 16 * bool(flags & 32) + 4 * bool(flags & 16), 1 << (flags & 3)
        size = _integer(start[at : at + width])
        self._add(_checked(source, address, at + width + size, b"OHDR\2")[at + width :])

    @property
    def attrs(self) -> "_Attributes":
        return _Attributes(self)

    def attribute(self, name: bytes) -> Any:
        """None if there is none of that name."""
        for message in self._named(name, _ATTRIBUTE, _ATTRIBUTE_INFO):
            version, flags, *sizes = unpack_from("<BBHHH", message)
            expect(version == 1 or (version in (2, 3) and not flags))
            at, parts = 9 if version == 3 else 8, []
            for size in sizes:
                parts.append(message[at : at + size])
                at += size + (-size % 8 if version == 1 else 0)
            if parts[0] == name + b"\0":
                return self._value(parts[1], _shape(parts[2]), message[at:])
        return None

    def _value(self, datatype: bytes, shape: tuple[int, ...], data: bytes) -> Any:
        if datatype[0] & 15 == 3:  # text of a fixed length
            size = unpack_from("<I", datatype, 4)[0]
            text = data[:size].rstrip(b"\0")
            expect(not shape and datatype[1] & 15 < 2 and len(data) >= size and b"\0" not in text)
            return text
        if datatype[0] & 15 == 9:  # of any length
            expect(not shape and datatype[1] & 15 == 1)
            return _global_object(self._source, *unpack_from("<IQI", data)).decode()
        return np.frombuffer(data, _dtype(datatype), math.prod(shape)).reshape(shape)[()]

    def _named(self, name: bytes, kind: int, info_kind: int) -> Iterator[bytes]:
        """Links or attributes, among which is that of a name. A header holds a few, and a heap holds many."""
        for found, message in self._find(kind, info_kind) if kind not in self._indexes else ():
            if found == kind:
                yield message
                continue
            heap, tree = unpack_from("<QQ", message, 2 + (8 if kind == _LINK else 2) * (message[1] & 1))
            if heap != _UNDEFINED:
                self._indexes[kind] = _NameIndex(self._source, heap, tree, kind == _LINK)
                break
        if kind in self._indexes and (indexed := self._indexes[kind].find(name)):
            yield indexed
            raise Unsupported  # another name has the same hash

    def _first(self, kind: int) -> bytes:
        return next(self._find(kind), (kind, b""))[1]

    def _find(self, *kinds: int) -> Iterator[tuple[int, bytes]]:
        seen = 0
        for _ in range(_MOST_BLOCKS):
            messages, seen = self._messages[seen:], len(self._messages)
            for kind, flags, body in messages:
                if kind in kinds:
                    expect(not flags & 2)  # shared with other objects
                    yield kind, body
            if not self._unread:
                return
            address, size = self._unread.pop(0)
            if self._is_old:
                self._add(self._source.read(address, size, "messages"))
            else:
                self._add(_checked(self._source, address, size - 4, b"OCHK")[4:])
        raise Unsupported

    def _add(self, block: bytes) -> None:
        at, (form, width) = 0, self._prefix
        while at + width <= len(block):
            kind, size, flags = unpack_from(form, block, at)
            at += width + size
            expect(at <= len(block) and kind <= _ATTRIBUTE_INFO + 1)
            if kind == _CONTINUATION:
                self._unread.append(unpack_from("<QQ", block, at - size))
            elif kind:
                self._messages.append((kind, flags, block[at - size : at]))


class _Attributes:
    def __init__(self, owner: _Object) -> None:
        self._owner = owner

    def get(self, name: str, default: Any = None) -> Any:
        value = self._owner.attribute(name.encode())
        return default if value is None else value


class File(_Object):
    """The root group."""

    def __init__(self, source: Source) -> None:
        block = source.read(0, 72, "superblock")
        if block[8] == 0:
            widths, (base, _, end, _, _, root) = block[13:15], unpack_from("<6Q", block, 24)
        else:
            expect(block[8] in (2, 3) and not block[11] and _has_checksum(block[:48]))
            widths, (base, _, end, root) = block[9:11], unpack_from("<4Q", block, 12)
        expect(block.startswith(_SIGNATURE) and widths == b"\x08\x08" and not base and end <= source.size)
        super().__init__(source, root)
        self._addresses: dict[str, int | None] = {}
        self._datasets: dict[str, Dataset] = {}

    def __contains__(self, name: str) -> bool:
        if name not in self._addresses:
            self._addresses[name] = self._address(name.encode())
        return self._addresses[name] is not None

    def __getitem__(self, name: str) -> "Dataset":
        name = name.removeprefix("/")
        if name not in self._datasets:
            expect(name in self)
            self._datasets[name] = Dataset(self._source, self._addresses[name] or 0, f"/{name}")
        return self._datasets[name]

    def get(self, name: str) -> "Dataset | None":
        return self[name] if name in self else None  # noqa: SIM401

    def _address(self, name: bytes) -> int | None:
        if self._symbols is not None:
            return self._symbols.get(name)
        for link in self._named(name, _LINK, _LINK_INFO):
            flags = link[1]
            at, width = 2 + bool(flags & 8) + 8 * bool(flags & 4) + bool(flags & 16), 1 << (flags & 3)
            end = at + width + _integer(link[at : at + width])
            if link[at + width : end] == name:
                expect(link[0] == 1 and not (flags & 8 and link[2]))  # a hard link
                return unpack_from("<Q", link, end)[0]
        return None

    @cached_property
    def _symbols(self) -> dict[bytes, int] | None:
        """The members of a group in the original format, or None if it has links."""
        kind, message = next(self._find(_SYMBOL_TABLE, _LINK_INFO))
        if kind == _LINK_INFO:
            return None
        read, (tree, heap) = self._source.read, unpack_from("<QQ", message)
        mark, size, _, address = unpack_from("<4s4xQQQ", read(heap, 32, "local heap"))
        node, names = read(tree, 8, "group"), read(address, size, "names")
        found: dict[bytes, int] = {}
        expect(mark == b"HEAP" and node.startswith(b"TREE\0\0"))
        children = np.frombuffer(read(tree + 24, 16 * _integer(node[6:]), "children"), "<u8")[1::2]
        for child in children.tolist():
            expect((leaf := read(child, 8, "symbols")).startswith(b"SNOD\1"))
            entries = np.frombuffer(read(child + 8, 40 * _integer(leaf[6:]), "entries"), "<u8").reshape(-1, 5)
            found |= {names[at : names.index(0, at)]: header for at, header in entries[:, :2].tolist()}
        return found


class Dataset(_Object):
    """A variable. `dataset[()]` gives the values of one with no more than one chunked dimension."""

    def __init__(self, source: Source, address: int, name: str) -> None:
        super().__init__(source, address)
        self.name, self.shape = name, _shape(self._first(_DATASPACE))
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    @cached_property
    def dtype(self) -> np.dtype:
        return _dtype(self._first(_DATATYPE))

    @cached_property
    def chunks(self) -> tuple[int, ...] | None:
        if self._layout[1] != 2:
            return None
        *chunk, itemsize = unpack_from(f"<{self._layout[2]}I", self._layout, 11)
        expect(self._layout[0] == 3 and len(chunk) == self.ndim and itemsize == self.dtype.itemsize)
        return tuple(chunk)

    @cached_property
    def filters(self) -> tuple[int, ...]:
        message = self._first(_FILTERS) or b"\2\0"
        is_old, found = message[0] == 1, []
        at = 8 if is_old else 2
        for _ in range(message[1]):
            number, name, values = unpack_from("<HH2xH" if is_old else "<HHH", message, at)
            expect(number in (DEFLATE, SHUFFLE))
            at += 8 + name + 4 * (values + values % 2) if is_old else 6 + 4 * values
            found.append(number)
        return tuple(found)

    @property
    def address(self) -> int | None:
        """Where the values are, if they are stored in one piece."""
        if self._layout[1] != 1:
            return None
        address, size = unpack_from("<QQ", self._layout, 2)
        expect(size == self.size * self.dtype.itemsize and address + size <= self._source.size)
        return address

    @property
    def is_worth_reading_in_part(self) -> bool:
        return not self._source.is_local and self.address is not None

    def part(self, start: int, stop: int) -> np.ndarray:
        """Some of the values, flat, of a dataset that has an `address`."""
        address, width = self.address, self.dtype.itemsize
        assert address is not None
        data = self._source.read(address + start * width, (stop - start) * width, f"{self.name} values")
        return np.frombuffer(data, self.dtype)

    def __getitem__(self, _: tuple[()]) -> Any:
        if self.chunks:
            expect(self.ndim == 1 and self.filters in ((), (DEFLATE,), (SHUFFLE, DEFLATE)))
            ranges = self.locate([(start,) for start in range(0, self.size, self.chunks[0])])
            parts = [self._decoded(self._source.read(*one, f"{self.name} chunk")) for one in ranges]
            expect(all(part.shape == self.chunks for part in parts))
            return np.concatenate(parts)[: self.size]
        if self.address is None:  # in the header itself
            expect(self._layout[1] == 0)
            return np.frombuffer(self._layout, self.dtype, self.size, 4).reshape(self.shape)[()]
        return self.part(0, self.size).reshape(self.shape)[()]

    def locate(self, corners: Sequence[tuple[int, ...]]) -> list[tuple[int, int]]:
        """The address and stored size of the chunks at some corners.

        The index is a version 1 B-tree. When no chunk is missing, each one's place in its leaf can be
        counted, and only those entries are read. Their keys show whether the count was right.
        """
        form = Struct(f"<II{self.ndim}Q8xQ")  # size, skipped filters, corner and address
        leaves = self._leaves(form, corners)
        ranges = [
            (leaf + _NODE_HEAD + min(at) * form.size, (max(at) - min(at) + 1) * form.size)
            for leaf, at in leaves.items()
        ]
        found = {}
        for wanted, entries in zip(leaves.values(), self._source.read_all(ranges), strict=True):
            first = min(wanted)
            for at, corner in wanted.items():
                size, skipped, *key, address = form.unpack_from(entries, (at - first) * form.size)
                expect(tuple(key) == corner and not skipped and 0 < size <= self._source.size - address)
                found[corner] = address, size
        return [found[corner] for corner in corners]

    def _leaves(
        self, form: Struct, corners: Sequence[tuple[int, ...]]
    ) -> dict[int, dict[int, tuple[int, ...]]]:
        """The corners by their leaf's address, and by the number of their entry in it."""
        root = unpack_from("<Q", self._layout, 3)[0]
        mark, level, count = unpack_from("<5sBH", self._source.read(root, _NODE_HEAD, "chunk index"))
        expect(mark == b"TREE\1" and count <= _CHILDREN)
        shares = {(root, (0,) * self.ndim): list(corners)}  # by each node's address and first key
        nodes = [self._source.read(root, _NODE_HEAD + count * form.size, "index root")] if level else []
        for depth in range(level, 0, -1):
            below = defaultdict(list)
            for node, wanted in zip(nodes, shares.values(), strict=True):
                expect(node.startswith(b"TREE\1") and node[5] == depth)
                entries = list(form.iter_unpack(node[_NODE_HEAD:][: _integer(node[6:8]) * form.size]))
                keys = [entry[2:-1] for entry in entries]
                for corner in wanted:
                    at = bisect_right(keys, corner) - 1
                    below[entries[at][-1], keys[at]].append(corner)
            shares, size = below, _NODE_HEAD + _CHILDREN * form.size
            nodes = self._source.read_all([(address, size) for address, _ in below]) if depth > 1 else []
        leaves = {
            address: {self._ordinal(corner) - self._ordinal(first): corner for corner in wanted}
            for (address, first), wanted in shares.items()
        }
        expect(all(0 <= at < (_CHILDREN if level else count) for wanted in leaves.values() for at in wanted))
        return leaves

    def _ordinal(self, corner: tuple[int, ...]) -> int:
        number = 0
        for start, length, extent in zip(corner, self.chunks or (), self.shape, strict=True):
            number = number * -(-extent // length) + start // length
        return number

    @cached_property
    def _layout(self) -> bytes:
        expect((message := self._first(_LAYOUT))[0] in (3, 4))
        return message

    def _decoded(self, stored: bytes) -> np.ndarray:
        data = np.frombuffer(isal_zlib.decompress(stored) if self.filters else stored, "u1")
        return (unshuffled(data, self.dtype) if SHUFFLE in self.filters else data).view(self.dtype)


def unshuffled(data: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Undo the shuffle filter, which stores every value's first byte, then every second byte, and so on."""
    planes = data.reshape(dtype.itemsize, -1)
    if dtype.itemsize == 2:
        return planes[1].astype("<u2") << 8 | planes[0]
    return np.ascontiguousarray(planes.T).ravel()


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _shape(dataspace: bytes) -> tuple[int, ...]:
    expect(dataspace[0] == 1 or (dataspace[0] == 2 and dataspace[3] < 2))
    return unpack_from(f"<{dataspace[1]}Q", dataspace, 8 if dataspace[0] == 1 else 4)


@lru_cache(maxsize=64)
def _dtype(datatype: bytes) -> np.dtype:
    if datatype[0] & 15 == 1:
        return _FLOATS[datatype[1:20]]
    bits, size, offset, precision = unpack_from("<B2xIHH", datatype, 1)
    expect(datatype[0] & 15 == 0 and bits in (0, 8) and (offset, precision) == (0, 8 * size))
    return np.dtype(f"<{'i' if bits else 'u'}{size}")


class _NameIndex:
    """Links or attributes in a fractal heap, found by their names' hashes in a version 2 B-tree."""

    def __init__(self, source: Source, heap: int, tree: int, of_links: bool) -> None:
        self._source, self._heap, self._of_links = source, heap, of_links
        size, self._width, self._depth, *self._root = unpack_from(
            "<IHH2xQH", _checked(source, tree, 34, b"BTHD"), 6
        )
        expect(self._depth < 2 and self._width == (11 if of_links else 17) and size < 256 * self._width)
        self._nodes: dict[int, tuple[bytes, tuple[int, ...]]] = {}
        self._blocks: dict[int, bytes] = {}

    def find(self, name: bytes) -> bytes | None:
        """The message whose name has the same hash."""
        (address, count), wanted, width = self._root, _name_hash(name), self._width
        for level in range(self._depth, -1, -1) if count else ():
            node, hashes = self._nodes.get(address) or self._node(address, count, level)
            at = bisect_right(hashes, wanted)
            if at and hashes[at - 1] == wanted:
                record = node[6 + (at - 1) * width : 6 + at * width]
                expect(self._of_links or not record[8] & 2)
                return self._message(record[4:] if self._of_links else record[:8])
            if level:
                address, count = unpack_from("<QB", node, 6 + count * width + 9 * at)
        return None

    def _node(self, address: int, count: int, level: int) -> tuple[bytes, tuple[int, ...]]:
        size = 6 + count * self._width + 9 * (count + 1) * level
        node = _checked(self._source, address, size, b"BTIN" if level else b"BTLF")
        self._nodes[address] = node, unpack_from("<" + ("I7x" if self._of_links else "13xI") * count, node, 6)
        return self._nodes[address]

    def _message(self, identifier: bytes) -> bytes:
        """The heap's blocks lie in rows that double in size."""
        columns, size, largest, width, addresses = self._table
        offset, length = _integer(identifier[1 : 1 + width]), _integer(identifier[1 + width :])
        row = (offset // (size * columns)).bit_length()
        size <<= max(row - 1, 0)
        column, offset = divmod(offset - (size * columns if row else 0), size)
        expect(identifier[0] == 0 and size <= largest and offset + length <= size)
        if (address := addresses[row * columns + column]) not in self._blocks:
            block, at = self._source.read(address, size, "FHDB"), 13 + width
            expect(block.startswith(b"FHDB"))
            expect(checksum(block[:at] + bytes(4) + block[at + 4 :]) == _integer(block[at : at + 4]))
            self._blocks[address] = block
        return self._blocks[address][offset : offset + length]

    @cached_property
    def _table(self) -> tuple[int, int, int, int, tuple[int, ...]]:
        header = _checked(self._source, self._heap, 142, b"FRHP")
        expect(header[7:9] == b"\0\0" and header[9] & 2)  # no filter; checksums
        columns, size, largest, bits, _, address, rows = unpack_from("<HQQHHQH", header, 110)
        width, addresses = (bits + 7) // 8, (address,)
        if rows:
            table = _checked(self._source, address, 13 + width + 8 * rows * columns, b"FHIB")
            addresses = unpack_from(f"<{rows * columns}Q", table, 13 + width)
        return columns, size, largest, width, addresses


def _global_object(source: Source, length: int, heap: int, index: int) -> bytes:
    mark, size = unpack_from("<4s4xQ", source.read(heap, 16, "global heap"))
    expect(mark == b"GCOL")
    block, at = source.read(heap, size, "objects"), 16
    while (found := unpack_from("<H6xQ", block, at))[0] != index:
        at += 16 + found[1] + -found[1] % 8
    expect(found[1] == length)
    return block[at + 16 : at + 16 + length]


def _checked(source: Source, address: int, size: int, signature: bytes) -> bytes:
    """A structure that is followed by its checksum."""
    block = source.read(address, size + 4, signature[:4].decode())
    expect(block.startswith(signature) and _has_checksum(block))
    return block[:-4]


def _has_checksum(block: bytes) -> bool:
    return checksum(block[:-4]) == _integer(block[-4:])


@lru_cache(maxsize=256)
def _name_hash(name: bytes) -> int:
    return checksum(name)


@numba.njit(cache=True)
def checksum(data: bytes) -> int:
    """Bob Jenkins's lookup3 hash, which HDF5 uses for checksums and for the names in its indexes."""
    mask = 0xFFFFFFFF
    a = b = c = (0xDEADBEEF + len(data)) & mask
    for start in range(0, len(data), 12):
        for at in range(start, min(start + 12, len(data))):
            word, value = (at - start) >> 2, data[at] << 8 * (at & 3)
            a, b, c = a + value * (word == 0), b + value * (word == 1), c + value * (word == 2)
        a, b, c = a & mask, b & mask, c & mask
        if start + 12 < len(data):
            for turn in (4, 6, 8, 16, 19, 4):
                a, b, c = b, (c + b) & mask, ((a - c) ^ (c << turn | c >> 32 - turn)) & mask
        else:
            for turn in (14, 11, 25, 16, 4, 14, 24):
                a, b, c = b, ((c ^ b) - (b << turn | b >> 32 - turn)) & mask, a
            return b
    return c
