"""Between boundaries, on the wall clock: late sources, odd reports, pauses, prices and live overloads."""

from functools import cache

import pytest

from feedercast.conditions import Condition
from feedercast.events import (
    BatteryReport,
    DriverFaults,
    Holds,
    LivePower,
    Manual,
    ManualSetpoint,
    Prices,
    Tick,
)
from feedercast.outputs import Alarm, Command, HalfHour, Intraday
from feedercast.site import Site
from feedercast.site.schedule import BURST, SUSTAINED_GAP_S
from tests.site.support import BATTERY, TODAY, Rig, config, load_kw, names, only

SETPOINT = BATTERY | {"control": "setpoint"}
RATED = [{"id": "a", "rating_kw": 330}]


@cache
def learned():
    return Rig(config(clock="wall", battery=SETPOINT)).site.save()


def running(nodes=("a",), soc=0.5, **battery):
    """Just after midnight's command. The models are learned once, and carried over as an edit would."""
    rig = Rig(settings := config(nodes, clock="wall", battery=SETPOINT | battery), [])
    rig.site = Site.restore(learned()).reconfigured(settings)
    rig.send(BatteryReport(TODAY * 1800, soc, 0.0))
    rig.tick(TODAY, 1)
    return rig


def report(at, seconds=0, soc=0.5, kw=0.0):
    return BatteryReport(at * 1800 + seconds, soc, kw)


def obedient_report(rig, at, seconds=0):
    tracker, time_s = rig.site._controller.batteries["battery"].tracker, at * 1800 + seconds
    return report(at, seconds, tracker.battery(time_s).soc, tracker.mean_kw(time_s - 1800, time_s))


@pytest.mark.parametrize("delay_s", [120, 1200])
def test_late_sources_are_not_waited_for_and_stop_no_charging(delay_s):
    rig, commands = running(soc=0.1), []
    for at in range(TODAY + 1, TODAY + 7):
        at_boundary = rig.tick(at, 0)
        assert bool(only(Command, at_boundary)) == (at > TODAY + 1)  # the first time, it waits out the grace
        late = (
            rig.tick(at, 60) + rig.tick(at, delay_s) + rig.send(obedient_report(rig, at)) + rig.read(at - 1)
        )
        assert only(Intraday, late)[-1].issued == at
        commands += only(Command, at_boundary + late)
    assert {command.mode for command in commands[-4:]} == {"normal"}
    assert min(command.battery_kw for command in commands[-4:]) > 0
    assert [each.issued_s for each in commands] == sorted({each.issued_s for each in commands})


def test_a_meter_too_late_to_use_raises_one_alarm():
    rig, outputs = running(), []
    for at in range(TODAY + 1, TODAY + 12):
        outputs += rig.tick(at, 1) + rig.send(obedient_report(rig, at)) + rig.tick(at, 600)
        outputs += rig.read(at - 4) if at - 4 >= TODAY else []
    (alarm,) = [each for each in only(Alarm, outputs) if each.condition.name == "load_stale"]
    assert alarm.raised
    assert "over an hour late" in rig.site.status.reason


def test_an_overdue_report_is_noticed_within_the_half_hour_and_its_arrival_mends_it():
    rig = running()
    rig.tick(TODAY + 1, 1)
    rig.read(TODAY)
    rig.tick(TODAY + 1, 60)
    rig.tick(TODAY + 1, rig.site.next_tick_s() % 1800)
    assert "battery_stale" in names(rig.site.status)
    (command,) = only(Command, rig.tick(TODAY + 1, 400) + rig.send(report(TODAY + 1)))
    assert (command.mode, command.delay_s) == ("normal", 400)


@pytest.mark.parametrize("obeys", [True, False])
def test_reports_between_boundaries_are_compared_with_the_commands(obeys):
    rig = running(soc=0.1, capacity_kwh=400, reserve_soc=0.9)
    for at in range(TODAY, TODAY + 6):
        rig.tick(at, 420)
        rig.send(obedient_report(rig, at, 420) if obeys else report(at, 420, soc=0.1))
        rig.tick(at + 1, 1)
        rig.read(at)
        rig.tick(at + 1, 60)
    assert ("battery_not_following" in names(rig.site.status)) != obeys


def test_a_metered_batterys_power_is_interpolated_between_its_reports():
    rig = running(metered=True)
    rig.tick(TODAY, 600)
    rig.send(report(TODAY, 600, kw=6))
    rig.tick(TODAY + 1, 600)
    rig.read(TODAY, 200)
    assert only(HalfHour, rig.send(report(TODAY + 1, 600, kw=12))) == [HalfHour("a", TODAY, 190)]


def test_a_battery_that_does_the_opposite_idles_until_a_resume():
    rig = running(reserve_soc=0.9)
    rig.tick(TODAY + 1, 1)
    (probe,) = only(Command, rig.read(TODAY) + rig.send(report(TODAY + 1, soc=0.3, kw=-40)))
    assert probe.battery_kw == 8
    rig.tick(TODAY + 2, 1)
    outputs = rig.read(TODAY + 1) + rig.send(report(TODAY + 2, soc=0.26, kw=-8))
    assert [each.name for each in only(Condition, outputs)] == ["battery_reversed"]
    (stop,) = only(Command, outputs)
    assert (stop.mode, stop.battery_kw, "battery_reversed" in names(rig.site.status)) == ("safe", 0, True)
    rig.tick(TODAY + 3, 1)
    assert only(Command, rig.read(TODAY + 2) + rig.send(report(TODAY + 3, soc=0.26)))[0].mode == "safe"
    rig.tick(TODAY + 3, 100)
    assert only(Command, rig.send(Holds()))[0].battery_kw > 0


