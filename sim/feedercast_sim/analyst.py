"""The public Python API: `forecast` and `backtest` for many nodes, and `LoadForecaster` for one's stream.

All of them learn, and read their risks, by the code of `feedercast forecast`. See docs/analyse.md.
"""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
import pandas as pd
from msgspec.structs import replace as replace_keys

from feedercast.config import Config, NodeConfig, SiteConfig
from feedercast.config.forecast import ForecastConfig
from feedercast.config.rating_text import parse_rating, with_rating
from feedercast.config.section import convert
from feedercast.config.site import require_timezone
from feedercast.errors import UserError
from feedercast.files import replacing
from feedercast.forecast import Forecaster
from feedercast.forecast.covariates import RANGES
from feedercast.forecast.explanation import peak_parts
from feedercast.outputs import QUANTILE_NAMES, DayAhead
from feedercast.site.doubt import Doubt
from feedercast.slots import Floats, LocalDays
from feedercast_sim.commands.flags import with_transformers
from feedercast_sim.planning import backtest as backtesting
from feedercast_sim.planning.admission import admit
from feedercast_sim.planning.answer import forecast_node
from feedercast_sim.planning.days_ahead import DaysAhead
from feedercast_sim.planning.frames import (
    Backtest,
    Forecasts,
    as_backtest,
    as_forecasts,
    as_series,
    by_slot,
    times_of,
)
from feedercast_sim.planning.learning import MAX_DAYS, Course, History, Learner, restored
from feedercast_sim.planning.network import Network, remembered
from feedercast_sim.planning.run import DEFAULT_DAYS, Request, backtest_network, forecast_network, span
from feedercast_sim.planning.series import NO_VALUES, Series
from feedercast_sim.planning.state import FILE_NAME, KEPT_STEPS, Record, State, open_state
from feedercast_sim.planning.tables import Layout
from feedercast_sim.planning.weather import KnownWeather, oddities
from feedercast_sim.readers import Readings, read_frame

__all__ = ["Backtest", "Forecasts", "LoadForecaster", "backtest", "forecast"]

Rating = float | str | list[float | str]  # in kW, or as `--rating` takes it
Ratings = Rating | Mapping[Any, Rating] | pd.Series | None
COLUMNS = QUANTILE_NAMES
_NODE = "load"  # a `LoadForecaster`'s


def forecast(
    load_kw: pd.DataFrame,
    timezone: str,
    days: int = DEFAULT_DAYS,
    ratings: Ratings = None,
    weather: pd.DataFrame | None = None,
    jobs: int = 1,
    *,
    state: str | PathLike[str] | None = None,
    replace: bool = False,
    new_layout: bool = False,
    thermal: bool = False,
    **settings: Any,
) -> Forecasts:
    """What `feedercast forecast` writes: the days after the last reading, their peaks and their risks.

    `load_kw` has a column per node, or a row for each node and time, which is read as a file of it would be.
    `ratings` is one for every node, or one for each by its name. `weather` has a column for each kind, for
    the past and the coming days. Times are the start of each interval, with a time zone. `state`,
    `replace`, `new_layout` and `thermal` are as the command's flags, and `settings` are the keys of the
    `[forecast]` table.
    """
    with ExitStack() as stack:
        kept = None if state is None else stack.enter_context(open_state(Path(state, FILE_NAME)))
        network = _network(_readings(load_kw, timezone), ratings, thermal, _settings(settings), kept)
        admit(network, replace, new_layout)
        request = Request.of(network, days, weather=_weather(weather))
        request.require_weather_ahead()
        _warn_of_weather(request)
        outcomes = forecast_network(network, request, jobs)
        return as_forecasts(Layout.of(network.config, request), (each.forecast for each in outcomes))


