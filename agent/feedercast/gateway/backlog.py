"""Has all that waited at the broker been read, and is a message that comes now live?"""

from feedercast.transports.mqtt.interface import Sender

SHORT_TRIPS = 3


class BacklogProbe:
    """A broker sends only a window of unacknowledged messages, and the next as soon as one is acknowledged.

    So with all acknowledged, a round trip to it brings a whole window for as long as it has a queue. One that
    brings nothing shows that every later message was published after the last `reset`. A busy broker may
    never be so quiet. But trips that bring less than the most so far show that its queue has been read.
    """

    def __init__(self) -> None:
        self.is_drained = False
        self._connection: Sender | None = None
        self._is_waiting = self._is_valid = False  # a trip is under way; and it began after the last reset
        self._count = self._most = self._short_trips = 0

    @property
    def is_read(self) -> bool:
        """Enough to let a command pass, but not to call a resume live."""
        return self.is_drained or self._short_trips >= SHORT_TRIPS

    def connected(self, connection: Sender) -> None:
        self._connection, self._is_waiting, self._most = connection, False, 0
        self.reset()

    def reset(self) -> None:
        self.is_drained = self._is_valid = False
        self._short_trips = 0

    def received(self) -> None:
        self._count += 1

    def all_acknowledged(self) -> None:
        if self._connection and not (self.is_drained or self._is_waiting):
            self._is_waiting = self._is_valid = True
            self._count = 0
            self._connection.ping()

    def answered(self, connection: Sender) -> None:
        if connection is self._connection:
            if self._is_waiting and self._is_valid:
                self.is_drained = not self._count
                self._short_trips += self._count < self._most
                self._most = max(self._most, self._count)
            self._is_waiting = False
