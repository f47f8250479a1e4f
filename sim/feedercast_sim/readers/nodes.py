"""A complete layout applied to a gathered table, which gives each node's half-hours."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from feedercast.config import NodeConfig
from feedercast.config.section import MAX_KW
from feedercast.errors import UserError
from feedercast.slots import DAY_S, STEP_S, iso_time
from feedercast_sim.readers import grid
from feedercast_sim.readers.behaviour import Probe
from feedercast_sim.readers.cells import folded
from feedercast_sim.readers.clocks import Clock, closes_the_day, fitted_clock, refuse_clock_change
from feedercast_sim.readers.describing import unit_in_words
from feedercast_sim.readers.electrical import Supply
from feedercast_sim.readers.gathering import Gathered, Group
from feedercast_sim.readers.layout import PHASES, Layout, Series
from feedercast_sim.readers.node_loads import NodeLoad, require_likely_span
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.parts import Part, interleaved, measured_of, summed, with_absent_as_zero
from feedercast_sim.readers.questions import QuestionError
from feedercast_sim.readers.spans import Stamped, spans_of

# To kW, kVA, amps or volts. Energy has already become its average power.
_FACTORS = {"W": 1e-3, "Wh": 1e-3, "VA": 1e-3, "MW": 1e3, "MWh": 1e3, "MVA": 1e3, "kV": 1e3}


class Source(NamedTuple):
    series: Series
    group: Group
    column: int


class Nodes:
    def __init__(self, rows: Gathered, layout: Layout, notes: Notes) -> None:
        self.rows, self.layout, self._notes = rows, layout, notes
        self.sources: dict[str, list[Source]] = {}
        self.substations: dict[str, str] = {}
        for node, source in self._named_sources():
            self.sources.setdefault(node, []).append(source)
        self.sources = {
            node: each for node, each in self.sources.items() if any(s.series.is_load for s in each)
        }
        named = {folded(source.group.names) for each in self.sources.values() for source in each}
        for group in rows.groups:
            if layout.node_columns and folded(group.names) not in named:
                notes.add("Not nodes", repr("_".join(group.names)[:60]))
        self._clock = self._fitted_clock()

    def edge_slots(self) -> Iterator[range]:
        """Those of the series that start first and end last, whichever nodes are converted."""
        for group in self.rows.edge_groups():
            own = [s for each in self.sources.values() for s in each if s.group is group and s.series.is_load]
            with suppress(UserError):  # it is raised again if that node is wanted
                if parts := self._parts(own[:1], "", Notes()):
                    yield grid.slots_of([parts[0].spans])

    def convert(self, node: str, scale: float, settings: NodeConfig | None) -> NodeLoad | None:
        """None if it has no rows."""
        where = f"{self.rows.table.name}: {node!r}"
        sources = self.sources[node]
        loads = self._parts([each for each in sources if each.series.is_load], where, self._notes)
        if not loads:
            return None
        slots = grid.slots_of([part.spans for part in loads])
        require_likely_span(slots, f"{where} from")
        if loads[0].series.phase:
            loads = self._live_phases(loads, where)
            if not loads:
                return NodeLoad(slots, np.full(len(slots), np.nan))
        loads = with_absent_as_zero(loads, self._notes)
        beside = self._parts([each for each in sources if not each.series.is_load], where, Notes())
        measured, kw_per_unit = measured_of(loads, beside, slots, scale, Supply(self.layout, settings, where))
        kw_per_unit *= scale
        if measured.is_nominal:
            self._notes.add("Assumed", "nominal kW for amps or kVA that have a rating in the same unit")
        load_kw = summed(loads, slots, STEP_S, self._notes) * kw_per_unit
        if (abs(load_kw) > MAX_KW).any():
            at = int(np.nanargmax(abs(load_kw)))
            problem = f"is {load_kw[at]:.3g} kW at {iso_time(STEP_S * slots[at])}, more than any grid"
            raise UserError(f"{where} {problem}; see --unit, --missing")
        fine_kw = None
        if step_s := grid.fine_step_s([part.spans for part in loads]):
            fine_kw = summed(loads, slots, step_s).reshape(len(slots), -1) * np.reshape(kw_per_unit, (-1, 1))
        return NodeLoad(slots, load_kw, fine_kw, measured)

    def _live_phases(self, parts: list[Part], where: str) -> list[Part]:
        """A phase with no readings may not exist, or its meter may be dead, and then the load is unknown."""
        live = [part for part in parts if not np.isnan(part.spans.values).all()]
        lacking = [phase for phase in PHASES if all(part.series.phase != phase for part in live)]
        if not (lacking and live) or self.layout.phases == 1:
            return live
        if self.layout.phases == 3:
            return []
        doubt = f"{where} has no readings of {' or '.join(lacking)}, which may be absent or unmeasured"
        raise QuestionError(doubt, "--phases 1", "--phases 3")

    def _as_counted(self, series: Series, stamped: Stamped, notes: Notes) -> Series:
        """In a column of many nodes' energy, some may be registers and others not."""
        if self.layout.cumulative is not None or not (self.layout.node_columns and series.is_energy):
            return series
        probe = Probe.of(stamped.times_s, stamped.values)
        if not (probe.swings if series.cumulative else probe.counts_up):
            return series
        series = replace(series, cumulative=not series.cumulative)
        notes.add("Unit", f"{unit_in_words(series)} for some nodes")
        return series

    def _named_sources(self) -> Iterator[tuple[str, Source]]:
        places = {heading: place for place, heading in reversed(list(enumerate(self.rows.columns)))}
        by_channel: dict[tuple[str, ...], list[Series]] = {}
        for series in self.layout.series:
            by_channel.setdefault(folded(series.channel), []).append(series)
        spellings: dict[tuple[str, ...], str] = {}
        for group in self.rows.groups:
            names = [
                spellings.setdefault((str(at), name.casefold()), name)
                for at, name in enumerate(group.names)
                if name
            ]
            for series in by_channel.get(folded(group.channel), ()):
                if series.is_load and (fault := self.rows.faults.get((places[series.column], group.channel))):
                    raise UserError(fault)
                parts = [*names, series.node] if series.node else names
                node = "_".join(parts) or "load"
                if len(parts) > 1:
                    self.substations[node] = names[0]
                yield node, Source(series, group, places[series.column])

    def _fitted_clock(self) -> Clock | None:
        """None if the times need no converting."""
        layout, rows, zone = self.layout, self.rows, self.layout.file_timezone or self.layout.timezone
        if rows.is_utc or rows.axis.counts_periods or not self.sources:
            self._notes.add("Times", "with their own zone" if rows.is_utc else f"in {zone or 'UTC'}")
            return None
        loads = (source for each in self.sources.values() for source in each if source.series.is_load)
        source = max(loads, key=lambda each: each.group.rows)
        faces_s, values = rows.times_s(source.group), rows.values(source.group, source.column)
        if zone is None:
            refuse_clock_change(faces_s, rows.table.name)
            self._notes.add("Assumed", "that times are in UTC, as nothing gives their zone (--timezone)")
        clock = fitted_clock(
            zone or "UTC", bool(layout.file_timezone), faces_s, values, layout.row_per_day, rows.table.name
        )
        self._notes.add("Times", f"in {clock.zone}")
        return clock

    def _stamped(self, source: Source, where: str, notes: Notes) -> Stamped:
        times_s, values = self.rows.times_s(source.group), self.rows.values(source.group, source.column)
        if self._clock and self.layout.stamp == "end" and not self.layout.row_per_day:
            times_s = times_s + DAY_S * closes_the_day(times_s)
        if self._clock and self._clock.zone != "UTC":
            times_s, is_known = self._clock.to_utc(times_s)
            if not is_known.all():
                lost = np.count_nonzero(np.nan_to_num(values[~is_known]))
                notes.drop(
                    lost, "values in an hour that clocks skip, or in one whose two turns can't be told apart"
                )
                times_s, values = times_s[is_known], values[is_known]
        return Stamped(times_s, values, where, self.layout, notes).without_gap_codes()

    def _parts(self, sources: list[Source], where: str, notes: Notes) -> list[Part]:
        stamped = [(source.series, self._stamped(source, where, notes)) for source in sources]
        stamped = [(self._as_counted(series, each, notes), each) for series, each in stamped]
        parts = []
        for series, each in interleaved(stamped):
            if series.cumulative and not series.is_energy:
                problem = "a register counts energy; give --unit Wh, kWh or MWh"
                raise UserError(f"{where}: --cumulative: {problem}")
            if not each.times_s.size:
                continue
            spans = spans_of(each, series.is_energy, series.cumulative)
            if (factor := series.sign * _FACTORS.get(series.unit, 1)) != 1:
                spans = spans._replace(values=factor * spans.values)
            if spans.values.size:
                parts.append(Part(series, spans))
        return parts
