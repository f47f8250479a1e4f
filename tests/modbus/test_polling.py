"""Reading simulated devices, pysunspec2's own test device, and a serial line made of pseudo-terminals."""

import asyncio
import os
import pty
import select
import struct
import threading
import time
import tty
from contextlib import contextmanager
from importlib.resources import files

import numpy as np
import pytest
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer
from sunspec2.file.client import FileClientDevice

from feedercast.config import Config, load_config
from feedercast.config.section import convert
from feedercast.devices.mapping import MappedInputs
from feedercast.events import Reading
from feedercast.transports.modbus.connection import Connection, NoAnswerError
from feedercast_sim.live.modbus_server import RegisterBank, as_device, serving
from tests.broker import HOST, wait_for
from tests.devices.support import EXAMPLES
from tests.gateway.cable import Cable
from tests.modbus.support import (
    LOAD_KW,
    Tap,
    config_of,
    drivers_of,
    link,
    next_poll,
    only_bank,
    outcome,
    signal,
    simulate,
)


def polling(stack, config):
    drivers = drivers_of(config)
    feed = drivers.feed(config.signals())
    stack.enter_context(drivers)
    return feed


def bank_of(holding=(), inputs=()):
    bank = RegisterBank()
    bank.words = {"holding": dict(holding), "input": dict(inputs)}
    return bank


def serve(stack, bank):
    where = link()
    stack.enter_context(serving({(HOST, where["port"]): {1: bank}}))
    return where


def test_a_top_oil_sensor_is_read_from_its_register(stack):
    sensor = signal(link(), 30, "int16", "F", node="a", scale=0.1)
    nodes = [{"id": "a", "rating_kw": LOAD_KW, "transformer": {}}]
    table = {"site": {"id": "elm", "timezone": "UTC"}, "nodes": nodes, "top_oil": [sensor]}
    config = convert(table, Config, "site.toml")
    simulate(stack, config)
    drivers = drivers_of(config)
    feed = drivers.feed(config.signals())
    with drivers:
        [poll, *_] = wait_for(feed.take)
    [event] = MappedInputs(config).read(poll)
    assert (event.node, event.top_oil_c) == ("a", pytest.approx(30 + 55, abs=0.1))  # at its rated load


def test_phases_are_summed_in_the_meters_own_units_from_one_read(stack):
    tap = Tap(bank := bank_of(inputs=enumerate([5000, 0, 7000, 0, 65_536 - 2000, 0xFFFF, 100, 0], 10)))
    where = serve(stack, bank) | {"register": "input", "word_order": "little"}
    phases = signal(where | {"minus": 16}, [10, 12, 14], "int32", "W", scale=10, sign=-1)
    values, _ = outcome(next_poll(polling(stack, config_of(phases))))
    assert list(values.values()) == [-99]
    assert set(tap.reads) == {range(10, 18)}


def test_a_register_that_the_device_lacks_costs_only_its_own_signal(stack, skip_ahead):
    where = serve(stack, bank_of({10: 7, 14: 9}))
    config = config_of(*(signal(where, address, "int16", "kW") for address in (10, 12, 14)))
    feed = polling(stack, config)
    values, refusal = outcome(next_poll(feed))
    assert list(values.values()) == [7, 9]
    assert "holding registers 12 to 12 with exception 2 (illegal address)" in refusal
    assert feed.conditions() == ()
    assert [each.name for each in wait_for(lambda: skip_ahead(1) or feed.conditions())] == ["modbus_fault"]


def test_one_missing_value_of_a_slow_meter_raises_no_alarm(stack, skip_ahead):
    slow = signal(serve(stack, bank_of({0: 0x7FFF})), 0, "int16", "kW", interval_seconds=1800)
    skip_ahead(-time.time() % 1800)
    feed = polling(stack, config_of(slow))
    assert "has no value" in outcome(next_poll(feed))[1]
    assert (feed.conditions(), skip_ahead(60), feed.conditions()) == ((), None, ())


