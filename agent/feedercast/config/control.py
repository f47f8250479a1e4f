"""What must hold before the gateway drives an asset. A stored config need not meet it to be opened."""

from typing import TYPE_CHECKING, Any

from feedercast.config.assets import Asset, keyed
from feedercast.config.battery import BatteryConfig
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


def check_control(config: "Config") -> None:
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
