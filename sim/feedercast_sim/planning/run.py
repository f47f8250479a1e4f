"""Every node's forecast from the last reading on. The command and the Python API both come here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from math import ceil
from numbers import Integral
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from msgspec.structs import replace as replace_keys

from feedercast.config import Config
from feedercast.errors import UserError
from feedercast.slots import DAY_STEPS, ONE_DAY, LocalDays
from feedercast_sim.parallel import progress_bar, stream
from feedercast_sim.planning.answer import NodeForecast, forecast_node
from feedercast_sim.planning.backtest import Trial, origins, past_forecasts, trials
from feedercast_sim.planning.learning import HISTORY_STEPS, MAX_DAYS, Checkpoint, Course, Learner, restored
from feedercast_sim.planning.network import BATCH_NODES, Network, Node
from feedercast_sim.planning.series import Series
from feedercast_sim.planning.state import State
from feedercast_sim.planning.sums import agreed_quantiles
from feedercast_sim.planning.weather import KnownWeather, share_covered
from feedercast_sim.simulation.case import Case

DEFAULT_DAYS = 2
_LEAST_BATCH_NODES = 8  # fewer are learned before another process has started


@dataclass(frozen=True)
class Request:
    """What is asked of every node."""

    course: Course  # with the weather as it is known now
    coming: range
    day_count: int
    weather: KnownWeather
    backtest_days: int | None = None
    kept_stop: int = 0  # the half-hour after the state's last reading
    file_slots: range = range(0)  # to the file's last reading

    @classmethod
    def of(
        cls,
        network: Network,
        day_count: int,
        last_day: date | None = None,
        weather: tuple[Path, pd.DataFrame | None] | None = None,
        backtest_days: int | None = None,
    ) -> Self:
        """`weather` is a file, or a name and a table that is already read."""
        days, now = network.days, network.now(last_day)
        coming, known = span(days, now, day_count), KnownWeather()
        if weather:
            horizon = max(day_count, backtest_days or 2, 2)
            settings = replace_keys(network.config.forecast, horizon_days=horizon)
            site = Config(network.config.site, network.config.nodes[:0], settings)
            known = KnownWeather.read(
                weather[0], Case(site, now - HISTORY_STEPS, coming, coming, {}), weather[1]
            )
        if network.state:
            known = known.after(_kept_weather(network.state, known, now, days))
            is_of_a_file = weather and weather[1] is None  # a table's times have their own zone
            zone = days.timezone if is_of_a_file or any(network.state.covariate_zones().values()) else ""
            network.state.keep_covariates(known.to_keep(now, days), zone)
        # Learning needs two days' forecasts, and a longer horizon would only cost time.
        settings = replace_keys(network.config.forecast, horizon_days=2)
        course = Course(settings, days, known.as_of(now, days))
        kept_stop = max(network.kept_stops(), default=0)
        return cls(course, coming, day_count, known, backtest_days, kept_stop, network.file_slots)

    def require_weather_ahead(self) -> None:
        if self.weather.name and not share_covered(self.course.covariates, self.coming):
            raise UserError(
                f"{self.weather.name}: it has no weather for the days to be forecast, from {self.dates[0]}. "
                "Weather that was issued after the last reading does not count"
            )

    @property
    def days(self) -> LocalDays:
        return self.course.days

    @property
    def dates(self) -> list[date]:
        return [self.days.day_of(self.coming.start) + ahead * ONE_DAY for ahead in range(self.day_count)]


class Outcome(NamedTuple):
    node: Node
    forecast: NodeForecast
    trials: list[Trial]


class _Task(NamedTuple):
    request: Request
    nodes: list[Node]
    checkpoints: list[list[Checkpoint]]  # each node's, the newest first
    saved_at: list[int]  # the midnights at which it should have one


class _Result(NamedTuple):
    forecast: NodeForecast
    trials: list[Trial]
    checkpoints: list[Checkpoint]  # the new ones


def _kept_weather(state: State, given: KnownWeather, now: int, days: LocalDays) -> dict[str, Series]:
    """Local times move with the zone, so what was read in another must be given again."""
    kept = state.covariates()
    for name, zone in state.covariate_zones().items():
        if zone not in ("", days.timezone):
            newer = given.as_of(now, days).get(name)
            if newer is None or newer.first > max(kept.pop(name).first, now - HISTORY_STEPS) + DAY_STEPS:
                raise UserError(
                    f"the state's {name} was read with --timezone as {zone}, and it is now {days.timezone}. "
                    "Give the whole history of the weather, or use a new state"
                )
    return kept


def span(days: LocalDays, now: int, day_count: int) -> range:
    if not (isinstance(day_count, Integral) and 1 <= day_count <= MAX_DAYS):
        raise UserError(f"days: {day_count!r} is not a whole number from 1 to {MAX_DAYS}")
    return range(now, days.start_of(days.day_of(now) + day_count * ONE_DAY))


def forecast_network(
    network: Network, request: Request, jobs: int, cache: State | None = None
) -> Iterator[Outcome]:
    """Each batch's work is kept in the network's state, or else in `cache`."""
    count, store = len(network.config.nodes), network.state or cache
    size = _batch_size(count, jobs)
    # Late readings are common, so a state also has a model of one or two weeks ago to learn on from.
    today = request.dates[0]
    monday = today - today.weekday() * ONE_DAY
    older, next_older, latest = map(request.days.start_of, (monday - 7 * ONE_DAY, monday, today))
    saved_at = []
    if network.state:
        saved_at = [older, latest]
    elif cache:
        saved_at = [latest]

    def tasks() -> Iterator[_Task]:
        for nodes in network.batches(request.coming.start, size):
            checkpoints = [store.checkpoints(node.id) if store else [] for node in nodes]
            yield _Task(request, nodes, checkpoints, saved_at)

    with progress_bar(count, "node") as bar:
        for task, results in stream(_forecast_batch, tasks(), min(jobs, ceil(count / size))):
            done = list(zip(task.nodes, results, strict=True))
            if store:
                for node, result in done:
                    store.keep_checkpoints(node.id, result.checkpoints, [older, next_older, latest])
                store.commit()
            yield from (Outcome(node, result.forecast, result.trials) for node, result in done)
            bar.update(len(done))


def backtest_network(network: Network, request: Request, jobs: int) -> list[Trial]:
    """The trials alone."""
    count = len(network.config.nodes)
    batches = network.batches(request.coming.start, size := _batch_size(count, jobs))
    done = stream(partial(_backtest, request), batches, min(jobs, ceil(count / size)))
    return [trial for _, by_node in done for each in by_node.values() for trial in each]


def _batch_size(count: int, jobs: int) -> int:
    if not (isinstance(jobs, int) and jobs > 0):
        raise UserError(f"jobs: {jobs!r} is not a whole number above zero")
    return min(max(ceil(count / jobs), _LEAST_BATCH_NODES), BATCH_NODES)


def _forecast_batch(task: _Task) -> list[_Result]:
    _keep_freed_memory()
    request, nodes = task.request, task.nodes
    course = request.course
    now = request.coming.start
    histories = [node.history for node in nodes]
    resumed = [
        _resume(course, node, kept, task.saved_at, now)
        for node, kept in zip(nodes, task.checkpoints, strict=True)
    ]
    learners = [learner for learner, _ in resumed]
    new: list[list[Checkpoint]] = [[] for _ in nodes]
    for midnight in task.saved_at:
        course.teach(learners, histories, midnight, until=now)
        for (learner, lacking), history, checkpoints in zip(resumed, histories, new, strict=True):
            if midnight in lacking and learner.slot == midnight:
                checkpoints.append(course.checkpoint(learner, history))
    course.teach(learners, histories, now)

    tried = _backtest(request, nodes)
    for learner in learners:
        learner.inform(course.covariates)
    agreed_kw = agreed_quantiles(nodes, learners, request.day_count)
    results = []
    for node, learner, checkpoints in zip(nodes, learners, new, strict=True):
        forecast = forecast_node(
            node, learner, request.coming, request.day_count, course.covariates, agreed_kw.get(node.id)
        )
        results.append(_Result(forecast, tried[node.id], checkpoints))
    return results


def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse (mallopt(3)).

    Otherwise every array of scenarios comes fresh from the kernel, which takes a fifth of a daily run.
    """
    np.empty(30_000_000, np.uint8)


def _resume(
    course: Course, node: Node, kept: Sequence[Checkpoint], saved_at: Sequence[int], now: int
) -> tuple[Learner, Sequence[int]]:
    """The furthest learner from which all the missing checkpoints can be made, and their midnights."""
    fresh = course.start(node.history, now)
    sound = [each for each in kept if each.slot <= now and course.is_sound(each, node.history)]
    lacking = [slot for slot in saved_at if slot > fresh.slot and all(each.slot != slot for each in sound)]
    usable = [each for each in sound if each.slot <= min(lacking, default=now)]
    if usable and (learner := restored(usable[0])):
        learner.rerun(course.covariates)
        return learner, lacking
    return fresh, saved_at


def _backtest(request: Request, nodes: Sequence[Node]) -> dict[str, list[Trial]]:
    tried: dict[str, list[Trial]] = {node.id: [] for node in nodes}
    if request.backtest_days:
        first = min(node.history.load_kw.first for node in nodes)
        midnights = origins(request.days, first, request.coming.start, request.backtest_days)
        for past in past_forecasts(request.course, request.weather, nodes, midnights, request.backtest_days):
            tried[past.node.id] += trials(past, request.course)
    return tried