def test_a_count_of_energy_becomes_readings(stack, skip_ahead):
    counts = signal(link(minus=4), 0, "uint64", "Wh", cumulative=True, interval_seconds=60)
    simulate(stack, config := config_of(counts), load_kw=-LOAD_KW)
    feed, inputs, readings = polling(stack, config), MappedInputs(config), []
    for _ in range(5):
        readings += [each for each in inputs.read(next_poll(feed)) if isinstance(each, Reading)]
        skip_ahead(120)
    energy_kws = sum(each.load_kw * each.duration_s for each in readings)
    assert energy_kws / sum(each.duration_s for each in readings) == pytest.approx(-LOAD_KW, rel=0.05)


@pytest.mark.usefixtures("brisk")
def test_a_pulled_cable_holds_up_no_other_device_and_is_alarmed_until_it_is_back(stack, skip_ahead):
    sound, far = serve(stack, bank_of({0: 1})), serve(stack, bank_of({0: 2}))
    cable = stack.enter_context(Cable(far["port"]))
    cable.is_silent = True
    silent = link(cable.port, timeout_seconds=10)
    config = config_of(signal(silent, 0, "int16", "kW"), signal(sound, 0, "int16", "kW"))
    feed = polling(stack, config)
    for _ in range(3):
        assert list(outcome(next_poll(feed))[0].values()) == [1]
        assert feed.conditions() == ()  # so its first request is still unanswered
        skip_ahead(10)

    cable.unplug()
    (fault,) = wait_for(lambda: skip_ahead(1) or feed.conditions())
    assert f"Modbus device 1 at {HOST}:{cable.port} " in fault.reason
    cable.plugged, cable.is_silent = True, False
    wait_for(lambda: skip_ahead(1) or not feed.conditions())
    wait_for(lambda: any(2 in outcome(poll)[0].values() for poll in feed.take()))


@pytest.mark.usefixtures("brisk")
def test_an_address_that_is_never_answered_is_alarmed_and_keeps_out_no_other(stack, skip_ahead, monkeypatch):
    def ignoring_500(connection, device_id, table, addresses, timeout_s, read=Connection.read):
        if 500 in addresses:
            raise NoAnswerError("does not answer")
        return read(connection, device_id, table, addresses, timeout_s)

    monkeypatch.setattr(Connection, "read", ignoring_500)
    where = serve(stack, bank_of({0: 1}))
    config = config_of(signal(where, 500, "int16", "kW", interval_seconds=5), signal(where, 0, "int16", "kW"))
    feed = polling(stack, config)
    for _ in range(12):
        wait_for(lambda: skip_ahead(1) or feed.take())
        conditions = feed.conditions()
    assert [each.name for each in conditions] == ["modbus_fault"]


@pytest.mark.parametrize(("imported_wh", "expected"), [(0, "has no value in 203.TotWhImp"), (7, (7, 0))])
def test_a_sunspec_count_of_zero_is_no_value_unless_it_is_beside_a_real_one(stack, imported_wh, expected):
    counts = {"modbus": link(address="203.TotWhImp", minus="203.TotWhExp"), "unit": "Wh", "cumulative": True}
    site = simulate(stack, config := config_of(counts | {"interval_seconds": 60}), load_kw=0)
    site.advance = lambda: None
    only_bank(site).words["holding"][40_070 + 47] = 100 * imported_wh
    (found,) = next_poll(polling(stack, config)).found.values()
    assert found == expected


def test_a_gateway_that_cannot_reach_a_device_counts_as_silence(stack):
    where = serve(stack, bank_of({0: 1})) | {"shared": True}
    config = config_of(*(signal(where | {"device_id": each}, 0, "int16", "kW") for each in (2, 1)))
    drivers = drivers_of(config)
    feed = drivers.feed(config.signals())
    with drivers:
        assert next_poll(feed).origin.startswith("device 1 ")
        assert "does not answer its gateway (exception 11)" in wait_for(drivers.silences)[0]


@pytest.mark.parametrize("load_kw", [0.2, 212.4, -4000])
def test_a_sunspec_meter_needs_only_an_address_whatever_its_scale_factor(stack, load_kw):
    tap = Tap(only_bank(simulate(stack, config := config_of({"sunspec": link()}), load_kw)))
    values, _ = outcome(next_poll(polling(stack, config)))
    assert list(values.values()) == [pytest.approx(load_kw, rel=0.02)]
    assert range(40_070 + 18, 40_070 + 23) in tap.reads  # W to W_SF


