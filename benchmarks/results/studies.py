"""The page's tables for each study, picked from the results.csv that `feedercast study` writes."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.results.tables import US, table

TIERS = ("primary", "secondary", "feeder", "household")


class Column(NamedTuple):
    table: str
    metric: str
    decimals: int
    suffix: str = ""  # added to the name of the row's method


class Results:
    def __init__(self, results_csv: Path) -> None:
        self._rows = pd.read_csv(results_csv, index_col=["table", "method", "metric"]).sort_index()

    def ranked(self, name: str, metric: str) -> list[str]:
        """A table's methods, from the lowest value."""
        return list(self._rows.value[name, :, metric].dropna().sort_values().index)

    def cell(self, method: str, column: Column) -> str:
        """Our figure, and any published one in brackets. It is blank if the method gives none."""
        key = (column.table, method + column.suffix, column.metric)
        ours, published = self._rows.loc[key] if key in self._rows.index else (math.nan, math.nan)
        if math.isnan(ours):
            return ""
        text = f"{ours:z,.{column.decimals}f}".replace("-", "−")
        return text if math.isnan(published) else f"{text} [{published:g}]"

    def published(self, method: str, column: Column) -> str:
        return f"[{self._rows.published[column.table, method, column.metric]:.{column.decimals}f}]"

    def by_method(self, methods: Iterable[str], columns: Mapping[str, Column]) -> str:
        rows = [[f"`{name}`", *(self.cell(name, each) for each in columns.values())] for name in methods]
        return table(["method"], columns, rows)


def fusion(results: Results) -> str:
    scores = [
        ("every half-hour, over `advanced`", "table1_all", "skill", ["fusion", US]),
        ("the peak's half-hour, over `advanced`", "table1_peaks", "skill", ["fusion", US]),
        ("the peak's size, over `simple` or a home's `kde1`", "peak_size", "skill", ["advanced", US]),
        ("the peak's time, over `climatology`", "peak_time", "skill", ["advanced", US]),
    ]
    rows = [
        [
            label if method == methods[0] else "",
            f"`{method}`",
            *(results.cell(method, Column(name, f"{tier}_{metric}", 1)) for tier in TIERS),
        ]
        for label, name, metric, methods in scores
        for method in methods
    ]
    return table(["skill in %", "method"], TIERS, rows)


def multiresolution(results: Results) -> str:
    columns = {
        "size: MAPE, %": Column("table4", "peak_mape", 2),
        "time: % within an hour": Column("table5", "r_accuracy", 1),
    }
    methods = [US, "mr-scat", "lr-scat", "hr-gauss", "mr-cnn", "lr-fcnn", "hr-fcnn", "persistence"]
    return results.by_method(methods, columns)


def copula(results: Results) -> str:
    columns = {
        "MAE: uncorrected": Column("horizon", "h1", 1),
        "Gaussian": Column("horizon", "h1", 1, "+gaussian"),
        "copula": Column("horizon", "h1", 1, "+copula"),
        "MWh saved: Gaussian": Column("storage", "saved_mwh_h1", 2, "+gaussian"),
        "MWh saved: copula": Column("storage", "saved_mwh_h1", 2, "+copula"),
    }
    methods = [name for name in results.ranked("horizon", "h1") if "+" not in name]
    return results.by_method(methods, columns)


def lv_benchmarks(results: Results) -> str:
    columns = {
        "relative MAE, %": Column("errors", "rmae", 1),
        "relative CRPS, %": Column("errors", "rcrps", 1),
        "MAPE, %": Column("errors", "mape", 1),
    }
    return results.by_method([US, "ARWD", "HWT", "KDE-W", "ST", "LW"], columns)


def pod(results: Results) -> str:
    columns = {f"task {number}": Column("scores", f"task_{number}", 1) for number in range(5)}
    columns["mean of 1 to 3"] = Column("scores", "mean_tasks_1_3", 2)
    # The study puts the winner's scores beside its first row, which has a regression that the agent lacks.
    rows = [["the challenge's winner", *(results.published(US, each) for each in columns.values())]]
    for method in (f"{US}_without_regression", "persistence", "perfect_foresight"):
        rows.append([f"`{method}`", *(results.cell(method, each) for each in columns.values())])
    return table(["method"], columns, rows)


def compare(results: Results) -> str:
    scores = [
        ("half-hourly MAE, % of mean load", "day_ahead", "mae"),
        ("the peak's size, MAPE", "peak_size", "peak_mape"),
        ("the peak's time, MAE in half-hours", "peak_time", "time_mae"),
    ]
    rows = []
    for label, name, metric in scores:
        best = next(method for method in results.ranked(name, metric) if method != US)
        errors = (results.cell(method, Column(name, metric, 2)) for method in (US, best))
        skills = (results.cell(best, Column(name, end, 0)) for end in ("skill_low", "skill_high"))
        rows.append([label, f"`{best}`", *errors, " to ".join(skills)])
    columns = [f"`{US}`'s error", "the other's", "the other's skill, 95% interval"]
    return table(["score", "the best other method"], columns, rows)


TABLES: dict[str, Callable[[Results], str]] = {
    "fusion": fusion,
    "multiresolution": multiresolution,
    "copula": copula,
    "lv-benchmarks": lv_benchmarks,
    "pod": pod,
    "compare": compare,
}
