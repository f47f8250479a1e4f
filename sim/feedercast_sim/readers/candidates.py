"""The series that a table holds, each with what its heading and its channel's cells state."""

import re
from collections.abc import Iterable
from functools import cached_property

from feedercast_sim.readers.behaviour import Probe, take_turns
from feedercast_sim.readers.cells import folded
from feedercast_sim.readers.gathering import Cells, Gathered, Group
from feedercast_sim.readers.labels import spelled
from feedercast_sim.readers.layout import PHASES, Phase, label_of, letters
from feedercast_sim.readers.meanings import Guess, Meaning, meaning_of, words_of
from feedercast_sim.readers.units import REAL, known_unit, quantity_of

FEW_COLUMNS = 40  # among more, values raise no doubts: one that hardly changes is just a quiet node
_PHASE_NAMES = ("123", "abc", "ryb", "rst", "uvw")
_PROBED_GROUPS = 20
_ENDS_IN_B_OR_E = re.compile(r"(?i)[\W_][be][)\]]?$")  # beside `Feeder (B)`, `Feeder (A)` is not in amps
_PHASE_0_OR_4 = re.compile(r"(?i)(?<![^\W_])(?:l|phase ?)[04](?![^\W_])")  # beside `L4`, `L1` is no phase


class Candidate:
    """A column of values, or those of its rows that have one channel."""

    def __init__(self, rows: Gathered, place: int, groups: list[Group], text: str) -> None:
        self.rows, self.place, self.groups, self.text = rows, place, groups, text
        self.column, self.channel = rows.columns[place], groups[0].channel
        self.label = label_of(self.column, self.channel)
        self.meaning = meaning_of(text)
        self.phase: Phase | None = None
        self.is_named = False  # as load, by the user or by the tidy format

    @property
    def key(self) -> tuple[str, Cells]:
        return self.column, self.channel

    @property
    def probe(self) -> Probe:
        """The values of the first node in which they vary. Those of a few columns are kept."""
        return self._kept_probe if len(self.rows.columns) <= FEW_COLUMNS else self._probe()

    @cached_property
    def _kept_probe(self) -> Probe:
        return self._probe()

    def _probe(self) -> Probe:
        probes = []
        for group in self.groups[:_PROBED_GROUPS]:
            probes.append(Probe.of(self.rows.times_s(group), self.rows.values(group, self.place)))
            if probes[-1].values.size and not probes[-1].is_constant:
                break
        return max(reversed(probes), key=lambda probe: probe.values.any())

    def is_called(self, names: Iterable[str]) -> bool:
        own = {self.label, self.meaning.name, *self.channel}
        return not {name.casefold() for name in own}.isdisjoint(map(str.casefold, names))

    def shown(self) -> str:
        return f"{self.label[:60]!r} ({self.probe.shown()})"

    def make_node(self, name: str, has_unit: bool) -> None:
        """Its words are a name, whatever else they may say."""
        unit = self.meaning.unit if has_unit and known_unit(self.meaning.unit) else None
        self.meaning = Meaning(name, name, quantity_of(unit) if unit else None, unit)
        self.phase, self.is_named = None, True


def candidates_of(rows: Gathered) -> list[Candidate]:
    by_channel: dict[Cells, list[Group]] = {}
    for group in rows.groups:
        by_channel.setdefault(folded(group.channel), []).append(group)
    # A channel's cells describe the column of values, and not an id or a setting beside it.
    described = {each for each in rows.columns if meaning_of(each).quantity not in (None, "other")}
    candidates = []
    for groups in by_channel.values():
        cells = list(filter(None, map(spelled, rows.layout.channel_columns, groups[0].channel)))
        for place, heading in enumerate(rows.columns):
            own = [f"({unit})"] if (unit := rows.cell_units.get(heading)) else []
            if heading in described or not described:
                own += cells
            candidate = Candidate(rows, place, groups, _text(heading, own, len(by_channel) == 1))
            if heading not in rows.layout.ignore and not candidate.is_called(rows.layout.ignore):
                candidates.append(candidate)
    _interpret(candidates)
    return candidates


