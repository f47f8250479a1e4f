"""Point forecasts side by side: the user's own, what the agent makes of it, ours alone and the baseline.

All are scored on the same half-hours. A forecast of quantiles is represented by its median.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from feedercast.events import PointForecast
from feedercast.forecast.day_models import given_point, given_quantiles
from feedercast.slots import Floats
from feedercast_sim.simulation.case import Case

MEASURES = ("mae", "rmse", "bias")


def own_forecast_kw(case: Case, node: str) -> Floats:
    """The user's forecast of each scored half-hour, as it stood at the midnight before; NaN if none did."""
    scored = case.scored
    midnights = np.array([case.days.start_of(day) for day in case.dates(scored)])[case.day_numbers(scored)]
    forecast_kw = np.full(len(scored), np.nan)
    for known, event in case.covariates_of(PointForecast):
        if event.node == node and (point_kw := _point_kw(event)) is not None:
            rows = np.array(event.slots) - scored.start
            in_time = (rows >= 0) & (rows < len(scored)) & (known <= midnights.take(rows, mode="clip"))
            forecast_kw[rows[in_time]] = point_kw[0, in_time]
    return forecast_kw


def _point_kw(event: PointForecast) -> Floats | None:
    """[1, slots], as the agent takes it."""
    quantiles_kw = given_quantiles({name: np.array([kw], float) for name, kw in event.quantiles_kw.items()})
    return given_point(np.array([event.load_kw], float) if event.load_kw else None, quantiles_kw)


def point_scores(forecasts_kw: Mapping[str, Floats], actual_kw: Floats) -> pd.DataFrame:
    """A row per forecast, with each measure in kW and in % of the mean absolute load.

    For the errors e = forecast - load, MAE is mean(|e|), RMSE is sqrt(mean(e²)) and the bias is mean(e).
    """
    errors_kw = pd.DataFrame(forecasts_kw).sub(actual_kw, axis=0).dropna()
    measures = errors_kw.abs().mean(), (errors_kw**2).mean() ** 0.5, errors_kw.mean()
    scores_kw = pd.DataFrame(dict(zip(MEASURES, measures, strict=True)))
    level_kw = pd.Series(actual_kw[errors_kw.index]).abs().mean() or np.nan
    percent = (100 * scores_kw / level_kw).add_suffix("_percent")
    return scores_kw.add_suffix("_kw").join(percent).assign(half_hours=len(errors_kw))
