"""The one list of limits on a site's flows: ratings, the battery's connection limits, and timed orders.

The plan, the local loop's bounds, the guard, the alarms, the baselines and the report all read it here.
Where several limits hold at once, the tightest counts.

Each phase of a node has a third of its rating. A transformer is overloaded by its heat, which `transformers`
gives; its rating here is its nameplate or, if it carries an asset's power, its `fixed_limit_kw`. Dispatch
uses that only if it is stated, or while the heat is not known.

A rating in kVA or amps is given in kW at the load's power factor. `reactive` says what counts against it
while a battery works.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, NamedTuple, Self

import numpy as np
from msgspec.structs import replace as replace_keys

from feedercast.config import Config, NodeConfig
from feedercast.config.assets import PHASE_SHARE
from feedercast.config.devices import metered_under
from feedercast.config.rating import Direction
from feedercast.events import LimitOrder
from feedercast.reactive import ONLY_REAL, Reactive
from feedercast.slots import Floats, Ints, LocalDays
from feedercast.thermal import Transformer

SIGNS: dict[Direction, int] = {"import": 1, "export": -1}
ALL_YEAR = tuple(range(1, 13))
TOLERANCE = 1e-3  # of a limit: a loop that holds it exactly has not passed it


@dataclass(frozen=True)
class Limit:
    """The most that a node may import or export. `kw` is never negative."""

    node: str
    direction: Direction
    kw: float
    source: Literal["rating", "connection", "order"]
    months: tuple[int, ...] = ALL_YEAR  # local
    slots: range | None = None  # an order's


class Bounds(NamedTuple):
    """A node's tightest limits in each half-hour of a span. Both are positive, and infinite if absent."""

    import_kw: Floats
    export_kw: Floats

    @classmethod
    def of_order(cls, order: LimitOrder, slots: range) -> "Bounds":
        return Limits(LocalDays("UTC"), {}).with_orders([order]).bounds(order.node, slots)

    def towards(self, sign: int) -> Floats:
        return self.import_kw if sign > 0 else self.export_kw

    def at(self, sign: int, step: int = 0) -> float:
        """On import for `sign` 1, and on export for -1."""
        return float(self.towards(sign)[step])

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self).any())

    def part(self, steps: slice) -> "Bounds":
        return Bounds(self.import_kw[steps], self.export_kw[steps])

    def excess_kw(self, flow_kw: Floats) -> Floats:
        """How far a flow [..., half-hours] lies past either limit; 0 within them, and NaN in a gap."""
        over_kw = np.maximum(flow_kw - self.import_kw, -flow_kw - self.export_kw)
        is_held = over_kw <= TOLERANCE * np.abs(flow_kw) + 1e-9
        return np.where(is_held, 0.0, over_kw)


@dataclass(frozen=True)
class Limits:
    days: LocalDays
    by_node: dict[str, tuple[Limit, ...]]
    transformers: dict[str, Transformer] = field(default_factory=dict)  # by node
    reactives: dict[str, Reactive] = field(default_factory=dict)  # likewise

    @classmethod
    def of(cls, config: Config) -> Self:
        limits, transformers = list[Limit](), dict[str, Transformer]()
        reactives = dict[str, Reactive]()
        with_battery = {node for asset in config.assets for node in config.shares(asset)}
        for node, rated, share in _rated_as(config):
            ratings = _ratings(node, rated, share)
            if transformer := _transformer(rated, share):
                transformers[node] = transformer
                if node in with_battery:
                    kw = transformer.fixed_limit_kw
                    ratings = _both_ways(node, kw, min(kw, transformer.max_export_kw))
            limits += ratings
            if rated.apparent_power_factor < 1 and not _is_metered_as_apparent(config, node):
                powers_kw = (each.power_kw * config.shares(each).get(node, 0) for each in config.batteries)
                signs = {sign for way, sign in SIGNS.items() if transformer or rated.is_apparent(way)}
                signs |= reactives[node].signs if node in reactives else set()  # a phase has two tables
                reactives[node] = Reactive(rated.apparent_power_factor, sum(powers_kw), frozenset(signs))
        for battery in config.batteries:
            for direction, kw in _given(battery.import_limit_kw, battery.export_limit_kw):
                limits.append(Limit(battery.node, direction, kw, "connection"))
        return cls(LocalDays(config.site.timezone), {}, transformers, reactives)._with(limits)

    def with_orders(self, orders: Iterable[LimitOrder]) -> Self:
        return self._with(
            Limit(order.node, direction, kw, "order", slots=order.slots)
            for order in orders
            for direction, kw in _given(order.import_kw, order.export_kw)
        )

    def is_rated(self, node: str) -> bool:
        return any(limit.source == "rating" for limit in self.by_node.get(node, ()))

    def reactive(self, node: str) -> Reactive:
        return self.reactives.get(node, ONLY_REAL)

    def on_heat(self, node: str) -> Transformer | None:
        """Its transformer, if the assets are to keep that within its temperatures, and to no stated limit."""
        transformer = self.transformers.get(node)
        return transformer if transformer and not transformer.settings.fixed_limit_kw else None

    def bounds(self, node: str, slots: range, is_heat_known: bool = False) -> Bounds:
        """Under every limit in kW. Where dispatch knows a transformer's heat, its rating is its current's."""
        limits = self.by_node.get(node, ())
        if is_heat_known:
            unit, others = self.transformers[node], (each for each in limits if each.source != "rating")
            limits = (*others, *_both_ways(node, unit.most_kw(1), unit.most_kw(-1)))
        return self._tightest(limits, slots)

    def ratings(self, node: str, slots: range) -> Bounds:
        """Under its ratings alone: to pass these is an overload."""
        return self._tightest((each for each in self.by_node.get(node, ()) if each.source == "rating"), slots)

    def rating_kw(self, node: str, slot: int, direction: Direction = "import") -> float | None:
        kw = float(self.ratings(node, range(slot, slot + 1)).towards(SIGNS[direction])[0])
        return kw if kw < math.inf else None

    def passed_rating_kw(self, node: str, slot: int, flow_kw: float) -> float | None:
        """The rating that this flow passes, if any. A transformer's is its limit on current."""
        if transformer := self.transformers.get(node):
            most_kw = transformer.most_kw(1 if flow_kw > 0 else -1)
            return most_kw if abs(flow_kw) > most_kw else None
        rating_kw = self.rating_kw(node, slot, "import" if flow_kw > 0 else "export")
        return rating_kw if rating_kw and abs(flow_kw) > rating_kw else None

    def _with(self, limits: Iterable[Limit]) -> Self:
        by_node = dict(self.by_node)
        for limit in limits:
            by_node[limit.node] = (*by_node.get(limit.node, ()), limit)
        return replace(self, by_node=by_node)

    def _tightest(self, limits: Iterable[Limit], slots: range) -> Bounds:
        bounds = Bounds(np.full(len(slots), math.inf), np.full(len(slots), math.inf))
        for limit in limits:
            kw, holds = bounds.towards(SIGNS[limit.direction]), self._when(limit, slots)
            kw[holds] = np.minimum(kw[holds], limit.kw)
        return bounds

    def _when(self, limit: Limit, slots: range) -> slice | Ints:
        if limit.slots is not None:
            return slice(max(limit.slots.start - slots.start, 0), max(limit.slots.stop - slots.start, 0))
        if limit.months == ALL_YEAR:
            return slice(None)
        return np.flatnonzero(np.isin(_months(self.days, slots), limit.months))


