"""The simulated assets behind a site's Modbus registers: batteries, and generation or load under a cap."""

import math

from feedercast.config import BatteryConfig, CurtailableConfig
from feedercast_sim.live.modbus_inverter import SimulatedInverter
from feedercast_sim.simulation.battery import Limits
from feedercast_sim.simulation.plant import BatteryPlant, Dynamics


class SimulatedAsset:
    """A plant that follows its `inverter`'s registers. It has none unless its setpoint is on Modbus."""

    def __init__(self, name: str, plant: BatteryPlant, inverter: SimulatedInverter | None) -> None:
        self.name, self.plant, self.inverter = name, plant, inverter

    def run(self, from_s: float, until_s: float) -> None:
        if self.inverter and self.inverter.reverts_s <= until_s:
            self._follow(self.inverter, self.inverter.reverts_s - from_s)
            from_s = self.inverter.reverts_s
            self.inverter.revert()
        if self.inverter:
            self._follow(self.inverter, until_s - from_s)

    def _follow(self, inverter: SimulatedInverter, seconds: float) -> None:
        raise NotImplementedError


class SimulatedBattery(SimulatedAsset):
    """It starts half full."""

    def __init__(
        self, settings: BatteryConfig, dynamics: Dynamics, inverter: SimulatedInverter | None
    ) -> None:
        band = settings.soc_min, settings.soc_max
        plant = BatteryPlant(
            settings.power_kw, settings.capacity_kwh, sum(band) / 2, dynamics, settings.efficiencies, band
        )
        super().__init__(settings.id, plant, inverter)
        self.settings, self.limits = settings, Limits.of(settings)

    @property
    def added_kw(self) -> float:
        return self.plant.power_kw + 0.0

    def describe(self) -> str:
        fault = f", {self.plant.fault.kind}" if self.plant.fault else ""
        stopped = ", stopped by its own timer" if self.inverter and self.inverter.has_reverted else ""
        return f"{self.name} {self.added_kw:+.1f} kW at {self.plant.soc:.1%}{fault}{stopped}"

    def _follow(self, inverter: SimulatedInverter, seconds: float) -> None:
        self.plant.max_charge_kw = self.limits.accepted_kw(self.plant.soc)
        self.plant.max_discharge_kw = self.limits.discharge_kw
        self.plant.ask(inverter.setpoint_kw)
        self.plant.run(seconds)


class SimulatedCurtailable(SimulatedAsset):
    """It has no cap until one is written, and keeps to `safe_kw` once its timer has ended.

    Its cap lags and ramps as a battery's power does, so it is the power of a plant that never fills.
    """

    def __init__(
        self, settings: CurtailableConfig, dynamics: Dynamics, inverter: SimulatedInverter | None
    ) -> None:
        self._full_kw = settings.power_kw or 1.0
        plant = BatteryPlant(self._full_kw, math.inf, 0.5, dynamics._replace(deadband=0.0))
        plant.start_at(self._full_kw)
        super().__init__(settings.id, plant, inverter)
        self.settings, self.added_kw = settings, 0.0

    @property
    def cap_kw(self) -> float:
        return self.plant.power_kw if self.inverter and self.inverter.is_written else math.inf

    def hold_back(self, load_kw: float) -> None:
        """`load_kw` is what its node would carry with no cap."""
        sign = self.settings.sign
        self.added_kw = -sign * max(0.0, sign * load_kw - self.cap_kw)

    def describe(self) -> str:
        if self.cap_kw == math.inf:
            return f"{self.name} has no cap"
        timer = ", by its own timer" if self.inverter and self.inverter.has_reverted else ""
        return f"{self.name} capped at {self.cap_kw:.1f} kW{timer}"

    def _follow(self, inverter: SimulatedInverter, seconds: float) -> None:
        if inverter.is_written:
            self.plant.ask((self.settings.safe_kw or 0.0) if inverter.has_reverted else inverter.setpoint_kw)
            self.plant.run(seconds)
