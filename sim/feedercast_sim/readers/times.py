"""Cells as times. A stamp is cut into its date and its time of day, and dateutil reads each different one."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, get_args
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from feedercast.slots import DAY_S, HOUR_S, YEARS, Floats
from feedercast_sim.readers.cells import Array, Bools, Column
from feedercast_sim.readers.layout import DateOrder
from feedercast_sim.readers.questions import QuestionError

ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"aest": 10, "aedt": 11, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_MONTH = "(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DAY, _MARK = r"\d\d?(?:st|nd|rd|th)?", r"(?:[-/.,] ?| )"
_DATE = (
    rf"(?:19|20|21)\d\d[01]\d[0-3]\d|\d{{4}}(?:[-/]|\. ?)(?:\d\d?|{_MONTH})(?:[-/]|\. ?)\d\d?"
    rf"|(?:\d\d?[-/.]\d\d?[-/.]|{_DAY}{_MARK}?{_MONTH}{_MARK}?|{_MONTH}{_MARK}{_DAY}{_MARK})(?:\d{{4}}|\d\d)"
)
_TIME_OF_DAY = r"(?:\d\d?[:.h]\d\d|\d{4}).*|\d\d?(?: ?[ap]m|z)?|z"
_WEEKDAY = r"(?:[a-z]{3,9}\.?,? +)?"
_DATE_FIRST = rf"{_WEEKDAY}(?P<date>{_DATE})(?:[T_,:. ]*(?P<clock>{_TIME_OF_DAY}))?"
# As C's ctime and the `date` command write it: `Fri Mar  1 17:00:00 2024`, perhaps with a zone at the year.
_YEAR_LAST = rf"{_WEEKDAY}({_MONTH} +{_DAY}|{_DAY} {_MONTH}) (\d\d?:\d\d.*?) ((?:19|20|21)\d\d)( .*)?"
STAMP = f"{_YEAR_LAST}|{_DATE_FIRST}"
CLOCK = r"(?:(?:1899|1900|1970)-\d\d-\d\d )?\d\d?[:h]\d\d.*"
SERIAL = r"[2-7]\d{4}(?:[.,]\d+)?|\d{9,10}(?:\.\d+)?|\d{12,13}|\d{16}|\d{19}"  # a spreadsheet's, or Unix time
_UNTIL = r"–|\sto\s|\s-\s|\sbis\s"  # between the ends of an interval
_STAMP = re.compile(STAMP, re.IGNORECASE)
_SPREADSHEET_DAYS = 25_569  # from a spreadsheet's day zero to 1970
_LIMITS_S = [datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (YEARS.start, YEARS.stop)]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC).replace(tzinfo=None)


class _Words(parser.parserinfo):
    _GERMAN: ClassVar = {"Mar": ("Mär", "Mrz", "März"), "May": ("Mai",), "Oct": ("Okt",), "Dec": ("Dez",)}

    def __init__(self) -> None:
        self.MONTHS = [(*names, *self._GERMAN.get(names[0], ())) for names in self.MONTHS]  # type: ignore[misc]
        super().__init__()


_parse = parser.parser(_Words()).parse
# Splitting is most of the cost of a column of times, and a table's first batch is looked at several times.
_splits: WeakKeyDictionary[Column, tuple[Column, Column]] = WeakKeyDictionary()


class Times(NamedTuple):
    """For each row. Seconds count from 1970, or from midnight; they are NaN where a cell is no time."""

    face_s: Floats  # as the clock shows it
    offset_s: Floats  # ahead of UTC, or NaN if the cell does not say
    has_clock: Bools
    has_24_00: bool = False
    is_range: bool = False  # as in `17:00 to 17:30`, which is read as its start


def in_words(time_s: float) -> str:
    """For a message, with no zone."""
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M}"


def is_stamp(text: str) -> bool:
    return len(text) >= 6 and bool(_STAMP.fullmatch(" ".join(text.split())))


def is_temporal(typed: Array) -> bool:
    return typed is not None and (pa.types.is_timestamp(typed.type) or pa.types.is_date(typed.type))


def is_time_of_day(typed: Array) -> bool:
    return typed is not None and (pa.types.is_time(typed.type) or pa.types.is_duration(typed.type))


def parse_stamps(column: Column, order: DateOrder | None) -> Times:
    if is_temporal(column.typed):
        return _with_text(_typed(column.typed), column, lambda text: parse_stamps(text, order))
    dates, clocks = _split(column)
    days_s = np.array([_day_s(text, order or "dmy") for text in dates.names])[dates.codes]
    clock = parse_clocks(clocks)
    face_s, offset_s = days_s + np.where(clock.has_clock, clock.face_s, 0), clock.offset_s
    if (is_serial := column.matches(SERIAL) & np.isnan(face_s)).any():
        numbers = pc.replace_substring(column.distinct.filter(is_serial), ",", ".").cast(pa.float64())
        face_s[is_serial], offset_s[is_serial] = _serials_s(numbers.to_numpy())
    rows = column.codes
    has_24_00 = clock.has_24_00
    return Times(face_s[rows], offset_s[rows], (clock.has_clock | is_serial)[rows], has_24_00, clock.is_range)


def parse_clocks(column: Column) -> Times:
    """Times of day, each perhaps with its zone."""
    if is_time_of_day(column.typed):
        return _with_text(_typed(column.typed), column, parse_clocks)
    texts = _numbers_as_clocks(column.names)
    # A file has two or three offsets from UTC at most. With more, `-17:30` is where an interval ends.
    tails = {found[0] for text in texts if (found := re.search(r"-\d\d?:\d\d$", text))}
    until = f"{_UNTIL}|-" if len(tails) > 3 else _UNTIL
    starts = [re.sub(rf"\s*(?:{until}).*", "", text) for text in texts]
    face_s, offset_s = np.array(list(map(_clock_s, starts))).reshape(-1, 2).T
    rows, has_clock = column.codes, ~column.matches("")
    return Times(
        face_s[rows], offset_s[rows], has_clock[rows], bool((face_s == DAY_S).any()), starts != texts
    )


def _numbers_as_clocks(texts: list[str]) -> list[str]:
    """A spreadsheet's fractions of a day; or 0, 30, 100 and 130, which have lost their leading zeros."""
    numbers = [text for text in texts if text[:1].isdigit()]
    longest = max(map(len, numbers), default=0)
    if longest > 4 and all(re.fullmatch(r"[01]|0[.,]\d+", text) for text in numbers):
        minutes = {text: round(1440 * float(text.replace(",", "."))) for text in numbers}
        clocks = {text: f"{each // 60}:{each % 60:02}" for text, each in minutes.items()}
    elif longest in (3, 4) and all(map(str.isdigit, numbers)):
        clocks = {text: text.zfill(4) for text in numbers}
    else:
        return texts
    return [clocks.get(text, text) for text in texts]


