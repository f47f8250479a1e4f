"""Which series are load. Only what the file or the user states counts, and doubt is a question."""

import re

from feedercast.gateway.tidy import NODE_MARK
from feedercast_sim.readers.candidates import FEW_COLUMNS, Candidate, has_pair
from feedercast_sim.readers.meanings import meaning_of, says
from feedercast_sim.readers.questions import QuestionError, first_few, flag, listing
from feedercast_sim.readers.site import Site
from feedercast_sim.readers.units import LOAD, REAL, known_unit, quantity_of

_SHOWN = 8
_PLACE = r"feeder|substation|transformer|street|st|road|rd|lane"


def chosen_loads(candidates: list[Candidate], site: Site, is_tidy: bool) -> list[Candidate]:
    """Those that are load, or that would be if the file had nothing better, as with amps beside kW."""
    rows = candidates[0].rows
    _name_nodes(candidates, site, is_tidy)
    if rows.layout.columns:
        return _picked(candidates)
    filled = [each for each in candidates if rows.is_filled[each.place] or each.is_named]
    named = {
        each for each in filled if each.is_named or each.is_called(rows.layout.imports + rows.layout.exports)
    }
    possible = [each for each in filled if each not in named and each.meaning.quantity in (*LOAD, None)]
    stated = [each for each in possible if each.meaning.quantity and not each.meaning.is_doubtful]
    if others := [each for each in stated if not _may_be_setting(each)]:
        stated = others
    bare = _bare_headings([each for each in possible if each not in set(stated)], stated, candidates)

    kept = {*named, *stated, *bare}
    loads = [each for each in candidates if each in kept]
    # A bare heading is a node only among others like it, as in a table with a column for each feeder.
    is_mixed = bool(stated or (rows.roles.nodes and not rows.roles.channels and len(bare) > 1))
    doubted = [each for each in bare if each.meaning.is_doubtful or (is_mixed and not each.phase)]
    for each in _steady_among(loads) + _weather_among(loads):
        if each not in named and each not in doubted:
            doubted.append(each)
    if doubted and not (site.is_complete and named):
        raise which_are_load(loads, doubted)
    return [each for each in loads if each not in doubted]


def is_in_kw(candidate: Candidate) -> bool:
    """Nothing in its heading contradicts the tidy format."""
    meaning = candidate.meaning
    is_energy = candidate.label.lower() == "energy"
    return meaning.quantity in (*REAL, None) and (meaning.unit or "kw").lower() == "kw" and not is_energy


def which_are_load(loads: list[Candidate], doubted: list[Candidate]) -> QuestionError:
    if any(each.meaning.quantity in REAL for each in loads):
        loads = [each for each in loads if each.meaning.quantity in (*REAL, None) or each in doubted]
    rows, sure = loads[0].rows, [each.label for each in loads if each not in doubted]
    shown = first_few([each.shown() for each in doubted[:_SHOWN]], len(doubted))
    doubt = f"{rows.table.name}: nothing says whether these are load: {shown}"
    answers = []  # without them, and then with them; each in few words
    if sure:
        doubt += f", beside {listing(sure)}"
        ignoring = flag("--ignore", *(each.label for each in doubted))
        answers.append(flag("--column", *sure) if len(sure) <= 3 else ignoring)
    if len(loads) <= 4:
        answers.append(flag("--column", *(each.label for each in loads)))
    elif len(loads) == len(rows.columns) and all(map(is_in_kw, loads)) and not rows.roles.nodes:
        answers.append("--tidy")
    else:
        answers.append("--column <name>")
    return QuestionError(doubt, *answers)


def _may_be_setting(candidate: Candidate) -> bool:
    """A unit in a column of its own says nothing for a setting that stands beside the values."""
    is_bare = bool(candidate.column) and not meaning_of(candidate.column).quantity
    return is_bare and candidate.probe.is_constant


