"""What a local loop sees of the network: each node's fast meters, and the batteries that they carry."""

from collections.abc import Mapping
from typing import NamedTuple

from feedercast.config import Config
from feedercast.config.devices import MeterConfig, PowerConfig, SignalConfig, steering_meters
from feedercast.devices.dead_parts import DeadParts
from feedercast.devices.signals import LatestValues


class Carried(NamedTuple):
    """A battery's part in a node's flow."""

    share: float
    is_metered: bool


class NodeMeters:
    """Of the nodes that carry any asset's power, and whose meters are fast enough to steer by."""

    def __init__(self, config: Config, latest: LatestValues) -> None:
        carrying, batteries = config.carrying(), {each.id: each for each in config.batteries}
        found = {node: steering_meters(node, config.nodes, config.meters) for node in carrying}
        self.meters: dict[str, list[MeterConfig]] = {node: each for node, each in found.items() if each}
        self.carried = {
            node: {
                name: Carried(share, batteries[name].metered)
                for name, share in carrying[node].items()
                if name in batteries
            }
            for node in self.meters
        }
        self._powers: dict[str, tuple[PowerConfig, ...]] = {
            each.battery: each.power_parts for each in config.inverters if each.has_live_power
        }
        self._latest, self.dead_parts = latest, DeadParts(config)

    @property
    def signals(self) -> list[SignalConfig]:
        groups = *self.meters.values(), *self._powers.values()
        return list(dict.fromkeys(signal for each in groups for signal in each))

    def read_kw(self, node: str, now_s: float) -> list[float] | None:
        """By meter; None while any is stale."""
        return self._latest.parts(self.meters[node], now_s)

    def is_frozen(self, node: str, since_s: float) -> bool:
        return self._latest.is_frozen(self.meters[node], since_s)

    def has_dead_part(self, node: str, is_load_missing: bool = False) -> bool:
        return self.dead_parts.any_in(self.meters.get(node, ()), is_load_missing)

    def batteries_kw(self, now_s: float) -> dict[str, float]:
        """Of those whose power is known. Any other counts as part of the load, so that the rest carry on."""
        parts_kw = {name: self._latest.parts(signals, now_s) for name, signals in self._powers.items()}
        return {name: sum(kw) for name, kw in parts_kw.items() if kw}

    def metered_kw(self, node: str, batteries_kw: Mapping[str, float]) -> float:
        """What these batteries add to the node's meters."""
        carried = self.carried[node].items()
        return sum(each.share * batteries_kw.get(name, 0.0) for name, each in carried if each.is_metered)
