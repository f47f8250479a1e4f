"""Whether `metered` is wrong, from half-hourly readings. It only ever raises an alarm.

If it is wrong, a node's load is left with g times the battery's power, where g is 1 if the meter sees the
battery and -1 if it does not. Two tests look for that, and each sums its log odds by CUSUM.

The quick one needs a grid limit. A loop that holds a bound for a whole half-hour gives exactly the power that
the command asks for at the true load. That is the load as it is stored, or that less g times the power.

The slow one needs only moves. The forecast learns what the battery usually does at each time of day, and
carries the last half-hour's departure from that forward. So its error is about

    error[t] = g move[t] + noise,    move[t] = (power[t] - usual[t]) - (power[t - 1] - usual[t - 1])

Under a grid limit the battery's power answers the load, and so follows the noise. The power that was expected
of it before the half-hour does not, and stands in for power[t]. It has its own usual day, or an error that
the forecast makes daily would show in the move too.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from feedercast.slots import DAY_STEPS

KEPT_STEPS = 6  # for which a late reading is awaited
USUAL_DAYS = 10  # over which the battery's usual power is averaged
LEAST_DAYS = 3  # of that, as the forecast may have come from readings that held the battery's power
SHOWN_SHARE = 0.75  # of a move, in the error: the forecast has learned only roughly what is usual
LEAST_MOVE = 0.5  # in standard deviations of the load; a bias of the forecast could mimic a smaller one
FREEDOM = 4  # of the noise's Student t distribution
EXACT = 0.025  # of the battery's power: how closely a loop holds a bound
APART = 4  # times that: two powers that are any closer can't be told apart

# Log odds
MOST_EACH = 2.0  # from one half-hour, so that no few coincidences decide
INEXACT = -0.5  # if the load swung across the bound, which would sometimes mimic a wrong `metered`
FOUND = 20.0
MOST = 30.0  # so that a finding ends if the meter is rewired


class Expectation(NamedTuple):
    """Of a half-hour, before any of its load was known."""

    load_kw: float
    spread_kw: float  # a standard deviation of that load
    battery_kw: float


@dataclass
class UsualDay:
    """The recent mean of a power at each time of day."""

    mean_kw: list[float] = field(default_factory=lambda: [0.0] * DAY_STEPS)
    days: list[int] = field(default_factory=lambda: [0] * DAY_STEPS)  # behind each of those

    def add(self, slot: int, kw: float) -> float:
        """Gives how far it is from what was usual."""
        step = slot % DAY_STEPS
        unusual_kw, self.days[step] = kw - self.mean_kw[step], min(self.days[step] + 1, USUAL_DAYS)
        self.mean_kw[step] += unusual_kw / self.days[step]
        return unusual_kw


@dataclass
class Cusum:
    odds: float = 0.0
    is_found: bool = False

    def add(self, odds: float) -> None:
        self.odds = min(max(self.odds + min(max(odds, -MOST_EACH), MOST_EACH), 0.0), MOST)
        self.is_found = self.odds >= FOUND or (self.is_found and self.odds > 0)


@dataclass
class MeteredCheck:
    is_stated: bool  # `metered`, as the config has it
    by_bounds: Cusum = field(default_factory=Cusum)
    by_moves: Cusum = field(default_factory=Cusum)
    bounds_slot: int = 0  # the last that was weighed by its bounds
    expected: dict[int, Expectation] = field(default_factory=dict)  # by slot
    usual: UsualDay = field(default_factory=UsualDay)  # of the battery's power
    usual_expected: UsualDay = field(default_factory=UsualDay)  # of what was expected of it
    slot: int = 0  # the last that was observed
    unusual_kw: float = 0.0  # the battery's power in it, less what is usual

    @property
    def is_wrong(self) -> bool:
        return self.by_bounds.is_found or self.by_moves.is_found

    @property
    def gain(self) -> int:
        """g, if it is wrong."""
        return -1 if self.is_stated else 1

    def weigh_bounds(self, slot: int, ran: float, asked_if_right: float, asked_if_wrong: float) -> None:
        """A half-hour's mean powers, as shares of the battery's rating. It counts once."""
        if slot <= self.bounds_slot:
            return
        self.bounds_slot = slot
        if abs(asked_if_right - asked_if_wrong) < APART * EXACT:
            return
        if abs(ran - asked_if_wrong) <= EXACT:
            self.by_bounds.add(MOST_EACH)
        else:
            self.by_bounds.add(-MOST_EACH if abs(ran - asked_if_right) <= EXACT else INEXACT)

    def expect(self, slot: int, expectation: Expectation) -> None:
        """The first stands, since a later command may be an answer to the load."""
        self.expected = {at: each for at, each in self.expected.items() if 0 <= slot - at <= KEPT_STEPS}
        self.expected.setdefault(slot, expectation)

    def observe(self, slot: int, load_kw: float, battery_kw: float) -> None:
        """`load_kw` has had the battery taken out if `is_stated`. A half-hour counts once, when both come."""
        if math.isnan(load_kw + battery_kw) or not (expected := self.expected.pop(slot, None)):
            return
        move_kw = self.usual_expected.add(slot, expected.battery_kw) - self.unusual_kw
        if slot == self.slot + 1 and self.usual.days[slot % DAY_STEPS] >= LEAST_DAYS:
            self._weigh((load_kw - expected.load_kw) / expected.spread_kw, move_kw / expected.spread_kw)
        self.slot, self.unusual_kw = slot, self.usual.add(slot, battery_kw)

    def _weigh(self, error: float, move: float) -> None:
        """Both are in standard deviations of the load."""
        if abs(move) <= LEAST_MOVE:
            return
        shown = SHOWN_SHARE * self.gain * move
        odds = (FREEDOM + 1) / 2 * math.log((FREEDOM + error**2) / (FREEDOM + (error - shown) ** 2))
        self.by_moves.add(odds)
