"""What a real site needs to do as a simulated one does, whose local loops follow every bound."""

from collections.abc import Collection, Iterator

from feedercast.config import BatteryConfig, Config
from feedercast.config.control import must_follow_bounds
from feedercast_sim.report.words import listed
from feedercast_sim.simulation.case import Case

PHASES_AS_NODES = 'To hold the worst phase, a real site needs each as a node, under members = "phases".'


def needs_bounds(case: Case, battery: BatteryConfig) -> bool:
    """Whether its loop does more than `grid_limit_kw` and `grid_floor_kw` could tell it."""
    others = case.config.shares(battery).keys() - {battery.node}
    return battery.control == "grid_limit" and (
        must_follow_bounds(case.config, battery)
        or battery.node in case.limits.reactives
        or any(map(case.limits.is_rated, others))
    )


def site_needs(case: Case, stated: Config) -> Iterator[str]:
    """`stated` is the config as the user gave it, before any flag or anything that a replay assumes."""
    followers = {each.id for each in stated.batteries if each.follows_bounds} | stated.sinks().keys()
    lacking = [
        each for each in case.config.batteries if each.id not in followers and needs_bounds(case, each)
    ]
    if lacking:
        otherwise = "Otherwise it follows only two figures, and may do less well."
        if any(must_follow_bounds(case.config, each) for each in lacking):
            otherwise = "Otherwise a gateway sends setpoints; replay that with --control setpoint."
        names = listed([repr(each.id) for each in lacking])
        yield (
            f"This result needs the loop of {names} to follow each command's "
            "bounds. Map its setpoint, or set follows_bounds = true if its own controller follows them. "
            f"{otherwise}"
        )
    if has_phases_of_file(case, case.config.carrying()):
        yield PHASES_AS_NODES


def has_phases_of_file(case: Case, nodes: Collection[str]) -> bool:
    """Whether any of these is judged on phases that are no nodes."""
    return any(case.basis(node).imbalance and not case.node(node).sum_of for node in nodes)
