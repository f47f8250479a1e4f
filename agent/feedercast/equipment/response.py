"""From a fast stream of setpoints and powers to the levels at which the battery has settled.

A sound battery's power lies within the setpoints of its last few seconds, or is on its way there. Its dead
time is measured each time that it starts from rest. All powers here are shares of its rating.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from feedercast.equipment.diagnosis import SLACK, Level
from feedercast.equipment.observation import MAX_LAG_S, NOTHING, STEP_SHARE, TOLERANCE, Range, sign_of

STEADY_S, STEADY_BAND = 5, 0.03
# The slowest ramp that grid codes ask for, 10% a minute, goes 2.5% of the way in this time.
PROGRESS_S, LEAST_PROGRESS = 15, 0.01
KEPT_S = 2 * MAX_LAG_S  # or twice the response, if that is longer


class Moment(NamedTuple):
    time_s: float
    low: float  # of the setpoints
    high: float
    ran: float


@dataclass
class Response:
    interval_s: float  # between samples of the power
    stated_s: float  # by when the battery has begun to move, unless it has been seen to be slower
    dead_s: float = 0.0  # as measured
    moments: list[Moment] = field(default_factory=list)
    departed_s: float = 0.0  # for how long the power has been away from its setpoints

    @property
    def wait_s(self) -> float:
        """After this long, a sample shows the response to a setpoint."""
        return max(self.stated_s, 1.2 * self.dead_s) + self.interval_s

    def add(self, elapsed_s: float, asked: Range, ran: float | None) -> None:
        moments = self.moments
        if ran is None:
            moments.clear()
        elif not moments:  # what it is doing may have been asked for before
            moments.append(Moment(0.0, min(asked.low_kw, ran), max(asked.high_kw, ran), ran))
        else:
            moments.append(Moment(moments[-1].time_s + elapsed_s, *asked, ran))
            if abs(ran) > NOTHING >= abs(moments[-2].ran):
                self._measure_dead_time(sign_of(ran))
            while moments[-1].time_s - moments[0].time_s > max(KEPT_S, 2 * self.stated_s):
                del moments[0]

    def level(self, elapsed_s: float) -> Level | None:
        """Under the loop's own setpoints. None while the battery may still be on its way."""
        if not self.moments:
            return None
        level = self._level_over(self.wait_s)
        self.departed_s = 0.0 if level.follows else self.departed_s + elapsed_s
        if level.follows:
            return level
        is_settled = self._unsteadiness() <= STEADY_BAND or self.departed_s > self.wait_s
        return level if is_settled and not self._is_approaching(level) else None

    def level_under_probe(self, age_s: float) -> Level | None:
        """It comes sooner if the battery has clearly moved, and stopped."""
        if not self.moments:
            return None
        level, unsteadiness = self._level_over(min(age_s, self.wait_s)), self._unsteadiness()
        moved = abs(level.ran - self._moment_before(age_s).ran)
        if moved > NOTHING and unsteadiness <= min(STEADY_BAND, moved / 4):
            return level
        if age_s < self.wait_s or (not level.follows and self._is_approaching(level)):
            return None
        return level if unsteadiness <= STEADY_BAND or age_s > 2 * self.wait_s else None

    def unanswered(self) -> float | None:
        """A setpoint that came and went too soon to give a level, and that the battery never came near."""
        if not self.moments or self.moments[-1].time_s < self.wait_s + STEADY_S:
            return None
        then = self._moment_before(self.wait_s)
        if then.low > -STEP_SHARE / 2 and then.high < STEP_SHARE / 2:
            return None
        recent = self._last(self.wait_s + STEADY_S)
        held = [each for each in recent if each.time_s <= then.time_s] or [then]
        asked = Range(min(each.low for each in held), max(each.high for each in held)).nearest_kw(0)
        reached = max(sign_of(asked) * each.ran for each in recent)
        is_unanswered = abs(asked) >= STEP_SHARE / 2 and reached < 0.6 * abs(asked)
        return asked if is_unanswered else None

    def _last(self, span_s: float) -> list[Moment]:
        """Those whose setpoints were in force within this span."""
        moments, start = self.moments, len(self.moments) - 1
        since_s = moments[-1].time_s - span_s + 1e-6
        while start and moments[start - 1].time_s > since_s:
            start -= 1
        return moments[start:]

    def _moment_before(self, span_s: float) -> Moment:
        return self.moments[max(len(self.moments) - len(self._last(span_s)) - 1, 0)]

    def _level_over(self, span_s: float) -> Level:
        _, lows, highs, rans = zip(*self._last(span_s), strict=True)
        asked, ran = Range(min(lows), max(highs)), rans[-1]
        # A reading that keeps every digit, above a setpoint that moves, is no error of calibration.
        is_frozen = (
            ran == rans[0] and abs(ran) > abs(asked.nearest_kw(ran)) and len(set(rans)) < len(set(lows))
        )
        return Level(asked, ran, 0.0 if is_frozen else SLACK)

    def _unsteadiness(self) -> float:
        """Over at least two samples."""
        span_s = max(STEADY_S, self.interval_s)
        rans = [each.ran for each in (self._moment_before(span_s), *self._last(span_s))]
        return max(rans) - min(rans)

    def _is_approaching(self, level: Level) -> bool:
        gap = level.asked.nearest_kw(level.ran) - level.ran
        spans_s = max(PROGRESS_S, 2 * self.interval_s), max(STEADY_S, self.interval_s)
        moved, lately = (sign_of(gap) * (level.ran - self._moment_before(each).ran) for each in spans_s)
        has_stopped = moved > STEP_SHARE / 2 and lately < moved / 10
        return moved > LEAST_PROGRESS and not has_stopped

    def _measure_dead_time(self, direction: int) -> None:
        """From the first setpoint in this direction, if the battery was at rest from before it until now."""
        *earlier, now = self.moments
        if any(abs(each.ran) > NOTHING for each in earlier):
            return
        asked = (
            each for each in self.moments if max(direction * each.low, direction * each.high) > TOLERANCE
        )
        dead_s = now.time_s - next(asked, now).time_s
        if dead_s <= MAX_LAG_S + 2 * self.interval_s + STEADY_S:  # or else it has come back from a trip
            self.dead_s = dead_s
