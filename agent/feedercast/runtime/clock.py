"""What time is it? A site is given a time that can be trusted and never goes back, or else it is held."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from msgspec import Struct
from msgspec.structs import replace

from feedercast.conditions import Condition
from feedercast.config import Config
from feedercast.errors import BadMessageError
from feedercast.events import BatteryReport, Gap, LivePower, Reading, SiteInput, Tick, TopOil, Weather
from feedercast.ingest.intervals import LATE_STEPS, MAX_HELD_STEPS, Measurement, slot_of
from feedercast.runtime.host import Host
from feedercast.runtime.store import BufferedStore
from feedercast.site import Site
from feedercast.site.site import LIVE_S
from feedercast.slots import DAY_S, DAY_STEPS, EARLIEST_S, SKEW_S, STEP_S, iso_slot, iso_time, slot_at

SETTLE_S = 120  # a forward step that has stood for so long is no glitch
# A step back is a fault for so long, so that a stop goes out under the numbers used so far. It is brief, as
# a controller that discarded those numbers can be stopped only afterwards.
UNDO_S = 3
SURE_AFTER_S = 7 * DAY_S  # one that has stood for so long is right, though no stamp has confirmed it
MAX_AHEAD_S = 366 * DAY_S
EARLY_STEPS = 2  # a reading from further ahead says that its clock or ours is wrong
EARLY_RUN = 3  # so many early half-hours in a row are no stray stamp
MAX_WAITING_STEPS = MAX_HELD_STEPS - 2 * LATE_STEPS  # of a backlog, before the site's time must follow it


class KeptTime(Struct, array_like=True):
    """What a clock must know after a restart."""

    now_s: float = 0.0  # the trusted time; 0 until there is one
    sure_s: float = 0.0  # the true time is at least this
    unsure_for_s: float = 0.0  # for how long `now_s` has been well ahead of that
    newest: int = 0  # under the readings' clock: the latest half-hour that any node has completed
    unconfirmed: Reading | Gap | None = None  # and one from over a day ahead

    def take_history(self, until: int) -> None:
        """Its end is a sure time, since its own stamps and the clock that checked them have reached it."""
        self.now_s, self.sure_s = max(self.now_s, until * STEP_S), max(self.sure_s, until * STEP_S)


class Clock(Protocol):
    is_live: bool  # time passes whether or not messages come
    kept: KeptTime
    has_leapt: bool  # forward, at the last `read`

    @property
    def fault(self) -> Condition | None:
        """Why the time can't be trusted."""

    @property
    def holdover_s(self) -> float:
        """The trusted time, carried on by the monotonic clock while there is a fault. It is only a guess."""

    def read(self) -> None:
        """Bring `kept` and `fault` up to date. `kept.now_s` goes back if an earlier step is undone."""

    def believes(self, arrived_s: float) -> bool:
        """Whether a sample with no stamp of its own may take this one."""

    def events_for(self, event: SiteInput, site: Site, is_stamped: bool = True) -> Iterator[SiteInput]:
        """What the site is to handle for an input, each before the next is asked for.

        Raises `BadMessageError` for an impossible time.
        """

    def tick(self, site: Site, until_s: float) -> Tick | None:
        """The passing of time, as far as the driver has read its inputs."""

    def overrule(self) -> None:
        """An operator says that the clock is right."""

    def check_history(self, until: int, sent_s: float) -> None:
        """Raises `BadMessageError` if, by this clock and by its sender's, an import is of the future."""


class _Step(NamedTuple):
    """A forward step of the wall clock that has not settled."""

    from_s: float  # the time as it would be without it
    since_s: float  # by the monotonic clock


class _StepBack(NamedTuple):
    """It is judged once, so that a slow clock which creeps up to a sure time is still the same slow clock."""

    offset_s: float  # of the wall clock from the monotonic one
    followed_from_s: float  # by the monotonic clock; never, if it went behind a sure time