def backtest(
    load_kw: pd.DataFrame,
    timezone: str,
    days: int = backtesting.DEFAULT_DAYS,
    ratings: Ratings = None,
    weather: pd.DataFrame | None = None,
    jobs: int = 1,
    *,
    thermal: bool = False,
    **settings: Any,
) -> Backtest:
    """How honest the chances of `forecast` would have been in the past spans of these readings."""
    network = _network(_readings(load_kw, timezone), ratings, thermal, _settings(settings))
    request = Request.of(network, days, weather=_weather(weather), backtest_days=days)
    return as_backtest(backtest_network(network, request, jobs), timezone, days)


class LoadForecaster:
    """One node's forecasts, as the agent makes them. `settings` are the keys of the `[forecast]` table.

    Series are indexed by the start of each interval, with a time zone. Results are in local time and kW.
    """

    def __init__(self, timezone: str, **settings: Any) -> None:
        self._course = Course(_settings(settings), _local_days(timezone))
        self._load_kw = NO_VALUES
        self._learner: Learner | None = None

    def inform(self, name: str, forecast: pd.Series) -> Self:
        """Add a kind of weather, or `point_kw`, before `update` reaches the same times.

        Weather for today or later also counts at once in all but `day_ahead` and `peak`.
        """
        if name not in RANGES:
            raise UserError(f"{name!r} is not one of {', '.join(RANGES)}")
        known = self._course.covariates
        values = known.get(name, NO_VALUES).updated(as_series(forecast))
        self._course = replace(self._course, covariates={**known, name: values})
        if self._learner:
            self._learner.inform(self._course.covariates)
        return self

    def update(self, load_kw: pd.Series) -> Self:
        """Learn from the half-hours that it has no reading of. NaN is a gap, which a later call may fill."""
        self._learn(as_series(load_kw))
        return self

    def day_ahead(self) -> pd.DataFrame:
        """The latest midnight's quantiles, `q01` to `q99`, and `p_peak`."""
        forecast = self._day_ahead()
        return self._quantiles(forecast.issued, forecast.quantiles_kw).assign(p_peak=forecast.p_peak)

    def peak(self) -> pd.Series:
        """The quantiles of today's highest load, as forecast at midnight."""
        return pd.Series(self._day_ahead().peak_kw, COLUMNS, name="peak_kw")

    def peak_parts(self, days_ahead: int = 0) -> pd.Series:
        """The median peak of today or a later day, as its usual level and what moves it from there."""
        if not (isinstance(days_ahead, int) and 0 <= days_ahead < MAX_DAYS):
            raise UserError(f"days_ahead: {days_ahead!r} is not a whole number from 0 to {MAX_DAYS - 1}")
        return pd.Series(peak_parts(self._forecaster, days_ahead)._asdict(), name="peak_kw")

    def intraday(self) -> pd.DataFrame:
        """The quantiles of the rest of the horizon, corrected by today's readings."""
        forecast = self._forecaster.intraday()
        assert forecast
        return self._quantiles(self._ready.slot, forecast.quantiles_kw)

    def scenarios(self, count: int = 100, seed: int = 0) -> pd.DataFrame:
        """Equally likely paths over the rest of the horizon, one to a column. `forecast` reads such paths."""
        if not (isinstance(count, int) and count > 0):
            raise UserError(f"count: {count!r} is not a whole number above zero")
        days, forecaster = self._course.days, self._forecaster
        last_day = days.day_of(forecaster.slot + forecaster.steps_left - 1)
        ahead = DaysAhead.of(self._ready, (last_day - days.day_of(forecaster.slot)).days + 1, count, seed)
        return self._table(forecaster.slot, ahead.paths_kw.T)

    def forecast(
        self, rating: Rating | None = None, days: int | None = None, thermal: bool = False
    ) -> Forecasts:
        """The tables of the function `forecast`, with what was set aside. By default, over the horizon."""
        network, request = self._asked(
            rating, thermal, self._course.settings.horizon_days if days is None else days
        )
        [[node]] = network.batches(request.coming.start, 1)
        _warn_of_weather(request)
        found = forecast_node(node, self._ready, request.coming, request.day_count, request.course.covariates)
        return as_forecasts(Layout.of(network.config, request), [found])

    def backtest(
        self, rating: Rating | None = None, days: int = backtesting.DEFAULT_DAYS, thermal: bool = False
    ) -> Backtest:
        """As the function `backtest`, on the readings and the weather that it has been given."""
        network, request = self._asked(rating, thermal, days)
        trials = backtest_network(network, replace(request, backtest_days=days), jobs=1)
        return as_backtest(trials, self._course.days.timezone, days)

    def plot(self, rating: Rating | None = None, days: int | None = None) -> Any:
        """A Plotly figure of the last week's readings and the forecast."""
        return self.forecast(rating, days).plot(load_kw=self._readings().load_kw[_NODE])

    def save(self, path: str | PathLike[str]) -> None:
        """To one file, which every later release can load. It has the readings of the last 60 weeks."""
        course, (first, load_kw) = self._course, self._load_kw
        facts = {"timezone": course.days.timezone, "settings": msgspec.json.encode(course.settings).decode()}
        with replacing(Path(path)) as draft, open_state(draft) as state:
            state.keep_readings(_NODE, self._load_kw.stop, Record.of(first, {"load_kw": load_kw}, facts))
            state.keep_covariates(course.covariates)
            if self._learner:
                checkpoint = course.checkpoint(self._learner, History(self._load_kw))
                state.keep_checkpoints(_NODE, [checkpoint], [])
            state.commit()

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """What `save` wrote. If a release with other models wrote it, its readings are learned again."""
        with open_state(Path(path), is_read_only=True) as state:
            record = state.readings(_NODE)
            covariates = state.covariates()
            checkpoints = state.checkpoints(_NODE)
        if not (record and "settings" in record.facts):
            raise UserError(f"{path}: `LoadForecaster.save` did not write it")
        self = cls(str(record.facts["timezone"]), **msgspec.json.decode(str(record.facts["settings"])))
        self._course = replace(self._course, covariates=covariates)
        load_kw = record.series()["load_kw"]
        sound = (each for each in checkpoints if self._course.is_sound(each, History(load_kw)))
        if learner := next(map(restored, sound), None):
            self._learner, self._load_kw = learner, load_kw
        else:
            self._learn(load_kw)
        return self

    def _learn(self, given_kw: Series) -> None:
        """A model can't go back, so a reading that fills an earlier gap has it learn the history again."""
        kept_kw = self._load_kw
        if not (self._learner or np.isfinite(given_kw.values).any()):
            return
        first, stop = (kept_kw if self._learner else given_kw).first, max(kept_kw.stop, given_kw.stop)
        slots = range(max(first, stop - KEPT_STEPS), stop)
        before_kw = kept_kw.over(slots)
        is_new = np.isnan(before_kw) & ~np.isnan(given_kw.over(slots))
        self._load_kw = Series(slots.start, np.where(is_new, given_kw.over(slots), before_kw))
        if is_new[: max(kept_kw.stop - slots.start, 0)].any():
            self._learner = None
        self._learner = self._learner or self._course.start(History(self._load_kw), slots.stop)
        self._course.teach([self._learner], [History(self._load_kw)], slots.stop)

    def _readings(self) -> Readings:
        times = times_of(range(self._load_kw.first, self._load_kw.stop))
        return Readings(pd.DataFrame({_NODE: self._load_kw.values}, times), self._course.days.timezone, ())

    def _asked(self, rating: Rating | None, thermal: bool, day_count: int) -> tuple[Network, Request]:
        coming = span(self._course.days, self._ready.slot, day_count)
        course = replace(self._course, settings=replace_keys(self._course.settings, horizon_days=2))
        weather = KnownWeather.of_series(course.covariates)
        network = _network(self._readings(), rating, thermal, course.settings)
        return network, Request(course, coming, day_count, weather)

    @property
    def _ready(self) -> Learner:
        if self._learner is None or not self._learner.forecaster.steps_left:
            raise UserError("there is no forecast yet: give `update` readings up to a local midnight")
        return self._learner

    @property
    def _forecaster(self) -> Forecaster:
        return self._ready.forecaster

    def _day_ahead(self) -> DayAhead:
        forecast = self._forecaster.day_ahead("")
        assert forecast
        return forecast

    def _quantiles(self, slot: int, quantiles_kw: Floats) -> pd.DataFrame:
        if doubt := Doubt.of(self._ready.screen.validator, slot, len(quantiles_kw)):
            quantiles_kw = doubt.widened(quantiles_kw)
        return self._table(slot, quantiles_kw).set_axis(COLUMNS, axis=1)

    def _table(self, slot: int, rows_kw: Floats) -> pd.DataFrame:
        return pd.DataFrame(
            rows_kw, times_of(range(slot, slot + len(rows_kw))).tz_convert(self._course.days.timezone)
        )


