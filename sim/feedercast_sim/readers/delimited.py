"""The rows of a text file."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from feedercast.csv_text import decoded, delimiter_of
from feedercast.errors import UserError
from feedercast.gateway.tidy import MAX_LINE_CHARS
from feedercast_sim.readers.cells import Batch, Column
from feedercast_sim.readers.sources import Source

_CHUNK_CHARS = 16 << 20
_CHECKED_CELLS = 100


class Delimited:
    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source, self._encoding = source, encoding
        self.name, self.stem, self.is_one_of_many = source.name, source.stem, source.is_one_of_many
        self.delimiter: str | None = delimiter_of(list(islice(self.lines(), 200)))

    def lines(self) -> Iterator[str]:
        with self._text() as text:
            yield from self._lines(text)

    def rows(self) -> Iterator[list[str]]:
        return self._split(self.lines())

    def batches(self, skipped: int, width: int) -> Iterator[Batch]:
        """The rows after those skipped, each padded to this width."""
        with self._text() as text:
            first = 1 + len(list(islice(self._split(self._lines(text)), skipped)))
            while chunk := text.read(_CHUNK_CHARS):
                lines = self._lines(text)
                chunk += next(lines, "")
                if '"' in chunk and chunk.count('"') % 2:  # a quoted cell may go on in the next lines
                    chunk += _until_quote(islice(lines, 1000))
                table = self._table(chunk, width, first)
                if '"' in chunk and len(table) < chunk.count("\n"):
                    self._refuse_open_quote(table, first)
                yield Batch(
                    [Column(each.combine_chunks()) for each in table.columns],
                    [(self.name, first, len(table))],
                )
                first += len(table)

    def _table(self, chunk: str, width: int, first: int) -> Any:
        names, ragged = list(map(str, range(width))), dict[int, str]()

        def set_aside(row: Any) -> str:
            ragged[row.number - 1] = row.text
            return "skip"

        if '"' in chunk:  # Arrow takes a quote after a space for text
            chunk = chunk.replace(f'{self.delimiter} "', f'{self.delimiter}"')
        data = (chunk if chunk.endswith("\n") else chunk + "\n").encode()
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 2),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        if not ragged:
            return table
        rows = [self._padded(line, width, first + row) for row, line in ragged.items()]
        padded = pa.table([pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)], names)
        numbers = np.append(np.delete(np.arange(len(table) + len(rows)), list(ragged)), list(ragged))
        return pa.concat_tables([table, padded]).take(np.argsort(numbers))

    def _refuse_open_quote(self, table: Any, first: int) -> None:
        """A cell may have several lines. If one of them is a row of values, its quote was left open."""
        mark = re.escape(self.delimiter or ",")
        cells = min(table.num_columns - 1, _CHECKED_CELLS)
        for column in table.columns:
            is_row = pc.match_substring_regex(column, rf"\n(?:[^{mark}\n]*{mark}){{{cells}}}")
            has_value = pc.match_substring_regex(column, rf"\n.*(?:\d{mark}|{mark}\d)")
            if (row := pc.index(pc.and_(is_row, has_value), True).as_py()) >= 0:
                problem = "a quotation mark is not closed, so later rows would be lost"
                raise UserError(f"{self.name}: row {first + row}: {problem}")

    def _padded(self, line: str, width: int, number: int) -> list[str | None]:
        cells = next(self._split(iter([line])), [])
        if any(cells[width:]) and any(cell[:1].isdigit() for cell in cells[:width]):
            raise UserError(f"{self.name}: row {number}: {len(cells)} cells, where the header has {width}")
        return [cell or None for cell in cells[:width]] + [None] * (width - len(cells))

    def _split(self, lines: Iterator[str]) -> Iterator[list[str]]:
        try:
            for row in csv.reader(lines, delimiter=self.delimiter or ",", skipinitialspace=True):
                yield [cell.strip().lstrip("\ufeff") for cell in row]
        except csv.Error as error:
            raise UserError(f"{self.name}: not valid CSV: {error}") from error

    def _lines(self, text: TextIO) -> Iterator[str]:
        while line := text.readline(MAX_LINE_CHARS):
            if len(line) == MAX_LINE_CHARS:
                raise UserError(f"{self.name}: a row is longer than {MAX_LINE_CHARS:,} characters")
            yield line

    @contextmanager
    def _text(self) -> Iterator[TextIO]:
        with self.source.open() as file:
            try:
                text = decoded(file, self._encoding)
            except LookupError:
                raise UserError(f"{self.name}: --encoding: {self._encoding!r} is not known") from None
            self._encoding = text.encoding
            with text:
                yield text


def _until_quote(lines: Iterator[str]) -> str:
    taken = []
    for line in lines:
        taken.append(line)
        if line.count('"') % 2:
            break
    return "".join(taken)
