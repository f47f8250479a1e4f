"""The answer of `feedercast forecast` in sentences and short tables, for the terminal and the report."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from math import isnan
from typing import NamedTuple

import pandas as pd

from feedercast.ingest.validation import SET_ASIDE_STEPS
from feedercast.slots import DAY_STEPS
from feedercast_sim.planning.answer import AT_RISK, Answer, Detail
from feedercast_sim.planning.backtest import FEWEST_DAYS, Reliability
from feedercast_sim.planning.caveats import MAX_SILENT_DAYS, Kind
from feedercast_sim.planning.run import Request
from feedercast_sim.planning.weather import oddities, share_covered
from feedercast_sim.report.words import (
    Finding,
    chance,
    counted,
    day_name,
    hours,
    in_rating_unit,
    left_out,
    listed,
    moment,
    number,
)
from feedercast_sim.scoring.losses import Q05, Q50, Q95

_LEAST_WEATHER = 0.9  # of the coming half-hours
_HEADLINES: dict[Kind, str] = {
    "silent": f"Not judged, for lack of sound readings in the last {MAX_SILENT_DAYS} days: {{}}.",
    "too_new": "Not judged, for lack of a day's readings: {}.",
    "novel": "The load has changed at {}.",
    "stale": "The readings stop early at {}.",
    "gaps": "The last week has long gaps at {}.",
    "zero": "The last week's readings are all zero at {}.",
    "new": "There is little history at {}.",
    "excluded": "An excluded period reaches into the forecast at {}.",
    "basis": "Not judged on plain kW: {}.",
    "ambient": "The outside temperature is assumed at {}.",
}
_PLAIN_FACTS: tuple[Kind, ...] = ("basis", "ambient")


class Findings(NamedTuple):
    verdict: list[Finding]
    caveats: list[Finding]


def _shared_findings(request: Request) -> list[Finding]:
    """Those that hold for every node."""
    weather, coming = request.course.covariates, request.coming
    found = [
        Finding("Check the weather.", sentence, True) for sentence in oddities(weather, coming, request.days)
    ]
    if (share := share_covered(weather, coming)) < _LEAST_WEATHER:
        lack = f"The weather covers only {share:.0%} of the forecast." if share else "No weather was given."
        detail = (
            "The chances assume weather like the last weeks', so a heatwave or a cold spell would raise them."
        )
        found.append(Finding(lack, detail))
    return [*found, *_about_the_start(request)] if request.kept_stop else found


def _about_the_start(request: Request) -> Iterator[Finding]:
    """Wherever the file does not follow on from the state, one of them may have a wrong date."""
    now, file, kept_stop = request.coming.start, request.file_slots, request.kept_stop

    def at(slot: int) -> str:
        return moment(request.days.clock_at(slot))

    if kept_stop > now:
        detail = f"It has readings until {at(kept_stop)}, which are kept but not used."
        yield Finding("The state is newer than this forecast.", detail, True)
    if file.stop < now:
        yield Finding(
            "The forecast starts after the file's end.",
            f"The file ends on {at(file.stop)}, but an earlier one had readings until {at(now)}. "
            "If that date is wrong, give --to with the file's last day.",
            True,
        )
    if file.start - kept_stop >= DAY_STEPS:
        detail = f"The state ended on {at(kept_stop)}, and the file starts on {at(file.start)}."
        yield Finding("Check the file's dates.", detail, True)


def shared_warnings(request: Request) -> list[str]:
    return [f"{each.headline} {each.detail}" for each in _shared_findings(request)]


def findings(request: Request, nodes: Sequence[Answer], about_ratings: Sequence[str]) -> Findings:
    """The nodes are in their order of rank."""
    rated = [node for node in nodes if node.is_judged]
    at_risk = [node for node in rated if node.is_at_risk]
    verdict = list(_already_passed(nodes))
    if len(rated) > 1:
        verdict.append(_count_at_risk(request, rated, at_risk))
    if len(at_risk) < 2:
        verdict.append(_risk(request, nodes[0]) if rated else _highest(nodes[0]))
    unrated = [node.id for node in nodes if rated and node.is_forecast and not node.is_judged]
    caveats = [
        *_set_aside(nodes),
        *left_out(unrated, "for lack of a rating", about_ratings),
        *_caveats(nodes),
    ]
    return Findings(verdict, caveats + _shared_findings(request))


def _when(time: datetime | None) -> str:
    return f"{day_name(time)} {time:%H:%M}" if time else "-"


def _already_passed(nodes: Sequence[Answer]) -> Iterator[Finding]:
    if passed := [(node, node.passed) for node in nodes if node.passed]:
        node, (time, flow_kw, is_doubted) = passed[0]
        verb = "exported" if flow_kw < 0 else "carried"
        size = in_rating_unit(node.basis, abs(flow_kw))
        doubt = ", if that reading is right" if is_doubted else ""
        yield Finding(
            f"Already overloaded in the last 24 hours: {listed([node.id for node, _ in passed])}.",
            f"On {_when(time)}, {node.id} {verb} {size}{doubt}. The chances below are for the time to come.",
            True,
        )


def _highest(node: Answer) -> Finding:
    return Finding(
        f"{node.id} has its highest forecast peak on {_when(node.riskiest_time)}.",
        f"{_peak(node)} Add --rating to see the risks.",
    )


def _peak(node: Answer) -> str:
    low, _, high = (number(node.basis.in_unit(kw)) for kw in node.flow_kw)
    return (
        f"Its highest {'load' if node.direction == 'import' else 'export'} should be about "
        f"{in_rating_unit(node.basis, node.flow_kw[1])}, "
        f"with a 90% interval of {low} to {high} {node.basis.unit}."
    )


def _until(request: Request) -> str:
    return f"by the end of {day_name(request.dates[-1])}"


def _count_at_risk(request: Request, rated: Sequence[Answer], at_risk: Sequence[Answer]) -> Finding:
    count = f"{len(at_risk):,}" if at_risk else "None"
    verb = "is" if len(at_risk) < 2 else "are"
    names = f": {listed([node.id for node in at_risk])}" if at_risk else ""
    return Finding(
        f"{count} of {len(rated):,} rated nodes {verb} at risk {_until(request)}{names}.",
        f"At risk means a chance of {AT_RISK:.0%} or more of an overload.",
        bool(at_risk),
    )


def _risk(request: Request, node: Answer) -> Finding:
    limit = "a thermal limit" if node.is_thermal else _rating(node)
    when = f", most likely on {_when(node.riskiest_time)}" if node.is_at_risk else f" {_until(request)}"
    sentences = [_overload(node) if node.is_at_risk else "", _peak(node)]
    if node.is_thermal:
        low_c, likely_c, high_c = node.hot_spot_c
        sentences.append(
            f"Its hot spot should reach about {likely_c:.0f} °C ({low_c:.0f} to {high_c:.0f}), "
            f"against a limit of {node.max_hot_spot_c:g} °C."
        )
    headline = f"The chance that {node.id} passes {limit} is {chance(node.p_overload)}{when}."
    return Finding(headline, " ".join(filter(None, sentences)), node.is_at_risk)


def _rating(node: Answer) -> str:
    words = "its rating" if node.direction == "import" else "its export rating"
    return "a rating" if isnan(node.limit_kw) else f"{words} of {in_rating_unit(node.basis, node.limit_kw)}"


def _overload(node: Answer) -> str:
    if isnan(node.excess_kw):
        return ""
    length = f"for about {counted(node.overload_hours, 'hour')} on its worst day"
    if node.is_thermal:
        return f"If it does, that is {length}."
    return f"If it does, that is by about {in_rating_unit(node.basis, node.excess_kw)}, {length}."


def _set_aside(nodes: Sequence[Answer]) -> Iterator[Finding]:
    widened, others = [], []
    for node in nodes:
        if node.set_aside.is_doubted and node.is_forecast:
            widened.append(node)
        elif node.set_aside.words:
            others.append(node)
    if widened:
        headline = f"Doubted readings widen the forecast at {listed([node.id for node in widened])}."
        yield Finding(headline, _what_was_set_aside(widened[0], len(widened)), True)
    if others:
        worst = max(others, key=lambda node: node.set_aside.hours)
        headline = f"Readings were set aside at {listed([node.id for node in others])}."
        yield Finding(headline, _what_was_set_aside(worst, len(others)), worst.set_aside.hours >= 24)


def _what_was_set_aside(node: Answer, node_count: int) -> str:
    if node_count == 1:
        return f"{node.set_aside.words}."
    days = SET_ASIDE_STEPS // DAY_STEPS
    return f"At {node.id}: {node.set_aside.words}. The table of risks has each node's, for {days} days."


def _caveats(nodes: Sequence[Answer]) -> Iterator[Finding]:
    for kind, headline in _HEADLINES.items():
        found = {node.id: each.sentence for node in nodes for each in node.caveats if each.kind == kind}
        if not found:
            continue
        name, detail = next(iter(found.items()))
        if kind in ("silent", "too_new"):
            detail = ""  # the headline says it all
        elif len(set(found.values())) > 1 and kind != "basis":
            detail = f"{name}: {detail}"
        yield Finding(headline.format(listed(list(found))), detail, kind not in _PLAIN_FACTS)


def ranking(nodes: Sequence[Answer]) -> pd.DataFrame:
    """Figures are in the unit of each node's rating, which the heading gives if all have the same."""
    units = {node.basis.unit for node in nodes}
    unit = f" ({min(units)})" if len(units) == 1 else ""
    rows = []
    for node in nodes:
        low, peak, high, rating, excess, last_week = (
            number(node.basis.in_unit(kw))
            for kw in (*node.flow_kw, node.limit_kw, node.excess_kw, node.last_week_kw)
        )
        is_likely = node.is_at_risk or (node.is_judged and not isnan(node.excess_kw))
        rows.append(
            {
                "chance": chance(node.p_overload) if node.is_judged else "-",
                "when": _when(node.riskiest_time) if is_likely or not node.is_judged else "-",
                f"excess{unit}": "-" if node.is_thermal else excess,
                "hot spot (°C)": number(node.hot_spot_c[1]),
                "hours": hours(node.overload_hours),
                "flow": "export" if node.direction == "export" else "-",
                "unit": "-" if unit else node.basis.unit,
                f"rating{unit}": rating,
                f"peak{unit}": peak,
                "90% interval": f"{low} to {high}" if node.is_forecast else "-",
                "last week's": last_week,
            }
        )
    table = pd.DataFrame(rows, [node.id for node in nodes])
    if (table.flow == "export").any():
        table["flow"] = [node.direction if node.is_forecast else "-" for node in nodes]
    return table.loc[:, (table != "-").any()]


