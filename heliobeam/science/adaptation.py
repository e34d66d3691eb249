"""Site adaptation: correcting a long series of GHI or DNI with a shorter one that was measured at the site.

The cloudless hours give each series' own clear sky, and the ratio of the two corrects ours. What error is
left is the clouds', and a regression or a quantile mapping of the clear-sky index corrects that. The design
is ours. Arrays are flat, by hour, in W/m².
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from heliobeam.science.separation import close, split_ghi
from heliobeam.science.series import Columns
from heliobeam.science.sky import Sky

FEWEST_DAYS, FEWEST_HOURS = 20, 100  # of measurements
_HOURS_IN_A_YEAR = 365.25 * 24
_FEWEST_DAYS_IN_A_MONTH = 7  # for it to count as measured
_FEWEST_MONTHS_AS_BLOCKS = 4  # with fewer, cross-validation leaves out weeks
_LEAST_CLEAR = 20.0  # W/m²; keeps the index finite at sunrise
_CLOUDLESS_SUN, _CLOUDLESS_INDEX, _NEAR_THE_TOP = 0.2, 0.65, 0.9
_FULL_CORRECTION_INDEX = 0.1  # below it the clouds' correction fades, so that no light stays no light
_MOST_INDEX = 1.3
_RIDGE = 10.0  # a coefficient is drawn to 0 as by so many average hours
_LEVELS = np.linspace(0.01, 0.99, 50)
_LEAST_GAIN = 0.005  # of the RMSE, for a method to count as helping


class Hours(NamedTuple):
    """One component's hours at one site."""

    hour: np.ndarray  # since 1970
    value: np.ndarray
    clear: np.ndarray
    cos_zenith: np.ndarray

    def take(self, rows: np.ndarray) -> "Hours":
        return Hours(*(values[rows] for values in self))


@dataclass(frozen=True)
class Method:
    clouds: str  # "regression" or "quantile mapping"
    harmonics: int  # of the year, in the clear sky's correction; the regression takes at most one

    @property
    def name(self) -> str:
        return f"seasonal {self.clouds}" if self.harmonics else self.clouds


@dataclass(frozen=True)
class Fit:
    """A fitted correction."""

    method: Method
    sun_range: tuple[float, float]  # of cos z in the cloudless hours; the correction is constant beyond it
    own_clear: np.ndarray  # coefficients of the series' cloudless hours over its clear sky, less 1
    true_clear: np.ndarray  # the same of the measurements
    clouds: np.ndarray  # the regression's coefficients, or (2, level) quantiles of the two indices

    def clear_sky(self, hours: Hours) -> np.ndarray:
        """The site's clear sky."""
        return hours.clear * self._level(self.true_clear, hours)

    def index(self, hours: Hours) -> np.ndarray:
        """The series over its own cloudless level."""
        return hours.value / np.maximum(hours.clear * self._level(self.own_clear, hours), _LEAST_CLEAR)

    def cloudless_corrected(self, hours: Hours) -> np.ndarray:
        """The series with only its clear sky corrected."""
        return hours.value * self._level(self.true_clear, hours) / self._level(self.own_clear, hours)

    def apply(self, hours: Hours) -> np.ndarray:
        """The corrected series."""
        index = np.minimum(self.index(hours), _MOST_INDEX)
        if self.method.clouds == "regression":
            change = _cloud_terms(hours, index, self.method.harmonics) @ self.clouds
        else:
            change = np.interp(index, self.clouds[0], self.clouds[1] - self.clouds[0]) * _fade(index)
        return np.maximum(self.cloudless_corrected(hours) + change * self.clear_sky(hours), 0)

    def to_json(self) -> dict[str, Any]:
        record = asdict(self)
        return record.pop("method") | {
            name.replace("clouds", "cloud_correction"): np.round(values, 6).tolist()
            for name, values in record.items()
        }

    def _level(self, coefficients: np.ndarray, hours: Hours) -> np.ndarray:
        return np.clip(1 + _clear_terms(hours, self.sun_range, self.method.harmonics) @ coefficients, 0.3, 3)


