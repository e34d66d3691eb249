"""--forecast through `run`, `stream`, the public transform, `validate` and the report."""

from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr

import heliobeam
from heliobeam import Flag, InputError
from heliobeam.io.output.forecast import list_forecasts
from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.time import label
from heliobeam.simulation.scene import ELEVATION, LINKE_TURBIDITY, Scene
from heliobeam.simulation.scene_files import write_images, write_sensors
from heliobeam.transforms import EstimateIrradiance, Forecast, ReadScans
from tests.support.archive import rows
from tests.support.live import deliver, streaming
from tests.support.pages import Page

SCENE = Scene(days=1, snow_day=None, cloudiness=1, seed=1)
HOURS = SCENE.start + np.arange(10, 13)
AREA = {"bbox": SCENE.bbox, "tile_size": 8}  # 126 cells in 4 tiles
AIR = {"elevation": ELEVATION, "linke_turbidity": LINKE_TURBIDITY}
WANTED = {"step": 10, "forecast": 60, **AIR}
SITE = 40.75, -113.75


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    write_images(str(folder), SCENE, SCENE.scan_times(4, HOURS), thin=8)
    return folder


@pytest.fixture(scope="module")
def folder(images, tmp_path_factory):
    output = tmp_path_factory.mktemp("run")
    heliobeam.run(images, output, **AREA, **WANTED)
    return output


@pytest.fixture(autouse=True)
def no_settling(monkeypatch):
    monkeypatch.setattr("heliobeam.streaming.closing.SETTLE_SECONDS", 0.0)


def assert_same(found, expected, table="forecast"):
    pd.testing.assert_frame_equal(rows(found, table), rows(expected, table), check_exact=True)


def test_each_image_gives_the_intervals_of_the_next_hour(folder):
    found = rows(folder, "forecast")
    assert " ".join(found) == "issued time latitude longitude ghi dni dhi ghi_clear ghi_p10 ghi_p90 flags"
    assert found.issued.dtype == found.time.dtype == rows(folder).time.dtype and found.notna().all(axis=None)
    issued = found.issued.drop_duplicates().astype("int64") / 1000
    assert issued.to_numpy() == pytest.approx(SCENE.scan_times(4, HOURS), abs=3)
    lead = (found.time - found.issued).dt.total_seconds()
    assert (
        lead.between(0, 3600).all() and len(found) == 12 * 6 * 126 and (found.time.dt.minute % 10 == 0).all()
    )
    assert ((found.ghi_p10 <= found.ghi) & (found.ghi <= found.ghi_p90) & (found.dhi <= found.ghi)).all()
    assert (found["flags"] & Flag.WARMING_UP).all() and found.ghi.std() > 50
    later = found.merge(rows(folder, "subhourly"), on=["time", "latitude", "longitude"])
    np.testing.assert_allclose(later.ghi_clear_x, later.ghi_clear_y, rtol=0.002)


def test_a_forecast_depends_on_no_later_image_and_no_tile_size(images, folder, tmp_path):
    heliobeam.run(sorted(images.iterdir())[:6], tmp_path, bbox=SCENE.bbox, **WANTED)
    found = rows(tmp_path, "forecast")
    assert found.issued.nunique() == 6
    pd.testing.assert_frame_equal(found, rows(folder, "forecast")[: len(found)], check_exact=True)


def test_a_stream_issues_each_at_once_and_ends_with_the_rows_of_run(images, folder, tmp_path):
    files, inbox, output = sorted(images.iterdir()), tmp_path / "inbox", tmp_path / "out"
    files[5:7] = files[6], files[5]
    inbox.mkdir()
    with streaming(inbox, output, start=label(HOURS[0]), poll=0.05, **AREA, **WANTED) as stream:
        for count, file in enumerate(files, 1):
            deliver(file, inbox)
            stream.wait_for(lambda count=count: len(list_forecasts(str(output))) == count)
    heliobeam.stream(inbox, output, idle_exit=0)
    assert_same(output, folder)
    assert_same(output, folder, "subhourly")


