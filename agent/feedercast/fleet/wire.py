"""Kafka's records. A key is a site's id, and a value is the MQTT payload plus its `"topic"`.

A payload that is passed on as it came, such as a meter's own, has its MQTT topic in a header.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from aiokafka import ConsumerRecord
from aiokafka.partitioner import murmur2

from feedercast import messages
from feedercast.config.section import MAX_KW, Id
from feedercast.devices.mapping import RawMessage
from feedercast.errors import BadMessageError
from feedercast.events import Pause, Weather
from feedercast.messages.inbound import decode
from feedercast.messages.outbound import SCHEMA
from feedercast.messages.series import require_believable
from feedercast.messages.times import parse_time
from feedercast.outputs import HalfHour
from feedercast.runtime import decoder
from feedercast.runtime.commit import Covariate
from feedercast.runtime.decoder import inputs_prefix
from feedercast.runtime.interlock import Origin
from feedercast.runtime.journal import to_covariates
from feedercast.slots import STEP_S

TICK_KEY = b"/tick"  # no site's id has a slash
BRIDGE_KEY = b"/bridge"
AHEAD_HEADER = "feedercast-ahead"
ORIGIN_HEADER = "feedercast-origin"
TOPIC_HEADER = "feedercast-topic"
DELIVERY_HEADER = "feedercast-delivery"
HISTORY_TOPIC = "history"
MAX_HISTORY_VALUES = 30_000  # in a record, which must stay under 1 MB
MAX_HISTORY_STEPS = 20_000

BRIDGE_REPEAT_S = 30  # while the bridge may miss a pause, it says so this often

TAKEN_FACT = "taken"


class Topics(NamedTuple):
    inputs: str
    outputs: str
    dead_letters: str
    changelog: str

    @classmethod
    def under(cls, prefix: str) -> "Topics":
        return cls(f"{prefix}.in", f"{prefix}.out", f"{prefix}.dead", f"{prefix}.state")


class Position(NamedTuple):
    """Where and when a message first entered the input topic."""

    partition: int
    offset: int
    time_ms: int


class Taken:
    """The latest message that a site has taken from each partition."""

    def __init__(self, positions: Iterable[Position] = ()) -> None:
        self._latest = {each.partition: each for each in positions}

    @classmethod
    def of_fact(cls, fact: object) -> "Taken":
        return cls(msgspec.msgpack.decode(fact, type=list[Position]) if isinstance(fact, bytes) else ())

    def as_fact(self) -> bytes:
        return msgspec.msgpack.encode(list(self._latest.values()))

    def add(self, position: Position) -> None:
        latest = self._latest.get(position.partition, position)
        self._latest[position.partition] = position._replace(time_ms=max(position.time_ms, latest.time_ms))

    def __contains__(self, position: Position) -> bool:
        """The time tells a redelivery from a topic that was made anew, and counts from 0 again."""
        latest = self._latest.get(position.partition)
        return latest is not None and position.offset <= latest.offset and position.time_ms <= latest.time_ms


class Delivery(msgspec.Struct, frozen=True):
    """How a message reached the bridge from the MQTT broker."""

    stream: str  # unique to one MQTT connection, within which messages keep their order
    is_live: bool  # false while the message may have waited at the broker
    is_retained: bool


class Incoming(NamedTuple):
    key: bytes
    value: bytes
    position: Position
    topic: str | None = None  # from the header
    delivery: Delivery | None = None  # from the header; a record that was written straight to Kafka has none
    is_ahead: bool = False  # a copy of a pause, which was forwarded before its turn and will come again


class Outgoing(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int | None = None  # by its key, unless given
    headers: tuple[tuple[str, bytes], ...] = ()


class _Tick(msgspec.Struct):
    time_s: float


class _BridgeState(msgspec.Struct):
    may_miss_pauses: bool


class _Addressed(msgspec.Struct):
    topic: str


class History(msgspec.Struct, tag_field="topic", tag=HISTORY_TOPIC):
    """Part of an import: the load of some nodes in each half-hour from `time`, with null for a gap."""

    time: str
    kw: dict[
        str,
        Annotated[
            list[Annotated[float, msgspec.Meta(ge=-MAX_KW, le=MAX_KW)] | None],
            msgspec.Meta(max_length=MAX_HISTORY_STEPS),
        ],
    ]
    replace: bool = False
    weather: Weather | None = None  # of the past; without `replace`, it fills only what is not stored

    def covariates(self) -> list[Covariate]:
        if self.weather is None:
            return []
        for name, by_slot in self.weather.known().items():
            require_believable(name, np.array(list(by_slot.values())))
        return list(to_covariates(self.weather, range(1 << 31)))

    def half_hours(self) -> list[HalfHour]:
        """In time order."""
        first, seconds_over = divmod(parse_time(self.time), STEP_S)
        if seconds_over:
            raise BadMessageError("invalid", "time: not the start of a half-hour")
        rows = (
            HalfHour(node, slot, load_kw)
            for node, values_kw in self.kw.items()
            for slot, load_kw in enumerate(values_kw, first)
            if load_kw is not None
        )
        return sorted(rows, key=lambda row: row.slot)


def home_partition(key: bytes, partitions: int) -> int:
    """Where a site lives: the partition that Kafka's own producer would choose for its id."""
    return int(murmur2(key) & 0x7FFFFFFF) % partitions


def wrap(topic: str, payload: bytes) -> bytes:
    """Put the topic into a JSON object, without decoding it."""
    return b'{"topic":' + msgspec.json.encode(topic) + b"," + payload[1:]


