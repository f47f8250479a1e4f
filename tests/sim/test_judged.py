"""Amps, phases and kVA: the load that counts against a rating."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from feedercast.config import Config, NodeConfig, SiteConfig
from feedercast.config.section import convert
from feedercast.errors import UserError
from feedercast_sim.readers import Measured, Readings
from feedercast_sim.readers.ratings import rated
from feedercast_sim.report.words import basis_note, in_rating_unit
from feedercast_sim.scoring.dispatch import GridMeter, score_dispatch
from feedercast_sim.scoring.loading import Loading, Overloads
from feedercast_sim.simulation.battery import SimulatedBattery
from feedercast_sim.simulation.case import Added, make_case
from feedercast_sim.simulation.judged import judged_alone, judged_site
from tests.sim.cases import SITE_TOML, battery, case_of, feeder_load, feedercast, save, table

LOAD = feeder_load(3)
SHAPE = (LOAD / LOAD.max()).to_numpy()  # a column whose peak is 1
AMPS = SHAPE * [300, 440, 160]


def case_with(rating, load_kw, measured, battery=None):
    config = Config(
        SiteConfig("elm", "UTC"),
        rated([NodeConfig("feeder")], [rating]),
        batteries=(battery,) if battery else (),
    )
    return make_case(
        config, Readings(LOAD.assign(feeder=load_kw), "UTC", (), None, {"feeder": measured}), None, None
    )


def peak(case, node="feeder"):
    loading = Loading.of(case, node, case.played)
    return in_rating_unit(case.basis(node), loading.peak_kw), round(loading.percent)


@pytest.mark.parametrize("rating", ["400A", "400A,11kV,pf0.95", "400A,230V,1ph,pf0.8"])
@pytest.mark.parametrize("kw_per_amp", [0.69, 10.45])
def test_amps_are_set_against_amps_whatever_the_volts(rating, kw_per_amp):
    amps = 440 * SHAPE
    case = case_with(rating, kw_per_amp * amps, Measured(current_a=amps, kw_per_amp=kw_per_amp))
    assert peak(judged_alone(case, "feeder")) == ("440 A", 110)


@pytest.mark.parametrize("judge", [judged_site, lambda case: judged_alone(case, "feeder")])
def test_three_phases_are_judged_on_the_worst(judge):
    case = judge(case_with("400A", 0.6 * AMPS.mean(axis=1), Measured(current_a=AMPS, kw_per_amp=0.6)))
    assert peak(case) == ("440 A", 110)
    assert "that was L2, 47% above the mean" in basis_note("feeder", case.basis("feeder"))


def test_a_rating_in_kw_is_shared_between_the_phases_and_export_counts():
    phase_kw = SHAPE * [20, -110, 30]
    case = case_with("300", phase_kw.sum(axis=1), Measured(phase_kw))
    assert peak(judged_alone(case, "feeder")) == ("-330 kW", 110)


def test_a_phase_that_is_missing_hides_no_overload_of_another():
    amps = np.where(SHAPE > 0.9, [np.nan, 1, 1], 1) * AMPS
    case = case_with("400A", amps.mean(axis=1), Measured(current_a=amps, kw_per_amp=1))
    assert peak(judged_alone(case, "feeder")) == ("440 A", 110)


@pytest.mark.parametrize("rating", ["500kVA", "500kVA,pf0.95"])
def test_measured_kva_outranks_a_typed_power_factor(rating):
    kva = 550 * SHAPE
    case = judged_alone(case_with(rating, kva * (1 - 0.2 * SHAPE), Measured(apparent_kva=kva)), "feeder")
    assert peak(case) == ("550 kVA", 110)
    assert case.rating_kw("feeder") == pytest.approx(400, rel=0.01)


def test_measured_volts_turn_amps_into_kva_and_kw_into_amps():
    volts = np.full_like(SHAPE, 380)
    measured = Measured(current_a=AMPS, line_voltage_v=volts)
    assert peak(judged_alone(case_with("250kVA", 180 * SHAPE, measured), "feeder")) == ("290 kVA", 116)
    case = case_with("400A,433V,pf1", 290 * SHAPE, Measured(line_voltage_v=volts))
    assert peak(judged_alone(case, "feeder")) == ("441 A", 110)


def test_a_rating_in_amps_needs_volts_if_the_file_has_only_kw():
    with pytest.raises(UserError, match="the rating of 'feeder': a rating in amps needs the voltage"):
        case_with("400A,pf0.9", SHAPE, Measured())


def test_a_bill_keeps_the_real_kw_and_the_worst_phase_still_counts():
    load_kw, measured = 0.6 * AMPS.mean(axis=1), Measured(current_a=AMPS, kw_per_amp=0.6)
    case = judged_site(case_with("400A", load_kw, measured, battery(objective="self_consumption")))
    np.testing.assert_allclose(case.metered_kw["feeder"], load_kw)
    assert peak(case, case.twins["feeder"]) == ("440 A", 110)


@pytest.mark.parametrize("needs_real_kw", [{"objective": "self_consumption"}, {"import_limit_kw": 500}])
def test_a_balanced_battery_takes_a_third_of_its_power_off_the_worst_phase(needs_real_kw):
    phase_kw = SHAPE * [60, 110, 40]
    case = judged_site(case_with("300", phase_kw.sum(axis=1), Measured(phase_kw), battery(**needs_real_kw)))
    np.testing.assert_allclose(case.metered_kw["feeder"], phase_kw.sum(axis=1))
    twin, meter = case.twins["feeder"], GridMeter(case)
    idle = SimulatedBattery(case.battery, case.fine_load_kw("feeder", case.played)).trace
    for battery_kw in (-24.0, -30.0):
        after = Loading.of(case, twin, case.played, Added(case.battery_shares()[twin] * battery_kw))
        assert after.percent == pytest.approx(110 + battery_kw / 3)
        trace = replace(idle, fine_kw=idle.fine_kw + battery_kw)
        over_kw = 3 * (phase_kw[case.scored_rows, 1] + battery_kw / 3 - 100)
        assert meter.scores(trace)["overload_kwh"] == pytest.approx(over_kw.clip(0).sum() / 2, abs=0.2)


def test_a_feeder_in_a_sum_is_judged_on_the_imbalance_of_each_half_hour():
    phase_kw = np.full((len(LOAD), 3), 20.0)
    phase_kw[[10, 20, 30]] = [120, 60, 60], [95, 95, 95], [105, 0, 0]
    nodes = NodeConfig("feeder", rating_kw=300), NodeConfig("tx", ("feeder",))
    readings = Readings(
        LOAD.assign(feeder=phase_kw.sum(axis=1)), "UTC", (), None, {"feeder": Measured(phase_kw)}
    )
    case = judged_site(make_case(Config(SiteConfig("elm", "UTC"), nodes), readings, None, None))
    is_over = Overloads.of(case, case.twins["feeder"], case.played).is_over
    assert np.flatnonzero(is_over).tolist() == [10, 30]
    assert case.load_kw("tx", case.played).max() == 285


def test_a_sum_of_phased_feeders_is_judged_on_its_own_worst_phase():
    phase_kw = {"a": SHAPE * [10, 60, 20], "b": SHAPE * [50, 40, 0]}
    load_kw = LOAD.assign(**{name: kw.sum(axis=1) for name, kw in phase_kw.items()}, c=30 * SHAPE)
    nodes = (*map(NodeConfig, "abc"), NodeConfig("tx", tuple("abc"), rating_kw=300))
    config = Config(SiteConfig("elm", "UTC"), nodes, batteries=(battery(node="a", serves="tx"),))
    measured = {name: Measured(kw) for name, kw in phase_kw.items()}
    case = make_case(config, Readings(load_kw, "UTC", (), None, measured), None, None)
    assert peak(judged_alone(case, "tx"), "tx") == ("330 kW", 110)
    site = judged_site(case)
    assert peak(site, site.twins["tx"]) == ("330 kW", 110)
    assert site.battery_shares()[site.twins["tx"]] == 1
    assert site.load_kw("tx", site.played).max() == pytest.approx(210)


def test_phases_with_measured_kva_keep_their_third_of_a_battery():
    phases = tuple(
        NodeConfig(name, rating_kva=100, power_factor=0.9) if name == "a" else NodeConfig(name)
        for name in "abc"
    )
    config = Config(
        SiteConfig("elm", "UTC"),
        (*phases, NodeConfig("tx", tuple("abc"), "phases")),
        batteries=(battery(node="tx"),),
    )
    load_kw = LOAD.assign(a=80 * SHAPE**2, b=10.0, c=10.0)
    readings = Readings(load_kw, "UTC", (), None, {"a": Measured(apparent_kva=110 * SHAPE)})
    case = judged_site(make_case(config, readings, None, None))
    assert peak(case, case.twins["a"]) == ("110 kVA", 110)
    assert case.battery_shares()[case.twins["a"]] == pytest.approx(1 / 3)


def test_a_replay_with_a_bill_holds_the_worst_phase(tmp_path, capsys):
    phase_kw = pd.DataFrame([[50.0, 90.0, 30.0]], LOAD.index, ["feeder L1", "feeder L2", "feeder L3"])
    phase_kw.loc["2025-01-08 18:00Z", "feeder L2"] = 110
    site = SITE_TOML.replace("[battery]", "rating_kw = 300\n[battery]") + 'peak_goal = "rating"\n'
    (tmp_path / "site.toml").write_text(site + "[battery.tariff]\nimport_per_kwh = 0.2\n")
    file, out = save(phase_kw, tmp_path / "feeder.csv"), tmp_path / "out"
    flags = "--config", tmp_path / "site.toml", "--from", "2025-01-08", "--jobs", 1, "--out", out
    assert feedercast("replay", file, *flags) == 0
    ours = table(out / "dispatch.csv").query("policy == 'feedercast'")
    assert ours.load_kw.max() == 190
    assert ours.battery_kw.min() == pytest.approx(-30, abs=0.1)
    printed = capsys.readouterr().out
    assert "overload at feeder (worst phase) went from 0.5 to 0 hours" in printed
    assert "for lack of a rating" not in printed
    assert printed.count('members = "phases"') == 1


def test_a_configs_phases_are_judged_like_a_files():
    phases = ("red", "yellow", "blue")
    load_kw = LOAD.assign(**dict(zip(phases, 0.23094 * AMPS.T, strict=True))).drop(columns="feeder")
    feeder = NodeConfig("tx", phases, "phases", rating_amps=400, voltage_v=400, power_factor=1)
    case = case_of(load_kw, nodes=(*map(NodeConfig, phases), feeder))
    assert peak(judged_alone(case, "tx"), "tx") == ("440 A", 110)
    assert judged_alone(case, "tx").basis("tx").imbalance.phase == "yellow"
    assert peak(judged_alone(case, "red"), "red") == ("300 A", 75)


def test_a_battery_on_three_rated_members_must_say_what_they_are():
    nodes = [*({"id": name, "rating_kw": 100} for name in "abc"), {"id": "tx", "sum_of": list("abc")}]
    site = {"site": {"id": "s", "timezone": "UTC"}, "nodes": nodes}
    convert(site, Config, "site")
    site["battery"] = {"node": "tx", "capacity_kwh": 100, "power_kw": 40}
    with pytest.raises(UserError, match=r"nodes\[3\].members: missing"):
        convert(site, Config, "site")
    nodes[3]["members"] = "feeders"
    convert(site, Config, "site")


@pytest.mark.parametrize("command", [["replay"], ["size", "--weeks", 0]])
def test_a_file_of_amps_by_phase_needs_only_a_rating_in_amps(command, tmp_path, capsys):
    file = save(pd.DataFrame(AMPS.round(1), LOAD.index, ["L1 (A)", "L2 (A)", "L3 (A)"]), tmp_path / "elm.csv")
    assert feedercast(*command, file, "--rating", "400A", "--jobs", 1, "--out", tmp_path / "out") == 0
    printed = capsys.readouterr().out
    assert "carried 440 A, which is 110% of its rating of 400 A" in printed
    assert "At its peak that was L2" in printed
    [row] = table(tmp_path / "out/nodes.csv").itertuples()
    assert (row.unit, row.peak_flow, row.rating, row.worst_phase) == ("A", 440, 400, "L2")
    assert np.isnan(row.peak_flow_kw)
    if command == ["replay"]:
        peaks = table(tmp_path / "out/peaks.csv")
        assert set(peaks.unit) == {"A"}
        assert peaks.q50.iloc[-1] == pytest.approx(440, rel=0.2)
    assert feedercast(*command, file, "--rating", "400A", "--battery", "9,20", "--out", tmp_path / "out") == 2
    assert "give --line-voltage" in capsys.readouterr().err


def test_in_a_replay_each_phase_carries_a_third_of_the_battery():
    load_kw = LOAD.assign(l1=20.0, l2=60.0, l3=20.0).drop(columns="feeder")
    load_kw.loc["2025-01-07 18:00Z", "l2"] = 110
    nodes = (*map(NodeConfig, load_kw), NodeConfig("tx", tuple(load_kw), "phases", rating_kw=300))
    case = judged_site(
        case_of(load_kw, battery(node="tx", peak_goal="rating"), date(2025, 1, 6), nodes=nodes)
    )
    assert peak(case, "tx") == ("330 kW", 110)
    assert case.basis("tx").imbalance.phase == "l2"
    idle = SimulatedBattery(case.battery, case.fine_load_kw("tx", case.played)).trace
    scores = score_dispatch(case, idle, idle.soc)
    assert scores.table.overload_hours[["no_battery", "perfect_foresight"]].tolist() == [0.5, 0]
    assert scores.traces["perfect_foresight"].battery_kw[84] <= -29.99
