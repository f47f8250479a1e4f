"""Chooses a local loop's command against a peak, by rollout.

Only this half-hour's command is optimised. What it leaves, in charge and in peak, is valued by running a
simple base policy from there to the period's end in every scenario (Bertsekas, Tsitsiklis and Wu, "Rollout
algorithms for combinatorial optimization", 1997). With p the peak so far, the base policy

    recharges up to        max(p, level)
    discharges down to     max(p, level + followed_share max(0, L[s, t] - mean_s L[s, t]))

and its level is the plan's: the highest mean flow that the plan leaves in the period. It sees no more than a
local loop does.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from feedercast.dispatch.battery import Battery, BoundedSetpoint
from feedercast.dispatch.envelope import stored_kwh
from feedercast.dispatch.goal import Goal
from feedercast.dispatch.tuning import TUNING
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats

Singles = NDArray[np.float32]  # twice as fast as doubles, and precise enough to rank commands

# The search's size, which keeps it to a few milliseconds.
POWERS, LIMITS = 16, 21
NEAR_PLAN = np.array([-0.5, -0.25, 0, 0.25, 0.5])  # further powers, in gaps between those
# Of a kW of peak. Among nearly equal commands, these favour recharging, and a limit at the likely peak.
SETPOINT_TIE, LIMIT_TIE = 3e-3, 1e-5


class PeakCommand(NamedTuple):
    setpoint: BoundedSetpoint
    likely_peak_kw: float  # a limit that suits the rest of the period, should no other command follow


class Claim(NamedTuple):
    """What the limits will need, in each of the stressed scenarios."""

    load_kw: Floats  # in this half-hour
    least_kwh: Floats  # at its end


class _Costs(NamedTuple):
    """Each scenario's cost against this half-hour's power, as lines between the powers that were tried.

    The cost has a corner at the power that just holds the peak already set, and a command often asks for
    exactly that. A line across the corner would overprice it, and favour discharging below that peak.
    """

    powers_kw: Floats  # rising, and the same in all scenarios
    cost: Floats  # [powers, scenarios]
    corner_kw: Floats | None = None  # [scenarios]
    corner_cost: Floats | None = None

    def at(self, wanted_kw: Floats) -> Floats:
        """[commands, scenarios], at the nearest powers that the battery can give."""
        powers_kw = self.powers_kw
        wanted_kw = wanted_kw.clip(powers_kw[0], powers_kw[-1])
        below = (powers_kw.searchsorted(wanted_kw, "right") - 1).clip(max=len(powers_kw) - 2)
        low_kw, high_kw = powers_kw[below], powers_kw[below + 1]
        low, high = (np.take_along_axis(self.cost, rows, axis=0) for rows in (below, below + 1))
        if self.corner_kw is not None and self.corner_cost is not None:
            is_between = (low_kw < self.corner_kw) & (self.corner_kw < high_kw)
            is_low = is_between & (self.corner_kw <= wanted_kw)
            is_high = is_between & ~is_low
            low_kw, low = np.where(is_low, self.corner_kw, low_kw), np.where(is_low, self.corner_cost, low)
            high_kw = np.where(is_high, self.corner_kw, high_kw)
            high = np.where(is_high, self.corner_cost, high)
        return np.asarray(low + (high - low) * (wanted_kw - low_kw) / np.maximum(high_kw - low_kw, 1e-12))


def best_command(
    goal: Goal, plan_kw: Floats, highest: BoundedSetpoint, may_move: bool, claim: Claim | None = None
) -> PeakCommand:
    """The command of least mean cost whose three figures are at most `highest`'s.

    Unless it `may_move`, it is only a limit. Otherwise it has a setpoint, and a floor at the peak that is
    already set, up to which charging costs nothing.
    """
    battery, sunk_kw = goal.battery, float(goal.sunk_peak_kw[:, 0].min())
    load_kw = goal.load_kw[:, : min(goal.period_steps, DAY_STEPS)].T.astype(np.float32, order="C")
    powers_kw = _powers_to_try_kw(battery, float(plan_kw[0]))
    least_kw = min(sunk_kw, highest.limit_kw)
    floor_kw = min(least_kw, highest.floor_kw) if may_move else -math.inf
    setpoints_kw = np.append(powers_kw, 0.0) if may_move else np.zeros(1)
    # With a lower floor, a setpoint also discharges at loads that set no peak. That is worth it only under
    # a claim, since a limit alone spends most on the very days that will need the charge.
    may_discharge = floor_kw == least_kw or (claim and may_move)
    setpoints_kw = setpoints_kw.clip(None if may_discharge else 0.0, highest.battery_kw)
    if load_kw.max() <= sunk_kw:
        return PeakCommand(BoundedSetpoint(float(setpoints_kw.max()), least_kw, floor_kw), least_kw)
    level_kw = base_level_kw(goal, plan_kw)
    corner_kw = (goal.sunk_peak_kw[:, 0] - load_kw[0]).clip(powers_kw[0], powers_kw[-1])
    tried_kw = np.vstack([np.broadcast_to(powers_kw[:, None], (len(powers_kw), len(corner_kw))), corner_kw])
    cost, peak_kw = _cost_after(goal, load_kw, level_kw, tried_kw)
    costs = _Costs(powers_kw, cost[:-1], corner_kw, cost[-1])
    likely_kw = float(np.median(peak_kw[costs.cost.mean(axis=1).argmin()]))

    now_kw, likely_kw = load_kw[0], min(max(likely_kw, sunk_kw), highest.limit_kw)
    low_kw, high_kw = np.clip(
        [now_kw.min() + powers_kw[0], now_kw.max() + powers_kw[-1]], least_kw, highest.limit_kw
    )
    limits_kw = np.append(np.linspace(low_kw, high_kw, LIMITS), likely_kw)
    mean_cost = _mean_cost(costs, now_kw, setpoints_kw, limits_kw, floor_kw)
    if claim:
        after_kwh = battery.energy_kwh + stored_kwh(battery, powers_kw[:, None])
        missed = TUNING.missed_per_kwh * goal.weights.peak_per_kw * (claim.least_kwh - after_kwh).clip(min=0)
        mean_cost += _mean_cost(_Costs(powers_kw, missed), claim.load_kw, setpoints_kw, limits_kw, floor_kw)
    ties = LIMIT_TIE * abs(limits_kw - likely_kw) - SETPOINT_TIE * setpoints_kw[:, None]
    row, column = np.unravel_index((mean_cost + goal.weights.peak_per_kw * ties).argmin(), ties.shape)
    return PeakCommand(
        BoundedSetpoint(float(setpoints_kw[row]), float(limits_kw[column]), floor_kw), likely_kw
    )


def _powers_to_try_kw(battery: Battery, planned_kw: float) -> Floats:
    """Over all its range, and closer together near the plan's, so that a command can drift with it."""
    lowest_kw, highest_kw = battery.reachable_kw(-math.inf), battery.reachable_kw(math.inf)
    even_kw, gap_kw = np.linspace(lowest_kw, highest_kw, POWERS, retstep=True)
    return np.sort(np.append(even_kw, (planned_kw + gap_kw * NEAR_PLAN).clip(lowest_kw, highest_kw)))


