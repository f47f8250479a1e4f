"""The slow check of `metered`, on half-hourly reports."""

import math

import numpy as np
import pytest

from feedercast import snapshot
from feedercast.equipment.metered import Expectation, MeteredCheck
from tests.dispatch.rig import Rig, day, site

SPREAD_KW = 10.0


def run(check, gain, days, first=1, follows_load=False, seed=0):
    """The load holds `gain` times the battery's power, and its forecast carries the last half-hour's on."""
    rng, last_kw = np.random.default_rng(seed), 0.0
    for slot in range(first, first + 48 * days):
        planned_kw, noise_kw = rng.choice([-20.0, 0.0, 0.0, 20.0]), SPREAD_KW * rng.standard_t(4)
        battery_kw = planned_kw - noise_kw if follows_load else planned_kw
        check.expect(slot, Expectation(100 + gain * last_kw, SPREAD_KW, planned_kw))
        check.observe(slot, 100 + noise_kw + gain * battery_kw, battery_kw)
        last_kw = battery_kw
    return check


@pytest.mark.parametrize("follows_load", [False, True])
@pytest.mark.parametrize(("is_stated", "gain"), [(False, 1), (True, -1)])
def test_a_wrong_metered_is_found_and_the_finding_ends_when_the_meter_is_rewired(
    is_stated, gain, follows_load
):
    check = snapshot.clone(run(MeteredCheck(is_stated), gain, 7, follows_load=follows_load))
    assert check.is_wrong
    assert not run(check, 0, 3, first=check.slot + 1).is_wrong


@pytest.mark.parametrize("follows_load", [False, True])
@pytest.mark.parametrize("is_stated", [False, True])
def test_a_right_metered_is_left_alone_though_a_loop_answers_the_load(is_stated, follows_load):
    check = MeteredCheck(is_stated)
    for index in range(60):
        assert not run(check, 0, 1, 1 + 48 * index, follows_load, seed=index).is_wrong


def test_an_error_that_the_forecast_makes_every_day_is_no_evidence():
    check = MeteredCheck(False)
    for index in range(20):
        assert run(check, 0, 1, 1 + 48 * index, follows_load=True).by_moves.odds == 0


def test_a_late_reading_counts_and_a_repeated_one_does_not():
    check = run(MeteredCheck(False), 0, 4)
    slot, before = check.slot + 1, check.by_moves.odds
    check.expect(slot, Expectation(100, SPREAD_KW, 80))
    check.observe(slot, math.nan, 80)
    for _ in range(20):
        check.observe(slot, 180, 80)
    assert check.by_moves.odds == pytest.approx(before + 2)


@pytest.mark.parametrize("is_metered", [False, True])
@pytest.mark.parametrize("is_stated", [False, True])
def test_a_loop_that_sits_on_its_bound_shows_a_wrong_metered_within_hours(is_stated, is_metered):
    battery = {"power_kw": 40, "capacity_kwh": 400, "control": "grid_limit"}
    rig = Rig(day(15), soc=0.9, objective="self_consumption", metered=is_stated, **battery)
    observe, gain = rig.observe, is_metered - is_stated
    rig.observe = lambda slot, load_kw, battery_kw, report: observe(
        slot, load_kw + gain * battery_kw, battery_kw, report
    )
    commands = rig.run(12)
    assert (f"Set metered = {str(is_metered).lower()}" in commands[-1].reason) == bool(gain)
    assert rig.conditions == ({"signal_fault"} if gain else set())


def test_a_load_that_swings_across_a_bound_and_often_averages_near_it_is_no_evidence():
    check, rng = MeteredCheck(False), np.random.default_rng(0)
    for slot in range(1, 5000):
        over_limit = rng.normal(rng.normal(0, 0.3), 0.5, 30)
        ran, mean = -over_limit.clip(0, 1).mean(), over_limit.mean()
        check.weigh_bounds(slot, ran, -np.clip(mean, 0, 1), -np.clip(mean - ran, 0, 1))
        assert not check.is_wrong


def test_the_alarm_says_what_to_set_and_changes_no_power_and_ends_with_the_edit():
    sound, rig = (Rig(day(200, {"17:00-19:00": 260}), at="17:00", soc=0.9) for _ in range(2))
    rig.unit.metered_check.by_moves.is_found = True
    command = rig.step()
    assert rig.conditions == {"signal_fault"}
    assert "Set metered = true" in command.reason
    assert command.battery_kw == sound.step().battery_kw < 0
    for metered, conditions in ((False, {"signal_fault"}), (True, set())):
        rig.controller = rig.controller.reconfigured(site(metered=metered))
        rig.step()
        assert rig.conditions == conditions
