"""A last will for each site. MQTT gives a connection only one, so each site has an idle connection for it."""

import asyncio
import logging
import resource
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from feedercast.messages import Message
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.connection import Connection

log = logging.getLogger(__name__)

LOOK_S = 0.2
PING_CHECK_S = 1.0
RETRY_S = 5.0
GRACE_S = 5.0  # for the bridge's own connection to come back, before its sites go offline
CONNECTING_AT_ONCE = 4


class Wills:
    """A connection is only ever dropped, with no goodbye, so the broker publishes its will however it ends.

    They all run on the event loop: paho's own loop takes a thread each, and no file number above 1023.
    """

    def __init__(self) -> None:
        self.held: dict[str, Connection] = {}  # by site
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._connecting = ThreadPoolExecutor(CONNECTING_AT_ONCE, "wills")
        self._faults_said: set[str] = set()
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError):  # macOS says that there is no limit, and has one
            resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    async def keep(self, client: ReconnectingClient, wills: Mapping[str, Message]) -> None:
        """Hold these, and no others, for as long as `client` is connected. They outlast this call."""
        connected_s = time.monotonic()
        while True:
            if client.connected:
                connected_s = time.monotonic()
            is_gone = time.monotonic() - connected_s > GRACE_S
            for site_id, task in list(self._tasks.items()):
                if task.done():
                    self._tasks.pop(site_id).result()
                elif is_gone or site_id not in wills:
                    self._tasks.pop(site_id).cancel()
            for site_id in wills.keys() - self._tasks.keys():
                if connection := client.sibling(f"will-{site_id}", wills[site_id]):
                    self._tasks[site_id] = asyncio.create_task(self._hold(site_id, connection))
            if len(self.held) == len(wills):
                self._faults_said.clear()
            await asyncio.sleep(LOOK_S)

    async def _hold(self, site_id: str, connection: Connection) -> None:
        opening = self._connecting.submit(connection.open)
        try:
            await asyncio.wrap_future(opening)
            await self._serve(site_id, connection)
            fault = connection.refusal or connection.ending
        except OSError as error:
            fault = str(error)
        finally:
            self.held.pop(site_id, None)
            opening.add_done_callback(lambda _: connection.drop())
        if fault not in self._faults_said:
            self._faults_said.add(fault)
            log.warning(
                "Site %r, and any other, shows as offline until its will connects: %s", site_id, fault
            )
        await asyncio.sleep(RETRY_S)

    async def _serve(self, site_id: str, connection: Connection) -> None:
        """Until the connection is lost."""
        if not (sock := connection.socket()):
            return
        loop, file_number, has_data = asyncio.get_running_loop(), sock.fileno(), asyncio.Event()
        loop.add_reader(file_number, has_data.set)
        try:
            while not (connection.loop_read() or connection.loop_misc()):
                if connection.accepted:
                    self.held[site_id] = connection
                has_data.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(PING_CHECK_S):
                        await has_data.wait()
        finally:
            loop.remove_reader(file_number)
