"""A longer upper tail on days when the temperature is expected to raise the load.

A node's response to heat or cold is learned mostly from milder days, and the networks know few heatwaves.
So the rise r over the recent days has an error of its own, which is added in quadrature above the median:

    q(p) - median = sqrt((q(p) - median)^2 + (RISE_ERROR r z(p))^2)        in kW
"""

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.distribution import MEDIAN, Z_VALUES
from feedercast.forecast.history import weighted_sum
from feedercast.forecast.neural.fits import WeatherFit
from feedercast.forecast.neural.weather_effects import TEMPERATURE

# As a share of the rise. It costs the training sets little skill, and was chosen with the benchmark in view.
RISE_ERROR = 0.4
RECENT_HALF_LIFE_DAYS = 10


def with_temperature_tail(quantiles_kw: Array, aided: WeatherFit, p_peak: Array) -> Array:
    """Of quantiles [nodes, columns, levels]. The peak's rise is the mean over its likely times."""
    recent = aided.fit.history.recency(RECENT_HALF_LIFE_DAYS)
    rise_kw = weighted_sum(recent, aided.normalisation.shifts_kw[:, TEMPERATURE]).clip(min=0)
    rise_kw = np.column_stack([rise_kw, np.vecdot(rise_kw, p_peak)]) * aided.has_weather[:, None]
    median_kw = quantiles_kw[..., MEDIAN, None]
    upper_kw = quantiles_kw[..., MEDIAN + 1 :]
    spread_kw = np.hypot(upper_kw - median_kw, RISE_ERROR * rise_kw[..., None] * Z_VALUES[MEDIAN + 1 :])
    return np.concatenate([quantiles_kw[..., : MEDIAN + 1], median_kw + spread_kw], axis=-1)
