"""Borders in the true inputs, against integration over a grid."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import jlm
from tests.helpers import paper_model, random_mixture

FLAT = np.zeros((2, 2))
CELLS = jlm.RegionSwitching([0.1, -0.2, 0], [[1, 0.2], [-0.6, 1], [-0.4, -1]])
RING = jlm.RegionSwitching([0, -1.4], FLAT, [FLAT, np.eye(2)], center=[0.2, 0])
STRIPES = jlm.ThresholdSwitching([-0.3, 0.4], split_on=1)


def model_with(law, input_var=0.06):
    rng, size = np.random.default_rng(0), law.n_regimes
    parts = {"intercept": rng.normal(0, 0.2, (size, 2)), "input_model": random_mixture(1, 0, 2, 2), "switching": law}
    return jlm.JumpLinearModel(rng.normal(0, 0.5, (size, 2, 2)), jlm.Noise(input_var, 0.06), **parts)


@pytest.mark.parametrize(("law", "tolerance"), [(STRIPES, 2e-3), (CELLS, 0.02), (RING, 0.03)])
def test_densities_and_true_inputs_are_those_of_quadrature(law, tolerance):
    model, axis = model_with(law), np.arange(-5, 5, 0.025) + 0.0125
    data, grid = model.sample(12, 0), np.stack(np.meshgrid(axis, axis), 2).reshape(-1, 2)
    Y, labels = data.Y.copy(), law.regimes(grid)
    Y[::3, 0], Y[::4] = np.nan, np.nan
    signal = np.hstack([grid, np.einsum("nij,nj->ni", model.coef[labels], grid) + model.intercept[labels]])
    joint = np.array([np.nansum(stats.norm.logpdf(row, signal, 0.06**0.5), 1) for row in np.hstack([data.X, Y])])
    joint += model.input_model.log_density(grid) + 2 * np.log(0.025)
    posterior = np.exp(joint - logsumexp(joint, 1, keepdims=True))
    for bars in ({}, {"error_cov": np.zeros((12, 4))}):
        assert_allclose(model.score_samples(data.X, Y, **bars), logsumexp(joint, 1), atol=tolerance)
        assert_allclose(
            np.hstack(model.denoise(data.X, Y, return_outputs=True, **bars)), posterior @ signal, atol=tolerance
        )


@pytest.mark.parametrize("law", [STRIPES, CELLS, RING])
def test_exact_inputs_decide_whatever_the_outputs_say(law):
    model = model_with(law, 0.0)
    data = model.sample(60, 0)
    assert_array_equal(model.predict_regimes(data.X, 100 * data.Y[::-1]), data.labels)
    assert_allclose(
        model.predict(data.X), np.einsum("nij,nj->ni", model.coef[data.labels], data.X) + model.intercept[data.labels]
    )


def test_samples_follow_the_true_inputs_and_not_the_measured():
    data = model_with(RING).sample(300, 0)
    assert_array_equal(data.labels, np.square(data.inputs - [0.2, 0]).sum(1) > 1.4)
    assert (data.labels != RING.regimes(data.X)).any()


@given(st.floats(-1e6, 1e6))
def test_an_exact_input_on_a_threshold_is_in_the_lower_piece(place):
    law = jlm.ThresholdSwitching([place])
    model = jlm.JumpLinearModel(np.zeros((2, 1, 1)), jlm.Noise(0, 1), intercept=[[0], [1]], switching=law)
    assert (law.regimes([[place]])[0], model.predict([[place], [place + 1e-6]]).ravel().tolist()) == (0, [0, 1])


def test_the_label_blind_bound_is_the_clairvoyant_one_where_the_noise_is_small():
    def ratio(variance):
        model = jlm.JumpLinearModel(
            [[[1]], [[-1]]], jlm.Noise(variance, variance), switching=jlm.ThresholdSwitching([0])
        )
        model = replace(model, intercept=np.zeros((2, 1)))
        inputs = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
        told = jlm.crb.clairvoyant(model, inputs, inputs[:, 0] > 0)
        return jlm.crb.label_blind(model, 2000, n_points=4096).coef_var.sum() / told.coef_var.sum()

    assert ratio(1e-4) == pytest.approx(1, abs=0.03)
    assert ratio(0.2) > 1.2


def test_a_threshold_autoregression_is_simulated_by_its_own_past():
    model = jlm.JumpLinearModel([[[0.6]], [[-0.4]]], jlm.Noise(0, 1), switching=jlm.ThresholdSwitching([0.5]))
    y, labels = jlm.lagged(None, np.zeros(5), output_lags=1).simulate(model, 50, random_state=0)
    assert_array_equal(labels[1:], y[:-1, 0] > 0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jlm.ThresholdSwitching([1, 1]), "ascending"),
        (lambda: jlm.RegionSwitching([0, 0], FLAT), "no border"),
        (lambda: jlm.RegionSwitching([0, 0, 0], np.eye(2)), "offset"),
        (lambda: model_with(jlm.ThresholdSwitching([0], 2)), "switching does not fit"),
        (lambda: replace(model_with(RING), tails=jlm.StudentTails(4)), "Gaussian noise"),
        (lambda: replace(model_with(RING), input_model=random_mixture(0, 2, 2)), "same for all regimes"),
        (lambda: model_with(RING).sample(labels=[0, 1]), "decide the labels"),
        (lambda: model_with(RING).predict([[0, np.nan]]), "every input"),
        (
            lambda: paper_model(switching=RING).fit(*np.random.default_rng(0).normal(size=(2, 30, 2))),
            "PiecewiseReg",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
