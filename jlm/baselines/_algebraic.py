"""Vidal's algebraic method: fit polynomials that vanish on every regime, then differentiate them.

Points are the columns z = [x; 1; y] (the 1 only with intercepts), so each regime is a subspace through the
origin. Polynomials of degree K vanish on the union, and their gradients on one subspace span its normals.
The error grows quickly with K, and the method does not notice a K that is too large.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]

# The fit is cubic in the number of monomials, and noise swamps it long before this many.
MAX_MONOMIALS = 1000
# Monomial values held at once: bounds the memory and stays in cache.
BLOCK_SIZE = 2**17
# The remaining constants apply to columns scaled into [-1, 1].
# Just above rounding. Rules out polynomials whose gradient vanishes too, such as a shared row squared.
RIDGE = 1e-13
# Fit errors below this are rounding, so their polynomials all count as vanishing.
ERROR_FLOOR = 1e-8
# An output taken to be far more exact than the other columns would make the fit ill-conditioned.
NOISE_FLOOR = 1e-3
# Newton's method starts within the noise of the zero set and converges quadratically.
NEWTON_STEPS = 3
# Noise spreads the errors of the vanishing polynomials by about the factor SLACK. Past that, weights fall
# with the power FADE: gentler fading admits bias, and a sharp cut can lose a normal.
SLACK, FADE = 1.5, 8


def algebraic(
    X: Array, Y: Array, n_regimes: int, *, fit_intercept: bool, noise_ratio: float
) -> tuple[Array, Array, Index]:
    """Identify the regimes of each trial of X (B, N, Nd) and Y (B, N, Ny); noise_ratio is σe²/σw².

    Returns coef (B, K, Ny, Nd), intercept (B, K, Ny) and the nearest regime of each sample (B, N).
    A degenerate trial, such as one with collinear inputs, has NaN coef and intercept, and labels of 0.
    """
    (n_trials, n_samples, n_inputs), n_outputs = X.shape, Y.shape[2]
    n_regressors = n_inputs + fit_intercept
    n_monomials = comb(n_regressors + n_outputs + n_regimes - 1, n_regimes)
    if n_monomials > MAX_MONOMIALS:
        raise ValueError(
            f"The algebraic method needs {n_monomials} monomials for {n_regimes} regimes, {n_inputs} inputs "
            f"and {n_outputs} outputs, and the limit is MAX_MONOMIALS = {MAX_MONOMIALS}. "
            "Use fewer regimes or columns, or JumpRegression."
        )
    # Two bounds on the rank of the embedded data: one vanishing polynomial for each monomial in y alone,
    # and each regime spans no more than the monomials in its regressors.
    rank = min(
        n_monomials - comb(n_outputs + n_regimes - 1, n_regimes),
        n_regimes * comb(n_regressors + n_regimes - 1, n_regimes),
    )
    if n_samples < rank:
        raise ValueError(
            f"The algebraic method needs at least {rank} samples for {n_regimes} regimes, {n_inputs} inputs "
            f"and {n_outputs} outputs, got {n_samples}. Use more samples, or fewer regimes or columns."
        )

    coef = np.empty((n_trials, n_regimes, n_outputs, n_inputs))
    intercept = np.zeros((n_trials, n_regimes, n_outputs))
    labels = np.empty((n_trials, n_samples), dtype=np.intp)
    deviation = np.repeat([np.sqrt(noise_ratio), 0, 1], [n_inputs, int(fit_intercept), n_outputs])
    step = max(1, BLOCK_SIZE // (n_samples * n_monomials))
    for part in (slice(start, start + step) for start in range(0, n_trials, step)):
        Z, centre, scale = _normalise(X[part], Y[part], fit_intercept)
        noise = deviation / scale
        noise /= noise.max(axis=1, keepdims=True)
        theta, labels[part] = _identify(Z, noise, n_regimes, n_outputs)
        theta *= scale[:, None, n_regressors:, None] / scale[:, None, None, :n_regressors]
        coef[part] = theta[..., :n_inputs]
        if fit_intercept:
            shift = (theta * centre[:, None, None, :n_regressors]).sum(axis=3)
            intercept[part] = theta[..., n_inputs] + centre[:, None, n_regressors:] - shift
    failed = np.isnan(coef).any(axis=(1, 2, 3))
    coef[failed], intercept[failed], labels[failed] = np.nan, np.nan, 0
    return coef, intercept, labels


def _normalise(X: Array, Y: Array, fit_intercept: bool) -> tuple[Array, Array, Array]:
    """Return the points Z (B, D, N) within [-1, 1], and the centre and scale (B, D) taken out."""
    constant = np.ones((*X.shape[:2], int(fit_intercept)))
    Z = np.concatenate([X, constant, Y], axis=2).swapaxes(1, 2).copy()
    # The midrange, unlike the mean, turns a constant column into exact zeros.
    movable = fit_intercept & (np.arange(Z.shape[1]) != X.shape[2])
    centre = movable * (Z.min(axis=2) + Z.max(axis=2)) / 2
    Z -= centre[..., None]
    scale = np.abs(Z).max(axis=2)
    # A column of zeros borrows the first input's scale, which keeps the result free of units.
    scale = np.where(scale > 0, scale, np.where(scale[:, :1] > 0, scale[:, :1], 1))
    return Z / scale[..., None], centre, scale


def _identify(Z: Array, noise: Array, degree: int, n_outputs: int) -> tuple[Array, Index]:
    """Return each regime's [Θ, b] (B, K, Ny, D - Ny) and the labels, given noise deviations (B, D)."""
    floored = np.concatenate([noise[:, :-n_outputs], noise[:, -n_outputs:].clip(NOISE_FLOOR)], axis=1)
    polynomials, error = _fit_polynomials(Z, floored, degree)
    level = error[:, n_outputs - 1, None]
    if n_outputs == 1:
        polynomials = polynomials[:, :1]
    else:
        # At least Ny vanish; how many more depends on how the regimes meet. Fading out the others by their
        # error avoids a rank decision.
        polynomials = polynomials * np.minimum(SLACK * level / error, 1)[..., None] ** FADE
    gradients = _differentiate(polynomials, Z.shape[1], degree)

    value = _norms(polynomials, Z, degree)
    stacked = (gradients * floored[:, :, None, None]).reshape(len(Z), -1, gradients.shape[3])
    slope = _norms(_upper(stacked), Z, degree - 1) + RIDGE
    # A good point has a small Sampson distance, is far from where regimes cross (there the gradient is
    # small), and is far from the regimes already found: squared, or a steep point on one of those can win.
    merit = slope / (value / slope + level)

    thetas, nearest, labels = [], np.full_like(merit, np.inf), np.zeros(merit.shape, dtype=np.intp)
    for k in range(degree):
        best = (merit * nearest**2 if k else merit).argmax(axis=1)
        theta = _tangent(polynomials, gradients, Z[np.arange(len(Z)), :, best], degree, n_outputs)
        distance = _distance(np.nan_to_num(theta), Z, noise)
        labels[distance < nearest] = k
        nearest = np.minimum(nearest, distance)
        thetas.append(theta)
    theta = np.stack(thetas, axis=1)
    theta[np.linalg.matrix_rank(Z[:, :-n_outputs].swapaxes(1, 2)) < theta.shape[3]] = np.nan
    return theta, labels


