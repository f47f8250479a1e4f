"""One connection to a broker, on paho, within the terms that the broker sets."""

import fcntl
import math
import resource
import socket
import threading
import time
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from feedercast.devices.mapping import RawMessage
from feedercast.messages import Message
from feedercast.transports.mqtt.interface import (
    MAX_IN_FLIGHT,
    SESSION_EXPIRY_S,
    ClientEvent,
    Connected,
    Delivered,
    Pong,
    Received,
    Session,
)
from feedercast.transports.mqtt.subscriptions import Subscriptions

KEEPALIVE_S = 30
MAX_UNACKNOWLEDGED = 100
MAX_PACKET_BYTES = 4 << 20  # an MQTT 5 broker drops anything larger, so it never reaches our memory
TOPICS_A_PACKET = 8  # AWS IoT takes no more in one SUBSCRIBE
HEADER_BYTES = 16  # of a PUBLISH with a lifetime, at most
SELECT_FILES = 1024  # paho's loop calls select(), which takes only file numbers below this
INBOX_ITEMS, INBOX_BYTES = 1000, 4 << 20
ANSWER_S = 20.0  # for a SUBSCRIBE, whose answer may come behind a backlog


class Terms(NamedTuple):
    """What a broker lets a client publish. It hangs up on one that asks for more."""

    retains: bool = True
    max_qos: int = 1

    def after(self, refusal: str | None) -> "Terms":
        """A broker that refuses a connection's last will says which term the will broke."""
        return Terms(
            self.retains and refusal != "Retain not supported",
            0 if refusal == "QoS not supported" else self.max_qos,
        )


class Inbox:
    """The queue from the network's thread, bounded so that a flood waits at the broker."""

    def __init__(self) -> None:
        self._items: list[ClientEvent] = []
        self._bytes = 0
        self._closed = False
        self._changed = threading.Condition()

    def put(self, item: ClientEvent) -> None:
        with self._changed:
            if not self._closed:
                self._items.append(item)
            self._changed.notify_all()

    def put_when_room(self, item: ClientEvent, size: int) -> None:
        with self._changed:
            self._changed.wait_for(self._has_room)
            self._bytes += size
            self.put(item)

    def take_all(self, timeout_s: float) -> list[ClientEvent]:
        with self._changed:
            self._changed.wait_for(lambda: self._items, timeout_s)
            items, self._items, self._bytes = self._items, [], 0
            self._changed.notify_all()
            return items

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _has_room(self) -> bool:
        return self._closed or (len(self._items) < INBOX_ITEMS and self._bytes < INBOX_BYTES)


