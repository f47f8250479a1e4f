"""What must hold before the gateway drives an asset. A stored config need not meet it to be opened."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from feedercast.config.assets import Asset, keyed
from feedercast.config.battery import LONE_ID, BatteryConfig
from feedercast.config.curtailable import CurtailableConfig
from feedercast.config.devices import MAX_LOOP_INTERVAL_S, metered_under, steering_meters

if TYPE_CHECKING:
    from feedercast.config import Config


def require_metered(config: "Config", tables: Any) -> None:
    """`tables` is `[battery]` as it was written. Either guess would make a loop pass its limit."""
    written, sinks = tables if isinstance(tables, list) else [tables], config.sinks()
    for (key, battery), table in zip(keyed("battery", config.batteries), written, strict=False):
        if battery.id in sinks and not battery.shadow and "metered" not in table:
            raise ValueError(
                f"{key}.metered: missing, and needed to drive an inverter: true if the node's meter sees the "
                "battery's power. In shadow mode, `feedercast commission` measures that"
            )


def unnamed_feeders(config: "Config", battery: BatteryConfig) -> list[str]:
    """The nodes under a sum that sees the battery, if the config does not say which of them carries it."""
    if not battery.metered:
        return []
    shares, by_id = config.shares(battery), {node.id: node for node in config.nodes}
    sums = (by_id[each] for each in shares if not shares.keys() & by_id[each].sum_of)
    waiting, found = [member for node in sums for member in node.sum_of], []
    while waiting:
        found.append(name := waiting.pop(0))
        waiting += by_id[name].sum_of
    capped = {each.node for each in config.curtailable}
    return [each for each in found if each not in capped]


def _ask_for_feeder(key: str, feeders: Sequence[str]) -> str:
    return (
        f"{key}.upstream: with metered = true, the meter of one of {', '.join(map(repr, feeders))} sees the "
        "battery; add that node here. If none does, set metered = false"
    )


def must_follow_bounds(config: "Config", battery: BatteryConfig) -> bool:
    """Whether its own controller is relied on to hold other nodes, or to share them with other assets."""
    is_lone = len(config.assets) == 1 and battery.id == LONE_ID and battery.served == battery.node
    return battery.control == "grid_limit" and battery.id not in config.sinks() and not is_lone


def advice(config: "Config") -> Iterator[str]:
    """What a valid config leaves to its user."""
    for key, battery in keyed("battery", config.batteries):
        if feeders := unnamed_feeders(config, battery):
            yield f"{_ask_for_feeder(key, feeders)}. Until then, that node learns its power as load."
        if must_follow_bounds(config, battery):
            yield (
                f"{key}.control: the controller of {battery.id!r} must follow each command's `bounds`. With "
                'only grid_limit_kw and grid_floor_kw it can overload a node; or choose "setpoint".'
            )


def check_control(config: "Config") -> None:
    _require_rated_feeders_named(config)
    sinks = config.sinks()
    for asset in (each for each in config.assets if each.id in sinks and not each.shadow):
        if not sinks[asset.id].mapping.ends_with_agent:
            raise ValueError(
                f"{sinks[asset.id].key}: if the agent died, a setpoint could stand for ever. Map the "
                "device's timer or heartbeat; or, if you have seen it stop by itself, set own_watchdog = true"
            )
        if asset.control == "grid_limit":
            shares = config.shares(asset)
            seen = {node for node in shares if steering_meters(node, config.nodes, config.meters)}
            _require_signs(config, seen)
            _require_powers(config, asset, seen)
            rated = (each.id for each in config.nodes if each.id in shares and each.is_rated)
            unseen = [each for each in (asset.node, *rated) if each not in seen]
            if unseen and isinstance(asset, CurtailableConfig):
                raise ValueError(
                    f'curtailable.control: "grid_limit" needs power at least every {MAX_LOOP_INTERVAL_S} s '
                    f'from [[meters]] of {unseen[0]!r}; or choose "setpoint"'
                )


def _require_rated_feeders_named(config: "Config") -> None:
    """Or nothing would keep a battery's charging within the rating of the feeder that carries it."""
    rated = {node.id for node in config.nodes if node.is_rated}
    for key, battery in keyed("battery", config.batteries):
        feeders = unnamed_feeders(config, battery)
        if rated.intersection(feeders) and not battery.shadow:
            raise ValueError(_ask_for_feeder(key, feeders))


def _require_powers(config: "Config", asset: Asset, seen: set[str]) -> None:
    """Or its loop would take another battery for load, and the two would hunt."""
    for other in config.batteries:
        inverter = config.inverter_of(other.id)
        is_known = other is asset or (inverter and inverter.has_live_power)
        if (
            not is_known
            and other.metered
            and isinstance(asset, BatteryConfig)
            and seen & config.shares(other).keys()
        ):
            raise ValueError(
                f"inverter: the loop of {asset.id!r} needs the power of {other.id!r}, which its meters also "
                f'see. Map that at least every {MAX_LOOP_INTERVAL_S} s; or choose "setpoint"'
            )


def _require_signs(config: "Config", steering: set[str]) -> None:
    """Of the meters of the nodes whose flow a local loop follows."""
    metered = {each for node_id in steering for each in metered_under(node_id, config.nodes)}
    may_export = {node.id for node in config.nodes if node.id in metered and not node.never_exports}
    for index, meter in enumerate(config.meters):
        if meter.node in may_export and meter.unit.endswith("A"):
            raise ValueError(
                f"meters[{index}].unit: {meter.unit} has no sign, so the loop would take export for import "
                f"and discharge into it. Map real power; or set never_exports = true on {meter.node!r}"
            )