def fit(method: Method, hours: Hours, measured: np.ndarray, rows: np.ndarray) -> Fit:
    """Fit a correction to hours that were both estimated and measured, of which `rows` are cloudless."""
    cloudless = hours.take(rows)
    sun = np.quantile(cloudless.cos_zenith, [0.02, 0.98]) if rows.any() else np.array([0.5, 0.5])
    terms = _clear_terms(cloudless, (sun[0], sun[1]), method.harmonics)
    own, true = (
        _least_squares(terms, cloudless.clear, values - cloudless.clear)
        for values in (cloudless.value, measured[rows])
    )
    step = Fit(method, (float(sun[0]), float(sun[1])), own, true, np.empty(0))
    index, clear = np.minimum(step.index(hours), _MOST_INDEX), step.clear_sky(hours)
    if method.clouds == "quantile mapping":
        indices = index, np.minimum(measured / np.maximum(clear, _LEAST_CLEAR), _MOST_INDEX)
        return replace(step, clouds=np.array([_quantiles(each, clear) for each in indices]))
    terms = _cloud_terms(hours, index, method.harmonics)
    clouds = _least_squares(terms, clear, measured - step.cloudless_corrected(hours))
    # Least squares need not leave the total right, and the total is what a site is assessed by.
    lacking = measured.sum() - replace(step, clouds=clouds).apply(hours).sum()
    clouds[0] += lacking / max(float(terms[:, 0] @ clear), 1)
    return replace(step, clouds=clouds)


def cloudless_hours(hours: Hours, measured: np.ndarray) -> np.ndarray:
    """The hours in which both series are near the top of their own month. A bias doesn't change which."""
    high, month = hours.cos_zenith > _CLOUDLESS_SUN, _months(hours.hour)
    found = high.copy()
    for values in (hours.value, measured):
        index = values / np.maximum(hours.clear, _LEAST_CLEAR)
        for one in np.unique(month[high]):
            rows = high & (month == one)
            found[rows] &= index[rows] > max(_NEAR_THE_TOP * np.quantile(index[rows], 0.9), _CLOUDLESS_INDEX)
    return found


def _seasons(hour: np.ndarray, harmonics: int) -> list[np.ndarray]:
    angle = 2 * np.pi * hour / _HOURS_IN_A_YEAR
    return [wave(turns * angle) for turns in range(1, harmonics + 1) for wave in (np.cos, np.sin)]


def _clear_terms(hours: Hours, sun_range: tuple[float, float], harmonics: int) -> np.ndarray:
    height = np.log(2 * np.clip(hours.cos_zenith, *sun_range))
    return np.column_stack([np.ones(height.size), height, *_seasons(hours.hour, harmonics)])


def _cloud_terms(hours: Hours, index: np.ndarray, harmonics: int) -> np.ndarray:
    """A line in the index, and a seasonal change that leaves cloudless hours alone."""
    cloud = np.maximum(1 - index, 0) * _fade(index)
    return np.column_stack(
        [index, cloud, *(cloud * wave for wave in _seasons(hours.hour, min(harmonics, 1)))]
    )


def _fade(index: np.ndarray) -> np.ndarray:
    return np.minimum(index / _FULL_CORRECTION_INDEX, 1)


