import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import jlm
from tests.helpers import components, gaussians, log_components, random_mixture, random_model


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 3), st.booleans(), st.booleans())
def test_likelihood_and_true_inputs_are_those_of_the_sum_over_components(seed, n_regimes, n_inputs, by_regime, gaps):
    model = random_model(seed, n_regimes, n_inputs, input_model=random_mixture(seed, n_regimes * by_regime, n_inputs))
    data = model.sample(12, seed)
    z = np.where(gaps & (np.random.default_rng(seed).random((12, n_inputs + 2)) < 0.3), np.nan, np.c_[data.X, data.Y])
    X, Y = z[:, :n_inputs], z[:, n_inputs:]
    joint = log_components(model, X, Y) + np.log(model.switching.weights)[:, None]
    assert model.log_likelihood(X, Y) == pytest.approx(logsumexp(joint, (1, 2)).sum())
    posterior, expected = softmax(joint, (1, 2)), np.zeros_like(X)
    assert_allclose(model.responsibilities(X, Y), posterior.sum(2), atol=1e-10)
    for g, one in enumerate(components(model)):
        for (k, (mean, signal, noise)), n in product(enumerate(gaussians(one)), range(12)):
            seen = ~np.isnan(z[n])
            shift = signal[:n_inputs, seen] @ np.linalg.solve((signal + noise)[np.ix_(seen, seen)], (z[n] - mean)[seen])
            expected[n] += posterior[n, k, g] * (mean[:n_inputs] + shift)
    assert_allclose(model.denoise(X, Y), expected, atol=1e-9)


def gated_model():
    inputs = jlm.MixtureInputs([[0.4, 0.1], [0.05, 0.45]], [[-1.0], [1.5]], [[[0.3]], [[0.1]]])
    gate = jlm.InputSwitching([[0.0, 0.5], [0.0, -0.5]], [0.0], [1.0])
    return jlm.JumpLinearModel([[[1.0]], [[-2.0]]], jlm.Noise(0.5, 0.2), input_model=inputs, switching=gate)


def test_under_a_gate_the_inputs_give_p_of_x_and_of_y_given_x_and_the_regime():
    model = gated_model()
    data = model.sample(50, 0)
    whole, of_x = (logsumexp(log_components(model, data.X, Y), 2) for Y in (data.Y, data.Y * np.nan))
    given_x = logsumexp(whole - of_x + np.log(model.switching.probabilities(data.X)), 1).sum()
    assert model.log_likelihood(data.X, data.Y, conditional=True) == pytest.approx(given_x)
    assert model.log_likelihood(data.X, data.Y) == pytest.approx(given_x + logsumexp(of_x, 1, b=0.5).sum())
    assert_allclose(model.responsibilities(data.X), model.switching.probabilities(data.X))


@pytest.mark.parametrize(
    "law", [None, jlm.IndependentSwitching([0.3, 0.7]), jlm.MarkovSwitching([[0.9, 0.1], [0.2, 0.8]])]
)
def test_samples_follow_the_likelihood(law):
    """Posterior means are unbiased for what was drawn, also among the rows on one side of x = 0."""
    model = replace(gated_model(), switching=law) if law else gated_model()
    data = model.sample(40_000, 0)
    errors = np.c_[
        model.denoise(data.X, data.Y) - data.inputs, model.responsibilities(data.X, data.Y)[:, 1] - data.labels
    ]
    for rows in (data.X[:, 0] < 0, data.X[:, 0] > 0):
        assert (np.abs(errors[rows].mean(0)) < 4 * errors[rows].std(0) / np.sqrt(rows.sum())).all()


def test_given_inputs_draw_a_chains_labels_from_their_posterior():
    chain, inputs = jlm.MarkovSwitching([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.6], [1.5], [0.5]])
    model, paths = replace(gated_model(), switching=chain), np.array(list(product([0, 1], repeat=3)))
    log_joint = [
        model.input_model.log_density(inputs, path).sum()
        + np.log(chain.weights[path[0]] * chain.transition[path[:-1], path[1:]].prod())
        for path in paths
    ]
    drawn = model.sample(inputs=np.tile(inputs, (20_000, 1)), lengths=[3] * 20_000, random_state=0).labels
    assert_allclose(np.bincount(drawn.reshape(-1, 3) @ [4, 2, 1], minlength=8) / 20_000, softmax(log_joint), atol=0.01)


def test_the_class_samples_scores_and_is_immutable():
    inputs = random_mixture(0, 2, 2)
    draws = inputs.sample(100_000, 0)
    assert_allclose(draws.mean(0), inputs.mean, atol=0.03)
    assert_allclose(np.cov(draws.T), inputs.cov, rtol=0.03, atol=0.03)
    assert_allclose(
        inputs.sample(50_000, 0, labels=[1] * 50_000).mean(0),
        inputs.weights[1] @ inputs.means / inputs.weights[1].sum(),
        atol=0.04,
    )
    table = np.array(
        [multivariate_normal(*pair).pdf(draws[:5]) for pair in zip(inputs.means, inputs.covs, strict=True)]
    )
    assert_allclose(np.exp(inputs.log_density(draws[:5])), inputs.weights.sum(0) @ table)
    assert_allclose(np.exp(inputs.log_density(draws[:5], [0] * 5)), inputs.weights[0] @ table / inputs.weights[0].sum())
    copy = pickle.loads(pickle.dumps(inputs))
    assert copy == inputs
    with pytest.raises(ValueError, match="read-only"):
        copy.means[0] = 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [[0.5, 0.5], [0.5, 0.5]]}, "sum to 1 over the whole table"),
        ({"weights": [[0.5, 0.5], [0.0, 0.0]]}, "give each regime some"),
        ({"weights": [1.0]}, "does not fit 2 components"),
        ({"covs": [[[1.0]], [[-1.0]]]}, "negative variance"),
        ({"means": [0.0, 1.0]}, r"means must have shape \(G, Nd\)"),
        ({"weights": np.full((3, 2), 1 / 6)}, "input_model does not fit coef"),
    ],
)
def test_bad_mixtures_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        replace(gated_model(), input_model=replace(gated_model().input_model, **change))


def test_points_serve_as_inputs_but_have_no_density():
    symbols = jlm.MixtureInputs([0.5, 0.5], [[-1.0], [1.0]], np.zeros((2, 1, 1)))
    data = jlm.JumpLinearModel([[[0.5]]], jlm.Noise(0.01, 0.01), input_model=symbols).sample(100, 0)
    assert_allclose(data.model.denoise(data.X, data.Y), data.inputs)
    with pytest.raises(ValueError, match="no density"):
        symbols.log_density(data.inputs)
