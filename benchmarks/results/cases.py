"""The benchmark: which load is forecast, and which batteries are tried on it."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import pandas as pd

STEP = pd.Timedelta(minutes=30)
STEP_HOURS = 0.5

# The battery of every trial.
SOC_MIN = 0.1
SOC_MAX = 0.9
ROUND_TRIP_EFFICIENCY = 0.88


@dataclass(frozen=True)
class Case:
    """Some nodes' load. The local days from `first` to `last` are scored, and earlier ones are history."""

    name: str
    timezone: str
    first: date
    last: date

    def load_file(self, data: Path) -> Path:
        return data / f"bench/cases/{self.name}.csv.gz"

    def weather_file(self, data: Path) -> Path:
        return data / f"bench/cases/{self.name}.weather.csv.gz"

    def load_kw(self, data: Path) -> pd.DataFrame:
        """A column for each node, and a row for every half-hour."""
        return read_series(self.load_file(data)).asfreq(STEP)

    def days(self) -> list[pd.DatetimeIndex]:
        """The half-hours of each scored day, in UTC."""
        midnights = pd.date_range(self.first, self.last + timedelta(days=1), tz=self.timezone)
        midnights = midnights.tz_convert("UTC")
        return [pd.date_range(start, end, freq=STEP, inclusive="left") for start, end in pairwise(midnights)]

    def first_days(self, count: int) -> "Case":
        return replace(self, last=min(self.last, self.first + timedelta(days=count - 1)))


@dataclass(frozen=True)
class Trial:
    """A battery on one node of a case, over days that have no gaps."""

    name: str
    case: Case
    node: str
    power_kw: float
    capacity_kwh: float
    rating_kw: float | None = None

    @property
    def usable_kwh(self) -> float:
        return (SOC_MAX - SOC_MIN) * self.capacity_kwh


def read_series(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col="time", parse_dates=True)


CASES = {
    case.name: case
    for case in [
        Case("london", "Europe/London", date(2013, 7, 1), date(2013, 12, 30)),
        Case("newcastle", "Australia/Sydney", date(2013, 7, 1), date(2013, 12, 30)),
        Case("stentaway", "Europe/London", date(2019, 7, 1), date(2020, 6, 29)),
        Case("solar", "Australia/Sydney", date(2012, 7, 1), date(2013, 6, 29)),
        Case("homes", "Europe/London", date(2013, 10, 1), date(2013, 12, 30)),
        Case("dutch", "Europe/Amsterdam", date(2020, 11, 1), date(2020, 12, 30)),
        Case("cornwall", "Europe/London", date(2020, 12, 1), date(2021, 3, 31)),
        Case("staplegrove", "Europe/London", date(2021, 3, 1), date(2021, 8, 31)),
        Case("sydney", "Australia/Sydney", date(2020, 12, 15), date(2021, 3, 14)),
        Case("wind", "Europe/Amsterdam", date(2021, 9, 12), date(2021, 10, 29)),
        Case("campus", "Indian/Reunion", date(2022, 6, 20), date(2022, 9, 4)),
    ]
}
WITH_WEATHER = {"stentaway", "solar", "dutch", "cornwall", "staplegrove", "sydney", "wind"}
AIR_CONDITIONED = {"solar", "sydney"}  # of those


def _between(name: str, first: str, last: str) -> Case:
    return replace(CASES[name], first=date.fromisoformat(first), last=date.fromisoformat(last))


PEAK_TRIALS = [
    Trial("london", _between("london", "2013-10-01", "2013-12-30"), "substation", 10, 25),
    Trial("newcastle", _between("newcastle", "2013-07-01", "2013-09-30"), "substation", 12, 30),
    Trial("stentaway", _between("stentaway", "2019-11-01", "2020-01-31"), "stentaway", 1200, 3000),
    Trial("solar", _between("solar", "2013-04-09", "2013-06-29"), "solar_net", 80, 200),
    Trial("sydney", _between("sydney", "2020-12-15", "2021-03-14"), "miranda", 4000, 10_000),
]
OVERLOAD_TRIALS = [
    Trial("london", _between("london", "2013-11-01", "2013-12-30"), "substation", 10, 25, 44),
    Trial("dutch", _between("dutch", "2020-11-01", "2020-12-30"), "node_07", 60, 150, 280),
    Trial("sydney", _between("sydney", "2020-12-15", "2021-02-12"), "miranda", 4000, 10_000, 23_000),
    Trial("staplegrove", _between("staplegrove", "2021-05-01", "2021-06-29"), "staplegrove", 400, 1600, 1400),
    Trial("lulls", _between("london", "2013-12-01", "2013-12-30"), "substation", 10, 12, 27),
]
