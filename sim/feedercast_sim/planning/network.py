"""A network's nodes, a few at a time: the file's readings, on top of any that earlier runs have kept."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd
from msgspec.structs import replace as replace_keys

from feedercast.config import Config, NodeConfig
from feedercast.errors import UserError
from feedercast.limits import Limits
from feedercast.slots import DAY_STEPS, ONE_DAY, LocalDays, slot_at
from feedercast_sim.node_groups import independent_groups
from feedercast_sim.planning.learning import History
from feedercast_sim.planning.meters import Meter
from feedercast_sim.planning.series import Series
from feedercast_sim.planning.state import KEPT_STEPS, State
from feedercast_sim.readers import Readings
from feedercast_sim.readers.electrical import Supply
from feedercast_sim.readers.questions import listing
from feedercast_sim.simulation.basis import Basis
from feedercast_sim.simulation.case import make_case
from feedercast_sim.simulation.judged import judged_alone
from feedercast_sim.timestamps import starts_of

BATCH_NODES = 32  # enough to learn in arrays, and little to lose when a run is interrupted
REMEMBERED_STEPS = 28 * DAY_STEPS  # a meter that has left the file is still in the answer for this long


@dataclass(frozen=True)
class Node:
    """All that a forecast needs of one node."""

    id: str
    history: History  # of the load that counts against its rating
    limits: Limits
    basis: Basis
    sum_of: tuple[str, ...] = ()


@dataclass(frozen=True)
class Network:
    config: Config
    in_file: Collection[str]
    read: Callable[[Sequence[str]], Readings]  # some of those
    state: State | None = None

    def __post_init__(self) -> None:
        known = {*self.in_file, *(self.state.stops() if self.state else ())}
        if missing := [node for node in self.config.metered_ids() if node not in known]:
            some = listing(list(self.in_file))
            raise UserError(f"the file has no readings for the node {missing[0]!r}; it has {some}")

    @property
    def days(self) -> LocalDays:
        return LocalDays(self.config.site.timezone)

    def now(self, last_day: date | None = None) -> int:
        """The half-hour after the last reading of any of the nodes, up to the end of that day.

        A file of late or corrected readings ends before the state does, and the forecast is still of the
        coming days. One that ends over four weeks before is taken as a look at the past.
        """
        if last_day:
            return self._file_stop(last_day)
        stop = self.file_slots.stop
        return max([stop, *(kept for kept in self.kept_stops() if kept - stop < REMEMBERED_STEPS)])

    @cached_property
    def file_slots(self) -> range:
        """From the file's first row to the last reading of any of the nodes."""
        return range(slot_at(self.sample.load_kw.index[0].timestamp()), self._file_stop(None))

    def kept_stops(self) -> list[int]:
        """The half-hour after the last reading that the state has of each of the meters."""
        stops = self.state.stops() if self.state else {}
        return [stops[meter] for meter in self.config.metered_ids() if meter in stops]

    def _file_stop(self, last_day: date | None) -> int:
        meters, stops = self._in_file(self.config.metered_ids()), []
        for start in range(0, len(meters), BATCH_NODES):
            load_kw = self.read(meters[start : start + BATCH_NODES]).load_kw
            first = slot_at(load_kw.index[0].timestamp())
            end = min(first + len(load_kw), self.days.start_of(last_day + ONE_DAY) if last_day else np.inf)
            if end <= first:
                raise UserError(
                    f"--to {last_day} leaves nothing: the file starts on {self.days.day_of(first)}"
                )
            rows = np.flatnonzero(load_kw.notna().any(axis=1).to_numpy()[: int(end) - first])
            if len(rows):
                stops.append(first + int(rows[-1]) + 1)
            if end in stops:
                break
        if not stops:
            raise UserError("there are no readings to look forward from")
        return max(stops)

    @cached_property
    def sample(self) -> Readings:
        """One meter's, which has the file's span and interval."""
        return self.read(list(self.in_file)[:1])

    def batches(self, now: int, size: int, steps: int = KEPT_STEPS) -> Iterator[list[Node]]:
        """With so many half-hours of history. Each batch's new readings go into the state as it is made.

        A sum is reconciled with its feeders, so a batch passes its `size` rather than part them.
        """
        kept, ids = range(now - steps, now), list[str]()
        for group in independent_groups(self.config.without_assets()):
            if ids and len(ids) + len(group) > size:
                yield self._nodes(ids, kept)
                ids = []
            ids += group
        yield self._nodes(ids, kept)

    @cached_property
    def _by_id(self) -> dict[str, NodeConfig]:
        return {node.id: node for node in self.config.nodes}

    @cached_property
    def _feeder_of_phase(self) -> dict[str, str]:
        return {
            phase: node.id for node in self.config.nodes if node.members == "phases" for phase in node.sum_of
        }

    @cached_property
    def _file_nodes(self) -> frozenset[str]:
        return frozenset(self.in_file)

    def _in_file(self, meters: Sequence[str]) -> list[str]:
        return [meter for meter in meters if meter in self._file_nodes]

    def _within(self, node: str) -> list[NodeConfig]:
        """The node, and all that it sums."""
        return [
            self._by_id[node],
            *(each for member in self._by_id[node].sum_of for each in self._within(member)),
        ]

    def _nodes(self, ids: Sequence[str], kept: range) -> list[Node]:
        needed = {
            each.id: each for node in ids for each in self._within(self._feeder_of_phase.get(node, node))
        }
        config = replace_keys(self.config.without_assets(), nodes=tuple(needed.values()))
        case = make_case(config, self._readings(config.metered_ids(), kept), None, None)
        nodes = []
        for node in ids:
            alone, within = judged_alone(case, node), self._within(node)
            history = History(
                Series(case.origin, alone.metered_kw[node]),
                {
                    each.id: Series(case.origin, case.metered_kw[each.id])
                    for each in within[1:]
                    if not each.sum_of
                },
                [period.slots(self.days.timezone) for each in within for period in each.exclude],
            )
            nodes.append(Node(node, history, alone.limits, alone.basis(node), self._by_id[node].sum_of))
        return nodes

    def given(self, meters: Sequence[str]) -> dict[str, Meter]:
        """As the file has them. One that it lacks has no readings."""
        in_file = self._in_file(meters)
        file = self.read(in_file) if in_file else self.sample
        return {
            name: Meter.of_file(file, name) if name in in_file else Meter(settings=file.method.settings(name))
            for name in meters
        }

    def _readings(self, meters: Sequence[str], kept: range) -> Readings:
        by_meter = self.given(meters)
        if self.state:
            by_meter = {name: self._with_earlier(self.state, name, each) for name, each in by_meter.items()}
        firsts = (each.load_kw.first for each in by_meter.values() if len(each.load_kw.values))
        slots = range(max(min([kept[-1], *firsts]), kept.start), kept.stop)
        index = starts_of(slots)
        load_kw = pd.DataFrame({meter: each.load_kw.over(slots) for meter, each in by_meter.items()}, index)
        measured = {meter: each.measured_over(slots) for meter, each in by_meter.items() if each.has_measured}
        return Readings(load_kw, self.days.timezone, (), measured=measured)

    def _with_earlier(self, state: State, name: str, newer: Meter) -> Meter:
        """The state keeps the result."""
        record = state.readings(name)
        meter = Meter.of_record(record).updated(newer) if record else newer
        if record and not len(newer.load_kw.values):
            meter = meter.under(Supply(self.sample.method.stated, self._by_id[name], f"the state's {name!r}"))
        if len(meter.load_kw.values) and (merged := meter.record()) != record:
            state.keep_readings(name, meter.load_kw.stop, merged)
        return meter


def remembered(state: State, in_file: Collection[str], sample: Readings) -> list[str]:
    """The meters that earlier runs have had lately, and this file lacks. `sample` has the file's span."""
    stops, given = state.stops(), set(in_file)
    # Not by the state alone, in which one misdated file would leave every other meter years behind.
    lately = min(max(stops.values(), default=0), slot_at(sample.load_kw.index[-1].timestamp()) + 1)
    return [meter for meter, stop in stops.items() if meter not in given and lately - stop < REMEMBERED_STEPS]
