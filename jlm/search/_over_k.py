"""The joint search over K: neighbouring orders start from each other."""

from dataclasses import replace

import numpy as np

from jlm._checks import Generators, Ints
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import Optima, maximize, tie_margin
from jlm.search._episodes import with_episodes
from jlm.search._moves import duplicate, merges, splits
from jlm.search._options import SearchOptions
from jlm.search._search import improved, search
from jlm.search._subsample import race_rows, rare_regime_subsamples

_FRESH_STARTS = 8  # for each order; the splits and merges of its neighbours do most of the searching


def _race(
    at: dict[int, ModelFamily], data: StandardizedData, options: SearchOptions, rngs: Generators
) -> dict[int, Optima]:
    """Up the orders by splitting, down by merging, and up again from whatever that improved."""
    (lowest, *higher), everyone = at, np.arange(data.samples.n_sets)
    best = {lowest: search(at[lowest], data, options, rngs)}

    def split_into(k: int, sets: Ints) -> Ints:
        moves = splits(at[k - 1], data, best[k - 1][sets], rngs)
        best[k], gained = improved(best[k], maximize(at[k], data, *moves, "split", options.stopping), data)
        return gained

    for k in higher:
        best[k] = search(at[k], data, replace(options, n_init=options.n_init or _FRESH_STARTS), rngs)
        split_into(k, everyone)
    changed, gained = {}, everyone[:0]
    for k in reversed(higher):
        rivals = maximize(at[k - 1], data, *merges(at[k], best[k]), "merge", options.stopping)
        best[k - 1], changed[k - 1] = improved(best[k - 1], rivals, data)
    for k in higher:
        sets = np.union1d(gained, changed[k - 1])
        gained = split_into(k, sets) if len(sets) else sets
    return best


def search_over_k(
    family: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> dict[int, Optima]:
    """The best run of each data set for each K in `orders`. The likelihood never falls as K grows."""
    at, top, stopping = {k: family.with_regimes(k) for k in orders}, orders[-1], options.stopping
    subsample, resume = race_rows(at[top], data), options.optimizer.resume
    # Surplus regimes crawl along ridges, so only each order's winner is run to the end.
    raced = _race(at, subsample, options.for_racing(), rngs)
    best: dict[int, Optima] = {}
    for k, leaders in raced.items():
        best[k] = resume(
            at[k], data, with_episodes(at[k], data, leaders, options, best.get(k - 1)), subsample, stopping
        )
    for set_index, wider in () if subsample is data else rare_regime_subsamples(at[top], data, raced[top]):
        for k, optima in _race(at, wider, options.for_racing(), [rngs[set_index]]).items():
            best[k] = improved(best[k], resume(at[k], data, optima.of(set_index), wider, stopping), data)[0]
    for k in orders[1:]:
        behind = np.flatnonzero((best[k].objective < best[k - 1].objective) | ~best[k].sound)
        if len(behind):
            copies = maximize(at[k], data, *duplicate(at[k - 1], best[k - 1][behind]), "copy", stopping)
            best[k] = (best[k] + copies).best(0 * tie_margin(data))
    return best
