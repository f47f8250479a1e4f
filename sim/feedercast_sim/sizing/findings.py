"""The answer of `feedercast size`, in sentences."""

from collections.abc import Iterator, Sequence
from math import floor, isfinite

import numpy as np

from feedercast_sim.report.tables import DAYS_PER_YEAR
from feedercast_sim.report.words import (
    NEEDS_VOLTS,
    Finding,
    counted,
    hours,
    in_rating_unit,
    limit_name,
    listed,
    number,
    peak_of,
    percent,
    what_was_judged,
)
from feedercast_sim.scoring.loading import Loading, Overloads
from feedercast_sim.simulation.case import WARM_UP_DAYS, Added
from feedercast_sim.simulation.loops import PHASES_AS_NODES, has_phases_of_file
from feedercast_sim.sizing.growth import Growth
from feedercast_sim.sizing.need import Size
from feedercast_sim.sizing.study import TRIED_NODES, NodeStudy, Question, Sizing
from feedercast_sim.sizing.trials import Found

LONE_PEAK_RATIO = 1.25  # to the next highest day's
_TOLD_NODES = 3  # the table has them all
_AMPLE = 3  # times the least size: if that fails, so would any


def answer(nodes: Sequence[NodeStudy], question: Question) -> Iterator[Finding]:
    """A missing season comes first only if it is all that stands between the reader and an all-clear."""
    is_over = any(sizing.loading.is_overloaded for node in nodes for sizing in node.sizings)
    if not is_over:
        yield from _unseen(nodes)
    if len(nodes) > 1:
        yield from (_count_over(nodes, index) for index in range(len(question.growths)))
    for node in nodes[:_TOLD_NODES]:
        for sizing in node.sizings:
            if sizing.loading.is_overloaded or len(nodes) == 1:
                yield _verdict(node, sizing)
        yield _headroom(node)
        if question.names_a_battery and node.deferred_percent >= 1:
            until = f"until {growth_words(node.deferred_percent)} growth at best"
            yield Finding(f"A battery of {size_words(node.battery)} could hold {node.id} {until}.")
    if is_over:
        yield from _unseen(nodes)
    if any(sizing.least for node in nodes for sizing in node.sizings):
        yield _settings(nodes)
    if lone := [node for node in nodes if node.loading.percent > LONE_PEAK_RATIO * node.next_percent]:
        yield Finding(
            f"Check the peak of {listed([node.id for node in lone])}.",
            f"No other day at {lone[0].id} passed {percent(lone[0].next_percent)} of its rating. "
            "If that reading is false, blank it or exclude it in a config, as it decides the answer.",
            is_warning=True,
        )
    yield from what_was_judged({node.id: node.loading for node in nodes})


def _unseen(nodes: Sequence[NodeStudy]) -> Iterator[Finding]:
    if not (lacking := [node for node in nodes if node.unseen]):
        return
    first = max(lacking, key=lambda node: len(node.unseen))
    seasons = listed([f"the {each.name}" for each in first.unseen])
    whose = "The readings"
    if len(lacking) < len(nodes):
        whose += f" of {listed([each.id for each in lacking])}"
    if len({tuple(each.name for each in node.unseen) for node in lacking}) > 1:
        seasons = "a season or more"
    seen = listed([f"{each.days_seen} of the {each.days} days of {each.months}" for each in first.unseen])
    yield Finding(
        f"{whose} miss {seasons}, so they can give no all-clear.",
        f"{first.id} has {seen}, not counting any that are flat, excluded or copies of an earlier day. "
        "The true peak may be higher, the room to grow less, and the battery larger. Give a whole year.",
        is_warning=True,
    )


def _count_over(nodes: Sequence[NodeStudy], index: int) -> Finding:
    over = [node.id for node in nodes if node.sizings[index].loading.is_overloaded]
    when, names = with_growth(nodes[0].sizings[index].growth), f": {listed(over)}" if over else ""
    seen = " on the days seen" if any(node.unseen for node in nodes) else ""
    count = f"{len(over) or 'none'} of {len(nodes)} rated nodes"
    limit = limit_name(each.loading for each in nodes)
    return Finding(f"{when.capitalize()}, {count} passed their {limit}{seen}{names}.", is_warning=bool(over))


