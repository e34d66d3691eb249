"""GOES-R ABI images: L1b radiances, and L2 Cloud and Moisture Imagery in one band or all.

The small variables give a file's time, geometry and calibration. Of the image, only the chunks that hold a
region's pixels are read.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from itertools import repeat
from typing import Any

import h5py
import numpy as np

from heliobeam.io import store
from heliobeam.io.imagery import abi_names
from heliobeam.io.imagery.base import (
    Contents,
    Decoded,
    Period,
    Reading,
    bad_lines,
    footprint,
    layout_for,
    shows,
)
from heliobeam.io.imagery.hdf_chunks import Dataset, Hdf5File, Root, Storage, open_hdf5
from heliobeam.io.parser_errors import ContentError, as_numbers, require
from heliobeam.satellites import instrument_of, is_snow_band
from heliobeam.satellites.goes import ABI
from heliobeam.schemas.elements import Entry, Rejection
from heliobeam.schemas.errors import BadFile
from heliobeam.schemas.region import Region
from heliobeam.science.gridding import averaging, scans
from heliobeam.science.gridding.averaging import REFLECTANCE, TEMPERATURE, CellMeans, Corner, Limits
from heliobeam.science.gridding.navigation import DISK_EDGE, FixedGrid, Projection
from heliobeam.science.gridding.scans import by_hour

PROJECTION = "goes_imager_projection"
_J2000 = 946728000.0  # seconds since 1970
_SECTORS = {"Full Disk": "F", "CONUS": "C", "Mesoscale": "M1"}
_MOST_PIXELS_A_SIDE = 100_000
_KAPPA0_RANGE, _SNOW_KAPPA0_RANGE = (1e-3, 3e-3), (1e-2, 1.6e-2)  # of the visible bands, and near 1.6 µm
_SATURATED = 0.5  # reflectance factor above which a pixel flagged "out of range" is bright cloud, and is kept
_NAME_SLACK = 60  # seconds by which a file's time may differ from that in its name


@dataclass(frozen=True)
class Identity:
    satellite: str
    sector: str
    band: int | None  # None in a file of all bands
    times: tuple[float, float]  # the scan's start and end, in seconds since 1970
    reprocessed: bool = False


@dataclass(frozen=True, eq=False)
class Image:
    """One band. Stored value × scale + offset is reflectance factor; in the infrared, kelvin or radiance."""

    values: Storage
    quality: Storage | None
    grid: FixedGrid
    scale: float
    offset: float
    fill: float
    valid: tuple[float, float]  # stored values
    planck: tuple[float, ...] | None  # fk1, fk2, bc1, bc2, if the values are infrared radiance
    satellite_longitude: float


def holds_abi(uri: str) -> bool:
    """Whether an HDF5 file is on ABI's fixed grid."""
    with _opened(uri) as file:
        return file.query(lambda opened: PROJECTION in opened and "reflectance" not in opened)


def describe(file: store.FileInfo, reading: Reading) -> Entry:
    with _opened(file.uri, "identity") as opened:
        found = opened.query(partial(identity, file.uri))
    return abi_names.entry_of(file, found.sector, found.satellite, found.band, found.times, reading)


def inspect(entry: Entry, reading: Reading) -> Contents:
    with _opened(entry.uri, _likeness(entry)) as file:
        grid = file.query(partial(_header, entry, (), None))[1][entry.band].grid
    return Contents(footprint(entry.uri, grid), partial(shows, grid))


def read(entry: Entry, region: Region, reading: Reading, period: Period) -> Decoded:
    with _opened(entry.uri, _likeness(entry), region) as file:
        wanted = reading.bands().of(instrument_of(entry.satellite))[1:]
        found, images = file.query(partial(_header, entry, wanted, region))
        visible, others = images.pop(entry.band), dict[str, Any](temperature=None)
        reflectance, rejections = _reflectance(file, visible, entry, region)
        for band, other in images.items():
            name, values, more = _companion(file, other, replace(entry, band=band), region)
            others[name], rejections = values, rejections + more
    time = _disk_times(found, visible, region) if entry.kind == abi_names.KINDS["F"] else entry.time
    facts: dict[str, Any] = {"satellite": entry.satellite, "satellite_longitude": visible.satellite_longitude}
    facts |= {"band": entry.band, "recalibrated": found.reprocessed}
    return Decoded(list(by_hour(time, reflectance, **others, **facts)), rejections)


