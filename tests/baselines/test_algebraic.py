import tracemalloc
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh

from jlm.baselines import algebraic


def simulate(shape, *, affine=False, noise=0.0, n_samples=300, n_trials=1, shared_row=False, seed=0):
    """Return X, Y and the true coef, intercept and labels for coef of the given shape (K, Ny, Nd)."""
    rng = np.random.default_rng(seed)
    coef, intercept = rng.normal(size=shape), affine * rng.normal(size=shape[:2])
    if shared_row:
        coef[-1, 0], intercept[-1, 0] = coef[0, 0], intercept[0, 0]
    labels = np.arange(n_samples) % shape[0]
    inputs = rng.uniform(-1, 1, (n_trials, n_samples, shape[2]))
    outputs = np.einsum("nij,bnj->bni", coef[labels], inputs) + intercept[labels]
    X, Y = (A + noise * rng.normal(size=A.shape) for A in (inputs, outputs))
    return X, Y, coef, intercept, labels


def match(estimate, coef):
    """Return the estimated regime that corresponds to each true one."""
    return np.array(min(permutations(range(len(coef))), key=lambda p: np.abs(estimate[list(p)] - coef).sum()))


def assert_exact(result, coef, intercept, labels):
    order = match(result[0][0], coef)
    assert_allclose(result[0][0, order], coef, rtol=0, atol=1e-8)
    assert_allclose(result[1][0, order], intercept, rtol=0, atol=1e-8)
    assert_array_equal(result[2][0], order[labels])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 3)),
    affine=st.booleans(),
    shared_row=st.booleans(),
    noise_ratio=st.sampled_from([0.0, 1.0, 25.0]),
    seed=st.integers(0, 10_000),
)
def test_exact_without_noise(shape, affine, shared_row, noise_ratio, seed):
    X, Y, *truth = simulate(shape, affine=affine, shared_row=shared_row and shape[1] > 1, seed=seed)
    assert_exact(algebraic(X, Y, shape[0], fit_intercept=affine, noise_ratio=noise_ratio), *truth)


def test_exact_with_the_fewest_samples_allowed():
    X, Y, *truth = simulate((2, 2, 2), n_samples=6)
    assert_exact(algebraic(X, Y, 2, fit_intercept=False, noise_ratio=1.0), *truth)


def test_exact_with_samples_where_regimes_cross():
    x = np.tile(np.linspace(-1, 1, 21), 3)
    y = np.repeat([-1.0, 0.0, 2.0], 21) * x
    coef, _, _ = algebraic(x[None, :, None], y[None, :, None], 3, fit_intercept=True, noise_ratio=1.0)
    assert_allclose(np.sort(coef.ravel()), [-1, 0, 2], atol=1e-8)


@pytest.mark.parametrize("units", [[1e6, 1, 1, 1], [1, 1, 1e6, 1], [1, 1, 1e-6, 1], [1e-6, 1e-6, 1, 1]])
def test_exact_with_columns_in_different_units(units):
    X, Y, *truth = simulate((3, 2, 2), affine=True)
    x_unit, y_unit = np.array(units[:2]), np.array(units[2:])
    coef, intercept, labels = algebraic(X * x_unit, Y * y_unit, 3, fit_intercept=True, noise_ratio=1.0)
    assert_exact((coef * x_unit / y_unit[:, None], intercept / y_unit, labels), *truth)


def test_one_regime_is_least_squares_or_total_least_squares():
    X, Y, *_ = simulate((1, 1, 3), noise=0.1)
    ordinary = np.linalg.lstsq(X[0], Y[0], rcond=None)[0].ravel()
    normal = np.linalg.svd(np.hstack([X[0], Y[0]]))[2][-1]
    for noise_ratio, expected in [(0.0, ordinary), (1.0, -normal[:3] / normal[3])]:
        coef, _, _ = algebraic(X, Y, 1, fit_intercept=False, noise_ratio=noise_ratio)
        assert_allclose(coef.ravel(), expected)


