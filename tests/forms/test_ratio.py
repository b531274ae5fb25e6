"""A noise ratio that nobody stated."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jlm
from tests.helpers import paper_model

PLAIN = {"fit_intercept": True, "noise_power": 0, "tails": "gaussian", "outliers": False, "input_model": "shared"}


def line(seed, input_noise, output_noise, n_rows=300):
    rng = np.random.default_rng(seed)
    true = rng.normal(3, 1, n_rows)
    return (true + input_noise * rng.normal(size=n_rows))[:, None], 1 + 2 * true + output_noise * rng.normal(
        size=n_rows
    )


def fit(X, y, **options):
    return jlm.JumpRegression(1, **PLAIN | options).fit(X, y)


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0, 0.5), st.floats(0.1, 3))
def test_the_slopes_of_one_line_run_from_least_squares_to_the_most_noise(seed, input_noise, output_noise):
    X, y = line(seed, input_noise, output_noise)
    est, least_squares = fit(X, y), stats.linregress(X[:, 0], y)
    ends = least_squares.slope / np.array([1, max(least_squares.rvalue**2, 0.8)])
    assert_allclose(est.coef_.item() + est.ratio_shifts_[:, 0, 0, 0], ends, rtol=1e-4)
    at_mean = est.ratio_shifts_[:, 0, 0] @ [X.mean(), 1]
    assert_allclose(at_mean, 0, atol=1e-6)
    low, high = est.confidence_intervals(X, y).coef.ravel()
    assert low < ends[0] < ends[1] < high


@pytest.mark.parametrize(("output_noise", "unit", "ratio"), [(0.3, 1, 1), (3, 1, 0), (0.3, 1e3, 0)])
def test_equal_noise_stays_unless_it_is_implausible(output_noise, unit, ratio):
    X, y = line(0, 0.1, output_noise)
    est = fit(X, y * unit)
    assert est.chosen_["noise_ratio"] == ratio
    assert_allclose(est.coef_, fit(X, y * unit, noise_ratio=ratio).coef_, rtol=1e-6)


def test_intervals_cover_whichever_side_has_the_noise_and_stating_it_narrows_them():
    for input_noise, output_noise, ratio in [(0, 0.8, 0), (0.4, 0.01, 1600)]:
        X, y = line(1, input_noise, output_noise, 3000)
        est, told = fit(X, y), fit(X, y, noise_ratio=ratio)
        (low, high), narrow = (own.confidence_intervals(X, y).coef.ravel() for own in (est, told))
        assert low < 2 < high
        assert np.ptp(narrow) < (high - low) / 3
        assert abs(est.coef_.item() - 2) < 2 * est.standard_errors(X, y).coef.item()
        assert np.prod(est.confidence_band(X, y, [[10.0]]) - 21) < 0
        assert not np.prod(fit(X, y, noise_ratio=1).confidence_intervals(X, y).coef - 2) < 0
    assert "Stating noise_ratio narrows them" in est.summary(X, y)
    assert told.ratio_shifts_ is None


def test_each_of_several_inputs_may_be_the_noisy_one():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(4000, 2))
    X, y = true + [0.4, 0] * rng.normal(size=true.shape), true @ [2, -2] + 0.1 * rng.normal(size=4000)
    X[:, 0] *= 100
    intervals = fit(X, y).confidence_intervals(X, y).coef[0, 0]
    assert (np.prod(intervals - [[0.02], [-2]], 1) < 0).all()


def test_an_input_that_is_set_by_design_is_exact():
    X = np.arange(30.0)[:, None]
    y = 1 + 0.3 * X[:, 0] + np.random.default_rng(0).normal(size=30)
    est = fit(X, y)
    assert (est.chosen_["noise_ratio"], est.ratio_shifts_) == (0, None)
    assert_allclose(est.confidence_intervals(X, y).coef, fit(X, y, noise_ratio=0).confidence_intervals(X, y).coef)


def test_a_lagged_output_is_exact_beside_a_noisy_input():
    u, y = np.random.default_rng(0).normal(size=(2, 200))
    for n in range(1, 200):
        y[n] = 0.7 * y[n - 1] + u[n] + 0.2 * y[n]
    X = np.column_stack([u[1:], y[:-1]])
    with warnings.catch_warnings(action="error"):
        assert fit(X, y[1:]).chosen_["noise_ratio"] == [1, 0]


def test_one_value_that_recurs_by_chance_is_no_lagged_output():
    X, y = line(0, 0.3, 0.3, 60)
    X[-1] = y[0]
    with warnings.catch_warnings(action="error"):
        assert fit(X, y, outliers=None).options_["noise_ratio"] in (0, 1)
        paper_model(1, fit_intercept=True, outliers=True).fit(X, y)


def test_credible_intervals_cover_the_plausible_ratios_too():
    X, y = line(1, 0.4, 0.01, 1000)
    est = jlm.BayesianJumpRegression(1, n_draws=200, input_model="shared", random_state=0).fit(X, y)
    assert np.prod(est.confidence_intervals().coef - 2) < 0
    assert np.quantile(est.draws()["coef"], 0.975) < 2
