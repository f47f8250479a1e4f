"""A site's inputs in plain words, so that a wrong sign, unit or clock shows before control starts."""

from dataclasses import dataclass, field
from statistics import median, median_high

from feedercast import messages
from feedercast.config import LONE_ID, BatteryConfig, Config
from feedercast.config.devices import InverterConfig, PowerConfig, SignalConfig, SocConfig, StateConfig
from feedercast.devices.mapping import RawMessage
from feedercast.devices.meters import Track, max_age_s
from feedercast.devices.protocols import Sample, SampleSource
from feedercast.devices.signals import timed
from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport, Reading, TopOil
from feedercast.messages.outbound import of_asset
from feedercast.slots import STEP_S, iso_time

LINE_S = 5  # the least time between lines about one input
NATIVE_MAX_AGE_S = 1.5 * STEP_S
_LOAD_WORDS, _BATTERY_WORDS = ("import", "export"), ("charging", "discharging")


@dataclass
class ObservedInput:
    """What has been seen of one quantity."""

    name: str
    source: str
    words: tuple[str, str] | None = None  # for its two signs; a charge has none
    full_kw: float | None = None
    signal: SignalConfig | None = None
    values: list[float] = field(default_factory=list)
    arrivals_s: list[float] = field(default_factory=list)
    age_s: float = 0.0
    shown_s: float = 0.0
    is_temperature: bool = False
    generates: bool = False  # by the config

    def see(self, value: float | None, end_s: int, arrived_s: float, retained: bool) -> list[str]:
        self.age_s = arrived_s - end_s
        self.arrivals_s += [] if retained else [arrived_s]
        if value is None:
            return [] if self.values else [f"{self.name}: the register is read; power needs a second count"]
        self.values.append(value)
        if abs(arrived_s - self.shown_s) < LINE_S:
            return []
        self.shown_s = arrived_s
        kept = ", retained" if retained else ""
        return [f"{self.name}: {self._say(value)}, up to {iso_time(end_s)}{kept}"]

    def summary(self) -> str:
        if not self.values:
            return f"{self.name}: no value yet from {self.source}"
        middle = median_high if isinstance(self.signal, StateConfig) else median
        return f"{self.name}: {self._say(middle(self.values))} (median of {len(self.values)})"

    def warnings(self, watched_s: float, is_live: bool) -> list[str]:
        patience_s = max_age_s(self.signal) if self.signal else NATIVE_MAX_AGE_S
        found = []
        if not self.arrivals_s and watched_s > patience_s:
            found.append(f"nothing came on {self.source} in {watched_s:.0f} s")
        if self.arrivals_s and is_live and not -LINE_S <= self.age_s <= max(patience_s, LINE_S):
            way = "old" if self.age_s > 0 else "ahead of this clock"
            found.append(
                f"its stamps are {abs(self.age_s):.0f} s {way}; check stamp, timezone and both clocks"
            )
        if self.signal and len(self.arrivals_s) > 2:
            every_s = (self.arrivals_s[-1] - self.arrivals_s[0]) / (len(self.arrivals_s) - 1)
            if is_live and not _suits(self.signal, every_s):
                found.append(f"it comes every {every_s:.1f} s, not every {self.signal.interval_seconds}")
        return [f"{self.name}: {warning}" for warning in found + self._warnings_of_size()]

    def _warnings_of_size(self) -> list[str]:
        if not self.values:
            return []
        largest = max(map(abs, self.values))
        if isinstance(self.signal, SocConfig) and self.signal.unit == "%" and 0 < largest <= 0.01:
            return ['it is under 1%; should the unit be "fraction"?']
        if self.full_kw and (
            largest > 2 * self.full_kw or (self.words == _LOAD_WORDS and 0 < largest < self.full_kw / 500)
        ):
            return [f"{largest:.4g} kW is far from its rating, {self.full_kw:g} kW; check unit and scale"]
        may_export = self.generates or _is_export_part(self.signal)
        if self.words == _LOAD_WORDS and max(self.values) < 0 and not may_export:
            return ["it only exported; unless it has generation, check sign and the current transformers"]
        return []

    def _say(self, value: float) -> str:
        if isinstance(self.signal, StateConfig):
            return f"code {value:.0f}, {'a fault' if self.signal.is_fault(int(value)) else 'no fault'}"
        if self.is_temperature:
            return f"{value:.1f} °C"
        if self.words is None:
            return f"{value:.1%}"
        share = f", {abs(value) / self.full_kw:.0%} of {self.full_kw:g} kW" if self.full_kw else ""
        positive, negative = self.words
        word = "idle" if not value else positive if value > 0 else negative
        return f"{value + 0.0:.3f} kW {word}{share}"


