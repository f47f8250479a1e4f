"""The range that a node's load has kept to, and whether that shows a limit.

A pump, a charger or an inverter has a rating of its own. Its highest days then lie close together, however
uncertain any one half-hour is. With m for the mean by which the highest days' peaks pass the lowest of them,
and s for the error scale at the times of those peaks, a forecast load y above the record becomes

    record + slope(m / s) (y - record)

The slope is 1 for most nodes, whose m is about half of s. The lowest loads are treated alike.
"""

from dataclasses import dataclass
from statistics import fmean, median
from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array, appended
from feedercast.forecast.history import KEPT_DAYS
from feedercast.slots import Floats

HIGHEST_DAYS, FEWEST_DAYS = 8, 14
# Well inside the scatter of m / s on load with no limit. The slope is never 0, as plant does get added.
RATIOS, SLOPES = (0.0, 0.1, 0.2), (0.02, 0.3, 1.0)


class Limit(NamedTuple):
    """The record on one side. On the low side, that of minus the load."""

    record_kw: float
    spread_kw: float  # m
    scale_kw: float  # s
    slope: float

    @classmethod
    def of(cls, record_kw: float, spread_kw: float, scale_kw: float) -> "Limit":
        return cls(record_kw, spread_kw, scale_kw, float(np.interp(spread_kw / scale_kw, RATIOS, SLOPES)))

    def after(self, reading_kw: float) -> "Limit":
        """A new record counts in full against the limit, so a clear one ends it at once."""
        if reading_kw > self.record_kw:
            return Limit.of(reading_kw, self.spread_kw + reading_kw - self.record_kw, self.scale_kw)
        return self


class LoadRange(NamedTuple):
    """One node's."""

    low: Limit
    high: Limit

    def after(self, loads_kw: Floats) -> "LoadRange":
        """With today's readings, which may have gaps."""
        lowest_kw = np.fmin.reduce(loads_kw, initial=np.inf)
        highest_kw = np.fmax.reduce(loads_kw, initial=-np.inf)
        return LoadRange(self.low.after(-float(lowest_kw)), self.high.after(float(highest_kw)))

    def held(self, loads_kw: Floats) -> Floats:
        """Quantiles or scenarios, held to the limits. A node that has not exported is not forecast to."""
        if (slope := self.high.slope) < 1:
            loads_kw = loads_kw - (1 - slope) * np.maximum(loads_kw - self.high.record_kw, 0)
        if (slope := self.low.slope) < 1:
            loads_kw = loads_kw + (1 - slope) * np.maximum(-loads_kw - self.low.record_kw, 0)
        return np.maximum(loads_kw, 0.0 if self.low.record_kw <= 0 else -np.inf)


@dataclass(frozen=True)
class DailyExtremes:
    """Of the last days that had readings, holidays included. Tables are [nodes, days, low and high]."""

    extremes_kw: Array  # minus the lowest load, and the highest; minus infinity before the first day
    scales_kw: Array  # the error scale at their times

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        shape = nodes, KEPT_DAYS, 2
        return cls(np.full(shape, -np.inf, np.float32), np.zeros(shape, np.float32))

    def with_day(self, clock_kw: Array, scale_kw: Array) -> Self:
        """Takes half-hours without gaps."""
        nodes = np.arange(len(clock_kw))[:, None]
        steps = np.array([clock_kw.argmin(axis=1), clock_kw.argmax(axis=1)]).T
        extremes_kw = clock_kw[nodes, steps] * np.array([-1, 1], np.float32)
        return type(self)(
            appended(self.extremes_kw, extremes_kw), appended(self.scales_kw, scale_kw[nodes, steps])
        )

    def records_kw(self) -> tuple[Array, Array]:
        """Each node's lowest and highest load [nodes, 1], or 0 before its first day."""
        records_kw = self.extremes_kw.max(axis=1)
        records_kw[np.isinf(records_kw)] = 0
        return -records_kw[:, :1], records_kw[:, 1:]

    def without_spikes(self, clock_kw: Array) -> Array:
        """Readings clipped to the records and the day's middle three quarters, widened by as much again.

        So a spike is cut, but a lasting change is not. Gaps stay NaN.
        """
        nodes = np.arange(len(clock_kw))[:, None]
        count = (~np.isnan(clock_kw)).sum(axis=1, keepdims=True)
        ranked_kw, (low_kw, high_kw) = np.sort(clock_kw), self.records_kw()
        low_kw = np.minimum(low_kw, ranked_kw[nodes, count // 8])
        high_kw = np.maximum(high_kw, ranked_kw[nodes, count - 1 - count // 8])
        reach_kw = np.maximum(high_kw - low_kw, 0.2 * np.abs(high_kw))
        return np.asarray(np.minimum(np.maximum(clock_kw, low_kw - reach_kw), high_kw + reach_kw))

    def load_range(self) -> LoadRange:
        """Of the first node, which must have had a day."""
        return LoadRange(*map(_limit, self.extremes_kw[0].T, self.scales_kw[0].T))


def _limit(extremes_kw: Array, scales_kw: Array) -> Limit:
    if np.isfinite(extremes_kw).sum() < FEWEST_DAYS:
        return Limit.of(float(extremes_kw.max()), np.inf, 1.0)
    days = extremes_kw.argsort(kind="stable")[-HIGHEST_DAYS:]
    lowest_kw, *higher_kw = extremes_kw[days].tolist()
    return Limit.of(higher_kw[-1], fmean(higher_kw) - lowest_kw, median(scales_kw[days].tolist()))
