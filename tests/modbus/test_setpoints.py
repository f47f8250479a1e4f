"""Writing setpoints: the read-back, the device's own timer, and the interlock."""

import time

import msgspec
import pytest
from pymodbus.constants import ExcCodes
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from feedercast.config.devices import SetpointConfig, SinkConfig
from feedercast.transports.modbus.config import ModbusConfig, ModbusTarget
from feedercast.transports.modbus.connection import Connection, NoAnswerError
from feedercast.transports.modbus.driver import Schedule
from feedercast.transports.modbus.setpoints import HOLD_S
from tests.broker import HOST, wait_for
from tests.gateway.cable import Cable
from tests.modbus.support import (
    HEARTBEAT,
    SETPOINT,
    TIMER,
    Tap,
    config_of,
    drivers_of,
    link,
    only_bank,
    plain_inverter,
    signal,
    simulate,
    sink_of,
)
from tests.modbus.test_polling import pysunspec2_device, serve
from tests.modbus.wire import WireDevice, on_tcp

WATCHDOGS = {"timer": {"address": TIMER}, "heartbeat": {"address": HEARTBEAT}}
CONTROLS = {"WSet_SF": 1, "WSetMod": 0, "WSetRvrt": 500, "WSetEnaRvrt": 0, "WSetRvrtTms": 0}


class Bench:
    """A simulated inverter, and a sink that reaches it through a cable."""

    def __init__(self, stack, inverter=lambda where: plain_inverter(where, **WATCHDOGS)):
        self.site = simulate(stack, config_of(inverter=inverter(where := link())))
        self.tap, self.is_paused = Tap(only_bank(self.site)), False
        self.cable = stack.enter_context(Cable(where["port"]))
        self.config = config_of(inverter=inverter(link(self.cable.port)))
        self.drivers = drivers_of(self.config)
        self.sink = sink_of(self.config, self.drivers, lambda: self.is_paused)

    @property
    def running_kw(self):
        self.site.advance()
        return self.site.batteries["battery"].inverter.setpoint_kw

    def send(self, battery_kw):
        """In this thread, as the line's would."""
        self.sink.write(battery_kw)
        self.sink.send()
        return self.running_kw

    def conditions(self):
        return [each.name for each in self.drivers.feed([]).conditions()]


@pytest.mark.parametrize(
    "inverter",
    [
        lambda where: {"sunspec": where},
        lambda where: plain_inverter(where, timer={"address": TIMER, "type": "uint32"}),
        lambda where: plain_inverter(where, heartbeat={"address": HEARTBEAT}),
    ],
    ids=["SunSpec", "timer", "heartbeat"],
)
def test_the_device_stops_the_battery_by_itself_once_the_writes_stop(stack, skip_ahead, inverter):
    bench = Bench(stack, inverter)
    for battery_kw in (12.5, -30, -30):
        assert bench.send(battery_kw) == pytest.approx(battery_kw)
        skip_ahead(15)
        assert bench.running_kw == pytest.approx(battery_kw)
    skip_ahead(16)
    assert bench.running_kw == 0


def test_phases_get_equal_shares_in_the_devices_own_unit_and_sign(stack):
    def inverter(where):
        phases = where | {"address": [37, 40, 41], "type": "int16"}
        return plain_inverter(where, modbus=phases, unit="kW", scale=0.1, sign=-1, own_watchdog=True)

    bench = Bench(stack, inverter)
    assert bench.send(-10) == pytest.approx(-9.9)
    assert bench.tap.writes[-3:] == [(37, [33]), (40, [33]), (41, [33])]


def test_pysunspec2_reads_back_an_armed_timer_and_a_negative_setpoint_for_a_charge(stack):
    tap = Tap(bank := pysunspec2_device(**CONTROLS))
    where = serve(stack, bank)
    sink = sink_of(config_of(inverter={"sunspec": where}))
    sink.write(12.345)
    sink.send()
    reader = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr=HOST, ipport=where["port"], timeout=30)
    reader.scan()
    model = reader.models[704][0]
    expected = {
        "WSet": -12_340,
        "WSetMod": 1,
        "WSetEna": 1,
        "WSetRvrt": 0,
        "WSetEnaRvrt": 1,
        "WSetRvrtTms": 30,
    }
    assert {name: model.points[name].cvalue for name in expected} == expected
    names = {model.model_addr + point.offset: name for name, point in model.points.items()}
    assert [names[address] for address, _ in tap.writes][:7] == [
        *("WSet", "WSetMod", "WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms", "WSetEna", "WSet")
    ]


