"""Which sites hear each MQTT topic, and where their outputs go."""

import logging
from collections.abc import Mapping

from feedercast import messages
from feedercast.config import Config
from feedercast.errors import BadMessageError
from feedercast.fleet import wire
from feedercast.gateway.session import last_will
from feedercast.messages import Message
from feedercast.runtime.decoder import Decoder

log = logging.getLogger(__name__)

ALL_INPUTS = "feedercast/+/in/#"  # one filter, as a broker may allow a connection only a few dozen
_RETAINED = ("day_ahead", "intraday", "status", "flexibility")
_COMMANDS = ("dispatch", "shadow_dispatch", "cap", "shadow_cap")


class Routes:
    """Pauses and outputs pass for any site, since a worker may know of one that the bridge does not."""

    def __init__(self, sites: Mapping[str, Config]) -> None:
        self._sites = sites
        self.subscriptions = {ALL_INPUTS: 1}
        self.wills: dict[str, Message] = {}
        self._listeners: dict[str, list[str]] = {}  # the sites that name each topic
        for site_id, config in sites.items():
            self.wills[site_id] = last_will(config)
            for topic, qos in Decoder(config).subscriptions().items():
                self._listeners.setdefault(topic, []).append(site_id)
                if not _addressee(topic):
                    self.subscriptions[topic] = min(qos, self.subscriptions.get(topic, 1))

    def sites_of(self, topic: str) -> list[str]:
        if topic in self._listeners:
            return self._listeners[topic]
        site_id = _addressee(topic)
        if site_id and (site_id in self._sites or topic == f"feedercast/{site_id}/in/pause"):
            return [site_id]
        return []

    def to_message(self, site_id: str, value: bytes) -> Message | None:
        """An output as a gateway would publish it."""
        config = self._sites.get(site_id)
        try:
            name, payload = wire.unwrap(value)
            topic = f"feedercast/{site_id}/out/{name}"
            if "+" in topic or "#" in topic or "\0" in topic:
                raise BadMessageError("invalid", f"MQTT has no such topic as {topic!r}")
            kind, is_timed = name.partition("/")[0], config is None or config.site.clock == "wall"
            expires_s = messages.parse_command(payload).expires_s if kind in _COMMANDS and is_timed else None
        except BadMessageError as error:
            log.warning("Passed over a record on the output topic: %.300s", error)
            return None
        return Message(topic, payload, "", kind in _RETAINED, expires_s)


def _addressee(topic: str) -> str | None:
    match topic.split("/"):
        case ["feedercast", site_id, "in", *_]:
            return site_id
    return None
