"""A node's half-hours over the page's period: what it measured, what was forecast, and its limits."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np

from feedercast.gateway.page.charts import Series, series
from feedercast.gateway.page.listings import order_of
from feedercast.gateway.page.past import Past
from feedercast.gateway.page.wording import Now
from feedercast.limits import SIGNS, Bounds, Limits
from feedercast.monitoring.view import SiteView
from feedercast.outputs import LEVELS
from feedercast.slots import ONE_DAY, Floats

COLUMN = {round(100 * level): column for column, level in enumerate(LEVELS)}  # by percentile
_PERCENTILES = (5, 25, 50, 75, 95)


class DayOutlook(NamedTuple):
    """What was forecast for one day, at its own midnight or at the last."""

    day: date
    peak_kw: Floats  # quantiles
    peak_slot: int  # the likeliest
    p_overload: float | None


class Excess(NamedTuple):
    """A run of half-hours past a rating."""

    slots: range
    worst_slot: int
    worst_kw: float


class NodeSeries:
    def __init__(
        self, view: SiteView, node: str, limits: Limits, has_battery: bool, past: Past, now: Now
    ) -> None:
        self.has_battery = has_battery  # its power flows through the node
        self._id, self._seen, self._now, self._limits = node, view.nodes[node], now, limits
        self.capped = {slot for name, slot in past.capped if name == node}
        self._kept = [each for each in past.forecasts if each.node == node]
        self._orders = [each for each, _ in view.orders] + [order_of(each.body) for each in past.verdicts]
        self.metered = {
            slot: each.nodes[node] for slot, each in past.deliveries.items() if node in each.nodes
        }
        in_part_kw = {slot: each.load_kw for slot, each in self.metered.items() if each.load_kw is not None}
        self.read_kw = dict(sorted((in_part_kw | past.load_kw.get(node, {})).items()))
        self.load_kw = {slot: each for slot, each in self.read_kw.items() if self.is_believed(each)}
        self.flow_kw = {  # with the batteries
            slot: each.flow_kw
            for slot, each in self.metered.items()
            if has_battery
            and each.flow_kw is not None
            and self.is_believed(self.read_kw.get(slot, each.flow_kw))
        }

    def coverage(self, slot: int) -> float:
        """Of its load. It is recorded only for a node that carries an asset, and an import has none."""
        return (self.metered[slot].load_coverage or 1) if slot in self.metered else 1

    def is_believed(self, load_kw: float) -> bool:
        return abs(load_kw) <= self._seen.believable_kw

    def levels(self) -> dict[int, dict[int, float]]:
        """By percentile and slot. Midnight's forecast lies behind now, and the corrected one takes over."""
        runs = [(each.slot, each.quantiles_kw) for each in self._kept]
        runs += [
            (each.issued, each.quantiles_kw) for each in (self._seen.day_ahead, self._seen.intraday) if each
        ]
        levels: dict[int, dict[int, float]] = {percentile: {} for percentile in _PERCENTILES}
        for first, quantiles_kw in runs:
            for percentile, values_kw in levels.items():
                values_kw |= series(self._now, first, quantiles_kw[:, COLUMN[percentile]])
        return levels

    def peak_percent(self) -> Series:
        """The chance that each half-hour holds its day's peak. Today's that have passed have none."""
        now, day_ahead, intraday = self._now, self._seen.day_ahead, self._seen.intraday
        runs = [(each.slot, each.p_peak) for each in self._kept if now.period.kind == "day"]
        if day_ahead:
            runs.append((day_ahead.issued, day_ahead.p_peak))
        if intraday and intraday.peak:
            runs.append((intraday.issued, intraday.peak.p_peak))
        percent = {
            slot: each for first, chances in runs for slot, each in series(now, first, 100 * chances).items()
        }
        return {slot: each for slot, each in percent.items() if slot not in range(now.today.start, now.slot)}

    def outlooks(self) -> dict[date, DayOutlook]:
        days = self._now.days
        found = [
            DayOutlook(
                days.day_of(each.slot),
                each.peak_kw,
                each.slot + int(each.p_peak.argmax()),
                each.p_overload_today,
            )
            for each in self._kept
        ]
        if forecast := self._seen.day_ahead:
            overload, first = forecast.overload, days.day_of(forecast.issued)
            risks = dict(enumerate([overload.p_today, *overload.p_later_days] if overload else []))
            for index, peak_kw in enumerate([forecast.peak_kw, *forecast.later_peaks_kw]):
                slots = days.slots_of(day := first + index * ONE_DAY)
                p_peak = forecast.p_peak[slots.start - forecast.issued : slots.stop - forecast.issued]
                found.append(DayOutlook(day, peak_kw, slots.start + int(p_peak.argmax()), risks.get(index)))
        return {each.day: each for each in found}

    def ratings(self, slots: range) -> Bounds:
        """As they were recorded, where they were, since the config may have changed."""
        bounds = self._limits.ratings(self._id, slots)
        if self._seen.transformer:  # whose records have what its heat allowed
            return bounds
        for slot, each in self.metered.items():
            if slot in slots:
                bounds.import_kw[slot - slots.start] = each.import_rating_kw or np.inf
                bounds.export_kw[slot - slots.start] = each.export_rating_kw or np.inf
        return bounds

    def tighter_limits(self, slots: range, with_orders: bool = True) -> Bounds:
        """Those of connections and orders, where they are below the rating, or a transformer's current."""
        limits = self._limits.with_orders(
            each for each in self._orders if with_orders and each.node == self._id
        )
        ratings = limits.ratings(self._id, slots)
        if unit := limits.on_heat(self._id):
            ratings = Bounds(*(np.full(len(slots), unit.most_kw(sign)) for sign in SIGNS.values()))
        pairs = zip(limits.bounds(self._id, slots, is_heat_known=bool(unit)), ratings, strict=True)
        return Bounds(*(np.where(limit_kw < rating_kw, limit_kw, np.inf) for limit_kw, rating_kw in pairs))

    def excesses(self, values_kw: Series, slots: range) -> Iterator[Excess]:
        """In either direction. A transformer is judged by its heat instead."""
        if self._seen.transformer:
            return
        excess_kw = self.ratings(slots).excess_kw(np.array([values_kw.get(slot, 0.0) for slot in slots]))
        edges = np.flatnonzero(np.diff(excess_kw > 0, prepend=False, append=False)).tolist()
        for first, stop in zip(edges[::2], edges[1::2], strict=True):
            worst = first + int(excess_kw[first:stop].argmax())
            yield Excess(slots[first:stop], slots[worst], float(excess_kw[worst]))
