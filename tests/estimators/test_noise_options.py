"""Fits under each description of the noise."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize

import jlm
from tests.helpers import n_mislabelled, paper_model

Affine = partial(paper_model, fit_intercept=True, random_state=0)
COEF = np.array([[[0.5], [2.0]], [[2.0], [-1.0]]])
CORR = np.array([[1, 0.8], [0.8, 1]])


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"noise": "full"},
        {"noise": "per_regime_full", "switching": "markov"},
        {"noise": "full", "noise_ratio": "auto"},
        {"noise": "per_regime", "noise_ratio": "auto"},
        {"tails": "student"},
        {"tails": "student", "noise_ratio": 0, "noise": "per_regime_full"},
        {"bars": True, "noise": "per_channel"},
        {"bars": True, "noise": "full", "tails": "student"},
        {"bars": True, "noise": "none", "shared_coef": "intercept"},
    ],
    ids=str,
)
def test_each_option_reaches_a_stationary_point_of_the_models_own_likelihood(options, gaps):
    options, rng = dict(options), np.random.default_rng(0)
    errors = rng.uniform(0.01, 0.1, (200, 3)) if options.pop("bars", False) else None
    truth = jlm.JumpLinearModel(
        COEF, jlm.Noise(0.1, [0.08, 0.12], output_corr=[[1, -0.3], [-0.3, 1]]), tails=jlm.StudentTails(5)
    )
    data = truth.sample(200, 0, error_cov=errors)
    X, Y = data.X.copy(), data.Y.copy()
    if gaps:
        X[::13], Y[::7, 0] = np.nan, np.nan
    est = Affine(missing="marginalize", input_model="shared", init=data.labels, tol=1e-12, **options)
    model = est.fit(X, Y, error_cov=errors).model_
    noise, inputs = model.noise, model.input_model
    moves = [
        lambda h: {"coef": model.coef + h * COEF},
        lambda h: {"intercept": model.intercept + h},
        lambda h: {"input_model": replace(inputs, mean=inputs.mean + h, cov=inputs.cov * (1 + h))},
        lambda h: {"noise": replace(noise, input_var=noise.input_var * (1 + h), output_var=noise.output_var * (1 + h))},
    ]
    if noise.output_corr is not None:
        moves.append(lambda h: {"noise": replace(noise, output_corr=noise.output_corr + h * (1 - np.eye(2)))})
    if options.get("noise_ratio") == "auto":
        moves.append(lambda h: {"noise": replace(noise, input_var=noise.input_var * (1 + h))})
    if model.tails:
        moves.append(lambda h: {"tails": jlm.StudentTails(model.tails.dof * (1 + h))})
    assert est.converged_
    assert est.history_[-1] == pytest.approx(est.log_likelihood(X, Y, error_cov=errors), abs=1e-7)
    for move in moves:
        assert abs(slope(lambda h, move=move: replace(model, **move(h)).log_likelihood(X, Y, error_cov=errors))) < 0.02
    assert np.isfinite(est.standard_errors(X, Y, error_cov=errors).coef).all()


def test_correlated_outputs_are_not_taken_for_regimes():
    two = jlm.JumpLinearModel([[[0.7], [1.4]], [[1.4], [0.7]]], jlm.Noise(0, 1, output_corr=CORR)).sample(500, 0)
    est = Affine(noise="full", noise_ratio=0).fit(two.X, two.Y)
    assert_allclose(est.coef_, two.model.coef, atol=0.2)
    errors = est.standard_errors(two.X, two.Y)
    assert abs(est.model_.noise.output_corr[0, 1] - 0.8) < 3 * errors.output_corr[0, 0, 1] < 0.1
    one = replace(two.model, coef=[[[1.0], [2.0]]], switching=None).sample(300, 0)
    chosen = [Affine("auto", max_regimes=3, noise=noise, noise_ratio=0) for noise in ("full", "shared")]
    assert chosen[0].fit(one.X, one.Y).n_regimes_ == 1 < chosen[1].fit(one.X, one.Y).n_regimes_


def test_one_line_with_t_noise_is_scipys_optimum_and_one_regime():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 1))
    y = 1 + 2 * x[:, 0] + rng.standard_t(3, 500)
    est = Affine("auto", max_regimes=3, tails="student", noise_ratio=0).fit(x, y)

    def cost(v):
        return -stats.t.logpdf(y, v[3], v[0] + v[1] * x[:, 0], v[2]).sum()

    best, steps = minimize(cost, [1, 2, 1, 3]), 1e-3 * np.eye(4)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [[sum(s * cost(best.x + i * a + j * b) for i, j, s in corners) / 4e-6 for a in steps] for b in steps]
    assert est.n_regimes_ == 1
    assert est.log_likelihood(x, y, conditional=True) == pytest.approx(-best.fun, abs=1e-5)
    assert est.standard_errors(x, y).dof.item() == pytest.approx(np.linalg.inv(hessian)[3, 3] ** 0.5, rel=0.01)
    assert Affine(1, tails="student").fit(x, 2 * x + rng.uniform(-1, 1, x.shape)).model_.tails.dof > 999


def test_heavy_tails_on_noisy_inputs_leave_no_bias():
    data = jlm.JumpLinearModel([[[2.0]]], jlm.Noise(0.16, 0.16), tails=jlm.StudentTails(3)).sample(20_000, 0)
    model = Affine(1, tails="student").fit(data.X, data.Y).model_
    assert_allclose([model.coef.item(), model.noise.input_var, model.tails.dof], [2, 0.16, 3], rtol=0.04)


@pytest.mark.parametrize("seed", range(2))
def test_rows_of_uneven_quality_are_divided_by_subspace_and_not_by_quality(seed):
    rng, labels = np.random.default_rng(seed), np.repeat([0, 1], [200, 50])
    coef = 0.3 * rng.normal(size=(5, 3)) + 0.04 * rng.normal(size=(2, 5, 3))
    d = rng.normal(0, 10, (250, 3))
    z = np.c_[d, np.einsum("nij,nj->ni", coef[labels], d)] + 0.1 * rng.lognormal(0, 1.2, (250, 1)) * rng.normal(
        size=(250, 8)
    )
    est = Affine(noise="per_regime", input_model="per_regime", tails="student").fit(z[:, :3], z[:, 3:])
    assert n_mislabelled(est.labels_, labels) < 12


def test_error_bars_with_scatter_and_unknown_regimes():
    errors = np.exp(np.random.default_rng(0).uniform(-5, -1, (600, 2)))
    data = jlm.JumpLinearModel([[[-1.0]], [[1.5]]], jlm.Noise(0, 0.3**2)).sample(600, 0, error_cov=errors)
    est = Affine(input_model="shared").fit(data.X, data.Y, error_cov=errors)
    assert_allclose(est.coef_.ravel(), [-1, 1.5], atol=0.08)
    assert (est.model_.noise.input_var, est.model_.noise.output_var**0.5) == (0, pytest.approx(0.3, abs=0.04))
    assert "intrinsic scatter" in est.summary(data.X, data.Y, error_cov=errors)
    with pytest.raises(ValueError, match="Pass error_cov"):
        est.bic(data.X, data.Y)


@pytest.mark.parametrize("criterion", ["bic", "cv", "bootstrap"])
def test_uneven_error_bars_are_not_taken_for_regimes(criterion):
    errors = np.column_stack([np.zeros(60), np.tile([0.01, 4.0], 30)])
    data = jlm.JumpLinearModel([[[1.0]]], jlm.Noise(0, 0)).sample(60, 0, error_cov=errors)
    est = Affine(noise="none", n_init=2)
    found = jlm.select_n_regimes(est, data.X, data.Y, [1, 2], criterion, n_bootstrap=19, n_folds=3, error_cov=errors)
    assert found.n_regimes == 1
    assert_allclose(found.best_estimator.predict([[0.0], [1.0]]).ravel(), [0, 1], atol=0.06)


def test_an_indicator_is_exact_beside_a_noisy_input():
    rng = np.random.default_rng(0)
    labels, d, flag = rng.integers(2, size=1000), 2 * rng.normal(size=1000), rng.integers(2, size=1000)
    X, y = (
        np.c_[d + 0.4 * rng.normal(size=1000), flag],
        8 * labels + (1 + labels) * d + 2 * flag + 0.4 * rng.normal(size=1000),
    )
    for ratio in ([1, 0], ["auto", 0]):
        est = Affine(noise_ratio=ratio).fit(X, y)
        assert_allclose(est.coef_[:, 0], [[1, 2], [2, 2]], atol=0.15)
        assert_allclose(est.inputs_[:, 1], flag, atol=1e-9)
    assert_allclose(jlm.joint_ml(X, y, labels, noise_ratio=[1, 0], fit_intercept=True).coef, est.coef_, atol=0.05)
    named = Affine(noise_ratio={"flag": 0, "d": 1}, input_model="shared").fit(pd.DataFrame(X, columns=["d", "flag"]), y)
    assert named.model_.noise.input_var[1] == 0
    assert_array_equal(jlm.lagged(X, y, input_lags=1, output_lags=1).noise_ratio, [1, 1, 1, 1, 0])


@pytest.mark.parametrize("ratio", [np.inf, 1e308])
def test_exact_outputs_give_the_inverse_regression(ratio):
    data = jlm.JumpLinearModel([[[2.0]]], jlm.Noise(0.3, 0)).sample(200, 0)
    inverse = 1 / np.polyfit(data.Y[:, 0], data.X[:, 0], 1)[0]
    for est in (Affine(1, noise_ratio=ratio), jlm.SCS(1, fit_intercept=True, noise_ratio=ratio)):
        assert est.fit(data.X, data.Y).coef_.item() == pytest.approx(inverse, rel=1e-6)
        assert est.model_.noise.output_var == 0


@pytest.mark.parametrize(
    "coef", [[[[0.2]], [[2.5]]], [[[0.5], [1.0], [2.0]]], [[[2.0]]]], ids=["regimes", "outputs", "shape"]
)
def test_the_ratio_is_estimated_where_the_data_identify_it(coef):
    inputs = np.random.default_rng(0).exponential(size=(4000, 1)) if np.size(coef) == 1 else None
    data = jlm.JumpLinearModel(coef, jlm.Noise(0.2, 0.1)).sample(4000, 1, inputs=inputs)
    est = Affine(len(coef), noise_ratio="auto").fit(data.X, 1e3 * data.Y)
    assert est.model_.noise.input_var == pytest.approx(0.2, rel=0.15)
    assert_allclose(est.coef_ / 1e3, coef, atol=0.06)


def test_a_ratio_that_the_data_do_not_identify_is_refused_or_warned_of():
    one = jlm.JumpLinearModel([[[2.0]]], jlm.Noise(0.2, 0.1)).sample(500, 0)
    for est in (Affine(1, noise_ratio="auto"), Affine("auto", max_regimes=2, noise_ratio="auto")):
        with pytest.raises(ValueError, match="do not identify noise_ratio"):
            est.fit(one.X, one.Y)
        assert not hasattr(est, "coef_")
    mirrored = jlm.JumpLinearModel([[[-1.0]], [[1.0]]], jlm.Noise(0.001, 0.001)).sample(100, 0)
    with pytest.warns(jlm.FitWarning, match="say little about the noise ratio"):
        Affine(noise_ratio="auto").fit(mirrored.X, mirrored.Y)


@pytest.mark.parametrize(
    ("options", "bars", "message"),
    [
        ({"noise": "none"}, None, "Pass them as error_cov"),
        ({"noise": "none"}, 0.0, "row 0 has too few errors"),
        ({"method": "hard"}, 1.0, "error_cov needs"),
        ({"method": "hard", "tails": "student"}, None, 'Use method="em"'),
        ({"method": "hard", "noise": "full"}, None, 'Use method="em"'),
        ({"noise_ratio": [1, 1]}, None, "one for each of 1 inputs"),
        ({"noise_ratio": np.inf}, None, "2 exact outputs need as many noisy inputs"),
        ({"noise_ratio": np.nan}, None, "at least 0"),
        ({"noise_ratio": "auto", "noise": "per_channel"}, None, "already estimates"),
        ({"tails": "cauchy"}, None, "'gaussian', 'student'"),
    ],
)
def test_what_cannot_be_combined_is_refused_with_the_reason(options, bars, message):
    data = jlm.JumpLinearModel(COEF, jlm.Noise(0.1, 0.1)).sample(30, 0)
    with pytest.raises(ValueError, match=message):
        Affine(**options).fit(data.X, data.Y, error_cov=None if bars is None else np.full((30, 3), bars))
