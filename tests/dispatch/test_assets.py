"""Several batteries, phases and curtailable assets, on days whose best plan can be worked out by hand."""

import numpy as np
import pytest
from msgspec.structs import replace

from feedercast.conditions import Condition
from feedercast.dispatch import loop
from feedercast.equipment.diagnosis import TRIPPED
from feedercast.equipment.observation import Observation, Range
from feedercast.errors import UserError
from feedercast.events import LimitOrder
from feedercast.outputs import Bound
from tests.dispatch.assets_rig import FARM, NORTH, SOUTH, AssetsRig, site
from tests.dispatch.rig import CONTROLS, MIDNIGHT, day

EVENING = {"a": day(100, {"17:00-20:00": 130}), "b": day(100, {"17:00-20:00": 130})}
SUNNY = {"a": day(50), "c": day(0, {"11:00-13:00": -300})}

either_control = pytest.mark.parametrize("control", CONTROLS)


def both(control, **settings):
    return [each | {"control": control} | settings for each in (NORTH, SOUTH)]


@either_control
def test_two_batteries_cut_a_peak_by_all_that_both_hold_and_never_oppose(control):
    north, south = both(control)
    north |= {"charge_efficiency": 0.98, "discharge_efficiency": 0.8}
    rig = AssetsRig(site([north, south]), "12:00", sigma_kw=0.5, **EVENING)
    commands = rig.run(17)
    assert rig["tx"].max() == pytest.approx(260 - (32 * 0.8 + 48 * 0.88**0.5) / 3, abs=2)
    assert (rig["north"] * rig["south"]).min() > -1e-6
    for each in commands if control == "setpoint" else ():
        assert np.min(np.multiply(each["north"].plan.battery_kw, each["south"].plan.battery_kw)) > -1e-3


@either_control
def test_a_battery_holds_its_own_feeder_and_the_other_does_not_charge_from_it(control):
    config = site(both(control, peak_goal="rating"), b={"rating_kw": 115}, tx={"rating_kw": 400})
    rig = AssetsRig(config, "18:30", 0.6, **EVENING)
    rig.run(3)
    assert rig["b"].max() <= 115 + 1e-6
    assert rig["north"].max() <= 1e-6


def test_a_surprise_on_one_feeder_stops_the_charging_of_a_battery_on_another():
    rig = AssetsRig(
        site(both("grid_limit", peak_goal="rating"), b={"rating_kw": 150}, tx={"rating_kw": 400}),
        "03:00",
        0.5,
        **EVENING,
    )
    rig.step()
    rig.step(b=60)
    assert rig["north"][0] > 1
    assert (rig["north"][1], rig["b"][1]) == pytest.approx((0, 150))


@either_control
@pytest.mark.parametrize("fault", ["paused", "tripped", "silent"])
def test_the_other_carries_on_when_one_fails(control, fault):
    rig = AssetsRig(site(both(control, peak_goal="rating"), tx={"rating_kw": 248}), "18:00", 0.9, **EVENING)
    rig.holds = (Condition("paused", "Paused.", asset="north"),) * (fault == "paused")
    for _ in range(4):
        rig.reports.pop("north") if fault == "silent" else None
        commands = rig.step(tripped=["north"])
    assert rig["tx"][-1] <= 248 + 1e-6
    assert (commands["north"].mode != "normal", commands["south"].mode) == (True, "normal")
    assert all(each.asset == "north" for each in rig.controller.conditions if each.name.startswith("battery"))


@either_control
def test_batteries_that_trip_together_are_tried_again_and_work_once_they_can(control):
    rig = AssetsRig(site(both(control, peak_goal="rating"), tx={"rating_kw": 240}), "17:00", 0.9, **EVENING)
    rig.run(3, tripped=["north", "south"])
    commands = rig.run(3)
    assert {each.mode for each in commands[0].values()} == {"degraded"}
    assert {each.mode for each in commands[-1].values()} == {"normal"}
    assert rig["tx"][-1] <= 240 + 1e-6


@either_control
@pytest.mark.parametrize("north_soc", [0.1, 0.9])
def test_a_test_step_and_the_other_batterys_work_do_not_hold_each_other_back(control, north_soc):
    """An empty battery is tried by charging, in the peak; a full one by discharging, as the other fills."""
    rig = AssetsRig(site(both(control)), "17:00" if north_soc < 0.5 else "15:00", 1 - north_soc, **EVENING)
    rig.socs["north"], rig.reports["north"] = north_soc, replace(rig.reports["north"], soc=north_soc)
    monitor = rig.controller.batteries["north"].tracker.monitor
    monitor.power.curve = TRIPPED
    monitor.observe(Observation(0.0, Range(0, 0), None, north_soc))
    assert monitor.verdict.finding == "tripped"
    rig.step()
    assert rig["north"][0] * rig["south"][0] < -1
    assert monitor.verdict.finding is None


