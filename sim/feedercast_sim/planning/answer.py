"""One node's answer: its forecast, its risk, and what a reader must know before trusting them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf, nan
from typing import NamedTuple

import numpy as np

from feedercast.config.rating import Direction
from feedercast.errors import UserError
from feedercast.forecast.heat import MEMORY_STEPS, HeatForecast, Spare
from feedercast.limits import SIGNS
from feedercast.slots import DAY_STEPS, WEEK_STEPS, Floats
from feedercast.thermal import held_flow_kw
from feedercast_sim.planning.caveats import Caveat, SetAsideNote, caveats, set_aside_note, why_no_forecast
from feedercast_sim.planning.days_ahead import DaysAhead, quantiles_of
from feedercast_sim.planning.learning import Covariates, Learner
from feedercast_sim.planning.network import Node
from feedercast_sim.planning.risk import Risk
from feedercast_sim.planning.series import NO_VALUES, Series
from feedercast_sim.scoring.losses import Q05, Q50, Q95
from feedercast_sim.simulation.basis import Basis

AT_RISK = 0.1  # the chance of an overload from which a node is named
_NEARLY_AT_RISK = AT_RISK - 0.006  # just below any chance that is printed as that
ALL_BUT_CERTAIN = 0.95  # from which nodes are ranked by their excess
SHOWN = [Q05, Q50, Q95]

Interval = tuple[float, float, float]  # the quantiles at 5%, 50% and 95%
_UNKNOWN: Interval = nan, nan, nan


class Passed(NamedTuple):
    """An overload in the last 24 hours, at its highest."""

    time: datetime
    flow_kw: float
    is_doubted: bool


@dataclass(frozen=True)
class Answer:
    """A node's row of `risk.csv`. Figures are of the whole span, and NaN where there are none."""

    id: str
    basis: Basis
    rating_kw: float  # the lowest in the span
    export_rating_kw: float
    last_reading: datetime | None  # the start of the newest half-hour that was believed
    passed: Passed | None
    set_aside: SetAsideNote
    caveats: tuple[Caveat, ...]
    direction: Direction = "import"  # the one that comes nearer to its rating
    last_week_kw: float = nan  # the furthest that way. Here and below, export is positive
    peak_kw: Interval = _UNKNOWN
    export_kw: Interval = _UNKNOWN
    hot_spot_c: Interval = _UNKNOWN
    max_hot_spot_c: float = nan
    riskiest_time: datetime | None = None  # with no rating, that of the highest flow
    p_overload: float = nan
    p_export_overload: float = nan
    excess_kw: float = nan  # these two are as in `Risk`
    overload_hours: float = nan

    @property
    def is_forecast(self) -> bool:
        return self.riskiest_time is not None

    @property
    def is_judged(self) -> bool:
        return self.p_overload >= 0

    @property
    def is_at_risk(self) -> bool:
        return round(self.p_overload, 2) >= AT_RISK  # as it is printed

    @property
    def is_thermal(self) -> bool:
        return not np.isnan(self.hot_spot_c[1])

    @property
    def flow_kw(self) -> Interval:
        """The peak in its direction."""
        return self.peak_kw if self.direction == "import" else self.export_kw

    @property
    def limit_kw(self) -> float:
        """The rating in its direction."""
        return self.rating_kw if self.direction == "import" else self.export_rating_kw

    def rank(self) -> tuple[float, ...]:
        """Highest for the most urgent: by the chance of an overload, and then by its severity.

        One that has just been overloaded comes before all that are not at risk. The unrated come after the
        rated, and those with no forecast last.
        """
        if not self.is_judged:
            return (1, self.flow_kw[1]) if self.is_forecast else (0,)
        chance = min(round(self.p_overload, 4), ALL_BUT_CERTAIN)
        if self.passed:
            chance = max(chance, _NEARLY_AT_RISK)
        severity = self.hot_spot_c[1] if self.is_thermal else 100 * self.flow_kw[1] / self.limit_kw
        return 2, chance, float(np.nan_to_num(severity))


