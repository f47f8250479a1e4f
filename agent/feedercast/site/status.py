"""The conditions that hold at each node, the site's mode, and the alarms that were raised or cleared."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from feedercast.conditions import Condition, Hold, conditions_of, site_mode, worst_site_mode
from feedercast.events import BatteryReport, LimitOrder, Weather
from feedercast.forecast.covariates import HELD_STEPS
from feedercast.limits import SIGNS, TOLERANCE, Limits
from feedercast.outputs import (
    Alarm,
    Cap,
    Command,
    Flexibility,
    HalfHour,
    Lingering,
    Publication,
    Status,
    WeatherStatus,
)
from feedercast.site.node import MAX_LAG_STEPS, Node, NodeModel
from feedercast.site.orders import OrderBook
from feedercast.site.overloads import overload
from feedercast.site.state import State
from feedercast.slots import STEP_S

MAX_REASONS = 3
FIRST_READING_STEPS = 2  # a site starts partway through a half-hour, so the next is the first whole one
HONEST_COVERAGE = 0.78, 0.99  # of the 90% interval, over the scorecard's last weeks
MIN_SCORED_DAYS = 14  # fewer say too little about coverage

Key = tuple[str, str | None, str | None]  # a condition's name, node and asset

_WARNINGS = ("overload_risk", "limit_out_of_reach")
_FAULTS = {
    "absurd": "reads far beyond anything it has read before",
    "dead": "reads next to nothing, at a time when it always has load",
    "stuck": "is stuck at one value",
    "reversed": "seems to have turned its sign. Check its current transformers, and sign in the config",
}


class Summary(NamedTuple):
    """What stands now, for a display that has missed the events and outputs that led to it."""

    commands: list[Command | Cap]
    flexibility: Flexibility | None
    reports: list[BatteryReport]
    orders: tuple[LimitOrder, ...]
    loads: list[HalfHour]  # each node's newest usable one
    believable_kw: dict[str, float]  # by node: validation rejects any reading further from zero


def summary(state: State, flexibility: Flexibility | None) -> Summary:
    models = {name: node.model for name, node in state.nodes.items()}
    return Summary(
        [each.sent for each in state.controller.assets.values() if each.sent] if state.controller else [],
        flexibility,
        list(state.intervals.newest_reports(state.schedule.slot, state.schedule.now_s).values()),
        tuple(each.order for each in state.progress.orders.by_id.values()),
        [
            HalfHour(name, model.last_slot, model.last_kw)
            for name, model in models.items()
            if model.last_slot is not None and model.last_kw is not None
        ],
        {name: model.validator.statistics.limit_kw() for name, model in models.items()},
    )


class StatusReporter:
    """Gathers a site's conditions into its status, which follows the alarms that it raises or clears."""

    def __init__(self, state: State, limits: Limits) -> None:
        self._state, self._progress, self._limits = state, state.progress, limits

    def continue_from(self, published: Status) -> None:
        """So that its alarms are neither raised again, nor left standing once they have ended."""
        if self._progress.status is None:
            nodes = self._state.nodes
            self._progress.node_conditions = tuple(
                each for each in published.conditions if each.node in nodes
            )
        self._progress.status = published

    def assess(self) -> list[Publication]:
        """With each node's conditions as its model has them now."""
        state = self._state
        self._progress.node_conditions = tuple(
            found
            for each in state.config.nodes
            for found in node_conditions(state.nodes[each.id], self._limits, state.usual_lag_steps(each.id))
        )
        return self.reassess()

    def reassess(self) -> list[Publication]:
        """The nodes' conditions stay as they were."""
        state, progress, controller = self._state, self._progress, self._state.controller
        before, now = progress.status, status_of(state.schedule.slot, progress.holds, self._conditions())
        now = replace(now, weather=weather_in_use(progress.weather, state.nodes.values(), now.issued))
        is_at_work = bool(controller and controller.is_at_work and now.mode in ("normal", "warm_up"))
        progress.status = in_episodes(before, now, controller.covered if controller else (), is_at_work)
        return [*alarms(before, progress.status), progress.status]

    def _conditions(self) -> list[Condition]:
        state, progress, now_s = self._state, self._progress, self._state.schedule.now_s
        found = [
            each.alarm for each in progress.overloads.values() if each.alarm and now_s < each.alarm_until_s
        ]
        found += progress.node_conditions
        if state.controller:
            found += state.controller.conditions
        if progress.orders.by_id:
            found += stranded_orders(progress.orders, state.config.carrying())
        found += [*progress.driver_faults, *relearning(progress.relearning)]
        if progress.weather and state.config.expects_weather:
            found += weather_stale(progress.weather, state.schedule.slot)
        return found


