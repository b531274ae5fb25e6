"""The faster ways through a pass give what the plain ones give."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import jlm
from jlm._tensors import best_of
from jlm.datasets import chessboard, random_system
from jlm.models._imputed import Imputed
from jlm.models.inputs._mixture import MixtureLaw
from tests.helpers import log_components, log_densities, paper_model, random_mixture, random_model

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")


def with_gaps(seed, share):
    data, rng = random_system(2, 2, 7, 150, intercept=True, random_state=seed).sample(15, 1), np.random.default_rng(9)
    return [np.where(rng.random(side.shape) < share, np.nan, side) for side in (data.X, data.Y)]


def wide_fit(X, Y, **options):
    options = {"input_model": "shared"} | options
    return paper_model(fit_intercept=True, missing="marginalize", random_state=0, **options).fit(X, Y)


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_scattered_gaps_have_the_likelihood_of_the_observed_cells(share):
    X, Y = with_gaps(0, share)
    fit = wide_fit(X, Y)
    expected = logsumexp(log_densities(fit.model_, X, Y), 1, b=fit.model_.switching.weights).sum()
    assert fit.history_[-1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"noise": "full"}, {"tails": "student"}, {"noise_ratio": 0}])
def test_imputed_cells_give_the_fit_of_projected_ones(options, monkeypatch):
    X, Y = with_gaps(1, 0.15)
    imputed = wide_fit(X, Y, **options)
    monkeypatch.setattr(Imputed, "serves", staticmethod(lambda rows: False))
    projected = wide_fit(X, Y, **options)
    assert not np.array_equal(imputed.coef_, projected.coef_)
    assert_allclose(imputed.coef_, projected.coef_, atol=1e-5)
    assert_allclose(imputed.inputs_, projected.inputs_, atol=1e-5)


@given(st.integers(0, 999))
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_components_without_weight_are_passed_over(seed):
    inputs = random_mixture(seed, 2, 2, 6)
    weights = inputs.weights * [[1, 0, 0, 1, 1, 0], [0, 1, 0, 0, 1, 0]]
    model = random_model(seed, input_model=jlm.MixtureInputs(weights / weights.sum(), inputs.means, inputs.covs))
    data = model.sample(12_000, seed)
    joint = logsumexp(log_components(model, data.X[:50], data.Y[:50]), 2) + np.log(model.switching.weights)
    expected = np.exp(joint - logsumexp(joint, 1, keepdims=True))
    assert_allclose(model.responsibilities(data.X, data.Y)[:50], expected, atol=1e-9)


def test_a_fit_is_the_same_with_them(monkeypatch):
    data = chessboard(3_000, random_state=0).sample(20, 1)
    est = paper_model(input_model="mixture", n_input_components=32, random_state=0)
    without = est.fit(data.X, data.Y).model_
    assert (without.input_model.weights < 1e-300).sum() == 32
    monkeypatch.setattr(MixtureLaw, "in_use", lambda self: None)
    assert_allclose(est.fit(data.X, data.Y).coef_, without.coef, atol=1e-7)


@given(st.integers(0, 999), st.integers(2, 9), st.sampled_from([5, 5_000]))
def test_the_first_of_equal_scores_wins(seed, n_classes, n_rows):
    scores = np.random.default_rng(seed).choice([-np.inf, -1.0, 0.0, 2.0], (2, n_classes, n_rows))
    assert_array_equal(best_of(torch.from_numpy(scores), 1), scores.argmax(1))
