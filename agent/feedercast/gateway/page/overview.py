"""All that the page says, in words, so that the browser and the terminal can't differ."""

import math
from dataclasses import dataclass
from pathlib import Path

from feedercast.config import BatteryConfig, Config, NodeConfig
from feedercast.config.services import Provider
from feedercast.gateway.page import faults
from feedercast.gateway.page.battery import BatteryCard
from feedercast.gateway.page.curtailable import CurtailableCard
from feedercast.gateway.page.listings import Listing, listings
from feedercast.gateway.page.node import NodeCard
from feedercast.gateway.page.node_series import NodeSeries
from feedercast.gateway.page.past import Past, read_past
from feedercast.gateway.page.period import Period, period_of
from feedercast.gateway.page.wording import Now, counted
from feedercast.monitoring.http import Query
from feedercast.monitoring.latest import Latest
from feedercast.outputs import WeatherStatus
from feedercast.slots import STEP_S, LocalDays

NODES_A_PAGE = 12

Card = NodeCard | BatteryCard | CurtailableCard


@dataclass(frozen=True)
class Overview:
    """The mode and the faults are always those of the present. The cards and the lists are the period's."""

    site: str
    setup: str  # the release and the config
    mode: str  # as in `out/status`; or starting, or stuck
    time: str
    weather: str
    credit: Provider | None  # for the weather
    faults: list[faults.Fault]
    period: Period | None  # None until the site has a time
    store_fault: str | None
    cards: list[Card]
    listings: list[Listing]

    @property
    def alarm_count(self) -> str:
        count = sum(fault.level != "notice" for fault in self.faults)
        return counted(count, "alarm") if count else ""


def pages_of(config: Config) -> range:
    return range(1, 1 + math.ceil(len(config.nodes) / NODES_A_PAGE))


def overview(latest: Latest, config_path: Path, query: Query, page: int | None = None) -> Overview:
    """With cards for one page of nodes, or for all. An asset's follows that of its node."""
    config, assets, limits = latest.config, latest.assets.values(), latest.limits
    view, days = latest.view(), LocalDays(config.site.timezone)
    now = Now(days, view.time_s, view.slot, period_of(query, days, view.slot, config.forecast.horizon_days))
    nodes = [each for each in _with_assets_first(config) if each.id in view.nodes] if now.slot else []
    nodes = nodes[(page - 1) * NODES_A_PAGE : page * NODES_A_PAGE] if page else nodes
    past = read_past(config, {node.id for node in nodes}, now.period) if now.slot else Past()
    cards: list[Card] = []
    for node in nodes:
        has_battery = any(each.kind == "battery" and node.id in each.shares for each in assets)
        cards.append(NodeCard(view, node, NodeSeries(view, node.id, limits, has_battery, past, now), now))
        for settings in (each.settings for each in assets if each.settings.node == node.id):
            if isinstance(settings, BatteryConfig):
                cards.append(BatteryCard(view, settings, past, now))
            else:
                cards.append(CurtailableCard(view, settings, past, now))
    overloads = (row for card in cards if isinstance(card, NodeCard) for row in card.overloads())
    time = f"{now.local(now.time_s):%a %d %b %Y, %H:%M:%S}" if now.time_s else "Waiting for the first reading"
    simulated = "; time follows the readings" if config.site.clock == "readings" else ""
    present = now.in_present()
    return Overview(
        site=view.id,
        setup=f"feedercast {view.version}, config {view.config_hash}",
        mode="stuck" if view.stuck_s else view.mode or "starting",
        time=f"{time} ({config.site.timezone}{simulated})",
        weather=_weather(view.weather, present) if view.mode else "",
        credit=config.weather.credit if config.weather else None,
        faults=faults.faults(view, config, config_path, present),
        period=now.period if now.slot else None,
        store_fault=past.fault,
        cards=cards,
        listings=listings(view, past, overloads, now),
    )


def _with_assets_first(config: Config) -> list[NodeConfig]:
    by_id = {node.id: node for node in config.nodes}
    first = [node for asset in config.assets for node in config.shares(asset)]
    return [by_id[node] for node in dict.fromkeys([*first, *by_id])]


def _weather(weather: WeatherStatus | None, now: Now) -> str:
    if weather is None:
        return "No weather has come, so the forecasts use none."
    came = f"came {now.ago(weather.received_s)}" if weather.received_s else "has come"
    reach = f"{'reaches' if weather.until > now.slot else 'ran out at'} {now.when(weather.until * STEP_S)}"
    use = "The forecasts use it." if weather.in_use else "The forecasts do not use it now."
    return f"Weather {came}, and {reach}. {use}"
