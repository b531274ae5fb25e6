"""Hard labels: alternate joint maximum likelihood of Θ and D with relabelling."""

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import join, one_hot, to_numpy
from jlm.initializers._kmeans import Generators
from jlm.initializers._least_squares import fit_subspaces, label_scatter
from jlm.initializers._problem import Problem
from jlm.refinement._em import Budget, Runs, Stop, histories
from jlm.refinement._parts import NOISE_FLOOR
from jlm.refinement._search import (
    Plan,
    count_starts,
    given_labels,
    other_starts,
    scs_serves,
    scs_start,
    ties,
)
from jlm.refinement._structure import Structure
from jlm.refinement._subsample import race_rows


def _pass(structure: Structure, fitted_on: Problem, labels: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """Fit to (B, S, n) labels. Returns their (B, S) log-likelihood, and the best labels for `problem`'s rows.

    It is the likelihood of the residuals alone, which is the joint one with D eliminated and with the noise
    corrected for the degrees of freedom that D takes.
    """
    n_regimes, by_start = structure.n_regimes, (len(labels), -1, structure.n_regimes)
    subspaces = fit_subspaces(fitted_on, label_scatter(fitted_on, labels, n_regimes))
    members = fitted_on.samples.weighted(one_hot(labels, n_regimes).flatten(1, 2))
    distance = subspaces.distances(fitted_on).clamp_(max=1e200)
    sums, sizes = (
        (distance * members).sum(2).view(by_start),
        structure.n_outputs * members.sum(2).view(by_start),
    )
    level = sums.sum(2, keepdim=True) / sizes.sum(2, keepdim=True)
    if structure.noise == "per_regime":
        level = torch.where(sizes > 0, sums / sizes, level)
    level = torch.ones_like(level) if structure.noise == "known" else level.clamp(min=NOISE_FLOOR)
    objective = -(sums / level + sizes * (2 * torch.pi * level).log()).sum(2) / 2

    if problem is not fitted_on:
        distance = subspaces.distances(problem)
    cost = distance.unflatten(1, (-1, n_regimes)) / level[..., None] + structure.n_outputs * level[..., None].log()
    labels, known = cost.min(2).indices, problem.samples.labels
    return objective, labels if known is None else torch.where(known[:, None] >= 0, known[:, None], labels)


def _alternate(
    structure: Structure, problem: Problem, labels: Tensor, names: list[str], budget: Budget
) -> tuple[Runs, Tensor]:
    """The best run of each data set from its (B, S, N) labels, and its (B, N) labels."""
    objective, offered = _pass(structure, problem, labels, problem)
    trace, moving = [objective], torch.ones_like(objective, dtype=torch.bool)
    n_iter = torch.zeros_like(objective, dtype=torch.int64)
    for _ in range(budget.max_iter):
        offer, following = _pass(structure, problem, offered, problem)
        # Rows left out by a start lower the objective on entering, and that is no step back.
        better = moving & ((offer > objective) | (labels < 0).any(2))
        n_iter += moving
        objective, labels = (
            torch.where(better, offer, objective),
            torch.where(better[..., None], offered, labels),
        )
        trace.append(objective)
        moving, offered = better & (following != labels).any(2), following
        if not moving.any():
            break

    n_sets, n_starts = labels.shape[:2]
    owner, vector = np.arange(n_sets).repeat(n_starts), structure.from_labels(problem, labels)
    members = problem.samples.weighted(one_hot(labels, structure.n_regimes).flatten(1, 2))
    counts, table = members.sum(2).view(len(owner), -1), to_numpy(torch.stack(trace, 2).flatten(0, 1))
    history = histories(table, to_numpy(n_iter).ravel())
    stop = np.where(to_numpy(moving).ravel(), Stop.MAX_ITER, Stop.CONVERGED)
    sound = structure.is_sound(vector, counts, problem, owner)
    runs = Runs(vector, counts, owner, table[:, -1], stop, sound, np.array(names * n_sets, dtype=object), history)
    winners = runs.winners(ties(problem))
    return runs[winners], labels.flatten(0, 1)[winners]


def hard_search(structure: Structure, problem: Problem, plan: Plan, rngs: Generators) -> tuple[Runs, Tensor]:
    """The best run of a single data set, and its (1, N) labels."""
    if given := given_labels(structure, problem, plan):
        return _alternate(structure, problem, given[0], [given[1]], plan.budget)
    part, starts, names = race_rows(structure, problem), [], []
    n_starts, clear = plan.n_init or count_starts(structure, part), False
    if plan.init == "scs" or (plan.init == "auto" and scs_serves(structure)):
        labels, gaps = scs_start(structure, part, rngs)
        starts, names, clear = [labels], ["scs"], plan.n_init is None and bool(gaps.all())
    if plan.init != "scs" and n_starts > len(names) and not clear:
        labels, others = other_starts(structure, part, plan, n_starts - len(names), rngs)
        starts, names = [*starts, labels], names + others
    runs, labels = _alternate(structure, part, join(starts, 1), names, plan.budget)
    if part is problem:
        return runs, labels
    labels = _pass(structure, part, labels[:, None], problem)[1]
    return _alternate(structure, problem, labels, list(runs.start), plan.budget)
