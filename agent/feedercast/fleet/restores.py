"""Which sites have yet to be held because their partition's changelog was lost or restored."""

from feedercast.fleet.storage import read_or_stop
from feedercast.fleet.table import WriteBuffer


class Restores:
    """The partition counts them, since a worker's config may lack a site, or its assets, at the time.

    A site with no state is held too: the changelog may have lost all of it, and a pause with it.
    """

    def __init__(self, partition: int, buffer: WriteBuffer) -> None:
        self._key, self._buffer = f"/restores/{partition}", buffer

    def add_one(self) -> None:
        self._buffer.put(self._key, self._count(self._key) + 1)

    def is_new_to(self, site_id: str) -> bool:
        return self._count(f"{site_id}/restores") != self._count(self._key)

    def note_held(self, site_id: str) -> None:
        self._buffer.put(f"{site_id}/restores", self._count(self._key))

    def _count(self, key: str) -> int:
        return read_or_stop(self._buffer, key, int) or 0
