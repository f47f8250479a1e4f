"""The day-ahead network's inputs that come from the weather: how unusual it is, and what it does here."""

import numpy as np

from feedercast.forecast.batch import Array, chosen
from feedercast.forecast.columns import COLUMNS, DAY_MEAN, NARROW, PEAK, WIDE
from feedercast.forecast.distribution import level_indices
from feedercast.forecast.history import KEPT_ERRORS, normalised
from feedercast.forecast.neural.fits import DayFits, Fit, WeatherFit
from feedercast.forecast.neural.like_days import weighted_quantiles
from feedercast.forecast.neural.weather_effects import IRRADIANCE, TEMPERATURE, WIND

# How many of each there are. Without weather, the base forecasts are the centre and the row features are 0.
BASE_COUNT, ROW_COUNT = 10, 27
_SHOWN = level_indices(0.15, 0.5, 0.85)


def weather_features(fits: DayFits, adjusted_kw: Array, like: Array) -> tuple[Array, Array]:
    """Base forecasts in kW and row features, each [nodes, n, columns]."""
    bases_kw = fits.plain.centre_kw[:, None].repeat(BASE_COUNT, axis=1)
    rows = np.zeros((len(like), ROW_COUNT, COLUMNS), np.float32)
    if not fits.aided:
        return bases_kw, rows
    aided_kw, aided_rows = _features(fits.plain, fits.aided, adjusted_kw, like)
    has_weather = fits.aided.has_weather
    return chosen(has_weather, aided_kw, bases_kw), chosen(has_weather, aided_rows, rows)


def _features(plain: Fit, aided: WeatherFit, adjusted_kw: Array, like: Array) -> tuple[Array, Array]:
    (history, _, centre_kw, _) = aided.fit
    said = aided.normalisation
    scale_kw = aided.fit.scale_kw
    curve_kw = centre_kw[:, :PEAK]
    at_peak = normalised(
        np.exp(np.maximum((curve_kw - curve_kw.max(1, keepdims=True)) / scale_kw[:, PEAK:], -20))
    )

    def as_columns(clock: Array) -> Array:
        """From [nodes, n, 48]. The peak's column is the mean over its likely times."""
        return np.concatenate([clock, clock @ at_peak[:, :, None]], axis=-1)

    recent = history.recency(4)[:, None, None]
    by_kind_kw = (recent @ said.shifts_kw)[:, :, 0]
    usual = (recent @ said.past)[:, :, 0]
    long_change_kw = said.change_kw[:, :1] - said.change_kw[:, 1:]

    # Days whose weather was like the coming one's needed little normalising, so they depend least on it.
    distance = as_columns(np.abs(said.shifts_kw).sum(axis=1)) @ WIDE / scale_kw[:, None]
    nearness = (history.recency(30) * like)[..., None] / (0.5 + distance + distance @ DAY_MEAN[:, None]) ** 2
    nearness += 1e-30
    by_column = nearness / nearness.sum(axis=1, keepdims=True)
    near_errors_kw = (
        nearness[:, -KEPT_ERRORS:] / nearness[:, -KEPT_ERRORS:].sum(1, keepdims=True) * history.errors_kw
    )
    bases_kw = [
        plain.centre_kw[:, None],
        centre_kw[:, None] + as_columns(np.concatenate([by_kind_kw, long_change_kw], axis=1)),
        (centre_kw + near_errors_kw.sum(axis=1))[:, None],
        weighted_quantiles(adjusted_kw, (nearness @ DAY_MEAN)[:, None])[:, 0][..., _SHOWN].mT,
        (by_column * adjusted_kw).sum(axis=1, keepdims=True),
    ]

    sunny_kw = -said.shifts_kw[:, IRRADIANCE, -21:]
    sensitivities_kw = [
        said.trials_kw[:, TEMPERATURE, 0],
        np.minimum(sunny_kw.min(axis=1), 0),
        np.maximum(sunny_kw.max(axis=1), 0),
        *said.trials_kw[:, WIND].swapaxes(0, 1),
        (recent[:, 0] @ np.abs(said.shifts_kw.sum(axis=1)))[:, 0],
    ]
    sizes_kw = np.stack([plain.scale_kw, np.abs(near_errors_kw).sum(axis=1) @ NARROW], axis=1)
    rows = [
        as_columns(np.concatenate([said.known, _strangeness(aided, usual)], axis=1)),
        as_columns(np.stack(sensitivities_kw, axis=1)) / scale_kw[:, None],
        2 * np.log(sizes_kw / scale_kw[:, None] + 0.02),
        (by_column * distance).sum(axis=1, keepdims=True),
    ]
    return np.concatenate(bases_kw, axis=1), np.concatenate(rows, axis=1)


def _strangeness(aided: WeatherFit, usual: Array) -> Array:
    """The coming weather [nodes, n, 48], and how it differs from the past's. 0 where it is unknown."""
    said = aided.normalisation
    change = said.coming - usual
    coming_c = said.coming[:, TEMPERATURE]
    past_c = said.past[:, TEMPERATURE]
    sun = said.coming[:, IRRADIANCE].clip(0) / 300
    clear = said.past[:, IRRADIANCE, -20:].max(axis=1) / 300
    clear, speed_ms = np.maximum(clear, sun), said.coming[:, WIND]
    by_kind = {
        TEMPERATURE: [
            (coming_c - 17) / 6,
            (coming_c - past_c[:, -1]) / 3,
            change[:, TEMPERATURE] / 3,
            (past_c[:, -1] - usual[:, TEMPERATURE]) / 3,
            (coming_c - coming_c.clip(past_c.min(axis=1), past_c.max(axis=1))) / 2,
            np.maximum(coming_c - 27, 0) / 3,
        ],
        IRRADIANCE: [sun, change[:, IRRADIANCE] / 300, clear, 2 * (sun + 0.05) / (clear + 0.1) - 1],
        WIND: [
            speed_ms / 5,
            change[:, WIND] / 3,
            (speed_ms @ WIDE[:PEAK, :PEAK] - speed_ms),
            np.maximum(speed_ms - said.past[:, WIND].max(axis=(1, 2))[:, None], -2) / 2,
        ],
    }
    return np.stack([said.known[:, kind] * row for kind, rows in by_kind.items() for row in rows], axis=1)
