"""The form is chosen together with K, and what the user states is held."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlm
from tests.helpers import n_mislabelled, paper_model

PLAIN = {"noise": "shared", "noise_power": 0.0, "tails": "gaussian", "outliers": False}


def quiet_fit(X, Y, n_regimes="auto", given=None, **options):
    """A fit that must not warn. Three regimes are enough to show a surplus one."""
    options = {"max_regimes": 3} | options if n_regimes == "auto" else options
    with warnings.catch_warnings(action="error"):
        return jlm.JumpRegression(n_regimes, random_state=0, **options).fit(X, Y, **given or {})


def two_lines(seed, n_rows=240):
    """Exact inputs at twelve settings, and slopes of 1 and 3."""
    rng = np.random.default_rng(seed)
    x, labels = np.resize(np.arange(1.0, 13), n_rows), rng.integers(2, size=n_rows)
    return rng, x[:, None], labels, 2 + (1 + 2 * labels) * x


NOISES = {
    "plain": ({}, lambda rng, labels, signal: 0.5 * rng.normal(size=len(signal))),
    "unequal": ({"noise": "per_regime"}, lambda rng, labels, signal: rng.normal(0, np.where(labels, 0.3, 1.0))),
    "heavy": ({"tails": "student"}, lambda rng, labels, signal: 0.3 * rng.standard_t(3, len(signal))),
    "growing": ({"noise_power": "auto"}, lambda rng, labels, signal: rng.normal(0, 0.05 * signal)),
    "outliers": (
        {"outliers": True},
        lambda rng, labels, signal: (
            rng.normal(0, 0.3, len(signal)) + rng.uniform(-60, 60, 240) * (rng.random(240) < 0.1)
        ),
    ),
}


@pytest.mark.parametrize("kind", NOISES)
def test_untidy_noise_is_named_and_makes_no_regime(kind):
    (rng, X, labels, signal), (departure, noise) = two_lines(1), NOISES[kind]
    est = quiet_fit(X, signal + noise(rng, labels, signal))
    assert est.chosen_ == {"fit_intercept": True, "noise_ratio": 0} | PLAIN | departure
    assert_allclose(est.coef_.ravel(), [1, 3], atol=0.08)


def test_correlated_outputs_in_unlike_units_make_no_regime():
    rng, X, _, _ = two_lines(2)
    Y = (X * [1, -2] + rng.normal(size=(240, 2)) @ [[1, 0.9], [0, 0.4]]) * [1, 1e4]
    est = quiet_fit(X, Y)
    assert (est.n_regimes_, est.chosen_["noise"]) == (1, "full")


@pytest.fixture(scope="module")
def heavy():
    rng, X, _, signal = two_lines(3, 120)
    y = signal + 0.3 * rng.standard_t(2, 120)
    return X, y, quiet_fit(X, y)


def test_the_options_of_a_fit_repeat_it(heavy):
    X, y, est = heavy
    again = jlm.JumpRegression(**est.options_).fit(X, y)
    assert (again.chosen_, again.n_regimes, est.get_params()["tails"]) == ({}, 2, None)
    assert_allclose(again.coef_, est.coef_, rtol=1e-4)
    assert again.log_likelihood(X, y) == pytest.approx(est.log_likelihood(X, y), abs=1e-3)


def test_the_table_and_the_summary_say_what_was_chosen(heavy):
    X, y, est = heavy
    table = est.selection_
    (best,) = np.flatnonzero(table["selected"])
    assert (table["n_regimes"][best], table["form"][best]) == (2, "intercepts, exact inputs, heavy tails")
    assert table["score"][best] == table["score"][table["eligible"]].max() == pytest.approx(est.search_["score"][0])
    assert "intercepts, exact inputs" in table["form"]
    assert 'tails="student"' in est.summary(X, y)


def test_what_is_stated_is_held(heavy):
    X, y, _ = heavy
    est = jlm.JumpRegression(2, tails="gaussian", outliers=False, noise="shared", random_state=0).fit(X, y)
    assert (est.model_.tails, est.model_.outliers, np.ndim(est.model_.noise.output_var)) == (None, None, 0)
    assert set(est.chosen_) == {"fit_intercept", "noise_ratio", "noise_power"}


def test_the_papers_model_chooses_nothing(heavy):
    X, y, _ = heavy
    est = paper_model(random_state=0).fit(X, y)
    stated = jlm.JumpRegression(2, fit_intercept=False, noise_ratio=1, **PLAIN, random_state=0).fit(X, y)
    assert (est.model_, est.chosen_, hasattr(est, "selection_")) == (stated.model_, {}, False)
    with pytest.raises(ValueError, match="Unknown assume"):
        jlm.JumpRegression(assume="nothing").fit(X, y)


@pytest.mark.parametrize("digits", [1, 12])
def test_celsius_and_kelvin_lie_on_one_line(digits):
    celsius = np.random.default_rng(0).uniform(-10, 40, (50, 1)).round(digits)
    est = quiet_fit(celsius, celsius[:, 0] + 273.15)
    assert (est.coef_.item(), est.intercept_.item()) == pytest.approx((1, 273.15))


@pytest.mark.parametrize(("low", "has_intercept"), [(-5, False), (20, True)])
def test_an_intercept_of_zero_is_dropped_only_where_the_rows_are_near_the_origin(low, has_intercept):
    rng = np.random.default_rng(0)
    X = rng.uniform(low, low + 10, (100, 1))
    assert quiet_fit(X, 2 * X[:, 0] + 0.5 * rng.normal(size=100), 1).chosen_["fit_intercept"] is has_intercept


def test_offsets_that_cancel_over_the_regimes_are_found():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1))
    est = quiet_fit(X, X[:, 0] + rng.choice([-2, 2], 200) + 0.2 * rng.normal(size=200), 2)
    assert_allclose(np.sort(est.intercept_.ravel()), [-2, 2], atol=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_k_and_the_slopes_do_not_depend_on_the_units(seed):
    rng, X, _, signal = two_lines(seed, 60)
    X, y, (x_unit, y_unit) = (
        X + 0.1 * rng.normal(size=X.shape),
        signal + rng.normal(size=60),
        10 ** rng.uniform(-4, 4, 2),
    )
    est, rescaled = quiet_fit(X, y), quiet_fit(X * x_unit + 50 * x_unit, y * y_unit)
    assert (est.n_regimes_, rescaled.n_regimes_) == (2, 2)
    assert_allclose(rescaled.coef_ * x_unit / y_unit, est.coef_, rtol=0.03)


def test_one_line_through_twenty_rows_stays_one():
    line = jlm.Scenario([[[2.0]]], np.linspace(0, 10, 20)[:, None], np.zeros(20, int), intercept=[[1.0]], noise_ratio=0)
    rows = jlm.compare({"": jlm.JumpRegression(max_regimes=3)}, line, 22, 40, random_state=0, verbose=False).rows
    assert np.sum(rows["n_regimes"] > 1) <= 2


def test_exact_inputs_can_tell_the_regime_and_predict_follows():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 2, 150)
    X, y = x[:, None], np.minimum(x, 2 - x) + 0.03 * rng.normal(size=150)
    assert quiet_fit(X, y, 2).predict([[0.2], [1.8]]) == pytest.approx([0.2, 0.2], abs=0.03)
    assert paper_model(fit_intercept=True, noise_ratio=0).fit(X, y).predict([[0.2]]) > 0.5


def test_a_batch_gives_each_trial_the_form_that_it_would_get_alone():
    scenario = jlm.datasets.random_system(2, 1, 1, 60, intercept=True, random_state=3)
    X, Y = (
        np.array(side) for side in zip(*((d.X, d.Y) for d in map(scenario.sample, [25] * 3, range(3))), strict=True)
    )
    Y[1, :3] += 30
    est = jlm.JumpRegression(2, input_model="shared", verbose=False)
    together = [fit.attributes() for fit in est._solve(X, Y, [np.random.default_rng(0) for _ in X])]
    assert together[0]["chosen_"] != together[1]["chosen_"]
    for found, x, y in zip(together, X, Y, strict=True):
        alone = est.set_params(random_state=0).fit(x, y)
        assert found["chosen_"] == alone.chosen_
        assert_allclose(found["coef_"], alone.coef_, rtol=1e-6)


def test_labels_and_parts_for_each_regime_give_k():
    data = jlm.datasets.siso_jump(90, slopes=[0.5, 1, 2], random_state=0).sample(35, 0)
    some = np.where((data.labels < 2) & (np.arange(90) < 20), data.labels, -1)
    assert_array_equal(quiet_fit(data.X, data.Y, given={"labels": data.labels}).labels_, data.labels)
    assert quiet_fit(data.X, data.Y, given={"labels": some}, max_regimes=4).n_regimes_ == 3
    pattern, chain = np.full((3, 1, 1), -1), jlm.MarkovSwitching(np.full((3, 3), 1 / 3))
    for options in ({"init": data.labels}, {"init": data.model}, {"coef_pattern": pattern}, {"switching": chain}):
        assert quiet_fit(data.X, data.Y, assume="paper", **options).n_regimes_ == 3


def test_a_selector_compares_its_candidates_in_the_chosen_form(heavy):
    X, y, est = heavy
    found = jlm.select_n_regimes(jlm.JumpRegression(random_state=0), X, y, (1, 2, 3))
    assert (found.n_regimes, [fit.chosen_ for fit in found.estimators.values()]) == (2, [est.chosen_] * 3)


def test_the_posterior_takes_the_chosen_form():
    rng, X, _, signal = two_lines(4, 60)
    est = jlm.BayesianJumpRegression(max_regimes=3, n_draws=100, random_state=0).fit(X, signal + rng.normal(size=60))
    assert (est.n_regimes_, est.chosen_) == (2, {"fit_intercept": True, "noise_ratio": 0, "noise": "shared"})


def test_the_posterior_gives_every_k_the_same_density_of_the_inputs():
    line = jlm.Scenario([[[-1.6]]], np.random.default_rng(2).normal(size=(300, 1)), np.zeros(300, int))
    for seed in range(3):
        data = line.sample(18, seed)
        est = jlm.BayesianJumpRegression(max_regimes=2, n_draws=100, random_state=0).fit(data.X, data.Y)
        assert [model.input_model.mean.shape for model in est.models_.values()] == [(1,), (1,)]
        assert {type(model.input_model) for model in est.models_.values()} == {jlm.GaussianInputs}


@pytest.mark.parametrize(
    ("name", "x", "y", "slopes", "truth"),
    [
        ("cats", "Bwt", "Hwt", [4.03], None),
        ("galton", "parent", "child", [0.646], None),
        ("crickets", "temp", "rate", [3.52, 3.75], "species"),
    ],
)
def test_first_fits_of_real_tables(reference_data, name, x, y, slopes, truth):
    table = reference_data(name)
    est = quiet_fit(table[[x]], table[y], max_regimes=6)
    assert_allclose(est.coef_.ravel(), slopes, rtol=0.04)
    assert truth is None or n_mislabelled(est.labels_, table[truth]) == 0
