"""One node's coming days, as quantiles and as the joint scenarios from which every risk is read.

The forecaster is calibrated on its first day, and its copula learns from two. So each later day's spread is
widened. Over a week there is also an error in the level, which grows and which the days share: a cold spell
that overloads Monday is likely to overload Tuesday. So a scenario x of the copula's becomes

    x(t) + w s(t) sqrt(SHARED_PER_DAY d)

where d counts the days, with today as 1, s(t) is the half-hour's standard deviation, and w is one standard
normal for the whole scenario. That decides how the days go together, but not how far each day reaches. Each
scenario's day is stretched until its peak is the peak model's quantile of the same rank. The lowest load has
no such model, and keeps the distribution that the copula gave it. Last, doubted readings are mixed in.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from feedercast.forecast import Forecaster, IntradayForecast
from feedercast.forecast.distribution import MEDIAN, level_indices, load_at, normal_quantile, peak_update
from feedercast.forecast.fusion import fused_quantiles
from feedercast.forecast.load_range import Limit, LoadRange
from feedercast.outputs import LEVELS
from feedercast.site.doubt import Doubt
from feedercast.slots import ONE_DAY, Floats, Ints
from feedercast_sim.planning.learning import Learner

SCENARIOS = 500  # each day's peaks are evenly spread, so a chance is good to about one percentage point
# These were chosen on the cases of benchmarks/week_ahead.py.
WIDENING_PER_DAY = 0.04  # of the spread about the median
SHARED_PER_DAY = 0.22  # of the variance
_Q15, _Q85 = level_indices(0.15, 0.85)  # about one standard deviation on either side


@dataclass(frozen=True)
class Marginals:
    """Each coming half-hour's distribution, and each day's peak's, before any doubt."""

    update: IntradayForecast
    starts: Ints  # each day's first step
    day: Ints  # of each step, counted from today
    first_whole_day: int  # the rest of a started day is the agent's own update
    modelled_kw: Floats  # [steps, levels], as the forecaster gives them
    quantiles_kw: Floats  # those widened, fused and held to the load's range
    peaks_kw: Floats  # [days, levels], widened
    p_peak: Floats

    @classmethod
    def of(cls, forecaster: Forecaster, day_count: int) -> Self:
        forecaster = forecaster.looking_ahead(max(day_count, 2))
        days, now = forecaster.days, forecaster.slot
        update = forecaster.intraday()
        assert update is not None
        midnights = [days.start_of(days.day_of(now) + ahead * ONE_DAY) for ahead in range(1, day_count + 1)]
        starts = np.array([now, *midnights[:-1]]) - now
        day = np.searchsorted(starts, np.arange(midnights[-1] - now), side="right") - 1
        first_whole_day = 1 if now > forecaster.midnight else 0
        is_whole = day >= first_whole_day

        modelled_kw, peaks_kw, p_peak = _as_modelled(forecaster, _unheld(update), day)
        quantiles_kw = _widened(modelled_kw, day)
        peaks_kw = _widened(peaks_kw, np.arange(day_count))
        if forecaster.settings.fusion and is_whole.any():
            fused_kw = fused_quantiles(quantiles_kw[is_whole], peaks_kw[day[is_whole]], p_peak[is_whole])
            quantiles_kw[is_whole] = fused_kw
        quantiles_kw = update.load_range.held(quantiles_kw)
        return cls(update, starts, day, first_whole_day, modelled_kw, quantiles_kw, peaks_kw, p_peak)

    def scenarios(self, count: int, rng: np.random.Generator) -> Floats:
        """[count, steps]: the copula's, with the shared error in the level, and stretched to the peaks."""
        paths_kw = _unheld(self.update).scenarios(count, len(self.day), rng)
        z = normal_quantile((np.arange(count) + 0.5) / count)
        lows_kw = np.sort(np.minimum.reduceat(paths_kw, self.starts, axis=1), axis=0)
        days_ahead = np.where(self.day >= self.first_whole_day, self.day + 1, 0)
        paths_kw += np.outer(rng.permutation(z), _level_error_kw(self.modelled_kw, days_ahead))
        by_day_kw = np.split(paths_kw, self.starts[1:], axis=1)
        for ahead in range(self.first_whole_day, len(self.starts)):
            _stretch(by_day_kw[ahead], lows_kw[:, ahead], load_at(self.peaks_kw[[ahead]], z[None])[0])
        return self.update.load_range.held(paths_kw)


