"""Types of the command line's arguments that several commands share."""

import re
from argparse import ArgumentTypeError
from datetime import date
from math import inf, nan

FIRST_DAY, LAST_DAY = date(1970, 1, 1), date(9000, 1, 1)

_QUANTITY = r"(\d+\.?\d*|\.\d+) *([km]wh?)?"
_SIZE_UNITS = {
    "kw": ("power_kw", 1),
    "mw": ("power_kw", 1000),
    "kwh": ("capacity_kwh", 1),
    "mwh": ("capacity_kwh", 1000),
}


def local_date(text: str) -> date:
    """One that is too far off to have half-hours stands for the first day or the last."""
    try:
        return min(max(date.fromisoformat(text), FIRST_DAY), LAST_DAY)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date such as 2024-03-01") from None


def number(text: str) -> float:
    """NaN if it is none, which then fails any test of its range."""
    try:
        return float(text)
    except ValueError:
        return nan


def positive(text: str) -> float:
    if not 0 < (value := number(text)) < inf:
        raise ArgumentTypeError(f"{text!r} is no number above zero")
    return value


def count(text: str) -> int:
    if (value := int(text)) < 1:
        raise ArgumentTypeError(f"{text!r} is below 1")
    return value


def battery_size(text: str) -> dict[str, float]:
    """Power and capacity, in either order if they have units; otherwise kW and then kWh."""
    size = {}
    if match := re.fullmatch(f"{_QUANTITY} *[,/:x ] *{_QUANTITY}", text.strip().lower()):
        for value, unit in (match[1], match[2] or "kw"), (match[3], match[4] or "kwh"):
            key, factor = _SIZE_UNITS[unit]
            size[key] = float(value) * factor
    if len(size) < 2:
        raise ArgumentTypeError(f"{text!r} is no power and capacity, such as 40kW,100kWh")
    return size
