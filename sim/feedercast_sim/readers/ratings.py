"""Ratings from the command line: one for all nodes, `NODE=RATING`, or a table of them.

A rating is a figure and then any details: `300`, `315kVA,pf0.95`, `450A,400V,pf0.95,export,jun-aug`.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from difflib import get_close_matches
from itertools import takewhile
from pathlib import Path

from feedercast.config import NodeConfig
from feedercast.config.rating_text import StatedRating, parse_rating, with_rating
from feedercast.errors import UserError
from feedercast_sim.readers.meanings import says
from feedercast_sim.readers.questions import first_few
from feedercast_sim.readers.records import Records, read_records
from feedercast_sim.readers.units import known_unit, lone_unit, split_unit

_RATING_COLUMN = re.compile(r"^(?!.*volt).*(rating|rated|capacity|nameplate)|^\W*(kw|mw|kva|mva|amps)\W*$")
_DOCUMENTED = re.compile(r"(export_)?rating_(kw|kva|amps)")  # which outranks any other heading
_TITLE_UNIT = re.compile(r"(?<![a-z])(kw|mw|kva|mva|amps)(?![a-z])")
_DIRECTION = re.compile(r"import|export|forward|reverse", re.IGNORECASE)
# A column's name, and how its cell is written as a detail of a rating.
_DETAIL_COLUMNS = {
    r"power.?factor|pf": "pf{}",
    r"voltage|volts|voltage\W*_?v\W?": "{}V",
    r"kv|voltage\W*_?kv\W?": "{}kV",
    r"phases": "{}ph",
    r"months|season": "{}",
}
_NAMED = 5  # in a warning

Stated = list[tuple[str, StatedRating]]  # each with its node


def rated(nodes: Sequence[NodeConfig], given: Sequence[str]) -> tuple[NodeConfig, ...]:
    """A later one wins. A file may list nodes that are not here, and leave some out."""
    by_id = {node.id: node for node in nodes}
    for text in given:
        for node, rating in _from_flag(text, by_id):
            by_id[node] = with_rating(by_id[node], rating)
    return tuple(by_id.values())


def rated_names(given: Sequence[str]) -> Iterator[str]:
    """The nodes that these ratings name."""
    for text in given:
        if Path(text).is_file():
            yield from (node for _, node, _ in _cells(Path(text)))
        elif node := text.rpartition("=")[0]:
            yield node


def unmatched(nodes: Collection[str], given: Sequence[str]) -> list[str]:
    """A warning for each file that rates nodes which are not here, as a misspelt name would do."""
    warnings = []
    for path in filter(Path.is_file, map(Path, given)):
        listed = dict.fromkeys(node for _, node, _ in _cells(path))
        if strangers := [node for node in listed if node not in nodes]:
            unlisted = [node for node in nodes if node not in listed]
            names = []
            for node in strangers[:_NAMED]:
                near = get_close_matches(node, unlisted, n=1)
                names.append(f"{node!r} (is it {near[0]!r}?)" if near else repr(node))
            shown = first_few(names, len(strangers))
            warnings.append(f"{path.name} rates nodes that have no readings: {shown}.")
    return warnings


def _from_flag(text: str, nodes: Collection[str]) -> Stated:
    node, equals, value = text.rpartition("=")
    if Path(text).is_file():
        return _from_file(Path(text), nodes)
    if not equals and not re.match(r"[-+.]?\d[^/]*$(?<!csv)", text):
        raise UserError(f"--rating {text}: no such file")
    if equals and node not in nodes:
        raise UserError(f"--rating {text}: there is no node {node!r}")
    rating = parse_rating(value, f"--rating {text}")
    return [(each, rating) for each in ([node] if equals else nodes)]


def _from_file(path: Path, nodes: Collection[str]) -> Stated:
    """Ratings for the whole year come first, so that the order of the rows does not matter."""
    ratings: dict[tuple[str, str, int], StatedRating] = {}
    for where, node, text in _cells(path):
        if node in nodes:
            rating = parse_rating(text, where)
            for month in rating.months or [0]:
                if ratings.setdefault((node, rating.direction, month), rating) != rating:
                    raise UserError(f"{where}: {node!r} has two different ratings")
    if not ratings:
        raise UserError(
            f"{path}: it rates none of the nodes, such as {next(iter(nodes))!r}; expected node,rating_kw"
        )
    stated = dict.fromkeys((node, rating) for (node, _, _), rating in ratings.items())
    return sorted(stated, key=lambda each: bool(each[1].months))


def _cells(path: Path) -> Iterator[tuple[str, str, str]]:
    """Each rating's row, node and text."""
    for records in read_records(path, lambda cell: _RATING_COLUMN.search(cell.lower())):
        headings = _headings(records)
        figures = [at for at, each in enumerate(headings) if _is_rating(each) or _detail(each)]
        figures.sort(key=lambda at: "rating" not in headings[at].lower())
        others = [at for at in range(len(headings)) if at not in figures]
        if not (figures and others):
            continue
        named_by = min(others, key=lambda at: (headings[at].lower() != "node", not headings[at], at))
        nodes, rows = records.texts(named_by), records.rows()
        columns = dict(zip((headings[at] for at in figures), records.plain_numbers(figures), strict=True))
        texts = [records.texts(at) for at in others if at != named_by]
        units, directions = (_column_of(texts, rows, test) for test in (_unit_of_cell, _DIRECTION.fullmatch))
        title_unit = _unit_of_titles(records)
        for row in (each for each in rows if nodes[each]):
            cells = {heading: cells[row] for heading, cells in columns.items() if cells[row]}
            unit, where = _unit_of_cell(units.get(row, "")) or title_unit, records.batch.where(row)
            for text in _rating_texts(cells, unit, directions.get(row, ""), where):
                yield where, nodes[row], text


