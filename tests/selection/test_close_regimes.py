"""The criteria that find close regimes, and the fits that criteria share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlm
from jlm.datasets import random_system, siso_jump
from tests.helpers import paper_model, paper_posterior, tent

pytestmark = pytest.mark.filterwarnings("ignore:The best K is the largest")

SHARED = paper_model(input_model="shared", random_state=0)


def rejections(scenario, snr_db, k, n_trials, level=0.05, **options):
    est = paper_model(input_model="shared", max_iter=10, **options)
    selector = jlm.RegimeSelector(est, [k, k + 1], "score", level=level)
    return np.mean(jlm.compare({"": selector}, scenario, snr_db, n_trials, random_state=0).rows["n_regimes"] > k)


@pytest.mark.parametrize(
    ("scenario", "snr_db", "options"),
    [
        (siso_jump(100, slopes=[0.75], random_state=0), 20, {}),
        (random_system(1, 2, 2, 100, intercept=True, random_state=0), 15, {"fit_intercept": True}),
    ],
)
def test_the_score_test_holds_its_level(scenario, snr_db, options):
    assert 0.11 < rejections(scenario, snr_db, 1, 150, 0.2, **options) < 0.29


def test_the_score_test_finds_what_bic_overlooks():
    assert rejections(siso_jump(random_state=0), 21, 1, 30) > 0.6


@pytest.mark.filterwarnings("ignore::jlm.FitWarning")
@pytest.mark.parametrize("kind", ["parallel", "two symbols", "one output of three", "tent"])
def test_the_score_test_sees_regimes_that_make_no_fan(kind):
    rng = np.random.default_rng(0)
    inputs, labels = rng.uniform(-1, 1, (400, 1)), rng.integers(2, size=400)
    scenario = {
        "parallel": jlm.Scenario([[[1]], [[1]]], inputs, labels, intercept=[[0], [0.3]]),
        "two symbols": jlm.Scenario([[[0.6]], [[1]]], np.sign(inputs), labels),
        "one output of three": jlm.Scenario(np.ones((2, 3, 1)), inputs, labels, intercept=[[0, 0, 0], [0, 0.15, 0]]),
        "tent": tent(),
    }[kind]
    data, est = scenario.sample(20, 0), paper_model(input_model="shared", fit_intercept=kind != "two symbols")
    assert jlm.select_n_regimes(est, data.X, data.Y, [1], "score").table["p_value"][0] < 0.005


def test_the_score_test_says_when_it_has_too_few_rows():
    data = siso_jump(15, slopes=[1], random_state=0).sample(20, 0)
    with pytest.warns(jlm.FitWarning, match="could not test K=1"):
        found = jlm.select_n_regimes(SHARED, data.X, data.Y, [1, 2], "score")
    assert found.table["note"][0] == "not tested"


def test_the_evidence_is_that_of_the_estimator_and_bic_points_to_it():
    data = siso_jump(random_state=0).sample(21, 3)
    with pytest.warns(jlm.FitWarning, match="approx_posterior is too sure. Use BayesianJumpRegression"):
        assert jlm.select_n_regimes(SHARED, data.X, data.Y, [1, 2]).n_regimes == 1
    found = jlm.select_n_regimes(SHARED, data.X, data.Y, [1, 2], "evidence")
    est = paper_posterior(2, input_model="shared", random_state=1).fit(data.X, data.Y)
    assert found.n_regimes == 2
    assert_allclose(found.table["log_evidence"][1], est.selection_["log_evidence"], atol=0.15)


def test_criteria_in_a_study_share_their_fits_and_give_what_they_give_alone(monkeypatch):
    searches, search = [], jlm.JumpRegression._solve_orders
    monkeypatch.setattr(jlm.JumpRegression, "_solve_orders", lambda *a, **k: searches.append(1) or search(*a, **k))
    settings = {"candidates": [1, 2], "n_bootstrap": 19}
    selectors = {
        name: jlm.RegimeSelector(SHARED, criterion=name, **settings) for name in ("evidence", "bootstrap", "score")
    }
    selectors["other"] = jlm.RegimeSelector(paper_model(noise_ratio=0), **settings)

    def rows(names):
        return jlm.compare({n: selectors[n] for n in names}, siso_jump(100, random_state=0), 23, 5, random_state=0).rows

    together = rows(selectors)
    assert len(searches) == 3  # The posterior has a search of its own, with one density of the inputs.
    for column in ("n_regimes", "input_mse"):
        assert_array_equal(together[column], np.concatenate([rows([name])[column] for name in selectors]))


def test_the_bootstrap_does_not_take_a_learned_density_for_a_regime():
    test = {"bootstrap": jlm.RegimeSelector(candidates=(1, 2), criterion="bootstrap", n_bootstrap=19)}
    found = jlm.compare(test, jlm.datasets.siso_jump(slopes=[0.7], random_state=1), 30, 16, random_state=0)
    assert found.summary()["right_n_regimes"][0] > 0.8
