"""A top-oil sensor: on a transformer that is not as the config says, and when the sensor itself fails."""

import json
from functools import cache

import numpy as np
import pytest

from feedercast.config.transformer import TransformerConfig
from feedercast.devices.survey import Survey
from feedercast.errors import BadMessageError, UserError
from feedercast.events import BatteryReport, Reading, Tick, TopOil, Weather
from feedercast.forecast.distribution import MEDIAN
from feedercast.messages import render
from feedercast.monitoring.gauges import SiteSeries
from feedercast.monitoring.latest import Latest
from feedercast.outputs import Command, DayAhead, Intraday
from feedercast.site import Site
from feedercast.site.heat import HeatLog
from feedercast.site.top_oil import OilReading
from feedercast.slots import STEP_S
from feedercast.thermal import Transformer
from feedercast.transports.mqtt.topics import TopicMap
from tests.devices.support import T0, config_of, decoded, raw
from tests.monitoring.test_schemas import validate
from tests.runtime.support import Runner
from tests.site.support import BATTERY, TODAY, Rig, config, history, load_kw, names, only

NAMEPLATE_KW, OUTSIDE_C = 210, 10.0
SLOTS = range(TODAY - 144, TODAY + 48)
FLOW_KW = np.array([load_kw(at) for at in SLOTS])
EVENING = TODAY + 38
HOTTER, COOLER = {"enclosure_k": 10, "top_oil_rise_k": 62}, {"top_oil_rise_k": 45}


def unit(**constants):
    return Transformer(TransformerConfig(**constants), NAMEPLATE_KW)


def true_oil_c(constants):
    """At the end of each of `SLOTS`."""
    return unit(**constants).run(FLOW_KW, OUTSIDE_C).top_oil_c


def log_of(read_c):
    """NaN is a reading that never came."""
    log = HeatLog()
    log.sensor.await_from(SLOTS.start)
    log.load_kw = log.flow_kw = dict(zip(SLOTS, FLOW_KW, strict=True))
    log.take_temperatures(dict.fromkeys(SLOTS, OUTSIDE_C))
    for at, each_c in zip(SLOTS, read_c, strict=True):
        if np.isfinite(each_c):
            log.sensor.take(OilReading((at + 1) * STEP_S, each_c))
    return log


def estimate_c(log, now=EVENING, **settings):
    model = unit(**settings)
    return log.estimate(model, now, log.assess_sensor(model, now).correction).top_oil_c


def reasons(log, now=EVENING, **settings):
    return {each.name: each.reason for each in log.conditions("a", unit(**settings), now)}


def truth_c(constants, now=EVENING):
    return true_oil_c(constants)[SLOTS.index(now - 1)]


@pytest.mark.parametrize("resolution_k", [0.01, 1])
@pytest.mark.parametrize("constants", [HOTTER, COOLER, {"oil_minutes": 120}])
def test_a_sound_sensor_gives_the_true_oil_all_day_and_no_fault(constants, resolution_k):
    noise_k = np.random.default_rng(0).normal(0, 0.1, len(SLOTS))
    log = log_of(resolution_k * np.round((true_oil_c(constants) + noise_k) / resolution_k))
    for now in range(TODAY, TODAY + 48):
        assert estimate_c(log, now, sensor_trust_k=20) == pytest.approx(truth_c(constants, now), abs=1)
        assert "top_oil_fault" not in reasons(log, now)


def test_by_default_a_cool_reading_lowers_nothing():
    log = log_of(true_oil_c(COOLER))
    assert estimate_c(log) == pytest.approx(truth_c({}), abs=0.05)
    assert estimate_c(log, sensor_trust_k=4) == pytest.approx(truth_c({}) - 4, abs=0.05)


