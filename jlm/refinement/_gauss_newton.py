"""Gauss-Newton steps in [Θ | b] for labelled rows, with the true inputs eliminated."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from jlm._checks import Floats
from jlm._tensors import cholesky, diagonal, eye, invert_lower, to_tensor
from jlm.data import StandardizedData
from jlm.models import Constraints

_MAX_STEPS = 500
_STEP_TOLERANCE = 1e-13  # in standard units
_HALVINGS = 30


class _Profile(NamedTuple):
    """One regime at one [Θ | b], with D eliminated. The first axis of `precision` is 1 or n."""

    cost: float  # Σ rᵀ S⁻¹ r
    regressors: Tensor  # (n, Nd (+ 1)) the best D, and ones for an intercept
    pull: Tensor  # (n, Ny) S⁻¹ r
    precision: Tensor  # S⁻¹, S = [-Θ I] Ψ [-Θ I]ᵀ

    @property
    def gradient(self) -> Tensor:
        return self.pull.T @ self.regressors

    @property
    def information(self) -> Tensor:
        """Σ S⁻¹ ⊗ d dᵀ."""
        d = self.regressors
        if len(self.precision) == 1:
            return torch.kron(self.precision[0], d.T @ d)
        return torch.einsum("nij,nab->iajb", self.precision, d[:, :, None] * d[:, None]).flatten(0, 1).flatten(1)


def _row_products(rows: Tensor, matrices: Tensor) -> Tensor:
    """(n, a) rows times (1 or n, a, b) matrices."""
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]


class RegimeRows(NamedTuple):
    """One regime's rows, in standard units."""

    terms: Tensor  # (n, Nd (+ 1))
    y: Tensor  # (n, Ny)
    noise_cov: Tensor  # (1 or n, P) variances or (1 or n, P, P) covariances

    @classmethod
    def of(cls, data: StandardizedData, noise_cov: Floats) -> Self:
        z, scale = data.samples.z[0].T, data.scale[0]
        cov = to_tensor(noise_cov, z.device) / scale / (scale if noise_cov.ndim == 2 else scale[:, None])
        return cls(z[:, [*range(data.n_inputs), -1][: data.n_terms]], z[:, data.n_inputs : -1], cov)

    def profile(self, maps: Tensor) -> _Profile:
        terms, y, noise_cov = self
        n_inputs, residual = noise_cov.shape[1] - y.shape[1], y - terms @ maps.T
        mixing = torch.cat([-maps[:, :n_inputs], eye(y.shape[1], y)], 1)
        with_noise = mixing * noise_cov[:, None] if noise_cov.dim() == 2 else mixing @ noise_cov  # Cov(r, [e; w])
        precision = _inverse(with_noise @ mixing.T)
        pull, regressors = _row_products(residual, precision), terms.clone()
        regressors[:, :n_inputs] -= _row_products(pull, with_noise[..., :n_inputs])
        return _Profile(float((pull * residual).sum()), regressors, pull, precision)


def _inverse(matrix: Tensor) -> Tensor:
    white = invert_lower(cholesky(matrix))
    return white.mT @ white


def _own_blocks(cov: Tensor, n_outputs: int) -> Tensor:
    """The (K, Ny, q, q) diagonal blocks of (K, Ny·q, Ny·q) covariances."""
    return cov.unflatten(2, (n_outputs, -1)).unflatten(1, (n_outputs, -1)).diagonal(0, 1, 3).movedim(3, 1)


def _gauss_newton(at: list[_Profile], constraints: Constraints | None, units: Tensor) -> tuple[Tensor, Tensor]:
    """The (K, Ny, q) step, and each output's (K, Ny, q, q) covariance. K is 1 without constraints."""
    gradient, (first, *_) = torch.stack([each.gradient for each in at]), at
    if constraints is not None:
        information = torch.stack([each.information for each in at])[None]
        design, cov = constraints.covariance(information, units)
        step = constraints.step(gradient[None], information, units)[0]
        return step, _own_blocks(design[0] @ cov @ design[0].mT, gradient.shape[1])
    if len(first.precision) == 1:
        cov, spread = _inverse(first.precision[0]), _inverse(first.regressors.T @ first.regressors)
        return cov @ gradient @ spread, diagonal(cov)[None, :, None, None] * spread
    cov = _inverse(first.information)
    return (cov @ gradient.flatten()).view_as(gradient), _own_blocks(cov[None], gradient.shape[1])


def descend(
    regimes: list[RegimeRows], maps: Tensor, constraints: Constraints | None, units: Tensor
) -> tuple[Tensor, list[_Profile], Tensor, bool]:
    def profiles(maps: Tensor) -> list[_Profile]:
        return list(map(RegimeRows.profile, regimes, maps))

    at, last = profiles(maps), torch.inf
    for _ in range(_MAX_STEPS):
        step, cov = _gauss_newton(at, constraints, units)
        size = float(step.abs().max() / (1 + maps.abs().max()))
        # Tiny steps change the cost by less than its rounding, so they are judged by whether they shrink.
        tiny = size < _STEP_TOLERANCE**0.5
        if not size > _STEP_TOLERANCE or (tiny and size >= last):
            return maps, at, cov, True
        for _ in range(_HALVINGS):
            offer = profiles(maps + step)
            if tiny or sum(each.cost for each in offer) < sum(each.cost for each in at):
                break
            step = step / 2
        else:
            break
        maps, at, last = maps + step, offer, size
    return maps, at, cov, False
