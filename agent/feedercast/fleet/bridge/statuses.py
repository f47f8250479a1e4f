"""What each site's retained status on the MQTT broker should say."""

import msgspec
from aiokafka import ConsumerRecord

from feedercast.fleet import wire
from feedercast.messages import Message
from feedercast.slots import STEP_S

FRESH_S = STEP_S + 600  # a worker sends one each half-hour, and midnight's comes some minutes late


class Statuses:
    """A site is online only while its worker's last status is fresh and the bridge can hear a pause."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[float, bytes]] = {}  # when it was sent, and its payload

    def note(self, record: ConsumerRecord) -> bool:
        """Takes the next record of the output topic. Returns whether it is a status."""
        if payload := wire.status_in(record.value):
            self._latest[wire.site_of(record)] = record.timestamp / 1000, payload
        return payload is not None

    def recall(self, earlier: "Statuses") -> None:
        self._latest = earlier._latest | self._latest

    def of(self, site_id: str, will: Message, fault: str | None, now_s: float) -> Message | None:
        """None while nothing is known of the site, which leaves its last will standing."""
        if fault:
            return _offline(will, f"The bridge could miss a pause, and passes on only stops, as {fault}.")
        if site_id not in self._latest:
            return None
        sent_s, payload = self._latest[site_id]
        if now_s - sent_s > FRESH_S:
            return _offline(will, f"No worker has sent this site's status for {FRESH_S // 60} minutes.")
        return will._replace(payload=payload)


def _offline(will: Message, reason: str) -> Message:
    return will._replace(payload=msgspec.json.encode(msgspec.json.decode(will.payload) | {"reason": reason}))
