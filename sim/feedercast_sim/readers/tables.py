"""Tables of values over time, from any source: their headings, their titles and their rows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from feedercast.errors import UserError
from feedercast.gateway.tidy import NotTidyError, TidyRows, tidy_text
from feedercast.slots import STEP_S
from feedercast_sim.readers import nem12
from feedercast_sim.readers.cells import BATCH_CELLS, Batch, Column, as_name, coalesced
from feedercast_sim.readers.delimited import Delimited
from feedercast_sim.readers.header import find_header
from feedercast_sim.readers.layout import Layout, letters
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.questions import first_few, listing
from feedercast_sim.readers.sources import NoTableError, Source, sources_in
from feedercast_sim.readers.spool import Spool, Stored
from feedercast_sim.readers.titles import stated_by
from feedercast_sim.readers.workbooks import Sheet, sheets_of

HEAD_ROWS = 200  # within which the data must start
MAX_COLUMNS = 20_000
FILE_COLUMN = "(file)"


@dataclass(frozen=True)
class Table:
    name: str  # for messages
    headings: list[str]
    batches: Callable[[], Iterator[Batch]]
    titles: list[list[str]] = field(default_factory=list)
    delimiter: str | None = None
    is_one_of_many: bool = False

    def place(self, heading: str, flag: str) -> int:
        for spelled in (str, str.casefold, letters):
            if spelled(heading) in (headings := list(map(spelled, self.headings))):
                return headings.index(spelled(heading))
        raise UserError(
            f"{self.name}: {flag}: no column is named {heading!r}; it has {listing(self.headings)}"
        )

    def with_constants(self, constants: dict[str, str]) -> "Table":
        """With a further column for each, which has that text in every row."""
        added = {heading: text for heading, text in constants.items() if heading not in self.headings}

        def batches() -> Iterator[Batch]:
            for batch in self.batches():
                more = [Column.repeating(text, len(batch)) for text in added.values()]
                yield replace(batch, columns=batch.columns + more)

        return replace(self, headings=[*self.headings, *added], batches=batches) if added else self


def tables_in(paths: list[Path], layout: Layout, spool: Spool, notes: Notes) -> list[Table]:
    """Files, members and sheets that have the same headings are one table."""
    alike: dict[object, list[Table]] = {}
    for path in paths:
        tables = [table for source in sources_in(path) for table in _tables_of(source, layout, spool, notes)]
        if not tables:
            raise UserError(f"{path}: it has no readings")
        for table in tables:
            key = tuple(map(str.casefold, table.headings)), stated_by(table.titles), table.delimiter
            alike.setdefault(key, []).append(table)
    return list(map(_joined, alike.values()))


def table_of_frame(frame: pd.DataFrame, name: str) -> Table:
    frame = frame.reset_index(drop=frame.index.name is None and pd.api.types.is_integer_dtype(frame.index))
    try:
        columns = [
            Column.of(pa.chunked_array(pa.array(values)).combine_chunks()) for _, values in frame.items()
        ]
    except (pa.ArrowException, TypeError) as error:
        raise UserError(f"{name}: a column mixes types: {error}") from error
    return Table(name, list(map(str, frame.columns)), lambda: iter([Batch(columns, [(name, 1, len(frame))])]))


def grids_of(source: Source, layout: Layout) -> Iterator[Delimited | Sheet]:
    """Rows of cells in which the header is yet to be found."""
    if source.other_format and not source.is_one_of_many:
        raise UserError(
            f"{source.name}: it is {source.other_format}, which is not read; export it as CSV or Excel"
        )
    if source.kind == "workbook":
        yield from sheets_of(source, layout.sheet)
    else:
        yield Delimited(source, layout.encoding)


def parquet_table(source: Source) -> Table:
    def batches() -> Iterator[Batch]:
        with source.open() as file:
            parquet, first = pq.ParquetFile(file, metadata=metadata, read_dictionary=texts), 1
            for rows in parquet.iter_batches(max(BATCH_CELLS // len(headings), 1), use_threads=False):
                yield Batch(list(map(Column.of, rows.columns)), [(source.name, first, len(rows))])
                first += len(rows)

    with source.open() as file:
        metadata = pq.read_metadata(file)
    schema = metadata.schema.to_arrow_schema()
    texts = [each.name for each in schema if each.type in (pa.string(), pa.large_string())]
    headings = [re.sub(r"^__index_level_(\d+)__$", r"Unnamed: \1", name) for name in schema.names]
    return Table(source.name, headings, batches, is_one_of_many=source.is_one_of_many)


def _tables_of(source: Source, layout: Layout, spool: Spool, notes: Notes) -> Iterator[Table]:
    def labelled(table: Table, stem: str) -> Table:
        if len(table.headings) > MAX_COLUMNS:
            raise UserError(f"{table.name}: it has more than {MAX_COLUMNS:,} columns")
        return table.with_constants(source.partition | ({FILE_COLUMN: stem} if layout.name_by_file else {}))

    if source.kind == "parquet":
        yield labelled(parquet_table(source), source.stem)
    elif source.kind == "text" and not layout.encoding and (tidy := _tidy_table(source, spool)):
        yield labelled(tidy, source.stem)
    else:
        for grid in grids_of(source, layout):
            try:
                yield labelled(_table_in(grid, layout), grid.stem)
            except NoTableError:
                if not grid.is_one_of_many:
                    raise
                notes.add("Passed over", f"{grid.name!r}, which holds no readings")


def _table_in(grid: Delimited | Sheet, layout: Layout) -> Table:
    head = list(islice(grid.rows(), HEAD_ROWS))
    if nem12.is_nem12(head, grid.name):
        return Table(grid.name, nem12.HEADINGS, lambda: nem12.batches(grid.rows(), grid.name))
    header = find_header(head, layout.time_columns, grid.name)
    batches = partial(grid.batches, header.rows, len(header.headings))
    headings = list(map(as_name, header.headings))
    return Table(grid.name, headings, batches, header.titles, grid.delimiter, grid.is_one_of_many)


def _tidy_table(source: Source, spool: Spool) -> Table | None:
    """As the gateway reads it. None unless it is a tidy CSV that has one row for each time."""
    pieces: list[tuple[list[int], Stored]] = []
    seen, row_count = set[int](), 0
    with source.open() as file, tidy_text(file) as text:
        try:
            tidy = TidyRows(text)
            rows = iter(tidy)
            while piece := list(islice(rows, BATCH_CELLS // (len(tidy.nodes) + 20))):
                slots = [slot for slot, _ in piece]
                seen.update(slots)
                row_count += len(slots)
                if len(seen) < row_count:
                    return None
                pieces.append((slots, spool.put(np.stack([load_kw for _, load_kw in piece], axis=1))))
        except NotTidyError:
            return None

    def batches() -> Iterator[Batch]:
        first = 2
        for slots, stored in pieces:
            times = pa.array(np.array(slots) * STEP_S, pa.timestamp("s", "UTC"))
            columns = [Column(typed=each) for each in (times, *map(pa.array, spool.get(stored)))]
            yield Batch(columns, [(source.name, first, len(slots))])
            first += len(slots)

    headings = ["time", *(heading or "Unnamed: " for heading in tidy.headings)]
    return Table(source.name, headings, batches, [], ",", source.is_one_of_many)


def _joined(tables: list[Table]) -> Table:
    def batches() -> Iterator[Batch]:
        return coalesced(batch for table in tables for batch in table.batches() if len(batch))

    return replace(tables[0], name=first_few([tables[0].name], len(tables)), batches=batches)
