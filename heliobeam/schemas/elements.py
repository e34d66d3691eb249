"""The elements that flow through the pipelines, from input files to output rows.

A source cuts time into consecutive `Task`s with no gaps, and every task reaches every tile as `TileScans`,
with or without pixels. The stateful stage therefore knows from the elements alone when an hour is whole. It
makes `Block`s of rows, which the public transforms give as `Hours`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.records import ArrayRecord
from heliobeam.schemas.region import Region, SiteProperties, Tiling
from heliobeam.schemas.time import month_start, to_datetime

SNOW_UNKNOWN, NO_SNOW, SNOW = -1, 0, 1
_FACTS = ("hour", "satellite", "satellite_longitude", "band", "calibrated", "brightest")
BANDS = ("reflectance", "temperature", "snow_reflectance")  # the (scan, cell) arrays of Scans
_ARRAYS = ("seconds", *BANDS, "snow", "region_seconds")


@dataclass(frozen=True, eq=False)
class Scans:
    """Every scan of one hour over some cells, all from one instrument.

    Arrays are (scan, cell), and each cell's scans are in time order. An hour may have no scan.
    """

    hour: int
    seconds: np.ndarray  # uint16, into the hour; one column if all cells share a time
    reflectance: np.ndarray  # float32 reflectance factor, not divided by cos z; NaN where there is none
    temperature: np.ndarray | None = None  # float32 brightness temperature near 10.3 µm, K
    satellite: str = ""  # such as G16
    satellite_longitude: float = math.nan  # NaN if unknown
    band: int = 0  # the instrument's own number; 0 if unknown
    calibrated: bool = True  # False: raw counts times a nominal gain
    brightest: float = math.nan  # uncalibrated only: sensor_decay.brightest over the whole region
    snow: np.ndarray | None = None  # int8 (cell,): a snow map, where it takes effect in this hour
    region_seconds: np.ndarray | None = None  # `take` keeps the whole region's image_seconds here
    snow_reflectance: np.ndarray | None = None  # float32 reflectance factor near 1.6 µm, where snow is dark
    recalibrated: bool = False  # reprocessed with the latest calibration, so that no published step applies

    @classmethod
    def empty(cls, hour: int, cells: int) -> "Scans":
        return cls(hour, np.empty((0, 1), np.uint16), np.empty((0, cells), np.float32))

    @property
    def image_seconds(self) -> np.ndarray:
        """One time for each scan, (scan,), which all tiles of a region agree on."""
        if self.region_seconds is not None:
            return self.region_seconds
        return self.seconds[:, self.seconds.shape[1] // 2]

    def map_bands(self, change: Callable[[np.ndarray], np.ndarray], **fields: Any) -> "Scans":
        """A copy in which `change` is applied to each band that is present, and `fields` are replaced."""
        bands: dict[str, Any] = {n: change(values) for n in BANDS if (values := getattr(self, n)) is not None}
        return replace(self, **(bands | fields))

    def only(self, infrared: bool, snow_band: bool) -> "Scans":
        """Without the optional bands that are not wanted."""
        unwanted = {"temperature": not infrared, "snow_reflectance": not snow_band}
        dropped: dict[str, Any] = {
            n: None for n, drop in unwanted.items() if drop and getattr(self, n) is not None
        }
        return replace(self, **dropped) if dropped else self

    def take(self, cells: np.ndarray) -> "Scans":
        return self.map_bands(
            lambda values: values.take(cells, axis=1),
            seconds=self.seconds if self.seconds.shape[1] == 1 else self.seconds.take(cells, axis=1),
            snow=None if self.snow is None else self.snow[cells],
            region_seconds=None
            if self.seconds.shape[1] == 1 and self.region_seconds is None
            else self.image_seconds,
        )


def scans_to_record(hours: Sequence[Scans]) -> ArrayRecord:
    facts = [{name: np.asarray(getattr(scans, name)).item() for name in _FACTS} for scans in hours]
    facts = [
        own | {"recalibrated": True} if s.recalibrated else own for own, s in zip(facts, hours, strict=True)
    ]
    arrays = {
        f"{index}.{name}": getattr(scans, name) for index, scans in enumerate(hours) for name in _ARRAYS
    }
    return ArrayRecord(
        {"hours": facts}, {name: values for name, values in arrays.items() if values is not None}
    )


def scans_from_record(record: ArrayRecord) -> tuple[Scans, ...]:
    def arrays(index: int) -> dict[str, Any]:
        return {name: record.arrays.get(f"{index}.{name}") for name in _ARRAYS}

    return tuple(Scans(**facts, **arrays(index)) for index, facts in enumerate(record.facts["hours"]))


IRRADIANCE = ("ghi", "dni", "dhi", "ghi_clear", "dni_clear")
HOURLY_COLUMNS = (*IRRADIANCE, "cloud_index", "flags")
PIXEL_COLUMNS = ("reflectance", "lower_bound", "upper_bound")
FORECAST_COLUMNS = ("ghi", "dni", "dhi", "ghi_clear", "ghi_p10", "ghi_p90", "flags")
IMAGE_COLUMNS = ("clearsky_index", "albedo")

MOST_CELLS_WITH_PIXELS = 10_000  # `pixels/` is for looking at single places
_MOST_CELLS_IN_MONTH_FILES = 256
_MOST_CELLS_IN_SUBHOURLY_DAY_FILES = 1024  # a tile's state holds every scan of its open file


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive hours of one tile. Columns are (hour, cell): float32 with NaN for null, or uint16 flags.

    With a `step` under 60 minutes, each hour has a row for each of its intervals.
    """

    tile: int
    start: int
    columns: dict[str, np.ndarray]
    step: int = field(default=60, kw_only=True)

    @property
    def end(self) -> int:
        return self.start + len(next(iter(self.columns.values()))) * self.step // 60

    def between(self, start: int, end: int) -> Self:
        first, last = max(start, self.start), max(min(end, self.end), self.start)
        rows = slice((first - self.start) * 60 // self.step, (last - self.start) * 60 // self.step)
        return replace(self, start=first, columns={name: v[rows] for name, v in self.columns.items()})


@dataclass(frozen=True, eq=False)
class Hours(Block):
    """An element of the public transforms: a Block with the columns of `hourly/`, rounded as stored.

    It says all that a later stage needs, so a pipeline may put steps of its own between ours. Only
    CalibrateClearSky leaves its values unrounded, for the step after it; the sinks round them.
    """

    manifest: Manifest  # of the whole series: region, tiles, settings, period. A live one has end == start
    site: SiteProperties  # of the tile's own cells


@dataclass(frozen=True, eq=False)
class ImageBlock:
    """Some images of one tile, as the satellite saw them: not shifted for parallax or shadows."""

    tile: int
    time: np.ndarray  # int64 (image,), seconds since 1970; the same in every tile
    clearsky_index: np.ndarray  # float32 (image, cell)
    albedo: np.ndarray  # float32 (image, cell): reflectance factor / cos z
    satellite_longitude: np.ndarray  # (image,), NaN if unknown
    # float32 (image, cell): clear-sky GHI under a dated atmosphere, over that under the monthly one
    clear_ratio: np.ndarray | None = field(default=None, kw_only=True)

    def arrays(self) -> dict[str, np.ndarray]:
        names = ("time", *IMAGE_COLUMNS, "satellite_longitude", "clear_ratio")
        return {name: values for name in names if (values := getattr(self, name)) is not None}


@dataclass(frozen=True, eq=False)
class TileImages(ImageBlock):
    """An element of `hours.images`: a tile's images of one hour, described as Hours are."""

    manifest: Manifest
    site: SiteProperties


@dataclass(frozen=True, eq=False)
class Maps:
    """All that an hour's forecasts start from, for a tile or for a whole region.

    They hold the clear-sky index on the ground, as each image of that hour and the one before showed it at
    the time. The `area` is the cells of a grid, or for each site in turn the square of cells around it. An
    image that shows none of it is left out.
    """

    hour: int
    scans: int  # how many the region has had in that hour so far, which tells one preview from the next
    time: np.ndarray  # int64 (image,), seconds since 1970; the same in every tile
    newest: np.ndarray  # int64 (image,): when the last of its cells was scanned
    clearsky_index: np.ndarray  # float16 (image, area), after the parallax correction
    flags: np.ndarray  # uint8 (image, cell): SNOW and WARMING_UP
    usual: np.ndarray  # float32 (2, cell): the mean and the mean square of the index on the last days
    dated_air: np.ndarray | None = None  # float32 (3, cell), as `science.sky.air_on` takes it

    def issues(self) -> dict[int, int]:
        """The image behind each of the hour's forecasts, by its time of issue, in order."""
        return {
            int(self.newest[image]): int(image) for image in np.flatnonzero(self.time >= self.hour * 3600)
        }

    def record(self) -> ArrayRecord:
        arrays = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return ArrayRecord({"hour": int(self.hour), "scans": self.scans}, arrays)

    @classmethod
    def of(cls, record: ArrayRecord) -> "Maps":
        return cls(record.facts["hour"], record.facts["scans"], **record.arrays)


@dataclass(frozen=True, eq=False)
class TileMaps:
    """An element of `hours.maps`: a tile's Maps, described as Hours are."""

    tile: int
    maps: Maps
    manifest: Manifest
    site: SiteProperties


def file_span(region: Region, hour: int, step: int = 60) -> tuple[int, int]:
    """The hours that share a file with `hour`: its UTC day, or its UTC month in a small region.

    Rows of a shorter `step` have a file for each hour, or for each UTC day in a small region.
    """
    if step < 60 and region.size > _MOST_CELLS_IN_SUBHOURLY_DAY_FILES:
        return hour, hour + 1
    if step == 60 and region.size <= _MOST_CELLS_IN_MONTH_FILES:
        return month_start(hour), month_start(hour, 1)
    return hour - hour % 24, hour - hour % 24 + 24


def file_spans(region: Region, start: int, end: int, step: int = 60) -> list[tuple[int, int]]:
    """A period cut at the boundaries of its files."""
    spans = []
    while start < end:
        spans.append((start, min(file_span(region, start, step)[1], end)))
        start = spans[-1][1]
    return spans


def file_name(first_hour: int, tile: int) -> str:
    """The path of a tile's file below its table's folder."""
    return f"{to_datetime(first_hour):%Y-%m/%Y%m%dT%H}-tile{tile:05d}.parquet"


@dataclass(frozen=True)
class Entry:
    """One input file, as its name or header describes it."""

    uri: str
    kind: str  # the reader that understands it
    start: int  # its first hour
    end: int  # the hour after its last
    size: int = 0  # bytes
    time: float = math.nan  # of its last scan, seconds since 1970
    satellite: str = ""
    band: int = 0


class Ending(IntEnum):
    """What a tile does when it has worked through a task."""

    CONTINUE = 0  # write the files that are complete
    COMMIT = 1  # write all rows so far, then a checkpoint
    DRAFT = 2  # the hours may yet gain scans: write provisional rows, and leave the state as it was
    PREVIEW = 3  # as DRAFT, but write only the per-image output


@dataclass(frozen=True)
class Task:
    """Consecutive hours, with every file that has a part in them."""

    start: int
    end: int
    images: tuple[Entry, ...] = ()
    snow: tuple[Entry, ...] = ()  # a map takes effect in its own hours, or at `start` if it came late
    ending: Ending = Ending.CONTINUE
    rejections: tuple["Rejection", ...] = ()  # made while planning, where no folder has taken them


@dataclass(frozen=True)
class Coverage:
    """The cells and hours of a whole collection of TileScans, and how its scans were chosen."""

    tiling: Tiling
    begin: int  # the first hour; those before `start` only warm the model up
    start: int  # the first hour that is to have rows
    end: int | None  # None on a live feed
    band: int | None = None
    images_per_hour: int | None = None


@dataclass(frozen=True, eq=False)
class TileScans:
    """One tile's share of a task: a Scans for each hour from `start`, over the tile and its border."""

    coverage: Coverage
    start: int
    hours: tuple[Scans, ...]  # empty only to mark the end of a live feed
    ending: Ending = Ending.CONTINUE
    elevation: np.ndarray | None = None  # m, by cell, if the input has it; NaN where it has none

    @property
    def end(self) -> int:
        return self.start + len(self.hours)

    def take(self, cells: np.ndarray) -> "TileScans":
        elevation = None if self.elevation is None else self.elevation[cells]
        return replace(self, hours=tuple(scans.take(cells) for scans in self.hours), elevation=elevation)


@dataclass(frozen=True)
class Rejection:
    """An input, or a part of one, that was set aside."""

    source: str
    reason: str
    part: str = ""  # such as "line 12"; empty for the whole file
    content: str = ""  # a table's row as it was written

    @staticmethod
    def summary(rejections: Sequence["Rejection"]) -> str:
        """One line for a log."""
        first, others = rejections[0], f" (and {len(rejections) - 1:,} more)" if len(rejections) > 1 else ""
        return f"set aside {first.source}{f', {first.part}' if first.part else ''}: {first.reason}{others}"


@dataclass(frozen=True)
class Job:
    """What an Estimator is to do with a tile's scans."""

    tiling: Tiling
    model: Any  # a name, or a Model
    begin: int  # where a tile with no state starts; before `start` if there is a warm-up
    start: int  # the first hour that has rows
    cloud_height: float = 0.0  # km
    keep_pixels: bool = False
    keep_images: bool = False
    step: int | None = None  # minutes, of the sub-hourly rows
    keep_maps: bool = False


class TileProgress(NamedTuple):
    """A tile has given all that it makes of a task."""

    end: int  # the task's
    ending: Ending
    newest: int = 0  # the time of its newest scan, in seconds since 1970


TileReport = tuple[int, int, int, int]  # a tile and its TileProgress, as Beam's own coders take them


@dataclass(frozen=True, eq=False)
class TileOutput:
    """Things to write, in this order."""

    tile: int
    tables: dict[str, Block] = field(default_factory=dict)  # by folder, such as hourly
    images: tuple[ImageBlock, ...] = ()  # one for each hour
    maps: Maps | None = None
    checkpoint: ArrayRecord | None = None  # a copy, since the tile goes on
    progress: TileProgress | None = None

    @property
    def reports(self) -> list[TileReport]:
        """What to tell the next stage once this is written: one report, or none."""
        done = self.progress
        return [(self.tile, done.end, int(done.ending), done.newest)] if done else []


FINISHED = ""  # the cursor of a feed with nothing more to give


@dataclass(frozen=True)
class Step:
    """What one poll of a live feed gives."""

    cursor: str  # where the next step starts
    open_hour: int  # no later task starts before it
    due: float = 0.0  # when to take the next step, in seconds since 1970
    tasks: tuple[Task, ...] = ()
    newest: float | None = None  # the time of the feed's latest scan
