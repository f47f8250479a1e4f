"""Each limit of the network, set against the load that may come. All of dispatch reads it here.

A constraint is one node, one direction and one rank. Its load is signed towards the limit, so that for import
and export alike the room is `limit - load`, and a negative room is an overload. Under a rating in kVA or
amps the load is raised, so that such a room is what the assets must take off.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Self

import numpy as np

from feedercast.dispatch import heat
from feedercast.dispatch.inputs import LIMIT_STEPS, DispatchInputs, NodeInputs
from feedercast.dispatch.tuning import TUNING
from feedercast.limits import Bounds, Limits
from feedercast.outputs import LEVELS, Rank
from feedercast.reactive import ONLY_REAL, Reactive
from feedercast.slots import DAY_STEPS, Floats, seeded_rng

MEDIAN = len(LEVELS) // 2
MOST_STRESSED = 500  # scenarios: enough to place their hundredth


@dataclass(frozen=True, eq=False)
class Constraint:
    node: str
    sign: int  # 1 for import, and -1 for export
    rank: Rank
    limit_kw: Floats  # [steps]; infinite in a half-hour that has none
    present_kw: float  # the limit at this moment, which an order may have for only part of a half-hour
    load_kw: Floats  # [scenarios, steps]
    stressed_kw: Floats  # [scenarios, DAY_STEPS], with the forecast's errors widened
    quantiles_kw: Floats  # [steps, LEVELS]
    outermost_kw: Floats  # [DAY_STEPS]; infinite if nothing is known
    is_forecast: bool  # otherwise the load is the last reading
    live_kw: float = -math.inf  # as a fast meter shows it, if that is to be acted on
    is_thermal: bool = False  # the limit is the flow that ends each half-hour at a limit of temperature
    reactive: Reactive = ONLY_REAL
    uncurtailed: "Constraint | None" = None  # the same, for the load that no cap can take away

    def __str__(self) -> str:
        return f"{'import' if self.sign > 0 else 'export'} at {self.node}"

    def in_words(self, step: int = 0) -> str:
        if self.is_thermal:
            return f"{self} within its thermal limits, under {self.limit_kw[step]:.1f} kW"
        words = f"{self} under {self.limit_kw[step]:g} kW"
        return f"{words}, as ordered" if self.rank == "order" else words

    @property
    def firm(self) -> "Constraint":
        """What is left once everything has been curtailed that can be."""
        return self.uncurtailed or self

    def room_kw(self, chance: float) -> Floats:
        """For 24 hours: the room that each half-hour's load leaves, but for this chance."""
        return np.asarray(self.limit_kw[:DAY_STEPS] - self.quantiles_kw[:DAY_STEPS] @ _weights(1 - chance))

    def safe_kw(self, step: int = 0) -> float:
        """The room at the outermost load, which power can take and do no harm."""
        return float(self.safe_room_kw[step])

    @cached_property
    def safe_room_kw(self) -> Floats:
        """The same for 24 hours."""
        limit_kw = self.limit_kw[:DAY_STEPS]
        return np.maximum(limit_kw - np.where(limit_kw < math.inf, self.outermost_kw, 0.0), 0.0)

    @cached_property
    def least_room_kw(self) -> float:
        """In any scenario."""
        stressed_kw = self.limit_kw[:DAY_STEPS] - self.stressed_kw.max(axis=0)
        return float(min(stressed_kw.min(), (self.limit_kw - self.load_kw.max(axis=0)).min()))

    def with_firm_load(self, quantiles_kw: Floats) -> Self:
        """Each scenario takes the quantile of the firm load that its whole load has."""
        raised_kw = self.reactive.raised_kw(self.limit_kw[:, None], quantiles_kw[: len(self.quantiles_kw)])
        firm_kw = np.minimum(raised_kw, self.quantiles_kw)
        shares = (self.load_kw.argsort(axis=0).argsort(axis=0) + 0.5) / len(self.load_kw)
        levels = LEVELS.searchsorted(shares).clip(max=len(LEVELS) - 1)
        load_kw = np.minimum(firm_kw[np.arange(len(firm_kw)), levels], self.load_kw)
        return replace(self, uncurtailed=replace(self, load_kw=load_kw, quantiles_kw=firm_kw))


