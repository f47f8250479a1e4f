"""The monitor on half-hourly reports."""

import numpy as np
import pytest

from benchmarks.equipment.fast import Equipment
from benchmarks.equipment.reports import ReportingStation
from feedercast import snapshot
from feedercast.config import BatteryConfig
from feedercast.dispatch.battery import Battery, BoundedSetpoint
from feedercast.dispatch.issued import IssuedCommand
from feedercast.dispatch.tracker import BatteryTracker
from feedercast.events import BatteryReport
from feedercast.outputs import Bound
from feedercast.slots import STEP_S
from feedercast_sim.simulation.plant import Fault

CHARGE = BoundedSetpoint(24.0)


def station(load_kw=100.0):
    return ReportingStation(Equipment(hours=12), 0.4, np.broadcast_to(load_kw, 24 * STEP_S), limit_kw=400)


@pytest.mark.parametrize("wanted", [CHARGE, BoundedSetpoint(24.0, limit_kw=400)])
@pytest.mark.parametrize(
    "fault",
    [Fault("tripped"), Fault("stuck", -0.5), Fault("weak", 0.15), Fault("scaled", 0.3), Fault("reversed")],
)
def test_a_fault_is_named_after_two_half_hours_and_not_after_one(fault, wanted):
    site = station()
    site.plant.fault = fault
    site.half_hour(1, wanted)
    assert site.tracker.verdict.finding is None
    site.tracker = snapshot.clone(site.tracker)
    site.half_hour(2, wanted)
    assert site.tracker.verdict.finding == fault.kind


@pytest.mark.parametrize("overload_kw", [9, 18, 30])
def test_a_trip_is_named_though_only_a_limit_asks_for_a_little(overload_kw):
    site = station(400.0 + overload_kw)
    site.plant.fault = Fault("tripped")
    for slot in (1, 2):
        site.half_hour(slot, BoundedSetpoint(60.0, limit_kw=400))
    assert site.tracker.verdict.finding == "tripped"


def test_a_command_that_is_replaced_early_may_spend_all_the_charge_in_its_own_time():
    tracker = BatteryTracker.start(BatteryConfig("a", capacity_kwh=100, power_kw=40, round_trip_efficiency=1))
    with_12_kwh, empty = (Battery.at(tracker.settings, soc) for soc in (0.22, 0.1))
    tracker.log.add(IssuedCommand(0, STEP_S, BoundedSetpoint(-40.0), with_12_kwh))
    tracker.log.add(IssuedCommand(1200, STEP_S, BoundedSetpoint(0.0), empty))
    assert tracker.mean_kw(0, STEP_S) == pytest.approx(-12 / 0.5)


def test_a_loop_spends_the_charge_first_so_a_report_between_boundaries_sees_it_all():
    tracker = BatteryTracker.start(BatteryConfig("a", capacity_kwh=100, power_kw=40, round_trip_efficiency=1))
    tracker.observe(0, {"a": 250}, np.nan, None)
    tracker.log.add(IssuedCommand(0, STEP_S, BoundedSetpoint(0.0, 0, 0), Battery.at(tracker.settings, 0.12)))
    assert (tracker.mean_kw(0, 360), tracker.mean_kw(360, STEP_S)) == pytest.approx((-2 / 0.1, 0))


@pytest.mark.parametrize("known_by", ["measured_kw", "expected_kw"])
def test_a_shared_bound_is_followed_at_each_half_hours_own_loads(known_by):
    settings = BatteryConfig("a", capacity_kwh=100, power_kw=40, round_trip_efficiency=1)
    tracker = BatteryTracker.start(settings, seen=("a", "tx"))
    tracker.take(BatteryReport(0, 0.5, 0.0), 0)
    quarter = Bound("tx", "rating", 200, None, 0.25, 0.25)
    at_the_forecast = BoundedSetpoint(0.0, limit_kw=100)
    tracker.log.add(IssuedCommand(0, STEP_S + 360, at_the_forecast, tracker.battery(0), bounds=(quarter,)))
    getattr(tracker.log, known_by).update({0: {"a": 120, "tx": 208}, 1: {"a": 150, "tx": 240}})
    assert (tracker.mean_kw(0, STEP_S), tracker.mean_kw(STEP_S, STEP_S + 360)) == pytest.approx((-2, -10))
    assert tracker.battery(2 * STEP_S).soc == pytest.approx(0.5 - (2 * 0.5 + 10 * 0.1) / 100)