class Survey:
    def __init__(self, config: Config) -> None:
        self._config, self._prefix = config, f"feedercast/{config.site.id}/in/"
        self._mapped = _mapped_inputs(config)
        self._native = _native_inputs(config, self._prefix)
        self._tracks = {s: Track(s) for s in self._mapped if isinstance(s, PowerConfig) and s.cumulative}
        self._refusals: dict[str, str] = {}

    def receive(self, message: RawMessage) -> list[str]:
        """Lines to show, for one of the agent's own messages."""
        try:
            return self._receive_native(message)
        except BadMessageError as error:
            return self._refuse(message.topic, error)

    def read(self, source: SampleSource, retained: bool = False) -> list[str]:
        """Lines to show, for mapped devices."""
        lines: list[str] = []
        try:
            source.deliver(
                lambda signal, sample: lines.extend(self._take(signal, sample, source.arrived_s, retained))
            )
        except BadMessageError as error:
            lines += self._refuse(source.origin, error)
        return lines

    def summary(self) -> list[str]:
        return [each.summary() for each in self._inputs]

    def warnings(self, watched_s: float) -> list[str]:
        is_live = self._config.site.clock == "wall"
        return [
            *self._refusals.values(),
            *(warning for each in self._inputs for warning in each.warnings(watched_s, is_live)),
        ]

    @property
    def _inputs(self) -> list[ObservedInput]:
        return [*self._mapped.values(), *self._native.values()]

    def _refuse(self, origin: str, error: BadMessageError) -> list[str]:
        is_new = origin not in self._refusals
        self._refusals[origin] = f"{origin[:200]!r} was refused: {str(error)[:300]!r}"
        return [self._refusals[origin]] if is_new else []

    def _take(self, signal: SignalConfig, sample: Sample, arrived_s: float, retained: bool) -> list[str]:
        if not sample.values:
            return []
        if isinstance(signal, PowerConfig) and signal.cumulative:
            spans = self._tracks[signal].add(sample)
            return self._mapped[signal].see(
                spans[-1].kw if spans else None, sample.time_s, arrived_s, retained
            )
        config = self._config
        owners = (
            each for each in config.batteries if (own := config.inverter_of(each.id)) and own.soc == signal
        )
        time_s, value = timed(signal, sample, next((each.capacity_kwh for each in owners), 1))
        return self._mapped[signal].see(value, time_s, arrived_s, retained)

    def _receive_native(self, message: RawMessage) -> list[str]:
        topic = message.topic.removeprefix(self._prefix)
        event = messages.parse(topic, message.payload)
        if not isinstance(event, Reading | BatteryReport | TopOil):
            return [f"{topic[:200]!r}: understood"]
        if topic not in self._native:
            raise BadMessageError(
                "unknown_node", "the config has no such metered node, battery or sensor, or maps it"
            )
        arrival = message.arrived_s, message.retained
        if isinstance(event, Reading):
            return self._native[topic].see(event.load_kw, event.start_s + event.duration_s, *arrival)
        if isinstance(event, TopOil):
            return self._native[topic].see(event.top_oil_c, event.time_s, *arrival)
        lines = self._native[topic].see(event.battery_kw, event.time_s, *arrival)
        return lines + self._native[f"{topic} soc"].see(event.soc, event.time_s, *arrival)


def _mapped_inputs(config: Config) -> dict[SignalConfig, ObservedInput]:
    inputs: list[ObservedInput] = []
    for node in config.nodes:
        parts = [meter for meter in config.meters if meter.node == node.id]
        rated_kw = node.rated_kw("import", 1)
        generates = any(each.node == node.id and each.direction == "export" for each in config.curtailable)
        for part in parts:
            name = node.id if len(parts) == 1 else f"{node.id}, part {part.source.name}"
            inputs.append(
                ObservedInput(name, part.source.origin, _LOAD_WORDS, rated_kw, part, generates=generates)
            )
    for battery in config.batteries:
        inputs += _inverter_inputs(inverter, battery) if (inverter := config.inverter_of(battery.id)) else []
    for sensor in config.top_oil:
        name = f"{sensor.node} top oil"
        inputs.append(ObservedInput(name, sensor.source.origin, signal=sensor, is_temperature=True))
    return {each.signal: each for each in inputs if each.signal}


def _inverter_inputs(inverter: InverterConfig, battery: BatteryConfig) -> list[ObservedInput]:
    name, powers = battery.id, inverter.power_parts
    inputs = [ObservedInput(f"{name} charge", inverter.soc.source.origin, signal=inverter.soc)]
    for power in powers:
        part = name if len(powers) == 1 else f"{name}, part {power.source.name}"
        inputs.append(ObservedInput(part, power.source.origin, _BATTERY_WORDS, battery.power_kw, power))
    for key, limit in (("max_charge", inverter.max_charge), ("max_discharge", inverter.max_discharge)):
        if limit:
            label = key if name == LONE_ID else f"{name} {key}"
            inputs.append(
                ObservedInput(label, limit.source.origin, ("at most", "at most"), battery.power_kw, limit)
            )
    if state := inverter.state:
        inputs.append(ObservedInput(f"{name} state", state.source.origin, signal=state))
    return inputs


def _native_inputs(config: Config, prefix: str) -> dict[str, ObservedInput]:
    mapped = {meter.node for meter in config.meters}
    inputs = {
        f"load/{node.id}": ObservedInput(
            node.id, f"{prefix}load/{node.id}", _LOAD_WORDS, node.rated_kw("import", 1)
        )
        for node in config.nodes
        if not node.sum_of and node.id not in mapped
    }
    for battery in (each for each in config.batteries if not config.inverter_of(each.id)):
        topic = of_asset("battery", battery.id)
        inputs[topic] = ObservedInput(battery.id, prefix + topic, _BATTERY_WORDS, battery.power_kw)
        inputs[f"{topic} soc"] = ObservedInput(f"{battery.id} charge", prefix + topic)
    for node in config.with_oil_sensor():
        if all(sensor.node != node.id for sensor in config.top_oil):
            topic = f"top_oil/{node.id}"
            inputs[topic] = ObservedInput(f"{node.id} top oil", prefix + topic, is_temperature=True)
    return inputs


def _is_export_part(signal: SignalConfig | None) -> bool:
    return isinstance(signal, PowerConfig) and signal.is_energy and signal.sign < 0


def _suits(signal: SignalConfig, every_s: float) -> bool:
    """A sample or a count may come more often than promised; an average or an energy may not."""
    has_length = isinstance(signal, PowerConfig) and signal.stamp in ("start", "end")
    return (signal.interval_seconds / 1.5 if has_length else 0) <= every_s <= 1.5 * signal.interval_seconds
