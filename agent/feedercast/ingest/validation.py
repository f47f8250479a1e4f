"""Meter validation: keep faulty half-hours from the models, judged by the node's own running statistics.

Four kinds of run are suspect. A verdict can be revised while its run lasts:

- *absurd*: far beyond anything seen.
- *dead*: next to nothing, at a time of day when this node always has load. A meter dies at once, so this is
  not said of a load that has come down by degrees, as one with solar panels may.
- *stuck*: one value for six hours or more, and longer than this node's past makes likely. That value is the
  meter's own, with the power of any battery that it sees.
- *reversed*: the mirror image of the load, at a time of day when this node always imports. Or import, at a
  node that only generates.

An absurd or dead run that lasts, and varies as load does, is believed: the node has changed. A reversed one
is not. New generation differs from it by coming and going, so it is believed when it keeps coming back.

A reading that is not learned is *set aside*, and is kept for two weeks with its cause. One that could be a
real flow, such as a backfeed or new generation, is also *doubted*. One that is learned, but lies far beyond
all those of a week ago, is *novel*. The risk allows for both: see `feedercast.site.doubt`.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from feedercast.ingest.statistics import HOME_KW, NOVEL_DAYS, RunningStatistics
from feedercast.slots import DAY_STEPS, Floats, Ints

Fault = Literal["absurd", "dead", "stuck", "reversed"]
# Those after the meter's own faults are its caller's: see `MeterValidator.put_aside`.
Cause = Literal["absurd", "dead", "stuck", "reversed", "feeder", "copied", "excluded"]

SET_ASIDE_STEPS = 14 * DAY_STEPS

BELIEVE_STEPS = 4  # two hours of varying readings are load, not a spike
WILD_RATIO, BELIEVE_WILD_STEPS = 10, DAY_STEPS  # so far past even the limit, belief takes longer
MAX_STEP_RATIO = 2  # from one doubted reading to the next
NOISE_KW = 1  # a meter with nothing to measure may wander this far
# So many low readings in the last hours are a slide. A meter that dies leaves one, of its last half-hour.
SLIDE_STEPS, LOW_SHARE = 2, 0.5  # of the least usual load at its own time of day
STUCK_SURPRISAL = 14  # in nats: a run about as likely as one in a million
STUCK_STEPS = 12  # a process or a limiter can hold real load flat for a few hours

MATERIAL_SHARE = 0.2  # of the usual load
MIRROR_RATIO = 2  # at most, between a turned reading and the load that it mirrors
DUSK_STEPS = 8
EXPORTER_DAYS = 4  # with export on fewer, its generation is new and its hours are not known yet
RETURNS, RETURN_STEPS = 2, 7 * DAY_STEPS  # after so many reversed runs in so long, export is generation


class SetAside(NamedTuple):
    load_kw: float
    cause: Cause
    is_doubted: bool  # it may be a real flow

    @property
    def is_glitch(self) -> bool:
        """Whether it is far out, and can't be a real flow."""
        return self.cause in ("absurd", "reversed") and not self.is_doubted


class BatteryPart(NamedTuple):
    """What batteries added to a meter's reading, and has been taken out of the load."""

    power_kw: float = 0.0
    has_loop: bool = False  # a local loop, which can hold a sound meter at one value


NO_BATTERY = BatteryPart()


