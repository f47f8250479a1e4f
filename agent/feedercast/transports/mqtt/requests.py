"""The messages that make a device on MQTT publish: a request for each polled value, and a keepalive."""

import time

from feedercast.config import Config
from feedercast.messages import Message
from feedercast.transports.mqtt.config import MqttSource, MqttUpkeep
from feedercast.transports.mqtt.interface import MqttClient


class ReadRequests:
    """They command nothing, so they also go out in shadow mode and during a pause."""

    def __init__(self, config: Config, client: MqttClient) -> None:
        self._client = client
        self._intervals_s: dict[Message, int] = {}
        for keepalive in (
            each.upkeep.keepalive for each in config.inverters if isinstance(each.upkeep, MqttUpkeep)
        ):
            self._add(keepalive.topic, keepalive.payload, keepalive.interval_seconds)
        for signal in config.signals():
            if isinstance(signal.source, MqttSource) and signal.source.poll:
                self._add(signal.source.poll, "", signal.interval_seconds)
        self._sent_s: dict[Message, float] = {}

    def send_due(self) -> None:
        """On the clock's multiples of each interval, so that a slow register is read at the boundary."""
        if not self._client.connected:
            self._sent_s.clear()
            return
        for message, interval_s in self._intervals_s.items():
            if self._sent_s.get(message) != (due_s := time.time() // interval_s * interval_s):
                self._sent_s[message] = due_s
                self._client.send_now(message, qos=0)

    def _add(self, topic: str, payload: str, interval_s: int) -> None:
        message = Message(topic, payload.encode(), "request", retained=False)
        self._intervals_s[message] = min(interval_s, self._intervals_s.get(message, interval_s))
