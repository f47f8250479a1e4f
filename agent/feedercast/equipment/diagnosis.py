"""Names how a battery's power departs from its setpoint, from two levels of power.

Each fault is a curve of the power P against the setpoint s, with one figure c:

    tripped  P = 0        weak      P = s, up to c     scaled    P = c s
    stuck    P = c        tapering  as weak            reversed  P = -s

Every curve falls short once the battery is full or empty. One level fits several curves, so it only raises a
doubt. `probes.py` chooses a second level that tells them apart, and `diagnose` takes the curve that passes
through both. A level may be a few steady seconds or the mean of a half-hour. All powers here are shares of
the battery's rating.
"""

from typing import NamedTuple

from feedercast.equipment.observation import NOTHING, TOLERANCE, Range, sign_of
from feedercast.verdict import Finding

SLACK = 0.25  # of the setpoint: a battery that is out by less than this follows it
FIT_SLACK = 0.12  # of the power: how far a level may lie from a fault's curve, beyond `NOTHING`
SATURATED = 1 - NOTHING - FIT_SLACK
MIRROR = 1.5  # a negative gain that is any greater can't be told from a battery that cycles by itself
WRONG_UNIT = 10  # the least factor between two units


class Level(NamedTuple):
    asked: Range
    ran: float
    slack: float = SLACK
    near_end: int = 0  # 1 if the battery is nearly full, and -1 if it is nearly empty
    at_end: int = 0  # the same, if it has reached the edge of its band, and so may have been stopped
    possible: Range | None = None  # `asked`, had the load swung far more than usual within a report

    @property
    def follows(self) -> bool:
        nearest = self.asked.nearest_kw(self.ran)
        return abs(self.ran - nearest) <= TOLERANCE + self.slack * abs(nearest)

    @property
    def is_excusable(self) -> bool:
        """Whether it departs only as a sound loop would under such swings."""
        return self.possible is not None and not self.follows and Level(self.possible, self.ran).follows

    @property
    def is_nothing(self) -> bool:
        return abs(self.ran) <= NOTHING

    @property
    def is_short(self) -> bool:
        """Whether it gives less than it must, and not the opposite."""
        nearest = self.asked.nearest_kw(self.ran)
        return not self.follows and -NOTHING <= self.ran * sign_of(nearest) < abs(nearest)

    @property
    def is_tapering(self) -> bool:
        return self.is_short and self.near_end == self.direction

    @property
    def is_opposite(self) -> bool:
        return not self.follows and not self.is_nothing and self.ran * self.asked.middle_kw < 0

    @property
    def direction(self) -> int:
        return sign_of(self.asked.middle_kw)


class Curve(NamedTuple):
    finding: Finding
    figure: float = 0.0
    direction: int = 0  # in which it is weak; 0 for both

    def ran(self, asked: float) -> float:
        match self.finding:
            case "weak" | "tapering":
                most = abs(self.figure)
                return asked if asked * self.direction < 0 else min(max(asked, -most), most)
            case "scaled" | "reversed":
                return min(max(self.figure * asked, -1), 1)
        return self.figure

    def miss(self, level: Level) -> float:
        """How far the level lies from the curve, in units of what is allowed."""
        ends = [self.ran(level.asked.low_kw), self.ran(level.asked.high_kw)]
        if any(each * level.at_end > 0 for each in ends):
            ends.append(0.0)
        nearest = Range(min(ends), max(ends)).nearest_kw(level.ran)
        return abs(level.ran - nearest) / (NOTHING + FIT_SLACK * abs(nearest))

    def explains(self, level: Level) -> bool:
        if self.finding == "erratic":
            return not level.follows or abs(level.asked.nearest_kw(0)) < 2 * TOLERANCE
        return self.miss(level) <= 1

    @property
    def must_stop(self) -> bool:
        """Any other fault gives no more than was asked, or ignores the setpoint."""
        is_harmful_scale = self.finding == "scaled" and not 0 < self.figure <= 1
        return self.finding in ("reversed", "erratic") or is_harmful_scale


TRIPPED, REVERSED = Curve("tripped"), Curve("reversed", -1.0)
OBEDIENT = Curve("scaled", 1.0)


def curves_through(level: Level) -> list[Curve]:
    """Those of each fault that could have given this level."""
    if abs(level.ran - level.asked.nearest_kw(level.ran)) <= NOTHING:
        return []
    curves = [TRIPPED, REVERSED, Curve("scaled", 1 / WRONG_UNIT), Curve("scaled", WRONG_UNIT)]
    if not level.is_nothing:
        curves.append(Curve("stuck", level.ran))
        asked = (each for each in (level.asked.middle_kw, *level.asked) if abs(each) > NOTHING)
        curves += [Curve("scaled", level.ran / each) for each in asked if level.ran / each >= -MIRROR]
    if level.is_short:
        curves += [Curve("weak", level.ran, level.direction), Curve("weak", level.ran)]
    return [each for each in dict.fromkeys(curves) if each.explains(level)]


def diagnose(first: Level, second: Level, before: float, is_brief: bool) -> Curve | None:
    """`first` departed from its setpoint, and `before` is the last power that followed one.

    None if the two levels fit no fault, or can't tell a harmful one from another.
    """
    if first.is_tapering and second.follows and not second.is_nothing:
        return Curve("tapering", first.ran, first.direction)
    curves = [*curves_through(first), *curves_through(second)]
    fitting = [each for each in curves if each.explains(first) and each.explains(second)]
    if TRIPPED in fitting:
        return None if second.follows else TRIPPED
    harmless = [each for each in fitting if not each.must_stop]
    if harmless and REVERSED in fitting and second.at_end and not second.follows:
        # No step that it can be given would tell, and it can do no more harm.
        return Curve("stuck_or_reversed", first.ran)
    if harmless and len(harmless) < len(fitting) and not (second.at_end or second.follows):
        return None
    fitting = [each for each in fitting if _is_borne_out(each, first, second, is_brief)]
    fitting = [each for each in fitting if not each.must_stop] or fitting
    if REVERSED in fitting:
        return REVERSED
    if {"stuck", "weak"} <= {each.finding for each in fitting}:  # a weak battery has moved to get there
        unlikely = "weak" if abs(first.ran - before) <= NOTHING else "stuck"
        fitting = [each for each in fitting if each.finding != unlikely]
    # Where the second level settles nothing, the mildest name is given.
    return min(
        fitting, key=lambda c: c.miss(first) + c.miss(second) + 0.1 * (c.finding == "scaled"), default=None
    )


def _is_borne_out(curve: Curve, first: Level, second: Level, is_brief: bool) -> bool:
    """By a second level that a sound battery would not have given, since the first may have been an outage.

    A probe of a few seconds comes too soon for that to be likely, so it need only be as the fault predicts.
    """
    if second.is_excusable and (first.is_excusable or (curve.must_stop and curve != REVERSED)):
        return False
    if curve.figure < 0 and curve.must_stop:  # a mirror of just any setpoint in a wide range proves nothing
        ends = [second.asked.nearest_kw(0)] if is_brief else second.asked
        return not second.follows and any(curve.explains(second._replace(asked=Range(s, s))) for s in ends)
    if not second.follows:
        return True
    if curve.finding == "weak":
        return not OBEDIENT.explains(second) or (is_brief and not second.is_nothing)
    if curve.must_stop:
        return is_brief and abs(first.ran) >= SATURATED
    is_out = abs(second.ran - second.asked.nearest_kw(second.ran)) > NOTHING
    return curve.finding == "scaled" and is_out and (is_brief or not OBEDIENT.explains(second))
