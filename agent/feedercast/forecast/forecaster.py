"""One node's forecaster. It takes a half-hour at a time, and learns and forecasts at local midnight.

    at midnight      the models that learn from whole days                            `day_models.py`
    when published   fusion with the daily peak, and the load's limits                `day_ahead`
    on new weather   the midnight's models again, for the updates alone               `_latest_run`
    each half-hour   copula -> nowcast -> scenarios that agree with the peak models   `intraday`

The copula starts from the unfused quantiles, because fusion is biased upwards by design.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property, partial
from typing import Self

import numpy as np
from msgspec.structs import replace as replace_keys
from numpy.typing import ArrayLike

from feedercast.conditions import Condition
from feedercast.config.forecast import ForecastConfig
from feedercast.config.section import MAX_KW
from feedercast.forecast.batch import Array
from feedercast.forecast.calendar import CalendarDay, describe
from feedercast.forecast.columns import PEAK
from feedercast.forecast.conditioning import ConditionedCopula
from feedercast.forecast.covariates import WEATHER, Covariates, DayGrid
from feedercast.forecast.day_models import DayForecasts, DayModels
from feedercast.forecast.distribution import MEDIAN
from feedercast.forecast.fusion import fused_quantiles
from feedercast.forecast.intraday import IntradayForecast, IntradayModel
from feedercast.forecast.level_shift import level_shift
from feedercast.forecast.load_range import LoadRange
from feedercast.forecast.neural import day_ahead, nowcast, weights
from feedercast.forecast.neural.network import Weights
from feedercast.forecast.neural.nowcast import DailyContext
from feedercast.forecast.peak_paths import PeakPaths
from feedercast.outputs import DayAhead
from feedercast.slots import DAY_STEPS, Floats, Ints, LocalDays

WARM_DAYS = 10  # more than a week, so that every weekday has been seen
_CACHED_UNTIL_MIDNIGHT = ("intraday_model", "load_range", "_level_shift")


@dataclass
class ForecastRun:
    """One midnight's forecasts, laid out on the real half-hours of its horizon."""

    by_clock: DayForecasts
    covariates: dict[str, Array]  # [1, days, 48], as they were known when it was made
    indices: Ints  # each half-hour's day, counted from today, times 48 plus its place on the clock

    @property
    def quantiles_kw(self) -> Floats:
        """Not cached: it is read a few times a day, and a gateway would hold it for every node."""
        return np.concatenate(self.by_clock.quantiles_kw[0, :, :PEAK], dtype=float)[self.indices]

    @cached_property
    def peaks_kw(self) -> Floats:
        """The quantiles [days, levels] of each day's peak."""
        return self.by_clock.quantiles_kw[0, :, PEAK].astype(float)

    @cached_property
    def p_peak(self) -> Floats:
        """Each half-hour's chance of holding its day's peak. They sum to 1 even if the clock changes."""
        days = self.indices // DAY_STEPS
        p_peak: Floats = self.by_clock.p_peak.ravel()[self.indices] + 1e-9
        return p_peak / np.bincount(days, p_peak)[days]

    def fused_kw(self, steps: slice) -> Floats:
        peaks_kw = self.peaks_kw[self.indices[steps] // DAY_STEPS]
        return fused_quantiles(self.quantiles_kw[steps], peaks_kw, self.p_peak[steps])


@dataclass
class Forecaster:
    """Only `observe`, `advance_to`, `begin_day`, `revise` and `take_covariate` change later forecasts."""

    settings: ForecastConfig
    days: LocalDays
    slot: int  # the next half-hour to be observed
    midnight: int
    today_kw: Floats
    covariates: Covariates
    models: DayModels = field(default_factory=DayModels.start)
    run: ForecastRun | None = None

    @classmethod
    def start(cls, settings: ForecastConfig, days: LocalDays, slot: int) -> Self:
        today = days.slots_of(days.day_of(slot))
        return cls(settings, days, slot, today.start, np.full(len(today), np.nan), Covariates(today.start))

    @property
    def warm(self) -> bool:
        return bool(self.models.days_learned[0] >= WARM_DAYS)

    @property
    def steps_left(self) -> int:
        return self.midnight + len(self.run.indices) - self.slot if self.run else 0

    @property
    def today(self) -> date:
        return self.days.day_of(self.midnight)

    @property
    def network_weights(self) -> Weights:
        return day_ahead.shipped_weights()

    def observe(self, load_kw: float) -> None:
        """Take the load of the half-hour `slot`, or NaN for a gap, and advance past it."""
        self.today_kw[self.slot - self.midnight] = _usable(load_kw)
        self.advance_to(self.slot + 1)

    def advance_to(self, slot: int) -> None:
        """Move on to `slot`, however far it is. The half-hours on the way are gaps."""
        self.slot = max(self.slot, slot)
        if self.slot >= self.midnight + len(self.today_kw):
            self.begin_day(self.slot, self._with_today())
            self.run = self._make_run()

    def begin_day(self, slot: int, models: DayModels) -> None:
        """Go to a slot of a later day, with the models as they stand at its midnight, and no forecast yet."""
        today = self.days.slots_of(self.days.day_of(slot))
        self.slot = slot
        self.midnight = today.start
        self.today_kw = np.full(len(today), np.nan)
        self.models, self.run = models, None
        self.covariates.forget_before(today.start)
        self._forget_cached()

    def copy_for(self, slot: int) -> Self:
        """One that will go on alone to `slot`. The two share the models and the run, which never change."""
        other = replace(self, today_kw=self.today_kw.copy(), covariates=deepcopy(self.covariates))
        if self.run and slot < self.midnight + len(self.today_kw):
            for name in _CACHED_UNTIL_MIDNIGHT:
                vars(other)[name] = getattr(self, name)
        else:
            self._forget_cached()
        return other

    def looking_ahead(self, horizon_days: int) -> Self:
        """With the midnight's run made again over this horizon. The two share what they have learned."""
        other = replace(self, settings=replace_keys(self.settings, horizon_days=horizon_days))
        other.run = other._make_run()
        return other

    def revise(self, slot: int, load_kw: float) -> None:
        """Replace one of today's observations; NaN withdraws it."""
        if self.midnight <= slot < self.slot:
            self.today_kw[slot - self.midnight] = _usable(load_kw)

    def take_covariate(self, name: str, slots: ArrayLike, values: ArrayLike) -> None:
        """Take a forecast of the weather or of this node's load. Weather counts in the next update.

        One of the load waits for midnight, as a fresh one may hold the same errors that the copula corrects.
        """
        self.covariates.take(name, slots, values)
        if name in WEATHER:
            vars(self).pop("intraday_model", None)

    def conditions(self, node: str) -> list[Condition]:
        return [Condition("level_shift", self._level_shift, node)] if self._level_shift else []

    def day_ahead(self, node: str) -> DayAhead | None:
        """The latest midnight's forecast, fused with that of each day's peak."""
        if self.run is None:
            return None
        run, held = self.run, self.load_range.held
        peak_kw, *later_kw = held(run.peaks_kw)
        return DayAhead(
            node,
            self.midnight,
            self._published_kw(run, slice(None)),
            run.p_peak.copy(),
            peak_kw,
            held(run.quantiles_kw[: len(self.today_kw)]),
            later_peaks_kw=tuple(later_kw),
        )

    def todays_quantiles_kw(self) -> Floats | None:
        """The first day of `day_ahead`'s."""
        return self._published_kw(self.run, slice(len(self.today_kw))) if self.run else None

    def intraday(self, steps: int | None = None) -> IntradayForecast | None:
        """The forecast from `slot`, corrected by today's readings; by default for the rest of the horizon."""
        if self.run is None:
            return None
        steps = self.steps_left if steps is None else min(steps, self.steps_left)
        return self.intraday_model.forecast(self.today_kw[: self.slot - self.midnight], steps)

    def at_midnight(self) -> IntradayForecast:
        """The update that midnight would have made, with the weather now held. There must be a run."""
        assert self.run
        return self.intraday_model.forecast(np.empty(0), len(self.run.indices))

    @cached_property
    def intraday_model(self) -> IntradayModel:
        run, today = self._latest_run(), slice(len(self.today_kw))
        correlation = partial(self.models.copula.correlation_on, run.indices)
        quantiles_kw, peak_kw = run.quantiles_kw, run.peaks_kw[0]
        copula = ConditionedCopula(correlation, quantiles_kw, today.stop)
        day, medians_kw = self.calendar_day(self.today), quantiles_kw[:, MEDIAN].copy()
        context = partial(
            DailyContext.of, self.models.day_ahead, day, medians_kw, run.p_peak, peak_kw[MEDIAN]
        )
        factor = copula.factor_given(np.empty(0), today.stop).copy()
        peak_paths = PeakPaths(quantiles_kw[today].copy(), factor, peak_kw, run.p_peak[today])
        return IntradayModel(copula, context, peak_paths, run.indices[today], self.load_range)

    @cached_property
    def load_range(self) -> LoadRange:
        """As of midnight."""
        return self.models.day_ahead.extremes.load_range()

    def horizon(self) -> list[date]:
        """Whole days, and one more if a short tomorrow would leave under 24 hours at the end of today."""
        count = self.settings.horizon_days
        least_stop = self.midnight + len(self.today_kw) + DAY_STEPS
        if self.days.start_of(self.today + timedelta(count)) < least_stop:
            count += 1
        return [self.today + timedelta(ahead) for ahead in range(count)]

    def calendar_day(self, day: date) -> CalendarDay:
        return describe(day, self.days.timezone, self.settings)

    def covariates_on(self, dates: Sequence[date]) -> dict[str, Array]:
        return self.covariates.by_clock(DayGrid.of(self.days, dates)) if self.covariates.values else {}

    def run_of(self, by_clock: DayForecasts, covariates: dict[str, Array]) -> ForecastRun:
        """From forecasts of its horizon."""
        indices = [DAY_STEPS * ahead + self.days.clock_steps(day) for ahead, day in enumerate(self.horizon())]
        return ForecastRun(by_clock, covariates, np.concatenate(indices))

    def _published_kw(self, run: ForecastRun, steps: slice) -> Floats:
        return self.load_range.held(run.fused_kw(steps) if self.settings.fusion else run.quantiles_kw[steps])

    def _forget_cached(self) -> None:
        for name in _CACHED_UNTIL_MIDNIGHT:
            vars(self).pop(name, None)

    def _with_today(self) -> DayModels:
        clock_kw = DayGrid.of(self.days, [self.today]).loads(self.today_kw[None], self.midnight)[:, 0]
        if not self.models.day_ahead.can_learn(clock_kw)[0]:
            return self.models
        if self.run:
            return self.models.learn(self.calendar_day(self.today), clock_kw, self.run.by_clock)
        covariates = self.covariates_on([self.today])
        return self.models.learn_without_forecast(self.calendar_day(self.today), clock_kw, covariates)

    def _make_run(self) -> ForecastRun | None:
        if not self.models.days_learned[0]:
            return None
        covariates = self.covariates_on(dates := self.horizon())
        return self.run_of(self._forecast(dates, covariates), covariates)

    def _latest_run(self) -> ForecastRun:
        """The midnight's run, or if the weather has changed since, the run that it would have been."""
        assert self.run
        dates = [self.today + timedelta(ahead) for ahead in range(self.run.by_clock.p_peak.shape[1])]
        held, used = self.covariates_on(dates), self.run.covariates
        changed = {
            name: table for name, table in held.items() if name in WEATHER and _differs(table, used.get(name))
        }
        if not changed:
            return self.run
        return ForecastRun(self._forecast(dates, used | changed), used | changed, self.run.indices)

    def _forecast(self, dates: Sequence[date], covariates: dict[str, Array]) -> DayForecasts:
        return self.models.forecast([*map(self.calendar_day, dates)], covariates, self.network_weights)

    @cached_property
    def _level_shift(self) -> str | None:
        return level_shift(self.models.day_ahead.history)


def checked_weights_fingerprint() -> str:
    """Loads both networks, so that a site refuses bad weights as it starts and not at its first midnight."""
    day_ahead.shipped_weights()
    nowcast.shipped_weights()
    return weights.fingerprint()


def _differs(table: Array, before: Array | None) -> bool:
    if before is None:
        return not np.isnan(table).all()
    return not np.array_equal(table, before, equal_nan=True)


def _usable(load_kw: float) -> float:
    return load_kw if abs(load_kw) <= MAX_KW else np.nan
