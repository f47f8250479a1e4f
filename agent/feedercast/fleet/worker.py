"""The worker's loop: claim partitions, take messages, commit what they led to, and only then acknowledge.

Sites are stepped in a thread and plans are solved in a child process, so the event loop is always free.
"""

import asyncio
import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from feedercast.errors import UserError
from feedercast.fleet import wire
from feedercast.fleet.cluster import Cluster
from feedercast.fleet.config import Fleet
from feedercast.fleet.faust_adapter import (
    KAFKA_ERRORS,
    Fetched,
    Group,
    StateTable,
    data_dir,
    producer_options,
)
from feedercast.fleet.metrics import FleetMetrics
from feedercast.fleet.pending import Pending
from feedercast.fleet.reloading import Reloader
from feedercast.fleet.sites import Job, Sites, Transaction
from feedercast.fleet.wire import Outgoing
from feedercast.fleet.writer import CLAIM_KEY, LostPartitionError, PartitionWriter

log = logging.getLogger(__name__)

TICK_S = 5.0
LAG_S = 2.0
WATCH_S = 3.0  # between looks at whether Kafka still has the state, while the worker can't serve
ASK_S = 30.0
IDLE_S = 1.0  # between looks for a site that has history to learn
SLICE_S = 0.25  # of work between commits
STALLED_S = 900.0  # beyond any solver's deadline
STOP_S = 20.0


def require_state_kept(reached: Mapping[int, int], ends: Mapping[int, int], topic: str, folder: Path) -> None:
    """A worker's disk is a prefix of the changelog, unless Kafka has lost some of that."""
    if lost := [number for number, offset in reached.items() if offset >= ends.get(number, 0)]:
        raise UserError(
            f"Kafka has lost the fleet's state: partition {min(lost)} of {topic} is missing, or ends before "
            f"this worker's copy in {folder}, which is left as it is. Restore the topic from a backup, or "
            'see "If Kafka loses its data" in docs/fleet.md'
        )


@dataclass
class _Claim:
    """The partitions that the worker has taken over in one generation of the group."""

    generation: int
    writers: dict[int, PartitionWriter]
    is_restored: bool = False
    pending: Pending = field(default_factory=Pending)
    failure: Exception | None = None  # of a commit from the sites' thread
    taken: deque[Fetched] = field(default_factory=deque)  # and not yet acknowledged
    next_offsets: dict[int, int] = field(default_factory=dict)


