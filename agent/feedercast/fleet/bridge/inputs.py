"""From MQTT into Kafka. A message is acknowledged to the broker only when Kafka has it."""

import asyncio
import secrets
import time
from collections.abc import Sequence

from aiokafka import AIOKafkaProducer
from aiokafka.structs import RecordMetadata

from feedercast import messages
from feedercast.devices.mapping import RawMessage
from feedercast.fleet import wire
from feedercast.fleet.bridge.routes import Routes
from feedercast.gateway.backlog import BacklogProbe
from feedercast.transports.mqtt.interface import ClientEvent, Connected, Pong, Received

STALL_S = 2.0  # without taking a message, after which some may have waited


class InputRelay:
    """It judges no message, but says in a header how each was delivered."""

    def __init__(self, producer: AIOKafkaProducer, topic: str, routes: Routes) -> None:
        self._producer, self._topic, self._routes = producer, topic, routes
        self._backlog = BacklogProbe()
        self._stream = ""
        self._taken_s = time.monotonic()
        self._is_behind = True
        self._backlogs = 0  # that it has read

    def backlog_read(self) -> int | None:
        """The last one's number, if Kafka has every message that had waited at the broker."""
        return None if self._is_behind or time.monotonic() - self._taken_s > STALL_S else self._backlogs

    async def take(self, events: Sequence[ClientEvent], is_subscribed: bool) -> None:
        """Call it at every poll, even with no events."""
        before_s, self._taken_s = self._taken_s, time.monotonic()
        if self._taken_s - before_s > STALL_S or not is_subscribed:  # what is retained comes only after that
            self._backlog.reset()
            self._is_behind = True
        stored = []
        for event in events:
            match event:
                case Connected(connection):
                    self._stream = secrets.token_hex(8)
                    self._backlog.connected(connection)
                    self._is_behind = True
                case Pong(connection):
                    self._backlog.answered(connection)
                case Received(message):
                    if event.acknowledge:
                        self._backlog.received()
                    stored += [
                        await self._send(each, message) for each in self._routes.sites_of(message.topic)
                    ]
        await asyncio.gather(*stored)
        for event in events:
            if isinstance(event, Received) and event.acknowledge:
                event.acknowledge()
        self._backlog.all_acknowledged()
        if self._is_behind and is_subscribed and self._backlog.is_read:
            self._is_behind, self._backlogs = False, self._backlogs + 1

    async def _send(self, site_id: str, message: RawMessage) -> asyncio.Future[RecordMetadata]:
        is_live = self._backlog.is_drained and not message.retained
        delivery = wire.Delivery(self._stream, is_live, message.retained)
        stored: asyncio.Future[RecordMetadata] = await self._producer.send(
            self._topic,
            message.payload[: messages.MAX_PAYLOAD_BYTES + 1],  # enough for a worker to refuse it
            site_id.encode(),
            timestamp_ms=round(1000 * message.arrived_s),
            headers=[(wire.TOPIC_HEADER, message.topic.encode()), wire.delivery_header(delivery)],
        )
        return stored
