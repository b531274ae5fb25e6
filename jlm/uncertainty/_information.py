"""Observed information and scores of the mixture, by automatic differentiation."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from jlm._checks import Floats
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm._tensors import CHUNK, diagonal, eigh, eye, slices, to_numpy
from jlm.data import StandardizedData
from jlm.models import Growth, ModelFamily, Parameters, log_evidence

# An eigenvalue of the information, scaled to unit diagonal, below which the likelihood counts as flat. It lies
# above the curvature that stopping EM short of the exact optimum leaves along a ridge.
_FLAT = 1e-6
_LOADING = 1e-3  # a quantity that leans on flat directions by more than this is not identified
_RIDGE = 1e-4  # likewise for a density estimate, whose components can trade places without changing it


def _row_cost(family: ModelFamily, data: StandardizedData) -> int:
    return max(family.n_components * data.samples.n_columns, family.row_cost(data, for_derivatives=True))


def copies_along(vector: Tensor, free: Tensor, cost: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Groups of free parameters, each with a copy of `vector` for every member and that member's direction.

    A copy needs `cost` elements of working memory.
    """
    entries = free.nonzero()
    for group in slices(len(entries), cost, 8 * CHUNK):
        copies = vector.expand(len(entries[group]), -1).clone()
        yield group, copies.requires_grad_(), torch.zeros_like(copies).scatter_(1, entries[group], 1.0)


def chosen(family: ModelFamily, vector: Tensor, only: Tensor | None) -> Tensor:
    """The interior entries of the vector, or `only` some of them."""
    free = family.interior(vector)
    if only is not None:
        free = free.masked_scatter(free, only)
    check_limit("The number of parameters", int(free.sum()), MAX_INFORMATION_PARAMETERS, 'Use method="bootstrap".')
    return free


@torch.enable_grad()
def curvature_of(
    function: Callable[[Parameters], Tensor | float],
    family: ModelFamily,
    data: StandardizedData,
    vector: Tensor,
    free: Tensor,
) -> Tensor:
    """Minus the Hessian, over the `free` entries, of an (M,) function of the parameters that reads no rows."""
    curvature = vector.new_zeros(int(free.sum()), len(free))

    def times_hessian(copies: Tensor, directions: Tensor) -> Tensor:
        value = function(family.parameters(copies, data))
        if not (isinstance(value, Tensor) and value.requires_grad):
            return torch.zeros_like(copies)
        (gradient,) = torch.autograd.grad(value.sum(), copies, create_graph=True)
        return torch.autograd.grad((gradient * directions).sum(), copies)[0]

    # Most entries have a row of zeros, and one product finds them.
    involved = free & (times_hessian(vector.clone().requires_grad_(), incommensurate(vector) * free)[0] != 0)
    rows = involved[free].nonzero()[:, 0]
    for group, copies, directions in copies_along(vector, involved, 4 * len(free)):
        curvature[rows[group]] = -times_hessian(copies, directions)
    return (curvature[:, free] + curvature[:, free].T) / 2


def incommensurate(like: Tensor) -> Tensor:
    """Weights of this shape under which a sum vanishes only if its terms do."""
    return torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device).cos().view(like.shape)


def _row_runs(family: ModelFamily, data: StandardizedData) -> Iterator[StandardizedData]:
    if family.switching.sequential or data.samples.groups is not None:
        return iter([data])
    return map(data.rows, slices(data.samples.n_rows, _row_cost(family, data)))


@torch.enable_grad()
def information(
    family: ModelFamily,
    data: StandardizedData,
    vector: Tensor,
    *,
    hessian: bool = True,
    scores: bool = False,
    only: Tensor | None = None,
) -> list[Tensor]:
    """Those that are asked for of: minus the objective's Hessian, and the sum of the rows' scores' outer products.

    Both are over the interior parameters, or `only` some of them. Member j of a batch of copies differentiates
    along parameter j, which gives row j of the Hessian and, through a probe on each row's log-evidence, every
    row's score for j.
    """
    free = chosen(family, vector, only)
    size = int(free.sum())
    curvature, outer = vector.new_zeros(2, size, size)
    for index, run in enumerate(_row_runs(family, data)):
        samples, row_scores = run.samples, []
        cost = samples.n_rows * (_row_cost(family, run) + family.n_regimes**2)
        for group, copies, directions in copies_along(vector, free, cost):
            parameters = family.parameters(copies, run)
            probe = vector.new_ones(len(copies), samples.n_rows)
            probe = (probe if samples.weight is None else probe * samples.weight).requires_grad_(scores)
            objective = (probe * log_evidence(parameters, samples, standardized=True)).sum(1)
            if hessian and index == 0:
                objective = objective + family.log_prior(parameters)
            (gradient,) = torch.autograd.grad(objective.sum(), copies, create_graph=True)
            found = torch.autograd.grad((gradient * directions).sum(), [copies] * hessian + [probe] * scores)
            if hessian:
                curvature[group] -= found[0][:, free]
            if scores:
                row_scores.append(found[-1])
        if scores:
            table = torch.cat(row_scores)
            outer += (table if samples.weight is None else table * samples.weight) @ table.T
    return [(curvature + curvature.T) / 2] * hessian + [outer] * scores


