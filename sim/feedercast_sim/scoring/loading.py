"""A node's flow against its ratings, in either direction and at the file's own interval.

Every statement that a node passed its rating, or did not, comes from here. A transformer is overloaded by
its heat, and its excess is what would have had to be taken off it.
"""

from dataclasses import dataclass, field
from datetime import datetime
from math import isfinite, nan
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from feedercast.limits import Bounds
from feedercast.slots import STEP_HOURS, Floats
from feedercast_sim.scoring.energy import energy_kwh
from feedercast_sim.scoring.heating import HeatFacts, Heating
from feedercast_sim.simulation.basis import Basis
from feedercast_sim.simulation.case import NOTHING_ADDED, Added, Case


class Overloads(NamedTuple):
    """Each has a row per half-hour, and a column per reading in it."""

    is_over: NDArray[np.bool_]
    excess_kw: Floats  # never negative; NaN in gaps

    @classmethod
    def of(cls, case: Case, node: str, slots: range, added: Added = NOTHING_ADDED) -> Self:
        if node in case.limits.transformers:
            return cls.of_heat(Heating.of(case, node, slots, added))
        flow_kw = case.counted_kw(node, slots, added)
        over_kw = case.limits.ratings(node, slots).excess_kw(flow_kw.T).T
        return cls(over_kw > 0, over_kw)

    @classmethod
    def of_heat(cls, heating: Heating) -> Self:
        return cls(heating.is_overloaded, heating.relief_kw(1) + heating.relief_kw(-1))

    @property
    def hours(self) -> float:
        return STEP_HOURS * float(self.is_over.mean(axis=1).sum())

    @property
    def kwh(self) -> float:
        return energy_kwh(self.excess_kw)


@dataclass(frozen=True)
class Loading:
    """Its *peak* is the reading that came nearest to its rating or, with no rating, the largest."""

    peak_kw: float = nan  # negative for export
    peak_time: datetime | None = None  # the start of its half-hour; None if there is no reading
    rating_kw: float = nan  # the one that held for the peak
    overload_days: float = nan
    overload_hours: float = nan
    overload_kwh: float = nan
    basis: Basis = field(default_factory=Basis)
    heat: HeatFacts | None = None  # of a transformer

    @classmethod
    def of(cls, case: Case, node: str, slots: range, added: Added = NOTHING_ADDED) -> Self:
        flow_kw, ratings = case.counted_kw(node, slots, added), nameplates(case, node, slots)
        if np.isnan(flow_kw).all():
            return cls()
        shares = shares_of_rating(flow_kw, ratings)
        is_rated = (np.isfinite(shares) & (shares > 0)).any()
        row, column = np.unravel_index(np.nanargmax(shares if is_rated else np.abs(flow_kw)), flow_kw.shape)
        peak_kw, time = float(flow_kw[row, column]), case.days.clock_at(slots[row])
        if not is_rated:
            return cls(peak_kw, time)
        if node in case.limits.transformers:
            heating = Heating.of(case, node, slots, added)
            over, heat = Overloads.of_heat(heating), heating.facts(case, slots)
        else:
            over, heat = Overloads.of(case, node, slots, added), None
        days = len(np.unique(case.day_numbers(slots)[over.is_over.any(axis=1)]))
        rating_kw = float(ratings.towards(1 if peak_kw > 0 else -1)[row])
        return cls(peak_kw, time, rating_kw, days, over.hours, over.kwh, case.basis(node), heat)

    @property
    def is_judged(self) -> bool:
        """Whether any reading had a rating to be measured against."""
        return isfinite(self.rating_kw)

    @property
    def is_overloaded(self) -> bool:
        return self.overload_hours > 0

    @property
    def percent(self) -> float:
        return 100 * abs(self.peak_kw) / self.rating_kw


def shares_of_rating(fine_kw: Floats, ratings: Bounds) -> Floats:
    """1 is the rating, on import or on export. `fine_kw` has a row per half-hour."""
    return np.maximum(fine_kw / ratings.import_kw[:, None], -fine_kw / ratings.export_kw[:, None])


def nameplates(case: Case, node: str, slots: range) -> Bounds:
    """Its ratings as they were stated. `Limits` may give a transformer another, for a battery to keep."""
    if not (transformer := case.limits.transformers.get(node)):
        return case.limits.ratings(node, slots)
    export_kw = transformer.max_export_kw if isfinite(transformer.max_export_kw) else transformer.rated_kw
    return Bounds(np.full(len(slots), transformer.rated_kw), np.full(len(slots), export_kw))
