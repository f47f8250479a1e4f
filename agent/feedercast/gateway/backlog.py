"""Whether a message from the broker is live, or had been waiting there."""

from feedercast.transports.mqtt.interface import Sender


class BacklogProbe:
    """Finds the moment from which every message that comes was published after the last `reset`.

    A broker sends only a few unacknowledged messages at a time, and the next as soon as one is acknowledged.
    So its queue is empty if, with all acknowledged, a round trip to it brings no message.
    """

    def __init__(self) -> None:
        self.is_drained = False
        self._connection: Sender | None = None
        self._is_waiting = self._is_quiet = False

    def connected(self, connection: Sender) -> None:
        self._connection, self._is_waiting = connection, False
        self.reset()

    def reset(self) -> None:
        self.is_drained = self._is_quiet = False

    def received(self) -> None:
        self._is_quiet = False

    def all_acknowledged(self) -> None:
        if self._connection and not (self.is_drained or self._is_waiting):
            self._is_waiting = self._is_quiet = True
            self._connection.ping()

    def answered(self, connection: Sender) -> None:
        if connection is self._connection:
            self.is_drained, self._is_waiting = self._is_quiet, False
