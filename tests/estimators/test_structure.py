"""No inputs, groups, chains that are not stationary, and rare episodes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

import jlm
from tests.helpers import log_densities, paper_model, random_model

Exact = partial(paper_model, noise_ratio=0, random_state=0)


@pytest.mark.parametrize("degree", [3, 9, 13])
@pytest.mark.parametrize("noise", ["shared", "full"])
def test_one_regime_with_exact_inputs_is_least_squares_however_ill_conditioned(degree, noise):
    rng = np.random.default_rng(0)
    terms, weight = polynomial.polyvander(rng.random(200), degree), rng.integers(1, 4, 200)
    Y = terms @ rng.normal(size=(degree + 1, 2)) + 1e-6 * rng.normal(size=(200, 2))
    est = Exact(1, fit_intercept=True, noise=noise).fit(terms[:, 1:], Y, sample_weight=weight)
    expected = np.linalg.lstsq(terms * weight[:, None] ** 0.5, Y * weight[:, None] ** 0.5)[0]
    assert est.converged_
    assert est.n_iter_ <= 5
    assert_allclose(np.c_[est.intercept_[0], est.coef_[0]], expected.T, atol=1e-5 * np.abs(expected).max())
    assert_allclose(est.model_.noise.output_var, 1e-12, rtol=0.4)
    with pytest.raises(ValueError, match="collinear"):
        est.fit(np.c_[terms[:, 1:], terms[:, 1] - terms[:, 2]], Y)


def test_no_inputs_give_a_gaussian_mixture():
    rng = np.random.default_rng(0)
    Y = np.r_[rng.normal(0, 1, (150, 2)) @ [[1, 0.6], [0, 1]], rng.normal(4, 0.5, (100, 2))]
    est = paper_model("auto", max_regimes=3, noise="per_regime_full", random_state=0).fit(None, Y)
    peer = GaussianMixture(2, tol=1e-12, reg_covar=0, random_state=0).fit(Y)
    assert est.coef_.shape == (2, 2, 0)
    assert est.bic(None, Y) == pytest.approx(peer.bic(Y))
    assert_allclose(est.intercept_, np.sort(peer.means_, 0), atol=1e-4)
    assert est.model_.sample(5, 0).X.shape == (5, 0)
    assert "(intercept)" in est.summary(None, Y)
    Y = rng.permutation(Y)
    chain = Exact(switching="markov", noise="per_regime_full", n_init=2).fit(None, Y)
    assert_allclose(
        chain.standard_errors(None, Y, "bootstrap", n_bootstrap=40).intercept,
        chain.standard_errors(None, Y).intercept,
        rtol=0.5,
    )


@pytest.mark.parametrize("ratio", [0, 1])
def test_a_column_of_ones_is_an_intercept(ratio):
    data = jlm.datasets.random_system(2, 1, 1, 200, intercept=True, random_state=1).sample(20, 0)
    X, make = (
        np.c_[data.X, np.ones(200)],
        partial(paper_model, noise_ratio=ratio, input_model="shared", random_state=0),
    )
    ones, offset = make().fit(X, data.Y), make(fit_intercept=True).fit(data.X, data.Y)
    assert_allclose(ones.coef_, np.dstack([offset.coef_, offset.intercept_]), atol=1e-4)
    assert_allclose(
        ones.standard_errors(X, data.Y).coef[..., 1], offset.standard_errors(data.X, data.Y).intercept, rtol=1e-3
    )
    assert ones.log_likelihood(X, data.Y, True) == pytest.approx(offset.log_likelihood(data.X, data.Y, True), abs=1e-3)
    with pytest.raises(ValueError, match="Remove it, and pass X=None"):
        offset.fit(np.ones((200, 1)), data.Y)


def test_the_likelihood_of_groups_is_a_sum_over_their_one_regime():
    model, groups = random_model(0), np.random.default_rng(0).choice(["a", "b", "c", "d"], 20)
    data = model.sample(20, 0, groups=groups)
    table = log_densities(model, data.X, data.Y)
    joint = pd.DataFrame(table).groupby(groups).sum() + np.log(model.switching.weights)
    assert (pd.Series(data.labels).groupby(groups).nunique() == 1).all()
    assert model.log_likelihood(data.X, data.Y, groups=groups) == pytest.approx(logsumexp(joint, 1).sum())
    assert_array_equal(model.predict_regimes(data.X, data.Y, groups=groups), joint.idxmax(axis=1)[groups])


def panel(n_subjects, spread=0.0):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.arange(5 * n_subjects)) % n_subjects
    labels, X = (groups % 3 == 0).astype(int), rng.uniform(0, 4, (len(groups), 1))
    return X, 2 + labels * X[:, 0] + rng.normal(0, spread, n_subjects)[groups] + rng.normal(size=len(X)), groups


@pytest.mark.parametrize("n_subjects", [90, 3000])
def test_a_subject_stays_in_one_regime(n_subjects):
    X, y, groups = panel(n_subjects)
    est = Exact(fit_intercept=True).fit(X, y, groups=[("subject", g) for g in groups])
    assert est.converged_
    slopes = [np.polyfit(X[rows, 0], y[rows], 1)[0] for rows in (groups % 3 > 0, groups % 3 == 0)]
    assert_allclose(est.coef_.ravel(), slopes, atol=0.05)
    assert (pd.Series(est.labels_).groupby(groups).nunique() == 1).all()
    assert est.model_.switching.weights[1] == pytest.approx(1 / 3, abs=0.04)
    with pytest.warns(jlm.FitWarning, match="given groups"):
        est.bic(X, y)


def test_the_bootstrap_and_the_sandwich_take_whole_groups():
    X, y, groups = panel(100, spread=3.0)
    X -= 2
    est = Exact(1, fit_intercept=True).fit(X, y, groups=groups)
    terms = np.c_[X, np.ones(500)]
    scores = pd.DataFrame(terms * (y - est.predict(X))[:, None]).groupby(groups).sum().to_numpy()
    clustered = np.linalg.norm(np.linalg.solve(terms.T @ terms, scores.T)[1])
    assert est.standard_errors(X, y, "sandwich", groups=groups).intercept.item() == pytest.approx(clustered, rel=1e-4)
    assert est.standard_errors(X, y, "bootstrap", groups=groups).intercept.item() == pytest.approx(clustered, rel=0.12)
    assert est.standard_errors(X, y, groups=groups).intercept.item() < 0.8 * clustered


def test_cross_validation_holds_out_whole_groups():
    X, y, groups = panel(12)
    found = jlm.select_n_regimes(Exact(), X, y, [1], "cv", n_folds=12, groups=groups)
    held_out = [
        Exact(1).fit(X[groups != g], y[groups != g]).log_likelihood(X[groups == g], y[groups == g]) for g in range(12)
    ]
    assert found.table["cv_log_likelihood"][0] == pytest.approx(sum(held_out))


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"switching": "markov"}, {}, "pass lengths"),
        ({"switching": "input"}, {}, "groups cannot share one"),
        ({}, {"groups": [None] + [1] * 59}, "no value in row 0"),
        ({}, {"groups": pd.Series([1] * 59 + [pd.NA], dtype="Int64")}, "no value in row 59"),
        ({}, {"groups": pd.DataFrame(np.ones((60, 2)))}, "single column"),
        ({}, {"sample_weight": np.arange(60)}, "differs within the group"),
        ({}, {"labels": np.arange(60) % 2}, "labels differ within the group"),
    ],
)
def test_what_groups_cannot_be_is_refused(options, given, message):
    X, y, groups = panel(12)
    with pytest.raises(ValueError, match=message):
        Exact(**options).fit(X, y, **{"groups": groups} | given)


def test_lengths_without_a_chain_are_warned_of():
    X, y, _ = panel(12)
    with pytest.warns(jlm.FitWarning, match="lengths has no effect.*pass groups"):
        Exact(1, fit_intercept=True).fit(X, y, lengths=[5] * 12)


def test_a_left_to_right_chain_gets_no_invented_transitions():
    chain, lengths = jlm.MarkovSwitching([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]], [1, 0, 0]), [30] * 20
    truth = jlm.JumpLinearModel(
        [[[1.0]], [[2.0]], [[3.0]]], jlm.Noise(0, 0.01), intercept=[[0], [9], [18]], switching=chain
    )
    data = truth.sample(600, 0, lengths=lengths)
    est = Exact(3, fit_intercept=True, switching="markov").fit(data.X, data.Y, lengths=lengths)
    paths = data.labels.reshape(20, 30)
    counts = pd.crosstab(paths[:, :-1].ravel(), paths[:, 1:].ravel(), normalize="index")
    assert_allclose(est.transition_matrix_, counts, atol=1e-6)
    assert_allclose(est.model_.switching.initial, [1, 0, 0], atol=1e-6)
    assert_array_equal(est.switch_times_, np.flatnonzero(np.diff(data.labels) > 0) + 1)
    assert np.isfinite(est.standard_errors(data.X, data.Y, lengths=lengths).switching).all()
    assert replace(est.model_, switching=chain).log_likelihood(data.X, data.Y, lengths=lengths) < est.history_[-1]


def test_sequences_without_a_switch_converge():
    x = 1 + np.random.default_rng(0).random((13, 1))
    y = x[:, 0] * np.repeat([1, -1], [5, 8]) + 0.01 * np.random.default_rng(1).normal(size=13)
    est = paper_model(switching="markov", max_iter=50, random_state=0).fit(x, y, lengths=[5, 8])
    assert (est.converged_, len(est.switch_times_)) == (True, 0)
    assert_allclose(est.transition_matrix_, np.eye(2), atol=1e-6)


def test_one_sequence_can_end_in_an_absorbing_regime():
    y = np.repeat([0.0, 5.0], 40) + np.random.default_rng(0).normal(0, 0.3, 80)
    est = Exact(switching="markov", initial="estimate").fit(None, y)
    assert_allclose(est.transition_matrix_, [[39 / 40, 1 / 40], [0, 1]], atol=1e-6)


@pytest.mark.parametrize(("n_regimes", "n_rows"), [(2, 3_000), (2, 20_000), ("auto", 20_000)])
def test_an_episode_of_fifty_rows_is_found(n_regimes, n_rows):
    rng, labels = np.random.default_rng(1), np.roll(np.arange(n_rows) < 50, 1717)
    X = rng.normal(size=(n_rows, 1))
    y = X[:, 0] * (1 + 0.5 * labels) + 0.3 * rng.normal(size=n_rows)
    est = Exact(n_regimes, max_regimes=3, switching="markov").fit(X, y)
    assert_allclose(est.switch_times_, [1717, 1767], atol=5)
