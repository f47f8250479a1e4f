"""The rated nodes above one that is sized. Its battery recovers through them, and must keep them too."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from msgspec.structs import replace as replace_keys

from feedercast.config import Config
from feedercast.limits import TOLERANCE
from feedercast.slots import Floats
from feedercast_sim.scoring.loading import Overloads
from feedercast_sim.simulation.case import Added, Case


def nodes_above(config: Config, nodes: Iterable[str]) -> dict[str, list[str]]:
    """For each of these: the sums that it is in, and what the config's assets name as `upstream` of it.

    A phase's feeder is left out, since the phase has its share of that rating already.
    """
    next_up, feeder_of = defaultdict(list), {}
    for node in config.nodes:
        for member in node.sum_of:
            next_up[member].append(node.id)
            if node.members == "phases":
                feeder_of[member] = node.id
    for asset in config.assets:
        next_up[asset.node] += asset.upstream

    def above(node: str) -> list[str]:
        found = [node]
        for each in found:  # which grows
            found += [name for name in dict.fromkeys(next_up[each]) if name not in found]
        return [name for name in found[1:] if name != feeder_of.get(node)]

    return {node: above(node) for node in nodes}


def with_readings(config: Config, columns: Collection[str]) -> set[str]:
    """The nodes whose load a file with these columns gives."""
    known = set[str]()
    for node in config.feeders_first():
        if known.issuperset(node.sum_of) if node.sum_of else node.id in columns:
            known.add(node.id)
    return known


def beneath(case: Case, above: Sequence[Case]) -> Case:
    """Each case is of one node. Those `above` join the first as its battery's `upstream`."""
    nodes = tuple(each.config.nodes[0] for each in above)
    battery = replace_keys(case.battery, upstream=tuple(node.id for node in nodes))
    for each in above:
        case = replace(
            case,
            metered_kw=case.metered_kw | each.metered_kw,
            fine_kw=case.fine_kw | each.fine_kw,
            bases=case.bases | each.bases,
        )
    config = replace_keys(case.config, nodes=(*case.config.nodes, *nodes), batteries=(battery,))
    return replace(case, config=config)


def harmed(case: Case, battery_kw: Floats) -> list[str]:
    """The nodes upstream to which this power adds an overload, on the scored days."""
    found = []
    for node in case.battery.upstream:
        before, after = (Overloads.of(case, node, case.scored, Added(kw)) for kw in (0.0, battery_kw))
        if (after.is_over & ~before.is_over).any() or after.kwh > (1 + TOLERANCE) * before.kwh:
            found.append(node)
    return found
