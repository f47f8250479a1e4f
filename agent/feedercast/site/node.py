"""One node's model, kept equal to what its readings would have taught had they come in order.

An online model can't unlearn, yet a gap may be filled days later. So the *committed* model stops at the
oldest half-hour that could still change. While there is one, a *provisional* copy runs ahead of it over
what is known so far, and is made afresh when a late reading comes.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from feedercast.config import ForecastConfig
from feedercast.forecast import Forecaster
from feedercast.forecast.covariates import HELD_STEPS, WEATHER
from feedercast.forecast.metrics import Scorecard
from feedercast.ingest.intervals import LATE_STEPS
from feedercast.ingest.validation import NO_BATTERY, BatteryPart, MeterValidator, SetAside
from feedercast.outputs import DayAhead
from feedercast.site.doubt import Doubt
from feedercast.site.heat import HeatLog
from feedercast.slots import DAY_STEPS, LocalDays
from feedercast.snapshot import clone

MAX_EARLY_STEPS = 24 * DAY_STEPS  # a week of waiting for late readings, and a long weather forecast
MAX_LAG_STEPS = 2  # a meter that is usually later than this says too little of the present to charge on
RAISE_RISK, CLEAR_RISK = 0.25, 0.1  # apart, so that the alarm does not flap


class Uncommitted(NamedTuple):
    load_kw: float  # NaN is a gap
    is_final: bool
    spoiled: SetAside | None = None  # a sum's reading, if one of its feeders' is suspect
    battery: BatteryPart = NO_BATTERY


class Observation(NamedTuple):
    """A forecaster's next half-hour."""

    forecaster: Forecaster
    load_kw: float  # NaN if validation rejected it


