"""A battery behind an inverter as they are in the field: late, ramping, and liable to faults. And the sun.

The deterministic simulation and `feedercast simulate --modbus` both run it. It shares no code with the agent.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np

from feedercast.slots import Floats

FaultKind = Literal["tripped", "stuck", "weak", "scaled", "reversed"]
FAULT_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)


class Dynamics(NamedTuple):
    """By default an ideal inverter. Powers are shares of its rating."""

    dead_s: float = 0.0  # from a setpoint until the power starts to move
    ramp_per_s: float = math.inf
    deadband: float = 0.0  # a smaller setpoint gives nothing
    phase_shares: tuple[float, ...] = (1 / 3, 1 / 3, 1 / 3)


IDEAL = Dynamics()
TYPICAL = Dynamics(dead_s=2.0, ramp_per_s=1 / 6, deadband=0.025)


class Fault(NamedTuple):
    """`figure` is the share of the rating at which it is stuck or weak, or the factor of its scale."""

    kind: FaultKind
    figure: float = 0.0


@dataclass
class BatteryPlant:
    """Between two setpoints its power is piecewise linear, so `run` is exact for a step of any length."""

    rating_kw: float
    capacity_kwh: float
    soc: float
    dynamics: Dynamics = IDEAL
    efficiencies: tuple[float, float] = (0.94, 0.94)  # of charging and of discharging
    band: tuple[float, float] = (0.0, 1.0)  # of the charge, which it keeps to by itself
    max_charge_kw: float = math.inf
    max_discharge_kw: float = math.inf
    fault: Fault | None = None
    time_s: float = 0.0
    _setpoint_kw: float = 0.0  # that has got through the dead time
    _waiting: deque[tuple[float, float]] = field(default_factory=deque)
    _kw: float = 0.0

    @property
    def power_kw(self) -> float:
        """Positive when charging. A trip, or the end of the charge, cuts it at once."""
        target_kw = self._target_kw()
        is_cut = self.fault is not None and self.fault.kind == "tripped"
        if is_cut or self.dynamics.ramp_per_s == math.inf:
            return target_kw
        return self._kw if self._has_room(self._kw) else 0.0

    def start_at(self, power_kw: float) -> None:
        self._setpoint_kw = self._kw = power_kw

    def ask(self, setpoint_kw: float) -> None:
        if not self.dynamics.dead_s:
            self._setpoint_kw = setpoint_kw
        elif setpoint_kw != (self._waiting[-1][1] if self._waiting else self._setpoint_kw):
            self._waiting.append((self.time_s + self.dynamics.dead_s, setpoint_kw))

    def run(self, seconds: float) -> float:
        """Returns the energy that it took at its terminals, in kWh."""
        end_s, energy_kwh = self.time_s + seconds, 0.0
        while self._waiting and self._waiting[0][0] <= end_s:
            due_s, setpoint_kw = self._waiting.popleft()
            energy_kwh += self._run_until(due_s)
            self._setpoint_kw = setpoint_kw
        return energy_kwh + self._run_until(end_s)

    def possible_kw(self, wanted_kw: float) -> float:
        if not self._has_room(wanted_kw):
            return 0.0
        return max(
            min(wanted_kw, self.rating_kw, self.max_charge_kw), -self.rating_kw, -self.max_discharge_kw
        )

    def _has_room(self, kw: float) -> bool:
        return self.soc < self.band[1] if kw > 0 else self.soc > self.band[0]

    def _target_kw(self) -> float:
        wanted_kw = self._setpoint_kw
        match self.fault:
            case ("tripped", _):
                wanted_kw = 0.0
            case ("stuck", share):
                wanted_kw = share * self.rating_kw
            case ("weak", share):
                wanted_kw = math.copysign(min(abs(wanted_kw), share * self.rating_kw), wanted_kw)
            case ("scaled", factor):
                wanted_kw *= factor
            case ("reversed", _):
                wanted_kw = -wanted_kw
        return (
            self.possible_kw(wanted_kw) if abs(wanted_kw) >= self.dynamics.deadband * self.rating_kw else 0.0
        )

    def _run_until(self, end_s: float) -> float:
        seconds, self.time_s = end_s - self.time_s, end_s
        start_kw, target_kw = self.power_kw, self._target_kw()
        ramp_s = abs(target_kw - start_kw) / (self.dynamics.ramp_per_s * self.rating_kw)
        self._kw = target_kw if ramp_s <= seconds else start_kw + (target_kw - start_kw) * seconds / ramp_s
        ramp_s = min(ramp_s, seconds)
        energy_kwh = ((start_kw + self._kw) / 2 * ramp_s + self._kw * (seconds - ramp_s)) / 3600
        if self.capacity_kwh == math.inf:
            return energy_kwh
        per_kwh = (self.efficiencies[0] if energy_kwh > 0 else 1 / self.efficiencies[1]) / self.capacity_kwh
        lowest, highest = min(self.band[0], self.soc), max(self.band[1], self.soc)
        before, self.soc = self.soc, min(max(self.soc + energy_kwh * per_kwh, lowest), highest)
        return (self.soc - before) / per_kwh


def clear_sky(solar_hour: Floats, day_hours: float = 12.0) -> Floats:
    """A panel's output, as a share of its output at noon."""
    from_noon = (solar_hour % 24 - 12) / day_hours
    return np.where(abs(from_noon) < 0.5, np.cos(np.pi * from_noon), 0.0)


def clouds(seconds: int, rng: np.random.Generator, mean_spell_s: float = 300.0) -> Floats:
    """The share of sunshine that gets through in each second, under synthetic broken cloud.

    Sun and shade take turns, for spells of random length. An edge takes from 2 to 30 s to cross the panels.
    """
    count = int(2 * seconds / mean_spell_s) + 10
    spans_s = np.column_stack([rng.exponential(mean_spell_s, count), rng.uniform(2, 30, count)])
    shares = np.where(np.arange(count) % 2, rng.uniform(0.15, 0.5, count), 1.0)
    times_s = np.append(0, spans_s.cumsum())
    sunshine: Floats = np.interp(np.arange(seconds), times_s, np.append(shares.repeat(2), shares[-1]))
    return sunshine
