import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

import jlm
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import matched, paper_model

BOARD = chessboard(random_state=0)
DATA = chessboard(320, random_state=0).sample(25, 1)


def fit(X=DATA.X, Y=DATA.Y, *, given=None, **options):
    return paper_model(random_state=0, **options).fit(X, Y, **(given or {}))


@pytest.mark.parametrize(
    ("scenario", "snr_db", "input_model", "n_trials", "most"),
    [
        (siso_jump(random_state=0), 30, "auto", 1000, 1.55),
        (BOARD, 15, "shared", 1000, 1.7),
        (BOARD, 10, "auto", 8, 2.8),
    ],
)
def test_refinement_nears_the_bound_where_scs_does_not(scenario, snr_db, input_model, n_trials, most):
    estimators = {"SCS": jlm.SCS(2, "squared"), "EM": paper_model(input_model=input_model)}
    scs, em = jlm.compare(estimators, scenario, snr_db, n_trials, random_state=0).summary()["mse_over_crb"]
    assert 1 < em < most < scs


def test_an_ordinary_fit_is_quiet_and_agrees_with_its_own_model(capsys):
    with warnings.catch_warnings(action="error"):
        est = fit(verbose=False)
    assert capsys.readouterr() == ("", "")
    assert (est.start_, est.stop_reason_, est.n_parameters_) == ("scs", "converged", 8 + 1 + 5 + 1)
    assert_array_equal(est.labels_, est.predict_regimes(DATA.X, DATA.Y))
    assert_allclose(est.inputs_, est.denoise(DATA.X, DATA.Y), atol=1e-10)
    assert np.mean((est.inputs_ - DATA.inputs) ** 2) < 0.8 * np.mean((DATA.X - DATA.inputs) ** 2)
    deviance = -2 * est.log_likelihood(DATA.X, DATA.Y)
    assert est.aic(DATA.X, DATA.Y) == pytest.approx(deviance + 30)
    assert est.bic(DATA.X, DATA.Y) == pytest.approx(deviance + 15 * np.log(320))
    fit(verbose=True)
    assert "fitting" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["em", "hard"])
@pytest.mark.parametrize("n_known", [6, 320])
def test_given_labels_stay_fixed_and_name_the_regimes(method, n_known):
    labels = np.where(np.arange(320) < n_known, 1 - DATA.labels, -1)
    labels[0] = 1 - labels[0]
    with warnings.catch_warnings(action="ignore"):
        est = fit(method=method, given={"labels": labels})
    assert_array_equal(est.labels_[:n_known], labels[:n_known])
    assert_allclose(est.coef_, BOARD.coef[::-1], atol=0.03)


@pytest.mark.parametrize(
    "init",
    [
        "scs",
        "subsets",
        "k-subspaces",
        "local",
        "regions",
        "windows",
        "neighbourhoods",
        "random",
        jlm.Algebraic(2),
        jlm.LocalKMeans(2),
    ],
)
def test_every_start_reaches_the_optimum_and_is_named(init):
    est = fit(init=init, input_model="shared")
    assert est.start_ == (init if isinstance(init, str) else type(init).__name__)
    assert_allclose(est.coef_, fit(input_model="shared").coef_, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outliers": True},
        {"missing": "marginalize"},
        {"noise": "per_regime"},
        {"method": "hard"},
        {"switching": "input", "gate": "linear"},
    ],
)
def test_a_weight_equals_repeated_rows(options):
    weight, Y = np.random.default_rng(0).integers(0, 4, 320), DATA.Y.copy()
    Y[weight == 0] = 1e3
    if "missing" in options:
        Y[::5, 1] = np.nan
    repeated = DATA.X.repeat(weight, 0), Y.repeat(weight, 0)
    weighted, plain = fit(Y=Y, given={"sample_weight": weight}, **options), fit(*repeated, **options)
    assert_allclose(weighted.coef_, plain.coef_, atol=1e-5)
    assert weighted.history_[-1] == pytest.approx(plain.history_[-1], abs=1e-4)
    assert weighted.bic(DATA.X, Y, sample_weight=weight) == pytest.approx(plain.bic(*repeated), abs=1e-3)


