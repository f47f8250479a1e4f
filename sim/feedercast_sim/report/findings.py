"""What a replay's scores mean, in a few plain sentences."""

from collections.abc import Sequence
from math import isfinite

import pandas as pd

from feedercast.config.rating import Direction
from feedercast_sim.replay.recorder import Outcome
from feedercast_sim.report.assets import asset_findings
from feedercast_sim.report.tables import has_own, rated_path
from feedercast_sim.report.words import (
    Finding,
    counted,
    hours,
    left_out,
    limit_name,
    listed,
    number,
    peak_of,
    what_was_judged,
)
from feedercast_sim.scoring.digest import NodeDigest
from feedercast_sim.scoring.dispatch import DispatchScores
from feedercast_sim.scoring.loading import Loading
from feedercast_sim.scoring.orders import OrderOutcome
from feedercast_sim.scoring.site import Estimate, coverage, site_point_scores, skill

_COVERAGE_TOLERANCE = 3  # percentage points
_WARNING_RISK = 0.1


def answer(outcome: Outcome, warnings: Sequence[str] = ()) -> list[Finding]:
    """Which nodes are at risk, and what the battery does about it. `warnings` are about the ratings."""
    found = _risk(outcome.by_risk(), warnings)
    if (scores := outcome.dispatch) and isfinite(scores.table.mean_peak_kw["no_battery"]):
        if "overload_hours" in scores.table:
            found.append(_overloads(scores))
        found += [*_beyond_the_battery(outcome.by_risk(), scores), _peak_cut(scores, scores.side)]
        battery = scores.case.battery
        if scores.side == "export" and (battery.objective, battery.peak_goal) == ("peak", "lowest"):
            found.append(_peak_cut(scores, "import"))  # which is what it was asked for
        if battery.objective == "self_consumption":
            found.append(_import_saved(scores))
        if "cost" in scores.table:
            found.append(_money(scores))
    if outcome.assets and not outcome.dispatch:
        found += asset_findings(outcome.assets)
    found += order_findings(outcome.orders) + _own_forecast(outcome.nodes)
    return found + what_was_judged({node.id: node.loading for node in outcome.by_risk()})


def quality(nodes: Sequence[NodeDigest]) -> list[Finding]:
    """How far the forecasts can be trusted."""
    day_ahead = skill(nodes, "day_ahead")
    if not isfinite(day_ahead.value):
        reason = "That takes a load that varies, and at least a day of readings before the first forecast."
        return [Finding("The forecasts could not be compared with the baseline.", reason)]
    return [
        _skill(day_ahead, skill(nodes, "next_2h")),
        _calibration(coverage(nodes)),
        *_warnings_given(nodes),
    ]


def order_findings(orders: Sequence[OrderOutcome]) -> list[Finding]:
    judged = [each for each in orders if each.reply.state in ("met", "missed")]
    if not judged:
        return []
    met = sum(each.reply.state == "met" for each in judged)
    detail = f"Those missed were passed by {number(sum(each.reply.excess_kwh or 0 for each in judged))} kWh."
    details = [detail] if met < len(judged) else []
    if chances := [each.p_met for each in judged if each.p_met is not None]:
        details.append(f"Beforehand, the mean chance given was {sum(chances) / len(chances):.0%}.")
    return [Finding(f"{met} of {len(judged)} orders were met.", " ".join(details))]


def _own_forecast(nodes: Sequence[NodeDigest]) -> list[Finding]:
    errors = site_point_scores(nodes).mae_percent
    if not (has_own(nodes) and isfinite(errors["own"])):
        return []
    return [
        Finding(
            f"Your forecast was out by {errors['own']:.1f}% of the mean load, "
            f"and by {errors['own_corrected']:.1f}% once corrected.",
            f"Without it, feedercast's was out by {errors['feedercast']:.1f}% (mean absolute errors).",
        )
    ]


def _skill(day_ahead: Estimate, next_2h: Estimate) -> Finding:
    if not isfinite(day_ahead.low):
        certainty = "The span is too short to say how sure that is."
    else:
        certainty = f"The gain's 95% bootstrap interval is {day_ahead.low:.1f}% to {day_ahead.high:.1f}%"
        certainty += ", so it may be chance." if day_ahead.low <= 0 <= day_ahead.high else "."
    return Finding(
        f"A day ahead, the error is {_lower(day_ahead.value)} than a seasonal baseline's.",
        f"{certainty} For the next two hours, the error is {_lower(next_2h.value)}.",
    )


def _lower(percent: float) -> str:
    return f"{abs(percent):.1f}% {'lower' if percent >= 0 else 'higher'}"


def _calibration(inside: Estimate) -> Finding:
    detail = f"{inside.value:.1f}% of readings fell within the day-ahead 90% interval"
    if not isfinite(inside.low):
        return Finding("The span is too short to judge the intervals.", f"{detail}.")
    if abs(inside.value - 90) <= _COVERAGE_TOLERANCE:
        verdict = "can be trusted"
    else:
        verdict = "may be " if inside.low <= 90 <= inside.high else "are "
        verdict += "too narrow" if inside.value < 90 else "wider than they need be"
    return Finding(
        f"The intervals {verdict}.",
        f"{detail} (95% bootstrap interval: {inside.low:.1f}% to {inside.high:.1f}%).",
    )