@dataclass
class NodeModel:
    """Everything that a node learns from its half-hours, taken in time order."""

    settings: ForecastConfig
    days: LocalDays
    scorecard: Scorecard
    excluded: list[tuple[int, int]]  # the first slot of each period, and the one after its last
    validator: MeterValidator = field(default_factory=MeterValidator)
    forecaster: Forecaster | None = None  # starts with the first reading
    early_covariates: dict[str, dict[int, float]] = field(default_factory=dict)  # until it can hold them
    slot: int = 0  # the next half-hour to learn
    last_slot: int | None = None  # the newest half-hour that could be used
    last_kw: float | None = None

    @classmethod
    def start(
        cls, settings: ForecastConfig, days: LocalDays, excluded: Sequence[tuple[int, int]] = ()
    ) -> Self:
        return cls(settings, days, Scorecard(days), list(excluded))

    @property
    def is_warm(self) -> bool:
        return bool(self.forecaster and self.forecaster.warm)

    @property
    def uses_weather(self) -> bool:
        """Whether weather is an input of today's forecast."""
        if not (self.forecaster and self.forecaster.run):
            return False
        today = range(self.forecaster.midnight, self.forecaster.midnight + len(self.forecaster.today_kw))
        return any(np.isfinite(self.forecaster.covariates.over(name, today)).any() for name in WEATHER)

    def copy_for(self, slot: int) -> Self:
        """One that will go on alone to `slot`. A late meter needs one at every boundary, so it is quick."""
        return replace(
            self,
            scorecard=clone(self.scorecard),
            validator=clone(self.validator),
            forecaster=self.forecaster and self.forecaster.copy_for(slot),
            early_covariates=deepcopy(self.early_covariates),
        )

    def dependencies(self) -> object:
        """The settings that shape what it learns. The others shape only what it puts out."""
        past = [(first, min(stop, self.slot)) for first, stop in self.excluded if first < self.slot]
        return self.settings.country, self.settings.region, self.settings.holidays, past

    def is_excluded(self, slot: int) -> bool:
        return any(first <= slot < stop for first, stop in self.excluded)

    def peak_so_far_kw(self) -> float:
        return max((kw for kw in self.scorecard.today_kw.values() if not math.isnan(kw)), default=-math.inf)

    def doubt(self, now: int, steps: int) -> Doubt | None:
        return Doubt.of(self.validator, now, steps)

    def take_covariate(self, name: str, slots: Sequence[int], values: Sequence[float]) -> None:
        """Values wait here if there is no forecaster, or if it stands at a reading of long ago."""
        early = self.early_covariates.pop(name, {}) | dict(zip(slots, values, strict=True))
        if self.forecaster:
            reach = self.forecaster.midnight + HELD_STEPS
            if due := {slot: value for slot, value in early.items() if slot < reach}:
                self.forecaster.take_covariate(name, list(due), list(due.values()))
            early = {slot: value for slot, value in early.items() if slot >= reach}
        if early:
            self.early_covariates[name] = dict(sorted(early.items())[-MAX_EARLY_STEPS:])

    def held_covariate(self, name: str) -> dict[int, float]:
        """By slot."""
        early = self.early_covariates.get(name, {})
        if not self.forecaster:
            return early
        held = self.forecaster.covariates
        by_slot = enumerate(held.values.get(name, ()), held.first)
        return {slot: float(value) for slot, value in by_slot if not math.isnan(value)} | early

    def learn(self, slot: int, half_hour: Uncommitted) -> None:
        """Validate a half-hour, and pass it to the forecaster."""
        if due := self.validate(slot, half_hour):
            due.forecaster.observe(due.load_kw)

    def validate(self, slot: int, half_hour: Uncommitted) -> Observation | None:
        """The caller must pass the result to the forecaster. A gap, or a spoiled sum, leaves none."""
        load_kw, _, spoiled, battery = half_hour
        self.advance_to(slot)
        if spoiled and not self.is_excluded(slot):
            self.validator.put_aside(slot, *spoiled)
        if math.isnan(load_kw) or self.is_excluded(slot):
            self.advance_to(slot + 1)
            return None
        forecaster = self.forecaster or self._start_forecaster(slot)
        verdicts_kw = self.validator.validate(slot, load_kw, battery)
        valid_kw = verdicts_kw.pop(slot)
        for earlier, revised_kw in verdicts_kw.items():
            forecaster.revise(earlier, revised_kw)
            self.scorecard.revise(earlier, revised_kw)
        self.scorecard.note(slot, valid_kw)
        if not self.validator.fault:
            self.last_slot, self.last_kw = slot, load_kw
        self._score_until(slot + 1)
        return Observation(forecaster, valid_kw)

    def advance_to(self, slot: int) -> None:
        """Take the half-hours before `slot` as gaps."""
        if slot > self.slot:
            self._score_until(slot)
            if self.forecaster:
                if self.early_covariates:  # the last midnight's run needs them
                    self.forecaster.advance_to(self.days.start_of(self.days.day_of(slot)) - 1)
                    self._offer_early_covariates()
                self.forecaster.advance_to(slot)

    def _start_forecaster(self, slot: int) -> Forecaster:
        self.forecaster = Forecaster.start(self.settings, self.days, slot)
        self._offer_early_covariates()
        return self.forecaster

    def _offer_early_covariates(self) -> None:
        for name in list(self.early_covariates):
            self.take_covariate(name, (), ())

    def _score_until(self, slot: int) -> None:
        """Score a day before the forecaster leaves it, and so forgets what it said."""
        self.slot = slot
        if self.forecaster and self.scorecard.today_kw and slot >= self.scorecard.until:
            self.scorecard.close_day(self.forecaster.todays_quantiles_kw())


