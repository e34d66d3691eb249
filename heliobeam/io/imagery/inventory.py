"""Listing a job's sources of images, and describing every file.

In a bucket, only the hours that a job needs are listed. A folder of frames or of Zarr counts as one source.
"""

import logging
import os
import posixpath
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from heliobeam.io import store
from heliobeam.io.gridded import is_zarr
from heliobeam.io.imagery import abi_names
from heliobeam.io.imagery.base import Reading
from heliobeam.io.imagery.formats import describe, describe_in_memory
from heliobeam.io.imagery.frames import describe_folder
from heliobeam.io.output.folder import is_output
from heliobeam.io.store import FileInfo, buckets
from heliobeam.satellites import BandChoice, archive_start, archives, file_names, in_service, instrument_of
from heliobeam.satellites.instrument import Archive, FileName
from heliobeam.schemas.elements import Entry, Rejection
from heliobeam.schemas.errors import AmbiguousFile, BadFile, InputError
from heliobeam.schemas.region import Region
from heliobeam.schemas.time import label, to_hour
from heliobeam.science.snow import snow_is_possible
from heliobeam.science.sun import lit_hours

LISTINGS_AT_ONCE = 64
_DATED = re.compile(r"/((?:19|20)\d\d)/([0-3]\d\d)/(?:([0-2]\d)/)?$")  # YYYY/DDD/ or YYYY/DDD/HH/
_LOG = logging.getLogger("heliobeam")

T = TypeVar("T")
U = TypeVar("U")
OpenPeriod = tuple[int | None, int | None]  # hours since 1970; None for an open end
_REMOTE_THREADS = 16
_ZARR_PART = re.compile(r"/(zarr\.json|\d+(\.\d+)*)$")


@dataclass(frozen=True)
class Inventory:
    """The files that were described, and those that could not be."""

    entries: list[Entry] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)


def take_inventory(
    sources: Sequence[str],
    in_memory: Mapping[str, Any],
    reading: Reading,
    period: OpenPeriod,
    region: Region | None,
) -> Inventory:
    """The same whatever the order of the sources. Entries outside the period may be among them."""
    found = [file for source in sources for file in _files_of(source, reading, period, region)]
    dated = [name for name in file_names() if name.day_format]
    files = [file for file in _once_each(found) if _may_be_in(file.uri, period, dated)]
    if not files and not in_memory:
        raise InputError(f"no usable input: {', '.join(sources)} holds no file of the period")
    inventory = Inventory()
    loose = _as_zarr_folders(_add_frame_folders(inventory, files))
    remote = any(store.is_remote(file.uri) and not abi_names.is_standard(file.uri) for file in loose)
    with store.Threads(_REMOTE_THREADS) as pool:
        results = list((pool.map if remote else map)(partial(_described, describe, reading=reading), loose))
    results += [_described(describe_in_memory, *named, reading=reading) for named in in_memory.items()]
    inventory.entries.extend(result for result in results if isinstance(result, Entry))
    inventory.rejections.extend(result for result in results if isinstance(result, Rejection))
    return inventory


