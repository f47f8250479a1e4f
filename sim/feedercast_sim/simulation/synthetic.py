"""A synthetic residential feeder, for the demo and for tests."""

from datetime import date
from itertools import accumulate

import numpy as np
import pandas as pd

from feedercast.slots import Floats

TIMEZONE = "Europe/London"


def synthetic_load(days: int, first: date = date(2025, 1, 6), seed: int = 0) -> pd.Series:
    """Half-hourly kW from local midnight: about 130 in winter, with an evening peak that wanders."""
    rng = np.random.default_rng(seed)
    end = pd.Timestamp(first) + pd.Timedelta(days=days)
    times = pd.date_range(first, end, freq="30min", tz=TIMEZONE, inclusive="left")
    day = pd.factorize(times.date)[0]
    hour = np.asarray(times.hour + times.minute / 60)
    weekend = np.asarray(times.day_of_week >= 5)
    evening_hour, evening_kw = rng.normal(18.3, 0.6, days), rng.normal(135, 14, days)
    shape_kw = (
        70
        + (40 + 20 * weekend) * _bump(hour, 14, 5)
        + 50 * _bump(hour, 7.5 + 2 * weekend, 1.1)
        + evening_kw[day] * _bump(hour, evening_hour[day], 1.7)
    )
    weather, behaviour = _autoregression(rng, len(times), 0.99), _autoregression(rng, len(times), 0.7)
    season = 0.82 + 0.18 * np.cos(2 * np.pi * (np.asarray(times.day_of_year) - 15) / 365)
    load_kw = shape_kw * season * np.exp(0.06 * weather + 0.045 * behaviour)
    return pd.Series(load_kw.round(2), times.tz_convert("UTC").rename("time"), name="synthetic_feeder")


def _bump(hour: Floats, centre: Floats | float, width: float) -> Floats:
    return np.exp(-0.5 * ((hour - centre) / width) ** 2)


def _autoregression(rng: np.random.Generator, count: int, memory: float) -> Floats:
    """With unit variance. A plain loop takes far less time than importing SciPy's filter would."""
    shocks = np.sqrt(1 - memory**2) * rng.standard_normal(count)
    return np.fromiter(accumulate(shocks.tolist(), lambda last, shock: memory * last + shock), float)
