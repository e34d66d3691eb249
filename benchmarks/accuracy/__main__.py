"""Measure every model again, and rewrite the plots and the marked tables of the manual."""

import logging
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import heliobeam
from benchmarks.accuracy import (
    assessment,
    clear_sky,
    datasets,
    forecasts,
    plots,
    simulations,
    sites,
    subhourly,
)
from benchmarks.accuracy.datasets import Case, rmse
from benchmarks.accuracy.fitting import Fitter
from benchmarks.accuracy.stations import station_scores
from benchmarks.data import DATA
from heliobeam.models import MODEL_NAMES
from heliobeam.models.adaptive import Fitted
from heliobeam.pipelines.validate import compare, overall_scores
from heliobeam.schemas.station import Comparison

DOCS = Path(__file__).parents[2] / "docs"
PIXELS, GROUND = DATA / "desert-rock" / "pixels.csv", DATA / "desert-rock" / "ground.csv"
PERIOD = {"start": "2019-02-01", "end": "2019-04-11"}
_GOALS = {
    "Desert Rock": 56,
    "Bangkok": 85,
    "visible and infrared": 70,
    "with 1.6 µm": 60,
    "with the snow map": 60,
}
_GAINS = 0.8, 0.93, 1.07, 1.2


def main() -> None:
    if not PIXELS.exists():
        raise SystemExit(f"{PIXELS} is missing: set HELIOBEAM_TEST_DATA to the folder of real data")
    with tempfile.TemporaryDirectory() as scratch:
        every, hourly = (_runs(Path(scratch, name), limit) for name, limit in (("all", None), ("one", 1)))
        spring, january = compare(every, GROUND, **PERIOD), compare(every, GROUND, end=PERIOD["start"])
        tables = {"models": _models(spring, january, compare(hourly, GROUND, **PERIOD))}
    plots.scatter(spring, DOCS / "images" / "scatter.png")
    plots.by_hour(spring, DOCS / "images" / "by-hour.png")
    logging.getLogger("heliobeam").setLevel(logging.ERROR)  # the same rows would be set aside in every run
    fitted = {"Desert Rock": datasets.desert_rock(DATA), "Bangkok": datasets.bangkok(DATA)}
    winter = {f"SURFRAD in January, {given}": case for given, case in datasets.january(DATA).items()}
    tables |= _climates(fitted, winter) | {"real-step": _real_step(fitted)}
    tables |= {"dni": _dni(), "shifts": _shifts(), "snow": _snow(), "step": _step()}
    tables["sites"] = sites.site_table()
    tables["subhourly"] = f"{subhourly.dni_table()}\n\n{subhourly.closure_line()}"
    tables |= forecasts.forecast_tables() | assessment.assessment_tables()
    for name, table in tables.items():
        _rewrite(DOCS.parent / "README.md" if name == "summary" else DOCS / "accuracy.md", name, table)
    print(clear_sky.clear_sky_table(), subhourly.fit_dni(), sep="\n\n", flush=True)


def _rewrite(path: Path, name: str, table: str) -> None:
    page, found = re.subn(
        rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\g<1>{table}\n\g<2>", path.read_text()
    )
    assert found == 1, f"{path} has no place marked <!-- {name} -->"
    path.write_text(page)
    print(table, end="\n\n", flush=True)


def _runs(folder: Path, limit: int | None) -> list[str]:
    return [heliobeam.run(PIXELS, folder / m, model=m, images_per_hour=limit).output for m in MODEL_NAMES]


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows))


def _models(spring: Comparison, january: Comparison, hourly: Comparison) -> str:
    def row(at: int, model: str) -> list[object]:
        main, *others = (overall_scores(comparison, "ghi", at) for comparison in (spring, hourly, january))
        errors = (
            main.rmse,
            main.trimmed_rmse,
            main.percentile_rmse,
            main.mae,
            *(other.rmse for other in others),
        )
        return [f"`{model}`", main.n, f"{100 * main.mbe / main.mean:+.1f} %", *(f"{e:.1f}" for e in errors)]

    head = (
        "model",
        "hours",
        "bias",
        "RMSE",
        "trimmed",
        "percentile match",
        "MAE",
        "RMSE, one scan an hour",
        "RMSE, January",
    )
    return _table(head, (row(*pair) for pair in enumerate(MODEL_NAMES)))


def _score(errors: pd.Series, case: Case) -> str:
    return f"{rmse(errors):.1f} ({100 * errors.mean() / case.measured[errors.index].mean():+.1f} %)"


