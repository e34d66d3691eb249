"""Scores of forecasts by lead, beside persistence of the clear-sky index."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

_ROUNDING = 1 / 16  # W/m², to which a band is stored


class LeadScores(NamedTuple):
    """Of the GHI forecasts at one lead, in W/m². An error is the forecast less the outcome."""

    lead: int  # minutes from the issue to the interval's start, to the nearest step
    n: int
    mean: float  # of the outcomes
    mbe: float
    mae: float
    rmse: float
    persistence_rmse: float
    skill: float  # 1 - rmse / persistence_rmse; NaN if persistence has no error
    coverage: float  # the share of outcomes within the band

    def to_json(self) -> dict[str, float | None]:
        return {name: None if math.isnan(v) else round(v, 4) for name, v in self._asdict().items()}


class LeadTally:
    """Sums of errors, to which any number of forecasts can be added in little memory."""

    def __init__(self) -> None:
        self._sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(7))

    def add(
        self,
        lead: int,
        outcome: np.ndarray,
        persistence: np.ndarray,
        forecast: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> None:
        """Arrays of one shape, in W/m². Only places that have all of them count."""
        if (known := np.isfinite(outcome + persistence + forecast)).any():
            truth = outcome[known].astype(float)
            error, plain = forecast[known] - truth, persistence[known] - truth
            within = (truth >= low[known] - _ROUNDING) & (truth <= high[known] + _ROUNDING)
            terms = truth, error, np.abs(error), error**2, plain**2, within
            self._sums[lead] += [truth.size, *(term.sum() for term in terms)]

    def scores(self) -> list[LeadScores]:
        found = []
        for lead, sums in sorted(self._sums.items()):
            mean, mbe, mae, square, plain_square, coverage = (sums[1:] / sums[0]).tolist()
            rmse, plain = math.sqrt(square), math.sqrt(plain_square)
            skill = 1 - rmse / plain if plain > _ROUNDING else math.nan
            found.append(LeadScores(lead, int(sums[0]), mean, mbe, mae, rmse, plain, skill, coverage))
        return found
