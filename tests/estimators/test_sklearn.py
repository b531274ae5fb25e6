import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jlm
from jlm.datasets import chessboard, random_system

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def inapplicable(estimator):
    checks = {"check_sample_weight_equivalence_on_dense_data": "it fits 30 inputs to 15 rows, which is refused"}
    if estimator.get_params().get("n_regimes") == 2:
        checks["check_regressor_multioutput"] = "its 11 rows cannot determine two regimes of 10 inputs"
    if isinstance(estimator, jlm.ChangePointRegression | jlm.PiecewiseRegression):
        checks["check_regressor_multioutput"] = "its 11 rows cannot determine 10 slopes, an intercept and the noise"
    if isinstance(estimator, jlm.ChangePointRegression):
        checks["check_estimators_empty_data_messages"] = "a record may have no inputs"
    if isinstance(estimator, jlm.JumpRegression | jlm.SCS):
        checks["check_complex_data"] = "it takes complex data"
    return checks


# The checks' data have several inputs and one output, where A4 allows SCS one regime only.
@parametrize_with_checks(
    [
        jlm.JumpRegression(input_model="shared", max_iter=8, random_state=0),  # Outputs of pure noise have no optimum.
        jlm.JumpRegression(1, max_iter=8),
        jlm.BayesianJumpRegression(1, input_model="shared", noise_ratio=0, n_draws=100, random_state=0),
        jlm.ChangePointRegression(noise_ratio=0),
        jlm.PiecewiseRegression("auto", noise_ratio=0, max_regimes=2),
        jlm.SCS(1),
        jlm.Algebraic(1),
        jlm.LocalKMeans(1),
        jlm.KSubspaces(1, n_init=1),
        jlm.SparseSubspaces(1),
        jlm.SequentialRansac(1, n_hypotheses=10),
        jlm.FromClusters(KMeans(1)),
        jlm.RegimeSelector(jlm.JumpRegression(input_model="shared", max_iter=8), candidates=(1,)),
    ],
    expected_failed_checks=inapplicable,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def frames():
    data = chessboard(400, random_state=0).sample(25, 1)
    return pd.DataFrame(data.X, columns=["a", "b"]), pd.DataFrame(data.Y, columns=["c", "d"])


def test_column_names_are_kept_and_checked(frames):
    X, Y = frames
    fit = jlm.JumpRegression().fit(X, Y)
    assert (list(fit.feature_names_in_), fit.output_names_) == (["a", "b"], ["c", "d"])
    with pytest.raises(ValueError, match="same order"):
        fit.predict(X[["b", "a"]])
    with pytest.raises(ValueError, match="order of the fit"):
        fit.log_likelihood(X, Y[["d", "c"]])


def test_grid_search_over_a_pipeline_finds_two_regimes(frames):
    pipeline = make_pipeline(
        StandardScaler(), jlm.JumpRegression(fit_intercept=True, noise="per_channel", random_state=0)
    )
    search = GridSearchCV(
        pipeline,
        {"jumpregression__n_regimes": [1, 2]},
        cv=2,
        scoring=lambda p, X, Y: p[1].log_likelihood(p[0].transform(X), Y),
    )
    assert search.fit(*frames).best_estimator_[1].n_regimes_ == 2


@pytest.mark.parametrize("est", [jlm.SCS(2), jlm.Algebraic(2), jlm.LocalKMeans(2), jlm.JumpRegression(init=jlm.SCS(2))])
def test_two_regimes_clone_and_pickle(est, frames):
    fit = clone(est).fit(*frames)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(frames[0]), fit.predict(frames[0]))
    assert np.abs(fit.coef_ - chessboard().coef).max() < 0.1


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


def test_a_failed_fit_changes_nothing(frames):
    fit = jlm.JumpRegression().fit(*frames)
    before = pickle.dumps(fit)
    with pytest.raises(ValueError, match="constant"):
        fit.fit(np.ones((400, 3)), frames[1])
    assert pickle.dumps(fit) == before


@pytest.mark.parametrize(
    "options", [{}, {"switching": "markov", "outliers": True}, {"switching": "input"}, {"method": "hard"}]
)
def test_every_tensor_is_made_on_the_chosen_device(options):
    """With another default device, any tensor made without naming its device breaks the fit."""
    data = random_system(3, 2, 1, 150, random_state=0).sample(25, 0)
    est = jlm.JumpRegression(3, device="cpu", max_iter=15, random_state=0, **options)
    expected = clone(est).fit(data.X, data.Y)
    with torch.device("meta"):
        assert est.fit(data.X, data.Y).summary(data.X, data.Y) == expected.summary(data.X, data.Y)
    assert est.model_ == expected.model_
