import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jlm
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import paper_model

ONE, TWO = (random_system(k, 1, 3, 200, separation=2, random_state=0).sample(25, 1) for k in (1, 2))


def select(data, candidates=(1, 2, 3), criterion="bic", settings=None, **options):
    est = paper_model(random_state=0, **options)
    return jlm.select_n_regimes(est, data.X, data.Y, candidates, criterion, **(settings or {}))


@pytest.mark.parametrize("criterion", ["bic", "icl", "cv", "bootstrap", "subspace", "eigengap"])
@pytest.mark.parametrize("data", [ONE, TWO], ids=["one", "two"])
def test_criteria_find_well_separated_regimes(data, criterion):
    found = select(data, criterion=criterion, settings={"n_bootstrap": 39, "n_folds": 3}, input_model="shared")
    table = pd.DataFrame(found.table)
    assert found.n_regimes == found.best_estimator.n_regimes_ == data.model.n_regimes
    assert table.n_regimes[table.selected].tolist() == [found.n_regimes]
    assert (table.note[table.isna().any(axis=1)] != "").all()


def test_the_table_holds_each_fitted_models_own_figures():
    found = select(TWO, criterion="aic")
    for column, method in (("log_likelihood", "log_likelihood"), ("bic", "bic"), ("aic", "aic")):
        assert_allclose(found.table[column], [getattr(est, method)(TWO.X, TWO.Y) for est in found.estimators.values()])
    assert_allclose(found.table["score"], [est.search_["score"][0] for est in found.estimators.values()])
    table = select(TWO, input_model="mixture").table
    assert_allclose(table["approx_posterior"], softmax(table["score"]))
    table = select(TWO, input_model="shared").table
    assert_allclose(table["approx_posterior"], softmax(-table["bic"] / 2))


@pytest.mark.parametrize(
    "options", [{}, {"noise": "per_regime"}, {"switching": "markov"}, {"input_model": "per_regime"}]
)
def test_the_likelihood_never_falls_as_k_grows(options):
    data = random_system(2, 2, 1, 150, dwell=15, random_state=0).sample(20, 0)
    found = select(data, range(1, 5), **options)
    assert (np.diff(found.table["log_likelihood"]) > -1e-6).all()
    assert found.n_regimes == 2


@pytest.mark.parametrize(("n_regimes", "n_outputs"), [(1, 1), (2, 3), (3, 1), (5, 1)])
@pytest.mark.parametrize("snr_db", [30, np.inf])
def test_auto_is_right_with_or_without_noise(n_regimes, n_outputs, snr_db):
    data = random_system(n_regimes, 2, n_outputs, 300, separation=1, random_state=1).sample(snr_db, 0)
    fit = paper_model("auto", random_state=0).fit(data.X, data.Y)
    assert fit.n_regimes_ == n_regimes
    assert fit.selection_["n_regimes"].tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_moves_every_bic_alike(scale):
    plain, scaled = (paper_model("auto", max_regimes=3, random_state=0).fit(s * TWO.X, s * TWO.Y) for s in (1, scale))
    assert scaled.n_regimes_ == plain.n_regimes_
    assert_allclose(scaled.selection_["bic"] - plain.selection_["bic"], 2 * 200 * 4 * np.log(scale), atol=1e-2)


def test_narrow_components_do_not_decide_k():
    est = paper_model("auto", max_regimes=3, noise="per_regime", fit_intercept=True)
    study = jlm.compare({"auto": est}, siso_jump(60, slopes=[0.7], random_state=0), 20, 40, random_state=0)
    assert study.summary()["right_n_regimes"].item() >= 0.9


def test_a_p_value_is_never_zero():
    with pytest.warns(jlm.FitWarning, match="largest candidate"):
        found = select(TWO, [1, 2], "bootstrap", {"n_bootstrap": 19})
    assert found.table["p_value"][0] == 1 / 20


