"""An order from the control room is answered, held, judged and remembered."""

import json

import pytest
from msgspec.structs import replace

from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport, LimitOrder, Reading
from feedercast.messages import parse, render, render_input
from feedercast.outputs import Command, Flexibility, OrderReply
from feedercast.site import Site
from tests.site.support import BATTERY, PAUSED, TODAY, Rig, config, history, only

SITE = config(battery=BATTERY)
ORDER = LimitOrder("flex-17", "a", (TODAY + 2) * 1800, (TODAY + 4) * 1800, import_kw=165)


def started(settings=SITE):
    rig = Rig(settings, history(first=TODAY - 5 * 48))
    rig.send(*half_hour(TODAY))
    return rig


def half_hour(at, battery_kw=0.0):
    return BatteryReport((at + 1) * 1800, 0.9, battery_kw), Reading("a", at * 1800, 180 + at % 3)


@pytest.mark.parametrize(
    ("battery_kw", "verdict"),
    [((-17, -17), ("met", 0, 0)), ((-17, -5), ("missed", 10, 0)), ((-17,), ("unknown", 0, 1))],
)
def test_an_order_is_answered_and_judged_across_a_restart(battery_kw, verdict):
    rig = started()
    [reply] = only(OrderReply, rig.send(ORDER))
    assert (reply.state, reply.p_met) == ("accepted", pytest.approx(1, abs=0.1))
    [command] = only(Command, rig.send(*half_hour(TODAY + 1)))
    assert command.grid_limit_kw == 165
    outputs = []
    for at, kw in enumerate(battery_kw, TODAY + 2):
        rig.site = Site.restore(rig.site.save())
        outputs += rig.send(replace(half_hour(at)[0], battery_kw=kw), Reading("a", at * 1800, 180))
    outputs += rig.play(range(rig.site.slot, TODAY + 10))
    assert [(each.state, each.excess_kw, each.unmeasured) for each in only(OrderReply, outputs)] == [verdict]


def test_an_order_for_now_is_held_at_once_and_a_cancellation_lifts_it():
    rig = started()
    [command] = only(Command, rig.send(replace(ORDER, start_s=(TODAY + 1) * 1800)))
    assert (command.issued, command.grid_limit_kw) == (TODAY + 1, 165)
    outputs = rig.send(LimitOrder(ORDER.id))
    assert only(OrderReply, outputs)[0].state == "cancelled"
    assert only(Command, outputs)[0].grid_limit_kw > 180
    assert only(Flexibility, outputs)[0].p_met == {}


def judged(outputs):
    """Each verdict, with the half-hours of today for which its order was in force."""
    return [
        (each.state, each.order.start_s / 1800 - TODAY, each.order.end_s / 1800 - TODAY, each.excess_kw)
        for each in only(OrderReply, outputs)
        if each.excess_kw is not None
    ]


def flows(rig, first, *flows_kw):
    steps = enumerate(flows_kw, TODAY + first)
    return [each for at, kw in steps for each in rig.send(half_hour(at)[0], Reading("a", at * 1800, kw))]


LONG = replace(ORDER, start_s=(TODAY + 1) * 1800, end_s=(TODAY + 5) * 1800)


@pytest.mark.parametrize(
    ("successor", "answer", "later"),
    [
        (LimitOrder(LONG.id), "cancelled", []),
        (replace(LONG, end_s=(TODAY + 2) * 1800), "cancelled", []),
        (replace(LONG, import_kw=200), "accepted", [("met", 3, 5, 0)]),
    ],
    ids=["cancelled", "ended before its breach", "eased"],
)
def test_a_breach_is_judged_whatever_becomes_of_its_order(successor, answer, later):
    rig = started()
    rig.send(LONG)
    flows(rig, 1, 160, 175)
    outputs = rig.send(successor)
    assert [each.state for each in only(OrderReply, outputs)] == ["missed", answer]
    assert judged(outputs) == [("missed", 1, 3, 10)]
    assert judged(flows(rig, 3, 190, 191, 192)) == later


def test_an_order_that_never_began_gets_no_verdict_and_one_that_came_late_owes_nothing_earlier():
    rig = started()
    assert not judged(rig.send(ORDER, LimitOrder(ORDER.id), replace(ORDER, start_s=(TODAY - 4) * 1800)))
    assert judged(flows(rig, 1, 160, 161, 162)) == [("met", 1, 4, 0)]


def test_a_limit_that_is_sent_again_and_again_is_judged_a_day_at_a_time():
    rig, outputs = started(), []
    for step in range(1, 53):
        outputs += rig.send(replace(LONG, start_s=(TODAY + step) * 1800, end_s=(TODAY + step + 2) * 1800))
        outputs += flows(rig, step, 170 if step == 9 else 160 + step % 3)
    assert judged(outputs + rig.send(LimitOrder(LONG.id))) == [("missed", 1, 50, 5), ("met", 50, 53, 0)]


@pytest.mark.parametrize(("battery", "first"), [({"shadow": True}, []), ({}, [PAUSED])])
def test_a_battery_that_will_not_act_promises_nothing(battery, first):
    outputs = started(config(battery=BATTERY | battery)).send(*first, ORDER)
    assert only(OrderReply, outputs)[0].p_met < 0.1
    assert {(*each.less_import, *each.less_export) for each in only(Flexibility, outputs)} == {(0, 0, 0, 0)}


def test_an_order_beyond_the_forecast_has_no_chance_yet():
    later = replace(ORDER, start_s=ORDER.start_s + 5 * 86400, end_s=ORDER.end_s + 5 * 86400)
    [reply] = only(OrderReply, started().send(later))
    assert json.loads(render("elm", reply).payload)["p_met"] is None


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"node": "b"}, "flows through a"),
        ({"to": "2025-01-07T00:00:00Z", "from": "2025-01-06T00:00:00Z"}, "has passed"),
        ({"to": "2025-01-07T00:00:00Z"}, "must come after"),
        ({"to": "2026-01-07T00:00:00Z"}, "92 days"),
        ({"from": None}, "needs node, from and to"),
        ({"import_kw": -1}, "import_kw"),
        ({"id": ""}, "id"),
    ],
)
def test_a_bad_order_is_refused_with_its_cause(change, named):
    topic, payload = render_input(ORDER)
    assert parse(topic, payload) == ORDER
    rig = Rig(SITE, history(first=TODAY - 1))
    with pytest.raises(BadMessageError, match=named):
        rig.send(parse(topic, json.dumps(json.loads(payload) | change).encode()))
