"""A site's Modbus meters and battery, simulated in real time at the registers that its config names.

SunSpec models are laid out by pysunspec2, so this also checks the agent's.
"""

import math
import random
import re
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from pymodbus.constants import ExcCodes
from sunspec2.device import Model, get_model_def
from sunspec2.mdef import ModelDefinitionError

from feedercast.config import Config
from feedercast.config.devices import (
    MeterConfig,
    PowerConfig,
    SetpointConfig,
    SignalConfig,
    SocConfig,
    StateConfig,
    TopOilConfig,
    metered_under,
)
from feedercast.devices.meters import kw_per, per_hour
from feedercast.errors import UserError
from feedercast.limits import Limits as SiteLimits
from feedercast.slots import iso_time
from feedercast.thermal import Heat
from feedercast.transports.modbus.config import (
    ModbusConfig,
    ModbusSource,
    ModbusTarget,
    Table,
)
from feedercast_sim.live.modbus_field import Field
from feedercast_sim.live.modbus_inverter import SimulatedInverter
from feedercast_sim.live.modbus_server import Endpoint, RegisterBank
from feedercast_sim.simulation.assets import metered_shares
from feedercast_sim.simulation.battery import Limits
from feedercast_sim.simulation.plant import IDEAL, BatteryPlant, Dynamics

SUNSPEC_ADDRESS, METER_MODEL = 40_000, 203
REPEATS = 6  # of a model's repeating group
PHASES = range(3)
MAX_CODE = 100  # more than a config can list
RIPPLE = 0.003  # of the load, and synthetic: a meter that kept one value would be taken for frozen


class SimulatedDevice(RegisterBank):
    def __init__(self, site: "SimulatedSite") -> None:
        super().__init__()
        self.inverter: SimulatedInverter | None = None
        self._site = site
        self._models: dict[int, tuple[int, Model]] = {}  # with their addresses
        self._end = SUNSPEC_ADDRESS + 2

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        with self._site.lock:
            self._site.advance()
            return super().read(table, addresses)

    def write(self, addresses: range, values: list[int]) -> ExcCodes | None:
        with self._site.lock:
            self._site.advance()
            refusal = super().write(addresses, values)
            if not refusal and self.inverter:
                self.inverter.written(addresses, self._site.time_s)
            return refusal

    def field(self, address: int | str, mapping: ModbusConfig, kind: str | None = None) -> Field:
        """Make the registers, at zero."""
        if isinstance(address, str):
            made = self._point(address)
        else:
            made = Field(self.words[mapping.register], address, kind or str(mapping.type), mapping.word_order)
        if made.scale_factor:
            made.scale_factor.set(0)
        made.set(0)
        return made

    def _point(self, point: str) -> Field:
        model_id, _, name = point.partition(".")
        repeat, _, name = name.rpartition(".")
        try:
            start, model = self._model(METER_MODEL if model_id == "meter" else int(model_id))
            (group,) = [each[int(repeat) - 1] for each in model.groups.values()] if repeat else [model]
            found = group.points[name]
        except (LookupError, ValueError, ModelDefinitionError):
            raise UserError(f"modbus.address: pysunspec2 knows no point {point}") from None
        words, kind = self.words["holding"], re.sub("acc|enum|bitfield", "uint", found.pdef["type"])
        scale = model.points.get(found.pdef.get("sf"))
        scale_factor = Field(words, start + scale.offset, "int16") if scale else None
        return Field(words, start + found.offset, kind, scale_factor=scale_factor)

    def _model(self, model_id: int) -> tuple[int, Model]:
        """It is added to the chain, with every point unimplemented."""
        if not self._models and model_id != 1:
            self._model(1)
        if model_id not in self._models:
            groups = get_model_def(model_id)["group"].get("groups", [])
            data = {group["name"]: [None] * REPEATS for group in groups if group.get("count") == 0}
            self._models[model_id] = self._end, (model := Model(model_id=model_id, data=data or None))
            words = np.frombuffer(model.get_mb() + b"\xff\xff\0\0", ">u2").tolist()
            self.words["holding"].update(enumerate(words, self._end))
            self.words["holding"].update(enumerate(np.frombuffer(b"SunS", ">u2").tolist(), SUNSPEC_ADDRESS))
            self._end += len(words) - 2
        return self._models[model_id]


