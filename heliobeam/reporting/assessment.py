"""The report's resource assessment: years, exceedance values, the typical year and the site adaptation."""

import calendar
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from heliobeam.io.assessment import MODEL_SOURCES, Assessment, Component, assess_site
from heliobeam.io.export.site_series import Weather
from heliobeam.io.export.typical import TypicalYear, typical_year
from heliobeam.io.output.adaptation import FittedHours, read_fits, read_fitted_hours
from heliobeam.io.output.hourly import Hourly
from heliobeam.io.providers.any_hourly import read_record
from heliobeam.reporting.accuracy import draw_scatter
from heliobeam.reporting.maps import position
from heliobeam.reporting.page import COLOURS, GREY, INK, Html, Number, Section, card, chart, number, table
from heliobeam.science.resource import LEVELS, Record
from heliobeam.science.typical_year import whole_months

_SHORTEST = 355 * 24  # hours; a shorter folder can't hold a whole year
_UNIT = "kWh/m² a year"


def assessment_section(
    hourly: Hourly, cell: int, model_uncertainty: dict[str, float], weather: Weather | None
) -> Section | None:
    """None for a folder that has no whole year, and is not an adaptation."""
    cards, text = [], f"At {position(*hourly.position_of(cell))}."
    fits = read_fits(hourly.folder, hourly.manifest, cell) or {}
    warnings = fits.get("warnings", ())
    if hourly.manifest.end - hourly.manifest.start >= _SHORTEST:
        record = read_record(hourly, cell)
        found = assess_site(hourly, cell, record, model_uncertainty)
        warnings = found.warnings
        if found.components:
            cards += [_exceedance_table(found), *_year_charts(found), *_year_tables(found)]
            text += f" Years are calendar years in UTC{record.utc_offset:+d}.".replace("-", "−")
        if found.components and all(whole_months(record, month) for month in range(12)):
            cards.append(_typical_table(record, typical_year(hourly, cell, record, weather), bool(weather)))
    if adapted := {name: fits[name] for name in COLOURS if name in fits}:
        cards.append(_adaptation_table(adapted, fits["stations"]))
        for name, fit in adapted.items():
            cards += _scatters(name, read_fitted_hours(hourly.folder, cell, name), fit)
    text += "".join(f" Warning: {warning}." for warning in warnings)
    return Section("Assessment", "Resource assessment", text, cards) if cards else None


def _percent(fraction: float) -> Number:
    return number(100 * fraction, ",.1f", " %")


def _exceedance_table(found: Assessment) -> Html:
    rows = [
        (
            f"{name.upper()}, {title}",
            *(number(one.exceedance.value(level, long_term)) for level in LEVELS),
            *map(
                _percent, (*one.exceedance.parts(long_term).values(), one.exceedance.uncertainty(long_term))
            ),
        )
        for name, one in found.components.items()
        for title, long_term in (("one year", False), ("long-term mean", True))
    ]
    by_name = {name: MODEL_SOURCES[one.model_source] for name, one in found.components.items()}
    sources = " and ".join(f"{source} for {name.upper()}" for name, source in by_name.items())
    if len(distinct := set(by_name.values())) == 1:
        sources = distinct.pop()
    caption = (
        f"{_UNIT}. P90 is exceeded with a probability of 90 %. The uncertainties are standard deviations: of "
        f"the weather between years, of a mean over a record this long, and of the model, which is {sources}."
    )
    head = "", *(f"P{level}" for level in LEVELS), "Weather", "Record", "Model", "Together"
    return card("Exceedance values", caption, table(head, rows), wide=True)


def _year_charts(found: Assessment) -> list[Html]:
    cards = []
    for name, one in found.components.items():
        title, colour = name.upper(), COLOURS[name]
        years = partial(_draw_years, component=one, years=found.record.years, colour=colour)
        curve = partial(_draw_curve, component=one, colour=colour)
        key = {"One year": colour, "Long-term mean": GREY, "Years of the record": INK}
        cards += [
            chart(f"{title} by year", "The line is the mean of the whole years.", years, height=3.4),
            chart(f"{title} exceedance curve", "", curve, key=key, height=3.3),
        ]
    return cards