def ranked(answers: Iterable[Answer]) -> list[Answer]:
    answers = sorted(answers, key=Answer.rank, reverse=True)
    if not answers[0].is_forecast:
        node = answers[0]
        problem = f"there is too little to forecast from. {node.id}: {node.caveats[0].sentence}"
        raise UserError(f"{problem} Set aside: {node.set_aside.words}." if node.set_aside.words else problem)
    return answers


class Temperatures(NamedTuple):
    """The hot spot's quantiles at 5%, 50% and 95%."""

    each_c: Floats  # [steps, 3]
    daily_c: Floats  # [days, 3], of the day's highest
    spare: Spare


@dataclass(frozen=True)
class Detail:
    """A node's half-hours and days. The first four are as in `DaysAhead`."""

    quantiles_kw: Floats
    p_peak: Floats
    peaks_kw: Floats
    exports_kw: Floats
    risk: Risk | None  # None with no rating
    heat: Temperatures | None


class NodeForecast(NamedTuple):
    answer: Answer
    detail: Detail | None  # None if there is no forecast


def judged(
    node: Node, ahead: DaysAhead, now: int, weather: Covariates
) -> tuple[Risk | None, HeatForecast | None]:
    """Every chance of an overload, in the command, in Python and in a backtest, comes from here."""
    coming = range(now, now + len(ahead.quantiles_kw))
    ratings = node.limits.ratings(node.id, coming)
    if transformer := node.limits.transformers.get(node.id):
        past_kw = node.history.load_kw.over(range(now - MEMORY_STEPS, now))
        temperature_c = weather.get("temperature_c", NO_VALUES).over(range(now - MEMORY_STEPS, coming.stop))
        heat = HeatForecast.of(transformer, past_kw, ahead.paths_kw, temperature_c)
        return Risk.of_heat(ahead, ratings, heat), heat
    return Risk.of_rating(ahead, ratings) if ratings.is_limited else None, None


def was_overloaded(node: Node, slots: range, load_kw: Floats, weather: Covariates) -> np.ndarray:
    """In each of these half-hours. `load_kw` starts `MEMORY_STEPS` before them."""
    if transformer := node.limits.transformers.get(node.id):
        temperature_c = weather.get("temperature_c", NO_VALUES).over(
            range(slots.start - MEMORY_STEPS, slots.stop)
        )
        flow_kw = held_flow_kw(load_kw)
        is_over = transformer.is_overloaded(
            flow_kw, transformer.run(flow_kw, transformer.outside_c(temperature_c))
        )
        return np.asarray(is_over & ~np.isnan(load_kw))[MEMORY_STEPS:]
    return node.limits.ratings(node.id, slots).excess_kw(load_kw[MEMORY_STEPS:]) > 0


