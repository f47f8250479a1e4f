"""The real tracker and monitor on half-hourly reports, with an outside controller and no forecaster."""

import numpy as np

from feedercast.config import BatteryConfig
from feedercast.dispatch.battery import BoundedSetpoint
from feedercast.dispatch.issued import IssuedCommand
from feedercast.dispatch.tracker import BatteryTracker
from feedercast.equipment.observation import Range
from feedercast.events import BatteryReport
from feedercast.slots import STEP_S
from feedercast_sim.simulation.plant import BatteryPlant

CONTROL_S = 60  # between the outside controller's setpoints


class ReportingStation:
    """`load_kw` is by second, from slot 0. Its guard knows each half-hour's mean load."""

    def __init__(self, equipment, soc, load_kw, limit_kw):
        self.equipment, self._load_kw, self._limit_kw = equipment, load_kw, limit_kw
        capacity_kwh = equipment.hours * equipment.power_kw
        settings = BatteryConfig("a", capacity_kwh, equipment.power_kw)
        band = settings.soc_min, settings.soc_max
        self.plant = BatteryPlant(
            equipment.power_kw, capacity_kwh * equipment.health, soc, equipment.dynamics, band=band
        )
        self.tracker, self.report = BatteryTracker.start(settings), BatteryReport(0, soc, 0.0)
        self.is_probe = False

    def half_hour(self, slot, wanted):
        """Returns the mean power that the battery was asked for."""
        tracker, start_s = self.tracker, slot * STEP_S
        tracker.advance_to(slot)
        tracker.take(self.report, start_s)
        battery, mean_kw = tracker.battery(start_s), float(np.mean(self._load_kw[start_s : start_s + STEP_S]))
        guarded = Range(battery.reachable_kw(-np.inf), battery.reachable_kw(max(self._limit_kw - mean_kw, 0)))
        step = tracker.probe(wanted, mean_kw, guarded, self._limit_kw)
        self.is_probe, setpoint = step is not None, step or wanted
        setpoint = BoundedSetpoint(guarded.nearest_kw(setpoint.battery_kw), *setpoint[1:])
        command = IssuedCommand(start_s, start_s + STEP_S, setpoint, battery)
        tracker.log.add(command)
        energy_kwh = sum(
            self._control(setpoint, second) for second in range(start_s, start_s + STEP_S, CONTROL_S)
        )
        soc = round(self.plant.soc / self.equipment.soc_step) * self.equipment.soc_step
        battery_kw = energy_kwh * 3600 / STEP_S + self.equipment.standby * self.equipment.power_kw
        self.report = BatteryReport(start_s + STEP_S, soc, battery_kw)
        tracker.observe(slot, {"a": mean_kw}, battery_kw, self.report)
        return command.response_kw(mean_kw)

    def _control(self, setpoint, second):
        plant = self.plant
        if self.equipment.tapers:
            plant.max_charge_kw = plant.rating_kw * min(1, (0.93 - plant.soc) / 0.13)
        plant.ask(setpoint.asked_kw(self._load_kw[second]))
        return plant.run(CONTROL_S)
