"""From a plan to what each battery is to do: its first step, one refinement, and then the guard.

A plan may be made at any moment of a half-hour. Its first step is still that half-hour's mean power, so with
a share f of it gone at a mean of `done`, the setpoint for the rest is (first step - f done) / (1 - f).
"""

import math
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from feedercast.conditions import Condition
from feedercast.dispatch import sharing
from feedercast.dispatch.constraints import Constraint
from feedercast.dispatch.guard import Steering, Wish, finite, guarded
from feedercast.dispatch.programme import Planned
from feedercast.dispatch.reasons import explain, manual_in_words
from feedercast.dispatch.refinement import refined
from feedercast.dispatch.request import Schedule
from feedercast.dispatch.situation import Situation
from feedercast.dispatch.unit import BatteryUnit, Decision, LastPlan
from feedercast.outputs import Bound
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats


def decide(
    situation: Situation, planned: Mapping[str, Planned], schedules: Mapping[str, Schedule]
) -> dict[str, Decision]:
    """For each battery that is not to idle. Every wish, from whatever source, passes the guard here."""
    loads, envelopes = situation.loads, situation.envelopes
    wishes, steerings, actions = _first_steps(situation, planned, schedules), {}, {}
    probed = set()
    for name, unit in situation.units.items():
        if manual := _manual(unit, situation):
            found = manual
        elif name in wishes:
            refills = planned[name].goal.weights.held_per_kwh > 0
            found = (None if refills else unit.top_up(wishes[name], envelopes[name])) or (wishes[name], "")
        elif fallback := _without_plan(unit, situation, is_alone=not planned):
            found = fallback
        else:
            continue
        steering = guarded(found[0], envelopes[name], loads)
        may_probe = not manual or unit.tracker.verdict.must_stop
        whole = situation.for_probe(name)
        if may_probe and (step := unit.probe(found[0], steering, whole, loads)):
            steering = guarded(step, whole, loads)
            found = step, f"asking for {steering.battery_kw:.1f} kW, to see whether the battery obeys"
            probed.add(name)
        steerings[name], actions[name] = steering, found[1]
    decisions = {}
    agreed = sharing.in_concert(steerings, situation.members, envelopes, situation.pools, probed)
    for name, steering in agreed.items():
        action = actions[name]
        if action and steering.battery_kw != steerings[name].battery_kw:
            action = "resting, so as not to work against another battery"
        plan = planned.get(name), schedules.get(name)
        decisions[name] = _as_expected(situation, name, steering, action, *plan)
    return decisions


def _first_steps(
    situation: Situation, planned: Mapping[str, Planned], schedules: Mapping[str, Schedule]
) -> dict[str, Wish]:
    """As it is for a setpoint, and refined for a loop. Each battery keeps its plan, to fall back on."""
    wishes = {}
    for node, team in situation.teams.items():
        members = {name: each for name, each in planned.items() if each.goal.node == node}
        rests = [_for_the_rest(schedules[name], each) for name, each in members.items()]
        own, likely_kw = [Wish(each.battery_kw[0]) for each in rests], math.inf
        if members and team.control == "grid_limit":
            others = {
                name: np.array(each.battery_kw) for name, each in schedules.items() if name not in members
            }
            others_kw = situation.at_node_kw(node, others)
            own, likely_kw = refined(
                team.objective, list(members.values()), rests, others_kw, situation.loads
            )
        for name, wish in zip(members, own, strict=True):
            peak = wish.objective and replace(wish.objective, limit_kw=finite(likely_kw), floor_kw=None)
            situation.units[name].last = LastPlan(situation.inputs.slot, schedules[name].battery_kw, peak)
            wishes[name] = wish
    return wishes