@pytest.mark.parametrize("switching", ["independent", "markov", "input"])
@pytest.mark.parametrize("size", [3.0, 1e6])
def test_gross_errors_get_the_label_minus_one(switching, size):
    rng, z = np.random.default_rng(0), np.hstack([DATA.X, DATA.Y])
    gross = np.arange(320) % 10 == 0
    z[gross] = rng.uniform(-size, size, (32, 4))
    est = fit(z[:, :2], z[:, 2:], outliers=True, switching=switching)
    assert_array_equal(est.labels_ == -1, gross)
    assert_allclose(est.coef_, BOARD.coef, atol=0.025)


@pytest.mark.parametrize("switching", ["independent", "markov"])
def test_gaps_are_integrated_out_and_filled_in(switching):
    z = np.hstack([DATA.X, DATA.Y])
    gaps = np.random.default_rng(0).random(z.shape) < 0.2
    X, Y = np.split(np.where(gaps, np.nan, z), 2, axis=1)
    est = fit(X, Y, missing="marginalize", switching=switching)
    assert_allclose(est.coef_, BOARD.coef, atol=0.03)
    assert np.median(np.abs(np.hstack(est.denoise(X, Y, return_outputs=True)) - z)[gaps]) < 0.1


@given(st.integers(0, 999), st.floats(-9, 9), st.booleans())
def test_permuting_scaling_and_rotating_change_the_fit_only_as_they_should(seed, exponent, intercept):
    data = random_system(2, 2, 3, 150, intercept=intercept, separation=1.5, random_state=seed).sample(25, seed)
    order, turn, scale = (
        np.random.default_rng(seed).permutation(150),
        ortho_group.rvs(2, random_state=seed),
        10**exponent,
    )
    for est in (paper_model(fit_intercept=intercept, random_state=0), jlm.SCS(fit_intercept=intercept)):
        with warnings.catch_warnings(action="ignore", category=jlm.FitWarning):
            est.fit(data.X, data.Y)
            coef, labels, inputs, offsets = est.coef_, est.labels_, est.inputs_, est.intercept_
            est.fit(scale * data.X[order] @ turn, scale * data.Y[order])
        new_coef, new_labels = matched(est, coef @ turn)
        assert_array_equal(new_labels, labels[order])
        assert_allclose(new_coef, coef @ turn, atol=1e-5)
        assert_allclose(est.inputs_ / scale, inputs[order] @ turn, atol=1e-4)
        assert_allclose(np.sort(est.intercept_, 0) / scale, np.sort(offsets, 0), atol=1e-5)


@pytest.mark.parametrize("est", [paper_model(1), paper_model(2, random_state=0), jlm.SCS(2)])
def test_a_fit_that_plainly_needs_intercepts_warns(est):
    data = siso_jump(slopes=[0.5, 1.0], random_state=0).sample(30, 1)
    with pytest.warns(jlm.FitWarning, match="fit_intercept=True") as caught:
        est.fit(data.X, data.Y + 2)
    assert caught[0].filename == __file__


