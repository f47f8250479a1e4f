"""Spans of time, many at once, cut where they cross a regular grid."""

import numpy as np

from feedercast.slots import Ints


def cut(starts_s: Ints, ends_s: Ints, step_s: int) -> tuple[Ints, Ints, Ints]:
    """Pieces that each lie within one step: the span that each comes from, its start and its end."""
    first_steps = starts_s // step_s
    spans, later_steps = repeats((ends_s - 1) // step_s - first_steps + 1)
    edges_s = (first_steps[spans] + later_steps) * step_s
    return spans, np.maximum(starts_s[spans], edges_s), np.minimum(ends_s[spans], edges_s + step_s)


def repeats(counts: Ints) -> tuple[Ints, Ints]:
    """Each row as often as its count, and which of its copies that is: 0, 1, 2 and so on."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
