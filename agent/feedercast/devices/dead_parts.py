"""Finds a part of a sum of fast meters that has dropped from load to exactly zero, and stays there.

Such a meter may be frozen, and the sum then hides an overload. A part that fades to zero, as solar power
does, or that often rests there, as a charger does, is believed. A circuit that has been switched off can't be
told from a dead meter, so it counts as one for a day, in which someone can answer the alarm.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from feedercast.config import Config
from feedercast.config.devices import MeterConfig, SignalConfig
from feedercast.devices.protocols import Sample

DEAD_S = 30  # at exactly zero
DOUBTED_S = 86_400  # at zero, after which it is taken to be switched off
UNBROKEN_S = 86_400  # of load, which shows that a part does not rest daily
OFF_S = 6 * 3600  # at zero, which is longer than most outages
OFF_MEMORY_S = 8 * 86_400  # a part that was off so lately may be off every week
USUAL_S = 3600  # over which its usual load is averaged
LOW_SHARE = 0.1  # of its usual load: a part that reads less is resting
SLIGHT_SHARE = 0.03  # of what the other parts read: a part that had less can hide little
PHASES = 3  # a node with so many parts is taken to have one for each phase, and no phase rests alone


@dataclass
class PartWatch:
    """Values are in the meter's own unit, and positive on import."""

    known_s: float  # from when it has been watched for long enough to know whether it rests
    time_s: float
    usual: float
    last: float  # before any present run of zeros
    finest_step: float = math.inf  # between two values, which shows how coarsely its meter rounds
    may_rest_until_s: float = -math.inf
    zero_s: float | None = None  # since when it has read exactly zero

    def add(self, time_s: float, value: float) -> None:
        elapsed_s, self.time_s = abs(time_s - self.time_s), time_s
        if value == 0 and self.usual > 0:
            self.zero_s = time_s if self.zero_s is None else self.zero_s
            return
        if self._at_zero_s >= OFF_S:
            self.may_rest_until_s = time_s + OFF_MEMORY_S
        elif self._at_zero_s >= DEAD_S or value <= max(LOW_SHARE * self.usual, 0):
            self.may_rest_until_s = max(self.may_rest_until_s, time_s + UNBROKEN_S)
        self.finest_step = min(self.finest_step, abs(value - self.last) or math.inf)
        self.zero_s, self.last = None, value
        self.usual -= math.expm1(-elapsed_s / USUAL_S) * (value - self.usual)

    def is_dead(self, is_load_missing: bool) -> bool:
        if self.zero_s is None or not DEAD_S <= self._at_zero_s < DOUBTED_S:
            return False
        is_rounded = math.isclose(self.last, self.finest_step, rel_tol=0.01)
        if is_rounded or self.zero_s < self.may_rest_until_s:
            return False
        return is_load_missing or self.zero_s >= self.known_s

    @property
    def size(self) -> float:
        """Of what it reads now."""
        return abs(self.last) if self.zero_s is None else 0.0

    @property
    def _at_zero_s(self) -> float:
        return 0.0 if self.zero_s is None else self.time_s - self.zero_s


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
            watches += [PartWatch(known_s, sample.time_s, value, value) for value in values]
        for watch, value in zip(watches, values, strict=True):
            watch.add(sample.time_s, value)

    def any_in(self, meters: Iterable[MeterConfig], is_load_missing: bool = False) -> bool:
        """In the sum of these meters, while another part still reads something.

        If `is_load_missing`, the sum reads less than its forecast allows, and a new part is doubted too.
        """
        watches = [(meter, each) for meter in meters for each in self._watches.get(meter, ())]
        for meter, dead in (pair for pair in watches if pair[1].is_dead(is_load_missing)):
            rest = sum(each.size for other, each in watches if other.unit == meter.unit)
            if any(each.size for _, each in watches) and dead.usual >= SLIGHT_SHARE * rest:
                return True
        return False
