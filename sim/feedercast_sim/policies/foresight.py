"""Perfect foresight: the best that any controller could do, as a linear programme on the true load."""

from itertools import pairwise

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats
from feedercast_sim.policies.goal import Goal
from feedercast_sim.simulation.battery import BatteryCommand, Limits, SimulatedBattery, Trace
from feedercast_sim.simulation.case import Case

# A month is planned at a time, so cost grows in step with the span. Each plan looks into the next month.
_LOOK_AHEAD = 4 * DAY_STEPS
_TIE_BREAK = 1e-6


def perfect_foresight(case: Case, goal: Goal) -> Trace:
    settings = case.battery
    battery = SimulatedBattery(settings, case.fine_load_kw(settings.node, case.played))
    load_kw = case.load_kw(settings.node, case.played)
    new_months = np.flatnonzero(np.diff(case.times(case.played).month)) + 1
    # A peak set in the warm-up is not scored, so it must not excuse one that is.
    for start, stop in pairwise(sorted({0, case.scored_rows.start, *new_months, len(load_kw)})):
        seen = slice(start, stop if stop == case.scored_rows.start else stop + _LOOK_AHEAD)
        for battery_kw in _plan(settings, goal, battery.stored_kwh, load_kw[seen], seen)[: stop - start]:
            battery.run(BatteryCommand(float(battery_kw)))
    return battery.trace


def _plan(settings: BatteryConfig, goal: Goal, stored_kwh: float, load_kw: Floats, seen: slice) -> Floats:
    """Half-hours have charging, discharging, stored energy, import and overload; periods have a peak."""
    from scipy import sparse  # slow to import, and a replay without a battery needs neither
    from scipy.optimize import Bounds, LinearConstraint, milp

    limits, steps, known = Limits.of(settings), len(load_kw), np.isfinite(load_kw)
    period = goal.period[seen] - goal.period[seen][0]
    periods = period[-1] + 1
    charge, discharge, energy, bought, overload = (
        sparse.eye_array(steps, 5 * steps + periods, k=block * steps, format="csr") for block in range(5)
    )
    peak = sparse.csr_array((np.ones(steps), (np.arange(steps), 5 * steps + period)))
    energy_before = sparse.eye_array(steps, k=-1) @ energy
    carried_kwh = np.r_[stored_kwh, np.zeros(steps - 1)]
    gained = STEP_HOURS * (limits.efficiency_in * charge - discharge / limits.efficiency_out)
    spare_kw = np.where(known, -load_kw, np.inf)
    empty_kw, fall_per_kwh = _taper(settings)

    constraints = [
        LinearConstraint(energy - energy_before - gained, carried_kwh, carried_kwh),
        LinearConstraint(charge - discharge - peak, ub=spare_kw),
        LinearConstraint(charge - discharge - bought, ub=spare_kw),
        LinearConstraint(charge - discharge - overload, ub=spare_kw + goal.ceiling_kw[seen]),
        LinearConstraint(
            charge - discharge + overload, lb=np.where(known, goal.floor_kw[seen] - load_kw, -np.inf)
        ),
        LinearConstraint(charge + fall_per_kwh * energy_before, ub=empty_kw - fall_per_kwh * carried_kwh),
    ]
    peak_prices = np.where(np.bincount(period, known) > 0, goal.peak_per_kw, 0.0)
    lowest = np.r_[np.zeros(5 * steps), goal.peak_set_kw[seen][np.searchsorted(period, np.arange(periods))]]
    highest = np.r_[known * limits.charge_kw, known * limits.discharge_kw, np.full(steps, limits.usable_kwh)]
    bounds = Bounds(lowest, np.r_[highest, np.full(2 * steps + periods, np.inf)])
    solution = milp(_costs(goal, seen, peak_prices), constraints=constraints, bounds=bounds).x
    assert solution is not None, "an idle battery is always feasible"
    return np.asarray(solution[:steps] - solution[steps : 2 * steps])


def _costs(goal: Goal, seen: slice, peak_prices: Floats) -> Floats:
    """Every kWh through the meter is priced as export, and import pays the difference."""
    exports = STEP_HOURS * goal.export_per_kwh[seen]
    premium = (STEP_HOURS * goal.import_per_kwh[seen] - exports).clip(min=0)
    scale = float(np.abs(exports).max() + premium.max() + goal.peak_per_kw + goal.wear_per_kwh) or 1.0
    overload = np.full_like(exports, 100 * scale)  # as for the agent, the rating comes first
    discharging = STEP_HOURS * goal.wear_per_kwh - exports
    storing = np.zeros_like(exports)
    blocks = [exports + _TIE_BREAK * scale, discharging, storing, premium, overload, peak_prices]
    return np.asarray(np.concatenate(blocks) / scale)


def _taper(settings: BatteryConfig) -> tuple[float, float]:
    """The charge curve's chord from its knee to the top of the band: kW when empty, and the fall per kWh."""
    limits = Limits.of(settings)
    first_kw, last_kw = (limits.accepted_kw(soc) for soc in (settings.soc_min, settings.soc_max))
    if first_kw == last_kw:
        return first_kw, 0.0
    knee = max([settings.soc_min, *(soc for soc, kw in settings.charge_curve if kw >= first_kw)])
    fall_per_kwh = (first_kw - last_kw) / ((settings.soc_max - knee) * settings.capacity_kwh)
    return last_kw + fall_per_kwh * limits.usable_kwh, fall_per_kwh
