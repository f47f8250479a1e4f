"""Does this battery obey, and can its signals be believed? One answer, for fast samples and for reports.

The monitor holds three relations: the power follows the setpoint (`power.py`), the charge follows the power
(`charge.py`), and so does a meter that sees the battery (`meter.py`). A departure from one is only a doubt,
which it settles by asking the battery for a small step. It stops the battery only for a fault under which a
setpoint could do harm. Under any other it lowers what is offered, and the battery goes on being commanded.
"""

from dataclasses import dataclass, field
from typing import Self

from msgspec.structs import replace

from feedercast.config import BatteryConfig
from feedercast.config.section import MAX_KW
from feedercast.equipment.charge import ENERGY_ERROR, ChargeBalance
from feedercast.equipment.diagnosis import Curve
from feedercast.equipment.gain import Record
from feedercast.equipment.meter import MeterTrial
from feedercast.equipment.observation import MAX_LAG_S, STEP_SHARE, Observation, Range
from feedercast.equipment.power import PowerTrial
from feedercast.equipment.probes import Probe
from feedercast.equipment.response import Response
from feedercast.equipment.sign import UNHEARD_OF, SignWatch
from feedercast.verdict import Verdict, unavailable

SOUND = Verdict()
LASTING_S = 40  # of a doubt of a meter's sign, before the alarm: real loads leap there and back too


