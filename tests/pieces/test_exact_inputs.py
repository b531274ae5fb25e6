"""PiecewiseRegression with exact inputs, against least squares by brute force and published fits."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize

import jlm

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")
seeds = given(st.integers(0, 9999))


def exact(n_regimes=2, **options):
    return jlm.PiecewiseRegression(n_regimes, noise_ratio=0, **options)


def squares(design, y):
    return np.square(y - design @ np.linalg.lstsq(design, y)[0]).sum()


def hinges(X, thresholds):
    return np.column_stack([np.ones(len(X)), X, np.maximum(X[:, :1] - thresholds, 0)])


def broken_line(seed, n_rows=60, n_inputs=1):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 3, (n_rows, n_inputs))
    return X, np.interp(X[:, 0], [0, 1, 2, 3], [0, 1, 0.2, 1.5]) + X[:, 1:].sum(1) + rng.normal(0, 0.15, n_rows)


@settings(max_examples=5)
@seeds
def test_jumps_are_those_of_brute_force(seed):
    X, y = broken_line(seed, 24)
    design, sorted_y = hinges(np.sort(X, 0), []), y[X[:, 0].argsort()]
    cuts = (pair for pair in combinations(range(3, 22), 2) if pair[1] - pair[0] >= 3)
    best = min(sum(map(squares, np.split(design, pair), np.split(sorted_y, pair))) for pair in cuts)
    assert np.square(exact(3).fit(X, y).predict(X) - y).sum() == pytest.approx(best)


@settings(max_examples=4)
@seeds
def test_joined_pieces_are_as_good_as_a_polished_grid(seed):
    X, y = broken_line(seed, n_inputs=2)
    est = exact(3, continuous=True).fit(X, y)
    start = min(combinations(np.linspace(0.4, 2.6, 20), 2), key=lambda pair: squares(hinges(X, pair), y))
    best = minimize(lambda pair: squares(hinges(X, pair), y), start, method="Nelder-Mead", tol=1e-7).fun
    assert np.square(est.predict(X) - y).sum() == pytest.approx(squares(hinges(X, est.thresholds_), y))
    assert np.square(est.predict(X) - y).sum() < best + 1e-8


def test_standard_errors_of_joined_pieces_are_those_of_nonlinear_least_squares():
    X, y = broken_line(0)
    est = exact(3, continuous=True).fit(X, y)
    jacobian = np.column_stack([hinges(X, est.thresholds_), est.thresholds_ < X])
    cov = np.linalg.inv(jacobian.T @ jacobian) * np.square(est.predict(X) - y).sum() / (60 - 6)
    to_slopes = np.tril(np.ones((3, 3))) @ np.eye(6)[1:4]
    reach = np.sqrt(np.diag(to_slopes @ cov @ to_slopes.T)) * stats.t.ppf(0.975, 60 - 6)
    assert_allclose(np.diff(est.confidence_intervals(X, y).coef).ravel() / 2, reach, rtol=1e-5)


def test_error_bars_give_weighted_least_squares():
    X, y = broken_line(1)
    deviations = np.random.default_rng(0).uniform(0.1, 0.3, 60)
    est = exact(3, continuous=True, noise="none").fit(X, y, np.column_stack([0 * y, deviations**2]))
    coef = np.linalg.lstsq(hinges(X, est.thresholds_) / deviations[:, None], y / deviations)[0]
    assert_allclose(est.coef_.ravel(), coef[1:].cumsum(), rtol=1e-7)
    assert est.model_.noise.output_var == 0


def test_pieces_may_differ_in_their_noise_alone():
    x = np.linspace(0, 1, 300)
    y = x + np.random.default_rng(0).normal(0, np.where(x > 0.4, 0.3, 0.05))
    est = exact("auto", noise="per_regime", shared_coef=[0, "intercept"], max_regimes=3).fit(x[:, None], y)
    assert est.thresholds_ == pytest.approx([0.4], abs=0.02)
    assert est.model_.noise.output_var.ravel() ** 0.5 == pytest.approx([0.05, 0.3], rel=0.15)


def test_a_pattern_gives_a_hockey_stick_through_the_origin():
    x = np.linspace(0, 10, 80)
    y = np.minimum(x, 6) / 2 + np.random.default_rng(0).normal(0, 0.1, 80)
    est = exact(continuous=True, coef_pattern=[[[-1, 0]], [[0, -1]]]).fit(x[:, None], y)
    assert (est.intercept_[0, 0], est.coef_[1, 0, 0]) == (0, 0)
    assert est.thresholds_[0] * est.coef_[0, 0, 0] == pytest.approx(est.intercept_[1, 0])
    assert est.thresholds_ == pytest.approx([6], abs=0.15)


@pytest.mark.parametrize("continuous", [False, True])
def test_data_without_noise_are_fitted_exactly(continuous):
    x = np.arange(50.0)
    y = np.interp(x, [0, 12.5, 30.25, 49], [0, 5, -2, 7])
    est = exact("auto", continuous=continuous).fit(x[:, None] + 1.7e9, y)
    assert (est.n_regimes_, est.converged_) == (3, True)
    assert_allclose(est.predict(x[:, None] + 1.7e9), y, atol=1e-5)


def test_planes_part_exact_rows_without_a_mistake():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    labels = X @ [1, -0.5] > 0.2
    y = np.where(labels, X.sum(1) + 3, -X[:, 0]) + rng.normal(0, 0.1, 200)
    est = exact(border="linear").fit(X, y)
    assert_array_equal(est.labels_, labels)
    ((low, high),) = est.border_intervals(X, y).mT
    assert ((low <= [-0.2, 1, -0.5]) & (high >= [-0.2, 1, -0.5]) & (high - low < 0.4)).all()


def test_the_stagnant_band(reference_data):
    table = reference_data("stagnant")
    est = exact(continuous=True).fit(X := table[["x"]], table.y)
    assert_allclose([*est.thresholds_, *est.coef_.ravel()], [0.0411058, -0.4220768, -1.0205675], atol=1e-6)
    assert est.log_likelihood(X, table.y, conditional=True) == pytest.approx(72.651611, abs=1e-5)


def test_the_motorcycle(reference_data):
    table = reference_data("mcycle")
    est = exact(5, continuous=True).fit(X := table[["times"]], table.accel)
    assert est.log_likelihood(X, table.accel, conditional=True) > -599.70678


def test_the_lynx(reference_data):
    table = reference_data("lynx")
    est = exact(split_on="lag2").fit(X := table[["lag1", "lag2"]], table.y)
    assert 3.310056 < est.thresholds_[0] < 3.326131
    assert np.square(est.predict(X) - table.y).sum() == pytest.approx(4.34819128)


@pytest.mark.parametrize("seed", range(10))
def test_a_trend_with_two_bends(seed):
    t = np.arange(600.0)[:, None]
    y = np.interp(t[:, 0], [0, 200, 420, 599], [0, 30, 140, 319]) + np.random.default_rng(seed).normal(0, 15, 600)
    est = exact(3, continuous=True).fit(t, y)
    assert_allclose(est.coef_.ravel(), [0.15, 0.5, 1], atol=0.06)
    assert_allclose(est.thresholds_, [200, 420], atol=30)
