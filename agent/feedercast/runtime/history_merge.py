"""Merging imported load into the stored half-hours, with an account of what became of each value."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from feedercast.config import Config
from feedercast.config.devices import metered_under
from feedercast.outputs import Flag, HalfHour

MAX_EXAMPLES = 3


class StoredLoad(NamedTuple):
    load_kw: float
    flag: Flag
    is_imported: bool


@dataclass
class NodeReport:
    count: int = 0
    first: int = 0
    last: int = 0
    differing: int = 0  # from a sound value that the agent measured
    last_differing: int = 0
    examples: list[tuple[int, float, float]] = field(default_factory=list)  # slot, imported and measured kW

    def note(self, slot: int) -> None:
        self.first, self.last = self.first if self.count else slot, slot
        self.count += 1

    def note_difference(self, row: HalfHour, measured_kw: float) -> None:
        self.differing, self.last_differing = self.differing + 1, row.slot
        if len(self.examples) < MAX_EXAMPLES:
            self.examples.append((row.slot, row.load_kw, measured_kw))


@dataclass
class ImportReport:
    stored: int = 0
    known: int = 0
    nodes: defaultdict[str, NodeReport] = field(default_factory=lambda: defaultdict(NodeReport))
    changed: set[str] = field(default_factory=set)  # nodes, with the sums that they are part of
    until: int = 0  # the slot after the last one that changed


class HistoryMerge:
    """It overwrites imported and flagged values, and with `replace` those that the agent measured too."""

    def __init__(self, config: Config, replace: bool) -> None:
        self.report = ImportReport()
        self._replace = replace
        self._sums_over = defaultdict(list)
        for node in (each for each in config.nodes if each.sum_of):
            for feeder in metered_under(node.id, config.nodes):
                self._sums_over[feeder].append(node.id)

    def changes(
        self, slot: int, rows: Iterable[HalfHour], stored: Mapping[str, StoredLoad]
    ) -> dict[str, StoredLoad]:
        """What to store of one half-hour, by node."""
        changes = {}
        new = [row for row in rows if self._is_new(row, *stored.get(row.node, ()))]
        for row in new:
            changes[row.node] = StoredLoad(row.load_kw, row.flag, is_imported=True)
            self.report.changed.update([row.node, *self._sums_over[row.node]])
            if (was := stored.get(row.node)) and was.flag != "battery_unknown":
                # By the difference, since a stored sum may have had the battery's power taken out of it.
                for node in stored.keys() & self._sums_over[row.node]:
                    total = changes.get(node, stored[node])
                    changes[node] = total._replace(
                        load_kw=round(total.load_kw + (row.load_kw - was.load_kw), 9)
                    )
        if new:
            self.report.stored += len(new)
            self.report.until = max(self.report.until, slot + 1)
        return changes

    def _is_new(
        self, row: HalfHour, load_kw: float = math.nan, flag: str = "", imported: bool = False
    ) -> bool:
        node = self.report.nodes[row.node]
        node.note(row.slot)
        if flag == row.flag and math.isclose(load_kw, row.load_kw, rel_tol=1e-12):
            self.report.known += 1
            return False
        if flag == "ok" and not imported:
            node.note_difference(row, load_kw)
            return self._replace
        return True
