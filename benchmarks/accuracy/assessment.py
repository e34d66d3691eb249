"""Site adaptation and typical years on real series, and P90 on synthetic records.

Run it alone with `python -m benchmarks.accuracy.assessment`.
"""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import heliobeam
from benchmarks.data import DATA
from heliobeam.science.resource import MODEL_UNCERTAINTY, USUAL_VARIABILITY, Exceedance

STATIONS = "dra", "fpk", "psu"
_END_LABELS = heliobeam.TableFormat(time_label="end")

Rows = list[dict[str, Any]]


def planted_gain(time: pd.Series) -> pd.Series:
    """8 % high at midsummer and 8 % low at midwinter."""
    return 1 + 0.08 * np.cos(2 * np.pi * (pd.to_datetime(time).dt.day_of_year - 172) / 365.25)


def nsrdb_scores(data: Path, station: str, planted: bool, scratch: Path) -> dict[str, Any]:
    """`validate`'s figures for 2024, "before" and "after" a fit to 2023."""
    ground = data / "surfrad-nsrdb" / f"{station}_15min_qc.csv"
    site = pd.read_csv(data / "surfrad-nsrdb" / "metadata.csv", index_col="stn").loc[station, ["lat", "lon"]]
    rows, series, adapted = pd.read_csv(ground), scratch / "nsrdb.parquet", scratch / "adapted"
    gain = planted_gain(rows.timestamp) if planted else 1
    columns = {"time": rows.timestamp, "ghi": rows.modeled_GHI * gain, "dni": rows.modeled_DNI * gain}
    pd.DataFrame(columns).to_parquet(series)
    shared = {"site": tuple(site), "table_format": _END_LABELS}
    heliobeam.adapt(series, ground, adapted, end="2024", **shared)
    scores = heliobeam.validate([series, adapted], ground, start="2024", end="2025", **shared).statistics
    return dict(zip(("before", "after"), scores["inputs"], strict=True))


