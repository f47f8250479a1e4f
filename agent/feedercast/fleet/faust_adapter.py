"""Every use of Faust: its settings, the state table, and membership of the consumer group.

Faust assigns the partitions, fetches, commits offsets and keeps RocksDB. The worker departs from it where
its own way would lose an input or state, and `tests/fleet/test_faust.py` shows each such loss on plain Faust.
The departures override its internals, so read this file again when Faust is upgraded.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, Protocol, get_args

import faust
import rocksdict
from aiokafka.errors import IllegalStateError, KafkaError
from faust.auth import Credentials, OAuthCredentials, SASLCredentials, SSLCredentials
from faust.exceptions import ImproperlyConfigured, ProducerSendError
from faust.stores.rocksdb import Store
from faust.tables.recovery import RebalanceAgain, Recovery
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, EventT, Message
from faust.types.settings import Settings

from feedercast.errors import UserError
from feedercast.fleet import wire
from feedercast.fleet.cluster import RETRY_S, Cluster, ClusterError
from feedercast.fleet.config import Role
from feedercast.fleet.table import site_id_in
from feedercast.fleet.wire import Incoming, Outgoing, Position, Topics
from feedercast.fleet.writer import LostPartitionError

log = logging.getLogger(__name__)
_FAUST_LOG = logging.getLogger("faust")

KAFKA_ERRORS = (KafkaError, ProducerSendError, ClusterError, LostPartitionError, TimeoutError)

# For each partition. Faust's own sizes come to 2.2 GB.
ROCKSDB_OPTIONS = {"write_buffer_size": 4 << 20, "block_cache_size": 1 << 20}
STANDBY_BUFFER = 100  # records, which may be 1 MB each
GROUP_SIZE = 500
CODECS = ("gzip", "snappy", "lz4", "zstd")
FAUST_DEFAULTS: dict[str, Any] = {
    "store": "rocksdb://",
    "topic_disable_leader": True,
    "table_standby_replicas": 0,
    "stream_processing_timeout": 1e9,  # it watches streams, which the worker doesn't iterate
    "broker_session_timeout": 15,
    "producer_request_timeout": 120,
    "producer_compression_type": "gzip",  # which every consumer reads
    "producer_max_batch_size": 256 << 10,  # Faust's holds one forecast
    "web_enabled": False,
    "web_bind": "127.0.0.1",
}


def make_app(cluster: Cluster, state_dir: Path) -> faust.App:
    fleet = cluster.fleet
    if unknown := fleet.settings.faust.keys() - {"id", *Settings.SETTINGS}:
        raise UserError(f"{fleet.path}: faust.{min(unknown)}: Faust has no such setting")
    settings: dict[str, Any] = {
        "id": cluster.settings.prefix,
        "broker": [f"kafka://{broker}" for broker in cluster.settings.brokers],
        "broker_credentials": _credentials(cluster),
        "datadir": state_dir.absolute(),
    }
    for role in get_args(Role):
        settings |= {f"{role}_{key}": age_ms for key, age_ms in fleet.faust.ages(role).items()}
    # Faust would create a missing topic with no checks, and the changelog without compaction.
    fixed: dict[str, Any] = {"topic_allow_declare": False}
    if fleet.settings.faust.get("producer_compression_type") == "none":  # TOML has no null
        fixed["producer_compression_type"] = None
    try:
        app = faust.App(**settings | FAUST_DEFAULTS | fleet.settings.faust | fixed)
        app.finalize()
        app.conf  # noqa: B018  (Faust reads its settings on first use)
    except (ImproperlyConfigured, TypeError, ValueError) as error:
        raise UserError(f"{fleet.path}: faust: {error}") from error
    if app.in_transaction:
        problem = "leave it out, as a worker makes its own transactions"
        raise UserError(f"{fleet.path}: faust.processing_guarantee: {problem}")
    if app.conf.producer_compression_type not in (None, *CODECS):
        raise UserError(f"{fleet.path}: faust.producer_compression_type: use {', '.join(CODECS)} or none")
    return app


def _credentials(cluster: Cluster) -> Credentials | None:
    login, settings = cluster.login, cluster.settings
    if login.tokens:
        return OAuthCredentials(oauth_cb=login.tokens, ssl_context=login.tls)
    if login.password:
        return SASLCredentials(
            username=settings.username,
            password=login.password,
            mechanism=settings.sasl_mechanism,
            ssl_context=login.tls,
        )
    return SSLCredentials(login.tls) if login.tls else None


def workers_group(cluster: Cluster) -> str:
    """Their consumer group: the prefix, unless `[faust]` has an `id` or a `version`."""
    return str(make_app(cluster, Path()).conf.id)


def data_dir(app: faust.App) -> Path:
    return Path(app.conf.datadir)


def producer_options(app: faust.App) -> dict[str, Any]:
    """Faust's settings for a producer, by aiokafka's names."""
    conf = app.conf
    return {
        "client_id": conf.broker_client_id,
        "compression_type": conf.producer_compression_type,
        "max_batch_size": conf.producer_max_batch_size,
        "max_request_size": conf.producer_max_request_size,
        "request_timeout_ms": round(1000 * conf.producer_request_timeout),
    }


def disk_copies(app: faust.App) -> dict[int, Path]:
    """The folder of each partition that this worker has ever held."""
    return {int(path.stem.rpartition("-")[2]): path for path in Path(app.conf.tabledir).glob("state-*.db")}


def open_disk_copy(path: Path) -> rocksdict.Rdict:
    try:
        options, access = rocksdict.Options(raw_mode=True), rocksdict.AccessType.read_only()
        return rocksdict.Rdict(str(path), options, access_type=access)
    except Exception as error:  # rocksdict raises nothing narrower
        raise UserError(f"{path}: {error}; remove it, as Kafka has the same") from error


def _site_ids_in(copy: rocksdict.Rdict) -> Iterator[str]:
    """A site has a key for each day, so this seeks from one site's first key to the next's."""
    keys = copy.iter()
    keys.seek_to_first()
    while keys.valid():
        if site_id := site_id_in(key := keys.key()):
            yield site_id
            keys.seek(key.partition(b"/")[0] + b"0")  # the character after a slash
        else:
            keys.next()


class StateTable:
    """The state table. Its records are committed to the changelog first, and applied to RocksDB after.

    `table[key] = value` does it the other way round, so a killed worker's disk may hold what the changelog
    never got. This way a disk is always a prefix of the changelog, and a new owner adds the rest.
    """

    def __init__(self, app: faust.App) -> None:
        self._app = app
        self.reached: dict[int, int] = {}  # the offset of each partition's last record
        self._site_ids: dict[int, set[str]] = defaultdict(set)  # by partition
        for number, path in disk_copies(app).items():
            if (path / "CURRENT").exists():  # a worker may be killed as it makes one
                with closing(open_disk_copy(path)) as copy:
                    if (offset := copy.get(Store.offset_key)) is not None:
                        self.reached[number] = int(offset)
                    self._site_ids[number].update(_site_ids_in(copy))

    def attach(self, changelog: str, partitions: int) -> None:
        raw: dict[str, Any] = {"key_type": bytes, "value_type": bytes, "partitions": partitions}
        topic = self._app.topic(
            changelog, key_serializer="raw", value_serializer="raw", acks=False, allow_empty=True, **raw
        )
        self._table: Any = self._app.Table(
            "state",
            changelog_topic=topic,
            options=dict(ROCKSDB_OPTIONS),
            recovery_buffer_size=STANDBY_BUFFER,
            **raw,
        )

    def read(self, key: bytes) -> bytes | None:
        value: bytes | None = self._table.data.get(key)
        return value

    def site_ids(self, partition: int) -> set[str]:
        return self._site_ids[partition]

    def next_offset(self, partition: int) -> int:
        """Where in the changelog the table must be restored from."""
        offset = self._table.persisted_offset(TP(self._table.changelog_topic_name, partition))
        return 0 if offset is None else int(offset) + 1

    def apply(self, committed: Iterable[tuple[Outgoing, int]]) -> None:
        events = []
        for (topic, key, value, partition, _), offset in committed:
            assert partition is not None
            message = Message(topic, partition, offset, 0, 0, None, key, value, None)
            events.append(faust.Event(self._app, key, value, None, message))
            self.reached[partition] = offset
            if site_id := site_id_in(key or b""):
                self._site_ids[partition].add(site_id)
        self._table.apply_changelog_batch(events)


class Fetched(NamedTuple):
    message: Incoming
    partition: int
    offset: int
    generation: int | None  # of the group
    acknowledge: Callable[[], object]


class Owner(Protocol):
    """What a member of the group does as partitions come and go, in this order."""

    async def claim(self, partitions: set[int]) -> None: ...

    async def receive(self, records: list[Fetched]) -> None: ...

    async def stand_down(self) -> None: ...


class _CommittedThread(driver.AIOKafkaConsumerThread):
    """Faust would read the records of aborted transactions."""

    logger = _FAUST_LOG

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        return consumer


class _Consumer(driver.Consumer):
    """While its flow is stopped Faust drops what it fetches, and counts on a later seek to fetch it again."""

    logger = _FAUST_LOG

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._fetching = asyncio.Lock()

    def _new_consumer_thread(self) -> driver.AIOKafkaConsumerThread:
        return _CommittedThread(self, loop=self.loop, beacon=self.beacon)

    async def _getmany(self, active_partitions: Any, timeout: float) -> Any:
        async with self._fetching:
            return await super()._getmany(active_partitions, timeout)

    async def seek_to_committed(self) -> Any:
        """After any fetch that is under way, and also where nothing has been committed yet."""
        async with self._fetching:
            committed = await super().seek_to_committed()
            new = [
                tp for tp, at in committed.items() if not at and self.app.topics.acks_enabled_for(tp.topic)
            ]
            if new and self.app.conf.consumer_auto_offset_reset == "earliest":
                await self.seek_wait(await self.earliest_offsets(*new))
            return committed


class _ClaimingRecovery(Recovery):
    """The owner restores the table. Faust would wait for ever for the offset of a transaction's marker."""

    logger = _FAUST_LOG
    owner: Owner
    group: "Group"

    async def _build_highwaters(self, consumer: Any, tps: set[TP], destination: Any, title: str) -> None:
        if title == "active":
            await self.owner.claim({tp.partition for tp in tps})
        else:
            await super()._build_highwaters(consumer, tps, destination, title)

    async def _wait(self, coro: Any, timeout: Any = None) -> None:
        """Faust would take a timeout for a stop and never recover again, and would crash on a lost broker."""
        try:
            await super()._wait(coro)
        except IllegalStateError:
            raise  # a rebalance, as Faust knows
        except KAFKA_ERRORS as error:
            log.warning("The worker could not take over its partitions, and joins again: %s", error)
            await asyncio.sleep(RETRY_S)
            await self.group.rejoin()
            raise RebalanceAgain from error


