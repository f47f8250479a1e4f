"""Nodes' histories, taught to the agent's validator and forecaster.

What a node has learned is a cache of its readings. A `Checkpoint` carries a digest of all that it was learned
from, so one that a changed reading, setting or release has outdated is simply never matched.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import msgspec
import numpy as np

from feedercast import __version__, snapshot
from feedercast.config import ForecastConfig
from feedercast.forecast import Forecaster
from feedercast.forecast.forecaster import checked_weights_fingerprint
from feedercast.forecast.learning import learn_history
from feedercast.ingest.copies import copied
from feedercast.ingest.validation import SET_ASIDE_STEPS, Cause, MeterValidator
from feedercast.site.state import STATE_VERSION
from feedercast.slots import DAY_STEPS, WEEK_STEPS, Floats, LocalDays
from feedercast_sim.planning.series import Series

HISTORY_STEPS = 57 * WEEK_STEPS  # a year, and the weeks before it that the forecaster compares
MAX_DAYS = 14
_AHEAD_STEPS = (MAX_DAYS + 1) * DAY_STEPS

Covariates = Mapping[str, Series]  # the weather by its kind, or `point_kw`


@dataclass(frozen=True)
class History:
    """One node's readings."""

    load_kw: Series
    feeders_kw: Mapping[str, Series] = field(default_factory=dict)  # of the meters in a sum
    excluded: Sequence[range] = ()

    def is_excluded(self, slots: range) -> np.ndarray:
        is_excluded = np.zeros(len(slots), bool)
        for period in self.excluded:
            is_excluded[max(period.start - slots.start, 0) : max(period.stop - slots.start, 0)] = True
        return is_excluded


class Checkpoint(NamedTuple):
    slot: int
    digest: bytes
    learner: bytes  # a snapshot


@dataclass
class Screen:
    """Keeps from a node's model what is excluded, is a copy, or looks like a fault of any of its meters."""

    validator: MeterValidator = field(default_factory=MeterValidator)
    feeders: dict[str, "Screen"] = field(default_factory=dict)
    last_slot: int | None = None  # of the newest reading that was believed
    counts: dict[Cause, int] = field(default_factory=dict)  # of all the copies and exclusions so far

    def believed_kw(self, history: History, slots: range) -> tuple[Floats, dict[int, float]]:
        """The loads to learn, with NaN for the rest; and any new verdicts on the slots before them."""
        load_kw = history.load_kw.over(slots)
        known = range(min(history.load_kw.first, slots.start), slots.stop)
        is_excluded = history.is_excluded(slots)
        self._withhold(load_kw, slots, is_excluded, "excluded")
        self._withhold(load_kw, slots, copied(history.load_kw.over(known))[-len(slots) :], "copied")
        self._withhold_spoiled(load_kw, slots, history)
        revised_kw = {}
        for slot, verdict_kw in self.validator.validate_all(slots.start, load_kw).items():
            if slot < slots.start:
                revised_kw[slot] = verdict_kw
            else:
                load_kw[slot - slots.start] = verdict_kw
        if history.feeders_kw:
            self._put_partial_sums_aside(history, slots.stop)
        if len(rows := np.flatnonzero(~np.isnan(load_kw))):
            self.last_slot = slots[rows[-1]]
        return load_kw, revised_kw

    def _withhold(self, load_kw: Floats, slots: range, is_withheld: np.ndarray, cause: Cause) -> None:
        rows = np.flatnonzero(is_withheld & ~np.isnan(load_kw))
        for row in rows[-SET_ASIDE_STEPS:].tolist():
            self.validator.put_aside(slots[row], float(load_kw[row]), cause)
        self.counts[cause] = self.counts.get(cause, 0) + len(rows)
        load_kw[rows] = np.nan

    def _withhold_spoiled(self, load_kw: Floats, slots: range, history: History) -> None:
        """One feeder's dead meter leaves a sum that looks sound."""
        for name, feeder_kw in history.feeders_kw.items():
            screen = self.feeders.setdefault(name, Screen())
            believed_kw, _ = screen.believed_kw(History(feeder_kw, excluded=history.excluded), slots)
            load_kw[np.isnan(believed_kw) & ~np.isnan(feeder_kw.over(slots))] = np.nan

    def _put_partial_sums_aside(self, history: History, now: int) -> None:
        """While one feeder has no sound reading, the sum learns nothing, and yet the others may grow.

        So the sum is estimated, with that feeder's usual load. It may be real if it rests on a doubted
        reading, or lies beyond the flows of the last week that was learned.
        """
        slots = range(now - SET_ASIDE_STEPS, now)
        sum_kw = history.load_kw.over(slots)
        parts = [self.feeders[name]._part_of_sum(each, slots) for name, each in history.feeders_kw.items()]
        likely_kw, has_reading, is_aside, is_doubted, is_glitch = map(np.array, zip(*parts, strict=True))
        estimate_kw = likely_kw.sum(axis=0)
        # A stuck meter may be right, and a node that is judged on its worst phase has more than the sum.
        is_higher = (np.abs(sum_kw) > np.abs(estimate_kw)) & ~is_glitch.any(axis=0)
        estimate_kw[is_higher] = sum_kw[is_higher]
        import_kw, export_kw = np.max([(0, 0), *self.validator.statistics.recent_flows_kw], axis=0)
        may_be_real = is_doubted.any(axis=0) | (estimate_kw > import_kw) | (-estimate_kw > export_kw)
        is_partial = is_aside.any(axis=0) | (np.isnan(sum_kw) & has_reading.any(axis=0))
        for row in np.flatnonzero(is_partial & ~history.is_excluded(slots)).tolist():
            aside = self.validator.set_aside.get(slots[row])
            if not (aside and aside.cause == "copied"):
                self.validator.put_aside(
                    slots[row], float(estimate_kw[row]), "feeder", bool(may_be_real[row])
                )

    def _part_of_sum(self, load_kw: Series, slots: range) -> "_Part":
        """Of a feeder, over the last two weeks."""
        likely_kw = load_kw.over(slots)
        has_reading = ~np.isnan(likely_kw)
        is_aside, is_doubted, is_glitch = np.zeros((3, len(slots)), bool)
        for slot, each in self.validator.set_aside_before(slots.stop).items():
            row = slot - slots.start
            is_aside[row], is_doubted[row], is_glitch[row] = True, each.is_doubted, each.is_glitch
        is_unknown = ~has_reading | (is_aside & ~is_doubted)
        usual_kw = self.validator.statistics.mean_kw[np.arange(slots.start, slots.stop) % DAY_STEPS]
        return _Part(np.where(is_unknown, usual_kw, likely_kw), has_reading, is_aside, is_doubted, is_glitch)


