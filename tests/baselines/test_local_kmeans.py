import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from sklearn.metrics import adjusted_rand_score

from jlm.baselines import local_kmeans


def simulate(shape, *, affine=True, noise=0.0, n_samples=240, n_trials=1, seed=0):
    """Return X, Y and labels for coef of shape (K, Ny, Nd), each regime in a box of its own."""
    rng = np.random.default_rng(seed)
    coef, intercept = rng.normal(size=shape), affine * rng.normal(size=shape[:2])
    labels = np.arange(n_samples) % shape[0]
    inputs = rng.uniform(0, 1, (n_trials, n_samples, shape[2])) + 2 * labels[:, None]
    outputs = np.einsum("nij,bnj->bni", coef[labels], inputs) + intercept[labels]
    X, Y = (A + noise * rng.normal(size=A.shape) for A in (inputs, outputs))
    return X, Y, labels


def run(X, Y, n_regimes, seeds=None, **options):
    rngs = [np.random.default_rng(seed) for seed in seeds or range(len(X))]
    defaults = {"local_size": None, "fit_intercept": True, "n_init": 5, "rngs": rngs}
    return local_kmeans(X, Y, n_regimes, **defaults | options)


def reference_features(x, y, size, use_position):
    """Ferrari-Trecate's features and covariances for one output, one sample at a time."""
    standard = x / x.std(axis=0)
    features, covariances = [], []
    for point in standard:
        near = np.argsort(((standard - point) ** 2).sum(axis=1))[:size]
        design = np.column_stack([x[near], np.ones(size)])
        theta, (rss,), *_ = np.linalg.lstsq(design, y[near], rcond=None)
        covariance = rss / (size - len(theta)) * np.linalg.inv(design.T @ design)
        if use_position:
            theta = np.concatenate([theta, x[near].mean(axis=0)])
            covariance = block_diag(covariance, (size - 1) * np.cov(x[near].T))
        features.append(theta)
        covariances.append(covariance)
    return np.array(features), np.array(covariances)


def reference_costs(features, covariances, labels):
    """The cost (K, N) to each sample of each cluster's precision-weighted mean."""
    precisions, costs = np.linalg.inv(covariances), []
    for k in np.unique(labels):
        P, own = precisions[labels == k], features[labels == k]
        gap = features - np.linalg.solve(P.sum(axis=0), np.einsum("nij,nj->i", P, own))
        costs.append(np.einsum("ni,nij,nj->n", gap, precisions, gap))
    return np.array(costs)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 3)),
    affine=st.booleans(),
    use_position=st.booleans(),
    seed=st.integers(0, 10_000),
)
def test_exact_without_noise_when_no_neighbourhood_is_mixed(shape, affine, use_position, seed):
    X, Y, truth = simulate(shape, affine=affine, seed=seed)
    labels, _ = run(X, Y, shape[0], fit_intercept=affine, use_position=use_position)
    assert_array_equal(labels[0], truth)


@pytest.mark.parametrize("use_position", [False, True])
def test_agrees_with_the_method_written_out(use_position):
    X, Y, _ = simulate((3, 1, 2), noise=0.3)
    features, covariances = reference_features(X[0], Y[0, :, 0], 8, use_position)
    labels, weight = run(X, Y, 3, local_size=8, use_position=use_position)
    confidence = np.linalg.det(covariances) ** -0.5
    assert_allclose(weight[0], confidence / confidence.mean(), rtol=1e-5)
    assert_array_equal(labels[0], reference_costs(features, covariances, labels[0]).argmin(axis=0))


def test_the_cheapest_restart_wins():
    X, Y, _ = simulate((4, 1, 2), noise=0.3)
    features, covariances = reference_features(X[0], Y[0, :, 0], 8, use_position=False)

    def cost(n_init, rng):
        labels, _ = run(X, Y, 4, local_size=8, n_init=n_init, rngs=[rng])
        return reference_costs(features, covariances, labels[0]).min(axis=0).sum()

    rng = np.random.default_rng(0)
    singles = [cost(1, rng) for _ in range(8)]
    assert max(singles) > min(singles)
    assert cost(8, np.random.default_rng(0)) == pytest.approx(min(singles))


def test_position_spoils_a_chessboard_and_mixed_neighbourhoods_weigh_less():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1, 1, (1200, 2))
    truth = np.floor(2 * inputs).sum(axis=1).astype(int) % 2
    coef = np.array([[[1.0, 0.0], [0.0, 1.0]], [[1.3, 0.3], [-0.3, 1.3]]])
    outputs = np.einsum("nij,nj->ni", coef[truth], inputs)
    X, Y = (A[None] + 0.05 * rng.normal(size=A.shape) for A in (inputs, outputs))
    labels, weight = run(X, Y, 2, local_size=5, fit_intercept=False)
    with_position, _ = run(X, Y, 2, local_size=5, fit_intercept=False, use_position=True)
    assert adjusted_rand_score(truth, labels[0]) > 0.6
    assert adjusted_rand_score(truth, with_position[0]) < 0.3
    wrong = labels[0] != truth ^ truth[0]
    assert np.median(weight[0, wrong]) < np.median(weight[0, ~wrong]) / 2


@pytest.mark.parametrize("use_position", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(("scale", "offset"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_scale_and_offset_do_not_matter(scale, offset, noise, use_position):
    X, Y, _ = simulate((3, 2, 2), noise=noise, n_trials=2)
    labels, weight = run(X, Y, 3, use_position=use_position)
    moved = run(X * scale + offset, Y * scale + offset, 3, use_position=use_position)
    assert_array_equal(moved[0], labels)
    assert_allclose(moved[1], weight, rtol=1e-5)


@pytest.mark.parametrize("use_position", [False, True])
def test_trials_ignore_each_other_even_degenerate_ones(use_position):
    X, Y, _ = simulate((3, 2, 2), noise=0.3, n_trials=7)
    X[0], Y[0], X[1], X[2, :, 0], Y[3] = 0, 0, 0.1, 2 * X[2, :, 1], 5
    labels, weight = run(X, Y, 3, use_position=use_position)
    for b in range(len(X)):
        alone = run(X[b : b + 1], Y[b : b + 1], 3, seeds=[b], use_position=use_position)
        assert_array_equal(labels[b], alone[0][0])
        assert_allclose(weight[b], alone[1][0], rtol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    data=arrays(np.float64, (1, 12, 4), elements=st.sampled_from([0.0, 1.0, -1.0, 1e-150, 1e150])),
    affine=st.booleans(),
    use_position=st.booleans(),
)
def test_ties_and_extremes_give_valid_labels_and_weights(data, affine, use_position):
    labels, weight = run(data[..., :2], data[..., 2:], 3, fit_intercept=affine, use_position=use_position)
    assert set(labels.ravel()) <= {0, 1, 2}
    assert weight.mean() == pytest.approx(1)


@pytest.mark.parametrize(
    ("n_samples", "options", "message"),
    [
        (3, {}, "at least 4 samples .* got 3"),
        (20, {"local_size": 3}, "exceed the 3 parameters .* got 3"),
        (20, {"local_size": 21}, "at most the 20 samples, got 21"),
        (20, {"n_init": 0}, "n_init must be at least 1"),
        (20, {"rngs": []}, "one generator for each"),
    ],
)
def test_refuses_what_it_cannot_serve(n_samples, options, message):
    X, Y, _ = simulate((2, 1, 2), n_samples=n_samples)
    with pytest.raises(ValueError, match=message):
        run(X, Y, 2, **options)
