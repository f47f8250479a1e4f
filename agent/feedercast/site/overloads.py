"""Overloads in progress, as fast meters show them."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.events import LivePower
from feedercast.limits import Limits
from feedercast.slots import slot_at

OVER_SHARE = 1.01  # of the rating: a loop that holds the rating itself wanders this far
CONFIRM_S = 15  # an overload that is briefer, such as a motor's start, is left alone
CLEAR_S = 300  # under the rating, before its alarm clears


@dataclass
class LiveOverload:
    """A node whose fast meters have lately shown its load, or its flow with the battery, past its rating."""

    time_s: float
    load_kw: float | None = None  # while that is so, or while the battery could make it so again
    is_load_over: bool = False
    over_since_s: float | None = None  # while the flow is past it
    is_confirmed: bool = False  # the flow was past it for long enough, so the battery meets `load_kw`
    alarm: Condition | None = None
    alarm_until_s: float = 0.0
    is_import: bool = True  # the overload that the alarm tells of


def overload(node: str, flow_kw: float, when: str, rating_kw: float) -> Condition:
    passed = "past" if abs(flow_kw) > rating_kw else "which with its reactive power is past"
    reason = f"{node} carried {flow_kw:.1f} kW {when}, {passed} its rating of {rating_kw:g} kW."
    return Condition("overload", reason, node)


def live_flows_kw(
    config: Config,
    event: LivePower,
    batteries_kw: Callable[[Mapping[str, float]], Mapping[str, float]],
    doubted: Collection[str] = (),
) -> dict[str, tuple[float, float]]:
    """The load and the flow of each node whose meters are all in the event.

    `batteries_kw` gives each battery's power from what each node reads. One that is `doubted` may not be
    giving that, so it counts only where it adds to the flow.
    """
    read_kw = dict(event.grid_kw)
    for node in config.feeders_first():
        if node.sum_of and read_kw.keys() >= set(node.sum_of):
            read_kw[node.id] = sum(read_kw[feeder] for feeder in node.sum_of)
    flows_kw, powers_kw = {node: (kw, kw) for node, kw in read_kw.items()}, batteries_kw(read_kw)
    for battery in config.batteries:
        for name, share in config.shares(battery).items():
            if name in flows_kw:
                (load_kw, flow_kw), kw = flows_kw[name], share * powers_kw[battery.id]
                kw = 0.0 if battery.id in doubted and kw * read_kw[name] < 0 else kw
                flows_kw[name] = (load_kw - kw, flow_kw) if battery.metered else (load_kw, flow_kw + kw)
    return flows_kw


def watch(
    before: Mapping[str, LiveOverload],
    limits: Limits,
    flows_kw: Mapping[str, tuple[float, float]],
    now_s: float,
    power_kw: float,
) -> dict[str, LiveOverload]:
    """The nodes that are, or have lately been, past their rating. While all is well there are none."""
    after = {}
    for node in limits.by_node:
        old, (load_kw, flow_kw) = before.get(node, LiveOverload(now_s)), flows_kw.get(node, (0.0, 0.0))
        counted_kw = float(limits.reactive(node).counted_kw(load_kw, flow_kw - load_kw))
        rating_kw = limits.passed_rating_kw(node, slot_at(now_s), counted_kw / OVER_SHARE)
        is_load_over = bool(limits.passed_rating_kw(node, slot_at(now_s), load_kw / OVER_SHARE))
        worst_kw = load_kw + math.copysign(power_kw, load_kw)
        is_near = (
            old.is_confirmed and node in flows_kw and limits.passed_rating_kw(node, slot_at(now_s), worst_kw)
        )
        new = LiveOverload(now_s, load_kw if rating_kw or is_load_over or is_near else None, is_load_over)
        if now_s < old.alarm_until_s:
            new.alarm, new.alarm_until_s, new.is_import = old.alarm, old.alarm_until_s, old.is_import
        if rating_kw:
            new.over_since_s = old.over_since_s or now_s
            if now_s - new.over_since_s >= CONFIRM_S:
                if not new.alarm or new.is_import != (flow_kw > 0):
                    # It stands until the alarm clears, so it tells of one moment and says which.
                    new.alarm = overload(node, flow_kw, f"at {limits.days.in_words(now_s)}", rating_kw)
                    new.is_import = flow_kw > 0
                new.alarm_until_s = now_s + CLEAR_S
        new.is_confirmed = new.load_kw is not None and (old.is_confirmed or new.alarm is not None)
        if new.load_kw is not None or new.alarm:
            after[node] = new
    return after


def alarms(overloads: Mapping[str, LiveOverload]) -> set[Condition]:
    return {each.alarm for each in overloads.values() if each.alarm}


def calls_for_plan(before: Mapping[str, LiveOverload], after: Mapping[str, LiveOverload], node: str) -> bool:
    """While the node's overload lasts, and once its cause has gone."""
    old, new = (each.get(node, LiveOverload(0)) for each in (before, after))
    has_eased = old.is_confirmed and old.is_load_over and not new.is_load_over
    is_lasting = new.is_confirmed and new.over_since_s is not None
    return has_eased or is_lasting or old.is_confirmed != new.is_confirmed
