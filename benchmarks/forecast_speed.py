"""CPU time and state size of one node's forecaster, year by year, with every half-hourly update made.

python -m benchmarks.forecast_speed [YEARS]
"""

import sys
import time
from datetime import date

import numpy as np

from benchmarks.results.tables import table
from feedercast import snapshot
from feedercast.config.forecast import ForecastConfig
from feedercast.forecast import Forecaster
from feedercast.slots import DAY_STEPS, LocalDays
from feedercast_sim.simulation.synthetic import TIMEZONE, synthetic_load

FIRST = date(2014, 1, 1)


def timed_step(forecaster: Forecaster, load_kw: float) -> tuple[bool, float]:
    """Whether the step reached a midnight, and its CPU time in ms. The update covers the whole horizon."""
    began_s = time.process_time()
    forecaster.observe(load_kw)
    if midnight := forecaster.slot == forecaster.midnight:
        forecaster.day_ahead("node")
    forecaster.intraday()
    return midnight, 1000 * (time.process_time() - began_s)


if __name__ == "__main__":
    years = int(sys.argv[1]) if sys.argv[1:] else 3
    days = LocalDays(TIMEZONE)
    forecaster = Forecaster.start(ForecastConfig(), days, days.start_of(FIRST))
    loads_kw = synthetic_load(365 * years, first=FIRST).to_numpy().reshape(years, 365 * DAY_STEPS)
    rows = []
    for year, year_kw in enumerate(loads_kw, 1):
        midnight, spent_ms = map(np.array, zip(*(timed_step(forecaster, kw) for kw in year_kw), strict=True))
        rows.append(
            [
                str(year),
                f"{spent_ms.sum() / 1000:.1f}",
                f"{np.median(spent_ms[~midnight]):.2f}",
                f"{np.median(spent_ms[midnight]):.1f}",
                f"{spent_ms[midnight].max():.0f}",
                f"{len(snapshot.dump(forecaster)) / 1000:.0f}",
            ]
        )
    columns = ["CPU, s", "median half-hour, ms", "median midnight, ms", "slowest midnight, ms", "state, kB"]
    print(table(["year"], columns, rows))