def read_companion(entry: Entry, region: Region) -> tuple[str, np.ndarray, list[Rejection]]:
    """From a file of the infrared band or that near 1.6 µm: the field of Scans, and each cell's value."""
    with _opened(entry.uri, _likeness(entry), region) as file:
        image = file.query(partial(_header, entry, (), region))[1][entry.band]
        return _companion(file, image, entry, region)


def _opened(uri: str, *likeness: Hashable) -> AbstractContextManager[Hdf5File]:
    return open_hdf5(uri, "ABI", likeness)


def _likeness(entry: Entry) -> Hashable:
    return entry.kind, entry.satellite, entry.band


def _header(
    entry: Entry, others: Sequence[int], region: Region | None, file: Root
) -> tuple[Identity, dict[int, Image]]:
    """With the image of the entry's band, and of the `others` that a file of all bands holds."""
    found = identity(entry.uri, file)
    if found.band not in (None, entry.band) or found.satellite not in ("", entry.satellite):
        raise BadFile(entry.uri, f"it holds {found.satellite} band {found.band}, not what its name says")
    if abs(sum(found.times) / 2 - entry.time) > _NAME_SLACK:
        raise BadFile(entry.uri, "it holds a scan of another time than its name says")
    thermal = instrument_of(entry.satellite).infrared_band
    bands = [entry.band, *(band for band in others if found.band is None and f"CMI_C{band:02d}" in file)]
    found = replace(
        found, reprocessed=any(map(abi_names.is_reprocessed, (entry.uri, _text(file, "dataset_name"))))
    )
    return found, {band: image(entry.uri, file, band, band == thermal, region) for band in bands}


def identity(uri: str, file: Root) -> Identity:
    single = "Rad" in file or "CMI" in file
    satellite = _text(file, "platform_ID")
    if not single and not any(f"CMI_C{band:02d}" in file for band in instrument_of(satellite).visible_bands):
        raise abi_names.wrong_product(uri, f'"{_text(file, "title") or "this file"}"')
    scene = _SECTORS.get(_text(file, "scene_id"), "C")
    sector = abi_names.sector_in(_text(file, "dataset_name")) if scene == "M1" else scene
    return Identity(satellite, sector or scene, _band(uri, file) if single else None, _times(uri, file))


def _band(uri: str, file: Root) -> int:
    """A crop may have dropped `band_id`, and kept the standard name as its own or in an attribute."""
    named = abi_names.band_in(_text(file, "dataset_name")) or abi_names.band_in(uri)
    if named and "band_id" not in file:
        return named
    _check_kept(uri, file, "band_id")
    band = _number(_variable(file, "band_id"))
    require(math.isfinite(band), "its band_id is not a number")
    return int(band)


def _check_kept(uri: str, file: Root, *names: str) -> None:
    if lacking := [name for name in names if name not in file]:
        raise BadFile(
            uri,
            f"it has no variable {' or '.join(lacking)}. A crop must keep x, y, {PROJECTION}, band_id, "
            "and with Rad either kappa0 or the four planck_ constants",
        )


