"""What each stage of the forecaster adds on the benchmark's cases, and how well calibrated it is.

    python -m benchmarks.forecast_stages [--data PATH] [--weather observed|degraded] [CASE ...]

docs/methods.md defines the scores. `degraded` gives the observed temperature and irradiance the
synthetic errors of a forecast that was issued at midnight.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.results.cases import CASES, WITH_WEATHER, Case, read_series
from benchmarks.results.tables import table
from feedercast.config.forecast import ForecastConfig
from feedercast.forecast import IntradayForecast
from feedercast.forecast.covariates import WEATHER
from feedercast.forecast.distribution import load_at, peak_update
from feedercast.forecast.metrics import crps
from feedercast.site.node import NodeModel
from feedercast.slots import DAY_STEPS, Floats, LocalDays, slot_at
from feedercast_sim.data_folder import add_data_flag
from training.weather_errors import as_forecast

UPDATE_STEPS = (12, 18, 24, 30, 36)
SCENARIOS = 200

# Each stage, the score that it is judged by, and the names of that score without the stage and with it.
STAGES = [
    ("fusion", "`at_peak`", "at_peak unfused", "at_peak fused"),
    ("", "`day_ahead`", "day_ahead unfused", "day_ahead fused"),
    ("the copula", "`next_2h`", "next_2h uncorrected", "next_2h copula"),
    ("the nowcast, after the copula", "`next_2h`", "next_2h copula", "next_2h nowcast"),
    *(
        (
            f"peak models in the scenarios, {when}" if score == "peak_size" else "",
            f"`{score}`",
            f"{score} {when}, copula alone",
            f"{score} {when}, with peak models",
        )
        for when in ("at midnight", "intraday")
        for score in ("peak_size", "peak_time")
    ),
]
FINAL = {
    "`day_ahead`": "day_ahead fused",
    "`next_2h`": "next_2h nowcast",
    "`peak_size`": "peak_size",
    "`peak_time`": "peak_time",
    "`cover90`": "% cover90",
}
TAILS = {"% under the 1% quantile": "% under q01", "% over the 99% quantile": "% over q99"}


class PlainPaths(NamedTuple):
    """Stands in for `PeakPaths`, to leave the copula's paths as they are."""

    p_peak: Floats

    def sample(self, z: Floats, marginals_kw: Floats, _earlier_kw: Floats, count: int, _rng: object) -> tuple:
        return load_at(marginals_kw, z[:, :count]), np.arange(count)


class Player:
    """Gives a node its readings, and before each midnight the weather of the next two days."""

    def __init__(self, load_kw: pd.Series, weather: Floats | None, timezone: str) -> None:
        self.first, self.loads_kw = slot_at(load_kw.index[0].timestamp()), load_kw.to_numpy(float)
        self.node, self.weather = NodeModel.start(ForecastConfig(), LocalDays(timezone)), weather

    def play_until(self, stop: int) -> None:
        days = self.node.days
        for slot in range(max(self.node.slot, self.first), stop):
            if self.weather is not None and days.day_of(slot + 1) != days.day_of(slot):
                for name, values in zip(WEATHER, self.weather, strict=True):
                    ahead = values[slot + 1 - self.first :][: 2 * DAY_STEPS]
                    self.node.take_covariate(name, slot + 1 + np.arange(len(ahead)), ahead)
            self.node.learn(slot, self.loads_kw[slot - self.first])


def ranked_probability_score(p_peak: Floats, peak_step: int) -> float:
    return ((p_peak.cumsum() - (np.arange(len(p_peak)) >= peak_step)) ** 2).sum()


def peak_scores(forecast: IntradayForecast, loads_kw: Floats, now: int, when: str) -> dict[str, Floats]:
    """Of the day's peak as the scenarios have it, with and without the peak models."""
    plain = replace(forecast, peak_paths=PlainPaths(forecast.peak_paths.p_peak))
    earlier_kw, scores = np.append(np.nan_to_num(loads_kw[:now], nan=-np.inf), -np.inf), {}
    for name, each in {"copula alone": plain, "with peak models": forecast}.items():
        paths_kw = each.scenarios(SCENARIOS, len(loads_kw) - now, np.random.default_rng(now))
        peak = peak_update(paths_kw, earlier_kw.max())
        p_peak = np.append(np.zeros(now), peak.p_peak)
        p_peak[earlier_kw.argmax()] += 1 - p_peak.sum()
        scores[f"peak_size {when}, {name}"] = crps(peak.peak_kw, np.nanmax(loads_kw))
        scores[f"peak_time {when}, {name}"] = ranked_probability_score(p_peak, np.nanargmax(loads_kw))
    return scores


