"""Noise that grows with the signal, against direct maximisation, numerical integration and autograd."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jlm
from jlm.estimators._options import model_vector
from jlm.models import log_evidence
from tests.helpers import paper_model, paper_posterior

pytestmark = pytest.mark.filterwarnings("error::jlm.FitWarning")

TWO = jlm.JumpLinearModel([[[0.5], [2.0]], [[2.0], [-1.0]]], jlm.Noise(0.01, 0.01, power=1, floor=0.2))


def fit(X, Y, n_regimes=1, given=None, **options):
    options = {"noise_power": "auto", "fit_intercept": True, "input_model": "shared", "random_state": 0} | options
    return paper_model(n_regimes, **options).fit(X, Y, **given or {})


def assays(seed, n_rows=100, share=0.05, largest=300):
    rng = np.random.default_rng(seed)
    true = largest ** rng.random(n_rows)
    x, y = np.array([true, 0.3 + 1.05 * true]) * (1 + share * rng.normal(size=(2, n_rows)))
    return x[:, None], y


def test_engels_households_are_one_line_as_direct_maximisation_finds_it(reference_data):
    table = reference_data("engel")
    x, y = table.income.to_numpy(), table.foodexp.to_numpy()

    def deviance(p):
        mean = 100 * p[0] + p[1] * x
        return -stats.norm.logpdf(y, mean, np.exp(p[2]) * np.abs(mean / 500) ** p[3]).sum()

    direct = optimize.minimize(deviance, [1, 0.5, 4, 1])
    est = fit(table[["income"]], table.foodexp, "auto", noise_ratio=0, max_regimes=3)
    assert est.n_regimes_ == 1
    assert [est.intercept_.item() / 100, est.coef_.item(), est.model_.noise.power] == pytest.approx(
        direct.x[[0, 1, 3]], rel=1e-3
    )
    assert est.log_likelihood(table[["income"]], table.foodexp, True) == pytest.approx(-direct.fun, abs=1e-3)
    errors = est.standard_errors(table[["income"]], table.foodexp)
    hessian = optimize.approx_fprime(direct.x, lambda p: optimize.approx_fprime(p, deviance, 1e-5), 1e-5)
    expected = np.sqrt(np.diag(np.linalg.inv(hessian)))[[1, 3]]
    assert [errors.coef.item(), errors.noise_power.item()] == pytest.approx(expected, rel=0.01)


def test_the_density_of_noisy_inputs_is_close_to_the_integral_over_the_true_ones():
    inputs = jlm.GaussianInputs([10.0], [[4.0]])
    model = jlm.JumpLinearModel([[[2.0]]], jlm.Noise(0.03**2, 0.03**2, power=1), intercept=[[5.0]], input_model=inputs)
    data, d = model.sample(200, 0), np.linspace(1, 20, 4001)
    joint = stats.norm.pdf(data.X, d, 0.03 * d) * stats.norm.pdf(data.Y, 2 * d + 5, 0.03 * (2 * d + 5))
    integral = np.log(np.trapezoid(joint * stats.norm.pdf(d, 10, 2), d))
    assert np.abs(model.score_samples(data.X, data.Y) - integral).mean() < 0.01
    constant = replace(model, noise=jlm.Noise(0.3**2, 0.75**2))
    assert np.abs(constant.score_samples(data.X, data.Y) - integral).mean() > 0.05


def test_the_slope_has_no_bias_where_weights_from_the_measured_values_would_give_one():
    X, y = assays(0, 20_000, share=0.15)
    est = fit(X, y)
    assert est.coef_.item() == pytest.approx(1.05, abs=0.006)
    assert est.model_.noise.power == pytest.approx(1, abs=0.05)


def test_input_errors_beyond_the_approximation_warn():
    X, y = assays(0, 300, share=0.35)
    with pytest.warns(jlm.FitWarning, match=r"errors are about [34]\d% .* too large"):
        fit(X, y)
    assert fit(assays(0, 300, share=0)[0], y, noise_ratio=0).coef_.item() == pytest.approx(1.05, abs=0.06)


def test_the_intervals_of_two_assays_hold():
    held = [np.prod(fit(*rows).confidence_intervals(*rows).coef - 1.05) < 0 for rows in map(assays, range(20))]
    assert sum(held) >= 17


def test_values_over_eight_decades():
    X, y = assays(0, 200, largest=1e8)
    est = fit(X, y)
    ends = est.confidence_intervals(X, y, 0.999)
    assert est.converged_
    assert ends.intercept[0, 0, 0] < 0.3 < ends.intercept[0, 0, 1] < 0.7


@pytest.mark.parametrize(
    "options",
    [
        {"fit_intercept": False},
        {"noise": "per_regime_full", "input_model": "per_regime"},
        {"noise": "per_channel", "noise_power": 1},
        {"noise_ratio": "auto", "switching": "markov"},
        {"tails": "student", "noise_ratio": 0},
        {"missing": "marginalize", "shared_coef": "intercept"},
        {"outliers": True},
        {"error_cov": np.tile([0.003, 0, 0.001], (200, 1))},
    ],
    ids=lambda options: "-".join(options),
)
def test_em_ends_where_autograd_finds_no_gradient(options):
    data, options = TWO.sample(200, 0), dict(options)
    where = {"error_cov": options.pop("error_cov")} if "error_cov" in options else {}
    z = np.hstack([data.X, data.Y])
    z[np.arange(30), np.arange(30) % 3] *= np.nan if "missing" in options else 1
    with warnings.catch_warnings(action="ignore", category=jlm.FitWarning):
        est = fit(z[:, :1], z[:, 1:], 2, where, init=data.labels, tol=1e-13, **options)
    family, rows, vector = model_vector(est, z[:, :1], z[:, 1:], **where)
    vector = vector.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(log_evidence(family.parameters(vector, rows), rows.samples, True).sum(), vector)
    assert est.converged_
    assert gradient[0, family.interior(vector.detach())].abs().max() < 2e-3
    assert est.log_likelihood(z[:, :1], z[:, 1:], **where) == pytest.approx(est.history_[-1], abs=1e-6)


@settings(max_examples=5)
@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-6, 6))
def test_percentages_do_not_depend_on_the_units(seed, log_x, log_y):
    X, y = assays(seed, 40)
    plain, scaled = fit(X, y, noise_power=1), fit(X * 10**log_x, y * 10**log_y, noise_power=1)
    assert_allclose(scaled.coef_, plain.coef_ * 10 ** (log_y - log_x), rtol=1e-4)
    assert scaled.model_.noise.input_var == pytest.approx(plain.model_.noise.input_var, rel=1e-3)


def test_the_search_finds_regimes_a_power_and_a_floor_where_the_signal_crosses_zero():
    data = TWO.sample(600, 1)
    est = fit(data.X, data.Y, 2, fit_intercept=False)
    assert_allclose(est.coef_, TWO.coef, atol=0.05)
    assert est.model_.noise.power == pytest.approx(1, abs=0.15)
    assert_allclose(est.model_.noise.floor, 0.2, rtol=0.5)
    assert np.square(est.inputs_ - data.inputs).mean() < np.square(data.X - data.inputs).mean() / 2


def test_constant_noise_gets_no_power():
    data = replace(TWO, noise=jlm.Noise(0.01, 0.01)).sample(300, 0)
    assert fit(data.X, data.Y, 2).model_.noise.power < 0.1


def test_a_known_noise_and_a_module_hold_their_power():
    data = TWO.sample(100, 0)
    est = fit(data.X, data.Y, 2, noise=TWO.noise, noise_power=0)
    assert_allclose(np.hstack([*vars(est.model_.noise).values()][:2]), 0.01)
    assert (est.model_.noise.power, *est.model_.noise.floor) == pytest.approx((1, 0.2, 0.2, 0.2))
    assert_allclose(TWO.to_torch().log_prob(data.X, data.Y).detach(), TWO.score_samples(data.X, data.Y))


def test_a_forecast_is_as_wide_as_the_noise_at_its_level():
    X, y = assays(0)
    est = fit(X, y, noise_ratio=0, noise_power=1)
    found = est.forecast(X, y, [[2.0], [200.0]], 2)
    widths = 2 * stats.norm.ppf(0.975) * est.model_.noise.output_var**0.5 * found.mean
    assert_allclose(np.ptp(found.interval(), axis=1), widths, rtol=1e-3)
    with pytest.raises(ValueError, match="noise_ratio=0"):
        fit(X, y).forecast(X, y, [[2.0]])


def test_the_bootstrap_of_a_chain_simulates_from_the_users_zero():
    model = replace(TWO, noise=jlm.Noise(0, 0.01, power=1), input_model=jlm.GaussianInputs([5.0], [[1.0]]))
    data = model.sample(150, 0)
    est = fit(data.X, data.Y, 2, noise_ratio=0, noise_power=1, switching="markov")
    terms = np.hstack([data.X, 1 + 0 * data.X]) / data.X  # Weighted least squares, on half of the rows.
    expected = 0.1 * np.abs(model.coef) * np.linalg.inv(terms.T @ terms / 2)[0, 0] ** 0.5
    assert_allclose(est.standard_errors(data.X, data.Y, "bootstrap", n_bootstrap=60).coef, expected, rtol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_power": -1}, "from 0 to 3"),
        ({"noise_power": "yes"}, "from 0 to 3"),
        ({"noise_power": np.nan}, "from 0 to 3"),
        ({"method": "hard"}, 'method="em"'),
        ({"noise": jlm.Noise(1, 1)}, "known Noise"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(*assays(0), **options)


def test_what_takes_the_noise_as_constant_refuses_a_power():
    data = TWO.sample(30, 0)
    for call in (
        lambda: jlm.crb.clairvoyant(TWO, data.inputs, data.labels),
        lambda: jlm.joint_ml(data.X, data.Y, data.labels, noise=TWO.noise),
        lambda: paper_posterior(noise=TWO.noise).fit(data.X, data.Y),
        lambda: jlm.PiecewiseRegression(noise=TWO.noise).fit(data.X, data.Y),
        lambda: jlm.ChangePointRegression(noise=TWO.noise).fit(data.X, data.Y),
        lambda: jlm.DynamicJumpRegression(noise=TWO.noise).fit(data.X, data.Y),
        lambda: fit(data.X + 0j, data.Y + 1j),
    ):
        with pytest.raises(ValueError, match="grows with the signal"):
            call()