def image(uri: str, file: Root, band: int, is_infrared: bool, region: Region | None = None) -> Image:
    """With a `region`, the image's grid is only sure to be right around that."""
    suffix = "" if "Rad" in file or "CMI" in file else f"_C{band:02d}"
    name = "Rad" if "Rad" in file else f"CMI{suffix}"
    if name not in file:
        raise BadFile(uri, f"it has no band {band}")
    planck = [f"planck_{term}" for term in ("fk1", "fk2", "bc1", "bc2") if name == "Rad" and is_infrared]
    _check_kept(uri, file, "x", "y", PROJECTION, *planck, *["kappa0"] * (name == "Rad" and not is_infrared))
    dataset = _variable(file, name)
    grid = _usual_grid(uri, file, region, dataset.chunks) or fixed_grid(uri, file)
    if dataset.shape != (grid.y.size, grid.x.size):
        raise BadFile(uri, f"{name} is not an image with a row for each y and a column for each x")
    values = Storage.of(dataset, unsigned=True)
    gain = _kappa0(uri, file, band) if name == "Rad" and not is_infrared else 1.0
    scale, offset = _packing(dataset)
    quality = _variable(file, f"DQF{suffix}") if f"DQF{suffix}" in file else None
    require(quality is None or quality.shape == dataset.shape, f"DQF{suffix} has another shape than {name}")
    longitude = _number(file.get("nominal_satellite_subpoint_lon"))
    return Image(
        values,
        None if quality is None else Storage.of(quality, unsigned=True),
        grid,
        scale * gain,
        offset * gain,
        _stored(dataset, "_FillValue", values, [np.nan])[0],
        _valid_range(dataset, values),
        tuple(_number(_variable(file, term)) for term in planck) or None,
        round(longitude if abs(longitude) <= 180 else grid.projection.longitude, 3),
    )


def fixed_grid(uri: str, file: Root) -> FixedGrid:
    projection, height = _projection(uri, file)
    x, y = (_axis(file, name) for name in "xy")
    return FixedGrid(projection, *(_angles(uri, a.name, _numbers(a), _packing(a), height) for a in (x, y)))


def _usual_grid(uri: str, file: Root, region: Region | None, chunk: Any) -> FixedGrid | None:
    """The grid if x and y are stored as 0, 1, 2 and so on, as NOAA's are. None if that is not so, or unknown.

    Whole axes would be half of the metadata that a site fetches. So they are checked only across the chunks
    that the region needs, and one pixel beyond.
    """
    axes = [_axis(file, name) for name in "yx"]
    if not (region and chunk and all(getattr(axis, "is_worth_reading_in_part", False) for axis in axes)):
        return None
    grid = _counted_grid(*_projection(uri, file), *((axis.size, _packing(axis)) for axis in axes))
    layout = layout_for(grid, region, chunk)
    if not layout.pixels.all():
        return None
    for axis, starts, length in zip(axes, zip(*layout.runs, strict=True), chunk, strict=True):
        first, end = max(min(starts) - 1, 0), min(max(starts) + length + 1, axis.size)
        if axis.part(first, end).tolist() != list(range(first, end)):
            return None
    return grid


@lru_cache(maxsize=16)
def _counted_grid(projection: Projection, height: float, *axes: tuple[int, tuple[float, float]]) -> FixedGrid:
    """From the size and the packing of y and of x."""
    y, x = (_angles("", "", np.arange(size, dtype=float), packing, height) for size, packing in axes)
    return FixedGrid(projection, x, y)


def _projection(uri: str, file: Root) -> tuple[Projection, float]:
    """With the satellite's height in m."""
    projection = _variable(file, PROJECTION)
    names = "longitude_of_projection_origin", "perspective_point_height", "semi_major_axis", "semi_minor_axis"
    longitude, height, major, minor = (_number(projection.attrs.get(name)) for name in names)
    is_earth = abs(longitude) <= 360 and 0 < 0.9 * major < minor <= major < height < 10 * major
    require(is_earth, "its projection is not that of a geostationary satellite")
    if _text(projection, "sweep_angle_axis") not in ("x", ""):
        raise BadFile(uri, "its projection does not sweep in x, as ABI's does")
    return Projection(longitude, 1 + height / major, minor / major), height


def _axis(file: Root, name: str) -> Dataset:
    dataset = _variable(file, name)
    require(dataset.ndim == 1 and 0 < dataset.size <= _MOST_PIXELS_A_SIDE, f"{dataset.name} is not an axis")
    return dataset


