"""Quality flags. A value that is flagged as bad is a gap; any other flag is counted and reported."""

import re
from collections.abc import Sequence

import numpy as np

from feedercast.slots import Floats
from feedercast_sim.readers.cells import Batch, Column
from feedercast_sim.readers.meanings import meaning_of, words_of
from feedercast_sim.readers.notes import Notes

_HEADING = re.compile(
    r"(?i)status$|flags?$|(?<![a-z])(?:[qk][uv]alit|calidad|estimat|valid(?!_?(?:from|to|time))|substitut)"
)
_GOOD = r"|-|a|act|actual|ok|good|valid|validated|measured|metered|normal|real|gemessen"
_BAD = (
    r"(?:bad|invalid|error|faulty?|fail(?:ed)?|missing|no data|not valid|ungültig|fehlerhaft)(?:[ _:(].*)?"
    r"|comms?[ _]?(?:fail|error|lost).*"
)
_ESTIMATED = r".*(?:estimated?|substituted?|interpolated)\b.*"
_OF_THE_ROW = {
    "status",
    "flag",
    "flags",
    "quality",
    "code",
    "data",
    "row",
    "read",
    "reading",
    "value",
    "meter",
}


def holds_flags(heading: str, sample: Batch, place: int) -> bool:
    column = sample.columns[place]
    if _HEADING.search(heading):
        return column.variety < 100 and column.share(r".*\d[.,]\d*[1-9].*") == 0
    words = f"{_GOOD}|{_BAD}|{_ESTIMATED}"
    cells = sample.some_cells(place) if column.typed is None else []
    is_wordy = any(len(cell) > 1 and re.fullmatch(words, cell.lower()) for cell in cells)
    return is_wordy and bool(column.matches(words).all())


def flagged_columns(headings: list[str], flags: list[int], values: list[int]) -> dict[int, list[int]]:
    """For each column of flags, its places among the values.

    A flag is of the column that it names, or of the whole row if it is alone, or of the column before.
    """
    flagged = {}
    names = [set(words_of(meaning_of(headings[each]).name)) for each in values] if flags else []
    for place in flags:
        subject = set(words_of(headings[place])) - _OF_THE_ROW
        named = [at for at, name in enumerate(names) if subject == name]
        if subject and (named or subject & set(words_of(headings[place - 1]))):
            flagged[place] = named
        elif len(flags) == 1:
            flagged[place] = list(range(len(values)))
        else:
            flagged[place] = [values.index(place - 1)] if place - 1 in values else []
    return flagged


def apply_flags(flags: Column, values: Floats, missing: Sequence[str], notes: Notes) -> Floats:
    """`values` has a row for each column of the table."""
    given = [rf"{re.escape(text)}(?: \(.*)?" for text in missing if text]
    is_bad = flags.matches("|".join([_BAD, *given]))
    counts = np.bincount(flags.codes, np.isfinite(values).sum(axis=0), len(is_bad))
    is_bad &= ~flags.matches("0") | (2 * counts < counts.sum())  # `--missing 0` may mean values
    for code in np.flatnonzero((counts > 0) & (is_bad | ~flags.matches(_GOOD)))[:100]:
        if is_bad[code]:
            notes.drop(counts[code], f"values flagged {flags.names[code][:40]!r}")
        else:
            notes.flags[flags.names[code][:40]] += int(counts[code])
    return np.where(is_bad[flags.codes], np.nan, values)
