"""How much of a local loop's cut in the daily peak survives on load that moves within the half-hour.

python -m benchmarks.dispatch_fast --data DIR

Each load is run twice: flat within each half-hour, and minute by minute. The forecasts are the same.
`homes` sums 24 spans of two real homes' one-minute load, whole weeks apart. `transformer` is a Dutch
transformer's half-hours, each given the relative swings of a half-hour at a Keele University transformer.
"""

import argparse
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.dispatch_trial import Trial, case_of, run
from benchmarks.results.cases import read_series
from benchmarks.results.tables import table
from feedercast.slots import DAY_STEPS, Floats
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.policies.foresight import perfect_foresight
from feedercast_sim.policies.goal import goal_of
from feedercast_sim.simulation.case import Case

NODE, FIRST, LAST = "node_07", date(2020, 11, 2), date(2020, 11, 15)
HISTORY_DAYS, PLAYED_DAYS = 42, 14
WEEK_MINUTES = 7 * 24 * 60
LABELS = (
    "the load's standard deviation within a half-hour, in % of the battery's power",
    "cut in the half-hourly peak, if the load is flat within each half-hour",
    "cut in the half-hourly peak, minute by minute",
    "cut in the one-minute peak, in % of foresight's half-hourly cut",
)


def homes(data: Path) -> Floats:
    """As [half-hours, minutes]. A gap takes the same minute of the week before, or else the mean."""
    homes_kw = read_series(data / "data/fast-uk-homes/fast.csv.gz")
    homes_kw = homes_kw[["refit_house2", "refit_house20"]].asfreq("min")["2014-04-07":"2014-12-28"]
    homes_kw = homes_kw.groupby(np.arange(len(homes_kw)) % WEEK_MINUTES).ffill()
    minutes_kw, length = homes_kw.fillna(homes_kw.mean()).to_numpy().sum(axis=1), 8 * WEEK_MINUTES
    starts = 2 * WEEK_MINUTES * np.arange(12)
    return sum(minutes_kw[start : start + length] for start in starts).reshape(-1, 30)


def transformer(data: Path, half_hours_kw: Floats) -> Floats:
    readings_kw = read_series(data / "data/fast-keele-substations/fast.csv.gz").ss24
    minutes_kw = readings_kw.interpolate().bfill().to_numpy().reshape(-1, 30, 2).mean(axis=2)
    swings = minutes_kw / minutes_kw.mean(axis=1, keepdims=True)
    return half_hours_kw[:, None] * np.resize(swings, (len(half_hours_kw), 30))


def compare(like: Case, minutes_kw: Floats) -> list[float]:
    """A share for each of `LABELS`. The battery has a quarter of the usual daily peak, for two hours."""
    load_kw = minutes_kw.mean(axis=1)
    power_kw = float(np.median(load_kw.reshape(-1, DAY_STEPS).max(axis=1))) / 4
    settings = type(like.battery)(NODE, capacity_kwh=2.5 * power_kw, power_kw=power_kw)
    origin = like.played.start - HISTORY_DAYS * DAY_STEPS
    flat = replace(like, origin=origin, metered_kw={NODE: load_kw}).with_battery(settings)
    trials = [Trial(flat), Trial(replace(flat, fine_kw={NODE: minutes_kw}))]
    run(trials)
    played_kw = minutes_kw[-len(flat.played) :]

    def cut_kw(before_kw: Floats, battery_kw: Floats) -> float:
        before, after = (
            kw.reshape(PLAYED_DAYS, -1).max(axis=1) for kw in (before_kw, before_kw + battery_kw)
        )
        return float((before - after).mean())

    best_kw = cut_kw(played_kw.mean(axis=1), perfect_foresight(flat, goal_of(flat)).battery_kw)
    shares = [cut_kw(played_kw.mean(axis=1), each.battery.trace.battery_kw) / best_kw for each in trials]
    minute_share = cut_kw(played_kw, trials[1].battery.trace.fine_kw) / best_kw
    swing = played_kw.std(axis=1).mean() / power_kw
    return [swing, *shares, minute_share]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_flag(parser)
    data = parser.parse_args().data
    path = data / "bench/cases/dutch.csv.gz"
    case = case_of(path, NODE, "Europe/Amsterdam", FIRST, LAST, power_kw=1, capacity_kwh=1)
    slots = range(case.played.start - HISTORY_DAYS * DAY_STEPS, case.played.stop)
    half_hours_kw = pd.Series(case.load_kw(NODE, slots)).ffill().to_numpy()
    loads_kw = {"homes": homes(data), "transformer": transformer(data, half_hours_kw)}
    columns = [[f"{100 * share:.0f}" for share in compare(case, each)] for each in loads_kw.values()]
    print(table([""], loads_kw, zip(LABELS, *columns, strict=True)))


if __name__ == "__main__":
    main()
