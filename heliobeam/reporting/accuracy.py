"""The report's comparison with ground measurements."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from heliobeam.reporting.maps import position
from heliobeam.reporting.page import (
    INK,
    SERIES,
    Html,
    Number,
    Section,
    card,
    chart,
    colour_bar,
    month_bars,
    number,
    table,
)
from heliobeam.schemas.station import Comparison, Pairs
from heliobeam.science.validation import Scores, score

_SCORES = ("Hours", "Mean", "Bias", "RMSE", "RMSE %", "Trimmed")
_MOST_DOTS = 20_000  # beyond it, a scatter is drawn as a density
_MOST_STATIONS = 200
_LEVELS = np.linspace(0, 100, 201)


def accuracy_section(comparison: Comparison, names: Sequence[str]) -> Section:
    """`names` are what the page calls the comparison's inputs."""
    cards = [_model_table(comparison, component, names) for component in comparison.pairs]
    for component, pairs in comparison.pairs.items():
        if component != "dhi":
            cards += _charts(component.upper(), pairs, names)
    cards.append(_station_table(comparison, names))
    introduction = (
        f"Hourly means with the sun within {comparison.max_zenith:g}° of the zenith, on the hours that the "
        "ground and every folder have. Errors are estimate less measurement."
    )
    warnings = "".join(f" Warning: {text}." for text in comparison.warnings[:5])
    return Section("Accuracy", "Against the ground", introduction + warnings, cards)


def _figures(scores: Scores) -> tuple[str, ...]:
    return (
        number(scores.n),
        number(scores.mean),
        number(scores.mbe, "+,.1f"),
        number(scores.rmse, ",.1f"),
        number(scores.percent("rmse"), ",.1f"),
        number(scores.trimmed_rmse, ",.1f"),
    )


def _model_table(comparison: Comparison, component: str, names: Sequence[str]) -> Html:
    pairs = comparison.pairs[component]
    rows = [
        (
            names[at] + (f" ({model})" if (model := comparison.models[at]) else ""),
            *_figures(score(values, pairs.measured)),
        )
        for at, values in pairs.estimated.items()
    ]
    caption = "W/m². Trimmed is the RMSE without the highest and lowest 2 % of errors."
    return card(f"{component.upper()} errors", caption, table(("Folder (model)", *_SCORES), rows), wide=True)


def _station_table(comparison: Comparison, names: Sequence[str]) -> Html:
    component, pairs = next(iter(comparison.pairs.items()))
    at, estimated = next(iter(pairs.estimated.items()))
    stations, rows = np.unique(pairs.station), []
    for index in stations[:_MOST_STATIONS]:
        station, own = comparison.stations[index], pairs.station == index
        where = Number(position(station.latitude, station.longitude))
        rows.append((station.name, where, *_figures(score(estimated[own], pairs.measured[own]))))
    caption = f"{component.upper()} of {names[at]}, W/m²."
    caption += f" The first {len(rows)} of {stations.size:,}." * (stations.size > len(rows))
    return card("Stations", caption, table(("Station", "Position", *_SCORES), rows), wide=True)


def _charts(title: str, pairs: Pairs, names: Sequence[str]) -> list[Html]:
    first, key = next(iter(pairs.estimated)), {names[at]: _colour(at) for at in pairs.estimated}
    scatter, cumulative = (
        partial(
            draw_scatter, measured=pairs.measured, estimated=pairs.estimated[first], colour=_colour(first)
        ),
        partial(_draw_cumulative, pairs=pairs),
    )
    bias = partial(_draw_bias, pairs=pairs)
    return [
        chart(f"{title} scatter", f"Each hour of {names[first]}; the line is equality.", scatter, height=3.9),
        chart(f"{title} cumulative distribution", "", cumulative, key={"Measured": INK, **key}, height=3.7),
        chart(
            f"{title} monthly bias", "By UTC month, over all stations.", bias, key=key, height=2.4, wide=True
        ),
    ]


def _colour(at: int) -> str:
    return SERIES[at % len(SERIES)]


def draw_scatter(
    axes: Axes, measured: np.ndarray, estimated: np.ndarray, colour: str, top: float = 10
) -> None:
    """Estimates against measurements, on axes that reach at least `top` W/m²."""
    points = measured, estimated
    top = 1.04 * max(np.max(points), top)
    if measured.size > _MOST_DOTS:
        cells = axes.hexbin(
            *points, gridsize=70, extent=(0, top, 0, top), mincnt=1, norm=LogNorm(), linewidths=0
        )
        colour_bar(axes, cells, "hours")
    else:
        size = np.clip(150 / np.sqrt(measured.size), 2.5, 6)
        axes.plot(*points, "o", color=colour, markersize=size, markeredgewidth=0, alpha=0.5)
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    axes.set(xlim=(0, top), ylim=(0, top), aspect=1, xlabel="Measured, W/m²", ylabel="Estimated, W/m²")


def _draw_cumulative(axes: Axes, pairs: Pairs) -> None:
    axes.plot(np.percentile(pairs.measured, _LEVELS), _LEVELS, color=INK, linewidth=2.4)
    for at, estimated in reversed(pairs.estimated.items()):
        axes.plot(np.percentile(estimated, _LEVELS), _LEVELS, color=_colour(at), linewidth=1.3)
    axes.set(xlim=(0, None), ylim=(0, 100), xlabel="W/m²", ylabel="% of hours below")


def _draw_bias(axes: Axes, pairs: Pairs) -> None:
    months, group = np.unique(pairs.hour.astype("M8[h]").astype("M8[M]").astype(int), return_inverse=True)
    sums = [
        (_colour(at), np.bincount(group, values - pairs.measured)) for at, values in pairs.estimated.items()
    ]
    month_bars(axes, months, [(colour, total / np.bincount(group)) for colour, total in sums])
    axes.set_ylabel("W/m²")
