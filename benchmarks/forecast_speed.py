"""CPU time and state size of one node's forecaster, over a year with every half-hourly update made.

python -m benchmarks.forecast_speed
"""

import time
from datetime import date

from benchmarks.results.tables import table
from feedercast import snapshot
from feedercast.config.forecast import ForecastConfig
from feedercast.forecast import Forecaster
from feedercast.slots import LocalDays
from feedercast_sim.simulation.synthetic import TIMEZONE, synthetic_load

FIRST, DAYS = date(2014, 1, 1), 365


def main() -> None:
    days = LocalDays(TIMEZONE)
    forecaster = Forecaster.start(ForecastConfig(), days, days.start_of(FIRST))
    loads_kw = synthetic_load(DAYS, first=FIRST).to_numpy()
    began_s = time.process_time()
    for load_kw in loads_kw:
        forecaster.observe(load_kw)
        if forecaster.slot == forecaster.midnight:
            forecaster.day_ahead("node")
        forecaster.intraday()
    day_ms = 1000 * (time.process_time() - began_s) / DAYS
    state_kb = len(snapshot.dump(forecaster)) / 1000
    print(table([], ["CPU for a node's day, ms", "state, kB"], [[f"{day_ms:.0f}", f"{state_kb:.0f}"]]))


if __name__ == "__main__":
    main()
