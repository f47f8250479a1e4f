"""Tables, merged into one set of nodes whose half-hours wait in a temporary file."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce

import numpy as np
import pandas as pd
from msgspec.structs import replace as replace_keys

from feedercast.errors import UserError
from feedercast.slots import STEP_S, Floats
from feedercast_sim.readers import checks
from feedercast_sim.readers.describing import describe_layout
from feedercast_sim.readers.gathering import Gathered
from feedercast_sim.readers.inference import complete_layout
from feedercast_sim.readers.layout import Layout, Stamp, published_layout
from feedercast_sim.readers.method import Method, Origin
from feedercast_sim.readers.node_loads import (
    NodeLoad,
    added,
    covering,
    fine_steps,
    merged,
    require_likely_span,
    span_in_words,
)
from feedercast_sim.readers.nodes import Nodes
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.questions import QuestionError, listing
from feedercast_sim.readers.readings import Measured, Readings
from feedercast_sim.readers.site import Site
from feedercast_sim.readers.sources import NoTableError
from feedercast_sim.readers.spool import Spool
from feedercast_sim.readers.tables import Table

MAX_CELLS = 400_000_000  # in memory at once
MAX_FINE_CELLS = 100_000_000

Origins = dict[str, list[tuple[Nodes, str]]]  # for each node, its tables and its name in each


class ReadingsFile:
    """Files that have been read and checked, of which some nodes are taken at a time."""

    def __init__(self, tables: list[Table], given: Layout, site: Site, spool: Spool, notes: Notes) -> None:
        self._name, self._spool, self._notes = tables[0].name, spool, notes
        self._stored: dict[str, NodeLoad] = {}  # with a `Stored` in place of each array
        self._known: dict[str, int] = {}
        self._oddities: dict[str, list[str]] = {}
        readers = list(self._readers(tables, given, site))
        self.layouts = [each.layout for each in readers]
        self._require_one_stamp()
        self.timezone = next((layout.timezone for layout in self.layouts if layout.timezone), None)
        origins = _origins(readers, given)
        feeders = _feeders(origins, self._name) if given.sum_feeders else {}
        self.all_nodes = [*origins, *feeders]
        self._method = _method(given, site, origins, feeders)
        wanted = site.only.intersection(self.all_nodes) or set(self.all_nodes)
        needed = wanted.union(*(feeders.get(node, ()) for node in wanted))
        self._convert({node: each for node, each in origins.items() if node in needed}, given, site)
        for substation, members in feeders.items():
            if substation in wanted:
                loads = (self._load(node) for node in members if node in self._stored)
                self._keep(substation, reduce(added, loads))
        if not any(self._known.values()):
            raise UserError(f"{self._name}: it has no readings")
        self.nodes = list(self._stored)
        spans = [load.slots for load in self._stored.values()]
        if len(self.nodes) < len(self.all_nodes):
            spans += [slots for reader in readers for slots in reader.edge_slots()]
        self._slots = covering(spans)
        self._steps = fine_steps(self._stored.values())
        require_likely_span(self._slots, f"{self._name}:")
        self.understood = tuple(self._described())

    def read(self, nodes: Sequence[str]) -> Readings:
        """Every call gives the same half-hours, which are those of the whole file."""
        slots = self._slots
        if len(nodes) * len(slots) > MAX_CELLS:
            held = f"{len(nodes):,} nodes from {span_in_words(slots)}"
            raise UserError(f"{self._name}: {held} are too much to hold at once")
        steps = self._steps
        is_fine = steps > 1 and len(nodes) * len(slots) * steps <= MAX_FINE_CELLS
        load_kw = np.empty((len(nodes), len(slots)))
        fine_kw = np.empty((len(nodes), len(slots) * steps)) if is_fine else None
        measured = {}
        for row, node in enumerate(nodes):
            load = self._load(node).within(slots)
            load_kw[row] = load.load_kw
            if fine_kw is not None:
                fine_kw[row] = load.in_steps(steps).ravel()
            if any(getattr(load.measured, name) is not None for name in Measured.ARRAYS):
                measured[node] = load.measured
        return Readings(
            _frame(load_kw, nodes, slots),
            self.timezone,
            self.understood,
            None if fine_kw is None else _frame(fine_kw, nodes, slots),
            measured,
            tuple(self.all_nodes),
            self._method,
        )

    def _require_one_stamp(self) -> None:
        """Among tables whose times have the same headings. A publisher's format states its own."""
        stamps: dict[tuple[str, ...], Stamp | None] = {}
        for layout in self.layouts:
            if not layout.title and stamps.setdefault(layout.time_columns, layout.stamp) != layout.stamp:
                doubt = "times seem to start their intervals in one file, and to end them in another"
                raise QuestionError(f"{self._name}: {doubt}", "--stamp start", "--stamp end")

    def _readers(self, tables: list[Table], given: Layout, site: Site) -> Iterator[Nodes]:
        passed_over = []
        for table in tables:
            layout = published_layout(table.headings).edited(given)
            layout = replace_keys(layout, timezone=given.timezone or site.timezone or layout.timezone)
            try:
                rows = Gathered(table, layout, site.names, self._spool, self._notes)
                layout = complete_layout(rows, site, self._notes)
            except NoTableError as error:
                passed_over.append(error)
                if not table.is_one_of_many or len(passed_over) == len(tables):
                    raise
                self._notes.add("Passed over", f"{table.name!r}, which holds no readings")
                continue
            describe_layout(layout, table.headings, rows.axis.used, self._notes)
            yield Nodes(rows, layout, self._notes)

    def _convert(self, origins: Origins, given: Layout, site: Site) -> None:
        _require_named("--scale", given.scales.keys() - {""}, self.all_nodes)
        is_electrical = any(s.unit.endswith(("A", "V")) for layout in self.layouts for s in layout.series)
        settings = site.settings(self.all_nodes) if is_electrical else {}
        turned = []
        for node, tables in origins.items():
            scale = given.scales.get(node, given.scales.get(""))
            loads = [reader.convert(name, scale or 1, settings.get(node)) for reader, name in tables]
            if not any(loads):
                continue
            merge = partial(merged, duplicates=given.duplicates, where=f"{self._name}: {node!r}")
            self._keep(node, load := reduce(merge, filter(None, loads)))
            reader, name = tables[0]
            is_signed = scale or any(each.series.sign < 0 for each in reader.sources[name])
            if not is_signed and checks.is_demand_turned(load, self.timezone):
                if reader.layout.title:  # a known format states its sign, so there it is only pointed out
                    self._oddities.setdefault(checks.TURNED, []).append(node)
                else:
                    turned.append(node)
        if turned:
            raise checks.which_sign(turned, len(self.all_nodes), self._name)

    def _keep(self, node: str, load: NodeLoad) -> None:
        self._stored[node] = load.mapped(self._spool.put)
        self._known[node] = len(load.load_kw) - int(np.isnan(load.load_kw).sum())
        for fact in checks.oddities(load.load_kw):
            self._oddities.setdefault(fact, []).append(node)

    def _load(self, node: str) -> NodeLoad:
        return self._stored[node].mapped(self._spool.get)

    def _described(self) -> Iterator[str]:
        count = len(self._slots)
        gaps = {node: count - known for node, known in self._known.items()}
        total, worst = sum(gaps.values()), max(gaps, key=gaps.__getitem__)
        most = f"; most in {worst[:60]!r}, {gaps[worst] / count:.1%}" if len(set(gaps.values())) > 1 else ""
        of_all = f" of {len(self.all_nodes)}" if len(self.nodes) < len(self.all_nodes) else ""
        yield f"Nodes: {len(self.nodes)}{of_all}: {listing(self.nodes)}"
        yield from self._notes.layout_lines()
        yield f"Span: {span_in_words(self._slots)}, {count:,} half-hours"
        yield f"Gaps: {total:,} half-hours, {total / count / len(gaps):.1%}{most}"
        yield from self._notes.loss_lines()
        yield from (f"Check: {fact} {listing(nodes)}" for fact, nodes in self._oddities.items())
        yield from self._notes.assumed_lines()


