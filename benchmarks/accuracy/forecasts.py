"""The skill of `run --forecast` over persistence: on real images, and on the simulated scene.

Run it alone with `python -m benchmarks.accuracy.forecasts`. The scores are worked out here from the Parquet
files, and share no code with `validate`.
"""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import heliobeam
from benchmarks.data import DATA
from heliobeam.io.imagery.frames import write_frames
from heliobeam.schemas.region import Grid
from heliobeam.schemas.time import label
from heliobeam.simulation.scene import ELEVATION, LINKE_TURBIDITY, Scene
from tests.support.scenes import scene_scans

REGIONS = {
    "Britain and Ireland": (-10, 52, 2, 59),
    "the Atlantic, fitted": (-19, 53, -10, 59),
    "the North Sea, fitted": (2, 52, 10, 58),
}
_EDGE = 1.5, 1.0  # degrees of longitude and latitude, about 100 km
_PLACE = ["latitude", "longitude"]


def meteosat_scores(data: Path, bbox: tuple[float, ...], scratch: Path) -> pd.DataFrame:
    """Against the 5-minute rows of the same run. Persistence keeps the row that ends at the time of issue."""
    heliobeam.run(data / "seviri" / "hrv.nc", scratch, bbox=bbox, resolution=0.05, step=5, forecast=90)
    inner = [
        (name, sign, edge)
        for name, margin, low, high in zip(_PLACE[::-1], _EDGE, bbox[:2], bbox[2:], strict=True)
        for sign, edge in ((">", low + margin), ("<", high - margin))
    ]
    rows, forecasts = (pd.read_parquet(scratch / name, filters=inner) for name in ("subhourly", "forecast"))
    first, last = forecasts.issued.min(), forecasts.issued.max()
    rows = rows[rows.time < last].assign(index=lambda rows: rows.ghi / rows.ghi_clear)
    forecasts = forecasts[forecasts.issued > first]  # a lone image shows no motion
    return _scores(_with_persistence(forecasts, rows, 5), rows, (15, 30, 60, 90))


def simulated_scores(scratch: Path, days: int = 10) -> pd.DataFrame:
    """Against the true GHI at the cells' centres, after a week's warm-up, with a scan every 15 minutes."""
    scene, step = Scene(days=7 + days, snow_day=None, seed=3), 15
    grid = Grid.covering(scene.bbox, 0.05)
    write_frames(scratch / "frames", grid, scene_scans(scene, grid, 60 // step))
    air = {"elevation": ELEVATION, "linke_turbidity": LINKE_TURBIDITY}
    heliobeam.run(
        scratch / "frames", scratch / "out", start=label(scene.start + 7 * 24), step=step, forecast=195, **air
    )
    rows, forecasts = (pd.read_parquet(scratch / "out" / name) for name in ("subhourly", "forecast"))
    rows = rows[rows["flags"] & (heliobeam.Flag.NIGHT | heliobeam.Flag.LOW_SUN) == 0]
    seconds, place = rows.time.astype("int64").to_numpy() / 1000, (rows[name].to_numpy() for name in _PLACE)
    truth = scene.irradiance(seconds + np.array([[150], [450], [750]]), *place).ghi.mean(axis=0)
    # Scans are at the middles of the intervals, so the row that holds one is what it showed.
    shown = rows.assign(index=rows.ghi / rows.ghi_clear, time=rows.time - pd.Timedelta(minutes=step / 2))
    return _scores(_with_persistence(forecasts, shown, step), rows.assign(ghi=truth), None)


def _with_persistence(forecasts: pd.DataFrame, rows: pd.DataFrame, step: int) -> pd.DataFrame:
    before = rows.assign(issued=(rows.time + pd.Timedelta(minutes=step)).dt.as_unit("ms"))
    return forecasts.merge(before[["issued", *_PLACE, "index"]])


def _scores(forecasts: pd.DataFrame, outcomes: pd.DataFrame, leads: Iterable[int] | None) -> pd.DataFrame:
    """By the minutes from the issue to the interval's start."""
    pairs = forecasts.merge(outcomes[["time", *_PLACE, "ghi"]].rename(columns={"ghi": "outcome"})).dropna()
    terms = {
        "rmse": (pairs.ghi - pairs.outcome) ** 2,
        "persistence": (pairs["index"] * pairs.ghi_clear - pairs.outcome) ** 2,
        "coverage": pairs.outcome.between(pairs.ghi_p10, pairs.ghi_p90),
    }
    means = pd.DataFrame(terms).groupby((pairs.time - pairs.issued).dt.total_seconds() / 60).mean()
    means[["rmse", "persistence"]] **= 0.5
    means["skill"] = 1 - means.rmse / means.persistence
    return means if leads is None else means.loc[list(leads)]


def _table(first: str, rows: dict[str, pd.DataFrame]) -> str:
    leads = next(iter(rows.values())).index
    lines = [[first, *(f"{lead:g} min" for lead in leads)], ["---"] * (1 + leads.size)]
    lines += [
        [name, *(f"{one.skill:.2f} ({one.coverage * 100:.0f} %)" for one in scores.itertuples())]
        for name, scores in rows.items()
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def forecast_tables(data: Path = DATA) -> dict[str, str]:
    """Markdown: the skill, with the share of outcomes within the band in brackets."""
    with tempfile.TemporaryDirectory() as scratch:
        real = {name: meteosat_scores(data, bbox, Path(scratch, name)) for name, bbox in REGIONS.items()}
        simulated = simulated_scores(Path(scratch))
    return {
        "forecast-meteosat": _table("region", real),
        "forecast-simulated": _table("scene", {"simulated": simulated.iloc[[0, 1, 2, 4, 6, 8, 10, 12]]}),
    }


if __name__ == "__main__":
    print(*forecast_tables().values(), sep="\n\n")
