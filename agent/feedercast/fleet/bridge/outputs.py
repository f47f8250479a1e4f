"""From Kafka to MQTT. An output's offset is committed only when the broker has answered for it."""

import asyncio
import logging
import math
import time
from collections.abc import Iterable, Sequence

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from feedercast import messages
from feedercast.fleet import wire
from feedercast.fleet.bridge.marks import Marks
from feedercast.fleet.bridge.routes import Routes
from feedercast.fleet.bridge.statuses import Statuses
from feedercast.fleet.bridge.wills import Wills
from feedercast.messages import Message, supersedes
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.interface import ClientEvent, Connected, Delivered, Sender

log = logging.getLogger(__name__)

WAIT_S = 0.1
BATCH_RECORDS = 200

Unsent = dict[tuple[str, str], list[Message]]  # by site and topic: commands that no later one supersedes


class OutputRelay:
    """With no `wills`, a site's status is published all the same, and outlasts the bridge."""

    def __init__(
        self,
        consumer: AIOKafkaConsumer,
        client: ReconnectingClient,
        routes: Routes,
        statuses: Statuses,
        wills: Wills | None,
        marks: Marks,
    ) -> None:
        self._consumer, self._client, self._routes = consumer, client, routes
        self._statuses, self._wills, self._marks = statuses, wills, marks
        self._connection: Sender | None = None
        self._unanswered: dict[int, Message] = {}
        self._must_repeat = False

    def take(self, events: Sequence[ClientEvent]) -> None:
        for event in events:
            if isinstance(event, Connected):
                self._connection = event.connection
            elif isinstance(event, Delivered) and event.connection is self._connection:
                self._take_answer(event)

    async def run(self) -> None:
        """After a lost connection, it goes back to the last outputs that the MQTT broker confirmed."""
        while True:
            if self._connection and self._client.connected:
                await self._consumer.seek_to_committed()
                await self._forward(self._connection)
            await asyncio.sleep(WAIT_S)

    async def _forward(self, connection: Sender) -> None:
        consumer = self._consumer
        commands: dict[TopicPartition, Unsent] = {}
        shown: dict[str, tuple[object, Message]] = {}
        while self._is_up(connection):
            others = []
            for tp, records in (await consumer.getmany(timeout_ms=200, max_records=BATCH_RECORDS)).items():
                others += self._sort(records, commands.setdefault(tp, {}))
            # A command waits until its partition's backlog is read, as a stop may follow it there.
            positions = {tp: await consumer.position(tp) for tp in commands}
            read = {tp: at for tp, at in positions.items() if at >= consumer.last_stable_offset(tp)}
            due = [command for tp, at in read.items() for command in self._release(commands[tp], tp, at)]
            if not await self._publish(connection, due + others + self._new_statuses(shown)):
                return
            if done := {tp: at for tp, at in read.items() if not commands[tp]}:
                await consumer.commit(done)
                commands = {tp: waiting for tp, waiting in commands.items() if tp not in done}

    def _sort(self, records: Iterable[ConsumerRecord], commands: Unsent) -> list[Message]:
        """Returns those that are neither commands nor statuses."""
        others = []
        for record in records:
            if self._statuses.note(record):
                continue
            message = self._routes.to_message(wire.site_of(record), record.value or b"")
            if message and message.expires_s:
                key = wire.site_of(record), message.topic
                earlier = commands.get(key, ())
                commands[key] = [*(old for old in earlier if not supersedes(message, old)), message]
            elif message:
                others.append(message)
        return others

    def _release(self, commands: Unsent, tp: TopicPartition, position: int) -> list[Message]:
        """While a pause might not have been heard, or not acted on, only a stop goes out. The others wait."""
        due = []
        for (site_id, topic), waiting in list(commands.items()):
            is_clear = self._marks.is_clear(site_id, tp.partition, position)
            if is_clear or messages.parse_command(waiting[-1].payload).is_stop:
                due += commands.pop((site_id, topic))
        return due

    def _new_statuses(self, shown: dict[str, tuple[object, Message]]) -> list[Message]:
        """A status goes out once its site has a will, and again whenever a will may have replaced it."""
        fault, now_s, new = self._client.subscription_fault, time.time(), []
        if not (fault or self._client.is_subscribed):
            return []
        for site_id, will in self._routes.wills.items():
            holder = self._wills.held.get(site_id) if self._wills else self
            status = self._statuses.of(site_id, will, fault, now_s) or (will if site_id in shown else None)
            if holder and status and shown.get(site_id) != (holder, status):
                shown[site_id] = holder, status
                new.append(status)
        return new

    async def _publish(self, connection: Sender, due: Iterable[Message]) -> bool:
        """Returns whether the broker has answered them all."""
        self._unanswered, self._must_repeat = {}, False
        for message in due:
            lifetime_s = math.ceil(message.expires_s - time.time()) if message.expires_s else None
            if lifetime_s is None or lifetime_s > 0:
                self._unanswered[connection.send(message, lifetime_s)] = message
        while self._unanswered and self._is_up(connection):
            await asyncio.sleep(WAIT_S / 10)
        return not (self._unanswered or self._must_repeat)

    def _take_answer(self, answer: Delivered) -> None:
        if (message := self._unanswered.pop(answer.mid, None)) and answer.refusal:
            log.warning("The MQTT broker refused a message on %s: %s", message.topic, answer.refusal)
            self._must_repeat |= answer.is_worth_retrying

    def _is_up(self, connection: Sender) -> bool:
        return connection is self._connection and self._client.connected
