"""Imports, and relearning while the worker serves."""

from itertools import islice

import msgspec
import pytest
from msgspec.structs import replace

from feedercast.events import Pause
from feedercast.fleet import wire
from feedercast.fleet.import_ import in_parts, weather_parts
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.outputs import HalfHour
from feedercast.runtime.commit import Covariate
from feedercast.site import Site
from feedercast.site.history import History
from feedercast.slots import DAY_STEPS, STEP_S, iso_slot
from tests.fleet.cases import inputs, undisturbed
from tests.fleet.desk import TOPICS, Desk
from tests.site.support import BATTERY, START, config, history

NOW = START + 6 * DAY_STEPS + 20
LIVE = config(clock="wall", battery=BATTERY)
OAK = replace(LIVE, site=replace(LIVE.site, id="oak"))


def send_history(desk, rows, site=b"elm", overwrites=False):
    for part in in_parts(rows, overwrites):
        desk.produce(site, msgspec.json.encode(part))


def last(desk, site, topic):
    return [each for each in desk.values() if each["id"].startswith(f"{site}/{topic}/")][-1]


def is_relearning(desk, site):
    return "relearning" in [each["name"] for each in last(desk, site, "status")["conditions"]]


def test_an_import_in_several_records_teaches_what_the_history_would(monkeypatch):
    monkeypatch.setattr(wire, "MAX_HISTORY_VALUES", 200)
    site = config(nodes=("a", "b", {"id": "both", "sum_of": ["a", "b"]}))
    desk, core, rows = Desk(site), Site(site), history(("a", "b"), until=NOW)
    del rows[50]
    send_history(desk, rows)
    assert len(desk.log) == 4
    desk.restart()
    desk.send(events := list(inputs(site, [NOW])))
    core.history.learn(rows)
    assert desk.outputs() == undisturbed(site, events, core)
    assert len(desk.outputs("intraday")) == 3


def test_imported_weather_fills_only_what_is_not_stored():
    desk = Desk(config())
    send_history(desk, history(until=NOW))
    for first, value in (START + 5, 3.0), (START, 9.0):
        for part in weather_parts(
            [Covariate(slot, "", "temperature_c", value) for slot in range(first, NOW)]
        ):
            desk.produce(b"elm", msgspec.json.encode(part))
    desk.restart()
    stored = TableStorage("elm", WriteBuffer(desk.table.get)).covariates(0, NOW)
    assert {each.slot: each.value for each in stored} == {
        slot: 9 if slot < START + 5 else 3 for slot in range(START, NOW)
    }


def test_an_import_overwrites_what_was_measured_only_with_replace_and_a_repeat_does_nothing():
    site = config(nodes=("a", "b", {"id": "both", "sum_of": ["a", "b"]}))
    desk = Desk(site)
    desk.send(inputs(site, range(START, START + 3)))

    def stored(slot):
        desk.restart()
        return {node: load_kw for node, at, load_kw, _ in desk.history() if at == slot}

    measured = stored(START + 1)
    for load_kw in (5.0, 6.0):
        send_history(desk, [HalfHour("a", START - 1, load_kw), HalfHour("a", START + 1, load_kw)])
    desk.deliver(desk.log[-2])
    assert (stored(START - 1)["a"], stored(START + 1)) == (6.0, measured)
    send_history(desk, [HalfHour("a", START + 1, 7.0)], overwrites=True)
    desk.send(inputs(site, range(START + 3, START + 50)))
    assert stored(START + 1) == pytest.approx({"a": 7.0, "b": measured["b"], "both": 7.0 + measured["b"]})


@pytest.mark.parametrize(
    ("time", "load_kw", "kind"),
    [
        (iso_slot(START), {"b": [1.0]}, "unknown_node"),
        (iso_slot(NOW), {"a": [1.0]}, "future"),
        (iso_slot(START).replace(":00:00", ":10:00"), {"a": [1.0]}, "invalid"),
        (iso_slot(START), {"a": [1e300]}, "invalid"),
    ],
)
def test_bad_history_is_refused_whole(time, load_kw, kind):
    desk = Desk(LIVE, now_s=NOW * STEP_S + 100)
    desk.produce(b"elm", msgspec.json.encode({"topic": "history", "time": time, "kw": load_kw}))
    assert ([each["kind"] for each in desk.values(TOPICS.dead_letters)], desk.history()) == ([kind], [])


