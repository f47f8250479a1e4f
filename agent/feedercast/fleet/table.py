"""One partition of the state table: values of any size, and the writes that are not committed yet."""

import zlib
from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import msgspec

from feedercast.snapshot import UnreadableSnapshotError, plain_number

PIECE_BYTES = 900_000  # Kafka refuses a record of over 1 MB
_COUNT_BYTES = 2

Writes = dict[bytes, bytes | None]  # None deletes
T = TypeVar("T")


class Table(Protocol):
    """What has been committed."""

    def read(self, key: bytes) -> bytes | None: ...

    def site_ids(self, partition: int) -> Iterable[str]:
        """Those that have a key there."""


def site_id_in(key: bytes) -> str | None:
    """None for a key of the partition's own."""
    site_id, slash, _ = key.partition(b"/")
    return site_id.decode(errors="replace") if site_id and slash else None


class WriteBuffer:
    """A value is compressed MessagePack. Its key holds the number of pieces and the first of them."""

    def __init__(self, read: Callable[[bytes], bytes | None]) -> None:
        self._read_committed = read
        self._writes: Writes = {}

    def get(self, key: str, kind: type[T]) -> T | None:
        """Raises `UnreadableSnapshotError` for a value that is damaged."""
        if (first := self._read(key)) is None:
            return None
        rest = [self._read(later) or b"" for later in _later_keys(key, first)]
        try:
            return msgspec.msgpack.decode(zlib.decompress(b"".join([first[_COUNT_BYTES:], *rest])), type=kind)
        except (zlib.error, msgspec.DecodeError) as error:
            raise UnreadableSnapshotError(f"{key}: {error}") from error

    def put(self, key: str, value: object, compress: bool = True) -> None:
        """Without `compress`, for what is compressed already, zlib adds only its frame and checksum."""
        self.delete(key)  # the old value may have had more pieces
        data = zlib.compress(msgspec.msgpack.encode(value, enc_hook=plain_number), level=1 if compress else 0)
        first, *rest = (data[start : start + PIECE_BYTES] for start in range(0, len(data), PIECE_BYTES))
        first = (1 + len(rest)).to_bytes(_COUNT_BYTES) + first
        for name, piece in zip([key, *_later_keys(key, first)], [first, *rest], strict=True):
            self._writes[name.encode()] = piece

    def has(self, key: str) -> bool:
        return self._read(key) is not None

    def delete(self, key: str) -> None:
        if (first := self._read(key)) is not None:
            self._writes |= dict.fromkeys(each.encode() for each in (key, *_later_keys(key, first)))

    def take_writes(self) -> Writes:
        """The caller commits them, in one transaction, before the buffer is used again."""
        writes, self._writes = self._writes, {}
        return writes

    def _read(self, name: str) -> bytes | None:
        key = name.encode()
        return self._writes[key] if key in self._writes else self._read_committed(key)


def _later_keys(key: str, first: bytes) -> list[str]:
    return [f"{key}#{index}" for index in range(1, int.from_bytes(first[:_COUNT_BYTES]))]