@pytest.mark.parametrize("trust_k", [0, 5])
def test_whatever_a_sensor_reads_it_lowers_the_estimate_by_no_more_than_it_is_trusted(trust_k):
    rng = np.random.default_rng(1)
    for _ in range(60):
        read_c = rng.uniform(0, 1.2) * true_oil_c({}) + rng.normal(
            rng.uniform(-30, 5), rng.choice([0, 9]), 192
        )
        log = log_of(np.where(rng.random(192) < rng.choice([0, 0.5, 0.97]), np.nan, read_c))
        assert min(log.assess_sensor(unit(sensor_trust_k=trust_k), EVENING).correction) >= -trust_k


def test_cold_air_is_not_counted_twice_when_the_weather_comes_back():
    log, model = log_of(true_oil_c({})), unit(sensor_trust_k=20)
    log.temperature_c = {}
    assert log.assess_sensor(model, EVENING).correction == pytest.approx(
        (-20, -20), abs=0.1
    )  # 30 °C was assumed
    log.take_temperatures(dict.fromkeys(range(EVENING, EVENING + 48), OUTSIDE_C))
    assert log.assess_sensor(model, EVENING).correction == pytest.approx((-20, 0), abs=0.1)


def failing(kind, since):
    read_c, first = true_oil_c(HOTTER), SLOTS.index(since)
    jitter_k = np.random.default_rng(0).uniform(-0.1, 0.1, len(SLOTS) - first)
    read_c[first:] = {
        "silent": np.nan,
        "frozen": read_c[first] + jitter_k,
        "zero": 0.0,
        "in the air": OUTSIDE_C + 4 * np.sin(np.arange(first, len(SLOTS)) * np.pi / 24),
    }[kind]
    return log_of(read_c)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("silent", "no usable reading"),
        ("frozen", "frozen at"),
        ("zero", "frozen at 0"),
        ("in the air", "fell by"),
    ],
)
def test_a_sensor_that_fails_is_named_and_hides_no_heat(kind, words):
    log = failing(kind, since=TODAY + 24)
    for now in range(TODAY + 24, EVENING + 1):
        assert estimate_c(log, now, sensor_trust_k=20) > truth_c(HOTTER, now) - 2.5
    assert words in reasons(log)["top_oil_fault"]


@pytest.mark.parametrize("kind", ["silent", "frozen", "zero", "in the air"])
def test_a_sensor_that_failed_days_ago_leaves_the_model_alone_and_is_still_named(kind):
    log = failing(kind, since=SLOTS.start)
    for now in range(TODAY, TODAY + 48, 5):
        assert estimate_c(log, now, sensor_trust_k=20) == pytest.approx(truth_c({}, now), abs=0.05)
        assert "top_oil_fault" in reasons(log, now)


@pytest.mark.parametrize("spike_c", [-40, 150])
def test_one_wild_reading_changes_nothing(spike_c):
    read_c = true_oil_c({})
    read_c[SLOTS.index(EVENING - 1)] = spike_c
    log = log_of(read_c)
    for now in range(EVENING, EVENING + 4):
        assert log.assess_sensor(unit(sensor_trust_k=20), now).correction == pytest.approx((0, 0), abs=0.05)
        assert not reasons(log, now)


def test_oil_that_runs_away_from_the_model_is_believed():
    runaway_k = 8 * np.clip(np.array(SLOTS) - (TODAY + 2), 0, 5)
    found = reasons(log := log_of(true_oil_c({}) + runaway_k), TODAY + 9)
    assert estimate_c(log, TODAY + 9) == pytest.approx(truth_c({}, TODAY + 9) + 40, abs=0.1)
    assert "40 K above the model" in found["top_oil_fault"]


def test_a_sensor_at_the_top_of_its_scale_is_an_overload_even_with_no_load():
    log = log_of(np.full(len(SLOTS), 120.0))
    assert "reads 120.0 °C, past its limit of 105 °C" in reasons(log)["overload"]
    log.flow_kw = {}
    assert "overload" in reasons(log)


# In a site


def site_config(clock="readings", battery=None, **transformer):
    table = {"has_sensor": True, "max_hot_spot_c": 110} | transformer
    node = {"id": "a", "rating_kw": NAMEPLATE_KW, "transformer": table}
    return config([node], clock, **({"battery": battery} if battery else {}))


