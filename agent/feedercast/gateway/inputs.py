"""The messages from the broker: how each one came, and which are not acknowledged yet.

Nothing is acknowledged while the store can't be written, and a broker soon stops sending to such a client. So
a second connection, which needs no acknowledgements, then hears the same messages as they are published.
The broker keeps them for the first, and they come again once they can be stored. A repeat changes nothing.
"""

import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from feedercast.devices.mapping import RawMessage
from feedercast.gateway.backlog import BacklogProbe
from feedercast.runtime.interlock import Origin
from feedercast.transports.mqtt.interface import Connected, MqttClient, Pong, Received, Session

WINDOW = 20  # Mosquitto sends no more messages than these unacknowledged, and other brokers at least as many

MakeClient = Callable[[Session], MqttClient]


class Copy(RawMessage):
    """One that came on the second connection."""

    __slots__ = ()


class Inputs:
    def __init__(self, session: Session, make_client: MakeClient) -> None:
        self.waiting: deque[Received | Connected | Pong | Copy] = deque()
        self.backlog, self._copies_backlog = BacklogProbe(), BacklogProbe()
        self._session, self._make_client = session, make_client
        self._unacknowledged: list[Callable[[], None]] = []
        self._stream = self._copies_stream = ""
        self._is_store_failing = False
        self._second: MqttClient | None = None
        self._is_copying = False  # the second connection is subscribed
        self._is_covered = False  # and no message has fallen between the two

    @property
    def unacknowledged(self) -> int:
        return len(self._unacknowledged)

    @property
    def may_miss_pauses(self) -> bool:
        return self._is_store_failing and self.unacknowledged >= WINDOW and not self._is_covered

    def first_arrival_s(self) -> float | None:
        """Of those that wait."""
        messages = (each.message if isinstance(each, Received) else each for each in self.waiting)
        return next((each.arrived_s for each in messages if isinstance(each, RawMessage)), None)

    def next_message(self) -> tuple[RawMessage, Origin, Received | None] | None:
        """With its origin as it is at its turn, and what to pass to `taken`."""
        while self.waiting:
            match event := self.waiting.popleft():
                case Connected(connection):
                    self.backlog.connected(connection)
                    self._stream, self._unacknowledged = _new_stream(), []  # the broker sends those again
                case Pong(connection):
                    self.backlog.answered(connection)
                    self._copies_backlog.answered(connection)
                case Received(message, acknowledge):
                    if acknowledge:
                        self.backlog.received()
                    # The second connection may be ahead, with a later pause.
                    is_live = self.backlog.is_drained and not self._second
                    return message, Origin("MQTT", self._stream, is_live, message.retained), event
                case Copy():
                    return event, Origin("MQTT", self._copies_stream, self._copies_backlog.is_drained), None
        return None

    def note_other_input(self) -> None:
        """A pause has come by another way. What is on its way from the broker is older, so is not live."""
        self.backlog.reset()
        self._copies_backlog.reset()

    def taken(self, received: Received | None) -> None:
        if received and received.acknowledge:
            self._unacknowledged.append(received.acknowledge)

    def stored(self) -> None:
        """All that was taken."""
        for acknowledge in self._unacknowledged:
            acknowledge()
        self._unacknowledged.clear()
        if self._is_store_failing:
            self._is_store_failing = False
            self.backlog.reset()

    def store_failed(self, needs_copies: bool) -> None:
        self._is_store_failing = True
        if needs_copies and not self._second:
            queued = {topic: 0 for topic, qos in self._session.subscriptions.items() if qos}
            name = f"{self._session.client_id}-copies"
            session = replace(
                self._session,
                client_id=name,
                subscriptions=queued,
                will=None,
                former_subscriptions=(),
                clean=True,
            )
            self._second = self._make_client(session)
            self._second.start()

    def poll_copies(self) -> list[Copy]:
        if not self._second:
            return []
        copies = []
        for event in self._second.poll(0):
            if isinstance(event, Connected):
                self._copies_stream, self._is_copying, self._is_covered = _new_stream(), False, False
                self._copies_backlog.connected(event.connection)
            elif isinstance(event, Pong):
                self.waiting.append(event)
            elif isinstance(event, Received) and not event.message.retained:
                copies.append(Copy(*event.message))
                self.waiting.append(copies[-1])
        was_copying, self._is_copying = self._is_copying, self._second.is_subscribed
        if self._is_copying and not was_copying:
            self.backlog.reset()  # to learn whether the first connection has had all until now
        self._is_covered = self._is_copying and (self._is_covered or self.backlog.is_read)
        if self.backlog.is_read and not self._is_store_failing:
            self.close()
        return copies

    def probe(self) -> None:
        """Ask the broker whether it holds any more, at a time when it could send them."""
        has_room = self.unacknowledged < WINDOW if self._is_store_failing else not self._unacknowledged
        if has_room and not self.waiting:
            self.backlog.all_acknowledged()
        if self._second and not self.waiting:
            self._copies_backlog.all_acknowledged()

    def close(self) -> None:
        if self._second:
            self._second.close()
        self._second, self._is_copying, self._is_covered = None, False, False


def _new_stream() -> str:
    return secrets.token_hex(8)
