"""Each local loop's own connection to the broker.

So a solve, a rebuild or a full disk never holds up its messages, and its last will can be a safe setpoint,
which the broker sends if the agent is killed. The agent takes the same topics through its stored session.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

from feedercast.config import Config
from feedercast.config.battery import LONE_ID
from feedercast.config.devices import SetpointConfig, SignalConfig, SinkConfig, listed, towards_zero
from feedercast.credentials import Credentials
from feedercast.devices.protocols import Driver, Findings, SampleSource, SetpointSink, TakeSources
from feedercast.messages import Message
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.config import MqttTarget
from feedercast.transports.mqtt.interface import Connected, MqttClient, Received, Session
from feedercast.transports.mqtt.topics import TopicMap


def setpoint_messages(setpoint: SetpointConfig, battery_kw: float, power_kw: float) -> list[Message]:
    """One for each topic. None is retained, so no broker keeps a setpoint for later."""
    target, places = setpoint.target, setpoint.decimal_places
    assert isinstance(target, MqttTarget)
    number = f"{towards_zero(setpoint.number(battery_kw, power_kw), places):.{places}f}"
    payload = target.payload.replace("{value}", number).encode()
    return [Message(topic, payload, "setpoint", retained=False) for topic in listed(target.topic)]


class AssetLink:
    """One asset's connection, for its loop's thread alone. It is that loop's `SetpointSink`."""

    def __init__(self) -> None:
        self.topics = TopicMap(())
        self.sink: SinkConfig | None = None
        self.client: MqttClient | None = None
        self._sources: list[SampleSource] = []
        self._written: list[Message] = []

    @property
    def will(self) -> Message | None:
        return self._messages(self.sink.safe_kw)[0] if self.sink else None

    def write(self, battery_kw: float) -> None:
        assert self.client
        self._written = self._messages(battery_kw)
        for message in self._written:
            self.client.send_now(message, qos=0)

    def differs(self, battery_kw: float) -> bool:
        self._listen()
        return self._messages(battery_kw) != self._written

    def take(self) -> list[SampleSource]:
        self._listen()
        sources, self._sources = self._sources, []
        return sources

    def _listen(self) -> None:
        assert self.client
        for event in self.client.poll(0):
            if isinstance(event, Connected):
                self._written = []  # the last will may have replaced it
            elif isinstance(event, Received):
                self._sources.append(self.topics.source(event.message))

    def _messages(self, battery_kw: float) -> list[Message]:
        assert self.sink
        return setpoint_messages(self.sink.mapping, battery_kw, self.sink.power_kw)


class MqttDriver(Driver):
    """It connects once for each asset whose loop asks for signals or a sink, as a connection has one will."""

    def __init__(
        self,
        config: Config,
        credentials: Credentials,
        make_client: Callable[[Session], MqttClient] = ReconnectingClient,
    ) -> None:
        self._config, self._credentials, self._make_client = config, credentials, make_client
        self._links: dict[str, AssetLink] = defaultdict(AssetLink)

    def subscribe(self, signals: Sequence[SignalConfig], reader: str) -> TakeSources:
        self._links[reader].topics = TopicMap(signals)
        return self._links[reader].take

    def setpoints(self, sink: SinkConfig, is_blocked: Callable[[], bool]) -> SetpointSink:
        """It writes at once, so nothing waits that the interlock would have to stop."""
        self._links[sink.name].sink = sink
        return self._links[sink.name]

    def start(self) -> None:
        mqtt = self._config.mqtt
        for name, link in self._links.items():
            client_id = f"{self._config.client_id}-inverter"
            client_id += "" if name == LONE_ID else f"-{name}"
            topics = dict.fromkeys(link.topics.subscriptions(), 0)  # no backlog is of use
            link.client = self._make_client(
                Session(mqtt, self._credentials, client_id, topics, link.will, clean=True)
            )
            link.client.start()

    def close(self) -> None:
        for link in self._links.values():
            if link.client:
                link.client.close()

    def inspect(self) -> Findings:
        problem = "if the agent died, its last will would reach only the first topic; see own_watchdog"
        sinks = (
            each for each in self._config.sinks().values() if isinstance(each.mapping.target, MqttTarget)
        )
        return Findings([], [f"{each.key}: {problem}" for each in sinks if not each.mapping.ends_with_agent])


connect = MqttDriver
