"""What a battery's monitor has found, what that leaves to offer, and what an operator is told."""

from typing import Literal

from msgspec import Struct

from feedercast.conditions import Condition
from feedercast.config.battery import LONE_ID
from feedercast.config.section import MAX_KW

Finding = Literal[
    "faulted",
    "blocked",
    "tripped",
    "stuck",
    "stuck_or_reversed",
    "weak",
    "tapering",
    "scaled",
    "reversed",
    "erratic",
    "meter_turned",
    "meter_sees_battery",
    "meter_misses_battery",
    "charge_frozen",
    "charge_wrong",
]

# Each finding's condition, and its reason. A battery that tapers as it fills or empties is sound.
FINDINGS: dict[Finding, tuple[str | None, str]] = {
    "faulted": (
        "battery_not_following",
        "The inverter has tripped or stopped, with the code {figure}. Look that up in its manual.",
    ),
    "blocked": (
        "battery_not_following",
        "The battery is blocked: its limits of charge and discharge are both 0. Check its management system.",
    ),
    "tripped": (
        "battery_not_following",
        "The battery has tripped, or ignores its setpoint: it gives no power. "
        "Check the inverter's faults, its remote control, and the setpoint's unit.",
    ),
    "stuck": (
        "battery_not_following",
        "The battery is stuck at {figure} kW whatever its setpoint, or the reading of its power is frozen. "
        "Check that nothing else commands it, and that it is not calibrating.",
    ),
    "stuck_or_reversed": (
        "battery_not_following",
        "The battery ran against its setpoint until it was full or empty, so it is stuck or reversed. "
        "Check that nothing else commands it, and the signs of its setpoint and power.",
    ),
    "weak": (
        "battery_not_following",
        "The battery is weak: it goes no further than {figure} kW. Check for a derating, or a failed module.",
    ),
    "tapering": (None, "The battery is nearly full or empty, and goes no further than {figure} kW."),
    "scaled": (
        "battery_not_following",
        "The battery is wrongly scaled: it gives {figure} times its setpoint. "
        "Check the unit and scale of its setpoint and of its power.",
    ),
    "reversed": (
        "battery_reversed",
        "The battery is reversed: it does the opposite of its setpoint. "
        "Check the signs of its setpoint and power, and then resume.",
    ),
    "erratic": (
        "battery_not_following",
        "The battery's power bears no relation to its setpoint. Check that nothing else commands it.",
    ),
    "meter_turned": (
        "signal_fault",
        "A meter that the grid limit needs is turned: it reads import as export. "
        "Check its current transformers, and the signs of the meter and the inverter in the config.",
    ),
    "meter_sees_battery": (
        "signal_fault",
        "The meter sees the battery, but the config says that it does not. Set metered = true.",
    ),
    "meter_misses_battery": (
        "signal_fault",
        "The meter does not see the battery, but the config says that it does. "
        "Set metered = false, unless the meter is only very late.",
    ),
    "charge_frozen": (
        "signal_fault",
        "The state of charge is frozen while energy moves. Check the battery's link to the inverter.",
    ),
    "charge_wrong": (
        "signal_fault",
        "The state of charge does not match the energy that the inverter reports. "
        "Check both signals, their units, and capacity_kwh.",
    ),
}


class Verdict(Struct, frozen=True):
    """It changes only with the finding, since each change is journalled. So it holds no infinity."""

    finding: Finding | None = None
    figure: str = ""  # for the reason
    charge_kw: float = MAX_KW  # the most that may be offered, or counted on
    discharge_kw: float = MAX_KW
    must_stop: bool = False  # a setpoint could do harm, so it gets none but the monitor's own steps
    asset: str = LONE_ID  # of a finding

    @property
    def is_available(self) -> bool:
        return self.charge_kw > 0 or self.discharge_kw > 0

    @property
    def reason(self) -> str:
        return FINDINGS[self.finding][1].format(figure=self.figure) if self.finding else ""

    @property
    def condition(self) -> Condition | None:
        name = FINDINGS[self.finding][0] if self.finding else None
        return Condition(name, self.reason) if name else None


def faulted(code: int) -> Verdict:
    """By the inverter's own word. Manuals list codes in either base."""
    return unavailable("faulted", f"{code} (0x{code:X})" if code > 9 else str(code))


def unavailable(finding: Finding, figure: str = "", must_stop: bool = False) -> Verdict:
    return Verdict(finding, figure, 0.0, 0.0, must_stop)
