"""scikit-learn hands the scorer what belongs to the held-out rows."""

import pickle

import numpy as np
import pytest
import sklearn
from scipy import stats
from sklearn.base import clone
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jlm
from tests.helpers import paper_model

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")

RNG = np.random.default_rng(0)
GROUPS, WEIGHTS = np.arange(60) // 3, RNG.integers(1, 5, 60)
X = RNG.uniform(1, 2, (60, 1))
Y = X[:, 0] * (1 + (GROUPS % 4 > 1) / 4) + RNG.normal(0, 0.1, 60)
BARS = np.column_stack([np.zeros(60), RNG.uniform(0.001, 0.005, 60)])
TRAIN, TEST = np.arange(36), np.arange(36, 60)
LINE = paper_model(1, noise_ratio=0, random_state=0)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def searched(est, scoring=jlm.log_likelihood_scorer, **given):
    return GridSearchCV(est, {}, scoring=scoring, cv=[(TRAIN, TEST)], refit=False).fit(X, Y, **given).cv_results_


def held_out_by_scipy(error_cov=None):
    fit = clone(LINE).fit(
        X[TRAIN], Y[TRAIN], sample_weight=WEIGHTS[TRAIN], error_cov=None if error_cov is None else error_cov[TRAIN]
    )
    variance = fit.model_.noise.output_var + (0 if error_cov is None else error_cov[TEST, 1])
    return np.average(stats.norm.logpdf(Y[TEST], fit.coef_.item() * X[TEST, 0], variance**0.5), weights=WEIGHTS[TEST])


@pytest.mark.usefixtures("routing")
def test_routed_weights_and_error_bars_reach_it_through_a_pipeline_and_among_other_metrics():
    est = make_pipeline(FunctionTransformer(), clone(LINE).set_fit_request(sample_weight=True, error_cov=True))
    given, expected = {"sample_weight": WEIGHTS, "error_cov": BARS}, pytest.approx([held_out_by_scipy(BARS)])
    assert searched(est, **given)["mean_test_score"] == expected
    metrics = {"own": jlm.log_likelihood_scorer, "r2": make_scorer(r2_score).set_score_request(sample_weight=True)}
    assert searched(est, metrics, **given)["mean_test_own"] == expected


def test_without_routing_it_gets_the_weights_whenever_other_metrics_do():
    found = searched(LINE, {"own": jlm.log_likelihood_scorer, "r2": "r2"}, sample_weight=WEIGHTS)
    fit = clone(LINE).fit(X[TRAIN], Y[TRAIN], sample_weight=WEIGHTS[TRAIN])
    is_weighted = found["mean_test_r2"] != pytest.approx([fit.score(X[TEST], Y[TEST])])  # from scikit-learn 1.7
    expected = held_out_by_scipy() if is_weighted else jlm.log_likelihood_scorer(fit, X[TEST], Y[TEST])
    assert found["mean_test_own"] == pytest.approx([expected])


def test_without_routing_it_says_how_to_get_the_error_bars():
    with pytest.raises(ValueError, match=r"enable_metadata_routing=True.*set_fit_request\(error_cov=True\)"):
        cross_validate(
            LINE, X, Y, scoring=jlm.log_likelihood_scorer, cv=2, params={"error_cov": BARS}, error_score="raise"
        )


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("in_the_fit", [True, False])
def test_groups_count_only_if_the_fit_had_them(in_the_fit):
    est = clone(LINE).set_params(n_regimes=2, max_iter=20).set_fit_request(groups=in_the_fit)
    options = {"cv": GroupKFold(2), "return_estimator": True, "return_indices": True}
    found = cross_validate(est, X, Y, scoring=jlm.log_likelihood_scorer, params={"groups": GROUPS}, **options)
    model, rows = found["estimator"][0].model_, found["indices"]["test"][0]
    apart, together = (model.log_likelihood(X[rows], Y[rows], True, groups=g) / 30 for g in (None, GROUPS[rows]))
    assert together > apart + 0.1
    assert found["test_score"][0] == pytest.approx(together if in_the_fit else apart)


