"""A simulated inverter's control registers, as a config describes them, and the power that they ask for."""

import math
from collections.abc import Callable

from feedercast.config.devices import SetpointConfig
from feedercast.transports.modbus.config import (
    PERCENT_POINT,
    RATES_POINT,
    WATTS_POINT,
    ControlRegister,
    ModbusTarget,
)
from feedercast_sim.live.modbus_field import Field

MakeField = Callable[[int | str, str | None], Field]  # at an address or a SunSpec point, and of a type

# What must hold for each of SunSpec's setpoints to count.
_SUNSPEC_MODES = {
    WATTS_POINT: {"704.WSetEna": 1, "704.WSetMod": 1},
    PERCENT_POINT: {"704.WSetEna": 1, "704.WSetMod": 0},
    RATES_POINT: {"124.StorCtl_Mod": 3, "124.ChaGriSet": 1},
}


class SimulatedInverter:
    """It idles until its settings are made, and again when its timer ends or its heartbeat stands still.

    With neither, it keeps its last setpoint for ever, unless the config declares a watchdog of its own.
    """

    def __init__(self, make: MakeField, mapping: SetpointConfig, power_kw: float) -> None:
        target = mapping.target
        assert isinstance(target, ModbusTarget)

        def register(given: ControlRegister | None) -> Field | None:
            return make(given.address, given.type) if given else None

        self.reverts_s = math.inf
        self.has_reverted = self.is_written = False
        self._target, self._mapping = target, mapping
        self._per_kw = mapping.number(1, power_kw) * target.shares
        self._setpoints = [make(address, None) for address in target.modbus.added]
        self._discharge = None if target.discharge_address is None else make(target.discharge_address, None)
        self._direction, self._timer = register(target.direction), register(target.timer)
        self._heartbeat = register(target.heartbeat)
        constants = *target.settings, *target.with_setpoint
        self._modes = [(make(each.address, each.type), each.value) for each in constants]
        self._reversions: list[tuple[Field, Field]] = []  # each point, and what it is set to
        self._opposite: Field | None = None
        if isinstance(point := target.modbus.address, str):
            self._add_sunspec(lambda name: make(name, None), point, power_kw)

    @property
    def setpoint_kw(self) -> float:
        if any(field.get() != value for field, value in self._modes):
            return 0.0
        number = sum(each.get() for each in self._setpoints)
        if self._opposite:  # of the range that the two rates allow, the end nearer to idle
            number = min(max(0, -self._opposite.get()), number)
        discharge = self._discharge.get() if self._discharge else number
        if self._direction and (codes := self._target.direction):
            number = {codes.charge: number, codes.discharge: -discharge}.get(int(self._direction.get()), 0)
        elif self._discharge:
            number -= discharge
        return number / self._per_kw + 0.0

    def written(self, addresses: range, now_s: float) -> None:
        self.is_written |= any(each.address in addresses for each in self._setpoints)
        timer_s = self._target.timer_s(self._mapping.repeat_seconds)
        if self._timer:
            restarting = [self._timer, *self._setpoints]
            timer_s = int(self._timer.get()) * (self._target.timer.unit_s if self._target.timer else 1)
        elif self._heartbeat:
            restarting = [self._heartbeat]
        else:
            restarting = self._setpoints if self._mapping.own_watchdog else []
        if any(each.address in addresses for each in restarting):
            self.reverts_s, self.has_reverted = now_s + (timer_s or math.inf), False

    def revert(self) -> None:
        self.reverts_s, self.has_reverted = math.inf, True
        for power in filter(None, [*self._setpoints, self._discharge, self._opposite]):
            power.set(0)
        for field, reversion in self._reversions:
            field.set(reversion.get())

    def _add_sunspec(self, make: Callable[[str], Field], point: str, power_kw: float) -> None:
        self._modes += [(make(name), value) for name, value in _SUNSPEC_MODES[point].items()]
        if point == RATES_POINT:
            self._opposite, timer = make("124.OutWRte"), make("124.InOutWRte_RvrtTms")
        else:
            pairs = (point, f"{point}Rvrt"), ("704.WSetEna", "704.WSetEnaRvrt")
            self._reversions = [(make(name), make(reversion)) for name, reversion in pairs]
            timer = make("704.WSetRvrtTms")
        self._timer = self._timer or timer
        if point != WATTS_POINT:
            base, percent = make("124.WChaMax" if point == RATES_POINT else "702.WMax"), self._setpoints[0]
            assert base.scale_factor
            assert percent.scale_factor
            base.scale_factor.set(max(math.ceil(math.log10(1000 * power_kw)) - 4, 0))
            base.set(1000 * power_kw)
            percent.scale_factor.set(-2)
            self._per_kw *= 100 / base.get()
