"""A site's config file, parsed once into frozen, typed sections."""

import json
from collections import Counter
from collections.abc import Iterable
from datetime import date, datetime
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, field
from msgspec.structs import replace

from feedercast.config.assets import MAX_ASSETS, Asset, check_assets, keyed_assets, shares_of
from feedercast.config.battery import LONE_ID, BatteryConfig
from feedercast.config.control import for_control, require_metered
from feedercast.config.curtailable import CurtailableConfig
from feedercast.config.devices import (
    InverterConfig,
    MeterConfig,
    SetpointConfig,
    SignalConfig,
    SinkConfig,
    TopOilConfig,
    check_devices,
    check_top_oil,
    map_device_tables,
)
from feedercast.config.forecast import ForecastConfig
from feedercast.config.gateway import HttpConfig, MqttConfig, StoreConfig
from feedercast.config.iec104 import Iec104Config, check_addresses
from feedercast.config.rating_meters import check_amps
from feedercast.config.secrets import without_secrets
from feedercast.config.section import Section, convert, read_toml
from feedercast.config.services import FeedConfig, WeatherConfig, check_feeds
from feedercast.config.site import NodeConfig, SiteConfig
from feedercast.config.transports import Part, as_written, registered, with_part
from feedercast.errors import UserError

__all__ = [
    "LONE_ID",
    "MAX_NODES",
    "MAX_PLANNED_NODES",
    "Asset",
    "BatteryConfig",
    "Config",
    "CurtailableConfig",
    "ForecastConfig",
    "NodeConfig",
    "SiteConfig",
    "config_from_json",
    "load_config",
    "storable",
]

MAX_NODES = 1000  # that an agent runs
MAX_PLANNED_NODES = 20_000  # that a planner's command takes from a file

_ONE_OR_MORE = "battery", "inverter"  # tables that may be written once, or as an array