def _local_days(timezone: str) -> LocalDays:
    try:
        require_timezone(timezone)
    except ValueError as error:
        raise UserError(str(error)) from None
    return LocalDays(timezone)


def _settings(keys: dict[str, Any]) -> ForecastConfig:
    return convert(keys, ForecastConfig, "settings")


def _readings(load_kw: pd.DataFrame, timezone: str) -> Readings:
    timezone = _local_days(timezone).timezone
    if _is_long(load_kw):
        return read_frame(load_kw, timezone)
    table = by_slot(load_kw, "load_kw").dropna(how="all")
    if table.empty:
        raise UserError("load_kw: it has no readings")
    slots = range(max(table.index[0], table.index[-1] + 1 - KEPT_STEPS), table.index[-1] + 1)
    return Readings(table.reindex(slots).set_axis(times_of(slots)), timezone, ())


def _is_long(load_kw: pd.DataFrame) -> bool:
    """Its times are in a column, or beside a level or a column of names."""
    if not isinstance(load_kw, pd.DataFrame):
        return False
    has_times = any(map(pd.api.types.is_datetime64_any_dtype, load_kw.dtypes))
    has_names = not load_kw.select_dtypes(exclude="number").empty and load_kw.index.has_duplicates
    return has_times or has_names or load_kw.index.nlevels > 1


