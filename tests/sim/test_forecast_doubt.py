"""What `feedercast forecast` leaves out, or can't vouch for, is said, and no all-clear rests on it."""

import numpy as np
import pandas as pd
import pytest

from feedercast_sim.analyst import LoadForecaster, backtest, forecast
from tests.sim.cases import feeder_load, feedercast, save, table

ZONE = "Europe/London"
FEEDER_KW = feeder_load(35).feeder  # to Sunday 9 February
DAY = np.arange(len(FEEDER_KW)) // 48
SUN = np.clip(np.cos((np.arange(len(FEEDER_KW)) % 48 - 24) / 30 * np.pi), 0, None) ** 1.5
PEAK_KW = FEEDER_KW.max()


def risk_of(load_kw, rating_kw, days=1, **options):
    return forecast(pd.DataFrame({"a": load_kw}), ZONE, days, rating_kw, **options).risk.iloc[0]


def run(tmp_path, capsys, load_kw, nodes, *flags):
    (tmp_path / "site.toml").write_text(f'[site]\nid = "s"\ntimezone = "{ZONE}"\n{nodes}')
    file = save(load_kw, tmp_path / "load.csv")
    assert feedercast("forecast", file, "--config", tmp_path / "site.toml", "--out", tmp_path, *flags) == 0
    return table(tmp_path / "risk.csv").set_index("node"), capsys.readouterr().out


@pytest.mark.parametrize("days", [1, 2, 4])
@pytest.mark.parametrize("size", [3, 8])
def test_new_solar_that_passes_the_rating_is_a_risk_and_is_said(days, size):
    load_kw = FEEDER_KW - size * PEAK_KW * SUN * (35 - days <= DAY)
    risk = risk_of(load_kw, 1.3 * PEAK_KW)
    assert risk.p_export_overload > 0.3
    assert risk.direction == "export"
    assert risk.passed_kw == pytest.approx(load_kw[-48:].min())
    assert "may be real" in str(risk.set_aside) or "far beyond its earlier" in risk.warnings


def test_a_glitch_is_said_and_raises_no_risk():
    load_kw = FEEDER_KW.copy()
    load_kw.iloc[-20] = 65535
    risk = risk_of(load_kw, 1.5 * PEAK_KW)
    assert risk.p_overload < 0.01
    assert pd.isna(risk.passed_time)
    assert risk.set_aside_hours == 0.5
    assert "far beyond its record, reaching 65,535 kW, last on Sun 9 Feb 2025 14:00" in risk.set_aside


def test_a_backfeed_that_is_not_learned_counts_in_both_python_apis():
    load_kw = FEEDER_KW.copy()
    load_kw.iloc[-20:-17] += 3 * PEAK_KW
    risk, forecaster = risk_of(load_kw, 2 * PEAK_KW), LoadForecaster(ZONE).update(load_kw)
    assert risk.p_overload == pytest.approx(0.4, abs=0.02)
    assert "may be real" in risk.set_aside
    assert (forecaster.scenarios(200)[:48].max() > 2 * PEAK_KW).mean() == pytest.approx(0.4, abs=0.02)
    assert forecaster.day_ahead().q95.max() > 2 * PEAK_KW > forecaster.day_ahead().q50.max()


@pytest.mark.parametrize(
    ("added_kw", "counts"), [(3 * PEAK_KW, True), (65535, False)], ids=["doubted", "glitch"]
)
def test_a_backtest_counts_an_overload_that_may_be_real_however_long_ago(added_kw, counts):
    load_kw = FEEDER_KW.copy()
    load_kw.iloc[20 * 48 + 20 : 20 * 48 + 23] += added_kw
    trials = backtest(load_kw.to_frame(), ZONE, ratings=2 * PEAK_KW).trials
    assert trials.query("kind == 'own'").was_overloaded.tolist() == [counts, False]
    assert (trials.peak.max() > 3 * PEAK_KW) == counts


def test_copied_days_are_not_learned_and_are_said():
    load_kw = FEEDER_KW.copy()
    load_kw[DAY >= 30] = np.tile(FEEDER_KW[DAY == 29], 5)
    risk = risk_of(load_kw, PEAK_KW)
    assert risk.set_aside.startswith("120 hours copied from the day or the week before")
    assert risk.last_reading == FEEDER_KW.index[30 * 48 - 1]
    assert risk.p_overload == risk_of(FEEDER_KW.where(DAY < 30).fillna(0), PEAK_KW).p_overload


def test_an_excluded_fortnight_still_gets_a_forecast_of_the_usual_load(tmp_path, capsys):
    load_kw = pd.DataFrame({"school": FEEDER_KW * np.where(DAY >= 20, 0.3, 1)})
    nodes = '[[nodes]]\nid = "school"\nexclude = [{from = 2025-01-26, to = 2025-02-09}]\n'
    risk, said = run(tmp_path, capsys, load_kw, nodes)
    assert risk.peak_q50_kw["school"] == pytest.approx(FEEDER_KW.groupby(DAY).max().median(), rel=0.15)
    assert "336 hours excluded by the config" in said


def test_a_dead_feeder_does_not_lower_its_substations_risk(tmp_path, capsys):
    load_kw = pd.DataFrame({"a": FEEDER_KW, "b": FEEDER_KW * (DAY < 29)})
    nodes = '[[nodes]]\nid = "a"\n[[nodes]]\nid = "b"\n[[nodes]]\nid = "tx"\nsum_of = ["a", "b"]\n'
    risk, _ = run(tmp_path, capsys, load_kw, f"{nodes}rating_kw = {1.5 * PEAK_KW}\n")
    assert risk.p_overload["tx"] > 0.8
    assert "feeder" in risk.set_aside["tx"]


