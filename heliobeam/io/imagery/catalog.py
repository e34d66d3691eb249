"""Planning a job before any image is decoded: what its input holds, its region, and its tasks.

The region is the one that the user gives, or else the input's own.
"""

import math
import os
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heliobeam.io.imagery.base import Bbox, Reading
from heliobeam.io.imagery.formats import ABI_KINDS, ONE_SCAN_KINDS, Headers
from heliobeam.io.imagery.inventory import OpenPeriod, take_inventory
from heliobeam.io.in_memory import split_sources
from heliobeam.satellites import (
    fixed_sectors,
    instrument_of,
    is_blue,
    is_companion,
    is_infrared,
    is_red,
    sectors,
    why_not_blue,
)
from heliobeam.schemas.elements import Entry, Rejection, Task, file_spans
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import (
    DEFAULT_RESOLUTION,
    RESOLUTION_RANGE,
    Grid,
    Region,
    Sites,
    parse_numbers,
    parse_site,
    wrap_longitude,
)
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import label
from heliobeam.science.geometry import one_of_each_site
from heliobeam.science.gridding.lattice import region_of
from heliobeam.science.gridding.scans import is_night

_INSIDE = 1e-4  # degrees; a pixel on an edge belongs to the cell north or east of it
_SAMPLES = 8  # of files that are most likely alike: this many in a row, and as many spread over the rest
_SCAN_SPREAD = 90  # seconds from the time of a grid to that of a pixel, at most
_SCANS_FOR_CADENCE = 13
_CADENCE_SLACK = 2  # seconds
MOST_VALUES = 48_000_000  # cells × scans in a task: 190 MB of reflectance
MOST_FILES = 96  # of single scans, so that a cluster has many tasks to share out
_SCANS_IN_A_SERIES = 12  # an hour, as in ABI's CONUS sector


@dataclass(frozen=True, eq=False)
class InputCatalog:
    """The files that a job reads, and the region and hours that they cover."""

    region: Region
    entries: list[Entry]  # to be read
    rejections: list[Rejection]
    first_hour: int  # of the data within the period, night scans included
    end_hour: int
    whole_until: int  # the hour before which no more scans are expected
    elevation: np.ndarray | None  # m, by cell, if the input has it; NaN where it has none
    surroundings: bool = True  # whether the input shows what lies around a site, as a table of sites does not


def survey(
    inputs: Any,
    reading: Reading,
    period: OpenPeriod = (None, None),
    *,
    bbox: Any = None,
    resolution: float | None = None,
    site: Any = None,
    sites: Any = None,
    region: Region | None = None,
) -> InputCatalog:
    """Catalogue `inputs`: a path, a DataFrame of pixels, a Dataset of images, or a list of any of them.

    InputError if no input is usable, or if none of it shows the region.
    """
    sources, in_memory = split_sources(inputs)
    region = region or choose_region(bbox, resolution, site, sites, reading.table_format)
    inventory = take_inventory(sources, in_memory, reading, period, region)
    headers = Headers(reading, inventory.rejections)
    offered = sorted((e for e in inventory.entries if not is_companion(e)), key=lambda e: (e.time, e.uri))
    entries = headers.trimmed(_one_band([entry for entry in offered if _within(entry, period)], headers))
    if not entries:
        raise InputError(_nothing_usable(sources, inventory.entries, headers.rejections, period))
    gridded = [entry for entry in entries if entry.kind in ("table", "frames")]
    if region is None or (resolution is None and bbox is not None and len(gridded) == len(entries)):
        own = own_region([found.extent for found in headers.of(_samples(entries))], resolution)
        region = own if region is None else choose_region(bbox, own.resolution)
    assert region is not None
    _check_in_sight(region, entries, headers)
    _check_one_satellite(region, entries, headers)
    first, end = _span(entries, period)
    companions = [entry for entry in reading.companions(inventory.entries) if _within(entry, period)]
    return InputCatalog(
        region,
        _to_read(entries, companions, region),
        [*headers.rejections, *(row for found in headers.of(_tables(entries)) for row in found.rejections)],
        first,
        end,
        end if offered[-1].start >= end else min(max(_whole_until(entries, headers), first), end),
        _elevation(region, entries, headers),
        any(
            one.surroundings or not isinstance(one.extent, Sites)
            for one in headers.of([entries[0], entries[-1]])
        ),
    )


