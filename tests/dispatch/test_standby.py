"""Where a battery that only stands by rests."""

import numpy as np
import pytest

from feedercast.dispatch.standby import Standby
from tests.dispatch.assets_rig import AssetsRig, site

CELL = {"node": "a", "power_kw": 30, "capacity_kwh": 100, "peak_goal": "rating"}
SITE = site([CELL], a={"rating_kw": 100})


def rig_of(noon_kw, evening_kw):
    load_kw = np.full(48, 20.0)
    load_kw[24], load_kw[36] = noon_kw, evening_kw
    return AssetsRig(SITE, soc=0.5, a=load_kw)


@pytest.mark.parametrize(("noon_kw", "evening_kw", "soc"), [(20, 40, 0.9), (-90, 40, 0.1), (-40, 90, 0.9)])
def test_it_gets_ready_for_the_direction_that_is_nearer_its_rating(noon_kw, evening_kw, soc):
    rig = rig_of(noon_kw, evening_kw)
    rig.run(16)
    assert rig.socs["battery"] == pytest.approx(soc, abs=0.01)


def test_where_both_directions_are_at_risk_it_moves_only_for_the_overloads():
    rig = rig_of(-110, 110)
    rig.run(48)
    assert list(np.flatnonzero(abs(rig["battery"][1:]) > 0.5) + 1) == [24, 36]
    assert abs(rig["a"]).max() == pytest.approx(100)


@pytest.mark.parametrize(("noon_kw", "evening_kw", "soc"), [(-102, 125, 0.9), (102, -125, 0.1)])
def test_where_both_are_at_risk_it_recovers_after_an_overload_of_the_worse(noon_kw, evening_kw, soc):
    rig = rig_of(noon_kw, evening_kw)
    rig.run(52)
    assert rig.socs["battery"] == pytest.approx(soc, abs=0.02)


def test_at_a_node_that_exports_it_waits_a_day_before_it_fills():
    rig = rig_of(-40, 40)
    rig.run(60)
    assert abs(rig["battery"][1:48]).max() < 0.5
    assert rig.socs["battery"] == pytest.approx(0.9, abs=0.01)


def test_a_new_config_does_not_make_it_forget_the_risk_of_export():
    rig = rig_of(-90, 40)
    rig.run(16)
    rig.controller, rig.profiles_kw["a"] = rig.controller.reconfigured(SITE), np.full(48, 20.0)
    rig.run(8)
    assert rig.socs["battery"] == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(("capped", "side"), [((), 0), ((-1,), 1), ((1,), -1), ((1, -1), 0)])
def test_where_both_directions_are_at_risk_it_gets_ready_for_the_one_that_no_cap_can_meet(capped, side):
    assert Standby({0: {1: -10.0, -1: -20.0}}).side(30, capped) == side
