"""CPU time and peak memory of `feedercast forecast --days 7` on a whole network, first and then daily.

    python -m benchmarks.network --data DIR [--nodes N]

Each node is one of Ausgrid's zone substations. Beyond those, they are used again, some whole weeks earlier.
Every run is one process, and its figures include start-up, reading and writing.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.results.tables import table
from feedercast.slots import DAY_STEPS, WEEK_STEPS
from feedercast_sim.data_folder import add_data_flag

END, STEPS = "2019-05-01T13:30:00Z", 52 * WEEK_STEPS
FORECAST = "forecast --days 7 --rating ratings.csv --timezone Australia/Sydney --jobs 1 --state state"
RUNS = {"the first, with a year": "earlier.csv", "the next, with one more day": "newest.csv"}


def write_network(data: Path, nodes: int, folder: Path) -> None:
    zones_kw = pd.read_csv(data / "data/ausgrid-zones-long/load.csv.gz", index_col=0).loc[:END]
    zones_kw = zones_kw.loc[:, zones_kw.notna().mean() > 0.97]
    columns = {}
    for node in range(nodes):
        shift, zone = divmod(node, zones_kw.shape[1])
        stop = len(zones_kw) - shift * WEEK_STEPS % (len(zones_kw) - STEPS)
        columns[f"n{node}"] = zones_kw.iloc[stop - STEPS : stop, zone].to_numpy()
    load_kw = pd.DataFrame(columns, zones_kw.index[-STEPS:])
    ratings_kw = 1.05 * load_kw[-4 * WEEK_STEPS :].max()
    ratings_kw.rename("rating_kw").dropna().to_csv(folder / "ratings.csv", index_label="node")
    load_kw[:-DAY_STEPS].to_csv(folder / "earlier.csv", float_format="%g")
    load_kw[-DAY_STEPS:].to_csv(folder / "newest.csv", float_format="%g")


def measure(folder: Path, file: str) -> tuple[float, float]:
    """CPU seconds and peak MB."""
    command = [sys.executable, "-m", "feedercast", *FORECAST.split(), file]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the forecast failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=100)
    add_data_flag(parser)
    args = parser.parse_args()
    rows = []
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # In a process of its own, since a child's peak memory counts its parent's.
        with multiprocessing.Pool(1) as pool:
            pool.apply(write_network, (args.data, args.nodes, folder))
        for name, file in RUNS.items():
            cpu_s, peak_mb = measure(folder, file)
            state_kb = (folder / "state/state.sqlite").stat().st_size / args.nodes / 1000
            rows.append([name, f"{cpu_s:.1f}", f"{peak_mb:.0f}", f"{state_kb:.0f}"])
    print(table([f"a run for {args.nodes:,} nodes"], ["CPU, s", "peak memory, MB", "state, kB a node"], rows))


if __name__ == "__main__":
    main()
