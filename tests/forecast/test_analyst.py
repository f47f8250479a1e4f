import re

import numpy as np
import pandas as pd
import pytest

from feedercast.errors import UserError
from feedercast_sim.analyst import LoadForecaster, backtest, forecast
from tests import needs
from tests.forecast.rig import feed, feeder_kw, started

TIMES = pd.date_range("2024-01-01", periods=48 * 6 - 10, freq="30min", tz="UTC")
LOAD_KW = pd.Series(feeder_kw(6).ravel()[:-10], TIMES)


def test_it_gives_the_agents_forecasts_however_the_series_is_cut_or_ordered():
    ours = LoadForecaster("UTC").update(LOAD_KW[:100]).update(LOAD_KW.tz_convert("Asia/Tokyo")[::-1])
    agents = feed(started(), LOAD_KW)
    np.testing.assert_array_equal(ours.intraday(), agents.intraday().quantiles_kw)
    np.testing.assert_array_equal(ours.peak(), agents.day_ahead("node").peak_kw)
    assert ours.day_ahead().index[0] == pd.Timestamp("2024-01-06", tz="UTC")
    assert ours.scenarios(5).index[0] == TIMES[-1] + pd.Timedelta("30min")


def test_a_point_forecast_given_in_advance_is_used():
    plain = LoadForecaster("UTC").update(LOAD_KW).day_ahead()
    aided = LoadForecaster("UTC").inform("point_kw", LOAD_KW).update(LOAD_KW).day_ahead()
    assert (aided.q95 - aided.q05).iloc[:30].mean() < 0.95 * (plain.q95 - plain.q05).iloc[:30].mean()


def test_a_point_forecast_is_not_taken_for_weather():
    load_kw = pd.Series(feeder_kw(10).ravel(), pd.date_range(TIMES[0], periods=480, freq="30min"))
    point_kw = pd.concat([load_kw[:-96], 2 * load_kw[-96:]])
    risk = LoadForecaster("UTC").inform("point_kw", point_kw).update(load_kw[:-96]).forecast().risk
    assert "No weather was given" in risk.warnings[0]


def test_a_late_reading_fills_its_gap():
    early_kw = LOAD_KW.copy()
    early_kw.iloc[100:110] = early_kw.iloc[-12:] = np.nan
    late = LoadForecaster("UTC").update(early_kw).update(LOAD_KW[-12:]).update(LOAD_KW[100:110])
    pd.testing.assert_frame_equal(late.intraday(), LoadForecaster("UTC").update(LOAD_KW).intraday())


def test_weather_given_during_a_day_counts_at_once():
    temperature_c = pd.Series(np.random.default_rng(0).uniform(0, 12, 6).repeat(48)[:-10], TIMES)
    forecaster = (
        LoadForecaster("UTC").inform("temperature_c", temperature_c).update(LOAD_KW - 5 * temperature_c)
    )
    sent, before = forecaster.day_ahead(), forecaster.intraday()
    forecaster.inform("temperature_c", pd.Series(-2.0, before.index))
    assert (forecaster.intraday().q50 - before.q50).mean() > 5
    pd.testing.assert_frame_equal(forecaster.day_ahead(), sent)


def test_both_apis_give_one_answer_for_a_weeks_risk():
    load_kw = pd.Series(feeder_kw(20).ravel(), pd.date_range(TIMES[0], periods=20 * 48, freq="30min"))
    forecaster, rating_kw = LoadForecaster("UTC", horizon_days=7).update(load_kw), 1.02 * load_kw.max()
    theirs = forecast(load_kw.to_frame("load"), "UTC", 7, rating_kw)
    for ours, other in zip(forecaster.forecast(rating_kw), theirs, strict=True):
        pd.testing.assert_frame_equal(ours, other, rtol=1e-4)
    assert 0.1 < (chance := theirs.risk.p_overload[0]) < 0.9
    assert (forecaster.scenarios(2000).max() > rating_kw).mean() == pytest.approx(chance, abs=0.03)


