"""The joint search over K: neighbouring orders start from each other."""

from dataclasses import replace

import numpy as np

from jlm._checks import Ints
from jlm.initializers._kmeans import Generators
from jlm.initializers._problem import Problem
from jlm.refinement._em import Runs, maximize
from jlm.refinement._moves import duplicate, merges, splits
from jlm.refinement._search import Plan, improved, race_rows, resume, search, ties
from jlm.refinement._structure import Structure

_FRESH_STARTS = 8  # for each order; the splits and merges of its neighbours do most of the searching


def ladder(structure: Structure, problem: Problem, orders: range, plan: Plan, rngs: Generators) -> dict[int, Runs]:
    """The best run of each data set for each K in `orders`. The likelihood never falls as K grows."""
    at = {n_regimes: structure.with_regimes(n_regimes) for n_regimes in orders}
    part, everyone = race_rows(at[orders[-1]], problem), np.arange(problem.samples.n_sets)
    # Surplus regimes crawl along ridges, so only each order's winner is run to the end.
    exact, plan = plan.budget, plan.for_racing()
    budget = plan.budget
    best: dict[int, Runs] = {}

    def climb(n_regimes: int, sets: Ints) -> Ints:
        moves = splits(at[n_regimes - 1], part, best[n_regimes - 1][sets], rngs)
        best[n_regimes], gained = improved(
            best[n_regimes], maximize(at[n_regimes], part, *moves, "split", budget), part
        )
        return gained

    for n_regimes in orders:
        lowest = n_regimes == orders[0]
        own = plan if lowest else replace(plan, n_init=plan.n_init or _FRESH_STARTS)
        best[n_regimes] = search(at[n_regimes], part, own, rngs)
        if not lowest:
            climb(n_regimes, everyone)

    changed = {}
    for n_regimes in reversed(orders[:-1]):
        rivals = maximize(at[n_regimes], part, *merges(at[n_regimes + 1], best[n_regimes + 1]), "merge", budget)
        best[n_regimes], changed[n_regimes] = improved(best[n_regimes], rivals, part)
    gained = everyone[:0]
    for n_regimes in orders[1:]:
        sets = np.union1d(gained, changed[n_regimes - 1])
        gained = climb(n_regimes, sets) if len(sets) else sets

    for n_regimes in orders:
        best[n_regimes] = resume(at[n_regimes], problem, best[n_regimes], exact)
        if n_regimes > orders[0]:
            below = best[n_regimes - 1]
            behind = np.flatnonzero((best[n_regimes].objective < below.objective) | ~best[n_regimes].sound)
            if len(behind):
                copies = maximize(at[n_regimes], problem, *duplicate(at[n_regimes - 1], below[behind]), "copy", exact)
                best[n_regimes] = (best[n_regimes] + copies).best(0 * ties(problem))
    return best
