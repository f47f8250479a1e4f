"""What a battery and its meters showed during a step test, phase by phase."""

from bisect import bisect_right
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

from feedercast.config import BatteryConfig, Config
from feedercast.config.devices import MeterConfig, PowerConfig, SignalConfig, metered_under
from feedercast.devices.meters import power_kw
from feedercast.devices.protocols import Sample, SampleSource
from feedercast.devices.signals import LatestValues


@dataclass
class Trace:
    """Each value is timed by its arrival, so a delay includes the link's."""

    times_s: list[float] = field(default_factory=list)
    values_kw: list[float] = field(default_factory=list)

    def add(self, time_s: float, kw: float) -> None:
        if self.times_s and self.times_s[-1] >= time_s:  # another part of the same message
            self.values_kw[-1] = kw
        else:
            self.times_s.append(time_s)
            self.values_kw.append(kw)

    def between(self, start_s: float, end_s: float) -> list[float]:
        """With the value that stood at the start."""
        first = max(bisect_right(self.times_s, start_s) - 1, 0)
        return self.values_kw[first : max(bisect_right(self.times_s, end_s), first + 1)]

    def mean_kw(self, start_s: float, end_s: float) -> float:
        return fmean(self.between(start_s, end_s))


class Channel(NamedTuple):
    """One number of a signal: a phase, if the signal adds up several."""

    signal: PowerConfig
    number: int


class Recording:
    def __init__(self, config: Config, battery: BatteryConfig) -> None:
        inverter = config.inverter_of(battery.id)
        assert inverter
        self.battery, self.inverter, self.latest = battery, inverter, LatestValues()
        self.shares = config.shares(battery)
        found = {node: _live_meters(node, config) for node in self.shares}
        self.meters = {node: meters for node, meters in found.items() if meters}
        flows: list[PowerConfig] = [
            *inverter.power_parts,
            *(m for each in self.meters.values() for m in each),
        ]
        self.flows = list(dict.fromkeys(flows))
        self.signals: list[SignalConfig] = [*self.flows, inverter.soc, *inverter.limits]
        self.interval_s = max(each.interval_seconds for each in self.flows)
        self.channels: dict[Channel, Trace] = {}
        self.setpoints, self.power = Trace(), Trace()  # the power is the sum of its parts

    def read(self, source: SampleSource) -> None:
        """Raises `BadMessageError`."""
        source.deliver(lambda signal, sample: self._take(signal, sample, source.arrived_s))

    def rows(self) -> list[tuple[float, str, float]]:
        """Every value, with its time and its signal's name."""
        named = [("setpoint", self.setpoints), ("power", self.power)]
        for (signal, number), trace in self.channels.items():
            owner = signal.node if isinstance(signal, MeterConfig) else "power"
            named.append((f"{owner}, {signal.source.name}, value {number + 1}", trace))
        return sorted(
            (at_s, name, kw) for name, t in named for at_s, kw in zip(t.times_s, t.values_kw, strict=True)
        )

    def total_kw(self, parts: list[MeterConfig] | tuple[PowerConfig, ...], now_s: float) -> float | None:
        """None while any part is stale."""
        values_kw = self.latest.parts(parts, now_s)
        return sum(values_kw) if values_kw else None

    def _take(self, signal: SignalConfig, sample: Sample, arrived_s: float) -> None:
        self.latest.take(signal, sample, self.battery.capacity_kwh)
        if signal not in self.flows:
            return
        assert isinstance(signal, PowerConfig)
        for number, value in enumerate(sample.values):
            alone = tuple(value if each == number else 0.0 for each in range(len(sample.values)))
            self.channels.setdefault(Channel(signal, number), Trace()).add(arrived_s, power_kw(signal, alone))
        if signal in self.inverter.power_parts:
            total_kw = self.total_kw(self.inverter.power_parts, arrived_s)
            if total_kw is not None:
                self.power.add(arrived_s, total_kw)


def _live_meters(node: str, config: Config) -> list[MeterConfig]:
    """All of the node's meters, or none unless they all show its power as it is now."""
    by_node = [[m for m in config.meters if m.node == each] for each in metered_under(node, config.nodes)]
    meters = [meter for each in by_node for meter in each]
    return meters if all(by_node) and all(m.is_fast and not m.cumulative for m in meters) else []
