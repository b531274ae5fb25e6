from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp
from sklearn.exceptions import ConvergenceWarning

import jlm
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import log_densities, matched, paper_model

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")

COMBINATIONS = [
    parts
    for parts in product(
        ["shared", "per_regime", "per_channel", jlm.Noise(0.02, [0.02, 0.03])],
        ["shared", "per_regime"],
        ["independent", "markov", "input"],
        ["plain", "exact inputs", "damaged"],
    )
    if parts[1:3] != ("per_regime", "input")
][::2]  # Every second one still has each pair of options.


@pytest.mark.parametrize(("noise", "input_model", "switching", "kind"), COMBINATIONS)
def test_every_combination_climbs_the_models_own_likelihood_to_a_maximum(noise, input_model, switching, kind):
    data = random_system(2, 2, 2, 200, intercept=True, dwell=10, random_state=3).sample(15, 0)
    X, Y, damaged = data.X, data.Y.copy(), kind == "damaged"
    if damaged:
        Y[::7, 0], Y[::23] = np.nan, 9.0 * X[::23]
    fit = paper_model(
        fit_intercept=True,
        noise=noise,
        noise_ratio=float(kind != "exact inputs"),
        input_model=input_model,
        switching=switching,
        gate="linear",
        outliers=damaged,
        missing="marginalize",
        init="subsets",
        n_init=3,
        random_state=0,
    ).fit(X, Y)
    model, top = fit.model_, fit.log_likelihood(X, Y)
    penalty = np.sum(model.switching.coef**2) / 2 / model.switching.amplitude**2 if switching == "input" else 0
    assert fit.converged_
    assert (np.diff(fit.history_) >= 0).all()
    assert fit.history_[-1] == pytest.approx(top - penalty, abs=1e-7)
    # A history that cannot fall proves little by itself, so check that it did not stall below the top.
    for step in (1e-3, -1e-3):
        moves = [{"coef": model.coef + step * unit.reshape(2, 2, 2)} for unit in np.eye(8)[::3]]
        moves += [{"intercept": model.intercept + step}]
        moves += [{"input_model": replace(model.input_model, cov=model.input_model.cov * (1 + 10 * step))}]
        if isinstance(noise, str):
            moves += [
                {"noise": jlm.Noise(*(v * (1 + 10 * step) for v in (model.noise.input_var, model.noise.output_var)))}
            ]
        assert max(replace(model, **move).log_likelihood(X, Y) for move in moves) < top


@pytest.mark.parametrize("prior", [0.0, 4.0])
def test_the_optimum_is_that_of_a_general_optimiser(prior):
    data = siso_jump(slopes=[0.5, 1.0], weights=[0.7, 0.3], random_state=0).sample(15, 1)

    def cost(v):
        inputs, weights = jlm.GaussianInputs(v[3:4], [[np.exp(v[4])]]), np.array([expit(v[5]), expit(-v[5])])
        model = jlm.JumpLinearModel(v[:2].reshape(2, 1, 1), jlm.Noise(np.exp(v[2]), np.exp(v[2])), input_model=inputs)
        return (
            -logsumexp(log_densities(model, data.X, data.Y) + np.log(weights), 1).sum() - prior * np.log(weights).sum()
        )

    best = minimize(cost, [0.5, 1.0, -5, 0, -1, 0.8])
    fit = paper_model(weight_prior=prior).fit(data.X, data.Y)
    assert fit.history_[-1] == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose([*fit.coef_.ravel(), logit(fit.model_.switching.weights[0])], best.x[[0, 1, 5]], atol=1e-3)


def test_transitions_are_optimal_when_many_sequences_start_from_the_stationary_distribution():
    law, lengths = jlm.MarkovSwitching([[0.9, 0.1], [0.3, 0.7]]), [3] * 100
    data = jlm.JumpLinearModel([[[0.0]], [[2.0]]], jlm.Noise(0.05, 0.05), switching=law).sample(300, 0, lengths=lengths)
    fit = paper_model(switching="markov", initial="stationary", random_state=0).fit(data.X, data.Y, lengths=lengths)

    def cost(v):
        law = jlm.MarkovSwitching([[expit(v[0]), expit(-v[0])], [expit(-v[1]), expit(v[1])]])
        return -replace(fit.model_, switching=law).log_likelihood(data.X, data.Y, lengths=lengths)

    assert_allclose(np.diag(fit.transition_matrix_), expit(minimize(cost, [1.0, 1.0]).x), atol=1e-4)