def test_a_saved_forecaster_carries_on_as_if_it_had_never_stopped(tmp_path):
    forecaster = LoadForecaster("Asia/Tokyo", horizon_days=3).inform("temperature_c", LOAD_KW / 20)
    forecaster.update(LOAD_KW[:200]).save(tmp_path / "saved")
    loaded = LoadForecaster.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.update(LOAD_KW).intraday(), forecaster.update(LOAD_KW).intraday())
    LoadForecaster("UTC").save(tmp_path / "empty")
    assert len(LoadForecaster.load(tmp_path / "empty").update(LOAD_KW).day_ahead()) == 96
    (tmp_path / "text").write_text("time,load\n" * 100)
    for name, message in {"text": "not a database", "missing": "No such file"}.items():
        with pytest.raises(UserError, match=message):
            LoadForecaster.load(tmp_path / name)


def test_a_backtest_gives_the_chances_that_forecasts_of_the_time_would_have():
    load_kw = pd.Series(feeder_kw(38).ravel(), pd.date_range(TIMES[0], periods=38 * 48, freq="30min"))
    rating_kw = load_kw[: 15 * 48].max()
    trials, reliability = backtest(load_kw.to_frame("load"), "UTC", ratings=rating_kw)
    own = trials[trials.kind == "own"]
    assert list(own.issued.dt.strftime("%d %b")) == ["16 Jan", "24 Jan", "01 Feb"]
    for row in own.itertuples():
        then = forecast(load_kw[load_kw.index < row.issued].to_frame(), "UTC", 7, rating_kw)
        assert row.p_overload == pytest.approx(then.risk.p_overload[0], abs=0.005)
        assert row.was_overloaded == (load_kw[row.issued :][: 7 * 48].max() > 1.001 * rating_kw)
    assert reliability["count"].sum() == len(trials) == 3 * 7
    pd.testing.assert_frame_equal(LoadForecaster("UTC").update(load_kw).backtest(rating_kw).trials, trials)


def test_a_cold_days_peak_is_split_into_its_usual_level_and_the_weather():
    times = pd.date_range("2024-01-08", periods=44 * 48, freq="30min", tz="UTC")
    daily_c = np.append(np.random.default_rng(1).normal(6, 4, 42), [-3, 6])
    load_kw = pd.Series(feeder_kw(44).ravel() * (1 - 0.03 * (daily_c.repeat(48) - 6)), times)[:-96]
    forecaster = LoadForecaster("UTC").inform("temperature_c", pd.Series(daily_c.repeat(48), times))
    cold, mild = forecaster.update(load_kw).peak_parts(), forecaster.peak_parts(1)
    assert cold.sum() == pytest.approx(forecaster.peak().q50, rel=1e-3)
    assert cold.weather_kw > 0.15 * cold.usual_kw > 2 * abs(mild.weather_kw)
    assert cold.holiday_kw == 0


def test_the_plot_has_the_readings_the_forecast_and_the_rating():
    forecaster = LoadForecaster("UTC").update(LOAD_KW)
    figure = forecaster.plot(rating=300)
    traces = {trace.name: trace for trace in figure.data}
    np.testing.assert_array_equal(traces["load"].y, LOAD_KW)
    np.testing.assert_array_equal(traces["forecast"].y, forecaster.forecast().forecast.q50)
    assert figure.layout.shapes[0].y0 == 300


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: LoadForecaster("London"), "no IANA name"),
        (lambda: LoadForecaster("UTC", horizon=3), "horizon: unknown key"),
        (lambda: LoadForecaster("UTC").update(LOAD_KW.tz_localize(None)), "with a time zone"),
        (lambda: LoadForecaster("UTC").update(LOAD_KW.astype(str) + " kW"), "of numbers"),
        (lambda: LoadForecaster("UTC").update(LOAD_KW[:5]).intraday(), "no forecast yet"),
        (lambda: LoadForecaster("UTC").update(LOAD_KW).backtest(), "too few for a backtest"),
        (lambda: LoadForecaster("UTC").inform("wind", LOAD_KW), "temperature_c"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(UserError, match=message):
        mistake()


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOAD_KW.rename("feeder_a").to_csv("load.csv", index_label="time")
    examples = re.findall(r"```python\n(.*?)```", (needs.ROOT / "docs/analyse.md").read_text(), re.DOTALL)
    [example] = [each for each in examples if "LoadForecaster" in each]
    names = {}
    exec(example, names)
    assert len(names["forecaster"].day_ahead()) == 3 * 48