def expand_source(
    source: str, period: OpenPeriod, region: Region | None, bands: BandChoice | None = None
) -> list[FileInfo]:
    """The files of a file name, folder, glob, bucket URI or public archive (such as `goes-east`).

    Of hour folders in a bucket, those outside the period are left out, and so are those in which the whole
    region is dark, but for the first and the last, which show how far the archive reaches. So are images
    in them that are of none of the `bands`, if any are given, and the band near 1.6 µm on days when the
    region can have no snow. Other sources are listed whole.
    """
    if archive := archives().get(source):
        return _public_files(archive, period, region, bands or BandChoice())
    if not store.is_remote(source) or buckets.is_glob(source) or store.exists(source):
        return store.expand(source)
    files, folders = _hour_folders(source.rstrip("/") + "/", period)
    needed = set(_needed(sorted(set(folders.values())), region))
    wanted = {uri: hour for uri, hour in folders.items() if hour in needed}
    for hour, found in zip(wanted.values(), _in_parallel(store.list_files, wanted), strict=True):
        files += _of_bands(found, bands and _in_season(bands, region, hour // 24))
    return sorted(files, key=lambda file: file.uri)


def _public_files(
    archive: Archive, period: OpenPeriod, region: Region | None, bands: BandChoice
) -> list[FileInfo]:
    products = archive.products(region)

    def list_hour(hour: int) -> list[FileInfo]:
        (instrument, service), chosen = in_service(archive.name, hour), choices[hour // 24]
        numbers = ",".join(f"{band:02}" for band in sorted(chosen.of(instrument)))
        hint = archive.band_glob.format(f"{{{numbers}}}" if "," in numbers else numbers)
        for product in products:
            if found := _of_bands(buckets.listing(service.folder(product, hour), hint=hint)[0], chosen):
                return found
        return []

    hours = _needed(_public_hours(archive.name, period), region)
    choices = {hour // 24: _in_season(bands, region, hour // 24) for hour in hours}
    _LOG.debug("%s: listing %d hours of %s", archive.name, len(hours), products[0])
    return [file for found in _in_parallel(list_hour, hours) for file in found]


def _public_hours(name: str, period: OpenPeriod) -> range:
    (start, end), first = period, archive_start(name)
    if start is None:
        raise InputError(f"{name} holds years of images: give --start, and --end unless it is now")
    if start < first:
        begins = f"{name} begins on {label(first)[:10]}"
        if end is not None and end <= first:
            raise InputError(f"{begins}; for earlier years give GridSat or CLASS files as --input")
        _LOG.warning("%s: the hours before it have no images", begins)
    after_now = to_hour(datetime.now(UTC)) + 1
    return range(max(start, first), after_now if end is None else min(end, after_now))


def _hour_folders(root: str, period: OpenPeriod) -> tuple[list[FileInfo], dict[str, int]]:
    """The files below `root` that are in no hour folder, and the period's hour folders with their hours."""
    files: list[FileInfo] = []
    hours: dict[str, int] = {}
    level = [root]
    while level:
        spans = {uri: _span(uri) for uri in level if buckets.is_visible(uri, root)}
        wanted = {uri: span for uri, span in spans.items() if span is None or _overlaps(span, period)}
        hours |= {uri: span.start for uri, span in wanted.items() if span and len(span) == 1}
        listings = _in_parallel(lambda uri: buckets.listing(uri, shallow=True), wanted.keys() - hours.keys())
        files += [file for found, _ in listings for file in found if buckets.is_visible(file.uri, root)]
        level = [uri for _, folders in listings for uri in folders]
    return files, hours


def _span(folder: str) -> range | None:
    """The hours of a day's or an hour's folder."""
    if not (match := _DATED.search(folder)):
        return None
    year, day, hour = match.groups()
    start = to_hour(datetime(int(year), 1, 1)) + (int(day) - 1) * 24 + int(hour or 0)
    return range(start, start + (1 if hour else 24))


def _overlaps(span: range, period: OpenPeriod) -> bool:
    start, end = period
    return (start is None or span.stop > start) and (end is None or span.start < end)


def _needed(hours: Sequence[int], region: Region | None) -> list[int]:
    if region is None or not hours:
        return list(hours)
    lit = lit_hours(hours, region)
    lit[[0, -1]] = True
    return [hour for hour, wanted in zip(hours, lit, strict=True) if wanted]


@lru_cache(maxsize=64)
def _in_season(bands: BandChoice, region: Region | None, day: int) -> BandChoice:
    """Without the band near 1.6 µm, if no cell can have snow on a day since 1970."""
    if not bands.snow_band or region is None or snow_is_possible(day, region.latitude, 0).any():
        return bands
    return replace(bands, snow_band=bool(snow_is_possible(day, region.latitude, _elevation(region)).any()))


@lru_cache(maxsize=1)
def _elevation(region: Region) -> np.ndarray:
    from heliobeam.io.atmosphere.site import default_elevation

    return default_elevation(region)[0]


def _of_bands(files: list[FileInfo], bands: BandChoice | None) -> list[FileInfo]:
    """Without the files whose names show another band."""
    patterns = [name.pattern for name in file_names() if "band" in name.pattern.groupindex]

    def is_wanted(uri: str, choice: BandChoice) -> bool:
        matches = filter(None, (pattern.search(uri) for pattern in patterns))
        return all(int(match["band"]) in choice.of(instrument_of(match["satellite"])) for match in matches)

    return [file for file in files if bands is None or is_wanted(file.uri, bands)]


def _in_parallel(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    with store.Threads(LISTINGS_AT_ONCE) as pool:
        return list(pool.map(function, items))


def _files_of(source: str, reading: Reading, period: OpenPeriod, region: Region | None) -> list[FileInfo]:
    if abi_names.is_standard(source) and (files := store.expand(source)):
        return files
    if is_zarr(source):
        return [FileInfo(source.rstrip("/"), 0, 0.0)]
    bands = reading.bands(or_blue=store.is_remote(source))
    files = store.expand(source) if is_output(source) else expand_source(source, period, region, bands)
    if not files:
        raise InputError(
            f"no usable input: {source} matches no file{' of the period' if any(period) else ''}"
        )
    return files


def _once_each(files: list[FileInfo]) -> list[FileInfo]:
    """In order of name. A file on a disk may have been reached by paths that are spelled differently."""
    ordered = sorted(files, key=lambda file: file.uri)
    return list({f.uri if store.is_remote(f.uri) else os.path.abspath(f.uri): f for f in ordered}.values())


def _may_be_in(uri: str, period: OpenPeriod, names: list[FileName]) -> bool:
    """By the day in its name, which spares opening decades of files for one month."""
    start, end = period
    for pattern, layout in names:
        if match := pattern.search(uri):
            try:
                day = to_hour(datetime.strptime(match["day"], layout))
            except ValueError:
                return True
            return (start is None or day + 25 > start) and (end is None or day - 1 <= end)
    return True


def _described(describer: Callable[..., Entry], *source: Any, reading: Reading) -> Entry | Rejection:
    try:
        return describer(*source, reading)
    except AmbiguousFile:  # a flag settles it, and the files that hide it would be misread
        raise
    except BadFile as error:
        return Rejection(error.uri, error.reason)


def _add_frame_folders(inventory: Inventory, files: list[FileInfo]) -> list[FileInfo]:
    """Add the frames that manifests list, and return the files that are in no folder of heliobeam's."""
    sizes = {file.uri: file.size for file in files}
    for folder in [posixpath.dirname(uri) for uri in sizes if posixpath.basename(uri) == "manifest.json"]:
        try:
            inventory.entries.extend(describe_folder(folder or ".", sizes))
        except BadFile as error:
            if error.uri.endswith("manifest.json"):  # someone else's, or damaged: the files may yet be good
                continue
            inventory.rejections.append(Rejection(error.uri, error.reason))
        files = [file for file in files if not file.uri.startswith(f"{folder}/" if folder else "")]
    return files


def _as_zarr_folders(files: list[FileInfo]) -> list[FileInfo]:
    """The files, with all that are part of a Zarr group replaced by its folder."""
    roots: list[str] = []
    for folder in sorted(_parents(file.uri for file in files if _ZARR_PART.search(file.uri))):
        if not folder.startswith(tuple(f"{root}/" for root in roots)) and is_zarr(folder):
            roots.append(folder)
    inside = tuple(f"{root}/" for root in roots)
    return [FileInfo(root, 0, 0.0) for root in roots] + [f for f in files if not f.uri.startswith(inside)]


def _parents(uris: Iterable[str]) -> set[str]:
    """The folder of each file, and the folder above."""
    folders = {posixpath.dirname(uri) for uri in uris}
    return {f for f in folders | set(map(posixpath.dirname, folders)) if f and not f.endswith(":")}
