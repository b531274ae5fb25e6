from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import jlm
from jlm import crb
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import gaussians, log_components, random_model, tent


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("n_inputs", "n_outputs"), [(1, 1), (2, 3), (3, 1)])
def test_clairvoyant_is_the_inverse_of_the_full_fisher_matrix(n_inputs, n_outputs, intercept):
    model = random_model(0, 2, n_inputs, n_outputs, **({} if intercept else {"intercept": None}))
    inputs, labels = np.random.default_rng(1).normal(1, 1, (12, n_inputs)), np.arange(12) % 2
    bound, size = crb.clairvoyant(model, inputs, labels), n_inputs * n_outputs
    for k, (_, _, noise) in enumerate(gaussians(model)):
        n_shared = size + intercept * n_outputs
        fisher = np.zeros((n_shared + 6 * n_inputs,) * 2)
        places = [slice(n_shared + n * n_inputs, n_shared + (n + 1) * n_inputs) for n in range(6)]
        for d, place in zip(inputs[labels == k], places, strict=True):
            jacobian = np.zeros((n_inputs + n_outputs, len(fisher)))
            jacobian[n_inputs:, :n_shared] = np.hstack([np.kron(np.eye(n_outputs), d), np.eye(n_outputs)])[:, :n_shared]
            jacobian[:, place] = np.vstack([np.eye(n_inputs), model.coef[k]])
            fisher += jacobian.T @ np.linalg.solve(noise, jacobian)
        cov = np.linalg.inv(fisher)
        assert_allclose(bound.coef_cov[k], cov[:size, :size], rtol=1e-8, atol=1e-12)
        assert_allclose(bound.coef_var[k].ravel(), np.diag(cov)[:size], rtol=1e-8)
        assert_allclose(bound.intercept_var[k], np.diag(cov)[size:n_shared] if intercept else 0, rtol=1e-8)
        assert_allclose(bound.input_cov[labels == k], [cov[place, place] for place in places], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("n_outputs", [1, 3])
@pytest.mark.parametrize("limit", [(0, 0.1), (0.1, 0)])
def test_the_noise_free_limits_are_limits(limit, n_outputs):
    scenario = random_system(2, 2, n_outputs, 20, random_state=0)
    at, near = (
        crb.clairvoyant(
            jlm.JumpLinearModel(scenario.coef, jlm.Noise(*np.add(limit, gap))), scenario.inputs, scenario.labels
        )
        for gap in (0, 1e-11)
    )
    assert at.coef_var.min() > 0
    assert_allclose(at.coef_cov, near.coef_cov, atol=1e-8)
    assert_allclose(at.input_cov, near.input_cov, atol=1e-8)


def test_singular_information_names_the_regime():
    model = chessboard().model(20)
    with pytest.raises(ValueError, match="regime 1 is singular"):
        crb.clairvoyant(model, [[1, 0], [0, 1], [1, 2], [2, 4]], [0, 0, 1, 1])
    with pytest.raises(ValueError, match="singular in regime 0"):
        crb.label_blind(replace(model, coef=model.coef[[0, 0]]), 100, n_points=1024)


def blind_over_clairvoyant(scenario, snr_db):
    model = scenario.model(snr_db)
    known = crb.clairvoyant(model, scenario.inputs, scenario.labels)
    return crb.label_blind(model, scenario.n_samples).coef_var.sum() / known.coef_var.sum()


@pytest.mark.parametrize(
    ("design", "snr_db", "ratio"),
    [
        *((siso_jump, *case) for case in [(20, 5.9), (25, 2.1), (30, 1.26), (35, 1.05), (80, 1.0)]),
        *((chessboard, *case) for case in [(10, 1.7), (15, 1.15), (20, 1.0)]),
    ],
)
def test_label_blind_agrees_with_an_independent_prototype(design, snr_db, ratio):
    assert blind_over_clairvoyant(design(random_state=0), snr_db) == pytest.approx(ratio, rel=0.05)


def test_label_blind_says_where_it_does_not_apply():
    gate = jlm.InputSwitching(np.eye(2), [0.0], [1.0])
    with pytest.raises(ValueError, match="does not apply to InputSwitching"):
        crb.label_blind(replace(siso_jump().model(20), switching=gate), 400)


def test_label_blind_of_a_chain_lies_between_no_memory_and_known_labels():
    scenario = siso_jump(random_state=0)
    model, known = scenario.model(25), crb.clairvoyant(scenario.model(25), scenario.inputs, scenario.labels)
    forgetful, sticky = (
        crb.label_blind(replace(model, switching=jlm.MarkovSwitching([[p, 1 - p], [1 - p, p]])), 400).coef_var.sum()
        for p in (0.5, 0.995)
    )
    assert forgetful == pytest.approx(crb.label_blind(model, 400).coef_var.sum(), rel=0.06)
    assert sticky == pytest.approx(known.coef_var.sum(), rel=0.08)


@pytest.mark.parametrize("by_regime", [False, True])
def test_label_blind_of_a_mixture_inverts_the_information_by_finite_differences(by_regime):
    def model(v):
        shares = np.array([[v[7], 1 - v[7]], [v[-1], 1 - v[-1]]]) / 2 if by_regime else [v[7], 1 - v[7]]
        inputs, law = (
            jlm.MixtureInputs(shares, v[3:5, None], v[5:7, None, None]),
            jlm.IndependentSwitching([v[8], 1 - v[8]]),
        )
        return jlm.JumpLinearModel(v[:2, None, None], jlm.Noise(v[2], v[2]), input_model=inputs, switching=law)

    def log_density(v):
        return logsumexp(log_components(model(v), *grid) + np.log(model(v).switching.weights)[:, None], (1, 2))

    point = np.array([0.5, 1.2, 0.1, -1.0, 1.0, 0.2, 0.4, 0.7, 0.4, 0.2][: 9 + by_regime])
    grid = [axis.reshape(-1, 1) for axis in np.meshgrid(*[np.arange(-6, 6, 0.1)] * 2)]
    scores = (
        np.array([log_density(point + step) - log_density(point - step) for step in 1e-5 * np.eye(len(point))]) / 2e-5
    )
    expected = np.diag(np.linalg.inv(500 * 0.1**2 * np.exp(log_density(point)) * scores @ scores.T))[:2]
    assert_allclose(crb.label_blind(model(point), 500).coef_var.ravel(), expected, rtol=0.01)


def test_a_studys_bounds_reflect_where_the_regimes_live():
    """Pooled inputs would put the tent's bound at a quarter of the clairvoyant one."""
    summary = jlm.compare({"known": jlm.Clairvoyant(fit_intercept=True)}, tent(), 20, 2).summary(label_blind=True)
    assert 1 <= summary["blind_crb"][0] / summary["crb"][0] < 1.5
    assert summary["best_misclassification"][0] < 0.05


def test_misclassification_of_two_parallel_lines_is_a_normal_tail():
    model = jlm.JumpLinearModel(np.ones((2, 1, 1)), jlm.Noise(0, 1), intercept=[[-1.0], [1.0]])
    assert crb.misclassification(model) == pytest.approx(norm.sf(1), abs=0.002)
    assert crb.misclassification(model, np.ones((10, 1)), [0, 1] * 5) == pytest.approx(norm.sf(1), abs=0.003)
    sticky = replace(model, switching=jlm.MarkovSwitching([[0.99, 0.01], [0.01, 0.99]]))
    assert crb.misclassification(sticky) < norm.sf(1) / 5


@pytest.mark.parametrize("scenario", [siso_jump(random_state=0), random_system(2, 2, 2, 300, random_state=7)])
@pytest.mark.filterwarnings("error::jlm.FitWarning")
def test_breakdown_is_within_a_decibel_and_a_half_of_the_measured_crossing(scenario):
    levels = crb.breakdown_snr(scenario) + np.array([-1.5, 1.5])
    below, above = jlm.compare({"SCS": jlm.SCS(2)}, scenario, levels, 300, random_state=0).summary()["mse_over_crb"]
    assert below > 2 > above


@pytest.mark.parametrize(
    ("cause", "ratios"),
    [
        ("too slowly", lambda snr_db, _, rng: 2 - (snr_db - 50) / 200 + rng.standard_normal(len(snr_db))),
        ("rare, very large errors", lambda snr_db, u, _: 1 + 10 ** (1 - snr_db / 10) + 1e5 * (u < 0.001)),
    ],
)
def test_breakdown_says_why_its_trials_do_not_settle_it(monkeypatch, cause, ratios):
    monkeypatch.setattr(
        "jlm.crb._breakdown._error_ratios", lambda _, snr_db, rng: ratios(snr_db, rng.random(len(snr_db)), rng)
    )
    with pytest.warns(jlm.FitWarning, match=cause):
        crb.breakdown_snr(siso_jump(random_state=0))


def test_breakdown_repeats():
    scenario = siso_jump(random_state=0)
    assert crb.breakdown_snr(scenario) == crb.breakdown_snr(scenario)


def test_least_squares_on_one_regime_never_breaks_down():
    assert crb.breakdown_snr(random_system(1, 2, 1, 50, intercept=True, noise_ratio=0, random_state=0)) == -np.inf


def test_breakdown_refuses_what_scs_cannot_identify():
    with pytest.raises(ValueError, match="A4 fails"):
        crb.breakdown_snr(random_system(3, 2, 1, random_state=0))
