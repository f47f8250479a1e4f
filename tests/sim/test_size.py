import shlex
from datetime import date
from math import sqrt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedercast.config import NodeConfig, load_config
from feedercast.config.transformer import TransformerConfig
from feedercast.limits import Bounds
from feedercast.thermal import Thermostat
from feedercast_sim.readers import Readings
from feedercast_sim.scoring.heating import Heating
from feedercast_sim.scoring.loading import Loading
from feedercast_sim.simulation.battery import BatteryCommand, SimulatedBattery
from feedercast_sim.simulation.case import Added, make_case
from feedercast_sim.sizing.allowances import for_battery
from feedercast_sim.sizing.handover import config_text
from feedercast_sim.sizing.need import IdealControl
from feedercast_sim.sizing.trials import Run, Search, hardest_weeks
from feedercast_sim.sizing.upstream import harmed
from tests.sim.cases import battery, case_of, feeder_load, feedercast, save, table

YEAR_KW = feeder_load(365).clip(upper=200)


def size(load_kw, folder, *flags, timezone="Europe/London"):
    file = save(load_kw, folder / "load.csv")
    assert feedercast("size", file, "--timezone", timezone, "--jobs", 1, "--out", folder, *flags) == 0
    return table(folder / "nodes.csv")


def rated_case(load_kw):
    return case_of(load_kw, battery(peak_goal="rating"), nodes=(NodeConfig("feeder", rating_kw=210),))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 130), min_size=1, max_size=60), st.integers(101, 130), st.sampled_from([1, -1])
)
def test_the_least_size_is_just_enough_for_a_simulated_battery(loads_kw, last_kw, sign):
    load_kw = sign * np.array([0] * 200 + loads_kw + [last_kw], dtype=float)[:, None]  # time to fill first
    ideal = IdealControl(load_kw, Bounds(*np.full((2, len(load_kw)), 100.0)), battery())
    least = ideal.least()

    def peak_kw(share):
        cell = SimulatedBattery(
            battery(power_kw=least.power_kw, capacity_kwh=share * least.capacity_kwh), load_kw
        )
        return max(abs(kw + cell.run(BatteryCommand(sign * 1000, 100, -100))[0]) for kw in load_kw[:, 0])

    assert peak_kw(1) == pytest.approx(100)
    assert peak_kw(0.99) > 100.001
    assert ideal.holds(least)


def test_a_whole_year_gives_each_nodes_headroom_and_what_a_battery_adds(tmp_path, capsys):
    load_kw = YEAR_KW.assign(half=YEAR_KW.feeder / 2, unrated=1.0)
    ratings = ["--rating", "feeder=220", "--rating", "half=150"]
    rows = size(load_kw, tmp_path, *ratings, "--growth", "0,20", "--battery", "22kW,900kWh", "--weeks", 0)
    assert list(rows.node) == ["feeder", "feeder", "half", "half"]
    assert list(rows.verdict) == ["no_battery_needed", "battery", "no_battery_needed", "no_battery_needed"]
    assert list(rows.reaches_rating_at_growth_percent) == pytest.approx([10, 10, 50, 50])
    assert list(rows.deferred_to_growth_percent) == pytest.approx([21, 21, 72, 72], abs=0.01)  # by its power
    assert rows.least_power_kw[1] == pytest.approx(20)
    printed = capsys.readouterr().out
    assert "feeder reaches its rating at 10% growth." in printed
    assert "Not judged, for lack of a rating or of readings: unrated." in printed


@pytest.mark.parametrize(
    ("winter_kw", "timezone", "season"),
    [
        (np.nan, "Europe/London", "winter"),
        (0.0, "Europe/London", "winter"),  # a dead meter
        (np.nan, "Australia/Sydney", "summer"),
        (np.nan, "UTC", "northern winter"),
    ],
)
def test_readings_that_miss_a_season_give_no_all_clear(winter_kw, timezone, season, tmp_path, capsys):
    load_kw = YEAR_KW.copy()
    load_kw.loc["2025-01-10":"2025-02-10"] = winter_kw
    [row] = size(load_kw, tmp_path, "--rating", 300, timezone=timezone).itertuples()
    assert (row.verdict, row.unseen) == ("unknown", season)
    for text in capsys.readouterr().out, (tmp_path / "report.html").read_text():
        assert f"miss the {season}, so they can give no all-clear" in text
        assert "needs no battery" not in text


