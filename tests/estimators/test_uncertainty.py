import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import linregress

import jlm
from jlm.datasets import chessboard, random_system, siso_jump
from tests.helpers import paper_model


def numerical_hessian(function, point, steps):
    units = np.diag(steps)
    corners = lambda a, b: sum(s * t * function(point + s * a + t * b) for s in (1, -1) for t in (1, -1))  # noqa: E731
    return np.array([[corners(a, b) for a in units] for b in units]) / 4 / np.outer(steps, steps)


@pytest.mark.parametrize("switching", ["independent", "markov"])
def test_observed_information_equals_finite_differences_of_the_likelihood(switching):
    data = siso_jump(dwell=20, random_state=0).sample(25, 1)
    X, Y = 3 * data.X + 5, 3 * data.Y - 2
    fit = paper_model(fit_intercept=True, switching=switching, random_state=0).fit(X, Y)
    model, chain = fit.model_, switching == "markov"

    def log_likelihood(v):
        law = (
            jlm.MarkovSwitching([[v[7], 1 - v[7]], [1 - v[8], v[8]]])
            if chain
            else jlm.IndependentSwitching([v[7], 1 - v[7]])
        )
        parts = {"intercept": v[2:4, None], "input_model": jlm.GaussianInputs(v[5:6], [[v[6]]]), "switching": law}
        return replace(model, coef=v[:2, None, None], noise=jlm.Noise(v[4], v[4]), **parts).log_likelihood(X, Y)

    inputs, stays = model.input_model, np.diag(fit.transition_matrix_)[: 1 + chain]
    point = np.r_[fit.coef_.ravel(), fit.intercept_.ravel(), model.noise.output_var, inputs.mean, inputs.cov[0], stays]
    expected = np.sqrt(np.diag(np.linalg.inv(-numerical_hessian(log_likelihood, point, 2e-5 * np.abs(point)))))
    errors = fit.standard_errors(X, Y)
    found = np.r_[errors.coef.ravel(), errors.intercept.ravel(), errors.output_var[0], errors.switching.flat[0]]
    assert_allclose(found, expected[[0, 1, 2, 3, 4, 7]], rtol=5e-3)


def test_one_line_has_the_errors_of_least_squares_and_of_whites_sandwich():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = 1 + 2 * x + x * rng.normal(size=300)
    fit, line = paper_model(1, fit_intercept=True, noise_ratio=0).fit(x[:, None], y), linregress(x, y)
    white = np.linalg.norm((x - x.mean()) * (y - line.intercept - line.slope * x)) / np.sum((x - x.mean()) ** 2)
    assert white > 1.4 * line.stderr
    assert fit.standard_errors(x[:, None], y).coef.item() == pytest.approx(line.stderr * np.sqrt(298 / 300))
    assert fit.standard_errors(x[:, None], y, "sandwich").coef.item() == pytest.approx(white)
    assert fit.standard_errors(x[:, None], y, "bootstrap", random_state=0).coef.item() == pytest.approx(white, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"switching": "markov"},
        {"switching": "input"},
        {"outliers": True, "missing": "marginalize", "noise": "per_regime"},
    ],
)
def test_the_three_methods_agree_when_the_model_holds(options):
    data = random_system(2, 2, 2, 400, dwell=20, random_state=0).sample(20, 1)
    Y = np.where((np.arange(400)[:, None] % 9 == [0, 1]) & ("missing" in options), np.nan, data.Y)
    fit = paper_model(random_state=0, **options).fit(data.X, Y)
    observed, *others = (
        fit.standard_errors(data.X, Y, m, n_bootstrap=100).coef for m in ("observed", "sandwich", "bootstrap")
    )
    assert_allclose(others, [observed] * 2, rtol=0.3)


def test_intervals_cover_and_those_that_trust_the_labels_do_not():
    scenario, honest, naive = siso_jump(random_state=0), [], []
    for seed in range(150):
        data = scenario.sample(27, seed)
        fit = paper_model(input_model="shared").fit(data.X, data.Y)
        low, high = np.moveaxis(fit.confidence_intervals(data.X, data.Y).coef, -1, 0)
        honest.append((low < scenario.coef) & (scenario.coef < high))
        joint = jlm.joint_ml(data.X, data.Y, fit.labels_)
        naive.append(np.abs(joint.coef - scenario.coef) < 1.96 * joint.coef_stderr)
    assert np.mean(naive) < 0.8 < 0.91 < np.mean(honest) < 0.99


def test_the_bias_of_shared_inputs_is_reported_only_where_the_inputs_differ():
    data = chessboard(100_000, random_state=0).sample(20, 1)
    fit = paper_model(input_model="shared").fit(data.X, data.Y)
    error = fit.coef_ - data.model.coef
    assert np.sum((error - fit.standard_errors(data.X, data.Y).coef_bias) ** 2) < 0.5 * np.sum(error**2)
    data = data.model.sample(2000, 0)
    assert not fit.fit(data.X, data.Y).standard_errors(data.X, data.Y).coef_bias.any()


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("method", ["observed", "bootstrap"])
def test_one_line_does_not_identify_its_slope_when_both_noises_are_free(method, intercept):
    data = siso_jump(slopes=[0.7], random_state=0).sample(15, 1)
    with pytest.warns(jlm.FitWarning, match="does not identify how the noise divides"):
        fit = paper_model(1, noise="per_channel", fit_intercept=intercept).fit(data.X, data.Y)
    with pytest.warns(jlm.FitWarning, match="do not identify"):
        errors = fit.standard_errors(data.X, data.Y, method, n_bootstrap=10)
    assert np.isinf(errors.coef).all()
    assert "coef[0, 0, 0]" in errors.unidentified
    assert "input_var[0, 0]" in errors.unidentified or not intercept


