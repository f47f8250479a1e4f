"""Scoring rules. Lower is better."""

import numpy as np

from feedercast.forecast.metrics import crps as crps
from feedercast.outputs import LEVELS
from feedercast.slots import Floats

Q05, Q50, Q95 = np.searchsorted(LEVELS, [0.05, 0.5, 0.95]).tolist()


def ranked_probability_score(probabilities: Floats, outcome: int) -> float:
    """The score of a distribution over ordered steps, in steps."""
    happened = np.arange(len(probabilities)) >= outcome
    return float(((np.cumsum(probabilities) - happened) ** 2).sum())


def rank(quantiles_kw: Floats, actual_kw: Floats) -> Floats:
    """How many quantiles each value exceeds; NaN where either is missing. A tie is split at random."""
    actual_kw = actual_kw[..., None]
    below, tied = (quantiles_kw < actual_kw).sum(axis=-1), (quantiles_kw == actual_kw).sum(axis=-1)
    ranks = below + np.random.default_rng(0).integers(tied + 1)
    return np.where(np.isnan(actual_kw + quantiles_kw).any(axis=-1), np.nan, ranks)
