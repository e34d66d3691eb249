"""`heliobeam assess`: a site's annual totals, their uncertainty, and P50 to P99."""

import calendar
import logging
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from heliobeam.io.assessment import (
    MODEL_SOURCES,
    Assessment,
    Component,
    Percentages,
    assess_site,
    parse_model_uncertainty,
)
from heliobeam.io.providers.any_hourly import open_hourly, read_record
from heliobeam.pipelines.validate import aligned, printable
from heliobeam.schemas.errors import InputError
from heliobeam.schemas.settings import Path
from heliobeam.schemas.station import position_name
from heliobeam.schemas.summary import Statistics
from heliobeam.schemas.table_format import TableFormat
from heliobeam.schemas.time import TimeLike
from heliobeam.science.resource import LEVELS

JSON_VERSION = 1
_LOG = logging.getLogger("heliobeam")


def assess(
    input: Path,
    *,
    site: str | Sequence[float] | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    model_uncertainty: Percentages = None,
    table_format: TableFormat | None = None,
) -> Statistics:
    """Annual and monthly totals of GHI and DNI at one site, and the totals that a year will exceed.

    `input` is an output folder or another provider's file. `model_uncertainty` is the standard uncertainty
    of its long-term mean in per cent: that of GHI, or those of GHI and DNI.
    """
    uri, given = os.fspath(input), parse_model_uncertainty(model_uncertainty)
    hourly = open_hourly(uri, site, table_format)
    cell = hourly.cell(site)
    found = assess_site(hourly, cell, read_record(hourly, cell, hourly.period(start, end)), given)
    if not found.components:
        raise InputError(
            f"{uri}: is too short to assess: it needs a whole calendar year, and ten are advised\n"
            + "; ".join(found.warnings[:1])
        )
    for text in found.warnings:
        _LOG.warning("%s", text)
    name, (latitude, longitude) = hourly.name_of(cell), hourly.position_of(cell)
    record = {
        "format_version": JSON_VERSION,
        "input": uri,
        "site": {"name": name or None, "latitude": latitude, "longitude": longitude},
        "utc_offset": found.record.utc_offset,
        "units": "kWh/m2",
        **{component: _json(one) for component, one in found.components.items()},
        "warnings": list(found.warnings),
    }
    totals = next(iter(found.components.values())).totals
    counts = {
        "years": len(totals.monthly),
        "left_out": len(totals.left_out),
        "filled": sum(totals.filled.values()),
    }
    return Statistics("", counts, tuple(_text(name or position_name(latitude, longitude), found)), record)


def _json(component: Component) -> dict[str, Any]:
    totals, exceedance = component.totals, component.exceedance

    def horizon(long_term: bool) -> dict[str, Any]:
        parts = exceedance.parts(long_term) | {"total": exceedance.uncertainty(long_term)}
        return {f"p{level}": round(float(exceedance.value(level, long_term)), 2) for level in LEVELS} | {
            "uncertainty_percent": {part: round(100 * value, 3) for part, value in parts.items()}
        }

    return {
        "years": {str(year): round(total, 2) for year, total in totals.annual.items()},
        "mean": round(exceedance.mean, 2),
        **horizon(False),
        "long_term": horizon(True),
        "model_source": component.model_source,
        "monthly_means": totals.monthly_means.round(2).tolist(),
        "months": {str(year): months.round(2).tolist() for year, months in totals.monthly.items()},
        "filled_hours": {str(year): hours for year, hours in totals.filled.items()},
        "left_out": {str(year): {"missing_days": round(days, 1)} for year, days in totals.left_out.items()},
    }


def _text(where: str, found: Assessment) -> Iterator[str]:
    yield f"Solar resource at {printable(where)}, in kWh/m², by years of UTC{found.record.utc_offset:+d}."
    for name, component in found.components.items():
        for rows in (_year_rows(name, found.record.years, component), _exceedance_rows(name, component)):
            yield from ["", *aligned(rows)]
        yield f"The model's part is {MODEL_SOURCES[component.model_source]}."
    yield from ["", "P90 is exceeded with a probability of 90 %. Uncertainties are standard deviations:"]
    yield "weather is the variability between years, and record the doubt in a mean of so few years."


def _year_rows(name: str, years: range, component: Component) -> list[tuple[str, ...]]:
    def row(title: object, months: np.ndarray, *more: str) -> tuple[str, ...]:
        return (str(title), *(f"{total:.0f}" for total in (*months, months.sum())), *more)

    totals = component.totals
    rows = [
        row(year, totals.monthly[year], str(totals.filled[year]))
        if year in totals.monthly
        else (str(year), *[""] * 12, "left out")
        for year in years
    ]
    head = name.upper(), *calendar.month_abbr[1:], "year", "hours filled"
    return [head, *rows, row("mean", totals.monthly_means)]


def _exceedance_rows(name: str, component: Component) -> list[tuple[str, ...]]:
    exceedance = component.exceedance
    rows = [(name.upper(), *(f"P{level}" for level in LEVELS), *exceedance.parts(), "together")]
    for title, long_term in (("one year", False), ("long-term mean", True)):
        parts = *exceedance.parts(long_term).values(), exceedance.uncertainty(long_term)
        values = (f"{exceedance.value(level, long_term):.0f}" for level in LEVELS)
        rows.append((title, *values, *(f"{100 * part:.1f} %" for part in parts)))
    return rows
