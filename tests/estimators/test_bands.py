"""Confidence bands, and the covariance of slopes and intercepts."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jlm
from tests.helpers import paper_model, paper_posterior

RNG = np.random.default_rng(0)
X, NEW = RNG.normal(3, 1, (40, 2)), RNG.normal(3, 2, (5, 2))
Y = X @ [1, -2] + 4 + RNG.normal(0, 0.3, 40)
EXACT = {"fit_intercept": True, "noise_ratio": 0}


@pytest.mark.parametrize(
    ("est", "tolerance"),
    [
        (paper_model(1, **EXACT), 1e-6),
        (jlm.ChangePointRegression(0, **EXACT), 1e-6),
        (jlm.PiecewiseRegression(1, **EXACT), 1e-6),
        (paper_posterior(1, **EXACT, input_model="shared", random_state=0), 0.2),
    ],
)
def test_the_band_of_one_regime_is_that_of_least_squares(est, tolerance):
    design, points = (np.column_stack([own, np.ones(len(own))]) for own in (X, NEW))
    coef, (squares,), *_ = np.linalg.lstsq(design, Y)
    inverse = np.linalg.inv(design.T @ design)
    reach = stats.t.ppf(0.95, 37) * np.sqrt(squares / 37 * np.einsum("na,ab,nb->n", points, inverse, points))
    band = est.fit(X, Y).confidence_band(X, Y, NEW, 0.9)
    assert band.shape == (5, 1, 1, 2)
    assert_allclose((band[:, 0, 0] - (points @ coef)[:, None]) / reach[:, None], [[-1, 1]] * 5, atol=tolerance)
    if hasattr(est, "standard_errors"):
        assert_allclose(est.standard_errors(X, Y).cov, inverse * squares / 40, rtol=1e-6)


def test_the_covariance_is_in_the_order_of_slopes_and_then_intercept_for_each_regime_and_output():
    data = jlm.datasets.random_system(2, 2, 2, 100, intercept=True, random_state=0).sample(25, 0)
    est = paper_model(fit_intercept=True, input_model="shared", random_state=0).fit(data.X, data.Y)
    errors = est.standard_errors(data.X, data.Y)
    assert_allclose(np.diag(errors.cov), np.dstack([errors.coef, errors.intercept]).ravel() ** 2)
    at_origin = est.confidence_band(data.X, data.Y, [[0, 0]])[0]
    assert_allclose(at_origin, est.confidence_intervals(data.X, data.Y).intercept)


def test_the_band_of_a_mean_needs_no_inputs():
    est = jlm.ChangePointRegression(1).fit(None, y := Y + 20 * (np.arange(40) > 20))
    assert_allclose(est.confidence_band(None, y, None)[0], est.confidence_intervals(None, y).intercept)


def test_the_plot_draws_the_band_on_the_fitted_rows_only():
    est = paper_model(1, **EXACT).fit(X[:, :1], Y)
    (patch,) = jlm.plot.regimes(est, X[:, :1], Y, ax=Figure().subplots()).patches
    assert_allclose(patch.get_xy()[0], [X[:, 0].min(), est.confidence_band(X[:, :1], Y, X[:, :1].min(0)[None]).flat[0]])
    assert not jlm.plot.regimes(est, X[:, 1:], Y, ax=Figure().subplots()).patches
