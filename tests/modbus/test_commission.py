"""`feedercast commission` as a process, on Modbus TCP. `tests/equipment` has its steps and its advice."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

from feedercast.config import load_config
from feedercast.gateway.storage.database import sole_agent
from feedercast.gateway.storage.store import Store
from feedercast.outputs import HalfHour
from feedercast.slots import slot_at
from tests.broker import free_port
from tests.modbus.support import Tap, simulate

CLI = [sys.executable, "-c", "import sys; from feedercast.cli import main; sys.exit(main())"]
EXAMPLE = Path(__file__).parents[2] / "configs" / "devices" / "sunspec.toml"


@pytest.fixture
def path(tmp_path):
    text = EXAMPLE.read_text().replace("5020", str(free_port())).replace("5021", str(free_port()))
    (tmp_path / "site.toml").write_text(f"{text}\n[mqtt]\nport = {free_port()}\n")
    return tmp_path / "site.toml"


def run(*words, answer=""):
    return subprocess.run(
        [*CLI, *words], input=answer, capture_output=True, text=True, timeout=120, check=False
    )


def test_it_asks_first_and_leaves_a_running_agent_alone(stack, path):
    config = load_config(path)
    taps = [Tap(bank) for by_id in simulate(stack, config).banks.values() for bank in by_id.values()]
    declined = run("commission", path, answer="\n")
    assert (declined.returncode, declined.stdout.endswith("Nothing was moved.\n")) == (1, True)
    with sole_agent(Path(config.site.state_dir)):
        refused = run("commission", path, "--yes")
    assert (refused.returncode, "stop it first" in refused.stderr) == (2, True)
    assert not any(tap.writes or tap.reads for tap in taps)


def test_a_pause_stops_it_at_once_and_keeps_it_from_starting_again(stack, path):
    site = simulate(stack, load_config(path))
    process = stack.enter_context(
        subprocess.Popen([*CLI, "commission", path, "--yes"], stdout=subprocess.PIPE, text=True)
    )
    stack.callback(process.kill)
    while not site.batteries["battery"].inverter.setpoint_kw:
        assert process.poll() is None
        time.sleep(0.05)
    run("pause", path, "--reason", "cable works")
    assert process.wait(60) == 1
    (record,) = path.parent.glob("*/commissioning/elm-road-*.txt")
    assert ("cable works" in record.read_text(), site.batteries["battery"].inverter.setpoint_kw) == (True, 0)
    again = run("commission", path, "--yes")
    assert ("cable works" in again.stdout, "Asking for" in again.stdout) == (True, False)


def test_behind_a_slow_meter_the_first_step_fits_what_its_stored_readings_leave(stack, path):
    rated = '\n[[nodes]]\nid = "primary"\nrating_kw = 1000\n'
    path.write_text(path.read_text().replace("[battery]", '[battery]\nupstream = ["primary"]') + rated)
    site, slot = simulate(stack, config := load_config(path)), slot_at(time.time())
    assert run("commission", path, "--yes", "--load", "primry=500").returncode == 2
    with Store(config) as store:
        store.add_history([HalfHour("primary", slot - 1, 500.0), HalfHour("primary", slot - 48, 832.0)])
    refused = run("commission", path, "--yes")
    assert ("too little room" in refused.stdout, site.batteries["battery"].plant.soc) == (True, 0.5)
