from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jlm
from tests.helpers import paper_model

Affine = partial(paper_model, fit_intercept=True, random_state=0)
PATTERNS = st.lists(st.integers(-1, 3), min_size=12, max_size=12).map(lambda entries: np.reshape(entries, (2, 2, 3)))


def basis(pattern):
    """(F, K, Ny, terms) what each parameter adds to the maps."""
    numbered = np.where(pattern < 0, 100 + np.arange(pattern.size).reshape(pattern.shape), pattern)
    return np.array([numbered == number for number in np.unique(numbered[numbered > 0])], dtype=float)


def labelled_rows(pattern, seed, noise):
    rng = np.random.default_rng(seed)
    maps = np.tensordot(rng.normal(size=len(basis(pattern))), basis(pattern), 1)
    inputs = rng.normal([5, -1], [3, 0.5], (80, 2))
    return jlm.JumpLinearModel(maps[..., :2], noise, intercept=maps[..., 2]).sample(80, seed, inputs=inputs)


def maps_of(coef, intercept):
    return np.dstack([coef, intercept])


@given(PATTERNS.filter(np.any), st.integers(0, 99))
def test_with_labels_and_exact_inputs_every_pattern_gives_least_squares_within_it(pattern, seed):
    data, columns = labelled_rows(pattern, seed, jlm.Noise(0, 0.1)), basis(pattern)
    design = np.einsum("fnij,nj->nif", columns[:, data.labels], np.c_[data.X, np.ones(80)]).reshape(160, -1)
    values, (residual,), *_ = np.linalg.lstsq(design, data.Y.ravel())
    spread = np.einsum("fkij,fg,gkij->kij", columns, np.linalg.inv(design.T @ design), columns) ** 0.5

    est = Affine(coef_pattern=pattern, noise_ratio=0, tol=1e-13).fit(data.X, data.Y, labels=data.labels)
    joint = jlm.joint_ml(data.X, data.Y, data.labels, noise_ratio=0, fit_intercept=True, coef_pattern=pattern)
    for maps in (maps_of(est.coef_, est.intercept_), maps_of(joint.coef, joint.intercept)):
        assert_allclose(maps, np.tensordot(values, columns, 1), atol=1e-7)
        assert_array_equal(maps[pattern == 0], 0)
    assert (est.n_parameters_, joint.dof) == (len(columns) + 7, 160 - len(columns))

    errors = est.standard_errors(data.X, data.Y, labels=data.labels)
    bound = jlm.crb.clairvoyant(data.model, data.inputs, data.labels, coef_pattern=pattern)
    assert_allclose(maps_of(errors.coef, errors.intercept), spread * (residual / 160) ** 0.5, atol=1e-6)
    assert_allclose(
        maps_of(joint.coef_stderr, joint.intercept_stderr), spread * (residual / joint.dof) ** 0.5, atol=1e-8
    )
    assert_allclose(maps_of(bound.coef_var, bound.intercept_var), 0.1 * spread**2, atol=1e-10)


@pytest.mark.parametrize(
    "pattern", [np.array([[[1, 0, -1], [2, 1, 3]], [[1, -1, -1], [0, 4, 3]]]), np.full((2, 2, 3), -1)]
)
def test_joint_ml_and_the_bound_match_a_fit_of_every_true_input_under_correlated_errors(pattern):
    roots = np.random.default_rng(0).normal(size=(80, 4, 6)) / 20
    errors, columns = roots @ roots.mT, basis(pattern)
    truth = labelled_rows(pattern, 1, jlm.Noise(0, 0))
    data, white = (
        truth.model.sample(80, 0, inputs=truth.inputs, error_cov=errors),
        np.linalg.inv(np.linalg.cholesky(errors)),
    )

    def residuals(vector):
        maps, inputs = np.tensordot(vector[160:], columns, 1)[data.labels], vector[:160].reshape(80, 2)
        signal = np.c_[inputs, np.einsum("nij,nj->ni", maps, np.c_[inputs, np.ones(80)])]
        return np.einsum("nij,nj->ni", white, np.c_[data.X, data.Y] - signal).ravel()

    best = least_squares(residuals, np.r_[data.X.ravel(), np.zeros(len(columns))], xtol=1e-14, ftol=1e-14)
    joint = jlm.joint_ml(data.X, data.Y, data.labels, fit_intercept=True, error_cov=errors, coef_pattern=pattern)
    assert_allclose(maps_of(joint.coef, joint.intercept), np.tensordot(best.x[160:], columns, 1), atol=1e-5)
    assert_allclose(joint.inputs.ravel(), best.x[:160], atol=1e-5)
    assert (joint.chi2, joint.dof) == (pytest.approx(2 * best.cost), 160 - len(columns))

    model = jlm.JumpLinearModel(joint.coef, jlm.Noise(0, 0), intercept=joint.intercept)
    bound = jlm.crb.clairvoyant(model, joint.inputs, data.labels, error_cov=errors, coef_pattern=pattern)
    cov = np.linalg.inv(best.jac.T @ best.jac)
    expected = np.einsum("fkij,fg,gkij->kij", columns, cov[160:, 160:], columns)
    assert_allclose(maps_of(bound.coef_var, bound.intercept_var), expected, rtol=1e-3, atol=1e-15)
    assert_allclose(np.diagonal(bound.input_cov, axis1=1, axis2=2).ravel(), np.diag(cov)[:160], rtol=1e-3)