def _angles(
    uri: str, name: str, stored: np.ndarray, packing: tuple[float, float], height: float
) -> np.ndarray:
    angles = stored * packing[0] + packing[1]
    if np.abs(angles).max() > 1:  # some tools rewrite them as metres on the plane of projection
        angles /= height
    steps = np.diff(angles)
    if not (((steps > 0).all() or (steps < 0).all()) and np.abs(angles).max() < 0.2):
        raise BadFile(uri, f"its {name[1:]} coordinates are not scan angles in order")
    return angles


def _times(uri: str, file: Root) -> tuple[float, float]:
    """From the attributes that the name is made of, which tools that rewrite a file leave alone."""
    texts = [_text(file, f"time_coverage_{end}") for end in ("start", "end")]
    if all(texts):
        try:
            start, end = (datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() for text in texts)
        except ValueError as error:
            raise ContentError(error) from None
    elif "time_bounds" not in file and (named := abi_names.times_in(uri)):
        start, end = named
    else:
        units = _text(_variable(file, "t"), "units")
        bounds = _numbers(_variable(file, "time_bounds"))
        require(units.startswith("seconds since 2000-01-01") and bounds.size == 2, "it has no scan time")
        start, end = bounds + _J2000
    require(start > _J2000 and 0 <= end - start < 3600, "its scan time is impossible")
    return float(start), float(end)


def _kappa0(uri: str, file: Root, band: int) -> float:
    kappa0, (low, high) = (
        _number(file.get("kappa0")),
        _SNOW_KAPPA0_RANGE if band == ABI.snow_band else _KAPPA0_RANGE,
    )
    if not low < kappa0 < high:
        raise BadFile(uri, f"its kappa0 is {kappa0:g}, so radiance can't be turned into reflectance")
    return kappa0


def _packing(dataset: Dataset) -> tuple[float, float]:
    scale, offset = _number(dataset.attrs.get("scale_factor", 1)), _number(dataset.attrs.get("add_offset", 0))
    require(scale and math.isfinite(scale + offset), f"{dataset.name} has an impossible scale or offset")
    return scale, offset


def _valid_range(dataset: Dataset, storage: Storage) -> tuple[float, float]:
    """An unpacked copy keeps the range of the counts, which no longer applies."""
    if dataset.dtype.kind == "f":
        return -np.inf, np.inf
    low, high = _stored(dataset, "valid_range", storage, [-np.inf, np.inf])
    return low, high


def _stored(dataset: Dataset, name: str, storage: Storage, default: list[float]) -> list[float]:
    """An attribute in the type of the values: a fill of -1 is 65535 among unsigned counts."""
    value = dataset.attrs.get(name)
    if value is None:
        return default
    require(np.ravel(value).dtype.kind in "iuf" and np.size(value) == len(default), f"its {name} is unusable")
    return np.ravel(value).astype(storage.dtype).astype(float).tolist()


def _companion(
    file: Hdf5File, image: Image, entry: Entry, region: Region
) -> tuple[str, np.ndarray, list[Rejection]]:
    if is_snow_band(entry):
        return "snow_reflectance", *_reflectance(file, image, entry, region)
    return "temperature", *_temperature(file, image, entry, region)


def _reflectance(
    file: Hdf5File, image: Image, entry: Entry, region: Region
) -> tuple[np.ndarray, list[Rejection]]:
    def stored(reflectance: np.ndarray | float) -> np.ndarray:
        return np.clip((reflectance - image.offset) / image.scale, *image.valid)

    def lowest() -> np.ndarray:
        """Near 1.6 µm the air scatters next to nothing, so water reads zero by day too."""
        return (
            np.full(region.size, scans.LOWEST)
            if is_snow_band(entry)
            else scans.lowest_over(region, entry.time)
        )

    limits = Limits(
        lowest=float(stored(scans.LOWEST if is_snow_band(entry) else scans.LOWEST_BY_DAY)),
        highest=float(stored(scans.HIGHEST)),
        lowest_by_cell=lambda: stored(lowest()),
        fill=image.fill,
        saturated=float(stored(_SATURATED)),
    )
    means, rejections = _means(file, image, entry, region, limits)
    return REFLECTANCE.rounded(means), rejections


