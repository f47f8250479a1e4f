"""Observed weather, made as wrong as a forecast of it might have been. The errors are synthetic.

Their sizes are our assumption of a numerical weather model's at one site, and were fitted to no archive.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from feedercast.slots import DAY_STEPS, Floats

TEMPERATURE_ERROR_C = 1.2  # the standard deviation on the day of issue
CLOUD_ERROR = 0.22  # likewise, as a share of the irradiance under a clear sky
GROWTH_PER_DAY = 0.25  # so errors have doubled four days later


def wander(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> Floats:
    """Unit noise that forgets over `memory` values, along the flattened array."""
    keep = np.exp(-1 / memory)
    noise = rng.standard_normal(int(np.prod(shape)))
    series, _ = lfilter([np.sqrt(1 - keep**2)], [1, -keep], noise, zi=[keep * rng.standard_normal()])
    return np.asarray(series).reshape(shape)


def as_forecast(rng: np.random.Generator, observed: Floats, days_ahead: int, size: float = 1.0) -> Floats:
    """Degrade [days, 2, 48] of temperature in °C and irradiance in W/m². `size` multiplies the errors.

    Each error has a part that lasts for hours and a part that lasts for a day. A forecast also misses single
    clouds, so the clearness of the sky is smoothed over a few hours.
    """
    temperature_c, irradiance_wm2 = observed[:, 0], np.maximum(observed[:, 1], 0)
    size *= 1 + GROWTH_PER_DAY * days_ahead

    def error() -> Floats:
        hours, day = (wander(rng, temperature_c.shape, memory) for memory in (8, DAY_STEPS))
        return np.asarray(size * uniform_filter1d(hours + day, 3) / np.sqrt(2))

    lit = np.pad(np.nan_to_num(irradiance_wm2), ((10, 10), (0, 0)))
    clear_wm2 = np.lib.stride_tricks.sliding_window_view(lit, 21, axis=0).max(axis=-1) + 1e-6
    clearness = np.where(np.isnan(irradiance_wm2), 0.6, irradiance_wm2 / clear_wm2)
    width = 1 + 2 * round(2 * size)
    smooth = uniform_filter1d(clearness * clear_wm2, width) / uniform_filter1d(clear_wm2, width)
    forecast_wm2 = clear_wm2 * (smooth + CLOUD_ERROR * error()).clip(0.05, 1) + 0 * irradiance_wm2
    return np.stack([temperature_c + TEMPERATURE_ERROR_C * error(), forecast_wm2], axis=1)
