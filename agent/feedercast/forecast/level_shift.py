"""Detects a lasting change in a node's level, for the operator. The forecast follows it unprompted.

Weather also moves the level for days on end. So a change counts only if it is well beyond the swings of the
node's last 16 weeks, and goes the same way in every quarter of the day, as switching does.
"""

from datetime import date

import numpy as np

from feedercast.forecast.calendar import CalendarDay
from feedercast.forecast.columns import PEAK, SMALLEST_KW
from feedercast.forecast.history import LoadHistory
from feedercast.slots import Floats

BASELINE_DAYS = 14  # two of every weekday
SHOWN_DAYS = 7  # after these, the new level is simply the level
SMALLEST_SHARE = 0.1  # a smaller change is not worth an alarm
SWING_LEVEL = 0.9  # a *swing* is this quantile of how far days have lain from the fortnight before them
# By the days since the change: how many swings each of them must lie from the old level.
SWINGS = {3: 2.5, 4: 2.0, 5: 1.6, 6: 1.4, 7: 1.2}
_QUARTERS = np.eye(4).repeat(PEAK // 4, axis=0)


def level_shift(history: LoadHistory) -> str | None:
    """A sentence for the operator, if the first node's recent days have all lain far to one side."""
    if (known := int(history.count[0])) < BASELINE_DAYS + SHOWN_DAYS:
        return None
    loads_kw = history.loads_kw[0, -known:, :PEAK].astype(float)
    days = CalendarDay.of(history.calendar[0, -known:])
    alike = (days.kind[:, None] == days.kind) + 0.02
    weights, swing = _weights_and_swing(loads_kw[:-SHOWN_DAYS], alike[:-SHOWN_DAYS, :-SHOWN_DAYS])
    ordinary = days.occasion[-SHOWN_DAYS:] == 0
    for count in sorted(SWINGS, reverse=True):
        before = slice(-count - BASELINE_DAYS, -count)
        departures_kw = loads_kw[-count:] - _means_kw(alike[-count:, before], loads_kw[before])
        departures_kw = departures_kw[ordinary[-count:]]
        shares = departures_kw @ weights / ((np.abs(loads_kw[before]).mean(axis=0) + SMALLEST_KW) @ weights)
        if len(shares) not in SWINGS or abs(share := shares.mean()) < SMALLEST_SHARE:
            continue
        is_lasting = (np.sign(share) * shares).min() > max(SWINGS[len(shares)] * swing, abs(share) / 2)
        if is_lasting and (share * np.median(departures_kw * weights @ _QUARTERS, axis=0) > 0).all():
            since = date.fromordinal(days.ordinal[-count])
            way = "higher" if share > 0 else "lower"
            return f"load has been {min(abs(share), 9.99):.0%} {way} since {since}"
    return None


def _weights_and_swing(loads_kw: Floats, alike: Floats) -> tuple[Floats, float]:
    """Steady half-hours weigh most, so that the clouds over rooftop solar hide less of a change."""
    age = np.subtract.outer(np.arange(len(alike)), np.arange(len(alike)))
    expected_kw = _means_kw((alike * (age > 0) * (age <= BASELINE_DAYS))[7:], loads_kw)
    departures_kw = loads_kw[7:] - expected_kw
    scatter_kw = np.abs(departures_kw[-56:]).mean(axis=0)
    weights = 1 / (scatter_kw + 0.2 * scatter_kw.mean() + SMALLEST_KW) ** 2
    shares = departures_kw @ weights / ((np.abs(expected_kw) + SMALLEST_KW) @ weights)
    return weights, float(np.sort(np.abs(shares))[int(SWING_LEVEL * len(shares))])


def _means_kw(day_weights: Floats, loads_kw: Floats) -> Floats:
    return np.asarray(day_weights @ loads_kw / day_weights.sum(axis=1, keepdims=True))
