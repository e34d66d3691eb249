"""The motion of clouds between images, and the smoothing and resampling of maps that have gaps.

Maps are float32 (row, column). The optical flow is dense, pyramidal Lucas-Kanade. It takes missing pixels and
uneven intervals as they are, and its sums run in one order on one thread, so every machine finds the same.
"""

import math

import numpy as np

from heliobeam.science.kernels import ONE, ZERO, F, clip, compiled

CellSize = tuple[float, float]  # km from row to row, and from column to column

_WINDOW_KM, _WINDOW_CELLS = 30.0, 4.0  # σ of the area that shares a motion; the wider of the two holds
_FASTEST = 200 / 3600  # km/s
_FINEST_KM = 2.0  # smaller cells are merged, since features that small don't last from scan to scan
_FEWEST_CELLS = 6  # a side of the pyramid's coarsest level
_ITERATIONS = 2  # at each level
_DAMPING = 1e-4  # a mean squared gradient, per cell²; where there is less, the coarser level's motion stays
_MISMATCH = 0.1  # of the index; a pixel that differs by more is a cloud that has grown or gone


def cloud_motion(images: np.ndarray, ages: np.ndarray, cell_km: CellSize) -> np.ndarray:
    """The velocity that best carries the earlier images onto the last: (2, row, column), in cells a second.

    Parameters
    ----------
    images : (image, row, column)
        Clear-sky index, with NaN where it is not known.
    ages : (image,)
        Seconds before the last image, which has 0.
    cell_km
        The distance between rows, and between columns.

    References
    ----------
    Lucas and Kanade (1981), An iterative image registration technique with an application to stereo vision.
    """
    if len(images) < 2:
        return np.zeros((2, *images.shape[1:]), F)
    pyramid, size, lags = [images], math.sqrt(cell_km[0] * cell_km[1]), np.array(ages[:-1], F)
    longest_shift = _FASTEST * lags.max() / min(cell_km)
    while min(pyramid[-1].shape[1:]) >= 2 * _FEWEST_CELLS and 2 ** len(pyramid) < 2 * longest_shift:
        pyramid.append(_halved(pyramid[-1]))
    velocity = np.zeros((2, *pyramid[-1].shape[1:]), F)
    for level, maps in reversed(list(enumerate(pyramid))):
        if (coarsest := level == len(pyramid) - 1) or size * 2**level >= _FINEST_KM:
            window = max(_WINDOW_KM / 2**level, _WINDOW_CELLS * size)
            spread = window / cell_km[0], window / cell_km[1]
            velocity = _refined(maps, lags, velocity, spread, _ITERATIONS * (3 if coarsest else 1))
        if level:
            rows, columns = (np.indices(pyramid[level - 1].shape[1:], F) - F(0.5)) / 2
            velocity = 2 * sample(velocity, rows.ravel(), columns.ravel()).reshape(2, *rows.shape)
    limit = np.array([_FASTEST / km for km in cell_km], F)[:, None, None]
    return np.clip(velocity, -limit, limit)


def _halved(images: np.ndarray) -> np.ndarray:
    """The means of the known values in blocks of 2 × 2."""
    padded = np.full((len(images), *(side + side % 2 for side in images.shape[1:])), np.nan, F)
    padded[:, : images.shape[1], : images.shape[2]] = images
    corners = np.stack([padded[:, row::2, column::2] for row in (0, 1) for column in (0, 1)])
    with np.errstate(invalid="ignore"):
        return np.nansum(corners, axis=0) / np.isfinite(corners).sum(axis=0, dtype=F)


def _refined(
    images: np.ndarray, lags: np.ndarray, velocity: np.ndarray, spread: CellSize, iterations: int
) -> np.ndarray:
    """Gauss-Newton steps. Each cell takes the one velocity that best fits the window around it."""
    unit, maps = lags.mean(), smooth_known(images, (0.7, 0.7)) + 0 * images
    shift = velocity * unit
    for _ in range(iterations):
        sums = smooth(_normal_equations(maps, lags / unit, shift, F(_MISMATCH)), spread)
        whole = sums.mean(axis=(1, 2), dtype=float).astype(F)  # it guides the windows that have no cloud
        shift = _solve(sums + F(0.03) * whole[:, None, None], smooth_known(shift, spread), F(_DAMPING))
    return shift / unit


