"""What the gateway uses of MQTT: a session, a client, and the events that it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from feedercast.config.gateway import MqttConfig
from feedercast.credentials import Credentials
from feedercast.devices.mapping import RawMessage
from feedercast.messages import Message

SESSION_EXPIRY_S = 90 * 86_400
MAX_IN_FLIGHT = 20  # Mosquitto's default; an MQTT 3.1.1 broker can't say what it takes
_PASSING_REFUSALS = (
    "Quota exceeded",
    "Packet identifier in use",
    "Implementation specific error",
    "Unspecified error",
)


class Sender(Protocol):
    """One connection, as the outbox uses it."""

    def send(self, message: Message, lifetime_s: int | None = None) -> int:
        """Returns the number by which the broker's `Delivered` will name the message."""

    def ping(self) -> None:
        """Ask for a `Pong`, which comes after all that the broker has sent until then."""


class Connected(NamedTuple):
    """With the terms that the broker has granted."""

    connection: Sender
    max_in_flight: int = MAX_IN_FLIGHT
    has_session: bool = True  # it kept our subscriptions, and queued for them, while we were away
    session_expiry_s: int = SESSION_EXPIRY_S


class Received(NamedTuple):
    message: RawMessage
    acknowledge: Callable[[], None] | None  # None at QoS 0, where the broker neither waits nor queues


class Delivered(NamedTuple):
    """The broker has answered one of our messages."""

    connection: Sender
    mid: int
    refusal: str | None

    @property
    def is_worth_retrying(self) -> bool:
        return self.refusal in _PASSING_REFUSALS


class Pong(NamedTuple):
    connection: Sender


ClientEvent = Connected | Received | Delivered | Pong


class MqttClient(Protocol):
    """All that the agent and the inverter loop use of MQTT, so that a simulation can stand in for it."""

    fault: str | None  # why it is not connected; None while it is
    has_failed: bool  # an attempt to connect has failed, or a connection was lost

    @property
    def connected(self) -> bool: ...

    @property
    def is_subscribed(self) -> bool:
        """It is connected, and the broker has granted every filter at the QoS that was asked."""

    @property
    def subscription_fault(self) -> str | None:
        """Which filter the broker has refused or lowered. It stands until that filter is granted."""

    def is_refused(self, topic_filter: str) -> bool:
        """Whether this is such a filter."""

    def start(self) -> None: ...

    def poll(self, timeout_s: float) -> list[ClientEvent]:
        """Everything that is waiting, or else the first to come within the time."""

    def send_now(self, message: Message, qos: int = 1) -> None:
        """Send if there is a connection. Otherwise the message is dropped."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Session:
    """What every connection to the broker is made with."""

    settings: MqttConfig
    credentials: Credentials
    client_id: str
    subscriptions: dict[str, int]  # with their QoS
    will: Message | None
    former_subscriptions: Sequence[str] = ()
    clean: bool = False  # the broker keeps nothing for us between connections
