import io

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from heliobeam.io.output.folder import read_manifest
from heliobeam.reporting import maps, overview
from heliobeam.reporting.maps import Canvas, Scale, position
from heliobeam.reporting.overview import read_overview
from heliobeam.reporting.page import render
from heliobeam.reporting.site import read_series
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.region import Grid, Sites
from tests.support.folders import write_folder
from tests.support.memory import peak_bytes

GRID = Grid.covering((-106.0, 39.0, -105.5, 39.3), 0.1)


def overview_of(folder):
    return read_overview(str(folder), read_manifest(str(folder)))


def drawn(region, values):
    """The axes of a map, and its pixels."""
    found = []

    def draw(axes):
        Canvas(region).draw(axes, values, Scale("", 0, 1, "gray"), bare=True)
        found.append(axes)

    png = render(draw, 2, 2, 50)
    return found[0], np.asarray(Image.open(io.BytesIO(png)).convert("L"))


def test_means_by_local_month_agree_with_pandas(tmp_path):
    write_folder(tmp_path, GRID, "2019-02-26", 24 * 6, tile_size=2)
    rows, found = pd.read_parquet(tmp_path / "hourly"), overview_of(tmp_path)
    months = rows.groupby([(rows.time - pd.Timedelta(hours=7)).dt.month, "latitude", "longitude"]).dni.mean()
    assert [month.hours for month in found.months.values()] == [79, 65]
    np.testing.assert_allclose(
        [m.means["dni"] for m in found.months.values()], [months[2], months[3]], rtol=1e-5
    )
    np.testing.assert_allclose(
        found.whole.mean("ghi"), rows.groupby(["latitude", "longitude"]).ghi.mean(), 1e-5
    )


def test_gaps_do_not_darken_a_mean_and_are_counted(tmp_path):
    index = np.full((48, GRID.size), 0.5)
    index[17:21, 0] = index[:, 1] = np.nan
    columns, found = write_folder(tmp_path, GRID, hours=48, index=index), overview_of(tmp_path)
    expected = 0.5 * columns["ghi_clear"].mean(axis=0) * np.r_[1, np.nan, np.ones(13)]
    np.testing.assert_allclose(found.whole.mean("ghi"), expected, rtol=1e-3)
    missing = np.isnan(columns["ghi"]).sum()
    assert found.flags == {Flag.NO_IMAGE: missing} and np.subtract(*found.daily).sum() == missing
    assert found.whole.coverage()[1:3].tolist() == [0, 1]


def test_a_large_grid_is_drawn_in_blocks_and_a_long_period_by_calendar_month(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "_MOST_PIXELS", 4)
    monkeypatch.setattr(overview, "_MOST_MONTHS", 2)
    ghi = write_folder(tmp_path, GRID, "2019-01-01T07:00", 24 * 396)["ghi"].reshape(-1, 3, 5)
    found = overview_of(tmp_path)
    assert found.canvas.shape == (2, 3) and list(found.months) == list(range(12))
    januaries = np.r_[ghi[: 24 * 31], ghi[-24 * 31 :]]
    expected = januaries[:, :2, :2].mean(), januaries[:, 2, 4].mean()
    np.testing.assert_allclose(found.months[0].means["ghi"][[0, 5]], expected, rtol=1e-4)


def test_memory_does_not_grow_with_the_period(tmp_path):
    def peak(days):
        write_folder(tmp_path / str(days), Grid(39, -106, 0.1, 20, 30), hours=24 * days)
        return peak_bytes(overview_of, tmp_path / str(days))

    assert peak(20) < 1.3 * peak(3)


def test_a_sites_days_are_on_its_own_clock(tmp_path):
    write_folder(tmp_path, Sites((-33.9, 40.0), (151.2, -105.0)), index=1)
    for cell, zone in enumerate(("UTC+10", "UTC−7")):
        series = read_series(str(tmp_path), read_manifest(str(tmp_path)), cell)
        assert series.zone == zone and series.by_day("ghi")[1].argmax() in (11, 12)


def test_north_is_up_and_east_is_right():
    _, pixels = drawn(Grid(0, -150, 1, 2, 2), np.array([0.2, 0.4, 0.6, 0.8]))
    quarters = pixels[np.ix_([25, -25], [25, 75])] / 255
    np.testing.assert_allclose(quarters, [[0.6, 0.8], [0.2, 0.4]], atol=0.01)


@pytest.mark.parametrize(
    ("bbox", "landmarks"),
    [
        ((-110, 36, -108, 38), [(-109.045, 37.0)]),  # the Four Corners
        ((176, -20, -177, -15), [(177.3, -17.9), (181.2, -18.2)]),  # Fiji, on both sides of the antimeridian
    ],
)
def test_outlines_pass_through_landmarks(bbox, landmarks):
    grid = Grid.covering(bbox, 1)
    points = np.concatenate([line.get_xydata() for line in drawn(grid, np.zeros(grid.size))[0].lines])
    assert all(np.nanmin(np.hypot(*(points - landmark).T)) < 0.15 for landmark in landmarks)


def test_sites_across_the_antimeridian_share_a_small_map():
    west, east, _, _ = Canvas(Sites((-17, -14), (178, -171))).bounds
    assert west < 178 and 189 < east < 200
    assert position(-17.5, 189) == "17.5°S, 171°W"
