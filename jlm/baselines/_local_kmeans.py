"""The clustering method of Ferrari-Trecate et al.: K-means on regressions fitted to small neighbourhoods.

Each sample's feature ξ is a matrix, the local parameters and optionally the local centre, with a precision
P. A centre μ costs it tr (ξ - μ)ᵀ P (ξ - μ).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

Array = NDArray[np.float64]
Index = NDArray[np.intp]

# Both apply to columns of unit RMS.
# Noise-free fits have no residual. The floor (100 dB) keeps their costs far above rounding error.
VARIANCE_FLOOR = 1e-10
# Repeated or collinear inputs make a local scatter singular. The misfit this adds is under the floor.
RIDGE = 1e-12
# K-means usually settles in a few dozen passes; this only stops rounding from making it cycle.
MAX_ITER = 100
# Costs held at once: trials are taken in groups that stay in cache.
BLOCK_SIZE = 2**17


def local_kmeans(
    X: Array,
    Y: Array,
    n_regimes: int,
    *,
    local_size: int | None,
    fit_intercept: bool,
    n_init: int,
    rngs: Sequence[np.random.Generator],
    use_position: bool = False,
) -> tuple[Index, Array]:
    """Label each trial of X (B, N, Nd) and Y (B, N, Ny), drawing its restarts from its own generator.

    A local data set is a sample and its nearest neighbours in standardised inputs, local_size (the paper's
    c) in all. None takes 3 (p + 1) for p parameters an output, or N / K if that is less. use_position adds
    the local centre to the feature, which presumes that each regime occupies one convex region.

    Returns labels (B, N), numbered by first appearance, and the confidences (B, N): det(covariance of the
    feature)^(-1/2), scaled to a mean of 1. Both are finite for any data, but a regime may be left empty.
    """
    n_trials, n_samples, n_inputs = X.shape
    n_regressors = n_inputs + fit_intercept
    if n_samples < (needed := max(n_regimes, n_regressors + 1)):
        raise ValueError(
            f"Local K-means needs at least {needed} samples for {n_regimes} regimes of {n_regressors} "
            f"parameters an output, got {n_samples}. Use more samples, or fewer regimes or inputs."
        )
    if local_size is None:
        local_size = max(min(3 * (n_regressors + 1), n_samples // n_regimes), n_regressors + 1)
    if not n_regressors < local_size <= n_samples:
        raise ValueError(
            f"local_size must exceed the {n_regressors} parameters an output and be at most the {n_samples} "
            f"samples, got {local_size}. local_size=None picks a valid size."
        )
    if n_init < 1:
        raise ValueError(f"n_init must be at least 1, got {n_init}.")
    if len(rngs) != n_trials:
        raise ValueError(f"rngs must hold one generator for each of the {n_trials} trials, got {len(rngs)}.")

    labels, weight = np.empty((n_trials, n_samples), dtype=np.intp), np.empty((n_trials, n_samples))
    step = max(1, BLOCK_SIZE // (n_samples * n_regimes * n_init))
    for part in (slice(start, start + step) for start in range(0, n_trials, step)):
        feature, precision, log_weight = _features(X[part], Y[part], local_size, fit_intercept, use_position)
        draws = np.stack([rng.random((n_init, n_regimes)) for rng in rngs[part]])
        labels[part] = _by_first_appearance(_kmeans(feature, precision, draws), n_regimes)
        weight[part] = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    return labels, weight / weight.mean(axis=1, keepdims=True)


def _standardise(A: Array, centre: bool) -> Array:
    """Scale the columns of A (B, N, D) to unit RMS. Columns of zeros stay so."""
    A = A.swapaxes(1, 2).copy()
    if centre:
        # Subtracting a sample first turns a constant column into exact zeros.
        A = A - A[..., :1]
        A -= A.mean(axis=2, keepdims=True)
    # By the peak first, so that squares cannot overflow.
    tiny = np.finfo(np.float64).tiny
    A /= np.abs(A).max(axis=2, keepdims=True).clip(tiny)
    A /= np.sqrt(np.mean(A**2, axis=2, keepdims=True)).clip(tiny)
    return A.swapaxes(1, 2)


def _scatter(A: Array) -> Array:
    """Return AᵀA for A (..., c, D), made positive definite."""
    ridge = RIDGE * (1 + np.einsum("...ij,...ij->...", A, A))
    return A.swapaxes(-1, -2) @ A + ridge[..., None, None] * np.eye(A.shape[-1])


def _features(
    X: Array, Y: Array, local_size: int, fit_intercept: bool, use_position: bool
) -> tuple[Array, Array, Array]:
    """Return the features (B, N, p, q), their precisions (B, N, p, p) and log-confidences (B, N)."""
    position = _standardise(X, centre=True)
    near = np.stack([cKDTree(x, balanced_tree=False).query(x, local_size)[1] for x in position])
    near += X.shape[1] * np.arange(len(X))[:, None, None]

    def local(A: Array) -> Array:
        return A.reshape(-1, A.shape[2]).take(near, axis=0)

    ones = np.ones((*X.shape[:2], 1))
    inputs = local(np.concatenate([position, ones], axis=2) if fit_intercept else _standardise(X, False))
    outputs = local(_standardise(Y, fit_intercept))
    gram = _scatter(inputs)
    theta = np.linalg.solve(gram, inputs.swapaxes(2, 3) @ outputs).astype(np.float64, copy=False)
    residual = outputs - inputs @ theta
    variance = np.einsum("bncj,bncj->bnj", residual, residual) / (local_size - inputs.shape[3])
    variance += VARIANCE_FLOOR
    # A few residuals cannot support a full Ny × Ny covariance, so the outputs are put in units of their
    # typical residual and share one local variance.
    typical = np.median(variance, axis=1, keepdims=True)
    theta /= np.sqrt(typical)[:, :, None]
    precision = gram / (variance / typical).mean(axis=2)[..., None, None]
    log_weight = Y.shape[2] * np.linalg.slogdet(precision)[1] / 2
    if not use_position:
        return theta, precision, log_weight

    points = local(position)
    centre = points.mean(axis=2, keepdims=True)
    scatter = _scatter(points - centre)
    return (
        _block_diagonal(theta, centre.swapaxes(2, 3)),
        _block_diagonal(precision, np.linalg.inv(scatter).astype(np.float64, copy=False)),
        log_weight - np.linalg.slogdet(scatter)[1] / 2,
    )


def _block_diagonal(A: Array, B: Array) -> Array:
    corner = np.zeros((*A.shape[:-1], B.shape[-1]))
    return np.block([[A, corner], [np.zeros((*B.shape[:-1], A.shape[-1])), B]])


def _kmeans(feature: Array, precision: Array, draws: Array) -> Index:
    """Return the labels (B, N) of the cheapest restart, seeded from uniform draws (B, n_init, K)."""
    (n_trials, n_samples, p, q), (_, n_init, n_regimes) = feature.shape, draws.shape
    # Costs and centres are both linear in (P, Pξ, tr ξᵀPξ), so a pass is two matrix products.
    pulled = precision @ feature
    terms = [precision, pulled, np.einsum("bnij,bnij->bn", feature, pulled)]
    stats = np.concatenate([term.reshape(n_trials, n_samples, -1) for term in terms], axis=2)
    stats = stats.swapaxes(1, 2).copy()

    # K-means++: each seed is drawn in proportion to the cost under the seeds before it.
    active = np.arange(n_trials)
    centres = np.empty((n_trials, n_init, n_regimes, p, q))
    odds = np.ones((n_trials, n_init, n_samples))
    for k in range(n_regimes):
        if k:
            odds = _costs(centres[:, :, :k], stats).min(axis=2).clip(0)
        total = odds.cumsum(axis=2)
        centres[:, :, k] = feature[active[:, None], (total < draws[..., k, None] * total[..., -1:]).sum(2)]

    labels = np.empty((n_trials, n_samples), dtype=np.intp)
    previous = np.zeros((n_trials, n_init, n_regimes, n_samples), dtype=bool)
    for passes_left in reversed(range(MAX_ITER)):
        costs = _costs(centres, stats)
        lowest = costs.min(axis=2, keepdims=True)
        member = costs == lowest
        for k in range(1, n_regimes):
            member[:, :, k] &= ~member[:, :, :k].any(axis=2)
        done = (member == previous).all(axis=(1, 2, 3)) | (passes_left == 0)
        if done.any():
            labels[active[done]] = member[done, lowest[done].sum(axis=(2, 3)).argmin(axis=1)].argmax(axis=1)
            if done.all():
                break
            active, stats, centres, member = active[~done], stats[~done], centres[~done], member[~done]
        centres, previous = _centres(member, stats, centres), member
    return labels


def _costs(centres: Array, stats: Array) -> Array:
    """Return the cost (B, n_init, K, N) of each of the centres (B, n_init, K, p, q) to each sample."""
    n_trials, n_init, n_regimes = centres.shape[:3]
    terms = [centres @ centres.swapaxes(3, 4), -2 * centres, np.ones(centres.shape[:3])]
    factors = np.concatenate([term.reshape(n_trials, n_init * n_regimes, -1) for term in terms], axis=2)
    return (factors @ stats).reshape(n_trials, n_init, n_regimes, -1)


def _centres(member: NDArray[np.bool_], stats: Array, centres: Array) -> Array:
    """Return (Σ P)⁻¹ Σ Pξ over the members (B, n_init, K, N) of each cluster. An empty one stays put."""
    p = centres.shape[3]
    sums = member.reshape(len(member), -1, member.shape[3]).astype(np.float64) @ stats.swapaxes(1, 2)
    precision = sums[..., : p * p].reshape(*centres.shape[:4], p) * (1 + RIDGE * np.eye(p))
    empty = precision[..., :1, :1] == 0
    updated = np.linalg.solve(precision + empty * np.eye(p), sums[..., p * p : -1].reshape(centres.shape))
    return np.where(empty, centres, updated)


def _by_first_appearance(labels: Index, n_regimes: int) -> Index:
    """Renumber, so that rounding between restarts that found the same partition does not show."""
    member = labels[:, None] == np.arange(n_regimes)[:, None]
    first = np.where(member.any(axis=2), member.argmax(axis=2), labels.shape[1])
    return np.take_along_axis(first.argsort(axis=1).argsort(axis=1), labels, axis=1)
