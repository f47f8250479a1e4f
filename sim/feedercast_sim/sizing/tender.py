"""The flexibility that would do in place of a battery, as the windows of a tender.

It is the least that must be taken off the flow, and none of it is taken to come back later.
"""

from calendar import month_abbr
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from feedercast.config.rating import Direction
from feedercast.limits import SIGNS
from feedercast.slots import DAY_STEPS, STEP_HOURS, Floats, Ints
from feedercast_sim.scoring.loading import Overloads
from feedercast_sim.simulation.case import Case

_SEASONS = ((12, 1, 2), (3, 4, 5), (6, 7, 8), (9, 10, 11))
_MONTH_DAYS = np.array([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_SELDOM = 0.05
_JOINED_STEPS = 4  # windows with less than two hours between them are one


class Window(NamedTuple):
    """An event is a day on which there is any need in the window."""

    direction: Direction  # of the flow that is to be cut
    months: str
    days: str
    window: str  # by the local clock
    power_kw: float  # the most in any event
    event_kwh: float  # likewise
    events_per_year: float
    hours_per_year: float  # of use
    yearly_kwh: float
    available_hours_per_year: float


def windows(case: Case, node: str) -> list[Window]:
    """For each season, by its months that have a need. A year is scaled from the days that were seen."""
    flow_kw, excess_kw = case.fine_load_kw(node, case.played), Overloads.of(case, node, case.played).excess_kw
    times = case.times(case.played).tz_localize(None)
    is_read, found = np.isfinite(flow_kw).any(axis=1), list[Window]()
    for direction, sign in SIGNS.items():
        need_kw = np.where(sign * flow_kw > 0, np.nan_to_num(excess_kw), 0)
        needed_months = set(np.asarray(times.month)[need_kw.any(axis=1)])
        for season in _SEASONS:
            if months := [month for month in season if month in needed_months]:
                rows = times.month.isin(months) & is_read
                found += _of_season(direction, months, times[rows], need_kw[rows])
    return found


def _of_season(
    direction: Direction, months: list[int], times: pd.DatetimeIndex, need_kw: Floats
) -> Iterator[Window]:
    clock = np.asarray(2 * times.hour + times.minute // 30)
    year_days = int(_MONTH_DAYS[months].sum())
    # Each month counts for once a year, however many of its days were seen, and in however many years.
    seen_steps = pd.Series(1, times.month).groupby(level=0).transform("size").to_numpy()
    weights = DAY_STEPS * _MONTH_DAYS[times.month] / seen_steps
    for first, steps in _runs(np.bincount(clock, need_kw.any(axis=1), DAY_STEPS) > 0):
        rows = ((clock - first) % DAY_STEPS < steps) & need_kw.any(axis=1)
        opened = (times[rows] - pd.Timedelta(hours=first * STEP_HOURS)).normalize()
        kwh, hours = (STEP_HOURS * each[rows].mean(axis=1) for each in (need_kw, need_kw > 0))
        events = pd.DataFrame({"kwh": kwh, "weight": weights[rows]}).groupby(opened)
        days, share = _days(opened.unique().day_of_week.to_numpy(), times)
        yield Window(
            direction,
            ", ".join(month_abbr[month] for month in months),
            days,
            f"{_clock_time(first)}-{_clock_time((first + steps - 1) % DAY_STEPS + 1)}",
            float(need_kw[rows].max()),
            float(events.kwh.sum().max()),
            float(events.weight.first().sum()),
            float(hours @ weights[rows]),
            float(kwh @ weights[rows]),
            share * year_days * steps * STEP_HOURS,
        )


def _days(weekdays: Ints, seen: pd.DatetimeIndex) -> tuple[str, float]:
    """Of events on these days of the week: the days to buy, and their share of the week.

    Some days are left out only if they were seen, and chance alone would seldom have spared them.
    """
    for name, is_weekend, share in ("Mon-Fri", False, 5 / 7), ("Sat-Sun", True, 2 / 7):
        seen_share = np.mean((seen.day_of_week >= 5) == is_weekend)
        if ((weekdays >= 5) == is_weekend).all() and seen_share ** len(weekdays) < _SELDOM:
            return name, share
    return "every day", 1.0


def _runs(is_needed: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first half-hour and the length of each, round the clock."""
    steps = np.flatnonzero(is_needed).tolist()
    firsts, lasts = [], []
    for step, following in zip(steps, [*steps[1:], steps[0]], strict=True):
        if (following - step - 1) % DAY_STEPS >= _JOINED_STEPS:
            lasts.append(step)
            firsts.append(following)
    if not firsts:
        return [(0, DAY_STEPS)]
    return [(first, min((last - first) % DAY_STEPS for last in lasts) + 1) for first in sorted(firsts)]


def _clock_time(step: int) -> str:
    return f"{step // 2:02d}:{step % 2 * 30:02d}"
