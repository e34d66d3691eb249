"""`run` from end to end, on Desert Rock's real pixels and on a simulated scene."""

import json
import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest

import heliobeam
from heliobeam import Flag, HeliobeamError, InputError
from heliobeam.cli.main import main
from heliobeam.io.imagery.frames import write_frames
from heliobeam.io.output.folder import read_manifest, read_records, read_rejections, write_records
from heliobeam.io.output.state import CHECKPOINT_VERSION
from heliobeam.pipelines import archive
from heliobeam.schemas.region import Grid
from heliobeam.schemas.time import label, to_datetime
from tests.support.engine import estimate
from tests.support.scenes import Scene, scene_files, scene_scans

SCENE = Scene(days=3, first_day="2024-02-28", snow_day=1, cloudiness=1, bbox=(-114.2, 40.5, -113.7, 40.8))
GRID = Grid.covering(SCENE.bbox, 0.1)


def rows(folder):
    return pd.read_parquet(folder / "hourly").sort_values(
        ["time", "latitude", "longitude"], ignore_index=True
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return scene_files(tmp_path_factory.mktemp("scene"), SCENE, per_hour=1)


@pytest.fixture(scope="module")
def whole(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "out"
    heliobeam.run(files.images, folder, bbox=SCENE.bbox, snow=files.snow, end=label(SCENE.end))
    return folder


@pytest.fixture
def again(files):
    """The call that made `whole`, into another folder or with changes."""
    usual = {"bbox": SCENE.bbox, "snow": files.snow, "end": label(SCENE.end)}
    return lambda folder, images=files.images, **changes: heliobeam.run(images, folder, **usual | changes)


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


@pytest.mark.parametrize(
    ("model", "most_rmse", "most_bias"), [("suny-2002", 72, 0.04), ("adaptive", 63, 0.015)]
)
def test_desert_rock(data, tmp_path, capsys, model, most_rmse, most_bias):
    site, out = data / "desert-rock", str(tmp_path / "out")
    assert main(["run", "--input", str(site / "pixels.csv"), "--model", model, "--output", out]) == 0
    assert "Rejected: 14" in capsys.readouterr().out
    period = ["--start", "2019-02-01", "--end", "2019-04-11"]
    assert main(["validate", "--input", out, "--ground", str(site / "ground.csv"), *period, "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)["ghi"]
    assert (
        scores["n"] >= 730
        and scores["rmse"] <= most_rmse
        and abs(scores["mbe"]) <= most_bias * scores["mean"]
    )


def test_the_folder_keeps_the_contract(whole):
    table, manifest = rows(whole), json.loads((whole / "manifest.json").read_text())
    assert list(table) == [
        "time",
        "latitude",
        "longitude",
        "ghi",
        "dni",
        "dhi",
        "ghi_clear",
        "dni_clear",
        "cloud_index",
        "flags",
    ]
    assert table.ghi.dtype == np.float32 and str(table.time.dt.tz) == "UTC"
    hours = pd.date_range(manifest["start"], to_datetime(SCENE.end), freq="h", inclusive="left")
    assert table.groupby("time").size().to_dict() == dict.fromkeys(hours, GRID.size)
    night = table[table["flags"] & Flag.NIGHT > 0]
    assert len(night) > 0.4 * len(table) and not night[["ghi", "dni", "dhi"]].to_numpy().any()
    assert (table["flags"] & Flag.SNOW > 0).any() and table.ghi.notna().all()
    assert duckdb.sql(f"select count(*) from '{whole}/hourly/**/*.parquet'").fetchall() == [(len(table),)]
    assert manifest["format_version"] == 1 and manifest["settings"]["model"] == "adaptive"


def test_the_pipeline_gives_what_the_model_alone_does(tmp_path):
    hours = scene_scans(SCENE, GRID, 2, snow=False)
    write_frames(str(tmp_path / "frames"), GRID, hours)
    heliobeam.run(tmp_path / "frames", tmp_path / "out", start=label(SCENE.start), end=label(SCENE.end))
    expected = estimate("adaptive", GRID, hours)
    for column in ("ghi", "dni", "dhi", "flags"):
        assert rows(tmp_path / "out")[column].to_numpy() == pytest.approx(
            expected[column].ravel(), abs=1 / 32
        )


def test_order_of_input_tile_size_and_segments_change_nothing(files, whole, again, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "EMBEDDED_BYTES", 7 * GRID.size * 4)
    shuffled = np.random.default_rng(0).permutation(sorted(map(str, files.images.iterdir()))).tolist()
    again(tmp_path / "out", shuffled, tile_size=2)
    pd.testing.assert_frame_equal(rows(tmp_path / "out"), rows(whole), check_exact=True)


def test_a_later_end_extends_and_settles_the_provisional_hour(whole, again, tmp_path):
    out, noon = tmp_path / "out", SCENE.start + 36
    again(out, end=label(noon))
    provisional = rows(out).query(f"flags // {Flag.PROVISIONAL.value} % 2 == 1")
    assert set(provisional.time) == {to_datetime(noon - 1)}
    again(out)
    pd.testing.assert_frame_equal(rows(out), rows(whole), check_exact=True)
    before = contents(out)
    assert again(out).counts["images"] == 0 and contents(out) == before


def test_hours_past_the_input_are_drafted_and_filled_when_it_comes(files, whole, again, tmp_path):
    images, out = sorted(files.images.iterdir()), tmp_path / "out"
    again(out, images[:15])
    last_day = rows(out).tail(24 * GRID.size).query("ghi_clear > 50")
    assert last_day.ghi.isna().all() and (last_day["flags"] & Flag.PROVISIONAL > 0).all()
    again(out, images[15:])
    assert read_manifest(str(out)).counts == read_manifest(str(whole)).counts
    pd.testing.assert_frame_equal(rows(out), rows(whole), check_exact=True)


def test_start_reads_the_days_before_it(whole, again, tmp_path):
    start = SCENE.start + 58
    again(tmp_path / "out", start=label(start))
    expected = rows(whole).query("time >= @to_datetime(@start)").reset_index(drop=True)
    pd.testing.assert_frame_equal(rows(tmp_path / "out"), expected, check_exact=True)


def test_a_setting_that_the_model_ignores_is_pointed_out(files, tmp_path, caplog):
    image = sorted(files.images.iterdir())[5]
    heliobeam.run(
        image, tmp_path / "out", bbox=SCENE.bbox, model="dlr", ozone=0.3, linke_turbidity=np.float32(3)
    )
    assert [r.getMessage() for r in caplog.records if r.levelname == "WARNING"] == [
        "--linke-turbidity has no effect on model dlr"
    ]
    assert read_manifest(str(tmp_path / "out")).counts["images"] == 1


def test_a_file_for_hours_already_done_is_reported(files, again, tmp_path):
    images, out = sorted(files.images.iterdir()), tmp_path / "out"
    again(out, images[:4] + images[5:])
    before = rows(out)
    assert again(out).counts["rejected"] == 1
    assert [(r.source, r.reason[:4]) for r in read_rejections(str(out))] == [(str(images[4]), "late")]
    pd.testing.assert_frame_equal(rows(out), before)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"model": "suny-old"}, "another model"),
        ({"resolution": 0.05}, "another region"),
        ({"linke_turbidity": 3}, "another linke_turbidity"),
        ({"snow": None}, "another snow"),
        ({"tile_size": 3}, "another tile_size"),
        ({"start": "2024-01-01"}, "only grow forward"),
        ({"end": "2204-01-01"}, "a year of empty rows"),
    ],
)
def test_other_settings_never_mix_into_a_folder(again, copy, change, complaint):
    before = contents(copy)
    with pytest.raises(InputError, match=complaint):
        again(copy, **change)
    assert contents(copy) == before


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def from_the_future(path):
    write_records(str(path), "checkpoint", 99, read_records(str(path), "checkpoint", CHECKPOINT_VERSION))


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        (flip_a_bit, "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (from_the_future, "99 is newer"),
        (lambda path: path.unlink(), "missing"),
    ],
)
def test_an_unsound_checkpoint_is_refused_by_name_and_nothing_is_deleted(again, copy, harm, complaint):
    harm(copy / "state" / "tile00000.avro")
    before = contents(copy)
    with pytest.raises(HeliobeamError, match=f"tile00000.avro.*{complaint}"):
        again(copy, end=label(SCENE.end + 5))
    assert contents(copy) == before


