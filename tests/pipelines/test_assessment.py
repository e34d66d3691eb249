"""`adapt`, `assess`, typical years and their part of the report, on simulated years and on real ones."""

import json

import numpy as np
import pandas as pd
import pvlib
import pytest

import heliobeam
from benchmarks.accuracy import assessment as accuracy
from heliobeam import Flag, InputError, TableFormat
from heliobeam.schemas.region import Grid
from heliobeam.simulation.long_record import simulate_years
from tests.support.folders import write_folder
from tests.support.pages import Page, figure
from tests.support.tables import command, error_of

slow = pytest.mark.slow


def tables(latitude, longitude, years):
    """The provider's series with weather, and the truth."""
    record = simulate_years(latitude, longitude, years)
    time = pd.to_datetime(record.hours * 3600, unit="s", utc=True)
    keys = {"time": time, "latitude": latitude, "longitude": longitude}
    return pd.DataFrame(keys | record.estimate | record.weather), pd.DataFrame(keys | record.truth)


def saved(folder, rows, name="series.parquet"):
    rows.to_parquet(folder / name)
    return folder / name


def yearly(rows, name, offset=10):
    return rows[name].astype(float).groupby((rows.time + pd.Timedelta(hours=offset)).dt.year).sum() / 1000


def hourly(folder):
    return pd.read_parquet(folder / "hourly").sort_values(["latitude", "time"], ignore_index=True)


@pytest.fixture(scope="module")
def sydney():
    """2019 to 2021 in UTC+10, so that a UTC year and a local one differ by a morning."""
    return tables(-33.9, 151.2, range(2019, 2022))


@pytest.fixture(scope="module")
def adapted(sydney, tmp_path_factory):
    """Fitted to the GHI of 2021."""
    folder, (series, truth) = tmp_path_factory.mktemp("adapted"), sydney
    ground = saved(folder, truth.drop(columns="dni").assign(name="<b>mast</b>"), "ground.parquet")
    return heliobeam.adapt(saved(folder, series), ground, folder / "out", start="2021"), folder / "out"


# adapt


@slow
def test_years_that_were_not_measured_are_corrected(sydney, adapted):
    (series, truth), rows = sydney, hourly(adapted[1])
    assert (yearly(series, "ghi") / yearly(truth, "ghi")).min() > 1.05
    np.testing.assert_allclose(yearly(rows, "ghi"), yearly(truth, "ghi"), rtol=0.01)
    np.testing.assert_allclose(yearly(rows, "dni"), yearly(truth, "dni"), rtol=0.04)
    fit = json.loads((adapted[1] / "adaptation.json").read_text())
    assert fit == adapted[0].statistics and fit["sites"][0]["ghi"]["start"].startswith("2021-01-01")
    assert f"{fit['sites'][0]['ghi']['after']['rmse']:.1f}" in str(adapted[0])


@slow
def test_adapted_rows_are_flagged_and_physical(adapted):
    rows = hourly(adapted[1])
    night = rows["flags"] & Flag.NIGHT > 0
    assert ((rows["flags"] & Flag.ADAPTED > 0) == ~night).all() and not rows.ghi[night].any()
    middles = pd.DatetimeIndex(rows.time) + pd.Timedelta("30min")
    zenith = pvlib.solarposition.ephemeris(middles, -33.9, 151.2).zenith.to_numpy()
    high = rows.assign(sun=np.cos(np.radians(zenith))).query("sun > 0.3")
    np.testing.assert_allclose(high.dni * high.sun + high.dhi, high.ghi, rtol=0.025)
    assert (rows[["ghi", "dni", "dhi"]] >= 0).all(axis=None) and (high.ghi < 1415 * high.sun).all()


def test_too_few_measurements_are_refused_and_a_season_draws_a_warning(sydney, tmp_path, capsys):
    series, truth = (rows[: 70 * 24] for rows in sydney)
    words = "adapt", "--input", saved(tmp_path, series), "--ground", saved(tmp_path, truth, "g.parquet")
    assert "too few measurements of GHI" in error_of(
        capsys, *words, "--output", tmp_path / "out", "--end", "2019-01-12"
    )
    assert not (tmp_path / "out").exists()
    assert command(*words, "--output", tmp_path / "out", "--json") == 0
    said = capsys.readouterr()
    (site,) = json.loads(said.out)["sites"]
    assert "miss a season (under a week of Apr, May" in said.err
    assert site["dni"]["after"]["rmse"] < site["dni"]["before"]["rmse"]
    assert 25 < site["ghi"]["measured_percent"] < 35 and site["ghi"]["uncertainty_percent"]["unmeasured"] > 3
    assert hourly(tmp_path / "out").dni.sum() == pytest.approx(truth.dni.sum(), rel=0.01)