@lru_cache(maxsize=64)
def _weights(level: float) -> Floats:
    """Of the quantiles at `LEVELS`, to interpolate this one."""
    return np.array([np.interp(level, LEVELS, unit) for unit in np.eye(len(LEVELS))])


class Loads:
    """One draw of scenarios for each node. A row of one node's says little about that row of another's."""

    def __init__(self, inputs: DispatchInputs, count: int, steps: Mapping[str, int]) -> None:
        """`steps` has the nodes whose scenarios must reach further than their limits need."""
        self.inputs, self._count, self._steps = inputs, count, steps
        self._drawn: dict[str, Floats | None] = {}
        self._paths: dict[str, tuple[Floats, Floats]] = {}
        self._outermost: dict[str, Floats] = {}
        ends = (order.slots.stop - inputs.slot for order in inputs.orders)
        forecast_steps = (len(each.forecast.quantiles_kw) for each in inputs.nodes.values() if each.forecast)
        reach = min([LIMIT_STEPS, *forecast_steps])
        self.limit_steps = max([DAY_STEPS, *(end for end in ends if end <= reach)])

    def scenarios_kw(self, node: str) -> Floats | None:
        """[scenarios, steps]; None if it has no forecast."""
        if node not in self._drawn:
            self._drawn[node] = None
            if forecast := self.inputs.nodes[node].forecast:
                steps = min(max(self._steps.get(node, 0), self.limit_steps), len(forecast.quantiles_kw))
                load_kw = forecast.scenarios(self._count, steps, self._rng())
                self._drawn[node] = load_kw if np.isfinite(load_kw).all() else None
        return self._drawn[node]

    def quantiles_kw(self, node: str) -> Floats | None:
        """[limit_steps, LEVELS]. With no forecast, the last reading is taken to last."""
        each = self.inputs.nodes[node]
        if each.forecast and np.isfinite(kw := each.forecast.quantiles_kw[: self.limit_steps]).all():
            return kw
        return None if each.known_kw is None else np.full((self.limit_steps, len(LEVELS)), each.known_kw)

    def at_level(self, level: int = MEDIAN) -> dict[str, float]:
        """Each node's load in this half-hour, at one of `LEVELS`."""
        return {node: kw[level] for node, kw in self._first_kw.items()}

    @cached_property
    def _first_kw(self) -> dict[str, list[float]]:
        quantiles_kw = {node: self.quantiles_kw(node) for node in self.inputs.nodes}
        return {
            node: [math.nan] * len(LEVELS) if kw is None else kw[0].tolist()
            for node, kw in quantiles_kw.items()
        }

    def range_kw(self, node: str) -> tuple[float, float]:
        """The lowest and the highest load to allow for in this half-hour."""
        low_kw, high_kw = self.outermost_kw(node)[0].tolist()
        return low_kw, high_kw

    def outermost_kw(self, node: str) -> Floats:
        """[DAY_STEPS, 2]: the forecast's outermost quantiles, pushed out by their last step again.

        The last readings count too, in this half-hour and the next, or for good if there is no forecast.
        """
        if node not in self._outermost:
            self._outermost[node] = _outermost_kw(self.inputs.nodes[node])
        return self._outermost[node]

    def paths_kw(self, node: str) -> tuple[Floats, Floats]:
        """For a limit: as forecast and as stressed, each with any doubted load mixed in."""
        if node not in self._paths:
            self._paths[node] = self._paths_kw(node)
        return self._paths[node]

    def _paths_kw(self, node: str) -> tuple[Floats, Floats]:
        count = math.ceil(self._count / self._stride)
        if (load_kw := self.scenarios_kw(node)) is None:
            known_kw = self.quantiles_kw(node)
            load_kw = np.full((count, self.limit_steps), 0.0 if known_kw is None else known_kw[0, 0])
            return load_kw, load_kw
        load_kw = load_kw[:: self._stride, : self.limit_steps]
        mean_kw, floor_kw = load_kw.mean(axis=0), 0.0 if load_kw.min() >= 0 else -math.inf
        stressed_kw = np.maximum(mean_kw + TUNING.stress * (load_kw - mean_kw), floor_kw)
        if with_doubt := self.inputs.nodes[node].with_doubt:
            return with_doubt(load_kw, self._rng()), with_doubt(stressed_kw, self._rng())
        return load_kw, stressed_kw

    @property
    def _stride(self) -> int:
        return math.ceil(self._count / MOST_STRESSED)

    def _rng(self) -> np.random.Generator:
        return seeded_rng(next(iter(self.inputs.nodes)), self.inputs.slot)


