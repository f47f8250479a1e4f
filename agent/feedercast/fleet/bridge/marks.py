"""A command that has waited in Kafka must not overtake a pause that has waited at the MQTT broker.

The bridge judges no pause. Each time that it has been behind and has caught up, it writes a *mark* to every
input partition, and holds a site's commands until the site's worker has passed that mark. A worker commits an
input's offset after the outputs that it led to. So any stop then lies before the end of the output topic, and
supersedes the command that waits. If none does, that command still holds.
"""

import asyncio
import logging
import math
import time
from collections.abc import Mapping

from aiokafka import AIOKafkaProducer

from feedercast.fleet import wire
from feedercast.fleet.bridge.inputs import InputRelay
from feedercast.fleet.cluster import Cluster, ClusterError
from feedercast.fleet.faust_adapter import workers_group
from feedercast.fleet.writer import send_all
from feedercast.transports.mqtt.client import ReconnectingClient

log = logging.getLogger(__name__)

LOOK_S = 0.2
ASK_S = 1.0


class Marks:
    def __init__(
        self, cluster: Cluster, producer: AIOKafkaProducer, partitions: int, inputs: InputRelay
    ) -> None:
        self._cluster, self._producer, self._partitions, self._inputs = cluster, producer, partitions, inputs
        self._group = workers_group(cluster)
        self._marked: int | None = None  # the backlog that the marks follow
        self._unpassed: dict[int, int] = {}  # their offsets, by input partition
        self._read_first: dict[int, Mapping[int, int]] = {}  # by input partition: each output partition's end

    def is_clear(self, site_id: str, partition: int, position: int) -> bool:
        """Whether any pause has had its effect, given how far the site's output partition has been read."""
        ends = self._read_first.get(wire.home_partition(site_id.encode(), self._partitions))
        return (
            ends is not None and position >= ends[partition] and self._inputs.backlog_read() == self._marked
        )

    async def keep(self, client: ReconnectingClient) -> None:
        """While the broker refuses a subscription, the marks say so, and the workers hold their sites."""
        refused_s = asked_s = -math.inf
        while True:
            now_s, backlog = time.monotonic(), self._inputs.backlog_read()
            if client.subscription_fault and now_s - refused_s > wire.BRIDGE_REPEAT_S:
                refused_s = now_s
                await self._write(may_miss_pauses=True)
            elif backlog not in (None, self._marked):
                offsets = await self._write(may_miss_pauses=False)
                self._marked, self._unpassed, self._read_first = backlog, dict(enumerate(offsets)), {}
                refused_s = -math.inf
            elif self._unpassed and now_s - asked_s > ASK_S:
                asked_s = now_s
                try:
                    await self._note_passed()
                except ClusterError as error:
                    log.warning("Can't tell whether the workers have taken every pause: %s", error)
            await asyncio.sleep(LOOK_S)

    async def _write(self, may_miss_pauses: bool) -> list[int]:
        topics, partitions = self._cluster.topics, range(self._partitions)
        return await send_all(
            self._producer, [wire.bridge_state(topics, each, may_miss_pauses) for each in partitions]
        )

    async def _note_passed(self) -> None:
        offsets = await self._cluster.group_offsets(self._group, self._unpassed)
        if passed := [each for each, mark in self._unpassed.items() if (offsets[each] or 0) > mark]:
            ends = await self._cluster.output_ends()
            for each in passed:
                self._read_first[each] = ends
                del self._unpassed[each]
