"""Which of an inverter's registers are written, and with what. Nothing here writes.

A setpoint is a signed number, or a power with no sign and a code for its direction, or one power for each
direction. SunSpec adds a percentage of the device's own rating, and model 124's two opposite rates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from feedercast.config.devices import SetpointConfig, SinkConfig, towards_zero
from feedercast.transports.modbus.config import (
    PERCENT_POINT,
    RATES_POINT,
    WATTS_POINT,
    ControlRegister,
    ModbusConfig,
    ModbusTarget,
)
from feedercast.transports.modbus.connection import NoAnswerError, RefusedError
from feedercast.transports.modbus.device import Device, Readout
from feedercast.transports.modbus.registers import DeviceError, Register

SOLAR_PORT, BATTERY_PORT = 0, 1  # in 714.PrtTyp
MAX_PORTS = 32
SOLAR_POINT = "160.1.DCW"  # of the first maximum-power-point tracker
STORAGE_POINTS = "713.SoC", "124.ChaState", "802.SoC"


class SunSpecScheme(NamedTuple):
    settings: dict[str, int]  # those that the device does not implement are left out
    enable: tuple[str, int]
    timer: str
    idling: tuple[str, ...] = ()  # the settings by which the timer ends at 0 W; with none, in its own control
    countdown: str | None = None  # with none, any request restarts the timer
    bases: tuple[str, ...] = ()  # what a percentage is of: the first that it implements


def _model_704(mode: int, reversion: str, bases: tuple[str, ...] = ()) -> SunSpecScheme:
    """When the time is up it stays under remote control, at 0 W."""
    idling = {reversion: 0, "704.WSetEnaRvrt": 1}
    settings = {"704.WSetMod": mode} | idling
    return SunSpecScheme(
        settings, ("704.WSetEna", 1), "704.WSetRvrtTms", (*idling,), "704.WSetRvrtRem", bases
    )


_SCHEMES = {
    WATTS_POINT: _model_704(1, "704.WSetRvrt"),
    PERCENT_POINT: _model_704(0, "704.WSetPctRvrt", bases=("702.WMax", "702.WMaxRtg")),
    # Mode 3 keeps the power between -OutWRte and InWRte, so opposite rates leave it one value.
    RATES_POINT: SunSpecScheme(
        {"124.ChaGriSet": 1}, ("124.StorCtl_Mod", 3), "124.InOutWRte_RvrtTms", bases=("124.WChaMax",)
    ),
}


class Scale(NamedTuple):
    """From a setpoint's number to what the device takes at present."""

    exponent: int = 0  # of its scale factor
    base: float | None = None  # if it takes a percentage

    @property
    def per_number(self) -> float:
        return 100 / self.base if self.base else 1.0

    def of(self, number: float) -> float:
        if self.base:
            number = min(max(number * self.per_number, -100), 100)
        return towards_zero(number, -self.exponent) if self.base or self.exponent else number


@dataclass(frozen=True)
class SetpointRegisters:
    """Those that are written with every setpoint."""

    target: ModbusTarget
    shares: list[Register]
    discharge: Register | None = None
    opposite: Register | None = None  # it takes the negative

    @property
    def powers(self) -> list[Register]:
        return [*self.shares, *filter(None, [self.discharge, self.opposite])]

    @property
    def is_percent(self) -> bool:
        return self.target.is_sunspec and bool(_SCHEMES[self.shares[0].name].bases)

    @property
    def constants(self) -> dict[Register, float]:
        return {_register(each, self.target): each.value for each in self.target.with_setpoint}

    def powers_for(
        self, number: float, scale: Scale, held: Mapping[Register, float]
    ) -> dict[Register, float]:
        """In the order in which to write them, to a device that holds `held`."""
        value = scale.of(number)
        if self.discharge:
            return {self.shares[0]: max(0, value), self.discharge: max(0, -value)}  # never -0.0
        if self.opposite:  # their sum may never be negative, so the one that rises goes first
            rates = {self.shares[0]: value, self.opposite: -value}
            return dict(sorted(rates.items(), key=lambda rate: held.get(rate[0], 0) - rate[1]))
        return dict.fromkeys(self.shares, abs(value) if self.target.direction else value)

    def direction_for(self, number: float) -> dict[Register, float]:
        if (codes := self.target.direction) is None:
            return {}
        code = codes.idle if number == 0 else codes.charge if number > 0 else codes.discharge
        return {_register(codes, self.target): code}

    def is_in_place(self, device: Device) -> bool:
        """New firmware may move a SunSpec model."""
        first = self.shares[0]
        return not first.is_sunspec or device.locate(first.name, self.target.modbus) == first


