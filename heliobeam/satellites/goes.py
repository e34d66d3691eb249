"""NOAA's GOES: the Imager of GOES 8 to 15, and the Advanced Baseline Imager (ABI) of GOES 16 to 19."""

import re
from dataclasses import replace
from datetime import datetime
from typing import Any

from heliobeam.satellites.instrument import (
    Archive,
    ArchiveService,
    CalibrationStep,
    CountScale,
    FileName,
    Instrument,
    Sector,
)
from heliobeam.schemas.region import Region
from heliobeam.schemas.time import to_hour

IMAGER = Instrument(
    name="",
    imager="GOES imager",
    positions=(),
    red_band=1,
    red_aliases=(2,),  # ABI's number
    infrared_band=4,
    counts=CountScale(space=29, highest=1023, gain=0.00116),  # the gain before launch
    sectors=(Sector("class", 1800), Sector("gridsat", 2700)),
    file_names=(
        FileName(re.compile(r"GridSat-\w+\.goes\d\d\.(?P<day>\d{4}\.\d\d\.\d\d)\.[^/]*$"), "%Y.%m.%d"),
        FileName(re.compile(r"goes\d\d\.(?P<day>\d{4}\.\d{3})\.\d{6}\.BAND_[^/]*$"), "%Y.%j"),
    ),
)

ABI_SECTORS = {  # by their letters in a file's name
    "C": Sector("abi-conus", 90, fixed=True),
    "F": Sector("abi-disk", 330, fixed=True),
    "M1": Sector("abi-meso1", 90),
    "M2": Sector("abi-meso2", 90),
}
ABI = Instrument(
    name="",
    imager="ABI",
    positions=(),
    red_band=2,
    blue_band=1,
    snow_band=5,
    infrared_band=13,
    sectors=tuple(ABI_SECTORS.values()),
    file_names=(FileName(re.compile(r"ABI-[^/]*-M\dC(?P<band>\d\d)_(?P<satellite>G\d\d)_s[^/]*$")),),
)

SECTOR, DISK = "ABI-L1b-RadC", "ABI-L1b-RadF"
EAST = Archive(
    name="goes-east",
    longitude=-75.0,
    height=35_786_023.0,
    sweep="x",
    disk=DISK,
    band_glob="**C{}_G*",
    sector=SECTOR,
    sector_x=(-0.101360, 0.038640),
    sector_y=(0.044240, 0.128240),
)
WEST = replace(EAST, name="goes-west", longitude=-137.0, sector_x=(-0.070000, 0.070000))


def _goes(imager: Instrument, number: int, *positions: tuple[int, int, float], **fields: Any) -> Instrument:
    dated = tuple((datetime(year, month, 1), longitude) for year, month, longitude in positions)
    return replace(imager, name=f"G{number:02d}", aliases=(f"GOES-{number}",), positions=dated, **fields)


def _abi(
    number: int,
    archive: Archive,
    since: str,
    *positions: tuple[int, int, float],
    step: tuple[str, float] | None = None,
) -> Instrument:
    layout = f"gs://gcp-public-data-goes-{number}/{{product}}/{{time:%Y/%j/%H}}/"
    service = ArchiveService(archive, datetime.fromisoformat(since), layout)
    steps = (CalibrationStep(datetime.fromisoformat(step[0]), ABI.red_band, step[1]),) if step else ()
    return _goes(ABI, number, *positions, archives=(service,), calibration_steps=steps)


# Positions are by year and month, after NOAA's operating history. The weeks in which a satellite drifted to a
# new one count towards one or the other. A step is the day on which NOAA lowered the red band's calibration.
INSTRUMENTS = (
    _goes(IMAGER, 8, (1994, 4, -75.0)),
    _goes(IMAGER, 9, (1995, 5, -135.0), (2003, 4, 155.0)),
    _goes(IMAGER, 10, (1997, 4, -135.0), (2006, 10, -60.0)),
    _goes(IMAGER, 11, (2000, 5, -135.0)),
    _goes(IMAGER, 12, (2001, 7, -75.0), (2010, 5, -60.0)),
    _goes(IMAGER, 13, (2006, 5, -105.0), (2010, 3, -75.0)),
    _goes(IMAGER, 14, (2009, 6, -105.0)),
    _goes(IMAGER, 15, (2010, 3, -89.5), (2011, 11, -135.0), (2018, 11, -128.0)),
    _abi(16, EAST, "2017-12-18", (2016, 11, -89.5), (2017, 12, -75.2), step=("2019-04-23", 0.931)),
    _abi(17, WEST, "2019-02-12", (2018, 3, -89.5), (2018, 11, -137.2), step=("2019-04-27", 0.938)),
    _abi(18, WEST, "2023-01-04", (2022, 3, -89.5), (2022, 6, -137.0)),
    _abi(19, EAST, "2025-04-07", (2024, 6, -89.5), (2025, 4, -75.2)),
)

_MENTION = re.compile(r"(?<![a-z])g(?:oes)?[-_ ]?(\d\d?)(?!\d)", re.IGNORECASE)
_WHOLE_NAME = re.compile(r"(?:g|goes)?[-_ ]?(\d\d?)", re.IGNORECASE)
_BUCKET_KEY = re.compile(
    r"(?P<folder>.*/[A-Z]+-L[12]b?-\w+)/(?P<hour>20\d\d/[0-3]\d\d/[0-2]\d)/OR_[^/]*_G(?P<number>\d\d)_s[^/]*"
)
_IMAGE_FOLDER = re.compile(r"/ABI-(?:L1b-Rad|L2-M?CMIP)[CFM]$")


def short_name(text: str, whole: bool) -> str:
    """G13 for GOES-13 or G-13, and as a `whole` name for 13 too; empty for others. It needs no record."""
    match = _WHOLE_NAME.fullmatch(text) if whole else _MENTION.search(text)
    return f"G{int(match[1]):02d}" if match else ""


def parse_bucket_key(uri: str) -> tuple[str | None, int, int] | None:
    """The product's folder, the hour and the satellite's number of an object in NOAA's layout of a bucket.

    The folder is None for a product that holds no images. The result is None for any other layout.
    """
    if not (key := _BUCKET_KEY.fullmatch(uri)):
        return None
    if not _IMAGE_FOLDER.search(key["folder"]):
        return None, 0, int(key["number"])
    return key["folder"], to_hour(datetime.strptime(key["hour"], "%Y/%j/%H")), int(key["number"])


def rank_of_folder(folder: str, number: int, region: Region | None) -> tuple[int, str]:
    """Lowest for the best of a satellite's products: the CONUS sector if it shows the region, else the disk.

    Radiances come before their L2 copy, and that before the one with all bands in a file.
    """
    services = [service for one in INSTRUMENTS if one.name == f"G{number:02d}" for service in one.archives]
    in_sector = all(SECTOR in service.archive.products(region) for service in services)
    return ("CFM" if in_sector else "FCM").index(folder[-1]), folder
