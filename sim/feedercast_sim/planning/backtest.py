"""How honest the chances would have been: past forecasts from the user's own readings, beside what came.

A real rating is seldom passed, and so says little. Each forecast is therefore also set against trial ratings
near the highest flow of the four weeks before it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import inf, nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast.forecast.heat import MEMORY_STEPS
from feedercast.ingest.validation import SET_ASIDE_STEPS
from feedercast.limits import SIGNS, Bounds
from feedercast.slots import DAY_STEPS, ONE_DAY, WEEK_STEPS, Floats, LocalDays
from feedercast_sim.planning.answer import SHOWN, judged, was_overloaded
from feedercast_sim.planning.caveats import why_no_forecast
from feedercast_sim.planning.days_ahead import DaysAhead, quantiles_of
from feedercast_sim.planning.learning import Course, History, Screen
from feedercast_sim.planning.network import Node
from feedercast_sim.planning.risk import Risk
from feedercast_sim.planning.series import Series
from feedercast_sim.planning.sums import agreed_quantiles
from feedercast_sim.planning.weather import KnownWeather

DEFAULT_DAYS = 7
MAX_FORECASTS = 26  # of each node
FEWEST_DAYS = 14  # of readings before the first
TRIAL_MULTIPLES = (0.9, 0.95, 1, 1.05, 1.1, 1.2)
CHANCE_EDGES = (0, 0.01, 0.1, 0.3, 0.7, 0.9, 1)
_MAX_MISSING = 0.05  # of a span, or its peak may have gone unseen
_LEAST_FLOW = 0.1  # of the highest either way, for a direction to be tried


class PastForecast(NamedTuple):
    node: Node
    coming: range
    ahead: DaysAhead
    risk: Risk | None  # under its own limits
    sound_kw: Series  # all its readings, less those that validation set aside
    possible_kw: Series  # with those of them that may be real


class Trial(NamedTuple):
    """A row of `backtest.csv`. Flows are in the unit of the node's rating, and export is positive."""

    node: str
    issued: int
    kind: str  # of rating: "own" or "trial"
    direction: str  # its own limits count in both
    unit: str
    rating: float
    p_overload: float
    was_overloaded: bool
    peak_q05: float = nan
    peak_q50: float = nan
    peak_q95: float = nan
    peak: float = nan


def origins(days: LocalDays, first: int, now: int, day_count: int) -> list[int]:
    """Midnights whose spans have ended and don't overlap, and that fall on each weekday in turn."""
    spacing = max(day_count, 7) + 1
    latest = days.day_of(now) - day_count * ONE_DAY
    if spacing % 7 == 0:
        spacing += 1
    midnights = (
        days.start_of(latest - count * spacing * ONE_DAY) for count in reversed(range(MAX_FORECASTS))
    )
    return [midnight for midnight in midnights if midnight - first >= FEWEST_DAYS * DAY_STEPS]


def past_forecasts(
    course: Course, weather: KnownWeather, nodes: Sequence[Node], midnights: Sequence[int], day_count: int
) -> Iterator[PastForecast]:
    """Each node learns on from one midnight to the next, and sees nothing before its time."""
    if not midnights:
        return
    days, histories = course.days, [node.history for node in nodes]
    learners = [course.start(history, midnights[0]) for history in histories]
    screened = [_screened(history) for history in histories]
    for now in midnights:
        known = weather.as_of(now, days)
        coming = range(now, days.start_of(days.day_of(now) + day_count * ONE_DAY))
        replace(course, covariates=known).teach(learners, histories, now)
        for learner in learners:
            learner.inform(known)
        agreed_kw = agreed_quantiles(nodes, learners, day_count)
        for node, learner, (sound_kw, possible_kw) in zip(nodes, learners, screened, strict=True):
            days_seen = np.isfinite(sound_kw.values[: max(now - sound_kw.first, 0)]).sum() / DAY_STEPS
            is_fair = days_seen > FEWEST_DAYS - 1 and not why_no_forecast(learner, node.history, now)
            if is_fair and np.isnan(possible_kw.over(coming)).mean() <= _MAX_MISSING:
                ahead = DaysAhead.of(learner, day_count, agreed_kw=agreed_kw.get(node.id))
                risk, _ = judged(node, ahead, now, known)
                yield PastForecast(node, coming, ahead, risk, sound_kw, possible_kw)


