"""Forecast distributions, held as quantiles with a row per half-hour and a column per level, and the risks
that operators read from them.

The *z-value* of a level p is Phi^-1(p), where Phi is the standard normal distribution function. Between and
beyond the levels a quantile is linear in z, so each row maps load to z and back, one to one.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from feedercast.config.section import MAX_KW
from feedercast.forecast.batch import Array
from feedercast.limits import Bounds
from feedercast.outputs import LEVELS, Overload, PeakUpdate
from feedercast.slots import Floats, Ints

Z_VALUES: Floats = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
MEDIAN = len(LEVELS) // 2
MAX_Z = 4.0  # an absurd reading counts as no more than a very rare one
_WIDTHS = np.diff(Z_VALUES)
_INNER_Z = Z_VALUES[1:-1, None, None]
_TINY = 1e-12
LEVEL_MASSES = np.diff([0, *(LEVELS[1:] + LEVELS[:-1]) / 2, 1])  # the probability nearest to each level
# Phi as a table, which is good to 1e-7. SciPy's would take 17 MB of a gateway's memory.
_Z_TABLE = np.linspace(-MAX_Z, MAX_Z, 8001)
_PHI_TABLE = np.array([NormalDist().cdf(z) for z in _Z_TABLE])


def normal_cdf(z: Floats) -> Floats:
    """Phi(z), for z within `MAX_Z`."""
    return np.asarray(np.interp(z, _Z_TABLE, _PHI_TABLE))


def normal_quantile(probability: Floats) -> Floats:
    """Phi^-1(p), as far as `MAX_Z`."""
    return np.asarray(np.interp(probability, _PHI_TABLE, _Z_TABLE))


def level_indices(*levels: float) -> Ints:
    return np.array([np.abs(LEVELS - level).argmin() for level in levels])


def mean_kw(quantiles_kw: Floats) -> Floats:
    return np.asarray(quantiles_kw @ LEVEL_MASSES)


def load_at(quantiles: Floats, z: Floats) -> Floats:
    """The loads [rows, n] at z-values [rows, n]."""
    places = _segments(z >= _INNER_Z) + _row_starts(len(quantiles), len(_WIDTHS))
    slopes = (quantiles[:, 1:] - quantiles[:, :-1]) / _WIDTHS
    loads: Floats = slopes.take(places)
    loads *= z
    loads += (quantiles[:, :-1] - slopes * Z_VALUES[:-1]).take(places)
    return loads


def z_value_of(quantiles: Floats, loads: Floats) -> Floats:
    """The z-values [rows, n] of loads [rows, n]; NaN for a gap."""
    segments = _segments(np.greater(loads, quantiles.T[1:-1, :, None], order="C")).astype(np.intp)
    places = segments + _row_starts(len(quantiles), len(LEVELS))
    low, high = quantiles.take(places), quantiles.take(places + 1)
    z: Floats = Z_VALUES[segments] + _WIDTHS[segments] * (loads - low) / np.maximum(high - low, _TINY)
    return np.maximum(np.minimum(z, MAX_Z), -MAX_Z)


def _segments(is_past_level: Array) -> Array:
    """Which segment holds each value, from whether it is past each inner level [levels, rows, n].

    A segment lies between two levels, and the outer ones have no end. Counting is quicker than a search.
    """
    return np.asarray(np.add.reduce(is_past_level.view(np.uint8), dtype=np.uint8))


@lru_cache(maxsize=256)
def _row_starts(rows: int, width: int) -> Ints:
    """Where each row of a flattened table begins, as flat indices are the quickest."""
    return np.arange(0, rows * width, width)[:, None]


def p_beyond(quantiles_kw: Floats, ratings: Bounds) -> Floats:
    """Each row's probability of passing the rating, on import or on export."""
    z = z_value_of(
        quantiles_kw, np.column_stack([-ratings.export_kw, ratings.import_kw]).clip(-MAX_KW, MAX_KW)
    )
    probability: Floats = np.minimum(normal_cdf(z[:, 0]) + normal_cdf(-z[:, 1]), 1)
    return probability


def overload(quantiles_kw: Floats, ratings: Bounds, steps_today: int, p_today: float) -> Overload:
    """`p_today` is an estimate for the rest of today, which can't be below that of any one half-hour."""
    p_each = p_beyond(quantiles_kw, ratings)
    return Overload(p_each, max(p_today, float(p_each[:steps_today].max())))


def peak_update(paths_kw: Floats, so_far_kw: float | Floats) -> PeakUpdate:
    """From joint scenarios [count, steps] of the rest of today, and its highest load until now in each."""
    highest_kw = paths_kw.max(axis=1)
    new_peaks = paths_kw.argmax(axis=1)[highest_kw > so_far_kw]
    p_peak = np.bincount(new_peaks, minlength=paths_kw.shape[1]) / len(paths_kw)
    ranks = (LEVELS * len(paths_kw)).astype(int)
    return PeakUpdate(np.sort(np.maximum(highest_kw, so_far_kw))[ranks], p_peak)
