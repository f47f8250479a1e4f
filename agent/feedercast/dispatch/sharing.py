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
from feedercast.outputs import Bound

USUAL_HOURS = 2  # of an overload: a battery's size counts as the power that it can keep up for so long
STEP_SHARE = 0.2  # of its power: all that one that is not counted on needs room for, to show that it works


class Member(NamedTuple):
    """A battery that may be commanded."""

    unit: BatteryUnit
    battery: Battery
    is_counted: bool  # on to relieve an overload. One that has tripped is not, but may move at any moment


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
    steerings: Mapping[str, Steering], units: Mapping[str, BatteryUnit], envelopes: Mapping[str, Envelope]
) -> dict[str, Steering]:
    """Each guarded command, held back so that no battery charges while another of its pool discharges.

    This only ever moves a power towards zero, and a limit's own bound still overrides it.
    """
    pools, agreed = pools_of(list(units.values())), {}
    is_needed = {name: _is_needed(each.battery_kw, envelopes[name]) for name, each in steerings.items()}
    fixed = {name: each for name, each in steerings.items() if not units[name].has_loop}
    for name, (battery_kw, _) in steerings.items():
        mates = [each for each in steerings if each != name and pools[each] == pools[name]]
        opposed = [each for each in mates if steerings[each].battery_kw * battery_kw < 0]
        if opposed and not is_needed[name] and (battery_kw > 0 or any(map(is_needed.get, opposed))):
            battery_kw = 0.0
        agreed[name] = Steering(battery_kw, steerings[name].bounds)
    for name in agreed.keys() - fixed.keys():
        mates = [each for each in steerings if each != name and pools[each] == pools[name]]
        own = steerings[name].bounds
        yielded = dict.fromkeys(_yielding_to(b, own) for mate in mates for b in steerings[mate].bounds)
        rebased = (
            _after_setpoints(each, name, {n: agreed[n] for n in fixed}, units, envelopes) for each in own
        )
        agreed[name] = Steering(agreed[name].battery_kw, (*filter(None, yielded), *rebased))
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
    return (
        None if limit_kw is floor_kw is None else Bound(bound.node, "objective", limit_kw, floor_kw, 0.0, 0.0)
    )


def _after_setpoints(
    bound: Bound,
    name: str,
    fixed: Mapping[str, Steering],
    units: Mapping[str, BatteryUnit],
    envelopes: Mapping[str, Envelope],
) -> Bound:
    """Batteries with no loop run as they were told, so those with one share all that is left of a limit."""
    here = [each for each in fixed if bound.node in units[each].shares]
    if bound.rank == "objective" or not here:
        return bound
    added_kw, left, sign = 0.0, [1.0, 1.0], -1 if bound.limit_kw is None else 1
    for each in here:
        share = units[each].shares[bound.node]
        duty = next(d for d in envelopes[each].duties if (d.limit.node, d.limit.sign) == (bound.node, sign))
        added_kw += share * fixed[each].battery_kw
        left = [left[0] - share * duty.charge_share, left[1] - share * duty.discharge_share]
    whole = 1 / units[name].shares[bound.node]
    charge_share, discharge_share = (
        min(own / rest, whole) if rest > 1e-9 else whole
        for own, rest in zip((bound.charge_share, bound.discharge_share), left, strict=True)
    )
    limit_kw, floor_kw = (None if kw is None else kw - added_kw for kw in (bound.limit_kw, bound.floor_kw))
    return replace(
        bound,
        limit_kw=limit_kw,
        floor_kw=floor_kw,
        charge_share=charge_share,
        discharge_share=discharge_share,
    )
