"""The one check that every command passes, last of all. It knows the envelope, and nothing of the plan."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from msgspec.structs import replace

from feedercast.dispatch.constraints import Constraint, Loads
from feedercast.dispatch.envelope import Duty, Envelope
from feedercast.outputs import Bound

FAR = 2  # times a discharge: with more room than this under an export limit, it need not be cut short


class Wish(NamedTuple):
    """What a battery would be told, but for the guard."""

    battery_kw: float
    objective: Bound | None = None
    raised_kw: Mapping[Constraint, float] = MappingProxyType({})  # limits that a loop is to hold further out
    sides: frozenset[int] = frozenset((1, -1))  # a loop holds limits (1) and floors (-1), unless it is faulty


class Steering(NamedTuple):
    battery_kw: float
    bounds: tuple[Bound, ...] = ()


def guarded(wish: Wish, envelope: Envelope, loads: Loads) -> Steering:
    """The power is clipped to the envelope, and a loop gets a bound for every limit."""
    figures = (wish.objective.limit_kw, wish.objective.floor_kw) if wish.objective else ()
    if any(math.isnan(kw or 0) for kw in (wish.battery_kw, *figures, *wish.raised_kw.values())):
        wish = Wish(0.0)
    allowed = envelope.allowed
    if envelope.battery.settings.control != "grid_limit":
        return Steering(allowed.clip(wish.battery_kw) + 0.0)  # never -0.0
    objective = wish.objective
    for duty in envelope.duties:
        if duty.limit.sign not in wish.sides:  # then nothing but the forecast keeps it harmless
            allowed = allowed.towards(duty.limit.sign, duty.most_kw(duty.limit.safe_kw()))
    for limit in wish.raised_kw:
        if limit.rank == "rating":  # so the battery must not be what takes the flow that far
            allowed, objective = allowed.towards(limit.sign, 0.0), None
    bounds = [objective] if objective else []
    bounds += _limit_bounds(envelope.duties, wish.raised_kw)
    dropped = {key: None for sign, key in ((1, "limit_kw"), (-1, "floor_kw")) if sign not in wish.sides}
    checked = (_harmless(replace(each, **dropped), envelope, loads) for each in bounds)
    kept = tuple(each for each in checked if (each.limit_kw, each.floor_kw) != (None, None))
    return Steering(allowed.clip(wish.battery_kw) + 0.0, kept)


def _limit_bounds(duties: Sequence[Duty], raised_kw: Mapping[Constraint, float]) -> list[Bound]:
    """Orders first. A node's limit and floor of one rank make one bound, if their shares are the same."""
    bounds: dict[Bound, Bound] = {}

    def add(limit: Constraint, kw: float, charge_share: float, discharge_share: float) -> None:
        shares = charge_share, discharge_share
        blank = Bound(limit.node, limit.rank, None, None, *shares, limit.reactive.power_factor)
        side = {"limit_kw": kw} if limit.sign > 0 else {"floor_kw": 0.0 - kw}
        bounds[blank] = replace(bounds.get(blank, blank), **side)

    for limit, _, charge_share, discharge_share, _, backup in reversed(duties):
        if (kw := max(limit.present_kw, raised_kw.get(limit, 0.0))) < math.inf:
            if backup:
                add(limit, kw + backup.after_kw, backup.share, backup.share)
            add(limit, kw, charge_share, discharge_share)
    return list(bounds.values())


def _harmless(bound: Bound, envelope: Envelope, loads: Loads) -> Bound:
    """To hold a bound, a loop may not take a node that it can't see past a limit.

    A derating may lift before the next report, so the battery's rated power counts.
    """
    rated, (low_kw, high_kw) = envelope.battery.without_derating(), loads.range_kw(bound.node)
    is_seen = all(each.is_seen for each in envelope.duties if each.limit.node == bound.node)
    floor_kw, limit_kw = bound.floor_kw, bound.limit_kw
    if envelope.is_barred:
        floor_kw = None
    if floor_kw is not None and is_seen:
        floor_kw = min(floor_kw, highest_floor_kw(envelope, low_kw, bound.charge_share))
    if limit_kw is not None:  # a floor that is dropped or lowered could not stop it at an export limit
        exports = (each.limit for each in envelope.duties if each.limit.sign < 0)
        limit_kw = max([limit_kw, *(-each.present_kw for each in exports if each.node == bound.node)])
    room_kw = envelope.unseen_room_kw(-1)
    if limit_kw is not None and is_seen and bound.rank != "rating" and room_kw < rated.max_discharge_kw:
        limit_kw = max(limit_kw, high_kw - room_kw / (bound.discharge_share or math.inf))
    if floor_kw is not None and limit_kw is not None:
        floor_kw = min(floor_kw, limit_kw)
    return replace(bound, limit_kw=finite(limit_kw), floor_kw=finite(floor_kw))


def highest_floor_kw(envelope: Envelope, low_kw: float, share: float = 1.0) -> float:
    """At a node whose load may be as low as `low_kw`.

    Under a floor above 0, a meter that reads low would call for full power. So that must fit.
    """
    power_kw = envelope.battery.without_derating().max_charge_kw
    imports = [each for each in envelope.duties if each.limit.sign > 0]
    if envelope.is_barred:
        return -math.inf
    if all(each.share * each.limit.safe_kw(step) >= power_kw for each in imports for step in (0, 1)):
        return math.inf
    room_kw = envelope.unseen_room_kw(1)
    return min(low_kw + room_kw / (share or math.inf), 0.0) if room_kw < power_kw else 0.0


def margin_next_kw(steering: Steering, envelope: Envelope) -> float:
    """How far the command would stay from the limits if it ran on into the next half-hour.

    It is infinite if it works against no limit, or only against those that a local loop holds. It is
    negative if a limit tightens then, to one that the load may pass, so that the next command is not late.
    """
    sign, rooms_kw = 1 if steering.battery_kw > 0 else -1, [math.inf]
    for duty in envelope.duties:
        limit = duty.limit
        tightens = not limit.is_thermal and limit.limit_kw[1] < limit.present_kw
        if tightens and not limit.safe_kw(1):
            return -math.inf
        is_held = duty.is_seen and not tightens and (sign > 0 or not envelope.is_barred)
        if limit.sign == sign and not is_held:
            rooms_kw.append(duty.most_kw(limit.safe_kw(1)))
    room_kw, power_kw = min(rooms_kw), abs(steering.battery_kw)
    return math.inf if not power_kw or (sign < 0 and room_kw > FAR * power_kw) else room_kw - power_kw


def finite(kw: float | None) -> float | None:
    """A bound as a command has it."""
    return float(kw) if kw is not None and math.isfinite(kw) else None
