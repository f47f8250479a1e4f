"""One meter's readings, as a file gives them and as the state keeps them."""

from dataclasses import dataclass, field, fields, replace

import numpy as np
from msgspec.structs import replace as replace_keys

from feedercast.slots import DAY_STEPS, Floats, Ints, slot_at
from feedercast_sim.planning.series import NO_VALUES, Series
from feedercast_sim.planning.state import KEPT_STEPS, Record
from feedercast_sim.readers import Measured, Readings
from feedercast_sim.readers.electrical import Supply
from feedercast_sim.readers.method import Settings
from feedercast_sim.readers.questions import QuestionError

_SAME_SHARE = 0.005  # two values that differ by less are one reading, rounded


@dataclass(frozen=True)
class Meter:
    """One meter's load, and the fields of its `Measured`."""

    load_kw: Series = NO_VALUES
    arrays: tuple[tuple[str, Series], ...] = ()
    facts: tuple[tuple[str, float | bool | str], ...] = ()
    file_span: range = range(0)  # with the gaps before its first reading and after its last
    settings: Settings = field(default_factory=dict)  # by which it was read

    @classmethod
    def of_file(cls, file: Readings, name: str) -> "Meter":
        first = slot_at(file.load_kw.index[0].timestamp())
        load_kw = Series(first, file.load_kw[name].to_numpy(float))
        measured = file.measured.get(name, Measured())
        arrays = ((key, getattr(measured, key)) for key in Measured.ARRAYS)
        return cls(
            load_kw.within(span := range(first, load_kw.stop)),
            tuple((key, Series(first, value)) for key, value in arrays if value is not None),
            _facts_of(measured),
            span,
            file.method.settings(name),
        )

    @classmethod
    def of_record(cls, record: Record) -> "Meter":
        arrays = record.series()
        load_kw = arrays.pop("load_kw")
        return cls(load_kw, tuple(arrays.items()), tuple(record.facts.items()), settings=record.settings)

    @property
    def has_measured(self) -> bool:
        return bool(self.arrays or self.facts)

    def record(self) -> Record:
        """Readings are counted, and not weeks, so that a file with a wrong date pushes out no history."""
        oldest = np.flatnonzero(~np.isnan(self.load_kw.values))[-KEPT_STEPS:][0]
        slots = range(self.load_kw.first + int(oldest), self.load_kw.stop)
        arrays = {name: series.over(slots) for name, series in (("load_kw", self.load_kw), *self.arrays)}
        return replace_keys(Record.of(slots.start, arrays, dict(self.facts)), settings=dict(self.settings))

    def measured_over(self, slots: range) -> Measured:
        return Measured(**{name: series.over(slots) for name, series in self.arrays}, **dict(self.facts))  # type: ignore[arg-type]

    def updated(self, newer: "Meter") -> "Meter":
        """A gap in a file withdraws a kept reading only if the file has the whole history."""
        settings = {**self.settings, **{flag: each for flag, each in newer.settings.items() if each.used}}
        if not len(newer.load_kw.values):
            return replace(self, settings=settings)
        older = self._from(newer.file_span.stop) if self._is_restated_by(newer) else self
        factor, facts = self._conversion_for(newer)
        older = older._with_kw_times(factor)
        arrays = dict(older.arrays)
        for name, series in newer.arrays:
            is_alike = name in arrays and arrays[name].values.shape[1:] == series.values.shape[1:]
            arrays[name] = arrays[name].updated(series) if is_alike else series
        load_kw = older.load_kw.updated(newer.load_kw)
        return Meter(load_kw, tuple(arrays.items()), tuple(facts.items()), settings=settings)

    def under(self, supply: Supply) -> "Meter":
        """With any load that was made from amps or kVA made again, as a file of them would be today."""
        measured = self.measured_over(range(self.load_kw.first, self.load_kw.stop))
        try:
            if measured.kw_per_amp:
                measured, kw_per_unit = supply.from_amps(measured)
                units = measured.current_a
            elif measured.kw_per_kva:
                measured, kw_per_unit = supply.from_kva(measured)
                units = measured.apparent_kva
            else:
                return self
        except QuestionError:
            stated = supply.layout
            if measured.is_nominal or stated.line_voltage_v or stated.voltage_v or stated.power_factor:
                raise
            return self  # nothing is said of its supply today
        assert units is not None
        made_kw = Series(self.load_kw.first, units.sum(axis=1) * kw_per_unit)
        factor, facts = self._conversion_for(replace(self, load_kw=made_kw, facts=_facts_of(measured)))
        return replace(self._with_kw_times(factor), facts=tuple(facts.items()))

    def change_of_settings(self, newer: "Meter") -> str:
        """The first, in words. Empty if both were read alike."""
        for flag, now in newer.settings.items():
            if (before := self.settings.get(flag)) and before.differs_from(now):
                return f"{flag} as {before.used}, and it is now {now.used}"
        return ""

    def slots_changed_by(self, newer: "Meter") -> Ints:
        change_kw, rounding_kw = self._changes_by(newer)
        return newer.load_kw.first + np.flatnonzero(change_kw > rounding_kw)

    def count_repeated_by(self, newer: "Meter") -> int:
        """Zeros do not count, as they agree on any date."""
        change_kw, rounding_kw = self._changes_by(newer)
        return int(np.count_nonzero(change_kw < rounding_kw))

    def is_adjoined_by(self, newer: "Meter") -> bool:
        """Whether its file starts just where some kept readings end, or ends just where some start."""
        is_kept = np.isfinite(self.load_kw.over(range(newer.file_span.start - 1, newer.file_span.stop + 1)))
        return bool((is_kept[0] and not is_kept[1]) or (is_kept[-1] and not is_kept[-2]))

    def is_covered_by(self, newer: "Meter") -> bool:
        """Whether its file has the whole history, to within the day that a change of zone can move it."""
        reaches_the_end = newer.file_span.stop >= self.load_kw.stop - DAY_STEPS
        return reaches_the_end and self._is_restated_by(newer, slack_steps=DAY_STEPS)

    def _changes_by(self, newer: "Meter") -> tuple[Floats, Floats]:
        """How far each of its readings is from the kept one, and how far rounding could take it."""
        slots = range(newer.load_kw.first, newer.load_kw.stop)
        kept_kw = self._conversion_for(newer)[0] * self.load_kw.over(slots)
        return np.abs(newer.load_kw.values - kept_kw), _SAME_SHARE * np.abs(kept_kw)

    def _is_restated_by(self, newer: "Meter", slack_steps: int = 0) -> bool:
        """Whether its file goes back as far as the state does or would, and has most of these readings."""
        kept, span = range(self.load_kw.first, self.load_kw.stop), newer.file_span
        new_count, old_count = (np.isfinite(each.load_kw.over(kept)).sum() for each in (newer, self))
        goes_back = span.start - slack_steps <= max(kept.start, span.stop - KEPT_STEPS)
        return bool(goes_back and 2 * new_count > old_count)

    def _conversion_for(self, newer: "Meter") -> tuple[float, dict[str, float | bool | str]]:
        """The factor for the kept kW, and the facts that then hold for all the readings.

        Load that was made from amps or kVA follows the volts and the power factor that are stated today.
        Volts that were measured differ from day to day, and change only their own readings.
        """
        old, new = dict(self.facts), dict(newer.facts)
        made = next((key for key in ("kw_per_amp", "kw_per_kva") if key in old and key in new), None)
        if not made:
            return 1.0, new
        if made == "kw_per_amp" and (before := self._kw_per_va()) and (now := newer._kw_per_va()):
            factor = round(now / before, 6)
            return factor, new | {made: factor * float(old[made])}
        return float(new[made]) / float(old[made]), new

    def _kw_per_va(self) -> float:
        """0 if no half-hour has both amps and volts."""
        slots, arrays = range(self.load_kw.first, self.load_kw.stop), dict(self.arrays)
        if "line_voltage_v" not in arrays:
            return 0.0
        amps, volts = (
            np.abs(arrays[name].over(slots)).mean(axis=1) for name in ("current_a", "line_voltage_v")
        )
        is_known = (amps * volts > 0) & ~np.isnan(self.load_kw.values)
        ratios = np.abs(self.load_kw.values[is_known]) / (amps * volts)[is_known]
        return float(np.median(ratios)) if len(ratios) else 0.0

    def _with_kw_times(self, factor: float) -> "Meter":
        def scaled(series: Series) -> Series:
            return Series(series.first, factor * series.values)

        arrays = tuple((name, scaled(each) if name == "phase_kw" else each) for name, each in self.arrays)
        return replace(self, load_kw=scaled(self.load_kw), arrays=arrays)

    def _from(self, first: int) -> "Meter":
        slots = range(first, max(first, self.load_kw.stop))
        arrays = tuple((name, Series(first, series.over(slots))) for name, series in self.arrays)
        return replace(self, load_kw=Series(first, self.load_kw.over(slots)), arrays=arrays)


def _facts_of(measured: Measured) -> tuple[tuple[str, float | bool | str], ...]:
    names = (each.name for each in fields(Measured) if each.name not in Measured.ARRAYS)
    return tuple((name, value) for name in names if (value := getattr(measured, name)))
