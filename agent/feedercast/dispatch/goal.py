"""What the batteries that serve one node work for, reduced from scenarios to a few linear pieces.

The plan is one power b[t] for each of 48 half-hours, the same in every scenario s of the load L[s, t]. It
minimises the mean over scenarios of the energy cost and the peak's cost. Each mean becomes a piecewise-linear
cost of b[t] with a few breakpoints, so the programme's size does not grow with the number of scenarios.
"""

from dataclasses import dataclass

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.dispatch.battery import Battery
from feedercast.dispatch.peaks import WORST_DAY_LEVELS
from feedercast.dispatch.request import PeakCost, PiecewiseCost
from feedercast.dispatch.tariff import Rates
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats

# The shares of scenarios at which bins end. A day has one peak among 48 half-hours, so there the small
# chances need the finest bins.
PEAK_BINS = np.array([0.005, 0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.13, 0.17, 0.23, 0.32, 0.45, 0.7, 1])
ENERGY_BINS = np.linspace(0.1, 1, 10)


@dataclass(frozen=True)
class ObjectiveWeights:
    """In the objective's unit: kW of peak, kWh of import, or money."""

    rates: Rates
    peak_per_kw: float
    least_wear_per_kwh: float  # delivered, so that no cycle is run for nothing; a battery's own is added
    end_per_kwh: float  # left in store at the horizon's end, unless a battery has a figure of its own
    ramp_per_kw: float  # breaks ties
    held_per_kwh: float = 0.0  # for each half-hour, so that a battery that stands by is ready early
    worst_day_weight: float = 0.0  # how much more a kW counts on a worst day
    own_per_kwh: float = 0.0  # the most that any battery's own wear and end value come to

    @property
    def most_per_kwh(self) -> float:
        """No kWh can earn more than this."""
        highest = max(float(abs(prices).max()) for prices in self.rates)
        peak_per_kwh = self.peak_per_kw * (1 + self.worst_day_weight) / STEP_HOURS
        stored_per_kwh = abs(self.end_per_kwh) + DAY_STEPS * abs(self.held_per_kwh)
        return 2 * highest + peak_per_kwh + self.least_wear_per_kwh + stored_per_kwh + self.own_per_kwh

    def worth_per_kwh(self, battery: BatteryConfig) -> Floats:
        """Of charge in store at each half-hour's end."""
        end_per_kwh = self.end_per_kwh if battery.end_value_per_kwh is None else battery.end_value_per_kwh
        return np.append(np.full(DAY_STEPS - 1, self.held_per_kwh), end_per_kwh)


