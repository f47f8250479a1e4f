"""Numbers and times as the page and the terminal say them. Every time is the site's local one."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from feedercast.devices.newest import Measured
from feedercast.gateway.page.period import Period
from feedercast.monitoring.logs import printable
from feedercast.monitoring.view import Unavailable
from feedercast.slots import STEP_S, LocalDays

UNAVAILABLE: dict[Unavailable, str] = {
    "shadow": "in shadow mode",
    "paused": "paused",
    "held": "held by the agent",
    "fault": "at fault",
    "no_command": "without a command",
}
_ASCII = str.maketrans({"−": "-", "–": "-", "\N{NO-BREAK SPACE}": " "})
_UNITS_S = {"days": 86_400, "h": 3600, "min": 60}


class Figure(NamedTuple):
    """A value that a card leads with."""

    name: str
    value: str
    note: str = ""
    is_bad: bool = False


def number(value: float) -> str:
    """About three figures, so that a house and a substation both read well."""
    digits = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{round(value, digits):z,.12g}".replace("-", "−")


def kw(power_kw: float) -> str:
    return f"{number(power_kw)}\N{NO-BREAK SPACE}kW"


def kwh(energy_kwh: float) -> str:
    return f"{number(energy_kwh)}\N{NO-BREAK SPACE}kWh"


def coverage_note(coverage: float) -> str:
    """Rounding never makes a gap vanish."""
    return "" if coverage >= 0.9995 else f" (for {min(coverage, 0.99):.0%} of the time)"


def chance(probability: float) -> str:
    """Rounding never makes it look certain."""
    if 0 < probability < 0.01:
        return "<1%"
    return ">99%" if 0.99 < probability < 1 else f"{probability:.0%}"


def percent(share: float | None) -> str:
    """Rounded down, so that 100% means all of the time."""
    return "–" if share is None else f"{math.floor(1000 * share + 1e-6) / 10:g}%"


def duration(length_s: float) -> str:
    """In the largest unit of which it has two."""
    unit, unit_s = next((each for each in _UNITS_S.items() if length_s >= 2 * each[1]), ("s", 1))
    return f"{max(length_s, 0) // unit_s:.0f}\N{NO-BREAK SPACE}{unit}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def words(name: str) -> str:
    return name.replace("_", " ")


def for_terminal(value: object) -> str:
    """A reason or an id may come from a message, and must not be able to move the cursor."""
    return printable(str(value).translate(_ASCII))


@dataclass(frozen=True)
class Now:
    """The moment of one request."""

    days: LocalDays
    time_s: float
    slot: int  # the site's, which may lag the time while it waits for readings; 0 until it has one
    period: Period

    @property
    def today(self) -> range:
        return self.days.slots_of(self.days.day_of(self.slot))

    def in_present(self) -> "Now":
        """For what is so now, whichever day the page shows."""
        return replace(self, period=replace(self.period, day=self.days.day_of(self.slot)))

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, ZoneInfo(self.days.timezone))

    def when(self, time_s: float, seconds: bool = False) -> str:
        """With as much of the date as is needed to tell it from the page's day."""
        then = self.local(time_s)
        clock = f"{then:%H:%M:%S}" if seconds else f"{then:%H:%M}"
        apart_days = abs((then.date() - self.period.day).days)
        if apart_days < 4:
            return f"{then:%a} {clock}" if apart_days else clock
        return f"{then.day} {then:%b} {clock}" if apart_days < 180 else f"{then.day} {then:%b %Y} {clock}"

    def span(self, start_s: float, end_s: float) -> str:
        is_one_day = self.local(start_s).date() == self.local(end_s - 1).date()
        if is_one_day:
            return f"{self.when(start_s)}–{self.local(end_s):%H:%M}"
        return f"{self.when(start_s)} to {self.when(end_s)}"

    def half_hour(self, slot: int) -> str:
        return self.span(slot * STEP_S, (slot + 1) * STEP_S)

    def ago(self, time_s: float) -> str:
        return f"{duration(self.time_s - time_s)} ago"

    def figure(self, name: str, value: str, measured: Measured, note: str = "") -> Figure:
        """A stale value is not shown as the present one."""
        is_mean = measured.span_s >= STEP_S
        age = f"mean of 30 min to {self.when(measured.time_s)}" if is_mean else self.ago(measured.time_s)
        if measured.is_fresh(self.time_s):
            return Figure(name, value, note + age)
        return Figure(name, "–", f"stale: {value}, {age}", is_bad=True)

    def since(self, time_s: float) -> str:
        return f"since {self.when(time_s)} ({duration(self.time_s - time_s)})" if time_s else ""
