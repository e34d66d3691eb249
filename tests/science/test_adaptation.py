"""Site adaptation recovers errors that were planted in a simulated year."""

import numpy as np
import pytest

from heliobeam.science import adaptation
from heliobeam.science.adaptation import Hours, Method, choose, fit


@pytest.fixture(scope="module")
def truth():
    """Eight hours a day for a year, half of them cloudless."""
    random = np.random.default_rng(0)
    hour = (np.arange(365)[:, None] * 24 + np.arange(8, 16)).ravel()
    sun = 0.3 + 0.6 * np.sin(np.pi * (hour % 24 - 7.5) / 8)
    index = np.where(random.random(hour.size) < 0.5, 1, random.uniform(0.15, 0.85, hour.size))
    return Hours(hour, index * 1000 * sun, 1000 * sun, sun)


def season(hours):
    return np.cos(2 * np.pi * hours.hour / 8766)


def test_a_seasonal_bias_is_removed(truth):
    biased = truth._replace(value=truth.value * (1.03 + 0.08 * season(truth)))
    found = choose(biased, truth.value)
    assert found.fit.method.harmonics and found.block_kind == "month"
    np.testing.assert_allclose(found.predicted, truth.value, rtol=0.01)


def test_an_error_in_the_clouds_leaves_cloudless_hours_alone(truth):
    biased = truth._replace(value=truth.value + 0.15 * (truth.clear - truth.value))
    np.testing.assert_allclose(choose(biased, truth.value).fit.apply(biased), truth.value, atol=4)


def test_an_error_in_the_clear_sky_corrects_the_clear_sky(truth):
    hazy = truth.value * 0.9 * (2 * truth.cos_zenith) ** 0.05
    found = choose(truth, hazy).fit
    np.testing.assert_allclose(found.clear_sky(truth), truth.clear * hazy / truth.value, rtol=0.01)


def test_quantile_mapping_is_chosen_for_a_bent_relation(truth):
    index = truth.value / truth.clear
    biased = truth._replace(value=truth.clear * (index + 0.08 * np.sin(2 * np.pi * (index - 0.15) / 0.85)))
    found = choose(biased, truth.value)
    assert found.fit.method.clouds == "quantile mapping"
    assert np.std(found.predicted - truth.value) < 0.2 * np.std(biased.value - truth.value)


@pytest.mark.parametrize("noise", [0, 20])
def test_a_series_that_is_right_is_left_alone(truth, noise):
    measured = truth.value + np.random.default_rng(1).normal(0, noise, truth.hour.size)
    assert choose(truth, measured).fit is None


def test_no_block_is_scored_by_a_fit_that_saw_it(truth):
    march = (truth.hour >= 59 * 24) & (truth.hour < 90 * 24)
    found = choose(truth, truth.value * np.where(march, 0.7, 0.9))
    np.testing.assert_allclose(found.predicted[march], 0.9 * truth.value[march], rtol=0.005)


def test_part_of_a_year_gets_no_seasonal_terms(truth):
    spring = truth.take(slice(0, 80 * 8))
    found = choose(spring._replace(value=spring.value * (1 + 0.2 * season(spring))), spring.value)
    assert found.fit.method.harmonics == 0 and found.block_kind == "week"
    assert adaptation.measured_share(spring.hour, truth.hour, truth.clear) == pytest.approx(90 / 365)


@pytest.mark.parametrize("clouds", ["regression", "quantile mapping"])
def test_a_fit_needs_no_cloudless_hour_and_makes_no_light_from_none(truth, clouds):
    dull = truth.take(truth.value < 0.6 * truth.clear)
    found = fit(Method(clouds, 0), dull, dull.value + 0.05 * dull.clear, np.zeros(dull.hour.size, bool))
    assert found.apply(dull).sum() == pytest.approx((dull.value + 0.05 * dull.clear).sum(), rel=0.005)
    assert not found.apply(dull._replace(value=0 * dull.value)).any()
