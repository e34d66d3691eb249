"""Completing an hourly series: the columns that it lacks, and the gaps in them. Arrays are (hour, cell)."""

from dataclasses import replace

import numpy as np

from heliobeam.schemas.flags import Flag
from heliobeam.science.separation import close, split_ghi
from heliobeam.science.series import Columns
from heliobeam.science.sky import Sky

REACH = 7 * 24  # hours; a gap is filled only from values this near
_CORRELATION_TIME = 12.0  # hours in which the index's departure from its mean falls to 1/e
_LEAST_CLEAR = 30.0  # W/m²; under a lower sun the index is mostly noise
_MOST_INDEX = 1.2
_LEAST_ENERGY = 2000.0  # Wh/m² a cell; less, as in a polar winter or a few hours, says nothing of a clock
_LEAST_DAY, _DARKEST_DAY = 300.0, 0.001  # Wh/m², and a share of what was expected


def complete(given: Columns, sky: Sky) -> Columns:
    """Every output column from GHI, DNI or both, and perhaps their clear sky. DNI alone leaves GHI NaN."""
    night = sky.lit == 0
    clear = {name: _own_or(given.get(name), getattr(sky, name), night) for name in ("ghi_clear", "dni_clear")}
    nothing = np.full(night.shape, np.nan, np.float32)
    ghi, dni = (np.where(night, np.float32(0), given.get(name, nothing)) for name in ("ghi", "dni"))
    if "dni" in given:
        dhi = np.maximum(ghi - dni * sky.cos_beam, 0)
    else:
        dni, dhi = split_ghi(ghi, replace(sky, **clear))
    flags = night * np.uint16(Flag.NIGHT) | np.isnan(dni) * np.uint16(Flag.NO_IMAGE)
    if "ghi" in given:
        flags |= np.isnan(ghi) * np.uint16(Flag.NO_IMAGE)
    return {"ghi": ghi, "dni": dni, "dhi": dhi, **clear, "cloud_index": nothing, "flags": flags}


def night_share(values: np.ndarray, night: np.ndarray) -> float:
    """The share of a series' energy, in Wh/m² a sample, that falls while the sun is down."""
    total = float(np.nansum(values))
    return float(np.nansum(values[night])) / total if total > _LEAST_ENERGY * values.shape[1] else 0.0


def dark_days(day: np.ndarray, ghi: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Which hours lie in a day with no light at all, where some was `expected`: a gap written as zeros.

    Arrays are flat, and `day` numbers each hour's day. Even the thickest cloud lets a few per cent through.
    """
    which, known = np.unique(day, return_inverse=True)[1], ~np.isnan(ghi)
    seen, due = (np.bincount(which, np.where(known, values, 0)) for values in (ghi, expected))
    return ((due > _LEAST_DAY) & (seen < _DARKEST_DAY * due))[which]


def _own_or(own: np.ndarray | None, modelled: np.ndarray, night: np.ndarray) -> np.ndarray:
    return modelled if own is None else np.where(np.isnan(own) | night, modelled, own)


def fill_gaps(columns: dict[str, np.ndarray], sky: Sky) -> dict[str, np.ndarray]:
    """The columns with GHI, DNI and DHI filled where they can be, and flagged. No known value changes.

    The method is ours. Across a short gap the clear-sky index runs nearly straight from side to side.
    In a long one it settles to the mean of the days around, as a first-order autoregressive series would.
    """
    clear = {
        n: np.where(np.isnan(columns[n]), getattr(sky, n), columns[n]) for n in ("ghi_clear", "dni_clear")
    }
    sky = replace(sky, **clear)
    ghi = _through_index(columns["ghi"], sky.ghi_clear)
    dni = _first_known(columns["dni"], split_ghi(ghi, sky)[0], _through_index(columns["dni"], sky.dni_clear))
    dhi = _first_known(columns["dhi"], close(ghi, dni, sky)[1])
    values = {"ghi": ghi, "dni": dni, "dhi": dhi}
    filled = np.any([np.isnan(columns[name]) & ~np.isnan(values[name]) for name in values], axis=0)
    return columns | clear | values | {"flags": columns["flags"] | filled * np.uint16(Flag.FILLED)}


def _through_index(values: np.ndarray, clear: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values) & (clear >= _LEAST_CLEAR)
    total, possible = (_sum_around(np.where(known, v, 0)) for v in (values, clear))
    mean = total / np.where(possible > 1, possible, np.nan)
    index = np.where(known, values, 0) / np.maximum(clear, _LEAST_CLEAR)
    (earlier, a), (later, b) = (
        _last_known(index, known),
        (v[::-1] for v in _last_known(index[::-1], known[::-1])),
    )
    # The expected value between two points of an Ornstein-Uhlenbeck process.
    pull = a * (1 - b**2) * (earlier - mean) + b * (1 - a**2) * (later - mean)
    estimate = np.clip(mean + pull / np.maximum(1 - (a * b) ** 2, 1e-9), 0, _MOST_INDEX)
    return _first_known(values, np.where(clear > 0, estimate * clear, 0).astype(np.float32))


def _last_known(index: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latest known index at each hour, and its correlation with that hour's."""
    hours = np.arange(len(index))[:, None]
    last = np.maximum.accumulate(np.where(known, hours, -REACH - 1), axis=0)
    correlation = np.where(hours - last <= REACH, np.exp((last - hours) / _CORRELATION_TIME), 0)
    return np.take_along_axis(index, np.maximum(last, 0), axis=0), correlation


def _sum_around(values: np.ndarray) -> np.ndarray:
    running = np.cumsum(np.pad(values, ((REACH + 1, REACH), (0, 0))), axis=0, dtype=np.float64)
    return running[2 * REACH + 1 :] - running[: len(values)]


def _first_known(values: np.ndarray, *others: np.ndarray) -> np.ndarray:
    for other in others:
        values = np.where(np.isnan(values), other, values)
    return values
