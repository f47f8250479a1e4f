"""MQTT as a simulator's transport."""

import queue
import secrets
import socket
import threading
from contextlib import suppress
from typing import Any, Self

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from feedercast.config import Config
from feedercast.credentials import Credentials
from feedercast.errors import UserError

_MEASUREMENTS = ("load/#", "battery/#")
ADVICE = "give the rehearsal a config with a site id of its own and no devices"


class MqttTransport:
    """It keeps a session while it runs, so that a broker's restart loses no command, and then ends it.

    On the wall clock the site could be a real one, whose agent would learn from simulated readings and
    command its battery by them. So it stops as soon as it hears a measurement that is not its own.
    """

    def __init__(
        self, config: Config, credentials: Credentials, patience_s: float, topics: tuple[str, ...]
    ) -> None:
        self._settings, self._patience_s = config.mqtt, patience_s
        self._credentials = credentials
        self._prefix = f"feedercast/{config.site.id}"
        self._subscriptions = [(f"{self._prefix}/out/{topic}", 1) for topic in topics]
        self._sent: set[tuple[str, bytes]] | None = None  # kept only on the wall clock
        if config.site.clock == "wall":
            self._sent = set()
            self._subscriptions += [(f"{self._prefix}/in/{topic}", 0) for topic in _MEASUREMENTS]
        self._client_id = f"feedercast-sim-{secrets.token_hex(4)}"
        self._received: queue.SimpleQueue[mqtt.MQTTMessage] = queue.SimpleQueue()
        self._answered = threading.Event()
        self._refusal: str | None = None
        self._last_sent: mqtt.MQTTMessageInfo | None = None
        self._client = self._new_client(clean_session=False)

    def __enter__(self) -> Self:
        client, address = self._client, f"{self._settings.host}:{self._settings.port}"
        client.on_connect = self._connected
        client.on_subscribe = lambda *_: self._answered.set()
        client.on_message = lambda _client, _data, message: self._received.put(message)
        client.on_socket_open = _send_at_once
        client.reconnect_delay_set(1, 1)
        client.connect_async(self._settings.host, self._settings.port)
        client.loop_start()
        if not self._answered.wait(self._patience_s) or self._refusal:
            client.disconnect()
            client.loop_stop()
            problem = f"refused: {self._refusal}" if self._refusal else f"no answer in {self._patience_s:g} s"
            raise UserError(f"the broker at {address}: {problem}")
        return self

    def __exit__(self, *_: object) -> None:
        connected = self._client.is_connected()
        self._client.disconnect()
        self._client.loop_stop()
        if connected:
            with suppress(OSError):
                self._end_session()

    def send(self, topic: str, payload: bytes) -> None:
        topic = f"{self._prefix}/in/{topic}"
        if self._sent is not None:
            self._sent.add((topic, payload))
        self._last_sent = self._client.publish(topic, payload, qos=1)

    def receive(self, timeout_s: float) -> tuple[str, bytes] | None:
        while True:
            try:
                message = self._received.get(timeout=timeout_s)
            except queue.Empty:
                return None
            topic, payload = message.topic, bytes(message.payload)
            if topic.startswith(f"{self._prefix}/out/"):
                return topic.removeprefix(f"{self._prefix}/out/"), payload
            if self._sent is not None and (topic, payload) not in self._sent:
                raise UserError(f"{topic!r} has another source, so this may be a real site; {ADVICE}")
            timeout_s = 0

    def flush(self) -> None:
        """Wait until the broker has all that was sent."""
        with suppress(RuntimeError):  # sent while the broker was away
            if self._last_sent:
                self._last_sent.wait_for_publish(self._patience_s)

    def _connected(
        self, client: mqtt.Client, _data: Any, _flags: Any, reason: ReasonCode, _props: Any
    ) -> None:
        if reason.is_failure:
            self._refusal = str(reason)
            self._answered.set()
        else:
            client.subscribe(self._subscriptions)

    def _new_client(self, clean_session: bool) -> mqtt.Client:
        client = mqtt.Client(CallbackAPIVersion.VERSION2, self._client_id, clean_session=clean_session)
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._credentials.password)  # type: ignore[arg-type]
        if self._credentials.tls:
            client.tls_set_context(self._credentials.tls)
        return client

    def _end_session(self) -> None:
        """Or the broker would queue the agent's outputs for us for ever."""
        client = self._new_client(clean_session=True)
        client.connect(self._settings.host, self._settings.port)
        client.loop(timeout=2)
        client.disconnect()


def _send_at_once(_client: mqtt.Client, _data: Any, connection: Any) -> None:
    """Nagle's algorithm would add 40 ms to each half-hour."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