def plan_tasks(
    entries: Sequence[Entry],
    snow_entries: Sequence[Entry],
    start: int,
    end: int,
    region: Region,
    images_per_hour: int | None = None,
) -> list[Task]:
    """Consecutive tasks that cover a period, none longer than the span of an output file.

    Snow maps from before the period go to the first task. With `images_per_hour`, tasks are sized by the
    files that will be kept.
    """
    if end <= start:
        return []
    entries = sorted({e for e in entries if e.start < end and e.end > start}, key=lambda e: (e.start, e.uri))
    spans = list(_spans(entries, start, end, region, images_per_hour))
    images = _by_span(entries, [(entry.start, entry.end) for entry in entries], spans)
    maps = sorted(snow_entries, key=lambda entry: (entry.start, entry.uri))
    snow = _by_span(maps, [(entry.start, max(entry.end, start + 1)) for entry in maps], spans)
    return [Task(*span, tuple(images[index]), tuple(snow[index])) for index, span in enumerate(spans)]


def choose_region(
    bbox: Any = None,
    resolution: float | None = None,
    site: Any = None,
    sites: Any = None,
    table_format: TableFormat | None = None,
) -> Region | None:
    """The region that the arguments give, or None if they leave it to the input."""
    given = [flag for flag, v in {"--bbox": bbox, "--site": site, "--sites": sites}.items() if v is not None]
    if len(given) > 1:
        raise InputError(f"give one of {' and '.join(given)}, not both")
    width = _checked(resolution)
    if bbox is not None:
        return Grid.covering(parse_numbers(bbox, "W,S,E,N", "--bbox"), width)
    if site is not None:
        latitude, longitude = parse_site(site)
        return Sites((latitude,), (longitude,), width)
    if sites is not None:
        from heliobeam.io.stations.tables import read_sites

        return read_sites(os.fspath(sites), width, table_format or TableFormat())
    return None


def own_region(extents: Sequence[Region | Bbox], resolution: float | None) -> Region:
    """The region that holds some inputs. Cells and sites are kept, unless another resolution is asked for."""
    distinct = list(dict.fromkeys(extents))
    regions = [extent for extent in distinct if not isinstance(extent, tuple)]
    if len(regions) == len(distinct):
        own = regions[0] if len(regions) == 1 else _union(regions)
        if isinstance(own, Sites):
            return replace(own, resolution=resolution or own.resolution)
        if resolution in (None, own.resolution):
            return own
    return Grid.covering(_bounds([bbox_of(extent) for extent in distinct]), _checked(resolution))


def dark_scans(entries: Sequence[Entry], region: Region) -> set[Entry]:
    """The single scans that were taken while the whole region was in the dark."""
    dark, known = set[Entry](), sectors()
    for kind in ONE_SCAN_KINDS:
        scans = [entry for entry in entries if entry.kind == kind]
        spread = known[kind].spread if kind in known else _SCAN_SPREAD
        night = is_night(region, np.array([entry.time for entry in scans]), spread)
        dark.update(entry for entry, is_dark in zip(scans, night, strict=True) if is_dark)
    return dark


def bbox_of(extent: Region | Bbox) -> Bbox:
    if isinstance(extent, Grid):
        width, height = extent.columns * extent.resolution, extent.rows * extent.resolution
        return extent.west, extent.south, extent.west + width, extent.south + height
    if isinstance(extent, Sites):
        extent = _bounds([(x, y, x, y) for y, x in zip(extent.latitudes, extent.longitudes, strict=True)])
    west, south, east, north = extent
    return west, min(south, 90 - _INSIDE), east + _INSIDE, min(north + _INSIDE, 90)


def _within(entry: Entry, period: OpenPeriod) -> bool:
    start, end = period
    return (start is None or entry.end > start) and (end is None or entry.start < end)


def _one_band(entries: list[Entry], headers: Headers) -> list[Entry]:
    """The ground is not as bright in blue as in red, so one history can't take both."""
    if not any(map(is_blue, entries)) or not any(headers.of(filter(is_red, entries))):
        return entries
    headers.rejections += [Rejection(entry.uri, why_not_blue(entry)) for entry in entries if is_blue(entry)]
    return [entry for entry in entries if not is_blue(entry)]