@dataclass(frozen=True)
class Goal:
    """Its costs for the programme are scaled so that no kWh can earn more than 1."""

    node: str
    slot: int
    battery: Battery  # all that serve it, as one, at the half-hour's start
    weights: ObjectiveWeights
    load_kw: Floats  # [scenarios, steps], for at least 24 hours
    period_steps: int  # half-hours left in the period whose peak counts
    peak_so_far_kw: float  # of that period
    sunk_peak_kw: Floats  # see `PeakTracker.sunk_peak_kw`
    worst_day_kw: Floats  # see `PeakTracker.worst_day_kw`

    @property
    def wear_per_kwh(self) -> float:
        return self.weights.least_wear_per_kwh + self.battery.settings.wear_per_kwh

    def peak_cost(self, peak_kw: Floats) -> Floats:
        """weight (p + κ E[max(0, p - W)]), where W is the worst of `WORST_OF_DAYS` days like the recent ones.

        Up to a constant, that is the day's peak plus κ times the expected highest peak of a fortnight.
        It is convex in p, so among the scenarios of one day it is averse to the high ones.
        """
        above_kw = sum((np.maximum(peak_kw - kw, 0) for kw in self.worst_day_kw), np.zeros_like(peak_kw))
        return self.weights.peak_per_kw * (
            peak_kw + self.weights.worst_day_weight * above_kw / WORST_DAY_LEVELS
        )

    def energy_cost(self, shares: tuple[float, ...]) -> tuple[Floats, list[PiecewiseCost]]:
        """export price b[t] + (import price - export price) mean_s max(0, L[s, t] + b[t]), per half-hour."""
        import_per_kw, export_per_kw = (
            prices * STEP_HOURS / self.weights.most_per_kwh for prices in self.weights.rates
        )
        premium_per_kw = import_per_kw - export_per_kw
        if not premium_per_kw.any():
            return export_per_kw, []
        load_kw = self.load_kw[:, :DAY_STEPS]
        # Where export pays more than import costs, the cost is not convex: use its slope at rest.
        price_per_kw = export_per_kw + np.minimum(premium_per_kw, 0) * (load_kw > 0).mean(axis=0)
        return price_per_kw, [expected_excess(-load_kw, np.maximum(premium_per_kw, 0), ENERGY_BINS, shares)]

    def peak_bound(self, shares: tuple[float, ...], guess_kw: Floats) -> PeakCost:
        """A bound on mean_s max(sunk[s], max_t L[s, t] + b[t]) that is exact at b = `guess_kw`.

        For any level, max(x) <= level + sum(max(0, x - level)), with equality where the level lies
        between the two highest x. Each scenario gets that level under the guess, and the programme may
        move all of a period's levels together. What is left is one expected excess for each half-hour.
        Scenarios are first resampled by the slope of `peak_cost` at their level.
        """
        split, weights, excess, sunk = self.period_steps, [], [], []
        periods = np.hsplit(self.load_kw[:, :DAY_STEPS], [split]), np.split(guess_kw, [split])
        for load_kw, planned_kw, sunk_kw in zip(*periods, self.sunk_peak_kw.T, strict=True):
            level_kw = np.maximum(_between_top_two(load_kw + planned_kw), sunk_kw)
            slopes = self._peak_slope(level_kw) / self.weights.most_per_kwh
            rows = np.searchsorted(slopes.cumsum(), (np.arange(len(slopes)) + 0.5) * slopes.mean())
            weights.append(float(slopes.mean()) if planned_kw.size else 0.0)
            excess.append((level_kw[:, None] - load_kw)[rows])
            sunk.append((level_kw - sunk_kw)[rows])
        per_kw = np.where(np.arange(DAY_STEPS) < split, *weights)
        return PeakCost(
            shares,
            (weights[0], weights[1]),
            split,
            excess=expected_excess(np.hstack(excess), per_kw, PEAK_BINS),
            sunk=expected_excess(np.column_stack(sunk), np.array(weights), PEAK_BINS),
        )

    def _peak_slope(self, peak_kw: Floats) -> Floats:
        passed = (peak_kw[:, None] > self.worst_day_kw).sum(axis=1) / WORST_DAY_LEVELS
        return np.asarray(self.weights.peak_per_kw * (1 + self.weights.worst_day_weight * passed))


def expected_excess(
    thresholds_kw: Floats, per_kw: Floats, bins: Floats, shares: tuple[float, ...] = ()
) -> PiecewiseCost:
    """per_kw mean_s max(0, x - thresholds_kw[s]) as a function of x, for each column of thresholds.

    It is convex, and its slope is the share of thresholds below x. The sorted thresholds are binned,
    with a breakpoint at each bin's mean.
    """
    count = len(thresholds_kw)
    ends = np.rint(bins * count).astype(int)
    starts = np.append(0, ends[:-1])
    breakpoints_kw = np.add.reduceat(np.sort(thresholds_kw.T), starts, axis=1) / (ends - starts)
    return PiecewiseCost(
        np.maximum.accumulate(breakpoints_kw, axis=1), np.outer(per_kw, ends / count), shares
    )


def _between_top_two(grid_kw: Floats) -> Floats:
    return np.asarray(np.sort(grid_kw)[:, -2:].mean(axis=1)) if grid_kw.size else np.zeros(len(grid_kw))
