"""`feedercast study pod`"""

from functools import partial

import numpy as np
import pandas as pd

from feedercast.errors import UserError
from feedercast.slots import DAY_STEPS, WEEK_STEPS, Floats
from feedercast_sim.parallel import Progress, run_all
from feedercast_sim.studies import Effort
from feedercast_sim.studies.agent import AGENT
from feedercast_sim.studies.data import Data
from feedercast_sim.studies.findings import Findings, ResultTable, curves
from feedercast_sim.studies.pod.evening import evening_scenarios
from feedercast_sim.studies.pod.forecasts import WEEK_DAYS, demand_scenarios, pv_scenarios
from feedercast_sim.studies.pod.rules import best_schedule, score

WEEKS = {
    "task_0": "2018-07-23",
    "task_1": "2018-10-16",
    "task_2": "2019-03-10",
    "task_3": "2019-12-18",
    "task_4": "2020-07-03",
}
MEAN, _COUNTED = "mean_tasks_1_3", ("task_1", "task_2", "task_3")
SCENARIOS, QUICK_SCENARIOS, QUICK_DAYS = 300, 20, 21
_WINNER = {
    "task_0": 100.029,
    "task_1": 97.177,
    "task_2": 80.040,
    "task_3": 54.667,
    "task_4": 111.088,
    MEAN: 77.295,
}
_AGENT_ALONE = f"{AGENT}_without_regression"
_PUBLISHED = {AGENT: _WINNER, "persistence": {MEAN: 69.531}, "perfect_foresight": {MEAN: 88.36}}
_LABELS = {AGENT: "evening regression 75%, agent 25%", _AGENT_ALONE: "agent's demand forecast alone"}
_NOTE = (
    "The first row (feedercast in results.csv) takes 75% of its evening shape from a regression that the "
    "agent does not have. The second (feedercast_without_regression) has the agent's own demand forecast. "
    "Both use this study's solar forecast and schedule, not the agent's dispatch. "
    "Published beside the first is the winner, and beside persistence the organisers' benchmark. "
    "As in the challenge, each week's weather is reanalysis and not a forecast."
)


def run(data: Data, effort: Effort) -> Findings:
    first, last = _starts()[0], _starts()[-1] + pd.Timedelta(days=WEEK_DAYS, minutes=-30)
    has_columns = {"demand", "pv"} <= set(data.load_kw) and not data.weather.filter(like="irradiance").empty
    if not (has_columns and data.load_kw.index[0] < first and last <= data.load_kw.index[-1]):
        raise UserError(f"{data.name}: this study needs the challenge's demand, pv and weather, 2017 to 2020")
    weeks = run_all(
        partial(week_scores, data=data, quick=effort.quick), _starts(), effort.jobs, len(WEEKS), "task"
    )
    cells = {}
    for method in weeks[0]:
        by_task = {task: float(week[method].mean()) for task, week in zip(WEEKS, weeks, strict=True)}
        cells[method] = by_task | {MEAN: float(np.mean([by_task[task] for task in _COUNTED]))}
    days = [f"task {number}, day {day + 1}" for number in range(len(WEEKS)) for day in range(WEEK_DAYS)]
    daily = {
        _LABELS.get(method, method): np.concatenate([week[method] for week in weeks]) for method in cells
    }
    table = ResultTable("scores", "The challenge's score; higher is better.", cells, _PUBLISHED, _LABELS)
    return Findings([table], [curves("Score by day", table.caption, days, daily, ("", "score"))], [_NOTE])


def week_scores(start: pd.Timestamp, progress: Progress, data: Data, quick: bool) -> dict[str, Floats]:
    """Each method's score on the seven days from `start`."""
    at = int(data.load_kw.index.searchsorted(start))
    since = at - DAY_STEPS * QUICK_DAYS if quick else at % DAY_STEPS
    past_kw, weather = data.load_kw.iloc[since:at], data.weather.iloc[since : at + WEEK_STEPS]
    actual, last_week = (
        _days(frame) for frame in (data.load_kw.iloc[at : at + WEEK_STEPS], past_kw.iloc[-WEEK_STEPS:])
    )
    count = QUICK_SCENARIOS if quick else SCENARIOS
    demand_kw = demand_scenarios(past_kw["demand"], weather, data.timezone, count)
    pv_kw = pv_scenarios(past_kw["pv"], weather, count)
    scenarios = {
        AGENT: (evening_scenarios(demand_kw.mean(axis=0), past_kw["demand"], weather, data.timezone), pv_kw),
        _AGENT_ALONE: (demand_kw, pv_kw),
        "persistence": last_week,
        "perfect_foresight": actual,
    }
    progress(1)
    return {
        method: np.array(
            [
                score(best_schedule(demand_kw[:, day], pv_kw[:, day]), actual[0][0, day], actual[1][0, day])
                for day in range(WEEK_DAYS)
            ]
        )
        for method, (demand_kw, pv_kw) in scenarios.items()
    }


def _starts() -> list[pd.Timestamp]:
    return [pd.Timestamp(day, tz="UTC") for day in WEEKS.values()]


def _days(week_kw: pd.DataFrame) -> tuple[Floats, Floats]:
    """Demand and PV, each as a single scenario."""
    demand_kw, pv_kw = week_kw[["demand", "pv"]].to_numpy().T.reshape(2, 1, WEEK_DAYS, -1)
    return demand_kw, pv_kw