def test_seasonal_ratings_a_hopeless_load_and_a_lone_peak(tmp_path, capsys):
    load_kw = YEAR_KW.assign(spiked=YEAR_KW.feeder / 2)
    load_kw.loc["2025-03-03 12:00Z", "spiked"] = 190
    summer_kw = load_kw.feeder["2025-06-01":"2025-08-31"].max()
    rows = size(
        load_kw, tmp_path, "--rating", 400, "--rating", "feeder=250,jun-aug", "--growth", 400, "--weeks", 0
    )
    assert rows.percent_of_rating[0] == pytest.approx(500 * summer_kw / 250, abs=0.01)
    assert rows.verdict[0] == "no_battery_suffices"
    assert "Check the peak of spiked." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "give --rating"),
        (["--rating", "50,export"], "in the direction and the months of its rating"),
        (["--rating", 50, "--battery", "4,8", "--power", 4], "or else"),
        (["--rating", 50, "--battery", "0,8"], "above 0"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(flags, said, tmp_path, capsys):
    assert feedercast("size", save(feeder_load(2), tmp_path / "load.csv"), "--out", tmp_path, *flags) == 2
    assert said in capsys.readouterr().err


@pytest.mark.parametrize("days_later", range(1, 9))
def test_the_highest_peak_is_tried_however_near_the_deepest_drawdown_it_is(days_later):
    load_kw = feeder_load(40).clip(upper=200)
    load_kw.loc["2025-01-25 15:00Z":"2025-01-25 21:00Z"] = 220
    load_kw.loc[pd.Timestamp("2025-01-25 18:00Z") + pd.Timedelta(days=days_later)] = 250
    tried = [day for week in hardest_weeks(rated_case(load_kw), 2) for day in week.dates(week.scored)]
    assert {tried[0], tried[-1]} == {
        date(2025, 1, 25),
        (pd.Timestamp("2025-01-25") + pd.Timedelta(days=days_later)).date(),
    }


def search(needs, powers_kw=(), capacities_kwh=(), case=None):
    """With an agent that holds the days of a case if `needs(case, size)`."""

    class Pretended(Search):
        def _play(self, case, size):
            return Run(Loading(overload_hours=not needs(case, size)))

    load_kw = feeder_load(20).clip(upper=200)
    load_kw.loc["2025-01-25 17:30Z":"2025-01-25 19:00Z"] = 230
    return Pretended(case or rated_case(load_kw), 2, powers_kw, capacities_kwh).run(lambda _: None)


@pytest.mark.parametrize(("powers_kw", "capacities_kwh"), [([], []), ([20, 90], [60, 900]), ([], [60, 900])])
def test_the_search_ends_close_above_what_the_agent_needs(powers_kw, capacities_kwh):
    found = search(
        lambda _, size: size.power_kw >= 41 and size.capacity_kwh >= 170, powers_kw, capacities_kwh
    )
    assert not found.smaller_may_do
    assert 41 <= found.best.size.power_kw <= 1.1 * 41
    assert 170 <= found.best.size.capacity_kwh <= 1.1 * 170


@pytest.mark.parametrize(("whole_kwh", "is_found"), [(150, True), (1000, False)])
def test_a_size_that_holds_only_the_hardest_days_is_not_recommended(whole_kwh, is_found):
    found = search(lambda case, size: size.capacity_kwh >= (whole_kwh if len(case.played) > 500 else 100))
    assert bool(found.best) == is_found
    assert not found.best or found.best.size.capacity_kwh >= whole_kwh


@pytest.mark.parametrize(("sign", "least_kwh"), [(1, 40 / sqrt(0.88) / 0.8), (-1, 40 * sqrt(0.88) / 0.8)])
def test_the_agent_is_tried_on_import_and_on_export(sign, least_kwh, tmp_path, capsys):
    load_kw = feeder_load(20).clip(upper=205)
    load_kw.iloc[load_kw.index.indexer_between_time("17:30", "19:00")] = 230
    flags = ["--rating", 210, "--battery", "30kW,100kWh", "--from", "2025-01-25"]
    [node] = size(sign * load_kw, tmp_path, *flags).itertuples()
    assert (node.least_power_kw, node.least_capacity_kwh) == pytest.approx((20, least_kwh), abs=1e-3)
    [trial] = table(tmp_path / "sizes.csv").itertuples()
    assert (trial.could_hold, trial.overload_kwh) == (True, 0)
    assert sign * trial.max_peak_kw <= 210.01
    assert trial._fields[1:4] == ("power_kw", "capacity_kwh", "max_peak_kw")  # scripts may count columns
    assert "is held by a battery of 30 kW and 100 kWh for the days seen" in capsys.readouterr().out


def test_what_is_recommended_holds_in_the_replay_that_is_printed(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load_kw = feeder_load(18).set_axis(["tx 1/a"], axis=1)
    flags = ["--rating", "200kVA,pf0.9", "--thermal", "--growth", 10, "--from", "2025-01-22", "--weeks", 1]
    [node] = size(load_kw, tmp_path, *flags).itertuples()
    printed = capsys.readouterr().out
    assert (tmp_path / node.config).read_text().strip() in printed
    [handed_over] = load_config(tmp_path / node.config).nodes
    assert handed_over.transformer == TransformerConfig()  # so it is dispatched on heat
    assert "deferring" not in printed
    assert "could hold" not in printed  # no battery was named
    [command] = [line[2:] for line in printed.splitlines() if line.startswith("# feedercast")]
    assert feedercast(*shlex.split(command)[1:], "--jobs", 1) == 0
    printed = capsys.readouterr().out
    assert "within its temperatures" in printed
    assert " to 0 hours" in printed

    size(load_kw, tmp_path, "--rating", 900)
    assert not (tmp_path / "battery-1").exists()


def test_a_battery_takes_no_reactive_power_off_a_rating_in_kva(tmp_path, capsys):
    [node] = size(
        feeder_load(3).clip(upper=200), tmp_path, "--rating", "225kVA,pf0.8", "--weeks", 0
    ).itertuples()
    reactive_kvar = 200 * 0.6 / 0.8
    assert node.least_power_kw == pytest.approx(200 - sqrt(225**2 - reactive_kvar**2), abs=0.01)
    assert "It takes off no reactive power" in capsys.readouterr().out


def test_no_battery_holds_a_rating_that_the_reactive_power_alone_passes(tmp_path, capsys):
    load_kw = feeder_load(3).clip(upper=100)
    load_kw.iloc[80] = 380  # which draws 285 kvar
    [node] = size(load_kw, tmp_path, "--rating", "225kVA,pf0.8", "--weeks", 0).itertuples()
    assert node.verdict == "no_battery_suffices"
    assert "its reactive power alone passes its limit" in " ".join(capsys.readouterr().out.split())


def transformer_case(load_kw, fine_kw=None, **keys):
    node = NodeConfig("feeder", rating_kw=150, transformer=TransformerConfig(**keys))
    return case_of(load_kw, battery(peak_goal="rating"), nodes=(node,), fine_kw=fine_kw)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_least_size_for_a_transformer_is_just_enough_for_a_thermostat(sign):
    case = transformer_case(sign * feeder_load(6), ambient_c=15)
    least, heating = IdealControl.of(case).least(), Heating.of(case, "feeder", case.played)

    def is_overloaded(power_kw, capacity_kwh):
        cell = SimulatedBattery(battery(power_kw=power_kw, capacity_kwh=capacity_kwh), heating.flow_kw)
        thermostat, heat, added_kw = Thermostat(heating.transformer, margin_k=0.1), heating.start, []
        for load_kw in heating.flow_kw[:, 0]:
            carried = thermostat.carried(heat, 15)
            most_kw = float(thermostat.most_kw(carried))
            added_kw.append(cell.run(BatteryCommand(sign * 1000, most_kw, -most_kw)))
            heat = thermostat.after(carried, load_kw + added_kw[-1][0])
        return Loading.of(case, "feeder", case.played, Added(np.array(added_kw))).is_overloaded

    assert not is_overloaded(least.power_kw, 1.01 * least.capacity_kwh)  # its first charge warms the oil too
    assert is_overloaded(0.9 * least.power_kw, least.capacity_kwh)
    assert is_overloaded(least.power_kw, 0.9 * least.capacity_kwh)


def test_a_transformer_is_sized_on_heat_with_a_margin_for_a_load_that_swings():
    load_kw = feeder_load(6)
    fine_kw = load_kw.reindex(pd.date_range(load_kw.index[0], periods=6 * len(load_kw), freq="5min")).ffill()
    swinging_kw = fine_kw.mul(np.resize([0.8, 1.2], len(fine_kw)), axis=0)
    steady, swinging = (
        for_battery(transformer_case(load_kw, kw, fixed_limit_kw=150)).node("feeder").transformer
        for kw in (None, swinging_kw)
    )
    assert steady == TransformerConfig()
    assert 2 < swinging.margin_k < 4  # its losses are 4% higher


def test_when_a_larger_battery_would_not_help_it_says_why(tmp_path, capsys):
    load_kw = feeder_load(3).clip(upper=200)
    load_kw.iloc[0] = 230
    size(load_kw, tmp_path, "--rating", 210, "--battery", "200kW,900kWh")
    printed = capsys.readouterr().out
    assert "Size is not the limit" in printed
    assert "while the agent is still learning" in printed
    size(load_kw, tmp_path, "--rating", 210, "--battery", "5kW,900kWh")
    assert "too little power: try more" in capsys.readouterr().out


def test_what_a_config_excludes_is_left_out_of_a_node_and_of_its_sum(tmp_path):
    load_kw = YEAR_KW.assign(other=YEAR_KW.feeder / 10)
    load_kw.loc["2025-04-02 10:00Z":"2025-04-02 20:00Z", "feeder"] = 400
    (tmp_path / "site.toml").write_text(
        'site = {id = "elm", timezone = "Europe/London"}\n'
        'nodes = [{id = "feeder", rating_kw = 250, exclude = [{from = 2025-04-02, to = 2025-04-02}]},\n'
        '  {id = "other"}, {id = "both", sum_of = ["feeder", "other"], rating_kw = 250}]'
    )
    rows = size(load_kw, tmp_path, "--config", tmp_path / "site.toml")
    assert list(rows.verdict) == ["no_battery_needed"] * 2
    assert list(rows.peak_flow_kw) == [220, 200]


def test_days_that_copy_the_day_before_are_not_seen(tmp_path):
    load_kw = YEAR_KW.copy()
    summer = load_kw.index.slice_indexer("2025-06-10", "2025-08-17")
    load_kw.iloc[summer] = np.resize(load_kw.iloc[summer.start - 48 : summer.start], (69 * 48, 1))
    [row] = size(load_kw, tmp_path, "--rating", 300).itertuples()
    assert (row.verdict, row.unseen) == ("unknown", "summer")


def test_any_number_of_sizes_may_be_named(tmp_path):
    powers_kw = ",".join(map(str, range(1, 21)))
    assert size(feeder_load(2), tmp_path, "--rating", 900, "--power", powers_kw).deferring_power_kw[0] == 20


def test_the_config_that_is_handed_over_keeps_every_setting(tmp_path):
    (tmp_path / "site.toml").write_text(
        'site = {id = "elm", timezone = "Europe/London"}\n'
        "forecast = {holidays = [2025-01-07]}\n"
        'battery = {node = "feeder", power_kw = 4, capacity_kwh = 9, soc_min = 0.2, shadow = true, '
        'tariff = {import_per_kwh = 0.3, rates = [{hours = "00:00-07:00", import_per_kwh = 0.1}]}}\n'
        '[[nodes]]\nid = "feeder"\nrating_kva = 200\npower_factor = 0.9\n'
        "exclude = [{from = 2025-01-06, to = 2025-01-06T12:00:00}]\n"
        "seasons = [{months = [1], export_rating_kw = 50}]\n"
    )
    config = load_config(tmp_path / "site.toml")
    case = make_case(config, Readings(feeder_load(2), "UTC", ()), None, None)
    (tmp_path / "site.toml").write_text(config_text(case))
    assert load_config(tmp_path / "site.toml") == config


def size_beneath(tmp_path, other_kw, *flags, above='sum_of = ["feeder", "other"]', battery=""):
    """The feeder needs 40 kWh each evening. Above it is a rating of 400 kW."""
    load_kw = feeder_load(17).clip(upper=205)
    load_kw.iloc[load_kw.index.indexer_between_time("17:30", "19:00")] = 230
    (tmp_path / "site.toml").write_text(
        f'site = {{id = "elm", timezone = "Europe/London"}}\n{battery}\n'
        f'nodes = [{{id = "feeder", rating_kw = 210}}, {{id = "other"}},\n'
        f'  {{id = "tx", rating_kw = 400, {above}}}]'
    )
    flags = [
        "--config",
        tmp_path / "site.toml",
        "--node",
        "feeder",
        "--from",
        "2025-01-21",
        "--weeks",
        1,
        *flags,
    ]
    return size(load_kw.assign(**other_kw(load_kw.feeder)), tmp_path, "--battery", "30kW,100kWh", *flags)


def test_a_battery_that_the_transformer_above_leaves_no_room_to_recharge_is_not_recommended(tmp_path, capsys):
    rows = size_beneath(tmp_path, lambda feeder_kw: {"other": 399 - feeder_kw})
    assert rows.power_kw.isna().all()
    assert "must also keep tx within its limit" in capsys.readouterr().out


def test_the_config_that_is_handed_over_has_the_nodes_above_at_the_same_growth(tmp_path, capsys):
    battery = 'battery = {node = "feeder", power_kw = 1, capacity_kwh = 1, upstream = ["tx"], serves = "tx"}'
    [row] = size_beneath(
        tmp_path, lambda kw: {"other": 1.0, "tx": kw + 50}, "--growth", 1, above="phases = 3", battery=battery
    ).itertuples()
    printed = capsys.readouterr().out
    assert "It added no overload to tx, and held" in printed
    assert load_config(tmp_path / row.config).battery.upstream == ("tx",)
    assert load_config(tmp_path / row.config).battery.follows_bounds
    assert table(tmp_path / "battery-1/load.csv").tx.max() == pytest.approx(1.01 * 280)
    [command] = [line[2:] for line in printed.splitlines() if line.startswith("# feedercast")]
    assert feedercast(*shlex.split(command)[1:], "--jobs", 1) == 0
    assert " to 0 hours" in capsys.readouterr().out


def test_a_node_above_that_the_file_lacks_is_named(tmp_path, capsys):
    size_beneath(tmp_path, lambda _: {}, "--weeks", 0)
    assert "No size allows for the rating of tx" in capsys.readouterr().out


def test_relief_at_one_time_does_not_excuse_an_overload_upstream_at_another():
    load_kw = feeder_load(2).assign(tx=390.0)
    load_kw.loc[load_kw.index[-1], "tx"] = 430
    nodes = NodeConfig("feeder"), NodeConfig("tx", rating_kw=400)
    case = case_of(load_kw, battery(upstream=("tx",)), nodes=nodes)
    battery_kw = np.zeros((len(case.scored), 1))
    battery_kw[-2:, 0] = 10, -30
    assert not harmed(case, battery_kw)
    battery_kw[-2] = 15
    assert harmed(case, battery_kw) == ["tx"]
