"""Each maker's example, against a simulated device with that maker's quirks."""

import time

import pytest

from feedercast.config import Config
from feedercast.config.section import convert
from feedercast.credentials import Credentials
from feedercast.gateway.devices import running_devices
from feedercast.transports.modbus.setpoints import HOLD_S, SETTING_WRITES_AN_HOUR
from tests.broker import HOST, free_port, wait_for
from tests.devices.support import example, holding
from tests.modbus import makers
from tests.modbus.makers import OWN_CONTROL_W
from tests.modbus.support import config_of, drivers_of, outcome, simulate, sink_of
from tests.modbus.wire import on_tcp

pytestmark = pytest.mark.usefixtures("brisk")

# With what the battery does once the setpoints have stopped, and what `check --live` says of that.
MAKERS = {
    "fronius-gen24": (makers.Fronius, OWN_CONTROL_W, "return it to its own control within 30 s"),
    "sma-sunny-island": (makers.Sma, OWN_CONTROL_W, "own_watchdog declares"),
    "solaredge-storedge": (makers.SolarEdge, 0, "stop the battery within 60 s"),
    "huawei-luna2000": (lambda: makers.Huawei(0.12, 0.005), OWN_CONTROL_W, "own control within 60 s"),
    "sungrow-sh": (makers.Sungrow, OWN_CONTROL_W, "return it to its own control within 30 s"),
}
each_maker = pytest.mark.parametrize("name", MAKERS)


def example_at(name, where, meter=None):
    table = example(name)
    table["battery"]["shadow"] = False
    table["meters"][0]["sunspec"] = meter or {"host": HOST, "port": free_port()}
    for each in table["inverter"].values():
        each["modbus"] |= where
    return convert(table, Config, name)


def connected(stack, name):
    device = MAKERS[name][0]()
    return device, example_at(name, stack.enter_context(on_tcp(device, most_clients=device.most_clients)))


def send(sink, battery_kw):
    """In this thread, and again for as long as the device is silent, as the line's would."""
    sink.write(battery_kw)
    wait_for(lambda: sink.send() or not sink.silence, timeout_s=20)
    assert sink.refusal is None


def near(power_w):
    return pytest.approx(power_w, abs=2)


@each_maker
def test_the_battery_goes_only_from_each_setpoint_to_the_next_and_settings_are_written_once(
    stack, skip_ahead, name
):
    device, config = connected(stack, name)
    sink, was_w = sink_of(config), 0
    send(sink, 0)
    assert set(device.ran_w) <= {OWN_CONTROL_W, 0}  # never the stale setpoint
    for battery_kw in (4, -1.5, -4, 0.5, 0):
        skip_ahead(9)
        device.ran_w.clear()
        send(sink, battery_kw)
        low_w, high_w = min(was_w, 0, 1000 * battery_kw), max(was_w, 0, 1000 * battery_kw)
        assert device.power_w() == near(1000 * battery_kw)
        assert all(low_w - 2 <= each <= high_w + 2 for each in device.ran_w)
        was_w = 1000 * battery_kw
    assert device.flash_writes == dict.fromkeys(device.stored, 1)


@each_maker
def test_the_setpoint_ends_when_the_writes_do_as_check_live_says(stack, skip_ahead, name):
    device, config = connected(stack, name)
    drivers, (_, afterwards_w, said) = drivers_of(config), MAKERS[name]
    assert said in wait_for(lambda: drivers.inspect().summary, timeout_s=20)[0]
    assert device.writes == []
    send(sink := sink_of(config, drivers), -3)
    skip_ahead(61)
    assert device.power_w() == afterwards_w
    send(sink, 2)
    assert device.power_w() == near(2000)


