"""The joint search over K: neighbouring orders start from each other."""

from dataclasses import replace

import numpy as np

from jlm._checks import Ints
from jlm.initializers._kmeans import Generators
from jlm.initializers._problem import Problem
from jlm.refinement._em import Runs, maximize
from jlm.refinement._moves import duplicate, merges, splits
from jlm.refinement._search import Plan, improved, resume, search, ties
from jlm.refinement._structure import Structure
from jlm.refinement._subsample import race_rows, second_looks

_FRESH_STARTS = 8  # for each order; the splits and merges of its neighbours do most of the searching


def _race(at: dict[int, Structure], problem: Problem, plan: Plan, rngs: Generators) -> dict[int, Runs]:
    """Up the orders by splitting, down by merging, and up again from whatever that improved."""
    (lowest, *higher), everyone = at, np.arange(problem.samples.n_sets)
    best = {lowest: search(at[lowest], problem, plan, rngs)}

    def split_into(k: int, sets: Ints) -> Ints:
        moves = splits(at[k - 1], problem, best[k - 1][sets], rngs)
        best[k], gained = improved(best[k], maximize(at[k], problem, *moves, "split", plan.budget), problem)
        return gained

    for k in higher:
        best[k] = search(at[k], problem, replace(plan, n_init=plan.n_init or _FRESH_STARTS), rngs)
        split_into(k, everyone)
    changed, gained = {}, everyone[:0]
    for k in reversed(higher):
        rivals = maximize(at[k - 1], problem, *merges(at[k], best[k]), "merge", plan.budget)
        best[k - 1], changed[k - 1] = improved(best[k - 1], rivals, problem)
    for k in higher:
        sets = np.union1d(gained, changed[k - 1])
        gained = split_into(k, sets) if len(sets) else sets
    return best


def ladder(structure: Structure, problem: Problem, orders: range, plan: Plan, rngs: Generators) -> dict[int, Runs]:
    """The best run of each data set for each K in `orders`. The likelihood never falls as K grows."""
    at, top, budget = {k: structure.with_regimes(k) for k in orders}, orders[-1], plan.budget
    part = race_rows(at[top], problem)
    # Surplus regimes crawl along ridges, so only each order's winner is run to the end.
    raced = _race(at, part, plan.for_racing(), rngs)
    best = {k: resume(at[k], problem, runs, budget) for k, runs in raced.items()}
    for owner, wider in () if part is problem else second_looks(at[top], problem, raced[top]):
        for k, runs in _race(at, wider, plan.for_racing(), [rngs[owner]]).items():
            best[k] = improved(best[k], resume(at[k], problem, runs.of(owner), budget), problem)[0]
    for k in orders[1:]:
        behind = np.flatnonzero((best[k].objective < best[k - 1].objective) | ~best[k].sound)
        if len(behind):
            copies = maximize(at[k], problem, *duplicate(at[k - 1], best[k - 1][behind]), "copy", budget)
            best[k] = (best[k] + copies).best(0 * ties(problem))
    return best