@pytest.mark.parametrize(
    ("points", "is_safe", "expected"),
    [
        (CONTROLS, True, "704.WSetRvrtTms, should stop the battery within 30 s"),
        (CONTROLS | {"WSetRvrtTms": None}, False, "nothing would stop the battery"),
        (CONTROLS | {"WSetEnaRvrt": None}, False, "might run on"),
        ({}, False, "no scale factor for 704.WSet"),
    ],
)
def test_an_inspection_says_what_would_stop_the_battery_and_writes_nothing(stack, points, is_safe, expected):
    tap = Tap(bank := pysunspec2_device(**points))
    summary, warnings = drivers_of(config_of(inverter={"sunspec": serve(stack, bank)})).inspect()
    assert expected in (summary if is_safe else warnings)[0]
    assert (len(summary + warnings), tap.writes) == (1, [])


@pytest.mark.parametrize("missing", ["WSetRvrtTms", "WSetEnaRvrt"])
@pytest.mark.parametrize("own_watchdog", [False, True])
def test_a_sunspec_device_that_could_run_on_is_only_sent_zero_unless_it_has_its_own_watchdog(
    stack, missing, own_watchdog
):
    tap = Tap(bank := pysunspec2_device(**CONTROLS | {missing: None}))
    inverter = {"sunspec": serve(stack, bank), "setpoint": {"own_watchdog": own_watchdog}}
    sink = sink_of(config_of(inverter=inverter))
    sink.write(20)
    sink.send()
    assert any(any(values) for _, values in tap.writes) == own_watchdog
    assert sink.refusal is None if own_watchdog else "is not driven" in sink.refusal


@pytest.mark.parametrize(("kinds", "is_hybrid"), [((0, 1), True), ((1, 1), False)])
def test_a_device_that_lists_solar_beside_its_battery_is_never_written_by_model_704(stack, kinds, is_hybrid):
    bank = only_bank(simulate(stack, config_of(inverter={"sunspec": link()})))
    ports = [0xFFFF] * 18 + [word for kind in kinds for word in (kind, *[0xFFFF] * 24)]
    words = bank.words["holding"]
    words.update(enumerate([714, len(ports), *ports, 0xFFFF, 0], max(words) - 1))
    tap = Tap(bank)
    sink = sink_of(config_of(inverter={"sunspec": serve(stack, bank)}))
    sink.write(20)
    sink.send()
    assert (not tap.writes, "solar panels" in (sink.refusal or "")) == (is_hybrid, is_hybrid)


@pytest.mark.parametrize("battery_only", [False, True])
def test_nor_is_one_with_solar_trackers_unless_it_is_said_to_have_no_panels(stack, battery_only):
    bank = only_bank(simulate(stack, config_of(inverter={"sunspec": link()})))
    words = bank.words["holding"]
    words.update(enumerate([160, 28, *[0] * 28, 0xFFFF, 0], max(words) - 1))
    tap, setpoint = Tap(bank), {"battery_only": battery_only}
    sink = sink_of(config_of(inverter={"sunspec": serve(stack, bank), "setpoint": setpoint}))
    sink.write(20)
    sink.send()
    assert (bool(tap.writes), "solar panels" in (sink.refusal or "")) == (battery_only, not battery_only)


def test_a_timer_is_renewed_as_seldom_as_is_safe_however_often_the_setpoint_changes(stack, skip_ahead):
    bench = Bench(stack)
    for second in range(60):
        assert bench.send(1 + second % 2) == 1 + second % 2
        skip_ahead(1)
    assert sum(address == TIMER for address, _ in bench.tap.writes) == 6


@pytest.mark.parametrize("answer", [ExcCodes.ILLEGAL_VALUE, True], ids=["exception", "ignored"])
def test_a_refused_setpoint_is_followed_by_zero_and_bars_only_its_direction(stack, skip_ahead, answer):
    bench = Bench(stack)
    bench.tap.fault = lambda address, values: address == SETPOINT and values[0] == 0xFFFF and answer
    assert [bench.send(battery_kw) for battery_kw in (20, -20, -20, 10)] == [20, 0, 0, 10]
    assert bench.conditions() == ["setpoint_refused"]
    bench.tap.fault = lambda address, values: None
    skip_ahead(HOLD_S)
    assert (bench.send(-20), bench.conditions()) == (-20, [])


