"""Each objective, whole: its weights in the plan, its rule for a local loop, and its words to an operator.

To add one, write a subclass of `Objective`, list it in `OBJECTIVES`, and allow its name in the config.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from feedercast.conditions import Condition
from feedercast.config import BatteryConfig
from feedercast.dispatch.battery import BoundedSetpoint
from feedercast.dispatch.goal import Goal, ObjectiveWeights
from feedercast.dispatch.request import Schedule
from feedercast.dispatch.tariff import DynamicPrices, Rates
from feedercast.dispatch.tuning import TUNING
from feedercast.slots import DAY_STEPS, STEP_HOURS, LocalDays, Period

END_SHARE = 0.75  # of the cheapest import: low enough that stored energy is used, and none is bought to keep
TIE_RAMPS = 8  # a gain per kWh within this many ramp costs may be no more than a broken tie
IDLE_SHARE = 0.005  # of the battery's power: less is reported as none


@dataclass(frozen=True)
class Objective(ABC):
    settings: BatteryConfig  # of any of the batteries that serve the node
    days: LocalDays
    uses_prices: ClassVar[bool] = False
    shaves_peak: ClassVar[bool] = False  # and nothing else, so that it refills whenever it can

    @property
    def peak_period(self) -> Period:
        """The span whose highest import counts."""
        return "day"

    @abstractmethod
    def weights(self, prices: DynamicPrices, slot: int, side: int) -> ObjectiveWeights | None:
        """For the 24 hours from `slot`; None if they can't be known.

        `side` is where a battery that only stands by should rest: see `Standby.side`.
        """

    @abstractmethod
    def purpose(self, direction: int, goal: Goal) -> str:
        """Why the plan charges (1), rests (0) or discharges (-1), when no constraint forces it to."""

    def conditions(self, prices: DynamicPrices, slot: int) -> list[Condition]:
        return []

    def local_rule(self, goal: Goal, plan: Schedule, for_peak: BoundedSetpoint) -> BoundedSetpoint:
        """What a local loop should do, given the plan and the command that guards the peak.

        By default: with the shadow price λ of a stored kWh, store energy that costs less than λ η, and
        deliver energy that earns more than λ / η + wear.
        """
        weights, battery, planned_kw = goal.weights, goal.battery, plan.battery_kw[0]
        import_per_kwh, export_per_kwh = (float(prices[0]) for prices in weights.rates)
        tie, limit_kw = TIE_RAMPS * weights.ramp_per_kw, for_peak.limit_kw
        storing_earns = plan.shadow_price_per_kwh * battery.efficiency_in
        delivering_costs = plan.shadow_price_per_kwh / battery.efficiency_out + goal.wear_per_kwh
        floor_kw = 0.0 if export_per_kwh < storing_earns - tie else -math.inf
        if planned_kw > 0 and import_per_kwh < storing_earns + tie:
            return BoundedSetpoint(planned_kw, limit_kw, floor_kw)
        if import_per_kwh > delivering_costs + tie:
            return BoundedSetpoint(min(planned_kw, 0.0), min(limit_kw, 0.0), floor_kw)
        if import_per_kwh < delivering_costs - tie and not _is_best_time_to_sell(goal):
            return BoundedSetpoint(0.0, limit_kw, floor_kw)
        return BoundedSetpoint(min(planned_kw, 0.0), limit_kw, floor_kw)


def _is_best_time_to_sell(goal: Goal) -> bool:
    """Charge that is held back now, for a peak that may not come, could only earn less later."""
    prices = goal.weights.rates.import_per_kwh
    refill_per_kwh = prices.min() / math.prod(goal.battery.settings.efficiencies) + goal.wear_per_kwh
    return bool(prices[0] == prices.max() and prices[0] > refill_per_kwh)


class PeakShaving(Objective):
    """The unit is a kW of the day's peak. The other weights are far smaller, and only order equal plans."""

    shaves_peak = True
    LEAST_WEAR_PER_KWH = 4e-3  # so that no cycle is run for nothing
    END_PER_KWH = 5e-3  # just above that, so that the battery refills
    RAMP_PER_KW = 5e-4
    HELD_PER_KWH = 1e-5
    READY_PER_KWH = 2.5e-4  # for one that only stands by: against the ramps, it is ready in about three hours

    def weights(self, prices: DynamicPrices, slot: int, side: int) -> ObjectiveWeights:
        stands_by = self.settings.peak_goal == "rating"
        # To stay as it is, charging must cost something too, or the ramps would draw every charge out.
        resting_per_kwh = {1: self.END_PER_KWH, 0: -self.LEAST_WEAR_PER_KWH / 2, -1: 0.0}[side]
        return ObjectiveWeights(
            Rates(np.zeros(DAY_STEPS), np.zeros(DAY_STEPS)),
            peak_per_kw=0.0 if stands_by else 1.0,
            least_wear_per_kwh=self.LEAST_WEAR_PER_KWH,
            end_per_kwh=resting_per_kwh if stands_by else self.END_PER_KWH,
            ramp_per_kw=self.RAMP_PER_KW,
            held_per_kwh=side * self.READY_PER_KWH if stands_by else self.HELD_PER_KWH,
            worst_day_weight=TUNING.worst_day_weight,
        )

    def local_rule(self, goal: Goal, plan: Schedule, for_peak: BoundedSetpoint) -> BoundedSetpoint:
        return for_peak if goal.weights.peak_per_kw else BoundedSetpoint(plan.battery_kw[0])

    def purpose(self, direction: int, goal: Goal) -> str:
        if not goal.weights.peak_per_kw:
            return "to be ready for an overload" if direction else "no limit is at risk in this half-hour"
        expected_kw = goal.load_kw[:, : min(goal.period_steps, DAY_STEPS)].mean(axis=0)
        if expected_kw.max() > goal.peak_so_far_kw:
            when = self.days.clock_at(goal.slot + int(expected_kw.argmax()))
            action = "to cut" if direction < 0 else "ahead of" if direction else "waiting for"
            return f"{action} today's peak, expected near {when:%H:%M}"
        peak = f"today's peak of {goal.peak_so_far_kw:.1f} kW"
        if direction < 0:
            return f"in case the load passes {peak}"
        return f"with the room under {peak}" if direction else f"{peak} is already set"


