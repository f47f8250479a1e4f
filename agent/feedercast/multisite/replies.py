"""What the sites have said of themselves, and what is still awaited."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Protocol

import msgspec
from msgspec import Struct

from feedercast.events import Pause


class ListedHold(Struct, frozen=True):
    id: str
    kind: str
    reason: str
    awaits_resume: bool
    asset: str | None = None  # None if it holds the whole site


class ListedCondition(Struct, frozen=True):
    name: str
    reason: str


class SiteStatus(Struct, frozen=True):
    """A payload on `out/status`. A last will has only the first three."""

    online: bool
    mode: str
    reason: str
    issued: str | None = None
    conditions: tuple[ListedCondition, ...] = ()
    holds: tuple[ListedHold, ...] | None = None  # release 0.1 lists none
    version: str | None = None
    config_hash: str | None = None


class Replies:
    def __init__(self, site_ids: Iterable[str], is_awaited: Callable[[str, SiteStatus], bool]) -> None:
        self.statuses: dict[str, SiteStatus] = {}  # the newest of each site, even of one that was not asked
        self.undelivered: dict[str, str] = {}  # by site: why the broker has not taken its message
        self.fault: str | None = None  # why statuses may be missing
        self._site_ids, self._is_awaited = list(site_ids), is_awaited

    def take(self, site_id: str, payload: bytes) -> None:
        """One that can't be read still outdates the last."""
        self.statuses.pop(site_id, None)
        with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            self.statuses[site_id] = msgspec.json.decode(payload, type=SiteStatus)

    def has_answered(self, site_id: str) -> bool:
        return site_id in self.statuses and self._is_awaited(site_id, self.statuses[site_id])

    @property
    def is_complete(self) -> bool:
        return all(map(self.has_answered, self._site_ids))


class Channel(Protocol):
    """The way to the sites. Each call raises `UserError` if it can't connect."""

    def read(self, replies: Replies, wait_s: float) -> None:
        """Pass on each site's newest status."""

    def ask(self, requests: Sequence[tuple[str, Pause]], replies: Replies, wait_s: float) -> None:
        """Send each to its site, and pass on statuses until `replies` is complete or the time is up."""
