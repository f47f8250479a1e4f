"""Time stamps in messages."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta

from feedercast.errors import BadMessageError
from feedercast.slots import YEARS

MAX_SERIES_DAYS = 16

Time = Annotated[str, Meta(max_length=40, extra_json_schema={"format": "date-time"})]


def parse_time(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise BadMessageError("invalid", f"time: {text!r} is not like 2024-03-01T17:00:00Z") from None
    if moment.tzinfo is None:
        raise BadMessageError("invalid", f"time: {text!r} has no zone, such as Z or +01:00")
    if moment.year not in YEARS:
        raise BadMessageError("invalid", f"time: {text!r} comes from a clock that is not set")
    return round(moment.timestamp())
