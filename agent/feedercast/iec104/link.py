"""One master's connection. hat-drivers keeps its frames, counters and timers; the procedures are here."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Protocol

from feedercast.events import LimitOrder, Pause
from feedercast.iec104 import asdus
from feedercast.iec104.asdus import Message
from feedercast.iec104.commands import Now, RefusedError, Selector
from feedercast.iec104.hat_drivers import iec104
from feedercast.iec104.image import Image, Unsent
from feedercast.iec104.points import Controlled
from feedercast.runtime.interlock import Origin

log = logging.getLogger(__name__)

BROADCAST = 0xFFFF  # the common address of all stations
WHOLE_STATION = 20  # the qualifier of an interrogation that names no group
ANSWER_S = 10.0  # for the agent to take a command
# Before each answer. A flood then can't take the processor from control, and a master on c104 2.2, which
# misses an answer that comes before it has begun to wait, has time to.
PACE_S = 0.03

Cause = iec104.CommandResCause
Ask = Callable[[Pause | LimitOrder, Origin], Future[str | None]]  # the answer is why it was refused


class Station(Protocol):
    """What all the links share."""

    image: Image
    ask: Ask

    def scan(self) -> None:
        """Bring the image up to date."""

    def site_s(self) -> float: ...

    def warn(self, master: str, problem: str) -> None: ...


class Link:
    """Requests are answered in one task and values sent in another, so no command waits for a long report."""

    def __init__(self, connection: Any, master: str, station: Station) -> None:
        self.master, self._connection, self._station = master, connection, station
        self._image, self._settings = station.image, station.image.settings
        self._unsent, self._selector = Unsent(station.image), Selector(self._settings, master)
        self._interrogation: Message | None = None  # confirmed, and not yet answered
        self._has_news = asyncio.Event()
        self._turn_to_send = asyncio.Lock()

    async def serve(self) -> None:
        """Until the connection ends."""
        self._connection.register_enabled_cb(self._started_or_stopped)
        for job in (self._answer_requests, self._report):
            self._connection.async_group.spawn(self._until_it_fails, job)
        await self._connection.wait_closing()

    def wake(self) -> None:
        self._has_news.set()

    def close(self) -> None:
        self._connection.close()

    def _started_or_stopped(self, _is_started: bool) -> None:
        self._unsent.forget()
        self._selector.cancel()
        self.wake()

    async def _until_it_fails(self, job: Callable[[], Any]) -> None:
        try:
            with suppress(ConnectionError):
                await job()
        except Exception:
            log.exception("The link to the IEC 104 master %s met a bug in feedercast", self.master)
        finally:
            self.close()

    async def _send(self, message: Message) -> None:
        """The lock is fair. The library's queue alone would let a long report go on ahead of an answer."""
        async with self._turn_to_send:
            await self._connection.send([message])

    # Values

    async def _report(self) -> None:
        while True:
            await self._has_news.wait()
            self._has_news.clear()
            if self._connection.is_enabled:
                await self._send_changes()
                if self._interrogation:
                    await self._send_all(self._interrogation)

    async def _send_changes(self) -> None:
        for entry in self._unsent.due(time.monotonic()):
            await self._send(asdus.data(entry, self._image, iec104.DataResCause.SPONTANEOUS))

    async def _send_all(self, request: Message) -> None:
        """Each point then follows with its time tag, as some masters take only one type at an address."""
        cause = iec104.DataResCause.INTERROGATED_STATION
        for ioa in list(self._image.entries):
            if entry := self._image.entries.get(ioa):
                await self._send(asdus.data(entry, self._image, cause, request.originator_address))
        self._interrogation = None
        await self._send(asdus.reply(request, Cause.ACTIVATION_TERMINATION))
        self._unsent.forget()
        self.wake()

    # Requests

    async def _answer_requests(self) -> None:
        while True:
            for request in await self._receive():
                await asyncio.sleep(PACE_S)
                if self._connection.is_enabled:  # or else it could be given no answer
                    await self._answer(request)

    async def _receive(self) -> list[Message]:
        try:
            return list(await self._connection.receive())
        except ConnectionError:
            raise
        except Exception as error:  # the library's decoder has no class of error of its own
            self._station.warn(self.master, f"sent an ASDU that can't be read: {error!r}")
            await asyncio.sleep(PACE_S)
            return []

    async def _answer(self, request: Message) -> None:
        ours = self._settings.common_address
        if request.asdu_address == BROADCAST and not isinstance(request, iec104.CommandMsg):
            request = request._replace(asdu_address=ours)
        if request.asdu_address != ours:
            self._station.warn(self.master, f"asked for {request.asdu_address}, not iec104.common_address")
            await self._refuse(request, Cause.UNKNOWN_ASDU_ADDRESS)
            return
        match request:
            case iec104.CommandMsg():
                await self._take_command(request)
            case iec104.InterrogationMsg():
                await self._take_interrogation(request)
            case iec104.ReadMsg() if entry := self._image.entries.get(request.io_address):
                cause = iec104.DataResCause.REQUEST
                await self._send(asdus.data(entry, self._image, cause, request.originator_address))
            case iec104.ReadMsg():
                await self._refuse(request, Cause.UNKNOWN_IO_ADDRESS)
            case iec104.CounterInterrogationMsg():  # there are no counters
                await self._confirm(request)
                await self._send(asdus.reply(request, Cause.ACTIVATION_TERMINATION))
            case iec104.TestMsg():
                await self._confirm(request)
            case iec104.ClockSyncMsg():  # the gateway's clock is its system's to set
                await self._refuse(request)
            case _:
                await self._refuse(request, Cause.UNKNOWN_TYPE)

    async def _take_interrogation(self, request: Message) -> None:
        if request.cause != iec104.CommandReqCause.ACTIVATION:
            await self._refuse(request, Cause.UNKNOWN_CAUSE)
        elif request.request != WHOLE_STATION or self._interrogation:
            await self._refuse(request)
        else:
            await self._confirm(request)
            self._interrogation = request
            self.wake()

    async def _take_command(self, request: Message) -> None:
        point = self._image.points.get(request.io_address)
        if not isinstance(point, Controlled):
            why = "which is no command" if self._settings.commands else "but iec104.commands is false"
            self._station.warn(self.master, f"commanded the address {request.io_address}, {why}")
            await self._refuse(request, Cause.UNKNOWN_IO_ADDRESS)
        elif asdus.COMMAND_TYPES.get(type(request.command)) != point.type:
            self._station.warn(self.master, f"was refused {point.name}: its type is {point.type}")
            await self._refuse(request, Cause.UNKNOWN_TYPE)
        elif request.cause == iec104.CommandReqCause.DEACTIVATION:
            self._selector.cancel()
            await self._send(asdus.reply(request, Cause.DEACTIVATION_CONFIRMATION))
        elif request.cause != iec104.CommandReqCause.ACTIVATION:
            await self._refuse(request, Cause.UNKNOWN_CAUSE)
        else:
            try:
                await self._select_or_execute(request, point)
            except RefusedError as error:
                self._selector.cancel()
                self._station.warn(self.master, f"was refused {point.name}: {error}")
                await self._refuse(request)

    async def _select_or_execute(self, request: Message, point: Controlled) -> None:
        command = asdus.command(request, point, self._settings.timezone)
        if point.action == "set_limit" and self._image.is_clock_wrong:
            raise RefusedError("the gateway's clock is wrong, so the order would be for the wrong time")
        now = Now(time.time(), time.monotonic())
        if request.command.select:
            self._selector.select(command, now)
            await self._confirm(request)
            return
        answer = self._station.ask(*self._selector.execute(command, now, self._station.site_s()))
        taken = asyncio.wrap_future(answer)
        await asyncio.wait([taken], timeout=ANSWER_S)
        if answer.cancel():  # which fails once the agent has begun on it
            raise RefusedError(f"the agent did not take it within {ANSWER_S:g} s")
        if refusal := await taken:
            raise RefusedError(refusal)
        await self._confirm(request)
        await self._send(asdus.reply(request, Cause.ACTIVATION_TERMINATION))
        self._station.scan()

    async def _confirm(self, request: Message) -> None:
        await self._send(asdus.reply(request, Cause.ACTIVATION_CONFIRMATION))

    async def _refuse(self, request: Message, cause: Any = Cause.ACTIVATION_CONFIRMATION) -> None:
        await self._send(asdus.reply(request, cause, is_negative=True))
