"""How several batteries share a limit, and keep from working against each other."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Self

from msgspec.structs import replace

from feedercast.dispatch.battery import Battery
from feedercast.dispatch.constraints import Constraint
from feedercast.dispatch.envelope import Backup, Duty, Envelope
from feedercast.dispatch.guard import Steering
from feedercast.dispatch.unit import BatteryUnit
from feedercast.equipment.observation import STEP_SHARE
from feedercast.outputs import Bound
from feedercast.reactive import ONLY_REAL

USUAL_HOURS = 2  # of an overload: a battery's size counts as the power that it can keep up for so long


class Member(NamedTuple):
    """A battery that may be commanded."""

    unit: BatteryUnit
    battery: Battery
    is_counted: bool  # on to relieve an overload. One that has tripped is not, but may move at any moment


class _Fixed(NamedTuple):
    """A battery with no loop, and its setpoint."""

    member: Member
    battery_kw: float
    duties: Sequence[Duty]

    def added_kw(self, node: str, sign: int) -> float:
        """To a node's flow, as a limit that way must take it: one that is not counted on gives no relief."""
        is_relief = sign * self.battery_kw < 0
        if is_relief and not self.member.is_counted:
            return 0.0
        return self.member.unit.shares[node] * self.battery_kw


class _Weights(NamedTuple):
    """By battery. Shares in these proportions make all run out together."""

    size_kw: dict[str, float]
    power_kw: dict[int, dict[str, float]]  # by sign: the charging or discharging that each can keep up

    @classmethod
    def of(cls, members: Mapping[str, Member], hours: float) -> Self:
        weights = cls({}, {1: {}, -1: {}})
        for name, (_, battery, is_counted) in members.items():
            most_kw = max(battery.max_charge_kw, battery.max_discharge_kw)
            weights.size_kw[name] = min(most_kw, battery.usable_kwh / USUAL_HOURS)
            for sign, power_kw in weights.power_kw.items():
                reached_kw = abs(battery.reachable_kw(sign * math.inf, hours))
                # One that is not counted on needs room only for its monitor's step.
                power_kw[name] = reached_kw if is_counted else STEP_SHARE * reached_kw
        return weights


def duties_of(
    members: Mapping[str, Member], limits: Sequence[Constraint], hours: float
) -> dict[str, list[Duty]]:
    """All the members share a limit's room, and those that are counted on share an overload.

    Any others relieve only what is beyond them. So no kW is taken twice, whichever of them work.
    """
    weights = _Weights.of(members, hours)
    return {
        name: [_duty(name, each, members, weights) for each in limits if each.node in member.unit.shares]
        for name, member in members.items()
    }


def _duty(name: str, limit: Constraint, members: Mapping[str, Member], weights: _Weights) -> Duty:
    own, node, sign = members[name], limit.node, limit.sign
    carried = {each: m.unit.shares[node] for each, m in members.items() if node in m.unit.shares}
    alike = {each: share for each, share in carried.items() if members[each].is_counted == own.is_counted}
    reliefs_kw, backup = weights.power_kw[-sign], None
    shares = {sign: _share(name, weights.power_kw[sign], carried), -sign: _share(name, reliefs_kw, alike)}
    if not own.is_counted and alike != carried:
        counted_kw = sum(share * reliefs_kw[each] for each, share in carried.items() if each not in alike)
        backup, shares[-sign] = Backup(counted_kw, shares[-sign]), 0.0
    size_share = _share(name, weights.size_kw, alike)
    return Duty(limit, size_share, shares[1], shares[-1], node in own.unit.seen, backup)


def _share(name: str, weights: Mapping[str, float], carried: Mapping[str, float]) -> float:
    """Its kW for each kW at a node, which carries so much of each battery's power."""
    total = sum(share * weights[each] for each, share in carried.items())
    return weights[name] / total if total and len(carried) > 1 else 1 / sum(carried.values())


def pools_of(units: Collection[BatteryUnit]) -> dict[str, int]:
    """By battery. Two are in one pool if the power of one flows through the node that the other serves."""
    pools = {each.settings.id: index for index, each in enumerate(units)}
    for unit in units:
        for other in (each for each in units if each.settings.served in unit.shares):
            old, new = pools[other.settings.id], pools[unit.settings.id]
            pools = {name: new if pool == old else pool for name, pool in pools.items()}
    return pools


