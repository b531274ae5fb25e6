"""What is exact, against dense algebra, loops and SciPy."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.special import logsumexp
from scipy.stats import norm

import jlm
from jlm.signals import Pass, Problem, Projection, Record, Structure, System
from tests.signals.systems import FIRST_ORDER, RESONANT, plant, run

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning")

RNG = np.random.default_rng(0)
LAGS, DEPTH, N = ((0, 2), (1,)), 2, 30
COEF, OFFSETS = 0.4 * RNG.normal(size=(2, 2, 4)), RNG.normal(size=(2, 2))
U, LABELS = RNG.normal(size=(N, 1)), np.arange(N) // 8 % 2


def signals(vector, added=None):
    """Of Θ, the intercepts, the true u and the first outputs."""
    coef, offsets, u, first = np.split(vector, np.cumsum([COEF.size, OFFSETS.size, N]))
    y = run(coef.reshape(COEF.shape), u[:, None], LABELS, *LAGS, first.reshape(DEPTH, 2), added, offsets.reshape(2, 2))
    return u, y


def truth(scenario):
    return np.r_[COEF.ravel(), OFFSETS.ravel(), U.ravel(), scenario.outputs[:DEPTH].ravel()]


def jacobian(function, point):
    return np.array([function(point + 1e-20j * step).imag * 1e20 for step in np.eye(len(point))]).T


def test_the_bound_is_a_brute_force_fisher_inverse():
    scenario, variances = jlm.DynamicScenario(COEF, U, LABELS, *LAGS, intercept=OFFSETS), np.array([0.3, 0.1, 0.2])

    def whitened(vector):
        return (np.column_stack(signals(vector)) / np.sqrt(variances)).ravel()

    slopes = jacobian(whitened, truth(scenario))
    cov, bound = np.linalg.inv(slopes.T @ slopes), jlm.crb.dynamic(scenario, noise=jlm.Noise(0.3, [0.1, 0.2]))
    assert_allclose(np.r_[bound.coef_var.ravel(), bound.intercept_var.ravel()], cov.diagonal()[:20], rtol=1e-8)
    assert_allclose(bound.coef_cov[1], cov[8:16, 8:16], rtol=1e-7)


def test_the_bound_for_noise_in_the_equation_is_the_inverse_of_the_expected_information():
    scenario = jlm.DynamicScenario(COEF, U, LABELS, *LAGS, noise_at="equation", noise_ratio=0.5, intercept=OFFSETS)
    noise, point = scenario.noise(3), truth(scenario)[: -2 * DEPTH]

    def scores(added):
        """The whitened errors' derivatives are affine in the noise, so unit impulses give their second moments."""
        y = run(COEF, U, LABELS, *LAGS, added=added.reshape(N, 2), intercept=OFFSETS)

        def errors(vector):
            coef, offsets, u = vector[:16].reshape(COEF.shape), vector[16:20].reshape(2, 2), vector[20:]
            rows = [coef[LABELS[n]] @ np.r_[u[n], u[n - 2], y[n - 1]] + offsets[LABELS[n]] for n in range(DEPTH, N)]
            return np.r_[u / noise.input_var**0.5, np.ravel(rows) / noise.output_var**0.5]

        return jacobian(errors, point)

    mean = scores(np.zeros(2 * N))
    parts = [mean] + [scores(noise.output_var**0.5 * impulse) - mean for impulse in np.eye(2 * N)]
    cov = np.linalg.inv(sum(part.T @ part for part in parts))
    assert_allclose(jlm.crb.dynamic(scenario, 3).coef_var.ravel(), cov.diagonal()[:16], rtol=1e-8)


def test_without_lags_the_bound_is_the_clairvoyant_one():
    static = jlm.Scenario(COEF[..., :1], U, LABELS, noise_ratio=2)
    bound = jlm.crb.dynamic(jlm.DynamicScenario(COEF[..., :1], U, LABELS, noise_ratio=2), 10)
    assert_allclose(bound.coef_cov, jlm.crb.clairvoyant(static.model(10), U, LABELS).coef_cov, rtol=1e-8)


def test_a_bound_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="too little excitation"):
        jlm.crb.dynamic(jlm.DynamicScenario([[[1, 1, 1]]], np.sin(np.arange(50)), np.zeros(50), 2), 10)
    with pytest.raises(ValueError, match="either snr_db"):
        jlm.crb.dynamic(plant())


