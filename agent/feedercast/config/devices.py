"""The `[[meters]]`, `[[top_oil]]` and `[inverter]` tables.

A signal is a source and a scaling, and these are the scalings.
The keys that say where a value comes from, or where a setpoint goes, belong to a transport.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, NamedTuple, get_args

from msgspec import Meta

from feedercast.config.battery import LONE_ID, BatteryConfig
from feedercast.config.section import Id, Positive, PowerFactor, Section
from feedercast.config.site import NodeConfig, SiteConfig, require_timezone
from feedercast.config.transports import Part, Source, Table, Target, Upkeep

FAST_S = 60  # readings that come more often than this are summed in memory
MAX_LOOP_INTERVAL_S = 10
MAX_INTERVAL_RATIO = 60  # between parts of one sum; it bounds what has to be held

EnergyUnit = Literal["Wh", "kWh", "MWh"]
Unit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "VA", "kVA", "MVA", "A"]
Stamp = Literal["start", "end", "instant"]
Texts = str | Annotated[tuple[str, ...], Meta(max_length=16)]
Codes = Annotated[tuple[int, ...], Meta(min_length=1, max_length=64)]
Seconds = Annotated[int, Meta(ge=1, le=1800)]

_DECIMALS = {"W": 0, "kW": 3, "MW": 6, "%": 2}


def listed(texts: Texts) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else texts


class SignalConfig(Section, frozen=True, kw_only=True):
    """Where a device has a number, and how often it comes."""

    source: Source
    interval_seconds: Seconds  # between values; for a device that publishes on change, its longest silence
    timezone: str | None = None  # for stamps that have none
    scale: Positive = 1.0  # multiplies the value, as a current transformer's ratio does

    def __post_init__(self) -> None:
        if self.timezone is not None:
            require_timezone(self.timezone)

    @property
    def is_fast(self) -> bool:
        return self.interval_seconds < FAST_S


class PowerConfig(SignalConfig, frozen=True, kw_only=True):
    unit: Unit  # of the number in the payload or register
    sign: Literal[1, -1] = 1  # -1 if the device counts export, or discharge, as positive
    stamp: Stamp | None = None  # "start" or "end" of an average or an energy; "instant" for a sample
    cumulative: bool = False  # the energy is a running count
    rollover: Annotated[float, Meta(gt=0, le=2.0**64)] | None = None  # where the count returns to zero
    voltage_v: Positive | None = None  # for amps: phase to neutral
    power_factor: PowerFactor | None = None  # for amps and volt-amperes
    phases: Literal[1, 2, 3] = 1  # how many carry the stated current
    max_kw: Positive | None = None  # a value beyond ± this is refused

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, needed in (("voltage_v", self.unit == "A"), ("power_factor", self.unit.endswith("A"))):
            if needed != (getattr(self, key) is not None):
                raise ValueError(f"{key}: {'missing, and needed' if needed else 'not used'} for {self.unit}")
        if self.phases != 1 and self.unit != "A":
            raise ValueError(f"phases: not used for {self.unit}; list each phase's path in value")
        if self.cumulative and not self.is_energy:
            raise ValueError(f"cumulative: a register counts Wh, kWh or MWh, not {self.unit}")
        if self.rollover and not self.cumulative:
            raise ValueError("rollover: needs cumulative = true")
        self._check_stamp()

    def _check_stamp(self) -> None:
        """A wrong guess would move every reading by its interval, so only harmless guesses are made."""
        if self.cumulative:
            if self.stamp not in (None, "instant"):
                raise ValueError("stamp: a register is read at an instant; leave this out")
        elif self.is_energy and self.stamp in (None, "instant"):
            raise ValueError(
                'stamp: energy per interval needs "start" or "end"; a register, cumulative = true'
            )
        elif self.stamp is None and not (self.is_fast or self.source.is_instant):
            raise ValueError('stamp: missing; "start" or "end" for an average, "instant" for a sample')
        elif self.stamp == "start" and not self.source.is_stamped:
            raise ValueError('stamp: "start" needs a time, since a message arrives after its interval')

    @property
    def is_energy(self) -> bool:
        return self.unit in get_args(EnergyUnit)


class MeterConfig(PowerConfig, frozen=True, kw_only=True):
    """Tables that name the same node are summed."""

    node: Id  # a node with no `sum_of`


class LimitConfig(PowerConfig, frozen=True, kw_only=True):
    """The most that the battery may charge, or discharge, at present."""


class SocConfig(SignalConfig, frozen=True, kw_only=True):
    unit: Literal["%", "fraction", "kWh"]  # of the state of charge


class TopOilConfig(SignalConfig, frozen=True, kw_only=True):
    node: Id  # one with a `transformer` table
    unit: Literal["C", "F", "K"]  # degrees Celsius or Fahrenheit, or kelvin

    def to_celsius(self, degrees: float) -> float:
        return {"C": degrees, "F": (degrees - 32) / 1.8, "K": degrees - 273.15}[self.unit]


class StateConfig(SignalConfig, frozen=True, kw_only=True):
    """A code that says whether the inverter can run. With neither list, any but 0 is a fault."""

    ok: Codes | None = None  # the codes under which it can run; any other is a fault
    faults: Codes | None = None  # or else the codes under which it can't

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ok and self.faults:
            raise ValueError("faults: give this or ok, not both")
        if self.scale != 1:
            raise ValueError("scale: not used for a code")

    def is_fault(self, code: int) -> bool:
        return code in self.faults if self.faults else code not in (self.ok or (0,))


class SetpointConfig(Section, frozen=True, kw_only=True):
    target: Target
    unit: Literal["W", "kW", "MW", "%"]  # "%" is of the battery's `power_kw`
    sign: Literal[1, -1]  # 1 if a positive setpoint charges. It has no default, as makers differ
    scale: Positive = 1.0  # how many of the unit the number 1 stands for
    # the number is rounded towards zero: by default to the watt, or to a hundredth of a per cent
    decimals: Annotated[int, Meta(ge=0, le=6)] | None = None
    # how often the setpoint is sent, zero too; keep it under half of the inverter's watchdog
    repeat_seconds: Annotated[float, Meta(ge=0.1, le=600)] = 10
    # of the filter on the load: by default 0, or with `metered`, twice the loop's longest interval
    smoothing_seconds: Annotated[float, Meta(ge=0, le=600)] | None = None
    # by when the reported power has begun to follow a setpoint; `feedercast commission` measures it
    response_seconds: Annotated[float, Meta(ge=5, le=120)] = 15
    # a meter that keeps one value for this long is frozen; raise it for a coarse meter on a steady load
    frozen_seconds: Annotated[float, Meta(ge=10, le=86_400)] = 300
    own_watchdog: bool = False  # you have seen the inverter end a setpoint by itself when no more come

    @property
    def ends_with_agent(self) -> bool:
        return self.own_watchdog or self.target.can_stop_alone

    @property
    def decimal_places(self) -> int:
        return _DECIMALS[self.unit] if self.decimals is None else self.decimals

    def number(self, battery_kw: float, power_kw: float) -> float:
        """For each of the target's shares, before rounding. Per cent is of `power_kw`."""
        if self.unit == "%":
            return self.sign * 100 * battery_kw / power_kw / self.scale
        per_kw = {"W": 1e3, "kW": 1, "MW": 1e-3}[self.unit]
        return self.sign * battery_kw * per_kw / self.target.shares / self.scale