def _headroom(node: NodeStudy) -> Finding:
    loading, limit = node.loading, limit_name([node.loading])
    if loading.is_overloaded:
        headline = f"{node.id} is already past its {limit}, on {counted(loading.overload_days, 'day')}."
    else:
        headline = f"{node.id} reaches its {limit} at {growth_words(max(node.headroom_percent, 0))} growth"
        if isfinite(node.most_multiples):
            headline += f", or with {multiples_words(node.most_multiples)} times the profile"
        headline += ", or sooner." if node.unseen else "."
    detail = peak_of(node.id, loading)
    if loading.heat:
        rating = in_rating_unit(loading.basis, node.cyclic_rating_kw)
        detail += (
            f" For a load of this shape its cyclic rating is {rating}, "
            f"or {percent(100 * node.cyclic_rating_kw / loading.rating_kw)} of its nameplate. "
            f"{_life(loading)}"
        )
    return Finding(headline, detail, loading.is_overloaded)


def _life(loading: Loading) -> str:
    assert loading.heat
    days = number(DAYS_PER_YEAR * loading.heat.ageing_rate)
    return f"A year of such days uses {days} days of its insulation's life, where {DAYS_PER_YEAR} is normal."


def _verdict(node: NodeStudy, sizing: Sizing) -> Finding:
    subject, loading = f"{with_growth(sizing.growth).capitalize()}, {node.id}", sizing.loading
    if not loading.is_overloaded:
        reach = f"{percent(loading.percent)} of its {'nameplate' if loading.heat else 'rating'}."
        if loading.heat and any(sizing.growth):
            reach += f" {_life(loading)}"
        if node.unseen:
            return Finding(f"{subject} may or may not need a battery.", f"The days seen reach {reach}")
        return Finding(f"{subject} needs no battery.", f"Its peak is {reach}")
    need = _need(sizing)
    if sizing.hopeless_from:
        reason = f"From {sizing.hopeless_from} it is too seldom within its limit for one to recover."
        if sizing.is_reactive_too_high:
            reason = f"On {sizing.hopeless_from} its reactive power alone passes its limit."
        return Finding(f"{subject} can't be held by any battery.", f"{reason} {need}", True)
    if not sizing.least:
        return Finding(f"{subject} needs a battery.", f"{need} For its size, {NEEDS_VOLTS}.", True)
    bound = _least(node, sizing.least)
    if not sizing.found:
        return Finding(f"{subject} needs a battery.", f"{need} {bound}", True)
    if not sizing.best:
        advice = _why_none_held(sizing.found, sizing.least)
        return Finding(f"{subject} was not held by any size tried.", f"{advice} {need} {bound}", True)
    seen = " for the days seen" if node.unseen else ""
    verb, doubt = ("is held by", " A smaller one may do.") if sizing.found.smaller_may_do else ("needs", "")
    headline = f"{subject} {verb} a battery of {size_words(sizing.best.size)}{seen}."
    return Finding(headline, f"{_replayed(sizing.found)} {need} {bound}{doubt}", True)


def _least(node: NodeStudy, size: Size) -> str:
    who = "An ideal thermostat" if node.loading.heat else "Even ideal control"
    return f"{who} needs {number(size.power_kw)} kW and, at that power, {number(size.capacity_kwh)} kWh."


def _need(sizing: Sizing) -> str:
    """What is wrong with no battery, and what any remedy must deliver."""
    loading, windows = sizing.loading, sizing.flexibility
    sentence = f"With none it is overloaded for {counted(loading.overload_hours, 'hour')}"
    if not windows:
        return f"{sentence}."
    power_kw, event_kwh = max(each.power_kw for each in windows), max(each.event_kwh for each in windows)
    if not loading.basis.has_kw:
        return f"{sentence}, and up to {in_rating_unit(loading.basis, power_kw)} must be taken off it."
    return (
        f"{sentence}. Up to {number(power_kw)} kW must be taken off it: "
        f"{number(event_kwh)} kWh in the worst event, and {number(loading.overload_kwh)} kWh in all."
    )


def _replayed(found: Found) -> str:
    """A replay does not score its first days, when the agent has no history."""
    assert found.best
    assert found.best.whole
    case, trace = found.case, found.best.whole.trace
    held = "It held in a replay of the whole file"
    if case.battery.upstream:
        held = (
            f"It added no overload to {listed(case.battery.upstream)}, and held in a replay of the whole file"
        )
    if trace:
        is_over = Overloads.of(case, case.battery.node, case.played, Added(trace.fine_kw)).is_over.any(axis=1)
        if is_over.any():
            last = case.days.day_of(case.played[int(np.flatnonzero(is_over)[-1])])
            return f"{held}, except until {last}, while the agent was new."
    return f"{held}."


