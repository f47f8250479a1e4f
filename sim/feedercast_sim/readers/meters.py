"""From the series that are load to nodes: a meter's imports, exports, tariffs and phases make one."""

from dataclasses import dataclass, field

from feedercast.errors import UserError
from feedercast_sim.readers.behaviour import take_turns
from feedercast_sim.readers.candidates import Candidate
from feedercast_sim.readers.layout import Layout
from feedercast_sim.readers.loads import which_are_load
from feedercast_sim.readers.meanings import Flow, says
from feedercast_sim.readers.questions import QuestionError, flag

_RANKS = {"apparent": 1, "current": 2}  # real power comes before either


@dataclass
class Meter:
    name: str
    signs: dict[Candidate, int]  # of the series that add up to its load
    beside: list[Candidate] = field(default_factory=list)


def meters_of(loads: list[Candidate], candidates: list[Candidate], layout: Layout) -> list[Meter]:
    best = min(map(_rank, loads))
    loads = [each for each in loads if _rank(each) == best or each.is_named]
    if layout.imports or layout.exports:
        return [_as_told(loads, layout)]
    by_owner: dict[str, list[Candidate]] = {}
    for each in loads:
        is_bare = not (each.meaning.quantity or each.phase)  # and so a whole name, in which case counts
        by_owner.setdefault(each.meaning.name if is_bare else each.meaning.owner.casefold(), []).append(each)
    if len(by_owner) == 2 and {each.meaning.flow for each in by_owner.get("", ())} == {"export"}:
        by_owner = {"": loads}
    meters = [meter for members in by_owner.values() for meter in _meters(members, layout)]
    _refuse_turns(meters)
    _attach(meters, candidates)
    return meters


def _rank(candidate: Candidate) -> int:
    return _RANKS.get(candidate.meaning.quantity or "", 0)


def _as_told(loads: list[Candidate], layout: Layout) -> Meter:
    for name in layout.imports + layout.exports:
        if not any(each.is_called([name]) for each in loads):
            raise UserError(f"{loads[0].rows.table.name}: no column or channel is named {name!r}")
    signs = {each: 1 for each in loads if not layout.imports or each.is_called(layout.imports)}
    return Meter("", signs | {each: -1 for each in loads if each.is_called(layout.exports)})


def _meters(members: list[Candidate], layout: Layout) -> list[Meter]:
    """One owner's series. What lies behind its meter, such as generation, is a node of its own."""
    best = min(map(_rank, members))
    members = [each for each in members if _rank(each) == best]
    members = [each for each in members if each.is_named or not each.meaning.is_extreme] or members
    ways = _ways(members)
    by_way: dict[Flow | None, list[Candidate]] = {}
    for each in members:
        if each.meaning.flow in ways:
            by_way.setdefault(ways[each.meaning.flow], []).append(each)
    is_each_picked = all(each.is_named and not (each.phase or each.meaning.tariff) for each in members)
    if not by_way or (is_each_picked and len(by_way) == 1 and len({c.meaning.name for c in members}) > 1):
        return [_lone(each, layout) for each in members]
    meter = _netted({way: _parts(each) for way, each in by_way.items()}, layout)
    if not any(each.phase for each in meter.signs):
        meter.beside = [each for each in members if each.phase]
    return [meter, *(_lone(each, layout) for each in members if each.meaning.flow not in ways)]


def _ways(members: list[Candidate]) -> dict[Flow | None, Flow | None]:
    """How each flow counts at the meter. With no import, that is use less generation."""
    ways: dict[Flow | None, Flow | None] = {None: None, "import": "import", "export": "export"}
    labels = {each.meaning.flow: each.label for each in members}
    if "import" in labels:
        return ways
    if not {"use", "generation"} <= labels.keys():
        return ways | {"use": None}
    if "export" in labels:
        doubt = f"{members[0].rows.table.name}: {labels['use']!r} may or may not include what was generated"
        exports = [flag("--export", labels["generation"]), flag("--export", labels["export"])]
        raise QuestionError(doubt, *(f"{flag('--import', labels['use'])} {each}" for each in exports))
    return ways | {"use": "import", "generation": "export"}


def _parts(members: list[Candidate]) -> list[Candidate]:
    """Those that add up to one flow: its total if there is one, and otherwise its tariffs or phases."""
    members = [each for each in members if not each.meaning.tariff] or members
    is_current = members[0].meaning.quantity == "current"  # whose total may be a sum or a mean
    members = [each for each in members if bool(each.phase) == is_current] or members
    rivals: dict[object, list[Candidate]] = {}
    for each in members:
        rivals.setdefault((each.meaning.tariff, each.phase), []).append(each)
    sets = [each for alike in rivals.values() for each in _sharing_nodes(alike)]
    return [_best(each) if len(each) > 1 else each[0] for each in sets]


