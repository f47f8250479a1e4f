"""What a site does is the same on a gateway and in a fleet. Each real driver runs on a simulated timeline."""

import csv
import json
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from feedercast.dispatch.controller import Controller
from feedercast.events import Reading, Tick
from feedercast.messages.times import parse_time
from feedercast.runtime.export import export
from feedercast.runtime.loader import RETRY_S
from feedercast.site import Site as Core
from feedercast.slots import STEP_S, iso_time
from tests.simulation.broker import Packet
from tests.simulation.case import CHARGER, DAY_S, HOUR_S, IN, NODE, OUT, UPSTREAM, Case, Fault, Site
from tests.simulation.world import running

pytestmark = pytest.mark.parametrize("is_fleet", [False, True], ids=["gateway", "fleet"])


class Station:
    """At ten past four, with a working command. Only a test resumes it."""

    def __init__(self, world):
        self.world, self.process, self.heard = world, world.gateway, []
        world.operator.is_watching = False
        world.broker.listeners.append(self._hear)
        self.wait(600)
        assert self.command["mode"] == "normal"

    def _hear(self, packet):
        if packet.topic.startswith(OUT):
            self.heard.append((packet.topic.removeprefix(OUT), json.loads(packet.payload)))

    @property
    def now_s(self):
        return self.world.timeline.now_s

    @property
    def command(self):
        return self.sent("dispatch")[-1]

    @property
    def is_stopped(self):
        """As a battery's controller has it."""
        in_force = self.world.plant.controller.command
        return in_force is None or in_force.is_stop

    @property
    def holds(self):
        return [each["kind"] for each in self.sent("status")[-1]["holds"]]

    @property
    def orders(self):
        return [each["order"] for each in self.sent("flexibility")[-1]["orders"]]

    def sent(self, topic):
        return [body for name, body in self.heard if name == topic]

    def alarms(self, name):
        return [each["state"] for each in self.sent("alarm") if each["name"] == name]

    def wait(self, seconds):
        self.world.timeline.run_until(self.now_s + seconds)

    def send(self, topic, retain=False, **body):
        self.world.broker.publish(Packet(IN + topic, json.dumps(body).encode(), retain=retain))
        self.wait(15)

    def order(self, name, from_hours=1, to_hours=2, retain=False, node=NODE, import_kw=320):
        start_s, end_s = (self.now_s // STEP_S * STEP_S + HOUR_S * each for each in (from_hours, to_hours))
        span = {"from": iso_time(start_s), "to": iso_time(end_s)}
        self.send("limit", retain, id=name, node=node, import_kw=import_kw, **span)

    def suffer(self, kind, lasts_s, value=None):
        self.world.begin(Fault(kind, 0, lasts_s, value))

    def restart(self, meanwhile=lambda: None):
        self.process.kill(down_s=60, steps=0)
        self.wait(1)
        meanwhile()
        self.wait(90)

    def exported(self, name):
        with self.process.stored() as stored:
            export(stored, self.process.config, range(1 << 30), self.world.folder / "export")
        with (self.world.folder / "export" / name).open(newline="") as file:
            return list(csv.DictReader(file))


@pytest.fixture
def start(is_fleet):
    with ExitStack() as stack:

        def start(soc=0.8, **settings):
            case = Case(replace(Site(is_fleet=is_fleet), **settings), start_hour=16, soc=soc)
            return Station(stack.enter_context(running(case)))

        yield start


def test_a_pause_outlasts_a_kill_the_loss_of_the_models_and_an_old_retained_resume(start):
    station = start()
    station.send("pause", paused=False, retain=True)
    station.send("pause", paused=True, reason="cable works")
    assert station.is_stopped
    assert "cable works" in station.command["reason"]
    since = len(station.sent("dispatch"))
    station.restart(station.process.lose_models)
    station.suffer("link_down", 30)
    station.wait(HOUR_S)
    assert {each["mode"] for each in station.sent("dispatch")[since:]} == {"safe"}
    assert (station.holds, station.alarms("resume_refused")) == (["paused"], ["raised"])
    station.send("pause", paused=False)
    assert (station.holds, station.command["mode"]) == ([], "normal")
    assert station.alarms("resume_refused") == ["raised", "cleared"]


def test_a_reversed_battery_stays_held_through_the_loss_of_the_models_until_a_resume_names_it(start):
    station = start(soc=0.6, control="setpoint", objective="cost")
    station.suffer("battery_opposite", 2 * HOUR_S)
    station.wait(2 * HOUR_S + 60)
    station.send("pause", paused=True)
    station.restart(station.process.lose_models)
    reversal, pause = station.sent("status")[-1]["holds"]
    assert (reversal["kind"], station.alarms("battery_reversed")) == ("battery_reversed", ["raised"])
    station.send("pause", paused=False, hold=pause["id"])
    station.wait(HOUR_S)
    assert (station.holds, station.is_stopped) == (["battery_reversed"], True)
    station.send("pause", paused=False, hold=reversal["id"])
    assert (station.holds, station.command["mode"]) == ([], "normal")
    assert [(each["paused"], each["kind"], each["source"]) for each in station.exported("pauses.csv")] == [
        ("true", "battery_reversed", "agent"),
        ("true", "paused", "MQTT"),
        ("false", "paused", "MQTT"),
        ("false", "battery_reversed", "MQTT"),
    ]


@pytest.mark.parametrize("backlog", [0, 200])
def test_a_pause_that_waited_through_a_restart_comes_before_any_command(start, monkeypatch, backlog):
    def meanwhile():
        for ago in range(backlog):
            body = {"time": iso_time(station.now_s // 60 * 60 - 60 - ago), "soc": 0.8, "kw": 0}
            station.world.broker.publish(Packet(f"{IN}battery", json.dumps(body).encode()))
        station.send("pause", paused=True)

    station = start()
    since = len(station.sent("dispatch"))
    monkeypatch.setattr("feedercast.gateway.agent.BACKLOG_WAIT_S", 0.1 if backlog else 4)
    station.restart(meanwhile)
    assert {each["mode"] for each in station.sent("dispatch")[since:]} == {"safe"}


def test_a_resume_that_waited_at_the_broker_cannot_end_a_later_pause(start):
    station = start()
    station.suffer("link_down", 120)
    station.send("pause", paused=False)
    station.process.pause("cable works")
    station.wait(180)
    assert (station.holds, station.is_stopped) == (["paused"], True)


def test_a_resume_that_names_its_hold_cannot_end_the_same_pause_asked_for_later(start):
    station = start()
    station.process.pause("")
    station.wait(20)
    (hold,) = station.sent("status")[-1]["holds"]
    station.suffer("link_down", 300)
    station.send("pause", paused=False, hold=hold["id"])
    station.process.pause("")
    station.wait(400)
    assert (station.holds, station.is_stopped) == (["paused"], True)


@pytest.mark.parametrize("fast_s", [90, 3 * HOUR_S, 2 * DAY_S])
def test_a_controller_takes_the_stop_though_our_clock_is_fast(start, fast_s):
    station = start()
    station.suffer("clock_jump", HOUR_S, fast_s)
    station.wait(10)
    station.process.pause("works")
    station.wait(10)
    assert station.is_stopped


def test_an_operator_can_say_that_the_clock_is_right(start):
    station = start()
    station.suffer("clock_jump", HOUR_S, 2 * DAY_S)
    station.wait(20)
    station.send("pause", paused=False)
    assert station.holds == ["clock_wrong"]
    station.send("pause", paused=False, hold="clock_wrong")
    assert station.holds == []


def test_an_order_that_comes_while_the_site_has_failed_is_answered_once_it_works(start, monkeypatch):
    station = start()
    station.process.on_bug = lambda _: None
    with monkeypatch.context() as patch:
        patch.setattr(Controller, "plan", lambda *_: 1 / 0)
        station.wait(STEP_S)
        assert station.holds == ["site_failed"]
        station.order("flex", 3, 4)
    station.restart()
    assert [each["state"] for each in station.sent("limit")] == ["accepted"]
    assert station.orders == ["flex"]


def test_a_retained_order_is_taken_once_and_undoes_no_later_message(start):
    station = start()
    station.order("old", retain=True)
    station.send("limit", id="old")
    station.restart()
    station.suffer("link_down", 30)
    station.wait(60)
    assert station.orders == []
    station.send("limit", id="new", retain=True)
    station.order("new")
    station.restart()
    station.suffer("link_down", 30)
    station.wait(60)
    assert station.orders == ["new"]


def test_what_was_measured_under_an_order_outlasts_the_loss_of_the_models(start):
    station = start()
    station.order("tight", 0, 3.5, import_kw=1)
    station.order("loose", 0, 3.5, import_kw=900)
    station.wait(3 * HOUR_S)  # as a rebuild takes the latest readings again
    station.restart(station.process.lose_models)
    chances = {each["order"]: each["p_met"] for each in station.sent("flexibility")[-1]["orders"]}
    assert chances["tight"] == 0
    station.wait(STEP_S)
    verdicts = {each["order"]: (each["state"], each["unmeasured"]) for each in station.sent("limit")[-2:]}
    assert verdicts == {"tight": ("missed", 0), "loose": ("met", 0)}


def test_an_order_whose_plan_meets_a_bug_is_refused_and_the_site_goes_on(start, monkeypatch):
    station = start()
    station.process.on_bug = lambda _: None
    with monkeypatch.context() as broken:
        broken.setattr(Controller, "plan", lambda *_: broken.undo() or 1 / 0)
        station.order("flex")
    station.wait(60)
    assert [each["state"] for each in station.sent("limit")] == ["rejected"]
    assert (station.orders, station.holds, station.command["mode"]) == ([], [], "normal")


def test_an_order_at_a_node_that_an_edit_removes_raises_an_alarm(start):
    station = start(has_upstream=True)
    station.order("flex", node=UPSTREAM, import_kw=900)
    station.world.operator.edit({"has_upstream": False}, down_s=0)
    station.wait(60)
    assert station.alarms("order_stranded") == ["raised"]
    assert station.orders == ["flex"]


def test_an_edit_to_shadow_mode_stops_the_battery_though_our_clock_is_fast(start):
    station = start()
    station.suffer("clock_jump", 3000, HOUR_S)
    station.wait(30)
    assert not station.is_stopped
    station.world.operator.edit({"shadow": True}, down_s=0)
    station.wait(60)
    assert station.is_stopped


def test_the_stored_pause_of_one_asset_holds_no_other_after_a_full_disk_and_a_kill(start):
    station = start(has_small_assets=True)
    station.send("pause", paused=True, asset=CHARGER)
    station.suffer("disk_full", 2400)
    station.wait(1800)
    station.restart()
    station.wait(1800)
    assert [each["asset"] for each in station.sent("status")[-1]["holds"]] == [CHARGER]
    assert not station.is_stopped


def test_a_stop_does_not_wait_for_the_orders_ahead_of_it(start):
    station = start()
    span = {"from": iso_time(station.now_s), "to": iso_time(station.now_s + HOUR_S)}
    for number in range(15):
        body = {"id": f"{number}", "node": NODE, "import_kw": 320, **span}
        station.world.broker.publish(Packet(f"{IN}limit", json.dumps(body).encode()))
    station.heard.clear()
    station.send("pause", paused=True)
    assert (station.heard[0][0], station.heard[0][1]["mode"]) == ("dispatch", "safe")


def test_a_stop_does_not_wait_for_a_hung_solver(start):
    station = start()
    station.suffer("solver_slow", HOUR_S)
    station.wait(STEP_S - station.now_s % STEP_S + 8)
    assert not station.is_stopped
    station.world.broker.publish(Packet(IN + "pause", b'{"paused": true}'))
    station.wait(1.5)
    assert station.is_stopped
    since = len(station.sent("dispatch"))
    station.wait(60)
    assert {each["mode"] for each in station.sent("dispatch")[since:]} <= {"safe"}


@pytest.mark.parametrize("fast_s", [3 * HOUR_S, 20 * HOUR_S, 40 * DAY_S])
def test_a_clock_that_is_fast_for_a_moment_ends_no_order(start, fast_s):
    station = start()
    station.order("flex")
    station.suffer("clock_jump", 8, fast_s)
    station.wait(60)
    assert {each["state"] for each in station.sent("limit")} == {"accepted"}
    assert (station.orders, station.holds, station.is_stopped) == (["flex"], [], False)
    assert station.world.plant.controller.command.id == station.command["id"]
    station.wait(2.5 * HOUR_S)
    assert station.sent("limit")[-1]["state"] in ("met", "missed")


@pytest.mark.parametrize("fast_s", [6 * HOUR_S, 400 * DAY_S])
def test_orders_and_holds_outlast_a_step_that_is_undone_later_and_after_a_restart(start, fast_s):
    station = start()
    station.order("flex", 2, 3)
    station.suffer("clock_jump", 1200, fast_s)
    station.wait(300)
    station.send("pause", paused=True)
    station.restart()
    station.wait(1200)
    assert (station.orders, station.holds) == (["flex"], ["paused"])
    assert station.sent("limit")[-1]["state"] == "accepted"
    station.send("pause", paused=False)
    assert station.world.plant.controller.command.mode == "normal"


@pytest.mark.parametrize("slow_s", [2 * HOUR_S, 55 * 365 * DAY_S])
def test_a_clock_that_goes_back_holds_the_battery_and_loses_no_reading(start, slow_s):
    station = start()
    station.suffer("clock_jump", HOUR_S, -slow_s)
    station.wait(15)
    assert (station.holds, station.is_stopped) == (["clock_wrong"], True)
    station.wait(HOUR_S)
    assert (station.holds, station.command["mode"]) == ([], "normal")
    assert station.alarms("clock_wrong") == ["raised", "cleared"]
    assert [each["time"][11:16] for each in station.exported("load.csv")[-3:]] == ["15:30", "16:00", "16:30"]


def test_only_the_orders_that_stand_come_back_in_a_rebuild_and_one_that_ended_gets_its_verdict(start):
    station = start()
    for name in ("long", "cut short", "cancelled"):
        station.order(name, 5, 6)
    station.order("cut short", 0.5, 1)
    station.send("limit", id="cancelled")
    station.process.kill(down_s=4 * HOUR_S, steps=0)
    station.wait(1)
    station.process.lose_models()
    station.wait(4 * HOUR_S + 60)
    assert station.orders == ["long"]
    assert [each["order"] for each in station.sent("limit") if "unmeasured" in each] == ["cut short"]


@pytest.mark.parametrize("loses_models", [False, True])
def test_an_order_that_is_cancelled_before_its_reading_comes_is_still_judged(start, loses_models):
    station = start(meter_late_s=600)
    span = {"from": iso_time(start_s := (station.now_s // STEP_S + 1) * STEP_S)}
    station.send("limit", id="flex", node=NODE, import_kw=1, to=iso_time(start_s + DAY_S), **span)
    station.wait(start_s + STEP_S + 180 - station.now_s)
    station.send("limit", id="flex")
    assert [each["state"] for each in station.sent("limit")] == ["accepted", "cancelled"]
    assert station.orders == []
    station.restart(station.process.lose_models if loses_models else lambda: None)
    station.wait(3 * HOUR_S)
    [judged] = station.sent("limit")[2:]
    assert (judged["state"], judged["from"]) == ("missed", span["from"])
    assert parse_time(judged["to"]) - start_s == pytest.approx(STEP_S + 180, abs=10)


def break_core(monkeypatch, is_poison):
    take = Core.take

    def failing(site, event):
        outputs = take(site, event)  # so the site has changed by the time that it fails
        return 1 / 0 if is_poison(event) else outputs

    monkeypatch.setattr(Core, "take", failing)


def test_a_message_that_meets_a_bug_is_dropped_and_the_site_goes_on(start, monkeypatch):
    station = start()
    break_core(monkeypatch, lambda event: isinstance(event, Reading) and event.load_kw == 13)
    station.send(f"load/{NODE}", time=iso_time(station.now_s // STEP_S * STEP_S), kw=13)
    assert [each["mode"] for each in station.sent("dispatch")[-2:]] == ["safe", "normal"]
    assert station.alarms("site_failed") == ["raised", "cleared"]
    station.wait(STEP_S)
    assert float(station.exported("load.csv")[-1][NODE]) > 100


@pytest.mark.parametrize("broken", ["time", "planning"])
def test_a_site_that_keeps_failing_stops_can_be_paused_and_keeps_its_readings(start, monkeypatch, broken):
    station, bugs = start(), []
    station.process.on_bug = bugs.append
    with monkeypatch.context() as patch:
        if broken == "time":
            break_core(patch, lambda event: isinstance(event, Tick))
        else:
            patch.setattr(Controller, "plan", lambda *_: 1 / 0)
        station.wait(STEP_S)
        assert (station.holds, station.is_stopped) == (["site_failed"], True)
        station.send("pause", paused=True)
        station.wait(STEP_S)
        assert station.holds == ["paused", "site_failed"]
    assert 2 < len(bugs) <= 3 + 2 * STEP_S / RETRY_S
    station.wait(RETRY_S + 90)
    assert (station.holds, station.is_stopped) == (["paused"], True)
    assert [each["time"][11:16] for each in station.exported("load.csv")[-3:]] == ["15:30", "16:00", "16:30"]


def test_an_edit_that_leaves_the_battery_stops_it(start):
    station = start()
    station.world.operator.edit({"shadow": True}, down_s=0)
    station.wait(15)
    assert station.command["reason"] == "Idle. The config no longer commands the battery."
    assert station.sent("shadow_dispatch")


def test_a_half_hour_that_closes_with_parts_missing_does_not_replace_its_import(start):
    station = start(reading_s=600, grace_s=600)
    station.wait(900)
    station.suffer("meter_lost", 900)
    station.wait(330)
    station.world.operator.import_recent()
    station.wait(STEP_S)
    slot = int(station.world.case.start_s // STEP_S)
    with station.process.stored() as stored:
        assert [each.flag for each in stored.half_hours(slot, slot + 1)] == ["ok"]


def test_an_export_has_every_kind_of_record_with_its_config(start):
    station = start()
    station.order("flex", 0.5, 1)
    station.suffer("meter_lost", 2 * HOUR_S)
    station.wait(2 * HOUR_S)
    station.send("pause", paused=True, reason="=works")
    commands = station.exported("commands.csv")
    assert [each["issued"] for each in commands] == [each["issued"] for each in station.sent("dispatch")]
    assert len(station.exported("battery.csv")) == 5
    assert "load_stale" in [each["name"] for each in station.exported("alarms.csv")]
    assert [each["id"] for each in station.exported("orders.csv")] == ["flex"]
    assert [each["reason"] for each in station.exported("pauses.csv")] == ["'=works"]
    setups = json.loads((station.world.folder / "export/export.json").read_text())["setups"]
    assert {each["setup"]: each for each in setups}[int(commands[-1]["setup"])]["config"]["battery"]


@pytest.mark.parametrize("metered", [False, True])
def test_the_record_of_a_half_hour_is_what_the_plant_did_through_a_kill(start, is_fleet, metered):
    station = start(has_feeders=True, metered=metered, rating_kw=250, fast_s=0 if is_fleet else 10)
    station.wait(STEP_S)
    station.restart()
    station.wait(2 * STEP_S)
    plant, flows, deliveries = (
        station.world.plant,
        [each for each in station.exported("flows.csv") if each["node"] == NODE],
        station.exported("delivery.csv"),
    )
    for flow, delivery in zip(flows[-2:], deliveries[-2:], strict=True):
        span_s = (start_s := parse_time(flow["time"])), start_s + STEP_S
        load_kw, battery_kw = plant.mean_load_kw(*span_s), plant.mean_battery_kw(*span_s)
        assert abs(battery_kw) > 5
        assert float(delivery["power_kw"]) == pytest.approx(battery_kw, abs=2)
        assert (float(flow["load_kw"]), float(flow["flow_kw"])) == pytest.approx(
            (load_kw, load_kw + battery_kw), abs=3
        )
    killed, whole = deliveries[-2:]
    assert 0.5 < float(killed["availability"]) < 0.97
    assert (float(whole["availability"]), float(whole["coverage"])) == (1, 1)
    assert is_fleet or 0.9 < float(killed["coverage"]) < 0.97
    assert bool(station.sent("telemetry")) != is_fleet


def test_a_record_may_hold_any_kind_of_number(start, monkeypatch):
    monkeypatch.setattr(Core, "ratings_kw", lambda *_: (np.float64(320), np.float32(300)))
    station = start()
    station.wait(STEP_S)
    assert float(station.exported("flows.csv")[-1]["import_rating_kw"]) == 320
