"""Limits bind import and export at every node, and the battery keeps the charge and the room they need."""

from statistics import fmean
from unittest.mock import patch

import numpy as np
import pytest
from scipy.optimize import linprog

from feedercast.events import LimitOrder
from feedercast.slots import STEP_S
from tests.dispatch.rig import CONTROLS, MIDNIGHT, Normal, Rig, day, step_of

EFFICIENCY = 0.88**0.5
SOLAR_FARM = day(100, {"11:00-13:00": -325, "17:00-20:00": 160})
EVENING = day(200, {"17:00-20:00": 260})
OBJECTIVES = [{}, {"objective": "self_consumption"}, {"objective": "cost", "tariff": {"import_per_kwh": 0.2}}]

either_control = pytest.mark.parametrize("control", CONTROLS)


def order(span, node="feeder", **limits_kw):
    start_s, end_s = ((MIDNIGHT + step_of(clock)) * STEP_S for clock in span.split("-"))
    return (LimitOrder("flex", node, start_s, end_s, **limits_kw),)


@pytest.mark.parametrize("seed", range(4))
def test_the_energy_bounds_are_those_of_a_linear_programme(seed):
    load_kw = np.repeat(np.random.default_rng(seed).choice([-320, -280, 0, 285, 315], 24), 2).astype(float)
    rig = Rig(load_kw, sigma_kw=0)
    rig.last_slot -= 1
    rig.unit.begin(inputs := rig.inputs())
    need = rig.controller._situation(inputs).envelopes["battery"].need
    gain_kwh = [
        np.minimum(kw * EFFICIENCY, kw / EFFICIENCY) / 2
        for kw in (np.clip(limit_kw - load_kw[1:], -40, 40) for limit_kw in (-300, 300))
    ]
    energy = np.hstack([np.ones((47, 1)), np.tril(np.ones((47, 47)))])  # of the start and each gain
    for sign, found_kwh in (1, need.least_kwh[0]), (-1, need.most_kwh[0]):
        best = linprog(
            np.r_[sign, np.zeros(47)],
            A_ub=np.vstack([energy, -energy]),
            b_ub=np.r_[np.full(47, 80), np.zeros(47)],
            bounds=[(0, 80), *zip(*gain_kwh, strict=True)],
        )
        assert found_kwh == pytest.approx(best.x[0])


@either_control
@pytest.mark.parametrize("settings", OBJECTIVES)
def test_room_is_made_for_export_past_the_rating(control, settings):
    rig = Rig(SOLAR_FARM, at="08:30", soc=0.9, control=control, **settings)
    rig.run(9)
    assert min(rig.grid_kw) >= -300 - 1e-6


@either_control
def test_the_battery_charges_for_export_at_a_node_upstream(control):
    upstream = {"upstream_kw": 1000, "upstream_load_kw": day(0, {"12:00-13:00": -1025})}
    rig = Rig(day(), at="11:00", soc=0.9, control=control, **upstream)
    commands = rig.run(4)
    assert min(rig.battery_kw[2:]) >= 25
    assert "export at primary under 1000 kW" in commands[2].reason


def test_a_loop_does_not_discharge_into_export_at_a_node_upstream():
    rig = Rig(EVENING, "17:00", 0.9, control="grid_limit", upstream_kw=1000, upstream_load_kw=day(-985))
    rig.step()
    assert rig.battery_kw[0] >= -15


def test_an_ordinary_peak_is_not_chased_with_the_charge_that_a_surprise_needs():
    """A battery that knows of no rating shows that the surprises are hard. It may meet a mild one by luck."""

    def overloads_kwh(rating_kw):
        for usual_steps, surprise_kw in (3, 286), (3, 290), (4, 294), (5, 294):
            rig = Rig(
                day(200, {"16:00-20:00": 265}), "16:00", 0.9, 12, control="grid_limit", rating_kw=rating_kw
            )
            for load_kw in [265] * usual_steps + [surprise_kw] * (8 - usual_steps):
                rig.step(load_kw=load_kw)
            yield np.maximum(np.array(rig.grid_kw) - 280, 0).sum() / 2

    assert max(overloads_kwh(280)) < 0.1 < 2 < fmean(overloads_kwh(None))  # of 15 or more


@either_control
def test_a_day_that_may_be_the_worst_keeps_charge_for_its_less_certain_hours(control):
    def early_kw(usual_kw):
        rig = Rig(EVENING, "17:00", 0.9, 20, control=control, rating_kw=None)
        rig.peaks.recent_kw = [usual_kw] * 28
        draw = Normal.scenarios

        def fanning_out(forecast, count, steps, rng):
            mean_kw = forecast.mean_kw(steps)
            return mean_kw + (draw(forecast, count, steps, rng) - mean_kw) * np.minimum(
                0.2 + np.arange(steps) / 3, 2
            )

        with patch.object(Normal, "scenarios", fanning_out):
            rig.run(3)
        return sum(rig.battery_kw) / 3

    assert early_kw(250) > early_kw(400) + 1


@either_control
@pytest.mark.parametrize("settings", OBJECTIVES)
def test_an_empty_battery_prepares_for_an_order(control, settings):
    rig = Rig(day(), at="09:00", control=control, **settings)
    rig.orders = order("12:00-14:00", import_kw=175)
    rig.run(10)
    assert max(rig.grid_kw[6:]) <= 175 + 1e-6


