"""A whole fit: the proposals that a model's parts bring, the search with those, and its results."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jlm._checks import Generators, Ints
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import EM, Optima
from jlm.search._episodes import episodes
from jlm.search._finer_inputs import exclusive_inputs, finer_inputs, other_regimes
from jlm.search._finish import finish
from jlm.search._first_starts import fresh, from_window_clusters, given, rounds
from jlm.search._graph import ClearGraph
from jlm.search._loop import CONTENDING, Proposal, Search
from jlm.search._moves import from_neighbouring_orders, past_vertical, plain_background, split_merge
from jlm.search._options import SearchOptions
from jlm.search._plane_cuts import plane_cuts
from jlm.search._pool import CLOSE, Candidates, Standings
from jlm.search._release import are_believable, rest_on_floor, without_floor
from jlm.search._subsample import around_unexplained_rows, from_fewer_rows
from jlm.search._twins import distinctness, earlier_optima, may_have_twins

# In the order in which they are asked. A part names those that it brings, and the others serve every model.
_PROPOSALS: dict[str, Proposal] = {
    "given": given,
    "clustered windows": from_window_clusters,
    "fewer rows": from_fewer_rows,
    "fresh": fresh,
    "neighbouring orders": from_neighbouring_orders,
    "split-merge": split_merge,
    "past vertical": past_vertical,
    "plain background": plain_background,
    "episodes": episodes,
    "unexplained rows": around_unexplained_rows,
}
# These are dear, and wait until the others have nothing new under one Gaussian.
_FOR_DENSITIES: dict[str, Proposal] = {
    "finer inputs": finer_inputs,
    "exclusive inputs": exclusive_inputs,
    "other regimes": other_regimes,
    "plane cuts": plane_cuts,
}
_FOR_ALL = ("given", "fewer rows", "fresh")


# For K and a second search's best fits: the (B,) data sets that take them.
_Verdict = Callable[[int, Standings], np.ndarray]


class FamilyFit(NamedTuple):
    """Those data sets of a batch whose fits are in the same family."""

    family: ModelFamily
    sets: Ints  # their places in the batch
    data: StandardizedData  # those data sets alone
    optima: Optima  # one for each, in order


class Found(NamedTuple):
    fits: dict[int, list[FamilyFit]]  # by K
    finished: list[Candidates]  # the fits, and the contenders that they beat
    others: list[Candidates]  # every run on all rows that stayed in its race


def _proposals(target: ModelFamily) -> list[list[Proposal]]:
    names = {*_FOR_ALL, *(name for part in target.parts for name in part.proposals)}
    first, later = ([table[name] for name in table if name in names] for table in (_PROPOSALS, _FOR_DENSITIES))
    return [first, later + first] if later and target.inputs.is_learned else [first]


def _searched(search: Search) -> tuple[Search, Search]:
    """The search after all its rounds, and one that holds only the finished fits."""
    final = search.on(search.data, proposals=())
    for number in range(len(rounds(search.options))):
        search.round = number
        search.run()
        for k in search.orders:
            finish(search, final, k)
    return search, final


def _family_fits(final: Search, k: int, wanted: np.ndarray | bool = True) -> Iterator[FamilyFit]:
    for family, optima in final.pool.runs(final.pool.of_order(k), wanted):
        sets = optima.set_index
        yield FamilyFit(family, sets, final.own_data(sets), optima.of(np.arange(len(sets))))


def _searches_with_conditions(search: Search, final: Search) -> Iterator[tuple[Search, _Verdict]]:
    """The search once more under another condition for a sound fit, where the best one shows a need for that."""
    data, best = search.data, {k: final.pool.of_order(k) for k in search.orders}
    if data.variance_floor is not None:
        resting = {k: rest_on_floor(final, k) for k in search.orders}
        if any(sets.any() for sets in resting.values()):
            proposals = [[partial(without_floor, final)], *search.proposals]
            free = search.on(
                replace(data, variance_floor=None), proposals=proposals, is_eligible=partial(are_believable, data)
            )
            yield free, lambda k, found: resting[k] & (found.sound_score > best[k].sound_score)
    if may_have_twins(search.target):
        first, gain = best[search.orders[0]], np.full(search.n_sets, np.inf)
        for runs in final.pool.runs(first):
            gain[runs.sets] = distinctness(data, runs)
        if (is_weak := gain < CONTENDING).any():
            apart = search.on(
                data,
                proposals=[[partial(earlier_optima, search)], *search.proposals],
                is_eligible=lambda runs: distinctness(data, runs) > gain[runs.sets] + CLOSE,
            )
            yield apart, lambda k, found: is_weak & (found.sound_score > first.sound_score - CONTENDING)
    if graph := ClearGraph.of(final):
        contradicts = np.zeros(search.n_sets, dtype=bool)
        for runs in final.pool.runs(best[search.orders[0]]):
            contradicts[runs.sets] = ~graph.agrees(runs)
        if contradicts.any():
            proposals = [[graph.starts], [finer_inputs] if search.target.inputs.is_learned else []]
            yield (
                search.on(data, proposals=proposals, is_eligible=graph.agrees),
                lambda k, found: contradicts & found.sound,
            )


def fit_orders(
    target: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> Found:
    """The best fit of every data set for every K in `orders`."""
    if not isinstance(options.optimizer, EM):
        target = target.stand_in()
    if target.inputs.is_learned:
        data = data.with_input_resolution()
    seed_of = cache(lambda b: int(rngs[b].integers(2**63)))
    search, final = _searched(Search(target, data, orders, options, _proposals(target), seed_of))
    if not all(final.pool.of_order(k).found.all() for k in orders):
        raise ValueError(
            "No finite fit was found. The data are degenerate for this model: look for repeated rows and exact "
            "columns, or fit fewer regimes."
        )
    results = [(final, {k: np.ones(search.n_sets, dtype=bool) for k in orders})]
    for again, wanted in _searches_with_conditions(search, final):
        other = _searched(again)[1]
        taken = {k: wanted(k, other.pool.of_order(k)) for k in orders}
        results = [(own, {k: sets[k] & ~taken[k] for k in orders}) for own, sets in results] + [(other, taken)]
    fits = {k: [fit for own, sets in results for fit in _family_fits(own, k, sets[k])] for k in orders}
    return Found(fits, [runs for own, _ in results for runs in own.pool.shelves], search.pool.shelves)