def _weather(weather: pd.DataFrame | None) -> tuple[Path, pd.DataFrame] | None:
    return None if weather is None else (Path("weather"), by_slot(weather, "weather"))


def _warn_of_weather(request: Request) -> None:
    for sentence in oddities(request.course.covariates, request.coming, request.days):
        warnings.warn(sentence, stacklevel=3)


def _network(
    readings: Readings, ratings: Ratings, thermal: bool, settings: ForecastConfig, state: State | None = None
) -> Network:
    nodes = list(readings.load_kw.columns)
    site = SiteConfig("analyst", readings.timezone or "UTC", clock="readings")
    absent = remembered(state, nodes, readings) if state else []
    config = Config(site, _rated([*nodes, *absent], ratings), settings)
    return Network(with_transformers(config) if thermal else config, nodes, readings.of_nodes, state)


def _rated(nodes: list[str], ratings: Ratings) -> tuple[NodeConfig, ...]:
    by_id = {node: NodeConfig(node) for node in nodes}
    by_name = ratings if isinstance(ratings, Mapping | pd.Series) else dict.fromkeys(nodes, ratings)
    for name, given in by_name.items():
        if (node := str(name)) not in by_id:
            raise UserError(f"ratings: load_kw has no column {node!r}")
        stated = given if isinstance(given, list) else [given]
        for each in stated:
            if not pd.isna(each):
                by_id[node] = with_rating(by_id[node], parse_rating(str(each), f"ratings: {node}"))
    return tuple(by_id.values())
