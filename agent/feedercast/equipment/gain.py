"""How likely a fast meter's samples are if it sees the battery (gain 1), does not (0), or is turned (-1).

    meter[k] = gain battery(t[k] - lag) + load[k]

The load is a random walk. Most of its changes are small, with a Student t distribution, and the rest are
switches of any size. The meter and the inverter sample at different moments, so the power in a meter's sample
is known only to lie between two of the inverter's. Where it lies is the hidden state of a Markov model, which
the forward algorithm sums over. The lag, the size of the small changes and the rate of switching are summed
over too, so nothing is fitted. All powers here are shares of the battery's rating.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from feedercast.equipment.observation import MAX_LAG_S, PROMPT_S
from feedercast.slots import Floats

GAINS = (-1, 0, 1)
LEAST_TICK_S = 2.0  # closer samples would cost more, and their changes are not independent
LAG_SCALE_S = 3.0  # of the lags that are usual, beyond the time between samples
JITTER_S = 0.25
BATCH = 4  # of samples; all at once, at every lag, would take tens of MB
KEPT_S = 4 * MAX_LAG_S
CALIBRATION = 0.06  # of a change in power: losses, and the two devices' errors
SWITCH = 0.4  # the scale of a switch, which has a Cauchy distribution
# Each model of the load: the scale of its small changes, and the chance of a switch in each sample.
SCALES, SWITCHING = (each.reshape(-1, 1, 1) for each in np.meshgrid([0.01, 0.03, 0.09], [0.05, 0.35]))
# Where a sample lies between two of the inverter's, the chance of that, and how far out that may be.
PLACES, CHANCES, BLURS = np.array(
    [(0, 0.32, 0), (1 / 6, 0.12, 0.1), (1 / 2, 0.12, 0.1), (5 / 6, 0.12, 0.1), (1, 0.32, 0)]
).T

Evidence = dict[int, float]  # the log likelihood of each gain


class Likelihoods(NamedTuple):
    before: Evidence  # of the samples up to a given time
    after: Evidence  # of the rest, given those


@dataclass
class Record:
    """The last few minutes of a meter and of the battery's power."""

    interval_s: float
    time_s: float = 0.0
    powers: list[tuple[float, float]] = field(default_factory=list)  # each with its time
    samples: list[tuple[float, float]] = field(default_factory=list)  # of the meter, about a tick apart
    meter: float | None = None
    asked: float = 0.0

    @property
    def tick_s(self) -> float:
        return max(self.interval_s, LEAST_TICK_S)

    def add(self, elapsed_s: float, meter: float, power: float, asked: float) -> bool:
        """Returns whether it took a sample. A value that repeats is none, since the meter may be frozen."""
        self.time_s += elapsed_s
        now_s, previous, self.meter, self.asked = self.time_s, self.meter, meter, asked
        self.powers.append((now_s, power))
        for series in (self.powers, self.samples):
            while series and now_s - series[0][0] > KEPT_S:
                del series[0]
        gap_s = now_s - self.samples[-1][0] if self.samples else np.inf
        if meter == previous or gap_s < 0.75 * self.tick_s:
            return False
        if previous is not None and gap_s > 1.75 * self.tick_s:
            self.samples.append((now_s - self.tick_s, previous))
        self.samples.append((now_s, meter))
        return True

    def clear(self) -> None:
        self.powers, self.samples, self.meter = [], [], None

    def powers_since(self, since_s: float) -> list[float]:
        return [power for time_s, power in self.powers if time_s >= since_s]

    def unrest(self) -> float | None:
        """The size of the load's larger changes from sample to sample, while the battery was still."""
        times_s, meters = np.array(self.samples).reshape(-1, 2).T
        near = self._powers_at(times_s[1:, None] + self.tick_s * np.arange(-2, 2))
        changes = abs(np.diff(meters))[np.ptp(near, axis=1) < 0.03]
        return float(np.quantile(changes, 0.8)) if len(changes) >= 3 else None

    def prompt_lags(self, fitted_s: int) -> Floats:
        """In ticks: those of sound devices, and those around a lag that has been fitted.

        At a lag of n, the meter is from n to n + 1 ticks behind the inverter's power.
        """
        prompt = np.arange(-math.ceil(LAG_SCALE_S / self.tick_s) - 1.0, math.ceil(PROMPT_S / self.tick_s))
        return (
            np.union1d(prompt, round(fitted_s / self.tick_s) + np.arange(-2.0, 2.0)) if fitted_s else prompt
        )

    def all_lags(self) -> Floats:
        most = math.ceil(MAX_LAG_S / self.tick_s) + 1.0
        return np.arange(-most, most)

    def likelihoods(self, since_s: float, split_s: float, lags: Floats) -> Likelihoods:
        """Of the samples from `since_s`, in two parts. A short lag is likelier than a long one."""
        times_s, meters = np.array([each for each in self.samples if each[0] >= since_s]).reshape(-1, 2).T
        shown_s = times_s[:, None] - lags * self.tick_s
        earlier, later = self._powers_at(shown_s - self.tick_s), self._powers_at(shown_s)
        changes, split = np.diff(meters), max(int(np.searchsorted(times_s, split_s, "right")) - 1, 0)
        weights = 1 / (1 + ((abs(lags + 0.5) - 0.5) * self.tick_s / LAG_SCALE_S) ** 2) + 0.01
        before, after = {}, {}
        for gain in GAINS:
            if gain:
                logs = _forward(_densities_in_turn(changes, gain * earlier, gain * later), len(lags))
                logs += np.log(weights / weights.sum())[:, None]
            else:
                densities = _densities(changes.reshape(-1, 1, 1, 1), np.zeros((1, 1, 1, 1)))[..., 0, 0]
                logs = np.log(np.concatenate([np.ones((1, 1, len(SCALES))), densities])).cumsum(axis=0)
            before[gain], whole = (float(np.logaddexp.reduce(logs[at], axis=None)) for at in (split, -1))
            after[gain] = whole - before[gain]
        return Likelihoods(before, after)

    def _powers_at(self, times_s: Floats) -> Floats:
        """As last reported. What is yet to be reported is taken to be what was asked for."""
        known_s, powers = np.array([*self.powers, (self.time_s + self.tick_s / 2, self.asked)]).T
        found: Floats = powers[np.maximum(np.searchsorted(known_s, times_s + JITTER_S) - 1, 0)]
        return found


