import math

import numpy as np
import pandas as pd
import pytest

from feedercast import snapshot
from feedercast.ingest.copies import copied
from feedercast.ingest.validation import MeterValidator
from tests.needs import shared
from tests.site.support import START, TODAY, load_kw

NOON = TODAY + 24


def rejected(faults_kw, load=load_kw, first=NOON):
    """The positions, counted from `first`, of the half-hours that are not learned in the end."""
    validator, verdicts = MeterValidator(), {}
    values_kw = dict(enumerate(faults_kw, first))
    for at in range(START, first + len(faults_kw) + 48):
        verdicts |= validator.validate(at, values_kw.get(at, load(at)))
    return [at - first for at, kw in verdicts.items() if math.isnan(kw)]


def scaled(factor, steps):
    return [factor * load_kw(at) for at in range(NOON, NOON + steps)]


@pytest.mark.parametrize("glitch_kw", [65535, -65535, 0, 900])
def test_one_glitch_is_rejected(glitch_kw):
    assert rejected([glitch_kw]) == [0]


def test_a_glitch_on_the_first_day_is_rejected():
    assert rejected([65535], first=START + 3) == [0]


def test_a_meter_stuck_at_full_scale_is_never_believed():
    assert rejected([65535] * 200) == list(range(200))


def test_a_dead_meter_is_rejected_although_not_exactly_zero():
    assert rejected([0.01, -0.02, 0.01] * 32) == list(range(96))


def test_a_load_that_slides_to_zero_is_no_dead_meter():
    assert rejected([130, 80, 40, 15, 3, 0.4, -0.4, 2, 25, 70, 120]) == []


def test_a_meter_that_dies_within_a_half_hour_is_found_in_the_next():
    assert rejected([40, 0.01, -0.02, 0.01]) == [1, 2, 3]


def test_a_meter_that_dies_during_a_slide_is_found_within_four_hours():
    assert rejected([80, 40, 15, *[0.01, -0.02] * 6])[-6:] == list(range(9, 15))


def test_a_stuck_meter_is_rejected_back_to_its_first_repeat():
    assert rejected([187.0] * 96) == list(range(1, 96))


@pytest.mark.parametrize(
    "real_kw", [[400], scaled(1.4, 96), scaled(0.3, 96), scaled(0.02, 96), scaled(4, 96), scaled(1000, 96)]
)
def test_a_record_peak_and_a_lasting_shift_are_learned(real_kw):
    assert rejected(real_kw) == []


def test_a_solar_nodes_nightly_zeros_are_real():
    assert rejected([], lambda at: -load_kw(at) if 16 <= at % 48 < 32 else 0.0) == []


def test_a_week_of_exact_zeros_from_the_start_is_real():
    assert rejected([], lambda at: 0.0) == []


def test_a_home_may_stand_empty_and_then_boil_a_kettle():
    assert rejected([0.0] * 300 + [0.04] * 300 + [9.0], lambda at: load_kw(at) / 500) == []


def test_a_real_substations_false_zeros_are_found_and_nothing_else():
    load = pd.read_csv(shared("data/wpd-pod-stentaway/load.csv.gz"), index_col=0, parse_dates=True).demand
    validator, verdicts = MeterValidator(), {}
    slots = load.index.as_unit("s").astype("int64") // 1800
    for at, kw in zip(slots.tolist(), load.tolist(), strict=True):
        verdicts |= validator.validate(at, kw)
    assert [math.isnan(kw) for kw in verdicts.values()] == (load == 0).tolist()


def test_a_step_that_holds_flat_for_hours_is_learned():
    assert rejected([280.0] * 12) == []


@pytest.mark.parametrize(("before_kw", "after_kw"), [(100.0, 250.0), (0.0, 200.0)])
def test_a_flat_load_may_step_to_another_flat_level(before_kw, after_kw):
    assert rejected([], lambda at: before_kw if at < NOON else after_kw) == []


