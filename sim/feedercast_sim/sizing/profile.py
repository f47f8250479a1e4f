"""A profile of load to add, from its file: a table of whole days by the local clock."""

import re
from argparse import Namespace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from feedercast.errors import UserError
from feedercast.slots import DAY_STEPS
from feedercast_sim import readers
from feedercast_sim.readers.records import Records, read_records, without_flags
from feedercast_sim.readers.times import is_stamp
from feedercast_sim.readers.units import lone_unit, split_unit
from feedercast_sim.report.words import counted

_DAY_MINUTES = 1440
_CLOCK = re.compile(r"(\d\d?)(?::([0-5]\d)(?::00)?)?")
_WHOLE_DAY_STEPS = DAY_STEPS - 2  # when the clocks go forward


def read_profile(path: Path, timezone: str) -> tuple[pd.DataFrame, str]:
    """Its whole days, and a note of what was read. It is a day by the clock, or else any file of load."""
    days = _clock_day(path)
    if days is None:
        with without_flags():
            load_kw = readers.read([path], Namespace(timezone=timezone, cumulative=False)).load_kw
        if load_kw.shape[1] > 1:
            raise UserError(f"{path}: a profile is one column of load, and this has {load_kw.shape[1]}")
        days = _whole_days(load_kw.iloc[:, 0], timezone)
    if not (peak_kw := np.abs(days.to_numpy(float)).max(initial=0)):
        raise UserError(f"{path}: a profile needs a whole day of load, from one local midnight to the next")
    note = f"Profile from {path.name}: {counted(len(days), 'whole day')}, with a peak of {peak_kw:.4g} kW."
    if len(days) > 1:
        note += " Each of the load's days takes the one most like it."
    return days, note


def _clock_day(path: Path) -> pd.DataFrame | None:
    """Of a table whose times have no date. Each value holds until the next, and the last past midnight."""
    tables = read_records(path, lambda cell: re.search("time|hour|kw", cell, re.IGNORECASE))
    if not tables or (time := _clock_column(table := tables[0])) is None:
        return None
    texts = table.texts(time)
    clocks = {row: found for row in table.rows() if (found := _CLOCK.fullmatch(texts[row]))}
    rows = list(clocks)
    minutes = np.array([60 * int(each[1]) + int(each[2] or 0) for each in clocks.values()])
    if len(set(minutes)) < len(minutes) or minutes.max() >= _DAY_MINUTES:
        raise UserError(f"{path}: give each time once, as the start of its interval: 00:00 to 23:59")
    if np.isnan(values_kw := table.numbers([_kw_column(table, time)])[0, rows]).any():
        raise UserError(f"{path}: the load at {texts[rows[np.isnan(values_kw).argmax()]]} is no number")
    order = minutes.argsort()
    by_minute_kw = values_kw[order][minutes[order].searchsorted(np.arange(_DAY_MINUTES), side="right") - 1]
    return pd.DataFrame([by_minute_kw.reshape(DAY_STEPS, -1).mean(axis=1)], [date.min])


def _clock_column(table: Records) -> int | None:
    """The column of times of day, if the table has no dates. Whole hours must be headed as such."""
    found = None
    for place, heading in enumerate(table.headings):
        cells = [cell for cell in table.texts(place) if cell[:1].isdigit()]
        if cells and is_stamp(cells[0]) and not _CLOCK.fullmatch(cells[0]):
            return None
        is_named = re.search("time|hour", heading, re.IGNORECASE) or any(":" in cell for cell in cells[:1])
        if found is None and cells and is_named and all(map(_CLOCK.fullmatch, cells)):
            found = place
    return found


def _kw_column(table: Records, time: int) -> int:
    units = {
        place: split_unit(heading)[1] or next(filter(None, map(lone_unit, table.texts(place)[:2])), "")
        for place, heading in enumerate(table.headings)
        if place != time and np.isfinite(table.numbers([place])).any()
    }
    in_kw = [place for place, unit in units.items() if unit.lower() == "kw"]
    if len(in_kw) != 1 and list(units.values()) != [""]:
        raise UserError(
            f"{table.table.name}: a profile of one day has the time of day and kW, in one column each"
        )
    return (in_kw or list(units))[0]


def _whole_days(load_kw: pd.Series, timezone: str) -> pd.DataFrame:
    """A profile's whole days: a row for each local date, and a column for each half-hour of the clock."""
    times = pd.DatetimeIndex(load_kw.index).tz_convert(timezone)
    days = load_kw.groupby([times.date, 2 * times.hour + times.minute // 30]).mean().unstack()
    days = days.reindex(columns=range(DAY_STEPS))
    return days.loc[days.count(axis=1) >= _WHOLE_DAY_STEPS].interpolate(axis=1, limit_direction="both")