class WallClock:
    """The machine's clock, judged by the monotonic clock and by the stamps of what is measured.

    - Behind a time that is sure, it is wrong, and the site waits.
    - A forward step is time passing. But for `SETTLE_S` it ends no order, and one of a day is not followed.
    - Going back to a time that was never sure undoes such a step, after `UNDO_S`. The site goes back too.
    """

    is_live = True

    def __init__(
        self,
        kept: KeptTime,
        wall: Callable[[], float] | None = None,
        monotonic: Callable[[], float] | None = None,
    ) -> None:
        self.kept = kept
        self.fault: Condition | None = None
        self.has_leapt = False
        self._wall, self._monotonic = wall or time.time, monotonic or time.monotonic
        self._wall_s, self._read_s = 0.0, self._monotonic()
        self._offset_s: float | None = None  # of the wall clock from the monotonic one, as last settled
        self._step: _Step | None = None
        self._is_followed, self._followed_s = False, self._read_s
        self._step_back: _StepBack | None = None
        self._early: list[int] = []  # the half-hours of the readings that have lately come early
        self._agrees_since_s: float | None = None  # readings, with a clock that seems to be behind

    @property
    def holdover_s(self) -> float:
        return self.kept.now_s + self._read_s - self._followed_s

    def read(self) -> None:
        kept, wall_s, monotonic_s = self.kept, self._wall(), self._monotonic()
        self.has_leapt = 0 < self._wall_s < wall_s - (monotonic_s - self._read_s) - SKEW_S
        self._wall_s, self._read_s = wall_s, monotonic_s
        self._note_step()
        self._note_step_back()
        doubt = self._doubt()
        self._is_followed = doubt is None
        if self._is_followed:
            self._follow(elapsed_s=monotonic_s - self._followed_s)
            self._followed_s = monotonic_s
        if not doubt and len(self._early) >= EARLY_RUN and self._early[-1] > slot_at(kept.now_s):
            doubt = "Readings are stamped more than an hour ahead of the clock."
        self.fault = Condition("clock_wrong", doubt) if doubt else None

    def believes(self, arrived_s: float) -> bool:
        return self._is_followed and EARLIEST_S <= arrived_s <= self._wall_s + SKEW_S

    def events_for(self, event: SiteInput, site: Site, is_stamped: bool = True) -> Iterator[SiteInput]:
        match event:
            case Reading() | Gap() | BatteryReport():
                site.check(event)
                self._refuse_if_far_ahead(event)
                if is_stamped and isinstance(event, Reading):
                    self._learn_from(event)
                yield from self._follow_long_backlog(event, site)
                yield event
            case TopOil() if self._is_followed and event.time_s > self._wall_s + SKEW_S:
                raise BadMessageError("future", f"{iso_time(event.time_s)} is ahead of the site's clock")
            case Weather():
                yield replace(event, received_s=round(self.kept.now_s) or None)
            case LivePower() if abs(self.holdover_s - event.time_s) >= LIVE_S:
                return  # it has waited, and says nothing of the present
            case _:
                yield event

    def tick(self, site: Site, until_s: float) -> Tick | None:
        if not self._is_followed:
            return None
        time_s = max(site.schedule.now_s, min(self.kept.now_s, until_s))
        return Tick(time_s, max(self._step.from_s, self.kept.sure_s) if self._step else None)

    def overrule(self) -> None:
        self.kept.sure_s = min(self.kept.sure_s, self._wall_s)
        self._offset_s, self._step, self._step_back, self._early = None, None, None, []

    def check_history(self, until: int, sent_s: float) -> None:
        if until > slot_at(max(self.kept.now_s, sent_s)):
            raise BadMessageError("future", f"the half-hour {iso_slot(until - 1)} has not ended")

    def _note_step(self) -> None:
        expected_s = self._wall_s if self._offset_s is None else self._read_s + self._offset_s
        since_s = self._step.since_s if self._step else self._read_s
        is_unsettled = self._wall_s > expected_s + SKEW_S and self._read_s - since_s < SETTLE_S
        self._step = _Step(expected_s, since_s) if is_unsettled else None

    def _note_step_back(self) -> None:
        kept, offset_s = self.kept, self._wall_s - self._read_s
        if self._wall_s >= max(kept.now_s, kept.sure_s) - SKEW_S:
            self._step_back = None
        elif self._step_back is None or abs(offset_s - self._step_back.offset_s) > SKEW_S:
            wait_s = UNDO_S if self._wall_s >= kept.sure_s else math.inf
            self._step_back = _StepBack(offset_s, self._read_s + wait_s)

    def _doubt(self) -> str | None:
        kept, wall_s = self.kept, self._wall_s
        if wall_s < EARLIEST_S or (self._step_back and self._read_s < self._step_back.followed_from_s):
            return f"The clock says {iso_time(wall_s)[:10]}, which is in the past."
        if self._step and wall_s >= max(kept.now_s, kept.sure_s, self._step.from_s) + DAY_S:
            return f"The clock has leapt ahead to {iso_time(wall_s)[:10]}."
        return None

    def _follow(self, elapsed_s: float) -> None:
        kept, wall_s = self.kept, self._wall_s
        if not kept.now_s - SKEW_S <= wall_s <= kept.now_s:  # a small step back is waited out
            kept.now_s = wall_s
        if not self._step:
            self._offset_s = wall_s - self._read_s
        kept.sure_s = max(kept.sure_s, min(kept.sure_s + elapsed_s, wall_s))
        kept.unsure_for_s = kept.unsure_for_s + elapsed_s if wall_s > kept.sure_s + SKEW_S else 0.0
        if kept.unsure_for_s > SURE_AFTER_S:
            kept.sure_s = wall_s

    def _refuse_if_far_ahead(self, measurement: Measurement) -> None:
        """A reading from a little ahead is kept for its time, since it may be our clock that is slow."""
        slot, now_s = slot_of(measurement), max(self.kept.now_s, self._wall_s)
        if now_s >= EARLIEST_S and slot * STEP_S > now_s + MAX_AHEAD_S:
            raise BadMessageError("future", f"{iso_slot(slot)} is over a year ahead of the site's clock")

    def _learn_from(self, reading: Reading) -> None:
        """A time is sure once both the meter's clock and ours have reached it."""
        slot, end_s, wall_s = slot_of(reading), reading.start_s + reading.duration_s, self._wall_s
        if slot <= slot_at(wall_s) + EARLY_STEPS:
            self._early = []
        elif slot not in self._early:
            self._early = [*self._early, slot][-EARLY_RUN:]
        if end_s <= wall_s + SKEW_S:
            self.kept.sure_s = max(self.kept.sure_s, min(end_s, wall_s))
        # Both clocks may have been fast together. Then the readings go back with ours, and stay with it.
        if self._is_followed or end_s > wall_s + SKEW_S:
            self._agrees_since_s = None
        elif end_s > wall_s - 2 * STEP_S:
            self._agrees_since_s = self._agrees_since_s or wall_s
            if wall_s - self._agrees_since_s > STEP_S - SKEW_S:
                self.overrule()

    def _follow_long_backlog(self, measurement: Measurement, site: Site) -> Iterator[Tick]:
        """A site holds only so much that is ahead of its time, and a backlog comes before any tick."""
        slot, first = slot_of(measurement), _first_open(site)
        if first and first + MAX_WAITING_STEPS < slot < slot_at(self.kept.now_s) and self._is_followed:
            yield Tick(slot * STEP_S)


