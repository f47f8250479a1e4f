"""What is learned of a slow or fussy device from its silences, so that it needs no setting. No I/O here."""

import math
from dataclasses import dataclass, field

from feedercast.transports.modbus.config import MAX_TIMEOUT_S, ModbusLink, Table

QUIET_TIMES_S = 0.0, 2.0, 0.0, 4.0  # after connecting, tried in turn. Some dongles need 1.5 s
PAUSES_S = 0.0, 0.1, 0.3, 1.0  # after a reply. Some devices need 50 ms, or 200 ms after another's reply
RETRY_PAUSE_S = 0.3
PROOF = 20  # answers after one pause, which show that it is long enough
LONG_TIMEOUTS = 3  # times the usual one
LATE_S = 3.0  # for which a device that has fallen behind on RTU may still be answering old requests


@dataclass
class QuietTime:
    """How long a new connection is left alone. Another time is tried when no device on it has answered."""

    device_ids: set[int] = field(default_factory=set)
    _unanswered: set[int] = field(default_factory=set)
    _tries: int = 0

    @property
    def seconds(self) -> float:
        return QUIET_TIMES_S[self._tries % len(QUIET_TIMES_S)]

    def note_answer(self) -> None:
        self._unanswered.clear()

    def note_silence(self, device_id: int) -> None:
        """Of a connection's first request."""
        self._unanswered.add(device_id)
        if self._unanswered >= self.device_ids:
            self._tries += 1

    def forget(self) -> None:
        self._tries = 0


@dataclass
class Pause:
    """The time from a reply to the next request. Each is tried in turn, until one has proved long enough."""

    _level: int = 0
    _answers: int = 0

    @property
    def seconds(self) -> float:
        return PAUSES_S[self._level]

    def suspect(self) -> None:
        """A device that needs quiet after connecting is likely to need a pause too."""
        if self._level == 0 and self._answers < PROOF:
            self._level, self._answers = 1, 0

    def note(self, paused_s: float, was_answered: bool) -> None:
        if any(self.seconds < longer_s <= paused_s for longer_s in PAUSES_S):
            return  # it shows nothing about this pause
        if was_answered:
            self._answers += 1
        elif self._answers < PROOF:
            self._level, self._answers = (self._level + 1) % len(PAUSES_S), 0


@dataclass
class Timeout:
    """Twice the slowest answer, within bounds. A silent device now and then gets the longest."""

    link: ModbusLink
    _slowest_s: float = 0.0
    _silences: int = 0

    @property
    def seconds(self) -> float:
        every = 4 if self.link.is_shared else 2  # less often where others wait meanwhile
        if self._silences % every == every - 1:
            return longest_timeout_s(self.link)
        return min(max(2 * self._slowest_s, self.link.timeout_s), longest_timeout_s(self.link))

    def note_answer(self, took_s: float) -> None:
        self._slowest_s, self._silences = max(self._slowest_s, took_s), 0

    def note_silence(self) -> None:
        self._silences += 1


def longest_timeout_s(link: ModbusLink) -> float:
    return link.timeout_seconds or min(LONG_TIMEOUTS * link.timeout_s, MAX_TIMEOUT_S)


@dataclass
class LateReplies:
    """An RTU reply names no address, so a late one would pass for that of any read of the same size.

    A device answers in order. So once it has answered anything, the rest of its old replies soon follow.
    """

    _owed: set[tuple[Table, range]] = field(default_factory=set)
    over_s: float = 0.0  # when no more can come, by the monotonic clock; infinite until it answers

    def could_mislead(self, table: Table, addresses: range, now_s: float) -> bool:
        if now_s >= self.over_s:
            self._owed.clear()
        return any(t == table and len(a) == len(addresses) and a != addresses for t, a in self._owed)

    def note_silence(self, table: Table, addresses: range) -> None:
        self._owed.add((table, addresses))
        self.over_s = math.inf

    def note_answer(self, table: Table, addresses: range, now_s: float) -> None:
        if self.over_s == math.inf:
            self._owed.add((table, addresses))  # what came may have been an old reply, and its own is to come
            self.over_s = now_s + LATE_S
