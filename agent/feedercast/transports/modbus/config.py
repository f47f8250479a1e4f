"""Where a number is on a Modbus device: the `modbus` key, and `sunspec`, which is short for several."""

import math
import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from feedercast.config import Config
from feedercast.config.devices import SinkConfig
from feedercast.config.gateway import Text
from feedercast.config.section import Port, Section, explain
from feedercast.config.transports import Source, Target, Transport, parts_of

# SunSpec's setpoints, each with the `sign` that it needs.
WATTS_POINT, PERCENT_POINT, RATES_POINT = "704.WSet", "704.WSetPct", "124.InWRte"
SUNSPEC_SIGNS = {WATTS_POINT: -1, PERCENT_POINT: -1, RATES_POINT: 1}

OWN_TIMEOUT_S, SHARED_TIMEOUT_S, MAX_TIMEOUT_S = 3.0, 1.0, 10
MAX_SERIAL_ID = 247
MAX_LINES = 64  # each has a thread
LEAST_TIMER_S = 30

DataType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
Table = Literal["holding", "input"]
WordOrder = Literal["big", "little"]
Number = Annotated[int, Meta(ge=0, le=65_535)]
Addresses = Number | str | Annotated[tuple[Number | str, ...], Meta(max_length=16)]

_POINT = re.compile(r"(meter|\d{1,5})(\.[1-9]\d?)?\.\w{1,40}")  # of SunSpec, as in 701.W or 160.3.DCW

# SunSpec counts generation as positive.
_SUNSPEC_METER = "meter.W", {"unit": "W", "interval_seconds": 1}
_SUNSPEC_INVERTER = {
    "soc": ("713.SoC", {"unit": "%", "interval_seconds": 1}),
    "power": ("701.W", {"unit": "W", "sign": -1, "interval_seconds": 1}),
    "setpoint": (WATTS_POINT, {"unit": "W", "sign": -1}),
}


def bits_of(kind: DataType) -> int:
    return int(kind[-2:])


