"""Where a battery's charge is, and whether it obeys its commands, as far as its reports show."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Self

from msgspec import structs

from feedercast.conditions import Condition
from feedercast.config import BatteryConfig
from feedercast.config.devices import InverterConfig
from feedercast.dispatch.battery import Battery, BoundedSetpoint
from feedercast.dispatch.issued import CommandLog, Part
from feedercast.equipment.monitor import SOUND, BatteryMonitor
from feedercast.equipment.observation import NOTHING, TOLERANCE, Observation, Range
from feedercast.events import BatteryReport
from feedercast.slots import STEP_S
from feedercast.verdict import Verdict, faulted

KEPT_STEPS = 6  # of commands and loads: enough to judge a report that comes very late


@dataclass
class BatteryTracker:
    """Estimates the state of charge between reports, and shows each report to the battery's monitor.

    In shadow mode there are no reports, and the battery is a virtual one that starts empty.
    """

    settings: BatteryConfig
    log: CommandLog
    monitor: BatteryMonitor | None  # none where a fast loop has one, which sees more and sooner
    known: BatteryReport | None = None  # the newest report, carried forward once it is very old
    compared_slot: int = 0
    compared_s: int = 0  # the time of that report
    loop_verdict: Verdict = SOUND

    @classmethod
    def start(
        cls, settings: BatteryConfig, inverter: InverterConfig | None = None, seen: tuple[str, ...] = ()
    ) -> Self:
        """`seen` has the nodes that its loop is sure to hold."""
        has_own_loop = inverter and inverter.setpoint and inverter.has_live_power
        return cls(
            settings,
            CommandLog(settings, seen),
            None if has_own_loop else BatteryMonitor.start(settings, STEP_S),
        )

    def reconfigured(self, fresh: Self) -> Self:
        """A finding outlasts an edit, unless that changes the battery's size or who watches it."""
        sizes = attrgetter("power_kw", "capacity_kwh", "soc_min", "soc_max")
        is_same = sizes(self.settings) == sizes(fresh.settings)
        monitor = self.monitor if is_same and self.monitor and fresh.monitor else fresh.monitor
        log = replace(self.log, settings=fresh.settings, seen=fresh.log.seen)
        return replace(self, settings=fresh.settings, log=log, monitor=monitor)

    @property
    def verdict(self) -> Verdict:
        own = self.monitor.verdict if self.monitor else SOUND
        found = own if own.finding else self.loop_verdict
        code = self.known.fault_code if self.known else None
        return found if code is None or found.must_stop else faulted(code)

    @property
    def findings(self) -> object:
        """When this changes, so may the command."""
        return self.verdict, self.monitor and self.monitor.power.doubt

    @property
    def conditions(self) -> list[Condition]:
        """Those that hold nothing."""
        found = self.verdict.condition
        return [found] if found and found.effect.holds == "no" else []

    def take_verdicts(self, verdicts: Iterable[Verdict]) -> bool:
        """Of the fast loops. Returns whether a fault of this battery has begun, changed or ended."""
        before = self.loop_verdict
        self.loop_verdict = next((each for each in verdicts if each.asset == self.settings.id), SOUND)
        return self.loop_verdict.condition != before.condition

    def take_fault_to_hold(self) -> Condition | None:
        """One that only an operator can end. It is given once, and from then on the interlock has it."""
        found = self.monitor.verdict.condition if self.monitor else None
        if not (self.monitor and found and found.effect.holds == "until_resumed"):
            return None
        self.monitor.forget_reversal()
        return found

    def probe(
        self, wanted: BoundedSetpoint, load_kw: float, guarded: Range, import_limit_kw: float
    ) -> BoundedSetpoint | None:
        """What the monitor asks for in place of `wanted`, if anything: a step, or a stop.

        `guarded` is the power that adds to no overload. A step keeps the bounds, so that a loop still holds
        the limits; but one that could drive a faulty battery harder is dropped.
        """
        if not (monitor := self.monitor) or self.verdict.finding == "faulted":
            return None
        step = self._step(monitor, wanted, load_kw, guarded, import_limit_kw)
        if not (barred := monitor.barred_direction):
            return step
        setpoint = step or wanted
        if barred > 0:
            return BoundedSetpoint(min(setpoint.battery_kw, 0.0), setpoint.limit_kw)
        return BoundedSetpoint(max(setpoint.battery_kw, 0.0), floor_kw=setpoint.floor_kw)

    def _step(
        self,
        monitor: BatteryMonitor,
        wanted: BoundedSetpoint,
        load_kw: float,
        guarded: Range,
        import_limit_kw: float,
    ) -> BoundedSetpoint | None:
        wanted_kw, must_stop = guarded.nearest_kw(wanted.asked_kw(load_kw)), monitor.verdict.must_stop
        # With no room in a direction, the battery may be needed in the other.
        room = Range(guarded.low_kw or max(wanted_kw, 0.0), guarded.high_kw or min(wanted_kw, 0.0))
        if (probe := monitor.probe(wanted_kw, guarded if must_stop else room)) is None:
            return BoundedSetpoint(0.0) if must_stop else None
        step_kw, floor_kw = probe.share * self.settings.power_kw, min(wanted.floor_kw, 0.0)
        # An objective's own limit, such as the peak so far, would undo a step of charge.
        limit_kw = import_limit_kw if step_kw > 0 and math.isfinite(wanted.limit_kw) else wanted.limit_kw
        if not (probe.is_exact or must_stop):
            return BoundedSetpoint(room.nearest_kw(step_kw), limit_kw, floor_kw)
        if step_kw > 0:
            return BoundedSetpoint(step_kw, limit_kw)
        return BoundedSetpoint(step_kw, floor_kw=floor_kw)

    def advance_to(self, slot: int) -> None:
        """Forget what is old."""
        first_s = (slot - KEPT_STEPS) * STEP_S
        if self.known and self.known.time_s < first_s and (battery := self.battery(first_s)):
            self.known = structs.replace(self.known, time_s=first_s, soc=battery.soc)
        self.log.forget_before(slot - KEPT_STEPS)

    def take(self, report: BatteryReport | None, now_s: float) -> None:
        if self.settings.shadow:
            self.known = self.known or BatteryReport(int(now_s), self.settings.soc_min, 0.0)
        elif (
            report
            and report.time_s < now_s + STEP_S
            and not (self.known and report.time_s < self.known.time_s)
        ):
            self.known = report

    def battery(self, time_s: float) -> Battery | None:
        """As last reported, and then as it would be had it obeyed its commands."""
        if (known := self.known) is None:
            return None
        return self.log.after(self.as_reported(known), known.time_s, time_s)

    def as_reported(self, report: BatteryReport) -> Battery:
        return Battery.at(self.settings, report.soc, report.max_charge_kw, report.max_discharge_kw)

    def mean_kw(self, start_s: float, stop_s: float) -> float:
        """The mean power of a battery that obeyed."""
        return self.log.mean_kw(start_s, stop_s)

    def observe(
        self, slot: int, loads_kw: Mapping[str, float], measured_kw: float, report: BatteryReport | None
    ) -> float:
        """Take a closed half-hour, perhaps again. Gives the battery's power in it, measured or estimated."""
        self.log.measure(slot, loads_kw, measured_kw)
        if report and report.has_power and slot > self.compared_slot and not self.settings.shadow:
            self._compare(slot, report)
        # An interpolated power is less sure than the commands, but gives back what a meter really read.
        is_sure = report is None or report.time_s % STEP_S == 0 or self.settings.metered
        if is_sure and not (math.isnan(measured_kw) or (self.settings.shadow and self.log.commands)):
            return measured_kw
        return self.mean_kw(slot * STEP_S, (slot + 1) * STEP_S)

    def trust_again(self) -> None:
        if self.monitor:
            self.monitor.trust_again()

    def _compare(self, slot: int, report: BatteryReport) -> None:
        """Show the monitor a report's power, with what was asked in the 30 minutes before it."""
        parts = list(self.log.parts(report.time_s - STEP_S, report.time_s))
        if not (self.monitor and parts) or any(each.command.may_be_lost for each in parts):
            return
        power_kw = self.settings.power_kw
        calm = asked = possible = self._asked(parts, report, 0.0)
        if abs(report.battery_kw - calm.nearest_kw(report.battery_kw)) > NOTHING * power_kw:
            usual_kw, widest_kw = self.log.swings_kw(slot)
            possible = self._asked(parts, report, widest_kw)
            if abs(report.battery_kw) > NOTHING * power_kw:  # swings hardly ever cancel exactly
                asked = self._asked(parts, report, usual_kw)
            # A full or empty battery can't follow a bound, but a reversed one can answer it.
            if (sent_kw := self.log.sent_kw(parts)) * report.battery_kw < 0:
                asked, possible = asked.stretched_to(sent_kw), possible.stretched_to(sent_kw)
        miss_kw = abs(report.battery_kw - asked.nearest_kw(report.battery_kw))
        if miss_kw < TOLERANCE * power_kw and any(map(self.log.awaits_load, parts)):
            return  # the load may yet come, and say more
        if report.time_s - self.compared_s != STEP_S:  # the energy in between is not known
            self.monitor.observe(Observation(0.0, asked, None, None))
        self.compared_slot, self.compared_s = slot, report.time_s
        seen = Observation(STEP_S, asked, report.battery_kw, report.soc, possible=possible)
        self.monitor.observe(
            seen._replace(max_charge_kw=report.max_charge_kw, max_discharge_kw=report.max_discharge_kw)
        )

    def _asked(self, parts: Sequence[Part], report: BatteryReport, swing_kw: float) -> Range:
        """Or as little as the battery allowed by the end."""
        asked, at_end = self.log.asked(parts, swing_kw), self.as_reported(report)
        return Range(min(asked.low_kw, at_end.accepted_kw), max(asked.high_kw, -at_end.max_discharge_kw))
