"""Forecasts beat persistence on real images and in simulation, and their band holds."""

import pytest

from benchmarks.accuracy.forecasts import REGIONS, meteosat_scores, simulated_scores

pytestmark = pytest.mark.slow


def test_skill_and_band_on_two_hours_of_meteosat(data, tmp_path):
    scores = meteosat_scores(data, REGIONS["Britain and Ireland"], tmp_path)
    assert (scores.skill[[15, 30, 60]] >= [0.33, 0.33, 0.30]).all()
    assert scores.coverage.between(0.72, 0.90).all()


def test_skill_against_the_simulated_truth_is_positive_at_every_lead(tmp_path):
    scores = simulated_scores(tmp_path, days=3)
    assert scores.index.max() > 180 and (scores.skill > 0).all()
