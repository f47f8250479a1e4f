"""The wall clock, as judged by the monotonic clock and by the stamps of readings."""

import pytest

from feedercast.errors import BadMessageError
from feedercast.events import Reading
from feedercast.runtime.clock import MAX_AHEAD_S, SETTLE_S, SURE_AFTER_S, UNDO_S, KeptTime, WallClock
from feedercast.site import Site
from feedercast.slots import DAY_S, SKEW_S, STEP_S
from tests.site.support import TODAY, config

NOW_S = TODAY * STEP_S + 10


class Machine:
    """Its clock was right when it last ran."""

    def __init__(self, error_s=0):
        self.true_s, self.error_s, self.site = NOW_S, error_s, Site(config(clock="wall"))
        self.clock = WallClock(KeptTime(), lambda: self.true_s + self.error_s, lambda: self.true_s)
        self.wait(0)

    @property
    def fault(self):
        return self.clock.fault.reason if self.clock.fault else ""

    def wait(self, seconds):
        self.true_s += seconds
        self.clock.read()

    def step_to(self, error_s):
        self.error_s = error_s
        self.wait(1)

    def meter(self, half_hours=1, error_s=0):
        for _ in range(half_hours):
            self.wait(STEP_S)
            start_s = (self.true_s + error_s) // STEP_S * STEP_S - STEP_S
            list(self.clock.events_for(Reading("a", start_s, 100.0), self.site))
            self.wait(0)


def test_a_slow_clock_is_found_out_by_the_readings():
    machine = Machine(error_s=-5 * STEP_S)
    machine.meter(2)
    assert not machine.fault
    machine.meter()
    assert "ahead of the clock" in machine.fault
    machine.step_to(0)
    assert not machine.fault


def test_stray_stamps_from_the_future_do_not_condemn_the_clock():
    machine = Machine()
    for _ in range(5):
        machine.meter(2, error_s=DAY_S)
        machine.meter()
        assert not machine.fault


def test_a_reading_from_over_a_year_ahead_is_refused_unless_the_clock_is_unset():
    with pytest.raises(BadMessageError, match="over a year ahead"):
        Machine().meter(error_s=MAX_AHEAD_S + DAY_S)
    unset = Machine(error_s=-NOW_S)
    unset.meter()
    assert "1970" in unset.fault


def test_a_small_step_back_is_waited_out_and_a_larger_one_is_a_fault():
    machine = Machine()
    machine.meter()
    before_s = machine.clock.kept.now_s
    machine.step_to(-SKEW_S / 2)
    assert (machine.clock.kept.now_s, machine.fault) == (before_s, "")
    machine.step_to(-10 * SKEW_S)
    assert machine.clock.kept.now_s == before_s
    assert "in the past" in machine.fault


def test_a_slow_clock_that_catches_up_takes_no_time_back():
    machine = Machine()
    machine.meter()
    machine.clock.kept.sure_s -= 200  # as after a restart
    before_s = machine.clock.kept.now_s
    machine.step_to(-600)
    for _ in range(600):
        machine.wait(1)
        assert machine.clock.kept.now_s >= before_s
    assert not machine.fault


def test_the_sure_time_makes_up_for_a_spell_with_a_wrong_clock():
    machine = Machine()
    machine.meter()
    sure_s, true_s = machine.clock.kept.sure_s, machine.true_s
    machine.step_to(-DAY_S)
    machine.wait(1000)
    machine.step_to(0)
    assert machine.clock.kept.sure_s - sure_s == machine.true_s - true_s


def test_a_leap_of_a_day_is_followed_only_once_it_has_stood():
    machine = Machine()
    machine.meter()
    machine.step_to(2 * DAY_S)
    machine.wait(SETTLE_S - 1)
    assert "leapt ahead" in machine.fault
    assert machine.clock.tick(machine.site, float("inf")) is None
    machine.wait(1)
    assert (machine.clock.kept.now_s, machine.fault) == (machine.true_s + 2 * DAY_S, "")


@pytest.mark.parametrize(("stood_s", "is_undone"), [(DAY_S, True), (SURE_AFTER_S + DAY_S, False)])
def test_a_step_that_no_reading_confirmed_can_be_undone_for_a_week(stood_s, is_undone):
    machine = Machine()
    machine.meter()
    machine.step_to(6 * STEP_S)
    machine.meter(stood_s // STEP_S)
    machine.step_to(0)
    assert machine.fault
    machine.wait(UNDO_S)
    assert (machine.clock.kept.now_s == machine.true_s) == is_undone
    assert bool(machine.fault) != is_undone


@pytest.mark.parametrize("is_overruled", [False, True])
def test_a_clock_that_was_fast_together_with_the_meters_is_not_held_until_that_time_comes(is_overruled):
    machine = Machine(error_s=30 * DAY_S)
    machine.meter(3, error_s=30 * DAY_S)
    machine.step_to(0)
    assert "in the past" in machine.fault
    if is_overruled:
        machine.clock.overrule()
        machine.wait(0)
    else:
        machine.meter(2)
    machine.wait(UNDO_S)
    assert (machine.clock.kept.now_s, machine.fault) == (machine.true_s, "")
