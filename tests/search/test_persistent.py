"""Many regimes that persist."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlm
from jlm.data import standardize
from jlm.datasets import random_system
from jlm.initializers import cluster_windows
from tests.helpers import paper_model


def test_clustered_windows_reach_the_optimum_of_the_true_labels():
    data = random_system(12, 1, 3, 2_400, dwell=100, random_state=0).sample(20, 1)
    options = {"switching": "markov", "input_model": "shared"}
    est, informed = (paper_model(12, init=init, **options).fit(data.X, data.Y) for init in ("auto", data.labels))
    assert est.start_ == "clustered windows"
    assert est.history_[-1] == pytest.approx(informed.history_[-1], abs=0.01)
    assert_allclose(est.coef_, informed.coef_, atol=1e-3)


def test_clusters_are_clear_only_for_as_many_regimes_as_there_are():
    data = random_system(5, 1, 3, 2_000, dwell=40, random_state=0).sample(20, 1)
    rows = standardize(data.X[None], data.Y[None], intercept=False)
    assert cluster_windows(rows, 5).gap > 30
    assert cluster_windows(rows, 6).gap < 3


@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_regimes_that_the_chain_tells_apart_share_one_density(shift):
    system = random_system(4, 1, 3, 520, dwell=40, random_state=0)
    inputs = np.sign(system.inputs) + 0.1 * system.inputs + shift * (system.labels[:, None] % 2)
    data = jlm.Scenario(system.coef, inputs, system.labels).sample(25, 1)
    est = paper_model(4, switching="markov", input_model="mixture", tol=1e-3).fit(data.X, data.Y)
    assert est.model_.input_model.weights.ndim == 1
    assert_allclose(est.coef_, system.coef[system.coef[:, 0, 0].argsort()], atol=0.05)


def test_an_episode_and_a_mixture_of_inputs_can_meet():
    rng, rows = np.random.default_rng(0), np.arange(1_000)
    labels = np.where((rows > 500) & (rows < 530), 2, rows // 100 % 2)
    inputs = rng.choice([-1.0, 1.0], (1_000, 1)) + 0.1 * rng.standard_normal((1_000, 1))
    data = jlm.Scenario(np.reshape([1.0, -1.0, 0.7], (3, 1, 1)), inputs, labels).sample(25, 1)
    est = paper_model(2, switching="markov", random_state=0).fit(data.X, data.Y)
    assert_allclose(est.coef_.ravel(), [-1, 1], atol=0.05)
