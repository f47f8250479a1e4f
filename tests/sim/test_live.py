"""The simulator and the demo, with a real broker and the real agent."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

from tests.broker import Broker, Client, free_port, wait_for
from tests.sim.cases import SITE_TOML, feeder_load, feedercast, save, table


@contextmanager
def started(*words, **options):
    with subprocess.Popen([sys.executable, "-m", "feedercast", *map(str, words)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def write_site(folder, port, text=SITE_TOML):
    (folder / "site.toml").write_text(f"{text}[mqtt]\nport = {port}\n[http]\nport = {free_port()}\n")
    return folder / "site.toml"


def test_a_simulation_outlasts_restarts_and_its_export_equals_a_replay(tmp_path):
    load_kw = feeder_load(22)
    file, history = save(load_kw, tmp_path / "load.csv"), save(load_kw[:-48], tmp_path / "history.csv")
    with Broker(tmp_path) as broker, Client(broker.port, "feedercast/elm/out/dispatch") as client:
        site = write_site(tmp_path, broker.port, SITE_TOML + "metered = true\n")
        assert feedercast("import", site, history) == 0
        with started("simulate", site, file) as simulator:  # it finds out where the history ends
            with started("run", site):
                wait_for(lambda: len(client.messages) >= 10, "the first commands")
            with started("run", site):
                wait_for(lambda: len(client.messages) >= 25, "commands after the agent's restart")
                broker.stop()
                broker.start()
                assert simulator.wait(120) == 0
                wait_for(
                    lambda: len({each["time"] for each in client.payloads("")}) == 48, "the last command"
                )

    assert feedercast("export", site, "--out", tmp_path / "trial") == 0
    assert feedercast("replay", tmp_path / "trial", "--out", tmp_path) == 0
    dispatch = table(tmp_path / "dispatch.csv").set_index(["policy", "time"])
    assert list(dispatch.load_kw["trial"]) == pytest.approx(list(load_kw.feeder[-48:]), abs=1e-3)
    replayed = dispatch.loc["feedercast"][1:]
    pd.testing.assert_frame_equal(dispatch.loc["trial"][1:], replayed, atol=1e-3)
    live = pd.DataFrame(client.payloads("")).drop_duplicates("time").set_index("time").loc[replayed.index]
    assert replayed.battery_kw.min() < -1
    assert list(live.battery_kw) == pytest.approx(list(replayed.command_kw), abs=1e-3)
    assert list(live.grid_limit_kw.astype(float)) == pytest.approx(
        list(replayed.grid_limit_kw), abs=1e-3, nan_ok=True
    )


def test_at_a_chosen_speed_it_needs_no_agent(tmp_path):
    load_kw = feeder_load(1).head(12)
    with Broker(tmp_path) as broker, Client(broker.port, "feedercast/elm/in/#") as client:
        site, start_s = write_site(tmp_path, broker.port), time.monotonic()
        assert feedercast("simulate", site, save(load_kw, tmp_path / "load.csv"), "--speed", 43_200) == 0
        assert time.monotonic() - start_s >= 0.5
        wait_for(lambda: len(client.messages) == 24, "every message")
    assert [each["kw"] for each in client.payloads("load/feeder")] == list(load_kw.feeder)


def test_on_the_wall_clock_it_stops_at_a_real_meters_reading_and_not_at_its_own(tmp_path):
    file, text = (
        save(feeder_load(1).head(12), tmp_path / "load.csv"),
        SITE_TOML.replace('"readings"', '"wall"'),
    )
    with Broker(tmp_path) as broker, Client(broker.port, "feedercast/elm/in/#") as client:
        site = write_site(tmp_path, broker.port, text)
        assert feedercast("simulate", site, file, "--speed", 43_200) == 0
        wait_for(lambda: len(client.messages) == 24, "every message")
        with started("simulate", site, file, "--speed", 1800, stderr=subprocess.PIPE, text=True) as simulator:
            wait_for(lambda: len(client.messages) > 24, "its first reading")
            client.publish("feedercast/elm/in/load/feeder", b'{"time": "2025-03-01T17:00:00Z", "kw": 1}')
            assert simulator.wait(30) == 2
            assert "this may be a real site" in simulator.stderr.read()


def test_on_the_wall_clock_it_refuses_a_site_with_mapped_devices(tmp_path, capsys):
    meter = '[[meters]]\nnode = "feeder"\ntopic = "meters/1"\nunit = "kW"\ninterval_seconds = 5\n'
    site = write_site(tmp_path, free_port(), SITE_TOML.replace('"readings"', '"wall"') + meter)
    assert feedercast("simulate", site, save(feeder_load(1), tmp_path / "load.csv"), "--speed", 1800) == 2
    assert "its config maps real devices" in capsys.readouterr().err


def test_it_refuses_such_a_site_in_a_fleet_too(tmp_path, capsys):
    (tmp_path / "fleet.toml").write_text(
        'state_dir = "state"\nsites = [{ site.id = "elm" }]\n'
        '[defaults]\nsite.timezone = "UTC"\nnodes = [{ id = "feeder" }]\n'
        'meters = [{ node = "feeder", topic = "meters/1", unit = "kW", interval_seconds = 5 }]\n'
        f'[kafka]\nbrokers = ["127.0.0.1:{free_port()}"]\n'
    )
    file = save(feeder_load(1), tmp_path / "load.csv")
    assert feedercast("simulate", tmp_path / "fleet.toml", file, "--now", "--patience", 1) == 2
    assert "elm: its config maps real devices" in capsys.readouterr().err


def test_it_says_whom_it_waited_for(tmp_path, capsys):
    broker, file = Broker(tmp_path), save(feeder_load(1), tmp_path / "load.csv")
    site = write_site(tmp_path, broker.port)
    assert feedercast("simulate", site, file, "--patience", 0.1) == 2
    assert f"the broker at 127.0.0.1:{broker.port}" in capsys.readouterr().err
    with broker:
        assert feedercast("simulate", site, file, "--patience", 2) == 2
    assert "no agent came online" in capsys.readouterr().err


def test_a_rehearsal_on_modbus_sends_nothing_to_a_fleet(tmp_path, capsys):
    (fleet := tmp_path / "fleet.toml").write_text("[kafka]")
    assert feedercast("simulate", fleet, tmp_path / "load.csv", "--modbus") == 2
    assert "a fleet has no Modbus devices" in capsys.readouterr().err


def members(session):
    """The live processes of a session."""
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, its_session, *_ = stat.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if int(its_session) == session and state != "Z":
            found.append(stat.parent.name)
    return found


def test_the_demo_plays_a_users_file_and_leaves_no_process(tmp_path):
    load_kw = feeder_load(25)
    load_kw = pd.DataFrame({f"F{number}/a": load_kw.feeder * (1 + number) for number in range(8)})
    load_kw.iloc[-40:] = float("nan")
    words = ["demo", save(load_kw, tmp_path / "load.csv"), "--days", 1]
    with started(*words, cwd=tmp_path, stdout=subprocess.PIPE, text=True, start_new_session=True) as demo:
        printed, _ = demo.communicate(timeout=240)
    assert demo.returncode == 0
    assert "perfect foresight" in printed
    assert printed.splitlines()[-1] == f"Report: {tmp_path / 'demo' / 'report.html'}"
    summary = json.loads((tmp_path / "demo" / "summary.json").read_text())
    assert (list(summary["nodes"]), summary["to"]) == (["F7_a", "F6_a", "F5_a"], "2025-01-29")
    assert summary["forecast"]["feedercast"]["next_2h"] < 15
    assert summary["dispatch"]["feedercast"]["peak_cut_kw"] > 0
    wait_for(lambda: not members(demo.pid), "the demo's children to end", timeout_s=10)
