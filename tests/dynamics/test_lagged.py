import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jlm
from tests.helpers import paper_model

U = np.random.default_rng(0).normal(size=600)
ARX = np.array([[[1.0, 0.5, 0.6, -0.2]], [[2.0, -1.0, -0.3, 0.1]]])
DESIGN = jlm.lagged(U, U, input_lags=1, output_lags=2)


def filtered(row, signal):
    return lfilter(row[:2], np.r_[1, -row[2:]], signal)


def test_rows_never_reach_across_a_boundary():
    design = jlm.lagged(np.arange(7), 10 * np.arange(7), [0, 2], 1, lengths=[4, 3])
    assert_array_equal(design.X, [[2, 0, 10], [3, 1, 20], [6, 4, 50]])
    assert (design.Y.ravel().tolist(), design.lengths.tolist(), design.index.tolist()) == (
        [20, 30, 60],
        [2, 1],
        [2, 3, 6],
    )


def test_impulse_responses_and_simulation_match_scipy():
    model = jlm.JumpLinearModel(ARX, jlm.Noise(0, 1))
    for k, (row,) in enumerate(ARX):
        assert_allclose(DESIGN.impulse_response(ARX, 12)[k, :, 0, 0], filtered(row, np.eye(12)[0]), atol=1e-12)
        outputs, _ = DESIGN.simulate(model, U, labels=np.full(600, k), noise=False)
        assert_allclose(outputs[:, 0], filtered(row, U), atol=1e-10)


def test_a_mimo_fir_response_is_its_taps():
    taps = np.random.default_rng(1).normal(size=(3, 2, 4))
    design = jlm.lagged(np.ones((9, 4)), np.ones((9, 2)), 2)
    assert_allclose(design.impulse_response(np.hstack(list(taps))[None])[0], taps)


def test_a_simulated_switched_system_is_recovered():
    model = jlm.JumpLinearModel(ARX, jlm.Noise(0, 0.01), switching=jlm.MarkovSwitching([[0.95, 0.05], [0.05, 0.95]]))
    outputs, labels = DESIGN.simulate(model, U, random_state=0)
    design = jlm.lagged(U, outputs, 1, 2)
    fit = paper_model(switching="markov", noise_ratio=0, random_state=0).fit(*design, lengths=design.lengths)
    assert_allclose(fit.coef_, ARX, atol=0.03)
    assert np.mean(fit.labels_ == labels[design.index]) > 0.98


def test_a_gated_autoregression_follows_its_own_past():
    gate = jlm.InputSwitching([[0, 1e3], [0, -1e3]], [0.0], [1.0])
    model = jlm.JumpLinearModel([[[-2.0]], [[-0.25]]], jlm.Noise(0, 1), switching=gate)
    outputs, labels = jlm.lagged(None, U, output_lags=1).simulate(model, 4, initial=[1.0], noise=False)
    assert (outputs.ravel().tolist(), labels.tolist()) == ([-2, 0.5, -1, 0.25], [0, 1, 0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jlm.lagged(U, U, 3, lengths=[597, 3]), "Sequence 1 has 3 rows"),
        (lambda: jlm.lagged(None, U), "nothing to regress on"),
        (lambda: jlm.lagged(U, U, output_lags=[0]), "at least 1"),
        (lambda: jlm.lagged(U, U, 10**9), "limit"),
        (lambda: DESIGN.simulate(jlm.JumpLinearModel(9 * ARX[:1], jlm.Noise(0, 1)), U), "diverged"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call()
