"""The few things that are asked of a series' values, to settle a register or to raise a doubt."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast.slots import DAY_S, HOUR_S, Floats, Ints

_STEADY_RANGE = 0.1  # of the mean. A voltage or a frequency keeps within it, and hardly any load does
_LEAST_VALUES = 12
_MOST_AIR_C = 50
# The variance of the hourly changes, over that of the values. A daily sine wave has 0.07, and noise has 2.
_SMOOTH_SHARE = 0.09
_LEAST_SMOOTH_HOURS = 6 * 24


class Probe(NamedTuple):
    """One series' known values, in order of time."""

    times_s: Ints
    values: Floats

    @classmethod
    def of(cls, times_s: Ints, values: Floats) -> "Probe":
        is_known = ~np.isnan(values)
        order = np.argsort(times_s[is_known], kind="stable")
        return cls(times_s[is_known][order], values[is_known][order])

    @property
    def lasts_a_day(self) -> bool:
        return bool(self.times_s.size and np.ptp(self.times_s) >= DAY_S - HOUR_S)

    @property
    def is_constant(self) -> bool:
        return bool(self.values.size and not np.ptp(self.values))

    @property
    def counts_up(self) -> bool:
        """Load falls about as often as it rises. A register falls only when it starts again."""
        steps = np.diff(self.values)
        rises, falls = steps[steps > 0], int((steps < 0).sum())
        if len(rises) < max(3, 10 * falls):  # one that seldom moves has a count far above its steps
            return bool(rises.size and not falls and self.lasts_a_day and self.values[0] > 100 * rises.sum())
        return bool(self.lasts_a_day or np.median(self.values) > 100 * np.median(rises))

    @property
    def swings(self) -> bool:
        """It falls about as often as it rises, and by a fair part of its size, as no register does."""
        steps = np.diff(self.values)
        return self.lasts_a_day and bool(2 * (steps < 0).sum() > (steps > 0).sum()) and not self._is_slow

    @property
    def _is_slow(self) -> bool:
        return self.lasts_a_day and bool(self.median > 100 * np.mean(abs(np.diff(self.values))))

    @property
    def median(self) -> float:
        return float(np.median(self.values)) if self.values.size else 0.0

    @property
    def is_ramp(self) -> bool:
        """It rises evenly, as a test's load does, or just once or twice, as a setting does."""
        steps = np.diff(self.values)
        return bool(np.ptp(steps) <= 0.1 * np.median(steps) or np.count_nonzero(steps) <= 2)

    @property
    def may_count(self) -> bool:
        """As a still register does, or a net one that falls too. A small, round figure is an estimate."""
        is_estimate = self.is_constant and self.median < 1000 and float(f"{self.median:.2g}") == self.median
        return self._is_slow and not is_estimate and len(np.unique(self.values)) not in (2, 3)

    @property
    def is_id(self) -> bool:
        """The numbers of the rows, or a long whole number that hardly ever changes."""
        steps = np.diff(self.values)
        if len(steps) < 2 or (self.values % 1).any():
            return False
        return bool((abs(steps) == 1).all() and not np.ptp(steps)) or bool(
            self.values.min() > 1e5 and steps.astype(bool).mean() < 0.05
        )

    @property
    def is_steady(self) -> bool:
        """As a voltage, a frequency, a nameplate or a flag is."""
        if len(self.values) < _LEAST_VALUES or not self.values.any() or self.counts_up:
            return False
        is_flag = not (self.values % 1).any() and len(np.unique(self.values)) <= 3
        return is_flag or bool(np.ptp(self.values) < _STEADY_RANGE * abs(self.values.mean()))

    @property
    def is_like_temperature(self) -> bool:
        """It is as small as the air's in °C, and as smooth. A load of so few kW jumps about."""
        if not self.values.size or abs(self.values).max() > _MOST_AIR_C or self.counts_up:
            return False
        hourly = pd.Series(self.values).groupby(self.times_s // HOUR_S).mean()
        changes = hourly.diff()[hourly.index.diff() == 1]
        return len(changes) >= _LEAST_SMOOTH_HOURS and bool(changes.var() < _SMOOTH_SHARE * hourly.var())

    def flowing_s(self) -> Ints:
        """The times at which a register has moved, or any other value is not zero."""
        is_register = self.counts_up or self.is_constant
        flow = np.diff(self.values, prepend=self.values[:1]) if is_register else self.values
        return self.times_s.compress(flow != 0)

    def shown(self) -> str:
        """Its first value, its least and its greatest."""
        values = [self.values[0], self.values.min(), self.values.max()] if self.values.size else []
        return ", ".join(dict.fromkeys(f"{value:.10g}" for value in values)) or "blank"


def take_turns(probes: list[Probe]) -> bool:
    """They hardly ever flow together, as a meter's tariffs do, or its import and export."""
    flowing_s = np.concatenate([probe.flowing_s() for probe in probes])
    return len(np.unique(flowing_s)) >= 0.85 * len(flowing_s)