def test_a_new_price_for_the_running_half_hour_is_acted_on():
    rig = running(objective="cost", tariff={"import_per_kwh": 0.2})
    rig.tick(TODAY, 600)
    assert rig.send(Prices((TODAY + 5,), (0.21,))) == []
    (command,) = only(Command, rig.send(Prices((TODAY,), (9.0,))))
    assert (command.battery_kw, command.delay_s) == (pytest.approx(-40), 600)


def test_a_flapping_input_moves_the_battery_only_so_often():
    rig, outputs = running(objective="cost", tariff={"import_per_kwh": 0.2}), []
    for second in range(10, 610):
        outputs += rig.tick(TODAY, second) + rig.send(Prices((TODAY,), (9.0 if second % 7 < 3 else -9.0,)))
    assert 2 < len(only(Command, outputs)) <= BURST + 600 / SUSTAINED_GAP_S


def test_a_start_sends_the_command_again_and_later():
    rig = running()
    before = rig.site.commands["battery"]
    (after,) = only(Command, rig.send(Tick(TODAY * 1800 + 5, asks_for_command=True)))
    assert after.issued_s > before.issued_s
    assert after.battery_kw == pytest.approx(before.battery_kw, abs=2)


def test_a_live_overload_raises_one_alarm_within_a_minute_and_is_met():
    rig, outputs = running(RATED), []

    def play(seconds, kw):
        events = (LivePower(TODAY * 1800 + second, {"a": kw}) for second in seconds)
        return [each for event in events for each in rig.tick(0, event.time_s) + rig.send(event)]

    assert rig.site.ignores(LivePower(TODAY * 1800, {"a": load_kw(TODAY)}))
    assert play([100], 500) + play([110], 200) == []  # a motor starts
    outputs = play(range(120, 160, 10), 355)
    assert [(each.condition.name, each.raised) for each in only(Alarm, outputs)] == [("overload", True)]
    assert only(Command, outputs)[-1].battery_kw == pytest.approx(-25)
    outputs = play(range(160, 700, 10), 355) + play(range(700, 1100, 10), 200)
    assert [(each.condition.name, each.raised) for each in only(Alarm, outputs)] == []
    assert "overload" not in names(rig.site.status)
    assert rig.site.commands["battery"].battery_kw > -20
    assert ("overload", False) in [
        (each.condition.name, each.raised) for each in only(Alarm, rig.tick(TODAY + 5, 99))
    ]


def test_an_unmetered_battery_relieves_an_overload_only_by_the_power_that_its_inverter_reports():
    def alarms(battery_kw):
        rig = running(RATED)
        rig.send(LivePower(TODAY * 1800 + 100, {"a": 355}, battery_kw))
        rig.send(LivePower(TODAY * 1800 + 120, {"a": 355}, battery_kw))
        return "overload" in names(rig.site.status)

    assert (alarms({"battery": -30}), alarms({"battery": 0})) == (False, True)


def test_charging_that_caused_a_live_overload_does_not_come_back_to_it():
    rig, over = running(RATED, soc=0.1), []
    for second in range(100, 1000, 10):
        rig.tick(TODAY, second)
        rig.send(LivePower(TODAY * 1800 + second, {"a": 329}))
        over.append(329 + rig.site.commands["battery"].battery_kw > 331)
    assert over[0]
    assert not any(over[4:])


def test_commands_made_while_the_battery_was_silent_are_not_held_against_it():
    rig = running([{"id": "a", "rating_kw": 150}], soc=0.9, capacity_kwh=400)
    for at in range(TODAY + 1, TODAY + 7):
        rig.tick(at, 200)
    rig.send(*(report(at, soc=0.9) for at in range(TODAY + 2, TODAY + 7)))
    rig.tick(TODAY + 6, 300)
    assert not names(rig.site.status) & {"battery_stale", "battery_not_following"}


@pytest.mark.parametrize("control", ["setpoint", "grid_limit"])
def test_a_battery_drained_below_its_band_is_topped_up(control):
    command = running(soc=0.08, objective="self_consumption", control=control).site.commands["battery"]
    assert (command.battery_kw, command.grid_limit_kw) == (pytest.approx(4 / 0.88**0.5), None)


def test_a_fault_of_another_device_hides_no_overload_that_charging_causes():
    rig = running(RATED, soc=0.1)
    rig.send(DriverFaults((Condition("modbus_fault", "The oil sensor does not answer."),)))
    for second in range(100, 400, 10):
        rig.tick(TODAY, second)
        rig.send(LivePower(TODAY * 1800 + second, {"a": 329}))
    assert "overload" in names(rig.site.status)
    assert rig.site.commands["battery"].battery_kw < 2


@pytest.mark.parametrize("own_kw", [{"a": 200}, {}, {"a": -5}], ids=["import", "unseen", "export"])
def test_a_faulty_batterys_discharge_hides_no_overload_upstream(own_kw):
    battery = SETPOINT | {"upstream": ["up"], "metered": False}
    rig = Rig(config(["a", {"id": "up", "rating_kw": 330}], clock="wall", battery=battery))
    rig.send(BatteryReport(TODAY * 1800, 0.8, 0.0))
    rig.tick(TODAY, 1)
    rig.send(Manual((ManualSetpoint("battery", -30, TODAY * 1800 + 1500),)))
    rig.tick(TODAY, 70)
    assert rig.site.commands["battery"].battery_kw < -20
    rig.send(DriverFaults((Condition("battery_not_following", "It gives nothing."),)))
    for second in range(100, 400, 10):
        rig.tick(TODAY, second)
        rig.send(LivePower(TODAY * 1800 + second, {"up": 340} | own_kw))
    assert "overload" in names(rig.site.status)