@dataclass
class SignCheck:
    """Whether a meter's sign has turned, as when its current transformers are refitted the wrong way."""

    is_reversed: bool = False
    recent_kw: list[float] = field(default_factory=list)
    ended_slots: list[int] = field(default_factory=list)  # of the last reversed runs

    def suspects(self, statistics: RunningStatistics, slot: int, load_kw: float) -> bool:
        step = slot % DAY_STEPS
        if not statistics.is_settled or abs(load_kw) > statistics.limit_kw():
            return self.is_reversed
        if self.is_reversed:
            return self._stays_reversed(statistics, step, load_kw)
        if not statistics.has_odd_sign(step, load_kw):
            return False
        return statistics.only_generates or (
            not self._keeps_returning(slot) and self._has_turned(statistics, step, -load_kw)
        )

    def update(self, statistics: RunningStatistics, slot: int, load_kw: float) -> bool:
        was_reversed = self.is_reversed
        self.is_reversed = self.suspects(statistics, slot, load_kw)
        if was_reversed and not self.is_reversed:
            self.ended_slots = [*self.ended_slots[1 - RETURNS :], slot]
        self.remember([load_kw])
        return self.is_reversed

    def remember(self, loads_kw: list[float]) -> None:
        self.recent_kw = (self.recent_kw + loads_kw)[-DUSK_STEPS:]

    def _stays_reversed(self, statistics: RunningStatistics, step: int, load_kw: float) -> bool:
        if statistics.only_generates:
            return load_kw >= -statistics.noise_kw
        if not _is_exporter(statistics):
            return load_kw <= 0
        if load_kw <= MATERIAL_SHARE * statistics.usual_kw:
            return True
        # When the node may export, only the usual import, straight after its mirror image, is proof.
        like_kw = (statistics.mean_kw[step], -min(self.recent_kw[-2:], default=0))
        has_turned_back = all(load_kw / MIRROR_RATIO < kw < load_kw * MIRROR_RATIO for kw in like_kw)
        return not (statistics.always_imports[step] or has_turned_back)

    def _has_turned(self, statistics: RunningStatistics, step: int, export_kw: float) -> bool:
        usual_kw, is_exporter = statistics.usual_kw, _is_exporter(statistics)
        if usual_kw < HOME_KW and not is_exporter:
            return True  # one half-hour of a home says little about the next
        # The import just before must have been a usual one, or the node was already on its way to export.
        just_before_kw = self.recent_kw[-2:]  # it may have turned within the last half-hour
        least_mirrored_kw = max(statistics.mean_kw[step] / MIRROR_RATIO, MATERIAL_SHARE * usual_kw)
        is_mirrored = export_kw > least_mirrored_kw and any(
            max(least_mirrored_kw, export_kw / MIRROR_RATIO) < kw < export_kw * MIRROR_RATIO
            for kw in just_before_kw
        )
        # A sign that turned while the sun shone shows at dusk, as import that gives way to a large export.
        before_kw = self.recent_kw if is_exporter else just_before_kw
        is_new_export = -export_kw < min(before_kw, default=0) and max(before_kw, default=0) > 0
        return bool(is_mirrored or (is_new_export and export_kw > usual_kw))

    def _keeps_returning(self, slot: int) -> bool:
        return sum(slot - ended < RETURN_STEPS for ended in self.ended_slots) >= RETURNS


def _is_exporter(statistics: RunningStatistics) -> bool:
    return statistics.export_days >= EXPORTER_DAYS and bool(statistics.least_kw.min() < 0)