@dataclass
class Controls:
    """All that is written to one inverter."""

    mapping: SetpointConfig
    setpoint: SetpointRegisters
    settings: dict[Register, float] = field(default_factory=dict)  # written only when they differ
    enable: Register | None = None  # the setting that is written last
    base: Register | None = None  # what a percentage is of
    timer: Register | None = None  # if it has to be written to restart it. Otherwise it is a setting
    timer_value: int = 0
    countdown: Register | None = None  # the time that is left
    heartbeat: Register | None = None
    timer_name: str | None = None  # of either kind
    timer_ends_in: str | None = None  # "idle" or "own_control", if that is known

    @property
    def state(self) -> list[Register]:
        """What is read before each setpoint."""
        scaled = [each for each in self.setpoint.powers if each.scale_address is not None]
        return [*self.settings, *scaled, *filter(None, [self.base])]

    @property
    def readable(self) -> list[Register]:
        written = [*self.setpoint.powers, *self.setpoint.direction_for(0), *filter(None, [self.timer])]
        return self.state + (written if self.setpoint.target.read_back else [])

    @property
    def stops_alone(self) -> bool:
        return bool(self.timer_ends_in or self.heartbeat or self.mapping.own_watchdog)

    def if_agent_dies(self, sink: SinkConfig) -> str:
        timer_s = self.setpoint.target.timer_s(self.mapping.repeat_seconds)
        stop = f"bring its cap to {sink.safe_kw:g} kW or less" if sink.is_cap else "stop the battery"
        if self.timer_ends_in == "idle":
            return f"its timer, {self.timer_name}, should {stop} within {timer_s} s"
        if self.timer_ends_in:
            return f"its timer, {self.timer_name}, should return it to its own control within {timer_s} s"
        if self.heartbeat:
            return f"its watchdog should {stop} when {self.heartbeat.name} stops counting"
        if self.mapping.own_watchdog:
            return "only the watchdog that own_watchdog declares would end its setpoint"
        if self.timer_name:
            return "its timer can't be set to revert to zero, and the battery might run on"
        return f"nothing would {stop}, as it has no reversion timer or heartbeat"

    def differing(self, readout: Readout) -> dict[Register, float]:
        return {
            register: value
            for register, value in self.settings.items()
            if not readout.is_within(register, value, value)
        }

    def scale(self, readout: Readout) -> Scale:
        first = self.setpoint.shares[0]
        exponent = 0 if first.scale_address is None else readout.exponent(first)
        if self.base and not readout.value(self.base):
            raise DeviceError(f"has 0 W in {self.base.name}, as it does with no battery")
        return Scale(exponent, readout.value(self.base) if self.base else None)


def target_of(mapping: SetpointConfig) -> ModbusTarget:
    assert isinstance(mapping.target, ModbusTarget)
    return mapping.target


def find_setpoint(device: Device, mapping: SetpointConfig) -> SetpointRegisters:
    target = target_of(mapping)
    modbus, discharge = target.modbus, target.discharge_address
    shares = [device.locate(address, modbus) for address in modbus.added]
    if target.sets_whole_inverter and _is_hybrid(device, target):
        raise DeviceError(
            "reports inputs for solar panels as well as a battery, and model 704 would set the power of "
            f"both; map {RATES_POINT} or the maker's battery registers. If it lists no solar port and has no "
            "panels, set battery_only = true"
        )
    if modbus.address == WATTS_POINT:
        shares = [_implemented(device, shares[0], modbus)]
    return SetpointRegisters(
        target,
        shares,
        discharge=None if discharge is None else device.locate(discharge, modbus),
        opposite=device.locate("124.OutWRte", modbus) if modbus.address == RATES_POINT else None,
    )


