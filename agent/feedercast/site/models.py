"""The models of all a site's nodes: half-hours and covariates go in, and forecasts come out."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from feedercast.config import Config
from feedercast.dispatch.inputs import LIMIT_STEPS, HeatInputs, NodeInputs
from feedercast.errors import BadMessageError
from feedercast.events import PointForecast, TopOil, Weather
from feedercast.forecast import IntradayForecast
from feedercast.forecast.learning import learn_history
from feedercast.ingest.intervals import ClosedInterval
from feedercast.ingest.validation import SetAside
from feedercast.limits import Limits
from feedercast.outputs import HalfHour
from feedercast.site.node import Node, Uncommitted
from feedercast.site.top_oil import OilReading
from feedercast.site.vetting import Vetting
from feedercast.slots import LocalDays
from feedercast.thermal import Thermostat

Forecasts = Mapping[str, IntradayForecast]

NODE_DAYS_AT_ONCE = 8  # that are forecast together in history. Each takes 0.4 MB of a gateway meanwhile
LEAST_RATING_KW = 0.001  # 0 would read as no rating


class Models:
    """With `intraday_steps`, no more than so many half-hours of each update will be published."""

    def __init__(self, config: Config, nodes: Mapping[str, Node], intraday_steps: int | None) -> None:
        self._nodes, self._intraday_steps = nodes, intraday_steps
        self._days = LocalDays(config.site.timezone)
        self._nodes_at_once = max(NODE_DAYS_AT_ONCE // config.forecast.horizon_days, 1)
        self._limits = Limits.of(config)
        self._is_shadow = any(each.shadow for each in config.assets)
        self._batteries = {each.id for each in config.batteries}
        self._phases = {node.id: node.sum_of for node in config.nodes if node.members == "phases"}
        self._with_oil_sensor = {node.id for node in config.with_oil_sensor()}
        self._vetting = Vetting(config, nodes)
        self._carrying, by_id = config.carrying(), {node.id: node for node in config.nodes}
        self._dispatched = {name: by_id[name] for name in (*self._carrying, *sorted(config.dispatched_ids()))}

    def take_covariates(self, event: Weather | PointForecast) -> None:
        if isinstance(event, PointForecast):
            if event.node not in self._nodes:
                raise BadMessageError("unknown_node", f"the config has no node {event.node[:100]!r}")
            for name, by_slot in event.known().items():
                covariate = "point_kw" if name == "load_kw" else name
                self._nodes[event.node].take_covariate(covariate, list(by_slot), list(by_slot.values()))
            return
        for name, by_slot in event.known().items():
            for node in self._nodes.values():
                node.take_covariate(name, list(by_slot), list(by_slot.values()))
                if name == "temperature_c" and node.id in self._limits.transformers:
                    node.heat.take_temperatures(by_slot)

    def take_top_oil(self, event: TopOil) -> None:
        """A node's phases stand in the same oil."""
        if event.node not in self._with_oil_sensor:
            problem = f"the config has no transformer {event.node[:100]!r} with has_sensor = true"
            raise BadMessageError("unknown_node", problem)
        for name in (event.node, *self._phases.get(event.node, ())):
            self._nodes[name].heat.sensor.take(OilReading(event.time_s, event.top_oil_c))

    def has_top_oil_as_new(self, event: TopOil) -> bool:
        is_known = event.node in self._with_oil_sensor
        return is_known and not self._nodes[event.node].heat.sensor.is_news(event.time_s)

    def record(self, interval: ClosedInterval, rows: Iterable[HalfHour]) -> None:
        """Hold these of a half-hour's rows, and its gaps, for `learn_until`."""
        vetting = self._vetting
        for row in rows:
            node = self._nodes[row.node]
            load_kw, spoiled = math.nan if row.flag == "battery_unknown" else row.load_kw, None
            if vetting.has_suspect_feeder(row, interval):
                node.rejected_slot = row.slot
                load_kw, spoiled = (
                    math.nan,
                    SetAside(row.load_kw, "feeder", vetting.is_doubted(row, interval)),
                )
            is_final = row.flag in ("ok", "capped")
            node.record(
                row.slot, Uncommitted(load_kw, is_final, spoiled, vetting.battery_part(row.node, interval))
            )
            flow_kw = row.load_kw + self._added_kw(row.node, interval, 0.0)
            counted_kw = self._counted_kw(row.node, interval, flow_kw)
            node.note_flow(row.slot, flow_kw, counted_kw)
            if row.node in self._limits.transformers and vetting.may_be_real(row, interval):
                node.heat.record(row.slot, row.load_kw, counted_kw)
        for gap in interval.gaps:
            self._nodes[gap].record(interval.slot, Uncommitted(math.nan, is_final=True))

    def newest_of(self, rows: Iterable[HalfHour]) -> set[str]:
        """The nodes that have measured nothing later than these recorded rows."""
        return {row.node for row in rows if row.slot == self._nodes[row.node].flow_slot}

    def trusted_kw(self, node: str, interval: ClosedInterval) -> float:
        """The node's load, or NaN if it is missing or looks like a meter's fault."""
        row = interval.rows.get(node)
        if not row or row.flag == "battery_unknown" or self._vetting.is_suspect(row, interval):
            return math.nan
        return row.load_kw

    def trusted_loads_kw(self, interval: ClosedInterval) -> dict[str, float]:
        """Of the nodes that dispatch needs."""
        return {node: self.trusted_kw(node, interval) for node in self._dispatched}

    def path_flows_kw(self, interval: ClosedInterval) -> dict[str, float]:
        """What each node that carries an asset's power carried, with that power. NaN is unmeasured."""
        unknown_kw = 0.0 if self._is_shadow else math.nan
        return {
            node: row.load_kw + self._added_kw(node, interval, 0.0)
            if row.flag == "battery_unknown"
            else self.trusted_kw(node, interval) + self._added_kw(node, interval, unknown_kw)
            for node, row in interval.rows.items()
            if node in self._carrying
        }

    def _added_kw(self, node: str, interval: ClosedInterval, unknown_kw: float) -> float:
        parts = (
            (share, interval.added_kw.get(name, 0.0)) for name, share in self._carrying.get(node, {}).items()
        )
        return sum(share * (unknown_kw if math.isnan(kw) else kw) for share, kw in parts)

    def _counted_kw(self, node: str, interval: ClosedInterval, flow_kw: float) -> float:
        if node not in self._limits.reactives:
            return flow_kw
        shares = (each for each in self._carrying.get(node, {}).items() if each[0] in self._batteries)
        battery_kw = np.nansum([share * interval.added_kw.get(name, 0.0) for name, share in shares])
        return float(self._limits.reactive(node).counted_kw(flow_kw - battery_kw, battery_kw))

    def commit_history(self, slot: int) -> None:
        """Learn for good all that is recorded, up to `slot`, as history gets no late readings.

        Most of the cost is at midnight, so the nodes' forecasters pass it together.
        """
        due = [each for node in self._nodes.values() if (each := node.commit_history(slot))]
        if len(due) > 1 and self._days.day_of(slot + 1) != self._days.day_of(slot):
            forecasters, loads_kw = [each.forecaster for each in due], [[each.load_kw] for each in due]
            learn_history(forecasters, slot, np.array(loads_kw), nodes_at_once=self._nodes_at_once)
        else:
            for forecaster, load_kw in due:
                forecaster.observe(load_kw)

    def learn_until(self, slot: int) -> None:
        """Validate and learn the half-hours before `slot`. Passing midnight makes the day-ahead run."""
        for node in self._nodes.values():
            node.advance_to(slot)
        for name in self._with_oil_sensor:
            self._nodes[name].heat.sensor.await_from(slot)

    def forecast(self, slot: int) -> Forecasts:
        """Run each node's copula and nowcast, once, and only as far ahead as anything needs."""
        forecasts = {}
        for name, node in self._nodes.items():
            steps = None if name in self._dispatched else self._intraday_steps
            if steps is not None and self._limits.is_rated(name):
                steps = max(steps, self._days.period_of("day", slot).stop - slot)
            if node.model.forecaster and (forecast := node.model.forecaster.intraday(steps)):
                forecasts[name] = forecast
        return forecasts

    def for_dispatch(self, forecasts: Forecasts) -> Forecasts:
        """Those that it needs, so that the others can be freed before it plans."""
        return {name: each for name, each in forecasts.items() if name in self._dispatched}

    def dispatch_inputs(
        self,
        slot: int,
        forecasts: Forecasts,
        usual_lag_steps: Callable[[str], int],
        live_kw: Mapping[str, float],
        overloaded: Collection[str],
    ) -> dict[str, NodeInputs]:
        """A reading that validation doubts is no reason to leave an overload alone, so it counts here."""
        inputs = {}
        for name, settings in self._dispatched.items():
            node, doubted_kw = self._nodes[name], self._doubted_kw(name, slot - 1)
            model, doubt = node.model, node.model.doubt(slot, LIMIT_STEPS)
            last_kw, must_charge = model.last_kw, False
            fresh_kw = model.last_kw if model.last_slot == slot - 1 else doubted_kw
            if self._vetting.may_be_turned(name):
                fresh_kw = None
            elif doubted_kw is not None:  # an export past a rating then calls for charging
                last_kw = doubted_kw
                must_charge = doubted_kw < 0 and bool(
                    self._limits.passed_rating_kw(name, slot - 1, doubted_kw)
                )
            inputs[name] = NodeInputs(
                settings,
                forecasts.get(name),
                last_kw,
                fresh_kw=fresh_kw,
                warming_up=bool(model.forecaster) and not model.is_warm,
                is_stale=node.is_stale(usual_lag_steps(name)) and not must_charge,
                live_kw=live_kw.get(name),
                is_overloaded=name in overloaded,
                with_doubt=doubt.mixed_into if doubt else None,
                heat=self._heat_inputs(name, slot),
            )
        return inputs

    def _doubted_kw(self, node: str, slot: int) -> float | None:
        """The load of a learned half-hour, if validation set it aside and yet it may be a real flow."""
        aside = self._nodes[node].model.validator.set_aside.get(slot)
        return aside.load_kw if aside and aside.is_doubted else None

    def ratings_kw(self, node: str, slot: int) -> tuple[float | None, float | None]:
        """On import and on export, less what the reactive power took of them in that half-hour."""
        newest = self._nodes[node]
        taken_kw = abs(newest.counted_kw - newest.flow_kw) if slot == newest.flow_slot else 0.0
        import_kw, export_kw = (
            None if kw is None else max(kw - round(taken_kw, 3), LEAST_RATING_KW)
            for kw in self._allowed_kw(node, slot)
        )
        return import_kw, export_kw

    def _allowed_kw(self, node: str, slot: int) -> tuple[float | None, float | None]:
        """For a transformer, what its heat at the half-hour's start allowed."""
        if not (heat := self._heat_inputs(node, slot)):
            return self._limits.rating_kw(node, slot, "import"), self._limits.rating_kw(node, slot, "export")
        transformer = self._limits.transformers[node]
        thermostat = Thermostat(transformer, margin_k=0)
        allowed_kw = float(thermostat.most_kw(thermostat.carried(heat.start, heat.outside_c[0])))
        return round(allowed_kw, 3), min(round(allowed_kw, 3), transformer.max_export_kw)

    def _heat_inputs(self, node: str, slot: int) -> HeatInputs | None:
        log, transformer = self._nodes[node].heat, self._limits.on_heat(node)
        if not transformer:
            return None
        correction = log.assess_sensor(transformer, slot).correction
        if not (start := log.estimate(transformer, slot, correction)):
            return None
        outside_c = log.outside_c(transformer, range(slot, slot + LIMIT_STEPS))
        return HeatInputs(start, outside_c + correction.lasting_k)
