"""A transformer's temperatures under a recorded flow, at the file's own interval."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from math import ceil
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from feedercast.forecast.heat import MEMORY_STEPS
from feedercast.reactive import ONLY_REAL, Reactive
from feedercast.slots import DAY_STEPS, Floats
from feedercast.thermal import STEP_MINUTES, Heat, Thermostat, Transformer, held_flow_kw, held_temperature_c
from feedercast_sim.simulation.case import NOTHING_ADDED, Added, Case

_AGEING_MINUTES = 5  # ageing doubles every 6 K, so the end of a longer step would overstate it


class HeatFacts(NamedTuple):
    hot_spot_c: float  # the highest
    time: datetime  # the start of its half-hour
    top_oil_c: float  # the highest
    ageing_rate: float  # the mean; 1 is the normal rate
    assumed_share: float  # of the half-hours: those with no weather
    assumed_c: float  # the temperature that stood in for it


class Reliever(NamedTuple):
    """What takes load off a transformer. By default the load itself falls, and never comes back."""

    recovery_kw: float = 0.0  # at which a battery gets back what it has spent
    recovery_ratio: float = 0.0  # kWh that it must move for each that it has spent
    margin_k: float = 0.0
    reactive: Reactive = ONLY_REAL


LESS_LOAD = Reliever()


@dataclass(frozen=True)
class Heating:
    """Arrays have a row per half-hour. It carries its last reading through a gap, which is not judged."""

    transformer: Transformer
    flow_kw: Floats
    outside_c: Floats
    is_assumed: NDArray[np.bool_]
    start: Heat

    @classmethod
    def of(cls, case: Case, node: str, slots: range, added: Added = NOTHING_ADDED) -> Self:
        """With no readings before `slots`, the day before is taken to have been like the first."""
        transformer, before = case.limits.transformers[node], range(slots.start - MEMORY_STEPS, slots.start)
        temperature_c = case.temperature_c(range(before.start, slots.stop + DAY_STEPS))
        past, rows = slice(MEMORY_STEPS), slice(MEMORY_STEPS, -DAY_STEPS)
        outside_c = transformer.outside_c(temperature_c)
        past_kw, past_c = case.load_kw(node, before), outside_c[past]
        if np.isnan(past_kw).all():
            first_day = range(slots.start, slots.start + MEMORY_STEPS)
            past_kw, past_c = case.load_kw(node, first_day), outside_c[MEMORY_STEPS:][past]
        start = transformer.run(held_flow_kw(past_kw), past_c).at(-1)
        flow_kw = case.counted_kw(node, slots, added)
        return cls(
            transformer, flow_kw, outside_c[rows], np.isnan(held_temperature_c(temperature_c))[rows], start
        )

    def under(self, flow_kw: Floats) -> Self:
        """Another flow in the same weather. The day before is taken to have been like its first."""
        first_kw = held_flow_kw(np.abs(flow_kw[:MEMORY_STEPS]).mean(axis=1))
        start = self.transformer.run(first_kw, self.outside_c[:MEMORY_STEPS]).at(-1)
        return replace(self, flow_kw=flow_kw, start=start)

    @cached_property
    def heat(self) -> Heat:
        """NaN in gaps."""
        gaps = 0 * self.flow_kw
        return Heat(*(state.reshape(gaps.shape) + gaps for state in self._alone))

    @property
    def is_overloaded(self) -> NDArray[np.bool_]:
        return self.transformer.is_overloaded(self.flow_kw, self.heat)

    def facts(self, case: Case, slots: range) -> HeatFacts:
        """It must have a reading."""
        hot_spot_c, is_read = self.heat.hot_spot_c, np.isfinite(self.flow_kw)
        parts = ceil(STEP_MINUTES / self.flow_kw.shape[1] / _AGEING_MINUTES)
        ageing = self.transformer.ageing(self._run(parts).hot_spot_c)
        return HeatFacts(
            float(np.nanmax(hot_spot_c)),
            case.days.clock_at(slots[int(np.nanargmax(hot_spot_c)) // hot_spot_c.shape[1]]),
            float(np.nanmax(self.heat.top_oil_c)),
            float(ageing[is_read.ravel().repeat(parts)].mean()),
            float(self.is_assumed[is_read.any(axis=1)].mean()),
            self.transformer.settings.ambient_c,
        )

    def relief_kw(self, sign: int, by: Reliever = LESS_LOAD) -> Floats:
        """What a thermostat takes off each step's import (`sign` 1) or export, to end it within the limits.

        What was taken off earlier has left the oil cooler, so this is less than the overload alone suggests.
        It is negative while a battery recovers, which it does as fast as the limits allow.
        """
        per_row, unit = self.flow_kw.shape[1], self.transformer
        thermostat = Thermostat(unit, by.margin_k, STEP_MINUTES / per_row)
        load_kw, outside_c = sign * held_flow_kw(self.flow_kw.ravel()), self.outside_c.repeat(per_row)
        is_read, most_kw = np.isfinite(self.flow_kw).ravel(), unit.most_kw(sign)
        search = _Search(thermostat, self._alone, is_read & (load_kw > 0), load_kw > most_kw, per_row)

        relief_kw, owed_kw = 0 * self.flow_kw.ravel(), 0.0
        step, heat = search.next_overload(0, self.start)
        while step < len(load_kw):
            carried = thermostat.carried(heat, outside_c[step])
            limit_kw = min(float(thermostat.most_kw(carried)), most_kw)
            beyond_kw = load_kw[step] - float(by.reactive.flow_limit_kw(limit_kw, load_kw[step]))
            taken_kw = max(beyond_kw, -by.recovery_kw, -owed_kw) if is_read[step] else 0.0
            owed_kw += by.recovery_ratio * taken_kw if taken_kw > 0 else taken_kw
            relief_kw[step] += taken_kw
            step, heat = step + 1, thermostat.after(carried, by.reactive.counted_kw(load_kw[step], -taken_kw))
            if not (taken_kw or owed_kw):
                step, heat = search.next_overload(step, heat)
        return relief_kw.reshape(self.flow_kw.shape)

    @cached_property
    def _alone(self) -> Heat:
        """At every step, even in gaps."""
        return self._run(parts=1)

    def _run(self, parts: int) -> Heat:
        """With each of the file's steps cut into so many parts."""
        per_row = parts * self.flow_kw.shape[1]
        flow_kw, gains = held_flow_kw(self.flow_kw.ravel()), self.transformer.gains(STEP_MINUTES / per_row)
        return self.transformer.run(flow_kw.repeat(parts), self.outside_c.repeat(per_row), self.start, gains)


