"""What a study found: its tables and figures, in results.csv, in report.html and on the terminal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from feedercast.slots import Floats
from feedercast_sim.report import write_page
from feedercast_sim.report.figure import BLUE, GREEN, GREY, INK, ORANGE, RED, Figure, axis, line

Cells = Mapping[str, Mapping[str, float]]  # by method, then metric
COLUMNS = ["table", "method", "metric", "value", "published"]


@dataclass(frozen=True)
class ResultTable:
    """Names are the study's own, never a user's, as they go into a spreadsheet."""

    name: str
    caption: str
    ours: Cells
    published: Cells = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)  # shown for a method; results.csv keeps its name

    def rows(self) -> list[tuple[str, str, str, float, float]]:
        return [
            (self.name, method, metric, value, self.published.get(method, {}).get(metric, np.nan))
            for method, cells in self.ours.items()
            for metric, value in cells.items()
        ]

    def side_by_side(self) -> pd.DataFrame:
        """A row per method, as text, with each published figure in brackets after ours."""
        cells: dict[str, dict[str, str]] = {}
        for _, method, metric, value, published in self.rows():
            beside = "" if np.isnan(published) else f" [{published:g}]"
            cells.setdefault(self.labels.get(method, method), {})[metric] = _rounded(value) + beside
        fullest_first = sorted(cells.values(), key=len, reverse=True)
        metrics = list(dict.fromkeys(metric for row in fullest_first for metric in row))
        return pd.DataFrame(list(cells.values()), list(cells), metrics).fillna("")


@dataclass(frozen=True)
class Findings:
    tables: Sequence[ResultTable]
    figures: Sequence[Figure] = ()
    notes: Sequence[str] = ()  # the set-up, what was skipped, and how it departs from the paper


def present(title: str, findings: Findings, out: Path) -> None:
    rows = pd.DataFrame([row for table in findings.tables for row in table.rows()], columns=COLUMNS)
    rows.replace([np.inf, -np.inf], np.nan).to_csv(out / "results.csv", index=False, float_format="%.6g")
    write_page(
        "studies/page.html",
        out / "report.html",
        title=title,
        findings=findings,
        figures={"study": findings.figures},
    )
    for table in findings.tables:
        print(f"\n{table.name}: {table.caption}{' Published: [in brackets].' if table.published else ''}")
        print(table.side_by_side().to_string())
    print("", *findings.notes, sep="\n")
    print(f"\nTables: {(out / 'results.csv').absolute()}\nFigures: {(out / 'report.html').absolute()}")


def _rounded(value: float) -> str:
    if not np.isfinite(value):
        return "-"
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.2f}" if abs(value) >= 1 else f"{value:.3f}"


PALETTE = (BLUE, ORANGE, GREEN, RED, INK, GREY)
_STYLES = [(colour, dash) for dash in ("solid", "dash", "dot") for colour in PALETTE]


def curves(
    title: str, caption: str, x: Sequence[Any], by_name: Mapping[str, ArrayLike], axes: tuple[str, str]
) -> Figure:
    """A line per name. `axes` are the titles of x and y."""
    traces = [
        line(name, values, colour, dash=dash)
        for (name, values), (colour, dash) in zip(by_name.items(), cycle(_STYLES))
    ]
    return Figure(title, caption, traces, {"xaxis": axis(axes[0]), "yaxis": axis(axes[1])}, {"x": list(x)})


def boxes(title: str, caption: str, samples: Mapping[str, Floats], unit: str) -> Figure:
    """A box per name: the quartiles of its samples, with whiskers to 2.5% and 97.5%."""
    drawn = {
        name: values[np.isfinite(values)] for name, values in samples.items() if np.isfinite(values).any()
    }
    marks = {"lowerfence": 0.025, "q1": 0.25, "median": 0.5, "q3": 0.75, "upperfence": 0.975}
    box = {
        mark: [float(np.quantile(values, level)) for values in drawn.values()]
        for mark, level in marks.items()
    }
    trace = {"type": "box", "name": unit, "marker": {"color": BLUE}, **box}
    return Figure(title, caption, [trace], {"yaxis": axis(unit)}, {"x": list(drawn)})
