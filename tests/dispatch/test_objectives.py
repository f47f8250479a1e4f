"""Each objective and option does its job, on days whose best plan can be worked out by hand."""

from datetime import date

import numpy as np
import pytest
from msgspec.structs import replace

from feedercast import snapshot
from feedercast.events import Prices
from tests.dispatch.rig import CONTROLS, DAYS, MIDNIGHT, Rig, day

EVENING = day(200, {"17:00-20:00": 260})
SUNNY = day(20, {"10:00-14:00": -15})
DELIVERED_KWH = 80 * 0.88**0.5
TWO_RATE = {
    "import_per_kwh": 0.2,
    "rates": [
        {"hours": "00:00-04:00", "import_per_kwh": 0.1},
        {"hours": "17:00-20:00", "import_per_kwh": 0.4},
    ],
}

either_control = pytest.mark.parametrize("control", CONTROLS)


@either_control
def test_peak_is_cut_by_all_that_the_battery_holds(control):
    rig = Rig(EVENING, control=control, sigma_kw=0.5)
    commands = rig.run(42)
    slack_kw = 1 if control == "setpoint" else 2  # the rollout tries powers 4 kW apart
    assert max(rig.grid_kw) == pytest.approx(260 - DELIVERED_KWH / 3, abs=slack_kw)
    assert {command.mode for command in commands} == {"normal"}
    assert all(len(command.plan.battery_kw) == 48 for command in commands)
    assert all((command.grid_limit_kw is None) == (control == "setpoint") for command in commands)


@either_control
def test_no_energy_is_spent_below_a_peak_already_set_even_after_a_restart(control):
    rig = Rig(day(200, {"17:00-20:00": 250}), at="16:00", soc=0.9, control=control)
    rig.step(load_kw=290, delivered_kw=0)
    rig.unit.tracker.trust_again()  # or that miss would be probed
    rig.controller = snapshot.clone(rig.controller)
    commands = rig.run(15)
    assert min(rig.battery_kw) > -1e-6
    assert "already set" in commands[3].reason
    rig.slot += 34  # tomorrow at 17:00, when the peak counts afresh
    rig.report, rig.last_slot = replace(rig.report, time_s=rig.slot * 1800), rig.slot - 1
    rig.step()
    assert rig.battery_kw[-1] < -15


@either_control
def test_rating_goal_spends_only_what_the_rating_needs(control):
    rig = Rig(day(200, {"17:00-18:00": 315}), at="15:00", soc=0.9, control=control, peak_goal="rating")
    rig.run(8)
    assert min(rig.battery_kw[:4]) > -1e-6
    margin_kw = 1.645 * 3 if control == "setpoint" else 0
    assert rig.grid_kw[4:6] == pytest.approx([300 - margin_kw] * 2, abs=0.1)


def test_a_lower_risk_keeps_a_wider_margin():
    def first_kw(risk):
        return (
            Rig(day(200, {"17:00-18:00": 300}), "17:00", 0.9, 10, peak_goal="rating", risk=risk)
            .command()
            .battery_kw
        )

    assert [first_kw(0.01), first_kw(0.2)] == pytest.approx([-23.26, -8.42], abs=0.1)


@either_control
def test_self_consumption_moves_the_surplus_into_the_evening(control):
    rig = Rig(SUNNY, at="09:00", control=control, objective="self_consumption", sigma_kw=0.2)
    rig.run(30)
    assert min(rig.grid_kw) > -0.5
    saved_kwh = (np.maximum(SUNNY[18:], 0).sum() - np.maximum(rig.grid_kw, 0).sum()) / 2
    assert saved_kwh + (rig.soc - 0.1) * 100 * 0.88**0.5 == pytest.approx(60 * 0.88, rel=0.03)


@either_control
def test_cost_buys_at_the_cheap_rate_for_the_dear_one(control):
    rig = Rig(day(), control=control, objective="cost", tariff=TWO_RATE)
    rig.run(42)
    assert sum(rig.battery_kw[:8]) / 2 == pytest.approx(80 / 0.88**0.5)
    assert sum(rig.battery_kw[34:40]) / 2 == pytest.approx(-DELIVERED_KWH)


@either_control
def test_power_is_spread_evenly_over_equal_prices(control):
    rig = Rig(day(), soc=0.3, control=control, objective="cost", tariff=TWO_RATE)
    rig.run(8)
    assert rig.battery_kw == pytest.approx([60 / 0.88**0.5 / 4] * 8, abs=0.01)


