"""An HDF5 file's metadata, and its 2-D datasets' chunks, fetched raw and inflated outside HDF5's lock."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeAlias, TypeVar

import h5py
import numpy as np
from isal import isal_zlib

from heliobeam.io import store
from heliobeam.io.imagery import hdf_metadata
from heliobeam.io.imagery.hdf_metadata import DEFLATE, SHUFFLE, unshuffled
from heliobeam.io.imagery.hdf_prefetch import open_source
from heliobeam.io.parser_errors import reject_if_damaged, require
from heliobeam.schemas.errors import StoreError
from heliobeam.science.gridding.averaging import Corner

T = TypeVar("T")
Root: TypeAlias = h5py.File | hdf_metadata.File
Dataset: TypeAlias = h5py.Dataset | hdf_metadata.Dataset
_UNCHUNKED = (256, 2048)  # the pieces in which a contiguous dataset is read
# Listing the chunks reads an index that is spread over the file, so a few are looked up one by one.
_MOST_LOOKED_UP = 16
_LARGEST_CHUNK = 500_000_000  # values: a whole disk at 0.5 km
_BYTES_AT_ONCE = 4 << 20


class Hdf5File:
    """An open HDF5 file. Its metadata is read by `hdf_metadata` if that can, and else by h5py."""

    def __init__(self, file: BinaryIO, source: hdf_metadata.Source) -> None:
        self._file, self._source = file, source
        self._root: hdf_metadata.File | None = None
        self._needs_h5py = False

    def query(self, query: Callable[[Root], T]) -> T:
        """Something small from the root group. `query` may be called again, so it has no side effects."""
        found = self._quickly(query)
        return self._by_h5py(query) if found is None else found

    def chunks(
        self, storage: "Storage", corners: Sequence[Corner], chunk: tuple[int, int]
    ) -> Iterator[bytes | np.ndarray]:
        """The pieces of shape `chunk` at some corners: as stored where those are its chunks, else decoded."""
        if storage.filters is None or storage.chunk != chunk:
            return _decoded_by_hdf5(self._file, storage, corners, chunk)
        if ranges := self._quickly(lambda root: root[storage.name].locate(corners)):
            return _fetched(self._file, ranges)
        if len(corners) <= _MOST_LOOKED_UP:
            found = self._by_h5py(lambda root: _looked_up(root[storage.name], corners))
            if found is not None:
                return iter(found)
        index = self._by_h5py(lambda root: _index(root[storage.name]))
        if not all(corner in index for corner in corners):
            return _decoded_by_hdf5(self._file, storage, corners, chunk)
        return _fetched(self._file, [index[corner] for corner in corners])

    def _quickly(self, query: Callable[[hdf_metadata.File], T]) -> T | None:
        """None after any trouble but the store's. What is wrong with the file or the query, h5py shows."""
        if self._needs_h5py:
            return None
        try:
            self._root = self._root or hdf_metadata.File(self._source)
            return query(self._root)
        except StoreError:
            raise
        except Exception:
            self._needs_h5py = True
            return None

    def _by_h5py(self, query: Callable[[h5py.File], T]) -> T:
        def parse() -> T:
            with h5py.File(self._file, "r") as opened:
                return query(opened)

        return store.parse(self._file, parse)


@contextmanager
def open_hdf5(uri: str, form: str, likeness: Hashable) -> Iterator[Hdf5File]:
    """Damage is reported as that of a `form` of file. Files of one `likeness` are laid out and read alike."""
    with open_source(uri, likeness) as (file, source), reject_if_damaged(uri, form):
        yield Hdf5File(file, source)


@dataclass(frozen=True)
class Storage:
    """How a dataset is stored. `dtype` is the type that its values are taken for."""

    name: str
    dtype: np.dtype
    chunk: tuple[int, int]
    filters: tuple[int, ...] | None  # None where HDF5 has to do the decoding

    @classmethod
    def of(cls, dataset: Dataset, unsigned: bool) -> "Storage":
        stored = dataset.dtype
        is_usual = stored.kind in "iu" or (stored.kind == "f" and stored.itemsize in (4, 8))
        require(is_usual, f"{dataset.name} holds {stored}, not counts or floats")
        chunk = dataset.chunks or _UNCHUNKED
        require(
            len(chunk) == 2 and 0 < math.prod(chunk) <= _LARGEST_CHUNK,
            f"{dataset.name} has chunks of {chunk}",
        )
        filters = _filters(dataset)
        known = dataset.chunks and stored.isnative and filters in ((), (DEFLATE,), (SHUFFLE, DEFLATE))
        dtype = np.dtype(f"{'u' if unsigned and stored.kind == 'i' else stored.kind}{stored.itemsize}")
        return cls(dataset.name, dtype, (chunk[0], chunk[1]), filters if known else None)

    def decode(self, stored: bytes | np.ndarray) -> np.ndarray:
        """A chunk from `Hdf5File.chunks` as a flat array."""
        if isinstance(stored, np.ndarray):
            return stored
        size = self.chunk[0] * self.chunk[1] * self.dtype.itemsize
        data = np.frombuffer(isal_zlib.decompress(stored, bufsize=size + 1) if self.filters else stored, "u1")
        require(data.size == size, f"a chunk of {self.name} has {data.size} bytes, not {size}")
        return (unshuffled(data, self.dtype) if SHUFFLE in (self.filters or ()) else data).view(self.dtype)


def _filters(dataset: Dataset) -> tuple[int, ...]:
    if isinstance(dataset, hdf_metadata.Dataset):
        return dataset.filters
    properties = dataset.id.get_create_plist()
    return tuple(properties.get_filter(index)[0] for index in range(properties.get_nfilters()))


def _looked_up(dataset: h5py.Dataset, corners: Sequence[Corner]) -> list[bytes] | None:
    try:
        found = [dataset.id.read_direct_chunk(corner) for corner in corners]
    except RuntimeError:  # a chunk that was never written
        return None
    return None if any(skipped_filters for skipped_filters, _ in found) else [data for _, data in found]


def _index(dataset: h5py.Dataset) -> dict[Corner, tuple[int, int]]:
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    return {c.chunk_offset: (c.byte_offset, c.size) for c in chunks if c.byte_offset and not c.filter_mask}


def _fetched(file: BinaryIO, ranges: list[tuple[int, int]]) -> Iterator[bytes]:
    size = file.seek(0, 2)
    require(all(offset + length <= size for offset, length in ranges), "a chunk lies beyond its end")
    batches = np.cumsum([length for _, length in ranges]) // _BYTES_AT_ONCE
    ends = [*(np.flatnonzero(np.diff(batches)) + 1), len(ranges)]
    for start, end in zip([0, *ends], ends, strict=False):
        yield from store.read_ranges(file, ranges[start:end])


def _decoded_by_hdf5(
    file: BinaryIO, storage: Storage, corners: Sequence[Corner], chunk: tuple[int, int]
) -> Iterator[np.ndarray]:
    with h5py.File(file, "r", rdcc_nbytes=64 << 20) as opened:
        dataset = opened[storage.name]
        for top, left in corners:
            part, whole = (
                dataset[top : top + chunk[0], left : left + chunk[1]],
                np.zeros(chunk, storage.dtype),
            )
            whole[: part.shape[0], : part.shape[1]] = part
            yield whole.ravel()