def unwrap(value: bytes) -> tuple[str, bytes]:
    """The inverse of `wrap`."""
    topic = topic_of(value)
    return topic, b"{" + value.removeprefix(wrap(topic, b"{"))


def status_in(value: bytes | None) -> bytes | None:
    """Its payload, if a record of the output topic is a status. A forecast is not worth decoding."""
    start = wrap("status", b"{")
    return b"{" + value.removeprefix(start) if value and value.startswith(start) else None


def topic_of(value: bytes) -> str:
    return decode(value, _Addressed).topic


def site_of(record: Incoming | ConsumerRecord) -> str:
    return (record.key or b"").decode(errors="replace")


def to_message(message: Incoming, is_mapped: Callable[[str], bool]) -> RawMessage:
    """As a gateway would have got it. The record's time stands for its arrival."""
    topic, prefix = message.topic or topic_of(message.value), inputs_prefix(site_of(message))
    if not is_mapped(topic):
        topic = prefix + topic.removeprefix(prefix)
    is_retained = bool(message.delivery and message.delivery.is_retained)
    return RawMessage(topic, message.value, is_retained, message.position.time_ms / 1000)


def origin_of(message: Incoming) -> Origin:
    """A record may have waited in Kafka, so none is live."""
    time_ms, delivery = message.position.time_ms, message.delivery
    sent_s = time_ms / 1000 if time_ms > 0 else None
    if delivery is None:
        return Origin("Kafka", f"partition {message.position.partition}", sent_s=sent_s)
    return Origin("MQTT", delivery.stream, False, delivery.is_retained, sent_s if delivery.is_live else None)


def pause_in(message: Incoming) -> Pause | None:
    """Or the resume, if its key could be a site's id."""
    if b"pause" not in message.value:  # as for nearly every record, which is not worth decoding twice
        return None
    try:
        site_id = msgspec.convert(message.key.decode(), Id)
        return decoder.pause_in(site_id, to_message(message, is_mapped=lambda topic: False))
    except (BadMessageError, msgspec.ValidationError, UnicodeDecodeError):
        return None


def is_history(message: Incoming) -> bool:
    return (message.topic or topic_of(message.value)) == HISTORY_TOPIC


def parse_history(value: bytes) -> History:
    return decode(value, History)


def tick(topics: Topics, partition: int, time_s: float) -> Outgoing:
    value = msgspec.json.encode({"topic": "tick", "time_s": time_s})
    return Outgoing(topics.inputs, TICK_KEY, value, partition)


def parse_tick(value: bytes) -> float:
    return decode(value, _Tick).time_s


def bridge_state(topics: Topics, partition: int, may_miss_pauses: bool) -> Outgoing:
    value = msgspec.json.encode({"topic": "bridge", "may_miss_pauses": may_miss_pauses})
    return Outgoing(topics.inputs, BRIDGE_KEY, value, partition)


def parse_bridge_state(value: bytes) -> bool:
    return decode(value, _BridgeState).may_miss_pauses


def forwarded(topics: Topics, message: Incoming, partition: int) -> Outgoing:
    headers = [(ORIGIN_HEADER, msgspec.json.encode(message.position))]
    if message.topic:
        headers.append((TOPIC_HEADER, message.topic.encode()))
    if message.delivery:
        headers.append(delivery_header(message.delivery))
    if message.is_ahead:
        headers.append((AHEAD_HEADER, b"true"))
    return Outgoing(topics.inputs, message.key, message.value, partition, tuple(headers))


def incoming(
    key: bytes | None, value: bytes | None, headers: Mapping[str, bytes], found_at: Position
) -> Incoming:
    topic = _text((headers.get(TOPIC_HEADER) or b"")[:4000]) or None
    position, delivery = _position_of(headers, found_at), _delivery_of(headers, found_at)
    return Incoming(key or b"", value or b"", position, topic, delivery, AHEAD_HEADER in headers)


def delivery_header(delivery: Delivery) -> tuple[str, bytes]:
    return DELIVERY_HEADER, msgspec.json.encode(delivery)


def _delivery_of(headers: Mapping[str, bytes], found_at: Position) -> Delivery | None:
    """A header that can't be read vouches for nothing: its message is not live, and shares no stream."""
    if DELIVERY_HEADER not in headers:
        return None
    try:
        return msgspec.json.decode(headers[DELIVERY_HEADER] or b"", type=Delivery)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return Delivery(
            f"unreadable/{found_at.partition}/{found_at.offset}", is_live=False, is_retained=False
        )


def _position_of(headers: Mapping[str, bytes], found_at: Position) -> Position:
    if header := headers.get(ORIGIN_HEADER):
        with suppress(msgspec.DecodeError, UnicodeDecodeError):
            position = msgspec.json.decode(header, type=Position)
            if all(-1 <= number < 1 << 63 for number in position):
                return position
    return found_at


def dead_letter(topics: Topics, message: Incoming, error: BadMessageError) -> Outgoing:
    """Its text is cut short enough to fit a record, whatever escaping adds."""
    site, (partition, offset, _) = _text(message.key[:400]), message.position
    body = {
        "schema": SCHEMA,
        "id": f"{site}/dead/{partition}/{offset}",
        "site": site,
        "kind": error.kind,
        "reason": str(error)[:1000],
        "partition": partition,
        "offset": offset,
        "value": _text(message.value[: messages.MAX_PAYLOAD_BYTES]),
    }
    if message.topic:
        body["topic"] = message.topic
    return Outgoing(topics.dead_letters, site.encode(), msgspec.json.encode(body))


def _text(data: bytes) -> str:
    return data.decode(errors="backslashreplace")