def with_solar(at, peak_kw=600):
    return load_kw(at) - peak_kw * max(0, math.sin(math.pi * (at % 48 - 14) / 20)) * (14 < at % 48 < 34)


def faults(load, steps, first=NOON):
    """From `first`. `suspects` must foretell each."""
    validator, found = MeterValidator(), []
    for at in range(START, first + steps):
        is_suspect = validator.suspects(at, load(at))
        validator.validate(at, load(at))
        assert is_suspect == bool(validator.fault) or at < first
        found.append(validator.fault)
    assert "reversed" not in found[:-steps]
    return found[-steps:]


@pytest.mark.parametrize("first", [TODAY + 6, NOON, TODAY + 37])
def test_a_turned_sign_is_a_fault_from_its_first_half_hour_until_it_is_put_right(first):
    found = faults(lambda at: load_kw(at) * (-1 if first <= at < first + 1000 else 1), 1010, first)
    assert found == ["reversed"] * 1000 + [None] * 10


@pytest.mark.parametrize(("first", "unnoticed"), [(TODAY + 40, 0), (NOON, 12)])
def test_an_exporting_nodes_turned_sign_is_found_after_dark(first, unnoticed):
    found = faults(lambda at: with_solar(at) * (-1 if at >= first else 1), 200, first)
    assert set(found[unnoticed:]) == {"reversed"}


def test_an_exporting_nodes_sign_that_is_put_right_at_dawn_is_believed_at_once():
    dawn = TODAY + 13
    found = faults(lambda at: with_solar(at) * (-1 if TODAY + 4 <= at < dawn else 1), 48, TODAY)
    assert found[4:] == ["reversed"] * 9 + [None] * 35


def test_a_generators_turned_sign_is_found():
    found = faults(lambda at: (with_solar(at) - load_kw(at)) * (-1 if at >= NOON else 1), 200)
    assert set(found) == {"reversed"}


@pytest.mark.parametrize(
    "generation_kw", [lambda at: load_kw(at) - with_solar(at), lambda at: 450 * (20 < at % 48 < 30)]
)
def test_new_generation_is_believed_because_it_comes_and_goes(generation_kw):
    found = faults(lambda at: load_kw(at) - generation_kw(at) * (at >= TODAY), 14 * 48, TODAY)
    assert not any(found[2 * 48 :])


def test_a_year_of_real_solar_export_is_never_taken_for_a_turned_sign():
    table = pd.read_csv(shared("data/ausgrid-solar-homes/load.csv.gz"), index_col=0, parse_dates=True)
    load = table.net.dropna().iloc[: 365 * 48]
    validator, slots = MeterValidator(), load.index.as_unit("s").astype("int64") // 1800
    assert (load < 0).mean() > 0.1
    for at, kw in zip(slots.tolist(), load.tolist(), strict=True):
        validator.validate(at, kw)
        assert validator.fault != "reversed"


def solar_from(first, peak_kw, dawn):
    """Fifteen hours of sun a day, from the UTC half-hour `dawn`."""
    return lambda at: (
        load_kw(at) - peak_kw * (at >= first) * max(0, math.sin(math.pi * ((at - dawn) % 48) / 30))
    )


@pytest.mark.parametrize("dawn", [9, 25, 38])
@pytest.mark.parametrize("peak_kw", [300, 600, 1000, 2500])
def test_new_solar_is_believed_or_doubted_at_once_and_believed_by_its_third_day(peak_kw, dawn):
    first, validator = TODAY + dawn, MeterValidator()
    load = solar_from(first, peak_kw, dawn)
    for at in range(START, first + 5 * 48):
        validator.validate(at, load(at))
    flows = {at: each for at, each in validator.set_aside.items() if abs(each.load_kw) > 10}
    assert all(each.is_doubted and first <= at < first + 2 * 48 for at, each in flows.items())


