"""A pause that has waited at the MQTT broker must not be overtaken by a command that has waited in Kafka."""

import asyncio
import logging
from collections.abc import Mapping

from aiokafka.structs import RecordMetadata

from feedercast.fleet.cluster import Cluster, ClusterError

log = logging.getLogger(__name__)

ASK_S = 1.0


class WaitedPauses:
    """Only a site's gate may make its stop, so its commands wait until its worker has taken the pause.

    A worker commits an input's offset after the outputs that it led to. So any stop then lies before the end
    of the output topic, and supersedes the command that waits. If none does, that command still holds.
    """

    def __init__(self, cluster: Cluster, workers_group: str) -> None:
        self._cluster, self._group = cluster, workers_group
        self._untaken: dict[str, RecordMetadata] = {}  # by site: its last such pause, in the input topic
        self._read_first: dict[str, Mapping[int, int]] = {}  # by site: each output partition's end

    def add(self, site_id: str, stored: RecordMetadata) -> None:
        self._untaken[site_id] = stored

    def may_command(self, site_id: str, partition: int, position: int) -> bool:
        """Given how far its partition of the output topic has been read."""
        ends = self._read_first.get(site_id, {})
        return site_id not in self._untaken and position >= ends.get(partition, 0)

    async def follow_workers(self) -> None:
        while True:
            await asyncio.sleep(ASK_S)
            try:
                await self._forget_taken()
            except ClusterError as error:
                log.warning("Can't tell whether the workers have taken a pause: %s", error)

    async def _forget_taken(self) -> None:
        untaken = dict(self._untaken)
        partitions = {each.partition for each in untaken.values()}
        offsets = await self._cluster.group_offsets(self._group, partitions)
        taken = [name for name, each in untaken.items() if (offsets[each.partition] or 0) > each.offset]
        ends = await self._cluster.output_ends() if taken else {}
        for site_id in taken:
            self._read_first[site_id] = ends
            if self._untaken[site_id] == untaken[site_id]:  # or another has come meanwhile
                del self._untaken[site_id]