def pysunspec2_device(base=40_000, **points):
    """`points` fills in what its file leaves unimplemented."""
    device = FileClientDevice(str(files("sunspec2") / "tests/test_data/device_1547.json"))
    device.scan()
    for model in (device.models[704][0], device.models[713][0]):
        for name in points.keys() & model.points.keys():
            model.points[name].value = points[name]
    image = b"SunS" + b"".join(model.get_mb() for model in device.model_list) + b"\xff\xff\0\0"
    return bank_of(enumerate(np.frombuffer(image, ">u2").tolist(), base))


@pytest.mark.parametrize("base", [40_000, 0, 50_000])
def test_pysunspec2s_device_is_discovered_at_any_base(stack, base):
    config = config_of(inverter={"sunspec": serve(stack, pysunspec2_device(base, SoC=645, Pct_SF=-1))})
    values, refusal = outcome(next_poll(polling(stack, config)))
    assert values == pytest.approx({config.inverter.soc: 0.645, config.inverter.power: -9.8})
    assert refusal is None


def test_what_a_sunspec_device_lacks_is_named(stack):
    where = serve(stack, pysunspec2_device())
    for config, expected in [
        (config_of(inverter={"sunspec": where}), "has no value in 713.SoC"),
        (config_of({"sunspec": where}), "has no SunSpec model meter, only 1, 701, 702"),
        (config_of({"sunspec": serve(stack, bank_of({0: 1, 1: 1}))}), "has no SunSpec marker"),
    ]:
        assert expected in outcome(next_poll(polling(stack, config)))[1]


def test_a_busy_device_is_not_taken_for_one_with_fewer_models(stack):
    bank = only_bank(simulate(stack, config := config_of({"sunspec": link()})))
    read, answers = bank.read, iter([None, None, ExcCodes.DEVICE_BUSY])
    bank.read = lambda *request: next(answers, None) or read(*request)
    assert outcome(next_poll(polling(stack, config)))[1] is None


@contextmanager
def serial_line(banks):
    """pymodbus's RTU server at one end of a pair of pseudo-terminals. Yields the other end's path."""
    (near, near_end), (far, far_end), is_closing = pty.openpty(), pty.openpty(), threading.Event()
    for end in (near_end, far_end):
        tty.setraw(end)

    async def run():
        devices = [as_device(*each) for each in banks.items()]
        server = ModbusSerialServer(devices, port=os.ttyname(far_end), ignore_missing_devices=True)
        await server.serve_forever(background=True)
        while not is_closing.is_set():
            for source in select.select([near, far], [], [], 0)[0]:
                os.write(far if source == near else near, os.read(source, 256 if source == near else 3))
            await asyncio.sleep(0.002)
        await server.shutdown()

    (thread := threading.Thread(target=lambda: asyncio.run(run()))).start()
    try:
        yield os.ttyname(near_end)
    finally:
        is_closing.set()
        thread.join()
        for end in (near, near_end, far, far_end):
            os.close(end)


def test_the_panel_meter_example_is_read_over_rtu_beside_a_silent_device(stack, tmp_path):
    words = struct.unpack(">2H", struct.pack(">f", 212_400))
    port = stack.enter_context(serial_line({1: bank_of(inputs=enumerate(words, 0x34))}))
    text = (EXAMPLES / "eastron-sdm72ct-m.toml").read_text().replace("/dev/ttyUSB0", port)
    silent = text[text.index("[[meters]]") :].replace("device_id = 1", "device_id = 2")
    (tmp_path / "site.toml").write_text(text + silent)
    config = load_config(tmp_path / "site.toml")
    drivers = drivers_of(config)
    feed = drivers.feed(config.signals())
    with drivers:
        wait_for(lambda: f"device 2 at {port}: it does not answer" in drivers.silences())
        feed.take()
        assert outcome(next_poll(feed)) == ({config.meters[0]: pytest.approx(212.4)}, None)
