"""A span of local clock time, written like "16:00-19:00"."""

import re
from functools import lru_cache

from feedercast.slots import DAY_STEPS

_CLOCK = r"([01]\d:[03]0|2[0-3]:[03]0|24:00)"


@lru_cache(maxsize=256)
def half_hours_of(span: str, key: str = "hours") -> frozenset[int]:
    """The span's places on the clock face, 0 to 47. It may run over midnight, and excludes its end."""
    match = re.fullmatch(f"{_CLOCK}-{_CLOCK}", span, re.ASCII)
    if not match or match[1] == match[2]:
        raise ValueError(f'{key}: {span[:40]!r} is no span of whole half-hours, such as "16:00-19:30"')
    start, stop = (2 * int(clock[:2]) + int(clock[3:]) // 30 for clock in match.groups())
    return frozenset(step % DAY_STEPS for step in range(start, stop if stop > start else stop + DAY_STEPS))
