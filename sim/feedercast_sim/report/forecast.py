"""The report of `feedercast forecast`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from feedercast.config import Config
from feedercast.limits import SIGNS, Bounds
from feedercast.slots import ONE_DAY, Floats
from feedercast_sim.planning.answer import SHOWN, Answer, Detail
from feedercast_sim.planning.findings import Findings, ranking
from feedercast_sim.planning.network import Node
from feedercast_sim.planning.run import Request
from feedercast_sim.report import figure as draw
from feedercast_sim.report import timeline as chart
from feedercast_sim.report import write_page
from feedercast_sim.report.figure import Figure, Json, axis
from feedercast_sim.report.heat_figures import hot_spot_limit
from feedercast_sim.report.words import chance, day_name, number
from feedercast_sim.scoring.losses import Q50
from feedercast_sim.simulation.case import Case

_PAST_DAYS = 28
_LISTED_NODES = 500


@dataclass(frozen=True)
class Pictured:
    """A node that has charts. Its load and ratings run over the page's days."""

    answer: Answer
    detail: Detail
    load_kw: Floats
    ratings: Bounds

    @classmethod
    def of(cls, node: Node, answer: Answer, detail: Detail, request: Request) -> Self:
        page = _page(request)
        return cls(answer, detail, node.history.load_kw.over(page), node.limits.ratings(node.id, page))

    @property
    def daily_kw(self) -> Floats:
        """The quantiles of each day's peak, in the node's direction."""
        return self.detail.peaks_kw if self.answer.direction == "import" else self.detail.exports_kw


def write_report(
    config: Config,
    request: Request,
    nodes: Sequence[Answer],
    pictured: Sequence[Pictured],
    findings: Findings,
    backtest: pd.DataFrame,
    notes: Sequence[str],
    path: Path,
) -> None:
    """`pictured` are the first of the nodes."""
    dates, page = request.dates, _page(request)
    case = Case(config, page.start, request.coming, request.coming, {})
    calendar, page_dates = chart.calendar(case, page), pd.DatetimeIndex(case.dates(page))

    def by_day(cells: dict[str, list[str]]) -> pd.DataFrame:
        return pd.DataFrame(list(cells.values()), list(cells), list(map(day_name, dates)))

    chances = {
        each.answer.id: list(map(chance, risk.p_daily)) for each in pictured if (risk := each.detail.risk)
    }
    peaks = {each.answer.id: _daily_peaks(each) for each in pictured}
    ranked = ranking(nodes[:_LISTED_NODES])
    write_page(
        "report/forecast.html",
        path,
        site=config.site,
        start=request.days.clock_at(request.coming.start),
        dates=dates,
        findings=findings,
        warned=sum(each.is_warning for each in findings.caveats),
        ranking=ranked,
        has_excess=any(heading.startswith("excess") for heading in ranked.columns),
        node_count=len(nodes),
        at_risk=sum(node.is_at_risk for node in nodes),
        daily_chances=by_day(chances),
        daily_peaks=by_day(peaks),
        backtest=backtest,
        notes=notes,
        pictured=[each.answer.id for each in pictured],
        figures={
            "calendar": calendar,
            "nodes": [_pictures(case, each, page, page_dates, calendar["starts"][:-1]) for each in pictured],
        },
    )


def _page(request: Request) -> range:
    return range(request.days.start_of(request.dates[0] - _PAST_DAYS * ONE_DAY), request.coming.stop)


def _daily_peaks(node: Pictured) -> list[str]:
    basis, sign = node.answer.basis, SIGNS[node.answer.direction]
    return [number(sign * basis.in_unit(kw)) for kw in node.daily_kw[:, Q50]]


def _pictures(case: Case, node: Pictured, page: range, dates: pd.DatetimeIndex, starts: list[int]) -> Json:
    answer, detail, quantiles_kw = node.answer, node.detail, node.detail.quantiles_kw[:, SHOWN]
    traces = [
        *chart.forecast_traces(_interval(quantiles_kw, len(page))),
        draw.line("load", node.load_kw, draw.INK, width=1.4),
        *_rating_lines(answer, node.ratings, np.append(node.load_kw, quantiles_kw)),
    ]
    assert answer.riskiest_time
    bookmarks = {"riskiest day" if detail.risk else "highest day": answer.riskiest_time.date()}
    if answer.last_reading:
        bookmarks["last reading"] = answer.last_reading.date()
    panels = _panels(answer, detail, len(page))
    timeline = chart.timeline(case, page, page, traces, panels, bookmarks, answer.basis)
    aside = f"Set aside: {answer.set_aside.words}." if answer.set_aside.words else ""
    note = " ".join([aside, *(each.sentence for each in answer.caveats)]).strip()
    return {"timeline": timeline, "figures": [_peaks(node, dates, starts)], "note": note}


def _rating_lines(node: Answer, ratings: Bounds, flow_kw: Floats) -> list[Json]:
    lines = draw.ratings(ratings, flow_kw)
    return chart.as_nameplates(lines) if node.is_thermal else lines


def _panels(answer: Answer, detail: Detail, count: int) -> list[chart.Panel]:
    name, chances = ("overload", detail.risk.p_each) if detail.risk else ("the peak", detail.p_peak)
    colour = draw.RED if detail.risk else draw.GREY
    bars = draw.bars(f"chance of {name} (%)", _after_gap(100 * chances, count), colour)
    panels = [chart.Panel("chance<br>(%)", [bars], (0, max(10, 105 * chances.max())))]
    if detail.heat:
        heat = _interval(detail.heat.each_c, count)
        traces = [
            *draw.band("hot spot's 90% interval", heat.q05, heat.q95, "rgba(230,159,0,0.25)"),
            draw.line("hot spot (°C)", heat.q50, draw.ORANGE),
            hot_spot_limit(answer.max_hot_spot_c, count),
        ]
        panels.insert(0, chart.Panel("hot spot<br>(°C)", traces))
    return panels


def _peaks(node: Pictured, dates: pd.DatetimeIndex, starts: list[int]) -> Figure:
    answer = node.answer
    sign, name = (1, "peak") if answer.direction == "import" else (-1, "highest export")
    past_kw, rating_kw = np.fmax.reduceat(sign * node.load_kw, starts), node.ratings.towards(sign)[starts]
    traces = [
        *chart.forecast_traces(_interval(node.daily_kw[:, SHOWN], len(dates))),
        *draw.daily_dots(name, past_kw, np.add.reduceat(np.isfinite(node.load_kw), starts), draw.INK),
        *_rating_lines(answer, Bounds(rating_kw, np.full(len(dates), np.inf)), past_kw),
    ]
    return draw.by_day(
        f"Each day's {name}",
        "The last weeks up to the last reading, and the days to come. Click a day to see it above.",
        draw.in_unit(answer.basis, traces),
        axis(draw.flow_title(answer.basis)),
        dates,
    )


def _interval(quantiles: Floats, count: int) -> pd.DataFrame:
    levels = zip(("q05", "q50", "q95"), quantiles.T, strict=True)
    return pd.DataFrame({name: _after_gap(values, count) for name, values in levels})


def _after_gap(values: Floats, count: int) -> Floats:
    return np.append(np.full(count - len(values), np.nan), values)
