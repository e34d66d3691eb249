"""An xarray backend over `hourly/` or `subhourly/` that reads only the files that a selection touches."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from heliobeam.io.output import cf
from heliobeam.io.output.hourly import Hourly
from heliobeam.io.output.subhourly import open_rows
from heliobeam.schemas.elements import file_spans
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import Grid


class FolderBackend(xr.backends.BackendEntrypoint):
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "step")

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: Any = None, step: int | None = None
    ) -> xr.Dataset:
        hourly = open_rows(filename_or_obj, step)
        return as_dataset(
            hourly.manifest, lambda name: indexing.LazilyIndexedArray(_LazyColumn(hourly, name)), hourly.step
        )


def as_dataset(manifest: Manifest, column: Callable[[str], Any], step: int = 60) -> xr.Dataset:
    """A manifest's hours under the CF conventions. `column` gives the values of each column of `hourly/`."""
    described = cf.variables(manifest.region, (manifest.start, manifest.end), step)
    variables = {
        name: xr.Variable(dims, column(name) if values is None else values, attributes)
        for name, (dims, attributes, values) in described.items()
    }
    dataset = xr.decode_cf(xr.Dataset(variables, attrs=cf.global_attributes(manifest, manifest.region, step)))
    return dataset.set_coords("time_bounds")


class _LazyColumn(xr.backends.BackendArray):
    def __init__(self, hourly: Hourly, name: str) -> None:
        self.rows, self.manifest, self.name = hourly, hourly.manifest, name
        self.shape = (
            (self.manifest.end - self.manifest.start) * 60 // hourly.step,
            *cf.spatial_dimensions(self.manifest.region).values(),
        )
        self.dtype = cf.column_type(name)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        minutes = np.atleast_1d(picks[0]) * self.rows.step + self.manifest.start * 60
        cells, tiles = self._cells([np.atleast_1d(pick) for pick in picks[1:]])
        values = np.empty((minutes.size, cells.size), self.dtype)
        order = np.argsort(tiles, kind="stable")
        for columns in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if values.size else ():
            self._read_tile(values, minutes, columns, cells[columns], int(tiles[columns[0]]))
        return values.reshape([pick.size for pick in picks if pick.ndim])

    def _cells(self, picks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The chosen cells in flat order, and the tile of each."""
        region = self.manifest.region
        cells = (
            (picks[0][:, None] * region.columns + picks[1]).ravel() if isinstance(region, Grid) else picks[0]
        )
        key_of: Any = self.manifest.tiling.key_of
        return cells, key_of(cells)

    def _read_tile(
        self, values: np.ndarray, minutes: np.ndarray, columns: np.ndarray, cells: np.ndarray, tile: int
    ) -> None:
        tiling, only = self.manifest.tiling, int(cells[0]) if cells.size == 1 else None
        within = np.searchsorted(tiling.tile(tile).cells, cells) if only is None else np.zeros(1, int)
        hours, step = minutes // 60, self.rows.step
        for start, end in file_spans(tiling.region, int(hours.min()), int(hours.max()) + 1, step):
            if (rows := np.flatnonzero((hours >= start) & (hours < end))).size:
                held = self.rows.read(tile, (start, end), only, [self.name])[self.name]
                values[np.ix_(rows, columns)] = held[np.ix_((minutes[rows] - start * 60) // step, within)]
