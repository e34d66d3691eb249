"""Where an image's pixels lie on the Earth: one `averaging.Geometry` for each way that files say it.

`FixedGrid` is a geostationary imager's scan angles, `Graticule` a latitude-longitude grid, and `Swath` an
image that lists the latitude and longitude of every pixel.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numba
import numpy as np

from heliobeam.schemas.region import Grid, wrap_longitude
from heliobeam.science.gridding.averaging import NOWHERE, Window

_EDGE_TOLERANCE = 1e-7  # cells; as in Grid.locate, a pixel on an edge belongs to the cell north or east of it


# ABI's fixed grid

DISK_EDGE = 0.151872  # radians from nadir to the top of a full-disk image
_MOST_SAMPLES = 181  # along each side of a grid, when finding its window
_SAG = 0.04  # radians of scan angle that a side bends between samples, per squared radian of their spacing


@dataclass(frozen=True)
class Projection:
    """The geostationary projection: from scan angles in radians to latitude and longitude, and back.

    Lengths are in equatorial radii. The axes are Earth-centred: towards the satellite, east, and north.

    References
    ----------
    GOES-R Product User's Guide, section 4.2.8.
    """

    longitude: float  # degrees east
    distance: float  # of the satellite from the Earth's centre
    polar_radius: float

    def angles(self, latitude: Any, longitude: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scan angles x and y that point at some places, and whether each faces the satellite."""
        apart, (axial, north) = np.radians(longitude - self.longitude), self._meridian(latitude)
        toward, east = axial * np.cos(apart), axial * np.sin(apart)
        depth = self.distance - toward
        x = np.arctan2(east, np.hypot(depth, north))
        return x, np.arctan2(north, depth), toward * self.distance > 1

    def places(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude, and longitude (not wrapped), at scan angles; NaN off the Earth."""
        ahead, north = np.cos(x) * np.cos(y), np.cos(x) * np.sin(y)
        a, b = 1 + (self.polar_radius**-2 - 1) * north**2, self.distance * ahead
        with np.errstate(invalid="ignore"):
            slant_range = (b - np.sqrt(b**2 - a * (self.distance**2 - 1))) / a
        toward, east = self.distance - slant_range * ahead, slant_range * np.sin(x)
        latitude = np.arctan(slant_range * north / np.hypot(toward, east) / self.polar_radius**2)
        return np.degrees(latitude), self.longitude + np.degrees(np.arctan(east / toward))

    def height(self, latitude: np.ndarray) -> np.ndarray:
        """The distance of each parallel from the equator's plane."""
        return self._meridian(latitude)[1]

    def _meridian(self, latitude: Any) -> tuple[np.ndarray, np.ndarray]:
        cos, sin = np.cos(np.radians(latitude)), np.sin(np.radians(latitude))
        normal = 1 / np.sqrt(cos**2 + (self.polar_radius * sin) ** 2)
        return normal * cos, normal * self.polar_radius**2 * sin


@dataclass(frozen=True, eq=False)
class FixedGrid:
    """The Geometry of an image whose columns and rows have the scan angles `x` and `y`, in radians."""

    projection: Projection
    x: np.ndarray
    y: np.ndarray

    @cached_property
    def key(self) -> tuple[Any, ...]:
        return self.projection, self.x.tobytes(), self.y.tobytes()

    def window(self, grid: Grid) -> Window:
        north, east = (
            np.linspace(0, n * grid.resolution, min(n + 1, _MOST_SAMPLES)) for n in (grid.rows, grid.columns)
        )
        x, y, facing = self.projection.angles(grid.south + north[:, None], grid.west + east)
        if not facing.any():
            return NOWHERE
        sag = _SAG * np.radians(north[1] + east[1]) ** 2
        rows = span_between(self.y, y.min() - sag, y.max() + sag)
        return rows, span_between(self.x, x.min() - sag, x.max() + sag)

    def labels(self, grid: Grid) -> Callable[[Window], np.ndarray]:
        edges = (*self._parallels(grid), *self._meridians(grid))
        shape = self.projection.distance, self.projection.polar_radius

        def label(window: Window) -> np.ndarray:
            y, x = self.y[window[0]], self._trigonometry[:, window[1]]
            labels = np.empty((y.size, x.shape[1]), np.int32)
            _label(x[0], x[1], y, shape, edges, labels)
            return labels

        return label

    def nearest(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, facing = self.projection.angles(latitude, longitude)
        rows, columns = nearest_index(self.y, y), nearest_index(self.x, x)
        return np.where(facing & (columns >= 0), rows, -1), columns

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Latitudes and longitudes of enough pixels to show how far the image reaches."""
        x, y = (a[np.linspace(0, a.size - 1, min(a.size, 257)).astype(int)] for a in (self.x, self.y))
        latitude, longitude = self.projection.places(x, y[:, None])
        return latitude[np.isfinite(latitude)], longitude[np.isfinite(latitude)]

    @cached_property
    def _trigonometry(self) -> np.ndarray:
        return np.stack([np.sin(self.x), np.cos(self.x)])

    def _parallels(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The heights of the rows' edges, and the first cell of the row above each edge."""
        edges = np.clip(grid.south + (np.arange(grid.rows + 1) - _EDGE_TOLERANCE) * grid.resolution, -90, 90)
        return _bracketed(self.projection.height(edges), np.arange(grid.rows) * grid.columns)

    def _meridians(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The tangents of the columns' edges on the near side of the Earth, and the column east of each."""
        edges = grid.west + (np.arange(grid.columns + 1) - _EDGE_TOLERANCE) * grid.resolution
        apart = np.unique(np.clip([-180, *wrap_longitude(edges - self.projection.longitude), 180], -89, 89))
        middles = self.projection.longitude + (apart[1:] + apart[:-1]) / 2
        columns = ((middles - edges[0]) % 360 / grid.resolution).astype(int)
        return _bracketed(np.tan(np.radians(apart)), np.where(columns < grid.columns, columns, -1))


def _bracketed(edges: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([[-np.inf], edges, [np.inf]]), np.concatenate([[-1], between, [-1]])


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _label(
    sin_x: np.ndarray,
    cos_x: np.ndarray,
    y: np.ndarray,
    shape: tuple[float, float],
    edges: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    labels: np.ndarray,
) -> None:
    """Find each pixel's cell with no inverse trigonometry, by walking from edge to edge along its row."""
    (distance, polar_radius), (heights, firsts, tangents, columns) = shape, edges
    flattening, outside = 1 / polar_radius**2 - 1, distance**2 - 1
    height, tangent = np.empty(sin_x.size), np.empty(sin_x.size)
    above = east_of = 0
    for row in range(y.size):
        sin_y, cos_y = np.sin(y[row]), np.cos(y[row])
        for pixel in range(sin_x.size):
            ahead, north = cos_x[pixel] * cos_y, cos_x[pixel] * sin_y
            b = distance * ahead
            # The range to the ground is outside / scaled; this form needs the fewest divisions.
            scaled = b + np.sqrt(b * b - (1 + flattening * north * north) * outside)
            height[pixel] = outside * north / scaled
            tangent[pixel] = outside * sin_x[pixel] / (distance * scaled - outside * ahead)
        for pixel in range(sin_x.size):
            if np.isnan(height[pixel]):
                labels[row, pixel] = -1
                continue
            while height[pixel] >= heights[above + 1]:
                above += 1
            while height[pixel] < heights[above]:
                above -= 1
            while tangent[pixel] >= tangents[east_of + 1]:
                east_of += 1
            while tangent[pixel] < tangents[east_of]:
                east_of -= 1
            first, column = firsts[above], columns[east_of]
            labels[row, pixel] = first + column if first >= 0 and column >= 0 else -1


# Latitude-longitude grids


@dataclass(frozen=True, eq=False)
class Graticule:
    """The Geometry of an image with ascending latitudes and longitudes."""

    latitude: np.ndarray
    longitude: np.ndarray

    @property
    def key(self) -> tuple[Any, ...]:
        return self.latitude.tobytes(), self.longitude.tobytes()

    def window(self, grid: Grid) -> Window:
        rows = span_between(self.latitude, grid.south, grid.south + grid.rows * grid.resolution)
        west, width = self._turned(grid.west), grid.columns * grid.resolution
        spans = [span_between(self.longitude, edge, edge + width) for edge in (west - 360, west)]
        spans = [span for span in spans if span.stop > span.start] or spans
        return rows, slice(spans[0].start, spans[-1].stop)

    def labels(self, grid: Grid) -> Callable[[Window], np.ndarray]:
        firsts = grid.locate(self.latitude, grid.column_longitudes[0]).astype(np.int32)
        columns = grid.locate(grid.row_latitudes[0], self.longitude).astype(np.int32)

        def label(window: Window) -> np.ndarray:
            first, column = firsts[window[0], None], columns[window[1]]
            return np.where((first >= 0) & (column >= 0), first + column, np.int32(-1))

        return label

    def nearest(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = nearest_index(self.longitude, self._turned(longitude))
        return np.where(columns >= 0, nearest_index(self.latitude, latitude), -1), columns

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        return self.latitude, self.longitude

    def _turned(self, longitude: Any) -> Any:
        """Longitudes in the turn of the globe that starts at the image's west edge."""
        west = _outer_edges(self.longitude)[0]
        return west + (longitude - west) % 360


def span_between(axis: np.ndarray, low: float, high: float) -> slice:
    """The part of a monotonic axis from `low` to `high`, with a pixel to spare at each end."""
    ascending = axis if axis[-1] >= axis[0] else axis[::-1]
    first, last = _outer_edges(ascending)
    if high < first or low > last:
        return slice(0, 0)
    start, stop = np.searchsorted(ascending, [low, high]).tolist()
    start, stop = max(start - 1, 0), min(stop + 1, axis.size)
    return slice(start, stop) if ascending is axis else slice(axis.size - stop, axis.size - start)


def nearest_index(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The pixel of a monotonic axis that holds each value, or -1."""
    if axis[-1] < axis[0]:
        return nearest_index(-axis, -values)
    first, last = _outer_edges(axis)
    index = np.searchsorted((axis[1:] + axis[:-1]) / 2, values, side="right")
    return np.where((values >= first) & (values <= last), index, -1)


def _outer_edges(axis: np.ndarray) -> tuple[float, float]:
    if axis.size == 1:
        return axis[0] - 1e-6, axis[0] + 1e-6
    return 1.5 * axis[0] - 0.5 * axis[1], 1.5 * axis[-1] - 0.5 * axis[-2]


# Swaths

_BLOCK = 16  # pixels a side; windows are found from the bounds of blocks
_MOST_SWATH_SAMPLES = 20_000  # in the tree from which the search for a nearest pixel starts
_AROUND = np.array([(0, 0), *(step for step in product((-1, 0, 1), repeat=2) if any(step))]).T


@dataclass(frozen=True, eq=False)
class Swath:
    """The Geometry of one side of the Earth, from arrays (row, column) that are NaN in space."""

    latitude: np.ndarray
    longitude: np.ndarray

    @classmethod
    def of(cls, latitude: np.ndarray, longitude: np.ndarray) -> "Swath":
        """From arrays that mark space with any impossible value."""
        seen = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
        return cls(np.where(seen, latitude, np.nan), np.where(seen, longitude, np.nan))

    @property
    def key(self) -> tuple[Any, ...]:
        digests = (hashlib.sha256(a.tobytes()).digest() for a in (self.latitude, self.longitude))
        return self.latitude.shape, *digests

    def window(self, grid: Grid) -> Window:
        south, north, west, east = self._bounds
        across = (grid.west - self._middle - west) % 360
        meets = (across <= east - west) | (across + grid.columns * grid.resolution >= 360)
        rows, columns = np.nonzero(
            meets & (north >= grid.south) & (south <= grid.south + grid.rows * grid.resolution)
        )
        if not rows.size:
            return NOWHERE
        height, width = self.latitude.shape
        return _pixels_of(rows, height), _pixels_of(columns, width)

    def labels(self, grid: Grid) -> Callable[[Window], np.ndarray]:
        return lambda window: grid.locate(self.latitude[window], self.longitude[window]).astype(np.int32)

    def nearest(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Start from the nearest of a sample of pixels, and step to nearer ones in ever smaller strides."""
        targets, found = _unit_vectors(latitude, longitude), np.full((2, latitude.size), -1)
        tree, samples, stride, widest_gap = self._tree
        distance, sample = tree.query(targets, distance_upper_bound=widest_gap)
        near = np.flatnonzero(np.isfinite(distance))
        at, target = samples[:, sample[near]], targets[near]
        while stride > 1:
            self._descend(at, target, stride := stride // 2)
        shown = _length(target - self._vectors(at)) <= self._diagonal(at, 1) / 2
        found[:, near[shown]] = at[:, shown]
        return found[0], found[1]

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        seen = np.isfinite(self.latitude)
        return self.latitude[seen], self.longitude[seen]

    def _descend(self, at: np.ndarray, target: np.ndarray, stride: int) -> None:
        moving = np.arange(at.shape[1])
        while moving.size:
            here, goal = at[:, moving], target[moving]
            gaps = [_length(self._vectors(here + stride * step[:, None]) - goal) for step in _AROUND.T]
            best = np.argmin(np.nan_to_num(gaps, nan=np.inf), axis=0)
            at[:, moving] += stride * _AROUND[:, best]
            moving = moving[best > 0]

    def _diagonal(self, at: np.ndarray, stride: int) -> np.ndarray:
        """The distance from some pixels to the farthest of their diagonal neighbours."""
        centre, corners = self._vectors(at), [stride * step[:, None] for step in _AROUND.T if step.all()]
        return np.fmax.reduce([_length(self._vectors(at + step) - centre) for step in corners])

    def _vectors(self, at: np.ndarray) -> np.ndarray:
        rows, columns = np.clip(at, 0, np.array(self.latitude.shape)[:, None] - 1)
        latitude = np.where((rows == at[0]) & (columns == at[1]), self.latitude[rows, columns], np.nan)
        return _unit_vectors(latitude, self.longitude[rows, columns])

    @cached_property
    def _tree(self) -> tuple[Any, np.ndarray, int, float]:
        """A tree of sampled pixels, where they are, their stride, and the widest gap among them."""
        from scipy.spatial import KDTree

        stride = math.ceil(math.sqrt(self.latitude.size / _MOST_SWATH_SAMPLES))
        samples = np.array(np.nonzero(np.isfinite(self.latitude[::stride, ::stride]))) * stride
        widest_gap = np.fmax.reduce(self._diagonal(samples, stride), initial=0)
        return KDTree(self._vectors(samples)), samples, stride, float(widest_gap)

    @cached_property
    def _middle(self) -> float:
        """Any longitude in the image: all the others are within 180° of it."""
        return float(self.longitude.flat[np.isfinite(self.longitude).argmax()])

    @cached_property
    def _bounds(self) -> list[np.ndarray]:
        """South, north, west and east of each block and its neighbours, with longitudes from `_middle`."""
        east = wrap_longitude(self.longitude - self._middle)
        return [_over_blocks(pick, values) for values in (self.latitude, east) for pick in (np.fmin, np.fmax)]


def _over_blocks(pick: np.ufunc, values: np.ndarray) -> np.ndarray:
    for _ in range(2):
        blocks = pick.reduceat(values, np.arange(0, values.shape[1], _BLOCK), axis=1).T
        padded = np.pad(blocks, [(1, 1), (0, 0)], mode="edge")
        values = pick(pick(padded[:-2], padded[2:]), blocks)
    return values


def _pixels_of(blocks: np.ndarray, length: int) -> slice:
    return slice(int(blocks.min()) * _BLOCK, min((int(blocks.max()) + 1) * _BLOCK, length))


def _unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    phi, lam = np.radians(latitude, dtype=float), np.radians(longitude, dtype=float)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
