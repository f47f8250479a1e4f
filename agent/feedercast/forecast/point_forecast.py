"""How somebody else's point forecast of a node's load corrects ours.

A ridge regression predicts the error of the day-ahead median from their difference. In each column,

    median' = median + weight * predicted error,    weight = clip(gain / FULL_WEIGHT_GAIN, 0, 1)

where the gain is the share by which the prediction has cut recent absolute errors. So a forecast that does
not help has no effect. The quantiles narrow by as much as those errors have shrunk.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array, chosen
from feedercast.forecast.columns import COLUMNS, NARROW, PEAK, WIDE, interpolated, sees_peak, with_peak
from feedercast.forecast.distribution import MEDIAN, Z_VALUES
from feedercast.forecast.ridge import Ridge

FULL_WEIGHT_GAIN = 0.03  # a smaller gain may be luck, so it is followed only in part
MAX_TERM, MAX_ERROR = 30, 8  # in error scales, so that one absurd day does no lasting harm

_FORGETTING = 0.5 ** (1 / 14)  # a day: the weight rests on the last few weeks
_PROFILE_RATES = 1 - 0.5 ** (1 / np.array([0.01, 3, 10]))[:, None]  # from half-lives in days
_PRIOR = np.zeros(6)


class PointFit(NamedTuple):
    """What each node's point forecast said of one day, kept to learn from when the day is over."""

    is_covered: Array  # the columns of which it spoke
    point_kw: Array
    terms: Array
    scale_kw: Array
    before_kw: Array  # the median without it
    after_kw: Array  # with it at full weight


@dataclass(frozen=True)
class PointCorrection:
    ridge: Ridge
    biases_kw: Array  # the point forecast's own errors yesterday, and their means over two longer spans
    errors: Array  # [nodes, before and after, columns]: mean absolute

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        return cls(Ridge.start(nodes, _PRIOR), np.zeros((nodes, 3, COLUMNS)), np.zeros((nodes, 2, COLUMNS)))

    def predict(self, clock_kw: Array, median_kw: Array, scale_kw: Array, p_peak: Array) -> PointFit:
        """Where the point forecast, by the clock and NaN in gaps, would move the median."""
        known = ~np.isnan(clock_kw)
        point_kw = with_peak(np.nan_to_num(interpolated(clock_kw)))
        gap = point_kw - median_kw
        gaps = np.stack([gap, gap @ NARROW - gap, gap @ WIDE - gap], axis=1)
        terms = (np.concatenate([gaps, self.biases_kw], axis=1) / scale_kw[:, None]).clip(-MAX_TERM, MAX_TERM)
        shift, _ = self.ridge.predict(terms)
        is_covered = np.column_stack([known, sees_peak(np.vecdot(p_peak, known))])
        return PointFit(is_covered, point_kw, terms, scale_kw, median_kw, median_kw + shift * scale_kw)

    def apply(self, fit: PointFit, quantiles_kw: Array) -> Array:
        """Move the median, and narrow the quantiles to the share of the error that is `left`.

        The more it explains, the less the rest is shaped like the load's own errors. So the
        shape tends to a symmetric one: a normal of the same size (its standard deviation is 1.25 mean
        absolute deviations) with slightly heavier tails.
        """
        before, after = (self.errors @ WIDE + 0.01).swapaxes(0, 1)
        gain = 1 - after[:, :PEAK].sum(axis=1) / before[:, :PEAK].sum(axis=1)
        weight = np.clip(gain / FULL_WEIGHT_GAIN, 0, 1)[:, None] * fit.is_covered
        median_kw = fit.before_kw + weight * (fit.after_kw - fit.before_kw)
        left = (1 - weight * (1 - np.minimum(after / before, 1)))[..., None]
        own_kw = quantiles_kw - quantiles_kw[..., MEDIAN, None]
        deviation_kw = 1.25 * np.abs(own_kw[..., 1:-1]).mean(axis=-1, keepdims=True)
        symmetric_kw = deviation_kw * Z_VALUES * (1 + 0.05 * Z_VALUES**2)
        return np.asarray(median_kw[..., None] + left * (left * own_kw + (1 - left) * symmetric_kw))

    def with_day(self, fit: PointFit, row_kw: Array) -> "PointCorrection":
        """Take the day's row, NaN where it was not seen."""
        known = fit.is_covered & ~np.isnan(row_kw)
        scale_kw = np.where(known, fit.scale_kw, np.nan)
        before = (row_kw - fit.before_kw) / scale_kw
        after = (row_kw - fit.after_kw) / scale_kw
        ridge = self.ridge.with_day(fit.terms, before, after, _PRIOR)
        sizes = np.minimum(np.abs(np.stack([before, after], axis=1)), MAX_ERROR)
        errors = np.where(known[:, None], _FORGETTING * self.errors + (1 - _FORGETTING) * sizes, self.errors)
        rates = np.maximum(_PROFILE_RATES, 1 / ridge.days[:, None, None])
        biases_kw = self.biases_kw + rates * ((fit.point_kw - row_kw)[:, None] - self.biases_kw)
        taught = PointCorrection(ridge, np.where(known[:, None], biases_kw, self.biases_kw), errors)
        return chosen(np.asarray(known.any(axis=1)), taught, self)
