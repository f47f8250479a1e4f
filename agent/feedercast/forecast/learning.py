"""A long history, taught to many nodes' forecasters at once, by the agent or by `feedercast forecast`.

Their models are joined, learn each day together by the code that a single node runs, and are parted again.
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta

import numpy as np

from feedercast.config.section import MAX_KW
from feedercast.forecast.batch import Array, rows_of, stacked
from feedercast.forecast.covariates import HELD_STEPS, RANGES, DayGrid
from feedercast.forecast.day_models import DayForecasts, DayModels
from feedercast.forecast.forecaster import Forecaster
from feedercast.slots import Floats

# The later stages learn from past forecasts, and making those is most of the cost of a history.
FORECAST_DAYS = 56
NODES_AT_ONCE = 16  # more would not fit in a processor's cache, and would be no quicker


def learn_history(
    forecasters: Sequence[Forecaster],
    first_slot: int,
    loads_kw: Floats,
    covariates: Mapping[str, Floats] | None = None,
    until: int | None = None,
    nodes_at_once: int = NODES_AT_ONCE,
) -> None:
    """Advance each forecaster to the end of its row of `loads_kw` [nodes, steps], which is NaN in gaps.

    They share their time zone and settings. Each ignores what is before its own next half-hour. A covariate
    is [steps] or [nodes, steps] from `first_slot` on, and may run on into the days to be forecast.

    Only the `FORECAST_DAYS` before `until`, by default the end, are forecast. So a history that is given in
    parts, with the same `until`, teaches the same as in one. The agent gives each day's end by itself, so
    that all its days are forecast.
    """
    stop = first_slot + loads_kw.shape[1]
    for start in range(0, len(forecasters), nodes_at_once):
        rows = slice(start, start + nodes_at_once)
        given = {name: each if each.ndim == 1 else each[rows] for name, each in (covariates or {}).items()}
        group = _Group(forecasters[rows], first_slot, loads_kw[rows], given)
        group.learn_whole_days(stop, stop if until is None else until)
        group.observe_until(stop)


class _Group:
    """Its series start at the earliest forecaster's midnight, and take in what each already holds."""

    def __init__(
        self,
        forecasters: Sequence[Forecaster],
        first_slot: int,
        loads_kw: Floats,
        covariates: Mapping[str, Floats],
    ) -> None:
        self._forecasters = forecasters
        self._origin = min(each.midnight for each in forecasters)
        stop = max(first_slot + loads_kw.shape[1], *(each.slot for each in forecasters))
        self._loads_kw = self._blank(stop)
        self._write(self._loads_kw, first_slot, np.where(np.abs(loads_kw) <= MAX_KW, loads_kw, np.nan))
        for row_kw, each in zip(self._loads_kw, forecasters, strict=True):
            row_kw[: each.slot - self._origin] = np.nan
            self._write(row_kw, each.midnight, each.today_kw)
        self._covariates = {}
        for name in RANGES:
            if name in covariates or any(name in each.covariates.values for each in forecasters):
                self._covariates[name] = series = self._blank(stop + HELD_STEPS)
                for row, each in zip(series, forecasters, strict=True):
                    self._write(row, each.covariates.first, each.covariates.values.get(name, row[:0]))
                values, (low, high) = covariates.get(name, series[0, :0]), RANGES[name]
                self._write(series, first_slot, np.where((values >= low) & (values <= high), values, np.nan))

    def learn_whole_days(self, stop: int, until: int) -> None:
        first = min(self._forecasters, key=lambda each: each.midnight)
        days, last_day = first.days, first.days.day_of(stop)
        if not (dates := [first.today + timedelta(day) for day in range((last_day - first.today).days)]):
            return
        grid = DayGrid.of(days, [*dates, last_day])
        loads_kw = grid.loads(self._loads_kw, self._origin)
        first_forecast = days.day_of(until) - timedelta(FORECAST_DAYS)
        tables = self._covariates_on(grid)
        models = stacked([each.models for each in self._forecasters])
        for index, day in enumerate(dates):
            clock_kw, calendar_day = loads_kw[:, index], first.calendar_day(day)
            if not models.day_ahead.can_learn(clock_kw).any():
                continue
            coming = {name: table[:, index : index + 2] for name, table in tables.items()}
            if day < first_forecast:
                models = models.learn_without_forecast(calendar_day, clock_kw, coming)
            else:
                models = models.learn(calendar_day, clock_kw, self._said(models, day, coming))
        self._hand_back(models, days.start_of(last_day))

    def observe_until(self, stop: int) -> None:
        """The part of a day that is left."""
        for row, each in enumerate(self._forecasters):
            self._give_covariates(row)
            left_kw = self._loads_kw[row, each.slot - self._origin : max(stop - self._origin, 0)]
            for load_kw in left_kw.tolist():
                each.observe(load_kw)

    def _said(self, models: DayModels, day: date, coming: Mapping[str, Array]) -> DayForecasts:
        """What this day's midnight said of it and the next. A forecaster that stands in it has its own."""
        first, rows = self._forecasters[0], range(len(self._forecasters))
        by_row = {
            row: _two_days_of(each.run.by_clock)
            for row, each in enumerate(self._forecasters)
            if each.run and each.today == day
        }
        if len(by_row) < len(rows):
            calendar = [first.calendar_day(day + timedelta(ahead)) for ahead in range(2)]
            made = models.forecast(calendar, coming, first.network_weights)
            if not by_row:
                return made
            by_row |= {row: rows_of(made, slice(row, row + 1)) for row in rows if row not in by_row}
        return stacked([by_row[row] for row in rows])

    def _hand_back(self, models: DayModels, midnight: int) -> None:
        """Each forecaster that was behind gets its models, and its run for this midnight."""
        behind = [(row, each) for row, each in enumerate(self._forecasters) if each.midnight < midnight]
        for row, each in behind:
            each.begin_day(midnight, models.of_node(row))
            self._give_covariates(row)
        first = behind[0][1]
        dates = first.horizon()
        tables = self._covariates_on(DayGrid.of(first.days, dates))
        said = models.forecast([*map(first.calendar_day, dates)], tables, first.network_weights)
        for row, each in behind:
            if each.models.days_learned[0]:
                own = {name: tables[name][row : row + 1].copy() for name in each.covariates.values}
                each.run = each.run_of(rows_of(said, slice(row, row + 1)), own)

    def _covariates_on(self, grid: DayGrid) -> dict[str, Array]:
        return {name: grid.covariate(name, series, self._origin) for name, series in self._covariates.items()}

    def _give_covariates(self, row: int) -> None:
        forecaster = self._forecasters[row]
        for name, series in self._covariates.items():
            ahead = series[row, forecaster.midnight - self._origin :][:HELD_STEPS]
            forecaster.take_covariate(name, forecaster.midnight + np.arange(len(ahead)), ahead)

    def _blank(self, stop: int) -> Floats:
        return np.full((len(self._forecasters), stop - self._origin), np.nan)

    def _write(self, series: Floats, first_slot: int, values: Floats) -> None:
        """Put in the values that are not NaN, and that fall within the series."""
        start = first_slot - self._origin
        place = series[..., max(start, 0) : max(start + values.shape[-1], 0)]
        values = values[..., max(-start, 0) :][..., : place.shape[-1]]
        np.copyto(place, values, where=~np.isnan(values))


def _two_days_of(said: DayForecasts) -> DayForecasts:
    return said._replace(quantiles_kw=said.quantiles_kw[:, :2], p_peak=said.p_peak[:, :2])