def _why_none_held(found: Found, least: Size) -> str:
    largest = found.trials[-1]
    if not largest.could_hold:
        short = "power" if largest.size.power_kw < least.power_kw else "capacity"
        return f"The largest has too little {short}: try more with --power and --capacity."
    if upstream := found.case.battery.upstream:
        return (
            f"The agent must also keep {listed(upstream)} within its limit, which may take the charge or "
            "leave no room to recover. Try more with --power and --capacity, or size a battery there."
        )
    is_ample = all(size >= _AMPLE * need for size, need in zip(largest.size, least, strict=True))
    if not is_ample:
        return "The agent needs more than ideal control does: try more with --power and --capacity."
    worst = max((run.loading for run in largest.runs), key=lambda each: each.overload_kwh)
    case, day = found.case, worst.peak_time.date() if worst.peak_time else None
    if day and (day - case.days.day_of(case.origin)).days < WARM_UP_DAYS:
        cause = "That is in the file's first days, while the agent is still learning: give earlier readings."
    elif day == case.days.day_of(case.played.start):
        cause = "That is the first day, on which the battery starts empty: give an earlier --from."
    elif case.battery.control == "setpoint":
        cause = "A setpoint can't follow a load that was not forecast: try grid_limit, or a lower `risk`."
    else:
        cause = (
            "The agent had not foreseen it, so the battery was not ready. Check that the readings are true."
        )
    return f"Size is not the limit: even {size_words(largest.size)} left an overload, on {day}. {cause}"


def _settings(nodes: Sequence[NodeStudy]) -> Finding:
    battery = nodes[0].case.battery
    detail = (
        f"The charge stays between {battery.soc_min:.0%} and {battery.soc_max:.0%}, the round trip is "
        f"{battery.round_trip_efficiency:.0%}, and the battery does nothing but hold the limit "
        f'(peak_goal = "rating", which is not the default), under {battery.control} control.'
    )
    if battery.reserve_soc is not None:
        detail += f" It keeps a reserve of {battery.reserve_soc:.0%}."
    sized = [(node, each) for node in nodes for each in node.sizings if each.sized_node]
    detail += "".join(f" {each}" for each in _allowances(sized))
    if not all(each.found for _, each in sized):
        detail += f" The agent is tried only on the {TRIED_NODES} most loaded nodes, and not with --weeks 0."
    return Finding("Each size rests on these settings.", detail)


def _allowances(sized: Sequence[tuple[NodeStudy, Sizing]]) -> Iterator[str]:
    margins_k = []
    for node, sizing in sized:
        stated, allowed = node.case.node(node.id), sizing.sized_node
        assert allowed
        if (
            allowed.transformer
            and stated.transformer
            and allowed.transformer.margin_k > stated.transformer.margin_k
        ):
            margins_k.append(allowed.transformer.margin_k)
    if any(node.id in node.case.limits.reactives for node, _ in sized):
        yield "It takes off no reactive power, so it needs more kW than the load's excess."
    if any(each.found and each.found.case.battery.follows_bounds for _, each in sized):
        yield (
            "Where its config has follows_bounds = true, the gateway must steer it, or its own controller "
            "must follow each command's bounds."
        )
    if any(has_phases_of_file(node.case, [node.id]) for node, _ in sized):
        yield PHASES_AS_NODES
    if margins_k:
        yield f"It keeps up to {max(margins_k):g} K in hand, for the load's swings within each half-hour."


def with_growth(growth: Growth) -> str:
    parts = []
    if growth.percent:
        parts.append(f"{growth.percent:g}% growth")
    if growth.multiples:
        parts.append(f"{growth.multiples:g} times the profile")
    return f"with {' and '.join(parts) or 'no growth'}"


def growth_words(percent: float) -> str:
    """Rounded down, so that it never promises more than there is."""
    return f"{floor(round(percent, 2)):,}%" if isfinite(percent) else "-"


def multiples_words(multiples: float) -> str:
    """Likewise."""
    if not isfinite(multiples):
        return "-"
    digits = 0 if multiples >= 10 else 2
    return f"{floor(round(multiples * 10**digits, 2)) / 10**digits:,.10g}"


def size_words(size: Size, joint: str = " and ") -> str:
    return f"{hours(size.power_kw)} kW{joint}{hours(size.capacity_kwh)} kWh"
