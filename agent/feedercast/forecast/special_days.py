"""What a node does on *special days*: holidays, and the days from Christmas Eve to New Year's Day.

A holiday is first forecast as a Sunday. Its *departure* is how far the load then lay from that ordinary
forecast, and is remembered for the next time that the same occasion comes. Part of a departure is that day's
own error, so the part expected again is

    departure * s^2 / (s^2 + NOISE^2)

where s is its root mean square in error scales. A holiday with a large s is left out of the history, so that
the days after it are forecast from the ordinary days before.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from feedercast.forecast.batch import Array
from feedercast.forecast.calendar import LISTED, CalendarDay
from feedercast.forecast.columns import COLUMNS, DAY_MEAN, NARROW, WIDE

KEPT_OCCASIONS = 32  # more than any country's holidays with the year's end
NOISE = 1.5  # s is about 1 on an ordinary day
# The s from which a day is left out. Listed days come in long runs, which would soon pass for the usual load.
# One public holiday does less harm than the loss of its last hours, which say much about the next.
UNLIKE_LISTED, UNLIKE_PUBLIC = 1.5, 5.0
OCCASION_RATE = 0.6  # the weight of an occasion's newest departure
USUAL_RATE, RECENT_RATE = 0.1, 0.4  # of the newest special day, in the means over all occasions


def departure_size(departure_kw: Array, scale_kw: Array) -> Array:
    """s [nodes]. Smoothing leaves out what any day has from one half-hour to the next."""
    return np.asarray(np.sqrt((departure_kw @ WIDE / scale_kw) ** 2 @ DAY_MEAN))


def is_left_out(day: CalendarDay, departure_kw: Array, scale_kw: Array) -> Array:
    least = np.where(day.occasion == LISTED, UNLIKE_LISTED, UNLIKE_PUBLIC)
    return np.asarray((day.holiday > 0) & (departure_size(departure_kw, scale_kw) > least))


@dataclass(frozen=True)
class SpecialDays:
    """Departures and errors are rows in shares of the node's level, so that they grow with it."""

    occasions: Array  # [nodes, occasions]; 0 where there is none yet
    ordinals: Array  # when each was last seen
    departures: Array  # [nodes, occasions, columns]
    count: Array  # [nodes]: the special days learned
    usual_departure: Array
    errors: Array  # [nodes, usual and recent, columns]: mean absolute, from the expected departure
    last_departure: Array
    last_kw: Array  # the last special day's row

    @classmethod
    def start(cls, nodes: int = 1) -> Self:
        occasions = np.zeros((nodes, KEPT_OCCASIONS), np.int32)
        row = np.zeros((nodes, COLUMNS), np.float32)
        departures = np.zeros((nodes, KEPT_OCCASIONS, COLUMNS), np.float16)
        errors = np.zeros((nodes, 2, COLUMNS), np.float32)
        return cls(occasions, occasions, departures, np.zeros(nodes, np.int32), row, errors, row, row)

    @property
    def last_ordinal(self) -> Array:
        return np.asarray(self.ordinals.max(axis=1))

    def remembered(self, day: CalendarDay) -> tuple[Array, Array]:
        """Whether each node has seen this occasion before, and its departure then, or else 0."""
        matches = (self.occasions == day.occasion[:, None]) & (self.occasions != 0)
        is_known = matches.any(axis=1)
        departure = self.departures[np.arange(len(matches)), matches.argmax(1)]
        return is_known, departure.astype(np.float32) * is_known[:, None]

    def expected_kw(self, day: CalendarDay, level_kw: Array, scale_kw: Array) -> Array:
        departure_kw = self.remembered(day)[1] * level_kw
        squares = departure_size(departure_kw, scale_kw)[:, None] ** 2
        return np.asarray(departure_kw * (squares / (squares + NOISE**2)))

    def with_day(self, day: CalendarDay, row_kw: Array, departure: Array, error: Array) -> Self:
        """A new occasion takes the place of the one that was seen longest ago."""
        (is_known, before) = self.remembered(day)
        departure = departure.clip(-1e3, 1e3) @ NARROW
        place = np.where(self.occasions == day.occasion[:, None], -1, self.ordinals).argmin(axis=1)
        index = np.arange(len(place)), place
        occasions = self.occasions.copy()
        ordinals = self.ordinals.copy()
        departures = self.departures.copy()
        occasions[index], ordinals[index] = day.occasion, day.ordinal
        departures[index] = before + np.where(is_known, OCCASION_RATE, 1)[:, None] * (departure - before)
        count = self.count + 1
        rates = np.maximum([[USUAL_RATE], [RECENT_RATE]], 1 / count[:, None, None]).astype(np.float32)
        return replace(
            self,
            occasions=occasions,
            ordinals=ordinals,
            departures=departures,
            count=count,
            usual_departure=self.usual_departure + rates[:, 0] * (departure - self.usual_departure),
            errors=self.errors + rates * ((np.abs(error) @ NARROW)[:, None] - self.errors),
            last_departure=departure,
            last_kw=row_kw,
        )
