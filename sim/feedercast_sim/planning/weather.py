"""The weather that a run shares among its nodes: as it was known at some time, and whether it looks right."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from feedercast.events import Weather
from feedercast.slots import DAY_STEPS, ONE_DAY, Ints, LocalDays
from feedercast.weather_kinds import WEATHER_KINDS
from feedercast_sim.planning.series import NO_VALUES, Series
from feedercast_sim.simulation.case import Case
from feedercast_sim.simulation.covariates import weather_feed

_COMPARED_DAYS, _FEWEST_COMPARED_DAYS = 28, 5
_LEAST_PAST_WEATHER = 0.1  # of the history
# A day's mean is unusual this far outside those of the last weeks. Fahrenheit and kJ/m² lie further out.
_MARGIN_K = 8
_RATIOS = {"irradiance_wm2": 1.5, "wind_speed_ms": 1.75}
_UNITS = {"temperature_c": "°C", "irradiance_wm2": "W/m²", "wind_speed_ms": "m/s"}


class Issue(NamedTuple):
    known: int  # the boundary by which it was
    name: str
    slots: Ints
    values: np.ndarray


@dataclass(frozen=True)
class KnownWeather:
    issues: tuple[Issue, ...] = ()  # in the order in which they became known
    earlier: Mapping[str, Series] = field(default_factory=dict)  # what earlier runs were given
    name: str = ""  # of its file
    credit: str = ""  # a sentence, where the provider asks for one

    @classmethod
    def read(cls, path: Path, case: Case, series: pd.DataFrame | None = None) -> Self:
        """As `weather_feed` reads it. The case plays the days to be forecast, and starts with the history."""
        feed = weather_feed(path, replace(case, played=range(case.origin, case.played.stop)), series)
        issues = [
            Issue(known, name, np.array(event.slots), np.array(values, float))
            for known, event in sorted(feed.events, key=lambda each: each[0])
            for name in WEATHER_KINDS
            if isinstance(event, Weather) and known <= case.played.start and (values := getattr(event, name))
        ]
        return cls(tuple(issues), name=path.name, credit=feed.credit)

    @classmethod
    def of_series(cls, covariates: Mapping[str, Series]) -> Self:
        """With no times of issue, so each value counts as known from the start."""
        issues = (
            Issue(0, name, np.arange(each.first, each.stop), each.values) for name, each in covariates.items()
        )
        return cls(tuple(each for each in issues if len(each.slots)))

    def after(self, earlier: Mapping[str, Series]) -> Self:
        return replace(self, earlier=earlier)

    def to_keep(self, now: int, days: LocalDays) -> dict[str, Series]:
        """With the coming days, whose forecasts will be the past's weather unless a later file has better."""
        return {
            name: self.earlier.get(name, NO_VALUES).updated(each)
            for name, each in self.as_of(now, days).items()
        }

    def as_of(self, now: int, days: LocalDays) -> dict[str, Series]:
        """Each past day's as it was known at that day's midnight, and from today on the latest."""
        today, given = days.start_of(days.day_of(now)), dict[str, Series]()
        issues = [each for each in self.issues if each.known <= now]
        slots = range(
            min((each.slots[0] for each in issues), default=0),
            max((each.slots[-1] + 1 for each in issues), default=0),
        )
        for known, name, at, values in issues:
            if name not in given:
                given[name] = Series(int(slots.start), np.full(len(slots), np.nan))
            counts = at >= min(days.start_of(days.day_of(known - 1) + ONE_DAY), today)
            given[name].values[at[counts] - slots.start] = values[counts]
        past = {name: series.within(range(today)) for name, series in self.earlier.items()}
        return {name: past.get(name, NO_VALUES).updated(given.get(name, NO_VALUES)) for name in past | given}


def share_covered(weather: Mapping[str, Series], slots: range) -> float:
    kinds = _weather_among(weather).values()
    return max((float(np.isfinite(each.over(slots)).mean()) for each in kinds if slots), default=0.0)


def coverage(weather: Mapping[str, Series], history: range, coming: range) -> str:
    past = share_covered(weather, history)
    ahead = share_covered(weather, coming)
    covers = f"covers {past:.0%} of the history and {ahead:.0%} of the forecast."
    if past < _LEAST_PAST_WEATHER:
        return f"{covers} Give past weather too: the load's response to it is learned from that."
    return covers


def oddities(weather: Mapping[str, Series], coming: range, days: LocalDays) -> Iterator[str]:
    """A sentence for each kind whose coming days are far outside the last weeks', as in another unit."""
    first = days.start_of(days.day_of(coming.start))
    count = round((coming.stop - first) / DAY_STEPS)
    for name, series in _weather_among(weather).items():
        rows = series.over(range(first - _COMPARED_DAYS * DAY_STEPS, first + count * DAY_STEPS)).reshape(
            -1, DAY_STEPS
        )
        means = pd.DataFrame(rows).dropna(thresh=DAY_STEPS * 3 // 4).mean(axis=1)
        past = means[means.index < _COMPARED_DAYS]
        ahead = means[means.index >= _COMPARED_DAYS]
        if len(past) < _FEWEST_COMPARED_DAYS or ahead.empty:
            continue
        low, high = past.min() - _MARGIN_K, past.max() + _MARGIN_K
        if ratio := _RATIOS.get(name):
            low, high = past.min() / (2 * ratio), past.max() * ratio
        if ahead.max() > high or ahead.min() < low:
            odd = int(ahead.argmax() if ahead.max() > high else ahead.argmin())
            day = days.day_of(first) + (int(ahead.index[odd]) - _COMPARED_DAYS) * ONE_DAY
            yield (
                f"The {WEATHER_KINDS[name].label} on {day} averages {ahead.iloc[odd]:.0f} {_UNITS[name]}, "
                f"far outside the {past.min():.0f} to {past.max():.0f} of the last weeks: check its unit."
            )


def _weather_among(covariates: Mapping[str, Series]) -> dict[str, Series]:
    """The others are someone's forecasts of the load."""
    return {name: series for name, series in covariates.items() if name in WEATHER_KINDS}
