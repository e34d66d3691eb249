"""Sub-hourly rows: they follow the scans, keep their hours' means, and say where no scan was near."""

from dataclasses import replace

import numpy as np
import pytest

from heliobeam import Flag
from heliobeam.models import MODEL_NAMES
from heliobeam.schemas.elements import IRRADIANCE
from heliobeam.schemas.region import Grid, Sites
from heliobeam.schemas.time import parse_hour
from heliobeam.science.intervals import interval_means, with_mean
from tests.support.engine import estimate, painted
from tests.support.scenes import Scene, scene_scans

SITE, NOON = Sites((40.0,), (-112.0,)), parse_hour("2024-06-01T19")
EVERY_5_MINUTES = tuple(range(150, 3600, 300))


@pytest.fixture(scope="module")
def scene():
    scene = Scene(days=2, snow_day=1, cloudiness=1, bbox=(-114.2, 40.5, -113.7, 40.8))
    grid = Grid.covering(scene.bbox, 0.1)
    hours, rng = scene_scans(scene, grid, 6, infrared=True), np.random.default_rng(4)
    for scans in hours:
        scans.reflectance[rng.random(scans.reflectance.shape) < 0.3] = np.nan
    hours[36].reflectance[:] = np.nan
    return grid, hours


def test_interval_means_are_those_of_the_line_through_the_scans():
    rng = np.random.default_rng(1)
    seconds = np.sort(rng.integers(-900, 4000, (14, 30)), axis=0).astype("f4")
    values = np.where(rng.random(seconds.shape) < 0.4, np.nan, rng.random(seconds.shape)).astype("f4")
    values[:, 0], values[1:, 1], values[0, 1] = np.nan, np.nan, 0.5
    starts = np.arange(-1200, 4800, 600)
    means, distance = interval_means(seconds, values, starts, 10)
    assert np.isnan(means[:, 0]).all() and np.isnan(distance[:, 0]).all()
    for cell in range(1, 30):
        time, value = (array[np.isfinite(values[:, cell]), cell] for array in (seconds, values))
        line = np.interp(starts[:, None] + np.arange(600) + 0.5, time, value)
        assert means[:, cell] == pytest.approx(line.mean(axis=1), abs=1e-4)
        assert (distance[:, cell] == np.abs(starts[:, None] + 300 - time).min(axis=1)).all()


def test_a_mean_is_reached_within_the_limits_and_by_the_uncertain_intervals_first():
    rng = np.random.default_rng(2)
    clear, mean = rng.uniform(500, 900, (12, 200)).astype("f4"), rng.uniform(0, 550, 200).astype("f4")
    moved = with_mean(clear * rng.choice([0, 0.3, 1], clear.shape), mean, clear, 1.1 * clear)
    assert moved.mean(axis=0) == pytest.approx(mean, abs=0.01)
    assert (moved >= 0).all() and (moved <= 1.1001 * clear).all()
    values, clear = np.array([[0], [400], [800]], "f4"), np.full((3, 1), 800)
    assert with_mean(values, np.array([430]), clear, clear).ravel() == pytest.approx([0, 490, 800])


@pytest.mark.parametrize("name, step", list(zip(MODEL_NAMES, (5, 10, 15, 20, 30, 5), strict=True)))
def test_the_hourly_means_are_the_hours_which_the_step_leaves_alone(scene, name, step):
    hourly, intervals = (estimate(name, *scene, step=step, table=t) for t in ("hourly", "subhourly"))
    for column, values in estimate(name, *scene, table="hourly").items():
        assert np.array_equal(values, hourly[column], equal_nan=True)
    by_hour = {column: v.reshape(len(hourly["ghi"]), 60 // step, -1) for column, v in intervals.items()}
    for column in IRRADIANCE:
        means = np.nan_to_num(by_hour[column]).mean(axis=1)
        assert means == pytest.approx(np.nan_to_num(hourly[column]), abs=0.05)
    assert np.array_equal(np.isnan(intervals["ghi"]), intervals["flags"] & Flag.NO_IMAGE > 0)
    assert np.isnan(by_hour["ghi"][36]).all() and np.nanmin([intervals[c] for c in IRRADIANCE]) >= 0
    assert not intervals["ghi"][intervals["flags"] & Flag.NIGHT > 0].any()
    for flag in (Flag.SNOW, Flag.WARMING_UP):
        assert (by_hour["flags"] & flag == hourly["flags"][:, None] & flag).all()
        assert (hourly["flags"] & flag).any()


def test_the_rows_are_the_same_for_any_tile_size_and_span_of_files(scene, monkeypatch):
    whole = estimate("adaptive", *scene, step=10, table="subhourly")
    monkeypatch.setattr("heliobeam.schemas.elements._MOST_CELLS_IN_SUBHOURLY_DAY_FILES", 0)
    for column, values in estimate("adaptive", *scene, step=10, table="subhourly", tile_size=2).items():
        assert np.array_equal(values, whole[column], equal_nan=True), column


def test_a_passing_cloud_dims_its_own_minutes():
    albedo = np.full((3, 12, 1), 0.15)
    albedo[1, 4:7] = 0.8
    rows = estimate(
        "heliosat", SITE, painted(SITE, NOON - 1, albedo, seconds=EVERY_5_MINUTES), step=5, table="subhourly"
    )
    index = (rows["ghi"] / rows["ghi_clear"])[12:24, 0]
    assert (index[4:7] < 0.4).all() and (np.delete(index, [4, 5, 6]) > 0.85).all()
    assert rows["dni"][17] < 20 and rows["dni"][13] > 0.8 * rows["dni_clear"][13]
    assert not (rows["flags"] & Flag.FILLED).any()


def test_intervals_in_an_outage_are_flagged():
    hours = painted(SITE, NOON - 1, np.full((3, 12, 1), 0.15), seconds=EVERY_5_MINUTES)
    kept = [0, 1, 2, 9, 10, 11]
    hours[1] = replace(hours[1], seconds=hours[1].seconds[kept], reflectance=hours[1].reflectance[kept])
    rows = estimate("adaptive", SITE, hours, step=5, table="subhourly")
    assert np.flatnonzero(rows["flags"] & Flag.FILLED).tolist() == [16, 17, 18, 19]
    assert rows["ghi"] == pytest.approx(rows["ghi_clear"], rel=0.05)