def test_a_worker_whose_clock_is_slow_keeps_an_import_and_is_found_out_by_it():
    desk = Desk(LIVE, now_s=NOW * STEP_S + 100)
    desk.clock_error_s = -600
    send_history(desk, [HalfHour("a", NOW - 1, 7.0)])
    desk.tick(desk.now_s + 5)
    assert (desk.values(TOPICS.dead_letters), desk.history()) == ([], [("a", NOW - 1, 7.0, "ok")])
    assert "clock_wrong" in [each["name"] for each in last(desk, "elm", "status")["conditions"]]


def test_the_largest_part_of_an_import_fits_a_record():
    rows = [HalfHour(node, slot, -1.2345678901234567e-100) for slot in range(16_000) for node in "ab"]
    assert max(len(msgspec.json.encode(part)) for part in in_parts(rows, False)) < 1_000_000


def test_after_an_upgrade_every_site_is_commanded_before_any_has_relearned(monkeypatch):
    desk = Desk(LIVE, OAK, now_s=NOW * STEP_S + 100)
    for site in (b"elm", b"oak"):
        send_history(desk, history(until=NOW), site)
    desk.send([Pause(True, "cable works")], "oak")
    monkeypatch.setattr("feedercast.site.state._fingerprint", lambda: "a later release")
    desk.restart()
    desk.tick(desk.now_s)
    assert desk.metric("feedercast_fleet_restores_total", source="history") == 2
    for site in ("elm", "oak"):
        assert (last(desk, site, "dispatch")["time"], last(desk, site, "dispatch")["battery_kw"]) == (
            iso_slot(NOW),
            0,
        )
        assert is_relearning(desk, site)

    # A half-hour closes in the midst of it, and both have a model before either has its whole history.
    desk.work(islice(desk.sites.relearning_jobs(), 3))
    desk.now_s += STEP_S
    for site in (LIVE, OAK):
        desk.send(inputs(site, [NOW]), site.site.id)
    desk.tick(desk.now_s)
    desk.work(islice(desk.sites.relearning_jobs(), 2 * 8 - 3))
    desk.tick(desk.now_s + 60)
    for site in ("elm", "oak"):
        assert last(desk, site, "intraday/a")["issued"] == iso_slot(NOW + 1)
        assert is_relearning(desk, site)
    assert last(desk, "elm", "dispatch")["plan"]["times"]

    desk.work(desk.sites.relearning_jobs())
    desk.restart()
    desk.tick(desk.now_s + 600)
    assert not desk.sites.is_relearning()
    assert not is_relearning(desk, "elm")
    assert "cable works" in last(desk, "oak", "dispatch")["reason"]
    core = Site(config(battery=BATTERY))
    core.history.learn(history(until=NOW))
    wanted = undisturbed(core.config, inputs(LIVE, [NOW]), core)[f"elm/intraday/a/{iso_slot(NOW + 1)}"]
    assert last(desk, "elm", "intraday/a")["quantiles"] == wanted["quantiles"]


def test_a_bug_in_relearning_is_met_once_a_half_hour_and_stops_no_command(monkeypatch):
    desk = Desk(LIVE, now_s=NOW * STEP_S + 100)
    send_history(desk, history(until=NOW))
    monkeypatch.setattr(History, "learn", lambda *_, **__: 1 / 0)
    for seconds in (5, 5, STEP_S, 5):
        desk.tick(desk.now_s + seconds)
        desk.work(desk.sites.relearning_jobs())
    assert desk.metric("feedercast_fleet_site_failures_total") == 2
    assert last(desk, "elm", "dispatch")["time"] == iso_slot(NOW + 1)
