"""The server. It has a thread of its own, reads only the site's view, and hands commands to the agent."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from ipaddress import ip_address
from typing import Any

from feedercast.config.iec104 import Iec104Config
from feedercast.errors import UserError
from feedercast.iec104.hat_drivers import iec104, net
from feedercast.iec104.image import Image
from feedercast.iec104.link import Ask, Link
from feedercast.monitoring.latest import Latest

log = logging.getLogger(__name__)

SCAN_S = 1.0
LINKS_A_MASTER = 4  # the oldest then makes way, as it may have died in silence
QUEUED_FRAMES = 4  # beyond the 12 unacknowledged, so that a confirmation is never far back
WARNINGS_A_MINUTE = 20
CLOSE_S = 2.0


@contextmanager
def serving(settings: Iec104Config, latest: Latest, ask: Ask) -> Iterator[None]:
    logging.getLogger("hat").setLevel(logging.ERROR)  # it gives a traceback for each link that drops
    outstation = Outstation(settings, latest, ask)
    listening: Future[None] = Future()
    thread = threading.Thread(
        target=lambda: asyncio.run(outstation.run(listening)), name="iec104", daemon=True
    )
    thread.start()
    try:
        listening.result()
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "no such host"
        raise UserError(f"iec104.port: can't listen on {settings.host}:{settings.port}: {cause}") from error
    try:
        yield
    finally:
        outstation.stop()
        thread.join(CLOSE_S)


class Outstation:
    def __init__(self, settings: Iec104Config, latest: Latest, ask: Ask) -> None:
        self.image, self.ask = Image(latest.config, settings), ask
        self._settings, self._latest = settings, latest
        self._masters = {ip_address(each) for each in settings.masters}
        self._links: list[Link] = []
        self._stopping: Future[None] = Future()
        self._has_failed = False
        self._warnings, self._warnings_since_s = 0, -math.inf

    async def run(self, listening: Future[None]) -> None:
        try:
            self.scan()
            address = net.TcpAddress(self._settings.host, self._settings.port)
            server = await iec104.listen(self._accept, address, send_queue_size=QUEUED_FRAMES)
        except Exception as error:
            listening.set_exception(error)
            return
        listening.set_result(None)
        stopping = asyncio.wrap_future(self._stopping)
        while not stopping.done():
            await asyncio.wait([stopping], timeout=SCAN_S)
            self.scan()
        await server.async_close()

    def stop(self) -> None:
        """From any thread."""
        self._stopping.set_result(None)

    def scan(self) -> None:
        """After a bug every value is invalid, so that no master goes on trusting an old one."""
        try:
            config, view = self._latest.config, self._latest.view()
            if config is not self._latest.config:  # it was reloaded just now
                return
            if config is not self.image.config:
                self.image.follow(config)
            self.image.update(view)
            self._has_failed = False
        except Exception:
            if not self._has_failed:
                log.exception("The IEC 104 outstation met a bug in feedercast")
            self._has_failed = True
            self.image.invalidate()
        for link in self._links:
            link.wake()

    def site_s(self) -> float:
        return self._latest.now_s()

    def warn(self, master: str, problem: str) -> None:
        """A peer that keeps trying can't fill the log."""
        if time.monotonic() - self._warnings_since_s > 60:
            self._warnings, self._warnings_since_s = 0, time.monotonic()
        self._warnings += 1
        if self._warnings <= WARNINGS_A_MINUTE:
            log.warning("IEC 104: %s %.300s", master, problem)

    async def _accept(self, connection: Any) -> None:
        master = connection.info.remote_addr.host
        if ip_address(master) not in self._masters:
            connection.close()
            self.warn(master, "is not in iec104.masters, so its connection is closed")
            return
        for older in [each for each in self._links if each.master == master][: 1 - LINKS_A_MASTER]:
            older.close()
        self._links.append(link := Link(connection, master, self))
        log.info("IEC 104: %s has connected", master)
        try:
            await link.serve()
        finally:
            self._links.remove(link)
            log.info("IEC 104: the link to %s has ended. Any pause or limit stays", master)