class SinkConfig(NamedTuple):
    """All that a transport needs to write one asset's setpoint, or its cap."""

    name: str  # the asset's id
    key: str  # of its table, for an error
    mapping: SetpointConfig
    power_kw: float
    safe_kw: float = 0.0  # what is written whenever nothing else may be
    is_cap: bool = False  # so it is never negative


def towards_zero(number: float, decimal_places: int) -> float:
    """So that rounding never asks for more than was allowed."""
    steps = 10.0**decimal_places
    return math.trunc(round(number * steps, 6)) / steps


class InverterConfig(Section, frozen=True):
    soc: SocConfig  # the state of charge
    # AC power, positive when charging; several tables are summed
    power: PowerConfig | Annotated[tuple[PowerConfig, ...], Meta(min_length=1, max_length=16)]
    max_charge: LimitConfig | None = None  # the battery's present limit
    max_discharge: LimitConfig | None = None  # the same for discharge
    state: StateConfig | None = None  # a register of faults, or of the operating state
    setpoint: SetpointConfig | None = None  # without it, something else must follow `out/dispatch`
    upkeep: Upkeep | None = None
    battery: Id = LONE_ID  # the `id` of its battery, if that has one

    @property
    def power_parts(self) -> tuple[PowerConfig, ...]:
        return self.power if isinstance(self.power, tuple) else (self.power,)

    @property
    def has_live_power(self) -> bool:
        return all(part.is_fast and not part.cumulative for part in self.power_parts)

    def limit(self, sign: int) -> LimitConfig | None:
        """Of charging (`sign` 1) or of discharging (-1)."""
        return self.max_charge if sign > 0 else self.max_discharge

    @property
    def limits(self) -> list[LimitConfig]:
        return [limit for limit in (self.max_charge, self.max_discharge) if limit]

    @property
    def signals(self) -> list[SignalConfig]:
        signals: list[SignalConfig] = [self.soc, *self.power_parts, *self.limits]
        return [*signals, self.state] if self.state else signals


