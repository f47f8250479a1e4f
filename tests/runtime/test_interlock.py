import pytest

from feedercast.conditions import Condition, Hold
from feedercast.errors import BadMessageError
from feedercast.events import Pause
from feedercast.messages import parse
from feedercast.runtime.interlock import COMMAND_LINE, MAX_PAUSES, Interlock, Latch, Origin, why_refused
from feedercast.runtime.store import BufferedStore
from tests.runtime.support import in_memory

NOW = 1_750_000_000
YEAR = 365 * 86_400
HOLD = Hold("paused-1", "paused", "", NOW)
LIVE, QUEUED = Origin("MQTT", "new", is_live=True), Origin("MQTT", "new")
IN_ORDER = Origin("MQTT", "old")


@pytest.mark.parametrize(
    ("paused_s", "resumed_s", "origin", "counts"),
    [
        (NOW - 600, NOW - 300, QUEUED, True),
        (NOW - 600, NOW - 900, LIVE, False),
        (NOW - 600, NOW - 900, IN_ORDER, False),
        (NOW - 600, None, LIVE, True),
        (NOW - 600, None, IN_ORDER, True),
        (NOW - 600, None, QUEUED, False),
        (NOW - 600, NOW - 600, QUEUED, False),
        (NOW - 600, NOW + YEAR, QUEUED, False),
        (NOW - 600, NOW - 300, LIVE._replace(is_retained=True), False),
        (NOW - 600, None, Origin("Kafka", "new", sent_s=NOW - 599), True),
        (NOW - 600, None, Origin("Kafka", "new", sent_s=NOW - 601), False),
        (NOW + YEAR, NOW, LIVE, True),  # the gateway's clock was fast
        (NOW + YEAR, None, Origin("Kafka", "new", sent_s=NOW - 1), True),
        (NOW + YEAR, None, Origin("Kafka", "new", sent_s=NOW - 600), False),
        (NOW + 3600, NOW, LIVE, True),  # or the operator's
        (NOW + 3600, NOW + 3000, LIVE, False),
        (NOW + 600, NOW - 3600, LIVE, False),  # the gateway's is slow
        (12, NOW - 300, QUEUED, False),  # or not set
    ],
)
def test_a_resume_is_refused_only_if_it_may_be_older(paused_s, resumed_s, origin, counts):
    why = why_refused(Pause(False, time_s=resumed_s), origin, Latch(HOLD, paused_s, stream="old"), NOW)
    assert (why is None) == counts


def test_a_pause_that_waited_undated_is_not_ended_by_a_resume_dated_before_its_arrival(store):
    interlock = Interlock(store, NOW)
    interlock.take(Pause(True), QUEUED, NOW)
    with pytest.raises(BadMessageError, match="before the hold"):
        interlock.take(Pause(False, time_s=NOW - 3600), QUEUED._replace(is_live=True), NOW + 60)


def test_a_resume_that_names_its_hold_may_have_waited():
    assert why_refused(Pause(False, hold=HOLD.id), QUEUED, Latch(HOLD, NOW), NOW) is None


@pytest.fixture
def store():
    return BufferedStore("elm", in_memory())


def reasons(interlock):
    return [each.reason.removeprefix("Dispatch is paused: ") for each in interlock.holds]


def test_each_crew_can_end_its_own_pause_and_a_bare_resume_ends_all(store):
    interlock = Interlock(store, NOW)
    for reason in ("north", "south", "west", "south"):
        interlock.take(Pause(True, reason), LIVE, NOW)
    interlock.take(Pause(False, hold=interlock.holds[0].id), LIVE, NOW)
    with pytest.raises(BadMessageError, match="has the id"):
        interlock.take(Pause(False, hold="paused-guess"), LIVE, NOW)
    interlock = Interlock(store, NOW)
    assert (reasons(interlock), interlock.conditions[0].name) == (["south.", "west."], "resume_refused")
    interlock.take(Pause(False), LIVE, NOW)
    assert (interlock.holds, interlock.conditions) == ((), [])


