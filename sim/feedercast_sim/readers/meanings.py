"""What the words of a heading state about its column.

A word such as `current` or `price` is also part of many places' names. It states a quantity where it ends
the heading (`Elm Road current`), and only raises a doubt where a name follows it (`Current Lane`).
"""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from feedercast_sim.readers.units import Quantity, quantity_of, split_unit

Flow = Literal["import", "export", "use", "generation"]
# What a heading alone can't settle. Each is assumed, and is switched off if the table contradicts it.
Guess = Literal[
    "phase",  # that `L1` or `Red` is a phase
    "tariff",  # that `T1` or `Night` is a tariff
    "pair",  # that `In` and `Out`, or `Del` and `Rec`, are import and export
    "symbol",  # that `P`, `Q`, `U` and `I` are quantities
    "letter",  # that `(A)` or `(W)` is a unit
]

# A kind that follows a guess in brackets counts only while that is on.
# The first kind that fits a word is its kind.
_WORDS = {
    "never": r"reactive|réactive|rea[ck]tiv[ao]?|reactief|blind\w{5,}|capacity|rating|rated"
    r"|nameplate|forecast",
    "other": r"frequency|freq|pf|factor|cos(phi)?|thd|\w*temp([eé]ratur\w*)?|bulb|tamb|oil|humidity|pressure"
    r"|rh|dew(point)?|rain(fall)?|precip\w*|cloud(cover|iness)|snow(depth|fall)|[gd][hn]i"
    r"|irradiance|radiation|(wind)?speed|price|\w*preis|(el|spot)?pris|rrp|lmp|costs?|gas|limit|agreed"
    r"|contracted|headroom|utili[sz]ation|neutral|soc|status|flags?|quality|count|meters|customers|index"
    r"|unnamed|multiplier|latitude|longitude|\w{3,}nummer|\w{4,}nr",
    "id": r"id|no|nr|number|year|month|week|weekday|dayofweek|holiday|hour|minute|duration|tap|position",
    "voltage": r"voltage|volt|vrms|spannung|tensi[oó]n",
    "current": r"current|amp|irms|intensity|intensité|intensidad|stromstärke|courant",
    "apparent": r"apparente?|aparente|scheinleistung",
    "power": r"(?!up|down|pay)\w*load|\w*demanda?|power|lastgang|(wirk)?leistung|puissance"
    r"|potencia|vermogen|effekt",
    "energy": r"energy|[eé]nergie|energ[ií]a|wirkenergie|volume",
    "value": r"values?|reading|(mess)?wert|valeur|valore?|waarde|quantity|state",
    "export": r"export(s|ed)?|returned|received|surplus|\w*einspeisung|inje[ckç]\w+|teruglever\w+|vertid[ao]"
    r"|excedentes?|immessa|odda\w+",
    "import": r"import(s|ed)?|delivered|\w*bezug|afname|levering|soutirage|purchased|prelevata"
    r"|pob(ór|ran\w+)",
    "generation": r"generat(ion|ed)|produc(tion|ed)|produ[kc]tie|erzeugung",
    "use": r"consum(ption|ed|o)|usage|used|consommation|\w*verbrauch|verbruik|f[oö]rbru[kg](ning)?",
    "extreme": r"min|minimum|max|maximum",
    "(pair) import": r"imp|ai|del|in|plus|forward",
    "(pair) export": r"exp|ae|rec|ret|out|minus|reverse|return|sold|\w*lieferung|abgabe",
    "(tariff) tariff": r"peak|off|on|shoulder|day|night|high|low|normal|dag|nacht|dal|piek|punta|llano|valle"
    r"|[hn]t|h[cp]",
    "(symbol) power": "p",
    "(symbol) other": "q",
    "(symbol) voltage": "u|v",
    "(symbol) current": "i",
    "filler": r"active|act|real|actual|avg|average|mean|rms|total|gesamt|net|grid|netz"
    r"|interval|electric(ity)?|read|of|the|in|per|phase|register|cumulative|counter|z(ä|ae)hlerstand|element",
}
_KINDS = [(kind.removeprefix("(").rpartition(") "), re.compile(words)) for kind, words in _WORDS.items()]
_NO_NAME = re.compile(r"\d+|\w|wm|ms|pct|feeder|transformer|tx|meter|circuit|line|bus|phase")
_WORD = re.compile(
    r"k[VW]A?h?|[A-Z]?[a-zß-ÿ]+(?![^\W\dA-Z_])|[A-Z]?[a-z]+(?=[A-Z])|[A-Z]+(?=[A-Z][a-z])|\d+|[^\W\d_]+"
)
_BEFORE, _AFTER = r"(?<![^\W_])", r"(?![^\W_])"
_PHRASES = {
    r"re[ _-]active|reactive": "reactive",
    r"feed[ _-]?in|to[ _]grid|surplus[ _]?generation|[ap]-(?!\w)|-[ap]": "export",
    r"from[ _]grid|[ap]\+|\+[ap]": "import",
}
# OBIS codes (IEC 62056-61): quantity 1 is import, 2 export, and 3 to 8 reactive; the last number is a tariff.
OBIS = r"(?:1-\d+:)?([1-8])\.(?:7|8|29)\.(\d)(?:[*.]255)?"
_TARIFF = re.compile(rf"(?i){_BEFORE}(?:t|r|tariff?|tarief|rate|element)[ _]?\d{_AFTER}")
_SYMBOL_AND_PHASE = re.compile(rf"(?i){_BEFORE}([iuv])[ _]?l?([123abcry])(?:l?[123abcn])?{_AFTER}")
_PHASE = re.compile(
    rf"(?i)(?:{_BEFORE}|(?-i:(?<=[a-z])(?=[A-Z])))(?:l([123])(?:[ _-]?(?:n|l[123]))?"
    rf"|ph(?:ase)?[ _]?l?([123abcr-wy])|(?:(r)ed|(y)ellow|(b)lue)(?:[ _]phase)?|([abc])[ _]phase){_AFTER}"
)
_PHASE_LETTERS = ("a", "b", "c", "r", "s", "t", "y")
_SIGNED_FLOW = re.compile(r"(?i)\b[ap]-$|^-[ap]\b")  # as in `A-`, where the dash is no punctuation

