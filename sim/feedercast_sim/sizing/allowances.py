"""What a node's config must allow for, so that an agent which sees only half-hourly kW really holds it."""

from dataclasses import replace
from math import ceil, floor, sqrt

import numpy as np
from msgspec.structs import replace as replace_keys

from feedercast.config.transformer import MOST_MARGIN_K
from feedercast_sim.scoring.heating import Heating
from feedercast_sim.simulation.case import Case
from feedercast_sim.sizing.need import IdealControl

LEAST_POWER_FACTOR = 0.05
WITHIN_HALF_HOUR_K = 0.5  # oil that is cooling is warmer early in a half-hour than at its end


def for_battery(case: Case) -> Case:
    """Of the battery's own node. The battery is sized for this, and is handed over with it."""
    return _with_reactive_power_left(_on_heat(case))


def _on_heat(case: Case) -> Case:
    """A transformer loses any fixed limit. A load that swings within the half-hour gives it a margin.

    Losses go with the square of the current, so the agent's half-hourly means understate such a load's heat.
    """
    node = case.node(case.battery.node)
    if not node.transformer:
        return case
    margin_k = node.transformer.margin_k
    if case.fine_kw:
        fine = Heating.of(case, node.id, case.played)
        by_means = replace(fine, flow_kw=case.load_kw(node.id, case.played)[:, None])
        unseen_k = fine.heat.top_oil_c[:, -1] - by_means.heat.top_oil_c[:, -1]
        most_unseen_k = np.fmax.reduce(unseen_k[fine.is_overloaded.any(axis=1)], initial=0)
        margin_k = max(margin_k, min(ceil(10 * (most_unseen_k + WITHIN_HALF_HOUR_K)) / 10, MOST_MARGIN_K))
    transformer = replace_keys(node.transformer, fixed_limit_kw=None, margin_k=margin_k)
    return case.with_node(replace_keys(node, transformer=transformer))


def _with_reactive_power_left(case: Case) -> Case:
    """A battery takes only kW off a rating in kVA or amps, so the power factor falls as it works.

    The node gets the one that is left when it works hardest. If the current must then be cut to a share s,
    and the load's power factor is cos φ, that is sqrt(s² - sin² φ) / s.
    """
    node = case.node(case.battery.node)
    if node.power_factor is None or node.power_factor == 1 or "kw" in node.rating_units():
        return case
    ideal = IdealControl.of(case)
    excess_kw = np.max([need.excess_kw for need in ideal.needs(power_kw=0)], axis=0)
    if not (is_over := excess_kw > 0).any():
        return case
    share = 1 - float((excess_kw[is_over] / np.nanmax(np.abs(ideal.fine_kw[is_over]), axis=1)).max())
    active_squared = share**2 - (1 - node.power_factor**2)
    power_factor = sqrt(active_squared) / share if active_squared > 0 else 0
    return case.with_node(
        replace_keys(node, power_factor=max(floor(1000 * power_factor) / 1000, LEAST_POWER_FACTOR))
    )