def _outermost_kw(node: NodeInputs) -> Floats:
    range_kw = np.tile([math.inf, -math.inf], (DAY_STEPS, 1))
    if node.forecast:
        quantiles_kw = node.forecast.quantiles_kw[:DAY_STEPS]
        range_kw = 2 * quantiles_kw[:, [0, -1]] - quantiles_kw[:, [1, -2]]
    near_kw = range_kw[: 2 if node.forecast else None]
    for kw in (kw for kw in (node.last_kw, node.live_kw) if kw is not None):
        near_kw[:, 0], near_kw[:, 1] = np.minimum(near_kw[:, 0], kw), np.maximum(near_kw[:, 1], kw)
    return np.where(np.isfinite(range_kw).all(axis=1, keepdims=True), range_kw, [-math.inf, math.inf])


def constraints_of(
    loads: Loads, helpers: Mapping[str, heat.Helpers], allowed_kw: Mapping[str, float]
) -> list[Constraint]:
    """At each node of `helpers`, and ratings first.

    `allowed_kw` has, by name, the load that the forecast allowed for a half-hour ago.
    """
    inputs = loads.inputs
    found = (each for node in helpers for each in _at_node(loads, inputs.nodes[node], helpers[node]))
    noted = [_with_present(each, inputs.nodes[each.node], allowed_kw.get(str(each))) for each in found]
    return sorted(map(_with_reactive_power, noted), key=lambda each: each.rank != "rating")


def _at_node(loads: Loads, node: NodeInputs, helpers: heat.Helpers) -> Iterator[Constraint]:
    inputs, name = loads.inputs, node.node.id
    slots, orders = range(inputs.slot, inputs.slot + loads.limit_steps), Limits(inputs.limits.days, {})
    own = [order for order in inputs.orders if order.node == name]
    present = [each for each in own if each.start_s <= inputs.now_s < each.end_s]
    unended = [each for each in own if inputs.now_s < each.end_s]
    ordered, ordered_now = (orders.with_orders(each).bounds(name, slots) for each in (unended, present))
    transformer = inputs.limits.on_heat(name) if node.heat else None
    rated = inputs.limits.bounds(name, slots, is_heat_known=bool(transformer))
    if not (rated.is_limited or ordered.is_limited):
        return
    (load_kw, stressed_kw), quantiles_kw = loads.paths_kw(name), loads.quantiles_kw(name)
    if quantiles_kw is None:
        quantiles_kw = np.zeros((len(slots), len(LEVELS)))
    is_forecast = loads.scenarios_kw(name) is not None
    thermal_kw, reactive = None, inputs.limits.reactive(name)
    if transformer and node.heat:
        thermal_kw = heat.limits_kw(transformer, node.heat, load_kw, stressed_kw, helpers, reactive)
    ranks: list[tuple[Rank, Bounds, Bounds]] = [("rating", rated, rated), ("order", ordered, ordered_now)]
    for (rank, bounds, now), sign in product(ranks, (1, -1)):
        if np.isfinite(limit_kw := bounds.towards(sign)).any():
            outermost_kw = sign * loads.outermost_kw(name)[:, int(sign > 0)]
            signed_kw = sign * load_kw, sign * stressed_kw[:, :DAY_STEPS], sign * quantiles_kw[:, ::sign]
            plain = Constraint(
                name, sign, rank, limit_kw, now.at(sign), *signed_kw, outermost_kw, is_forecast
            )
            if rank == "order":
                yield plain
            else:
                limit = _on_heat(plain, *thermal_kw) if thermal_kw else plain
                yield replace(limit, reactive=_reactive_of(limit, inputs.limits, slots, thermal_kw))


