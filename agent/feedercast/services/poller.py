"""When each of a site's sources is asked, and what comes of it: events, and a condition while one fails."""

import logging
import math
import random
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from http import HTTPStatus

import msgspec
from msgspec import Struct

from feedercast.conditions import Condition
from feedercast.events import Prices
from feedercast.services.feeds import FeedEvent
from feedercast.services.hosts import Hosts
from feedercast.services.price_changes import PriceChanges
from feedercast.services.sources import Outcome, Source

log = logging.getLogger(__name__)

FIRST_RETRY_S = 30.0
REFUSED_RETRY_S = 600.0  # after a status of 400 to 499, which haste won't mend
LONGEST_RETRY_S = 1800.0  # or the source's usual interval, if that is longer
JITTER = 0.1  # of each wait, added at random, so that many gateways don't ask in step
MAX_JITTER_S = 300.0

_FACT = "services"  # the name under which the schedules are stored


class Schedule(Struct, frozen=True):
    """Stored with the events that it led to, so that a restart keeps to a service's rules. By wall clock."""

    answered_s: float = 0.0
    earliest_s: float = 0.0  # for the first request after a start, which may follow a mended network
    due_s: float = 0.0
    failures: int = 0
    fault: str | None = None
    last_modified: str | None = None

    def is_due(self, now_s: float, is_first: bool) -> bool:
        """A clock that has been put back must not mean a long silence."""
        was_clock_put_back = now_s < self.answered_s - FIRST_RETRY_S
        return was_clock_put_back or now_s >= self.next_s(is_first)

    def next_s(self, is_first: bool) -> float:
        return self.earliest_s if is_first else self.due_s

    def after(self, outcome: Outcome, poll_s: float, now_s: float) -> "Schedule":
        wait_s = max(self._backed_off_s(outcome, poll_s), outcome.wait_s)
        due_s = now_s + wait_s + random.uniform(0, min(JITTER * wait_s, MAX_JITTER_S))
        if not outcome.fault:
            return Schedule(now_s, due_s, due_s, last_modified=outcome.last_modified)
        earliest_s = now_s + max(FIRST_RETRY_S, outcome.wait_s)
        return Schedule(now_s, earliest_s, due_s, self.failures + 1, outcome.fault, self.last_modified)

    def _backed_off_s(self, outcome: Outcome, poll_s: float) -> float:
        """The wait doubles with each failure in a row."""
        if outcome.events or not outcome.fault:  # the service is well, even if one of the tables is not
            return poll_s
        first_s = REFUSED_RETRY_S if 400 <= (outcome.status or 0) < 500 else FIRST_RETRY_S
        return min(first_s * 2.0 ** min(self.failures, 20), max(poll_s, LONGEST_RETRY_S))


class Poller:
    """Call `poll` on each turn of the loop, and store what is `unsaved` in one commit with its events.

    The pollers of a fleet's sites must all be given the same shared `hosts`.
    """

    def __init__(self, sources: Iterable[Source] = (), hosts: Hosts | None = None) -> None:
        self._hosts = hosts or Hosts()
        self._sources: dict[str, Source] = {}  # all by the source's id
        self._schedules: dict[str, Schedule] = {}
        self._requests: dict[str, Future[Outcome]] = {}
        self._statuses: dict[str, int | None] = {}  # of the last reply since the start
        self._is_saved = True
        self.configure(sources)

    def configure(self, sources: Iterable[Source]) -> None:
        """A source that has not changed keeps its schedule, and any request that is under way."""
        self.repeat_prices()
        self._sources = {source.id: source for source in sources}
        self._schedules = {name: self._schedules.get(name, Schedule()) for name in self._sources}
        for name in self._requests.keys() - self._sources.keys():
            self._requests.pop(name).cancel()

    def repeat_prices(self) -> None:
        """For a site that has lost events which `poll` gave."""
        self._price_changes = PriceChanges()

    def close(self) -> None:
        """For a site that this process no longer runs. Its requests give up their turns."""
        self.configure(())

    def restore(self, stored: Callable[[str], bytes | None]) -> None:
        with suppress(msgspec.DecodeError, UnicodeDecodeError):  # which costs one early request
            self._schedules |= msgspec.json.decode(stored(_FACT) or b"{}", type=dict[str, Schedule])
        self.configure(self._sources.values())

    def poll(self, now_s: float) -> Iterator[tuple[str, FeedEvent]]:
        """Start the requests that are due, and yield the events of finished ones, with the source's name."""
        for name, source in self._sources.items():
            request, schedule = self._requests.get(name), self._schedules[name]
            if request is None:
                if schedule.is_due(now_s, is_first=name not in self._statuses):
                    self._requests[name] = self._hosts.ask(source, schedule.last_modified)
            elif request.done():
                outcome = self._requests.pop(name).result()
                self._conclude(source, outcome, now_s)
                for event in outcome.events:
                    news = self._price_changes.of(event) if isinstance(event, Prices) else event
                    if news is not None:
                        yield source.name, news

    @property
    def idle_until_s(self) -> float:
        """`poll` has nothing to do before then."""
        if self._requests:
            return -math.inf
        times_s = (each.next_s(is_first=name not in self._statuses) for name, each in self._schedules.items())
        return min(times_s, default=math.inf)

    def unsaved(self) -> dict[str, bytes]:
        is_saved, self._is_saved = self._is_saved, True
        return {} if is_saved else {_FACT: msgspec.json.encode(self._schedules)}

    @property
    def faults(self) -> list[Condition]:
        reasons = [
            f"The agent can't get {self._sources[name].name}: {schedule.fault}."
            for name, schedule in self._schedules.items()
            if schedule.fault
        ]
        return [Condition("service_failed", " ".join(reasons))] if reasons else []

    def _conclude(self, source: Source, outcome: Outcome, now_s: float) -> None:
        before = self._schedules[source.id]
        after = self._schedules[source.id] = before.after(outcome, source.poll_s, now_s)
        if outcome.fault:
            wait_s = after.due_s - now_s
            log.warning("Can't get %s: %s. The next try is in %.0f s", source.name, outcome.fault, wait_s)
        elif before.fault or source.id not in self._statuses:
            log.info("Got %s", source.name)
        is_new_status = outcome.status != self._statuses.get(source.id)
        if is_new_status and outcome.status == HTTPStatus.NON_AUTHORITATIVE_INFORMATION:
            log.warning("Got %s with HTTP 203: this version of its API may be deprecated", source.name)
        self._statuses[source.id], self._is_saved = outcome.status, False
