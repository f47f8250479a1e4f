"""Whether the battery's power follows its setpoint: the doubt, the probe that settles it, and the finding."""

from dataclasses import dataclass

from feedercast.equipment.diagnosis import REVERSED, Curve, Level, diagnose
from feedercast.equipment.observation import (
    MAX_LAG_S,
    NOTHING,
    STEP_SHARE,
    Observation,
    Range,
    side_reached,
    sign_of,
)
from feedercast.equipment.probes import Probe, brief_probe, proving_probe, telling_probe
from feedercast.equipment.response import Response

UNEXPLAINED_LEVELS = 4  # in a row, before a battery is called erratic
RETRY_S = 300  # between trials of a battery with a fault; on slow reports, every second one
REST_S = 900  # after a setpoint was held for nothing, as a battery that ramps slowly would have it held often
SWINGING_S = 6 * 3600  # for which a load is taken to swing widely, once a probe has shown that it did
NEARLY_FULL, NEARLY_EMPTY = 0.75, 0.2  # beyond these, cells take or give less
EDGE_SOC = 0.015


@dataclass
class PowerTrial:
    """All powers here are shares of the battery's rating."""

    response: Response
    band: tuple[float, float]  # of the charge
    curve: Curve | None = None  # the finding
    doubt: Level | None = None
    unexplained: int = 0
    before: float = 0.0  # the last power that followed its setpoint
    probe: Probe | None = None
    probe_age_s: float = 0.0
    wait_s: float = 0.0  # until the next probe that no doubt calls for
    swinging_s: float = 0.0
    is_idle: bool = True  # at the last level

    @property
    def is_brief(self) -> bool:
        """Whether a probe lasts for seconds, and not for a half-hour."""
        return self.response.interval_s < MAX_LAG_S

    def observe(self, seen: Observation, power_kw: float) -> None:
        self.wait_s = max(self.wait_s - seen.elapsed_s, 0.0)
        self.swinging_s = max(self.swinging_s - seen.elapsed_s, 0.0)
        if (level := self._level(seen, power_kw)) is None:
            return
        if seen.soc is not None:
            level = level._replace(
                near_end=side_reached(seen.soc, NEARLY_EMPTY, NEARLY_FULL), at_end=self.at_end(seen.soc)
            )
        self.probe, self.is_idle = None, level.is_nothing
        if self.doubt:
            self._conclude(self.doubt, level)
        else:
            self._judge(level)
        is_settled = not self.is_brief or level.asked.high_kw - level.asked.low_kw < STEP_SHARE
        if level.follows and is_settled and not self.doubt and not self.curve:
            self.before = level.ran

    def wanted_probe(self, wanted: float, room: Range, left: Range) -> Probe | None:
        """It stands until it has given a level. `left` would empty or fill the battery in an interval."""
        if self.probe is None:
            self.probe, self.probe_age_s = self._new_probe(wanted, room, left), 0.0
        return self.probe

    def forget(self) -> None:
        self.curve = self.doubt = self.probe = None
        self.unexplained = 0

    def at_end(self, soc: float) -> int:
        """1 if the battery is full, -1 if it is empty, or 0."""
        return side_reached(soc, self.band[0] + EDGE_SOC, self.band[1] - EDGE_SOC)

    def _level(self, seen: Observation, power_kw: float) -> Level | None:
        asked = seen.asked.over(power_kw)
        ran = None if seen.battery_kw is None else seen.battery_kw / power_kw
        if not self.is_brief:
            possible = seen.possible.over(power_kw) if seen.possible else None
            return None if ran is None else Level(asked, ran, possible=possible)
        self.response.add(seen.elapsed_s, asked, ran)
        self.probe_age_s += seen.elapsed_s
        if self.doubt and self.probe:
            return self.response.level_under_probe(self.probe_age_s)
        level = self.response.level(seen.elapsed_s)
        is_too_soon = self.probe is not None and self.probe_age_s < self.response.wait_s
        if level and is_too_soon and (self.curve is None or self.curve.explains(level)):
            return None
        # A doubt is settled only by a fresh level, and the same one comes each second.
        return None if self.doubt and level and not level.follows else level

    def _judge(self, level: Level) -> None:
        curve = self.curve
        if curve and curve.finding == "tapering" and level.near_end != curve.direction:
            curve = self.curve = None
        # A reversed battery that is always asked for the same seems stuck, and would go on doing harm.
        may_be_reversed = (
            not (self.is_brief or level.at_end) and level.is_opposite and REVERSED.explains(level)
        )
        if curve and curve.explains(level) and (curve.must_stop or not may_be_reversed):
            return
        if level.follows:
            self.curve = None
        elif level.is_tapering and self._expects_taper(level):
            self.curve = Curve("tapering", level.ran, level.direction)
        elif level.is_nothing or not (level.is_excusable and self.swinging_s):
            self.doubt, self.unexplained = level, 1

    def _expects_taper(self, level: Level) -> bool:
        """A probe of a half-hour is not worth its cost, unless the battery gives nothing at all."""
        if self.curve:
            return self.curve.finding == "tapering"
        return not self.is_brief and not level.is_nothing

    def _conclude(self, first: Level, second: Level) -> None:
        self.doubt = None
        is_acquitted = second.follows and abs(second.ran - first.ran) > 2 * NOTHING  # else nothing was asked
        if not self.is_brief and REVERSED.explains(first) and REVERSED.explains(second):
            is_acquitted = False  # the guard may have left no room for a probe
        curve = diagnose(first, second, self.before, self.is_brief)
        # Two levels that a sound loop could have given are too little evidence.
        may_have_cancelled = first.is_excusable and second.is_excusable
        if curve and not (may_have_cancelled and self.unexplained < 2):
            self._find(curve)
        elif not curve and first.is_excusable and (second.follows or second.is_excusable):
            self.swinging_s = SWINGING_S
            self._judge(second)
        elif self.unexplained + 1 < UNEXPLAINED_LEVELS and not is_acquitted:
            self.doubt, self.unexplained = first if second.follows else second, self.unexplained + 1
        elif second.follows or second.is_excusable:
            self._judge(second)
        else:
            self._find(Curve("erratic"))

    def _find(self, curve: Curve) -> None:
        self.curve, self.wait_s = curve, self._retry_s

    @property
    def _retry_s(self) -> float:
        return max(RETRY_S, self.response.interval_s)

    def _new_probe(self, wanted: float, room: Range, left: Range) -> Probe | None:
        if self.doubt and self.is_brief:
            return brief_probe(self.doubt, wanted, room)
        if self.doubt:
            return telling_probe(self.doubt, wanted, room, left)
        if (curve := self.curve) is None:
            if self.wait_s or not self.is_brief or (asked := self.response.unanswered()) is None:
                return None
            self.wait_s = REST_S
            return Probe(sign_of(asked) * max(abs(asked), STEP_SHARE))
        # A battery that gives nothing costs nothing to ask, so it is asked all the time.
        is_dead = curve.finding in ("tripped", "stuck", "stuck_or_reversed") and self.is_idle
        if not is_dead and (self.wait_s or curve.finding in ("reversed", "stuck")):
            return None
        probe = proving_probe(curve, room)
        if probe is None or (abs(wanted) > STEP_SHARE / 2 + NOTHING and not curve.must_stop):
            return None
        self.wait_s = 2 * self._retry_s
        return probe
