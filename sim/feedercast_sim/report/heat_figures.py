"""Pictures of a transformer's hot spot."""

import numpy as np
import pandas as pd

from feedercast.slots import Floats
from feedercast_sim.report import figure as draw
from feedercast_sim.report.figure import Figure, Json, axis
from feedercast_sim.report.timeline import Panel
from feedercast_sim.scoring.heating import Heating
from feedercast_sim.simulation.case import Added, Case


def heat_panels(case: Case, node: str, shown: range, fine_battery_kw: Floats | None = None) -> list[Panel]:
    """For the timeline, if the node is a transformer. The battery has a row for each played half-hour."""
    if node not in case.limits.transformers:
        return []
    rows, at_end = case.rows(shown), {"x0": 1}
    traces = [draw.line("hot spot (°C)", _hot_spot_c(case, node, case.played)[rows], draw.ORANGE) | at_end]
    if fine_battery_kw is not None:
        battery_kw = case.battery_shares()[node] * fine_battery_kw
        with_battery_c = _hot_spot_c(case, node, case.played, battery_kw)[rows]
        traces.append(draw.line("hot spot with the battery", with_battery_c, draw.GREEN, dash="dot") | at_end)
    return [Panel("hot spot<br>(°C)", [*traces, _limit(case, node, len(shown))])]


def daily_hot_spots(
    case: Case, node: str, slots: range, forecast: pd.DataFrame | None = None
) -> list[Figure]:
    """If the node is a transformer. `forecast` has a row for each day."""
    if node not in case.limits.transformers:
        return []
    by_day = pd.Series(_hot_spot_c(case, node, slots)).groupby(case.day_numbers(slots))
    traces = draw.daily_dots("hot spot", by_day.max(), by_day.count(), draw.INK)
    traces.append(_limit(case, node, by_day.ngroups))
    if forecast is not None:
        band = draw.band("90% interval", forecast.hot_q05, forecast.hot_q95)
        traces = [*band, draw.line("forecast", forecast.hot_q50, draw.BLUE), *traces]
    return [
        draw.by_day(
            "Each day's highest hot spot",
            "Under the recorded load, with no battery. Click a day to see it above.",
            traces,
            axis("temperature (°C)"),
            pd.DatetimeIndex(case.dates(slots)),
        )
    ]


def _hot_spot_c(case: Case, node: str, slots: range, battery_kw: Floats | float = 0.0) -> Floats:
    heat = Heating.of(case, node, slots, Added(battery_kw)).heat
    return np.asarray(np.fmax.reduce(heat.hot_spot_c, axis=1))


def _limit(case: Case, node: str, count: int) -> Json:
    return hot_spot_limit(case.limits.transformers[node].settings.max_hot_spot_c, count)


def hot_spot_limit(limit_c: float, count: int) -> Json:
    return draw.line("hot spot's limit", np.full(count, limit_c), draw.RED, dash="dot", width=1.4)