def _rated_as(config: Config) -> Iterator[tuple[str, NodeConfig, float]]:
    """Each node, with a table whose ratings hold for it and the share of them that it has."""
    phases = {phase for node in config.nodes if node.members == "phases" for phase in node.sum_of}
    for node in config.nodes:
        # Amps at a voltage from line to line give the power of all three phases.
        is_for_three = node.id in phases and node.phases == 3 and node.rating_amps
        yield node.id, node, PHASE_SHARE if is_for_three else 1
        if node.members == "phases":
            yield from ((phase, node, PHASE_SHARE) for phase in node.sum_of)


def _is_metered_as_apparent(config: Config, node: str) -> bool:
    """Whether its meters read amps or kVA, and see its batteries. Those show what counts as it is."""
    under = metered_under(node, config.nodes)
    read = {each.node for each in config.meters if each.unit.endswith("A")}
    real = {each.node for each in config.meters if not each.unit.endswith("A")}
    carried = (each for each in config.batteries if node in config.shares(each))
    return (read - real).issuperset(under) and all(each.metered and not each.shadow for each in carried)


def _ratings(node: str, rated: NodeConfig, share: float) -> Iterator[Limit]:
    for direction in SIGNS:
        monthly_kw = dict.fromkeys(ALL_YEAR, rated.rated_kw(direction, 1))
        monthly_kw |= {month: rated.rated_kw(direction, month) for month in ALL_YEAR if rated.seasons}
        for kw in filter(None, dict.fromkeys(monthly_kw.values())):
            months = tuple(month for month in ALL_YEAR if monthly_kw[month] == kw)
            yield Limit(node, direction, share * kw, "rating", months)


def _transformer(rated: NodeConfig, share: float) -> Transformer | None:
    if not (settings := rated.transformer):
        return None
    nameplate_kw, export_kw = (share * (rated.rated_kw(direction, 1) or math.inf) for direction in SIGNS)
    settings = replace_keys(
        settings, fixed_limit_kw=settings.fixed_limit_kw and share * settings.fixed_limit_kw
    )
    return Transformer(settings, nameplate_kw, export_kw if rated.stated("export") else math.inf)


def _both_ways(node: str, import_kw: float, export_kw: float) -> Iterator[Limit]:
    return (Limit(node, direction, kw, "rating") for direction, kw in _given(import_kw, export_kw))


def _given(import_kw: float | None, export_kw: float | None) -> list[tuple[Direction, float]]:
    return [(way, kw) for way, kw in zip(SIGNS, (import_kw, export_kw), strict=True) if kw is not None]


@lru_cache(maxsize=8)
def _months(days: LocalDays, slots: range) -> Ints:
    return np.array([days.day_of(slot).month for slot in slots], dtype=np.int64)
