"""The rules that a careful engineer would script from recent days. The best in hindsight is the baseline."""

from collections.abc import Callable, Iterator
from itertools import chain
from math import inf, isnan
from statistics import fmean

import numpy as np

from feedercast.forecast.metrics import seasonal_baseline
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats
from feedercast_sim.policies.goal import Goal
from feedercast_sim.scoring.like_days import LikeDays
from feedercast_sim.simulation.battery import IDLE, BatteryCommand, Limits, SimulatedBattery, Trace
from feedercast_sim.simulation.case import Case

WINDOWS_DAYS = (7, 14, 28, 56)
CAUTION_LEVELS = np.array([0.3, 0.5, 0.7, 0.9])


def tuned_rule(case: Case, goal: Goal, loss: Callable[[Trace], tuple[float, ...]]) -> Trace:
    rules = _Rules(case, goal)
    families = {
        "peak": [rules.shave_peaks],
        "self_consumption": [rules.cancel_load],
        "cost": [rules.follow_prices, rules.shave_peaks, rules.cancel_load],
    }
    tried = [rules.stand_by, *families[case.battery.objective]]
    return min(chain.from_iterable(family() for family in tried), key=loss)


def follow(case: Case, commands: list[BatteryCommand]) -> Trace:
    battery = SimulatedBattery(case.battery, case.fine_load_kw(case.battery.node, case.played))
    for command in commands:
        battery.run(command)
    return battery.trace


