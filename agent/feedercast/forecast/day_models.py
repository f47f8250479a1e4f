"""All that learns from whole days, for any number of nodes at once.

    day-ahead model -> point forecast's correction -> pool of forecasters -> temperature's tail -> calibration
    and the peak's time, pooled with recent peaks'

Every stage learns from a *lesson*: what it said of the day at its midnight. So weather that came later
leaves no trace. `covariates` are always tables [nodes, days, 48] by name, from the first day not yet learned.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from feedercast.forecast.batch import Array, chosen, rows_of
from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.calibration import Calibration
from feedercast.forecast.columns import COLUMN, PEAK, seen_columns, with_peak
from feedercast.forecast.copula import Copula
from feedercast.forecast.covariates import WEATHER
from feedercast.forecast.distribution import MEDIAN
from feedercast.forecast.neural.day_ahead import DayAheadModel, DayQuantiles
from feedercast.forecast.neural.fits import DayFits, DayLesson
from feedercast.forecast.neural.network import Weights
from feedercast.forecast.peak_time import PeakTimePool, recent_peak_times
from feedercast.forecast.point_forecast import PointCorrection, PointFit
from feedercast.forecast.pool import Member, Members, Pool, completed_quantiles
from feedercast.forecast.temperature_tail import with_temperature_tail
from feedercast.outputs import QUANTILES

SIMPLE_DAYS = 14  # with fewer, the simple forecasters' quantiles are too narrow
# In error scales: how far a user's quantile may lie from ours in the pool, so that a wrong unit does little
# harm. A larger difference counts through the point forecast's correction, once that has proved to help.
GIVEN_REACH = 4


class Lesson(NamedTuple):
    day_ahead: DayLesson
    point: PointFit | None
    members: Members
    peak_times: Array  # the members of their pool


class DayForecasts(NamedTuple):
    """One midnight's forecasts by the clock, before fusion."""

    quantiles_kw: Array  # [nodes, days, columns, levels]: the half-hours of the clock, then the peak's size
    p_peak: Array  # [nodes, days, 48]
    lesson: Lesson  # of the first day


@dataclass(frozen=True)
class DayModels:
    day_ahead: DayAheadModel
    point_correction: PointCorrection
    pool: Pool
    calibration: Calibration
    peak_time: PeakTimePool
    copula: Copula

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        return cls(
            DayAheadModel.start(nodes),
            PointCorrection.start(nodes),
            Pool.start(nodes),
            Calibration.start(nodes),
            PeakTimePool.start(nodes),
            Copula.start(nodes),
        )

    @property
    def days_learned(self) -> Array:
        """Up to the most that the history keeps."""
        return self.day_ahead.history.count

    def of_node(self, node: int) -> Self:
        """Without the weather's model if it has learned none."""
        one = rows_of(self, slice(node, node + 1))
        if (weather := one.day_ahead.weather) and not weather.response.days[0]:
            return replace(one, day_ahead=replace(one.day_ahead, weather=None))
        return one

    def forecast(
        self, days: Sequence[CalendarDay], covariates: Mapping[str, Array], network_weights: Weights
    ) -> DayForecasts:
        """Each of a node's days is given a row of its own, so that all are forecast at once."""
        nodes = len(self.days_learned)
        each = rows_of(self, np.arange(nodes).repeat(len(days)))
        day = CalendarDay.of(np.array([*days] * nodes, np.int32))
        windows = self._weather_windows(covariates)
        fits = each.day_ahead.fits(day, None if windows is None else windows.reshape(-1, *windows.shape[2:]))
        loads = {name: table.reshape(-1, PEAK) for name, table in covariates.items() if name not in WEATHER}
        quantiles_kw, p_peak, lesson = each._forecast_rows(fits, loads, network_weights)
        return DayForecasts(
            quantiles_kw.reshape(nodes, len(days), *quantiles_kw.shape[1:]),
            p_peak.reshape(nodes, len(days), -1),
            rows_of(lesson, slice(None, None, len(days))),
        )

    def learn(self, day: CalendarDay, clock_kw: Array, said: DayForecasts) -> "DayModels":
        """After a day of two or more that were forecast, given its loads [nodes, 48] with NaN in gaps."""
        days, lesson = self._for_each(day), said.lesson
        today_kw = said.quantiles_kw[:, 0, :PEAK]
        tomorrow_kw = said.quantiles_kw[:, 1, :PEAK]
        seen, known_kw = seen_columns(clock_kw), np.fmax(clock_kw, -np.inf)
        row_kw = np.where(seen, with_peak(known_kw), np.nan)
        peak_time = self.peak_time.with_day(lesson.peak_times, known_kw.argmax(axis=1))
        taught = DayModels(
            self.day_ahead,
            self.point_correction.with_day(lesson.point, row_kw) if lesson.point else self.point_correction,
            self.pool.with_day(lesson.members, row_kw),
            self.calibration.with_day(today_kw, clock_kw),
            chosen(seen[:, PEAK], peak_time, self.peak_time),
            self.copula.with_day(days.ordinal, clock_kw, today_kw, tomorrow_kw),
        )
        was_forecast = (self.days_learned > 0) & self.day_ahead.can_learn(clock_kw)
        day_ahead = self.day_ahead.learn(days, clock_kw, lesson.day_ahead)
        return replace(chosen(was_forecast, taught, self), day_ahead=day_ahead)

    def learn_without_forecast(
        self, day: CalendarDay, clock_kw: Array, covariates: Mapping[str, Array]
    ) -> Self:
        """A quick way through old history. Only the day-ahead model learns: the rest need forecasts."""
        days, windows = self._for_each(day), self._weather_windows(covariates)
        lesson = self.day_ahead.fits(days, None if windows is None else windows[:, 0]).lesson()
        return replace(self, day_ahead=self.day_ahead.learn(days, clock_kw, lesson))

    def _forecast_rows(
        self, fits: DayFits, loads_kw: Mapping[str, Array], network_weights: Weights
    ) -> tuple[Array, Array, Lesson]:
        own = self.day_ahead.forecast(fits, network_weights)
        history = self.day_ahead.history
        quantiles_kw = own.quantiles_kw
        given_kw = given_quantiles(loads_kw)
        point = None
        point_kw = given_point(loads_kw.get("point_kw"), given_kw)
        if point_kw is not None and not np.isnan(point_kw).all():
            point = self.point_correction.predict(
                point_kw, quantiles_kw[..., MEDIAN], own.scale_kw, own.p_peak
            )
            quantiles_kw = self.point_correction.apply(point, quantiles_kw)
        members = _members(quantiles_kw, own, fits, given_kw)
        quantiles_kw = self.pool.apply(members)
        if fits.aided:
            quantiles_kw = with_temperature_tail(quantiles_kw, fits.aided, own.p_peak)
        peak_times = np.stack([own.p_peak, recent_peak_times(history, fits.day)], axis=1)
        lesson = Lesson(fits.lesson(), point, members.lesson(), peak_times)
        return self.calibration.apply(quantiles_kw), self.peak_time.apply(peak_times), lesson

    def _for_each(self, day: CalendarDay) -> CalendarDay:
        return CalendarDay.of(np.array([day], np.int32).repeat(len(self.days_learned), axis=0))

    def _weather_windows(self, covariates: Mapping[str, Array]) -> Array | None:
        if not (given := [covariates[name] for name in WEATHER if name in covariates]):
            return None
        unknown = np.full_like(given[0], np.nan)
        return self.day_ahead.weather_windows(
            np.stack([covariates.get(name, unknown) for name in WEATHER], axis=2)
        )


