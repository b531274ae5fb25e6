"""Sparse subspace clustering: each row as a sparse combination of the others, and a spectral cut of that graph.

Without noise, independent subspaces through the origin get no links between them. Affine ones may.
"""

import numpy as np
from scipy.linalg import eigh
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path

from jlm._checks import Floats, Ints
from jlm._silence import ignoring
from jlm._tensors import TINY

_AFFINE_WEIGHT = 30.0  # of the equation Σ c = 1 in the lasso, beside rows whose entries are at most 1


def self_expression(points: Floats, fidelity: float, is_affine: bool = False) -> Floats:
    """(N, N) C, whose row i minimises ‖c‖₁ + λ/2 ‖z_i - Σ c_j z_j‖² with c_i = 0, and Σ c = 1 if it `is_affine`.

    λ = fidelity / μ, where μ = min_i max_j |z_i · z_j| is the least at which no row is left without a neighbour.
    """
    points, others = points / np.abs(points).max(), ~np.eye(len(points), dtype=bool)
    closest = np.abs(points @ points.T).max(1, where=others, initial=0.0)
    penalty, coef = closest[closest > 0].min(initial=1.0) / fidelity, np.zeros(others.shape)
    points = np.column_stack([points, np.full(len(points), _AFFINE_WEIGHT)]) if is_affine else points
    unit = points.shape[1] / penalty  # The targets are scaled to a penalty of 1, since LARS's tolerance is absolute.
    # Rows that are collinear tie, and LARS says so as it drops one.
    with ignoring(ConvergenceWarning), config_context(skip_parameter_validation=True):
        for row, point, kept in zip(coef, points, others, strict=True):
            row[kept] = (
                lars_path(points[kept].T, unit * point, alpha_min=1.0, method="lasso", return_path=False)[2] / unit
            )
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
