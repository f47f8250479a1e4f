"""All that the results need of one node, small enough to hold for a thousand."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from feedercast.conditions import Condition
from feedercast.slots import STEP_HOURS, Floats
from feedercast_sim.scoring.baseline import baseline_forecasts
from feedercast_sim.scoring.forecasts import MIN_DAY_STEPS, NodeScores, peak_rows, score_node
from feedercast_sim.scoring.loading import Loading, Overloads
from feedercast_sim.scoring.losses import Q05, Q50, Q95
from feedercast_sim.scoring.point import own_forecast_kw, point_scores
from feedercast_sim.scoring.record import NodeRecord

WORST_DAYS = 3


@dataclass(frozen=True)
class NodeDigest:
    id: str
    loading: Loading  # on every day played, the warm-up too
    scores: NodeScores
    point_scores: pd.DataFrame
    days: pd.DataFrame  # a row per scored day: its peak as forecast and as it came, its gaps and any overload
    plotted: pd.DataFrame  # the forecasts of each half-hour played
    alarms: list[tuple[date, Condition]]  # as they were raised
    has_twin: bool = False  # which is judged in its place

    @property
    def gap_percent(self) -> float:
        return float(100 * self.days.gaps.sum() / self.days.steps.sum())

    @property
    def expected_overload_days(self) -> float:
        return float(self.days.p_overload.sum(min_count=1))

    def worst_days(self) -> list[date]:
        """Those with the largest day-ahead errors."""
        errors = self.scores.daily["feedercast", "day_ahead"].where(self.scores.counts >= MIN_DAY_STEPS)
        return [day.date() for day in errors.dropna().nlargest(WORST_DAYS).index]

    def risk(self) -> tuple[float, ...]:
        """Sorts the overloaded highest, and the unrated lowest. Then by overload days, seen or expected."""
        loading = self.loading
        if not loading.is_judged:
            return 0, 0, 0, np.nan_to_num(abs(loading.peak_kw))
        days = np.fmax(loading.overload_days, round(self.expected_overload_days, 1))
        return 1, loading.is_overloaded, days, loading.percent


def digest(record: NodeRecord, unaided_kw: Floats | None = None) -> NodeDigest:
    """`unaided_kw` is the day-ahead median as it would have been without the user's own forecast."""
    record.flush()
    case, baseline = record.case, baseline_forecasts(record.case, record.node)
    scores = score_node(record, baseline)
    medians_kw = _medians_kw(record, unaided_kw) | {"baseline": baseline.quantiles_kw[:, Q50]}
    errors = point_scores(medians_kw, record.actual_kw)
    if not case.basis(record.node).has_kw:
        errors[errors.filter(like="_kw").columns] = np.nan
    return NodeDigest(
        record.node,
        Loading.of(case, record.node, case.played),
        scores,
        errors,
        _days(record).set_axis(scores.daily.index),
        _plotted(record, medians_kw.get("own")),
        alarms=[(case.days.day_of(alarm.issued), alarm.condition) for alarm in record.alarms],
        has_twin=record.node in case.twins,
    )


def _medians_kw(record: NodeRecord, unaided_kw: Floats | None) -> dict[str, Floats]:
    published_kw = record.same_day.quantiles_kw[:, Q50]
    if unaided_kw is None or np.isnan(own_kw := own_forecast_kw(record.case, record.node)).all():
        return {"feedercast": published_kw}
    return {"own": own_kw, "own_corrected": published_kw, "feedercast": unaided_kw}


def _plotted(record: NodeRecord, own_kw: Floats | None) -> pd.DataFrame:
    table = pd.DataFrame(record.played_forecasts, columns=["q05", "q50", "q95", "p_peak"])
    for name, scored_kw in {"next_kw": record.next_median_kw, "own_kw": own_kw}.items():
        if scored_kw is not None:
            table[name] = np.r_[np.full(len(table) - len(scored_kw), np.nan), scored_kw]
    return table.astype(np.float32)


def _days(record: NodeRecord) -> pd.DataFrame:
    case, forecasts = record.case, record.same_day
    day, hour = case.day_numbers(case.scored), case.clock_steps(case.scored) * STEP_HOURS
    load_kw = pd.Series(record.actual_kw).groupby(day)
    is_over = Overloads.of(case, record.node, case.scored).is_over
    days = pd.DataFrame(forecasts.peak_kw[:, [Q05, Q50, Q95]], columns=["q05", "q50", "q95"])
    days = days.assign(
        steps=load_kw.size(),
        gaps=load_kw.size() - load_kw.count(),
        p_overload=record.p_overload,
        is_overloaded=np.bincount(day, is_over.any(axis=1)) > 0,
    )
    if record.node in case.limits.transformers:
        days[["hot_q05", "hot_q50", "hot_q95"]] = record.hot_spot_c[:, [Q05, Q50, Q95]]
    for name, values in {"actual_hour": record.actual_kw, "likeliest_hour": forecasts.p_peak}.items():
        rows = peak_rows(values, day)
        days[name] = pd.Series(hour[rows], rows.index)
    return days
