"""The rollout's command, against a plain simulation of one scenario at a time."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from msgspec import structs

from feedercast.dispatch import rollout
from feedercast.dispatch.battery import BoundedSetpoint
from feedercast.dispatch.peaks import holdable_kw
from feedercast.dispatch.tuning import TUNING
from tests.dispatch.rig import Rig, day

EVENING = day(200, {"17:00-20:00": 260})
UNBOUNDED = BoundedSetpoint(math.inf, math.inf, math.inf)


def problem_with(load_kw, soc, sunk_kw):
    """The last half-hours of a day, with no wear."""
    rig = Rig(EVENING, "17:00", soc, control="grid_limit", rating_kw=None)
    rig.unit.begin(inputs := rig.inputs())
    problem = rig.controller._situation(inputs).planned()["battery"].goal
    return replace(
        problem,
        weights=replace(problem.weights, least_wear_per_kwh=0.0),
        load_kw=load_kw,
        period_steps=load_kw.shape[1],
        sunk_peak_kw=np.full((len(load_kw), 2), sunk_kw),
    )


def even_plan_kw(problem):
    """It cuts the top off the mean load, with all the charge."""
    battery, mean_kw = problem.battery, problem.load_kw.mean(axis=0)
    as_full = replace(battery, settings=structs.replace(battery.settings, soc_max=battery.soc))
    return np.minimum(holdable_kw(mean_kw[None], as_full) - mean_kw, 0)


def mean_peak_kw(problem, setpoint, level_kw):
    """The command for a half-hour, and then the base policy as its docstring states it."""
    peaks_kw, means_kw = [], problem.load_kw.mean(axis=0)
    for path_kw in problem.load_kw:
        battery, peak_kw = problem.battery, problem.sunk_peak_kw[0, 0]
        for step, load_kw in enumerate(path_kw):
            raised_kw = level_kw + TUNING.followed_share * max(load_kw - means_kw[step], 0)
            base = BoundedSetpoint(0.0, max(peak_kw, raised_kw), max(peak_kw, level_kw))
            battery_kw = battery.reachable_kw((base if step else setpoint).asked_kw(load_kw))
            battery, peak_kw = battery.after(battery_kw), max(peak_kw, load_kw + battery_kw)
        peaks_kw.append(peak_kw)
    return np.mean(peaks_kw)


@pytest.mark.parametrize(("common_kw", "own_kw", "soc"), [(20, 2, 0.5), (2, 20, 0.5), (10, 10, 0.35)])
def test_no_command_on_a_grid_leads_to_a_lower_mean_peak(common_kw, own_kw, soc):
    rng = np.random.default_rng(0)
    errors_kw = rng.normal(0, common_kw, (30, 1)) + rng.normal(0, own_kw, (30, 4))
    problem = problem_with(np.array([255, 260, 250, 240]) + errors_kw, soc, sunk_kw=215.0)
    level_kw = rollout.base_level_kw(problem, plan_kw := even_plan_kw(problem))
    chosen = rollout.best_command(problem, plan_kw, UNBOUNDED, may_move=True).setpoint
    others = (BoundedSetpoint(*kw, 215.0) for kw in product(range(-40, 41, 10), range(215, 300, 8)))
    least_kw = min(mean_peak_kw(problem, each, level_kw) for each in others)
    assert mean_peak_kw(problem, chosen, level_kw) < least_kw + 0.3
    assert mean_peak_kw(problem, BoundedSetpoint(0.0), level_kw) > least_kw + 3


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_discharged_below_a_peak_that_a_limit_alone_would_hold(seed):
    """Near a rating there is no floor to undo such a discharge."""
    load_kw = np.array([250, 245, 240, 235]) + np.random.default_rng(seed).normal(0, 4, (400, 4))
    problem = problem_with(load_kw, 0.9, sunk_kw=240.0)
    claim, highest = rollout.Claim(load_kw[:, 0], np.full(400, 5.0)), BoundedSetpoint(0.0, 300.0, 0.0)
    chosen = rollout.best_command(problem, np.array([-10.0, -5, 0, 0]), highest, True, claim).setpoint
    assert (chosen.battery_kw, chosen.limit_kw) == (0, 240)


def test_errors_that_persist_are_let_through_and_spikes_are_cut():
    def passed_share(errors_kw):
        problem = problem_with(260 + errors_kw, 0.5, sunk_kw=150.0)
        setpoint = rollout.best_command(problem, even_plan_kw(problem), UNBOUNDED, may_move=True).setpoint
        return 1 + (setpoint.asked_kw(280) - setpoint.asked_kw(260)) / 20

    rng = np.random.default_rng(0)
    assert passed_share(rng.normal(0, 20, (400, 1)) + rng.normal(0, 1, (400, 6))) > 0.8
    assert passed_share(rng.normal(0, 20, (400, 6))) < 0.5


@pytest.mark.parametrize(("rating_kw", "floor_kw"), [(None, 230), (300, 230), (245, 0)])
def test_the_floor_is_the_peak_so_far_only_where_full_power_would_fit_under_the_rating(rating_kw, floor_kw):
    rig = Rig(EVENING, "21:00", 0.5, control="grid_limit", rating_kw=rating_kw)
    rig.observe(rig.slot - 3, 230.0, 0.0)
    assert rig.command().grid_floor_kw == floor_kw


@pytest.mark.parametrize("derated_kw", [0.0, 3.0])
def test_a_derating_that_may_lift_gives_no_floor_that_could_overload_a_node_upstream(derated_kw):
    rig = Rig(
        day(), "21:00", 0.5, control="grid_limit", rating_kw=None, upstream_kw=1000, upstream_load_kw=day(985)
    )
    rig.observe(rig.slot - 3, 240.0, 0.0)
    rig.report = structs.replace(rig.report, max_charge_kw=derated_kw)
    assert rig.response_kw(rig.command(), 200) <= derated_kw


def test_a_derating_that_may_lift_gives_no_limit_that_could_export_past_a_node_upstream():
    rig = Rig(
        day(),
        soc=0.9,
        control="grid_limit",
        objective="self_consumption",
        upstream_kw=1000,
        upstream_load_kw=day(-990),
    )
    rig.report = structs.replace(rig.report, max_discharge_kw=0.0)
    assert rig.response_kw(rig.command(), 200) >= -10


def test_a_full_battery_that_goes_on_charging_under_a_floor_is_noticed():
    rig = Rig(EVENING, "08:00", 0.9, control="grid_limit", rating_kw=None)
    rig.observe(rig.slot - 3, 230.0, 0.0)
    first, *_ = rig.run(4, delivered_kw=8.0)
    assert first.grid_floor_kw == 230
    assert "recharging" not in first.reason
    assert "battery_not_following" in rig.conditions


def test_the_reason_puts_the_bounds_before_a_discharge_that_they_may_override():
    rig = Rig(EVENING, "17:00", 0.9, 12, control="grid_limit", rating_kw=None)
    rig.observe(rig.slot - 3, 210.0, 0.0)
    command = rig.command()
    assert command.reason.startswith(
        f"Keeping import between 210.0 and {command.grid_limit_kw:.1f} kW, "
        f"and within that discharging {-command.battery_kw:.1f} kW to cut today's peak"
    )
