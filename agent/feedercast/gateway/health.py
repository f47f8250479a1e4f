"""How the agent is doing, as /healthz, the page, systemd and Prometheus are told."""

import logging
import math
import os
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace
from prometheus_client import Metric

from feedercast import snapshot
from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.devices.newest import Measured
from feedercast.messages import Message, parse_command
from feedercast.monitoring.assets import SiteAsset
from feedercast.monitoring.latest import Driver, Latest, Onsets
from feedercast.monitoring.metrics import Metrics
from feedercast.outputs import Cap, Command, Plan
from feedercast.transports.mqtt.interface import MqttClient

log = logging.getLogger(__name__)

STALLED_S = 60.0  # beyond the solver's deadline
ALARM_AFTER_S = 15  # a broker that only restarts is back sooner
REFUSAL_S = 3600  # a topic that is seldom used may never show that its refusal is over

_RAISED_AT_ONCE = ("store_failed", "subscription_refused")
_DATAGRAM_TIMEOUT_S = 1


class Refusal(NamedTuple):
    reason: str
    monotonic_s: float


class Remembered(NamedTuple):
    """What a restart, or an upgrade that relearns, would otherwise forget."""

    onsets_s: Onsets
    delivered: tuple[Command, ...] | Command | None  # the first release had one at most
    caps: tuple[Cap, ...] = ()


class Health(Driver):
    """The faults that lie outside the site, and what the broker has really been given.

    The agent's thread writes, and the HTTP server's threads read. Values are only ever replaced whole.
    """

    def __init__(self, latest: Latest, client: MqttClient) -> None:
        self.latest, self.systemd = latest, Notifier()
        self.store_fault: str | None = None
        self.has_site_failed = False
        self.delivered: dict[str, Command | Cap] = {}  # by asset: the newest real one that the broker has
        self.setpoints_kw: Mapping[str, Measured] = {}  # the local loop's, by asset
        self._client = client
        self._refusals: dict[str, Refusal] = {}  # by topic, until a message on it gets through
        self._onsets_s: dict[str, float] = {}
        self._beat_s = time.monotonic()
        self._saved = Remembered({}, ())
        latest.driver = self

    def beat(self) -> None:
        self._beat_s = time.monotonic()
        self._onsets_s = {each.name: self.onset_s(each) for each in self.conditions()}
        self.systemd.alive()

    def answered(self, message: Message, refusal: str | None) -> None:
        """The broker took this message, or said why not."""
        others = {topic: each for topic, each in self._refusals.items() if topic != message.topic}
        if refusal:
            others[message.topic] = Refusal(refusal, time.monotonic())
            log.error("The broker refused a message on %s: %s", message.topic, refusal)
        elif sent := _real_command(message):
            self.delivered = self.delivered | {sent.asset: sent}
        self._refusals = others

    def conditions(self) -> list[Condition]:
        """A start has no fault until its first attempt to connect has failed."""
        mqtt, broker_fault, found = self.latest.config.mqtt, self._broker_fault, []
        if broker_fault and self._client.has_failed:
            reason = f"There is no link to the broker at {mqtt.host}:{mqtt.port}: {broker_fault}."
            found.append(Condition("broker_unreachable", reason))
        if refusals := self._recent_refusals():
            more = f", and {len(refusals) - 1} more" if len(refusals) > 1 else ""
            found.append(Condition("publish_refused", f"The broker refuses {refusals[0]}{more}."))
        if fault := self._client.subscription_fault:
            found.append(Condition("subscription_refused", f"The agent may miss messages, as {fault}."))
        if self.store_fault:
            found.append(Condition("store_failed", self.store_fault))
        return found

    def conditions_since(self) -> dict[Condition, float]:
        return {each: self.onset_s(each) for each in self.conditions()}

    def given(self, asset: SiteAsset, newest: Command | Cap | None) -> Command | Cap | None:
        """An outside controller has what the broker took. Our own loop has every command at once."""
        if asset.settings.shadow or self.latest.config.site.clock != "wall":
            return newest
        if not asset.setpoint:
            return self.delivered.get(asset.id)
        is_cut_off = asset.setpoint.target.is_brokered and self._broker_fault and self._client.has_failed
        return None if is_cut_off else newest

    def setpoint_kw(self, asset: SiteAsset) -> Measured | None:
        return self.setpoints_kw.get(asset.id)

    def alarms(self) -> list[Condition]:
        """Those of `conditions` that the site is to raise. A simulation's outputs never hang on its link."""
        is_live = self.latest.config.site.clock == "wall"
        return [
            each
            for each in self.conditions()
            if each.name in _RAISED_AT_ONCE or (is_live and self._has_lasted(each))
        ]

    def onset_s(self, condition: Condition) -> float:
        return min(self._onsets_s.get(condition.name, math.inf), self.latest.onset_s(condition))

    def stuck_s(self) -> float:
        """For how long the agent's loop has not turned, or 0 if that is no longer than a solve may take."""
        deadline_s, silent_s = self.latest.config.solver_deadline_s, time.monotonic() - self._beat_s
        return silent_s if silent_s > STALLED_S + deadline_s else 0

    def faults(self) -> list[str]:
        """The lines of /healthz."""
        broker_fault, stuck_s = self._broker_fault, self.stuck_s()
        found = [
            broker_fault and f"no link to the broker: {broker_fault}",
            self._client.subscription_fault,
            self.store_fault,
            "the site has met a bug; see the log" if self.has_site_failed else None,
            *(f"the broker refuses {each}" for each in self._recent_refusals()),
            f"the agent has been stuck for {stuck_s:.0f} s" if stuck_s else None,
        ]
        return [fault for fault in found if fault]

    def unsaved(self) -> dict[str, bytes]:
        """The fact to store, if it has changed since the last call."""
        commands = tuple(each for each in self.delivered.values() if isinstance(each, Command))
        caps = tuple(each for each in self.delivered.values() if isinstance(each, Cap))
        saved, self._saved = self._saved, Remembered(self.latest.onsets_s, commands, caps)
        return {} if saved == self._saved else {"health": snapshot.dump(self._saved)}

    def restore(self, fact: Callable[[str], bytes | None]) -> None:
        with suppress(snapshot.UnreadableSnapshotError):
            self._saved = snapshot.load(fact("health") or b"", Remembered)
            self.latest.onsets_s, commands, caps = self._saved
            commands = (commands,) if isinstance(commands, Command) else commands or ()
            sent: list[Command | Cap] = [*commands, *caps]
            self.delivered = {each.asset: each for each in sent}

    @property
    def _broker_fault(self) -> str | None:
        """The client clears its fault a moment after the link is up."""
        return None if self._client.connected else self._client.fault

    def _has_lasted(self, condition: Condition) -> bool:
        return self.latest.now_s() - self.onset_s(condition) >= ALARM_AFTER_S

    def _recent_refusals(self) -> list[str]:
        oldest_s = time.monotonic() - REFUSAL_S
        return sorted(f"{topic}: {why}" for topic, (why, at_s) in self._refusals.items() if at_s > oldest_s)


