"""What became of each of the control room's orders, beside the chance that the agent gave it."""

from typing import NamedTuple

from feedercast.events import LimitOrder
from feedercast.outputs import Flexibility, OrderReply


class OrderOutcome(NamedTuple):
    order: LimitOrder
    p_met: float | None  # the first that was given
    reply: OrderReply  # the last


class OrderLog:
    """An order that is replaced while in force has an outcome of its own."""

    def __init__(self) -> None:
        self._outcomes: dict[tuple[str, int | None], OrderOutcome] = {}  # by id, and start in force
        self._standing: dict[str, tuple[str, int | None]] = {}  # their keys, by id

    def add(self, output: OrderReply | Flexibility) -> None:
        if isinstance(output, Flexibility):
            for name, key in self._standing.items():
                if self._outcomes[key].p_met is None:
                    self._outcomes[key] = self._outcomes[key]._replace(p_met=output.p_met.get(name))
        elif output.state in ("accepted", "cancelled"):
            self._add_answer(output)
        elif (key := (output.order.id, output.order.start_s)) in self._outcomes:
            self._outcomes[key] = self._outcomes[key]._replace(order=output.order, reply=output)
            if self._standing.get(output.order.id) == key:
                del self._standing[output.order.id]

    def outcomes(self) -> list[OrderOutcome]:
        return sorted(self._outcomes.values(), key=lambda each: each.order.start_s)

    def _add_answer(self, answer: OrderReply) -> None:
        name = answer.order.id
        if (key := self._standing.pop(name, None)) and not answer.unjudged:
            old = self._outcomes.pop(key)
            if answer.state == "cancelled":
                self._outcomes[key] = old._replace(reply=answer)
        if answer.state == "accepted":
            key = self._standing[name] = name, answer.since_s
            self._outcomes[key] = OrderOutcome(answer.order, answer.p_met, answer)
