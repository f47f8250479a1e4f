"""Where a table keeps its time: in stamps, in a date and a period, or in a column for each period."""

import re
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec.structs import replace as replace_keys

from feedercast.errors import UserError
from feedercast.slots import DAY_S, HOUR_S, STEP_S
from feedercast_sim.readers import times
from feedercast_sim.readers.axis import Axis
from feedercast_sim.readers.cells import Batch, Column
from feedercast_sim.readers.header import names_time
from feedercast_sim.readers.layout import Layout, Stamp, letters
from feedercast_sim.readers.meanings import says
from feedercast_sim.readers.numbers import parse_numbers
from feedercast_sim.readers.questions import QuestionError
from feedercast_sim.readers.sources import NoTableError
from feedercast_sim.readers.tables import Table
from feedercast_sim.readers.times import CLOCK, SERIAL, STAMP

_START = r"start(ing|time)?|beginn?(ing)?|from|von|d[ée]but|inicio|van|fra|från"
_END = r"end(ing|ed|time|date|zeit|datum)?|until|to|bis|\w*ende|fin(e|al)?|fim|hasta|tot|einde?|till?|slutt?"
_STORED = r"insert(ed)?|modified|updated|created|received|publish(ed)?|ingested|revision|issued"
_HOUR = r"hour|hr|he|hora|heure|stunde|uur|ora"
_PERIOD = rf"{_HOUR}|period|sp|hh|halfhour|slot|interval"
_ZONE_CELL = r"(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|utc|gmt|[a-z]{1,3}t|[a-z]+/[a-z_/]+"
_WHOLE = r"\d{1,4}(?:\.0*)?"
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
_LEAST_DAY_COLUMNS = 23


def find_axis(table: Table, sample: Batch, layout: Layout, near_s: range | None = None) -> Axis:
    axis = _with_dates(table, sample, layout, near_s)
    _refuse_second_table(axis, sample)
    dates = axis.dates(sample)
    clocks_s = pd.unique(dates.face_s[~np.isnan(dates.face_s)] % DAY_S)
    # In UTC, local midnights fall at two times of day.
    if len(clocks_s) <= (1 if np.isnan(dates.offset_s).all() else 2) and axis.heading != "time":
        others = _others(axis, sample)
        axis = _by_clock(axis, others) or _by_day(axis, others) or _by_period(axis, others, sample) or axis
    elif ends := [place for place in axis.spare if says(table.headings[place], _END)]:
        axis = replace(axis, end=ends[0])
    zones = [heading for heading, column in _others(axis, sample).items() if _holds_zones(heading, column)]
    zone_column = layout.zone_column or next(iter(zones), None)
    return _with_keys(axis, zone_column=None if layout.file_timezone else zone_column)


def stamp_named(layout: Layout) -> Stamp | None:
    heading = (layout.clock_columns or layout.time_columns)[0]
    return "start" if says(heading, _START) else "end" if says(heading, _END) else None


def _with_keys(axis: Axis, **keys: Any) -> Axis:
    return replace(axis, layout=replace_keys(axis.layout, **keys))


def _others(axis: Axis, sample: Batch) -> dict[str, Column]:
    used = axis.used
    return {heading: sample.columns[at] for at, heading in enumerate(axis.table.headings) if at not in used}


