"""The recent values of mapped signals, in kW or as a fraction of charge."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from feedercast.config.devices import (
    LimitConfig,
    PowerConfig,
    SignalConfig,
    SocConfig,
    StateConfig,
    TopOilConfig,
)
from feedercast.config.transformer import LEAST_OIL_C, MOST_OIL_C
from feedercast.devices.meters import max_age_s, net, power_kw
from feedercast.devices.newest import Measured
from feedercast.devices.protocols import Sample
from feedercast.errors import BadMessageError

SOC_SLACK = 0.02  # a full battery may say 101%


class Timed(NamedTuple):
    time_s: int
    value: float


def timed(signal: SignalConfig, sample: Sample, capacity_kwh: float = 1.0) -> Timed:
    """Power in kW, charge as a fraction, a temperature in °C, or a code. An average is timed by its end."""
    if isinstance(signal, StateConfig):
        if not abs(code := net(signal, sample.values)) < 2**53 or code % 1:
            raise BadMessageError("invalid", f"{code:.6g} is no code, as that is a whole number")
        return Timed(sample.time_s, code)
    if isinstance(signal, PowerConfig):
        delay_s = signal.interval_seconds if signal.stamp == "start" else 0
        return Timed(sample.time_s + delay_s, power_kw(signal, sample.values))
    if isinstance(signal, TopOilConfig):
        stated = net(signal, sample.values)
        if not LEAST_OIL_C <= signal.to_celsius(stated) <= MOST_OIL_C:
            raise BadMessageError(
                "invalid", f"{stated:.6g} is no oil's temperature for unit = {signal.unit!r}"
            )
        return Timed(sample.time_s, signal.to_celsius(stated))
    assert isinstance(signal, SocConfig)
    stated = net(signal, sample.values)
    soc = stated / {"%": 100, "fraction": 1, "kWh": capacity_kwh}[signal.unit]
    if not -SOC_SLACK <= soc <= 1 + SOC_SLACK:
        raise BadMessageError("invalid", f"{stated:.6g} is no charge for unit = {signal.unit!r}")
    return Timed(sample.time_s, min(max(soc, 0.0), 1.0))


def measured(signal: SignalConfig, newest: Timed) -> Measured:
    is_mean = isinstance(signal, PowerConfig) and (signal.cumulative or signal.stamp in ("start", "end"))
    span_s = signal.interval_seconds if is_mean and not signal.is_fast else 0
    return Measured(newest.value, newest.time_s, max_age_s(signal), span_s)


def is_fresh(signal: SignalConfig, newest: Timed | None, now_s: float) -> bool:
    """A value that is stamped ahead of the clock is no better than a stale one."""
    return newest is not None and abs(now_s - newest.time_s) <= max_age_s(signal)


def known_limit_kw(limit: LimitConfig, newest: Timed | None, now_s: float) -> float | None:
    """Silence leaves a limit as it was, unless the device has been asked for it and has not answered."""
    if newest is None or (limit.source.is_polled and not is_fresh(limit, newest, now_s)):
        return None
    return abs(newest.value)


@dataclass
class LatestValues:
    """The newest value of each signal, for as long as it can be believed."""

    values: dict[SignalConfig, Timed] = field(default_factory=dict)
    changed_s: dict[SignalConfig, int] = field(default_factory=dict)
    presumed_frozen: set[SignalConfig] = field(default_factory=set)  # until each is seen to change

    def take(self, signal: SignalConfig, sample: Sample, capacity_kwh: float = 1.0) -> None:
        """A sample with no numbers withdraws the last value. Raises `BadMessageError`."""
        if not sample.values:
            self.values.pop(signal, None)
            return
        before, newest = self.values.get(signal), timed(signal, sample, capacity_kwh)
        if before is None or before.value != newest.value or newest.time_s < self.changed_s[signal]:
            self.changed_s[signal] = newest.time_s
        if before and before.value != newest.value:
            self.presumed_frozen.discard(signal)
        self.values[signal] = newest

    def limit_kw(self, limit: LimitConfig | None, now_s: float) -> float | None:
        """None if it is not mapped, or not known."""
        return known_limit_kw(limit, self.values.get(limit), now_s) if limit else None

    def is_frozen(self, signals: Sequence[SignalConfig], since_s: float) -> bool:
        """Whether a part of a sum has kept one value. `DeadParts` judges a zero, unless all read that."""
        frozen = (each for each in signals if self.changed_s[each] < since_s or each in self.presumed_frozen)
        still = [self.values[each].value for each in frozen]
        return any(still) or len(still) == len(signals)

    def parts(self, signals: Iterable[SignalConfig], now_s: float) -> list[float] | None:
        """Their values, or None if there are no signals or any is not fresh."""
        found = []
        for signal in signals:
            newest = self.values.get(signal)
            if newest is None or not is_fresh(signal, newest, now_s):
                return None
            found.append(newest.value)
        return found or None
