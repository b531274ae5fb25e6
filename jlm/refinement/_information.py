"""Observed information and scores of the mixture, by automatic differentiation."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from jlm._checks import Floats
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm._tensors import CHUNK, diagonal, eigh, slices, to_numpy
from jlm.initializers._problem import Problem
from jlm.models._inference import log_evidence
from jlm.refinement._structure import Structure

# An eigenvalue of the information, scaled to unit diagonal, below which the likelihood counts as flat. It lies
# above the curvature that stopping EM short of the exact optimum leaves along a ridge.
_FLAT = 1e-6
_LOADING = 1e-3  # a quantity that leans on flat directions by more than this is not identified


def _copies(structure: Structure, problem: Problem, vector: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Groups of free parameters, each with a copy of `vector` for every member and that member's direction."""
    free = structure.interior(vector)
    directions = torch.diag(vector.new_ones(len(free)))[free]
    cost = problem.samples.n_rows * structure.n_regimes * (problem.samples.n_columns + structure.n_regimes)
    for group in slices(len(directions), cost, 8 * CHUNK):
        yield group, vector.expand(len(directions[group]), -1).clone().requires_grad_(), directions[group]


def _row_runs(structure: Structure, problem: Problem) -> Iterator[Problem]:
    if structure.markov:
        return iter([problem])
    return map(problem.rows, slices(problem.samples.n_rows, structure.n_regimes * problem.samples.n_columns))


@torch.enable_grad()
def information(structure: Structure, problem: Problem, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the Hessian of the objective, and the sum of the outer products of the rows' scores.

    Both are over the interior parameters. Member j of a batch of copies differentiates along parameter j, which
    gives row j of the Hessian and, through a probe on each row's log-evidence, every row's score for j.
    """
    free = structure.interior(vector)
    size = int(free.sum())
    check_limit("The number of parameters", size, MAX_INFORMATION_PARAMETERS, 'Use method="bootstrap".')
    hessian, outer = vector.new_zeros(2, size, size)
    for index, part in enumerate(_row_runs(structure, problem)):
        samples = part.samples
        scores = vector.new_empty(size, samples.n_rows)
        for group, copies, directions in _copies(structure, part, vector):
            parameters = structure.parameters(copies, part)
            probe = torch.ones_like(scores[group])
            probe = (probe if samples.weight is None else probe * samples.weight).requires_grad_()
            objective = (probe * log_evidence(parameters, samples)).sum(1)
            if index == 0:
                objective = objective + structure.parts.switching.log_prior(parameters.law)
            (gradient,) = torch.autograd.grad(objective.sum(), copies, create_graph=True)
            curvature, scores[group] = torch.autograd.grad((gradient * directions).sum(), (copies, probe))
            hessian[group] -= curvature[:, free]
        outer += (scores if samples.weight is None else scores * samples.weight) @ scores.T
    return (hessian + hessian.T) / 2, outer


def reported(structure: Structure, problem: Problem, vector: Tensor) -> dict[str, Tensor]:
    """The quantities that get a standard error, in the user's units, for (M, n) vectors. Θ comes first."""
    parameters = structure.parameters(vector, problem).rescaled(problem.center, problem.scale)
    intercept = parameters.intercept
    found = {
        "coef": parameters.coef,
        "intercept": 0 * parameters.coef[..., 0] if intercept is None else intercept[..., 0],
        "input_var": parameters.noise_var[..., : structure.n_inputs],
        "output_var": parameters.noise_var[..., structure.n_inputs :],
    }
    return found if structure.gate else found | {"switching": parameters.law.logits.exp()}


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


def sample_covariance(structure: Structure, problem: Problem, vectors: Tensor) -> Covariance:
    quantities = reported(structure, problem, vectors)
    cov = flatten(quantities).T.cov()
    return Covariance(cov, ~diagonal(cov).isfinite(), {name: value.shape[1:] for name, value in quantities.items()})


@torch.enable_grad()
def estimate_covariance(
    structure: Structure, problem: Problem, vector: Tensor, curvature: Tensor, meat: Tensor | None = None
) -> Covariance:
    """The delta method on the inverse of `curvature`, or on the sandwich of it around `meat`.

    Directions in which the likelihood is flat, or curves the wrong way, are left out of the inverse, and the
    quantities that lean on them are marked.
    """
    quantities = reported(structure, problem, vector)
    copies = vector.expand(flatten(quantities).shape[1], -1).clone().requires_grad_()
    (jacobian,) = torch.autograd.grad(flatten(reported(structure, problem, copies)).trace(), copies)
    jacobian, unit = jacobian[:, structure.interior(vector)], diagonal(curvature).abs().sqrt()
    unit = torch.where(unit > 0, unit, 1.0)
    values, vectors = eigh(curvature / unit / unit[:, None])
    flat, loadings = ~(values > _FLAT), (jacobian / unit) @ vectors
    unidentified = ~(loadings[:, flat].norm(dim=1) <= _LOADING * loadings.norm(dim=1))
    solved = loadings[:, ~flat] / values[~flat] @ vectors[:, ~flat].T / unit
    if structure.lacks_noise_ratio:  # Only the inputs' mean could tell, and it runs to a boundary instead.
        unidentified |= (jacobian[:, : structure.sizes[0]] != 0).any(1)
    cov = solved @ (jacobian.T if meat is None else meat @ solved.T)
    return Covariance(cov, unidentified, {name: value.shape[1:] for name, value in quantities.items()})
