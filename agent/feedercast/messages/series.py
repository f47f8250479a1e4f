"""Prices, weather and forecasts as suppliers send them, put onto half-hours.

A series may come in any order, repeat itself, have blanks, and use intervals of any length.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from feedercast import spans
from feedercast.config.section import MAX_KW
from feedercast.errors import BadMessageError
from feedercast.events import PointForecast, Prices, Weather
from feedercast.messages.times import MAX_SERIES_DAYS
from feedercast.outputs import LEVELS, QUANTILES
from feedercast.slots import DAY_STEPS, HOUR_S, STEP_S, Floats, Ints, iso_time
from feedercast.weather_kinds import WEATHER_KINDS

BOUNDS: dict[str, tuple[float, float]] = {
    "import_per_kwh": (-1e6, 1e6),
    "export_per_kwh": (-1e6, 1e6),
    **{name: kind.bounds for name, kind in WEATHER_KINDS.items()},
    **dict.fromkeys(["load_kw", *QUANTILES], (-MAX_KW, MAX_KW)),
}
QUANTILE_AT: dict[float, str] = dict(zip(LEVELS.tolist(), QUANTILES, strict=True))
MAX_INTERPOLATED_S = 6 * HOUR_S  # the longest step of a weather forecast; more would miss the daily cycle
_GRID_S, _JITTER_S = 300, 30  # stamps such as 17:00:01 and 17:29:59 mean the five-minute mark

Values = Sequence[float | None] | Floats


class Series(NamedTuple):
    """One quantity's mean over each of some intervals, which are in order and do not overlap."""

    starts_s: Ints
    ends_s: Ints
    values: Floats

    def within(self, start_s: int, end_s: int) -> "Series":
        starts_s, ends_s = self.starts_s.clip(start_s, end_s), self.ends_s.clip(start_s, end_s)
        kept = starts_s < ends_s
        return Series(starts_s[kept], ends_s[kept], self.values[kept])

    def cut_at_boundaries(self) -> "Series":
        """The same, with no interval that runs from one half-hour into the next."""
        rows, starts_s, ends_s = spans.cut(self.starts_s, self.ends_s, STEP_S)
        return Series(starts_s, ends_s, self.values[rows])

    def half_hourly(self) -> dict[int, float]:
        """By slot, the mean over the part of it that the series covers."""
        starts_s, ends_s, values = self.cut_at_boundaries()
        slots, index = np.unique(starts_s // STEP_S, return_inverse=True)
        shares = (ends_s - starts_s) / np.bincount(index, ends_s - starts_s)[index]
        return dict(zip(slots.tolist(), np.bincount(index, shares * values).tolist(), strict=True))


def from_starts(times_s: ArrayLike, values: Values, lengths_s: ArrayLike | None = None) -> Series:
    """Each value holds until the next time, and at most for its length, where that is given and not NaN.

    With no length, the last holds as long as the briefest, and a lone one to the end of its half-hour.
    """
    return _held(times_s, values, lengths_s, direction=1)


def from_ends(times_s: ArrayLike, values: Values, lengths_s: ArrayLike | None = None) -> Series:
    """The mirror image of `from_starts`, for means over the interval before each time."""
    return _held(times_s, values, lengths_s, direction=-1)


def from_instants(quantity: str, times_s: ArrayLike, values: Values) -> Series:
    """The means of a straight line from each value to the next, for an hour at a time or less."""
    at_s, known, _ = _in_order(times_s, values)
    at_s, known = at_s[~np.isnan(known)], known[~np.isnan(known)]
    require_believable(quantity, known)  # as a mean could hide a wrong one
    if len(at_s) < 2:
        return from_starts(at_s, known)
    steps_s = np.diff(at_s)
    rows, hours = spans.repeats(np.where(steps_s <= MAX_INTERPOLATED_S, -(-steps_s // HOUR_S), 0))
    starts_s = at_s[rows] + hours * HOUR_S
    ends_s = np.minimum(starts_s + HOUR_S, at_s[rows + 1])
    return Series(starts_s, ends_s, np.interp((starts_s + ends_s) / 2, at_s, known))


def require_believable(quantity: str, values: Floats) -> None:
    low, high = BOUNDS[quantity]
    if len(wrong := values[(values < low) | (values > high)]):
        problem = f"{wrong[0]:g} is outside {low:g} to {high:g}; check the unit"
        raise BadMessageError("invalid", f"{quantity}: {problem}")


def to_event(by_quantity: Mapping[str, Series], node: str = "") -> Prices | Weather | PointForecast:
    """The quantities must be of one kind, and share their times if they are prices."""
    given = {name: series for name, series in by_quantity.items() if len(series.values)}
    if not given:
        raise BadMessageError("invalid", f"it has no value of {' or '.join(by_quantity)}")
    first = min(series.starts_s[0] for series in given.values()) // STEP_S
    last = (max(series.ends_s[-1] for series in given.values()) - 1) // STEP_S
    if last - first >= MAX_SERIES_DAYS * DAY_STEPS:
        raise BadMessageError("too_large", f"times: they span more than {MAX_SERIES_DAYS} days")
    for name, series in given.items():
        require_believable(name, series.values)
    if given.keys() & {"import_per_kwh", "export_per_kwh"}:
        return _prices(given)
    means = {name: series.half_hourly() for name, series in given.items()}
    return Weather.of(means) if means.keys() & WEATHER_KINDS else PointForecast.of(node, means)


def quantile_names(levels: Mapping[str, float]) -> dict[str, str]:
    """The name of each of a forecast's quantiles, from its level. The keys are as their author wrote them."""
    names: dict[str, str] = {}
    for written, level in levels.items():
        if (name := QUANTILE_AT.get(level)) is None:
            problem = "the levels are 1%, 99% and each multiple of 5% between them"
            raise BadMessageError("invalid", f"quantiles: {written[:40]!r} is no level; {problem}")
        if name in names.values():
            raise BadMessageError("invalid", f"quantiles: the level {written[:40]!r} comes twice")
        names[written] = name
    if len(names) == 1:
        raise BadMessageError("invalid", "quantiles: give two or more, or else a point forecast")
    return names


def _prices(given: Mapping[str, Series]) -> Prices:
    """The parts of a half-hour stay apart, because a later message may price only some of them."""
    by_interval = {}
    for name, series in given.items():
        starts_s, ends_s, values = (each.tolist() for each in series.cut_at_boundaries())
        by_interval[name] = dict(zip(zip(starts_s, ends_s, strict=True), values, strict=True))
    intervals_s = sorted(set().union(*by_interval.values()))
    columns = {name: tuple(map(prices.get, intervals_s)) for name, prices in by_interval.items()}
    parts_s = tuple((start_s % STEP_S, (end_s - 1) % STEP_S + 1) for start_s, end_s in intervals_s)
    return Prices(
        tuple(start_s // STEP_S for start_s, _ in intervals_s),
        columns.get("import_per_kwh"),
        columns.get("export_per_kwh"),
        None if set(parts_s) == {(0, STEP_S)} else parts_s,
    )


def _held(times_s: ArrayLike, values: Values, lengths_s: ArrayLike | None, direction: int) -> Series:
    """With a `direction` of -1 time runs backwards here, so that ends are starts."""
    at_s, known, rows = _in_order(times_s, values)
    at_s, known, rows = direction * at_s[::direction], known[::direction], rows[::direction]
    if not len(at_s):
        return Series(at_s, at_s, known)
    steps_s = np.diff(at_s)
    last_s = at_s[-1] + steps_s.min() if len(steps_s) else (at_s[0] // STEP_S + 1) * STEP_S
    until_s = np.append(at_s[1:], last_s)
    if lengths_s is not None:
        stated_s = direction * np.asarray(times_s, dtype=float) + np.asarray(lengths_s, dtype=float)
        stated_s = np.where(np.isnan(stated_s[rows]), until_s, stated_s[rows])
        stated_s = np.where(_steadied(stated_s) > at_s, _steadied(stated_s), stated_s.round())
        until_s = np.minimum(stated_s, np.append(at_s[1:], np.inf)).astype(np.int64)
    kept = ~np.isnan(known) & (until_s > at_s)
    starts_s, ends_s = (direction * each[kept][::direction] for each in (at_s, until_s)[::direction])
    return Series(starts_s, ends_s, known[kept][::direction])


def _in_order(times_s: ArrayLike, values: Values) -> tuple[Ints, Floats, Ints]:
    """The distinct times, the value at each or NaN, and the row that it came from."""
    at_s, known = np.asarray(times_s, dtype=float), np.asarray(values, dtype=float)
    is_coarse = (np.diff(np.unique(at_s)) > 2 * _JITTER_S).all()
    at_s = (_steadied(at_s) if is_coarse else at_s.round()).astype(np.int64)
    rows = np.lexsort((known, at_s))  # a blank sorts last, so a repeat with a value wins
    repeats = np.append(False, np.diff(at_s[rows]) == 0)[: len(rows)]
    differs = np.append(False, known[rows][1:] > known[rows][:-1])[: len(rows)]
    if (repeats & differs).any():
        when = iso_time(float(at_s[rows][repeats & differs][0]))
        raise BadMessageError("invalid", f"times: {when} comes twice, with different values")
    rows = rows[~repeats]
    return at_s[rows], known[rows], rows


def _steadied(times_s: Floats) -> Floats:
    nearest_s = (times_s / _GRID_S).round() * _GRID_S
    return np.where(np.abs(times_s - nearest_s) <= _JITTER_S, nearest_s, times_s.round())
