"""The inverter's loop, with devices that lie and with honest ones that are awkward."""

from operator import neg

import numpy as np
import pytest

from tests.devices.plant import LIMIT_KW, Plant, command, noisy, spiky

PLAIN = {"control": "setpoint", "metered": False}


def assert_recovers(plant, within_s=45):
    """One alarm came, with one text, and it goes when the fault does."""
    plant.lies = {}
    grid_kw = plant.run(noisy(320, within_s), command())
    assert [bool(faults) for faults in plant.changes] == [False, True, False]
    assert grid_kw[-5:].mean() == pytest.approx(LIMIT_KW, abs=3)


@pytest.mark.parametrize(
    ("topic", "words"), [("m", "A meter"), ("kw", "inverter's power"), ("soc", "state of charge")]
)
def test_a_silent_signal_that_holds_the_inverter_at_zero_is_a_fault(topic, words):
    plant = Plant()
    plant.run(noisy(200, 20), command())
    plant.lies[topic] = lambda _: None
    plant.run(noisy(200, 20), command())
    assert (plant.battery_kw[-1], plant.faults.startswith("signal_fault")) == (0, True)
    assert words in plant.faults
    assert_recovers(plant)


def test_a_signal_that_comes_and_goes_raises_one_alarm():
    plant = Plant()
    plant.lies["m"] = lambda kw: kw if plant.time_s % 12 == 0 else None
    plant.run(noisy(200, 300), command())
    assert_recovers(plant)


def test_silence_is_no_fault_without_a_command():
    plant = Plant(lies={"m": lambda _: None})
    plant.run(noisy(200, 60), None)
    assert plant.changes == [()]


def test_a_frozen_meter_is_a_fault():
    plant = Plant(lies={"m": lambda _: 250})
    plant.run(noisy(200, 320), command())
    assert "frozen" in plant.faults
    assert_recovers(plant)


@pytest.mark.parametrize("load_kw", [290, 350])
def test_a_frozen_inverter_power_stops_the_loop(load_kw):
    plant = Plant()
    plant.run(noisy(280, 30), command())
    plant.lies["kw"] = lambda _: 20.0
    plant.run(noisy(load_kw, 200), command())
    assert not any(plant.battery_kw[-125:])
    assert "power is frozen" in plant.faults
    assert_recovers(plant)


def test_inverter_power_that_freezes_at_zero_is_found_by_the_charge():
    plant = Plant(lies={"kw": lambda _: 0.0})
    plant.run(noisy(200, 1300), command())
    assert "does not match the energy" in plant.faults


def test_a_frozen_state_of_charge_stops_the_battery():
    plant = Plant()
    plant.run(noisy(340, 30), command())
    plant.lies["soc"] = lambda _: 49.0
    plant.run(noisy(340, 700), command())
    assert "charge is frozen" in plant.faults
    assert plant.soc > 0.43
    plant.lies["soc"] = lambda _: None  # while its link is mended
    plant.run(noisy(340, 8), command())
    assert_recovers(plant)


def test_a_state_of_charge_that_leaps_is_not_believed_at_once():
    plant = Plant()
    plant.run(noisy(200, 30), command())
    plant.lies["soc"] = lambda soc: soc - 45
    plant.run(noisy(200, 30), command())
    assert (plant.battery_kw[-1], "does not match" in plant.faults) == (0, True)


@pytest.mark.parametrize("lagging", ["meter_lag_s", "report_lag_s"])
@pytest.mark.parametrize(("interval_s", "lag_s"), [(1, 4), (1, 10), (1, 30), (1, 60), (5, 25), (10, 60)])
def test_the_loop_damps_itself_when_a_signal_lags(lagging, interval_s, lag_s):
    plant = Plant(interval_s=interval_s, soc=0.3, response_s=max(15, lag_s), **{lagging: lag_s})
    grid_kw = plant.run(noisy(285, 120 + 8 * lag_s, 2), command())
    assert np.ptp(plant.battery_kw[-60:]) < 6
    margin_kw = 4 if lagging == "meter_lag_s" and lag_s > 15 else 0
    assert grid_kw[-60:].mean() == pytest.approx(LIMIT_KW - margin_kw, abs=3)
    assert len(plant.changes) <= 2
    if lagging == "meter_lag_s":
        assert ("out of step" in plant.faults) == (lag_s > 15)


def test_the_lag_is_forgotten_when_the_signals_are_in_step_again():
    plant = Plant(meter_lag_s=30)
    plant.run(noisy(285, 300), command())
    plant.meter_lag_s = 0
    plant.run(noisy(285, 100), command(-20))
    assert_recovers(plant)


