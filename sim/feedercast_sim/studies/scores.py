"""Point scores, and how sure a comparison is. CRPS and ranks are in `feedercast_sim.scoring.losses`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from feedercast.slots import Floats, Ints

DRAWS = 500


def mean(values: Floats) -> float:
    """Of the finite values; NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else np.nan


def where_known(values: ArrayLike, other: Floats) -> Floats:
    """The values, and NaN wherever the other has a gap."""
    return np.where(np.isfinite(other), values, np.nan)


def percentage_errors(forecast: Floats, actual: Floats) -> Floats:
    """Absolute, and NaN where the actual value is zero."""
    return np.asarray(100 * np.abs(forecast - actual) / np.where(actual == 0, np.nan, np.abs(actual)))


def mape(forecast: Floats, actual: Floats) -> float:
    return mean(percentage_errors(forecast, actual))


def mae(forecast: Floats, actual: Floats) -> float:
    return mean(np.abs(forecast - actual))


def rmse(forecast: Floats, actual: Floats) -> float:
    return float(np.sqrt(mean((forecast - actual) ** 2)))


def ranked_probability_scores(p_peak: Floats, peak_step: Floats) -> Floats:
    """Each day's, in half-hours; NaN where the peak is unknown."""
    happened = np.arange(p_peak.shape[1]) >= peak_step[:, None]
    return where_known(((p_peak.cumsum(axis=1) - happened) ** 2).sum(axis=1), peak_step)


def resamples(count: int, block: int = 1) -> Ints:
    """[DRAWS, count] rows, drawn with replacement in runs of `block`. The same on every call."""
    block = min(block, count)
    starts = np.random.default_rng(0).integers(count - block + 1, size=(DRAWS, -(-count // block), 1))
    return (starts + np.arange(block)).reshape(DRAWS, -1)[:, :count]


def bootstrap_means(losses: Floats, block: int = 1) -> Floats:
    """The mean of each resample of the first axis, which is time. Gaps are left out."""
    rows = losses.reshape(len(losses), -1)
    picks = resamples(len(rows), block)
    totals = np.nansum(rows, axis=1)[picks].sum(axis=1)
    counts = np.isfinite(rows).sum(axis=1)[picks].sum(axis=1)
    means: Floats = totals / np.where(counts > 0, counts, np.nan)
    return means


def skill(losses: Floats, reference: Floats) -> float:
    """The % by which the mean loss is below the reference's, where both have one."""
    return 100 * (1 - mean(where_known(losses, reference)) / (mean(where_known(reference, losses)) or np.nan))


def bootstrap_skill(losses: Floats, reference: Floats, block: int = 1) -> Floats:
    ours = bootstrap_means(where_known(losses, reference), block)
    theirs = bootstrap_means(where_known(reference, losses), block)
    return 100 * (1 - ours / np.where(theirs > 0, theirs, np.nan))


def diebold_mariano(losses: Floats, others: Floats) -> float:
    """The two-sided p-value for equal expected loss, one step ahead (Diebold and Mariano, 1995)."""
    gaps = (losses - others)[np.isfinite(losses - others)]
    if len(gaps) < 2 or not gaps.std():
        return np.nan
    return float(2 * ndtr(-abs(gaps.mean()) * np.sqrt(len(gaps)) / gaps.std()))