def test_a_series_that_is_right_is_written_as_it_is_over_an_earlier_adaptation(sydney, tmp_path):
    series, truth = (rows[: 40 * 24] for rows in sydney)
    ground = saved(tmp_path, truth, "ground.parquet")
    heliobeam.adapt(saved(tmp_path, series), ground, tmp_path / "out")
    summary = heliobeam.adapt(saved(tmp_path, truth[: 25 * 24]), ground, tmp_path / "out")
    rows = hourly(tmp_path / "out")
    assert summary.counts["adapted"] == 0 and "left as it is" in str(summary)
    np.testing.assert_allclose(rows[["ghi", "dni"]], truth[["ghi", "dni"]][: 25 * 24], atol=0.04)


def test_days_of_zeros_take_no_part_in_the_fit(sydney, tmp_path, caplog):
    truth = sydney[1][: 40 * 24].drop(columns="dni")
    day = np.arange(len(truth)) // 24
    series, ground = truth.assign(ghi=1.1 * truth.ghi * (day != 3)), truth.assign(ghi=truth.ghi * (day < 34))
    heliobeam.adapt(saved(tmp_path, series), saved(tmp_path, ground, "g.parquet"), tmp_path / "out")
    assert "GHI is 0 all day on 6 days" in caplog.text
    expected = truth.ghi.mask((day == 3) & (truth.ghi > 0))
    np.testing.assert_allclose(hourly(tmp_path / "out").ghi, expected, atol=1)


@slow
def test_a_grid_gives_a_site_for_each_measured_cell(tmp_path):
    grid = Grid(36.0, -116.0, 0.1, 2, 2)
    ghi = write_folder(tmp_path / "run", grid, hours=25 * 24)["ghi"]
    time = pd.date_range("2019-03-01", periods=len(ghi), freq="h", tz="UTC")
    stations = {"a": (0, 0.88, 0), "b": (0, 0.92, 0.01), "c": (3, 1.05, 0)}
    ground = pd.concat(
        pd.DataFrame({"time": time, "ghi": ghi[:, cell] * gain}).assign(
            name=name, latitude=grid.latitude[cell] + north, longitude=grid.longitude[cell]
        )
        for name, (cell, gain, north) in stations.items()
    )
    summary = heliobeam.adapt(tmp_path / "run", saved(tmp_path, ground), tmp_path / "out")
    assert "at 2 of the input's 4 places" in str(summary)
    for name, expected in ("a", 0.9 * ghi[:, 0]), ("c", 1.05 * ghi[:, 3]):
        np.testing.assert_allclose(heliobeam.read_site(tmp_path / "out", name).ghi, expected, atol=1)
    with pytest.raises(InputError, match="made with another command"):
        heliobeam.adapt(tmp_path / "out", tmp_path / "series.parquet", tmp_path / "run")
    with pytest.raises(InputError, match="is the input"):
        heliobeam.adapt(tmp_path / "out", tmp_path / "series.parquet", tmp_path / "out")


# assess


def test_totals_are_plain_sums_over_local_years(sydney, tmp_path, capsys):
    assert command("assess", "--input", saved(tmp_path, sydney[0]), "--model-uncertainty", "3", "--json") == 0
    said = capsys.readouterr()
    found = json.loads(said.out)
    for name, model in ("ghi", 3), ("dni", 6):
        one, expected = found[name], yearly(sydney[0], name)
        assert one["years"] == pytest.approx({str(year): total for year, total in expected.items()}, abs=0.01)
        assert sum(one["monthly_means"]) == pytest.approx(expected.mean(), abs=0.1)
        assert one["mean"] == one["p50"] > one["p75"] > one["p90"] > one["p99"]
        assert one["long_term"]["p90"] > one["p90"] and one["uncertainty_percent"]["model"] == model
    assert "the record is too short: 3 whole years" in said.err and not found["ghi"]["left_out"]