@pytest.mark.parametrize(
    ("faults_kw", "cause", "is_doubted"),
    [
        ([700, 710, 705], "absurd", True),
        ([65535], "absurd", False),
        ([2800], "absurd", False),
        ([0, 0], "dead", False),
        (scaled(-1, 3), "reversed", True),
    ],
)
def test_what_is_set_aside_is_kept_for_two_weeks_with_its_cause(faults_kw, cause, is_doubted):
    validator = MeterValidator()
    validator.validate_all(START, np.array([load_kw(at) for at in range(START, NOON)]))
    assert validator.doubts(NOON, faults_kw[0]) == is_doubted
    validator.validate_all(NOON, np.array([*faults_kw, load_kw(NOON + 3)], float))
    assert validator.set_aside_before(NOON + 48) == {
        at: (kw, cause, is_doubted) for at, kw in enumerate(faults_kw, NOON)
    }
    assert not validator.set_aside_before(NOON + 15 * 48)


@pytest.mark.parametrize(
    ("daily_kw", "doubted"),
    [
        ([2800, 2900, 2850, 2950], [False, False, True, True]),
        ([3276.7] * 4, [False] * 4),
        ([280_000, 290_000, 285_000, 295_000], [False] * 4),
    ],
    ids=["new load", "an error code", "watts"],
)
def test_a_leap_that_keeps_coming_back_may_be_real(daily_kw, doubted):
    validator, leaps_kw = MeterValidator(), {NOON + 48 * day: kw for day, kw in enumerate(daily_kw)}
    validator.validate_all(
        START, np.array([leaps_kw.get(at, load_kw(at)) for at in range(START, NOON + 192)])
    )
    assert [validator.set_aside[at].is_doubted for at in leaps_kw] == doubted


@pytest.mark.parametrize("seed", range(12))
def test_a_history_at_once_gets_the_verdicts_of_a_reading_at_a_time(seed):
    rng = np.random.default_rng(seed)
    load = [load_kw, with_solar, lambda at: with_solar(at) - load_kw(at)][seed % 3]
    loads_kw = np.array([load(at) for at in range(START, TODAY)]).round()
    for first in rng.integers(len(loads_kw), size=6):
        run = loads_kw[first : first + rng.choice([1, 5, 20, 70])]
        run[:] = [np.nan, 0, run[0], -run, 3 * run, 100 * run][rng.integers(6)]
    slow, quick, slow_kw, quick_kw = MeterValidator(), MeterValidator(), loads_kw.copy(), loads_kw.copy()
    for row in np.flatnonzero(~np.isnan(loads_kw)):
        for at, kw in slow.validate(START + int(row), loads_kw[row]).items():
            slow_kw[at - START] = kw
    for rows in np.split(np.arange(len(loads_kw)), np.sort(rng.choice(len(loads_kw), 3, replace=False))):
        for at, kw in quick.validate_all(START + int(rows[0]), loads_kw[rows]).items():
            quick_kw[at - START] = kw
    np.testing.assert_array_equal(quick_kw, slow_kw)
    assert quick.set_aside_before(TODAY) == slow.set_aside_before(TODAY)
    assert snapshot.dump(quick.statistics) == snapshot.dump(slow.statistics)


@pytest.mark.parametrize("lag", [48, 336])
def test_days_that_copy_the_day_or_the_week_before_are_found(lag):
    loads_kw = np.array([load_kw(at) for at in range(START, TODAY)])
    for row in range(800, 1200):
        loads_kw[row] = loads_kw[row - lag]
    assert np.flatnonzero(copied(loads_kw)).tolist() == list(range(800, 1200))


def test_load_that_has_always_repeated_or_follows_a_timer_is_no_copy():
    day_kw = np.array([load_kw(at) for at in range(START, START + 48)])
    assert not copied(np.tile(day_kw, 40)).any()
    assert not copied(np.tile(np.outer([1, 1, 1, 1, 1, 0.8, 0.7], day_kw).ravel(), 6)).any()
    timer_kw = np.tile(np.repeat([5.0, 40.0], 24), 10)
    assert not copied(np.append([load_kw(at) for at in range(START, TODAY)], timer_kw)).any()