@pytest.mark.parametrize("metered", [True, False])
def test_a_meter_whose_sign_turns_stops_the_loop_at_once(metered):
    plant = Plant(metered=metered)
    plant.run(spiky(280, 60), command())
    plant.lies["m"] = neg
    plant.run(spiky(320, 600), command())
    assert max(plant.battery_kw[-599:]) == 0
    assert any(plant.battery_kw[-599:]) == metered  # a step of discharge tests a meter that sees it
    assert "import as export" in plant.faults
    assert_recovers(plant)


@pytest.mark.parametrize("late", ["meter_lag_s", "report_lag_s"])
def test_a_doubted_meter_that_is_out_of_step_does_not_make_the_loop_swing_past_the_limit(late):
    plant = Plant(interval_s=10, **{late: 9})
    plant.run(noisy(288, 200, 0.2), command())
    plant.lies["m"] = neg
    assert plant.run(noisy(288, 900, 0.2), command()).max() < 302
    assert "import as export" in plant.faults


@pytest.mark.parametrize("lag_s", [0, 10])
def test_the_batterys_own_steps_reveal_a_meter_that_was_always_turned(lag_s):
    plant = Plant(lies={"m": neg}, meter_lag_s=lag_s)
    plant.run(noisy(320, 900, 3), command())
    assert sum(kw > 0 for kw in plant.battery_kw) <= 8 + lag_s
    assert "import as export" in plant.faults
    assert_recovers(plant, within_s=45 + 25 * lag_s)


@pytest.mark.parametrize(("settings", "order"), [({}, command(0)), (PLAIN, command(-30, None))])
def test_an_inverter_that_does_the_opposite_is_stopped_until_the_command_is_withdrawn(settings, order):
    plant = Plant(responds=lambda kw, _: -kw, **settings)
    plant.run(spiky(320, 200), order)
    assert plant.faults.startswith("battery_reversed")
    assert not any(plant.battery_kw[-170:])
    plant.responds = lambda kw, _: kw
    plant.run(noisy(330, 5), None)
    assert plant.run(noisy(330, 60), order)[-1] == pytest.approx(LIMIT_KW, abs=4)
    assert len(plant.changes) == 3


def test_an_inverter_that_turns_as_its_setpoint_does_is_found():
    plant = Plant(**PLAIN)
    plant.run(noisy(200, 60), command(20, None))
    plant.responds = lambda kw, _: -kw
    plant.run(noisy(200, 120), command(-30, None))
    assert "battery_reversed" in plant.faults


def test_the_charge_reveals_an_inverter_whose_setpoint_and_power_are_both_turned():
    plant = Plant(responds=lambda kw, _: -kw, lies={"kw": neg}, **PLAIN)
    plant.run(noisy(200, 900), command(-40, None))
    assert plant.faults.startswith("battery_reversed")


HONEST = {
    "prompt": {},
    "slow samples": {"interval_s": 10},
    "delayed": {"delay_s": 60, "response_s": 60},
    "ramping": {"ramp_kw": 4 / 60, "delay_s": 5},
    "tapering": {"responds": lambda kw, soc: min(kw, max(0, 400 * (0.86 - soc))), "soc": 0.8},
    "full early": {"responds": lambda kw, soc: kw * (soc < 0.82 or kw < 0), "soc": 0.8},
    "coarse charge": {"lies": {"soc": lambda soc: round(soc, -1)}},
    "aged, with a standby draw": {"capacity_kwh": 70, "lies": {"kw": lambda kw: kw + 0.4}},
}


@pytest.mark.parametrize(
    ("kind", "mean_kw"), [*((kind, 260) for kind in HONEST), ("prompt", -60), ("delayed", -60)]
)
def test_honest_equipment_raises_no_fault(kind, mean_kw):
    plant = Plant(**HONEST[kind])
    orders = [command(40, None), command(-40, None), command(40), command(0, floor_kw=-50), command(-20)]
    for seed, order in enumerate(orders):
        plant.run(spiky(mean_kw, 300, seed), order)
    assert plant.changes == [()]


@pytest.mark.parametrize("jump_s", [365 * 86_400, -365 * 86_400])
def test_a_step_of_the_clock_raises_no_fault(jump_s):
    plant = Plant()
    for step_s in (0, jump_s, -jump_s):
        plant.time_s += step_s
        grid_kw = plant.run(noisy(320, 30), command())
    assert plant.changes == [()]
    assert grid_kw[-1] == pytest.approx(LIMIT_KW, abs=4)


@pytest.mark.parametrize(("interval_s", "lag_s", "response_s"), [(1, 0, 7), (5, 0, 35), (1, 4, 17)])
def test_the_loop_responds_in_the_time_that_the_docs_state(interval_s, lag_s, response_s):
    plant = Plant(interval_s=interval_s, meter_lag_s=lag_s)
    plant.run(noisy(285, 121, 0.1), command())
    grid_kw = plant.run(noisy(325, 60, 0.1), command())
    np.testing.assert_allclose(grid_kw[response_s:], LIMIT_KW, atol=0.05 * 40 + 0.3)
