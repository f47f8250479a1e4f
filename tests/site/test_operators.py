"""What an operator gets besides the forecast: risks, alarms, scores, and a model that faults can't spoil."""

import json
from datetime import date, datetime

import numpy as np
import pytest

from feedercast.errors import UserError
from feedercast.events import BatteryReport, Gap, Reading
from feedercast.forecast.distribution import mean_kw
from feedercast.messages import render
from feedercast.outputs import LEVELS, Alarm, Command, DayAhead, HalfHour, Intraday
from feedercast.slots import LocalDays
from tests.site.support import BATTERY, PAUSED, START, TODAY, Rig, config, history, load_kw, names, only

pytestmark = pytest.mark.slow

TOMORROW = TODAY + 48
SUMMED = ["a", "b", {"id": "total", "sum_of": ["a", "b"]}]


def rated(rating_kw, **tables):
    return Rig(config([{"id": "a", "rating_kw": rating_kw}], **tables))


def alarms(outputs):
    return [(alarm.condition.name, alarm.raised) for alarm in only(Alarm, outputs)]


@pytest.mark.parametrize("fault_kw", [[65535], [0], [0.01, -0.02, 0.01] * 32])
def test_a_meter_fault_is_flagged_and_teaches_no_more_than_a_gap(fault_kw):
    faulty, gappy = Rig(config()), Rig(config())
    slots = range(TODAY, TODAY + len(fault_kw))
    outputs = faulty.play(slots, lambda at: fault_kw[at - TODAY])
    assert (alarms(outputs), faulty.site.status.mode) == ([("meter_fault", True)], "degraded")
    gappy.send(*(Gap("a", at) for at in slots))
    after = range(slots.stop, slots.stop + 50)
    got, expected = (only(Intraday, rig.play(after))[-1] for rig in (faulty, gappy))
    np.testing.assert_allclose(got.quantiles_kw, expected.quantiles_kw, rtol=1e-9)
    assert "meter_fault" not in names(faulty.site.status)


def test_a_real_step_is_followed():
    rig = Rig(config())
    outputs = rig.play(range(TODAY, TODAY + 6), lambda at: load_kw(at) + 70)
    assert "meter_fault" not in names(rig.site.status)
    assert mean_kw(only(Intraday, outputs)[-1].quantiles_kw)[0] > 200


def test_a_reading_rejected_for_learning_still_reaches_the_overload_alarm():
    rig = rated(300)
    assert set(alarms(rig.read(TODAY, 900))) == {("meter_fault", True), ("overload", True)}
    assert ("overload", False) not in alarms(rig.read(TODAY + 1))
    assert "overload" not in names(rig.site.status)
    assert ("overload", False) in alarms(rig.play(range(TODAY + 2, TODAY + 6)))


def test_the_overload_alarm_counts_the_battery():
    rig = rated(300, battery=BATTERY)
    rig.send(BatteryReport((TODAY + 1) * 1800, 0.5, 40), Reading("a", TODAY * 1800, 270))
    when = LocalDays(rig.site.config.site.timezone).in_words(TODAY * 1800)
    assert f"a carried 310.0 kW in the half-hour from {when}, past its rating of 300 kW." in [
        found.reason for found in rig.site.status.conditions
    ]


def test_the_risk_of_overload_is_high_before_the_evening_and_gone_after_it():
    rig = rated(235)
    (forecast,) = only(DayAhead, rig.site.announce())
    assert forecast.overload.p_today > 0.8
    assert forecast.overload.p_each[36] > 0.7 > 0.02 > forecast.overload.p_each[6]
    assert "overload_risk" in names(rig.site.status)
    rig.play(range(TODAY, TODAY + 46))
    assert "overload_risk" not in names(rig.site.status)
    assert json.loads(render("elm", forecast).payload)["p_overload_today"] == round(
        forecast.overload.p_today, 5
    )


def test_an_evening_around_the_rating_raises_each_alarm_once():
    rig = rated(250)
    outputs = rig.site.announce() + rig.play(range(TODAY, TODAY + 33))
    outputs += rig.play(range(TODAY + 33, TODAY + 46), lambda at: load_kw(at) + 25 * (at % 2))
    assert alarms(outputs) == [("overload_risk", True), ("overload", True), ("overload", False)]


@pytest.mark.parametrize(
    ("battery", "then", "pages"),
    [
        ({}, [], False),
        ({"shadow": True}, [], True),
        ({"capacity_kwh": 5}, [], True),
        ({}, [PAUSED], True),
        ({}, [Reading("a", at * 1800, load_kw(at)) for at in (TODAY + 1, TODAY + 2)], True),  # no reports
    ],
)
def test_a_risk_that_a_working_battery_covers_pages_nobody(battery, then, pages):
    rig = rated(240, battery=BATTERY | battery)
    outputs = rig.send(BatteryReport((TODAY + 1) * 1800, 0.9, 0), Reading("a", TODAY * 1800, 180), *then)
    assert "overload_risk" in names(rig.site.status)
    raised = [name for name, _ in alarms(outputs) if name in ("overload_risk", "limit_out_of_reach")]
    assert raised == ["overload_risk"] * pages


