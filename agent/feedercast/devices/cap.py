"""A curtailable asset's cap at this moment: its command, moved with the live flow if it has a local loop."""

import math

from feedercast.conditions import Condition
from feedercast.config import Config, CurtailableConfig
from feedercast.config.devices import SignalConfig
from feedercast.devices.inverter import why_not_in_force
from feedercast.devices.node_meters import NodeMeters
from feedercast.devices.protocols import Sample, SampleSource
from feedercast.devices.signals import LatestValues
from feedercast.devices.supervisor import DEBOUNCE_S, Debounce
from feedercast.dispatch import loop
from feedercast.outputs import Cap

UNSEEN = "A meter that the cap's loop needs is silent or frozen, so the cap rests on the forecast. Check it."


class CapRegulator:
    def __init__(self, config: Config, asset: CurtailableConfig) -> None:
        assert asset.setpoint
        assert asset.power_kw
        self._asset, self._power_kw, self._frozen_s = asset, asset.power_kw, asset.setpoint.frozen_seconds
        self._latest = LatestValues()
        self._nodes = NodeMeters(config, self._latest)
        self.signals = self._nodes.signals if asset.control == "grid_limit" else []
        self._unseen, self._turned_s = Debounce(DEBOUNCE_S), math.nan

    @property
    def faults(self) -> tuple[Condition, ...]:
        return (Condition("signal_fault", UNSEEN),) if self._unseen.is_on else ()

    def read(self, source: SampleSource) -> None:
        """Raises `BadMessageError`; the last sound value then stands until it is stale."""
        source.deliver(self._take)

    def cap_kw(self, cap: Cap | None, now_s: float) -> float:
        """It counts on no more than the batteries give now."""
        asset, nodes, elapsed_s, self._turned_s = self._asset, self._nodes, now_s - self._turned_s, now_s
        if cap is None or why_not_in_force(cap, now_s):
            return asset.safe_kw or 0.0
        powers_kw, flows_kw = nodes.batteries_kw(now_s), {}
        for node in {asset.node, *(each.node for each in cap.bounds)} & nodes.meters.keys():
            # The asset's own meter may rest at a cap, or at zero, for as long as it likes.
            read_kw = nodes.read_kw(node, now_s)
            if read_kw and (node == asset.node or not self._is_frozen(node, now_s)):
                batteries_kw = sum(
                    each.share * powers_kw.get(name, 0.0) for name, each in nodes.carried[node].items()
                )
                flows_kw[node] = sum(read_kw) - nodes.metered_kw(node, powers_kw) + batteries_kw
        needed = {asset.node, *(each.node for each in cap.bounds)} if cap.bounds else set()
        self._unseen.update(not needed <= flows_kw.keys(), min(elapsed_s, 1.0) if elapsed_s > 0 else 0.0)
        own_kw = asset.sign * flows_kw.get(asset.node, math.nan)
        return min(loop.cap_kw(cap, asset.sign, own_kw, flows_kw), self._power_kw)

    def _is_frozen(self, node: str, now_s: float) -> bool:
        if self._nodes.has_dead_part(node):
            return True
        others = [each for each in self._nodes.meters[node] if each.node != self._asset.node]
        return bool(others) and self._latest.is_frozen(others, now_s - self._frozen_s)

    def _take(self, signal: SignalConfig, sample: Sample) -> None:
        self._latest.take(signal, sample)
        self._nodes.dead_parts.add(signal, sample)
