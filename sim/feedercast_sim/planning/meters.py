"""One meter's readings, as a file gives them and as the state keeps them."""

from dataclasses import dataclass, fields, replace

import numpy as np

from feedercast.slots import slot_at
from feedercast_sim.planning.series import NO_VALUES, Series
from feedercast_sim.planning.state import KEPT_STEPS, Record
from feedercast_sim.readers import Measured, Readings


@dataclass(frozen=True)
class Meter:
    """One meter's load, and the fields of its `Measured`."""

    load_kw: Series = NO_VALUES
    arrays: tuple[tuple[str, Series], ...] = ()
    facts: tuple[tuple[str, float | bool | str], ...] = ()

    @classmethod
    def of_file(cls, file: Readings, name: str) -> "Meter":
        first = slot_at(file.load_kw.index[0].timestamp())
        load_kw = Series(first, file.load_kw[name].to_numpy(float))
        measured = file.measured.get(name, Measured())
        given = [(each.name, getattr(measured, each.name)) for each in fields(Measured)]
        return cls(
            load_kw.within(range(first, load_kw.stop)),
            tuple((key, Series(first, value)) for key, value in given if isinstance(value, np.ndarray)),
            tuple((key, value) for key, value in given if not isinstance(value, np.ndarray) and value),
        )

    @classmethod
    def of_record(cls, record: Record) -> "Meter":
        arrays = record.series()
        return cls(arrays.pop("load_kw"), tuple(arrays.items()), tuple(record.facts.items()))

    @property
    def has_measured(self) -> bool:
        return bool(self.arrays or self.facts)

    def record(self) -> Record:
        """Readings are counted, and not weeks, so that a file with a wrong date pushes out no history."""
        oldest = np.flatnonzero(~np.isnan(self.load_kw.values))[-KEPT_STEPS:][0]
        slots = range(self.load_kw.first + int(oldest), self.load_kw.stop)
        arrays = {name: series.over(slots) for name, series in (("load_kw", self.load_kw), *self.arrays)}
        return Record.of(slots.start, arrays, dict(self.facts))

    def measured_over(self, slots: range) -> Measured:
        return Measured(**{name: series.over(slots) for name, series in self.arrays}, **dict(self.facts))  # type: ignore[arg-type]

    def updated(self, newer: "Meter") -> "Meter":
        """A gap in a file withdraws a kept reading only if the file has the whole history."""
        if not len(newer.load_kw.values):
            return self
        kept = range(self.load_kw.first, self.load_kw.stop)
        stop = newer.load_kw.stop
        new_count, old_count = (np.isfinite(each.load_kw.over(kept)).sum() for each in (newer, self))
        is_whole = newer.load_kw.first <= kept.start and 2 * new_count > old_count
        older = self._from(stop) if is_whole else self
        # Load that was made from amps or kVA follows today's volts and power factor.
        old_facts, new_facts = dict(self.facts), dict(newer.facts)
        made = next(
            (key for key in ("kw_per_amp", "kw_per_kva") if key in old_facts and key in new_facts), None
        )
        ratio = float(new_facts[made]) / float(old_facts[made]) if made else 1.0
        arrays = dict(older.arrays)
        for name, series in newer.arrays:
            is_alike = name in arrays and arrays[name].values.shape[1:] == series.values.shape[1:]
            arrays[name] = arrays[name].updated(series) if is_alike else series
        load_kw = older.load_kw._replace(values=ratio * older.load_kw.values).updated(newer.load_kw)
        return Meter(load_kw, tuple(arrays.items()), newer.facts)

    def _from(self, first: int) -> "Meter":
        slots = range(first, max(first, self.load_kw.stop))
        arrays = tuple((name, Series(first, series.over(slots))) for name, series in self.arrays)
        return replace(self, load_kw=Series(first, self.load_kw.over(slots)), arrays=arrays)