_INVERTER_ROLES: dict[str, type[Part]] = {
    "soc": Source,
    "power": Source,
    "max_charge": Source,
    "max_discharge": Source,
    "state": Source,
    "setpoint": Target,
}


def map_device_tables(site: Table, change: Callable[[Table, type[Part], str], Table]) -> Table:
    """Change each table of a parsed file that has a transport's keys. What is malformed is left as it is."""

    def changed(value: Any, role: type[Part], where: str) -> Any:
        if isinstance(value, list | tuple):
            return [changed(each, role, f"{where}[{index}]") for index, each in enumerate(value)]
        return change(value, role, where) if isinstance(value, dict) else value

    def with_roles(value: Any, where: str) -> Any:
        if isinstance(value, list | tuple):
            return [with_roles(each, f"{where}[{index}]") for index, each in enumerate(value)]
        if not isinstance(value, dict):
            return value
        roles = {key: role for key, role in _INVERTER_ROLES.items() if key in value}
        return value | {key: changed(value[key], role, f"{where}.{key}") for key, role in roles.items()}

    site = dict(site)
    for key in ("meters", "top_oil"):
        if isinstance(site.get(key), list | tuple):
            site[key] = changed(site[key], Source, key)
    if "inverter" in site:
        site["inverter"] = with_roles(changed(site["inverter"], Upkeep, "inverter"), "inverter")
    if "curtailable" in site:
        site["curtailable"] = with_roles(site["curtailable"], "curtailable")
    return site


def metered_under(node_id: str, nodes: Sequence[NodeConfig]) -> list[str]:
    """The metered nodes whose sum is this node's load."""
    by_id, found, waiting = {node.id: node for node in nodes}, [], [node_id]
    while waiting:
        node = by_id[waiting.pop()]
        waiting += node.sum_of
        if not node.sum_of:
            found.append(node.id)
    return found


def steering_meters(
    node_id: str, nodes: Sequence[NodeConfig], meters: Sequence[MeterConfig]
) -> list[MeterConfig]:
    """Those whose sum is the node's flow as it happens; none unless all are fast enough for a loop."""
    parts = [[each for each in meters if each.node == name] for name in metered_under(node_id, nodes)]
    return [meter for each in parts for meter in each] if all(map(_can_steer, parts)) else []


