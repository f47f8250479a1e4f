"""Tables as CSV or Parquet, written a node at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from math import isnan
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from feedercast_sim.replay.files import decimals_of, text_cell

Format = Literal["csv", "parquet"]
_ROW_GROUP_BATCHES = 64


class Spool:
    """Rows that wait on disk, by node, until the nodes' order is known."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._schema = file, None
        self._places: dict[str, tuple[int, int]] = {}

    def add(self, node: str, rows: pa.RecordBatch) -> None:
        self._schema = rows.schema
        self._places[node] = self._file.tell(), self._file.write(rows.serialize())

    def of(self, nodes: Iterable[str]) -> Iterator[pa.RecordBatch]:
        for start, size in (self._places[node] for node in nodes if node in self._places):
            self._file.seek(start)
            yield pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), self._schema)


def write_batches(batches: Iterator[pa.RecordBatch], path: Path) -> None:
    """In the format that the name's ending gives. With no batches, there is no file."""
    if (first := next(batches, None)) is None:
        return
    batches = chain([first], batches)
    if path.suffix == ".parquet":
        with pq.ParquetWriter(path, first.schema, use_dictionary=["node"]) as writer:
            while group := list(islice(batches, _ROW_GROUP_BATCHES)):
                writer.write_table(pa.Table.from_batches(group))
    else:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(first.schema.names) + "\n")
            file.writelines(map(_csv_lines, batches))


def _csv_lines(rows: pa.RecordBatch) -> str:
    """Times are in UTC."""
    patterns, columns = zip(*map(_csv_column, rows.schema.names, rows.columns), strict=True)
    pattern = ",".join(patterns) + "\n"
    return "".join([pattern % row for row in zip(*columns, strict=True)])


def _csv_column(name: str, column: pa.Array) -> tuple[str, list[str] | list[float]]:
    if pa.types.is_floating(column.type):
        decimals = decimals_of(name)
        pattern = f"%.{decimals}f"
        values = (column.to_numpy(zero_copy_only=False).round(decimals) + 0.0).tolist()
        if column.null_count:
            return "%s", ["" if isnan(value) else pattern % value for value in values]
        return pattern, values
    if pa.types.is_timestamp(column.type):
        texts = np.datetime_as_string(column.to_numpy(zero_copy_only=False), "s", "UTC").tolist()
        return "%s", ["" if text == "NaT" else text for text in texts]
    cells = {value: "" if value is None else text_cell(str(value)) for value in column.unique().to_pylist()}
    return "%s", [cells[value] for value in column.to_pylist()]
