"""JumpRegression in scikit-learn's searches, and among global state. test_contract.py has what all estimators share."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jlm
from jlm.datasets import chessboard, random_system

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def frames():
    data = chessboard(400, random_state=0).sample(25, 1)
    return pd.DataFrame(data.X, columns=["a", "b"]), pd.DataFrame(data.Y, columns=["c", "d"])


def test_grid_search_over_a_pipeline_finds_two_regimes(frames):
    pipeline = make_pipeline(
        StandardScaler(), jlm.JumpRegression(assume="paper", fit_intercept=True, noise="per_channel", random_state=0)
    )
    search = GridSearchCV(
        pipeline,
        {"jumpregression__n_regimes": [1, 2]},
        cv=2,
        scoring=lambda p, X, Y: p[1].log_likelihood(p[0].transform(X), Y),
    )
    assert search.fit(*frames).best_estimator_[1].n_regimes_ == 2


def test_a_seed_repeats_the_fit_and_no_global_state_is_touched():
    def state():
        generators = random.getstate(), np.random.get_state()[1:3], torch.get_rng_state().tolist()  # noqa: NPY002
        return pickle.dumps(
            [generators, str(torch.get_default_dtype()), torch.get_num_threads(), torch.is_grad_enabled()]
        )

    data, before = random_system(3, 2, 1, 300, random_state=0).sample(20, 0), state()
    first, second, _ = (jlm.JumpRegression(3, random_state=seed).fit(data.X, data.Y) for seed in (7, 7, None))
    assert_array_equal(first.history_, second.history_)
    assert first.model_ == second.model_
    assert state() == before


@pytest.mark.parametrize(
    "options", [{"assume": None}, {"switching": "markov", "outliers": True}, {"switching": "input"}, {"method": "hard"}]
)
def test_every_tensor_is_made_on_the_chosen_device(options):
    """With another default device, any tensor made without naming its device breaks the fit."""
    data = random_system(3, 2, 1, 150, random_state=0).sample(25, 0)
    est = jlm.JumpRegression(3, device="cpu", max_iter=6, random_state=0, **{"assume": "paper"} | options)
    expected = clone(est).fit(data.X, data.Y)
    with torch.device("meta"):
        assert est.fit(data.X, data.Y).summary(data.X, data.Y) == expected.summary(data.X, data.Y)
    assert est.model_ == expected.model_
