"""Run every method at one node and keep its losses; then pool them over each level of the network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from feedercast.outputs import LEVELS
from feedercast.slots import STEP_HOURS, Floats, Ints
from feedercast_sim.parallel import Progress
from feedercast_sim.scoring.losses import crps, rank
from feedercast_sim.studies.agent import AGENT, agent
from feedercast_sim.studies.fusion.methods import advanced, benchmarks, fuse
from feedercast_sim.studies.fusion.network import TIERS, TierNode, thirds
from feedercast_sim.studies.method import Feeder, Prediction, tested
from feedercast_sim.studies.scores import bootstrap_skill, mean, ranked_probability_scores, skill, where_known


@dataclass(frozen=True)
class NodeLosses:
    """Losses have a row per day and the columns (score, method). CRPS is in kWh, as in the paper.

    `all` and `peaks` score the curve, over the day and in the half-hour of its peak; `size` and `time`
    score the peak. A half-hour or day counts only if every method forecast it.
    """

    tier: str
    variation: float  # of the load: its standard deviation over its mean
    validation: pd.DataFrame
    test: pd.DataFrame
    ranks: pd.DataFrame  # by method: how many test readings exceeded exactly 0, 1, ... of the quantiles


def try_node(node: TierNode, progress: Progress) -> NodeLosses:
    feeder, folds = node.feeder, thirds(node.feeder)
    forecasts = {name: method(feeder, folds) for name, method in benchmarks(feeder).items()}
    forecasts["advanced"] = advanced(feeder, folds)
    forecasts["fusion"] = fuse(forecasts["advanced"])
    forecasts[AGENT] = agent(feeder, folds)
    losses = _losses(feeder, tested(folds), forecasts)
    test = folds[-1].test
    ranks = {
        name: _rank_counts(rank(forecast.quantiles_kw[-len(test) :], feeder.load_kw[test]))
        for name, forecast in forecasts.items()
        if forecast.quantiles_kw is not None
    }
    progress(1)
    variation = feeder.readings_kw.std() / feeder.typical_kw(tested(folds))
    return NodeLosses(
        node.tier, variation, losses.drop(index=test.tolist()), losses.loc[test], pd.DataFrame(ranks)
    )


def _losses(feeder: Feeder, days: Ints, forecasts: Mapping[str, Prediction]) -> pd.DataFrame:
    step = feeder.peak_step[days]
    curves, sizes, times = {}, {}, {}
    for name, forecast in forecasts.items():
        if forecast.quantiles_kw is not None:
            curves[name] = crps(forecast.quantiles_kw, feeder.load_kw[days]) * STEP_HOURS
        if name == "fusion":  # its peak is that of `advanced`
            continue
        if forecast.peak_quantiles_kw is not None:
            sizes[name] = crps(forecast.peak_quantiles_kw, feeder.peak_kw[days]) * STEP_HOURS
        if forecast.p_peak is not None:
            times[name] = ranked_probability_scores(forecast.p_peak, step)
    at_peak = np.arange(len(days)), np.nan_to_num(step).astype(int)
    peaks = {name: where_known(losses[at_peak], step) for name, losses in curves.items()}
    scores = {"all": curves, "peaks": peaks, "size": sizes, "time": times}
    return pd.concat({score: _daily(losses) for score, losses in scores.items()}, axis=1).set_axis(days)


def _daily(losses: Mapping[str, Floats]) -> pd.DataFrame:
    """Only where every method has a loss."""
    total = np.sum(list(losses.values()), axis=0)
    return pd.DataFrame(
        {name: pd.DataFrame(where_known(own, total)).mean(axis=1) for name, own in losses.items()}
    )


def _rank_counts(ranks: Floats) -> Ints:
    return np.bincount(ranks[np.isfinite(ranks)].astype(int), minlength=len(LEVELS) + 1)


@dataclass(frozen=True)
class Tier:
    name: str
    trials: Sequence[NodeLosses]

    @property
    def benchmark(self) -> str:
        return "kde1" if self.name == "household" else "simple"

    def methods(self, score: str) -> list[str]:
        return list(self.trials[0].test[score])

    def losses(self, score: str, method: str, validation: bool = False) -> Floats:
        """[days, nodes]"""
        frames = (trial.validation if validation else trial.test for trial in self.trials)
        return np.column_stack([frame[score, method] for frame in frames])

    def mean(self, score: str, method: str) -> float:
        return mean(self.losses(score, method))

    def skill(self, score: str, method: str, over: str, validation: bool = False) -> float:
        """Equation 19, in %."""
        return skill(self.losses(score, method, validation), self.losses(score, over, validation))

    def resampled_skill(self, score: str, method: str, over: str) -> Floats:
        """The paper resamples half-hours. We resample whole days, as a day's errors hang together."""
        return bootstrap_skill(self.losses(score, method), self.losses(score, over))

    def node_skills(self, method: str, over: str) -> Floats:
        pairs = zip(self.losses("all", method).T, self.losses("all", over).T, strict=True)
        return np.array([skill(*pair) for pair in pairs])

    def variations(self) -> Floats:
        return np.array([trial.variation for trial in self.trials])

    def rank_shares(self, method: str) -> Floats:
        counts = pd.concat([trial.ranks[method] for trial in self.trials], axis=1).sum(axis=1)
        return np.asarray(counts / counts.sum())


def pool(trials: Sequence[NodeLosses]) -> list[Tier]:
    tiers = (Tier(name, [trial for trial in trials if trial.tier == name]) for name in TIERS)
    return [tier for tier in tiers if tier.trials]
