"""CPU time of each public Python call on ./load.csv, as JSON. `benchmarks.commands` runs it afresh.

The calls come in turn in one process, so each pays for what it is the first to import.
"""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

cpu_s: dict[str, float] = {}


@contextmanager
def timed(name: str) -> Iterator[None]:
    start_s = time.process_time()
    yield
    cpu_s[name] = time.process_time() - start_s


def main(timezone: str) -> None:
    with timed("`import feedercast_sim.analyst`, with pandas"):
        import pandas as pd

        from feedercast_sim import analyst

    load_kw = pd.read_csv("load.csv", index_col="time")
    load_kw.index = pd.to_datetime(load_kw.index, utc=True)
    ratings_kw = 0.95 * load_kw.max()
    with timed("`forecast()`"):
        forecasts = analyst.forecast(load_kw, timezone, 7, ratings_kw)
    with timed("`Forecasts.plot()`"):
        forecasts.plot(load_kw.columns[0])
    with timed("`backtest()`"):
        analyst.backtest(load_kw, timezone, 7, ratings_kw)

    node_kw, rating_kw = load_kw.iloc[:, 0], float(ratings_kw.iloc[0])
    forecaster = analyst.LoadForecaster(timezone)
    with timed("`LoadForecaster.update()`, all but the last day"):
        forecaster.update(node_kw[:-48])
    with timed("`.update()` and `.intraday()`, 48 times"):
        for row in range(len(node_kw) - 48, len(node_kw)):
            forecaster.update(node_kw[row : row + 1]).intraday()
    with timed("`.inform()`"):
        forecaster.inform("temperature_c", pd.Series(10.0, node_kw.index))
    with timed("`.day_ahead()`, `.peak()`, `.peak_parts()` and `.scenarios()`"):
        forecaster.day_ahead(), forecaster.peak(), forecaster.peak_parts(), forecaster.scenarios()
    with timed("`.forecast()`"):
        forecaster.forecast(rating_kw, 7)
    with timed("`.backtest()`"):
        forecaster.backtest(rating_kw)
    with timed("`.plot()`"):
        forecaster.plot(rating_kw)
    with timed("`.save()` and `.load()`"):
        forecaster.save("forecaster.sqlite")
        analyst.LoadForecaster.load("forecaster.sqlite")
    print(json.dumps(cpu_s))


if __name__ == "__main__":
    main(sys.argv[1])
