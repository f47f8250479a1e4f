"""How well `feedercast forecast` knows the coming week, on benchmark cases that no network was trained on.

    python -m benchmarks.week_ahead [CASE ...]

Every eighth midnight of a case's scored days, so that weeks do not overlap and each weekday leads in turn, it
forecasts seven days with no weather. Each node learns on from one forecast to the next. The ratings are the
trial ones of `--backtest`, whose code this runs.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.results.cases import CASES
from benchmarks.results.tables import table
from feedercast.config import Config, NodeConfig, SiteConfig
from feedercast.slots import ONE_DAY, LocalDays
from feedercast_sim.data_folder import add_data_flag
from feedercast_sim.planning.backtest import CHANCE_EDGES, past_forecasts, trials
from feedercast_sim.planning.days_ahead import quantiles_of
from feedercast_sim.planning.learning import Course
from feedercast_sim.planning.network import Network
from feedercast_sim.planning.weather import KnownWeather
from feedercast_sim.readers import Readings, read_tidy
from feedercast_sim.scoring.losses import Q05, Q95

NAMES = ("london", "stentaway", "solar", "dutch", "cornwall", "staplegrove", "sydney")
DAYS = 7


def weeks(data, name):
    """For each forecast: where its peaks and half-hours fell, and its trials."""
    case = CASES[name]
    timezone, first, last = case.timezone, case.first, case.last
    readings = Readings(read_tidy(case.load_file(data)), timezone, ())
    names = list(readings.load_kw)
    config = Config(SiteConfig(name, timezone), tuple(map(NodeConfig, names)))
    network, course = Network(config, names, readings.of_nodes), Course(config.forecast, LocalDays(timezone))
    days = range(0, (last - first).days + 2 - DAYS, DAYS + 1)
    midnights = [network.days.start_of(first + day * ONE_DAY) for day in days]
    now = network.now(last)
    for nodes in network.batches(now, len(names), steps=now):
        for past in past_forecasts(course, KnownWeather(), nodes, midnights, DAYS):
            came_kw = past.sound_kw.over(past.coming)
            yield (
                list(peak_rows(past.ahead, came_kw)),
                half_hours_inside(past.ahead, came_kw),
                list(trials(past, course)),
            )


def peak_rows(ahead, came_kw):
    peaks_kw = np.fmax.reduceat(came_kw, ahead.starts)
    intervals_kw = [*ahead.peaks_kw()[:, [Q05, Q95]], quantiles_of(ahead.highest_kw.max(axis=1))[[Q05, Q95]]]
    names = [*(f"day {day + 1}" for day in range(DAYS)), "week"]
    for name, kw, (low_kw, high_kw) in zip(names, [*peaks_kw, peaks_kw.max()], intervals_kw, strict=True):
        yield {"peak": name, "inside": low_kw <= kw <= high_kw, "above": kw > high_kw}


def half_hours_inside(ahead, came_kw):
    """The share of each day's readings that fell within the 90% interval."""
    low_kw, high_kw = ahead.quantiles_kw[:, [Q05, Q95]].T
    return np.add.reduceat((low_kw <= came_kw) & (came_kw <= high_kw), ahead.starts) / np.add.reduceat(
        np.isfinite(came_kw), ahead.starts
    )


def coverage_table(forecasts):
    peaks = 100 * pd.DataFrame(row for rows, _, _ in forecasts for row in rows).groupby("peak").mean()
    rows = [[f"peaks {side} the 90% interval", *(f"{each:.0f}" for each in peaks[side])] for side in peaks]
    half_hours = 100 * np.mean([row for _, row, _ in forecasts], axis=0)
    rows.append(["half-hours inside theirs", *(f"{each:.0f}" for each in half_hours), ""])
    return table([f"% over {len(forecasts)} node-weeks"], peaks.index, rows)


def reliability_table(forecasts):
    """The chance given of passing a rating within the week, beside how often it was passed."""
    tried = pd.DataFrame(row for _, _, rows in forecasts for row in rows)
    rows = []
    for direction, own in tried.groupby("direction", sort=False):
        bins = own.groupby(pd.cut(own.p_overload, CHANCE_EDGES, include_lowest=True), observed=False)
        rows += [
            [direction, "mean chance given, %", *(f"{100 * each:.1f}" for each in bins.p_overload.mean())],
            ["", "passed, %", *(f"{100 * each:.1f}" for each in bins.was_overloaded.mean())],
            ["", "trials", *map(str, bins.size())],
        ]
    return table(["rating on", "chance of passing it"], [f"to {edge:.0%}" for edge in CHANCE_EDGES[1:]], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {' '.join(NAMES)}")
    add_data_flag(parser)
    args = parser.parse_args()
    forecasts = [week for name in args.cases or NAMES for week in weeks(args.data, name)]
    print(coverage_table(forecasts), reliability_table(forecasts), sep="\n\n")