def _text(heading: str, cells: list[str], is_only_channel: bool) -> str:
    """Beside a cell that names the series, a heading such as `Value` or `Usage (kWh)` adds only its unit."""
    if not cells:
        return heading
    meaning = meaning_of(heading)
    said = list(map(meaning_of, cells))
    if is_only_channel:  # then a cell such as `Active import` names nothing
        said = [each for each in said if each.owner or each.flow == "export" or each.quantity not in REAL]
    names = [each.name for each in said if each.name]
    is_generic = meaning.quantity in REAL and not (meaning.owner or meaning.phase or meaning.is_extreme)
    if not (names and is_generic and meaning.flow in (None, "use")):
        names.append(meaning.name)
    units = [f"({unit})" for each in (*cells, heading) if (unit := meaning_of(each).unit)]
    return " ".join(filter(None, names + units[:1]))


def _interpret(candidates: list[Candidate]) -> None:
    """Settle what a heading means where that depends on the other columns."""
    off = _contradicted(candidates)
    for each in candidates:
        each.meaning = meaning_of(each.text, off)
    _settle_phases(candidates, off)
    neutrals = {letters(each.meaning.owner) + "n" for each in candidates if each.phase}
    for each in candidates:
        if each.meaning.quantity == "current" and letters(each.meaning.owner) in neutrals:
            each.meaning = each.meaning._replace(quantity="other")


def _contradicted(candidates: list[Candidate]) -> frozenset[Guess]:
    """The guesses about headings that this table speaks against."""
    words = {word for each in candidates for word in words_of(each.meaning.name)}
    has_real_power = any(each.meaning.quantity in REAL for each in candidates)
    is_contradicted: dict[Guess, bool] = {
        "letter": any(_ENDS_IN_B_OR_E.search(each.text) for each in candidates),
        "symbol": _are_lettered(candidates) or ("q" in words and not has_real_power),
        "phase": any(_PHASE_0_OR_4.search(each.text) for each in candidates),
        "pair": not has_pair(candidates),
        "tariff": not _has_tariffs(candidates),
    }
    return frozenset(guess for guess in is_contradicted if is_contradicted[guess])


def _settle_phases(candidates: list[Candidate], off: frozenset[Guess]) -> None:
    """`L1` is a phase only beside `L2` and `L3`."""
    phased: dict[object, list[Candidate]] = {}
    for each in candidates:
        if each.meaning.phase:
            phased.setdefault((each.meaning.owner.casefold(), each.meaning.quantity), []).append(each)
    for members in phased.values():
        found = {each.meaning.phase for each in members}
        names = next((names for names in _PHASE_NAMES if found == set(names)), None)
        for each in members:
            if names:
                each.phase = PHASES[names.index(each.meaning.phase or "")]
            elif each.meaning.quantity != "voltage":
                each.meaning = meaning_of(each.text, off | {"phase"})


def _are_lettered(candidates: list[Candidate]) -> bool:
    """Beside `Feeder H` or `Feeder II`, `Feeder I` is no current."""
    ends = [
        found for c in candidates if (found := re.fullmatch(r"(.*[ _.-]|)([a-z]+)", c.meaning.name.lower()))
    ]
    before_symbols = {found[1] for found in ends if found[2] in ("p", "q", "u", "v", "i")}
    return any(found[1] in before_symbols and re.fullmatch("[b-dghj-mor]|ii", found[2]) for found in ends)


def has_pair(candidates: list[Candidate]) -> bool:
    """Something has both an import and an export."""
    flows = {(each.meaning.owner.casefold(), each.meaning.flow) for each in candidates}
    return any((owner, "import") in flows for owner, flow in flows if flow == "export")


def _has_tariffs(candidates: list[Candidate]) -> bool:
    """`T1` and `T2` are tariffs if they take turns, and otherwise transformers."""
    tariffs = [each for each in candidates if each.meaning.tariff and each.meaning.quantity in REAL]
    if any(each.meaning.tariff.startswith(("element", "tarif")) for each in tariffs):
        return True
    sets: dict[object, list[Candidate]] = {}
    for each in tariffs:
        key = each.meaning.owner.casefold(), each.meaning.flow, each.meaning.phase
        sets.setdefault(key, []).append(each)
    several = [members for members in sets.values() if len(members) > 1]
    if not several:
        return any(each.meaning.flow and not each.meaning.tariff[-1].isdigit() for each in tariffs)
    is_metered = tariffs[0].meaning.flow or all(each.probe.values.any() for each in tariffs)
    return bool(is_metered) and all(take_turns([each.probe for each in members]) for members in several)
