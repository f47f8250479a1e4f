"""Each node learns how far to trust each of several forecasters, for each part of the day.

The pool averages their quantiles. It learns the weights by exponentiated gradient descent on CRPS (Kivinen
and Warmuth 1997; Berrisch and Ziel 2023, "CRPS learning"):

    q = sum of w_k q_k,    w_k proportional to prior_k exp(regret_k)
    regret_k <- FORGETTING regret_k + rate * mean of g (q - q_k) / scale

where g is the slope of the pinball loss at q. An absent member has no weight, and its regret only fades.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.columns import PEAK, parts_and_peak
from feedercast.forecast.distribution import Z_VALUES, level_indices
from feedercast.outputs import LEVELS


class Member(IntEnum):
    NETWORKS = 0
    REGRESSION = 1  # the node's own, with its recent errors
    ANALOGUES = 2
    LIKE_DAYS = 3  # the last few of the same kind, which are the quickest to follow a closure
    WITHOUT_WEATHER = 4  # the regression again, for a node of which the weather says little
    GIVEN = 5  # the user's quantile forecast
    LAST_PEAK = 6  # of the peak alone: the last like day's, for plant that runs at one level and then another


PRIORS = np.array([1.0, 0.08, 0.06, 0.08, 0.08, 0.05, 0.01])  # each of the others has to earn its weight
# Overlapping parts of the day have their own weights, and so has the peak, of which a day says less.
PARTS = parts_and_peak(6)
RATES, FORGETTING = np.where(PARTS[:, PEAK], 0.5, 1.0), 0.5 ** (1 / 100)  # a day
MAX_STEP, MAX_REGRET = 0.5, 6.0  # so that no one day, and no long run of luck, settles the matter

_JUDGED = level_indices(0.1, 0.3, 0.5, 0.7, 0.9)  # these levels stand for all, which keeps the state small


class Members(NamedTuple):
    quantiles_kw: Array  # [nodes, members, columns, levels]
    is_present: Array  # [nodes, members, columns]
    scale_kw: Array  # [nodes, columns]

    def lesson(self) -> "Members":
        return self._replace(quantiles_kw=self.quantiles_kw[..., _JUDGED])


@dataclass(frozen=True)
class Pool:
    regrets: Array  # [nodes, members, parts]

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        return cls(np.zeros((nodes, len(PRIORS), len(PARTS))))

    def weights(self, is_present: Array) -> Array:
        """[nodes, members, columns]."""
        odds = PRIORS[:, None] * np.exp(self.regrets @ PARTS) * is_present + 1e-30
        return np.asarray(odds / odds.sum(axis=1, keepdims=True), np.float32)

    def apply(self, members: Members) -> Array:
        return np.asarray((self.weights(members.is_present)[..., None] * members.quantiles_kw).sum(axis=1))

    def with_day(self, lesson: Members, row_kw: Array) -> Self:
        """Take the day's row, NaN where it was not seen."""
        pooled_kw = self.apply(lesson)
        slopes = 2 * ((row_kw[..., None] < pooled_kw) - LEVELS[_JUDGED]) / len(_JUDGED)
        gains_kw = np.vecdot(pooled_kw[:, None] - lesson.quantiles_kw, slopes[:, None])
        gains_kw *= lesson.is_present & ~np.isnan(row_kw)[:, None]
        steps = RATES * (gains_kw @ PARTS.T) / (lesson.scale_kw @ PARTS.T + 1e-30)[:, None]
        regrets = FORGETTING * self.regrets + steps.clip(-MAX_STEP, MAX_STEP)
        return type(self)(regrets.clip(-MAX_REGRET, MAX_REGRET))


def completed_quantiles(levels: Array, given_kw: Array) -> Array:
    """All the levels, from two or more of them [..., given]. Between and beyond, load is linear in z."""
    z = Z_VALUES[levels]
    left = (z.searchsorted(Z_VALUES) - 1).clip(0, len(z) - 2)
    ranked_kw = np.where(np.isnan(given_kw).any(axis=-1, keepdims=True), np.nan, np.sort(given_kw))
    low_kw, high_kw = ranked_kw[..., left], ranked_kw[..., left + 1]
    return np.asarray(
        low_kw + (high_kw - low_kw) * (Z_VALUES - z[left]) / (z[left + 1] - z[left]), np.float32
    )
