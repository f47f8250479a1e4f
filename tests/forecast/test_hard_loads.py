"""Synthetic load that the time of day does not explain, and days that are hard to forecast."""

from datetime import date, timedelta

import numpy as np
import pytest
from scipy import stats

from feedercast import snapshot
from feedercast.forecast.columns import PEAK
from feedercast.forecast.distribution import peak_update
from feedercast.forecast.explanation import peak_parts
from feedercast.forecast.learning import learn_history
from feedercast.forecast.pool import Member
from feedercast.outputs import LEVELS
from feedercast.slots import LocalDays
from tests.forecast.rig import FIRST, SHAPE_KW, cover90, crps_kw, feed, feeder_kw, play, started

Q05, Q50, Q95 = 1, 10, 19


def taught(forecaster, table_kw, **covariates):
    series = {name: np.ravel(table) for name, table in covariates.items()}
    learn_history([forecaster], forecaster.slot, np.ravel(table_kw)[None], series)
    return forecaster


def by_the_clock(table_kw):
    """The best forecast that knows only the time of day, even in hindsight."""
    return np.quantile(table_kw, LEVELS, axis=0).T


@pytest.mark.parametrize("period_steps", [5.3, 17.4])
def test_the_phase_of_a_cycle_is_followed(period_steps):
    rng = np.random.default_rng(0)
    phase = np.repeat(rng.normal(1, 0.05, 40 * 48) / period_steps / 6, 6).cumsum()
    load_kw = feeder_kw(40, noise_kw=2) + 80 * (phase % 1 < 0.4).reshape(40, 48, 6).mean(axis=2)
    forecaster, usual_kw = taught(started(), load_kw[:30]), by_the_clock(load_kw)
    nights_kw, noons_kw = [], []
    for row_kw in load_kw[30:]:
        nights_kw.append(forecaster.day_ahead("").quantiles_kw[:12])
        noons_kw.append(feed(forecaster, row_kw[:24]).intraday(4).quantiles_kw)
        feed(forecaster, row_kw[24:])
    for found_kw, steps in ((nights_kw, slice(12)), (noons_kw, slice(24, 28))):
        loads_kw = load_kw[30:, steps]
        assert crps_kw(np.array(found_kw), loads_kw) < 0.5 * crps_kw(usual_kw[steps], loads_kw)


@pytest.fixture(scope="module")
def pump():
    """It runs at 150 kW from 01:00 to 05:00, on half of the nights."""
    rng, is_night = np.random.default_rng(1), abs(np.arange(48) - 5.5) < 4
    return taught(started(), (rng.random((60, 1)) < 0.5) * is_night * rng.normal(150, 3, (60, 48)))


def test_a_load_with_two_states_is_forecast_in_both_and_not_beyond(pump):
    forecast = pump.day_ahead("")
    assert forecast.quantiles_kw[5, Q05] < 10
    assert 145 < forecast.quantiles_kw[5, Q95] < forecast.peak_kw[-1] < 175
    assert pump.intraday().scenarios(2000, 96, np.random.default_rng(0)).max() < 200


def test_a_reading_beyond_a_ceiling_ends_it_at_once(pump):
    assert feed(snapshot.clone(pump), [0, 0, 300, 300, 300]).intraday(1).quantiles_kw[0, Q95] > 300


def test_an_ordinary_load_has_no_ceiling():
    load_range = taught(started(), feeder_kw(40)).load_range
    assert load_range.held(np.array([1.0, 1000.0])).tolist() == [1, 1000]


def test_a_solar_farm_is_not_forecast_past_its_inverters():
    rng, sun = np.random.default_rng(0), np.exp(-(((np.arange(48) - 24) / 7) ** 2))
    export_kw = np.minimum(rng.uniform(500, 2600, (40, 1)) * sun, 1700) + rng.normal(0, 2, (40, 48))
    assert -1730 < taught(started(), -export_kw).day_ahead("").quantiles_kw.min() < -1650


def test_wind_speed_foretells_a_wind_farm():
    rng = np.random.default_rng(0)
    speed_ms = np.abs(7.5 + (feeder_kw(45, seed=1, noise_kw=3.5, memory=0.98) - SHAPE_KW))
    load_kw = feeder_kw(45) - 500 / (1 + np.exp((8.5 - speed_ms) / 1.5))
    forecast_ms = np.abs(speed_ms + rng.normal(0, 0.7, speed_ms.shape))
    aided_kw, plain_kw = play(started(), load_kw, wind_speed_ms=forecast_ms), play(started(), load_kw)
    assert crps_kw(aided_kw[25:], load_kw[25:]) < 0.35 * crps_kw(plain_kw[25:], load_kw[25:])
    assert cover90(aided_kw[25:], load_kw[25:]) > 0.85


def test_a_listed_closure_is_followed_and_so_is_the_return():
    closed = range(26, 35)
    load_kw = feeder_kw(36) * np.where(np.isin(np.arange(36), closed), 0.3, 1)[:, None]
    forecasts_kw = play(started(holidays=tuple(FIRST + timedelta(day) for day in closed)), load_kw)
    for days, level_kw in ((slice(29, 35), 0.3 * SHAPE_KW), (35, SHAPE_KW)):
        assert np.abs(forecasts_kw[days, :, Q50] - level_kw).mean() < 0.06 * SHAPE_KW.mean()


