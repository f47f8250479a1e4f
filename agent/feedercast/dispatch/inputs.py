"""Inputs to one dispatch decision. They are values: dispatch never calls a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from feedercast.conditions import Condition
from feedercast.config import NodeConfig
from feedercast.events import BatteryReport, LimitOrder, ManualSetpoint
from feedercast.limits import Limits
from feedercast.slots import DAY_STEPS, STEP_S, Floats
from feedercast.thermal import Heat

LIMIT_STEPS = 2 * DAY_STEPS + 2  # to the end of tomorrow, even if the clock changes


class LoadForecast(Protocol):
    """A node's load without any asset's help, from the current half-hour on."""

    @property
    def quantiles_kw(self) -> Floats:
        """As [steps, LEVELS], for at least 24 hours."""

    def scenarios(self, count: int, steps: int, rng: np.random.Generator) -> Floats:
        """Joint paths, as [count, steps]."""


class HeatInputs(NamedTuple):
    start: Heat  # of the current half-hour, from what the transformer really carried
    outside_c: Floats  # for `LIMIT_STEPS`


@dataclass(frozen=True)
class NodeInputs:
    node: NodeConfig
    forecast: LoadForecast | None
    last_kw: float | None  # the newest half-hour's load that may be real
    fresh_kw: float | None  # the same, if it is the half-hour that has just ended
    warming_up: bool = False
    is_stale: bool = False  # its meter is faulty, or has been silent for longer than is usual
    live_kw: float | None = None  # the load now, if a fast meter shows it
    is_overloaded: bool = False  # that meter has shown its rating passed for long enough to act on
    # Gives some scenarios the load that validation has set aside, but that may be real.
    with_doubt: Callable[[Floats, np.random.Generator], Floats] | None = None
    heat: HeatInputs | None = None

    @property
    def known_kw(self) -> float | None:
        """The load by its meter alone: the live one, or else the last half-hour's unless that is stale."""
        if self.live_kw is not None:
            return self.live_kw
        return None if self.is_stale else self.last_kw


class Report(NamedTuple):
    newest: BatteryReport | None = None  # however old
    max_age_s: float = STEP_S


@dataclass(frozen=True)
class DispatchInputs:
    slot: int
    nodes: Mapping[str, NodeInputs]  # those that carry an asset's power, and the members of such sums
    limits: Limits  # without the orders
    reports: Mapping[str, Report] = field(default_factory=dict)  # by battery
    holds: tuple[Condition, ...] = ()  # why assets may not be commanded, such as a pause
    elapsed_s: float = 0.0  # of the half-hour
    must_send: bool = False  # even a command that is like the last
    orders: tuple[LimitOrder, ...] = ()  # those that stand
    manual: Mapping[str, ManualSetpoint] = field(default_factory=dict)  # by battery, in place of a plan

    @property
    def now_s(self) -> float:
        return self.slot * STEP_S + self.elapsed_s

    def holds_on(self, asset: str) -> list[Condition]:
        return [each for each in self.holds if each.asset in (None, asset)]
