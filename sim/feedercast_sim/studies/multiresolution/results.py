"""Tables 4 and 5, and figures 8 to 13."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from feedercast.slots import Floats, Ints
from feedercast_sim.report.figure import Figure
from feedercast_sim.studies.findings import ResultTable, boxes, curves
from feedercast_sim.studies.method import Feeder, Prediction
from feedercast_sim.studies.multiresolution import published
from feedercast_sim.studies.scores import (
    bootstrap_means,
    diebold_mariano,
    mean,
    percentage_errors,
    where_known,
)

BLOCK_DAYS = 7
NEAR_STEPS = 2  # R-accuracy's tolerance


@dataclass(frozen=True)
class Metric:
    """The mean of a daily loss, or its root. Only the days that every method forecast count."""

    losses: pd.DataFrame  # a column per method
    rooted: bool = False

    @classmethod
    def of(cls, losses: Mapping[str, Floats], rooted: bool = False) -> Self:
        frame = pd.DataFrame(losses)
        return cls(frame.dropna(subset=frame.dropna(axis=1, how="all").columns).reindex(frame.index), rooted)

    def value(self, method: str) -> float:
        return float(mean(self.losses[method].to_numpy()) ** (0.5 if self.rooted else 1))

    def resampled(self, method: str) -> Floats:
        return bootstrap_means(self.losses[method].to_numpy(), BLOCK_DAYS) ** (0.5 if self.rooted else 1)


def size_metrics(feeder: Feeder, days: Ints, forecasts: Mapping[str, Prediction]) -> dict[str, Metric]:
    actual = feeder.peak_kw[days]
    peaks = {name: forecast.peak_kw for name, forecast in forecasts.items() if forecast.peak_kw is not None}
    return {
        "peak_mape": Metric.of({name: percentage_errors(peak, actual) for name, peak in peaks.items()}),
        "peak_mae": Metric.of({name: np.abs(peak - actual) for name, peak in peaks.items()}),
        "peak_rmse": Metric.of({name: (peak - actual) ** 2 for name, peak in peaks.items()}, rooted=True),
    }


def time_metrics(feeder: Feeder, days: Ints, forecasts: Mapping[str, Prediction]) -> dict[str, Metric]:
    """The paper's formula for d-RMSE lacks the square that its name implies. Ours has it."""
    steps = {
        name: forecast.peak_step for name, forecast in forecasts.items() if forecast.peak_step is not None
    }
    misses = {name: np.abs(step - feeder.peak_step[days]) for name, step in steps.items()}
    shortfalls = {
        name: where_known(feeder.peak_kw[days] - feeder.load_kw[days, np.nan_to_num(step).astype(int)], step)
        for name, step in steps.items()
    }
    return {
        "r_accuracy": Metric.of(
            {name: where_known(100 * (miss <= NEAR_STEPS), miss) for name, miss in misses.items()}
        ),
        "time_mae": Metric.of(misses),
        "time_rmse": Metric.of({name: miss**2 for name, miss in misses.items()}, rooted=True),
        "d_rmse": Metric.of({name: short**2 for name, short in shortfalls.items()}, rooted=True),
    }


def tables(size: Mapping[str, Metric], time: Mapping[str, Metric], unit: str) -> list[ResultTable]:
    size_caption = f"The peak's size: MAPE in %; MAE and RMSE in {unit}."
    time_caption = (
        f"The peak's time: % within {NEAR_STEPS} half-hours; errors in half-hours; d-RMSE in {unit}."
    )
    return [
        ResultTable("table4", size_caption, _values(size), published.TABLE_4),
        ResultTable("table5", time_caption, _values(time), published.TABLE_5),
        ResultTable("bootstrap_size", "95% intervals, from blocks of a week.", _intervals(size)),
        ResultTable("bootstrap_time", "95% intervals, from blocks of a week.", _intervals(time)),
        _tests("absolute", size["peak_mae"]),
        _tests("squared", size["peak_rmse"]),
    ]


def figures(metrics: Mapping[str, Metric], dates: pd.DatetimeIndex) -> list[Figure]:
    caption = "In test years resampled by the week (figures 8 and 12)."
    spreads = [
        boxes(name, caption, {method: metric.resampled(method) for method in metric.losses.columns}, name)
        for name, metric in metrics.items()
    ]
    running = [
        curves(
            f"Cumulative {name}",
            "The mean from the first test day to each date (figures 9 and 10).",
            dates.strftime("%Y-%m-%d").tolist(),
            {
                str(method): losses.expanding(BLOCK_DAYS).mean()
                for method, losses in metrics[name].losses.items()
            },
            ("", name),
        )
        for name in ("peak_mape", "time_mae")
    ]
    return spreads + running


def _values(metrics: Mapping[str, Metric]) -> dict[str, dict[str, float]]:
    methods = next(iter(metrics.values())).losses.columns
    return {method: {name: metric.value(method) for name, metric in metrics.items()} for method in methods}


def _intervals(metrics: Mapping[str, Metric]) -> dict[str, dict[str, float]]:
    cells: dict[str, dict[str, float]] = {}
    for name, metric in metrics.items():
        for method in metric.losses.columns:
            low, high = pd.Series(metric.resampled(method)).quantile([0.025, 0.975])
            cells.setdefault(method, {}).update({f"{name}_low": low, f"{name}_high": high})
    return cells


def _tests(kind: str, metric: Metric) -> ResultTable:
    ours: dict[str, dict[str, float]] = {}
    theirs: dict[str, dict[str, float]] = {}
    for one, other in combinations(metric.losses.columns, 2):
        ours.setdefault(one, {})[other] = diebold_mariano(*metric.losses[[one, other]].to_numpy().T)
        theirs.setdefault(one, {})[other] = published.p_value(kind, one, other)
    caption = f"Diebold-Mariano p-values for equal {kind} error in the peak's size."
    return ResultTable(f"diebold_mariano_{kind}", caption, ours, theirs)