def _for_the_rest(schedule: Schedule, planned: Planned) -> Schedule:
    """It makes up for too little discharge, but never charges harder, nor eases off while a limit binds."""
    envelope, (mean_kw, *later_kw) = planned.envelope, schedule.battery_kw
    rest_kw = min((mean_kw - planned.done_kw) * STEP_HOURS / envelope.hours, max(mean_kw, 0.0))
    for limit in (each.limit for each in envelope.in_reach):
        if limit.rank == "rating" and limit.live_kw > limit.present_kw:
            return schedule  # what is past can't be undone
        if limit.room_kw(envelope.risk)[0] < 0:
            rest_kw = limit.sign * min(limit.sign * rest_kw, limit.sign * mean_kw)
    return Schedule((rest_kw, *later_kw), schedule.shadow_price_per_kwh)


def _manual(unit: BatteryUnit, situation: Situation) -> tuple[Wish, str] | None:
    """Only for a battery that may move, and whose charge is known."""
    name, inputs = unit.settings.id, situation.inputs
    if not (name in inputs.manual and name in situation.envelopes and unit.is_reporting(inputs)):
        return None
    manual = inputs.manual[name]
    return Wish(manual.battery_kw), f"{manual_in_words(manual)}, as far as the limits allow"


def _without_plan(unit: BatteryUnit, situation: Situation, is_alone: bool) -> tuple[Wish, str] | None:
    """None if it must idle."""
    name, served, loads = unit.settings.id, unit.settings.served, situation.loads
    if situation.inputs.holds_on(name):
        return None
    envelope, found = situation.envelopes.get(name), None
    is_ready = envelope and unit.is_reporting(situation.inputs) and served in situation.weights
    why = "There is no forecast to plan with yet." if is_ready and loads.scenarios_kw(served) is None else ""
    if envelope:
        found = unit.without_plan(envelope, loads, situation.teams[served].objective.shaves_peak, is_alone)
    if not found and is_ready and not (why or is_alone):  # it is unavailable, and its monitor is to try it
        found = Wish(0.0), "idle"
    if not found:
        unit.conditions.append(Condition("battery_held_idle", why or "The battery is held at 0 kW."))
    elif why:
        unit.conditions.append(Condition("warming_up", why))
    return found


def _as_expected(
    situation: Situation,
    name: str,
    steering: Steering,
    action: str,
    planned: Planned | None,
    schedule: Schedule | None,
) -> Decision:
    """The plan that is published begins with the power that the command is expected to lead to."""
    envelope = situation.envelopes[name]
    first_kw = situation.units[name].expected_kw(steering, situation.loads, envelope.battery)
    if not (planned and schedule):
        return Decision(steering, action, envelope.battery.plan([first_kw]))
    mean_kw = planned.done_kw + first_kw * envelope.hours / STEP_HOURS
    plan = planned.at_start.plan([mean_kw, *schedule.battery_kw[1:]])
    objective = situation.teams[planned.goal.node].objective
    action = action or explain(steering, objective, planned.goal, envelope, first_kw)
    return Decision(steering, action, replace(plan, battery_kw=(first_kw, *plan.battery_kw[1:])))


def counted_kw(situation: Situation, decisions: Mapping[str, Decision], limit: Constraint) -> Floats:
    """What a cap may count on the batteries to add at a limit's node, for 24 hours.

    One whose loop holds that limit will do all that it can in this half-hour. One with no plan may not.
    """
    powers_kw = {}
    for name, ((power_kw, bounds), _, plan) in decisions.items():
        unit, envelope = situation.units[name], situation.envelopes[name]
        is_planned = len(plan.battery_kw) > 1
        if limit.node in unit.seen and any(_holds(each, limit) for each in bounds):
            power_kw = -limit.sign * math.inf
        able_kw = envelope.battery.derated(unit.tracker.verdict).reachable_kw(power_kw, envelope.hours)
        is_counted = is_planned and unit.tracker.verdict.is_available
        powers_kw[name] = np.array(plan.battery_kw) if is_counted else np.zeros(DAY_STEPS)
        powers_kw[name][0] = able_kw if is_counted or limit.sign * able_kw > 0 else 0.0
    return situation.at_node_kw(limit.node, powers_kw)


def _holds(bound: Bound, limit: Constraint) -> bool:
    kw = bound.limit_kw if limit.sign > 0 else bound.floor_kw
    return (bound.node, bound.rank) == (limit.node, limit.rank) and kw == limit.sign * limit.present_kw
