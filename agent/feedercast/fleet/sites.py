"""A worker's sites: which of them a record is for, and what is to be done next. It knows nothing of Faust."""

import logging
import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.dispatch.request import Solved, SolveFailed, SolveRequest
from feedercast.errors import BadMessageError
from feedercast.fleet import wire
from feedercast.fleet.metrics import FleetMetrics
from feedercast.fleet.partition import Faults, OpenSite, Partition
from feedercast.fleet.table import Table, WriteBuffer, Writes
from feedercast.fleet.wire import Incoming, Outgoing, Topics
from feedercast.monitoring.latest import Latest
from feedercast.runtime.commit import Stored
from feedercast.runtime.host import Host
from feedercast.runtime.runner import SiteRunner
from feedercast.services.hosts import Hosts
from feedercast.services.poller import Poller
from feedercast.services.sources import Source
from feedercast.slots import slot_at

log = logging.getLogger(__name__)

BRIDGE_LAPSE_S = 6 * wire.BRIDGE_REPEAT_S  # so that a bridge which is taken away holds nothing for good

UNHEARD = Condition("pauses_unheard", "The MQTT broker has not granted the bridge's subscriptions.")

SolveWithin = Callable[[SolveRequest, float], Solved | SolveFailed]  # a deadline in seconds
Job = Callable[[], None] | None  # None asks for a commit


class Transaction(NamedTuple):
    """What the sites of one partition have to commit."""

    outputs: list[Outgoing]
    writes: Writes


