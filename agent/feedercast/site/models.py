"""The models of all a site's nodes: half-hours and covariates go in, and forecasts come out."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from feedercast.config import Config
from feedercast.dispatch.inputs import LIMIT_STEPS, HeatInputs, NodeInputs
from feedercast.errors import BadMessageError
from feedercast.events import PointForecast, TopOil, Weather
from feedercast.forecast import IntradayForecast, distribution
from feedercast.forecast.reconciliation import reconciled
from feedercast.ingest.intervals import ClosedInterval, assets_in_readings
from feedercast.ingest.validation import NO_BATTERY, BatteryPart, SetAside
from feedercast.limits import Limits
from feedercast.outputs import DayAhead, HalfHour, Intraday, Overload
from feedercast.site.heat import DAY_AHEAD_SCENARIOS, Forecast, on_worst_phase
from feedercast.site.node import Node, Uncommitted
from feedercast.site.top_oil import OilReading
from feedercast.slots import Floats, LocalDays, seeded_rng

PEAK_SCENARIOS = 200  # for the intraday peak and the chance of an overload: two for each percentile

Forecasts = Mapping[str, IntradayForecast]


class Models:
    """With `intraday_steps`, an update covers only that many half-hours, and the peak only where rated."""

    def __init__(self, config: Config, nodes: Mapping[str, Node], intraday_steps: int | None) -> None:
        self._nodes, self._intraday_steps = nodes, intraday_steps
        self._days = LocalDays(config.site.timezone)
        self._limits = Limits.of(config)
        self._is_shadow = any(each.shadow for each in config.assets)
        self._sums = {node.id: node.sum_of for node in config.nodes if node.sum_of}
        self._phases = {node.id: node.sum_of for node in config.nodes if node.members == "phases"}
        self._with_oil_sensor = {node.id for node in config.with_oil_sensor()}
        self._in_readings, self._batteries = assets_in_readings(config), config.batteries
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
        for row in rows:
            node = self._nodes[row.node]
            spoiled = None
            if self._has_suspect_feeder(row, interval):
                node.rejected_slot = row.slot
                spoiled = SetAside(row.load_kw, "feeder", self._is_doubted(row, interval))
            is_final, battery = row.flag in ("ok", "capped"), self._battery_part(row.node, interval)
            node.record(row.slot, Uncommitted(self._usable_kw(row, interval), is_final, spoiled, battery))
            added_kw = self._added_kw(row.node, interval, 0.0)
            node.note_flow(row.slot, flow_kw := row.load_kw + added_kw)
            if row.node in self._limits.transformers and self._may_be_real(row, interval):
                node.heat.record(row.slot, row.load_kw, flow_kw)
        for gap in interval.gaps:
            self._nodes[gap].record(interval.slot, Uncommitted(math.nan, is_final=True))

    def newest_of(self, rows: Iterable[HalfHour]) -> set[str]:
        """The nodes that have measured nothing later than these recorded rows."""
        return {row.node for row in rows if row.slot == self._nodes[row.node].flow_slot}

    def trusted_kw(self, node: str, interval: ClosedInterval) -> float:
        """The node's load, or NaN if it is missing or looks like a meter's fault."""
        row = interval.rows.get(node)
        return self._usable_kw(row, interval) if row and not self._is_suspect(row, interval) else math.nan

    def trusted_loads_kw(self, interval: ClosedInterval) -> dict[str, float]:
        """Of the nodes that dispatch needs."""
        return {node: self.trusted_kw(node, interval) for node in self._dispatched}

    def doubted_kw(self, node: str, slot: int) -> float | None:
        """The load of a learned half-hour, if validation set it aside and yet it may be a real flow."""
        aside = self._nodes[node].model.validator.set_aside.get(slot)
        return aside.load_kw if aside and aside.is_doubted else None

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

    def commit(self) -> None:
        """Learn all that is recorded for good, as history gets no late readings."""
        for node in self._nodes.values():
            node.commit(force=True)

    def learn_until(self, slot: int) -> None:
        """Validate and learn the half-hours before `slot`. Passing midnight makes the day-ahead run."""
        for node in self._nodes.values():
            node.advance_to(slot)
        for name in self._with_oil_sensor:
            self._nodes[name].heat.sensor.await_from(slot)

    def issue_day_ahead(self, slot: int) -> list[DayAhead]:
        """Today's fused forecasts that are not yet sent, reconciled across sums."""
        today, due = self._today(slot), {}
        for node in self._nodes.values():
            is_sent, forecaster = (
                node.day_ahead and node.day_ahead.issued == today.start,
                node.model.forecaster,
            )
            if not is_sent and forecaster and (forecast := forecaster.day_ahead(node.id)):
                due[node.id] = forecast
        for name, agreed_kw in self._reconciled({n: each.quantiles_kw for n, each in due.items()}).items():
            forecast, overload = due[name], None
            unfused_kw = forecast.unfused_kw + (agreed_kw - forecast.quantiles_kw)
            if doubt := self._nodes[name].model.doubt(today.start, len(agreed_kw)):
                agreed_kw = doubt.widened(agreed_kw)
            if self._limits.is_rated(name):
                overload = self._overload_by_day(forecast, agreed_kw)
            due[name] = replace(forecast, quantiles_kw=agreed_kw, unfused_kw=unfused_kw, overload=overload)
            if name in self._limits.transformers:
                due[name] = self._with_heat(due[name], len(today))
        for forecast in (issued := self._on_worst_phases(due)):
            self._nodes[forecast.node].day_ahead = forecast
        return issued

    def sent_day_ahead(self) -> list[DayAhead]:
        return [node.day_ahead for node in self._nodes.values() if node.day_ahead]

    def forecast(self, slot: int) -> Forecasts:
        """Run each node's copula and nowcast, once, and only as far ahead as anything needs."""
        forecasts = {}
        for name, node in self._nodes.items():
            steps = None if name in self._dispatched else self._intraday_steps
            if steps is not None and self._limits.is_rated(name):
                steps = max(steps, self._today(slot).stop - slot)
            if node.model.forecaster and (forecast := node.model.forecaster.intraday(steps)):
                forecasts[name] = forecast
        return forecasts

    def issue_intraday(
        self, slot: int, forecasts: Forecasts, only: Collection[str] | None = None
    ) -> list[Intraday]:
        """The forecasts as they are published: reconciled, with today's peak and the risk of overload."""
        quantiles_kw = {name: each.quantiles_kw[: self._intraday_steps] for name, each in forecasts.items()}
        agreed_kw = self._reconciled(quantiles_kw)
        names = (
            agreed_kw
            if only is None
            else {*only, *(each for name in only for each in self._phases.get(name, ()))}
        )
        updates = self._on_worst_phases(
            {
                name: self._intraday(name, slot, forecasts[name], kw)
                for name, kw in agreed_kw.items()
                if name in names
            }
        )
        for update in updates:
            if update.overload:
                self._nodes[update.node].note_risk(update.overload.p_today)
        return updates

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
            model = (node := self._nodes[name]).model
            doubted_kw, doubt = self.doubted_kw(name, slot - 1), model.doubt(slot, LIMIT_STEPS)
            fresh_kw = model.last_kw if model.last_slot == slot - 1 else doubted_kw
            # Unless the meter seems to be turned, a doubted export past a rating calls for charging.
            is_exporting = doubted_kw is not None and doubted_kw < 0 and not self._may_be_turned(name)
            must_charge = is_exporting and self._limits.passed_rating_kw(name, slot - 1, doubted_kw or 0.0)
            inputs[name] = NodeInputs(
                settings,
                forecasts.get(name),
                model.last_kw if doubted_kw is None or self._may_be_turned(name) else doubted_kw,
                fresh_kw=None if self._may_be_turned(name) else fresh_kw,
                warming_up=bool(model.forecaster) and not model.is_warm,
                is_stale=node.is_stale(usual_lag_steps(name)) and not must_charge,
                live_kw=live_kw.get(name),
                is_overloaded=name in overloaded,
                with_doubt=doubt.mixed_into if doubt else None,
                heat=self._heat_inputs(name, slot),
            )
        return inputs

    def _may_be_turned(self, node: str) -> bool:
        is_turned = self._nodes[node].model.validator.fault == "reversed"
        return is_turned or any(map(self._may_be_turned, self._sums.get(node, ())))

    def _heat_inputs(self, node: str, slot: int) -> HeatInputs | None:
        log, transformer = self._nodes[node].heat, self._limits.on_heat(node)
        if not transformer:
            return None
        correction = log.assess_sensor(transformer, slot).correction
        if not (start := log.estimate(transformer, slot, correction)):
            return None
        outside_c = log.outside_c(transformer, range(slot, slot + LIMIT_STEPS))
        return HeatInputs(start, outside_c + correction.lasting_k)

    def _intraday(self, name: str, slot: int, forecast: IntradayForecast, quantiles_kw: Floats) -> Intraday:
        node, is_rated, overload = self._nodes[name], self._limits.is_rated(name), None
        steps = self._today(slot).stop - slot
        if doubt := node.model.doubt(slot, max(steps, len(quantiles_kw))):
            quantiles_kw = doubt.widened(quantiles_kw)
        if self._intraday_steps is not None and not is_rated:
            return Intraday(name, slot, quantiles_kw)
        rng, transformer, heat = seeded_rng(name, slot), self._limits.transformers.get(name), None
        paths_kw = forecast.scenarios(
            PEAK_SCENARIOS, max(steps, len(quantiles_kw)) if transformer else steps, rng
        )
        if doubt:
            paths_kw = doubt.mixed_into(paths_kw, rng)
        if transformer:
            overload, heat = node.heat.outlook(transformer, slot, paths_kw, len(quantiles_kw), steps)
        elif is_rated:
            ratings = self._limits.ratings(name, range(slot, slot + max(steps, len(quantiles_kw))))
            p_today = float(ratings.part(slice(steps)).excess_kw(paths_kw).any(axis=1).mean())
            overload = distribution.overload(
                quantiles_kw, ratings.part(slice(len(quantiles_kw))), steps, p_today
            )
        so_far_kw = forecast.earlier_peaks_kw(len(paths_kw), rng).clip(min=node.model.peak_so_far_kw())
        peak = distribution.peak_update(paths_kw[:, :steps], so_far_kw)
        return Intraday(name, slot, quantiles_kw, peak, overload, heat)

    def _overload_by_day(self, forecast: DayAhead, quantiles_kw: Floats) -> Overload:
        """A day's risk is that of its peak, and no less than that of any one of its half-hours."""
        slots = range(forecast.issued, forecast.issued + len(quantiles_kw))
        ratings, risks = self._limits.ratings(forecast.node, slots), []
        p_each, peaks_kw = (
            distribution.p_beyond(quantiles_kw, ratings),
            (forecast.peak_kw, *forecast.later_peaks_kw),
        )
        for day, peak_kw in zip(self._days.periods("day", slots), peaks_kw, strict=True):
            p_peak_over = distribution.p_beyond(peak_kw[None], ratings.part(slice(day.start, day.start + 1)))
            risks.append(float(max(p_peak_over[0], p_each[day].max())))
        return Overload(p_each, risks[0], tuple(risks[1:]))

    def _with_heat(self, forecast: DayAhead, steps_today: int) -> DayAhead:
        """From midnight's scenarios, even if it is issued later."""
        node, midnight, steps = self._nodes[forecast.node], forecast.issued, len(forecast.quantiles_kw)
        forecaster, rng = node.model.forecaster, seeded_rng(node.id, midnight)
        assert forecaster
        update = (
            forecaster if forecaster.slot == midnight else replace(forecaster, slot=midnight)
        ).intraday()
        assert update
        paths_kw = update.scenarios(DAY_AHEAD_SCENARIOS, steps, rng)
        if doubt := node.model.doubt(midnight, steps):
            paths_kw = doubt.mixed_into(paths_kw, rng)
        _, *later_days = self._days.periods("day", range(midnight, midnight + steps))
        overload, heat = node.heat.outlook(
            self._limits.transformers[node.id], midnight, paths_kw, steps, steps_today, later_days
        )
        return replace(forecast, overload=overload, heat=heat)

    def _on_worst_phases(self, forecasts: dict[str, Forecast]) -> list[Forecast]:
        return [
            on_worst_phase(forecast, [forecasts[each] for each in self._phases[name] if each in forecasts])
            if name in self._phases
            else forecast
            for name, forecast in forecasts.items()
        ]

    def _today(self, slot: int) -> range:
        return self._days.slots_of(self._days.day_of(slot))

    def _reconciled(self, quantiles_kw: dict[str, Floats]) -> dict[str, Floats]:
        return reconciled(quantiles_kw, self._sums) if self._sums else quantiles_kw

    def _usable_kw(self, row: HalfHour, interval: ClosedInterval) -> float:
        unusable = row.flag == "battery_unknown" or self._has_suspect_feeder(row, interval)
        return math.nan if unusable else row.load_kw

    def _has_suspect_feeder(self, row: HalfHour, interval: ClosedInterval) -> bool:
        """One feeder's dead meter leaves a sum that looks sound."""
        feeders = (interval.rows[node] for node in self._sums.get(row.node, ()) if node in interval.rows)
        return any(
            self._is_suspect(each, interval) or self._has_suspect_feeder(each, interval) for each in feeders
        )

    def _may_be_real(self, row: HalfHour, interval: ClosedInterval) -> bool:
        is_suspect = self._is_suspect(row, interval) or self._has_suspect_feeder(row, interval)
        return not is_suspect or self._is_doubted(row, interval)

    def _is_doubted(self, row: HalfHour, interval: ClosedInterval) -> bool:
        """A sum may be real if any of its feeders' readings may be."""
        feeders = (interval.rows[node] for node in self._sums.get(row.node, ()) if node in interval.rows)
        validator = self._nodes[row.node].model.validator
        return validator.doubts(row.slot, row.load_kw) or any(
            self._is_doubted(each, interval) for each in feeders
        )

    def _is_suspect(self, row: HalfHour, interval: ClosedInterval) -> bool:
        validator = self._nodes[row.node].model.validator
        return validator.suspects(row.slot, row.load_kw, self._battery_part(row.node, interval))

    def _battery_part(self, node: str, interval: ClosedInterval) -> BatteryPart:
        """Nothing, where the batteries' power is unknown, as in old history."""
        if not (shares := self._in_readings.get(node)):
            return NO_BATTERY
        seen = [each for each in self._batteries if each.id in shares]
        power_kw = sum(shares[each.id] * interval.added_kw.get(each.id, 0.0) for each in seen)
        if math.isnan(power_kw):
            return NO_BATTERY
        return BatteryPart(power_kw, any(each.control == "grid_limit" for each in seen))
