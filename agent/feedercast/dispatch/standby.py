"""Where a battery that only stands by should rest: full for import, empty for export, or as it is.

The envelope keeps whatever the forecast calls for. This is for the overload that no forecast shows.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from feedercast.dispatch.constraints import Constraint
from feedercast.dispatch.peaks import RECENT_DAYS
from feedercast.slots import DAY_STEPS

RECOVERY_STEPS = DAY_STEPS // 2  # after an overload, to get back what it took


@dataclass
class Standby:
    least_room_kw: dict[int, dict[int, float]] = field(default_factory=dict)  # by day, and then by sign
    first_slot: int | None = None
    is_learning: bool = False  # it is in its first day, and the node may export
    passed_slots: dict[int, int] = field(default_factory=dict)  # by sign: when it was last overloaded

    def note(self, slot: int, limits: Iterable[Constraint], risk: float) -> None:
        """How near the load may come to a rating in each direction."""
        today, may_export = slot // DAY_STEPS, False
        rooms_kw = self.least_room_kw.get(today, {1: math.inf, -1: math.inf})
        for limit in (each for each in limits if each.rank == "rating" and each.is_forecast):
            room_kw = limit.room_kw(risk)
            rooms_kw[limit.sign] = min(rooms_kw[limit.sign], float(room_kw.min()))
            may_export |= limit.sign < 0 and bool((room_kw < limit.limit_kw[:DAY_STEPS]).any())
            if limit.room_kw(0.5)[0] < 0:
                self.passed_slots[limit.sign] = slot
        self.passed_slots = {sign: at for sign, at in self.passed_slots.items() if slot - at < RECOVERY_STEPS}
        recent = {day: kw for day, kw in self.least_room_kw.items() if today - RECENT_DAYS < day < today}
        self.least_room_kw = recent | {today: rooms_kw}
        self.first_slot = slot if self.first_slot is None else self.first_slot
        self.is_learning = may_export and slot < self.first_slot + DAY_STEPS

    def side(self, power_kw: float, capped: Collection[int]) -> int:
        """1 to rest full, -1 to rest empty, and 0 to stay as it is. A cap can meet the `capped` signs."""
        import_kw, export_kw = (
            min((each[sign] for each in self.least_room_kw.values()), default=math.inf) for sign in (1, -1)
        )
        if max(import_kw, export_kw) < 0:  # readiness for one would be undone for the other
            if uncapped := (-1 in capped) - (1 in capped):
                return uncapped
            worse = (import_kw < export_kw) - (export_kw < import_kw)
            return worse if worse in self.passed_slots else 0
        if export_kw < min(import_kw, power_kw):
            return -1
        return 0 if self.is_learning and import_kw >= power_kw else 1
