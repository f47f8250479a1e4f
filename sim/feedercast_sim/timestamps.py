"""Slots as pandas' times."""

import numpy as np
import pandas as pd

from feedercast.slots import STEP_S


def starts_of(slots: range, timezone: str = "UTC") -> pd.DatetimeIndex:
    starts = pd.to_datetime(np.arange(slots.start, slots.stop) * STEP_S, unit="s", utc=True)
    return starts.tz_convert(timezone)
