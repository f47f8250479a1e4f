"""The day-ahead network's inputs, made from a node's history and its regression's fit of the coming day.

Each feature belongs to a named group, with a row per node. The weights depend on the order of the groups and
on every number in them. With weather, the history is the normalised one of `weather.py`.
"""

from typing import NamedTuple

import numpy as np

from feedercast.forecast.analogues import LAGS, Analogues
from feedercast.forecast.batch import Array
from feedercast.forecast.calendar import FRIDAY, LISTED, MONDAY, SATURDAY, SUNDAY, CalendarDay
from feedercast.forecast.columns import COLUMN, COLUMNS, DAY_MEAN, NARROW, PEAK, WIDE, fading, with_peak
from feedercast.forecast.distribution import level_indices
from feedercast.forecast.history import KEPT_DAYS, KEPT_ERRORS, LoadHistory, normalised, weighted_sum
from feedercast.forecast.load_range import DailyExtremes
from feedercast.forecast.neural.fits import DayFits, Fit
from feedercast.forecast.neural.like_days import sample_quantiles, spread, weighted_quantiles
from feedercast.forecast.neural.network import FeatureGroups, Features
from feedercast.forecast.neural.weather_features import weather_features
from feedercast.forecast.special_days import SpecialDays, departure_size
from feedercast.slots import DAY_STEPS

