"""The live flow of the nodes that have fast meters, for the core and for whoever shows it."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from feedercast.config.devices import (
    MeterConfig,
)
from feedercast.devices.meters import Track
from feedercast.devices.newest import Measured, total
from feedercast.devices.protocols import Sample
from feedercast.devices.signals import Timed, is_fresh, measured, timed
from feedercast.events import LivePower

LIVE_S = 10  # the time between `LivePower` events, and the span of their means
MAX_LIVE_VALUES = 100  # of one meter, however fast it publishes


class LiveMeters:
    """Makes a `LivePower` every few seconds, for the nodes whose meters are all fast and fresh."""

    def __init__(self, meters: Mapping[str, Sequence[MeterConfig]]) -> None:
        self._nodes = {node: parts for node, parts in meters.items() if all(p.is_fast for p in parts)}
        self._recent: dict[MeterConfig, list[Timed]] = {
            p: [] for parts in self._nodes.values() for p in parts
        }
        self._registers = {meter: Track(meter) for meter in self._recent if meter.cumulative}
        self._made_s = 0.0

    def add(self, meter: MeterConfig, sample: Sample) -> None:
        if meter not in self._recent:
            return
        if meter.cumulative:
            values = [Timed(span.end_s, span.kw) for span in self._registers[meter].add(sample)]
        else:
            values = [timed(meter, sample)]
        for newest in values:
            kept = [each for each in self._recent[meter] if abs(newest.time_s - each.time_s) < LIVE_S]
            self._recent[meter] = [*kept[1 - MAX_LIVE_VALUES :], newest]

    def newest(self, node: str) -> Measured | None:
        """None unless all its meters are fast, and have each given a value."""
        parts = self._nodes.get(node, ())
        if not (parts and all(self._recent[part] for part in parts)):
            return None
        return total([measured(part, self._recent[part][-1]) for part in parts])

    def due(self, now_s: float) -> list[LivePower]:
        if abs(now_s - self._made_s) < LIVE_S:
            return []
        grid_kw = {
            node: sum(fmean(each.value for each in self._recent[part]) for part in parts)
            for node, parts in self._nodes.items()
            if all(self._recent[part] and is_fresh(part, self._recent[part][-1], now_s) for part in parts)
        }
        if not grid_kw:
            return []
        self._made_s = now_s
        return [LivePower(now_s, grid_kw)]
