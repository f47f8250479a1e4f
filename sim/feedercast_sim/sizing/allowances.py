"""What a node's config must allow for, so that an agent which sees only half-hourly kW really holds it."""

from dataclasses import replace
from math import ceil

import numpy as np
from msgspec.structs import replace as replace_keys

from feedercast.config.transformer import MOST_MARGIN_K
from feedercast_sim.scoring.heating import Heating
from feedercast_sim.simulation.case import Case

WITHIN_HALF_HOUR_K = 0.5  # oil that is cooling is warmer early in a half-hour than at its end


def for_battery(case: Case) -> Case:
    """The battery is sized for this, and is handed over with it.

    Its own transformer loses any fixed limit, and a load that swings within the half-hour gives it a margin.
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
