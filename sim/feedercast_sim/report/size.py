"""The report of `feedercast size`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast_sim.report import MAX_PICTURED_NODES, tables, write_page
from feedercast_sim.report import figure as draw
from feedercast_sim.report import timeline as chart
from feedercast_sim.report.figure import Figure, Json, axis
from feedercast_sim.report.heat_figures import daily_hot_spots, heat_panels
from feedercast_sim.report.node_figures import daily_peak_traces
from feedercast_sim.report.words import Finding
from feedercast_sim.sizing.allowances import for_battery
from feedercast_sim.sizing.findings import size_words, with_growth
from feedercast_sim.sizing.growth import Growth, grown
from feedercast_sim.sizing.need import IdealControl
from feedercast_sim.sizing.study import NodeStudy, Question

_CURVE_POINTS, _CURVE_SPAN = 11, 0.3  # of the load that reaches the rating
_CURVED_TRANSFORMERS = 5  # each point of a transformer's curves runs a thermostat through the file


class SizeTables(NamedTuple):
    summary: pd.DataFrame
    flexibility: pd.DataFrame
    trials: Mapping[str, pd.DataFrame]  # by heading


class Recommended(NamedTuple):
    title: str
    config: str
    command: str  # that replays it


def write_report(
    nodes: Sequence[NodeStudy],
    question: Question,
    findings: Sequence[Finding],
    shown: SizeTables,
    recommended: Sequence[Recommended],
    notes: Sequence[str],
    path: Path,
) -> None:
    case, pictured = nodes[0].case, nodes[:MAX_PICTURED_NODES]
    dates = case.dates(case.played)
    counts = chart.days_that_fit(len(pictured), len(dates))
    pictures = [_pictures(node, question, count) for node, count in zip(pictured, counts, strict=True)]
    for rank, (node, each) in enumerate(zip(pictured, pictures, strict=True)):
        if node.loading.basis.has_kw and (rank < _CURVED_TRANSFORMERS or not node.loading.heat):
            each["figures"] += _needs_by_growth(node, question)
    write_page(
        "report/size.html",
        path,
        case=case,
        dates=dates,
        findings=findings,
        shown=shown,
        overloaded=sum(node.loading.is_overloaded for node in nodes),
        recommended=recommended,
        resolution_note=tables.resolution_note(case),
        notes=notes,
        pictured=[node.id for node in pictured],
        figures={"calendar": chart.calendar(case, case.played), "nodes": pictures},
    )


def _pictures(node: NodeStudy, question: Question, day_count: int) -> Json:
    """Its days are drawn at the highest growth for which a battery was found, or else at the highest."""
    sizing = next((each for each in reversed(node.sizings) if each.best), node.sizings[-1])
    case, loading = grown(node.case, sizing.growth, question.profile_kw), sizing.loading
    assert loading.peak_time
    marks = {"hottest": loading.heat.time.date()} if loading.heat else {}
    marks["peak"] = loading.peak_time.date()
    shown = chart.days_around(case, case.played, next(iter(marks.values())), day_count)
    traces, panels = chart.load_traces(case, node.id, shown), heat_panels(case, node.id, shown)
    note = f"The load {with_growth(sizing.growth)}"
    if sizing.best and sizing.best.whole and (trace := sizing.best.whole.trace):
        rows = case.rows(shown)
        traces.insert(0, chart.with_battery(case, node.id, shown, trace))
        panels = [*heat_panels(case, node.id, shown, trace.fine_kw), *chart.battery_panels(trace, rows)]
        note += f", and the agent with a battery of {size_words(sizing.best.size)}"
    return {
        "timeline": chart.timeline(case, case.played, shown, traces, panels, marks, loading.basis),
        "figures": [*daily_hot_spots(node.case, node.id, case.played), _daily_peaks(node)],
        "note": chart.note(f"{note}.", case, shown),
    }


def _daily_peaks(node: NodeStudy) -> Figure:
    case, basis = node.case, node.loading.basis
    return draw.by_day(
        "Each day's peak",
        "As recorded, with no growth and no battery. Click a day to see it above.",
        draw.in_unit(basis, daily_peak_traces(case, node.id, case.played)),
        axis(draw.flow_title(basis)),
        pd.DatetimeIndex(case.dates(case.played)),
    )


def _needs_by_growth(node: NodeStudy, question: Question) -> list[Figure]:
    """From where it is first overloaded: by multiples of the profile if there is one, and else by percent."""
    if question.profile_kw is not None and np.isfinite(node.most_multiples):
        span = _CURVE_SPAN * node.loading.rating_kw / np.abs(question.profile_kw).max()
        last = max(node.most_multiples + span, *(each.multiples for each in question.growths))
        title, amounts = "times the profile", np.linspace(node.most_multiples, last, _CURVE_POINTS)
        growths = [Growth(multiples=each) for each in amounts]
    else:
        last = max(
            100 * ((1 + _CURVE_SPAN) * node.most_factor - 1), *(each.percent for each in question.growths)
        )
        title, amounts = "growth (%)", np.linspace(node.headroom_percent, last, _CURVE_POINTS)
        growths = [Growth(each) for each in amounts]
    cases = (for_battery(grown(node.case, each, question.profile_kw)) for each in growths[1:])
    sizes = np.array([(0, 0), *(IdealControl.of(case).least() for case in cases)])
    return [
        Figure(
            f"The least {name} at each growth",
            caption,
            [draw.line(f"{name} ({unit})", values, draw.BLUE, width=2)],
            {"xaxis": axis(title), "yaxis": axis(f"{name} ({unit})", rangemode="tozero")},
            {"x": [float(f"{each:.4g}") for each in amounts]},
        )
        for (name, unit, caption), values in zip(_CURVES, sizes.T, strict=True)
    ]


_CURVES = (
    ("power", "kW", "Under ideal control, on the days seen."),
    (
        "capacity",
        "kWh",
        "Likewise. It soars once the battery can't recover between one day's peak and the next.",
    ),
)