def _screened(history: History) -> tuple[Series, Series]:
    """The readings that were believed; and those with the doubted ones, which count as having come."""
    slots = range(history.load_kw.first, history.load_kw.stop)
    sound_kw = Screen().believed_kw(history, slots)[0]
    possible_kw = sound_kw.copy()
    if np.isnan(sound_kw).any():
        screen = Screen()
        for start in range(0, len(slots), SET_ASIDE_STEPS):  # a screen forgets older readings
            screen.believed_kw(history, part := slots[start : start + SET_ASIDE_STEPS])
            for slot, aside in screen.validator.set_aside_before(part.stop).items():
                if aside.is_doubted:
                    possible_kw[slot - slots.start] = aside.load_kw
    return Series(slots.start, sound_kw), Series(slots.start, possible_kw)


def trials(past: PastForecast, course: Course) -> Iterator[Trial]:
    """`course` has the weather that came."""
    node, coming, ahead, risk, sound_kw, possible_kw = past
    basis = node.basis
    came_kw = possible_kw.over(coming)
    before_kw = sound_kw.over(range(coming.start - 4 * WEEK_STEPS, coming.start))
    none = np.full(len(coming), inf)
    furthest_kw = np.fmax.reduce(np.abs(before_kw))
    for direction, sign in SIGNS.items():
        if not (record_kw := np.fmax.reduce(sign * before_kw)) > _LEAST_FLOW * furthest_kw:
            continue
        highest_kw: Floats = (ahead.highest_kw if sign > 0 else -ahead.lowest_kw).max(axis=1)
        low_kw, likely_kw, high_kw = quantiles_of(highest_kw)[SHOWN].tolist()
        peak_kw = float(np.fmax.reduce(sign * came_kw))
        for rating_kw in (float(multiple * record_kw) for multiple in TRIAL_MULTIPLES):
            limit_kw = np.full(len(coming), rating_kw)
            ratings = Bounds(limit_kw, none) if direction == "import" else Bounds(none, limit_kw)
            chance = Risk.chance_of(ahead, ratings)
            rating, *peaks = map(basis.in_unit, (rating_kw, low_kw, likely_kw, high_kw, peak_kw))
            outcome = chance, peak_kw > rating_kw
            yield Trial(node.id, coming.start, "trial", direction, basis.unit, rating, *outcome, *peaks)
    if risk:
        load_kw = possible_kw.over(range(coming.start - MEMORY_STEPS, coming.stop))
        is_over = bool(was_overloaded(node, coming, load_kw, course.covariates).any())
        rating_kw = float(np.min(node.limits.ratings(node.id, coming).import_kw))
        rating = basis.in_unit(rating_kw) if rating_kw < inf else nan
        yield Trial(node.id, coming.start, "own", "both", basis.unit, rating, risk.p_span, is_over)


@dataclass
class Reliability:
    """Running sums over the trials, so that none need be kept."""

    sums: dict[tuple[str, int], Floats] = field(default_factory=dict)  # count, chances, overloads
    peaks: Floats = field(default_factory=lambda: np.zeros(3))  # below the 90% interval, inside and above it

    def add(self, rows: Sequence[Trial]) -> None:
        for row in rows:
            band = max(int(np.searchsorted(CHANCE_EDGES, row.p_overload)) - 1, 0)
            self.sums.setdefault((row.kind, band), np.zeros(3))[:] += 1, row.p_overload, row.was_overloaded
        # The trial ratings of one forecast share its peak, which counts once.
        by_forecast = {(row.node, row.issued, row.direction): row for row in rows if row.kind == "trial"}
        for row in by_forecast.values():
            is_below, is_above = row.peak < row.peak_q05, row.peak > row.peak_q95
            self.peaks += is_below, not (is_below or is_above), is_above

    def table(self) -> pd.DataFrame:
        """For each kind of rating and band of chances: the mean chance given, and how often it came true."""
        rows = [
            (rating, *CHANCE_EDGES[band : band + 2], int(count), chances / count, overloads / count)
            for (rating, band), (count, chances, overloads) in sorted(self.sums.items())
        ]
        return pd.DataFrame(
            rows, columns=["kind", "p_from", "p_to", "count", "p_overload", "share_overloaded"]
        )
