"""The monitor in the real loop, against the simulated plant."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.equipment.fast import Equipment, Station, command
from feedercast_sim.simulation.plant import TYPICAL, Dynamics, Fault

LIMIT_KW = 300
EQUIPMENT = Equipment(dynamics=TYPICAL)
HOLD = command(0.0, LIMIT_KW)


class Run:
    def __init__(self, load_kw, soc=0.5, lowest_load_kw=None, **changes):
        self.station = Station(replace(EQUIPMENT, **changes), soc, seed=0)
        self.load_kw, self._lowest_load_kw, self.plant = (
            np.full(4000, float(load_kw)),
            lowest_load_kw,
            self.station.plant,
        )
        self.findings = []

    @property
    def verdict(self):
        return self.station.regulator.verdict

    def run(self, seconds, order=HOLD):
        """Returns the true flow after each turn."""
        station, flows_kw = self.station, []
        for _ in range(seconds // station.equipment.interval_s):
            station.turn(self.load_kw, order, self._lowest_load_kw)
            flows_kw.append(self.load_kw[station.second - 1] + self.plant.power_kw)
            if self.verdict.finding and self.verdict.finding not in self.findings[-1:]:
                self.findings.append(self.verdict.finding)
        return np.array(flows_kw)


@pytest.mark.parametrize("works_first", [False, True])
@pytest.mark.parametrize(
    ("fault", "offered_kw", "must_stop"),
    [
        (Fault("tripped"), 0, False),
        (Fault("stuck", 0.5), 0, False),
        (Fault("stuck", -0.25), 0, False),
        (Fault("weak", 0.3), 18, False),
        (Fault("scaled", 0.1), 6, False),
        (Fault("scaled", 10), 0, True),
        (Fault("reversed"), 0, True),
    ],
)
def test_a_fault_in_an_overload_is_named_within_a_minute(fault, offered_kw, must_stop, works_first):
    run = Run(335)
    run.run(40 * works_first)
    run.plant.fault = fault
    run.run(60)
    assert run.findings == [fault.kind]
    assert (run.verdict.discharge_kw, run.verdict.must_stop) == (pytest.approx(offered_kw, abs=1), must_stop)


@pytest.mark.parametrize(
    "fault", [Fault("tripped"), Fault("weak", 0.3), Fault("stuck", 0.5), Fault("scaled", 0.1)]
)
def test_a_battery_that_recovers_holds_the_limit_again_at_once(fault):
    run = Run(335)
    run.plant.fault = fault
    run.run(120)
    run.plant.fault = None
    assert run.run(35)[-1] == pytest.approx(LIMIT_KW, abs=3)
    assert run.verdict.finding is None


def test_a_tripped_battery_with_nothing_to_do_is_asked_for_a_little_until_it_moves():
    run = Run(335)
    run.plant.fault = Fault("tripped")
    run.run(60)
    run.load_kw[:] = 200
    run.run(60)
    assert (run.verdict.finding, run.station.setpoint.battery_kw) == ("tripped", -12)
    run.plant.fault = None
    run.run(30)
    assert (run.verdict.finding, run.plant.power_kw) == (None, 0)


def test_a_battery_that_gives_too_much_is_tried_again_only_where_full_power_is_harmless():
    run = Run(20)
    run.plant.fault = Fault("scaled", 10)
    run.run(60, command(-15.0))
    assert run.verdict.must_stop
    assert run.run(700, command(0.0, LIMIT_KW, floor_kw=0.0)).min() == 20
    run.plant.fault = None
    run.run(60)
    assert run.verdict.finding is None


@pytest.mark.parametrize(("is_metered", "words"), [(False, "metered = true"), (True, "metered = false")])
def test_a_wrong_metered_is_named_and_the_limit_is_held_all_the_same(is_metered, words):
    run = Run(330, is_metered=is_metered)
    run.station.sees_battery = not is_metered
    run.run(60)
    assert words in run.verdict.reason
    np.testing.assert_allclose(run.run(200)[30:], LIMIT_KW, atol=2)


@pytest.mark.parametrize("is_metered", [True, False])
def test_a_real_step_into_export_is_held_at_its_limit(is_metered):
    run, order = Run(100, soc=0.3, lowest_load_kw=-120, is_metered=is_metered), command(0.0, LIMIT_KW, -60.0)
    run.run(30, order)
    run.load_kw[30:] = -105
    assert run.run(120, order)[20:].min() > -63
    assert not run.findings


def test_an_export_that_was_never_seen_is_tested_and_then_held():
    run, order = Run(100, soc=0.3, lowest_load_kw=20), command(0.0, LIMIT_KW, -60.0)
    run.run(30, order)
    run.load_kw[30:] = -105
    assert run.run(120, order)[35:].min() > -63
    assert not run.findings


def test_a_meter_that_misses_the_battery_and_leaps_to_a_new_export_stops_nothing():
    run, order = Run(100, soc=0.3, lowest_load_kw=20, is_metered=False), command(0.0, LIMIT_KW, -60.0)
    run.run(30, order)
    run.load_kw[30:] = -105
    assert run.run(30, order)[15:].min() > -63
    assert not run.findings
    assert run.run(60, order).min() > -63
    assert (run.findings, run.verdict.must_stop) == (["meter_turned"], False)


@pytest.mark.parametrize("is_metered", [True, False])
def test_a_meter_that_turns_in_the_evening_at_a_node_that_exported_at_noon_adds_no_overload(is_metered):
    run, order = Run(290, soc=0.3, lowest_load_kw=200, is_metered=is_metered), command(0.0, LIMIT_KW, -60.0)
    run.run(30, order)
    run.station.meter_sign = -1
    assert run.run(60, order).max() <= LIMIT_KW + 2
    assert run.findings == ["meter_turned"]


@pytest.mark.parametrize("interval_s", [5, 10])
@pytest.mark.parametrize(
    ("is_metered", "finding"), [(False, "meter_sees_battery"), (True, "meter_misses_battery")]
)
def test_a_wrong_metered_is_named_within_a_minute_on_slow_samples(interval_s, is_metered, finding):
    run = Run(200, is_metered=is_metered, interval_s=interval_s)
    run.station.sees_battery = not is_metered
    run.run(60)
    run.run(60 + interval_s, command(-30.0, LIMIT_KW))
    assert run.findings == [finding]


def test_a_doubt_of_the_sign_gives_up_no_limit_where_the_mirror_image_is_out_of_the_question():
    run, order = Run(330, lowest_load_kw=200), command(0.0, LIMIT_KW, floor_kw=0.0)
    run.run(60, order)
    meter = run.station.regulator._supervisor._monitor.meter
    meter.seems_turned, meter.turned_odds = True, 10
    assert run.run(20, order).max() < LIMIT_KW + 3


def test_a_meter_that_seems_turned_and_leaves_no_room_for_a_test_raises_the_alarm():
    run = Run(320, soc=0.02)
    run.station.meter_sign = -1
    assert run.run(120, command(40.0, LIMIT_KW))[25:].max() <= 320
    assert run.findings == ["meter_turned"]


def test_a_meter_that_was_turned_from_the_start_adds_nothing_to_an_overload():
    run = Run(320, lowest_load_kw=100)
    run.station.meter_sign = -1
    assert run.run(60, command(40.0, LIMIT_KW)).max() <= 320
    assert run.findings == ["meter_turned"]


def test_a_slow_inverter_is_never_stopped_and_its_dead_time_is_learned():
    run = Run(200, dynamics=Dynamics(dead_s=50))
    for battery_kw in (40, -40, 0, 30, -20):
        run.run(150, command(float(battery_kw)))
        assert (run.plant.power_kw, run.verdict.finding) == (battery_kw, None)
    assert run.findings == ["tripped"]


def test_a_taper_lowers_the_offer_and_raises_no_alarm():
    run = Run(100, soc=0.87, tapers=True)
    run.run(120, command(60.0))
    assert (run.findings, run.verdict.condition) == (["tapering"], None)
    assert run.verdict.charge_kw == pytest.approx(run.plant.power_kw, abs=5)
