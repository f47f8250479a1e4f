"""The page's lists: the orders, and all that has happened, each under its own time."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from feedercast.events import LimitOrder
from feedercast.gateway.page.past import EVENT_DAYS, Past
from feedercast.gateway.page.wording import Now, chance, kw, words
from feedercast.messages.times import parse_time
from feedercast.monitoring.view import SiteView
from feedercast.runtime.records import AGENT, Record
from feedercast.slots import STEP_S


class Row(NamedTuple):
    time_s: float
    time: str
    name: str
    text: str
    is_bad: bool = False


class Listing(NamedTuple):
    kind: str
    title: str
    subtitle: str
    rows: list[Row]
    left_out: int = 0  # earlier rows


def listings(view: SiteView, past: Past, overloads: Iterable[Row], now: Now) -> list[Listing]:
    """A day's events run forwards, and the present's from the newest."""
    is_day, slots = now.period.kind == "day", now.period.slots
    standing = [
        _standing(order, p_met, now)
        for order, p_met in view.orders
        if not is_day or (order.slots.start < slots.stop and order.slots.stop > slots.start)
    ]
    judged = [_verdict(each.body, now) for each in past.verdicts]
    events = sorted([*(_event(each, now) for each in past.events), *overloads], key=lambda row: row.time_s)
    found = [
        Listing("orders", "Orders", "", sorted(standing + judged)),
        Listing(
            "history",
            "Events",
            "" if is_day else f"of the last {EVENT_DAYS} days, the newest first",
            events if is_day else events[::-1],
            past.event_count - len(past.events),
        ),
    ]
    return [each for each in found if each.rows]


def order_of(body: Mapping[str, Any]) -> LimitOrder:
    span_s = parse_time(body["from"]), parse_time(body["to"])
    return LimitOrder(body["id"], body["node"], *span_s, body["import_kw"], body["export_kw"])


def _standing(order: LimitOrder, p_met: float | None, now: Now) -> Row:
    state = "to come" if now.time_s < order.start_s else "in force"
    outlook = "" if p_met is None else f" {chance(p_met)} likely to be met."
    if now.time_s >= order.end_s:
        state, outlook = "over", " Its verdict awaits the last readings."
    span = now.span(order.start_s, order.end_s)
    return Row(order.start_s, span, f"{order.id}: {state}", _limits(order) + outlook, is_bad=p_met == 0)


def _verdict(body: Mapping[str, Any], now: Now) -> Row:
    order, is_missed = order_of(body), body["state"] == "missed"
    text = _limits(order) + (f" Passed by up to {kw(body['excess_kw'])}." if is_missed else "")
    return Row(
        order.start_s, now.span(order.start_s, order.end_s), f"{order.id}: {body['state']}", text, is_missed
    )


def _limits(order: LimitOrder) -> str:
    limits_kw = {"import": order.import_kw, "export": order.export_kw}
    parts = (f"{way} at most {kw(each)}" for way, each in limits_kw.items() if each is not None)
    return f"At {order.node}, {' and '.join(parts)}."


def _event(record: Record, now: Now) -> Row:
    """The first release kept only an event's half-hour."""
    body = record.body
    time_s = parse_time(body["at"]) if "at" in body else record.slot * STEP_S
    name, text, is_bad = _said(record, now)
    asset = f" ({body['asset']})" if body.get("asset") else ""
    source = f" From {body['source']}." if body.get("source", AGENT) != AGENT else ""
    time = now.when(time_s, seconds=True) if "at" in body else now.half_hour(record.slot)
    return Row(time_s, time, name + asset, (text + source).strip(), is_bad)


def _said(record: Record, now: Now) -> tuple[str, str, bool]:
    body, reason = record.body, _sentence(record.body.get("reason") or "")
    if record.kind == "alarm":
        if body["raised"]:
            return f"{words(body['name'])} raised", reason, True
        return f"{words(body['name'])} cleared", f"At {body['node']}." if body["node"] else "", False
    if record.kind == "pause":
        kind = body.get("kind", "paused")
        began = "paused" if kind == "paused" else f"held: {words(kind)}"
        return began if body["paused"] else "resumed", reason, False
    if record.kind == "refusal":
        return f"{body['what']} refused", reason, True
    name, is_bad = f"order {body['id']} {body['state']}", body["state"] in ("missed", "rejected")
    if body["state"] == "cancelled" or not body["from"]:
        return name, reason, is_bad
    order = order_of(body)
    return name, f"{now.span(order.start_s, order.end_s)}. {_limits(order)} {reason}".strip(), is_bad


def _sentence(text: str) -> str:
    return text if not text or text.endswith(".") else f"{text}."
