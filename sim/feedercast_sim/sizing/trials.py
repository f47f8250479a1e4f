"""The search for the smallest battery with which the agent itself holds a node.

It is found on the hardest days, and recommended only once it has held in a replay of the whole file.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, floor, inf, log10, sqrt

import numpy as np
from msgspec.structs import replace as replace_keys
from numpy.typing import NDArray

from feedercast.slots import DAY_STEPS, ONE_DAY, Ints
from feedercast_sim.parallel import Progress
from feedercast_sim.replay.drive import drive
from feedercast_sim.scoring.loading import Loading
from feedercast_sim.simulation.battery import Trace
from feedercast_sim.simulation.case import WARM_UP_DAYS, Added, Case
from feedercast_sim.simulation.feeder import SimulatedFeeder
from feedercast_sim.sizing.need import IdealControl, Need, Size
from feedercast_sim.sizing.upstream import harmed

MARGINS = (1, 1.5, 3, 6, 12)  # on the least size, tried in turn until one suffices
LATER_MARGINS = (1.2, 1.6, 2.5)  # on a size that sufficed on the hardest days, but not in the whole file
CLOSE_ENOUGH = 1.1  # the ratio between a size that suffices and one that may not
EFFORT = 24  # for the progress bar: the trials in a long search, and as much again for the whole file
_DAYS_BEFORE, _DAYS_AFTER = 4, 2  # a hard day's week, which holds the run of days that led to it
_CHARGING_HOURS = 12  # in each day that is played ahead of a week, so that the battery can fill
_HISTORY_STEPS = 120 * DAY_STEPS  # each run learns it afresh


@dataclass(frozen=True)
class Run:
    """What the agent left over some days."""

    loading: Loading
    trace: Trace | None = None
    harmed: Sequence[str] = ()  # the nodes upstream to which it added an overload

    @classmethod
    def of(cls, case: Case) -> "Run":
        feeder, node = SimulatedFeeder(case), case.battery.node
        for _ in drive(feeder, intraday_steps=1):
            pass
        assert feeder.trace is not None
        battery_kw = feeder.trace.fine_kw[case.scored_rows]
        return cls(
            Loading.of(case, node, case.scored, Added(battery_kw)), feeder.trace, harmed(case, battery_kw)
        )

    @property
    def held(self) -> bool:
        return not (self.loading.is_overloaded or self.harmed)


@dataclass(frozen=True)
class Trial:
    size: Size
    could_hold: bool  # under ideal control, over the whole span
    weeks: list[Run]
    whole: Run | None = None  # if it was replayed on the whole file

    @property
    def suffices(self) -> bool:
        """Wherever it was tried."""
        return self.could_hold and all(each.held for each in self.runs)

    @property
    def runs(self) -> list[Run]:
        return [self.whole] if self.whole else self.weeks


@dataclass(frozen=True)
class Found:
    case: Case
    weeks: list[Case]
    trials: list[Trial]  # smallest first
    smaller_may_do: bool  # the best is the least that the user named, so the search went no lower

    @property
    def best(self) -> Trial | None:
        return next((trial for trial in self.trials if trial.whole and trial.suffices), None)


@dataclass(frozen=True)
class Search:
    """Sizes that the user gave are all tried, and the search then stays between them."""

    case: Case  # of one node and those above it; its battery gives every setting but the size
    week_count: int
    powers_kw: Sequence[float]
    capacities_kwh: Sequence[float]

    def run(self, progress: Progress) -> Found:
        """`progress` is told of `EFFORT` in all, however long the search is."""
        ideal, weeks = IdealControl.of(self.case), hardest_weeks(self.case, self.week_count)
        trials, effort_left = dict[Size, Trial](), EFFORT

        def tick(effort: int) -> None:
            nonlocal effort_left
            spent = min(effort, effort_left)
            effort_left -= spent
            progress(spent)

        def suffices(size: Size) -> bool:
            if size not in trials:
                trials[size] = Trial(size, ideal.holds(size), [self._play(week, size) for week in weeks])
                tick(1)
            return trials[size].suffices

        smaller_may_do = False
        for size in filter(suffices, self._candidates(ideal, suffices)):
            trials[size] = replace(trials[size], whole=self._play(self.case, size))
            tick(EFFORT // 2)
            if trials[size].suffices:
                smaller_may_do = self._is_least_named(size)
                break
        tick(effort_left)
        return Found(
            self.case, weeks, [trials[size] for size in sorted(trials, key=_by_capacity)], smaller_may_do
        )

    def _is_least_named(self, size: Size) -> bool:
        return size.power_kw in self.powers_kw[:1] or size.capacity_kwh in self.capacities_kwh[:1]

    def _candidates(self, ideal: IdealControl, suffices: Callable[[Size], bool]) -> list[Size]:
        """The smallest that suffices on the hardest days, and larger ones in case it fails on others."""
        if not (smallest := self._smallest(ideal, suffices)):
            return []
        sizes = [smallest]
        for margin in LATER_MARGINS:
            power_kw = min(round_up(margin * smallest.power_kw), max(self.powers_kw, default=inf))
            capacity_kwh = min(
                round_up(margin * smallest.capacity_kwh), max(self.capacities_kwh, default=inf)
            )
            sizes.append(Size(power_kw, capacity_kwh))
        return list(dict.fromkeys(sizes))

    def _smallest(self, ideal: IdealControl, suffices: Callable[[Size], bool]) -> Size | None:
        """Grow the battery until it suffices. Then bisect its capacity, and then its power."""
        least = ideal.least()
        for margin in MARGINS:
            powers_kw = self.powers_kw or [round_up(margin * least.power_kw)]
            capacities_kwh = self.capacities_kwh or [round_up(margin * least.capacity_kwh)]
            sizes = [Size(*each) for each in product(powers_kw, capacities_kwh)]
            if enough := [size for size in sizes if (margin == 1 or ideal.holds(size)) and suffices(size)]:
                return self._shrunk(min(enough, key=_by_capacity), ideal, suffices)
        return None

    def _shrunk(self, size: Size, ideal: IdealControl, suffices: Callable[[Size], bool]) -> Size:
        least = ideal.least(size.power_kw)
        floor_kwh = max(least.capacity_kwh, min(self.capacities_kwh, default=0))
        kwh = _bisect(floor_kwh, size.capacity_kwh, lambda kwh: suffices(Size(size.power_kw, kwh)))
        floor_kw = max(least.power_kw, min(self.powers_kw, default=0))
        kw = _bisect(
            floor_kw, size.power_kw, lambda kw: ideal.holds(Size(kw, kwh)) and suffices(Size(kw, kwh))
        )
        return Size(kw, kwh)

    def _play(self, case: Case, size: Size) -> Run:
        return Run.of(with_size(case, size))


def with_size(case: Case, size: Size) -> Case:
    deratings = {"max_charge_kw": None, "max_discharge_kw": None, "charge_curve": ()}
    return case.with_battery(replace_keys(case.battery, **size._asdict(), **deratings))


def _by_capacity(size: Size) -> tuple[float, float]:
    return size.capacity_kwh, size.power_kw


def _bisect(low: float, high: float, suffices: Callable[[float], bool]) -> float:
    """`high` suffices, and nothing below `low` can."""
    while high > CLOSE_ENOUGH * low and (middle := round_up(sqrt(low * high))) < high:
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def round_up(value: float) -> float:
    """To two figures."""
    digits = 1 - floor(log10(value))
    return float(f"{ceil(round(value * 10**digits, 6)) / 10**digits:.2g}")


def hardest_weeks(case: Case, count: int) -> list[Case]:
    """So many for import and so many for export, each cut to run from its first overload to its last.

    Weeks that touch are joined. The file's first days are a last resort, as the agent is still learning.
    """
    day, dates, ideal = case.day_numbers(case.played), case.dates(case.played), IdealControl.of(case)
    is_warm = day >= WARM_UP_DAYS - (dates[0] - case.days.day_of(case.origin)).days
    chosen = np.zeros(len(day), bool)
    for need in ideal.least_needs:
        is_over = need.excess_kw > 0
        chosen |= _hardest_days(need, day, is_over & is_warm if (is_over & is_warm).any() else is_over, count)
    least = ideal.least()
    lead_days = min(ceil(least.capacity_kwh / least.power_kw / _CHARGING_HOURS), _DAYS_BEFORE)
    edges = case.played.start + np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    weeks = []
    for first, stop in edges.reshape(-1, 2).tolist():
        start = max(case.days.start_of(case.days.day_of(first) - lead_days * ONE_DAY), case.origin)
        recent = case.forgetting(start - _HISTORY_STEPS)
        weeks.append(replace(recent, played=range(start, stop), scored=range(first, stop)))
    return weeks


def _hardest_days(need: Need, day: Ints, free: NDArray[np.bool_], count: int) -> NDArray[np.bool_]:
    """Their half-hours: by turns around the deepest drawdown and the highest excess that is still `free`."""
    chosen = np.zeros(len(day), bool)
    for turn in range(count):
        if not (free := free & ~chosen).any():
            break
        hardest = day[np.where(free, need.excess_kw if turn % 2 else need.drawdown_kwh, -1).argmax()]
        over = day[free & (day >= hardest - _DAYS_BEFORE) & (day <= hardest + _DAYS_AFTER)]
        chosen |= (day >= over.min()) & (day <= over.max())
    return chosen