def substation(tmp_path, capsys, a_kw, b_kw, *flags):
    nodes = '[[nodes]]\nid = "a"\n[[nodes]]\nid = "b"\n[[nodes]]\nid = "tx"\nsum_of = ["a", "b"]\n'
    load_kw = pd.DataFrame({"a": a_kw, "b": b_kw})
    return run(tmp_path, capsys, load_kw, f"{nodes}rating_kw = {1.6 * PEAK_KW}\n", *flags)[0].loc["tx"]


@pytest.mark.parametrize("lost_kw", [np.nan, 0], ids=["silent", "dead"])
def test_a_sum_sees_one_feeder_grow_while_another_has_no_readings(tmp_path, capsys, lost_kw):
    b_kw = (FEEDER_KW / 4).where(DAY < 28, lost_kw)
    steady = substation(tmp_path, capsys, FEEDER_KW, b_kw)
    assert steady.p_overload < 0.05
    assert steady.set_aside.startswith("168 hours estimated, with a feeder's reading missing or in doubt")
    grown_kw = FEEDER_KW * np.where(DAY < 30, 1, 1.8)
    grown = substation(tmp_path, capsys, grown_kw, b_kw)
    assert grown.p_overload > 0.3
    on_friday = substation(tmp_path, capsys, grown_kw[:-96], b_kw[:-96])
    assert on_friday.passed_kw == pytest.approx((grown_kw + FEEDER_KW / 4)[-144:-96].max(), rel=0.1)
    for rows in slice(-144), slice(-144, -50), slice(-50, None):
        daily = substation(tmp_path, capsys, grown_kw[rows], b_kw[rows], "--state", tmp_path)
    assert (daily.p_overload, daily.set_aside) == (pytest.approx(grown.p_overload, abs=0.01), grown.set_aside)


def test_a_feeders_glitch_is_no_overload_of_its_sum(tmp_path, capsys):
    b_kw = FEEDER_KW / 4
    b_kw.iloc[-20] = 65535
    risk = substation(tmp_path, capsys, FEEDER_KW, b_kw)
    assert pd.isna(risk.passed_time)
    assert (risk.set_aside_hours, risk.p_overload < 0.05) == (0.5, True)


def test_a_feeders_copied_days_are_set_aside_at_its_sum_too(tmp_path, capsys):
    a_kw = FEEDER_KW.copy()
    a_kw[DAY >= 30] = np.tile(FEEDER_KW[DAY == 29], 5)
    assert substation(tmp_path, capsys, a_kw, FEEDER_KW / 4).set_aside_hours == 120


def test_a_new_charger_that_dwarfs_its_node_is_a_risk():
    load_kw = 11 * FEEDER_KW / PEAK_KW
    is_charging = (DAY >= 29) & np.isin(np.arange(len(DAY)) % 48, [20, 21, 22])
    load_kw[is_charging] += np.random.default_rng(0).uniform(105, 125, is_charging.sum())
    risk = risk_of(load_kw, 100, 7)
    assert risk.p_overload > 0.3
    assert risk.passed_kw > 100


def test_a_rating_that_was_passed_today_is_said_first(tmp_path, capsys):
    load_kw = pd.DataFrame({"calm": FEEDER_KW, "hot": FEEDER_KW / 2})[:-4]
    load_kw.iloc[-8, 1] = 0.9 * PEAK_KW
    nodes = "".join(
        f'[[nodes]]\nid = "{id}"\nrating_kw = {share * PEAK_KW}\n'
        for id, share in {"calm": 1.3, "hot": 0.8}.items()
    )
    risk, said = run(tmp_path, capsys, load_kw, nodes)
    assert list(risk.index) == ["hot", "calm"]
    assert risk.passed_time["hot"] == "2025-02-09T18:00:00Z"
    assert said.index("Already overloaded in the last 24 hours: hot.") < said.index("rated nodes")


def test_a_forecast_without_weather_says_so():
    assert "a heatwave or a cold spell would raise them" in risk_of(FEEDER_KW, PEAK_KW, 7).warnings


@pytest.mark.parametrize(
    ("name", "in_another_unit"),
    [
        ("temperature_c", lambda c: 1.8 * c + 32),
        ("irradiance_wm2", lambda w: 3.6 * w),
        ("irradiance_wm2", lambda w: w / 1000),
        ("wind_speed_ms", lambda v: 3.6 * v),
    ],
)
def test_weather_that_changes_its_unit_is_pointed_out(name, in_another_unit):
    times = pd.date_range(FEEDER_KW.index[0], periods=36 * 48, freq="30min")
    daily = np.append(np.random.default_rng(0).uniform(2, 8, 35), 5).repeat(48)
    right = pd.Series(daily * (60 * np.resize(SUN, len(times)) if name == "irradiance_wm2" else 1), times)
    wrong = right.where(times <= FEEDER_KW.index[-1], in_another_unit(right))
    assert pd.isna(risk_of(FEEDER_KW, PEAK_KW, weather=right.to_frame(name)).warnings)
    with pytest.warns(UserWarning, match="check its unit"):
        assert "check its unit" in risk_of(FEEDER_KW, PEAK_KW, weather=wrong.to_frame(name)).warnings
