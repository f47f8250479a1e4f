"""Writing a partition's outputs and state, in a way that only its newest owner can.

Each partition has one transactional id. To start a producer with it aborts the last owner's open transaction,
and from then on the brokers refuse all that owner's records (KIP-98). An epoch that only readers enforced
would not do: compaction would keep a stale owner's record, as the later one, in place of the good one.

Each transaction also counts itself, both in the changelog and in a consumer group's offsets, which Kafka
stores apart from any topic of ours. A changelog whose count is behind was lost, or restored from a backup.
"""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition, errors

from feedercast.errors import UserError
from feedercast.fleet.cluster import Cluster
from feedercast.fleet.table import Writes
from feedercast.fleet.wire import Outgoing

_PERMANENT = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.ClusterAuthorizationFailedError,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
)
CLAIM_KEY = b"/claim"  # no site's id has a slash
_closing: set[asyncio.Task[None]] = set()


class LostPartitionError(Exception):
    """A write failed or was fenced. Only the changelog can say how much of it was stored."""


def transactional_producer(cluster: Cluster, name: object, **options: Any) -> AIOKafkaProducer:
    transactional_id = f"{cluster.settings.prefix}-{name}"
    return AIOKafkaProducer(transactional_id=transactional_id, **options, **cluster.client_options())


def abandon(producer: AIOKafkaProducer, starting: asyncio.Lock | None = None) -> None:
    """Close it in the background, as that waits for a broker that may be down."""

    async def close() -> None:
        async with starting or asyncio.Lock():  # a start would go on, and open what nothing closes
            with suppress(errors.KafkaError):
                await producer.stop()

    _closing.add(task := asyncio.create_task(close()))
    task.add_done_callback(_closing.discard)


async def send_all(producer: AIOKafkaProducer, records: Iterable[Outgoing]) -> list[int]:
    """Returns each record's offset, once Kafka has stored them all."""
    sent = [
        await producer.send(topic, value, key, partition, headers=list(headers))
        for topic, key, value, partition, headers in records
    ]
    return [stored.offset for stored in await asyncio.gather(*sent)]


class PartitionWriter:
    def __init__(self, cluster: Cluster, partition: int, **options: Any) -> None:
        self._changelog, self._partition = cluster.topics.changelog, partition
        self._count_key, self._count = f"/commits/{partition}".encode(), 0
        self._counting_group = cluster.counting_group
        self._counted = TopicPartition(cluster.topics.inputs, partition)
        self._timeout_s = options["request_timeout_ms"] / 1000
        self._starting = asyncio.Lock()
        self._producer = transactional_producer(cluster, partition, **options)

    async def fence(self) -> None:
        """Afterwards the changelog holds all that earlier owners will ever have written."""
        async with self._starting:
            await self._producer.start()

    async def mark_claim(self) -> int:
        """Write an empty record, up to whose offset the changelog must be restored.

        A broker that is killed in mid-commit can leave a transaction open for good, and readers would stop
        short of it. This commit closes it.
        """
        [(_, offset)] = await self._transact([], {CLAIM_KEY: None})
        return offset

    def count_on(self, read: Callable[[bytes], bytes | None], counted: int | None) -> bool:
        """Given the restored table and the group's count. Returns whether the table is known to be whole.

        The next commit makes the two counts agree, so it must hold whatever follows from their difference.
        """
        stored = int(read(self._count_key) or 0)
        self._count = max(stored, counted or 0)
        return stored == 0 if counted is None else stored >= counted

    async def commit(self, outputs: list[Outgoing], writes: Writes) -> list[tuple[Outgoing, int]]:
        """Returns the changelog's new records, with their offsets."""
        if not writes:
            return await self._transact(outputs, writes)
        self._count += 1
        return await self._transact(outputs, writes | {self._count_key: b"%d" % self._count})

    def close(self) -> None:
        abandon(self._producer, self._starting)

    async def _transact(self, outputs: list[Outgoing], writes: Writes) -> list[tuple[Outgoing, int]]:
        try:
            async with asyncio.timeout(self._timeout_s):
                return await self._send(outputs, writes)
        except _PERMANENT as error:
            raise UserError(
                f"Kafka refuses a write, so the worker stops with nothing lost: {error}"
            ) from error
        # Once aiokafka's producer has failed, its next call can raise either of the last two.
        except (errors.KafkaError, TimeoutError, errors.IllegalOperation, AssertionError) as error:
            raise LostPartitionError(f"partition {self._partition}: {error!r}") from error

    async def _send(self, outputs: list[Outgoing], writes: Writes) -> list[tuple[Outgoing, int]]:
        producer, topic, partition = self._producer, self._changelog, self._partition
        records = outputs + [Outgoing(topic, *write, partition) for write in writes.items()]
        await producer.begin_transaction()
        offsets = await send_all(producer, records)
        if self._count_key in writes:
            await producer.send_offsets_to_transaction({self._counted: self._count}, self._counting_group)
        await producer.commit_transaction()
        return list(zip(records, offsets, strict=True))[len(outputs) :]