def _real_command(message: Message) -> Command | Cap | None:
    """Without its plan."""
    if message.topic.split("/")[3] not in ("dispatch", "cap"):
        return None
    command = parse_command(message.payload)
    return replace(command, envelope_kw=()) if isinstance(command, Cap) else replace(command, plan=Plan())


class Notifier:
    """Readiness and watchdog messages, as in sd_notify(3). Without systemd they do nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")  # systemd heeds it only from the main process
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._alive_due_s = 0.0

    def ready(self) -> None:
        self._send("READY=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def alive(self) -> None:
        """Call whenever work advances. It also extends the time allowed for a start that must relearn."""
        if time.monotonic() >= self._alive_due_s:
            self._alive_due_s = time.monotonic() + 0.5
            self._send("WATCHDOG=1\nEXTEND_TIMEOUT_USEC=60000000")

    def _send(self, state: str) -> None:
        if not self._address:
            return
        # If systemd can't hear us, its own time-outs say so.
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(_DATAGRAM_TIMEOUT_S)
            channel.sendto(state.encode(), self._address)


class GatewayMetrics(Metrics):
    """Every series names its site, however it is scraped or forwarded."""

    def __init__(self, config: Config) -> None:
        super().__init__(series_per_site=True)
        self.latest = self.sites[config.site.id] = Latest(config)
        self._connected = self._gauge("broker_connected", "1 while linked to the broker.")
        self._waiting = self._gauge("outbox_messages", "Messages not yet delivered.")
        self._writable = self._gauge("store_writable", "0 while commits fail.")

    def running(self, connected: bool, outbox_messages: int, store_writable: bool) -> None:
        self._connected.set(connected)
        self._waiting.set(outbox_messages)
        self._writable.set(store_writable)

    def collect(self) -> Iterator[Metric]:
        site = {"site": self.latest.config.site.id}
        for family in self.registry.collect():
            family.samples = [sample._replace(labels=site | sample.labels) for sample in family.samples]
            yield family
