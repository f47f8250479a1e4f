"""`feedercast bridge`: a fleet's inputs from MQTT into Kafka, and its outputs back."""

import asyncio
import logging
import signal
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Coroutine, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from feedercast.credentials import load_credentials
from feedercast.fleet.bridge.inputs import InputRelay
from feedercast.fleet.bridge.marks import Marks
from feedercast.fleet.bridge.outputs import OutputRelay
from feedercast.fleet.bridge.routes import Routes
from feedercast.fleet.bridge.statuses import FRESH_S, Statuses
from feedercast.fleet.bridge.wills import Wills
from feedercast.fleet.cluster import CONNECT_S, Cluster
from feedercast.fleet.config import Fleet, load_fleet
from feedercast.fleet.provision import prepare
from feedercast.fleet.reloading import Reloader
from feedercast.monitoring import logs
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.interface import Session

log = logging.getLogger(__name__)

POLL_S = 0.1


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="FLEET.toml", type=Path)
    logs.add_arguments(parser)


def main(args: Namespace) -> None:
    bridge = Bridge(Cluster(load_fleet(args.config)))
    logs.set_up_logging(args.log_format)
    logging.getLogger("aiokafka").setLevel(logging.WARNING)
    with suppress(asyncio.CancelledError):
        asyncio.run(bridge.run())
    log.info("Stopped")


class Bridge:
    def __init__(self, cluster: Cluster) -> None:
        fleet = cluster.fleet
        self._cluster, self._settings = cluster, fleet.settings.mqtt
        self._name = f"{cluster.settings.prefix}-bridge"
        self._credentials = load_credentials(self._settings, fleet.path)
        self._reloader = Reloader(fleet, renew=self._renew_credentials)
        self._statuses = Statuses()
        self._wills = Wills() if fleet.settings.will_per_site else None
        self._filters: set[str] = set()  # all that it has asked for, which the broker's session keeps

    async def run(self) -> None:
        """Until a signal, or an error."""
        cluster, task = self._cluster, asyncio.current_task()
        assert task
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        self._reloader.listen_for_sighup()
        partitions = await prepare(cluster, CONNECT_S)
        group: dict[str, Any] = {"group_id": self._name, "enable_auto_commit": False}
        async with cluster.producer() as producer, cluster.consumer(**group) as consumer:
            starts = await _start_reading(consumer, cluster)
            relay = self._relay(producer, consumer, partitions)
            await asyncio.gather(self._recall_statuses(consumer, starts), relay)

    def _renew_credentials(self, _edited: Fleet) -> None:
        self._cluster.login.renew()
        self._credentials = load_credentials(self._settings, self._cluster.fleet.path)

    async def _relay(self, producer: AIOKafkaProducer, consumer: AIOKafkaConsumer, partitions: int) -> None:
        """Each reload makes it connect again, with the sites' topics and the credentials as they are then."""
        fleet = self._cluster.fleet
        while True:
            routes = Routes(fleet.sites)
            with closing(self._connect(routes)) as client:
                inputs = InputRelay(producer, self._cluster.topics.inputs, routes)
                marks = Marks(self._cluster, producer, partitions, inputs)
                outputs = OutputRelay(consumer, client, routes, self._statuses, self._wills, marks)
                work = [_poll(client, inputs, outputs), outputs.run(), marks.keep(client)]
                if self._wills:
                    work.append(self._wills.keep(client, routes.wills))
                fleet = await _first_to_end(self._reloader.next_edit(), *work)

    def _connect(self, routes: Routes) -> ReconnectingClient:
        former = sorted(self._filters - routes.subscriptions.keys())
        self._filters.update(routes.subscriptions)
        client_id = self._settings.client_id or self._name
        session = Session(self._settings, self._credentials, client_id, routes.subscriptions, None, former)
        client = ReconnectingClient(session)
        client.start()
        return client

    async def _recall_statuses(
        self, consumer: AIOKafkaConsumer, starts: Mapping[TopicPartition, int]
    ) -> None:
        """Those that the last run passed on, and that its wills have since replaced."""
        since_ms = round(1000 * (time.time() - FRESH_S))
        firsts = await consumer.offsets_for_times(dict.fromkeys(starts, since_ms))
        spans = {tp.partition: range(first.offset, starts[tp]) for tp, first in firsts.items() if first}
        earlier = Statuses()
        async for _, records in self._cluster.batches(self._cluster.topics.outputs, spans):
            for record in records:
                earlier.note(record)
        self._statuses.recall(earlier)


async def _start_reading(consumer: AIOKafkaConsumer, cluster: Cluster) -> dict[TopicPartition, int]:
    """From where the last run stopped, or else from now."""
    topic = cluster.topics.outputs
    partitions = [TopicPartition(topic, each) for each in range((await cluster.partition_counts())[topic])]
    consumer.assign(partitions)
    starts = {each: await consumer.position(each) for each in partitions}
    await consumer.commit(starts)
    return starts


async def _poll(client: ReconnectingClient, inputs: InputRelay, outputs: OutputRelay) -> None:
    while True:
        was_subscribed = client.is_subscribed
        events = await asyncio.to_thread(client.poll, POLL_S)
        outputs.take(events)
        await inputs.take(events, was_subscribed and client.is_subscribed)


async def _first_to_end(*work: Coroutine[Any, Any, Any]) -> Any:
    """Its result, or its error. The others are cancelled."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        return await next(iter(asyncio.as_completed(tasks)))
    finally:
        for task in tasks:
            task.cancel()