@dataclass(frozen=True)
class DaysAhead:
    """From the forecaster's next half-hour to the end of a local day."""

    starts: Ints  # each day's first step
    quantiles_kw: Floats  # [steps, levels]
    p_peak: Floats  # over a started day, what is short of 1 is the chance that its peak has been
    paths_kw: Floats  # [scenarios, steps], equally likely
    earlier_kw: Floats  # today's believed readings
    earlier_peaks_kw: Floats  # in each scenario, the highest load of today so far

    @classmethod
    def of(
        cls,
        learner: Learner,
        day_count: int,
        count: int = SCENARIOS,
        seed: int = 0,
        agreed_kw: Floats | None = None,
    ) -> Self:
        """The node must have learned a day. `agreed_kw` are its quantiles as `sums.py` reconciled them."""
        marginals, now = Marginals.of(learner.forecaster, day_count), learner.slot
        rng = np.random.default_rng([seed, now])
        quantiles_kw = marginals.quantiles_kw if agreed_kw is None else agreed_kw
        paths_kw = marginals.scenarios(count, rng)
        if doubt := Doubt.of(learner.screen.validator, now, len(quantiles_kw)):
            quantiles_kw = doubt.widened(quantiles_kw)
            paths_kw = doubt.mixed_into(paths_kw, rng)
        so_far_kw = marginals.update.earlier_peaks_kw(count, rng)
        p_peak, is_today = marginals.p_peak, marginals.day == 0
        if marginals.first_whole_day:
            p_peak[is_today] = peak_update(paths_kw[:, is_today], so_far_kw).p_peak
        return cls(marginals.starts, quantiles_kw, p_peak, paths_kw, marginals.update.earlier_kw, so_far_kw)

    @cached_property
    def highest_kw(self) -> Floats:
        """[scenarios, days], of the half-hours to come."""
        return np.maximum.reduceat(self.paths_kw, self.starts, axis=1)

    @cached_property
    def lowest_kw(self) -> Floats:
        return np.minimum.reduceat(self.paths_kw, self.starts, axis=1)

    def peaks_kw(self) -> Floats:
        """Quantiles [days, levels] of each day's highest load. A started day's takes in its readings."""
        highest_kw = self.highest_kw.copy()
        highest_kw[:, 0] = np.maximum(highest_kw[:, 0], self.earlier_peaks_kw)
        # No half-hour tops its day's peak.
        return np.maximum(quantiles_of(highest_kw), np.maximum.reduceat(self.quantiles_kw, self.starts))

    def exports_kw(self) -> Floats:
        """Likewise of each day's highest export, which is positive here, and 0 where there is none."""
        exports_kw = np.maximum(-self.lowest_kw, 0)
        exports_kw[:, 0] = np.maximum(exports_kw[:, 0], np.fmax.reduce(-self.earlier_kw, initial=0))
        return quantiles_of(exports_kw)


def quantiles_of(draws: Floats) -> Floats:
    """From draws [scenarios, ...] to quantiles [..., levels]. The k-th lowest of n is at (k - 1/2) / n."""
    ordered = np.sort(draws, axis=0)
    places = np.clip(LEVELS * len(draws) - 0.5, 0, len(draws) - 1)
    return np.asarray((ordered[np.floor(places).astype(int)] + ordered[np.ceil(places).astype(int)]).T / 2)


def _unheld(update: IntradayForecast) -> IntradayForecast:
    """Without the load's ceiling and floor, which must be applied once, after the widening."""
    no_limit = Limit.of(np.inf, np.inf, 1.0)
    quantiles_kw = update.marginals_kw[-len(update.quantiles_kw) :]
    return replace(update, quantiles_kw=quantiles_kw, load_range=LoadRange(no_limit, no_limit))


def _as_modelled(
    forecaster: Forecaster, update: IntradayForecast, day: Ints
) -> tuple[Floats, Floats, Floats]:
    """The quantiles of the half-hours and of the days' peaks, and each half-hour's chance of one."""
    run, elapsed = forecaster.run, forecaster.slot - forecaster.midnight
    assert run is not None
    rows = slice(elapsed, elapsed + len(day))
    quantiles_kw = update.quantiles_kw[: len(day)] if elapsed else run.quantiles_kw[rows]
    p_peak = run.p_peak[rows].copy()
    # Today's readings move each later day's peak by as much as they move the half-hours that may hold it.
    moved_kw = np.bincount(day, p_peak * (quantiles_kw - run.quantiles_kw[rows])[:, MEDIAN])
    return quantiles_kw, run.peaks_kw[: len(moved_kw)] + moved_kw[:, None], p_peak


def _widened(quantiles_kw: Floats, days_later: Ints) -> Floats:
    spread_kw = quantiles_kw - quantiles_kw[:, [MEDIAN]]
    return np.asarray(quantiles_kw + WIDENING_PER_DAY * days_later[:, None] * spread_kw)


def _level_error_kw(quantiles_kw: Floats, days: Ints) -> Floats:
    deviation_kw = (quantiles_kw[:, _Q85] - quantiles_kw[:, _Q15]) / 2
    return np.asarray(np.sqrt(SHARED_PER_DAY * days) * deviation_kw)


def _stretch(day_kw: Floats, ordered_lows_kw: Floats, ordered_peaks_kw: Floats) -> None:
    """In place: each path of one day gets the lowest load and the peak that have the ranks of its own."""
    low_kw, high_kw = day_kw.min(axis=1), day_kw.max(axis=1)
    lows_kw, peaks_kw = np.empty((2, len(day_kw)))
    lows_kw[low_kw.argsort()], peaks_kw[high_kw.argsort()] = ordered_lows_kw, ordered_peaks_kw
    day_kw -= high_kw[:, None]
    day_kw *= (np.maximum(peaks_kw - lows_kw, 0) / np.maximum(high_kw - low_kw, 1e-9))[:, None]
    day_kw += peaks_kw[:, None]
