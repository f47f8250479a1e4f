"""Whether a fast meter sees the battery, does not, or is turned: the doubt, the test, and the finding.

`gain.py` weighs the samples. The loop's own moves answer the load, and so can look like a wrong gain; they
only confirm the gain or cast doubt on it. A doubt is settled by a `StepTest`, in whose moves the load has no
part. It is a sequential test, which goes on until the odds are long enough either way. Powers here are shares
of the battery's rating.
"""

import math
from dataclasses import dataclass

from feedercast.equipment.gain import GAINS, Evidence, Record, lead
from feedercast.equipment.observation import MAX_LAG_S, STEP_SHARE, TOLERANCE, Observation, Range

LEAST_MOVE = 0.12  # that can show in a meter
MAX_STEP = 0.5  # on a noisy feeder
STEP_PER_UNREST = 6
WINDOW_S = 60  # of the loop's own moves that are weighed together, or 15 samples if that is longer
SHOWN_S = 6  # after a move, by when a prompt meter has shown it
DWELL_S = 3  # of a step, once the battery has got there
MAX_EDGES = 8
ROUNDING = 1e-6

# Log odds. A clean edge in a calm load gives from 3 to 7.
CONFIRMED, LIKELY, DOUBTED = 4.0, 2.5, 2.0
SUSPECTED = 6.0  # on a turned meter, to hold the battery back with no test
MOST_HINT = 5.0  # that the loop's own moves can add to a test
RENAMED, STOPPED = 6.0, 13.0  # for a new gain of 0 or 1, and of -1
PROVEN = 10.0  # more against a gain that has been confirmed, since a meter is seldom rewired
PER_FAILURE = 2.0  # and more for each test in vain, since each is another chance of a coincidence

FIRST_REST_S = 10  # after a test that settles nothing, and twelve times as long after each further one
RETRY_S = 300  # between tests of a turned meter
LEAP_REST_S = 900  # between those that leaps call for, since broken cloud makes many leaps
REST_S = 6 * 3600  # between any others


@dataclass
class StepTest:
    """The setpoint is held at `base`, and steps away and back each time that the battery has got there."""

    began_s: float
    base: float = 0.0
    step: float = 0.0
    wanted: float = 0.0  # by the loop, when the base was chosen
    swing: float = 0.0  # the most that it moves the battery
    is_stepped: bool = False
    edges: int = 0
    edge_s: float = 0.0  # when the last was asked for
    arrived_s: float | None = None

    @property
    def setpoint(self) -> float:
        return self.base + (self.step if self.is_stepped else 0.0)

    def begin_edge(self, now_s: float, is_stepped: bool) -> None:
        self.is_stepped, self.edges, self.edge_s, self.arrived_s = is_stepped, self.edges + 1, now_s, None


