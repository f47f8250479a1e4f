"""Each site's view as Prometheus gauges."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from prometheus_client import Metric
from prometheus_client.registry import Collector

from feedercast.conditions import MODES
from feedercast.config import SiteConfig
from feedercast.monitoring.latest import Latest
from feedercast.monitoring.view import AssetView, NodeView, SiteView
from feedercast.outputs import LEVELS, Command
from feedercast.slots import STEP_S, Floats

WATTS_PER_KW = 1000  # Prometheus asks for base units
_COLUMNS = {f"{level:.2f}": LEVELS.tolist().index(level) for level in (0.05, 0.5, 0.95)}

GAUGES = {
    "site_info": "The site's time zone, kind of clock, release and config hash.",
    "mode": "1 for the site's mode.",
    "condition_active": "1 for each condition that holds now.",
    "issued_timestamp_seconds": "The latest boundary that the site has passed.",
    "weather_timestamp_seconds": "When weather last came.",
    "weather_expiry_timestamp_seconds": "The end of the weather that has come.",
    "weather_in_use": "1 while the forecast of at least one node rests on weather.",
    "flow_watts": "What the node carries now, with its assets; absent while that is stale or rejected.",
    "flow_timestamp_seconds": "When the node's flow was last measured.",
    "load_watts": "Load without the battery in the half-hour just closed.",
    "load_timestamp_seconds": "The end of the newest half-hour with a reading.",
    "load_forecast_watts": "Quantiles forecast, at its start, for the half-hour just closed.",
    "rating_watts": "The node's rating, in this season.",
    "export_rating_watts": "The node's rating for export, in this season.",
    "day_ahead_timestamp_seconds": "The midnight of the latest day-ahead forecast.",
    "peak_forecast_watts": "Quantiles of today's peak, given the load so far.",
    "peak_forecast_timestamp_seconds": "The likeliest half-hour of today's peak, while it is still to come.",
    "overload_probability_ratio": "The chance that load alone overloads the node in the rest of today.",
    "hot_spot_celsius": "A transformer's hot spot, estimated from what it has carried.",
    "top_oil_celsius": "A transformer's top oil, estimated from what it has carried.",
    "top_oil_sensor_celsius": "What a transformer's top-oil sensor last read, sound or not.",
    "top_oil_correction_kelvin": "What that sensor adds to the transformer's estimated temperatures.",
    "hot_spot_limit_celsius": "The limit on a transformer's hot spot.",
    "hot_spot_forecast_celsius": "Quantiles of the highest hot spot in the rest of today, with no battery.",
    "spare_import_watts": "The load that could be added to a transformer in this half-hour.",
    "spare_export_watts": "The export that could be added to a transformer in this half-hour.",
    "ambient_assumed": "1 while some of a transformer's forecast has no weather, and uses ambient_c.",
    "forecast_crps_watts": "The day-ahead forecast's rolling CRPS.",
    "forecast_coverage_ratio": "The rolling share of readings within the day-ahead 90% interval.",
    "forecast_skill_ratio": "1 - CRPS / the CRPS of a seasonal baseline.",
    "asset_available": "1 while the asset has a working command, and is not known to ignore it.",
    "battery_soc_ratio": "The battery's charge now; absent while that is stale.",
    "battery_power_watts": "The battery's power now, positive when charging; absent while that is stale.",
    "battery_timestamp_seconds": "When the battery's charge was last measured.",
    "curtailable_power_watts": "A curtailable asset's power now; negative for generation.",
    "cap_watts": "The most that a curtailable asset may generate or draw now; absent with no cap.",
    "command_power_watts": "What the command asks for now or, with no live meter, in its half-hour's plan.",
    "command_grid_limit_watts": "The most that the command lets the node import.",
    "command_grid_floor_watts": "The least that the command lets the node import.",
    "command_expiry_timestamp_seconds": "When the latest command expires.",
}


class _Point(NamedTuple):
    gauge: str
    value: float | None
    labels: dict[str, str] | None = None

    def labelled(self, **labels: str) -> "_Point":
        return self._replace(labels=labels | (self.labels or {}))


class SiteSeries(Collector):
    """What is not known has no sample, and so is never taken for zero."""

    def __init__(self, sites: Callable[[], Iterable[Latest]]) -> None:
        self._sites = sites

    def collect(self) -> Iterable[Metric]:
        families = {name: Metric(f"feedercast_{name}", meaning, "gauge") for name, meaning in GAUGES.items()}
        for latest in self._sites():
            view = latest.view()
            for gauge, value, labels in _points(view, latest.config.site):
                if value is not None:
                    scale = WATTS_PER_KW if gauge.endswith("_watts") else 1
                    labels = {"site": view.id} | (labels or {})
                    families[gauge].add_sample(families[gauge].name, labels, scale * value)
        return families.values()


def _points(view: SiteView, site: SiteConfig) -> Iterator[_Point]:
    """Power is in kW here."""
    setup = {"version": view.version, "config_hash": view.config_hash}
    yield _Point("site_info", 1, {"timezone": site.timezone, "clock": site.clock, **setup})
    if view.mode:
        yield from _of_status(view)
    for asset in view.assets.values():
        yield from (point.labelled(asset=asset.id) for point in _of_asset(view, asset))
    for node in view.nodes.values():
        points = *_of_load(view, node), *_of_forecast(node), *_of_heat(node)
        yield from (point.labelled(node=node.id) for point in points)


def _of_status(view: SiteView) -> Iterator[_Point]:
    yield _Point("issued_timestamp_seconds", view.slot * STEP_S or None)
    yield _Point("weather_in_use", bool(view.weather and view.weather.in_use))
    if weather := view.weather:
        yield _Point("weather_timestamp_seconds", weather.received_s)
        yield _Point("weather_expiry_timestamp_seconds", weather.until * STEP_S)
    yield from (_Point("mode", mode == view.mode, {"mode": mode}) for mode in MODES)
    for found, is_alarm, _, clears_slot in view.conditions:
        if clears_slot is None:
            labels = {"condition": found.name, "node": found.node or "", "alarm": str(is_alarm).lower()}
            yield _Point("condition_active", 1, labels)


def _of_asset(view: SiteView, asset: AssetView) -> Iterator[_Point]:
    yield _Point("asset_available", asset.is_available)
    shadow, setpoint_kw = {"shadow": str(asset.is_shadow).lower()}, view.fresh(asset.setpoint_kw)
    if newest := asset.newest_command:
        yield _Point("command_expiry_timestamp_seconds", newest.expires_s, shadow)
    if asset.kind == "curtailable":
        yield _Point("curtailable_power_watts", view.fresh(asset.power_kw))
        yield _Point("cap_watts", setpoint_kw, shadow)
        return
    yield _Point("battery_soc_ratio", view.fresh(asset.soc))
    yield _Point("battery_power_watts", view.fresh(asset.power_kw))
    yield _Point("battery_timestamp_seconds", asset.soc.time_s if asset.soc else None)
    yield _Point("command_power_watts", asset.planned_kw if setpoint_kw is None else setpoint_kw, shadow)
    if isinstance(command := asset.command, Command):
        yield _Point("command_grid_limit_watts", command.grid_limit_kw, shadow)
        yield _Point("command_grid_floor_watts", command.grid_floor_kw, shadow)


def _of_load(view: SiteView, node: NodeView) -> Iterator[_Point]:
    yield _Point("rating_watts", node.import_rating_kw)
    yield _Point("export_rating_watts", node.export_rating_kw)
    yield _Point("flow_watts", None if node.is_rejected else view.fresh(node.flow_kw))
    yield _Point("flow_timestamp_seconds", node.flow_kw.time_s if node.flow_kw else None)
    if load := node.half_hour:
        yield _Point("load_timestamp_seconds", (load.slot + 1) * STEP_S)
        if load.slot == view.slot - 1 and load.flag != "battery_unknown":
            yield _Point("load_watts", load.load_kw)
    if (before := node.intraday_before) and before.issued == view.slot - 1:
        yield from _quantiles("load_forecast_watts", before.quantiles_kw[0])


def _of_forecast(node: NodeView) -> Iterator[_Point]:
    yield _Point("overload_probability_ratio", node.p_overload_today)
    if day_ahead := node.day_ahead:
        yield _Point("day_ahead_timestamp_seconds", day_ahead.issued * STEP_S)
    if peak := node.peak:
        yield from _quantiles("peak_forecast_watts", peak.quantiles_kw)
        yield _Point("peak_forecast_timestamp_seconds", peak.slot and peak.slot * STEP_S)
    if scores := node.scores:
        yield _Point("forecast_crps_watts", scores.crps_kw)
        yield _Point("forecast_coverage_ratio", scores.coverage)
        yield _Point("forecast_skill_ratio", scores.skill)


def _of_heat(node: NodeView) -> Iterator[_Point]:
    if node.transformer:
        yield _Point("hot_spot_limit_celsius", node.transformer.settings.max_hot_spot_c)
    if heat := node.heat:
        yield _Point("hot_spot_celsius", heat.hot_spot_now_c)
        yield _Point("top_oil_celsius", heat.top_oil_now_c)
        yield _Point("top_oil_sensor_celsius", heat.sensor_c)
        yield _Point("top_oil_correction_kelvin", heat.correction_k)
        yield from _quantiles("hot_spot_forecast_celsius", heat.highest_c)
        yield _Point("spare_import_watts", heat.spare_import_kw[0])
        yield _Point("spare_export_watts", heat.spare_export_kw[0])
        yield _Point("ambient_assumed", heat.assumed_steps > 0)


def _quantiles(gauge: str, quantiles: Floats) -> Iterator[_Point]:
    # Prometheus keeps the label `quantile` for its summaries.
    return (_Point(gauge, quantiles[column], {"level": level}) for level, column in _COLUMNS.items())
