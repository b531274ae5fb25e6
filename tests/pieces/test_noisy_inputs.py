"""PiecewiseRegression where the borders lie in inputs that are not seen."""

import numpy as np
import odrpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jlm
from tests.helpers import matched, tent

pytestmark = pytest.mark.filterwarnings("error::jlm.FitWarning")


def holds(ends, truth):
    return ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).all()


def saw(seed, n_rows=300, deviation=0.12):
    rng = np.random.default_rng(seed)
    d = rng.uniform(0, 2, n_rows)
    return (d + rng.normal(0, deviation, n_rows))[:, None], np.where(d > 0.9, 1.5 * d - 3, d) + rng.normal(
        0, deviation, n_rows
    )


def test_one_piece_is_orthogonal_regression():
    rng = np.random.default_rng(0)
    d = rng.uniform(0, 2, 300)
    X, y = (d + rng.normal(0, 0.12, 300))[:, None], 1.5 * d - 3 + rng.normal(0, 0.12, 300)
    reference = odrpack.odr_fit(lambda x, b: b[0] * x + b[1], X[:, 0], y, np.ones(2))
    est = jlm.PiecewiseRegression(1).fit(X, y)
    assert_allclose([est.coef_.item(), est.intercept_.item()], reference.beta, atol=3e-4)
    assert est.standard_errors(X, y).coef.item() == pytest.approx(reference.sd_beta[0], rel=0.06)


def test_a_noisy_tent_keeps_the_slopes_that_least_squares_flattens():
    data = tent(6000).sample(15, 0)
    est, naive = (jlm.PiecewiseRegression(continuous=True, noise_ratio=ratio) for ratio in (1, 0))
    assert holds(est.fit(data.X, data.Y).confidence_intervals(data.X, data.Y, 0.999).coef.reshape(2, 2), [1, -1])
    assert holds(est.threshold_intervals(data.X, data.Y, 0.999), 1)
    assert np.abs(naive.fit(data.X, data.Y).coef_).max() < 0.85


def test_the_errors_at_a_jump_are_as_large_as_the_intervals_say():
    scores = []
    for X, y in map(saw, range(12)):
        est = jlm.PiecewiseRegression().fit(X, y)
        scores.append((est.thresholds_ - 0.9) / np.diff(est.threshold_intervals(X, y, 0.68)) * 2)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_predictions_are_blurred_across_a_jump_as_the_noise_demands():
    X, y = saw(0)
    est, (new, wanted) = jlm.PiecewiseRegression().fit(X, y), saw(1, 2000)
    sharp = np.where(new[:, 0] > 0.9, 1.5 * new[:, 0] - 3, new[:, 0])
    assert np.square(est.predict(new) - wanted).mean() < 0.85 * np.square(sharp - wanted).mean()


@settings(max_examples=2)
@given(st.integers(0, 9999))
def test_units_and_order_change_nothing(seed):
    (X, y), rows = saw(seed, 150), np.random.default_rng(seed).permutation(150)
    first = jlm.PiecewiseRegression().fit(X, y)
    second = jlm.PiecewiseRegression(noise_ratio=1e12).fit(1e6 * X[rows] + 1e9, y[rows] - 5)
    assert_allclose((second.thresholds_ - 1e9) / 1e6, first.thresholds_, atol=1e-3)
    assert_allclose(second.coef_ * 1e6, first.coef_, atol=1e-3)


def test_stairs_with_high_steps_get_their_number_and_places():
    rng = np.random.default_rng(0)
    d = rng.uniform(0, 4, 400)
    X, Y = (d + rng.normal(0, 0.08, 400))[:, None], np.outer(d // 1, [2, -1.5]) + 0.2 * d[:, None]
    est = jlm.PiecewiseRegression("auto", max_regimes=5).fit(X, Y + rng.normal(0, 0.08, (400, 2)))
    assert est.thresholds_ == pytest.approx([1, 2, 3], abs=0.08)  # four standard errors


def test_a_ring():
    inputs, coef = np.random.default_rng(0).normal(size=(800, 2)), jlm.datasets.chessboard().coef
    data = jlm.Scenario(coef, inputs + 3, np.hypot(*inputs.T) > 1.2).sample(26, 0)
    est = jlm.PiecewiseRegression(border="quadratic", fit_intercept=False).fit(data.X, data.Y)
    assert np.abs(est.coef_ - coef).max() < 0.06
    assert_allclose(est.borders_[0] / est.borders_[0, 3], [18 - 1.44, -6, -6, 1, 0, 1], rtol=0.2, atol=0.2)


def test_three_cells_with_a_pattern_that_numbers_them():
    law = jlm.RegionSwitching([0, 0, 0], [[1, 0], [-0.5, 1], [-0.5, -1]])
    coef = np.array([[[2.0, 0]], [[0, -1.0]], [[-1.0, 1.5]]])
    data = jlm.JumpLinearModel(coef, jlm.Noise(0.01, 0.01), switching=law).sample(300, 0)
    est = jlm.PiecewiseRegression(3, "linear", fit_intercept=False, coef_pattern=-1 * (coef != 0)).fit(data.X, data.Y)
    assert_allclose(est.coef_, coef, atol=0.06)
    assert est.border_regimes_.tolist() == [[0, 1], [0, 2], [1, 2]]
    assert np.mean(matched(est, coef)[1] != data.labels) < 0.04


def test_error_bars_on_both_sides_and_a_scatter():
    rng = np.random.default_rng(0)
    bars, scenario = rng.uniform(0.002, 0.02, (400, 2)), tent()
    model = jlm.JumpLinearModel(scenario.coef, jlm.Noise(0, 0.01), intercept=scenario.intercept)
    data = model.sample(random_state=rng, inputs=scenario.inputs, labels=scenario.labels, error_cov=bars)
    est = jlm.PiecewiseRegression(continuous=True).fit(data.X, data.Y, bars)
    errors = est.standard_errors(data.X, data.Y, error_cov=bars)
    assert (np.abs(est.coef_ - scenario.coef[::-1]) < 3 * errors.coef).all()
    assert abs(est.model_.noise.output_var - 0.01) < 3 * errors.output_var < 0.01