def node_conditions(node: Node, limits: Limits, usual_lag_steps: int) -> Iterator[Condition]:
    yield from _input_conditions(node, usual_lag_steps)
    yield from _model_conditions(node.id, node.model)
    if not limits.is_rated(node.id):
        return
    if passed_kw := limits.passed_rating_kw(node.id, node.flow_slot, node.counted_kw * (1 - TOLERANCE)):
        when = f"in the half-hour from {limits.days.in_words(node.flow_slot * STEP_S)}"
        yield overload(node.id, node.flow_kw, when, passed_kw)
    if transformer := limits.transformers.get(node.id):
        yield from node.heat.conditions(node.id, transformer, node.model.slot)
    if node.alarming_risk is not None:
        ratings_kw = {limits.rating_kw(node.id, node.model.slot, direction) for direction in SIGNS} - {None}
        rating = f"its rating of {ratings_kw.pop():g} kW" if len(ratings_kw) == 1 else "a rating"
        rating = "a thermal limit" if transformer else rating
        reason = f"Without a battery, {node.id} is {node.alarming_risk:.0%} likely to pass {rating} today."
        yield Condition("overload_risk", reason, node.id)


def _input_conditions(state: Node, usual_lag_steps: int) -> Iterator[Condition]:
    node, model = state.id, state.model
    if model.is_excluded(model.slot - 1):
        yield Condition("excluded", f"The config excludes the present readings of {node}.", node)
    elif fault := model.validator.fault:
        yield Condition("meter_fault", f"The meter of {node} {_FAULTS[fault]}.", node)
    elif model.last_slot is None:
        if model.slot - (state.silent_from or model.slot) >= FIRST_READING_STEPS:
            yield Condition("load_stale", f"{node} has never had a usable reading.", node)
    elif state.is_stale(usual_lag_steps):
        since = model.days.in_words((model.last_slot + 1) * STEP_S)
        late = " Its readings usually come over an hour late." if usual_lag_steps > MAX_LAG_STEPS else ""
        yield Condition("load_stale", f"{node} has had no usable reading since {since}.{late}", node)


def _model_conditions(node: str, model: NodeModel) -> Iterator[Condition]:
    if model.forecaster is None or not model.forecaster.warm:
        yield Condition("warming_up", f"{node} has too little history yet.", node)
        return
    yield from model.forecaster.conditions(node)
    _, coverage, skill = model.scorecard.scores()
    # A load with no skill score is constant, and any interval covers it.
    if coverage is None or skill is None or model.scorecard.scored_days < MIN_SCORED_DAYS:
        return
    if not HONEST_COVERAGE[0] <= coverage <= HONEST_COVERAGE[1]:
        reason = f"The 90% interval of {node} has lately held {coverage:.0%} of its readings."
        yield Condition("calibration_drift", reason, node)


def with_weather(before: WeatherStatus | None, event: Weather, now_s: float) -> WeatherStatus:
    """An earlier message may reach further, unless by so much that its stamps must have been wrong."""
    until = event.slots[-1] + 1
    if before and 0 < before.until - until <= HELD_STEPS:
        until = before.until
    return WeatherStatus(event.received_s or round(now_s) or None, until)