@dataclass
class Node:
    id: str
    committed: NodeModel
    uncommitted: dict[int, Uncommitted] = field(default_factory=dict)
    provisional: NodeModel | None = None
    day_ahead: DayAhead | None = None  # as it was sent, whatever has come in since
    flow_slot: int = 0
    flow_kw: float = 0.0  # the newest half-hour as measured: with the battery, and not validated
    counted_kw: float = 0.0  # what of it counts against a rating; see `feedercast.reactive`
    rejected_slot: int = 0  # the newest half-hour that a faulty meter, its own or a feeder's, spoiled
    alarming_risk: float | None = None
    silent_from: int = 0  # the slot since which its first reading has been awaited; 0 once that has come
    heat: HeatLog = field(default_factory=HeatLog)  # empty unless it is a transformer

    @property
    def model(self) -> NodeModel:
        """The one that has got furthest."""
        return self.provisional or self.committed

    def is_stale(self, usual_lag_steps: int) -> bool:
        """One lost reading is routine, beyond those that its meter has usually not sent yet.

        A reading that a faulty meter spoiled is not.
        """
        model = self.model
        allowed = 1 + usual_lag_steps if usual_lag_steps <= MAX_LAG_STEPS else 1
        if model.last_slot is None or model.validator.fault or self.rejected_slot > model.last_slot:
            return True
        return model.slot - 1 - model.last_slot > allowed

    def configure(self, settings: ForecastConfig, excluded: list[tuple[int, int]]) -> bool:
        """Returns whether what it has learned so far would have been different."""
        before, self.provisional = self.committed.dependencies(), None
        self.committed.settings, self.committed.excluded = settings, excluded
        if self.committed.forecaster:
            self.committed.forecaster.settings = settings
        return self.committed.dependencies() != before

    def adopt(self, learned: "Node") -> None:
        """Its day-ahead forecast is issued again. It keeps the weather, as today's latest is not stored."""
        for name in WEATHER:
            if held := self.model.held_covariate(name):
                learned.committed.take_covariate(name, list(held), list(held.values()))
        self.committed = learned.committed
        self.uncommitted = {}
        self.provisional = None
        self.day_ahead = None
        self.note_flow(learned.flow_slot, learned.flow_kw, learned.counted_kw)
        self.heat = self.heat.after(learned.heat)

    def note_flow(self, slot: int, flow_kw: float, counted_kw: float) -> None:
        if slot >= self.flow_slot:
            self.flow_slot, self.flow_kw, self.counted_kw = slot, flow_kw, counted_kw

    def note_risk(self, p_overload: float) -> None:
        threshold = RAISE_RISK if self.alarming_risk is None else CLEAR_RISK
        self.alarming_risk = p_overload if p_overload >= threshold else None

    def take_covariate(self, name: str, slots: Sequence[int], values: Sequence[float]) -> None:
        self.committed.take_covariate(name, slots, values)
        if self.provisional:
            self.provisional.take_covariate(name, slots, values)

    def record(self, slot: int, half_hour: Uncommitted) -> None:
        if slot >= self.committed.slot:
            self.uncommitted[slot] = half_hour
            if self.provisional and slot < self.provisional.slot:
                self.provisional = None

    def commit_history(self, slot: int) -> Observation | None:
        """Learn for good all that is recorded, up to `slot`. That one's observation is left to the caller."""
        newest = self.uncommitted.pop(slot, None)
        if self.uncommitted:
            self.commit(force=True)
        return self.committed.validate(slot, newest) if newest else None

    def commit(self, force: bool = False) -> None:
        """Learn for good whatever can no longer change."""
        slots = sorted(self.uncommitted)
        for slot in slots:
            may_change = slot != self.committed.slot or not self.uncommitted[slot].is_final
            if may_change and not force and slot > slots[-1] - LATE_STEPS:
                break
            self.committed.learn(slot, self.uncommitted.pop(slot))

    def advance_to(self, now: int) -> None:
        """Afterwards, `model` has learned every half-hour before `now`."""
        self.commit()
        if self.committed.last_slot is not None:
            self.silent_from = 0
        elif not self.silent_from:
            self.silent_from = now
        if self.committed.slot == now:
            self.provisional = None
            return
        if self.provisional is None or not self.committed.slot <= self.provisional.slot <= now:
            self.provisional = self.committed.copy_for(now)
        for slot in sorted(slot for slot in self.uncommitted if slot >= self.provisional.slot):
            self.provisional.learn(slot, self.uncommitted[slot])
        self.provisional.advance_to(now)
