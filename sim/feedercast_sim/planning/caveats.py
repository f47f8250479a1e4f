"""What a node's forecast left out, or rests too thinly on. Each is said in every answer."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from feedercast.forecast.forecaster import WARM_DAYS
from feedercast.ingest.validation import Cause
from feedercast.slots import DAY_STEPS, STEP_HOURS, WEEK_STEPS
from feedercast_sim.planning.learning import History, Learner
from feedercast_sim.planning.network import Node
from feedercast_sim.report.words import basis_note, counted, in_rating_unit, moment

MAX_SILENT_DAYS = 14  # the longest gap that the day-ahead network can tell from a shorter one
_LEAST_SEEN = 0.75  # of the last week's half-hours

Kind = Literal["silent", "too_new", "novel", "stale", "gaps", "zero", "new", "excluded", "basis", "ambient"]

_CAUSES: dict[Cause, str] = {
    "absurd": "far beyond its record",
    "dead": "next to nothing, when it always has load",
    "stuck": "stuck at one value",
    "reversed": "as if its sign had turned",
    "feeder": "estimated, with a feeder's reading missing or in doubt",
    "copied": "copied from the day or the week before",
    "excluded": "excluded by the config",
}


class Caveat(NamedTuple):
    kind: Kind
    sentence: str


class SetAsideNote(NamedTuple):
    """Of the readings that were not learned."""

    hours: float  # in the last two weeks
    words: str  # empty if there are none
    is_doubted: bool  # some may be real, and so count in the risk


def set_aside_note(learner: Learner, node: Node, now: int) -> SetAsideNote:
    aside, parts = learner.screen.validator.set_aside_before(now), []
    for cause, words in _CAUSES.items():
        slots = [slot for slot, each in aside.items() if each.cause == cause]
        if slots:
            part = f"{counted(len(slots) * STEP_HOURS, 'hour')} {words}"
            if cause != "dead":
                furthest_kw = max((aside[slot].load_kw for slot in slots), key=abs)
                part += f", reaching {in_rating_unit(node.basis, furthest_kw)}"
            part += f", last on {moment(learner.forecaster.days.clock_at(slots[-1]))}"
            if any(aside[slot].is_doubted for slot in slots):
                part += " (may be real)"
            parts.append(part)
        if (earlier := learner.screen.counts.get(cause, 0) - len(slots)) > 0:
            parts.append(f"{counted(earlier * STEP_HOURS, 'hour')} {words}, over two weeks ago")
    is_doubted = any(each.is_doubted for each in aside.values())
    return SetAsideNote(len(aside) * STEP_HOURS, "; ".join(parts), is_doubted)


def why_no_forecast(learner: Learner, history: History, now: int) -> Caveat | None:
    last = learner.screen.last_slot
    if last is None or _silent_steps(history, last, now) > MAX_SILENT_DAYS * DAY_STEPS:
        return Caveat(
            "silent", f"It has no sound reading in the last {MAX_SILENT_DAYS} days, and so no forecast."
        )
    if not learner.forecaster.run:
        return Caveat("too_new", "Its readings do not pass a local midnight, so it has no forecast.")
    return None


def caveats(learner: Learner, node: Node, coming: range) -> Iterator[Caveat]:
    """Of a node that has a forecast."""
    now = coming.start
    last = learner.screen.last_slot
    history = node.history
    assert last is not None
    week_kw = history.load_kw.over(range(now - WEEK_STEPS, now))
    if novel_kw := learner.screen.validator.novel_before(now):
        since = learner.forecaster.days.clock_at(min(novel_kw))
        furthest_kw = max(novel_kw.values(), key=abs)
        yield Caveat(
            "novel",
            f"Its readings have gone far beyond its earlier ones since {moment(since)}, reaching "
            f"{in_rating_unit(node.basis, furthest_kw)}. The chance allows for it, but may be too low.",
        )
    if _silent_steps(history, last, now) > DAY_STEPS:
        yield Caveat(
            "stale", f"Its last sound reading is of {moment(learner.forecaster.days.clock_at(last))}."
        )
    elif learner.forecaster.warm and (seen := np.isfinite(week_kw).mean()) < _LEAST_SEEN:
        yield Caveat("gaps", f"It has readings for {seen:.0%} of the last week.")
    if np.fmax.reduce(np.abs(week_kw)) == 0:
        yield Caveat("zero", "It has read zero for a week. If its meter is dead, its forecast means nothing.")
    if not learner.forecaster.warm:
        yield Caveat("new", f"It has under {WARM_DAYS} days of readings, so its forecast is rough.")
    if any(period.start < coming.stop and period.stop > now for period in history.excluded):
        yield Caveat("excluded", "The forecast is of its usual load, and not of what the config excludes.")
    if note := basis_note(node.id, node.basis):
        yield Caveat("basis", note)


def _silent_steps(history: History, last: int, now: int) -> int:
    """Since the last sound reading, less those that the config excludes."""
    slots = range(last + 1, now)
    return len(slots) - int(history.is_excluded(slots).sum())