def weather_in_use(weather: WeatherStatus | None, nodes: Collection[Node], slot: int) -> WeatherStatus | None:
    if weather is None or weather.until <= slot:
        return weather
    return replace(weather, in_use=any(node.model.uses_weather for node in nodes))


def weather_stale(weather: WeatherStatus, slot: int) -> list[Condition]:
    reason = "The last weather that came has run out, so the forecasts do without."
    return [Condition("weather_stale", reason)] if weather.until <= slot else []


def stranded_orders(orders: OrderBook, carrying: Collection[str]) -> Iterator[Condition]:
    """An edit may leave an order at a node where no asset can serve it. It stands, in case that is undone."""
    for order in (each.order for each in orders.by_id.values()):
        if order.node not in carrying:
            reason = f"The order {order.id!r} can't be kept, as no asset's power flows through {order.node}."
            yield Condition("order_stranded", reason, order.node)


def relearning(nodes: Collection[str]) -> list[Condition]:
    which = f"{len(nodes)} nodes" if len(nodes) > MAX_REASONS else ", ".join(sorted(nodes))
    return [Condition("relearning", f"The history of {which} is being learned again.")] if nodes else []


def status_of(slot: int, holds: tuple[Hold, ...], found: Sequence[Condition]) -> Status:
    """Where two sources give one condition at one node, the first is kept."""
    by_key: dict[Key, Condition] = {}
    for each in (*conditions_of(holds), *found):
        by_key.setdefault(_key(each), each)
    conditions = list(by_key.values())
    mode = worst_site_mode(conditions)
    reasons = [found.reason for found in conditions if site_mode(found) == mode != "normal"]
    if len(reasons) > MAX_REASONS:
        reasons[MAX_REASONS:] = [f"And {len(reasons) - MAX_REASONS} more."]
    return Status(slot, mode, " ".join(reasons), tuple(conditions), holds=holds)


def _key(found: Condition) -> Key:
    return found.name, found.node, found.asset


def in_episodes(before: Status | None, now: Status, covered: Collection[str], is_at_work: bool) -> Status:
    """Decide which forecast risks page nobody, and which alarms stay raised though their condition has ended.

    `covered` has the nodes whose limits the battery, real or virtual, is likely to hold. A warning is quiet
    if it is covered, or if another alarm already stands for its episode. But `overload_risk` always pages
    unless a real battery `is_at_work`.
    """
    was, quiet = _alarming(before), []
    paging = set(was) | {_key(found) for found in now.conditions if found.name == "overload"}
    for found in now.conditions:
        if found.name in _WARNINGS and (is_at_work or found.name != "overload_risk"):
            is_told = any(
                (name, found.node, None) in paging for name in {"overload", *_WARNINGS} - {found.name}
            )
            if found.node in covered or (is_told and _key(found) not in was):
                quiet.append(found)
                continue
        paging.add(_key(found))
    now = replace(now, quiet=tuple(quiet))
    ends = {each.condition: each.until for each in before.lingering} if before else {}
    ended = (found for key, found in was.items() if key not in _alarming(now))
    lingering = (Lingering(found, ends.get(found, now.issued + found.effect.linger_steps)) for found in ended)
    kept = (each for each in lingering if now.issued < each.until)
    return replace(now, lingering=tuple(kept))


def alarms(before: Status | None, after: Status) -> list[Alarm]:
    was, now = _alarming(before), _alarming(after)
    cleared = [Alarm(after.issued, found, raised=False) for key, found in was.items() if key not in now]
    return cleared + [Alarm(after.issued, found, raised=True) for key, found in now.items() if key not in was]


def _alarming(status: Status | None) -> dict[Key, Condition]:
    if status is None:
        return {}
    raised = [*(each.condition for each in status.lingering), *filter(status.is_alarm, status.conditions)]
    return {_key(found): found for found in raised}