class _Part(NamedTuple):
    """What a feeder adds to a sum, in each half-hour."""

    likely_kw: Floats
    has_reading: np.ndarray
    is_aside: np.ndarray
    is_doubted: np.ndarray
    is_glitch: np.ndarray


@dataclass
class Learner:
    """All that one node has learned."""

    forecaster: Forecaster
    screen: Screen = field(default_factory=Screen)

    @classmethod
    def start(cls, settings: ForecastConfig, days: LocalDays, first: int) -> Self:
        return cls(Forecaster.start(settings, days, first))

    @property
    def slot(self) -> int:
        """The next half-hour to learn."""
        return self.forecaster.slot

    def inform(self, covariates: Covariates) -> None:
        """Hold these, and no others, from today's midnight on."""
        slots = range(self.forecaster.midnight, self.forecaster.midnight + _AHEAD_STEPS)
        self.forecaster.covariates.values.clear()
        for name, series in covariates.items():
            self.forecaster.take_covariate(name, slots, series.over(slots))

    def rerun(self, covariates: Covariates) -> None:
        """Make the midnight's forecast again, if the weather that it was made with may have changed."""
        if covariates or self.forecaster.covariates.values:
            self.inform(covariates)
            self.forecaster = self.forecaster.looking_ahead(self.forecaster.settings.horizon_days)


@dataclass(frozen=True)
class Course:
    """What all the nodes of one run learn under."""

    settings: ForecastConfig
    days: LocalDays
    covariates: Covariates = field(default_factory=dict)

    def start(self, history: History, now: int) -> Learner:
        """A learner that stands at the first reading that is worth learning."""
        first = history.load_kw.within(range(now - HISTORY_STEPS, now))
        return Learner.start(self.settings, self.days, first.first if len(first.values) else now)

    def teach(
        self, learners: Sequence[Learner], histories: Sequence[History], stop: int, until: int | None = None
    ) -> None:
        """Advance each learner to `stop`. `until` is where they will end, if this is one stage of several."""
        behind = [
            (each, history) for each, history in zip(learners, histories, strict=True) if each.slot < stop
        ]
        if not behind:
            return
        first = min(learner.slot for learner, _ in behind)
        loads_kw = np.full((len(behind), stop - first), np.nan)
        for row, (learner, history) in enumerate(behind):
            believed_kw, revised_kw = learner.screen.believed_kw(history, range(learner.slot, stop))
            loads_kw[row, learner.slot - first :] = believed_kw
            for slot, load_kw in revised_kw.items():
                learner.forecaster.revise(slot, load_kw)
        covariates = {
            name: each.over(range(first, stop + _AHEAD_STEPS)) for name, each in self.covariates.items()
        }
        learn_history([learner.forecaster for learner, _ in behind], first, loads_kw, covariates, until)

    def checkpoint(self, learner: Learner, history: History) -> Checkpoint:
        return Checkpoint(learner.slot, self._digest(history, learner.slot), snapshot.dump(learner))

    def is_sound(self, checkpoint: Checkpoint, history: History) -> bool:
        """Whether it was learned from what the history now has, by this code and under these settings."""
        return checkpoint.digest == self._digest(history, checkpoint.slot)

    def _digest(self, history: History, stop: int) -> bytes:
        slots = range(stop - HISTORY_STEPS, stop)
        excluded = [(max(each.start, slots.start), min(each.stop, stop)) for each in history.excluded]
        code = __version__, STATE_VERSION, checked_weights_fingerprint()
        terms = code, self.settings, self.days, [(first, end) for first, end in excluded if first < end]
        digest = hashlib.sha256(msgspec.json.encode(terms))
        for name, series in (
            ("", history.load_kw),
            *history.feeders_kw.items(),
            *sorted(self.covariates.items()),
        ):
            first, values = series.within(slots)
            if len(values):  # a NaN has more than one form in memory
                digest.update(
                    f"{name} {first}".encode() + np.where(np.isnan(values), np.inf, values).tobytes()
                )
        return digest.digest()


def restored(checkpoint: Checkpoint) -> Learner | None:
    """None if it is damaged, or was written for another shape of model."""
    try:
        return snapshot.load(checkpoint.learner, Learner)
    except snapshot.UnreadableSnapshotError:
        return None