@pytest.mark.usefixtures("routing")
def test_error_bars_count_only_if_the_fit_had_them():
    est = clone(LINE).set_fit_request(sample_weight=True, error_cov=False)
    assert searched(est, sample_weight=WEIGHTS, error_cov=BARS)["mean_test_score"] == pytest.approx(
        [held_out_by_scipy()]
    )


@pytest.mark.usefixtures("routing")
def test_metadata_under_other_names_must_be_requested():
    est = clone(LINE).set_fit_request(sample_weight="counts", error_cov="bars")
    with pytest.warns(jlm.FitWarning, match=r"set_score_request\(sample_weight='counts', error_cov='bars'\)"):
        jlm.log_likelihood_scorer(est.fit(X, Y), X, Y)
    scorer = pickle.loads(
        pickle.dumps(jlm.log_likelihood_scorer.set_score_request(sample_weight="counts", error_cov="bars"))
    )
    for scoring, key in (scorer, "mean_test_score"), ({"own": scorer}, "mean_test_own"):
        assert searched(est, scoring, counts=WEIGHTS, bars=BARS)[key] == pytest.approx([held_out_by_scipy(BARS)])


@pytest.mark.usefixtures("routing")
def test_held_out_rows_are_scored_in_the_segments_of_their_times():
    y, times = Y + 5 * (np.arange(60) > 30), 1900 + np.arange(60)
    est, test = jlm.ChangePointRegression(1).set_fit_request(times=True), np.arange(3, 60, 5)
    folds = [(np.delete(np.arange(60), test), test)]
    found = cross_validate(est, X, y, scoring=jlm.log_likelihood_scorer, cv=folds, params={"times": times})
    assert found["test_score"][0] > -1  # In the wrong segment a row costs hundreds.


@pytest.mark.usefixtures("routing")
def test_the_splitters_groups_are_not_taken_for_the_fits():
    est = clone(LINE).set_params(n_regimes=2, max_iter=20).set_fit_request(groups="subjects").fit(X, Y, groups=GROUPS)
    apart = est.model_.log_likelihood(X, Y, True) / 60
    assert jlm.log_likelihood_scorer(est, X, Y, groups=GROUPS // 10) == pytest.approx(apart)


def test_a_search_is_scored_by_its_best_estimator():
    search = GridSearchCV(LINE, {}, scoring=jlm.log_likelihood_scorer, cv=2).fit(X, Y)
    assert jlm.log_likelihood_scorer(search, X, Y) == pytest.approx(
        clone(LINE).fit(X, Y).log_likelihood(X, Y, True) / 60
    )


def test_sequences_are_scored_apart():
    fit = clone(LINE).set_params(n_regimes=2, switching="markov", max_iter=20).fit(X, Y)
    halves = [jlm.log_likelihood_scorer(fit, X[rows], Y[rows]) for rows in (slice(31), slice(31, None))]
    expected = pytest.approx(np.average(halves, weights=[31, 29]))
    assert jlm.log_likelihood_scorer(fit, X, Y, lengths=[31, 29]) == expected != jlm.log_likelihood_scorer(fit, X, Y)


def test_what_an_estimator_cannot_take_is_refused():
    with pytest.raises(ValueError, match="ChangePointRegression cannot be scored with sample_weight"):
        jlm.log_likelihood_scorer(jlm.ChangePointRegression(0).fit(X, Y), X, Y, WEIGHTS)


def test_complex_rows_are_scored():
    x, y = X * np.exp(1j * GROUPS[:, None]), Y * np.exp(1j * GROUPS)
    fit = jlm.SCS(1).fit(x, y)
    assert jlm.log_likelihood_scorer(fit, x, y) == pytest.approx(fit.log_likelihood(x, y, True) / 60)


def test_it_pickles_by_name():
    assert pickle.loads(pickle.dumps(jlm.log_likelihood_scorer)) is jlm.log_likelihood_scorer
