"""`run` and `stream` with their input and output in buckets, through the real client libraries."""

import re

import pytest

from heliobeam import run
from tests.support import conus
from tests.support.archive import (
    BUCKET,
    GRID,
    SITE,
    assert_same_rows,
    heliobeam,
    publish,
    rows,
    write_archive,
)
from tests.support.proxy import FAULTS

PERIOD = ["--start", "2024-03-31T12", "--end", "2024-04-02"]


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("images"))


@pytest.fixture(scope="module")
def expected(images, tmp_path_factory):
    output = tmp_path_factory.mktemp("expected")
    assert heliobeam("run", "--input", images, "--output", output, *GRID, *PERIOD) == 0
    return rows(output)


def downloaded(server):
    return {m[1] for e in server.proxy.log if (m := re.search(r"/(OR_[^/]*\.nc)\?.*alt=media", e.path))}


@pytest.mark.parametrize(
    "command", [["run", "--input"], ["stream", "--poll", "0.1", "--watch"]], ids=["run", "stream"]
)
def test_a_store_that_fails_one_request_in_five_loses_nothing(gcs, images, expected, tmp_path, command):
    publish(gcs, images)
    gcs.proxy.fail(0.2)
    output = gcs.bucket("mine") + "/utah"
    assert heliobeam(*command, f"{BUCKET}/ABI-L1b-RadC", "--output", output, *GRID, *PERIOD) == 0

    assert_same_rows(gcs.get_folder(output, tmp_path), expected)
    assert not gcs.uris(f"{output}/rejected") and not gcs.uris(f"{output}/.")
    assert len(gcs.proxy.faults) > 0.15 * len(gcs.proxy.log) and set(gcs.proxy.faults) == set(FAULTS)


@pytest.mark.slow
def test_s3_takes_the_output_of_run_and_then_of_stream(writable_s3, images, expected, tmp_path):
    writable_s3.proxy.fail(0.1)
    output = writable_s3.bucket("mine") + "/utah"
    assert heliobeam("run", "--input", images, "--output", output, *GRID, *PERIOD[:3], "2024-04-01") == 0
    assert heliobeam("stream", "--poll", "0.1", "--watch", images, "--output", output, *PERIOD) == 0
    assert heliobeam("export", "--input", output, "--format", "netcdf", "--output", f"{output}.nc") == 0

    assert_same_rows(writable_s3.get_folder(output, tmp_path), expected)
    assert not writable_s3.uris(f"{output}/.") and writable_s3.get(f"{output}.nc").startswith(b"\x89HDF")


@pytest.mark.slow
def test_an_endless_outage_stops_the_run_and_sets_no_good_file_aside(s3, images, expected, tmp_path, capsys):
    uris = publish(s3, images, "s3://noaa-goes18")
    command = ["run", "--input", "s3://noaa-goes18/ABI-L1b-RadC", "--output", tmp_path, *GRID, *PERIOD]
    name = uris[-3].rpartition("/")[2]
    s3.proxy.fail(1, ["cut short"], only=name)
    assert heliobeam(*command) == 1
    assert f"{name}: no whole answer from S3" in capsys.readouterr().err.splitlines()[-1]

    s3.proxy.fail(0.2)
    assert heliobeam(*command) == 0
    assert_same_rows(tmp_path, expected)
    assert not (tmp_path / "rejected").exists()


def test_dry_run_foretells_the_files_and_bytes_and_writes_nothing(gcs, tmp_path, capsys):
    publish(gcs, write_archive(tmp_path / "in", days=1, per_hour=3))
    options = {"site": SITE[1], "images_per_hour": 1}
    source, output = f"{BUCKET}/ABI-L1b-RadC", tmp_path / "out"
    plan = run(source, output, dry_run=True, **options)
    assert not output.exists()
    assert re.match(r"Would read 1\d files from 2024-03-31.*\nAbout \d+ kB to read", str(plan))
    assert run(tmp_path / "in", output, dry_run=True, **options).counts == plan.counts

    gcs.proxy.log.clear()
    assert run(source, output, **options).counts["images"] == plan.counts["files"]
    assert run(source, output, dry_run=True, **options).counts["files"] <= 1  # the hour that may yet grow


def test_one_site_takes_under_three_percent_of_a_conus_file(gcs, data, tmp_path):
    path = conus.write_conus(data, tmp_path)
    gcs.put(f"gs://gcp-public-data-goes-16/ABI-L1b-RadC/2019/209/18/{path.name}", path.read_bytes())
    options = {"site": "40.72,-77.93", "start": conus.HOUR, "end": "2019-07-28T19"}
    run("goes-east", tmp_path / "remote", **options)
    moved = sum(exchange.size for exchange in gcs.proxy.log if path.name in exchange.path)

    assert path.stat().st_size > 55e6 and moved <= 0.03 * path.stat().st_size
    run(path, tmp_path / "local", **options)
    assert (
        rows(tmp_path / "remote").equals(rows(tmp_path / "local")) and rows(tmp_path / "local").ghi.item() > 0
    )

    plan = run(path, tmp_path / "none", dry_run=True, **options).counts
    assert plan["stored_bytes"] == path.stat().st_size and moved / 2.2 < plan["bytes"] <= moved


@pytest.mark.slow
def test_a_year_at_one_site_in_one_command(gcs, tmp_path):
    """GOES-19 takes over from GOES-16 in April. A day a month has files, and the rest is an outage."""
    from heliobeam.schemas.time import parse_hour
    from heliobeam.simulation.abi_writer import Sector, write_abi

    for month in range(1, 13):
        for number in (16, 19):  # both buckets have files, and only one is in service
            sector = Sector.covering((-78.2, 40.5, -77.7, 41), satellite=f"G{number}", thin=4)
            in_service = (number == 19) == (month >= 4)
            for hour in (6, 15, 16, 17, 18):
                time = (parse_hour(f"2025-{month:02}-15") + hour + 0.5) * 3600
                folder = tmp_path / (f"used/{number}" if in_service and hour != 6 else f"unused/{number}")
                write_abi(folder, time, sector, reflectance=0.1 if hour < 17 else 0.3)
    for folder in tmp_path.glob("*used/*"):
        publish(gcs, folder, f"gs://gcp-public-data-goes-{folder.name}")
    year = ["--site", "40.72,-77.93", "--start", "2025", "--end", "2026", "--images-per-hour", "2"]

    assert heliobeam("run", "--input", "goes-east", *year, "--output", tmp_path / "remote") == 0
    assert downloaded(gcs) == {path.name for path in tmp_path.glob("used/*/*")}
    assert heliobeam("run", "--input", tmp_path / "used", *year, "--output", tmp_path / "local") == 0
    found = rows(tmp_path / "remote")
    assert len(found) == 8760 and (found.ghi > 0).sum() >= 48
    assert found.equals(rows(tmp_path / "local"))
    hours = [int(m[1]) for e in gcs.proxy.log if (m := re.search(r"prefix=[^&]*RadC/[^&]*/(\d\d)/", e.path))]
    assert 4380 < len(hours) < 6000 and not set(hours) & set(range(2, 9))  # never light there