def score_day(player: Player, slots: range, update_step: int) -> dict[str, Floats]:
    """Play one day from its midnight. Names that start with % are shares, and CRPS is in kW."""
    player.play_until(slots.start)
    forecaster, steps = player.node.forecaster, len(slots)
    loads_kw = player.loads_kw[slots.start - player.first :][:steps]
    day_ahead, peak_step, seen = forecaster.day_ahead(""), np.nanargmax(loads_kw), ~np.isnan(loads_kw)
    curves = {"unfused": day_ahead.unfused_kw[:steps], "fused": day_ahead.quantiles_kw[:steps]}
    scores = {f"day_ahead {name}": crps(curve, loads_kw) for name, curve in curves.items()}
    scores |= {f"at_peak {name}": scores[f"day_ahead {name}"][peak_step] for name in curves}
    scores["peak_size"] = crps(day_ahead.peak_kw, loads_kw[peak_step])
    scores["peak_time"] = ranked_probability_score(day_ahead.p_peak[:steps], peak_step)
    scores |= peak_scores(forecaster.intraday(steps), loads_kw, 0, "at midnight")
    known_kw, bounds = loads_kw[seen], curves["fused"][seen].T
    scores["% under q01"], scores["% over q99"] = known_kw < bounds[0], known_kw > bounds[-1]
    scores["% cover90"] = (known_kw >= bounds[1]) & (known_kw <= bounds[-2])

    player.play_until(slots.start + update_step)
    update, soon = forecaster.intraday(steps - update_step), slice(update_step, update_step + 4)
    copula_kw = forecaster.intraday_model.state(forecaster.today_kw[:update_step]).corrected_kw
    scores["next_2h uncorrected"] = scores["day_ahead fused"][soon]
    scores["next_2h copula"] = crps(copula_kw[:4], loads_kw[soon])
    scores["next_2h nowcast"] = crps(update.quantiles_kw[:4], loads_kw[soon])
    return scores | peak_scores(update, loads_kw, update_step, "intraday") | {"size": np.abs(loads_kw)}


def score_node(load_kw: pd.Series, weather: Floats | None, case: Case) -> pd.Series:
    player, found = Player(load_kw, weather, case.timezone), defaultdict(list)
    for number, day in enumerate(pd.date_range(case.first, case.last).date):
        for name, score in score_day(
            player, player.node.days.slots_of(day), UPDATE_STEPS[number % 5]
        ).items():
            found[name].append(score)
    means = pd.Series({name: np.nanmean(np.hstack(parts)) for name, parts in found.items()})
    size_kw, names = means.pop("size"), means.index.str
    return means * np.select([names.startswith("%"), names.startswith("peak_time")], [100, 1], 100 / size_kw)


def read_weather(path: Path, times: pd.DatetimeIndex, degraded: bool) -> Floats:
    """[kinds, half-hours]. An hourly value holds for both its half-hours, as in a replay."""
    half_hourly = read_series(path).asfreq("30min").ffill(limit=1)
    weather = half_hourly.reindex(index=times, columns=WEATHER).to_numpy(float).T
    if not degraded:
        return weather
    days = np.pad(weather, [(0, 0), (0, -len(times) % DAY_STEPS)], "edge").reshape(
        len(WEATHER), -1, DAY_STEPS
    )
    days[:2] = as_forecast(np.random.default_rng(0), days[:2].swapaxes(0, 1), 0).swapaxes(0, 1)
    return days.reshape(len(WEATHER), -1)


def score_case(data: Path, case: Case, weather_kind: str | None) -> pd.Series:
    nodes, weather = case.load_kw(data), None
    if weather_kind:
        weather = read_weather(case.weather_file(data), nodes.index, weather_kind == "degraded")
    return pd.DataFrame([score_node(nodes[node], weather, case) for node in nodes]).mean()


def gains_table(scores: pd.DataFrame) -> str:
    """`scores` has a column for each case."""
    rows = []
    for stage, score, before, after in STAGES:
        gains = 100 * (1 - scores.loc[after] / scores.loc[before])
        rows.append([stage, score, *map(gain_cell, [*gains, gains.mean()])])
    return table(["stage", "score"], [*scores, "mean"], rows)


def gain_cell(gain: float) -> str:
    return f"**−{-gain:.1f}**" if round(gain, 1) < 0 else f"{abs(gain):.1f}"


def scores_table(scores: pd.DataFrame, shown: dict[str, str]) -> str:
    rows = [[label, *(f"{value:.2f}" for value in scores.loc[name])] for label, name in shown.items()]
    return table(["score"], scores, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--weather", choices=["observed", "degraded"], help="print scores, and not gains")
    add_data_flag(parser)
    args = parser.parse_args()
    names = args.cases or [name for name in CASES if name in WITH_WEATHER or not args.weather]
    scores = pd.DataFrame({name: score_case(args.data, CASES[name], args.weather) for name in names})
    if args.weather:
        print(scores_table(scores, FINAL))
    else:
        print(gains_table(scores), scores_table(scores, TAILS), sep="\n\n")


if __name__ == "__main__":
    main()
