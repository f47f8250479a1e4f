"""An oil-filled transformer's temperatures and loss of life, by IEC 60076-7.

With K the current over the rated current, and a the ambient, three states each follow a target:

    state      target                                       time constant
    top oil    a + top_oil_rise ((1 + R K²) / (1 + R))^x    k11 oil_minutes
    winding    k21 hot_spot_rise K^y                        k22 winding_minutes
    cooling    (k21 - 1) hot_spot_rise K^y                  oil_minutes / k22

    hot spot = top oil + winding - cooling

R is the loss ratio, and x and y are the oil's and the winding's exponents. Export heats as import does.

A step of length t moves a state by g (target - state), and its temperatures are those at its end. The
standard has g = t / time constant, which needs steps of two minutes. Here g = 1 - exp(-t / time constant),
which is exact for a load that is held over a step of any length.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from feedercast.config.transformer import TransformerConfig
from feedercast.slots import DAY_STEPS, STEP_S, Floats

STEP_MINUTES = STEP_S / 60
MARGIN_K = 0.1  # under a limit, so that to hold it is not to pass it
_FLOWS = 76  # in a table; between them it errs towards a lower flow


class Heat(NamedTuple):
    """The three states. Over a series, time is the last axis of each."""

    top_oil_c: Floats
    winding_k: Floats
    cooling_k: Floats

    @property
    def hot_spot_c(self) -> Floats:
        return self.top_oil_c + self.winding_k - self.cooling_k

    def at(self, step: int) -> "Heat":
        return Heat(*(state[..., step] for state in self))

    def with_oil_warmer(self, by_k: float) -> "Heat":
        return self._replace(top_oil_c=self.top_oil_c + by_k)


class Correction(NamedTuple):
    """By how much a sensor shows the top oil to be warmer than the model has it."""

    now_k: float = 0.0
    lasting_k: float = 0.0  # from now on. It acts as warmer air would


UNCORRECTED = Correction()


@dataclass(frozen=True)
class Transformer:
    settings: TransformerConfig
    rated_kw: float  # the nameplate, at the load's power factor
    max_export_kw: float = inf  # an export rating that is stated besides, as for a tap changer

    def steady(self, flow_kw: ArrayLike, outside_c: ArrayLike) -> Heat:
        """The targets: where a flow that lasted would leave it."""
        unit, load_pu = self.settings, np.abs(flow_kw) / self.rated_kw
        losses_pu = (1 + unit.loss_ratio * load_pu**2) / (1 + unit.loss_ratio)
        oil_rise_k = unit.enclosure_k + unit.top_oil_rise_k * losses_pu**unit.oil_exponent
        rise_k = unit.hot_spot_rise_k * load_pu**unit.winding_exponent
        return Heat(np.add(outside_c, oil_rise_k), unit.k21 * rise_k, (unit.k21 - 1) * rise_k)

    @property
    def time_constants_min(self) -> Floats:
        unit = self.settings
        return np.array(
            [unit.k11 * unit.oil_minutes, unit.k22 * unit.winding_minutes, unit.oil_minutes / unit.k22]
        )

    def gains(self, step_minutes: float = STEP_MINUTES) -> Floats:
        return np.asarray(1 - np.exp(-step_minutes / self.time_constants_min))

    def run(
        self, flow_kw: Floats, outside_c: ArrayLike, start: Heat | None = None, gains: Floats | None = None
    ) -> Heat:
        """Through flows [..., steps] with no gaps: by default half-hours, and steady at the first one."""
        targets = self.steady(flow_kw, outside_c)
        gains = self.gains() if gains is None else gains
        return Heat(*map(_lagged, targets, gains, start or targets.at(0)))

    def is_overloaded(self, flow_kw: Floats, heat: Heat) -> NDArray[np.bool_]:
        """Whether each step is past any of its limits."""
        unit = self.settings
        return (
            (heat.hot_spot_c > unit.max_hot_spot_c)
            | (heat.top_oil_c > unit.max_top_oil_c)
            | (np.abs(flow_kw) > self.max_kw)
            | (-flow_kw > self.max_export_kw)
        )

    @property
    def max_kw(self) -> float:
        """The limit on current, however cool it is."""
        return self.settings.max_load_pu * self.rated_kw

    def allowed_kw(self, load_kw: Floats, outside_c: Floats, start: Heat) -> Floats:
        """[scenarios, steps]: the flow that would end each half-hour just within the limits.

        Each earlier half-hour is taken to have carried its load, or as much of it as was allowed. A state is
        what is left of the last one plus the half-hour's own part, so the flow is read from a table of those.
        """
        unit, gains, table_kw = self.settings, self.gains()[:, None], np.linspace(0, self.max_kw, _FLOWS)
        own = Heat(*(gains * self.steady(table_kw, 0)))
        own_hot_spot_k, allowed_kw = own.hot_spot_c, np.empty(load_kw.shape[::-1])
        states = np.repeat(np.reshape(start, (3, 1)), len(load_kw), axis=1)
        for step, step_kw in enumerate(np.abs(load_kw).T):
            states *= 1 - gains
            states[0] += gains[0] * outside_c[step]
            hot_spot_k = unit.max_hot_spot_c - MARGIN_K - Heat(*states).hot_spot_c
            by_oil_kw = np.interp(unit.max_top_oil_c - MARGIN_K - states[0], own.top_oil_c, table_kw)
            allowed_kw[step] = np.minimum(np.interp(hot_spot_k, own_hot_spot_k, table_kw), by_oil_kw)
            flow_kw = np.minimum(step_kw, allowed_kw[step])
            states += [np.interp(flow_kw, table_kw, each) if each[-1] else 0 * flow_kw for each in own]
        return allowed_kw.T

    def continuous_kw(self, outside_c: float) -> float:
        """The most that it can carry for ever, to a thousandth of its limit on current."""
        flows_kw = np.linspace(0, self.max_kw, 1001)
        return float(flows_kw[~self.is_overloaded(flows_kw, self.steady(flows_kw, outside_c))].max(initial=0))

    @property
    def fixed_limit_kw(self) -> float:
        """For a battery, whose plan knows only limits in kW."""
        return self.settings.fixed_limit_kw or min(self.rated_kw, self.continuous_kw(self.settings.ambient_c))

    def ageing(self, hot_spot_c: Floats) -> Floats:
        """Hours of the paper's life that are lost in an hour: 1 at 98 °C, or if upgraded at 110 °C."""
        if self.settings.paper == "upgraded":
            return np.asarray(np.exp(15000 / 383 - 15000 / (hot_spot_c + 273)))
        return np.asarray(2 ** ((np.minimum(hot_spot_c, 1000) - 98) / 6))  # an absurd load must not overflow

    def outside_c(self, temperature_c: Floats) -> Floats:
        """Half-hourly temperatures with their gaps filled: see `held_temperature_c`, and else `ambient_c`."""
        return np.nan_to_num(held_temperature_c(temperature_c), nan=self.settings.ambient_c)


