"""The method of analogues (Lorenz 1969): what followed the past moments that were most like the last hours.

It assumes nothing about the clock, so it follows plant that cycles at its own pace, and it keeps apart the
states of a load that is either on or off. A moment's distance from the present is

    (sum over lags k of w_k (x(moment - k) - x(now - k))^2 + floor) * penalty

with weights w that fade with the lag. There are two searches. The first is of departures from the usual
daily profile, at any time of day. The second is of the load itself, with a penalty for another time of day
or another kind of day. Both have a mild penalty for age.
"""

from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import CLOCK, PEAK, SMALLEST_KW, smoother
from feedercast.forecast.history import LoadHistory, normalised
from feedercast.slots import DAY_STEPS

SEARCHED_DAYS, LAGS, NEAREST = 28, 24, 25
FLOOR = 0.05  # of the series' variance: among moments that all match well, the penalties decide
# Each of these doubles a distance.
DOUBLING_AGE_DAYS, DOUBLING_CLOCK_STEPS = 28, 4
NEVER = 1e9  # the penalty of a moment that can't be used, unless there are no others

_WEIGHTS = normalised(0.87 ** np.arange(LAGS, dtype=np.float32)[::-1])
_SMOOTH = smoother(1.5)[:PEAK, :PEAK]
# The series is cut into blocks, each with the hours before it, so that one product gives every distance.
# `np.append(values, 0)[_BAND]` is the matrix that slides those values along such a block.
_BLOCK_STEPS = 16
_BLOCKS = np.arange(0, SEARCHED_DAYS * DAY_STEPS, _BLOCK_STEPS)[:, None] + np.arange(-LAGS, _BLOCK_STEPS)
_BAND = np.subtract.outer(np.arange(LAGS + _BLOCK_STEPS), np.arange(_BLOCK_STEPS))
_BAND[(_BAND < 0) | (_BAND >= LAGS)] = LAGS
_SLIDING_WEIGHTS = np.append(_WEIGHTS, np.float32(0))[_BAND]
_WEIGHTING = -2 * np.eye(LAGS, LAGS + 1, dtype=np.float32) * _WEIGHTS[:, None]  # and appends that 0
_MEAN = np.full(NEAREST, 1 / NEAREST, np.float32)
_APART = np.abs((np.subtract.outer(CLOCK, CLOCK) + 24) % DAY_STEPS - 24)
# [the present's clock step, search, 1, a moment's clock step]
_CLOCK_PENALTIES = (1 + np.array([[0], [1]]) * (_APART[:, None] / DOUBLING_CLOCK_STEPS) ** 2)[
    :, :, None
].astype(np.float32)
_AGE_PENALTIES = 1 + np.arange(SEARCHED_DAYS, dtype=np.float32)[::-1] / DOUBLING_AGE_DAYS


class Analogues(NamedTuple):
    """The past, ready to be searched. Arrays begin with [nodes, search], and x is in units of `unit_kw`."""

    series: Array  # [days * 48]
    starts: Array  # [1]: where each series begins, if all are laid end to end
    blocks: Array  # the same, cut by `_BLOCKS`
    squares: Array  # by block: the part of each moment's distance that the present does not change
    penalties: Array  # [days, 48], apart from the clock's
    origins_kw: Array  # what x is measured from, by the clock from `LAGS` before today to the end of tomorrow
    unit_kw: Array
    leads: int

    @classmethod
    def of(cls, history: LoadHistory, today: CalendarDay, leads: int) -> Self:
        """For forecasts of `leads` half-hours, up to a day's."""
        loads_kw = history.loads_kw[:, -SEARCHED_DAYS:, :PEAK]
        kinds = history.days.kind[:, -SEARCHED_DAYS:]
        alike = (kinds[:, None] == np.arange(3)[:, None]) + np.float32(0.1)
        profiles_kw = normalised(alike * history.recency(10, SEARCHED_DAYS)[:, None]) @ loads_kw @ _SMOOTH
        # [nodes, search, days, 48], as far as tomorrow: each day's profile, and then one flat level.
        kinds = np.concatenate([kinds, today.kind[:, None], today.kind[:, None]], axis=1)
        origins_kw = np.empty((len(kinds), 2, SEARCHED_DAYS + 2, DAY_STEPS), np.float32)
        origins_kw[:, 0] = profiles_kw[np.arange(len(kinds))[:, None], kinds]
        origins_kw[:, 1] = profiles_kw[:, :1].mean(axis=2, keepdims=True)
        x = loads_kw[:, None] - origins_kw[:, :, :-2]
        unit_kw = np.sqrt((x[:, :1] ** 2).mean(axis=(2, 3))) + 1e-3 * history.level_kw + SMALLEST_KW
        x /= unit_kw[..., None, None]
        series = x.reshape(len(x), 2, -1)
        blocks = series.take(_BLOCKS, axis=-1)

        by_kind = 1 / history.likeness(today, other_rest_day=0.7, unlike=0.4)[:, -SEARCHED_DAYS:]
        ages = np.where(history.is_real[:, -SEARCHED_DAYS:], _AGE_PENALTIES, NEVER).astype(np.float32)
        by_day = np.stack([ages, ages * by_kind], axis=1)
        days_of_leads = (np.arange(series.shape[-1]) + leads // 2) // DAY_STEPS
        penalties = by_day.take(days_of_leads, axis=-1, mode="clip")
        penalties[..., :LAGS] = NEVER
        penalties[..., 1 - leads :] = np.inf
        return cls(
            series=series,
            starts=np.arange(0, x.size, SEARCHED_DAYS * DAY_STEPS).reshape(-1, 2, 1),
            blocks=blocks,
            squares=blocks**2 @ _SLIDING_WEIGHTS + FLOOR,
            penalties=penalties.reshape(x.shape),
            origins_kw=origins_kw[:, :, -3:].reshape(len(x), 2, -1)[..., DAY_STEPS - LAGS :],
            unit_kw=unit_kw[..., None],
            leads=leads,
        )

    def following(self, recent_kw: Array, clock_step: int) -> tuple[Array, Array]:
        """Paths [nodes, search, NEAREST, leads] in kW, from the readings [nodes, LAGS] before `clock_step`.

        Also gives the paths' mean distance [nodes, search], which is about 2 for moments taken at random.
        """
        origins_kw = self.origins_kw[..., clock_step : clock_step + LAGS + self.leads]
        now = np.divide(recent_kw[:, None] - origins_kw[..., :LAGS], self.unit_kw, dtype=np.float32)
        weighted = now @ _WEIGHTING
        distances = self.blocks @ weighted.take(_BAND, axis=-1)
        distances += self.squares
        distances += (now * now).dot(_WEIGHTS)[..., None, None]
        np.maximum(distances, FLOOR, out=distances)  # against rounding
        scores = distances.reshape(self.penalties.shape) * self.penalties
        scores *= _CLOCK_PENALTIES[clock_step]
        moments = scores.reshape(self.series.shape).argpartition(NEAREST)[..., :NEAREST] + self.starts
        paths = self.series.take(moments[..., None] + CLOCK[: self.leads])
        paths_kw = origins_kw[:, :, None, LAGS:] + self.unit_kw[..., None] * paths
        return paths_kw, distances.take(moments).dot(_MEAN)
