"""`heliobeam adapt`: correct a long series with measurements from the site."""

import calendar
import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heliobeam.io import store
from heliobeam.io.output import adaptation as stored
from heliobeam.io.output.folder import (
    check_apart,
    claim,
    is_output,
    read_manifest,
    write_manifest,
    write_place,
)
from heliobeam.io.output.hourly import Columns, Hourly
from heliobeam.io.output.parquet import write_block
from heliobeam.io.providers.any_hourly import hourly_at, is_provider_file
from heliobeam.io.providers.estimates import Estimates
from heliobeam.pipelines.validate import Criteria, aligned, open_sources, pair_hours, printable
from heliobeam.schemas.elements import HOURLY_COLUMNS, Block
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.region import Sites
from heliobeam.schemas.settings import Path, Sources, listed
from heliobeam.schemas.station import Comparison, Station
from heliobeam.schemas.summary import Statistics
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import TimeLike, label, parse_period, utc_offset
from heliobeam.science import adaptation as science
from heliobeam.science.gaps import dark_days
from heliobeam.science.resource import MODEL_UNCERTAINTY
from heliobeam.science.validation import score

_LOG = logging.getLogger("heliobeam")
_LARGE_BIAS = {"ghi": 25, "dni": 50}  # per cent; beyond what a satellite model is likely to have
_LEAST_SHARE = 0.7  # of the year's clear-sky energy, at times that were measured

_Measured = dict[str, tuple[np.ndarray, np.ndarray]]  # the hours and values of each component


@dataclass(frozen=True, eq=False)
class _Site:
    """An adapted cell of the input."""

    cell: int
    columns: Columns  # (hour, 1)
    hours: dict[str, stored.FittedHours]
    record: dict[str, Any]  # its entry in adaptation.json


def adapt(
    input: Path,
    ground: Sources,
    output: Path,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    site: str | Sequence[float] | None = None,
    sites: Path | None = None,
    input_time_label: str | None = None,
    input_timezone: str | None = None,
    table_format: TableFormat | None = None,
) -> Statistics:
    """Fit a correction to the measurements between `start` and `end`, and write the whole series corrected.

    `input` is an output folder or another provider's file. `output` becomes an output folder with a site for
    each place that has measurements. The other keywords are `validate`'s.
    """
    uri, folder = os.fspath(input), os.fspath(output)
    criteria = Criteria(*parse_period(start, end), skip_outside=True)
    check_apart(uri, folder)
    sources = open_sources(uri, ground, site, sites, input_time_label, input_timezone, table_format)
    comparison = pair_hours(sources, criteria)
    hourly, cells = _open(sources.inputs[0], comparison)
    adapted = _adapt_sites(hourly, comparison, cells)
    record = {
        "format_version": stored.ADAPTATION_VERSION,
        "input": uri,
        "ground": listed(ground),
        "sites": [one.record for one in adapted],
        "warnings": list(comparison.warnings),
    }
    manifest = _manifest(hourly, adapted, (uri, *listed(ground)))
    with store.locked(folder):
        _write(folder, manifest, hourly, adapted, record)
    return Statistics(folder, manifest.counts, tuple(_text(folder, manifest, hourly, adapted)), record)


def _open(estimates: Estimates, comparison: Comparison) -> tuple[Hourly, np.ndarray]:
    """The input, and each station's cell in it. A provider's series moves to the station that it is near."""
    positions = [(station.latitude, station.longitude) for station in comparison.stations]
    if not is_provider_file(estimates.uri):
        return Hourly.open(estimates.uri), np.array([estimates.locate(*one) for one in positions])
    places = list(dict.fromkeys(positions))
    return hourly_at(estimates, places), np.array([places.index(one) for one in positions])


def _adapt_sites(hourly: Hourly, comparison: Comparison, cells: np.ndarray) -> list[_Site]:
    """The cells that have enough measurements. InputError if none has."""
    period = hourly.manifest.start, hourly.manifest.end
    adapted, refusals = [], []
    for cell in dict.fromkeys(cells.tolist()):
        stations = [comparison.stations[at] for at in np.flatnonzero(cells == cell)]
        columns = {name: values[:, None] for name, values in hourly.series(cell, period).items()}
        measured = _measured_hours(comparison, cells == cell, columns, period[0])
        for name, (hour, values) in list(measured.items()):
            if not (science.is_enough(hour) and values.any()):
                refusals += [_too_few(stations[0], name, hour)] * bool(hour.size or name == "ghi")
                del measured[name]
        if measured:
            names = list(dict.fromkeys(station.name for station in stations))
            adapted.append(_adapt_site(hourly, cell, names, columns, measured))
    if not adapted:
        raise InputError(refusals[0] if refusals else "the input and the ground share neither GHI nor DNI")
    for text in refusals:
        _LOG.warning("%s", text)
    return adapted


