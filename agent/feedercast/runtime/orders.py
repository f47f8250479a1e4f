"""The orders that a site has accepted, stored apart from its models so that they outlast any rebuild."""

import math

from msgspec import Struct
from msgspec.structs import replace

from feedercast.errors import BadMessageError
from feedercast.events import LimitOrder
from feedercast.outputs import OrderReply
from feedercast.runtime.store import BufferedStore
from feedercast.site.orders import Measured, OrderBook, StandingOrder
from feedercast.slots import slot_at
from feedercast.snapshot import UnreadableSnapshotError

FACT, WITHDRAWN_FACT, DEFERRED_FACT = "accepted_orders", "withdrawn_orders", "deferred_orders"
ENDED_FACT, FLOWS_FACT = "ended_orders", "order_flows"
MAX_DEFERRED = 200
KEPT_ENDED = 500


class AcceptedOrder(Struct, frozen=True):
    order: LimitOrder
    is_judged: bool = False
    since_s: int | None = None  # see `StandingOrder`; by default, the order's start

    def standing(self) -> StandingOrder:
        return StandingOrder(self.order, self.since_s or self.order.start_s)


class OrderFlows:
    """What was measured under each order. The history has only the load, so a rebuild could not tell."""

    def __init__(self, store: BufferedStore) -> None:
        self._store = store
        self._measured = store.load_if_sound(FLOWS_FACT, dict[str, Measured]) or {}
        self._noted_kw: dict[str, dict[int, float]] = {}  # to tell cheaply that nothing has changed

    def recall(self, standing: StandingOrder, before: float) -> StandingOrder:
        if measured := self._measured.get(key := _key(standing)):
            standing.flow_kw, self._noted_kw[key] = measured.flow_kw(before), measured.flow_kw()
        return standing

    def note(self, book: OrderBook) -> None:
        for standing in (*book.by_id.values(), *book.withdrawn):
            if standing.flow_kw != self._noted_kw.get(key := _key(standing), {}):
                self._noted_kw[key], self._measured[key] = dict(standing.flow_kw), standing.measured()
                self._store.save(FLOWS_FACT, self._measured)

    def keep_only(self, orders: list[StandingOrder]) -> None:
        if over := self._measured.keys() - set(map(_key, orders)):
            for key in over:
                del self._measured[key]
                self._noted_kw.pop(key, None)
            self._store.save(FLOWS_FACT, self._measured)


def _key(standing: StandingOrder) -> str:
    """One for each time that an order is in force, which a renewal continues."""
    order = standing.order
    return f"{standing.since_s} {order.import_kw} {order.export_kw} {order.node}/{order.id}"


class AcceptedOrders:
    """One that has had its verdict is kept until its end is sure to have passed, as a clock may go back."""

    def __init__(self, store: BufferedStore) -> None:
        self._store, self._is_saved, self.were_lost = store, True, False
        try:
            self._by_id = store.load(FACT, dict[str, AcceptedOrder]) or {}
            self._deferred = store.load(DEFERRED_FACT, dict[str, LimitOrder]) or {}
        except UnreadableSnapshotError:
            self._by_id, self._deferred, self._is_saved, self.were_lost = {}, {}, False, True
            self._save_deferred()
        self._withdrawn = store.load_if_sound(WITHDRAWN_FACT, list[LimitOrder]) or []
        self._ended = store.load_if_sound(ENDED_FACT, list[str]) or []  # their ids, oldest first
        self.flows = OrderFlows(store)

    def has_had(self, order_id: str) -> bool:
        return order_id in self._by_id or order_id in self._deferred or order_id in self._ended

    def unjudged(self, before: float = math.inf) -> OrderBook:
        """For a site that is rebuilt, with the flows of the slots before that one."""
        standing = (each.standing() for each in self._by_id.values() if not each.is_judged)
        return OrderBook(
            {each.order.id: self.flows.recall(each, before) for each in standing},
            [self.flows.recall(each, before) for each in self._awaiting_readings()],
        )

    def _awaiting_readings(self) -> list[StandingOrder]:
        return [StandingOrder(order, order.start_s) for order in self._withdrawn]

    def note(self, reply: OrderReply) -> None:
        name = reply.order.id
        if reply.state == "rejected":
            return  # any earlier order with its id still stands
        self._is_saved = False
        if reply.state != "accepted":
            self._ended = [*(each for each in self._ended if each != name), name][-KEPT_ENDED:]
            self._store.save(ENDED_FACT, self._ended)
        if reply.unjudged:
            self._set_withdrawn([*self._withdrawn, reply.unjudged])
        if reply.state == "accepted":
            self._by_id[name] = AcceptedOrder(reply.order, since_s=reply.since_s)
        elif reply.state == "cancelled":
            self._by_id.pop(name, None)
        elif reply.order in self._withdrawn:
            self._set_withdrawn([each for each in self._withdrawn if each != reply.order])
        elif name in self._by_id:
            self._by_id[name] = replace(self._by_id[name], is_judged=True)

    def go_back_to(self, now_s: float) -> list[OrderReply]:
        """The clock was fast. Returns a new answer to each order that it had judged, or had dated ahead."""
        slot, answers = slot_at(now_s), []
        cut = (replace(each, end_s=min(each.end_s, int(now_s))) for each in self._withdrawn)
        self._set_withdrawn([each for each in cut if each.start_s < each.end_s])
        for each in self._by_id.values():
            order, dated_s = each.order, each.standing().since_s
            since_s = min(dated_s, max(order.start_s, int(now_s)))
            if order.slots.stop > slot and (each.is_judged or since_s < dated_s):
                answers.append(OrderReply(slot, order, "accepted", since_s=since_s))
        return answers

    def _set_withdrawn(self, orders: list[LimitOrder]) -> None:
        self._withdrawn = orders
        self._store.save(WITHDRAWN_FACT, orders)

    def defer(self, order: LimitOrder) -> None:
        """Until there is a site to answer it."""
        if len(self._deferred) >= MAX_DEFERRED and order.id not in self._deferred:
            raise BadMessageError(
                "flood", f"the site has failed, and {MAX_DEFERRED} orders wait for it already"
            )
        self._deferred[order.id] = order
        self._save_deferred()

    def forget_deferred(self, order_id: str) -> None:
        if self._deferred.pop(order_id, None):
            self._save_deferred()

    def deferred(self) -> list[LimitOrder]:
        return list(self._deferred.values())

    def _save_deferred(self) -> None:
        self._store.save(DEFERRED_FACT, self._deferred)

    def save(self, sure_slot: int) -> None:
        if not self._is_saved:
            kept = (
                each
                for each in self._by_id.values()
                if not each.is_judged or each.order.slots.stop > sure_slot
            )
            self._by_id, self._is_saved = {each.order.id: each for each in kept}, True
            self._store.save(FACT, self._by_id)
            self.flows.keep_only(
                [*(each.standing() for each in self._by_id.values()), *self._awaiting_readings()]
            )