def _fit_polynomials(Z: Array, noise: Array, degree: int) -> tuple[Array, Array]:
    """Taubin's fit: minimise Σ p(z)² / Σ ‖noise ∘ ∇p(z)‖², by QR so as not to square the condition number.

    Returns M polynomials as rows of coefficients (B, M, M), best first, and their errors (B, M), which
    while small are RMS distances.
    """
    values, lower = _triangle(Z, degree), _triangle(Z, degree - 1)
    n_trials, _, n_monomials = values.shape
    identity = np.broadcast_to(np.eye(n_monomials), (n_trials, n_monomials, n_monomials))
    slopes = _differentiate(identity, Z.shape[1], degree) * noise[:, :, None, None]
    slopes = (lower[:, None] @ slopes.swapaxes(2, 3)).reshape(n_trials, -1, n_monomials)
    # Dividing by numerator plus denominator keeps the minimisers, and works when either is singular.
    Q, R = np.linalg.qr(np.concatenate([values, RIDGE * identity, slopes], axis=1))
    _, error, Vt = np.linalg.svd(Q[:, : -slopes.shape[1]], full_matrices=False)
    polynomials = np.linalg.solve(R, Vt.swapaxes(1, 2)).swapaxes(1, 2)
    return polynomials[:, ::-1].copy(), error[:, ::-1].clip(ERROR_FLOOR)


