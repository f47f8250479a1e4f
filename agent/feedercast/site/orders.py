"""The control room's orders: those that stand, and whether each was met for as long as it was in force."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from feedercast.errors import BadMessageError
from feedercast.events import LimitOrder
from feedercast.limits import Bounds
from feedercast.outputs import OrderReply
from feedercast.slots import DAY_S, STEP_HOURS, STEP_S, iso_time, next_boundary, slot_at

MAX_ORDERS = 200
WAIT_STEPS = 4  # after an order's end, for late measurements
METERING_ERROR = 0.01  # of the assets' power: an order that is passed by less was met
RENEWAL_S = 60  # a renewal may start this far ahead, as its sender's clock may be ahead of the last tick


class Judging(NamedTuple):
    """What a verdict needs to know of the site."""

    power_kw: float  # of its assets
    binds_own_time: bool  # an order holds from second to second, and not for the means of half-hours


class Measured(NamedTuple):
    """All that a verdict needs of an order's flows, in little room. It is stored, so its fields stay."""

    spans: list[tuple[int, int]]  # the start and stop of each run of measured slots
    past_limit_kw: dict[int, float]  # by slot

    def flow_kw(self, before: float = math.inf) -> dict[int, float]:
        """No limit is negative, so 0 stands for any flow that was within it."""
        slots = (slot for span in self.spans for slot in range(*span) if slot < before)
        return {slot: self.past_limit_kw.get(slot, 0.0) for slot in slots}


@dataclass
class StandingOrder:
    order: LimitOrder  # as it was sent
    since_s: int  # it is in force from then: later than its start if it came late, earlier if it was renewed
    flow_kw: dict[int, float] = field(default_factory=dict)  # by slot: the node's, with the battery

    @property
    def in_force(self) -> LimitOrder:
        return replace(self.order, start_s=self.since_s)

    @property
    def whole(self) -> range:
        """The half-hours that lie within it."""
        return range(next_boundary(self.since_s), slot_at(self.order.end_s))

    @property
    def judged(self) -> range:
        """The mean of a half-hour that it covers only in part says little, so that counts only if it must."""
        return self.whole or self.in_force.slots

    @property
    def awaits_readings(self) -> bool:
        return bool(self.whole) and self.whole[-1] not in self.flow_kw

    def measured(self) -> Measured:
        flow_kw, order = self.flow_kw, self.order
        starts = sorted(slot for slot in flow_kw if slot - 1 not in flow_kw)
        stops = sorted(slot + 1 for slot in flow_kw if slot + 1 not in flow_kw)
        most_kw = math.inf if order.import_kw is None else order.import_kw
        least_kw = -math.inf if order.export_kw is None else -order.export_kw
        past_limit_kw = {slot: float(kw) for slot, kw in flow_kw.items() if not least_kw <= kw <= most_kw}
        return Measured(list(zip(starts, stops, strict=True)), past_limit_kw)

    def until(self, end_s: int) -> "StandingOrder":
        order = replace(self.in_force, end_s=min(end_s, self.order.end_s))
        return StandingOrder(order, self.since_s, self.flow_kw)

    def is_renewed_by(self, new: LimitOrder, now_s: int) -> bool:
        """Whether that sets the same limits, with no break."""
        old = self.order
        is_same = (old.node, old.import_kw, old.export_kw) == (new.node, new.import_kw, new.export_kw)
        return is_same and self.since_s <= now_s <= old.end_s and new.start_s <= now_s + RENEWAL_S

    def verdict(self, slot: int, judging: Judging) -> OrderReply:
        """If it bound only for its own time, no mean can tell of an order that has no whole half-hour."""
        known_kw = {} if judging.binds_own_time and not self.whole else self.flow_kw
        flow_kw = np.array([known_kw.get(each, math.nan) for each in self.judged])
        excess_kw = Bounds.of_order(self.in_force, self.judged).excess_kw(flow_kw)
        worst_kw, gaps = float(np.nanmax(excess_kw, initial=0)), int(np.isnan(flow_kw).sum())
        return OrderReply(
            slot,
            self.in_force,
            "missed" if worst_kw > METERING_ERROR * judging.power_kw else "unknown" if gaps else "met",
            excess_kw=worst_kw,
            excess_kwh=float(np.nansum(excess_kw)) * STEP_HOURS,
            unmeasured=gaps,
        )