def _densities_in_turn(changes: Floats, earlier: Floats, later: Floats) -> Iterator[Floats]:
    """Of each of the meter's changes. What it shows of the battery lies between `earlier` and `later`."""
    for start in range(0, len(changes), BATCH):
        samples = slice(start, start + BATCH + 1)
        spans = (later[samples] - earlier[samples])[..., None]
        shown, blurs = earlier[samples, :, None] + spans * PLACES, (spans * BLURS) ** 2  # by lag and place
        moves = shown[1:, :, None, :] - shown[:-1, :, :, None]  # from each place to each
        variances = blurs[1:, :, None, :] + blurs[:-1, :, :, None] + (CALIBRATION * moves) ** 2
        yield from _densities(changes[start : start + BATCH, None, None, None] - moves, variances)


def _densities(changes: Floats, variances: Floats) -> Floats:
    """Of the load's changes, by sample, lag, model of the load, and the two places."""
    squares, variances = changes[:, :, None] ** 2, variances[:, :, None] + SCALES**2
    small = 0.3676 / np.sqrt(variances) / (1 + squares / (3 * variances)) ** 2  # t, with 3 degrees of freedom
    densities: Floats = (1 - SWITCHING) * small + SWITCHING * SWITCH / np.pi / (SWITCH**2 + squares)
    return densities


def _forward(densities: Iterable[Floats], lag_count: int) -> Floats:
    """The log likelihood of the first 0, 1, 2, … changes, for each lag and model of the load."""
    places, totals = CHANCES[None, :], [np.ones((lag_count, len(SCALES)))]
    for each in densities:
        places = places @ each * CHANCES
        totals.append(places.sum(axis=(-2, -1)))
        places /= totals[-1][..., None, None]
    logs: Floats = np.log(totals).cumsum(axis=0)
    return logs


def lead(evidence: Evidence, gain: int) -> float:
    """The log odds on this gain against the likeliest other."""
    return evidence[gain] - max(each for other, each in evidence.items() if other != gain)
