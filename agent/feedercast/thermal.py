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
from operator import add, mul
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from feedercast.config.transformer import TransformerConfig
from feedercast.slots import DAY_STEPS, STEP_S, Floats, Ints

STEP_MINUTES = STEP_S / 60
_ROUNDING = 1 + 1e-6  # a flow that is held at its limit has not passed it
_FLOWS = 151  # in a thermostat's table; between them it errs towards a lower flow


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
        return Heat(*map(_lagged, targets, gains.tolist(), start or targets.at(0)))

    def is_overloaded(self, flow_kw: Floats, heat: Heat) -> NDArray[np.bool_]:
        """Whether each step is past any of its limits."""
        unit = self.settings
        return (
            (heat.hot_spot_c > unit.max_hot_spot_c)
            | (heat.top_oil_c > unit.max_top_oil_c)
            | (flow_kw > _ROUNDING * self.most_kw(1))
            | (flow_kw < -_ROUNDING * self.most_kw(-1))
        )

    @property
    def max_kw(self) -> float:
        """The limit on current, however cool it is."""
        return self.settings.max_load_pu * self.rated_kw

    def most_kw(self, sign: int) -> float:
        """The same for import (`sign` 1), or for export with any rating of its own."""
        return self.max_kw if sign > 0 else min(self.max_kw, self.max_export_kw)

    def continuous_kw(self, outside_c: float) -> float:
        """The most that it can carry for ever, to a thousandth of its limit on current."""
        flows_kw = np.linspace(0, self.max_kw, 1001)
        return float(flows_kw[~self.is_overloaded(flows_kw, self.steady(flows_kw, outside_c))].max(initial=0))

    @property
    def fixed_limit_kw(self) -> float:
        """What the assets keep it to, if that is stated or while its heat is not known."""
        return self.settings.fixed_limit_kw or min(self.rated_kw, self.continuous_kw(self.settings.ambient_c))

    def ageing(self, hot_spot_c: Floats) -> Floats:
        """Hours of the paper's life that are lost in an hour: 1 at 98 °C, or if upgraded at 110 °C."""
        if self.settings.paper == "upgraded":
            return np.asarray(np.exp(15000 / 383 - 15000 / (hot_spot_c + 273)))
        return np.asarray(2 ** ((np.minimum(hot_spot_c, 1000) - 98) / 6))  # an absurd load must not overflow

    def outside_c(self, temperature_c: Floats) -> Floats:
        """Half-hourly temperatures with their gaps filled: see `held_temperature_c`, and else `ambient_c`."""
        return np.nan_to_num(held_temperature_c(temperature_c), nan=self.settings.ambient_c)


class Thermostat:
    """The flow that ends a step at a limit of temperature, and the step itself.

    A state at a step's end is a part that is carried over, plus a part that depends only on the step's own
    flow. So the flow that just reaches a limit is read from a table of the second.
    """

    def __init__(self, transformer: Transformer, margin_k: float, step_minutes: float = STEP_MINUTES) -> None:
        self._transformer, self.gains = transformer, Heat(*transformer.gains(step_minutes).tolist())
        self._hot_spot_c = transformer.settings.max_hot_spot_c - margin_k
        self._top_oil_c = transformer.settings.max_top_oil_c - margin_k
        self._flows_kw = np.linspace(0, transformer.max_kw, _FLOWS)
        own = self.own_part(self._flows_kw)
        self._hot_spots_k, self._top_oils_k = own.hot_spot_c, own.top_oil_c

    def carried(self, before: Heat, outside_c: float) -> Heat:
        oil, winding, cooling = self.gains
        top_oil_c = before.top_oil_c + oil * (outside_c - before.top_oil_c)
        return Heat(top_oil_c, (1 - winding) * before.winding_k, (1 - cooling) * before.cooling_k)

    def own_part(self, flow_kw: ArrayLike) -> Heat:
        return Heat(*map(mul, self.gains, self._transformer.steady(flow_kw, 0)))

    def after(self, carried: Heat, flow_kw: ArrayLike) -> Heat:
        return Heat(*map(add, carried, self.own_part(flow_kw)))

    def most_kw(self, carried: Heat) -> Floats:
        """It is also within the limit on current."""
        by_hot_spot_kw = np.interp(self._hot_spot_c - carried.hot_spot_c, self._hot_spots_k, self._flows_kw)
        return np.minimum(by_hot_spot_kw, self.flow_for_oil_kw(self._top_oil_c - carried.top_oil_c))

    def flow_for_oil_kw(self, own_k: Floats) -> Floats:
        """The flow whose own part in the top oil is this."""
        return np.asarray(np.interp(own_k, self._top_oils_k, self._flows_kw))

    def excess_k(self, heat: Heat) -> Floats:
        """How much cooler the oil would have to be, for both limits to hold."""
        return np.maximum(np.maximum(heat.hot_spot_c - self._hot_spot_c, heat.top_oil_c - self._top_oil_c), 0)


def held_temperature_c(temperature_c: Floats) -> Floats:
    """Each holds until the next, but for a day at most. NaN is left elsewhere, as after the last."""
    steps, latest = np.arange(len(temperature_c)), _latest_known(temperature_c)
    holds = (latest <= steps) & (steps <= latest + DAY_STEPS) & (steps <= latest.max(initial=0))
    return np.where(holds, temperature_c[latest], np.nan)


def held_flow_kw(flow_kw: Floats) -> Floats:
    """Through a gap it is taken to carry what it last did, and before the first reading what it first did."""
    return np.nan_to_num(flow_kw[_latest_known(flow_kw)])


def _latest_known(values: Floats) -> Ints:
    """For each step, the latest that has a value; or before any, the first."""
    is_known = ~np.isnan(values)
    return np.maximum.accumulate(np.where(is_known, np.arange(len(values)), is_known.argmax()))


def _lagged(target: Floats, gain: float, start: Floats) -> Floats:
    """state[t] = state[t - 1] + gain (target[t] - state[t - 1]), in passes that double their reach."""
    if not (target.any() or np.any(start)):  # as the cooling of a distribution transformer is
        return target
    state = gain * target
    state[..., 0] += (1 - gain) * start
    back, share = 1, 1 - gain
    while back < state.shape[-1] and abs(share) > np.finfo(state.dtype).eps:
        state[..., back:] += share * state[..., :-back]
        back, share = 2 * back, share**2
    return state
