"""The runner with several assets: a gate and holds for each, and an answer to every order."""

import json

import pytest
from msgspec.structs import replace

from feedercast.dispatch import loop
from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport, LimitOrder, LivePower, ManualSetpoint, Pause, Reading, Tick
from feedercast.outputs import Cap, Command, Flexibility, HalfHour, OrderReply
from tests.runtime.support import Runner
from tests.site.support import BATTERY, TODAY, config, history, load_kw, only

NODES = ["a", "b", {"id": "tx", "sum_of": ["a", "b"], "rating_kw": 600}]
NORTH, SOUTH = (BATTERY | {"id": name, "serves": "tx"} for name in ("north", "south"))
HUB = {"id": "hub", "node": "b", "direction": "import", "safe_kw": 50}
SITE = config(NODES, clock="wall", battery=[NORTH, SOUTH], curtailable=[HUB])
NOW_S = TODAY * 1800


def running(site=SITE, soc=0.9):
    rig = Runner(site, now_s=NOW_S)
    rig.runner.load()
    rig.site.history.learn(history(site.metered_ids(), first=TODAY - 3 * 48))
    rig.send(*(BatteryReport(NOW_S, soc, 0.0, asset=each.id) for each in site.batteries), Tick(NOW_S + 1))
    return rig


def stops(outputs):
    return {each.asset: each.is_stop for each in only(Command | Cap, outputs)}


def test_each_asset_has_its_topic_and_a_pause_of_one_leaves_the_others_at_work():
    rig = running()
    assert {"dispatch/north", "dispatch/south", "cap/hub"} <= {each.topic for each in rig.messages}
    assert stops(rig.send(Pause(True, "works", asset="north"))) == {
        "north": True,
        "south": False,
        "hub": False,
    }
    assert rig.site.status.mode == "degraded"
    with pytest.raises(BadMessageError, match="of 'south' alone"):
        rig.send(Pause(False, asset="south"))
    assert not any(stops(rig.send(Pause(False, asset="north"), Tick(NOW_S + 60))).values())


@pytest.mark.parametrize("asset", [None, "nroth"])
def test_a_pause_of_the_site_or_of_an_unknown_asset_stops_all(asset):
    outputs = running().send(Pause(True, asset=asset))
    assert stops(outputs) == {"north": True, "south": True, "hub": True}
    assert only(Cap, outputs)[0].cap_kw == 50


def test_an_asset_that_leaves_the_config_is_stopped_after_a_restart():
    stored = running().stored
    rig = Runner(replace(SITE, batteries=SITE.batteries[:1], curtailable=()), stored, NOW_S + 30)
    rig.runner.load()
    assert stops(outputs := rig.outputs()) == {"south": True, "hub": True}
    assert only(Cap, outputs)[0].cap_kw == 50


def test_a_report_of_an_unknown_battery_names_the_known_ones():
    with pytest.raises(BadMessageError, match="no battery 'battery', but 'north', 'south'"):
        running().send(BatteryReport(NOW_S, 0.5, 0.0))


@pytest.mark.parametrize("south_node", ["a", "b"])
@pytest.mark.parametrize(("north_kw", "read_kw", "is_overloaded"), [(40, 620, True), (-40, 590, False)])
def test_an_overload_is_judged_by_the_meters_while_one_of_two_batteries_is_silent(
    south_node, north_kw, read_kw, is_overloaded
):
    batteries = [NORTH | {"metered": True}, SOUTH | {"metered": True, "node": south_node}]
    rig = running(config(NODES, clock="wall", battery=batteries), soc=0.5)
    rig.send(Tick(NOW_S + 1800), BatteryReport(NOW_S + 1800, 0.5, north_kw, asset="north"))
    for node in "ab":
        rig.take(f"load/{node}", json.dumps({"time": "2025-02-03T00:00:00Z", "kw": read_kw / 2}).encode())
    rig.send(Tick(NOW_S + 1900))
    reasons = [each.reason for each in rig.site.status.conditions if each.name == "overload"]
    assert [f"carried {read_kw}.0 kW" in each for each in reasons] == [True] * is_overloaded


def test_a_capped_reading_is_stored_as_an_estimate_and_outlasts_a_restart():
    rig = running(config(NODES, clock="wall", curtailable=[HUB | {"control": "setpoint"}]))
    rig.send(Pause(True), Tick(NOW_S + 1800))
    for node, kw in ("a", load_kw(TODAY)), ("b", 50):
        rig.take(f"load/{node}", json.dumps({"time": "2025-02-03T00:00:00Z", "kw": kw}).encode())
    rig.send(Tick(NOW_S + 1870))
    rows = {each.node: each for each in rig.stored.half_hours(TODAY, TODAY + 1)}
    assert rows["a"] == HalfHour("a", TODAY, load_kw(TODAY))
    assert (rows["b"].flag, rows["tx"].flag) == ("capped", "capped")
    assert rows["b"].load_kw == pytest.approx(180, rel=0.1)


