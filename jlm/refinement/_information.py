"""Observed information and scores of the mixture, by automatic differentiation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm._tensors import CHUNK, diagonal, eigh, eye, slices
from jlm.initializers._problem import Problem
from jlm.models._inference import log_evidence
from jlm.refinement._structure import Structure

# An eigenvalue of the information, scaled to unit diagonal, below which the likelihood counts as flat. It lies
# above the curvature that stopping EM short of the exact optimum leaves along a ridge.
_FLAT = 1e-6
_LOADING = 1e-3  # a quantity that leans on flat directions by more than this is not identified


def _copies(structure: Structure, problem: Problem, vector: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Groups of free parameters, each with a copy of `vector` for every member and that member's direction."""
    free = structure.free().to(vector.device)
    directions = eye(len(free), vector)[free]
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

    Both are over the free parameters. Member j of a batch of copies differentiates along parameter j, which
    gives row j of the Hessian and, through a probe on each row's log-evidence, every row's score for j.
    """
    free = structure.free().to(vector.device)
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


def propagate(information: Tensor, jacobian: Tensor, meat: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The covariance of (m, n) linear functions of the parameters, and which of the m are not identified.

    With `meat` it is the sandwich I⁻¹ meat I⁻¹. Directions in which the likelihood is flat, or curves the wrong
    way, are left out of the inverse and reported through the second result.
    """
    unit = diagonal(information).abs().sqrt()
    unit = torch.where(unit > 0, unit, 1.0)
    values, vectors = eigh(information / unit / unit[:, None])
    flat, loadings = ~(values > _FLAT), (jacobian / unit) @ vectors
    unidentified = ~(loadings[:, flat].norm(dim=1) <= _LOADING * loadings.norm(dim=1))
    solved = loadings[:, ~flat] / values[~flat] @ vectors[:, ~flat].T / unit
    return solved @ (jacobian.T if meat is None else meat @ solved.T), unidentified
