"""Which topics a site hears, and the events in a message on each: our own, a mapped device's or a feed's."""

from collections.abc import Iterator
from contextlib import suppress

from feedercast import messages
from feedercast.config import Config
from feedercast.devices.mapping import MappedInputs, RawMessage
from feedercast.devices.protocols import SampleSource
from feedercast.errors import BadMessageError
from feedercast.events import Input, Pause
from feedercast.messages import inbound
from feedercast.services.feeds import TopicFeeds
from feedercast.transports.mqtt.topics import TopicMap


def inputs_prefix(site_id: str) -> str:
    return f"feedercast/{site_id}/in/"


def pause_in(site_id: str, message: RawMessage) -> Pause | None:
    """Or the resume. It needs no config, so that a site which has none can be paused."""
    if message.topic == f"{inputs_prefix(site_id)}pause":
        with suppress(BadMessageError):
            event = messages.parse("pause", message.payload)
            return event if isinstance(event, Pause) else None
    return None


def order_id_in(site_id: str, message: RawMessage) -> str | None:
    """Even of an order that is refused, so that its sender can be told."""
    return inbound.order_id_in(message.payload) if message.topic == f"{inputs_prefix(site_id)}limit" else None


class Decoder:
    def __init__(self, config: Config) -> None:
        self.devices = MappedInputs(config)
        self._device_topics, self._feeds = TopicMap(self.devices.signals), TopicFeeds(config)
        self._prefix = inputs_prefix(config.site.id)
        self._mapped = self._device_topics.subscriptions()
        for topic, qos in self._feeds.subscriptions().items():
            self._mapped[topic] = min(qos, self._mapped.get(topic, 1))

    def subscriptions(self) -> dict[str, int]:
        """Topics, with their QoS."""
        others = {topic: qos for topic, qos in self._mapped.items() if not topic.startswith(self._prefix)}
        return {f"{self._prefix}#": 1} | others

    def is_mapped(self, topic: str) -> bool:
        return topic in self._mapped

    def is_stamped(self, topic: str) -> bool:
        """Whether all its values carry their own time. Only such a message can wait at a broker."""
        return bool(self._mapped.get(topic, 1))

    def samples_in(self, message: RawMessage) -> SampleSource:
        """Those of mapped devices, if it has any."""
        return self._device_topics.source(message)

    def decode(self, message: RawMessage) -> Iterator[Input]:
        """The events in one message. Raises `BadMessageError`, after yielding any that are sound."""
        readers: list[Iterator[Input]] = []
        if message.topic in self._device_topics:
            readers.append(self.devices.read(self.samples_in(message)))
        if message.topic in self._feeds:
            readers.append(self._feeds.read(message))
        refusals = []
        for reader in readers or [self._read_native(message)]:
            try:
                yield from reader
            except BadMessageError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]

    def _read_native(self, message: RawMessage) -> Iterator[Input]:
        if not message.topic.startswith(self._prefix):
            raise BadMessageError("unknown_topic", "the config does not name it")
        yield messages.parse(message.topic.removeprefix(self._prefix), message.payload)
