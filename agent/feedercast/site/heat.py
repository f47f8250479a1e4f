"""What a site keeps of a transformer's last days, and the heat that it publishes from that."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from feedercast.conditions import Condition
from feedercast.config.assets import PHASE_SHARE
from feedercast.forecast.covariates import HELD_STEPS
from feedercast.forecast.distribution import MEDIAN
from feedercast.forecast.heat import MEMORY_STEPS, HeatForecast
from feedercast.outputs import DayAhead, HeatOutlook, Intraday, Overload
from feedercast.site.top_oil import COMPARED_STEPS, Assessment, Modelled, TopOilLog, assess
from feedercast.slots import DAY_STEPS, STEP_S, Floats
from feedercast.thermal import Correction, Heat, Transformer, held_flow_kw, held_temperature_c

DAY_AHEAD_SCENARIOS = 600  # a chance is then good to two points, for a megabyte or two of memory
KEPT_STEPS = COMPARED_STEPS + DAY_STEPS + 2  # midnight's forecast may be issued late in a long day
MOST_TEMPERATURES = HELD_STEPS + 2 * KEPT_STEPS

Forecast = TypeVar("Forecast", DayAhead, Intraday)


@dataclass
class HeatLog:
    """By slot. The temperatures are worked out afresh from these, so a late reading needs no repair."""

    load_kw: dict[int, float] = field(default_factory=dict)  # without the battery
    flow_kw: dict[int, float] = field(default_factory=dict)  # with it, as that counts against the nameplate
    temperature_c: dict[int, float] = field(default_factory=dict)  # outside, past and coming
    sensor: TopOilLog = field(default_factory=TopOilLog)

    def record(self, slot: int, load_kw: float, flow_kw: float) -> None:
        self.load_kw[slot], self.flow_kw[slot] = load_kw, flow_kw
        if len(self.load_kw) > KEPT_STEPS + DAY_STEPS:
            first = slot - KEPT_STEPS
            self.load_kw = _from(self.load_kw, first)
            self.flow_kw = _from(self.flow_kw, first)
            self.temperature_c = _from(self.temperature_c, first)

    def take_temperatures(self, by_slot: Mapping[int, float]) -> None:
        """If too many have come, as when there are no readings, those that came first are dropped."""
        older = [(slot, value) for slot, value in self.temperature_c.items() if slot not in by_slot]
        as_they_came = [*older, *by_slot.items()]
        self.temperature_c = dict(as_they_came[-MOST_TEMPERATURES:])

    def after(self, older: "HeatLog") -> "HeatLog":
        """This one, with whatever only the other has."""
        return HeatLog(
            older.load_kw | self.load_kw,
            older.flow_kw | self.flow_kw,
            older.temperature_c | self.temperature_c,
            self.sensor,
        )

    def estimate(self, transformer: Transformer, now: int, correction: Correction) -> Heat | None:
        """At the start of `now`, from what it really carried. None if that is unknown of the last hour."""
        past = range(now - MEMORY_STEPS, now)
        flow_kw = _over(self.flow_kw, past)
        if np.isnan(flow_kw[-2:]).all():
            return None
        modelled = transformer.run(held_flow_kw(flow_kw), self.outside_c(transformer, past))
        return modelled.at(-1).with_oil_warmer(correction.now_k)

    def assess_sensor(self, transformer: Transformer, now: int) -> Assessment:
        """At the start of `now`."""
        if not (self.sensor.by_slot and (readings := self.sensor.before(now))):
            return Assessment()
        past = range(now - COMPARED_STEPS, now)
        if np.isnan(flow_kw := _over(self.flow_kw, past)).all():
            return Assessment()
        flow_kw = held_flow_kw(flow_kw)
        model = Modelled(
            times_s=STEP_S * (np.array(past) + 1.0),
            top_oil_c=transformer.run(flow_kw, self.outside_c(transformer, past)).top_oil_c,
            rise_k=transformer.run(flow_kw, 0).top_oil_c,
        )
        found = assess(readings, model, transformer.settings.sensor_trust_k)
        if found.correction.lasting_k < 0 and self._has_weather_returned(now):
            # The oil was cooler than `ambient_c` would make it, and the weather now says as much itself.
            return found._replace(correction=found.correction._replace(lasting_k=0.0))
        return found

    def _has_weather_returned(self, now: int) -> bool:
        """Whether there are temperatures to come, after a day in which some had to be assumed."""
        around_c = _over(self.temperature_c, range(now - 2 * DAY_STEPS, now + DAY_STEPS))
        _, past, coming = np.isnan(held_temperature_c(around_c)).reshape(3, DAY_STEPS)
        return bool(past.any() and not coming.all())

    def outside_c(self, transformer: Transformer, slots: range) -> Floats:
        around = range(slots.start - DAY_STEPS, slots.stop + DAY_STEPS)
        return transformer.outside_c(_over(self.temperature_c, around))[DAY_STEPS:-DAY_STEPS]

    def outlook(
        self,
        transformer: Transformer,
        now: int,
        paths_kw: Floats,
        steps: int,
        steps_today: int,
        later_days: Sequence[slice] = (),
    ) -> tuple[Overload, HeatOutlook]:
        """Of the first `steps` half-hours of scenarios that start at `now` and reach the end of today."""
        past, today = range(now - MEMORY_STEPS, now), slice(steps_today)
        temperature_c = _over(self.temperature_c, range(past.start, now + paths_kw.shape[1] + DAY_STEPS))
        correction = self.assess_sensor(transformer, now).correction
        heat = HeatForecast.of(transformer, _over(self.load_kw, past), paths_kw, temperature_c, correction)
        estimate, read_c = self.estimate(transformer, now, correction), self.sensor.fresh_c(now)
        overload = Overload(
            heat.p_each[:steps], heat.p_overload(today), tuple(map(heat.p_overload, later_days))
        )
        return overload, HeatOutlook(
            hot_spot_c=heat.quantiles_c[:steps],
            highest_c=heat.highest_c(today),
            spare_import_kw=heat.spare.import_kw[:steps],
            spare_export_kw=heat.spare.export_kw[:steps],
            outside_c=heat.outside_c[:steps],
            assumed_steps=int(heat.is_assumed[:steps].sum()),
            hot_spot_now_c=float(estimate.hot_spot_c) if estimate else None,
            top_oil_now_c=float(estimate.top_oil_c) if estimate else None,
            sensor_c=read_c[-1] if read_c else None,
            correction_k=correction.now_k,
        )

    def conditions(self, node: str, transformer: Transformer, now: int) -> Iterator[Condition]:
        correction, fault = self.assess_sensor(transformer, now)
        if reason := self._overheating(node, transformer, now, correction):
            yield Condition("overload", reason, node)
        if self.sensor.is_silent(now):
            fault = "has given no usable reading for two hours"
        if fault and self.sensor.awaited_from:  # a phase shares its node's sensor, and leaves this to it
            yield Condition("top_oil_fault", f"The top-oil sensor of {node} {fault}.", node)

    def _overheating(self, node: str, transformer: Transformer, now: int, correction: Correction) -> str:
        """In words; empty if there is none. Two readings past the limit count, whatever else is known."""
        unit, read_c = transformer.settings, self.sensor.fresh_c(now)[-2:]
        if len(read_c) == 2 and min(read_c) > unit.max_top_oil_c:
            limit = f"past its limit of {unit.max_top_oil_c:g} °C"
            return f"The top oil of {node} reads {read_c[-1]:.1f} °C, {limit}."
        if not (heat := self.estimate(transformer, now, correction)):
            return ""
        for part, now_c, limit_c in (
            ("hot spot", heat.hot_spot_c, unit.max_hot_spot_c),
            ("top oil", heat.top_oil_c, unit.max_top_oil_c),
        ):
            if now_c > limit_c:
                reason = (
                    f"The {part} of {node} is estimated at {now_c:.1f} °C, past its limit of {limit_c:g} °C."
                )
                if correction.now_k:
                    reason += f" Its sensor corrects the model by {correction.now_k:+.1f} K."
                elif now - 1 not in self.temperature_c:
                    reason += f" With no weather, it is taken to be {unit.ambient_c:g} °C outside."
                return reason
        return ""


def on_worst_phase(feeder: Forecast, phases: list[Forecast]) -> Forecast:
    """A feeder is at least as likely to be overloaded as any of its phases, and as hot as the hottest."""
    if feeder.overload:
        overloads = [feeder.overload, *(each.overload for each in phases if each.overload)]
        feeder = replace(feeder, overload=_likeliest(overloads))
    heats = [each.heat for each in phases if each.heat]
    if feeder.heat and heats:
        feeder = replace(feeder, heat=_hottest(heats))
    return feeder


def _likeliest(overloads: Sequence[Overload]) -> Overload:
    by_later_day = zip(*(each.p_later_days for each in overloads), strict=False)
    return Overload(
        p_each=np.max([each.p_each for each in overloads], axis=0),
        p_today=max(each.p_today for each in overloads),
        p_later_days=tuple(max(chances) for chances in by_later_day),
    )


def _hottest(phases: Sequence[HeatOutlook]) -> HeatOutlook:
    """Load that is added is taken to be balanced, so the phase with the least room decides it."""
    return replace(
        max(phases, key=lambda each: each.highest_c[MEDIAN]),
        hot_spot_c=np.max([each.hot_spot_c for each in phases], axis=0),
        spare_import_kw=np.min([each.spare_import_kw for each in phases], axis=0) / PHASE_SHARE,
        spare_export_kw=np.min([each.spare_export_kw for each in phases], axis=0) / PHASE_SHARE,
    )


def _from(by_slot: Mapping[int, float], first: int) -> dict[int, float]:
    return {slot: value for slot, value in by_slot.items() if slot >= first}


def _over(by_slot: Mapping[int, float], slots: range) -> Floats:
    return np.array([by_slot.get(slot, np.nan) for slot in slots])
