"""A site's Modbus meters and assets, simulated in real time at the registers that its config names."""

import math
import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from feedercast.config import Config
from feedercast.config.devices import (
    MeterConfig,
    PowerConfig,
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
)
from feedercast_sim.live.modbus_assets import SimulatedBattery, SimulatedCurtailable
from feedercast_sim.live.modbus_device import SimulatedDevice
from feedercast_sim.live.modbus_field import Field
from feedercast_sim.live.modbus_inverter import SimulatedInverter
from feedercast_sim.live.modbus_server import Endpoint
from feedercast_sim.simulation.assets import metered_shares
from feedercast_sim.simulation.plant import IDEAL, Dynamics

PHASES = range(3)
MAX_CODE = 100  # more than a config can list
RIPPLE = 0.003  # of the load, and synthetic: a meter that kept one value would be taken for frozen


class SimulatedSite:
    """`load_kw` gives a node's load at a time, or NaN."""

    def __init__(
        self,
        config: Config,
        load_kw: Callable[[str, float], float],
        clock: Callable[[], float] = time.time,
        dynamics: Dynamics = IDEAL,
    ) -> None:
        self.banks: dict[Endpoint, dict[int, SimulatedDevice]] = defaultdict(dict)
        self.time_s = clock()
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
        self.batteries = {
            each.id: SimulatedBattery(each, dynamics, self._inverter(each.id)) for each in config.batteries
        }
        self.curtailable = {
            each.id: SimulatedCurtailable(each, dynamics, self._inverter(each.id))
            for each in config.curtailable
        }
        self._assets = self.batteries | self.curtailable
        self._inverter_of = {signal: each for each in config.inverters for signal in each.signals}
        self._seeing = metered_shares(config)
        self.advance()

    def advance(self) -> None:
        """Bring the assets and the registers up to the clock."""
        with self.lock:
            now_s = max(self._clock(), self.time_s)
            hours = (now_s - self.time_s) / 3600
            for asset in self._assets.values():
                asset.run(self.time_s, now_s)
            self.time_s = now_s
            for each in self.curtailable.values():
                each.hold_back(self._load_kw(each.settings.node, now_s))
            for node in sorted({each.node for each in self._fields if isinstance(each, MeterConfig)}):
                load_kw = self._load_kw(node, now_s)
                seen_kw = (
                    shares.get(node, 0.0) * self._assets[name].added_kw
                    for name, shares in self._seeing.items()
                )
                self.metered_kw[node] = load_kw * self._random.gauss(1, RIPPLE) + sum(seen_kw)
            for node in (each.node for each in self._fields if isinstance(each, TopOilConfig)):
                self._warm(node, now_s, hours)
            _show([pair for signal in self._fields for pair in self._numbers(signal, hours)])

    def describe(self) -> str:
        parts = [f"{node} {kw:.1f} kW" for node, kw in self.metered_kw.items()]
        parts += [each.describe() for each in self._assets.values() if each.inverter]
        return f"{iso_time(int(self.time_s))}  {'; '.join(parts)}"

    @contextmanager
    def _up_to_date(self) -> Iterator[float]:
        with self.lock:
            self.advance()
            yield self.time_s

    def _device(self, link: ModbusConfig) -> SimulatedDevice:
        if link.host is None:
            raise UserError(
                f'modbus.serial: {link.serial} can\'t be simulated; rehearse with host = "127.0.0.1"'
            )
        device = self.banks[link.host, link.port].setdefault(
            link.device_id, SimulatedDevice(self._up_to_date)
        )
        device.is_rtu = link.is_rtu
        return device

    def _inverter(self, asset: str) -> SimulatedInverter | None:
        sink = self._config.sinks().get(asset)
        if not (sink and isinstance(target := sink.mapping.target, ModbusTarget)):
            return None
        device = self._device(target.modbus)
        inverter = SimulatedInverter(
            lambda address, kind: device.field(address, target.modbus, kind), sink.mapping, sink.power_kw
        )
        device.inverters.append(inverter)
        return inverter

    def _battery_of(self, signal: SignalConfig) -> SimulatedBattery:
        return self.batteries[self._inverter_of[signal].battery]

    def _warm(self, node: str, now_s: float, hours: float) -> None:
        """By the agent's own model, in air at `ambient_c`."""
        config, unit = self._config, self._transformers[node]
        load_kw = sum(self._load_kw(each, now_s) for each in metered_under(node, config.nodes))
        added_kw = (
            config.shares(each.settings).get(node, 0.0) * each.added_kw for each in self._assets.values()
        )
        flow_kw = np.array([load_kw + sum(added_kw)])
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
            fault = self._battery_of(signal).plant.fault
            is_tripped = fault is not None and fault.kind == "tripped"
            codes = *(signal.ok or ()), *(signal.faults or ()), *range(MAX_CODE)
            return next(code for code in codes if signal.is_fault(code) == is_tripped)
        if isinstance(signal, SocConfig):
            plant = self._battery_of(signal).plant
            return (
                plant.soc * {"%": 100, "fraction": 1, "kWh": plant.capacity_kwh}[signal.unit] / signal.scale
            )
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
        """What one phase has of the batteries' power, beyond a third. The load is balanced."""
        if isinstance(signal, MeterConfig):
            seen = [
                each for name, each in self.batteries.items() if signal.node in self._seeing.get(name, {})
            ]
        else:
            seen = [self._battery_of(signal)] if signal in self._inverter_of[signal].power_parts else []
        return sum(
            (each.plant.dynamics.phase_shares[phase] - 1 / len(PHASES)) * each.added_kw for each in seen
        )

    def _true_kw(self, signal: PowerConfig) -> float:
        if isinstance(signal, MeterConfig):
            parts = [meter for meter in self._config.meters if meter.node == signal.node]
            return self._part_kw(signal, parts, self.metered_kw[signal.node])
        inverter, battery = self._inverter_of[signal], self._battery_of(signal)
        if signal in inverter.power_parts:
            return self._part_kw(signal, inverter.power_parts, battery.added_kw)
        limits = battery.limits
        return signal.sign * (limits.charge_kw if signal == inverter.max_charge else limits.discharge_kw)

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