def test_a_corrupt_file_is_as_good_as_absent(files, again, tmp_path):
    images = shutil.copytree(files.images, tmp_path / "images")
    victim = sorted(images.iterdir())[5]
    victim.write_bytes(victim.read_bytes()[:3000])
    assert again(tmp_path / "damaged", images).counts["rejected"] == 1
    victim.unlink()
    again(tmp_path / "absent", images)
    pd.testing.assert_frame_equal(rows(tmp_path / "damaged"), rows(tmp_path / "absent"), check_exact=True)
    assert rows(tmp_path / "absent").ghi.isna().sum() == GRID.size


def test_input_with_no_valid_pixel_is_an_error_and_leaves_the_folder_free(again, tmp_path):
    hours = scene_scans(SCENE, GRID, 1, snow=False)
    for scans in hours:
        scans.reflectance[:] = np.nan
    write_frames(str(tmp_path / "frames"), GRID, hours)
    with pytest.raises(InputError):
        heliobeam.run(tmp_path / "frames", tmp_path / "out")
    assert again(tmp_path / "out").counts["images"] > 30


def test_a_specular_table_is_learned_once_and_reused_on_other_tiles(tmp_path):
    scene = Scene(days=14, snow_day=None, cloudiness=0.3, bbox=SCENE.bbox)
    frames = tmp_path / "frames"
    write_frames(str(frames), GRID, scene_scans(scene, GRID, 1, snow=False))
    heliobeam.run(frames, tmp_path / "learned", model="suny-2002")
    heliobeam.run(frames, tmp_path / "reused", model="suny-2002", specular=tmp_path / "learned", tile_size=3)
    learned = rows(tmp_path / "learned")
    pd.testing.assert_frame_equal(rows(tmp_path / "reused"), learned, check_exact=True)
    generic = estimate("suny-2002", GRID, scene_scans(scene, GRID, 1, snow=False))["ghi"]
    assert abs(learned.ghi.sum() / np.nansum(generic) - 1) > 0.002
    with pytest.raises(InputError, match="does not cover"):
        heliobeam.run(
            frames, tmp_path / "x", model="suny-2002", specular=tmp_path / "learned", resolution=0.2
        )
    with pytest.raises(InputError, match="is for --model suny-2002"):
        heliobeam.run(frames, tmp_path / "x", specular=tmp_path / "learned")


