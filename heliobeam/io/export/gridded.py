"""CF netCDF and Zarr, written a tile and a few days at a time, so that memory doesn't grow with the job."""

import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from heliobeam.io import store
from heliobeam.io.gridded import is_zarr
from heliobeam.io.output import cf
from heliobeam.io.output.hourly import Hourly, count_gaps
from heliobeam.io.progress import advance, progress
from heliobeam.io.store.disk import explained
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import Grid, Region, Sites
from heliobeam.schemas.time import Period

_VALUES_IN_A_CHUNK = 100_000
_VALUES_IN_A_PIECE = 1_000_000  # of one column
_COMPRESSION: dict[str, Any] = {"compression": "gzip", "compression_opts": 1, "shuffle": True}


@dataclass(frozen=True)
class Selection:
    """What to write: the whole region, or one `cell` of it."""

    hourly: Hourly
    period: Period
    cell: int | None
    fill: bool

    @property
    def region(self) -> Region:
        if self.cell is None:
            return self.hourly.manifest.region
        (latitude, longitude), name = self.hourly.position_of(self.cell), self.hourly.name_of(self.cell)
        return Sites((latitude,), (longitude,), names=(name,) if name else ())

    @property
    def shape(self) -> tuple[int, ...]:
        return (
            (self.period[1] - self.period[0]) * 60 // self.hourly.step,
            *cf.spatial_dimensions(self.region).values(),
        )

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of a stored chunk: one tile, for a multiple of 24 rows, which is of whole hours."""
        side = self.hourly.manifest.tile_size ** (1 if isinstance(self.region, Grid) else 2)
        tile = [min(size, side) for size in self.shape[1:]]
        return (min(max(_VALUES_IN_A_CHUNK // int(np.prod(tile)) // 24, 1) * 24, self.shape[0]), *tile)


def write_netcdf(uri: str, selection: Selection) -> Counter[str]:
    """Write a netCDF-4 file. Like `write_zarr`, it returns the counts of `count_gaps`."""
    import h5netcdf
    import h5py

    with store.staged(uri) as path, h5netcdf.File(path, "w") as file:
        file.attrs.update(
            cf.global_attributes(selection.hourly.manifest, selection.region, selection.hourly.step)
        )
        file.dimensions = {"time": selection.shape[0], "bounds": 2, **cf.spatial_dimensions(selection.region)}
        for name, (dims, attributes, values) in cf.variables(
            selection.region, selection.period, selection.hourly.step
        ).items():
            if values is None:
                options = {"chunks": selection.chunks, "fillvalue": _fill_value(name), **_COMPRESSION}
                variable = file.create_variable(name, dims, cf.column_type(name), **options)
            else:
                kind = h5py.string_dtype() if values.dtype == object else values.dtype
                variable = file.create_variable(name, dims, kind, data=values)
            variable.attrs.update(attributes)
        return _write_columns(selection, file)


def write_zarr(uri: str, selection: Selection) -> Counter[str]:
    """Zarr format 2, which every reader knows. In a bucket, the consolidated metadata is written last."""
    _check_replaceable(uri)
    if store.is_remote(uri):
        return _write_group(store.zarr_store(uri, write=True), selection)
    target = os.path.abspath(uri)
    with explained(uri):
        os.makedirs(os.path.dirname(target), exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".heliobeam-", dir=os.path.dirname(target)) as scratch:
            counts = _write_group(os.path.join(scratch, "new"), selection)
            if os.path.isdir(target):
                os.rename(target, os.path.join(scratch, "old"))
            os.rename(os.path.join(scratch, "new"), target)
    return counts


def _check_replaceable(uri: str) -> None:
    """Refuse to replace anything but an earlier export, since the whole folder is deleted."""
    attributes = store.join(uri, ".zattrs")
    ours = (
        is_zarr(uri)
        and store.exists(attributes)
        and b"heliobeam_format_version" in store.read_bytes(attributes)
    )
    if not ours and (store.exists(uri) or (os.listdir(uri) if os.path.isdir(uri) else store.list_files(uri))):
        raise InputError(
            f"{uri}: is there already, and is no Zarr export of heliobeam's; choose another --output"
        )


def _write_group(target: Any, selection: Selection) -> Counter[str]:
    import zarr

    group = zarr.open_group(target, mode="w", zarr_format=2)
    group.attrs.update(
        cf.global_attributes(selection.hourly.manifest, selection.region, selection.hourly.step)
    )
    for name, (dims, attributes, values) in cf.variables(
        selection.region, selection.period, selection.hourly.step
    ).items():
        plain = {key: np.asarray(value).tolist() for key, value in attributes.items()}
        options: dict[str, Any] = {
            "attributes": plain | {"_ARRAY_DIMENSIONS": list(dims)},
            "config": {"write_empty_chunks": True},
        }
        if values is None:
            kind, shape = cf.column_type(name), selection.shape
            group.create_array(
                name,
                shape=shape,
                dtype=kind,
                chunks=selection.chunks,
                fill_value=_fill_value(name),
                **options,
            )
        else:
            data = values.astype(str) if values.dtype == object else values
            group.create_array(name, data=data, fill_value=None, **options)
    counts = _write_columns(selection, group)
    zarr.consolidate_metadata(target, zarr_format=2)
    return counts


def _fill_value(name: str) -> Any:
    return None if name == "flags" else np.float32(np.nan)


def _write_columns(selection: Selection, arrays: Any) -> Counter[str]:
    counts: Counter[str] = Counter()
    with progress("Exporting", float(np.prod(selection.shape))):
        for where, columns in _pieces(selection):
            for name, values in columns.items():
                arrays[name][where] = values.reshape([part.stop - part.start for part in where])
            counts.update(count_gaps(columns))
            advance(columns["flags"].size)
    return counts


def _pieces(selection: Selection) -> Iterator[tuple[tuple[slice, ...], dict[str, np.ndarray]]]:
    """The selection's columns in runs of whole chunks, each with its slices in the output arrays."""
    tiling, (first, last), cell = selection.hourly.manifest.tiling, selection.period, selection.cell
    each = 60 // selection.hourly.step  # rows an hour
    step = selection.chunks[0] * max(_VALUES_IN_A_PIECE // int(np.prod(selection.chunks)), 1) // each
    for key in range(len(tiling)) if cell is None else [tiling.key_of(cell)]:
        corners = tiling.tile(key).cells[[0, -1]] if cell is None else np.zeros(2, int)
        box = [slice(int(low), int(high) + 1) for low, high in np.unravel_index(corners, selection.shape[1:])]
        for start in range(first, last, step):
            end = min(start + step, last)
            yield (
                (slice((start - first) * each, (end - first) * each), *box),
                selection.hourly.tile(key, (start, end), selection.fill, cell),
            )
