"""What the monitor is shown.

It is told how much time has passed, and never reads a clock, so a clock that jumps does not mislead it.
"""

import math
from typing import NamedTuple

MAX_LAG_S = 60  # a sound inverter or meter may be this late
PROMPT_S = 15  # a meter and an inverter that are further out of step raise an alarm
TOLERANCE = 0.05  # of the battery's power: standby draw, a deadband and metering error
NOTHING = 0.025  # of the battery's power: standby draw alone
STEP_SHARE = 0.2  # of the battery's power: a small step, which still stands out from noise


class Range(NamedTuple):
    """Of battery power."""

    low_kw: float = -math.inf
    high_kw: float = math.inf

    @property
    def middle_kw(self) -> float:
        return (self.low_kw + self.high_kw) / 2

    def nearest_kw(self, kw: float) -> float:
        return min(max(kw, self.low_kw), self.high_kw)

    def holds(self, kw: float) -> bool:
        return self.low_kw <= kw <= self.high_kw

    def over(self, unit_kw: float) -> "Range":
        return Range(self.low_kw / unit_kw, self.high_kw / unit_kw)

    def stretched_to(self, kw: float) -> "Range":
        return Range(min(self.low_kw, kw), max(self.high_kw, kw))

    def within(self, other: "Range") -> "Range":
        return Range(other.nearest_kw(self.low_kw), other.nearest_kw(self.high_kw))


class Observation(NamedTuple):
    """A second of a fast loop, or the half-hour of a report. A signal that is stale or absent is None."""

    elapsed_s: float
    asked: Range  # what the battery can have been asked for in that time
    battery_kw: float | None
    soc: float | None
    meters_kw: tuple[float, ...] = ()  # the parts of its node's flow; none unless all are fast and fresh
    meter_lag_s: int = 0  # behind the battery's power, as far as is known
    lowest_load_kw: float | None = None  # that the node's forecast allows for in the hour ahead
    max_charge_kw: float | None = None  # the battery's own present limits
    max_discharge_kw: float | None = None
    possible: Range | None = None  # `asked`, had the load swung far more than usual within a report


def sign_of(kw: float) -> int:
    return 1 if kw > 0 else -1


def side_reached(value: float, low: float, high: float) -> int:
    """1 if it has reached `high`, -1 if it has reached `low`, and 0 if neither or both."""
    if (value >= high) == (value <= low):
        return 0
    return 1 if value >= high else -1
