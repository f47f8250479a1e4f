"""A transformer's coming temperatures: joint scenarios of its load, each passed through the thermal model."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from feedercast.forecast.distribution import normal_quantile
from feedercast.outputs import LEVELS
from feedercast.slots import DAY_STEPS, Floats
from feedercast.thermal import UNCORRECTED, Correction, Heat, Transformer, held_flow_kw, held_temperature_c

MEMORY_STEPS = DAY_STEPS  # of the past: by then the oil has forgotten all but 0.03% of where it started
TEMPERATURE_ERROR_K = 1.5  # of a weather forecast, as a standard deviation; a scenario has one throughout
SPARE_LEVEL = 0.95  # the load can be added to this quantile of every half-hour's
NEGLIGIBLE_K = 0.5  # or one hot evening would leave nothing to add in the night before it
_SPARE_FLOWS = 151  # the flows that are tried, from none to the limit on current


class Spare(NamedTuple):
    """What could be added in each half-hour, if it were added in all of them. Neither is negative."""

    import_kw: Floats
    export_kw: Floats


@dataclass(frozen=True)
class HeatForecast:
    """Arrays are [scenarios, half-hours], and temperatures are those at the end of each half-hour."""

    transformer: Transformer
    paths_kw: Floats
    outside_c: Floats  # [half-hours]
    is_assumed: NDArray[np.bool_]  # [half-hours]: there was no temperature, so `outside_c` is `ambient_c`
    warmer_k: float  # than that air would make the oil, as a sensor has shown
    start: Heat
    hot_spot_c: Floats
    is_overloaded: NDArray[np.bool_]  # past any of its three limits

    @classmethod
    def of(
        cls,
        transformer: Transformer,
        past_kw: Floats,
        paths_kw: Floats,
        temperature_c: Floats,
        correction: Correction = UNCORRECTED,
    ) -> Self:
        """`past_kw` leads up to the scenarios, and `temperature_c` covers at least both. NaN is a gap."""
        now, count = len(past_kw), len(paths_kw)
        stop = now + paths_kw.shape[1]
        outside_c = transformer.outside_c(temperature_c)[:stop]
        is_assumed = np.isnan(held_temperature_c(temperature_c))[:stop]
        if np.isnan(past_kw).all():
            start = transformer.steady(np.abs(paths_kw[:, 0]).mean(), outside_c[now])
        else:
            start = transformer.run(held_flow_kw(past_kw), outside_c[:now]).at(-1)
        start, warmer_k = start.with_oil_warmer(correction.now_k), correction.lasting_k
        errors_k = TEMPERATURE_ERROR_K * normal_quantile((np.arange(count) + 0.5) / count)
        # Single precision, with each half-hour's scenarios side by side, is three times as quick.
        flows_kw = cast(Floats, np.asfortranarray(paths_kw, np.float32))
        ambients_c = np.add.outer(outside_c[now:] + warmer_k, errors_k, dtype=np.float32).T
        heat = transformer.run(flows_kw, ambients_c, start)
        return cls(
            transformer,
            paths_kw,
            outside_c[now:],
            is_assumed[now:],
            warmer_k,
            start,
            heat.hot_spot_c,
            transformer.is_overloaded(flows_kw, heat),
        )

    @cached_property
    def quantiles_c(self) -> Floats:
        """Of the hot spot: [half-hours, levels]."""
        return _quantiles(self.hot_spot_c, LEVELS).T

    @property
    def p_each(self) -> Floats:
        return np.asarray(self.is_overloaded.mean(axis=0))

    def highest_c(self, steps: slice = slice(None)) -> Floats:
        """Quantiles of the highest hot spot in these half-hours."""
        return _quantiles(self.hot_spot_c[:, steps].max(axis=1), LEVELS)

    def p_overload(self, steps: slice = slice(None)) -> float:
        """At least once in these half-hours."""
        return float(self.is_overloaded[:, steps].any(axis=1).mean())

    @cached_property
    def spare(self) -> Spare:
        low_kw, high_kw = _quantiles(self.paths_kw, np.array([1 - SPARE_LEVEL, SPARE_LEVEL]))
        flow_kw = np.maximum(high_kw, -low_kw)
        most_kw = _most_kw(self.transformer, flow_kw, self.outside_c + self.warmer_k, self.start)
        most_export_kw = np.minimum(most_kw, self.transformer.most_kw(-1))
        return Spare(np.maximum(most_kw - high_kw, 0), np.maximum(most_export_kw + low_kw, 0))


def _most_kw(transformer: Transformer, flow_kw: Floats, outside_c: Floats, start: Heat) -> Floats:
    """Raise each half-hour's flow in turn, as far as leaves it and all the later ones within the limits.

    The states are linear in their targets. So a higher flow adds to the temperatures `lag` steps later

        g (1 - g)^lag (its target - that of the flow before)

    summed over the states, and this must fit in the margin that is left there. A half-hour that is overloaded
    as it stands is not raised.
    """
    unit, heat = transformer.settings, transformer.run(flow_kw, outside_c, start)
    margins_k = np.full((len(flow_kw) + MEMORY_STEPS, 2), np.inf, np.float32)
    margins_k[: len(flow_kw), 0] = np.maximum(unit.max_hot_spot_c - heat.hot_spot_c, NEGLIGIBLE_K)
    margins_k[: len(flow_kw), 1] = np.maximum(unit.max_top_oil_c - heat.top_oil_c, NEGLIGIBLE_K)
    tried_kw = np.linspace(0, transformer.max_kw, _SPARE_FLOWS)
    tried_k, own_k = _effects_k(transformer, tried_kw), _effects_k(transformer, flow_kw)

    most_kw = flow_kw.copy()
    for step in np.flatnonzero(~transformer.is_overloaded(flow_kw, heat)).tolist():
        margin_k = margins_k[step : step + MEMORY_STEPS]
        room_k = margin_k + own_k[step]
        fits = (tried_k <= room_k).ravel()
        first_misfit = fits.argmin()
        fitting = _SPARE_FLOWS if fits[first_misfit] else first_misfit // room_k.size
        if fitting and tried_kw[fitting - 1] > flow_kw[step]:
            most_kw[step] = tried_kw[fitting - 1]
            margin_k[:] = room_k - tried_k[fitting - 1]
    return most_kw


def _effects_k(transformer: Transformer, flows_kw: Floats) -> Floats:
    """[flows, lags, 2]: what a half-hour at each flow adds to the later hot spot and top oil."""
    gains = transformer.gains()[:, None]
    responses = gains * (1 - gains) ** np.arange(MEMORY_STEPS)
    effects = Heat(*map(np.outer, transformer.steady(flows_kw, 0), responses))
    return np.stack([effects.hot_spot_c, effects.top_oil_c], axis=-1, dtype=np.float32)


def _quantiles(values: Floats, levels: Floats) -> Floats:
    """Over the scenarios. Sorting is several times as quick as `np.quantile`."""
    return np.asarray(np.sort(values, axis=0)[(levels * len(values)).astype(int)], float)
