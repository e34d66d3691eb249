"""The analysis and its cross-validation against the paper's equations, written out with whole matrices."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest

from heliobeam.schemas.interpolation import COVARIANCES, KERNELS, Parameters
from heliobeam.schemas.region import Grid
from heliobeam.science.interpolation import analysis, tuning
from heliobeam.science.interpolation.analysis import Case, Setting, analyse
from heliobeam.science.interpolation.covariance import anomalies, distance, kilometres, precision
from heliobeam.science.interpolation.statistics import Statistics
from tests.support.assimilation import seconds
from tests.support.memory import peak_bytes

GRID = Grid(32.0, -111.0, 0.02, 7, 9)
NOON = seconds("2024-05-01T19:00")
LENGTHS = {"cloudiness": 0.3, "spatial": 6.0, "empirical": 1.0}


def small_case(seed, grid=GRID, sensors=9):
    """Two of the sensors share a pixel."""
    rng = np.random.default_rng(seed)
    history = rng.uniform(0.3, 1, (25, grid.size))
    statistics = Statistics(
        rng.uniform(2e-4, 8e-4, grid.size), rng.uniform(0.1, 0.2, grid.size), anomalies(history)
    )
    cells = rng.choice(grid.size, sensors, replace=False)
    cells[-1] = cells[0]
    setting = Setting(grid, statistics, cells, rng.uniform(0.001, 0.004, sensors))
    background = rng.uniform(0.6, 1, grid.size)
    case = Case(
        NOON, background, rng.uniform(0.1, 0.8, grid.size), background[cells] + rng.normal(0, 0.08, sensors)
    )
    return setting, case, history


def dense(setting, case, history, parameters):
    """x_a and the diagonal of its covariance."""
    if parameters.covariance == "spatial":
        sphere = pyproj.Transformer.from_pipeline(f"+proj=cart +R={111.195 * 180 / np.pi}")
        xyz = np.transpose(sphere.transform(GRID.longitude, GRID.latitude, np.zeros(GRID.size)))
        r = np.linalg.norm(xyz[:, None] - xyz, axis=-1)
    else:
        z = case.albedo - setting.statistics.clear_albedo
        r = np.abs(z[:, None] - z)
    length = parameters.length
    c = {
        "linear": np.where(r < length, 1 - r / length, 0),
        "exponential": np.exp(-r / length),
        "squared-exponential": np.exp(-(r**2) / length**2),
    }[parameters.kernel]
    root = np.diag(np.sqrt((1 if case.clear else parameters.scale) * setting.statistics.clear_variance))
    p = np.cov(history.T) if parameters.covariance == "empirical" else root @ c @ root
    h = np.eye(GRID.size)[setting.sensor_cells]
    w = p @ h.T @ np.linalg.inv(np.diag(setting.sensor_variance) + h @ p @ h.T)
    return case.background + w @ (case.observed - h @ case.background), np.diag(p - w @ h @ p)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("seed", "clear"), [(0, False), (1, False), (2, True)])
def test_agrees_with_the_dense_equations(covariance, kernel, seed, clear):
    setting, case, history = small_case(seed)
    case, parameters = replace(case, clear=clear), Parameters(covariance, kernel, LENGTHS[covariance], 30.0)
    index, variance = dense(setting, case, history, parameters)
    found = analyse(setting, case, parameters)
    assert np.abs(index - case.background).max() > 0.005
    np.testing.assert_allclose(found.clearsky_index, index, rtol=0, atol=1e-11)
    np.testing.assert_allclose(found.error_variance, variance, rtol=0, atol=1e-11)


def test_distances_are_geodesic_and_cross_the_antimeridian():
    latitude, longitude = np.array([52.0, 52.3, 51.8]), np.array([179.7, -179.6, 179.9])
    found = distance(*[kilometres(latitude, longitude)] * 2)[0, 1:]
    expected = pyproj.Geod(ellps="WGS84").inv([179.7] * 2, [52.0] * 2, longitude[1:], latitude[1:])[2] / 1000
    np.testing.assert_allclose(found, expected, rtol=0.004)


def test_an_indefinite_linear_kernel_gives_bounded_weights():
    row, column = np.divmod(np.arange(100.0), 10)
    correlation = np.maximum(1 - np.hypot(row[:, None] - row, column[:, None] - column) / np.sqrt(2), 0)
    lowest = np.linalg.eigvalsh(correlation)[0]
    assert lowest < -0.05
    noise = np.full(100, 0.001)
    between = correlation * 0.001 / -lowest  # makes R + H P Hᵀ singular
    assert np.linalg.cond(between + np.diag(noise)) > 1e12
    values = np.linalg.eigvalsh(precision(between, noise)[0])
    assert 0 < values.min() < values.max() <= 2 / 0.001


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_memory_stays_far_below_a_pixel_by_pixel_matrix(covariance):
    setting, case, _ = small_case(0, Grid(31.0, -112.0, 0.01, 200, 200), 22)
    peak = peak_bytes(analyse, setting, replace(case, satellite_longitude=-137.0), Parameters(covariance))
    assert peak < 40_000**2 * 8 / 100


def test_the_size_of_the_blocks_changes_nothing(monkeypatch):
    setting, case, _ = small_case(3)
    case, parameters = replace(case, satellite_longitude=-137.0), Parameters("cloudiness", scale=30)
    whole = analyse(setting, case, parameters)
    monkeypatch.setattr(analysis, "_BLOCK_ELEMENTS", 50)
    np.testing.assert_allclose(analyse(setting, case, parameters).clearsky_index, whole.clearsky_index)


@pytest.mark.parametrize("change", [{"observed": np.full(9, np.nan)}, {"time": seconds("2024-05-01T14:00")}])
def test_without_sensors_or_a_high_sun_the_background_comes_back(change):
    setting, case, _ = small_case(0)
    found = analyse(
        setting, replace(case, satellite_longitude=-137.0, **change), Parameters("spatial", scale=30)
    )
    assert np.array_equal(found.clearsky_index, case.background)
    assert not found.assimilated.any()
    np.testing.assert_allclose(found.error_variance, 30 * setting.statistics.clear_variance)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_gaps_in_the_image_neither_spread_nor_fill(covariance):
    setting, case, _ = small_case(0)
    gaps = np.isin(np.arange(GRID.size), [setting.sensor_cells[1], 20, 21, 22, 29, 30, 31])
    case = replace(case, background=np.where(gaps, np.nan, case.background), satellite_longitude=-137.0)
    found = analyse(setting, case, Parameters(covariance, scale=30))
    assert np.array_equal(np.isnan(found.clearsky_index), gaps)
    assert np.array_equal(found.assimilated, ~gaps)


@pytest.mark.parametrize("sensors", [4, 14])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_cross_validation_is_the_analysis_without_each_fold(covariance, sensors):
    """The height too is chosen without the fold."""
    setting, case, _ = small_case(4, Grid(32.0, -111.0, 0.02, 20, 20), sensors)
    case, folds = replace(case, satellite_longitude=-137.0), tuning.assign_folds(sensors)
    search = tuning.Search(covariance, KERNELS[1:], (0.3, 6.0), (3.0, 50.0))
    sums = tuning.cross_validate(setting, case, search, folds)
    for fold, kernel, length, scale in np.ndindex(min(sensors, 6), *search.shape):
        parameters = Parameters(
            covariance, search.kernels[kernel], search.lengths[length], search.scales[scale]
        )
        without = replace(case, observed=np.where(folds == fold, np.nan, case.observed))
        errors = (analyse(setting, without, parameters).clearsky_index[setting.sensor_cells] - case.observed)[
            folds == fold
        ]
        expected = [errors.size, errors.sum(), np.abs(errors).sum(), (errors**2).sum()]
        np.testing.assert_allclose(sums[fold, kernel, length, scale], expected, atol=1e-9)


def test_tuning_recovers_the_length_and_scale_of_simulated_errors():
    rng, (setting, case, _) = np.random.default_rng(0), small_case(0, Grid(32.0, -111.0, 0.02, 20, 20), 22)
    at, search = setting.positions[setting.sensor_cells], tuning.full_search("spatial", setting)
    root = np.sqrt(search.scales[5] * setting.statistics.clear_variance[setting.sensor_cells])
    truth = root[:, None] * np.exp(-((distance(at, at) / search.lengths[4]) ** 2)) * root
    errors = rng.multivariate_normal(np.zeros(22), truth + np.diag(setting.sensor_variance), 60)
    cases = (replace(case, observed=case.background[setting.sensor_cells] + error) for error in errors)
    sums = sum(tuning.cross_validate(setting, one, search, tuning.assign_folds(22)) for one in cases)
    best = tuning.best_parameters(search, sums, setting)
    assert (best.kernel, best.length) == ("squared-exponential", search.lengths[4])
    assert best.scale in search.scales[4:7]


def test_a_saved_scale_keeps_its_error_variance_under_another_clear_variance():
    setting, _, _ = small_case(0)
    scale = setting.scale(Parameters("spatial", scale=100, clear_variance=2e-4))
    assert scale * setting.statistics.clear_variance.mean() == pytest.approx(0.02)
