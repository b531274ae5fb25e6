"""Published answers on real data. Lines are (intercept, slope), and likelihoods are of Y given X."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jlm
from tests.helpers import n_mislabelled


def lines(fit):
    return np.column_stack([fit.intercept_[:, 0], fit.coef_[:, 0, 0]])


def regression(n_regimes=2, random_state=0, **options):
    return jlm.JumpRegression(n_regimes, fit_intercept=True, noise_ratio=0, random_state=random_state, **options)


@pytest.mark.parametrize(
    ("name", "x", "y", "noise", "optima"),
    [
        ("NOdata", "NO", "Equivalence", "per_regime", [122.0384]),
        ("NOdata", "NO", "Equivalence", "shared", [116.0835]),
        ("NOdata", "Equivalence", "NO", "shared", [-83.07562]),
        ("whiteside", "Temp", "Gas", "per_regime", [-51.16389]),
        ("whiteside", "Temp", "Gas", "shared", [-52.06093]),
        ("tonedata", "stretchratio", "tuned", "shared", [107.2567]),
        ("tonedata", "stretchratio", "tuned", "per_regime", [141.1984, 145.4168]),
    ],
)
def test_the_best_optimum_from_29_of_30_seeds(reference_data, name, x, y, noise, optima):
    X, Y = (table := reference_data(name))[[x]], table[y]
    found = [regression(2, seed, noise=noise).fit(X, Y).log_likelihood(X, Y, conditional=True) for seed in range(30)]
    assert np.sum(np.abs(np.subtract.outer(found, optima)).min(1) < 1e-3) >= 29


def test_ethanol_lines(reference_data):
    table = reference_data("NOdata")
    fit = regression(noise="per_regime").fit(table[["NO"]], table.Equivalence)
    assert_allclose(lines(fit), [[1.247081, -0.082999], [0.564986, 0.085023]], atol=1e-4)


def test_whiteside_labels_and_number_of_regimes(reference_data):
    X, Y = (table := reference_data("whiteside"))[["Temp"]], table.Gas
    assert n_mislabelled(regression(noise="per_regime").fit(X, Y).labels_, table.Insul) == 0
    assert regression("auto").fit(X, Y).n_regimes_ == 2


@pytest.mark.parametrize(
    ("name", "x", "y", "ratio", "line"),
    [
        ("creatinine", "serum.crea", "plasma.crea", 1, [-0.05891341, 1.054539]),
        ("norris", "x", "y", 0, [-0.262323073774029, 1.00211681802045]),
    ],
)
def test_single_lines(reference_data, name, x, y, ratio, line):
    X, Y = (table := reference_data(name))[[x]], table[y]
    joint = jlm.joint_ml(X, Y, np.zeros(len(X)), noise_ratio=ratio, fit_intercept=True)
    assert_allclose([joint.intercept.item(), joint.coef.item()], line, atol=1e-6, rtol=0)
    assert_allclose(
        lines(jlm.JumpRegression(1, fit_intercept=True, noise_ratio=ratio).fit(X, Y)), [line], atol=1e-6, rtol=0
    )


def test_penguins_in_any_units(root):
    table = pd.read_csv(root / "examples/data/penguins.csv")
    est = jlm.JumpRegression(3, fit_intercept=True, noise="per_channel", input_model="per_regime", random_state=0)
    X, Y = table[["body_mass_g"]], table[["bill_length_mm", "bill_depth_mm", "flipper_length_mm"]]
    labels = est.fit(X, Y).labels_
    assert n_mislabelled(labels, table.species) <= 6
    assert n_mislabelled(est.fit(X / 1000, Y * [1e-3, 1, 1e4]).labels_, labels) == 0


@pytest.fixture
def fedfunds(reference_data):
    return reference_data("fedfunds").assign(lag=lambda table: table.fedfunds.shift())


def test_fedfunds_on_its_lag(fedfunds):
    X, Y = jlm.lagged(None, fedfunds.fedfunds, output_lags=1)
    fit = regression(switching="markov").fit(X, Y)
    assert fit.log_likelihood(X, Y, conditional=True) == pytest.approx(-264.71069, abs=1e-3)
    assert_allclose(lines(fit), [[0.724457, 0.763142], [-0.098876, 1.061174]], atol=1e-3)
    assert_allclose(np.diag(fit.transition_matrix_), [0.637818, 0.869371], atol=1e-3)


@pytest.mark.parametrize(("n_regimes", "optimum"), [(2, -229.25614), (3, -180.80562)])
@pytest.mark.parametrize("seed", range(3))
def test_fedfunds_with_three_inputs(fedfunds, n_regimes, optimum, seed):
    X, Y = fedfunds[["lag", "ogap", "inf"]][4:], fedfunds.fedfunds[4:]
    fit = regression(n_regimes, seed, switching="markov").fit(X, Y)
    assert fit.log_likelihood(X, Y, conditional=True) == pytest.approx(optimum, abs=1e-3)