def forecast_node(
    node: Node,
    learner: Learner,
    coming: range,
    day_count: int,
    weather: Covariates,
    agreed_kw: Floats | None = None,
) -> NodeForecast:
    """The learner stands at the first of the coming half-hours. `agreed_kw` is as in `DaysAhead.of`."""
    now = coming.start
    days = learner.forecaster.days
    last = learner.screen.last_slot
    node = _with_likely_load(node, learner, now)
    ratings_kw = {
        way: float(kw.min()) for way, kw in zip(SIGNS, node.limits.ratings(node.id, coming), strict=True)
    }
    reason = why_no_forecast(learner, node.history, now)
    answer = Answer(
        node.id,
        node.basis,
        rating_kw=ratings_kw["import"] if ratings_kw["import"] < inf else nan,
        export_rating_kw=ratings_kw["export"] if ratings_kw["export"] < inf else nan,
        last_reading=None if last is None else days.clock_at(last),
        passed=_passed(node, learner, now, weather),
        set_aside=set_aside_note(learner, node, now),
        caveats=(reason,) if reason else tuple(caveats(learner, node, coming)),
    )
    if reason:
        return NodeForecast(answer, None)

    ahead = DaysAhead.of(learner, day_count, agreed_kw=agreed_kw)
    risk, heat = judged(node, ahead, now, weather)
    peak_kw = _interval(ahead.highest_kw.max(axis=1))
    export_kw = _interval(np.maximum(-ahead.lowest_kw.min(axis=1), 0))
    direction = _nearer_direction(peak_kw[2], export_kw[2], ratings_kw, risk)
    step = risk.riskiest_step if risk else int((SIGNS[direction] * ahead.quantiles_kw[:, Q50]).argmax())
    last_week_kw = SIGNS[direction] * node.history.load_kw.over(range(now - WEEK_STEPS, now))
    answer = replace(
        answer,
        direction=direction,
        last_week_kw=float(np.fmax.reduce(last_week_kw)),
        peak_kw=peak_kw,
        export_kw=export_kw,
        riskiest_time=days.clock_at(now + step),
    )
    if risk:
        answer = replace(
            answer,
            p_overload=risk.p_span,
            p_export_overload=risk.p_export,
            excess_kw=risk.excess_kw,
            overload_hours=risk.hours,
        )
    temperatures = None
    if heat:
        daily_c = np.maximum.reduceat(heat.hot_spot_c, ahead.starts, axis=1)
        temperatures = Temperatures(heat.quantiles_c[:, SHOWN], quantiles_of(daily_c)[:, SHOWN], heat.spare)
        more = tuple(_assumed_ambient(heat))
        answer = replace(
            answer,
            hot_spot_c=_interval(daily_c.max(axis=1)),
            max_hot_spot_c=heat.transformer.settings.max_hot_spot_c,
            caveats=answer.caveats + more,
        )
    detail = Detail(
        ahead.quantiles_kw, ahead.p_peak, ahead.peaks_kw(), ahead.exports_kw(), risk, temperatures
    )
    return NodeForecast(answer, detail)


def _nearer_direction(
    import_kw: float, export_kw: float, ratings_kw: Mapping[Direction, float], risk: Risk | None
) -> Direction:
    """The likelier to be overloaded; else the one whose high flow is nearer its rating; else the larger."""
    if risk is None:
        return "export" if export_kw > max(import_kw, 0) else "import"
    if risk.p_export != risk.p_import and max(risk.p_export, risk.p_import) >= 0.01:
        return "export" if risk.p_export > risk.p_import else "import"
    return (
        "export" if export_kw / ratings_kw["export"] > max(import_kw / ratings_kw["import"], 0) else "import"
    )


def _with_likely_load(node: Node, learner: Learner, now: int) -> Node:
    """A reading that can't be a real flow is no overload, and heats nothing. A sum's estimate may do both."""
    aside = learner.screen.validator.set_aside_before(now)
    likely_kw = {slot: nan for slot, each in aside.items() if each.is_glitch}
    likely_kw |= {slot: each.load_kw for slot, each in aside.items() if each.cause == "feeder"}
    if not likely_kw:
        return node
    first = node.history.load_kw.first
    load_kw = node.history.load_kw.values.copy()
    load_kw[np.subtract(list(likely_kw), first)] = list(likely_kw.values())
    return replace(node, history=replace(node.history, load_kw=Series(first, load_kw)))


def _passed(node: Node, learner: Learner, now: int, weather: Covariates) -> Passed | None:
    slots = range(now - DAY_STEPS, now)
    load_kw = node.history.load_kw.over(range(slots.start - MEMORY_STEPS, now))
    is_over = was_overloaded(node, slots, load_kw, weather)
    if not is_over.any():
        return None
    step = int(np.where(is_over, np.abs(load_kw[MEMORY_STEPS:]), 0).argmax())
    aside = learner.screen.validator.set_aside.get(slots[step])
    time = learner.forecaster.days.clock_at(slots[step])
    is_doubted = bool(aside and (aside.is_doubted or aside.cause == "feeder"))
    return Passed(time, float(load_kw[MEMORY_STEPS + step]), is_doubted)


def _assumed_ambient(heat: HeatForecast) -> Iterator[Caveat]:
    if share := float(heat.is_assumed.mean()):
        ambient_c = heat.transformer.settings.ambient_c
        yield Caveat(
            "ambient", f"For want of a temperature, {ambient_c:g} °C is used for {share:.0%} of the span."
        )


def _interval(draws: Floats) -> Interval:
    low, middle, high = quantiles_of(draws)[SHOWN].tolist()
    return low, middle, high