class SelfConsumption(Objective):
    """The unit is a kWh of import. Export falls with it, and to price export would reward wasting energy."""

    LEAST_WEAR_PER_KWH = 0.05  # so that a cycle must be likely to save import
    RAMP_PER_KW = 1e-3
    LATER_PER_KWH = 1e-3  # a half-hour: of equal plans, the one that acts first, as a loop does

    def weights(self, prices: DynamicPrices, slot: int, side: int) -> ObjectiveWeights:
        step_per_kwh = self.LATER_PER_KWH if self.settings.control == "grid_limit" else 0.0
        later_per_kwh = step_per_kwh * np.arange(DAY_STEPS, dtype=float)
        return ObjectiveWeights(
            Rates(1 - later_per_kwh, later_per_kwh),
            peak_per_kw=0.0,
            least_wear_per_kwh=self.LEAST_WEAR_PER_KWH,
            end_per_kwh=END_SHARE * self.settings.efficiencies[1],
            ramp_per_kw=self.RAMP_PER_KW,
        )

    def local_rule(self, goal: Goal, plan: Schedule, for_peak: BoundedSetpoint) -> BoundedSetpoint:
        """It follows the load, as long as the plan has a use for the battery, and can spare its charge."""
        if plan.shadow_price_per_kwh <= 0 and not any(plan.battery_kw):
            return BoundedSetpoint(0.0)
        delivering_costs = plan.shadow_price_per_kwh / goal.battery.efficiency_out + goal.wear_per_kwh
        can_spare = delivering_costs < 1 + TIE_RAMPS * self.RAMP_PER_KW
        return (
            BoundedSetpoint(0.0, 0.0, 0.0) if can_spare else BoundedSetpoint(plan.battery_kw[0], floor_kw=0.0)
        )

    def purpose(self, direction: int, goal: Goal) -> str:
        if direction:
            return "from the expected surplus" if direction > 0 else "to cover the expected load"
        is_empty = goal.battery.energy_kwh < IDLE_SHARE * goal.battery.settings.power_kw * STEP_HOURS
        return "empty until the next surplus" if is_empty else "no surplus or import is sure enough"


class Cost(Objective):
    """The unit is money. Tie-breaking weights are shares of a typical price, so they suit any currency."""

    uses_prices = True
    LEAST_WEAR_SHARE = 2e-3
    RAMP_SHARE = 5e-4
    DEMAND_SHARE = 1e-3  # of the demand charge: the typical price of a tariff that has no other
    PEAK_CHANCE = 0.01  # of setting the period's peak now, from which the demand charge is named as a reason

    @property
    def peak_period(self) -> Period:
        return self.settings.tariff.demand_period

    def weights(self, prices: DynamicPrices, slot: int, side: int) -> ObjectiveWeights | None:
        settings, demand_per_kw = self.settings, self.settings.tariff.demand_per_kw
        if (rates := prices.ahead(settings.tariff, self.days, range(slot, slot + DAY_STEPS))) is None:
            return None
        typical = max(*(float(abs(each).mean()) for each in rates), self.DEMAND_SHARE * demand_per_kw) or 1.0
        cheapest = max(float(rates.import_per_kwh.min()) - settings.wear_per_kwh, 0.0)
        return ObjectiveWeights(
            rates,
            peak_per_kw=demand_per_kw,
            least_wear_per_kwh=self.LEAST_WEAR_SHARE * typical,
            end_per_kwh=END_SHARE * cheapest * settings.efficiencies[1],
            ramp_per_kw=self.RAMP_SHARE * typical,
        )

    def conditions(self, prices: DynamicPrices, slot: int) -> list[Condition]:
        is_stale = prices.is_stale(self.settings.tariff, slot)
        return [Condition("prices_stale", "No price has arrived for this half-hour.")] if is_stale else []

    def purpose(self, direction: int, goal: Goal) -> str:
        price = f"import costs {goal.weights.rates.import_per_kwh[0]:.4g} per kWh"
        may_peak = np.mean(goal.load_kw[:, 0] > goal.sunk_peak_kw[:, 0]) > self.PEAK_CHANCE
        if direction < 0 and goal.weights.peak_per_kw and may_peak:
            return f"to lower the demand charge, while {price}"
        return f"while {price}" if direction else f"nothing to gain while {price}"


OBJECTIVES: dict[str, type[Objective]] = {
    "peak": PeakShaving,
    "self_consumption": SelfConsumption,
    "cost": Cost,
}