@pytest.mark.parametrize(
    ("body", "why"),
    [
        ({"node": "typo", "import_kw": 100}, "not 'typo'"),
        ({"node": "tx", "import_kw": -1}, "import_kw"),
    ],
)
def test_a_refused_order_is_answered_with_the_reason_and_the_old_one_stands(body, why):
    rig = running()
    rig.send(LimitOrder("flex", "tx", NOW_S + 3600, NOW_S + 7200, import_kw=500))
    times = {"id": "flex", "from": "2025-02-03T01:00:00Z", "to": "2025-02-03T02:00:00Z"}
    rig.take("limit", json.dumps(times | body).encode())
    [reply] = only(OrderReply, rig.outputs())
    assert (reply.order.id, reply.state, why in reply.reason) == ("flex", "rejected", True)
    assert [each.import_kw for each in rig.site.summary().orders] == [500]


def test_an_order_that_the_present_load_makes_impossible_has_no_chance():
    rig = running(config(clock="wall", battery=BATTERY))
    order = LimitOrder("flex", "a", NOW_S, NOW_S + 1800, import_kw=230)
    assert only(OrderReply, rig.send(order, LimitOrder("flex")))[0].p_met == 1
    rig.send(Tick(NOW_S + 100))
    rig.runner._take_events("meter", [LivePower(NOW_S + 100, {"a": 300})], is_stamped=False)
    assert only(OrderReply, rig.send(order))[0].p_met == 0


def test_under_a_loop_an_order_binds_for_its_own_time():
    rig = running(
        config([{"id": "a", "rating_kw": 400}], clock="wall", battery=BATTERY | {"peak_goal": "rating"})
    )
    rig.send(Tick(NOW_S + 60), LimitOrder("flex", "a", NOW_S + 600, NOW_S + 720, import_kw=150))
    limits_kw = []
    for at_s in (599, 600, 719, 720):
        rig.send(Tick(NOW_S + at_s))
        limits_kw.append(rig.site.commands["battery"].grid_limit_kw)
    assert limits_kw == [400, 150, 150, 400]


def test_in_a_pause_a_standing_orders_chance_is_that_of_the_load_alone():
    rig = running(config(clock="wall", battery=BATTERY))
    rig.send(LimitOrder("flex", "a", NOW_S + 3600, NOW_S + 5400, import_kw=160), Tick(NOW_S + 30))
    [found] = only(Flexibility, rig.send(Pause(True)))
    assert (found.is_load_alone, found.p_met["flex"]) == (True, pytest.approx(0, abs=0.05))


def test_manual_setpoints_share_the_room_under_a_rating():
    batteries = [BATTERY | {"id": name} for name in ("north", "south")]
    site = config([{"id": "a", "rating_kw": 255}], clock="wall", battery=batteries)
    rig = running(site, soc=0.15)
    rig.send(Tick(NOW_S + 10))
    rig.runner._take_events("meter", [LivePower(NOW_S + 10, {"a": 220})], is_stamped=False)
    for each in site.batteries:
        rig.runner.take_manual(ManualSetpoint(each.id, 40, NOW_S + 900))
    rig.send(Tick(NOW_S + 20))
    asked_kw = [min(40, loop.battery_kw(each, "a", {"a": 220})) for each in rig.site.commands.values()]
    assert 0 < sum(asked_kw) <= 255 - 220


def test_a_manual_setpoint_ends_with_its_battery():
    rig = running()
    rig.runner.take_manual(ManualSetpoint("south", 20, NOW_S + 7200))
    assert "manual_setpoint" in {each.name for each in rig.site.status.conditions}
    rig.runner.reconfigure(config(NODES, clock="wall", battery=[NORTH]))
    rig.send(Tick(NOW_S + 30))
    assert "manual_setpoint" not in {each.name for each in rig.site.status.conditions}


def test_a_rejected_reading_is_in_no_record_of_delivery():
    rig = running()
    for step, a_kw in enumerate([200, 200_000], 1):
        now_s = NOW_S + 1800 * step
        readings = Reading("a", now_s - 1800, a_kw), Reading("b", now_s - 1800, 200)
        rig.send(Tick(now_s), *readings, Tick(now_s + 100))
    records = rig.stored.records(["meter"], TODAY, TODAY + 2)
    assert {(each.slot - TODAY, each.body["node"]) for _, each in records} == {
        (0, "a"),
        (0, "b"),
        (0, "tx"),
        (1, "b"),
    }


def test_an_order_during_a_live_overload_leaves_the_battery_meeting_it():
    nodes, battery = [{"id": "a", "rating_kw": 400}], BATTERY | {"control": "setpoint"}
    rig = running(config(nodes, clock="wall", battery=battery))
    for at_s, kw in [(10, 200), *((at_s, 435) for at_s in range(20, 200, 10))]:
        rig.send(Tick(NOW_S + at_s))
        rig.runner._take_events("meter", [LivePower(NOW_S + at_s, {"a": kw})], is_stamped=False)
    rig.send(Tick(NOW_S + 195), LimitOrder("tonight", "a", NOW_S + 36_000, NOW_S + 39_600, import_kw=390))
    assert rig.site.commands["battery"].battery_kw == pytest.approx(-35)