def test_two_slopes_are_the_roots_of_taubins_quadratic():
    X, Y, *_ = simulate((2, 1, 1), noise=0.02)
    x, y = X.ravel(), Y.ravel()
    values = np.array([y**2, x * y, x**2])
    dx, dy = np.array([0 * x, y, 2 * x]), np.array([2 * y, x, 0 * x])
    quadratic = eigh(values @ values.T, 3 * dx @ dx.T + dy @ dy.T)[1][:, 0]
    coef, _, _ = algebraic(X, Y, 2, fit_intercept=False, noise_ratio=3.0)
    assert_allclose(np.sort(coef.ravel()), np.sort(np.roots(quadratic)))


def test_labels_are_the_nearest_regime_in_the_metric_of_the_noise():
    X, Y, *_ = simulate((3, 2, 2), affine=True, noise=0.2)
    coef, intercept, labels = algebraic(X, Y, 3, fit_intercept=True, noise_ratio=4.0)
    distances = []
    for theta, b in zip(coef[0], intercept[0], strict=True):
        residual = Y[0] - X[0] @ theta.T - b
        distances.append((residual @ np.linalg.inv(np.eye(2) + 4 * theta @ theta.T) * residual).sum(axis=1))
    assert_array_equal(labels[0], np.argmin(distances, axis=0))


@pytest.mark.parametrize("shared_row", [False, True])
@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_error_is_below_the_noise_of_one_sample(noise, shared_row):
    X, Y, truth, *_ = simulate((2, 2, 2), noise=noise, n_samples=1000, n_trials=10, shared_row=shared_row)
    coef, _, _ = algebraic(X, Y, 2, fit_intercept=False, noise_ratio=1.0)
    assert np.sqrt(np.mean([(c[match(c, truth)] - truth) ** 2 for c in coef])) < noise / 2


@pytest.mark.parametrize(("scale", "offset"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_scale_and_offset_do_not_matter(scale, offset):
    X, Y, *_ = simulate((3, 2, 2), affine=True, noise=0.01, n_trials=3)
    coef, intercept, labels = algebraic(X, Y, 3, fit_intercept=True, noise_ratio=1.0)
    moved = algebraic(X * scale + offset, Y * scale + offset, 3, fit_intercept=True, noise_ratio=1.0)
    assert_allclose(moved[0], coef, atol=1e-7)
    assert_allclose((moved[1] - offset * (1 - moved[0].sum(axis=3))) / scale, intercept, atol=1e-7)
    assert_array_equal(moved[2], labels)


@pytest.mark.parametrize("affine", [False, True])
def test_degenerate_trials_are_nan_and_leave_the_rest_alone(affine):
    X, Y, *_ = simulate((2, 2, 2), affine=affine, noise=0.05, n_trials=6)
    X[0], Y[0], X[1], X[2, :, 0] = 0, 0, 0.1, 2 * X[2, :, 1]
    Y[3] = 0
    batch = algebraic(X, Y, 2, fit_intercept=affine, noise_ratio=1.0)
    assert np.isnan(batch[0][:3]).all()
    assert np.isfinite(batch[0][4:]).all()
    for b in range(len(X)):
        alone = algebraic(X[b : b + 1], Y[b : b + 1], 2, fit_intercept=affine, noise_ratio=1.0)
        for together, single in zip(batch, alone, strict=True):
            assert_allclose(together[b], single[0], rtol=0, atol=1e-12)


def test_long_records_never_hold_every_monomial():
    X, Y, *truth = simulate((4, 1, 3), affine=True, n_samples=60_000)
    tracemalloc.start()
    result = algebraic(X, Y, 4, fit_intercept=True, noise_ratio=1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_exact(result, *truth)
    assert peak < 60_000 * 70 * 8 / 2


@pytest.mark.parametrize(
    ("shape", "n_regimes", "message"),
    [((1, 4, 2), 2, "at least 5 samples .* got 4"), ((1, 4, 50), 20, "MAX_MONOMIALS = 1000")],
)
def test_refuses_shapes_it_cannot_serve(shape, n_regimes, message):
    with pytest.raises(ValueError, match=message):
        algebraic(np.ones(shape), np.ones((1, 4, 1)), n_regimes, fit_intercept=False, noise_ratio=1.0)
