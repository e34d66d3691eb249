import numpy as np
import pandas as pd
import pvlib
import pytest

from benchmarks.accuracy.stations import station_scores
from benchmarks.accuracy.subhourly import dni_errors, station_years
from heliobeam.io.atmosphere import load_place
from heliobeam.schemas.region import Sites
from heliobeam.schemas.time import parse_hour
from heliobeam.science import dirint, separation
from heliobeam.science.intervals import interval_sky
from heliobeam.science.sky import hourly_sky

SKY = hourly_sky(parse_hour("2023-05-01") + np.arange(96), load_place(Sites((40.0, 68.0), (-105.0, 20.0))))


@pytest.mark.parametrize("elevation", [0, 1700])
def test_dirint_agrees_with_pvlib(elevation):
    times = pd.date_range("2023-01-01 00:30", periods=6000, freq="h", tz="UTC")
    zenith = pvlib.solarposition.get_solarposition(times, 40, -105, method="ephemeris").zenith
    extra = pvlib.irradiance.get_extra_radiation(times, 1370, method="spencer").to_numpy()
    rng, cos_zenith = np.random.default_rng(1), np.cos(np.radians(zenith.to_numpy()))
    ghi = (
        extra
        * cos_zenith
        * np.clip(0.5 + 0.3 * np.sin(np.arange(6000) / 9) + rng.normal(0, 0.06, 6000), 0, 1)
    )
    ghi[(zenith > 87) | (rng.random(6000) < 0.05)] = np.nan
    pressure = pvlib.atmosphere.alt2pres(elevation)
    theirs = pvlib.irradiance.dirint(pd.Series(ghi, times), zenith, times, pressure).to_numpy()
    ours = dirint.dirint(ghi, dirint.path(np.maximum(cos_zenith, 1e-4), extra, pressure / 101325))
    known = np.isfinite(theirs) & np.isfinite(ghi)
    assert known.sum() > 2500 and np.isnan(ours[np.isnan(ghi)]).all()
    assert ours[known] == pytest.approx(theirs[known], abs=0.2)


def test_an_hour_between_gaps_uses_the_coefficients_for_unknown_stability():
    times, ghi = pd.date_range("2023-06-01 18:30", periods=1, tz="UTC"), 600.0
    theirs = pvlib.irradiance.dirint(
        pd.Series(ghi, times), pd.Series(30.0, times), times, use_delta_kt_prime=False
    )
    extra = pvlib.irradiance.get_extra_radiation(times, 1370, method="spencer").iloc[0]
    sun = dirint.path(np.full(3, np.cos(np.radians(30))), extra, 1.0)
    assert dirint.dirint(np.array([np.nan, ghi, np.nan]), sun)[1] == pytest.approx(theirs.iloc[0], abs=0.1)


@pytest.mark.parametrize("step", [separation.dirint_ratio, separation.anchored])
def test_a_cloudless_hour_gets_clear_sky_dni_even_beside_a_gap(step):
    ghi = SKY.ghi_clear.copy()
    ghi[18, 0] = np.nan
    dni, dhi = separation.split_ghi(ghi, SKY, step)
    known = np.isfinite(ghi) & (SKY.ghi_clear > 5)
    assert dni[known] == pytest.approx(SKY.dni_clear[known], rel=0.02)
    assert np.isnan(dni[18, 0]) and np.isnan(dhi[18, 0])


@pytest.mark.parametrize(
    "step", [separation.plain_dirint, separation.dirint_ratio, separation.blended, separation.anchored]
)
def test_components_close_and_night_is_zero(step):
    ghi = SKY.ghi_clear * np.random.default_rng(2).uniform(0, 1.3, SKY.lit.shape).astype(np.float32)
    dni, dhi = separation.split_ghi(ghi, SKY, step)
    assert dni * SKY.cos_beam + dhi == pytest.approx(ghi, abs=1e-3)
    assert (dni >= 0).all() and (dhi >= 0).all() and (dni <= SKY.dni_extra).all()
    assert not dni[SKY.lit == 0].any()


def test_default_step_is_near_the_better_of_pvlibs_at_three_stations(data):
    scores = (
        station_scores(data).query("years == 'both'").pivot(index="station", columns="step", values="rmse")
    )
    assert len(scores) == 3
    assert (scores["heliobeam"] <= 1.03 * scores[["dirint", "dirindex"]].min(axis=1)).all()
    assert scores["heliobeam"].mean() < scores[["dirint", "dirindex"]].min(axis=1).mean()


def test_a_cloudless_interval_gets_clear_sky_dni_and_a_missing_one_none():
    site = load_place(Sites((40.0, 68.0), (-105.0, 20.0)))
    sky = interval_sky(parse_hour("2023-05-01") * 3600 + 300 * np.arange(288), 5, site)
    ghi = sky.ghi_clear.copy()
    ghi[220, 0] = np.nan
    dni, dhi = separation.split_ghi(ghi, sky, separation.subhourly_dni)
    known = np.isfinite(ghi) & (sky.ghi_clear > 5)
    assert dni[known] == pytest.approx(sky.dni_clear[known], rel=0.02)
    assert np.isnan(dni[220, 0]) and np.isnan(dhi[220, 0]) and not dni[sky.lit == 0].any()


def test_subhourly_step_beats_dirint_at_three_stations_in_a_year_it_was_not_fitted_to(data):
    squares = [(dni_errors(year) ** 2).mean() for year in station_years(data, 2024)]
    assert len(squares) == 3
    assert all(each.idxmin() == "heliobeam" for each in squares)