def test_a_setpoint_that_cannot_be_taken_back_is_not_kept_alive(stack, skip_ahead):
    bench = Bench(stack)
    assert bench.send(20) == 20
    bench.tap.fault = lambda address, values: address == SETPOINT and ExcCodes.DEVICE_FAILURE
    bench.tap.writes.clear()
    for _ in range(2):
        assert bench.send(5) == 20
        skip_ahead(16)
    assert {address for address, _ in bench.tap.writes} == {SETPOINT}
    assert (bench.running_kw, bench.conditions()) == (0, ["setpoint_refused"])


def test_a_timer_that_the_device_does_not_keep_bars_every_setpoint(stack):
    bench = Bench(stack)
    bench.tap.fault = lambda address, values: address == TIMER
    assert (bench.send(20), bench.conditions()) == (0, ["setpoint_refused"])
    assert all(values == [0, 0] for address, values in bench.tap.writes if address == SETPOINT)


def test_a_sunspec_device_that_restarts_is_armed_again_before_it_is_enabled(stack):
    bench = Bench(stack, lambda where: {"sunspec": where})
    words = only_bank(bench.site).words["holding"]
    as_new = dict(words)
    assert bench.send(20) == 20
    first_writes, bench.tap.writes = bench.tap.writes, []
    words.update(as_new)
    assert (bench.send(20), bench.conditions(), bench.tap.writes) == (20, [], first_writes)


def test_a_stop_waits_for_no_read(stack):
    bench = Bench(stack, lambda where: {"sunspec": where})
    assert bench.send(20) == 20
    reads_before_write = []
    bench.tap.reads.clear()
    bench.tap.fault = lambda address, values: reads_before_write.append((len(bench.tap.reads), values))
    assert (bench.send(0), reads_before_write[0]) == (0, (0, [0, 0]))


def test_a_device_that_lacks_function_16_is_written_with_6(stack):
    bench = Bench(stack)
    answers = iter([ExcCodes.ILLEGAL_FUNCTION])
    bench.tap.fault = lambda address, values: address == TIMER and next(answers, None)
    assert (bench.send(20), bench.conditions()) == (20, [])


def test_a_pause_that_comes_while_the_device_is_being_armed_lets_only_zero_through(stack):
    bench = Bench(stack)
    bench.tap.fault = lambda address, values: setattr(bench, "is_paused", True)
    assert bench.send(20) == 0
    assert all(values == [0, 0] for address, values in bench.tap.writes if address == SETPOINT)


def test_after_a_pause_no_other_phase_gets_its_share_and_no_timer_is_renewed(stack):
    def inverter(where):
        return plain_inverter(where, modbus=where | {"address": [37, 40, 41], "type": "int16"}, **WATCHDOGS)

    bench = Bench(stack, inverter)
    assert bench.send(3) == 3
    bench.tap.writes.clear()
    bench.tap.fault = lambda address, values: setattr(bench, "is_paused", True)
    bench.send(30)
    assert bench.sink.is_due(time.time())
    bench.sink.send()
    assert bench.tap.writes[:4] == [(37, [10_000]), (37, [0]), (40, [0]), (41, [0])]
    assert (bench.running_kw, bench.conditions()) == (0, [])


def test_a_setpoint_is_written_in_the_scale_that_the_device_has_now(stack):
    bench = Bench(stack, lambda where: {"sunspec": where})
    assert bench.send(20) == 20
    bench.site.batteries["battery"].inverter._setpoints[0].scale_factor.set(2)
    assert (bench.send(20), bench.conditions()) == (20, [])


def test_setpoints_that_never_let_up_leave_a_slow_inverter_time_to_be_polled(stack, skip_ahead):
    bench = Bench(stack)
    feed, polls_by_setpoint = bench.drivers.feed(bench.config.signals()), []

    def take_a_second(address, _values):
        if address == HEARTBEAT and len(polls_by_setpoint) < 6:
            polls_by_setpoint.append(len(feed.take()))
            bench.sink.write(len(polls_by_setpoint))
            skip_ahead(1)

    bench.tap.fault = take_a_second
    bench.sink.write(20)
    with bench.drivers:
        wait_for(lambda: len(polls_by_setpoint) == 6)
    assert polls_by_setpoint[2:] == [1] * 4  # the first two came with the arming