def test_an_old_pause_and_its_resume_that_come_again_leave_a_later_pause_standing(store):
    interlock = Interlock(store, NOW)
    interlock.take(Pause(True), COMMAND_LINE, NOW)
    interlock.take(Pause(True), QUEUED, NOW + 5)
    with pytest.raises(BadMessageError, match="had waited"):
        interlock.take(Pause(False), QUEUED, NOW + 5)
    assert [each.since_s for each in interlock.holds] == [NOW]


def test_a_hold_that_has_ended_never_gives_its_id_to_another(store):
    interlock, ids = Interlock(store, NOW), set()
    for _ in range(50):
        interlock.take(Pause(True), LIVE, NOW)
        ids.add(interlock.holds[0].id)
        interlock.take(Pause(False), LIVE, NOW)
    assert len(ids) == 50


def test_a_flood_of_pauses_stays_one_that_no_queued_resume_ends(store):
    interlock = Interlock(store, NOW)
    interlock.take(Pause(True, "by hand"), COMMAND_LINE, NOW)
    for number in range(10 * MAX_PAUSES):
        interlock.take(Pause(True, str(number)), QUEUED, NOW)
        assert 0 < len(interlock.holds) <= MAX_PAUSES
    with pytest.raises(BadMessageError):
        interlock.take(Pause(False), QUEUED, NOW)
    assert any(each.awaits_resume for each in interlock.holds)


def test_only_some_holds_outlast_their_cause(store):
    interlock = Interlock(store, NOW)
    interlock.follow([Condition(name, "") for name in ("clock_wrong", "battery_reversed", "load_stale")], NOW)
    assert [each.kind for each in interlock.holds] == ["battery_reversed", "clock_wrong"]
    interlock.follow([], NOW)
    assert interlock.holds == Interlock(store, NOW).holds
    assert [each.kind for each in interlock.holds] == ["battery_reversed"]


@pytest.mark.parametrize(("reason", "kept"), [("null", ""), ("7", "7"), (f'"{"x" * 300}"', "x" * 200)])
def test_a_pause_applies_whatever_its_reason_says(reason, kept):
    assert parse("pause", f'{{"paused": true, "reason": {reason}}}'.encode()) == Pause(True, kept)


@pytest.mark.parametrize("time", ['"1970-01-01T00:00:00Z"', '"2199-01-01T00:00:00Z"', '"noon"', "5", "{}"])
def test_a_pause_whose_time_cannot_be_right_dates_from_its_arrival(store, time):
    interlock = Interlock(store, NOW)
    interlock.take(parse("pause", f'{{"paused": true, "time": {time}}}'.encode()), LIVE, NOW)
    with pytest.raises(BadMessageError, match="60 s before"):
        interlock.take(Pause(False, time_s=NOW - 60), LIVE, NOW + 9)
    interlock.take(Pause(False, time_s=NOW + 5), QUEUED._replace(stream="later"), NOW + 9)
    assert not interlock.holds


@pytest.mark.parametrize(
    ("came_s", "sent_s", "counts"),
    [(NOW - 5, NOW - 20, False), (NOW - 5, NOW, True), (NOW + 3600, NOW - 20, True)],
)
def test_a_hold_that_is_dated_ahead_is_ended_only_by_a_resume_from_after_it_came(came_s, sent_s, counts):
    latch = Latch(Hold("paused-1", "paused", "", came_s), NOW + 3600, "old", sent_s=NOW + 3600)
    assert (why_refused(Pause(False), Origin("Kafka", "new", sent_s=sent_s), latch, NOW) is None) == counts


def test_no_resume_ends_the_hold_of_a_damaged_store_while_a_backlog_is_being_read(store):
    interlock = Interlock(store, NOW)
    interlock.follow([Condition("store_damaged", ""), Condition("pauses_unheard", "")], NOW)
    with pytest.raises(BadMessageError, match="older than the damage"):
        interlock.take(Pause(False, time_s=NOW + 60), QUEUED, NOW + 120)
