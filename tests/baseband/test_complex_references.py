"""Complex fits, densities and bounds beside formulas that never use the real form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import jlm
from tests.baseband.channels import QAM16, QPSK, drawn, normal, two_gains
from tests.helpers import paper_model

pytestmark = pytest.mark.filterwarnings("error::jlm.FitWarning")
seeds = st.integers(0, 10_000)


def log_normal(rows, mean, cov):
    gaps = rows - mean
    squares = np.einsum("ni,ij,nj->n", gaps.conj(), np.linalg.inv(cov), gaps).real
    return -squares - np.linalg.slogdet(np.pi * cov).logabsdet


def total_least_squares(x, y):
    span = np.linalg.svd(np.hstack([x, y]).T, full_matrices=False).U[:, : x.shape[1]]
    return span[x.shape[1] :] @ np.linalg.inv(span[: x.shape[1]])


@given(seeds, st.sampled_from([(2, 1, 1), (2, 2, 2), (3, 2, 1), (2, 9, 9)]), st.sampled_from(["abs", "squared"]))
def test_scs_is_exact_without_noise(seed, shape, affinity):
    scenario = drawn(seed, shape, 120)
    data = scenario.sample(np.inf)
    assert jlm.check_identifiability(scenario)
    est = jlm.SCS(shape[0], affinity, random_state=0).fit(data.X, data.Y)
    assert_allclose(est.coef_, scenario.coef, atol=1e-8)
    assert_allclose(est.inputs_, scenario.inputs, atol=1e-8)
    assert_array_equal(est.labels_, scenario.labels)


@pytest.mark.parametrize("symbols", [QPSK, QAM16, [-1, 1], np.array([-1, 1]) * np.exp(0.4j)])
def test_so_are_both_estimators_on_symbols_whose_real_form_has_no_connected_graph(symbols):
    scenario = two_gains(symbols, 200)
    data = scenario.sample(np.inf)
    for est in (jlm.SCS(2), paper_model(2, noise_ratio=0, random_state=0)):
        assert_allclose(est.fit(data.X, data.Y).coef_, scenario.coef, atol=1e-7)


def test_and_with_intercepts():
    scenario = drawn(0, (2, 3, 2), intercept=True)
    data = scenario.sample(np.inf)
    est = jlm.SCS(2, fit_intercept=True).fit(data.X, data.Y)
    assert_allclose(est.coef_, scenario.coef, atol=1e-8)
    assert_allclose(est.intercept_, scenario.intercept, atol=1e-8)


@pytest.mark.parametrize(("affinity", "power"), [("abs", 1), ("squared", 2)])
def test_the_graph_is_that_of_the_complex_singular_vectors(affinity, power):
    data = drawn(1, (2, 3, 2), 150).sample(25, 0)
    basis, values, _ = np.linalg.svd(np.hstack([data.X, data.Y]), full_matrices=False)
    weights = np.abs(basis[:, :4] @ basis[:, :4].conj().T) ** power
    eigenvalues = 1 - np.linalg.eigvalsh(weights / np.sqrt(np.outer(weights.sum(0), weights.sum(0))))[::-1]
    est = jlm.SCS(2, affinity).fit(data.X, data.Y)
    assert_allclose(est.singular_values_, values / values[0])
    assert_allclose(est.eigenvalues_[:2], eigenvalues[:2], atol=1e-6)


@given(seeds, st.booleans())
def test_with_labels_it_is_total_least_squares(seed, intercept):
    data = drawn(seed, intercept=intercept).sample(15, seed)
    joint = jlm.joint_ml(data.X, data.Y, data.labels, fit_intercept=intercept)
    oracle = jlm.Clairvoyant(fit_intercept=intercept).fit(data.X, data.Y, data.labels)
    for k in range(2):
        x, y = data.X[data.labels == k], data.Y[data.labels == k]
        coef = total_least_squares(x - intercept * x.mean(0), y - intercept * y.mean(0))
        assert_allclose([joint.coef[k], oracle.coef_[k]], [coef, coef], atol=1e-7)
        assert_allclose(joint.intercept[k], intercept * (y.mean(0) - coef @ x.mean(0)), atol=1e-7)
    assert_allclose(joint.inputs, oracle.inputs_, atol=1e-6)


def test_the_errors_of_joint_ml_are_the_bound_at_its_estimates():
    data = drawn(2, intercept=True).sample(20, 0)
    roots = 0.1 * normal(np.random.default_rng(0), 300, 4, 4)
    known = {"error_cov": roots @ roots.mT.conj(), "shared_coef": [1]}
    fit = jlm.joint_ml(data.X, data.Y, data.labels, data.model.noise, fit_intercept=True, **known)
    at_fit = replace(data.model, coef=fit.coef, intercept=fit.intercept)
    bound = jlm.crb.clairvoyant(at_fit, fit.inputs, data.labels, **known)
    assert_allclose(fit.coef[0, :, 1], fit.coef[1, :, 1])
    assert_allclose(fit.coef_stderr**2, bound.coef_var, rtol=1e-6)
    assert_allclose(fit.intercept_stderr**2, bound.intercept_var, rtol=1e-6)


@pytest.mark.parametrize("error_bars", [False, True])
def test_the_bound_is_the_inverse_of_the_whole_information(error_bars):
    rng, n_rows = np.random.default_rng(0), 6
    coef, inputs, variances = normal(rng, 2, 2), normal(rng, n_rows, 2), np.array([0.2, 0.1, 0.3, 0.4])
    roots = 0.3 * error_bars * normal(rng, n_rows, 4, 4)
    errors, information = roots @ roots.mT.conj(), 0
    for n in range(n_rows):  # The parameters are Θ, b and then every d.
        slopes = np.zeros((4, 6 + 2 * n_rows), dtype=complex)
        slopes[2:, :6] = np.hstack([np.kron(np.eye(2), inputs[n]), np.eye(2)])
        slopes[:, 6 + 2 * n : 8 + 2 * n] = np.vstack([np.eye(2), coef])
        information += slopes.conj().T @ np.linalg.solve(np.diag(variances) + errors[n], slopes)
    cov = np.linalg.inv(information)
    model = jlm.JumpLinearModel([coef], jlm.Noise(variances[:2], variances[2:]), intercept=[[0, 1j]])
    bound = jlm.crb.clairvoyant(model, inputs, [0] * n_rows, error_cov=errors if error_bars else None)
    assert_allclose(bound.coef_cov[0], cov[:4, :4], atol=1e-12)
    assert_allclose(bound.coef_var.ravel(), cov.diagonal()[:4])
    assert_allclose(bound.intercept_var[0], cov.diagonal()[4:6])
    assert_allclose(bound.input_cov[-1], cov[-2:, -2:], atol=1e-12)


def test_a_model_has_the_circular_normal_density_and_draws_from_it():
    rng = np.random.default_rng(0)
    coef, offsets, mean, root = normal(rng, 2, 1, 2), normal(rng, 2, 1), normal(rng, 2), normal(rng, 2, 2)
    cov, noise = root @ root.conj().T, np.diag([0.1, 0.2, 0.3])
    inputs = jlm.GaussianInputs(mean, cov)
    model = jlm.JumpLinearModel(coef, jlm.Noise([0.1, 0.2], 0.3), intercept=offsets, input_model=inputs)
    data = model.sample(20_000, 0)
    z, maps = np.hstack([data.X, data.Y]), [np.vstack([np.eye(2), own]) for own in coef]
    means = [own @ mean + np.r_[0, 0, offset] for own, offset in zip(maps, offsets, strict=True)]
    covs = [own @ cov @ own.conj().T + noise for own in maps]
    table = np.array([log_normal(z, *moments) for moments in zip(means, covs, strict=True)]) - np.log(2)
    assert_allclose(model.score_samples(data.X, data.Y), logsumexp(table, 0), atol=1e-9)
    each = [mean + (z - m) @ (cov @ a.conj().T @ np.linalg.inv(c)).T for a, m, c in zip(maps, means, covs, strict=True)]
    assert_allclose(model.denoise(data.X, data.Y), np.einsum("kn,kna->na", softmax(table, 0), each), atol=1e-9)
    first = z[data.labels == 0] - means[0]
    scale = np.sqrt(np.outer(covs[0].diagonal(), covs[0].diagonal()).real)
    assert_allclose(first.T @ first.conj() / len(first) / scale, covs[0] / scale, atol=0.04)
    assert_allclose(first.T @ first / len(first) / scale, 0, atol=0.04)


def symbol_table(coef, variance, points, data):
    """(K, G, N) log p(z | k, g)."""
    z, means = np.hstack([data.X, data.Y]), [np.hstack([points, points @ own.T]) for own in coef]
    return -np.square(np.abs(z - np.array(means)[:, :, None])).sum(3) / variance - z.shape[1] * np.log(np.pi * variance)


def test_decisions_are_those_of_a_search_through_all_symbols():
    data = drawn(3, symbols=QPSK).sample(4, 0)
    model = replace(data.model, input_model=jlm.Alphabet(QPSK, [0.4, 0.3, 0.2, 0.1]))
    points, weights = np.array([[a, b] for a in QPSK for b in QPSK]), np.outer([4, 3, 2, 1], [4, 3, 2, 1]).ravel() / 100
    table = logsumexp(symbol_table(model.coef, model.noise.input_var, points, data), 0) + np.log(weights / 2)[:, None]
    assert_array_equal(model.predict_symbols(data.X, data.Y), points[table.argmax(0)])
    assert_allclose(model.denoise(data.X, data.Y), softmax(table, 0).T @ points, atol=1e-9)
    assert_allclose(model.log_likelihood(data.X, data.Y), logsumexp(table, 0).sum())


def test_a_fit_under_an_alphabet_is_the_maximum_and_its_errors_the_curvature():
    data = two_gains().sample(9, 0)

    def cost(point):
        table = symbol_table(point[:4].view(complex).reshape(2, 1, 1), np.exp(point[4]), QPSK[:, None], data)
        return -logsumexp(table, (0, 1), softmax([0, point[5]])[:, None, None] / 4).sum()

    best = minimize(cost, [0.8, 0.6, 1, 0, -2, 0], tol=1e-9)
    est = paper_model(2, input_model=jlm.Alphabet(QPSK), random_state=0).fit(data.X, data.Y)
    assert_allclose(est.coef_.ravel(), best.x[:4].view(complex), atol=1e-4)
    assert_allclose(est.model_.noise.output_var, np.exp(best.x[4]), rtol=1e-3)
    assert est.n_parameters_ == 6
    steps = 1e-4 * np.eye(6)
    second = [
        [sum(s * t * cost(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps] for b in steps
    ]
    cov, errors = np.linalg.inv(np.array(second) / 4e-8), est.standard_errors(data.X, data.Y)
    to_gains = np.kron(np.eye(2), [1, 1j])
    assert_allclose(errors.coef_cov, to_gains @ cov[:4, :4] @ to_gains.conj().T, atol=1e-6)
    assert_allclose(errors.output_var, np.exp(best.x[4]) * cov[4, 4] ** 0.5, rtol=1e-2)
    ends = est.confidence_intervals(data.X, data.Y).coef.reshape(2, 2)
    assert_allclose((ends[:, 1] - ends[:, 0]).view(float), 2 * 1.96 * np.sqrt(cov.diagonal()[:4]), rtol=0.02)
    assert_allclose(est.confidence_band(data.X, data.Y, [[1]]).reshape(2, 2), ends)