def overlap(places: Iterable[tuple[int, DataType]]) -> bool:
    """Whether any two numbers, each given by its first address, share a register."""
    used = [first + step for first, kind in places for step in range(bits_of(kind) // 16)]
    return len(set(used)) < len(used)


class ModbusLink(Section, frozen=True, kw_only=True):
    """One device, over TCP or on a serial line."""

    host: Text | None = None  # for Modbus TCP
    port: Port = 502  # for Modbus TCP
    framing: Literal["tcp", "rtu"] = "tcp"  # with `host`: "rtu" for a serial server that passes bytes on
    # for Modbus RTU: the port's path, such as `/dev/ttyUSB0`
    serial: Annotated[str, Meta(pattern=r"^/[^\x00-\x1f\x7f]{1,1000}\Z")] | None = None
    baudrate: Annotated[int, Meta(ge=300, le=1_000_000)] = 9600  # of the serial line
    parity: Literal["N", "E", "O"] = "N"  # of the serial line
    stopbits: Literal[1, 2] = 1  # of the serial line
    device_id: Annotated[int, Meta(ge=0, le=255)] = 1  # also called the unit id or slave address
    # for each request: by default 3, or 1 on a shared line, and up to three times that for a slow device
    timeout_seconds: Annotated[float, Meta(ge=0.05, le=MAX_TIMEOUT_S)] | None = None
    shared: bool = False  # one connection serves every device at this host and port

    def __post_init__(self) -> None:
        if (self.host is None) == (self.serial is None):
            raise ValueError("host: give it for Modbus TCP, or serial for RTU, and not both")
        if self.host and (self.host.count(":") == 1 or re.search(r"[\s/]", self.host)):
            raise ValueError("host: must be only a name or an IP address; the port has its own key")
        if self.is_rtu and not 1 <= self.device_id <= MAX_SERIAL_ID:
            raise ValueError(f"device_id: must be 1 to {MAX_SERIAL_ID} on a serial line")

    @property
    def is_rtu(self) -> bool:
        return self.serial is not None or self.framing == "rtu"

    @property
    def is_shared(self) -> bool:
        return self.is_rtu or self.shared

    @property
    def device(self) -> str:
        return f"device {self.device_id} at {self._endpoint}"

    @property
    def line(self) -> str:
        """Devices with the same line have to take turns."""
        return self._endpoint if self.is_shared else self.device

    @property
    def timeout_s(self) -> float:
        """Shorter by default where others wait meanwhile."""
        return self.timeout_seconds or (SHARED_TIMEOUT_S if self.is_shared else OWN_TIMEOUT_S)

    @property
    def line_settings(self) -> tuple[object, ...]:
        return self.line, self.is_rtu, self.baudrate, self.parity, self.stopbits, self.timeout_s

    @property
    def _endpoint(self) -> str:
        return self.serial or f"{self.host}:{self.port}"


class ModbusConfig(ModbusLink, frozen=True, kw_only=True):
    address: Addresses  # as on the wire, from 0, or a SunSpec point; several are summed
    minus: Addresses = ()  # addresses to subtract, such as export
    type: DataType | None = None  # needed for an address; a SunSpec point has its own
    register: Table = "holding"  # the kind of register
    word_order: WordOrder = "big"  # "big" has the high word first

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.added:
            raise ValueError("address: needs at least one")
        for each in self.addresses:
            if isinstance(each, str) and not _POINT.fullmatch(each):
                problem = 'must be a number without quotes, or a SunSpec point such as "701.W"'
                raise ValueError(f"{'address' if each in self.added else 'minus'}: {problem}")
        numbers = [each for each in self.addresses if isinstance(each, int)]
        if numbers and self.type is None:
            raise ValueError('type: missing; the maker\'s register list gives it, such as "float32"')
        for key, default in (("type", None), ("register", "holding"), ("word_order", "big")):
            if getattr(self, key) != default and not numbers:
                raise ValueError(f"{key}: not used for a SunSpec point")
        if self.type and overlap((each, self.type) for each in numbers):
            raise ValueError(f"address: they overlap, as each {self.type} takes {bits_of(self.type)} bits")
        if self.type and max(numbers) + bits_of(self.type) // 16 > 65_536:
            raise ValueError(f"address: a {self.type} at {max(numbers)} runs past the last register")

    @property
    def added(self) -> tuple[int | str, ...]:
        return self.address if isinstance(self.address, tuple) else (self.address,)

    @property
    def addresses(self) -> tuple[int | str, ...]:
        """Those that are added, and then those that are subtracted."""
        return self.added + (self.minus if isinstance(self.minus, tuple) else (self.minus,))


class ModbusSource(Section, Source, frozen=True):
    modbus: ModbusConfig  # in place of `topic`

    key = "modbus"

    @property
    def origin(self) -> str:
        modbus = self.modbus
        names = (f"{modbus.register} {each}" if isinstance(each, int) else each for each in modbus.added)
        return f"{' + '.join(names)} of {modbus.device}"

    @property
    def added_count(self) -> int:
        return len(self.modbus.added)


class ControlRegister(Section, frozen=True, kw_only=True):
    """A holding register on the setpoint's device."""

    address: Annotated[int, Meta(ge=0, le=65_532)]  # as on the wire, from 0
    type: DataType = "uint16"  # of the register


class TimerRegister(ControlRegister, frozen=True, kw_only=True):
    unit: Literal["seconds", "minutes"] = "seconds"  # of the register
    once: bool = False  # each setpoint restarts it, so it is written only when it differs
    then: Literal["idle", "own_control"] = "idle"  # what the device does when the time is up

    @property
    def unit_s(self) -> int:
        return 60 if self.unit == "minutes" else 1


class DirectionRegister(ControlRegister, frozen=True, kw_only=True):
    charge: int  # the code for charging
    discharge: int  # for discharging
    idle: int  # and for a setpoint of zero. It must hold the battery still, and not end remote control


class ConstantRegister(ControlRegister, frozen=True, kw_only=True):
    value: int  # what is written


Constants = Annotated[tuple[ConstantRegister, ...], Meta(max_length=16)]


class ModbusTarget(Section, Target, frozen=True):
    modbus: ModbusConfig  # in place of `topic`; several addresses get equal shares
    # for a device with two unsigned powers: that of discharge, which is of the same type as that of charge
    discharge_address: Annotated[int, Meta(ge=0, le=65_532)] | None = None
    direction: DirectionRegister | None = None  # for a device that takes a code, and a power with no sign
    settings: Constants = ()  # such as a mode of remote control; each is written only when it differs
    with_setpoint: Constants = ()  # written after every setpoint, and never read; not for stored settings
    read_back: bool = True  # false if the setpoint's registers and the timer can only be written
    timer: TimerRegister | None = None  # the device's reversion timer
    # what is written to `timer`: by default 30, or three times `repeat_seconds` if that is more
    timer_seconds: Annotated[int, Meta(ge=1, le=1800)] | None = None
    heartbeat: ControlRegister | None = None  # counts from 1 to 32767 and round again, once a setpoint
    battery_only: bool = False  # it has no solar panels, though it has SunSpec's model 160 for solar inputs

    key = "modbus"

    def __post_init__(self) -> None:
        modbus = self.modbus
        if modbus.register != "holding" or modbus.minus != ():
            raise ValueError("modbus: a setpoint goes to holding registers, and has no minus")
        if self.timer_seconds and not (self.timer or self.is_sunspec):
            raise ValueError("timer: missing, and timer_seconds is to be written to it")
        if self.timer and self.timer_seconds and self.timer_seconds % self.timer.unit_s:
            raise ValueError("timer_seconds: must be whole minutes, as the timer counts those")
        if self.timer and self.timer.once and not self.read_back:
            raise ValueError("timer.once: needs read_back, to tell whether the timer differs")
        if self.is_sunspec and (self.is_unsigned or not self.read_back):
            raise ValueError("modbus: a SunSpec point takes no direction, discharge_address or read_back")
        if self.discharge_address is not None and self.shares > 1:
            raise ValueError("discharge_address: needs one address for the charge, not several")
        if self.direction and self.direction.charge == self.direction.discharge:
            raise ValueError("direction.discharge: must differ from the code for charge")
        self._check_registers()

    def _check_registers(self) -> None:
        kind, powers = self.modbus.type, (*self.modbus.added, self.discharge_address)
        places = [(each, kind) for each in powers if isinstance(each, int) and kind]
        others = self.direction, self.timer, self.heartbeat, *self.settings, *self.with_setpoint
        if overlap(places + [(each.address, each.type) for each in others if each]):
            raise ValueError("modbus.address: the registers that are written overlap")
        for key in ("settings", "with_setpoint"):
            for index, each in enumerate(getattr(self, key)):
                _require_fit(f"{key}[{index}].value", each.value, each.type)
        if self.direction:
            for key in ("charge", "discharge", "idle"):
                _require_fit(f"direction.{key}", getattr(self.direction, key), self.direction.type)

    @property
    def shares(self) -> int:
        return len(self.modbus.added)

    @property
    def can_stop_alone(self) -> bool:
        """Whether a SunSpec device has a timer is known only when it is armed."""
        return bool(self.timer or self.heartbeat or self.is_sunspec)

    @property
    def sets_whole_inverter(self) -> bool:
        """Its AC power, which on a hybrid is that of the panels and the battery together."""
        return self.modbus.address in (WATTS_POINT, PERCENT_POINT)

    @property
    def is_sunspec(self) -> bool:
        return any(isinstance(each, str) for each in self.modbus.added)

    @property
    def is_unsigned(self) -> bool:
        return self.direction is not None or self.discharge_address is not None

    def stops_after_s(self, repeat_s: float) -> float | None:
        return self.timer_s(repeat_s) if self.timer or self.is_sunspec else None

    def timer_s(self, repeat_s: float) -> int:
        unit_s = self.timer.unit_s if self.timer else 1
        return self.timer_seconds or unit_s * math.ceil(max(LEAST_TIMER_S, 3 * repeat_s) / unit_s)


def _fits(number: float, kind: DataType) -> bool:
    """Short of the numbers that mean "no value"."""
    if kind.startswith("u"):
        return 0 <= number < 2.0 ** bits_of(kind) - 1
    return abs(number) < 2.0 ** (bits_of(kind) - 1) - 1


def _require_fit(key: str, number: int, kind: DataType) -> None:
    if not _fits(number, kind):
        raise ValueError(f"{key}: {number} does not fit the register's type, {kind}")


def links_of(config: Config) -> list[ModbusConfig]:
    return [part.modbus for part in config.device_parts() if isinstance(part, ModbusSource | ModbusTarget)]


def _check(config: Config) -> None:
    _check_lines(links_of(config))
    for sink in config.sinks().values():
        if isinstance(sink.mapping.target, ModbusTarget):
            try:
                _check_setpoint(sink, sink.mapping.target)
            except ValueError as error:
                raise ValueError(f"{sink.key}.{error}") from None


def _check_lines(links: list[ModbusConfig]) -> None:
    first: dict[str, ModbusLink] = {}
    for link in links:
        if any(
            first.setdefault(key, link).line_settings != link.line_settings
            for key in (link.device, link.line)
        ):
            keys = "baudrate, parity, stopbits, framing, shared and timeout_seconds"
            raise ValueError(f"modbus: every table for {link.line} must have the same {keys}")
    if len({link.line for link in links}) > MAX_LINES:
        raise ValueError(f"modbus: {MAX_LINES} connections at most; see the key shared")


def _check_setpoint(sink: SinkConfig, target: ModbusTarget) -> None:
    setpoint, power_kw = sink.mapping, sink.power_kw
    modbus, repeat_s = target.modbus, setpoint.repeat_seconds
    if sink.is_cap and (target.is_sunspec or target.is_unsigned):
        raise ValueError("modbus: a cap takes a numbered register, and no direction or discharge_address")
    is_positive = target.is_unsigned or (sink.is_cap and setpoint.sign == 1)
    if modbus.type and modbus.type.startswith("u") and not is_positive:
        raise ValueError("modbus.type: can't be unsigned without a direction or a discharge_address")
    if target.is_sunspec:
        if not isinstance(modbus.address, str) or modbus.address not in SUNSPEC_SIGNS:
            raise ValueError(f"modbus.address: SunSpec's setpoint is one of {', '.join(SUNSPEC_SIGNS)}")
        if (setpoint.unit, setpoint.sign, setpoint.scale) != ("W", sign := SUNSPEC_SIGNS[modbus.address], 1):
            raise ValueError(f'modbus: {modbus.address} is given in "W", with sign = {sign} and no scale')
    if target.is_unsigned and setpoint.sign != 1:
        raise ValueError("sign: must be 1, as direction or discharge_address says which way the power goes")
    if target.timer_s(repeat_s) < 2 * repeat_s:
        raise ValueError(f"timer_seconds: must be at least twice repeat_seconds, {repeat_s:g}")
    if modbus.type and "int" in modbus.type:
        number = abs(setpoint.number(power_kw, power_kw))
        if number < 1 or not _fits(number, modbus.type):
            problem = f"power_kw comes to {number:g}, which its {modbus.type} can't hold"
            raise ValueError(f"modbus.type: {problem}; check unit and scale")


def expand_sunspec(table: dict[str, Any]) -> dict[str, Any]:
    """A site's file with each `sunspec` key written out. What is malformed is left for the usual checks."""
    table = dict(table)
    if isinstance(meters := table.get("meters"), list):
        table["meters"] = [_expand_meter(meter, f"meters[{index}]") for index, meter in enumerate(meters)]
    if isinstance(inverters := table.get("inverter"), list):
        table["inverter"] = [_expand_inverter(each, f"inverter[{at}]") for at, each in enumerate(inverters)]
    elif inverters:
        table["inverter"] = _expand_inverter(inverters, "inverter")
    return table


def _expand_inverter(inverter: Any, key: str) -> Any:
    if not (isinstance(inverter, dict) and "sunspec" in inverter):
        return inverter
    inverter = dict(inverter)
    link = _checked_link(inverter.pop("sunspec"), key)
    for name, defaults in _SUNSPEC_INVERTER.items():
        own = inverter.get(name, {})
        if isinstance(own, dict) and not own.keys() & _source_keys():
            inverter[name] = _with_point(own, link, *defaults, key=f"{key}.{name}")
    return inverter


def _expand_meter(meter: Any, key: str) -> Any:
    if not (isinstance(meter, dict) and "sunspec" in meter):
        return meter
    own = dict(meter)
    return _with_point(own, _checked_link(own.pop("sunspec"), key), *_SUNSPEC_METER, key=key)


def _checked_link(link: Any, key: str) -> dict[str, Any]:
    try:
        msgspec.convert(link, ModbusLink)
    except msgspec.ValidationError as error:
        separator = "." if isinstance(link, dict) else ": "
        raise ValueError(f"{key}.sunspec{separator}{explain(error)}") from None
    return dict(link)


def _with_point(
    own: dict[str, Any], link: dict[str, Any], point: str, defaults: dict[str, Any], key: str
) -> dict[str, Any]:
    if taken := own.keys() & {*_source_keys(), "unit"}:
        raise ValueError(f"{key}.{min(taken)}: not used with sunspec")
    return defaults | own | {"modbus": link | {"address": point}}


def _source_keys() -> set[str]:
    return {kind.key for kind in parts_of(Source)}


TRANSPORT = Transport((ModbusSource, ModbusTarget), _check, expand_sunspec)
