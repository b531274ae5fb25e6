"""Published answers on real data. Lines are (intercept, slope), and likelihoods are of Y given X."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import jlm
from tests.helpers import n_mislabelled, paper_model


def lines(fit):
    return np.column_stack([fit.intercept_[:, 0], fit.coef_[:, 0, 0]])


def regression(n_regimes=2, random_state=0, **options):
    return paper_model(n_regimes, fit_intercept=True, noise_ratio=0, random_state=random_state, **options)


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
    copies = (np.tile(side.to_numpy(float).reshape(-1, 1), (30, 1, 1)) for side in (X, Y))
    with torch.inference_mode():  # As one batch, in which each has the fit that it would have alone.
        fits = regression(noise=noise)._solve(*copies, list(map(np.random.default_rng, range(30))))
    found = [fit.model().log_likelihood(X, Y, conditional=True) for fit in fits]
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
    assert_allclose(lines(paper_model(1, fit_intercept=True, noise_ratio=ratio).fit(X, Y)), [line], atol=1e-6, rtol=0)


def test_penguins_in_any_units(root):
    table = pd.read_csv(root / "examples/data/penguins.csv")
    est = paper_model(3, fit_intercept=True, noise="per_channel", input_model="per_regime", random_state=0)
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


def test_fedfunds_without_inputs_and_with_one_slope(fedfunds):
    fit = regression(switching="markov").fit(None, fedfunds.fedfunds)
    assert fit.log_likelihood(None, fedfunds.fedfunds) == pytest.approx(-508.63592, abs=1e-3)
    assert_allclose(fit.intercept_.ravel(), [3.70872, 9.55684], atol=1e-3)
    X, Y = fedfunds[["lag"]][1:], fedfunds.fedfunds[1:]
    with pytest.warns(jlm.FitWarning, match="noise grows with the signal"):
        fit.set_params(shared_coef="lag").fit(X, Y)
    assert fit.log_likelihood(X, Y, conditional=True) == pytest.approx(-280.25905, abs=1e-3)
    assert_allclose(fit.coef_, 1.03476, atol=1e-4)


def test_orthodont_with_one_regime_for_each_child(reference_data):
    X, Y = (table := reference_data("orthodont"))[["age"]], table.distance
    fit = regression(noise="per_regime").fit(X, Y, groups=table.Subject)
    assert -235.6648 <= fit.log_likelihood(X, Y, conditional=True, groups=table.Subject) < -235.6
    assert_allclose(lines(fit), [[16.74, 0.550], [16.79, 0.845]], rtol=5e-3)


@pytest.mark.parametrize("noise", ["shared", "none"])
def test_hogg_with_correlated_errors_and_with_outliers(reference_data, noise):
    X, Y = (table := reference_data("hogg"))[["x"]], table.y
    between = table.x_err * table.y_err * table.correlation
    errors = np.transpose([[table.x_err**2, between], [between, table.y_err**2]])[4:]
    fit = regression(1, noise=noise).fit(X[4:], Y[4:], error_cov=errors)
    assert fit.log_likelihood(X[4:], Y[4:], error_cov=errors) == pytest.approx(-154.9284, abs=1e-3)
    assert fit.coef_.item() == pytest.approx(2.23104, abs=1e-4)
    assert fit.model_.noise.output_var < 1e-3
    fit.set_params(outliers=True).fit(X, Y, error_cov=np.c_[0 * Y, table.y_err**2])
    assert (fit.coef_.item(), np.flatnonzero(fit.labels_ < 0).tolist()) == (pytest.approx(2.26, abs=0.01), [1, 2, 3])


def test_gama_with_intrinsic_scatter(reference_data):
    X, Y = (table := reference_data("gama"))[["log_mass"]], table.log_size
    errors = table[["log_mass_err", "log_size_err"]] ** 2
    fit = regression(1).fit(X, Y, error_cov=errors)
    assert fit.log_likelihood(X, Y, error_cov=errors) == pytest.approx(-207.8837, abs=1e-3)
    assert_allclose([*lines(fit)[0], fit.model_.noise.output_var**0.5], [-4.2458, 0.44995, 0.13473], atol=1e-4)


def test_a_motion_sequence_whose_likeliest_gaussian_fit_is_wrong(reference_data):
    table = reference_data("hopkins").query("sequence == 'cars9_g23'").dropna(axis=1)
    z = table.filter(regex="^z").to_numpy()
    fit = jlm.JumpRegression(2, random_state=0).fit(z[:, :3], z[:, 3:])
    assert n_mislabelled(fit.labels_, table.motion) < 0.03 * len(z)


def test_a_crash_test_has_two_steep_pieces(reference_data):
    X, y = (table := reference_data("mcycle"))[["times"]], table.accel
    fit = regression(4, noise="per_regime", switching="input", gate="linear").fit(X, y)
    assert_allclose(fit.coef_.ravel(), [-18.38, -0.31, -0.21, 15.54], atol=0.25)
    assert fit.log_likelihood(X, y, conditional=True) > -551.4757 - 1.5  # The gate has a prior, and flexmix's has none.


@pytest.mark.parametrize("seed", range(4))
def test_a_regime_of_lone_rows_in_industrial_production(reference_data, seed):
    design = jlm.lagged(None, reference_data("filardo").dlip.to_numpy()[2:], output_lags=4)
    fit = regression(2, switching="markov", shared_coef=[0, 1, 2, 3]).set_params(random_state=seed).fit(*design)
    assert fit.log_likelihood(*design, conditional=True) == pytest.approx(-586.82439, abs=1e-3)


def test_a_geyser_has_two_regimes_or_is_said_to(reference_data):
    X, y = (table := reference_data("faithful"))[["waiting"]], table.eruptions
    est = paper_model("auto", fit_intercept=True, random_state=0)
    with pytest.warns(jlm.FitWarning, match="K = 2 is about as likely|unequal noise"):
        est.fit(X, y)
    assert sorted(np.bincount(est.set_params(noise="per_regime").fit(X, y).labels_)) == pytest.approx([97, 175], abs=2)