def _nothing_usable(
    sources: list[str], entries: list[Entry], rejections: list[Rejection], period: OpenPeriod
) -> str:
    visible = [entry for entry in entries if not is_companion(entry)]
    if visible and not any(_within(entry, period) for entry in visible):
        first, end = min(entry.start for entry in visible), max(entry.end for entry in visible)
        return (
            f"no usable input between --start and --end: the images run from {label(first)} to {label(end)}"
        )
    if rejections:
        others = f" (and {len(rejections) - 1} more)" if len(rejections) > 1 else ""
        return f"no usable input: {rejections[0].source}: {rejections[0].reason}{others}"
    instrument = instrument_of(entries[0].satellite if entries else "")
    wanted = " or ".join(map(str, instrument.visible_bands))
    held = sorted({f"{'infrared' if is_infrared(e) else '1.6 µm'} (band {e.band})" for e in entries})
    return f"no usable input: {', '.join(sources)} has {' and '.join(held)} alone, and no band {wanted}"


def _samples(entries: list[Entry]) -> list[Entry]:
    """Enough files to show the extent of them all. Tables differ, and mesoscale sectors move."""
    groups = defaultdict(list)
    for entry in entries:
        folder = posixpath.dirname(entry.uri) if entry.kind == "frames" else ""
        groups[entry.kind, entry.satellite, folder].append(entry)
    chosen = [entries[0], entries[-1]]
    for (kind, _, _), alike in groups.items():
        if kind == "frames":
            chosen += alike[:1]
        elif kind in ("table", "series") or (kind in ABI_KINDS and kind not in fixed_sectors()):
            chosen += alike
        else:
            chosen += alike[:_SAMPLES] + alike[:: math.ceil(len(alike) / _SAMPLES)]
    return list(dict.fromkeys(chosen))


def _tables(entries: list[Entry]) -> list[Entry]:
    return [entry for entry in entries if entry.kind == "table"]


def _check_in_sight(region: Region, entries: list[Entry], headers: Headers) -> None:
    alike = {*fixed_sectors(), "frames"}
    candidates = [*_samples(entries), *(entry for entry in entries if entry.kind not in alike)]
    if not any(found.covers(region) for found in headers.of(candidates)):
        west, south, east, north = bbox_of(next(headers.of(entries)).extent)
        box = f"{wrap_longitude(west):.1f},{south:.1f},{wrap_longitude(east):.1f},{north:.1f}"
        what = "the region is" if isinstance(region, Grid) or region.size > 1 else "the site is"
        hint = (
            "\nWest longitudes are negative; for a table of sites, --longitude-sign west says they are not."
        )
        mirrored = isinstance(region, Sites) and next(headers.of(entries)).covers(
            replace(region, longitudes=tuple(-abs(longitude) for longitude in region.longitudes))
        )
        where = f"{entries[0].uri} covers W,S,E,N {box}"
        raise InputError(f"{what} out of sight of the input: {where}{hint if mirrored else ''}")


def _check_one_satellite(region: Region, entries: list[Entry], headers: Headers) -> None:
    """Each hour comes from one satellite, so sites that have only another would be left without values."""
    if not isinstance(region, Sites) or region.size == 1:
        return
    served: dict[str, Any] = defaultdict(bool)
    for found in headers.of(_tables(entries)):
        for name, cells in found.served(region).items() if found.served else ():
            served[name] |= cells
    if served and not any((cells == np.any([*served.values()], axis=0)).all() for cells in served.values()):
        names = ", ".join(name or "unnamed" for name, cells in sorted(served.items()) if cells.any())
        raise InputError(
            f"{_tables(entries)[0].uri}: the sites have different satellites ({names}); a run follows one\n"
            "Run each satellite's sites apart with --site or --sites, or leave out the satellite column."
        )


def _span(entries: list[Entry], period: OpenPeriod) -> tuple[int, int]:
    first, end = min(entry.start for entry in entries), max(entry.end for entry in entries)
    start, stop = period
    return (first if start is None else max(first, start)), (end if stop is None else min(end, stop))


def _to_read(visible: list[Entry], companions: list[Entry], region: Region) -> list[Entry]:
    """Night scans are left out, but for the first and the last, which mark the ends of the data."""
    dark = dark_scans([*visible, *companions], region) - {visible[0], visible[-1]}
    return [entry for entry in (*visible, *companions) if entry not in dark]


