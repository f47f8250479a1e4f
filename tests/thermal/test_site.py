"""A site with a transformer: what it publishes, and when it raises an alarm."""

import json

import numpy as np
import pytest

from feedercast.config.iec104 import Iec104Config
from feedercast.events import TopOil, Weather
from feedercast.forecast.distribution import MEDIAN
from feedercast.iec104.points import points_of
from feedercast.limits import Limits
from feedercast.messages import render
from feedercast.monitoring.gauges import SiteSeries
from feedercast.monitoring.latest import Latest
from feedercast.outputs import DayAhead, Intraday
from feedercast.site import Site
from feedercast.slots import STEP_S
from tests.monitoring.test_schemas import validate
from tests.site.support import TODAY, Rig, config, history, load_kw, names, only

# The load peaks at about 250 kW, which is 119% of this nameplate.
SITE = config([{"id": "a", "rating_kw": 210, "transformer": {}}])
UNIT = Limits.of(SITE).transformers["a"]


def started(outside_c, settings=SITE, **rows):
    rig = Rig(settings, history(settings.metered_ids(), until=TODAY - 48, **rows))
    if outside_c is not None:
        rig.send(Weather(tuple(range(TODAY - 48, TODAY + 96)), (outside_c,) * 144))
    rig.site.history.learn(history(settings.metered_ids(), TODAY - 48, **rows))
    return rig


def test_midnights_forecast_is_of_the_heat_that_comes():
    [forecast] = only(DayAhead, started(5.0).site.announce())
    actual_c = UNIT.run(np.array([load_kw(at) for at in range(TODAY - 48, TODAY + 48)]), 5).hot_spot_c[48:]
    assert forecast.heat.highest_c[1] < actual_c.max() < forecast.heat.highest_c[-2]
    np.testing.assert_allclose(forecast.heat.hot_spot_c[:48, MEDIAN], actual_c, atol=6)
    assert (forecast.overload.p_today, forecast.heat.assumed_steps) == (0, 0)


@pytest.mark.parametrize(("outside_c", "is_overloaded"), [(5.0, False), (42.0, True)])
def test_the_same_load_past_the_nameplate_is_an_alarm_only_on_a_hot_day(outside_c, is_overloaded):
    rig = started(outside_c)
    rig.play(range(TODAY, TODAY + 20))
    assert ("overload_risk" in names(rig.site.status)) == is_overloaded
    rig.play(range(TODAY + 20, TODAY + 38))
    reasons = [each.reason for each in rig.site.status.conditions if each.name == "overload"]
    assert ["The hot spot of a is estimated at" in each for each in reasons] == [True] * is_overloaded


def test_a_meters_wild_reading_heats_nothing():
    rig = started(5.0)
    [update] = only(Intraday, rig.read(TODAY, 36_000))
    assert update.heat.hot_spot_now_c < 80


def test_payloads_and_metrics_carry_it_and_say_that_there_was_no_weather():
    rig, latest = started(None), Latest(SITE)
    for output in only(DayAhead | Intraday, rig.site.announce()):
        message = render("elm", output)
        validate(f"out/{message.topic}", message.payload)
        body = json.loads(message.payload)
        assert body["transformer"]["ambient_assumed"]
        assert len(body["transformer"]["hot_spot_c"]["0.50"]) == len(body["times"])
        latest.produced(output)
    gauges = {each.name: each.samples for each in SiteSeries(lambda: [latest]).collect()}
    assert gauges["feedercast_hot_spot_celsius"][0].value == pytest.approx(
        body["transformer"]["hot_spot_now_c"], abs=0.01
    )
    assert gauges["feedercast_ambient_assumed"][0].value == 1


def test_a_control_room_gets_the_temperatures_and_the_sensors_reading():
    settings = config([{"id": "a", "rating_kw": 210, "transformer": {"has_sensor": True}}])
    rig, latest = started(5.0, settings), Latest(settings)
    rig.send(TopOil("a", (TODAY + 1) * STEP_S - 60, 61.5))
    [update] = only(Intraday, rig.read(TODAY))
    latest.produced(update)
    points = {each.name: each for each in points_of(settings, Iec104Config())}
    found = [points[f"node/a/{name}_c"] for name in ("hot_spot", "top_oil", "top_oil_sensor")]
    assert [each.ioa for each in found] == [12_500_757, 12_500_758, 12_500_759]
    expected_c = [update.heat.hot_spot_now_c, update.heat.top_oil_now_c, 61.5]
    assert [each.read(latest.view()).number for each in found] == expected_c
    assert "node/a/top_oil_sensor_c" not in {each.name for each in points_of(SITE, Iec104Config())}


def test_a_restart_changes_nothing():
    steady, restarted = started(5.0), started(5.0)
    for rig in steady, restarted:
        rig.play(range(TODAY, TODAY + 3))
    restarted.site = Site.restore(restarted.site.save())
    [expected], [found] = (only(Intraday, rig.read(TODAY + 3)) for rig in (steady, restarted))
    assert render("elm", found) == render("elm", expected)


@pytest.mark.parametrize("transformer", [{}, {"transformer": {}}])
def test_a_feeder_is_at_risk_when_one_of_its_phases_is(transformer):
    feeder = {"id": "tx", "sum_of": ["l1", "l2", "l3"], "members": "phases", "rating_kw": 510} | transformer
    rig = started(
        20.0, config(["l1", "l2", "l3", feeder]), load=lambda at, seed: load_kw(at) * (0.2, 1, 0.2)[seed]
    )
    outputs = rig.site.announce()
    for kind in DayAhead, Intraday:
        risks = {each.node: each.overload.p_today for each in only(kind, outputs)}
        assert risks["tx"] == risks["l2"] > 0.9 > 0.1 > risks["l1"]
