"""The chart that every report shares: any of a node's days, with load, forecast and battery on one time axis.

Its x counts half-hours, and its labels come from the site's clock, so a clock change bends no line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from feedercast.limits import Bounds
from feedercast.slots import Floats
from feedercast_sim.report import figure as draw
from feedercast_sim.report.figure import Json
from feedercast_sim.scoring.loading import nameplates
from feedercast_sim.simulation.basis import Basis
from feedercast_sim.simulation.battery import Trace
from feedercast_sim.simulation.case import Case

_CUT_SHORT = "Only the days around this node's peak fit in the report. Run it with --node to see them all."
_NODE_DAYS = 3_800  # keeps a report under 10 MB, of which Plotly takes half
_FEWEST_DAYS = 7


@dataclass(frozen=True)
class Panel:
    """A strip below the load's own."""

    title: str
    traces: list[Json]
    range: tuple[float, float] | None = None


@dataclass(frozen=True)
class Timeline:
    first_day: int  # both are places in the page's `calendar`
    last_day: int
    traces: list[Json]  # with a value per half-hour from the first day on
    panels: list[Panel]
    bookmarks: list[tuple[str, str]]  # a label and a date; it opens on the first
    title: str  # of the load's axis


def calendar(case: Case, slots: range) -> Json:
    """The page's dates, the place in `slots` where each starts and the last ends, and each slot's clock."""
    dates = case.dates(slots)
    starts = np.searchsorted(case.day_numbers(slots), np.arange(len(dates) + 1))
    return {
        "dates": list(map(str, dates)),
        "starts": starts.tolist(),
        "clock": case.clock_steps(slots).tolist(),
    }


def timeline(
    case: Case,
    page: range,
    shown: range,
    traces: list[Json],
    panels: list[Panel],
    bookmarks: Mapping[str, date],
    basis: Basis,
) -> Timeline:
    """Of the slots `shown`, which are whole days of the `page`'s. `traces` go from kW to `basis`'s unit."""
    days = case.days
    first, last = ((days.day_of(slot) - days.day_of(page[0])).days for slot in (shown[0], shown[-1]))
    marks = [
        (label, str(day))
        for label, day in bookmarks.items()
        if days.day_of(shown[0]) <= day <= days.day_of(shown[-1])
    ]
    return Timeline(first, last, draw.in_unit(basis, traces), panels, marks, draw.flow_title(basis))


def note(text: str, case: Case, shown: range) -> str:
    return text if shown == case.played else f"{text} {_CUT_SHORT}"


def days_that_fit(node_count: int, day_count: int) -> list[int]:
    """The first nodes get every day while there is room, and the others a week."""
    spare, counts = _NODE_DAYS - _FEWEST_DAYS * node_count, []
    for _ in range(node_count):
        counts.append(min(day_count, _FEWEST_DAYS + spare))
        spare -= counts[-1] - _FEWEST_DAYS
    return counts


def days_around(case: Case, page: range, day: date, count: int) -> range:
    """The slots of so many of the page's days, with this one as near to their middle as can be."""
    dates = case.dates(page)
    first = max(0, min((day - dates[0]).days - count // 2, len(dates) - count))
    start, stop = case.days.start_of(dates[first]), case.days.slots_of(dates[first : first + count][-1]).stop
    return range(max(start, page.start), min(stop, page.stop))


def forecast_traces(forecast: pd.DataFrame) -> list[Json]:
    return [
        *draw.band("90% interval", forecast.q05, forecast.q95),
        draw.line("forecast", forecast.q50, draw.BLUE),
    ]


def load_traces(case: Case, node: str, slots: range) -> list[Json]:
    """The load and the ratings; of a finer file, also each half-hour's furthest reading from zero."""
    fine_kw = case.fine_load_kw(node, slots)
    traces = [draw.line("load", case.load_kw(node, slots), draw.INK, width=1.4)]
    if fine_kw.shape[1] > 1:
        name = f"largest {30 / fine_kw.shape[1]:.3g}-minute reading"
        traces.append(draw.dots(name, _largest_kw(fine_kw), draw.GREY, size=3.5))
    return traces + rating_lines(case, node, nameplates(case, node, slots), fine_kw)


def rating_lines(case: Case, node: str, ratings: Bounds, flow_kw: Floats) -> list[Json]:
    lines = draw.ratings(ratings, flow_kw)
    return as_nameplates(lines) if node in case.limits.transformers else lines


def as_nameplates(lines: list[Json]) -> list[Json]:
    grey = {"line": {"color": draw.GREY, "dash": "dash", "width": 1.4}}  # to pass it is no overload
    return [each | grey | {"name": each["name"].replace("rating", "nameplate")} for each in lines]


def with_battery(case: Case, node: str, slots: range, trace: Trace) -> Json:
    """As it counts against the node's rating."""
    battery_kw = case.battery_shares()[node] * trace.battery_kw[case.rows(slots)]
    flow_kw = case.limits.reactive(node).counted_kw(case.load_kw(node, slots), battery_kw)
    return draw.line("with the battery", flow_kw, draw.GREEN, width=2.2)


def battery_panels(trace: Trace, rows: slice, planned_soc: Floats | None = None) -> list[Panel]:
    at_end = {"x0": 1}  # a charge is that at its half-hour's end
    charge = [draw.line("charge (%)", 100 * trace.soc[rows], draw.PURPLE) | at_end]
    if planned_soc is not None and np.isfinite(planned_soc).any():
        charge.append(
            draw.line("as planned at midnight", 100 * planned_soc[rows], draw.PURPLE, dash="dot") | at_end
        )
    return [
        Panel("battery<br>(kW)", [draw.bars("battery (+ charging)", trace.battery_kw[rows], draw.GREEN)]),
        Panel("charge<br>(%)", charge, (0, 100)),
    ]


def _largest_kw(fine_kw: Floats) -> Floats:
    columns = np.nan_to_num(np.abs(fine_kw), nan=-1).argmax(axis=1)
    return np.asarray(fine_kw[np.arange(len(fine_kw)), columns])
