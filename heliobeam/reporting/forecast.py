"""The report's section on forecasts: the latest with its band, the clouds' motion, and skill by lead."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from heliobeam.io.output.forecast import list_forecasts, read_forecast, read_maps
from heliobeam.io.output.subhourly import open_rows
from heliobeam.io.verification import Verification, Verifier
from heliobeam.models.forecaster import Motion, motion
from heliobeam.reporting.maps import Canvas, Scale, position
from heliobeam.reporting.page import (
    BLUE,
    GREY,
    INK,
    PALE,
    SUN,
    Html,
    Section,
    as_dates,
    card,
    chart,
    date_axis,
    number,
    table,
)
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.station import Station
from heliobeam.schemas.time import to_datetime
from heliobeam.science.sun import sun_vector

_BAND = "#f8d9ad"
_LOWEST_SUN = 0.17  # cos z, an hour after the issue of the forecast that is shown
_MAX_ZENITH = 85.0
_SCORED_DAYS, _MOST_SCORED, _MOST_SCORED_CELLS = 14, 300, 3_000_000
_HOURS_BEFORE = 3
_ARROWS = 14  # along the map's longer side


def forecast_section(
    folder: str, manifest: Manifest, cell: int, stations: Sequence[Station]
) -> Section | None:
    """None if the folder has no forecasts. They are scored against the stations, if any serve."""
    if not manifest.settings.get("forecast") or not (issued := np.array(list_forecasts(folder))).size:
        return None
    place = manifest.region.centres(np.array(cell))
    by_day = issued[sun_vector(issued + 3600.0, *place)[2] > _LOWEST_SUN]
    shown, verifier = int(by_day[-1] if by_day.size else issued[-1]), Verifier(folder, manifest, _MAX_ZENITH)
    cards = [_latest_card(verifier, cell, shown, is_last=shown == issued[-1])]
    maps = read_maps(folder, manifest.tiling, shown // 3600)
    if maps and shown in maps.issues():
        moving = motion(manifest.region, maps, maps.issues()[shown], cell)
        cards += [_motion_card(moving, place)] if min(moving.east.shape) > 2 else []
    recent = issued[issued > issued[-1] - _SCORED_DAYS * 86400]
    most = max(min(_MOST_SCORED, _MOST_SCORED_CELLS // manifest.region.size), 1)
    found = verifier.verify(recent[:: -(-recent.size // most)].tolist(), stations)
    cards += _skill_cards(found) if found.by_lead else []
    introduction = (
        f"{issued.size:,} forecasts from the motion of clouds, each {manifest.settings['forecast']} minutes "
        f"ahead in intervals of {verifier.step}. Times are UTC."
    )
    return Section("Forecast", "Forecasts", introduction, cards)


def _latest_card(verifier: Verifier, cell: int, issued: int, is_last: bool) -> Html:
    manifest, step = verifier.manifest, verifier.step
    forecast = read_forecast(verifier.folder, manifest.region, issued)
    values = {name: column[:, cell] for name, column in forecast.columns.items()}
    edges = np.append(forecast.time, forecast.time[-1] + 60 * step) / 3600
    first, end = max(issued // 3600 - _HOURS_BEFORE, manifest.start), math.ceil(edges[-1])
    known = first, min(end, manifest.end)
    rows = open_rows(verifier.folder, manifest.settings.get("step")) if known[1] > first else None

    def draw(axes: Axes) -> None:
        axes.stairs(values["ghi_p90"], as_dates(edges), baseline=values["ghi_p10"], fill=True, color=_BAND)
        middles = as_dates((edges[1:] + edges[:-1]) / 2)
        axes.plot(middles, values["ghi_clear"], color=GREY, linewidth=1)
        if rows:
            past, times = rows.read_cell(cell, known), np.arange(first * 60, known[1] * 60, rows.step)
            for name, colour, style in (("ghi_clear", GREY, "-"), ("ghi", INK, ".-")):
                axes.plot(
                    as_dates((times + rows.step / 2) / 60), past[name], style, color=colour, linewidth=1
                )
        axes.plot(middles, values["ghi"], ".-", color=SUN, linewidth=2)
        axes.axvline(as_dates([issued / 3600])[0], color=BLUE, linewidth=1, linestyle="--")
        axes.set(ylabel="GHI, W/m²", ylim=(0, None))
        date_axis(axes, first, edges[-1])

    caption = (
        f"At {position(*manifest.region.centres(np.array(cell)))}, issued "
        f"{to_datetime(issued // 3600):%Y-%m-%d %H}:{issued // 60 % 60:02d} (the dashed line)."
        + ("" if is_last else " Later ones have under an hour of sun ahead of them.")
    )
    key = {"Forecast": SUN, "10–90 % band": _BAND, "From the images": INK, "Clear sky": GREY}
    return chart("The latest forecast", caption, draw, key=key, wide=True)


def _motion_card(moving: Motion, place: Sequence[np.ndarray]) -> Html:
    canvas, grid = Canvas(moving.grid), moving.grid
    gap = -(-max(grid.rows, grid.columns) // _ARROWS)
    rows, columns = (np.arange(min(gap, size) // 2, size, gap) for size in (grid.rows, grid.columns))
    east, north = (3.6 * part[np.ix_(rows, columns)] for part in (moving.east, moving.north))
    fastest = float(np.hypot(east, north).max())

    def draw(axes: Axes) -> None:
        index = moving.clearsky_index.ravel()[canvas.first_cells()]
        canvas.draw(axes, index, Scale("Clear-sky index", 0, 1.1))
        longitudes = grid.west + (columns + 0.5) * grid.resolution
        scale = max(fastest, 10) * columns.size * 1.1
        style: dict[str, Any] = {
            "color": "white",
            "edgecolor": INK,
            "linewidth": 0.5,
            "width": 0.008,
            "pivot": "middle",
        }
        axes.quiver(longitudes, grid.row_latitudes[rows], east, north, scale=scale, zorder=3, **style)
        canvas.mark(axes, *place)

    caption = f"The image that it starts from. The longest arrow is {fastest:.0f} km/h."
    return chart("The clouds' motion", caption, draw, height=canvas.height() + 1.1)


def _skill_cards(found: Verification) -> list[Html]:
    against = "the ground" if found.against == "ground" else "the later images, not the ground"
    caption = (
        f"Of {found.forecasts:,} recent forecasts, against {against}. Persistence keeps the newest image's "
        "clear-sky index, and skill is the share of its RMSE that the forecast removes."
    )
    rows = [
        (
            *(number(one.lead), number(one.n), number(one.mbe, "+,.1f")),
            *(number(one.rmse, ",.1f"), number(one.persistence_rmse, ",.1f"), number(one.skill, ",.2f")),
            number(100 * one.coverage, unit=" %"),
        )
        for one in found.by_lead[:: -(-len(found.by_lead) // 13)]
    ]
    headings = "Lead, min", "Values", "Bias", "RMSE", "Persistence", "Skill", "In the band"
    key = {"Forecast": SUN, "Persistence": BLUE, "Skill": PALE}
    return [
        chart("Skill by lead", caption, partial(_draw_skill, found=found), key=key),
        card("Forecast errors", "GHI in W/m². The band should hold 80 %.", table(headings, rows), wide=True),
    ]


def _draw_skill(axes: Axes, found: Verification) -> None:
    lead, skill, rmse, plain = np.array(
        [(s.lead, s.skill, s.rmse, s.persistence_rmse) for s in found.by_lead]
    ).T
    axes.bar(lead, skill, 0.8 * found.step, color=PALE)
    axes.set(xlabel="Lead, minutes", ylabel="Skill")
    axes.grid(False)
    errors = axes.twinx()
    for values, colour in ((plain, BLUE), (rmse, SUN)):
        errors.plot(lead, values, ".-", color=colour)
    errors.set(ylabel="RMSE, W/m²", ylim=(0, None))
    errors.grid(False)
    errors.spines["right"].set_visible(True)
