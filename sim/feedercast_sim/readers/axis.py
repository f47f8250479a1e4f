"""A table's rows as times, once it is known which columns hold them."""

from dataclasses import dataclass, field

import numpy as np

from feedercast.slots import DAY_S, HOUR_S, Floats
from feedercast_sim.readers.cells import Batch, Bools, Column, joined
from feedercast_sim.readers.layout import Layout
from feedercast_sim.readers.numbers import parse_numbers
from feedercast_sim.readers.tables import Table
from feedercast_sim.readers.times import Times, parse_clocks, parse_offsets, parse_stamps


@dataclass(frozen=True)
class Axis:
    """Columns are given by their places."""

    table: Table
    layout: Layout  # with every key about time that the headings and a sample settle
    spare: tuple[int, ...] = ()  # other columns of times
    end: int | None = None  # one of those, which says when each row ends
    day_starts_s: dict[int, int] = field(default_factory=dict)  # of each column, if a row is a day
    counts_periods: bool = False  # which run on from midnight through a clock change
    first_period: int = 1

    @property
    def heading(self) -> str:
        return " ".join(self.layout.time_columns + self.layout.clock_columns)

    @property
    def used(self) -> set[int]:
        layout = self.layout
        named = self.places(
            *layout.time_columns, *layout.clock_columns, layout.period_column, layout.zone_column
        )
        return {*named, *self.spare, *self.day_starts_s}

    def places(self, *headings: str | None) -> list[int]:
        return [self.table.place(heading, "--time-column") for heading in headings if heading]

    def date_cells(self, batch: Batch) -> Column:
        return joined([batch.columns[place] for place in self.places(*self.layout.time_columns)], "-")

    def dates(self, batch: Batch) -> Times:
        return parse_stamps(self.date_cells(batch), self.layout.dates)

    def times(self, batch: Batch) -> Times:
        """Where periods are counted, these are the midnights. A day's total gets no time."""
        times = self.dates(batch)
        if clock_places := self.places(*self.layout.clock_columns):
            clocks = parse_clocks(joined([batch.columns[place] for place in clock_places], " "))
            offset_s = np.fmin(times.offset_s, clocks.offset_s)
            times = clocks._replace(face_s=times.face_s + clocks.face_s, offset_s=offset_s)
        elif not times.has_clock.all() and (times.face_s[times.has_clock] % DAY_S == 0).any():
            times = times._replace(face_s=np.where(times.has_clock, times.face_s, np.nan))
        if self.layout.period_column:
            elapsed_s = self.elapsed_s(batch)
            if self.counts_periods:  # the midnight stays, unless the row has no period
                elapsed_s = np.where(np.isnan(elapsed_s), np.nan, 0)
            times = times._replace(face_s=times.face_s + elapsed_s)
        if self.layout.zone_column and np.isnan(times.offset_s).all():
            times = times._replace(offset_s=self._offsets_s(batch, ~np.isnan(times.face_s)))
        return times

    def elapsed_s(self, batch: Batch) -> Floats:
        """From midnight to the start of each row's period."""
        [place] = self.places(self.layout.period_column)
        numbers: Floats = parse_numbers([batch.columns[place]], len(batch), ".")[0][0]
        return (numbers - self.first_period) * (self.layout.interval_s or HOUR_S)

    def lasts_a_day(self, batch: Batch, starts_s: Floats) -> Bools:
        if self.end is None:
            return np.zeros(len(batch), bool)
        lengths_s = parse_stamps(batch.columns[self.end], self.layout.dates).face_s - starts_s
        is_day: Bools = lengths_s >= DAY_S - HOUR_S - 60
        return is_day & bool(np.mean((lengths_s > 0) & (lengths_s <= HOUR_S)) > 0.9)

    def _offsets_s(self, batch: Batch, has_time: Bools) -> Floats:
        [place] = self.places(self.layout.zone_column)
        offsets_s = parse_offsets(batch.columns[place])
        if (is_unknown := np.isnan(offsets_s) & has_time).any():
            problem = "is no offset from UTC; give the zone with --file-timezone"
            batch.refuse(int(is_unknown.argmax()), place, self.table.headings[place], problem)
        return offsets_s
