"""The short way to growing noise on exact inputs gives what the general one does."""

import numpy as np
import pytest
import torch

from jlm.estimators import model_vector
from jlm.models import _inference
from jlm.refinement import em_step
from tests.helpers import paper_model


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"noise": "per_regime_full"}, {"tails": "student", "input_model": "per_regime"}])
def test_a_pass_is_that_of_a_matrix_for_each_row(monkeypatch, options):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 5, (80, 2))
    Y = (X @ [[1, 2], [0.5, -1]] + 3) * (1 + 0.1 * rng.standard_t(4, (80, 2)))
    settings = {"fit_intercept": True, "noise_ratio": 0, "noise_power": "auto", "max_iter": 3}
    est = paper_model(init=rng.integers(2, size=80), **settings, **options).fit(X, Y)
    problem = model_vector(est, X, Y)
    short = em_step(*problem)
    monkeypatch.setattr(_inference, "GrowingOutputs", _inference.Growing)
    general = em_step(*problem)
    torch.testing.assert_close((short.objective, short.moments), (general.objective, general.moments))
    # The information that scales a step is approximate in both, and under tails not quite alike.
    torch.testing.assert_close(short.following, general.following, rtol=0, atol=2e-3 if "tails" in options else 1e-9)
