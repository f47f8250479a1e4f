"""A transformer's temperatures as limits in kW, with a battery that may have to cool it ahead of a peak."""

import numpy as np
import pytest
from scipy.optimize import minimize

from feedercast.config import BatteryConfig
from feedercast.config.transformer import TransformerConfig
from feedercast.dispatch.battery import Battery
from feedercast.dispatch.heat import Helpers, limits_kw
from feedercast.dispatch.inputs import HeatInputs
from feedercast.thermal import Transformer

UNIT = Transformer(TransformerConfig(max_load_pu=2), rated_kw=100)
POWER = Transformer(
    TransformerConfig(max_load_pu=2, k11=0.5, k21=2, winding_exponent=1.3, winding_minutes=10), 100
)
STEPS, OUTSIDE_C = 24, 20.0
LOAD_KW = np.r_[np.full(14, 105.0), np.full(2, 150.0), np.full(8, 60.0)]  # a short, sharp peak


def helpers(power_kw, capacity_kwh=1000, sign=1, **others):
    settings = BatteryConfig("a", capacity_kwh, power_kw, soc_min=0, soc_max=1, round_trip_efficiency=1)
    return Helpers([(Battery.at(settings, soc=float(sign > 0)), 1.0)], **others)


def start(unit):
    return unit.steady(105.0, OUTSIDE_C)


def limits(assets, load_kw=LOAD_KW[None], unit=UNIT):
    return limits_kw(unit, HeatInputs(start(unit), np.full(STEPS, OUTSIDE_C)), load_kw, load_kw, assets)[0]


def hot_spot_c(relief_kw, unit=UNIT):
    return unit.run(LOAD_KW - relief_kw, OUTSIDE_C, start(unit)).hot_spot_c


def relief_kw(limit_kw, power_kw):
    return (LOAD_KW - limit_kw).clip(0, power_kw)


@pytest.mark.parametrize("unit", [UNIT, POWER])
def test_with_power_enough_only_the_peak_is_cut_and_to_the_limit(unit):
    taken_kw = relief_kw(limits(helpers(100), unit=unit)[0], 100)
    assert list(np.flatnonzero(taken_kw)) == [14, 15]
    assert hot_spot_c(taken_kw, unit)[14:16] == pytest.approx(119.9, abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_weak_battery_cools_ahead_with_hardly_more_than_the_least_energy(sign):
    taken_kw = relief_kw(limits(helpers(14, sign=sign), sign * LOAD_KW[None])[0], 14)
    assert hot_spot_c(relief_kw(limits(helpers(100))[0], 14)).max() > 123  # as a thermostat would leave it
    assert hot_spot_c(taken_kw).max() == pytest.approx(119.9, abs=0.05)
    within_limit = {"type": "ineq", "fun": lambda kw: 119.9 - hot_spot_c(kw)}
    least = minimize(np.sum, np.full(STEPS, 14.0), bounds=[(0, 14)] * STEPS, constraints=within_limit)
    assert taken_kw.sum() == pytest.approx(least.fun, rel=0.02)


@pytest.mark.parametrize("capacity_kwh", [5, 12, 20])
def test_it_cools_ahead_only_with_energy_that_the_peak_will_not_need(capacity_kwh):
    taken_kwh = 0.5 * relief_kw(limits(helpers(12, capacity_kwh))[0], 12)
    assert taken_kwh[:14].sum() == pytest.approx(max(capacity_kwh - 12, 0), abs=0.01)


def test_import_is_not_cut_to_cool_ahead_of_an_export_peak():
    load_kw = np.r_[LOAD_KW[:13], -LOAD_KW[13:]]
    is_cut = limits(helpers(12, sign=-1), load_kw[None])[0] < LOAD_KW
    assert list(np.flatnonzero(is_cut)) == [13, 14, 15]


def test_nothing_is_curtailed_to_cool_ahead():
    assert (limits(helpers(12, capped={1}))[0, :14] > LOAD_KW[:14]).all()


@pytest.mark.parametrize(("peaked", "is_cooling"), [(5, False), (50, True)])
def test_it_starts_only_if_enough_scenarios_need_it(peaked, is_cooling):
    soon_kw = np.roll(LOAD_KW, -13)
    load_kw = np.array([soon_kw] * peaked + [soon_kw.clip(max=105)] * (100 - peaked))
    [first_kw] = set(limits(helpers(12), load_kw)[:, 0])
    assert (first_kw < 105) == is_cooling


def test_no_charge_is_kept_for_cooling_that_too_few_scenarios_need():
    load_kw = np.array([LOAD_KW] * 5 + [LOAD_KW.clip(max=105)] * 95)
    assert (limits(helpers(12), load_kw)[:, :14] > 105).all()


def test_one_scenario_that_imports_does_not_end_the_cooling_ahead_of_an_export_peak():
    stray_kw = np.r_[np.zeros(STEPS - 1), 160.0]
    load_kw = np.array([-LOAD_KW] * 99 + [stray_kw])
    taken_kw = relief_kw(limits(helpers(14, sign=-1), load_kw)[0], 14)
    assert hot_spot_c(taken_kw).max() == pytest.approx(119.9, abs=0.05)
