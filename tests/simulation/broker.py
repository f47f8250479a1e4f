"""A simulated MQTT broker, and the gateway's clients of it. Messages cross it in no time."""

from collections import deque
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import count
from typing import NamedTuple

from paho.mqtt import client as paho

from feedercast.devices.mapping import RawMessage
from feedercast.transports.mqtt import interface as mqtt

topic_matches_sub = cache(paho.topic_matches_sub)

WINDOW = 20  # unacknowledged messages, as in Mosquitto
CONNECT_S, RETRY_S = 0.3, 5.0


class Packet(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False


@dataclass
class Session:
    subscriptions: dict[str, int] = field(default_factory=dict)
    waiting: deque[Packet] = field(default_factory=deque)
    unacknowledged: dict[int, Packet] = field(default_factory=dict)
    client: "Client | None" = None

    def qos_for(self, topic):
        """None if it has not subscribed."""
        for pattern, qos in self.subscriptions.items():
            if topic_matches_sub(pattern, topic):
                return qos
        return None


class Broker:
    def __init__(self):
        self.is_up = self.reaches_gateway = True
        self.retained, self.refused = {}, set()
        self.listeners = []  # each is given every packet that is published
        self.on_arrival = self.on_acknowledged = lambda packet: None  # at the gateway, and by it
        self._sessions, self._mids = {}, count(1)

    def publish(self, packet):
        """Returns whether the broker took it."""
        if not self.is_up:
            return False
        if packet.retain:
            self.retained[packet.topic] = packet
        for listener in self.listeners:
            listener(packet)
        for session in self._sessions.values():
            self._offer(session, packet._replace(retain=False) if packet.retain else packet)
        return True

    def holds(self, packet):
        """Whether the gateway will be given this packet again."""
        return packet.payload in self.queued_payloads()

    def queued_payloads(self):
        queues = [(*each.waiting, *each.unacknowledged.values()) for each in self._sessions.values()]
        return [each.payload for queue in queues for each in queue]

    def set_state(self, is_up, reaches_gateway):
        """A broker that goes down sends no wills. One that only loses the gateway does."""
        self.is_up, self.reaches_gateway = is_up, reaches_gateway
        if not (is_up and reaches_gateway):
            for client in [each.client for each in self._sessions.values() if each.client]:
                client.lose_link()

    def forget(self):
        self.retained, self._sessions = {}, {}

    def connect(self, client):
        asked = client.session
        if asked.clean or asked.client_id not in self._sessions:
            self._sessions[asked.client_id] = Session()
        session = self._sessions[asked.client_id]
        session.client = client
        session.subscriptions = {
            topic: qos for topic, qos in asked.subscriptions.items() if topic not in self.refused
        }
        session.waiting.extendleft(reversed(session.unacknowledged.values()))
        session.unacknowledged = {}
        self._send_waiting(session)
        for packet in self.retained.values():
            self._offer(session, packet)

    def disconnect(self, client):
        self._sessions[client.session.client_id].client = None
        if will := client.session.will:
            self.publish(Packet(will.topic, will.payload, 1, will.retained))

    def acknowledge(self, client, mid):
        session = self._sessions[client.session.client_id]
        self.on_acknowledged(session.unacknowledged.pop(mid))
        self._send_waiting(session)

    def _offer(self, session, packet):
        if (qos := session.qos_for(packet.topic)) is None:
            return
        if qos and packet.qos:
            session.waiting.append(packet)
            self._send_waiting(session)
        elif session.client:
            session.client.receive(packet, None)

    def _send_waiting(self, session):
        while session.client and session.waiting and len(session.unacknowledged) < WINDOW:
            mid = next(self._mids)
            session.unacknowledged[mid] = packet = session.waiting.popleft()
            session.client.receive(packet, mid)
            self.on_arrival(packet)


class Connection:
    """The gateway's `Sender`. Once it is lost, whatever is sent on it vanishes."""

    def __init__(self, client):
        self._client, self._mids = client, count(1)

    @property
    def is_up(self):
        return self._client.connection is self

    def send(self, message, lifetime_s=None):
        mid = next(self._mids)
        if self.is_up:
            self._client.send_now(message)
            self._client.put(mqtt.Delivered(self, mid, None))
        return mid

    def ping(self):
        if self.is_up:
            self._client.put(mqtt.Pong(self))

    def acknowledge(self, mid):
        self._client.before_io()
        if mid and self.is_up:
            self._client.broker.acknowledge(self._client, mid)


class Client:
    """The gateway's `MqttClient`. It never waits: it calls `wake` when it has something to be polled."""

    def __init__(self, session, broker, timeline, wake, before_io=lambda: None):
        self.session, self.broker, self.before_io = session, broker, before_io
        self.connection = None
        self.fault, self.has_failed = "not connected yet", False
        self._timeline, self._wake = timeline, wake
        self._inbox, self._is_closed = [], False

    @property
    def connected(self):
        return self.connection is not None

    @property
    def is_subscribed(self):
        return self.connected and not self.subscription_fault

    @property
    def subscription_fault(self):
        refused = [topic for topic in self.session.subscriptions if self.is_refused(topic)]
        return f"the broker refused the subscription to {refused[0]}" if refused else None

    def is_refused(self, topic_filter):
        return self.connected and topic_filter in self.broker.refused

    def start(self):
        self._timeline.after(CONNECT_S, self._connect)

    def poll(self, timeout_s):
        events, self._inbox = self._inbox, []
        return events

    def send_now(self, message, qos=1):
        self.before_io()
        if self.connected:
            self.broker.publish(Packet(message.topic, message.payload, qos, message.retained))

    def close(self):
        self._is_closed = True
        if self.connected:
            self.lose_link()

    def lose_link(self):
        self.connection, self.fault, self.has_failed = None, "the connection was lost", True
        self.broker.disconnect(self)
        self.start()

    def receive(self, packet, mid):
        message = RawMessage(packet.topic, packet.payload, packet.retain, self._timeline.wall_s())
        self.put(
            mqtt.Received(message, partial(self.connection.acknowledge, mid) if mid else None),
            is_routine=not mid,
        )

    def put(self, event, is_routine=False):
        self._inbox.append(event)
        self._wake(is_routine)

    def _connect(self):
        if self._is_closed:
            return
        if not (self.broker.is_up and self.broker.reaches_gateway):
            self.fault, self.has_failed = "connection refused", True
            self._timeline.after(RETRY_S, self._connect)
            return
        self.connection, self.fault = Connection(self), None
        self.put(mqtt.Connected(self.connection))
        self.broker.connect(self)