def _headings(records: Records) -> list[str]:
    """Without a header, the first two columns are node and rating."""
    if any(records.headings):
        return records.headings
    first = next(filter(None, records.texts(1)), "0") if len(records.headings) > 1 else "0"
    if not first[0].isdigit():
        raise UserError(f"{records.table.name}: {first[:40]!r} heads no ratings; expected node,rating_kw")
    return ["node", "rating", *records.headings[2:]][: len(records.headings)]


def _column_of(columns: list[list[str]], rows: list[int], test: Callable[[str], object]) -> dict[int, str]:
    """The cells, by row, of the first column in which all that are not blank pass the test."""
    filled = ({row: column[row] for row in rows if column[row]} for column in columns)
    return next((cells for cells in filled if cells and all(map(test, cells.values()))), {})


def _is_rating(heading: str) -> bool:
    return bool(_RATING_COLUMN.search(heading.lower())) and not heading.lower().endswith(("unit", "units"))


def _detail(heading: str) -> str | None:
    forms = (form for pattern, form in _DETAIL_COLUMNS.items() if re.fullmatch(pattern, heading.lower()))
    return next(forms, None)


def _unit_of_cell(cell: str) -> str:
    return (lone_unit(cell) or "").lower()


def _unit_of_heading(heading: str) -> str:
    """Even one that no rating may have, so that it is refused and not taken for kW."""
    spaced = re.sub(r"(?i)(rating|capacity)(?=[km](w|va))", r"\1 ", heading)
    written = split_unit(spaced)[1] or ("A" if says(heading, "a|amp|current") else "")
    return (known_unit(written) or written).lower()


def _unit_of_titles(records: Records) -> str:
    """With no header, the titles are the rows above the first figure."""
    titles = [cell for row in records.table.titles for cell in row]
    if not any(records.headings):
        rows = zip(records.texts(0), records.texts(1), strict=True)
        titles = [title for title, _ in takewhile(lambda row: not row[1], rows)]
    units = set(_TITLE_UNIT.findall(" ".join(titles).lower()))
    return units.pop() if len(units) == 1 else ""


def _rating_texts(cells: dict[str, str], unit: str, direction: str, where: str) -> Iterator[str]:
    """A row's ratings as the flag takes them. Of one that is given in several units, the first counts."""
    details = [
        form.format(cell) if cell[-1].isdigit() else cell
        for heading, cell in cells.items()
        if (form := _detail(heading))
    ]
    ratings = [heading for heading in cells if _is_rating(heading)]
    for is_export in (False, True):
        own = [each for each in ratings if says(f"{each} {direction}", "export|reverse") == is_export]
        own = [each for each in own if _DOCUMENTED.fullmatch(each)] or own
        if not own:
            continue
        first, *others = own
        for other in (each for each in others if cells[each][0].isdigit()):
            if _unit_of_heading(other) == _unit_of_heading(first) and cells[other] != cells[first]:
                advice = "keep one, or give a row for each season with its months"
                raise UserError(f"{where}: {first!r} and {other!r} are different ratings; {advice}")
        stated = (_unit_of_heading(first) or unit) if cells[first][-1].isdigit() else ""
        yield " ".join([cells[first], stated, *details, "export" if is_export else ""])
