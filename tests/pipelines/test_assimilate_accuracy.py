"""The whole command, scored at sensors that it never saw."""

import numpy as np
import pandas as pd
import pytest

import heliobeam
from heliobeam.schemas.region import Grid
from heliobeam.science.interpolation.analysis import Case, Setting, analyse
from heliobeam.science.interpolation.statistics import background_statistics
from heliobeam.science.interpolation.tuning import default_parameters
from heliobeam.simulation.scene import Scene
from heliobeam.simulation.scene_files import write_sensors as write_scene_sensors
from tests.support.assimilation import (
    clear_sky,
    pyranometer,
    read_maps,
    seconds,
    write_background,
    write_sensors,
)
from tests.support.cloud_field import CITY, SATELLITE, cloud_windows, cloudy_image
from tests.support.scenes import scene_files

pytestmark = pytest.mark.slow
FIELD = Grid(51.517, 12.912, 0.0005, 40, 62)
FOLDS = np.arange(50) % 6


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def gain(analysis, plain, title):
    share = 1 - rms(analysis) / rms(plain)
    print(f"{title}: RMSE {rms(analysis):.1f} W/m², plain mean {rms(plain):.1f}, {share:.1%} lower")
    return share


@pytest.fixture
def melpitz(data):
    """The table, its (minute, sensor) GHI, and each sensor's cell."""
    table = pd.read_csv(data / "melpitz" / "sensors.csv")
    places = table.groupby("sensor").first()
    ghi = table.pivot(index="time", columns="sensor", values="ghi")
    return table, ghi, FIELD.locate(places["latitude"], places["longitude"])


def plain_mean_errors(measured, usable=True):
    means = [measured[:, (fold != FOLDS) & usable].mean(axis=1) for fold in FOLDS]
    return np.transpose(means) - measured


def test_fifty_real_pyranometers_minute_by_minute(melpitz):
    """The readings as recorded, none left out, on a flat background with the first guess of k, l and d."""
    _, ghi, cells = melpitz
    times, measured = seconds("2013-09-08T09:15:30") + 60 * np.arange(60), ghi.to_numpy()
    nothing, flat, analysed = np.zeros((3, FIELD.size)), np.ones(FIELD.size), np.empty(ghi.shape)
    setting = Setting(FIELD, background_statistics(nothing, nothing, nothing.T), cells, np.full(50, 0.001))
    clear, parameters = clear_sky(times, 51.526, 12.928), default_parameters("spatial", FIELD)
    for minute, fold in np.ndindex(60, 6):
        case = Case(
            times[minute], flat, flat, np.where(fold == FOLDS, np.nan, measured[minute] / clear[minute])
        )
        analysed[minute, fold == FOLDS] = analyse(setting, case, parameters).clearsky_index[
            cells[fold == FOLDS]
        ]
    assert gain(analysed * clear[:, None] - measured, plain_mean_errors(measured), "1 minute") >= 0.3


def test_fifty_real_pyranometers_through_the_command(melpitz, tmp_path):
    """5-minute means. For 20 minutes sensor 28 reads half as much as those 50 m from it."""
    table, ghi, cells = melpitz
    times, measured = (
        seconds("2013-09-08T09:17:30") + 300 * np.arange(12),
        ghi.to_numpy().reshape(12, 5, 50).mean(axis=1),
    )
    background, errors = write_background(tmp_path / "flat.nc", FIELD, times, 1.0), np.empty((12, 50))
    for fold in range(6):
        withheld, output = fold == FOLDS, tmp_path / str(fold)
        sensors = write_sensors(
            tmp_path / f"{fold}.csv", [table[table["sensor"].isin(ghi.columns[~withheld])]]
        )
        summary = heliobeam.assimilate(background, sensors, output, covariance="spatial")
        assert ("sensor 28: wildly wrong" in str(summary)) == (28 in ghi.columns[~withheld])
        errors[:, withheld] = read_maps(output, "ghi")[:, cells[withheld]] - measured[:, withheld]
    sound = ghi.columns != 28
    assert gain(errors[:, sound], plain_mean_errors(measured, sound)[:, sound], "without sensor 28") >= 0.3
    assert gain(errors, plain_mean_errors(measured), "with sensor 28 as truth") >= 0.28


def test_real_clouds_under_a_biased_and_displaced_background(data, tmp_path):
    """One image a day, so that the clouds of one have nothing to do with the next."""
    rng, windows = np.random.default_rng(0), cloud_windows(data)[::5]
    times, heights = (
        seconds("2024-05-01T17:00") + 86400 * np.arange(len(windows)),
        rng.uniform(1, 12, len(windows)),
    )
    images = [cloudy_image(*scene, rng) for scene in zip(windows, times, heights, strict=True)]
    truth, background, albedo = (
        np.stack([getattr(i, name) for i in images]) for name in ("truth", "background", "albedo")
    )
    cells, minutes = (
        rng.choice(CITY.size, 22, replace=False),
        (times[:, None] + 60 * np.arange(-3, 3)).ravel(),
    )
    readings = np.repeat(truth[:, cells] + rng.normal(0, 0.03, (len(times), 22)), 6, axis=0)
    tables = [
        pyranometer(f"s{cell}", CITY, cell, minutes, index, 60)
        for cell, index in zip(cells, readings.T, strict=True)
    ]
    heliobeam.assimilate(
        write_background(tmp_path / "in.nc", CITY, times, background, albedo, satellite_longitude=SATELLITE),
        write_sensors(tmp_path / "sensors.csv", tables),
        tmp_path / "out",
    )
    before, after = (
        np.delete(maps - truth, cells, axis=1)
        for maps in (background, read_maps(tmp_path / "out", "clearsky_index"))
    )
    missed = np.abs(read_maps(tmp_path / "out", "cloud_height")[:, 0] - heights)
    print(f"bias {before.mean():.3f} to {after.mean():.3f}, RMSE {rms(before):.3f} to {rms(after):.3f}")
    print("errors of height, km:", missed.round(2))
    assert before.mean() < -0.15 and abs(after.mean()) < 0.015
    assert rms(after) < 0.5 * rms(before)
    assert np.median(missed) < 1 and (missed <= 1).mean() >= 0.9


def test_the_defaults_do_no_harm_to_a_good_run(tmp_path):
    """A simulated scene whose clouds are at the height that the run assumes, under sparse networks."""
    scene, run, ground = Scene(seed=4, days=10, snow_day=None), tmp_path / "run", str(tmp_path / "ground.csv")
    images = scene_files(tmp_path, scene, per_hour=2).images
    heliobeam.run(images, run, bbox=scene.bbox, resolution=0.04, keep_images=True)
    write_scene_sensors(ground, scene, range(30, 42))
    for count, allowed in ((1, 1.02), (4, 1), (12, 1)):
        sensors, output = str(tmp_path / f"{count}.csv"), tmp_path / str(count)
        write_scene_sensors(sensors, scene, range(count))
        heliobeam.assimilate(run, sensors, output)
        before, after = (
            s["ghi"]["rmse"] for s in heliobeam.validate([run, output], ground).statistics["inputs"]
        )
        print(f"{count} sensors: hourly RMSE {before:.1f} to {after:.1f} W/m²")
        assert after < allowed * before