def _whole_until(entries: list[Entry], headers: Headers) -> int:
    last = entries[-1]
    found = next(headers.of([last]))
    if found.whole_until is not None:
        return found.whole_until
    alike = [e.time for e in entries if (e.kind, e.satellite) == (last.kind, last.satellite)]
    gaps = np.diff(np.unique(np.rint(found.times if len(found.times) > 1 else alike)))
    gaps = gaps[gaps > _CADENCE_SLACK][-_SCANS_FOR_CADENCE:]
    cadence = np.quantile(gaps, 0.5, method="lower") if gaps.size else 0
    return int(last.time + cadence + _CADENCE_SLACK) // 3600


def _elevation(region: Region, entries: list[Entry], headers: Headers) -> np.ndarray | None:
    gridded = [entry for entry in _samples(entries) if entry.kind in ("table", "frames", "grid", "series")]
    values = np.full(region.size, np.nan, np.float32)
    for found in headers.of(gridded):
        if found.elevation and np.isnan(values).any():
            values = np.where(np.isnan(values), found.elevation(region), values).astype(np.float32)
    return None if np.isnan(values).all() else values


def _spans(
    entries: Sequence[Entry], start: int, end: int, region: Region, scans: int | None
) -> Iterator[tuple[int, int]]:
    files, series = np.zeros(end - start, int), np.zeros(end - start, int)
    for entry in entries:
        hours = slice(max(entry.start - start, 0), entry.end - start)
        if entry.kind in ONE_SCAN_KINDS:
            files[hours] += 1
        else:
            series[hours] = _SCANS_IN_A_SERIES
    if scans:
        files = np.minimum(files, scans * len({entry.band for entry in entries}))
    load = np.maximum(files / MOST_FILES, (files + series) * region.size / MOST_VALUES).tolist()
    for first, last in file_spans(region, start, end):
        total = 0.0
        for hour in range(first, last):
            if total and load[hour - start] and total + load[hour - start] > 1 + 1e-9:
                yield first, hour
                first, total = hour, 0.0
            total += load[hour - start]
        yield first, last


def _by_span(
    entries: Sequence[Entry], hours: list[tuple[int, int]], spans: list[tuple[int, int]]
) -> dict[int, list[Entry]]:
    """The entries whose hours overlap each span, by the span's index."""
    starts, ends = np.array(spans).T
    firsts = np.searchsorted(ends, [first for first, _ in hours], side="right")
    lasts = np.searchsorted(starts, [last for _, last in hours])
    found = defaultdict(list)
    for entry, first, last in zip(entries, firsts, lasts, strict=True):
        for index in range(first, last):
            found[index].append(entry)
    return found


def _checked(resolution: float | None) -> float:
    low, high = RESOLUTION_RANGE
    if resolution is None:
        return DEFAULT_RESOLUTION
    if isinstance(resolution, str) or not low <= resolution <= high:
        raise InputError(f"--resolution needs degrees from {low:g} to {high:g}, not {resolution!r}")
    return float(resolution)


def _union(regions: list[Region]) -> Region:
    widths = {region.resolution for region in regions}
    if all(isinstance(region, Grid) for region in regions):
        return Grid.covering(_bounds([bbox_of(region) for region in regions]), max(widths))
    listed = np.concatenate([[r.latitude, r.longitude] for r in regions], axis=1)
    places, which = np.unique(listed, axis=1, return_inverse=True)
    source = np.repeat(np.arange(len(regions)), [region.size for region in regions])

    def are_two(one: int, other: int) -> bool:
        return bool(np.isin(source[which.ravel() == one], source[which.ravel() == other]).any())

    places = places[:, np.unique(one_of_each_site(places[0], places[1], are_two))]
    return region_of(places[0], places[1], min(widths))


def _bounds(boxes: Sequence[Bbox]) -> Bbox:
    """The narrowest box around some others. Its west edge is one of theirs."""
    west, south, east, north = np.array(boxes).T
    order = wrap_longitude(west).argsort()
    starts, widths = wrap_longitude(west)[order], (east - west)[order]
    farthest = np.maximum.accumulate(np.concatenate([starts + widths - 360, starts + widths]))
    gaps = starts - farthest[starts.size - 1 : -1]
    if gaps.max() <= 0:
        return -180.0, max(south.min(), -90.0), 180.0, min(north.max(), 90.0)
    left = float(starts[gaps.argmax()])
    right = left + 360 - float(gaps.max())
    return left, max(south.min(), -90.0), right if right <= 360 else right - 360, min(north.max(), 90.0)
