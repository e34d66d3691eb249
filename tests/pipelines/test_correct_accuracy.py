"""`correct` against known truth and real data. Run with -s for the figures in docs/accuracy.md."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import heliobeam
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.region import Grid, Sites
from heliobeam.science.monthly.singularities import repair_targets
from tests.support.monthly import SaltFlat, hourly, monthly, surfrad, write_grid

pytestmark = pytest.mark.slow
SHORE, RIDGE = Sites((40.75,), (-113.95,)), Sites((40.75,), (-114.05,))
FRONT_RANGE = Grid(39.07, -105.88, 0.04, 25, 22)


def run_and_correct(folder, pixels, model):
    heliobeam.run(pixels, folder / "run", model=model)
    heliobeam.correct(folder / "run", folder / "out")
    return hourly(folder / "run"), hourly(folder / "out")


def test_a_salt_flat_beside_a_ridge_is_too_dull_until_it_is_corrected(tmp_path):
    """The truth is the scene's cloud transmittance under the run's clear sky, as if turbidity were known."""
    scene = SaltFlat(first_day="2024-04-01", days=91, cloudiness=0.25, jitter=1.0)
    before, after = run_and_correct(tmp_path, scene.write_pixels(tmp_path / "p.parquet", SHORE), "suny-2002")
    hours = before["time"][:, 0].astype("M8[h]").astype(int)
    june = hours >= scene.end - 720
    for name, index in scene.true_indices(hours[june], SHORE).items():
        truth = index * before[f"{name}_clear"][june]
        low, mended = (np.nanmean(x[name][june] - truth) / truth.mean() for x in (before, after))
        print(f"\nsalt flat {name}: bias {low:+.1%} -> {mended:+.1%}")
        assert low < {"ghi": -0.04, "dni": -0.10}[name] and abs(mended) < 0.02


@pytest.mark.parametrize("model", [pytest.param("suny-2002", marks=pytest.mark.slow), "adaptive"])
def test_a_cloudy_site_gets_no_invented_sunshine(tmp_path, model):
    scene = SaltFlat(first_day="2024-01-01", days=91, cloudiness=1)
    run_and_correct(tmp_path, scene.write_pixels(tmp_path / "p.parquet", RIDGE), model)
    rows = monthly(tmp_path / "out").query("days >= 15")
    changes = {name: (rows[name] / rows[f"{name}_before"] - 1).abs().max() for name in ("ghi", "dni")}
    print(f"\ncloudy, {model}: most change {changes}; n {rows.nth.tolist()}")
    assert len(rows) == 3 and changes["ghi"] < 0.01


@pytest.mark.parametrize("model", [pytest.param("suny-2002", marks=pytest.mark.slow), "adaptive"])
def test_desert_rock_gets_no_worse(tmp_path, data, model):
    before, after = run_and_correct(tmp_path, data / "desert-rock" / "pixels.csv", model)
    ground = pd.read_csv(data / "desert-rock" / "ground.csv", parse_dates=["time"])
    time = before["time"][:, 0].astype("M8[h]")
    measured = (
        pd.Series(ground.ghi.values, ground.time.dt.tz_localize(None).values.astype("M8[h]"))
        .reindex(time)
        .values[:, None]
    )
    scored = (before["ghi_clear"] > 60) & (time >= np.datetime64("2019-02-01"))[:, None]
    errors = [(x["ghi"] - measured)[scored] for x in (before, after)]
    rmse, bias = [np.sqrt(np.nanmean(e**2)) for e in errors], [np.nanmean(e) for e in errors]
    print(
        f"\nDesert Rock, {model}: RMSE {rmse[0]:.1f} -> {rmse[1]:.1f}, bias {bias[0]:+.1f} -> {bias[1]:+.1f}"
    )
    assert (after["flags"] & Flag.CALIBRATED).any() and rmse[1] <= rmse[0] + 1


@pytest.mark.parametrize("station", ["dra", "psu", "fpk"])
def test_a_sound_real_series_is_hardly_changed(tmp_path, data, station):
    table, latitude, longitude = surfrad(data, station)
    hours = table.loc["2024"].resample("h").mean()
    columns = {
        "ghi": "modeled_GHI",
        "dni": "modeled_DNI",
        "ghi_clear": "clear-sky_GHI",
        "dni_clear": "clear-sky_DNI",
    }
    cell = Grid(latitude - 0.05, longitude - 0.05, 0.1, 1, 1)
    file = write_grid(
        tmp_path / "in.nc", cell, hours.index, **{n: hours[c].values for n, c in columns.items()}
    )
    heliobeam.correct(file, tmp_path / "out")
    rows = monthly(tmp_path / "out").query("days >= 15")
    changes = {name: (rows[name] / rows[f"{name}_before"] - 1).max() for name in ("ghi", "dni")}
    print(f"\nNSRDB at {station}: most change {changes}; n {rows.nth.tolist()}")
    assert changes["ghi"] < 0.01


def plant(random, clusters=12):
    """Single cells and pairs anywhere, edges included, with at least two cells between clusters."""
    planted = np.zeros((27, 24), bool)
    for count in range(clusters):
        row, column = random.integers(25), random.integers(22)
        north, east = [(0, 0), (0, 1), (0, 0), (1, 0)][count % 4]
        if not planted[max(row - 2, 0) : row + 4, max(column - 2, 0) : column + 4].any():
            planted[[row, row + north], [column, column + east]] = True
    return planted[:25, :22].ravel()


@pytest.fixture(scope="module")
def front_range(data):
    with xr.open_dataset(data / "front-range" / "nsrdb_dni_2016.nc") as dataset:
        return dataset.load()


def test_singularities_planted_in_real_mountains(front_range):
    local = front_range.dni.assign_coords(time=front_range.time - np.timedelta64(7, "h"))
    maps, random = local.groupby("time.month").mean().values.reshape(12, -1), np.random.default_rng(0)

    def scan(means):
        targets = repair_targets(means[None], FRONT_RANGE, ["dni"])[0]
        return np.where(np.isnan(targets), means, targets)

    real, raised, halved, yearly = np.array([scan(means) for means in maps]), [], [], []
    for planted in (plant(random) for _ in range(60)):
        after = np.array([scan(means * np.where(planted, 0.85, 1)) for means in maps])[:, planted]
        raised.append(after > 0.851 * maps[:, planted])
        halved.append(np.abs(after / maps[:, planted] - 1) < 0.075)
        yearly.append(np.abs(after.sum(axis=0) / maps[:, planted].sum(axis=0) - 1) < 0.075)
    raised, halved, moved = np.hstack(raised), np.hstack(halved), real.mean(axis=1) / maps.mean(axis=1) - 1
    print(
        f"\nof {raised.size} planted cell-months, raised {raised.mean():.1%} {raised.mean(axis=1).round(2)}, "
        f"error halved {halved.mean():.1%} {halved.mean(axis=1).round(2)}, "
        f"in the year {np.hstack(yearly).mean():.1%}"
        f"\nreal map: touched {(real != maps).mean():.1%} {(real != maps).mean(axis=1).round(2)}, "
        f"mean moved {real.sum() / maps.sum() - 1:+.2%} {(100 * moved).round(2)}"
    )
    assert raised.mean() >= 0.95 and halved[6:9].mean() >= 0.95
    assert abs(real.sum() / maps.sum() - 1) < 0.005


def test_planted_singularities_through_the_whole_command(tmp_path, front_range):
    september = front_range.sel(time=slice("2016-09-01T07:00", "2016-10-01T06:30"))
    planted = plant(np.random.default_rng(1))
    dimmed = september.dni * np.where(planted, 0.85, 1).reshape(25, 22).astype("f4")
    september.assign(dni=dimmed).drop_encoding().to_netcdf(tmp_path / "in.nc", engine="h5netcdf")
    heliobeam.correct(tmp_path / "in.nc", tmp_path / "out", nth=0, tile_size=16)
    after, truth = hourly(tmp_path / "out"), september.dni.mean("time").values.ravel()
    error = np.nanmean(after["dni"], axis=0) / truth - 1
    assert (np.abs(error[planted]) < 0.075).mean() >= 0.95 and abs(error[~planted].mean()) < 0.005
    assert np.isnan(after["ghi"][after["flags"] & Flag.NIGHT == 0]).all()