def given_point(point_kw: Array | None, quantiles_kw: Array | None) -> Array | None:
    """Where a user gives only quantiles, their median is the point forecast, and so also moves the peak."""
    if quantiles_kw is None:
        return point_kw
    medians_kw = quantiles_kw[..., MEDIAN]
    return medians_kw if point_kw is None else np.where(np.isnan(point_kw), medians_kw, point_kw)


def given_quantiles(loads_kw: Mapping[str, Array]) -> Array | None:
    """[rows, steps, levels], from the levels that each row has. NaN where it has fewer than two."""
    levels = np.array([level for level, name in enumerate(QUANTILES) if name in loads_kw])
    if len(levels) < 2:
        return None
    given_kw = np.stack([loads_kw[QUANTILES[level]] for level in levels], axis=-1)
    quantiles_kw = np.full((*given_kw.shape[:2], len(QUANTILES)), np.nan, np.float32)
    for row, row_kw in enumerate(given_kw):
        if (has := ~np.isnan(row_kw).all(axis=0)).sum() >= 2:
            quantiles_kw[row] = completed_quantiles(levels[has], row_kw[:, has])
    return quantiles_kw


def _members(own_kw: Array, own: DayQuantiles, fits: DayFits, given_kw: Array | None) -> Members:
    """The simple forecasters know only the errors of a day ahead, and nothing of special days."""
    history, day = fits.plain.history, fits.day
    quantiles_kw = np.zeros((len(own_kw), len(Member), *own_kw.shape[1:]), np.float32)
    is_present = np.zeros(quantiles_kw.shape[:3], bool)

    def add(member: Member, member_kw: Array, is_known: Array | bool) -> None:
        columns = slice(member_kw.shape[1])
        quantiles_kw[:, member, columns], is_present[:, member, columns] = member_kw, is_known

    is_usual = ((history.gap_days(day) == 0) & (day.occasion == 0) & (history.count >= SIMPLE_DAYS))[:, None]
    add(Member.NETWORKS, own_kw, True)
    add(Member.REGRESSION, own.simple_kw[:, 0], is_usual)
    add(Member.ANALOGUES, own.simple_kw[:, 1], is_usual)
    add(Member.LIKE_DAYS, own.simple_kw[:, 2], is_usual)
    to_last_kw = fits.best.history.last_like_day_kw(day) - own_kw[..., MEDIAN]
    add(Member.LAST_PEAK, own_kw + to_last_kw[..., None], is_usual & (COLUMN == PEAK))
    if fits.aided:
        add(Member.WITHOUT_WEATHER, fits.plain.quantiles_kw(), is_usual & fits.aided.has_weather[:, None])
    if given_kw is not None:
        reach_kw = GIVEN_REACH * own.scale_kw[:, :PEAK, None]
        near_kw = np.nan_to_num(given_kw).clip(own_kw[:, :PEAK] - reach_kw, own_kw[:, :PEAK] + reach_kw)
        add(Member.GIVEN, near_kw, ~np.isnan(given_kw[..., MEDIAN]))
    return Members(quantiles_kw * is_present[..., None], is_present, own.scale_kw)
