"""The way to gateways that share an MQTT broker."""

import logging
import secrets
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from feedercast.config.gateway import MqttConfig
from feedercast.credentials import load_credentials
from feedercast.errors import UserError
from feedercast.events import Pause
from feedercast.gateway.session import outputs_prefix
from feedercast.messages import Message, render_input
from feedercast.multisite.replies import Replies
from feedercast.runtime.decoder import inputs_prefix
from feedercast.transports.mqtt.client import ReconnectingClient
from feedercast.transports.mqtt.interface import Connected, Delivered, Pong, Received, Sender, Session

RETAINED_S = 2.0  # for retained statuses, beyond the round trip that brings most brokers'


class MqttChannel:
    def __init__(self, settings: MqttConfig, path: Path) -> None:
        # The command gives the cause of a failed connection itself.
        logging.getLogger(ReconnectingClient.__module__).setLevel(logging.ERROR)
        name, topics = f"feedercast-{secrets.token_hex(6)}", {f"{outputs_prefix('+')}status": 1}
        self._session = Session(settings, load_credentials(settings, path), name, topics, None, clean=True)

    def read(self, replies: Replies, wait_s: float) -> None:
        self.ask((), replies, wait_s)

    def ask(self, requests: Sequence[tuple[str, Pause]], replies: Replies, wait_s: float) -> None:
        visit, until_s = _Visit(requests, replies), time.monotonic() + wait_s
        with closing(ReconnectingClient(self._session)) as client:
            client.start()
            while time.monotonic() < until_s and not visit.is_over:
                for event in client.poll(0.05):
                    visit.take(event)
                if client.has_failed and not (visit.has_connected or client.connected):
                    break
            if not visit.has_connected:
                address = f"{self._session.settings.host}:{self._session.settings.port}"
                raise UserError(f"no link to the broker at {address}: {client.fault}")
            is_lost = client.has_failed and not client.connected
            replies.fault = f"the link is lost: {client.fault}" if is_lost else client.subscription_fault
        replies.undelivered = {
            site_id: "it gave no answer" for site_id, _ in visit.unanswered
        } | visit.refusals


class _Visit:
    """What the broker has not answered is sent again on each new connection."""

    def __init__(self, requests: Sequence[tuple[str, Pause]], replies: Replies) -> None:
        self.unanswered, self._replies, self._only_reads = list(requests), replies, not requests
        self.refusals: dict[str, str] = {}  # by site
        self.has_connected = False
        self._sent: dict[tuple[Sender, int], tuple[str, Pause]] = {}
        self._heard_s: float | None = None  # when the broker last sent anything, once it has caught up

    @property
    def is_over(self) -> bool:
        if self._heard_s is None:
            return False
        is_quiet = time.monotonic() - self._heard_s > RETAINED_S
        return self._replies.is_complete or (self._only_reads and is_quiet)

    def take(self, event: Connected | Received | Delivered | Pong) -> None:
        match event:
            case Connected(connection):
                self.has_connected = True
                for request in self.unanswered:
                    self._sent[connection, connection.send(_message(*request))] = request
                connection.ping()
            case Pong():
                self._heard_s = time.monotonic()
            case Delivered(connection, mid, refusal) if answered := self._sent.pop((connection, mid), None):
                self.unanswered.remove(answered)
                if refusal:
                    self.refusals[answered[0]] = refusal
            case Received(message, acknowledge):
                if acknowledge:
                    acknowledge()
                self._replies.take(message.topic.split("/")[1], message.payload)
                if self._heard_s and message.retained:
                    self._heard_s = time.monotonic()


def _message(site_id: str, event: Pause) -> Message:
    topic, payload = render_input(event)
    return Message(inputs_prefix(site_id) + topic, payload, "", retained=False)
