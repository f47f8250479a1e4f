"""The law of a local loop: from a command and the load at each node, the power to run at.

A bound at a node, whose load without the batteries is L, allows the range

    share (floor - L)  <=  power  <=  share (limit - L)

If its figures stand for kVA or amps, each is first narrowed by the reactive power of that load.

Each battery answers the load, and never another battery, so several can't hunt. The bounds of one rank hold
together, and a later rank overrides an earlier one. The gateway and the simulator both run this law.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar, get_args

import numpy as np
from msgspec.structs import replace

from feedercast.dispatch.battery import BoundedSetpoint
from feedercast.outputs import Bound, Cap, Command, Rank
from feedercast.reactive import Reactive
from feedercast.slots import Floats

RANKS: tuple[Rank, ...] = get_args(Rank)

Kw = TypeVar("Kw", float, Floats)


def reconciled(lowest_kw: Kw, highest_kw: Kw) -> tuple[Kw, Kw]:
    """Where two limits of one rank conflict, one is relieved only as far as does the other no harm."""
    return np.minimum(lowest_kw, np.maximum(highest_kw, 0)), np.maximum(highest_kw, np.minimum(lowest_kw, 0))


def in_real_kw(bound: Bound, low_kw: float, high_kw: float) -> Bound:
    """The bound on real power alone that holds this one at any load in this range."""
    if bound.power_factor == 1:
        return bound
    flow_limit_kw = Reactive(bound.power_factor).flow_limit_kw
    limit_kw = None if bound.limit_kw is None else float(flow_limit_kw(bound.limit_kw, high_kw))
    floor_kw = None if bound.floor_kw is None else 0.0 - float(flow_limit_kw(-bound.floor_kw, -low_kw))
    return replace(bound, limit_kw=limit_kw, floor_kw=floor_kw, power_factor=1.0)


def range_kw(bound: Bound, load_kw: float) -> tuple[float, float]:
    """NaN is a load that can't be seen. That stops an objective, and bars charging under any limit."""
    if math.isnan(load_kw):
        if bound.rank == "objective":
            return 0.0, 0.0
        return (0.0, math.inf) if bound.limit_kw is None else (-math.inf, 0.0)
    bound = in_real_kw(bound, load_kw, load_kw)
    lowest_kw = -math.inf if bound.floor_kw is None else bound.floor_kw - load_kw
    highest_kw = math.inf if bound.limit_kw is None else bound.limit_kw - load_kw
    if not (bound.charge_share or bound.discharge_share):
        return 0.0 if lowest_kw > 0 else -math.inf, 0.0 if highest_kw < 0 else math.inf
    return _share_of(lowest_kw, bound), _share_of(highest_kw, bound)


def _share_of(kw: float, bound: Bound) -> float:
    return kw if math.isinf(kw) else kw * (bound.charge_share if kw > 0 else bound.discharge_share)


def steered_kw(wanted_kw: float, bounds: Sequence[Bound], loads_kw: Mapping[str, float]) -> float:
    """A bound at a node that `loads_kw` lacks is one that this loop was never meant to see."""
    for rank in RANKS:
        ranges_kw = [range_kw(b, loads_kw[b.node]) for b in bounds if b.rank == rank and b.node in loads_kw]
        if ranges_kw:
            lows_kw, highs_kw = zip(*ranges_kw, strict=True)
            lowest_kw, highest_kw = reconciled(max(lows_kw), min(highs_kw))
            wanted_kw = float(min(max(wanted_kw, lowest_kw), highest_kw))
    return wanted_kw


def battery_kw(command: Command, node: str, loads_kw: Mapping[str, float]) -> float:
    """What is asked of a battery at `node`. Its own limits of power and charge come after."""
    if command.bounds:
        return steered_kw(command.battery_kw, command.bounds, loads_kw)
    return setpoint_of(command).asked_kw(loads_kw.get(node, math.nan))


def cap_kw(cap: Cap, sign: int, own_kw: float, flows_kw: Mapping[str, float]) -> float:
    """The asset's present output, plus its share of the room that is left; infinite for no cap.

    `flows_kw` are as measured, with everything that the batteries could still do counted as done. So the
    batteries act first. `sign` is 1 for a load and -1 for generation, and `own_kw` is positive for either.
    """
    seen_kw = (own_kw, *(flows_kw.get(each.node, math.nan) for each in cap.bounds))
    if not cap.bounds or any(map(math.isnan, seen_kw)):
        return math.inf if cap.cap_kw is None else cap.cap_kw
    return max(own_kw + sign * steered_kw(sign * math.inf, cap.bounds, flows_kw), 0.0)


def setpoint_of(command: Command) -> BoundedSetpoint:
    limit_kw, floor_kw = command.grid_limit_kw, command.grid_floor_kw
    return BoundedSetpoint(
        command.battery_kw,
        math.inf if limit_kw is None else limit_kw,
        -math.inf if floor_kw is None else floor_kw,
    )


def is_bounded(command: Command) -> bool:
    return bool(command.bounds) or setpoint_of(command).is_bounded


def is_plain(bound: Bound, node: str) -> bool:
    """Whether it is a fixed range of real power at the battery's own node, and needs no other battery."""
    return (bound.node, bound.charge_share, bound.discharge_share, bound.power_factor) == (node, 1, 1, 1)


def at_own_node(
    wanted_kw: float, bounds: Iterable[Bound], node: str, loads_kw: Mapping[str, float]
) -> BoundedSetpoint:
    """One limit and one floor on the battery's own node, which ask for the same power at these loads."""
    own_kw, floor_kw, limit_kw = loads_kw.get(node, math.nan), -math.inf, math.inf
    by_rank: dict[Rank, list[tuple[float, float]]] = {rank: [] for rank in RANKS}
    for bound in bounds:
        if is_plain(real := in_real_kw(bound, own_kw, own_kw), node):
            low_kw = -math.inf if real.floor_kw is None else real.floor_kw
            high_kw = math.inf if real.limit_kw is None else real.limit_kw
            by_rank[bound.rank].append((low_kw, high_kw))
        elif not math.isnan(own_kw + loads_kw.get(bound.node, math.nan)):
            low_kw, high_kw = range_kw(bound, loads_kw[bound.node])
            by_rank[bound.rank].append((own_kw + low_kw, own_kw + high_kw))
    for ranges_kw in filter(None, by_rank.values()):
        low_kw, high_kw = max(each[0] for each in ranges_kw), min(each[1] for each in ranges_kw)
        if low_kw > high_kw:
            low_kw, high_kw = (own_kw + float(kw) for kw in reconciled(low_kw - own_kw, high_kw - own_kw))
        floor_kw, limit_kw = (min(max(kw, low_kw), high_kw) for kw in (floor_kw, limit_kw))
    return BoundedSetpoint(wanted_kw, limit_kw, floor_kw)
