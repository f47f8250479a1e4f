"""The unit that a heading, a cell or a title states."""

import re
from typing import Literal, get_args

from feedercast_sim.readers.layout import SeriesUnit

Quantity = Literal["power", "energy", "apparent", "current", "voltage", "other"]

REAL: tuple[Quantity, ...] = ("power", "energy")
LOAD: tuple[Quantity, ...] = (*REAL, "apparent", "current")

_KNOWN: dict[str, SeriesUnit] = {unit.lower(): unit for unit in get_args(SeriesUnit)}
_KNOWN |= {"amp": "A", "ampere": "A", "volt": "V", "watt": "W", "kilowatt": "kW", "megawatt": "MW"}
_KNOWN |= {"wtt": "W", "kwt": "kW", "maw": "MW", "whr": "Wh"}  # UN/CEFACT's codes, in market messages
_UNCONVERTED = r"gwh?|[kmg]j"
_OTHER = r"[km]?varh?|[km]vah|hz|ka|pu|hpa|m[3³]|deg ?[cf]"
_LONG = (
    rf"[km]wh?|wh|[km]va|kv|amp(?:ere)?s|(?:kilo|mega)?watts|(?:kilo|mega)watt|volts|{_UNCONVERTED}|{_OTHER}"
)
_PER = r"(?:\s*(?:/|per)\s*(?:hh|\d* ?min\w*|half.?hour|interval|period))?"
_PER_UNIT = re.compile(r"(?i)(?:/|(?<![a-z])per)[ _]*[km]wh?\b")  # as a price is
_VOLTAGE_CLASS = re.compile(
    r"(?i)(?<![^\W_])(?<!feeder.)(?:\d+[./]\d+|11|15|2[02]|33|66|110|132)[ _]?kv(?![^\W_])"
)
_RATING = re.compile(r"(?i)(?<![\w:/.-])(?!(?:19|20)\d\d\b)\d[\d.,]* ?[km](?:wh?|va)\b")
_PLACES = [
    re.compile(rf"(?i)[(\[]\s*(?:[ie]n\s+)?({_LONG}|w|va|a|v|watt|amp|volt){_PER}\s*[)\]]"),
    re.compile(rf"(?i)(?<![^\W\d_])(?:in )?({_LONG})(?![^\W_]){_PER}"),
    re.compile(r"(?i)(?<![^\W_])(?:in )?(w|va)$"),
    re.compile(r"(?i)(?<=[^\W\d])([km]wh)$"),
    re.compile(r"(?<=[a-z])([KkM]Wh?|Kwh?|Wh|(?<=ower)W)(?=$|[A-Z][a-z])|^([KkM]Wh?)(?=[A-Z][a-z])"),
    re.compile(r"(%|°\s?[CF]|W/m|m/s|[(\[ _][$€£][)\]]?$)"),
]
_SPELLINGS = {
    r"(?i)(?<![^\W\d_])([km])[ _-](wh?|va)(?![^\W_])": r"\1\2",
    r"(?i)(?<![^\W\d_])(?:([km])(?:ilo|ega)?w(?:att)?|watt)[ _.·*-]?h(?:rs?|ours?)?(?![^\W_])": r"\1Wh",
    r"(?i)(?<=w)h ?/ ?h(?:r|our)?(?![^\W_])": "",
    r"кВт[ .·⋅*-]?(?:ч|год)": "kWh",
    r"кВт": "kW",
    r"МВт[ .·⋅*-]?(?:ч|год)": "MWh",
    r"МВт": "MW",
}
_FACTOR = re.compile(r"(?i)(?:(?<![^\W_])[x×*] ?10+|'000s?|thousands?(?: of)?|[万千]) ?[km]?wh?\b")


def split_unit(text: str) -> tuple[str, str | None]:
    """The text without its unit, and the unit as it is written."""
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    if _PER_UNIT.search(text):
        return text, "per unit"
    masked = _VOLTAGE_CLASS.sub(lambda found: "x" * len(found[0]), text)  # `Elm 33/11 kV` is a name
    if not (found := next(filter(None, (pattern.search(masked) for pattern in _PLACES)), None)):
        return text, None
    name = re.sub(r"\(\s*\)|\(per [^)]*\)", "", text[: found.start()] + text[found.end() :])
    return re.sub(r"([\W_])\1+", r"\1", name).strip(" _/,:."), found[found.lastindex or 1]


def known_unit(written: str | None) -> SeriesUnit | None:
    word = (written or "").strip("()[] ").lower()
    return _KNOWN.get(word.removesuffix("s") if len(word) > 3 else word)  # `amps`, but not `kWs`


def lone_unit(cell: str) -> str | None:
    """Of a cell that holds a unit and nothing else."""
    name, written = split_unit(cell)
    return known_unit(cell) or (written if not name.strip("()[]2² ") else None)


def quantity_of(written: str) -> Quantity:
    unit = known_unit(written)
    if unit is None:
        return "power" if re.fullmatch(_UNCONVERTED, written.lower()) else "other"
    if unit.endswith("VA"):
        return "apparent"
    by_last_letter: dict[str, Quantity] = {"W": "power", "h": "energy", "A": "current", "V": "voltage"}
    return by_last_letter[unit[-1]]


def has_factor(text: str) -> bool:
    """Its unit is multiplied, as in `x1000 kW` or `'000 kWh`."""
    return bool(_FACTOR.search(text))


def without_ratings(text: str) -> str:
    """In a cell or a title, `500 kVA` is the size of something, and not the unit of the values."""
    return _RATING.sub("", text)
