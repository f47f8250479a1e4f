"""Pictures of one node in a replay."""

from datetime import date

import numpy as np
import pandas as pd

from feedercast.limits import Bounds
from feedercast.slots import Floats
from feedercast_sim.report import figure as draw
from feedercast_sim.report import timeline as chart
from feedercast_sim.report.assets import asset_timeline
from feedercast_sim.report.figure import Figure, Json, axis
from feedercast_sim.report.heat_figures import daily_hot_spots, heat_panels
from feedercast_sim.scoring.assets import AssetScores
from feedercast_sim.scoring.digest import NodeDigest
from feedercast_sim.scoring.dispatch import DispatchScores
from feedercast_sim.scoring.loading import nameplates
from feedercast_sim.simulation.case import Case

FAULTS = ("meter_fault", "level_shift")
_LISTED_ALARMS = 5
_NARROW_DAYS = 100


def node_pictures(
    case: Case,
    node: NodeDigest,
    dispatch: DispatchScores | None,
    assets: AssetScores | None,
    timeline_days: int,
    peak_days: int,
) -> Json:
    """`dispatch` is given for a node that carries a lone battery's power, and `assets` at any other site."""
    peak_day = node.loading.peak_time.date() if node.loading.peak_time else case.days.day_of(case.played[-1])
    shown, peaks = (
        chart.days_around(case, case.played, peak_day, count) for count in (timeline_days, peak_days)
    )
    days = node.days.reindex(pd.DatetimeIndex(case.dates(peaks)))
    return {
        "timeline": _timeline(case, node, dispatch, assets, shown, _bookmarks(node, dispatch, peak_day)),
        "figures": [
            *daily_hot_spots(case, node.id, peaks, days),
            _peak_size(case, node, peaks, days),
            _peak_time(days),
            *_gaps_and_faults(node, days),
        ],
        "note": chart.note("The forecast is the one made at the midnight before.", case, shown),
    }


def _bookmarks(node: NodeDigest, dispatch: DispatchScores | None, peak_day: date) -> dict[str, date]:
    marks = {"hottest": heat.time.date()} if (heat := node.loading.heat) else {}
    marks["peak"] = peak_day
    if dispatch and (left := dispatch.loading(node.id, dispatch.subject).peak_time):
        marks["peak with the battery"] = left.date()
    return marks | dict(zip(["worst forecast", "2nd worst", "3rd worst"], node.worst_days(), strict=False))


def _timeline(
    case: Case,
    node: NodeDigest,
    dispatch: DispatchScores | None,
    assets: AssetScores | None,
    shown: range,
    bookmarks: dict[str, date],
) -> chart.Timeline:
    rows = case.rows(shown)
    forecast = node.plotted.iloc[rows]
    traces = chart.forecast_traces(forecast)
    if "own_kw" in forecast:
        traces.append(draw.line("your forecast", forecast.own_kw, draw.ORANGE))
    traces.append(
        draw.line("half an hour ahead", forecast.next_kw, draw.BLUE, dash="dot") | {"visible": "legendonly"}
    )
    if dispatch:
        trace = dispatch.traces[dispatch.subject]
        traces.append(chart.with_battery(case, node.id, shown, trace))
        for name, bound_kw in zip(
            ("commanded limit", "commanded floor"), trace.commands[rows, 1:].T, strict=True
        ):
            if node.id == case.battery.node and np.isfinite(bound_kw).any():
                bound = draw.line(name, bound_kw, draw.GREEN, dash="dot", shape="hvh")
                traces.append(bound | {"visible": "legendonly"})
        panels = heat_panels(case, node.id, shown, trace.fine_kw)
        panels += chart.battery_panels(trace, rows, dispatch.planned_soc)
    else:
        panels = [
            *heat_panels(case, node.id, shown),
            chart.Panel(
                "peak<br>(%)", [draw.bars("chance of the peak (%)", 100 * forecast.p_peak, draw.GREY)]
            ),
        ]
    if assets:
        flows, strips = asset_timeline(assets, node.id, shown)
        traces, panels = [*traces, *flows], [*strips, *panels]
    traces += chart.load_traces(case, node.id, shown)
    return chart.timeline(case, case.played, shown, traces, panels, bookmarks, case.basis(node.id))


