"""The nowcast: the copula's next four hours, refined by a network that sees the last readings themselves.

A Gaussian copula is linear in the z-values, and its variance does not depend on them. It cannot tell that a
house has gone still, that a heater has come on, where plant is in its cycle, or that today's errors are
unusually large. For each lead h and level p,

    quantile(h, p) = centre(h) + scale(h) * network(features)(h, p)        in kW

The centre is the copula's median, and the scale is mostly a third of its 80% interval. This stage is in
neither paper. The weights depend on the order of the feature groups and on every number in them.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.analogues import LAGS, Analogues
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import CLOCK, PEAK
from feedercast.forecast.conditioning import ConditionedCopula, IntradayState
from feedercast.forecast.distribution import MAX_Z, MEDIAN, Z_VALUES, level_indices
from feedercast.forecast.history import decay, normalised
from feedercast.forecast.neural import weights
from feedercast.forecast.neural.day_ahead import DayAheadModel, one_day_model
from feedercast.forecast.neural.like_days import sample_quantiles, spread
from feedercast.forecast.neural.network import FeatureGroups, Features, Weights, nowcast_network
from feedercast.outputs import LEVELS
from feedercast.slots import DAY_STEPS, Floats

LEADS, LOOK_BACK = 8, 12  # the half-hours that the network forecasts, and those that it sees
PAST_DAYS = 56  # those whose hours at this time of day are compared with the last ones
FADE = 0.9  # a half-hour: past the last lead, the network's change halves in about three hours
STEP_READINGS = 3  # fewer could be a spike
STEP_WIDTHS = (1.5, 3.0)  # a step's size, in widths of the 98% interval, from no weight to full weight
STEP_FADE = 0.995  # a half-hour: a step is expected to last for days
STEP_DEVIATION, STEP_DEVIATION_LEADS = 0.3, 12  # the share of a step left uncertain, half of it by then

_THIRD_OF_INTERVAL = (np.isclose(LEVELS, 0.9) * 1.0 - np.isclose(LEVELS, 0.1)) / 3
_SHOWN, _SHOWN_OF_DAY_AHEAD = level_indices(0.05, 0.25, 0.5, 0.75, 0.95), level_indices(0.05, 0.5, 0.95)
_LEAD = np.arange(LEADS)
_LEAD_FEATURES = np.array([_LEAD == 0, _LEAD == 1, np.log1p(_LEAD)])
_WIDTH = LOOK_BACK + LEADS  # of a window: the readings that are seen, and then the leads
# Weighted means of the last readings: the last alone, then over ever longer spans.
_SPANS = np.array([1e-9, 0.45, 0.8]) ** np.arange(LOOK_BACK)[::-1, None]
_SPANS /= _SPANS.sum(axis=0)
_SHORT_SPANS, _LONG_SPANS, _SPANS_OF_CHANGES = _SPANS.T[:2].copy(), _SPANS[:, 1:].copy(), _SPANS[1:]
_OFFSETS = np.column_stack([np.zeros(LOOK_BACK), _SPANS])
_CHANGES = np.diff(np.eye(LOOK_BACK), axis=1)
# For each time of day, the places in a table by the clock that an update sees, and that it forecasts.
_SEEN, _AHEAD = CLOCK[:, None] + np.arange(LOOK_BACK), CLOCK[:, None] + LOOK_BACK + _LEAD
_ANGLES = math.tau * CLOCK / DAY_STEPS
_TIMES_OF_DAY = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES), 1 / (1 + CLOCK)])
_HALF_LIVES_DAYS = (0.3, 2, 6, 20)  # of the profiles, the first of which is yesterday


class DailyContext(NamedTuple):
    """The inputs that stay the same all day. Tables by the clock run from `LOOK_BACK` before midnight."""

    past_days_kw: Floats  # [clock, past days]
    nearness_prior: Floats  # [past days]
    profiles_kw: Floats  # [half-lives, clock]: weighted means of those days
    scale_kw: Floats  # [clock]
    usual_sizes_kw: Floats  # [clock, 3, leads]: the error scale, and the errors of two simple forecasts
    by_time: Floats  # [clock, n]: the time of day, and how volatile the load usually is then
    analogues: Analogues
    eve_kw: Floats  # the last `LAGS` half-hours before midnight
    expected_kw: Floats  # what was expected of the last `LOOK_BACK` of those, and then the run's medians
    log_p_peak: Floats  # of the run's half-hours
    peak_kw: float  # the median of today's
    features: FeatureGroups

    @classmethod
    def of(
        cls,
        model: DayAheadModel,
        today: CalendarDay,
        medians_kw: Floats,
        p_peak: Floats,
        peak_kw: float,
    ) -> Self:
        """The medians and the probabilities of the peak are the run's, for each of its half-hours."""
        history = model.history
        days_of_node = CalendarDay.of(np.array([today]))
        count = min(int(history.count[0]), PAST_DAYS)
        scale = history.error_scale_kw[0, :PEAK].astype(float)
        loads = history.loads_kw[0, -count:, :PEAK].astype(float)
        errors = history.errors_kw[0, :, :PEAK]
        ages = decay(_HALF_LIVES_DAYS, PAST_DAYS)[:, -count:].astype(float)
        ages[1:] *= history.likeness(days_of_node, other_rest_day=0.4, unlike=0.1)[0, -count:]
        ages = normalised(ages)
        series = np.concatenate([loads[0, -LOOK_BACK:], loads.ravel(), medians_kw[:LEADS]])
        days = series[DAY_STEPS * np.arange(count)[:, None] + np.arange(DAY_STEPS + _WIDTH)]
        profiles = ages @ days
        departures = days - profiles[-1]
        before, after = departures[:, _SEEN[:, -1:]], departures[:, _AHEAD]
        drifts = ages[-1] @ np.abs(after - before).swapaxes(0, 1)
        scales = scale.take(np.arange(-LOOK_BACK, DAY_STEPS + LEADS), mode="wrap")
        sizes = [scales[_AHEAD], (ages[-1] @ np.abs(departures))[_AHEAD], drifts]
        jumps = (ages[-1] @ np.abs(np.diff(departures)))[_SEEN[:, :-1]] @ _SPANS[1:, 1:]

        changes = np.diff(np.tanh(errors[-min(count, 14) :] / scale), axis=1).ravel()
        autocovariance = np.correlate(changes, changes[:-6], "valid")
        yesterday_seen = history.days.ordinal[0, -1] == today.ordinal - 1
        features = {
            "error_change_autocorrelation": 3 * autocovariance[1:] / (autocovariance[0] + 1e-6),
            "log_scale_and_days": np.log([8 * scale.mean() / history.level_kw.item(), count / 30]),
            "log_error_change": np.log([np.abs(changes).mean() + 0.01]),
            "rest_day_special_day_and_yesterday_seen": np.array(
                [today.kind > 0, today.occasion != 0, yesterday_seen], float
            ),
        }
        eve_kw, eve_errors_kw = loads[-1, -LAGS:], errors[-1, -LOOK_BACK:]
        if not yesterday_seen and model.special_days.last_ordinal[0] == today.ordinal - 1:
            eve_kw = model.special_days.last_kw[0, PEAK - LAGS : PEAK]
            eve_errors_kw = np.zeros_like(eve_errors_kw)
        return cls(
            past_days_kw=days.T.copy(),
            nearness_prior=ages[-1] ** 0.7,
            profiles_kw=profiles,
            scale_kw=scales,
            usual_sizes_kw=np.stack(sizes, axis=1),
            by_time=np.concatenate([_TIMES_OF_DAY, np.log(jumps / scale[:, None] + 0.01)], axis=1),
            analogues=Analogues.of(history, days_of_node, LEADS),
            eve_kw=eve_kw,
            expected_kw=np.concatenate([eve_kw[-LOOK_BACK:] - eve_errors_kw, medians_kw]),
            log_p_peak=np.log(DAY_STEPS * p_peak + 0.05),
            peak_kw=peak_kw,
            features=features,
        )


