"""Finds a part of a sum of fast meters that has dropped from load to exactly zero, and stays there.

Such a meter may be frozen, and the sum then hides an overload. A part that fades to zero, as solar power
does, or that often rests there, as a charger does, is believed. A circuit that has been switched off can't be
told from a dead meter, so it counts as one.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from feedercast.config import Config
from feedercast.config.devices import MeterConfig, SignalConfig
from feedercast.devices.protocols import Sample

DEAD_S = 30  # at exactly zero
UNBROKEN_S = 86_400  # of load, which shows that a part does not rest daily
USUAL_S = 3600  # over which its usual load is averaged
LOW_SHARE = 0.1  # of its usual load: a part that reads less is resting
PHASES = 3  # a node with so many parts is taken to have one for each phase, and no phase rests alone


@dataclass
class PartWatch:
    """Values are in the meter's own unit, and positive on import."""

    known_s: float  # from when it has been watched for long enough to know whether it rests
    time_s: float
    usual: float
    rested_s: float = -math.inf  # when it last read little, or export
    zero_s: float | None = None  # since when it has read exactly zero

    def add(self, time_s: float, value: float) -> None:
        elapsed_s, self.time_s = abs(time_s - self.time_s), time_s
        if value == 0 and self.usual > 0:
            self.zero_s = time_s if self.zero_s is None else self.zero_s
            return
        if value <= max(LOW_SHARE * self.usual, 0) or self._has_stayed_at_zero:
            self.rested_s = time_s
        self.zero_s = None
        self.usual -= math.expm1(-elapsed_s / USUAL_S) * (value - self.usual)

    def is_dead(self, is_load_missing: bool) -> bool:
        if self.zero_s is None or not self._has_stayed_at_zero:
            return False
        return self.zero_s - self.rested_s >= UNBROKEN_S and (is_load_missing or self.zero_s >= self.known_s)

    @property
    def _has_stayed_at_zero(self) -> bool:
        return self.zero_s is not None and self.time_s - self.zero_s >= DEAD_S


class DeadParts:
    """One for each reader of samples. A curtailable asset may be capped to zero, so it is not watched."""

    def __init__(self, config: Config) -> None:
        capped = {each.node for each in config.curtailable}
        self._watches: dict[SignalConfig, list[PartWatch]] = {
            each: []
            for each in config.meters
            if each.is_fast and not (each.cumulative or each.node in capped)
        }
        self._counts: Counter[str] = Counter()  # of each node's parts
        for meter in config.meters:
            self._counts[meter.node] += meter.source.added_count

    def add(self, signal: SignalConfig, sample: Sample) -> None:
        if not isinstance(signal, MeterConfig) or (watches := self._watches.get(signal)) is None:
            return
        values = [signal.sign * signal.scale * each for each in sample.values[: signal.source.added_count]]
        if not watches:
            known_s = sample.time_s + (0 if self._counts[signal.node] == PHASES else UNBROKEN_S)
            watches += [PartWatch(known_s, sample.time_s, value) for value in values]
        for watch, value in zip(watches, values, strict=True):
            watch.add(sample.time_s, value)

    def any_in(self, meters: Iterable[MeterConfig], is_load_missing: bool = False) -> bool:
        """In the sum of these meters, while another part still reads something.

        If `is_load_missing`, the sum reads less than its forecast allows, and a new part is doubted too.
        """
        watches = [each for meter in meters for each in self._watches.get(meter, ())]
        is_rest_alive = any(each.zero_s is None for each in watches)
        return is_rest_alive and any(each.is_dead(is_load_missing) for each in watches)
