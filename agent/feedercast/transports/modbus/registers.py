"""Numbers as 16-bit registers, and the fewest reads that cover them. Nothing here does I/O."""

import math
import struct
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from pymodbus.client.mixin import ModbusClientMixin as Codec

from feedercast.transports.modbus.config import DataType, Table, WordOrder, bits_of

MAX_READ = 125  # registers, by the protocol
MAX_GAP = 16  # unwanted registers in one read; they take about as long as a second request would
MAX_EXPONENT = 10  # of a SunSpec scale factor


class DeviceError(Exception):
    """The text follows the device's name. It holds no measured figure, since a condition may quote it."""


class NoValueError(DeviceError):
    """The register was read, and holds the mark for "not implemented"."""


class Register(NamedTuple):
    """One number: raw × 10^SF, if it has a scale factor."""

    name: str
    address: int
    type: DataType
    table: Table = "holding"
    word_order: WordOrder = "big"
    scale_address: int | None = None
    is_sunspec: bool = False
    is_accumulator: bool = False  # SunSpec's type for a count of energy

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + bits_of(self.type) // 16)

    @property
    def extent(self) -> range:
        """With its scale factor, which may change, and so has to come in the same read."""
        scale = self.address if self.scale_address is None else self.scale_address
        return range(min(self.address, scale), max(self.addresses.stop, scale + 1))

    def exponent(self, words: Mapping[int, int]) -> int:
        if self.scale_address is None:
            return 0
        exponent = int(_number([words[self.scale_address]], "int16"))
        if abs(exponent) > MAX_EXPONENT:
            raise NoValueError(f"has no scale factor for {self.name}")
        return exponent

    def decode(self, words: Mapping[int, int]) -> float:
        raw = _number([words[address] for address in self.addresses], self.type, self.word_order)
        if raw in self._marks or not math.isfinite(raw):
            raise NoValueError(f"has no value in {self.name}")
        return float(raw * 10 ** self.exponent(words))

    @property
    def _marks(self) -> tuple[int, ...]:
        """Makers mark a missing value by either end of a type's range. SunSpec allows the highest signed."""
        count = 2 ** bits_of(self.type)
        if self.type.startswith("float"):
            return ()
        if self.type.startswith("uint"):
            return (count - 1,)
        lowest, highest = -count // 2, count // 2 - 1
        return (lowest,) if self.is_sunspec else (lowest, highest)

    def encode(self, value: float, exponent: int = 0) -> list[int]:
        """Towards zero, so that rounding never asks for more than was allowed."""
        raw = value if self.type.startswith("float") else math.trunc(round(value / 10**exponent, 6))
        try:
            return Codec.convert_to_registers(raw, Codec.DATATYPE[self.type.upper()], self.word_order)
        except (struct.error, OverflowError):
            raise DeviceError(f"can't hold so large a number in {self.name}") from None


def _number(words: list[int], kind: DataType, word_order: WordOrder = "big") -> float:
    number = Codec.convert_from_registers(words, Codec.DATATYPE[kind.upper()], word_order)
    assert isinstance(number, int | float)
    return number


class Block(NamedTuple):
    """One read."""

    table: Table
    addresses: range
    registers: tuple[Register, ...]


def blocks(registers: Iterable[Register], apart: Collection[Register] = ()) -> list[Block]:
    """Neighbours share a read, except for those that must be read `apart`."""
    alone, joined = list[Block](), list[Block]()
    for register in sorted(dict.fromkeys(registers), key=lambda each: (each.table, each.extent.start)):
        block = Block(register.table, register.extent, (register,))
        if register in apart:
            alone.append(block)
        elif joined and (both := _joined(joined[-1], block)):
            joined[-1] = both
        else:
            joined.append(block)
    return joined + alone


def _joined(first: Block, second: Block) -> Block | None:
    addresses = range(first.addresses.start, max(first.addresses.stop, second.addresses.stop))
    is_near = first.table == second.table and second.addresses.start - first.addresses.stop <= MAX_GAP
    if not is_near or len(addresses) > MAX_READ:
        return None
    return Block(first.table, addresses, first.registers + second.registers)
