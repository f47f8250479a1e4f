"""The node's own linear model of a day. Its fit is the centre from which the day-ahead network works.

    load(c) = base(c) + sum over regressors j of beta_j(c) x_j(c)        in kW, for each column c

The base is a weighted mean of recent days, and each regressor is a departure from it. The model stands in
for equations 5 and 9 of Gilbert et al. (2023). Exponentially weighted profiles replace their single lags and
yearly spline, because they adapt within days and need no year of history.
"""

from typing import NamedTuple

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import CLOCK, COLUMNS, DAY_MEAN, NARROW, PEAK, WIDE, fading
from feedercast.forecast.history import KEPT_DAYS, LoadHistory, decay, normalised, weighted_sum

REGRESSOR_COUNT = 30
# A new node's coefficients of the first regressors, so that it follows its last days before it has learned
# to. The rest are 0.
PRIOR = np.pad([0.3, 0.25, 0.4, 0.3, 0.2, 0.3, 0.2], (0, REGRESSOR_COUNT - 7))
HALF_LIVES_DAYS = (1.5, 4, 10, 35)  # of the fast, medium, base and slow profiles: from weather to season
LAST_DAY_DECAY, FAST_DECAY = 0.6, 0.85  # for each day further ahead, of which the last days say less

# How an error at midnight fades through the day, with time constants of 1, 3 and 10 hours.
_FADE_1H, _FADE_3H, _FADE_10H = map(fading, (2, 6, 20))
_MEAN = DAY_MEAN[:, None]
# `_FROM_WEEK @ days` is each day's departure from the mean of the week around it.
_WEEK_STARTS = np.clip(np.arange(KEPT_DAYS) - 3, 0, KEPT_DAYS - 7)
_FROM_WEEK = np.eye(KEPT_DAYS) - (np.abs(np.arange(KEPT_DAYS) - _WEEK_STARTS[:, None] - 3) <= 3) / 7
_FROM_WEEK = _FROM_WEEK.astype(np.float32)


class Regressors(NamedTuple):
    """One day's regressors, with a value per column."""

    base_kw: Array
    terms_kw: Array  # [nodes, regressors, columns]
    to_kind_kw: Array  # [nodes, 3, columns]: what would make a day of each kind like one of this day's
    profiles_kw: Array  # weighted means of the days so adjusted, one for each of `HALF_LIVES_DAYS`
    season_kw: Array  # what a clock change and last year's drift would add to the base