def _origins(readers: list[Nodes], given: Layout) -> Origins:
    """Between tables, letter case does not tell nodes apart."""
    origins: Origins = {}
    for reader in readers:
        spellings = {node.casefold(): node for node in origins}
        for name in reader.sources:
            node = given.renames.get(name, name)
            if node not in origins:
                node = spellings.get(node.casefold(), node)
            origins.setdefault(node, []).append((reader, name))
    names = list(dict.fromkeys(name for reader in readers for name in reader.sources))
    _require_named("--rename", given.renames, names)
    return origins


def _method(given: Layout, site: Site, origins: Origins, feeders: dict[str, list[str]]) -> Method:
    by_node = {
        node: [
            Origin(reader.layout, bool(reader.rows.is_utc), [each.series for each in reader.sources[name]])
            for reader, name in tables
        ]
        for node, tables in origins.items()
    }
    sums = {name: [each for node in members for each in by_node[node]] for name, members in feeders.items()}
    return Method(replace_keys(given, timezone=given.timezone or site.timezone), by_node | sums)


def _require_named(flag: str, given: Iterable[str], nodes: Sequence[str]) -> None:
    if unknown := set(given) - set(nodes):
        raise UserError(f"{flag}: no node is named {min(unknown)!r}; there are {listing(nodes)}")


def _feeders(origins: Origins, source: str) -> dict[str, list[str]]:
    """By substation. Three phases are one feeder already."""
    feeders: dict[str, list[str]] = {}
    for node, [(reader, name), *_] in origins.items():
        if (substation := reader.substations.get(name)) in origins:
            raise UserError(f"--sum-feeders: {substation!r} is a node already")
        if substation is not None:
            feeders.setdefault(substation, []).append(node)
    layouts = (reader.layout for [(reader, _), *_] in origins.values())
    if not feeders and not any(each.phase for layout in layouts for each in layout.series):
        raise UserError(
            f"{source}: --sum-feeders: no columns name substations and feeders; give --node-column twice"
        )
    return feeders


def _frame(rows_kw: Floats, nodes: Sequence[str], slots: range) -> pd.DataFrame:
    start = pd.Timestamp(slots.start * STEP_S, unit="s", tz="UTC").as_unit("us")
    step = pd.Timedelta(seconds=STEP_S * len(slots) // rows_kw.shape[1])
    index = pd.date_range(start, periods=rows_kw.shape[1], freq=step, name="time")
    return pd.DataFrame(rows_kw.T, index, list(nodes), copy=False)
