"""Which columns say whose a row is, which say what its values are, and which hold the values."""

import re
from collections.abc import Container, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast.slots import Ints
from feedercast_sim.readers.axis import Axis
from feedercast_sim.readers.cells import Batch, Column, combined_codes
from feedercast_sim.readers.layout import Layout
from feedercast_sim.readers.meanings import OBIS, Guess, meaning_of, says, words_of
from feedercast_sim.readers.numbers import MISSING, NUMBER, is_numeric
from feedercast_sim.readers.quality import holds_flags
from feedercast_sim.readers.tables import FILE_COLUMN, Table
from feedercast_sim.readers.units import LOAD, known_unit, lone_unit, without_ratings

# From the widest thing that a column can name to the narrowest.
_LEVELS = (
    r"substation|site|station|transformer",
    r"feeder|circuit|way",
    r"meter|node|customer|household|house|home|mpan|nmi|lclid|asset|device|series|building|location",
)
_ID = r"ids?|no|nr|num|number|name|code|ref|key|mpan|nmi|lclid"
_QUALIFIER = r"lv|hv|secondary|primary|distribution"
_CHANNEL = (
    r"channel|phase|parameter|quantity|variable|measure|metric|field|tag(name)?|point|signal|sensor|entity"
)
_CODED = rf"{_CHANNEL}|register|suffix|stream|type|category|direction"
_UNITS = r"units?|uom|einheit|eenheid|unit[eé]"
# British and Australian metering codes. Without a heading that says channel, B1 may as well be a building.
_CODES = {
    "AI": "import",
    "AE": "export",
    r"R[IE]|(?:.*#)?[KQ]\d": "reactive",
    r"(?:.*#)?E(\d)": r"import element\1",
    r"(?:.*#)?B(\d)": r"export element\1",
}
_FEW = 100
_WHOLE = r"\d+(?:\.0)?"
_NUMBER_OR_GAP = re.compile(f"(?!{OBIS}$){NUMBER}|{MISSING}", re.IGNORECASE)
_WITH_UNIT = r"[-−]?[\d.,]+(?:e-?\d+)? ?([a-z]{1,3})"


class Roles(NamedTuple):
    """Each is a list of columns, by place."""

    nodes: list[int]
    channels: list[int]
    values: list[int]
    texts: list[int]  # that are not used, or that are quality flags
    cell_units: dict[int, str]  # where each cell ends in its unit


def spelled(heading: str, cell: str) -> str:
    """A channel's cell in words, where only its heading makes sense of it."""
    if says(heading, "phase") and len(cell) == 1:
        return f"phase {cell}"
    if known_unit(cell):
        return f"({known_unit(cell)})" if len(cell) > 1 or not says(heading, _CODED) else cell
    if says(heading, _CODED):
        for code, words in _CODES.items():
            if found := re.fullmatch(code, cell):
                return found.expand(words)
    return cell


def find_roles(table: Table, sample: Batch, axis: Axis, named: Container[str]) -> Roles:
    """`named` are headings that the site has as nodes."""
    layout, headings = axis.layout, table.headings
    nodes = [table.place(heading, "--node-column") for heading in layout.node_columns]
    channels = [table.place(heading, "channel_columns") for heading in layout.channel_columns]
    taken, left_out = axis.used | {*nodes, *channels}, {*layout.ignore, FILE_COLUMN}
    rest = [place for place, heading in enumerate(headings) if place not in taken and heading not in left_out]
    cell_units = {place: unit for place in rest if (unit := _unit_in_cells(sample, place))}
    flags = [p for p in rest if headings[p] not in named and holds_flags(headings[p], sample, p)]
    rest = _without(rest, flags)
    picked_names = {name.casefold() for name in layout.columns}
    picked = [place for place in rest if headings[place].casefold() in picked_names]
    clashes = _Clashes(sample, axis)
    texts = [p for p in _without(rest, [*picked, *cell_units]) if _is_text(sample, p, clashes.is_long)]
    values = _without(rest, texts)
    if not layout.tidy:
        unclaimed = [place for place in _without(values, picked) if headings[place] not in named]
        ids = _whole_labels(table, sample, unclaimed, clashes, bool(axis.day_starts_s or layout.columns))
        if len(ids) == len(values) and not axis.day_starts_s:  # one of them must hold the values
            ids = ids[:-1]
        nodes, channels = _labels_among(texts + ids, nodes, channels, len(values), axis, clashes)
        values = _without(values, [*nodes, *channels, *(p for p in ids if says(headings[p], _ID))])
    if layout.name_by_file:
        nodes = list(dict.fromkeys([table.place(FILE_COLUMN, "--name-by-file"), *nodes]))
    unused = _without(texts + flags, nodes + channels)
    return Roles(nodes, channels, [] if axis.day_starts_s else values, unused, cell_units)


def _without(places: list[int], others: Iterable[int]) -> list[int]:
    left_out = set(others)
    return [place for place in places if place not in left_out]


def _labels_among(
    places: list[int],
    nodes: list[int],
    channels: list[int],
    value_count: int,
    axis: Axis,
    clashes: "_Clashes",
) -> tuple[list[int], list[int]]:
    """The columns that name nodes, and those that name channels: by their words, or else by need."""
    table, sample = axis.table, clashes.sample
    headings, columns = table.headings, sample.columns
    # A label comes again and again, unless the table has only one time.
    spare = [p for p in places if 2 * columns[p].variety <= max(len(sample), 2) or clashes.times == 1]
    channels = list(channels) or [p for p in spare if _describes(headings[p], columns[p], axis.layout)]
    nodes = list(nodes) or _headed_as_nodes(table, sample, _without(spare, channels))
    for place in sorted(_without(spare, nodes + channels), key=lambda each: columns[each].variety):
        if clashes.are_told_apart(nodes + channels, place):
            # Two labels for one column of values may be an import and an export, in unknown words.
            may_be_pair = columns[place].variety == 2 and value_count <= 1
            if (says(headings[place], _CODED) or may_be_pair) and _level(headings[place]) is None:
                channels.append(place)
            else:
                nodes.append(place)
    return nodes, channels


