"""The lower bound of the SUNY models (Perez et al., 2002), in three parts.

- The mean of each cell's lowest values in a sliding window.
- The secondary normalisation: how geometry alone brightens a cloudless pixel.
- The specular table (section 3.1): each cell's ground brightness by month and hour. The paper gives its
  purpose and shape; how it is learned is ours. An entry is the hour's relative minimum over the month's
  lower bound, and multiplies the secondary normalisation. NaN stands for too little history.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from heliobeam.models.base import EMPTY, ModelState, pack
from heliobeam.models.scan_geometry import ScanGeometry
from heliobeam.science.kernels import compiled


@compiled  # even a site's run calls it too often for Python
def insert(lowest: np.ndarray, rows: np.ndarray) -> None:
    """Merge rows into each cell's sorted lowest values, with no branch, so that cells go side by side."""
    carried = np.empty(rows.shape[1], rows.dtype)
    for row in range(rows.shape[0]):
        for cell in range(carried.size):
            carried[cell] = rows[row, cell]
        for rank in range(lowest.shape[0]):
            kept = lowest[rank]
            for cell in range(carried.size):
                low, high = min(kept[cell], carried[cell]), max(kept[cell], carried[cell])
                kept[cell], carried[cell] = low, high


def mean_of_lowest(
    state: ModelState, hour: int, values: np.ndarray, most: int, one_in: int, days: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Record an hour's values, and average the lowest in the window.

    Parameters
    ----------
    hour
        Hours since 1970.
    values : (cell,)
        Normalised albedo, or NaN.
    most, one_in
        The `most` lowest are averaged, but no more than one in `one_in`, lest clouds be averaged in.
    days : scalar or (cell,), optional
        A shorter window than the history's.

    Returns
    -------
    mean, count : (cell,)
        The mean, and the number of values in the window.

    References
    ----------
    Perez et al. (2002), Solar Energy 73(5), 307-317.
    """
    history = state.history
    lowest, count = state.array("lowest", EMPTY, most, np.uint16), state.array("count", 0, dtype=np.int32)
    if state.once("lowest_day", hour // 24):
        lowest[:], count[:] = EMPTY, 0
        for ring in history.rings.values():
            rows = ring if days is None else np.where(history.ages(hour)[:, None] < days, ring, EMPTY)
            insert(lowest, rows)
            count += (rows != EMPTY).sum(axis=0, dtype=np.int32)
    stored = history.record(hour, values)
    insert(lowest, stored[None])
    count += stored != EMPTY
    taken = np.minimum(-(-count // one_in), most)
    total = (lowest * (np.arange(most)[:, None] < taken)).sum(axis=0, dtype=np.int32)
    return total.astype(np.float32) * history.unit / np.maximum(taken, 1).astype(np.float32), count


def reset(state: ModelState, cells: np.ndarray) -> None:
    """Drop the history of some cells, so that their lower bound is learned anew, as after a snowfall."""
    state.history.forget(cells)
    state.once("lowest_day", -1)


# The secondary normalisation

_HOT_SPOT_GAIN = 0.35
_HOT_SPOT_WIDTH = np.float32(np.radians(35))


def airmass_term(cos_zenith: np.ndarray) -> np.ndarray:
    """The brightening of a cloudless pixel under a low sun: 2.283 h^-0.26 exp(0.004 h).

    The sun's elevation h, from `cos_zenith` of any shape, is held to 1.5-65°. At 65° the term is 1.
    """
    elevation = np.clip(np.degrees(np.arcsin(np.minimum(cos_zenith, 1))), 1.5, 65)
    return 2.283 * np.exp(0.004 * elevation - 0.26 * np.log(elevation))


def hot_spot_term(cos_phase: np.ndarray) -> np.ndarray:
    """Ours, since the paper's is unpublished: ground hides its shadows as the sun nears the line of sight."""
    return 1 + _HOT_SPOT_GAIN * np.exp(np.arccos(np.maximum(cos_phase, -1)) / -_HOT_SPOT_WIDTH)


def generic_term(scans: ScanGeometry) -> np.ndarray:
    """The whole secondary normalisation, (scan, cell)."""
    return airmass_term(scans.cos_zenith) * hot_spot_term(scans.cos_phase)


# The specular table

HOURS = 18
_FIRST_HOUR = 3  # of the cell's nominal time zone
_KEPT = 5  # lowest days of each hour
_FEWEST_DAYS = 10
_LIMITS = (0.4, 2.5)


def new_minima(cells: int) -> np.ndarray:
    """Empty minima, (_KEPT + 1, hour × cell): the lowest values in order, then the count of days."""
    minima = np.full((_KEPT + 1, HOURS * cells), EMPTY)
    minima[_KEPT] = 0
    return minima


def add_hour(minima: np.ndarray, scans: ScanGeometry) -> None:
    """Add an hour's normalised albedo to a month's minima, in place."""
    row, cells = _row(scans), scans.site.longitude.size
    stored = pack(scans.mean(scans.albedo / generic_term(scans)))
    wanted = np.flatnonzero((row >= 0) & (row < HOURS) & (stored != EMPTY))
    columns = row[wanted] * cells + wanted
    lowest = np.ascontiguousarray(minima[:_KEPT, columns])
    insert(lowest, stored[None, wanted].copy())
    minima[:_KEPT, columns] = lowest
    minima[_KEPT, columns] += 1


def merged(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The minima of several parts of a month, as one."""
    minima = parts[0].copy()
    for other in parts[1:]:
        insert(minima[:_KEPT], other[:_KEPT].copy())
        minima[_KEPT] += other[_KEPT]
    return minima


def table(years: Sequence[np.ndarray]) -> np.ndarray:
    """The (hour, cell) factors of a month: the mean over the years that have enough days."""
    factors = [_factors(minima) for minima in years]
    known = sum(np.isfinite(year).astype(np.float32) for year in factors)
    return sum(np.nan_to_num(year) for year in factors) / np.where(known > 0, known, np.float32(np.nan))


def _factors(minima: np.ndarray) -> np.ndarray:
    """Each hour's low level over the median hour's. The lowest day is passed over, as a likely shadow."""
    level = minima[1:_KEPT].sum(axis=0, dtype=np.int32).astype(np.float32)
    level = np.where(minima[_KEPT] >= _FEWEST_DAYS, level, np.float32(np.nan)).reshape(HOURS, -1)
    middle = np.isfinite(level).sum(axis=0, keepdims=True) // 2
    typical = np.take_along_axis(np.sort(level, axis=0), middle, axis=0)
    return np.clip(level / np.maximum(typical, 1), *_LIMITS)


def factor(scans: ScanGeometry) -> np.ndarray:
    """The table at each scan's time, between the hours; 1 where it is unknown."""
    if scans.specular is None:
        return np.ones(1, np.float32)
    row = _row(scans)
    rows = np.clip(row + np.arange(-1, 2)[:, None], 0, HOURS - 1)
    before, now, after = np.take_along_axis(scans.specular, rows, axis=0)
    return between_hours(scans, before, np.where(np.isnan(now), np.float32(1), now), after)


def between_hours(scans: ScanGeometry, before: np.ndarray, now: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Hourly values at each scan's time. Each is taken to stand at the mean time of its hour's scans."""
    if len(scans.albedo) == 1:
        return now[None]
    offset = scans.offset - scans.mean(scans.offset)
    step = np.where(offset < 0, now - before, after - now)
    change = step * offset
    return now + np.where(np.isnan(change), np.float32(0), change)


def _row(scans: ScanGeometry) -> np.ndarray:
    """Each cell's row in the table: its local hour, from _FIRST_HOUR."""
    return (scans.hour + np.rint(scans.site.longitude / 15).astype(int)) % 24 - _FIRST_HOUR