class Worker:
    def __init__(
        self, app: Any, cluster: Cluster, table: StateTable, sites: Sites, metrics: FleetMetrics
    ) -> None:
        self._cluster, self._table, self._sites, self._metrics = cluster, table, sites, metrics
        self._topics = cluster.topics
        self._folder, self._producer_options = data_dir(app), producer_options(app)
        self._group = Group(app, cluster.topics, self)
        self._loop, self._thread = asyncio.get_running_loop(), ThreadPoolExecutor(1, "sites")
        self._has_records = asyncio.Event()
        self._working = asyncio.Lock()  # held from a step of a site until its commit
        self._claim: _Claim | None = None
        self._stopping = asyncio.Event()
        self._busy_since_s: float | None = None
        self._unreachable = False
        metrics.ready.set_function(lambda: self._ready_claim() is not None)

    async def run(self) -> None:
        """Until a signal, or an error."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stopping.set)
        work = self._group.run, self._serve, self._send_ticks, self._relearn, self._follow_edits
        watches = self._stopping.wait, self._measure_lag, self._watch_state
        tasks = [asyncio.create_task(each()) for each in (*work, *watches)]
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        self._stopping.set()
        _exit_within(2.5 * STOP_S)
        for close in (self.stand_down, self._group.stop):
            await asyncio.wait([asyncio.create_task(close())], timeout=STOP_S)  # the broker may be down
        for task in tasks:
            task.cancel()
        if error := next(filter(None, (task.exception() for task in ended)), None):
            await self._check_state()
            if isinstance(error, KAFKA_ERRORS):
                raise UserError(f"Kafka failed, and the worker stops with nothing lost: {error}") from error
            raise error

    def faults(self) -> list[str]:
        """Why the worker can't do its job now. Called from the HTTP server's threads."""
        busy_s = time.monotonic() - (self._busy_since_s or time.monotonic())
        found = []
        if not self._ready_claim():
            found.append("the worker is joining its group, or restoring its tables")
        if self._unreachable:
            found.append("no answer from Kafka")
        if busy_s > STALLED_S:
            found.append(f"the worker has been stuck for {busy_s:.0f} s")
        return found

    # Owning partitions

    async def claim(self, partitions: set[int]) -> None:
        """Fence the last owners, and restore what they wrote.

        A worker that was frozen may fence a rightful owner, which then joins again. So it asks afterwards
        whether it is still a member, and from then on any later owner fences it in turn.
        """
        await self.stand_down()
        self._sites.forget(self._sites.partitions() - partitions)
        changelog, options = self._topics.changelog, self._producer_options
        writers = {each: PartitionWriter(self._cluster, each, **options) for each in partitions}
        self._claim = claim = _Claim(self._group.generation, writers)
        await asyncio.gather(*(writer.fence() for writer in writers.values()))
        await self._require_membership(claim)
        starts = {number: self._table.next_offset(number) for number in writers}
        reached = {number: start - 1 for number, start in starts.items()}
        require_state_kept(reached, await self._cluster.changelog_ends(), changelog, self._folder)
        marks = await asyncio.gather(*(writer.mark_claim() for writer in writers.values()))
        spans = {number: range(starts[number], mark + 1) for number, mark in zip(writers, marks, strict=True)}
        await self._cluster.read(changelog, spans, partial(self._restore, claim))
        await self._hold_if_incomplete(claim)
        claim.is_restored = True
        self._metrics.rebalances.inc()
        log.info("Serving partitions %s of %s", sorted(partitions), self._topics.inputs)

    def _restore(self, claim: _Claim, partition: int, records: list[tuple[Outgoing, int]]) -> None:
        self._require_current(claim)
        if any(record.key != CLAIM_KEY for record, _ in records):
            self._sites.forget([partition])
        self._table.apply(records)

    async def _hold_if_incomplete(self, claim: _Claim) -> None:
        """A changelog that has lost commits may have lost a pause."""
        counts = await self._cluster.commit_counts(claim.writers)
        async with self._working:
            self._require_current(claim)
            read = self._table.read
            lost = [each for each, writer in claim.writers.items() if not writer.count_on(read, counts[each])]
            if lost:
                log.error("Holding the sites of partitions %s, as the changelog was lost or restored", lost)
                await self._work(claim, iter([partial(self._sites.hold_after_restore, lost)]))
                self._require_current(claim)

    def _require_current(self, claim: _Claim) -> None:
        if claim is not self._claim:  # Faust lets it run on, and it could undo what a later one has restored
            raise LostPartitionError("the group has moved on")

    async def stand_down(self) -> None:
        async with self._working:
            self._drop_claim()

    def _drop_claim(self) -> None:
        claim, self._claim = self._claim, None
        if claim:
            for writer in claim.writers.values():
                writer.close()

    def _ready_claim(self) -> _Claim | None:
        claim = self._claim
        return claim if claim and claim.is_restored and not self._is_interrupted() else None

    def _is_interrupted(self) -> bool:
        return self._group.is_rebalancing or self._stopping.is_set()

    async def _require_membership(self, claim: _Claim) -> None:
        if not await self._group.is_member(claim.generation):
            raise LostPartitionError("the group's coordinator does not confirm this worker")

    # Work

    async def receive(self, records: list[Fetched]) -> None:
        """Returns once there is room for more. Whatever is not acknowledged will be fetched again."""
        if (claim := self._claim) and claim.is_restored:
            claim.pending.add(each for each in records if each.generation == claim.generation)
            self._has_records.set()
            while claim is self._claim and claim.pending.is_full:
                await asyncio.sleep(SLICE_S)

    def hear_pauses(self) -> None:
        """Stop the batteries whose pauses still wait their turn. For the sites' thread, even in a solve.

        It raises nothing, as a site would take that for its own bug.
        """
        claim = self._claim
        if claim is None or claim.failure or not claim.pending.has_unheard:
            return
        try:
            # First what is done already, or a reader of aborted records could see a command after its stop.
            self._commit_from_thread(claim)
            for each in claim.pending.unheard():
                self._sites.hear(each.message, each.partition)
            self._commit_from_thread(claim)
        except Exception as error:
            claim.failure = error

    def _commit_from_thread(self, claim: _Claim) -> None:
        asyncio.run_coroutine_threadsafe(self._commit(claim), self._loop).result()

    async def _serve(self) -> None:
        while await self._has_records.wait():
            async with self._working:
                if (claim := self._claim) and claim.pending:
                    await self._serve_a_turn(claim)
                else:
                    self._has_records.clear()

    async def _serve_a_turn(self, claim: _Claim) -> None:
        jobs = chain.from_iterable(self._jobs(claim, each) for each in claim.pending.next_turn())
        while not await self._work(claim, jobs):
            if self._is_interrupted():
                self._drop_claim()  # so that nothing is taken after the messages that are left
                return

    async def _relearn(self) -> None:
        """In slices, between which messages and ticks are served."""
        while True:
            async with self._working:
                is_done = True
                if (claim := self._ready_claim()) and self._sites.is_relearning():
                    is_done = await self._work(claim, self._sites.relearning_jobs())
            await asyncio.sleep(IDLE_S if is_done else 0)

    async def _follow_edits(self) -> None:
        reloader = Reloader(self._cluster.fleet, self._metrics.config_valid.set, self._renew)
        while fleet := await reloader.next_edit():
            async with self._working:
                self._sites.configure(fleet.sites, fleet.intraday_steps, fleet.sources)

    def _renew(self, fleet: Fleet) -> None:
        _ = fleet.sources  # a key that can't be read refuses the edit
        self._cluster.login.renew()

    def _jobs(self, claim: _Claim, fetched: Fetched) -> Iterator[Job]:
        yield from self._sites.jobs(fetched.message, fetched.partition)
        claim.taken.append(fetched)

    async def _work(self, claim: _Claim, jobs: Iterator[Job]) -> bool:
        """Do some of the jobs and commit. Returns whether there is no more to do."""
        self._busy_since_s = time.monotonic()
        try:
            is_done = await self._loop.run_in_executor(self._thread, self._work_a_while, claim, jobs)
            if claim.failure:
                raise claim.failure
            await self._commit(claim)
        except KAFKA_ERRORS as error:
            log.warning("The worker was fenced or could not write, so its work is done again: %s", error)
            self._metrics.failed_commits.inc()
            self._sites.forget_all()
            self._drop_claim()
            await self._group.rejoin()
            return True
        except Exception:
            self._drop_claim()  # or later work would acknowledge what was never committed
            raise
        finally:
            self._busy_since_s = None
        while claim.taken:
            fetched = claim.taken.popleft()
            fetched.acknowledge()
            claim.next_offsets[fetched.partition] = fetched.offset + 1
        return is_done

    def _work_a_while(self, claim: _Claim, jobs: Iterator[Job]) -> bool:
        """In the sites' thread. Returns whether all the jobs are done."""
        self.hear_pauses()
        until_s = time.monotonic() + SLICE_S
        for job in jobs:
            if job:
                job()
            if not job or claim.failure or time.monotonic() > until_s:
                return False
        return True

    async def _commit(self, claim: _Claim) -> None:
        """Forwarded inputs and dead letters command nothing, and a repeat of one does no harm."""
        passed_on, by_partition = self._sites.take_work()
        await self._group.send_all(passed_on)
        commits = (
            self._commit_partition(claim.writers[number], each) for number, each in by_partition.items()
        )
        results = await asyncio.gather(*commits, return_exceptions=True)  # so that none is left running
        if failures := [each for each in results if each]:
            raise failures[0]

    async def _commit_partition(self, writer: PartitionWriter, transaction: Transaction) -> None:
        committed = await writer.commit(*transaction)
        self._table.apply(committed)
        size = sum(len(record.key or b"") + len(record.value or b"") for record, _ in committed)
        self._metrics.changelog_bytes.inc(size)

    # Timers

    async def _send_ticks(self) -> None:
        while True:
            if (claim := self._ready_claim()) and self._sites.needs_ticks:
                with suppress(*KAFKA_ERRORS):  # another follows
                    await self._group.send_all(
                        wire.tick(self._topics, each, time.time()) for each in claim.writers
                    )
            await asyncio.sleep(TICK_S - time.time() % TICK_S)

    async def _measure_lag(self) -> None:
        while True:
            try:
                claim = self._ready_claim()
                self._metrics.lags(await asyncio.wait_for(self._lags(claim), ASK_S) if claim else {})
                self._unreachable = False
            except KAFKA_ERRORS:
                self._unreachable = self._ready_claim() is not None
            await asyncio.sleep(LAG_S if claim else LAG_S / 10)

    async def _lags(self, claim: _Claim) -> dict[int, int]:
        ends = await self._group.ends(self._topics.inputs, claim.writers)
        for number in ends.keys() - claim.next_offsets.keys():
            claim.next_offsets.setdefault(number, await self._group.position(number))
        return {number: max(0, end - claim.next_offsets[number]) for number, end in ends.items()}

    async def _watch_state(self) -> None:
        """With no topics, the group may never hand out a partition whose claim would find them gone."""
        while True:
            await asyncio.sleep(WATCH_S)
            if self._unreachable or not self._ready_claim():
                await self._check_state()

    async def _check_state(self) -> None:
        reached = dict(self._table.reached)
        try:
            ends = await asyncio.wait_for(self._cluster.changelog_ends(), ASK_S)
        except KAFKA_ERRORS:
            return  # Kafka is down, which says nothing of its data
        require_state_kept(reached, ends, self._topics.changelog, self._folder)


def _exit_within(limit_s: float) -> None:
    """While Kafka is down, Faust's thread may never end. It would then hold its partitions for good."""

    def leave() -> None:
        log.warning("The worker exits without waiting for Kafka, and with nothing lost")
        os._exit(1)

    timer = threading.Timer(limit_s, leave)
    timer.daemon = True
    timer.start()