Word = tuple[re.Match[str], str]  # with its kind


class Meaning(NamedTuple):
    name: str  # the heading without its unit
    owner: str  # and without every word that describes the reading: what was measured
    quantity: Quantity | None = None
    unit: str | None = None  # as written
    flow: Flow | None = None
    phase: str | None = None  # a digit or a letter
    tariff: str = ""
    is_extreme: bool = False
    is_doubtful: bool = False  # it has a word for another quantity, which may be part of a name


def words_of(text: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(text)]


def says(text: str, pattern: str) -> bool:
    """One of its words, or the whole of it, fits the pattern."""
    words = words_of(text)
    return any(re.fullmatch(pattern, word) for word in [*words, "".join(words)])


@lru_cache(1 << 14)
def meaning_of(heading: str, off: frozenset[Guess] = frozenset()) -> Meaning:
    name, unit = split_unit(heading)
    if unit and len(unit) == 1 and unit.isalpha() and "letter" in off:
        name, unit = heading, None
    text, phase, tariff = _spelled_out(name), None, ""
    if "phase" not in off:
        text, phase = _without_phase(text)
        if phase and not unit and (letter := re.search(rf"{_BEFORE}[AaVv]$", text)):
            text, unit = text[:-1], letter[0]
    if "tariff" not in off:
        text, tariff = _TARIFF.sub("", text), " ".join(_TARIFF.findall(text))
    words, is_doubtful = _describing_words(text, unit, off)
    kinds = [kind for _, kind in words]
    owner = _without(text, [found for found, _ in words])
    quantity = _quantity(kinds, unit)
    may_have_phase = quantity in ("current", "voltage") and not phase and "phase" not in off
    if may_have_phase and owner.lower() in _PHASE_LETTERS:  # as in `Current B`
        owner, phase = "", owner.lower()
    if not _SIGNED_FLOW.search(name):
        name = name.strip("- ")
    tariff = " ".join([tariff, *(found[0] for found, kind in words if kind == "tariff")]).strip().lower()
    return Meaning(name, owner, quantity, unit, _flow(kinds), phase, tariff, "extreme" in kinds, is_doubtful)