def _measured_hours(comparison: Comparison, chosen: np.ndarray, columns: Columns, start: int) -> _Measured:
    """The mean of the `chosen` stations, where the series has a value and the sensor was not off all day."""
    found: _Measured = {}
    off = np.empty(0, int)
    for name in (name for name in ("ghi", "dni") if name in comparison.pairs):
        pairs = comparison.pairs[name]
        offsets = utc_offset([station.longitude for station in comparison.stations])
        day = (pairs.hour + offsets[pairs.station]) // 24 * chosen.size + pairs.station
        estimated = columns[name][pairs.hour - start, 0]
        rows = chosen[pairs.station] & ~np.isnan(estimated)
        if name == "ghi":
            off = day[rows][dark_days(day[rows], pairs.measured[rows], estimated[rows])]
        rows &= ~np.isin(day, off)
        hour, which = np.unique(pairs.hour[rows], return_inverse=True)
        found[name] = hour, np.bincount(which, pairs.measured[rows]) / np.bincount(which)
    if off.size:
        source = comparison.stations[int(chosen.argmax())].source
        _LOG.warning("%s: GHI is 0 all day on %d days, which are left out", source, np.unique(off).size)
    return found


def _too_few(station: Station, name: str, hour: np.ndarray) -> str:
    return (
        f"{station.source}: {station.name!r} has too few measurements of {name.upper()}: {hour.size} "
        f"hours on {np.unique(hour // 24).size} days in common with the input, where a fit needs "
        f"{science.FEWEST_HOURS} hours of light on {science.FEWEST_DAYS} days; a year is best"
    )


def _adapt_site(hourly: Hourly, cell: int, names: list[str], columns: Columns, measured: _Measured) -> _Site:
    period = hourly.manifest.start, hourly.manifest.end
    hour, sky = np.arange(*period), hourly.sky(period, np.array([cell]))
    year = period[0], period[0] + 365 * 24
    year_sky = hourly.sky(year, np.array([cell]))
    latitude, longitude = hourly.position_of(cell)
    record: dict[str, Any] = {"stations": names, "latitude": latitude, "longitude": longitude}
    fits, fitted, warnings = {}, {}, list[str]()
    for name, (common, values) in measured.items():
        hours = science.component_hours(columns, name, hour, sky).take(common - period[0])
        choice = science.choose(hours, values)
        share = science.measured_share(common, np.arange(*year), getattr(year_sky, f"{name}_clear")[:, 0])
        fits[name], fitted[name] = (
            choice.fit,
            stored.FittedHours(common, values, hours.value, choice.predicted),
        )
        record[name] = _component_record(name, choice, fitted[name], share)
        warnings += _warnings(name, record[name], common)
    record["warnings"] = list(dict.fromkeys(warnings))
    for text in record["warnings"]:
        _LOG.warning("%s: %s", printable(", ".join(names)), text)
    columns |= {name: np.where(sky.lit > 0, columns[name], np.float32(0)) for name in ("ghi", "dni", "dhi")}
    if any(fits.values()):
        columns = science.adapt_columns(columns, hour, sky, fits)
        changed = (sky.lit > 0) & ~(np.isnan(columns["ghi"]) & np.isnan(columns["dni"]))
        columns["flags"] = columns["flags"] | changed * np.uint16(Flag.ADAPTED)
    return _Site(cell, columns, fitted, record)


def _component_record(
    name: str, choice: science.Adaptation, hours: stored.FittedHours, share: float
) -> dict[str, Any]:
    before, after = (score(values, hours.measured) for values in (hours.before, hours.after))
    unadapted = max(MODEL_UNCERTAINTY[name], abs(before.percent("mbe")) / 100)
    parts = science.remaining_uncertainty(name, choice, hours.measured, (1 - share) * unadapted)
    return {
        "method": choice.fit.method.name if choice.fit else "none",
        "start": label(hours.hour[0]),
        "end": label(hours.hour[-1] + 1),
        "before": before.to_json(),
        "after": after.to_json(),
        "blocks": {choice.block_kind + "s": np.unique(choice.blocks).size},
        "rmse_by_method": {method: round(rmse, 2) for method, rmse in choice.rmse.items()},
        "measured_percent": round(100 * share, 1),
        "uncertainty_percent": {
            part: round(100 * value, 3)
            for part, value in (parts | {"total": math.hypot(*parts.values())}).items()
        },
        "fit": choice.fit and choice.fit.to_json(),
    }