@pytest.mark.slow
def test_forecasts_that_a_crash_left_undone_are_made_up(images, folder, tmp_path, monkeypatch):
    def crash(*arguments):
        raise RuntimeError("crashed")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="crashed"):
        patch.setattr("heliobeam.io.output.forecast.write_forecast", crash)
        heliobeam.stream(images, tmp_path, idle_exit=0, **AREA, **WANTED)
    heliobeam.run(images, tmp_path, **AREA, **WANTED)
    assert_same(tmp_path, folder)


@pytest.mark.slow
def test_a_grid_may_take_up_forecasts_but_not_change_them(images, folder, tmp_path):
    heliobeam.run(images, tmp_path, end=label(HOURS[2]), step=10, correct=True, **AREA, **AIR)
    heliobeam.stream(images, tmp_path, idle_exit=0, forecast=60, correct=True)
    assert rows(tmp_path, "forecast").issued.nunique() == 4
    assert_same(tmp_path, folder, "hourly")
    with pytest.raises(InputError, match=r"another forecast \(60, not 120\)"):
        heliobeam.run(images, tmp_path, **AREA, **WANTED | {"forecast": 120})


@pytest.mark.slow
@pytest.mark.parametrize("model", ["adaptive", "suny-2002"])
def test_a_site_reads_the_clouds_around_it_and_keeps_its_hours(images, tmp_path, model):
    plain, site, grid = (tmp_path / name for name in ("plain", "site", "grid"))
    heliobeam.run(images, plain, site=SITE, model=model, **AIR)
    same = {"model": model} | ({"specular": plain} if model == "suny-2002" else {})
    heliobeam.run(images, site, site=SITE, **same, **WANTED)
    assert_same(site, plain, "hourly")
    heliobeam.run(images, grid, model=model, **AREA, **WANTED)
    both = rows(site, "forecast").merge(
        rows(grid, "forecast"), on=["issued", "time", "latitude", "longitude"]
    )
    assert len(both) == 72 and (both.ghi_x - both.ghi_y).abs().mean() < 0.15 * both.ghi_y.std()
    with pytest.raises(InputError, match="its history lacks the sites' surroundings"):
        heliobeam.run(images, plain, site=SITE, model=model, forecast=60, **AIR)


@pytest.mark.slow
def test_an_archive_of_sites_serves_with_what_it_holds(images, tmp_path):
    for name, said in (("frames", False), ("pixels.csv", True)):
        heliobeam.extract(images, tmp_path / name, site=SITE)
        heliobeam.run(tmp_path / name, tmp_path / f"{name}-plain", **AIR)
        summary = heliobeam.run(tmp_path / name, tmp_path / f"{name}-out", **WANTED)
        assert ("no cloud motion" in str(summary)) == said
        assert_same(tmp_path / f"{name}-out", tmp_path / f"{name}-plain", "hourly")
        assert rows(tmp_path / f"{name}-out", "forecast").ghi.count() == 72


@pytest.mark.slow
def test_a_scan_that_a_better_one_replaces_leaves_no_forecast(images, tmp_path):
    files, inbox, settings = (
        sorted(images.iterdir()),
        tmp_path / "inbox",
        {"images_per_hour": 1, **AREA, **WANTED},
    )
    deliver(files[0], inbox)
    with streaming(inbox, tmp_path / "out", start=label(HOURS[0]), **settings) as stream:
        stream.wait_for(lambda: list_forecasts(str(tmp_path / "out")))
    heliobeam.stream(images, tmp_path / "out", idle_exit=0)
    heliobeam.run(images, tmp_path / "run", **settings)
    assert_same(tmp_path / "out", tmp_path / "run")


@pytest.mark.slow
def test_with_sensors_it_starts_from_the_analysis(images, folder, tmp_path):
    write_sensors(str(tmp_path / "sensors.csv"), SCENE, range(8))
    table = pd.read_csv(tmp_path / "sensors.csv")
    table.assign(ghi=table.ghi * 0.7).to_csv(tmp_path / "sensors.csv", index=False)
    heliobeam.stream(
        images, tmp_path / "out", idle_exit=0, sensors=tmp_path / "sensors.csv", **AREA, **WANTED
    )
    found, plain = (rows(path, "forecast") for path in (tmp_path / "out", folder))
    first = (found.time - found.issued < pd.Timedelta("10min")).to_numpy()
    analysis = pd.read_parquet(tmp_path / "out" / "analysis")
    start, unaided = ((one.ghi / one.ghi_clear)[first].mean() for one in (found, plain))
    assert (found["flags"] & Flag.ASSIMILATED).all() and start < unaided - 0.05
    assert start == pytest.approx(analysis.clearsky_index.mean(), abs=0.03)


