"""From the site's goals, constraints and envelopes to one linear programme for all its batteries.

Each goal is scaled so that no kWh can earn more than 1. A priority is then made strict by a price above all
that those below it can pay: the energy to be kept, then curtailment, then orders, then ratings.

Curtailment needs no variables. Whatever the batteries leave past a limit is curtailed, as far as it can be.
So it is priced as the excess of the whole load, and a breach as the excess of the load that can't be capped.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from feedercast.dispatch.battery import Battery
from feedercast.dispatch.constraints import Constraint
from feedercast.dispatch.envelope import Envelope
from feedercast.dispatch.goal import Goal
from feedercast.dispatch.request import BatteryRequest, PiecewiseCost, SolveRequest
from feedercast.dispatch.tuning import TUNING
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats

UNKEPT_PER_KWH = 2.0  # in each half-hour
LEAST_LIMIT_PER_KWH = 250.0  # more than that in all 48, after a round trip's losses
TIER_STEP = 2.0  # from the dearest kWh of one priority to the cheapest of the next: the losses again
# Where the cost of a limit steps up, from a chance of `risk` that it is passed to one of 95%.
BREACH_STEPS = np.array([0, 0.1, 0.25, 0.45, 0.7, 1])


class Planned(NamedTuple):
    """A battery as the programme takes it."""

    envelope: Envelope
    shares: Mapping[str, float]  # of its power, by node
    goal: Goal
    pool: int
    at_start: Battery  # of this half-hour, since the plan's first step is that half-hour's mean
    done_kw: float  # the part of that mean that it has already run
    guess_kw: Floats  # what is left of its last plan
    previous_kw: float


def request_of(slot: int, batteries: Sequence[Planned]) -> SolveRequest:
    goals, costs, peaks = {each.goal.node: each.goal for each in batteries}, list(_limit_costs(batteries)), []
    price_per_kw = np.zeros((len(batteries), DAY_STEPS))
    for node, goal in goals.items():
        shares = _shares(batteries, node)
        linear_per_kw, premium = goal.energy_cost(shares)
        price_per_kw += np.outer(shares, linear_per_kw)
        costs += premium
        if goal.weights.peak_per_kw:
            peaks.append(goal.peak_bound(shares, np.array(shares) @ [each.guess_kw for each in batteries]))
    unit_kw = sum(each.at_start.settings.power_kw for each in batteries)
    requests = tuple(map(_battery_request, batteries, price_per_kw))
    return SolveRequest(slot, unit_kw, requests, tuple(costs), tuple(peaks), UNKEPT_PER_KWH)


def _shares(batteries: Sequence[Planned], node: str, sign: int = 1) -> tuple[float, ...]:
    return tuple(sign * each.shares.get(node, 0.0) for each in batteries)


def _battery_request(planned: Planned, price_per_kw: Floats) -> BatteryRequest:
    envelope, battery, weights = planned.envelope, planned.at_start, planned.goal.weights
    scale, left = 1 / weights.most_per_kwh, envelope.hours / STEP_HOURS
    lowest_kw = battery.reachable_kw(min(planned.done_kw + left * envelope.allowed.lowest_kw, 0.0))
    highest_kw = battery.reachable_kw(max(planned.done_kw + left * envelope.allowed.highest_kw, 0.0))
    duty, discharge_kw = np.zeros(DAY_STEPS), envelope.later_kw(-1)
    for each in reversed(envelope.in_reach):
        room_kw = each.limit.room_kw(0.5 if each.is_seen else envelope.risk)
        duty[room_kw < 0] = -each.limit.sign
        # A hard bound, or the programme would make room for export by charging and discharging at once.
        if each.limit.sign < 0 and each.limit.rank == "rating":
            discharge_kw = np.minimum(discharge_kw, (room_kw / planned.shares[each.limit.node]).clip(min=0))
    return BatteryRequest(
        (battery.efficiency_in, battery.efficiency_out),
        battery.energy_kwh,
        battery.usable_kwh,
        max_charge_kw=np.append(highest_kw, envelope.later_kw(1)[1:]),
        max_discharge_kw=np.append(-lowest_kw, discharge_kw[1:]),
        previous_kw=planned.previous_kw,
        price_per_kw=price_per_kw,
        wear_per_kw=scale * (weights.least_wear_per_kwh + battery.settings.wear_per_kwh) * STEP_HOURS,
        ramp_per_kw=scale * weights.ramp_per_kw,
        held_per_kwh=scale * weights.worth_per_kwh(battery.settings),
        duty=duty,
        pool=planned.pool,
        kept_kwh=_kept_kwh(envelope, duty),
        taper=battery.taper(),
    )


def _kept_kwh(envelope: Envelope, duty: Floats) -> tuple[Floats, Floats] | None:
    """What the limits may need beyond their own costs, which see only the loads that are likely enough."""
    least_kwh, most_kwh = np.zeros(DAY_STEPS), np.full(DAY_STEPS, envelope.battery.usable_kwh)
    if envelope.duties:
        least_kwh, most_kwh = envelope.need.but_for(TUNING.planned_chance)
        least_kwh[0], most_kwh[0] = (each[0] for each in envelope.kept_kwh)
        least_kwh[duty < 0] = 0  # in an overload, the limit's own cost says when the charge is spent
    elif envelope.reserve_kwh is None:
        return None
    if envelope.reserve_kwh is not None:
        least_kwh = envelope.reserve_kwh.clip(least_kwh, most_kwh)
    return least_kwh, most_kwh


def _limit_costs(batteries: Sequence[Planned]) -> Iterator[PiecewiseCost]:
    is_seen: dict[Constraint, bool] = {}
    for duty in (duty for each in batteries for duty in each.envelope.in_reach):
        is_seen[duty.limit] = is_seen.get(duty.limit, True) and duty.is_seen
    risk, per_kw = min(each.envelope.risk for each in batteries), LEAST_LIMIT_PER_KWH * STEP_HOURS
    tiers = [[(limit, limit) for limit in is_seen if limit.uncurtailed]]
    tiers += [
        [(limit, limit.firm) for limit in is_seen if limit.rank == rank] for rank in ("order", "rating")
    ]
    for tier in tiers:
        dearest_per_kw = 0.0
        for limit, load in tier:
            shares = _shares(batteries, limit.node, limit.sign)
            reach_kw = sum(
                abs(s) * each.at_start.settings.power_kw for s, each in zip(shares, batteries, strict=True)
            )
            cost = _excess_cost(load, shares, per_kw, None if is_seen[limit] else risk)
            if cost.breakpoints_kw.min() < reach_kw:
                dearest_per_kw = max(dearest_per_kw, float(cost.slopes.max()))
                yield cost
        per_kw = max(per_kw, TIER_STEP * dearest_per_kw)


def _excess_cost(
    limit: Constraint, shares: tuple[float, ...], per_kw: float, risk: float | None
) -> PiecewiseCost:
    """The expected excess over a limit, whose slope is the chance that the limit is passed.

    It begins where that chance is `risk`. With no `risk` a loop answers the load, so the median will do.
    """
    chances = np.array([0.5]) if risk is None else risk + (0.95 - risk) * BREACH_STEPS
    slopes = (chances + np.append(chances[1:], 1)) / 2
    room_kw = np.column_stack([limit.room_kw(chance) for chance in chances.tolist()])
    return PiecewiseCost(room_kw, np.tile(per_kw * slopes / slopes[0], (DAY_STEPS, 1)), shares)
