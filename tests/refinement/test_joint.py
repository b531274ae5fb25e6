import numpy as np
import pytest
from numpy.testing import assert_allclose
from odrpack import odr_fit
from scipy.optimize import least_squares

import jlm
from jlm.datasets import chessboard, random_system


@pytest.mark.parametrize("shape", [(), (2,), (30, 2)])
def test_equals_brute_force_over_theta_and_all_inputs(shape):
    rng, data = np.random.default_rng(0), random_system(1, 2, 2, 30, intercept=True, random_state=0).sample(15, 1)
    noise = jlm.Noise(rng.uniform(0.005, 0.05, shape), rng.uniform(0.005, 0.05, shape))

    def residuals(vector):
        coef, intercept, inputs = vector[:4].reshape(2, 2), vector[4:6], vector[6:].reshape(30, 2)
        of_y = (data.Y - inputs @ coef.T - intercept) / np.sqrt(noise.output_var)
        return np.r_[(data.X - inputs) / np.sqrt(noise.input_var), of_y].ravel()

    best = least_squares(
        residuals, np.r_[data.model.coef.ravel(), 0, 0, data.X.ravel()], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    fit = jlm.joint_ml(data.X, data.Y, data.labels, noise, fit_intercept=True)
    assert fit.converged
    assert_allclose(np.r_[fit.coef.ravel(), fit.intercept[0], fit.inputs.ravel()], best.x, atol=1e-6)
    stderr = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))[:6]
    assert_allclose(np.r_[fit.coef_stderr.ravel(), fit.intercept_stderr[0]], stderr, rtol=1e-5)


def test_equals_odrpack_for_each_regime():
    data = random_system(2, 1, 1, 100, intercept=True, noise_ratio=3, random_state=0).sample(15, 1)
    fit = jlm.joint_ml(data.X, data.Y, data.labels, noise_ratio=3, fit_intercept=True)
    for k in range(2):
        x, y = data.X[data.labels == k, 0], data.Y[data.labels == k, 0]
        start = [data.model.intercept[k, 0], data.model.coef[k, 0, 0]]
        line = odr_fit(lambda x, beta: beta[0] + beta[1] * x, x, y, start, weight_x=1 / 3, sstol=1e-14, partol=1e-14)
        assert_allclose([fit.intercept[k, 0], fit.coef[k, 0, 0]], line.beta, atol=1e-5)


def test_the_noise_estimate_is_corrected_for_the_inputs():
    data = chessboard(20_000, random_state=0).sample(20, 1)
    assert jlm.joint_ml(data.X, data.Y, data.labels).noise.output_var == pytest.approx(
        data.model.noise.output_var, rel=0.03
    )


def test_the_limits_are_the_two_regressions():
    data = random_system(1, 1, 1, 50, random_state=0).sample(10, 1)
    x, y = data.X[:, 0], data.Y[:, 0]
    assert jlm.joint_ml(data.X, y, data.labels, noise_ratio=0).coef.item() == pytest.approx(x @ y / (x @ x))
    assert jlm.joint_ml(data.X, y, data.labels, jlm.Noise(1, 0)).coef.item() == pytest.approx(y @ y / (x @ y))


def test_york(reference_data):
    table = reference_data("pearson_york")
    fit = jlm.joint_ml(
        table[["x"]], table.y, np.zeros(10), jlm.Noise(1 / table[["wx"]], 1 / table[["wy"]]), fit_intercept=True
    )
    assert_allclose([fit.intercept.item(), fit.coef.item()], [5.47991022, -0.48053341], atol=1e-8, rtol=0)
    assert_allclose([fit.intercept_stderr.item(), fit.coef_stderr.item()], [0.294971, 0.057985], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("labels", "noise", "message"),
    [
        ([0] * 10 + [2] * 10, None, "regime 1 has 0"),
        ([0] * 19 + [-1], None, "labels must lie in"),
        ([0] * 20, jlm.Noise(0, 0), "no variance"),
        ([0] * 20, jlm.Noise(np.ones((5, 2)), 1), r"input_var must be .*\(20, 2\)"),
    ],
)
def test_bad_input(labels, noise, message):
    data = chessboard(20, random_state=0).sample(20, 0)
    with pytest.raises(ValueError, match=message):
        jlm.joint_ml(data.X, data.Y, labels, noise)
