"""From the face of a local clock to UTC, through the hour that is skipped and the hour that comes twice."""

import calendar
import re
from dataclasses import dataclass
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from feedercast.slots import DAY_S, HOUR_S, Floats, Ints
from feedercast_sim.readers.cells import Bools
from feedercast_sim.readers.meanings import words_of
from feedercast_sim.readers.questions import QuestionError
from feedercast_sim.readers.times import ZONE_HOURS, in_words

_QUARTER_S = 900  # clocks change only on the quarter-hour
_BLOCK_QUARTERS = 32_768  # offsets are cached for whole blocks of about a year, so that nodes share them
_SKIPPED = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Clock:
    zone: str
    shift_s: int = 0  # an end stamp may be the start on the clock's face plus the interval

    def to_utc(self, faces_s: Ints) -> tuple[Ints, Bools]:
        """The times, and which of them are known. The order of the rows tells a repeated hour's two turns."""
        times_s, is_skipped, is_twice = self.first_turns(faces_s)
        is_known = ~is_skipped
        if is_twice.any():
            rising_share = np.mean(np.diff(faces_s) >= 0) if len(faces_s) > 1 else 1
            is_shuffled = 0.2 < rising_share < 0.8
            for face_s in np.unique(faces_s[is_twice]):
                rows = np.flatnonzero(is_twice)[faces_s[is_twice] == face_s]
                if rising_share <= 0.5:  # the newest row comes first
                    rows = rows[::-1]
                is_known[rows] = len(rows) % 2 == 0 and not is_shuffled
                # Where rows are repeated, they may come in pairs, or the whole file may come again.
                is_doubled = len(rows) > 2 and abs(rows[1] - rows[0]) == 1
                second = rows[len(rows) // 2 :] if is_doubled else rows[1::2]
                times_s[second] = face_s - self._offsets_s(faces_s[rows[:1]])[1]
        return times_s, is_known

    def first_turns(self, faces_s: Ints) -> tuple[Ints, Bools, Bools]:
        """Each time in UTC, whether the clock skips it, and whether it comes again an hour later."""
        first_s, second_s = self._offsets_s(faces_s)
        is_skipped = first_s == _SKIPPED
        return faces_s - np.where(is_skipped, 0, first_s), is_skipped, first_s != second_s

    def _offsets_s(self, faces_s: Ints) -> tuple[Ints, Ints]:
        quarters = (faces_s - self.shift_s) // _QUARTER_S
        start = int(quarters.min()) // _BLOCK_QUARTERS * _BLOCK_QUARTERS
        stop = (int(quarters.max()) // _BLOCK_QUARTERS + 1) * _BLOCK_QUARTERS
        first_s, second_s = _offsets_s(self.zone, start, stop)
        return first_s[quarters - start], second_s[quarters - start]


@lru_cache(16)
def _offsets_s(zone: str, start: int, stop: int) -> tuple[Ints, Ints]:
    """For each quarter-hour on the clock's face, its offset from UTC at its first turn and at its second."""
    faces_s = np.arange(start, stop) * _QUARTER_S
    faces = pd.DatetimeIndex(faces_s.astype("datetime64[s]"))
    turns = []
    for is_summer in (True, False):
        times = faces.tz_localize(ZoneInfo(zone), np.full(len(faces), is_summer), "NaT").tz_convert(None)
        times_s = times.to_numpy("datetime64[s]").astype(np.int64)
        turns.append(np.where(times.isna(), _SKIPPED, faces_s - np.where(times.isna(), 0, times_s)))
    return np.maximum(*turns), np.minimum(*turns)


def fitted_clock(
    zone: str, is_certain: bool, faces_s: Ints, values: Floats, is_grid: bool, source: str
) -> Clock:
    """Check a zone against one series. `is_certain` if it was given for the file, and not just for the site.

    In a grid, each day has the same columns, and so room for a repeated hour only once.
    """
    spacing_s = usual_spacing_s(faces_s)
    clocks = [Clock(zone)] if is_grid else [Clock(zone), Clock(zone, min(spacing_s, HOUR_S))]
    misfits = {clock: _misfits(clock, faces_s, values, spacing_s) for clock in clocks}
    best = min(misfits, key=lambda clock: sum(map(len, misfits[clock])))
    skipped_s, single_s = misfits[best]
    if is_certain or not (len(skipped_s) or (len(single_s) and not is_grid)):
        return best
    first = pd.Timestamp(faces_s[0] - faces_s[0] % DAY_S + DAY_S // 2, unit="s", tz=ZoneInfo(zone))
    if len(skipped_s) and first.utcoffset() == first.dst() and not pd.Index(faces_s).has_duplicates:
        return Clock("UTC")  # which is the zone's winter time, kept all year
    face = in_words([*skipped_s, *single_s][0])
    problem = "a reading, though clocks skip it" if len(skipped_s) else "one reading, though it comes twice"
    doubt = f"{source}: {face} has {problem} in {zone}, so its times may be in another zone"
    raise QuestionError(doubt, "--file-timezone UTC", f"--file-timezone {zone}", "--file-timezone <zone>")


def _misfits(clock: Clock, faces_s: Ints, values: Floats, spacing_s: int) -> tuple[Ints, Ints]:
    """Readings in the skipped hour, other than filler zeros; and a whole repeated hour that comes once."""
    _, is_skipped, is_twice = clock.first_turns(faces_s)
    repeated_s, counts = np.unique(faces_s[is_twice], return_counts=True)
    is_single = len(repeated_s) * spacing_s >= HOUR_S and np.mean(counts == 1) >= 0.5
    runs_on = is_single and faces_s.min() < repeated_s[0] and repeated_s[-1] < faces_s.max()
    return faces_s[is_skipped & (np.nan_to_num(values) != 0)], repeated_s[(counts == 1) & runs_on]


def refuse_clock_change(faces_s: Ints, source: str) -> None:
    """For times with no zone. The week's only missing hour, early on a spring Sunday, is no accident."""
    times_s, spacing_s = np.unique(faces_s), usual_spacing_s(faces_s)
    spacings_s = np.diff(times_s)
    for at in np.flatnonzero(spacings_s == spacing_s + HOUR_S):
        missing = pd.Timestamp(times_s[at] + spacing_s, unit="s")
        is_when = (
            missing.weekday() == calendar.SUNDAY and 1 <= missing.hour <= 3 and missing.month in (3, 9, 10)
        )
        if is_when and (spacings_s[abs(times_s[1:] - times_s[at]) < 3 * DAY_S] != spacing_s).sum() == 1:
            doubt = f"{source}: the hour from {missing:%Y-%m-%d %H:%M} is missing, as when clocks go forward"
            raise QuestionError(doubt, "--timezone <zone>", "--file-timezone UTC")


def usual_spacing_s(times_s: Ints) -> int:
    distinct_s: Ints = np.unique(times_s)
    return int(np.median(distinct_s[1:] - distinct_s[:-1])) if distinct_s.size > 1 else 0


def closes_the_day(faces_s: Ints) -> Bools:
    """Which are the 00:00 of a day that runs 00:30 … 23:30, 00:00 under one date."""
    steps_s = np.diff(faces_s, prepend=faces_s[:1])
    is_back = (steps_s <= HOUR_S - DAY_S) & (steps_s > -DAY_S)
    if not is_back.any() or np.mean(steps_s >= 0) < 0.5:
        return np.zeros(len(faces_s), bool)
    follows_on = np.append(steps_s[1:] > DAY_S, True) | np.append(steps_s[1:] < 0, True)
    closes: Bools = is_back & (faces_s % DAY_S == 0) & follows_on
    return closes


def zone_named(text: str, site_zone: str | None, source: str) -> str | None:
    """Only a fixed offset names a zone: `CET` or `GMT/BST` is a local clock, which the user must name."""
    said = set(words_of(text)) & set(ZONE_HOURS) - {"z"}
    fixed = re.search(r"(?i)(?:utc|gmt) ?([+-]\d\d?)(?::?(\d\d))?", text)
    if fixed and not int(fixed[2] or 0) and -12 <= int(fixed[1]) <= 14:
        return f"Etc/GMT{-int(fixed[1]):+}"  # these names have the sign turned
    if said and not fixed and said <= {"utc", "gmt"}:
        return "UTC"
    if said and not site_zone:
        raise QuestionError(f"{source}: its times are local, {text[:60]!r}", "--timezone <zone>")
    return None
