"""What must hold before the gateway drives an asset. A stored config need not meet it to be opened."""

from typing import TYPE_CHECKING, Any

from feedercast.config.assets import Asset, keyed
from feedercast.config.battery import BatteryConfig
from feedercast.config.devices import MAX_LOOP_INTERVAL_S, SinkConfig, metered_under, steering_meters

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


def must_follow_bounds(config: "Config", battery: BatteryConfig) -> bool:
    """Whether a controller of its own has to hold other nodes, or to share them with other assets."""
    is_lone = len(config.assets) == 1 and battery.served == battery.node
    return battery.control == "grid_limit" and battery.id not in config.sinks() and not is_lone


def check_control(config: "Config") -> None:
    for key, battery in keyed("battery", config.batteries):
        if not battery.shadow:
            _require_feeder_named(config, key, battery)
            _require_bounds_followed(config, key, battery)
    sinks = config.sinks()
    for asset in config.assets:
        if asset.id in sinks and not asset.shadow:
            _require_safe_to_write(sinks[asset.id])
            if asset.control == "grid_limit":
                _require_signals_of_loop(config, asset)


def _require_feeder_named(config: "Config", key: str, battery: BatteryConfig) -> None:
    """Or that feeder would learn the battery's power as load, and nothing would keep it within its rating."""
    if feeders := unnamed_feeders(config, battery):
        raise ValueError(
            f"{key}.upstream: with metered = true, the meter of one of {', '.join(map(repr, feeders))} sees "
            "the battery; add that node here. If none does, set metered = false"
        )


def _require_bounds_followed(config: "Config", key: str, battery: BatteryConfig) -> None:
    if must_follow_bounds(config, battery) and not battery.follows_bounds:
        raise ValueError(
            f"{key}.follows_bounds: with only grid_limit_kw and grid_floor_kw, the controller of "
            f"{battery.id!r} could overload a node. Set this to true if it follows each command's bounds; "
            'or map its setpoint, or choose control = "setpoint"'
        )


def _require_safe_to_write(sink: SinkConfig) -> None:
    if not sink.mapping.ends_with_agent:
        raise ValueError(
            f"{sink.key}: if the agent died, a setpoint could stand for ever. Map the "
            "device's timer or heartbeat; or, if you have seen it stop by itself, set own_watchdog = true"
        )
    if problem := sink.mapping.target.why_not_to_drive:
        raise ValueError(f"{sink.key}.{problem}")


def _require_signals_of_loop(config: "Config", asset: Asset) -> None:
    shares = config.shares(asset)
    seen = {node for node in shares if steering_meters(node, config.nodes, config.meters)}
    _require_signs(config, seen)
    if isinstance(asset, BatteryConfig):
        _require_powers(config, asset, seen)
        return
    rated = (each.id for each in config.nodes if each.id in shares and each.is_rated)
    if unseen := [each for each in (asset.node, *rated) if each not in seen]:
        raise ValueError(
            f'curtailable.control: "grid_limit" needs power at least every {MAX_LOOP_INTERVAL_S} s '
            f'from [[meters]] of {unseen[0]!r}; or choose "setpoint"'
        )


def _require_powers(config: "Config", asset: BatteryConfig, seen: set[str]) -> None:
    """Or its loop would take another battery for load, and the two would hunt."""
    for other in config.batteries:
        inverter = config.inverter_of(other.id)
        is_known = other is asset or (inverter and inverter.has_live_power)
        if not is_known and other.metered and seen & config.shares(other).keys():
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
