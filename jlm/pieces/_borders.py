"""Which pieces touch, and the equations of their borders in the user's units."""

import numpy as np

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy
from jlm.models import region_terms
from jlm.pieces._problem import Problem


def _closest(problem: Problem, border: Floats) -> Ints:
    """(2, N) each row's region, and the next."""
    return np.argsort(-border @ region_terms(problem.x.T - problem.center, problem.quadratic).T, axis=0)[:2]


def neighbours(problem: Problem, border: Floats) -> Ints:
    """(B, 2) the pairs of pieces that share a border: each is the next region for some of the other's rows."""
    if problem.split_on is not None:
        return np.add.outer(np.arange(len(border)), [0, 1])
    if (size := len(border)) == 1:
        return np.zeros((0, 2), dtype=np.int64)
    own, other = _closest(problem, border)
    table = np.bincount(own * size + other, minlength=size**2).reshape(size, size)
    return np.argwhere(np.triu(np.minimum(table, table.T)))


def steepness(problem: Problem, border: Floats) -> Floats:
    """(N,) the length of the gradient of each row's lead over the next region."""
    (own, other), inputs = _closest(problem, border), problem.x.T - problem.center
    # Central differences are exact for a quadratic.
    slopes = [
        region_terms(inputs + step, problem.quadratic) - region_terms(inputs - step, problem.quadratic)
        for step in np.eye(inputs.shape[1]) / 2
    ]
    return np.sqrt(sum(np.square((slope * (border[own] - border[other])).sum(1)) for slope in slopes))


def _to_user_terms(problem: Problem) -> Floats:
    """(F, F) from coefficients of the terms here to those of the user's own."""
    n_inputs = problem.data.n_inputs
    scale, center = (to_numpy(each[0, :n_inputs]) for each in (problem.data.scale, problem.data.center))
    affine = np.diag(np.r_[1.0, 1 / scale])  # [1; s] = affine @ [1; d]
    affine[1:, 0] = -center / scale - problem.center
    first, second = (index[: None if problem.quadratic else n_inputs + 1] for index in np.triu_indices(n_inputs + 1))
    products = affine[first][:, :, None] * affine[second][:, None]
    return ((products + products.mT)[:, first, second] / (1 + (first == second))).T


def equations(problem: Problem, border: Floats) -> tuple[Floats, Floats]:
    """(B, F) for each pair of `neighbours`, the coefficients of the user's terms; and their derivatives in `border`.

    The sum is positive on the second piece's side. The input, or product, that matters most has a coefficient of ±1.
    """
    pairs, (n_regimes, n_terms) = neighbours(problem, border), border.shape
    signs, change = np.eye(n_regimes)[pairs[:, 1]] - np.eye(n_regimes)[pairs[:, 0]], _to_user_terms(problem)
    linear, leads = np.kron(signs[:, None], change), 1 + np.abs(signs @ border)[:, 1:].argmax(1)
    coef, rows = linear @ border.ravel(), np.arange(len(pairs))
    size = coef[rows, leads][:, None]
    slopes = linear.reshape(len(pairs), n_terms, border.size) - (coef / size)[..., None] * linear[rows, leads][:, None]
    return coef / np.abs(size), slopes / np.abs(size)[..., None]
