"""From a device's own messages to samples. Numbers and times are picked out by JSON path."""

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from feedercast.config.devices import SignalConfig, listed
from feedercast.devices.mapping import RawMessage
from feedercast.devices.protocols import Sample, TakeSample, deliver_each
from feedercast.messages.inbound import require_small
from feedercast.messages.paths import find, parse_json, require_set_clock, to_number, to_time_s
from feedercast.transports.mqtt.config import MqttSource


class TopicMap:
    """Which signals each topic carries. Those of other transports are left out."""

    def __init__(self, signals: Iterable[SignalConfig]) -> None:
        self._signals: dict[str, list[SignalConfig]] = {}
        for signal in dict.fromkeys(signals):
            if isinstance(signal.source, MqttSource):
                self._signals.setdefault(signal.source.topic, []).append(signal)

    def __contains__(self, topic: str) -> bool:
        return topic in self._signals

    def subscriptions(self) -> dict[str, int]:
        """With their QoS. A broker queues at QoS 1, and an old message with no stamp would pass for new."""
        return {
            topic: int(all(each.source.is_stamped for each in signals))
            for topic, signals in self._signals.items()
        }

    def source(self, message: RawMessage) -> "MessageSource":
        signals = self._signals.get(message.topic, [])
        return MessageSource(
            message, [each for each in signals if each.source.is_stamped or not message.retained]
        )


class MessageSource(NamedTuple):
    """The `SampleSource` that one message is."""

    message: RawMessage
    signals: list[SignalConfig]

    @property
    def origin(self) -> str:
        return self.message.topic

    @property
    def arrived_s(self) -> float:
        return self.message.arrived_s

    def deliver(self, take: TakeSample) -> None:
        document = cache(lambda: _parse_payload(self.message.payload))
        deliver_each(
            self.signals, lambda signal: _sample_of(signal, document(), self.arrived_s), take, self.arrived_s
        )


def _parse_payload(payload: bytes) -> Any:
    require_small(payload)
    return parse_json(payload)


def _sample_of(signal: SignalConfig, document: Any, arrived_s: float) -> Sample:
    """Every path must give a number: a missing phase is a gap, never a smaller sum."""
    source = signal.source
    assert isinstance(source, MqttSource)
    values = tuple(
        to_number(find(document, path), path) for path in (*listed(source.value), *listed(source.minus))
    )
    if source.time is None:
        return Sample(round(arrived_s), values)
    time_s = to_time_s(find(document, source.time), signal.timezone, arrived_s)
    return Sample(round(require_set_clock(time_s, source.time)), values)
