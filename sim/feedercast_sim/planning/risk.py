"""The chance of an overload in a node's coming days, and its likely time, size and length."""

from dataclasses import dataclass
from math import nan
from typing import Self

import numpy as np

from feedercast.forecast.distribution import p_beyond
from feedercast.forecast.heat import HeatForecast
from feedercast.limits import Bounds
from feedercast.slots import STEP_HOURS, Floats
from feedercast_sim.planning.days_ahead import DaysAhead

FEWEST_OVERLOADS = 5  # among the scenarios, for their size and length to be given


@dataclass(frozen=True)
class Risk:
    """Of passing the rating, on import or on export; or of passing any of a transformer's limits."""

    p_each: Floats  # in each half-hour
    p_daily: Floats
    p_span: float  # at least once
    p_import: float  # likewise, in each direction
    p_export: float
    riskiest_step: int  # on the riskiest day
    # Medians over the scenarios that have an overload, each on the day of its worst:
    excess_kw: float  # of the flow over the rating, at its furthest
    hours: float

    @classmethod
    def of_rating(cls, ahead: DaysAhead, ratings: Bounds) -> Self:
        over_kw = _over_kw(ahead.paths_kw, ratings)
        return cls._of(ahead, over_kw, over_kw > 0, over_kw, p_beyond(ahead.quantiles_kw, ratings))

    @staticmethod
    def chance_of(ahead: DaysAhead, ratings: Bounds) -> float:
        """The `p_span` of `of_rating` alone, which is much quicker. A rating holds for whole days."""
        import_kw, export_kw = (each[ahead.starts] for each in ratings)
        passes = (ahead.highest_kw > import_kw) | (-ahead.lowest_kw > export_kw)
        return max(float(passes.any(axis=1).mean()), float(p_beyond(ahead.quantiles_kw, ratings).max()))

    @classmethod
    def of_heat(cls, ahead: DaysAhead, nameplate: Bounds, heat: HeatForecast) -> Self:
        over_kw = _over_kw(ahead.paths_kw, nameplate)
        return cls._of(ahead, over_kw, heat.is_overloaded, heat.hot_spot_c, heat.p_each)

    @classmethod
    def _of(
        cls, ahead: DaysAhead, over_kw: Floats, is_over: np.ndarray, stress: Floats, p_each: Floats
    ) -> Self:
        """Arrays are [scenarios, steps], and `stress` is whatever rises towards an overload.

        A longer time is never less risky than a part of it.
        """
        starts = ahead.starts
        days = np.split(np.arange(len(p_each)), ahead.starts[1:])
        steps_over = np.add.reduceat(is_over, starts, axis=1, dtype=np.int16)
        p_daily = np.maximum((steps_over > 0).mean(axis=0), np.maximum.reduceat(p_each, starts))
        daily_stress = np.maximum.reduceat(stress, starts, axis=1)
        day = days[_riskiest(p_daily, daily_stress)]
        step = day[_riskiest(p_each[day], stress[:, day])]

        overloaded = np.flatnonzero(steps_over.any(axis=1))
        excess_kw = hours = nan
        if len(overloaded) >= FEWEST_OVERLOADS:
            worst_days = np.where(steps_over > 0, daily_stress, -np.inf)[overloaded].argmax(axis=1)
            excess_kw = float(np.median(over_kw[overloaded].max(axis=1)))
            hours = STEP_HOURS * float(np.ceil(np.median(steps_over[overloaded, worst_days])))
        exports = ahead.paths_kw < 0
        p_import, p_export = (float((is_over & way).any(axis=1).mean()) for way in (~exports, exports))
        p_span = max(len(overloaded) / len(is_over), float(p_daily.max()))
        return cls(p_each, p_daily, p_span, p_import, p_export, int(step), excess_kw, hours)


def _over_kw(paths_kw: Floats, ratings: Bounds) -> Floats:
    """Negative within the ratings."""
    over_kw = paths_kw - ratings.import_kw
    return np.maximum(over_kw, -ratings.export_kw - paths_kw, out=over_kw)


def _riskiest(chances: Floats, stress: Floats) -> int:
    """Where the chances are alike, as when several are all but certain, the one with the most stress."""
    is_alike = chances >= chances.max() - 0.005
    return int(np.where(is_alike, stress.mean(axis=0), -np.inf).argmax())
