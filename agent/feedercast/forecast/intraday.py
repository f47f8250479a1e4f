"""The half-hourly update: a forecast run, conditioned on today's readings, as quantiles and as scenarios.

An update starts from the last reading that there is. If the meter is late, the half-hours since then are
forecast with the rest and then left out, so a late update is exactly the one that was due at that reading.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedercast.forecast.conditioning import ConditionedCopula, IntradayState, has_gaps
from feedercast.forecast.distribution import load_at
from feedercast.forecast.load_range import LoadRange
from feedercast.forecast.neural.nowcast import LEADS, DailyContext, nowcast
from feedercast.forecast.peak_paths import PeakPaths, mirrored_noise
from feedercast.slots import DAY_STEPS, Floats, Ints

POOL_PER_PATH, SMALLEST_POOL = 2, 200  # the draws from which scenarios are resampled


@dataclass(frozen=True)
class IntradayForecast:
    """The forecast from one boundary on. It is a value: nothing here calls a model."""

    quantiles_kw: Floats  # [steps, levels]
    marginals_kw: Floats  # the same before they were held to `load_range`, and from the last reading on
    earlier_kw: Floats  # today's readings, up to the last
    peak_paths: PeakPaths
    copula: ConditionedCopula
    load_range: LoadRange

    @property
    def _late_steps(self) -> int:
        """The half-hours that have passed since the last reading."""
        return len(self.marginals_kw) - len(self.quantiles_kw)

    def earlier_peaks_kw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws [count] of today's highest load until now. They differ only if some readings are missing."""
        if not (self._late_steps or len(self.earlier_kw)):
            return np.full(count, -np.inf)
        highest_kw = np.full(count, self._earlier_kw(count, rng).max(axis=0, initial=-np.inf))
        if self._late_steps:
            highest_kw = np.maximum(
                highest_kw, self._copula_paths_kw(self._late_steps, count, rng).max(axis=0)
            )
        return self.load_range.held(highest_kw)

    def scenarios(self, count: int, steps: int, rng: np.random.Generator) -> Floats:
        """Equally likely paths [count, steps], drawn from these marginals and the conditioned copula.

        If they reach midnight, today's part is resampled so that its peaks agree with the peak models. Some
        paths then share that part, and each continues from it with draws of its own.
        """
        stop = min(self._late_steps + steps, len(self.marginals_kw))
        today = len(self.peak_paths.p_peak) - len(self.earlier_kw)
        if stop < today:
            return self.load_range.held(self._copula_paths_kw(stop, count, rng)[self._late_steps :].T)
        factor = self._factor(stop)
        noise = mirrored_noise(today, max(POOL_PER_PATH * count, SMALLEST_POOL), rng)
        z = factor[:today, :today] @ noise
        earlier_kw = self._earlier_kw(noise.shape[1], rng)
        today_kw, chosen = self.peak_paths.sample(z, self.marginals_kw[:today], earlier_kw, count, rng)
        days_kw = [self.load_range.held(today_kw)]
        if stop > today:
            noise = np.concatenate([noise[:, chosen], rng.standard_normal((stop - today, count))])
            z = factor[today:] @ noise
            del factor, noise  # for a week each takes a megabyte, and its loads would take five at once
            days_kw += self._loads_by_day_kw(self.marginals_kw[today:stop], z)
        return np.concatenate(days_kw)[self._late_steps :].T

    def _loads_by_day_kw(self, marginals_kw: Floats, z: Floats) -> list[Floats]:
        days = (slice(first, first + DAY_STEPS) for first in range(0, len(z), DAY_STEPS))
        return [self.load_range.held(load_at(marginals_kw[day], z[day])) for day in days]

    def _earlier_kw(self, count: int, rng: np.random.Generator) -> Floats:
        """Today's readings [steps, 1], or if they have gaps, draws [steps, count]."""
        if has_gaps(self.earlier_kw):
            return self.copula.gaps_kw(self.earlier_kw, count, rng)
        return self.earlier_kw[:, None]

    def _factor(self, steps: int) -> Floats:
        """It turns independent standard normals into the copula's, for the steps from the last reading on."""
        factor = self.copula.factor_given(self.earlier_kw, steps)
        return np.asarray(factor / np.sqrt(np.vecdot(factor, factor))[:, None])

    def _copula_paths_kw(self, steps: int, count: int, rng: np.random.Generator) -> Floats:
        """[steps, count], without the peak models."""
        return load_at(self.marginals_kw[:steps], self._factor(steps) @ rng.standard_normal((steps, count)))


@dataclass(frozen=True)
class IntradayModel:
    """All that stays the same from one update to the next, until midnight or new weather."""

    copula: ConditionedCopula
    make_context: Callable[[], DailyContext]
    peak_paths: PeakPaths
    clock_steps: Ints  # of today's half-hours
    load_range: LoadRange

    @cached_property
    def context(self) -> DailyContext:
        """It waits for today's first reading, as a gateway's memory is fullest at midnight."""
        return self.make_context()

    def forecast(self, loads_kw: Floats, steps: int) -> IntradayForecast:
        """Of the `steps` half-hours that follow today's loads, which are NaN in gaps."""
        late = 0
        while late < len(loads_kw) and math.isnan(loads_kw[-1 - late]):
            late += 1
        state = self.state(loads_kw[: len(loads_kw) - late].copy(), late + steps)
        refined_kw = nowcast(self.context, state) if len(state.loads_kw) else state.corrected_kw
        marginals_kw = refined_kw[: late + steps]
        load_range = self.load_range.after(loads_kw)
        quantiles_kw = load_range.held(marginals_kw[late:])
        return IntradayForecast(
            quantiles_kw, marginals_kw, state.loads_kw, self.peak_paths, self.copula, load_range
        )

    def state(self, loads_kw: Floats, steps: int = LEADS) -> IntradayState:
        """The copula's correction of `steps` half-hours, or of as many as the nowcast needs."""
        return self.copula.given(loads_kw, max(steps, LEADS), int(self.clock_steps[len(loads_kw)]))