def test_two_half_hours_in_which_a_loops_moves_may_have_cancelled_are_no_trip():
    site = station(np.tile(np.repeat([340.0, 420.0], STEP_S // 2), 24))
    site.tracker.probe = lambda *_: None
    for slot in (1, 2):
        site.half_hour(slot, BoundedSetpoint(20.0, limit_kw=400))
        assert site.tracker.verdict.finding is None


def test_a_finding_ends_with_the_first_report_that_follows_a_small_bounded_command():
    site, wanted = station(), BoundedSetpoint(9.0, 400, 0)
    for slot, site.plant.fault in enumerate([Fault("scaled", 0.3)] * 2, 1):
        site.half_hour(slot, CHARGE)
    assert site.tracker.verdict.finding == "scaled"
    site.plant.fault = None
    site.half_hour(3, wanted)
    assert site.tracker.verdict.finding is None


def test_a_battery_that_fills_against_its_setpoint_could_be_stuck_or_reversed_and_is_not_latched():
    reports = []
    for fault in (Fault("stuck", 0.9), Fault("reversed")):
        site = station()
        site.plant.soc, site.plant.fault = 0.89, fault
        for slot in (1, 2, 3):
            site.half_hour(slot, BoundedSetpoint(-40.0))
            reports.append(site.report)
        verdict = site.tracker.verdict
        assert (verdict.finding, verdict.is_available) == ("stuck_or_reversed", False)
        assert site.tracker.take_fault_to_hold() is None
    assert [each.battery_kw for each in reports[:3]] == pytest.approx(
        [each.battery_kw for each in reports[3:]]
    )


@pytest.mark.parametrize(("soc", "direction"), [(0.11, 1), (0.89, -1)])
def test_a_battery_that_has_run_backwards_to_an_end_is_not_driven_past_a_bound_and_can_recover(
    soc, direction
):
    site = station(direction * np.repeat([200.0] * 4 + [430.0] * 3 + [200.0] * 17, STEP_S))
    site.plant.soc, site.plant.fault = soc, Fault("reversed")
    for slot in (1, 2, 3):
        site.half_hour(slot, BoundedSetpoint(direction * 40.0))
    assert site.tracker.verdict.finding == "stuck_or_reversed"
    for slot in (4, 5, 6):
        site.half_hour(slot, BoundedSetpoint(0.0, 400, -400))
        assert site.report.battery_kw == pytest.approx(0, abs=0.1)
    site.plant.fault = None
    site.half_hour(7, BoundedSetpoint(direction * 40.0))
    assert site.tracker.verdict.finding is None


@pytest.mark.parametrize("next_kw", [370.0, 430.0])
def test_an_empty_battery_that_charges_when_a_limit_calls_for_discharge_is_latched(next_kw):
    site = station(np.repeat([340.0] * 4 + [430.0] + [next_kw] * 19, STEP_S))
    site.plant.soc, site.plant.fault = 0.1, Fault("reversed")
    for slot in (1, 2, 3):
        site.half_hour(slot, BoundedSetpoint(25.0, 400))
    assert site.tracker.verdict.finding == "tripped"
    for slot in (4, 5):
        site.half_hour(slot, BoundedSetpoint(0.0, 400))
    assert site.tracker.take_fault_to_hold().name == "battery_reversed"


def test_a_reversal_under_a_floor_is_named_by_the_forecast_while_the_meter_is_lost():
    site = station(400.0)
    site.plant.fault, observe = Fault("reversed"), site.tracker.observe
    site.tracker.observe = lambda slot, _loads_kw, *rest: observe(slot, {}, *rest)
    for slot in (1, 2):
        site.tracker.log.expected_kw[slot] = {"a": 380.0}
        site.half_hour(slot, BoundedSetpoint(0.0, 0.0, 0.0))
    assert site.tracker.verdict.finding == "reversed"


def test_one_half_hour_of_outage_raises_no_alarm():
    site = station()
    for slot, fault in enumerate([None, Fault("tripped"), None, Fault("weak", 0.1), None, None], 1):
        site.plant.fault = fault
        site.half_hour(slot, CHARGE)
        assert site.tracker.verdict.finding is None


@pytest.mark.parametrize("flat_steps", [1, 2, 5])
def test_a_battery_that_calibrates_itself_is_never_held_and_works_again_when_it_obeys(flat_steps):
    site = station()
    faults = [Fault("stuck", -0.4)] * flat_steps + [Fault("stuck", 0.7)] * 4 + [None] * 3
    for slot, site.plant.fault in enumerate(faults, 1):
        site.half_hour(slot, CHARGE)
        assert site.tracker.take_fault_to_hold() is None
    assert (site.tracker.verdict.finding, site.plant.power_kw) == (None, 24)


def test_a_loop_that_absorbs_broken_sunshine_is_not_blamed_for_its_mean():
    rng = np.random.default_rng(0)
    sunny = rng.random((24, 30)) < rng.uniform(0.1, 0.9, (24, 1))
    site = station(np.where(sunny, -200.0, 150.0).repeat(60))
    for slot in range(24):
        site.half_hour(slot, BoundedSetpoint(-20.0, 400, -100))
        assert site.tracker.verdict.condition is None
