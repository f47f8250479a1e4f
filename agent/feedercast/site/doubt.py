"""Doubt widens a forecast. A reading that validation set aside may be real, and may come again.

The models never learn such a reading, and they take days to follow a novel one, which they treat as an
outlier. So both enter afterwards, as a second hypothesis. With the chance `credence`, the doubted and novel
readings show how the node now behaves. Each coming day is then like one of the days since the first of them:

    P(the half-hour t carries its doubted load) = credence * share of those days with one at t's time of day
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from feedercast.forecast.distribution import MEDIAN
from feedercast.forecast.fusion import fused_quantiles
from feedercast.ingest.validation import BELIEVE_STEPS, MeterValidator
from feedercast.slots import DAY_STEPS, Floats

# By the count of different doubted values: one is most often a glitch. It stays under a half, so that the
# median is always that of the readings that were believed. These are design choices, not measured rates.
CREDENCE = (0.0, 0.05, 0.2, 0.4)


@dataclass(frozen=True)
class Doubt:
    """Of the half-hours from some slot on."""

    credence: float
    load_kw: Floats  # the doubted reading that was furthest from zero at that time of day
    recurrence: Floats  # the chance that it comes again, if it was real; 0 where there was none

    @classmethod
    def of(cls, validator: MeterValidator, now: int, steps: int) -> Self | None:
        """None if no reading of the last two weeks is doubted, and none of the last week is novel."""
        if not (validator.set_aside or validator.novel_kw):
            return None
        doubted_kw = {
            at: each.load_kw for at, each in validator.set_aside_before(now).items() if each.is_doubted
        }
        if not (doubted_kw := doubted_kw | validator.novel_before(now)):
            return None
        clock_kw, counts = np.zeros(DAY_STEPS), np.zeros(DAY_STEPS)
        for at, load_kw in doubted_kw.items():
            clock_kw[at % DAY_STEPS] = max(clock_kw[at % DAY_STEPS], load_kw, key=abs)
            counts[at % DAY_STEPS] += 1
        days = math.ceil((now - min(doubted_kw)) / DAY_STEPS)
        clock = np.arange(now, now + steps) % DAY_STEPS
        loads_kw, recurrence = clock_kw[clock], counts[clock] / days
        if now - 1 in doubted_kw:  # it is going on now, and lasts at least until it would be believed
            loads_kw[:BELIEVE_STEPS] = doubted_kw[now - 1]
            recurrence[:BELIEVE_STEPS] = 1
        return cls(CREDENCE[min(len(set(doubted_kw.values())), len(CREDENCE) - 1)], loads_kw, recurrence)

    def widened(self, quantiles_kw: Floats) -> Floats:
        """Quantiles [steps, levels] of the mixture, except that none moves towards the median."""
        rows = np.flatnonzero(self.recurrence[: len(quantiles_kw)])
        widened_kw, own_kw = quantiles_kw.copy(), quantiles_kw[rows]
        if len(rows):
            doubted_kw = own_kw + (self.load_kw[rows] - own_kw[:, MEDIAN])[:, None]
            mixed_kw = fused_quantiles(own_kw, doubted_kw, self.credence * self.recurrence[rows])
            widened_kw[rows, :MEDIAN] = np.minimum(own_kw, mixed_kw)[:, :MEDIAN]
            widened_kw[rows, MEDIAN + 1 :] = np.maximum(own_kw, mixed_kw)[:, MEDIAN + 1 :]
        return widened_kw

    def mixed_into(self, paths_kw: Floats, rng: np.random.Generator) -> Floats:
        """Scenarios [count, steps], some of which now carry the doubted load. It never eases a flow."""
        count, steps = paths_kw.shape
        day = np.arange(steps) // DAY_STEPS
        is_real = rng.permutation(count) + rng.random() < self.credence * count
        recurs = is_real[:, None] & (rng.random((count, day[-1] + 1))[:, day] < self.recurrence[:steps])
        doubted_kw = paths_kw + (self.load_kw[:steps] - np.median(paths_kw, axis=0))
        eases = (doubted_kw * paths_kw > 0) & (np.abs(doubted_kw) < np.abs(paths_kw))
        return np.where(recurs & ~eases, doubted_kw, paths_kw)
