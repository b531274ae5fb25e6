"""Sparse subspace clustering: each row as a sparse combination of the others, and a spectral cut of that graph.

Without noise, independent subspaces through the origin get no links between them. Affine ones may.
"""

import numpy as np
from scipy.linalg import eigh
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from jlm._checks import Floats, Ints
from jlm._silence import ignoring
from jlm._tensors import TINY

_SLACK = 1e-3  # about what Σ c may lack of 1 in an affine combination
_TOL = 1e-5  # the share by which an atom's product with the residual may exceed the penalty


def _lasso(atoms: Floats, target: Floats, penalty: float) -> Floats:
    """The c that minimises penalty ‖c‖₁ + ‖target - c @ atoms‖² / 2.

    Its residual is the point nearest the target at which no atom's product exceeds the penalty. That is a problem of
    least distance, which Lawson and Hanson's active set solves (1974, chapter 23). An atom enters only if it plainly
    exceeds the penalty, which keeps the set independent. scikit-learn's LARS and SciPy's nnls and BVLS have no such
    tolerance, and return far-off points where atoms tie, as in repeated or exact rows.
    """
    signed, size = np.vstack([atoms, -atoms]), np.linalg.norm(target) or 1.0
    excess, goal = (signed @ target - penalty) / size, np.r_[np.zeros_like(target), 1.0]
    active, weights = np.zeros(0, dtype=int), np.zeros(0)
    tried = set()  # No set comes twice, unless rounding is all that is left to gain.
    while True:
        coef = size * weights / (1 - excess[active] @ weights)
        products, key = signed @ (target - coef @ signed[active]), frozenset(active.tolist())
        if products.max() <= penalty * (1 + _TOL) or key in tried:
            return np.subtract(*np.split(np.bincount(active, coef, len(signed)), 2))
        tried.add(key)
        active, weights = np.append(active, products.argmax()), np.append(weights, 0.0)
        while ((best := np.linalg.lstsq(np.vstack([signed[active].T, excess[active]]), goal)[0]) < 0).any():
            steps = np.where(best < 0, weights / (np.abs(weights - best) + TINY), np.inf)  # to each weight's zero
            kept = np.arange(len(active)) != steps.argmin()
            active, weights = active[kept], (weights + steps.min() * (best - weights))[kept]
        weights = best


def _affine_lasso(atoms: Floats, target: Floats, penalty: float) -> Floats:
    """With Σ c = 1 as one more equation, whose weight outdoes the cost of taking the nearest atom and no more."""
    offsets = atoms - target
    weight = np.sqrt((penalty + np.square(offsets).sum(1).min()) / _SLACK)
    return _lasso(
        np.column_stack([offsets, np.full(len(atoms), weight)]), np.r_[np.zeros_like(target), weight], penalty
    )


def self_expression(points: Floats, fidelity: float, is_affine: bool = False) -> Floats:
    """(N, N) C, whose row i minimises ‖c‖₁ + λ/2 ‖z_i - Σ c_j z_j‖² with c_i = 0, and Σ c = 1 if it `is_affine`.

    λ = fidelity / μ, where μ = min_i max_j |z_i · z_j| is the least at which no row is left without a neighbour.
    """
    points, others = points / np.abs(points).max(), ~np.eye(len(points), dtype=bool)
    closest = np.abs(points @ points.T).max(1, where=others, initial=0.0)
    penalty, coef = closest[closest > 0].min(initial=1.0) / fidelity, np.zeros(others.shape)
    for row, point, kept in zip(coef, points, others, strict=True):
        row[kept] = (_affine_lasso if is_affine else _lasso)(points[kept], point, penalty)
    return coef


def sparse_subspaces(rows: Floats, n_regimes: int, fidelity: float, is_affine: bool, seed: int) -> Ints:
    """(N,) labels of (N, P) rows."""
    if n_regimes == 1:
        return np.zeros(len(rows), dtype=np.int64)
    coef = np.abs(self_expression(rows, fidelity, is_affine))
    coef /= coef.max(1, keepdims=True) + TINY
    weights = coef + coef.T
    root = np.where((degree := weights.sum(1)) > 0, degree, np.inf) ** -0.5
    vectors = eigh(weights * root * root[:, None], subset_by_index=(len(rows) - n_regimes, len(rows) - 1))[1]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + TINY
    with ignoring(ConvergenceWarning):  # Too few distinct points leave a regime empty, which the caller refuses.
        return KMeans(n_regimes, n_init=10, random_state=seed).fit_predict(vectors).astype(np.int64)