class Connection(mqtt.Client):
    """A paho client that is used once. Its callbacks only put events in the inbox."""

    def __init__(
        self,
        session: Session,
        protocol: MQTTProtocolVersion,
        terms: Terms,
        inbox: Inbox,
        subscriptions: Subscriptions,
    ) -> None:
        self._is_v5 = protocol == MQTTProtocolVersion.MQTTv5
        super().__init__(
            CallbackAPIVersion.VERSION2,
            session.client_id,
            clean_session=None if self._is_v5 else session.clean,
            protocol=protocol,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        self._version = protocol
        self._session, self._inbox, self._subscriptions = session, inbox, subscriptions
        self._terms, self._max_packet_bytes = terms, math.inf
        self._asked_topics: dict[int | None, Sequence[str]] = {}  # by the number of their SUBSCRIBE
        self._asked_s = 0.0
        self._ping_mid: int | None = None
        self._asking = threading.RLock()  # an answer may come before its number is known
        self.accepted = False
        self.refusal: str | None = None
        self.ending = "the broker closed the connection"
        self.ended = threading.Event()
        self.on_socket_open = _send_at_once
        if will := session.will:
            self.will_set(will.topic, will.payload, terms.max_qos, will.retained and terms.retains)
        if session.settings.username:
            self.username_pw_set(session.settings.username, session.credentials.password)  # type: ignore[arg-type]
        if session.credentials.tls:
            self.tls_set_context(session.credentials.tls)

    @property
    def up(self) -> bool:
        return self.accepted and not self.ended.is_set()

    def open(self) -> None:
        """The broker's answer comes once paho's loop runs."""
        host, port = self._session.settings.host, self._session.settings.port
        if self._is_v5:
            asked = _properties(
                PacketTypes.CONNECT,
                SessionExpiryInterval=0 if self._session.clean else SESSION_EXPIRY_S,
                ReceiveMaximum=MAX_UNACKNOWLEDGED,
                MaximumPacketSize=MAX_PACKET_BYTES,
            )
            self.connect(host, port, KEEPALIVE_S, clean_start=self._session.clean, properties=asked)
        else:
            self.connect(host, port, KEEPALIVE_S)
        self.on_connect, self.on_subscribe = self._connected, self._subscribed
        self.on_message, self.on_publish = self._received, self._delivered
        self.on_disconnect, self.on_unsubscribe = self._disconnected, self._unsubscribed

    def drop(self) -> None:
        """With no goodbye, so the broker publishes the last will."""
        if sock := self.socket():
            sock.close()
        # These point back at the client, which would hold its files until a full garbage collection.
        self.on_connect = self.on_subscribe = self.on_disconnect = None
        self.on_message = self.on_publish = self.on_unsubscribe = None
        self.ended.set()

    def sibling(self, name: str, will: Message) -> "Connection":
        """Another, on the terms that the broker has set for this one, that holds a last will and no more."""
        ours = self._session
        session = Session(ours.settings, ours.credentials, f"{ours.client_id}-{name}", {}, will, clean=True)
        return _Sibling(session, self._version, self._terms, Inbox(), Subscriptions({}))

    def send(self, message: Message, lifetime_s: int | None = None) -> int:
        """With a lifetime, an MQTT 5 broker won't hand the message late to a client that was away."""
        expiry = None
        if self._is_v5 and lifetime_s:
            expiry = _properties(PacketTypes.PUBLISH, MessageExpiryInterval=lifetime_s)
        return self.publish_message(message, 1, expiry).mid

    def publish_message(
        self, message: Message, qos: int, properties: Properties | None = None
    ) -> mqtt.MQTTMessageInfo:
        """Within the broker's terms, since it hangs up on a client that breaks them."""
        if len(message.topic.encode()) + len(message.payload) + HEADER_BYTES > self._max_packet_bytes:
            unsent = mqtt.MQTTMessageInfo(self._mid_generate())
            self._inbox.put(Delivered(self, unsent.mid, "Packet too large"))
            return unsent
        qos, is_retained = min(qos, self._terms.max_qos), message.retained and self._terms.retains
        return self.publish(message.topic, message.payload, qos, is_retained, properties)

    def subscribe_again(self) -> None:
        """To whatever the broker has not granted, unless its answer is still due."""
        with self._asking:
            if self._asked_topics and time.monotonic() - self._asked_s < ANSWER_S:
                return
            for topic in chain.from_iterable(self._asked_topics.values()):
                self._subscriptions.miss_answer(topic)
            self._asked_topics.clear()
            self._subscribe_to_missing(SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)

    def _subscribe_to_missing(self, retain_handling: int) -> None:
        """Only MQTT 5 can ask not to be sent the retained messages once more."""
        missing: dict[str, Any] = self._subscriptions.missing()
        if self._is_v5:
            missing = {
                topic: SubscribeOptions(qos, retainHandling=retain_handling) for topic, qos in missing.items()
            }
        with self._asking:
            self._asked_s = time.monotonic()
            for topics in _in_packets(missing):
                _, mid = self.subscribe([(topic, missing[topic]) for topic in topics])
                self._asked_topics[mid] = topics

    def ping(self) -> None:
        """paho keeps MQTT's own ping to itself, but leaving a topic that we never took is answered too."""
        with self._asking:
            _, self._ping_mid = self.unsubscribe("feedercast/ping")

    def _unsubscribed(self, _client: Any, _data: Any, mid: int, _reasons: Any, _props: Any) -> None:
        with self._asking:
            if mid == self._ping_mid:
                self._inbox.put(Pong(self))

    def loop_forever(self, timeout: float = 1, retry_first_connection: bool = False) -> MQTTErrorCode:
        """Whatever ends paho's thread also ends the connection, so that another is made."""
        try:
            return super().loop_forever(timeout)
        except Exception as error:
            self.ending = f"the network thread failed with {error!r}"
            return MQTTErrorCode.MQTT_ERR_UNKNOWN
        finally:
            self.drop()

    def _connected(self, _client: Any, _data: Any, flags: Any, reason: ReasonCode, granted: Any) -> None:
        if reason.is_failure:
            self.refusal = str(reason)
            return
        # paho ignores these terms (MQTT 5, 3.2.2.3). It does hold back what is beyond its own limit in
        # flight, which covers the messages that pass the outbox, but has no setter for that once connected.
        self._max_inflight_messages = min(getattr(granted, "ReceiveMaximum", MAX_IN_FLIGHT), MAX_IN_FLIGHT)
        self._max_packet_bytes = getattr(granted, "MaximumPacketSize", math.inf)
        self._terms = Terms(
            self._terms.retains and bool(getattr(granted, "RetainAvailable", True)),
            min(self._terms.max_qos, getattr(granted, "MaximumQoS", 1)),
        )
        # A broker's 0 asks for no pings, but they are also how we notice a dead link.
        self._keepalive = min(getattr(granted, "ServerKeepAlive", 0) or KEEPALIVE_S, KEEPALIVE_S)
        expiry_s = getattr(granted, "SessionExpiryInterval", SESSION_EXPIRY_S)
        self.accepted = True
        for topics in _in_packets(self._session.former_subscriptions):
            self.unsubscribe(topics)
        # On every connection, as the broker may have lost our session; and before we say we are online.
        self._subscribe_to_missing(SubscribeOptions.RETAIN_SEND_ON_SUBSCRIBE)
        self._inbox.put(Connected(self, self._max_inflight_messages, flags.session_present, expiry_s))

    def _subscribed(self, _client: Any, _data: Any, mid: int, reasons: list[ReasonCode], _: Any) -> None:
        with self._asking:
            for topic, reason in zip(self._asked_topics.pop(mid, ()), reasons, strict=False):
                self._subscriptions.take_answer(topic, reason)

    def _received(self, _client: Any, _data: Any, message: mqtt.MQTTMessage) -> None:
        raw = RawMessage(message.topic, bytes(message.payload), bool(message.retain), time.time())
        received = Received(
            raw, partial(self._acknowledge, message.mid, message.qos) if message.qos else None
        )
        self._inbox.put_when_room(received, size=len(raw.topic) + len(raw.payload))

    def _acknowledge(self, mid: int, qos: int) -> None:
        if self.up:
            self.ack(mid, qos)

    def _delivered(self, _client: Any, _data: Any, mid: int, reason: ReasonCode, _props: Any) -> None:
        self._inbox.put(Delivered(self, mid, str(reason) if reason.is_failure else None))

    def _disconnected(self, _client: Any, _data: Any, flags: Any, reason: ReasonCode, _props: Any) -> None:
        if flags.is_disconnect_packet_from_server or reason == "Keep alive timeout":
            self.ending = str(reason)


class _Sibling(Connection):
    def _create_socket_connection(self) -> socket.socket:
        """There may be thousands, so it leaves the low file numbers to connections in paho's own loop."""
        sock = super()._create_socket_connection()
        if resource.getrlimit(resource.RLIMIT_NOFILE)[0] < 2 * SELECT_FILES:
            return sock
        with sock:
            return socket.socket(fileno=fcntl.fcntl(sock, fcntl.F_DUPFD_CLOEXEC, SELECT_FILES))


def _in_packets(topics: Iterable[str]) -> list[list[str]]:
    listed = list(topics)
    return [listed[first : first + TOPICS_A_PACKET] for first in range(0, len(listed), TOPICS_A_PACKET)]


def _send_at_once(_client: Any, _data: Any, sock: Any) -> None:
    """Nagle's algorithm would hold a command back behind an acknowledgement, for about 40 ms."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _properties(packet_type: int, **values: int) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties
