"""CPU time and peak memory of a forecast-only replay of one synthetic node, as the span grows.

python -m benchmarks.replay_cost [YEARS ...]
"""

import os
import subprocess
import sys
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.results.tables import table
from feedercast_sim.simulation.synthetic import TIMEZONE, synthetic_load


def measure(years: int, folder: Path) -> tuple[float, float]:
    file = folder / "load.csv"
    synthetic_load(365 * years, first=date(2014, 1, 1)).to_csv(file, date_format="%Y-%m-%dT%H:%M:%SZ")
    command = [sys.executable, "-m", "feedercast", "replay", file, "--timezone", TIMEZONE, "--out", folder]
    replay = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(replay.pid, 0)
    if status:
        raise SystemExit("the replay failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    rows = []
    for years in map(int, sys.argv[1:] or ["1", "10"]):
        with TemporaryDirectory() as scratch:
            cpu_s, memory_mb = measure(years, Path(scratch))
        rows.append([str(years), f"{cpu_s:.0f}", f"{memory_mb:.0f}"])
    print(table(["years"], ["CPU, s", "peak memory, MB"], rows))
