"""A site's time, and what is due when: closing a half-hour, and planning again within one.

Time comes only from ticks, and never goes back. `runtime/clock.py` sees to that.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from feedercast.config.waits import Waits
from feedercast.events import BatteryReport, LimitOrder, Tick
from feedercast.ingest.arrivals import Arrivals
from feedercast.ingest.intervals import IntervalBuffer
from feedercast.slots import STEP_S, slot_at

BURST = 5  # plans in quick succession; after those, one each `SUSTAINED_GAP_S`
SUSTAINED_GAP_S = 60
LAST_REPLAN_S = 5  # before the boundary, whose own plan is then near enough


@dataclass
class Schedule:
    """Each slot and time is 0 until there is one. Every real one is later than that."""

    waits: Waits
    slot: int = 0  # the first half-hour that is not closed yet
    issued: int = 0  # the last boundary that got its outputs
    ticked_s: float = 0.0
    settled_s: float = math.inf  # see `Tick`
    arrivals: Arrivals = field(default_factory=Arrivals)
    report_due_s: float = math.inf  # when a battery's next report will be overdue
    order_due_s: float = math.inf
    plan_due_s: float = math.inf
    is_urgent: bool = False  # that plan's command is sent even if it is no different, and cuts a grace short
    revised: set[str] = field(default_factory=set)  # nodes whose intraday forecast is to be sent with it
    replanned_s: float = 0.0
    refilled_s: float = 0.0  # when the token bucket that limits the rate of plans will be full again

    @property
    def now_s(self) -> float:
        """History can carry a site past its last tick."""
        return max(self.ticked_s, self.slot * STEP_S)

    @property
    def settled_slot(self) -> int:
        """The half-hours before it are over, as far as orders go."""
        return slot_at(min(self.slot * STEP_S, self.settled_s))

    @property
    def agenda(self) -> tuple[object, ...]:
        """What has been done and what is due. A tick that leaves this as it was has only passed the time."""
        return self.slot, self.issued, self.replanned_s, self.plan_due_s, self.is_urgent, self.order_due_s

    @property
    def is_current(self) -> bool:
        """Whether outputs for the first open half-hour would still be of use."""
        return 0 < self.slot == slot_at(self.now_s)

    def max_report_age_s(self, battery: str) -> float:
        return self.arrivals.max_report_age_s(battery, self.waits.overdue_s)

    def tick(self, tick: Tick, intervals: IntervalBuffer) -> None:
        self.ticked_s, self.settled_s = tick.time_s, tick.settled_s or math.inf
        if not self.slot:
            self.slot = min([slot_at(tick.time_s), *intervals.readings])
        if tick.asks_for_command or self.order_due_s <= tick.time_s:
            self.order_due_s = math.inf
            self.request_urgent_plan()
        elif self.report_due_s <= tick.time_s and self.plan_due_s == math.inf:
            self.request_plan()

    def close_time_s(self, slot: int, intervals: IntervalBuffer) -> float:
        """When it will close if nothing more comes. The grace is spent only on what usually comes in it."""
        end_s, grace_s = (slot + 1) * STEP_S, self.waits.grace_s
        is_awaited = self.arrivals.usually_come_within(intervals.missing(slot), grace_s)
        return end_s + grace_s if is_awaited else end_s

    def boundary(self, intervals: IntervalBuffer, hurry_s: float) -> int:
        """The half-hours before it may close. From `hurry_s`, no measurement is waited for."""
        now = slot_at(self.ticked_s)
        if now <= self.slot:
            return self.slot
        if self.is_urgent or self.ticked_s >= min(hurry_s, self.close_time_s(now - 1, intervals)):
            return now
        return now - 1

    def needs_outputs(self, boundary: int) -> bool:
        """A backlog is learned, but only the current half-hour gets outputs."""
        return self.issued < boundary == slot_at(self.ticked_s)

    def expect_reports(self, newest: Iterable[BatteryReport]) -> None:
        """Given each battery's newest."""
        dues_s = (each.time_s + self.max_report_age_s(each.asset) for each in newest)
        self.report_due_s = min((each for each in dues_s if each > self.now_s), default=math.inf)

    def expect_orders(self, orders: Iterable[LimitOrder]) -> None:
        """One that starts or ends within a half-hour needs a new command at that moment."""
        edges_s = (time_s for each in orders for time_s in (each.start_s, each.end_s) if time_s % STEP_S)
        self.order_due_s = min((each for each in edges_s if each > self.now_s), default=math.inf)

    def request_plan(self, wait_s: float = 0.0) -> None:
        self._plan_at(max(self.now_s + max(wait_s, self.waits.routine_plan_s), self._next_token_s()))

    def request_urgent_plan(self, not_before_s: float = 0.0) -> None:
        allowed_s = min(self._next_token_s(), self.replanned_s + self.waits.urgent_gap_s)
        self._plan_at(max(self.now_s, not_before_s, allowed_s))
        self.is_urgent = True

    def replan_is_due(self) -> bool:
        last_s = (self.slot + 1) * STEP_S - LAST_REPLAN_S
        return 0 < self.slot == self.issued and self.plan_due_s <= self.now_s < last_s

    def note_replan(self) -> None:
        self.replanned_s, self.refilled_s = self.now_s, max(self.refilled_s, self.now_s) + SUSTAINED_GAP_S

    def note_plan(self) -> None:
        """Any plan answers the requests so far."""
        self.plan_due_s, self.is_urgent, self.revised = math.inf, False, set()

    def _next_token_s(self) -> float:
        return self.refilled_s - (BURST - 1) * SUSTAINED_GAP_S

    def _plan_at(self, due_s: float) -> None:
        self.plan_due_s = min(self.plan_due_s, max(due_s, self.replanned_s + self.waits.least_gap_s))