@dataclass
class MeterTrial:
    record: Record
    stated_gain: int
    gain: int  # as found
    is_proven: bool = False  # the gain has been confirmed, and the reading has not leapt since
    is_due: bool = False  # for a test
    is_doubted: bool = False  # another gain is likelier
    is_suspect: bool = False  # it has leapt to an export that is unheard of
    seems_turned: bool = False  # which is likelier than its gain, so far
    turned_odds: float = 0.0  # as last weighed
    untested_s: float = 0.0  # for how long it has seemed so, with no room for a test
    test: StepTest | None = None
    moved_s: float | None = None  # when the battery made a move that has not been weighed yet
    still: float | None = None  # its power before that
    failures: int = 0  # tests in a row that settled nothing
    rested_s: float = REST_S  # since the last test
    leap_rested_s: float = LEAP_REST_S
    wait_s: float = 0.0  # from the last test until the next
    lag_s: int = 0

    def observe(self, seen: Observation, power_kw: float, response_s: float) -> None:
        self.rested_s += seen.elapsed_s
        self.leap_rested_s += seen.elapsed_s
        self.untested_s = self.untested_s + seen.elapsed_s if self.seems_turned and not self.test else 0.0
        self.lag_s, record = seen.meter_lag_s, self.record
        if not seen.meters_kw or seen.battery_kw is None:
            self._forget()
            return
        asked, power = seen.asked.over(power_kw), seen.battery_kw / power_kw
        is_new = record.add(seen.elapsed_s, sum(seen.meters_kw) / power_kw, power, asked.middle_kw)
        if self.test and abs(asked.nearest_kw(self.test.setpoint) - self.test.setpoint) > ROUNDING:
            self.test = None  # the loop has been stopped, or has more urgent work
        if self.test:
            self._follow_test(self.test, power, is_new, response_s)
            return
        if self.still is None:
            self.still = power
        if self.moved_s is None and abs(power - self.still) >= LEAST_MOVE:
            self.moved_s = record.time_s
        if is_new and self.moved_s is not None:
            self._weigh_own_moves(record.time_s - self.moved_s, abs(power - asked.middle_kw) <= TOLERANCE)

    def note_leap(self, is_urgent: bool) -> None:
        """The reading has changed its sign and kept its size, so its past says nothing of its gain."""
        self._forget()
        self.is_due, self.is_proven = True, False
        if is_urgent or self.gain < 0 or self.leap_rested_s >= LEAP_REST_S:
            self.wait_s, self.failures, self.leap_rested_s = 0.0, 0, 0.0

    def steer(self, wanted: float, room: Range, reach: Range) -> float | None:
        """The test's setpoint, if one is under way. `room` passes no limit, and `reach` is never left."""
        now_s = self.record.time_s
        if self.test is None and self.is_due and self.rested_s >= self.wait_s and self.record.samples:
            self.test = self._placed(StepTest(now_s), wanted, room, reach)
        elif self.test and self._is_overtaken(self.test, wanted, room, reach):
            self.test = self._placed(self.test, wanted, room, reach)
        # A slight doubt may hold the battery back only while a test is settling it.
        self.seems_turned &= self.test is not None or self.turned_odds >= SUSPECTED
        return self.test.setpoint if self.test else None

    def _forget(self) -> None:
        self.record.clear()
        self.test = self.moved_s = self.still = None

    @property
    def _window_s(self) -> float:
        return max(WINDOW_S, 15 * self.record.tick_s) + abs(self.lag_s)

    @property
    def _confirming_odds(self) -> float:
        return 2 * CONFIRMED if self.is_suspect else CONFIRMED

    @property
    def _head_start(self) -> float:
        """The log odds that the present gain has on any other."""
        return PROVEN if self.is_proven else 0.0

    # The loop's own moves

    def _weigh_own_moves(self, age_s: float, has_arrived: bool) -> None:
        """At each sample until the gain is proven, and from then on once a window."""
        record = self.record
        is_old = age_s >= WINDOW_S / 2 + abs(self.lag_s)
        if self.gain < 0 or (self.is_proven and not is_old):
            return
        now_s = record.time_s
        evidence = record.likelihoods(now_s - self._window_s, now_s, record.prompt_lags(self.lag_s)).before
        odds, self.turned_odds = lead(evidence, self.gain), lead(evidence, -1)
        self.is_doubted = odds <= -DOUBTED - self._head_start
        if odds >= self._confirming_odds:
            self.is_proven, self.is_due, self.seems_turned = True, False, False
        elif self.is_doubted:
            self.is_due = True
            if self.gain and self.turned_odds > 0:
                self.wait_s = min(self.wait_s, LEAP_REST_S * self.failures)
                self.seems_turned = self.rested_s >= self.wait_s
        elif not self.is_proven and not self.failures:
            is_shown = age_s >= SHOWN_S + abs(self.lag_s) or (has_arrived and 2 * record.tick_s > SHOWN_S)
            self.is_due |= is_shown and odds < LIKELY
        if is_old or self.is_proven:
            self.moved_s = self.still = None

    # The test

    def _placed(self, test: StepTest, wanted: float, room: Range, reach: Range) -> StepTest | None:
        """Its step is in a harmless direction. If there is none, only evidence of a fault warrants one."""
        record, base = self.record, wanted
        if self.is_doubted and wanted <= 0 and self.gain >= 0 and not self.seems_turned:
            # The deepest discharge of a loop that hunts is what holds its limit.
            base = reach.nearest_kw(min(wanted, *record.powers_since(record.time_s - WINDOW_S / 3)))
        unrest = record.unrest()
        size = MAX_STEP if unrest is None else min(max(STEP_PER_UNREST * unrest, STEP_SHARE), MAX_STEP)
        for allowed in (room, reach) if self.is_doubted or self.is_suspect or self.gain < 0 else (room,):
            down, up = base - allowed.low_kw, allowed.high_kw - base
            sign, most = (-1, down) if down >= min(size, up) else (1, up)
            if most >= STEP_SHARE:
                power = record.powers[-1][1]
                test.base, test.step, test.wanted = base, sign * min(size, most), wanted
                test.swing = abs(base - power) + abs(test.step)
                test.begin_edge(record.time_s, is_stepped=abs(base - power) < abs(base + test.step - power))
                return test
        return None

    def _is_overtaken(self, test: StepTest, wanted: float, room: Range, reach: Range) -> bool:
        """By the load, or by a new command. Under a wrong gain, the test itself moves what the loop wants."""
        if abs(reach.nearest_kw(test.setpoint) - test.setpoint) > ROUNDING:
            return True
        own = 2 * TOLERANCE + (2 * test.swing if self.is_doubted else 0.0)
        is_harmful = abs(room.nearest_kw(test.setpoint) - test.setpoint) > TOLERANCE
        return abs(wanted - test.wanted) > own + (0.0 if is_harmful else 0.5)

    def _follow_test(self, test: StepTest, power: float, is_new: bool, response_s: float) -> None:
        now_s = self.record.time_s
        if is_new and (gain := self._conclusion(test)) is not None:
            self._settle(gain)
            return
        if test.arrived_s is None and abs(power - test.setpoint) <= max(TOLERANCE, abs(test.step) / 5):
            test.arrived_s = now_s
        is_late = test.arrived_s is None and now_s - test.edge_s > 2 * response_s
        if is_late or test.edges > MAX_EDGES or now_s - test.began_s > 3 * MAX_LAG_S:
            self._give_up()
        elif test.arrived_s is not None:
            # A step is shorter than the pause after it, so that a meter that lags does not seem turned.
            dwell_s = DWELL_S + (0 if test.is_stepped else max(DWELL_S, self.record.interval_s))
            if now_s - test.arrived_s + self.record.interval_s >= dwell_s:
                test.begin_edge(now_s, not test.is_stepped)

    def _conclusion(self, test: StepTest) -> int | None:
        """A meter that seems to have a new gain may only be far out of step, so every lag is tried first."""
        record, since_s = self.record, test.began_s - self._window_s
        hint, tested = record.likelihoods(since_s, test.began_s, record.prompt_lags(self.lag_s))
        total = _combined(hint, tested)
        if self.gain == 0 and total[-1] < total[1] + CONFIRMED:  # as like as not, it is an edge behind
            total[-1] = -math.inf
        best = max(total, key=total.__getitem__)
        self.is_doubted = lead(total, self.gain) <= -DOUBTED
        self.turned_odds = lead(total, -1)
        # A meter that is said not to see the battery would have two faults.
        self.seems_turned |= self.is_doubted and self.turned_odds > (0 if self.gain else SUSPECTED)
        self.seems_turned &= total[-1] > total[self.gain]
        if lead(total, best) < CONFIRMED:
            return None
        if best == self.gain:
            return best if lead(total, best) >= self._confirming_odds else None
        needed = self._needed_odds(best)
        in_all, by_steps = (each[best] - each[self.gain] for each in (total, tested))
        if in_all < needed or by_steps < max(needed - MOST_HINT, DOUBTED):
            return None
        if best == 1:
            return best
        late = record.likelihoods(since_s, record.time_s, record.all_lags()).before
        late_odds = late[1] - hint[best] - tested[best]
        if late_odds >= CONFIRMED:
            return 1
        # A meter that is yet to move fits as well as one that does not see the battery.
        most_odds = MOST_HINT - needed if best < 0 else 1.0
        return best if late_odds <= most_odds else None

    def _needed_odds(self, gain: int) -> float:
        if gain == self.stated_gain:
            return RENAMED
        return (STOPPED if gain < 0 else RENAMED) + self._head_start + PER_FAILURE * self.failures

    def _settle(self, gain: int) -> None:
        self._end_test(REST_S if gain == self.stated_gain else RETRY_S if gain < 0 else FIRST_REST_S)
        self.gain, self.failures, self.is_due = gain, 0, gain < 0
        self.is_proven = gain == self.stated_gain

    def _give_up(self) -> None:
        self._end_test(min(FIRST_REST_S * 12**self.failures, RETRY_S if self.gain < 0 else REST_S))
        self.failures = min(self.failures + 1, 8)

    def _end_test(self, wait_s: float) -> None:
        self.test = self.moved_s = self.still = None
        self.wait_s, self.rested_s = wait_s, 0.0
        self.is_doubted = self.seems_turned = False


def _combined(hint: Evidence, tested: Evidence) -> Evidence:
    likeliest = max(hint.values())
    return {gain: max(hint[gain] - likeliest, -MOST_HINT) + tested[gain] for gain in GAINS}
