"""Scores what a battery did in a trial, in % of what it could have done with perfect foresight."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.results.cases import ROUND_TRIP_EFFICIENCY, STEP_HOURS, Trial

EFFICIENCY = np.sqrt(ROUND_TRIP_EFFICIENCY)  # each way
WORST_DAYS = 5
TOLERANCE = 0.005  # of the battery's size, for the rounding of a replay's files
CYCLING_COST = 1e-6  # a kW of charging costs this much, so that foresight does none without a use


class TrialScorer:
    def __init__(self, trial: Trial, load_kw: pd.DataFrame) -> None:
        days = trial.case.days()
        self.trial = trial
        self.times = days[0].append(days[1:])
        self.day = np.repeat(np.arange(len(days)), [len(day) for day in days])
        self.load_kw = load_kw[trial.node].reindex(self.times).to_numpy()
        if np.isnan(self.load_kw).any():
            raise ValueError(f"{trial.name}: the load has gaps on the days of the trial")

    def battery_kw(self, dispatch_csv: Path, policy: str) -> np.ndarray:
        """A policy's power in a replay, if a real battery could have given it."""
        rows = pd.read_csv(dispatch_csv, index_col="time", parse_dates=True)
        battery_kw = rows.battery_kw[rows.policy == policy].reindex(self.times).to_numpy()
        gain_kw = EFFICIENCY * battery_kw.clip(min=0) + battery_kw.clip(max=0) / EFFICIENCY
        stored_kwh = STEP_HOURS * gain_kw.cumsum()
        slack_kwh = TOLERANCE * self.trial.capacity_kwh
        checks = {
            "within its power": abs(battery_kw) <= (1 + TOLERANCE) * self.trial.power_kw,
            "spending only what it stored": stored_kwh >= -slack_kwh,
            "within its capacity": stored_kwh <= self.trial.usable_kwh + slack_kwh,
        }
        for check, holds in checks.items():
            if not holds.all():
                raise ValueError(f"{dispatch_csv}: {policy} is not {check} at {self.times[holds.argmin()]}")
        return battery_kw

    def peak_shares(self, battery_kw: np.ndarray) -> tuple[float, float]:
        """The cut in the mean daily peak, and in the mean of the highest few."""
        idle, actual, best = (
            pd.Series(self.load_kw + kw).groupby(self.day).max()
            for kw in (0, battery_kw, self._best_for_peaks_kw())
        )
        worst_kw = [peaks_kw.nlargest(WORST_DAYS).mean() for peaks_kw in (idle, actual, best)]
        return share(idle.mean(), actual.mean(), best.mean()), share(*worst_kw)

    def overload_share(self, battery_kw: np.ndarray) -> float:
        """The cut in the energy beyond the rating, on import or on export."""
        return share(self._overload_kwh(0), self._overload_kwh(battery_kw), self._least_overload_kwh())

    def _overload_kwh(self, battery_kw: np.ndarray | float) -> float:
        return STEP_HOURS * (abs(self.load_kw + battery_kw) - self.trial.rating_kw).clip(min=0).sum()

    def _best_for_peaks_kw(self) -> np.ndarray:
        """min Σ peak[day], where load[t] + battery[t] ≤ peak[day of t]."""
        steps = len(self.day)
        day_of_step = sparse.coo_array((np.ones(steps), (np.arange(steps), self.day)))
        battery_kw, _ = self._minimise_sum(day_of_step, lowest=-np.inf, limits_kw={1: 0})
        return battery_kw

    def _least_overload_kwh(self) -> float:
        """min Σ excess[t], where |load[t] + battery[t]| ≤ rating + excess[t]."""
        limits_kw = {1: self.trial.rating_kw, -1: self.trial.rating_kw}
        _, excess_kw = self._minimise_sum(sparse.eye_array(len(self.day)), lowest=0, limits_kw=limits_kw)
        return STEP_HOURS * excess_kw.sum()

    def _minimise_sum(
        self, of_step: sparse.sparray, lowest: float, limits_kw: dict[int, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The battery's power and the x ≥ `lowest` of least sum, for a battery that starts empty.

        For each sign in `limits_kw`: sign × (load + charge − discharge) ≤ limit + `of_step` x.
        The variables are, in order: charge, discharge, stored energy and x.
        """
        steps, count = of_step.shape
        one = sparse.eye_array(steps)
        change = one - sparse.eye_array(steps, k=-1)
        rows = [
            ([STEP_HOURS * EFFICIENCY * one, -STEP_HOURS / EFFICIENCY * one, -change, 0 * of_step], 0, 0),
            ([one, one, 0 * one, 0 * of_step], 0, self.trial.power_kw),
        ]
        for sign, limit_kw in limits_kw.items():
            rows.append(
                ([sign * one, -sign * one, 0 * one, -of_step], -np.inf, limit_kw - sign * self.load_kw)
            )

        sizes = [steps, steps, steps, count]
        solution = milp(
            np.repeat([CYCLING_COST, 0, 0, 1], sizes),
            constraints=[LinearConstraint(sparse.hstack(blocks), low, high) for blocks, low, high in rows],
            bounds=Bounds(
                np.repeat([0, 0, 0, lowest], sizes),
                np.repeat([np.inf, np.inf, self.trial.usable_kwh, np.inf], sizes),
            ),
        )
        if not solution.success:
            raise RuntimeError(f"{self.trial.name}: {solution.message}")
        charge_kw, discharge_kw, _, x = np.split(solution.x, np.cumsum(sizes[:-1]))
        return charge_kw - discharge_kw, x


def share(idle: float, actual: float, best: float) -> float:
    return float(100 * (idle - actual) / (idle - best))
