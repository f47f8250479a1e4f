"""Rows of a table in Arrow's arrays. Cells that had a type in their file keep it."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from feedercast.errors import UserError
from feedercast.gateway.tidy import plain_name
from feedercast.slots import Ints

Array = Any  # Arrow's, which has no type hints
Bools = NDArray[np.bool_]
BATCH_CELLS = 3_000_000
_SPACES = " \t\n\xa0\u202f\ufeff"


@dataclass(frozen=True, eq=False)
class Column:
    """A cell is text or has a type. Only a spreadsheet's column has both kinds, each null under the other."""

    text: Array = None
    typed: Array = None

    @classmethod
    def of(cls, array: Array) -> "Column":
        if pa.types.is_dictionary(array.type) and not _is_text(array.type.value_type):
            array = array.dictionary_decode()
        if pa.types.is_nested(array.type) or pa.types.is_binary(array.type) or pa.types.is_null(array.type):
            return cls(pa.nulls(len(array), pa.string()))
        if pa.types.is_dictionary(array.type):
            return cls(array)
        return cls(array.cast(pa.string())) if _is_text(array.type) else cls(typed=array)

    @classmethod
    def repeating(cls, text: str, count: int) -> "Column":
        return cls(pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [text]))

    @cached_property
    def _encoded(self) -> tuple[Ints, Array]:
        array = self.typed if self.text is None else self.text
        if self.text is not None and self.typed is not None:
            array = pc.coalesce(self.text, _as_text(self.typed))
        array = array.dictionary_encode()
        texts, codes = pc.utf8_trim(_as_text(array.dictionary), _SPACES), array.indices
        if codes.null_count:
            texts, codes = pa.concat_arrays([texts, pa.array([""])]), codes.fill_null(len(texts))
        return codes.to_numpy().astype(np.int64), texts.fill_null("")

    @property
    def codes(self) -> Ints:
        """Each row's place in `distinct`."""
        return self._encoded[0]

    @property
    def distinct(self) -> Array:
        """Its different cells, as trimmed text."""
        return self._encoded[1]

    @cached_property
    def variety(self) -> int:
        """How many different cells it has. Parquet's `distinct` may have those of other rows too."""
        return int(np.count_nonzero(np.bincount(self.codes)))

    @cached_property
    def names(self) -> list[str]:
        return list(map(as_name, self.distinct.to_pylist()))

    def matches(self, pattern: str) -> Bools:
        """For each of `distinct`, in any letter case."""
        return matching(self.distinct, pattern)

    def share(self, pattern: str) -> float:
        """Of the rows that are not blank."""
        counts = np.bincount(self.codes, minlength=len(self.distinct)) * ~self.matches("")
        return float(counts[self.matches(pattern)].sum() / max(counts.sum(), 1))

    def cell(self, row: int) -> str:
        cells = [each[row].as_py() for each in (self.text, self.typed) if each is not None]
        return next((str(cell).strip(_SPACES) for cell in cells if cell is not None), "")


def as_name(text: str) -> str:
    """Without the marks by which a spreadsheet is told that a cell is text."""
    return plain_name(re.sub(r"""^(?:="(.*)"|'(\d+))$""", r"\1\2", text))


def folded(names: Iterable[str]) -> tuple[str, ...]:
    """Alike for names that differ only in letter case, or in how their accents are encoded."""
    return tuple(unicodedata.normalize("NFKC", name).casefold() for name in names)


def _as_text(array: Array) -> Array:
    """A spreadsheet's long id is a float, which Arrow would write with an exponent."""
    with suppress(pa.ArrowInvalid):
        array = array.cast(pa.int64()) if pa.types.is_floating(array.type) else array
    return array.cast(pa.string())


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def matching(texts: Array, pattern: str) -> Bools:
    found = pc.match_substring_regex(texts, f"^(?:{pattern})$", ignore_case=True)
    is_match: Bools = found.to_numpy(zero_copy_only=False)
    return is_match


def joined(columns: Sequence[Column], separator: str) -> Column:
    if len(columns) == 1:
        return columns[0]
    return Column(pc.binary_join_element_wise(*(c.distinct.take(c.codes) for c in columns), separator))


def combined_codes(codes: Sequence[Ints], rows: int) -> Ints:
    """A code for each different combination, numbered in the order that they first come."""
    combined = pd.factorize(codes[0])[0] if codes else np.zeros(rows, np.int64)
    for each in codes[1:]:
        combined = pd.factorize(combined * (int(each.max(initial=0)) + 1) + each)[0]
    return combined


@dataclass(frozen=True)
class Batch:
    """Some rows of a table. `places` has each file's name, the first row's number there, and the count."""

    columns: list[Column]
    places: list[tuple[str, int, int]]

    def __len__(self) -> int:
        return self._rows

    @cached_property
    def _rows(self) -> int:
        return sum(count for _, _, count in self.places)

    def some_cells(self, place: int) -> list[str]:
        """A few from all parts of a column: enough to pass over most of a wide table's columns quickly."""
        return [self.columns[place].cell(len(self) * fifth // 5) for fifth in range(5)]

    def where(self, row: int) -> str:
        for name, first, count in self.places:
            if row < count:
                return f"{name}: row {first + row}"
            row -= count
        raise IndexError(row)

    def refuse(self, row: int, place: int, heading: str, problem: str) -> NoReturn:
        raise UserError(self.fault(row, place, heading, problem))

    def fault(self, row: int, place: int, heading: str, problem: str) -> str:
        return f"{self.where(row)}, column {heading[:60]!r}: {self.columns[place].cell(row)[:40]!r} {problem}"


def coalesced(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Small batches are joined, so that many small files cost no more than one large one."""
    waiting, cells = list[Batch](), 0
    for batch in batches:
        if waiting and (
            cells + len(batch) * len(batch.columns) > BATCH_CELLS or _types(batch) != _types(waiting[0])
        ):
            yield concatenated(waiting)
            waiting, cells = [], 0
        waiting.append(batch)
        cells += len(batch) * len(batch.columns)
    if waiting:
        yield concatenated(waiting)


def _types(batch: Batch) -> list[Any]:
    return [array if array is None else array.type for c in batch.columns for array in (c.text, c.typed)]


def concatenated(batches: list[Batch]) -> Batch:
    def whole(arrays: list[Array]) -> Array:
        return None if arrays[0] is None else pa.concat_arrays(arrays)

    if len(batches) == 1:
        return batches[0]
    columns = [
        Column(whole([piece.text for piece in pieces]), whole([piece.typed for piece in pieces]))
        for pieces in zip(*(batch.columns for batch in batches), strict=True)
    ]
    return Batch(columns, [place for batch in batches for place in batch.places])
