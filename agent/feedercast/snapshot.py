"""State to bytes and back, without pickle.

State is any tree of dataclasses and structs whose annotated fields hold numbers, text, dates, arrays
and containers of these. Loading checks a checksum and every field's type, and runs no stored code.
"""

import zlib
from typing import Any, TypeVar

import msgspec
import numpy as np

T = TypeVar("T")


class UnreadableSnapshotError(Exception):
    """The bytes are damaged, or were written for another shape of state."""


def dump(state: object, compress: bool = True) -> bytes:
    """`load` reads either kind. What is not going to be stored is not worth compressing."""
    return zlib.compress(_pack(state), level=1 if compress else 0)


def load(data: bytes, kind: type[T]) -> T:
    try:
        return _unpack(zlib.decompress(data), kind)
    except (zlib.error, msgspec.DecodeError) as error:
        raise UnreadableSnapshotError(str(error)) from error


def clone(state: T) -> T:
    return _unpack(_pack(state), type(state))


def plain_number(value: np.generic) -> object:
    """For an encoder's `enc_hook`. numpy's scalars pass for numbers everywhere else, so any may be one."""
    return value.item()


def _pack(state: object) -> bytes:
    return msgspec.msgpack.encode(state, enc_hook=_from_numpy)


def _unpack(data: bytes, kind: type[T]) -> T:
    return msgspec.msgpack.decode(data, type=kind, dec_hook=_to_array)


def _from_numpy(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return plain_number(value)
    raise NotImplementedError(f"{type(value).__name__} can't be part of a snapshot")


def _to_array(_kind: type, value: Any) -> object:
    dtype, shape, data = value
    return np.frombuffer(data, dtype).reshape(shape).copy()