def _temperature(
    file: Hdf5File, image: Image, entry: Entry, region: Region
) -> tuple[np.ndarray, list[Rejection]]:
    bounds = np.array(scans.TEMPERATURES)
    if image.planck:
        fk1, fk2, bc1, bc2 = image.planck
        bounds = fk1 / np.expm1(fk2 / (bc1 + bc2 * bounds))
    lowest, highest = np.clip((bounds - image.offset) / image.scale, *image.valid)
    limits = Limits(lowest, highest, lambda: np.full(region.size, lowest), image.fill)
    means, rejections = _means(file, image, entry, region, limits)
    kelvin = (fk2 / np.log1p(fk1 / means) - bc1) / bc2 if image.planck else means
    return TEMPERATURE.rounded(kelvin), rejections


def _means(
    file: Hdf5File, image: Image, entry: Entry, region: Region, limits: Limits
) -> tuple[np.ndarray, list[Rejection]]:
    layout = layout_for(image.grid, region, image.values.chunk)
    corners, means = list(layout.runs), CellMeans(layout, limits)
    if corners:
        chunks = file.chunks(image.values, corners, layout.chunk)
        flags = _flags(file, image.quality, corners, layout.chunk) if image.quality else repeat(None)
        for corner, chunk, quality in zip(corners, chunks, flags, strict=False):
            means.add(corner, image.values.decode(chunk), quality)
    values, rejections = means.result() * image.scale + image.offset, bad_lines(entry.uri, means.bad_rows)
    if corners and not rejections and np.isnan(values).all():
        rejections = [Rejection(entry.uri, "it has no valid pixel in the region")]
    return values, rejections


def _flags(
    file: Hdf5File, storage: Storage, corners: list[Corner], shape: tuple[int, int]
) -> Iterator[np.ndarray | None]:
    """Each chunk's DQF, or None if all of it is good. Most chunks are, and are stored as the same bytes."""
    all_good = b""
    for chunk in file.chunks(storage, corners, shape):
        if isinstance(chunk, bytes) and all_good and chunk == all_good:
            yield None
            continue
        flags = storage.decode(chunk)
        if flags.dtype != np.uint8:  # an unpacked copy
            flags = np.nan_to_num(flags, nan=averaging.UNFLAGGED).astype(np.int64).astype(np.uint8)
        good = flags.max() <= averaging.CONDITIONAL
        all_good = chunk if good and isinstance(chunk, bytes) else all_good
        yield None if good else flags


def _disk_times(found: Identity, image: Image, region: Region) -> np.ndarray:
    start, end = found.times
    return start + (end - start) * _way_down_the_disk(image.grid.projection, region).astype(float)


@lru_cache(maxsize=2)
def _way_down_the_disk(projection: Projection, region: Region) -> np.ndarray:
    """How much of a full-disk scan has passed when it reaches each cell."""
    y = projection.angles(region.latitude, region.longitude)[1]
    return np.clip((DISK_EDGE - y) / (2 * DISK_EDGE), 0, 1).astype(np.float32)


def _variable(file: Root, name: str) -> Dataset:
    variable = file[name] if name in file else None  # noqa: SIM401 (`get` would hide damage)
    require(isinstance(variable, Dataset), f"it has no variable {name}")
    return variable


def _number(value: Any) -> float:
    """The first number of a variable or attribute; NaN if it is absent."""
    return np.nan if value is None else float(_numbers(value)[0])


def _numbers(value: Any) -> np.ndarray:
    if isinstance(value, Dataset):
        require((value.size or 0) <= _MOST_PIXELS_A_SIDE, f"{value.name} is too large")
        value = value[()]
    require(not isinstance(value, h5py.HLObject), "a group stands in the place of a number")
    return as_numbers(value)


def _text(owner: Any, name: str) -> str:
    value = owner.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
