"""Results that may be right, but seldom are."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from feedercast.slots import DAY_STEPS, Floats, Ints
from feedercast_sim.readers.node_loads import NodeLoad
from feedercast_sim.readers.questions import QuestionError, flag, listing
from feedercast_sim.timestamps import starts_of

WILD_PEAK_RATIO = 15  # to the 95th percentile; a day's total among half-hours is about 30
TURNED = "the sign may be turned (--scale), as the load is lowest in the evening and never positive, in"
_EVENING_HOURS = range(17, 21)


def oddities(load_kw: Floats) -> Iterator[str]:
    size_kw = abs(load_kw[~np.isnan(load_kw)])
    flowing, peak_kw = np.count_nonzero(size_kw), size_kw.max(initial=0)
    if len(size_kw) >= DAY_STEPS and size_kw.min() == peak_kw:
        yield "the load never changes in"
    elif np.count_nonzero(size_kw > peak_kw / WILD_PEAK_RATIO) < 0.05 * flowing:
        yield "the peak is far above nearly all other values in"
    if flowing <= 0.75 * len(size_kw) and len(load_kw) >= DAY_STEPS and np.nansum(load_kw) > 0:
        days_kw = load_kw[: len(load_kw) // DAY_STEPS * DAY_STEPS].reshape(-1, DAY_STEPS)
        if np.count_nonzero(np.fmax.reduce(abs(days_kw)) == 0) >= 12:
            yield "it is zero for hours each day, as export is (--export), in"


def is_demand_turned(node: NodeLoad, timezone: str | None) -> bool:
    """It is never positive, hardly ever zero, and furthest below zero in the evening, unlike a generator."""
    load_kw = node.load_kw
    if np.fmax.reduce(load_kw) > 0 or np.count_nonzero(load_kw < 0) < max(
        DAY_STEPS, 0.95 * np.isfinite(load_kw).sum()
    ):
        return False
    is_evening = np.isin(_hours(node.slots, timezone or "UTC"), _EVENING_HOURS) & np.isfinite(load_kw)
    return bool(is_evening.any() and load_kw[is_evening].mean() < 1.05 * np.nanmean(load_kw))


def which_sign(turned: list[str], of_nodes: int, source: str) -> QuestionError:
    doubt = "never positive, and lowest in the evening, like demand with its sign turned"
    prefixes = [""] if len(turned) == of_nodes else [f"{node}=" for node in turned]
    answers = (flag("--scale", *(f"{prefix}{scale}" for prefix in prefixes)) for scale in (-1, 1))
    return QuestionError(f"{source}: {listing(turned)}: {doubt}", *answers)


@lru_cache(4)
def _hours(slots: range, timezone: str) -> Ints:
    return starts_of(slots, timezone).hour.to_numpy(np.int64)
