"""Exceedance values and the parts of Sandia's method, against textbook formulas and brute force."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy.assessment import share_above_p90
from heliobeam.science.resource import Exceedance
from heliobeam.science.typical_year import balance, candidate_years, finkelstein_schafer, smooth_joins

ANNUAL = [1710.0, 1820.0, 1655.0, 1790.0, 1745.0, 1768.0]
GHI, TEMPERATURE = ("ghi", "mean"), ("temp_air", "mean")


def test_without_a_model_error_p90_is_students_prediction_limit():
    found, (mean, spread, n) = Exceedance.of(ANNUAL, 0, 0.04), (np.mean(ANNUAL), np.std(ANNUAL, ddof=1), 6)
    assert found.value(50) == pytest.approx(mean)
    assert found.value(90) == pytest.approx(stats.t.ppf(0.1, n - 1, mean, spread * np.sqrt(1 + 1 / n)))
    assert found.value(99, long_term=True) == pytest.approx(
        stats.t.ppf(0.01, n - 1, mean, spread / np.sqrt(n))
    )


def test_identical_years_leave_only_the_model_error():
    assert Exceedance.of([2000.0] * 8, 0.05, 0.04).value(90) == pytest.approx(stats.norm.ppf(0.1, 2000, 100))
    assert Exceedance.of([2000.0] * 8, 0, 0.04).value(99) == 2000


def test_a_short_record_leans_on_the_usual_variability():
    assert Exceedance.of([2000.0], 0, 0.04).variability == pytest.approx(0.04)
    assert Exceedance.of([2000.0, 2000.0], 0, 0.04).variability == pytest.approx(0.04 * np.sqrt(3 / 4))


@pytest.mark.parametrize(("years", "variability", "model"), [(5, 0.06, 0.02), (20, 0.02, 0.04)])
def test_a_further_year_exceeds_p90_nine_times_in_ten(years, variability, model):
    assert 0.87 < share_above_p90(years, variability, model, trials=2000) < 0.93


def test_finkelstein_schafer_is_the_mean_gap_between_two_cumulative_distributions():
    every = np.random.default_rng(0).integers(0, 40, 300)
    gaps = [abs(np.mean(every[:30] <= value) - np.mean(every <= value)) for value in every[:30]]
    assert finkelstein_schafer(every[:30], every) == pytest.approx(np.mean(gaps))


def months(shifts, key=GHI):
    days = np.tile([1.0, 2, 8, 7, 5, 6, 4, 3, 9, 5], 3) + np.linspace(0, 0.1, 30)
    return {year: {GHI: days} | {key: days + shift} for year, shift in enumerate(shifts, 2000)}


def test_the_candidates_are_the_five_months_nearest_the_long_term():
    found = months([-3, 0.4, 3, -0.4, 0, 0.8, -0.8])
    assert sorted(candidate_years(found, list(found))) == [2001, 2003, 2004, 2005, 2006]


def test_temperature_counts_in_the_choice():
    found = months([-9, 0.4, 9, -0.4, 0, 0.8, -0.8], TEMPERATURE)
    assert {2000, 2002}.isdisjoint(candidate_years(found, list(found)))


def test_months_with_the_longest_run_or_the_most_runs_go_last():
    dull, bright = np.linspace(1, 2, 10), np.linspace(5, 6, 20)
    found = {
        year: {GHI: np.insert(bright, np.repeat(np.arange(runs) * 2, 10 // runs), dull)}
        for year, runs in {2000: 1, 2001: 10, 2002: 5}.items()
    }
    assert candidate_years(found, list(found)) == [2002, 2000, 2001]


def test_balance_changes_nothing_within_tolerance_and_little_beyond():
    excess = [np.array([[3.0], [-1.0], [9.0]]), np.array([[1.0], [-6.0]]), np.array([[0.5], [2.0]])]
    assert balance(excess, np.array([5.0])) == [0, 0, 0]
    assert balance(excess, np.array([1.0])) == [1, 0, 0]
    best = min(abs(sum(choice)) for choice in product(*(month[:, 0] for month in excess)))
    chosen = balance(excess, np.array([1e-3]))
    assert abs(sum(month[at, 0] for month, at in zip(excess, chosen, strict=True))) == best


def test_a_join_is_smoothed_for_six_hours_on_each_side():
    step = np.repeat([0.0, 12.0], 24)
    found = smooth_joins({"temp_air": step, "temp_dew": np.repeat([0.0, 12.5], 24), "ghi": step}, [24])
    assert list(found["temp_air"][17:31]) == pytest.approx([0, *np.arange(0.5, 12), 12])
    assert (found["temp_dew"] <= found["temp_air"])[:30].all() and (found["ghi"] == step).all()
