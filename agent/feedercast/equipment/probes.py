"""What to ask of a battery whose power is in doubt, or has a fault. Powers are shares of its rating."""

import math
from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

from feedercast.equipment.diagnosis import OBEDIENT, SATURATED, Curve, Level, curves_through
from feedercast.equipment.observation import NOTHING, STEP_SHARE, TOLERANCE, Range, side_reached

SHARES = [tenths / 10 for tenths in range(-10, 11)]
FURTHEST = 3 * STEP_SHARE  # of a probe, beyond both zero and what is wanted
CLEAR_MISS = 1.6  # a level this far from a curve rules it out, whatever the noise
MISNAMED_COST = 0.35  # against a fault that is not found at all
DETOUR_COST = 0.15  # of asking for the whole rating more or less than is wanted, in faults left unfound


class Probe(NamedTuple):
    """A power to ask for. Unless it `is_exact`, a limit may change it."""

    share: float
    is_exact: bool = False


def brief_probe(level: Level, wanted: float, room: Range) -> Probe:
    """For a few seconds, after a level that departed. `room` is the power that passes no limit.

    It is one to which most faults answer by a move, which shows sooner than no move does. An exact one is in
    the direction that was asked for.
    """
    asked, ran, direction = abs(level.asked.middle_kw), abs(level.ran), level.direction
    can_turn = room.holds(-direction * STEP_SHARE)
    if asked < NOTHING:
        return Probe(0.0)
    if level.is_opposite:
        if can_turn and abs(ran - STEP_SHARE) > 2 * TOLERANCE:
            return Probe(-direction * STEP_SHARE)  # a reversed battery then does what was wanted
        is_large = asked > 1.5 * STEP_SHARE
        return Probe(direction * (STEP_SHARE if is_large else asked + STEP_SHARE), is_exact=True)
    if not level.is_short:
        return Probe(0.0 if ran >= SATURATED else direction * asked / 2, is_exact=True)
    if level.is_nothing:
        if level.near_end == direction and can_turn:
            return Probe(-direction * STEP_SHARE)
        return Probe(wanted if abs(wanted) >= 2 * STEP_SHARE else direction * 2 * STEP_SHARE)
    if ran > 2 * TOLERANCE:
        return Probe(direction * max(ran / 2, ran - STEP_SHARE), is_exact=True)
    # So little power changes by enough to see only if the setpoint doubles, or halves.
    furthest = max(room, key=abs)
    if abs(furthest) >= 2 * asked:
        return Probe(furthest)
    return Probe(direction * asked / 3, is_exact=True)


def telling_probe(level: Level, wanted: float, room: Range, left: Range) -> Probe:
    """For a half-hour: the harmless power that best tells apart all that could have given this level.

    `left` is the mean power that would empty or fill the battery. A probe leaves `room` only by easing off a
    battery that has been measured to do the opposite, since that may be working against a limit.
    """
    faults = [each for each in curves_through(level) if not each.direction]  # few are weak one way only

    def is_harmless(share: float) -> bool:
        """No curve is taken further from the room than it would be by what is wanted."""
        return all(
            _excess(left.nearest_kw(each.ran(share)), room) <= _excess(each.ran(wanted), room) + NOTHING
            for each in (OBEDIENT, *faults)
        )

    near = Range(min(wanted, 0) - FURTHEST, max(wanted, 0) + FURTHEST).within(room)
    shares = dict.fromkeys(near.nearest_kw(each) for each in (wanted, *SHARES))
    probes = [Probe(each) for each in shares if is_harmless(each)]
    # The swings that could have moved this level's mean power will move the probe's.
    possible, best = level.possible or level.asked, wanted
    if level.is_nothing and not level.at_end:  # which no swings explain
        possible = level.asked
    blur = Range(
        min(possible.low_kw - level.asked.low_kw, -NOTHING),
        max(possible.high_kw - level.asked.high_kw, NOTHING),
    )
    if level.is_opposite and not level.is_excusable:
        best = level.direction * STEP_SHARE
        eased = Range(*sorted((0.0, max(best, level.asked.nearest_kw(0), key=abs)))).within(left)
        guarded = room.stretched_to(0.0)
        eased = eased.within(guarded)
        probes = [Probe(each, is_exact=True) for each in SHARES if eased.holds(each)] + probes
    return min(
        probes,
        key=lambda each: _confusion(faults, each.share, left, blur) + DETOUR_COST * abs(each.share - best),
        default=Probe(wanted),
    )


def _excess(share: float, room: Range) -> float:
    return abs(share - room.nearest_kw(share))


def _confusion(faults: list[Curve], share: float, left: Range, blur: Range) -> float:
    """How many kinds of fault this power would leave unfound.

    A wrong name is corrected later, unless the battery is by then full or empty.
    """
    doubts = defaultdict(list)
    for fault in faults:
        ran = left.nearest_kw(fault.ran(share))
        level = Level(Range(share, share), ran, at_end=side_reached(ran, *left))
        others = (each for each in faults if each.finding != fault.finding)
        mistaken = max((_doubt(each, level) for each in others), default=0.0)
        doubts[fault.finding].append(
            max(
                _doubt(OBEDIENT, level._replace(asked=Range(share + blur.low_kw, share + blur.high_kw))),
                mistaken * MISNAMED_COST * (2 if level.at_end else 1),
            )
        )
    return sum(map(fmean, doubts.values()))


def _doubt(curve: Curve, level: Level) -> float:
    """1 if it explains the level, and 0 if it clearly does not."""
    return min(max((CLEAR_MISS - curve.miss(level)) / (CLEAR_MISS - 1), 0), 1)


def proving_probe(curve: Curve, room: Range) -> Probe | None:
    """A harmless step that a battery could follow only if it were rid of this fault."""
    size = harm = STEP_SHARE
    if curve.finding == "weak":
        size = harm = min(abs(curve.figure) + 1.5 * STEP_SHARE, 1)
    elif curve.must_stop and curve.finding == "scaled":
        harm = min(max(STEP_SHARE * curve.figure, -1), 1)
    elif curve.finding == "tapering":
        return None
    for direction in (curve.direction,) if curve.direction else (-1, 1):
        if room.holds(direction * harm) and room.holds(direction * size):
            return Probe(math.copysign(size, direction))
    return None
