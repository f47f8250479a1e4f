"""How a load grows: in proportion, or by multiples of a profile, such as that of one heat pump."""

from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast.slots import Floats
from feedercast_sim.simulation.case import Case

_YEAR_DAYS = 365.25


class Growth(NamedTuple):
    percent: float = 0.0
    multiples: float = 0.0  # of the profile, which is added after the percentage


def grown(case: Case, growth: Growth, profile_kw: Floats | None = None) -> Case:
    """Of one node and any above it. The profile has a value per half-hour from its origin."""
    case = case.scaled(1 + growth.percent / 100)
    if profile_kw is None:
        return case
    added_kw = growth.multiples * profile_kw
    return replace(
        case,
        metered_kw={node: kw + added_kw for node, kw in case.metered_kw.items()},
        fine_kw={node: kw + added_kw[:, None] for node, kw in case.fine_kw.items()},
    )


def laid_over(days: pd.DataFrame, case: Case) -> Floats:
    """The profile from the case's origin on. See `_like_day`."""
    slots = range(case.origin, case.played.stop)
    ordinals = np.array([day.toordinal() for day in days.index])
    rows = np.array([_like_day(day, ordinals) for day in case.dates(slots)])
    return np.asarray(days.to_numpy(float)[rows[case.day_numbers(slots)], case.clock_steps(slots)])


def _like_day(day: date, ordinals: Floats) -> int:
    """The same date, or else the nearest in time of year, and if possible on the same day of the week."""
    apart = ordinals - day.toordinal()
    of_year = np.abs((apart + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2)
    for is_like in (apart == 0, apart % 7 == 0):
        if is_like.any():
            return int(np.where(is_like, of_year, np.inf).argmin())
    return int(of_year.argmin())
