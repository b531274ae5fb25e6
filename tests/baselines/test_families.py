"""K-subspaces, SSC, sequential RANSAC and the user's clusterer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import DBSCAN, KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

import jlm
from jlm.baselines._sparse import self_expression
from tests.helpers import n_mislabelled, paper_model

DATA = jlm.datasets.random_system(2, 2, 3, 120, random_state=1).sample(35, 0)
FAMILIES = [
    jlm.KSubspaces(2, random_state=0),
    jlm.SparseSubspaces(2, random_state=0),
    jlm.SequentialRansac(2, random_state=0),
    jlm.FromClusters(GaussianMixture(2, n_init=10, init_params="random"), random_state=0),
]


@pytest.mark.parametrize("family", [jlm.KSubspaces, jlm.SparseSubspaces, jlm.SequentialRansac])
@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([(2, 1, 2), (2, 2, 3), (3, 1, 4), (2, 3, 4)]), st.booleans())
def test_independent_subspaces_are_exact_without_noise(family, seed, shape, intercept):
    intercept &= family is not jlm.SparseSubspaces  # Its theorem is for subspaces through the origin.
    scenario = jlm.datasets.random_system(*shape, 90, intercept=intercept, random_state=seed)
    data, order = scenario.sample(np.inf), scenario.coef[:, 0, 0].argsort()
    est = family(shape[0], fit_intercept=intercept, random_state=0).fit(data.X, data.Y)
    assert_allclose(est.coef_, scenario.coef[order], atol=1e-7)
    assert_array_equal(order[est.labels_], scenario.labels)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda own: type(own).__name__)
def test_each_labels_and_starts_a_fit(family):
    assert n_mislabelled(family.fit(DATA.X, DATA.Y).labels_, DATA.labels) <= 3
    assert paper_model(2, init=family).fit(DATA.X, DATA.Y).start_ == type(family).__name__


@pytest.mark.filterwarnings("error")
def test_a_start_keeps_its_own_doubts_to_itself():
    data = jlm.datasets.random_system(2, 1, 2, 200, intercept=True, random_state=0).sample(30, 0)
    with pytest.raises(jlm.FitWarning, match="offset"):
        jlm.KSubspaces(random_state=0).fit(data.X, data.Y)
    assert paper_model(fit_intercept=True, init=jlm.KSubspaces(random_state=0)).fit(data.X, data.Y).converged_


def distances(est, data):
    """(K, N) orthogonal ones, by projection."""
    z, bases = np.hstack([data.X, data.Y]), [np.linalg.qr(np.vstack([np.eye(2), own])).Q for own in est.coef_]
    return np.array([np.linalg.norm(z - z @ basis @ basis.T, axis=1) for basis in bases])


def test_k_subspaces_ends_at_a_fixed_point_or_says_that_it_has_not():
    data = jlm.datasets.chessboard(200, random_state=0).sample(12, 0)
    est = jlm.KSubspaces(2, random_state=0).fit(data.X, data.Y)
    assert est.converged_
    assert_array_equal(distances(est, data).argmin(0), est.labels_)
    assert_allclose(jlm.joint_ml(data.X, data.Y, est.labels_).coef, est.coef_, atol=1e-8)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not est.set_params(max_iter=1).fit(data.X, data.Y).converged_


def test_ssc_solves_its_lasso():
    assert_allclose(self_expression(np.hstack([DATA.X, DATA.Y])[:40], 20.0, is_affine=True).sum(1), 1, atol=0.01)
    points = np.hstack([DATA.X, DATA.Y])[:40]
    coef, others = self_expression(points, 20.0), 1 - np.eye(40)
    pull = 20.0 / np.abs(points @ points.T * others).max(1).min() * (points - coef @ points) @ points.T * others
    assert not coef.diagonal().any()
    assert_allclose(pull[active := np.abs(coef) > 1e-9], np.sign(coef[active]), atol=1e-3)
    assert np.abs(pull).max() < 1 + 1e-3


@pytest.mark.parametrize("is_affine", [False, True])
@pytest.mark.parametrize("repeats", [False, True])
@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from([10, 35, np.inf]), st.sampled_from([2.0, 20.0, 800.0]))
def test_ssc_meets_the_conditions_for_the_optimum_of_its_lasso(is_affine, repeats, seed, n_outputs, snr_db, fidelity):
    data = jlm.datasets.random_system(2, 2, n_outputs, 40, random_state=seed).sample(snr_db, seed)
    rows, others = np.hstack([data.X, data.Y]), 1 - np.eye(40)
    rows = rows[np.random.default_rng(seed).integers(0, 40, 40)] if repeats else rows
    coef, points = self_expression(rows, fidelity, is_affine), rows / np.abs(rows).max()
    weight = fidelity / np.abs(points @ points.T * others).max(1).min()
    totals = coef.sum(1, keepdims=True) if is_affine else np.ones((40, 1))
    pull = weight * (totals * points - coef @ points) @ points.T
    if is_affine:  # Each row's multiplier of Σ c = 1 follows from its largest coefficient.
        pull += 1 - np.take_along_axis(pull, coef.argmax(1)[:, None], 1)
    assert_allclose(totals, 1, atol=0.002)
    assert not coef.diagonal().any()
    assert_allclose(pull[active := np.abs(coef) > 1e-9], np.sign(coef[active]), atol=1e-3)
    assert np.abs(pull * others).max() < 1 + 1e-3


@pytest.mark.parametrize("threshold", [None, 50.0])
def test_ransac_withstands_gross_errors_in_any_units(threshold):
    Y = DATA.Y + 5 * (np.arange(120) % 5 == 0)[:, None] * np.random.default_rng(0).normal(size=DATA.Y.shape)
    est = jlm.SequentialRansac(2, threshold, random_state=0).fit(1000 * DATA.X, 1000 * Y)
    assert_allclose(est.coef_, DATA.model.coef[DATA.model.coef[:, 0, 0].argsort()], atol=0.04)


def test_a_clusterer_decides_k_and_may_leave_rows_out():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 1, 50), rng.uniform(5, 6, 50), 20.0][:, None]
    y = np.where(x < 3, 2 * x, 1 - x)
    est = jlm.FromClusters(DBSCAN(0.5), fit_intercept=True).fit(x, y)
    assert_array_equal(est.labels_, [1] * 50 + [0] * 50 + [-1])
    assert_allclose([est.coef_.ravel(), est.intercept_.ravel()], [[-1, 2], [1, 0]], atol=1e-9)
    assert_allclose(est.inputs_, x)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (jlm.SparseSubspaces(fidelity=1), "above 1"),
        (jlm.SequentialRansac(threshold=100), "took all but 0 rows"),
        (jlm.KSubspaces(n_init=0), "n_init must be"),
        (jlm.FromClusters(KMeans), "an object with fit_predict"),
        (jlm.FromClusters(DBSCAN(1e-9)), "every row for noise"),
    ],
)
def test_bad_settings_are_refused(family, message):
    with pytest.raises((TypeError, ValueError), match=message):
        family.fit(DATA.X, DATA.Y)