@slow
@pytest.mark.parametrize("written", ["absent", "null", "zero"])
def test_a_year_with_a_real_gap_is_left_out_and_a_few_hours_are_filled(sydney, tmp_path, written):
    rows = sydney[0][["time", "latitude", "longitude", "ghi"]]
    gap = rows.time.between("2019-06-26 14:00Z", "2019-07-04 13:00Z")  # four days in each of two months
    hours = rows.time.between("2020-03-05 00:00Z", "2020-03-05 04:00Z")
    spoiled = rows.assign(ghi=rows.ghi.mask(gap, 0 if written == "zero" else np.nan).mask(hours))
    summary = heliobeam.assess(saved(tmp_path, spoiled.dropna() if written == "absent" else spoiled))
    found = summary.statistics["ghi"]
    assert found["left_out"] == {"2019": {"missing_days": 8}} and "dni" not in summary.statistics
    assert (
        found["filled_hours"] == {"2020": 5, "2021": 0}
        and "2019 lacks 8 days" in summary.statistics["warnings"][0]
    )
    assert found["years"]["2020"] == pytest.approx(yearly(rows, "ghi")[2020], abs=1.5)


@slow
def test_quarter_hours_on_a_clock_with_daylight_saving_give_the_same_years(sydney, tmp_path):
    rows = sydney[0].loc[sydney[0].index.repeat(4), ["time", "ghi"]]
    ends = rows.time + pd.to_timedelta(np.arange(len(rows)) % 4 * 15 + 15, "min")
    rows.assign(time=ends.dt.tz_convert("Australia/Sydney").dt.tz_localize(None)).to_csv(
        tmp_path / "a.csv", index=False
    )
    table_format = TableFormat(timezone="Australia/Sydney", time_label="end")
    found = heliobeam.assess(tmp_path / "a.csv", site=(-33.9, 151.2), start="2020", table_format=table_format)
    expected = yearly(sydney[0], "ghi")
    assert found.statistics["ghi"]["years"] == pytest.approx(
        {"2020": expected[2020], "2021": expected[2021]}, abs=0.01
    )
    with pytest.raises(InputError, match="falls at night: check --timezone"):
        heliobeam.assess(tmp_path / "a.csv", site=(-33.9, 151.2))


@slow
def test_a_polar_site_among_several(sydney, tmp_path):
    series, truth = tables(78.2, 15.6, range(2019, 2021))
    both = saved(tmp_path, pd.concat([series.assign(site="Longyearbyen"), sydney[0].assign(site="Sydney")]))
    with pytest.raises(InputError, match="holds 2 places"):
        heliobeam.assess(both)
    found = heliobeam.assess(both, site="Longyearbyen").statistics["ghi"]
    assert list(found["years"].values()) == pytest.approx(list(yearly(series, "ghi", 1)), abs=0.01)
    heliobeam.adapt(both, saved(tmp_path, truth, "ground.parquet"), tmp_path / "out")
    heliobeam.export(tmp_path / "out", tmp_path / "tmy.csv", format="csv", year="typical")
    total = pd.read_csv(tmp_path / "tmy.csv").ghi.sum(skipna=False) / 1000
    assert total == pytest.approx(yearly(truth, "ghi", 1).mean(), rel=0.02)


def test_bad_arguments_are_named(sydney, tmp_path, capsys):
    short = saved(tmp_path, sydney[0][: 30 * 24])
    export = "export", "--input", short, "--output", tmp_path / "out.csv", "--format", "csv", "--year"
    for words, message in {
        ("assess", "--input", short): "is too short to assess",
        ("assess", "--input", tmp_path / "none.csv"): "no such file",
        ("assess", "--input", short, "--site", "10,10"): "has no series near 10.0,10.0",
        ("assess", "--input", short, "--model-uncertainty", "nan"): "needs GHI or GHI,DNI",
        (*export, "typical"): "has no whole February, March",
        (*export, "tmy"): "--year is a year like 2019, or typical",
        (*export, "typical", "--leap-day", "keep"): "has no 29 February",
        (*export[:4], short, "--format", "csv"): "would overwrite the input",
    }.items():
        assert message in error_of(capsys, *words)


# Typical years


