"""The one refinement of a plan's first half-hour, for batteries with a local loop.

The plan is one schedule for all scenarios. A loop sees the load as it comes, so whatever the plan does only
in case the load is high is better left to a bound. The batteries that serve one node are refined as one, and
each then gives way to what its own envelope needs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from feedercast.dispatch.battery import BoundedSetpoint
from feedercast.dispatch.constraints import Constraint, Loads
from feedercast.dispatch.envelope import Envelope, Need, Range, stored_kwh
from feedercast.dispatch.guard import Wish, finite, highest_floor_kw
from feedercast.dispatch.objectives import Objective
from feedercast.dispatch.programme import Planned
from feedercast.dispatch.request import Schedule
from feedercast.dispatch.rollout import Claim, best_command
from feedercast.dispatch.tuning import TUNING
from feedercast.outputs import Bound
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats

CANDIDATES = 33  # for a bound that gives way
SURE = 0.98  # the share of scenarios in which an overload must outlast the battery, for it to be spread
EVEN_SHARE = 0.01  # of what a battery can give: its weight when none has charge to spare


def refined(
    objective: Objective,
    team: Sequence[Planned],
    schedules: Sequence[Schedule],
    others_kw: Floats,
    loads: Loads,
) -> tuple[list[Wish], float]:
    """For each of the batteries that serve one node. `others_kw` is the rest's planned power at that node.

    Also gives a limit that suits the rest of the period, for a fallback to hold.
    """
    goal, envelopes = team[0].goal, [each.envelope for each in team]
    goal = replace(goal, load_kw=goal.load_kw[:, :DAY_STEPS] + others_kw)
    firsts_kw = [
        _left_to_setpoint_kw(e, each.battery_kw[0]) for e, each in zip(envelopes, schedules, strict=True)
    ]
    plan_kw = np.sum([each.battery_kw for each in schedules], axis=0)
    for_peak, likely_kw = BoundedSetpoint(0.0), math.inf
    if goal.weights.peak_per_kw:
        highest = _highest(envelopes, goal.node, loads)
        for_peak, likely_kw = best_command(
            goal, plan_kw, highest, objective.shaves_peak, _claim(envelopes, goal.node, loads)
        )
    price_per_kwh = goal.weights.most_per_kwh * float(
        np.mean([each.shadow_price_per_kwh for each in schedules])
    )
    joint = objective.local_rule(goal, Schedule((sum(firsts_kw), *plan_kw[1:]), price_per_kwh), for_peak)
    limit_kw, floor_kw = (
        kw - float(others_kw[0]) for kw in (min(joint.limit_kw, for_peak.limit_kw), joint.floor_kw)
    )

    charging, discharging = _shares(envelopes, 1), _shares(envelopes, -1)
    shares = charging if joint.battery_kw > 0 else discharging
    powers_kw = (
        firsts_kw if joint.battery_kw == sum(firsts_kw) else [joint.battery_kw * each for each in shares]
    )
    wishes = []
    for envelope, schedule, power_kw, *own in zip(
        envelopes, schedules, powers_kw, charging, discharging, strict=True
    ):
        bound = Bound(goal.node, "objective", finite(limit_kw), finite(floor_kw), *own)
        wishes.append(_giving_way(power_kw, bound, schedule.battery_kw[0], envelope, loads))
    return wishes, likely_kw - float(others_kw[0])


def _left_to_setpoint_kw(envelope: Envelope, planned_kw: float) -> float:
    """What the plan does for a limit that the loop sees is left to that limit's bound."""
    for duty in envelope.in_reach:
        if duty.is_seen and duty.limit.sign * planned_kw < 0:
            planned_kw += duty.limit.sign * min(
                max(-duty.most_kw(float(duty.limit.room_kw(0.5)[0])), 0), abs(planned_kw)
            )
    return planned_kw


def _highest(envelopes: Sequence[Envelope], node: str, loads: Loads) -> BoundedSetpoint:
    """The most that each figure of a command may be. A floor would fill the room that is kept for export."""
    power_kw = sum(
        max(min(each.allowed.highest_kw, each.ready.highest_kw), -each.battery.max_discharge_kw)
        for each in envelopes
    )
    limits = (duty.limit for duty in envelopes[0].duties if duty.limit.node == node and duty.limit.sign > 0)
    has_room = all(
        each.ready.highest_kw >= each.battery.without_derating().max_charge_kw for each in envelopes
    )
    floor_kw = min(highest_floor_kw(each, loads.range_kw(node)[0]) for each in envelopes)
    limit_kw = min((each.present_kw for each in limits if each.rank == "rating"), default=math.inf)
    return BoundedSetpoint(power_kw, limit_kw, floor_kw if has_room else -math.inf)


def _claim(envelopes: Sequence[Envelope], node: str, loads: Loads) -> Claim | None:
    least_kwh = sum((each.need.least_kwh[0] for each in envelopes), np.zeros(1))
    return Claim(loads.paths_kw(node)[1][:, 0], least_kwh) if least_kwh.any() else None


def _shares(envelopes: Sequence[Envelope], sign: int) -> list[float]:
    """By what each can take or give in this half-hour, beyond what it must keep."""
    weights = []
    for each in envelopes:
        can_kw = abs(each.battery.reachable_kw(sign * math.inf, each.hours))
        spare_kw = min(-each.ready.forced_kw(-sign), each.spare_kwh / STEP_HOURS if sign < 0 else math.inf)
        weights.append(min(can_kw, max(spare_kw, 0.0)) + EVEN_SHARE * can_kw)
    return [each / sum(weights) if sum(weights) else 1 / len(weights) for each in weights]


