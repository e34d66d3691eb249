"""`heliobeam validate`: score estimates against ground measurements.

`compare` pairs each input with the stations, on the same hours for every input. `validate` gives the scores
of those pairs overall, by site and by month, as tables of text and as JSON.
"""

import logging
import math
import os
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from heliobeam.io.output.folder import is_output, read_manifest
from heliobeam.io.providers.estimates import COMPONENTS, Estimates, check_interval, open_estimates
from heliobeam.io.stations.ground import Site, read_ground
from heliobeam.io.stations.tables import read_sites
from heliobeam.io.tables.notes import forget_notes, shared_columns
from heliobeam.io.tables.table import log_rejections
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.region import parse_site
from heliobeam.schemas.settings import Path, Sources, check_step, listed
from heliobeam.schemas.station import Comparison, Pairs, Station
from heliobeam.schemas.summary import Statistics
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import Period, TimeLike, label, parse_period, to_datetime, utc_offset
from heliobeam.science.series import DEFAULT_MIN_MINUTES, station_hours, station_period
from heliobeam.science.sun import sun_vector
from heliobeam.science.validation import Scores, Shift, check_quality, score, time_shifts

if TYPE_CHECKING:
    from heliobeam.io.verification import Verification

DEFAULT_MAX_ZENITH = 85.0

_LOG = logging.getLogger("heliobeam")

JSON_VERSION = 1
_MOST_SHIFTS = 4  # in one warning
_HEADINGS = ("n", "mean", "MBE", "%", "MAE", "%", "RMSE", "%", "trimmed", "RMSEpm", "skew", "kurt")
_FORECAST_HEADINGS = ("lead, min", "n", "mean", "MBE", "MAE", "RMSE", "persistence", "skill", "% in band")
_NO_INPUT = "--input names nothing to validate"


def validate(
    input: Sources,
    ground: Sources | None = None,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    step: int | None = None,
    max_zenith: float = DEFAULT_MAX_ZENITH,
    min_minutes: float = DEFAULT_MIN_MINUTES,
    site: str | Sequence[float] | None = None,
    sites: Path | None = None,
    skip_outside: bool = False,
    input_time_label: str | None = None,
    input_timezone: str | None = None,
    table_format: TableFormat | None = None,
) -> Statistics:
    """Compare output folders, or other providers' files, with ground measurements on the same hours.

    An hour counts if the sun is within `max_zenith` degrees of overhead at its middle, and `min_minutes` of
    it were measured. With `step`, means over so many minutes are compared instead. `site` or `sites`
    positions the stations whose files give no position. A folder's forecasts are scored too, by lead; without
    `ground` they alone are, against the later images.
    """
    period, uris = parse_period(start, end), listed(input)
    criteria = Criteria(*period, max_zenith, min_minutes, skip_outside, 60 if step is None else step)
    if ground is None:
        return _forecasts_alone(uris, criteria)
    sources = open_sources(
        uris, ground, site, sites, input_time_label, input_timezone, table_format, criteria.step
    )
    comparison = pair_hours(sources, criteria)
    forecasts = [_verify(uri, comparison.stations, criteria) for uri in uris]
    hours = max(
        np.unique([pairs.station, pairs.hour], axis=1).shape[1] for pairs in comparison.pairs.values()
    )
    counts = {"hours": hours, "stations": len(comparison.stations), **comparison.counts}
    lines = (*_text_report(comparison), *_forecast_lines(uris, forecasts))
    return Statistics("", counts, lines, _json_report(comparison, forecasts))


