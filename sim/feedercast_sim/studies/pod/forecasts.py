"""A week's scenarios [count, 7, 48] from what a task allows: the past, and the week's weather."""

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor

from feedercast.config import ForecastConfig
from feedercast.slots import DAY_STEPS, WEEK_STEPS, Floats, LocalDays, slot_at
from feedercast_sim.planning.learning import Course, History
from feedercast_sim.planning.series import Series

WEEK_DAYS = 7


def demand_scenarios(past_kw: pd.Series, weather: pd.DataFrame, timezone: str, count: int) -> Floats:
    """The agent's own, as `feedercast forecast` would draw them from the past and the week's weather."""
    origin, weather = slot_at(past_kw.index[0].timestamp()), weather[past_kw.index[0] :]
    covariates = {
        name: Series(origin, weather.filter(like=name).mean(axis=1).to_numpy())
        for name in ("temperature_c", "irradiance_wm2")
    }
    course = Course(ForecastConfig(horizon_days=WEEK_DAYS), LocalDays(timezone), covariates)
    history, now = History(Series(origin, past_kw.to_numpy(float))), origin + len(past_kw)
    learner = course.start(history, now)
    course.teach([learner], [history], now)
    forecast = learner.forecaster.intraday()
    assert forecast
    # In summer time its last day ends an hour before the UTC day does, which is after the evening.
    paths_kw = forecast.scenarios(count, len(forecast.quantiles_kw), np.random.default_rng(0))
    return np.pad(paths_kw, [(0, 0), (0, DAY_STEPS)], "edge")[:, :WEEK_STEPS].reshape(count, WEEK_DAYS, -1)


def pv_scenarios(past_kw: pd.Series, weather: pd.DataFrame, count: int) -> Floats:
    """Each tree of a forest gives the output of one past half-hour that had like weather."""
    times = pd.DatetimeIndex(weather.index)
    sun, season = weather.filter(like="irradiance"), 2 * np.pi * times.day_of_year / 365
    nearby = [sun.mean(axis=1).shift(steps) for steps in (-4, -2, 0, 1, 3)]
    clock = [times.hour + times.minute / 60, np.cos(season), np.sin(season)]
    inputs = np.nan_to_num(np.array([*nearby, sun.std(axis=1), *clock]).T)
    # Nights are all alike, so a few of their half-hours are enough.
    is_useful = (sun.sum(axis=1) > 0) | (times.day == 1)
    known = np.flatnonzero(past_kw.notna() & is_useful[past_kw.index])
    forest = ExtraTreesRegressor(count, random_state=0).fit(inputs[known], past_kw.iloc[known])
    week = inputs[len(past_kw) : len(past_kw) + WEEK_STEPS]
    return np.array([tree.predict(week) for tree in forest.estimators_]).reshape(count, WEEK_DAYS, -1)
