"""The real agent on Mosquitto, under the wall clock, with c104 as its master."""

import os
import signal
import time
from pathlib import Path

import pytest

from feedercast.events import BatteryReport
from feedercast.slots import DAY_STEPS, STEP_S, slot_at
from tests.broker import Broker, Client, free_port
from tests.gateway.cable import Cable
from tests.gateway.rig import BATTERY, IN, OUT, Rig, load_kw, reading, send
from tests.iec104.masters import Master, RawMaster


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its clock is a minute into this half-hour, so that none ends in a test."""
    folder, now = tmp_path_factory.mktemp("iec104"), slot_at(time.time())
    tables = f"{BATTERY}[iec104]\nport = {free_port()}\ncommands = true"
    with (
        Broker(folder) as broker,
        Client(broker.port, OUT + "#") as client,
        Rig(folder / "site", broker.port, clock="wall", tables=tables) as rig,
    ):
        rig.import_history(range(now - 12 * DAY_STEPS, now - 1))
        rig.set_clock(now, 61)
        rig.start()
        send(client, [BatteryReport(now * STEP_S, 0.61, -12.0), reading(now - 1)])
        rig.wait_for(lambda: is_working(client), "a working command")
        yield rig, client, now
        assert "Traceback" not in rig.log()


def is_working(client):
    return [each["mode"] != "safe" for each in client.payloads("/dispatch")[-1:]] == [True]


def test_a_master_sees_what_the_agent_publishes(site):
    rig, client, now = site
    with Master(rig.config) as master:
        rig.wait_for(lambda: master["asset/battery/available"] and master["node/a/peak_kw"])
        assert master.link.interrogation(1)
        assert master["node/a/load_kw"] == pytest.approx(load_kw(now - 1), abs=0.01)
        assert master["node/a/flow_kw"] == pytest.approx(load_kw(now - 1) - 12, abs=0.01)
        assert (master["asset/battery/power_kw"], master["asset/battery/soc_percent"]) == (-12, 61)
        peak_kw = client.payloads("/intraday/a")[-1]["peak_kw"]
        assert master["node/a/peak_kw"] == pytest.approx(peak_kw["0.50"], abs=1)
        assert master["node/a/peak_high_kw"] == pytest.approx(peak_kw["0.95"], abs=1)
        assert (master["paused"], master["mode"]) == (False, 0)


def test_a_masters_pause_and_limit_are_ordinary_ones_and_outlast_the_link_and_a_kill(site):
    rig, client, _ = site
    with Master(rig.config) as master:
        assert master.command("node/a/set_import_limit_kw", 250.5)
        [reply] = rig.wait_for(lambda: client.payloads("/limit"))
        assert (reply["order"], reply["state"], reply["import_kw"]) == ("iec104-import-a", "accepted", 250.5)
        assert master.command("pause", True)
        rig.kill()  # as soon as it is confirmed
    rig.start()
    with Cable(rig.config.iec104.port) as cable, Master(rig.config, cable.port) as master:
        cable.unplug()
        rig.wait_for(lambda: not master.is_open and not is_working(client))
        cable.plugged = True
        rig.wait_for(
            lambda: master.is_open and master["paused"] and master["node/a/import_limit_kw"] == 250.5
        )
        assert master["asset/battery/available"] is False

        assert master.command("pause", False)
        assert master.command("node/a/clear_import_limit", True)
        rig.wait_for(lambda: is_working(client) and client.payloads("/limit")[-1]["state"] == "cancelled")
        rig.wait_for(lambda: master["paused"] is False and master["node/a/import_limited"] is False)
    assert rig.cli("export", "--out", rig.folder / "export") == 0
    assert (rig.folder / "export/pauses.csv").read_text().count(",IEC 104 127.0.0.1") == 2


def test_a_silent_master_delays_no_pause_and_another_can_end_it(site):
    rig, client, _ = site
    with RawMaster(rig.config.iec104.port), Master(rig.config) as master:
        client.publish(IN + "pause", {"paused": True, "reason": "cable works"})
        rig.wait_for(lambda: master["paused"] and not is_working(client))
        assert master.command("pause", False)
        rig.wait_for(lambda: master["paused"] is False and is_working(client))


def test_a_masters_pause_is_confirmed_while_the_solver_hangs(site):
    rig, client, _ = site
    children = Path(f"/proc/{rig.process.pid}/task").glob("*/children")
    [solver] = [int(pid) for each in children for pid in each.read_text().split()]
    with Master(rig.config) as master:
        os.kill(solver, signal.SIGSTOP)
        try:
            assert master.command("node/a/set_import_limit_kw", 100.0)  # which calls for a new plan
            time.sleep(1)
            assert master.command("pause", True)
            rig.wait_for(lambda: not is_working(client), "the stop")
            assert "solver_failed" not in rig.log()
        finally:
            os.kill(solver, signal.SIGCONT)


SEVERAL = """\
[[battery]]
id = "north"
follows_bounds = true
node = "a"
capacity_kwh = 100
power_kw = 40
[[curtailable]]
id = "panels"
node = "b"
direction = "export"
"""


def test_one_of_several_assets_is_paused_alone_and_the_site_is_not_shown_as_paused(tmp_path):
    tables = f"{SEVERAL}[iec104]\nport = {free_port()}\ncommands = true"
    with (
        Broker(tmp_path) as broker,
        Rig(tmp_path / "site", broker.port, clock="wall", nodes=("a", "b"), tables=tables) as rig,
    ):
        rig.start()
        with Master(rig.config) as master:

            def paused():
                return [master[name] for name in ("paused", "asset/north/paused", "asset/panels/paused")]

            assert "asset/panels/soc_percent" not in master.points
            assert master.command("node/b/set_export_limit_kw", 20.0)
            for name, is_on, expected in [
                ("asset/north/pause", True, [False, True, False]),
                ("pause", True, [True, True, True]),
                ("asset/north/pause", False, [True, True, True]),
                ("pause", False, [False, False, False]),
            ]:
                assert master.command(name, is_on)
                rig.wait_for(lambda expected=expected: paused() == expected, f"{expected} after {name}")