@pytest.mark.slow
def test_months_in_one_job_as_on_a_cluster_give_the_same_folder(tmp_path, monkeypatch):
    scene = Scene(first_day="2024-03-24", days=14, snow_day=None, cloudiness=0.3, bbox=SCENE.bbox)
    write_frames(str(tmp_path / "frames"), GRID, scene_scans(scene, GRID, 1, snow=False))
    for name in ("monthly", "whole"):
        for end in ("2024-03-28", None):
            heliobeam.run(tmp_path / "frames", tmp_path / name, model="suny-2002", end=end)
        monkeypatch.setattr(
            "heliobeam.pipelines.archive.Archive.segments", lambda _, a, b, *cells, **how: [(a, b)] * (a < b)
        )
    pd.testing.assert_frame_equal(rows(tmp_path / "whole"), rows(tmp_path / "monthly"), check_exact=True)
    monthly, whole = (read_manifest(str(tmp_path / name)).progress for name in ("monthly", "whole"))
    assert monthly == whole and len(whole["specular"]) == 2


def test_the_real_goes13_series_runs(data, tmp_path):
    heliobeam.run(data / "goes13", tmp_path / "out", model="suny-2002")
    day = rows(tmp_path / "out").query("ghi_clear > 300").dropna()
    index = day.ghi / day.ghi_clear
    assert len(day) > 1000 and index.max() < 1.05 and index.min() > 0.1 and index.std() > 0.05


def test_each_real_abi_image_runs(data, tmp_path):
    for file in sorted((data / "abi").glob("*C0[12]_*.nc")):
        heliobeam.run(file, tmp_path / file.name, resolution=0.5)
        table = rows(tmp_path / file.name)
        assert table.time.nunique() == 1 and table.ghi.notna().mean() > 0.3, file.name
        assert table.ghi.max() <= table.ghi_clear.max()
    assert (
        main(["run", "--input", str(next((data / "abi").glob("*ACM*"))), "--output", str(tmp_path / "x")])
        == 2
    )
