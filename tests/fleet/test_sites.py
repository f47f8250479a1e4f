"""Messages, ticks and failures, site by site."""

import json
import random
from collections import defaultdict
from itertools import groupby

import msgspec
import pytest
from msgspec.structs import replace

from feedercast.config.gateway import StoreConfig
from feedercast.events import LimitOrder, Pause, Reading
from feedercast.fleet import wire
from feedercast.fleet.sites import BRIDGE_LAPSE_S
from feedercast.fleet.storage import TableStorage
from feedercast.fleet.table import WriteBuffer
from feedercast.runtime.history_merge import HistoryMerge
from feedercast.runtime.runner import SiteRunner
from feedercast.site import Site
from feedercast.slots import STEP_S, iso_slot
from tests.fleet.cases import inputs, undisturbed
from tests.fleet.desk import TOPICS, Desk
from tests.fleet.rig import value_of
from tests.runtime.test_upgrade import NOW as RELEASED_SLOT
from tests.runtime.test_upgrade import released_table
from tests.site.support import BATTERY, START, config

ELM = config()
OAK = replace(ELM, site=replace(ELM.site, id="oak"))
READING = value_of(Reading("a", START * STEP_S, 5.0))


@pytest.mark.parametrize(
    ("key", "value", "kind"),
    [
        (b"", READING, "unknown_site"),
        (b"\xff" * 5000, READING, "unknown_site"),
        (b"elm", b"", "malformed"),
        (b"elm", b'{"topic": "load/\xff"}', "malformed"),
        (b"elm", b"[" * 100_000, "invalid"),
        (b"elm", b'{"kw": 5}', "invalid"),
        (b"elm", READING.replace(b"5.0", b'"five"'), "invalid"),
        (b"elm", READING.replace(b"load/a", b"load/b"), "unknown_node"),
        (b"elm", READING.replace(b"load/a", b"tick"), "unknown_topic"),
        (b"elm", READING.replace(b"5.0", b"5.0" + b"\n" * 900_000), "too_large"),
        (wire.TICK_KEY, b"soon", "malformed"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_becomes_a_dead_letter_with_its_reason(key, value, kind):
    desk = Desk(ELM)
    desk.produce(key, value)
    [letter] = desk.values(TOPICS.dead_letters)
    assert (letter["kind"], letter["offset"]) == (kind, 0)
    assert letter["reason"]
    assert letter["value"].encode()[:15] == value[:15]
    assert len(desk.sent[0].value) < 1_000_000
    assert desk.metric("feedercast_messages_rejected_total", kind=kind) == 1
    desk.produce(b"elm", READING)
    assert desk.outputs("status")


def test_a_redelivery_changes_nothing_not_even_an_old_pause():
    site = config(battery=BATTERY)
    desk = Desk(site)
    desk.send([*inputs(site, range(START - 2, START)), Pause(True), *inputs(site, [START]), Pause(False)])
    written, sent = len(desk.changelog), len(desk.sent)
    desk.restart()
    for message in desk.log[:-1]:
        desk.deliver(message)
    assert (len(desk.changelog), len(desk.sent)) == (written, sent)


@pytest.mark.parametrize("first", [[], [Pause(True, time_s=START * STEP_S)]], ids=["idle", "refused"])
def test_a_resume_that_changed_nothing_and_is_forwarded_twice_ends_no_later_pause(first):
    site = config(battery=BATTERY)
    desk = Desk(site, now_s=START * STEP_S)
    desk.send([*inputs(site, [START]), *first])
    resume = value_of(Pause(False, time_s=START * STEP_S - 60 if first else None))
    desk.deliver(forwarded := wire.Incoming(b"elm", resume, wire.Position(3, offset=7, time_ms=7)))
    desk.send([Pause(True, "cable works")])
    desk.restart()
    desk.deliver(forwarded)
    desk.send(inputs(site, [START + 1]))
    assert "cable works" in desk.outputs()[f"elm/dispatch/{iso_slot(START + 2)}"]["reason"]
    assert len(desk.values(TOPICS.dead_letters)) == len(first)


@pytest.mark.parametrize("was_paused", [False, True])
@pytest.mark.parametrize("is_timed", [False, True])
def test_a_resume_that_waited_on_another_partition_ends_no_later_pause(was_paused, is_timed):
    desk, start_s = Desk(config(clock="wall", battery=BATTERY)), START * STEP_S + 65

    def deliver(event, partition, after_s):
        origin = wire.Position(partition, 10 + after_s, 1000 * (start_s + after_s))
        desk.deliver(wire.Incoming(b"elm", value_of(event), origin))
        desk.restart()

    def is_paused_in(slot):
        desk.tick(slot * STEP_S + 65)
        return "paused" in commands_of(desk, "elm")[-1]["reason"]

    desk.tick(start_s)
    if was_paused:
        deliver(Pause(True), 0, 0)
    desk.now_s += 600  # no worker ran meanwhile, so there were no ticks
    deliver(Pause(True), 0, 200)
    deliver(Pause(False, time_s=start_s + 100 if is_timed else None), 3, 100)
    assert [each["kind"] for each in desk.values(TOPICS.dead_letters)] == ["stale_resume"]
    desk.log += [None] * 300  # so that the next tick's offset follows the pause's
    assert is_paused_in(START + 1)
    deliver(Pause(False), 3, STEP_S + 10)
    assert not is_paused_in(START + 2)


def test_an_input_topic_made_anew_is_not_taken_for_a_redelivery():
    desk = Desk(ELM)
    desk.send(inputs(ELM, range(START, START + 3)))
    [reading] = inputs(ELM, [START + 3])
    desk.deliver(wire.Incoming(b"elm", value_of(reading), wire.Position(0, offset=0, time_ms=99)))
    assert f"elm/status/{iso_slot(START + 4)}" in desk.outputs()


def test_a_message_on_another_partition_is_sent_on_and_taken_once():
    desk, home = Desk(ELM, partitions=4), wire.home_partition(b"elm", 4)
    desk.produce(b"elm", READING, partition=(home + 1) % 4)
    [record] = desk.sent
    assert (record.topic, record.partition, desk.table) == (TOPICS.inputs, home, {})
    for offset in (7, 8):
        found_at = wire.Position(home, offset, offset)
        desk.deliver(wire.incoming(record.key, record.value, dict(record.headers), found_at), home)
    assert desk.metric("feedercast_inputs_total", kind="Reading") == 1


def test_a_bug_at_one_site_costs_it_one_message_and_the_others_nothing(monkeypatch):
    take, poison = Site.take, Reading("a", (START + 40) * STEP_S, 13.0)

    def failing(site, event):
        outputs = take(site, event)  # so the site has changed by the time that it fails
        return 1 / 0 if event == poison else outputs

    monkeypatch.setattr(Site, "take", failing)
    desk, slots = Desk(ELM, OAK), range(START + 30, START + 52)
    for slot in slots:
        desk.send([poison] if slot == START + 40 else [])
        desk.send(inputs(ELM, [slot]))
        desk.send(inputs(OAK, [slot]), "oak")
    wanted = undisturbed(ELM, inputs(ELM, slots)) | undisturbed(OAK, inputs(OAK, slots))
    differing = {name for name, body in desk.outputs().items() if wanted.get(name) != body}
    assert {name.split("/")[1] for name in differing} == {"status", "alarm"}
    assert all(name.startswith("elm/") for name in differing)
    assert wanted.keys() <= desk.outputs().keys()
    [letter] = desk.values(TOPICS.dead_letters)
    assert (letter["kind"], json.loads(letter["value"])["kw"]) == ("internal_error", 13.0)
    assert desk.metric("feedercast_fleet_site_failures_total") == 1


def commands_of(desk, site_id):
    return [each for each in desk.values() if each["id"].startswith(f"{site_id}/dispatch/")]


def test_a_pause_for_a_site_that_the_worker_does_not_know_yet_holds_it_once_it_does():
    elm = config(clock="wall", battery=BATTERY)
    desk = Desk(OAK, now_s=START * STEP_S + 65)
    desk.send([Pause(True, "cable works")])
    assert [each["kind"] for each in desk.values(TOPICS.dead_letters)] == ["unknown_site"]
    desk.restart(OAK, elm)
    desk.tick(desk.now_s)
    assert {"cable works" in each["reason"] for each in commands_of(desk, "elm")} == {True}


@pytest.mark.parametrize("at_the_restore", ["open", "closed", "absent", "without its battery"])
def test_each_restore_holds_a_site_once_whatever_the_config_has_just_then(at_the_restore):
    elm = config(clock="wall", battery=BATTERY)
    then = {"absent": OAK, "without its battery": config(clock="wall")}.get(at_the_restore, elm)
    desk = Desk(elm, now_s=START * STEP_S + 65)

    def holds_after_a_restart():
        desk.restart(elm)
        desk.tick(desk.now_s + STEP_S)
        return [each for each in desk.values() if each["topic"] == "status"][-1]["holds"]

    assert holds_after_a_restart() == []
    for _ in range(2):
        desk.restart(then)
        if at_the_restore != "closed":
            desk.tick(desk.now_s + 5)
        desk.work([lambda: desk.sites.hold_after_restore([0])])
        [hold] = holds_after_a_restart()
        assert (hold["kind"], commands_of(desk, "elm")[-1]["mode"]) == ("store_restored", "safe")
        desk.send([Pause(False, hold=hold["id"])])
        assert holds_after_a_restart() == []


@pytest.mark.parametrize("is_running", [True, False], ids=["by a reload", "while no worker runs"])
def test_a_site_that_is_removed_is_sent_a_stop(is_running):
    elm = config([{"id": "a", "rating_kw": 300}], clock="wall", battery=BATTERY)
    oak = replace(elm, site=replace(elm.site, id="oak"))
    desk = Desk(elm, oak, now_s=(START + 1) * STEP_S + 5)
    desk.send(inputs(elm, [START]))
    desk.tick(desk.now_s)
    assert commands_of(desk, "elm")[-1]["mode"] != "safe"
    desk.sites.configure({"oak": oak}) if is_running else desk.restart(oak)
    for _ in range(2):
        desk.tick(desk.now_s + 5)
    working, stop = commands_of(desk, "elm")
    assert (stop["mode"], stop["reason"]) == ("safe", "Idle. The site has left the fleet.")
    assert stop["issued"] > working["issued"]


def test_an_undated_resume_that_is_written_again_after_a_later_pause_does_not_end_it():
    desk = Desk(config(clock="wall", battery=BATTERY), now_s=START * STEP_S + 65)
    for event in (Pause(True), Pause(False), Pause(True, "cable works")):
        desk.now_s += 10
        desk.send([event])
    resume = desk.log[1]
    desk.deliver(resume._replace(position=resume.position._replace(offset=3)))  # as a mirror would copy it
    queued = wire.Delivery("a new connection", is_live=False, is_retained=False)
    desk.deliver(resume._replace(position=wire.Position(0, 4, 1000 * (desk.now_s + 1)), delivery=queued))
    assert [each["kind"] for each in desk.values(TOPICS.dead_letters)] == ["stale_resume"] * 2
    assert [each["reason"] for each in desk.values()[-1]["holds"]] == ["Dispatch is paused: cable works."]


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_pause_stops_its_battery_ahead_of_the_records_before_it(is_edited):
    elm = config([{"id": "a", "rating_kw": 300}], clock="wall", battery=BATTERY)
    desk = Desk(elm, now_s=(START + 1) * STEP_S + 5)
    desk.send(inputs(elm, [START]))
    desk.tick(desk.now_s)
    pause = wire.Incoming(
        b"elm", value_of(Pause(True, "cable works")), wire.Position(0, 99, 1000 * desk.now_s)
    )
    desk.hear(pause)
    assert "cable works" in commands_of(desk, "elm")[-1]["reason"]
    if is_edited:
        desk.sites.configure({"elm": replace(elm, batteries=(replace(elm.battery, power_kw=30),))})
    desk.tick(desk.now_s + STEP_S + 100)
    assert commands_of(desk, "elm")[-1]["mode"] == "safe"


def running(**options):
    elm = config([{"id": "a", "rating_kw": 300}], clock="wall", battery=BATTERY)
    desk = Desk(elm, now_s=(START + 1) * STEP_S + 5, **options)
    home = wire.home_partition(b"elm", options.get("partitions", 1))
    for event in inputs(elm, [START]):
        desk.produce(b"elm", value_of(event), home)
    desk.produce(wire.TICK_KEY, wire.tick(TOPICS, home, desk.now_s).value, home)
    assert commands_of(desk, "elm")[-1]["mode"] != "safe"
    return desk, home


def test_a_pause_on_another_partition_overtakes_the_records_before_it_and_loses_none():
    desk, home = running(partitions=4)
    other, reading = (home + 1) % 4, Reading("a", (START - 1) * STEP_S, 7.0)

    def forwarded():
        record = desk.sent[-1]
        assert (record.topic, record.partition) == (TOPICS.inputs, home)
        return wire.incoming(record.key, record.value, dict(record.headers), wire.Position(home, 99, 0))

    waiting = [
        wire.Incoming(b"elm", value_of(event), wire.Position(other, offset, 1000 * desk.now_s))
        for offset, event in enumerate([reading, Pause(True, "cable works")])
    ]
    for message in waiting:
        desk.hear(message, other)
    desk.hear(ahead := forwarded(), home)
    assert "cable works" in commands_of(desk, "elm")[-1]["reason"]
    desk.deliver(ahead, home)
    desk.restart()
    desk.produce(wire.TICK_KEY, wire.tick(TOPICS, home, desk.now_s).value, home)
    assert commands_of(desk, "elm")[-1]["mode"] == "safe"

    for message in waiting:
        desk.deliver(message, other)
        desk.deliver(forwarded(), home)
    assert ("a", START - 1, 7.0, "ok") in desk.history()
    desk.now_s += 10
    desk.produce(b"elm", value_of(Pause(False)), home)
    desk.deliver(ahead, home)
    assert list(desk.outputs("status").values())[-1]["holds"] == []


@pytest.mark.parametrize("is_mended", [True, False], ids=["granted", "the bridge is taken away"])
def test_a_site_is_stopped_while_the_bridge_may_miss_a_pause(is_mended):
    desk, _ = running()

    def bridge_says(may_miss_pauses):
        record = wire.bridge_state(TOPICS, 0, may_miss_pauses)
        desk.produce(record.key, record.value)
        desk.hear(desk.log[-1])

    for _ in range(10):
        bridge_says(True)
        desk.tick(desk.now_s + wire.BRIDGE_REPEAT_S)
    assert [each["mode"] for each in commands_of(desk, "elm")[1:]] == ["safe"]
    assert "bridge" in commands_of(desk, "elm")[-1]["reason"]
    if is_mended:
        bridge_says(False)
    desk.tick(desk.now_s + (5 if is_mended else BRIDGE_LAPSE_S))
    assert commands_of(desk, "elm")[-1]["mode"] != "safe"
    assert not desk.values(TOPICS.dead_letters)


def test_a_pause_that_is_delivered_again_while_it_is_being_taken_ends_with_its_resume(monkeypatch):
    desk, _ = running()
    pause = wire.Incoming(b"elm", value_of(Pause(True)), wire.Position(0, 9, 1000 * desk.now_s))
    take_pause = SiteRunner.take_pause
    with monkeypatch.context() as patch:  # as a worker hears records during a solve
        patch.setattr(SiteRunner, "take_pause", lambda *args: (take_pause(*args), desk.hear(pause))[0])
        desk.deliver(pause)
    desk.deliver(pause)
    desk.log += [None] * 10
    desk.now_s += 10
    desk.send([Pause(False)])
    desk.tick(desk.now_s + 5)
    assert commands_of(desk, "elm")[-1]["mode"] != "safe"


def test_under_the_readings_clock_a_pause_overtakes_nothing():
    desk, other = Desk(config(battery=BATTERY), partitions=4), (wire.home_partition(b"elm", 4) + 1) % 4
    desk.hear(wire.Incoming(b"elm", value_of(Pause(True)), wire.Position(other, 0, 1)), other)
    assert desk.sent == []


def test_an_edit_loses_nothing_of_a_half_hours_availability():
    desk, _ = running()
    for _ in range(120):
        desk.tick(desk.now_s + 5)
    desk.sites.configure({"elm": replace(desk.configs[0], store=StoreConfig(record_days=99))})
    for _ in range(260):
        desk.tick(desk.now_s + 5)
    stored = TableStorage("elm", WriteBuffer(desk.table.get))
    [(_, record)] = stored.records(["asset"], START + 1, START + 2)
    assert record.body["states_s"]["available"] >= STEP_S - 15


def test_a_bug_in_an_import_costs_only_that_message(monkeypatch):
    desk, _ = running()
    before, changes = desk.history(), HistoryMerge.changes
    monkeypatch.setattr(
        HistoryMerge,
        "changes",
        lambda merge, slot, *rest: changes(merge, slot, *rest) if slot < START else 1 / 0,
    )
    desk.produce(b"elm", msgspec.json.encode(wire.History(iso_slot(START - 2), {"a": [1.0, 2.0, 3.0]})))
    assert [each["kind"] for each in desk.values(TOPICS.dead_letters)] == ["internal_error"]
    desk.tick(desk.now_s + 5)
    assert [each["mode"] == "safe" for each in commands_of(desk, "elm")] == [False, True, False]
    assert desk.history() == before


def test_a_clock_that_has_leapt_ahead_lets_no_import_into_the_future():
    desk, _ = running()
    desk.clock_error_s = 30 * 86400
    desk.produce(b"elm", msgspec.json.encode(wire.History(iso_slot(START + 100), {"a": [1.0]})))
    assert [each["kind"] for each in desk.values(TOPICS.dead_letters)] == ["future"]


def test_a_site_that_is_removed_as_the_fleet_is_upgraded_is_sent_a_stop():
    desk = Desk(OAK, table=released_table(), now_s=RELEASED_SLOT * STEP_S + 1000)
    desk.tick(desk.now_s)
    [stop] = commands_of(desk, "sound")
    assert (stop["battery_kw"], stop["reason"]) == (0, "Idle. The site has left the fleet.")
    desk.restart()
    desk.tick(desk.now_s + 5)
    assert commands_of(desk, "sound") == [stop]


def test_a_silent_site_gets_its_midnight_forecast_and_its_commands():
    site, midnight = config(clock="wall", battery=BATTERY), START + 3 * 48
    desk = Desk(site)
    desk.send(inputs(site, range(START, midnight - 2)))
    for slot in range(midnight - 2, midnight + 2):
        desk.tick(slot * STEP_S + 5)
        desk.restart()
        desk.tick(slot * STEP_S + 65)
    assert f"elm/day_ahead/a/{iso_slot(midnight)}" in desk.outputs()
    times = [each["time"] for each in desk.values() if each["topic"] == "dispatch"]
    assert sorted(set(times)) == [iso_slot(slot) for slot in range(midnight - 2, midnight + 2)]


def test_months_of_backlog_before_the_first_tick_are_all_kept():
    site, now = config(clock="wall"), START + 70 * 48
    desk = Desk(site, now_s=now * STEP_S + 100)
    desk.send(inputs(site, range(START, now)))
    desk.tick(desk.now_s)
    assert [slot for _, slot, _, _ in desk.history()] == list(range(START, now))
    assert {each["issued"] for each in desk.values()} == {iso_slot(now)}
    assert (len(desk.outputs("day_ahead")), desk.outputs()[f"elm/status/{iso_slot(now)}"]["mode"]) == (
        1,
        "normal",
    )


def test_quiet_ticks_write_nothing_and_stale_ones_command_nothing():
    desk = Desk(config(clock="wall", battery=BATTERY))
    desk.tick(START * STEP_S + 65)
    written, sent = len(desk.changelog), len(desk.sent)
    desk.tick(START * STEP_S + 70)
    desk.now_s = (START + 9) * STEP_S
    desk.produce(wire.TICK_KEY, wire.tick(TOPICS, 0, (START + 1) * STEP_S + 65).value)
    assert (len(desk.changelog), len(desk.sent)) == (written, sent)


@pytest.mark.parametrize("seed", range(3))
def test_sparing_a_site_its_idle_ticks_changes_none_of_its_outputs(monkeypatch, seed):
    site, start_s = config([{"id": "a", "rating_kw": 300}], clock="wall", battery=BATTERY), START * STEP_S
    rng, ticks, tick = random.Random(seed), [], SiteRunner.tick
    monkeypatch.setattr(SiteRunner, "tick", lambda *args: ticks.append(tick(*args)))
    due = defaultdict(list)  # by tick
    for slot in range(START, START + 5):
        for event in inputs(site, [slot]):
            due[(slot + 1 - START) * 360 + rng.choice([0, 1, 3, 9, 50, 9999])].append(event)
    for event in (Pause(True), Pause(False)):
        due[rng.randrange(500, 700) + 300 * (not event.paused)].append(event)
    order_s = start_s + rng.randrange(6000, 8000)
    due[1100].append(LimitOrder("flex", "a", order_s, order_s + 333, import_kw=50))

    def outputs():
        desk, found = Desk(site), []
        for number in range(1900):
            desk.clock_error_s = -7200 if 1700 < number < 1730 else 0
            desk.now_s = start_s + 5 * number
            desk.produce(wire.TICK_KEY, wire.tick(TOPICS, 0, desk.now_s + desk.clock_error_s).value)
            desk.send(due[number])
            # Under a wrong clock, a stop and a hold are dated by the last tick that the site had.
            found += [(number, each.get("mode") if number > 1700 else each) for each in desk.values()]
            desk.sent = []
        return found

    spared = outputs()
    assert len(ticks) < 1900 / 5
    monkeypatch.setattr("feedercast.fleet.partition.MAX_IDLE_S", 0)
    assert spared == outputs()


def test_a_shadow_site_commands_nothing():
    site = config(battery=BATTERY | {"shadow": True})
    desk = Desk(site)
    desk.send(inputs(site, range(START, START + 3)))
    assert (len(desk.outputs("shadow_dispatch")), len(desk.outputs("dispatch"))) == (3, 0)


def test_a_site_is_added_edited_and_removed_while_the_others_stay_loaded():
    elm = config([{"id": "a", "rating_kw": 300}], clock="wall", battery=BATTERY)
    oak, ash = (replace(elm, site=replace(elm.site, id=name)) for name in ("oak", "ash"))
    desk = Desk(elm, oak, now_s=START * STEP_S + 65)
    desk.send(inputs(elm, [START - 1]))
    desk.tick(desk.now_s)
    shadow = replace(elm, batteries=(replace(elm.battery, shadow=True),))
    desk.sites.configure({"elm": shadow, "oak": oak, "ash": ash})
    desk.sent = []
    desk.tick(START * STEP_S + 70)
    commands = [each["id"].split("/")[:2] for each in desk.values() if "dispatch" in each["topic"]]
    commands = [each for each, _ in groupby(commands)]  # a stop may go out under several numbers
    assert commands == [["elm", "dispatch"], ["elm", "shadow_dispatch"], ["ash", "dispatch"]]
    assert "no longer commands" in desk.values()[0]["reason"]
    assert desk.metric("feedercast_fleet_restores_total", source="snapshot") == 1
    desk.sites.configure({"oak": oak})
    desk.sent = []
    desk.tick((START + 1) * STEP_S + 65)
    assert (
        {each["id"].partition("/")[0] for each in desk.values() if each["topic"] == "status"}
        == desk.metrics.sites.keys()
        == {"oak"}
    )


@pytest.mark.parametrize("steps", [0, 8])
def test_shorter_updates_change_nothing_else(steps):
    site = config([{"id": "a", "rating_kw": 300}], battery=BATTERY)
    desk, events = Desk(site), list(inputs(site, range(START, START + 50)))
    desk.sites.configure({"elm": site}, steps)
    desk.send(events)
    wanted = undisturbed(site, events)
    for name in (updates := [name for name in wanted if "/intraday/" in name]):
        whole, found = wanted.pop(name), desk.outputs().get(name)
        cut = {key: whole[key][:steps] for key in ("times", "p_overload")}
        cut["quantiles"] = {level: each[:steps] for level, each in whole["quantiles"].items()}
        assert found == (whole | cut | {"id": found["id"]} if steps else None)
    assert updates
    assert {name: each for name, each in desk.outputs().items() if name not in updates} == wanted