@each_maker
def test_the_gateway_reads_and_drives_it_and_leaves_it_at_zero(stack, name):
    device = MAKERS[name][0]()
    where = stack.enter_context(on_tcp(device, most_clients=device.most_clients))
    simulate(stack, config_of({"sunspec": (meter := {"host": HOST, "port": free_port()})}))
    config, values = example_at(name, where, meter), {}
    full_kw = config.battery.power_kw

    def shows_a_full_discharge():
        for poll in feed.take():
            values.update(outcome(poll)[0])
        return values.get(config.inverter.power) == pytest.approx(-full_kw, rel=0.01)

    with pytest.MonkeyPatch.context() as patch:
        true_time, started_s = time.time, time.time()
        patch.setattr(time, "time", lambda: started_s + 4 * (true_time() - started_s))
        with running_devices(config, Credentials(), holding(config, 100), lambda: None) as feed:
            wait_for(shows_a_full_discharge, timeout_s=40)
        assert (values[config.inverter.soc], device.power_w()) == (pytest.approx(0.64), 0)


@each_maker
def test_it_can_be_rehearsed_with_simulate(stack, skip_ahead, name):
    site = simulate(stack, config := example_at(name, {"host": HOST, "port": free_port()}))
    sink = sink_of(config)
    for battery_kw in (3, -2):
        send(sink, battery_kw)
        assert site.batteries["battery"].inverter.setpoint_kw == pytest.approx(battery_kw, abs=0.002)
    skip_ahead(61)
    site.advance()
    assert (
        site.batteries["battery"].inverter.setpoint_kw,
        site.batteries["battery"].inverter.has_reverted,
    ) == (0, True)


def test_rates_follow_the_base_that_the_device_has_now(stack):
    device, config = connected(stack, "fronius-gen24")
    send(sink := sink_of(config), 4)
    device.words[device.base] = 5120
    for battery_kw, expected_w in [(4, 4000), (-9, -5120)]:
        send(sink, battery_kw)
        assert device.power_w() == near(expected_w)
    device.words[device.base] = 0
    sink.send()
    assert "0 W in 124.WChaMax" in sink.refusal


def test_a_setting_that_something_keeps_changing_back_does_not_wear_out_the_flash(stack, skip_ahead):
    device, config = connected(stack, "solaredge-storedge")
    sink = sink_of(config)
    for _ in range(20):
        device.words[0xE004] = 1
        sink.write(3)
        sink.send()
    assert device.flash_writes[0xE004] == SETTING_WRITES_AN_HOUR
    assert "keeps changing holding register 57348 back" in sink.refusal
    sink.write(2)
    assert [sink.is_due(time.time() + wait_s) for wait_s in (1, HOLD_S)] == [False, True]
    skip_ahead(3600)
    send(sink, 3)
    assert device.power_w() == 3000


@pytest.mark.parametrize("restarts_on_setpoint", [True, False])
def test_a_sunspec_device_with_only_a_percentage_gets_that_and_few_timers(
    stack, skip_ahead, restarts_on_setpoint
):
    device = makers.PercentInverter(restarts_on_setpoint)
    sink = sink_of(config_of(inverter={"sunspec": stack.enter_context(on_tcp(device))}))
    for second in range(61):
        send(sink, (battery_kw := second % 7 - 3.5))
        skip_ahead(1)
        assert device.power_w() == near(1000 * battery_kw)
    timer_writes = device.flash_writes.pop(device.timer)
    assert timer_writes == 1 if restarts_on_setpoint else 6 <= timer_writes <= 8
    assert set(device.flash_writes.values()) == {1}
    skip_ahead(30)
    assert device.power_w() == 0


def test_a_write_only_device_that_refuses_zero_is_not_switched_to_its_stale_setpoint(stack):
    device, config = connected(stack, "sma-sunny-island")
    device.quirk = lambda request: 3 if request.addresses.start == 40_149 else None
    sink = sink_of(config)
    sink.write(2)
    sink.send()
    assert ("exception 3" in sink.refusal, device.writes) == (True, [])


def test_an_unsigned_float_is_never_written_as_minus_zero(stack):
    device, config = connected(stack, "solaredge-storedge")
    send(sink_of(config), 0)
    assert {word for address, words in device.writes if address >= 0xE00E for word in words} == {0}
