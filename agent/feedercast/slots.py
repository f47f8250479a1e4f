"""Time as whole half-hours.

A *slot* counts half-hours since 1970 UTC. It names the half-hour, and also the boundary at its start.
"""

import math
import zlib
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Period = Literal["day", "month"]

STEP_S = 1800
STEP_HOURS = 0.5
DAY_STEPS = 48
WEEK_STEPS = 7 * DAY_STEPS
ONE_DAY = timedelta(days=1)
MAX_JITTER_S = 60
HOUR_S = 3600
DAY_S = DAY_STEPS * STEP_S
YEARS = range(1971, 2200)  # of any time that a file, a message or a config may state
SKEW_S = 60  # clocks that differ by less agree
EARLIEST_S = 1_577_836_800  # 2020: a clock that says less has not been set


def slot_at(time_s: float) -> int:
    """The half-hour that holds this moment."""
    return int(time_s // STEP_S)


def next_boundary(time_s: float) -> int:
    """The first boundary at or after this moment."""
    return math.ceil(time_s / STEP_S)


def slots_touched(start_s: float, end_s: float) -> range:
    """Every half-hour that holds some of this span."""
    return range(slot_at(start_s), next_boundary(end_s))


def steadied(time_s: int, interval_s: int) -> int:
    """Move a stamp onto its interval's grid if it is only a little off, as meters' stamps are."""
    nearest_s = round(time_s / interval_s) * interval_s
    return nearest_s if abs(time_s - nearest_s) <= min(MAX_JITTER_S, interval_s / 10) else time_s


def seeded_rng(node: str, slot: int) -> "np.random.Generator":  # quoted: the solver need not load it
    """Random draws depend on the node and the time alone, so a restart or a replay repeats them."""
    return np.random.default_rng([zlib.crc32(node.encode()), abs(slot)])


def iso_time(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@lru_cache(maxsize=1024)
def iso_slot(slot: int) -> str:
    return iso_time(slot * STEP_S)


class LocalDays(Struct, frozen=True):
    """The days of one time zone. Each has the slots that start in it: 46, 48 or 50 of them."""

    timezone: str

    def clock_at(self, slot: int) -> datetime:
        return datetime.fromtimestamp(slot * STEP_S, ZoneInfo(self.timezone))

    def in_words(self, time_s: float) -> str:
        """A moment for an operator to read, such as 3 Feb 17:30 AEDT."""
        clock = datetime.fromtimestamp(time_s, ZoneInfo(self.timezone))
        return f"{clock.day} {clock:%b %H:%M %Z}"

    def day_of(self, slot: int) -> date:
        return _day_of(self.timezone, slot)

    def start_of(self, day: date) -> int:
        return _start_of(self.timezone, day)

    def slots_of(self, day: date) -> range:
        return range(self.start_of(day), self.start_of(day + ONE_DAY))

    def period_of(self, period: Period, slot: int) -> range:
        """The slots of the day or month that holds `slot`."""
        day = self.day_of(slot)
        if period == "day":
            return self.slots_of(day)
        first = day.replace(day=1)
        return range(self.start_of(first), self.start_of((first + 31 * ONE_DAY).replace(day=1)))

    def periods(self, period: Period, slots: range) -> Iterator[slice]:
        """Cuts a series over `slots` into its days or months."""
        slot = slots.start
        while slot < slots.stop:
            stop = min(self.period_of(period, slot).stop, slots.stop)
            yield slice(slot - slots.start, stop - slots.start)
            slot = stop

    def clock_steps(self, day: date) -> Ints:
        """Each slot's place on the clock face, 0 to 47. A clock change skips or repeats two."""
        return _clock_steps(self, day)


@lru_cache(maxsize=256)
def _day_of(timezone: str, slot: int) -> date:
    return LocalDays(timezone).clock_at(slot).date()


@lru_cache(maxsize=256)
def _start_of(timezone: str, day: date) -> int:
    # Rounded up, for zones such as Nepal's whose midnight falls inside a slot.
    return next_boundary(datetime.combine(day, time(), ZoneInfo(timezone)).timestamp())


@lru_cache(maxsize=256)
def _clock_steps(days: LocalDays, day: date) -> Ints:
    clocks = map(days.clock_at, days.slots_of(day))
    steps = np.array([2 * clock.hour + clock.minute // 30 for clock in clocks], dtype=np.int64)
    steps.flags.writeable = False  # shared through the cache
    return steps