def seasonal_totals(scores: dict[str, Any]) -> np.ndarray:
    """Estimated and measured GHI, summed over each of the four seasons."""
    sums = np.zeros((2, 4))
    for month, found in scores["by_month"].items():
        ghi = found["ghi"]
        sums[:, int(month[5:]) % 12 // 3] += ghi["n"] * np.array([ghi["mean"] + ghi["mbe"], ghi["mean"]])
    return sums


def _score(scores: dict[str, float]) -> str:
    return f"{scores['rmse']:.1f} ({scores['mbe_percent']:+z.2f} %)"


def _nsrdb_rows(data: Path, scratch: Path) -> Iterator[dict[str, Any]]:
    for station in STATIONS:
        plain, planted = (nsrdb_scores(data, station, bias, scratch) for bias in (False, True))
        for name, scores in ("as it is", plain), ("planted bias", planted):
            row = {"station": station, "NSRDB": name}
            row |= {f"{n.upper()} {when}": _score(scores[when][n]) for n in ("ghi", "dni") for when in scores}
            estimated, measured = seasonal_totals(scores["after"])
            left = (estimated - seasonal_totals(plain["after"])[0]) / measured
            row["worst season"] = f"{100 * max(estimated / measured - 1, key=abs):+.1f} %"
            yield row | {
                "left of the planted bias": f"{100 * max(left, key=abs):+.1f} %" if left.any() else ""
            }


def bangkok_scores(data: Path, model: str, scratch: Path) -> dict[str, Any]:
    """`adapt`'s own figures, which are cross-validated by months."""
    folder = heliobeam.run(data / "bangkok" / "pixels.parquet", scratch / model, model=model).output
    return heliobeam.adapt(folder, data / "bangkok" / "ground.csv", scratch / "adapted").statistics["sites"][
        0
    ]["ghi"]


def _bangkok_rows(data: Path, scratch: Path) -> Iterator[dict[str, Any]]:
    for model in "adaptive", "suny-2002":
        found = bangkok_scores(data, model, scratch)
        scores = {when: _score(found[when]) for when in ("before", "after")}
        yield {"model": f"`{model}`", "hours": found["before"]["n"], "method": found["method"], **scores}


def year_figures(data: Path, station: str, scratch: Path) -> dict[str, float]:
    """Annual totals against pandas' sums, and the typical year's GHI and PVWatts yield against the years'."""
    path, weather = data / "surfrad-years" / f"{station}.parquet", scratch / "weather.parquet"
    rows = pd.read_parquet(path)
    local = rows.time + pd.Timedelta(hours=round(rows.longitude[0] / 15))
    plain = rows.ghi.groupby(local.dt.year).sum() / 1000
    found = heliobeam.assess(path).statistics["ghi"]
    time = pd.date_range("2016-12-31", "2021-01-02", freq="h", tz="UTC")
    pd.DataFrame({"time": time, "temp_air": 15.0, "wind_speed": 2.0}).to_parquet(weather)

    def simulate(year: int | str) -> tuple[float, float]:
        from PySAM import Pvwattsv8

        heliobeam.export(path, scratch / "sam.csv", format="sam", year=year, weather=weather, fill=True)
        model = Pvwattsv8.default("PVWattsNone")
        model.SolarResource.solar_resource_file = str(scratch / "sam.csv")
        model.execute()
        return sum(model.Outputs.gh) / 1000, model.Outputs.kwh_per_kw

    ghi, typical_yield = simulate("typical")
    return {
        "years": len(found["years"]),
        "mean": found["mean"],
        "from_sum": max(abs(total - plain[int(year)]) for year, total in found["years"].items()),
        "typical": ghi / found["mean"] - 1,
        "yield": typical_yield,
        "typical_yield": typical_yield / np.mean([simulate(int(year))[1] for year in found["years"]]) - 1,
    }


def _year_rows(data: Path, scratch: Path) -> Iterator[dict[str, Any]]:
    for station in STATIONS:
        found = year_figures(data, station, scratch)
        yield {
            "station": station,
            "mean, kWh/m²": f"{found['mean']:.0f}",
            "furthest from a plain sum, kWh/m²": f"{found['from_sum']:.2f}",
            "typical year's GHI": f"{100 * found['typical']:+.1f} %",
            "its PVWatts yield, kWh/kW": f"{found['yield']:.0f} ({100 * found['typical_yield']:+.1f} %)",
        }


def share_above_p90(years: int, variability: float, model: float, trials: int = 10_000) -> float:
    """How often a further true year exceeds the P90 of a record that has one model error throughout."""
    random = np.random.default_rng([years, round(1000 * variability), round(1000 * model)])
    true = 1800 * (1 + variability * random.standard_normal((trials, years + 1)))
    records = true[:, 1:] * (1 + model * random.standard_normal((trials, 1)))
    p90 = [Exceedance.of(record, model, USUAL_VARIABILITY["ghi"]).value(90) for record in records.tolist()]
    return float(np.mean(true[:, 0] > p90))


def _p90_rows() -> Iterator[dict[str, Any]]:
    default = MODEL_UNCERTAINTY["ghi"]
    for variability, model in (0.02, default), (0.06, default), (0.04, 0.025), (0.04, 0.0), (0.1, 0.08):
        shares = {f"{n} years": f"{100 * share_above_p90(n, variability, model):.1f} %" for n in (5, 10, 20)}
        yield {"variability": f"{100 * variability:g} %", "model error": f"{100 * model:g} %", **shares}


def _markdown(rows: Rows) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def assessment_tables(data: Path = DATA) -> dict[str, str]:
    """Markdown, by the name of each table's place in the manual."""
    with tempfile.TemporaryDirectory() as scratch:
        return {
            "adapt-nsrdb": _markdown(list(_nsrdb_rows(data, Path(scratch)))),
            "adapt-bangkok": _markdown(list(_bangkok_rows(data, Path(scratch)))),
            "typical": _markdown(list(_year_rows(data, Path(scratch)))),
            "p90": _markdown(list(_p90_rows())),
        }


if __name__ == "__main__":
    logging.getLogger("heliobeam").setLevel(logging.ERROR)
    print(*assessment_tables().values(), sep="\n\n")
