"""From a region's Maps to the columns of `forecast/`: irradiance, its band, and flags."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heliobeam.schemas.elements import Maps
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.region import Grid, Region, SiteProperties
from heliobeam.science.forecast import RECENT, IndexForecast, cell_size, forecast_index, recent_motion
from heliobeam.science.intervals import interval_sky, sun_flags
from heliobeam.science.kernels import F
from heliobeam.science.motion import CellSize
from heliobeam.science.separation import close, subhourly_dni
from heliobeam.science.sky import ClearSky, Sky

_VALUES_AT_ONCE = 200_000
_SENSOR_KM = 20.0  # σ of the area around a site that takes its sensor's correction
_OUTCOME_WEIGHTS = 0.3, 0.4, 0.3  # of the band's ends and its mean, in the expected DNI


class Intervals(NamedTuple):
    """Some consecutive intervals of one forecast."""

    issued: int  # seconds since 1970, as the times are
    time: np.ndarray  # (interval,)
    columns: dict[str, np.ndarray]  # (interval, cell)


class _Field(NamedTuple):
    """A part of the area that is one map: the whole of a grid, or the square around one site."""

    images: np.ndarray  # (image, row, column)
    cell_km: CellSize
    cells: slice  # the region's cells that it serves
    middle: np.ndarray | None  # where in the map a site's cell is


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Issues the forecasts of a region, `minutes` ahead in intervals of `step` minutes."""

    region: Region
    site: SiteProperties
    clear_sky: ClearSky
    minutes: int
    step: int

    def issue(self, maps: Maps, image: int, analysis: np.ndarray | None = None) -> Iterator[Intervals]:
        """The forecast from one image and those before it, in parts of a bounded size.

        Its intervals are those of the clock that start from the moment of issue until `minutes` after it.
        `analysis` is that image's (cell,) index as sensors have corrected it, with NaN where they have not.
        """
        issued, length = int(maps.newest[image]), 60 * self.step
        times = np.arange(-(-issued // length) * length, issued + 60 * self.minutes + 1, length)
        ages, starts = _ages(maps, image), times - maps.time[image]
        by_field = [
            forecast_index(
                field.images,
                ages,
                field.cell_km,
                starts,
                self.step,
                maps.usual[:, field.cells],
                cells=field.middle,
                correction=None if analysis is None else _correction(field, analysis[field.cells]),
            )
            for field in _fields(self.region, maps, image)
        ]
        flags = maps.flags[image].astype(np.uint16)
        if analysis is not None:
            flags |= np.isfinite(analysis) * np.uint16(Flag.ASSIMILATED)
        for some in np.array_split(
            times, min(-(-times.size * self.region.size // _VALUES_AT_ONCE), times.size)
        ):
            index = np.stack([np.concatenate([next(one) for one in by_field], axis=1) for _ in some], axis=1)
            air = None if maps.dated_air is None else np.repeat(maps.dated_air[:, None], some.size, axis=1)
            sky = interval_sky(some, self.step, self.site, self.clear_sky, air)
            yield Intervals(issued, some, forecast_columns(IndexForecast(*index), sky, flags))


def forecast_columns(index: IndexForecast, sky: Sky, flags: np.ndarray) -> dict[str, np.ndarray]:
    """The (interval, cell) columns of a forecast index. `flags` are those of the image behind it."""
    low, ghi, high = (
        np.minimum(k * sky.ghi_clear, sky.ghi_extra) for k in (index.low, index.mean, index.high)
    )
    # As one row, the intervals have no neighbours, so each outcome has the DNI of a steady sky.
    steady = Sky(**{name: values.reshape(1, -1) for name, values in vars(sky).items()})
    outcomes = zip(_OUTCOME_WEIGHTS, (low, ghi, high), strict=True)
    beam = sum(F(weight) * subhourly_dni(values.reshape(1, -1), steady) for weight, values in outcomes)
    dni, dhi = close(ghi, np.reshape(beam, ghi.shape), sky)
    day = sky.lit > 0
    flags = flags | sun_flags(day, sky.cos_zenith) | (day & (index.seen < 0.5)) * np.uint16(Flag.FILLED)
    band = {"ghi_p10": low, "ghi_p90": high}
    return {"ghi": ghi, "dni": dni, "dhi": dhi, "ghi_clear": sky.ghi_clear, **band, "flags": flags}


def fingerprint(maps: Maps, image: int) -> int:
    """A checksum of all that the forecast from an image takes from the maps."""
    rows, crc = slice(image + 1 - _ages(maps, image).size, image + 1), 0
    air = () if maps.dated_air is None else (maps.dated_air,)
    for values in (maps.time[rows], maps.clearsky_index[rows], maps.flags[image], maps.usual, *air):
        crc = zlib.crc32(np.ascontiguousarray(values).data, crc)
    return crc


def own_index(maps: Maps) -> np.ndarray:
    """The clear-sky index of the region's own cells, without the sites' surroundings: (image, cell)."""
    each = maps.clearsky_index.shape[1] // maps.flags.shape[1]
    return maps.clearsky_index[:, each // 2 :: each].astype(F)


class Motion(NamedTuple):
    """An image, and the motion that its forecast carries it on with. Arrays are (row, column)."""

    grid: Grid
    clearsky_index: np.ndarray
    north: np.ndarray  # m/s
    east: np.ndarray


def motion(region: Region, maps: Maps, image: int, cell: int = 0) -> Motion:
    """Over a grid, or around the site that is `cell`."""
    field = _fields(region, maps, image)[0 if isinstance(region, Grid) else cell]
    if not isinstance(grid := region, Grid):
        side, width = field.images.shape[1], region.resolution
        south, west = (float(degrees[0]) - side * width / 2 for degrees in region.centres(np.array([cell])))
        grid = Grid(south, west, width, side, side)
    rows, columns = recent_motion(field.images, _ages(maps, image), field.cell_km) * F(
        1000 * field.cell_km[0]
    )
    return Motion(
        grid, field.images[-1], rows, columns * np.cos(np.radians(grid.row_latitudes), dtype=F)[:, None]
    )


def _ages(maps: Maps, image: int) -> np.ndarray:
    """Of the images that count, ending with this one."""
    ages = maps.time[image] - maps.time[: image + 1]
    return ages[ages <= RECENT + RECENT // 20]  # scans that come once an hour are not that punctual


def _fields(region: Region, maps: Maps, image: int) -> list[_Field]:
    images, width = maps.clearsky_index[image + 1 - _ages(maps, image).size : image + 1], region.resolution
    if isinstance(region, Grid):
        cell_km = cell_size(float(region.row_latitudes.mean()), width)
        return [_Field(images.astype(F).reshape(-1, region.rows, region.columns), cell_km, slice(None), None)]
    side = math.isqrt(images.shape[1] // region.size)
    squares, middle = images.reshape(len(images), -1, side, side), np.array([side**2 // 2])
    return [
        _Field(squares[:, at].astype(F), cell_size(latitude, width), slice(at, at + 1), middle)
        for at, latitude in enumerate(region.latitudes)
    ]


def _correction(field: _Field, analysis: np.ndarray) -> np.ndarray:
    """A site's analysis is of its own cell alone, so what it changes there fades out around it."""
    newest = field.images[-1]
    if field.middle is None:
        return np.nan_to_num(analysis.reshape(newest.shape) - newest)
    north, east = ((np.arange(len(newest)) - len(newest) // 2) * km for km in field.cell_km)
    bell = np.exp(-(north[:, None] ** 2 + east**2) / (2 * _SENSOR_KM**2))
    return (np.nan_to_num(analysis - newest.take(field.middle)) * bell).astype(F)