def oil_readings(slots, node="a"):
    read_c = dict(zip(SLOTS, true_oil_c(HOTTER).tolist(), strict=True))
    return [TopOil(node, (at + 1) * STEP_S, read_c[at]) for at in slots]


@cache
def saved(settings, until):
    rig = Rig(settings, history(until=SLOTS.start))
    rig.send(Weather(tuple(SLOTS), (OUTSIDE_C,) * len(SLOTS)))
    rig.site.history.learn(history(first=SLOTS.start, until=until))
    return rig.site.save()


def started(settings, has_readings=True, until=TODAY):
    rig = Rig(settings, [])
    rig.site = Site.restore(saved(settings, until))
    for reading in oil_readings(range(SLOTS.start, until)) if has_readings else ():
        rig.site.take(reading)
    return rig


def test_midnights_forecast_finds_the_overload_that_the_model_alone_would_miss():
    true_c = unit(**HOTTER).run(FLOW_KW, OUTSIDE_C).hot_spot_c[-48:].max()
    [alone] = only(DayAhead, started(site_config(), has_readings=False).site.announce())
    [corrected] = only(DayAhead, started(site_config()).site.announce())
    assert true_c > 110
    assert alone.overload.p_today < 0.1 < 0.7 < corrected.overload.p_today
    assert corrected.heat.highest_c[MEDIAN] == pytest.approx(true_c, abs=4)
    assert corrected.heat.spare_import_kw.sum() < alone.heat.spare_import_kw.sum()


def test_the_battery_keeps_the_true_hot_spot_at_its_limit():
    now, settings = TODAY + 36, site_config(battery=BATTERY | {"peak_goal": "rating"})
    rig = started(settings, until=now - 1)
    events = *oil_readings([now - 1]), BatteryReport(now * STEP_S, 0.9, 0.0)
    [*_, command] = only(Command, rig.send(*events) + rig.read(now - 1))
    flow_kw = np.append(FLOW_KW[: SLOTS.index(now)], command.grid_limit_kw)
    assert unit(**HOTTER).run(flow_kw, OUTSIDE_C).hot_spot_c[-1] == pytest.approx(110, abs=0.5)


def test_payloads_and_metrics_have_the_reading_and_its_correction():
    [update], latest = only(Intraday, started(site_config()).site.announce()), Latest(site_config())
    message = render("elm", update)
    validate("out/intraday/a", message.payload)
    body = json.loads(message.payload)["transformer"]
    assert body["top_oil_sensor_c"] == body["top_oil_now_c"] == round(truth_c(HOTTER, TODAY), 2)
    latest.produced(update)
    gauges = {each.name: each.samples for each in SiteSeries(lambda: [latest]).collect()}
    [correction] = gauges["feedercast_top_oil_correction_kelvin"]
    assert correction.value == pytest.approx(truth_c(HOTTER, TODAY) - truth_c({}, TODAY), abs=0.05)


def test_a_sensor_that_never_speaks_is_an_alarm_until_it_leaves_the_config():
    rig = started(site_config(), has_readings=False)
    rig.play(range(TODAY, TODAY + 3))
    assert "top_oil_fault" not in names(rig.site.status)
    rig.play(range(TODAY + 3, TODAY + 7))
    assert "top_oil_fault" in names(rig.site.status)
    rig.site = rig.site.reconfigured(site_config(has_sensor=False))
    rig.read(TODAY + 7)
    assert "top_oil_fault" not in names(rig.site.status)
    with pytest.raises(BadMessageError, match="has_sensor = true"):
        rig.send(*oil_readings([TODAY + 8]))


def test_the_phases_stand_in_the_same_oil():
    transformer = {"has_sensor": True, "ambient_c": OUTSIDE_C}
    feeder = {"id": "tx", "sum_of": ["l1", "l2", "l3"], "members": "phases", "rating_kw": NAMEPLATE_KW}
    settings = config(["l1", "l2", "l3", feeder | {"transformer": transformer}])
    rig = Rig(settings, history(settings.metered_ids(), load=lambda at, _: load_kw(at) / 3))
    for reading in oil_readings(range(SLOTS.start, TODAY), "tx"):
        rig.site.take(reading)
    oils_c = [each.heat.top_oil_now_c for each in only(Intraday, rig.site.announce())]
    assert oils_c == pytest.approx([truth_c(HOTTER, TODAY)] * 4, abs=0.05)


