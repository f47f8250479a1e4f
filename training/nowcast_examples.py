"""Examples for the nowcast network, from a whole forecaster whose day network is already trained."""

from dataclasses import dataclass, field
from datetime import date

import numpy as np

from feedercast.config.forecast import ForecastConfig
from feedercast.forecast import Forecaster
from feedercast.forecast.covariates import WEATHER
from feedercast.forecast.neural.nowcast import LEADS, nowcast_features
from feedercast.slots import DAY_STEPS, LocalDays
from training.corpus import Series, weather_forecasts
from training.examples import WARM_UP_DAYS, example_of, joined, weighed
from training.synthetic import log_uniform
from training.weather_errors import wander

LENGTHS_DAYS = (12, 20, 40, 70, 100)
SHARE_TAKEN = 0.5  # of the half-hours: neighbours say much the same, but a midnight costs as much as dozens


@dataclass
class ForecasterInTraining(Forecaster):
    """One whose day-ahead model runs on weights which are not shipped yet."""

    given_weights: dict = field(default_factory=dict)

    @property
    def network_weights(self):
        return self.given_weights


def nowcast_examples(day_weights, series, load_kw, covariates, chances, rng):
    """Play half-hours from the series' first midnight, and take an example at each with its chance."""
    days = LocalDays(series.timezone)
    start = days.start_of(date.fromordinal(series.days[0].ordinal))
    forecaster = ForecasterInTraining.start(ForecastConfig(holidays=series.listed), days, start)
    examples = []
    forecaster.given_weights = day_weights
    for index, is_taken in enumerate(rng.random(len(load_kw) - LEADS) < chances[:-LEADS]):
        if forecaster.slot == forecaster.midnight:
            for name, values in covariates.items():
                ahead = values[index : index + 4 * DAY_STEPS]
                forecaster.take_covariate(name, start + index + np.arange(len(ahead)), ahead)
        forecaster.observe(load_kw[index])
        now = forecaster.slot - forecaster.midnight
        if is_taken and now and forecaster.run and not np.isnan(load_kw[index]):
            model = forecaster.intraday_model
            inputs = nowcast_features(model.context, model.state(forecaster.today_kw[:now]))
            examples.append(example_of(*inputs, load_kw[index + 1 : index + 1 + LEADS]))
    return {name: np.array([each[name] for each in examples]) for name in (examples[0] if examples else ())}


def draw_nowcast_examples(day_weights, corpus, rng, most):
    """One random series' kind and examples. Some have sudden steps, or a point forecast of any quality."""
    count = min(rng.choice(LENGTHS_DAYS), 3 + round(most / DAY_STEPS / SHARE_TAKEN))
    kind, series = corpus.draw(rng, count)
    (weather,) = weather_forecasts(rng, series.weather, [0])
    load_kw = _in_real_time(series, series.load_kw)
    covariates = _covariates(series, weather)
    chances = np.full(len(load_kw), SHARE_TAKEN)
    size_kw = np.nanmean(np.abs(load_kw))
    if rng.random() < 0.1:  # a load with little or no pattern in its errors, as people make for tests
        load_kw = (
            np.resize(np.nanmedian(load_kw) + 0.3 * size_kw * wander(rng, (48,), 8), len(load_kw))
            if rng.random() < 0.25
            else load_kw
        )
        load_kw = load_kw + log_uniform(rng, 0.002, 0.08) * size_kw * rng.standard_normal(len(load_kw))
    for start in rng.integers(len(load_kw), size=rng.poisson(count / rng.choice([25, 300, 300]))):
        load_kw[start : start + int(log_uniform(rng, 20, 3000))] += rng.normal(0, 0.3) * size_kw
        chances[start : start + 16] = 0.9
    if rng.random() < 0.06:
        errors = wander(rng, load_kw.shape, log_uniform(rng, 0.3, 30))
        covariates["point_kw"] = load_kw + log_uniform(rng, 0.01, 0.4) * size_kw * errors
    return [(kind, weighed(nowcast_examples(day_weights, series, load_kw, covariates, chances, rng)))]


def held_out_nowcast_examples(day_weights, source):
    """The last 40 days of up to three series, after their first weeks. Weather is as observed."""
    source = source.part(slice(3), slice(-WARM_UP_DAYS - 40, None))
    found = []
    rng = np.random.default_rng(0)
    for table_kw in (each for each in source.loads_kw if not np.isnan(each).all()):
        series = Series(source.timezone, source.days, table_kw, source.weather)
        load_kw = _in_real_time(series, table_kw)
        chances = 0.25 * (np.arange(len(load_kw)) > WARM_UP_DAYS * DAY_STEPS)
        examples = nowcast_examples(
            day_weights, series, load_kw, _covariates(series, source.weather), chances, rng
        )
        found.append(weighed(examples, level_kw=np.nanmean(np.abs(load_kw))))
    return {"without weather" if np.isnan(source.weather).all() else "with weather": joined(found)}


def _covariates(series, weather):
    return {name: _in_real_time(series, weather[:, kind]) for kind, name in enumerate(WEATHER)}


def _in_real_time(series, table):
    """A table by the clock, as the half-hours that really pass."""
    days = LocalDays(series.timezone)
    dates = [date.fromordinal(day.ordinal) for day in series.days]
    return np.concatenate([row[days.clock_steps(day)] for day, row in zip(dates, table, strict=True)])
