"""What `--data` names (a public data set's folder, or a user's file), and the feeders made from it."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from feedercast.config.site import require_timezone
from feedercast.errors import UserError
from feedercast.slots import DAY_STEPS
from feedercast_sim.commands.flags import read_aloud
from feedercast_sim.readers import read_tidy
from feedercast_sim.studies.method import Feeder


class DataSet(NamedTuple):
    timezone: str
    main: str | None  # the column that a study of one feeder takes; None if the columns are homes


DATA_SETS = {
    "ausgrid-solar-homes": DataSet("Australia/Sydney", "net"),
    "gb-national": DataSet("Europe/London", "total_demand_mw"),
    "lcl-households": DataSet("Europe/London", None),
    "sgsc-households": DataSet("Australia/Sydney", None),
    "wpd-pod-stentaway": DataSet("Europe/London", "demand"),
}
MAX_NODES = 12
MIN_COVERAGE = 0.9
SMALLEST_HOMES = 3

_LOAD_FILES = ("load.csv.gz", "load.csv", "demand.csv.gz", "demand.csv")
_WEATHER_FILES = ("temperature.csv.gz", "temperature.csv", "weather.csv.gz", "weather.csv")
_WEATHER_COLUMNS = ("temperature", "irradiance", "humidity", "wind_kmh")


@dataclass(frozen=True)
class Data:
    """Frames share one regular index of half-hours' UTC starts."""

    name: str
    timezone: str
    load_kw: pd.DataFrame  # a column per node; in MW if its name ends in `_mw`
    weather: pd.DataFrame  # as measured; perhaps no columns
    main: str | None  # None if the columns are homes

    @property
    def is_published(self) -> bool:
        return self.name in DATA_SETS

    @cached_property
    def temperature_c(self) -> pd.Series | None:
        """The mean over the stations."""
        stations = self.weather.filter(regex="^temperature")
        return stations.mean(axis=1) if stations.notna().to_numpy().any() else None

    def feeder(self, node: str) -> Feeder:
        return Feeder(node, self.timezone, self.load_kw[node], self.temperature_c)

    def summed(self, name: str, homes: Sequence[str]) -> Feeder:
        """A few homes' gaps are made up for by scaling the others, by shares of the mean load to date."""
        load_kw = self.load_kw[list(homes)]
        usual_kw = load_kw.abs().expanding().mean()
        share = (usual_kw * load_kw.notna()).sum(axis=1) / usual_kw.sum(axis=1)
        total_kw = (load_kw.sum(axis=1) / share).where((share >= 0.8) & (load_kw.notna().mean(axis=1) >= 0.8))
        return Feeder(name, self.timezone, total_kw, self.temperature_c)

    def main_feeder(self) -> Feeder:
        """The node for a study of one feeder."""
        return self.feeder(self.main) if self.main else self.summed("all homes", list(self.load_kw.columns))


def load(path: Path, usual_set: str, args: argparse.Namespace) -> Data:
    """Read `path`, and say what was understood. `args` has the readers' flags, and `node`."""
    if (path / "data" / usual_set).is_dir():
        path = path / "data" / usual_set
    elif (path / usual_set).is_dir():
        path /= usual_set
    elif path.name in _LOAD_FILES and path.resolve().parent.name in DATA_SETS and path.exists():
        path = path.parent
    name = path.resolve().name
    if path.is_dir():
        table = _read_folder(path)
        name = "gb-national" if "total_demand_mw" in table else name
        timezone = args.timezone or (DATA_SETS[name].timezone if name in DATA_SETS else None)
        _check_timezone(timezone or "UTC")
    else:
        readings = read_aloud([path], args, None)
        table, timezone = readings.load_kw, readings.timezone
    is_weather = table.columns.str.startswith(_WEATHER_COLUMNS)
    load_kw = table.loc[:, ~is_weather].dropna(axis=1, how="all")
    if load_kw.empty:
        raise UserError(f"{path}: no column holds load")
    main = _main_node(name, load_kw, args.node)
    data = Data(
        name, timezone or "UTC", load_kw[[main]] if args.node else load_kw, table.loc[:, is_weather], main
    )
    print(describe(data), flush=True)
    return data


def describe(data: Data) -> str:
    first, last = data.load_kw.index[[0, -1]]
    return (
        f"{data.name}: {len(data.load_kw.columns)} node(s), {first:%Y-%m-%d} to {last:%Y-%m-%d}, days in "
        f"{data.timezone}, {'no' if data.temperature_c is None else 'with'} temperature."
    )


def _check_timezone(timezone: str) -> None:
    try:
        require_timezone(timezone)
    except ValueError as error:
        raise UserError(f"--{error}") from error


def _main_node(name: str, load_kw: pd.DataFrame, asked: str | None) -> str | None:
    if asked is None and name not in DATA_SETS:
        return str(load_kw.abs().mean().idxmax())
    node = asked or DATA_SETS[name].main
    if node is not None and node not in load_kw:
        raise UserError(f"{name} has no readings for {node!r}; it has {', '.join(load_kw.columns[:8])}")
    return node


def _read_folder(folder: Path) -> pd.DataFrame:
    present = [folder / name for name in _LOAD_FILES if (folder / name).exists()]
    if not present:
        raise UserError(f"{folder}: expected a file of readings, or a folder that holds {_LOAD_FILES[0]}")
    table = read_tidy(present[0])
    for path in (folder / name for name in _WEATHER_FILES if (folder / name).exists()):
        weather = read_tidy(path).interpolate(limit=3, limit_area="inside")  # hourly, in some sets
        table = table.join(weather[weather.columns.difference(table.columns)])
    return table


def feeders_of(data: Data, count: int, days: int, min_days: int) -> list[Feeder]:
    """Up to `count` sums, or `MAX_NODES` nodes, over the latest `days` or fewer that most homes cover."""
    if data.main is None:
        feeders = _sums_of_homes(data, count, days)
    else:
        largest_first = data.load_kw.abs().mean().sort_values(ascending=False).index
        names = [data.main] if data.is_published else list(largest_first[:MAX_NODES])
        feeders = [data.feeder(name) for name in names]
    kept = []
    for feeder in feeders:
        whole = feeder.dates[np.isfinite(feeder.peak_kw)][-days:]
        if len(whole) >= min_days:
            kept.append(feeder.between(whole[0], whole[-1]))
    if not kept:
        raise UserError(f"{data.name}: this study needs a node with {min_days} whole days of readings")
    return kept


def _sums_of_homes(data: Data, count: int, days: int) -> list[Feeder]:
    reporting = data.load_kw.notna()
    busy = np.flatnonzero(reporting.sum(axis=1) >= reporting.shape[1] / 2)
    coverage = reporting.iloc[: busy[-1] if len(busy) else None].iloc[-DAY_STEPS * min(days, 420) :].mean()
    homes = list(coverage.index[coverage >= MIN_COVERAGE * coverage.max()])
    sizes = np.geomspace(min(SMALLEST_HOMES, len(homes)), len(homes), count + 1).round().astype(int)[-count:]
    rng = np.random.default_rng(0)
    return [data.summed(f"{size} homes", list(rng.choice(homes, size, replace=False))) for size in sizes]
