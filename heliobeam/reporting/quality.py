"""The report's sections on what the folder lacks, how its rows are flagged, and how it was made."""

import json
from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from heliobeam.io.output.folder import read_rejections
from heliobeam.reporting.maps import Scale, map_card
from heliobeam.reporting.overview import Overview, ReportInput, ratio
from heliobeam.reporting.page import (
    BLUE,
    PALE,
    Html,
    Section,
    as_dates,
    card,
    chart,
    date_axis,
    number,
    table,
)
from heliobeam.schemas.flags import Flag
from heliobeam.schemas.manifest import Manifest
from heliobeam.schemas.time import label

_MEANINGS = {
    Flag.NO_IMAGE: "No usable image in the hour",
    Flag.LOW_SUN: "The sun is too low for a sound cloud index",
    Flag.WARMING_UP: "Too little history for a settled lower bound",
    Flag.SNOW: "Snow on the ground",
    Flag.PROVISIONAL: "May change when later images arrive",
    Flag.CALIBRATED: "Calibrated against clear sky",
    Flag.REGENERATED: "Regenerated to match its neighbours",
    Flag.SHORT_MONTH: "Too few days in the month to correct",
    Flag.DOWNSCALED: "Downscaled from a coarse series",
    Flag.ASSIMILATED: "Corrected with ground sensors",
    Flag.NOT_ASSIMILATED: "Left as the satellite saw it",
    Flag.FILLED: "Filled through the clear-sky index",
    Flag.ADAPTED: "Adapted to measurements at the site",
}
_MOST_ROWS = 50
_MOST_INPUTS = 8


def quality_section(overview: Overview) -> Section:
    cards = [
        chart("Coverage by day", "Daylight hours that have a value.", lambda axes: _draw_days(axes, overview))
    ]
    coverage = overview.whole.coverage() * 100
    if overview.manifest.region.size > 1 and (coverage < 100).any():
        scale = Scale("% of daylight hours", min(np.floor(np.nanmin(coverage) / 10) * 10, 90), 100, "viridis")
        cards.append(
            map_card(
                "Coverage by place", "Daylight hours that have a value.", overview.canvas, coverage, scale
            )
        )
    cards += [_flag_table(overview, wide=len(cards) == 2), *_rejections(overview.folder)]
    return Section(
        "Coverage", "Coverage and flags", "A daylight hour that can't be estimated is null, never 0.", cards
    )


def settings_section(sources: Sequence[ReportInput]) -> Section:
    cards = [
        card(source.name, "", table(("Setting", "Value"), _settings(source.manifest)), wide=len(sources) == 1)
        for source in sources
    ]
    return Section("Settings", "How it was made", "From each folder's manifest.json.", cards)


def _draw_days(axes: Axes, overview: Overview) -> None:
    edges = (overview.first_day + np.arange(overview.daily.shape[1] + 1)) * 24
    share = 100 * ratio(overview.daily[1], overview.daily[0])
    axes.stairs(np.where(np.isnan(share), 0, 100), as_dates(edges), fill=True, color=PALE)
    axes.stairs(np.nan_to_num(share), as_dates(edges), fill=True, color=BLUE)
    axes.set(ylabel="% of daylight hours", ylim=(0, 100))
    date_axis(axes, edges[0], edges[-1])


def _flag_table(overview: Overview, wide: bool) -> Html:
    total = overview.daily[0].sum()
    rows = [
        (
            str(flag.name).lower().replace("_", " "),
            _MEANINGS.get(flag, ""),
            number(100 * count / total, ",.1f", " %"),
        )
        for flag, count in sorted(overview.flags.items())
    ]
    caption = (
        f"Shares of the {total:,.0f} daylight rows; a row can have several."
        if rows
        else "No daylight row is flagged."
    )
    return card("Flags", caption, *([table(("Flag", "Meaning", "Share"), rows)] if rows else []), wide=wide)


def _rejections(folder: str) -> list[Html]:
    counts = Counter((rejection.source, rejection.reason) for rejection in read_rejections(folder))
    rows = [(source, reason, number(count)) for (source, reason), count in counts.most_common(_MOST_ROWS)]
    caption = f"{counts.total():,} files, scans or rows; rejected/ lists them all."
    content = table(("File", "Reason", "Count"), rows)
    return [card("Input set aside", caption, content, wide=True)] if rows else []


def _settings(manifest: Manifest) -> list[tuple[str, str]]:
    more = len(manifest.inputs) - _MOST_INPUTS
    given = {name: value for name, value in manifest.settings.items() if value not in (None, "", [], {})}
    rows = [
        ("command", manifest.command),
        ("period", f"{label(manifest.start)} to {label(manifest.end)}"),
        ("input", ", ".join(manifest.inputs[:_MOST_INPUTS]) + (f" and {more:,} more" if more > 0 else "")),
        *((name.replace("_", " "), _text(value)) for name, value in given.items()),
        (
            "counts",
            ", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in manifest.counts.items()),
        ),
    ]
    return [row for row in rows if row[1]]


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
