"""Pauses and resumes for a site that a worker's config lacks, as it may be about to gain it."""

from feedercast.fleet.storage import read_or_stop
from feedercast.fleet.table import WriteBuffer
from feedercast.fleet.wire import Incoming


class EarlyPauses:
    """They are kept as they came. The site's runner takes them before anything else."""

    def __init__(self, site_id: str, buffer: WriteBuffer) -> None:
        self._key, self._buffer = f"{site_id}/early", buffer

    def keep(self, message: Incoming) -> None:
        count = self._count()
        self._buffer.put(f"{self._key}/{count}", message)
        self._buffer.put(self._key, count + 1)

    def take_all(self) -> list[Incoming]:
        keys = [f"{self._key}/{index}" for index in range(self._count())]
        messages = [read_or_stop(self._buffer, key, Incoming) for key in keys]
        for key in (*keys, self._key):
            self._buffer.delete(key)
        return [each for each in messages if each]

    def _count(self) -> int:
        return read_or_stop(self._buffer, self._key, int) or 0