def reported(family: ModelFamily, data: StandardizedData, vector: Tensor) -> dict[str, Tensor]:
    """The quantities that get a standard error, in the user's units, for (M, n) vectors. Θ comes first."""
    parameters = family.parameters(vector, data).in_user_units(data)
    parameters, intercept = parameters.in_units_of(torch.ones_like(data.scale)), parameters.intercept
    found = {
        "coef": parameters.coef,
        "intercept": 0 * parameters.coef[..., 0] if intercept is None else intercept[..., 0],
        "input_var": parameters.noise_var[..., : data.n_inputs],
        "output_var": parameters.noise_var[..., data.n_inputs :],
    }
    found |= parameters.tails.reported() | (
        {} if parameters.noise_corr is None else {"output_corr": parameters.noise_corr}
    )
    if parameters.growth is not None and family.growth.estimates_power:
        found["noise_power"] = Growth.of(parameters.growth).power[..., 0]
    probabilities = parameters.switching.probabilities()
    return found if probabilities is None else found | {"switching": probabilities}


def flatten(quantities: dict[str, Tensor]) -> Tensor:
    return torch.cat([value.flatten(1) for value in quantities.values()], 1)


class Covariance(NamedTuple):
    """Of the `reported` quantities, flattened."""

    cov: Tensor
    unidentified: Tensor
    shapes: dict[str, torch.Size]

    def deviations(self) -> dict[str, Floats]:
        """By name, and inf where unidentified."""
        deviation = diagonal(self.cov).clamp(min=0.0).sqrt().masked_fill(self.unidentified, torch.inf)
        pieces = deviation.split([shape.numel() for shape in self.shapes.values()])
        return {name: to_numpy(piece.view(self.shapes[name])) for name, piece in zip(self.shapes, pieces, strict=True)}


def sample_covariance(family: ModelFamily, data: StandardizedData, vectors: Tensor) -> Covariance:
    quantities = reported(family, data, vectors)
    cov = flatten(quantities).T.cov()
    return Covariance(cov, ~diagonal(cov).isfinite(), {name: value.shape[1:] for name, value in quantities.items()})


def _eigenpairs(curvature: Tensor, learned: Tensor) -> tuple[Tensor, Tensor]:
    """Those of a curvature of unit diagonal, less the directions in which `learned` parameters change nothing."""
    if not learned.any():
        return eigh(curvature)
    axes, (own_values, own_vectors) = eye(len(learned), curvature), eigh(curvature[learned][:, learned])
    basis = torch.cat([axes[:, ~learned], axes[:, learned] @ own_vectors[:, own_values > _RIDGE]], 1)
    values, vectors = eigh(basis.T @ curvature @ basis)
    return values, basis @ vectors


@torch.enable_grad()
def estimate_covariance(
    family: ModelFamily, data: StandardizedData, vector: Tensor, curvature: Tensor, meat: Tensor | None = None
) -> Covariance:
    """The delta method on the inverse of `curvature`, or on the sandwich of it around `meat`.

    Directions in which the likelihood is flat, or curves the wrong way, are left out of the inverse, and the
    quantities that lean on them are marked.
    """
    quantities = reported(family, data, vector)
    copies = vector.expand(flatten(quantities).shape[1], -1).clone().requires_grad_()
    (jacobian,) = torch.autograd.grad(flatten(reported(family, data, copies)).trace(), copies)
    jacobian, unit = jacobian[:, family.interior(vector)], diagonal(curvature).abs().sqrt()
    unit = torch.where(unit > 0, unit, 1.0)
    values, vectors = _eigenpairs(curvature / unit / unit[:, None], family.learned(vector))
    flat, loadings = ~(values > _FLAT), (jacobian / unit) @ vectors
    unidentified = ~(loadings[:, flat].norm(dim=1) <= _LOADING * loadings.norm(dim=1))
    solved = loadings[:, ~flat] / values[~flat] @ vectors[:, ~flat].T / unit
    if not family.noise.identifies_coef:  # Only the inputs' mean could tell, and it runs to a boundary instead.
        unidentified |= (jacobian[:, : family.sizes[0]] != 0).any(1)
    cov = solved @ (jacobian.T if meat is None else meat @ solved.T)
    return Covariance(cov, unidentified, {name: value.shape[1:] for name, value in quantities.items()})
