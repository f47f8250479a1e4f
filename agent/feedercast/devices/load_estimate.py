"""The load that the grid limit acts on: the meter's reading, less the battery's power if the meter sees it.

Each move of the battery shows in the meter and in the inverter's report at different times, and the
difference looks like load. So the earlier signal is delayed to match the later, and the result is smoothed.
A low-pass filter keeps the loop's gain under 1 at every frequency, as long as its time constant is longer
than the two are still out of step.
"""

import math
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from feedercast.config import BatteryConfig
from feedercast.equipment.observation import MAX_LAG_S, TOLERANCE, Observation
from feedercast.slots import Floats

LONGEST_S = MAX_LAG_S + 10  # with the time between samples
WINDOW_S = 120
LEAST_SPAN_S = 5  # changes over a shorter span are mostly noise
EVERY_S = 3  # between estimates of the lag
LEAST_MOVE = 0.25  # of the battery's power: a change that stands out from a meter's noise
LEAST_FIT = 0.5  # the share of one signal's changes that must be found in the other
NEW_FIT = 0.75  # the same, for a new lag; with less, the edges of clouds were often taken for one
MAX_GAIN = 1.3
MEMORY_S = 3600  # a lag that the battery's moves have not confirmed for this long is forgotten

_LAGS_S = np.arange(-LONGEST_S, LONGEST_S + 1)


class LoadEstimate:
    def __init__(self, smoothing_s: float | None, interval_s: int, battery: BatteryConfig) -> None:
        """With no `smoothing_s`, only a meter that sees the battery is smoothed."""
        self.load_kw: float | None = None
        self.lag_s = 0  # of the meter behind the inverter's power; negative if it is ahead
        self._smoothing_s, self._interval_s, self._power_kw = smoothing_s, interval_s, battery.power_kw
        self._is_stated_metered = battery.metered
        self._span_s = max(2 * interval_s, LEAST_SPAN_S)
        length = WINDOW_S + LONGEST_S + self._span_s
        self._history: deque[tuple[float, float]] = deque(maxlen=length)  # meter and battery, each second
        self._still_kw = self._still_s = 0.0  # the battery's power, and for how long it has kept near that
        self._unsampled_s = self._unjudged_s = self._unconfirmed_s = 0.0

    def update(self, seen: Observation, is_metered: bool) -> None:
        """A meter that seems not to see the battery may only be late, so the search for its lag goes on."""
        if not seen.meters_kw or (is_metered and seen.battery_kw is None):
            self.load_kw = None
            self._history.clear()
            return
        load_kw = meter_kw = sum(seen.meters_kw)
        if (is_metered or self._is_stated_metered) and seen.battery_kw is not None:
            self._record(meter_kw, seen.battery_kw, seen.elapsed_s)
        if is_metered and seen.battery_kw is not None:
            meter_kw = self._history[self.lag_s - 1][0] if self.lag_s < 0 else meter_kw
            load_kw = meter_kw - (self._history[-self.lag_s - 1][1] if self.lag_s > 0 else seen.battery_kw)
        usual_s = 2 * self._interval_s if is_metered else 0
        smoothing_s = max(usual_s if self._smoothing_s is None else self._smoothing_s, abs(self.lag_s))
        if self.load_kw is None or not smoothing_s:
            self.load_kw = load_kw
        else:
            self.load_kw -= math.expm1(-seen.elapsed_s / smoothing_s) * (load_kw - self.load_kw)

    def _record(self, meter_kw: float, battery_kw: float, elapsed_s: float) -> None:
        seconds, self._unsampled_s = divmod(self._unsampled_s + elapsed_s, 1)
        count = int(seconds) if self._history else self._history.maxlen or 0
        self._history.extend([(meter_kw, battery_kw)] * count)
        self._unjudged_s, self._still_s = self._unjudged_s + elapsed_s, self._still_s + elapsed_s
        if abs(battery_kw - self._still_kw) > TOLERANCE * self._power_kw:
            self._still_kw, self._still_s = battery_kw, 0.0
        if self._unjudged_s >= EVERY_S:
            lag_s = self._evident_lag_s()
            self._unconfirmed_s = self._unconfirmed_s + self._unjudged_s if lag_s is None else 0.0
            self._unjudged_s = 0.0
            if lag_s is not None or self._unconfirmed_s > MEMORY_S:
                self.lag_s = lag_s or 0

    def _evident_lag_s(self) -> int | None:
        """Least-squares delay estimation: the d that minimises Σ (Δmeter(t) - Δbattery(t - d))².

        A new lag is taken only if the battery's moves are missing from the meter at the old one, and explain
        most of what the meter did at the new. They must go both ways, since one move is easily matched by the
        load; but one is enough for no lag, which is far likelier. Of equal fits to an oscillation, the
        shortest is taken.
        """
        if self._still_s > len(self._history):  # as it mostly is
            return None
        history_kw = np.array(self._history).T
        meter_kw, battery_kw = _changes(history_kw, self._span_s)
        least_activity = self._span_s * (LEAST_MOVE * self._power_kw) ** 2
        if battery_kw @ battery_kw < least_activity:
            return None
        if self._is_in_step(history_kw):
            return self.lag_s
        meters_kw = sliding_window_view(meter_kw, WINDOW_S)[LONGEST_S + np.minimum(_LAGS_S, 0)]
        batteries_kw = sliding_window_view(battery_kw, WINDOW_S)[LONGEST_S - np.maximum(_LAGS_S, 0)]
        activity = (batteries_kw**2).sum(axis=1)
        shared = (meters_kw * batteries_kw).sum(axis=1)
        # The fall in squared error. A meter that moved much more than the battery did was showing load.
        explained = np.where(shared < MAX_GAIN * activity, 2 * shared - activity, 0)
        best = int(np.argmax(explained / (1 + abs(_LAGS_S) / (2 * MAX_LAG_S))))
        if activity[best] < least_activity or explained[best] < NEW_FIT * (meters_kw[best] ** 2).sum():
            return None
        moves_kw = batteries_kw[best]
        is_there_and_back = min(moves_kw.max(), -moves_kw.min()) > LEAST_MOVE / 2 * self._power_kw
        if explained[best] < NEW_FIT * activity[best]:
            return None
        if abs(lag_s := int(_LAGS_S[best])) <= self._interval_s:
            return 0
        return lag_s if is_there_and_back else None

    def _is_in_step(self, history_kw: Floats) -> bool:
        """By changes from one sample to the next, which the loop is too slow to have cancelled."""
        meter_kw, battery_kw = _changes(history_kw, self._interval_s)
        at = len(battery_kw) - 1 + self.lag_s
        near = np.correlate(meter_kw, battery_kw, "full")[at - self._interval_s : at + self._interval_s + 1]
        shown_kw = battery_kw[max(-self.lag_s, 0) : len(battery_kw) - max(self.lag_s, 0)]
        return bool(near.max() >= LEAST_FIT * (shown_kw @ shown_kw))


def _changes(history_kw: Floats, span_s: int) -> Floats:
    return history_kw[:, span_s:] - history_kw[:, :-span_s]
