"""How half-hours become a site's past: as they close, from an import, or from a site that has relearned them.

Only the first comes from an event, so a driver saves a snapshot after the others.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from itertools import groupby

from feedercast.ingest.arrivals import Arrivals
from feedercast.ingest.intervals import ClosedInterval
from feedercast.outputs import HalfHour
from feedercast.site.models import Models
from feedercast.site.orders import OrderBook
from feedercast.site.state import State


class History:
    def __init__(self, state: State, models: Models) -> None:
        self._state, self._models, self._config = state, models, state.config
        self._schedule, self._intervals, self._controller = state.schedule, state.intervals, state.controller

    def close_until(self, boundary: int) -> list[HalfHour]:
        if boundary == self._schedule.slot:  # as after nearly every event
            return []
        first, rows = self._schedule.slot or boundary, list[HalfHour]()
        for interval in map(self.close, self._intervals.slots_between(first, boundary)):
            self._record(interval, interval.added_kw)
            rows += interval.rows.values()
        self._schedule.slot = max(first, boundary)
        return rows

    def close(self, slot: int) -> ClosedInterval:
        """A capped reading is not the load, so an estimate of what was curtailed is put back."""
        intervals, controller = self._intervals, self._controller
        if controller and controller.curtailers:
            intervals.note_curtailed(slot, {})
            read = intervals.close(slot)
            read_kw = {node: row.load_kw for node, row in read.rows.items()}
            intervals.note_curtailed(
                slot, controller.curtailed_kw(slot, read_kw, read.added_kw, read.reports)
            )
        return intervals.close(slot)

    def show_dispatch(self, interval: ClosedInterval, added_kw: Mapping[str, float]) -> None:
        """A half-hour as it closes, or again after a late measurement."""
        if controller := self._controller:
            controller.observe(
                interval.slot, self._models.trusted_loads_kw(interval), added_kw, interval.reports
            )
            orders = self._state.progress.orders
            if orders.by_id or orders.withdrawn:
                orders.observe(interval.slot, self._models.path_flows_kw(interval))

    def learn(
        self,
        half_hours: Iterable[HalfHour],
        until: int | None = None,
        battery_kw: Mapping[str, Mapping[int, float]] | None = None,
    ) -> None:
        """Take in history, in time order, and publish nothing. Half-hours already closed are passed over.

        `battery_kw`, by battery and slot, lets the controller recall the peaks that the grid really saw.
        NaN says that it was at work. That counts as a full discharge, as too high a peak excuses a new one.
        """
        powers_kw, by_slot = {each.id: each.power_kw for each in self._config.batteries}, battery_kw or {}
        for slot, rows in groupby(half_hours, key=lambda row: row.slot):
            if until is not None and slot >= until:
                break
            if slot >= self._schedule.slot:
                for row in rows:
                    self._intervals.add_history(row)
                known_kw = {name: by_slot.get(name, {}).get(slot, 0.0) for name in powers_kw}
                interval = self._intervals.close(slot)._replace(added_kw=known_kw)
                self._record(
                    interval,
                    {name: -powers_kw[name] if math.isnan(kw) else kw for name, kw in known_kw.items()},
                )
                self._models.commit_history(slot)
        if until is not None:
            self.close_until(until)

    @property
    def relearning(self) -> set[str]:
        """The nodes that await `adopt`."""
        return self._state.progress.relearning

    def lacking_models(self) -> set[str]:
        """Those of them that have too little to forecast well with meanwhile."""
        return {name for name in self.relearning if not self._state.nodes[name].model.is_warm}

    def note_change(self, nodes: Collection[str], recent: Iterable[HalfHour], until: int) -> list[HalfHour]:
        """These nodes' stored history has changed. Late readings may still reach its `recent` part."""
        for settings in self._config.feeders_first():
            if settings.id in nodes or self.relearning & set(settings.sum_of):
                self.relearning.add(settings.id)
        changed = [row for row in recent if row.node in self.relearning]
        for row in changed:
            self._intervals.add_history(row)
        closed, stored = self.close_until(until), set(changed)
        for slot in sorted({row.slot for row in changed}):
            self._intervals.close(slot)
        return [row for row in closed if row not in stored]

    def adopt(self, learned: "History", nodes: Collection[str], is_whole: bool) -> None:
        """Take these nodes' models from a site that has learned their history, or only its last weeks."""
        for name in nodes:
            self._state.nodes[name].adopt(learned._state.nodes[name])
        if self._controller and learned._controller:
            for name in self._controller.teams.keys() & learned._controller.teams.keys() & set(nodes):
                self._controller.teams[name].peaks.fill_from(learned._controller.teams[name].peaks)
        if is_whole:
            self.relearning.difference_update(nodes)
        self._schedule.revised.update(nodes)
        self._schedule.request_plan()

    @property
    def orders(self) -> OrderBook:
        """For reading."""
        return self._state.progress.orders

    def recall_orders(self, orders: OrderBook) -> None:
        """Those that an earlier site accepted. One that has ended meanwhile still gets its verdict."""
        book = self._state.progress.orders
        book.by_id, book.withdrawn = orders.by_id, orders.withdrawn

    def recall_arrivals(self, arrivals: Arrivals) -> None:
        """As an earlier site saw them. Without that, a source that is always late would seem to be stale."""
        self._schedule.arrivals = arrivals

    def _record(self, interval: ClosedInterval, added_kw: Mapping[str, float]) -> None:
        self._models.record(interval, interval.rows.values())
        if self._controller:
            self._controller.advance_to(interval.slot)
        self.show_dispatch(interval, added_kw)
        self._schedule.slot = interval.slot + 1