def _describing_words(text: str, unit: str | None, off: frozenset[Guess]) -> tuple[list[Word], bool]:
    """The words that describe the reading, and whether one for another quantity may be part of the name.

    The name runs to the last word that is unknown. What follows it describes the reading.
    """
    words, last_name_at = [], -1
    for found in _WORD.finditer(text):
        kind = _kind(found[0].lower(), off)
        if not kind and not _NO_NAME.fullmatch(found[0].lower()):
            last_name_at = found.start()
        if kind == "id" and (unit or found.end() < len(text)):  # as in `No 2 feeder`
            continue
        if unit and len(found[0]) == 1 and kind != quantity_of(unit):  # as in `Block V (kW)`
            continue
        if kind:
            words.append((found, kind))
    # With a unit or in a pair, as in `Power Elm (kW)`, a word that leads a name still describes the reading.
    may_lead = {"power", "energy", "value", "filler", "never", quantity_of(unit)} if unit else set()
    if "pair" not in off:
        may_lead |= {"import", "export"}
    leading = {kind for found, kind in words if found.start() < last_name_at}
    is_doubtful = not unit and not leading.isdisjoint({"never", "other", "voltage", "current", "apparent"})
    return [
        (found, kind) for found, kind in words if found.start() > last_name_at or kind in may_lead
    ], is_doubtful


def _flow(kinds: list[str]) -> Flow | None:
    if "import" in kinds and "export" in kinds:
        return None
    flows: tuple[Flow, ...] = ("export", "import", "generation", "use")
    return next((flow for flow in flows if flow in kinds), None)


def _quantity(kinds: list[str], unit: str | None) -> Quantity | None:
    if not {"never", "other", "id"}.isdisjoint(kinds):
        return "other"
    if unit:
        return quantity_of(unit)
    stated: tuple[Quantity, ...] = ("voltage", "current", "apparent", "power", "energy")
    if quantity := next((each for each in stated if each in kinds), None):
        return quantity
    if "use" in kinds:
        return "energy"
    return "power" if {"value", "import", "export", "generation"}.intersection(kinds) else None


@lru_cache(1 << 14)
def _kind(word: str, off: frozenset[Guess]) -> str:
    return next(
        (kind for (needs, _, kind), words in _KINDS if needs not in off and words.fullmatch(word)), ""
    )


def _spelled_out(text: str) -> str:
    def obis(code: re.Match[str]) -> str:
        flow = {"1": "import", "2": "export"}.get(code[1], "reactive")
        return f" {flow}" if code[2] == "0" else f" {flow} tariff{code[2]}"

    text = re.sub(rf"(?<![\d.]){OBIS}(?![\d.])", obis, text)
    for phrase, word in _PHRASES.items():
        text = re.sub(rf"(?:{_BEFORE}|(?<=[a-z])(?=R))(?i:{phrase})(?![a-z\d])", f" {word} ", text)
    return text.strip()


def _without_phase(text: str) -> tuple[str, str | None]:
    text = _SYMBOL_AND_PHASE.sub(lambda s: f"{'current' if s[1] in 'iI' else 'voltage'} phase {s[2]}", text)
    found = _PHASE.search(text)
    return (_PHASE.sub(" ", text).strip(" _"), found[found.lastindex or 1].lower()) if found else (text, None)


def _without(text: str, words: list[re.Match[str]]) -> str:
    for word in reversed(words):
        text = text[: word.start()] + text[word.end() :]
    text = re.sub(r"[(\[][\W_]*[)\]]", "", text)
    return re.sub(r"([\s_.-])[\s_.-]+", r"\1", text).strip(" _-./,:")
