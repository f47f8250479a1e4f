"""Where a table's header lies among titles and rows of units, and what it calls each column."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from feedercast.errors import UserError
from feedercast_sim.readers.layout import letters
from feedercast_sim.readers.meanings import says
from feedercast_sim.readers.numbers import NUMBER
from feedercast_sim.readers.sources import NoTableError
from feedercast_sim.readers.times import SERIAL, is_stamp
from feedercast_sim.readers.units import known_unit, lone_unit, split_unit

TIME = r"times?|\w*date|\w*time|timestamp|day|ts|dt|epoch|unix|utc|gmt|datum|\w*zeit(punkt|stempel)?|fecha"
_SEARCHED_COLUMNS = 100
_LEAST_READINGS = 24

Row = list[str]


class Header(NamedTuple):
    headings: list[str]
    rows: int  # that come before the data, titles included
    titles: list[Row]


def names_time(heading: str) -> bool:
    return len(heading) < 60 and says(heading, TIME)


def find_header(head: list[Row], time_columns: Sequence[str], source: str) -> Header:
    """The header is the nearest row of headings above the first run of times."""
    place, timed = _times_in(head, time_columns)
    if not timed:
        if sum(map(any, head)) < 2:
            raise NoTableError(f"{source}: it has no readings")
        # Readings whose times can't be read are not passed over, as a folder's notes are.
        numeric_rows = sum(
            any(re.fullmatch(NUMBER, cell) for cell in row[:_SEARCHED_COLUMNS]) for row in head
        )
        has_readings = numeric_rows >= _LEAST_READINGS and any(
            re.fullmatch(TIME, letters(c)) for c in head[0]
        )
        error = UserError if has_readings else NoTableError
        raise error(f"{source}: no column holds dates or times; name it with --time-column")
    passed = set(timed)
    above = {row: _header_above(head, row, place, passed) for row in timed}
    # A title may hold a date too, so the commonest header counts, where it first comes.
    spelled = {row: () if at is None else tuple(head[at]) for row, at in above.items()}
    commonest = Counter(spelled.values()).most_common(1)[0][0]
    first = next(row for row in timed if spelled[row] == commonest)
    if (at := above[first]) is None:
        width = max(len(head[row]) for row in timed)
        return Header([f"column {number}" for number in range(1, width + 1)], first, head[:first])
    headings, rows, titles = head[at], at + 1, head[:at]
    while rows < first and holds_units(head[rows], place):
        headings, rows = with_units(headings, head[rows], place, source), rows + 1
    headings, titles = _with_block_names(headings, titles, place)
    named = [heading or f"Unnamed: {number}" for number, heading in enumerate(headings)]
    return Header(named, rows, titles)


def _times_in(head: list[Row], time_columns: Sequence[str]) -> tuple[int, list[int]]:
    """The column with the most times, and their rows. A bare number is a time only under such a heading."""
    best: tuple[int, list[int]] = (0, [])
    for place, cells in zip(range(_SEARCHED_COLUMNS), zip_longest(*head, fillvalue=""), strict=False):
        rows, number = [], None
        for row, cell in enumerate(cells):
            if (number and re.fullmatch(number, cell)) or (not cell.isdigit() and is_stamp(cell)):
                rows.append(row)
            elif letters(cell) in ("year", "jahr"):
                number = r"\d{4}"
            elif cell in time_columns or (cell[:1].isalpha() and not number and names_time(cell)):
                number = rf"{SERIAL}|\d{{8}}|\d{{14}}"
        if len(rows) > len(best[1]):
            best = place, rows
    return best


def _header_above(head: list[Row], row: int, place: int, timed: set[int]) -> int | None:
    """The nearest row that heads the times as such, or has no numbers; or else the file's first."""
    for at in range(row - 1, -1, -1):
        cell = "".join(head[at][place : place + 1])
        if at in timed or not (others := [each for each in head[at][:place] + head[at][place + 1 :] if each]):
            continue
        if names_time(cell):
            return at
        above = head[at - 1] if at else []
        is_under_time = not cell and names_time("".join(above[place : place + 1])) and all(above)
        is_under_headings = is_under_time or (any(above[1:]) and holds_units(head[at], place))
        has_values = any(re.fullmatch(NUMBER, each) or is_stamp(each) for each in others)
        if not is_under_headings and (not has_values or at == 0):
            return at
    return None


def holds_units(row: Row, place: int) -> bool:
    others = [cell for cell in row[:place] + row[place + 1 :] if cell]
    units = [cell for cell in others if (lone_unit(cell) and cell != "a") or not cell.strip("-")]
    return bool(others) and 2 * len(units) >= len(others)


def with_units(headings: Row, units: Row, place: int, source: str) -> Row:
    """A heading that spans several columns is written only over the first."""
    joined, last = [], ""
    for at, (heading, cell) in enumerate(zip_longest(headings, units, fillvalue="")):
        last = heading or (last if at > place + 1 else "")
        name, own = split_unit(last)
        if known_unit(own) and known_unit(cell) and known_unit(own) != known_unit(cell):
            raise UserError(f"{source}: {heading!r} says {own}, and the row below says {cell}")
        is_added = at != place and cell.strip("-") and not own
        joined.append(f"{name} ({known_unit(cell) or cell.strip('()[]')})".strip() if is_added else heading)
    return joined


def _with_block_names(headings: Row, titles: list[Row], place: int) -> tuple[Row, list[Row]]:
    """Where headings repeat, as in `MW, MVar, MW, MVar`, a row above has a name over each block."""
    counts = Counter(filter(None, headings[place + 1 :]))
    blocks = min((count for count in counts.values() if count > 1), default=0)
    if not blocks:
        return headings, titles
    start = next(at for at, heading in enumerate(headings) if at > place and counts[heading] > 1)
    size = sum(count for count in counts.values() if count > 1) // blocks
    starts = range(start, start + size * blocks, size)
    for row in titles:
        names = [" ".join(dict.fromkeys(filter(None, row[at : at + size]))) for at in starts]
        if all(names) and len(set(names)) == blocks:
            named = [
                f"{names[at // size]} {heading}"
                for at, heading in enumerate(headings[start:][: size * blocks])
            ]
            others = [each for each in titles if each is not row]
            return [*headings[:start], *named, *headings[start + len(named) :]], others
    return headings, titles
