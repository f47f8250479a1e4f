"""From a series' stamped values to spans of time, each with its average."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast.devices.meters import register_steps
from feedercast.errors import UserError
from feedercast.gateway.gap_codes import is_gap_code, may_be_gap_code
from feedercast.slots import DAY_S, HOUR_S, MAX_JITTER_S, STEP_S, Floats, Ints, iso_time
from feedercast_sim.readers.layout import ON_CHANGE, Layout
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.questions import QuestionError


class Spans(NamedTuple):
    """In order, and not overlapping. Energy has become its average power. NaN is a gap."""

    starts_s: Ints
    ends_s: Ints
    values: Floats
    interval_s: int  # the shortest


@dataclass(frozen=True)
class Stamped:
    """One series' values at their times in UTC."""

    times_s: Ints
    values: Floats
    where: str  # the file and the node, for messages
    layout: Layout
    notes: Notes

    def with_rows(self, times_s: Ints, values: Floats) -> "Stamped":
        return Stamped(times_s, values, self.where, self.layout, self.notes)

    def known(self) -> "Stamped":
        is_known = ~np.isnan(self.values)
        return self.with_rows(self.times_s[is_known], self.values[is_known])

    def without_gap_codes(self) -> "Stamped":
        values = self.values
        extremes = np.array([np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)])
        if "" in self.layout.missing or not may_be_gap_code(extremes).any():
            return self
        others = values[~may_be_gap_code(values) & ~np.isnan(values)]
        is_code = is_gap_code(values, others.min(initial=0), others.max(initial=0))
        for code, count in zip(*np.unique(values[is_code], return_counts=True), strict=True):
            self.notes.drop(count, f"values of {code:.13g}, as a code for a gap (--missing)")
        for value in extremes[may_be_gap_code(extremes) & ~np.isin(extremes, values[is_code])]:
            self.notes.add("Assumed", f"that {value:.13g} is load, and no code for a gap (--missing)")
        return self.with_rows(self.times_s, np.where(is_code, np.nan, values))

    def in_order(self) -> "Stamped":
        """Two different values for one time are a question, unless the layout says which to keep."""
        if (self.times_s[1:] > self.times_s[:-1]).all():
            return self
        order = np.argsort(self.times_s, kind="stable")
        if ((times_s := self.times_s[order])[1:] > times_s[:-1]).all():
            return self.with_rows(times_s, self.values[order])
        by_time, rule = pd.Series(self.values).groupby(self.times_s), self.layout.duplicates
        if rule is None and (clash := (by_time.max() - by_time.min() > 1e-9 * by_time.max().abs())).any():
            time_s = int(clash.index[int(clash.argmax())])
            raise two_values(self.where, time_s, by_time.get_group(time_s).dropna().unique()[:2])
        kept = by_time.agg(rule or "first")
        self.notes.drop(np.count_nonzero(~np.isnan(self.values)) - kept.count(), "values that repeat a time")
        return self.with_rows(kept.index.to_numpy(), kept.to_numpy())


def two_values(where: str, time_s: int, values: Floats) -> QuestionError:
    both = " and ".join(f"{value:.10g}" for value in values)
    doubt = (
        f"{where} has two different values for {iso_time(time_s)}, {both}, which may come of local times, "
        "of several nodes, or of a total or second table that must be taken out"
    )
    rules = (f"--duplicates {rule}" for rule in ("first", "last", "mean"))
    return QuestionError(doubt, "--timezone <zone>", "--node-column <name>", "--name-by-file", *rules)


def spans_of(series: Stamped, is_energy: bool, is_cumulative: bool) -> Spans:
    series = series.in_order()
    spacings_s, interval_s = np.diff(series.times_s), series.layout.interval_s
    is_regular = bool(spacings_s.size and spacings_s.min() == spacings_s.max() <= HOUR_S)
    if interval_s is None:
        interval_s = int(spacings_s[0]) if is_regular else _usual_interval_s(series)
    is_regular = is_regular and spacings_s[0] == interval_s and not series.times_s[0] % interval_s
    if interval_s != ON_CHANGE and not is_regular:
        series = _on_grid(series, interval_s)
    if is_cumulative:
        return _counted(series, interval_s)
    if interval_s == ON_CHANGE:
        return _held(series, is_energy)
    lengths_s: Ints | int = interval_s
    intervals_s: Ints | int = interval_s
    if not is_regular:
        lengths_s, intervals_s = _lengths_s(series, interval_s, is_energy)
    for each_s in pd.unique(np.atleast_1d(intervals_s)):
        series.notes.add("Interval", _minutes(each_s))
    starts_s = series.times_s if _stamps_starts(series.layout) else series.times_s - lengths_s
    values = series.values * (HOUR_S / intervals_s) if is_energy else series.values
    return Spans(starts_s, starts_s + lengths_s, values, int(np.min(intervals_s)))


def _stamps_starts(layout: Layout) -> bool:
    """Periods, and the columns of a day, have been turned into their starts."""
    return layout.stamp != "end" or layout.row_per_day or layout.period_column is not None