def parse_offsets(column: Column) -> Floats:
    return np.array([_clock_s(f"00:00 {text}")[1] for text in column.names])[column.codes]


def date_order(columns: Iterable[Column], source: str, near_s: range | None = None) -> DateOrder | None:
    """The only order in which every date exists, or else the only one that puts the dates `near_s`.

    `columns` are read only as far as is needed.
    """
    dates: dict[str, None] = {}
    readings: dict[DateOrder, Floats] = {}
    for column in columns:
        if column.text is not None:
            texts = _split(column if column.typed is None else Column(column.text))[0].names
            dates |= dict.fromkeys(text for text in texts if re.fullmatch(r"\d\d?\W\d\d?\W\d+", text))
        if not dates and column.matches(".+").any():
            return None
        readings = _reasonable_readings(list(dates)) if dates else {}
        if len(readings) == 1:
            break
    if near_s and readings:
        near = {o: np.sum((near_s.start - DAY_S < s) & (s < near_s.stop)) for o, s in readings.items()}
        readings = {order: readings[order] for order, count in near.items() if count == max(near.values())}
    if len({days_s.tobytes() for days_s in readings.values()}) > 1:
        doubt = f"{source}: the order of day, month and year in {next(iter(dates))!r} is not clear"
        raise QuestionError(doubt, *(f"--dates {order}" for order in readings))
    return next(iter(readings), None)


def _reasonable_readings(dates: list[str]) -> dict[DateOrder, Floats]:
    readings = {order: np.array([_day_s(text, order) for text in dates]) for order in get_args(DateOrder)}
    if "." in dates[0]:  # nobody puts the month first with full stops
        del readings["mdy"]
    fewest = min(np.isnan(days_s).sum() for days_s in readings.values())
    readings = {order: days_s for order, days_s in readings.items() if np.isnan(days_s).sum() == fewest}
    spans_s = {order: np.ptp(np.nan_to_num(days_s)) for order, days_s in readings.items()}
    if "ymd" in readings and spans_s["ymd"] >= min(spans_s.get(each, np.inf) for each in ("dmy", "mdy")):
        del readings["ymd"]  # a year of two digits comes first only if that draws the dates closer together
    return readings


