"""The *effects* of the weather: functions of it in which load, or generation, is roughly linear.

They are scaled so that one ridge penalty suits all. The network was trained on these, and depends on every
number here.
"""

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.columns import CLOCK, NARROW, PEAK, WIDE
from feedercast.forecast.covariates import WEATHER
from feedercast.slots import DAY_STEPS

TEMPERATURE, IRRADIANCE, WIND = map(WEATHER.index, ("temperature_c", "irradiance_wm2", "wind_speed_ms"))
HEATING_KNEES_C, COOLING_KNEES_C = (10, 16), (19, 23, 27)
# Steps that add up to any turbine's power curve, whether the speed is given at its hub or near the ground.
WIND_STEPS_MS = (3, 5, 7, 9, 11.5, 22)
WINDOW_DAYS = 3  # a day's effects depend on its own weather and that of the days before
KIND_OF_EFFECT = np.repeat([TEMPERATURE, IRRADIANCE, WIND], [25, 6, 8])
EFFECT_COUNT = len(KIND_OF_EFFECT)

_KNEES_C = np.array(HEATING_KNEES_C + COOLING_KNEES_C, np.float32)[:, None, None, None, None]
_SIDES = np.where(HEATING_KNEES_C[-1] >= _KNEES_C, np.float32(-1), np.float32(1))
_NARROW, _WIDE = (matrix[:PEAK, :PEAK].T for matrix in (NARROW, WIDE))
_SLOPE = 2 * np.gradient(np.eye(DAY_STEPS, dtype=np.float32), axis=0)  # corrects early or late weather


def _lag(steps: float) -> Array:
    """`_lag(...) @ window` is the last day of a window, filtered with this time constant."""
    age = CLOCK[:, None] + (WINDOW_DAYS - 1) * DAY_STEPS - np.arange(WINDOW_DAYS * DAY_STEPS)
    weights = np.exp(-np.minimum(np.abs(age) / steps, 25)) * (age >= 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


_LAG_2H, _LAG_3H, _LAG_4H, _LAG_18H, _LAG_2D = map(_lag, (4, 6, 8, 36, 100))


def effects_of(windows: Array, is_rest_day: Array) -> Array:
    """From windows [nodes, days, 3, kinds, 48] without gaps, the effects [nodes, 48, effects, days]."""
    nodes, days = windows.shape[:2]
    by_kind = windows.transpose(3, 0, 2, 4, 1).reshape(len(WEATHER), nodes, -1, days)
    suns = np.maximum(by_kind[IRRADIANCE], 0) / 100
    soaked = _LAG_4H @ suns
    effects = np.zeros((EFFECT_COUNT, nodes, DAY_STEPS, days), np.float32)
    found = _of_temperature(by_kind[TEMPERATURE], soaked, is_rest_day[:, None])
    found += _of_irradiance(suns[:, -DAY_STEPS:], soaked)
    if by_kind[WIND].any():
        found += _of_wind(by_kind[WIND][:, -DAY_STEPS:])
    for row, effect in enumerate(found):
        effects[row] = effect
    return effects.transpose(1, 2, 0, 3)


def _of_temperature(temperatures_c: Array, soaked: Array, rest: Array) -> list[Array]:
    """Buildings warm and cool over hours, so most effects come with several lags.

    A day that warms fast is a sunny one, which stands in for irradiance where there is none.
    """
    air_c = temperatures_c[:, -DAY_STEPS:]
    slow_c = _LAG_2D @ temperatures_c
    felt_c = np.array([air_c, _LAG_3H @ temperatures_c, _LAG_18H @ temperatures_c])
    degrees = [_above(side * (felt_c - knee_c)) for side, knee_c in zip(_SIDES, _KNEES_C, strict=True)]
    heating, cooling = degrees[1][1], degrees[3][1]
    return [
        *(0.8 * lagged for by_lag in degrees for lagged in by_lag),
        _above(16 - slow_c),
        _above(slow_c - 20),
        _above(16 - _mean(air_c, 0, 24)),
        _above(_mean(air_c, 10, 19) - 24),
        (air_c - air_c[:, :20].min(axis=1, keepdims=True)) / 2,
        (_mean(air_c, 11, 16) - _mean(air_c, 3, 7)) / 2,
        _NARROW @ air_c - _LAG_2H @ temperatures_c,
        rest * heating / 2,
        rest * cooling / 2,
        soaked * cooling / 4,
    ]


def _of_irradiance(sun: Array, soaked: Array) -> list[Array]:
    return [sun, 2 * np.sqrt(sun), soaked, _mean(sun, 0, 24), _WIDE @ sun, _SLOPE @ sun]


def _of_wind(speeds_ms: Array) -> list[Array]:
    smooth_ms = _NARROW @ speeds_ms
    steps = [2 + 2 * np.tanh((smooth_ms - step_ms) / 2) for step_ms in WIND_STEPS_MS]
    curve = (steps[1] + steps[2] + steps[3]) / 2
    return [*steps, _WIDE @ curve - curve, _SLOPE @ curve]


def _above(degrees: Array) -> Array:
    """max(degrees, 0) / 2, with the corner rounded over about 2 °C."""
    return np.asarray((degrees + np.sqrt(degrees * degrees + 4)) / 4)


def _mean(values: Array, first_hour: int, last_hour: int) -> Array:
    return np.asarray(values[:, 2 * first_hour : 2 * last_hour].mean(axis=1, keepdims=True))
