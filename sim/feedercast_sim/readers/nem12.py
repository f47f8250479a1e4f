"""AEMO's NEM12 as a table: a 200 record names a channel, and each 300 record after it holds one day of it."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from feedercast.errors import UserError
from feedercast.slots import DAY_S
from feedercast_sim.readers.cells import Batch, Column

HEADINGS = ["NMI", "NMI suffix", "UOM", "Interval start", "Interval value", "Quality"]
_MARKET_OFFSET = "+1000"  # all year
_QUALITIES = {
    "N": "N (null)",
    "E": "E (forward estimate)",
    "S": "S (substitute)",
    "F": "F (final substitute)",
}


class _Day(NamedTuple):
    row: int
    stream: tuple[str, str, str]  # the meter, its channel, and the unit
    start_s: int
    values: list[str]
    qualities: list[str]
    revised: str


def is_nem12(head: list[list[str]], source: str) -> bool:
    if any(row[:2] == ["100", "NEM13"] for row in head[:5]):
        raise UserError(f"{source}: it is NEM13, which has a reading every month or so; ask for NEM12")
    kinds = [row[0] for row in head if len(row) > 8]
    return "200" in kinds[:5] and "300" in kinds[:6] and any(len(row) > 24 for row in head)


def batches(rows: Iterable[list[str]], source: str) -> Iterator[Batch]:
    """The latest revision of a day wins."""
    days = list(_days(rows, source))
    latest = {(day.stream, day.start_s): day.revised for day in sorted(days, key=lambda day: day.revised)}
    for day in days:
        if day.revised == latest[day.stream, day.start_s]:
            count = len(day.values)
            starts = pa.array(day.start_s + np.arange(0, DAY_S, DAY_S // count), pa.timestamp("s", "UTC"))
            qualities = [_QUALITIES.get(letter, letter) for letter in day.qualities]
            labels = [Column.repeating(text, count) for text in day.stream]
            columns = [
                *labels,
                Column(typed=starts),
                Column(pa.array(day.values)),
                Column(pa.array(qualities)),
            ]
            yield Batch(columns, [(source, day.row, 1)] * count)


def _days(rows: Iterable[list[str]], source: str) -> Iterator[_Day]:
    stream, count, day = None, 0, None
    for number, (kind, *cells) in enumerate((row or [""] for row in rows), start=1):
        try:
            if kind == "200":
                if not 0 < (interval_s := 60 * int(cells[7])) <= 3600 or DAY_S % interval_s:
                    raise ValueError(f"an interval of {cells[7]} minutes")
                stream, count = (cells[0], cells[3].upper(), cells[6]), DAY_S // interval_s
            elif kind == "300" and stream:
                quality, _, _, revised = [*cells[count + 1 :], "", "", "", ""][:4]
                if not quality[:1].isalpha():
                    raise ValueError(f"it does not have {count} values and then their quality")
                start_s = int(datetime.strptime(cells[0] + _MARKET_OFFSET, "%Y%m%d%z").timestamp())
                values = [cell.replace(",", ".") for cell in cells[1 : count + 1]]
                yield (day := _Day(number, stream, start_s, values, [quality[0].upper()] * count, revised))
            elif kind == "400" and day:
                span = slice(int(cells[0]) - 1, int(cells[1]))
                day.qualities[span] = [cells[2][:1].upper()] * len(day.qualities[span])
        except (ValueError, IndexError) as error:
            cause = "too few cells" if isinstance(error, IndexError) else str(error)[:100]
            raise UserError(f"{source}: row {number}: not a sound NEM12 {kind} record: {cause}") from None