def _verify(uri: str, stations: Sequence[Station], criteria: "Criteria") -> "Verification | None":
    """The scores of the forecasts that a folder issued in the period; None if it has none."""
    if not is_output(uri) or not (manifest := read_manifest(uri)).settings.get("forecast"):
        return None
    from heliobeam.io.output.forecast import list_forecasts
    from heliobeam.io.verification import Verifier

    first, last = criteria.start or 0, criteria.end or math.inf
    if not (issued := [moment for moment in list_forecasts(uri) if first <= moment // 3600 < last]):
        return None
    found = Verifier(uri, manifest, criteria.max_zenith).verify(issued, stations, criteria.min_minutes)
    if stations and found.against != "ground":
        message = "%s: no station measured GHI every %d minutes after its forecasts, so the images score them"
        _LOG.warning(message, uri, found.step)
    return found


def _forecasts_alone(uris: list[str], criteria: "Criteria") -> Statistics:
    forecasts = [_verify(uri, (), criteria) for uri in uris]
    if lacking := [uri for uri, one in zip(uris, forecasts, strict=True) if not (one and one.by_lead)]:
        cause = "has no forecasts that later images can score"
        raise InputError(f"{lacking[0]}: {cause}; give --ground to compare it with measurements")
    if not uris or criteria.step != 60:
        raise InputError("--step is for a comparison with --ground" if uris else _NO_INPUT)
    inputs = [{"input": uri, **_forecast_json(one)} for uri, one in zip(uris, forecasts, strict=True)]
    record = {"format_version": JSON_VERSION, **inputs[0], "inputs": inputs, "units": "W/m2"}
    lines = tuple(_forecast_lines(uris, forecasts))[1:]
    counts = {"forecasts": sum(one.forecasts for one in forecasts if one)}
    return Statistics("", counts, lines, record | {"max_zenith": criteria.max_zenith})


def _forecast_json(verification: "Verification | None") -> dict[str, Any]:
    return {"forecast": verification.to_json()} if verification else {}


def _forecast_lines(uris: Sequence[str], forecasts: Sequence["Verification | None"]) -> Iterator[str]:
    for uri, found in zip(uris, forecasts, strict=True):
        if found and found.by_lead:
            outcome = "the ground" if found.against == "ground" else "the later images"
            rows = [
                (
                    *(str(one.lead), str(one.n)),
                    *(f"{v:z.1f}" for v in (one.mean, one.mbe, one.mae, one.rmse, one.persistence_rmse)),
                    *("-" if np.isnan(one.skill) else f"{one.skill:z.2f}", f"{100 * one.coverage:.0f}"),
                )
                for one in found.by_lead
            ]
            yield ""
            title = f"{found.forecasts:,} forecasts of {printable(uri)} against {outcome}"
            yield f"{title}: {found.step}-minute GHI, W/m²."
            yield from aligned([_FORECAST_HEADINGS, *rows])
            yield "persistence: RMSE of keeping the last image's clear-sky index. skill: 1 - RMSE / it."


def compare(
    input: Sources,
    ground: Sources,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    site: str | Sequence[float] | None = None,
    skip_outside: bool = False,
    input_time_label: str | None = None,
    table_format: TableFormat | None = None,
) -> Comparison:
    """The paired hours behind `validate`; `overall_scores` gives their statistics."""
    sources = open_sources(input, ground, site, None, input_time_label, None, table_format)
    return pair_hours(sources, Criteria(*parse_period(start, end), skip_outside=skip_outside))


class OpenSources(NamedTuple):
    """The estimates and the measurements, with what their readers had to say."""

    inputs: list[Estimates]
    stations: list[Station]
    rejected: int  # rows and files of the ground
    warnings: list[str]


def open_sources(
    input: Sources,
    ground: Sources,
    site: str | Sequence[float] | None,
    sites: Path | None,
    input_time_label: str | None,
    input_timezone: str | None,
    table_format: TableFormat | None,
    step: int = 60,
) -> OpenSources:
    """Read what `validate`'s flags name."""
    uris = listed(input)
    if not uris or (site is not None and sites is not None):
        raise InputError("give --site or --sites, not both" if uris else _NO_INPUT)
    ground_format = table_format or TableFormat()
    input_format = replace(
        ground_format,
        time_label=input_time_label or ground_format.time_label,
        timezone=input_timezone or ground_format.timezone,
    )
    positions: Site = None if site is None else parse_site(site)
    with shared_columns(ground_format.column), _kept_warnings() as warnings:
        if sites:
            positions = read_sites(os.fspath(sites), table_format=ground_format)
        stations, rejections = read_ground(ground, ground_format, positions)
        inputs = [open_estimates(uri, input_format, positions, stations, step) for uri in uris]
    log_rejections(rejections)
    return OpenSources(inputs, stations, len(rejections), warnings)


@contextmanager
def _kept_warnings() -> Iterator[list[str]]:
    """The warnings that the readers log, such as of a doubtful unit, for the JSON report."""
    kept: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.thread == thread:
            kept.append(record.getMessage())
        return True

    thread = threading.get_ident()
    forget_notes()
    _LOG.addFilter(keep)
    try:
        yield kept
    finally:
        _LOG.removeFilter(keep)


def overall_scores(comparison: Comparison, component: str, input: int = 0) -> Scores | None:
    """One input's scores over all stations and months; None if it has no such component."""
    pairs = comparison.pairs.get(component)
    return score(pairs.estimated[input], pairs.measured) if pairs and input in pairs.estimated else None


@dataclass(frozen=True)
class Criteria:
    """Which hours and stations are compared."""

    start: int | None
    end: int | None
    max_zenith: float = DEFAULT_MAX_ZENITH
    min_minutes: float = DEFAULT_MIN_MINUTES
    skip_outside: bool = False
    step: int = 60  # minutes

    def __post_init__(self) -> None:
        check_step(None if self.step == 60 else self.step)
        if not 0 < self.max_zenith <= 180:
            raise InputError(f"--max-zenith is in degrees, above 0 and up to 180, not {self.max_zenith:g}")
        if not 0 < self.min_minutes <= 60:
            raise InputError(f"--min-minutes is above 0 and up to 60, not {self.min_minutes:g}")


@dataclass
class _Diagnostics:
    counts: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        _LOG.warning("%s", text)


def pair_hours(sources: OpenSources, criteria: Criteria) -> Comparison:
    """Pair estimates with measurements. InputError if a station is outside an input, or no hour pairs."""
    counts = Counter(out_of_range=0, not_closed=0, rejected=sources.rejected)
    inputs, diagnostics = sources.inputs, _Diagnostics(counts, list(sources.warnings))
    stations = _stations_inside(
        inputs, _with_irradiance(sources.stations, criteria.step, diagnostics), criteria, diagnostics
    )
    found = [_pair_station(inputs, station, criteria, diagnostics) for station in stations]
    pairs = {name: joined for name in COMPONENTS if (joined := _join_stations(name, found))}
    if not pairs:
        raise InputError(_no_hours_message(inputs, stations, criteria))
    for at, station in enumerate(stations):
        if not any(at in one.station for one in pairs.values()):
            diagnostics.warn(f"{station.source}: {station.name!r} has no hours in common with the input")
    uris, models = tuple(one.uri for one in inputs), tuple(one.model for one in inputs)
    return Comparison(
        uris,
        models,
        tuple(stations),
        pairs,
        criteria.max_zenith,
        dict(diagnostics.counts),
        tuple(diagnostics.warnings),
        criteria.step,
    )


def _with_irradiance(stations: Sequence[Station], step: int, diagnostics: _Diagnostics) -> list[Station]:
    kept = [s for s in stations if any(np.isfinite(s.values.get(name, [])).any() for name in COMPONENTS)]
    if not kept:
        raise InputError(f"{stations[0].source}: has no value of ghi, dni or dhi to compare with")
    if len(kept) < len(stations):
        diagnostics.warn(
            f"{len(stations) - len(kept)} of the stations measure no irradiance, and are left out"
        )
    for station in kept:
        check_interval(station.source, station.interval, step)
    return kept


def _stations_inside(
    inputs: Sequence[Estimates], stations: list[Station], criteria: Criteria, diagnostics: _Diagnostics
) -> list[Station]:
    outside = {s: text for s in stations for one in inputs[::-1] if (text := _outside_message(one, s))}
    if outside and (not criteria.skip_outside or len(outside) == len(stations)):
        advice = "; --skip-outside leaves such stations out" if len(outside) < len(stations) else ""
        raise InputError(next(iter(outside.values())) + advice)
    for text in outside.values():
        diagnostics.warn(text)
    return [station for station in stations if station not in outside]


def _outside_message(estimates: Estimates, station: Station) -> str:
    if estimates.locate(station.latitude, station.longitude) >= 0:
        return ""
    mirrored = station.longitude > 0 and estimates.locate(station.latitude, -station.longitude) >= 0
    return (
        f"{station.source}: station {station.name!r} at {station.latitude:g},{station.longitude:g} "
        f"is outside the region of {estimates.uri}"
        + ("; its longitude looks unsigned: give --longitude-sign west" * mirrored)
    )


def _common_period(inputs: Sequence[Estimates], station: Station, criteria: Criteria) -> Period:
    periods = [station_period(station), (criteria.start, criteria.end), *(one.period for one in inputs)]
    starts, ends = ([edge for edge in edges if edge is not None] for edges in zip(*periods, strict=True))
    return max(starts), min(ends)


def _pair_station(
    inputs: Sequence[Estimates], station: Station, criteria: Criteria, diagnostics: _Diagnostics
) -> dict[str, Pairs]:
    """Every hour under a high enough sun that was measured. Estimates may be NaN."""
    start, end = period = _common_period(inputs, station, criteria)
    if end <= start:
        return {}
    minutes, step = np.arange(start * 60, end * 60, criteria.step), criteria.step
    hours = minutes // 60
    cos_zenith = sun_vector(minutes * 60.0 + 30 * step, station.latitude, station.longitude)[2]
    high = cos_zenith > np.cos(np.radians(criteria.max_zenith))
    series = [one.read(one.locate(station.latitude, station.longitude), period) for one in inputs]
    _warn_of_time_shifts(inputs, series, station, (start, high), criteria, diagnostics)
    checked = check_quality(station.take((station.time > (start - 1) * 3600) & (station.time < end * 3600)))
    diagnostics.counts.update(out_of_range=checked.out_of_range, not_closed=checked.not_closed)
    pairs = {}
    for name in checked.station.values:
        measured = station_hours(checked.station, name, period, criteria.min_minutes, step)
        rows = high & ~np.isnan(measured)
        estimated = {at: columns[name][rows] for at, columns in enumerate(series) if name in columns}
        pairs[name] = Pairs(np.zeros(rows.sum(), int), hours[rows], measured[rows], estimated)
    return pairs


def _warn_of_time_shifts(
    inputs: Sequence[Estimates],
    series: list[dict[str, np.ndarray]],
    station: Station,
    hours: tuple[int, np.ndarray],
    criteria: Criteria,
    diagnostics: _Diagnostics,
) -> None:
    """Uses unchecked readings, since the quality checks would drop those that are bright at night."""
    start, high = hours
    for one, columns in zip(inputs, series, strict=True):
        name = next((n for n in COMPONENTS if n in station.values and np.any(columns.get(n, 0) > 0)), None)
        if name is None:
            continue
        estimated = np.where(high, columns[name], np.nan).reshape(-1, 60 // criteria.step).mean(axis=1)
        if shifts := time_shifts(station, name, start, estimated, criteria.min_minutes):
            diagnostics.warn(
                f"{station.source}: {station.name!r} would fit {one.uri} much better with a time shift of "
                + _shifts_text(shifts, name, station.longitude)
            )


def _shifts_text(shifts: Sequence[Shift], name: str, longitude: float) -> str:
    def day(hour: int) -> str:
        return f"{to_datetime(hour + int(utc_offset(longitude))):%Y-%m-%d}"

    parts = [
        f"{shift.minutes:+d} minutes"
        + (f" from {day(shift.period[0])} to {day(shift.period[1] - 1)}" if shift.period else "")
        + f" ({name.upper()} RMSE {shift.shifted_rmse:.0f}, not {shift.rmse:.0f} W/m²)"
        for shift in shifts[:_MOST_SHIFTS]
    ]
    more = f", and {len(shifts) - _MOST_SHIFTS} more" if len(shifts) > _MOST_SHIFTS else ""
    advice = (
        "if its clock follows daylight saving, give --timezone a zone's name, such as America/Denver; "
        "if it does not, give an offset"
        if shifts[0].period
        else "check --time-label and --timezone"
    )
    return f"{', '.join(parts)}{more}: {advice}"


def _join_stations(name: str, found: list[dict[str, Pairs]]) -> Pairs | None:
    """All the stations' pairs, on the hours that each input with this component has."""
    parts = {at: pairs[name] for at, pairs in enumerate(found) if name in pairs}
    having = sorted(
        {at for p in parts.values() for at, values in p.estimated.items() if np.isfinite(values).any()}
    )
    if not having:
        return None
    estimated = {at: np.concatenate([p.estimated[at] for p in parts.values()]).astype(float) for at in having}
    rows = np.isfinite(list(estimated.values())).all(axis=0)
    station = np.concatenate([p.station + at for at, p in parts.items()])
    hour, measured = (
        np.concatenate([getattr(p, key) for p in parts.values()]) for key in ("hour", "measured")
    )
    kept = {at: values[rows] for at, values in estimated.items()}
    return Pairs(station[rows], hour[rows], measured[rows], kept) if rows.any() else None


def _no_hours_message(inputs: Sequence[Estimates], stations: list[Station], criteria: Criteria) -> str:
    spans = [(one.uri, one.period) for one in inputs] + [(stations[0].source, station_period(stations[0]))]
    held = "; ".join(f"{uri} holds {label(start)} to {label(end)}" for uri, (start, end) in spans)
    if any(start < end for start, end in (_common_period(inputs, station, criteria) for station in stations)):
        needs = (
            f"an estimate, {criteria.min_minutes:g} good minutes and a zenith below {criteria.max_zenith:g}°"
        )
        return f"no common hours have {needs}:\n{held}"
    asked = "" if criteria.start is None and criteria.end is None else " between --start and --end"
    return f"no common hours{asked}: {held}"


def _json_report(comparison: Comparison, forecasts: Sequence["Verification | None"]) -> dict[str, Any]:
    """The scores overall, by site and by month. The first input's are at the top level too."""
    inputs = [_input_json(comparison, at) | _forecast_json(one) for at, one in enumerate(forecasts)]
    return {
        "format_version": JSON_VERSION,
        **inputs[0],
        "inputs": inputs,
        "units": "W/m2",
        "step": comparison.step,
        "max_zenith": comparison.max_zenith,
        "left_out": comparison.counts,
        "warnings": list(comparison.warnings),
    }


def _text_report(comparison: Comparison) -> list[str]:
    """The same scores as tables of text."""
    hours = np.concatenate([pairs.hour for pairs in comparison.pairs.values()])
    means, middle = (
        ("Hourly", "mid-hour") if comparison.step == 60 else (f"{comparison.step}-minute", "their middle")
    )
    lines = [
        f"{means} means from {label(hours.min())} to {label(hours.max() + 1)}, "
        f"zenith below {comparison.max_zenith:g}° at {middle}. Errors are estimate less ground."
    ]
    for component in comparison.pairs:
        lines += [
            "",
            *aligned([(f"{component.upper()}, W/m²", *_HEADINGS), *_table_rows(comparison, component)]),
        ]
    counts = comparison.counts
    return [
        *lines,
        "",
        "trimmed: RMSE without the highest and lowest 2 % of errors. RMSEpm: RMSE of the sorted values.",
        f"Left out: {counts['out_of_range']:,} readings out of BSRN's range, {counts['not_closed']:,} that "
        f"fail its closure checks, and {counts.get('rejected', 0):,} bad rows or files.",
    ]


def _months(pairs: Pairs) -> np.ndarray:
    return pairs.hour.astype("M8[h]").astype("M8[M]").astype(str)


def _scores_json(
    comparison: Comparison, input: int, station: int | None, month: str | None
) -> dict[str, Any]:
    found = {}
    for component, pairs in comparison.pairs.items():
        rows = np.flatnonzero(pairs.station == station) if station is not None else np.arange(pairs.hour.size)
        if month:
            rows = rows[pairs.hour[rows].astype("M8[h]").astype("M8[M]") == np.datetime64(month)]
        if input in pairs.estimated and rows.size:
            found[component] = score(pairs.estimated[input][rows], pairs.measured[rows]).to_json()
    return found


def _input_json(comparison: Comparison, input: int) -> dict[str, Any]:
    months = sorted(
        {str(month) for pairs in comparison.pairs.values() for month in np.unique(_months(pairs))}
    )

    def with_months(station: int | None) -> dict[str, Any]:
        by_month = {month: _scores_json(comparison, input, station, month) for month in months}
        return _scores_json(comparison, input, station, None) | {
            "by_month": {m: s for m, s in by_month.items() if s}
        }

    sites = [
        {"name": s.name, "latitude": s.latitude, "longitude": s.longitude, **with_months(at)}
        for at, s in enumerate(comparison.stations)
    ]
    return {
        "input": comparison.inputs[input],
        "model": comparison.models[input] or None,
        **with_months(None),
        "by_site": sites,
    }


def _table_rows(comparison: Comparison, component: str) -> Iterator[tuple[str, ...]]:
    pairs = comparison.pairs[component]
    months, stations = _months(pairs), np.unique(pairs.station)
    groups = [("all", np.ones(pairs.hour.size, bool))]
    if stations.size > 1:
        groups += [(printable(comparison.stations[at].name), pairs.station == at) for at in stations]
    groups += [(str(month), months == month) for month in np.unique(months) if (months != month).any()]
    for title, rows in groups:
        if len(comparison.inputs) > 1:
            yield (title,)
        for at, estimated in pairs.estimated.items():
            name = f"  {_input_name(comparison, at)}" if len(comparison.inputs) > 1 else title
            yield (name, *_score_cells(score(estimated[rows], pairs.measured[rows])))


def _input_name(comparison: Comparison, at: int) -> str:
    model = comparison.models[at]
    return printable(comparison.inputs[at]) + (f" ({model})" if model else "")


def printable(text: str) -> str:
    """A user's text, safe for a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _score_cells(scores: Scores) -> list[str]:
    both = [
        value for name in ("mbe", "mae", "rmse") for value in (getattr(scores, name), scores.percent(name))
    ]
    rest = (scores.trimmed_rmse, scores.percentile_rmse, scores.skewness, scores.kurtosis)
    return [
        str(scores.n),
        *("-" if np.isnan(value) else f"{value:z.1f}" for value in (scores.mean, *both, *rest)),
    ]


def aligned(rows: list[tuple[str, ...]]) -> list[str]:
    """A table as lines of text. The first row has every column."""
    widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(len(rows[0]))]
    return [
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=False))]
        ).rstrip()
        for row in rows
    ]
