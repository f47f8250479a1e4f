"""Each piece of mathematics against a slow, obvious twin or an independent library."""

from datetime import timedelta

import numpy as np
import pytest
from scipy import interpolate, optimize, stats

from feedercast.config.forecast import ForecastConfig
from feedercast.forecast import ridge
from feedercast.forecast.analogues import Analogues
from feedercast.forecast.calendar import CalendarDay, describe
from feedercast.forecast.calibration import Calibration
from feedercast.forecast.columns import interpolated
from feedercast.forecast.conditioning import ConditionedCopula
from feedercast.forecast.copula import Copula
from feedercast.forecast.curves import QuantileCurves
from feedercast.forecast.distribution import Z_VALUES, load_at, normal_cdf, normal_quantile, z_value_of
from feedercast.forecast.fusion import fused_quantiles, peak_time_probabilities
from feedercast.forecast.neural.like_days import weighted_quantiles
from feedercast.forecast.peak_time import PeakTimePool
from feedercast.forecast.pool import Member, Members, Pool
from feedercast.outputs import LEVELS
from tests.forecast.rig import FIRST, feed, feeder_kw, started


def test_the_table_of_the_normal_distribution_agrees_with_scipy():
    z_values = np.random.default_rng(0).uniform(-4, 4, 1000)
    np.testing.assert_allclose(normal_cdf(z_values), stats.norm.cdf(z_values), atol=1e-7)
    np.testing.assert_allclose(normal_quantile(stats.norm.cdf(z_values)), z_values, atol=1e-6)


def test_loads_agree_with_scipys_interpolation_at_the_levels_between_them_and_far_beyond():
    rng = np.random.default_rng(0)
    quantiles = np.sort(rng.gamma(3, size=(3, len(LEVELS))))
    z_values = np.tile([*rng.uniform(-3, 3, 5000), *Z_VALUES, -40, -4, 4, 40, np.nan], (3, 1))
    expected = interpolate.make_interp_spline(Z_VALUES, quantiles, k=1, axis=1)(z_values[0])
    np.testing.assert_allclose(load_at(quantiles, z_values), expected, atol=1e-11)


def test_z_values_and_loads_are_inverse_beyond_the_outer_levels_too():
    quantiles = stats.gamma(3).ppf(LEVELS)[None]
    z_values = np.linspace(-3.9, 3.9, 41)[None]
    np.testing.assert_allclose(z_value_of(quantiles, load_at(quantiles, z_values)), z_values, atol=1e-9)


@pytest.mark.parametrize("weight", [0, 0.03, 0.3, 1])
def test_fusion_mixes_distribution_functions(weight):
    curve, peak = stats.norm(100, 10), stats.norm(125, 6)

    def excess(load, level):
        return (1 - weight) * curve.cdf(load) + weight * peak.cdf(load) - level

    exact = [optimize.brentq(excess, 0, 200, args=(level,)) for level in LEVELS]
    mixed = fused_quantiles(curve.ppf(LEVELS)[None], peak.ppf(LEVELS)[None], np.array([weight]))
    np.testing.assert_allclose(mixed[0], exact, atol=0.15)


def test_a_constant_hazard_gives_geometric_peak_time_probabilities():
    np.testing.assert_allclose(
        peak_time_probabilities(np.full(48, 0.1))[:-1], stats.geom(0.1).pmf(np.arange(1, 48))
    )
    assert peak_time_probabilities(np.full(48, 0.1)).sum() == pytest.approx(1)


def test_weighted_quantiles_are_numpys_to_within_a_few_of_the_sampled_days():
    rng = np.random.default_rng(0)
    loads, weights = rng.normal(size=(2, 112, 49)), rng.random((2, 3, 112)) * 0.9 ** np.arange(112)
    found = weighted_quantiles(loads, weights)
    for node, weighting in np.ndindex(2, 3):
        low, high = (
            np.quantile(
                loads[node], levels.clip(0, 1), 0, weights=weights[node, weighting], method="inverted_cdf"
            ).T
            for levels in (LEVELS - 0.08, LEVELS + 0.08)
        )
        assert ((low <= found[node, weighting]) & (found[node, weighting] <= high)).all()