def regressors_for(history: LoadHistory, day: CalendarDay, weather_kw: Array | None = None) -> Regressors:
    """`_narrow` and `_wide` in a name mean smoothed along the clock, and `_mean` the mean over the day.

    An extreme departure tends to pass sooner than a mild one, so each is compressed beyond about two error
    scales s: x = 2 s asinh(departure / 2 s).

    `weather_kw` is what normalising for the weather added to each past day, so that the fit can correct it.
    """
    loads, nodes = history.loads_kw, np.arange(len(history.count))
    is_kind = (history.days.kind[:, None] == np.arange(3)[:, None]).astype(np.float32)
    by_kind, by_weekday = _weekly_pattern(history, is_kind)
    to_kind = by_kind[nodes, day.kind][:, None] - by_kind
    weights = history.recency(HALF_LIVES_DAYS)
    unadjusted = weights @ loads
    profiles = unadjusted + weights @ is_kind.mT @ to_kind
    weather = np.zeros_like(profiles) if weather_kw is None else weights @ weather_kw
    base = profiles[:, 2]
    fast, medium, _, slow = (profiles - base[:, None]).swapaxes(0, 1)
    like = normalised(decay(6, KEPT_DAYS) * history.is_real * history.likeness(day, 0.02, 0.02))

    gap = np.minimum(history.gap_days(day), 60)[:, None].astype(np.float32)
    last_day = loads[:, -1] + to_kind[nodes, history.days.kind[:, -1]] - base
    last, fast = LAST_DAY_DECAY**gap * last_day, FAST_DECAY**gap * fast
    yesterday = last_day[:, :PEAK] * (gap == 0)
    last_hour_error = history.errors_kw[:, -1, PEAK - 2 : PEAK].sum(axis=1, keepdims=True) / 2 * (gap == 0)
    season = history.last_year_kw(day)
    weekday = by_weekday[nodes, day.weekday]
    season_shape = season @ NARROW - season @ _MEAN
    clock_change = _clock_change(history, day, base)
    evening = yesterday[:, -10:].sum(axis=1, keepdims=True) / 10
    last_mean = last @ _MEAN
    terms = {
        "fast_profile_wide": fast @ WIDE,
        "medium_profile": medium,
        "last_reading": yesterday[:, -1:] * _FADE_1H,
        "base_smoothing": base @ NARROW - base,
        "last_3_readings": yesterday[:, -3:].sum(axis=1, keepdims=True) / 3 * _FADE_3H,
        "weekday_wide": weekday @ WIDE,
        "last_year_shape": season_shape,
        "last_10_readings": evening * _FADE_10H,
        "last_10_readings_unfaded": evening,
        "last_hour_error": last_hour_error * _FADE_3H,
        "last_day": last,
        "last_day_narrow": last @ NARROW,
        "last_day_wide": last @ WIDE,
        "last_day_mean": last_mean,
        "last_day_mean_by_shape": last_mean * ((base - base @ _MEAN) / history.level_kw),
        "fast_profile": fast,
        "fast_profile_mean": fast @ _MEAN,
        "medium_profile_wide": medium @ WIDE,
        "medium_profile_mean": medium @ _MEAN,
        "slow_profile": slow,
        "slow_profile_wide": slow @ WIDE,
        "like_days_profile": weighted_sum(like, loads) - base,
        "unadjusted_profile": unadjusted[:, 2] - base,
        "weekday": weekday,
        "last_days_weekday_wide": LAST_DAY_DECAY**gap * by_weekday[nodes, history.days.weekday[:, -1]] @ WIDE,
        "clock_change": clock_change,
        "last_year_mean": season @ _MEAN,
        "weather_since_fast_profile": weather[:, 0],
        "weather_since_medium_profile_wide": weather[:, 1] @ WIDE,
        "weather_since_base": weather[:, 2],
    }
    matrix = np.empty((len(nodes), len(terms), COLUMNS), np.float32)
    reach = 2 * history.error_scale_kw[:, None]
    for row, term in enumerate(terms.values()):
        matrix[:, row] = term
    return Regressors(
        base, reach * np.arcsinh(matrix / reach), to_kind, profiles, season_shape + clock_change
    )


def _weekly_pattern(history: LoadHistory, is_kind: Array) -> tuple[Array, Array]:
    """How each kind of day departs from the week around it, and each weekday from its kind."""
    is_weekday = history.days.weekday[:, None] == np.arange(7)[:, None]
    members = (
        np.concatenate([is_kind, is_weekday], axis=1) * (decay(40, KEPT_DAYS) * history.is_real)[:, None]
    )
    members /= members.sum(axis=-1, keepdims=True) + 0.5
    means = members @ _FROM_WEEK @ history.loads_kw
    by_kind = means[:, :3]
    return by_kind, means[:, 3:] - members[:, 3:] @ is_kind.mT @ by_kind


def _clock_change(history: LoadHistory, day: CalendarDay, base: Array) -> Array:
    """What a recent clock change does to load that follows the sun, or a timer that nobody resets."""
    shifts = day.utc_offset_steps[:, None] - history.days.utc_offset_steps[:, -42:]
    change = np.zeros_like(base)
    if shifts.any():
        nodes, differs = np.arange(len(base))[:, None], shifts != 0
        share = np.vecdot(history.recency(5, 42), differs)[:, None]
        shift = shifts[nodes, -1 - differs[:, ::-1].argmax(axis=1, keepdims=True)]
        change[:, :PEAK] = share * (base[nodes, (CLOCK - shift) % PEAK] - base[:, :PEAK])
    return change
