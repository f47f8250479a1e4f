"""Makes each sum's forecast agree with its feeders', as the agent does."""

from collections.abc import Sequence

import numpy as np

from feedercast.forecast.reconciliation import reconciled
from feedercast.slots import DAY_STEPS, Floats
from feedercast_sim.planning.caveats import why_no_forecast
from feedercast_sim.planning.days_ahead import Marginals
from feedercast_sim.planning.learning import Learner
from feedercast_sim.planning.network import Node


def agreed_quantiles(nodes: Sequence[Node], learners: Sequence[Learner], day_count: int) -> dict[str, Floats]:
    """By node, of the sums and their feeders alone. Each learner holds the coming days' weather."""
    by_id = {node.id: node for node in nodes}
    sums = {
        node.id: node.sum_of
        for node in nodes
        if node.sum_of and _adds_up(node, [by_id[feeder] for feeder in node.sum_of])
    }
    related = set(sums).union(*sums.values())
    own_kw = {
        node.id: Marginals.of(learner.forecaster, day_count).quantiles_kw
        for node, learner in zip(nodes, learners, strict=True)
        if node.id in related and not why_no_forecast(learner, node.history, learner.slot)
    }
    # A day at a time, as the memory that it takes grows with the steps, the sums and the nodes.
    days_kw = [
        reconciled({name: kw[start : start + DAY_STEPS] for name, kw in own_kw.items()}, sums)
        for start in range(0, max(map(len, own_kw.values()), default=0), DAY_STEPS)
    ]
    return {name: np.concatenate([day_kw[name] for day_kw in days_kw]) for name in own_kw}


def _adds_up(total: Node, feeders: Sequence[Node]) -> bool:
    """Not if any is judged on its worst phase, or on measured amps or kVA, as its load is then not its kW."""
    first, total_kw = total.history.load_kw
    slots = range(first, first + len(total_kw))
    return np.allclose(total_kw, sum(each.history.load_kw.over(slots) for each in feeders), equal_nan=True)