class ReadingsClock:
    """For simulations. Time stands at a boundary until the readings of that half-hour are in."""

    is_live = has_leapt = False
    fault = None

    def __init__(self, kept: KeptTime | None = None) -> None:
        self.kept = kept or KeptTime()

    @property
    def holdover_s(self) -> float:
        return self.kept.now_s

    def read(self) -> None:
        pass

    def believes(self, arrived_s: float) -> bool:
        return True

    def events_for(self, event: SiteInput, site: Site, is_stamped: bool = True) -> Iterator[SiteInput]:
        if not isinstance(event, Reading | Gap):
            yield event
            return
        site.check(event)
        for admitted in self._admit(event, _first_open(site)):
            yield admitted
            if site.intervals.is_in(slot_of(admitted), admitted.node):
                self.kept.newest = max(self.kept.newest, slot_of(admitted))
        while (boundary := self._boundary(site)) > _first_open(site):
            self.kept.now_s = self.kept.sure_s = boundary * STEP_S
            yield Tick(self.kept.now_s)

    def tick(self, site: Site, until_s: float) -> None:
        return None

    def overrule(self) -> None:
        pass

    def check_history(self, until: int, sent_s: float) -> None:
        pass

    def _admit(self, reading: Reading | Gap, slot: int) -> list[Reading | Gap]:
        """Hold back a reading from over a day ahead, until a second one shows that time has jumped."""
        kept, first = self.kept, self.kept.unconfirmed
        if not slot or slot_of(reading) <= slot + DAY_STEPS:
            if first and first.node == reading.node and slot_of(reading) >= slot:
                kept.unconfirmed = None  # its meter is back in the present
            return [reading]
        if first is None or not _confirms(first, reading):
            kept.unconfirmed = reading
            return []
        kept.unconfirmed, kept.newest = None, max(kept.newest, min(slot_of(first), slot_of(reading)) - 1)
        return [first, reading]

    def _boundary(self, site: Site) -> int:
        """One half-hour at a time, so that each gets its command; only a long silence is skipped."""
        slot, newest = _first_open(site), self.kept.newest
        if newest - slot > LATE_STEPS:
            return newest - 1
        return slot + 1 if newest >= slot + 2 or site.intervals.all_in(slot) else slot


def kept_time(store: BufferedStore) -> KeptTime:
    """The end of the stored history is a time that is sure, if there is no better."""
    return store.load_if_sound("clock", KeptTime) or KeptTime(store.slot * STEP_S, store.slot * STEP_S)


def best_known_s(store: BufferedStore) -> float:
    """For a command, which has no running clock of its own: the machine's time, unless that has gone back."""
    return max(time.time(), kept_time(store).now_s)


def clock_of(config: Config, store: BufferedStore, host: Host) -> Clock:
    kept = kept_time(store)
    return WallClock(kept, host.wall, host.monotonic) if config.site.clock == "wall" else ReadingsClock(kept)


def _first_open(site: Site) -> int:
    """A site that has had no tick starts from its earliest reading."""
    return site.slot or min(site.intervals.readings, default=0)


def _confirms(first: Reading | Gap, second: Reading | Gap) -> bool:
    """The same stamp from the same meter proves nothing, whatever its value."""
    stamps = {
        (each.node, each.start_s if isinstance(each, Reading) else each.slot * STEP_S)
        for each in (first, second)
    }
    return len(stamps) > 1 and abs(slot_of(first) - slot_of(second)) <= DAY_STEPS
