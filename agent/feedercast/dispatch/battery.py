"""A battery: what it can do at a state of charge, and what it can be asked for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.outputs import Plan
from feedercast.slots import STEP_HOURS
from feedercast.verdict import Verdict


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
        return cls(settings, soc, settings.most_kw(1, max_charge_kw), settings.most_kw(-1, max_discharge_kw))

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
        stored_kwh = self.settings.stored_kw(battery_kw) * hours
        return replace(self, soc=self.soc + stored_kwh / self.settings.capacity_kwh)

    def plan(self, wanted_kw: Iterable[float]) -> Plan:
        """What the battery would do if it were asked for these powers in turn."""
        soc, soc_per_kw = self.soc, STEP_HOURS / self.settings.capacity_kwh
        powers_kw, socs = [], []
        for each_kw in wanted_kw:
            battery_kw = self._reachable_kw(soc, each_kw, STEP_HOURS) + 0.0  # no negative zero
            soc += soc_per_kw * self.settings.stored_kw(battery_kw)
            powers_kw.append(battery_kw)
            socs.append(soc)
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