@pytest.mark.parametrize(
    ("control", "import_kw", "chance"),
    [
        ("grid_limit", 170, pytest.approx(0.84, abs=0.05)),  # the power covers one deviation
        ("setpoint", 190, pytest.approx(0.95, abs=0.03)),  # a setpoint leaves `risk`
        ("grid_limit", 190, 1),
        ("grid_limit", 120, 0),
    ],
)
def test_the_chance_of_meeting_an_order(control, import_kw, chance):
    rig = Rig(day(), at="09:00", sigma_kw=10, control=control)
    rig.orders = order("12:00-12:30", import_kw=import_kw)
    rig.command()
    assert rig.controller.flexibility.p_met == {"flex": chance}


def test_an_order_takes_from_what_is_free():
    rig = Rig(day(), at="12:00", soc=0.9, sigma_kw=1e-3, control="grid_limit")
    rig.command()
    assert rig.controller.flexibility.less_import == pytest.approx((40, 80 * EFFICIENCY))
    assert rig.controller.flexibility.less_export == (0, 0)
    rig.orders = order("12:00-14:00", import_kw=175)
    rig.command()
    assert rig.controller.flexibility.less_import == pytest.approx((15, 80 * EFFICIENCY - 50), abs=0.02)


def test_a_fallback_holds_an_order_and_the_export_rating():
    rig = Rig(day(), at="11:30", soc=0.9, control="grid_limit", peak_goal="rating")
    rig.step()
    rig.orders = order("12:00-14:00", import_kw=175)
    rig.report = None
    command = rig.step()
    assert (command.mode, command.grid_limit_kw) == ("degraded", 175)


def test_a_command_does_not_run_on_into_an_order():
    rig = Rig(day(), at="11:30", soc=0.9, control="grid_limit")
    rig.orders = order("12:00-14:00", import_kw=175)
    assert rig.command().expires_s == (rig.slot + 1) * STEP_S


@either_control
def test_a_rating_upstream_outranks_an_order(control):
    rig = Rig(day(140), "12:00", 0.9, 1, control=control, upstream_kw=380, upstream_load_kw=day(-371))
    rig.orders = order("12:00-14:00", import_kw=100)
    rig.step()
    assert -9 <= rig.battery_kw[0] < 0
    assert "import at feeder under 100 kW, as ordered" in rig.controller.conditions[0].reason


@either_control
def test_an_order_that_cannot_be_met_does_not_take_the_charge_that_a_rating_needs(control):
    rig = Rig(day(290, {"17:00-18:00": 330}), "14:00", 0.9, 1, control=control, peak_goal="rating")
    rig.orders = order("14:00-17:00", import_kw=200)
    rig.run(2)
    assert "limit_out_of_reach" in rig.conditions
    assert rig.controller.flexibility.p_met == {"flex": 0}
    rig.run(6)
    assert min(rig.battery_kw[:6]) < -10
    assert max(rig.grid_kw) <= 300 + 1e-6


def test_a_reason_names_the_limit_that_it_holds_once():
    rig = Rig(day(200, {"12:00-14:00": 335}), "12:00", 0.9, 1, control="grid_limit")
    assert rig.command().reason.count("import at feeder under 300 kW") == 1


def test_a_reason_names_the_export_limit_that_it_holds_once():
    rig = Rig(day(50, {"12:00-14:00": -335}), "12:00", 0.1, 1, control="grid_limit", peak_goal="rating")
    reason = rig.command().reason
    assert (reason.count("export"), "to keep export at feeder under 300 kW" in reason) == (1, True)


def test_a_loop_recharges_in_each_lull_of_an_overload_that_outlasts_it():
    rig = Rig(day(330), "12:00", 0.1, 20, control="grid_limit")
    for load_kw in [330, 275, 330, 290]:
        rig.step(load_kw=load_kw)
    assert rig.battery_kw == pytest.approx([0, 25, -25 * 0.88, 10])


@pytest.mark.parametrize("rating_kw", [300, None])
def test_setpoints_do_not_put_off_recharging_to_a_lull_that_the_guard_would_refuse(rating_kw):
    """The lull leaves 2 kW at `risk`, and none at the outermost load."""
    rig = Rig(day(200, {"07:00-17:00": 288, "17:00-22:00": 345}), "03:00", sigma_kw=6, rating_kw=rating_kw)
    rig.orders = () if rating_kw else order("03:00-23:00", import_kw=300)
    planned_kw = rig.command().plan.battery_kw
    assert max(planned_kw[8:28]) < 1e-6
    rig.run(8)
    assert rig.soc == pytest.approx(0.9)


@either_control
def test_room_is_kept_for_an_export_that_is_just_too_unlikely_to_be_planned_for(control):
    """The rating is two deviations away, and the evening's peak would have the battery full by noon."""
    rig = Rig(day(100, {"12:00-14:00": -270, "14:00-17:00": 160}), "08:00", 0.9, 15, control=control)
    rig.run(8)
    assert (0.9 - rig.soc) * 100 > 3  # kWh


@either_control
def test_a_battery_that_stands_by_for_export_rests_empty(control):
    rig = Rig(day(20, {"11:00-13:00": -285}), "15:00", 0.9, control=control, peak_goal="rating")
    rig.run(30)
    assert rig.soc < 0.15
    assert max(rig.battery_kw) < 1e-6
