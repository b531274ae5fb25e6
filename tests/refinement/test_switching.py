import numpy as np
import pytest

import jlm
from jlm.datasets import chessboard, siso_jump
from tests.helpers import matched, paper_model


def test_persistence_cuts_the_mislabelled_rows():
    estimators = {"SCS": jlm.SCS(2), "Markov": paper_model(switching="markov")}
    summary = jlm.compare(estimators, siso_jump(dwell=50, random_state=1), [20, 25], 60, random_state=0).summary()
    assert (summary["misclassification"][::2] > 0.2).all()
    assert (summary["misclassification"][1::2] < [0.10, 0.04]).all()


def test_a_long_chain_is_recovered():
    law = jlm.MarkovSwitching([[0.98, 0.02], [0.05, 0.95]])
    data = jlm.JumpLinearModel([[[0.7]], [[0.8]]], jlm.Noise(0.003, 0.003), switching=law).sample(150_000, 0)
    fit = paper_model(switching="markov", random_state=0).fit(data.X, data.Y)
    np.testing.assert_allclose(fit.transition_matrix_, law.transition, atol=0.003)
    np.testing.assert_allclose(fit.coef_, data.model.coef, atol=0.0015)


def test_the_gate_learns_the_chessboard_and_a_linear_one_cannot():
    data, new = (chessboard(n, random_state=n).sample(30, n) for n in (1600, 8000))
    kernel, linear = (paper_model(switching="input", gate=g).fit(data.X, data.Y) for g in ("kernel", "linear"))
    assert np.mean(kernel.predict_regimes(new.X) == new.labels) > 0.94
    assert np.mean(linear.predict_regimes(new.X) == new.labels) < 0.6
    assert kernel.score(new.X, new.Y) > 0.97 > linear.score(new.X, new.Y)
    assert not hasattr(kernel, "transition_matrix_")


@pytest.mark.parametrize("gate", ["kernel", "linear"])
def test_three_polyhedral_regions_in_any_units(gate):
    inputs = np.random.default_rng(0).uniform(-1, 1, (900, 2))
    labels = (inputs @ [[1, -1, 0], [0.3, 0.3, -1]]).argmax(1)
    coef = np.array([[[-1.0, 0.5]], [[0.2, -1.0]], [[1.0, 1.0]]])
    data = jlm.Scenario(coef, inputs, labels).sample(30, 1)
    fit = paper_model(3, switching="input", gate=gate, random_state=0).fit(1e4 * data.X, 1e4 * data.Y)
    np.testing.assert_allclose(matched(fit, coef)[0], coef, atol=0.02)
    assert np.mean(fit.predict_regimes(1e4 * inputs) == labels) > 0.97
