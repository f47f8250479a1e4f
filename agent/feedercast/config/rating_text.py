"""A rating as every `--rating` flag takes it: a figure, and then any details."""

import re
from typing import Any, Literal, NamedTuple

from msgspec.structs import asdict, replace

from feedercast.config.rating import KEYS, UNITS, Direction, Season, active_power_kw
from feedercast.config.section import MAX_KW
from feedercast.config.site import NodeConfig
from feedercast.errors import UserError

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_UNITS = {
    None: ("kw", 1),
    "kw": ("kw", 1),
    "mw": ("kw", 1000),
    "kva": ("kva", 1),
    "mva": ("kva", 1000),
    "a": ("amps", 1),
    "amps": ("amps", 1),
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"({'|'.join(_MONTHS)})"
_DETAILS = ("power_factor", "voltage_v", "phases")
_EXAMPLES = "300, 315kVA,pf0.95 or 450A,400V,pf0.95; any may end in ,export or ,jun-aug"


class StatedRating(NamedTuple):
    value: float
    unit: str = "kw"  # one of `UNITS`
    direction: Direction = "import"
    months: tuple[int, ...] = ()  # none is the whole year
    power_factor: float | None = None
    voltage_v: float | None = None
    phases: Literal[1, 3] | None = None

    def kw(self, where: str) -> float:
        try:
            return active_power_kw(self.value, self.unit, self.power_factor, self.voltage_v, self.phases or 3)
        except ValueError as error:
            raise lacking(error, where) from None


class LooselyRatedNode(NodeConfig, frozen=True):
    """Its rating may lack the power factor or the voltage, since a file of readings may have them."""

    def require_kw(self) -> None:
        pass


def lacking(error: ValueError, where: str) -> UserError:
    """From a failure to turn a rating into kW."""
    return UserError(f"{where}: {str(error).partition(': ')[2]}; write it like {_EXAMPLES}")


def parse_rating(text: str, where: str) -> StatedRating:
    """Such as `450A,400V,pf0.95,export,jun-aug`. An error begins with `where`."""
    words = re.split(r"[,\s]+", re.sub(r"(?<=\d) +(?=([km]?va?|[km]w|a|amps)\b)", "", text.lower().strip()))
    refusal = UserError(
        f"{where}: {text.strip()[:40]!r} is no rating in kW, kVA or amps, such as {_EXAMPLES}"
    )
    if not (figure := re.fullmatch(f"{_NUMBER}([km]w|[km]va|a|amps)?", words[0])):
        raise refusal
    power_factor, voltage_v, months = None, None, set[int]()
    phases: Literal[1, 3] | None = None
    for word in words[1:]:
        if (found := re.fullmatch(f"pf{_NUMBER}", word)) and 0 < float(found[1]) <= 1:
            power_factor = float(found[1])
        elif (found := re.fullmatch(f"{_NUMBER}(k?)v", word)) and float(found[1]):
            voltage_v = float(found[1]) * (1000 if found[2] else 1)
        elif word in ("1ph", "3ph"):
            phases = 1 if word == "1ph" else 3
        elif found := re.fullmatch(f"{_MONTH}(?:-{_MONTH})?", word):
            first, last = _MONTHS.index(found[1]), _MONTHS.index(found[2] or found[1])
            months |= {(first + later) % 12 + 1 for later in range((last - first) % 12 + 1)}
        elif word != "export":
            raise refusal
    unit, factor = _UNITS[figure[2]]
    if not 0 < (value := float(figure[1]) * factor) <= MAX_KW:
        raise refusal
    direction: Direction = "export" if "export" in words else "import"
    return StatedRating(value, unit, direction, tuple(sorted(months)), power_factor, voltage_v, phases)


def with_rating(node: NodeConfig, rating: StatedRating) -> NodeConfig:
    """It replaces whatever the node had for that direction in those months.

    It keeps its unit, unless the node's other ratings rest on another power factor or voltage.
    """
    key, where = KEYS[rating.direction], f"the rating of {node.id!r}"
    keys: dict[str, Any] = asdict(node)
    if not rating.months:
        blank = dict.fromkeys(f"{key}_{unit}" for unit in UNITS)
        [other] = KEYS.keys() - {rating.direction}
        keys |= blank | {
            "seasons": tuple(replace(each, **blank) for each in node.seasons if each.stated(other))
        }
    plain: dict[str, Any] = keys | {"transformer": None}  # which would need the rating that is being replaced
    others = LooselyRatedNode(**plain).rating_units()
    details = {name: value for name in _DETAILS if (value := getattr(rating, name)) and rating.unit != "kw"}
    if others - {"kw"} and any(keys[name] not in (None, value) for name, value in details.items()):
        rating = rating._replace(**{name: keys[name] for name in _DETAILS} | details)
        stated = {f"{key}_kw": rating.kw(where)}
    else:
        keys, stated = keys | details, {f"{key}_{rating.unit}": rating.value}
    if rating.months:
        keys["seasons"] = (*keys["seasons"], Season(months=rating.months, **stated))
    else:
        keys |= stated
    try:
        return LooselyRatedNode(**keys)
    except ValueError as error:
        raise UserError(f"{where}: {error}") from None
