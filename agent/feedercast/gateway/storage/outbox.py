"""Messages on their way out. One is stored before it is sent, and kept until the broker has it."""

import logging
from collections.abc import Callable, Mapping
from itertools import chain, count, takewhile

from feedercast.messages import Message, parse_command, supersedes
from feedercast.outputs import Cap, Command
from feedercast.transports.mqtt.interface import MAX_IN_FLIGHT, Sender

log = logging.getLogger(__name__)

MAX_WAITING = 5000
RETRY_S = 2  # after a refusal that may pass


class Outbox:
    """When `live`, time passes while messages wait: only the newest forecast or command is of any use.

    What is retained is then not stored either, as a start announces it afresh.
    """

    def __init__(self, stored: Mapping[int, Message | None], live: bool) -> None:
        self._waiting = {seq: message for seq, message in stored.items() if message}
        self.unsaved: dict[int, Message | None] = dict.fromkeys(stored.keys() - self._waiting.keys())
        self._live = live
        self._numbers = count(max(stored, default=0) + 1)
        self._stored = set(self._waiting)
        self._in_flight: dict[int, int] = {}  # our numbers, by MQTT's
        self._sender: Sender | None = None
        self._max_in_flight = MAX_IN_FLIGHT
        self._refused_s: dict[str, float] = {}  # by topic, which waits until it is tried again

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, message: Message) -> None:
        """Try to store what is `unsaved` before the next `send`."""
        if self._live:
            for seq in [seq for seq, older in self._waiting.items() if supersedes(message, older)]:
                self._remove(seq)
        if len(self._waiting) >= MAX_WAITING:
            alarms = (seq for seq, older in self._waiting.items() if not _is_replaceable(older))
            oldest = next(alarms, next(iter(self._waiting)))
            log.warning("Dropped %s, as the outbox is full", self._waiting[oldest].id)
            self._remove(oldest)
        seq = next(self._numbers)
        self._waiting[seq] = message
        if not (self._live and message.retained):
            self._stored.add(seq)
            self.unsaved[seq] = message

    def connected(self, sender: Sender, max_in_flight: int = MAX_IN_FLIGHT) -> None:
        """What the last connection left unanswered is sent again."""
        self._sender, self._max_in_flight, self._in_flight = sender, max_in_flight, {}

    def send(self, now_s: float, monotonic_s: float, passes: Callable[[Command | Cap], bool]) -> None:
        """In order, except that a live command goes first, if it still `passes`. `now_s` is trusted."""
        self._drop_commands_unless(passes)
        self._refused_s = {
            topic: at_s for topic, at_s in self._refused_s.items() if monotonic_s - at_s < RETRY_S
        }
        while self._sender is not None and len(self._in_flight) < self._max_in_flight:
            if (seq := self._next_to_send()) is None:
                return
            message = self._waiting[seq]
            lifetime_s = max(int(message.expires_s - now_s), 1) if self._live and message.expires_s else None
            self._in_flight[self._sender.send(message, lifetime_s)] = seq

    def delivered(self, sender: Sender, mid: int) -> Message | None:
        """One that has overtaken a refused message of its topic stays, to be sent again after that one."""
        if (seq := self._answered(sender, mid)) is None:
            return None
        topic, in_flight = self._waiting[seq].topic, self._in_flight.values()
        earlier = takewhile(lambda each: each != seq, self._waiting)
        if any(self._waiting[each].topic == topic and each not in in_flight for each in earlier):
            return None
        return self._remove(seq)

    def retry_later(self, sender: Sender, mid: int, monotonic_s: float) -> Message | None:
        """Only the message's own topic waits, so that a refused forecast holds up no command."""
        if (seq := self._answered(sender, mid)) is None:
            return None
        self._refused_s[self._waiting[seq].topic] = monotonic_s
        return self._waiting[seq]

    def _drop_commands_unless(self, passes: Callable[[Command | Cap], bool]) -> None:
        for seq in self._commands():
            if not passes(parse_command(self._waiting[seq].payload)):
                log.info("Dropped %s, which was held or expired before it was sent", self._waiting[seq].id)
                self._remove(seq)

    def _answered(self, sender: Sender, mid: int) -> int | None:
        seq = self._in_flight.pop(mid, None) if sender is self._sender else None
        return seq if seq in self._waiting else None

    def _commands(self) -> list[int]:
        """Those that are live."""
        return [seq for seq, each in self._waiting.items() if self._live and each.expires_s is not None]

    def _next_to_send(self) -> int | None:
        in_flight = set(self._in_flight.values())
        unsent = (seq for seq in chain(self._commands(), self._waiting) if seq not in in_flight)
        return next((seq for seq in unsent if self._waiting[seq].topic not in self._refused_s), None)

    def _remove(self, seq: int) -> Message | None:
        if seq in self._stored and not self.unsaved.pop(seq, None):
            self.unsaved[seq] = None
        self._stored.discard(seq)
        return self._waiting.pop(seq, None)


def _is_replaceable(message: Message) -> bool:
    return message.retained or message.expires_s is not None