def test_a_typical_year_is_real_months_with_smooth_joins(sydney, tmp_path):
    path, series = saved(tmp_path, sydney[0]), sydney[0].set_index("time")
    summary = heliobeam.export(path, tmp_path / "tmy.epw", format="epw", year="typical", weather=path)
    rows, _ = pvlib.iotools.read_epw(tmp_path / "tmy.epw")
    real = series.loc[rows.index.tz_convert("UTC")]
    assert list(rows.index.strftime("%m%d%H")) == list(
        pd.date_range("2019", periods=8760, freq="h").strftime("%m%d%H")
    )
    np.testing.assert_allclose(rows[["ghi", "dni"]], real[["ghi", "dni"]], atol=0.04)
    assert rows.ghi.sum() / 1000 == pytest.approx(yearly(sydney[0], "ghi").mean(), rel=0.012)
    months = " ".join(rows.index.strftime("%b %Y").unique())
    assert months in str(summary) and months in (tmp_path / "tmy.epw").read_text()[:900]
    joins = np.flatnonzero(np.diff(rows.index.year)) + 1
    changed = np.flatnonzero(np.abs(rows.temp_air.to_numpy() - real.temp_air.to_numpy()) > 0.006)
    assert changed.size and np.abs(changed[:, None] + 0.5 - joins).min(axis=1).max() < 6
    assert np.abs(np.diff(rows.temp_air)[joins - 1]).max() < 1.5


@slow
def test_months_without_weather_or_with_gaps_are_passed_over(sydney, tmp_path, caplog):
    rows = sydney[0]
    weather = rows[(rows.time >= "2020-01-01") & (rows.time.dt.hour != 7)]  # it starts ten hours into 2020
    series = saved(tmp_path, rows[~rows.time.between("2021-05-05", "2021-05-20")])
    heliobeam.export(
        series,
        tmp_path / "tmy.csv",
        format="sam",
        year="typical",
        weather=saved(tmp_path, weather, "w.parquet"),
    )
    typical = pd.read_csv(tmp_path / "tmy.csv", skiprows=2)
    assert typical.notna().all(axis=None) and set(typical.Year) == {2020, 2021}
    assert set(typical.Year[typical.Month == 5]) == {2020}
    assert (
        "does not cover the whole record" in caplog.text and "some months had 1 to choose from" in caplog.text
    )


# The report


@slow
def test_the_report_has_the_figures_of_the_commands(adapted, tmp_path):
    heliobeam.report(adapted[1], tmp_path / "page.html")
    heliobeam.export(adapted[1], tmp_path / "tmy.csv", format="sam", year="typical")
    page, found = Page(tmp_path / "page.html"), heliobeam.assess(adapted[1]).statistics
    site = adapted[0].statistics["sites"][0]
    assert (found["ghi"]["model_source"], found["dni"]["model_source"]) == ("adapt", "default")
    assert found["ghi"]["uncertainty_percent"]["model"] == site["ghi"]["uncertainty_percent"]["total"]
    assert figure(page.row("Exceedance values", "GHI, one")["P90"]) == pytest.approx(
        found["ghi"]["p90"], abs=0.51
    )
    assert figure(page.row("DNI by month and year", "2020")["Year"]) == pytest.approx(
        found["dni"]["years"]["2020"], abs=0.51
    )
    years = pd.read_csv(tmp_path / "tmy.csv", skiprows=2).groupby("Month").Year.first()
    assert page.cards["Typical year"][1][1:13] == list(map(str, years))
    assert {"GHI by year", "GHI exceedance curve", "GHI before adaptation", "GHI after adaptation"} <= set(
        page.cards
    )
    assert "<b>mast</b>" in page.text and "b" not in dict(page.tags) and "too short" in page.text


# Real data


@slow
@pytest.mark.parametrize("planted", [False, True])
def test_a_fit_to_nsrdb_in_2023_holds_in_2024(data, tmp_path, planted):
    scores = accuracy.nsrdb_scores(data, "fpk", planted, tmp_path)
    assert abs(scores["after"]["ghi"]["mbe_percent"]) < 1.5
    assert all(scores["after"][name]["rmse"] < scores["before"][name]["rmse"] for name in ("ghi", "dni"))


@slow
def test_pvwatts_runs_a_typical_year_of_measurements(data, tmp_path):
    pytest.importorskip("PySAM")
    found = accuracy.year_figures(data, "fpk", tmp_path)
    assert found["years"] == 4 and found["from_sum"] < 0.01
    assert abs(found["typical"]) < 0.02 and abs(found["typical_yield"]) < 0.02


@slow
def test_a_grid_of_dni_alone_with_no_leap_day(data):
    found = heliobeam.assess(data / "front-range" / "nsrdb_dni_2016.nc", site=(39.742, -105.1727)).statistics
    assert "ghi" not in found and found["dni"]["filled_hours"] == {"2016": 12}
