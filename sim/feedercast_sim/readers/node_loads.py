"""One node's half-hours, and how two of them are added or merged."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import lcm
from typing import Any

import numpy as np

from feedercast.errors import UserError
from feedercast.slots import DAY_STEPS, STEP_S, Floats
from feedercast_sim.readers.readings import Measured
from feedercast_sim.readers.spans import two_values
from feedercast_sim.readers.times import in_words

MAX_YEARS = 50


@dataclass(frozen=True)
class NodeLoad:
    """Each array has a row for each of the half-hours."""

    slots: range
    load_kw: Floats
    fine_kw: Floats | None = None  # with a column for each of the file's own intervals, if those are finer
    measured: Measured = field(default_factory=Measured)

    def mapped(self, change: Callable[[Any], Any]) -> "NodeLoad":
        """With each array changed."""
        fine_kw = None if self.fine_kw is None else change(self.fine_kw)
        return NodeLoad(self.slots, change(self.load_kw), fine_kw, self.measured.with_rows(change))

    def within(self, slots: range) -> "NodeLoad":
        """Padded with gaps to these half-hours, which take in its own."""

        def padded(values: Floats) -> Floats:
            wider = np.full((len(slots), *values.shape[1:]), np.nan)
            wider[self.slots.start - slots.start :][: len(values)] = values
            return wider

        return self if slots == self.slots else replace(self.mapped(padded), slots=slots)

    def in_steps(self, steps: int) -> Floats:
        """Its fine load, with so many columns."""
        fine_kw = self.load_kw[:, None] if self.fine_kw is None else self.fine_kw
        return fine_kw.repeat(steps // fine_kw.shape[1], axis=1)


def covering(spans: Sequence[range]) -> range:
    return range(min(each.start for each in spans), max(each.stop for each in spans))


def span_in_words(slots: range) -> str:
    return f"{in_words(slots[0] * STEP_S)} to {in_words(slots[-1] * STEP_S)} UTC"


def require_likely_span(slots: range, where: str) -> None:
    """Before arrays of that length are made."""
    if len(slots) > MAX_YEARS * 365 * DAY_STEPS:
        raise UserError(f"{where} {span_in_words(slots)} is too much; is a time decades from the others?")


def fine_steps(loads: Iterable[NodeLoad]) -> int:
    """The fewest to a half-hour that fit every one of these loads."""
    return lcm(*(each.fine_kw.shape[1] for each in loads if each.fine_kw is not None))


def added(first: NodeLoad, second: NodeLoad) -> NodeLoad:
    return _combined(first, second, np.add, ("phase_kw", "current_a", "apparent_kva"))


def merged(first: NodeLoad, second: NodeLoad, duplicates: str | None, where: str) -> NodeLoad:
    """One node from two tables. Where they overlap they must agree, unless `duplicates` says which counts."""

    def merge(ours: Floats, theirs: Floats) -> Floats:
        if duplicates is None and ours.ndim == 1 and (clash := abs(ours - theirs) > 1e-9 * abs(ours)).any():
            at = int(clash.argmax())
            slot = min(first.slots.start, second.slots.start) + at
            raise two_values(where, STEP_S * slot, np.array([ours[at], theirs[at]]))
        if duplicates == "mean":
            both = (ours + theirs) / 2
        elif duplicates == "last":
            both = theirs
        else:
            both = ours
        return np.where(np.isnan(both), np.fmin(ours, theirs), both)

    return _combined(first, second, merge, Measured.ARRAYS)


def _combined(
    first: NodeLoad, second: NodeLoad, combine: Callable[[Floats, Floats], Floats], kept: Sequence[str]
) -> NodeLoad:
    """`kept` are the measurements that can be combined so too, if both have them."""
    slots, steps = covering([first.slots, second.slots]), fine_steps([first, second])
    first, second = first.within(slots), second.within(slots)
    fine_kw = combine(first.in_steps(steps), second.in_steps(steps)) if steps > 1 else None
    arrays: dict[str, Any] = dict.fromkeys(Measured.ARRAYS)
    for name in kept:
        ours, theirs = getattr(first.measured, name), getattr(second.measured, name)
        if ours is not None and theirs is not None and ours.shape == theirs.shape:
            arrays[name] = combine(ours, theirs)
    return NodeLoad(slots, combine(first.load_kw, second.load_kw), fine_kw, replace(first.measured, **arrays))