class _Rules:
    """Each public method yields one family of rules, in the form that the battery's control allows."""

    def __init__(self, case: Case, goal: Goal) -> None:
        self._case, self._goal = case, goal
        self._like_days = LikeDays(case, case.battery.node)
        self._limits = Limits.of(case.battery)
        self._has_loop = case.battery.control == "grid_limit"
        self._day, self._clock_step = case.day_numbers(case.played), case.clock_steps(case.played)

    def stand_by(self) -> Iterator[Trace]:
        """Only hold the limits, and rest full for those on import, or empty for those on export."""
        limits, unlimited_kw = self._limits, np.full(self._day[-1] + 1, inf)
        for rest_kw, bound_kw in (
            (limits.charge_kw, self._goal.ceiling_kw),
            (-limits.discharge_kw, self._goal.floor_kw),
        ):
            if self._has_loop and np.isfinite(bound_kw).any():
                yield self._hold_limits(unlimited_kw, np.full(len(self._day), rest_kw))

    def shave_peaks(self) -> Iterator[Trace]:
        """Charge below a limit and hold it; or shave the top of a typical day and fill its valleys."""
        if not self._has_loop:
            for typical_kw in self._recent_quantiles(self._like_days.load_kw):
                yield self._hold_setpoints(self._levelling_kw(typical_kw))
            return
        full_kw = np.full(len(self._day), self._limits.charge_kw)
        for limit_kw in self._daily_limits():
            yield self._hold_limits(limit_kw, full_kw)

    def cancel_load(self) -> Iterator[Trace]:
        """Store any export and cover any import, as measured or as on a typical day."""
        if self._has_loop:
            yield follow(self._case, [BatteryCommand(0, 0, 0)] * len(self._day))
        else:
            for typical_kw in self._recent_quantiles(self._like_days.load_kw):
                yield self._hold_setpoints(-np.nan_to_num(typical_kw))

    def follow_prices(self) -> Iterator[Trace]:
        """Charge in each day's cheapest hours and discharge in its dearest, on the days when that pays."""
        prices = np.full((self._day[-1] + 1, DAY_STEPS), np.nan)
        prices[self._day, self._clock_step] = self._goal.import_per_kwh
        # So steep that each price level is used to the full before the next, and evenly within itself.
        steepness = 1000 * self._case.battery.power_kw / (np.nanmax(np.abs(prices)) or 1)
        daily_kw = self._levelling_kw(steepness * prices)
        daily_cost = np.nansum(daily_kw * prices - self._goal.wear_per_kwh * daily_kw.clip(max=0), axis=1)
        daily_kw[daily_cost >= 0] = 0
        if not self._has_loop:
            yield self._hold_setpoints(daily_kw)
            return
        limits_kw = [np.full(len(daily_kw), inf)]
        if self._goal.peak_per_kw:
            limits_kw += self._daily_limits()
        for limit_kw in limits_kw:
            yield self._hold_limits(limit_kw, daily_kw[self._day, self._clock_step], floor_kw=0)

    def _daily_limits(self) -> Iterator[Floats]:
        """Quantiles of the limits that would have been best on recent days."""
        limits, past_kw = self._limits, self._like_days.load_kw
        best_kw = np.fmax(
            _shaving_level(past_kw, limits.usable_kwh * limits.efficiency_out, limits.discharge_kw),
            np.fmax.reduce(past_kw, axis=1) - limits.discharge_kw,
        )
        return (limit_kw[:, 0] for limit_kw in self._recent_quantiles(best_kw[:, None]))

    def _hold_limits(self, daily_limit_kw: Floats, setpoints_kw: Floats, floor_kw: float = -inf) -> Trace:
        case, goal = self._case, self._goal
        battery = SimulatedBattery(case.battery, case.fine_load_kw(case.battery.node, case.played))
        columns = (
            goal.period,
            np.maximum(daily_limit_kw[self._day], goal.peak_set_kw),
            goal.ceiling_kw,
            np.maximum(floor_kw, goal.floor_kw),
            setpoints_kw,
            case.load_kw(case.battery.node, case.played),
        )
        current, peak_kw = -1, -inf
        for period, limit_kw, ceiling_kw, lowest_kw, setpoint_kw, load_kw in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            if period != current:
                current, peak_kw = period, -inf
            # There is no use in shaving below a peak that is already set.
            command = BatteryCommand(setpoint_kw, min(max(limit_kw, peak_kw), ceiling_kw), lowest_kw)
            peak_kw = max(peak_kw, load_kw + fmean(battery.run(IDLE if isnan(limit_kw) else command)))
        return battery.trace

    def _hold_setpoints(self, daily_kw: Floats) -> Trace:
        return follow(self._case, list(map(BatteryCommand, daily_kw[self._day, self._clock_step].tolist())))

    def _levelling_kw(self, profiles: Floats) -> Floats:
        """One full cycle a day: out where the profile is highest, and in where it is lowest."""
        limits = self._limits
        out_kw = _top_slice(profiles, limits.usable_kwh * limits.efficiency_out, limits.discharge_kw)
        return _top_slice(-profiles, limits.usable_kwh / limits.efficiency_in, limits.charge_kw) - out_kw

    def _recent_quantiles(self, daily: Floats) -> Iterator[Floats]:
        """For each window and level, that quantile of a daily table over each played day's like days."""
        dates = self._case.dates(self._case.played)
        for window_days in WINDOWS_DAYS:
            quantiles = np.full((len(CAUTION_LEVELS), len(dates), daily.shape[1]), np.nan)
            for number, day in enumerate(dates):
                if len(rows := self._like_days.before(day, window_days)):
                    quantiles[:, number] = seasonal_baseline(daily[rows], CAUTION_LEVELS).T
            yield from quantiles


def _top_slice(profiles_kw: Floats, energy_kwh: float, power_kw: float) -> Floats:
    above_kw = profiles_kw - _shaving_level(profiles_kw, energy_kwh, power_kw)[:, None]
    return np.asarray(np.nan_to_num(above_kw.clip(0, power_kw)))


def _shaving_level(profiles_kw: Floats, energy_kwh: float, power_kw: float) -> Floats:
    """For each day, the level above which it holds this energy at no more than this power; by bisection."""
    low_kw, high_kw = np.fmin.reduce(profiles_kw, axis=1) - power_kw, np.fmax.reduce(profiles_kw, axis=1)
    for _ in range(32):
        level_kw = (low_kw + high_kw) / 2
        held_kwh = STEP_HOURS * np.nansum((profiles_kw - level_kw[:, None]).clip(0, power_kw), axis=1)
        too_low = held_kwh > energy_kwh
        low_kw, high_kw = np.where(too_low, level_kw, low_kw), np.where(too_low, high_kw, level_kw)
    return np.asarray(high_kw)
