"""The point list: each point's address, type and name, and what it shows or does.

Control rooms build their databases from it, so no address here may ever change or be used for another point.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

from feedercast.config import Config, NodeConfig
from feedercast.config.iec104 import Iec104Config
from feedercast.config.rating import Direction
from feedercast.iec104 import values
from feedercast.iec104.values import Value
from feedercast.monitoring.assets import assets_of
from feedercast.monitoring.view import SiteView

SINGLE, FLOAT, SWITCH, SETPOINT = "M_SP_TB_1", "M_ME_TF_1", "C_SC_NA_1", "C_SE_NC_1"

OTHER_ALARM = 100
ALARM_ADDRESSES = {
    "overload": 101,
    "overload_risk": 102,
    "limit_out_of_reach": 103,
    "reserve_out_of_reach": 104,
    "load_stale": 105,
    "meter_fault": 106,
    "signal_fault": 107,
    "modbus_fault": 108,
    "battery_stale": 109,
    "battery_not_following": 110,
    "battery_reversed": 111,
    "setpoint_refused": 112,
    "resume_refused": 113,
    "clock_wrong": 114,
    "broker_unreachable": 115,
    "store_failed": 116,
    "solver_failed": 117,
    "site_failed": 118,
    "config_refused": 119,
    "store_restored": 120,
    "store_damaged": 121,
    "pauses_unheard": 122,
}

_LIMIT_OFFSETS: dict[Direction, int] = {"import": 20, "export": 30}


@dataclass(frozen=True)
class Point:
    ioa: int  # its information object address
    type: str
    name: str
    description: str


@dataclass(frozen=True)
class Monitored(Point):
    read: Callable[[SiteView], Value]
    unit: str = ""


@dataclass(frozen=True)
class Controlled(Point):
    action: Literal["pause", "set_limit", "clear_limit"]
    asset: str | None = None  # the one that a pause is for
    node: str = ""
    direction: Direction = "import"


def points_of(config: Config, settings: Iec104Config) -> list[Point]:
    """By address. Commands are listed only where they are allowed."""
    limited, with_oil_sensor = set(config.carrying()), {node.id for node in config.with_oil_sensor()}
    points = [*_of_site()]
    if config.assets:
        points.append(Controlled(10, SWITCH, "pause", "on pauses dispatch, and off resumes it", "pause"))
    for node in config.nodes:
        first = settings.first_address(f"node/{node.id}")
        points += _of_node(node, first, node.id in with_oil_sensor)
        if node.id in limited:
            for direction, offset in _LIMIT_OFFSETS.items():
                points += _of_limit(node.id, direction, first + offset)
    for asset in assets_of(config).values():
        first = settings.first_address(f"asset/{asset.id}")
        points += _of_asset(asset.id, asset.kind == "battery", first)
        if len(config.assets) > 1:
            points += _of_one_of_several(asset.id, first)
    allowed = (each for each in points if settings.commands or isinstance(each, Monitored))
    return sorted(allowed, key=lambda point: point.ioa)


def _of_site() -> Iterator[Point]:
    yield Monitored(1, FLOAT, "mode", "0 normal, 1 warm_up, 2 degraded, 3 safe", values.mode)
    yield Monitored(
        2, SINGLE, "paused", "an operator has paused the whole site", partial(values.paused, None)
    )
    yield Monitored(3, SINGLE, "held", "a hold of any kind stands for the whole site", values.held)
    yield Monitored(4, SINGLE, "alarm", "any alarm is raised", values.any_alarm)
    other = partial(values.alarm_except, ALARM_ADDRESSES)
    yield Monitored(OTHER_ALARM, SINGLE, "alarm/other", "an alarm with no point of its own is raised", other)
    for name, ioa in ALARM_ADDRESSES.items():
        yield Monitored(ioa, SINGLE, f"alarm/{name}", "this alarm is raised", partial(values.alarm, name))


def _of_node(node: NodeConfig, first: int, has_oil_sensor: bool) -> Iterator[Point]:
    point = partial(_monitored, "node", node.id, first)
    yield point(0, "flow_kw", "what it carries; positive on import", values.flow, "kW")
    yield point(1, "load_kw", "the same without the batteries", values.load, "kW")
    yield point(2, "peak_kw", "today's peak load: the median forecast", partial(values.peak, 0.5), "kW")
    yield point(3, "peak_high_kw", "today's peak load: the 95% quantile", partial(values.peak, 0.95), "kW")
    yield point(4, "alarm", "any alarm of this node is raised", values.node_alarm)
    if node.is_rated:
        yield point(5, "overload", "its overload alarm is raised", values.overload)
        yield point(6, "overload_risk_percent", "in the rest of today, without the assets", values.risk, "%")
    if node.transformer:
        yield point(7, "hot_spot_c", "the winding's hot spot, as modelled", values.hot_spot, "°C")
        yield point(8, "top_oil_c", "the top oil, as modelled", values.top_oil, "°C")
    if has_oil_sensor:
        yield point(9, "top_oil_sensor_c", "its sensor, at the last forecast", values.top_oil_sensor, "°C")


def _of_limit(node: str, direction: Direction, first: int) -> Iterator[Point]:
    point, limit = partial(_monitored, "node", node, first), f"{direction}_limit"
    yield point(0, f"{direction}_limited", "an order is in force", partial(values.is_limited, direction))
    yield point(1, f"{limit}_kw", "the lowest order in force", partial(values.limit, direction), "kW")
    sets, clears = f"node/{node}/set_{limit}_kw", f"node/{node}/clear_{limit}"
    yield Controlled(first + 2, SETPOINT, sets, "orders a limit, in kW", "set_limit", None, node, direction)
    yield Controlled(first + 3, SWITCH, clears, "on cancels that order", "clear_limit", None, node, direction)


def _of_asset(asset: str, has_charge: bool, first: int) -> Iterator[Point]:
    point = partial(_monitored, "asset", asset, first)
    yield point(0, "power_kw", "as measured; positive on import or charging", values.power, "kW")
    yield point(1, "setpoint_kw", "what it is asked for, or its cap", values.setpoint, "kW")
    yield point(2, "available", "it has a working command, and no known fault", values.available)
    if has_charge:
        yield point(3, "soc_percent", "its state of charge", values.charge, "%")


def _of_one_of_several(asset: str, first: int) -> Iterator[Point]:
    yield _monitored("asset", asset, first, 4, "paused", "it or the whole site is paused", values.paused)
    does = "on pauses this asset alone, and off ends its own holds"
    yield Controlled(first + 10, SWITCH, f"asset/{asset}/pause", does, "pause", asset)


def _monitored(
    kind: str,
    owner: str,
    first: int,
    offset: int,
    name: str,
    description: str,
    read: Callable[[str, SiteView], Value],
    unit: str = "",
) -> Monitored:
    """One with no unit is on or off."""
    mnemonic, path = FLOAT if unit else SINGLE, f"{kind}/{owner}/{name}"
    return Monitored(first + offset, mnemonic, path, description, partial(read, owner), unit)
