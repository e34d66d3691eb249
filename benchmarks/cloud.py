"""The unit costs behind the sizing in docs/deployment.md: bytes, requests, CPU time, state and output.

ABI files hold a real scan's counts, tiled. The model's input is simulated.
"""

import time
from pathlib import Path

import h5py
import numpy as np

import heliobeam
from benchmarks.data import DATA
from benchmarks.result import Result
from heliobeam.io import store
from heliobeam.io.imagery import abi
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.formats import describe
from heliobeam.satellites.goes import ABI
from heliobeam.schemas.region import Grid, Region, Sites
from heliobeam.schemas.time import parse_hour
from heliobeam.simulation.abi_writer import Sector, write_abi
from heliobeam.simulation.scene import Scene
from heliobeam.simulation.scene_files import write_images
from tests.support.conus import write_conus
from tests.support.servers import Gcs, serving
from tests.support.tiled import write_tiled

SITE = Sites((40.72,), (-77.93,))
COLORADO, CONUS = (Grid.covering(bbox, 0.1) for bbox in ((-109, 37, -102, 41), (-125, 25, -65, 50)))
TILE = (-115.0, 35.0, -108.6, 41.4)  # 64 × 64 cells
_STRIP = 13, 10_000  # as many pixels as a full-width chunk of a recent L2 disk, which is 6 × 21696
_TIME = parse_hour("2019-07-28T18") * 3600


def measure(scratch: Path, quick: bool) -> list[Result]:
    sector = write_conus(DATA, scratch)
    cases = [("One site", sector, SITE), ("Colorado", sector, COLORADO), ("CONUS", sector, CONUS)]
    if not quick:
        (scratch / "strips").mkdir()
        # Tiled rows repeat, so strips of them pack too well: compare shares of the file, not bytes.
        strips = write_conus(DATA, scratch / "strips", _STRIP)
        cases += [("One site, in strips", strips, SITE), ("Colorado, in strips", strips, COLORADO)]
        disk = write_tiled(DATA, scratch, _TIME, Sector.full_disk())
        cases.append(("CONUS", Path(disk), CONUS))
        cases.append(("CONUS", _infrared_disk(scratch), CONUS))
    with serving(Gcs) as bucket:
        transfers = [_transfer(bucket, *case) for case in cases]
    return [*transfers, _tile(scratch, 4 if quick else 64)]


def _infrared_disk(scratch: Path) -> Path:
    sector = Sector.full_disk(band=ABI.infrared_band)
    with h5py.File(next((DATA / "abi").glob("*C13_*"))) as real:
        counts = np.tile(real["Rad"][:], (11, 11))[: sector.rows, : sector.columns]
    return Path(write_abi(scratch, _TIME, sector, counts=counts))


def _transfer(bucket: Gcs, name: str, path: Path, region: Region) -> Result:
    uri, size = bucket.put(f"gs://images/{path.name}", path.read_bytes()), path.stat().st_size
    _read(uri, region)  # as with all but the first of a product, its layout is then known
    bucket.proxy.log.clear()
    _read(uri, region)
    log = [exchange for exchange in bucket.proxy.log if path.name in exchange.path][1:]  # less the listing
    moved, began = sum(exchange.size for exchange in log), time.process_time()
    _read(str(path), region)
    return Result(
        f"{name} from {path.name.split('_')[1]} in a bucket ({size / 1e6:.0f} MB)",
        f"{moved / 1e6:.2f} MB ({moved / size:.2%}) in {len(log)} requests; "
        f"{time.process_time() - began:.2f} CPU-s to grid",
        *(("≤ 3 %", moved <= 0.03 * size) if region is SITE else ()),
    )


def _read(uri: str, region: Region) -> None:
    reading = Reading(infrared=True)
    entry = describe(store.expand(uri)[0], reading)
    if entry.band == ABI.infrared_band:
        abi.read_companion(entry, region)
    else:
        abi.read(entry, region, reading, (entry.start, entry.end))


def _tile(scratch: Path, days: int) -> Result:
    """From frames, so that decoding is not counted twice."""
    scene, output = Scene(bbox=TILE, days=days, snow_day=None), scratch / "tile"
    for band, thin in ((2, 12), (ABI.infrared_band, 3)):
        write_images(str(scratch / "images"), scene, scene.scan_times(2), band, thin)
    heliobeam.extract(scratch / "images", scratch / "frames", bbox=TILE)
    heliobeam.run(scratch / "frames", scratch / "warm-up", end="2024-03-02")  # numba compiles
    began = time.process_time()
    counts = heliobeam.run(scratch / "frames", output).counts
    seconds, rows = time.process_time() - began, counts["cells"] * counts["hours"]
    state, hourly = (
        sum(f.size for f in store.expand(f"{output}/{part}")) for part in ("state/tile*", "hourly")
    )
    return Result(
        f"One tile for {days} days at 2 images an hour with infrared, from frames",
        f"{seconds / rows * 1e6:.2f} CPU-s a million rows; state {state / counts['cells']:,.0f} B a cell; "
        f"output {hourly / rows:.1f} B a row",
    )
