"""A transformer's limits of temperature as limits in kW, for each scenario and half-hour.

A thermostat allows the flow that ends each half-hour at a limit. That spends the least energy, since the oil
forgets any earlier relief. But a peak may need more power than the batteries have, and then the oil must be
cooler beforehand. So a pass backwards from each such half-hour finds the latest relief that would do:

    needed[t] = max(excess[t], needed[t + 1] / (1 - g)) - the cooling that spare power gives in t

with g the oil's gain in a half-hour. Relief in an overload is worth more than relief before it, so only
energy that the thermostat would leave unused is spent in this way.

Flows and limits here are as they count against the nameplate, with the reactive power that a battery leaves.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from feedercast.dispatch.battery import Battery
from feedercast.dispatch.inputs import HeatInputs
from feedercast.dispatch.tuning import TUNING
from feedercast.reactive import ONLY_REAL, Reactive
from feedercast.slots import STEP_HOURS, Floats
from feedercast.thermal import Thermostat, Transformer

NEGLIGIBLE_K = 0.01


class Helpers(NamedTuple):
    """The assets that a node carries."""

    batteries: Sequence[
        tuple[Battery, float]
    ] = ()  # that can be counted on, each with the node's share of it
    capped: Collection[int] = ()  # the directions in which anything can be curtailed


class _Relief(NamedTuple):
    """What the batteries could take off a node's flow in one direction. Energy is counted at the node."""

    power_kw: float
    ready_kwh: float  # now
    full_kwh: float
    efficiency: float  # what each kWh of recovery gives them to spend
    reactive: Reactive = ONLY_REAL

    @classmethod
    def of(cls, helpers: Helpers, sign: int, reactive: Reactive) -> "_Relief":
        """A cap acts when it is needed, so nothing is curtailed to cool ahead."""
        if sign in helpers.capped:
            return cls(math.inf, math.inf, math.inf, 1.0)
        power_kw = ready_kwh = full_kwh = 0.0
        efficiency = 1.0
        for battery, share in helpers.batteries:
            at_node = share * (battery.efficiency_out if sign > 0 else 1 / battery.efficiency_in)
            power_kw += share * (battery.max_discharge_kw if sign > 0 else battery.max_charge_kw)
            ready_kwh += at_node * (
                battery.energy_kwh if sign > 0 else battery.usable_kwh - battery.energy_kwh
            )
            full_kwh += at_node * battery.usable_kwh
            if sign > 0:
                efficiency = min(efficiency, battery.efficiency_in * battery.efficiency_out)
        return cls(power_kw, ready_kwh, full_kwh, efficiency, reactive)

    def left_kw(self, load_kw: Floats, taken_kw: Floats | float = math.inf) -> Floats:
        """What heats the transformer once this is taken off, as far as the power goes."""
        return self.reactive.counted_kw(load_kw, -np.minimum(load_kw, np.minimum(taken_kw, self.power_kw)))

    def taken_kw(self, load_kw: Floats, left_kw: Floats) -> Floats:
        return load_kw - self.reactive.flow_limit_kw(left_kw, load_kw)


class _Run(NamedTuple):
    """Each is [steps, scenarios]."""

    limit_kw: Floats
    flow_kw: Floats
    excess_k: Floats  # that is left, for want of power


def limits_kw(
    transformer: Transformer,
    heat: HeatInputs,
    load_kw: Floats,
    stressed_kw: Floats,
    helpers: Helpers,
    reactive: Reactive = ONLY_REAL,
) -> tuple[Floats, Floats]:
    """[scenarios, steps], as forecast and as stressed. The first half-hour's is the same in all."""
    thermostat, count = Thermostat(transformer, transformer.settings.margin_k), len(load_kw)
    signed_kw = np.vstack([load_kw, stressed_kw]).T
    both_kw = np.abs(signed_kw)
    highest_kw = both_kw.max(axis=1, keepdims=True)
    run = _run(thermostat, heat, highest_kw, 0 * highest_kw)
    # Relief is for the direction in which the scenarios pass that path's limits the most, taken together.
    beyond_kw = np.copysign((both_kw - run.limit_kw).clip(min=0), signed_kw)
    sign = 1 if beyond_kw.sum() >= 0 else -1
    relief = _Relief.of(helpers, sign, reactive)
    least_kw = relief.left_kw(both_kw)
    if beyond_kw.any():  # otherwise the hottest path's limits will do for all
        run = _run(thermostat, heat, both_kw, least_kw)
    needs_cooling = run.excess_k[:, :count].max(axis=0) > NEGLIGIBLE_K
    if needs_cooling.mean() > TUNING.cooling_chance:  # or charge would be kept for cooling that never starts
        caps_kw = _cooling_caps_kw(thermostat, float(transformer.gains()[0]), run, sign * signed_kw, relief)
        caps_kw[0] = np.sort(caps_kw[0, :count])[int(TUNING.cooling_chance * count)]
        run = _run(thermostat, heat, both_kw, least_kw, caps_kw)
    limit_kw = np.broadcast_to(run.limit_kw, both_kw.shape).T
    return limit_kw[:count], limit_kw[count:]


