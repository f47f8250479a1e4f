"""Spans of time as means over a regular grid."""

import numpy as np

from feedercast.ingest.intervals import MIN_COVERED_S
from feedercast.slots import STEP_S, Floats, slots_touched
from feedercast.spans import cut
from feedercast_sim.readers.layout import ON_CHANGE
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.spans import Spans

FINE_STEPS_S = (60, 120, 180, 300, 360, 600, 900)  # the whole minutes that divide a half-hour
_ON_CHANGE_STEP_S = 300


def slots_of(parts: list[Spans]) -> range:
    """The half-hours from the first span to the last."""
    first_s = min(int(each.starts_s[0]) for each in parts)
    last_s = max(int(each.ends_s[-1]) for each in parts)
    return slots_touched(first_s, last_s)


def fine_step_s(parts: list[Spans]) -> int | None:
    own_s = min(_ON_CHANGE_STEP_S if each.interval_s == ON_CHANGE else each.interval_s for each in parts)
    return next((step_s for step_s in FINE_STEPS_S if step_s >= own_s), None)


def means(spans: Spans, slots: range, step_s: int = STEP_S, notes: Notes | None = None) -> Floats:
    """As in the agent, each step has the mean of its measured part, if that is at least half of it."""
    start_s, count = slots.start * STEP_S, len(slots) * STEP_S // step_s
    starts_s, ends_s = spans.starts_s - start_s, spans.ends_s - start_s
    firsts = starts_s // step_s
    if (ends_s - starts_s == step_s).all() and (firsts * step_s == starts_s).all():  # each fills one step
        values = np.full(count, np.nan)
        values[firsts] = spans.values
        return values
    is_known = ~np.isnan(spans.values)
    rows, starts_s, ends_s = cut(starts_s[is_known], ends_s[is_known], step_s)
    steps, lengths_s = starts_s // step_s, ends_s - starts_s
    covered_s = np.bincount(steps, lengths_s, count)
    sums = np.bincount(steps, lengths_s / covered_s[steps] * spans.values[is_known][rows], count)
    is_enough = covered_s * STEP_S >= MIN_COVERED_S * step_s
    if notes:
        notes.drop(((covered_s > 0) & ~is_enough).sum(), "half-hours that are mostly missing")
        if (is_enough & (covered_s < step_s)).any():
            notes.add("Assumed", "that a half-hour with up to half missing has the mean of the rest")
    return np.where(is_enough, sums, np.nan)
