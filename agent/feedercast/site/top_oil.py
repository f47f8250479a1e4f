"""A transformer's top-oil sensor: which of its readings to believe, and by how much they correct the model.

A *residual* is a reading less the model's top oil at that moment, with the model run on the flow alone. The
newest residual corrects the oil now. The highest of the last day is taken to last, since a wrong constant
shows most at the peak.

A sensor that reads low can't always be told from a cool transformer. So it may always raise the estimate, but
lower it only by `sensor_trust_k`, and only while it is fresh and has been seen to follow the load.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from feedercast.slots import DAY_S, DAY_STEPS, STEP_S, Floats, slot_at
from feedercast.thermal import UNCORRECTED, Correction

COMPARED_STEPS = 2 * DAY_STEPS  # in the first day, the model forgets where it started
KEPT_READINGS = 8 * DAY_STEPS  # a backlog is taken before the site's time follows it
LEAST_GAP_S = 240  # oil is slow, so a reading that comes sooner after the last adds nothing
STALE_S = 2 * 3600

LEAP_K = 5  # between one residual and the next; a greater change waits for the reading after it
FALL_K = 10  # likewise, and borne out: the sensor has failed
SAME_K = 0.25  # readings that differ by no more are one value, with noise
STILL_K = 2  # a value that stays the same says nothing once the model has moved this far,
FROZEN_K = 10  # and at this, the sensor is frozen
FAR_ABOVE_K = 30  # more than a wrong constant explains

# A sensor in the oil swings with the load about as the model does. One that has come loose does not.
LEAST_SWING_K, LEAST_READINGS = 10, 12  # in a day, for that to be judged
FOLLOWS, DETACHED = 0.6, 0.3  # as shares of the model's swing


class OilReading(NamedTuple):
    time_s: int
    top_oil_c: float


class Modelled(NamedTuple):
    """The model's top oil at the end of each half-hour."""

    times_s: Floats
    top_oil_c: Floats
    rise_k: Floats  # the part of it that the flow causes


class Assessment(NamedTuple):
    correction: Correction = UNCORRECTED
    fault: str = ""  # what is wrong with the sensor, to follow its name in a sentence


@dataclass
class TopOilLog:
    by_slot: dict[int, OilReading] = field(default_factory=dict)  # the last of each half-hour
    awaited_from: int = 0  # the first slot in which the site ran with this sensor; 0 if it has none

    def is_news(self, time_s: int) -> bool:
        kept = self.by_slot.get(_slot_of(time_s))
        return kept is None or time_s >= kept.time_s + LEAST_GAP_S

    def take(self, reading: OilReading) -> None:
        if self.is_news(reading.time_s):
            self.by_slot[_slot_of(reading.time_s)] = reading
        if len(self.by_slot) > KEPT_READINGS:
            del self.by_slot[next(iter(self.by_slot))]

    def await_from(self, slot: int) -> None:
        self.awaited_from = self.awaited_from or slot

    def before(self, now: int) -> list[OilReading]:
        """Those that are compared with the model, oldest first."""
        return [self.by_slot[slot] for slot in range(now - COMPARED_STEPS, now) if slot in self.by_slot]

    def fresh_c(self, now: int) -> list[float]:
        """Oldest first, and not screened."""
        slots = range(now - STALE_S // STEP_S, now)
        return [self.by_slot[slot].top_oil_c for slot in slots if slot in self.by_slot]

    def is_silent(self, now: int) -> bool:
        has_had_time = 0 < self.awaited_from < now - STALE_S // STEP_S
        return has_had_time and not self.fresh_c(now)


def assess(readings: list[OilReading], model: Modelled, trust_k: float) -> Assessment:
    """As of the model's last moment. It needs two readings, since one alone may be a glitch."""
    if not readings:
        return Assessment()
    times_s = np.array([each.time_s for each in readings], float)
    read_c = np.array([each.top_oil_c for each in readings])
    model_c = np.interp(times_s, model.times_s, model.top_oil_c)
    is_believed, is_frozen = _believed(read_c, model_c)
    frozen = f"is frozen at {read_c[-1]:.1f} °C" if is_frozen else ""
    ages_s = model.times_s[-1] - times_s[is_believed]
    if len(ages_s) < 2 or ages_s[-1] >= DAY_S:
        return Assessment(fault=frozen)

    is_today = ages_s < DAY_S
    residuals_k = _without_spikes((read_c - model_c)[is_believed])[is_today]
    times_s = times_s[is_believed][is_today]
    followed = _followed_share(residuals_k, np.interp(times_s, model.times_s, model.rise_k))
    fault = frozen or _reads_low(times_s, residuals_k, followed)
    is_current = is_believed[-1] and ages_s[-1] <= STALE_S and not fault

    lasting_k = float(residuals_k.max())
    now_k = float(residuals_k[-1]) if is_current else lasting_k
    if residuals_k[-1] > FAR_ABOVE_K and not frozen:
        fault = f"reads {residuals_k[-1]:.0f} K above the model, so it or the cooling has failed"
    least_k = -trust_k if is_current and followed >= FOLLOWS else 0.0
    return Assessment(Correction(max(now_k, least_k), max(lasting_k, least_k)), fault)


def _believed(read_c: Floats, model_c: Floats) -> tuple[NDArray[np.bool_], bool]:
    """Which readings say something of the oil, and whether the newest is frozen.

    A value that went on to freeze may have been false from its start, so none of its readings count.
    """
    is_believed, is_frozen = np.zeros(len(read_c), bool), False
    for run in _runs_of_one_value(read_c):
        moved_k = np.maximum.accumulate(model_c[run]) - np.minimum.accumulate(model_c[run])
        is_frozen = moved_k[-1] > FROZEN_K
        if not is_frozen:
            is_believed[run] = moved_k <= STILL_K
    return is_believed, is_frozen


def _runs_of_one_value(read_c: Floats) -> Iterator[slice]:
    first = 0
    for index, each_c in enumerate(read_c):
        if abs(each_c - read_c[first]) > SAME_K:
            yield slice(first, index)
            first = index
    yield slice(first, len(read_c))


def _reads_low(times_s: Floats, residuals_k: Floats, followed: float) -> str:
    """The signs of a sensor that has come out of the oil, in words; empty if there are none."""
    falls_k = -np.diff(residuals_k)[np.diff(times_s) <= STALE_S]
    if falls_k.max(initial=0) > FALL_K:
        return f"fell by {falls_k.max():.0f} K within the last day, faster than oil cools"
    if followed < DETACHED:
        return "does not follow the load, so it may not be in the oil"
    return ""


def _without_spikes(residuals_k: Floats) -> Floats:
    """Each is the median of itself and its neighbours. The newest must be near the one before it."""
    inner_k = np.median([residuals_k[:-2], residuals_k[1:-1], residuals_k[2:]], axis=0)
    filtered_k = np.append(residuals_k[:2].min(), inner_k)
    is_leap = abs(residuals_k[-1] - filtered_k[-1]) > LEAP_K
    return np.append(filtered_k, filtered_k[-1] if is_leap else residuals_k[-1])


def _followed_share(residuals_k: Floats, rises_k: Floats) -> float:
    """The slope of the sensor's rise against the model's. NaN if the load has been too steady to tell."""
    if len(rises_k) < LEAST_READINGS or np.ptp(rises_k) < LEAST_SWING_K:
        return np.nan
    swings_k = rises_k - rises_k.mean()
    return float(1 + swings_k @ residuals_k / (swings_k @ swings_k))


def _slot_of(time_s: int) -> int:
    """A reading on a boundary ends the half-hour before it."""
    return slot_at(time_s - 1)
