"""The way to a fleet's Kafka cluster: its credentials, and clients that have them."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import CoordinatorNotAvailableError, KafkaConnectionError, KafkaError, NodeNotReadyError

from feedercast.errors import UserError
from feedercast.fleet import aiokafka_patches
from feedercast.fleet.config import Fleet, Role
from feedercast.fleet.login import KafkaLogin
from feedercast.fleet.table import site_id_in
from feedercast.fleet.wire import Outgoing, Topics

RETRY_S = 2.0
CONNECT_S = 15.0  # for a broker that is starting too

_UNREACHABLE = (KafkaConnectionError, NodeNotReadyError)  # a refused token shows as the second

T = TypeVar("T")
Take = Callable[[int, list[tuple[Outgoing, int]]], None]


aiokafka_patches.apply()


class ClusterError(UserError):
    pass


class Cluster:
    """While one of its clients is open, any error from Kafka becomes a `ClusterError`."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.settings = fleet, fleet.settings.kafka
        self.topics = Topics.under(self.settings.prefix)
        self.counting_group = f"{self.settings.prefix}-commits"  # it has no members; see `writer.py`
        self.login = KafkaLogin(self.settings, fleet.path)

    def client_options(self, role: Role = "producer") -> dict[str, Any]:
        """For any of aiokafka's clients."""
        brokers = {"bootstrap_servers": list(self.settings.brokers)}
        return brokers | self.login.options() | self.fleet.faust.ages(role)

    def producer(self) -> Any:
        options = self.client_options() | {"enable_idempotence": True}  # so that a retry keeps the order
        return self._open(lambda: AIOKafkaProducer(**options), "stop")

    def consumer(self, isolation_level: str = "read_committed", **options: Any) -> Any:
        options |= self.client_options("consumer") | {"isolation_level": isolation_level}
        return self._open(lambda: AIOKafkaConsumer(**options), "stop")

    def admin(self) -> Any:
        return self._open(lambda: AIOKafkaAdminClient(**self.client_options()), "close")

    async def partition_counts(self) -> dict[str, int]:
        """Of every topic. To ask for one by name would make some brokers create it."""
        async with self.admin() as admin:
            return {each["topic"]: len(each["partitions"]) for each in await admin.describe_topics()}

    async def changelog_ends(self) -> dict[int, int]:
        """The next offset of each partition; nothing if the topic is missing."""
        return await self._ends(self.topics.changelog, "read_uncommitted")

    async def output_ends(self) -> dict[int, int]:
        return await self._ends(self.topics.outputs, "read_uncommitted")

    async def commit_counts(self, partitions: Iterable[int]) -> dict[int, int | None]:
        """As the counting group has them. Kafka forgets one that has not changed for 7 days, by default."""
        return await self.group_offsets(self.counting_group, partitions)

    async def group_offsets(self, group: str, partitions: Iterable[int]) -> dict[int, int | None]:
        """Those that it has committed for the input topic."""
        if not (asked := [TopicPartition(self.topics.inputs, number) for number in partitions]):
            return {}
        async with self.admin() as admin:
            found = await admin.list_consumer_group_offsets(group, partitions=asked)
            if len(found) < len(asked):  # aiokafka passes over an error of the whole group
                raise CoordinatorNotAvailableError(group)
        return {tp.partition: each.offset if each.offset >= 0 else None for tp, each in found.items()}

    async def batches(
        self, topic: str, spans: Mapping[int, range]
    ) -> AsyncGenerator[tuple[int, list[ConsumerRecord]], None]:
        """Each partition's committed records, at least to its span's end."""
        if not (left := [TopicPartition(topic, number) for number in spans]):
            return
        async with self.consumer(auto_offset_reset="earliest", fetch_max_wait_ms=50) as consumer:
            consumer.assign(left)
            for tp in left:
                consumer.seek(tp, spans[tp.partition].start)
            while left := [tp for tp in left if await consumer.position(tp) < spans[tp.partition].stop]:
                for tp, batch in (await consumer.getmany(*left, timeout_ms=50)).items():
                    yield tp.partition, batch

    async def read(self, topic: str, spans: Mapping[int, range], take: Take) -> None:
        """Pass `take` each of those batches, as records with their offsets."""
        async with aclosing(self.batches(topic, spans)) as batches:
            async for number, batch in batches:
                take(number, [(Outgoing(topic, each.key, each.value, number), each.offset) for each in batch])

    async def read_all(self, topic: str, take: Take) -> None:
        if topic not in await self.partition_counts():
            raise ClusterError(f"Kafka has no topic {topic}, or it is not open to this user")
        ends = await self._ends(topic, "read_committed")
        await self.read(topic, {number: range(end) for number, end in ends.items()}, take)

    async def read_histories(self, site_ids: Iterable[str]) -> dict[bytes, bytes]:
        """The state table's keys for these sites, without their models."""
        wanted, table = set(site_ids), dict[bytes, bytes]()

        def take(_: int, records: list[tuple[Outgoing, int]]) -> None:
            for key, value in (record[1:3] for record, _ in records):
                if not key or site_id_in(key) not in wanted or b"/snapshot/" in key:
                    continue
                if value:
                    table[key] = value
                else:
                    table.pop(key, None)

        await self.read_all(self.topics.changelog, take)
        return table

    async def _ends(self, topic: str, isolation_level: str) -> dict[int, int]:
        count = (await self.partition_counts()).get(topic, 0)
        async with self.consumer(isolation_level=isolation_level) as consumer:
            ends = await consumer.end_offsets([TopicPartition(topic, number) for number in range(count)])
        return {tp.partition: end for tp, end in ends.items()}

    @asynccontextmanager
    async def _open(self, make: Callable[[], Any], closer: str) -> AsyncIterator[Any]:
        client = make()
        try:
            try:
                await client.start()
                await asyncio.sleep(0)  # a consumer can't be stopped until its tasks have begun
                yield client
            finally:
                await getattr(client, closer)()
        except KafkaError as error:
            raise ClusterError(f"Kafka at {', '.join(self.settings.brokers)}: {_explain(error)}") from error


async def patiently(attempt: Callable[[], Awaitable[T]], patience_s: float) -> T:
    """For some seconds after a broker fails, the others still list it, and a client may ask that one."""
    deadline_s = time.monotonic() + patience_s
    while True:
        try:
            return await attempt()
        except ClusterError as error:
            if not isinstance(error.__cause__, _UNREACHABLE) or time.monotonic() + RETRY_S > deadline_s:
                raise
        await asyncio.sleep(RETRY_S)


def _explain(error: KafkaError) -> str:
    if isinstance(error, _UNREACHABLE):
        return "can't connect; check kafka.brokers, and the TLS and SASL settings"
    return str(error)
