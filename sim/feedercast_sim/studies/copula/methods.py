"""Section II-B: four day-ahead point forecasts, each fitted on the month before."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from feedercast.slots import DAY_STEPS, Floats, Ints
from feedercast_sim.studies.method import Feeder, Fold, Prediction, fold_by_fold, lagged
from feedercast_sim.studies.scores import where_known

HIDDEN_UNITS = 100
MONTH_DAYS = 31

Base = Callable[[Feeder, Ints, Ints], Floats]  # from the training days, a forecast [days, 48] of any days


def persistence(feeder: Feeder, train: Ints, days: Ints) -> Floats:
    return lagged(feeder.load_kw, 7)[days]


def linear(feeder: Feeder, train: Ints, days: Ints) -> Floats:
    """The "vanilla" model without temperature or month: a trend, and a level per period of the week."""

    def terms(chosen: Ints) -> Floats:
        periods = np.kron(np.eye(7)[feeder.weekday[chosen]], np.eye(DAY_STEPS))
        return np.column_stack([periods, chosen.repeat(DAY_STEPS) - train[-1]])

    return _regressed(Ridge(alpha=1e-3), terms, feeder, train, days)


def gradient_boosting(feeder: Feeder, train: Ints, days: Ints) -> Floats:
    model = HistGradientBoostingRegressor(max_iter=60, max_depth=3, random_state=0)
    return _regressed(model, partial(_inputs, feeder), feeder, train, days)


def extreme_learning_machine(feeder: Feeder, train: Ints, days: Ints) -> Floats:
    """One random hidden layer; only the output layer is fitted."""

    def hidden(inputs: Floats) -> Floats:
        weights = np.random.default_rng(0).normal(size=(inputs.shape[1] + 1, HIDDEN_UNITS))
        return np.asarray(np.tanh(inputs @ weights[1:] / 2 + weights[0]))

    model = make_pipeline(StandardScaler(), FunctionTransformer(hidden), RidgeCV(np.logspace(-2, 3, 6)))
    return _regressed(model, partial(_inputs, feeder), feeder, train, days)


def _inputs(feeder: Feeder, days: Ints) -> Floats:
    """The paper does not list its learners' inputs: these are the calendar, and load a day and a week ago."""
    angle = np.tile(2 * np.pi * np.arange(DAY_STEPS) / DAY_STEPS, len(days))
    past_kw = [lagged(feeder.load_kw, lag)[days].ravel() for lag in (1, 7)]
    return np.column_stack(
        [np.sin(angle), np.cos(angle), feeder.weekday[days].repeat(DAY_STEPS) >= 5, *past_kw]
    )


def _regressed(
    model: Ridge, inputs: Callable[[Ints], Floats], feeder: Feeder, train: Ints, days: Ints
) -> Floats:
    known, load_kw, wanted = inputs(train), feeder.load_kw[train].ravel(), inputs(days)
    usable = np.isfinite(known.sum(axis=1) + load_kw)
    if usable.sum() < DAY_STEPS:
        return np.full((len(days), DAY_STEPS), np.nan)
    forecast_kw = model.fit(known[usable], load_kw[usable]).predict(np.nan_to_num(wanted))
    return where_known(forecast_kw, wanted.sum(axis=1)).reshape(-1, DAY_STEPS)


BASES: dict[str, Base] = {
    "persistence": persistence,
    "linear": linear,
    "gradient_boosting": gradient_boosting,
    "extreme_learning_machine": extreme_learning_machine,
}


def _on_last_month(base: Base, feeder: Feeder, fold: Fold) -> Prediction:
    return Prediction(base(feeder, fold.train[-MONTH_DAYS:], fold.test))


METHODS = {name: fold_by_fold(partial(_on_last_month, base)) for name, base in BASES.items()}
