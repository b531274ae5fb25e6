"""A fit under a wrong assumption names it, and the remedy that it names ends the warning."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import jlm
from tests.helpers import paper_model, tent


def said(X, Y, n_regimes=2, given=None, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        paper_model(n_regimes, random_state=0, **options).fit(X, Y, **given or {})
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.parametrize("seed", range(3))
def test_data_that_follow_the_model_give_no_warning(seed):
    for scenario, snr_db in ((jlm.datasets.siso_jump(random_state=seed), 28), (tent(seed=seed), 20)):
        data = scenario.sample(snr_db, seed)
        assert not said(data.X, data.Y, fit_intercept=scenario.intercept is not None)


def test_a_lagged_output(rng):
    y = np.zeros(300)
    for t in range(2, 300):
        y[t] = 0.6 * y[t - 2] + rng.normal()
    design = jlm.lagged(None, y, output_lags=[2])
    assert "Column 0 of X is a lagged output" in said(*design, 1)
    assert not said(*design, 1, noise_ratio=design.noise_ratio)
    assert "DynamicJumpRegression" in said(*design, 1, noise_ratio=[1])


def test_lagged_rows_that_share_the_noise_of_their_sensors(rng):
    u = rng.normal(size=2000)
    y, (e, w) = lfilter([0.5], [1, -0.9], u), 0.3 * rng.normal(size=(2, 2000))
    design = jlm.lagged(u + e, y + w, input_lags=0, output_lags=1)
    both_places = said(*design, 1, noise_ratio=[1, 1])
    assert "noise_ratio=[1, 0]" in both_places
    assert "DynamicJumpRegression" in both_places
    assert "residuals echo" in said(*design, 1, noise_ratio=design.noise_ratio)
    taps = lfilter([1, 0.5], 1, u) + w
    assert "lagged copy of a noisy input" in said(*jlm.lagged(u + e, taps, input_lags=1), 1)
    assert not said(*jlm.lagged(u, taps, input_lags=1), 1, noise_ratio=0)


@pytest.mark.parametrize("setting", [np.arange(400) % 2, np.linspace(0, 1, 400)], ids=["indicator", "grid"])
def test_an_input_that_was_set_and_not_measured(rng, setting):
    true = rng.normal(size=400)
    X, y = np.c_[true + 0.3 * rng.normal(size=400), setting], true + 2 * setting + 0.3 * rng.normal(size=400)
    assert "Column 1 of X takes only" in said(X, y, 1, fit_intercept=True)
    assert "Use noise_ratio=[1, 0]" in said(X, y, 1, fit_intercept=True)
    assert not said(X, y, 1, fit_intercept=True, noise_ratio=[1, 0])


def test_a_doubtful_ratio_that_does_not_matter_is_let_pass(rng):
    X = rng.integers(5, size=(200, 1)) * 1.0
    assert not said(X, 100 * X[:, 0] + rng.normal(size=200), 1)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_columns_in_different_units(rng, unit):
    true = rng.normal(size=300)
    X, y = (true + 0.5 * rng.normal(size=300))[:, None], unit * (true + 0.5 * rng.normal(size=300))
    assert "different units" in said(X, y, 1)
    assert not said(X, y, 1, noise_ratio=unit**-2)


def test_two_pairings_of_four_means(rng):
    x, regime = rng.integers(2, size=(2, 300))
    X, y = x[:, None] * 1.0, 2 * regime + np.array([4, -1])[regime] * x + 0.2 * rng.normal(size=300)
    options = {"fit_intercept": True, "noise_ratio": 0}
    assert "different optimum is about as likely" in said(X, y, **options)
    assert not said(X, y, given={"labels": np.where(np.arange(300) < 20, regime, -1)}, **options)


def test_regimes_that_copy_an_input(rng):
    x, flag = rng.normal(size=300), rng.integers(2, size=300)
    y = (1 + 3 * flag) * x + 0.1 * rng.normal(size=300)
    assert "Column 1 of X decides the regime" in said(np.c_[x, flag], y, noise_ratio=0)
    assert not said(np.c_[x, rng.permutation(flag)], y, noise_ratio=0)


@pytest.mark.parametrize("deviations", [np.linspace(0.05, 0.5, 100), np.full(100, 0.1), np.resize([0.125, 0.5], 100)])
def test_weights_that_are_inverse_variances(rng, deviations):
    X = rng.normal(size=(100, 1))
    y = X[:, 0] + deviations * rng.normal(size=100)
    assert "inverse variances" in said(X, y, 1, {"sample_weight": deviations**-2}, noise_ratio=0)
    assert "inverse variances" not in said(X, y, 1, {"sample_weight": rng.integers(1, 5, 100)}, noise_ratio=0)


def test_a_collapsed_fit_that_was_passed_over(rng):
    x = rng.normal(size=40)
    y = np.where(np.arange(40) % 5, x + 0.3 * rng.normal(size=40), 4 - x)
    options = {"max_regimes": 2, "noise": "per_regime", "noise_ratio": 0, "fit_intercept": True}
    assert "collapsed onto 8 rows" in said(x[:, None], y, "auto", **options)


def test_regimes_that_imitate_an_offset(rng):
    x, regime = rng.uniform(4, 9, 200), rng.integers(2, size=200)
    assert "fit_intercept=True" in said(x[:, None], 20 - 15 * regime + (1 + 3 * regime) * x + rng.normal(size=200))


@pytest.mark.parametrize("seed", [0, 3])
def test_tails_are_chosen_where_regimes_would_sort_the_rows_by_the_size_of_their_noise(seed):
    rng = np.random.default_rng(seed)
    X, coef = rng.normal(0, 10, (300, 2)), rng.normal(size=(6, 2)) + 0.02 * rng.normal(size=(2, 6, 2))
    noise = 0.1 * rng.lognormal(0, 1, (300, 1)) * rng.normal(size=(300, 6))
    Y = (coef[np.repeat([0, 1], [250, 50])] @ X[..., None])[..., 0] + noise
    est = jlm.JumpRegression(2, noise="per_regime", noise_ratio=0, input_model="shared", random_state=0).fit(X, Y)
    assert est.chosen_["tails"] == "student"


@pytest.mark.parametrize("option", ['tails="student"', 'noise="full"'])
def test_a_choice_of_k_that_imitates_the_noise(rng, option):
    X, shared = rng.normal(size=(400, 1)), rng.normal(size=(400, 1))
    Y = X + (rng.standard_t(3, (400, 1)) if "tails" in option else shared + 0.5 * rng.normal(size=(400, 2)))
    assert f"with {option}, 1 fits better" in said(X, Y, "auto", max_regimes=3, fit_intercept=True, noise_ratio=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(2))
def test_switching_means_owe_nothing_to_inputs(seed):
    y = np.repeat([0, 3.0, 0, 3], 50) + np.random.default_rng(seed).normal(size=200)
    fit = paper_model(2, outliers=True, switching="markov", random_state=0).fit(None, y)
    assert fit.intercept_.ravel() == pytest.approx([0, 3], abs=0.3)