def test_a_shared_coefficient_by_name_holds_for_every_number_of_regimes():
    rng = np.random.default_rng(0)
    X, labels = pd.DataFrame(rng.normal(size=(300, 2)), columns=["dose", "age"]), rng.integers(3, size=300)
    y = 0.5 * X.age + (2 * labels - 2) * X.dose + 3 * labels + 0.2 * rng.normal(size=300)
    found = jlm.select_n_regimes(Affine(shared_coef="age", noise_ratio=0), X, y, range(1, 5))
    est = found.best_estimator
    assert_array_equal(np.diff(found.table["n_parameters"]), 3)
    assert_allclose(est.coef_[:, 0], [[-2, 0.5], [0, 0.5], [2, 0.5]], atol=0.05)
    assert np.ptp(est.coef_[:, 0, 1]) == 0
    for method in ("observed", "bootstrap"):
        errors = est.standard_errors(X, y, method, n_bootstrap=100).coef[:, 0, 1]
        assert_allclose(errors, 0.2 / 300**0.5, rtol=0.3)


@pytest.mark.parametrize("flat", range(3))
def test_a_pattern_that_sets_one_regime_apart_decides_their_order(flat):
    data = jlm.JumpLinearModel([[[-1.0]], [[0.0]], [[2.0]]], jlm.Noise(0.01, 0.01), intercept=[[0], [3], [-3]]).sample(
        200, 0
    )
    pattern = np.full((3, 1, 2), -1)
    pattern[flat, 0, 0] = 0
    est = Affine(3, coef_pattern=pattern).fit(data.X, data.Y)
    assert (est.coef_[flat].item(), est.intercept_[flat].item()) == (0, pytest.approx(3, abs=0.1))
    with pytest.raises(ValueError, match="treats the regimes differently"):
        jlm.select_n_regimes(Affine(coef_pattern=pattern), data.X, data.Y)


def test_a_toeplitz_pattern_is_a_mimo_convolution_and_serves_any_number_of_regimes():
    rng, pattern = np.random.default_rng(0), jlm.toeplitz_pattern(2, 3, 4, n_inputs=2, n_outputs=2)
    taps, u = rng.normal(size=(2, 3, 2, 2)), rng.normal(size=(120, 6, 2))
    labels = np.arange(120) % 2
    y = [
        [sum(lfilter(taps[k, :, i, j], 1, block[:, j]) for j in range(2))[2:] for i in range(2)]
        for k, block in zip(labels, u, strict=True)
    ]
    X, Y = u.reshape(120, -1), np.swapaxes(y, 1, 2).reshape(120, -1)
    est = paper_model("auto", max_regimes=3, coef_pattern=pattern, noise_ratio=0, random_state=0)
    est.fit(X, Y + 1e-3 * rng.normal(size=Y.shape))
    first_rows = taps[:, ::-1].transpose(0, 2, 1, 3).reshape(2, 2, 6)
    assert_allclose(est.coef_[:, :2, :6], first_rows[np.argsort(first_rows[:, 0, 0])], atol=1e-3)
    assert est.standard_errors(X, Y).coef.shape == (2, 8, 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared_coef": "dose"}, "names if X is a DataFrame"),
        ({"shared_coef": [1]}, "positions below 1"),
        ({"shared_coef": "intercept", "fit_intercept": False}, "Set fit_intercept=True"),
        ({"coef_pattern": [1, 2, 3]}, r"does not broadcast to \(2, 1, 2\)"),
        ({"coef_pattern": [0.5, 1]}, "whole numbers"),
        ({"coef_pattern": [1, 2]}, "every regime the same coefficients"),
        ({"shared_coef": 0, "method": "hard"}, 'Use method="em"'),
    ],
)
def test_bad_constraints_are_refused(options, message):
    data = jlm.datasets.siso_jump(30, random_state=0).sample(30, 0)
    with pytest.raises(ValueError, match=message):
        Affine(**options).fit(data.X, data.Y)
