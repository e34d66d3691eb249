"""`downscale` and its generator on SURFRAD and NSRDB. Run with -s for the figures in docs/accuracy.md."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kurtosis, skew

import heliobeam
from heliobeam.io.atmosphere import load_place
from heliobeam.io.output.folder import read_place
from heliobeam.schemas.region import Sites
from heliobeam.schemas.time import window
from heliobeam.science.monthly.generator import cell_seeds, generate, kt_prime_reference
from heliobeam.science.series import Calendar
from heliobeam.science.sky import hourly_sky
from tests.support.monthly import hourly, surfrad, write_table

pytestmark = pytest.mark.slow
JANUARY_2023 = 636


def measured_hours(table):
    quarters = table.measured_GHI.resample("h")
    return quarters.mean().where(quarters.count() == 4)


@pytest.mark.parametrize("station", ["dra", "psu", "fpk"])
def test_a_dimmed_3_hourly_series_comes_out_like_the_ground(tmp_path, data, station):
    table, *position = surfrad(data, station)
    template, coarse = (
        table.measured_GHI["2023"],
        0.9 * table.modeled_GHI["2023":"2024"].resample("3h").mean(),
    )
    heliobeam.downscale(
        write_table(tmp_path / "template.csv", template.index, *position, template.values),
        write_table(tmp_path / "coarse.csv", coarse.index, *position, coarse.values),
        tmp_path / "out",
        start="2024",
    )
    made = {name: values[:, 0] for name, values in hourly(tmp_path / "out").items()}
    time = pd.DatetimeIndex(made["time"])
    sky = hourly_sky(made["time"].astype("M8[h]").astype(int), read_place(str(tmp_path / "out")))
    extra = pd.Series(sky.ghi_extra[:, 0], time)
    rough = (coarse / extra.resample("3h").mean()).reindex(time, method="ffill") * extra
    ground = measured_hours(table).reindex(time).values
    scored = ~np.isnan(ground + rough.values) & ((sky.cos_zenith * sky.lit)[:, 0] > np.cos(np.radians(85)))
    series = np.stack([ground, rough.values, made["ghi"]])[:, scored]
    index = series / made["ghi_clear"][scored]
    bias, rmse = series.sum(axis=1) / series[0].sum() - 1, np.sqrt(((series - series[0]) ** 2).mean(axis=1))
    skewness, peakedness = skew(index, axis=1), kurtosis(index, axis=1)
    print(f"\n{station}: ground, coarse, downscaled; {scored.sum()} hours; bias {100 * bias}, RMSE {rmse}")
    print(f"skewness {skewness}, excess kurtosis {peakedness}")
    assert bias[1] < -0.09 and abs(bias[2]) < 0.02
    off = np.abs([skewness[1:] - skewness[0], peakedness[1:] - peakedness[0]])  # (moment, coarse and ours)
    assert off[0, 1] < off[0, 0] and off.sum(axis=0).argmin() == 1
    # At Fort Peck the coarse kurtosis is already within 0.05 of the ground's, and ours as far beyond.
    assert off[1, 1] < (0.07 if station == "fpk" else off[1, 0])


def measured_months(data, station):
    """Each month's GHI, clear sky and kt' reference."""
    table, latitude, longitude = surfrad(data, station)
    ghi, place = measured_hours(table), load_place(Sites((latitude,), (longitude,)))
    hours = ghi.index.values.astype("M8[h]").astype(int)
    for month in range(JANUARY_2023, JANUARY_2023 + 24):
        start, end = window(place.longitude, month, (hours[0], hours[-1]))
        fold, sky = Calendar.of(month, longitude, start, end).fold, hourly_sky(np.arange(start, end), place)
        values = np.where(sky.lit > 0, ghi.values[start - hours[0] : end - hours[0], None], 0).astype("f4")
        yield fold(values), fold(sky.ghi_clear), fold(kt_prime_reference(sky))


def test_the_generator_keeps_its_contract_on_measured_months(data):
    deltas, misses, correlations, cleared = np.arange(-15, 21) / 100, [], [], []
    for month in (month for station in ("dra", "psu", "fpk") for month in measured_months(data, station)):
        ghi, clear, reference = (np.repeat(values, deltas.size, axis=2) for values in month)
        ceiling = np.fmax(clear, ghi)
        made = generate(ghi, ceiling, reference, deltas, cell_seeds(0, 0, deltas, deltas))
        before, after, top, sky, unit = (
            np.nansum(x + 0 * ghi, axis=1) for x in (ghi, made.values, ceiling, clear, reference)
        )
        reached, most = ((x - before).sum(axis=0) / unit.sum(axis=0) for x in (after, top))
        misses.append(np.abs(reached - np.minimum(deltas, most)).max())
        assert (made.feasible == (deltas <= most + 0.002)).all()
        for cell in np.flatnonzero((np.abs(deltas) <= 0.05) & (deltas <= most)):
            days = np.stack([before[:, cell], after[:, cell], sky[:, cell]])[:, sky[:, cell] > 0]
            correlations.append([np.corrcoef(days[:2])[0, 1], np.corrcoef(days[:2] / days[2])[0, 1]])
            cleared.append(deltas[cell] / most[cell])
    correlations, cleared = np.array(correlations), np.array(cleared)
    print(f"\nworst miss {max(misses):.5f}; {len(cleared)} small changes")
    for name, found in zip(("totals", "clear-sky indices"), correlations.T, strict=True):
        low = found < 0.95
        print(f"daily {name}: {1 - low.mean():.1%} reach 0.95, least {found.min():.2f}", end="; ")
        print(f"the others clear at least {cleared[low].min(initial=1):.0%} of the month's cloud")
    assert max(misses) < 0.002 and correlations[cleared < 0.3].min() >= 0.95
