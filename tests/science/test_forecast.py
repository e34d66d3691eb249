"""Cloud motion and `heliobeam.forecast`, on a random field that moves with a known wind."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import heliobeam
from heliobeam import Flag, InputError
from heliobeam.science.motion import cloud_motion, smooth

NOON, WIDTH = pd.Timestamp("2024-06-01T18:00"), 0.05
LATITUDE, LONGITUDE = 39 + WIDTH * np.arange(60), -100 + WIDTH * np.arange(80)
WIND = np.array([-0.8, 1.5]) / 300  # rows and columns a second
PATTERN = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 2.5, mode="wrap")


def field(seconds):
    rows, columns = np.indices((LATITUDE.size, LONGITUDE.size)) - WIND[:, None, None] * seconds
    moved = ndimage.map_coordinates(PATTERN, [rows, columns], order=3, mode="grid-wrap")
    return np.clip(0.7 + 2.5 * moved, 0.1, 1).astype("f4")


def maps(seconds=(-1200, -600, -300, 0)):
    coordinates = {"time": NOON + pd.to_timedelta(seconds, "s"), "latitude": LATITUDE, "longitude": LONGITUDE}
    return xr.DataArray(np.array([field(second) for second in seconds]), coordinates)


def test_smoothing_keeps_the_total_and_has_the_width_that_is_asked_for():
    point = np.zeros((1, 201, 201), "f4")
    point[0, 100, 100] = 1
    bell, offsets = smooth(point, (3.0, 8.0))[0], np.arange(-100, 101) ** 2
    assert bell.sum() == pytest.approx(1, abs=1e-4)
    assert np.sqrt([bell.sum(1) @ offsets, bell.sum(0) @ offsets]) == pytest.approx([3, 8], rel=0.01)


@pytest.mark.parametrize("ages", [(600, 300, 0), (1800, 0), (900, 420, 0)])
def test_the_wind_is_found_through_gaps_and_uneven_intervals(ages):
    images = np.array([field(-age) for age in ages])
    images[0, 20:26], images[-1, :, 50:53] = np.nan, np.nan
    velocity = cloud_motion(images, np.array(ages), (5.5, 4.3))
    assert np.abs(velocity[:, 10:-10, 10:-10] - WIND[:, None, None]).max() < 0.1 * np.hypot(*WIND)


def test_clouds_arrive_where_the_wind_takes_them():
    found = heliobeam.forecast(maps(), 60, step=5)
    assert found.issued == NOON and list(found.time) == list(pd.date_range(NOON, periods=13, freq="5min"))
    assert float(found.northward_motion.median()) == pytest.approx(WIND[0] * 5560, rel=0.05)
    assert float(found.eastward_motion.median()) == pytest.approx(WIND[1] * 4230, rel=0.05)
    truth, inner = field(1950), np.s_[:-12, 20:]
    error, plain = ((k - truth)[inner].std() for k in ((found.ghi / found.ghi_clear).values[6], field(0)))
    assert error < 0.3 * plain
    assert ((found.ghi_p10 <= found.ghi) & (found.ghi <= found.ghi_p90) & (found.dhi <= found.ghi)).all()


def test_air_from_outside_and_long_leads_tend_to_what_is_usual():
    yesterday = maps(np.arange(-30, -20) * 3600).copy(data=np.full((10, 60, 80), 0.2))
    found = heliobeam.forecast(xr.concat([yesterday, maps()], "time"), 360, step=30)
    index, filled = (found.ghi / found.ghi_clear).values, found["flags"].values & Flag.FILLED > 0
    assert index[0].mean() > 0.62 and not filled[0].any()
    assert index[6, :, :5].mean() < index[6, :, -5:].mean() - 0.1
    assert index[-1].mean() < 0.45 and filled[-1].all()


def test_a_gap_in_the_last_image_is_filled_from_the_one_before():
    gappy = maps()
    gappy[-1, 25:35] = np.nan
    whole, found = (heliobeam.forecast(given, 15).ghi[0, 26:33, 10:] for given in (maps(), gappy))
    assert float(np.abs(found - whole).mean()) < 0.02 * float(whole.mean())


def test_a_clear_sky_stays_clear_within_a_narrow_band_and_night_is_dark():
    found = heliobeam.forecast(
        xr.ones_like(maps()).assign_coords(time=maps().time + np.timedelta64(6, "h")), 180
    )
    assert (found.ghi[0] / found.ghi_clear[0] > 0.98).all() and (found.ghi_p10[0] > 0.9 * found.ghi[0]).all()
    assert (found["flags"][-1] == Flag.NIGHT).all() and not found.ghi_p90[-1].any()


def test_the_order_of_the_axes_does_not_matter_and_one_value_serves():
    turned = maps()[::-1, ::-1, ::-1].transpose("longitude", "time", "latitude")
    assert heliobeam.forecast(turned, 30).identical(heliobeam.forecast(maps(), 30))
    assert np.isfinite(heliobeam.forecast(maps()[-1:, :1, :1], 30).ghi).all()


@pytest.mark.parametrize(
    ("change", "keywords", "cause"),
    [
        (lambda given: given.values, {}, "must be a DataArray"),
        (lambda given: given * 100, {}, "give a fraction"),
        (lambda given: given[:, ::2], {}, "one even spacing"),
        (lambda given: given[[0, 0, 1]], {}, "two maps at the same time"),
        (lambda given: given[:0], {}, "at least one map"),
        (lambda given: given, {"minutes": 361}, "from 15 to 360, not 361"),
        (lambda given: given, {"step": 7}, "--step is in minutes"),
    ],
)
def test_bad_arguments_are_named(change, keywords, cause):
    with pytest.raises(InputError, match=cause):
        heliobeam.forecast(change(maps()), **keywords)
