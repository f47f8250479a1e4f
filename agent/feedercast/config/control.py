"""What must hold before the gateway drives an asset. A stored config need not meet it to be opened."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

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
    """Whether it has a controller of its own, whose loop two figures at its node can't direct.

    They can't hold another node, nor say what part of their own node's room is another battery's.
    """
    others = (each for each in config.batteries if each.id != battery.id)
    is_shared = any(battery.node in config.shares(each) for each in others)
    return battery.id not in config.sinks() and (is_shared or battery.served != battery.node)


def for_control(config: "Config") -> "Config":
    """As it is run, with the safe choice made for whatever it leaves unsaid. Raises where there is none."""
    config = replace(config, batteries=tuple(_on_only_feeder(config, each) for each in config.batteries))
    loopless = {
        each.served
        for each in config.batteries
        if must_follow_bounds(config, each) and not each.follows_bounds
    }
    batteries = (
        replace(each, control="setpoint") if each.served in loopless else each for each in config.batteries
    )
    config = replace(config, batteries=tuple(batteries))
    _check_control(config)
    return config


def advice(config: "Config") -> Iterator[str]:
    """What a config that is run could gain by saying more."""
    for key, battery in keyed("battery", config.batteries):
        if feeders := unnamed_feeders(config, battery):
            yield f"{_ask_for_feeder(key, feeders)}. Until then, that node learns its power as load."
        if must_follow_bounds(config, battery) and not battery.follows_bounds:
            yield (
                f"{key}.follows_bounds: the batteries that serve {battery.served!r} run under setpoint "
                f"control. For a local loop, set this to true if the controller of {battery.id!r} follows "
                "each command's bounds, or map its setpoint."
            )


def _on_only_feeder(config: "Config", battery: BatteryConfig) -> BatteryConfig:
    """Where only one meter under its sum could see it."""
    metered = set(config.metered_ids())
    feeders = [each for each in unnamed_feeders(config, battery) if each in metered]
    return replace(battery, upstream=(*battery.upstream, *feeders)) if len(feeders) == 1 else battery


def _check_control(config: "Config") -> None:
    for key, battery in keyed("battery", config.batteries):
        if not battery.shadow:
            _require_rated_feeder_named(config, key, battery)
    sinks = config.sinks()
    for asset in config.assets:
        if asset.id in sinks and not asset.shadow:
            _require_safe_to_write(sinks[asset.id])
            if asset.control == "grid_limit":
                _require_signals_of_loop(config, asset)


def _require_rated_feeder_named(config: "Config", key: str, battery: BatteryConfig) -> None:
    """Or its load could not be told from the battery's power, so no margin would hold its rating."""
    feeders = unnamed_feeders(config, battery)
    if any(node.is_rated and node.id in feeders for node in config.nodes):
        raise ValueError(_ask_for_feeder(key, feeders))


def _ask_for_feeder(key: str, feeders: list[str]) -> str:
    return (
        f"{key}.upstream: with metered = true, the meter of one of {', '.join(map(repr, feeders))} sees "
        "the battery; add that node here. If none does, set metered = false"
    )


def _require_safe_to_write(sink: SinkConfig) -> None:
    if not sink.mapping.ends_with_agent:
        raise ValueError(
            f"{sink.key}: if the agent died, a setpoint could stand for ever. Map the "
            "device's timer or heartbeat; or, if you have seen it stop by itself, set own_watchdog = true"
        )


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
