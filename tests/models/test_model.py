import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import cauchy

import jlm
from tests.helpers import gaussians, log_densities, paper_model, random_model

sizes = st.integers(1, 3)


@given(st.integers(0, 999), sizes, sizes, sizes, st.sampled_from([0.0, 0.3]))
def test_likelihood_and_responsibilities_match_scipy(seed, n_regimes, n_inputs, n_outputs, gaps):
    model, rng = random_model(seed, n_regimes, n_inputs, n_outputs), np.random.default_rng(seed)
    data = model.sample(25, seed)
    X, Y = (np.where(rng.random(a.shape) < gaps, np.nan, a) for a in (data.X, data.Y))
    joint, of_x = (log_densities(model, X, y) + np.log(model.switching.weights) for y in (Y, Y * np.nan))
    assert model.log_likelihood(X, Y) == pytest.approx(logsumexp(joint, 1).sum())
    assert model.log_likelihood(X, Y, True) == pytest.approx((logsumexp(joint, 1) - logsumexp(of_x, 1)).sum())
    assert_allclose(model.responsibilities(X, Y), softmax(joint, 1), atol=1e-10)
    assert_allclose(model.responsibilities(X), softmax(of_x, 1), atol=1e-10)
    assert_array_equal(model.predict_regimes(X, Y), joint.argmax(1))


def test_denoise_and_predict_are_gaussian_conditional_means():
    model = random_model(0)
    data = model.sample(30, 1)
    z = np.where(np.random.default_rng(2).random((30, 4)) < 0.3, np.nan, np.hstack([data.X, data.Y]))

    def expected(z):
        resp = softmax(log_densities(model, z[:, :2], z[:, 2:]) + np.log(model.switching.weights), 1)
        total = np.zeros_like(z)
        for k, (mean, signal, noise) in enumerate(gaussians(model)):
            for n, seen in enumerate(~np.isnan(z)):
                pull = np.linalg.solve((signal + noise)[np.ix_(seen, seen)], (z[n] - mean)[seen])
                total[n] += resp[n, k] * (mean + signal[:, seen] @ pull)
        return total

    assert_allclose(np.hstack(model.denoise(z[:, :2], z[:, 2:], return_outputs=True)), expected(z), atol=1e-10)
    assert_allclose(model.predict(data.X), expected(np.hstack([data.X, data.Y * np.nan]))[:, 2:], atol=1e-10)


def test_outliers_are_a_cauchy_component():
    model = random_model(1, outliers=jlm.Outliers(0.2, np.ones(4), np.arange(1.0, 5.0)))
    data = model.sample(200, 0)
    regimes = log_densities(model, data.X, data.Y) + np.log(0.8 * model.switching.weights)
    gross = cauchy(1, np.arange(1, 5)).logpdf(np.hstack([data.X, data.Y])).sum(1) + np.log(0.2)
    joint = np.column_stack([regimes, gross])
    assert model.log_likelihood(data.X, data.Y) == pytest.approx(logsumexp(joint, 1).sum())
    assert_allclose(model.responsibilities(data.X, data.Y), softmax(joint, 1)[:, :2], atol=1e-10)
    assert_array_equal(model.predict_regimes(data.X, data.Y) == -1, softmax(joint, 1)[:, 2] > 0.5)


def test_the_noise_survives_at_200_db():
    data = jlm.datasets.siso_jump(slopes=[0.7], random_state=0).sample(200, 1)
    variance = data.model.noise.output_var * (1 + 0.7**2)
    expected = -0.5 * np.sum((data.Y - 0.7 * data.X) ** 2 / variance + np.log(2 * np.pi * variance))
    assert data.model.log_likelihood(data.X, data.Y, conditional=True) == pytest.approx(expected, abs=1e-3)


def test_samples_have_the_models_moments():
    model = random_model(3)
    data = model.sample(200_000, 0)
    assert_allclose(np.bincount(data.labels) / 200_000, model.switching.weights, atol=0.005)
    for k, (mean, signal, noise) in enumerate(gaussians(model)):
        z = np.hstack([data.X, data.Y])[data.labels == k]
        spread = np.sqrt(np.diag(signal + noise))
        assert_allclose(z.mean(0) / spread, mean / spread, atol=0.02)
        assert_allclose((np.cov(z.T) - signal - noise) / np.outer(spread, spread), 0, atol=0.02)


def test_a_gate_is_the_documented_softmax_and_samples_from_it():
    rng = np.random.default_rng(0)
    gate = jlm.InputSwitching(rng.normal(size=(2, 6)), [1.0, -1.0], [2.0, 0.5], rng.normal(size=(3, 2)), 0.8)
    model = jlm.JumpLinearModel(rng.normal(size=(2, 1, 2)), jlm.Noise(0.1, 0.1), switching=gate)
    data = model.sample(20_000, 1)
    s = (data.X - gate.center) / gate.scale
    bumps = np.exp(-np.square(s[:, None] - gate.landmarks).sum(2) / (2 * 0.8**2))
    prior = softmax(np.column_stack([np.ones(len(s)), s, bumps]) @ gate.coef.T, 1)
    assert_allclose(model.responsibilities(data.X), prior, atol=1e-10)
    joint = log_densities(model, data.X, data.Y) + np.log(prior)
    assert model.log_likelihood(data.X, data.Y) == pytest.approx(logsumexp(joint, 1).sum())
    assert np.mean(data.labels == prior.argmax(1)) == pytest.approx(prior.max(1).mean(), abs=0.01)


def test_a_model_is_immutable_also_after_pickling():
    coef = np.ones((1, 1, 1))
    model = jlm.JumpLinearModel(coef, jlm.Noise(1, 1))
    coef[:] = 2
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model != replace(model, coef=coef)
    with pytest.raises(FrozenInstanceError):
        copy.coef = coef
    with pytest.raises(ValueError, match="read-only"):
        copy.coef[0] = 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jlm.Noise(-1, 1), "input_var is a variance"),
        (lambda: jlm.JumpLinearModel(np.ones((2, 2)), jlm.Noise(1, 1)), "coef must have shape"),
        (lambda: jlm.JumpLinearModel(np.ones((2, 1, 2)), jlm.Noise([1, 1, 1], 1)), "input_var must be a scalar"),
        (lambda: random_model(0, intercept=np.ones((3, 2))), "intercept does not fit"),
        (lambda: jlm.IndependentSwitching([0.5, 0.6]), "sum to 1"),
        (lambda: jlm.MarkovSwitching(np.eye(2)), "no unique stationary"),
        (lambda: jlm.GaussianInputs([0, 0], [[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: jlm.JumpLinearModel([[[1]]], jlm.Noise(0, 0)).log_likelihood([[1]], [1]), "no density"),
        (lambda: random_model(0).predict(np.ones((3, 5))), "5 columns"),
        (lambda: random_model(0).log_likelihood(np.full((1, 2), 1e200), np.ones((1, 2))), "too far"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_gaps_by_pattern_agree_with_gaps_by_row(monkeypatch):
    data = random_model(0).sample(300, 0)
    z = np.where(np.random.default_rng(0).random((300, 4)) < 0.2, np.nan, np.c_[data.X, data.Y])
    est = paper_model(fit_intercept=True, input_model="per_regime", missing="marginalize", init=data.labels)
    by_row = est.fit(z[:, :2], z[:, 2:]).history_
    monkeypatch.setattr("jlm.models._densities._MANY_COMPONENTS", 0)
    assert_allclose(est.fit(z[:, :2], z[:, 2:]).history_[:5], by_row[:5], rtol=1e-10)
