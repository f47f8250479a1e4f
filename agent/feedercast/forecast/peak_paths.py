"""Makes the scenarios' daily peaks agree with the models of the peak's time and size.

The copula's paths have peaks of their own, which follow from the half-hours' quantiles and correlation. The
peak models forecast the peak directly. Two changes bring them together, and leave each half-hour's
distribution almost as it was published:

1. A path whose peak is in half-hour t has the importance weight b(t), which is the peak model's probability
   of t over the copula's. The weighted z-values are then brought back to a mean of 0 and a variance of 1.
2. A path's highest load m moves by k (g(m) - m). g takes each quantile of the paths' peaks to the peak
   model's, and k is the spread of the paths' peaks over what it was at midnight. The other paths move a
   little the other way in that half-hour, so that its mean stays.

b and g are found from midnight's paths and hold all day, while t, m and k take in today's readings.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from feedercast.forecast.columns import SMALLEST_KW
from feedercast.forecast.distribution import MEDIAN, level_indices, load_at
from feedercast.forecast.history import normalised
from feedercast.outputs import LEVELS
from feedercast.slots import DAY_STEPS, Floats, Ints

DRAWS = 1000
MAX_WEIGHT = 5.0  # of b, either way, so that a few paths can't take all the weight
SMOOTHING = 0.003  # a probability added on both sides of b's ratio, as rare times have few draws
MAX_SHIFT = 0.06  # of the mean move in a half-hour, in its standard deviations: 2.4% of probability
_Q15, _Q85 = level_indices(0.15, 0.85)


class _Midnight(NamedTuple):
    by_time: Floats  # b
    own_kw: Floats  # the quantiles of the paths' peaks
    deviation_kw: float


@dataclass(frozen=True)
class PeakPaths:
    quantiles_kw: Floats  # [steps, levels] of today, unfused
    factor: Floats  # the Cholesky factor of their correlation
    peak_kw: Floats  # [levels]
    p_peak: Floats  # [steps]

    def sample(
        self, z: Floats, marginals_kw: Floats, earlier_kw: Floats, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """Equally likely paths [steps, count] for the rest of a day, and the draw that each came from.

        `z` [steps, draws] are the copula's standard normals, and `earlier_kw` is [steps, draws or 1].
        """
        midnight, (highest_kw, steps) = self._midnight, _peaks(marginals_kw, z)
        so_far_kw = np.full(z.shape[1], earlier_kw.max(axis=0, initial=-np.inf))
        if len(earlier_kw):
            steps = np.where(highest_kw > so_far_kw, len(earlier_kw) + steps, earlier_kw.argmax(axis=0))
        weights = normalised(midnight.by_time[steps])
        share = min(np.maximum(highest_kw, so_far_kw).std() / midnight.deviation_kw, 1.0)
        chosen = resampled(weights, count, rng)
        paths_kw = load_at(marginals_kw, _standardised(z, weights, chosen))

        top_kw, so_far_kw = paths_kw.max(axis=0), so_far_kw[chosen]
        moves_kw = share * np.interp(top_kw, midnight.own_kw, self.peak_kw - midnight.own_kw)
        moves_kw = np.maximum(moves_kw, so_far_kw - top_kw) * (top_kw > so_far_kw)
        return _with_tops_moved(paths_kw, moves_kw, marginals_kw), chosen

    @cached_property
    def _midnight(self) -> _Midnight:
        z = self.factor @ _midnight_noise()[: len(self.factor)]
        _, steps = _peaks(self.quantiles_kw, z)
        shares = np.bincount(steps, minlength=len(self.p_peak)) / DRAWS
        by_time = ((self.p_peak + SMOOTHING) / (shares + SMOOTHING)).clip(1 / MAX_WEIGHT, MAX_WEIGHT)
        weights = normalised(by_time[steps])
        highest_kw, _ = _peaks(self.quantiles_kw, _standardised(z, weights, np.arange(DRAWS)))
        order = highest_kw.argsort()
        own_kw = np.interp(LEVELS, weights[order].cumsum() - weights[order] / 2, highest_kw[order])
        return _Midnight(by_time, own_kw, float(highest_kw.std()) + 1e-12)


def resampled(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling: each index is chosen `count` times its weight, rounded up or down."""
    marks = (np.arange(count) + rng.random()) / count
    return np.minimum(weights.cumsum().searchsorted(marks), len(weights) - 1)


def mirrored_noise(steps: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normals [steps, count]. Half are the others negated, which is both quicker and more even."""
    noise = rng.standard_normal((steps, (count + 1) // 2))
    return np.concatenate([noise, -noise], axis=1)[:, :count]


def _peaks(quantiles_kw: Floats, z: Floats) -> tuple[Floats, Ints]:
    """Each path's highest load, and its step. Half-hours that could hardly hold it are passed over."""
    reach_kw = 1.5 * quantiles_kw[:, -1] - 0.5 * quantiles_kw[:, MEDIAN]  # about 3.5 standard deviations
    (steps,) = (reach_kw >= quantiles_kw[:, MEDIAN].max() - SMALLEST_KW).nonzero()
    paths_kw = load_at(quantiles_kw[steps], z[steps])
    return paths_kw.max(axis=0), steps[paths_kw.argmax(axis=0)]


def _with_tops_moved(paths_kw: Floats, moves_kw: Floats, marginals_kw: Floats) -> Floats:
    """In place. Where the moves would shift a half-hour's distribution too far, its quantiles come first."""
    steps, count = paths_kw.shape
    tops = paths_kw.argmax(axis=0), np.arange(count)
    shifts_kw = np.bincount(tops[0], np.abs(moves_kw), steps) / count
    most_kw = MAX_SHIFT * (marginals_kw[:, _Q85] - marginals_kw[:, _Q15]) / 2
    moves_kw = moves_kw * np.minimum(most_kw / (shifts_kw + 1e-12), 1)[tops[0]]
    top_kw = paths_kw[tops] + moves_kw
    others = np.maximum(count - np.bincount(tops[0], minlength=steps), count / 2)
    paths_kw -= (np.bincount(tops[0], moves_kw, steps) / others)[:, None]
    paths_kw[tops] = top_kw
    return np.asarray(np.minimum(paths_kw, top_kw, out=paths_kw))


def _standardised(z: Floats, weights: Floats, chosen: Ints) -> Floats:
    mean = z @ weights
    deviation = np.sqrt((z * z) @ weights - mean**2)
    standardised: Floats = z.take(chosen, axis=1)
    standardised -= mean[:, None]
    standardised /= deviation[:, None]
    return standardised


@cache
def _midnight_noise() -> Floats:
    """Enough for the longest day."""
    return mirrored_noise(DAY_STEPS + 2, DRAWS, np.random.default_rng(0))