def test_an_inverter_that_ignores_its_polls_is_still_sent_zero(stack, skip_ahead, monkeypatch):
    bench, read = Bench(stack), Connection.read
    only_bank(bench.site).words["holding"][SETPOINT + 1] = 20_000  # from before a kill

    def ignoring_polls(connection, device_id, table, addresses, timeout_s):
        if addresses.start < SETPOINT:
            raise NoAnswerError("does not answer")
        return read(connection, device_id, table, addresses, timeout_s)

    monkeypatch.setattr(Connection, "read", ignoring_polls)
    with bench.drivers:
        wait_for(bench.drivers.silences)
        bench.sink.write(0)
        wait_for(lambda: skip_ahead(1) or bench.running_kw == 0)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_thread_that_dies_of_a_bug_leaves_the_battery_at_zero(stack, monkeypatch):
    bench = Bench(stack, lambda where: plain_inverter(where, own_watchdog=True))
    assert bench.send(20) == 20
    monkeypatch.setattr(Schedule, "poll", lambda _: 1 / 0)
    with bench.drivers:
        wait_for(lambda: bench.running_kw == 0)


@pytest.mark.usefixtures("brisk")
def test_after_a_pulled_cable_the_first_write_is_zero_and_none_is_old(stack, skip_ahead):
    bench = Bench(stack)
    with bench.drivers:
        bench.sink.write(20)
        wait_for(lambda: bench.running_kw == 20)
        bench.cable.unplug()
        bench.sink.write(30)
        wait_for(lambda: skip_ahead(1) or (bench.conditions() == ["modbus_fault"] and bench.sink.silence))
        bench.sink.write(-5)
        bench.tap.writes.clear()
        bench.cable.plugged = True
        wait_for(lambda: skip_ahead(1) or bench.running_kw == -5)
        setpoints = [values for address, values in bench.tap.writes if address == SETPOINT]
        assert setpoints == [[0, 0], [0xFFFF, 65_536 - 5000]]
        bench.sink.write(0)
    assert bench.running_kw == 0


def test_on_a_shared_line_a_stop_goes_ahead_of_a_slow_devices_reads(stack):
    where = link(shared=True, timeout_seconds=10)
    meter = signal(where | {"device_id": 2}, [0, 200, 400], "int16", "kW")
    site = simulate(stack, config := config_of(meter, inverter=plain_inverter(where, own_watchdog=True)))
    bank, drivers = site.banks[HOST, where["port"]][2], drivers_of(config)
    sink, read, seen_kw = sink_of(config, drivers), bank.read, []

    def read_during_a_stop(table, addresses):
        if site.batteries["battery"].inverter.setpoint_kw or seen_kw:
            seen_kw.append((addresses.start, site.batteries["battery"].inverter.setpoint_kw))
            sink.write(0)
        return read(table, addresses)

    bank.read = read_during_a_stop
    sink.write(20)
    with drivers:
        wait_for(lambda: len(seen_kw) >= 3)
    assert seen_kw[:3] == [(0, 20), (200, 0), (400, 0)]


def test_a_cap_shares_a_line_with_a_battery_and_falls_back_to_its_safe_value(stack):
    device = WireDevice()
    device.words = dict.fromkeys(range(200), 0)
    where = stack.enter_context(on_tcp(device))
    config = config_of(inverter=plain_inverter(where, **WATCHDOGS))
    drivers, battery, paused = drivers_of(config), config.sinks()["battery"], []
    cap_at = ModbusTarget(msgspec.convert(where | {"address": 150, "type": "uint16"}, ModbusConfig))
    mapping = SetpointConfig(target=cap_at, unit="kW", sign=1, own_watchdog=True)
    cap = drivers.setpoints(
        SinkConfig("panels", "", mapping, 90, safe_kw=25, is_cap=True), lambda: bool(paused)
    )
    drivers.setpoints(battery, lambda: False).write(-5)
    cap.write(70)
    with drivers:
        wait_for(lambda: (device.get(SETPOINT, "i"), device.words[150]) == (-5000, 70))
        paused.append(True)
        cap.write(80)
        wait_for(lambda: device.words[150] == 25)
    assert [words for address, words in device.writes if address == 150] == [[25], [70], [25], [25]]
    assert device.get(SETPOINT, "i") == 0