def test_given_labels_the_fit_is_the_joint_optimum_over_the_system_and_its_signals():
    scenario = jlm.DynamicScenario(COEF, U, LABELS, *LAGS, noise_ratio=4, intercept=OFFSETS)
    data = scenario.sample(25, 0)
    est = jlm.DynamicJumpRegression(2, *LAGS, fit_intercept=True, noise_ratio=4, tol=1e-10).fit(data.X, data.Y, LABELS)

    def errors(vector):
        return ((np.column_stack(signals(vector)) - np.hstack([data.X, data.Y])) / [2, 1, 1]).ravel()

    best = least_squares(errors, truth(scenario), lambda v: jacobian(errors, v), xtol=1e-12, ftol=1e-14).x
    assert_allclose(np.r_[est.coef_.ravel(), est.intercept_.ravel()], best[:20], atol=1e-5)
    assert_allclose(np.hstack([est.inputs_, est.outputs_]), np.column_stack(signals(best)), atol=1e-5)


def test_an_arx_fit_with_labels_is_least_squares():
    data = plant(RESONANT, (1, 2), 200, 50, noise_at="equation").sample(15, 0)
    est = jlm.DynamicJumpRegression(2, 1, 2, "equation").fit(data.X, data.Y, data.labels)
    design = jlm.lagged(data.X, data.Y, 1, 2)
    X = np.hstack([design.X * (data.labels[design.index, None] == k) for k in range(2)])
    coef, squares, *_ = np.linalg.lstsq(X, design.Y[:, 0])
    assert_allclose(est.coef_.ravel(), coef, rtol=1e-8)
    errors = est.standard_errors(data.X, data.Y, labels=data.labels)
    assert_allclose(errors.coef_cov, squares / len(X) * np.linalg.inv(X.T @ X), rtol=1e-6, atol=1e-14)


def test_the_chain_sums_over_every_path_of_an_arx_system():
    data = plant(n_samples=300, dwell=30, noise_at="equation").sample(8, 0)
    est = jlm.DynamicJumpRegression(2, 0, 1, "equation").fit(data.X, data.Y)
    u, y, known = data.X[25:35], data.Y[25:35], np.r_[[-1] * 8, 0, -1]
    design = jlm.lagged(u, y, 0, 1, lengths=[4, 6])
    table = norm.logpdf(design.Y, design.X @ est.coef_[:, 0].T, est.noise_.output_var**0.5)
    paths = np.array([path for path in product(range(2), repeat=8) if path[6] == 0])
    moves = np.delete(np.log(est.transition_matrix_)[paths[:, :-1], paths[:, 1:]], 2, 1)
    joint = table[np.arange(8), paths].sum(1) + moves.sum(1) + 2 * np.log(0.5)
    given = {"labels": known, "lengths": [4, 6]}
    assert est.log_likelihood(u, y, **given) == pytest.approx(logsumexp(joint))
    odds, switches = (
        np.exp(joint - logsumexp(joint)),
        np.diff(paths, prepend=0) ** 2 * (np.diff(design.index, prepend=-1) == 1),
    )
    assert_allclose(est.responsibilities(u, y, **given)[design.index, 1], odds @ paths)
    assert_allclose(est.switch_probabilities(u, y, **given)[design.index], odds @ switches)


def test_the_likelihood_at_the_sensors_is_close_to_a_dense_gaussian():
    """That one knows that the input is white with unit variance."""
    data = plant(FIRST_ORDER[1:], n_samples=1500).sample(10, 0)
    est = jlm.DynamicJumpRegression(1, 0, 1).fit(data.X, data.Y)
    (b, a), variance, size = est.coef_.ravel(), est.noise_.output_var[0], len(data.X)
    gain = lfilter([b], [1, -a], np.eye(size), axis=0)
    root = np.linalg.cholesky(gain @ gain.T * variance / (1 + variance) + variance * np.eye(size))
    dense = norm.logpdf(np.linalg.solve(root, data.Y - gain @ data.X / (1 + variance)))[:, 0] - np.log(root.diagonal())
    found = est.score_samples(data.X, data.Y)
    assert np.corrcoef(found[5:], dense[5:])[0, 1] > 0.99
    assert found[5:].mean() == pytest.approx(dense[5:].mean(), abs=0.01)