def _sharing_nodes(candidates: list[Candidate]) -> list[list[Candidate]]:
    """Rows in kW and rows in MW are no rivals if they are those of different nodes."""
    nodes = [{group.names for group in each.groups} for each in candidates]
    is_apart = sum(map(len, nodes)) == len(set().union(*nodes))
    return [[each] for each in candidates] if is_apart else [candidates]


def _best(rivals: list[Candidate]) -> Candidate:
    """Of several measures of one flow: one with a unit, power before energy, and a register last."""

    def drawbacks(each: Candidate) -> tuple[bool, ...]:
        unit = each.meaning.unit
        return not unit, bool(unit) and each.meaning.quantity == "energy", each.probe.counts_up

    first, *others = sorted(rivals, key=drawbacks)
    if others[0].label == first.label:
        raise UserError(f"{first.rows.table.name}: two columns are named {first.label!r}")
    if drawbacks(others[0]) == drawbacks(first):
        raise which_are_load(rivals, others)
    return first


def _netted(by_way: dict[Flow | None, list[Candidate]], layout: Layout) -> Meter:
    plain, imports, exports = (by_way.get(way, []) for way in (None, "import", "export"))
    if plain and says(plain[0].label, "net|grid"):
        imports, exports = (imports, exports) if imports and exports else ([], [])
    elif plain and imports and plain[0].meaning.quantity == imports[0].meaning.quantity:
        raise which_are_load(imports + exports + plain, plain)
    first, *others = (imports or plain) + exports
    if not others:
        return _lone(first, layout)
    is_whole = not (first.meaning.flow or first.phase or first.meaning.tariff)
    signs = dict.fromkeys(imports or plain, 1) | {each: _export_sign(each) for each in exports}
    return Meter(first.meaning.name if is_whole else first.meaning.owner, signs)


def _lone(candidate: Candidate, layout: Layout) -> Meter:
    """Export alone is negative load, and a negative scale does not turn it again."""
    if candidate.meaning.flow != "export" or layout.scales.get("", 1) < 0:
        return Meter(candidate.meaning.name, {candidate: 1})
    if says(candidate.label, "received"):
        doubt = f"{candidate.rows.table.name}: {candidate.shown()} may be received by the site, or from it"
        raise QuestionError(doubt, flag("--import", candidate.label), "--scale -1")
    return Meter(candidate.meaning.name, {candidate: _export_sign(candidate)})


def _export_sign(candidate: Candidate) -> int:
    values = candidate.probe.values
    return 1 if values.any() and (values <= 0).all() else -1


def _refuse_turns(meters: list[Meter]) -> None:
    """Two series that never flow together may be one meter's import and export, in unknown words."""
    pair = [each for meter in meters for each in meter.signs]
    if len(meters) != 2 or len(pair) != 2 or any(each.is_named or each.meaning.flow for each in pair):
        return
    probes = [each.probe for each in pair]
    is_each_used = all(p.lasts_a_day and len(p.flowing_s()) > 0.1 * len(p.values) for p in probes)
    if is_each_used and take_turns(probes):
        doubt = f"{pair[0].shown()} and {pair[1].shown()} take turns, as import and export do"
        names = ["".join(each.channel[:1]) or each.label for each in pair]
        answers = [flag("--export", names[1]), flag("--export", names[0]), flag("--column", *names)]
        raise QuestionError(f"{pair[0].rows.table.name}: {doubt}", *answers)


def _attach(meters: list[Meter], candidates: list[Candidate]) -> None:
    """Amps, kVA and volts go with the meter of the same owner. Volts with no owner are every meter's."""
    used = {each for meter in meters for each in meter.signs}
    by_owner = {next(iter(meter.signs)).meaning.owner.casefold(): meter for meter in reversed(meters)}
    for each in candidates:
        meaning = each.meaning
        if each in used or meaning.is_extreme or meaning.quantity not in ("current", "apparent", "voltage"):
            continue
        if meaning.owner.casefold() in by_owner:
            by_owner[meaning.owner.casefold()].beside.append(each)
        elif not meaning.owner and (len(meters) == 1 or meaning.quantity == "voltage"):
            for meter in meters:
                meter.beside.append(each)