def test_the_last_like_days_peak_earns_weight_only_where_peaks_keep_each_new_level():
    """The plant runs for two hours a day, and changes its size every two weeks."""
    sizes_kw, is_running = np.random.default_rng(0).uniform(150, 400, 8), abs(np.arange(48) - 23.5) < 2
    weights = []
    for plant_kw in (sizes_kw.repeat(14)[:, None] * is_running, 0):
        forecaster = feed(started(), feeder_kw(112, noise_kw=2) + plant_kw)
        everyone = np.ones((1, len(Member), PEAK + 1))
        weights.append(forecaster.models.pool.weights(everyone)[0, Member.LAST_PEAK, PEAK])
    assert weights[0] > 0.05 > 0.02 > weights[1]


@pytest.fixture(scope="module")
def christmases():
    """Two years' Christmas Eves at midnight. On the day, the peak is at 12:30 and not in the evening."""
    first, days = date(2022, 11, 1), LocalDays("UTC")
    indices = [(date(year, 12, 25) - first).days for year in (2022, 2023)]
    load_kw = feeder_kw(indices[1])
    load_kw[indices[0]] += 0.8 * SHAPE_KW * np.exp(-(((np.arange(48) - 25) / 4) ** 2))
    load_kw[indices[0], 32:] *= 0.8
    return [taught(started(days, first, country="GB"), load_kw[:index]) for index in indices]


def test_a_holiday_is_uncertain_at_first_and_then_learns_from_the_year_before(christmases):
    first, second = (each.day_ahead("") for each in christmases)
    usual_kw = np.diff(stats.norm(0, 5).interval(0.9))
    assert (first.quantiles_kw[25, Q95] - first.quantiles_kw[25, Q05]) > 1.3 * usual_kw
    assert first.p_peak[:30].sum() < 0.2 < 0.4 < second.p_peak[:30].sum()
    assert second.quantiles_kw[25, Q50] - first.quantiles_kw[25, Q50] > 40


def test_a_peak_is_split_into_its_causes(christmases):
    temperature_c = np.append(np.random.default_rng(0).normal(8, 3, 50), [0, 8]).repeat(48).reshape(-1, 48)
    load_kw = feeder_kw(50, noise_kw=2) - 4 * (temperature_c[:50] - 8)
    load_kw[-4:] += 15
    forecaster = taught(started(), load_kw, temperature_c=temperature_c)
    cold, mild = peak_parts(forecaster), peak_parts(forecaster, 1)
    assert sum(cold) == pytest.approx(forecaster.day_ahead("").peak_kw[Q50], abs=0.01)
    assert cold[:3] == pytest.approx((193, 32, 0), abs=6)
    assert 5 < cold.recent_kw < 16
    assert abs(mild.weather_kw) < 6
    holiday = peak_parts(christmases[1])
    assert holiday.weather_kw == 0
    assert sum(holiday) == pytest.approx(christmases[1].day_ahead("").peak_kw[Q50], abs=0.01)


def test_a_day_far_hotter_than_any_before_has_a_long_upper_tail():
    afternoon = np.exp(-(((np.arange(48) - 34) / 8) ** 2))
    temperature_c = 18 + np.append(np.random.default_rng(0).uniform(0, 10, 50), 22)[:, None] * afternoon
    load_kw = feeder_kw(51, noise_kw=3) + 0.5 * np.maximum(temperature_c - 20, 0) ** 2
    peak_kw = taught(started(), load_kw[:50], temperature_c=temperature_c).day_ahead("").peak_kw
    assert peak_kw[Q95] - peak_kw[Q50] > 0.5 * (peak_kw[Q50] - SHAPE_KW.max())


@pytest.mark.parametrize("after", [0, 4])
def test_a_meter_that_was_silent_through_the_peak_leaves_its_size_open(after):
    load_kw, rng = feeder_kw(31), np.random.default_rng(0)
    readings_kw = np.where(abs(np.arange(48) - 36) < 6, np.nan, load_kw[30])[: 42 + after]
    forecast = feed(taught(started(), load_kw[:30]), readings_kw).intraday()
    peak_kw = peak_update(
        forecast.scenarios(500, 6 - after, rng), forecast.earlier_peaks_kw(500, rng)
    ).peak_kw
    assert np.nanmax(readings_kw) + 15 < peak_kw[Q05] < load_kw[30].max() < peak_kw[Q95]


@pytest.mark.parametrize("is_sound", [True, False])
def test_a_users_quantile_forecast_is_trusted_as_far_as_it_deserves(is_sound):
    """It knows which days are the noisy ones, which no point forecast could say."""
    rng = np.random.default_rng(0)
    deviation_kw = rng.choice([1.0, 12.0], (70, 1))
    load_kw = SHAPE_KW + deviation_kw * rng.standard_normal((70, 48))
    centre_kw = SHAPE_KW if is_sound else 1000 * SHAPE_KW
    given = {f"q{level}_kw": centre_kw + stats.norm.ppf(level / 100) * deviation_kw for level in (10, 50, 90)}
    days = slice(50 if is_sound else 3, None)
    aided, plain = (crps_kw(play(started(), load_kw, **each)[days], load_kw[days]) for each in (given, {}))
    assert aided < (0.92 if is_sound else 1.03) * plain