def daily_peak_traces(case: Case, node: str, slots: range) -> list[Json]:
    """Each day's highest reading, its deepest export if the node has any, and its ratings."""
    fine_kw, day = case.fine_load_kw(node, slots), case.day_numbers(slots)

    def daily(values: Floats, how: str) -> Floats:
        return pd.Series(values).groupby(day).agg(how).to_numpy(float)

    load_kw = case.load_kw(node, slots)
    read_steps = daily(load_kw, "count")
    traces = draw.daily_dots("peak", daily(load_kw, "max"), read_steps, draw.INK)
    if fine_kw.shape[1] > 1:
        name = f"highest {30 / fine_kw.shape[1]:.3g}-minute reading"
        traces += draw.daily_dots(name, daily(np.fmax.reduce(fine_kw, axis=1), "max"), read_steps, draw.GREY)
    lowest_kw = daily(np.fmin.reduce(fine_kw, axis=1), "min")
    if (lowest_kw < 0).any():
        export_kw = np.where(lowest_kw < 0, lowest_kw, np.nan)
        traces += draw.daily_dots("deepest export", export_kw, read_steps, draw.ORANGE)
    ratings = Bounds(*(daily(each_kw, "min") for each_kw in nameplates(case, node, slots)))
    return traces + chart.rating_lines(case, node, ratings, fine_kw)


def _peak_size(case: Case, node: NodeDigest, slots: range, days: pd.DataFrame) -> Figure:
    basis = case.basis(node.id)
    return draw.by_day(
        "The size of each day's peak",
        "With no battery. The band is for the peak of import, and should hold nine in ten. "
        "Click a day to see it above.",
        draw.in_unit(basis, [*chart.forecast_traces(days), *daily_peak_traces(case, node.id, slots)]),
        axis(draw.flow_title(basis)),
        days.index,
        "wide" if len(days) > _NARROW_DAYS else "half",
    )


def _peak_time(days: pd.DataFrame) -> Figure:
    return draw.by_day(
        "The time of each day's peak of import",
        "The half-hour thought likeliest at midnight, and the one that held the peak.",
        [
            draw.line("likeliest", days.likeliest_hour, draw.BLUE, shape="hvh"),
            draw.dots("actual", days.actual_hour, draw.INK),
        ],
        draw.clock_axis(),
        days.index,
        "wide" if len(days) > _NARROW_DAYS else "half",
    )


def _gaps_and_faults(node: NodeDigest, days: pd.DataFrame) -> list[Figure]:
    alarms = [(day, condition) for day, condition in node.alarms if condition.name in FAULTS]
    if not (alarms or days.gaps.any()):
        return []
    traces = [draw.bars("hours missing", days.gaps / 2, draw.GREY)]
    height = max(1, days.gaps.max() / 2)
    for name, colour, place in zip(FAULTS, (draw.RED, draw.ORANGE), (1.1, 1.25), strict=True):
        marked = days.index.isin(pd.DatetimeIndex([day for day, alarm in alarms if alarm.name == name]))
        if marked.any():
            heights = np.where(marked, place * height, np.nan)
            marks = draw.dots(name.replace("_", " "), heights, colour, symbol="triangle-down", size=10)
            traces.append(marks | {"hoverinfo": "skip"})
    caption = f"Hours with no reading: {days.gaps.sum() / 2:,g}. Alarms about the data: {len(alarms)}."
    latest = "".join(f"\n{day}: {alarm.reason}" for day, alarm in alarms[-_LISTED_ALARMS:])
    hours = axis("hours", range=[0, 1.4 * height])
    return [draw.by_day("Gaps and faults", caption + latest, traces, hours, days.index, "strip")]