class Sites:
    def __init__(
        self,
        topics: Topics,
        partitions: int,
        table: Table,
        solve: SolveWithin,
        metrics: FleetMetrics,
        clock: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._topics, self._partition_count, self._table = topics, partitions, table
        self._solver, self._metrics, self._clock, self._monotonic = solve, metrics, clock, monotonic
        self._partitions: dict[int, Partition] = {}
        self._outgoing: list[Outgoing] = []
        self._unheard_until_s: dict[int, float] = {}  # by partition, on the monotonic clock
        self._hosts = Hosts(is_shared=True)
        self._sources: Mapping[str, Sequence[Source]] = {}
        self._intraday_steps: int | None = None
        self.needs_ticks = False  # it has, or has had, a site on the wall clock
        self.configure({})

    def configure(
        self,
        configs: Mapping[str, Config],
        intraday_steps: int | None = None,
        sources: Mapping[str, Sequence[Source]] = {},
    ) -> None:
        """An edited site is opened again, which applies the edit just as a restart would."""
        for partition in self._partitions.values():
            for site_id, site in list(partition.open.items()):
                old = site.runner.config, _ids(self._sources.get(site_id, ())), self._intraday_steps
                new = configs.get(site_id), _ids(sources.get(site_id, ())), intraday_steps
                if old != new:
                    partition.save_site(site_id)
                    self._close(site_id, partition)
        self._configs, self._intraday_steps, self._sources = dict(configs), intraday_steps, sources
        self._homes = {name: wire.home_partition(name.encode(), self._partition_count) for name in configs}
        self._on_wall_clock: dict[int, list[Config]] = {}  # by partition
        for site_id, config in configs.items():
            if config.site.clock == "wall":
                self._on_wall_clock.setdefault(self._homes[site_id], []).append(config)
        self.needs_ticks |= bool(self._on_wall_clock)

    def hear(self, message: Incoming, partition: int) -> None:
        """Call it for each record as it is fetched, and then commit. A pause stops its battery here."""
        if message.key == wire.BRIDGE_KEY:
            with suppress(BadMessageError):  # it is refused in its turn
                lasts_s = BRIDGE_LAPSE_S if wire.parse_bridge_state(message.value) else 0
                self._unheard_until_s[partition] = self._monotonic() + lasts_s
        elif (pause := wire.pause_in(message)) and pause.paused:
            config, home = self._configs.get(wire.site_of(message)), self._home_of(message)
            if config and config.site.clock != "wall":
                return  # a simulation keeps its order
            if home != partition:
                self._outgoing.append(wire.forwarded(self._topics, message._replace(is_ahead=True), home))
            elif config:
                self._partition(partition).hear(self._site(config, partition), message)

    def hold_after_restore(self, partitions: Collection[int]) -> None:
        """Their changelog lacks what was once committed to it."""
        for number in partitions:
            self._partition(number).note_restore()
        for site_id, config in self._configs.items():
            if config.assets and (home := self._homes[site_id]) in partitions:
                self._site(config, home)  # so that its stop waits for no backlog

    def jobs(self, message: Incoming, partition: int) -> Iterator[Job]:
        """A message's work, a site at a time.

        A tick waits behind its partition's backlog, so time never runs ahead of unread messages.
        One from an earlier half-hour is passed over: another is on its way.
        """
        try:
            if message.key == wire.TICK_KEY:
                yield from self._tick_jobs(partition, min(wire.parse_tick(message.value), self._clock()))
            elif message.key == wire.BRIDGE_KEY:
                wire.parse_bridge_state(message.value)  # it took effect when it was heard
            else:
                if wire.pause_in(message) and self._has_outputs(message.key, partition):
                    yield None  # or a reader of aborted records could see a command again after its stop
                yield partial(self._take, message, partition)
        except BadMessageError as error:
            self._refuse(message, error)

    def relearning_jobs(self) -> Iterator[Job]:
        """A day of history at a time, for the site that needs it most."""
        while waiting := self._relearning():
            site, partition = min(waiting, key=lambda each: _relearning_rank(each[0]))
            rank, site_id = _relearning_rank(site), site.runner.config.site.id
            while (
                partition.open.get(site_id) is site
                and site.runner.is_relearning
                and _relearning_rank(site) == rank
            ):
                yield partial(partition.relearn_a_day, site)

    def is_relearning(self) -> bool:
        return bool(self._relearning())

    def take_work(self) -> tuple[list[Outgoing], dict[int, Transaction]]:
        """Forwarded inputs and dead letters, and each partition's transaction. Commit before the next job."""
        outgoing, self._outgoing, by_partition = self._outgoing, [], {}
        for number, partition in self._partitions.items():
            outputs, writes = partition.take_outputs(), partition.buffer.take_writes()
            if outputs or writes:
                by_partition[number] = Transaction(outputs, writes)
        return outgoing, by_partition

    def partitions(self) -> set[int]:
        """Those with state in memory."""
        return set(self._partitions)

    def forget(self, partitions: Iterable[int]) -> None:
        for number in self._partitions.keys() & partitions:
            partition = self._partitions.pop(number)
            for site_id in list(partition.open):
                self._close(site_id, partition)

    def forget_all(self) -> None:
        """Go back to what is committed."""
        self._outgoing = []
        self.forget(self.partitions())

    def _has_outputs(self, key: bytes, number: int) -> bool:
        return any(each.key == key for each in self._partition(number).outputs)

    def _home_of(self, message: Incoming) -> int:
        home = self._homes.get(wire.site_of(message))
        return wire.home_partition(message.key, self._partition_count) if home is None else home

    def _take(self, message: Incoming, number: int) -> None:
        config = self._configs.get(wire.site_of(message))
        try:
            if not (config or wire.pause_in(message)):
                raise BadMessageError("unknown_site", "the key is not the id of a site in the fleet's config")
            if (home := self._home_of(message)) != number:
                # Producers hash keys differently, and a pause must reach the site that the readings do.
                self._outgoing.append(wire.forwarded(self._topics, message, home))
                self._metrics.forwarded.inc()
            elif not config:
                self._partition(number).keep_early_pause(message)
                raise BadMessageError("unknown_site", "the config has no such site; this is kept for it")
            elif refusals := self._partition(number).take(self._site(config, number), message):
                self._outgoing.append(wire.dead_letter(self._topics, message, refusals[0]))
        except BadMessageError as error:
            self._refuse(message, error)

    def _tick_jobs(self, number: int, until_s: float) -> Iterator[Job]:
        if slot_at(until_s) != slot_at(self._clock()):
            return
        partition = self._partition(number)
        yield partial(partition.stop_all_but, self._configs)
        is_unheard = self._monotonic() < self._unheard_until_s.get(number, -math.inf)
        for config in self._on_wall_clock.get(number, ()):
            faults = (UNHEARD,) if is_unheard and config.assets else ()
            if partition.needs_tick(config.site.id, faults, until_s):
                yield partial(self._tick, config, number, faults, until_s)

    def _tick(self, config: Config, number: int, faults: Faults, until_s: float) -> None:
        self._partition(number).tick(self._site(config, number), faults, until_s)

    def _relearning(self) -> list[tuple[OpenSite, Partition]]:
        partitions = self._partitions.values()
        return [
            (site, each) for each in partitions for site in each.open.values() if site.runner.is_relearning
        ]

    def _partition(self, number: int) -> Partition:
        if number not in self._partitions:
            buffer, stored_sites = WriteBuffer(self._table.read), self._table.site_ids(number)
            clocks = self._clock, self._monotonic
            self._partitions[number] = Partition(number, buffer, stored_sites, self._topics.outputs, *clocks)
        return self._partitions[number]

    def _site(self, config: Config, number: int) -> OpenSite:
        return self._partition(number).open_site(config, self._make_runner)

    def _make_runner(self, config: Config, stored: Stored) -> SiteRunner:
        deadline_s = config.solver_deadline_s

        def solve(request: SolveRequest) -> Solved | SolveFailed:
            return self._solver(request, deadline_s)

        latest = self._metrics.sites[config.site.id] = Latest(config)
        host = Host(solve, self._metrics, self._clock, self._monotonic, intraday_steps=self._intraday_steps)
        runner = SiteRunner(config, stored, host, Poller(self._sources.get(config.site.id, ()), self._hosts))
        latest.status = runner.status
        return runner

    def _close(self, site_id: str, partition: Partition) -> None:
        partition.close_site(site_id)
        self._metrics.sites.pop(site_id, None)

    def _refuse(self, message: Incoming, error: BadMessageError) -> None:
        log.warning("Dead letter for %.200r (%s): %.300s", message.key, error.kind, error)
        self._metrics.rejected(error.kind)
        self._outgoing.append(wire.dead_letter(self._topics, message, error))


def _ids(sources: Iterable[Source]) -> list[str]:
    return [each.id for each in sources]


def _relearning_rank(site: OpenSite) -> tuple[bool, int, bool]:
    """Lowest first: every site gets a model of its last weeks before any learns its whole history."""
    core = site.runner.site
    return not (core and core.history.lacking_models()), site.adoptions, not site.runner.config.assets