def base_level_kw(goal: Goal, plan_kw: Floats) -> float:
    steps = min(goal.period_steps, DAY_STEPS)
    return float((goal.load_kw[:, :steps].mean(axis=0) + plan_kw[:steps]).max())


def _cost_after(goal: Goal, load_kw: Singles, level_kw: float, powers_kw: Floats) -> tuple[Floats, Singles]:
    """With the peak, as [powers, scenarios]: this half-hour at each power, and then the base policy."""
    peak_kw = np.maximum(load_kw[0] + powers_kw, goal.sunk_peak_kw[:, 0]).astype(np.float32)
    energy_kwh = np.empty_like(peak_kw)
    energy_kwh[:] = goal.battery.energy_kwh + stored_kwh(goal.battery, powers_kw)
    wear = goal.wear_per_kwh * STEP_HOURS * np.maximum(-powers_kw, 0)
    return wear + _roll_out(goal, load_kw[1:], np.float32(level_kw), peak_kw, energy_kwh), peak_kw


def _roll_out(
    goal: Goal,
    load_kw: Singles,
    level_kw: np.float32,
    peak_kw: Singles,
    energy_kwh: Singles,
) -> Floats:
    """The base policy's cost of peak and wear. `peak_kw` and `energy_kwh` are moved on to its end."""
    battery, delivered_kw = goal.battery, np.zeros_like(peak_kw)
    gain, drain = STEP_HOURS * battery.efficiency_in, STEP_HOURS / battery.efficiency_out
    unfollowed_kw = load_kw - TUNING.followed_share * (load_kw - load_kw.mean(axis=1, keepdims=True)).clip(
        min=0
    )
    for step_kw, shaved_kw in zip(load_kw, unfollowed_kw, strict=True):
        room_kw = np.maximum(peak_kw, level_kw) - step_kw
        charge_kw = np.minimum(
            room_kw.clip(0, battery.max_charge_kw), (battery.usable_kwh - energy_kwh) / gain
        )
        wanted_kw = np.minimum(-room_kw, shaved_kw - level_kw).clip(0, battery.max_discharge_kw)
        discharge_kw = np.minimum(wanted_kw, energy_kwh / drain)
        np.maximum(peak_kw, step_kw + charge_kw - discharge_kw, out=peak_kw)
        energy_kwh += gain * charge_kw - drain * discharge_kw
        delivered_kw += discharge_kw
    return goal.peak_cost(peak_kw.astype(float)) + goal.wear_per_kwh * STEP_HOURS * delivered_kw


def _mean_cost(
    costs: _Costs,
    load_kw: Floats | Singles,
    setpoints_kw: Floats,
    limits_kw: Floats,
    floor_kw: float,
) -> Floats:
    """[setpoints, limits], given each scenario's load now."""
    free_kw, held_kw = np.maximum(setpoints_kw[:, None], floor_kw - load_kw), limits_kw[:, None] - load_kw
    free_cost, held_cost = costs.at(free_kw), costs.at(held_kw)
    rows = zip(free_kw, free_cost, strict=True)  # all at once would take megabytes
    return np.array([np.where(kw < held_kw, cost, held_cost).mean(axis=1) for kw, cost in rows])
