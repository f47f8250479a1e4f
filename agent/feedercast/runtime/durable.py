"""A site that outlasts its process: a snapshot a day, and a journal of the events since.

The journal holds the result of each solve. So replaying it never solves, and comes back to the very state
that the commands already sent were made from. A config that was edited meanwhile is applied afterwards.
If the replay fails, or the snapshot is of another release, the site is rebuilt: it takes the orders and the
pending inputs, and learns its history again.
"""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import date
from itertools import chain
from typing import Literal

from feedercast.config import Config, storable
from feedercast.dispatch.request import Solved, SolveFailed, SolveRequest, check_result
from feedercast.errors import BadMessageError, UserError
from feedercast.events import (
    BatteryReport,
    Gap,
    LimitOrder,
    LivePower,
    Manual,
    PointForecast,
    Reading,
    SiteInput,
    Tick,
    TopOil,
    Weather,
)
from feedercast.ingest.arrivals import Arrivals
from feedercast.ingest.intervals import LATE_STEPS, slot_of
from feedercast.outputs import HalfHour
from feedercast.runtime import journal, records
from feedercast.runtime.commit import JournalRow, Snapshot
from feedercast.runtime.relearning import relearn
from feedercast.runtime.store import BufferedStore
from feedercast.site import Event, Output, Site, Solve, solve_all
from feedercast.site.orders import OrderBook
from feedercast.slots import LocalDays, slot_at
from feedercast.snapshot import UnreadableSnapshotError

log = logging.getLogger(__name__)

ARRIVALS_FACT = "arrivals"  # how late each source usually is, which the history does not show
MAX_JOURNAL_BYTES = 8 << 20  # between snapshots; it bounds the time that recovery takes


class PipelineError(Exception):
    """A bug in the work that an event had made due. The event is not to blame, and is kept for a rebuild."""


