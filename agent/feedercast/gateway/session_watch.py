"""Notices when the broker has forgotten the agent, and with it the messages that it should have kept."""

import logging
from collections.abc import Callable

from feedercast.conditions import Condition
from feedercast.transports.mqtt.interface import SESSION_EXPIRY_S, Connected

log = logging.getLogger(__name__)

ALARM_S = 3600  # the loss is over as soon as it is known, so its alarm lasts a fixed time

_FACT = "has_connected"


class SessionWatch:
    def __init__(self, fact: Callable[[str], bytes | None]) -> None:
        self._has_connected = fact(_FACT) is not None
        self._expiry_s = SESSION_EXPIRY_S
        self._lost_s: float | None = None  # by the monotonic clock
        self._unsaved: dict[str, bytes] = {}

    def connected(self, event: Connected, now_s: float) -> None:
        if event.session_expiry_s < self._expiry_s:
            log.warning("%s Readings are lost if the agent is away for longer", _term(event.session_expiry_s))
        self._expiry_s = event.session_expiry_s
        if not self._has_connected:
            self._has_connected, self._unsaved = True, {_FACT: b"1"}
        elif not event.has_session:
            self._lost_s = now_s

    def unsaved(self) -> dict[str, bytes]:
        unsaved, self._unsaved = self._unsaved, {}
        return unsaved

    def conditions(self, now_s: float) -> tuple[Condition, ...]:
        if self._lost_s is None or now_s - self._lost_s >= ALARM_S:
            return ()
        reason = "The broker had forgotten the agent, so whatever was sent while it was away is lost."
        cause = f" {_term(self._expiry_s)}" if self._expiry_s < SESSION_EXPIRY_S else ""
        return (Condition("session_lost", reason + cause),)


def _term(expiry_s: int) -> str:
    return f"The broker keeps a session for only {expiry_s / 3600:.4g} h."
