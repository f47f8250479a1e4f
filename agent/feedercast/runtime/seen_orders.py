"""A broker sends a retained order again at each subscription, which would undo whatever has replaced it."""

import zlib

from feedercast.runtime.store import BufferedStore

FACT = "seen_orders"
KEPT = 500


class SeenOrders:
    """The checksums of the last messages on `in/limit`. Any of them may be the one that is retained."""

    def __init__(self, store: BufferedStore) -> None:
        self._store = store
        self._checksums = store.load_if_sound(FACT, list[int]) or []

    def __contains__(self, payload: bytes) -> bool:
        return zlib.crc32(payload) in self._checksums

    def add(self, payload: bytes) -> None:
        checksum = zlib.crc32(payload)
        self._checksums = [*(each for each in self._checksums if each != checksum), checksum][-KEPT:]
        self._store.save(FACT, self._checksums)
