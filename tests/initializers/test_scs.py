import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh
from sklearn.cluster import KMeans

import jlm
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import matched, n_mislabelled

SHAPES = [(1, 2, 1), (2, 1, 1), (2, 2, 2), (3, 1, 2), (4, 2, 7), (6, 1, 5), (6, 3, 15)]


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("affinity", ["abs", "squared"])
@pytest.mark.parametrize("shape", SHAPES)
def test_exact_without_noise(shape, affinity, intercept):
    n_regimes, n_inputs, n_outputs = shape
    scenario = random_system(
        n_regimes, n_inputs, n_outputs + intercept * n_regimes, 300, intercept=intercept, random_state=1
    )
    data = scenario.sample(np.inf)
    fit = jlm.SCS(n_regimes, affinity, fit_intercept=intercept, random_state=0).fit(data.X, data.Y)
    coef, labels = matched(fit, scenario.coef)
    assert_array_equal(labels, data.labels)
    assert_allclose(coef, scenario.coef, atol=1e-8, rtol=0)
    assert_allclose(fit.inputs_, data.inputs, atol=1e-8, rtol=0)
    assert_array_equal(fit.switch_times_, np.flatnonzero(np.diff(data.labels)) + 1)


@pytest.mark.parametrize(("affinity", "entrywise"), [("abs", np.abs), ("squared", np.square)])
@pytest.mark.parametrize("scenario", [chessboard(320, random_state=0), random_system(2, 9, 9, 320, random_state=0)])
def test_matches_algorithm_1_written_densely(scenario, affinity, entrywise):
    data, n_inputs = scenario.sample(20, 1), scenario.coef.shape[2]
    z = np.hstack([data.X, data.Y])
    basis = np.linalg.svd(z, full_matrices=False)[0][:, : 2 * n_inputs]
    weights = entrywise(basis @ basis.T)
    degree = np.diag(weights.sum(1))
    values, vectors = eigh(degree - weights, degree, subset_by_index=(0, 1))
    fit = jlm.SCS(2, affinity).fit(data.X, data.Y)
    assert_allclose(fit.eigenvalues_[:2], values, atol=1e-8)
    assert n_mislabelled(fit.labels_, KMeans(2, n_init=10, tol=0, random_state=0).fit_predict(vectors)) <= 1
    for k in range(2):
        plane = np.linalg.svd(z[fit.labels_ == k])[2][:n_inputs].T
        assert_allclose(fit.coef_[k], plane[n_inputs:] @ np.linalg.inv(plane[:n_inputs]), atol=1e-9)
        assert_allclose(fit.inputs_[fit.labels_ == k], z[fit.labels_ == k] @ plane @ plane[:n_inputs].T, atol=1e-9)


def test_many_rows_that_alternate_between_the_regimes():
    inputs = np.random.default_rng(0).uniform(-1, 1, (2**17, 1))
    data = jlm.Scenario([[[0.7]], [[0.8]]], inputs, np.arange(2**17) % 2).sample(np.inf)
    fit = jlm.SCS(2).fit(data.X, data.Y)
    assert fit.affinity_ == "squared"
    assert_array_equal(fit.labels_, data.labels)


def test_refusals_name_the_assumption():
    data = random_system(3, 2, 1, random_state=0).sample(30, 0)
    with pytest.raises(ValueError, match=r"A4.*3 \* 2 > 3.*JumpRegression"):
        jlm.SCS(3).fit(data.X, data.Y)
    data = siso_jump(20_001, slopes=[0.7]).sample(np.inf)
    with pytest.raises(ValueError, match=r"rank 2.*A3 and A4"):
        jlm.SCS(2).fit(data.X, data.Y)


def design(second_regime, coef=None):
    inputs = np.vstack([np.random.default_rng(0).normal(size=(10, 2)), second_regime])
    return jlm.Scenario(chessboard().coef if coef is None else coef, inputs, [0] * 10 + [1] * len(second_regime))


@pytest.mark.parametrize(
    ("scenario", "expected", "message"),
    [
        (design([[1, 0], [0, 1], [1, 1], [0, 0]]), (True, True, True), "hold"),
        (design([[1, 2], [2, 4], [-1, -2]]), (False, True, True), "regime 1 have rank 1"),
        (design([[1, 0], [2, 0], [1, 1], [3, 3]]), (True, True, False), "regime 1 falls into 2"),
        (design([[1, 0], [0, 1], [1, 1]], [[[1, 0], [0, 1]], [[1, 0], [0, 2]]]), (True, False, True), "rank 3, not 4"),
    ],
)
def test_identifiability(scenario, expected, message):
    found = jlm.check_identifiability(scenario)
    assert (found.a3, found.a4, found.connected) == expected
    assert bool(found) == all(expected)
    assert message in str(found)
