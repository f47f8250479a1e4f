"""Forecasts as they are published: reconciled across sums, widened by doubt, with their peaks and risks."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from feedercast.config import Config
from feedercast.config.control import unnamed_feeders
from feedercast.forecast import IntradayForecast, distribution
from feedercast.forecast.reconciliation import reconciled
from feedercast.limits import Limits
from feedercast.outputs import DayAhead, Intraday, Overload
from feedercast.site.heat import DAY_AHEAD_SCENARIOS, Forecast, on_worst_phase
from feedercast.site.models import Forecasts
from feedercast.site.node import Node
from feedercast.slots import Floats, LocalDays, seeded_rng

PEAK_SCENARIOS = 200  # for the intraday peak and the chance of an overload: two for each percentile


class ForecastIssuer:
    """With `intraday_steps`, an update covers only that many half-hours, and the peak only where rated."""

    def __init__(self, config: Config, nodes: Mapping[str, Node], intraday_steps: int | None) -> None:
        self._nodes, self._intraday_steps = nodes, intraday_steps
        self._days = LocalDays(config.site.timezone)
        self._limits = Limits.of(config)
        # A feeder that carries a battery unnamed has learned its power as load, and its sum has not.
        mixed = {name for each in config.batteries for name in unnamed_feeders(config, each)}
        sums = (node for node in config.nodes if node.sum_of and mixed.isdisjoint(node.sum_of))
        self._sums = {node.id: node.sum_of for node in sums}
        self._phases = {node.id: node.sum_of for node in config.nodes if node.members == "phases"}

    def day_ahead(self, slot: int) -> list[DayAhead]:
        """Today's fused forecasts that are not yet sent."""
        midnight, due = self._days.start_of(self._days.day_of(slot)), {}
        for name, node in self._nodes.items():
            if node.day_ahead and node.day_ahead.issued == midnight:
                continue
            if node.model.forecaster and (forecast := node.model.forecaster.day_ahead(name)):
                due[name] = forecast
        if not due:
            return []
        agreed_kw = self._reconciled({name: each.quantiles_kw for name, each in due.items()})
        issued = self._on_worst_phases(
            {name: self._day_ahead(due[name], kw) for name, kw in agreed_kw.items()}
        )
        for forecast in issued:
            self._nodes[forecast.node].day_ahead = forecast
        return issued

    def sent_day_ahead(self) -> list[DayAhead]:
        return [node.day_ahead for node in self._nodes.values() if node.day_ahead]

    def intraday(
        self, slot: int, forecasts: Forecasts, only: Collection[str] | None = None
    ) -> list[Intraday]:
        """Of every node, or `only` of some and their phases."""
        own_kw = {name: each.quantiles_kw[: self._intraday_steps] for name, each in forecasts.items()}
        agreed_kw = self._reconciled(own_kw)
        if only is not None:
            wanted = {*only, *(phase for name in only for phase in self._phases.get(name, ()))}
            agreed_kw = {name: kw for name, kw in agreed_kw.items() if name in wanted}
        updates = self._on_worst_phases(
            {name: self._intraday(name, slot, forecasts[name], kw) for name, kw in agreed_kw.items()}
        )
        for update in updates:
            if update.overload:
                self._nodes[update.node].note_risk(update.overload.p_today)
        return updates

    def _day_ahead(self, own: DayAhead, quantiles_kw: Floats) -> DayAhead:
        """`quantiles_kw` are its own, reconciled."""
        unfused_kw = own.unfused_kw + (quantiles_kw - own.quantiles_kw)[: len(own.unfused_kw)]
        if doubt := self._nodes[own.node].model.doubt(own.issued, len(quantiles_kw)):
            quantiles_kw = doubt.widened(quantiles_kw)
        forecast = replace(own, quantiles_kw=quantiles_kw, unfused_kw=unfused_kw)
        if own.node in self._limits.transformers:
            return self._with_heat(forecast)
        if self._limits.is_rated(own.node):
            return replace(forecast, overload=self._overload_by_day(forecast))
        return forecast

    def _overload_by_day(self, forecast: DayAhead) -> Overload:
        """A day's risk is that of its peak, and no less than that of any one of its half-hours."""
        slots = range(forecast.issued, forecast.issued + len(forecast.quantiles_kw))
        ratings = self._limits.ratings(forecast.node, slots)
        p_each = distribution.p_beyond(forecast.quantiles_kw, ratings)
        peaks_kw, risks = (forecast.peak_kw, *forecast.later_peaks_kw), []
        for day, peak_kw in zip(self._days.periods("day", slots), peaks_kw, strict=True):
            p_peak_over = distribution.p_beyond(peak_kw[None], ratings.part(slice(day.start, day.start + 1)))
            risks.append(float(max(p_peak_over[0], p_each[day].max())))
        return Overload(p_each, risks[0], tuple(risks[1:]))

    def _with_heat(self, forecast: DayAhead) -> DayAhead:
        """From midnight's scenarios, even if it is issued later."""
        node, midnight, steps = self._nodes[forecast.node], forecast.issued, len(forecast.quantiles_kw)
        assert node.model.forecaster
        rng = seeded_rng(node.id, midnight)
        paths_kw = node.model.forecaster.at_midnight().scenarios(DAY_AHEAD_SCENARIOS, steps, rng)
        if doubt := node.model.doubt(midnight, steps):
            paths_kw = doubt.mixed_into(paths_kw, rng)
        today, *later_days = self._days.periods("day", range(midnight, midnight + steps))
        overload, heat = node.heat.outlook(
            self._limits.transformers[node.id], midnight, paths_kw, steps, today.stop, later_days
        )
        return replace(forecast, overload=overload, heat=heat)

    def _intraday(self, name: str, slot: int, forecast: IntradayForecast, quantiles_kw: Floats) -> Intraday:
        node, is_rated = self._nodes[name], self._limits.is_rated(name)
        steps_today = self._days.period_of("day", slot).stop - slot
        steps = max(steps_today, len(quantiles_kw))
        if doubt := node.model.doubt(slot, steps):
            quantiles_kw = doubt.widened(quantiles_kw)
        if self._intraday_steps is not None and not is_rated:
            return Intraday(name, slot, quantiles_kw)

        rng, transformer = seeded_rng(name, slot), self._limits.transformers.get(name)
        paths_kw = forecast.scenarios(PEAK_SCENARIOS, steps if transformer else steps_today, rng)
        if doubt:
            paths_kw = doubt.mixed_into(paths_kw, rng)
        overload = heat = None
        if transformer:
            overload, heat = node.heat.outlook(transformer, slot, paths_kw, len(quantiles_kw), steps_today)
        elif is_rated:
            ratings = self._limits.ratings(name, range(slot, slot + steps))
            p_today = float(ratings.part(slice(steps_today)).excess_kw(paths_kw).any(axis=1).mean())
            shown = ratings.part(slice(len(quantiles_kw)))
            overload = distribution.overload(quantiles_kw, shown, steps_today, p_today)
        so_far_kw = forecast.earlier_peaks_kw(len(paths_kw), rng).clip(min=node.model.peak_so_far_kw())
        peak = distribution.peak_update(paths_kw[:, :steps_today], so_far_kw)
        return Intraday(name, slot, quantiles_kw, peak, overload, heat)

    def _on_worst_phases(self, forecasts: dict[str, Forecast]) -> list[Forecast]:
        judged = dict(forecasts)
        for name, phases in self._phases.items():
            if name in forecasts:
                of_phases = [forecasts[each] for each in phases if each in forecasts]
                judged[name] = on_worst_phase(forecasts[name], of_phases)
        return list(judged.values())

    def _reconciled(self, quantiles_kw: dict[str, Floats]) -> dict[str, Floats]:
        return reconciled(quantiles_kw, self._sums) if self._sums else quantiles_kw
