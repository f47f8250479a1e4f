"""Which of a client's subscriptions the MQTT broker has granted."""

import logging
from collections.abc import Mapping

from paho.mqtt.reasoncodes import ReasonCode

log = logging.getLogger(__name__)


class Subscriptions:
    """A fault lasts from one connection to the next, until the broker grants that filter.

    Any thread may read it, as its dictionaries never change their keys.
    """

    def __init__(self, wanted: Mapping[str, int]) -> None:
        self._wanted = wanted  # the QoS of each filter
        self._is_granted = dict.fromkeys(wanted, False)
        self._faults: dict[str, str | None] = dict.fromkeys(wanted)

    @property
    def are_granted(self) -> bool:
        return all(self._is_granted.values())

    @property
    def fault(self) -> str | None:
        match [fault for fault in self._faults.values() if fault]:
            case []:
                return None
            case [only]:
                return only
            case several:
                return f"{several[0]}; {len(several)} subscriptions are not granted in all"

    def has_fault(self, topic: str) -> bool:
        return self._faults.get(topic) is not None

    def missing(self) -> dict[str, int]:
        return {topic: qos for topic, qos in self._wanted.items() if not self._is_granted[topic]}

    def start_connection(self) -> None:
        self._is_granted = dict.fromkeys(self._wanted, False)

    def take_answer(self, topic: str, answer: ReasonCode) -> None:
        """An answer that is no failure is the QoS that the broker has granted."""
        if answer.is_failure:
            self._fail(topic, f"the broker refused the subscription to {topic} ({answer})")
        elif answer.value < self._wanted[topic]:
            lowered = f"the broker granted the subscription to {topic} only at QoS {answer.value}"
            self._fail(topic, f"{lowered}, so messages on it can be lost")
        else:
            if self._faults[topic]:
                log.info("The broker has now granted the subscription to %s", topic)
            self._faults[topic], self._is_granted[topic] = None, True

    def miss_answer(self, topic: str) -> None:
        self._fail(topic, f"the broker has not answered the subscription to {topic}")

    def _fail(self, topic: str, fault: str) -> None:
        if fault != self._faults[topic]:
            log.error("Asking again every few seconds, as %s", fault)
        self._faults[topic] = fault
