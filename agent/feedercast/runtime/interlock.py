"""May an asset be commanded? Only while the interlock has no hold of it, nor of the whole site.

A hold either ends with its cause, as a wrong clock does, or is *latched*: stored, until a resume ends it.
A pause needs no rule, as it always applies. `why_refused` says whether a resume counts.
"""

import hashlib
import logging
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from feedercast.conditions import Condition, Hold
from feedercast.errors import BadMessageError
from feedercast.events import Pause
from feedercast.runtime import records
from feedercast.runtime.store import BufferedStore
from feedercast.slots import DAY_S, EARLIEST_S, SKEW_S
from feedercast.snapshot import UnreadableSnapshotError

log = logging.getLogger(__name__)

FACT = "holds"
MAX_PAUSES = 20  # beyond these they become one, so that a flood can't fill the status
SAME_S = 1  # times come in whole seconds, so closer ones give no order


class Origin(NamedTuple):
    """What the way that a message came says of when it was sent."""

    source: str  # for the records
    stream: str = ""  # messages that share one come in the order in which they were sent
    is_live: bool = False  # it was sent just now
    is_retained: bool = False  # a broker has kept it, from any time before
    sent_s: float | None = None  # as stamped by whatever carried it


COMMAND_LINE = Origin("command line", stream="command line", is_live=True)
AGENT = Origin(records.AGENT)


class Latch(Struct, frozen=True):
    """A stored hold, and what is known of when it was last asked for. Its field names never change."""

    hold: Hold
    time_s: float  # as it was dated, or else when it came
    stream: str = ""
    sent_s: float | None = None
    is_repeated: bool = False  # so a resume that names it may be older than its last asking
    redated_s: float = 0.0  # when a slow clock that may have dated it was set right; infinity until then

    @property
    def latest_s(self) -> float:
        return max(self.time_s, self.redated_s)


class Latches(Struct):
    standing: list[Latch] = []
    count: int = 0  # of all so far, so that no two share an id
    refusal: str | None = None  # of the last resume, while what it was meant for stands


def why_refused(
    resume: Pause, origin: Origin, latch: Latch, now_s: float, is_behind: bool = False
) -> str | None:
    """A resume ends a hold only if it is known to have been sent after it.

    `is_behind` says that the inputs which waited for the agent are still being read.
    """

    def is_dated_ahead(held_s: float, resumed_s: float) -> bool:
        """A fast clock has dated the hold, which must not outrank a resume that is dated since it came."""
        was_ours_fast = latch.hold.since_s >= now_s + SKEW_S  # so when it came is not known
        came_s = 0.0 if was_ours_fast else latch.hold.since_s
        return max(now_s - SKEW_S, came_s - SAME_S) <= resumed_s < now_s + SKEW_S < held_s

    resumed_s, held_s = resume.time_s, latch.time_s
    if origin.is_retained:
        return "the broker had retained it, from any time before"
    if is_behind and latch.hold.kind == "store_damaged":  # which only a start finds
        return "it had waited for the agent to start, and may be older than the damage"
    if resumed_s and held_s >= EARLIEST_S and not is_dated_ahead(held_s, resumed_s):
        if resumed_s < held_s - SAME_S:
            return f"its time is {held_s - resumed_s:,.0f} s before the hold's"
        if latch.latest_s + SAME_S < resumed_s < now_s + SKEW_S:
            return None
    if origin.is_live or (resume.hold == latch.hold.id and not latch.is_repeated):
        return None
    is_in_order = bool(origin.stream) and origin.stream == latch.stream
    held_sent_s = latch.sent_s or (None if is_in_order else latch.latest_s)
    if origin.sent_s and held_sent_s and origin.sent_s != held_sent_s:
        is_later = origin.sent_s > held_sent_s or is_dated_ahead(held_sent_s, origin.sent_s)
        return None if is_later else "it was sent before the hold began"
    return None if is_in_order else "it had waited at the broker, and may be older than the hold"


