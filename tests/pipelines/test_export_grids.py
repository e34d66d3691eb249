import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from heliobeam import export, open_dataset, read_site
from heliobeam.io.export import gridded
from heliobeam.schemas.region import Grid, Sites
from tests.support.folders import write_folder
from tests.support.memory import peak_bytes

REGIONS = {
    "grid": Grid.covering((-116.5, 36.5, -116, 36.8), 0.1),
    "antimeridian": Grid.covering((179.8, 10, -179.7, 10.2), 0.1),
    "sites": Sites((30.0, 31, 32, 33, 34), (-100.0,) * 5, names=("007", "Peña", "a", "b", "c")),
}


def with_gaps(region, hours):
    index = np.random.default_rng(0).uniform(0, 1, (hours, region.size))
    return np.where(index < 0.2, np.nan, index)


def load(path, form):
    return xr.load_dataset(path, engine="zarr" if form == "zarr" else "netcdf4").set_coords("time_bounds")


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
@pytest.mark.parametrize("region", REGIONS)
def test_xarray_reads_the_folder_s_rows(tmp_path, form, region):
    write_folder(
        tmp_path / "run",
        REGIONS[region],
        "2019-02-28T05",
        40,
        index=with_gaps(REGIONS[region], 40),
        tile_size=2,
    )
    for _ in range(2):  # the second replaces the first
        export(tmp_path / "run", tmp_path / "out", format=form)
    dataset = load(tmp_path / "out", form)
    ours = dataset.drop_vars("time_bounds").to_dataframe().reset_index()
    ours["longitude"] = ((ours.longitude + 180) % 360 - 180).round(6)
    theirs = pd.read_parquet(tmp_path / "run/hourly").assign(time=lambda f: f.time.dt.tz_localize(None))
    ours, theirs = (
        f.sort_values(["time", "latitude", "longitude"], ignore_index=True) for f in (ours, theirs)
    )
    pd.testing.assert_frame_equal(ours[list(theirs)], theirs, check_dtype=False, check_exact=True)
    xr.testing.assert_equal(dataset, open_dataset(tmp_path / "run"))
    assert dataset["flags"].dtype == np.uint16 and sorted(path.name for path in tmp_path.iterdir()) == [
        "out",
        "run",
    ]


def test_units_and_time_label_are_stated(tmp_path):
    write_folder(tmp_path / "run", REGIONS["antimeridian"], hours=2)
    export(tmp_path / "run", tmp_path / "a.nc", format="netcdf")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert (file["ghi"].units, file["ghi"].cell_methods) == ("W m-2", "time: mean")
        assert file[file["time"].bounds][0].tolist() == [file["time"][0], file["time"][0] + 1]
        assert "start of the hour" in file.time_label and (np.diff(file["longitude"][:]) > 0).all()
        assert (
            dict(zip(file["flags"].flag_meanings.split(), file["flags"].flag_masks, strict=True))["filled"]
            == 4096
        )


def test_filling_piece_by_piece_equals_filling_a_site(tmp_path, monkeypatch):
    monkeypatch.setattr(gridded, "_VALUES_IN_A_CHUNK", 2000)
    monkeypatch.setattr(gridded, "_VALUES_IN_A_PIECE", 2000)
    write_folder(tmp_path / "run", REGIONS["grid"], hours=500, index=with_gaps(REGIONS["grid"], 500))
    summary = export(tmp_path / "run", tmp_path / "all.nc", format="netcdf", fill=True)
    export(tmp_path / "run", tmp_path / "one.nc", format="netcdf", fill=True, site="36.75,-116.25")
    site = read_site(tmp_path / "run", (36.75, -116.25), fill=True)
    cell = load(tmp_path / "all.nc", "netcdf").sel(latitude=36.75, longitude=-116.25)
    for name in ("ghi", "dni", "dhi", "flags"):
        np.testing.assert_array_equal(cell[name], site[name])
        np.testing.assert_array_equal(load(tmp_path / "one.nc", "netcdf")[name][:, 0], site[name])
    assert summary.counts["missing"] == 0 and summary.counts["filled"] > 500


def test_memory_does_not_grow_with_the_grid(tmp_path):
    peaks = []
    for rows in (16, 16, 96):  # the first export pays for imports
        write_folder(tmp_path / str(rows), Grid(30, -110, 0.1, rows, 32), hours=24, index=1, tile_size=16)
        peaks.append(peak_bytes(export, tmp_path / str(rows), tmp_path / "a.nc", format="netcdf"))
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_from_a_bucket_to_a_bucket(gcs, tmp_path, form):
    bucket = gcs.bucket(f"exports-{form}")
    write_folder(f"{bucket}/run", REGIONS["grid"], hours=24)
    export(f"{bucket}/run", f"{bucket}/exports/out", format=form)
    gcs.get_folder(f"{bucket}/exports", tmp_path)
    xr.testing.assert_equal(load(next(tmp_path.rglob("out")), form), open_dataset(f"{bucket}/run"))
