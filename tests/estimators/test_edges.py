"""Arguments of unusual kinds give the right answer, or say what is wrong with them."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jlm
from tests.helpers import paper_model

DATA = jlm.datasets.random_system(2, 2, 2, 120, random_state=0).sample(25, 0)
X, Y = pd.DataFrame(DATA.X, columns=["detach", "isna"]), pd.DataFrame(DATA.Y, columns=["c", "d"])


def regression(n_regimes=2, **options):
    return paper_model(n_regimes, input_model="shared", random_state=0, **options)


@pytest.fixture(scope="module")
def est():
    return regression().fit(X, Y)


def test_columns_may_be_named_like_methods(est):
    assert est.coef_ == pytest.approx(regression().fit(DATA.X, DATA.Y).coef_)


def test_indexes_that_differ(est):
    with pytest.warns(jlm.FitWarning, match="X and Y have the same index in another order"):
        est.log_likelihood(X, Y[::-1])
    with pytest.warns(jlm.FitWarning, match="X and Y have different indexes"):
        shifted = regression().fit(X, Y.set_axis(Y.index + 1))
    assert np.array_equal(shifted.coef_, est.coef_)
    with pytest.warns(jlm.FitWarning, match="Y and sample_weight have the same index"):
        regression().fit(X, Y, sample_weight=pd.Series(np.ones(120))[::-1])


@pytest.mark.parametrize("method", ["score", "log_likelihood"])
def test_the_names_of_y_count(est, method):
    for names in (["d", "c"], ["d", "z"]):
        with pytest.raises(ValueError, match="order of the fit"):
            getattr(est, method)(X, Y.set_axis(names, axis=1))
    with pytest.warns(jlm.FitWarning, match="is taken as the fit's"):
        assert getattr(est, method)(X, Y.set_axis(["e", "f"], axis=1)) == getattr(est, method)(X, Y)


@pytest.mark.parametrize("method", ["bic", "icl", "summary"])
def test_weights_may_be_tensors(est, method):
    assert getattr(est, method)(X, Y, sample_weight=torch.ones(120)) == getattr(est, method)(
        X, Y, sample_weight=np.ones(120)
    )


@pytest.mark.parametrize("weight", [1e306, 1e-320])
def test_weights_beyond_float64_are_refused(weight):
    with pytest.raises(ValueError, match="rescale"):
        regression().fit(X, Y, sample_weight=np.full(120, weight))


def test_a_criterion_may_use_autograd():
    def criterion(fit, X, Y):
        (slope,) = torch.autograd.grad((point := torch.ones((), requires_grad=True)) * fit.bic(X, Y), point)
        return slope

    assert jlm.select_n_regimes(regression(), X, Y, (1, 2, 3), criterion).n_regimes == 2


def test_a_seed_sequence_repeats_its_result(est):
    seed = np.random.SeedSequence(1)
    first, second = (est.standard_errors(X, Y, "bootstrap", n_bootstrap=5, random_state=seed).coef for _ in range(2))
    assert np.array_equal(first, second)


def test_a_fit_from_a_device_that_is_absent(est, tmp_path):
    jlm.save(copy.copy(est).set_params(device="cuda:99"), tmp_path / "model.json")
    with pytest.warns(jlm.FitWarning, match="the CPU computes"):
        assert jlm.load(tmp_path / "model.json").summary(X, Y) == est.summary(X, Y)


def test_lengths_that_cross_validation_did_not_cut():
    with pytest.raises(ValueError, match="select_n_regimes"):
        cross_val_score(regression(switching="markov"), X, Y, cv=2, params={"lengths": [60, 60]}, error_score="raise")


@pytest.mark.filterwarnings("ignore::jlm.FitWarning")
def test_the_scorer_chooses_k_where_r2_cannot():
    data = jlm.datasets.siso_jump(random_state=0).sample(40, 0)
    pipeline, grid = (
        make_pipeline(FunctionTransformer(np.negative), regression()),
        {"jumpregression__n_regimes": [1, 2]},
    )
    by_r2, by_likelihood = (
        GridSearchCV(pipeline, grid, scoring=scoring, cv=3).fit(data.X, data.Y).cv_results_["mean_test_score"]
        for scoring in (None, jlm.log_likelihood_scorer)
    )
    assert np.ptp(by_r2) < 1e-3
    assert by_likelihood[1] > by_likelihood[0] + 0.5


def test_the_scorer_is_the_mean_conditional_log_density():
    line, weight = regression(1, noise_ratio=0).fit(DATA.X, DATA.Y[:, 0]), np.arange(120) % 3
    densities = stats.norm.logpdf(DATA.Y[:, 0], line.predict(DATA.X), line.model_.noise.output_var**0.5)
    assert jlm.log_likelihood_scorer(line, DATA.X, DATA.Y[:, 0], weight) == pytest.approx(
        np.average(densities, weights=weight)
    )


@pytest.mark.parametrize("n_rows", [4, 10])
def test_small_sample_intervals_are_those_of_least_squares(n_rows):
    x, y = DATA.X[:n_rows, :1], DATA.Y[:n_rows, 0]
    found = regression(1, fit_intercept=True, noise_ratio=0).fit(x, y).confidence_intervals(x, y, 0.9)
    line, ends = stats.linregress(x[:, 0], y), stats.t.ppf([0.05, 0.95], n_rows - 2)
    assert found.coef.ravel() == pytest.approx(line.slope + line.stderr * ends, rel=1e-5)
    assert found.intercept.ravel() == pytest.approx(line.intercept + line.intercept_stderr * ends, rel=1e-5)
