"""The rest of a layout, once a table is gathered: its series and their units, its stamps and its zone."""

import re

import numpy as np
import pandas as pd
from msgspec.structs import replace

from feedercast.gateway import tidy
from feedercast.slots import DAY_S, HOUR_S, STEP_S
from feedercast_sim.readers.candidates import FEW_COLUMNS, Candidate, candidates_of
from feedercast_sim.readers.clocks import closes_the_day, usual_spacing_s
from feedercast_sim.readers.gathering import Gathered
from feedercast_sim.readers.layout import Layout, Series, SeriesUnit, Stamp
from feedercast_sim.readers.loads import chosen_loads, is_in_kw
from feedercast_sim.readers.meanings import meaning_of
from feedercast_sim.readers.meters import meters_of
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.questions import QuestionError, listing
from feedercast_sim.readers.site import Site
from feedercast_sim.readers.sources import NoTableError
from feedercast_sim.readers.titles import stated_by
from feedercast_sim.readers.units import REAL, has_factor, known_unit

_GIGAWATT_KW = 1e6


def complete_layout(rows: Gathered, site: Site, notes: Notes) -> Layout:
    """Every series is then listed or ignored, so the flags that chose among them are not kept."""
    layout, candidates = rows.layout, candidates_of(rows)
    if not (candidates and rows.is_filled.any()):
        raise NoTableError(next(iter(rows.faults.values()), f"{rows.table.name}: it has no readings"))
    is_tidy = _is_tidy(rows, candidates, site)
    series = _listed_series(candidates, layout)
    listed = {each.key for each in series}
    if any(each.key not in listed for each in candidates):
        inferred = _inferred_series(candidates, site, is_tidy, notes)
        series += [each for each in inferred if each.key not in listed]
    used = {each.key for each in series}
    # A column that is blank in this file is judged afresh in the next.
    unused = [each for each in candidates if each.key not in used and rows.is_filled[each.place]]
    ignore = (*layout.ignore, *(each.label for each in unused))
    layout = replace(
        layout, series=tuple(series), ignore=ignore, columns=(), imports=(), exports=(), tidy=False
    )
    multipliers = [[c.column, f"{c.probe.median:g}"] for c in candidates if "multiplier" in c.column.lower()]
    if (multiplier := rows.stated.multiplier or stated_by(multipliers).multiplier) and not layout.scales:
        doubt = f"{rows.table.name}: nothing says whether its values include the multiplier of {multiplier}"
        raise QuestionError(doubt, "--scale 1", "--scale <factor>")
    if is_tidy:
        if layout.interval_s is None:
            layout = replace(layout, interval_s=tidy.interval_s(rows.times_s(rows.groups[0]) // STEP_S))
        title = "tidy CSV" if all(each.unit == "kW" for each in series if each.is_load) else ""
        return replace(layout, title=layout.title or title, stamp=layout.stamp or "start")
    averaged = {each.key for each in series if each.is_load and not each.cumulative}
    first = next((each for each in candidates if each.key in averaged), None)
    stamp = layout.stamp or rows.stated_stamp() or (_likely_stamp(first, notes) if first else "start")
    return replace(layout, stamp=stamp, file_timezone=layout.file_timezone or rows.stated_zone())


def _is_tidy(rows: Gathered, candidates: list[Candidate], site: Site) -> bool:
    """It has the tidy CSV's shape, however it was saved, and no heading gives its load another unit."""
    layout = rows.layout
    if rows.axis.heading.lower() != "time" or not rows.is_utc or rows.roles.nodes or rows.roles.channels:
        return False
    if layout.unit or layout.columns or rows.cell_units or (rows.times_s(rows.groups[0]) % STEP_S).any():
        return False
    unnamed = [c for c in candidates if c.label not in site.names and not c.label.endswith(tidy.NODE_MARK)]
    is_plain = all(is_in_kw(each) for each in unnamed if each.meaning.quantity in REAL)
    return layout.tidy or (is_plain and not rows.stated.units)


def _listed_series(candidates: list[Candidate], layout: Layout) -> list[Series]:
    """Those that the layout lists and the table has, as the table spells them."""
    present = {each.label.casefold(): each for each in candidates}
    found = [(each, present.get(each.label.casefold())) for each in layout.series]
    return [replace(each, column=own.column, channel=own.channel) for each, own in found if own]


def _inferred_series(candidates: list[Candidate], site: Site, is_tidy: bool, notes: Notes) -> list[Series]:
    rows = candidates[0].rows
    if not (loads := chosen_loads(candidates, site, is_tidy)):
        doubt = f"{rows.table.name}: by its heading, none of {listing([c.label for c in candidates])} is load"
        if rows.table.is_one_of_many:
            raise NoTableError(doubt)
        raise QuestionError(doubt, "--column <name>", "--tidy")
    meters = meters_of(loads, candidates, rows.layout)
    parts = [each for meter in meters for each in meter.signs]
    other_units = {unit for each in parts if (unit := known_unit(each.meaning.unit))} - {"kW"}
    units = {each: "kW" if is_tidy and is_in_kw(each) else _unit(each, other_units, notes) for each in parts}
    has_register = any(units[each].endswith("h") and each.probe.counts_up for each in parts)
    series = []
    for meter in meters:
        node = meter.name or "load"
        if len(meters) == 1:
            node = "" if rows.layout.node_columns else re.sub(r"^column \d+$", "load", node)
        for each, sign in meter.signs.items():
            cumulative = not is_tidy and _is_cumulative(each, units[each], has_register)
            series.append(replace(_series(each, node, units[each], cumulative), sign=1 if sign > 0 else -1))
        series += filter(None, (_beside(each, node, units[next(iter(meter.signs))]) for each in meter.beside))
    return series


def _series(candidate: Candidate, node: str, unit: SeriesUnit, cumulative: bool) -> Series:
    column, channel = candidate.key
    return Series(
        column=column, channel=channel, node=node, unit=unit, phase=candidate.phase, cumulative=cumulative
    )


def _unit(candidate: Candidate, other_units: set[SeriesUnit], notes: Notes) -> SeriesUnit:
    """With none stated it is kW, unless the heading, the other columns or the size say that it may not be."""
    rows, meaning = candidate.rows, candidate.meaning
    source = rows.table.name
    if has_factor(candidate.label) and not rows.layout.scales:
        raise QuestionError(f"{source}: {candidate.label!r} has a factor in its unit", "--scale <factor>")
    if unit := rows.layout.unit or known_unit(meaning.unit):
        return unit
    if meaning.unit:
        raise QuestionError(
            f"{source}: {meaning.unit!r} is no unit that is known", "--unit <unit> --scale <factor>"
        )
    if meaning.quantity == "current":
        return "A"
    if len(rows.stated.units) == 1:
        return next(iter(rows.stated.units))
    if likely := _likely_units(candidate, sorted(rows.stated.units or other_units)):
        doubt = f"{source}: the unit of {candidate.shown()} is not clear"
        raise QuestionError(doubt, *(f"--unit {each}" for each in likely))
    notes.add("Assumed", "that load with no stated unit is in kW (--unit)")
    return "kW"


def _likely_units(candidate: Candidate, nearby: list[SeriesUnit]) -> list[SeriesUnit]:
    """For a series that states none. Empty if nothing speaks against kW."""
    quantity = candidate.meaning.quantity or candidate.rows.stated.quantity
    if quantity == "other":  # by its title, so only the user can say that it is load
        return ["kW"]
    if quantity == "apparent":
        return ["kVA", "MVA"]
    if quantity == "current" or (candidate.phase and not quantity):
        return ["A", "kW"]
    is_energy = "energy" in (quantity, candidate.channel and meaning_of(candidate.column).quantity)
    if is_energy and usual_spacing_s(candidate.probe.times_s) != HOUR_S:
        return nearby or ["kWh", "Wh", "kW"]
    is_huge = len(candidate.rows.columns) <= FEW_COLUMNS and abs(candidate.probe.median) > _GIGAWATT_KW
    return ["W", "kW"] if is_huge else nearby


def _is_cumulative(candidate: Candidate, unit: SeriesUnit, has_register: bool) -> bool:
    if candidate.rows.layout.cumulative is not None:
        return candidate.rows.layout.cumulative
    if not unit.endswith("h") and candidate.place >= FEW_COLUMNS:
        return False
    probe, source = candidate.probe, candidate.rows.table.name
    if not unit.endswith("h"):
        if probe.counts_up and not probe.is_ramp:
            doubt = f"{source}: {candidate.shown()} only rises, like a register"
            raise QuestionError(doubt, "--unit kWh", "--no-cumulative")
        return False
    if probe.counts_up or (has_register and probe.is_constant):
        return True
    if probe.may_count:
        doubt = f"{source}: {candidate.shown()} hardly moves, and may be a register"
        raise QuestionError(doubt, "--cumulative", "--no-cumulative")
    return False


def _beside(candidate: Candidate, node: str, load_unit: SeriesUnit) -> Series | None:
    """None if its unit is unknown. With none stated, only amps and low voltages are plain."""
    meaning, probe = candidate.meaning, candidate.probe
    unstated: dict[str | None, SeriesUnit] = {"current": "A", "power": load_unit, "energy": load_unit}
    if 200 < probe.median < 480:
        unstated["voltage"] = "V"
    unit = known_unit(meaning.unit) or unstated.get(meaning.quantity)
    if unit is None or not probe.values.size or (meaning.flow == "export" and meaning.quantity not in REAL):
        return None
    series = _series(candidate, node, unit, unit.endswith("h") and (probe.counts_up or probe.is_constant))
    return replace(series, sign=-1 if meaning.flow == "export" else 1, is_load=False)


def _likely_stamp(load: Candidate, notes: Notes) -> Stamp:
    """Whole days that open one interval after midnight, and close at midnight, are stamped at the end."""
    rows, times_s = load.rows, load.probe.times_s
    if not rows.is_utc and closes_the_day(rows.times_s(load.groups[0])).any():
        return "end"
    if spacing_s := usual_spacing_s(times_s):
        edges_s = np.array([times_s[0] - spacing_s, times_s[-1]])
        offsets_s = {0.0, *rows.offsets_s}
        if rows.is_utc:
            edges = pd.to_datetime(edges_s, unit="s", utc=True).tz_convert(rows.layout.timezone or "UTC")
            offsets_s |= {offset.total_seconds() for edge in edges if (offset := edge.utcoffset())}
        if (np.add.outer(edges_s, list(offsets_s)) % DAY_S == 0).any(axis=1).all():
            notes.add("Assumed", "that a time ends its interval, as the last day closes at 00:00 (--stamp)")
            return "end"
    notes.add("Assumed", "that a time starts its interval, as nothing says which (--stamp)")
    return "start"
