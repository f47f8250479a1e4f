"""All that a site remembers, its parts in a snapshot, and what an edited config keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import msgspec

from feedercast import snapshot
from feedercast.conditions import Condition, Hold
from feedercast.config import Config, config_from_json, storable
from feedercast.dispatch.controller import Controller
from feedercast.errors import UserError
from feedercast.events import LivePower, ManualSetpoint
from feedercast.forecast.forecaster import checked_weights_fingerprint
from feedercast.ingest.intervals import IntervalBuffer
from feedercast.outputs import Status, WeatherStatus
from feedercast.site.node import Node, NodeModel
from feedercast.site.orders import OrderBook
from feedercast.site.overloads import LiveOverload
from feedercast.site.schedule import Schedule
from feedercast.site.top_oil import TopOilLog
from feedercast.slots import LocalDays
from feedercast.verdict import Verdict

# Raise it whenever any saved field changes its shape or meaning. Older snapshots are then relearned.
STATE_VERSION = 21

T = TypeVar("T")


@dataclass
class Progress:
    made_for: str  # see `_fingerprint`
    holds: tuple[Hold, ...] = ()  # as the interlock last gave them
    status: Status | None = None
    orders: OrderBook = field(default_factory=OrderBook)
    overloads: dict[str, LiveOverload] = field(default_factory=dict)
    live: LivePower | None = None  # the newest that was of use
    node_conditions: tuple[Condition, ...] = ()  # as of the last forecast
    driver_faults: tuple[Condition, ...] = ()
    manual: tuple[ManualSetpoint, ...] = ()
    verdicts: tuple[Verdict, ...] = ()  # of the driver's fast loops
    weather: WeatherStatus | None = None  # only the status has its `in_use`
    relearning: set[str] = field(default_factory=set)  # nodes whose models lack some of their history


@dataclass
class State:
    config: Config
    progress: Progress
    schedule: Schedule
    intervals: IntervalBuffer
    nodes: dict[str, Node]
    controller: Controller | None

    @classmethod
    def start(cls, config: Config) -> "State":
        controller = Controller.start(config) if config.assets else None
        schedule, intervals = Schedule(config.site.waits), IntervalBuffer.start(config)
        return cls(config, Progress(_fingerprint()), schedule, intervals, _nodes(config), controller)

    def usual_lag_steps(self, node: str) -> int:
        return self.schedule.arrivals.usual_lag_steps(self.intervals.sources_of(node))

    def save(self) -> dict[str, bytes]:
        parts = {name: getattr(self, name) for name in ("progress", "schedule", "intervals", "controller")}
        parts |= {f"node/{node.id}": node for node in self.nodes.values()}
        parts["config"] = msgspec.json.encode(storable(self.config))
        return {name: snapshot.dump(part) for name, part in parts.items() if part}

    @classmethod
    def load(cls, parts: Mapping[str, bytes]) -> "State":
        """With the config that it was saved under, since only that can replay the journal."""

        def load(name: str, like: T) -> T:
            if name not in parts:
                raise snapshot.UnreadableSnapshotError(f"its part {name!r} is missing")
            return snapshot.load(parts[name], type(like))

        progress = load("progress", Progress(""))
        if progress.made_for != _fingerprint():
            raise snapshot.UnreadableSnapshotError("it was made by another release")
        try:
            fresh = cls.start(config_from_json(load("config", b""), "its config"))
        except UserError as error:
            raise snapshot.UnreadableSnapshotError(str(error)) from error
        return replace(
            fresh,
            progress=progress,
            schedule=load("schedule", fresh.schedule),
            intervals=load("intervals", fresh.intervals),
            nodes={node.id: load(f"node/{node.id}", node) for node in fresh.nodes.values()},
            controller=fresh.controller and load("controller", fresh.controller),
        )

    def reconfigured(self, config: Config) -> "State":
        """Only a node that is new, or whose model depends on what was edited, is marked for relearning."""
        nodes, stale = _nodes(config), self.progress.relearning & {node.id for node in config.nodes}
        sums_before = {node.id: node.sum_of for node in self.config.nodes}
        for settings in config.feeders_first():
            old, fresh = self.nodes.get(settings.id), nodes[settings.id]
            if not old or sums_before[old.id] != settings.sum_of or old.model.days != fresh.model.days:
                stale.add(settings.id)  # and its old model is of no use meanwhile
                continue
            if old.configure(config.forecast, fresh.model.excluded) or stale & set(settings.sum_of):
                stale.add(settings.id)
            nodes[settings.id] = old
        _forget_removed_sensors(nodes, config)
        controller = None
        if config.assets:
            controller = self.controller.reconfigured(config) if self.controller else Controller.start(config)
        served_before = {each.served for each in self.config.batteries}
        stale |= {each.served for each in config.batteries} - served_before  # for the peaks of their past
        conditions = tuple(each for each in self.progress.node_conditions if each.node in nodes)
        progress = replace(self.progress, relearning=stale, overloads={}, node_conditions=conditions)
        schedule = replace(self.schedule, waits=config.site.waits)
        return State(config, progress, schedule, self.intervals.reconfigured(config), nodes, controller)


def _nodes(config: Config) -> dict[str, Node]:
    days, nodes = LocalDays(config.site.timezone), dict[str, Node]()
    for node in config.feeders_first():
        periods = [period.slots(days.timezone) for period in node.exclude]
        excluded = [(slots.start, slots.stop) for slots in periods]
        excluded += [period for feeder in node.sum_of for period in nodes[feeder].committed.excluded]
        nodes[node.id] = Node(node.id, NodeModel.start(config.forecast, days, excluded))
    return nodes


def _forget_removed_sensors(nodes: Mapping[str, Node], config: Config) -> None:
    """So that to take a bad sensor out of the config ends its correction at once."""
    in_oil = {node.id for node in config.with_oil_sensor()}
    in_oil |= {phase for n in config.with_oil_sensor() if n.members == "phases" for phase in n.sum_of}
    for name in nodes.keys() - in_oil:
        nodes[name].heat.sensor = TopOilLog()


def _fingerprint() -> str:
    """What, besides the config, must be the same for a snapshot to be of use."""
    return f"{STATE_VERSION} {checked_weights_fingerprint()}"
