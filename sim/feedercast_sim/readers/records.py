"""Small tables of records, such as ratings and orders, in any form that a file of load may take."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import isnan
from pathlib import Path

import numpy as np
import pyarrow as pa

from feedercast.errors import UserError
from feedercast.slots import Floats
from feedercast_sim.readers.cells import Batch, Column, concatenated
from feedercast_sim.readers.clocks import Clock
from feedercast_sim.readers.delimited import Delimited
from feedercast_sim.readers.header import with_units
from feedercast_sim.readers.layout import DateOrder, Layout, letters
from feedercast_sim.readers.numbers import MISSING, NUMBER, decimal_mark, parse_numbers
from feedercast_sim.readers.questions import QuestionError
from feedercast_sim.readers.sources import sources_in
from feedercast_sim.readers.tables import HEAD_ROWS, Table, grids_of, parquet_table
from feedercast_sim.readers.times import date_order, parse_stamps
from feedercast_sim.readers.units import lone_unit
from feedercast_sim.readers.workbooks import Sheet

MAX_ROWS = 2_000_000


@dataclass(frozen=True)
class Records:
    table: Table
    batch: Batch

    @property
    def headings(self) -> list[str]:
        return self.table.headings

    def rows(self) -> list[int]:
        """Those that are neither blank nor a repeat of the header."""
        cells = zip(*map(self.texts, range(len(self.headings))), strict=True)
        return [row for row, each in enumerate(cells) if any(each) and list(each) != self.headings]

    def place(self, heading: str) -> int:
        if letters(heading) not in (headings := list(map(letters, self.headings))):
            raise UserError(f"{self.table.name}: expected a column named {heading}")
        return headings.index(letters(heading))

    def texts(self, place: int) -> list[str]:
        column = self.batch.columns[place]
        return [column.names[code] for code in column.codes.tolist()]

    def numbers(self, places: list[int]) -> Floats:
        """A row for each place. NaN where a cell is no number."""
        columns = [self.batch.columns[place] for place in places]
        with without_flags():
            decimal = decimal_mark(columns, self.table.delimiter, self.table.name)
        return parse_numbers(columns, len(self.batch), decimal)[0]

    def plain_numbers(self, places: list[int]) -> list[list[str]]:
        """Each place's cells, with numbers like 1234.5, gaps blank, and other text as it is."""

        def plain(text: str, number: float) -> str:
            if isnan(number):
                return "" if re.fullmatch(MISSING, text, re.IGNORECASE) else text
            return f"{number:.15g}"

        rows = zip(places, self.numbers(places).tolist(), strict=True)
        return [list(map(plain, self.texts(place), numbers)) for place, numbers in rows]

    def seconds(self, places: list[int], timezone: str, near_s: range | None = None) -> Floats:
        """A row for each place. NaN where a cell is no time. One that states no zone is in `timezone`."""
        columns = [self.batch.columns[place] for place in places]
        with without_flags():
            order = date_order(columns, self.table.name, near_s)
        return np.array([utc_s(column, order, timezone) for column in columns]).reshape(
            len(places), len(self.batch)
        )


def utc_s(column: Column, order: DateOrder | None, timezone: str) -> Floats:
    times = parse_stamps(column, order)
    times_s = times.face_s - times.offset_s
    if (is_local := np.isnan(times.offset_s) & ~np.isnan(times.face_s)).any():
        local_s, is_skipped, _ = Clock(timezone).first_turns(times.face_s[is_local].astype(np.int64))
        times_s[is_local] = np.where(is_skipped, np.nan, local_s)
    return times_s


@contextmanager
def without_flags() -> Iterator[None]:
    """The flags are those of the file of load, so a doubt about another file is settled in that file."""
    try:
        yield
    except QuestionError as question:
        advice = "write times like 2024-03-01T17:00Z, and numbers like 1234.5"
        raise UserError(f"{question.doubt}; {advice}") from None
    except UserError as error:
        raise UserError(re.sub(r"; [^;]*--\w[^;]*$", "", str(error))) from None


def read_records(path: Path, is_heading: Callable[[str], object]) -> list[Records]:
    """Each sheet that has a header, which is the fullest row that has a heading and no number.

    If none has one, the first sheet's columns come with blank headings.
    """
    headed, unheaded = list[Table](), list[Table]()
    for source in sources_in(path):
        if source.kind == "parquet":
            headed.append(parquet_table(source))
            continue
        for grid in grids_of(source, Layout()):
            head = list(islice(grid.rows(), HEAD_ROWS))
            if table := _headed_table(grid, head, is_heading):
                headed.append(table)
            elif width := max(map(len, head), default=0):
                unheaded.append(
                    Table(grid.name, [""] * width, partial(grid.batches, 0, width), [], grid.delimiter)
                )
    return [_records(table) for table in headed or unheaded[:1]]


def _headed_table(
    grid: Delimited | Sheet, head: list[list[str]], is_heading: Callable[[str], object]
) -> Table | None:
    rows = [
        at
        for at, row in enumerate(head)
        if any(map(is_heading, row)) and not any(re.fullmatch(NUMBER, c) for c in row)
    ]
    at = max(rows, key=lambda each: sum(map(bool, head[each])), default=None)
    if at is None or sum(map(bool, head[at])) < 2:
        return None
    headings, skipped = head[at], at + 1
    below = head[skipped] if skipped < len(head) else []
    if any(map(lone_unit, below[1:])) and not any(cell[:1].isdigit() for cell in below):
        headings, skipped = with_units(headings, below, 0, grid.name), skipped + 1
    return Table(
        grid.name, headings, partial(grid.batches, skipped, len(headings)), head[:at], grid.delimiter
    )


def _records(table: Table) -> Records:
    batches, rows = [], 0
    for batch in table.batches():
        batches.append(batch)
        if (rows := rows + len(batch)) > MAX_ROWS:
            raise UserError(f"{table.name}: it has more than {MAX_ROWS:,} rows")
    empty = Batch([Column(pa.nulls(0, pa.string())) for _ in table.headings], [])
    return Records(table, concatenated(batches) if rows else empty)