class Config(Section, frozen=True):
    site: SiteConfig
    nodes: Annotated[tuple[NodeConfig, ...], Meta(min_length=1, max_length=MAX_PLANNED_NODES)]
    forecast: ForecastConfig = ForecastConfig()
    # one table, or `[[battery]]` for each of several; with no asset at all, the agent only forecasts
    batteries: Annotated[tuple[BatteryConfig, ...], Meta(max_length=MAX_ASSETS)] = field(
        default=(), name="battery"
    )
    # meters that have topics or registers of their own
    meters: Annotated[tuple[MeterConfig, ...], Meta(max_length=3 * MAX_NODES)] = ()
    # a battery's inverter that has its own topics or registers; `[[inverter]]` for each of several
    inverters: Annotated[tuple[InverterConfig, ...], Meta(max_length=MAX_ASSETS)] = field(
        default=(), name="inverter"
    )
    mqtt: MqttConfig = MqttConfig()
    http: HttpConfig = HttpConfig()
    store: StoreConfig = StoreConfig()
    weather: WeatherConfig | None = None  # fetch the weather for a place
    # prices, weather or forecasts of load, out of any JSON
    feeds: Annotated[tuple[FeedConfig, ...], Meta(max_length=2 * MAX_NODES)] = ()
    # generation or load that obeys a cap
    curtailable: Annotated[tuple[CurtailableConfig, ...], Meta(max_length=MAX_ASSETS)] = ()
    iec104: Iec104Config | None = None  # serve a control room by IEC 60870-5-104
    # transformers' top-oil sensors that have topics or registers of their own
    top_oil: Annotated[tuple[TopOilConfig, ...], Meta(max_length=MAX_NODES)] = ()

    @classmethod
    def prepared(cls, table: dict[str, Any]) -> dict[str, Any]:
        for transport in registered().values():
            table = transport.expand(table)
        table = map_device_tables(table, with_part)
        lone = {key: table[key] for key in _ONE_OR_MORE if not isinstance(table.get(key, ()), list | tuple)}
        return table | {key: [] if each is None else [each] for key, each in lone.items()}

    def __post_init__(self) -> None:
        self._require_nodes("nodes", tuple(node.id for node in self.nodes))
        for index, node in enumerate(self.nodes):
            self._require_nodes(f"nodes[{index}].sum_of", node.sum_of)
            if not all(period.slots(self.site.timezone) for period in node.exclude):
                raise ValueError(f"nodes[{index}].exclude: `to` must come after `from`")
        for key, asset in keyed_assets(self.batteries, self.curtailable):
            self._require_nodes(f"{key}.node", (asset.node,))
            self._require_nodes(f"{key}.upstream", (asset.node, *asset.upstream))
        try:
            self.feeders_first()
        except CycleError as error:
            raise ValueError(f"nodes: sum_of runs in a circle, {' > '.join(error.args[1])}") from None
        if self.assets:
            check_assets(self.batteries, self.curtailable, self.feeders_first())
        for battery in self.batteries:
            self._require_members(battery.node)
        check_amps(self.meters, self.nodes)
        check_devices(self.meters, self.inverters, self.site, self.nodes, self.batteries)
        check_top_oil(self.top_oil, self.site, self.nodes)
        for transport in registered().values():
            transport.check(self)
        check_feeds(self.feeds, self.nodes, has_battery=bool(self.batteries))
        check_addresses(self.iec104, [node.id for node in self.nodes], [each.id for each in self.assets])

    def _require_nodes(self, key: str, ids: tuple[str, ...]) -> None:
        known = {node.id for node in self.nodes} if ids else set()
        for node_id, count in Counter(ids).items():
            if count > 1:
                raise ValueError(f"{key}: {node_id!r} is named twice")
            if node_id not in known:
                raise ValueError(f"{key}: no [[nodes]] table has the id {node_id!r}")

    def _require_members(self, with_battery: str) -> None:
        """Three rated members may be phases, which a battery's charging would overload unseen."""
        rated = {node.id for node in self.nodes if node.is_rated}
        for index, node in enumerate(self.nodes):
            has_three = len(node.sum_of) == 3 and rated.issuperset(node.sum_of)
            if node.id == with_battery and has_three and node.members is None:
                raise ValueError(
                    f'nodes[{index}].members: missing; say "phases" if each member of {node.id!r} '
                    'carries a third of the battery\'s power, or "feeders" if they carry none of it'
                )

    @property
    def assets(self) -> tuple[Asset, ...]:
        return *self.batteries, *self.curtailable

    @property
    def battery(self) -> BatteryConfig | None:
        """The first. It is for code that works on one battery, which `of_battery` can pick."""
        return next(iter(self.batteries), None)

    @property
    def inverter(self) -> InverterConfig | None:
        """That of `battery`."""
        return self.inverter_of(self.battery.id) if self.battery else None

    def inverter_of(self, battery: str) -> InverterConfig | None:
        return next((each for each in self.inverters if each.battery == battery), None)

    def of_battery(self, name: str) -> "Config":
        """The site with no other asset."""
        batteries = tuple(each for each in self.batteries if each.id == name)
        inverters = tuple(each for each in self.inverters if each.battery == name)
        return replace(self, batteries=batteries, inverters=inverters, curtailable=())

    @property
    def solver_deadline_s(self) -> float:
        """All the batteries share one solve."""
        return max((each.solver_deadline_seconds for each in self.batteries), default=0)

    def without_assets(self) -> "Config":
        return replace(self, batteries=(), inverters=(), curtailable=())

    @property
    def expects_weather(self) -> bool:
        return bool(self.weather) or any(feed.is_weather for feed in self.feeds)

    def metered_ids(self) -> list[str]:
        """The nodes that have readings of their own."""
        return [node.id for node in self.nodes if not node.sum_of]

    def signals(self) -> list[SignalConfig]:
        """Of all mapped devices."""
        of_inverters = (signal for inverter in self.inverters for signal in inverter.signals)
        return [*self.meters, *of_inverters, *self.top_oil]

    def with_oil_sensor(self) -> list[NodeConfig]:
        """The transformers whose top oil is measured, by a mapped device or in messages."""
        mapped = {sensor.node for sensor in self.top_oil}
        return [n for n in self.nodes if n.transformer and (n.transformer.has_sensor or n.id in mapped)]

    def setpoints(self) -> dict[str, SetpointConfig]:
        """By asset: where the gateway writes its power or its cap."""
        mapped = {each.battery: each.setpoint for each in self.inverters}
        mapped |= {each.id: each.setpoint for each in self.curtailable}
        return {asset: setpoint for asset, setpoint in mapped.items() if setpoint}

    def sinks(self) -> dict[str, SinkConfig]:
        """The same, with what else a transport needs to write them."""
        powers_kw, sinks = {battery.id: battery.power_kw for battery in self.batteries}, []
        for index, inverter in enumerate(self.inverters):
            key = f"inverter[{index}].setpoint" if len(self.inverters) > 1 else "inverter.setpoint"
            if inverter.setpoint:
                sinks.append(
                    SinkConfig(inverter.battery, key, inverter.setpoint, powers_kw[inverter.battery])
                )
        for index, each in enumerate(self.curtailable):
            key, kw = f"curtailable[{index}].setpoint", (each.power_kw or 0, each.safe_kw or 0)
            if each.setpoint:
                sinks.append(SinkConfig(each.id, key, each.setpoint, *kw, is_cap=True))
        return {sink.name: sink for sink in sinks}

    @property
    def client_id(self) -> str:
        """The agent's own, on MQTT."""
        return self.mqtt.client_id or f"feedercast-{self.site.id}"

    def device_parts(self) -> list[Part]:
        """Every signal's source, and every setpoint's target."""
        return [
            *(each.source for each in self.signals()),
            *(each.target for each in self.setpoints().values()),
        ]

    def gateway_only_key(self) -> str | None:
        """The first key, if any, that needs a link to a device, which only a gateway has."""
        if self.iec104:
            return "iec104"
        for inverter in self.inverters:
            if inverter.setpoint:
                return "inverter.setpoint"
            if inverter.upkeep:
                return f"inverter.{inverter.upkeep.key}"
        if self.setpoints():
            return "curtailable.setpoint"
        return next(filter(None, (each.source.gateway_only_key for each in self.signals())), None)

    def feeders_first(self) -> list[NodeConfig]:
        """Every node, each after those that it sums."""
        by_id = {node.id: node for node in self.nodes}
        order = TopologicalSorter({node.id: node.sum_of for node in self.nodes}).static_order()
        return [by_id[node_id] for node_id in order]

    def with_feeders(self, nodes: Iterable[str]) -> set[str]:
        """These nodes, and all that they sum."""
        found = set(nodes)
        for node in reversed(self.feeders_first()):
            if node.id in found:
                found.update(node.sum_of)
        return found

    def shares(self, asset: Asset) -> dict[str, float]:
        """The nodes that carry its power, its own first, and the share of it that each does."""
        return shares_of(asset, self.feeders_first())

    def carrying(self) -> dict[str, dict[str, float]]:
        """The nodes that carry any asset's power, from the first asset's own, with each asset's share."""
        carrying: dict[str, dict[str, float]] = {}
        for asset in self.assets:
            for node, share in self.shares(asset).items():
                carrying.setdefault(node, {})[asset.id] = share
        return carrying

    def dispatched_ids(self) -> set[str]:
        """The nodes whose load dispatch needs: those, and what shares a sum with a curtailable asset."""
        capped = {node for asset in self.curtailable for node in self.shares(asset)}
        return {*self.carrying(), *(each for node in self.nodes if node.id in capped for each in node.sum_of)}

    def battery_path(self) -> list[NodeConfig]:
        """The nodes that carry all of a battery's power, from the first battery's own upwards."""
        by_id = {node.id: node for node in self.nodes}
        shares = (each for battery in self.batteries for each in self.shares(battery).items())
        return [by_id[node] for node in dict.fromkeys(node for node, share in shares if share == 1)]


