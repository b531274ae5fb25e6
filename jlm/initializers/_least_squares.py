"""Total least squares for labelled rows, and the distance of rows from the fitted subspaces."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import (
    CHUNK,
    TINY,
    cholesky,
    circular,
    diagonal,
    divide,
    eigh,
    eye,
    invert_lower,
    join,
    one_hot,
    slices,
    times,
)
from jlm.data import StandardizedData

# Relative to a scatter's trace: a little above its rounding error, so that an exact fit still factorises.
_RIDGE = 1e-14
_VERTICAL = 1e8  # a slope in standard units beyond which total least squares has no finite answer


@dataclass(frozen=True, eq=False)
class Subspaces:
    """R regimes for each of B data sets. R may run over several starts."""

    coef: Tensor  # (B, R, Ny, Nd)
    intercept: Tensor | None  # (B, R, Ny, 1)
    noise_shape: Tensor  # (B, P)

    @classmethod
    def of_maps(cls, maps: Tensor, data: StandardizedData) -> Self:
        n_inputs = data.n_inputs
        return cls(maps[..., :n_inputs], maps[..., n_inputs:] if data.intercept else None, data.noise_shape)

    @property
    def maps(self) -> Tensor:
        """[Θ | b], or Θ alone without intercepts."""
        return self.coef if self.intercept is None else torch.cat([self.coef, self.intercept], 3)

    @cached_property
    def to_residuals(self) -> Tensor:
        """The (B, R, Ny, P + 1) map from [z; 1] to residuals that are white, with the noise's level as variance."""
        identity = eye(self.coef.shape[2], self.coef).expand(*self.coef.shape[:2], -1, -1)
        mixing = torch.cat([-self.coef, identity], 3)
        cov = (mixing * self.noise_shape[:, None, None]) @ mixing.mT
        residual = pad(mixing, (0, 1)) if self.intercept is None else torch.cat([mixing, -self.intercept], 3)
        return times(invert_lower(cholesky(cov + torch.diag_embed(_RIDGE * diagonal(cov)))), residual)

    @cached_property
    def to_inputs(self) -> Tensor:
        """The (B, R, Nd, P + 1) map from [z; 1] to the most likely true input."""
        residual, n_inputs = self.to_residuals, self.coef.shape[3]
        pull = self.noise_shape[:, None, :n_inputs, None] * residual[..., :n_inputs].mT
        return eye(residual.shape[3], residual)[:n_inputs] - times(pull, residual)

    def distances(self, data: StandardizedData) -> Tensor:
        """(B, R, N) squared distances of the rows, in the metric of the noise."""
        return data.samples.squared_norms(self.to_residuals).nan_to_num_(nan=torch.inf)

    def least_levels(self, data: StandardizedData) -> Tensor:
        """(B, R) the levels of the noise at which the residuals are as small as the outputs' resolution allows."""
        if data.variance_floor is None:
            return self.coef.new_zeros(self.coef.shape[:2])
        shape = self.noise_shape[:, None]
        residual_var = (self.coef.square() * shape[..., None, : data.n_inputs]).sum(3) + shape[..., data.n_inputs :]
        return (data.variance_floor[:, None] / residual_var).amin(2).nan_to_num(0.0, 0.0)

    def residual_sums(self, scatter: Tensor) -> Tensor:
        """(B, R) sums of squared distances, from the scatter of each regime's rows."""
        return ((self.to_residuals @ scatter) * self.to_residuals).sum((2, 3)).clamp(min=0.0)

    def project(self, data: StandardizedData, labels: Tensor) -> Tensor:
        """(B, N, Nd) the most likely true input of each row in its own regime."""
        n_inputs, z = data.n_inputs, data.samples.z
        inputs = z.new_empty(len(z), z.shape[2], n_inputs)
        for run in slices(z.shape[2], self.to_inputs[..., 0].numel()):
            candidates = (self.to_inputs.flatten(1, 2) @ z[..., run]).unflatten(1, (self.coef.shape[1], n_inputs))
            own = labels[:, None, None, run].expand(-1, 1, n_inputs, -1)
            inputs[:, run] = candidates.gather(1, own)[:, 0].mT
        return inputs


