import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from feedercast.forecast.distribution import mean_kw, p_beyond
from feedercast.forecast.reconciliation import reconciled
from feedercast.limits import Bounds
from feedercast.outputs import LEVELS
from feedercast.site.issuer import ForecastIssuer
from tests.site.support import BATTERY, config


def normal(mean, deviation):
    return norm(mean, deviation).ppf(LEVELS)[None]


def test_reconciliation_is_the_least_weighted_change_that_adds_up():
    means, deviations = np.array([10.0, 20, 33, 5, 36]), np.array([1.0, 3, 4, 2, 5])
    forecasts = dict(zip(["a", "b", "ab", "c", "all"], map(normal, means, deviations), strict=True))
    agreed = reconciled(forecasts, {"ab": ("a", "b"), "all": ("ab", "c")})
    rules = {"type": "eq", "fun": lambda x: [x[2] - x[0] - x[1], x[4] - x[2] - x[3]]}
    best = minimize(lambda x: (((x - means) / deviations) ** 2).sum(), means, constraints=rules, tol=1e-12).x
    np.testing.assert_allclose([mean_kw(forecast)[0] for forecast in agreed.values()], best, atol=1e-4)


def test_constant_loads_and_missing_feeders_are_no_trouble():
    flat = np.zeros((1, len(LEVELS)))
    assert np.isfinite(reconciled({"a": flat, "sum": flat + 1}, {"sum": ("a",)})["sum"]).all()
    assert (reconciled({"a": flat, "sum": flat + 1}, {"sum": ("a", "b")})["sum"] == 1).all()


def test_forecasts_of_different_lengths_agree_where_they_overlap():
    agreed = reconciled({"a": normal(10, 1), "sum": normal(14, 1).repeat(2, axis=0)}, {"sum": ("a",)})
    np.testing.assert_allclose([*mean_kw(agreed["a"]), *mean_kw(agreed["sum"])], [12, 12, 14])


def test_the_chance_of_overload_counts_both_directions_and_reaches_into_the_tails():
    for mean, rating in (200, 230), (200, 290), (-200, 230), (0, 45):
        expected = norm(mean, 30).sf(rating) + norm(mean, 30).cdf(-rating)
        np.testing.assert_allclose(
            p_beyond(normal(mean, 30), Bounds(*[np.array([rating])] * 2)), expected, atol=1e-4
        )


@pytest.mark.parametrize(("upstream", "agrees"), [(["a"], True), ([], False)])
def test_a_sum_is_not_made_to_agree_with_a_feeder_that_may_have_learned_a_batterys_power(upstream, agrees):
    battery = BATTERY | {"node": "total", "metered": True, "upstream": upstream}
    site = config(["a", "b", {"id": "total", "sum_of": ["a", "b"]}], battery=battery)
    forecasts_kw = {"a": normal(10, 1), "b": normal(10, 1), "total": normal(26, 1)}
    total_kw = ForecastIssuer(site, {}, None)._reconciled(forecasts_kw)["total"]
    assert mean_kw(total_kw)[0] == pytest.approx(24 if agrees else 26, abs=0.01)
