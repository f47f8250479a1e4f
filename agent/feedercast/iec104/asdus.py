"""Between our values and hat-drivers' messages, each of which is one ASDU."""

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from feedercast.iec104.commands import Command, RefusedError
from feedercast.iec104.hat_drivers import iec104
from feedercast.iec104.image import Entry, Image
from feedercast.iec104.points import SETPOINT, SINGLE, SWITCH, Controlled

Message = Any  # the library ships no types

COMMAND_TYPES = {iec104.SingleCommand: SWITCH, iec104.FloatingCommand: SETPOINT}


def data(entry: Entry, image: Image, cause: Any, originator: int = 0) -> Message:
    """A stale value is invalid too, since many masters ignore the flag for one that is not topical."""
    flags = entry.quality != "good", entry.quality == "stale", False, False
    if entry.point.type == SINGLE:
        value = iec104.SingleData(iec104.SingleValue(entry.number), iec104.IndicationQuality(*flags))
    else:
        quality = iec104.MeasurementQuality(*flags, overflow=False)
        value = iec104.FloatingData(iec104.FloatingValue(entry.number), quality)
    # IEC 60870-5-101, table 17: the answer to an interrogation has no time tags.
    is_timed = cause != iec104.DataResCause.INTERROGATED_STATION
    time = time_tag(entry.time_s, image.settings.timezone, image.is_clock_wrong) if is_timed else None
    return iec104.DataMsg(
        False, originator, image.settings.common_address, entry.point.ioa, value, time, cause
    )


def command(message: Message, point: Controlled, timezone: str) -> Command:
    if message.is_test:
        raise RefusedError("it is marked as a test")
    time_s = None if message.time is None else seconds(message.time, timezone)
    return Command(point, message.command.value.value, time_s)


def reply(request: Message, cause: Any, is_negative: bool = False) -> Message:
    """The request mirrored. The library has no negative flag for the rarer types."""
    if "is_negative_confirm" in request._fields:
        return request._replace(cause=cause, is_negative_confirm=is_negative)
    return request._replace(cause=cause)


def time_tag(time_s: float, timezone: str, is_invalid: bool = False) -> Any:
    """CP56Time2a. The library's own conversions would use the zone that the gateway happens to be set to."""
    moment = datetime.fromtimestamp(time_s, ZoneInfo(timezone))
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=1000 * moment.second + moment.microsecond // 1000,
        invalid=is_invalid or not 2000 <= moment.year < 2100,
        substituted=False,
        minutes=moment.minute,
        summer_time=bool(moment.dst()),
        hours=moment.hour,
        day_of_week=moment.isoweekday(),
        day_of_month=moment.day,
        months=moment.month,
        years=moment.year % 100,
    )


def seconds(tag: Any, timezone: str) -> float:
    """The summer flag only tells the two passes of an autumn's repeated hour apart."""
    if tag.invalid:
        raise RefusedError("its time tag is marked as invalid")
    try:
        date = 2000 + tag.years, tag.months, tag.day_of_month
        minute = datetime(*date, tag.hours, tag.minutes, tzinfo=ZoneInfo(timezone), fold=not tag.summer_time)
    except ValueError as error:
        raise RefusedError(f"its time tag is no time: {error}") from None
    return minute.timestamp() + float(tag.milliseconds) / 1000
