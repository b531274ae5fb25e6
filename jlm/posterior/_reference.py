"""The distribution from which the sampler starts, and about which it moves: a mixture of Student's t."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import diagonal, invert_lower, to_numpy, to_tensor

_MOST_COMPONENTS = 8
_FIT_PASSES = 8


@dataclass(frozen=True, eq=False)
class Reference:
    """C components in d dimensions."""

    log_weights: Tensor  # (C,)
    means: Tensor  # (C, d)
    roots: Tensor  # (C, d, d) lower Cholesky factors of the scale matrices

    @property
    def n_dims(self) -> int:
        return self.means.shape[1]

    @property
    def _dof(self) -> int:
        """Tails that cover a posterior's, and waste as few draws on a Gaussian in any dimension."""
        return self.n_dims + 4

    @cached_property
    def _whiteners(self) -> Tensor:
        return invert_lower(self.roots)

    def _squares(self, points: Tensor) -> Tensor:
        return ((points - self.means[:, None]) @ self._whiteners.mT).square_().sum(2)

    def _log_components(self, squares: Tensor) -> Tensor:
        dof, power = self._dof, (self._dof + self.n_dims) / 2
        constant = math.lgamma(power) - math.lgamma(dof / 2) - self.n_dims / 2 * math.log(dof * math.pi)
        peak = self.log_weights - diagonal(self.roots).log().sum(1) + constant
        return peak[:, None] - power * (squares / dof).log1p_()

    def log_density(self, points: Tensor) -> Tensor:
        """(M,) at (M, d) points."""
        return self._log_components(self._squares(points)).logsumexp(0)

    def _scattered(self, component: Tensor, widths: np.ndarray, rng: np.random.Generator) -> Tensor:
        """(M, d) Gaussian steps in the shapes of the (M,) components."""
        normal = to_tensor(rng.standard_normal((len(component), self.n_dims)) * widths[:, None], component.device)
        return (normal @ self.roots.mT)[component, torch.arange(len(component), device=component.device)]

    def sample(self, n_points: int, rng: np.random.Generator) -> Tensor:
        component = _chosen(self.log_weights[:, None].expand(-1, n_points), rng)
        widths = np.sqrt(self._dof / rng.chisquare(self._dof, n_points))
        return self.means[component] + self._scattered(component, widths, rng)

    def stepped(self, points: Tensor, step: float, rng: np.random.Generator) -> Tensor:
        """A move that is reversible under this distribution. `step` is the share of the variance that it draws anew.

        Each point draws its component and its t scale, and then moves as in preconditioned Crank-Nicolson.
        """
        squares = self._squares(points)
        component = _chosen(self._log_components(squares), rng)
        own = to_numpy(squares.gather(0, component[None])[0])
        widths = np.sqrt(step * (self._dof + own) / rng.chisquare(self._dof + self.n_dims, len(points)))
        return self.means[component].lerp(points, math.sqrt(1 - step)) + self._scattered(component, widths, rng)

    def fitted(self, points: Tensor, rng: np.random.Generator) -> Self:
        """Refitted to (M, d) draws, and then cut into as many components as those can determine."""
        n_points, n_dims = points.shape
        moved = self._improved(points, 2)
        parent = to_numpy(_chosen(moved._log_components(moved._squares(points)), rng))
        counts = np.bincount(parent, minlength=len(self.means))
        wanted = min(_MOST_COMPONENTS, n_points // (n_dims**2 + 4 * n_dims + 30))
        pieces = np.maximum(np.round(wanted * counts / n_points).astype(int), counts > 0)
        seeds = np.concatenate(
            [rng.choice(np.flatnonzero(parent == c), n, replace=False) for c, n in enumerate(pieces)]
        )
        owner, size = (to_tensor(values, points.device) for values in (parent[seeds], pieces[parent[seeds]]))
        means = moved.means[owner].where(size[:, None] == 1, points[to_tensor(seeds, points.device)])
        roots = moved.roots[owner] / size[:, None, None] ** (1 / n_dims)
        return type(self)(moved.log_weights[owner] - size.log(), means, roots)._improved(points, _FIT_PASSES)

    def _improved(self, points: Tensor, n_passes: int) -> Self:
        """By EM. A covariance has d² / 2 entries, so the present one stays in with the weight of as many draws."""
        current, inertia, before = self, self.n_dims**2 / 2 + 1, self.roots @ self.roots.mT
        for _ in range(n_passes):
            shares = current._log_components(current._squares(points)).softmax(0)
            counts = shares.sum(1, keepdim=True)
            means = (shares @ points + current.means) / (counts + 1)
            gaps = points - means[:, None]
            scatter = (gaps * shares[..., None]).mT @ gaps + inertia * before
            roots, failed = torch.linalg.cholesky_ex(scatter / (counts[..., None] + inertia))
            roots = roots.where(failed[:, None, None] == 0, current.roots)
            current = type(self)((counts[:, 0] + 1).log().log_softmax(0), means, roots)
        return current


def _chosen(log_odds: Tensor, rng: np.random.Generator) -> Tensor:
    """(M,) draws among the rows of a (C, M) table."""
    uniform = to_tensor(rng.random(log_odds.shape[1]), log_odds.device)
    return (log_odds.softmax(0).cumsum(0)[:-1] <= uniform).sum(0)