def with_north_tripped(control):
    """The commands for 19:30, when `south` alone is counted on."""
    rig = AssetsRig(site(both(control, peak_goal="rating"), tx={"rating_kw": 240}), "18:00", 0.9, **EVENING)
    rig.run(3, tripped=["north"])
    return rig


@pytest.mark.parametrize(("load_kw", "north_kw", "south_kw"), [(250, 0, -10), (265, 0, -25), (272, -7, -25)])
def test_a_tripped_battery_that_recovers_relieves_only_what_the_other_cannot(load_kw, north_kw, south_kw):
    rig = with_north_tripped("grid_limit")
    rig.socs["south"], rig.reports["south"] = 0.6, replace(rig.reports["south"], soc=0.6)
    commands = rig.commands()
    loads_kw = {"a": load_kw / 2, "b": load_kw / 2, "tx": load_kw}
    asked_kw = {name: loop.steered_kw(0.0, each.bounds, loads_kw) for name, each in commands.items()}
    assert (asked_kw["north"], max(asked_kw["south"], -25)) == pytest.approx((north_kw, south_kw))


@either_control
def test_a_tripped_battery_that_recovers_shares_the_room_under_a_rating(control):
    rig = with_north_tripped(control)
    rig.profiles_kw = {"a": day(115), "b": day(115), "c": day(0), "tx": day(230)}
    rig.reports["north"] = replace(rig.reports["north"], soc=0.5)
    commands = rig.commands()
    envelopes, loads_kw = rig.controller._situation(rig.inputs()).envelopes, {"tx": 230}
    most_kw = [
        loop.steered_kw(np.inf if each.bounds else envelopes[name].allowed.highest_kw, each.bounds, loads_kw)
        for name, each in commands.items()
    ]
    assert min(most_kw) > 0
    assert sum(most_kw) <= 10 + 1e-9


def test_a_top_up_that_waits_for_another_battery_says_so():
    tariff = {"import_per_kwh": 0.1, "rates": [{"hours": "17:00-19:00", "import_per_kwh": 0.5}]}
    rig = AssetsRig(site(both("setpoint", objective="cost", tariff=tariff)), "18:30", 0.9, **EVENING)
    rig.reports["north"] = replace(rig.reports["north"], soc=0.05)
    north, south = rig.commands().values()
    assert (north.battery_kw, north.reason) == (0, "Resting, so as not to work against another battery.")
    assert south.battery_kw < 0


def test_a_loop_takes_what_a_setpoint_leaves():
    north, south = NORTH | {"control": "setpoint", "serves": "a"}, SOUTH | {"peak_goal": "rating"}
    rig = AssetsRig(site([north, south], tx={"rating_kw": 245}), "17:00", 0.9, **EVENING)
    rig.step(b=8)
    assert rig["north"][0] < -5
    assert rig["tx"][0] == pytest.approx(245)


def test_a_loop_does_not_count_on_the_setpoint_of_a_battery_that_has_tripped():
    north, south = NORTH | {"control": "setpoint", "serves": "a"}, SOUTH | {"peak_goal": "rating"}
    rig = AssetsRig(site([north, south], tx={"rating_kw": 250}), "17:00", 0.9, **EVENING)
    commands = rig.run(6, tripped=["north"])
    assert commands[-1]["north"].mode == "degraded"
    assert min(each["north"].battery_kw for each in commands[3:]) < 0
    assert rig["tx"][3:].max() <= 250 + 1e-6


@either_control
def test_each_phase_binds_its_third_of_a_battery(control):
    battery = {"node": "tx", "power_kw": 60, "capacity_kwh": 150, "peak_goal": "rating", "control": control}
    config = site([battery], tx={"members": "phases", "rating_kw": 300})
    rig = AssetsRig(config, "16:00", 0.5, a=day(90, {"17:00-18:00": 110}), b=day(40), c=day(40))
    commands = rig.run(4)
    assert rig["battery"][0] > 5
    assert rig["a"].max() <= 100 + 1e-6
    assert "import at a under 100 kW" in commands[2]["battery"].reason


@either_control
def test_with_no_battery_generation_is_capped_to_the_rating_and_no_further(control):
    rig = AssetsRig(site([], [FARM | {"control": control}], tx={"export_rating_kw": 200}), "10:30", **SUNNY)
    first, capped = (each["farm"] for each in rig.run(2))
    margin_kw = 2 * 1.645 * (control == "setpoint")  # of the two other members, at `risk`
    assert rig["tx"] == pytest.approx([50, -200 + margin_kw], abs=0.01)
    assert first.envelope_kw == pytest.approx([250 - 2 * 1.645] * 48, abs=0.01)
    assert "export at tx under 200 kW" in capped.reason
    assert not rig.controller.conditions