class _Search:
    """Passes over the steps in which a thermostat does nothing, which are nearly all.

    The model is linear, so there the temperatures are those of the load alone plus a difference that decays.
    """

    def __init__(
        self,
        thermostat: Thermostat,
        alone: Heat,
        is_judged: NDArray[np.bool_],
        is_over_current: NDArray[np.bool_],
        steps_per_row: int,
    ) -> None:
        self._thermostat, self._alone = thermostat, np.array(alone)
        self._is_judged, self._is_over_current = is_judged, is_over_current
        self._overloads = np.flatnonzero(self._are_over(slice(None), alone))
        lags = np.arange(1, MEMORY_STEPS * steps_per_row + 1)
        self._decay = (1 - np.array(thermostat.gains))[:, None] ** lags

    def next_overload(self, step: int, heat: Heat) -> tuple[int, Heat]:
        """From the start of `step`: the next step that needs relief, or else the end, and the heat then."""
        count = self._alone.shape[1]
        near = slice(step, min(step + self._decay.shape[1], count))
        difference_k = np.array(heat) - self._alone[:, step - 1] if step else np.zeros(3)
        states = self._alone[:, near] + difference_k[:, None] * self._decay[:, : near.stop - step]
        if (is_over := self._are_over(near, Heat(*states))).any():
            lag = int(is_over.argmax())
            return step + lag, Heat(*states[:, lag - 1]) if lag else heat
        later = self._overloads[self._overloads.searchsorted(near.stop) :]
        found = int(later[0]) if len(later) else count
        return found, Heat(*self._alone[:, found - 1])

    def _are_over(self, steps: slice, heat: Heat) -> NDArray[np.bool_]:
        return self._is_judged[steps] & (self._is_over_current[steps] | (self._thermostat.excess_k(heat) > 0))