def _with_dates(table: Table, sample: Batch, layout: Layout, near_s: range | None) -> Axis:
    """Of several columns: no time of storage, the finest, UTC before local, and the start before the end."""
    headings, columns = table.headings, sample.columns
    dated = [place for place, heading in enumerate(headings) if _holds_dates(heading, sample, place)]

    def drawbacks(place: int) -> tuple[bool, ...]:
        is_coarse = 4 * columns[place].variety < max(columns[each].variety for each in dated)
        is_utc = says(headings[place], "utc") or columns[place].share(r".*\d(?:z|[+-]\d\d:?\d\d)") > 0.5
        return says(headings[place], _STORED), is_coarse, not is_utc, says(headings[place], _END)

    if layout.time_columns:
        chosen = [table.place(heading, "--time-column") for heading in layout.time_columns]
    elif dated:
        chosen = [min(dated, key=drawbacks)] if len(dated) > 1 else dated
    else:
        names = list(map(letters, headings))
        chosen = [at for part in ("year", "month", "day") for at, name in enumerate(names) if name == part]
        if len(chosen) != 3:
            raise NoTableError(f"{table.name}: no column holds dates or times; name it with --time-column")
    axis = Axis(table, layout, spare=tuple(place for place in dated if place not in chosen))
    axis = _with_keys(axis, time_columns=tuple(headings[place] for place in chosen))
    if layout.dates or columns[chosen[0]].text is None:
        return axis
    every_batch = map(axis.date_cells, chain([sample], table.batches()))
    return _with_keys(axis, dates=times.date_order(every_batch, table.name, near_s))


def _holds_dates(heading: str, sample: Batch, place: int) -> bool:
    column = sample.columns[place]
    if times.is_temporal(column.typed):
        return True
    if names_time(heading) and not times.is_time_of_day(column.typed):
        return column.share(f"{STAMP}|{SERIAL}") >= 0.5 and column.share(CLOCK) < 0.5
    cells = sample.some_cells(place) if column.text is not None else []
    return any(times.is_stamp(cell) and not cell.isdigit() for cell in cells) and column.share(STAMP) >= 0.5


def _refuse_second_table(axis: Axis, sample: Batch) -> None:
    """Other times that have values on each side of them belong to a table beside this one."""
    headings, own = axis.table.headings, axis.places(*axis.layout.time_columns)[0]
    for place in (each for each in axis.spare if not says(headings[each], f"{_STORED}|{_END}|utc|local")):
        values = [
            at for at in set(range(len(headings))) - axis.used if sample.columns[at].cell(0)[:1].isdigit()
        ]
        first, last = sorted([own, place])
        if any(first < each < last for each in values) and max(values) > last:
            other_s = times.parse_stamps(sample.columns[place], axis.layout.dates).face_s
            if (abs(axis.dates(sample).face_s - other_s) > 0).any():
                problem = f"{headings[own]!r} and {headings[place]!r} hold different times"
                raise UserError(f"{axis.table.name}: {problem}; save each table as a file of its own")


def _by_clock(axis: Axis, others: dict[str, Column]) -> Axis | None:
    if axis.layout.period_column or axis.layout.row_per_day:
        return None
    clocks = [heading for heading, column in others.items() if _holds_clocks(heading, column)]
    chosen = [each for part in (_HOUR, "minute|min") for each in others if re.fullmatch(part, letters(each))]
    if clocks:
        chosen = [
            min(clocks, key=lambda each: says(each, _END)),
            *(each for each in others if says(each, "ampm")),
        ]
    if not (axis.layout.clock_columns or clocks or len(chosen) == 2):
        return None
    axis = replace(axis, spare=(*axis.spare, *axis.places(*clocks)))
    return _with_keys(axis, clock_columns=axis.layout.clock_columns or tuple(chosen))


def _holds_zones(heading: str, column: Column) -> bool:
    return says(heading, "timezone|tz|offset") and column.share(_ZONE_CELL) > 0.5


