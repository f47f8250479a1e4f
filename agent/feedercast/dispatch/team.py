"""The batteries that serve one node: their objective, and what they remember of that node."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.dispatch.battery import Battery
from feedercast.dispatch.envelope import Envelope
from feedercast.dispatch.goal import Goal, ObjectiveWeights
from feedercast.dispatch.objectives import OBJECTIVES
from feedercast.dispatch.peaks import RECENT_DAYS, PeakTracker
from feedercast.dispatch.tariff import DynamicPrices
from feedercast.slots import DAY_STEPS, Floats, LocalDays


@dataclass
class Team:
    members: list[BatteryConfig]  # which agree on their objective, tariff and control
    peaks: PeakTracker
    least_room_kw: dict[int, tuple[float, float]] = field(default_factory=dict)  # by day: for import, export

    def __post_init__(self) -> None:
        self.objective = OBJECTIVES[self.members[0].objective](self.members[0], self.peaks.days)
        self._full = Battery.joined([Battery.at(each, each.soc_max) for each in self.members])

    @classmethod
    def start(cls, members: list[BatteryConfig], days: LocalDays) -> Self:
        return cls(members, PeakTracker(OBJECTIVES[members[0].objective](members[0], days).peak_period, days))

    def reconfigured(self, fresh: Self) -> Self:
        return replace(fresh, peaks=replace(self.peaks, period=fresh.peaks.period, days=fresh.peaks.days))

    @property
    def control(self) -> str:
        return self.members[0].control

    def advance_to(self, slot: int) -> None:
        self.peaks.advance_to(slot, self._full)

    def weights(self, prices: DynamicPrices, slot: int) -> ObjectiveWeights | None:
        own_per_kwh = max(each.wear_per_kwh + (each.end_value_per_kwh or 0) for each in self.members)
        weights = self.objective.weights(prices, slot, self._side)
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

    def note_room(self, slot: int, envelope: Envelope) -> None:
        """How near the load may come to a rating in each direction."""
        today = slot // DAY_STEPS
        rooms_kw = dict(zip((1, -1), self.least_room_kw.get(today, (math.inf, math.inf)), strict=True))
        for limit in (each.limit for each in envelope.duties if each.limit.rank == "rating"):
            if limit.is_forecast:
                rooms_kw[limit.sign] = min(rooms_kw[limit.sign], float(limit.room_kw(envelope.risk).min()))
        recent = {day: kw for day, kw in self.least_room_kw.items() if today - RECENT_DAYS < day < today}
        self.least_room_kw = recent | {today: (rooms_kw[1], rooms_kw[-1])}

    @property
    def _side(self) -> int:
        """-1 if export has lately come nearer to a rating than import, and within the batteries' power."""
        import_kw, export_kw = (
            min((kw[at] for kw in self.least_room_kw.values()), default=math.inf) for at in (0, 1)
        )
        return -1 if export_kw < min(import_kw, self._full.max_discharge_kw) else 1
