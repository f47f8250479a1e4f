"""Scores forecasts of a case, by the definitions in docs/methods.md."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.results.cases import STEP, Case

PERCENTS = range(5, 100, 5)
LEVELS = np.array(PERCENTS) / 100
QUANTILES = [f"q{percent:02d}" for percent in PERCENTS]

# One update a day is scored, since a peer may take a second for each. Its time takes these turns.
UPDATE_HOURS = (6, 9, 12, 15, 18)
UPDATE_STEPS = 4


class Forecasts(NamedTuple):
    """The three files that a replay writes. A peer may lack `p_peak`, or the updates."""

    day_ahead: pd.DataFrame  # node, issued, time, the quantiles, p_peak
    peaks: pd.DataFrame  # node, issued, the quantiles
    intraday: pd.DataFrame | None = None  # node, issued, time, the quantiles

    @classmethod
    def read(cls, folder: Path) -> "Forecasts":
        def read(name: str, *times: str) -> pd.DataFrame:
            return pd.read_csv(folder / f"{name}.csv", dtype={"node": str}, parse_dates=list(times))

        return cls(
            read("day_ahead", "issued", "time"), read("peaks", "issued"), read("intraday", "issued", "time")
        )


def scored_updates(case: Case) -> list[pd.DatetimeIndex]:
    """For each day, the half-hours of its scored update, which is issued at the start of the first."""
    updates = []
    for number, day in enumerate(case.days()):
        issued = day[0] + pd.Timedelta(hours=UPDATE_HOURS[number % len(UPDATE_HOURS)])
        updates.append(pd.date_range(issued, periods=UPDATE_STEPS, freq=STEP))
    return updates


def score(case: Case, load_kw: pd.DataFrame, forecasts: Forecasts) -> dict[str, float]:
    """Half-hours with no reading are left out. A reading with no forecast is an error."""
    readings = readings_in(case.days(), load_kw)
    mean_kw = readings.load_kw.abs().groupby(readings.node).mean()

    def relative_crps(rows: pd.DataFrame) -> float:
        crps_kw = pd.Series(crps(rows[QUANTILES].to_numpy(), rows.load_kw.to_numpy()), rows.index)
        return float(100 * (crps_kw.groupby(rows.node).mean() / mean_kw).mean())

    half_hours = with_forecast(readings, forecasts.day_ahead)
    peak_rows = half_hours.groupby(["node", "issued"]).load_kw.idxmax()
    peaks = with_forecast(readings.loc[peak_rows, ["node", "issued", "load_kw"]], forecasts.peaks)
    scores = {
        "day_ahead": relative_crps(half_hours),
        "at_peak": relative_crps(half_hours.loc[peak_rows]),
        "peak_size": relative_crps(peaks),
        "cover90": cover90(half_hours),
    }
    if "p_peak" in half_hours:
        days = half_hours.groupby(["node", "issued"])
        scores["peak_time"] = float(np.mean([rps(day.p_peak, day.load_kw.argmax()) for _, day in days]))
    if forecasts.intraday is not None:
        soon = readings_in(scored_updates(case), load_kw)
        scores["next_2h"] = relative_crps(with_forecast(soon, forecasts.intraday))
    return scores


def crps(quantiles_kw: np.ndarray, load_kw: np.ndarray) -> np.ndarray:
    """2 × the mean over levels p of (1[y < q] − p)(q − y), for each row (Gneiting and Ranjan, 2011)."""
    excess_kw = quantiles_kw - load_kw[:, np.newaxis]
    return 2 * (((excess_kw > 0) - LEVELS) * excess_kw).mean(axis=1)


def cover90(rows: pd.DataFrame) -> float:
    """The % of readings between their 5% and 95% quantiles."""
    return float(100 * rows.load_kw.between(rows.q05, rows.q95).mean())


def rps(p_peak: pd.Series, peak_step: int) -> float:
    """The ranked probability score: Σ (chance that the peak has come − 1[it has])²."""
    has_come = np.arange(len(p_peak)) >= peak_step
    return float(((p_peak.to_numpy().cumsum() - has_come) ** 2).sum())


def readings_in(spans: list[pd.DatetimeIndex], load_kw: pd.DataFrame) -> pd.DataFrame:
    """A row for each reading in each span, with the span's start as `issued`."""
    times = pd.concat([pd.DataFrame({"issued": span[0], "time": span}) for span in spans], ignore_index=True)
    nodes = [
        times.assign(node=node, load_kw=load_kw[node].reindex(times.time).to_numpy()) for node in load_kw
    ]
    return pd.concat(nodes).dropna().reset_index(drop=True)


def with_forecast(readings: pd.DataFrame, forecast: pd.DataFrame) -> pd.DataFrame:
    keys = [key for key in ("node", "issued", "time") if key in readings]
    rows = readings.merge(forecast, how="left", on=keys, validate="one_to_one")
    is_sound = (rows[QUANTILES].diff(axis=1).iloc[:, 1:] >= 0).all(axis=1)
    if not is_sound.all():
        first = rows[~is_sound].iloc[0]
        raise ValueError(f"{first.node}: the quantiles issued at {first.issued} are missing or out of order")
    return rows
