"""Which changes within a half-hour are sent, while a fast meter shows the load."""

from dataclasses import replace

from feedercast.dispatch import loop
from tests.dispatch.rig import Rig, day, decided


def replanned(rig, elapsed_s, **changes):
    """The command in force afterwards. `changes` are to the inputs of each node."""
    inputs = rig.inputs()
    nodes = {name: replace(each, **changes.get(name, {})) for name, each in inputs.nodes.items()}
    inputs = replace(inputs, nodes=nodes, elapsed_s=elapsed_s, must_send=False)
    decided(rig.controller, inputs, rig.solve)
    return rig.unit.sent


def charging_below_a_primary():
    """Its own controller steers it, and sees only the feeder."""
    rig = Rig(
        day(200),
        "03:00",
        0.4,
        upstream_kw=500,
        upstream_load_kw=day(400),
        control="grid_limit",
        peak_goal="rating",
    )
    assert rig.command().battery_kw > 5
    return rig


def test_an_overload_upstream_is_sent_to_a_loop_that_cannot_see_it():
    rig = charging_below_a_primary()
    sent = replanned(rig, 60, feeder={"live_kw": 200}, primary={"live_kw": 530, "is_overloaded": True})
    assert loop.setpoint_of(sent).asked_kw(200) <= -30


def test_charging_that_no_longer_fits_upstream_is_withdrawn_even_while_a_bound_stops_it():
    rig = charging_below_a_primary()
    sent = replanned(rig, 60, feeder={"live_kw": 320, "is_overloaded": True}, primary={"live_kw": 499})
    assert loop.setpoint_of(sent).asked_kw(200) <= 1


def test_relief_of_one_overload_is_eased_where_it_would_cause_another():
    rig = Rig(day(200), "12:00", 0.9, 0.1, upstream_kw=500, upstream_load_kw=day(400), export_limit_kw=0)
    rig.profile_kw, rig.last_kw = day(30), 30
    primary = {"live_kw": 560, "is_overloaded": True}
    assert replanned(rig, 60, feeder={"live_kw": 30}, primary=primary).battery_kw < -29
    assert replanned(rig, 120, feeder={"live_kw": 27}, primary=primary).battery_kw >= -27
