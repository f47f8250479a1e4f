"""Forecast fusion (Gilbert et al. 2023): each half-hour's distribution is mixed with the daily peak's.

A half-hourly forecast smooths the peak away, because it does not know when the peak will come. Fusion puts
the peak back into the upper quantiles of the half-hours that are likely to hold it.
"""

import numpy as np

from feedercast.forecast.distribution import MAX_Z, Z_VALUES, normal_cdf, normal_quantile, z_value_of
from feedercast.slots import Floats


def fused_quantiles(half_hours_kw: Floats, peaks_kw: Floats, p_peak: Floats) -> Floats:
    """The quantiles [rows, levels] of the fused distribution, by equation 3:

        F_fused(y) = (1 - w) F(y) + w F_peak(y)

    y is load in kW, F the half-hour's distribution function, F_peak that of its day's peak, and w the
    probability that it holds the peak. The mixture is evaluated at both sets of quantiles, and inverted.
    """
    loads_kw = np.sort(np.hstack([half_hours_kw, peaks_kw]), axis=1)
    own, peak = (normal_cdf(z_value_of(each, loads_kw)) for each in (half_hours_kw, peaks_kw))
    z = normal_quantile((1 - p_peak[:, None]) * own + p_peak[:, None] * peak)
    # With the rows laid end to end along z, one interpolation inverts them all.
    wanted = np.minimum(np.maximum(Z_VALUES, z[:, :1]), z[:, -1:])
    offsets = 4 * MAX_Z * np.arange(len(z))[:, None]
    return np.asarray(np.interp(wanted + offsets, (z + offsets).ravel(), loads_kw.ravel()))


def peak_time_probabilities(hazard: Floats) -> Floats:
    """Each half-hour's probability of holding the day's peak, by equations 12 and 14:

        w(h) = hazard(h) * product over s < h of (1 - hazard(s))

    The hazard is the probability that the peak is in h if it was not earlier, so the last is taken as 1.
    """
    probabilities = hazard.copy()
    probabilities[..., -1] = 1
    probabilities[..., 1:] *= np.cumprod(1 - hazard[..., :-1], axis=-1)
    return probabilities
