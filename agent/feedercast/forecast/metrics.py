"""Forecast scores and the seasonal baseline, for the agent and the simulator, and a node's rolling scores."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from feedercast.outputs import LEVELS
from feedercast.slots import DAY_STEPS, Floats, LocalDays

BASELINE_DAYS = 28  # four of every weekday
DAILY_DECAY = 0.5 ** (1 / 14)  # the rolling scores speak of the last few weeks
Q05, Q95 = 1, len(LEVELS) - 2
_EVEN = slice(Q05, Q95 + 1)


def crps(quantiles_kw: Floats, actual_kw: Floats) -> Floats:
    """The continuous ranked probability score in kW, taken as twice the mean pinball loss:

        CRPS = 2 * mean over p of (y - q_p) (p - [y < q_p])

    y is the load and q_p its quantile, for the 19 evenly spaced levels p from 5% to 95% on the last axis.
    """
    error_kw = actual_kw[..., None] - quantiles_kw[..., _EVEN]
    loss_kw: Floats = 2 * (error_kw * (LEVELS[_EVEN] - (error_kw < 0))).mean(axis=-1)
    return loss_kw


def covered(quantiles_kw: Floats, actual_kw: Floats) -> Floats:
    """1 where the value lies within the central 90% interval, else 0; NaN where either is missing."""
    low_kw, high_kw = quantiles_kw[..., Q05], quantiles_kw[..., Q95]
    return np.where(np.isnan(actual_kw + low_kw), np.nan, (low_kw <= actual_kw) & (actual_kw <= high_kw))


def seasonal_baseline(like_days_kw: Floats, levels: Floats = LEVELS) -> Floats:
    """Quantiles [columns, levels] of the last four weeks' weekdays, or weekends [days, columns].

    This is `np.nanquantile(like_days_kw, levels, axis=0, method="weibull").T`, without its loop over the
    columns. Of the usual definitions, Weibull's is the one whose intervals hold their share of new values.
    """
    ordered = np.sort(like_days_kw, axis=0).T
    last = np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True) - 1, 0)
    place = np.clip((last + 2) * levels - 1, 0, last)
    below = place.astype(int)
    low = np.take_along_axis(ordered, below, axis=1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=1)
    return np.asarray(low + (place - below) * (high - low))


class Scores(NamedTuple):
    """Means with a half-life of 14 days. A score that can't be worked out is None."""

    crps_kw: float | None
    coverage: float | None  # the share of readings between the 5% and 95% quantiles
    skill: float | None  # 1 - CRPS / the baseline's CRPS


@dataclass
class Scorecard:
    """How the day-ahead forecasts of the last weeks turned out, beside the seasonal baseline."""

    days: LocalDays
    until: int = 0  # the end of the day that `today_kw` is gathering
    today_kw: dict[int, float] = field(default_factory=dict)
    past_kw: Floats = field(default_factory=lambda: np.empty((0, DAY_STEPS)))
    past_weekends: list[bool] = field(default_factory=list)
    sums: Floats = field(default_factory=lambda: np.zeros(4))  # count, CRPS, baseline's CRPS, covered

    @property
    def scored_days(self) -> float:
        """The weight of evidence; it tends to 20."""
        return float(self.sums[0]) / DAY_STEPS

    def scores(self) -> Scores:
        count, crps_kw, baseline_kw, inside = self.sums.tolist()
        if not count:
            return Scores(None, None, None)
        skill = 1 - crps_kw / baseline_kw if baseline_kw > 1e-9 else None
        return Scores(crps_kw / count, inside / count, skill)

    def note(self, slot: int, load_kw: float) -> None:
        if slot >= self.until:
            self.until = self.days.slots_of(self.days.day_of(slot)).stop
        self.today_kw[slot] = load_kw

    def revise(self, slot: int, load_kw: float) -> None:
        if slot in self.today_kw:
            self.today_kw[slot] = load_kw

    def close_day(self, quantiles_kw: Floats | None) -> None:
        """Score the noted day against the forecast that was issued at its start."""
        day = self.days.day_of(self.until - 1)
        load_kw = np.array([self.today_kw.get(slot, np.nan) for slot in self.days.slots_of(day)])
        self.today_kw = {}
        seen = np.flatnonzero(~np.isnan(load_kw))
        if len(seen) < DAY_STEPS // 2:
            return
        load_kw = load_kw[seen]
        steps = self.days.clock_steps(day)[seen]
        weekend = day.weekday() >= 5
        like_kw = self.past_kw[np.equal(self.past_weekends, weekend)]
        if quantiles_kw is not None and len(like_kw):
            ours_kw = quantiles_kw[seen]
            baseline_kw = seasonal_baseline(like_kw)[steps]
            today = [crps(ours_kw, load_kw), crps(baseline_kw, load_kw), covered(ours_kw, load_kw)]
            self.sums = DAILY_DECAY * self.sums + [len(seen), *np.sum(today, axis=1)]
        profile_kw = np.interp(np.arange(DAY_STEPS), np.sort(steps), load_kw[steps.argsort(kind="stable")])
        self.past_kw = np.vstack([self.past_kw, profile_kw])[-BASELINE_DAYS:]
        self.past_weekends = [*self.past_weekends, weekend][-BASELINE_DAYS:]