class Group:
    """This worker's place in the consumer group."""

    def __init__(self, app: Any, topics: Topics, owner: Owner) -> None:
        self._app, self._topics, self._owner = app, topics, owner
        app.transport.Consumer = _Consumer
        recovery = _ClaimingRecovery(app, app.tables, beacon=app.tables.beacon, loop=app.loop)
        app.tables._recovery, recovery.owner, recovery.group = recovery, owner, self
        inputs = app.topic(topics.inputs, key_serializer="raw", value_serializer="raw", allow_empty=True)
        app.agent(inputs, name="sites")(self._consume)
        app.on_partitions_revoked.connect(self._revoked)
        app.on_rebalance_complete.connect(self._restored)

    async def run(self) -> None:
        """Until Faust crashes. It is embedded, as its own runner takes over the signals and the exit code."""
        await self._app.start()
        await self._app.wait_until_stopped()
        if self._app.crash_reason:
            raise self._app.crash_reason

    async def stop(self) -> None:
        await self._app.stop()

    @property
    def generation(self) -> int:
        return int(self._app.consumer_generation_id)

    @property
    def is_rebalancing(self) -> bool:
        return bool(self._app.rebalancing or self._app.should_stop)

    async def is_member(self, generation: int) -> bool:
        """Asks the group's coordinator."""

        async def heartbeat(coordinator: Any) -> bool:
            return bool(await coordinator._do_heartbeat() and coordinator.generation == generation)

        return await self._ask(heartbeat)

    async def rejoin(self) -> None:
        """Its partitions are then claimed and restored again, and read from their committed offsets."""

        async def request(coordinator: Any) -> bool:
            coordinator.request_rejoin()
            return True

        await self._ask(request)

    async def send_all(self, records: Iterable[Outgoing]) -> None:
        """Outside any transaction. Returns once Kafka has stored them all."""
        producer = await self._app.maybe_start_producer()
        sent = [
            await producer.send(topic, key, value, partition, None, list(headers))
            for topic, key, value, partition, headers in records
        ]
        await asyncio.gather(*sent)

    async def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        found = await self._app.consumer.highwaters(*(TP(topic, number) for number in partitions))
        return {tp.partition: end for tp, end in found.items()}

    async def position(self, partition: int) -> int:
        return await self._app.consumer.position(TP(self._topics.inputs, partition)) or 0

    async def _ask(self, call: Callable[[Any], Awaitable[bool]]) -> bool:
        thread = self._app.consumer._thread
        return bool(await thread.call_thread(call, thread._ensure_consumer()._coordinator))

    async def _revoked(self, *_: Any, **__: Any) -> None:
        await self._owner.stand_down()

    async def _restored(self, *_: Any, **__: Any) -> None:
        # Faust is about to resume the input, seek it and then empty its queues. What it fetched in
        # between would be lost, so the flow stops here. Faust starts it again when it is done.
        self._app.consumer.stop_flow()
        self._app.flow_control.clear()

    async def _consume(self, stream: faust.StreamT[bytes]) -> None:
        """It reads the stream's channel, as a pure Python stream acknowledges what a rebalance skips."""
        channel: Any = stream.channel
        try:
            while True:
                events = [await channel.get()]
                while not channel.empty() and len(events) < GROUP_SIZE:
                    events.append(await channel.get())
                await self._owner.receive(list(map(_fetched, events)))
        except StopAsyncIteration:
            return
        except Exception as error:
            await self._app.crash(error)  # a restart recovers from the changelog, where going on could not


def _fetched(event: EventT[Any]) -> Fetched:
    record = event.message
    found_at = Position(record.partition, record.offset, round(1000 * record.timestamp))
    message = wire.incoming(record.key, record.value, dict(record.headers or ()), found_at)
    return Fetched(message, record.partition, record.offset, record.generation_id, event.ack)


def quieten_libraries() -> None:
    """Their warnings stay, but not the tracebacks of errors that the worker explains itself."""

    def without_traceback(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        if isinstance(error, (UserError, asyncio.CancelledError, *KAFKA_ERRORS)):
            record.exc_info = None
            return record.name != "asyncio"  # its task was given up, and nobody waits for it
        return True

    for chatty in ("faust", "mode", "aiokafka"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    for handler in logging.getLogger().handlers:
        handler.addFilter(without_traceback)
