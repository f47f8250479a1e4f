"""A rating in kVA, judged by P and Q: the assets move real power, and the load's reactive power stays."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from feedercast.config import Config
from feedercast.config.section import convert
from feedercast.dispatch import loop
from feedercast.limits import Limits
from feedercast.reactive import Reactive
from feedercast.site import overloads
from tests.dispatch.assets_rig import FARM, AssetsRig, site

RATED = {"rating_kva": 125, "power_factor": 0.8}  # 100 kW
CELL = {"node": "a", "power_kw": 40, "capacity_kwh": 200, "peak_goal": "rating"}


def peak(base_kw, peak_kw):
    return np.where(np.arange(48) < 4, peak_kw, base_kw).astype(float)


def kva(load_kw, battery_kw):
    return abs(load_kw * complex(1, 0.75) + battery_kw)


def resting_command(sign):
    """With a forecast of 110 kW, and without any setpoint."""
    rig = AssetsRig(site([CELL], a=RATED), soc=0.5, a=sign * peak(50, 110))
    return replace(rig.commands()["battery"], battery_kw=0.0)


@pytest.mark.parametrize("load_kw", [105.0, 130.0, 160.0])
def test_each_form_of_the_equation_gives_the_rated_kva(load_kw):
    reactive = Reactive(0.8, battery_kw=150)
    taken_kw = load_kw - reactive.flow_limit_kw(100, load_kw)
    assert kva(load_kw, -taken_kw) == pytest.approx(125)
    assert reactive.counted_kw(-load_kw, taken_kw) == pytest.approx(-100)
    assert reactive.relieved_limit_kw(100, taken_kw) == pytest.approx(load_kw - taken_kw)
    assert reactive.raised_kw(100, load_kw) == pytest.approx(100 + taken_kw)


@pytest.mark.parametrize("battery_kw", [30, 80, 300])
@pytest.mark.parametrize("relief_kw", [-10, 5, 25])
def test_the_limit_for_other_batteries_holds_every_load_that_all_of_them_can(battery_kw, relief_kw):
    reactive, load_kw = Reactive(0.8, battery_kw), np.linspace(90, 166, 200)
    limit_kw = reactive.limit_for_others_kw(100, relief_kw)
    taken_kw = (load_kw - reactive.flow_limit_kw(limit_kw, load_kw)).clip(min=0) + relief_kw
    assert kva(load_kw, -taken_kw)[taken_kw <= battery_kw].max() <= 125 + 1e-9


def test_a_battery_is_never_credited_with_a_better_power_factor():
    reactive = Reactive(0.8)
    assert reactive.counted_kw(40.0, 60.0) == reactive.flow_limit_kw(100, 40.0) == 100


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("surprise_kw", [0, 8])
def test_a_loop_holds_the_kva_at_a_load_that_was_forecast_or_not(sign, surprise_kw):
    command, load_kw = resting_command(sign), sign * (110 + surprise_kw)
    assert kva(load_kw, loop.battery_kw(command, "a", {"a": load_kw})) == pytest.approx(125)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_two_figures_alone_hold_it_at_a_high_load(sign):
    command, load_kw = resting_command(sign), sign * 112.5
    assert 124 < kva(load_kw, loop.setpoint_of(command).asked_kw(load_kw)) <= 125


@pytest.mark.parametrize(
    ("sign", "node_keys", "cell_keys"),
    [(-1, {"export_rating_kw": 20}, {}), (-1, {}, {"export_limit_kw": 20}), (1, {}, {"import_limit_kw": 20})],
)
def test_a_limit_in_kw_beside_a_rating_in_kva_takes_only_its_own_excess(sign, node_keys, cell_keys):
    rig = AssetsRig(site([CELL | cell_keys], a=RATED | node_keys), soc=0.5, a=sign * peak(10, 45))
    command = replace(rig.commands()["battery"], battery_kw=0.0)
    assert loop.battery_kw(command, "a", {"a": sign * 45}) == pytest.approx(-sign * 25)
    assert loop.setpoint_of(command).asked_kw(sign * 45) == pytest.approx(-sign * 25)


def test_a_connection_limit_just_under_the_rating_still_holds_the_kva():
    rig = AssetsRig(site([CELL | {"import_limit_kw": 98}], a=RATED), soc=0.5, a=peak(50, 115))
    assert kva(115, loop.battery_kw(rig.commands()["battery"], "a", {"a": 115})) <= 125


@pytest.mark.parametrize("load_kw", [-60.0, 60.0])
def test_reactive_power_raises_no_alarm_for_an_export_rating_in_kw(load_kw):
    limits, found = Limits.of(site([CELL], a=RATED | {"export_rating_kw": 25})), {}
    for now_s in (1e9, 1e9 + 20):
        found = overloads.watch(found, limits, {"a": (load_kw, -20.0)}, now_s, 40)
    assert not list(overloads.alarms(found))


def test_a_setpoint_holds_it():
    rig = AssetsRig(site([CELL | {"control": "setpoint"}], a=RATED), soc=0.9, a=peak(50, 110))
    rig.step()
    assert 120 < kva(110, rig["battery"][0]) <= 125


def test_a_loop_makes_up_what_a_setpoint_leaves():
    cells = [
        CELL | {"id": "one", "follows_bounds": True},
        CELL | {"id": "two", "node": "b", "control": "setpoint"},
    ]
    rig = AssetsRig(site(cells, tx=RATED), soc=0.9, a=peak(50, 135))
    rig.step(a=1)
    assert rig["two"][0] < 0
    assert 124 < kva(136, rig["one"][0] + rig["two"][0]) <= 125


@pytest.mark.parametrize("soc", [0.1, 0.9])
def test_a_cap_takes_its_reactive_power_with_it(soc):
    rig = AssetsRig(site([CELL], [FARM], tx=RATED), soc=soc, c=peak(0, -200))
    rig.step()
    assert (rig["battery"][0] > 39) == (soc == 0.1)
    assert kva(-200 + rig["farm"][0], rig["battery"][0]) == pytest.approx(125)


def test_a_flow_within_its_kw_but_past_its_kva_is_an_overload():
    limits, found = Limits.of(site([CELL], a=RATED)), {}
    for now_s in (1e9, 1e9 + 20):
        found = overloads.watch(found, limits, {"a": (120.0, 99.0)}, now_s, 40)
    [alarm] = overloads.alarms(found)
    assert "which with its reactive power is past its rating of 100 kW" in alarm.reason


@pytest.mark.parametrize(
    ("unit", "metered", "power_factor"), [("kVA", True, 1), ("kVA", False, 0.8), ("kW", True, 0.8)]
)
def test_a_meter_of_kva_that_sees_the_battery_needs_no_allowance(unit, metered, power_factor):
    meter = {"node": "a", "topic": "m", "unit": unit} | ({"power_factor": 0.8} if unit == "kVA" else {})
    table = {
        "site": {"id": "s", "timezone": "UTC"},
        "nodes": [{"id": "a", "never_exports": True} | RATED],
        "meters": [meter | {"interval_seconds": 5}],
        "battery": CELL | {"metered": metered},
    }
    assert math.isclose(Limits.of(convert(table, Config, "site")).reactive("a").power_factor, power_factor)
