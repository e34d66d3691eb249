"""Series of interval means at one place, and their pairing with estimates.

The place may be a ground station, a sensor, or another provider's cell.
"""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Station:
    """Times ascend and never repeat. Values are float64, NaN where missing, in W/m², °C, m/s, Pa and %."""

    name: str
    latitude: float
    longitude: float
    time: np.ndarray  # float64 seconds since 1970, at the start of each interval
    interval: float  # seconds
    values: dict[str, np.ndarray]  # by pvlib's names, such as ghi; power keeps the file's unit
    source: str

    def take(self, rows: np.ndarray) -> "Station":
        return replace(self, time=self.time[rows], values={n: v[rows] for n, v in self.values.items()})


def position_name(latitude: float, longitude: float) -> str:
    """What a place without a name is called."""
    return f"{round(latitude, 5)},{round(longitude, 5)}"


def time_step(times: list[np.ndarray]) -> float | None:
    """The commonest gap within some ascending series, to the second, or the least of those that tie."""
    gaps = np.round(np.concatenate([np.diff(time) for time in times]))
    steps, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return float(steps[counts.argmax()]) if steps.size else None


@dataclass(frozen=True, eq=False)
class Pairs:
    """One component on the hours that the ground and every input with that component have. W/m²."""

    station: np.ndarray  # positions in Comparison.stations
    hour: np.ndarray
    measured: np.ndarray
    estimated: dict[int, np.ndarray]  # by position in Comparison.inputs


@dataclass(frozen=True, eq=False)
class Comparison:
    inputs: tuple[str, ...]
    models: tuple[str, ...]  # "" for another provider's
    stations: tuple[Station, ...]
    pairs: dict[str, Pairs]  # of those among ghi, dni and dhi that have any
    max_zenith: float
    counts: dict[str, int]  # of readings that were left out
    warnings: tuple[str, ...]
    step: int = 60  # minutes; under 60, a pair is an interval, and its `hour` the one that holds it