def test_a_roomy_rating_raises_nothing():
    rig = rated(400)
    assert only(DayAhead, rig.site.announce())[0].overload.p_today < 0.01
    assert alarms(rig.play(range(TODAY, TOMORROW))) == []


def test_the_peak_is_updated_through_the_day():
    updates = [forecast.peak for forecast in only(Intraday, Rig(config()).play(range(TODAY, TOMORROW)))]
    morning, night = updates[11], updates[45]
    assert morning.p_peak.sum() > 0.99
    assert 33 <= 12 + morning.p_peak.argmax() <= 39
    assert night.p_peak.sum() < 0.02
    assert night.peak_kw[0] == night.peak_kw[-2] == max(map(load_kw, range(TODAY, TOMORROW)))


def test_a_sum_agrees_with_its_feeders():
    rig = Rig(config(["a", "b", {"id": "total", "sum_of": ["a", "b"]}]))
    outputs = rig.site.announce()
    for kind in DayAhead, Intraday:
        means_kw = {forecast.node: mean_kw(forecast.quantiles_kw) for forecast in only(kind, outputs)}
        np.testing.assert_allclose(means_kw["total"], means_kw["a"] + means_kw["b"])


@pytest.mark.parametrize(
    ("period", "slots"),
    [
        ({"from": date(2025, 1, 30), "to": date(2025, 1, 31)}, range(TODAY - 4 * 48, TODAY - 2 * 48)),
        (
            {
                "from": datetime.fromisoformat("2025-02-02T01:10"),
                "to": datetime.fromisoformat("2025-02-02T09:00+01:00"),
            },
            range(TODAY - 46, TODAY - 32),
        ),
    ],
)
def test_an_excluded_period_is_not_learned_by_a_node_or_its_sum(period, slots):
    total = {"id": "total", "sum_of": ["a"]}
    backfed = history(load=lambda at, _: load_kw(at) + 150 * (at in slots))
    excluding = Rig(config([{"id": "a", "exclude": [period]}, total]), backfed)
    blind = Rig(config(["a", total]), [row for row in backfed if row.slot not in slots])
    for got, expected in zip(
        *(only(DayAhead, rig.site.announce()) for rig in (excluding, blind)), strict=True
    ):
        np.testing.assert_array_equal(got.quantiles_kw, expected.quantiles_kw)


@pytest.mark.parametrize(
    ("period", "cause"),
    [
        ({"from": date(2025, 2, 2), "to": date(2025, 2, 1)}, "must come after"),
        ({"from": "May", "to": 1}, "from: must be like"),
    ],
)
def test_a_bad_period_names_its_key(period, cause):
    with pytest.raises(UserError, match=rf"nodes\[0\].exclude.*{cause}"):
        config([{"id": "a", "exclude": [period]}])


def test_a_metered_batterys_charging_is_not_learned_as_demand():
    rig = Rig(config(battery=BATTERY | {"metered": True, "control": "setpoint"}))
    for at in range(TODAY, TODAY + 12):
        if at < TODAY + 6:  # then its telemetry falls silent
            rig.send(BatteryReport((at + 1) * 1800, 0.5, 40))
        outputs = rig.read(at, load_kw(at) + 40)
    assert mean_kw(only(Intraday, outputs)[-1].quantiles_kw)[0] == pytest.approx(180, abs=8)


def play_with_battery(rig, battery_kw, meter_kw):
    """From noon. Returns the count of half-hours after which the meter was first blamed, or None."""
    rig.play(range(TODAY, TODAY + 24))
    for count, at in enumerate(range(TODAY + 24, TODAY + 48), 1):
        rig.send(BatteryReport((at + 1) * 1800, 0.5, battery_kw(at)))
        rig.read(at, meter_kw(at))
        if "meter_fault" in names(rig.site.status):
            return count
    return None


@pytest.mark.parametrize(("control", "steps"), [("setpoint", 13), ("grid_limit", 14)])
def test_a_meter_that_freezes_while_a_metered_battery_moves_is_found(control, steps):
    """Under a loop, the proof is that the value also stays while the battery rests."""

    def battery_kw(at):
        is_resting = control == "grid_limit" and at % 6 < 3
        return 0 if is_resting else -3.0 * (1 + at % 7)

    rig = Rig(config(battery=BATTERY | {"metered": True, "control": control}))
    assert play_with_battery(rig, battery_kw, lambda _: 183.25) == steps
    thawed = TODAY + 24 + steps
    assert all(rig.site.has_rejected("a", at) for at in range(TODAY + 25, thawed))
    rig.send(BatteryReport((thawed + 1) * 1800, 0.5, 10))
    rig.read(thawed, load_kw(thawed) + 10)
    assert "meter_fault" not in names(rig.site.status)