def day_table(request: Request, node: Answer, detail: Detail) -> pd.DataFrame:
    daily = (detail.peaks_kw if node.direction == "import" else detail.exports_kw) / node.basis.kw_per_unit
    columns = {
        f"{'peak' if node.direction == 'import' else 'export'} ({node.basis.unit})": list(
            map(number, daily[:, Q50])
        ),
        "90% interval": [f"{number(low)} to {number(high)}" for low, high in daily[:, [Q05, Q95]]],
    }
    if detail.heat:
        columns["hot spot (°C)"] = list(map(number, detail.heat.daily_c[:, 1]))
    if detail.risk:
        columns["chance of overload"] = list(map(chance, detail.risk.p_daily))
    return pd.DataFrame(columns, list(map(day_name, request.dates)))


def too_few_for_backtest(day_count: int) -> Finding:
    needed = f"It needs {FEWEST_DAYS} days of readings, and then {day_count} with few gaps."
    return Finding("The readings are too few for a backtest.", needed, True)


def backtest_finding(reliability: Reliability, day_count: int) -> Finding:
    below, inside, above = reliability.peaks
    if not (count := int(below + inside + above)):
        return too_few_for_backtest(day_count)
    detail = f"{above / count:.0%} were above it, where 5% should be."
    table = reliability.table()
    if len(own := table[table.kind == "own"]):
        expected, came = ((own["count"] * own[name]).sum() for name in ("p_overload", "share_overloaded"))
        detail += f" Under the real ratings, it expected {expected:.1f} overloads, and {came:.0f} came."
    headline = (
        f"In the backtest, {inside / count:.0%} of {counted(count, 'peak')}, each the highest of "
        f"{counted(day_count, 'day')}, fell inside the 90% interval."
    )
    # Two standard errors, as if the forecasts were independent.
    return Finding(headline, detail, above / count > 0.05 + 2 * (0.05 * 0.95 / count) ** 0.5)


def backtest_table(reliability: Reliability) -> pd.DataFrame:
    table = reliability.table()
    bands = zip(table.kind, table.p_from, table.p_to, strict=True)
    names = [f"{rating} rating, {100 * low:g} to {high:.0%}" for rating, low, high in bands]
    columns = {
        "forecasts": [f"{count:,}" for count in table["count"]],
        "mean chance": [f"{each:.1%}" for each in table.p_overload],
        "came true": [f"{each:.1%}" for each in table.share_overloaded],
    }
    return pd.DataFrame(columns, names)