def test_the_analogues_are_what_a_plain_search_finds():
    history = feed(started(), feeder_kw(30)).models.day_ahead.history
    today = CalendarDay.of(np.array([describe(FIRST + timedelta(30), "UTC", ForecastConfig())]))
    past, recent_kw = Analogues.of(history, today, leads=8), feeder_kw(1, seed=1)[:, 6:30]
    paths_kw, _ = past.following(recent_kw, clock_step=30)

    series, origin_kw, unit_kw = past.series[0, 0], past.origins_kw[0, 0, 30:62], past.unit_kw.item()
    now, weights = (recent_kw[0] - origin_kw[:24]) / unit_kw, 0.87 ** np.arange(24)[::-1]

    def score(moment):
        distance = np.average((series[moment - 24 : moment] - now) ** 2, weights=weights) + 0.05
        return distance * (1 + (27 - (moment + 4) // 48) / 28)

    nearest = sorted(range(24, len(series) - 7), key=score)[:25]
    expected_kw = [origin_kw[24:] + unit_kw * series[moment : moment + 8] for moment in nearest]
    np.testing.assert_allclose(np.sort(paths_kw[0, 0], axis=0), np.sort(expected_kw, axis=0), rtol=1e-5)


def test_the_pool_finds_the_average_of_two_forecasters_that_err_on_either_side():
    rng, pool = np.random.default_rng(0), Pool.start()
    quantiles, is_present = np.zeros((1, len(Member), 49, len(LEVELS))), np.zeros((1, len(Member), 49), bool)
    quantiles[0, Member.NETWORKS], quantiles[0, Member.GIVEN] = Z_VALUES + 3, Z_VALUES - 1
    is_present[0, [Member.NETWORKS, Member.GIVEN]] = True
    members = Members(quantiles, is_present, np.ones((1, 49)))
    for _ in range(60):
        pool = pool.with_day(members.lesson(), rng.normal(size=(1, 49)))
    assert pool.weights(is_present)[0, Member.GIVEN, :48].mean() == pytest.approx(0.75, abs=0.06)


def test_gaps_are_interpolated_as_numpy_does():
    values = np.random.default_rng(0).normal(size=(5, 30))
    values[values > 0] = np.nan
    expected = [np.interp(np.arange(30), np.flatnonzero(row <= 0), row[row <= 0]) for row in values]
    np.testing.assert_allclose(interpolated(values), expected)


def test_the_online_ridge_is_weighted_least_squares_on_all_days():
    rng, days, prior = np.random.default_rng(0), 32, np.array([0.3, 0, 0])
    terms, targets, errors = rng.normal(size=(days, 3, 49)), *rng.normal(0, 2, size=(2, days, 49))
    errors[3, 10:20] = np.nan
    online = ridge.Ridge.start(1, prior)
    for day in zip(terms[:, None], targets[:, None], errors[:, None], strict=True):
        online = online.with_day(*day, prior)

    weights = (
        np.nan_to_num(np.minimum(1, 1 / np.abs(errors))) * ridge.FORGETTING ** np.arange(days)[::-1, None]
    )

    def fit(weights, strength, towards):
        rows = np.vstack([terms.transpose(0, 2, 1).reshape(-1, 3), np.eye(3)])
        roots = np.sqrt(np.append(weights, [strength] * 3))
        return np.linalg.lstsq(rows * roots[:, None], np.append(targets, towards) * roots)[0]

    shared = fit(weights, ridge.SHARED_STRENGTH, prior)
    local = sum(part * (fit(weights * part, ridge.LOCAL_STRENGTH, shared) @ terms[0]) for part in ridge.PARTS)
    np.testing.assert_allclose(online.predict(terms[:1]), [[local], [shared @ terms[0]]], atol=1e-5)


@pytest.mark.parametrize("steps", [5, 70])  # it keeps the factor of only the first
@pytest.mark.parametrize(("z", "first_lag"), [([-2, np.nan, 1.5, np.nan], 2), ([-2, 0.3, -1, 1.5], 1)])
def test_conditioning_matches_the_closed_form_of_an_autoregression(z, first_lag, steps):
    correlation = 0.8 ** np.abs(np.subtract.outer(np.arange(80), np.arange(80)))
    copula = ConditionedCopula(
        lambda rows, columns: correlation[:rows, :columns], np.tile(Z_VALUES, (80, 1)), 6
    )
    state, factor = copula.given(np.array(z), steps, 0), copula.factor_given(np.array(z), steps)
    lags = first_lag + np.arange(steps)
    covariance = correlation[:steps, :steps] - 0.8 ** np.add.outer(lags, lags)
    np.testing.assert_allclose(state.mean, 1.5 * 0.8**lags)
    np.testing.assert_allclose(state.deviation**2, covariance.diagonal())
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-12)


def test_curves_laid_end_to_end_give_what_each_row_gives_alone():
    rng = np.random.default_rng(0)
    quantiles_kw = np.sort(rng.gamma(3, size=(60, len(LEVELS)))) * rng.choice([0.01, 1, 1000], (60, 1)) - 2
    curves, z_values = QuantileCurves(quantiles_kw, 48), rng.normal(0, 8, (50, 21))
    np.testing.assert_allclose(curves.load_at(10, z_values), load_at(quantiles_kw[10:], z_values), atol=1e-6)
    loads_kw = load_at(quantiles_kw[:48], rng.normal(0, 3, (48, 1)))
    loads_kw[:3, 0] = np.nan, -1e9, 1e9
    expected = z_value_of(quantiles_kw[:48], loads_kw)[:, 0]
    np.testing.assert_allclose(curves.z_values_of(loads_kw[:, 0]), expected, atol=1e-5)


def test_the_copula_learns_dependence_by_time_of_day_and_across_midnight():
    """Errors persist from 20:00 to 04:00, and are independent by day."""
    rng, copula = np.random.default_rng(0), Copula.start()
    night = np.tile((np.arange(48) < 8) | (np.arange(48) >= 40), 91)
    shared = np.repeat(rng.normal(size=92), 48)[24 : 24 + 91 * 48]
    z_values = np.where(night, 0.9 * shared + 0.44 * rng.normal(size=len(night)), rng.normal(size=len(night)))
    standard = np.tile(Z_VALUES, (1, 48, 1))
    for ordinal, row in enumerate(z_values.reshape(-1, 48), 100):
        copula = copula.with_day(np.array([ordinal]), row[None], standard, standard)
    correlation = copula.correlation(7, 7)
    np.testing.assert_allclose(copula.correlation(7, 1), correlation[:, :48], atol=1e-12)
    assert correlation[46, 50] > 0.55
    assert correlation[94, 98] > 0.3
    assert abs(correlation[22, 26]) < 0.15
    assert np.linalg.eigvalsh(correlation).min() > 0


@pytest.mark.parametrize("share", [0.0, 0.3, 0.9])
def test_the_pool_of_peak_times_finds_the_mixture_that_the_peaks_come_from(share):
    rng, pool, members = np.random.default_rng(0), PeakTimePool.start(), np.zeros((2, 48))
    members[0, 34:38], members[1, 1:3] = 0.25, 0.5
    weights = []
    for peak_step in rng.choice(48, 3000, p=[1 - share, share] @ members):
        pool = pool.with_day(members[None], peak_step[None])
        weights.append(pool.weight)
    assert np.mean(weights[300:]) == pytest.approx(
        0.81 * share + 0.19 * 0.2, abs=0.03
    )  # 87 days, and the prior
    assert pool.apply(members[None]).sum() == pytest.approx(1)


def test_calibration_widens_quantiles_that_are_too_narrow():
    rng, calibration, narrow = (
        np.random.default_rng(0),
        Calibration.start(),
        np.tile(0.8 * Z_VALUES, (1, 48, 1)),
    )
    for _ in range(400):
        calibration = calibration.with_day(calibration.apply(narrow), rng.normal(size=(1, 48)))
    np.testing.assert_allclose(calibration.apply(narrow)[0, 0], Z_VALUES, atol=0.12)
