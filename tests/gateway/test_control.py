"""Pauses, resumes and reloads, with the real agent on Mosquitto and the wall clock."""

import os
import shutil
import signal
import time
from pathlib import Path

import pytest

from feedercast.events import BatteryReport, Reading
from feedercast.gateway.commands import pause
from feedercast.gateway.storage.store import Store
from feedercast.outputs import Cap
from feedercast.runtime import records
from feedercast.runtime.commit import Commit
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot, iso_time
from tests.broker import free_port
from tests.gateway.rig import BATTERY, IN, START, Rig, send
from tests.gateway.test_survival import on_linux, set_disk

NOW = START + 12 * DAY_STEPS + 36


@pytest.fixture
def rig(tmp_path, broker, client):
    """Running, with a working command."""
    with Rig(tmp_path / "site", broker.port, clock="wall", tables=BATTERY) as made:
        made.import_history(range(START, NOW))
        made.set_clock(NOW, 100)
        made.start().wait_for(lambda: client.payloads("status"))
        send(client, [BatteryReport(NOW * STEP_S, 0.8, 0.0)])
        await_mode(made, client, "normal")
        made.wait_for(lambda: "relearning" not in conditions(client))
        yield made


def await_mode(rig, client, mode):
    rig.wait_for(lambda: [each["mode"] for each in client.payloads("/dispatch")][-1:] == [mode], mode)


def conditions(client):
    return {each["name"] for each in client.payloads("status")[-1].get("conditions", ())}


def test_a_queued_resume_cannot_undo_a_later_pause_but_a_live_one_works(rig, client):
    rig.kill()
    for _ in range(30):  # more than the broker sends at once
        client.publish(IN + "pause", {"paused": False})
    assert rig.cli("pause", "--reason", "works") == 0
    rig.start()
    rig.wait_for(lambda: rig.metric("feedercast_messages_rejected_total", kind="stale_resume") == 30)
    rig.wait_for(lambda: conditions(client) >= {"paused", "resume_refused"})
    await_mode(rig, client, "safe")
    client.publish(IN + "pause", {"paused": False, "time": iso_time(NOW * STEP_S - 3600)})
    rig.wait_for(lambda: rig.metric("feedercast_messages_rejected_total", kind="stale_resume") == 31)
    client.publish(IN + "pause", {"paused": False})
    await_mode(rig, client, "normal")
    rig.wait_for(lambda: not conditions(client) & {"paused", "resume_refused"})
    commands = {each["id"]: each["issued"] for each in client.payloads("/dispatch")}
    assert list(commands.values()) == sorted(set(commands.values()))


def test_a_reload_applies_a_good_edit_and_refuses_a_bad_one(rig, client):
    learned = rig.log().count("learns the history")
    rig.configure(clock="wall", tables=BATTERY + "power = 1")
    rig.process.send_signal(signal.SIGHUP)
    rig.wait_for(lambda: "config_refused" in conditions(client))
    assert "battery.power: unknown key" in rig.log()

    rig.configure(clock="wall", tables=BATTERY + "import_limit_kw = 205")
    rig.process.send_signal(signal.SIGHUP)
    rig.wait_for(lambda: "205" in client.payloads("/dispatch")[-1]["reason"])
    rig.wait_for(lambda: "config_refused" not in conditions(client))
    assert all(status["online"] for status in client.payloads("status"))

    working_port, rig.http_port = rig.http_port, rig.broker_port  # taken, so the agent goes back
    rig.configure(clock="wall", tables=BATTERY)
    rig.process.send_signal(signal.SIGHUP)
    rig.wait_for(lambda: "config_refused" in conditions(client))
    rig.http_port = working_port
    assert rig.get("/healthz")[0] == 200

    rig.http_port = free_port()
    rig.configure(clock="wall", tables=BATTERY)
    rig.process.send_signal(signal.SIGHUP)
    rig.wait_for(lambda: rig.get("/healthz")[0] == 200)
    assert rig.log().count("learns the history") == learned


@on_linux
def test_a_hung_solver_holds_up_no_stop(rig, client):
    (solver,) = Path(f"/proc/{rig.process.pid}/task/{rig.process.pid}/children").read_text().split()
    os.kill(int(solver), signal.SIGSTOP)
    send(client, [BatteryReport(NOW * STEP_S + 100, 0.4, 0.0)])
    rig.set_clock(NOW, 150)
    client.publish(IN + "pause", {"paused": True})
    await_mode(rig, client, "safe")
    assert rig.metric("feedercast_solves_total", result="failed") == 0  # so, before the deadline
    os.kill(int(solver), signal.SIGCONT)
    # A pause that still waits for the solver would be taken after the resume, and would stand.
    rig.wait_for(lambda: "paused" in str(client.payloads("/status")[-1:]), "the pause to be stored")
    assert rig.cli("resume") == 0
    rig.set_clock(NOW, 200)
    await_mode(rig, client, "normal")


