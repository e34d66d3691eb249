"""A small simulated archive of ABI files, on a disk or in the layout of NOAA's buckets."""

import re
from pathlib import Path

import pandas as pd

from heliobeam.cli.main import main
from heliobeam.simulation.scene import Scene
from heliobeam.simulation.scene_files import write_images

BBOX = (-112.4, 40.2, -111.6, 40.8)
GRID = ["--bbox", ",".join(map(str, BBOX)), "--tile-size", "4"]  # 48 cells in 4 tiles
SITE = ["--site", "40.52,-112.03"]
BUCKET = "gs://gcp-public-data-goes-18"


def write_archive(folder, first_day="2024-03-31", days=2, per_hour=1):
    """Daylight scans by GOES-18. The default days are in two months, and so in two segments."""
    scene = Scene(bbox=BBOX, first_day=first_day, days=days, snow_day=None)
    write_images(str(folder), scene, scene.scan_times(per_hour), thin=4)
    return Path(folder)


def publish(server, folder, bucket=BUCKET):
    """The URIs of a folder's files, put where the CONUS sector's are."""
    uris = []
    for path in sorted(Path(folder).iterdir()):
        year, day, hour = re.search(r"_s(\d{4})(\d{3})(\d\d)", path.name).groups()
        uris.append(server.put(f"{bucket}/ABI-L1b-RadC/{year}/{day}/{hour}/{path.name}", path.read_bytes()))
    return uris


def heliobeam(*words):
    return main([*map(str, words), "--quiet"])


def rows(folder, table="hourly"):
    found = pd.read_parquet(Path(folder) / table)
    keys = [name for name in ("issued", "time", "latitude", "longitude") if name in found]
    return found.sort_values(keys, ignore_index=True)


def assert_same_rows(folder, expected):
    found = rows(folder)
    assert (found.ghi > 100).mean() > 0.2
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
