"""The maps that forecasts start from: recording a tile's, and joining those of all tiles."""

from collections.abc import Sequence

import numpy as np

from heliobeam.models.parallax import halo
from heliobeam.models.scan_geometry import ScanGeometry
from heliobeam.schemas.elements import Maps, Scans
from heliobeam.schemas.region import Grid, Tiling
from heliobeam.science.forecast import Usual
from heliobeam.science.intervals import LOW_SUN_COSINE


class MapRecorder:
    """A tile's images of this hour and the last, and what is usual in its cells. `arrays` is its state."""

    def __init__(self, tiling: Tiling, key: int, arrays: dict[str, np.ndarray]) -> None:
        # The edge of a site's square is there only for the parallax correction of the cells within it.
        around = (
            0 if isinstance(tiling.region, Grid) else max(tiling.halo - halo(tiling.region.resolution), 0)
        )
        self._core, self._area = tiling.tile(key).core, tiling.narrowed(key, around)
        self.usual = Usual(self._core.size, arrays.pop("usual", None))
        self._images = arrays or {
            "time": np.empty(0, np.int64),
            "newest": np.empty(0, np.int64),
            "clearsky_index": np.empty((0, self._area.size), np.float16),
            "flags": np.empty((0, self._core.size), np.uint8),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        return self._images | {"usual": self.usual.sums}

    def start_hour(self, hour: int) -> None:
        kept = self._images["time"] >= (hour - 1) * 3600
        self._images = {name: values[kept] for name, values in self._images.items()}

    def shows(self, scans: Scans, scan: int) -> bool:
        """Whether a scan has a value for any cell of the area."""
        return bool(np.isfinite(scans.reflectance[scan].take(self._area)).any())

    def add(
        self, scans: Scans, scan: int, geometry: ScanGeometry, index: np.ndarray, flags: np.ndarray
    ) -> None:
        """Keep one scan, given its own geometry, and its index and flags over the tile and its border."""
        seen = np.isfinite(geometry.albedo[0])
        if not (
            seconds := np.broadcast_to(scans.seconds[scan], seen.shape)[self._area][seen[self._area]]
        ).size:
            return
        is_sure = seen & (geometry.cos_zenith[0] >= LOW_SUN_COSINE)
        image = {
            "time": scans.hour * 3600 + int(scans.image_seconds[scan]),
            "newest": scans.hour * 3600 + int(seconds.max()),
            "clearsky_index": np.where(is_sure, index, np.nan).take(self._area),
            "flags": (flags * seen).take(self._core),
        }
        self._images = {
            name: np.concatenate([values, np.array([image[name]], values.dtype)])
            for name, values in self._images.items()
        }

    def maps(self, scans: Scans, dated_air: np.ndarray | None) -> Maps:
        air = None if dated_air is None else dated_air[:, self._core].astype(np.float32)
        return Maps(scans.hour, len(scans.seconds), **self._images, usual=self.usual.moments(), dated_air=air)


def join_maps(tiling: Tiling, tiles: Sequence[Maps]) -> Maps:
    """One hour's Maps of every tile, in order, as those of the region. A tile's missing image is NaN."""
    first, size = tiles[0], tiling.region.size
    time, each = (
        np.unique(np.concatenate([t.time for t in tiles])),
        first.clearsky_index.shape[1] // first.flags.shape[1],
    )
    newest, flags = np.zeros(time.size, np.int64), np.zeros((time.size, size), np.uint8)
    index = np.full((time.size, size, each), np.nan, np.float16)
    usual, air = np.empty((2, size), np.float32), np.full((3, size), np.nan, np.float32)
    for key, maps in enumerate(tiles):
        rows, cells = np.searchsorted(time, maps.time), tiling.tile(key).cells
        np.maximum.at(newest, rows, maps.newest)
        index[np.ix_(rows, cells)] = maps.clearsky_index.reshape(rows.size, cells.size, each)
        flags[np.ix_(rows, cells)], usual[:, cells] = maps.flags, maps.usual
        if maps.dated_air is not None:
            air[:, cells] = maps.dated_air
    return Maps(
        first.hour,
        first.scans,
        time,
        np.maximum.accumulate(newest),
        index.reshape(time.size, size * each),
        flags,
        usual,
        None if np.isnan(air).all() else air,
    )