def storable(config: Config | dict[str, Any]) -> dict[str, Any]:
    """The only form in which a config may be stored or exported: plain tables, with its secrets withheld.

    It also takes the parsed JSON that any release stored, even if that is no longer a valid config.
    """
    table = dict(without_secrets(map_device_tables(msgspec.to_builtins(config), as_written), Config))
    few = {key: table[key] for key in _ONE_OR_MORE if isinstance(table.get(key), list | tuple)}
    return table | {key: next(iter(each), None) for key, each in few.items() if len(each) < 2}


def config_from_json(text: bytes, source: object) -> Config:
    """A config as it was stored. JSON has no dates, so the periods' come back from text."""
    table = json.loads(text)
    for period in (each for node in table.get("nodes", ()) for each in node.get("exclude", ())):
        for key, moment in period.items():
            period[key] = (datetime if "T" in moment else date).fromisoformat(moment)
    for node in table.get("nodes", ()):
        node.setdefault("members", "feeders")  # as release 0.1 took them
    return convert(table, Config, source)


def load_config(path: Path, most_nodes: int = MAX_NODES, *, is_offline: bool = False) -> Config:
    """Read and check a site file. Its `state_dir` comes back as an absolute path.

    A use that `is_offline`, such as a replay, commands no real asset, so the rules for that are left out.
    """
    table = read_toml(path)
    if "sites" in table and "site" not in table:
        raise UserError(f"{path}: it lists many sites, and this needs one's; `feedercast fleet` runs a fleet")
    config = convert(table, Config, path)
    if len(config.nodes) > most_nodes:
        raise UserError(f"{path}: nodes: an agent runs at most {most_nodes:,}")
    try:
        if not is_offline:
            config = for_control(config)
            require_metered(config, table.get("battery"))
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None
    state_dir = path.absolute().parent / config.site.state_dir
    return replace(config, site=replace(config.site, state_dir=str(state_dir)))