def nowcast(daily: DailyContext, state: IntradayState) -> Floats:
    """Quantiles of all the state's leads, in kW. Today must have had a reading."""
    features, centre_kw, scale_kw = nowcast_features(daily, state)
    quantiles_kw = centre_kw[:, None] + scale_kw[:, None] * nowcast_network(shipped_weights(), features)
    if len(later_kw := state.corrected_kw[LEADS:]):
        fading_kw = (quantiles_kw[-1, MEDIAN] - centre_kw[-1]) * FADE ** np.arange(1, len(later_kw) + 1)
        quantiles_kw = np.concatenate([quantiles_kw, later_kw + fading_kw[:, None]])
    return _follow_step_change(state, quantiles_kw)


def nowcast_features(daily: DailyContext, state: IntradayState) -> tuple[Features, Floats, Floats]:
    """A row per lead, with the centre and the scale in kW in which the network measures it.

    This runs 48 times a day on tiny arrays, so its cost is the number of calls that it makes to numpy.
    At this size `dot` and `take` are quicker than `@` and indexing.
    """
    now = len(state.loads_kw)
    step = state.clock_step
    corrected = state.corrected_kw[:LEADS]
    today, z = state.loads_kw, state.z_values
    if math.isnan(squares := z.dot(z)):
        z = np.nan_to_num(z)
        today = np.where(np.isnan(today), state.day_ahead_kw[:now, MEDIAN], today)
        squares = z @ z
    readings = today[-LAGS:] if now >= LAGS else np.concatenate([daily.eve_kw[now:], today])
    recent = readings[-LOOK_BACK:]
    recent_z = z[-LOOK_BACK:] if now >= LOOK_BACK else np.concatenate([np.zeros(LOOK_BACK - now), z])
    paths_kw, distances = daily.analogues.following(readings[None], step)
    distributions_kw = np.concatenate([corrected[None], sample_quantiles(paths_kw[0])])
    shown_kw = distributions_kw.take(_SHOWN, axis=2).mT
    scales = daily.scale_kw[step : step + _WIDTH]
    centre = corrected[:, MEDIAN]
    scale = corrected.dot(_THIRD_OF_INTERVAL) + 0.1 * scales[LOOK_BACK:]
    last_scale = scales[LOOK_BACK - 1]

    # Each guide is a window of expected loads. It forecasts as it is, and shifted to meet the last readings.
    windows_kw = daily.past_days_kw[step : step + _WIDTH]
    like_days, like_days_errors = _like_days(windows_kw, daily.nearness_prior, recent, last_scale)
    guides = np.concatenate(
        [daily.expected_kw[None, now : now + _WIDTH], daily.profiles_kw[:, step : step + _WIDTH], like_days]
    )
    gaps = recent - guides[:, :LOOK_BACK]
    shifted = guides[:, None, LOOK_BACK:] + gaps.dot(_OFFSETS)[:, :, None]
    ranked = sorted(last := recent.tolist())
    levels = np.array([*last[-8:], ranked[0], ranked[LOOK_BACK // 2], ranked[-1], daily.peak_kw])
    base_forecasts_kw = {
        "copula_quantiles": shown_kw[0],
        "day_ahead_quantiles": state.day_ahead_kw[now : now + LEADS].take(_SHOWN_OF_DAY_AHEAD, axis=1).T,
        "analogues_quantiles": shown_kw[1:].reshape(-1, LEADS),
        "last_readings_range_and_peak": levels[:, None].repeat(LEADS, axis=1),
        "guides_from_last_readings": shifted.reshape(-1, LEADS),
    }
    sizes_kw = np.concatenate([daily.usual_sizes_kw[step], like_days_errors, spread(distributions_kw[1:])])
    row_features = {
        "lead": _LEAD_FEATURES,
        "copula_mean": state.mean[None, :LEADS],
        "copula_deviation": state.deviation[None, :LEADS],
        "log_p_peak": daily.log_p_peak[None, now : now + LEADS],
        "log_sizes_of_errors_and_analogues": np.log(sizes_kw / scale + 0.02),
    }
    jumps = np.abs(np.array([recent, gaps[0]]).dot(_CHANGES)).dot(_SPANS_OF_CHANGES)
    context = daily.features | {
        "last_4_z": recent_z[-4:],
        "recent_z": recent_z.dot(_LONG_SPANS),
        "recent_absolute_z": np.abs(recent_z).dot(_LONG_SPANS),
        "last_8_errors": gaps[0, -8:] / scales[LOOK_BACK - 8 : LOOK_BACK],
        "log_volatility": np.log(jumps.ravel() / scale[0] + 0.01),
        "todays_z_moments_and_last_scale": [
            sum(z.tolist()) / (now + 4),
            squares / (now + 4),
            math.log(last_scale / scale[0]),
        ],
        "time_and_usual_volatility": daily.by_time[step],
        "log_analogue_distances": np.log(distances[0]),
    }
    features = Features.of(base_forecasts_kw, row_features, context, distributions_kw, centre, scale)
    return features, centre, scale


def _like_days(windows: Floats, prior: Floats, recent: Floats, scale_kw: float) -> tuple[Floats, Floats]:
    """The mean windows of the past days that were like the last reading, and like the last few.

    `windows` is [window, past days]. Also gives how far the first of those days then moved, and how far the
    second were from their mean.
    """
    distances = _SHORT_SPANS.dot(np.abs(recent[:, None] - windows[:LOOK_BACK])) + 0.05 * scale_kw
    nearness = prior / (distances * distances)
    nearness /= np.add.reduce(nearness, axis=1)[:, None]
    means, after = nearness.dot(windows.T), windows[LOOK_BACK:]
    moves = np.abs(after - windows[LOOK_BACK - 1])
    scatter = np.abs(after - means[1, LOOK_BACK:, None])
    return means, np.array([moves.dot(nearness[0]), scatter.dot(nearness[1])])


def feature_names() -> dict[str, list[str]]:
    model, days = one_day_model()
    day = CalendarDay(*np.ravel(days))
    quantiles_kw = np.tile(Z_VALUES, (DAY_STEPS, 1))
    daily = DailyContext.of(model, day, quantiles_kw[:, MEDIAN], np.zeros(DAY_STEPS), 0)
    state = ConditionedCopula(np.eye, quantiles_kw, DAY_STEPS).given(np.ones(1), LEADS, 1)
    return nowcast_features(daily, state)[0].names()


@cache
def shipped_weights() -> Weights:
    return weights.load("nowcast", feature_names())


def _follow_step_change(state: IntradayState, quantiles_kw: Floats) -> Floats:
    """If the last readings are all far outside the forecast, by a like amount, carry that amount forward.

    Such a step is beyond what the copula and the network know. At full weight the median at lead h becomes
    the day-ahead median plus step * STEP_FADE^h, and the quantiles widen with h.
    """
    now = len(state.loads_kw)
    if now < STEP_READINGS or abs(state.z_values[-1]) < MAX_Z:
        return quantiles_kw
    expected_kw = state.day_ahead_kw[now - STEP_READINGS : now]
    errors_kw = state.loads_kw[-STEP_READINGS:] - expected_kw[:, MEDIAN]
    sizes_kw = errors_kw * np.sign(errors_kw[-1])
    if not sizes_kw.min() > 0:  # or a gap
        return quantiles_kw
    widths = sizes_kw.min() / ((expected_kw[:, -1] - expected_kw[:, 0]).mean() + 1e-9)
    weight = np.interp(widths, STEP_WIDTHS, (0, 1)) * (sizes_kw.min() / sizes_kw.max()) ** 2
    step_kw, leads = np.median(errors_kw), np.arange(len(quantiles_kw))
    median_kw = state.medians_kw + step_kw * STEP_FADE**leads
    deviation_kw = STEP_DEVIATION * abs(step_kw) * (leads + 1) / (leads + STEP_DEVIATION_LEADS)
    change_kw = (median_kw - quantiles_kw[:, MEDIAN])[:, None] + deviation_kw[:, None] * Z_VALUES
    return np.asarray(quantiles_kw + weight * change_kw)
