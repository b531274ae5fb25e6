"""Fits to inputs that are not one Gaussian."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import jlm
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import matched, paper_model, tent

pytestmark = pytest.mark.filterwarnings("error")

TENT = tent()
DATA = tent(1000).sample(20, 1)


def regression(n_regimes=2, **options):
    return paper_model(n_regimes, **{"fit_intercept": True, "random_state": 0, "verbose": False} | options)


@pytest.fixture(scope="module")
def fit():
    return regression().fit(DATA.X, DATA.Y)


def ratios(scenario, snr_db, n_trials):
    """MSE over the clairvoyant bound: of the default, and under one Gaussian."""
    intercept = scenario.intercept is not None
    estimators = {name: regression(fit_intercept=intercept, input_model=name) for name in ("auto", "shared")}
    return jlm.compare(estimators, scenario, snr_db, n_trials, random_state=0, verbose=False).summary()["mse_over_crb"]


def test_a_tent_is_near_the_bound_where_one_gaussian_is_far_from_it():
    default, shared = ratios(TENT, 20, 40)
    assert default < 2 < 20 < shared


def test_regimes_that_differ_only_in_the_size_of_their_inputs():
    inputs = np.random.default_rng(1).uniform(-1, 1, (400, 1))
    default, shared = ratios(jlm.Scenario([[[0.7]], [[0.8]]], inputs, np.abs(inputs[:, 0]) > 0.5), 25, 40)
    assert default < 6 < 30 < shared


def test_discrete_inputs_reveal_the_noise():
    rng = np.random.default_rng(1)
    default, shared = ratios(
        jlm.Scenario([[[0.7]], [[0.8]]], rng.choice([-1.0, 1.0], (400, 1)), np.arange(400) % 2), 25, 60
    )
    assert default < 4 < 8 < shared


def test_the_bias_does_not_come_back_with_many_rows():
    data = tent(40_000).sample(20, 0)
    fit = regression().fit(data.X, data.Y)
    errors, bound = fit.standard_errors(data.X, data.Y), jlm.crb.clairvoyant(data.model, data.inputs, data.labels)
    assert_allclose(errors.coef, np.sqrt(bound.coef_var), rtol=0.25)
    assert (np.abs(fit.coef_ - data.model.coef) < 3 * errors.coef).all()


@pytest.mark.parametrize("pattern", [None, [[[-1, -1]], [[-1, 0]]]])
def test_a_coarse_mixture_gets_a_warning_and_errors_that_hold_its_bias(pattern):
    data = tent(20_000).sample(20, 0)
    fit = regression(input_model="mixture", n_input_components=2, coef_pattern=pattern).fit(data.X, data.Y)
    with pytest.warns(jlm.FitWarning, match="too coarse.*n_input_components=4"):
        errors = fit.standard_errors(data.X, data.Y)
    bias, known = np.abs(fit.coef_ - data.model.coef), jlm.crb.clairvoyant(data.model, data.inputs, data.labels)
    assert (bias > 3 * np.sqrt(known.coef_var)).any()
    assert (bias < 2 * errors.coef).all()


def test_with_ten_inputs_of_which_one_decides():
    inputs = np.random.default_rng(0).uniform(-1, 1, (3000, 10))
    coef = random_system(2, 10, 1, random_state=0).coef
    data = jlm.Scenario(coef, inputs, inputs[:, 0] > 0, intercept=[[0], [0]]).sample(12, 0)
    default, shared = (
        matched(regression(input_model=name).fit(data.X, data.Y), coef)[0] for name in ("auto", "shared")
    )
    assert np.sum((default - coef) ** 2) < np.sum((shared - coef) ** 2) / 2


def test_one_gaussian_stays_where_it_is_enough():
    data = siso_jump(random_state=0).sample(30, 1)
    default, shared = (paper_model(input_model=name).fit(data.X, data.Y) for name in ("auto", "shared"))
    assert default.model_ == shared.model_


@pytest.mark.parametrize(
    "options", [{"noise_ratio": 0}, {"noise": jlm.Noise(0, 0.02)}, {"method": "hard"}, {"n_regimes": 1}]
)
def test_auto_is_one_gaussian_for_exact_inputs_hard_labels_and_one_regime(options):
    warnings.filterwarnings("ignore", "The residuals show curvature")  # One line through a tent.
    warnings.filterwarnings("ignore", "The regimes occupy separate regions")  # As they do, and one Gaussian cannot say.
    default, shared = (regression(input_model=name, **options).fit(DATA.X, DATA.Y) for name in ("auto", "shared"))
    assert default.model_ == shared.model_


def damaged(kind):
    X, Y, rng = DATA.X.copy(), DATA.Y.copy(), np.random.default_rng(2)  # The inputs are drawn with 0.
    if "gross" in kind:
        Y[::10] += rng.normal(0, 20, Y[::10].shape)
    if "gaps" in kind:
        X[1::9], Y[2::7] = np.nan, np.nan
    if "indicator" in kind:
        flag = rng.random(X.shape) < (0.03 if "rare" in kind else 0.5)
        X, Y = np.hstack([X, flag]), Y + flag
    return (X.round(1) if "rounded" in kind else X), Y


@pytest.mark.parametrize(
    ("kind", "options", "given"),
    [
        ("", {"switching": "markov"}, {"lengths": [500, 500]}),
        ("", {"switching": "input"}, {}),
        ("", {"switching": "input", "gate": "linear", "noise": "per_regime"}, {}),
        ("", {"noise": "per_channel"}, {}),
        ("", {"noise": DATA.model.noise, "weight_prior": 2}, {}),
        ("", {"input_model": "mixture", "n_input_components": 5}, {}),
        ("", {}, {"labels": np.where(np.arange(1000) % 10, -1, DATA.labels)}),
        ("gross gaps", {"outliers": True, "missing": "marginalize"}, {}),
        ("rounded", {}, {}),
        ("indicator", {}, {}),
        ("rare indicator gross", {"outliers": True}, {}),
    ],
)
def test_every_option_gives_the_slopes_with_intervals_centred_on_them(kind, options, given, tmp_path):
    warnings.filterwarnings("ignore", "Column 1 of X takes only a few")  # The indicator is given noise.
    X, Y = damaged(kind)
    fit = regression(**options).fit(X, Y, **given)
    assert fit.converged_
    assert (np.diff(fit.history_) >= 0).all()
    assert_allclose(fit.coef_[:, 0, 0], [-1, 1], atol=0.07)  # One Gaussian gives ±0.83.
    assert_allclose(fit.coef_[:, 0, 1:], 1, atol=0.15)
    jlm.save(fit, tmp_path / "fit.json")
    ends = jlm.load(tmp_path / "fit.json").confidence_intervals(X, Y, **given).coef
    assert_allclose(ends.mean(-1), fit.coef_)
    assert_allclose(np.ptp(ends[:, 0, 0], axis=1), 0.1, rtol=0.35)


def test_the_fit_is_a_maximum_in_the_regimes_and_the_noise(fit):
    model, top = fit.model_, fit.log_likelihood(DATA.X, DATA.Y)
    for step in (1e-4, -1e-4):
        moves = [{"coef": model.coef + step * unit[:, None, None]} for unit in np.eye(2)]
        moves += [
            {"intercept": model.intercept + step},
            {"noise": jlm.Noise(*[model.noise.input_var * (1 + 10 * step)] * 2)},
        ]
        assert max(replace(model, **move).log_likelihood(DATA.X, DATA.Y) for move in moves) < top


def test_standard_errors_agree_with_the_bootstrap(fit):
    observed, *others = (
        fit.standard_errors(DATA.X, DATA.Y, m, n_bootstrap=100).coef for m in ("observed", "sandwich", "bootstrap")
    )
    assert_allclose(others, [observed] * 2, rtol=0.25)


def test_predictions_and_true_inputs_gain(fit):
    shared, new = regression(input_model="shared").fit(DATA.X, DATA.Y), tent(seed=1).sample(20, 2)
    assert (
        np.mean(fit.predict_regimes(new.X) == new.labels)
        > 0.94
        > 0.6
        > np.mean(shared.predict_regimes(new.X) == new.labels)
    )
    assert fit.score(new.X, new.Y) > 0.75 > 0.1 > shared.score(new.X, new.Y)
    assert np.sum((fit.inputs_ - DATA.inputs) ** 2) < np.sum((shared.inputs_ - DATA.inputs) ** 2)


def test_code_that_reads_a_default_fit_goes_on_working(fit):
    model = fit.model_
    assert isinstance(model.input_model, jlm.MixtureInputs)
    assert not model.input_model.per_regime
    assert_allclose(model.input_model.mean, DATA.inputs.mean(0), atol=0.01)
    assert_allclose(model.input_model.cov, [[DATA.inputs.var()]], atol=0.01)
    assert_allclose(model.switching.weights, np.bincount(DATA.labels) / 1000, atol=0.02)
    assert np.mean(model.sample(inputs=DATA.inputs, random_state=0).labels == DATA.labels) > 0.9
    known = jlm.crb.clairvoyant(model, fit.inputs_, fit.labels_).coef_var
    assert_allclose(jlm.crb.label_blind(model, 1000).coef_var / known, 1.37, atol=0.25)  # that of the design itself
    assert 0 < jlm.crb.misclassification(model) < 0.06
    assert "Gaussian components" in fit.summary(DATA.X, DATA.Y)


@settings(max_examples=4)
@given(st.integers(0, 999))
def test_weights_order_and_units_change_nothing(seed):
    rng, data = np.random.default_rng(seed), TENT.sample(20, seed)
    weight, scale = rng.integers(0, 3, 400), 10 ** rng.uniform(-6, 6)
    rows = rng.permutation(np.arange(400).repeat(weight))
    weighted = regression().fit(data.X, data.Y, sample_weight=weight)
    assert_allclose(regression().fit(scale * (data.X[rows] + 5), scale * data.Y[rows]).coef_, weighted.coef_, atol=2e-3)


def test_a_batch_gives_each_trial_its_own_fit():
    errors = [
        jlm.compare({"EM": regression()}, TENT, 15, 6, random_state=0, batch_size=size, verbose=False).coef_errors(
            "EM", 15
        )
        for size in (1, 6)
    ]
    assert_allclose(*errors, atol=1e-6)


def test_no_component_collapses_onto_repeated_rows():
    X, Y = np.vstack([DATA.X, [[2.6]] * 5]), np.vstack([DATA.Y, [[-0.6]] * 5])
    widths = regression(n_input_components=12).fit(X, Y).model_.input_model.covs.ravel()
    assert widths.min() > np.median(widths) / 20


def test_exact_without_noise():
    data = chessboard(400, n_cells=2, random_state=0).sample(np.inf)
    fit = paper_model(input_model="mixture", verbose=False).fit(data.X, data.Y)
    assert_allclose(fit.coef_, data.model.coef, atol=1e-8)
    assert_array_equal(fit.labels_, data.labels)


@pytest.mark.parametrize("switching", ["independent", "input"])
def test_no_regime_is_spent_on_the_shape_of_the_inputs(switching):
    data = tent(2000).sample(20, 0)
    gate = "linear" if switching == "input" else "kernel"
    assert regression("auto", max_regimes=4, switching=switching, gate=gate).fit(data.X, data.Y).n_regimes_ == 2


@pytest.mark.parametrize("input_model", ["auto", "mixture"])
def test_one_line_through_clusters_is_one_regime(input_model):
    rng = np.random.default_rng(0)
    inputs = rng.choice([-3.0, 0.0, 5.0], (500, 1)) + rng.normal(0, 0.3, (500, 1))
    data = jlm.Scenario([[[0.8]]], inputs, np.zeros(500), intercept=[[1.0]]).sample(20, 0)
    assert regression("auto", max_regimes=3, input_model=input_model).fit(data.X, data.Y).n_regimes_ == 1


def test_an_unfinished_mixture_is_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        assert not regression(max_iter=2).fit(DATA.X, DATA.Y).converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_model": "mixture", "method": "hard"}, "A mixture of inputs needs the mixture's likelihood"),
        ({"n_input_components": 0}, "at least 1"),
        ({"n_input_components": 10**6}, "above the limit"),
        ({"n_input_components": 200}, "Too few rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        regression(**options).fit(DATA.X[:100], DATA.Y[:100])


@pytest.mark.parametrize(("switching", "rows"), [("markov", slice(130, 400)), ("independent", slice(0, None, 150))])
def test_inputs_too_rare_for_the_subsample_get_components_and_errors(switching, rows):
    data, flag = tent(9000).sample(26, 0), np.zeros((9000, 1))
    flag[rows] = 1
    X, Y = np.hstack([data.X, flag + 0.05 * np.random.default_rng(0).normal(size=flag.shape)]), data.Y + flag
    fit = regression(switching=switching, n_input_components=8).fit(X, Y, labels=np.where(flag[:, 0], data.labels, -1))
    assert_allclose(fit.coef_[:, 0, 0], [-1, 1], atol=0.015)
    assert fit.model_.input_model.means[:, 1].max() > 0.5
    bound = jlm.crb.clairvoyant(
        replace(fit.model_, noise=data.model.noise), np.hstack([data.inputs, flag]), data.labels
    )
    assert_allclose(
        fit.standard_errors(X, Y, labels=np.where(flag[:, 0], data.labels, -1)).coef[..., 0],
        np.sqrt(bound.coef_var[..., 0]),
        rtol=0.25,
    )


def test_predictions_go_on_beyond_and_between_the_inputs(fit):
    assert_allclose(fit.predict([[-2.0], [4.0]]).ravel(), [-2, -2], atol=0.25)
    levels = np.random.default_rng(0).choice([0.0, 5.0, 10.0], (300, 1))
    data = jlm.Scenario([[[1.0]], [[2.0]]], levels, np.arange(300) % 2).sample(35, 0)
    assert_allclose(
        regression(fit_intercept=False).fit(data.X, data.Y).predict([[2.0], [8.0]]).ravel(), [3, 12], rtol=0.15
    )


def test_a_simulation_follows_where_the_regimes_live(fit):
    design = jlm.lagged(DATA.X, DATA.Y, input_lags=[0])
    assert np.mean(design.simulate(fit.model_, DATA.inputs[:200], random_state=0)[1] == DATA.labels[:200]) > 0.9


def test_many_inputs_still_have_standard_errors():
    others = np.random.default_rng(0).normal(size=(300, 29))
    X, Y = np.hstack([DATA.X[:300], others]), DATA.Y[:300]
    fit = regression(n_input_components=6).fit(X, Y, labels=DATA.labels[:300])
    known = jlm.joint_ml(X, Y, DATA.labels[:300], fit_intercept=True).coef_stderr
    assert_allclose(fit.standard_errors(X, Y, labels=DATA.labels[:300]).coef.mean(), known.mean(), rtol=0.3)


def test_no_regime_wins_by_the_form_of_its_weights():
    """On this system the forms are close, and a larger K with plainer weights would win the joint BIC."""
    scenario = random_system(3, 2, 1, 300, separation=1, random_state=3)
    study = jlm.compare({"auto": paper_model("auto", max_regimes=5)}, scenario, 25, 10, random_state=0, verbose=False)
    assert_array_equal(study.rows["n_regimes"], 3)


@pytest.mark.parametrize("drifting", [False, True])
def test_a_density_learned_on_a_share_of_the_rows_serves_like_one_of_all(drifting, monkeypatch):
    scenario = tent(40_000)
    if drifting:  # The stretches of a chain's subsample then miss most inputs.
        inputs = np.sort(scenario.inputs, 0)
        scenario = jlm.Scenario(scenario.coef, inputs, inputs[:, 0] < 1, intercept=scenario.intercept)
    data, est = scenario.sample(20, 1), regression(switching="markov" if drifting else "independent")
    warnings.simplefilter("ignore", jlm.FitWarning)
    monkeypatch.setattr("jlm.search._subsample.MOST_DENSITY_ROWS", 10**9)
    of_all = est.fit(data.X, data.Y).coef_
    monkeypatch.setattr("jlm.search._subsample._DEAR_PASS", 0)
    assert est.fit(data.X, data.Y).converged_
    assert drifting or not np.array_equal(est.coef_, of_all)  # Smooth inputs need no mixture.
    assert_allclose(est.coef_, data.model.coef, atol=0.02)
    assert_allclose(est.coef_, of_all, atol=0.012)  # Three standard errors; one Gaussian is off by 0.17.


def test_auto_finds_every_piece_of_a_zigzag():
    inputs = np.random.default_rng(0).uniform(0, 4, (600, 1))
    zigzag = jlm.Scenario([[[1]], [[-1]]] * 2, inputs, inputs[:, 0].astype(int), intercept=[[0], [2], [-2], [4]])
    data = zigzag.sample(35, 1)
    fit = regression("auto", max_regimes=5).fit(data.X, data.Y)
    assert fit.n_regimes_ == 4