@dataclass
class OrderBook:
    by_id: dict[str, StandingOrder] = field(default_factory=dict)
    withdrawn: list[StandingOrder] = field(default_factory=list)  # they bind no more, and await a reading

    def take(
        self, order: LimitOrder, now_s: int, slot: int, nodes: Collection[str], judging: Judging
    ) -> list[OrderReply]:
        """Returns its answer, after any verdict on the order whose place it takes.

        `slot` is the first that is open. To move an order's end into the past cancels it.
        """
        has_ended = order.slots.stop <= min(slot, slot_at(now_s))
        if order.cancels or (has_ended and order.id in self.by_id):
            old, answer = self.by_id.pop(order.id, None), OrderReply(slot, order, "cancelled")
            return self._withdraw(old, now_s, answer, judging)
        self._check(order, has_ended, nodes)
        old = self.by_id.get(order.id)
        if old and old.is_renewed_by(order, now_s):
            # A limit that is sent again and again would never end, so it is judged a day at a time.
            is_due = order.start_s > old.order.start_s and now_s - old.since_s > DAY_S
            since_s = end_s = slot_at(now_s) * STEP_S if is_due else old.since_s
            flow_kw = {} if is_due else old.flow_kw
        else:
            # It answers for the half-hour in which it comes, unless another has stood in part of that.
            first_s = now_s if old and old.since_s < now_s < old.order.end_s else slot_at(now_s) * STEP_S
            since_s, end_s, flow_kw = max(order.start_s, first_s), now_s, {}
        since_s = min(since_s, order.end_s - 1)
        self.by_id[order.id] = StandingOrder(order, since_s, flow_kw)
        return self._withdraw(old, end_s, OrderReply(slot, order, "accepted", since_s=since_s), judging)

    def observe(self, slot: int, flows_kw: Mapping[str, float]) -> None:
        """A late measurement may bring the same half-hour again. NaN is unknown."""
        for each in (*self.by_id.values(), *self.withdrawn):
            flow_kw = flows_kw.get(each.order.node, math.nan)
            if slot in each.in_force.slots and not math.isnan(flow_kw):
                each.flow_kw[slot] = flow_kw

    def unless_missed(self, name: str, chance: float | None, power_kw: float) -> float | None:
        """The chance of a standing order, given that of what is left of it."""
        each = self.by_id[name]
        if each.flow_kw and each.verdict(0, Judging(power_kw, binds_own_time=True)).state == "missed":
            return 0.0
        return chance

    def conclude(self, slot: int, settled_slot: int, judging: Judging) -> list[OrderReply]:
        """Judge and forget the orders that are over: by their measurements, or else by `settled_slot`."""

        def is_due(each: StandingOrder) -> bool:
            last = each.order.slots[-1]
            return (each.judged[-1] in each.flow_kw and slot > last) or settled_slot > last + WAIT_STEPS

        due = [each for each in (*self.withdrawn, *self.by_id.values()) if is_due(each)]
        if due:
            self.withdrawn = [each for each in self.withdrawn if not is_due(each)]
            self.by_id = {name: each for name, each in self.by_id.items() if not is_due(each)}
        return [each.verdict(slot, judging) for each in due]

    def _check(self, order: LimitOrder, has_ended: bool, nodes: Collection[str]) -> None:
        if order.node not in nodes:
            problem = f"the assets' power flows through {', '.join(nodes)}, and not {order.node!r}"
            raise BadMessageError("unknown_node", f"node: {problem}")
        if has_ended:
            raise BadMessageError("invalid", f"to: {iso_time(order.end_s)} has passed")
        if order.id not in self.by_id and len(self.by_id) >= MAX_ORDERS:
            raise BadMessageError("too_large", f"{MAX_ORDERS} orders stand already; cancel one first")

    def _withdraw(
        self, old: StandingOrder | None, end_s: int, answer: OrderReply, judging: Judging
    ) -> list[OrderReply]:
        """An order that has been in force is judged for that time: now, or once its readings are in."""
        if old is None or end_s <= old.since_s:
            return [answer]
        over = old.until(end_s)
        if over.awaits_readings:
            self.withdrawn.append(over)
            return [replace(answer, unjudged=over.order)]
        return [over.verdict(answer.issued, judging), answer]