def _run(
    thermostat: Thermostat, heat: HeatInputs, load_kw: Floats, least_kw: Floats, caps_kw: Floats | None = None
) -> _Run:
    """Each half-hour's flow is held to its limit, but the assets can't take it under `least_kw`."""
    run, state = _Run(*np.empty((3, *load_kw.shape))), heat.start
    for step, step_kw in enumerate(load_kw):
        carried = thermostat.carried(state, heat.outside_c[step])
        limit_kw = thermostat.most_kw(carried)
        run.limit_kw[step] = limit_kw if caps_kw is None else np.minimum(limit_kw, caps_kw[step])
        run.flow_kw[step] = np.maximum(np.minimum(step_kw, run.limit_kw[step]), least_kw[step])
        state = thermostat.after(carried, run.flow_kw[step])
        run.excess_k[step] = thermostat.excess_k(state)
    return run


def _cooling_caps_kw(
    thermostat: Thermostat, oil_gain: float, run: _Run, towards_kw: Floats, relief: _Relief
) -> Floats:
    """[steps, scenarios]: the lower flow of each half-hour that is to cool ahead; infinite in the others.

    `towards_kw` is the load in the direction of the relief. A flow the other way is never cut to cool ahead,
    as that would move the batteries' charge the wrong way for the peak.
    """
    load_kw = np.abs(towards_kw)
    taken_kw = relief.taken_kw(load_kw, run.flow_kw)
    spent_kwh = STEP_HOURS * taken_kw
    recovered_kwh = STEP_HOURS * relief.efficiency * (run.limit_kw - load_kw).clip(0, relief.power_kw)
    left_kwh = _left_kwh(relief, spent_kwh, recovered_kwh)
    own_k = thermostat.own_part(run.flow_kw).top_oil_c

    caps_kw = np.full(load_kw.shape, math.inf)
    needed_k, later_kwh, lead_steps = np.zeros((3, load_kw.shape[1]))
    for step in reversed(range(len(load_kw))):
        is_hot = run.excess_k[step] > NEGLIGIBLE_K
        needed_k = np.maximum(needed_k / (1 - oil_gain), run.excess_k[step])
        lead_steps = np.where(is_hot, 0, lead_steps + 1)
        spare_kwh = left_kwh[step] - later_kwh
        is_useful = (needed_k > NEGLIGIBLE_K) & ((1 - oil_gain) ** lead_steps > TUNING.least_cooling_kept)
        is_cooling = is_useful & (spare_kwh > 0) & (towards_kw[step] > 0)

        lowest_kw = relief.left_kw(load_kw[step], taken_kw[step] + spare_kwh / STEP_HOURS)
        wanted_kw = np.maximum(thermostat.flow_for_oil_kw(own_k[step] - needed_k), lowest_kw)
        flow_kw = np.where(is_cooling, wanted_kw, run.flow_kw[step])
        caps_kw[step, is_cooling] = flow_kw[is_cooling]
        cooled_k = own_k[step] - thermostat.own_part(flow_kw).top_oil_c
        needed_k = np.where(is_cooling, needed_k - cooled_k, 0)
        later_kwh += STEP_HOURS * relief.taken_kw(load_kw[step], flow_kw)
        later_kwh -= np.where(is_cooling, 0, recovered_kwh[step])
        later_kwh = later_kwh.clip(min=0)
    return caps_kw


def _left_kwh(relief: _Relief, spent_kwh: Floats, recovered_kwh: Floats) -> Floats:
    """After each half-hour's relief under the thermostat, and before any recovery in it."""
    left_kwh, held_kwh = np.empty(spent_kwh.shape), np.full(spent_kwh.shape[1], relief.ready_kwh)
    for step in range(len(spent_kwh)):
        left_kwh[step] = (held_kwh - spent_kwh[step]).clip(min=0)
        held_kwh = np.minimum(left_kwh[step] + recovered_kwh[step], relief.full_kwh)
    return left_kwh
