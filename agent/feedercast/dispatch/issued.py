"""A battery's recent commands on one time line, and the power that they asked for at the loads that came."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.dispatch import loop
from feedercast.dispatch.battery import Battery, BoundedSetpoint
from feedercast.equipment.observation import Range
from feedercast.outputs import Bound
from feedercast.slots import STEP_HOURS, STEP_S, slot_at

USUAL_SWING, SWING_PER_BEND = 2, 4  # times the battery's power, and times the bends between half-hours
WIDEST_SWING = 3  # times the usual one
# A load that swings within a half-hour is taken to have two levels, which have its measured mean. These are
# the shares of the time at the higher one, and the gaps between them as shares of the widest.
HIGH_SHARES, GAPS = (each.ravel() for each in np.meshgrid(np.arange(0.05, 1, 0.1), np.linspace(0, 1, 9)))


@dataclass(frozen=True)
class IssuedCommand:
    """A command, with the battery as it was thought to be at `start_s`."""

    start_s: float
    expires_s: float
    setpoint: BoundedSetpoint
    battery: Battery
    may_be_lost: bool = False  # the battery was not reporting, so the link may have been down
    bounds: tuple[Bound, ...] = ()  # if others matter; `setpoint` then holds only at the forecast loads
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

    def _reachable_kw(self, wanted_kw: float) -> float:
        """As a mean over its own time in its half-hour."""
        length_s = min(STEP_S - self.start_s % STEP_S, self.replaced_s - self.start_s)
        return self.battery.reachable_kw(wanted_kw, length_s / 3600)


class Part(NamedTuple):
    """A command, and a time within one half-hour for which it held."""

    command: IssuedCommand
    start_s: float
    stop_s: float

    @property
    def slot(self) -> int:
        return slot_at(self.start_s)

    @property
    def hours(self) -> float:
        return (self.stop_s - self.start_s) / 3600


@dataclass
class CommandLog:
    settings: BatteryConfig
    seen: tuple[str, ...]  # the nodes that its loop is sure to hold
    commands: list[IssuedCommand] = field(default_factory=list)
    measured_kw: dict[int, dict[str, float]] = field(default_factory=dict)  # loads, by slot and node
    expected_kw: dict[int, dict[str, float]] = field(default_factory=dict)  # the same, as forecast
    ran_kw: dict[int, float] = field(default_factory=dict)  # the battery's power, as measured

    def add(self, command: IssuedCommand) -> None:
        earlier = [each for each in self.commands if each.start_s < command.start_s]
        if earlier:
            earlier[-1] = replace(earlier[-1], replaced_s=command.start_s)
        self.commands = [*earlier, command]

    def measure(self, slot: int, loads_kw: Mapping[str, float], battery_kw: float) -> None:
        """NaN is a power that was not measured."""
        self.measured_kw[slot] = {node: kw for node, kw in loads_kw.items() if not math.isnan(kw)}
        self.ran_kw[slot] = battery_kw

    def forget_before(self, slot: int) -> None:
        self.commands = [each for each in self.commands if slot * STEP_S < each.expires_s]
        for by_slot in (self.measured_kw, self.expected_kw, self.ran_kw):
            for old in [each for each in by_slot if each < slot]:
                del by_slot[old]

    def parts(self, start_s: float, stop_s: float) -> Iterator[Part]:
        for command in self.commands:
            from_s, to_s = max(start_s, command.start_s), min(stop_s, command.expires_s, command.replaced_s)
            while from_s < to_s:
                end_s = min(to_s, (slot_at(from_s) + 1) * STEP_S)
                yield Part(command, from_s, end_s)
                from_s = end_s

    def after(self, battery: Battery, start_s: float, stop_s: float) -> Battery:
        """As it would be had it obeyed. A loop gives what is asked until the charge runs out."""
        for part in self.parts(start_s, stop_s):
            battery = battery.after(battery.reachable_kw(self._steady_kw(part), part.hours), part.hours)
        return battery

    def mean_kw(self, start_s: float, stop_s: float, more_load_kw: float = 0.0) -> float:
        """The mean power of a battery that obeyed, had its node's load been so much higher."""
        energy_kwh = sum(
            part.hours * self._alone(part).response_kw(self._load_kw(part.slot) + more_load_kw)
            for part in self.parts(start_s, stop_s)
        )
        return energy_kwh * 3600 / (stop_s - start_s) if energy_kwh else 0.0

    def sent_kw(self, parts: Sequence[Part]) -> float:
        """The half-hour's mean that a loop would ask for at a steady load, heedless of the charge."""
        rated = Range(-self.settings.power_kw, self.settings.power_kw)
        return sum(part.hours / STEP_HOURS * rated.nearest_kw(self._steady_kw(part)) for part in parts)

    def asked(self, parts: Sequence[Part], swing_kw: float) -> Range:
        """The half-hour's mean that they can have asked for. With no command, the battery may do anything."""
        shares = np.array([part.hours / STEP_HOURS for part in parts])
        low_kw, high_kw = shares @ [self._asked_in(part, swing_kw) for part in parts]
        unknown_kw = (1 - shares.sum()) * self.settings.power_kw
        return Range(float(low_kw - unknown_kw), float(high_kw + unknown_kw))

    def awaits_load(self, part: Part) -> bool:
        """Whether its power depends on a load that has not been measured."""
        if not (part.command.bounds or part.command.setpoint.is_bounded):
            return False
        return not self._needed(self._sure_bounds(part.command)) <= self.measured_kw.get(part.slot, {}).keys()

    def swings_kw(self, slot: int) -> tuple[float, float]:
        """The usual and the widest swing of the load within a half-hour.

        Both grow with how far its half-hours have lately strayed from a straight line, as under broken cloud.
        """
        recent = (self.measured_kw.get(each, {}) for each in range(slot - 4, slot + 1))
        bends_kw = abs(np.diff([each.get(self.settings.node, math.nan) for each in recent], 2)) / 2
        unrest_kw = float(bends_kw[np.isfinite(bends_kw)].max(initial=0.0))
        usual_kw = max(USUAL_SWING * self.settings.power_kw, SWING_PER_BEND * unrest_kw)
        return usual_kw, WIDEST_SWING * usual_kw

    def _asked_in(self, part: Part, swing_kw: float) -> Range:
        """With no reading, the load is taken to be within the widest swing of its forecast."""
        command, load_kw = self._alone(part), self._load_kw(part.slot)
        if math.isnan(load_kw) or not (command.setpoint.is_bounded and self.awaits_load(part)):
            return command.asked(load_kw, swing_kw)
        widest_kw = self.swings_kw(part.slot)[1]
        low, high = (command.asked(load_kw + sign * widest_kw / 2, widest_kw) for sign in (1, -1))
        return Range(min(low.low_kw, 0.0), max(high.high_kw, 0.0))  # the loop may have lost its meter too

    def _alone(self, part: Part) -> IssuedCommand:
        """As a plain command of its own, with the charge that was left for it."""
        command = part.command
        battery = self.after(command.battery, command.start_s, part.start_s)
        return IssuedCommand(part.start_s, part.stop_s, self._setpoint(part), battery, replaced_s=part.stop_s)

    def _steady_kw(self, part: Part) -> float:
        return self._setpoint(part).asked_kw(self._load_kw(part.slot))

    def _setpoint(self, part: Part) -> BoundedSetpoint:
        """What its bounds came to at that half-hour's loads.

        A loop may hold more of them than it is sure to, or know only the two figures that allow for a high
        load's reactive power. The measured power chooses between those.
        """
        command, node = part.command, self.settings.node
        if not command.bounds:
            return command.setpoint
        loads_kw = self.expected_kw.get(part.slot, {}) | self.measured_kw.get(part.slot, {})
        sure = self._sure_bounds(command)
        if not self._needed(sure) <= loads_kw.keys():
            return command.setpoint
        wanted_kw, ran_kw = command.setpoint.battery_kw, self.ran_kw.get(part.slot, math.nan)
        readings = [loop.at_own_node(wanted_kw, sure, node, loads_kw)]
        if math.isnan(ran_kw):
            return readings[0]
        if len(sure) < len(command.bounds):
            readings.append(loop.at_own_node(wanted_kw, command.bounds, node, loads_kw))
        if any(each.power_factor < 1 for each in sure):
            readings.append(command.setpoint)
        return min(readings, key=lambda each: abs(each.asked_kw(loads_kw[node]) - ran_kw))

    def _sure_bounds(self, command: IssuedCommand) -> list[Bound]:
        return [each for each in command.bounds if each.node in self.seen]

    def _needed(self, bounds: Sequence[Bound]) -> set[str]:
        return {self.settings.node, *(each.node for each in bounds)}

    def _load_kw(self, slot: int) -> float:
        """Of the battery's own node: as measured, or else as forecast."""
        expected_kw = self.expected_kw.get(slot, {}).get(self.settings.node, math.nan)
        return self.measured_kw.get(slot, {}).get(self.settings.node, expected_kw)
