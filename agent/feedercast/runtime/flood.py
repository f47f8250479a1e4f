"""Bounds what each source adds to the journal, so that a flood of valid messages can't wear out flash."""

from collections.abc import Callable

import msgspec

from feedercast.errors import BadMessageError
from feedercast.events import Input

BURST_BYTES = 4 << 20  # a month's backlog of readings a minute apart
BYTES_A_SECOND = 200  # two readings a second, for ever


class RateLimiter:
    """There is a token bucket for each kind of input at each node, so that one can't crowd out another."""

    def __init__(self, monotonic: Callable[[], float], applies: bool = True) -> None:
        """It does not apply to a simulation, whose days pass in seconds."""
        self._monotonic, self._applies = monotonic, applies
        self._spent: dict[tuple[type, str], tuple[float, float]] = {}  # bytes, and when

    def check(self, event: Input) -> None:
        if self._spent_bytes(event) >= BURST_BYTES:
            raise BadMessageError("flood", f"this source has long been over {BYTES_A_SECOND} bytes a second")

    def spend(self, event: Input) -> None:
        """Only for an event that the site took, so that unknown nodes get no bucket."""
        if self._applies:
            spent_bytes = self._spent_bytes(event) + len(msgspec.json.encode(event))
            self._spent[_source(event)] = spent_bytes, self._monotonic()

    def _spent_bytes(self, event: Input) -> float:
        now_s = self._monotonic()
        spent_bytes, then_s = self._spent.get(_source(event), (0, now_s))
        return max(0, spent_bytes - BYTES_A_SECOND * (now_s - then_s))


def _source(event: Input) -> tuple[type, str]:
    return type(event), getattr(event, "node", "")
