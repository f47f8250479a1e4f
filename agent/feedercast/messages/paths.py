"""Numbers and times picked out of other people's JSON by path, for devices and for feeds."""

import math
from datetime import datetime
from itertools import islice
from typing import Any
from zoneinfo import ZoneInfo

import msgspec

from feedercast.config.json_paths import compile_path
from feedercast.errors import BadMessageError

_YEAR_2000_S, _YEAR_2200_S = 946_684_800, 7_258_118_400  # the clock of a device that is set lies between


def parse_json(payload: bytes) -> Any:
    try:
        return msgspec.json.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        try:
            return float(payload)  # JSON has no +1.5 or 007, but meters do
        except ValueError:
            raise BadMessageError("malformed", str(error)) from None


def find(document: Any, path: str) -> Any:
    if (query := compile_path(path)) is None:
        return document
    # The library would parse a document that is text a second time.
    matches = list(islice(query.finditer(document), 2)) if isinstance(document, dict | list) else []
    if len(matches) != 1:
        raise BadMessageError("invalid", f"{path}: {'more than once' if matches else 'not'} in the payload")
    return matches[0].obj


def to_number(found: Any, path: str) -> float:
    if not math.isfinite(number := _as_float(found)):
        raise BadMessageError("invalid", f"{path}: {_shown(found)} is not a number")
    return number


def to_time_s(found: Any, timezone: str | None, near_s: float) -> float:
    """Unix seconds or milliseconds, or ISO 8601. Of the autumn's repeated hour, the one nearer `near_s`."""
    if math.isfinite(number := _as_float(found)):
        return number / 1000 if number > _YEAR_2200_S else number
    try:
        moment = datetime.fromisoformat(found)
        if moment.tzinfo:
            return moment.timestamp()
        if timezone is None:
            raise BadMessageError(
                "invalid", f"time: {_shown(found)} has no zone, so the config needs a timezone"
            )
        either = (moment.replace(tzinfo=ZoneInfo(timezone), fold=fold).timestamp() for fold in (0, 1))
        return min(either, key=lambda time_s: abs(time_s - near_s))
    except (TypeError, ValueError):
        raise BadMessageError("invalid", f"time: {_shown(found)} is neither ISO 8601 nor Unix time") from None


def require_set_clock(time_s: float, name: str) -> float:
    if not _YEAR_2000_S <= time_s < _YEAR_2200_S:
        raise BadMessageError("invalid", f"{name}: timed by a clock that is not set")
    return time_s


def _as_float(found: Any) -> float:
    try:
        return math.nan if isinstance(found, bool) else float(found)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _shown(found: Any) -> str:
    if isinstance(found, dict | list):
        return "an object" if isinstance(found, dict) else "a list"
    text = msgspec.json.encode(found).decode()
    # Cut between words, because part of a key that a server quotes could not be found and masked.
    return text if len(text) <= 40 else text[:40].rpartition(" ")[0] + "..."