@on_linux
def test_on_a_full_disk_control_goes_on_and_a_pause_is_still_heard_and_outlasts_a_kill(rig, client):
    set_disk(rig, full=True)
    send(client, [BatteryReport(NOW * STEP_S + 101, 0.8, 0.0)])
    rig.wait_for(lambda: "store_failed" in conditions(client) and rig.log().count("Connected") == 2)
    time.sleep(1)  # for the second connection's subscription, and the round trip that follows it
    for slot in range(NOW, NOW + 2):  # more than the broker sends unacknowledged
        rig.set_clock(slot + 1, 1)
        send(client, [Reading("a", slot * STEP_S + 60 * minute, 320, 60) for minute in range(30)])
        send(client, [BatteryReport((slot + 1) * STEP_S, 0.7, -20.0)])
        rig.wait_for(lambda slot=slot: client.payloads("/dispatch")[-1]["time"] == iso_slot(slot + 1))
    assert client.payloads("/dispatch")[-1]["grid_limit_kw"] is not None
    assert NOW not in rig.history()

    client.publish(IN + "pause", {"paused": True, "reason": "works"})
    await_mode(rig, client, "safe")
    rig.wait_for((rig.store_path.parent / "pause.unsaved").exists)
    rig.kill()
    sent = len(client.payloads("/dispatch"))
    rig.start().wait_for(lambda: rig.history().get(NOW + 1) == 320)
    assert {each["mode"] for each in client.payloads("/dispatch")[sent:]} == {"safe"}


@on_linux
def test_a_pause_that_is_left_in_a_file_is_obeyed_and_then_stored(rig, client):
    set_disk(rig, full=True)
    (rig.store_path.parent / "pause.request").touch()  # as `feedercast pause` does when the store fails
    await_mode(rig, client, "safe")
    set_disk(rig, full=False)
    rig.wait_for(lambda: not list(rig.store_path.parent.glob("pause.*")))
    rig.kill()
    client.messages.clear()
    rig.start().wait_for(lambda: client.payloads("/dispatch"))
    assert "paused" in client.payloads("/dispatch")[0]["reason"]


def test_a_pause_that_the_broker_cannot_pass_on_says_how_long_the_battery_may_run(
    rig, broker, capsys, monkeypatch
):
    broker.stop()
    shift_s, true_time = float((rig.folder / "shift").read_text()), time.time
    monkeypatch.setattr(time, "time", lambda: true_time() + shift_s)  # the command shares the agent's clock
    assert rig.cli("pause") == 1
    assert "has not been told, and may follow its last command until 13 Jan 18:31" in capsys.readouterr().err


def test_a_pause_that_no_agent_confirms_says_how_long_a_cap_may_stand(offline, capsys, monkeypatch):
    offline.configure(tables='[[curtailable]]\nid = "farm"\nnode = "a"\ndirection = "export"')
    cap = Cap("farm", NOW, (NOW + 1) * STEP_S, None, 0.0, "normal", "")
    with Store(offline.config) as store:
        store.apply(Commit(records=[(None, records.of_output(cap, cap.issued_s, records.AGENT))]))
    monkeypatch.setattr(time, "time", lambda: NOW * STEP_S + 60)
    monkeypatch.setattr(pause, "PATIENCE_S", 0)
    assert offline.cli("pause") == 0
    assert (
        "farm has not been told, and may follow its last command until 13 Jan 18:30"
        in capsys.readouterr().out
    )


def test_a_pause_with_a_copy_of_the_config_makes_nothing_and_fails(offline, capsys):
    offline.configure(tables=BATTERY)
    assert offline.cli("pause") == 2
    assert "no such store" in capsys.readouterr().err
    assert not offline.store_path.parent.exists()


def test_a_restored_backup_starts_held_until_a_resume(rig, client, tmp_path, capsys):
    assert rig.cli("backup", "--out", tmp_path / "backup.db") == 0
    rig.stop()
    rig.store_path.parent.rename(tmp_path / "old")
    rig.store_path.parent.mkdir()
    shutil.copy(tmp_path / "backup.db", rig.store_path)
    rig.start().wait_for(lambda: "store_restored" in conditions(client))
    await_mode(rig, client, "safe")
    assert rig.cli("resume", "--hold", "guess") == 2
    (hold,) = client.payloads("status")[-1]["holds"]
    assert hold["id"] in capsys.readouterr().err
    assert rig.cli("resume", "--hold", hold["id"]) == 0
    await_mode(rig, client, "normal")


def test_a_resume_of_one_battery_leaves_the_others_holds(tmp_path, broker, client):
    batteries = "".join(
        BATTERY.replace("[battery]", f'[[battery]]\nid = "{name}"\nfollows_bounds = true')
        for name in ("north", "south")
    )
    with Rig(tmp_path / "two", broker.port, clock="wall", tables=batteries) as rig:
        rig.start()
        for words in (["--asset", "north"], ["--asset", "south"], []):
            assert rig.cli("pause", *words) == 0
        assert rig.cli("resume", "--asset", "south") == 0
        rig.wait_for(
            lambda: [each.get("asset") for each in client.payloads("status")[-1]["holds"]] == ["north", None]
        )
