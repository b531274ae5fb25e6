"""The search for the best optimum: which starts to run, on which rows, and when to stop looking."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import one_hot, slices, to_numpy, to_tensor
from jlm.initializers._kmeans import Generators
from jlm.initializers._problem import Problem
from jlm.initializers._scs import max_regimes, spectral_clustering
from jlm.initializers._starts import STARTS, smoothed, trimmed
from jlm.refinement._em import Budget, Runs, Stop, maximize
from jlm.refinement._moves import swaps
from jlm.refinement._structure import Structure
from jlm.refinement._subsample import race_rows, second_looks

_START_WORK = 2**16  # rows × regimes × starts: small problems get more starts, which cost them little
_FEWEST_STARTS, _MOST_STARTS = 16, 96
_START_MEMORY = 2**22  # elements for the starts of one group of data sets
_RACE_TOL = 1e-6  # per row
_TIE = 1e-7  # per row: optima closer than this are the same one
_SCS_KMEANS_STEPS = 3  # EM finishes the job
_CLEAR_GAP = 0.2  # of the Laplacian's eigenvalue K + 1: below this, SCS's start is not trusted alone


@dataclass(frozen=True, eq=False)
class Plan:
    budget: Budget
    init: str = "auto"  # "auto", "scs", a key of STARTS, or the name to report for `labels`
    n_init: int | None = None  # None lets the search decide
    labels: Tensor | None = None  # (B, N) first labels to use in place of any start
    regions: bool = False  # the regimes are expected to occupy regions of the inputs

    def for_racing(self) -> Self:
        """For runs whose winners will be resumed, and which need only be ranked."""
        return replace(self, budget=replace(self.budget, tol=max(self.budget.tol, _RACE_TOL)))


def ties(problem: Problem) -> Floats:
    return _TIE * to_numpy(problem.samples.total_weight)


def given_labels(structure: Structure, problem: Problem, plan: Plan) -> tuple[Tensor, str] | None:
    """(B, 1, N) labels and their name, where there is nothing to search for."""
    labels, name = problem.samples.labels, "labels"
    if labels is not None and (labels >= 0).all():
        labels = labels[:, None]
    elif plan.labels is not None:
        labels, name = _agreeing(problem, plan.labels[:, None], structure.n_regimes), plan.init
    elif structure.n_regimes == 1 and not structure.outliers:
        labels, name = torch.zeros_like(problem.samples.z[:, :1], dtype=torch.int64), "least squares"
    else:
        return None
    return trimmed(problem, labels, structure.n_regimes) if structure.outliers else labels, name


def _agreeing(problem: Problem, labels: Tensor, n_regimes: int) -> Tensor:
    """Renumber each start's (B, S, N) labels to agree with the known ones, and put those in."""
    known = problem.samples.labels
    if known is None:
        return labels
    overlap = to_numpy(one_hot(labels, n_regimes) @ one_hot(known[:, None], n_regimes).mT)
    names = [[[*linear_sum_assignment(table, maximize=True)[1], -1] for table in tables] for tables in overlap]
    renamed = to_tensor(names, labels.device).gather(2, labels % (n_regimes + 1))
    return torch.where((known[:, None] >= 0) & (renamed >= 0), known[:, None], renamed)


def scs_serves(structure: Structure) -> bool:
    return 1 < structure.n_regimes <= max_regimes(structure.n_inputs, structure.n_outputs, structure.intercept)


def scs_start(structure: Structure, problem: Problem, rngs: Generators) -> tuple[Tensor, np.ndarray]:
    """(B, 1, N) labels, and whether each graph falls clearly into K parts."""
    found = spectral_clustering(problem, structure.n_regimes, rngs, max_iter=_SCS_KMEANS_STEPS)
    inner, outer = found.eigenvalues[:, -2], found.eigenvalues[:, -1]
    clear = found.full_rank & (outer - inner > _CLEAR_GAP * outer)
    return _agreeing(problem, found.labels[:, None], structure.n_regimes), to_numpy(clear)