@either_control
@pytest.mark.parametrize("settings", [{"objective": "cost", "tariff": TWO_RATE}, {"objective": "peak"}])
def test_wear_above_the_gain_stops_cycling(control, settings):
    rig = Rig(EVENING, at="16:00", soc=0.9, control=control, wear_per_kwh=0.5, **settings)
    rig.run(8)
    assert min(rig.battery_kw) > -3


def test_end_value_decides_whether_charge_is_kept():
    def last_soc(value):
        flat = {"import_per_kwh": 0.2}
        return (
            Rig(day(), soc=0.5, objective="cost", tariff=flat, end_value_per_kwh=value).command().plan.soc[-1]
        )

    assert [last_soc(0), last_soc(0.2), last_soc(0.3)] == pytest.approx([0.1, 0.5, 0.9])


@either_control
def test_demand_charge_shaves_at_a_flat_price(control):
    tariff = {"import_per_kwh": 0.2, "demand_per_kw": 10}
    rig = Rig(EVENING, control=control, objective="cost", tariff=tariff, sigma_kw=0.5)
    rig.run(42)
    assert max(rig.grid_kw) == pytest.approx(260 - DELIVERED_KWH / 3, abs=1.5)


def test_no_shaving_below_what_the_rest_of_the_month_will_bring():
    rig = Rig(EVENING, objective="cost", tariff={"import_per_kwh": 0.2, "demand_per_kw": 10}, rating_kw=None)
    for slot in range(MIDNIGHT - 18 * 48, MIDNIGHT - 14 * 48):  # the last days of December
        rig.observe(slot, 400.0, np.nan)
    assert max(map(abs, rig.command().plan.battery_kw)) < 1e-6


def test_a_negative_price_is_taken_without_charging_and_discharging_at_once():
    rig = Rig(day(), soc=0.9, objective="cost")
    prices = day(0.2, {"02:00-06:00": -0.5})
    rig.controller.prices.take(Prices(tuple(range(MIDNIGHT, MIDNIGHT + 48)), tuple(prices)))
    plan = rig.command().plan
    assert plan.soc[3] == pytest.approx(0.1)
    assert plan.soc[11] == pytest.approx(0.9)


def test_yesterdays_prices_stand_in_and_the_command_says_so():
    rig = Rig(day(), objective="cost", rating_kw=None)
    assert (rig.command().mode, rig.conditions) == ("safe", {"prices_stale", "battery_held_idle"})
    rig.controller.prices.take(
        Prices(tuple(range(MIDNIGHT - 48, MIDNIGHT)), tuple(day(0.4, {"00:00-04:00": 0.1})))
    )
    command = rig.command()
    assert (command.mode, rig.conditions) == ("degraded", {"prices_stale"})
    assert command.battery_kw > 15
    rig.controller.prices.take(Prices((MIDNIGHT,), (0.9,)))
    command = rig.command()
    assert (command.mode, command.battery_kw) == ("normal", 0)


@either_control
def test_export_limit_makes_the_battery_take_the_surplus(control):
    profile = day(50, {"12:00-13:00": -60})
    rig = Rig(
        profile, at="11:00", soc=0.5, control=control, export_limit_kw=30, objective="cost", tariff=TWO_RATE
    )
    rig.run(6)
    assert min(rig.grid_kw) >= -30 - 1e-6


@either_control
def test_import_limit_is_kept_like_a_rating(control):
    rig = Rig(EVENING, control=control, import_limit_kw=245, objective="self_consumption")
    rig.run(42)
    assert max(rig.grid_kw) <= 245 + 1e-6


@either_control
def test_battery_discharges_for_a_node_upstream(control):
    upstream = {"upstream_kw": 1000, "upstream_load_kw": day(800, {"12:00-13:00": 1020})}
    rig = Rig(EVENING, at="12:00", soc=0.9, control=control, **upstream)
    command = rig.step()
    assert rig.battery_kw[0] <= -20
    assert "primary under 1000 kW" in command.reason


@either_control
@pytest.mark.parametrize(
    "settings", [{"objective": "cost", "tariff": TWO_RATE}, {}, {"objective": "self_consumption"}]
)
def test_reserve_is_kept_through_the_peak(control, settings):
    rig = Rig(EVENING, at="16:00", soc=0.9, control=control, reserve_soc=0.5, **settings)
    rig.run(8)
    assert 0.499 <= rig.soc < 0.85