class Interlock:
    """It needs no config and no model, so nothing that fails can open it."""

    def __init__(self, store: BufferedStore, now_s: float) -> None:
        self.assets: Collection[str] = ()  # the ids of the site's, if they are known
        self._store = store
        self._lasting: dict[str, Hold] = {}  # by kind: those that end with their cause
        self._heard: set[object] = set()  # pauses that have come, and have not had their turn yet
        self._is_behind = False
        self._redated_s = 0.0  # for a hold that begins now
        try:
            self._latches = store.load(FACT, Latches) or Latches()
        except UnreadableSnapshotError:
            self._latches = Latches()
            self.latch(Condition("store_damaged", "The stored pauses can't be read."), now_s)

    def may_move(self, asset: str, despite: str | None = None) -> bool:
        """Only with no hold, but for those of that kind, and with no pause that could be waiting unread."""
        is_held = any(each.kind != despite for each in self.holds_of(asset))
        return not (is_held or self._heard or self._is_behind)

    @property
    def holds(self) -> tuple[Hold, ...]:
        """A hold of an asset that is not one of several here holds them all, as it may be a mistyped name."""
        every = *(each.hold for each in self._latches.standing), *self._lasting.values()
        separate = self.assets if len(self.assets) > 1 else ()
        return tuple(each if each.asset in separate else replace(each, asset=None) for each in every)

    def holds_of(self, asset: str) -> list[Hold]:
        """Its own, and the whole site's."""
        return [each for each in self.holds if each.asset in (None, asset)]

    def hear(self, pause: object) -> None:
        """A message that will be a hold when its turn comes."""
        self._heard.add(pause)

    def end_hearing(self, pause: object) -> None:
        self._heard.discard(pause)

    @property
    def is_behind(self) -> bool:
        """Inputs may be waiting unread, and a pause among them."""
        return self._is_behind

    def fall_behind(self) -> None:
        self._is_behind = True

    def catch_up(self) -> bool:
        """All that had waited has been read. Returns whether it was behind."""
        was_behind, self._is_behind = self._is_behind, False
        return was_behind

    @property
    def has_unsaved_latch(self) -> bool:
        """Whether a restart before the next commit might lose a hold."""
        return bool(self._latches.standing) and FACT in self._store.commit.facts

    @property
    def conditions(self) -> list[Condition]:
        """Those that hold nothing."""
        if not (refusal := self._latches.refusal):
            return []
        return [
            Condition("resume_refused", f"A resume was refused: {refusal}. Send it again if it is meant.")
        ]

    def follow(self, conditions: Iterable[Condition], now_s: float) -> None:
        """Take all the conditions that last now. `EFFECTS` says which of them hold the battery, and how."""
        before, self._lasting = self._lasting, {}
        for found in conditions:
            if found.effect.holds == "until_resumed":
                self.latch(found, now_s)
            elif found.effect.holds == "while_it_lasts":
                since_s = before[found.name].since_s if found.name in before else now_s
                self._lasting[found.name] = Hold(found.name, found.name, found.reason, since_s)

    def follow_clock(self, now_s: float, is_trusted: bool, has_leapt: bool) -> None:
        """A clock that was slow has dated holds too early, so that an older resume could seem the later."""
        self._redated_s = 0.0 if is_trusted else math.inf
        standing = self._latches.standing
        for index, latch in enumerate(standing):
            if is_trusted and (has_leapt or latch.redated_s == math.inf):
                standing[index] = replace(latch, redated_s=now_s)
                self._save()

    def latch(self, found: Condition, now_s: float) -> None:
        """For a fault of the agent's own finding. One of each kind and asset is enough."""
        if all(
            (each.hold.kind, each.hold.asset) != (found.name, found.asset) for each in self._latches.standing
        ):
            latch = Latch(self._new_hold(found, now_s), now_s)
            self._begin(latch, found.reason, AGENT, now_s)

    def take(self, event: Pause, origin: Origin, now_s: float) -> None:
        """Raises `BadMessageError` for a resume that does not count."""
        self._save()  # even if nothing changes, so that its driver marks the message as taken
        if event.paused:
            self._pause(event, origin, now_s)
        else:
            self._resume(event, origin, now_s)

    def overrules_clock(self, event: Pause, origin: Origin, now_s: float) -> bool:
        """Whether it is a resume that counts, of the hold of a wrong clock. No time can order those two."""
        hold = self._lasting.get("clock_wrong")
        if event.paused or hold is None or event.hold != hold.id:
            return False
        return why_refused(event, origin, Latch(hold, time_s=0), now_s) is None

    def _pause(self, event: Pause, origin: Origin, now_s: float) -> None:
        """One with no time, or with one that can't be right, dates from its arrival."""
        sent_s = origin.sent_s
        time_s = sent_s or now_s
        if event.time_s and any(-7 * DAY_S < event.time_s - each < DAY_S for each in (time_s, now_s)):
            time_s = event.time_s
        found, stream = paused(event.reason, event.asset), "retained" if origin.is_retained else origin.stream
        standing = self._latches.standing
        for index, old in enumerate(standing):
            is_same = (old.hold.reason, old.hold.asset) == (found.reason, found.asset)
            if is_same and old.stream == stream:  # it is asked for again
                sent_s = max(sent_s, old.sent_s) if sent_s and old.sent_s else sent_s
                time_s, redated_s = max(time_s, old.time_s), max(self._redated_s, old.redated_s)
                standing[index] = Latch(old.hold, time_s, stream, sent_s, True, redated_s)
                self._save()
                return
        latch = Latch(self._new_hold(found, now_s), time_s, stream, sent_s)
        self._begin(latch, event.reason, origin, now_s)

    def _resume(self, event: Pause, origin: Origin, now_s: float) -> None:
        latches, refusal = self._latches, None
        meant = [each for each in latches.standing if event.hold in (None, each.hold.id)]
        meant = [each for each in meant if event.asset in (None, each.hold.asset)]
        if latches.standing and not meant:
            named = f"has the id {event.hold!r}" if event.hold else f"is of {event.asset!r} alone"
            refusal = f"no hold that awaits a resume {named}"
        is_behind = self._is_behind or "pauses_unheard" in self._lasting
        for latch in meant:
            if why := why_refused(event, origin, latch, now_s, is_behind):
                refusal = why
            else:
                latches.standing.remove(latch)
                self._store.record(records.of_hold(latch.hold, False, event.reason, origin.source, now_s))
                log.warning("The hold %s is ended by %s: %r", latch.hold.id, origin.source, event.reason)
        latches.refusal = refusal
        self._save()
        if refusal:
            raise BadMessageError("stale_resume", refusal)

    def _new_hold(self, found: Condition, since_s: float) -> Hold:
        """The count alone would not do as an id, since a restored backup counts some numbers again."""
        self._latches.count += 1
        seed = f"{self._store.site_id} {self._latches.count} {since_s:.0f}"
        digest = hashlib.blake2s(seed.encode(), digest_size=3).hexdigest()
        return Hold(f"{found.name}-{digest}", found.name, found.reason, since_s, found.asset)

    def _begin(self, latch: Latch, reason: str, origin: Origin, now_s: float) -> None:
        latches = self._latches
        latches.standing.append(replace(latch, redated_s=self._redated_s))
        pauses = [each for each in latches.standing if each.hold.kind == "paused"]
        if len(pauses) > MAX_PAUSES:
            hold = replace(
                latch.hold, reason=f"Dispatch is paused, for over {MAX_PAUSES} reasons.", asset=None
            )
            time_s, redated_s = max(each.time_s for each in pauses), max(each.redated_s for each in pauses)
            merged = Latch(hold, time_s, sent_s=latch.sent_s, redated_s=redated_s)
            latches.standing = [*(each for each in latches.standing if each not in pauses), merged]
        self._store.record(records.of_hold(latch.hold, True, reason, origin.source, now_s))
        log.warning("The hold %s is set by %s: %r", latch.hold.id, origin.source, reason)
        self._save()

    def _save(self) -> None:
        self._store.save(FACT, self._latches)


def paused(reason: str, asset: str | None = None) -> Condition:
    what = "Dispatch is paused" if asset is None else f"Dispatch of {asset} is paused"
    return Condition("paused", f"{what}: {reason.rstrip('.')}." if reason else f"{what}.", asset=asset)