def _reactive_of(
    limit: Constraint, limits: Limits, slots: range, thermal_kw: tuple[Floats, Floats] | None
) -> Reactive:
    """None under a connection limit, in kW, that keeps the rating at any load that can be held."""
    reactive = limits.reactive(limit.node).towards(limit.sign)
    if reactive.power_factor == 1:
        return reactive
    rating_kw = limits.ratings(limit.node, slots).towards(limit.sign)
    if transformer := limits.transformers.get(limit.node):
        rating_kw = np.minimum(rating_kw, transformer.most_kw(limit.sign))
    if thermal_kw:
        rating_kw = np.minimum(rating_kw, thermal_kw[0].min(axis=0))
    is_kept = limit.limit_kw < reactive.relieved_limit_kw(rating_kw, reactive.battery_kw)
    return ONLY_REAL if is_kept.all() else reactive


def _with_present(limit: Constraint, node: NodeInputs, allowed_kw: float | None) -> Constraint:
    """A breach that the forecast missed is taken to go on, as a forecast is slow to believe one."""
    acts_on_live = node.is_overloaded or limit.rank == "order"
    live_kw = limit.sign * node.live_kw if node.live_kw is not None and acts_on_live else -math.inf
    fresh_kw = -math.inf if node.fresh_kw is None else limit.sign * node.fresh_kw
    seen_kw = max(live_kw, fresh_kw if allowed_kw is None or fresh_kw > allowed_kw else -math.inf)
    if seen_kw <= limit.limit_kw[0]:
        return limit
    load_kw, stressed_kw = limit.load_kw.copy(), limit.stressed_kw.copy()
    quantiles_kw = limit.quantiles_kw.copy()
    for first_kw in (load_kw[:, 0], stressed_kw[:, 0], quantiles_kw[0]):
        np.maximum(first_kw, seen_kw, out=first_kw)
    return replace(
        limit, load_kw=load_kw, stressed_kw=stressed_kw, quantiles_kw=quantiles_kw, live_kw=live_kw
    )


def _with_reactive_power(limit: Constraint) -> Constraint:
    if limit.reactive.power_factor == 1:
        return limit
    raised_kw = limit.reactive.raised_kw
    return replace(
        limit,
        load_kw=raised_kw(limit.limit_kw, limit.load_kw),
        stressed_kw=raised_kw(limit.limit_kw[:DAY_STEPS], limit.stressed_kw),
        quantiles_kw=raised_kw(limit.limit_kw[:, None], limit.quantiles_kw),
        live_kw=float(raised_kw(limit.present_kw, limit.live_kw)),
    )


def allowed_now_kw(loads: Loads, constraints: Collection[Constraint], risk: float) -> dict[str, float]:
    """By name: the load that the forecast allows for in this half-hour, whatever the meter has said."""
    allowed_kw = {}
    for each in constraints:
        if (quantiles_kw := loads.quantiles_kw(each.node)) is not None:
            allowed_kw[str(each)] = float(each.sign * quantiles_kw[0, :: each.sign] @ _weights(1 - risk))
    return allowed_kw


def _on_heat(limit: Constraint, most_kw: Floats, stressed_most_kw: Floats) -> Constraint:
    """The limit is the scenarios' mean. Where a scenario's is lower, its load counts as that much higher."""
    most_kw, stressed_most_kw = (np.minimum(kw, limit.limit_kw) for kw in (most_kw, stressed_most_kw))
    limit_kw = most_kw.mean(axis=0)
    load_kw = limit.load_kw + limit_kw - most_kw
    quantiles_kw = np.sort(load_kw, axis=0)[(LEVELS * len(load_kw)).astype(int)].T
    quantiles_kw[0] = limit.quantiles_kw[0]  # the first limit is the same in all
    return replace(
        limit,
        limit_kw=limit_kw,
        present_kw=float(limit_kw[0]),
        load_kw=load_kw,
        stressed_kw=limit.stressed_kw + (limit_kw - stressed_most_kw)[:, :DAY_STEPS],
        quantiles_kw=quantiles_kw,
        is_thermal=True,
    )
