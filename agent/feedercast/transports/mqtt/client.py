"""The MQTT client, which keeps a connection up for as long as it runs."""

import logging
import threading
import time
from contextlib import suppress

from paho.mqtt.enums import MQTTProtocolVersion

from feedercast.messages import Message
from feedercast.transports.mqtt.connection import Connection, Inbox, Terms
from feedercast.transports.mqtt.interface import ClientEvent, Session
from feedercast.transports.mqtt.subscriptions import Subscriptions

log = logging.getLogger(__name__)

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 5.0
RESUBSCRIBE_S = 3.0
_PROTOCOLS = {
    "5": [MQTTProtocolVersion.MQTTv5],
    "3.1.1": [MQTTProtocolVersion.MQTTv311],
    "auto": [MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311],
}


class ReconnectingClient:
    """The real `MqttClient`. A thread of its own connects, and connects again, until it is closed.

    Each attempt gets a new paho client. A reused one would resend what it had queued, expired commands
    included, and would apply an old connection's acknowledgements to the new one's messages.
    """

    def __init__(self, session: Session) -> None:
        self._inbox = Inbox()
        self.fault: str | None = "not connected yet"  # None while connected
        self.has_failed = False
        self._session, self._subscriptions = session, Subscriptions(session.subscriptions)
        self._address = f"{session.settings.host}:{session.settings.port}"
        self._connection: Connection | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, name="mqtt", daemon=True)

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.up

    @property
    def is_subscribed(self) -> bool:
        return self.connected and self._subscriptions.are_granted

    @property
    def subscription_fault(self) -> str | None:
        return self._subscriptions.fault

    def is_refused(self, topic_filter: str) -> bool:
        return self._subscriptions.has_fault(topic_filter)

    def start(self) -> None:
        self._thread.start()

    def poll(self, timeout_s: float) -> list[ClientEvent]:
        if not self._thread.is_alive():
            raise RuntimeError("the thread that connects to the broker has died")
        return self._inbox.take_all(timeout_s)

    def send_now(self, message: Message, qos: int = 1) -> None:
        if (connection := self._connection) and connection.up:
            connection.publish_message(message, qos)

    def sibling(self, name: str, will: Message) -> Connection | None:
        """A connection for a further last will, not yet opened. None while this client has none itself."""
        connection = self._connection
        return connection.sibling(name, will) if connection and connection.up else None

    def close(self) -> None:
        """Leave as the last will would say, since a broker drops the will of a client that says goodbye."""
        self._closing.set()
        self._inbox.close()
        if (connection := self._connection) and connection.up:
            if will := self._session.will:
                with suppress(RuntimeError):
                    connection.publish_message(will, qos=1).wait_for_publish(2)
            connection.disconnect()
            connection.ended.wait(2)

    def _keep_up(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._closing.is_set():
            started_s = time.monotonic()
            fault = self._connect_until_lost(Terms())
            if fault != self.fault and not self._closing.is_set():
                log.warning("No link to the broker at %s: %s. Trying until there is", self._address, fault)
            self.fault, self.has_failed = fault, True
            if time.monotonic() - started_s > LONGEST_RETRY_S:
                retry_s = FIRST_RETRY_S
            self._closing.wait(retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _connect_until_lost(self, terms: Terms) -> str:
        self._subscriptions.start_connection()
        for protocol in _PROTOCOLS[self._session.settings.protocol]:
            connection = Connection(self._session, protocol, terms, self._inbox, self._subscriptions)
            self._connection = connection
            try:
                connection.open()
                connection.loop_start()
            except (OSError, UnicodeError) as error:  # the second is for a name that DNS can't spell
                return str(error)
            while not connection.ended.wait(0.05) and not connection.accepted:
                pass
            if connection.accepted:
                self.fault = None
                log.info("Connected to the broker at %s", self._address)
                while not connection.ended.wait(RESUBSCRIBE_S):
                    connection.subscribe_again()
                return connection.ending
            if (narrower := terms.after(connection.refusal)) != terms:
                return self._connect_until_lost(narrower)
            # An older broker may answer MQTT 5 with this refusal, or by hanging up.
            if connection.refusal not in (None, "Unsupported protocol version"):
                break
        hung_up = f"{connection.ending} unanswered; do the port, `tls` and the client certificate suit it?"
        return f"refused: {connection.refusal or hung_up}"
