"""What each service and feed gives, in plain words, so that a wrong scale or zone shows before a start."""

from collections.abc import Iterable, Iterator

from feedercast.config import Config
from feedercast.devices.mapping import RawMessage
from feedercast.errors import BadMessageError
from feedercast.events import PointForecast
from feedercast.messages.series import BOUNDS
from feedercast.services.feeds import FeedEvent, TopicFeeds
from feedercast.services.hosts import Hosts
from feedercast.services.sources import Source
from feedercast.slots import iso_slot
from feedercast.transports.mqtt.topics import TopicMap


class ServiceSurvey:
    """It asks each source once, as it is made."""

    def __init__(self, config: Config, sources: Iterable[Source]) -> None:
        self._topics, self._device_topics = TopicFeeds(config), TopicMap(config.signals())
        hosts = Hosts()
        self._requests = [(source.name, hosts.ask(source)) for source in sources]
        self._heard = {topic: [f"{topic}: no value yet"] for topic in self._topics.subscriptions()}
        self._refusals: dict[str, str] = {}

    @property
    def has_requests(self) -> bool:
        return bool(self._requests)

    def takes(self, message: RawMessage) -> bool:
        """Returns whether the message was for feeds alone."""
        if message.topic not in self._topics:
            return False
        lines: list[str] = []
        try:
            for event in self._topics.read(message):
                lines += _described(message.topic, event)
        except BadMessageError as error:
            self._refusals[message.topic] = f"{message.topic!r} was refused: {str(error)[:300]!r}"
        self._heard[message.topic] = lines or self._heard[message.topic]
        return message.topic not in self._device_topics

    def findings(self) -> tuple[list[str], list[str]]:
        """A summary, and warnings. It waits for any request that is still under way."""
        summary = [line for lines in self._heard.values() for line in lines]
        warnings = list(self._refusals.values())
        for name, request in self._requests:
            outcome = request.result()
            summary += (line for event in outcome.events for line in _described(name, event))
            if outcome.fault:
                warnings.append(f"{name}: {outcome.fault}")
        return summary, warnings


def _described(source: str, event: FeedEvent) -> Iterator[str]:
    of_node = f" of {event.node}" if isinstance(event, PointForecast) else ""
    for quantity in BOUNDS:
        pairs = zip(event.slots, getattr(event, quantity, None) or (), strict=False)
        if known := [(slot, value) for slot, value in pairs if value is not None]:
            slots, values = zip(*known, strict=True)
            span = f"from {iso_slot(slots[0])} until {iso_slot(slots[-1] + 1)}"
            yield f"{source}: {quantity}{of_node} is {min(values):.4g} to {max(values):.4g}, {span}"
