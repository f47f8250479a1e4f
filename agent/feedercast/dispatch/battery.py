"""The battery: what it can do in a half-hour, where its charge is, and whether it obeys its commands."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
from msgspec import structs

from feedercast.conditions import Condition
from feedercast.config import BatteryConfig
from feedercast.config.devices import InverterConfig
from feedercast.equipment.monitor import SOUND, BatteryMonitor
from feedercast.equipment.observation import NOTHING, TOLERANCE, Observation, Range
from feedercast.events import BatteryReport
from feedercast.outputs import Plan
from feedercast.slots import STEP_HOURS, STEP_S, slot_at
from feedercast.verdict import Verdict, faulted

KEPT_STEPS = 6  # of commands and loads: enough to judge a report that comes very late
USUAL_SWING, SWING_PER_BEND = 2, 4  # times the battery's power, and times the bends between half-hours
WIDEST_SWING = 3  # times the usual one
# A load that swings within a half-hour is taken to have two levels, which have its measured mean. These are
# the shares of the time at the higher one, and the gaps between them as shares of the widest.
HIGH_SHARES, GAPS = (each.ravel() for each in np.meshgrid(np.arange(0.05, 1, 0.1), np.linspace(0, 1, 9)))


@dataclass(frozen=True)
class Battery:
    """A battery at one state of charge, which may lie outside its band. Limits are after derating."""

    settings: BatteryConfig
    soc: float
    max_charge_kw: float
    max_discharge_kw: float

    @classmethod
    def at(
        cls,
        settings: BatteryConfig,
        soc: float,
        max_charge_kw: float | None = None,
        max_discharge_kw: float | None = None,
    ) -> Self:
        def least(*limits_kw: float | None) -> float:
            return max(0.0, min(kw for kw in limits_kw if kw is not None))

        charge_kw = least(settings.power_kw, settings.max_charge_kw, max_charge_kw)
        return cls(
            settings, soc, charge_kw, least(settings.power_kw, settings.max_discharge_kw, max_discharge_kw)
        )

    @classmethod
    def joined(cls, batteries: Sequence["Battery"]) -> "Battery":
        """Several as one, whose band is all that they can use."""
        if len(batteries) == 1:
            return batteries[0]
        usable_kwh = [each.usable_kwh for each in batteries]
        figures = [
            (each.efficiency_in, each.efficiency_out, each.settings.wear_per_kwh) for each in batteries
        ]
        efficiency_in, efficiency_out, wear_per_kwh = np.average(figures, axis=0, weights=usable_kwh).tolist()
        settings = BatteryConfig(
            batteries[0].settings.served,
            sum(usable_kwh),
            sum(each.settings.power_kw for each in batteries),
            soc_min=0.0,
            soc_max=1.0,
            charge_efficiency=efficiency_in,
            discharge_efficiency=efficiency_out,
            wear_per_kwh=wear_per_kwh,
        )
        soc = sum(each.energy_kwh for each in batteries) / sum(usable_kwh)
        charge_kw = sum(each.max_charge_kw for each in batteries)
        return cls(settings, soc, charge_kw, sum(each.max_discharge_kw for each in batteries))

    @property
    def efficiency_in(self) -> float:
        return self.settings.efficiencies[0]

    @property
    def efficiency_out(self) -> float:
        return self.settings.efficiencies[1]

    @property
    def usable_kwh(self) -> float:
        return (self.settings.soc_max - self.settings.soc_min) * self.settings.capacity_kwh

    @property
    def energy_kwh(self) -> float:
        """The part of the band that is filled."""
        return min(max(self.soc - self.settings.soc_min, 0) * self.settings.capacity_kwh, self.usable_kwh)

    @property
    def accepted_kw(self) -> float:
        """The most that it charges at, at this charge."""
        return min(self.max_charge_kw, self._accepted_kw(self.soc))

    def without_derating(self) -> Self:
        """What a local loop may call on, since a derating can lift before the next report."""
        return self.at(self.settings, self.soc)

    def derated(self, verdict: Verdict) -> Self:
        """What may be offered, or counted on."""
        charge_kw, discharge_kw = verdict.charge_kw, verdict.discharge_kw
        return replace(
            self,
            max_charge_kw=min(self.max_charge_kw, charge_kw),
            max_discharge_kw=min(self.max_discharge_kw, discharge_kw),
        )

    def reachable_kw(self, wanted_kw: float, hours: float = STEP_HOURS) -> float:
        """The nearest power that the battery can keep up for so long."""
        return self._reachable_kw(self.soc, wanted_kw, hours)

    def _reachable_kw(self, soc: float, wanted_kw: float, hours: float) -> float:
        settings = self.settings
        if wanted_kw > 0:
            room_kwh = max(settings.soc_max - soc, 0) * settings.capacity_kwh
            return min(
                wanted_kw, self.max_charge_kw, self._accepted_kw(soc), room_kwh / self.efficiency_in / hours
            )
        held_kwh = max(soc - settings.soc_min, 0) * settings.capacity_kwh
        return max(wanted_kw, -self.max_discharge_kw, -held_kwh * self.efficiency_out / hours)

    def after(self, battery_kw: float, hours: float = STEP_HOURS) -> Self:
        """soc += η P Δt / capacity when charging, and P Δt / (η capacity) when discharging."""
        stored_kw = battery_kw * self.efficiency_in if battery_kw > 0 else battery_kw / self.efficiency_out
        return replace(self, soc=self.soc + stored_kw * hours / self.settings.capacity_kwh)

    def plan(self, wanted_kw: Iterable[float]) -> Plan:
        """What the battery would do if it were asked for these powers in turn."""
        settings, (efficiency_in, efficiency_out) = self.settings, self.settings.efficiencies
        soc, per_kwh, powers_kw, socs = self.soc, STEP_HOURS / settings.capacity_kwh, [], []
        for kw in wanted_kw:
            powers_kw.append(kw := self._reachable_kw(soc, kw, STEP_HOURS) + 0.0)  # no negative zero
            socs.append(soc := soc + per_kwh * (kw * efficiency_in if kw > 0 else kw / efficiency_out))
        return Plan(tuple(powers_kw), tuple(socs))

    def taper(self) -> tuple[float, float] | None:
        """The charge curve as one line, from where it starts to fall to the top of the band.

        Gives the line's kW at the bottom of the band, and its fall per kWh held.
        """
        settings = self.settings
        if not settings.charge_curve:
            return None
        top_kw, end_kw = self._accepted_kw(settings.soc_min), self._accepted_kw(settings.soc_max)
        knee = max([settings.soc_min, *(soc for soc, kw in settings.charge_curve if kw >= top_kw)])
        if end_kw == top_kw:
            return top_kw, 0.0
        per_kwh = (top_kw - end_kw) / ((settings.soc_max - knee) * settings.capacity_kwh)
        return end_kw + per_kwh * self.usable_kwh, per_kwh

    def _accepted_kw(self, soc: float) -> float:
        curve = self.settings.charge_curve
        return float(np.interp(soc, *np.transpose(curve))) if curve else math.inf


class BoundedSetpoint(NamedTuple):
    """A battery power, with bounds on grid power for a local loop to hold. An infinite one is absent."""

    battery_kw: float
    limit_kw: float = math.inf
    floor_kw: float = -math.inf

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.limit_kw) or math.isfinite(self.floor_kw)

    def asked_kw(self, load_kw: float) -> float:
        """The power asked for at this load. A loop with no load to go by can hold no bound, and rests."""
        if math.isnan(load_kw):
            return 0.0 if self.is_bounded else self.battery_kw
        return min(max(self.battery_kw, self.floor_kw - load_kw), self.limit_kw - load_kw)


@dataclass(frozen=True)
class IssuedCommand:
    """A command, with the battery as it was thought to be at `start_s`."""

    start_s: float
    expires_s: float
    setpoint: BoundedSetpoint
    battery: Battery
    may_be_lost: bool = False  # the battery was not reporting, so the link may have been down
    replaced_s: float = math.inf

    def response_kw(self, load_kw: float) -> float:
        return self._reachable_kw(self.setpoint.asked_kw(load_kw))

    def asked(self, load_kw: float, swing_kw: float) -> Range:
        """The mean power that it can have asked for, at this mean load or, if that is NaN, at any.

        Within the half-hour, the load's highest and lowest are at most `swing_kw` apart.
        """
        power_kw, setpoint = self.battery.settings.power_kw, self.setpoint
        if not setpoint.is_bounded:
            return Range(*sorted((self.response_kw(load_kw), setpoint.battery_kw)))
        if math.isnan(load_kw):  # a loop that has no load to go by rests
            low_kw = -power_kw if math.isfinite(setpoint.limit_kw) else setpoint.battery_kw
            high_kw = power_kw if math.isfinite(setpoint.floor_kw) else setpoint.battery_kw
            return Range(min(low_kw, 0.0), max(high_kw, 0.0))
        if not swing_kw:
            return Range(self.response_kw(load_kw), self.response_kw(load_kw))
        loads_kw = load_kw + swing_kw * GAPS * np.array([1 - HIGH_SHARES, -HIGH_SHARES])
        asked_kw = np.maximum(setpoint.battery_kw, setpoint.floor_kw - loads_kw)
        asked_kw = np.minimum(asked_kw, setpoint.limit_kw - loads_kw)
        # Whether the charge lasts depends on which level comes first.
        reach = Range(*(self._reachable_kw(kw) for kw in (-power_kw, power_kw)))
        high_kw, low_kw = np.stack([asked_kw.clip(-power_kw, power_kw), asked_kw.clip(*reach)], axis=1)
        means_kw = HIGH_SHARES * high_kw + (1 - HIGH_SHARES) * low_kw
        return Range(float(means_kw.min()), float(means_kw.max())).within(reach)

    def between(self, from_s: float, to_s: float, load_kw: float) -> Self:
        """Its part in that span. A loop gives what is asked until the charge runs out, and then nothing."""
        battery, hours = self.battery, (from_s - self.start_s) / 3600
        if hours > 0:
            battery = battery.after(battery.reachable_kw(self.setpoint.asked_kw(load_kw), hours), hours)
        return replace(self, start_s=from_s, replaced_s=to_s, battery=battery)

    def _reachable_kw(self, wanted_kw: float) -> float:
        """As a mean over its own time in its half-hour."""
        length_s = min(STEP_S - self.start_s % STEP_S, self.replaced_s - self.start_s)
        return self.battery.reachable_kw(wanted_kw, length_s / 3600)


@dataclass
class BatteryTracker:
    """Estimates the state of charge between reports, and shows each report to the battery's monitor.

    Reports and commands may come at any time, so both are laid on one time line. In shadow mode there are
    no reports, and the battery is a virtual one that starts empty.
    """

    settings: BatteryConfig
    monitor: BatteryMonitor | None  # none where a fast loop has one, which sees more and sooner
    known: BatteryReport | None = None  # the newest report, carried forward once it is very old
    commands: list[IssuedCommand] = field(default_factory=list)
    loads_kw: dict[int, float] = field(default_factory=dict)  # by slot, as measured
    expected_kw: dict[int, float] = field(default_factory=dict)  # as forecast, until then
    compared_slot: int = 0
    compared_s: int = 0  # the time of that report
    loop_verdict: Verdict = SOUND

    @classmethod
    def start(cls, settings: BatteryConfig, inverter: InverterConfig | None = None) -> Self:
        has_own_loop = inverter and inverter.setpoint and inverter.has_live_power
        return cls(settings, None if has_own_loop else BatteryMonitor.start(settings, STEP_S))

    def reconfigured(self, fresh: Self) -> Self:
        """A finding outlasts an edit, unless that changes the battery's size or who watches it."""
        sizes = attrgetter("power_kw", "capacity_kwh", "soc_min", "soc_max")
        is_same = sizes(self.settings) == sizes(fresh.settings)
        monitor = self.monitor if is_same and self.monitor and fresh.monitor else fresh.monitor
        return replace(self, settings=fresh.settings, monitor=monitor)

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
        self.commands = [each for each in self.commands if first_s < each.expires_s]
        for by_slot in (self.loads_kw, self.expected_kw):
            for old in [each for each in by_slot if each < slot - KEPT_STEPS]:
                del by_slot[old]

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
        battery = Battery.at(self.settings, known.soc, known.max_charge_kw, known.max_discharge_kw)
        for command, slot, hours in self._in_force(known.time_s, time_s):
            asked_kw = command.setpoint.asked_kw(self._load_kw(slot))
            battery = battery.after(battery.reachable_kw(asked_kw, hours), hours)
        return battery

    def mean_kw(self, start_s: float, stop_s: float) -> float:
        """The mean power of a battery that obeyed."""
        parts = self._in_force(start_s, stop_s)
        energy_kwh = sum(hours * command.response_kw(self._load_kw(slot)) for command, slot, hours in parts)
        return energy_kwh * 3600 / (stop_s - start_s) if energy_kwh else 0.0

    def expect(self, command: IssuedCommand) -> None:
        earlier = [each for each in self.commands if each.start_s < command.start_s]
        if earlier:
            earlier[-1] = replace(earlier[-1], replaced_s=command.start_s)
        self.commands = [*earlier, command]

    def observe(self, slot: int, load_kw: float, measured_kw: float, report: BatteryReport | None) -> float:
        """Take a closed half-hour, perhaps again. Gives the battery's power in it, measured or estimated."""
        if math.isnan(load_kw):
            self.loads_kw.pop(slot, None)
        else:
            self.loads_kw[slot] = load_kw
        if report and report.has_power and slot > self.compared_slot and not self.settings.shadow:
            self._compare(slot, report)
        # An interpolated power is less sure than the commands, but gives back what a meter really read.
        is_sure = report is None or report.time_s % STEP_S == 0 or self.settings.metered
        if is_sure and not (math.isnan(measured_kw) or (self.settings.shadow and self.commands)):
            return measured_kw
        return self.mean_kw(slot * STEP_S, (slot + 1) * STEP_S)

    def trust_again(self) -> None:
        if self.monitor:
            self.monitor.trust_again()

    def _compare(self, slot: int, report: BatteryReport) -> None:
        """Show the monitor a report's power, with what was asked in the 30 minutes before it."""
        parts = list(self._in_force(report.time_s - STEP_S, report.time_s))
        if not (self.monitor and parts) or any(each.may_be_lost for each, _, _ in parts):
            return
        power_kw = self.settings.power_kw
        calm = asked = possible = self._asked(parts, report, 0.0)
        if abs(report.battery_kw - calm.nearest_kw(report.battery_kw)) > NOTHING * power_kw:
            usual_kw, widest_kw = self._swings_kw(slot)
            possible = self._asked(parts, report, widest_kw)
            if abs(report.battery_kw) > NOTHING * power_kw:  # swings hardly ever cancel exactly
                asked = self._asked(parts, report, usual_kw)
            # A full or empty battery can't follow a bound, but a reversed one can answer it.
            if (sent_kw := self._sent_kw(parts)) * report.battery_kw < 0:
                asked, possible = asked.stretched_to(sent_kw), possible.stretched_to(sent_kw)
        awaits_load = any(each.setpoint.is_bounded and at not in self.loads_kw for each, at, _ in parts)
        if (
            awaits_load
            and abs(report.battery_kw - asked.nearest_kw(report.battery_kw)) < TOLERANCE * power_kw
        ):
            return  # the load may yet come, and say more
        if report.time_s - self.compared_s != STEP_S:  # the energy in between is not known
            self.monitor.observe(Observation(0.0, asked, None, None))
        self.compared_slot, self.compared_s = slot, report.time_s
        seen = Observation(STEP_S, asked, report.battery_kw, report.soc, possible=possible)
        self.monitor.observe(
            seen._replace(max_charge_kw=report.max_charge_kw, max_discharge_kw=report.max_discharge_kw)
        )

    def _asked(
        self, parts: Sequence[tuple[IssuedCommand, int, float]], report: BatteryReport, swing_kw: float
    ) -> Range:
        shares = np.array([hours / STEP_HOURS for _, _, hours in parts])
        ranges = [self._asked_in(each, at, swing_kw) for each, at, _ in parts]
        low_kw, high_kw = shares @ ranges
        unknown_kw = (1 - shares.sum()) * self.settings.power_kw  # with no command, it may do anything
        at_end = Battery.at(self.settings, report.soc, report.max_charge_kw, report.max_discharge_kw)
        return Range(
            float(min(low_kw - unknown_kw, at_end.accepted_kw)),
            float(max(high_kw + unknown_kw, -at_end.max_discharge_kw)),
        )

    def _sent_kw(self, parts: Sequence[tuple[IssuedCommand, int, float]]) -> float:
        """The mean power that a loop would ask for at a steady load, if it paid no heed to the charge."""
        rated = Range(-self.settings.power_kw, self.settings.power_kw)
        return sum(
            hours / STEP_HOURS * rated.nearest_kw(each.setpoint.asked_kw(self._load_kw(slot)))
            for each, slot, hours in parts
        )

    def _asked_in(self, command: IssuedCommand, slot: int, swing_kw: float) -> Range:
        """With no reading, the load is taken to be within the widest swing of its forecast."""
        if slot in self.loads_kw or slot not in self.expected_kw or not command.setpoint.is_bounded:
            return command.asked(self.loads_kw.get(slot, math.nan), swing_kw)
        widest_kw = self._swings_kw(slot)[1]
        low, high = (
            command.asked(self.expected_kw[slot] + sign * widest_kw / 2, widest_kw) for sign in (1, -1)
        )
        return Range(min(low.low_kw, 0.0), max(high.high_kw, 0.0))  # the loop may have lost its meter too

    def _swings_kw(self, slot: int) -> tuple[float, float]:
        """The usual and the widest swing of the load within a half-hour.

        Both grow with how far its half-hours have lately strayed from a straight line, as under broken cloud.
        """
        loads_kw = np.array([self.loads_kw.get(each, math.nan) for each in range(slot - 4, slot + 1)])
        bends_kw = abs(np.diff(loads_kw, 2)) / 2
        unrest_kw = float(bends_kw[np.isfinite(bends_kw)].max(initial=0.0))
        usual_kw = max(USUAL_SWING * self.settings.power_kw, SWING_PER_BEND * unrest_kw)
        return usual_kw, WIDEST_SWING * usual_kw

    def _in_force(self, start_s: float, stop_s: float) -> Iterator[tuple[IssuedCommand, int, float]]:
        """Each part of a command that held in this span, with the half-hour and for how many hours."""
        for command in self.commands:
            from_s, to_s = max(start_s, command.start_s), min(stop_s, command.expires_s, command.replaced_s)
            while from_s < to_s:
                end_s = min(to_s, (slot_at(from_s) + 1) * STEP_S)
                part = command.between(from_s, end_s, self._load_kw(slot_at(command.start_s)))
                yield part, slot_at(from_s), (end_s - from_s) / 3600
                from_s = end_s

    def _load_kw(self, slot: int) -> float:
        return self.loads_kw.get(slot, self.expected_kw.get(slot, math.nan))
