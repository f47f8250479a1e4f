"""Whether a meter, or one phase, has leapt to its own mirror image, as it does when its sign is turned."""

import math
from dataclasses import dataclass

MIRROR = 1.4  # the two readings differ in size by less than this factor
SUDDEN = 3  # times the largest recent change: broken cloud also takes a flow through zero
UNREST_S = 120  # over which such a change is forgotten
UNHEARD_OF = 2  # times the most that the node has lately exported, or is forecast to at this hour
EXPORT_S = 2 * 3600  # over which an export is forgotten, so that noon's does not excuse the evening's


@dataclass
class SignWatch:
    """Generation seldom starts in one step, and never at a size that is out of the question at that hour.

    The reverse leap is no evidence of a fault, since generation does trip.
    """

    material_kw: float
    previous_kw: float | None = None
    least_kw: float = 0.0
    unrest_kw: float = 0.0
    is_unheard_of: bool = False  # it has leapt to such an export, and still reads export
    unheard_of_s: float = 0.0  # for how long

    def has_leapt(
        self, value_kw: float, elapsed_s: float, least_leap_kw: float, lowest_load_kw: float | None
    ) -> bool:
        """`least_leap_kw` is at least how far the battery itself can have moved the reading."""
        previous_kw, self.previous_kw = self.previous_kw, value_kw
        has_leapt = (
            previous_kw is not None
            and previous_kw * value_kw < 0
            and abs(previous_kw - value_kw) > max(least_leap_kw, SUDDEN * self.unrest_kw)
            and 1 / MIRROR < abs(value_kw / previous_kw) < MIRROR
        )
        change_kw = 0.0 if has_leapt or previous_kw is None else abs(value_kw - previous_kw)
        self.unrest_kw = max(self.unrest_kw * math.exp(-elapsed_s / UNREST_S), change_kw)
        usual_kw = min(self.least_kw, lowest_load_kw or 0.0)
        is_new_export = value_kw < min(UNHEARD_OF * usual_kw, -self.material_kw)
        self.is_unheard_of = value_kw < 0 and (self.is_unheard_of or (has_leapt and is_new_export))
        self.unheard_of_s = self.unheard_of_s + elapsed_s if self.is_unheard_of and not has_leapt else 0.0
        if not self.is_unheard_of:
            self.least_kw = min(self.least_kw * math.exp(-elapsed_s / EXPORT_S), value_kw)
        return has_leapt

    def note_unseen_leap(self) -> None:
        """To the present value, as while the agent was stopped."""
        if (self.previous_kw or 0.0) < -self.material_kw:
            self.is_unheard_of, self.least_kw = True, 0.0
