"""The day-ahead model: the node's own regression, then two pre-trained networks that refine it.

    quantile(c, p) = centre(c) + scale(c) * network(features)(c, p)        in kW

for each column c and level p. The centre is the regression's fit and the scale its usual error, so no
feature depends on the size of the node. The networks also give the hazard of the peak's time. Together these
replace the three additive models of Gilbert et al. (2023): of the half-hours, the peak's size and its time.

A day with weather is fitted a second time, to a history that is normalised to that weather. The plain fit
keeps learning beside it, so a node whose weather stops is forecast as if it had never had any.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array, appended, chosen
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import COLUMNS, DAY_MEAN, PEAK, interpolated, seen_columns, with_peak
from feedercast.forecast.covariates import WEATHER
from feedercast.forecast.fusion import peak_time_probabilities
from feedercast.forecast.history import LoadHistory
from feedercast.forecast.load_range import DailyExtremes
from feedercast.forecast.neural import weights
from feedercast.forecast.neural.day_features import DayInputs, day_inputs
from feedercast.forecast.neural.fits import DayFits, DayLesson, Fit, WeatherFit
from feedercast.forecast.neural.network import Weights, day_ensemble
from feedercast.forecast.neural.regression import PRIOR
from feedercast.forecast.neural.weather import WeatherResponse
from feedercast.forecast.neural.weather_effects import WINDOW_DAYS
from feedercast.forecast.ridge import Ridge
from feedercast.forecast.special_days import SpecialDays, is_left_out
from feedercast.slots import DAY_STEPS

FEWEST_READINGS = 12  # with less than a quarter of a day, its row would be mostly our own guess


class DayQuantiles(NamedTuple):
    quantiles_kw: Array  # [nodes, columns, levels]
    p_peak: Array
    scale_kw: Array
    simple_kw: Array  # [nodes, 3, columns, levels]: by the regression, the analogues and the last like days


@dataclass(frozen=True)
class WeatherModel:
    """What a node learns only once it has been given weather."""

    response: WeatherResponse
    ridge: Ridge  # on normalised histories
    errors_kw: Array  # that ridge's, and the plain one's on days without weather


@dataclass(frozen=True)
class DayAheadModel:
    """Arrays have a row per node, and so has each field of a `CalendarDay`."""

    history: LoadHistory
    ridge: Ridge
    special_days: SpecialDays
    extremes: DailyExtremes
    weather: WeatherModel | None = None  # a node that has learned no weather ignores its row

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        parts = LoadHistory.start(nodes), Ridge.start(nodes, PRIOR), SpecialDays.start(nodes)
        return cls(*parts, DailyExtremes.start(nodes))

    def weather_windows(self, coming: Array) -> Array:
        """Windows [nodes, days, 3, kinds, 48], of weather [nodes, days, kinds, 48] from the next day on."""
        before = np.full((len(coming), WINDOW_DAYS - 1, *coming.shape[2:]), np.nan, np.float16)
        if self.weather:
            before = chosen(
                self.weather.response.days > 0, self.weather.response.past[:, 1 - WINDOW_DAYS :], before
            )
        days = np.arange(coming.shape[1])[:, None] + np.arange(WINDOW_DAYS)
        return np.concatenate([before, coming], axis=1, dtype=np.float32)[:, days]

    def fits(self, day: CalendarDay, window: Array | None = None) -> DayFits:
        """`window` is the day's weather with that of the days before it."""
        history = self.history
        holiday_kw = np.zeros((len(day.ordinal), COLUMNS), np.float32)
        if day.occasion.any():
            holiday_kw = self.special_days.expected_kw(day, history.level_kw, history.error_scale_kw)
            history = history.shifted(holiday_kw[:, None, :PEAK])
        plain, aided = Fit.of(self.ridge, history, day), None
        if window is not None and (has_weather := ~np.isnan(window[:, -1]).all(axis=(1, 2))).any():
            model = self._weather_model()
            normalisation = model.response.normalise(history, day, window)
            normalised = replace(
                history.shifted(normalisation.shifts_kw.sum(axis=1)), errors_kw=model.errors_kw
            )
            fit = Fit.of(model.ridge, normalised, day, normalised.loads_kw - history.loads_kw)
            aided = WeatherFit(fit, normalisation, model.response.days, np.asarray(has_weather))
        return DayFits(day, plain, aided, holiday_kw)

    def inputs(self, fits: DayFits) -> DayInputs:
        return day_inputs(fits, self.special_days, self.extremes)

    def forecast(self, fits: DayFits, network_weights: Weights) -> DayQuantiles:
        features, centre_kw, scale_kw, simple_kw = self.inputs(fits)
        quantiles, logit_hazard = day_ensemble(network_weights, features)
        p_peak = peak_time_probabilities((1 + np.tanh(logit_hazard.astype(float) / 2)) / 2)  # the logistic
        return DayQuantiles(
            centre_kw[..., None] + scale_kw[..., None] * quantiles, p_peak, scale_kw, simple_kw
        )

    def can_learn(self, clock_kw: Array) -> Array:
        """The first day is learned from a single reading; after that, a scrap of a day is ignored."""
        return np.asarray(
            (~np.isnan(clock_kw)).sum(axis=1) >= np.where(self.history.count, FEWEST_READINGS, 1)
        )

    def learn(self, day: CalendarDay, clock_kw: Array, lesson: DayLesson) -> "DayAheadModel":
        """After a day, given its loads by the clock with NaN in gaps, and what its midnight's fits said."""
        can_learn = self.can_learn(clock_kw)
        is_started = self.history.count > 0
        clock_kw = np.where(can_learn[:, None], clock_kw, 0).astype(np.float32)
        learned = self._with_later_day(day, clock_kw, lesson)
        if not is_started.all():
            learned = chosen(is_started, learned, self._with_first_day(day, clock_kw))
        return chosen(can_learn, learned, self)

    def _with_first_day(self, day: CalendarDay, clock_kw: Array) -> "DayAheadModel":
        """With nothing to predict from, half the day's shape stands in for the error."""
        row_kw = with_peak(interpolated(clock_kw))
        history = self.history.with_day(day, row_kw, (row_kw - row_kw @ DAY_MEAN[:, None]) / 2)
        return replace(
            self, history=history, extremes=self.extremes.with_day(row_kw[:, :PEAK], history.error_scale_kw)
        )

    def _with_later_day(self, day: CalendarDay, clock_kw: Array, lesson: DayLesson) -> "DayAheadModel":
        best = lesson.best
        row_kw = _completed(self.extremes.without_spikes(clock_kw), lesson.plain.centre_kw)
        seen_kw = np.where(seen_columns(clock_kw), row_kw, np.nan)
        model = replace(self, extremes=self.extremes.with_day(row_kw[:, :PEAK], best.scale_kw))
        is_kept = is_ordinary = day.occasion == 0
        if not is_ordinary.all():
            error_kw, level_kw = row_kw - best.centre_kw, self.history.level_kw
            departure_kw = error_kw + lesson.holiday_kw
            special_days = self.special_days.with_day(
                day, row_kw, departure_kw / level_kw, error_kw / level_kw
            )
            model = replace(model, special_days=chosen(is_ordinary, self.special_days, special_days))
            is_kept = ~is_left_out(day, departure_kw, best.scale_kw)
        taught = replace(
            model,
            history=self.history.with_day(day, row_kw, row_kw - lesson.plain.centre_kw),
            ridge=lesson.plain.taught_to(self.ridge, seen_kw),
            weather=self._weather_with_day(row_kw - best.centre_kw, seen_kw, lesson),
        )
        return chosen(is_kept, taught, model)

    def _weather_with_day(self, error_kw: Array, seen_kw: Array, lesson: DayLesson) -> WeatherModel | None:
        if not (self.weather or lesson.aided):
            return None
        model, aided = self._weather_model(), lesson.aided
        response = model.response
        ridge = model.ridge
        weather = np.full_like(model.response.past[:, 0], np.nan)
        if aided:
            target_kw = (seen_kw - aided.profile_kw)[:, :PEAK]
            taught = response.with_day(
                aided.departures, target_kw, target_kw - aided.change_kw, lesson.plain.scale_kw
            )
            response = chosen(aided.has_weather, taught, response)
            ridge = chosen(aided.has_weather, lesson.best.taught_to(ridge, seen_kw), ridge)
            weather = chosen(aided.has_weather, aided.weather, weather)
        return WeatherModel(response.with_weather(weather), ridge, appended(model.errors_kw, error_kw))

    def _weather_model(self) -> WeatherModel:
        """A node's first weather starts from what the plain fit has learned."""
        if self.weather and self.weather.response.days.all():
            return self.weather
        first = WeatherModel(
            WeatherResponse.start(len(self.history.count)), self.ridge, self.history.errors_kw
        )
        return chosen(self.weather.response.days > 0, self.weather, first) if self.weather else first


def _completed(clock_kw: Array, expected_kw: Array) -> Array:
    """A day's loads as a row. Gaps follow the expected shape, with half of the errors on either side."""
    if (is_gap := np.isnan(clock_kw)).any():
        filled_kw = expected_kw[:, :PEAK] + interpolated(clock_kw - expected_kw[:, :PEAK]) / 2
        clock_kw = np.where(is_gap, filled_kw, clock_kw)
    return with_peak(clock_kw)


def one_day_model() -> tuple[DayAheadModel, CalendarDay]:
    """The least from which features can be made, and a day to make them for."""
    model = DayAheadModel.start()
    first, second = (CalendarDay.of(np.array([[n, n, 0, 0, 0, 0, 0, 0]])) for n in (1, 2))
    return model.learn(first, np.ones((1, DAY_STEPS)), model.fits(first).lesson()), second


def feature_names(with_weather: bool = False) -> dict[str, list[str]]:
    model, day = one_day_model()
    window = np.zeros((1, WINDOW_DAYS, len(WEATHER), DAY_STEPS), np.float32) if with_weather else None
    return model.inputs(model.fits(day, window)).features.names()


@cache
def shipped_weights() -> Weights:
    return weights.load("day", feature_names())
