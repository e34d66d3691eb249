"""The Parquet tables of an output folder, to and from arrays: versioned, compact, and quick to filter.

hourly/, pixels/   a row for each hour and cell, in files of one tile's UTC day or month
subhourly/         a row for each interval and cell, in files of one tile's hour or UTC day
images/            each image's clear-sky index and albedo, at its own time, for `assimilate`
monthly/           a row for each local month and cell, from `correct` and `downscale`
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from heliobeam.io import store
from heliobeam.schemas.elements import (
    HOURLY_COLUMNS,
    IMAGE_COLUMNS,
    IRRADIANCE,
    Block,
    ImageBlock,
    file_name,
    file_span,
    file_spans,
)
from heliobeam.schemas.errors import BadFile
from heliobeam.schemas.manifest import OUTPUT_VERSION
from heliobeam.schemas.region import Sites, Tiling
from heliobeam.schemas.time import Period, Strip, first_hour, local_months, month_label, utc_offset, window

TIME = pa.timestamp("ms", tz="UTC")
_VERSION_KEY = b"heliobeam.format_version"
# pandas reads Arrow's "UTC" as a zone of its own, and fails to align such times with those of
# `to_datetime(..., utc=True)` in another unit. This note gives them that zone. The file's types
# stay as they are, so the format's version does too.
_PANDAS_KEY = b"pandas"
_PANDAS_TIME = {
    "name": "time",
    "field_name": "time",
    "pandas_type": "datetimetz",
    "numpy_type": "datetime64[ms, UTC]",
    "metadata": {"timezone": "UTC"},
}
_TIMES = ("issued", "time")
_KEYS = (*_TIMES, "latitude", "longitude")
_NEVER_NULL = (*_KEYS, "flags")
_BATCH = 65536  # values
_READERS = 8  # threads; more than the cores, since in a bucket they mostly wait
# A row group holds this many cells, hour after hour, so a site's query skips most of each file.
CELLS_PER_GROUP = 1024
# Values are kept to a binary fraction, which empties the low bytes of a float and halves the file.
_STEPS_PER_WATT, _IN_WATTS = 16, {*IRRADIANCE, "ghi_p10", "ghi_p90"}
_STEPS_PER_INDEX = 4096

Arrays = Mapping[str, np.ndarray]


def to_table(columns: Mapping[str, Any]) -> pa.Table:
    """A table of flat arrays. NaN becomes null, and `time` and `issued` are seconds since 1970."""
    arrays = [_to_array(name, values) for name, values in columns.items()]
    fields = [
        pa.field(name, a.type, name not in _NEVER_NULL) for name, a in zip(columns, arrays, strict=True)
    ]
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def write_parquet(uri: str, row_groups: Iterable[pa.Table]) -> None:
    """Write tables of one schema as the row groups of a file, atomically.

    zstd finds the repeats in times and positions as well as a dictionary does, in a third of the time.
    """
    groups = list(row_groups)
    times = [_PANDAS_TIME | {"name": n, "field_name": n} for n in groups[0].column_names if n in _TIMES]
    note = {_PANDAS_KEY: json.dumps({"index_columns": [], "columns": times})} if times else {}
    schema = groups[0].schema.with_metadata({_VERSION_KEY: str(OUTPUT_VERSION), **note})
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(
        sink,
        schema,
        compression="zstd",
        compression_level=1,
        use_dictionary=[field.name for field in schema if not pa.types.is_primitive(field.type)],
        use_byte_stream_split=[field.name for field in schema if field.type == pa.float32()],
        write_statistics=[name for name in schema.names if name in _KEYS],
        write_batch_size=_BATCH,
    ) as writer:
        for group in groups:
            writer.write_table(group)
    store.write_bytes(uri, memoryview(sink.getvalue()), bulk=True)


def add_pandas_note(folder: str, start: int) -> None:
    """Rewrite the first file of each table, with the same rows, if it is from before the note for pandas.

    pandas reads a whole folder with the metadata of its first file. A damaged one is left to its readers.
    """
    for table in ("hourly", "pixels", "images", "analysis"):
        files = store.list_files(store.join(folder, table, str(np.datetime64(start, "h"))[:7]))
        if uri := min((file.uri for file in files if file.uri.endswith(".parquet")), default=None):
            with suppress(pa.ArrowException, OSError):
                file = pq.ParquetFile(pa.BufferReader(store.read_bytes(uri)))
                if file.schema_arrow.metadata == {_VERSION_KEY: b"1"} and file.num_row_groups:
                    write_parquet(uri, map(file.read_row_group, range(file.num_row_groups)))


def read_parquet(
    uri: str, columns: Sequence[str] | None = None, row_groups: Sequence[int] | None = None
) -> pa.Table:
    """A file that heliobeam wrote. BadFile if it is damaged or from a newer format."""
    data = store.read_bytes(uri)
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        found = int((file.schema_arrow.metadata or {}).get(_VERSION_KEY, OUTPUT_VERSION))
        if found > OUTPUT_VERSION:
            raise BadFile(uri, f"output format {found} is newer than this heliobeam reads: upgrade it")
        groups = range(file.num_row_groups) if row_groups is None else row_groups
        return file.read_row_groups(groups, columns)
    except (pa.ArrowException, OSError) as error:
        raise BadFile(uri, f"damaged Parquet file ({error})") from error


def _to_array(name: str, values: Any) -> pa.Array:
    if isinstance(values, pa.Array):
        return values
    if name in _TIMES:
        return pa.array(np.asarray(values, np.int64) * 1000, TIME)
    if not (isinstance(values, np.ndarray) and values.dtype == np.float32):
        return pa.array(values, from_pandas=name not in _NEVER_NULL)
    missing = np.isnan(values)  # Arrow's own search for NaN is several times slower
    present = pa.py_buffer(np.packbits(~missing, bitorder="little")) if missing.any() else None
    return pa.Array.from_buffers(
        pa.float32(), values.size, [present, pa.py_buffer(np.ascontiguousarray(values))]
    )


def write_block(folder: str, tiling: Tiling, block: Block, table: str = "hourly") -> None:
    """Write a block, replacing each file that it touches: give all of a file's hours at once."""
    for start, end in file_spans(tiling.region, block.start, block.end, block.step):
        rows = block_table(tiling, block.between(start, end))
        size = CELLS_PER_GROUP * (end - start) * 60 // block.step
        groups = (rows.slice(first, size) for first in range(0, len(rows), size))
        write_parquet(_uri(folder, table, tiling, block.tile, start, block.step), groups)


