"""Keeps one impossible sample, of any signal on any transport, from changing anything.

Devices give a huge number, or a zero for their charge, as they restart or lose their supply. Such a sample is
held back. If the next one bears it out, both go on, so a real change costs one interval and loses nothing.
A power of up to twice its rating is never held, and nor is one of up to twice any recent power.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from feedercast.config import Config, NodeConfig
from feedercast.config.devices import (
    LimitConfig,
    PowerConfig,
    SignalConfig,
    SocConfig,
    StateConfig,
    TopOilConfig,
    metered_under,
)
from feedercast.config.rating import KEYS
from feedercast.devices.meters import power_kw, register_steps
from feedercast.devices.protocols import Sample, SampleSource, TakeSample
from feedercast.devices.signals import timed
from feedercast.errors import BadMessageError

LEAP = 2  # times the rating, or the highest recent power
MARK_LEAP = 20  # beyond it, a number that repeats exactly is a device's mark for "no value"
SLOW_S = 900  # a reading this slow is held only beyond `MARK_LEAP`, as an overload can't wait for the next
UNRATED_KW = 250  # stands in for a rating: less than this can't spoil a half-hour by much
RECENT_SAMPLES = 60
SOC_LEAP = 0.1  # beyond what twice the battery's power could move


@dataclass
class SignalScreen:
    signal: SignalConfig
    rating_kw: float | None
    capacity_kwh: float = 1.0
    last: Sample | None = None  # that was let through
    held: Sample | None = None
    recent_kw: deque[float] = field(default_factory=lambda: deque(maxlen=RECENT_SAMPLES))

    def passed(self, sample: Sample) -> list[Sample]:
        """The samples to use now: none, this one, or the held one and this one."""
        held, leap = self.held, self._leap(sample)
        if leap <= 1:
            held = None
        elif held is None or held == sample or self._is_mark(held, sample, leap):
            self.held = sample
            return []
        self.held, samples = None, [held, sample] if held else [sample]
        for each in samples:
            self.believe(each)
        return samples

    def believe(self, sample: Sample) -> None:
        if isinstance(self.signal, PowerConfig) and sample.values and (kw := self._kw(sample)) is not None:
            self.recent_kw.append(abs(kw))
        self.last = sample

    def _leap(self, sample: Sample) -> float:
        """Above 1 if it is impossible. Raises `BadMessageError` if it is refused outright."""
        signal, last = self.signal, self.last
        if isinstance(signal, LimitConfig):
            if not (signal.source.is_polled and last and last.values):
                return 0  # no next sample may come, or there is no limit to keep meanwhile
            if not sample.values:
                return LEAP
        if isinstance(signal, StateConfig):
            return 0  # a code has no size, and stops nothing
        if isinstance(signal, TopOilConfig):
            return 0  # the site screens it, against the thermal model
        if isinstance(signal, SocConfig):
            return self._soc_leap(sample)
        assert isinstance(signal, PowerConfig)
        if signal.cumulative and (last is None or sample.time_s <= last.time_s):
            return 0
        if (kw := self._kw(sample)) is None:
            return LEAP  # a count that has fallen
        if self.rating_kw is None and not self.recent_kw:
            return 0
        leap = LEAP if signal.interval_seconds < SLOW_S else MARK_LEAP
        return abs(kw) / (leap * max([self.rating_kw or UNRATED_KW, *self.recent_kw]))

    def _soc_leap(self, sample: Sample) -> float:
        soc = timed(self.signal, sample, self.capacity_kwh).value
        if self.last is None:
            return 0
        hours = abs(sample.time_s - self.last.time_s) / 3600
        reach = SOC_LEAP + LEAP * (self.rating_kw or 0) * hours / self.capacity_kwh
        return abs(soc - timed(self.signal, self.last, self.capacity_kwh).value) / reach

    def _is_mark(self, held: Sample, sample: Sample, leap: float) -> bool:
        is_flow = isinstance(self.signal, PowerConfig) and not isinstance(self.signal, LimitConfig)
        return is_flow and held.values == sample.values and leap > MARK_LEAP / LEAP

    def _kw(self, sample: Sample) -> float | None:
        """For a count, since the last sample; None if that can't be known."""
        signal, last = self.signal, self.last
        assert isinstance(signal, PowerConfig)
        if not signal.cumulative:
            return power_kw(signal, sample.values)
        if last is None or sample.time_s <= last.time_s:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            counts = np.array([last.values, sample.values]).T
            steps = tuple(float(register_steps(each, signal.rollover)[0]) for each in counts)
        try:
            return power_kw(signal, steps, sample.time_s - last.time_s)
        except BadMessageError:
            return None


class Screen:
    """One for each reader of samples."""

    def __init__(self, config: Config) -> None:
        ratings_kw = _ratings_kw(config.nodes) if config.meters else {}
        self._signals: dict[SignalConfig, SignalScreen] = {
            meter: SignalScreen(meter, ratings_kw.get(meter.node)) for meter in config.meters
        }
        self._signals |= {sensor: SignalScreen(sensor, None) for sensor in config.top_oil}
        for battery in config.batteries:
            for signal in inverter.signals if (inverter := config.inverter_of(battery.id)) else ():
                self._signals[signal] = SignalScreen(signal, battery.power_kw, battery.capacity_kwh)

    def remember(self, signal: SignalConfig, samples: Iterable[Sample]) -> None:
        """Those that were let through before a restart."""
        for sample in samples:
            self._signals[signal].believe(sample)

    def of(self, source: SampleSource) -> "ScreenedSource":
        return ScreenedSource(source, self._signals)


class ScreenedSource(NamedTuple):
    """A `SampleSource`. A sample that it holds back counts as refused, so that it is logged."""

    source: SampleSource
    screens: dict[SignalConfig, SignalScreen]

    @property
    def origin(self) -> str:
        return self.source.origin

    @property
    def arrived_s(self) -> float:
        return self.source.arrived_s

    def deliver(self, take: TakeSample) -> None:
        held: list[Sample] = []

        def take_screened(signal: SignalConfig, sample: Sample) -> None:
            samples = self.screens[signal].passed(sample)
            held.extend([] if samples else [sample])
            for each in samples:
                take(signal, each)

        self.source.deliver(take_screened)
        if held:
            numbers = ", ".join(f"{value:.6g}" for value in held[0].values)
            raise BadMessageError("invalid", f"{numbers} is implausible, unless the next value bears it out")


def _ratings_kw(nodes: tuple[NodeConfig, ...]) -> dict[str, float]:
    """For each metered node, its own highest rating, or else the lowest such of the sums that it is in."""
    own_kw = {
        node.id: max(node.rated_kw(direction, month) or 0 for direction in KEYS for month in range(1, 13))
        for node in nodes
        if node.is_rated
    }
    sums = sorted((node.id for node in nodes if node.sum_of and node.id in own_kw), key=own_kw.__getitem__)
    return {
        member: own_kw[total] for total in reversed(sums) for member in metered_under(total, nodes)
    } | own_kw
