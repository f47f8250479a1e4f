"""Online robust ridge regression with forgetting, whose coefficients vary along the clock.

    beta = argmin  sum of w (target - beta . x)^2  +  strength |beta - prior|^2

The sum is over all columns of all days, with w = FORGETTING^age / max(|error|, 1), which is Huber's weight.
One fit is shared by all columns. Then each of `PARTS` has its own, with the shared one as its prior. Targets
and errors are in error scales, so that the penalties suit a node of any size.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.columns import parts_and_peak

FORGETTING = 0.5 ** (1 / 120)  # a day: coefficients need months of data, but do change with the seasons
SHARED_STRENGTH, LOCAL_STRENGTH = 60.0, 40.0  # penalties, each worth about a day of half-hours
# Each triangle has a set of coefficients. The peak has its own set.
PARTS = parts_and_peak(5)
# Solving is most of the cost of a day. After the first weeks, a day hardly moves the coefficients.
DAILY_FIT_DAYS, REFIT_EVERY_DAYS = 28, 4


@dataclass(frozen=True)
class Ridge:
    products: Array  # [nodes, parts, terms, terms + 1]: weighted sums of each term times the terms and target
    coefficients: Array  # [nodes, parts + 1, terms]; the shared ones are last
    days: Array

    @classmethod
    def start(cls, nodes: int, prior: Array) -> Self:
        products = np.zeros((nodes, len(PARTS), len(prior), len(prior) + 1), np.float32)
        coefficients = np.tile(prior.astype(np.float32), (nodes, len(PARTS) + 1, 1))
        return cls(products, coefficients, np.zeros(nodes, np.int32))

    def predict(self, terms: Array) -> tuple[Array, Array]:
        """From terms [nodes, terms, columns], the fit by time of day, and the shared fit."""
        fits = self.coefficients @ terms
        return (PARTS * fits[:, :-1]).sum(axis=1), fits[:, -1]

    def with_day(self, terms: Array, target: Array, error: Array, prior: Array) -> Self:
        """A column whose error is NaN is left out."""
        products = FORGETTING * self.products + day_products(PARTS, terms, target, huber_weights(error))
        days, coefficients = self.days + 1, self.coefficients
        if (due := (days <= DAILY_FIT_DAYS) | (days % REFIT_EVERY_DAYS == 0)).any():
            sums, coefficients = products[due].astype(float), coefficients.copy()
            shared = solve_ridge(sums.sum(axis=1, keepdims=True), SHARED_STRENGTH, prior)
            coefficients[due] = np.concatenate([solve_ridge(sums, LOCAL_STRENGTH, shared), shared], axis=1)
        return type(self)(products, coefficients, days)


def huber_weights(error: Array) -> Array:
    """0 where the error is NaN."""
    return np.asarray(np.fmax(1 / np.maximum(np.abs(error), 1), 0))


def day_products(parts: Array, terms: Array, target: Array, weights: Array) -> Array:
    """One day's weighted sums [nodes, parts, terms, terms + 1]."""
    both = np.concatenate([terms, np.where(weights > 0, target, 0)[:, None]], axis=1)
    weighted = terms[:, None] * (parts * weights[:, None])[:, :, None]
    products = weighted.reshape(len(terms), -1, terms.shape[-1]) @ both.mT
    return np.asarray(products.reshape(*weighted.shape[:3], -1), np.float32)


def solve_ridge(products: Array, strength: float | Array, prior: Array) -> Array:
    """The coefficients [..., terms] from weighted sums [..., terms, terms + 1], and a strength for each."""
    gram = products[..., :-1].copy()
    diagonal = np.arange(products.shape[-2])
    gram[..., diagonal, diagonal] += strength
    return np.asarray(np.linalg.solve(gram, (products[..., -1] + strength * prior)[..., None])[..., 0])