@compiled
def _normal_equations(
    images: np.ndarray, lags: np.ndarray, shift: np.ndarray, mismatch: np.float32
) -> np.ndarray:
    """Each pixel's terms of the least-squares problem: the matrix's three, and the two on the right."""
    _, rows, columns = images.shape
    terms, last, moved = np.zeros((5, rows, columns), F), images[-1], np.empty((rows, columns), F)
    for image in range(lags.size):
        lag, earlier = lags[image], images[image]
        for row in range(rows):
            for column in range(columns):
                y, x = F(row) - lag * shift[0, row, column], F(column) - lag * shift[1, row, column]
                inside = (y >= 0) & (y <= rows - 1) & (x >= 0) & (x <= columns - 1)
                moved[row, column] = _bilinear(earlier, y, x) if inside else np.nan
        both = (moved + last) * (F(0.25) * lag)
        for row in range(1, rows - 1):
            for column in range(1, columns - 1):
                dy = both[row + 1, column] - both[row - 1, column]
                dx = both[row, column + 1] - both[row, column - 1]
                error = moved[row, column] - last[row, column]
                target = error + dy * shift[0, row, column] + dx * shift[1, row, column]
                if not np.isnan(target):
                    weight = ONE / (lag * (ONE + (error / mismatch) * (error / mismatch)))
                    terms[0, row, column] += weight * dy * dy
                    terms[1, row, column] += weight * dy * dx
                    terms[2, row, column] += weight * dx * dx
                    terms[3, row, column] += weight * dy * target
                    terms[4, row, column] += weight * dx * target
    return terms


def _solve(sums: np.ndarray, prior: np.ndarray, damping: np.float32) -> np.ndarray:
    yy, xy, xx = sums[0] + damping, sums[1], sums[2] + damping
    y, x = sums[3:] + damping * prior
    return np.stack([xx * y - xy * x, yy * x - xy * y]) / (yy * xx - xy * xy)


@compiled
def _bilinear(values: np.ndarray, y: np.float32, x: np.float32) -> np.float32:
    """At a point within the map."""
    row, column = int(y), int(x)
    up, right = min(row + 1, values.shape[0] - 1), min(column + 1, values.shape[1] - 1)
    near = values[row, column] + (x - F(column)) * (values[row, right] - values[row, column])
    far = values[up, column] + (x - F(column)) * (values[up, right] - values[up, column])
    return near + (y - F(row)) * (far - near)


@compiled
def sample(maps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(map, point) values at finite, fractional positions. Beyond an edge, the edge's values hold."""
    out = np.empty((len(maps), rows.size), F)
    top, right = F(maps.shape[1] - 1), F(maps.shape[2] - 1)
    for layer in range(len(maps)):
        values = maps[layer]
        for at in range(rows.size):
            out[layer, at] = _bilinear(values, clip(rows[at], ZERO, top), clip(columns[at], ZERO, right))
    return out


def smooth(maps: np.ndarray, spread: CellSize) -> np.ndarray:
    """(map, row, column) values under a bell of σ = `spread` rows and columns, with 0 beyond the edges.

    The bell is two recursive filters each way, so its cost does not grow with its width.
    """
    decay = [
        F(1 + (2 - 2 * math.sqrt(1 + sigma**2)) / sigma**2) if sigma > 0.01 else ZERO for sigma in spread
    ]
    across = _smooth_rows(np.array(maps.transpose(0, 2, 1), F, order="C"), decay[1])
    return _smooth_rows(np.ascontiguousarray(across.transpose(0, 2, 1)), decay[0])


def smooth_known(maps: np.ndarray, spread: CellSize) -> np.ndarray:
    """As `smooth`, but the weighted mean of the values that are not NaN."""
    known = np.isfinite(maps)
    sums = smooth(np.concatenate([np.where(known, maps, ZERO), known]), spread)
    return sums[: len(maps)] / np.maximum(sums[len(maps) :], F(1e-12))


@compiled
def _smooth_rows(maps: np.ndarray, decay: np.float32) -> np.ndarray:
    """In place. Values too small to matter become 0, since denormal numbers are slow."""
    rows, gain = maps.shape[1], ONE - decay
    for values in maps:
        for _ in range(2):
            values[0] *= gain
            for row in range(1, rows):
                _mix(values[row], values[row - 1], decay)
            values[rows - 1] *= ONE / (ONE + decay)
            for row in range(rows - 2, -1, -1):
                _mix(values[row], values[row + 1], decay)
    return maps


@compiled
def _mix(row: np.ndarray, before: np.ndarray, decay: np.float32) -> None:
    for column in range(row.size):
        value = row[column] + decay * (before[column] - row[column])
        row[column] = value if abs(value) > F(1e-25) else ZERO
