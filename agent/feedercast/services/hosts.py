"""How each server is asked: one request at a time, in a thread, so that nothing ever waits for one."""

import logging
import math
import threading
import time
import traceback
from collections import deque
from concurrent.futures import Future
from http import HTTPStatus
from typing import NamedTuple

from feedercast.services import http
from feedercast.services.sources import Outcome, Source

log = logging.getLogger(__name__)

LEAST_GAP_S = 0.75  # between a fleet's requests to one server: under Open-Meteo's free 5,000 an hour
SHARED_S = 60.0  # for which a reply answers the same request from other sites; no site polls sooner
REFUSED_S = 60.0  # for which a server that says "too many requests" is left alone, at least
UNREACHABLE_S = 20.0  # for which one site's timeout stands for all, so that they don't each wait for theirs

_BUSY = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)


class Hosts:
    """Pollers that share one, as a fleet's sites must, keep to each server's limits together.

    Call it from one thread.
    """

    def __init__(self, is_shared: bool = False) -> None:
        self._is_shared = is_shared
        self._queues: dict[str, _Queue] = {}

    def ask(self, source: Source, last_modified: str | None = None) -> Future[Outcome]:
        """It returns at once. A request that has not begun can be cancelled."""
        if source.host not in self._queues:
            self._queues[source.host] = _Queue(SharedServer().get if self._is_shared else http.get)
        job = _Job(source, last_modified, Future())
        self._queues[source.host].add(job)
        return job.outcome


class _Job(NamedTuple):
    source: Source
    last_modified: str | None
    outcome: Future[Outcome]


class _Queue:
    """One server's requests. Its thread is a daemon, unlike an executor's, as a stop need not wait for it."""

    def __init__(self, get: http.Get) -> None:
        self._get, self._lock = get, threading.Lock()
        self._jobs: deque[_Job] = deque()
        self._is_working = False

    def add(self, job: _Job) -> None:
        with self._lock:
            self._jobs.append(job)
            if not self._is_working:
                threading.Thread(target=self._work, name="request", daemon=True).start()
                self._is_working = True

    def _next(self) -> _Job | None:
        with self._lock:
            self._is_working = bool(self._jobs)
            return self._jobs.popleft() if self._jobs else None

    def _work(self) -> None:
        while job := self._next():
            if job.outcome.set_running_or_notify_cancel():
                job.outcome.set_result(self._fetch(job.source, job.last_modified))

    def _fetch(self, source: Source, last_modified: str | None) -> Outcome:
        try:
            return source.fetch(last_modified, self._get)
        except Exception:
            trace = source.without_secrets(traceback.format_exc())
            log.error("Fetching %s met a bug in feedercast: %s", source.name, trace)
            return Outcome(fault="it met a bug in feedercast; the log has the traceback")


class SharedServer:
    """A server as many sites see it: their requests are spaced out, and what one learns holds for all."""

    def __init__(self) -> None:
        self._asked_s = -math.inf  # all by the monotonic clock
        self._replies: dict[http.Request, tuple[float, http.Reply]] = {}  # with the time of each
        self._failure: http.Reply | str | None = None  # a refusal, or why the server can't be reached
        self._failed_until_s = -math.inf

    def get(self, request: http.Request) -> http.Reply:
        now_s = time.monotonic()
        self._replies = {key: each for key, each in self._replies.items() if now_s - each[0] < SHARED_S}
        if request in self._replies:
            return self._replies[request][1]
        if self._failure is None or now_s >= self._failed_until_s:
            return self._ask(request)
        if isinstance(self._failure, str):
            raise http.UnreachableError(self._failure)
        return self._failure

    def _ask(self, request: http.Request) -> http.Reply:
        time.sleep(max(self._asked_s + LEAST_GAP_S - time.monotonic(), 0))
        self._asked_s = time.monotonic()
        try:
            reply = http.get(request)
        except http.UnreachableError as error:
            self._fail(str(error), UNREACHABLE_S)
            raise
        if reply.status < HTTPStatus.BAD_REQUEST:
            self._replies[request] = self._asked_s, reply
        elif reply.status in _BUSY:
            least_s = REFUSED_S if reply.status == HTTPStatus.TOO_MANY_REQUESTS else 0.0
            # Its body may quote this site's key, which another site would not know to mask.
            self._fail(
                http.Reply(reply.status, {}, b"", reply.received_s), max(reply.wait_s("Retry-After"), least_s)
            )
        return reply

    def _fail(self, failure: http.Reply | str, for_s: float) -> None:
        self._failure, self._failed_until_s = failure, time.monotonic() + for_s
