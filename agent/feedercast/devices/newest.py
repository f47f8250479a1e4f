"""The newest value of each mapped signal, for whoever shows or records it."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Measured(NamedTuple):
    """A value, with what is needed to tell its age."""

    value: float
    time_s: float  # a mean is timed by its end
    max_age_s: float  # beyond this it is stale
    span_s: int = 0  # the time that it is the mean of; 0 for the value at one moment

    def is_fresh(self, now_s: float) -> bool:
        """One that is stamped ahead of the clock is no better than a stale one."""
        return abs(now_s - self.time_s) <= self.max_age_s


@dataclass
class Newest:
    """Other threads look values up by key. Each is only ever replaced whole, so they need no lock."""

    meter_kw: dict[str, Measured] = field(default_factory=dict)  # by node, as its fast meters read
    power_kw: dict[str, Measured] = field(default_factory=dict)  # by asset
    soc: dict[str, Measured] = field(default_factory=dict)  # by asset


def total(parts: list[Measured]) -> Measured:
    """A sum is as old as its oldest part, and is stale as soon as any part is."""
    time_s = min(each.time_s for each in parts)
    stale_s = min(each.time_s + each.max_age_s for each in parts)
    span_s = max(each.span_s for each in parts)
    return Measured(sum(each.value for each in parts), time_s, stale_s - time_s, span_s)
