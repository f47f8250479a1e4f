"""The reader of the tidy CSV: `time`, then a column of kW for each node; a blank is a gap."""

import csv
import gzip
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from io import TextIOWrapper
from pathlib import Path
from typing import IO, TextIO

import numpy as np

from feedercast.config.section import MAX_KW
from feedercast.errors import UserError
from feedercast.files import spreadsheet_text
from feedercast.gateway.gap_codes import is_gap_code, may_be_gap_code
from feedercast.gateway.load_table import LoadTable
from feedercast.slots import STEP_S, YEARS, Floats, Ints, iso_slot

MAX_LINE_CHARS = 1 << 20
LEAST_HOURLY_ROWS = 24
NODE_MARK = " (node)"  # after a name that could be taken for a unit or another quantity

_CONVERT = "`feedercast convert` makes a tidy CSV from other layouts"


def read_tidy(path: Path) -> LoadTable:
    """Every half-hour's load in a plain or gzipped file. The first fault stops it, with its row's number."""
    try:
        with path.open("rb") as file:
            is_gzip = file.peek(2).startswith(b"\x1f\x8b")
            with tidy_text(gzip.GzipFile(fileobj=file) if is_gzip else file) as text:
                written = _table(TidyRows(text))
    except NotTidyError as error:
        raise UserError(f"{path}: {error}") from error
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise UserError(f"{path}: the gzip data is damaged or cut short") from error
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from error
    with written:
        return _half_hours(written)


def tidy_text(file: IO[bytes] | gzip.GzipFile) -> TextIO:
    return TextIOWrapper(file, "utf-8-sig", newline="")


class NotTidyError(ValueError):
    """The message gives the row and its fault."""


class TidyRows:
    """Each row's half-hour and values, as they are written. `nodes` are the headings after `time`."""

    def __init__(self, text: TextIO) -> None:
        self._reader = csv.reader(_lines(text), strict=True)
        self._rows = (row for row in self._reader if any(cell.strip() for cell in row))
        with self.explained():
            self.headings = _headings(next(self._rows, []))
        self.nodes = [heading.removesuffix(NODE_MARK) for heading in self.headings]

    def __iter__(self) -> Iterator[tuple[int, Floats]]:
        with self.explained():
            for time, *cells in self._rows:
                if len(cells) != len(self.nodes):
                    raise ValueError(f"{len(cells) + 1} cells, where the header has {len(self.nodes) + 1}")
                yield _slot(time.strip()), _row_kw(self.nodes, cells)

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError as error:
            raise NotTidyError(f"not UTF-8 text; {_CONVERT}") from error
        except (ValueError, csv.Error) as error:
            raise NotTidyError(f"row {max(self._reader.line_num, 1)}: {error}") from error


def interval_s(slots: Ints) -> int:
    """The time that each row covers: an hour, if there is a day's worth of rows and all are hours apart."""
    is_hourly = len(slots) >= LEAST_HOURLY_ROWS and not (np.diff(slots) % 2).any()
    return 2 * STEP_S if is_hourly else STEP_S


def plain_name(text: str) -> str:
    """As it was before an export guarded it. A space that does not break is a space."""
    return spreadsheet_text(text).replace("\xa0", " ")


def _table(rows: TidyRows) -> LoadTable:
    with ExitStack() as on_error:
        table = on_error.enter_context(LoadTable(rows.nodes))
        for slot, load_kw in rows:
            if changed := table.put(slot, load_kw):
                with rows.explained():
                    raise ValueError(
                        f"{changed[0]!r} has another value for {iso_slot(slot)} in an earlier row"
                    )
        on_error.pop_all()
    return table


def _half_hours(written: LoadTable) -> LoadTable:
    """An hourly row fills both its half-hours, and a logger's code for a gap is left out."""
    slots, (least_kw, most_kw) = [], np.zeros((2, len(written.nodes)))
    for slot, load_kw in written.rows():
        slots.append(slot)
        plain_kw = np.where(may_be_gap_code(load_kw), np.nan, load_kw)
        least_kw, most_kw = np.fmin(least_kw, plain_kw), np.fmax(most_kw, plain_kw)
    steps, codes = interval_s(np.array(slots)) // STEP_S, Counter[float]()
    with ExitStack() as on_error:
        table = on_error.enter_context(LoadTable(written.nodes))
        for slot, load_kw in written.rows():
            is_code = is_gap_code(load_kw, least_kw, most_kw)
            codes.update(load_kw[is_code].tolist())
            for step in range(steps):
                table.put(slot + step, np.where(is_code, np.nan, load_kw))
        on_error.pop_all()
    table.notes = [
        f"Dropped: {count:,} values of {code:.13g}, as a code for a gap" for code, count in codes.items()
    ]
    return table


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(MAX_LINE_CHARS):
        if len(line) == MAX_LINE_CHARS:
            raise ValueError(f"the next row is longer than {MAX_LINE_CHARS} characters")
        yield line


def _headings(header: list[str]) -> list[str]:
    headings = [plain_name(cell.strip()) for cell in header]
    if len(headings) < 2 or headings[0].lower() != "time":
        raise ValueError(f"the header must be `time`, then a column for each node; {_CONVERT}")
    name, times = Counter(heading.removesuffix(NODE_MARK) for heading in headings[1:]).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{times} columns are named {name!r}")
    return headings[1:]


def _slot(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a time such as 2024-03-01T17:00:00Z") from None
    if moment.tzinfo is None:
        raise ValueError(f"{text!r} has no Z or offset, so it could be in any zone; {_CONVERT}")
    if moment.year not in YEARS:
        raise ValueError(f"{text!r} is not between {YEARS[0]} and {YEARS[-1]}")
    slot, seconds_over = divmod(moment.timestamp(), STEP_S)
    if seconds_over:
        raise ValueError(f"{text!r} is not the start of a half-hour; {_CONVERT}")
    return int(slot)


def _row_kw(nodes: list[str], cells: list[str]) -> Floats:
    with suppress(ValueError):  # a whole row at once is several times faster
        blanks = 0 if all(cells) else cells.count("")
        load_kw = np.array([cell or "nan" for cell in cells] if blanks else cells, float)
        if np.count_nonzero(abs(load_kw) <= MAX_KW) + blanks == len(cells):
            return load_kw
    return np.array(list(map(_load_kw, nodes, cells)))


def _load_kw(node: str, cell: str) -> float:
    try:
        if abs(load_kw := float(cell)) <= MAX_KW:
            return load_kw
    except ValueError:
        if not cell.strip():
            return np.nan
    raise ValueError(f"{node!r} is {cell[:40]!r}, not a number of kW; leave a gap blank")
