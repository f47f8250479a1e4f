"""A forecast's quantile functions, laid end to end, for the updates that look up a few values in each row.

On so few values, the cost is the number of calls to numpy. Here each look-up is one interpolation, between
points that `distribution.load_at` gave at midnight.
"""

from functools import lru_cache

import numpy as np

from feedercast.forecast.distribution import MAX_Z, Z_VALUES, load_at
from feedercast.slots import Floats

FAR_Z = 1000.0  # beyond any z-value that readings within `MAX_Z` can lead to


class QuantileCurves:
    def __init__(self, quantiles_kw: Floats, steps_today: int) -> None:
        """Only today's rows are given readings."""
        self._loads_kw = load_at(quantiles_kw, _knots_z(FAR_Z, len(quantiles_kw))).ravel()
        self._offsets_z, self._laid_z = _laid_end_to_end(len(quantiles_kw))

        self._today_z = _knots_z(MAX_Z, steps_today).ravel()
        today_kw = load_at(quantiles_kw[:steps_today], _knots_z(MAX_Z, steps_today))
        self._lowest_kw = today_kw[:, 0].copy()
        self._highest_kw = today_kw[:, -1].copy()
        self._offsets_kw = (
            2 * (self._highest_kw - self._lowest_kw).max() * np.arange(steps_today) - self._lowest_kw
        )
        self._laid_kw = (today_kw + self._offsets_kw[:, None]).ravel()

    def load_at(self, first: int, z: Floats) -> Floats:
        """The loads at z-values [rows, n], for the rows from `first` on."""
        return np.asarray(
            np.interp(z + self._offsets_z[first : first + len(z)], self._laid_z, self._loads_kw)
        )

    def z_values_of(self, loads_kw: Floats) -> Floats:
        """Of today's first readings, as far as `MAX_Z`; NaN for a gap."""
        rows = slice(len(loads_kw))
        within_kw = np.minimum(np.maximum(loads_kw, self._lowest_kw[rows]), self._highest_kw[rows])
        return np.asarray(np.interp(within_kw + self._offsets_kw[rows], self._laid_kw, self._today_z))


@lru_cache(maxsize=16)
def _knots_z(outermost: float, rows: int) -> Floats:
    return np.tile([-outermost, *Z_VALUES[1:-1], outermost], (rows, 1))


@lru_cache(maxsize=16)
def _laid_end_to_end(rows: int) -> tuple[Floats, Floats]:
    """What is added to each row's z-values, and all the rows' knots with that added."""
    offsets: Floats = 4 * FAR_Z * np.arange(rows, dtype=float)[:, None]
    return offsets, (_knots_z(FAR_Z, rows) + offsets).ravel()
