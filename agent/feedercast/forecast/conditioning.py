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
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feedercast.forecast.curves import QuantileCurves
from feedercast.forecast.distribution import MEDIAN, Z_VALUES, load_at
from feedercast.slots import DAY_STEPS, Floats, Ints

Correlation = Callable[[int, int], Floats]  # gives so many of R's first rows and columns


class IntradayState(NamedTuple):
    """Today so far, and the copula's forecast of the *leads*, which are the half-hours to come."""

    clock_step: int  # of the first lead
    loads_kw: Floats  # today's, NaN in gaps
    z_values: Floats  # theirs
    day_ahead_kw: Floats  # quantiles from midnight to the end of tomorrow
    medians_kw: Floats  # the day-ahead ones, of the leads
    corrected_kw: Floats  # the copula's quantiles of the leads
    mean: Floats  # of the leads' z-values
    deviation: Floats


class ConditionedCopula:
    """A gateway holds one for each node all day, so each part of L is made only when it is first needed.

    A week's L takes a megabyte. Quantiles need just today's columns, which for later days are R_AB L_BB'^-1
    with all of today as B, and need none at midnight. Only scenarios that pass midnight need more.
    """

    def __init__(self, correlation: Correlation, day_ahead_kw: Floats, steps_today: int) -> None:
        self._correlation, self._steps_today = correlation, steps_today
        self._near_steps = min(steps_today + DAY_STEPS, len(day_ahead_kw))  # 24 hours from any time today
        self._day_ahead_kw = day_ahead_kw[: self._near_steps].copy()
        self._medians_kw = day_ahead_kw[:, MEDIAN].copy()
        self._curves = QuantileCurves(day_ahead_kw, steps_today)
        self._columns = self._factor(self._near_steps)[:, :steps_today].copy()  # today's, of L
        self._whitening = np.linalg.inv(self._columns[:steps_today])

    def given(self, loads_kw: Floats, steps: int, clock_step: int) -> IntradayState:
        """Correct the half-hours that follow today's loads. The quantile at level p becomes

        F^-1(Phi(mean + deviation * Phi^-1(p))).
        """
        now = len(loads_kw)
        medians_kw = self._medians_kw[now : now + steps]
        z = self._curves.z_values_of(loads_kw)
        if not now:
            mean, gain = np.zeros(len(medians_kw)), np.empty((len(medians_kw), 0))
        elif has_gaps(z):
            mean, gain = self._mean_and_gain(z, np.arange(now, now + len(medians_kw)))
        else:
            gain = self._todays_columns(now + len(medians_kw))[now:, :now]
            mean = gain @ (self._whitening[:now, :now] @ z)
        deviation = np.sqrt(1 - np.vecdot(gain, gain))
        corrected_kw = self._curves.load_at(now, mean[:, None] + deviation[:, None] * Z_VALUES)
        return IntradayState(
            clock_step, loads_kw, z, self._day_ahead_kw, medians_kw, corrected_kw, mean, deviation
        )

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
        if stop <= self._steps_today:
            return self._columns[:stop, :stop]
        return self._near_factor[:stop, :stop] if stop <= self._near_steps else self._factor(stop)

    @cached_property
    def _near_factor(self) -> Floats:
        return self._factor(self._near_steps)

    def _factor(self, stop: int) -> Floats:
        return np.asarray(np.linalg.cholesky(self._correlation(stop, stop)), float)

    def _todays_columns(self, stop: int) -> Floats:
        """Of L's rows before `stop`."""
        if stop > len(self._columns):
            near, today = self._near_steps, self._steps_today
            later = self._correlation(len(self._medians_kw), near)[near:, :today] @ self._whitening.T
            self._columns = np.concatenate([self._columns[:near], later])
        return self._columns[:stop]


def has_gaps(values: Floats) -> bool:
    return math.isnan(values.dot(values))
