"""Reading a whole network's file, against pyarrow alone: `python -m benchmarks.read_files [NODES]`.

The load is synthetic: a year of half-hours at each node. Every reading runs in a fresh process, and its CPU
time leaves out the imports. feedercast checks every node and hands them over 32 at a time, as `forecast`
takes them. pyarrow only parses the file into memory, in blocks large enough to suit a wide one.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.results.tables import table
from feedercast_sim import readers

TIMEZONE = "Europe/London"
YEAR = pd.date_range("2023-01-01", periods=17_520, freq="30min", tz="UTC")
UTC_STAMPS = pa.array(YEAR.strftime("%Y-%m-%dT%H:%M:%SZ"), pa.string())
LOCAL_STAMPS = pa.array(YEAR.tz_convert(TIMEZONE).strftime("%d/%m/%Y %H:%M"), pa.string())
PLAIN = pyarrow.csv.WriteOptions(quoting_style="none")
PIECE_NODES = 32


def loads_kw(nodes: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {f"S{node:04}": rng.gamma(4, 30, len(YEAR)).round(2) for node in range(nodes)}


def by_node(nodes: int, stamps: pa.Array) -> Iterator[pa.Table]:
    for node, load_kw in loads_kw(nodes).items():
        yield pa.table({"feeder": pa.repeat(node, len(YEAR)), "time": stamps, "load_kw": load_kw})


def wide_csv(path: Path, nodes: int, stamps: pa.Array = UTC_STAMPS) -> None:
    pyarrow.csv.write_csv(pa.table({"time": stamps} | loads_kw(nodes)), path, PLAIN)


def long_csv(path: Path, nodes: int) -> None:
    pyarrow.csv.write_csv(pa.concat_tables(by_node(nodes, UTC_STAMPS)), path, PLAIN)


def parquet_by_node(path: Path, nodes: int) -> None:
    for rows in by_node(nodes, pa.array(YEAR)):
        (folder := path / f"feeder={rows['feeder'][0]}").mkdir(parents=True)
        pq.write_table(rows.drop_columns("feeder"), folder / "part-0.parquet")


def parquet_by_month(path: Path, nodes: int) -> None:
    """Within a month, its rows are in order of time."""
    loads = loads_kw(nodes)
    names, rows_kw = pa.array(list(loads)), np.stack(list(loads.values()), axis=1)
    for month in range(1, 13):
        times = YEAR[YEAR.month == month]
        feeders = names.take(np.tile(np.arange(nodes), len(times)))
        columns = {
            "feeder": feeders,
            "time": times.repeat(nodes),
            "load_kw": rows_kw[YEAR.month == month].ravel(),
        }
        (folder := path / f"month={month}").mkdir(parents=True)
        pq.write_table(pa.table(columns), folder / "part-0.parquet")


def with_feedercast(path: Path) -> None:
    with readers.open_readings([path], argparse.Namespace(timezone=TIMEZONE, node=[])) as file:
        for first in range(0, len(file.nodes), PIECE_NODES):
            load_kw = file.read(file.nodes[first : first + PIECE_NODES]).load_kw
            assert np.isfinite(load_kw.to_numpy()).all()


def with_pyarrow(path: Path) -> None:
    if path.suffix == ".csv":
        pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(block_size=64 << 20))
    else:
        pq.read_table(path)


def measure(work: Callable[..., None], *args: object) -> tuple[float, float]:
    """CPU seconds, and the process's peak MB."""
    start_s = time.process_time()
    work(*args)
    return time.process_time() - start_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def apart(work: Callable[..., None], *args: object) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, (work, *args))


def main() -> None:
    nodes = int(sys.argv[1]) if sys.argv[1:] else 5000
    files = [
        ("a tidy CSV", "load.csv", wide_csv),
        ("the same in local time, day first", "load.csv", partial(wide_csv, stamps=LOCAL_STAMPS)),
        ("a long CSV", "load.csv", long_csv),
        ("Parquet, a folder for each node", "load", parquet_by_node),
        ("Parquet, a folder for each month", "load", parquet_by_month),
    ]
    rows = []
    for title, name, write in files:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            apart(write, path, nodes)
            ours_s, ours_mb = apart(with_feedercast, path)
            theirs_s, _ = apart(with_pyarrow, path)
        rows.append([title, f"{ours_s:.1f}", f"{ours_s / theirs_s:.1f}", f"{ours_mb:,.0f}"])
    print(table([f"{nodes:,} nodes"], ["CPU, s", "times pyarrow's", "peak memory, MB"], rows))


if __name__ == "__main__":
    main()
