"""The way to a fleet's sites: its input and output topics."""

import asyncio
import logging
import time
from collections.abc import Sequence
from typing import Any

from aiokafka import TopicPartition

from feedercast.events import Pause
from feedercast.fleet import wire
from feedercast.fleet.bridge.statuses import FRESH_S
from feedercast.fleet.cluster import Cluster, ClusterError
from feedercast.fleet.config import Fleet
from feedercast.messages import render_input
from feedercast.multisite.replies import Replies

LOOK_BACK_S = 120  # for answers that come while the consumer starts, stamped by clocks that differ from ours


class KafkaChannel:
    def __init__(self, fleet: Fleet) -> None:
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # the command explains its own errors
        self._cluster = Cluster(fleet)

    def read(self, replies: Replies, wait_s: float) -> None:
        asyncio.run(self._follow(replies, time.time() - FRESH_S, wait_s, awaits_answers=False))

    def ask(self, requests: Sequence[tuple[str, Pause]], replies: Replies, wait_s: float) -> None:
        """They are sent first, so that no fault in reading can hold up a pause."""
        since_s = time.time() - LOOK_BACK_S
        asyncio.run(self._send(requests, replies, wait_s))
        try:
            asyncio.run(self._follow(replies, since_s, wait_s, awaits_answers=True))
        except ClusterError as error:
            replies.fault = str(error)

    async def _send(self, requests: Sequence[tuple[str, Pause]], replies: Replies, wait_s: float) -> None:
        topic, sent = self._cluster.topics.inputs, {}
        partitions = await self._partitions(topic)
        async with self._cluster.producer() as producer:
            for site_id, event in requests:
                key, value = site_id.encode(), wire.wrap(*render_input(event))
                sent[await producer.send(topic, value, key, wire.home_partition(key, partitions))] = site_id
            await asyncio.wait(sent, timeout=wait_s)
        for answer, site_id in sent.items():
            if not answer.done():
                replies.undelivered[site_id] = "it gave no answer"
            elif error := answer.exception():
                replies.undelivered[site_id] = str(error)

    async def _follow(self, replies: Replies, since_s: float, wait_s: float, awaits_answers: bool) -> None:
        """A site is judged only by its newest status, so all that was there is read first."""
        topic = self._cluster.topics.outputs
        partitions = [TopicPartition(topic, number) for number in range(await self._partitions(topic))]
        async with self._cluster.consumer(fetch_max_wait_ms=100) as consumer:
            consumer.assign(partitions)
            ends = await consumer.end_offsets(partitions)
            starts = await consumer.offsets_for_times(dict.fromkeys(partitions, int(1000 * since_s)))
            for each in partitions:
                consumer.seek(each, min(starts[each].offset, ends[each]) if starts[each] else ends[each])
            until_s = time.monotonic() + wait_s
            while any([await consumer.position(each) < ends[each] for each in partitions]):
                if await _take_batch(consumer, replies):
                    until_s = time.monotonic() + wait_s
                elif time.monotonic() > until_s:
                    replies.statuses.clear()
                    raise ClusterError(f"Kafka has sent nothing more of {topic} for {wait_s:g} s")
            while awaits_answers and not replies.is_complete and time.monotonic() < until_s:
                await _take_batch(consumer, replies)

    async def _partitions(self, topic: str) -> int:
        if not (count := (await self._cluster.partition_counts()).get(topic)):
            raise ClusterError(f"Kafka has no topic {topic}, or it is not open to this user")
        return count


async def _take_batch(consumer: Any, replies: Replies) -> bool:
    """Returns whether there was one."""
    batches = await consumer.getmany(timeout_ms=100)
    for record in (record for batch in batches.values() for record in batch):
        if payload := wire.status_in(record.value):
            replies.take(wire.site_of(record), payload)
    return bool(batches)
