"""Intraday correction by a Gaussian copula over a forecast's errors (Stephen et al. 2020, section III).

A load y becomes the z-value z = Phi^-1(F(y)), where F is the distribution that midnight gave for it
(equations 13 and 14). The z-values of the horizon are taken as jointly normal with correlation R (equation
12), so those seen today give the distribution of those to come: see `conditioning.py`.

The paper estimates R as the sample covariance of past days. Here R spans two days, each day also counts for
the nearby times of day, and the sample S is shrunk to a stationary correlation T with four parameters:

    R = (1 - s) S + s T,    s = max(SHRINK_DAYS / (SHRINK_DAYS + days seen), MIN_SHRINK)
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from feedercast.forecast.batch import Array, appended, chosen
from feedercast.forecast.distribution import Z_VALUES, z_value_of
from feedercast.forecast.history import decay
from feedercast.slots import DAY_STEPS, Floats, Ints

SPAN = 2 * DAY_STEPS
KEPT_DAYS, HALF_LIFE_DAYS = 90, 45  # about a season, as the errors' pattern changes with it
MAX_LEARNED_Z = 3  # so that one wild day can't set the correlation
SHRINK_DAYS = 25.0  # with this many days, the sample and the stationary fit count alike
MIN_SHRINK = 0.2  # 90 days never determine a 96 by 96 matrix
BLUR_STEPS = 2.0  # how far along the clock a day's errors count, as a standard deviation
NUGGET = 0.005  # keeps R positive definite when a clock change repeats a half-hour

_LAG = np.abs(np.subtract.outer(np.arange(SPAN), np.arange(SPAN)))
_DECAYS = np.array([0.0, 0.6, 0.9, 0.99])[:, None] ** np.arange(SPAN)  # noise, an hour, hours, days
_PRIOR_SHARES, _PRIOR_DAYS = np.array([0.35, 0.3, 0.25, 0.1]), 3  # a new node's mix of them, and its weight
_PAIRS_BY_LAG = np.bincount(_LAG.ravel())
# `_FIT_SHARES @ by_lag` is the mix that fits best, by weighted least squares. Short lags matter most.
_EMPHASIS = 1 / (1 + np.arange(SPAN))
_FIT_SHARES = np.linalg.solve(_DECAYS * _EMPHASIS @ _DECAYS.T, _DECAYS * _EMPHASIS)


@dataclass(frozen=True)
class Copula:
    """Learns each node's R. A row of `z_values` is of one forecast run's first two days, by the clock."""

    z_values: Array  # [nodes, runs, 96], oldest first
    count: Array  # of the runs that are real
    # The last day learned, its z-values, and the quantiles that its midnight gave for the day after.
    last_ordinal: Array
    last_z_values: Array
    next_kw: Array

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        z_values = np.zeros((nodes, KEPT_DAYS, SPAN), np.float16)
        none = np.zeros(nodes, np.int32)
        next_kw = np.zeros((nodes, DAY_STEPS, len(Z_VALUES)), np.float32)
        return cls(z_values, none, none, z_values[:, 0, :DAY_STEPS], next_kw)

    def with_day(self, ordinal: Array, clock_kw: Array, quantiles_kw: Array, next_kw: Array) -> Self:
        """Take a day's loads, and its midnight's quantiles for that day and the next."""
        both_kw = np.stack([self.next_kw, quantiles_kw]).reshape(-1, len(Z_VALUES)).astype(float)
        z = z_value_of(both_kw, np.tile(clock_kw.ravel(), 2)[:, None]).reshape(2, *clock_kw.shape)
        second, first = np.where(np.isnan(z), 0, z.clip(-MAX_LEARNED_Z, MAX_LEARNED_Z)).astype(np.float16)
        follows = ordinal == self.last_ordinal + 1
        z_values = appended(self.z_values, np.concatenate([self.last_z_values, second], axis=1))
        count = np.minimum(self.count + follows, KEPT_DAYS)
        return type(self)(chosen(follows, z_values, self.z_values), count, ordinal, first, next_kw)

    def correlation(self, days: int, column_days: int) -> Floats:
        """The first node's R, by the clock: the rows and the columns of so many days from midnight."""
        count = int(self.count[0])
        weights = decay(HALF_LIFE_DAYS, KEPT_DAYS).astype(float)
        weighted = self.z_values[0] * np.sqrt(weights / weights[-max(count, 1) :].sum())[:, None]
        products = _blur_along_diagonals(weighted.T @ weighted) + 1e-3 * np.eye(SPAN)
        sample = _normalised(products, products.diagonal())
        shrink = max(SHRINK_DAYS / (SHRINK_DAYS + count), MIN_SHRINK)
        return _extended((1 - shrink) * sample + shrink * _stationary(sample, count), days, column_days)

    def correlation_on(self, indices: Ints, rows: int, columns: int) -> Floats:
        """R[:rows, :columns] of real half-hours, each given as 48 times its day plus its clock step."""
        days, column_days = indices[[rows - 1, columns - 1]] // DAY_STEPS + 1
        correlation = self.correlation(days, column_days).take(indices[:rows], axis=0)
        correlation = correlation.take(indices[:columns], axis=1)
        correlation *= 1 - NUGGET
        np.fill_diagonal(correlation, 1)
        return correlation


def _blur_along_diagonals(products: Floats) -> Floats:
    blurred = products.copy()
    for shift in range(1, int(2 * BLUR_STEPS) + 1):
        weight = np.exp(-0.5 * (shift / BLUR_STEPS) ** 2)
        blurred[shift:, shift:] += weight * products[:-shift, :-shift]
        blurred[:-shift, :-shift] += weight * products[shift:, shift:]
    return blurred


def _stationary(sample: Floats, count: int) -> Floats:
    """A sum of exponential decays, fitted to the sample's mean at each lag."""
    by_lag = np.bincount(_LAG.ravel(), sample.ravel()) / _PAIRS_BY_LAG
    by_lag = (count * by_lag + _PRIOR_DAYS * _PRIOR_SHARES @ _DECAYS) / (count + _PRIOR_DAYS)
    shares = np.maximum(_FIT_SHARES @ by_lag, 0.005)
    return np.asarray((shares / shares.sum() @ _DECAYS)[_LAG])


def _extended(two_days: Floats, days: int, column_days: int) -> Floats:
    """Each later day depends on the one before as the second does on the first."""
    width = column_days * DAY_STEPS
    if days <= 2:
        return two_days[: days * DAY_STEPS, :width]
    first, second = slice(DAY_STEPS), slice(DAY_STEPS, SPAN)
    gain = np.linalg.solve(two_days[first, first], two_days[first, second]).T
    within_day = two_days[second, second]
    innovation = within_day - gain @ two_days[first, second]
    covariance, variances = np.empty((days * DAY_STEPS, width)), np.ones(days * DAY_STEPS)
    covariance[:SPAN, :SPAN] = two_days[:, :width]
    for start in range(SPAN, len(covariance), DAY_STEPS):
        before, day = slice(start - DAY_STEPS, start), slice(start, start + DAY_STEPS)
        covariance[day, :start] = gain @ covariance[before, :start]
        within_day = gain @ within_day @ gain.T + innovation
        variances[day] = within_day.diagonal()
        if start < width:
            covariance[:start, day] = covariance[day, :start].T
            covariance[day, day] = within_day
    return _normalised(covariance, variances)


def _normalised(covariance: Floats, variances: Floats) -> Floats:
    """In place. It may have only the first columns."""
    deviations = np.sqrt(variances)
    covariance /= deviations[: covariance.shape[1]]
    covariance /= deviations[:, None]
    return covariance
