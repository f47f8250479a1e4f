"""Many nodes' histories at once, against each node taking its own half-hours one by one."""

from datetime import date, timedelta

import numpy as np
import pytest

from feedercast import snapshot
from feedercast.forecast import Forecaster, learning
from feedercast.forecast.day_models import DayModels
from feedercast.forecast.learning import learn_history
from feedercast.slots import LocalDays
from tests.forecast.rig import feeder_kw, started

# Easter, a clock change and a listed closure lie in the history, which ends during a day.
DAYS, FIRST, STEPS = LocalDays("Europe/London"), date(2024, 3, 10), 34 * 48 + 17
CLOSED = tuple(date(2024, 4, day) for day in range(2, 7))
START = DAYS.start_of(FIRST)
ROUNDING_KW = 1e-3  # a batch rounds differently, and single precision holds these loads to 1.5e-5 kW


def network():
    """Five nodes that differ in their gaps, their first days and their covariates."""
    rng = np.random.default_rng(0)
    loads_kw = np.array([feeder_kw(40, seed).ravel() for seed in range(5)])
    temperature_c = np.tile(8 + 4 * np.sin(np.arange(40 * 48) / 70), (5, 1))
    loads_kw -= 3 * temperature_c
    point_kw = np.full_like(loads_kw, np.nan)
    point_kw[1, 300:] = loads_kw[1, 300:] + rng.normal(0, 2, 40 * 48 - 300)
    loads_kw[0, 23 * 48 : 28 * 48] *= 0.3
    loads_kw[1, rng.random(40 * 48) < 0.05] = np.nan
    loads_kw[2, : 9 * 48 + 30] = loads_kw[2, 15 * 48 + 5 : 18 * 48] = np.nan
    loads_kw[4] = np.nan
    temperature_c[1], temperature_c[2, : 20 * 48], temperature_c[3, 1::3] = np.nan, np.nan, np.nan
    temperature_c[3, 12 * 48 : 14 * 48] = np.nan
    return loads_kw[:, :STEPS], {"temperature_c": temperature_c, "point_kw": point_kw}


LOADS_KW, COVARIATES = network()


def fresh():
    return [started(DAYS, FIRST, holidays=CLOSED) for _ in LOADS_KW]


def one_by_one(forecaster, node, stop):
    while (step := forecaster.slot - START) < stop:
        if forecaster.slot == forecaster.midnight:
            for name, values in COVARIATES.items():
                ahead = values[node, step:]
                forecaster.take_covariate(name, forecaster.slot + np.arange(len(ahead)), ahead)
        forecaster.observe(LOADS_KW[node, step])
    return forecaster


def assert_alike(found, expected):
    assert [each.slot for each in found] == [each.slot for each in expected]
    assert found[-1].run is expected[-1].run is None
    for one, other in zip(found[:-1], expected[:-1], strict=True):
        assert (one.models.day_ahead.weather is None) == (other.models.day_ahead.weather is None)
        for name in ("quantiles_kw", "peak_kw", "p_peak"):
            np.testing.assert_allclose(
                *(getattr(each.day_ahead(""), name) for each in (one, other)), atol=ROUNDING_KW
            )
        np.testing.assert_allclose(
            one.intraday().quantiles_kw, other.intraday().quantiles_kw, atol=ROUNDING_KW
        )


@pytest.fixture(scope="module")
def expected():
    return [one_by_one(each, node, STEPS) for node, each in enumerate(fresh())]


def test_a_batch_learns_what_each_node_would_have(expected):
    learn_history(batch := fresh(), START, LOADS_KW, COVARIATES, nodes_at_once=3)
    assert_alike(batch, expected)


def test_saved_nodes_carry_on_together_from_wherever_each_stands(expected):
    stops = 0, 5 * 48, 11 * 48 + 20, STEPS - 3, 100
    batch = [
        one_by_one(each, node, stop) for node, (each, stop) in enumerate(zip(fresh(), stops, strict=True))
    ]
    batch = [snapshot.load(snapshot.dump(each), Forecaster) for each in batch]
    learn_history(batch, START, LOADS_KW, COVARIATES)
    assert_alike(batch, expected)


@pytest.mark.parametrize("day", [12, 19, 22, 25], ids=["ordinary", "Good Friday", "Easter Monday", "closed"])
def test_no_forecast_within_a_batch_sees_its_own_day_or_a_later_one(day, monkeypatch):
    def forecasts_until_then(loads_kw):
        said = []

        def forecast(*args):
            said.append(real(*args))
            return said[-1]

        monkeypatch.setattr(DayModels, "forecast", forecast)
        learn_history(fresh(), START, loads_kw[:, : midnight + 2 * 48], COVARIATES)
        return [snapshot.dump(each) for each in said]

    real, midnight = DayModels.forecast, DAYS.start_of(FIRST + timedelta(day)) - START
    changed_kw = LOADS_KW.copy()
    changed_kw[:, midnight:] = 3 * changed_kw[:, midnight:] + 50
    before, after = map(forecasts_until_then, (LOADS_KW, changed_kw))
    assert before[: day + 1] == after[: day + 1]
    assert before[day + 1] != after[day + 1]


def test_old_days_teach_the_same_in_parts_and_without_being_forecast(expected, monkeypatch):
    monkeypatch.setattr(learning, "FORECAST_DAYS", 8)
    learn_history(whole := fresh(), START, LOADS_KW, COVARIATES)
    parts = fresh()
    for stop in (10 * 48, 30 * 48 - 2, STEPS):
        learn_history(parts, START, LOADS_KW[:, :stop], COVARIATES, until=START + STEPS)
    assert_alike(parts, whole)
    for one, other in zip(whole, expected, strict=True):
        np.testing.assert_allclose(
            *(each.models.day_ahead.history.errors_kw for each in (one, other)), atol=ROUNDING_KW
        )