def _draw_years(axes: Axes, component: Component, years: range, colour: str) -> None:
    annual, mean = component.totals.annual, component.exceedance.mean
    bars = axes.bar(list(annual), list(annual.values()), 0.75, color=colour)
    axes.bar_label(
        bars,
        fmt="{:,.0f}",
        rotation=90,
        label_type="center",
        color="white",
        fontsize=min(9, 190 / len(years)),
    )
    for year in component.totals.left_out:
        axes.text(year, mean / 2, "left out", rotation=90, ha="center", va="center", color=GREY, fontsize=9)
    axes.axhline(mean, color=INK, linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set(xlim=(years[0] - 0.7, years[-1] + 0.7), ylabel=_UNIT)
    axes.grid(False, axis="x")


def _draw_curve(axes: Axes, component: Component, colour: str) -> None:
    exceedance, levels = component.exceedance, np.linspace(0.7, 99.3, 300)
    axes.plot(exceedance.value(levels, long_term=True), levels, color=GREY, linewidth=1.3)
    axes.plot(exceedance.value(levels), levels, color=colour, linewidth=2)
    annual = sorted(component.totals.annual.values(), reverse=True)
    axes.plot(annual, 100 * np.arange(1, len(annual) + 1) / (len(annual) + 1), "o", color=INK, markersize=3)
    for level in (50, 90):
        total = exceedance.value(level)
        axes.plot(total, level, "o", color=colour)
        axes.annotate(
            f"P{level}\n{total:,.0f}",
            (total, level),
            (-7, -3),
            textcoords="offset points",
            ha="right",
            va="top",
        )
    axes.set(ylim=(0, 102), xlabel=_UNIT, ylabel="% probability of more")


def _year_tables(found: Assessment) -> list[Html]:
    cards, months = [], calendar.month_abbr[1:]
    for name, one in found.components.items():
        totals = one.totals
        rows = [
            (str(year), *map(number, (*values, values.sum(), totals.filled[year])))
            for year, values in totals.monthly.items()
        ]
        rows.append(("Mean", *map(number, (*totals.monthly_means, one.exceedance.mean, np.nan))))
        content = table(("", *months, "Year", "Hours filled"), rows)
        cards.append(card(f"{name.upper()} by month and year", "kWh/m².", content, wide=True))
    return cards


def _typical_table(record: Record, typical: TypicalYear, with_weather: bool) -> Html:
    years = typical.series.typical_years
    rows: list[Sequence[str]] = [("From", *(Number(year) for year in years), Number(""))]
    month = typical.series.clock.astype("M8[M]").astype(int) % 12
    for name in record.gaps:
        totals = np.bincount(month, typical.series.columns[name]) / 1000
        rows.append((name.upper(), *map(number, (*totals, totals.sum()))))
    departures = " and ".join(
        f"{number(100 * share, '+,.1f')} % for {name.upper()}" for name, share in typical.departures.items()
    )
    basis = "irradiance and weather" if with_weather else "irradiance alone"
    caption = (
        f"Real months in kWh/m², chosen by Sandia's method on {basis}. "
        f"The year differs from the long-term mean by {departures}."
    )
    return card("Typical year", caption, table(("", *calendar.month_abbr[1:], "Year"), rows), wide=True)


def _adaptation_table(fits: dict[str, Any], stations: list[str]) -> Html:
    rows = [
        (
            name.upper(),
            fit["method"],
            f"{fit['start'][:10]} to {fit['end'][:10]}",
            number(fit["before"]["n"]),
            *(number(fit[when]["mbe_percent"], "+,.1f", " %") for when in ("before", "after")),
            *(number(fit[when]["rmse"], ",.1f") for when in ("before", "after")),
        )
        for name, fit in fits.items()
    ]
    head = "", "Method", "Measured", "Hours", "Bias before", "After", "RMSE before", "After"
    caption = (
        f"Against {', '.join(stations)}, with RMSE in W/m². “After” is cross-validated: each month or week "
        "is corrected by a fit to the others."
    )
    return card("Site adaptation", caption, table(head, rows), wide=True)


def _scatters(name: str, hours: FittedHours, fit: dict[str, Any]) -> list[Html]:
    top = float(np.max(hours[1:]))
    return [
        chart(
            f"{name.upper()} {when} adaptation",
            f"Bias {number(fit[when]['mbe_percent'], '+,.1f')} %. The line is equality.",
            partial(
                draw_scatter, measured=hours.measured, estimated=getattr(hours, when), colour=colour, top=top
            ),
            height=3.9,
        )
        for when, colour in (("before", GREY), ("after", COLOURS[name]))
    ]