def _split(column: Column) -> tuple[Column, Column]:
    """The date and the time of day in each of the column's different cells."""
    if column not in _splits:
        texts = pc.replace_substring_regex(column.distinct, "[\\s\xa0\u202f]{2,}|[\xa0\u202f]", " ")
        texts = pc.replace_substring_regex(texts, f"(?i)^{_YEAR_LAST}$", r"\1 \3 \2\4")
        parts = pc.extract_regex(texts, f"(?i)^{_DATE_FIRST}$")
        _splits[column] = Column(pc.struct_field(parts, "date")), Column(pc.struct_field(parts, "clock"))
    return _splits[column]


@lru_cache(1 << 16)
def _day_s(text: str, order: DateOrder) -> float:
    is_year_first = order == "ymd" or text[:4].isdigit()
    try:
        day = _parse(text, dayfirst=order == "dmy" and not is_year_first, yearfirst=is_year_first)
    except (ValueError, OverflowError):
        return np.nan
    # Where the order that it was given is impossible, dateutil tries another.
    fields = re.fullmatch(r"(\d\d?)\W(\d\d?)\W(\d+)", text)
    is_in_order = not fields or [int(fields[1 + order.index(key)]) for key in "dm"] == [day.day, day.month]
    return (day - _EPOCH).total_seconds() if is_in_order and day.year in YEARS else np.nan


@lru_cache(1 << 17)
def _clock_s(text: str) -> tuple[float, float]:
    """Since midnight, and ahead of UTC."""
    text = re.sub(r"^(?:1899|1900|1970)-\d\d-\d\d |(?i:utc|gmt) ?(?=[+-])|[()]", "", text)
    if is_zone_alone := text.lower() == "z":
        text = "0 Z"
    if not (fields := re.match(r"(\d\d?)(?:[:.h ]?(\d\d|(?<= )\d)(?:[:.]?(\d\d))?)?(?!\d)", text)):
        return np.nan, np.nan
    hour, minute, second = fields.groups("00")
    is_24_00 = hour == "24" and not is_zone_alone
    spelled = f"{0 if is_24_00 else hour}:{minute}:{second}{text[fields.end() :].upper()}"
    try:
        moment = _parse(spelled, default=_EPOCH, tzinfos=_offset_of)
        offset = moment.utcoffset()
    except (ValueError, OverflowError, KeyError):
        return np.nan, np.nan
    face_s = round((moment.replace(tzinfo=None) - _EPOCH).total_seconds())
    if is_24_00:
        face_s += DAY_S
    return face_s if 0 <= face_s <= DAY_S else np.nan, np.nan if offset is None else offset.total_seconds()


def _offset_of(name: str | None, offset_s: int | None) -> int | None:
    return HOUR_S * ZONE_HOURS[name.lower()] if name and offset_s is None else offset_s


def _serials_s(numbers: Floats) -> tuple[Floats, Floats]:
    is_unix = numbers > 1e8
    per_second = 1000.0 ** np.floor(np.log10(np.maximum(numbers, 1e8) / 1e8) / 3)
    seconds = np.where(is_unix, numbers / per_second, (numbers - _SPREADSHEET_DAYS) * DAY_S)
    return seconds.round(), np.where(is_unix, 0, np.nan)


def _typed(array: Array) -> Times:
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("s"))
    ticks = array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())
    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[array.type.unit]
    face_s = np.rint(ticks.to_numpy(zero_copy_only=False) / per_second)
    if is_temporal(array):
        face_s[(face_s < _LIMITS_S[0]) | (face_s >= _LIMITS_S[1])] = np.nan
    offset_s = np.broadcast_to(0.0 if getattr(array.type, "tz", None) else np.nan, len(array))
    has_24_00 = is_time_of_day(array) and bool((face_s == DAY_S).any())
    return Times(face_s, offset_s, np.broadcast_to(True, len(array)), has_24_00)


def _with_text(typed: Times, column: Column, parse: Any) -> Times:
    """A spreadsheet's column may have text among its times."""
    if column.text is None:
        return typed
    text = parse(Column(column.text))
    face_s, offset_s = np.fmin(typed.face_s, text.face_s), np.fmin(typed.offset_s, text.offset_s)
    return Times(face_s, offset_s, typed.has_clock, typed.has_24_00 or text.has_24_00)