@either_control
def test_reserve_out_of_reach_is_approached_and_reported(control):
    rig = Rig(day(), "16:30", 0.15, control=control, reserve_soc=0.8, reserve_hours="17:30-21:00")
    commands = rig.run(2)
    assert rig.soc == pytest.approx(0.525, abs=0.001)
    assert "53% on 15 Jan 17:30 GMT, short of the 80% reserve" in commands[0].reason
    assert rig.conditions == {"reserve_out_of_reach"}


@either_control
def test_only_the_rating_gives_way(control):
    rig = Rig(day(200, {"17:00-20:00": 400}), "17:00", 0.3, control=control)
    commands = rig.run(6)
    assert sum(rig.battery_kw) / 2 == pytest.approx(-18.8, abs=0.1)
    assert max(rig.grid_kw) < 397
    assert sum(commands[0].plan.battery_kw[:6]) / 2 >= -18.8
    assert "may not keep import at feeder under 300 kW" in commands[0].reason
    assert rig.conditions == {"limit_out_of_reach"}


def test_a_limit_that_will_be_missed_tomorrow_is_dated():
    rig = Rig(day(200, {"18:00-18:30": 400}), "20:00", 0.9)
    rig.run(1)
    (missed,) = rig.controller.conditions
    assert missed.reason.endswith(" kW over on 16 Jan 18:00 GMT.")


def test_separate_limits_and_derating_bound_the_plan():
    rig = Rig(day(200, {"17:00-18:00": 290}), max_charge_kw=5, max_discharge_kw=30)
    assert (min(plan := rig.command().plan.battery_kw), max(plan)) == pytest.approx((-30, 5))
    rig.report = replace(rig.report, max_charge_kw=50, max_discharge_kw=10)
    assert min(rig.command().plan.battery_kw) == pytest.approx(-10)


@either_control
def test_plan_does_not_flap_and_yet_follows_a_real_change(control):
    rig = Rig(day(), at="17:00", soc=0.9, control=control, rating_kw=None)
    wobble = np.random.default_rng(1)
    for _ in range(5):
        rig.profile_kw = day(200, {"17:00-21:00": 260}) + wobble.uniform(-0.5, 0.5, 48)
        rig.step(load_kw=260)
    assert max(rig.battery_kw) < -15
    assert np.abs(np.diff(rig.battery_kw)).max() < 2
    rig.profile_kw = day(200, {"17:00-21:00": 260, "20:30-21:00": 300})
    rig.step(load_kw=260)
    assert rig.battery_kw[-1] > -10  # keeping the charge for the new peak


def test_a_site_that_only_exports_has_no_peak_to_cut():
    rig = Rig(day(-100, {"17:00-20:00": -40}), at="17:00", soc=0.9)
    assert min(rig.command().plan.battery_kw) > -1e-6


@pytest.mark.parametrize(
    ("change", "steps_to_dear_rate"), [(date(2025, 3, 30), 33), (date(2025, 10, 26), 37)]
)
def test_plan_follows_the_local_clock_across_a_clock_change(change, steps_to_dear_rate):
    tariff = TWO_RATE | {"demand_per_kw": 0.01, "demand_period": "day"}
    rig = Rig(day(), objective="cost", tariff=tariff, reserve_soc=0.2)
    rig.slot = DAYS.start_of(change) - 1
    rig.report, rig.last_slot = replace(rig.report, time_s=rig.slot * 1800), rig.slot - 1
    plan_kw = np.array(rig.command().plan.battery_kw)
    assert np.flatnonzero(plan_kw < -1).tolist() == list(range(steps_to_dear_rate, steps_to_dear_rate + 6))


def test_a_loop_still_sells_at_the_dearest_rate_under_a_demand_charge():
    tariff = TWO_RATE | {"demand_per_kw": 10}
    rig = Rig(
        day(200, {"17:00-21:00": 250}),
        "17:00",
        0.9,
        15,
        control="grid_limit",
        objective="cost",
        tariff=tariff,
    )
    command = rig.step(load_kw=200)
    assert rig.battery_kw[0] == pytest.approx(command.battery_kw)
    assert rig.battery_kw[0] < -10


def test_a_rating_at_risk_makes_the_limit_more_careful():
    def grid_kw(rating_kw, load_kw):
        rig = Rig(EVENING, "17:00", 0.9, 12, control="grid_limit", rating_kw=rating_kw)
        rig.step(load_kw=load_kw)
        return rig.grid_kw[0]

    assert grid_kw(None, 255) + 3 < grid_kw(248, 255) <= grid_kw(248, 280) <= 248