def held_temperature_c(temperature_c: Floats) -> Floats:
    """Each holds until the next, but for a day at most. NaN is left elsewhere, as after the last."""
    steps, is_known = np.arange(len(temperature_c)), ~np.isnan(temperature_c)
    latest = np.maximum.accumulate(np.where(is_known, steps, 0))
    holds = (steps - latest <= DAY_STEPS) & (steps <= latest.max(initial=0))
    return np.where(holds, temperature_c[latest], np.nan)


def held_flow_kw(flow_kw: Floats) -> Floats:
    """Through a gap it is taken to carry what it last did, and before the first reading what it first did."""
    is_known = ~np.isnan(flow_kw)
    latest = np.maximum.accumulate(np.where(is_known, np.arange(len(flow_kw)), is_known.argmax()))
    return np.nan_to_num(flow_kw[latest])


def _lagged(target: Floats, gain: float, start: Floats) -> Floats:
    """state[t] = state[t - 1] + gain (target[t] - state[t - 1]), in passes that double their reach."""
    state = gain * target
    state[..., 0] += (1 - gain) * start
    back, share = 1, 1 - gain
    while back < state.shape[-1] and abs(share) > 1e-12 and state.any():
        state[..., back:] += share * state[..., :-back]
        back, share = 2 * back, share**2
    return state