@dataclass
class BatteryMonitor:
    settings: BatteryConfig
    power: PowerTrial
    charge: ChargeBalance
    meter: MeterTrial
    signs: list[SignWatch] = field(default_factory=list)  # for each part of the meter
    has_checked_first_load: bool = False
    was_turned: bool = False  # before a restart
    last: Observation | None = None
    verdict: Verdict = SOUND

    @classmethod
    def start(
        cls, settings: BatteryConfig, interval_s: float, response_s: float = 0.0, soc_age_s: float = 0.0
    ) -> Self:
        """`interval_s` is the longest between samples of the power or the meter. Reports need no more."""
        gain = int(settings.metered)
        return cls(
            settings,
            PowerTrial(Response(interval_s, response_s), (settings.soc_min, settings.soc_max)),
            ChargeBalance(settings, MAX_LAG_S + soc_age_s),
            MeterTrial(Record(interval_s), gain, gain),
        )

    @property
    def is_metered(self) -> bool:
        """Whether the meter sees the battery, as found. Until then, as the config says."""
        return self.meter.gain != 0

    @property
    def hidden_kw(self) -> float:
        """By how much the flow is higher than it reads, if the meters whose sign is in doubt are turned."""
        meters_kw = self.last.meters_kw if self.last else ()
        is_all = self.meter.gain < 0 or (self.meter.seems_turned and self._is_mirror_credible)
        doubted = (
            kw for kw, each in zip(meters_kw, self.signs, strict=False) if is_all or each.is_unheard_of
        )
        return -2 * sum(doubted)

    @property
    def barred_direction(self) -> int:
        """1 if it must not be asked to charge, -1 if not to discharge, or 0.

        A battery that has run backwards until it is full can't charge, so only a reversed one would answer.
        """
        if self.verdict.finding != "stuck_or_reversed" or self.last is None or self.last.soc is None:
            return 0
        return self.power.at_end(self.last.soc)

    def observe(self, seen: Observation) -> None:
        self.last = seen
        self.power.observe(seen, self.settings.power_kw)
        curve = self.power.curve
        is_power_doubted = curve is not None and curve.finding in ("stuck", "scaled", "reversed", "erratic")
        believed = seen._replace(battery_kw=None) if is_power_doubted else seen
        self.charge.update(believed)
        self.meter.observe(believed, self.settings.power_kw, self.power.response.wait_s)
        self._watch_signs(seen)
        self._conclude()

    def probe(self, wanted_kw: float, room: Range) -> Probe | None:
        """A step to ask for in place of `wanted_kw`. `room` is the power that passes no limit."""
        if self.verdict.finding in ("blocked", "reversed"):
            return None
        power_kw = self.settings.power_kw
        return self.power.wanted_probe(wanted_kw / power_kw, room.over(power_kw), self._left().over(power_kw))

    def steer(self, wanted_kw: float, room: Range, turned_room: Range) -> float:
        """For a fast loop: `wanted_kw`, a probing step, or 0.

        `turned_room` is the room if the flow is out by `hidden_kw`. It adds to no overload of either.
        """
        power_kw = self.settings.power_kw
        unharmed = turned_room.stretched_to(0.0).within(self._reach())
        wanted_kw = 0.0 if self.meter.gain < 0 else unharmed.nearest_kw(wanted_kw)
        room = room.stretched_to(wanted_kw).within(unharmed)
        if self.meter.gain >= 0 and (probe := self.probe(wanted_kw, room)):
            setpoint_kw = (unharmed if probe.is_exact else room).nearest_kw(probe.share * power_kw)
        elif self.verdict.is_available or self.verdict.finding == "meter_turned":
            share = self.meter.steer(wanted_kw / power_kw, room.over(power_kw), unharmed.over(power_kw))
            setpoint_kw = wanted_kw if share is None else share * power_kw
        else:
            setpoint_kw = 0.0 if self.verdict.must_stop else wanted_kw
        return 0.0 if self.charge.bars(setpoint_kw) else setpoint_kw + 0.0

    def forget_reversal(self) -> None:
        """The interlock keeps that fault, until an operator resumes."""
        if self.verdict.finding == "reversed":
            self.trust_again()

    def trust_again(self) -> None:
        self.power.forget()
        self.charge.is_reversed = False
        self._conclude()

    def _left(self) -> Range:
        """The mean power that could empty or fill the battery by the next sample."""
        settings, soc = self.settings, self.last.soc if self.last else None
        if soc is None:
            return Range()
        per_soc_kw = (1 - ENERGY_ERROR) * settings.capacity_kwh * 3600 / self.power.response.interval_s
        return Range(min(settings.soc_min - soc, 0) * per_soc_kw, max(settings.soc_max - soc, 0) * per_soc_kw)

    def _reach(self) -> Range:
        """What the battery itself allows now."""
        settings, seen = self.settings, self.last
        if seen is None or seen.soc is None:
            return Range(0.0, 0.0)
        return Range(
            -settings.most_kw(-1, seen.max_discharge_kw) if settings.has_room(-1, seen.soc) else 0.0,
            settings.most_kw(1, seen.max_charge_kw) if settings.has_room(1, seen.soc) else 0.0,
        )

    # The meter's sign

    @property
    def _is_export_unheard_of(self) -> bool:
        return any(each.is_unheard_of for each in self.signs)

    @property
    def _is_mirror_credible(self) -> bool:
        """Whether the node could carry the opposite of what it reads."""
        if self.last is None or self.last.lowest_load_kw is None:
            return True
        least_kw = UNHEARD_OF * min(self.last.lowest_load_kw, 0.0) - self.settings.power_kw
        return -sum(self.last.meters_kw) >= least_kw

    @property
    def _can_test_meter(self) -> bool:
        """The battery's step says nothing of a meter that does not see it, or of each part of a sum."""
        return self.is_metered and (len(self.signs) == 1 or not self._is_export_unheard_of)

    def _watch_signs(self, seen: Observation) -> None:
        if not seen.meters_kw:
            return
        power_kw = self.settings.power_kw
        if not self.signs:
            self.signs = [SignWatch(STEP_SHARE * power_kw / len(seen.meters_kw)) for _ in seen.meters_kw]
        least_kw = 2 * power_kw if self.is_metered else power_kw / len(self.signs)
        has_leapt = False
        for watch, value_kw in zip(self.signs, seen.meters_kw, strict=True):
            has_leapt |= watch.has_leapt(value_kw, seen.elapsed_s, least_kw, seen.lowest_load_kw)
        if seen.lowest_load_kw is not None and not self.has_checked_first_load:
            self.has_checked_first_load = True
            if self.was_turned or self._exports_against_forecast(seen, seen.lowest_load_kw):
                has_leapt = True
                for watch in self.signs:
                    watch.note_unseen_leap()
        if not self._can_test_meter or seen.battery_kw is None:
            return
        if has_leapt:
            self.meter.note_leap(is_urgent=self.signs[0].is_unheard_of)
        if self.meter.gain > 0 and self.meter.is_proven:
            self.signs[0].is_unheard_of = False
        self.meter.is_suspect = self.signs[0].is_unheard_of

    def _exports_against_forecast(self, seen: Observation, lowest_load_kw: float) -> bool:
        load_kw = sum(seen.meters_kw)
        if self.is_metered:
            load_kw -= seen.battery_kw or 0.0
        return lowest_load_kw > 0 and load_kw < -max(lowest_load_kw / 2, self.settings.power_kw)

    # The verdict

    def _conclude(self) -> None:
        verdict = self._verdict(self.last) if self.last else SOUND
        self.verdict = replace(verdict, asset=self.settings.id) if verdict.finding else SOUND

    def _verdict(self, seen: Observation) -> Verdict:
        """The first finding that holds. Those that stop the battery come first."""
        curve, charge, meter = self.power.curve, self.charge, self.meter
        if charge.is_reversed:
            return unavailable("reversed", must_stop=True)
        if curve and curve.must_stop:
            return self._verdict_on(curve)
        if meter.gain < 0:
            return unavailable("meter_turned", must_stop=True)
        if seen.max_charge_kw == seen.max_discharge_kw == 0:
            return unavailable("blocked")
        if charge.disagrees:
            return unavailable("charge_wrong")
        if curve and curve.finding != "tapering":
            return self._verdict_on(curve)
        if charge.is_frozen:
            return unavailable("charge_frozen")
        doubted_s = [meter.untested_s, *(each.unheard_of_s for each in self.signs)]
        if max(doubted_s) >= LASTING_S and self.hidden_kw:
            return unavailable("meter_turned")
        if meter.gain != meter.stated_gain:
            return Verdict("meter_sees_battery" if meter.gain else "meter_misses_battery")
        return self._verdict_on(curve) if curve else SOUND

    def _verdict_on(self, curve: Curve) -> Verdict:
        finding, kw = curve.finding, curve.figure * self.settings.power_kw
        if finding in ("weak", "tapering"):
            charge_kw, discharge_kw = (MAX_KW if curve.direction == -sign else abs(kw) for sign in (1, -1))
            return Verdict(finding, f"{kw:+.1f}", charge_kw, discharge_kw)
        if finding == "scaled" and not curve.must_stop:
            return Verdict(finding, f"{curve.figure:.2g}", kw, kw)
        figure = f"{curve.figure:.2g} or more" if finding == "scaled" else f"{kw:+.1f}"
        return unavailable(finding, figure, curve.must_stop)
