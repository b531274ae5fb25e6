"""The curvature of a cost, measured against what it would be if the regressors had no noise in them."""

from typing import NamedTuple

import numpy as np

from jlm._checks import Floats

_DEPENDENT = 1e-13  # an eigenvalue of the regressors' correlations that rounding alone can make
_HALVINGS = 12


class Curvature(NamedTuple):
    hessian: Floats  # (p, p), to which only the signal in the regressors adds
    gram: Floats  # (p, p) of the regressors, noise and all

    def directions(self) -> tuple[Floats, Floats]:
        """(r,) the share of signal along each of (p, r) directions of unit `gram`. Dependent terms make r < p."""
        norms = np.sqrt(self.gram.diagonal().clip(min=0.0))
        inverse = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 1e-100)
        values, vectors = np.linalg.eigh(self.gram * inverse * inverse[:, None])
        kept = values > _DEPENDENT
        basis = inverse[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        shares, vectors = np.linalg.eigh(basis.T @ self.hessian @ basis)
        return shares, basis @ vectors

    def solve(self, values: Floats, least_share: float) -> Floats:
        """The Hessian's inverse times `values`, with its curvatures made positive, so that a step goes downhill."""
        shares, basis = self.directions()
        return basis / np.maximum(np.abs(shares), least_share) @ (basis.T @ values)


def step_lengths() -> Floats:
    return np.exp2(-np.arange(_HALVINGS, dtype=float))
