"""Why a day's peak is forecast as it is.

The median of the peak is forecast again with one cause taken away at a time: first the holiday, and then the
day's own weather, which gives way to that of the usual days. What then remains beyond the usual peak is put
down to the last days' load. Causes can interact, so the split depends a little on this order.
"""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import PEAK
from feedercast.forecast.covariates import WEATHER
from feedercast.forecast.distribution import MEDIAN
from feedercast.forecast.forecaster import Forecaster
from feedercast.forecast.neural.like_days import weighted_quantiles

USUAL_HALF_LIFE_DAYS = 35  # that of the regression's slow profile


class PeakParts(NamedTuple):
    """They add up to the median of the peak, as forecast at the last midnight with the weather now held."""

    usual_kw: float  # the median peak of the last months' days of this kind
    weather_kw: float
    holiday_kw: float
    recent_kw: float  # with whatever the user's own forecast adds


def peak_parts(forecaster: Forecaster, days_ahead: int = 0) -> PeakParts:
    """For today, or a later day. The forecaster must have learned a day."""
    dates = [forecaster.today + timedelta(ahead) for ahead in range(days_ahead + 1)]
    days = [*map(forecaster.calendar_day, dates)]
    covariates = forecaster.covariates_on(dates)
    ordinary = [day.as_ordinary() for day in days]
    history = forecaster.models.day_ahead.history
    weather = forecaster.models.day_ahead.weather
    weights = history.recency(USUAL_HALF_LIFE_DAYS) * history.likeness(
        CalendarDay.of(np.array(ordinary[-1:])), 0.3, 0.01
    )

    def median_kw(calendar: list[CalendarDay], known: dict[str, Array]) -> float:
        forecasts = forecaster.models.forecast(calendar, known, forecaster.network_weights)
        return float(forecaster.load_range.held(forecasts.quantiles_kw[0, -1, PEAK].astype(float))[MEDIAN])

    usual_weather = dict(covariates)
    for kind, name in enumerate(WEATHER):
        if weather and name in covariates:
            usual = _mean_of_known(weather.response.past[0, :, kind].astype(float), weights[0])
            usual_weather[name] = np.where(np.isnan(covariates[name] + usual), covariates[name], usual)
    usual_kw = float(weighted_quantiles(history.loads_kw, weights[:, None])[0, 0, PEAK, MEDIAN])
    total_kw = median_kw(days, covariates)
    ordinary_kw = median_kw(ordinary, covariates)
    unweathered_kw = median_kw(ordinary, usual_weather)
    return PeakParts(
        usual_kw, ordinary_kw - unweathered_kw, total_kw - ordinary_kw, unweathered_kw - usual_kw
    )


def _mean_of_known(rows: Array, weights: Array) -> Array:
    """NaN where no row has a value."""
    totals = weights @ ~np.isnan(rows)
    return np.asarray(weights @ np.nan_to_num(rows) / np.where(totals > 0, totals, np.nan))
