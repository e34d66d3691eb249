import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to

from heliobeam import Flag, InputError
from heliobeam.io.output.analysis import parameters_json, write_parameters
from heliobeam.io.output.folder import read_manifest, read_rejections
from heliobeam.io.providers.background import read_run_hour
from heliobeam.pipelines.runners.runner import run_pipeline
from heliobeam.schemas.interpolation import Parameters, Tuned
from heliobeam.schemas.records import ArrayRecord
from heliobeam.transforms.each_hour import RecordHours
from heliobeam.transforms.nowcast import Nowcast, Nowcaster, _WriteHour
from heliobeam.transforms.progress import Reached
from tests.support.assimilation import TUCSON, pyranometer, read_maps, seconds, write_run, write_sensors

TIMES = seconds("2024-05-01T17:05") + 600 * np.arange(18)
READINGS = seconds("2024-05-01T16:00") + 300 * np.arange(72)
HOUR = int(TIMES[0] // 3600)


def sensors(path, index, times=READINGS):
    return write_sensors(path, [pyranometer(f"s{cell}", TUCSON, cell, times, index) for cell in (3, 77, 171)])


def update(nowcaster, start, end):
    """Take some hours through the three steps. Returns how many images the sensors corrected."""
    manifest, corrected = read_manifest(nowcaster.folder), 0
    for hour in range(start, end):
        if (images := read_run_hour(nowcaster.folder, manifest.tiling, hour)).time.size:
            analysed = [nowcaster.analyse(record) for record in nowcaster.prepare(manifest, images)]
            nowcaster.write(analysed)
            corrected += sum(record.arrays["assimilated"].any() for record in analysed)
    return corrected


def test_an_image_waits_unchanged_for_its_sensors(tmp_path, caplog):
    folder, table = write_run(tmp_path / "live", TUCSON, TIMES, 0.5, 0.3), tmp_path / "sensors.csv"
    nowcaster = Nowcaster(str(folder), (str(table),))
    assert update(nowcaster, HOUR - 3, HOUR + 1) == 0
    table.write_text("time,sensor,lati")
    assert update(nowcaster, HOUR, HOUR + 1) == 0
    assert "no such file" in caplog.text
    assert (read_maps(folder, "clearsky_index") == 0.5).all()

    sensors(table, 0.8, READINGS[TIMES[3] > READINGS])
    assert update(nowcaster, HOUR, HOUR + 1) == 4
    assert read_maps(folder, "flags")[:, 0].tolist() == [Flag.ASSIMILATED] * 4 + [Flag.NOT_ASSIMILATED] * 2
    np.testing.assert_allclose(read_maps(folder, "clearsky_index")[:4], 0.8, atol=0.02)


def test_a_half_written_number_is_not_believed(tmp_path):
    folder = write_run(tmp_path / "live", TUCSON, TIMES, 0.5, 0.3)
    table = sensors(tmp_path / "sensors.csv", 0.8, READINGS[: np.searchsorted(READINGS, TIMES[5])])
    text = table.read_text()
    table.write_text(text[: text.rindex(",") + 3])
    assert update(Nowcaster(str(folder), (str(table),)), HOUR, HOUR + 1) == 6
    np.testing.assert_allclose(read_maps(folder, "clearsky_index"), 0.8, atol=0.02)


def test_later_readings_change_nothing(tmp_path):
    """In an archive, the wild afternoon would discredit the whole day."""
    folder = write_run(tmp_path / "live", TUCSON, TIMES, 0.5, 0.3)
    table = sensors(tmp_path / "sensors.csv", np.where(READINGS >= (HOUR + 1) * 3600, 5, 0.8))
    assert update(Nowcaster(str(folder), (str(table),)), HOUR, HOUR + 3) == 6
    np.testing.assert_allclose(read_maps(folder, "clearsky_index")[:6], 0.8, atol=0.02)
    assert [(r.reason[:12], r.content) for r in read_rejections(str(folder))] == [
        ("wildly wrong", "2024-05-01")
    ] * 3


def test_clear_images_are_remembered_once_across_restarts(tmp_path):
    index = np.random.default_rng(0).normal(1, 0.01, (18, TUCSON.size))
    folder = write_run(tmp_path / "live", TUCSON, TIMES, index, 0.1)
    given = str(folder), (str(sensors(tmp_path / "sensors.csv", 1.0)),)
    for hour in (HOUR, HOUR, HOUR + 1, HOUR + 1):
        update(Nowcaster(*given), hour, hour + 1)
    variance = read_maps(folder, "error_variance")
    np.testing.assert_allclose(variance[:6], 1 / (1 / 0.001 + 3 / 0.001), rtol=1e-5)  # the default D'
    assert 0.6e-4 < variance[6:].mean() < 1e-4


@pytest.mark.parametrize(("given", "elsewhere"), [(False, 1), (True, 1.07)])
def test_one_dark_pixel_under_a_clear_sky_is_not_spread_unless_parameters_say_so(tmp_path, given, elsewhere):
    """With the default variances the paper's weight of a single sensor is a half."""
    folder = write_run(tmp_path / "live", TUCSON, TIMES, np.where(np.arange(TUCSON.size) == 77, 0.86, 1), 0.1)
    table = write_sensors(tmp_path / "sensors.csv", [pyranometer("s", TUCSON, 77, READINGS, 1.0)])
    tuned = parameters_json(Tuned("cloudiness", {"cloudiness": Parameters("cloudiness")}), {})
    parameters = write_parameters(str(tmp_path), tuned) if given else None
    update(Nowcaster(str(folder), (str(table),), parameters=parameters), HOUR, HOUR + 1)
    np.testing.assert_allclose(read_maps(folder, "clearsky_index")[:, 0], elsewhere, atol=0.015)


def test_tuned_parameters_are_used_unless_they_need_an_archive(tmp_path):
    folder, table = (
        write_run(tmp_path / "live", TUCSON, TIMES, 0.5, 0.3),
        sensors(tmp_path / "sensors.csv", 0.8),
    )
    tuned = {"spatial": Parameters("spatial", "linear", 1.0, 100.0), "empirical": Parameters("empirical")}
    nowcaster = Nowcaster(
        str(folder),
        (str(table),),
        parameters=write_parameters(str(tmp_path), parameters_json(Tuned("spatial", tuned), {})),
    )
    update(nowcaster, HOUR, HOUR + 1)
    assert np.flatnonzero(read_maps(folder, "clearsky_index")[0] > 0.5).tolist() == [3, 77, 171]
    write_parameters(str(tmp_path), parameters_json(Tuned("empirical", tuned), {}))
    with pytest.raises(InputError, match="needs an archive"):
        nowcaster.check()


def describe(maps):
    index = maps.arrays["clearsky_index"]
    return maps.facts["hour"] - HOUR, maps.facts["is_closed"], index[:, 77].astype(float).round(1).tolist()


def follow(folder, nowcaster, first_hour, reached, expected, spread=False):
    """Run the stages as a stream that starts at `first_hour`, and check the maps that they give."""

    def build(pipeline):
        given = pipeline | beam.Create(reached, reshuffle=False).with_output_types(Reached)
        maps = given | Nowcast(first_hour, nowcaster, spread)
        maps | RecordHours(str(folder))
        assert_that(maps | beam.Map(describe), equal_to(expected))

    run_pipeline(build)


@pytest.mark.parametrize("spread", [False, True])
def test_a_restart_analyses_the_hours_that_the_manifest_had_left_behind(tmp_path, spread):
    folder = write_run(tmp_path / "live", TUCSON, TIMES, 0.5, 0.3)
    nowcaster = Nowcaster(str(folder), (str(sensors(tmp_path / "sensors.csv", 0.8)),))
    follow(folder, nowcaster, HOUR, [(HOUR + 1, HOUR + 1, 0)], [(0, True, [0.8] * 6)], spread)

    rest = [(1, True, [0.8] * 6), (2, True, [0.8] * 6), (3, True, [])]
    follow(folder, nowcaster, HOUR + 3, [(HOUR + 4, HOUR + 4, 0), (HOUR + 3, HOUR + 3, 0)], rest, spread)
    np.testing.assert_allclose(
        read_maps(folder, "clearsky_index"), np.full((18, TUCSON.size), 0.8), atol=0.02
    )


def test_an_open_hour_is_given_as_far_as_the_image_that_all_tiles_have(tmp_path):
    folder = write_run(tmp_path / "live", TUCSON, TIMES, 0.5, 0.3)
    nowcaster = Nowcaster(str(folder), (str(sensors(tmp_path / "sensors.csv", 0.8)),))
    follow(folder, nowcaster, HOUR, [(HOUR, HOUR + 1, int(TIMES[1]))], [(0, False, [0.8] * 2)])
    follow(folder, nowcaster, HOUR, [(HOUR + 1, HOUR + 1, 0)], [(0, True, [0.8] * 6)])


def test_analyses_that_come_late_or_twice_do_not_shorten_an_hour(tmp_path):
    folder = write_run(tmp_path / "live", TUCSON, TIMES, 0.5, 0.3)
    nowcaster = Nowcaster(str(folder), (str(sensors(tmp_path / "sensors.csv", 0.8)),))
    manifest = read_manifest(str(folder))
    images = read_run_hour(str(folder), manifest.tiling, HOUR)

    def analyses(count, is_closed):
        records = map(nowcaster.analyse, nowcaster.prepare(manifest, images.take(slice(count))))
        facts = {"hour": HOUR, "is_closed": is_closed, "newest": 0}
        return [(HOUR, ArrayRecord(r.facts | facts, r.arrays)) for r in records]

    early, whole = analyses(2, False), analyses(6, True)
    arrivals = [early[0], *whole[:0:-1], whole[3], early[1], whole[0], *early]

    def build(pipeline):
        maps = pipeline | beam.Create(arrivals, reshuffle=False) | beam.ParDo(_WriteHour(nowcaster))
        assert_that(maps | beam.Map(describe), equal_to([(0, True, [0.8] * 6)]))

    run_pipeline(build)
    assert len(read_maps(folder, "clearsky_index")) == 6