def count_starts(structure: Structure, problem: Problem) -> int:
    work = problem.samples.n_rows * structure.n_regimes
    return int(np.clip(_START_WORK // work, _FEWEST_STARTS, _MOST_STARTS))


def other_starts(
    structure: Structure, problem: Problem, plan: Plan, n_starts: int, rngs: Generators
) -> tuple[Tensor, list[str]]:
    """(B, S, N) labels from the starts other than SCS, and their names."""
    cycle = [plan.init]
    if plan.init == "auto":
        favoured = "windows" if structure.markov else "neighbourhoods" if plan.regions else "subsets"
        cycle = ["subsets", favoured, "k-subspaces", "local", "subsets", favoured, "random", "neighbourhoods"]
    names = sorted(np.resize(cycle, n_starts).tolist(), key=cycle.index)
    parts = [STARTS[name](problem, structure.n_regimes, names.count(name), rngs) for name in dict.fromkeys(names)]
    return _agreeing(problem, torch.cat(parts, 1), structure.n_regimes), names


def _from_labels(structure: Structure, problem: Problem, labels: Tensor, names: list[str], budget: Budget) -> Runs:
    owner = np.arange(problem.samples.n_sets).repeat(len(names))
    vector = structure.from_labels(problem, labels)
    return maximize(structure, problem, vector, owner, names * problem.samples.n_sets, budget)


def _from_other_starts(
    structure: Structure, problem: Problem, plan: Plan, n_starts: int, sets: Ints, rngs: Generators
) -> Runs:
    vectors = []
    cost = n_starts * problem.samples.n_rows * max(structure.n_regimes, 4)
    for group in slices(len(sets), cost, _START_MEMORY):
        part = problem.sets(to_tensor(sets[group], problem.scale.device))
        labels, names = other_starts(structure, part, plan, n_starts, [rngs[b] for b in sets[group]])
        vectors.append(structure.from_labels(part, labels))
    return maximize(structure, problem, torch.cat(vectors), sets.repeat(n_starts), names * len(sets), plan.budget)


def improved(best: Runs, rivals: Runs, problem: Problem) -> tuple[Runs, Ints]:
    """The winners of one run for each data set and its rivals, and the data sets that gained."""
    winners = (best + rivals).best(ties(problem))
    gained = (winners.objective > best.objective + ties(problem)) | (winners.sound & ~best.sound)
    return winners, np.flatnonzero(gained)


def _explore(structure: Structure, problem: Problem, plan: Plan, rngs: Generators) -> Runs:
    doubtful, best = np.arange(problem.samples.n_sets), None
    n_starts = plan.n_init or count_starts(structure, problem)
    if plan.init == "scs" or (plan.init == "auto" and scs_serves(structure)):
        labels, clear = scs_start(structure, problem, rngs)
        names = ["scs"]
        if structure.markov and plan.init == "auto":
            # SCS knows nothing of time, and EM from its flickering labels can settle on a chain that flickers.
            labels, names = torch.cat([labels, smoothed(labels, structure.n_regimes)], 1), ["scs", "smoothed scs"]
        best = _from_labels(structure, problem, labels, names, plan.budget).best(ties(problem))
        n_starts -= 1
        if plan.n_init is None and not structure.outliers:
            doubtful = np.flatnonzero(~(clear & best.sound & (best.stop == Stop.CONVERGED)))
        if plan.init == "scs" or not n_starts or not len(doubtful):
            return best
    rivals = _from_other_starts(structure, problem, plan, n_starts, doubtful, rngs)
    best = (rivals if best is None else best + rivals).best(ties(problem))
    if plan.init == "auto" and plan.n_init is None and structure.n_regimes > 1:
        for _ in range(2 * structure.n_regimes):
            moves = swaps(structure, problem, best[doubtful], rngs)
            best, doubtful = improved(best, maximize(structure, problem, *moves, "split-merge", plan.budget), problem)
            if not len(doubtful):
                break
    return best


def resume(structure: Structure, problem: Problem, runs: Runs, budget: Budget) -> Runs:
    """Carry the winners of a race over to all rows, or to a finer tolerance."""
    return maximize(structure, problem, runs.vector, runs.owner, runs.start, budget)


def _search_once(structure: Structure, problem: Problem, plan: Plan, rngs: Generators) -> Runs:
    if given := given_labels(structure, problem, plan):
        return _from_labels(structure, problem, given[0], [given[1]], plan.budget)
    part = race_rows(structure, problem)
    if part is problem:
        return _explore(structure, problem, plan, rngs)
    raced = _explore(structure, part, plan.for_racing(), rngs)
    best = resume(structure, problem, raced, plan.budget)
    for owner, part in second_looks(structure, problem, raced):
        again = _explore(structure, part, plan.for_racing(), [rngs[owner]]).of(owner)
        best = improved(best, resume(structure, problem, again, plan.budget), problem)[0]
    return best


def search(structure: Structure, problem: Problem, plan: Plan, rngs: Generators) -> Runs:
    """The best run for each data set, in order."""
    best = _search_once(structure, problem, plan, rngs)
    if structure.outliers:
        # The rows kept from the starts for lying far from the median may be a regime, so look with them too.
        trusting = problem.trusting()
        sets = np.flatnonzero(to_numpy((trusting.reliance != problem.reliance).any(1)))
        if len(sets):
            index = to_tensor(sets, problem.scale.device)
            own = plan if plan.labels is None else replace(plan, labels=plan.labels[index])
            rivals = _search_once(structure, trusting.sets(index), own, [rngs[b] for b in sets.tolist()])
            best = improved(best, rivals.of(sets), problem)[0]
    # A run that was dropped from a race wins if all those that went on have collapsed.
    if (dropped := best.stop == Stop.OUTRUN).any():
        best = (best[~dropped] + resume(structure, problem, best[dropped], plan.budget)).best(ties(problem))
    return best