def label_scatter(data: StandardizedData, labels: Tensor, n_regimes: int) -> Tensor:
    """Σ [z; 1] [z; 1]ᵀ over each regime's rows, for (B, S, N) labels, as (B, S·K, P + 1, P + 1)."""
    parts = []
    for run in slices(labels.shape[2], labels[..., 0].numel() * n_regimes, 4 * CHUNK):
        part, members = data.rows(run), one_hot(labels[..., run], n_regimes).flatten(1, 2)
        if part.start_weight is not None:
            members *= part.start_weight[:, None]
        parts.append(part.samples.scatter(members))
    return sum(parts[1:], parts[0])


def _mean_and_spread(scatter: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (..., P, 1) of the rows behind a scatter, and their scatter (..., P, P) about it."""
    total = scatter[..., :-1, -1:]
    mean = total / scatter[..., -1:, -1:].clamp(min=TINY)
    return mean, scatter[..., :-1, :-1] - mean @ total.mT


def fit_subspaces(data: StandardizedData, scatter: Tensor, total: bool = True) -> Subspaces:
    """Total least squares in the metric of the noise, or ordinary least squares if not `total`.

    Ordinary least squares also stands in where the inputs are exact or the best subspace is vertical.
    """
    n_inputs, n_outputs = data.n_inputs, data.n_outputs
    mean, spread = _mean_and_spread(scatter) if data.intercept else (None, scatter[..., :-1, :-1])
    spread = circular(spread) if data.is_complex else spread
    size = diagonal(scatter).sum(-1)[..., None, None].clamp(min=_RIDGE)
    padded = spread + _RIDGE * size * eye(n_inputs + n_outputs, spread)
    coef = divide(spread[..., n_inputs:, :n_inputs], padded[..., :n_inputs, :n_inputs])
    if total and data.noise_shape[:, :n_inputs].any():
        # The pencil (S, Ψ) has the eigenvectors of (S, S + cΨ), whose second matrix is definite even when
        # the data are exact or some channels carry no noise.
        noise = torch.diag_embed(data.noise_shape / data.noise_shape.amax(1, keepdim=True))[:, None]
        white = invert_lower(cholesky(padded + size * noise))
        normals = eigh(white @ spread @ white.mT)[1][..., :n_outputs].mT @ white
        slopes = -torch.linalg.solve_ex(normals[..., n_inputs:], normals[..., :n_inputs]).result
        coef = torch.where(slopes.abs().amax((2, 3), keepdim=True) < _VERTICAL, slopes, coef)
    intercept = None if mean is None else mean[..., n_inputs:, :] - coef @ mean[..., :n_inputs, :]
    return Subspaces(coef, intercept, data.noise_shape)


def nearest(data: StandardizedData, subspaces: Subspaces, n_regimes: int) -> tuple[Tensor, Tensor]:
    """For each start, the (B, S, N) squared distance to the nearest regime and its label."""
    runs = slices(data.samples.n_rows, subspaces.coef.shape[:2].numel(), 8 * CHUNK)
    best = [subspaces.distances(data.rows(run)).unflatten(1, (-1, n_regimes)).min(2) for run in runs]
    return join([part.values for part in best], 2), join([part.indices for part in best], 2)


def triangular_factor(data: StandardizedData, columns: list[int]) -> Tensor:
    """R of the QR factorisation of some weighted columns of [z; 1]. It loses half the digits that a scatter does."""
    triangles = []
    for run in slices(data.samples.n_rows, len(columns), CHUNK if data.samples.is_narrow else 8 * CHUNK):
        block = data.samples.z[..., run][:, columns]
        if data.start_weight is not None:
            block = block * data.start_weight[:, None, run].sqrt()
        triangles.append(torch.linalg.qr(block.mT, mode="r").R)
    return triangles[0] if len(triangles) == 1 else torch.linalg.qr(join(triangles, 1), mode="r").R


def least_squares(data: StandardizedData) -> Subspaces:
    """One regime through all rows, for exact inputs."""
    n_terms, terms = data.n_terms, [*range(data.n_inputs), -1][: data.n_terms]
    triangle = triangular_factor(data, terms + list(range(data.n_inputs, data.samples.n_columns)))[:, :n_terms]
    maps = torch.linalg.solve_triangular(triangle[..., :n_terms], triangle[..., n_terms:], upper=True)
    return Subspaces.of_maps(maps.mT[:, None], data)
