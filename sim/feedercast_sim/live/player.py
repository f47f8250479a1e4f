"""Plays a simulated feeder to an agent over any transport."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Protocol

from feedercast import messages
from feedercast.errors import BadMessageError, UserError
from feedercast.events import Input
from feedercast.messages.times import parse_time
from feedercast.slots import STEP_S, iso_slot, slot_at
from feedercast_sim.simulation.feeder import SimulatedFeeder

RESEND_S = 2.0
LOST_COMMAND_S = 5.0  # a command comes before its status, so one that is this late was lost


class Transport(Protocol):
    """Topics leave out `feedercast/<site>/in/` and `/out/`. Either way, messages may be lost or repeated."""

    def send(self, topic: str, payload: bytes) -> None: ...

    def receive(self, timeout_s: float) -> tuple[str, bytes] | None: ...


class Player:
    """`overhear` is given every message from the agent. `check` is called while waiting, and may raise."""

    def __init__(
        self,
        transport: Transport,
        patience_s: float,
        overhear: Callable[[str, bytes], None] = lambda topic, payload: None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._transport, self._patience_s = transport, patience_s
        self._overhear, self._check = overhear, check
        self._feeder: SimulatedFeeder | None = None
        self._status_slot: int | None = None
        self._command_slots: dict[str, int] = {}  # by asset

    def await_agent(self) -> int:
        """Wait until the agent is online. Returns the half-hour that it has reached."""
        if not self._listen(self._patience_s, lambda: self._status_slot is not None):
            raise UserError(
                f"no agent came online within {self._patience_s:g} s; is `feedercast run` running?"
            )
        return self._status_slot or 0

    def in_lock_step(self, feeder: SimulatedFeeder) -> Iterator[int]:
        """Start each half-hour once the agent has answered the last. Yields the half-hours as they end."""
        self._feeder = feeder
        self._send(feeder.earlier_covariates())
        while not feeder.finished:
            self._deliver(feeder.advance(), feeder.slot)
            self._listen(LOST_COMMAND_S, lambda: self._has_commands(feeder))
            yield feeder.slot - 1

    def at_speed(self, feeder: SimulatedFeeder, speed: float, start_s: float) -> Iterator[int]:
        """Keep time as the world does, whether or not the agent keeps up. `start_s` is on the wall clock."""
        self._feeder, first = feeder, feeder.slot
        self._send(feeder.earlier_covariates())
        while not feeder.finished:
            self._listen(start_s + (feeder.slot + 1 - first) * STEP_S / speed - time.time())
            self._send(feeder.advance())
            yield feeder.slot - 1

    def _has_commands(self, feeder: SimulatedFeeder) -> bool:
        return all(self._command_slots.get(each.id, -1) >= feeder.slot for each in feeder.case.config.assets)

    def _deliver(self, events: Sequence[Input], boundary: int) -> None:
        """Inputs are safe to repeat, so repeating them outlasts a restart of the agent or the broker."""
        deadline_s = time.monotonic() + self._patience_s
        while time.monotonic() < deadline_s:
            self._send(events)
            if self._listen(RESEND_S, lambda: (self._status_slot or 0) >= boundary):
                return
        raise UserError(
            f"the agent did not close the half-hour {iso_slot(boundary - 1)} within {self._patience_s:g} s"
        )

    def _send(self, events: Sequence[Input]) -> None:
        for event in events:
            self._transport.send(*messages.render_input(event))

    def _listen(self, duration_s: float, until: Callable[[], bool] = lambda: False) -> bool:
        deadline_s = time.monotonic() + duration_s
        while not until():
            left_s = deadline_s - time.monotonic()
            if message := self._transport.receive(min(max(left_s, 0), 0.2)):
                self._hear(*message)
            elif left_s <= 0:
                return False
            else:
                self._check()
        return True

    def _hear(self, topic: str, payload: bytes) -> None:
        self._overhear(topic, payload)
        kind = topic.partition("/")[0]
        # A battery ignores what it can't read.
        with suppress(BadMessageError, ValueError, KeyError, TypeError):
            if topic == "status" and (status := json.loads(payload))["online"]:
                has_time = not status["issued"].startswith("1970")  # it has none before its first reading
                self._status_slot = slot_at(parse_time(status["issued"])) if has_time else 0
            elif kind.removeprefix("shadow_") in ("dispatch", "cap"):
                command = messages.parse_command(payload)
                newest = max(self._command_slots.get(command.asset, -1), command.issued)
                self._command_slots[command.asset] = newest
                if self._feeder and not kind.startswith("shadow_"):
                    self._feeder.obey(command)
