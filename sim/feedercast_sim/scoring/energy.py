"""Energy, from power that has a row per half-hour and perhaps a column per reading in it."""

from feedercast.config import BatteryConfig
from feedercast.slots import STEP_HOURS, Floats
from feedercast_sim.simulation.battery import Limits


def energy_kwh(power_kw: Floats) -> float:
    """Of the positive part. A gap adds nothing."""
    readings_per_row = power_kw.shape[1] if power_kw.ndim == 2 else 1
    return float(power_kw[power_kw > 0].sum()) * STEP_HOURS / readings_per_row


def full_cycles(battery: BatteryConfig, battery_kw: Floats) -> float:
    """How many times its usable capacity was taken out of it."""
    limits = Limits.of(battery)
    return energy_kwh(-battery_kw) / limits.efficiency_out / limits.usable_kwh
