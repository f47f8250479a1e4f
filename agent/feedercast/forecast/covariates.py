"""Covariates: other people's forecasts of the weather or of the load, held until their day has passed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from feedercast.config.section import MAX_KW
from feedercast.forecast.batch import Array
from feedercast.forecast.columns import interpolated
from feedercast.outputs import QUANTILES
from feedercast.slots import DAY_STEPS, Floats, LocalDays
from feedercast.weather_kinds import WEATHER_KINDS

WEATHER = tuple(WEATHER_KINDS)  # in the order of a day's rows of weather
# The values that are believed.
RANGES: dict[str, tuple[float, float]] = {
    **{name: kind.bounds for name, kind in WEATHER_KINDS.items()},
    **dict.fromkeys(["point_kw", *QUANTILES], (-MAX_KW, MAX_KW)),
}
HELD_STEPS = 17 * DAY_STEPS  # today, and the 16 days of a long weather forecast
BRIDGED_STEPS = 6  # weather often comes for every hour or third hour
FEWEST_VALUES = 12  # a quarter of a day


@dataclass
class Covariates:
    first: int  # the slot of each array's first value, which is today's midnight
    values: dict[str, Floats] = field(default_factory=dict)

    def take(self, name: str, slots: ArrayLike, values: ArrayLike) -> None:
        """Keep the believable values from midnight on. A later forecast of a slot replaces an earlier one."""
        low, high = RANGES[name]
        steps = np.asarray(slots, dtype=np.int64) - self.first
        values = np.asarray(values, dtype=float)
        usable = (steps >= 0) & (steps < HELD_STEPS) & (values >= low) & (values <= high)
        if usable.any():
            held = self.values.setdefault(name, np.full(HELD_STEPS, np.nan, np.float32))
            held[steps[usable]] = values[usable]

    def forget_before(self, slot: int) -> None:
        dropped = min(slot - self.first, HELD_STEPS)
        for held in self.values.values():
            held[:] = np.append(held[dropped:], np.full(dropped, np.nan))
        self.first = slot

    def over(self, name: str, slots: range) -> Floats:
        """A day's values, as the forecaster uses them."""
        steps = np.arange(slots.start, slots.stop + BRIDGED_STEPS) - self.first
        return _bridged(name, _at(self.values.get(name, np.empty(0)), steps), len(slots))[: len(slots)]

    def by_clock(self, grid: "DayGrid") -> dict[str, Array]:
        """Each covariate that is held, as [1, days, 48]."""
        return {name: grid.covariate(name, held[None], self.first) for name, held in self.values.items()}


class DayGrid(NamedTuple):
    """Lays series out on the clock faces of some days.

    A skipped hour is a gap, and of a repeated one the second counts.
    """

    starts: Array  # [days, 1]: the first slot of each
    lengths: Array
    steps: Array  # [days, 48]: the step of its day at each place on the clock, or -1

    @classmethod
    def of(cls, days: LocalDays, dates: Sequence[date]) -> Self:
        spans = np.array([(days.start_of(day), len(days.clock_steps(day))) for day in dates]).reshape(-1, 2)
        steps = np.full((len(dates), DAY_STEPS), -1)
        for row, day in zip(steps, dates, strict=True):
            row[days.clock_steps(day)] = np.arange(len(days.clock_steps(day)))
        return cls(spans[:, :1], spans[:, 1:], steps)

    def loads(self, series: Array, first_slot: int) -> Array:
        """[nodes, days, 48], from series [nodes, steps] that begin at `first_slot`."""
        return _at(series, np.where(self.steps < 0, -1, self.starts - first_slot + self.steps))

    def covariate(self, name: str, series: Array, first_slot: int) -> Array:
        """Likewise, with short gaps in weather bridged."""
        steps = self.starts - first_slot + np.arange(self.lengths.max() + BRIDGED_STEPS)
        values = _bridged(name, _at(series, steps), self.lengths)
        return np.where(self.steps < 0, np.nan, values[:, np.arange(len(steps))[:, None], self.steps])


def _at(series: Array, steps: Array) -> Array:
    """NaN outside the series."""
    padded = np.concatenate([series, np.full((*series.shape[:-1], 1), np.nan)], axis=-1, dtype=np.float32)
    return padded[..., np.where((steps >= 0) & (steps < series.shape[-1]), steps, -1)]


def _bridged(name: str, values: Array, lengths: Array | int) -> Array:
    """Of days that run on a little into the next. Long gaps stay NaN, and a scrap of a day counts as none."""
    if name in WEATHER:
        values = interpolated(values, BRIDGED_STEPS - 1)
    count = (~np.isnan(values) & (np.arange(values.shape[-1]) < lengths)).sum(axis=-1, keepdims=True)
    return np.where(count >= FEWEST_VALUES, values, np.nan)
