"""The least that any controller needs.

A battery that discharges only the excess over the rating, and refills whenever there is room, always
holds at least as much as any other that keeps the rating. So its deepest drawdown is the least capacity.
Export is the mirror image, with room in the battery in place of charge. A controller that knew the load in
advance would need the larger of the two, and no more.

For a transformer the rating is a thermostat's: the flow that ends each step at a limit of temperature. That
is not quite the least power, since cooling ahead can stand in for some. But it rests on no forecast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.limits import SIGNS, TOLERANCE, Bounds
from feedercast.reactive import ONLY_REAL, Reactive
from feedercast.slots import DAY_STEPS, STEP_HOURS, WEEK_STEPS, Floats
from feedercast_sim.scoring.heating import Heating, Reliever
from feedercast_sim.simulation.case import Case

BISECTIONS = 18
_MOST_ROUNDS = 8
_KWH_DIGITS = 6  # so that a battery which has recovered is not left drawn down by rounding


def most(holds: Callable[[float], bool], low: float, high: float, bisections: int = BISECTIONS) -> float:
    """The highest value that holds, given that every lower one does."""
    for _ in range(bisections):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return float(low)


class Size(NamedTuple):
    power_kw: float
    capacity_kwh: float


@dataclass(frozen=True)
class Need:
    """In one direction. Arrays have a value per half-hour: the highest in it."""

    excess_kw: Floats  # to be taken off; infinite if the reactive power alone passes the rating
    drawdown_kwh: Floats  # below full for import, and above empty for export

    @classmethod
    def of(cls, beyond_kw: Floats, kwh_per_kwh: float, power_kw: float) -> Self:
        """With no limit to capacity. `beyond_kw` is negative within the rating, where the battery recovers.

        Each kWh of excess moves the store by `kwh_per_kwh`, and each kWh of recovery by its inverse.
        """
        beyond_kw = np.nan_to_num(beyond_kw.clip(min=-power_kw), posinf=np.inf)
        drawn_kw = np.where(beyond_kw > 0, beyond_kw * kwh_per_kwh, beyond_kw / kwh_per_kwh)
        drawn_kwh = np.cumsum(drawn_kw) * STEP_HOURS / beyond_kw.shape[1]
        drawdown_kwh = (drawn_kwh - np.minimum.accumulate(drawn_kwh.clip(max=0))).round(_KWH_DIGITS)
        return cls(beyond_kw.clip(min=0).max(axis=1), drawdown_kwh.reshape(beyond_kw.shape).max(axis=1))

    def never_recovers_from(self) -> int | None:
        """The row from which an endless battery stays drawn down for a week, or sinks daily to the end."""
        rows = np.arange(len(self.drawdown_kwh))
        last_recovered = np.maximum.accumulate(np.where(self.drawdown_kwh > 0, -1, rows))
        runs = rows - last_recovered
        if runs.max() >= WEEK_STEPS:
            return int((runs >= WEEK_STEPS).argmax()) - WEEK_STEPS + 1
        daily_kwh = self.drawdown_kwh[len(runs) - runs[-1] :: DAY_STEPS]
        if runs[-1] > max(len(runs) / 2, DAY_STEPS) and (np.diff(daily_kwh) > 0).all():
            return int(len(runs) - runs[-1])
        return None


@dataclass(frozen=True)
class IdealControl:
    """What a battery could do for one node's load at best."""

    fine_kw: Floats
    ratings: Bounds
    battery: BatteryConfig  # every setting but its size
    heating: Heating | None = None  # of a transformer, in place of the ratings
    reactive: Reactive = ONLY_REAL

    @classmethod
    def of(cls, case: Case) -> Self:
        node, slots = case.battery.node, case.played
        heating = Heating.of(case, node, slots) if node in case.limits.transformers else None
        ratings, reactive = case.limits.ratings(node, slots), case.limits.reactive(node)
        return cls(case.fine_load_kw(node, slots), ratings, case.battery, heating, reactive)

    def needs(self, power_kw: float) -> list[Need]:
        """For import and for export, if it can recover at this power."""
        needs = []
        for sign in SIGNS.values():
            load_kw, kwh_per_kwh = sign * self.fine_kw, self.battery.round_trip_efficiency ** (-sign / 2)
            reactive = self.reactive.towards(sign)
            if self.heating:
                margin_k = self.heating.transformer.settings.margin_k
                beyond_kw = self.heating.relief_kw(
                    sign, Reliever(power_kw, kwh_per_kwh**2, margin_k, reactive)
                )
            else:
                beyond_kw = load_kw - reactive.flow_limit_kw(self.ratings.towards(sign)[:, None], load_kw)
            if reactive.power_factor < 1:
                beyond_kw[(load_kw > 0) & (beyond_kw >= load_kw)] = np.inf
            needs.append(Need.of(beyond_kw, kwh_per_kwh, power_kw))
        return needs

    @cached_property
    def least_needs(self) -> list[Need]:
        """At the least power. A battery that recovers faster keeps the oil warmer, and so may need more."""
        power_kw = 0.0
        for _ in range(_MOST_ROUNDS):
            needs = self.needs(power_kw)
            if (needed_kw := self._size(needs).power_kw) <= power_kw * (1 + TOLERANCE):
                break
            power_kw = needed_kw
        return needs

    def least(self, power_kw: float | None = None) -> Size:
        """The least power, and the least capacity at `power_kw` or else at that power."""
        return self._size(self.least_needs if power_kw is None else self.needs(power_kw))

    def holds(self, size: Size) -> bool:
        least = self.least(size.power_kw)
        return size.power_kw >= least.power_kw - 1e-6 and size.capacity_kwh >= least.capacity_kwh - 1e-6

    def _size(self, needs: list[Need]) -> Size:
        return Size(
            max(float(need.excess_kw.max()) for need in needs),
            max(float(need.drawdown_kwh.max()) for need in needs)
            / (self.battery.soc_max - self.battery.soc_min),
        )