def _giving_way(power_kw: float, bound: Bound, planned_kw: float, envelope: Envelope, loads: Loads) -> Wish:
    """In order of priority: to limits that the loop can't see, to the limits' later needs, to the reserve."""
    wanted, risk = Range(), envelope.risk
    for duty in envelope.in_reach:
        most_kw = duty.most_kw(float(duty.limit.room_kw(risk)[0]))
        if not duty.is_seen and most_kw < 0:  # what is done for its sake stays a setpoint
            wanted = wanted.towards(duty.limit.sign, max(duty.limit.sign * planned_kw, most_kw))
    figures_kw = {1: bound.limit_kw, -1: bound.floor_kw if bound.floor_kw is None else -bound.floor_kw}
    held_kw = {
        sign: math.inf if kw is None or wanted.forced_kw(sign) > -math.inf else kw
        for sign, kw in figures_kw.items()
    }
    wanted = wanted.within(envelope.ready.lowest_kw, envelope.ready.highest_kw)
    spare_kwh = envelope.spare_kwh
    reserve_kw = (
        envelope.power_to_kw(envelope.battery.energy_kwh - spare_kwh)
        if spare_kwh > 0
        else max(planned_kw, 0.0)
    )
    if reserve_kw > -envelope.battery.max_discharge_kw:  # a loop knows only the battery's own band
        wanted = wanted.within(reserve_kw)
        high_kw = float(np.quantile(loads.paths_kw(bound.node)[0][:, 0], 1 - risk))
        held_kw[1] = max(held_kw[1], high_kw + wanted.lowest_kw / (bound.discharge_share or math.inf))
    power_kw = wanted.clip(power_kw)

    if envelope.in_reach:
        load_kw, tolerance = loads.paths_kw(bound.node)[1][:, 0], TUNING.missed_share * risk
        shares = {1: bound.discharge_share, -1: bound.charge_share}
        held_kw = {
            sign: _eased_kw(
                envelope, envelope.need, sign, kw, sign * load_kw, power_kw, shares[sign], tolerance
            )
            for sign, kw in held_kw.items()
        }
    bound = structs.replace(bound, limit_kw=finite(held_kw[1]), floor_kw=finite(0.0 - held_kw[-1]))
    return Wish(power_kw, bound, {**_orders_giving_way(envelope, power_kw), **_spread(envelope, planned_kw)})


def _orders_giving_way(envelope: Envelope, power_kw: float) -> dict[Constraint, float]:
    """The orders that a loop is to hold further out, since a rating will need the charge or the room."""
    raised_kw = {}
    for duty in envelope.in_reach:
        limit, need = duty.limit, envelope.rating_need
        if limit.rank == "order" and limit.present_kw < math.inf:
            share = duty.discharge_share if limit.sign > 0 else duty.charge_share
            load_kw = limit.stressed_kw[:, 0]
            kw = _eased_kw(
                envelope, need, limit.sign, limit.present_kw, load_kw, power_kw, share, envelope.risk
            )
            if kw > limit.present_kw:
                raised_kw[limit] = kw
    return raised_kw


def _eased_kw(
    envelope: Envelope,
    need: Need,
    sign: int,
    bound_kw: float,
    load_kw: Floats,
    power_kw: float,
    share: float,
    tolerance: float,
) -> float:
    """The tightest bound, from `bound_kw` outwards, that moves hardly any energy that is missed later.

    It is written for import. Export is its mirror image, with `sign` -1 and room in place of charge.
    """
    battery, needed_kwh = envelope.battery, (need.least_kwh if sign > 0 else need.most_kwh)[0]
    if not share or (loosest_kw := float(load_kw.max()) + sign * power_kw / share) <= bound_kw:
        return bound_kw
    bounds_kw = np.linspace(bound_kw, loosest_kw, CANDIDATES)
    powers_kw = sign * np.minimum(sign * power_kw, share * (bounds_kw[:, None] - load_kw))
    added_kwh = stored_kwh(battery, powers_kw.clip(need.lowest_kw, need.highest_kw), envelope.hours)
    kept_kwh = sign * (battery.energy_kwh + added_kwh).clip(0, battery.usable_kwh)
    moved_kwh = kept_kwh[-1] - kept_kwh
    missed_kwh = (np.minimum(sign * needed_kwh, kept_kwh[-1]) - kept_kwh).clip(min=0)
    is_safe = missed_kwh.sum(axis=1) <= tolerance * moved_kwh.sum(axis=1)
    return float(bounds_kw[is_safe.argmax()])


def _spread(envelope: Envelope, planned_kw: float) -> Mapping[Constraint, float]:
    """An overload that is sure to outlast the battery has its top cut evenly, as the plan has it.

    Only such charge is held back as all but a few scenarios need later, so no less overload is removed.
    """
    imports = [each for each in envelope.in_reach if each.limit.sign > 0]
    if len(imports) != 1 or imports[0].limit.rank != "rating" or imports[0].limit.is_thermal:
        return {}
    limit, share = imports[0].limit, imports[0].discharge_share
    low_kw, median_kw = np.quantile(limit.stressed_kw[:, 0], [1 - SURE, 0.5])
    if not share or low_kw <= limit.present_kw or limit.uncurtailed:
        return {}
    sure_kwh = float(np.quantile(envelope.need.least_kwh[0], 1 - SURE))
    spare_kw = min(envelope.power_to_kw(sure_kwh), 0.0)  # must go now, even at a low load, or be left over
    kw = float(
        min(median_kw + min(planned_kw, 0.0) / share, low_kw + spare_kw / share if spare_kw else math.inf)
    )
    return {limit: kw} if kw > limit.present_kw and sure_kwh > 0 else {}