def _tangent(polynomials: Array, gradients: Array, point: Array, degree: int, n_outputs: int) -> Array:
    """Slide the point (B, D) along y onto the zero set, and return ∂y/∂x there (B, Ny, D - Ny)."""
    z = point[..., None].copy()
    for step in range(NEWTON_STEPS + 1):
        jacobian = (gradients @ _embed(z, degree - 1)[:, None])[..., 0].swapaxes(1, 2)
        inverse = np.linalg.pinv(jacobian[..., -n_outputs:])
        if step < NEWTON_STEPS:
            # Clipped to the scale of the data, so that a flat polynomial cannot overflow.
            z[:, -n_outputs:] -= (inverse @ (polynomials @ _embed(z, degree))).clip(-1, 1)
    regular = np.linalg.matrix_rank(jacobian[..., -n_outputs:]) == n_outputs
    return np.where(regular[:, None, None], -inverse @ jacobian[..., :-n_outputs], np.nan)


def _distance(theta: Array, Z: Array, noise: Array) -> Array:
    """Return the distance (B, N) from each point to the regime, in units of the noise."""
    n_trials, n_outputs, _ = theta.shape
    normals = np.concatenate([-theta, np.tile(np.eye(n_outputs), (n_trials, 1, 1))], axis=2)
    return np.linalg.norm(np.linalg.pinv(normals * noise[:, None]) @ normals @ Z, axis=1)


@cache
def _monomials(n_variables: int, degree: int) -> Index:
    """Return the variables multiplied in each monomial (M, degree), in lexicographic order."""
    return np.array(list(combinations_with_replacement(range(n_variables), degree)), dtype=np.intp)


def _embed(Z: Array, degree: int) -> Array:
    """Return the monomials (B, M, N) of the points: the Veronese map."""
    monomials = _monomials(Z.shape[1], degree)
    embedded = np.ones((len(Z), len(monomials), Z.shape[2]))
    for factor in monomials.T:
        embedded *= Z[:, factor]
    return embedded


def _differentiate(polynomials: Array, n_variables: int, degree: int) -> Array:
    """Return the partial derivatives (B, D, P, M') of polynomials (B, P, M), in monomials one degree down."""
    position = {tuple(monomial): m for m, monomial in enumerate(_monomials(n_variables, degree).tolist())}
    lower = _monomials(n_variables, degree - 1).tolist()
    source = [[position[tuple(sorted([*monomial, j]))] for monomial in lower] for j in range(n_variables)]
    power = [[monomial.count(j) + 1 for monomial in lower] for j in range(n_variables)]
    return (polynomials[:, :, source] * np.array(power)).swapaxes(1, 2).copy()


def _blocks(Z: Array, degree: int) -> Iterator[Array]:
    """Yield the monomials of consecutive points. The split ignores B, so trials round alike in any batch."""
    n_monomials = len(_monomials(Z.shape[1], degree))
    step = max(BLOCK_SIZE // n_monomials, n_monomials)
    return (_embed(Z[..., start : start + step], degree) for start in range(0, Z.shape[2], step))


def _upper(A: Array) -> Array:
    return np.asarray(np.linalg.qr(A, mode="r"))


def _triangle(Z: Array, degree: int) -> Array:
    """Return R such that ‖R c‖ is the RMS over the points of the polynomial with coefficients c."""
    R: Array = np.empty((len(Z), 0, len(_monomials(Z.shape[1], degree))))
    for block in _blocks(Z, degree):
        R = _upper(np.concatenate([R, block.swapaxes(1, 2)], axis=1))
    return R / np.sqrt(Z.shape[2])


def _norms(polynomials: Array, Z: Array, degree: int) -> Array:
    """Return the norm (B, N) of the values of the polynomials (B, P, M) at each point."""
    return np.concatenate([np.linalg.norm(polynomials @ b, axis=1) for b in _blocks(Z, degree)], axis=1)
