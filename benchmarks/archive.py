"""A stand-in for NOAA's archive of GOES-16's CONUS sector, with any day in it and a few files on disk.

Each band has some full-size files with a real scan's variables and attributes, and its counts tiled. They are
shifted against each other, so that their chunks and metadata lie at different addresses. An object is one of
them, with the times in its attributes rewritten as it is read.
"""

import re
import zlib
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

import netCDF4
import numpy as np

from heliobeam.io.imagery.hdf_metadata import checksum
from tests.support.conus import define_like

FOLDER = "ABI-L1b-RadC"
# Each band's real file, and its pixels across 2 km. Band 5 takes band 1's counts, which have as many bits.
SOURCES = {2: ("*M6C02_G16*", 4), 5: ("*RadM1-M6C01_G17*", 2), 13: ("*M6C13_G17*", 1)}
VARIANTS = 5
_SECTOR = {"y": (1500, 0.12824, -56e-6), "x": (2500, -0.10136, 56e-6)}  # pixels of 2 km, edge and step
_POSITION = ("goes_imager_projection", "nominal_satellite_subpoint_lon")
_MODEL_SCAN = datetime(2000, 1, 1, 0, 1)
_KEY = re.compile(rf"{FOLDER}/.*M6C(\d\d)_G16_s(\d{{13}})")


def write_archive(data: Path, folder: Path) -> Path:
    folder.mkdir(parents=True)
    for band in SOURCES:
        for variant in range(VARIANTS):
            _write(data, folder / f"{band}-{variant}.nc", band, variant)
    return folder


class Archive:
    """Keys are NOAA's. All 16 bands are listed, and those of SOURCES can be read."""

    def __init__(self, folder: Path) -> None:
        self._files = {tuple(map(int, p.stem.split("-"))): p.read_bytes() for p in folder.glob("*.nc")}
        self._blocks = {key: _dated_blocks(data, key[0]) for key, data in self._files.items()}
        self._patches = lru_cache(1024)(self._rewritten)

    def listing(self, prefix: str) -> tuple[list[tuple[str, int]], list[str]]:
        """What a folder holds: an hour's keys and sizes, or the folders in any other."""
        depth = prefix.count("/")
        if not re.fullmatch(rf"{FOLDER}/(\d+/){{0,3}}", prefix):
            return [], []
        if depth < 4:
            numbers, width = {1: (range(2022, 2025), 4), 2: (range(1, 366), 3), 3: (range(24), 2)}[depth]
            return [], [f"{prefix}{number:0{width}}/" for number in numbers]
        hour = datetime.strptime(prefix, f"{FOLDER}/%Y/%j/%H/")
        names = [_facts(0, hour + timedelta(minutes=minute))["dataset_name"] for minute in range(1, 60, 5)]
        keys = [prefix + name.replace("C00", f"C{band:02}") for band in range(1, 17) for name in names]
        return [(key, self.size(key) or 4_000_000) for key in keys], []

    def size(self, key: str) -> int | None:
        data = self._files.get(_variant(key))
        return data and len(data)

    def read(self, key: str, start: int, end: int) -> bytes:
        data = bytearray(self._files[_variant(key)][start:end])
        for at, block in self._patches(key):
            first, last = max(at, start), min(at + len(block), end)
            if first < last:
                data[first - start : last - start] = block[first - at : last - at]
        return bytes(data)

    def _rewritten(self, key: str) -> list[tuple[int, bytes]]:
        variant = _variant(key)
        scan = datetime.strptime(_KEY.match(key)[2], "%Y%j%H%M%S")
        old, new, patches = _facts(variant[0], _MODEL_SCAN), _facts(variant[0], scan), []
        for at, block, field in self._blocks[variant]:
            for name in old:
                block = block.replace(old[name].encode(), new[name].encode())
            patches.append((at, block[:field] + checksum(block).to_bytes(4, "little") + block[field + 4 :]))
        return patches


def _variant(key: str) -> tuple[int, int] | None:
    match = _KEY.match(key)
    return match and (int(match[1]), zlib.crc32(match[2].encode()) % VARIANTS)


def _facts(band: int, start: datetime) -> dict[str, str]:
    end = start + timedelta(seconds=157)
    stamps = f"s{start:%Y%j%H%M%S}0_e{end:%Y%j%H%M%S}0_c{end:%Y%j%H%M%S}9"
    return {
        "dataset_name": f"OR_{FOLDER}-M6C{band:02}_G16_{stamps}.nc",
        "time_coverage_start": f"{start.isoformat()}.0Z",
        "time_coverage_end": f"{end.isoformat()}.0Z",
    }


def _dated_blocks(data: bytes, band: int) -> set[tuple[int, bytes, int]]:
    """The heap blocks that hold the times: address, content with the checksum zeroed, and where that is."""
    found, field = set(), 18
    for text in _facts(band, _MODEL_SCAN).values():
        at = data.rindex(b"FHDB", 0, data.index(text.encode()))
        stored = int.from_bytes(data[at + field : at + field + 4], "little")
        blocks = (data[at : at + field] + bytes(4) + data[at + field + 4 : at + (512 << n)] for n in range(8))
        found.add((at, next(block for block in blocks if checksum(block) == stored), field))
    return found


def _write(data: Path, path: Path, band: int, variant: int) -> None:
    """In the order of NOAA's files, which have the images first and most of their metadata at the end."""
    red, real = (netCDF4.Dataset(next((data / "abi").glob(SOURCES[one][0]))) for one in (2, band))
    fineness = SOURCES[band][1]
    with red, real, netCDF4.Dataset(path, "w") as file:
        for name, dimension in real.dimensions.items():
            file.createDimension(name, _SECTOR[name][0] * fineness if name in _SECTOR else dimension.size)
        for name in sorted(real.variables, key=lambda name: name not in ("Rad", "DQF")):
            source = (red if name in _POSITION else real)[name]
            source.set_auto_maskandscale(False)
            copy = define_like(file, source)
            copy.set_auto_maskandscale(False)
            if name in _SECTOR:
                edge, step = _SECTOR[name][1], _SECTOR[name][2] / fineness
                copy.setncatts({"scale_factor": np.float32(step), "add_offset": np.float32(edge + step / 2)})
                copy[:] = np.arange(copy.size)
            elif name in ("Rad", "DQF"):
                counts = np.roll(source[:], 371 * variant, (0, 1))
                copy[:] = np.tile(counts, (3, 5))
                if (band, name) == (5, "Rad"):  # its sun is an eighth as bright as band 1's
                    copy.setncatts({key: source.getncattr(key) / 8 for key in ("scale_factor", "add_offset")})
            else:
                copy[...] = ({"band_id": 5, "kappa0": 0.013} if band == 5 else {}).get(name, source[...])
        file.setncatts(
            real.__dict__ | {"scene_id": "CONUS", "platform_ID": "G16"} | _facts(band, _MODEL_SCAN)
        )