def _climates(fitted: dict[str, Case], unfitted: dict[str, Case]) -> dict[str, str]:
    """Every model on every data set, and the default with constants that were fitted without each site."""
    cases = fitted | unfitted
    errors = {name: {model: case.errors(model) for model in MODEL_NAMES} for name, case in cases.items()}
    scores = {name: {m: _score(e, cases[name]) for m, e in each.items()} for name, each in errors.items()}
    fitter = Fitter(cases)
    without = {name: fitter.fit(*(other for other in fitted if other != name)) for name in fitted}
    fits = {"in use": Fitted(), "both sites": fitter.fit(*fitted)}
    fits |= {f"without {name}": constants for name, constants in without.items()}

    def summary(name: str) -> list[object]:
        own, best = scores[name]["adaptive"], min(MODEL_NAMES[1:], key=lambda m: rmse(errors[name][m]))
        left_out = _score(fitter.errors(name, without[name]), cases[name]) if name in fitted else own
        goal = _GOALS.get(name.split(", ")[-1], "")
        hours, other = errors[name]["adaptive"].size, f"{scores[name][best]}, `{best}`"
        return [name, hours, own if name in fitted else "", left_out, other, goal]

    def fit(which: str, constants: Fitted) -> list[object]:
        found = (_score(fitter.errors(name, constants), case) for name, case in fitted.items())
        return [which, *(f"{value:.2f}" for value in constants), *found]

    head = ["data", "hours", "`adaptive`, fitted there", "not fitted there", "best published model", "goal"]
    return {
        "summary": _table(head, map(summary, cases)),
        "climates": _table(
            ["data", *(f"`{model}`" for model in MODEL_NAMES)],
            ([name, *each.values()] for name, each in scores.items()),
        ),
        "fits": _table(
            ["constants", *(f"`{name}`" for name in Fitted._fields), *fitted],
            (fit(*pair) for pair in fits.items()),
        ),
    }


def _real_step(cases: dict[str, Case]) -> str:
    def row(name: str, since: str, model: str) -> list[object]:
        case, later = cases[name], str(pd.Timestamp(since) + pd.Timedelta(weeks=3))
        steady = case.errors(model)[later:]
        changes = ((case.scaled(gain, since).errors(model)[later:] - steady).mean() for gain in _GAINS)
        mean = (steady + case.measured[later:]).mean()
        return [f"{name}, from {since}", f"`{model}`", *(f"{100 * c / mean:+.1f}" for c in changes)]

    steps = ("Desert Rock", "2019-02-01"), ("Bangkok", "2023-05-01")
    rows = (row(*step, model) for step in steps for model in ("adaptive", "suny-2002"))
    return _table(["pixels", "model", *(f"× {gain}" for gain in _GAINS)], rows)


def _dni() -> str:
    scores, steps = station_scores(DATA).query("years != '2023'"), ["heliobeam", "dirint", "dirindex"]
    rows = (
        [
            station,
            years,
            part.n.iloc[0],
            *(f"{r.rmse:.1f} ({r.mbe:+.0f})" for r in part.set_index("step").loc[steps].itertuples()),
        ]
        for (station, years), part in scores.groupby(["station", "years"])
    )
    return _table(["station", "years", "hours", *steps], rows)


def _shifts() -> str:
    errors = {height: simulations.displacement_errors(height) for height in (2, 5, 8)}
    rows = ([f"{height} km", *(f"{rmse:.1f}" for rmse in cases.values())] for height, cases in errors.items())
    return _table(["cloud height", *errors[2]], rows)


def _snow() -> str:
    def row(model: str, infrared: bool) -> list[object]:
        errors = 100 * np.concatenate(
            [simulations.errors_over_snow(model, infrared, seed) for seed in range(5)]
        )
        name = f"`{model}`" + " with band 13" * infrared
        return [name, errors.size, f"{errors.mean():+.1f} %", f"{np.abs(errors).max():.1f} %"]

    cases = ("adaptive", False), ("adaptive", True), ("suny-2002", False)
    return _table(["model", "cell-days", "mean error", "largest error"], (row(*case) for case in cases))


def _step() -> str:
    def weeks(model: str, gain: float) -> str:
        return ", ".join(f"{100 * bias:+.1f}" for bias in simulations.step_bias(model, gain))

    rows = ([f"`{model}`", weeks(model, 0.93), weeks(model, 1.07)] for model in MODEL_NAMES)
    return _table(["model", "7 % down: weeks 1, 2, 3", "7 % up: weeks 1, 2, 3"], rows)


if __name__ == "__main__":
    main()
