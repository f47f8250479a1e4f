"""Scores a transformer's trials: the forecast of its hot spot, and a battery that is to limit it.

The thermal model is written out here, for the default constants, so that the product does not judge itself.
The load has a constant power factor, and the battery moves only real power.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.results.cases import OVERLOAD_TRIALS, STEP_HOURS, Trial, read_series
from benchmarks.results.dispatch_scores import EFFICIENCY, TrialScorer, share
from benchmarks.results.forecast_scores import LEVELS, QUANTILES

POWER_FACTOR, ENCLOSURE_K, LIMIT_C = 0.95, 10, 120
KVAR_PER_KW = np.tan(np.arccos(POWER_FACTOR))
OIL_GAIN, WINDING_GAIN = 1 - np.exp(-30 / 180), 1 - np.exp(-30 / 8)
RECENT_DAYS = 28
TANGENTS = 7  # to each rise, across the battery's range of power
DISCHARGE_COST_K = 0.01  # of a half-hour at full power, so that foresight does none without a use
FIXED_LIMITS = 400  # that are tried
NEAR_POINTS = 1  # a fixed limit that removes a share within this of ours does as well

# Only the hot spot is scored, so the other two limits are put out of reach.
NODE_KEYS = f"""\
rating_kva = {{kva}}
power_factor = {POWER_FACTOR}
transformer = {{{{enclosure_k = {ENCLOSURE_K}, max_top_oil_c = {LIMIT_C}, max_load_pu = 2}}}}
"""


@dataclass(frozen=True)
class Unit:
    """A trial's node, taken as a distribution transformer in a kiosk whatever it really is."""

    trial: Trial
    kva: float

    @property
    def node_keys(self) -> str:
        return NODE_KEYS.format(kva=self.kva)

    def with_power(self, factor: float) -> "Unit":
        name, power_kw = f"{self.trial.name}-weak", factor * self.trial.power_kw
        return replace(self, trial=replace(self.trial, name=name, power_kw=power_kw))

    def oil_rise_k(self, flow_kva: np.ndarray) -> np.ndarray:
        return ENCLOSURE_K + 55 * ((1 + 5 * (flow_kva / self.kva) ** 2) / 6) ** 0.8

    def winding_rise_k(self, flow_kva: np.ndarray) -> np.ndarray:
        return 23 * (flow_kva / self.kva) ** 1.6


def apparent_kva(load_kw: np.ndarray, battery_kw: np.ndarray | float = 0.0) -> np.ndarray:
    return np.hypot(load_kw + battery_kw, KVAR_PER_KW * load_kw)


_TRIALS = {trial.name: replace(trial, rating_kw=None) for trial in OVERLOAD_TRIALS}
UNITS = (Unit(_TRIALS["dutch"], 220), Unit(_TRIALS["sydney"], 23_000), Unit(_TRIALS["staplegrove"], 1200))


class Outcome(NamedTuple):
    removed_percent: float  # of the kelvin-hours past the limit that perfect foresight removes
    energy_ratio: float  # discharged, over what perfect foresight discharges


