"""The batteries that serve one node: their objective, and what they remember of that node."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.dispatch.battery import Battery
from feedercast.dispatch.goal import Goal, ObjectiveWeights
from feedercast.dispatch.objectives import OBJECTIVES
from feedercast.dispatch.peaks import PeakTracker
from feedercast.dispatch.standby import Standby
from feedercast.dispatch.tariff import DynamicPrices
from feedercast.slots import DAY_STEPS, Floats, LocalDays


@dataclass
class Team:
    members: list[BatteryConfig]  # which agree on their objective, tariff and control
    peaks: PeakTracker
    standby: Standby = field(default_factory=Standby)

    def __post_init__(self) -> None:
        self.objective = OBJECTIVES[self.members[0].objective](self.members[0], self.peaks.days)
        self._full = Battery.joined([Battery.at(each, each.soc_max) for each in self.members])

    @classmethod
    def start(cls, members: list[BatteryConfig], days: LocalDays) -> Self:
        return cls(members, PeakTracker(OBJECTIVES[members[0].objective](members[0], days).peak_period, days))

    def reconfigured(self, fresh: Self) -> Self:
        peaks = replace(self.peaks, period=fresh.peaks.period, days=fresh.peaks.days)
        return replace(fresh, peaks=peaks, standby=self.standby)

    @property
    def control(self) -> str:
        return self.members[0].control

    def advance_to(self, slot: int) -> None:
        self.peaks.advance_to(slot, self._full)

    def weights(self, prices: DynamicPrices, slot: int, capped: Collection[int]) -> ObjectiveWeights | None:
        """`capped` has the direction of each cap on its node's flow."""
        own_per_kwh = max(each.wear_per_kwh + (each.end_value_per_kwh or 0) for each in self.members)
        side = self.standby.side(self._full.max_discharge_kw, capped)
        weights = self.objective.weights(prices, slot, side)
        return weights and replace(weights, own_per_kwh=own_per_kwh)

    def steps_to_draw(self, slot: int) -> int:
        """A peak is judged beside what tomorrow will bring."""
        return max(self.peaks.days.period_of("day", self.peaks.day_stop).stop - slot, DAY_STEPS)

    def goal(
        self, slot: int, weights: ObjectiveWeights, load_kw: Floats, batteries: Sequence[Battery]
    ) -> Goal:
        battery, peaks = Battery.joined(batteries), self.peaks
        sunk_kw = np.zeros((len(load_kw), 2))
        if weights.peak_per_kw:
            sunk_kw = peaks.sunk_peak_kw(slot, load_kw, battery)
        period_steps, node = peaks.period_stop - slot, self.members[0].served
        return Goal(
            node,
            slot,
            battery,
            weights,
            load_kw,
            period_steps,
            peaks.so_far_kw,
            sunk_kw,
            peaks.worst_day_kw(),
        )
