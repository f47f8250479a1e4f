"""The node's own response to weather, which restates its past days as if each had had the coming weather.

    normalised(d, c) = load(d, c) + sum over effects j of beta_j(c) (e_j(coming, c) - e_j(d, c))      in kW

for each past day d and half-hour c. An *effect* is a function of the weather in which load is roughly linear,
such as the degrees below 16 °C. Every profile, quantile and past peak that the day-ahead model then takes
from the history has the coming weather in it, so weather moves the peak's time as well as its size.

A day's weather is [kinds, 48], NaN where it is unknown. Its *window* has the two days before it as well.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array, appended
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import PEAK, triangles
from feedercast.forecast.covariates import WEATHER
from feedercast.forecast.history import KEPT_DAYS, LoadHistory, decay
from feedercast.forecast.neural.regression import HALF_LIVES_DAYS
from feedercast.forecast.neural.weather_effects import (
    EFFECT_COUNT,
    KIND_OF_EFFECT,
    TEMPERATURE,
    WIND,
    WINDOW_DAYS,
    effects_of,
)
from feedercast.forecast.ridge import day_products, huber_weights, solve_ridge
from feedercast.slots import DAY_STEPS

# One fit remembers last summer's cooling. The other follows the season, and is shrunk to the first.
FORGETTING = (0.5 ** (1 / np.array([200, 20], np.float32)))[:, None, None, None]
# Ridge penalties, in half-hours. A turbine's response is the same at all hours and in all seasons.
SHARED_STRENGTH = 30.0
LONG_STRENGTH, SHORT_STRENGTH = np.outer([30.0, 60.0], np.where(KIND_OF_EFFECT == WIND, 30, 1))
PARTS = triangles(8)

_IS_OF_KIND = (np.arange(len(WEATHER))[:, None] == KIND_OF_EFFECT).astype(np.float32)
_WINDOWS = np.maximum(np.arange(KEPT_DAYS)[:, None] + np.arange(1 - WINDOW_DAYS, 1), 0)
# The coming day is tried as forecast, then 1 °C warmer with 1 m/s more wind, then in a calm and in a gale.
_TRIAL_FACTORS = np.ones((4, 1, len(WEATHER), 1), np.float32)
_TRIAL_SHIFTS = np.zeros((4, 1, len(WEATHER), 1), np.float32)
_TRIAL_SHIFTS[1, 0, [TEMPERATURE, WIND]] = 1
_TRIAL_FACTORS[2:, 0, WIND], _TRIAL_SHIFTS[3, 0, WIND] = 0, 16


class Normalisation(NamedTuple):
    """What the weather says of one coming day. Each array has a row per node."""

    known: Array  # [kinds, 48]: where the coming day's weather was given
    past: Array  # [kinds, days, 48], with the gaps filled
    coming: Array  # [kinds, 48], likewise
    departures: Array  # [effects, 48]: its effects, less their mean over the regression's medium profile
    shifts_kw: Array  # [kinds, days, 48]: what each kind of the coming weather would have added to each day
    change_kw: Array  # [2, 48]: how far the long fit, and the short one, would move the medium profile
    trials_kw: Array  # [kinds, 3, 48]: what each of the other trials would add to the coming day


@dataclass(frozen=True)
class WeatherResponse:
    """A robust ridge regression of each day's departure from the recent days on that of its effects.

    It is like `Ridge`, but its coefficients are in kW, as a sensitivity outlasts the error scale.
    """

    past: Array  # [nodes, days, kinds, 48]: of the history's days, as forecast at each one's midnight
    products: Array  # [nodes, long and short, parts, effects, effects + 1]
    coefficients_kw: Array  # [nodes, long and short, effects, parts]
    days: Array  # those learned from

    @classmethod
    def start(cls, nodes: int) -> Self:
        return cls(
            np.full((nodes, KEPT_DAYS, len(WEATHER), DAY_STEPS), np.nan, np.float16),
            np.zeros((nodes, 2, len(PARTS), EFFECT_COUNT, EFFECT_COUNT + 1), np.float32),
            np.zeros((nodes, 2, EFFECT_COUNT, len(PARTS)), np.float32),
            np.zeros(nodes, np.int32),
        )

    def normalise(self, history: LoadHistory, day: CalendarDay, window: Array) -> Normalisation:
        """`window` is the coming day's [nodes, 3, kinds, 48]."""
        rest = history.days.kind > 0
        past, past_effects, usual = self._past_effects(window[:, -1], rest)
        filled = np.where(np.isnan(window), usual[:, None], window)
        trials = effects_of(filled[:, None] * _TRIAL_FACTORS + _TRIAL_SHIFTS, day.kind[:, None] > 0)
        coefficients_kw = self.coefficients_kw @ PARTS
        by_kind_kw = coefficients_kw[:, 1].mT[:, :, None] * _IS_OF_KIND  # [nodes, 48, kinds, effects]
        past_kw, trials_kw = ((by_kind_kw @ each).transpose(0, 2, 3, 1) for each in (past_effects, trials))
        recent = history.recency(HALF_LIVES_DAYS[1])[:, None, :, None]
        departures = (trials[..., 0] - (past_effects @ recent)[..., 0]).mT
        return Normalisation(
            known=~np.isnan(window[:, -1]),
            past=np.broadcast_to(past, (len(rest), *past.shape[1:])).swapaxes(1, 2),
            coming=filled[:, -1],
            departures=departures,
            shifts_kw=np.subtract(trials_kw[:, :, :1], past_kw, order="C"),
            change_kw=(coefficients_kw * departures[:, None]).sum(axis=2),
            trials_kw=trials_kw[:, :, 1:] - trials_kw[:, :, :1],
        )

    def _past_effects(self, coming: Array, rest: Array) -> tuple[Array, Array, Array]:
        """The past with its gaps filled, its effects, and the usual day that fills gaps.

        That is the recent mean at each time of day, so that a gap moves the forecast little. Nodes often
        share their weather, and then the results have one row for all.
        """
        bits = self.past.view(np.uint16)  # so that NaN equals NaN
        rows = slice(1 if (bits == bits[:1]).all() and (rest == rest[:1]).all() else None)
        past = self.past[rows].astype(np.float32)
        known, weights = ~np.isnan(past), decay(5, KEPT_DAYS)
        sums, totals = (
            weights @ each.reshape(len(past), KEPT_DAYS, -1) for each in (np.where(known, past, 0), known)
        )
        usual = (sums / (totals + 1e-30)).reshape(-1, *coming.shape[1:])
        if (is_new := (totals == 0).reshape(usual.shape) & ~np.isnan(coming)).any():
            usual, rows = np.where(is_new, coming, usual), slice(None)
        past = np.where(known, past, usual[:, None])
        return past, effects_of(past[:, _WINDOWS], rest[rows]), usual

    def with_weather(self, weather: Array) -> Self:
        """With the weather of a day that the history has gained."""
        return type(self)(appended(self.past, weather), self.products, self.coefficients_kw, self.days)

    def with_day(self, departures: Array, target_kw: Array, error_kw: Array, scale_kw: Array) -> Self:
        """Learn how far a day's half-hours lay from the medium profile. Its error is NaN in gaps."""
        usual_kw = scale_kw[:, :PEAK].mean(axis=1).astype(float)[:, None, None, None, None]
        weights = huber_weights(error_kw / scale_kw[:, :PEAK]) / scale_kw[:, :PEAK] ** 2
        products = FORGETTING * self.products + day_products(PARTS, departures, target_kw, weights)[:, None]
        long_sums, short_sums = (products * usual_kw**2).swapaxes(0, 1)
        all_sums = long_sums.sum(axis=1, keepdims=True)
        # After the scale has leapt the sums dwarf the penalty, and rounding could make them singular.
        floor = 1e-6 * np.trace(all_sums, axis1=-2, axis2=-1)[..., None]
        shared = solve_ridge(all_sums, SHARED_STRENGTH + floor, np.zeros(EFFECT_COUNT))
        long = solve_ridge(long_sums, LONG_STRENGTH + floor, shared)
        short = solve_ridge(short_sums, SHORT_STRENGTH + floor, long)
        return type(self)(
            self.past, products, np.stack([long.mT, short.mT], 1, dtype=np.float32), self.days + 1
        )