@pytest.mark.parametrize("method", ["em", "hard"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1), (3, 2, 1), (6, 1, 1), (4, 3, 9), (6, 2, 2)])
def test_exact_without_noise_whether_or_not_a4_holds(shape, method):
    scenario = random_system(*shape, 400, separation=0.1, random_state=2)
    data = scenario.sample(np.inf)
    fit = paper_model(shape[0], method=method, random_state=0).fit(data.X, data.Y)
    coef, labels = matched(fit, scenario.coef)
    assert fit.converged_
    assert_array_equal(labels, data.labels)
    assert_allclose(coef, scenario.coef, atol=1e-8, rtol=0)
    assert_allclose(fit.inputs_, data.inputs, atol=1e-8, rtol=0)


@pytest.mark.parametrize(("shape", "snr_db"), [((3, 2, 1), 20), ((5, 2, 1), 30), ((4, 2, 6), 10)])
def test_default_starts_find_the_optimum_next_to_the_truth(shape, snr_db):
    data = random_system(*shape, 800, random_state=5).sample(snr_db, 0)
    default, oracle = (paper_model(shape[0], init=i, random_state=0).fit(data.X, data.Y) for i in ("auto", data.labels))
    assert default.history_[-1] >= oracle.history_[-1] - 1e-3


def test_soft_labels_remove_the_bias_that_hard_ones_keep():
    data = siso_jump(100_000, random_state=0).sample(20, 1)
    soft, hard = (paper_model(method=method, init="scs").fit(data.X, data.Y) for method in ("em", "hard"))
    assert_allclose(soft.coef_.ravel(), [0.7, 0.8], atol=0.005)
    assert np.ptp(hard.coef_) > 0.16


@pytest.mark.parametrize("noise", ["shared", "per_regime"])
def test_the_hard_method_ends_on_joint_ml_of_its_labels(noise):
    data = chessboard(random_state=0).sample(12, 1)
    fit = paper_model(method="hard", noise=noise, random_state=0).fit(data.X, data.Y)
    joint = jlm.joint_ml(data.X, data.Y, fit.labels_)
    assert fit.converged_
    assert (np.diff(fit.history_) >= 0).all()
    assert_allclose(fit.coef_, joint.coef, atol=1e-9)
    assert_allclose(fit.inputs_, joint.inputs, atol=1e-9)


@pytest.mark.parametrize("method", ["em", "hard"])
def test_running_out_of_passes_is_not_convergence(method):
    data = chessboard(random_state=0).sample(10, 1)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        fit = paper_model(method=method, max_iter=2, random_state=0).fit(data.X, data.Y)
    assert (fit.converged_, fit.stop_reason_, fit.n_iter_, len(fit.history_)) == (False, "max_iter", 2, 3)


def test_a_regime_collapsed_onto_repeated_rows_does_not_win():
    data = random_system(2, 1, 1, 120, intercept=True, random_state=1).sample(15, 0)
    X, Y = np.vstack([data.X, [[0.5]] * 4]), np.vstack([data.Y, data.Y[:1].repeat(4, 0)])
    options = {"n_regimes": 3, "fit_intercept": True, "noise": "per_regime", "random_state": 0}
    with pytest.warns(ConvergenceWarning, match="No sound fit"):
        lured = paper_model(**options, init=np.r_[data.labels, [2] * 4]).fit(X, Y, labels=np.r_[data.labels, [2] * 4])
    fit = paper_model(**options).fit(X, Y)
    assert (lured.stop_reason_, fit.stop_reason_) == ("collapsed", "converged")
    assert lured.history_[-1] > fit.history_[-1]
    assert fit.model_.noise.output_var.min() > 1e-5


def test_the_wide_path_agrees_with_the_narrow_one(monkeypatch):
    data = random_system(3, 2, 4, 300, random_state=0).sample(15, 1)
    narrow = paper_model(3, init="scs", random_state=0).fit(data.X, data.Y)
    monkeypatch.setattr("jlm.data._samples._MAX_PRODUCT_COLUMNS", 0)
    wide = paper_model(3, init="scs", random_state=0).fit(data.X, data.Y)
    assert_allclose(wide.history_, narrow.history_, rtol=1e-10)
    assert_allclose(wide.coef_, narrow.coef_, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{"n_regimes": 3}, {"n_regimes": 3, "switching": "markov"}, {"n_regimes": "auto", "max_regimes": 4}]
)
def test_a_regime_too_brief_for_the_subsample_is_found(options):
    labels = np.arange(30_000) // 100 % 2
    labels[1000:1012] = 2
    coef, inputs = (
        np.array([[[-1.0, 0.0]], [[0.0, 1.0]], [[2.0, -2.0]]]),
        np.random.default_rng(0).normal(size=(30_000, 2)),
    )
    data = jlm.Scenario(coef, inputs, labels).sample(35, 0)
    assert_allclose(
        paper_model(input_model="shared", random_state=0, **options).fit(data.X, data.Y).coef_, coef, atol=0.05
    )