def with_cell(array, value):
    array = array.copy()
    array[3, 1] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": with_cell(DATA.X, np.nan)}, 'X contains NaN at row 3, column 1.*missing="marginalize"'),
        ({"Y": with_cell(DATA.Y, np.inf), "missing": "marginalize"}, "Y contains infinity at row 3"),
        ({"Y": DATA.Y * [1, np.nan], "missing": "marginalize"}, "Column 1 of Y has no value"),
        ({"X": DATA.X[:, 0]}, "Reshape your data"),
        ({"X": DATA.X[:4], "Y": DATA.Y[:4]}, "Too few rows"),
        ({"X": DATA.X * [1, 0]}, "Column 1 of X is constant"),
        ({"X": DATA.X @ [[1, 0, 2], [0, 1, 0]]}, r"Columns \[0, 2\] of X are collinear"),
        ({"X": DATA.X * 1e160}, "too large or too small"),
        ({"n_regimes": 9, "Y": np.zeros((320, 900))}, "limit of 4,194,304"),
        ({"n_regimes": 2.5}, "n_regimes must be an integer"),
        ({"noise": "equal"}, "Unknown noise='equal'.*'per_channel'"),
        ({"init": "best"}, "Unknown init"),
        ({"init": np.zeros(320)}, "no row to regime 1"),
        ({"noise_ratio": -1}, "noise_ratio must be"),
        ({"verbose": "loud"}, "Unknown verbose"),
        ({"device": "abacus"}, "device='abacus'"),
        ({"noise": jlm.Noise(1, 0)}, "output_var must be positive"),
        ({"method": "hard", "outliers": True}, 'Use method="em"'),
        ({"switching": "input", "input_model": "per_regime"}, "gate picks the regime"),
        ({"switching": "input", "missing": "marginalize", "X": with_cell(DATA.X, np.nan)}, "gate needs every input"),
        ({"switching": "markov", "given": {"sample_weight": np.ones(320)}}, "repeating a row would change"),
        ({"given": {"sample_weight": -np.ones(320)}}, "must not be negative"),
        ({"given": {"labels": np.full(320, 2)}}, r"labels must lie in 0\.\.1"),
        ({"given": {"lengths": [300, 10]}}, "sum to the 320 rows"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


U, ROW = np.random.default_rng(0).uniform(-1, 1, 400), np.arange(400)
NOISE = np.random.default_rng(1).normal(0, 0.05, 400)


@pytest.mark.parametrize("every", [7, 20, 100])
def test_a_rare_indicator_is_no_gross_error(every):
    X = np.column_stack([U, ROW % every == 0])
    y = (1 + (ROW % 3 == 0)) * U + 3 * X[:, 1] + NOISE + 9 * (ROW % 50 == 1)
    est = fit(X, y, outliers=True, noise_ratio=0)
    assert_array_equal(est.labels_ < 0, ROW % 50 == 1)
    assert_allclose(est.coef_[:, 0], [[1, 3], [2, 3]], atol=0.15)


@pytest.mark.parametrize("init", ["auto", ROW % 5 == 0], ids=["auto", "labels"])
@pytest.mark.parametrize(("slope", "offset"), [(2, 50), (100, 0)])
def test_a_regime_far_from_the_rest_is_no_gross_error(slope, offset, init):
    est = fit(
        U[:, None],
        np.where(ROW % 5 == 0, offset + slope * U, U) + NOISE,
        outliers=True,
        noise_ratio=0,
        fit_intercept=True,
        init=init,
    )
    assert est.labels_.min() == 0
    assert_allclose(est.coef_.ravel(), [1, slope], atol=0.03)


@pytest.mark.parametrize("n_known", [60, 320])
def test_a_labelled_row_can_be_a_gross_error(n_known):
    gross = np.arange(320) % 20 == 0
    est = fit(
        Y=DATA.Y + 1.5 * gross[:, None],
        outliers=True,
        given={"labels": np.where(np.arange(320) < n_known, DATA.labels, -1)},
    )
    assert_array_equal(est.labels_[:n_known], np.where(gross, -1, DATA.labels)[:n_known])
    assert_allclose(est.coef_, BOARD.coef, atol=0.025)


def test_weights_that_do_not_count_rows_are_pointed_out():
    with pytest.warns(jlm.FitWarning, match="weights sum to 1,") as caught:
        est = fit(given={"sample_weight": np.full(320, 1 / 320)})
    assert len(caught) == 1
    assert_allclose(est.coef_, fit().coef_, atol=1e-5)


def test_a_run_dropped_from_the_race_is_finished_before_it_wins():
    data = siso_jump(60, random_state=4).sample(30, 4)
    with warnings.catch_warnings(action="ignore"):
        assert fit(data.X, data.Y, n_regimes=4, noise="per_regime").stop_reason_ != "max_iter"
