"""One part of a sum of fast meters that drops to exactly zero."""

from contextlib import suppress

import numpy as np
import pytest

from feedercast.devices.dead_parts import DeadParts
from feedercast.devices.inverter import Regulator
from feedercast.devices.mapping import MappedInputs
from feedercast.devices.protocols import Sample
from feedercast.errors import BadMessageError
from feedercast.events import LivePower, Reading
from tests.devices.plant import command, noisy
from tests.devices.support import T0, config_of, feed, half_hours, raw

FAST = {"unit": "kW", "interval_seconds": 10}
HOUR = 360  # samples
FEEDERS = [{"id": "a"}, {"id": "b"}, {"id": "tx", "sum_of": ["a", "b"], "rating_kw": 300}]


def found_at(part_kw, is_load_missing=False):
    """The samples at which the second of two feeders counts as dead."""
    config = config_of(FAST, FAST | {"node": "b", "topic": "n"}, nodes=FEEDERS)
    parts, found = DeadParts(config), []
    for index, kw in enumerate(part_kw):
        for meter, value in zip(config.meters, (100.0, kw), strict=True):
            parts.add(meter, Sample(T0 + 10 * index, (value,)))
        if parts.any_in(config.meters, is_load_missing):
            found.append(index)
    return found


def test_a_feeder_that_has_carried_load_for_a_day_is_dead_from_30_s_at_zero_until_it_reads_again():
    load_kw = noisy(80, 26 * HOUR)
    load_kw[HOUR] = 0  # a lone glitch is no rest
    load_kw[25 * HOUR : 25 * HOUR + 20] = 0
    assert found_at(load_kw) == list(range(25 * HOUR + 3, 25 * HOUR + 20))


def test_a_circuit_that_is_switched_off_is_believed_after_a_day_and_at_once_the_next_weekend():
    week_kw = np.concatenate([noisy(80, 5 * 24 * HOUR), np.zeros(2 * 24 * HOUR)])
    assert found_at(np.tile(week_kw, 2)[: 13 * 24 * HOUR]) == list(range(120 * HOUR + 3, 144 * HOUR))


def test_on_its_first_day_it_is_doubted_only_if_the_sum_is_under_its_forecast():
    load_kw = [*noisy(80, 10), *[0] * 5]
    assert (found_at(load_kw), found_at(load_kw, is_load_missing=True)) == ([], [13, 14])


@pytest.mark.parametrize(
    "part_kw",
    [
        np.tile(np.repeat([50.0, 0.0], 10 * HOUR), 2),
        np.zeros(30 * HOUR),
        np.concatenate([noisy(80, 25 * HOUR), np.linspace(80, 0, 30), np.zeros(HOUR)]),
        np.concatenate([noisy(-80, 25 * HOUR), np.zeros(HOUR)]),
        np.concatenate([np.full(25 * HOUR, 0.3), np.zeros(HOUR)]),
        np.concatenate([np.tile([20.0, 10.0], 13 * HOUR), np.zeros(HOUR)]),
    ],
    ids=["a charger", "a spare way", "a load that fades", "generation that trips", "standby", "rounding"],
)
def test_a_part_that_may_rest_at_zero_is_believed(part_kw):
    assert found_at(part_kw) == []


@pytest.mark.parametrize("in_one_payload", [True, False])
def test_a_phase_that_drops_to_zero_is_a_gap_and_no_live_flow_until_it_reads_again(in_one_payload):
    if in_one_payload:
        config = config_of(FAST | {"value": ["[0]", "[1]", "[2]"]})
    else:
        config = config_of(*(FAST | {"value": f"[{phase}]"} for phase in range(3)))
    inputs, events = MappedInputs(config), []
    for at_s in range(0, 5410, 10):
        with suppress(BadMessageError):
            events.extend(feed(inputs, raw([110, 110, 0 if 1700 <= at_s < 3600 else 110], at_s)))
    read = half_hours(each for each in events if isinstance(each, Reading))
    assert (1 in read, read[2][0]) == (False, 330)
    assert not [each for each in events if isinstance(each, LivePower) and 1770 < each.time_s - T0 < 3600]


@pytest.mark.parametrize("phases_kw", [[110] * 3, [7, 0, 0]], ids=["an outage", "a charger on one phase"])
def test_zero_on_every_phase_is_a_reading_of_zero(phases_kw):
    inputs = MappedInputs(config_of(FAST | {"value": ["[0]", "[1]", "[2]"]}))
    for at_s in range(0, 300, 10):
        events = list(feed(inputs, raw([kw * (at_s < 100) for kw in phases_kw], at_s)))
    assert [each.grid_kw for each in events if isinstance(each, LivePower)] == [{"a": 0}]


def test_the_loop_raises_an_alarm_and_stops_charging_but_still_relieves_what_it_can_see():
    config = config_of(
        FAST,
        FAST | {"node": "b", "topic": "n"},
        nodes=FEEDERS,
        battery={"node": "tx", "capacity_kwh": 1000, "power_kw": 40, "metered": False},
        inverter={
            "soc": FAST | {"topic": "soc", "unit": "%"},
            "power": FAST | {"topic": "kw"},
            "setpoint": {"topic": "set", "unit": "kW", "sign": 1},
        },
    )
    regulator, at_s, ran_kw = Regulator(config), 0, 0.0

    def run(a_kw, b_kw):
        nonlocal at_s, ran_kw
        for _ in range(8):
            at_s += 10
            for topic, value in {"m": a_kw + at_s / 1000, "n": b_kw, "soc": 50, "kw": ran_kw}.items():
                feed(regulator, raw(value, at_s, topic))
            ran_kw = regulator.setpoint(command(), T0 + at_s, lowest_load_kw=200).battery_kw
        return round(ran_kw), [each.name for each in regulator.faults]

    assert run(130, 120) == (40, [])
    assert run(130, 0) == (0, ["signal_fault"])
    assert "dropped to exactly zero" in regulator.faults[0].reason
    assert run(320, 0)[0] == -20
    assert run(130, 120) == (40, [])
