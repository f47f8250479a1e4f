"""Who sends a command? Only an asset's gate, which numbers each one after the last.

An asset's controller obeys the command with the latest `issued`, so that time is the command's number.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from feedercast.config import LONE_ID, Asset, CurtailableConfig
from feedercast.outputs import Cap, Command, Plan
from feedercast.runtime.clock import KeptTime
from feedercast.runtime.store import BufferedStore
from feedercast.slots import SKEW_S, STEP_S, slot_at

FACT, WORKING_FACT, ASSETS_FACT = "command", "working_commands", "commanded_assets"
KEPT_WORKING, KEPT_NUMBERS = 6, 30


class Times(NamedTuple):
    issued_s: int
    expires_s: int


class Addressee(NamedTuple):
    asset: str = LONE_ID
    is_capped: bool = False

    @classmethod
    def of(cls, asset: Asset) -> "Addressee":
        return cls(asset.id, isinstance(asset, CurtailableConfig))

    def fact(self, name: str) -> str:
        return name if self == LONE else f"{name}/{'cap' if self.is_capped else 'battery'}/{self.asset}"


LONE = Addressee()


class Gate:
    """It needs no config and no model, so it can stop an asset of a site that has failed or is gone."""

    def __init__(self, store: BufferedStore, time: KeptTime, to: Addressee) -> None:
        self._store, self._time, self.to = store, time, to
        kind: type[Command | Cap] = Cap if to.is_capped else Command
        self.last = store.load_if_sound(to.fact(FACT), kind)  # without its plan
        self._working = store.load_if_sound(to.fact(WORKING_FACT), list[Times]) or []  # since the last stop
        self._numbers_s = deque[int](maxlen=KEPT_NUMBERS)  # the last that it has sent
        self._undone_s = 0  # the last number before the clock went back; it counts again if the clock returns

    @property
    def is_working(self) -> bool:
        """Whether its last command was a real one, and no stop."""
        return self.last is not None and not self.last.shadow and not self.last.is_stop

    def send(self, command: Command | Cap) -> Command | Cap:
        """Returns it as it was sent."""
        used_s = self.last.issued_s if self.last else 0
        if self._undone_s <= self._time.now_s:
            used_s = max(used_s, self._undone_s)
        if command.issued_s <= used_s:
            command = replace(command, delay_s=used_s + 1 - command.issued * STEP_S)
        if command.is_stop and command.issued_s > self._time.sure_s + SKEW_S:
            self._stop_each_working(command)
        if self._working or not command.is_stop:
            times = Times(command.issued_s, command.expires_s)
            self._working = [] if command.is_stop else [*self._working, times][-KEPT_WORKING:]
            self._store.save(self.to.fact(WORKING_FACT), self._working)
        self._keep(
            replace(command, envelope_kw=()) if isinstance(command, Cap) else replace(command, plan=Plan())
        )
        self._publish(command)
        return command

    def stop(self, reason: str, is_shadow: bool, safe_kw: float | None = None) -> Command | Cap | None:
        """Override the last command with 0 kW, or the safe cap. None if just done, or if no time is known."""
        last, now_s = self.last, self._time.now_s
        if safe_kw is None:
            safe_kw = last.safe_kw if isinstance(last, Cap) else 0.0
        reason = f"At its safe cap of {safe_kw:g} kW. {reason}" if self.to.is_capped else f"Idle. {reason}"
        if last and last.is_stop and last.shadow == is_shadow and now_s < last.expires_s:
            if last.reason == reason or last.issued_s >= now_s:
                return None
        elif not (last or now_s):
            return None
        issued_s = max(math.floor(now_s), last.issued_s + 1 if last else 0)
        slot = slot_at(issued_s)
        expires_s = max((slot + 1) * STEP_S, last.expires_s if last else 0)
        delay_s = issued_s - slot * STEP_S
        stop: Command | Cap = Command(slot, expires_s, 0.0, None, None, "safe", reason, asset=self.to.asset)
        if self.to.is_capped:
            stop = Cap(self.to.asset, slot, expires_s, safe_kw, safe_kw, "safe", reason)
        return self.send(replace(stop, shadow=is_shadow, delay_s=delay_s))

    def go_back_to(self, now_s: float) -> None:
        """The clock was fast. Controllers discarded what it stamped, unless that was only a little ahead."""
        if self.last and self.last.issued_s > now_s:
            self._undone_s = self.last.issued_s
            taken_s = (each for each in self._numbers_s if each + 1 < now_s + SKEW_S)
            slot, delay_s = divmod(max([math.floor(now_s) - 1, *taken_s]), STEP_S)
            # It may have been a stop, but one that did not count, so the next must not be left out.
            times = {"issued": slot, "delay_s": delay_s, "expires_s": (slot + 2) * STEP_S}
            self._keep(replace(self.last, mode="degraded", **times))

    def _stop_each_working(self, stop: Command | Cap) -> None:
        """If our clock is fast, a controller discards this stop, and is obeying an earlier command."""
        for issued_s, expires_s in self._working:
            if expires_s > self._time.sure_s and issued_s + 1 < stop.issued_s:
                slot, delay_s = divmod(issued_s + 1, STEP_S)
                self._publish(replace(stop, issued=slot, delay_s=delay_s))

    def _publish(self, command: Command | Cap) -> None:
        self._numbers_s.append(command.issued_s)
        self._store.publish(command)

    def _keep(self, command: Command | Cap) -> None:
        self.last = command
        self._store.save(self.to.fact(FACT), command)


class Gates:
    """Of every asset that a site has ever commanded, whether or not its config still has it."""

    def __init__(self, store: BufferedStore, time: KeptTime) -> None:
        self._store, self._time = store, time
        stored = store.load_if_sound(ASSETS_FACT, list[Addressee]) or []
        self._gates = {to: Gate(store, time, to) for to in (LONE, *stored)}

    def __iter__(self) -> Iterator[Gate]:
        return iter(self._gates.values())

    def __getitem__(self, to: Addressee) -> Gate:
        if to not in self._gates:
            self._gates[to] = Gate(self._store, self._time, to)
            self._store.save(ASSETS_FACT, list(self._gates))
        return self._gates[to]
