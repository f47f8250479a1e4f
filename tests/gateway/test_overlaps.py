"""A pause, an older resume and a fault, all at once. The real drivers run on a simulated timeline."""

import json
from contextlib import closing
from unittest.mock import Mock

import pytest

from feedercast.events import LimitOrder, Pause
from feedercast.gateway.backlog import BacklogProbe
from feedercast.gateway.storage import requests
from feedercast.gateway.storage.database import connect_to_ask
from feedercast.runtime.interlock import Origin
from feedercast.slots import STEP_S, iso_time
from feedercast.transports.mqtt.interface import Pong
from tests.runtime.test_contract import Station
from tests.simulation.broker import Connection, Packet
from tests.simulation.case import DAY_S, HOUR_S, IN, NODE, Case, Site
from tests.simulation.promises import Orders
from tests.simulation.world import STORE, running


@pytest.fixture
def station():
    with running(Case(Site(), start_hour=16, soc=0.8)) as world:
        yield Station(world)


def store_resumes(station, count):
    """As `feedercast resume` does while the agent is busy."""
    with closing(connect_to_ask(station.world.folder / STORE)) as db, db:
        for _ in range(count):
            requests.add(db, Pause(False))


@pytest.mark.parametrize("behind_s", [540, HOUR_S, 55 * 365 * DAY_S])
def test_a_slow_clock_does_not_let_an_older_resume_end_a_pause(station, behind_s):
    station.suffer("link_down", 1800)
    station.suffer("clock_jump", 1700, -behind_s)
    station.wait(600)
    station.send("pause", paused=False, time=iso_time(station.now_s))
    station.wait(300)
    station.process.pause("crew on site")
    station.wait(1200)
    assert (station.holds, station.is_stopped) == (["paused"], True)
    station.send("pause", paused=False, time=iso_time(station.now_s))
    assert station.holds == []


def test_under_a_slow_clock_a_pause_still_says_that_the_battery_has_not_been_told(station):
    station.suffer("link_down", 1800)
    station.suffer("clock_jump", 1700, -3 * HOUR_S)
    station.wait(60)
    assert "has not been told" in station.process.pause("crew on site")


def test_on_a_full_disk_a_resume_that_waits_behind_a_solve_does_not_end_a_later_pause(station):
    timeline, resume = station.world.timeline, Packet(f"{IN}pause", b'{"paused": false}')
    station.suffer("disk_full", HOUR_S)
    station.suffer("solver_slow", HOUR_S)
    boundary_s = (station.now_s // STEP_S + 1) * STEP_S
    timeline.at(boundary_s + 6, station.world.broker.publish, resume)
    timeline.at(boundary_s + 15, station.process.pause, "crew on site")
    timeline.run_until(boundary_s + 400)
    assert (station.holds, station.is_stopped) == (["paused"], True)


def test_a_stored_resume_is_taken_once_though_a_solve_takes_the_requests_after_it(station):
    station.process.pause("first job")
    station.wait(120)
    station.suffer("solver_slow", 60)
    store_resumes(station, 2)
    station.world.timeline.after(10, station.process.pause, "crew on site")
    station.process.wake()
    station.wait(300)
    assert (station.holds, station.is_stopped) == (["paused"], True)


def test_a_pause_that_could_not_be_stored_outlasts_an_older_resume_a_kill_and_an_import(station):
    store_resumes(station, 1)
    station.suffer("disk_full", 120)
    station.wait(70)
    station.process.pause("crew on site")
    station.process.kill(down_s=300, steps=0)
    station.wait(150)
    station.world.operator.import_recent()
    station.wait(400)
    assert (station.holds, station.is_stopped) == (["paused"], True)


def test_a_resume_that_is_stored_while_no_agent_runs_ends_an_older_pause_in_a_file(station):
    station.process.kill(down_s=300, steps=0)
    station.suffer("disk_full", 60)
    station.process.pause("crew on site")
    station.wait(120)
    station.process.resume()
    station.wait(400)
    assert (station.holds, station.is_stopped) == ([], False)


def test_a_site_that_has_lost_a_masters_limit_to_a_full_disk_and_a_kill_starts_held(station, monkeypatch):
    monkeypatch.setattr(Orders, "_hear_reply", lambda *_: None)  # it knows only orders that cross the broker
    station.suffer("disk_full", 120)
    order = LimitOrder("iec104", NODE, int(station.now_s), int(station.now_s) + 4 * HOUR_S, 300)
    answer = station.process.agent.master_commands.ask(order, Origin("IEC 104", "IEC 104", is_live=True))
    station.process.wake()
    station.wait(20)
    assert (answer.result(0), station.orders) == (None, ["iec104"])
    station.process.kill(down_s=200, steps=0)
    station.wait(400)
    assert (station.holds, station.is_stopped) == (["paused"], True)


def test_a_resume_says_what_it_has_ended_unless_that_was_one_pause(station):
    station.process.pause("north")
    assert station.process.resume() == "Dispatch resumes.\n"
    station.process.pause("north")
    station.process.pause("south")
    *ended, last = station.process.resume().splitlines()
    assert ([each.rpartition(": ")[2] for each in ended], last) == (["north.", "south."], "Dispatch resumes.")


def test_a_broker_that_is_never_quiet_for_a_round_trip_does_not_hold_the_site(station, monkeypatch):
    timeline = station.world.timeline
    monkeypatch.setattr(Connection, "ping", lambda link: timeline.after(0.6, link._client.put, Pong(link)))
    report = json.dumps({"time": iso_time(station.now_s // 60 * 60), "soc": 0.8, "kw": 0}).encode()
    for number in range(200):
        timeline.after(8 + number / 2, station.world.broker.publish, Packet(f"{IN}battery", report))
    station.suffer("link_down", 10)
    station.wait(60)
    assert (station.holds, station.command["mode"]) == ([], "normal")


@pytest.mark.parametrize(("counts", "is_read"), [([7, *[20] * 50], False), ([20, 20, 3, 1, 2], True)])
def test_a_backlog_is_not_read_while_each_round_trip_brings_a_whole_window(counts, is_read):
    probe, link = BacklogProbe(), Mock()
    probe.connected(link)
    for count in counts:
        probe.all_acknowledged()
        for _ in range(count):
            probe.received()
        probe.answered(link)
    assert (probe.is_read, probe.is_drained) == (is_read, False)


def test_a_resume_that_was_stored_before_the_holds_were_damaged_leaves_the_site_held(station):
    station.process.pause("first job")
    station.process.kill(down_s=300, steps=0)
    station.process.resume()
    with closing(connect_to_ask(station.world.folder / STORE)) as db, db:
        db.execute("UPDATE facts SET value = x'c1c1' WHERE name = 'holds'")
    station.wait(400)
    assert (station.holds, station.is_stopped) == (["store_damaged"], True)
    station.process.resume()
    assert station.holds == []


@pytest.mark.parametrize("behind_s", [30, 540])
def test_a_workers_slow_clock_does_not_let_a_resume_that_was_delayed_end_a_later_pause(behind_s):
    with running(Case(Site(is_fleet=True), start_hour=16, soc=0.8)) as world:
        station, unread = Station(world), world.gateway.kafka.unread
        station.suffer("clock_jump", 300, -behind_s)
        station.wait(30)
        station.process.pause("crew on site")
        station.wait(10)
        station.process.resume()
        record, _ = unread.pop()
        position = record.position._replace(time_ms=record.position.time_ms - 15_000)
        unread.append((record._replace(position=position), None))
        station.wait(400)
        assert (station.holds, station.is_stopped) == (["paused"], True)
