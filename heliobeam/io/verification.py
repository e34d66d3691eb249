"""Scoring a folder's forecasts against what followed: the ground's measurements, or the later images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from heliobeam.io.output.forecast import read_forecast, read_maps
from heliobeam.io.progress import advance, progress
from heliobeam.models.forecaster import own_index
from heliobeam.schemas.elements import Maps
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.settings import FORECAST_STEP, LONGEST_FORECAST
from heliobeam.schemas.station import Station
from heliobeam.science.forecast_scores import LeadScores, LeadTally
from heliobeam.science.intervals import interval_means, is_near
from heliobeam.science.series import DEFAULT_MIN_MINUTES, station_hours
from heliobeam.science.sun import sun_vector
from heliobeam.science.validation import check_quality

_COLUMNS = ("ghi", "ghi_p10", "ghi_p90", "ghi_clear")
_HOURS_AT_HAND = LONGEST_FORECAST // 60 + 3


class Verification(NamedTuple):
    against: str  # "ground" or "images"
    step: int  # minutes
    forecasts: int
    by_lead: list[LeadScores]

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"by_lead": [scores.to_json() for scores in self.by_lead]}


@dataclass(frozen=True)
class Verifier:
    """Scores the intervals at whose middle the sun is within `max_zenith` degrees of overhead.

    Persistence keeps the clear-sky index of the image that a forecast was issued from.
    """

    folder: str
    manifest: Manifest
    max_zenith: float

    @property
    def step(self) -> int:
        return self.manifest.settings.get("step") or FORECAST_STEP

    def verify(
        self, issued: Sequence[int], stations: Sequence[Station], min_minutes: float = DEFAULT_MIN_MINUTES
    ) -> Verification:
        """The forecasts with these times of issue, against the stations if any serve, and else the images."""
        found = self._against_ground(issued, stations, min_minutes)
        return found if found.by_lead else self._against_images(issued)

    def _against_images(self, issued: Sequence[int]) -> Verification:
        """The outcome is the index of the later images, as a mean over the interval, under the clear sky."""
        starts, maps = np.arange(0, 3600, 60 * self.step), self._maps()

        def index(hour: int) -> np.ndarray:
            time, images = _images_around(hour, maps)
            means, distance = interval_means(time[:, None], images, starts, self.step)
            is_seen = is_near(distance, self.step) & (starts + 30 * self.step <= time.max(initial=0))[:, None]
            return np.where(is_seen, means, np.nan)

        return self._verify(issued, np.arange(self.manifest.region.size), index, maps, "images")

    def _against_ground(
        self, issued: Sequence[int], stations: Sequence[Station], min_minutes: float
    ) -> Verification:
        """Stations count if they are in the region, and measure GHI at least once in each interval."""
        region, period = self.manifest.region, (issued[0] // 3600, issued[-1] // 3600 + _HOURS_AT_HAND)
        usable = [one for one in stations if "ghi" in one.values and one.interval <= 60 * self.step]
        placed = {
            one: cell for one in usable if (cell := int(region.locate(one.latitude, one.longitude))) >= 0
        }
        if not placed:
            return Verification("ground", self.step, 0, [])
        measured = np.column_stack(
            [
                station_hours(check_quality(one).station, "ghi", period, min_minutes, self.step)
                for one in placed
            ]
        ).reshape(period[1] - period[0], -1, len(placed))
        cells = np.array(list(placed.values()))
        return self._verify(issued, cells, lambda hour: measured[hour - period[0]], self._maps(), "ground")

    def _maps(self) -> Callable[[int], Maps | None]:
        return lru_cache(_HOURS_AT_HAND)(lambda hour: read_maps(self.folder, self.manifest.tiling, hour))

    def _verify(
        self,
        issued: Sequence[int],
        cells: np.ndarray,
        outcomes: Callable[[int], np.ndarray],
        maps: Callable[[int], Maps | None],
        against: str,
    ) -> Verification:
        """`outcomes` gives an hour's (interval, cell): GHI from the ground, or the index from images."""
        region, length, tally, count = self.manifest.region, 60 * self.step, LeadTally(), 0

        @lru_cache(_HOURS_AT_HAND)
        def under_high_sun(hour: int) -> np.ndarray:
            middles = hour * 3600 + np.arange(length / 2, 3600, length)[:, None]
            is_high = sun_vector(middles, *region.centres(cells))[2] > np.cos(np.radians(self.max_zenith))
            return np.where(is_high, outcomes(hour), np.nan)

        with progress("Scoring forecasts", len(issued)):
            for moment in issued:
                advance(1)
                if (start := maps(moment // 3600)) is None or moment not in start.issues():
                    continue
                index = own_index(start)[start.issues()[moment], cells]
                forecast, count = read_forecast(self.folder, region, moment, _COLUMNS), count + 1
                for row, time in enumerate(forecast.time.tolist()):
                    ghi, low, high, clear = (forecast.columns[name][row, cells] for name in _COLUMNS)
                    outcome = under_high_sun(time // 3600)[time % 3600 // length]
                    lead = (time - moment + length // 2) // length * self.step
                    outcome = outcome * clear if against == "images" else outcome
                    tally.add(lead, outcome, index * clear, ghi, low, high)
        return Verification(against, self.step, count, tally.scores())


def _images_around(hour: int, maps: Callable[[int], Maps | None]) -> tuple[np.ndarray, np.ndarray]:
    """Those of an hour and the two beside it: seconds from its start, and the index as (image, cell)."""
    found = [one for near in (hour, hour + 1) if (one := maps(near))]
    if not found:
        return np.zeros(1), np.full((1, 1), np.nan, np.float32)
    time, rows = np.unique(np.concatenate([one.time for one in found]), return_index=True)
    return time - hour * 3600, np.concatenate([own_index(one) for one in found])[rows]
