"""The agent's own forecaster, as a method."""

from collections.abc import Iterator, Sequence

import numpy as np

from feedercast.config.forecast import ForecastConfig
from feedercast.forecast import Forecaster
from feedercast.forecast.learning import learn_history
from feedercast.outputs import LEVELS
from feedercast.slots import DAY_STEPS, LocalDays, slot_at
from feedercast_sim.planning.series import Series
from feedercast_sim.studies.method import Feeder, Fold, Prediction, tested

AGENT = "feedercast"
HISTORY_DAYS = 400  # before the first day forecast; the agent has forgotten most of what is older
_TOLD_STEPS = 3 * DAY_STEPS
# What must be said beside the agent's row, by data set.
IN_SAMPLE = {
    "gb-national": "The agent's networks were pre-trained partly on this demand, test year included",
    "sgsc-households": "The agent's networks were pre-trained on some of these homes",
}


def agent(feeder: Feeder, folds: Sequence[Fold], weather: bool = False) -> Prediction:
    """It learns from all the days before each midnight, whatever the folds' `train` days."""
    days = tested(folds)
    quantiles_kw = np.full((len(days), DAY_STEPS, len(LEVELS)), np.nan)
    peak_kw = np.full((len(days), len(LEVELS)), np.nan)
    p_peak = np.full((len(days), DAY_STEPS), np.nan)
    order = np.argsort(days)
    midnights = [LocalDays(feeder.timezone).start_of(day) for day in feeder.dates[days[order]].date]
    for row, forecaster in zip(order, forecasters_at(feeder, midnights, weather=weather), strict=True):
        if issue := forecaster.day_ahead(feeder.name):
            steps = forecaster.days.clock_steps(forecaster.days.day_of(forecaster.slot))
            quantiles_kw[row, steps] = issue.quantiles_kw[: len(steps)]
            peak_kw[row] = issue.peak_kw
            p_peak[row] = np.bincount(steps, issue.p_peak[: len(steps)], DAY_STEPS)
    return Prediction(quantiles_kw=quantiles_kw, peak_quantiles_kw=peak_kw, p_peak=p_peak)


def forecasters_at(
    feeder: Feeder, slots: Sequence[int], settings: ForecastConfig | None = None, weather: bool = False
) -> Iterator[Forecaster]:
    """One forecaster, paused at each of these rising slots, having seen only the readings before it.

    It learns the days before the first slot as `feedercast forecast` learns a history. With `weather`, it is
    told the measured temperature in advance, as if by a perfect forecast.
    """
    origin = slot_at(feeder.readings_kw.index[0].timestamp())
    load_kw, covariates = Series(origin, feeder.readings_kw.to_numpy(float)), {}
    if weather and feeder.temperatures_c is not None:
        covariates["temperature_c"] = Series(origin, feeder.temperatures_c.to_numpy(float))
    start = min(slots[0], max(origin, slots[0] - HISTORY_DAYS * DAY_STEPS))
    forecaster = Forecaster.start(settings or ForecastConfig(), LocalDays(feeder.timezone), start)
    for slot in slots:
        first = forecaster.slot
        told = {name: each.over(range(first, slot + _TOLD_STEPS)) for name, each in covariates.items()}
        learn_history([forecaster], first, load_kw.over(range(first, slot))[None], told, until=slots[0])
        yield forecaster