class HeatScorer:
    def __init__(self, unit: Unit, data: Path) -> None:
        self.unit, self.trial, case = unit, unit.trial, unit.trial.case
        history_kva = apparent_kva(case.load_kw(data)[self.trial.node].ffill().bfill())
        outside_c = (
            read_series(case.weather_file(data)).temperature_c.reindex(history_kva.index).ffill().bfill()
        )
        oil_c = (outside_c + unit.oil_rise_k(history_kva)).ewm(alpha=OIL_GAIN, adjust=False).mean()
        winding_k = unit.winding_rise_k(history_kva).ewm(alpha=WINDING_GAIN, adjust=False).mean()
        self.hot_spot_c = oil_c + winding_k  # under the load alone

        self.dispatch = TrialScorer(self.trial, case.load_kw(data))
        self.load_kw, self.outside_c = self.dispatch.load_kw, outside_c[self.dispatch.times].to_numpy()
        self.start = tuple(each.shift()[self.dispatch.times[0]] for each in (oil_c, winding_k))

    def forecast_scores(self, hot_spot_csv: Path) -> list[float]:
        """Of each day's highest: our CRPS and the recent days', in K, and the % inside our 90% interval."""
        case, ours = self.trial.case, pd.read_csv(hot_spot_csv)[QUANTILES]
        daily_c = self.hot_spot_c.groupby(self.hot_spot_c.index.tz_convert(case.timezone).date).max()
        scored_c = daily_c[case.first : case.last]
        recent_c = [daily_c[daily_c.index < day].tail(RECENT_DAYS).quantile(LEVELS) for day in scored_c.index]
        actual_c = scored_c.to_numpy()
        errors_k = (actual_c[:, None] - np.array(each) for each in (ours, recent_c))
        crps_k = [2 * np.maximum(LEVELS * each, (LEVELS - 1) * each).mean() for each in errors_k]
        return [*crps_k, 100 * ((ours.q05 <= actual_c) & (actual_c <= ours.q95)).mean()]

    def outcome(self, battery_kw: np.ndarray) -> Outcome:
        overheats_kh = (self._overheat_kh(kw) for kw in (0 * battery_kw, battery_kw, self._perfect_kw))
        discharged = battery_kw.clip(max=0).sum() / self._perfect_kw.clip(max=0).sum()
        return Outcome(share(*overheats_kh), float(discharged))

    def thermostat(self) -> Outcome:
        """A loop with no forecast. It allows the flow that would end each half-hour at the limit."""
        flows_kva = np.linspace(0, 3 * self.unit.kva, 3000)
        oils_k, windings_k = self.unit.oil_rise_k(flows_kva), self.unit.winding_rise_k(flows_kva)
        (oil_c, winding_k), stored_kwh, battery_kw = self.start, 0.0, np.zeros(len(self.load_kw))
        for step, load_kw in enumerate(self.load_kw):
            ends_oil_c = oil_c + OIL_GAIN * (self.outside_c[step] + oils_k - oil_c)
            ends_winding_k = winding_k + WINDING_GAIN * (windings_k - winding_k)
            limit_kva = np.interp(LIMIT_C, ends_oil_c + ends_winding_k, flows_kva)
            limit_kw = np.sqrt(max(limit_kva**2 - (KVAR_PER_KW * load_kw) ** 2, 0))
            battery_kw[step], stored_kwh = self._held_to(limit_kw, load_kw, stored_kwh)
            flow_kva = apparent_kva(load_kw, battery_kw[step])
            oil_c = np.interp(flow_kva, flows_kva, ends_oil_c)
            winding_k = np.interp(flow_kva, flows_kva, ends_winding_k)
        return self.outcome(battery_kw)

    def best_fixed_limit(self, removed_percent: float) -> Outcome:
        """In hindsight: the one that cycles least, of those that remove so much or else the most."""
        limits_kw = np.linspace(0.5, 1, FIXED_LIMITS) * abs(self.load_kw).max()
        stored_kwh, battery_kw = np.zeros(FIXED_LIMITS), np.zeros((FIXED_LIMITS, len(self.load_kw)))
        for step, load_kw in enumerate(self.load_kw):
            battery_kw[:, step], stored_kwh = self._held_to(limits_kw, load_kw, stored_kwh)
        outcomes = [self.outcome(each_kw) for each_kw in battery_kw]
        wanted = min(removed_percent, max(each.removed_percent for each in outcomes)) - NEAR_POINTS
        enough = (each for each in outcomes if each.removed_percent >= wanted)
        return min(enough, key=lambda each: each.energy_ratio)

    def _held_to(
        self, limit_kw: np.ndarray, load_kw: float, stored_kwh: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A battery's power and its charge afterwards, if it holds the limit and recovers when it can."""
        sign = 1 if self.load_kw.max() > -self.load_kw.min() else -1
        lowest_kw = np.maximum(-self.trial.power_kw, -stored_kwh * EFFICIENCY / STEP_HOURS)
        room_kwh = self.trial.usable_kwh - stored_kwh
        highest_kw = np.minimum(self.trial.power_kw, room_kwh / EFFICIENCY / STEP_HOURS)
        battery_kw = np.clip(sign * limit_kw - load_kw, lowest_kw, highest_kw)
        gain_kw = np.minimum(battery_kw * EFFICIENCY, battery_kw / EFFICIENCY)
        return battery_kw, stored_kwh + STEP_HOURS * gain_kw

    def _targets(self, battery_kw: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        flow_kva = apparent_kva(self.load_kw, battery_kw)
        return self.outside_c + self.unit.oil_rise_k(flow_kva), self.unit.winding_rise_k(flow_kva)

    def _overheat_kh(self, battery_kw: np.ndarray) -> float:
        states = zip(self.start, self._targets(battery_kw), (OIL_GAIN, WINDING_GAIN), strict=True)
        hot_spot_c = sum(
            pd.Series(np.append(start, target)).ewm(alpha=gain, adjust=False).mean()[1:]
            for start, target, gain in states
        )
        return float(STEP_HOURS * (hot_spot_c - LIMIT_C).clip(lower=0).sum())

    @cached_property
    def _perfect_kw(self) -> np.ndarray:
        """min Σ overheat[t], for a battery that starts empty. Each target is convex in its power b[t], so

            state[t] ≥ (1 - gain) state[t - 1] + gain (a tangent to the target, at b[t])

        The variables are, in order: charge, discharge, stored energy, oil, winding and overheat.
        """
        steps, power_kw = len(self.load_kw), self.trial.power_kw
        one, before = sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
        none, is_first = 0 * one, np.arange(steps) == 0
        rows = [[one, one, none, none, none, none], [none, none, none, one, one, -one]]
        highest = [np.full(steps, power_kw), np.full(steps, LIMIT_C)]
        for at_kw in np.linspace(-power_kw, power_kw, TANGENTS):
            targets, nudged = self._targets(at_kw), self._targets(at_kw + 1e-4 * power_kw)
            for state, gain in enumerate((OIL_GAIN, WINDING_GAIN)):
                slope = (nudged[state] - targets[state]) / (1e-4 * power_kw)
                push = sparse.diags_array(gain * slope)
                row = [push, -push, none, none, none, none]
                row[3 + state] = (1 - gain) * before - one
                rows.append(row)
                highest.append(
                    gain * (slope * at_kw - targets[state]) - (1 - gain) * self.start[state] * is_first
                )

        balance = [
            STEP_HOURS * EFFICIENCY * one,
            -STEP_HOURS / EFFICIENCY * one,
            before - one,
            none,
            none,
            none,
        ]
        ranges = [(0, power_kw), (0, power_kw), (0, self.trial.usable_kwh), (-50, 400), (0, 400), (0, 400)]
        solution = linprog(
            np.repeat([0, DISCHARGE_COST_K / power_kw, 0, 0, 0, 1], steps),
            A_ub=sparse.block_array(rows),
            b_ub=np.concatenate(highest),
            A_eq=sparse.hstack(balance),
            b_eq=np.zeros(steps),
            bounds=np.repeat(ranges, steps, axis=0),
            method="highs-ipm",  # the simplex method is slow on long chains of lags
        )
        if not solution.success:
            raise RuntimeError(f"{self.trial.name}: {solution.message}")
        charge_kw, discharge_kw, *_ = np.split(solution.x, len(ranges))
        return charge_kw - discharge_kw