def block_table(tiling: Tiling, block: Block) -> pa.Table:
    """A block's rows, with the columns, types, values and order that `write_block` stores."""
    cells = tiling.tile(block.tile).cells
    times = np.arange(block.start * 60, block.end * 60, block.step) * 60_000

    def by_group(values: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(values, (times.size, cells.size))
        return np.concatenate(
            np.hsplit(whole, range(CELLS_PER_GROUP, cells.size, CELLS_PER_GROUP)), axis=None
        )

    latitude, longitude = tiling.region.centres(cells)
    columns = {
        "time": pa.array(by_group(times[:, None]), TIME),
        "latitude": by_group(latitude),
        "longitude": by_group(longitude),
        **{name: by_group(rounded(name, values)) for name, values in block.columns.items()},
    }
    if isinstance(tiling.region, Sites) and tiling.region.names:
        columns["site"] = pa.array(tiling.region.names).take(by_group(cells))
    return to_table(columns)


def read_block(
    folder: str,
    tiling: Tiling,
    tile: int,
    period: Period,
    columns: Sequence[str] = HOURLY_COLUMNS,
    table: str = "hourly",
    cell: int | None = None,
    step: int = 60,
) -> Block:
    """A tile's rows for a period within the manifest's, or those of one `cell` (a region's index) in it.

    A `step` under 60 minutes must be the folder's own, and reads `subhourly/`.
    """
    cells, table = tiling.tile(tile).cells, table if step == 60 else "subhourly"
    wanted = range(cells.size) if cell is None else range(at := int(np.searchsorted(cells, cell)), at + 1)
    block = blank_block(tile, period, len(wanted), columns, step)
    spans = file_spans(tiling.region, *period, step)

    def fill(span: Period) -> None:
        _fill(block.between(*span), _uri(folder, table, tiling, tile, span[0], step), cells.size, wanted)

    if cell is None or len(spans) <= _READERS:
        for span in spans:
            fill(span)
    else:  # a site's years are many files, of which each gives little
        with ThreadPoolExecutor(_READERS) as threads:
            list(threads.map(fill, spans))
    return block


def blank_block(
    tile: int, period: Period, cells: int, columns: Sequence[str] = HOURLY_COLUMNS, step: int = 60
) -> Block:
    """A block of zeros, with the types that are stored."""
    shape = (max(period[1] - period[0], 0) * 60 // step, cells)
    zeros = {name: np.zeros(shape, np.uint16 if name == "flags" else np.float32) for name in columns}
    return Block(tile, period[0], zeros, step=step)


def rounded(name: str, values: np.ndarray) -> np.ndarray:
    """A column as it is stored."""
    if name == "flags":
        return values.astype(np.uint16, copy=False)
    steps = np.float32(_STEPS_PER_WATT if name in _IN_WATTS else _STEPS_PER_INDEX)
    stored = np.multiply(values, steps, dtype=np.float32)
    np.rint(stored, out=stored)
    stored *= 1 / steps
    return stored


def _uri(folder: str, table: str, tiling: Tiling, tile: int, hour: int, step: int) -> str:
    return store.join(folder, table, file_name(file_span(tiling.region, hour, step)[0], tile))


def _fill(block: Block, uri: str, tile_cells: int, wanted: range) -> None:
    groups = range(wanted.start // CELLS_PER_GROUP, (wanted.stop - 1) // CELLS_PER_GROUP + 1)
    table = read_parquet(uri, ["time", *block.columns], groups)
    widths = [min(CELLS_PER_GROUP, tile_cells - group * CELLS_PER_GROUP) for group in groups]
    times, extra = divmod(table.num_rows, sum(widths))
    skip = (block.start * 60 - table["time"][0].value // 60_000) // block.step if times else -1
    count = (block.end - block.start) * 60 // block.step
    if extra or skip < 0 or skip + count > times or table.num_columns <= len(block.columns):
        raise BadFile(uri, "it does not hold the rows that the folder's manifest describes")
    for name, target in block.columns.items():
        for index, (group, width) in enumerate(zip(groups, widths, strict=True)):
            values = (
                table[name].slice(index * CELLS_PER_GROUP * times + skip * width, count * width).to_numpy()
            )
            first = group * CELLS_PER_GROUP
            left, right = max(first, wanted.start), min(first + width, wanted.stop)
            source = values.reshape(count, width)[:, left - first : right - first]
            target[:, left - wanted.start : right - wanted.start] = source


def write_images(folder: str, tiling: Tiling, hour: int, block: ImageBlock) -> None:
    """Write all of a tile's images of one hour."""
    latitude, longitude = tiling.region.centres(tiling.tile(block.tile).cells)
    columns = {
        "time": np.repeat(block.time, latitude.size),
        "latitude": np.tile(latitude, block.time.size),
        "longitude": np.tile(longitude, block.time.size),
        **{name: rounded(name, getattr(block, name)).ravel() for name in IMAGE_COLUMNS},
        "satellite_longitude": np.repeat(block.satellite_longitude.astype(float), latitude.size),
    }
    if block.clear_ratio is not None:
        columns["clear_ratio"] = block.clear_ratio.ravel()
    write_parquet(_images_uri(folder, hour, block.tile), [to_table(columns)])


def read_images(folder: str, tiling: Tiling, tile: int, period: Period) -> ImageBlock:
    """A tile's images in a period of hours. An image in which the tile is dark or unseen is absent."""
    cells = tiling.tile(tile).cells.size
    none = np.empty((0, cells), np.float32)
    hours = [(np.empty(0, np.int64), none, none, np.empty(0), none)]
    hours += [
        _read_hour(uri, cells)
        for hour in range(*period)
        if store.exists(uri := _images_uri(folder, hour, tile))
    ]
    time, index, albedo, longitude, ratio = map(np.concatenate, zip(*hours, strict=True))
    return ImageBlock(tile, time, index, albedo, longitude, clear_ratio=None if (ratio == 1).all() else ratio)


def _read_hour(uri: str, cells: int) -> Any:
    names = ["time", *IMAGE_COLUMNS, "satellite_longitude"]
    table = read_parquet(uri, [*names, "clear_ratio"])
    if table.num_rows % cells or not {*names} <= {*table.column_names}:
        raise BadFile(uri, "it does not hold the rows that the folder's manifest describes")
    time, index, albedo, longitude = (table[name].to_numpy().reshape(-1, cells) for name in names)
    has_ratio = "clear_ratio" in table.column_names
    ratio = table["clear_ratio"].to_numpy().reshape(-1, cells) if has_ratio else np.ones_like(index)
    return time[:, 0].astype("M8[s]").astype(np.int64), index, albedo, longitude[:, 0], ratio


def _images_uri(folder: str, hour: int, tile: int) -> str:
    return store.join(folder, "images", file_name(hour, tile))


@dataclass(frozen=True, eq=False)
class MonthPart:
    """A strip's month: its output columns as (hour, cell), and its row of `monthly/` for each cell."""

    strip: Strip
    hourly: Arrays
    monthly: Arrays


class TileWriter:
    """Cuts a tile's local months, taken in order, into the UTC files of `span`, each written once whole."""

    def __init__(self, folder: str, tiling: Tiling, tile: int, span: Period) -> None:
        self._folder, self._tiling, self._tile, self._span = folder, tiling, tile, span
        self._longitude = tiling.region.centres(tiling.tile(tile).cells)[1]
        self._pending = self._blank(span[0], span[0])
        self.months = local_months(self._longitude, span)

    def write(self, month: int, parts: Iterable[MonthPart]) -> Arrays:
        """Write the files that a month completes, and its rows of `monthly/`, which are returned."""
        block = self._blank(self._pending.start, window(self._longitude, month, self._span)[1])
        _copy(self._pending, block, slice(None))
        rows = join_parts(parts, block)
        whole = first_hour(month + 1) - int(utc_offset(self._longitude).max())
        until = self._span[1] if whole >= self._span[1] else file_span(self._tiling.region, whole)[0]
        write_block(self._folder, self._tiling, block.between(block.start, until))
        self._pending = self._blank(max(until, block.start), block.end)
        _copy(block, self._pending, slice(None))
        if rows:
            uri = store.join(self._folder, "monthly", f"{month_label(month)}-tile{self._tile:05d}.parquet")
            write_parquet(uri, [monthly_table(self._tiling, self._tile, month, rows)])
        return rows

    def _blank(self, start: int, end: int) -> Block:
        return blank_block(self._tile, (start, end), self._longitude.size)


def join_parts(parts: Iterable[MonthPart], block: Block) -> Arrays:
    """Copy a tile's month into `block`. Returns its monthly rows, ordered by `cell` in the tile."""
    rows = []
    for part in parts:
        _copy(Block(block.tile, part.strip.start, dict(part.hourly)), block, part.strip.columns)
        rows.append({"cell": part.strip.cells, **part.monthly})
    if not rows:
        return {}
    order = np.concatenate([row["cell"] for row in rows]).argsort()
    return {name: np.concatenate([row[name] for row in rows])[order] for name in rows[0]}


def monthly_table(tiling: Tiling, tile: int, month: int, rows: Arrays) -> pa.Table:
    """The rows of `join_parts`, with the columns and types of `monthly/`."""
    cells, region = tiling.tile(tile).cells[rows["cell"]], tiling.region
    latitude, longitude = region.centres(cells)
    columns = {
        "month": pa.repeat(month_label(month), cells.size),
        "latitude": latitude,
        "longitude": longitude,
    }
    columns |= {n: v.astype(np.float32) if v.dtype.kind == "f" else v for n, v in rows.items() if n != "cell"}
    if isinstance(region, Sites) and region.names:
        columns["site"] = pa.array(region.names).take(cells)
    return to_table(columns)


def _copy(source: Block, target: Block, columns: slice | np.ndarray) -> None:
    """Copy the hours that two blocks share."""
    start, end = max(source.start, target.start), min(source.end, target.end)
    if start < end:
        given = source.between(start, end).columns
        for name, values in target.between(start, end).columns.items():
            values[:, columns] = given[name]