# Through the runner


def live_runner(slots):
    runner = Runner(site_config("wall", ambient_c=OUTSIDE_C), now_s=slots.start * STEP_S)
    runner.send(Tick(runner.now_s))
    for at in slots:
        runner.now_s = (at + 1) * STEP_S
        runner.send(*oil_readings([at]), Reading("a", at * STEP_S, load_kw(at)), Tick(runner.now_s))
    return runner


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_the_correction_outlasts_a_restart_and_an_upgrade(is_rebuilt, monkeypatch):
    def correction_k(runner):
        heat = runner.site._state.nodes["a"].heat
        return heat.assess_sensor(unit(ambient_c=OUTSIDE_C), TODAY + 2).correction

    before = live_runner(range(TODAY - 6, TODAY + 2))  # past midnight's snapshot
    if is_rebuilt:
        monkeypatch.setattr("feedercast.site.state.STATE_VERSION", 0)
    after = Runner(before.runner.config, before.stored, before.now_s)
    after.send(Tick(after.now_s))
    after.relearn()
    assert min(correction_k(before)) > 10
    assert correction_k(after) == correction_k(before)


def test_a_fast_sensor_is_journalled_every_few_minutes_and_a_fast_clock_is_refused():
    runner = live_runner(range(TODAY, TODAY + 1))
    for _ in range(179):
        runner.now_s += 10
        runner.send(TopOil("a", runner.now_s, 60.0))
    assert sum(b"TopOil" in row.event for row in runner.stored.journal()) == 1 + 8
    with pytest.raises(BadMessageError, match="ahead of the site's clock"):
        runner.send(TopOil("a", runner.now_s + 3600, 60.0))
    [refusal] = runner.take("top_oil/a", b'{"time": "2025-02-03T00:30:00Z", "temperature_c": 850}')
    assert refusal.kind == "invalid"


# Mapped


def mapped(*sensors):
    nodes = [{"id": "a", "rating_kw": 300, "transformer": {}}, {"id": "b"}]
    base = {"node": "a", "topic": "oil", "unit": "C", "interval_seconds": 60}
    return config_of(nodes=nodes, top_oil=[base | each for each in sensors])


@pytest.mark.parametrize(
    ("keys", "number"), [({}, 65), ({"unit": "F"}, 149), ({"unit": "K"}, 338.15), ({"scale": 0.1}, 650)]
)
def test_a_mapped_sensor_in_its_own_unit(keys, number):
    settings, message = mapped(keys), raw(number, topic="oil")
    assert decoded(settings, [message], TopOil) == [TopOil("a", T0, pytest.approx(65))]
    [line] = Survey(settings).read(TopicMap(settings.signals()).source(message))
    assert line.startswith("a top oil: 65.0 °C")


def test_check_shows_a_sensor_that_sends_messages():
    message = raw(
        {"time": "2024-03-01T17:00:00Z", "temperature_c": 64.5}, topic="feedercast/elm/in/top_oil/a"
    )
    assert Survey(site_config()).receive(message) == ["a top oil: 64.5 °C, up to 2024-03-01T17:00:00Z"]


@pytest.mark.parametrize("number", [-127, 850, 3276.7])
def test_a_devices_mark_for_a_broken_probe_is_refused(number):
    with pytest.raises(BadMessageError, match="no oil's temperature"):
        decoded(mapped({}), [raw(number, topic="oil")])


@pytest.mark.parametrize("sensors", [[{"node": "b"}], [{"node": "c"}], [{}, {"topic": "other"}]])
def test_each_sensor_needs_a_transformer_of_its_own(sensors):
    with pytest.raises(UserError, match=r"top_oil\[\d\].node: each sensor must name a different node"):
        mapped(*sensors)
