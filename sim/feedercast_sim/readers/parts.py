"""The series that make up one node, summed on a grid."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from feedercast.errors import UserError
from feedercast.slots import DAY_S, STEP_S, Floats
from feedercast_sim.readers import grid
from feedercast_sim.readers.electrical import Supply
from feedercast_sim.readers.layout import PHASES, Series
from feedercast_sim.readers.node_loads import covering
from feedercast_sim.readers.notes import Notes
from feedercast_sim.readers.readings import Measured
from feedercast_sim.readers.spans import Spans, Stamped
from feedercast_sim.readers.units import quantity_of


class Part(NamedTuple):
    series: Series
    spans: Spans  # signed, and in kW, kVA, amps or volts


def measured_of(
    loads: list[Part], beside: list[Part], slots: range, scale: float, supply: Supply
) -> tuple[Measured, Floats | float]:
    """What is kept beside the load, and the kW in one unit of the sum of its parts."""
    kind = _kind(loads[0])
    if any(_kind(part) != kind for part in loads):
        raise UserError(f"{supply.where} would add up {loads[0].series.unit} and another kind of unit")
    if kind == "power" and not (beside or loads[0].series.phase):
        return Measured(), 1

    def columns(of: str, factor: float) -> Floats | None:
        """One for each phase, or else one for the whole."""
        parts = [part for part in loads + beside if _kind(part) == of]
        # The file does not say whether a scale on the load holds for what is beside it.
        if not parts or (of not in (kind, "voltage") and abs(scale) != 1):
            return None
        chosen = [[part for part in parts if part.series.phase == phase] for phase in PHASES]
        if not all(chosen):
            if of == "power":  # whose whole is the load itself
                return None
            chosen = [[part for part in parts if part.series.is_load] or parts[:1]]
        return factor * np.stack([summed(each, slots, STEP_S) for each in chosen], axis=1)

    line_v = supply.line_voltage_v(columns("voltage", 1))
    measured = Measured(
        columns("power", scale), columns("current", abs(scale)), columns("apparent", abs(scale)), line_v
    )
    if kind == "power":
        return measured, 1
    measured, kw_per_unit = supply.from_amps(measured) if kind == "current" else supply.from_kva(measured)
    if measured.phase_kw is not None:
        measured = replace(measured, phase_kw=np.sign(scale) * measured.phase_kw)
    return measured, kw_per_unit


def _kind(part: Part) -> str:
    return quantity_of(part.series.unit).replace("energy", "power")


def summed(parts: list[Part], slots: range, step_s: int, notes: Notes | None = None) -> Floats:
    """A gap in one part is a gap in the sum."""
    wider = covering([grid.slots_of([part.spans for part in parts]), slots])
    total: Floats = reduce(np.add, (grid.means(part.spans, wider, step_s, notes) for part in parts))
    first, steps = slots.start - wider.start, STEP_S // step_s
    return total[first * steps : (first + len(slots)) * steps]


def interleaved(parts: list[tuple[Series, Stamped]]) -> list[tuple[Series, Stamped]]:
    """Channels that never have a value at the same time, as tariffs may not, are pieces of one series."""
    merged: list[tuple[Series, Stamped]] = []
    for series, stamped in parts:
        for at, (first, earlier) in enumerate(merged):
            is_alike = (first.unit, first.phase) == (series.unit, series.phase)
            if not is_alike or first.cumulative or series.cumulative:
                continue
            piece = stamped.known()
            if not np.isin(piece.times_s, earlier.known().times_s).any():
                values = np.append(earlier.values, first.sign * series.sign * piece.values)
                merged[at] = first, earlier.with_rows(np.append(earlier.times_s, piece.times_s), values)
                break
        else:
            merged.append((series, stamped))
    return merged


def with_absent_as_zero(parts: list[Part], notes: Notes) -> list[Part]:
    """A channel may be fitted later than a meter's main one, or be taken away, as with solar panels."""
    if len(parts) == 1:
        return parts
    main = max((part.spans for part in parts), key=lambda s: np.nansum(s.values * (s.ends_s - s.starts_s)))
    padded = []
    for series, spans in parts:
        starts_s, ends_s, values, interval_s = spans
        first = int(np.isfinite(values).argmax()) if np.isfinite(values).any() else len(values) - 1
        is_lesser = spans is not main and not series.phase
        if is_lesser and starts_s[first] - main.starts_s[0] >= DAY_S - 2 * STEP_S:
            notes.add("Assumed", "that a meter's channel was zero before its first reading")
            ends_s, values = np.append(starts_s[first], ends_s[first:]), np.append(0, values[first:])
            starts_s = np.append(main.starts_s[0], starts_s[first:])
        if is_lesser and main.ends_s[-1] - ends_s[-1] >= DAY_S - 2 * STEP_S:
            notes.add("Assumed", "that a meter's channel was zero after its last reading")
            starts_s, values = np.append(starts_s, ends_s[-1]), np.append(values, 0)
            ends_s = np.append(ends_s, main.ends_s[-1])
        padded.append(Part(series, Spans(starts_s, ends_s, values, interval_s)))
    return padded
