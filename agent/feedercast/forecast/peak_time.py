"""The peak's time: the network's probabilities, mixed with the times of the node's own recent peaks.

    p = (1 - w) p_network + w p_recent

The network can misjudge a node with two rival peaks, as where night storage heating vies with the evening.
So each node learns w, to minimise its ranked probability score. With F for the distribution functions, O for
the step at the day's real peak, and d = F_recent - F_network, that is least squares over the past days:

    w = sum of d . (O - F_network) / sum of d . d        a linear opinion pool (Stone 1961)
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import CLOCK, PEAK
from feedercast.forecast.history import LoadHistory, normalised
from feedercast.slots import DAY_STEPS

RECENT_HALF_LIFE_DAYS = 10  # the peak moves with the season
FORGETTING = 0.5 ** (1 / 60)  # a day
PRIOR_WEIGHT, PRIOR_DAYS = 0.2, 20  # w starts here, and a day's peak says little about it


def recent_peak_times(history: LoadHistory, day: CalendarDay) -> Array:
    """The share of each node's recent days that peaked in each half-hour. Days of another kind count less."""
    like = history.likeness(day, other_rest_day=1, unlike=0.3)
    weights = normalised((history.recency(RECENT_HALF_LIFE_DAYS) * like).astype(float))
    places = history.loads_kw[..., :PEAK].argmax(axis=-1) + DAY_STEPS * np.arange(len(like))[:, None]
    return np.bincount(places.ravel(), weights.ravel(), len(like) * DAY_STEPS).reshape(-1, DAY_STEPS)


@dataclass(frozen=True)
class PeakTimePool:
    """Its sums [nodes] forget old days. `members` is always [nodes, 2, 48]: p_network, then p_recent."""

    products: Array
    squares: Array
    days: Array

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        return cls(*np.zeros((3, nodes)))

    @property
    def weight(self) -> Array:
        fitted = self.products / np.maximum(self.squares, 1e-12)
        shrunk = (self.days * fitted + PRIOR_DAYS * PRIOR_WEIGHT) / (self.days + PRIOR_DAYS)
        return np.asarray(shrunk.clip(0, 1))

    def apply(self, members: Array) -> Array:
        weight = self.weight[:, None]
        return np.asarray((1 - weight) * members[:, 0] + weight * members[:, 1])

    def with_day(self, members: Array, peak_step: Array) -> Self:
        network, recent = members.cumsum(axis=2).swapaxes(0, 1)
        apart = recent - network
        return type(self)(
            FORGETTING * self.products + np.vecdot(apart, (peak_step[:, None] <= CLOCK) - network),
            FORGETTING * self.squares + np.vecdot(apart, apart),
            FORGETTING * self.days + 1,
        )
