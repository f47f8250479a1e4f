"""What is usual for one meter. Validation judges each reading by it."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from feedercast.slots import DAY_STEPS, Floats, Ints

MIN_HISTORY_STEPS = 3 * DAY_STEPS  # the history needed before the statistics count
LEARNING_RATE = 0.05  # per day, so that the statistics follow the seasons
RECORD_DECAY = 0.5 ** (1 / 180)  # per day: slow enough to remember last winter's peak

ANY_SUPPLY_KW = 25  # a 100 A service: no node is too quiet to draw this
ABSURD_RATIO, ABSURD_RATIO_AT_FIRST = 2, 20  # of the record so far
CREDIBLE_RATIO = 8  # of the record: more than a backfeed adds, and less than a slipped decimal point
HOME_KW = 3  # a node this small may really be empty: switched off, or on standby
DEAD_SHARE = 0.05  # of the least load usual at that time of day
FLAT_SHARE = 0.01  # of the usual change from one half-hour to the next
CAPPED_SHARE = 0.9  # of the record: inverters and export limits hold generation flat up there
GENERATOR_SHARE = 0.25  # of its record: more import than any generator's own supply
NOVEL_DAYS = 7  # the models take about this long to follow a flow that they have never seen
NOVEL_MARGIN = 0.25  # of the larger record: more than a season or a hot week adds
AHEAD_STEPS = 8  # it must always import for this long afterwards too, or the sun may just be early

_AROUND = (np.arange(DAY_STEPS) + np.arange(-2, 3)[:, None]) % DAY_STEPS
_AHEAD = (np.arange(DAY_STEPS) + np.arange(AHEAD_STEPS + 1)[:, None]) % DAY_STEPS
_DERIVED = ("dead_below_kw", "always_imports")


def _by_time(value: float) -> Floats:
    return np.full(DAY_STEPS, value, float)


@dataclass
class RunningStatistics:
    """By UTC time of day: the sun, which makes most of the honest zeros, ignores clock changes.

    They move once a day, so a day's readings can be judged together. `steps` are places in the UTC day.
    """

    seen: int = 0  # readings, today's among them
    export_days: int = 0
    record_kw: float = 0.0
    record_import_kw: float = 0.0
    usual_kw: float = 0.0
    usual_change_kw: float = 0.0
    least_kw: Floats = field(default_factory=lambda: _by_time(math.inf))
    mean_kw: Floats = field(default_factory=lambda: _by_time(0))
    flat_share: Floats = field(default_factory=lambda: _by_time(0))
    days_seen: int = 0
    # The highest import and export: of each of the last `NOVEL_DAYS`, and of all the days before those.
    recent_flows_kw: list[tuple[float, float]] = field(default_factory=list)
    known_flows_kw: tuple[float, float] = 0.0, 0.0
    day: int = 0  # since 1970. The rest are of this day, and NaN where it has no reading
    today_record_kw: float = 0.0
    today_kw: Floats = field(default_factory=lambda: _by_time(math.nan))
    today_change_kw: Floats = field(default_factory=lambda: _by_time(math.nan))
    is_settled: bool = False  # whether enough readings came before this day

    def note(self, step: int, load_kw: float, change_kw: float) -> None:
        """Take a believed reading of today's, and how far it was from the one before."""
        self.seen += 1
        self.today_record_kw = max(self.today_record_kw, abs(load_kw))
        self.today_kw[step], self.today_change_kw[step] = load_kw, change_kw

    def note_all(self, steps: Ints, loads_kw: Floats, changes_kw: Floats) -> None:
        self.seen += len(steps)
        self.today_record_kw = max(self.today_record_kw, float(np.abs(loads_kw).max()))
        self.today_kw[steps], self.today_change_kw[steps] = loads_kw, changes_kw

    def start_day(self, day: int) -> None:
        self._learn_today()
        self.day = day

    def limit_kw(self) -> float:
        """A reading further from zero is absurd."""
        ratio = ABSURD_RATIO if self.is_settled else ABSURD_RATIO_AT_FIRST
        record_kw = max(self.record_kw, self.today_record_kw)
        return max(ANY_SUPPLY_KW, ratio * record_kw) if self.seen else math.inf

    def is_credible(self, load_kw: float) -> bool:
        """Whether a network that has carried this node's load could carry such a flow."""
        return abs(load_kw) <= CREDIBLE_RATIO * max(self.record_kw, self.today_record_kw, ANY_SUPPLY_KW / 2)

    def known_range_kw(self) -> tuple[float, float]:
        """A reading outside it is novel: far beyond any flow that way until a week ago."""
        if self.days_seen < 2 * NOVEL_DAYS:
            return -math.inf, math.inf
        import_kw, export_kw = self.known_flows_kw
        margin_kw = NOVEL_MARGIN * max(import_kw, export_kw)
        return -export_kw - margin_kw, import_kw + margin_kw

    @property
    def noise_kw(self) -> float:
        return DEAD_SHARE * self.usual_kw

    @property
    def flat_kw(self) -> float:
        """A change of no more than this is a repeat."""
        return FLAT_SHARE * self.usual_change_kw

    @property
    def only_generates(self) -> bool:
        return self.record_import_kw < DEAD_SHARE * self.record_kw

    @cached_property
    def dead_below_kw(self) -> Floats:
        """By time of day. It is zero where the node does not always have load."""
        if not self.is_settled or self.usual_kw < HOME_KW:
            return _by_time(0)
        least_kw = self.least_kw[_AROUND].min(axis=0)
        has_load = (self.noise_kw < least_kw) & (least_kw < math.inf)
        return np.where(has_load, np.minimum(DEAD_SHARE * least_kw, self.noise_kw), 0)

    @cached_property
    def always_imports(self) -> np.ndarray:
        """In the hours from each time of day."""
        least_kw = self.least_kw[_AHEAD].min(axis=0)
        return np.asarray((least_kw >= 0) & (least_kw < math.inf))

    def surprisal_if_flat(self, step: int, load_kw: float) -> float:
        """-ln P(a repeat at this time of day), less 1 nat, since honest repeats come in runs."""
        is_empty_home = abs(load_kw) <= self.usual_kw < HOME_KW
        is_capped_export = load_kw <= -CAPPED_SHARE * self.record_kw < 0
        if not self.is_settled or is_empty_home or is_capped_export:
            return 0.0
        return max(0.0, -math.log(self.flat_share[step] + 0.01) - 1)

    def has_odd_sign(self, steps: int | Ints, load_kw: float | Floats) -> bool | np.ndarray:
        """Whether a reading, or each of several, flows the way that this node never does at that time."""
        if self.only_generates:
            return load_kw > GENERATOR_SHARE * self.record_kw
        is_odd: bool | np.ndarray = self.always_imports[steps] & (load_kw < -self.noise_kw)
        return is_odd

    def _learn_today(self) -> None:
        is_seen = ~np.isnan(self.today_kw)
        if not (count := int(np.count_nonzero(is_seen))):
            return
        steps = slice(None) if count == DAY_STEPS else is_seen
        load_kw, change_kw = self.today_kw[steps], self.today_change_kw[steps]
        daily_rate = max(count / self.seen, LEARNING_RATE)
        rate = max(count / self.seen, LEARNING_RATE * count / DAY_STEPS)
        import_kw, export_kw = float(load_kw.max()), -float(load_kw.min())
        self._learn_flows(import_kw, export_kw)
        self.export_days += export_kw > 0
        self.record_kw = max(self.today_record_kw, self.record_kw * RECORD_DECAY)
        self.record_import_kw = max(import_kw, self.record_import_kw * RECORD_DECAY)
        self.usual_kw += rate * (float(np.abs(load_kw).sum()) / count - self.usual_kw)
        self.usual_change_kw += rate * (float(change_kw.sum()) / count - self.usual_change_kw)
        least_kw = np.minimum(load_kw, self.least_kw[steps])
        self.least_kw[steps] = least_kw + LEARNING_RATE * (load_kw - least_kw)
        self.mean_kw[steps] += daily_rate * (load_kw - self.mean_kw[steps])
        self.flat_share[steps] += daily_rate * ((change_kw <= self.flat_kw) - self.flat_share[steps])
        self.today_record_kw, self.is_settled = 0.0, self.seen >= MIN_HISTORY_STEPS - DAY_STEPS // 2
        self.today_kw.fill(math.nan)
        for name in _DERIVED:
            vars(self).pop(name, None)

    def _learn_flows(self, import_kw: float, export_kw: float) -> None:
        self.days_seen += 1
        self.recent_flows_kw.append((import_kw, export_kw))
        if len(self.recent_flows_kw) > NOVEL_DAYS:
            (import_kw, export_kw) = self.recent_flows_kw.pop(0)
            known_kw = self.known_flows_kw
            self.known_flows_kw = (
                max(import_kw, known_kw[0] * RECORD_DECAY),
                max(export_kw, known_kw[1] * RECORD_DECAY),
            )