def _warnings(name: str, record: dict[str, Any], hour: np.ndarray) -> Iterator[str]:
    if science.misses_a_season(hour):
        months = ", ".join(calendar.month_abbr[month + 1] for month in science.unmeasured_months(hour))
        yield (
            f"the measurements miss a season (under a week of {months}), and the correction may make that "
            "season worse; a whole year is best"
        )
    elif record["measured_percent"] < 100 * _LEAST_SHARE:
        yield (
            f"the months and hours of the day in which {name.upper()} was measured hold only "
            f"{record['measured_percent']:.0f} % of the year's clear-sky energy"
        )
    if abs(bias := record["before"]["mbe_percent"]) > _LARGE_BIAS[name]:
        yield (
            f"the series' {name.upper()} is {bias:+.0f} % from the measurements: check their unit, and the "
            "sensor's level and shading"
        )


def _manifest(hourly: Hourly, adapted: list[_Site], inputs: tuple[str, ...]) -> Manifest:
    source, positions = hourly.manifest, [hourly.position_of(one.cell) for one in adapted]
    names = [hourly.name_of(one.cell) or one.record["stations"][0] for one in adapted]
    unnamed = len(adapted) == 1 and not hourly.name_of(adapted[0].cell)
    latitudes, longitudes = zip(*positions, strict=True)
    region = Sites(latitudes, longitudes, source.region.resolution, () if unnamed else tuple(names))
    flagged = sum(np.count_nonzero(one.columns["flags"] & np.uint16(Flag.ADAPTED)) for one in adapted)
    counts = {
        "hours": source.end - source.start,
        "sites": len(adapted),
        "measured": sum(max(hours.hour.size for hours in one.hours.values()) for one in adapted),
        "adapted": int(flagged),
    }
    has_ghi = "ghi" in source.settings.get("components", ["ghi"])
    settings = source.settings | {"components": ["ghi", "dni"] if has_ghi else ["dni"]}
    return Manifest(
        stored.COMMAND, region, source.start, source.end, settings=settings, inputs=inputs, counts=counts
    )


def _write(
    folder: str, manifest: Manifest, hourly: Hourly, adapted: list[_Site], record: dict[str, Any]
) -> None:
    """Replace an earlier adaptation. Until all is written, the manifest says that there are no hours."""
    if not (is_output(folder) and read_manifest(folder).command == stored.COMMAND):
        claim(folder, manifest)
    write_manifest(folder, replace(manifest, end=manifest.start))
    for file in store.list_files(store.join(folder, "hourly")):
        store.delete(file.uri)
    write_place(folder, hourly.site_properties.take(np.array([one.cell for one in adapted])))
    for tile in range(len(manifest.tiling)):
        some = [adapted[cell] for cell in manifest.tiling.tile(tile).cells]
        columns = {name: np.hstack([one.columns[name] for one in some]) for name in HOURLY_COLUMNS}
        write_block(folder, manifest.tiling, Block(tile, manifest.start, columns))
    stored.write_adaptation(folder, record, [one.hours for one in adapted])
    write_manifest(folder, manifest)


def _text(folder: str, manifest: Manifest, hourly: Hourly, adapted: list[_Site]) -> Iterator[str]:
    for one in adapted:
        record = one.record
        rows: list[tuple[str, ...]] = [
            ("W/m²", "method", "hours", "bias before", "after", "RMSE before", "after")
        ]
        for name in one.hours:
            before, after = record[name]["before"], record[name]["after"]
            biases = (f"{scores['mbe_percent']:+z.1f} %" for scores in (before, after))
            errors = (f"{scores['rmse']:.1f}" for scores in (before, after))
            rows.append((name.upper(), record[name]["method"], f"{before['n']:,}", *biases, *errors))
        first = record[next(iter(one.hours))]
        ((kind, count),) = first["blocks"].items()
        where = printable(", ".join(record["stations"]))
        yield f"{where}: {first['start']} to {first['end']}; cross-validated in {count} {kind}."
        yield from aligned(rows)
        if all(record[name]["fit"] is None for name in one.hours):
            yield "No method lowers the error, so the series is left as it is."
        yield ""
    some = f", at {len(adapted)} of the input's {hourly.manifest.region.size:,} places"
    yield (
        f"Wrote {label(manifest.start)} to {label(manifest.end)} to {folder}"
        f"{some * (len(adapted) < hourly.manifest.region.size)}; the fit is in {stored.FITS_FILE}."
    )
