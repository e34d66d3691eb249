"""The sub-hourly DNI step against published ones, from 15-minute GHI measured at three SURFRAD stations.

Run it alone with `python -m benchmarks.accuracy.subhourly`.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pvlib
from scipy.optimize import least_squares

from benchmarks.data import DATA
from heliobeam.io.atmosphere import load_place
from heliobeam.models.subhourly import with_hourly_means
from heliobeam.schemas.region import SiteProperties, Sites
from heliobeam.science.intervals import interval_sky
from heliobeam.science.separation import SubhourlyFit, close, split_ghi, subhourly_dni
from heliobeam.science.sky import Sky, hourly_sky, rest2_clear_sky

_LOWEST_SUN = np.cos(np.radians(85))
_ENGERER2 = 0.065972, -4.7211, 8.3294, 0.0095444, 0.0053493, -4.169, 0.39526  # Bright and Engerer's, 15 min


class Year(NamedTuple):
    """One station's quarters of an hour in one year."""

    name: str
    site: SiteProperties
    sky: Sky
    rows: pd.DataFrame  # ghi and dni, by the start of the interval

    def errors(self, dni: Any) -> np.ndarray:
        """NaN where nothing was measured, or the sun is low."""
        return np.where(self.sky.cos_zenith[:, 0] > _LOWEST_SUN, dni - self.rows.dni, np.nan)

    def ours(self, fit: SubhourlyFit) -> np.ndarray:
        ghi = self.rows.ghi.to_numpy(np.float32)[:, None]
        return close(ghi, subhourly_dni(ghi, self.sky, fit), self.sky)[0][:, 0]

    def as_written(self) -> dict[str, np.ndarray]:
        """The quarters' irradiance once it has the means that the hourly DNI step gives their hours."""
        ghi = self.rows.ghi.to_numpy(np.float32).reshape(-1, 4).T
        sky = hourly_sky(self.rows.index.as_unit("s").asi8[::4] // 3600, self.site, rest2_clear_sky)
        hourly = {"ghi": ghi.mean(axis=0)[:, None], "ghi_clear": sky.ghi_clear, "dni_clear": sky.dni_clear}
        hourly["dni"], hourly["dhi"] = split_ghi(hourly["ghi"], sky)
        by_hour = Sky(**{name: values.reshape(-1, 4).T for name, values in vars(self.sky).items()})
        dni = self.ours(SubhourlyFit()).reshape(-1, 4).T
        found = with_hourly_means(ghi, dni, by_hour, {name: values[:, 0] for name, values in hourly.items()})
        return {name: values.T.ravel() for name, values in found.items()}

    def closure(self) -> np.ndarray:
        """GHI less DHI and DNI × cos z, as written, in the quarters that are scored."""
        found = self.as_written()
        gap = found["ghi"] - found["dhi"] - found["dni"] * self.sky.cos_zenith[:, 0]
        return gap[np.isfinite(self.errors(found["dni"]))]


def station_years(data: Path, year: int) -> Iterator[Year]:
    """Without the gaps that were filled from NSRDB."""
    folder = data / "surfrad-nsrdb"
    for station in pd.read_csv(folder / "metadata.csv").itertuples():
        if not (file := folder / f"{station.stn}_15min_qc.csv").exists():
            continue
        read = pd.read_csv(file)
        read.index = pd.to_datetime(read.timestamp, utc=True) - pd.Timedelta("15min")
        filled = (read.measured_GHI == read.modeled_GHI) & (read.measured_DNI == read.modeled_DNI)
        rows = pd.DataFrame({"ghi": read.measured_GHI, "dni": read.measured_DNI}, dtype=float)
        quarters = pd.date_range(str(year), str(year + 1), freq="15min", tz="UTC", inclusive="left")
        rows = rows.mask(filled & (read.zenith_angle < 90), axis=0).reindex(quarters)
        site = load_place(Sites((station.lat,), (station.lon,)), elevation=float(station.elev))
        yield Year(
            station.stn, site, interval_sky(quarters.as_unit("s").asi8, 15, site, rest2_clear_sky), rows
        )


def dni_errors(year: Year) -> pd.DataFrame:
    """Each method's errors, on the intervals that all have."""
    ghi, sky, times = year.rows.ghi, year.sky, year.rows.index
    zenith = pd.Series(np.where(sky.lit > 0, np.degrees(np.arccos(sky.cos_zenith)), 95)[:, 0], times)
    pressure = pvlib.atmosphere.alt2pres(float(year.site.elevation[0]))
    estimates = {
        "heliobeam": year.ours(SubhourlyFit()),
        "as written": year.as_written()["dni"],
        "DIRINT": pvlib.irradiance.dirint(ghi, zenith, times, pressure),
        "DISC": pvlib.irradiance.disc(ghi, zenith, times, pressure).dni,
        "Engerer2": _engerer2(year, zenith),
    }
    return pd.DataFrame({name: year.errors(dni) for name, dni in estimates.items()}).dropna()


def _engerer2(year: Year, zenith: pd.Series) -> pd.Series:
    """Engerer (2015), Solar Energy 116, 215-237, on its own Threlkeld-Jordan clear sky."""
    ghi, times = year.rows.ghi.clip(lower=0.1), year.rows.index
    sun, day = np.maximum(year.sky.cos_zenith[:, 0], 0.05), times.day_of_year.to_numpy()
    season, extra = np.sin(2 * np.pi * (day - 100) / 365), year.sky.dni_extra[:, 0] * sun
    beam = (1160 + 75 * np.sin(2 * np.pi * (day - 275) / 365)) * np.exp(-(0.174 + 0.035 * season) / sun)
    clear = beam * (sun + 0.095 + 0.04 * season)
    minutes = times.minute.to_numpy() + 7.5 + pvlib.solarposition.equation_of_time_spencer71(day)
    solar_time = (times.hour.to_numpy() + minutes / 60 + year.site.longitude[0] / 15) % 24
    least, *slopes, enhanced = _ENGERER2
    predictors = 1, ghi / extra, solar_time, zenith, (clear - ghi) / extra
    logit = sum(slope * x for slope, x in zip(slopes, predictors, strict=True))
    diffuse = least + (1 - least) / (1 + np.exp(logit)) + enhanced * np.maximum(1 - clear / ghi, 0)
    return year.rows.ghi * (1 - diffuse.clip(0, 1)) / sun


def dni_table(data: Path = DATA) -> str:
    """Markdown: RMSE in W/m² in 2024, with the bias in brackets."""
    errors = {year.name: dni_errors(year) for year in station_years(data, 2024)}
    head = ["station", "intervals", *next(iter(errors.values()))]
    rows = (
        [name, str(len(each)), *(f"{np.sqrt(np.mean(e**2)):.1f} ({e.mean():+.0f})" for _, e in each.items())]
        for name, each in errors.items()
    )
    return "\n".join("| " + " | ".join(row) + " |" for row in (head, ["---"] * len(head), *rows))


def closure_line(data: Path = DATA) -> str:
    gaps = np.abs(np.concatenate([year.closure() for year in station_years(data, 2024)]))
    rms, most = np.sqrt(np.mean(gaps**2)), np.percentile(gaps, 99)
    return (
        f"As written, GHI − DHI − DNI × cos z has an RMS of {rms:.1f} W/m², and 99 % are within {most:.0f}."
    )


def fit_dni(data: Path = DATA) -> SubhourlyFit:
    """The constants that suit 2023 best."""
    years = list(station_years(data, 2023))

    def residuals(constants: np.ndarray) -> np.ndarray:
        return np.nan_to_num([year.errors(year.ours(SubhourlyFit(*constants))) for year in years]).ravel()

    found = least_squares(residuals, [10, 0.7, 0.1, 0.6, 2, 0.15], diff_step=1e-3, x_scale="jac").x
    return SubhourlyFit(*(float(f"{value:.3g}") for value in found))


if __name__ == "__main__":
    print(dni_table(), closure_line(), fit_dni(), sep="\n\n")
