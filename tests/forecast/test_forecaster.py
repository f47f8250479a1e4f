"""What a forecaster promises on any input."""

from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedercast import snapshot
from feedercast.forecast.covariates import WEATHER
from feedercast.outputs import LEVELS
from feedercast.slots import LocalDays
from tests.forecast.rig import START, feed, feeder_kw, started

LONDON = LocalDays("Europe/London")


def assert_sound(forecaster):
    day_ahead, intraday = forecaster.day_ahead("node"), forecaster.intraday().quantiles_kw
    assert len(intraday) == forecaster.steps_left >= 48
    for quantiles in (day_ahead.quantiles_kw, day_ahead.unfused_kw, day_ahead.peak_kw, intraday):
        assert np.isfinite(quantiles).all()
        assert (np.diff(quantiles) >= 0).all()
    days = [forecaster.days.day_of(day_ahead.issued + step) for step in range(len(day_ahead.p_peak))]
    for day in set(days):
        assert day_ahead.p_peak[np.equal(days, day)].sum() == pytest.approx(1)
    assert day_ahead.p_peak.min() >= 0
    assert np.isfinite(
        forecaster.intraday().scenarios(3, forecaster.steps_left, np.random.default_rng(0))
    ).all()


@pytest.fixture(scope="module")
def seasoned():
    return feed(started(), feeder_kw(30))


@pytest.mark.parametrize("first", [date(2024, 3, 28), date(2024, 10, 24)])
@pytest.mark.parametrize("pattern", [[0.0], [7.0], [-5.0, 3.0, np.nan], [1e9, 0, 0, np.inf, -1e9]])
def test_odd_loads_across_a_clock_change(pattern, first):
    forecaster = feed(started(LONDON, first), np.resize(pattern, 48))
    for _ in range(11):
        assert_sound(feed(forecaster, np.resize(pattern, 19)))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(), st.floats(0, 1e4), st.integers(1, 150)), min_size=1, max_size=5))
def test_any_spells_of_load(spells):
    forecaster = feed(started(), [1.0] * 48)
    for level_kw, noise_kw, steps in spells:
        assert_sound(feed(forecaster, level_kw + noise_kw * np.sin(np.arange(steps) ** 2)))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3, st.floats(-90, 90), st.integers(1, 150)), max_size=6))
def test_any_spells_of_load_and_covariates_over_christmas(spells):
    forecaster = feed(started(LONDON, date(2024, 12, 22), holidays=(date(2024, 12, 27),)), [0.0] * 48)
    for level_kw, noise_kw, told_kw, weather, steps in spells:
        wave = np.sin(np.arange(steps) ** 2)
        told = dict.fromkeys(WEATHER, weather) | {"point_kw": told_kw, "q10_kw": told_kw, "q90_kw": noise_kw}
        for name, size in told.items():
            forecaster.take_covariate(name, forecaster.slot + 30 + np.arange(steps), size * wave)
        assert_sound(feed(forecaster, level_kw + noise_kw * wave))


def test_one_reading_gives_a_forecast_at_the_next_midnight():
    forecaster = feed(started(), [50.0])
    assert forecaster.day_ahead("node") is forecaster.intraday() is None
    forecaster.advance_to(START + 48)
    assert_sound(forecaster)


def test_a_day_remains_on_the_eve_of_a_short_day():
    forecaster = feed(started(LONDON, date(2024, 3, 29)), np.ones(48 + 47))
    assert forecaster.steps_left == 1 + 46 + 48


@pytest.mark.parametrize("timezone", ["Asia/Kathmandu", "Australia/Lord_Howe", "America/Santiago"])
def test_unusual_clocks(timezone):
    assert_sound(feed(started(LocalDays(timezone), date(2024, 4, 5)), feeder_kw(4)))


def test_a_week_ahead_begins_as_two_days_do():
    loads_kw = feeder_kw(8).ravel()[:-20]
    week, short = (feed(started(horizon_days=days), loads_kw) for days in (7, 2))
    assert_sound(week)
    assert len(week.day_ahead("node").p_peak) == 7 * 48
    # The networks work in single precision, and their last bits depend on the size of the batch. An update
    # measures errors in scales, which are a fortieth of this load, and so magnifies that as many times.
    np.testing.assert_allclose(week.run.quantiles_kw[:96], short.run.quantiles_kw, rtol=5e-7)
    updates_kw = week.intraday().quantiles_kw[: short.steps_left], short.intraday().quantiles_kw
    np.testing.assert_allclose(*updates_kw, rtol=40 * 5e-7)


@pytest.mark.parametrize("steps", [5, 60], ids=["today", "past midnight"])
def test_a_copy_goes_on_as_a_clone_would_and_leaves_the_original_alone(seasoned, steps):
    original = feed(snapshot.clone(seasoned), [150, 160])
    original.take_covariate("temperature_c", original.slot + np.arange(96), np.full(96, 5.0))
    before, update_kw = snapshot.dump(original), original.intraday().quantiles_kw
    others = original.copy_for(original.slot + steps), snapshot.clone(original)
    for each in others:
        each.take_covariate("temperature_c", each.slot + np.arange(96), np.full(96, 20.0))
        feed(each, feeder_kw(2).ravel()[:steps])
    np.testing.assert_array_equal(*(each.intraday().quantiles_kw for each in others))
    assert snapshot.dump(original) == before
    np.testing.assert_array_equal(original.intraday().quantiles_kw, update_kw)