STANDING_RANK = 5  # a day's standing load is its sixth lowest half-hour, which a short outage can't set
FLAT_REACH = 6  # in scales: a level further from the centre than this is no forecast, and would add noise
AFTERMATH_DAYS = 7  # for this long after a special day, it may still say something of the next
_ANGLE = 2 * np.pi * COLUMN / DAY_STEPS
_TIME_OF_DAY = np.array([np.sin(_ANGLE), np.cos(_ANGLE), np.exp(-COLUMN / 3), COLUMN / DAY_STEPS])
_CLOCK_ROWS = np.vstack([_TIME_OF_DAY * (COLUMN < PEAK), COLUMN == PEAK], dtype=np.float32)
_LATER_WEIGHTS = ((1 + COLUMN / 16) * (COLUMN < PEAK)).astype(np.float32)
_FADE_3H, _MEAN = fading(6), DAY_MEAN[:, None]
_THREE, _FIVE = level_indices(0.15, 0.5, 0.85), level_indices(0.05, 0.25, 0.5, 0.75, 0.95)
_SEVEN = level_indices(0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# Means of a day's 47 changes: all, those of its last six hours, and those of its last two.
_LAST_CHANGES = normalised((np.arange(PEAK - 1)[::-1] < np.array([[47], [12], [4]])).astype(np.float32)).T


class DayInputs(NamedTuple):
    features: Features
    # They measure each column from this centre, and in this scale.
    centre_kw: Array
    scale_kw: Array
    simple_kw: Array  # [nodes, 3, columns, levels]: by the regression, the analogues and the last like days


def day_inputs(fits: DayFits, special_days: SpecialDays, extremes: DailyExtremes) -> DayInputs:
    fit, day = fits.best, fits.day
    history, centre_kw, scale_kw = fit.history, fit.centre_kw, fit.scale_kw
    nodes = np.arange(len(centre_kw))[:, None]
    like = history.likeness(day, other_rest_day=0.5, unlike=0.2)
    adjusted_kw = history.loads_kw + fit.regressors.to_kind_kw[nodes, history.days.kind]  # to this day's kind
    ranked_kw = np.sort(history.loads_kw[:, -KEPT_ERRORS:, :PEAK])
    like_days_kw = weighted_quantiles(history.loads_kw, _day_weightings(history, like, adjusted_kw))
    paths_kw, distances = Analogues.of(history, day, DAY_STEPS).following(
        history.loads_kw[:, -1, PEAK - LAGS : PEAK], 0
    )
    paths_kw = with_peak(paths_kw)
    analogues_kw = sample_quantiles(paths_kw)
    regression_kw = np.stack([fit.quantiles_kw(), fit.quantiles_kw(days=9)], axis=1)
    distributions_kw = np.concatenate([like_days_kw[:, :3], analogues_kw, regression_kw], axis=1)
    weather_kw, weather_rows = weather_features(fits, adjusted_kw, like)
    special_kw, special_rows, special_context = _special_day(fits, fit, special_days)

    base_forecasts_kw = {
        "shared_fit": fit.shared_kw,
        **_profiles(fit, day, adjusted_kw),
        "flat_levels": _flat_levels(fit, ranked_kw),
        "recent_days_quantiles": _shown(like_days_kw[:, :2], _FIVE),
        "like_days_quantiles": _shown(like_days_kw[:, 2:3], _SEVEN),
        "like_the_last_day_quantiles": _shown(like_days_kw[:, 3:], _THREE),
        "analogues_quantiles": _shown(analogues_kw, _FIVE),
        "special_days": special_kw,
        "weather": weather_kw,
    }
    row_features = {
        # `network._as_peaks` reads these two, so they come first.
        "centre_from_peak": (centre_kw - centre_kw[:, PEAK:]) / scale_kw[:, PEAK:],
        "scale_over_peak": scale_kw / scale_kw[:, PEAK:],
        **_predictability(fit, adjusted_kw),
        "error_quantiles": (regression_kw[:, 0].mT[:, _FIVE] - centre_kw[:, None]) / scale_kw[:, None],
        "log_spreads": np.log(np.abs(spread(distributions_kw)) / scale_kw[:, None] + 0.02),
        "records": (np.stack(extremes.records_kw(), axis=1) - centre_kw[:, None]) / scale_kw[:, None],
        "past_peak_times": _past_peak_times(history, like, paths_kw),
        "centre_below_highest": (centre_kw[:, :PEAK].max(axis=1, keepdims=True) - centre_kw) / scale_kw,
        "centre_over_level": centre_kw / history.level_kw,
        "time_of_day_and_is_peak": _CLOCK_ROWS[None].repeat(len(nodes), axis=0),
        "special_days": special_rows,
        "weather": weather_rows,
    }
    aided = fits.aided
    days_with_weather = aided.days_learned * aided.has_weather if aided else np.zeros_like(day.kind)
    context = _calendar(history, day) | _last_days(history, adjusted_kw, ranked_kw) | special_context
    context |= {
        "log_analogue_distances": np.log(distances),
        "days_with_weather": np.log1p(np.minimum(days_with_weather, 200)) / 3,
    }
    features = Features.of(
        {name: group.reshape(len(nodes), -1, COLUMNS) for name, group in base_forecasts_kw.items()},
        {name: group.reshape(len(nodes), -1, COLUMNS) for name, group in row_features.items()},
        {name: group.reshape(len(nodes), -1) for name, group in context.items()},
        distributions_kw,
        centre_kw,
        scale_kw,
    )
    simple_kw = np.stack(
        [regression_kw[:, 0], (analogues_kw[:, 0] + analogues_kw[:, 1]) / 2, like_days_kw[:, 0]], axis=1
    )
    return DayInputs(features, centre_kw, scale_kw, simple_kw)


def _shown(quantiles: Array, levels: Array) -> Array:
    """Some levels of [nodes, n, columns, levels], as rows."""
    return quantiles.mT.take(levels, axis=2)


def _profiles(fit: Fit, day: CalendarDay, adjusted: Array) -> FeatureGroups:
    """Simple forecasts of the day, in kW. Last days come oldest first."""
    history = fit.history
    base = fit.regressors.base_kw
    centre = fit.centre_kw
    is_same_weekday = (history.days.weekday == day.weekday[:, None]) * history.is_real
    same_weekdays = np.sort(is_same_weekday * np.arange(1, KEPT_DAYS + 1))[:, -3:].astype(int)
    same_weekdays = np.where(same_weekdays, same_weekdays, same_weekdays[:, -1:]) - 1  # else the last day
    sizes = np.abs(adjusted[:, -3:]) @ DAY_MEAN / (np.abs(base) @ _MEAN + 1e-9)
    mean_sizes = sizes[:, ::-1].cumsum(axis=1) / np.array([1, 2, 3], np.float32)
    return {
        "profiles": fit.regressors.profiles_kw,
        "last_2_days_adjusted": adjusted[:, -2:],
        "last_7_days": history.loads_kw[:, -7:],
        "last_3_same_weekdays": history.loads_kw[np.arange(len(base))[:, None], same_weekdays],
        "base_at_recent_sizes": np.minimum(mean_sizes, 5)[..., None] * base[:, None],
        "centre_with_last_2_errors": centre[:, None] + history.errors_kw[:, -2:],
        "centre_with_mean_error": centre + weighted_sum(history.recency(10, KEPT_ERRORS), history.errors_kw),
        "centre_narrow": centre @ NARROW,
        "lowest_of_3_days": adjusted[:, -3:].min(axis=1),
        "highest_of_3_days": adjusted[:, -3:].max(axis=1),
        "base_in_season": base + fit.regressors.season_kw,
        "base_at_centres_height": base + (centre[:, :PEAK].max(axis=1) - base[:, :PEAK].max(axis=1))[:, None],
    }


def _flat_levels(fit: Fit, ranked: Array) -> Array:
    """The last readings and the standing load, in kW. `ranked` has each day's loads in order."""
    history = fit.history
    centre = fit.centre_kw[:, None]
    reach = FLAT_REACH * fit.scale_kw[:, None]
    last, standing = history.loads_kw[:, -1], ranked[..., STANDING_RANK]
    levels = [
        last[:, PEAK - 1 : PEAK],
        last[:, PEAK - 6 : PEAK].min(axis=1, keepdims=True),
        ranked[:, -1, [STANDING_RANK, DAY_STEPS // 2]],
        np.vecdot(history.recency((3, 15), KEPT_ERRORS), standing[:, None]),
    ]
    return np.asarray(
        np.minimum(np.maximum(np.concatenate(levels, axis=1)[..., None], centre - reach), centre + reach)
    )


def _day_weightings(history: LoadHistory, like: Array, adjusted: Array) -> Array:
    """Of recent days over three spans, of days like the last, and of the days that followed those."""
    distance = (np.abs((adjusted - adjusted[:, -1:]) @ WIDE) @ _LATER_WEIGHTS)[:, :-1]
    excess = distance - distance.min(axis=1, keepdims=True)
    usual = np.vecdot(excess, normalised(history.is_real[:, 1:]))[:, None] + 1e-9
    similar = np.exp(-np.minimum(3 * excess / usual, 30))
    weights = history.recency((4, 12, 50, 20, 40))
    weights[:, 0] *= like
    weights[:, [0, 1, 2, 4]] *= like[:, None]
    weights[:, 3, :-1] *= similar
    weights[:, 4, 1:] *= similar
    return weights


def _predictability(fit: Fit, adjusted: Array) -> FeatureGroups:
    """How large each column's errors have been, and how they hang together."""
    scale = fit.scale_kw[:, None]
    recency = fit.history.recency((2, 5, 20), KEPT_ERRORS)
    errors, weights = fit.history.errors_kw / scale, recency[:, 2:]
    departures = (adjusted[:, -KEPT_ERRORS - 1 :] - fit.regressors.base_kw[:, None]) / scale
    mean_errors, signs = recency @ np.abs(errors), np.tanh(errors)
    sizes = [
        scale / (scale @ _MEAN),
        mean_errors[:, :1] @ NARROW,
        mean_errors[:, 1:2] @ WIDE,
        mean_errors[:, 2:],
        np.sqrt(weights @ np.minimum(errors**2, 1e12)),
        weights @ np.abs(departures[:, 1:] - departures[:, :-1]),
        weights @ np.abs(departures[:, 1:]),
        weights @ np.abs(errors - errors @ NARROW),
    ]
    return {
        "log_sizes_of_errors_and_departures": np.log(np.concatenate(sizes, axis=1) + 0.02),
        "agreement_with_whole_day": 4 * (weights * (signs @ _MEAN).mT) @ signs,
        "agreement_with_day_before": 4 * (weights[..., 1:] @ (signs[:, 1:] * signs[:, :-1])) @ NARROW,
    }


def _past_peak_times(history: LoadHistory, like: Array, analogues_kw: Array) -> Array:
    """How often each half-hour has held the peak, or come close, on past days and in the analogues."""
    weights = history.recency((5, 14, 50))
    scale_kw = history.error_scale_kw[:, None, PEAK:]
    weights[:, 1:] *= like[:, None]
    weights = normalised(weights)

    def closeness(loads_kw: Array, sharpness: float) -> Array:
        near = np.exp(np.maximum((loads_kw - loads_kw[..., PEAK:]) * (sharpness / scale_kw), -30))
        near[..., PEAK] = 0
        return np.asarray(near / (near @ _MEAN))

    shares = [
        weights @ closeness(history.loads_kw, 20) @ NARROW,
        weights @ closeness(history.loads_kw, 2),
        closeness(analogues_kw[:, 1], 4).mean(axis=1, keepdims=True),
    ]
    return np.asarray(np.log(np.concatenate(shares, axis=1) + 0.03))


def _special_day(fits: DayFits, fit: Fit, past: SpecialDays) -> tuple[Array, Array, FeatureGroups]:
    """Base forecasts in kW, row features and context. They say nothing on an ordinary day, far from any."""
    day, centre, level = fits.day, fit.centre_kw, fit.history.level_kw
    age = np.maximum(day.ordinal - past.last_ordinal, 1)
    is_special, is_recent = day.occasion != 0, age <= AFTERMATH_DAYS
    is_known, remembered = past.remembered(day)
    is_newest = past.last_ordinal > fit.history.days.ordinal[:, -1]  # and so it was left out
    ordinary = centre - fits.holiday_kw
    last_error = past.last_kw[:, PEAK - 1 : PEAK] - centre[:, :1]
    bases_kw = [
        ordinary,
        ordinary + remembered * level,
        ordinary + past.usual_departure * level * is_special[:, None],
        ordinary + past.last_departure * level * (is_special | is_recent)[:, None],
        np.where(is_recent[:, None], past.last_kw, centre),
        centre + last_error * _FADE_3H * (is_newest & (age == 1))[:, None],
    ]
    has_errors = (is_special | is_recent) & (past.count > 0)
    rows = np.log(past.errors * (level / fit.scale_kw)[:, None] + 0.1) * has_errors[:, None, None]
    context = [
        is_special,
        is_known,
        day.occasion == LISTED,
        is_special * np.log1p(np.minimum(past.count, 30)) / 2,
        is_recent / age,
        is_newest,
        has_errors * departure_size(past.last_departure * level, fit.scale_kw),
    ]
    return np.stack(bases_kw, axis=1), rows, {"special_days": np.array(context).T}


def _calendar(history: LoadHistory, day: CalendarDay) -> FeatureGroups:
    last = CalendarDay.of(history.calendar[:, -1])
    gap = history.gap_days(day)
    count = np.maximum(history.count, 1)
    groups = {
        "weekday": np.equal.outer([MONDAY, FRIDAY, SATURDAY, SUNDAY], day.weekday),
        "holiday": [day.holiday, day.holidays_nearby / 2, day.year_end > 0],
        "christmas_and_new_year": np.equal.outer([1, 2, 3, 8, 9], day.year_end),
        "last_day_seen": [last.weekday == SATURDAY, last.weekday == SUNDAY, last.holiday, last.year_end > 0],
        "clock_changed": [day.utc_offset_steps != history.days.utc_offset_steps[:, -4]],
        "days_ahead": [gap == 0, np.log1p(np.minimum(gap, 30))],
        "history_length": [np.log(count / 30), 2 / count],
    }
    return {name: np.array(group).T for name, group in groups.items()}


def _last_days(history: LoadHistory, adjusted: Array, ranked: Array) -> FeatureGroups:
    """The errors of the last days and hours, and how volatile the load has been."""
    scale, errors = history.error_scale_kw, history.errors_kw[:, -7:]
    usual, last_errors = scale @ _MEAN, (errors[:, -1] / scale)[:, :PEAK]
    loads = history.loads_kw[:, -28:]
    volatility = np.abs(loads[..., 1:PEAK] - loads[..., : PEAK - 1]) @ _LAST_CHANGES / usual[..., None] + 0.01
    usual_volatility = history.recency(100, 28)[:, None] @ volatility
    standing = ranked[:, -15:, STANDING_RANK] / usual
    return {
        "log_daily_changes": np.log(np.abs(adjusted[:, -4:] - adjusted[:, -5:-1]) @ DAY_MEAN / usual + 0.02),
        "standing_load_departures": standing[:, -3:] - np.sort(standing)[:, 7:8],
        "standing_load_change": np.abs(standing[:, 1:] - standing[:, :-1]).sum(axis=1) / 14,
        "last_day_error_range": np.sort(last_errors)[:, [4, -5]],
        "daily_bias": errors @ DAY_MEAN / usual,
        "log_daily_error": np.log(np.abs(errors) @ DAY_MEAN / usual + 0.02),
        "last_4_errors": last_errors[:, -4:],
        "last_day_errors_by_4_hours": last_errors.reshape(-1, 6, 8).sum(axis=2) / 8,
        "log_recent_volatility": np.log(volatility[:, -3:] / usual_volatility),
        "log_usual_volatility": np.log(usual_volatility[..., 0]),
        "log_scale": np.log(8 * usual / history.level_kw),
        "export_share": (loads[:, -14:] < 0).sum(axis=(1, 2)) * (4 / 14 / COLUMNS),
    }