@pytest.mark.parametrize("noise_at", ["sensors", "equation"])
def test_derivatives_match_differences(noise_at):
    rng, structure = np.random.default_rng(1), Structure(2, 2, (0, 2), (1,), True, noise_at)
    record = Record.of(structure, *rng.normal(size=(2, N, 2)), np.isin(np.arange(N), [0, 17]), np.array([1, 0, 2, 1]))
    (coef, way), h = 0.3 * rng.normal(size=(2, 2, 2, 7)), 1e-4
    below, at, above = (Projection(record, coef + t * way, LABELS) for t in (-h, 0, h))
    assert (above.cost - below.cost) / (4 * h) == pytest.approx(at.gradient @ way.ravel(), rel=1e-5)
    bend = (above.cost - 2 * at.cost + below.cost) / (2 * h * h)
    assert bend == pytest.approx(way.ravel() @ at.curvature.hessian @ way.ravel(), rel=1e-5)
    systems = (System(coef + t * way, 0.1, np.array([[0.8, 0.2], [0.3, 0.7]])) for t in (-h, 0, h))
    below, at, above = (Pass(Problem(record, True), system, 4) for system in systems)
    slope = (above.cost(at.chain.smoothed) - below.cost(at.chain.smoothed)) / (4 * h)
    assert slope == pytest.approx(np.vdot(at.gradient, way), rel=1e-5)


def test_responses_and_poles_match_scipy():
    data = plant(RESONANT, (1, 2), 100, 50).sample(np.inf)
    est, u = jlm.DynamicJumpRegression(2, 1, 2).fit(data.X, data.Y), data.X[:, 0]
    for k, (b0, b1, a1, a2) in enumerate(RESONANT[:, 0]):
        system = [b0, b1], [1, -a1, -a2]
        assert_allclose(est.impulse_response(20)[k, :, 0, 0], lfilter(*system, np.eye(20)[0]), atol=1e-7)
        assert_allclose(np.sort_complex(est.poles()[k]), np.sort_complex(np.roots(system[1])), atol=1e-7)
        both = est.predict(np.r_[u, u], labels=np.full(200, k), lengths=[100, 100])
        assert_allclose(both[:, 0], np.tile(lfilter(*system, u), 2), atol=1e-6)
    assert_allclose(est.free_run(data.X[30:], data.Y[30:]), data.Y[30:], atol=1e-6)
    assert est.free_run_fit(data.X, data.Y) == pytest.approx(100)


def test_predictions_and_forecasts_average_over_the_paths_of_the_chain():
    data = plant(RESONANT, (1, 2), 120, 8, intercept=[[1], [-1]]).sample(np.inf)
    est = jlm.DynamicJumpRegression(2, 1, 2, fit_intercept=True).fit(data.X, data.Y, data.labels)
    chain, paths, u = est.transition_matrix_, np.array(list(product(range(2), repeat=5))), data.X[:5]
    odds, system = chain[paths[:, :-1], paths[:, 1:]].prod(1), {"intercept": est.intercept_}
    runs = np.array([run(est.coef_, u, path, (0, 1), (1, 2), **system)[:, 0] for path in paths])
    assert_allclose(est.predict(u)[:, 0], odds * jlm.MarkovSwitching(chain).weights[paths[:, 0]] @ runs)

    inputs, odds = np.r_[data.X[-2:], u], odds * chain[data.labels[-1], paths[:, 0]]
    runs = np.array([run(est.coef_, inputs, np.r_[0, 0, own], (0, 1), (1, 2), data.Y[-2:], **system) for own in paths])
    ahead = est.forecast(data.X, data.Y, u)
    assert_allclose(ahead.mean[:, 0], odds @ runs[:, 2:, 0], atol=1e-6)
    assert_allclose(ahead.probabilities[:, 1], odds @ paths)


@given(st.integers(0, 9999), st.integers(1, 2), st.integers(1, 2), st.integers(0, 2), st.integers(0, 1), st.booleans())
def test_drawn_systems_are_recovered_without_noise_in_any_units(seed, n_inputs, n_outputs, q, p, intercept):
    rng = np.random.default_rng(seed)
    feedback = rng.uniform(0.2, 0.45, (2, n_outputs, p * n_outputs)) * rng.choice(
        [-1, 1], (2, n_outputs, p * n_outputs)
    )
    coef = np.dstack([rng.normal(size=(2, n_outputs, n_inputs * (q + 1))), feedback])
    offsets, labels = rng.normal(size=(2, n_outputs)) * intercept, np.arange(200) // 50 % 2
    u, unit = rng.normal(size=(200, n_inputs)), 10.0 ** rng.integers(-20, 20)
    y = run(coef, u, labels, range(q + 1), range(1, p + 1), intercept=offsets)
    est = jlm.DynamicJumpRegression(2, q, p, fit_intercept=intercept).fit(unit * u, unit * y)
    order = np.argsort(coef[:, 0, 0])
    assert est.converged_
    assert_allclose(est.coef_, coef[order], atol=1e-6)
    assert_allclose(est.intercept_ / unit, offsets[order], atol=1e-6)
    assert_array_equal(order[est.labels_], labels)