def test_the_bootstrap_test_holds_its_level_and_has_power():
    test = {
        "test": jlm.RegimeSelector(paper_model(input_model="shared"), [1, 2], "bootstrap", n_bootstrap=19, level=0.25)
    }
    scenarios = {"null": siso_jump(100, slopes=[0.7], random_state=0), "two": siso_jump(100, random_state=0)}
    kept, found = jlm.compare(test, scenarios, 27, 40, random_state=0).summary()["right_n_regimes"]
    assert 0.55 < kept < 0.92 < found


@pytest.mark.parametrize("criterion", ["subspace", "eigengap"])
def test_subspace_evidence_says_where_it_cannot_see(criterion):
    data = siso_jump(slopes=[-1, 0.2, 2], random_state=0).sample(40, 0)
    with pytest.warns(jlm.FitWarning) as caught:
        found = (
            select(data, criterion=criterion)
            if criterion == "subspace"
            else select(siso_jump(random_state=0).sample(40, 0), criterion=criterion)
        )
    assert "cannot see past K=2" in str(caught[0].message)
    assert (found.n_regimes, found.table["note"][2]) == (2, "cannot see past K=2")


@pytest.mark.parametrize("criterion", ["bic", "cv", "bootstrap"])
@pytest.mark.parametrize("switching", ["markov", "input"])
def test_both_laws(switching, criterion):
    scenario = (
        siso_jump(200, dwell=40, random_state=0)
        if switching == "markov"
        else chessboard(200, n_cells=2, random_state=0)
    )
    settings = {"n_bootstrap": 19, "n_folds": 2}
    options = {"switching": switching, "max_iter": 40, "input_model": "shared" if criterion == "cv" else "auto"}
    assert select(scenario.sample(28, 0), criterion=criterion, settings=settings, **options).n_regimes == 2


def test_markov_folds_are_stretches_of_time(monkeypatch):
    seen, original = [], jlm.JumpLinearModel.log_likelihood

    def spy(model, X, Y, **given):
        seen.append((X, given["lengths"].tolist()))
        return original(model, X, Y, **given)

    monkeypatch.setattr(jlm.JumpLinearModel, "log_likelihood", spy)
    select(TWO, [2], "cv", {"n_folds": 2, "lengths": [150, 50]}, switching="markov", initial="stationary")
    assert np.array_equal(np.vstack([X for X, _ in seen]), TWO.X)
    assert [lengths for _, lengths in seen] == [[100], [50, 50]]


def test_a_criterion_of_ones_own():
    assert select(TWO, [1, 2, 4], lambda est, X, Y: abs(est.n_regimes_ - 2) + len(X)).table["score"].tolist() == [
        201,
        200,
        202,
    ]


def test_auto_warns_at_its_largest_candidate():
    with pytest.warns(jlm.FitWarning, match="largest tried"):
        paper_model("auto", max_regimes=2, random_state=0).fit(TWO.X, TWO.Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"criterion": "mdl"}, "Unknown criterion.*'bootstrap'"),
        ({"candidates": []}, "candidates must list"),
        ({"candidates": [1, 3], "criterion": "bootstrap"}, "no gaps"),
        ({"criterion": "bootstrap", "settings": {"n_bootstrap": 5}}, "no p-value can reach"),
        ({"criterion": lambda *_: np.nan}, "gave NaN for K=1"),
        ({"method": "hard"}, "cannot choose K"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ValueError, match=message):
        select(ONE, input_model="shared", **arguments)


@pytest.mark.parametrize("criterion", ["cv", "bootstrap"])
def test_a_study_chooses_as_single_fits_do(criterion):
    # It fits the folds of all trials together, and ends a bootstrap once K is sure to stand.
    scenario, est = siso_jump(200, random_state=0), paper_model(input_model="shared")
    selector = jlm.RegimeSelector(est, [1, 2], criterion, n_bootstrap=39, level=0.1, n_folds=3, random_state=0)
    study = jlm.compare({"batch": selector}, scenario, 23, 12, random_state=0, verbose=False)
    sets = [scenario.sample(23, np.random.default_rng([0, trial])) for trial in range(12)]
    with warnings.catch_warnings(action="ignore"):
        alone = [selector.fit(data.X, data.Y).n_regimes_ for data in sets]
    assert study.rows["n_regimes"].tolist() == alone
    assert set(alone) == {1, 2}
