"""A simulated feed, and a stream that runs beside the test."""

import os
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import heliobeam
from heliobeam.io import store
from heliobeam.io.imagery.abi_names import describe_by_name
from heliobeam.io.imagery.base import Reading
from heliobeam.io.output.folder import is_output, read_manifest, read_rejections
from heliobeam.io.store import FileInfo
from heliobeam.science.sun import sun_vector
from heliobeam.simulation.abi_writer import Sector, write_abi
from heliobeam.simulation.scene_files import write_images, write_snow
from tests.support.archive import BBOX
from tests.support.scenes import Scene

AREA = {"bbox": BBOX, "tile_size": 4}  # 48 cells in 4 tiles
LATENESS = 100  # minutes: three scans
_PATIENCE = 120  # seconds; only a test that fails waits so long


@dataclass(frozen=True)
class Archive:
    scene: Scene
    images: Path
    snow: Path

    @property
    def files(self):
        return sorted(self.images.iterdir())


def write_feed(folder, days=3):
    """Two daylight scans an hour across the end of a month, with snow from the second day."""
    scene = Scene(bbox=BBOX, first_day="2024-03-30", days=days, snow_day=1)
    archive = Archive(scene, Path(folder) / "images", Path(folder) / "snow.nc")
    write_images(str(archive.images), scene, scene.scan_times(2), thin=4)
    write_snow(str(archive.snow), scene)
    return archive


def write_month_end(folder, bbox, first_hour, days, thin=8):
    """One scan in each hour of daylight, of random patches of cloud over ground with some glinting spots.

    It is quick at any size, and over half a month it gives `correct` cells to calibrate and cells to repair.
    """
    sector, chance = Sector.covering(bbox, thin=thin), np.random.default_rng(0)
    (rows, columns), centre = sector.shape, ((bbox[1] + bbox[3]) / 2, (bbox[0] + bbox[2]) / 2)

    def patches(values, size):
        return np.kron(values((rows // size + 1, columns // size + 1)), np.ones((size, size)))[
            :rows, :columns
        ]

    ground, spots = 0.1 + 0.1 * patches(chance.random, 4), patches(chance.random, 2) < 0.01
    files = []
    for moment in np.arange(first_hour, first_hour + 24 * days) * 3600.0 + 1800:
        if (cos_zenith := float(sun_vector(moment, *centre)[2])) > 0.05:
            cloud = np.maximum(patches(chance.random, 32) - 0.6, 0) + 0.6 * spots * (chance.random() < 0.8)
            reflectance = (ground + cloud) * cos_zenith
            files.append(Path(write_abi(folder, moment, sector, reflectance=reflectance)))
    return files


def scan_time(path):
    return describe_by_name(FileInfo(str(path), 1, 0), Reading()).time


def hour_of(path):
    return int(scan_time(path) // 3600)


def shuffled(files, seed, lateness=LATENESS):
    """(file, name) in an order of arrival within the lateness. A fifth come twice, half of those renamed."""
    chance = random.Random(seed)
    names = [(file, file.name) for file in files]
    names += [(file, f"again/{file.name}") for file in chance.sample(files, len(files) // 10)]
    names += [(file, file.name[:-6] + "599.nc") for file in chance.sample(files, len(files) // 10)]
    return sorted(names, key=lambda item: scan_time(item[0]) + chance.uniform(0, lateness * 60 - 1))


def deliver(file, folder, name=None):
    """Copy in place, as most tools do, so that the file can be seen half written."""
    target = Path(folder) / (name or file.name)
    target.parent.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copyfile(file, target))


def written_until(output):
    return read_manifest(str(output)).end if is_output(str(output)) else 0


def reasons(output):
    return {
        os.path.basename(rejection.source): rejection.reason for rejection in read_rejections(str(output))
    }


class Running:
    def __init__(self, output, future):
        self.output, self.future = output, future

    def wait_for(self, condition):
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            if self.future.done():
                assert condition(), f"the stream ended first: {self.future.result()}"
            assert time.monotonic() < deadline, "the stream stalled"
            time.sleep(0.05)

    def wait_for_hour(self, hour):
        self.wait_for(lambda: written_until(self.output) >= hour)


@contextmanager
def streaming(watch, output, **keywords):
    """A stream on another thread, stopped through its `state/stop` when the block ends."""
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(heliobeam.stream, watch, output, **{"poll": 0.25} | keywords)
        try:
            yield Running(output, future)
        finally:
            while not future.done():
                store.write_bytes(store.join(str(output), "state", "stop"), b"")
                time.sleep(0.1)
        future.result()
