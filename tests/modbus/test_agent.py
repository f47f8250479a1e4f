"""The SunSpec example, run by the real commands against the simulator's devices."""

import socket
import subprocess
import sys
import time

import pytest

from feedercast.cli import main
from feedercast.config import load_config
from feedercast.gateway import health
from feedercast.gateway.storage.store import Store
from feedercast.slots import DAY_STEPS, STEP_S
from feedercast_sim.live.modbus_server import serving
from feedercast_sim.live.modbus_site import SimulatedSite
from tests.broker import HOST, Broker, Client, free_port, listening, wait_for
from tests.devices.support import EXAMPLES
from tests.devices.test_inverter import CHARGE
from tests.gateway.rig import START, Rig, write_tidy
from tests.gateway.test_mqtt import agent_for
from tests.modbus.support import Tap

NOW = START + 3 * DAY_STEPS + 36
OVERLOAD_KW = 500


def example_rig(folder, broker_port=None, edits=()):
    rig, text = Rig(folder / "site", broker_port), (EXAMPLES / "sunspec.toml").read_text()
    for old, new in [("5020", str(free_port())), ("5021", str(free_port())), *edits]:
        text = text.replace(old, new)
    rig.path.write_text(f"{text}\n[mqtt]\nport = {rig.broker_port}\n[http]\nport = {rig.http_port}\n")
    rig.nodes = ("substation",)
    return rig


def overloaded(stack, rig):
    """The devices, on the agent's clock, and a record of the requests to the inverter."""
    rig.import_history(range(START, NOW))
    rig.set_clock(NOW, 100)
    shift = rig.folder / "shift"
    site = SimulatedSite(rig.config, lambda *_: OVERLOAD_KW, lambda: time.time() + float(shift.read_text()))
    stack.enter_context(serving(site.banks))
    return site, Tap(site.banks[HOST, rig.config.inverter.soc.source.modbus.port][1])


def test_a_modbus_battery_stops_on_a_pause_a_stop_and_a_kill(stack, tmp_path):
    broker = stack.enter_context(Broker(tmp_path))
    client = stack.enter_context(Client(broker.port))
    rig = stack.enter_context(example_rig(tmp_path, broker.port, [("shadow = true", "shadow = false")]))
    site, _ = overloaded(stack, rig)

    def running_kw():
        site.advance()
        return site.batteries["battery"].inverter.setpoint_kw

    def skip_ahead(seconds):
        rig.set_clock(0, site.time_s + seconds)

    rig.start().wait_for(lambda: running_kw() == -40)
    client.publish("feedercast/elm-road/in/pause", {"paused": True})
    rig.wait_for(lambda: running_kw() == 0)
    skip_ahead(60)
    assert rig.cli("resume") == 0
    rig.wait_for(lambda: running_kw() == -40)

    rig.kill()
    assert running_kw() == -40
    skip_ahead(31)
    assert (running_kw(), site.batteries["battery"].inverter.has_reverted) == (0, True)

    broker.stop()  # which the loop has no need of
    rig.start(wait=False).wait_for(lambda: running_kw() == -40)
    assert rig.stop() == 0
    assert (running_kw(), site.batteries["battery"].inverter.has_reverted) == (0, False)
    assert "Traceback" not in rig.log()


@pytest.fixture
def commanded_agent(stack, tmp_path):
    rig = example_rig(tmp_path, edits=[("shadow = true", "shadow = false")])
    agent = stack.enter_context(agent_for(rig, stack.enter_context(Store(rig.config))))
    agent.command.follow(CHARGE)
    return agent


def test_an_agent_that_is_stuck_leaves_its_inverter_no_command(commanded_agent, monkeypatch):
    command, monotonic = commanded_agent.command, time.monotonic
    commanded_agent.health.beat()
    assert command.get() == CHARGE
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 2 * health.STALLED_S)
    assert command.get() is None
    commanded_agent.health.beat()
    assert command.get() == CHARGE


def test_in_shadow_mode_no_register_is_written(stack, tmp_path):
    rig = stack.enter_context(example_rig(tmp_path))
    site, tap = overloaded(stack, rig)
    rig.start(wait=False).wait_for(lambda: rig.metric("feedercast_solves_total") and tap.reads)
    rig.set_clock(NOW + 1, 100)
    rig.wait_for(lambda: site.time_s > (NOW + 1) * STEP_S)
    assert rig.stop() == 0
    assert tap.writes == []


def test_check_live_reads_what_simulate_serves_and_says_what_would_stop_the_battery(tmp_path, capsys):
    readings = write_tidy(tmp_path / "load.csv", range(START, START + 15 * DAY_STEPS), ["substation"])
    rig = example_rig(tmp_path)
    port = rig.config.inverter.soc.source.modbus.port
    command = [sys.executable, "-m", "feedercast", "simulate", rig.path, readings, "--modbus"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as simulator:
        try:
            wait_for(lambda: simulator.poll() is not None or listening(port))
            assert rig.cli("check", "--live", "--seconds", 1.5) == 1
        finally:
            simulator.kill()
    shown = capsys.readouterr().out
    assert "kW import" in shown
    assert "battery charge: 50.0%" in shown
    assert "its timer, 704.WSetRvrtTms, should stop the battery within 30 s" in shown
    (warning,) = [line for line in shown.splitlines() if line.startswith("Check ")]
    assert warning.startswith("Check the broker at")


def test_check_live_warns_when_nothing_would_stop_the_battery(stack, tmp_path, capsys):
    where = f'host = "{HOST}", port = {free_port()}, address = 1, type = "int32"'
    setpoint = f'[inverter]\nsetpoint = {{modbus = {{{where}}}, unit = "W", sign = 1}}'
    rig = example_rig(tmp_path, edits=[("[inverter]", setpoint)])
    stack.enter_context(serving(SimulatedSite(load_config(rig.path), lambda *_: 100).banks))
    assert rig.cli("check", "--live", "--seconds", 0.2) == 1
    assert (
        "if the agent died, nothing would stop the battery" in capsys.readouterr().out.partition("Check ")[2]
    )


def test_check_names_the_missing_extra(monkeypatch, capsys):
    loaded = [name for name in sys.modules if name.startswith(("feedercast.transports.modbus.", "pymodbus."))]
    for name in set(loaded) - {"feedercast.transports.modbus.config"}:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    assert main(["check", str(EXAMPLES / "sunspec.toml")]) == 2
    assert 'pip install ".[modbus]"' in capsys.readouterr().err


@pytest.mark.parametrize("is_port_taken", [False, True])
def test_simulate_serves_only_on_this_machine_and_on_a_free_port(tmp_path, capsys, is_port_taken):
    rig = example_rig(tmp_path, edits=[] if is_port_taken else [(HOST, "meter.invalid")])
    readings = write_tidy(tmp_path / "load.csv", range(START, START + 15 * DAY_STEPS), rig.nodes)
    with socket.create_server((HOST, rig.config.meters[0].source.modbus.port)):
        assert main(["simulate", str(rig.path), str(readings), "--modbus"]) == 2
    assert ("can't listen" if is_port_taken else "is not this machine") in capsys.readouterr().err
