"""Rounded and repeated values."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

import jlm
from tests.helpers import n_mislabelled, paper_model

Affine = partial(paper_model, fit_intercept=True, random_state=0)
pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "per_regime"},
        {"noise": "per_channel", "max_iter": 100},
        {"noise": "per_regime_full", "noise_ratio": 0},
        {"tails": "student", "noise_ratio": 0},
        {"outliers": True, "noise_ratio": 0},
        {"noise": "per_regime", "noise_ratio": 0, "method": "hard"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_no_variance_collapses_onto_a_rounding_step(options):
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=(200, 1)), np.arange(200) % 2
    y = np.where(labels, 3 + x[:, 0] + 0.3 * rng.normal(size=200), 0.05 * rng.normal(size=200)).round(1)
    est = Affine(input_model="shared", **options).fit(x, y)
    assert np.min(est.model_.noise.output_var) > 0.1**2 / 24
    assert_allclose(est.coef_.ravel(), [0, 1], atol=0.15)


@pytest.mark.parametrize("noise", ["shared", "per_regime"])
def test_the_levels_of_a_coarse_output_are_not_regimes(noise):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1))
    y = (0.3 * x[:, 0] + 0.6 * rng.normal(size=300)).round()
    assert Affine("auto", max_regimes=5, noise=noise, noise_ratio=0).fit(x, y).n_regimes_ == 1


@pytest.mark.parametrize("case", ["no inputs", "many rows", "correlated", "error bars", "outliers"])
def test_nor_are_they_under_the_other_options(case):
    rng, n_rows = np.random.default_rng(1), 5000 if case == "many rows" else 300
    x, Y = rng.normal(size=(n_rows, 1)), rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], n_rows).round()
    est = Affine("auto", max_regimes=5, noise_ratio=0, n_init=4)
    if case == "correlated":
        est.set_params(noise="full", max_regimes=4).fit(None, Y)
    elif case == "error bars":
        est.set_params(noise="per_regime", max_regimes=3).fit(x, Y[:, 0], error_cov=np.tile([0, 0.01], (n_rows, 1)))
    elif case == "outliers":
        est.set_params(n_regimes=1, outliers=True).fit(x, (0.5 * x[:, 0] + rng.normal(0, 0.8, n_rows)).round())
    else:
        est.fit(None, Y[:, 0])
    assert est.n_regimes_ == 1
    assert np.min(est.model_.noise.output_var) > 0.5


def test_no_regime_collapses_onto_the_steps_of_an_encoder():
    rng, position = np.random.default_rng(0), np.zeros(1200)
    u = np.repeat(rng.uniform(0, 2, 20), 60)
    for t in range(2, 1200):
        position[t] = 1.9 * position[t - 1] - 0.9 * position[t - 2] + 0.002 * (u[t - 1] - position[t - 1])
    design = jlm.lagged(u, position.round(3), input_lags=[1], output_lags=2)
    est = Affine(noise="per_regime", noise_ratio=0).fit(*design)
    assert est.converged_
    assert est.model_.noise.output_var.min() > 0.001**2 / 24


def test_flowers_measured_to_a_millimetre_give_their_species():
    X, species = load_iris(return_X_y=True)
    est = Affine(3, input_model="per_regime", noise="per_channel", max_iter=500).fit(X[:, :3], X[:, 3])
    assert est.model_.noise.output_var > 0.1**2 / 12
    assert n_mislabelled(est.labels_, species) <= 10


def test_noise_that_is_only_the_rounding_is_measured_as_it_is():
    x = np.random.default_rng(0).uniform(0, 10, (2000, 1))
    assert Affine(1, noise_ratio=0).fit(x, (2.3 * x).round()).model_.noise.output_var == pytest.approx(1 / 12, rel=0.1)


def test_exact_data_on_a_lattice_stay_exact():
    x = np.arange(1.0, 41)[:, None]
    est = paper_model(random_state=0).fit(x, x[:, 0] * np.tile([2, 3], 20))
    assert_allclose(est.coef_.ravel(), [2, 3], atol=1e-9)
    assert est.model_.noise.output_var < 1e-12


@pytest.mark.parametrize(("slope", "switching"), [(0, "markov"), (0, "independent"), (1, "independent")])
def test_a_third_of_the_rows_on_an_exact_line_are_a_regime(slope, switching):
    rng = np.random.default_rng(0)
    x, exact = rng.normal(size=(45, 1)), np.arange(45) < 15
    y = np.where(exact, slope * x[:, 0], 2 * x[:, 0] + 0.1 * rng.normal(size=45))
    est = Affine(noise="per_regime", noise_ratio=0, switching=switching).fit(x, y)
    assert est.converged_
    assert_allclose(est.coef_.ravel(), [slope, 2], atol=0.05)
    assert est.model_.noise.output_var[0] < 1e-12


@pytest.mark.parametrize("whole_rows", [False, True])
def test_a_few_repeated_values_do_not_displace_a_real_regime(whole_rows):
    data = jlm.datasets.siso_jump(300, slopes=[1, 3], random_state=0).sample(25, 0)
    X, Y = data.X.copy(), data.Y.copy()
    Y[:30] = Y[0]
    X[: 30 * whole_rows] = X[0]
    est = Affine(noise="per_regime", noise_ratio=0).fit(X, Y)
    assert est.converged_
    assert est.model_.noise.output_var.min() > 1e-4


@pytest.mark.parametrize("levels", [[40.0, 90.0], [10.0, 20.0, 30.0]])
def test_levels_without_noise_that_last_are_no_rounding(levels):
    est = paper_model("auto", max_regimes=4, switching="markov", random_state=0).fit(None, np.repeat(levels, 15))
    assert_allclose(est.intercept_.ravel(), levels, atol=1e-6)
    assert est.model_.noise.output_var < 1e-10