def test_the_summary_names_the_columns_and_keeps_them_on_one_line():
    data = siso_jump(dwell=50, random_state=0).sample(30, 1)
    X, y = pd.DataFrame({"volts\n\x1b[2J": data.X[:, 0]}), pd.Series(data.Y[:, 0], name="amps")
    fit = paper_model(switching="markov").fit(X, y)
    text = fit.summary(X, y)
    row = next(line.split() for line in text.splitlines() if line.lstrip().startswith("amps"))
    assert row[1] == r"volts\n\x1b[2J"
    assert_allclose(
        [float(row[2]), float(row[3])], [fit.coef_.flat[0], fit.standard_errors(X, y).coef.flat[0]], rtol=5e-3
    )
    assert "Transitions" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["observed", "sandwich", "bootstrap"])
@pytest.mark.parametrize("options", [{}, {"switching": "markov", "noise": "per_regime"}, {"outliers": True}])
def test_estimates_on_a_boundary_are_not_unidentified(options, method):
    """No noise, no gross errors, and transitions that never happen."""
    data = random_system(3, 2, 2, 225, dwell=25, random_state=0).sample(np.inf)
    fit = paper_model(3, random_state=0, verbose=False, **options).fit(data.X, data.Y)
    errors = fit.standard_errors(data.X, data.Y, method, n_bootstrap=5)
    assert errors.unidentified == ()
    assert errors.coef.max() < 1e-8


def test_known_labels_count_in_every_method_and_in_the_summary():
    data = siso_jump(dwell=50, random_state=0).sample(15, 1)
    fit = paper_model(switching="markov").fit(data.X, data.Y, data.labels)
    for method in ("observed", "bootstrap"):
        errors = fit.standard_errors(data.X, data.Y, method, labels=data.labels, random_state=0)
        assert_allclose(errors.coef, jlm.joint_ml(data.X, data.Y, data.labels).coef_stderr, rtol=0.25)
    assert "Regime 1: 200 rows" in fit.summary(data.X, data.Y, labels=data.labels)
    with pytest.warns(jlm.FitWarning, match="was given labels"):
        fit.standard_errors(data.X, data.Y)


def floor_and_wall(seed=0):
    rng = np.random.default_rng(seed)
    floor, wall = np.c_[rng.uniform(0, 5, 60), np.ones(60)], np.c_[np.full(60, 5.0), rng.uniform(1, 4, 60)]
    return np.hsplit(np.r_[floor, wall] + 0.02 * rng.normal(size=(120, 2)), 2)


def slope_warnings(X, Y, n_regimes=1, given=None, **options):
    """The fit, and what its standard errors say of undetermined slopes."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        options = {"fit_intercept": True, "random_state": 0, "verbose": False} | options
        fit = paper_model(n_regimes, **options).fit(X, Y, **given or {})
        said.clear()
        fit.standard_errors(X, Y, **given or {})
    return fit, [str(each.message) for each in said if "are not determined" in str(each.message)]


@pytest.mark.parametrize(
    ("options", "given"),
    [({}, {}), ({"tails": "student"}, {}), ({}, {"error_cov": np.full((120, 2), 0.02**2)})],
)
def test_a_vertical_wall_is_said_to_have_no_slope(options, given):
    fit, (said,) = slope_warnings(*floor_and_wall(), 2, given, input_model="per_regime", max_iter=100, **options)
    assert f"regimes [{np.abs(fit.coef_).argmax()}]" in said


def test_long_tails_do_not_pass_for_true_inputs():
    rng = np.random.default_rng(0)
    line, (ex, ey) = rng.normal(size=400), 0.1 * rng.normal(size=(2, 400)) / np.sqrt(rng.gamma(2, 0.5, 400))
    options = {"tails": "student", "max_iter": 30}
    assert slope_warnings(ex[:, None], line + ey, **options)[1]
    assert slope_warnings(ex[:, None], ey, **options)[1]
    assert not slope_warnings((line + ex)[:, None], ey, **options)[1]


def test_slopes_are_undetermined_only_where_nothing_else_fixes_them():
    rng = np.random.default_rng(0)
    line, (ex, ew, ey) = rng.normal(size=400), 0.1 * rng.normal(size=(3, 400))
    cluster, twins = (3 + ex[:, None], 6 + ey), (np.c_[line + ex, line + ew], line + ey)
    assert slope_warnings(*cluster)[1]
    assert not slope_warnings(*cluster, fit_intercept=False)[1]
    assert not slope_warnings(*cluster, noise_ratio=0)[1]
    assert slope_warnings(*twins)[1]
    assert slope_warnings(np.c_[line, line + ew], line + ey, noise_ratio=[0, 1])[1]
    assert not slope_warnings(*twins, coef_pattern=[-1, 0, -1])[1]
    assert not slope_warnings((line + ex)[:, None], ey)[1], "A flat line is no wall."
    assert not slope_warnings((0.03 * line + ex)[:, None], line + ey)[1], "The output shows that the input varies."

    labels = np.arange(400) % 2
    for inputs, expected in ((labels * line, []), (labels, ["[0, 1]"])):
        X, y = (inputs + ex)[:, None], inputs + 5 * labels + ey
        said = slope_warnings(X, y, 2, {"labels": labels}, shared_coef=[0], input_model="per_regime")[1]
        assert [each[22:28] for each in said] == expected