def save_table(table, folder):
    (Path(folder) / "forecast").mkdir(exist_ok=True)
    with open(Path(folder) / "forecast" / f"{table['issued'][0].value}.parquet", "xb") as file:
        pq.write_table(table, file)


@pytest.mark.parametrize("live", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_transform_gives_the_rows_of_run(images, folder, tmp_path, live):
    def build(pipeline):
        watch = {"watch": True, "idle_exit": 1, "poll": 0.1, "lateness": 70} if live else {}
        scans = pipeline | ReadScans(images, forecast=60, **AREA, **watch)
        hours = scans | EstimateIrradiance(keep_maps=True, **AIR)
        hours.maps | Forecast(60, step=10) | beam.Map(save_table, tmp_path)

    run_pipeline(build)
    found, expected = rows(tmp_path, "forecast"), rows(folder, "forecast")
    assert list(found) == list(expected) and (found.to_numpy() == expected.to_numpy()).all()


def test_the_function_on_arrays_gives_the_rows_of_run(folder):
    from heliobeam.io.output.folder import read_manifest
    from heliobeam.io.output.forecast import read_maps

    manifest = read_manifest(str(folder))
    maps, grid = read_maps(str(folder), manifest.tiling, HOURS[0]), manifest.region
    axes = {
        "time": maps.time.astype("M8[s]"),
        "latitude": grid.row_latitudes,
        "longitude": grid.column_longitudes,
    }
    found = heliobeam.forecast(xr.DataArray(maps.clearsky_index.reshape(4, 9, 14), axes), 60, step=10, **AIR)
    expected = rows(folder, "forecast")[3 * 6 * 126 :][: 6 * 126]
    for name in ("ghi", "dni", "ghi_p10", "ghi_p90"):
        np.testing.assert_array_equal(found[name].values.ravel(), expected[name])


def test_validate_scores_each_lead_against_the_ground_or_the_images(folder, tmp_path):
    write_sensors(str(tmp_path / "ground.csv"), SCENE, [0])
    ground = pd.read_csv(tmp_path / "ground.csv", parse_dates=["time"]).set_index("time")
    found = rows(folder, "forecast")
    found = found[((found[["latitude", "longitude"]] - ground.iloc[0, 1:3]).abs() < 0.05).all(axis=1)]
    found = found[((found.time - found.issued).dt.total_seconds() / 600).round() == 3]
    outcome = ground.ghi.resample("10min").mean()[found.time].to_numpy()
    scores = heliobeam.validate(folder, tmp_path / "ground.csv").statistics["forecast"]
    at_30 = scores["by_lead"][3]
    assert (scores["against"], at_30["lead"], at_30["n"]) == ("ground", 30, 12)
    assert at_30["rmse"] == pytest.approx(np.sqrt(((found.ghi - outcome) ** 2).mean()), abs=0.01)
    assert at_30["coverage"] == pytest.approx(
        ((found.ghi_p10 <= outcome) & (outcome <= found.ghi_p90)).mean(), abs=1e-3
    )
    assert at_30["skill"] == pytest.approx(1 - at_30["rmse"] / at_30["persistence_rmse"], abs=1e-3)

    summary = heliobeam.validate(folder)
    assert "12 forecasts" in str(summary) and summary.statistics["forecast"]["against"] == "images"
    assert all(one["skill"] > 0.1 for one in summary.statistics["forecast"]["by_lead"][2:])
    with pytest.raises(InputError, match="has no forecasts that later images can score; give --ground"):
        heliobeam.validate(folder, end=label(HOURS[0]))


@pytest.mark.slow
def test_the_report_shows_the_forecast_its_motion_and_its_skill(folder, tmp_path):
    heliobeam.report(folder, tmp_path / "a.html")
    cards = Page(tmp_path / "a.html").cards
    assert {"The latest forecast", "The clouds' motion", "Skill by lead"} <= set(cards)
    assert len(cards["Forecast errors"]) == 7