def in_concert(
    steerings: Mapping[str, Steering],
    members: Mapping[str, Member],
    envelopes: Mapping[str, Envelope],
    pools: Mapping[str, int],
    probed: Collection[str],
) -> dict[str, Steering]:
    """Each guarded command, held back so that no battery charges while another of its pool discharges.

    This only ever moves a power towards zero, and a limit's own bound still overrides it. The step of a
    battery that is `probed` neither gives way, as it must be run to tell anything, nor is given way to.
    """
    working = [name for name in steerings if name not in probed]
    mates: dict[str, list[str]] = {name: [] for name in steerings}
    for name in working:
        mates[name] = [each for each in working if each != name and pools[each] == pools[name]]
    is_needed = {name: _is_needed(each.battery_kw, envelopes[name]) for name, each in steerings.items()}
    powers_kw = {}
    for name, (battery_kw, _) in steerings.items():
        opposed = [each for each in mates[name] if steerings[each].battery_kw * battery_kw < 0]
        gives_way = battery_kw > 0 or any(is_needed[each] for each in opposed)
        powers_kw[name] = 0.0 if opposed and gives_way and not is_needed[name] else battery_kw
    fixed = [
        _Fixed(members[name], kw, envelopes[name].duties)
        for name, kw in powers_kw.items()
        if not members[name].unit.has_loop
    ]
    agreed = {}
    for name, (_, bounds) in steerings.items():
        if (unit := members[name].unit).has_loop:
            theirs = (bound for mate in mates[name] for bound in steerings[mate].bounds)
            yielded = dict.fromkeys(_yielding_to(each, bounds) for each in theirs)
            bounds = (*filter(None, yielded), *(_after_setpoints(each, unit, fixed) for each in bounds))
        agreed[name] = Steering(powers_kw[name], bounds)
    return agreed


def _is_needed(battery_kw: float, envelope: Envelope) -> bool:
    """Whether a limit calls for power in that direction, now or to be ready."""
    sign = 1 if battery_kw > 0 else -1
    opposed = (each.limit for each in envelope.in_reach if each.limit.sign != sign)
    return envelope.ready.forced_kw(sign) > 0 or any(each.room_kw(envelope.risk)[0] < 0 for each in opposed)


def _yielding_to(bound: Bound, own: Sequence[Bound]) -> Bound | None:
    """Another battery's bound, as one not to work against; None where its own bounds see to that."""
    here = [each for each in own if each.node == bound.node]
    limit_kw = bound.limit_kw if bound.discharge_share else None
    floor_kw = bound.floor_kw if bound.charge_share else None
    if limit_kw is not None and any(each.limit_kw is not None and each.limit_kw <= limit_kw for each in here):
        limit_kw = None
    if floor_kw is not None and any(each.floor_kw is not None and each.floor_kw >= floor_kw for each in here):
        floor_kw = None
    if limit_kw is None and floor_kw is None:
        return None
    return Bound(bound.node, "objective", limit_kw, floor_kw, 0.0, 0.0, bound.power_factor)


def _after_setpoints(bound: Bound, unit: BatteryUnit, fixed: Sequence[_Fixed]) -> Bound:
    """Batteries with no loop run as they were told, so those with one share all that is left of a limit."""
    node, sign = bound.node, -1 if bound.limit_kw is None else 1
    here = [each for each in fixed if node in each.member.unit.shares]
    if bound.rank == "objective" or not here:
        return bound
    charge_left, discharge_left = 1.0, 1.0
    for member, _, duties in here:
        duty = next(each for each in duties if (each.limit.node, each.limit.sign) == (node, sign))
        charge_left -= member.unit.shares[node] * duty.charge_share
        discharge_left -= member.unit.shares[node] * duty.discharge_share
    reactive = duty.limit.reactive if bound.power_factor < 1 else ONLY_REAL

    def moved_kw(kw: float | None, sign: int) -> float | None:
        if kw is None:
            return None
        added_kw = sum(each.added_kw(node, sign) for each in here)
        return sign * reactive.limit_for_others_kw(sign * kw, relief_kw=-sign * added_kw)

    def widened(share: float, left: float) -> float:
        whole = 1 / unit.shares[node]
        return min(share / left, whole) if left > 1e-9 else whole

    return replace(
        bound,
        limit_kw=moved_kw(bound.limit_kw, 1),
        floor_kw=moved_kw(bound.floor_kw, -1),
        charge_share=widened(bound.charge_share, charge_left),
        discharge_share=widened(bound.discharge_share, discharge_left),
    )