class _Clashes:
    """Counts the rows that have the same time and labels as an earlier one."""

    def __init__(self, sample: Batch, axis: Axis) -> None:
        times_s = axis.times(sample).face_s
        if axis.layout.period_column and axis.counts_periods:
            times_s = 2 * times_s + axis.elapsed_s(sample)  # so that a 50th period is not the next day's 2nd
        self.sample, self._is_timed = sample, ~np.isnan(times_s)
        self._codes: Ints = pd.factorize(times_s[self._is_timed])[0]
        self.times = int(self._codes.max(initial=0)) + 1
        self.rows_per_time = len(self._codes) / self.times
        self.is_long = self.rows_per_time > 1.5
        self._counts: dict[tuple[int, ...], int] = {}

    def are_told_apart(self, labels: list[int], further: int) -> bool:
        least = max(len(self._codes) / 5, 1)
        return self._count(*labels) >= least and self._count(*labels) - self._count(*labels, further) >= least

    def _count(self, *labels: int) -> int:
        if labels not in self._counts:
            codes = [self._codes, *(self.sample.columns[place].codes[self._is_timed] for place in labels)]
            different = int(combined_codes(codes, len(self._codes)).max(initial=-1)) + 1
            self._counts[labels] = len(self._codes) - different
        return self._counts[labels]


def _is_text(sample: Batch, place: int, is_long: bool) -> bool:
    """With a row for each time, any number makes it a node's column, and its text a fault to be named."""
    column = sample.columns[place]
    if column.typed is not None:
        return not is_numeric(column.typed)
    if all(_NUMBER_OR_GAP.fullmatch(cell) for cell in sample.some_cells(place)):
        return False
    most_numbers = (1 - column.share(MISSING)) / 2 if is_long else 0
    return column.share(NUMBER) <= most_numbers or column.share(OBIS) > 0.5


def _unit_in_cells(sample: Batch, place: int) -> str | None:
    if sample.columns[place].typed is None:
        for cell in sample.some_cells(place):
            if (found := re.fullmatch(_WITH_UNIT, cell, re.IGNORECASE)) and known_unit(found[1]):
                is_usual = sample.columns[place].share(_WITH_UNIT) > 0.5
                return found[1] if is_usual and sample.columns[place].variety > 1 else None
    return None


def _whole_labels(
    table: Table, sample: Batch, places: list[int], clashes: _Clashes, has_load: bool
) -> list[int]:
    """Columns of whole numbers that may be ids: by their headings, or because they have so few values."""
    meanings = {place: meaning_of(table.headings[place]) for place in places}
    has_load = has_load or any(each.quantity in LOAD for each in meanings.values())
    is_long, may_be_tidy = clashes.is_long, table.headings[0] == "time"
    most_labels = 2 * clashes.rows_per_time + (1 if is_long else 0)
    found = []
    for place in places:
        heading, column = table.headings[place], sample.columns[place]
        words = words_of(heading) or [""]
        may_be_node = may_be_tidy and not is_long and _level(heading) is None
        is_id = bool(re.fullmatch(_ID, words[-1])) and not may_be_node
        is_naming = all(re.fullmatch("|".join([*_LEVELS, _QUALIFIER, _CODED]), word) for word in words)
        may_be_few = (is_long and (is_naming or not meanings[place].quantity)) or (is_naming and has_load)
        if (is_id or (may_be_few and column.variety <= most_labels)) and column.share(_WHOLE) > 0.99:
            found.append(place)
    return found


def _describes(heading: str, column: Column, layout: Layout) -> bool:
    """Its heading says that it holds channels or units, or most of its cells state one."""
    if says(heading, _CHANNEL) and _level(heading) is None:
        return True
    if column.variety > _FEW:
        return False
    cells = [cell for cell in column.names if cell and cell != heading]
    if not {*layout.imports, *layout.exports}.isdisjoint(cells):
        return True
    if all(map(lone_unit, cells)) or says(heading, _UNITS):  # elsewhere W is the west, and A an actual value
        return any(lone_unit(cell) and (cell != "A" or says(heading, _UNITS)) for cell in cells)
    off: frozenset[Guess] = frozenset(["letter", "pair", "symbol"])
    meanings = [meaning_of(without_ratings(spelled(heading, cell)), off) for cell in cells]
    stating = sum(bool(each.flow or (each.unit and each.quantity != "other")) for each in meanings)
    if _level(heading) is not None and len(cells) > 1:  # under such a heading, half is not enough
        return 2 * stating > len(cells)
    return 2 * stating >= len(cells)


def _headed_as_nodes(table: Table, sample: Batch, places: list[int]) -> list[int]:
    """The best column for each level; or else one that is headed just as an id or a name."""

    def merit(place: int) -> tuple[int, bool, str]:
        heading = table.headings[place]
        return sample.columns[place].variety, not says(heading, "name"), heading

    by_level: dict[int, list[int]] = {}
    for place in places:
        if (level := _level(table.headings[place])) is not None:
            by_level.setdefault(level, []).append(place)
    ids = [place for place in places if re.fullmatch(_ID, "".join(words_of(table.headings[place])[-1:]))]
    return [max(by_level[level], key=merit) for level in sorted(by_level)] or sorted(ids, key=merit)[:1]


def _level(heading: str) -> int | None:
    if says(heading, "type|category|status"):
        return None
    return next((level for level in (2, 1, 0) if says(heading, _LEVELS[level])), None)