@either_control
def test_a_battery_makes_room_and_acts_before_anything_is_curtailed(control):
    battery = {"node": "tx", "power_kw": 40, "capacity_kwh": 100, "control": control}
    rig = AssetsRig(site([battery], [FARM], tx={"export_rating_kw": 200}), "08:00", 0.9, **SUNNY)
    rig.run(10)
    assert rig["tx"].min() >= -200 - 1e-6
    assert rig["farm"].sum() / 2 == pytest.approx(2 * (50 - 40), abs=0.5)


def test_a_battery_keeps_its_charge_for_the_overload_that_no_cap_can_relieve():
    hub = {"id": "hub", "node": "c", "direction": "import", "control": "setpoint"}
    battery = {"node": "tx", "power_kw": 40, "capacity_kwh": 50, "control": "setpoint", "peak_goal": "rating"}
    profiles_kw = {"a": day(199, {"18:00-19:00": 230}), "c": day(0, {"17:00-18:00": 60})}
    rig = AssetsRig(site([battery], [hub], tx={"rating_kw": 200}), "17:00", 0.9, 0.1, **profiles_kw)
    rig.run(4)
    assert rig["tx"].max() <= 200 + 1e-6
    assert rig["hub"][:2].max() < -40


def test_an_order_is_met_by_a_cap_and_a_held_asset_gets_its_safe_one():
    rig = AssetsRig(site([], [FARM | {"safe_kw": 20}]), "11:00", **SUNNY)
    assert rig.commands()["farm"].cap_kw is None
    rig.orders = (LimitOrder("flex", "tx", rig.slot * 1800, (MIDNIGHT + 26) * 1800, export_kw=100),)
    rig.step()
    assert (rig["tx"][0], rig.controller.flexibility.p_met) == (-100, {"flex": 1})
    rig.holds = (Condition("paused", "Paused."),)
    cap = rig.commands()["farm"]
    assert (cap.is_stop, cap.cap_kw, set(cap.envelope_kw)) == (True, 20, {20})
    assert (rig.controller.flexibility.p_met, rig.controller.flexibility.is_load_alone) == ({"flex": 0}, True)


@pytest.mark.parametrize(("read_kw", "held_kw"), [(-180, 0), (-250, 50)])
def test_a_capped_reading_is_put_back_to_what_was_forecast(read_kw, held_kw):
    rig = AssetsRig(site([], [FARM], tx={"export_rating_kw": 200}), "11:00", **SUNNY)
    rig.commands()
    added_kw = rig.controller.curtailed_kw(rig.slot, {"c": read_kw, "tx": 50 + read_kw}, {}, {})
    assert added_kw == {"farm": pytest.approx(held_kw, abs=0.1)}


@pytest.mark.parametrize(
    ("loads_kw", "power_kw"),
    [
        ({"a": 90, "tx": 0}, 5),  # nothing binds
        ({"a": 130, "tx": 0}, -30),  # the order
        ({"a": 130, "tx": -370}, -10),  # the rating leaves only this much to the order
        ({"a": 320, "tx": -400}, 0),  # two ratings conflict, so it adds to neither
        ({"a": 90, "tx": np.nan}, 0),  # a rated node can't be seen
        ({"a": 130, "tx": np.nan}, -30),
    ],
)
def test_the_loops_law_keeps_the_priorities(loads_kw, power_kw):
    bounds = [Bound("tx", "rating", 500, -380), Bound("a", "order", 100), Bound("a", "rating", 300, -300)]
    assert loop.steered_kw(5, bounds, loads_kw) == power_kw


@pytest.mark.parametrize(
    ("batteries", "curtailable", "named"),
    [
        ([NORTH, NORTH], [], r"battery\[0\].id: two assets"),
        ([NORTH | {"serves": "b"}], [], "battery.serves"),
        ([NORTH, SOUTH | {"objective": "self_consumption"}], [], r"battery\[1\].objective: must be as in"),
        ([NORTH | {"shadow": True}], [FARM], r"curtailable\[0\].shadow"),
        ([], [FARM | {"node": "tx"}], "must meter this asset alone"),
        ([NORTH], [FARM | {"node": "a"}], "also carries 'north'"),
        (
            [],
            [FARM | {"setpoint": {"topic": "t", "unit": "kW", "sign": 1}, "power_kw": 9}],
            "safe_kw: missing",
        ),
    ],
)
def test_a_config_that_cannot_work_is_refused_with_its_cause(batteries, curtailable, named):
    with pytest.raises(UserError, match=named):
        site(batteries, curtailable)
