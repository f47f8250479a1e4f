"""Which time the page shows: the present, one day, or the whole horizon."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

from feedercast.monitoring.http import BadRequestError, Query
from feedercast.slots import DAY_STEPS, ONE_DAY, YEARS, LocalDays


@dataclass(frozen=True)
class Period:
    kind: Literal["now", "day", "ahead"]
    slots: range  # that every chart spans
    day: date  # the one shown, or else today

    @property
    def previous_day(self) -> date:
        return self.day - ONE_DAY

    @property
    def next_day(self) -> date:
        return self.day + ONE_DAY

    @property
    def query(self) -> str:
        """That leads back to it."""
        return {"now": "", "day": f"day={self.day}", "ahead": "day=ahead"}[self.kind]


def period_of(query: Query, days: LocalDays, slot: int, horizon_days: int) -> Period:
    """The present is all of today and at least half a day back, and a day ahead."""
    today, asked = days.day_of(slot), query.get("day")
    if not asked:
        return Period("now", range(min(days.start_of(today), slot - DAY_STEPS // 2), slot + DAY_STEPS), today)
    if asked == "ahead":
        return Period(
            "ahead", range(days.start_of(today), days.start_of(today + horizon_days * ONE_DAY)), today
        )
    try:
        day = date.fromisoformat(asked)
    except ValueError:
        day = date.min
    if day.year not in YEARS:
        raise BadRequestError("day: must be a date such as 2025-03-01, or ahead")
    return Period("day", days.slots_of(day), day)
