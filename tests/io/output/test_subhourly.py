"""`subhourly/` through each of its readers, against the rows as pandas reads them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import heliobeam
from heliobeam import Flag, InputError
from heliobeam.io.imagery.frames import write_frames
from heliobeam.schemas.region import Grid
from heliobeam.simulation.scene import ELEVATION, LINKE_TURBIDITY
from heliobeam.simulation.scene_files import write_sensors
from tests.support.scenes import Scene, scene_scans

SCENE = Scene(days=2, snow_day=None, cloudiness=1, bbox=(-114.2, 40.5, -113.8, 40.8))
PLACE, GAP = (40.65, -113.95), 35  # the hour of the scene that has no scans
COLUMNS = ["ghi", "dni", "dhi", "ghi_clear", "dni_clear", "cloud_index", "flags"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    home, grid = tmp_path_factory.mktemp("step"), Grid.covering(SCENE.bbox, 0.1)
    hours = scene_scans(SCENE, grid, 12)
    write_frames(home / "frames", grid, hours[:GAP] + hours[GAP + 1 :])
    air = {"elevation": ELEVATION, "linke_turbidity": LINKE_TURBIDITY}
    heliobeam.run(home / "frames", home / "out", step=5, tile_size=2, **air)
    return home / "out"


def stored(folder, table="subhourly", place=PLACE):
    rows = pd.read_parquet(folder / table).sort_values(["time", "latitude", "longitude"], ignore_index=True)
    rows["time"] = rows.time.dt.as_unit("ns")
    return (
        rows[(rows.latitude == place[0]) & (rows.longitude == place[1])].set_index("time") if place else rows
    )


def test_the_stored_rows_have_the_columns_and_the_means_of_the_hours(folder):
    rows, hours = stored(folder, place=None), stored(folder, "hourly", None)
    assert rows.dtypes.equals(hours.dtypes) and len(rows) == 12 * len(hours)
    means = rows.groupby([rows.time.dt.floor("h"), "latitude", "longitude"])[COLUMNS[:5]].mean()
    np.testing.assert_allclose(means, hours[COLUMNS[:5]], atol=1 / 16)


def test_open_dataset_and_read_site_give_the_rows_or_their_means(folder):
    rows, dataset = stored(folder), heliobeam.open_dataset(folder, step=5)
    np.testing.assert_array_equal(dataset.ghi.values.ravel(), stored(folder, place=None).ghi)
    np.testing.assert_array_equal(dataset.dni[150:400:7, 1, 2], rows.dni[150:400:7])
    assert (dataset.time_bounds.diff("bounds") == np.timedelta64(5, "m")).all()
    site = heliobeam.read_site(folder, PLACE, step=5)
    assert site.index.equals(rows.index + pd.Timedelta("150s")) and site.index.freq == "5min"
    np.testing.assert_array_equal(site[COLUMNS], rows[COLUMNS])
    quarters = heliobeam.read_site(folder, PLACE, step=15, time_label="start")
    np.testing.assert_allclose(quarters.ghi, rows.ghi.resample("15min").mean(), atol=1 / 16)
    assert ((quarters["flags"] & Flag.NIGHT > 0) <= (quarters.ghi_clear == 0)).all()
    assert heliobeam.read_site(folder, PLACE, step=60).equals(heliobeam.read_site(folder, PLACE))


def test_a_filled_hour_has_the_filled_mean_and_the_rest_stays(folder):
    rows, filled = (heliobeam.read_site(folder, PLACE, step=5, fill=fill) for fill in (False, True))
    gap = rows.ghi.isna()
    assert gap.sum() == 12 and (filled["flags"][gap] & Flag.FILLED).all() and filled[~gap].equals(rows[~gap])
    hour = heliobeam.read_site(folder, PLACE, fill=True).iloc[GAP]
    np.testing.assert_allclose(filled[gap][COLUMNS[:3]].mean(), hour[COLUMNS[:3]], atol=1 / 16)


def test_exports_hold_the_same_rows(folder, tmp_path):
    heliobeam.export(folder, tmp_path / "a.csv", format="csv", site=PLACE, step=5, local_time=True)
    table = pd.read_csv(tmp_path / "a.csv")
    assert (pd.to_datetime(table.time) == stored(folder).index).all() and "5-minute" in table.time_label[0]
    np.testing.assert_array_equal(table.ghi, stored(folder).ghi)
    for form, engine in (("netcdf", "h5netcdf"), ("zarr", "zarr")):
        heliobeam.export(folder, tmp_path / form, format=form, step=10)
        with xr.open_dataset(tmp_path / form, engine=engine) as found:
            assert found[COLUMNS].equals(heliobeam.open_dataset(folder, step=10)[COLUMNS])


@pytest.mark.slow
@pytest.mark.parametrize("step", [5, 20])
def test_sam_runs_a_year_of_minutes_with_the_sun_at_their_middles(folder, tmp_path, step):
    import pvlib
    from PySAM import Pvwattsv8

    time = pd.date_range("2024-01-01", "2025-01-02", freq="h", tz="UTC", name="time")
    pd.DataFrame({"temp_air": time.hour + 0.5, "wind_speed": 2}, time).to_csv(tmp_path / "air.csv")
    heliobeam.export(
        folder, tmp_path / "a.csv", format="sam", site=PLACE, step=step, weather=tmp_path / "air.csv"
    )
    model = Pvwattsv8.default("PVWattsNone")
    model.SolarResource.solar_resource_file, model.SystemDesign.tilt = str(tmp_path / "a.csv"), 0
    model.execute()
    day = heliobeam.read_site(folder, PLACE, step=step, start="2024-03-01T08", end="2024-03-02T08")
    rows = slice(59 * len(day), 60 * len(day))
    ghi, angle, warmth = (np.array(getattr(model.Outputs, name))[rows] for name in ("gh", "aoi", "tamb"))
    np.testing.assert_array_equal([ghi, warmth], [day.ghi, day.index.hour + 0.5])
    zenith = pvlib.solarposition.get_solarposition(day.index, *PLACE).apparent_zenith
    np.testing.assert_allclose(angle[zenith < 75], zenith[zenith < 75], atol=0.15)


def test_validate_scores_the_intervals(folder, tmp_path):
    write_sensors(str(tmp_path / "ground.csv"), SCENE, [0], minutes=5)
    ground = pd.read_csv(tmp_path / "ground.csv", parse_dates=["time"]).set_index("time")
    found = heliobeam.validate(folder, tmp_path / "ground.csv", step=15, max_zenith=180)
    rows = heliobeam.read_site(folder, ground.iloc[0][["latitude", "longitude"]], step=15, time_label="start")
    errors = (rows.ghi - ground.ghi.resample("15min").mean()).dropna()
    assert found.statistics["ghi"]["n"] == len(errors) == 4 * found.counts["hours"]
    assert found.statistics["ghi"]["rmse"] == pytest.approx(np.sqrt((errors**2).mean()), abs=0.01)
    write_sensors(str(tmp_path / "hours.csv"), SCENE, [0], minutes=60)
    with pytest.raises(InputError, match="60 minutes apart, which is too long for --step 15"):
        heliobeam.validate(folder, tmp_path / "hours.csv", step=15)


def test_a_step_that_a_folder_or_a_format_lacks_is_refused(folder, tmp_path):
    heliobeam.run(folder.parent / "frames", tmp_path / "tens", end="2024-03-01T20", step=10)
    with pytest.raises(InputError, match="every 10 minutes, so --step can be 10 or 20 or 30 or 60, not 15"):
        heliobeam.open_dataset(tmp_path / "tens", step=15)
    with pytest.raises(InputError, match=r"another step \(10, not 5\)"):
        heliobeam.run(folder.parent / "frames", tmp_path / "tens", step=5)
    heliobeam.correct(tmp_path / "tens", tmp_path / "corrected")
    with pytest.raises(InputError, match="has only hours"):
        heliobeam.read_site(tmp_path / "corrected", PLACE, step=10)
    with pytest.raises(InputError, match="not for epw"):
        heliobeam.export(folder, tmp_path / "a.epw", format="epw", site=PLACE, step=5)
    with pytest.raises(InputError, match="--step is in minutes"):
        heliobeam.open_dataset(folder, step=7)
