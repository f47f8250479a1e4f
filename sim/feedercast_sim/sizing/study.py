"""`feedercast size` for a site: each node's headroom, and the battery that it needs at each growth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from math import nan

import numpy as np
import pandas as pd
from msgspec.structs import replace as replace_keys

from feedercast.config import NodeConfig
from feedercast.slots import Floats
from feedercast_sim.parallel import run_all
from feedercast_sim.scoring.loading import Loading, nameplates, shares_of_rating
from feedercast_sim.simulation.case import Case
from feedercast_sim.simulation.loops import needs_bounds
from feedercast_sim.sizing.allowances import for_battery
from feedercast_sim.sizing.growth import Growth, grown
from feedercast_sim.sizing.need import IdealControl, Size
from feedercast_sim.sizing.room import most_factor_held, most_multiples
from feedercast_sim.sizing.seasons import Unseen, unseen_seasons
from feedercast_sim.sizing.tender import Window, windows
from feedercast_sim.sizing.trials import EFFORT, Found, Search, Trial, round_up
from feedercast_sim.sizing.upstream import beneath

TRIED_NODES = 5  # the agent is tried on those with the least room, as each search takes minutes
_EXAMPLE_SHARE, _EXAMPLE_HOURS = 0.1, 2  # of the rating: the battery in nodes.csv when the user names none


@dataclass(frozen=True)
class Question:
    growths: Sequence[Growth]
    powers_kw: Sequence[float]
    capacities_kwh: Sequence[float]
    weeks: int
    profile_kw: Floats | None = None  # a value per half-hour from the cases' origin

    @property
    def names_a_battery(self) -> bool:
        return bool(self.powers_kw or self.capacities_kwh)


@dataclass(frozen=True)
class Sizing:
    """One node at one growth."""

    growth: Growth
    loading: Loading  # with no battery
    flexibility: Sequence[Window] = ()
    least: Size | None = None  # under ideal control; None if no battery is needed, or none would do
    hopeless_from: date | None = None
    is_reactive_too_high: bool = False  # that is why; otherwise a battery could not recover
    sized_node: NodeConfig | None = None  # with the allowances on which `least` rests
    found: Found | None = None  # if the agent was tried

    @property
    def trials(self) -> Sequence[Trial]:
        return self.found.trials if self.found else ()

    @property
    def best(self) -> Trial | None:
        return self.found.best if self.found else None


@dataclass(frozen=True)
class NodeStudy:
    case: Case  # of this node alone, with no growth
    loading: Loading
    next_percent: float  # of its rating, on the day with the second highest peak
    unseen: list[Unseen]
    most_factor: float  # by which its load could be multiplied before it is overloaded
    most_multiples: float  # of the profile, which could be added; NaN with no profile
    battery: Size  # whose deferral is quoted
    deferred_percent: float  # the most growth that it could hold
    sizings: list[Sizing]

    @property
    def id(self) -> str:
        return self.case.battery.node

    @property
    def headroom_percent(self) -> float:
        """The growth at which it is first overloaded."""
        return 100 * (self.most_factor - 1)

    @property
    def cyclic_rating_kw(self) -> float:
        """A transformer's highest peak, for a load of this shape and in this weather."""
        return self.most_factor * abs(self.loading.peak_kw) if self.loading.heat else nan


def study(
    cases: Sequence[Case], above: Mapping[str, Sequence[Case]], question: Question, jobs: int
) -> list[NodeStudy]:
    """Each case is one rated node's, and `above` has those over each. The least room comes first."""
    nodes = sorted((_bounds(case, question) for case in cases), key=lambda node: node.most_factor)
    if not question.weeks:
        return nodes
    tried = [node for node in nodes if any(each.least for each in node.sizings)][:TRIED_NODES]
    places = [(node, index) for node in tried for index, sizing in enumerate(node.sizings) if sizing.least]
    searches = [
        _search(node.case, above[node.id], node.sizings[index].growth, question) for node, index in places
    ]
    if searches:
        print(
            "Trying the agent on the hardest days and then on the whole file, which may take minutes; "
            "--weeks 0 skips it.",
            flush=True,
        )
    results = run_all(Search.run, searches, jobs, EFFORT * len(searches), unit="")
    for (node, index), found in zip(places, results, strict=True):
        node.sizings[index] = replace(node.sizings[index], found=found)
    return nodes


def holds_to_percent(case: Case, size: Size) -> float:
    """The most growth that this battery could hold, under ideal control."""
    return 100 * (most_factor_held(case, size) - 1)


def _bounds(case: Case, question: Question) -> NodeStudy:
    """All that can be said without running the agent."""
    node, played = case.battery.node, case.played
    loading, fine_kw = Loading.of(case, node, played), case.fine_load_kw(node, played)
    shares = pd.Series(np.fmax.reduce(shares_of_rating(fine_kw, nameplates(case, node, played)), axis=1))
    daily = shares.groupby(case.day_numbers(played)).max().dropna().sort_values().to_numpy(float)
    power_kw = max(question.powers_kw, default=round_up(_EXAMPLE_SHARE * loading.rating_kw))
    battery = Size(power_kw, max(question.capacities_kwh, default=_EXAMPLE_HOURS * power_kw))
    is_quoted = loading.basis.has_kw and (question.names_a_battery or not loading.heat)
    profile_kw = (
        None if question.profile_kw is None else question.profile_kw[played.start - case.origin :, None]
    )
    return NodeStudy(
        case,
        loading,
        100 * daily[-2] if len(daily) > 2 else nan,
        unseen_seasons(case, node),
        most_multiples(case, 0 * fine_kw, fine_kw),
        nan if profile_kw is None else most_multiples(case, fine_kw, profile_kw),
        battery if is_quoted else Size(nan, nan),
        holds_to_percent(case, battery) if is_quoted else nan,
        [_sizing(grown(case, growth, question.profile_kw), growth) for growth in question.growths],
    )


def _sizing(case: Case, growth: Growth) -> Sizing:
    loading = Loading.of(case, case.battery.node, case.played)
    if not loading.is_overloaded:
        return Sizing(growth, loading)
    sizing = Sizing(growth, loading, windows(case, case.battery.node))
    allowed_for = for_battery(case) if loading.basis.has_kw else case
    ideal = IdealControl.of(allowed_for)
    if (is_beyond := np.isinf([need.excess_kw for need in ideal.least_needs]).any(axis=0)).any():
        day = case.days.day_of(case.played[int(is_beyond.argmax())])
        return replace(sizing, hopeless_from=day, is_reactive_too_high=True)
    rows = [row for need in ideal.least_needs if (row := need.never_recovers_from()) is not None]
    if rows:
        return replace(sizing, hopeless_from=case.days.day_of(case.played[min(rows)]))
    if not loading.basis.has_kw:
        return sizing
    return replace(sizing, least=ideal.least(), sized_node=allowed_for.node(case.battery.node))


def _search(case: Case, above: Sequence[Case], growth: Growth, question: Question) -> Search:
    """The nodes above grow by the same percentage, and carry what is added to this one."""
    case = for_battery(grown(beneath(case, above), growth, question.profile_kw))
    case = case.with_battery(replace_keys(case.battery, follows_bounds=needs_bounds(case, case.battery)))
    return Search(case, question.weeks, question.powers_kw, question.capacities_kwh)
