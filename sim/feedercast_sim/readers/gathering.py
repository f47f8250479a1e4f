"""One pass over a table, which sorts its rows by their labels into a temporary file."""

from array import array
from dataclasses import replace
from itertools import chain
from operator import itemgetter
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from msgspec.structs import replace as replace_keys

from feedercast.slots import DAY_S, Floats, Ints, iso_time
from feedercast_sim.readers.cells import Batch, Bools, Column, as_name, combined_codes, folded
from feedercast_sim.readers.clocks import zone_named
from feedercast_sim.readers.labels import Roles, find_roles
from feedercast_sim.readers.layout import Layout, Stamp
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.numbers import decimal_mark, parse_numbers
from feedercast_sim.readers.quality import apply_flags, flagged_columns, holds_flags
from feedercast_sim.readers.questions import QuestionError
from feedercast_sim.readers.sources import NoTableError
from feedercast_sim.readers.spool import ITEM_BYTES, Spool
from feedercast_sim.readers.tables import Table
from feedercast_sim.readers.time_columns import find_axis, stamp_named
from feedercast_sim.readers.titles import stated_by
from feedercast_sim.readers.untimed import TOTAL, remarks_among

_MOST_FAULTS = 1000  # that are noted in one column of a batch

Cells = tuple[str, ...]


class Group(NamedTuple):
    """The rows that have the same labels. They lie in the spool in runs, one for each batch."""

    names: Cells
    channel: Cells
    # Four numbers for each run: its rows, the offsets of its times and of its first column's values, and the
    # bytes from one column to the next. They are packed, because a network has millions of runs.
    runs: "array[int]"

    @property
    def rows(self) -> int:
        return sum(self.runs[::4])


