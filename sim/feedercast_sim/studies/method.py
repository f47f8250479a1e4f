"""The one interface: a method takes a feeder and some folds, and returns a forecast of their test days."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from feedercast.slots import DAY_STEPS, Floats, Ints
from feedercast_sim.scoring.losses import Q50
from feedercast_sim.studies.scores import where_known

MAX_GAPS = 4  # with more half-hours missing, a day's peak is unknown


@dataclass(frozen=True)
class Feeder:
    """One node. Its tables have a row per local day and a column per half-hour on the clock.

    NaN is a gap. The hour that a clock change skips is a gap; the one it repeats holds its second reading.
    """

    name: str
    timezone: str
    readings_kw: pd.Series  # on a regular index of UTC starts
    temperatures_c: pd.Series | None = None  # as measured, on the same index

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        return pd.date_range(self._clock[0].date(), self._clock[-1].date())

    @cached_property
    def load_kw(self) -> Floats:
        return self.by_day(self.readings_kw)

    @cached_property
    def temperature_c(self) -> Floats | None:
        return None if self.temperatures_c is None else self.by_day(self.temperatures_c)

    @cached_property
    def peak_kw(self) -> Floats:
        whole = np.isnan(self.load_kw).sum(axis=1) <= MAX_GAPS
        return np.where(whole, np.fmax.reduce(self.load_kw, axis=1), np.nan)

    @cached_property
    def peak_step(self) -> Floats:
        """The first half-hour, 0 to 47, that holds each day's peak."""
        return where_known((self.load_kw == self.peak_kw[:, None]).argmax(axis=1), self.peak_kw)

    @cached_property
    def weekday(self) -> Ints:
        """Monday is 0."""
        return self.dates.day_of_week.to_numpy(np.int64)

    @cached_property
    def time_of_year(self) -> Floats:
        """From 0 to 1."""
        return np.asarray((self.dates.day_of_year.to_numpy() - 1) / (365 + self.dates.is_leap_year))

    def typical_kw(self, days: Ints) -> float:
        """The size of these days' load, to divide by: never zero."""
        return float(np.nan_to_num(pd.Series(self.load_kw[days].ravel()).abs().mean())) or 1.0

    def covers_year(self, days: Ints) -> bool:
        """Whether these days have readings in every month, so that an annual cycle can be fitted."""
        return self.dates[days[np.isfinite(self.peak_kw[days])]].month.nunique() == 12

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> "Feeder":
        """These local days and those between, of which it must have some."""
        kept = (first <= self._clock) & (self._clock.normalize() <= last)
        temperatures_c = None if self.temperatures_c is None else self.temperatures_c[kept]
        return Feeder(self.name, self.timezone, self.readings_kw[kept], temperatures_c)

    def by_day(self, values: pd.Series) -> Floats:
        """Values on the readings' index, as a table."""
        table = np.full((len(self.dates), DAY_STEPS), np.nan)
        rows = (self._clock.normalize() - self.dates[0]).days
        table[rows, 2 * self._clock.hour + self._clock.minute // 30] = values
        return table

    @cached_property
    def _clock(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.readings_kw.index).tz_convert(self.timezone).tz_localize(None)


class Fold(NamedTuple):
    """Rows of a feeder's tables. Fit on `train`; forecast each of `test` from the days before it."""

    train: Ints
    test: Ints


def tested(folds: Sequence[Fold]) -> Ints:
    """The days of a forecast's rows."""
    return np.concatenate([fold.test for fold in folds])


def monthly_folds(feeder: Feeder, first: int, stop: int, since: int = 0) -> list[Fold]:
    """A rolling origin: each calendar month of the days `first` to `stop` is fitted on all before it."""
    days = np.arange(first, stop)
    months = np.split(days, np.flatnonzero(np.diff(feeder.dates.month[days])) + 1)
    return [Fold(np.arange(since, month[0]), month) for month in months]


@dataclass(frozen=True)
class Prediction:
    """Midnight's forecasts, a row per test day. A method gives the parts it has, and NaN where it can't."""

    load_kw: Floats | None = None  # [days, 48]
    quantiles_kw: Floats | None = None  # [days, 48, LEVELS]
    peak_kw: Floats | None = None  # [days]
    peak_quantiles_kw: Floats | None = None  # [days, LEVELS]
    peak_step: Floats | None = None  # [days], 0 to 47
    p_peak: Floats | None = None  # [days, 48]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        given = [part.name for part in fields(cls) if getattr(parts[0], part.name) is not None]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in given})

    def with_points(self) -> "Prediction":
        """Fill in missing point forecasts: from a distribution's median, or else from the curve's peak."""
        load_kw, peak_kw, step = self.load_kw, self.peak_kw, self.peak_step
        if load_kw is None and self.quantiles_kw is not None:
            load_kw = self.quantiles_kw[..., Q50]
        if peak_kw is None and self.peak_quantiles_kw is not None:
            peak_kw = self.peak_quantiles_kw[:, Q50]
        if step is None and self.p_peak is not None:
            step = where_known((self.p_peak.cumsum(axis=1) < 0.5).sum(axis=1), self.p_peak[:, 0])
        if load_kw is not None:
            highest_kw = np.fmax.reduce(load_kw, axis=1)
            peak_kw = highest_kw if peak_kw is None else peak_kw
            if step is None:
                step = where_known((load_kw == highest_kw[:, None]).argmax(axis=1), highest_kw)
        return Prediction(load_kw, self.quantiles_kw, peak_kw, self.peak_quantiles_kw, step, self.p_peak)


Method = Callable[[Feeder, Sequence[Fold]], Prediction]


def fold_by_fold(forecast: Callable[[Feeder, Fold], Prediction]) -> Method:
    """A method that carries nothing from one fold to the next."""
    return lambda feeder, folds: Prediction.join([forecast(feeder, fold) for fold in folds])


def lagged(table: Floats, days: int) -> Floats:
    """Each row's values `days` earlier. A gap takes the latest value before it at the same time of day."""
    filled = pd.DataFrame(table).ffill().shift(days).to_numpy()
    return filled.reshape(table.shape)


def half_hours(days: Ints) -> Ints:
    """These days' rows in a table that has been flattened."""
    return (days[:, None] * DAY_STEPS + np.arange(DAY_STEPS)).ravel()
