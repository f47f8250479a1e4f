"""Readings that a meter's back office has filled in, by copying the day or the week before."""

import numpy as np

from feedercast.slots import DAY_STEPS, WEEK_STEPS, Floats

FEWEST_VALUES = 12  # different ones in a copied run: a timer's load repeats too, but has few levels
MAX_HONEST_REPEATS = 0.5  # the share of a node's earlier readings that repeated, above which it is its habit
_NEAR_STEPS = (0, -2, 2)  # a copy by the local clock is an hour off across a clock change


def copied(load_kw: Floats) -> np.ndarray:
    """Which half-hours lie in a day or more that equals the day or the week before. NaN is a gap.

    A run counts only after a week of readings that mostly did not repeat, so that invented load is believed.
    """
    is_copy = np.zeros(len(load_kw), bool)
    for lag in DAY_STEPS, WEEK_STEPS:
        for near in _NEAR_STEPS:
            is_copy[lag + near :] |= _copied_runs(load_kw[lag + near :], load_kw[: -(lag + near)])
    return is_copy


def _copied_runs(later_kw: Floats, earlier_kw: Floats) -> np.ndarray:
    is_same = later_kw == earlier_kw
    is_copy = np.zeros(len(later_kw), bool)
    if np.count_nonzero(is_same) < DAY_STEPS:
        return is_copy
    runs = np.flatnonzero(np.diff(is_same, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in runs[runs[:, 1] - runs[:, 0] >= DAY_STEPS]:
        # Zeros repeat every night at a solar farm.
        is_evidence = (np.abs(later_kw[:first]) + np.abs(earlier_kw[:first]) > 0) & ~is_copy[:first]
        is_unlike_it = (
            is_evidence.sum() >= WEEK_STEPS and is_same[:first][is_evidence].mean() < MAX_HONEST_REPEATS
        )
        is_copy[first:stop] = is_unlike_it and len(np.unique(later_kw[first:stop])) >= FEWEST_VALUES
    return is_copy