def test_a_clone_carries_on_identically_and_queries_change_nothing(seasoned):
    queried, quiet = snapshot.clone(seasoned), snapshot.clone(seasoned)
    for load_kw in feeder_kw(2, seed=1).ravel()[:70]:
        queried.observe(load_kw)
        queried.intraday(4).quantiles_kw[:] = 0
        queried.day_ahead("node").quantiles_kw[:] = 0
        quiet.observe(load_kw)
    assert snapshot.dump(queried) == snapshot.dump(quiet)
    np.testing.assert_array_equal(
        queried.intraday().quantiles_kw, snapshot.clone(queried).intraday().quantiles_kw
    )


def test_skipping_is_observing_gaps(seasoned):
    skipped, observed = (feed(snapshot.clone(seasoned), [100.0] * 20) for _ in range(2))
    for forecaster in (skipped, observed):
        forecaster.take_covariate("temperature_c", forecaster.slot + np.arange(400), np.full(400, 9.0))
    skipped.advance_to(skipped.slot + 200)
    assert snapshot.dump(skipped) == snapshot.dump(feed(observed, [np.nan] * 200))
    skipped.advance_to(skipped.slot + 70 * 365 * 48)
    assert_sound(skipped)


def test_revising_is_observing_the_right_value(seasoned):
    right = feed(snapshot.clone(seasoned), [100, np.nan, 104])
    revised = feed(snapshot.clone(seasoned), [0, 9000, 104])
    revised.revise(revised.slot - 3, 100)
    revised.revise(revised.slot - 2, np.nan)
    revised.revise(revised.slot - 4, 0)  # yesterday's
    assert snapshot.dump(revised) == snapshot.dump(right)


def test_scenarios_have_the_intraday_quantiles_and_hang_together(seasoned):
    forecaster = feed(snapshot.clone(seasoned), feeder_kw(1, seed=2)[0, :20])
    paths_kw = forecaster.intraday(60).scenarios(4000, 60, np.random.default_rng(0))
    below = (paths_kw[:, :, None] < forecaster.intraday(60).quantiles_kw[:, [1, 10, 19]]).mean(axis=0)
    np.testing.assert_allclose(below, np.tile([0.05, 0.5, 0.95], (60, 1)), atol=0.035)
    assert np.diag(np.corrcoef(paths_kw.T), 1).mean() == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("late", [1, 2])
def test_an_update_with_a_late_meter_is_the_rest_of_the_last_one(seasoned, late):
    forecaster = feed(snapshot.clone(seasoned), feeder_kw(1, seed=2)[0, :20])
    punctual, delayed = forecaster.intraday(), feed(forecaster, [np.nan] * late).intraday()
    np.testing.assert_array_equal(delayed.quantiles_kw, punctual.quantiles_kw[late:])
    np.testing.assert_array_equal(
        delayed.scenarios(9, 48, np.random.default_rng(0)),
        punctual.scenarios(9, 48 + late, np.random.default_rng(0))[:, late:],
    )


def test_the_scenarios_peaks_at_midnight_are_those_that_were_published(seasoned):
    published = seasoned.day_ahead("node")
    paths_kw = seasoned.intraday().scenarios(4000, 48, np.random.default_rng(1))
    below = (paths_kw.max(axis=1)[:, None] < published.peak_kw).mean(axis=0)
    np.testing.assert_allclose(below, LEVELS, atol=0.04)
    by_then = (paths_kw.argmax(axis=1)[:, None] <= np.arange(48)).mean(axis=0)
    np.testing.assert_allclose(by_then, published.p_peak[:48].cumsum(), atol=0.04)


def test_an_intraday_forecast_is_a_value_that_serves_any_shorter_span(seasoned):
    forecaster = feed(snapshot.clone(seasoned), feeder_kw(1, seed=2)[0, :20])
    whole, short = forecaster.intraday(10_000), forecaster.intraday(5)
    assert len(whole.quantiles_kw) == forecaster.steps_left
    expected_kw = short.scenarios(7, 5, np.random.default_rng(0))
    feed(forecaster, feeder_kw(1, seed=3))
    np.testing.assert_allclose(whole.scenarios(7, 5, np.random.default_rng(0)), expected_kw)


def test_fusion_can_be_switched_off():
    fused, plain = (feed(started(fusion=on), feeder_kw(5)).day_ahead("node") for on in (True, False))
    np.testing.assert_array_equal(plain.quantiles_kw[:48], fused.unfused_kw)
    likeliest = fused.p_peak.argmax()
    assert fused.quantiles_kw[likeliest, 10] > plain.quantiles_kw[likeliest, 10]


def test_the_state_stops_growing():
    forecaster = feed(started(), feeder_kw(115))
    before = len(snapshot.dump(forecaster))
    assert len(snapshot.dump(feed(forecaster, feeder_kw(14, seed=1)))) < min(before + 1000, 150_000)
