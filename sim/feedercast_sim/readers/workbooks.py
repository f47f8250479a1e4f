"""The rows of a spreadsheet's sheets."""

import io
import re
import xml.etree.ElementTree as ET
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any

import pyarrow as pa
from python_calamine import CalamineWorkbook

from feedercast.errors import UserError
from feedercast_sim.readers.cells import Batch, Column
from feedercast_sim.readers.sources import Source

MAX_EMPTY_CELLS = 20_000_000  # in a sheet, which is held as a full rectangle
_ARROW_TYPES = {float: pa.float64(), datetime: pa.timestamp("us"), timedelta: pa.duration("us")}


@dataclass(frozen=True)
class Sheet:
    name: str
    stem: str
    is_one_of_many: bool
    cells: list[list[Any]]
    delimiter: str | None = None

    def rows(self) -> Iterator[list[str]]:
        """As text, for headings and for small tables."""
        return ([_text(cell) for cell in row] for row in self.cells)

    def batches(self, skipped: int, width: int) -> Iterator[Batch]:
        columns = list(zip(*self.cells[skipped:], strict=True))[:width]
        yield Batch(list(map(_column, columns)), [(self.name, skipped + 1, len(self.cells) - skipped)])


def sheets_of(source: Source, chosen: str | None) -> Iterator[Sheet]:
    with source.open() as file:
        data = file.read()
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if chosen and chosen not in book.sheet_names:
            raise UserError(f"{source.name}: --sheet: it has {', '.join(map(repr, book.sheet_names))}")
        titles = [chosen] if chosen else book.sheet_names
        for title in titles:
            if data.startswith(b"PK"):
                _refuse_stray_cells(zipfile.ZipFile(io.BytesIO(data)), title, source.name)
            cells = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            if len(titles) > 1:
                yield Sheet(f"{source.name}[{title}]", title, True, cells)
            else:
                yield Sheet(source.name, source.stem, source.is_one_of_many, cells)


def _column(cells: Sequence[Any]) -> Column:
    """Cells of the commonest type keep it, and any others are text."""
    values = list(map(_widened, cells))
    kinds = Counter(type(value) for value in values if type(value) in _ARROW_TYPES)
    kind = max(kinds, key=kinds.__getitem__, default=None)
    texts = [None if type(v) is kind else _text(cell) or None for v, cell in zip(values, cells, strict=True)]
    typed = kind and pa.array([v if type(v) is kind else None for v in values], _ARROW_TYPES[kind])
    return Column(pa.array(texts, pa.string()), typed)


def _widened(cell: Any) -> Any:
    """A sheet gives midnight as a date, 24:00 as a duration, and a whole number perhaps as an int."""
    if isinstance(cell, time):
        return datetime.combine(date.min, cell) - datetime.combine(date.min, time())
    if type(cell) is date:
        cell = datetime.combine(cell, time())
    if isinstance(cell, datetime) and cell.year <= 1900:  # a time of day on the sheet's day zero
        return max(cell - datetime.combine(date(1899, 12, 31), time()), _widened(cell.time()))
    return float(cell) if type(cell) is int else cell


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes = round(cell.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def _refuse_stray_cells(archive: zipfile.ZipFile, title: str, name: str) -> None:
    """One cell far from the rest would take gigabytes, so the sheet's extent is found before it is loaded."""
    count, last_row, letters = 0, 0, {b"A"}
    for chunk in _sheet_xml(archive, title):
        if cells := re.findall(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d+)"[^>/]*>', chunk):
            count, last_row = count + len(cells), max(last_row, int(cells[-1][1]))
            letters.update(column for column, _ in cells)
    last = max(letters, key=lambda column: (len(column), column))
    width = sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(last)))
    if width * last_row - 10 * count > MAX_EMPTY_CELLS:
        extent = f"reaches to column {last.decode()} and row {last_row}, but is nearly empty"
        raise UserError(f"{name}: sheet {title!r} {extent}; delete the stray cells, or save it as CSV")


def _sheet_xml(archive: zipfile.ZipFile, title: str) -> Iterator[bytes]:
    """In pieces that cut no tag in two. Nothing, if the workbook is not laid out as .xlsx usually is."""
    try:
        book, links = (
            ET.fromstring(archive.read(f"xl/{n}")) for n in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        ids = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == title).attrib.values()
        target = next(link.attrib["Target"] for link in links if link.get("Id") in ids)
        sheet = archive.open(target[1:] if target.startswith("/") else f"xl/{target}")
    except (KeyError, StopIteration, ET.ParseError):
        return
    with sheet:
        rest = b""
        while chunk := sheet.read(1 << 20):
            whole, end, rest = (rest + chunk).rpartition(b">")
            yield whole + end
