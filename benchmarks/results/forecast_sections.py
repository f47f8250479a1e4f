"""The sections on forecasts. A case is replayed once for each kind of weather, whichever sections ask."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

import numpy as np
import pandas as pd

from benchmarks.results import baseline, hard_days, peers, tables
from benchmarks.results.cases import AIR_CONDITIONED, CASES, STEP, WITH_WEATHER, Case, read_series
from benchmarks.results.forecast_scores import Forecasts, readings_in, score, with_forecast
from benchmarks.results.run import Run
from feedercast.slots import DAY_STEPS
from training.weather_errors import as_forecast

Weather = Literal["none", "observed", "with-errors"]
WEATHER_CASES = tuple(case for case in CASES.values() if case.name in WITH_WEATHER)


def forecasts(run: Run, weather: Weather = "none", cases: Sequence[Case] = tuple(CASES.values())) -> str:
    scores, hot_peaks = {}, []
    for case in cases:
        if not run.wants(case.name):
            continue
        ours = our_scores(run, case, weather)
        hot_peaks += ours.pop("hot_peaks", [])
        scores[case.name] = {
            "seasonal baseline": baseline_scores(run, case),
            **peers.scores(case.name, weather != "none"),
            tables.US: ours,
        }
    if not scores:
        return ""
    parts = [tables.ratio_table(scores)]
    if weather == "none":
        parts.append(tables.day_ahead_table(scores))
    parts.append(tables.coverage_table(scores))
    if hot_peaks:
        missed = f"{sum(hot_peaks)} of {len(hot_peaks)}"
        parts.append(f"On the hottest days, {missed} peaks were over the 95% quantile.")
    return "\n\n".join(parts)


def weather_errors(run: Run, cases: Sequence[Case] = WEATHER_CASES) -> str:
    """The % by which each kind of weather lowers the error a day ahead."""
    cases = [case for case in cases if run.wants(case.name)]
    if not cases:
        return ""

    def errors(weather: Weather) -> np.ndarray:
        return np.array([our_scores(run, case, weather)["day_ahead"] for case in cases])

    # Its own replays come first, as another section may be making the others.
    with_errors, observed, without = errors("with-errors"), errors("observed"), errors("none")
    rows = []
    for label, with_weather in (("as observed", observed), ("with a forecast's errors", with_errors)):
        gains = 100 * (1 - with_weather / without)
        rows.append([label, *(f"{gain:z.0f}" for gain in [*gains, fmean(gains)])])
    return tables.table(["% off `day_ahead`, with weather"], [*(case.name for case in cases), "mean"], rows)


def baseline_scores(run: Run, case: Case) -> dict[str, float]:
    load_kw = case.load_kw(run.data)
    return run.once(f"{case.name}-baseline", lambda: score(case, load_kw, baseline.forecast(case, load_kw)))


def our_scores(run: Run, case: Case, weather: Weather) -> dict[str, Any]:
    return run.once(f"{case.name}-{weather}", lambda: _replay_and_score(run, case, weather))


def _replay_and_score(run: Run, case: Case, weather: Weather) -> dict[str, Any]:
    flags = []
    if weather == "observed":
        flags = ["--weather", case.weather_file(run.data)]
    elif weather == "with-errors":
        flags = ["--weather", weather_with_errors(case.weather_file(run.data), run.out)]
    ours, load_kw = Forecasts.read(run.replay(case, f"{case.name}-{weather}", *flags)), case.load_kw(run.data)

    scores: dict[str, Any] = score(case, load_kw, ours)
    half_hours = with_forecast(readings_in(case.days(), load_kw), ours.day_ahead)
    scores["over99"] = 100 * (half_hours.load_kw > half_hours.q99).mean()
    if (cover90 := hard_days.christmas_cover90(case, load_kw, ours)) is not None:
        scores["christmas"] = cover90
    if weather == "observed" and case.name in AIR_CONDITIONED:
        temperature_c = read_series(case.weather_file(run.data)).temperature_c
        scores["hot_peaks"] = hard_days.hot_peaks_missed(case, load_kw, temperature_c, ours).tolist()
    return scores


def weather_with_errors(observed_csv: Path, folder: Path) -> Path:
    """A copy whose temperature and irradiance have the synthetic errors of a forecast for the same day."""
    observed = read_series(observed_csv)
    days = pd.date_range(observed.index[0].floor("D"), observed.index[-1].floor("D"))
    times = pd.date_range(days[0], periods=len(days) * DAY_STEPS, freq=STEP)
    weather = observed.reindex(times).ffill(limit=1)  # an hourly value holds for both its half-hours
    kinds = ["temperature_c", "irradiance_wm2"]
    by_day = weather.reindex(columns=kinds).to_numpy(float).reshape(-1, DAY_STEPS, 2).swapaxes(1, 2)
    weather[kinds] = as_forecast(np.random.default_rng(0), by_day, 0).swapaxes(1, 2).reshape(-1, 2)
    path = folder / observed_csv.name
    weather[observed.columns].to_csv(path, index_label="time", float_format="%.2f")
    return path