def _name_nodes(candidates: list[Candidate], site: Site, is_tidy: bool) -> None:
    """A heading that the site or a mark names is a node. So is a tidy file's, unless it states otherwise."""
    layout, is_paired = candidates[0].rows.layout, has_pair(candidates)
    for each in candidates:
        meaning, label = each.meaning, each.label.removesuffix(NODE_MARK)
        is_joined = each.phase or (is_paired and meaning.flow in ("import", "export"))
        if layout.tidy or label != each.label:
            each.make_node(label, has_unit=False)
        elif layout.renames.get(label, label) in site.names:
            each.make_node(label, has_unit=not is_tidy)
        elif named := [
            name for name in (meaning.name, *each.channel) if layout.renames.get(name, name) in site.names
        ]:
            is_value = not each.channel or meaning_of(each.column).quantity in (*REAL, None)
            if quantity_of(meaning.unit or "kW") in LOAD and len(each.channel) <= 1 and is_value:
                each.make_node(named[0], has_unit=True)
        elif is_tidy and is_in_kw(each) and not (is_joined or meaning.is_doubtful):
            is_bracketed = re.search(r"(?i)^kw$|[(\[]kw[)\]]", label)  # whereas `feeder_kw` is all name
            each.make_node((meaning.name or "load") if is_bracketed else label, has_unit=False)


def _picked(candidates: list[Candidate]) -> list[Candidate]:
    """`--column` names series outright, or else a column whose channels are still to be judged."""
    rows = candidates[0].rows
    unmatched = [
        name for name in rows.layout.columns if not any(each.is_called([name]) for each in candidates)
    ]
    columns = {rows.table.headings[rows.table.place(name, "--column")] for name in unmatched}
    within = [each for each in candidates if each.column in columns or not columns]
    picked = [each for each in within if each.is_called(rows.layout.columns)]
    for each in picked:
        if each.meaning.quantity not in LOAD and not each.phase:
            each.make_node(each.meaning.name, has_unit=False)
        each.is_named = True
    return picked or [each for each in within if each.meaning.quantity in (*LOAD, None)]


def _bare_headings(
    bare: list[Candidate], stated: list[Candidate], candidates: list[Candidate]
) -> list[Candidate]:
    """Less ids and settings; and less all but places, where the columns are one thing's quantities."""
    if 1 < len(candidates) <= FEW_COLUMNS:
        bare = [each for each in bare if not (each.probe.is_id or (stated and each.probe.is_constant))]
    if real := [each for each in stated if each.meaning.quantity in REAL]:
        has_quantities = any(
            each.meaning.quantity in ("voltage", "current", "apparent") for each in candidates
        )
        has_units = any(
            c.meaning.unit and known_unit(c.meaning.unit) != "kW" and not c.meaning.owner for c in real
        )
        if has_quantities or has_units or real[0].rows.roles.nodes or real[0].channel:
            return [each for each in bare if says(each.text, _PLACE)]
    return bare


def _steady_among(loads: list[Candidate]) -> list[Candidate]:
    """Those that hardly change beside others that do, as a nameplate or a frequency would."""
    if len(loads) > FEW_COLUMNS or all(each.probe.is_steady for each in loads):
        return []
    plain = [each for each in loads if not (each.meaning.flow or each.phase) and each.probe.is_steady]
    return [
        c for c in plain if not c.meaning.quantity or (c.meaning.quantity == "power" and c.probe.is_constant)
    ]


def _weather_among(loads: list[Candidate]) -> list[Candidate]:
    """Bare headings over values like the air's temperature, beside others that are not."""
    if not 1 < len(loads) <= FEW_COLUMNS:
        return []
    rows = loads[0].rows
    if {rows.layout.unit, *rows.stated.units} & {"MW", "MWh", "MVA"}:  # so large a load is smooth too
        return []
    alike = [
        each
        for each in loads
        if not (each.meaning.quantity or each.is_named) and each.probe.is_like_temperature
    ]
    return alike if len(alike) < len(loads) else []
