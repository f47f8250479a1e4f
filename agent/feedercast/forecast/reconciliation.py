"""Reconciliation: a sum's forecast agrees with its feeders'. Quantiles don't add up, but means must."""

from collections.abc import Mapping

import numpy as np

from feedercast.forecast.distribution import LEVEL_MASSES, mean_kw
from feedercast.slots import Floats


def reconciled(forecasts_kw: Mapping[str, Floats], sums: Mapping[str, tuple[str, ...]]) -> dict[str, Floats]:
    """Move each node's quantiles [steps, levels] by its share of the disagreement: the less sure, the more.

    This is weighted least squares reconciliation (Wickramasuriya, Athanasopoulos and Hyndman 2019, with a
    diagonal covariance). At each step the nodes' means m, in kW, become

        m - V C' (C V C')^-1 C m

    where V holds their variances and each row of C is a sum less its feeders.
    A sum with a feeder that has no forecast is left alone.
    """
    known = forecasts_kw.keys()
    sums = {total: feeders for total, feeders in sums.items() if feeders and {total, *feeders} <= known}
    nodes = [
        node for node in forecasts_kw if node in sums or any(node in feeders for feeders in sums.values())
    ]
    if not nodes:
        return dict(forecasts_kw)
    constraints = np.array([[(node == total) - (node in sums[total]) for node in nodes] for total in sums])
    # The nodes' lengths differ for a day after an edit of the horizon.
    steps = min(len(forecasts_kw[node]) for node in nodes)
    stack_kw = np.stack([forecasts_kw[node][:steps] for node in nodes], axis=1)
    means_kw = mean_kw(stack_kw)
    variances = (stack_kw - means_kw[..., None]) ** 2 @ LEVEL_MASSES
    variances += 1e-9 * variances.max(axis=1, keepdims=True) + 1e-12  # a constant load has none
    gains = constraints * variances[:, None, :]
    multipliers = np.linalg.solve(gains @ constraints.T, (means_kw @ constraints.T)[..., None])
    stack_kw -= (gains * multipliers).sum(axis=1)[..., None]
    agreed_kw = (
        np.concatenate([stack_kw[:, at], forecasts_kw[node][steps:]]) for at, node in enumerate(nodes)
    )
    return dict(forecasts_kw) | dict(zip(nodes, agreed_kw, strict=True))
