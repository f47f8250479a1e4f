"""Plotly figures as plain JSON, so that traces can share their times and a hundred nodes stay small."""

from base64 import b64encode
from dataclasses import dataclass, field
from math import ceil, floor, log10
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from feedercast.limits import Bounds
from feedercast_sim.simulation.basis import Basis

Json = dict[str, Any]
Size = Literal["half", "wide", "strip"]

# Okabe and Ito's palette, which stays distinct under colour blindness.
INK, GREY, BLUE, ORANGE, GREEN, RED = "#1c2430", "#8a929c", "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE = "#cc79a7"
BAND = "rgba(0,114,178,0.2)"
_WHOLE_DAY_STEPS = 44  # that must have been read
_DAY_MS = 86_400_000
_GAP = 0xFFFF  # as in page.js


@dataclass(frozen=True)
class Figure:
    """Plotly reads tags in its labels, so users' text goes in the page and never in a trace or layout."""

    title: str
    caption: str
    traces: list[Json]
    layout: Json
    shared: Json = field(default_factory=dict)  # by every trace
    size: Size = "half"
    opens_day: bool = False  # a click on a date shows that day in the timeline


def by_day(
    title: str, caption: str, traces: list[Json], yaxis: Json, dates: pd.Index, size: Size = "wide"
) -> Figure:
    """One of a node's figures, with a value for each of these dates."""
    layout = {"xaxis": {"type": "date"}, "yaxis": yaxis}
    return Figure(title, caption, traces, layout, daily(dates), size, opens_day=True)


def daily(dates: pd.Index) -> Json:
    return {"x0": f"{dates[0]:%Y-%m-%d}", "dx": _DAY_MS}


def axis(title: str, **settings: Any) -> Json:
    return {"title": {"text": title}, **settings}


def clock_axis(title: str = "") -> Json:
    hours = [0, 6, 12, 18, 24]
    return axis(title, range=[-0.5, 24.5], tickvals=hours, ticktext=[f"{hour:02d}:00" for hour in hours])


def line(name: str, values: ArrayLike, colour: str, yaxis: str = "y", **style: Any) -> Json:
    return _trace(name, values, yaxis) | {"mode": "lines", "line": {"color": colour, "width": 1.6, **style}}


def dots(name: str, values: ArrayLike, colour: str, **style: Any) -> Json:
    return _trace(name, values) | {"mode": "markers", "marker": {"color": colour, "size": 4.5, **style}}


def daily_dots(name: str, values: ArrayLike, read_steps: ArrayLike, colour: str) -> list[Json]:
    """Each day's extreme. A day with few half-hours read is drawn hollow, as it may lack its own."""
    is_whole, values = np.asarray(read_steps) >= _WHOLE_DAY_STEPS, np.asarray(values, float)
    traces = [dots(name, np.where(is_whole, values, np.nan), colour)]
    if np.isfinite(in_part := np.where(is_whole, np.nan, values)).any():
        traces.append(dots(f"{name}, of part of a day", in_part, colour, symbol="circle-open", size=7))
    return traces


def bars(name: str, values: ArrayLike, colour: str | list[str], yaxis: str = "y") -> Json:
    return _trace(name, values, yaxis) | {"type": "bar", "marker": {"color": colour, "line": {"width": 0}}}


def labelled_bars(values: ArrayLike, colours: list[str], label: str) -> Json:
    labels = {"texttemplate": label, "textposition": "outside", "cliponaxis": False, "hoverinfo": "skip"}
    return bars("", values, colours) | labels


def band(name: str, low: ArrayLike, high: ArrayLike, colour: str = BAND) -> list[Json]:
    return [
        line(name, low, colour, width=0) | {"legendgroup": name, "showlegend": False},
        line(name, high, colour, width=0) | {"legendgroup": name, "fill": "tonexty", "fillcolor": colour},
    ]


def level(name: str, value: float | None, colour: str = RED) -> list[Json]:
    """A horizontal line across the plot, such as a rating, as layout shapes."""
    if value is None:
        return []
    style = {"color": colour, "width": 1.4, "dash": "dash"}
    place = {"xref": "paper", "x0": 0, "x1": 1, "y0": value, "y1": value}
    return [{"type": "line", "name": name, "line": style, **place}]


def ratings(bounds: Bounds, flow_kw: ArrayLike) -> list[Json]:
    """Lines that follow the seasons. One that is far from any flow is left out, if the other is nearer."""
    flow_kw = np.nan_to_num(np.asarray(flow_kw, float))
    lines_kw = {"rating": bounds.import_kw, "export rating": -bounds.export_kw}
    reach = {
        "rating": flow_kw.max() / bounds.import_kw.min(),
        "export rating": -flow_kw.min() / bounds.export_kw.min(),
    }
    return [
        line(name, line_kw, RED, dash="dash", width=1.4, shape="hvh")
        for name, line_kw in lines_kw.items()
        if np.isfinite(line_kw).any() and reach[name] >= min(max(reach.values()), 0.5)
    ]


def in_unit(basis: Basis, traces: list[Json]) -> list[Json]:
    """Traces of kW, in the unit of a node's rating."""
    return [each | {"y": each["y"] | {"step": basis.in_unit(each["y"]["step"])}} for each in traces]


def flow_title(basis: Basis) -> str:
    quantity = {"A": "current", "kVA": "load", "kW": "power"}[basis.unit]
    if basis.imbalance:
        quantity += ", by the worst phase"
    return f"{quantity} ({basis.unit})"


def packed(values: ArrayLike) -> Json:
    """Two bytes a value, which keep four figures of their range; a value that never changes is kept once."""
    values = np.asarray(values, float)
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    step = 10.0 ** ceil(log10(((high - low) or abs(high) or 1) / 60_000))
    origin = floor(low / step)
    codes = np.where(np.isfinite(values), np.round(values / step) - origin, _GAP).astype("<u2")
    data = b64encode((codes[:1] if (codes == codes[:1]).all() else codes).tobytes()).decode()
    return {"count": len(values), "origin": origin, "step": step, "codes": data}


def _trace(name: str, values: ArrayLike, yaxis: str = "y") -> Json:
    return {"name": name, "y": packed(values)} | ({} if yaxis == "y" else {"yaxis": yaxis})