def _is_hybrid(device: Device, target: ModbusTarget) -> bool:
    """By the kinds of its DC ports, if it lists them; or else by its having models of both kinds."""
    modbus = target.modbus
    points = (f"714.{number}.PrtTyp" for number in range(1, MAX_PORTS + 1))
    ports = [port for each in points if (port := _located(device, each, modbus))]
    readout = device.read(ports)
    kinds = {readout.value(each) for each in ports if each in readout.words and readout.has_value(each)}
    if kinds or target.battery_only:
        return kinds >= {SOLAR_PORT, BATTERY_PORT}
    has_storage = any(_located(device, each, modbus) for each in STORAGE_POINTS)
    return has_storage and _located(device, SOLAR_POINT, modbus) is not None


def _located(device: Device, point: str, modbus: ModbusConfig) -> Register | None:
    """None if the device has no such point."""
    try:
        return device.locate(point, modbus)
    except (NoAnswerError, RefusedError):
        raise
    except DeviceError:
        return None


def _implemented(device: Device, watts: Register, modbus: ModbusConfig) -> Register:
    """A device that has `WSetPct` and not `WSet` is sent the percentage."""
    try:
        percent = device.locate(PERCENT_POINT, modbus)
        readout = device.read([watts, percent])
        return percent if readout.has_value(percent) and not readout.has_value(watts) else watts
    except NoAnswerError:
        raise
    except DeviceError:
        return watts  # it must still be sent its zero


def find_controls(device: Device, mapping: SetpointConfig, setpoint: SetpointRegisters) -> Controls:
    target, controls = setpoint.target, Controls(mapping, setpoint)
    controls.settings = {_register(each, target): each.value for each in target.settings}
    controls.heartbeat = _register(target.heartbeat, target) if target.heartbeat else None
    timer_s = target.timer_s(mapping.repeat_seconds)
    if timer := target.timer:
        _add_timer(controls, _register(timer, target), timer_s // timer.unit_s, timer.once, timer.then)
    if target.is_sunspec:
        _add_sunspec(controls, device, _SCHEMES[setpoint.shares[0].name], timer_s)
    return controls


def _add_sunspec(controls: Controls, device: Device, scheme: SunSpecScheme, timer_s: int) -> None:
    modbus = controls.setpoint.target.modbus
    names = filter(None, [*scheme.settings, scheme.timer, scheme.countdown, *scheme.bases])
    points = {name: device.locate(name, modbus) for name in names}
    readout = device.read([*controls.setpoint.shares, *points.values()])
    readout.exponent(controls.setpoint.shares[0])
    present = {name: register for name, register in points.items() if readout.has_value(register)}
    controls.enable = device.locate(scheme.enable[0], modbus)
    controls.settings |= {present[name]: value for name, value in scheme.settings.items() if name in present}
    controls.settings[controls.enable] = scheme.enable[1]
    controls.base = next((present[name] for name in scheme.bases if name in present), None)
    if scheme.bases and not controls.base:
        raise DeviceError(f"has no value in {scheme.bases[-1]}, of which its setpoint is a percentage")
    if scheme.timer in present and not controls.timer_name:
        can_idle = all(name in present for name in scheme.idling)
        ends_in = ("idle" if can_idle else None) if scheme.idling else "own_control"
        _add_timer(controls, present[scheme.timer], timer_s, scheme.countdown is None, ends_in)
        controls.countdown = present.get(scheme.countdown or "")


def _add_timer(
    controls: Controls, timer: Register, value: int, is_setting: bool, ends_in: str | None
) -> None:
    controls.timer_name, controls.timer_ends_in = timer.name, ends_in
    if is_setting:
        controls.settings[timer] = value
    else:
        controls.timer, controls.timer_value = timer, value


def _register(given: ControlRegister, target: ModbusTarget) -> Register:
    name = f"holding register {given.address}"
    return Register(name, given.address, given.type, word_order=target.modbus.word_order)
