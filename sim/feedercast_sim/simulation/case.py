"""A case: a site, its recorded load, and the span to play."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from math import isnan
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from msgspec.structs import replace as replace_keys

from feedercast.config import BatteryConfig, Config, CurtailableConfig, NodeConfig
from feedercast.config.assets import PHASE_SHARE
from feedercast.config.rating import Direction
from feedercast.errors import UserError
from feedercast.events import LimitOrder, PointForecast, Prices, Weather
from feedercast.limits import SIGNS, Bounds, Limits
from feedercast.outputs import HalfHour
from feedercast.slots import ONE_DAY, STEP_S, Floats, Ints, LocalDays, slot_at
from feedercast_sim.readers import Measured, Readings
from feedercast_sim.readers.questions import listing
from feedercast_sim.simulation.basis import Basis, with_measurements
from feedercast_sim.timestamps import starts_of

WARM_UP_DAYS = 14

Covariate = Weather | Prices | PointForecast
Kind = TypeVar("Kind", bound=Covariate)


class Added(NamedTuple):
    """To a node's flow. Arrays have a row per half-hour, at the file's own interval."""

    batteries_kw: Floats | float = 0.0
    caps_kw: Floats | float = 0.0


NOTHING_ADDED = Added()


@dataclass(frozen=True)
class Case:
    """Load excludes the battery. Slots from `origin` are history, and those in `played` are played."""

    config: Config
    origin: int
    played: range
    scored: range  # the end of `played`, less any warm-up
    metered_kw: dict[str, Floats]  # a value per slot from `origin`; NaN is a gap
    fine_kw: dict[str, Floats] = field(default_factory=dict)  # a row per slot, at the file's own interval
    covariates: dict[int, list[Covariate]] = field(default_factory=dict)  # by the boundary when each is known
    covariate_notes: tuple[str, ...] = ()  # what a reader of the scores must know of them
    orders: tuple[tuple[int, LimitOrder], ...] = ()  # each with the boundary by which it is sent, in order
    measured: dict[str, Measured] = field(default_factory=dict)  # phases, amps, kVA and volts, from `origin`
    bases: dict[str, Basis] = field(default_factory=dict)  # of the nodes whose load `judged` has replaced
    twins: dict[str, str] = field(default_factory=dict)  # by node: the one that `judged` gave its rating

    @property
    def days(self) -> LocalDays:
        return LocalDays(self.config.site.timezone)

    @property
    def battery(self) -> BatteryConfig:
        assert self.config.battery is not None
        return self.config.battery

    @property
    def has_lone_battery(self) -> bool:
        """Whether its only asset is a battery that serves its own node, to be set beside other policies."""
        batteries = self.config.batteries
        return len(self.config.assets) == len(batteries) == 1 and batteries[0].served == batteries[0].node

    @cached_property
    def limits(self) -> Limits:
        """With each order for as long as it stood: from when it was sent until it was replaced."""
        stood, replaced = [], dict[str, int]()
        for sent, order in reversed(self.orders):
            end_s = min(order.end_s, replaced.get(order.id, order.slots.stop) * STEP_S)
            stood.append(replace_keys(order, start_s=max(order.start_s, sent * STEP_S), end_s=end_s))
            replaced[order.id] = sent
        return Limits.of(self.config).with_orders(stood)

    def node(self, node: str) -> NodeConfig:
        return next(each for each in self.config.nodes if each.id == node)

    def basis(self, node: str) -> Basis:
        return self.bases.get(node) or Basis.of(self.node(node), self.measured.get(node, Measured()))

    def rating_kw(self, node: str, direction: Direction = "import") -> float | None:
        """The lowest on the played days. `limits` has each half-hour's."""
        lowest_kw = self.limits.ratings(node, self.played).towards(SIGNS[direction]).min(initial=np.inf)
        return float(lowest_kw) if lowest_kw < np.inf else None

    def load_kw(self, node: str, slots: range) -> Floats:
        """Any node's half-hourly load, with NaN outside the file."""
        return _window(self._summed(node, self.metered_kw), self.origin, slots)

    def fine_load_kw(self, node: str, slots: range) -> Floats:
        """The same at the file's own interval: a row per half-hour."""
        if not self.fine_kw:
            return self.load_kw(node, slots)[:, None]
        return _window(self._summed(node, self.fine_kw), self.origin, slots)

    def counted_kw(self, node: str, slots: range, added: Added = NOTHING_ADDED) -> Floats:
        """What is set against its rating, with its worst phase and its reactive power."""
        load_kw = self._worst_load_kw(node, slots) + added.caps_kw
        return self.limits.reactive(node).counted_kw(load_kw, added.batteries_kw)

    def _worst_load_kw(self, node: str, slots: range) -> Floats:
        """`fine_load_kw`, or for a sum of phases three times the worst."""
        if self.node(node).members != "phases":
            return self.fine_load_kw(node, slots)
        each_kw = np.array([self.fine_load_kw(phase, slots) for phase in self.node(node).sum_of])
        worst_kw: Floats = np.take_along_axis(each_kw, np.abs(each_kw).argmax(axis=0)[None], axis=0)[0]
        return worst_kw / PHASE_SHARE

    def battery_shares(self) -> dict[str, float]:
        """The nodes that carry the battery's power, its own first, and the share of it that each does."""
        return self.config.shares(self.battery)

    def covariates_of(self, kind: type[Kind]) -> Iterator[tuple[int, Kind]]:
        """In the order in which they become known, each with the boundary by which it is."""
        for known, events in sorted(self.covariates.items()):
            yield from ((known, event) for event in events if isinstance(event, kind))

    def temperature_c(self, slots: range, known_by: int | None = None) -> Floats:
        """The last word on each half-hour's, of the weather that is known by then. NaN where it has none."""
        values_c = np.full(len(slots), np.nan)
        for known, weather in self.covariates_of(Weather):
            if known_by is not None and known > known_by:
                break
            if weather.temperature_c and weather.slots[-1] >= slots.start:
                rows, given_c = np.array(weather.slots) - slots.start, np.array(weather.temperature_c, float)
                usable = (rows >= 0) & (rows < len(slots)) & ~np.isnan(given_c)
                values_c[rows[usable]] = given_c[usable]
        return values_c

    def _summed(self, node: str, metered: dict[str, Floats]) -> Floats:
        if node in metered:
            return metered[node]
        total: Floats = np.sum([self._summed(feeder, metered) for feeder in self.node(node).sum_of], axis=0)
        return total

    def with_battery(self, battery: BatteryConfig | None) -> "Case":
        """As its only asset."""
        return self.with_assets((battery,) if battery else (), ())

    def with_assets(
        self, batteries: tuple[BatteryConfig, ...], curtailable: tuple[CurtailableConfig, ...]
    ) -> "Case":
        try:
            return replace(
                self, config=replace_keys(self.config, batteries=batteries, curtailable=curtailable)
            )
        except ValueError as error:
            raise UserError(str(error)) from error

    def with_node(self, node: NodeConfig) -> "Case":
        """In place of the one with its id."""
        nodes = tuple(node if each.id == node.id else each for each in self.config.nodes)
        return replace(self, config=replace_keys(self.config, nodes=nodes))

    def only(self, nodes: set[str]) -> "Case":
        """The part that concerns these nodes."""
        has_assets = any(asset.node in nodes for asset in self.config.assets)
        config = self.config if has_assets else self.config.without_assets()

        def concerns(event: Covariate) -> bool:
            if isinstance(event, PointForecast):
                return event.node in nodes
            return isinstance(event, Weather) or bool(config.batteries)

        return replace(
            self,
            config=replace_keys(config, nodes=tuple(node for node in config.nodes if node.id in nodes)),
            metered_kw={node: load_kw for node, load_kw in self.metered_kw.items() if node in nodes},
            fine_kw={node: load_kw for node, load_kw in self.fine_kw.items() if node in nodes},
            measured={node: each for node, each in self.measured.items() if node in nodes},
            covariates={known: list(filter(concerns, events)) for known, events in self.covariates.items()},
            orders=self.orders if has_assets else (),
        )

    def alone(self, node: str) -> "Case":
        """One node with no battery, and as if it had a meter of its own."""
        settings = replace_keys(self.node(node), sum_of=(), members=None)
        return replace(
            self,
            config=Config(self.config.site, (settings,), self.config.forecast),
            metered_kw={node: self._summed(node, self.metered_kw)},
            fine_kw={node: self._summed(node, self.fine_kw)} if self.fine_kw else {},
        ).only({node})

    def at_battery(self, bounds_of: Callable[[str, range], Bounds], slots: range) -> Bounds:
        """The limits of every node that carries the battery's power, as limits on its own node's flow."""

        def real_bounds(node: str) -> Bounds:
            reactive, load_kw = self.limits.reactive(node), self.load_kw(node, slots)
            rated = self.limits.ratings(node, slots)
            real_kw = [
                reactive.towards(sign).flow_limit_kw(rated.towards(sign), sign * load_kw)
                for sign in SIGNS.values()
            ]
            return Bounds(*np.minimum(bounds_of(node, slots), real_kw))

        own_kw, tightest = self.load_kw(self.battery.node, slots), real_bounds(self.battery.node)
        for node, share in list(self.battery_shares().items())[1:]:
            load_kw, bounds = self.load_kw(node, slots), real_bounds(node)
            rooms_kw = np.array([bounds.import_kw - load_kw, bounds.export_kw + load_kw]) / share
            tightest = Bounds(*np.fmin(tightest, rooms_kw + np.array([own_kw, -own_kw])))
        return tightest

    def forgetting(self, before: int) -> "Case":
        """With no readings before this slot."""
        rows = max(before - self.origin, 0)
        metered_kw, fine_kw = (
            {node: kw[rows:] for node, kw in each.items()} for each in (self.metered_kw, self.fine_kw)
        )
        measured = {
            node: each.with_rows(lambda values: values[rows:]) for node, each in self.measured.items()
        }
        return replace(
            self, origin=self.origin + rows, metered_kw=metered_kw, fine_kw=fine_kw, measured=measured
        )

    def scaled(self, factor: float) -> "Case":
        metered_kw, fine_kw = (
            {node: factor * kw for node, kw in each.items()} for each in (self.metered_kw, self.fine_kw)
        )
        measured = {node: each.scaled(factor) for node, each in self.measured.items()}
        return replace(self, metered_kw=metered_kw, fine_kw=fine_kw, measured=measured)

    def shifted(self, steps: int) -> "Case":
        played, scored = (range(span.start + steps, span.stop + steps) for span in (self.played, self.scored))
        covariates = {
            known + steps: [
                replace_keys(event, slots=tuple(slot + steps for slot in event.slots)) for event in events
            ]
            for known, events in self.covariates.items()
        }
        return replace(self, origin=self.origin + steps, played=played, scored=scored, covariates=covariates)

    def history(self, slots: range) -> Iterator[HalfHour]:
        for slot in slots:
            for node, load_kw in self.metered_kw.items():
                if not isnan(value_kw := float(load_kw[slot - self.origin])):
                    yield HalfHour(node, slot, value_kw)

    def times(self, slots: range) -> pd.DatetimeIndex:
        """The slots' starts on the site's clock."""
        return starts_of(slots, self.config.site.timezone)

    def dates(self, slots: range) -> list[date]:
        first, last = self.days.day_of(slots[0]), self.days.day_of(slots[-1])
        return [first + ONE_DAY * offset for offset in range((last - first).days + 1)]

    def day_numbers(self, slots: range) -> Ints:
        """Each slot's place in `dates(slots)`."""
        later_midnights = [self.days.start_of(day) for day in self.dates(slots)[1:]]
        return np.searchsorted(later_midnights, np.arange(slots.start, slots.stop), side="right")

    def clock_steps(self, slots: range) -> Ints:
        """Each slot's place on the clock face, 0 to 47."""
        times = self.times(slots)
        return np.asarray(2 * times.hour + times.minute // 30, dtype=np.int64)

    @property
    def scored_rows(self) -> slice:
        return self.rows(self.scored)

    def rows(self, slots: range) -> slice:
        """Where these slots lie in an array that has a row per played slot."""
        return slice(slots.start - self.played.start, slots.stop - self.played.start)


def make_case(config: Config, readings: Readings, first: date | None, last: date | None) -> Case:
    """Pair a site with a file. The dates are local and inclusive; without them the whole file is played."""
    nodes = config.metered_ids()
    _require_columns(readings.load_kw, nodes)
    days = LocalDays(config.site.timezone)
    origin = slot_at(readings.load_kw.index[0].timestamp())
    recorded = range(origin, origin + len(readings.load_kw))
    played = _between(recorded, days, first, last)
    kept = range(origin, played.stop)
    fine_kw = {}
    if readings.fine_kw is not None:
        fine_kw = {node: _rows_per_slot(readings.fine_kw[node], kept) for node in nodes}
    metered_kw = {node: readings.load_kw[node].to_numpy(float)[: len(kept)] for node in nodes}
    measured = {
        node: readings.measured[node].with_rows(lambda values: values[: len(kept)])
        for node in nodes
        if node in readings.measured
    }
    settled = tuple(
        with_measurements(node, metered_kw.get(node.id, np.empty(0)), measured.get(node.id, Measured()))
        for node in config.nodes
    )
    scored = played if first else _after_warm_up(played, days)
    return Case(
        replace_keys(config, nodes=settled), origin, played, scored, metered_kw, fine_kw, measured=measured
    )


def _require_columns(load_kw: pd.DataFrame, nodes: list[str]) -> None:
    for node in nodes:
        if node not in load_kw:
            some = listing(list(load_kw.columns))
            raise UserError(f"the file has no readings for the node {node!r}; it has {some}")


def _between(recorded: range, days: LocalDays, first: date | None, last: date | None) -> range:
    first_recorded, last_recorded = days.day_of(recorded[0]), days.day_of(recorded[-1])
    if first and last and first > last:
        raise UserError(f"--from {first} is after --to {last}")
    if (first and first > last_recorded) or (last and last < first_recorded):
        flag = "--from" if first and first > last_recorded else "--to"
        raise UserError(
            f"{flag} leaves nothing to play: the file runs from {first_recorded} to {last_recorded}"
        )
    start = days.start_of(first) if first and first > first_recorded else recorded.start
    stop = days.start_of(last + ONE_DAY) if last and last < last_recorded else recorded.stop
    return range(start, stop)


def _after_warm_up(played: range, days: LocalDays) -> range:
    """A cold start says little about later years, so leave it out, but never more than half the span."""
    first, last = days.day_of(played[0]), days.day_of(played[-1])
    skipped = min(WARM_UP_DAYS, ((last - first).days + 1) // 2)
    return range(max(played.start, days.start_of(first + ONE_DAY * skipped)), played.stop)


def _rows_per_slot(load_kw: pd.Series, slots: range) -> Floats:
    interval = load_kw.index[1] - load_kw.index[0]
    start, stop = (pd.Timestamp(slot * STEP_S, unit="s", tz="UTC") for slot in (slots.start, slots.stop))
    starts = pd.date_range(start, stop, freq=interval, inclusive="left")
    return load_kw.reindex(starts).to_numpy(float).reshape(len(slots), -1)


def _window(values: Floats, origin: int, slots: range) -> Floats:
    rows = np.arange(slots.start, slots.stop) - origin
    window = values.take(rows, axis=0, mode="clip")
    window[(rows < 0) | (rows >= len(values))] = np.nan
    return window
