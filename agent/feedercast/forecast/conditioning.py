"""A run's copula, given today's readings (Stephen et al. 2020, equations 6 and 7).

The z-values to come (A), given those seen (B), are normal with

    mean = R_AB R_BB^-1 z_B,    covariance = R_AA - R_AB R_BB^-1 R_BA

With R_BB = M M', the values M^-1 z_B are independent, and G = R_AB M'^-1 is A's correlation with them. Then

    mean = G M^-1 z_B,    covariance = R_AA - G G'

R = L L' is factorised once, at midnight. While today has no gap, M = L_BB and G = L_AB, and the covariance is
L_AA L_AA', so an update takes a few small products.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feedercast.forecast.curves import QuantileCurves
from feedercast.forecast.distribution import Z_VALUES, load_at
from feedercast.slots import DAY_STEPS, Floats, Ints

Correlation = Callable[[int, int], Floats]  # gives so many of R's first rows and columns


class IntradayState(NamedTuple):
    """Today so far, and the copula's forecast of the *leads*, which are the half-hours to come."""

    clock_step: int  # of the first lead
    loads_kw: Floats  # today's, NaN in gaps
    z_values: Floats  # theirs
    day_ahead_kw: Floats  # quantiles from midnight to the last lead
    corrected_kw: Floats  # the copula's quantiles of the leads
    mean: Floats  # of the leads' z-values
    deviation: Floats


class ConditionedCopula:
    """A week's L takes a megabyte, so only scenarios of over 24 hours make all of it.

    The quantiles of later days need just today's columns, which are R_AB L_BB'^-1 with all of today as B.
    """

    def __init__(self, correlation: Correlation, day_ahead_kw: Floats, steps_today: int) -> None:
        self._correlation, self._day_ahead_kw = correlation, day_ahead_kw
        self._curves = QuantileCurves(day_ahead_kw, steps_today)
        steps = len(day_ahead_kw)
        near = min(steps_today + DAY_STEPS, steps)  # 24 hours from any time today
        near_columns = correlation(steps, near)
        self._near_factor = np.asarray(np.linalg.cholesky(near_columns[:near]), float)
        self._whitening = np.linalg.inv(self._near_factor[:steps_today, :steps_today])
        self._later_columns = near_columns[near:, :steps_today] @ self._whitening.T

    def given(self, loads_kw: Floats, steps: int, clock_step: int) -> IntradayState:
        """Correct the half-hours that follow today's loads. The quantile at level p becomes

        F^-1(Phi(mean + deviation * Phi^-1(p))).
        """
        now = len(loads_kw)
        day_ahead_kw = self._day_ahead_kw[: len(loads_kw) + steps]
        z = self._curves.z_values_of(loads_kw)
        if has_gaps(z):
            mean, gain = self._mean_and_gain(z, np.arange(now, len(day_ahead_kw)))
        else:
            gain = self._todays_columns(now + steps)[now:, :now]
            mean = gain @ (self._whitening[:now, :now] @ z)
        deviation = np.sqrt(1 - np.vecdot(gain, gain))
        corrected_kw = self._curves.load_at(now, mean[:, None] + deviation[:, None] * Z_VALUES)
        return IntradayState(clock_step, loads_kw, z, day_ahead_kw, corrected_kw, mean, deviation)

    def factor_given(self, loads_kw: Floats, steps: int) -> Floats:
        """The Cholesky factor of the covariance of the z-values that follow today's loads."""
        now = len(loads_kw)
        if not has_gaps(loads_kw):
            return self._factor_until(now + steps)[now:, now:]
        leads = np.arange(now, now + steps)
        _, gain = self._mean_and_gain(self._curves.z_values_of(loads_kw), leads)
        return self._factor_left(leads, gain)

    def gaps_kw(self, loads_kw: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Today's loads [steps, count], with each NaN drawn given the readings before it and after it."""
        gaps = np.flatnonzero(np.isnan(loads_kw))
        mean, gain = self._mean_and_gain(self._curves.z_values_of(loads_kw), gaps)
        z = mean[:, None] + self._factor_left(gaps, gain) @ rng.standard_normal((len(gaps), count))
        filled_kw = loads_kw[:, None].repeat(count, axis=1)
        filled_kw[gaps] = load_at(self._day_ahead_kw[gaps], z)
        return filled_kw

    def _mean_and_gain(self, z: Floats, wanted: Ints) -> tuple[Floats, Floats]:
        """The mean and G for these half-hours. A NaN in `z` is a gap, and is left out of B."""
        seen = np.flatnonzero(~np.isnan(z))
        columns = self._todays_columns(wanted.max(initial=len(z) - 1) + 1)
        seen_rows = columns[seen]
        whitening = np.linalg.inv(np.linalg.cholesky(seen_rows @ seen_rows.T))
        gain = columns[wanted] @ (whitening @ seen_rows).T
        return gain @ (whitening @ z[seen]), gain

    def _factor_left(self, wanted: Ints, gain: Floats) -> Floats:
        """The Cholesky factor of R_AA - G G'."""
        rows = self._factor_until(wanted.max(initial=0) + 1)[wanted]
        return np.asarray(np.linalg.cholesky(rows @ rows.T - gain @ gain.T), float)

    def _factor_until(self, stop: int) -> Floats:
        if stop <= len(self._near_factor):
            return self._near_factor[:stop, :stop]
        return np.asarray(np.linalg.cholesky(self._correlation(stop, stop)), float)

    def _todays_columns(self, stop: int) -> Floats:
        """Of L's rows before `stop`."""
        near = self._near_factor[:stop, : len(self._whitening)]
        return near if stop == len(near) else np.concatenate([near, self._later_columns[: stop - len(near)]])


def has_gaps(values: Floats) -> bool:
    return math.isnan(values.dot(values))
