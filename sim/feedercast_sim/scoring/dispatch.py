"""The battery's scores: what the meters above it would have recorded under each policy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from feedercast.config.rating import Direction
from feedercast.limits import SIGNS
from feedercast.slots import Floats
from feedercast_sim.policies.foresight import perfect_foresight
from feedercast_sim.policies.goal import Goal, bill_of, goal_of
from feedercast_sim.policies.rule import follow, tuned_rule
from feedercast_sim.scoring.energy import energy_kwh, full_cycles
from feedercast_sim.scoring.loading import Loading, Overloads
from feedercast_sim.simulation.battery import IDLE, Trace
from feedercast_sim.simulation.case import Added, Case

WORST_DAYS = 10
PEAK_SCORES = ("mean_peak_kw", "worst_days_peak_kw", "max_peak_kw")


class GridMeter:
    """Overloads are measured at the file's own interval. All else is half-hourly, as it is billed.

    An overload is that of the worst of the nodes that carry the battery's power.
    """

    def __init__(self, case: Case) -> None:
        self._case, self._rows = case, case.scored_rows
        self._load_kw = case.load_kw(case.battery.node, case.played)
        self._day = case.day_numbers(case.scored)
        self._bill = bill_of(case)
        self._ratings = case.at_battery(case.limits.ratings, case.scored)
        self._bounds = case.at_battery(case.limits.bounds, case.scored)
        self.side = self._binding_side()

    def _binding_side(self) -> Direction:
        """The one on which the load goes furthest past a limit, or comes nearest. With no limit, import."""
        load_kw = self._load_kw[self._rows]
        import_kw, export_kw = (
            np.fmax.reduce(sign * load_kw - self._bounds.towards(sign), initial=-np.inf)
            for sign in SIGNS.values()
        )
        return "export" if export_kw > import_kw else "import"

    def loss(self, goal: Goal, trace: Trace) -> float:
        return goal.loss(self._load_kw, trace.battery_kw, self._rows)

    def rank(self, goal: Goal, trace: Trace) -> tuple[float, float]:
        """As for the agent, the limits come first and then the objective."""
        return round(energy_kwh(self._bounds.excess_kw(self._grid_kw(trace))), 3), self.loss(goal, trace)

    def daily_peak_kw(self, trace: Trace, side: Direction = "import") -> pd.Series:
        """A peak of export is positive, and 0 on a day that has none."""
        peaks_kw = pd.Series(SIGNS[side] * self._grid_kw(trace)).groupby(self._day).max()
        return peaks_kw.clip(lower=0) if side == "export" else peaks_kw

    def scores(self, trace: Trace) -> dict[str, float]:
        grid_kw, fine_kw = self._grid_kw(trace), trace.fine_kw[self._rows]
        scores = {
            **self._peak_scores(trace, "import"),
            "import_kwh": energy_kwh(grid_kw),
            "export_kwh": energy_kwh(-grid_kw),
            "cycles": full_cycles(self._case.battery, fine_kw),
        }
        if self._ratings.is_limited:
            worst = self._worst_overloads(fine_kw)
            scores["overload_hours"], scores["overload_kwh"] = worst.hours, worst.kwh
        if not np.array_equal(self._ratings, self._bounds):
            scores["past_limits_kwh"] = energy_kwh(self._bounds.excess_kw(grid_kw))
        if self._bill:
            scores["cost"] = self.loss(self._bill, trace)
        if self.side == "export":
            scores |= {f"export_{name}": kw for name, kw in self._peak_scores(trace, "export").items()}
        return scores

    def _peak_scores(self, trace: Trace, side: Direction) -> dict[str, float]:
        peaks_kw = self.daily_peak_kw(trace, side)
        figures_kw = peaks_kw.mean(), peaks_kw.nlargest(WORST_DAYS).mean(), peaks_kw.max()
        return dict(zip(PEAK_SCORES, figures_kw, strict=True))

    def _worst_overloads(self, fine_battery_kw: Floats) -> Overloads:
        case = self._case
        each = [
            Overloads.of(case, node, case.scored, Added(share * fine_battery_kw))
            for node, share in case.battery_shares().items()
        ]
        is_over, excess_kw = zip(*each, strict=True)
        return Overloads(np.any(is_over, axis=0), np.fmax.reduce(excess_kw))

    def _grid_kw(self, trace: Trace) -> Floats:
        return (self._load_kw + trace.battery_kw)[self._rows]


def _percent_of_perfect(loss: pd.Series) -> pd.Series:
    gain = loss["no_battery"] - loss
    possible = gain["perfect_foresight"]
    return pd.Series(100 * gain / (possible if possible > 1e-6 else np.nan))


@dataclass(frozen=True)
class DispatchScores:
    case: Case
    traces: dict[str, Trace]  # by policy
    table: pd.DataFrame  # a row per policy
    daily_peak_kw: pd.DataFrame  # a column per policy, on the side that binds
    planned_soc: Floats  # by each day's first plan
    side: Direction = "import"  # the one that binds

    def peaks(self, side: Direction) -> pd.DataFrame:
        """The table's `PEAK_SCORES`, by their plain names. It has those of export only if that binds."""
        prefix = "export_" if side == "export" else ""
        return self.table[[prefix + name for name in PEAK_SCORES]].set_axis(list(PEAK_SCORES), axis=1)

    @property
    def subject(self) -> str:
        """The policy that a report is about."""
        return "trial" if "trial" in self.traces else "feedercast"

    def loading(self, node: str, policy: str) -> Loading:
        """On the scored days, of a node that carries the battery's power."""
        case, battery_kw = self.case, self.traces[policy].fine_kw[self.case.scored_rows]
        return Loading.of(case, node, case.scored, Added(case.battery_shares()[node] * battery_kw))


def score_dispatch(
    case: Case, ours: Trace, planned_soc: Floats, trial: Trace | None = None
) -> DispatchScores:
    meter, goal = GridMeter(case), goal_of(case)
    traces = {
        "no_battery": follow(case, [IDLE] * len(case.played)),
        "rule": tuned_rule(case, goal, lambda trace: meter.rank(goal, trace)),
        "feedercast": ours,
        **({"trial": trial} if trial else {}),
        "perfect_foresight": perfect_foresight(case, goal),
    }
    table = pd.DataFrame({policy: meter.scores(trace) for policy, trace in traces.items()}).T
    table["peak_cut_kw"] = table["mean_peak_kw"]["no_battery"] - table["mean_peak_kw"]
    loss = pd.Series({policy: meter.loss(goal, trace) for policy, trace in traces.items()})
    table["percent_of_perfect"] = _percent_of_perfect(loss)
    if "overload_kwh" in table:
        table["overload_removed_percent"] = _percent_of_perfect(table["overload_kwh"])
    peaks_kw = pd.DataFrame(
        {policy: meter.daily_peak_kw(trace, meter.side) for policy, trace in traces.items()}
    )
    peaks_kw.index = pd.DatetimeIndex(case.dates(case.scored))
    if trial:  # the replay's plans are not those that the real battery followed
        planned_soc = np.full_like(planned_soc, np.nan)
    return DispatchScores(case, traces, table, peaks_kw, planned_soc, meter.side)