def _rounded_spacings_s(times_s: Ints) -> Ints:
    spacings_s = np.diff(times_s)
    return np.where(spacings_s >= 55, (spacings_s + 30) // 60 * 60, spacings_s)


def _commonest(numbers: Ints) -> int:
    distinct, counts = np.unique(numbers, return_counts=True)
    return int(distinct[counts.argmax()])


def _usual_interval_s(series: Stamped) -> int:
    spacings_s = _rounded_spacings_s(series.times_s)
    if not spacings_s.size:
        return STEP_S
    usual_s, runs_s = _commonest(spacings_s), _runs_s(spacings_s)
    # Sparse readings on a coarse grid are gaps; on a fine one, or on none, they were logged on change.
    is_sparse = np.mean(spacings_s == usual_s) < 0.5 and not runs_s.any()
    if is_sparse and (usual_s < 600 or np.mean(spacings_s % usual_s == 0) <= 0.9):
        return ON_CHANGE
    if usual_s > HOUR_S:
        problem = f"has a value every {usual_s / HOUR_S:g} hours; one an hour or more is needed (--interval)"
        raise UserError(f"{series.where} {problem}")
    return int(runs_s[runs_s > 0].min(initial=usual_s))


def _runs_s(spacings_s: Ints) -> Ints:
    """Each spacing that is kept up for a day or more; otherwise 0."""
    firsts = np.flatnonzero(np.diff(spacings_s, prepend=-1))
    counts, each_s = np.diff(firsts, append=len(spacings_s)), spacings_s[firsts]
    return np.where((counts * each_s >= DAY_S - HOUR_S) & (each_s <= HOUR_S), each_s, 0).repeat(counts)


def _on_grid(series: Stamped, interval_s: int) -> Stamped:
    """Where nearly all stamps keep to a grid, jitter is taken out and strays are left out."""
    times_s, slack_s = series.times_s, min(MAX_JITTER_S, interval_s // 10)
    if not (phases_s := times_s % interval_s).any():
        return series
    for phase_s in (0, _commonest(phases_s)):
        off_s = (times_s - phase_s + interval_s // 2) % interval_s - interval_s // 2
        if np.mean(near := abs(off_s) <= slack_s) >= 0.9:
            series.notes.drop(np.count_nonzero(~near), "rows between the regular times")
            return series.with_rows((times_s - off_s)[near], series.values[near]).in_order()
    return series


def _counted(series: Stamped, interval_s: int) -> Spans:
    known = series.known()
    times_s, steps = known.times_s, register_steps(known.values, series.layout.rollover)
    lengths_s = np.diff(times_s)
    series.notes.add("Interval", _minutes(interval_s) if interval_s else "uneven")
    series.notes.drop(np.isnan(steps).sum(), "intervals in which a count fell or leapt (--rollover)")
    # Energy is spread evenly over a silence only if that hides no peak.
    usual_s = max(1.5 * interval_s, STEP_S) if interval_s else HOUR_S
    is_spread = (lengths_s <= np.maximum(1.5 * _runs_s(_rounded_spacings_s(times_s)), usual_s)) | (steps == 0)
    return Spans(
        times_s[:-1], times_s[1:], np.where(is_spread, steps * HOUR_S / lengths_s, np.nan), interval_s
    )


def _held(series: Stamped, is_energy: bool) -> Spans:
    if is_energy:
        doubt = f"{series.where} is energy at uneven times, so its intervals are unknown"
        raise QuestionError(doubt, "--interval <minutes>", "--cumulative")
    # A few blanks mark outages. Many are the rows of other columns' changes.
    is_blank = np.isnan(series.values)
    kept = ~is_blank if 0.3 < is_blank.mean() < 1 else np.ones_like(is_blank)
    starts_s, hold_hours = series.times_s[kept], series.layout.max_hold_hours
    ends_s = np.append(starts_s[1:], (series.times_s[-1] // STEP_S + 1) * STEP_S)
    series.notes.add(
        "Interval", f"logged on change; a value holds until the next, if within {hold_hours:g} hours"
    )
    values = np.where(ends_s - starts_s <= HOUR_S * hold_hours, series.values[kept], np.nan)
    return Spans(starts_s, ends_s, values, ON_CHANGE)


def _lengths_s(series: Stamped, interval_s: int, is_energy: bool) -> tuple[Ints, Ints | int]:
    """How long each value holds, and the meter's interval at the time, which may have been changed."""
    times_s, is_start = series.times_s, _stamps_starts(series.layout)
    intervals_s: Ints | int = interval_s
    runs_s = _runs_s(_rounded_spacings_s(times_s)) if series.layout.interval_s is None else np.zeros(0)
    if (runs_s > interval_s).any():  # between runs, the one before holds
        own_s = pd.Series(np.append(runs_s, 0) if is_start else np.append(0, runs_s))
        intervals_s = own_s.where(own_s > 0).ffill().bfill().to_numpy(np.int64)
    far_s = 10 * DAY_S
    spacings_s = (
        np.diff(times_s, append=times_s[-1] + far_s)
        if is_start
        else np.diff(times_s, prepend=times_s[0] - far_s)
    )
    lengths_s = np.where(spacings_s < 1.5 * intervals_s, spacings_s, intervals_s)
    if is_energy and (is_short := (2 * lengths_s <= intervals_s) & ~np.isnan(series.values)).any():
        problem = f"has energy at a shorter interval than usual near {iso_time(times_s[is_short.argmax()])}"
        raise UserError(f"{series.where} {problem}; split the file there, or give --interval")
    return lengths_s, intervals_s


def _minutes(seconds: int) -> str:
    return f"{seconds / 60:g} min"