@dataclass
class MeterValidator:
    statistics: RunningStatistics = field(default_factory=RunningStatistics)
    fault: Fault | None = None  # of the latest half-hour
    set_aside: dict[int, SetAside] = field(default_factory=dict)  # by slot
    novel_kw: dict[int, float] = field(default_factory=dict)  # likewise
    previous_kw: float | None = None
    previous_battery_kw: float = 0.0
    flat_slots: list[int] = field(default_factory=list)
    surprisal: float = 0.0
    suspect_kw: dict[int, float] = field(default_factory=dict)
    sign: SignCheck = field(default_factory=SignCheck)

    def suspects(self, slot: int, load_kw: float, battery: BatteryPart = NO_BATTERY) -> bool:
        """Whether this looks like a fault, by the statistics so far. It changes nothing."""
        is_stuck = self.fault == "stuck" and self._is_repeat(load_kw, battery)
        return is_stuck or self._is_dead(slot, load_kw) or self._is_beyond_its_past(slot, load_kw)

    def doubts(self, slot: int, load_kw: float) -> bool:
        """Whether it is suspect, and yet may be a real flow. It changes nothing."""
        return self._is_beyond_its_past(slot, load_kw) and self._is_credible(slot, load_kw)

    def validate(self, slot: int, load_kw: float, battery: BatteryPart = NO_BATTERY) -> dict[int, float]:
        """What to learn for this half-hour, and for any before it whose verdict changes. NaN is nothing."""
        self._advance_to(slot)
        was_stuck, verdicts = self.fault == "stuck", {slot: load_kw}
        change_kw = 0.0 if self.previous_kw is None else abs(load_kw - self.previous_kw)
        self._follow_repeats(slot, load_kw, battery)
        self.fault = None
        if self.sign.update(self.statistics, slot, load_kw):
            self.fault = "reversed"
            self.suspect_kw = {}
            verdicts = {slot: math.nan}
        elif abs(load_kw) > self.statistics.limit_kw():
            steps = BELIEVE_WILD_STEPS if self._is_wild(load_kw) else BELIEVE_STEPS
            verdicts = self._hold_back("absurd", slot, load_kw, steps)
        elif self._is_dead(slot, load_kw):
            verdicts = self._hold_back("dead", slot, load_kw, BELIEVE_WILD_STEPS)
        else:
            self.suspect_kw = {}
            if self.surprisal > STUCK_SURPRISAL and len(self.flat_slots) >= STUCK_STEPS:
                self.fault = "stuck"
                verdicts = dict.fromkeys([slot] if was_stuck else self.flat_slots, math.nan)
        self._record(verdicts, load_kw)
        if not self.fault:
            self.statistics.note(slot % DAY_STEPS, load_kw, change_kw)
        self._advance_to(slot + 1)
        return verdicts

    def validate_all(self, first: int, loads_kw: Floats) -> dict[int, float]:
        """`validate` for each reading from the slot `first`, but quickly. NaN is a gap.

        A reading that the result leaves out is learned as it is.
        """
        verdicts: dict[int, float] = {}
        rows = np.flatnonzero(~np.isnan(loads_kw))
        if not len(rows):
            return verdicts
        later_days = np.flatnonzero(np.diff((first + rows) // DAY_STEPS)) + 1
        for day in np.split(rows, later_days):
            if not self._take_if_ordinary(first + day, loads_kw[day]):
                for slot, load_kw in zip((first + day).tolist(), loads_kw[day].tolist(), strict=True):
                    verdicts |= self.validate(slot, load_kw)
        return verdicts

    def put_aside(self, slot: int, load_kw: float, cause: Cause, may_be_real: bool = False) -> None:
        """Keep a reading that is not learned. A sum `may_be_real` if its feeder's reading is doubted."""
        is_doubted = (may_be_real or cause in ("absurd", "reversed")) and self._is_credible(slot, load_kw)
        self.set_aside[slot] = SetAside(load_kw, cause, is_doubted)
        if len(self.set_aside) > 2 * SET_ASIDE_STEPS:  # while nothing is validated, no day ends
            self.set_aside = self.set_aside_before(max(self.set_aside) + 1)

    def set_aside_before(self, now: int) -> dict[int, SetAside]:
        """Those of the last two weeks, in order."""
        return {at: self.set_aside[at] for at in sorted(self.set_aside) if now - SET_ASIDE_STEPS <= at < now}

    def novel_before(self, now: int) -> dict[int, float]:
        """Those of the last week, in order."""
        return {
            at: kw for at, kw in sorted(self.novel_kw.items()) if now - NOVEL_DAYS * DAY_STEPS <= at < now
        }

    def _record(self, verdicts_kw: dict[int, float], load_kw: float) -> None:
        lowest_kw, highest_kw = self.statistics.known_range_kw()
        for slot, verdict_kw in verdicts_kw.items():
            if self.fault:
                self.put_aside(slot, load_kw, self.fault)
                self.novel_kw.pop(slot, None)
            else:
                self.set_aside.pop(slot, None)
                if not lowest_kw <= verdict_kw <= highest_kw:
                    self.novel_kw[slot] = verdict_kw

    def _take_if_ordinary(self, slots: Ints, loads_kw: Floats) -> bool:
        """Believe these readings of one day together, unless any of them might be suspect."""
        self._advance_to(int(slots[0]))
        statistics = self.statistics
        steps = slots % DAY_STEPS
        sizes_kw = np.abs(loads_kw)
        lowest_kw, highest_kw = statistics.known_range_kw()
        if (
            self.fault
            or not lowest_kw <= loads_kw.min() <= loads_kw.max() <= highest_kw
            or self.previous_kw is None
            or sizes_kw.max() > statistics.limit_kw()
            or (sizes_kw.min() < statistics.noise_kw and (sizes_kw < statistics.dead_below_kw[steps]).any())
            or np.count_nonzero(statistics.has_odd_sign(steps, loads_kw))
        ):
            return False
        changes_kw = np.abs(loads_kw - np.concatenate([[self.previous_kw], loads_kw[:-1]]))
        is_flat = changes_kw <= statistics.flat_kw
        if len(self.flat_slots) + np.count_nonzero(is_flat) >= STUCK_STEPS:
            surprisals = map(
                statistics.surprisal_if_flat, steps[is_flat].tolist(), loads_kw[is_flat].tolist()
            )
            if self.surprisal + sum(surprisals) > STUCK_SURPRISAL:
                return False
        last_move = len(slots) - 1 - int(is_flat[::-1].argmin()) if not is_flat.all() else 0
        if last_move:
            self.previous_kw = float(loads_kw[last_move - 1])
        for slot, load_kw in zip(slots[last_move:].tolist(), loads_kw[last_move:].tolist(), strict=True):
            self._follow_repeats(slot, load_kw, NO_BATTERY)
        self.sign.remember(loads_kw[-DUSK_STEPS:].tolist())
        statistics.note_all(steps, loads_kw, changes_kw)
        self._advance_to(int(slots[-1]) + 1)
        return True

    def _advance_to(self, slot: int) -> None:
        if slot // DAY_STEPS != self.statistics.day:
            self.statistics.start_day(slot // DAY_STEPS)
            self.set_aside = {at: each for at, each in self.set_aside.items() if at >= slot - SET_ASIDE_STEPS}
            self.novel_kw = self.novel_before(slot)

    def _is_repeat(self, load_kw: float, battery: BatteryPart) -> bool:
        """Whether the meter read what it read last."""
        if self.previous_kw is None:
            return True
        change_kw = (load_kw - self.previous_kw) + (battery.power_kw - self.previous_battery_kw)
        return abs(change_kw) <= self.statistics.flat_kw

    def _follow_repeats(self, slot: int, load_kw: float, battery: BatteryPart) -> None:
        """A repeat that a loop may have caused lengthens the run, but is no evidence against the meter."""
        if self._is_repeat(load_kw, battery):
            self.flat_slots = [*self.flat_slots[1 - DAY_STEPS :], slot]
            has_moved = abs(battery.power_kw - self.previous_battery_kw) > self.statistics.flat_kw
            if not (battery.has_loop and has_moved):
                self.surprisal += self.statistics.surprisal_if_flat(slot % DAY_STEPS, load_kw)
        else:
            self.flat_slots, self.surprisal = [], 0.0
        self.previous_kw, self.previous_battery_kw = load_kw, battery.power_kw

    def _is_dead(self, slot: int, load_kw: float) -> bool:
        dead_below_kw = self.statistics.dead_below_kw[slot % DAY_STEPS]
        if abs(load_kw) >= dead_below_kw:
            return False
        recent_kw = np.abs(self.sign.recent_kw)
        least_kw = self.statistics.least_kw[np.arange(slot - len(recent_kw), slot) % DAY_STEPS]
        is_low = (dead_below_kw <= recent_kw) & (recent_kw < LOW_SHARE * least_kw) & np.isfinite(least_kw)
        return int(is_low.sum()) < SLIDE_STEPS

    def _is_beyond_its_past(self, slot: int, load_kw: float) -> bool:
        return abs(load_kw) > self.statistics.limit_kw() or self.sign.suspects(self.statistics, slot, load_kw)

    def _is_credible(self, slot: int, load_kw: float) -> bool:
        """Large new generation is, because it gets there by steps; and large new load, by coming back."""
        before = self.set_aside.get(slot - 1)
        is_a_step = bool(before and before.is_doubted and abs(load_kw) < MAX_STEP_RATIO * abs(before.load_kw))
        return is_a_step or self.statistics.is_credible(load_kw) or self._has_returned(slot, load_kw)

    def _has_returned(self, slot: int, load_kw: float) -> bool:
        """Whether like readings were set aside on earlier days. A meter's error code is always the same."""
        days = {
            at // DAY_STEPS
            for at, each in self.set_aside_before(slot - slot % DAY_STEPS).items()
            if each.load_kw != load_kw and 1 / MAX_STEP_RATIO < each.load_kw / load_kw < MAX_STEP_RATIO
        }
        return len(days) >= RETURNS and not self._is_wild(load_kw)

    def _is_wild(self, load_kw: float) -> bool:
        return abs(load_kw) > WILD_RATIO * self.statistics.limit_kw()

    def _hold_back(self, fault: Fault, slot: int, load_kw: float, believe_steps: int) -> dict[int, float]:
        # A repeat is no sign of life, unless this node's load has always been flat.
        may_repeat = believe_steps == BELIEVE_STEPS and self.statistics.usual_change_kw == 0
        if abs(load_kw) > NOISE_KW and (may_repeat or load_kw not in self.suspect_kw.values()):
            self.suspect_kw[slot] = load_kw
        if len(self.suspect_kw) < believe_steps:
            self.fault = fault
            return {slot: math.nan}
        if believe_steps == BELIEVE_WILD_STEPS:
            self.statistics = RunningStatistics(day=slot // DAY_STEPS)
        believed_kw, self.suspect_kw = self.suspect_kw, {}
        return believed_kw
