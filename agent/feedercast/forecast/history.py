"""Each node's recent days, as a table with a row per day."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from feedercast.forecast.batch import Array, appended, chosen
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import COLUMNS, DAY_MEAN, NARROW, PEAK, SMALLEST_KW, with_peak

KEPT_DAYS, KEPT_ERRORS = 112, 42  # 16 and 6 weeks, so that the state stops growing
KEPT_WEEKS = 57  # a year, and the weeks before it that `last_year_kw` compares
HALF_LIFE_DAYS = 14  # of the level and the error scale
# Weights of the weeks from four before this time last year to two after it.
_WEEKS_BEFORE, _WEEKS_AROUND = np.array([[1, 1.5, 2.5, 4, 2, 0, 0], [0, 0, 0, 1, 3, 2, 1]], np.float32)


@cache
def decay(half_lives_days: float | tuple[float, ...], days: int) -> Array:
    """Weights [days] or [half-lives, days], oldest first, that end at 1."""
    weights = 0.5 ** (np.arange(days)[::-1] / np.array(half_lives_days)[..., None])
    return np.where(weights > 1e-12, weights, 0).astype(np.float32)


def normalised(weights: Array) -> Array:
    """So that they sum to 1 along the last axis."""
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def weighted_sum(weights: Array, rows: Array) -> Array:
    """[nodes, columns], from weights [nodes, days] and rows [nodes, days, columns]."""
    return np.asarray(weights[:, None] @ rows)[:, 0]


@dataclass(frozen=True)
class LoadHistory:
    """Oldest first. Days without readings are left out, and so are holidays that were unlike other days.

    Every table is full from the first day on: until there are enough days, copies of the first come before.
    """

    count: Array  # [nodes]: the days that are not such copies
    calendar: Array  # [nodes, days, fields]
    loads_kw: Array  # [nodes, days, columns]
    errors_kw: Array  # of the regression, a day ahead
    weeks_kw: Array  # means, in a ring by week number
    week_numbers: Array

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        loads_kw, errors_kw, weeks_kw = (
            np.zeros((nodes, rows, COLUMNS), np.float32) for rows in (KEPT_DAYS, KEPT_ERRORS, KEPT_WEEKS)
        )
        calendar = np.zeros((nodes, KEPT_DAYS, len(CalendarDay._fields)), np.int32)
        weeks = np.full((nodes, KEPT_WEEKS), -1, np.int32)
        return cls(np.zeros(nodes, np.int32), calendar, loads_kw, errors_kw, weeks_kw, weeks)

    @cached_property
    def days(self) -> CalendarDay:
        return CalendarDay.of(self.calendar)

    @cached_property
    def is_real(self) -> Array:
        """1 for each day that is no copy. The last always counts, so that weights never sum to 0."""
        return (np.arange(KEPT_DAYS)[::-1] < np.maximum(self.count, 1)[:, None]).astype(np.float32)

    def with_day(self, day: CalendarDay, row_kw: Array, error_kw: Array) -> Self:
        tables = self.calendar, self.loads_kw, self.errors_kw
        rows = np.stack(day, axis=-1), row_kw, error_kw
        calendar, loads_kw, errors_kw = map(appended, tables, rows)
        if not self.count.all():
            calendar, loads_kw, errors_kw = (
                chosen(self.count > 0, table, table[:, -1:].repeat(table.shape[1], axis=1))
                for table in (calendar, loads_kw, errors_kw)
            )
        week = day.ordinal // 7  # from Sunday, when most clocks change
        in_week = CalendarDay.of(calendar[:, -7:]).ordinal // 7 == week[:, None]
        weeks_kw = self.weeks_kw.copy()
        week_numbers = self.week_numbers.copy()
        ring = _ring(week)
        weeks_kw[ring] = weighted_sum(normalised(in_week.astype(np.float32)), loads_kw[:, -7:])
        week_numbers[ring] = week
        count = np.minimum(self.count + 1, KEPT_DAYS)
        return type(self)(count, calendar, loads_kw, errors_kw, weeks_kw, week_numbers)

    def shifted(self, by_kw: Array) -> Self:
        """With this added to the half-hours [nodes, days or 1, 48], and each day's peak found again."""
        return replace(self, loads_kw=with_peak(self.loads_kw[..., :PEAK] + by_kw))

    def recency(self, half_lives_days: float | tuple[float, ...], days: int = KEPT_DAYS) -> Array:
        """Weights of the last days that sum to 1: [nodes, days], or [nodes, half-lives, days] for several."""
        weights = decay(half_lives_days, days)
        is_real = self.is_real[:, -days:]
        return normalised(weights * (is_real if weights.ndim == 1 else is_real[:, None]))

    def likeness(self, day: CalendarDay, other_rest_day: float, unlike: float) -> Array:
        """A weight for each past day: 1 if of this day's kind, `other_rest_day` for Saturday with Sunday."""
        return np.asarray(_by_kinds(other_rest_day, unlike)[day.kind[:, None], self.days.kind])

    def last_like_day_kw(self, day: CalendarDay) -> Array:
        """The row of the last day of this one's kind, or of the last day if there has been none."""
        age = (self.days.kind[:, ::-1] == day.kind[:, None]).argmax(axis=1)
        return np.asarray(self.loads_kw[np.arange(len(age)), -1 - age])

    def gap_days(self, day: CalendarDay) -> Array:
        """How many days lie between the last one and this."""
        return np.asarray(np.maximum(day.ordinal - self.days.ordinal[:, -1] - 1, 0))

    def last_year_kw(self, day: CalendarDay) -> Array:
        """How the load moved at this time last year, from the weeks before to the weeks around; else 0."""
        weeks = day.ordinal[:, None] // 7 - 52 + np.arange(-4, 3)
        known = self.week_numbers[ring := _ring(weeks)] == weeks
        if not (is_usable := known[:, 3] & known[:, 4]).any():
            return np.zeros((len(weeks), COLUMNS), np.float32)
        known |= ~is_usable[:, None]
        weights = normalised(known * _WEEKS_AROUND) - normalised(known * _WEEKS_BEFORE)
        return weighted_sum(weights * is_usable[:, None], self.weeks_kw[ring])

    @cached_property
    def level_kw(self) -> Array:
        """The recent mean absolute load [nodes, 1]."""
        sizes_kw = weighted_sum(
            self.recency(HALF_LIFE_DAYS, KEPT_ERRORS), np.abs(self.loads_kw[:, -KEPT_ERRORS:])
        )
        return np.asarray(sizes_kw @ DAY_MEAN[:, None] + SMALLEST_KW)

    @cached_property
    def error_scale_kw(self) -> Array:
        """The usual size of an error in each column, which is the unit in which the models work:

            scale = 0.85 e + 0.15 mean(e) + (0.002 + 0.3 / days^3) level

        e is the regression's recent mean absolute error, smoothed along the clock. Its mean over the day
        keeps a quiet hour from looking certain. The last term is a floor, which makes the first days'
        forecasts wide. The networks were trained with these numbers.
        """
        errors_kw = weighted_sum(self.recency(HALF_LIFE_DAYS, KEPT_ERRORS), np.abs(self.errors_kw)) @ NARROW
        days = np.maximum(self.count, 1)[:, None].astype(np.float32)
        floor_kw = (0.002 + 0.3 / days**3) * self.level_kw
        return np.asarray(0.85 * errors_kw + 0.15 * (errors_kw @ DAY_MEAN[:, None]) + floor_kw)


@cache
def _by_kinds(other_rest_day: float, unlike: float) -> Array:
    table = [[1, unlike, unlike], [unlike, 1, other_rest_day], [unlike, other_rest_day, 1]]
    return np.array(table, np.float32)


def _ring(weeks: Array) -> tuple[Array, Array]:
    """The index of each node's weeks, which are [nodes] or [nodes, n]."""
    return np.arange(len(weeks)).reshape(-1, *[1] * (weeks.ndim - 1)), weeks % KEPT_WEEKS
