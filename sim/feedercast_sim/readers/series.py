"""A table of values over time that are not load, such as weather. It may say when each was issued."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from feedercast.errors import UserError
from feedercast.gateway.tidy import NODE_MARK
from feedercast.slots import DAY_STEPS, STEP_S, Ints, iso_time
from feedercast_sim.readers.cells import Column
from feedercast_sim.readers.clocks import Clock, usual_spacing_s
from feedercast_sim.readers.gathering import Gathered
from feedercast_sim.readers.layout import Layout, letters
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.records import utc_s, without_flags
from feedercast_sim.readers.spool import Spool
from feedercast_sim.readers.tables import Table, tables_in
from feedercast_sim.readers.times import date_order, in_words


def read_series(path: Path, timezone: str, near: range | None = None) -> pd.DataFrame:
    """Half-hourly means, by `slot`; with an `issued` column, by `known` and `slot`.

    `known` is the first boundary at or after the issue. A value holds for the file's usual interval. Where
    the dates can be read in two ways, the one that falls among the slots `near` counts.
    """
    near_s = near and range(near.start * STEP_S, near.stop * STEP_S)
    with Spool() as spool, without_flags():
        tables = tables_in([path], Layout(), spool, Notes())
        rows = pd.concat([_rows(table, timezone, near_s, spool) for table in tables])
    is_dated = bool(rows.index.get_level_values("issued_s").any())
    rows = rows[~rows.reset_index(allow_duplicates=True).duplicated().to_numpy()].sort_index()
    if (is_repeat := rows.index.duplicated()).any():
        raise UserError(f"{path}: {iso_time(rows.index[is_repeat][0][1])} comes twice, with different values")

    keys = rows.index.to_frame(index=False)
    intervals_s = keys.groupby("issued_s").time_s.diff().dropna()
    steps = int(np.clip(intervals_s.mode().min() // STEP_S, 1, DAY_STEPS)) if len(intervals_s) else 1
    next_slots = keys.groupby("issued_s").time_s.shift(-1) // STEP_S
    held_steps = (next_slots - keys.time_s // STEP_S).fillna(steps).clip(1, steps).astype(int)
    keys = keys.loc[keys.index.repeat(held_steps)]
    slots = keys.time_s // STEP_S + keys.groupby(level=0).cumcount().to_numpy()
    means = rows.iloc[keys.index].groupby([keys.issued_s.to_numpy(), slots.to_numpy()]).mean()
    issued_s, slot = (means.index.get_level_values(level) for level in (0, 1))
    if not is_dated:
        return means.set_axis(slot.rename("slot"))
    return means.groupby([(issued_s + STEP_S - 1) // STEP_S, slot]).last().rename_axis(["known", "slot"])


def _rows(table: Table, timezone: str, near_s: range | None, spool: Spool) -> pd.DataFrame:
    """By `issued_s`, which is 0 if the table does not say, and by `time_s`, the start of each interval."""
    issued = tuple(heading for heading in table.headings if letters(heading) == "issued")[:1]
    layout = Layout(timezone=timezone, tidy=True, node_columns=issued)
    rows = Gathered(table, layout, frozenset(), spool, Notes(), near_s)
    for (column, _), fault in rows.faults.items():
        if rows.is_filled[column]:
            raise UserError(fault)
    if not rows.groups:
        raise UserError(f"{table.name}: it has no rows")
    zone = "UTC" if rows.is_utc or rows.axis.counts_periods else rows.stated_zone() or timezone
    times_s = [_in_utc(rows.times_s(group), zone, table.name) for group in rows.groups]
    shift_s = usual_spacing_s(times_s[0]) if rows.stated_stamp() == "end" else 0
    issues_s = _issues_s(rows, timezone, near_s) if issued else np.zeros(1, np.int64)
    index = pd.MultiIndex.from_arrays(
        [issues_s.repeat(list(map(len, times_s))), np.concatenate(times_s) - shift_s],
        names=["issued_s", "time_s"],
    )
    columns = {
        heading.removesuffix(NODE_MARK): np.concatenate([rows.values(group, column) for group in rows.groups])
        for column, heading in enumerate(rows.columns)
        if rows.is_filled[column]
    }
    return pd.DataFrame(columns, index)


def _in_utc(faces_s: Ints, zone: str, source: str) -> Ints:
    times_s, is_known = Clock(zone).to_utc(faces_s)
    if not is_known.all():
        face = in_words(faces_s[~is_known][0])
        raise UserError(f"{source}: {face} falls in a clock change; give times with their zone")
    return times_s


def _issues_s(rows: Gathered, timezone: str, near_s: range | None) -> Ints:
    issues = Column(pa.array([group.names[0] for group in rows.groups]))
    issues_s = utc_s(issues, rows.layout.dates or date_order([issues], rows.table.name, near_s), timezone)
    if np.isnan(issues_s).any():
        text = issues.cell(int(np.isnan(issues_s).argmax()))
        raise UserError(f"{rows.table.name}: issued: {text[:40]!r} is no time such as 2024-03-01T17:00:00Z")
    return issues_s.astype(np.int64)
