"""Where a site's batteries and curtailable assets are in its network, and what must hold among them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TypeVar

from feedercast.config.battery import BatteryConfig
from feedercast.config.curtailable import CurtailableConfig
from feedercast.config.site import NodeConfig

MAX_ASSETS = 16  # of each kind
PHASE_SHARE = 1 / 3

Asset = BatteryConfig | CurtailableConfig
A = TypeVar("A", bound=Asset)

# Batteries that serve one node act as one, so they must have one aim and one way to pursue it.
_SHARED_KEYS = "objective", "peak_goal", "tariff", "control"


def shares_of(asset: Asset, feeders_first: Sequence[NodeConfig]) -> dict[str, float]:
    """The nodes that carry an asset's power, its own first, and the share of it that each does."""
    named, shares = {asset.node, *asset.upstream}, {asset.node: 1.0}
    for node in feeders_first:
        is_reached_from_below = bool(shares.keys() & node.sum_of)
        if node.id in named or is_reached_from_below:
            shares[node.id] = 1.0
            if node.members == "phases" and not is_reached_from_below:
                shares |= dict.fromkeys(node.sum_of, PHASE_SHARE)
    return shares


def keyed_assets(
    batteries: Sequence[BatteryConfig], curtailable: Sequence[CurtailableConfig]
) -> list[tuple[str, Asset]]:
    return [*keyed("battery", batteries), *keyed("curtailable", curtailable)]


def keyed(table: str, assets: Sequence[A]) -> Iterator[tuple[str, A]]:
    """Each with the name of its table in an error."""
    is_lone_battery = table == "battery" and len(assets) == 1
    return ((table if is_lone_battery else f"{table}[{index}]", each) for index, each in enumerate(assets))


def check_assets(
    batteries: Sequence[BatteryConfig],
    curtailable: Sequence[CurtailableConfig],
    feeders_first: Sequence[NodeConfig],
) -> None:
    """Their nodes are known to exist."""
    assets = keyed_assets(batteries, curtailable)
    counts, by_id = Counter(each.id for _, each in assets), {node.id: node for node in feeders_first}
    for key, asset in assets:
        shares = shares_of(asset, feeders_first)
        if counts[asset.id] > 1:
            raise ValueError(f"{key}.id: two assets are named {asset.id!r}; give each an id of its own")
        if asset.shadow != assets[0][1].shadow:
            raise ValueError(
                f"{key}.shadow: must be the same for all assets, or a real one would count on a virtual one"
            )
        if isinstance(asset, CurtailableConfig):
            _check_meter(key, asset, by_id[asset.node], [each for _, each in assets if each is not asset])
            continue
        if shares.get(asset.served) != 1:
            raise ValueError(f"{key}.serves: the battery's power does not all flow through {asset.served!r}")
        is_limited = asset.import_limit_kw is not None or asset.export_limit_kw is not None
        if asset.peak_goal == "rating" and not (is_limited or any(by_id[node].is_rated for node in shares)):
            raise ValueError(f'{key}.peak_goal: "rating" needs a rating_kw on the node, or import_limit_kw')
    for (first_key, first), (key, second) in combinations(keyed("battery", batteries), 2):
        differing = [name for name in _SHARED_KEYS if getattr(first, name) != getattr(second, name)]
        if differing and first.served == second.served:
            raise ValueError(
                f"{key}.{differing[0]}: must be as in {first_key}, since both serve {first.served!r}"
            )


def _check_meter(key: str, asset: CurtailableConfig, node: NodeConfig, others: Sequence[Asset]) -> None:
    if node.sum_of:
        raise ValueError(f"{key}.node: {node.id!r} is a sum_of others, and must meter this asset alone")
    for other in others:
        if node.id in (other.node, *other.upstream):
            raise ValueError(f"{key}.node: {node.id!r} also carries {other.id!r}, and must meter this alone")