class Gathered:
    """A table's times and values. Times are in UTC if `is_utc`, and otherwise on the clock's face."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        named: frozenset[str],
        spool: Spool,
        notes: Notes,
        near_s: range | None = None,
    ) -> None:
        self.table, self._spool, self._notes = table, spool, notes
        batches = table.batches()
        if (sample := next(batches, None)) is None:
            raise NoTableError(f"{table.name}: it has no readings")
        self.axis = find_axis(table, sample, layout, near_s)
        self.roles: Roles = find_roles(table, sample, self.axis, named)
        self.layout = replace_keys(
            self.axis.layout,
            node_columns=tuple(table.headings[place] for place in self.roles.nodes),
            channel_columns=tuple(table.headings[place] for place in self.roles.channels),
        )
        self.columns = [""] if self.layout.row_per_day else [table.headings[p] for p in self.roles.values]
        self.is_filled = np.zeros(len(self.columns), bool)
        # The first cell that is no number, by column and channel.
        self.faults: dict[tuple[int, Cells], str] = {}
        self._remarks: list[list[str]] = []
        self.offsets_s: set[float] = set()  # from UTC, as the stamps state them
        self.is_utc: bool | None = None
        self._has_24_00 = self._is_range = False
        self.cell_units = {table.headings[place]: unit for place, unit in self.roles.cell_units.items()}
        flags = [place for place in self.roles.texts if holds_flags(table.headings[place], sample, place)]
        self._places = list(self.axis.day_starts_s) or self.roles.values
        self._flagged = flagged_columns(table.headings, flags, self._places)
        self._groups: dict[Cells, Group] = {}
        self._by_cells: dict[Cells, Group] = {}
        self._edges: list[tuple[int, Group]] = []
        self._last_times: tuple[object, Ints] = None, np.zeros(0, np.int64)
        for batch in chain([sample], batches):
            self._add(batch)
        self.stated = stated_by(table.titles + self._remarks)
        self.groups = [group for group in self._groups.values() if group.runs]

    def times_s(self, group: Group) -> Ints:
        counts, offsets = group.runs[::4].tolist(), group.runs[1::4].tolist()
        if (offsets, counts) != self._last_times[0]:  # one node after another usually asks for the same
            self._last_times = (offsets, counts), self._spool.joined(offsets, counts, np.int64)
        return self._last_times[1]

    def values(self, group: Group, column: int) -> Floats:
        counts, _, starts, strides = np.frombuffer(group.runs, np.int64).reshape(-1, 4).T
        return self._spool.joined((starts + column * strides).tolist(), counts.tolist(), float)

    def edge_groups(self) -> list[Group]:
        """The one that starts first, and the one that ends last."""
        (_, first), (_, last) = min(self._edges, key=itemgetter(0)), max(self._edges, key=itemgetter(0))
        return [first, last]

    def stated_stamp(self) -> Stamp | None:
        if self._is_range or self.layout.period_column or self.layout.row_per_day:
            return "start"
        return "end" if self._has_24_00 else stamp_named(self.layout) or self.stated.stamp

    def stated_zone(self) -> str | None:
        """That of the times, if they are on the clock's face and a heading or a title names it."""
        text = f"{self.axis.heading} {self.stated.zone}".strip()
        return None if self.is_utc else zone_named(text, self.layout.timezone, self.table.name)

    def _add(self, batch: Batch) -> None:
        times_s, is_reading = self._times_s(batch)
        groups, codes = self._grouped(batch)
        values = self._values(batch, is_reading, groups, codes)
        if not is_reading.all():
            times_s, values, codes = times_s[is_reading], values[:, is_reading], codes[is_reading]
        if self.layout.row_per_day:
            starts_s = np.array(list(self.axis.day_starts_s.values()))
            elapsed_s, count = np.tile(starts_s, len(codes)), len(starts_s)
            times_s, values, codes = times_s.repeat(count), values.T.reshape(1, -1), codes.repeat(count)
        elif self.axis.counts_periods:
            elapsed_s = self.axis.elapsed_s(batch)[is_reading]
        if self.axis.counts_periods:
            times_s, fits = self._counted_s(times_s, elapsed_s, values)
            times_s, values, codes = times_s[fits], values[:, fits], codes[fits]
        elif self.layout.row_per_day:
            times_s = times_s + elapsed_s
        self.is_filled |= ~np.isnan(values).all(axis=1)
        self._store(times_s.astype(np.int64), values, groups, codes)

    def _times_s(self, batch: Batch) -> tuple[Floats, Bools]:
        """Each row's time, and whether it is a reading."""
        times = self.axis.times(batch)
        has_time = ~np.isnan(times.face_s)
        if not has_time.all():
            remarks = remarks_among(self.axis, batch, has_time)
            self._notes.drop(len(remarks), "rows of totals, remarks or headings")
            self._remarks += list(filter(None, remarks))[:100]
        is_total = has_time & self.axis.lasts_a_day(batch, times.face_s)
        for column in (batch.columns[place] for place in self.roles.texts):
            if column.variety < 100 and 0 < column.share(TOTAL) < 0.05:
                is_total |= has_time & column.matches(TOTAL)[column.codes]
        self._notes.drop(is_total.sum(), "rows of totals, remarks or headings")
        has_time &= ~is_total
        self._has_24_00 |= times.has_24_00
        self._is_range |= times.is_range
        has_zone = ~np.isnan(times.offset_s)
        if self.is_utc is None and has_time.any():
            self.is_utc = bool(has_zone[has_time].mean() > 0.5)
        if (is_odd := has_time & (has_zone != bool(self.is_utc))).any():
            place = self.axis.places(*self.layout.time_columns)[0]
            problem = f"states {'no' if self.is_utc else 'a'} time zone, unlike most of its column"
            batch.refuse(int(is_odd.argmax()), place, self.table.headings[place], problem)
        if not self.is_utc:
            return times.face_s, has_time
        if has_zone.any():
            self.offsets_s |= {np.nanmin(times.offset_s), np.nanmax(times.offset_s)}
        return times.face_s - times.offset_s, has_time

    def _grouped(self, batch: Batch) -> tuple[list[Group], Ints]:
        """The batch's groups, and each row's place among them."""
        labels = [batch.columns[place] for place in self.roles.nodes + self.roles.channels]
        codes = combined_codes([column.codes for column in labels], len(batch))
        # Codes are numbered as they first come, so each one's first row is where their running maximum rises.
        firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(codes.max() + 1))
        cells = [column.distinct.take(column.codes[firsts]).to_pylist() for column in labels]
        rows: list[Cells] = list(zip(*cells, strict=True)) or [()]
        groups = [self._by_cells.get(row) or self._group(row) for row in rows]
        if len(set(map(id, groups))) < len(groups):  # several spellings of one label
            same = {id(group): at for at, group in enumerate(groups)}
            codes = np.array([same[id(group)] for group in groups])[codes]
        return groups, codes

    def _group(self, cells: Cells) -> Group:
        """Letter case does not tell labels apart."""
        names, split = tuple(map(as_name, cells)), len(self.roles.nodes)
        group = self._groups.setdefault(folded(names), Group(names[:split], names[split:], array("q")))
        return self._by_cells.setdefault(cells, group)

    def _values(self, batch: Batch, is_reading: Bools, groups: list[Group], codes: Ints) -> Floats:
        places = self._places
        columns = [_without_unit(batch.columns[p], self.roles.cell_units.get(p)) for p in places]
        if not self.layout.decimal:
            mark = decimal_mark(columns, self.table.delimiter, self.table.name)
            self.layout = replace_keys(self.layout, decimal=mark)
        values, is_bad = parse_numbers(columns, len(batch), self.layout.decimal, self.layout.missing)
        is_bad &= is_reading
        for at in np.flatnonzero(is_bad.any(axis=1)).tolist():
            self._note_faults(batch, at, np.flatnonzero(is_bad[at]), groups, codes)
        for place, flagged in self._flagged.items():
            readings = np.where(is_reading, values[flagged], np.nan)
            values[flagged] = apply_flags(batch.columns[place], readings, self.layout.missing, self._notes)
        return values

    def _note_faults(self, batch: Batch, at: int, bad_rows: Ints, groups: list[Group], codes: Ints) -> None:
        """They matter only if that series turns out to be load."""
        place, column = self._places[at], 0 if self.layout.row_per_day else at
        problem = "is no number; if it marks a gap, give it with --missing"
        _, first_of_each_group = np.unique(codes[bad_rows], return_index=True)
        for row in bad_rows[np.sort(first_of_each_group)][:_MOST_FAULTS].tolist():
            fault = batch.fault(row, place, self.table.headings[place], problem)
            self.faults.setdefault((column, groups[codes[row]].channel), fault)

    def _counted_s(self, days_s: Floats, elapsed_s: Floats, values: Floats) -> tuple[Floats, Bools]:
        """Period 1 starts at local midnight, and a day has as many periods as fit."""
        zone = "UTC" if self.is_utc else self.layout.file_timezone or self.layout.timezone or "UTC"
        codes, distinct_s = pd.factorize(days_s.astype(np.int64))
        starts_s, ends_s = (_midnights_s(distinct_s + shift_s, zone)[codes] for shift_s in (0, DAY_S))
        fits = starts_s + elapsed_s < ends_s
        if (beyond := ~fits & np.nan_to_num(values).any(axis=0)).any():
            day = iso_time(int(days_s[beyond.argmax()]))[:10]
            doubt = f"{self.table.name}: {day} has more periods than that day in {zone}"
            raise QuestionError(doubt, "--file-timezone <zone>")
        return starts_s + elapsed_s, fits

    def _store(self, times_s: Ints, values: Floats, groups: list[Group], codes: Ints) -> None:
        if not len(codes):
            return
        self._edges += [(times_s[row], groups[codes[row]]) for row in (times_s.argmin(), times_s.argmax())]
        if (codes[1:] < codes[:-1]).any():
            order = np.argsort(codes.astype(np.min_scalar_type(len(groups))), kind="stable")
            times_s, values = times_s.take(order), values.take(order, axis=1)
        counts = np.bincount(codes, minlength=len(groups))
        # A network's nodes usually have the same times, which are then stored once.
        is_shared = not np.ptp(counts) and (times_s.reshape(len(groups), -1) == times_s[: counts[0]]).all()
        times_at = self._spool.put(times_s[: counts[0]] if is_shared else times_s).offset
        values_at, stride = self._spool.put(values).offset, ITEM_BYTES * len(times_s)
        for group, count in zip(groups, counts.tolist(), strict=True):
            if count:
                group.runs.extend((count, times_at, values_at, stride))
                times_at += 0 if is_shared else ITEM_BYTES * count
                values_at += ITEM_BYTES * count


def _without_unit(column: Column, unit: str | None) -> Column:
    if unit is None or column.text is None:
        return column
    return replace(
        column, text=pc.replace_substring_regex(column.text.cast("string"), rf"(?i)(\d) ?{unit} *$", r"\1")
    )


def _midnights_s(faces_s: Ints, zone: str) -> Ints:
    faces = pd.DatetimeIndex(faces_s.astype("datetime64[s]"))
    times = faces.tz_localize(ZoneInfo(zone), np.ones(len(faces), bool), "shift_forward")
    return times.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)