def _least_squares(terms: np.ndarray, clear: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The coefficients for which `terms` × `clear` is nearest to `target`. All but the first are damped."""
    design = terms * clear[:, None]
    normal = design.T @ design
    damping = _RIDGE * np.diag(normal) / max(len(design), 1) * (np.arange(len(normal)) > 0)
    return np.linalg.lstsq(normal + np.diag(damping), design.T @ target, rcond=None)[0]


def _quantiles(index: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Weighted by the clear sky, so that matching them matches the energy."""
    order = np.argsort(index, kind="stable")
    share = np.cumsum(clear[order]) / clear.sum()
    return np.interp(_LEVELS, share, index[order])


def _months(hour: np.ndarray) -> np.ndarray:
    """0 for January."""
    return hour.astype("M8[h]").astype("M8[M]").astype(int) % 12


# Choosing a method


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The choice among the methods. `fit` is None if none of them helps."""

    fit: Fit | None
    blocks: np.ndarray  # each hour's, in the cross-validation
    block_kind: str  # "month" or "week"
    predicted: np.ndarray  # by the chosen method, fitted without the hour's block
    rmse: dict[str, float]  # of each method, cross-validated


def is_enough(hour: np.ndarray) -> bool:
    """Whether so many measured hours can be fitted to."""
    return hour.size >= FEWEST_HOURS and np.unique(hour // 24).size >= FEWEST_DAYS


def unmeasured_months(hour: np.ndarray) -> list[int]:
    """The months of the calendar, from 0, with under a week of measurements."""
    days = np.bincount(_months(np.unique(hour // 24) * 24), minlength=12)
    return np.flatnonzero(days < _FEWEST_DAYS_IN_A_MONTH).tolist()


def misses_a_season(hour: np.ndarray, months: int = 3) -> bool:
    """Whether so many months in a row are unmeasured."""
    missing = set(unmeasured_months(hour))
    return any(all((first + later) % 12 in missing for later in range(months)) for first in missing)


def choose(hours: Hours, measured: np.ndarray) -> Adaptation:
    """Cross-validate each method in blocks of time, and fit the best to all the hours."""
    by_month = 12 - len(unmeasured_months(hours.hour)) >= _FEWEST_MONTHS_AS_BLOCKS
    blocks = _months(hours.hour) if by_month else (hours.hour - hours.hour.min()) // (7 * 24)
    harmonics = (0,) if misses_a_season(hours.hour) else (0, 1, 2)
    methods = [Method(clouds, count) for count in harmonics for clouds in ("regression", "quantile mapping")]
    predicted = _cross_validate(methods, hours, measured, blocks)
    rmse = {method: _rms(values - measured) for method, values in predicted.items()}
    best = min(methods, key=rmse.__getitem__)
    named = {m.name: rmse[m] for m in sorted(methods, key=rmse.__getitem__, reverse=True)}
    kind = "month" if by_month else "week"
    if not _helps(hours.value - measured, predicted[best] - measured, blocks):
        return Adaptation(None, blocks, kind, hours.value, named)
    return Adaptation(
        fit(best, hours, measured, cloudless_hours(hours, measured)), blocks, kind, predicted[best], named
    )


def _cross_validate(
    methods: list[Method], hours: Hours, measured: np.ndarray, blocks: np.ndarray
) -> dict[Method, np.ndarray]:
    predicted = {method: np.empty(measured.size) for method in methods}
    for block in np.unique(blocks):
        out = blocks == block
        others, own = (hours.take(~out), measured[~out]), hours.take(out)
        cloudless = cloudless_hours(*others)
        for method, values in predicted.items():
            values[out] = fit(method, *others, cloudless).apply(own)
    return predicted


def _helps(before: np.ndarray, after: np.ndarray, blocks: np.ndarray) -> bool:
    """A steady bias of 1 % hardly shows in the RMSE, so for that it is enough that the RMSE does not rise."""
    is_biased = abs(before.mean()) > 2 * _standard_error(before, blocks)
    return _rms(after) < _rms(before) * (1 if is_biased else 1 - _LEAST_GAIN)


def _standard_error(errors: np.ndarray, blocks: np.ndarray) -> float:
    """Of the mean error, taking blocks as independent and the hours within one as not."""
    count = np.unique(blocks).size
    sums = np.bincount(blocks, errors - errors.mean())
    return math.sqrt(count / (count - 1) * np.sum(sums**2)) / errors.size


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


# What is still uncertain

_SENSOR_UNCERTAINTY = 0.02  # assumed: a good instrument that is calibrated and kept clean
_DRIFT = {"ghi": 0.01, "dni": 0.02}  # of a model's bias between years; about NSRDB's at three stations


def measured_share(hour: np.ndarray, year: np.ndarray, clear: np.ndarray) -> float:
    """The share of a year's clear-sky energy in the months and hours of the day that were measured.

    `hour` has the measured hours. `year` has those of any whole year, and `clear` their clear sky.
    """

    def slots(hours: np.ndarray) -> np.ndarray:
        return _months(hours) * 24 + hours % 24

    measured = np.bincount(slots(hour), minlength=12 * 24) >= _FEWEST_DAYS_IN_A_MONTH
    return float(clear[measured[slots(year)]].sum() / clear.sum())


def remaining_uncertainty(
    name: str, adaptation: Adaptation, measured: np.ndarray, unmeasured: float
) -> dict[str, float]:
    """The parts of the standard uncertainty of an adapted series' long-term mean, as fractions of it.

    `unmeasured` is the part for the months and hours of the day that have no measurements.
    """
    errors, mean = adaptation.predicted - measured, float(measured.mean())
    return {
        "sensor": _SENSOR_UNCERTAINTY,
        "fit": math.hypot(errors.mean(), _standard_error(errors, adaptation.blocks)) / mean,
        "drift": _DRIFT[name],
        "unmeasured": unmeasured,
    }


# A whole series


def adapt_columns(columns: Columns, hour: np.ndarray, sky: Sky, fits: dict[str, Fit | None]) -> Columns:
    """Adapted irradiance and clear sky, with DHI closing the sum. Arrays are (hour, 1).

    `fits` has the components that were measured. If DNI was not, it moves as the DNI of a separation
    model does when GHI and the clear sky are corrected.
    """
    new = dict(columns)
    for name, one in fits.items():
        if one:
            hours = component_hours(columns, name, hour, sky)
            top = sky.ghi_extra if name == "ghi" else sky.dni_extra * sky.lit
            new[name] = np.minimum(one.apply(hours)[:, None], np.fmax(top, columns[name]))
            new[f"{name}_clear"] = np.minimum(one.clear_sky(hours)[:, None], top)
    new = {name: values.astype(columns[name].dtype) for name, values in new.items()}
    if "dni" not in fits:
        before, after = (_separated(each["ghi"], columns, sky) for each in (columns, new))
        clear_before, clear_after = (_separated(each["ghi_clear"], columns, sky) for each in (columns, new))
        new["dni"] = columns["dni"] * np.nan_to_num((after + _LEAST_CLEAR) / (before + _LEAST_CLEAR), nan=1)
        new["dni_clear"] = columns["dni_clear"] * (clear_after + _LEAST_CLEAR) / (clear_before + _LEAST_CLEAR)
    dni, dhi = close(new["ghi"], new["dni"], sky)
    without_ghi = np.isnan(new["ghi"])
    return new | {"dni": np.where(without_ghi, new["dni"], dni), "dhi": np.where(without_ghi, np.nan, dhi)}


def component_hours(columns: Columns, name: str, hour: np.ndarray, sky: Sky) -> Hours:
    """One component of (hour, 1) columns."""
    clear = np.where(
        np.isnan(columns[f"{name}_clear"]), getattr(sky, f"{name}_clear"), columns[f"{name}_clear"]
    )
    return Hours(hour, *(values[:, 0].astype(float) for values in (columns[name], clear, sky.cos_zenith)))


def _separated(ghi: np.ndarray, columns: Columns, sky: Sky) -> np.ndarray:
    return split_ghi(ghi, replace(sky, ghi_clear=columns["ghi_clear"], dni_clear=columns["dni_clear"]))[0]