def _warnings_given(nodes: Sequence[NodeDigest]) -> list[Finding]:
    days = pd.concat([node.days for node in nodes])
    happened, warned = days.is_overloaded, days.p_overload >= _WARNING_RISK
    if not happened.any():
        return []
    return [
        Finding(
            f"It warned of {(warned & happened).sum()} of {counted(happened.sum(), 'overload')}, "
            f"and {counted((warned & ~happened).sum(), 'time')} when none came.",
            f"Each is one node on one day. A warning is a chance of {_WARNING_RISK:.0%} or more at midnight.",
        )
    ]


def _risk(nodes: Sequence[NodeDigest], warnings: Sequence[str]) -> list[Finding]:
    """The nodes come highest risk first."""
    judged = [node for node in nodes if node.loading.is_judged]
    if not judged:
        first = nodes[0]
        peak = f"{peak_of(first.id, first.loading)} " if first.loading.peak_time else ""
        return [
            Finding(
                "Nothing can be said of overloads without a rating.", f"{peak}Give ratings with --rating."
            )
        ]
    over = [node for node in judged if node.loading.is_overloaded]
    worst = max(over or judged, key=lambda node: node.loading.percent)
    limit = limit_name(node.loading for node in judged)
    if len(judged) > 1:
        names = f": {listed([node.id for node in over])}" if over else ""
        headline = f"{len(over) or 'None'} of {len(judged)} rated nodes passed their {limit}{names}."
    elif over:
        days = counted(worst.loading.overload_days, "day")
        length = counted(worst.loading.overload_hours, "hour")
        headline = f"{worst.id} passed its {limit} on {days}, for {length} in all."
    else:
        headline = f"{worst.id} stayed within its {limit}."
    unjudged = [node.id for node in nodes if not (node.loading.is_judged or node.has_twin)]
    return [
        Finding(headline, peak_of(worst.id, worst.loading), bool(over)),
        *left_out(unjudged, "for lack of a rating or of readings", warnings),
    ]


def _peak_cut(scores: DispatchScores, side: Direction) -> Finding:
    battery, peaks = scores.case.battery, scores.peaks(side)
    before, after = peaks.T["no_battery"], peaks.T[scores.subject]
    cuts_kw = before["mean_peak_kw"] - peaks.mean_peak_kw
    return Finding(
        f"{'In the trial, the' if scores.subject == 'trial' else 'The'} battery "
        f"({battery.power_kw:,g} kW, {battery.capacity_kwh:,g} kWh) "
        f"{'cut' if cuts_kw[scores.subject] >= 0 else 'raised'} the mean daily peak of {side} "
        f"at {battery.node} by {number(abs(cuts_kw[scores.subject]))} kW, "
        f"from {number(before['mean_peak_kw'])} kW.",
        f"{_others('cut it by', cuts_kw.map(number), ' kW')} The highest half-hour of {side} "
        f"went from {number(before['max_peak_kw'])} to {number(after['max_peak_kw'])} kW.",
    )


def _overloads(scores: DispatchScores) -> Finding:
    case, before, after = scores.case, scores.table.T["no_battery"], scores.table.T[scores.subject]
    nodes, warm_up = rated_path(case), range(case.played.start, case.scored.start)
    where, aside = f"at {listed(nodes)}", ""
    if warm_up and any(Loading.of(case, node, warm_up).is_overloaded for node in nodes):
        where += f" from {case.days.day_of(case.scored.start)}"
        aside = (
            " The overloads before that came while the agent was still learning, and are not counted here."
        )
    is_thermal = any(node in case.limits.transformers for node in nodes)
    energy = "The energy that would have to be shed" if is_thermal else "Energy past the rating"
    if not (before["overload_hours"] or after["overload_hours"]):
        return Finding(f"There was no overload {where},", f"with the battery or without it.{aside}")
    return Finding(
        f"With the battery, overload {where} went from {hours(before['overload_hours'])} "
        f"to {counted(after['overload_hours'], 'hour')}.",
        f"{energy} went from {number(before['overload_kwh'])} "
        f"to {number(after['overload_kwh'])} kWh. "
        f"{_others('left', scores.table.overload_kwh.map(number), ' kWh')}{aside}",
        after["overload_hours"] > 0,
    )


def _beyond_the_battery(nodes: Sequence[NodeDigest], scores: DispatchScores) -> list[Finding]:
    helped = rated_path(scores.case)
    others = [node.id for node in nodes if node.loading.is_overloaded and node.id not in helped]
    detail = f"It is at {scores.case.battery.node}."
    return [Finding(f"The battery can't help {listed(others)}.", detail, True)] if others else []


def _import_saved(scores: DispatchScores) -> Finding:
    saved_kwh = scores.table.import_kwh["no_battery"] - scores.table.import_kwh
    ours_kwh = saved_kwh[scores.subject]
    headline = f"Import {'fell' if ours_kwh >= 0 else 'rose'} by {number(abs(ours_kwh))} kWh."
    return Finding(headline, _others("saved", saved_kwh.map(number), " kWh"))


def _money(scores: DispatchScores) -> Finding:
    bill = scores.table.cost["no_battery"]
    saved = bill - scores.table.cost
    ours = saved[scores.subject]
    return Finding(
        f"It {'saved' if ours >= 0 else 'added'} {number(abs(ours))} on a bill of {number(bill)}, "
        "in the tariff's currency.",
        f"{_others('saved', saved.map(number))} Any wear cost is counted; the battery's price is not.",
    )


def _others(verb: str, by_policy: pd.Series, unit: str = "") -> str:
    rule, perfect = (by_policy[policy] + unit for policy in ("rule", "perfect_foresight"))
    return f"A tuned rule {verb} {rule}, and perfect foresight {perfect}."
