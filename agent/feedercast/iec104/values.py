"""A site's view in a control room's terms: a number, its quality and its time."""

from collections.abc import Container, Iterable
from typing import Literal, NamedTuple

import numpy as np

from feedercast.conditions import MODES
from feedercast.config.rating import Direction
from feedercast.devices.newest import Measured
from feedercast.monitoring.view import ConditionView, SiteView
from feedercast.outputs import LEVELS
from feedercast.slots import STEP_S, slot_at

Quality = Literal["good", "stale", "invalid"]


class Value(NamedTuple):
    number: float  # 0 or 1 for a single point
    quality: Quality = "good"
    time_s: float | None = None  # if the view has none, it is when the outstation first saw this value


UNKNOWN = Value(0, "invalid")


# The site


def mode(view: SiteView) -> Value:
    return UNKNOWN if view.mode is None else Value(MODES.index(view.mode))


def paused(asset: str | None, view: SiteView) -> Value:
    """With no asset, it is of the whole site: a pause of one asset leaves the others running."""
    pauses = (hold for hold in view.holds if hold.kind == "paused" and hold.asset in (None, asset))
    return _on_since(view, (hold.since_s for hold in pauses))


def held(view: SiteView) -> Value:
    return _on_since(view, (hold.since_s for hold in view.holds if hold.asset is None))


def any_alarm(view: SiteView) -> Value:
    return _raised(view, view.alarms)


def alarm(name: str, view: SiteView) -> Value:
    return _raised(view, (each for each in view.alarms if each.condition.name == name))


def alarm_except(names: Container[str], view: SiteView) -> Value:
    return _raised(view, (each for each in view.alarms if each.condition.name not in names))


# A node


def flow(node: str, view: SiteView) -> Value:
    return _measured(view, view.nodes[node].flow_kw, view.nodes[node].is_rejected)


def load(node: str, view: SiteView) -> Value:
    return _measured(view, view.nodes[node].load_kw, view.nodes[node].is_rejected)


def peak(level: float, node: str, view: SiteView) -> Value:
    found = view.nodes[node].peak
    return _forecast(
        view, node, None if found is None else float(np.interp(level, LEVELS, found.quantiles_kw))
    )


def risk(node: str, view: SiteView) -> Value:
    chance = view.nodes[node].p_overload_today
    return _forecast(view, node, None if chance is None else round(100 * chance, 1))


def hot_spot(node: str, view: SiteView) -> Value:
    heat = view.nodes[node].heat
    return _forecast(view, node, heat.hot_spot_now_c if heat else None)


def top_oil(node: str, view: SiteView) -> Value:
    heat = view.nodes[node].heat
    return _forecast(view, node, heat.top_oil_now_c if heat else None)


def top_oil_sensor(node: str, view: SiteView) -> Value:
    """A faulty sensor's reading is still given, as invalid."""
    heat = view.nodes[node].heat
    read = _forecast(view, node, heat.sensor_c if heat else None)
    return read._replace(quality="invalid") if _node_alarms("top_oil_fault", node, view) else read


def node_alarm(node: str, view: SiteView) -> Value:
    return _raised(view, (each for each in view.alarms if each.condition.node == node))


def overload(node: str, view: SiteView) -> Value:
    """Without a sound flow, to have no alarm is no all-clear."""
    raised = _raised(view, _node_alarms("overload", node, view))
    return raised if raised.number or flow(node, view).quality == "good" else UNKNOWN


def is_limited(direction: Direction, node: str, view: SiteView) -> Value:
    return UNKNOWN if view.mode is None else Value(bool(_limits_kw(direction, node, view)))


def limit(direction: Direction, node: str, view: SiteView) -> Value:
    limits_kw = _limits_kw(direction, node, view)
    return Value(min(limits_kw)) if limits_kw else UNKNOWN


# An asset


def power(asset: str, view: SiteView) -> Value:
    return _measured(view, view.assets[asset].power_kw)


def setpoint(asset: str, view: SiteView) -> Value:
    """In shadow mode nothing is asked of the real asset."""
    return _measured(view, view.assets[asset].setpoint_kw, is_invalid=view.assets[asset].is_shadow)


def charge(asset: str, view: SiteView) -> Value:
    soc = _measured(view, view.assets[asset].soc)
    return soc._replace(number=round(100 * soc.number, 1))


def available(asset: str, view: SiteView) -> Value:
    return Value(view.assets[asset].is_available)


def _measured(view: SiteView, measured: Measured | None, is_invalid: bool = False) -> Value:
    if measured is None:
        return UNKNOWN
    quality: Quality = "invalid" if is_invalid else "stale" if view.fresh(measured) is None else "good"
    return Value(measured.value, quality, measured.time_s)


def _forecast(view: SiteView, node: str, number: float | None) -> Value:
    """One is due each half-hour, though it may wait a while for the readings."""
    intraday = view.nodes[node].intraday
    if number is None or intraday is None:
        return UNKNOWN
    is_stale = intraday.issued < slot_at(view.time_s) - 1
    return Value(number, "stale" if is_stale else "good", intraday.issued * STEP_S)


def _limits_kw(direction: Direction, node: str, view: SiteView) -> list[float]:
    in_force = (each.order for each in view.orders if slot_at(view.time_s) in each.order.slots)
    limits_kw = (getattr(order, f"{direction}_kw") for order in in_force if order.node == node)
    return [each for each in limits_kw if each is not None]


def _node_alarms(name: str, node: str, view: SiteView) -> list[ConditionView]:
    return [each for each in view.alarms if (each.condition.name, each.condition.node) == (name, node)]


def _raised(view: SiteView, alarms: Iterable[ConditionView]) -> Value:
    return _on_since(view, (each.since_s for each in alarms))


def _on_since(view: SiteView, starts_s: Iterable[float]) -> Value:
    """On if there is any start. Before the site's first status, it is not known to be off."""
    if (since_s := min(starts_s, default=None)) is not None:
        return Value(1, time_s=since_s)
    return UNKNOWN if view.mode is None else Value(0)
