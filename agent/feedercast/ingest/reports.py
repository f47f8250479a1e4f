"""One battery's recent reports by half-hour, and the mean power that follows from them."""

import math
from dataclasses import dataclass, field

from feedercast.events import BatteryReport
from feedercast.slots import MAX_JITTER_S, STEP_S, slot_at


def source_of(battery: str) -> str:
    """Its name among the sources of measurements, which no node can have."""
    return f"/{battery}"


@dataclass
class ReportLog:
    last: dict[int, BatteryReport] = field(default_factory=dict)  # within each half-hour
    first: dict[int, BatteryReport] = field(default_factory=dict)  # likewise, if it is another
    latest_closed: BatteryReport | None = None  # of the half-hours that are closed

    def has_had(self, report: BatteryReport) -> bool:
        known = self.last.get(slot_at(report.time_s - 1))
        return known is not None and report.time_s <= known.time_s

    def add(self, report: BatteryReport) -> None:
        slot = slot_at(report.time_s - 1)
        known = [each for each in (self.first.get(slot), self.last.get(slot), report) if each]
        first = min(known, key=lambda each: each.time_s)
        self.last[slot] = max(known, key=lambda each: each.time_s)
        if first != self.last[slot]:
            self.first[slot] = first

    def forget(self, slot: int) -> None:
        self.last.pop(slot, None)
        self.first.pop(slot, None)

    def close(self, slot: int) -> BatteryReport | None:
        report = self.last.get(slot)
        if report and (self.latest_closed is None or report.time_s > self.latest_closed.time_s):
            self.latest_closed = report
        return report

    def newest(self, slot: int, now_s: float) -> BatteryReport | None:
        """Of the closed half-hours, or of the open one as far as `now_s`."""
        report = self.last.get(slot)
        return report if report and report.time_s <= now_s + MAX_JITTER_S else self.latest_closed

    def is_awaited(self, slot: int) -> bool:
        """Not if it is in, nor from a battery whose reports are stamped at other times than the boundary."""
        report, earlier = self.last.get(slot), self.last.get(slot - 1)
        if report and (report.time_s % STEP_S == 0 or not report.has_power):
            return False
        return earlier is None or earlier.time_s % STEP_S == 0 or not earlier.has_power

    def battery_kw(self, slot: int) -> float:
        """The battery's average power, or NaN.

        Each report gives the mean of the 30 minutes before it. If none is stamped at the half-hour's end,
        that mean is interpolated between the reports on either side.
        """
        before, end_s = self.last.get(slot), (slot + 1) * STEP_S
        if before is None or before.time_s == end_s:
            return before.battery_kw if before else math.nan
        after = self.first.get(slot + 1) or self.last.get(slot + 1)
        if not (after and before.has_power and after.has_power):
            return math.nan
        if (apart_s := after.time_s - before.time_s) > STEP_S + MAX_JITTER_S:
            return math.nan
        return before.battery_kw + (after.battery_kw - before.battery_kw) * (end_s - before.time_s) / apart_s