def test_a_meter_that_a_loop_holds_at_its_limit_for_twelve_hours_is_not_frozen():
    rig = Rig(config(battery=BATTERY | {"metered": True}))
    assert play_with_battery(rig, lambda at: 210 - load_kw(at), lambda _: 210) is None


def test_rolling_scores_equal_those_worked_out_from_the_published_forecasts():
    rig = Rig(config(), [])
    forecasts = only(DayAhead, rig.play(range(START, START + 5 * 48)))[:-1]
    actual_kw = np.array([[load_kw(forecast.issued + step) for step in range(48)] for forecast in forecasts])[
        ..., None
    ]
    quantiles_kw = np.array([forecast.quantiles_kw[:48, 1:-1] for forecast in forecasts])
    pinball_kw = np.abs((actual_kw < quantiles_kw) - LEVELS[1:-1]) * np.abs(actual_kw - quantiles_kw)
    inside = (quantiles_kw[..., :1] <= actual_kw) & (actual_kw <= quantiles_kw[..., -1:])
    weights = 0.5 ** (np.arange(len(forecasts))[::-1] / 14)
    scores = rig.site.scores()["a"]
    assert scores.crps_kw == pytest.approx(np.average(2 * pinball_kw.mean(axis=(1, 2)), weights=weights))
    assert scores.coverage == pytest.approx(np.average(inside.mean(axis=(1, 2)), weights=weights))


def test_constant_load_has_no_skill_score_and_no_alarm():
    rig = Rig(config(), history(load=lambda at, _: 0.0))
    assert alarms(rig.site.announce()) == []
    assert rig.site.scores()["a"].skill is None


def test_intervals_that_stop_holding_the_load_raise_an_alarm():
    # Each day's level is further from the last than any before, so no model can keep up.
    def swinging_kw(at, _):
        days = max(0, (at - TODAY) // 48 + 1)
        return load_kw(at) + (-2.2) ** days * 15 * (days > 0)

    rig = Rig(config(), history(until=TODAY + 12 * 48, load=swinging_kw))
    rig.site.announce()
    assert rig.site.scores()["a"].coverage < 0.78
    assert "calibration_drift" in names(rig.site.status)


def test_a_glitch_is_not_taken_for_the_days_peak():
    def command(event):
        rig = Rig(config(battery=BATTERY))
        outputs = rig.send(event, BatteryReport((TODAY + 2) * 1800, 0.5, 0)) + rig.read(TODAY + 1)
        return only(Command, outputs)[-1]

    assert command(Reading("a", TODAY * 1800, 65535)) == command(Gap("a", TODAY))


def test_a_feeders_dead_meter_is_a_gap_in_its_sum():
    dead, gappy = Rig(config(SUMMED)), Rig(config(SUMMED))
    for at in range(TODAY, TODAY + 6):
        got = dead.read(at, 0.01) + dead.read(at, node="b")
        expected = gappy.send(Gap("a", at)) + gappy.read(at, node="b")
    np.testing.assert_allclose(
        only(Intraday, got)[-1].quantiles_kw, only(Intraday, expected)[-1].quantiles_kw
    )


@pytest.mark.parametrize(("stored_flag", "has_forecast"), [(None, True), ("battery_unknown", False)])
def test_a_sum_with_a_metered_battery_learns_from_imported_feeders(stored_flag, has_forecast):
    rows = history(["a", "b"], first=TODAY - 96)
    if stored_flag:
        rows += [HalfHour("total", at, 440, stored_flag) for at in range(TODAY - 96, TODAY)]
    settings = config(SUMMED, battery=BATTERY | {"node": "total", "metered": True})
    forecasts = only(DayAhead, Rig(settings, sorted(rows, key=lambda row: row.slot)).site.announce())
    assert ("total" in {forecast.node for forecast in forecasts}) == has_forecast


def test_a_later_days_risk_agrees_with_its_peak():
    [forecast] = only(DayAhead, rated(300).site.announce())
    [peak_kw] = forecast.later_peaks_kw
    for rating_kw, risk in (peak_kw[2], 0.9), (peak_kw[-3], 0.1):
        [forecast] = only(DayAhead, rated(float(rating_kw)).site.announce())
        assert forecast.overload.p_later_days == pytest.approx((risk,), abs=0.05)
