"""The peaks that a node has had, and those that it will have whatever the plan does."""

import math
from dataclasses import dataclass, field

import numpy as np

from feedercast.dispatch.battery import Battery
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats, LocalDays, Period

MONTH_STEPS = 32 * DAY_STEPS  # the longest period whose peak counts
RECENT_DAYS = 14  # stand in for the rest of a month: two of each weekday, and still the same season
WORST_OF_DAYS = 14  # a day is a bad one if it would be the worst of so many
KEPT_DAYS = 56  # from which the bad days are judged: enough to hold a few
WORST_DAY_LEVELS = 8

_DAY: Period = "day"


def holdable_kw(load_kw: Floats, battery: Battery) -> Floats:
    """The lowest level to which one full charge could hold each row of `load_kw`, given foresight.

    It is the greater of max(L) - power and, over k, (sum of the k highest L - η usable / Δt) / k.
    """
    if not load_kw.size:
        return np.full(len(load_kw), -math.inf)
    highest_kw = np.sort(load_kw)[:, ::-1]
    delivered = battery.usable_kwh * battery.efficiency_out / STEP_HOURS
    by_energy_kw = highest_kw.cumsum(axis=1, dtype=float)  # then in place, as a week's takes a megabyte
    by_energy_kw -= delivered
    by_energy_kw /= np.arange(1, load_kw.shape[1] + 1)
    return np.asarray(np.maximum(by_energy_kw.max(axis=1), highest_kw[:, 0] - battery.max_discharge_kw))


@dataclass
class PeakTracker:
    """The sunk peak: what a period will reach whatever the plan does. Shaving below it earns nothing."""

    period: Period
    days: LocalDays
    period_start: int = 0
    period_stop: int = 0
    day_stop: int = 0
    grid_kw: dict[int, float] = field(default_factory=dict)  # by slot; of older days, only the highest
    today_kw: dict[int, float] = field(default_factory=dict)  # without the battery
    recent_kw: list[float] = field(default_factory=list)  # the level that each day could have been held to

    @property
    def so_far_kw(self) -> float:
        """The period's highest import."""
        return max((kw for slot, kw in self.grid_kw.items() if slot >= self.period_start), default=-math.inf)

    def advance_to(self, slot: int, battery: Battery) -> None:
        """Begin a new day or period if `slot` is in one."""
        period, today = (self.days.period_of(span, slot) for span in (self.period, _DAY))
        self.period_start, self.period_stop = period.start, period.stop
        if today.stop == self.day_stop:
            return
        if len(self.today_kw) > DAY_STEPS // 2:
            level_kw = float(holdable_kw(np.array([list(self.today_kw.values())]), battery)[0])
            self.recent_kw = [*self.recent_kw, level_kw][-KEPT_DAYS:]
        kept = (at for at in self.grid_kw if slot - MONTH_STEPS <= at < slot)
        highest = {self.days.day_of(at): at for at in sorted(kept, key=self.grid_kw.__getitem__)}
        self.grid_kw = {at: self.grid_kw[at] for at in highest.values()}
        self.today_kw, self.day_stop = {}, today.stop

    def observe(self, slot: int, load_kw: float, battery_kw: float) -> None:
        """A late measurement may bring the same half-hour again."""
        self.grid_kw[slot] = load_kw + battery_kw
        if slot >= self.days.period_of(_DAY, self.day_stop - 1).start:
            self.today_kw[slot] = load_kw

    def fill_from(self, history: "PeakTracker") -> None:
        """Add the days and half-hours that a tracker of the stored history has, and this one has not."""
        past_days = {self.days.day_of(at) for at in self.grid_kw.keys() - self.today_kw.keys()}
        missing_kw = {at: kw for at, kw in history.grid_kw.items() if self.days.day_of(at) not in past_days}
        self.grid_kw = missing_kw | self.grid_kw
        if history.day_stop >= self.day_stop:
            same_day_kw = self.today_kw if history.day_stop == self.day_stop else {}
            self.today_kw, self.day_stop = history.today_kw | same_day_kw, history.day_stop
        self.recent_kw = max(self.recent_kw, history.recent_kw, key=len)

    def sunk_peak_kw(self, slot: int, load_kw: Floats, battery: Battery) -> Floats:
        """[scenarios, 2], for this period and the next: the peak set before the plan or after its end."""
        split, unseen = self.period_stop - slot, slot + load_kw.shape[1]
        next_stop = self.days.period_of(self.period, self.period_stop).stop
        recent_kw = self.recent_kw[-RECENT_DAYS:]
        this_kw = np.maximum(
            holdable_kw(load_kw[:, DAY_STEPS:split], battery),
            _worst_of(recent_kw, (self.period_stop - unseen) // DAY_STEPS, len(load_kw)),
        )
        next_kw = np.maximum(
            holdable_kw(load_kw[:, max(split, DAY_STEPS) : next_stop - slot], battery),
            _worst_of(recent_kw, (next_stop - unseen) // DAY_STEPS, len(load_kw)),
        )
        sunk_kw = np.column_stack([np.maximum(this_kw, self.so_far_kw), next_kw])
        return sunk_kw.clip(min=0)  # a period that only exports has no peak to cut

    def worst_day_kw(self) -> Floats:
        """Equally likely levels of the worst of `WORST_OF_DAYS` days. Fewer days than that give none."""
        if len(self.recent_kw) < WORST_OF_DAYS:
            return np.empty(0)
        return _worst_of(self.recent_kw, WORST_OF_DAYS, WORST_DAY_LEVELS)


def _worst_of(levels_kw: list[float], days: int, count: int) -> Floats:
    """Even draws of the highest level among n days like these, whose distribution is F^n."""
    if days < 1 or not levels_kw:
        return np.full(count, -math.inf)
    return np.asarray(np.quantile(levels_kw, ((np.arange(count) + 0.5) / count) ** (1 / days)))