def _holds_clocks(heading: str, column: Column) -> bool:
    if times.is_time_of_day(column.typed) or heading.lower() in ("time", "zeit", "uhrzeit"):
        return True
    return column.text is not None and ":" in column.cell(len(column.text) // 2) and column.share(CLOCK) > 0.5


def _by_day(axis: Axis, others: dict[str, Column]) -> Axis | None:
    """Columns are headed by times of day, which are ends if the last is midnight; or they are numbered."""
    clocks, numbered = dict[str, str](), dict[str, dict[str, int]]()
    for heading in (each for each in others if not says(each, "flag|status|quality")):
        if found := re.search(r"(?i)\d\d?:\d\d(?: ?[ap]m)?|^[012]\d[0134][05]$", heading):
            clocks[heading] = found[0]
        if found := re.fullmatch(r"(\D*)(\d{1,4})(\D*)", heading):
            numbered.setdefault(found[1] + found[3], {})[heading] = int(found[2])
    periods, has_clocks = max(numbered.values(), key=len, default={}), len(clocks) >= _LEAST_DAY_COLUMNS
    if len(headings := list(clocks if has_clocks else periods)) < _LEAST_DAY_COLUMNS:
        return None
    interval_s = axis.layout.interval_s or DAY_S // min(_PERIODS_A_DAY, key=lambda n: abs(n - len(headings)))
    if has_clocks:
        marks_s = times.parse_clocks(Column(pa.array(clocks.values()))).face_s
        last_s = marks_s[-1] if np.median(np.diff(marks_s)) > 0 else marks_s[0]
        axis = _with_keys(axis, stamp=axis.layout.stamp or ("start" if last_s % DAY_S else "end"))
        starts_s = (marks_s - interval_s) % DAY_S if axis.layout.stamp == "end" else marks_s
    else:
        starts_s = (np.array(list(periods.values())) - min(*periods.values(), 1)) * interval_s
    _require_a_day(starts_s.max(), interval_s, axis)
    day_starts_s = dict(zip(axis.places(*headings), map(int, starts_s), strict=True))
    axis = replace(axis, day_starts_s=day_starts_s, counts_periods=not has_clocks)
    return _with_keys(axis, row_per_day=True, interval_s=interval_s)


def _by_period(axis: Axis, others: dict[str, Column], sample: Batch) -> Axis | None:
    """Periods count from 1, unless there is a 0. Hours that count from 0 are the clock's."""
    named = [h for h, c in others.items() if says(h, _PERIOD) and c.share(_WHOLE) > 0.5 and c.variety > 1]
    named = named or [heading for heading in list(others)[:10] if _counts_a_day(heading, others[heading])]
    heading = axis.layout.period_column or max(named, key=lambda each: others[each].variety, default=None)
    if not heading:
        return None
    numbers = parse_numbers([sample.columns[axis.places(heading)[0]]], len(sample), ".")[0][0]
    first, last = np.fmin.reduce(numbers, initial=1), np.fmax.reduce(numbers, initial=1)
    is_settlement = says(heading, "settlement|sp|hh")
    is_hour = says(heading, _HOUR) and not (is_settlement or says(heading, "half"))
    a_day = next((count for count in _PERIODS_A_DAY if last <= count + count // 24), 1440)
    is_half = a_day == 24 and not is_hour and (is_settlement or last < 23)
    interval_s = axis.layout.interval_s or (STEP_S if is_half else DAY_S // a_day)
    _require_a_day((last - first) * interval_s, interval_s, axis)
    spare = (*axis.spare, *axis.places(*named))
    axis = replace(axis, spare=spare, counts_periods=not (is_hour and first == 0), first_period=int(first))
    timezone = axis.layout.timezone or ("Europe/London" if is_settlement else None)
    return _with_keys(axis, period_column=heading, interval_s=interval_s, timezone=timezone)


def _counts_a_day(heading: str, column: Column) -> bool:
    """Whatever its heading, it has every number from 1 to that of a day's periods."""
    if column.share(_WHOLE) < 1 or says(heading, "id|feeder|meter"):
        return False
    numbers = sorted({int(float(name)) for name in column.names if re.fullmatch(_WHOLE, name)})
    is_a_day = any(0 <= len(numbers) - count <= count // 24 for count in _PERIODS_A_DAY)
    return is_a_day and numbers == list(range(min(numbers[0], 1), numbers[-1] + 1))


def _require_a_day(last_start_s: float, interval_s: int, axis: Axis) -> None:
    if not last_start_s < DAY_S + HOUR_S:
        doubt = f"{axis.table.name}: its periods of {interval_s / 60:g} minutes are more than a day"
        raise QuestionError(doubt, "--interval <minutes>")
