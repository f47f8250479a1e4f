"""The regression's view of one coming day, with and without its weather. Arrays have a row per node."""

from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array, chosen
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.history import LoadHistory
from feedercast.forecast.neural.like_days import sample_quantiles
from feedercast.forecast.neural.regression import PRIOR, Regressors, regressors_for
from feedercast.forecast.neural.weather import Normalisation
from feedercast.forecast.ridge import Ridge


class FitLesson(NamedTuple):
    """What is kept of a fit, to learn from when its day is over."""

    terms_kw: Array
    base_kw: Array
    centre_kw: Array
    scale_kw: Array

    def taught_to(self, ridge: Ridge, row_kw: Array) -> Ridge:
        """The row is NaN where it was not seen."""
        target = (row_kw - self.base_kw) / self.scale_kw
        error = (row_kw - self.centre_kw) / self.scale_kw
        return ridge.with_day(self.terms_kw / self.scale_kw[:, None], target, error, PRIOR)


class Fit(NamedTuple):
    history: LoadHistory  # restated for the day's holiday and weather
    regressors: Regressors
    centre_kw: Array  # the fit by time of day
    shared_kw: Array  # the fit with shared coefficients

    @classmethod
    def of(
        cls, ridge: Ridge, history: LoadHistory, day: CalendarDay, weather_kw: Array | None = None
    ) -> Self:
        regressors = regressors_for(history, day, weather_kw)
        local_kw, shared_kw = ridge.predict(regressors.terms_kw)
        return cls(history, regressors, regressors.base_kw + local_kw, regressors.base_kw + shared_kw)

    @property
    def scale_kw(self) -> Array:
        return self.history.error_scale_kw

    def quantiles_kw(self, days: int = 29) -> Array:
        """[nodes, columns, levels]: the centre, with the errors of the last days."""
        return np.asarray(self.centre_kw[..., None] + sample_quantiles(self.history.errors_kw[:, -days:]))

    def lesson(self) -> FitLesson:
        return FitLesson(self.regressors.terms_kw, self.regressors.base_kw, self.centre_kw, self.scale_kw)


class WeatherFit(NamedTuple):
    """Made for all the nodes if any has weather."""

    fit: Fit  # to the normalised history
    normalisation: Normalisation
    days_learned: Array
    has_weather: Array


class WeatherLesson(NamedTuple):
    fit: FitLesson
    has_weather: Array
    weather: Array
    departures: Array  # of its effects
    profile_kw: Array  # the medium profile, without weather
    change_kw: Array  # by which the weather was expected to move that


class DayLesson(NamedTuple):
    plain: FitLesson
    aided: WeatherLesson | None
    holiday_kw: Array  # the departure that was expected of a special day

    @property
    def best(self) -> FitLesson:
        return chosen(self.aided.has_weather, self.aided.fit, self.plain) if self.aided else self.plain


class DayFits(NamedTuple):
    day: CalendarDay
    plain: Fit
    aided: WeatherFit | None
    holiday_kw: Array

    @property
    def best(self) -> Fit:
        """For each node, the fit with weather if it has any."""
        return chosen(self.aided.has_weather, self.aided.fit, self.plain) if self.aided else self.plain

    def lesson(self) -> DayLesson:
        aided = None
        if self.aided:
            fit, said, _, has_weather = self.aided
            weather = np.where(said.known, said.coming, np.nan).astype(np.float16)
            profile_kw = self.plain.regressors.profiles_kw[:, 1]
            aided = WeatherLesson(
                fit.lesson(), has_weather, weather, said.departures, profile_kw, said.change_kw[:, 1]
            )
        return DayLesson(self.plain.lesson(), aided, self.holiday_kw)