def check_devices(
    meters: Sequence[MeterConfig],
    inverters: Sequence[InverterConfig],
    site: SiteConfig,
    nodes: Sequence[NodeConfig],
    batteries: Sequence[BatteryConfig],
) -> None:
    """What holds on every transport."""
    _check_meters(meters, site, nodes)
    unmapped = {battery.id: battery for battery in batteries}
    for inverter in inverters:
        if not batteries:
            raise ValueError("inverter: needs a [battery] table")
        if not (battery := unmapped.pop(inverter.battery, None)):
            names = ", ".join(repr(each.id) for each in batteries)
            raise ValueError(f"inverter.battery: each inverter must name a different one of {names}")
        of_others = {signal for each in inverters if each is not inverter for signal in each.signals}
        if shared := of_others.intersection(inverter.signals):
            raise ValueError(f"inverter: two of them read {shared.pop().source.name}")
        _check_inverter(inverter, site)
        if inverter.setpoint and battery.control == "grid_limit":
            _check_loop(inverter, battery, meters, nodes)


def _check_meters(meters: Sequence[MeterConfig], site: SiteConfig, nodes: Sequence[NodeConfig]) -> None:
    metered = {node.id for node in nodes if not node.sum_of}
    parts: dict[str, list[MeterConfig]] = {}
    for index, meter in enumerate(meters):
        if meter.node not in metered:
            raise ValueError(f"meters[{index}].node: {meter.node!r} is no node, or is a sum_of others")
        _require_time(f"meters[{index}]", meter, site)
        parts.setdefault(meter.node, []).append(meter)
        _check_sum(f"meters[{index}]", parts[meter.node])


def check_top_oil(sensors: Sequence[TopOilConfig], site: SiteConfig, nodes: Sequence[NodeConfig]) -> None:
    without_sensor = {node.id for node in nodes if node.transformer}
    for index, sensor in enumerate(sensors):
        if sensor.node not in without_sensor:
            raise ValueError(
                f"top_oil[{index}].node: each sensor must name a different node with a transformer table"
            )
        without_sensor.remove(sensor.node)
        _require_time(f"top_oil[{index}]", sensor, site)


def _require_time(key: str, signal: SignalConfig, site: SiteConfig) -> None:
    if not signal.source.is_stamped and site.clock != "wall":
        raise ValueError(f'{key}: a value with no `time` needs clock = "wall"')


def _check_inverter(inverter: InverterConfig, site: SiteConfig) -> None:
    is_stamped = all(each.source.is_stamped for each in inverter.signals)
    if site.clock != "wall" and (inverter.setpoint or not is_stamped):
        raise ValueError('inverter: a setpoint, or a value with no time, needs clock = "wall"')
    for count in range(len(inverter.power_parts)):
        _check_sum("inverter.power", inverter.power_parts[: count + 1])


def _check_loop(
    inverter: InverterConfig,
    battery: BatteryConfig,
    meters: Sequence[MeterConfig],
    nodes: Sequence[NodeConfig],
) -> None:
    """The gateway can follow a grid limit only if it sees the load as it happens."""
    needs = f'battery.control: "grid_limit" needs power at least every {MAX_LOOP_INTERVAL_S} s from'
    for node_id in (*metered_under(battery.node, nodes), *metered_under(battery.served, nodes)):
        if not _can_steer([meter for meter in meters if meter.node == node_id]):
            raise ValueError(f'{needs} [[meters]] of {node_id!r}; or choose "setpoint"')
    if battery.metered and not _can_steer(inverter.power_parts):
        raise ValueError(f'{needs} [inverter.power], as metered = true; or choose "setpoint"')


def _can_steer(parts: Sequence[PowerConfig]) -> bool:
    return bool(parts) and all(p.interval_seconds <= MAX_LOOP_INTERVAL_S and not p.cumulative for p in parts)


def _check_sum(key: str, parts: Sequence[PowerConfig]) -> None:
    """Check the newest part against those before it."""
    *others, part = parts
    if any(other.source.name == part.source.name for other in others):
        problem = "another table has this source and value, so it would count twice"
        raise ValueError(f"{key}.{part.source.name_key}: {problem}")
    intervals_s = [each.interval_seconds for each in parts]
    if max(intervals_s) > MAX_INTERVAL_RATIO * min(intervals_s):
        raise ValueError(
            f"{key}.interval_seconds: parts of a sum may differ {MAX_INTERVAL_RATIO}-fold at most"
        )