class DurableSite:
    """Call `recover` first. After any error but `BadMessageError`, make a new one.

    With `in_background`, relearning is left to `relearn_a_day`. Otherwise it is done at once, which can take
    minutes, and `heartbeat` is called often meanwhile.
    """

    def __init__(
        self,
        config: Config,
        store: BufferedStore,
        solve: Solve,
        heartbeat: Callable[[], None] = lambda: None,
        in_background: bool = False,
    ) -> None:
        self.site = Site(config)
        self.recovered_from: Literal["snapshot", "history", "nothing"] = "nothing"
        self._config, self._store, self._solve, self._heartbeat = config, store, solve, heartbeat
        self._in_background = in_background
        self._relearning: Iterator[bool] | None = None
        self._quiet_tick: Tick | None = None
        self._quiet_live: LivePower | None = None  # the newest, if the site had no use for it
        self._journal_bytes = 0
        self._snapshot_day: date | None = None
        self._owes_snapshot = False  # for a change that no event made

    def recover(self, orders: OrderBook) -> None:
        """Come back to the last event that was journalled. Only a rebuild needs the standing `orders`."""
        site_id = self._config.site.id
        if (parts := self._store.snapshot()) is not None:
            try:
                self._replay(Site.restore(parts))
            except UserError:
                raise  # the storage is at fault, so a rebuild would fail too
            except UnreadableSnapshotError as error:
                log.warning("Rebuilding %r from its history: its snapshot can't be used (%s)", site_id, error)
            except Exception:
                log.exception("Rebuilding %r from its history: its journal can't be replayed", site_id)
            else:
                self.recovered_from = "snapshot"
                self.reconfigure(self._config)
                return
        self.recovered_from = "nothing" if parts is None else "history"
        arrivals = self._store.load_if_sound(ARRIVALS_FACT, Arrivals)
        self._rebuild(self._store.slot, orders)
        if arrivals:
            self.site.history.recall_arrivals(arrivals)

    def go_back_to(self, slot: int, orders: OrderBook) -> None:
        """A site's time can't go back, so another takes its place. It drops what a fast clock stamped."""
        until = min(slot, self._store.slot)  # an earlier half-hour may still be open
        rows = journal.readable(journal.needed_at(_stored_inputs(self._store), until))
        kept = [row for row, event in rows if not _is_measured_after(event, slot + 1)]
        self._store.replace_snapshot(Snapshot({}, kept, until, self._config.store))
        self._rebuild(until, orders)

    def reconfigure(self, config: Config) -> None:
        self._config = config
        if storable(config) != storable(self.site.config):  # a snapshot's has no secrets
            self.site, self._owes_snapshot = self.site.reconfigured(config), True
        self.start_relearning()

    def learn_import(self, nodes: Collection[str], until: int) -> None:
        """Models can't unlearn, so these nodes' start again."""
        until = max(until, self.site.slot)
        recent = list(self._store.half_hours(until - LATE_STEPS - 1, until))
        self._keep(self.site.history.note_change(nodes, recent, until))
        self._owes_snapshot = True
        self.start_relearning()

    @property
    def is_relearning(self) -> bool:
        return self._relearning is not None

    def relearn_a_day(self) -> bool:
        """Returns whether the site has got new models."""
        has_adopted = self._relearning is not None and next(self._relearning)
        self._owes_snapshot |= has_adopted
        if not self.site.history.relearning:
            self._relearning = None
        return has_adopted

    def handle(self, event: SiteInput) -> list[Output]:
        """Raises `BadMessageError` for an event that the site refuses."""
        is_ignored = self.site.ignores(event)
        if isinstance(event, LivePower):
            self._quiet_live = event if is_ignored else None
        if is_ignored:
            return []
        earlier: list[Output] = []
        if isinstance(event, LimitOrder | Manual) and (live := self._quiet_live):  # these need the load now
            self._quiet_live, earlier = None, self.site.take(live)
            self._append([live])
        schedule, results = self.site.schedule, list[Solved | SolveFailed]()

        def solve(request: SolveRequest) -> Solved | SolveFailed:
            results.append(check_result(self._solve(request), request))  # the journal can hold no NaN
            return results[-1]

        before = schedule.agenda
        outputs = [*earlier, *self.site.take(event)]
        try:
            outputs += solve_all(self.site, self.site.advance(), solve)
        except Exception as error:
            if isinstance(event, LimitOrder):
                raise  # it may be the cause, so it is refused, and its sender is told
            keep_for_rebuild(event, self._store, self._config)
            self._keep_half_hours(outputs)
            raise PipelineError from error
        if isinstance(event, Tick):
            self._quiet_tick = None
            if not outputs and before == schedule.agenda:
                self._quiet_tick = event  # it matters only as the time at which the next input came
                return []
        events: list[Event] = [event, *results]
        self._append([self._quiet_tick, *events] if self._quiet_tick else events)
        self._quiet_tick = None
        self._keep(outputs)
        _keep_for_history(event, self._store, self._config)
        return outputs

    def snapshot_if_due(self, sure_slot: int) -> None:
        """One is due each day, just after midnight's learning, so that no recovery has to repeat that."""
        is_full = self._journal_bytes > MAX_JOURNAL_BYTES
        if self._owes_snapshot or is_full or self._today() != self._snapshot_day:
            replace_snapshot(self._store, self._config, self.site.save(), sure_slot)
            self._snapshot_day, self._owes_snapshot, self._journal_bytes = self._today(), False, 0
            self._quiet_tick = None  # the snapshot has its time, and may have a plan due that it did not make

    def _today(self) -> date:
        return LocalDays(self.site.config.site.timezone).day_of(self.site.slot)

    def _append(self, events: Iterable[Event]) -> None:
        rows = list(map(journal.encode, events))
        self._store.commit.journal += rows
        self._journal_bytes += sum(len(row.event) for row in rows)

    def _keep(self, outputs: Iterable[Output]) -> None:
        self._keep_half_hours(outputs)
        if self._store.slot != self.site.slot:
            self._store.slot = self.site.slot
            self._store.save(ARRIVALS_FACT, self.site.schedule.arrivals)

    def _keep_half_hours(self, outputs: Iterable[Output]) -> None:
        self._store.commit.half_hours += [each for each in outputs if isinstance(each, HalfHour)]

    def _replay(self, site: Site) -> None:
        self.site = site
        self._snapshot_day = self._today()
        for row in self._store.journal():
            self._heartbeat()
            self._journal_bytes += len(row.event)
            site.handle(journal.decode(row))

    def _rebuild(self, until: int, orders: OrderBook) -> None:
        """Start again, from the history before `until`. With no tick, the site asks for no solve."""
        self.site, self._owes_snapshot = Site(self._config), True
        self._relearning = self._quiet_tick = self._quiet_live = None
        inputs = [
            event for _, event in journal.readable(journal.needed_at(_stored_inputs(self._store), until))
        ]
        # The parts of a half-hour that closed incomplete come first, or its row would pass for the whole.
        self._take_again(each for each in inputs if _is_read_before(each, until))
        if until:
            self.learn_import([node.id for node in self._config.nodes], until)
        self.site.history.recall_orders(orders)
        self._take_again(each for each in inputs if not _is_read_before(each, until))

    def _take_again(self, inputs: Iterable[journal.NeededInput]) -> None:
        for event in inputs:
            try:
                self._keep(self.site.handle(event))
            except BadMessageError as error:  # such as a reading of a node that has left the config
                log.warning("Site %r no longer takes a stored input: %.300s", self._config.site.id, error)

    def start_relearning(self) -> None:
        self._relearning = None
        if nodes := self.site.history.relearning:
            log.info("Site %r learns the history of %d node(s)", self._config.site.id, len(nodes))
            self._relearning = relearn(self.site, self._store, recent_first=self._in_background)
        while self.is_relearning and not self._in_background:
            self._heartbeat()
            self.relearn_a_day()


def replace_snapshot(store: BufferedStore, config: Config, parts: dict[str, bytes], sure_slot: int) -> None:
    """It carries on the inputs that a rebuild would need, even one that goes back as far as time could."""
    carried = journal.needed_at(_stored_inputs(store), min(store.slot, sure_slot))
    store.replace_snapshot(Snapshot(parts, carried, store.slot, config.store))


def keep_for_rebuild(event: SiteInput, store: BufferedStore, config: Config) -> None:
    """An input that no site has handled to its end. The journal can't be replayed after this."""
    if (row := journal.encode(event)).needed_until:
        store.commit.journal.append(row)
        _keep_for_history(event, store, config)


def _keep_for_history(event: SiteInput, store: BufferedStore, config: Config) -> None:
    """The part of an input that outlasts the journal."""
    if isinstance(event, BatteryReport):
        store.record(records.of_report(event))
    elif isinstance(event, Weather | PointForecast):
        slots = journal.slots_to_learn_from(LocalDays(config.site.timezone), store.slot)
        store.commit.covariates += journal.to_covariates(event, slots)


def _stored_inputs(store: BufferedStore) -> Iterable[JournalRow]:
    return chain(store.carried(), store.journal())


def _is_read_before(event: journal.NeededInput, slot: int) -> bool:
    return isinstance(event, Reading) and slot_of(event) < slot


def _is_measured_after(event: journal.NeededInput, slot: int) -> bool:
    if isinstance(event, TopOil):
        return slot_at(event.time_s) > slot
    return isinstance(event, Reading | Gap | BatteryReport) and slot_of(event) > slot