class SimulatedSite:
    """`load_kw` gives a node's load at a time, or NaN. The battery starts half full."""

    def __init__(
        self,
        config: Config,
        load_kw: Callable[[str, float], float],
        clock: Callable[[], float] = time.time,
        dynamics: Dynamics = IDEAL,
    ) -> None:
        self.banks: dict[Endpoint, dict[int, SimulatedDevice]] = defaultdict(dict)
        self.time_s, self.battery_kw = clock(), 0.0
        if len(config.batteries) > 1 or config.curtailable:
            raise UserError("--modbus plays one battery and no cap; simulate this site's assets without it")
        self.metered_kw: dict[str, float] = {}
        self._transformers, self._heat = SiteLimits.of(config).transformers, dict[str, Heat]()
        self._config, self._load_kw, self._clock = config, load_kw, clock
        self.lock, self._random = threading.RLock(), random.Random(0)
        self._fields = {
            signal: [
                self._device(source.modbus).field(each, source.modbus) for each in source.modbus.addresses
            ]
            for signal in config.signals()
            if isinstance(source := signal.source, ModbusSource)
        }
        self._counts = {signal: np.zeros(len(fields)) for signal, fields in self._fields.items()}
        self.battery: BatteryPlant | None = None
        self.inverter: SimulatedInverter | None = None
        if settings := config.battery:
            band = settings.soc_min, settings.soc_max
            self.battery = BatteryPlant(
                settings.power_kw, settings.capacity_kwh, sum(band) / 2, dynamics, settings.efficiencies, band
            )
            if config.inverter and config.inverter.setpoint:
                self.inverter = self._inverter(config.inverter.setpoint, settings.power_kw)
        self._seeing_battery = metered_shares(config).get(settings.id, {}) if settings else {}
        self.advance()

    def advance(self) -> None:
        """Bring the battery and the registers up to the clock."""
        with self.lock:
            now_s = max(self._clock(), self.time_s)
            hours = (now_s - self.time_s) / 3600
            if self.inverter and self.inverter.reverts_s <= now_s:
                self._run_battery(self.inverter.reverts_s)
                self.inverter.revert()
            self._run_battery(now_s)
            for node in {each.node for each in self._fields if isinstance(each, MeterConfig)}:
                load_kw = self._load_kw(node, now_s) * self._random.gauss(1, RIPPLE)
                self.metered_kw[node] = load_kw + self.battery_kw * self._seeing_battery.get(node, 0.0)
            for node in (each.node for each in self._fields if isinstance(each, TopOilConfig)):
                self._warm(node, now_s, hours)
            _show([pair for signal in self._fields for pair in self._numbers(signal, hours)])

    def describe(self) -> str:
        parts = [f"{node} {kw:.1f} kW" for node, kw in sorted(self.metered_kw.items())]
        if self.battery and self.inverter:
            stopped = ", stopped by its own timer" if self.inverter.has_reverted else ""
            fault = f", {self.battery.fault.kind}" if self.battery.fault else ""
            parts.append(f"battery {self.battery_kw:+.1f} kW at {self.battery.soc:.1%}{fault}{stopped}")
        return f"{iso_time(int(self.time_s))}  {'; '.join(parts)}"

    def _device(self, link: ModbusConfig) -> SimulatedDevice:
        if link.host is None:
            raise UserError(
                f'modbus.serial: {link.serial} can\'t be simulated; rehearse with host = "127.0.0.1"'
            )
        if link.is_rtu:
            raise UserError("modbus.framing: RTU can't be simulated; leave this key out to rehearse")
        return self.banks[link.host, link.port].setdefault(link.device_id, SimulatedDevice(self))

    def _inverter(self, setpoint: SetpointConfig, power_kw: float) -> SimulatedInverter | None:
        if not isinstance(target := setpoint.target, ModbusTarget):
            return None
        device = self._device(target.modbus)
        device.inverter = SimulatedInverter(
            lambda address, kind: device.field(address, target.modbus, kind), setpoint, power_kw
        )
        return device.inverter

    def _run_battery(self, until_s: float) -> None:
        if self.battery and self.inverter and (settings := self._config.battery):
            limits = Limits.of(settings)
            self.battery.max_charge_kw = limits.accepted_kw(self.battery.soc)
            self.battery.max_discharge_kw = limits.discharge_kw
            self.battery.ask(self.inverter.setpoint_kw)
            self.battery.run(until_s - self.time_s)
            self.battery_kw = self.battery.power_kw + 0.0
        self.time_s = until_s

    def _warm(self, node: str, now_s: float, hours: float) -> None:
        """By the agent's own model, in air at `ambient_c`."""
        config, unit = self._config, self._transformers[node]
        share = config.shares(config.battery).get(node, 0.0) if config.battery else 0.0
        load_kw = sum(self._load_kw(each, now_s) for each in metered_under(node, config.nodes))
        flow_kw = np.array([load_kw + share * self.battery_kw])
        heat = unit.run(flow_kw, unit.settings.ambient_c, self._heat.get(node), unit.gains(60 * hours))
        self._heat[node] = heat.at(-1)

    def _numbers(self, signal: SignalConfig, hours: float) -> Iterator[tuple[Field, float]]:
        """Import is shared among the registers that are added. Export goes to those of `minus`, if any."""
        fields, added = self._fields[signal], signal.source.added_count
        stated, numbers = self._stated(signal), np.zeros(len(fields))
        part = numbers[added:] if stated < 0 and len(fields) > added else numbers[:added]
        part[:] = (abs(stated) if len(fields) > added else stated) / len(part)
        if isinstance(signal, PowerConfig) and len(fields) == added == len(PHASES):
            numbers += [self._in_unit(signal, self._unbalance_kw(signal, phase)) for phase in PHASES]
        if isinstance(signal, PowerConfig) and signal.cumulative:
            self._counts[signal] += np.fmax(numbers, 0) * hours
            numbers = self._counts[signal] % (signal.rollover or math.inf)
        return zip(fields, numbers.tolist(), strict=True)

    def _stated(self, signal: SignalConfig) -> float:
        """In the signal's own unit; for a running count, an hour's worth."""
        if isinstance(signal, StateConfig):
            is_tripped = bool(self.battery and self.battery.fault and self.battery.fault.kind == "tripped")
            codes = *(signal.ok or ()), *(signal.faults or ()), *range(MAX_CODE)
            return next(code for code in codes if signal.is_fault(code) == is_tripped)
        if isinstance(signal, SocConfig):
            assert self.battery
            assert self._config.battery
            full = {"%": 100, "fraction": 1, "kWh": self._config.battery.capacity_kwh}[signal.unit]
            return self.battery.soc * full / signal.scale
        if isinstance(signal, TopOilConfig):
            zero_c, one_c = signal.to_celsius(0), signal.to_celsius(1)
            return (float(self._heat[signal.node].top_oil_c) - zero_c) / (one_c - zero_c) / signal.scale
        assert isinstance(signal, PowerConfig)
        return self._in_unit(signal, self._true_kw(signal))

    def _in_unit(self, signal: PowerConfig, kw: float) -> float:
        unit_kw = kw_per(signal.unit, signal.voltage_v, signal.power_factor, signal.phases)
        rate = 1 if signal.cumulative else float(per_hour(signal.unit, signal.interval_seconds))
        return kw / (signal.sign * signal.scale * unit_kw * rate)

    def _unbalance_kw(self, signal: PowerConfig, phase: int) -> float:
        """What one phase has of the battery's power, beyond a third. The load is balanced."""
        inverter = self._config.inverter
        is_battery = inverter is not None and signal in inverter.power_parts
        if not self.battery or not (
            is_battery or (isinstance(signal, MeterConfig) and signal.node in self._seeing_battery)
        ):
            return 0.0
        return (self.battery.dynamics.phase_shares[phase] - 1 / len(PHASES)) * self.battery_kw

    def _true_kw(self, signal: PowerConfig) -> float:
        config = self._config
        if isinstance(signal, MeterConfig):
            parts = [meter for meter in config.meters if meter.node == signal.node]
            return self._part_kw(signal, parts, self.metered_kw[signal.node])
        assert config.inverter
        assert config.battery
        if signal in config.inverter.power_parts:
            return self._part_kw(signal, config.inverter.power_parts, self.battery_kw)
        limits = Limits.of(config.battery)
        return signal.sign * (
            limits.charge_kw if signal == config.inverter.max_charge else limits.discharge_kw
        )

    def _part_kw(self, signal: PowerConfig, parts: Sequence[PowerConfig], whole_kw: float) -> float:
        """Three tables of one sum are taken for its phases."""
        is_phase = len(parts) == len(PHASES) and not signal.cumulative
        return _share(signal, parts) * whole_kw + (
            self._unbalance_kw(signal, parts.index(signal)) if is_phase else 0.0
        )


def _share(signal: PowerConfig, parts: Iterable[PowerConfig]) -> float:
    """Counts of import and of export each have the whole flow in their own direction."""
    return 1 / sum(not signal.cumulative or part.sign == signal.sign for part in parts)


def _show(numbers: list[tuple[Field, float]]) -> None:
    """Each scale factor floats, as on some real devices, to the finest at which all its points fit."""
    scaled = [(field, field.scale_factor, abs(number)) for field, number in numbers if field.scale_factor]
    for _, scale_factor, _ in scaled:
        scale_factor.set(-2)
    for field, scale_factor, size in scaled:
        while size > field.bounds[1] * 10 ** scale_factor.get():
            scale_factor.set(scale_factor.get() + 1)
    for field, number in numbers:
        field.set(number)
